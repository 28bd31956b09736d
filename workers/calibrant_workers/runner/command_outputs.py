"""The files that a command wrote, in the stored form of a run's outputs."""

import json
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from calibrant_core.errors import InputError
from calibrant_core.formats.doubts import doubt, doubts_set_aside
from calibrant_core.formats.run_outputs import UNDEFINED
from calibrant_core.keys.parts import key_part
from calibrant_core.runs import FailureKind, UnusableOutputError
from calibrant_core.spec.model import STDOUT, OutputSpec
from calibrant_core.tables import read_table
from calibrant_core.tables.cells import COULD_BE_THOUSANDS, NO_WORD, decimal_readings, parse_number
from calibrant_core.tables.sources.encodings import text_of
from calibrant_core.tables.sources.formats import TEXT, format_of
from calibrant_core.tables.sources.json_tables import json_value, looks_like_json
from calibrant_workers.child.errors import ModelError
from calibrant_workers.child.models.encoding import check_size, encode

_ASSIGNMENT = re.compile(r"\s*([^\W\d][\w.\[\] -]{0,200}?)\s*[=:]\s*(\S+)\s*")
_TABLE_ROW = re.compile(r'[\s"]*[+-]?[\d.]+"? +[+-]?[\d.]+(\s|$)|.*[,;\t|]"?[+-]?[\d.]')
# Fortran drops the letter from an exponent of three digits: 0.22-109. The range 2.5-100 stays.
_BARE_EXPONENT = re.compile(rb"(?<![\w.])(0?\.\d{2,}|\d\.\d{3,})(?=[+-][1-3]\d\d(?![\w.]))")
_NO_NUMBER = re.compile(
    r"[+-]*nan$|\*{3,}"
)  # Fortran's stars are a number that overflows its field
_WORDS = {"true": 1.0, "false": 0.0, "∞": math.inf, "-∞": -math.inf, "-nan(ind)": math.nan}
_SHOWN = 2000
_NOT_OF_A_TABLE = {"file", "encoding", "decimal", "missing"}
"""With no other options than these, an output may also be JSON, or lines such as `loss = 0.5`."""


class _Missing(NamedTuple):
    """The marks that the job lists. A number is one however it is written."""

    words: set[str]
    numbers: set[float]

    @classmethod
    def of(cls, spec: OutputSpec) -> "_Missing":
        marks = list(map(key_part, spec.missing))
        words = {mark.casefold() for mark in marks if isinstance(mark, str)}
        return cls(words, {mark for mark in marks if not isinstance(mark, str)})


@lru_cache(maxsize=16)
def _specs(entry: str) -> list[OutputSpec]:
    return [OutputSpec(**each) for each in json.loads(entry)["output"]]


def stored_outputs(payload: bytes, entry: str, limit: int) -> bytes:
    """Several files are several tables. Raises `UnusableOutputError`."""
    sizes, _, rest = payload.partition(b"\n")
    tables, specs = {}, _specs(entry)
    for spec, size in zip(specs, json.loads(sizes), strict=True):
        data, rest = rest[:size], rest[size:]
        tables[spec.table] = _read(data, spec)
    try:
        stored = encode(tables if len(specs) > 1 else tables[specs[0].table])
        check_size(stored, limit)
    except ModelError as error:
        raise UnusableOutputError(FailureKind.FORM, str(error)) from None
    return stored


def _read(data: bytes, spec: OutputSpec) -> Any:
    def unusable(kind: FailureKind, error: InputError) -> UnusableOutputError:
        error.source = spec.file
        found = UnusableOutputError(kind, f"In the model's {error}")
        return found.showing(data[-_SHOWN:].decode(errors="replace").strip())

    try:
        with doubts_set_aside() as doubts:
            outputs = _outputs(data, spec)
    except InputError as error:
        raise unusable(FailureKind.ROWS, error) from None
    if doubts:
        doubts[0].problem += " That key goes beside the `file` under `model.output`."
        raise unusable(FailureKind.DOUBTFUL, doubts[0])
    return outputs


def _outputs(data: bytes, spec: OutputSpec) -> Any:
    is_text, missing = format_of(data) == TEXT, _Missing.of(spec)
    if is_text and re.search(rb"\d[+-][1-3]\d\d", data):
        data = _BARE_EXPONENT.sub(rb"\1e", data)
    if is_text and spec.model_fields_set <= _NOT_OF_A_TABLE:
        text, _ = text_of(data, spec.file, spec.encoding, ())
        if not text.strip():
            raise InputError("there is nothing. Write the outputs there, or change `model.output`.")
        if (found := _json(text, spec, missing) or _assignments(text, spec, missing)) is not None:
            return found
    table = read_table(data, spec.file, spec)
    for name in table.repeated:
        table.find(name)
    every_cell = (cell for cells in table.columns.values() for cell in cells)
    decimal = table.decimal or _decimal_mark(every_cell, table.delimiter)
    return {name: _column(list(cells), decimal, missing) for name, cells in table.columns.items()}


