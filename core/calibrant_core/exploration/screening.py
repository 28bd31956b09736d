"""Which parameters matter, by forward selection on the ranks of the loss [iman1979].

A few huge losses decide an ordinary regression, and one strong parameter hides the weaker ones. And
where two parameters can make up for each other, the loss shows mainly their product. Each step
takes the parameter with the least p-value in an F test, after Bonferroni's correction.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats
from calibrant_core.exploration.design_matrix import Term
from calibrant_core.exploration.influence import scaled
from calibrant_core.formats.documents import Document

_SINGULAR = 1e-7


@dataclass(frozen=True)
class Tuning:
    fewest_points: int = 10
    """With fewer, nothing is screened."""
    most_partners: int = 8
    most_for_pairs: int = 200
    """Products cost degrees of freedom, and their number grows with the square of the
    parameters'."""
    points_a_partner: int = 25
    """So that products never take more than a small part of the degrees of freedom."""
    degree: int = 3
    """Of the polynomial in each parameter."""


TUNING = Tuning()


LEVEL = 0.05


def screening(terms: list[Term], losses: Floats) -> list[Document]:
    """Most telling first. Each p-value is multiplied by the number of tests at its step."""
    scaled(losses, TUNING.fewest_points)
    selection = _Selection(terms, losses)
    found: list[Document] = []
    while rows := selection.judged():
        if not rows[0]["matters"]:
            break
        found.append(rows[0])
        selection.take(rows[0]["parameter"])
    return found + rows


def _basis(columns: Floats) -> Floats:
    directions, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(directions[:, singular_values > _SINGULAR])


def _unit(columns: Floats) -> Floats:
    centred = columns - columns.mean(axis=0)
    return np.asarray(centred / (np.linalg.norm(centred, axis=0) + 1e-300))


class _Selection:
    """A parameter enters with its cubic, and its products with those that are in already."""

    def __init__(self, terms: list[Term], losses: Floats):
        ordered = np.sort(losses)
        ranks = np.searchsorted(ordered, losses) + np.searchsorted(ordered, losses, "right")
        self._left = ranks - ranks.mean()
        self._total = float(self._left @ self._left)
        self._model = np.empty((len(losses), 0))
        self._waiting = {term.name: _basis(_unit(term.columns(TUNING.degree))) for term in terms}
        paired = [t for t in terms if t.distinct > 1 and (not t.choices or t.distinct == 2)]
        paired *= len(terms) <= TUNING.most_for_pairs
        self._lines = {term.name: _unit(term.columns(1))[:, 0] for term in paired}
        self._partners = min(TUNING.most_partners, len(losses) // TUNING.points_a_partner)

    def _chance(self, gain: float, used: int) -> float:
        rest, dof = float(self._left @ self._left), len(self._left) - 1 - self._model.shape[1]
        if not (0 < used < dof and rest > 1e-12 * self._total):
            return 1
        return float(special.betainc((dof - used) / 2, used / 2, max(1 - gain / rest, 0)))

    def _best_products(self) -> dict[str, float]:
        """For each parameter, the most that its product with another waiting one explains."""
        names = [name for name in self._lines if name in self._waiting]
        if len(names) < 2 or not self._partners:
            return {}
        lines = np.column_stack([self._lines[name] for name in names])
        singular_values = (lines**2).T @ lines**2 - (lines.T @ lines) ** 2 / len(lines)
        gains = ((lines.T * self._left) @ lines) ** 2 / np.maximum(
            singular_values, 1e-9 / len(lines)
        )
        np.fill_diagonal(gains, 0)
        return dict(zip(names, gains.max(axis=1).tolist(), strict=True))

    def judged(self) -> list[Document]:
        products, rows = self._best_products(), []
        tests = len(self._waiting) * (2 if products else 1)
        for name, basis in self._waiting.items():
            gain = float(((self._left @ basis) ** 2).sum())
            chance = self._chance(gain, basis.shape[1])
            if name in products:
                chance = min(chance, self._chance(products[name], 1) * (len(products) - 1) / 2)
            p_value = min(chance * tests, 1)
            row = {"parameter": name, "share": gain / self._total, "p_value": p_value}
            rows.append(row | {"matters": p_value < LEVEL})
        return sorted(rows, key=lambda row: (row["p_value"], -row["share"]))

    def take(self, name: str) -> None:
        taken = self._waiting.pop(name)
        self._left = self._left - taken @ (taken.T @ self._left)
        self._model = model = np.hstack([self._model, taken])
        partner = self._lines.get(name) if self._partners else None
        self._partners -= partner is not None
        for other, basis in self._waiting.items():
            basis = basis - taken @ (taken.T @ basis)
            if partner is not None and other in self._lines:
                product = _unit((partner * self._lines[other])[:, None])
                basis = np.hstack([basis, product - model @ (model.T @ product)])
            self._waiting[other] = _basis(basis)
