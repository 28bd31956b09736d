"""Step 4: components are fitted again in turn, against the whole, each within its valid set."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.formats.documents import Document
from calibrant_core.methods.decomposed.data_set import DataSet
from calibrant_core.methods.decomposed.fitting import fit, freeing
from calibrant_core.methods.decomposed.options import Decomposed, environment_of
from calibrant_core.parameters.space import Parameters
from calibrant_core.runs import Group, Run, Served, Simulate
from calibrant_core.spec.job import ENVIRONMENT


@dataclass(frozen=True)
class Tuning:
    halvings: int = 12
    """They bring a random start within 1/4,000 of the box from the fitted point, which is valid."""


TUNING = Tuning()


def within_valid_set(agent: DataSet, simulate: Simulate) -> Simulate:
    """Runs the agent first, and the whole model only where the agent is still valid."""
    bound = agent.comparison.ssr_bound

    def guarded(groups: Sequence[Group]) -> Served:
        texts = list(dict.fromkeys(request.parameters for group in groups for request in group))
        alone, stop = simulate([agent.requests(json.loads(text)) for text in texts])
        if stop:
            return Served([], stop)
        excess = {t: agent.ssr_of(runs) / bound - 1 for t, runs in zip(texts, alone, strict=True)}
        served, stop = simulate([[r for r in g if excess[r.parameters] <= 0] for g in groups])
        answers = []
        for group, runs in zip(groups, map(iter, served), strict=False):
            overs = (excess[request.parameters] for request in group)
            answers.append([next(runs) if over <= 0 else Run(violation=over) for over in overs])
        return Served(answers, stop)

    return guarded


@dataclass
class BlockDescent:
    """One of the paper's nRuns. It keeps its best point should the budget end it."""

    whole: DataSet
    agents: dict[str, DataSet]
    options: Decomposed
    point: Parameters
    ssr: float
    steps: list[Document] = field(default_factory=list)

    def run(self, evaluate: Evaluate, rng: Generator) -> None:
        problem, options = self.whole.problem, self.options
        blocks = {name: agent.problem.space.names for name, agent in self.agents.items()}
        blocks |= {ENVIRONMENT: names} if (names := environment_of(problem)) else {}
        idle, last = dict.fromkeys(blocks, 0), ENVIRONMENT
        goal = problem.spec.budget.loss
        while waiting := [name for name in blocks if idle[name] < options.patience]:
            if goal is not None and self.ssr <= goal:
                raise Stop("budget_loss")
            others = [name for name in waiting if name != last] or waiting
            last, before = others[rng.integers(len(others))], self.ssr
            self._refit(last, blocks[last], evaluate, rng)
            gained = before - self.ssr > options.tolerance * self.ssr + self.whole.floor
            idle[last] = 0 if gained else idle[last] + 1

    def _refit(self, name: str, free: list[str], evaluate: Evaluate, rng: Generator) -> None:
        if name in self.agents:
            evaluate = evaluate.through(within_valid_set(self.agents[name], evaluate.simulate))
        problem, options = freeing(self.whole.problem, self.point, free), self.options
        found = fit(problem, self.point, options.refits(problem), evaluate, rng, options.inner_runs)
        if (ssr := self.whole.ssr(found.point, evaluate)) < self.ssr:
            self.point, self.ssr = found.point, ssr
        self.steps.append({"component": name, "ssr": self.ssr})
        found.finished()

    def run_from_elsewhere(self, evaluate: Evaluate, rng: Generator) -> None:
        """From a random point, drawn in towards the fitted one until every agent is valid."""
        space = self.whole.problem.space
        fitted, x = space.encode(self.point), space.sample(1, rng)[0]
        for _ in range(TUNING.halvings):
            (point,) = space.decode(space.repair(x[None], fitted))
            invalid = [
                name
                for agent in self.agents.values()
                if agent.ssr(point, evaluate) > agent.comparison.ssr_bound
                for name in agent.problem.space.names
            ]
            if not invalid and (ssr := self.whole.ssr(point, evaluate)) < np.inf:
                self.point, self.ssr = point, ssr
                break
            x = np.where(np.isin(space.names, invalid or space.names), (x + fitted) / 2, x)
        self.run(evaluate, rng)

    def summary(self) -> Document:
        return {"parameters": self.point, "ssr": self.ssr, "steps": self.steps}
