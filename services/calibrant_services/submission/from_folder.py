"""Reads a job, and the files that it needs, from this machine's disk."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from calibrant_core import limits
from calibrant_core.errors import InputError, suggestion
from calibrant_core.formats.bundles import File, Files
from calibrant_core.formats.documents import Document, parse_json, read_document
from calibrant_core.formats.validation import validated
from calibrant_core.kinds import data_kind, needs
from calibrant_core.spec.job import JobSpec
from calibrant_core.traits import Need
from calibrant_services.settings import IN_THE_HOME, load_settings
from calibrant_services.submission.file_kinds import (
    GITIGNORE,
    Folder,
    is_environment,
    is_hidden,
    is_of_a_tool,
)
from calibrant_services.submission.from_parent_job import essentials
from calibrant_services.submission.job_names import Origin, origin_of
from calibrant_services.submission.model_files import (
    components_of,
    file_references,
    globs_of,
    model_file_names,
)
from calibrant_services.submission.own_outputs import is_remembered
from calibrant_services.submission.validation import Submission, errors_in
from calibrant_services.views.tables import every_out_file, out_files

JOB_FILES = ("job.yaml", "job.yml", "job.json")


def open_job(path: Path) -> tuple[Document, Path, str]:
    """The document, folder and file name of a job file, or of a folder that holds job.yaml."""
    path = path.expanduser()
    if path.is_dir():
        path = next((path / n for n in JOB_FILES if (path / n).exists()), path / JOB_FILES[0])
    if not path.exists():
        raise InputError(f"There is no job file {path}. `calibrant init` writes one to start from.")
    document = read_document(_read(path, limits.JOB_BYTES.value + 1), path.name)
    folder = Path(os.path.abspath(path.parent))
    document.setdefault("name", (folder.name if path.name in JOB_FILES else path.stem) or "job")
    return document, folder, path.name


def data_to_be_replaced(job: Path, out: Path) -> Path | None:
    """A file of its targets, sample or totals that its result would be written over in `out`."""
    document, folder, _ = open_job(job)
    if not (present := [out / name for name in out_files(document) if os.path.exists(out / name)]):
        return None
    data = []
    for reference in file_references(document):
        with suppress(InputError):  # what is not there cannot be lost
            data.append(_existing(folder, reference["file"]))
    return next((path for path in present if any(map(path.samefile, data))), None)


def jobs_called(name: str, folders: Iterable[Path]) -> Iterator[Path]:
    """Those of the folders whose job has this name. A stored job does not know its own."""
    for folder in folders:
        with suppress(InputError, OSError):
            if open_job(folder)[0]["name"] == name:
                yield folder


def gather(
    document: Document,
    folder: Path,
    source: str | None = None,
    functions: Mapping[str, bytes] | None = None,
    for_a_server: bool = False,
) -> Submission:
    """Collect a job's files. Names in `document` are rewritten to those within the bundle."""
    stays_here = not for_a_server and load_settings().store_url.startswith("sqlite")
    files = {name: File(data) for name, data in (functions or {}).items()}
    origin = Origin(origin_of(folder), _parent_origin(document, folder))
    submission = partial(Submission, document, source=source, origin=origin, stays_here=stays_here)
    with errors_in(source):
        if data_kind(document):
            return submission(_data_files(document, folder, folder, files))
        if needs(document, Need.PARENT_JOB):
            _read_earlier_result(document["method"], folder)
            if "model" not in document:  # it comes from the earlier job
                return submission(_data_files(document, folder, folder))
        root = _settle_model_folder(document, spec_for_files(document), folder)
        files |= _data_files(document, folder, root)
        spec = spec_for_files(document)
        packed = all(model.is_pickled for model in spec.models.values())
        paths = {} if packed and not globs_of(spec) else dict(_walk(root, spec))
        wanted = {
            name: paths[name]
            for name in model_file_names(spec, _on_disk(root, paths, files), stays_here)
            if name in paths
        }
        sizes = {name: path.stat().st_size for name, path in wanted.items()}
        if sum(sizes.values()) > limits.UNPACKED_BYTES.value:
            largest = max(sizes, key=sizes.__getitem__)
            raise _too_much(limits.UNPACKED_BYTES, f"{root}, whose largest file is {largest},")
        files |= {n: File(_read(p), bool(p.stat().st_mode & 0o100)) for n, p in wanted.items()}
    return submission(files)


def _parent_origin(document: Document, folder: Path) -> str | None:
    method = document.get("method")
    name = method.get("from") if isinstance(method, dict) else None
    if not isinstance(name, str | int):
        return None
    beside = [path for suffix in ("yaml", "yml") for path in folder.glob(f"*.{suffix}")]
    job = next(jobs_called(str(name), [folder, *beside, *folder.parents]), None)
    return origin_of(job if job.is_dir() else job.parent) if job else None


def _on_disk(root: Path, paths: Mapping[str, Path], others: Files) -> Folder:
    def read(name: str) -> bytes:
        return _read(paths[name]) if name in paths else b""

    def size(name: str) -> int:
        return paths[name].stat().st_size if name in paths else 0

    real = root.resolve()
    linked_out = {name for name, path in paths.items() if not path.is_relative_to(real)}
    return Folder({*paths, *others}, read, size, linked_out, _git_rules_above(real))


