"""What a command's placeholders will do to the values, as far as that shows without a run."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import InputError, suggestion
from calibrant_core.formats.bundles import Files
from calibrant_core.formats.doubts import doubt
from calibrant_core.parameters.dimensions import Category, Dimension, Integer, Real, likely_ends
from calibrant_core.problem import Problem
from calibrant_core.spec.model import PARAMETER_FILE
from calibrant_workers.child.errors import ModelError
from calibrant_workers.child.models.placeholders import Placeholder, placeholders

_FINEST_SEARCH_STEP = 1e-4
"""Of a parameter's range. Rounding to more than this makes the loss a staircase to a search."""
_SHARE_OF_A_STANDARD_ERROR = 0.5
"""Rounding to this adds 2% to an estimate's variance, by Sheppard's correction."""
_MEANT_AS_A_FORMAT = re.compile(r"%?[\d.]*\d[a-zA-Z]?|[A-Za-z]{1,2}\d+(\.\d+)?|%[a-z]")
_LARGEST_SEED = 2**31 - 1


def _found(problem: Problem, files: Files) -> Iterator[tuple[Problem, str, Placeholder]]:
    """Each with its model's problem, and where it stands."""
    for each in problem.by_model.values():
        model, names = each.spec.model, [*each.spec.parameters, *each.space.scalars, "seed"]
        texts = {name: [files[name].data] for name in model.templates}
        texts["the command"] = [word.encode() for word in model.command or ()]
        for where, parts in texts.items():
            own = (found for part in parts for found in placeholders(part, names))
            yield from ((each, where, found) for found in dict.fromkeys(own))


def _dimension(problem: Problem, name: str) -> Dimension | None:
    return problem.space.scalars.get(name)


def _extremes(problem: Problem, name: str) -> list[Any]:
    """Values that show whether a format can write all that the parameter may take."""
    match _dimension(problem, name):
        case Category(choices=choices):
            return list(choices)
        case Integer(low=low, high=high):
            return [low, high]
        case Real() as real:
            first, last = likely_ends(real)
            return [first, last, first + (last - first) / math.pi]
    return [
        problem.space.arguments(problem.space.decode(problem.start[None])[0]).get(
            name, _LARGEST_SEED
        )
    ]


def _rounding(found: Placeholder, value: float) -> float:
    """The distance between two numbers that the format can write, near `value`."""
    kind, precision = (found.parts.get(key) for key in ("type", "precision"))
    if kind in ("d", "s") or (kind is None and precision is None):
        return 0
    digits = int(precision or 6)
    if kind in ("f", "F", "%"):
        return 10.0 ** -(digits + 2 * (kind == "%"))
    significant = digits + 1 if kind in ("e", "E") else max(digits, 1)
    return 10.0 ** (math.floor(math.log10(abs(value))) + 1 - significant) if value else 0


def check_placeholders(problem: Problem, files: Files) -> list[Diagnostic]:
    """Each that may not pass its value on is a doubt. Gives a warning for a coarse or narrow format
    that the job insists on."""
    if not (everywhere := list(_found(problem, files))):
        return []
    warnings = []
    placed = {(each.model, f.name.partition("[")[0]) for each, _, f in everywhere if f.understood}
    texts = [file.data for file in files.values()]
    texts += [" ".join(model.command or ()).encode() for model in problem.spec.models.values()]
    reads_all = any(PARAMETER_FILE.encode() in text for text in texts)
    for each, where, found in everywhere:
        about, meant = f"{found.text} in {where}", found.text in each.spec.model.as_written
        if found.understood:
            faults = list(_of_a_format(each, found, about)) if found.format is not None else []
            warnings += faults if meant else []
        else:
            unplaced = [name for name in each.spec.parameters if (each.model, name) not in placed]
            faults = list(_unfilled(each, found, about, [] if reads_all else unplaced))
        for fault in () if meant else faults:
            line = f"`as_written: {json.dumps([found.text], ensure_ascii=False)}`"
            doubt(InputError(f"{fault} If it is meant as it stands, give {line}.", field="model"))
    return list(map(Code.DOUBTFUL_TEMPLATE.says, dict.fromkeys(warnings)))


def _unfilled(
    problem: Problem, found: Placeholder, about: str, unplaced: list[str]
) -> Iterator[str]:
    """Braces that are not understood are left alone, so a slip would reach the model as text.

    `unplaced` are the parameters that reach the model in no other way.
    """
    names, name = [*problem.spec.parameters, *problem.space.scalars, "seed"], found.name
    if found.format is not None and not _MEANT_AS_A_FORMAT.fullmatch(found.format.lstrip("<>")):
        return
    advice = suggestion(name.strip(), names)
    if name in names:
        yield (
            f"{about} would not be filled, since that is no format. Write one with a type, as in "
            f"{{{name}:10.4f}} or {{{name}:.8e}}."
        )
    elif name.strip() in unplaced:
        yield f"{about} would not be filled. Write it without spaces."
    elif re.fullmatch(r"[^\W\d][\w.-]*", name) and (unplaced or advice.startswith("Did")):
        advice = advice if advice.startswith("Did") else suggestion(name, unplaced)
        yield f"{about} is not a parameter, and would not be filled. {advice}"
    elif name.partition("[")[0] in problem.spec.parameters and name.endswith("]"):
        yield f"{about} is not an element of that parameter, and would not be filled. {advice}"


def _of_a_format(problem: Problem, found: Placeholder, about: str) -> Iterator[str]:
    values, dimension = _extremes(problem, found.name), _dimension(problem, found.name)
    try:
        widest = max(map(found.written, values), key=len)
    except ModelError as error:
        raise InputError(str(error).replace(found.text, about, 1), field="model") from None
    if len(widest) > int(found.parts["width"] or len(widest)):
        yield (
            f"{about} can come out as {widest}, which is wider than its field, and would shift "
            "what follows. Widen the field, or narrow the range."
        )
    if isinstance(dimension, Real):
        for bound in likely_ends(dimension):
            if (step := _rounding(found, bound)) > _FINEST_SEARCH_STEP * dimension.slope(bound):
                yield (
                    f"{about} rounds {found.name} to steps of {step:g}, which is too coarse for "
                    "the search: it may stop early, or find no effect. Give more digits."
                )
                break
    elif len({found.written(value) for value in values}) < len(values):
        yield f"{about} writes several values of {found.name} alike. Give more digits."


def rounding_doubts(
    problem: Problem, files: Files, estimates: Mapping[str, Any]
) -> list[Diagnostic]:
    """Formats that are coarse beside the precision claimed. `estimates` are `inference`'s."""
    doubts = []
    for _, where, found in _found(problem, files):
        own = estimates.get(found.name) if found.understood and found.format else None
        step = _rounding(found, own["estimate"]) if own and own["se"] is not None else 0
        if own and step > _SHARE_OF_A_STANDARD_ERROR * (own["se"] or 0) and step:
            doubts.append(
                f"{found.text} in {where} rounds {found.name} to steps of {step:g}, and its "
                f"standard error is {own['se']:.2g}, so that interval is rough. Give more digits."
            )
    return list(map(Code.ROUGH_INTERVALS.says, dict.fromkeys(doubts)))
