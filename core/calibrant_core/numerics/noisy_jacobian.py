"""The Jacobian of a model that may be noisy, or a step function of its parameters.

Tiny differences give zero or noise there. So central differences are taken about a standard error
wide, on common seeds, along the axes of the confidence ellipsoid, where each direction is measured
as well as any other. Noise of covariance N in the Jacobian adds N to J'J, and would pass for
information: `noise_filter` takes it out.

Everywhere, `jacobian` has a column for each parameter, and `jacobian_t` is its transpose. The
latter's rows run over the targets, as a run's values do.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from calibrant_core.arrays import Floats, Mask
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.run_table import have_values
from calibrant_core.numerics.finite_differences import FINE_STEP
from calibrant_core.numerics.whitening import Whitening
from calibrant_core.parameters.step_sizes import magnitudes, whole_steps
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    first_width: float = 0.02
    """The first wide difference, as a share of the box. Later ones adapt."""
    most_curvature: float = heuristic(10, off=1e9)
    """An axis is shortened until its second difference is at most this many times its signal."""
    outlying: float = heuristic(3, off=1e9)
    """A seed is winsorised past this many times the upper quartile of the seeds' deviations."""
    fewest_to_winsorise: int = 5
    """Seeds."""
    most_refits: int = 6
    """Of the axes, for a covariance."""
    curved: float = 0.01
    """Fine differences serve only if the second ones are below this share of them."""
    least_stretch: float = 0.4
    most_stretch: float = 2.5
    """The axes fit if the next ones would differ by a factor between these."""
    least_room: float = 0.25
    """A difference is central if both sides have room for this share of its axis."""
    out_of_a_corner: int = 4
    """In lengths of the longest axis."""
    fewest_working: float = 0.75
    """The share of a side's seeds that must work. If fewer do, the centre takes its place."""


TUNING = Tuning()
_QUARTILE = 0.75
_SYMMETRY = 1e-3
"""Two sides that differ by less than this share give a second difference."""

WIDEST = 0.25
"""As a share of the box. A wider difference would say little of the point itself."""
_SHARES = np.array([1, 0.5, 0.25, 0.1])
"""Of an axis, tried in turn where a bound or a constraint is in the way."""
_TOLERABLE_NOISE, MOSTLY_NOISE = 0.04, 0.4
"""Shares of J'J that are noise. The first changes a standard error by 2%, and needs no more
seeds. Past the second, a direction is taken to be unseen."""