def _git_rules_above(root: Path) -> dict[str, bytes]:
    """The outermost first, as `Folder` takes them."""
    top = next((each for each in (root, *root.parents) if os.path.exists(each / ".git")), None)
    if top is None:
        return {}
    rules = {}
    for folder in (each for each in (*reversed(root.parents), root) if each.is_relative_to(top)):
        files = (
            [Path.home() / ".config/git/ignore", top / ".git/info/exclude"] if folder == top else []
        )
        files += [folder / GITIGNORE] if folder != root else []
        place = "" if folder == root else f"{root.relative_to(folder).as_posix()}/"
        rules[place] = b"\n".join(_read(file) for file in files if os.path.isfile(file))
    return rules


def spec_for_files(document: Document) -> JobSpec:
    inherited: Document = {"parameters": {}} if needs(document, Need.PARENT_JOB) else {}
    return validated(JobSpec, inherited | document)


def _data_files(
    document: Document, folder: Path, root: Path, given: Files | None = None
) -> dict[str, File]:
    """`given` are those that are on no disk."""
    files = dict(given or {})
    for at, reference in enumerate(file_references(document)):
        if reference["file"] in (given or ()):
            continue
        path = _existing(folder, reference["file"])
        inside = path.is_relative_to(root)
        name = path.relative_to(root).as_posix() if inside else f"elsewhere/{at}/{path.name}"
        reference["file"], files[name] = name, File(_read(path))
    return files


def _read_earlier_result(method: object, folder: Path) -> None:
    if isinstance(method, dict) and str(name := method.get("from")).lower().endswith(".json"):
        with errors_in(str(name)):
            method["from"] = essentials(parse_json(_read(_existing(folder, str(name)))))


def _too_much(limit: limits.Limit, what: str) -> InputError:
    error = limit.refusal(f"the folder {what}")
    error.problem += " `model.files` can list just what the model needs."
    return error


def _settle_model_folder(document: Document, spec: JobSpec, folder: Path) -> Path:
    """The folder to take a snapshot of: the job's, or the model's own if it lies elsewhere."""
    owners = [document, *components_of(document).values()]
    root = folder
    for owner, (field, model) in zip(owners, spec.models.items(), strict=True):
        if model.python is None or model.is_pickled:
            continue
        path = _existing(folder, file := model.needed_files[0])
        if owner is document and not path.is_relative_to(folder):
            root = path.parent
        if not path.is_relative_to(root):
            problem = f"{file} lies outside the main model's folder, {root}. Move it in."
            raise InputError(problem, field=field)
        entry = f"{path.relative_to(root).as_posix()}:{model.python.rpartition(':')[2]}"
        given = owner["model"]
        owner["model"] = (given if isinstance(given, dict) else {}) | {"python": entry}
    return root


def _existing(folder: Path, name: str) -> Path:
    path = Path(os.path.abspath(folder / os.path.expanduser(name.replace("\\", "/"))))
    if not os.path.isfile(path):
        alike = []
        with suppress(OSError):
            alike = [p.name for p in path.parent.iterdir() if p.suffix == path.suffix]
        advice = suggestion(path.name, alike) if alike else "Paths start at the job file's folder."
        raise InputError(f"there is no file {name} in {folder}. {advice}")
    return path


def _read(path: Path, most: int | None = None) -> bytes:
    try:
        if most is None:
            limits.UNPACKED_BYTES.check(path.stat().st_size, path.name)
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _walk(root: Path, spec: JobSpec) -> Iterator[tuple[str, Path]]:
    """Each file that could be the model's or hold git's rules, with its real path."""
    listed = spec.model.files is not None
    hidden_wanted = any(map(is_hidden, globs_of(spec)))
    settings = load_settings()
    home = os.path.realpath(settings.home.expanduser())
    database = os.path.realpath(settings.store_url.removeprefix("sqlite:///"))
    ours = (database, *(os.path.join(home, name) for name in IN_THE_HOME))
    own_output = set()
    for stream in (1, 2):  # as in `calibrant run . > log.txt`
        with suppress(OSError):
            own_output.add(os.fstat(stream)[1:3])
    count = 0
    for top, folders, names in os.walk(root, followlinks=True):
        here = Path(top)
        loops = here.is_symlink() and here.parent.resolve().is_relative_to(here.resolve())
        if here != root and (loops or is_environment([*folders, *names])):
            folders.clear()
            continue
        if not hidden_wanted:
            folders[:] = [n for n in folders if not (is_of_a_tool(n) or (listed and is_hidden(n)))]
        if (count := count + len(names)) > limits.BUNDLE_FILES.value * (4 if listed else 1):
            raise _too_much(limits.BUNDLE_FILES, str(root))
        for path in (here / name for name in names):
            if not path.is_file() or (real := os.path.realpath(path)).startswith(ours):
                continue
            earlier_output = not listed and path.name in every_out_file() and is_remembered(path)
            if path.stat()[1:3] not in own_output and not earlier_output:
                yield path.relative_to(root).as_posix(), Path(real)
