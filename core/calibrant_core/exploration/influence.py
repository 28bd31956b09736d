"""Regressions of the loss on the parameters, as in [taymaz1993] and [baqueiro2012]."""

import math

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.exploration.design_matrix import Regression, Term
from calibrant_core.exploration.loss_distribution import require
from calibrant_core.exploration.optional import LeftOutError
from calibrant_core.formats.documents import Document

_CUBIC = 3

_DEGREES = {"linear": 1, "quadratic": 2, "cubic": 3}


def scaled(losses: Floats, fewest: int) -> tuple[Floats, float]:
    """No larger than 1, so that their squares cannot overflow."""
    require(len(losses), fewest)
    size = float(np.abs(losses).max())
    if not size or np.ptp(losses / size) < 1e-13:
        raise LeftOutError("every point has the same loss")
    return losses / size, size


def influence(terms: list[Term], losses: Floats) -> Document:
    """Taymaz: the loss on each parameter alone, to the first, second and third power."""
    y, size = scaled(losses, max(_DEGREES.values()) + 2)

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
    y, _ = scaled(losses, _CUBIC)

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
    y, size = scaled(losses, len(names) + 1)
    fit = Regression.of(y, np.hstack([np.empty((len(y), 0)), *(t.columns(1) for t in terms)]))
    if fit is None:
        raise LeftOutError("some parameters moved only together, so their effects are one")
    change = np.eye(len(names))
    change[0] = shifts
    rows = fit.table(change, size / np.array(widths))
    return fit.test() | {"terms": [{"term": n} | row for n, row in zip(names, rows, strict=True)]}
