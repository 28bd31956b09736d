"""Laplace's approximation within the parameters' ranges, corrected by runs at its own draws.

To first order the data say that the parameters x are normal, with a centre c and a covariance C.
C is vast in the directions that they do not see. That likelihood is drawn against the exact prior,
so a parameter that the data do not determine keeps its prior or its range.

A run at a draw departs from the linear model, and would shift the estimate by some s. The part of s
that a quadratic in the few widest directions predicts is the bend of the ridge, b(x), and each draw
is moved back by as much of it as the data call for. What is left of s, beyond the runs' own noise,
is added to C [garciafernandez2015].

All points are in a unit box.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Mask
from calibrant_core.numerics.regression import Design, Regression, flat, quadratic
from calibrant_core.numerics.truncation import UNIFORM_PRECISION, box_precisions, gibbs, projected
from calibrant_core.parameters.space import Space
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    chains: int = 1000
    burn_in: int = 12
    """Sweeps of Gibbs sampling. The chains start near their distribution."""
    thinning: int = 3
    """Sweeps between two draws of one chain."""
    under_constraints: int = 4
    """Times as many sweeps, since those chains may start in one point."""
    off_the_walls: float = 0.01
    """That point lies this share of the way from the estimate to the interior."""
    spare_points: int = 20
    """By which a constraint is found to be linear."""
    acceptance: float = 0.5
    """At which the number of Gibbs steps in one Metropolis proposal aims."""
    most_bent: int = heuristic(8, off=0)
    """The directions in which the bend is learnt."""
    left_by_a_bend: float = 0.7
    """The most of the shifts' squares, on runs that are held out. A bend that leaves more would add
    about as much noise as it takes away."""
    runs_a_term: int = 3
    """Of that quadratic."""
    lost_if_unseen: float = 0.08
    lost_if_dragged: float = 0.4
    """Two correlated parameters lie along a ridge. If curvature moves one by such a share of its
    sd, the ridge reaches further than its tangent. The first share is for two that only priors
    limit, and the second for one that such a parameter drags along."""
    dragged: float = 0.75
    """The least correlation for that."""
    unseen: float = 2.4
    cut_short: float = 0.65
    """In sd of its prior: the likelihood's, from which only priors limit a parameter; and the
    posterior's, below which that of another has cut it short."""
    poor_fit: float = 15.0
    many_poor_fits: float = 0.1
    """A draw fits poorly if its χ² passes that of the better ones by so many times what chance
    gives; ordinary curvature reaches about 10. It is a fault if this share of them do."""
    by_chance: float = 3.0
    """In standard errors: by so much the runs' scatter may exceed their noise."""


TUNING = Tuning()
_ROUNDING, _GUARD = 1e-14, 1e-6


def walls_of(margins: Callable[[Floats], Floats], size: int) -> Floats:
    """Of the constraints' margins, those that a plane fits exactly, at unit length."""
    xs = np.random.default_rng(0).random((2 * size + TUNING.spare_points, size))
    rows, found = np.column_stack([xs, np.ones(len(xs))]), np.nan_to_num(margins(xs))
    planes = np.linalg.lstsq(rows, found)[0].T
    lengths = np.linalg.norm(planes[:, :-1], axis=1)
    exact = np.abs(rows @ planes.T - found).max(axis=0) < 1e-9 * lengths
    return np.asarray(planes[exact] / lengths[exact, None])


@dataclass(frozen=True)
class BoxPrior:
    """A normal that is cut off at the box, times whatever else the prior has."""

    space: Space
    means: Floats
    precisions: Floats
    """0 for a parameter that is uniform."""
    log_density: Callable[[Floats], Floats]
    walls: Floats
    """The constraints that are linear here, as `gibbs` takes them."""
    interior: Floats

    def times(self, log_factor: Callable[[Floats], Floats]) -> "BoxPrior":
        return replace(self, log_density=lambda xs: self.log_density(xs) + log_factor(xs))

    def within(self, chosen: Mask, lows: Floats, highs: Floats) -> "BoxPrior":
        """With the `chosen` parameters cut off at those ends."""
        rows = np.eye(len(chosen))[chosen]
        walls = np.block([[rows, -lows[chosen, None]], [-rows, highs[chosen, None]]])
        interior = np.where(chosen, (lows + highs) / 2, self.interior)
        return replace(self, walls=np.vstack([self.walls, walls]), interior=interior).times(
            lambda xs: np.where((xs @ walls[:, :-1].T + walls[:, -1] >= 0).all(axis=1), 0, -np.inf)
        )

    def log_rest(self, xs: Floats) -> Floats:
        return np.asarray(self.log_density(xs) + (xs - self.means) ** 2 @ self.precisions / 2)


