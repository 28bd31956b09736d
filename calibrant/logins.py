"""The server and token that `calibrant login` has saved."""

import json
import os
from pathlib import Path
from typing import NamedTuple

import platformdirs

from calibrant_core.errors import InputError


class Login(NamedTuple):
    url: str
    token: str


def login_file() -> Path:
    home = os.environ.get("CALIBRANT_HOME") or platformdirs.user_data_path("calibrant")
    return Path(home).expanduser() / ".login.json"


def plain_url(url: str) -> str:
    return url.strip().rstrip("/").removesuffix("/api/v1")


def saved_login() -> Login | None:
    try:
        login = Login(**json.loads(login_file().read_bytes()))
        return Login(plain_url(login.url), login.token.strip())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, TypeError, AttributeError):
        problem = "cannot be read. Run `calibrant login` again, or `calibrant logout`."
        raise InputError(problem, source=str(login_file())) from None


def chosen_login(url: str | None = None, token: str | None = None) -> Login:
    """What is given, or else set, or else saved. A saved token goes only to its own server."""
    url = plain_url(url or os.environ.get("CALIBRANT_URL", ""))
    token = (token or os.environ.get("CALIBRANT_TOKEN", "")).strip()
    if not (url and token) and (saved := saved_login()) and url in ("", saved.url):
        return Login(saved.url, token or saved.token)
    return Login(url, token)


def save_login(login: Login) -> None:
    path = login_file()
    draft = path.with_suffix(f".{os.getpid()}")
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with open(draft, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            json.dump(login._asdict(), file)
        draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}.", source=str(path)) from None
