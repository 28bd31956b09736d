"""Align a model's predictions to known totals, from inside the model (Klevmarken 1998, 4.1).

This needs only NumPy, and a model in an environment of its own can import it too.

In each function, `weights` are the rows' sampling weights. With `groups`, a label for each row or a
tuple of such columns, the total is a mapping from each label, or tuple of labels, to its own total.
Bad input raises `ValueError`.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["events", "linear", "logit_shift", "proportional"]

Floats = NDArray[np.float64]
Totals = float | Mapping[Any, float]
_CLOSE = 1e-9


def _finite(name: str, given: ArrayLike, shape: tuple[int | None, ...] = (None,)) -> Floats:
    try:
        array = np.asarray(given, float)
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must hold numbers.") from None
    if array.ndim != len(shape) or any(
        n not in (None, m) for n, m in zip(shape, array.shape, strict=True)
    ):
        wanted = " by ".join("n" if n is None else str(n) for n in shape)
        raise ValueError(f"`{name}` must have {wanted} values, and has the shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(
            f"`{name}` has a missing or infinite value, at "
            f"{np.argwhere(~np.isfinite(array))[0].tolist()}."
        )
    return array


class _Groups:
    """Each row's group and weight, and each group's total."""

    def __init__(self, size: int, totals: Totals, weights: ArrayLike | None, groups: Any):
        self.weights = np.ones(size) if weights is None else _finite("weights", weights, (size,))
        if (self.weights < 0).any():
            raise ValueError("`weights` must not be negative.")
        if (groups is None) == hasattr(totals, "items"):
            raise ValueError(
                "With `groups` give a total for each, as a mapping; without, one number."
            )
        stated: dict[Hashable, float] = (
            dict(totals.items()) if hasattr(totals, "items") else {None: totals}
        )
        self.labels = list(stated)
        self.totals = _finite("total", list(stated.values()))
        self.of = np.zeros(size, np.intp) if groups is None else self._places(groups, size)
        self.refuse(
            (self.sums(1.0) == 0) & (self.totals != 0), "has no rows, so it cannot reach {total:g}"
        )

    def _places(self, groups: Any, size: int) -> NDArray[np.intp]:
        crossed = isinstance(groups, tuple) and all(np.ndim(each) == 1 for each in groups)
        arrays = [np.asarray(each, object) for each in (groups if crossed else [groups])]
        if any(array.shape != (size,) for array in arrays):
            raise ValueError(
                f"`groups` must have a label for each of the {size} rows, or be a tuple of such."
            )
        columns = [array.tolist() for array in arrays]
        places = {label: at for at, label in enumerate(self.labels)}
        try:
            return np.array(
                [
                    places[label]
                    for label in (zip(*columns, strict=True) if crossed else columns[0])
                ],
                np.intp,
            )
        except KeyError as error:
            raise ValueError(f"The group {error} has rows but no total. Give it one.") from None

    def sums(self, values: Any) -> Floats:
        return np.bincount(self.of, self.weights * values, len(self.labels)).astype(float)

    def refuse(self, wrong: Any, problem: str, **figures: Floats) -> None:
        if wrong.any():
            at = int(np.argmax(wrong))
            who = "The whole" if self.labels == [None] else f"The group {self.labels[at]!r}"
            own = {name: values[at] for name, values in figures.items()}
            raise ValueError(f"{who} {problem.format(total=self.totals[at], **own)}.")


def proportional(
    values: ArrayLike, total: Totals, *, weights: ArrayLike | None = None, groups: Any = None
) -> Floats:
    """The values, times the one factor for each group that meets its total (equation 21)."""
    predicted = _finite("values", values)
    parts = _Groups(len(predicted), total, weights, groups)
    sums = parts.sums(predicted)
    nothing = np.abs(sums) <= 1e-12 * parts.sums(np.abs(predicted))
    parts.refuse(nothing & (parts.totals != 0), "sums to 0, so no factor brings it to {total:g}")
    parts.refuse(
        ~nothing & (sums * parts.totals < 0),
        "sums to {sum:g}, so reaching {total:g} would turn every sign",
        sum=sums,
    )
    return (
        predicted * np.divide(parts.totals, sums, out=np.ones(len(sums)), where=~nothing)[parts.of]
    )


def linear(
    values: ArrayLike,
    total: Totals,
    *,
    regressors: ArrayLike,
    covariance: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    groups: Any = None,
    known_for: tuple[ArrayLike, ArrayLike] | None = None,
) -> Floats:
    """The best linear alignment (equation 20): as if the coefficients had met the totals.

    `values` are `regressors` @ θ, with any noise added. `covariance` is that of the estimate of θ,
    up to a factor; by default (Z'Z)⁻¹ of the regressors. If the totals are of other rows, such as
    an earlier year's, `known_for` has those rows' values and regressors, and `weights` and `groups`
    are theirs.
    """
    predicted = _finite("values", values)
    z = _finite("regressors", regressors, (len(predicted), None))
    known = predicted if known_for is None else _finite("known_for[0]", known_for[0])
    z_known = (
        z if known_for is None else _finite("known_for[1]", known_for[1], (len(known), z.shape[1]))
    )
    parts = _Groups(len(known), total, weights, groups)
    sizes = np.linalg.norm(z_known, axis=0) + (~z_known.any(axis=0))
    if covariance is None:
        _, singular, directions = np.linalg.svd(z_known / sizes, full_matrices=False)
        real = singular > 1e-12 * singular.max(initial=0)
        root = directions[real].T / singular[real] / sizes[:, None]
    else:
        scaled = _finite("covariance", covariance, (z.shape[1],) * 2) * sizes * sizes[:, None]
        variances, directions = np.linalg.eigh(scaled)
        if variances.min() < -1e-9 * variances.max() or not np.allclose(
            scaled, scaled.T, atol=1e-9 * np.abs(scaled).max()
        ):
            raise ValueError("`covariance` must be symmetric, with no negative variance.")
        root = directions * np.sqrt(np.maximum(variances, 0)) / sizes[:, None]
    sums, gross = (
        np.column_stack(list(map(parts.sums, each))) for each in (z_known.T, abs(z_known.T))
    )
    reach = np.where(np.abs(sums) > _CLOSE * gross, sums, 0) @ root  # centred ones sum to noise
    gaps = parts.totals - parts.sums(known)
    change = root @ np.linalg.lstsq(reach, gaps, rcond=1e-12)[0]
    missed = np.abs(parts.sums(z_known @ change) - gaps) > _CLOSE * (
        np.abs(parts.totals) + parts.sums(np.abs(known))
    )
    parts.refuse(
        missed,
        "cannot reach {total:g} by any change of the coefficients that meets the other "
        "totals. Add a regressor that marks it",
    )
    return np.asarray(predicted + z @ change)


def _logits(
    probabilities: ArrayLike, count: Totals, weights: ArrayLike | None, groups: Any
) -> tuple[Floats, _Groups]:
    chances = _finite("probabilities", probabilities)
    if ((chances < 0) | (chances > 1)).any():
        raise ValueError("`probabilities` must lie from 0 to 1.")
    parts = _Groups(len(chances), count, weights, groups)
    least, most = parts.sums(chances == 1), parts.sums(chances > 0)
    beyond = np.maximum(least - parts.totals, parts.totals - most) > _CLOSE * most
    parts.refuse(
        beyond,
        "can have from {least:g} to {most:g} events, and so not {total:g}",
        least=least,
        most=most,
    )
    with np.errstate(divide="ignore"):
        return np.log(chances) - np.log1p(-chances), parts


def _chances(logits: Floats) -> Floats:
    return np.exp(-np.logaddexp(0, -logits))


def logit_shift(
    probabilities: ArrayLike, count: Totals, *, weights: ArrayLike | None = None, groups: Any = None
) -> Floats:
    """Probabilities whose expected count is `count`, by one shift of the log odds for each group.

    Odds ratios stay as they were, and so does a probability of 0 or 1.
    """
    logits, parts = _logits(probabilities, count, weights, groups)
    low, high = np.full((2, len(parts.totals)), [[-1600.0], [1600.0]])
    shifts = np.zeros(len(low))
    for _ in range(200):  # Newton's method, and halving where that would overshoot
        chances = _chances(logits + shifts[parts.of])
        gaps = parts.sums(chances) - parts.totals
        if not (open_ := np.abs(gaps) > 1e-13 * parts.totals).any():
            break
        low, high = np.where(gaps < 0, shifts, low), np.where(gaps > 0, shifts, high)
        with np.errstate(all="ignore"):
            newton = np.where(
                parts.totals > 0, shifts - gaps / parts.sums(chances * (1 - chances)), low
            )
        inside = (newton >= low) & (newton <= high)
        shifts = np.where(open_, np.where(inside, newton, (low + high) / 2), shifts)
    return chances


def events(
    probabilities: ArrayLike,
    count: Totals,
    *,
    rng: np.random.Generator | int,
    weights: ArrayLike | None = None,
    groups: Any = None,
) -> NDArray[np.bool_]:
    """Draws who has the event, under the shift of the log odds at which these draws give `count`.

    A whole count of unweighted rows is met exactly. Any other is met to within one row, and on
    average. `rng` is the model's generator, or a seed.
    """
    logits, parts = _logits(probabilities, count, weights, groups)
    generator = np.random.default_rng(rng)
    order = np.lexsort((generator.logistic(size=len(logits)) - logits, parts.of))
    chosen, luck = np.zeros(len(logits), bool), generator.random(len(parts.totals))
    members = np.split(order, np.cumsum(np.bincount(parts.of, minlength=len(luck)))[:-1])
    for rows, total, share in zip(members, parts.totals, luck, strict=True):
        own = parts.weights[rows]
        chosen[rows] = np.cumsum(own) - (1 - share) * own < total
    return np.asarray((chosen | (logits == np.inf)) & (logits > -np.inf))
