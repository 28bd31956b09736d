"""Who is asking, and what each role may do."""

import hmac
import re
import secrets
from dataclasses import dataclass
from typing import Literal, get_args

from calibrant_core.documents import Document
from calibrant_core.errors import ForbiddenError, InputError
from calibrant_core.secrecy import TOKEN_PREFIX
from calibrant_services.store import Store
from calibrant_services.store.jobs import Job
from calibrant_services.views import token_view

Role = Literal["viewer", "submitter", "admin"]
ROLES: tuple[Role, ...] = get_args(Role)
TOKEN_NAME = r"^[A-Za-z0-9][A-Za-z0-9_.@-]{0,63}$"


@dataclass(frozen=True)
class Caller:
    name: str
    role: Role

    def require(self, role: Role) -> None:
        if ROLES.index(self.role) < ROLES.index(role):
            raise ForbiddenError(
                f"This needs the role {role}, and the token {self.name} has {self.role}. "
                "Ask an admin for another token."
            )

    def require_ownership(self, job: Job) -> None:
        if self.role != "admin" and job["owner"] != self.name:
            whose = f"{job['owner']}'s" if job["owner"] else "nobody's"
            raise ForbiddenError(
                f"Job {job['id']} is {whose}, and only its owner or an admin may change it."
            )


SERVER_ADMIN = Caller("admin", "admin")
"""Whoever has the server's own CALIBRANT_TOKEN."""


class TokenRefusedError(Exception):
    pass


def caller_of(secret: str, server_token: str, store: Store) -> Caller:
    if hmac.compare_digest(secret.encode(errors="replace"), server_token.encode(errors="replace")):
        return SERVER_ADMIN
    token = store.tokens.find(secret) if secret.startswith(TOKEN_PREFIX) else None
    if token is None:
        raise TokenRefusedError("The token is not valid.")
    if token["revoked"]:
        raise TokenRefusedError(f"The token {token['name']} has been revoked.")
    return Caller(token["name"], token["role"])


def create_token(store: Store, name: str, role: str) -> Document:
    """The only time that its secret is known."""
    if role not in ROLES:
        raise InputError(f"must be one of {', '.join(ROLES)}.", field="role")
    secret = TOKEN_PREFIX + secrets.token_hex(24)
    return token_view(store.tokens.add(checked_name(name), role, secret)) | {"token": secret}


def checked_name(name: str) -> str:
    if name.lower() == SERVER_ADMIN.name:
        problem = f"{name} stands for the server's own token, which its CALIBRANT_TOKEN sets."
        raise InputError(problem, field="name")
    if not re.fullmatch(TOKEN_NAME, name):
        raise InputError(
            "a token's name has up to 64 letters, digits, `_`, `.`, `@` and `-`, and begins with "
            "a letter or digit.",
            field="name",
        )
    return name
