"""Totals that follow from others are left out, and those that contradict others are refused."""

from itertools import combinations

import numpy as np
from scipy.linalg import solve_triangular

from calibrant_core.arrays import Floats, Ints
from calibrant_core.errors import InputError, listing
from calibrant_core.reweighting.system import System

AGREEMENT = 1e-9
"""How far apart, as a share, two totals may be and still be one."""
_DEPENDENT = 1e-11
_SOFTEN = "Correct one, or give it an `sd`, so that it is met softly."


def _refuse_unequal_sums(system: System) -> None:
    exact = [
        margin
        for at, margin in enumerate(system.margins)
        if system.whole[at] and system.exact[system.margin_of == at].all()
    ]
    for first, second in combinations(exact, 2):
        gross = sum(abs(total.value) for each in (first, second) for total in each.totals.values())
        if first.measure == second.measure and abs(first.sum - second.sum) > AGREEMENT * gross / 2:
            said = (
                f"`{m.name}` {'sums to' if m.by else 'is'} {m.sum:.12g}" for m in (first, second)
            )
            raise InputError(
                f"these contradict each other: {', but '.join(said)}. {_SOFTEN}", field="totals"
            )


def _contradiction(system: System, column: int, others: Ints, shares: Floats) -> InputError:
    label, given = system.labels[column], system.targets[column]
    if not len(others):
        return InputError(
            f"{label} is 0 in every row of the sample, so no weights make it {given:.12g}. "
            "Remove that total.",
            field="totals",
        )
    names = [system.labels[at] for at in others]
    if len(names) > 6:
        names = [f"`{system.margins[at].name}`" for at in dict.fromkeys(system.margin_of[others])]
    return InputError(
        f"these contradict each other. In this sample, the totals of {listing(names)} make "
        f"{label} {shares @ system.targets[others]:.12g}, but it is given as {given:.12g}. "
        f"{_SOFTEN}",
        field="totals",
    )


def independent(system: System) -> Ints:
    """The columns to solve for: the soft ones, and each exact one that earlier ones do not fix."""
    _refuse_unequal_sums(system)
    exact = np.flatnonzero(system.exact)
    gram = system.starting_gram[np.ix_(exact, exact)]
    norms = np.sqrt(np.diag(gram))
    norms[norms == 0] = 1
    gram = gram / norms / norms[:, None]
    factor, kept = np.zeros(gram.shape), list[int]()
    for at, column in enumerate(exact):  # Cholesky's method, passing over what adds nothing
        rank = len(kept)
        rest = gram[at:, at] - factor[at:, :rank] @ factor[at, :rank]
        if rest[0] > _DEPENDENT:
            factor[at:, rank] = rest / np.sqrt(rest[0])
            kept.append(at)
            continue
        parts = (
            solve_triangular(factor[kept, :rank], factor[at, :rank], trans=1, lower=True)
            if rank
            else np.zeros(0)
        )
        real = np.abs(parts) > 1e-7
        others, shares = exact[kept][real], (parts * norms[at] / norms[kept])[real]
        shares = np.where(
            np.abs(shares - shares.round()) < 1e-7 * np.abs(shares), shares.round(), shares
        )
        terms = np.append(shares * system.targets[others], -system.targets[column])
        if abs(terms.sum()) > AGREEMENT * np.abs(terms).sum() / 2:
            raise _contradiction(system, int(column), others, shares)
    return np.sort(np.concatenate([exact[kept], np.flatnonzero(~system.exact)]))
