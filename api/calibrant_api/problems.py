"""Every error as an RFC 9457 problem document."""

from collections.abc import Mapping
from http import HTTPStatus

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from calibrant_core.documents import field_name
from calibrant_core.errors import (
    ConflictError,
    ForbiddenError,
    InputError,
    LimitError,
    NotFoundError,
    QueueFullError,
    ServiceError,
)
from calibrant_core.schema import sentence
from calibrant_services.store.database import StoreUnavailableError

_STATUSES = {NotFoundError: 404, ConflictError: 409, LimitError: 413, QueueFullError: 429}
_NO_ROUTE = "There is nothing at this address. A server's own has no path, as in http://host:8000."
_NO_DATABASE = "The server cannot use its database just now. Nothing stored is lost. Try again."


def problem(
    status: int, detail: str, field: str | None = None, headers: Mapping[str, str] | None = None
) -> JSONResponse:
    content = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status}
    texts = {"detail": detail} | ({"field": field} if field else {})
    content |= {key: text.encode(errors="replace").decode() for key, text in texts.items()}
    return JSONResponse(content, status, headers, media_type="application/problem+json")


def answer_errors_with_problems(app: FastAPI) -> None:
    @app.exception_handler(InputError)
    def bad_input(_: Request, error: InputError) -> JSONResponse:
        return problem(_STATUSES.get(type(error), 422), str(error), error.field or error.source)

    @app.exception_handler(RequestValidationError)
    def bad_request(_: Request, error: RequestValidationError) -> JSONResponse:
        first = error.errors()[0]
        field = (
            "body" if first["type"] == "json_invalid" else field_name(first["loc"][1:]) or "body"
        )
        return problem(422, f"{field}: {sentence(first)}", field)

    @app.exception_handler(HTTPException)
    def refused(_: Request, error: HTTPException) -> JSONResponse:
        detail = _NO_ROUTE if error.detail == "Not Found" else error.detail
        return problem(error.status_code, detail, headers=error.headers)

    @app.exception_handler(ForbiddenError)
    def forbidden(_: Request, error: ForbiddenError) -> JSONResponse:
        return problem(403, str(error))

    @app.exception_handler(ClientDisconnect)
    def abandoned(_: Request, error: ClientDisconnect) -> JSONResponse:
        return problem(400, "The request broke off.")

    @app.exception_handler(ServiceError)
    def unavailable(_: Request, error: ServiceError) -> JSONResponse:
        detail = _NO_DATABASE if isinstance(error, StoreUnavailableError) else str(error)
        return problem(503, detail, headers={"Retry-After": "2"})

    @app.exception_handler(Exception)
    def fault(_: Request, error: Exception) -> JSONResponse:
        return problem(500, "A fault in Calibrant. The server's log has the details.")
