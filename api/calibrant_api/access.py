"""What every route depends on: who is asking, whether they may, and the server's parts."""

from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from calibrant_services.access import Caller, TokenRefusedError, caller_of
from calibrant_services.service import JobService
from calibrant_services.serving import Server

_bearer = HTTPBearer(
    auto_error=False, description="From `calibrant token create`, or the server's CALIBRANT_TOKEN."
)


async def _server(request: Request) -> Server:
    server: Server = request.app.state.server
    return server


async def _service(request: Request) -> JobService:
    return (await _server(request)).service


TheServer = Annotated[Server, Depends(_server)]
Service = Annotated[JobService, Depends(_service)]
Credentials = Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]


def require_token(request: Request, given: Credentials, service: Service) -> Caller:
    try:
        if given is None:
            raise TokenRefusedError("No token was given.")
        return caller_of(given.credentials, request.app.state.token, service.store)
    except TokenRefusedError as error:
        advice = (
            "Send `Authorization: Bearer TOKEN`, use `calibrant login`, or set CALIBRANT_TOKEN."
        )
        raise HTTPException(401, f"{error} {advice}", {"WWW-Authenticate": "Bearer"}) from None


Viewer = Annotated[Caller, Depends(require_token)]


async def require_submitter(caller: Viewer) -> Caller:
    caller.require("submitter")
    return caller


async def require_admin(caller: Viewer) -> Caller:
    caller.require("admin")
    return caller


Submitter = Annotated[Caller, Depends(require_submitter)]
Admin = Annotated[Caller, Depends(require_admin)]


def require_owner(id: str, caller: Submitter, service: Service) -> Caller:
    caller.require_ownership(service.store.jobs.get(id))
    return caller


Owner = Annotated[Caller, Depends(require_owner)]
