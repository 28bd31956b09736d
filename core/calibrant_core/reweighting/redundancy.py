"""Totals that follow from others are left out, and those that contradict others are refused."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve

from calibrant_core.arrays import Floats, Ints
from calibrant_core.errors import InputError, listing
from calibrant_core.reweighting.system import System

AGREEMENT = 1e-9
"""How far apart, as a share, two totals or two columns may be and still be one."""
_ALIKE, _SAME = 1e-6, 1e-11
"""What earlier columns leave of one's square. Below the first, rounding would spoil later ones."""
_SOFTEN = "Correct one, or have it met softly, as in {value: 100, sd: 5}."
_AS_SHARES = (
    "If one is rounded or in percent, give it as {shares: {…}}, or its file `shares: true`."
)


class Basis(NamedTuple):
    system: System
    """Of full rank, and met by the same weights as the stated totals."""
    columns: Ints
    """Which of those it stands for. The others follow."""


def refuse_unequal_sums(system: System) -> None:
    exact = [
        m for m, whole in zip(system.margins, system.whole, strict=True) if whole and m.is_exact
    ]
    for first, second in combinations(exact, 2):
        gross = sum(abs(total.value) for each in (first, second) for total in each.totals.values())
        if first.measure == second.measure and abs(first.sum - second.sum) > AGREEMENT * gross / 2:
            said = (
                f"`{m.name}` {'sums to' if m.by else 'is'} {m.sum:.12g}" for m in (first, second)
            )
            problem = f"these contradict each other: {', but '.join(said)}. {_SOFTEN} {_AS_SHARES}"
            raise InputError(problem, field="totals")


def _contradiction(system: System, column: int, others: Ints, excess: float) -> InputError:
    label, given = system.labels[column], system.targets[column]
    if not len(others):
        return InputError(
            f"{label} is 0 in every row of the sample, so no weights make it {given:.12g}. "
            "Remove that total.",
            field="totals",
        )
    names = [f"`{system.labels[at]}`" for at in others]
    if len(names) > 6:
        names = [f"`{system.margins[at].name}`" for at in dict.fromkeys(system.margin_of[others])]
    implied = round(given - excess, 11 - int(np.log10(max(abs(given), abs(excess)))))
    return InputError(
        f"these contradict each other. In this sample, the totals of {listing(names)} make "
        f"`{label}` {implied + 0:.12g}, but it is given as {given:.12g}. {_SOFTEN}",
        field="totals",
    )


class _Dependence:
    """A column that is, or nearly is, a combination of earlier ones."""

    def __init__(self, system: System, column: int, earlier: Ints, factor: Floats, norms: Floats):
        self.column, self._system, self._earlier = column, system, earlier
        self._factor, self._norms = factor, norms
        self.shares = np.zeros(len(norms))
        """`x @ shares` is what the earlier columns leave of this one."""
        self.shares[column] = 1
        self._take_off(system.starting_gram[column])

    def _take_off(self, products: Floats) -> None:
        if len(self._earlier):
            norms = self._norms[self._earlier]
            found = cho_solve((self._factor, True), products[self._earlier] / norms, False, False)
            self.shares[self._earlier] -= found / norms

    def involved(self, least: float) -> Ints:
        parts = np.abs(self.shares) * self._norms / self._norms[self.column]
        return np.flatnonzero(parts > least)

    def remainder(self) -> Floats:
        """From the rows themselves, since the Gram matrix keeps only half of the digits."""
        system = self._system
        for _ in range(3):
            self._take_off(system.totals(system.start * (system.x @ self.shares)))
        return np.asarray(system.x @ self.shares)


def _dependences(system: System, order: Ints) -> Iterator[tuple[_Dependence, float]]:
    """By Cholesky's method on the exact totals, passing over what adds next to nothing."""
    exact, norms = order[system.exact[order]], np.sqrt(np.diag(system.starting_gram))
    norms[norms == 0] = 1
    gram = (system.starting_gram / norms / norms[:, None])[np.ix_(exact, exact)]
    factor, kept = np.zeros(gram.shape), list[int]()
    for at, column in enumerate(exact.tolist()):
        rank = len(kept)
        rest = gram[at:, at] - factor[at:, :rank] @ factor[at, :rank]
        if rest[0] > _ALIKE:
            factor[at:, rank] = rest / np.sqrt(rest[0])
            kept.append(at)
        else:
            yield _Dependence(system, column, exact[kept], factor[kept, :rank], norms), rest[0]


def _news_in(found: _Dependence, rest: float, basis: Basis, stated: System) -> Floats | None:
    """The shares that make a column of what this one adds to the earlier, if it adds anything."""
    system, gross = basis.system, stated.gross[basis.columns[found.column]]

    def agrees() -> bool:
        room = AGREEMENT * np.abs(found.shares) @ np.abs(stated.targets[basis.columns]) / 2
        return bool(abs(found.shares @ system.targets) <= room + 1e-12 * gross)

    counts = all(system.margins[at].is_count for at in system.margin_of[found.involved(1e-7)])
    if counts and rest < _SAME and agrees():
        return None
    if (left := system.growth * system.start @ np.abs(found.remainder())) > AGREEMENT * gross:
        shares, matter = np.zeros(len(found.shares)), found.involved(1e-4 * left / gross)
        shares[matter] = found.shares[matter]
        return shares
    if agrees():
        return None
    others = basis.columns[np.setdiff1d(found.involved(1e-7), found.column)]
    excess = float(found.shares @ system.targets)
    raise _contradiction(stated, basis.columns[found.column], others, excess)


def _smallest_first(system: System) -> Ints:
    """So that the total which is left out is the one that the others' rounding harms least."""
    sizes = system.targets**2 / np.diag(system.starting_gram).clip(1e-100)
    return np.argsort(np.log(sizes.clip(1e-100)).round(6), kind="stable")


def basis_of(stated: System) -> Basis:
    basis, order = Basis(stated, np.arange(len(stated.targets))), _smallest_first(stated)
    while True:
        dependent = {
            found.column: _news_in(found, rest, basis, stated)
            for found, rest in _dependences(basis.system, order)
        }
        news = {column: shares for column, shares in dependent.items() if shares is not None}
        kept = order[~np.isin(order, list(dependent))]
        if not news:
            return Basis(basis.system.only(kept := np.sort(kept)), basis.columns[kept])
        chosen, order = np.append(kept, list(news)), np.arange(len(kept) + len(news))
        basis = Basis(basis.system.recombined(chosen, news), basis.columns[chosen])
