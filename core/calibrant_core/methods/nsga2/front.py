"""The Pareto front as it is reported, and which groups of targets it shows to be at odds."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.random import Generator
from scipy import special

from calibrant_core.arrays import Floats
from calibrant_core.documents import Document
from calibrant_core.errors import listing
from calibrant_core.evaluation import Evaluate
from calibrant_core.methods.base import Outcome
from calibrant_core.methods.nsga2.evolution import Nsga2
from calibrant_core.methods.nsga2.groups import Groups
from calibrant_core.methods.nsga2.ranking import ranks
from calibrant_core.problem import Problem
from calibrant_core.runs import seeds, successful

_LEVEL = 0.01
_NEGLIGIBLE = 1e-3
"""As a share of a random point's loss: what a search this rough cannot tell from nothing."""


def with_front(outcome: Outcome, evaluate: Evaluate, rng: Generator, options: Nsga2) -> Outcome:
    problem, front = evaluate.problem, outcome.details.get("front")
    if not front:
        return outcome
    groups, warnings = Groups(problem.objective), list(outcome.warnings)
    if problem.stochastic:
        count = options.front_seeds(problem)
        affordable = front[: int(min(outcome.runs_to_spare(evaluate) / count, len(front)))]
        if len(affordable) >= min(len(groups.cells) + 1, len(front)):
            front = _on_fresh_seeds(affordable, evaluate, groups, count) or front
        if front is outcome.details["front"]:
            warnings.append(
                "The front could not be confirmed on fresh seeds, so its losses are those of the "
                "search, and probably too low. Give the job more runs."
            )
    front = sorted(front, key=lambda point: list(point["losses"].values()))
    losses = np.array([list(point["losses"].values()) for point in front])
    assert outcome.best is not None
    at_best = groups.named(groups.losses(outcome.best.simulated))
    summaries = {
        name: outcome.details["groups"][name]
        | {"values": int(cells.sum()), "lowest": column.min(), "at_best": at_best[name]}
        | {"at_its_lowest": front[int(column.argmin())]["losses"]}
        for (name, cells), column in zip(groups.cells.items(), losses.T, strict=True)
    }
    conflicts = _conflicts(problem, groups, losses, summaries)
    warnings += [
        f"The targets of {listing(each['groups'][:-1])} and {each['groups'][-1]} cannot be met "
        f"together: their loss is at least {each['together']:.4g}, "
        f"against {each['apart']:.4g} when each is fitted alone."
        for each in conflicts
        if each["conflict"]
    ]
    details = outcome.details | {"front": front, "groups": summaries, "conflicts": conflicts}
    return replace(outcome, details=details, warnings=warnings)


def _on_fresh_seeds(
    front: list[Document], evaluate: Evaluate, groups: Groups, count: int
) -> list[Document]:
    fresh = seeds(evaluate.problem.spec.seed, "front", count)
    measured: list[Document] = []
    served = evaluate.simulate([evaluate.requests(p["parameters"], fresh) for p in front]).groups
    for point, runs in zip(front, served, strict=False):
        if len(values := successful(runs)) == count:
            mean = values.mean(axis=0)
            loss, losses = evaluate.problem.objective.loss(mean), groups.named(groups.losses(mean))
            measured += [point | {"loss": loss, "losses": losses}] * (loss < np.inf)
    table = np.reshape([list(p["losses"].values()) for p in measured], (-1, len(groups.cells)))
    levels = ranks(table, np.zeros(len(table)))
    return [point for point, level in zip(measured, levels, strict=True) if not level]


def _conflicts(
    problem: Problem, groups: Groups, losses: Floats, summaries: Document
) -> list[Document]:
    """For each pair, and for all: the cost of meeting them at once, and if chance explains it.

    Fitted apart, each group has the parameters to itself, and they soak up some of its errors.
    """
    names, objective = list(groups.cells), problem.objective
    sets = [*combinations(range(len(names)), 2), *[tuple(range(len(names)))] * (len(names) > 2)]
    found: list[Document] = []
    for chosen in sets:
        own = [names[at] for at in chosen]
        cells = np.any([groups.cells[name] for name in own], axis=0)
        apart = float(losses[:, chosen].min(axis=0).sum())
        together = float(losses[:, chosen].sum(axis=1).min())
        freed = min(problem.space.size * (len(own) - 1), int(cells.sum()))
        left = max(int(cells.sum()) - problem.space.size * len(own), int(cells.sum()) / 2)
        by_chance = freed * special.fdtri(freed, left, 1 - _LEVEL) * apart / left
        if objective.in_units_of_sd[cells].all():
            by_chance = special.chdtri(freed, _LEVEL)
        unresolved = _NEGLIGIBLE * min(summaries[name]["typical"] for name in own)
        threshold = max(float(by_chance), unresolved)
        explained = any(each["conflict"] for each in found) and len(own) > 2
        found.append(
            {"groups": own, "apart": apart, "together": together, "threshold": threshold}
            | {"conflict": together - apart > threshold}
        )
        if explained:  # a pair says it more exactly
            found.pop()
    return found
