"""What every route depends on: the token check, and the server's parts."""

import hmac
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from calibrant_services.service import JobService
from calibrant_services.serving import Server

_bearer = HTTPBearer(auto_error=False, description="The server's CALIBRANT_TOKEN.")


async def require_token(
    request: Request, given: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> None:
    token: str = request.app.state.token
    if given is None or not hmac.compare_digest(given.credentials.encode(), token.encode()):
        problem = "No token was given." if given is None else "The token is not valid."
        raise HTTPException(
            401,
            f"{problem} Send `Authorization: Bearer TOKEN`; the commands read CALIBRANT_TOKEN.",
            {"WWW-Authenticate": "Bearer"},
        )


async def _server(request: Request) -> Server:
    server: Server = request.app.state.server
    return server


async def _service(request: Request) -> JobService:
    return (await _server(request)).service


TheServer = Annotated[Server, Depends(_server)]
Service = Annotated[JobService, Depends(_service)]
