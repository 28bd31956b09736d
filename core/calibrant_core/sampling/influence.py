"""The papers' regressions of the loss on the parameters, and a screening that is more robust."""

import math

import numpy as np
from scipy import special

from calibrant_core.analyses import LeftOutError
from calibrant_core.arrays import Floats
from calibrant_core.documents import Document
from calibrant_core.sampling.distribution import require
from calibrant_core.sampling.terms import Regression, Term

_DEGREES = {"linear": 1, "quadratic": 2, "cubic": 3}
_FEWEST_TO_SCREEN = 10
SCREENING_LEVEL = 0.05


def _scaled(losses: Floats, fewest: int) -> tuple[Floats, float]:
    """No larger than 1, so that their squares cannot overflow."""
    require(len(losses), fewest)
    size = float(np.abs(losses).max())
    if not size or np.ptp(losses / size) < 1e-13:
        raise LeftOutError("every point has the same loss")
    return losses / size, size


def influence(terms: list[Term], losses: Floats) -> Document:
    """Taymaz: the loss on each parameter alone, to the first, second and third power."""
    y, size = _scaled(losses, max(_DEGREES.values()) + 2)

    def alone(term: Term, degree: int) -> Document | None:
        columns = term.columns(degree)
        fit = Regression.of(y, columns)
        if fit and term.choices:
            return fit.test() if degree == 1 else None
        if fit is None or columns.shape[1] < degree:
            return None
        units = size / np.float64(term.width) ** np.arange(degree + 1)
        return fit.test() | {"coefficients": fit.table(term.to_raw_powers(degree), units)}

    return {
        term.name: {"scale": term.scale} | {name: alone(term, n) for name, n in _DEGREES.items()}
        for term in terms
    }


def correlations(terms: list[Term], losses: Floats) -> Document:
    """Baqueiro's Table 3."""
    y, _ = _scaled(losses, 3)

    def pearson(term: Term) -> Document:
        fit = None if term.choices else Regression.of(y, term.columns(1))
        if fit is None:
            return {"r": None, "r2": None, "p_value": None}
        r = math.copysign(math.sqrt(fit.r2), fit.coefficients[1])
        return {"r": r, "r2": fit.r2, "p_value": fit.test()["p_value"]}

    return {term.name: pearson(term) for term in terms}


def meta_model(terms: list[Term], losses: Floats) -> Document:
    """Baqueiro's Table 4. A category's first choice is the one that the others are set against."""
    terms = [term for term in terms if term.distinct > 1]
    names, shifts, widths = ["intercept"], [1.0], [1.0]
    for term in terms:
        own = [f"{term.name} = {choice}" for choice in term.choices[1:]]
        own = own or [f"log({term.name})" if term.scale == "log" else term.name]
        names += own
        shifts += [0 if term.choices else -term.centre / term.width] * len(own)
        widths += [1 if term.choices else term.width] * len(own)
    y, size = _scaled(losses, len(names) + 1)
    fit = Regression.of(y, np.hstack([np.empty((len(y), 0)), *(t.columns(1) for t in terms)]))
    if fit is None:
        raise LeftOutError("some parameters moved only together, so their effects are one")
    change = np.eye(len(names))
    change[0] = shifts
    rows = fit.table(change, size / np.array(widths))
    return fit.test() | {"terms": [{"term": n} | row for n, row in zip(names, rows, strict=True)]}


def _ranks(values: Floats) -> Floats:
    ordered = np.sort(values)
    return (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2


def _basis(columns: Floats) -> Floats:
    directions, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(directions[:, sizes > 1e-7 * math.sqrt(len(columns))])


def screening(terms: list[Term], losses: Floats) -> list[Document]:
    """The parameters, most telling first, by forward selection of cubics on the ranks of the loss.

    A few huge losses decide an ordinary regression, and one strong parameter hides the weaker ones.
    Each step's p-value is multiplied by the number of parameters that it chose among.
    """
    _scaled(losses, _FEWEST_TO_SCREEN)
    left = _ranks(losses) - len(losses) / 2
    total, dof = float(left @ left), len(losses) - 1
    waiting = {term.name: _basis((c := term.columns(3)) - c.mean(axis=0)) for term in terms}
    found: list[Document] = []

    def judged(name: str) -> Document:
        used, rest = waiting[name].shape[1], float(left @ left)
        gain = float(((left @ waiting[name]) ** 2).sum())
        chance = 1.0
        if 0 < used < dof and rest > 1e-12 * total:
            chance = special.betainc((dof - used) / 2, used / 2, max(1 - gain / rest, 0))
        p_value = min(float(chance) * len(waiting), 1)
        row = {"parameter": name, "share": gain / total, "p_value": p_value}
        return row | {"matters": p_value < SCREENING_LEVEL}

    while waiting:
        rows = sorted(map(judged, waiting), key=lambda row: (row["p_value"], -row["share"]))
        if not rows[0]["matters"]:
            return found + rows
        found.append(rows[0])
        taken = waiting.pop(rows[0]["parameter"])
        left, dof = left - taken @ (taken.T @ left), dof - taken.shape[1]
        waiting = {name: _basis(b - taken @ (taken.T @ b)) for name, b in waiting.items()}
    return found
