"""The three designs: the points that each runs, and what it measures."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats, Ints
from calibrant_core.exploration.morris import elementary_effects, morris_design
from calibrant_core.exploration.sobol import (
    bootstrap_weights,
    output_variances,
    saltelli_design,
    sobol_variances,
)
from calibrant_core.methods.sensitivity.decomposition import decomposed
from calibrant_core.methods.sensitivity.failures import located
from calibrant_core.methods.sensitivity.indices import (
    Indices,
    Parts,
    indices_of,
    noise_share,
    pooled,
    with_interval,
)
from calibrant_core.methods.sensitivity.options import REPEATED, Sensitivity
from calibrant_core.methods.sensitivity.study import DesignRuns, Effect, Measures, Study
from calibrant_core.methods.sensitivity.tails import Tails


@dataclass(frozen=True)
class Tuning:
    nodes: int = 4096
    """Draws of the inputs, over which an emulator's variances are means."""
    emulators: int = 12
    most_emulators: int = 48
    """Neighbouring values of a series share an emulator, so that there are about so many. Each
    output has its own, up to the second number."""
    few_parameters: int = 12
    cost_exponent: float = 1.5
    """With more parameters, an emulator costs about this power of their number, so there are
    fewer."""
    block: int = 8
    """Points are repeated in blocks of so many, which a Sobol' sequence spreads evenly."""


TUNING = Tuning()
_STREAMS = 3


Found = tuple[DesignRuns, Measures | None]
"""There are no measures if nothing varied."""


def _measures(indices: Indices, effect: Effect, unexplained: Floats | None = None) -> Measures:
    figures = {"first": indices.first, "total": indices.total}
    return Measures(figures, indices.total, indices.noise, indices.variance, unexplained, effect)


