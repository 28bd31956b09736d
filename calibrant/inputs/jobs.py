"""The forms in which a job may be given: a path, a dict, or keywords."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from calibrant.inputs.data_frames import SAMPLE_FILE, as_csv, as_mappings, as_records
from calibrant.inputs.functions import pickled
from calibrant.inputs.series import with_plain_values
from calibrant_core.errors import InputError
from calibrant_core.formats.documents import plain_document
from calibrant_core.spec.model import PICKLED_FUNCTION
from calibrant_services.submission.from_folder import gather, open_job
from calibrant_services.submission.from_parent_job import essentials
from calibrant_services.submission.model_files import components_of
from calibrant_services.submission.next_steps import with_method
from calibrant_services.submission.validation import Submission

JobLike = str | os.PathLike[str] | Mapping[str, Any] | None


class OtherMethod(NamedTuple):
    """As a job's new `method`, this also drops the keys that were meant for its old one."""

    name: str


def submission_of(job: JobLike, keys: Mapping[str, Any], for_a_server: bool = False) -> Submission:
    """`keys` replace those of `job`. Without a job file, paths start at the current folder."""
    source, folder = None, Path.cwd()
    if isinstance(job, str | os.PathLike):
        job, folder, source = open_job(Path(job))
    elif job is not None and not isinstance(job, Mapping):
        raise InputError("A job is a path or a dict. Give a function as `model=function`.")
    given = {**(job or {}), **{k: v for k, v in keys.items() if not isinstance(v, OtherMethod)}}
    if isinstance(other := keys.get("method"), OtherMethod):
        given = with_method(given, other.name)
    functions: dict[str, bytes] = {}
    if function := _pack_function(given, PICKLED_FUNCTION, functions):
        given.setdefault("name", getattr(function, "__name__", "job").strip("<>"))
    if isinstance(components := given.get("components"), Mapping):
        given["components"] = components = dict(components)
        for at, (name, component) in enumerate(components.items(), 1):
            if isinstance(component, Mapping):
                components[name] = dict(component)
                _pack_function(components[name], f"{at}-{PICKLED_FUNCTION}", functions)
    for field, owner in {"": given, **_components(given)}.items():
        if isinstance(targets := owner.get("targets"), list | tuple):
            places = (f"{field}targets[{at}]" for at in range(len(targets)))
            owner["targets"] = list(map(with_plain_values, targets, places))
        elif targets is not None:
            owner["targets"] = with_plain_values(targets, f"{field}targets")
    if "totals" in given:
        given["totals"] = as_mappings(given["totals"])
    if isinstance(sample := given.get("sample"), Mapping) and "data" in sample:
        given["sample"] = sample = dict(sample, file=SAMPLE_FILE)
        functions[SAMPLE_FILE] = as_csv(sample.pop("data"))
    elif hasattr(sample, "columns"):
        raise InputError(
            "give a data frame as in `sample={'data': frame, 'weight': 'w'}`.", field="sample"
        )
    method = given.get("method")
    if "batch" in keys:
        method = method if isinstance(method, Mapping) else {"name": method or "auto"}
        given["method"] = method = {**method, "batch": given.pop("batch")}
    if isinstance(method, Mapping) and isinstance(result := method.get("from"), Mapping):
        given["method"] = {**method, "from": essentials(dict(result))}  # a whole one may be large
    if isinstance(method, Mapping) and hasattr(frame := method.get("points"), "columns"):
        given["method"] = {**method, "points": as_records(frame)}
    return gather(plain_document(given), folder, source, functions, for_a_server)


def _components(job: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {f"components.{name}.": each for name, each in components_of(job).items()}


def _pack_function(owner: dict[str, Any], file: str, files: dict[str, bytes]) -> object:
    """If the model is a function, put it among `files`, name that file instead, and return it."""
    model = owner.get("model")
    model = {"python": model} if callable(model) else model
    if not (isinstance(model, Mapping) and callable(function := model.get("python"))):
        return None
    files[file] = pickled(function)
    owner["model"] = {**model, "python": file}
    return function
