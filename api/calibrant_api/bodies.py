"""Request bodies. They are read only after the token is checked, and only up to a limit."""

from typing import Annotated, Any, Self

from fastapi import Depends, Request
from pydantic import Field, model_validator

from calibrant_core import limits
from calibrant_core.errors import InputError
from calibrant_core.formats.documents import parse_json
from calibrant_core.formats.validation import Count, S, Section, validated
from calibrant_core.spec.job import Priority
from calibrant_services.operations.roles import Role

DIGEST = r"^[0-9a-f]{64}$"


class NewJob(Section):
    spec: dict[str, Any] = Field(description="The job file, as JSON.")
    files: dict[str, str] | None = Field(None, description="Each file's name and text.")
    bundle: Annotated[str, Field(pattern=DIGEST)] | None = Field(
        None, description="The SHA-256 of an uploaded bundle, in place of `files`."
    )
    after: str | None = Field(
        None,
        description="A finished job's id, in place of `files`. The new job has its model and data, "
        "and `spec` needs only a `method`.",
    )
    origin: Annotated[str, Field(pattern=DIGEST)] | None = Field(
        None,
        description="A SHA-256 that is the same for all jobs of one project, such as that of its "
        "folder's path. A name under `method.from` is looked for among those first.",
    )
    parent_origin: Annotated[str, Field(pattern=DIGEST)] | None = Field(
        None, description="The `origin` of the job that `method.from` names, if that is known."
    )

    @model_validator(mode="after")
    def _has_its_files(self) -> Self:
        if [self.files, self.bundle, self.after].count(None) != 2:
            raise ValueError(
                "give either `files`, or the `bundle` that holds them, or the job to go on `after`."
            )
        return self


class Resumption(Section):
    runs: Count | None = Field(None, description="The job's whole new budget of runs.")
    retry_failed: bool = Field(False, description="Execute the job's failed runs again.")


class JobChange(Section):
    priority: Priority = Field(description="A free slot goes to the job with the highest.")


class NewToken(Section):
    name: str = Field(description="It owns the jobs that it submits.")
    role: Role = "submitter"


async def _limited_body(request: Request) -> bytes:
    limit = limits.BUNDLE_BYTES
    if (declared := request.headers.get("content-length", "")).isdigit():
        limit.check(int(declared), "The request")
    body = bytearray()
    async for piece in request.stream():
        body += piece
        limit.check(len(body), "The request")
    return bytes(body)


Body = Annotated[bytes, Depends(_limited_body)]


def parsed(section: type[S], body: bytes) -> S:
    try:
        return validated(section, parse_json(body or b"{}"))
    except InputError as error:
        error.field = error.field or "body"
        raise


def documented(section: type[Section], example: object, required: bool) -> dict[str, Any]:
    content = {"application/json": {"schema": section.model_json_schema(), "example": example}}
    return {"requestBody": {"required": required, "content": content}}


def answers(document: object, status: int = 200) -> dict[int | str, dict[str, Any]]:
    """For the schema alone. A `response_model` would copy each answer, and a result can be huge."""
    return {status: {"model": document}}
