"""A commented job file for a model that was found, and the data beside it.

Whatever cannot be read from the files is a guess. Each is marked CHECK in the file, and is printed.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from calibrant_core.errors import InputError, listing
from calibrant_core.formats.doubts import doubts_set_aside
from calibrant_core.keys.parts import TIME_NAME, spelled
from calibrant_core.spec.model import PARAMETER_FILE, REQUIREMENTS, STDOUT
from calibrant_core.tables.reading import read_table
from calibrant_services.starting.models import FoundModel, files_in

_ADAPTER = "calibrant_model.py"
_DATA = re.compile(
    r"(?i).+\.(csv|tsv|tab|txt|dat|json|xlsx?|ods|parquet|feather|dta|sav|sas7bdat|nc)(\.(gz|bz2|xz))?"
)
_ERROR_SIZE = re.compile(r"(?i)(.*[ _.])?(sd|se|sigma|std|stderr)")
_MOST_FILES, _LARGEST_FILE, _MOST_COLUMNS = 20, 50_000_000, 12
_SETTING = re.compile(r"(?i)[ar]?tol(erance)?|eps|dt|(max_|time_)?step(_size)?|t_?(end|max)")
"""Of the solver, and so not to be searched for."""
_COMMENT_COLUMN = 44
_OPTIONS = """
# Other keys that are often useful. An editor that knows YAML schemas completes them all.
# constraints: ["a <= b"]    # a point that breaks one is never run
# budget: {runs: 500}        # the most runs; `time: 2h` works too
# method: auto               # or sensitivity, or posterior
"""


class Line(NamedTuple):
    text: str
    comment: str = ""
    guess: bool = False

    def __str__(self) -> str:
        said = " ".join(self.comment.split())
        comment = f"  # {'CHECK: ' * self.guess}{said}"
        return self.text.ljust(_COMMENT_COLUMN) + comment if said else self.text


class Data(NamedTuple):
    file: str
    keys: list[str]
    values: list[str]
    errors: list[str]


def drafted(folder: Path, model: FoundModel) -> tuple[dict[str, bytes], list[str]]:
    """The files to write, and the guesses in them."""
    lines = [
        Line("model:"),
        *_model(model),
        Line("parameters:"),
        *_parameters(model),
        Line("targets:"),
        *_targets(folder, model),
    ]
    files = {"job.yaml": "".join(f"{line}\n" for line in lines) + _OPTIONS}
    if model.call:
        files[_ADAPTER] = _adapter(model)
    guesses = [
        f"{line.text.strip(' -').partition(': ')[0]}: {line.comment}"
        for line in lines
        if line.guess
    ]
    return {name: text.encode() for name, text in files.items()}, guesses


def _yaml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    plain = isinstance(value, str) and re.fullmatch(r"(\./)?[A-Za-z_][\w./-]*", value)
    is_a_word = plain and value.lower() not in ("true", "false", "null", "yes", "no", "on", "off")
    return str(value) if is_a_word else json.dumps(value, ensure_ascii=False)


def _adapter(model: FoundModel) -> str:
    path, call = Path(model.file), f"model.{model.function}({model.call})"
    unfinished = 'raise NotImplementedError("Run the simulation here, and return its outputs.")'
    body = f"simulation = {call}\n    {unfinished}" if model.is_class else f"return {call}"
    return (
        f'"""Calls {model.function} in the way that Calibrant needs."""\n\n'
        "import sys\nfrom importlib import import_module\nfrom pathlib import Path\n\n"
        f"sys.path.insert(0, str(Path(__file__).parent / {json.dumps(path.parent.as_posix())}))\n"
        f"model = import_module({json.dumps(path.stem)})\n\n\n"
        "def simulate(params, seed):\n"
        '    """It must return named outputs: a dict of numbers or lists, or a data frame."""\n'
        f"    {body}\n"
    )


def _model(model: FoundModel) -> Iterator[Line]:
    if model.call:
        unnamed = f"edit {_ADAPTER}, so that it returns outputs by name, as in {{'cases': [...]}}."
        calls = f"calls {model.function} in {model.file}"
        yield Line(
            f"  python: {_ADAPTER}:simulate", calls if model.outputs else unnamed, not model.outputs
        )
    elif model.function:
        entry = _yaml(f"{model.file}:{model.function}")
        yield Line(f"  python: {entry}", "called with the parameters and a seed")
    else:
        yield from [Line(f"  build: {_yaml(model.build)}")] * bool(model.build)
        advice = (
            'give the program each parameter as an argument, as in "{rate}", and "{seed}" too. '
            f"Or let it read them from {PARAMETER_FILE}."
        )
        if model.file.lower().endswith(".r"):
            advice += " In R, as.numeric(commandArgs(TRUE)) gives the arguments."
        yield Line(f"  command: {_yaml(model.command)}", advice, True)
        yield Line(
            f"  output: {_yaml(model.output or STDOUT)}",
            "name the file that the program writes, or stdout.",
            True,
        )


def _parameters(model: FoundModel) -> Iterator[Line]:
    unknown = "this range is only a guess. Set a plausible one, or fix it with {value: ...}."
    for name, default in model.parameters.items():
        key = f"  {_yaml(name)}: "
        if default is None or (type(default) is float and default == 0):
            yield Line(key + "{min: 0, max: 1}", unknown, True)
        elif type(default) is float and not _SETTING.fullmatch(name):
            low, high = sorted(float(f"{default * factor:.3g}") for factor in (0.1, 10))
            scale = ", scale: log" * (default > 0)
            text = f"{{min: {low}, max: {high}, start: {default}{scale}}}"
            yield Line(key + text, "this range is a tenth to ten times the model's default.", True)
        else:
            fixed = "fixed at the model's default. To search for it, give it a min and a max."
            yield Line(key + f"{{value: {_yaml(default)}}}", fixed)
    if not model.parameters:
        yield Line(
            "  rate: {min: 0, max: 1}", "no parameter was found. List the model's own.", True
        )


def _data_in(folder: Path, model: FoundModel) -> Iterator[Data]:
    """Not the files that the model itself names, which are its inputs and outputs."""
    paths = [
        path
        for path in files_in(folder)
        if _DATA.fullmatch(path.name)
        and path.name not in (PARAMETER_FILE, REQUIREMENTS)
        and not re.search(rf"""["'/]{re.escape(path.name)}["']""", model.source)
        and path.stat().st_size < _LARGEST_FILE
    ]
    for path in paths[:_MOST_FILES]:
        with suppress(InputError), doubts_set_aside():
            table = read_table(path.read_bytes(), name := path.relative_to(folder).as_posix())
            named = [column for column in table.columns if column not in table.repeated]
            times = [column for column in named if TIME_NAME.fullmatch(column)]
            labels = [c for c in named if table.holds_words(c) and len(set(table.column(c))) > 1]
            keys = list(dict.fromkeys([*times[:1], *labels]))
            numbers = [c for c in named if c not in keys and not table.holds_words(c)]
            errors = [column for column in numbers if _ERROR_SIZE.fullmatch(column)]
            if values := [column for column in numbers if column not in errors]:
                yield Data(name, keys, values, errors)


