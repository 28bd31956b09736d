"""Elementary effects along trajectories [morris1991], and their mean size μ* [campolongo2007]."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.exploration.factors import Factors
from calibrant_core.exploration.sobol import across_seeds, weighted_means
from calibrant_core.parameters.dimensions import Category

_UNIFORM_RANGE = 12**0.5
"""In standard deviations."""

_NODES = 1000
"""The quantiles from which a prior's variance is taken."""


@dataclass(frozen=True)
class Trajectories:
    points: Floats
    """By trajectory and step. Each step changes one factor."""
    steps: Ints
    """By trajectory and factor: the step that changes it."""
    jumps: Floats
    """Likewise: its change, as a signed share of its range. The range of a prior is that of a
    uniform distribution with its variance, so that μ* ranks linear effects as variances do."""
    directed: Mask
    """The factors that have an up and a down: one number, with no constraint."""


@dataclass(frozen=True)
class Effects:
    """By factor and output."""

    mu_star: Floats
    """With a first axis more, for the estimate and then its bootstrap resamples."""
    mu: Floats
    sigma: Floats


def morris_design(factors: Factors, count: int, levels: int, rng: Generator) -> Trajectories:
    """Asking for more trajectories never changes the earlier ones."""
    space, size = factors.space, len(factors)
    # A prior may have no ends, so its levels are the middles of equally likely stretches.
    by_prior = np.isin(space.names, list(space.priors))
    points, steps = np.empty((count, size + 1, space.size)), np.empty((count, size), np.intp)
    jumps = np.empty((count, size))
    quantiles = (np.arange(_NODES) + 0.5) / _NODES
    ranges = np.array([_UNIFORM_RANGE * m.ppf(quantiles).std() or 1 for m in space.prior.margins])
    leaders = [factor.columns[0] for factor in factors]
    for at in range(count):
        start = rng.integers(levels, size=space.size)
        both = np.array([start, (start + levels // 2) % levels])
        quantiles = np.where(by_prior, (both + 0.5) / levels, both / (levels - 1))
        before, after = ends = factors.at_quantiles(quantiles, rng)
        for column, dimension in enumerate(space.dimensions):
            if isinstance(dimension, Category):
                choices = rng.choice(dimension.centres, 2, replace=len(dimension.choices) < 2)
                ends[:, column] = choices
        if factors.constrained.any():
            ends[:, factors.constrained] = space.sample(2, rng)[:, factors.constrained]
        moves = np.diff(space.prior.from_box(ends), axis=0)[0] / ranges
        moves = np.where(
            by_prior & ~factors.constrained & (moves != 0),
            moves,
            (both[1] - both[0]) / (levels - 1),
        )
        steps[at], jumps[at] = rng.permutation(size), moves[leaders]
        points[at] = before
        for factor, step in zip(factors, steps[at], strict=True):
            points[at, step + 1 :, factor.columns] = after[factor.columns, None]
    plain = ~(space.categorical | factors.constrained)[leaders]
    return Trajectories(points, steps, jumps, plain & [len(f.columns) == 1 for f in factors])


def elementary_effects(design: Trajectories, values: Floats, weights: Floats) -> Effects:
    """`values` go by trajectory, step, seed and output. A NaN costs only the steps beside it.

    Noise has a size too. So that it does not count, one seed's effect is signed by the others'.
    """
    count, mu_star, mu, sigma = len(values), [], [], []
    rows = np.arange(count)
    for steps, jumps in zip(design.steps[:count].T, design.jumps[:count].T, strict=True):
        effects = (values[rows, steps + 1] - values[rows, steps]) / jumps[:, None, None]
        others = effects.sum(axis=1, keepdims=True) - effects if values.shape[2] > 1 else effects
        mu_star.append(weighted_means(weights, (np.sign(others) * effects).mean(axis=1)))
        mu.append(weighted_means(weights[:1], effects.mean(axis=1))[0])
        squares = across_seeds(effects - mu[-1], effects - mu[-1])
        known = (~np.isnan(squares)).sum(axis=0)
        variance = np.nansum(squares, axis=0) / np.where(known > 1, known - 1, np.nan)
        sigma.append(np.sqrt(np.maximum(variance, 0)))
    signed = np.where(design.directed, 1, np.nan)[:, None]
    return Effects(np.stack(mu_star, 1), np.array(mu) * signed, np.array(sigma) * signed)
