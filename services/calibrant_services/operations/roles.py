"""Who is asking, and what each role may do."""

import hmac
import re
import secrets
from dataclasses import dataclass
from typing import Literal, get_args

from calibrant_core.errors import ForbiddenError, InputError
from calibrant_core.formats.documents import Document
from calibrant_core.redaction import TOKEN_PREFIX
from calibrant_services.results.documents import token_view
from calibrant_services.store import Store
from calibrant_services.store.jobs import Job
from calibrant_services.store.tokens import Token, digest_of_secret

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

    def may_change(self, job: Job) -> bool:
        return self.role == "admin" or (self.role == "submitter" and job["owner"] == self.name)

    def may_read_bundle(self, digest: str, store: Store) -> bool:
        """A model's files are not for every viewer. False if there is no such bundle."""
        return store.bundles.has(digest, None if self.role == "admin" else self.name)

    def require_ownership(self, job: Job) -> None:
        if not self.may_change(job):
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
    return _named(
        store.tokens.find(digest_of_secret(secret)) if secret.startswith(TOKEN_PREFIX) else None
    )


def sign_in(secret: str, server_token: str, store: Store) -> str:
    """A new cookie, which stands for the token without holding it."""
    caller, cookie = caller_of(secret, server_token, store), secrets.token_urlsafe(32)
    # The server's own token may be a weak one, so its plain digest is not stored.
    own = caller is SERVER_ADMIN
    store.tokens.sign_in(cookie, derived(cookie, server_token) if own else digest_of_secret(secret))
    return cookie


def signed_in_caller(cookie: str, server_token: str, store: Store) -> Caller:
    if (digest := store.tokens.signed_in_with(cookie)) is None:
        raise TokenRefusedError("You have been signed out.")
    own = hmac.compare_digest(digest, derived(cookie, server_token))
    return SERVER_ADMIN if own else _named(store.tokens.find(digest))


def derived(cookie: str, purpose: str) -> str:
    return hmac.digest(
        cookie.encode(errors="replace"), purpose.encode(errors="replace"), "sha256"
    ).hex()


def _named(token: Token | None) -> Caller:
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