def _output_for(column: str, model: FoundModel) -> str | None:
    if model.outputs:
        return spelled(column, model.outputs)
    return column if re.search(rf"\b{re.escape(column)}\b", model.source) else None


def _targets(folder: Path, model: FoundModel) -> Iterator[Line]:
    found = list(_data_in(folder, model))
    matching = [data for data in found if any(_output_for(c, model) for c in data.values)]
    for data in matching or found[:1]:
        yield Line(f"  - file: {_yaml(data.file)}")
        yield from _index(data, model)
        yield from _columns(data, model)
    if others := [data.file for data in found if data not in (matching or found[:1])]:
        yield Line(f"  # Not used: {' '.join(listing(others, 8).split())}")
    if not found:
        advice = "no data file was found. Write `file: NAME`, or the observed values here."
        yield Line(f"  - values: {{{_yaml([*model.outputs, 'output'][0])}: null}}", advice, True)


def _names(pairs: dict[str, str]) -> str:
    if all(spelled(column, [output]) for column, output in pairs.items()):
        return _yaml(list(pairs.values()))
    return f"{{{', '.join(f'{_yaml(column)}: {_yaml(name)}' for column, name in pairs.items())}}}"


def _index(data: Data, model: FoundModel) -> Iterator[Line]:
    pairs = {key: output for key in data.keys if (output := _output_for(key, model))}
    times = [name for name in model.outputs if TIME_NAME.fullmatch(name)]
    if pairs:
        yield Line(f"    index: {_names(pairs)}", "joins each observation to the model's row")
    elif data.keys and times:
        advice = "these must count time in the same way."
        yield Line(f"    index: {_names({data.keys[0]: times[0]})}", advice, True)
    elif data.keys:
        advice = f"the model must return `{data.keys[0]}` too, so that rows can be joined by it."
        yield Line(f"    index: {_yaml(data.keys[:1])}", advice, True)


def _columns(data: Data, model: FoundModel) -> Iterator[Line]:
    pairs = {column: output for column in data.values if (output := _output_for(column, model))}
    if pairs:
        yield Line(f"    columns: {_names(pairs)}", "compared with the outputs of these names")
    else:
        has = f" The model returns {listing(model.outputs, 8)}." * bool(model.outputs)
        pair = _names({data.values[0]: [*model.outputs[-1:], "output"][0]})
        advice = f"no output has these names. Pair each with one, as in {pair}.{has}"
        yield Line(f"    columns: {_yaml(data.values[:_MOST_COLUMNS])}", advice, True)
    if data.errors:
        yield Line(f"    # sd: {_yaml(data.errors[0])}", "if this is the size of each error")
