"""The moments' covariance, from a square table of the user's."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from calibrant_core.arrays import Floats, Ints
from calibrant_core.errors import InputError, counted
from calibrant_core.formats.doubts import doubts_set_aside
from calibrant_core.inference.residual_covariance import ResidualCovariance
from calibrant_core.keys.parts import folded, key_part
from calibrant_core.tables import Layout, Table, read_table
from calibrant_core.targets.objective import Objective


@dataclass(frozen=True)
class Tuning:
    rounding: float = 0.02
    """Of a correlation, as printing to two or three digits leaves it."""
    singular: float = 1e-5
    """An eigenvalue of the correlations that only the rounding of a singular matrix leaves."""
    margin: float = 3.0
    """A negative eigenvalue shows that those up to so many times its size are rounding too."""


TUNING = Tuning()


class CovarianceFile(Layout):
    file: str
    """A square table with a row and a column for each fitted moment, in the order of `fit`."""


def read_covariance(given: CovarianceFile, data: bytes, objective: Objective) -> ResidualCovariance:
    """The table may have the holdouts and benchmarks too, or leave them all out."""
    observed = np.arange(objective.observed_cells.stop)
    choices = {len(cells): cells for cells in (observed, observed[objective.fitted[observed]])}
    table, cells = _square(given, data, choices)
    names = list(table.columns)[-len(cells) :]
    table = table.with_decimal(names, [])
    matrix = np.column_stack([table.numbers(name) for name in names])
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        raise table.refusal(row, names[column], "a covariance is lacking. Fill in both triangles.")
    sd = np.sqrt(np.diag(matrix).clip(0)) + 1e-300
    for row, column in np.argwhere(np.abs(matrix - matrix.T) > TUNING.rounding * sd * sd[:, None])[
        :1
    ]:
        problem = "this differs from its mirror image, and a covariance is symmetric. Correct it."
        raise table.refusal(row, names[column], problem)
    order = _order([names, _beside(given, data, len(cells))], objective, cells, given.file)
    root = np.zeros((len(cells), len(objective.observed)))
    root[:, cells[order]] = _root(matrix, sd, given.file)
    return ResidualCovariance.of_a_root(root)


def _square(given: CovarianceFile, data: bytes, choices: dict[int, Ints]) -> tuple[Table, Ints]:
    """Its rows and its columns may have labels, or not."""
    for size, cells in choices.items():
        bare = given.model_copy(update={"names": [str(at + 1) for at in range(size)]})
        for layout in (given, bare):
            with suppress(InputError), doubts_set_aside():
                table = read_table(data, given.file, layout)
                names, extra = list(table.columns), len(table.columns) - size
                labelled = extra == 1 and _are_labels(table.keys(names[0]))
                if len(table) == size and (not extra or labelled) and _are_labels(names[extra:]):
                    return table, cells
    table = read_table(data, given.file, given)
    raise InputError(
        f"a covariance needs a row and a column for each of the {counted(min(choices), 'moment')}, "
        f"and this has {counted(len(table), 'row')} below its first line and "
        f"{counted(len(table.columns), 'column')}. `calibrant check` lists the moments in order.",
        source=given.file,
    )


def _beside(given: CovarianceFile, data: bytes, size: int) -> list[str]:
    """The rows' labels, if they have any. Their column may have no name."""
    with suppress(InputError), doubts_set_aside():
        table = read_table(data, given.file, given.model_copy(update={"names": ["moment"]}))
        if (len(table), len(table.columns)) == (size, size + 1):
            return list(map(str, table.keys("moment")))
    return []


def _are_labels(cells: list[str] | list[str | int | float]) -> bool:
    """Words, or the numbers of the moments."""
    keys = list(map(key_part, cells))
    counts = (list(range(first, first + len(keys))) for first in (0, 1))
    return all(isinstance(key, str) for key in keys) or any(keys == each for each in counts)


def _order(sides: list[list[str]], objective: Objective, cells: Ints, source: str) -> Ints:
    """Labels above or beside the table that are the moments' own may be in any order."""
    every, places = list(objective.cells()), dict[str, set[int]]()
    for at, (series, row) in enumerate(every[cell] for cell in cells):
        key = " ".join(map(str, series.key(row).values()))
        names = (series.label(row), replace(series, target="").label(row), f"{series.output} {key}")
        for name in (*names, *[key] * isinstance(key_part(key), str)):
            places.setdefault(folded(name), set()).add(at)
    known = {name: min(own) for name, own in places.items() if name and len(own) == 1}
    for labels in sides:
        found = [known.get(folded(label)) for label in labels]
        if set(found) == set(range(len(cells))):
            return np.array(found)
        for at in (at for at, place in enumerate(found) if place not in (None, at)):
            raise InputError(
                f"`{labels[at]}` is not in the place of that moment, and other labels name none. "
                "Put the table in the order that `calibrant check` lists, or use its labels.",
                source=source,
            )
    return np.arange(len(cells))


def _root(matrix: Floats, sd: Floats, source: str) -> Floats:
    values, axes = np.linalg.eigh((matrix + matrix.T) / 2 / sd / sd[:, None])
    if np.diag(matrix).min() < 0 or values[0] < -TUNING.rounding * np.sqrt(len(sd)):
        raise InputError(
            "this is no covariance: it gives some sum of the moments a negative variance. Check "
            "that the diagonal holds variances, and not standard errors.",
            source=source,
        )
    values[values < max(TUNING.singular, -TUNING.margin * values[0])] = 0
    return np.asarray((axes * np.sqrt(values)).T * sd)
