"""A world's exact posterior, on a grid. It shares no code with Calibrant."""

import numpy as np
from scipy import special, stats

from benchmarks.conformance.worlds import BACKGROUND, ERROR, PEOPLE, Array, World, chance_of_dying

_NODES, _WEIGHTS = special.roots_hermitenorm(25)
"""For integrating over the chance in each of a run's values."""
_GRIDS = ((150, 60), (70, 16), (110, 16))
"""The points along a side, and the log density below the peak to which the next closes in."""
_DRAWS = 4000


def _log_density(world: World, values: Array) -> Array:
    """Of each observation, given the run's values. The last axis goes over the times."""
    y, kind = world.data, world.design.target
    if kind == "counts":
        return special.xlogy(y, values) - values
    if kind == "transformed":
        return -(((np.log(y) - np.log(values)) / ERROR) ** 2) / 2
    sd = np.hypot(world.sd, 12**-0.5) if kind == "rounded" else world.sd
    density = -(((y - values) / sd) ** 2) / 2
    if kind == "censored":
        return np.where(y > world.limit, density, special.log_ndtr((world.limit - values) / sd))
    return density


def _of_one_run(world: World, means: Array) -> Array:
    y, sd = world.data, world.run_sd
    scores = (np.log(y / means) + sd**2 / 2) / np.where(sd, sd, 1)
    # A value with no chance in it lies within the rounding. A slope leads the grids there.
    return np.where(
        sd,
        -(scores**2) / 2,
        -((np.abs(y - means) / 0.5) ** 8).clip(max=20)
        - (np.abs(y - means) > 1) * np.abs(y - means),
    )


def _squares(world: World, means: Array) -> Array:
    return ((world.data - means)[..., world.fitted] ** 2).sum(axis=-1)


def _has_an_unknown_sd(world: World) -> bool:
    return world.design.target in ("estimated noise", "unstated") and not world.is_one_run


def log_likelihood(world: World, p: Array, q: Array) -> Array:
    """But for a constant."""
    level, rate = world.form.curve(p, q)
    if world.design.target == "moments":
        return -PEOPLE * (
            np.log(rate)
            + (world.data.var() + (world.data.mean() - level) ** 2) / (2 * (100 * rate) ** 2)
        )
    means = world.means(p, q)
    if _has_an_unknown_sd(world):  # whose prior is uniform in its log
        return -world.fitted.sum() / 2 * np.log(_squares(world, means))
    if world.is_one_run:
        terms = _of_one_run(world, means)
    elif world.design.is_stochastic:
        sd = world.run_sd
        by_node = [_log_density(world, means * np.exp(sd * z - sd**2 / 2)) for z in _NODES]
        terms = special.logsumexp(np.stack(by_node, -1), axis=-1, b=_WEIGHTS / _WEIGHTS.sum())
    else:
        terms = _log_density(world, means)
    lived = terms[..., world.fitted].sum(axis=-1)
    if world.design.model != "dying out":
        return lived
    died, chance = _log_density(world, BACKGROUND)[world.fitted].sum(), chance_of_dying(rate)
    with np.errstate(divide="ignore"):
        return np.logaddexp(np.log(chance) + died, np.log1p(-chance) + lived)


class Oracle:
    def __init__(self, world: World):
        self._world, self._rng = world, np.random.default_rng([world.seed, 2**41])
        whole, logs_of = world.design.parameters == "integer", world.design.parameters == "log"
        limits = np.log(world.form.ranges) if logs_of else np.array(world.form.ranges, float)
        ranges, values = limits, np.exp if logs_of else np.asarray
        for count, depth in _GRIDS:
            steps = np.ptp(ranges, axis=1) / count
            axes = [
                low + step * (np.arange(count) + 0.5)
                for (low, _), step in zip(ranges, steps, strict=True)
            ]
            if whole:
                axes[0], steps[0] = np.arange(np.ceil(ranges[0, 0]), np.floor(ranges[0, 1]) + 1), 1
            p, q = (each.ravel() for each in np.meshgrid(*axes))
            with np.errstate(divide="ignore"):
                logs = np.log(world.prior(*values([p, q]))) + log_likelihood(world, *values([p, q]))
            logs += (p + q) * logs_of
            likely = np.array([p, q])[:, logs > logs.max() - depth]
            ranges = np.column_stack(
                [likely.min(axis=1) - 1.5 * steps, likely.max(axis=1) + 1.5 * steps]
            )
            ranges = np.clip(ranges.T, *limits.T).T
        chosen = self._rng.choice(len(p), _DRAWS, p=special.softmax(logs))
        jitter = self._rng.uniform(-0.5, 0.5, (2, _DRAWS)) * (steps * [not whole, 1])[:, None]
        self.draws = values(np.array([p[chosen], q[chosen]]) + jitter)
        """Of p and of q."""

    def chance_within(self, at: int, ends: Array) -> float:
        return float(np.mean((ends[0] <= self.draws[at]) & (self.draws[at] <= ends[1])))

    def interval(self, at: int) -> Array:
        return np.quantile(self.draws[at], [0.025, 0.975])

    @property
    def is_interior(self) -> bool:
        """Whether the posterior keeps clear of the bounds, the constraints and the failures."""
        centre = self.draws.mean(axis=1, keepdims=True)
        p, q = centre + 1.25 * (self.draws - centre)
        (p_low, p_high), (q_low, q_high) = self._world.form.ranges
        inside = (p_low < p) & (p < p_high) & (q_low < q) & (q < q_high)
        return bool(np.mean(inside & (self._world.prior(np.abs(p), q) > 0)) > 0.99)

    def new_data(self) -> Array:
        """As they might be observed next, with a row for each draw."""
        world, sd = self._world, self._world.sd
        if _has_an_unknown_sd(world):
            squares = _squares(world, world.means(*self.draws))
            sd = np.sqrt(
                squares / stats.chi2.rvs(world.fitted.sum(), size=_DRAWS, random_state=self._rng)
            )[:, None]
        return world.observed(world.run(self.draws[0], self.draws[1], self._rng), sd, self._rng)
