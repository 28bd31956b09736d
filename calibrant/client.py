"""The REST API, from Python."""

import json
import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import quote

import httpx

from calibrant.inputs.data_frames import weights_in
from calibrant.logins import chosen_login
from calibrant.result import Fields, Result
from calibrant_core.errors import (
    ConflictError,
    ForbiddenError,
    InputError,
    LimitError,
    NotFoundError,
    QueueFullError,
    ServiceError,
)
from calibrant_core.formats.bundles import digest_of, pack
from calibrant_core.redaction import without_password

if TYPE_CHECKING:
    from calibrant.inputs.jobs import JobLike
    from calibrant_core.arrays import Floats

Document = dict[str, Any]
JobId = str | Mapping[str, Any]
_ERRORS = {
    404: NotFoundError,
    409: ConflictError,
    413: LimitError,
    422: InputError,
    429: QueueFullError,
}
_OUTAGE_SECONDS = 600


class _UnreachableError(ServiceError):
    pass


class Client:
    """A Calibrant server. `url` and `token` default to CALIBRANT_URL and CALIBRANT_TOKEN, and
    then to what `calibrant login` has saved.

    Wherever a method takes a job's id, it also takes the status that `submit` returned.
    """

    def __init__(self, url: str | None = None, token: str | None = None, timeout: float = 120):
        url, token = chosen_login(url, token)
        if not (token.isascii() and token.isprintable()):
            raise InputError("may hold only plain ASCII characters.", source="CALIBRANT_TOKEN")
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.url, self._login = without_password(url), (url, token)
        try:
            if not url.startswith(("http://", "https://")):
                raise httpx.InvalidURL(url)
            base = f"{url}/api/v1"
            self._http = httpx.Client(base_url=base, headers=headers, timeout=timeout)
        except httpx.InvalidURL:
            raise InputError(
                "must be the server's address, such as http://127.0.0.1:8000. Set it, or use "
                "`calibrant login`. To run a job with no server, use `calibrant run`.",
                source="CALIBRANT_URL",
            ) from None

    def close(self) -> None:
        """Close the connection. A `with` block does so at its end."""
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _stream(self, method: str, path: str, **options: Any) -> Iterator[httpx.Response]:
        try:
            with self._http.stream(method, path, **options) as response:
                if not response.is_success:
                    raise self._refusal(response)
                yield response
        except httpx.TransportError as error:
            raise _UnreachableError(
                f"The server at {self.url} cannot be reached ({error}). "
                "Start it with `calibrant serve`, or correct CALIBRANT_URL."
            ) from None

    def _refusal(self, response: httpx.Response) -> Exception:
        status = response.status_code
        detail = f"The server at {self.url} answered {status} {response.reason_phrase}."
        field = None
        if "problem+json" in response.headers.get("content-type", "") and response.read():
            detail, field = response.json()["detail"], response.json().get("field")
        if status in _ERRORS:
            named = field is not None and detail.startswith(f"{field}: ")
            return _ERRORS[status](
                detail.removeprefix(f"{field}: "), field=field if named else None
            )
        if status == 403:
            return ForbiddenError(detail)
        return (_UnreachableError if status in (502, 503, 504) else ServiceError)(detail)

    def _call(self, method: str, path: str, **options: Any) -> Document:
        with self._stream(method, path, **options) as response:
            try:
                return dict(json.loads(response.read() or b"{}"))
            except (ValueError, TypeError):
                raise ServiceError(f"{self.url} is not a Calibrant server.") from None

    def submit(
        self, job: "JobLike" = None, *, idempotency_key: str | None = None, **keys: Any
    ) -> Document:
        """Upload and queue a job, given as for `calibrate()`. Returns its status, with its `id`."""
        from calibrant.inputs.jobs import submission_of

        submission = submission_of(job, keys, for_a_server=True)
        bundle = pack(submission.files)
        digest = digest_of(bundle)
        body: Document = {"spec": submission.document, "bundle": digest}
        body |= {
            "origin": submission.origin.folder,
            "parent_origin": submission.origin.parent_folder,
        }
        headers = {"Idempotency-Key": idempotency_key or secrets.token_hex(16)}
        try:
            try:
                return self._call("POST", "/jobs", json=body, headers=headers)
            except InputError as error:
                if error.field != "bundle":
                    raise
            self._call("PUT", f"/bundles/{digest}", content=bundle)
            return self._call("POST", "/jobs", json=body, headers=headers)
        except InputError as error:
            error.source = submission.source if error.field else None
            raise

    def jobs(
        self, limit: int = 50, offset: int = 0, status: str | None = None, **filters: str
    ) -> Document:
        """A page of jobs, the newest first, under `items`.

        `filters` are `owner`, `method`, `pool`, `verdict` and `search`. The last is a part of
        the name, or the id.
        """
        if unknown := sorted(filters.keys() - {"owner", "method", "pool", "search", "verdict"}):
            raise TypeError(f"jobs() has no filter {unknown[0]!r}")
        query = {"limit": limit, "offset": offset} | ({"status": status} if status else {})
        return self._call("GET", "/jobs", params=query | filters)

    def report(self, job: JobId, format: str = "html", table: str = "estimates") -> str:
        """One HTML file's text; or as `csv`, `markdown` or `latex`, one `table` alone.

        `msm` has the tables `moments` and `moment_sensitivity` too.
        """
        query = {"format": format, "table": table}
        with self._stream("GET", _path(job, "/report"), params=query) as response:
            return response.read().decode()

    def status(self, job: JobId) -> Document:
        """Where the job stands, with its counts of runs and its best point so far."""
        return self._call("GET", _path(job))

    def result(self, job: JobId) -> Result:
        """The result of a job that has ended."""
        result = Result(self._call("GET", _path(job, "/result")))

        def read(name: str) -> str:
            with Client(*self._login) as client:  # this one may be closed by then
                return "".join(client.table_csv(result["id"], name))

        return result.with_artifacts_from(read)

    def runs(self, job: JobId, limit: int = 100, after: int = 0, failed: bool = False) -> Document:
        """A page of runs under `items`. Its `next` is the following page's `after`."""
        query = {"limit": limit, "after": after, "failed": failed}
        return self._call("GET", _path(job, "/runs"), params=query)

    def runs_csv(self, job: JobId) -> Iterator[str]:
        """Every run as CSV text, in pieces."""
        with self._stream("GET", _path(job, "/runs"), params={"format": "csv"}) as response:
            yield from response.iter_text()

    def table_csv(self, job: JobId, name: str) -> Iterator[str]:
        """One of the result's tables, or one of its `artifacts`, as CSV text in pieces."""
        with self._stream("GET", _path(job, f"/tables/{_segment(name)}")) as response:
            yield from response.iter_text()

    def weights_csv(self, job: JobId) -> Iterator[str]:
        """A reweighting's weights.csv, in pieces."""
        with self._stream("GET", _path(job, "/weights")) as response:
            yield from response.iter_text()

    def weights_file(self, job: JobId, format: str) -> bytes:
        """A reweighting's weights as a file: `csv`, `parquet` or Stata's `dta`."""
        with self._stream("GET", _path(job, "/weights"), params={"format": format}) as response:
            return response.read()

    def weights(self, job: JobId) -> "Floats":
        """A reweighting's weights, in the order of the sample's rows."""
        return weights_in(self.weights_csv(job))

    def run(self, run_id: str) -> Document:
        """One run, with its job's `spec` and the digests of its bundles."""
        return self._call("GET", f"/runs/{_segment(run_id)}")

    def rerun(
        self, job: JobId, seed: int | None = None, into: str | PathLike[str] | None = None
    ) -> Fields:
        """As `calibrant.rerun`. It fetches the model from the server, and runs that code here."""
        from calibrant_services.operations.rerun import rerun_from_python, run_named

        return Fields(rerun_from_python(self.run(run_named(job)), self.bundle, seed, into))

    def bundle(self, digest: str) -> bytes:
        """A job's stored files as an archive, by the digest that `run` gives."""
        with self._stream("GET", f"/bundles/{_segment(digest)}") as response:
            return response.read()

    def analyse(
        self, job: JobId, significance: float | None = None, tail_index: str | float | None = None
    ) -> Document:
        """The analyses of the method `sample`, on the runs that any job has made so far."""
        given = {"significance": significance, "tail_index": tail_index}
        query = {key: value for key, value in given.items() if value is not None}
        return self._call("GET", _path(job, "/analysis"), params=query)

    def events(self, job: JobId) -> Iterator[Document]:
        """The job's status whenever it changes, until it ends. Outlasts a server's restart."""
        heard = None
        while True:
            try:
                with self._stream("GET", _path(job, "/events")) as response:
                    for line in response.iter_lines():
                        if line.startswith("data:"):
                            heard, status = time.monotonic(), json.loads(line[5:])
                            yield status
                            if status["status"] not in ("queued", "running"):
                                return
            except _UnreachableError:
                if heard is None or time.monotonic() - heard > _OUTAGE_SECONDS:
                    raise
            if heard is None:
                raise ServiceError(f"{self.url} is not a Calibrant server.")
            time.sleep(0.5)

    def wait(
        self,
        job: JobId,
        timeout: float | None = None,
        progress: Callable[[Document], None] | None = None,
    ) -> Result:
        """The result once the job has ended, however it ended. Raises `TimeoutError` if late."""
        began = time.monotonic()
        for status in self.events(job):
            if progress:
                progress(status)
            late = timeout is not None and time.monotonic() - began > timeout
            if late and status["status"] in ("queued", "running"):
                raise TimeoutError(f"Job {status['id']} is still {status['status']}.")
        return self.result(job)

    def cancel(self, job: JobId) -> Document:
        """Stop a job. Its finished runs are kept."""
        return self._call("POST", _path(job, "/cancel"))

    def resume(self, job: JobId, runs: int | None = None, retry_failed: bool = False) -> Document:
        """Queue an ended job again. `runs` is its whole new budget."""
        options = {"runs": runs, "retry_failed": retry_failed}
        return self._call("POST", _path(job, "/resume"), json=options)

    def next(self, job: JobId, method: str | Document, **keys: Any) -> Document:
        """Queue a new job with a finished one's model and data, and another method.

        `keys` are other keys of a job file, such as a `budget`. `predict` needs no `from`.
        """
        after = job if isinstance(job, str) else job["id"]
        return self._call("POST", "/jobs", json={"after": after, "spec": {"method": method} | keys})

    def delete(self, job: JobId) -> None:
        """Remove a job that has ended, with its result."""
        self._call("DELETE", _path(job))

    def workers(self) -> Document:
        """The pools and their workers, with how many slots are busy."""
        return self._call("GET", "/workers")

    def set_priority(self, job: JobId, priority: int) -> Document:
        """Change a job's priority, from -100 to 100, also while it runs."""
        return self._call("PATCH", _path(job), json={"priority": priority})

    def me(self) -> Document:
        """The token's `name` and `role`."""
        return self._call("GET", "/me")

    def create_token(self, name: str, role: str = "submitter") -> Document:
        """Its secret is under `token`, and is never shown again."""
        return self._call("POST", "/tokens", json={"name": name, "role": role})

    def tokens(self) -> Document:
        """The names and roles of all tokens, under `items`."""
        return self._call("GET", "/tokens")

    def revoke_token(self, name: str) -> Document:
        """End a token at once. Its jobs go on."""
        return self._call("DELETE", f"/tokens/{_segment(name)}")

    def cache(self) -> Document:
        """What the server stores, in counts and bytes."""
        return self._call("GET", "/cache")

    def prune(self, older_than: float | str | None = None, dry_run: bool = False) -> Document:
        """Remove what no job has; with `older_than`, also the outputs of jobs that old."""
        options = {"older_than": older_than, "dry_run": dry_run}
        return self._call("POST", "/cache/prune", json=options, timeout=None)


def _path(job: JobId, rest: str = "") -> str:
    job_id = job if isinstance(job, str) else job["id"]
    return f"/jobs/{_segment(job_id)}{rest}"


def _segment(name: str) -> str:
    return quote(name.strip(". ") or "-", safe="")
