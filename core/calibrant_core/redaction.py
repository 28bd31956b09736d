"""Keeps the service's passwords and tokens out of messages, logs and models' environments."""

import os
import re
from collections.abc import Collection
from urllib.parse import unquote

TOKEN_PREFIX = "calibrant-token-"
_URL_PASSWORD = re.compile(r"(://[^:/\s]*:)(\S*)@")
_QUERY_PASSWORD = re.compile(r"(?i)(password=)([^&\s]*)")
_SHORTEST_TO_HIDE = 8
_NAME_OF_A_SECRET = re.compile(
    r"SECRET|PASSWORD|PASSWD|PASSPHRASE|CREDENTIAL|APIKEY|WEBHOOK|TOKENS?($|_)|._PWD$"
    r"|(^|_)(KEYS?|PASS|PW|PAT|AUTH|JWT|DSN|SAS|COOKIE|PRIVATE|SIGNATURE)($|_)"
)
_KEY = (
    rf"{TOKEN_PREFIX}[\w-]{{20}}|-----BEGIN [A-Z ]*PRIVATE KEY|\bA[KS]IA[0-9A-Z]{{16}}\b"
    r"|\b(gh[pousr]_|github_pat_|glpat-|hf_|sk-|xox[abp]-)(?=[\w-]{0,40}\d)[\w-]{30}"
    r"|\beyJ[\w-]{10,4000}\.eyJ"
)
"""Tokens and keys whose form gives them away: ours, PEM, AWS, the big services' and JWT."""


def without_password(url: str) -> str:
    url = re.sub(r"(://[^:/]*):.*@", r"\1:***@", url)
    return _QUERY_PASSWORD.sub(r"\1***", url)


def service_secrets() -> set[str]:
    """Those that this process was given."""
    found = {os.environ.get("CALIBRANT_TOKEN", "").strip()}
    for name in ("DATABASE_URL", "BROKER_URL", "URL"):
        url = os.environ.get(f"CALIBRANT_{name}", "")
        passwords = {m[2] for p in (_URL_PASSWORD, _QUERY_PASSWORD) for m in p.finditer(url)}
        found |= passwords | set(map(unquote, passwords))
        if url.startswith("postgres") and not passwords:
            found.add(os.environ.get("PGPASSWORD", ""))
    return found - {""}


def is_service_setting(name: str, value: str, secrets: Collection[str]) -> bool:
    """Also under another name, such as the REDIS_PASSWORD that a URL was made from."""
    return name.upper().startswith("CALIBRANT_") or any(
        value == secret or f":{secret}@" in value for secret in secrets
    )


def looks_secret(name: str, value: str) -> bool:
    """Of an environment variable. A path or a licence server's address does not."""
    marks = (_URL_PASSWORD, _QUERY_PASSWORD, re.compile(_KEY))
    return bool(_NAME_OF_A_SECRET.search(name.upper())) or any(m.search(value) for m in marks)


def holds_a_key(data: bytes) -> bool:
    return bool(re.search(_KEY.encode(), data))


def redacted(text: str, secrets: Collection[str]) -> str:
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST_TO_HIDE:  # a shorter one is a part of ordinary words
            text = text.replace(secret, "***")
    text = _QUERY_PASSWORD.sub(r"\1***", _URL_PASSWORD.sub(r"\1***@", text))
    return re.sub(rf"{TOKEN_PREFIX}[\w-]+", "***", text)