def _decimal_mark(cells: Iterable[Any], delimiter: str | None = None) -> str:
    """Programs write 1.234 for about one. But 1,234 may be either, unless another number tells."""
    with_commas = [cell for cell in cells if isinstance(cell, str) and "," in cell]
    readings = list(decimal_readings(with_commas).values())
    if proven := [marks[0] for marks in readings if len(marks) == 1]:
        return proven[0]
    if readings and delimiter == ";":  # which programs choose because of their decimal commas
        return ","
    if cell := next(filter(COULD_BE_THOUSANDS.fullmatch, with_commas), None):
        problem = (
            f"{cell} could have a decimal mark or a thousands separator. Give the decimal mark: "
            '`decimal: "."` or `decimal: ","`.'
        )
        doubt(InputError(problem))
    return "."


def _json(text: str, spec: OutputSpec, missing: _Missing) -> Any:
    """The whole text, or what follows a program's other printing."""
    if looks_like_json(text) or spec.file.lower().endswith(".json"):
        with suppress(InputError):
            return _with_nan(json_value(text), missing)
        if spec.file != STDOUT:
            json_value(text)
    starts = [found.end() for found in re.finditer(r'(?m)^(?=\{\s*"|\[\s*\{)', text)]
    if starts and len(list(filter(_TABLE_ROW.match, text[: starts[0]].splitlines()))) > 1:
        return None  # a line of logging after a table
    for start in reversed(starts[-20:]):
        with suppress(ValueError, RecursionError):
            return _with_nan(json.JSONDecoder().raw_decode(text, start)[0], missing)
    return None


def _with_nan(value: Any, missing: _Missing) -> Any:
    """JSON has no NaN, so R writes "NA" among numbers."""
    if isinstance(value, dict):
        return {name: _with_nan(each, missing) for name, each in value.items()}
    if isinstance(value, list):
        return [_with_nan(each, missing) for each in value]
    if isinstance(value, str):
        if value.casefold() in missing.words:
            return UNDEFINED
        return math.nan if value in ("NA", "NaN", "Inf", "-Inf") else value
    return UNDEFINED if value in missing.numbers else value


def _assignments(text: str, spec: OutputSpec, missing: _Missing) -> dict[str, Any] | None:
    """Lines such as `loss = 0.5`, and lone numbers, called `value`; unless there is a table."""

    def is_number(cell: str) -> bool:
        return any(_number(cell, mark, missing) is not None for mark in ".,")

    lines = [line.removeprefix("[1] ").strip() for line in text.strip().splitlines()]
    found: dict[str, list[str]] = {}
    lone = []
    for line in filter(None, lines):
        pair = _ASSIGNMENT.fullmatch(line)
        if pair and (is_number(pair[2]) or pair[1] in found):
            found.setdefault(pair[1], []).append(pair[2])
        elif ("," not in line or len(lines) == 1) and " " not in line and is_number(line):
            lone.append(line)
        elif _TABLE_ROW.match(line):
            return None
    if lone and not found and not is_number(lines[0]) and len(lone) == len(lines) - 1:
        found = {lines[0].strip('"'): lone} | ({"value": lone} if len(lone) == 1 else {})
    elif len(lone) > 1 and not found and len(lone) < len(lines):
        return None  # a single column, under titles
    elif lone:
        found["value"] = lone
    decimal = spec.decimal or _decimal_mark(cell for cells in found.values() for cell in cells)

    def number(cell: str) -> float:
        found = _number(cell, decimal if "," in cell or spec.decimal else ".", missing)
        return math.nan if found is None else found

    return {name: list(map(number, cells)) for name, cells in found.items()} or None


def _number(cell: Any, decimal: str, missing: _Missing) -> float | None:
    number: float | None
    if not isinstance(cell, str):
        empty = UNDEFINED if "" in missing.words else math.nan
        number = empty if cell is None else float(cell)
    elif (word := cell.casefold()) in missing.words:
        return UNDEFINED
    elif word in NO_WORD or _NO_NUMBER.match(word):
        return math.nan
    elif word in _WORDS or word.lstrip("+-") in ("inf", "infinity"):
        return _WORDS[word] if word in _WORDS else float(word)
    else:
        number = parse_number(cell, decimal)
    return UNDEFINED if number in missing.numbers else number


def _column(cells: list[Any], decimal: str, missing: _Missing) -> Any:
    if decimal == "." and not any(missing) and "_" not in "".join(map(str, cells)):
        with suppress(ValueError, TypeError):
            return np.array([float(cell) for cell in cells])
    numbers = [_number(cell, decimal, missing) for cell in cells]
    if None not in numbers:
        return np.array(numbers)
    # Among words, NA may be Namibia.
    return [c if n is None or n != n else n for c, n in zip(cells, numbers, strict=True)]