def by_emulator(
    study: Study, options: Sensitivity, rows: int, tails: Tails, rng: Generator
) -> Found:
    problem, factors = study.evaluate.problem, study.factors
    design_rng, node_rng, bootstrap_rng = rng.spawn(_STREAMS)
    each = options.seeds_a_point(problem, "auto")
    # Eight neighbours in a Sobol' sequence spread evenly. Every third point would not.
    counts = [max(each, 1 + (at // TUNING.block % REPEATED == REPEATED - 1)) for at in range(rows)]
    design = factors.spread(rows, design_rng)[0][:, None]
    runs = study.run(design, study.seeds("auto", counts), options.fewest_rows(problem, "auto"))
    if not len(runs.columns):
        return runs, None
    xs, values = runs.xs[:, 0], runs.values[:, 0]
    everywhere = factors.spread(TUNING.nodes, node_rng)[0]
    weights, chunks, parts = bootstrap_weights(len(xs), bootstrap_rng), list(_chunks(runs)), []
    for at, chunk in enumerate(chunks, 1):
        own = values[..., chunk]
        own[np.isnan(own).any(axis=2)] = np.nan
        failures = located(problem.space, xs, np.isnan(own[:, 0, 0]))
        kept = ~np.isnan(own[..., 0]).all(axis=1) & failures.avoided(xs)
        nodes = everywhere[failures.avoided(everywhere)]
        stage = f"fitting emulator {at} of {len(chunks)}"
        tick = partial(study.evaluate.meter.progressed, stage)
        parts.append(decomposed(factors, nodes, xs[kept], own[kept], weights[:, kept], tick))
    bulk = _side_by_side([each.variances for each in parts])
    variances = pooled(tails.added_to(bulk, runs.columns, bootstrap_rng), runs.members)
    missed = pooled(_side_by_side([each.missed for each in parts]), runs.members)
    indices = indices_of(variances, missed)
    places = [(part, at) for part, own in zip(parts, chunks, strict=True) for at in range(len(own))]

    def effect(factor: int, column: int) -> tuple[Floats, Floats]:
        part, at = places[column]
        return part.nodes, part.main_effect(factor, at)

    return runs, _measures(indices, effect, indices.unexplained)


def _chunks(runs: DesignRuns) -> Iterator[Ints]:
    owned = [own for each in runs.members.T if len(own := np.flatnonzero(each))]
    share = min(TUNING.few_parameters / runs.xs.shape[-1], 1) ** TUNING.cost_exponent
    usual, most = (max(round(share * n), 2) for n in (TUNING.emulators, TUNING.most_emulators))
    if len(owned) > most:
        owned = np.array_split(np.arange(len(runs.columns)), most)
    series = sum(len(own) > 1 for own in owned)
    pieces = max((usual - len(owned) + series) // max(series, 1), 1)
    for own in owned:
        yield from np.array_split(own, min(pieces, len(own)))


def _side_by_side(parts: list[Parts]) -> Parts:
    names = (each.name for each in fields(parts[0]))
    return type(parts[0])(*(np.concatenate([getattr(p, n) for p in parts], -1) for n in names))


def by_sampling(
    study: Study, options: Sensitivity, rows: int, tails: Tails, rng: Generator
) -> Found:
    problem = study.evaluate.problem
    design_rng, bootstrap_rng = rng.spawn(2)
    design = saltelli_design(study.factors, rows, design_rng)
    row_seeds = study.seeds("sobol", [options.seeds_a_point(problem, "sobol")] * rows)
    runs = study.run(design, row_seeds, options.fewest_rows(problem, "sobol"))
    if not len(runs.columns):
        return runs, None
    variances = sobol_variances(runs.values, bootstrap_weights(len(runs.xs), bootstrap_rng))
    variances = tails.added_to(variances, runs.columns, bootstrap_rng)

    def effect(_: int, column: int) -> tuple[Floats, Floats]:
        return runs.xs.reshape(-1, problem.space.size), runs.values[..., column].mean(2).ravel()

    return runs, _measures(indices_of(pooled(variances, runs.members)), effect)


def by_trajectories(
    study: Study, options: Sensitivity, rows: int, tails: Tails, rng: Generator
) -> Found:
    """A series' μ* and σ are the root mean squares of its values'."""
    problem = study.evaluate.problem
    design_rng, bootstrap_rng = rng.spawn(2)
    design = morris_design(study.factors, rows, options.levels, design_rng)
    row_seeds = study.seeds("morris", [options.seeds_a_point(problem, "morris")] * rows)
    runs = study.run(design.points, row_seeds, options.fewest_rows(problem, "morris"))
    if not len(runs.columns):
        return runs, None
    weights, sizes = bootstrap_weights(len(runs.xs), bootstrap_rng), runs.members.sum(axis=0)
    effects = elementary_effects(design, runs.values, weights)

    def with_sums(own: Floats) -> Floats:
        return np.concatenate([own, np.nan_to_num(own) @ runs.members], -1)

    def with_outputs(own: Floats) -> Floats:
        squares = np.maximum(own, 0) ** 2
        unknown = (~np.isnan(own)) @ runs.members == 0
        means = np.where(unknown, np.nan, np.nan_to_num(squares) @ runs.members / sizes)
        return np.concatenate([np.maximum(own, 0), np.sqrt(means)], -1)

    with np.errstate(all="ignore"):
        mu_star = np.maximum(with_interval(with_outputs(effects.mu_star)), 0)
        mu = (
            with_sums(effects.mu)
            * np.r_[np.ones(len(runs.columns)), np.where(sizes == 1, 1, np.nan)]
        )
        mu[np.isnan(sigma := with_outputs(effects.sigma))] = np.nan
        ends = runs.values[:, [0, -1]] - np.nanmean(runs.values, axis=(0, 1, 2))
        whole, noise = map(with_sums, output_variances(ends, weights))
        shares = np.minimum(mu_star**2 / np.nansum(mu_star[0] ** 2, axis=0), 1)
    figures = {"mu_star": mu_star, "sigma": sigma[None], "mu": mu[None]}
    return runs, Measures(figures, shares, noise_share(noise, whole), whole[0])