@dataclass(frozen=True)
class Laplace:
    prior: BoxPrior
    x: Floats
    """Where the model was linearised. It is allowed."""
    centre: Floats
    covariance: Floats
    bend: Callable[[Floats], Floats] | None = None
    curvature: Floats | float = 0
    """The sd by which all that is not linear would move each parameter, as runs have shown it."""

    @cached_property
    def _roots(self) -> tuple[Floats, Floats]:
        """Rows times the first are whitened by C, and the second undoes that."""
        sd = np.sqrt(np.diag(self.covariance)) + _ROUNDING
        variances, axes = np.linalg.eigh(self.covariance / sd / sd[:, None])
        lengths = np.sqrt(variances.clip(_ROUNDING))
        return axes / lengths / sd[:, None], (axes * lengths).T * sd

    @cached_property
    def _information(self) -> Floats:
        return np.asarray(self._roots[0] @ self._roots[0].T)

    @cached_property
    def _precision(self) -> Floats:
        return np.asarray(self._information + np.diag(self.prior.precisions))

    @cached_property
    def _of_the_box(self) -> Floats:
        return box_precisions(self._precision, self.prior.precisions == 0)

    @cached_property
    def _directions(self) -> Floats:
        """Rows whose products add up to `spread`, each as near to one parameter as can be."""
        return _root(self._precision + np.diag(self._of_the_box), -1)

    @cached_property
    def spread(self) -> Floats:
        """About the posterior's covariance."""
        return np.asarray(self._directions.T @ self._directions)

    @cached_property
    def _gain(self) -> Floats:
        """Carries a shift of the data's estimate to one of the posterior."""
        return np.asarray(self._information @ self.spread)

    @property
    def middle(self) -> Floats:
        """The posterior's mode, were the box a normal prior. It may lie outside."""
        prior, x = self.prior, self.x
        pull = self._information @ (self.centre - x) + prior.precisions * (prior.means - x)
        return np.asarray(x + self.spread @ (pull + self._of_the_box * (0.5 - x)))

    def squares(self, shift: Floats) -> float:
        """Its size, as χ²."""
        return float(((shift @ self._roots[0]) ** 2).sum())

    def straight_draws(self, count: int, rng: Generator) -> Floats:
        """As if the model were linear. Some Gibbs steps are one proposal for the exact prior."""
        prior, space, directions = self.prior, self.prior.space, self._directions
        pull = self._information @ self.centre + prior.precisions * prior.means
        xs = self.middle + rng.normal(size=(TUNING.chains, space.size)) @ directions
        xs = projected(xs, 0, 1, self.spread).clip(0, 1)
        inside = self.x + TUNING.off_the_walls * (prior.interior - self.x)
        inside = inside if np.isfinite(prior.log_rest(inside[None])[0]) else self.x
        xs = np.where(np.isfinite(prior.log_rest(xs))[:, None], xs, inside)
        rests, steps, found = prior.log_rest(xs), float(space.size), list[Floats]()
        slowness = TUNING.under_constraints if space.is_constrained else 1
        while len(found) * len(xs) < count:
            for sweep in range(slowness * (TUNING.thinning if found else TUNING.burn_in)):
                if space.is_constrained and not found and sweep > 1:  # to follow a thin region
                    directions = _root(np.atleast_2d(np.cov(xs.T)) + _GUARD * self.spread)
                order = rng.permutation(space.size)
                for chosen in np.array_split(order, round(space.size / steps)):
                    moved = gibbs(xs, self._precision, pull, prior.walls, directions[chosen], rng)
                    new = prior.log_rest(moved)
                    taken = np.log(rng.random(len(xs))) + rests < new
                    xs, rests = np.where(taken[:, None], moved, xs), np.where(taken, new, rests)
                    steps = np.clip(steps * np.exp(taken.mean() - TUNING.acceptance), 1, space.size)
            found.append(xs)
        return np.vstack(found)[:count]

    def bends(self, xs: Floats) -> Floats:
        """How far each straight draw must move, to fit the data as it would have."""
        return -self.bend(xs) @ self._gain if self.bend else 0 * xs

    def finished(self, straight: Floats) -> Floats:
        """Bent, and with whole numbers rounded. The reals follow those, to stay in the valley."""
        space, spread = self.prior.space, self.spread
        bent = straight + self.bends(straight)
        # A draw that passes a bound is mirrored there, so that none pile up on it.
        xs = projected(2 * projected(bent, 0, 1, spread) - bent, 0, 1, spread)
        if (whole := ~space.real).any():
            rounding = (space.snap(xs) - xs)[:, whole]
            xs = xs + rounding @ np.linalg.solve(spread[np.ix_(whole, whole)], spread[whole])
        xs = space.snap(xs)
        return np.where(np.isfinite(self.prior.log_density(xs))[:, None], xs, space.snap(straight))

    def draws(self, count: int, rng: Generator) -> Floats:
        return self.finished(self.straight_draws(count, rng))

    def corrected(
        self, xs: Floats, shifts: Floats, noise: Floats, dof: float
    ) -> tuple["Laplace", float]:
        """By runs at `xs`. `noise` is the covariance that a run's own gives to its shift, as
        it was estimated with `dof` degrees of freedom.

        Also gives what was added to C, as a share of it in the directions that the data see.
        """
        whiten, restore = self._roots
        widest = self._widest(len(xs))

        def inputs(at: Floats) -> Floats:
            return (at - self.x) @ widest

        whitened = shifts @ whiten
        regression = Regression(Design(inputs(xs), quadratic, free=flat), whitened)
        bends = (regression.held_out**2).sum() < TUNING.left_by_a_bend * (whitened**2).sum()
        excess = _beyond_noise(
            regression.held_out if bends else whitened, whiten.T @ noise @ whiten, dof
        )
        gain = self._gain
        by_chance = np.diag(gain.T @ noise @ gain) * (1 + TUNING.by_chance * np.sqrt(2 / len(xs)))
        other = replace(
            self,
            covariance=self.covariance + restore.T @ excess @ restore,
            bend=(lambda at: regression(inputs(at)) @ restore) if bends else None,
            curvature=np.sqrt((((shifts @ gain) ** 2).mean(axis=0) - by_chance).clip(0)),
        )
        seen = max(float((self._information * self.spread).sum()), 1)
        return other, float((excess * (whiten.T @ self.spread @ whiten)).sum()) / seen

    def responses(self, xs: Floats, shifts: Floats) -> Floats:
        """Of what the data should see of each parameter's moves, the share that these runs show. It
        is 1 too for a parameter that they hardly see."""
        gain, moves = self._gain, xs - xs.mean(axis=0)
        seen = (moves * (moves @ gain)).sum(axis=0)
        lost = -(moves * (shifts @ gain)).sum(axis=0)
        return np.asarray(1 - lost / np.where(2 * seen > (moves**2).sum(axis=0), seen, np.inf))

    def on_a_curved_ridge(
        self, straight: Floats, correlation: float, any_dragged: bool = True
    ) -> Mask:
        """The parameters of which these draws may lack the far values."""
        sd, precisions = straight.std(axis=0) + _ROUNDING, self.prior.precisions
        prior_sd = np.where(precisions > 0, precisions, UNIFORM_PRECISION) ** -0.5
        unseen = np.sqrt(np.diag(self.covariance)) > TUNING.unseen * prior_sd
        correlations = np.abs(np.atleast_2d(np.cov(straight / sd, rowvar=False)) - np.eye(len(sd)))
        curved = self.curvature / sd
        both = (correlations > correlation) & unseen & unseen[:, None]
        both &= ((curved > TUNING.lost_if_unseen) & (sd < TUNING.cut_short * prior_sd))[:, None]
        dragged = (correlations > max(correlation, TUNING.dragged)) & unseen & any_dragged
        dragged &= (curved > TUNING.lost_if_dragged)[:, None]
        return np.asarray((both | dragged | dragged.T).any(axis=1))

    def _widest(self, runs: int) -> Floats:
        """To the coordinates, each of sd 1, that move the parameters most for their effect."""
        most = int(np.sqrt(2 * runs / TUNING.runs_a_term))
        moves = self._directions * np.sqrt(np.diag(self._information))
        axes = np.linalg.svd(moves)[0][:, : min(most, TUNING.most_bent)]
        return np.asarray(np.linalg.solve(self._directions, axes))


