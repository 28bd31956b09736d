"""Which of a folder's files belong to the model, and so to its fingerprint."""

import json
import posixpath
from collections.abc import Collection

from calibrant_core.errors import InputError, listing, suggestion
from calibrant_core.formats.documents import Document
from calibrant_core.kinds import data_kind
from calibrant_core.spec.job import JobSpec, method_references
from calibrant_core.spec.model import REQUIREMENTS
from calibrant_services.submission.file_kinds import Folder, is_hidden
from calibrant_services.submission.globs import matching

_NOT_CODE = (".md", ".markdown", ".ipynb")
_MOST_SUGGESTED = 20


def model_file_names(spec: JobSpec, folder: Folder, stays_here: bool) -> list[str]:
    """One set for all the job's models, since the whole usually imports its components.

    A private file may be a secret or an input. Unless the files stay here, the job must say which.
    """
    names, models = folder.names, spec.models.values()
    for field, model in spec.models.items():
        for file in model.needed_files:
            if file not in names:
                alike = [n for n in names if n.endswith(posixpath.splitext(file)[1])]
                advice = suggestion(file, alike or ["none found"])
                raise InputError(
                    f"there is no file {file} in the job's folder. {advice}", field=field
                )
    chosen = {file for model in models for file in model.needed_files}
    written = {file for model in models for file in model.written_files}
    if not all(model.is_pickled for model in models):
        words = (
            word for model in models for word in (*(model.command or ()), *(model.build or ()))
        )
        named = {*map(posixpath.normpath, words), *[REQUIREMENTS] * spec.model.requirements}
        chosen |= named.intersection(names) - written
    if not globs_of(spec):
        return sorted(chosen)
    clutter, jobs = folder.clutter()
    chosen |= {name for glob in _listed(spec) for name in _matches(glob, names, clutter)}
    if _takes_the_folder(spec):
        targets = {file for name, job in jobs.items() for file in _target_files(name, job)}
        left_out = chosen | clutter | targets | written | set(spec.data_files)
        rest = [n for n in names if n not in left_out and not n.lower().endswith(_NOT_CODE)]
        if not stays_here:
            _refuse_private_files(rest, chosen, folder)
        chosen.update(rest)
    return sorted(chosen)


def _refuse_private_files(rest: list[str], chosen: set[str], folder: Folder) -> None:
    private = folder.why_private(rest)
    private |= folder.with_keys([name for name in rest if name not in private])
    if not private:
        return
    shown = listing((f"{name} ({why})" for name, why in sorted(private.items())), 8)
    ordinary = {*chosen, *rest} - private.keys()
    inputs = folder.named_in(ordinary, private)
    line = json.dumps(_globs_for(ordinary, folder.names) + inputs, ensure_ascii=False)
    which = (
        f"the others and {listing(inputs)}, which the model names" if inputs else "the others alone"
    )
    raise InputError(
        f"the folder holds {shown}. Such a file may be a secret, or something that the model "
        f"reads, so it is neither sent nor left out unasked. To send {which}, give `files: {line}` "
        "under `model`. Add to that list any more that the model needs.",
        field="model.files",
    )


def _globs_for(wanted: set[str], names: Collection[str]) -> list[str]:
    """Few patterns that take these files, and no others."""
    if len(wanted) <= _MOST_SUGGESTED:
        return sorted(wanted)

    def patterns(name: str) -> list[str]:
        folders = [name[:at] for at, mark in enumerate(name) if mark == "/"]
        folder, suffix = posixpath.dirname(name), posixpath.splitext(name)[1]
        return [*folders, *[posixpath.join(folder, f"*{suffix}")] * bool(suffix)]

    others = (name for name in names if name not in wanted and not is_hidden(name))
    too_wide = {each for name in others for each in patterns(name)}
    return sorted({next((p for p in patterns(n) if p not in too_wide), n) for n in wanted})


def _listed(spec: JobSpec) -> list[str]:
    return [glob for model in spec.models.values() for glob in model.files or []]


def _takes_the_folder(spec: JobSpec) -> bool:
    in_files = any(not model.is_pickled for model in spec.models.values())
    return spec.model.files is None and in_files


def globs_of(spec: JobSpec) -> list[str]:
    """What to look at in the job's folder. Functions that came packed need nothing of it."""
    return [*map(clean_glob, _listed(spec)), *["**"] * _takes_the_folder(spec)]


def clean_glob(glob: str) -> str:
    clean = posixpath.normpath(glob.replace("\\", "/"))
    if clean.startswith("/") or ".." in clean.split("/"):
        problem = f"{glob} lies outside the model's folder. Move it in, or link to it from there."
        raise InputError(problem, field="model.files")
    return "**" if clean == "." else clean


def _matches(glob: str, names: Collection[str], clutter: set[str]) -> list[str]:
    glob = clean_glob(glob)
    if glob in names:
        return [glob]
    hidden = is_hidden(glob)
    found = [
        name for name in matching(glob, names) if hidden or not (name in clutter or is_hidden(name))
    ]
    if not found:
        raise InputError(f"no file matches {glob}. Correct or remove it.", field="model.files")
    return found


def _target_files(name: str, job: Document) -> list[str]:
    """Of the job file with this name."""
    references = [] if data_kind(job) else file_references(job)  # a model may read that sample too
    files = (reference["file"].replace("\\", "/") for reference in references)
    return [posixpath.normpath(posixpath.join(posixpath.dirname(name), file)) for file in files]


def file_references(job: Document) -> list[Document]:
    """The parts of a job file that name a data file under `file`."""
    parts = kind.file_references(job) if (kind := data_kind(job)) else []
    parts += method_references(job.get("method"))
    for owner in (job, *components_of(job).values()):
        targets = owner.get("targets")
        parts += targets if isinstance(targets, list) else [targets]
    return [part for part in parts if isinstance(part, dict) and isinstance(part.get("file"), str)]


def components_of(job: Document) -> dict[str, Document]:
    """Those that are well formed, in a job that may not be."""
    components = job.get("components")
    pairs = components.items() if isinstance(components, dict) else []
    return {name: each for name, each in pairs if isinstance(each, dict)}
