"""A job from a folder that a browser has sent. Nothing of it is looked for on this machine."""

import posixpath
import re
from collections.abc import Collection, Mapping

from calibrant_core import limits
from calibrant_core.errors import InputError, suggestion
from calibrant_core.formats.bundles import File, Files, safe_name, unpack
from calibrant_core.formats.documents import Document, parse_json, read_document
from calibrant_core.kinds import data_kind, needs
from calibrant_core.traits import Need
from calibrant_services.submission.file_kinds import (
    GITIGNORE,
    IGNORED,
    Folder,
    is_hidden,
    is_of_a_tool,
)
from calibrant_services.submission.from_folder import JOB_FILES, spec_for_files
from calibrant_services.submission.from_parent_job import essentials
from calibrant_services.submission.model_files import file_references, model_file_names
from calibrant_services.submission.validation import Submission, errors_in

_NAMED_AS_OURS = re.compile(r"(?i)(result|report|job|runs)[^/]*$")
"""Git often ignores these, and only their contents show that they are no part of the model."""


def uploaded_files(sent: Mapping[str, bytes], archive: bytes | None) -> tuple[Files, str]:
    """Without the one folder that they all lie in, whose name is returned."""
    files = (
        unpack(archive) if archive else {safe_name(name): File(data) for name, data in sent.items()}
    )
    limits.BUNDLE_FILES.check(len(files), "the folder")
    files = {name: file for name, file in files.items() if not name.startswith("__MACOSX/")}
    tops = {name.partition("/")[0] if "/" in name else "" for name in files}
    if len(tops) != 1 or not (top := tops.pop()):
        return files, "job"
    return {name.removeprefix(f"{top}/"): file for name, file in files.items()}, top


def still_needed(paths: Collection[str], sent: Mapping[str, bytes], job_file: str) -> list[str]:
    """Which more of a folder's files the browser must send. So a private one never leaves it.

    `paths` are all that the folder holds. Each begins with the folder's own name, as in `sent`.
    """
    path_of = {path.partition("/")[2]: path for path in paths}
    data = {name: sent[path] for name, path in path_of.items() if path in sent}
    rules = [n for n in path_of if n.endswith(GITIGNORE) and not is_of_a_tool(posixpath.dirname(n))]
    name = _job_file_name(path_of, job_file)
    needed = {name, *rules}
    if needed <= data.keys():
        document = read_document(data[name], name)
        with errors_in(name):
            needed |= {safe_name(reference["file"]) for reference in file_references(document)}
            if (follows := needs(document, Need.PARENT_JOB)) and isinstance(
                document["method"], dict
            ):
                needed.add(str(document["method"].get("from")))
            if not data_kind(document) and ("model" in document or not follows):
                needed |= _of_the_model(document, path_of, data)
    return sorted(path_of[name] for name in needed & path_of.keys() - data.keys())


def _of_the_model(
    document: Document, names: Collection[str], data: Mapping[str, bytes]
) -> set[str]:
    """Its files, or first those that must be looked into to tell."""
    lacking, private = set(), dict[str, str]()

    def read(name: str) -> bytes:
        ours = private.get(name) == IGNORED and _NAMED_AS_OURS.search(name)
        if name not in data and (name not in private or ours):
            lacking.add(name)
        return data.get(name, b"unseen")

    folder = Folder(names, read, lambda name: len(data.get(name, b"")))
    private |= folder.why_private([name for name in names if not is_of_a_tool(name)])
    try:
        return {*model_file_names(spec_for_files(document), folder, stays_here=False), *lacking}
    except InputError:
        if not lacking:
            raise
        return lacking


def _job_file_name(files: Collection[str], job_file: str) -> str:
    name = job_file or next((name for name in JOB_FILES if name in files), JOB_FILES[0])
    if name not in files or "/" in name:
        others = [
            n
            for n in files
            if n.endswith((".yaml", ".yml", ".json")) and "/" not in n and not is_hidden(n)
        ]
        advice = (
            f"Name the job file. {suggestion(name, others)}"
            if others
            else "Choose the folder that holds it."
        )
        raise InputError(f"There is no {name} at the top of the folder. {advice}")
    return name


def submission_from(files: Files, folder: str, job_file: str, replaced: Document) -> Submission:
    name = _job_file_name(files, job_file)
    document = read_document(files[name].data, name) | replaced
    document.setdefault("name", folder if name in JOB_FILES else posixpath.splitext(name)[0])
    method = document.get("method")
    if (
        needs(document, Need.PARENT_JOB)
        and isinstance(method, dict)
        and str(method.get("from")) in files
    ):
        with errors_in(method["from"]):
            method["from"] = essentials(parse_json(files[method["from"]].data))
    return Submission(document, files, name)