def many_fit_poorly(residuals: Floats, parameters: int) -> bool:
    """Of runs at draws, by their standardised residuals. The shifts do not show a misfit where the
    Jacobian has no slope, as beyond a cap."""
    squares = (residuals**2).sum(axis=1)
    chance = parameters + np.sqrt(2 * residuals.shape[1])
    poor = squares > np.quantile(squares, TUNING.many_poor_fits) + TUNING.poor_fit * chance
    return bool(poor.mean() > TUNING.many_poor_fits)


def _root(matrix: Floats, power: int = 1) -> Floats:
    """Rows whose products add up to the matrix or its inverse. It is symmetric, but for units."""
    sizes = np.sqrt(np.diag(matrix))
    values, axes = np.linalg.eigh(matrix / sizes / sizes[:, None])
    return np.asarray((axes * values.clip(_ROUNDING) ** (power / 2)) @ axes.T * sizes**power)


def _beyond_noise(rows: Floats, noise: Floats, dof: float) -> Floats:
    """The rows' second moments, less the `noise`. Few rows show only the directions that stand out
    from it [baik2005]."""
    count, total, largest = len(rows), np.trace(noise), max(np.linalg.eigvalsh(noise)[-1], 0)
    _, sizes, axes = np.linalg.svd(rows / np.sqrt(count), full_matrices=False)
    edge = np.sqrt(largest) * (1 + TUNING.by_chance / np.sqrt(2 * count)) + np.sqrt(total / count)
    # Where an estimated noise is by chance too small, new runs stand out from it.
    edge /= 1 - min(np.sqrt(total / (largest + _ROUNDING) / dof), 0.5)
    spikes = np.where(sizes > edge, sizes**2 - largest - total / count, 0)
    return np.asarray((axes.T * spikes) @ axes)
