"""The keys of a job file, from its JSON Schema."""

import json
from collections.abc import Iterator

from calibrant_core.formats.documents import Document
from calibrant_core.methods.registry import METHODS
from calibrant_core.tables.read_options import Layout
from calibrant_services.submission.job_schema import job_schema
from manual.reference.markdown import either, table

_WORDS = {
    "string": "text",
    "number": "a number",
    "integer": "a whole number",
    "boolean": "`true` or `false`",
    "array": "a list",
    "object": "a mapping",
}
_SECTIONS = {
    "JobSpec": ("The job", "These keys stand at the top of the file."),
    "ModelSpec": (
        "The model",
        "These go under `model`. [Models](../how-to/models.md) has examples.",
    ),
    "OutputSpec": ("An output file", "These describe a file under `model.output`."),
    "ParameterSpec": ("A parameter", "These go under each name in `parameters`."),
    "TargetSpec": ("A target", "These go in each item of `targets`."),
    "PeriodSpec": ("A period", "These go under a target's `period`."),
    "BoxCox": ("A transform", "This goes under a target's `transform`."),
    "Budget": ("The budget", "These go under `budget`."),
    "ComponentSpec": ("A component", "These go under each name in `components`."),
    "SampleSpec": ("A model's sample", "These go under `sample`, in a job that has a model."),
    "ReweightSpec": (
        "A reweighting",
        "A job with [`method: reweight`](../how-to/reweighting.md) has these keys at its top.",
    ),
    "SampleFile": ("The sample to reweight", "These go under its `sample`."),
    "TotalsFile": ("A file of totals", "These go in an item of `totals` that names a file."),
}
_OPTION_GROUPS = {
    "PointsFile": "A file of points",
    "CovarianceFile": "A covariance file",
    "Robustness": "The robustness check",
    "Response": "The response check",
    "LongRun": "The long-run check",
}
_GUIDES = {
    **dict.fromkeys(
        ("auto", "least_squares", "hill_climb", "cma_es", "ga"), "explanation/searches"
    ),
    **dict.fromkeys(("sample", "two_stage", "nsga2", "decomposed"), "how-to/procedures"),
    "msm": "how-to/moments",
    "predict": "how-to/predictions",
    "reweight": "how-to/reweighting",
}


def _link(section: str) -> str:
    if section == "method":
        return "[a method](methods.md)"
    if section == "Reweight":
        return "[the method](methods.md#reweight)"
    title = _OPTION_GROUPS.get(section) or _SECTIONS[section][0]
    anchor = title.lower().replace("'", "").replace(" ", "-")
    return f"[{title[0].lower()}{title[1:]}](#{anchor})"


def _forms(schema: Document) -> Iterator[str]:
    if "$ref" in schema:
        yield _link(schema["$ref"].rpartition("/")[2])
    elif "anyOf" in schema:
        yield from (form for each in schema["anyOf"] for form in _forms(each))
    elif "enum" in schema or "const" in schema:
        choices = schema.get("enum", [schema.get("const")])
        yield from (f"`{each}`" for each in choices if each not in (None, "\\t"))
    elif isinstance(each := schema.get("additionalProperties"), dict) and "$ref" in each:
        yield f"{either(_forms(each))} for each name"
    else:
        types = schema.get("type", [])
        names = [types] if isinstance(types, str) else types
        yield from (_WORDS[name] for name in names if name != "null")


def _keys(section: str, without: tuple[str, ...] = (), only: tuple[str, ...] = ()) -> str:
    definition = job_schema()["definitions"][section]
    definition = definition.get("anyOf", [definition])[0]
    rows = []
    for key, schema in definition["properties"].items():
        if key not in without and (key in only or not only):
            default = schema.get("default")
            shown = default if isinstance(default, str) else json.dumps(default)
            usual = (
                ""
                if default is None or isinstance(default, dict) or key == "name"
                else f"`{shown}`"
            )
            usual = "required" if key in definition.get("required", ()) else usual
            rows.append(
                [
                    f"`{key}`",
                    either(list(_forms(schema)) or ["any value"]),
                    usual,
                    schema["description"],
                ]
            )
    return table(["Key", "Form", "Default", "Meaning"], rows)


def _section(section: str) -> Iterator[str]:
    of_a_file = tuple(Layout.model_fields)
    reads_a_file = section in ("OutputSpec", "TargetSpec", "SampleFile", "TotalsFile", "PointsFile")
    yield _keys(section, of_a_file if reads_a_file else ())
    if reads_a_file:
        yield "The keys for [reading a data file](job-file.md#reading-a-data-file) go here too."


def keys_page() -> Iterator[str]:
    yield "# Job file"
    yield (
        "This page lists every key of a job file. [Describing a job](../how-to/job-file.md) "
        "shows how they go together, and [Method options](methods.md) has the keys under `method`. "
        "Wherever a list is expected, a single item may stand for a list of one."
    )
    yield (
        "The same keys are published as a [JSON Schema](job.schema.json), with which "
        "[an editor completes and checks a job file](../how-to/job-file.md#help-from-your-editor)."
    )
    for section, (title, about) in _SECTIONS.items():
        yield from (f"## {title}", about, *_section(section))
    yield "## Reading a data file"
    yield "These go beside a `file` that [needs explaining](../how-to/data.md#when-it-asks)."
    yield _keys("TargetSpec", only=tuple(Layout.model_fields))


def methods_page() -> Iterator[str]:
    yield "# Method options"
    yield (
        "A method's options go beside its name, as in `method: {name: ga, population: 100}`. "
        "To choose a method, see [Which method do I need?](../which-method.md)"
    )
    sections = {name: method.options.__name__ for name, method in METHODS.items()}
    for name, section in (sections | {"reweight": "Reweight"}).items():
        yield f"## `{name}`"
        yield f"[Its guide](../{_GUIDES.get(name, f'how-to/{name}')}.md) says what it does."
        yield _keys(section, without=("name",))
    for section, title in _OPTION_GROUPS.items():
        yield from (f"## {title}", *_section(section))