class JacobianEstimator:
    """It gives the transposed Jacobian, in raw target values for a step across the box."""

    def __init__(self, evaluate: Evaluate, seeds: Sequence[int]):
        self.evaluate = evaluate
        self.seeds = list(seeds)
        self.space = evaluate.problem.space
        self.objective = evaluate.problem.objective
        self.free: Mask = ~self.space.categorical
        self.smooth = not evaluate.problem.stochastic
        """Whether tiny differences serve. It is dropped the first time that they do not."""
        self.axes_fit = False
        """Whether the last differences were taken over about the right widths."""
        self.noise_share = 0.0
        self._axes = np.eye(self.space.size)[self.free] * TUNING.first_width
        self._latest: tuple[Floats, Floats] | None = None

    def runs(self, xs: Floats, seeds: Sequence[int] | None = None) -> Floats:
        """Indexed by point, seed and target, with NaN for a run that failed."""
        return self.evaluate.replicates(xs, self.seeds if seeds is None else seeds)

    def worked(self, runs: Floats) -> Mask:
        return have_values(self.objective, runs)

    def means(self, xs: Floats) -> Floats:
        return np.asarray(self.runs(xs).mean(axis=1))

    def estimate(self, x: Floats, whitening: Whitening, signal: float, widest: float) -> Floats:
        """One batch. The axes then adapt, so that each moves the residuals by `signal`."""
        if self.smooth and (fine := self._estimate_fine(x, whitening)) is not None:
            self.axes_fit = True
            return fine
        self.smooth = False
        return self.estimate_wide(x, whitening, signal, widest)

    def estimate_settled(
        self, x: Floats, whitening: Whitening, spare: Sequence[int] = ()
    ) -> Floats:
        """Fit for a covariance. A noisy one gets wider axes, and the `spare` seeds too."""
        signal, seeds = 1.0, self.seeds
        jacobian_t = self.estimate(x, whitening, signal, WIDEST)
        for _ in range(0 if self.smooth else TUNING.most_refits):
            if self.noise_share > _TOLERABLE_NOISE and self.axes_fit and signal == 1:
                signal = 2.0
                self.aim(x, jacobian_t, whitening, signal, WIDEST)
            elif self.axes_fit:
                break
            jacobian_t = self.estimate_wide(x, whitening, signal, WIDEST)
        if self.noise_share > _TOLERABLE_NOISE and spare:
            wanted = len(seeds) * (self.noise_share / _TOLERABLE_NOISE - 1)
            more = [*seeds, *spare[: int(min(wanted + 1, len(spare)))]]
            jacobian_t = self.estimate_wide(x, whitening, signal, WIDEST, more)
        return jacobian_t

    def _estimate_fine(self, x: Floats, whitening: Whitening) -> Floats | None:
        steps = np.maximum(FINE_STEP * magnitudes(self.space, x), whole_steps(self.space, x))
        axes = np.diag(steps)[self.free]
        spans, changes, second_differences, centre = self._differences(x, axes, self.seeds)
        sizes, curved = (
            self._sizes(centre, each, whitening) for each in (changes[:, 0], second_differences)
        )
        if not ((sizes > 0) & (curved < TUNING.curved * sizes))[self.space.real[self.free]].all():
            return None
        return _solved(spans, changes[:, 0])

    def estimate_wide(
        self,
        x: Floats,
        whitening: Whitening,
        signal: float,
        widest: float,
        seeds: Sequence[int] | None = None,
    ) -> Floats:
        axes = self._allowed(x, self._axes)
        spans, by_seed, second_differences, centre = self._differences(x, axes, seeds or self.seeds)
        by_seed = self._winsorised(centre, by_seed, whitening)
        changes, self._latest = by_seed.mean(axis=1), (spans, by_seed)
        lengths = np.linalg.norm(spans, axis=1)
        curvatures = (
            self._sizes(centre, second_differences, whitening) / np.maximum(lengths / 2, 1e-30) ** 2
        )
        directions = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        shrunk = self._without_noise(centre, by_seed, whitening) @ np.nan_to_num(changes)
        self.aim(x, _solved(spans, changes), whitening, signal, widest, (directions, curvatures))
        stretch = np.linalg.svd(
            self._allowed(x, self._axes) @ np.linalg.pinv(axes), compute_uv=False
        )
        self.axes_fit = bool(TUNING.least_stretch < stretch[-1] <= stretch[0] < TUNING.most_stretch)
        return _solved(spans, shrunk)

    def error(self, weights: Floats) -> Floats:
        """The covariance that the seeds' luck gives to the latest `jacobian_t @ weights`."""
        if self._latest is None or len(self._latest[1][0]) < 2:
            return np.zeros((self.space.size,) * 2)
        spans, by_seed = self._latest
        sums = np.nan_to_num(by_seed) @ weights
        root = _solved(spans, np.diag(sums.std(axis=1, ddof=1) / np.sqrt(sums.shape[1])))
        return np.asarray(root @ root.T)

    def _sizes(self, centre: Floats, moves: Floats, whitening: Whitening) -> Floats:
        return np.asarray(np.linalg.norm(whitening(self.objective.changes(centre, moves)), axis=1))

    def _winsorised(self, centre: Floats, by_seed: Floats, whitening: Whitening) -> Floats:
        """Pull in a seed that answers far more than the rest, as when one agent tips over."""
        if by_seed.shape[1] < TUNING.fewest_to_winsorise:
            return by_seed
        median = np.median(by_seed, axis=1, keepdims=True)
        deviations = by_seed - median
        sizes = self._sizes(centre, deviations.reshape(-1, deviations.shape[2]), whitening)
        sizes = np.linalg.norm(sizes.reshape(deviations.shape[:2]), axis=0)
        most = TUNING.outlying * np.quantile(sizes, _QUARTILE)
        return median + deviations * (most / np.maximum(sizes, most))[:, None] if most else by_seed

    def _without_noise(self, centre: Floats, by_seed: Floats, whitening: Whitening) -> Floats:
        """Noise in the Jacobian would pass for information. This matrix takes its share out."""
        count, seeds, targets = by_seed.shape
        self.noise_share = 0.0
        if seeds < 2:
            return np.eye(count)
        each = whitening(self.objective.changes(centre, by_seed.reshape(-1, targets)))
        each = each.reshape(count, seeds, -1)
        mean = each.mean(axis=1)
        deviations = (each - mean[:, None]).reshape(count, -1)
        matrix, self.noise_share = noise_filter(
            deviations @ deviations.T / (seeds**2 - seeds), mean @ mean.T
        )
        return matrix

    def aim(
        self,
        x: Floats,
        jacobian_t: Floats,
        whitening: Whitening,
        signal: float,
        widest: float,
        curvature: tuple[Floats, Floats] | None = None,
    ) -> None:
        """Choose the next axes. An integer keeps to its own. So does a parameter near a bound, but
        the inner ones make up for it, since only what they cannot mimic identifies it."""
        centre = np.nan_to_num(self.means(x[None])[0])
        weighted = whitening(self.objective.changes(centre, jacobian_t))
        inner = self.space.real.copy()
        while True:
            axes = np.eye(self.space.size)
            if inner.any():
                triangle = np.linalg.qr(weighted[inner].T, mode="r")
                axes[np.ix_(inner, inner)] = np.linalg.svd(triangle)[2]
                outer, own = self.space.real & ~inner, weighted[inner]
                normal = own @ own.T + (signal / widest) ** 2 * np.eye(len(own))
                axes[np.ix_(outer, inner)] = -np.linalg.lstsq(normal, own @ weighted[outer].T)[0].T
                axes /= np.linalg.norm(axes, axis=1, keepdims=True)
            with np.errstate(divide="ignore"):
                lengths = np.minimum(signal / np.linalg.norm(axes @ weighted, axis=1), widest)
                if curvature:
                    second_differences = (axes @ curvature[0].T) ** 2 @ curvature[1]
                    lengths = np.minimum(
                        lengths, np.sqrt(TUNING.most_curvature * signal / second_differences)
                    )
            axes *= np.maximum(lengths, 1e-12)[:, None]
            near = inner & (
                np.minimum(x, 1 - x)
                < TUNING.least_room * np.abs(axes[inner]).max(axis=0, initial=0)
            )
            if not near.any():
                break
            inner &= ~near
        self._axes = axes[self.free]

    def _allowed(self, x: Floats, axes: Floats) -> Floats:
        """An integer's axis is at least one whole step long."""
        least = np.diag(whole_steps(self.space, x))[self.free]
        return np.where(least > 0, np.maximum(np.abs(axes), least), axes)

    def _ends(self, x: Floats, axes: Floats) -> Floats:
        """For each axis, a point up it and a point down it. One with no room is `x` itself."""
        moves = _SHARES[:, None, None, None] * np.stack([axes, -axes], axis=1)
        points = (x + moves).reshape(-1, self.space.size)
        inside = ((points >= 0) & (points <= 1)).all(axis=1)
        inside &= self.space.feasible(self.space.snap(points))
        room = (inside.reshape(moves.shape[:-1]) * _SHARES[:, None, None]).max(axis=0)
        even = room.min(axis=1, keepdims=True)
        room = np.where(even >= TUNING.least_room, even, room)
        ends = x + room[:, :, None] * moves[0]
        return self.space.snap(ends.reshape(-1, self.space.size)).reshape(ends.shape)

    def _differences(
        self, x: Floats, axes: Floats, seeds: Sequence[int]
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Each axis's span, its change on each seed, and its second difference; and the centre."""
        ends = self._ends(x, axes)
        if self.space.constraints and (ends[:, 0] == ends[:, 1]).all(axis=1).any():
            inward = (self.space.interior - x) * self.space.real  # out of a corner
            moved = x + inward * min(
                1, TUNING.out_of_a_corner * np.abs(axes).max() / (np.abs(inward).max() or 1)
            )
            x = self.space.repair(moved[None], x)[0]
            ends = self._ends(x, axes)
        runs = self.runs(np.vstack([x, *ends]), seeds)
        middle, sides = runs[0], runs[1:].reshape(len(axes), 2, *runs.shape[1:])
        changes, second_differences = (
            np.zeros_like(sides[:, 0]),
            np.zeros((len(axes), runs.shape[2])),
        )
        good = self.worked(middle)
        for at, pair in enumerate(sides):
            lost = self.worked(pair).mean(axis=1) < TUNING.fewest_working
            ends[at, lost], pair[lost] = x, middle
            usable = self.worked(pair).all(axis=0) & good
            if usable.any():
                change = pair[0] - pair[1]
                changes[at] = np.where(usable[:, None], change, change[usable].mean(axis=0))
                if np.allclose(ends[at, 0] - x, x - ends[at, 1], rtol=_SYMMETRY, atol=1e-15):
                    second_differences[at] = (pair[0] + pair[1] - 2 * middle)[usable].mean(axis=0)
        centre = middle[good].mean(axis=0) if good.any() else self.objective.raw_observed
        spans = self.space.straightened(x, ends[:, 0]) - self.space.straightened(x, ends[:, 1])
        return spans, changes, second_differences, centre


def noise_filter(noise: Floats, seen: Floats, most: float = MOSTLY_NOISE) -> tuple[Floats, float]:
    """The matrix that shrinks a Jacobian by its share of noise, and the largest such share.

    `seen` is J'J, and `noise` what noise alone would make of it.
    """
    if not (size := np.trace(seen)):
        return np.eye(len(seen)), 0
    shares, eigenvectors = eigh(noise, seen + 1e-12 * size * np.eye(len(seen)))
    kept = np.where(shares < most, 1 - shares, 0)
    return np.linalg.solve(eigenvectors.T, kept[:, None] * eigenvectors.T), float(
        min(shares.max(), 1)
    )


def _solved(spans: Floats, changes: Floats) -> Floats:
    lengths = np.linalg.norm(spans, axis=1, keepdims=True)
    lengths[lengths == 0] = 1
    return np.asarray(np.linalg.pinv(spans / lengths) @ np.nan_to_num(changes / lengths))
