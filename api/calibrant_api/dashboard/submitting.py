"""The form that submits an example, or a folder from the user's machine."""

import re
from collections.abc import AsyncGenerator, AsyncIterator
from typing import Annotated
from urllib.parse import unquote

from fastapi import APIRouter, Depends, Request, Response
from starlette.datastructures import FormData, UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from calibrant_api.bodies import Body
from calibrant_api.dashboard.frame import page
from calibrant_api.dependencies import Service, Submitter, Viewer
from calibrant_api.routes import IdempotencyKey, queue
from calibrant_core import limits
from calibrant_core.errors import InputError
from calibrant_core.formats.documents import Document
from calibrant_services.examples import example_files, example_names, example_summary
from calibrant_services.submission.from_upload import still_needed, submission_from, uploaded_files

router = APIRouter()


async def _form(_: Submitter, request: Request, body: Body) -> AsyncIterator[FormData]:
    async def stream() -> AsyncGenerator[bytes, None]:
        yield body

    if not request.headers.get("content-type", "").startswith("multipart/form-data"):
        raise InputError("must be a form, as multipart/form-data.", field="body")
    try:
        form = await MultiPartParser(
            request.headers, stream(), max_files=limits.BUNDLE_FILES.value
        ).parse()
    except (MultiPartException, ValueError) as error:
        if "Too many files" in str(error):
            raise limits.BUNDLE_FILES.refusal("the folder") from None
        raise InputError(f"the form cannot be read: {error}", field="body") from None
    try:
        yield form
    finally:
        await form.close()


def _words(form: FormData, name: str) -> str:
    return value.strip() if isinstance(value := form.get(name), str) else ""


def _sent(form: FormData, name: str) -> dict[str, bytes]:
    uploads = (each for each in form.getlist(name) if isinstance(each, UploadFile))
    return {each.filename: each.file.read() for each in uploads if each.filename}


def _replaced(form: FormData) -> Document:
    """Text that is no number stays text, for the job's own check to refuse."""
    given: Document = {
        key: text for key in ("name", "pool", "priority", "seed") if (text := _words(form, key))
    }
    whole = (
        key for key in ("priority", "seed") if re.fullmatch(r"-?[0-9]{1,19}", given.get(key, ""))
    )
    return given | {key: int(given[key]) for key in whole}


@router.get("/submit")
def submit_page(request: Request, caller: Viewer) -> Response:
    names = sorted(example_names(), key=lambda name: name != "flu")
    examples = {name: example_summary(name) for name in names}
    return page(
        request, caller, "submit.html", examples=examples, most_bytes=limits.BUNDLE_BYTES.value
    )


@router.post("/submit", status_code=201)
def submit_form(
    caller: Submitter,
    form: Annotated[FormData, Depends(_form)],
    service: Service,
    response: Response,
    idempotency_key: IdempotencyKey = None,
) -> Document:
    if name := _words(form, "example"):
        files, folder = uploaded_files(
            {f"{name}/{n}": data for n, data in example_files(name).items()}, None
        )
    else:
        sent, archives = _sent(form, "folder"), _sent(form, "archive")
        paths = b"".join(_sent(form, "paths").values()).decode(errors="replace").split("\0")
        if any(paths):  # our page quotes the names, which a browser would change otherwise
            sent = {unquote(path): data for path, data in sent.items()}
            if needed := still_needed(paths, sent, _words(form, "job_file")):
                response.status_code = 200
                return {"send": needed}
        if not (sent or archives):
            raise InputError("Choose a folder, or an archive of one.")
        files, folder = uploaded_files(sent, next(iter(archives.values()), None))
    submission = submission_from(files, folder, _words(form, "job_file"), _replaced(form))
    return queue(submission, caller, service, response, idempotency_key)
