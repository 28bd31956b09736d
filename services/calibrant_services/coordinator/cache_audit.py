"""Chooses which of the stored runs that a job has used must be executed again.

A model can change in ways that no fingerprint shows, and in only a part of itself. So there is a
run for each scenario, fixed value and choice, those that decide the answer, and a spread of the
rest.
"""

import json
import math
import random
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from calibrant_core.parameters.dimensions import Category, Integer
from calibrant_core.problem import Problem
from calibrant_core.runs import Request

_SHARE = 0.03
"""Of the stored runs, up to the root of their number. At 1,000 runs, a change that touches a tenth
of them is then found 19 times in 20, and a repeated job stays nearly free."""
_SHARE_FOR_CHOICES, _FEWEST_FOR_CHOICES = 0.04, 12
"""A parameter may have hundreds of choices, and only so many get a run of their own."""
_MOST_LEVELS = 8
"""A whole number with no more values than these may be a switch."""
_CANDIDATES = 1000


class Wanted(NamedTuple):
    number: int
    key: bytes
    request: Request


class CacheAudit:
    def __init__(self, problem: Problem):
        self._problems = problem.by_model
        self._fixed, self._switches = (
            {model: names(each) for model, each in self._problems.items()}
            for names in (_fixed_names, _switch_names)
        )
        self._seen: set[Hashable] = set()
        self._needed: dict[int, Wanted] = {}
        self._for_choices: list[Wanted] = []
        self._candidates: list[Wanted] = []
        """An even sample of all that were served."""
        self._executed: dict[int, Wanted] = {}
        self._count = self._highest = 0
        self._random = random.Random()  # so that each repeat of a job looks at other runs

    def served(self, wanted: Wanted, executed: bool, failed: bool) -> None:
        """`executed` says that it has been checked already. One that `failed` may have done so by
        chance, so it is always checked."""
        request = wanted.request
        fixed, switches = self._fixed[request.model], self._switches[request.model]
        values = self._scalars(request) if fixed or switches else {}
        kind = request.model, request.scenario, repr([values.get(name) for name in fixed])
        choices = {(request.model, name, repr(values.get(name))) for name in switches}
        if executed:
            self._executed[wanted.number] = wanted
        elif request.verify or failed or kind not in self._seen:
            self._needed[wanted.number] = wanted
        elif not choices <= self._seen:
            self._for_choices.append(wanted)
        self._seen |= {kind, *choices}
        if wanted.number > self._highest:
            self._count, self._highest = self._count + 1, wanted.number
            if len(self._candidates) < _CANDIDATES:
                self._candidates.append(wanted)
            elif (at := self._random.randrange(self._count)) < _CANDIDATES:
                self._candidates[at] = wanted

    def chosen(self) -> list[Wanted]:
        most_choices = max(int(_SHARE_FOR_CHOICES * self._count), _FEWEST_FOR_CHOICES)
        chosen = self._executed | self._needed
        chosen |= {each.number: each for each in self._for_choices[:most_choices]}
        share = math.ceil(min(_SHARE * self._count, math.sqrt(self._count)))
        rest = [each for each in self._candidates if each.number not in chosen]
        self._random.shuffle(rest)
        count = min(max(share - len(chosen), 1), len(rest))
        # Half lie far apart, at the edges too, and half where the runs are dense.
        far = self._farthest(rest, list(chosen.values()), math.ceil(count / 2))
        chosen |= {each.number: each for each in far}
        dense = [each for each in rest if each.number not in chosen][: count // 2]
        return [each for each in [*chosen.values(), *dense] if each.number not in self._executed]

    def _scalars(self, request: Request) -> dict[str, Any]:
        given = json.loads(request.parameters)
        return dict(given | self._problems[request.model].space.scattered(given))

    def _farthest(self, rest: list[Wanted], chosen: list[Wanted], count: int) -> Iterator[Wanted]:
        """Each in turn is the farthest from all before it, with each number scaled to its range."""
        if not count:
            return
        points = [self._scalars(each.request) for each in (*rest, *chosen)]
        names = [name for name, value in points[0].items() if isinstance(value, float)]
        x = np.array([[_number(point.get(name)) for name in names] for point in points])
        x /= np.where((spans := np.ptp(x, axis=0)) > 0, spans, 1)
        distances = np.full(len(rest), np.inf)
        latest = range(len(rest), len(points))
        for _ in range(count):
            for at in latest:
                distances = np.minimum(distances, np.square(x[: len(rest)] - x[at]).sum(axis=1))
            distances[farthest := int(np.argmax(distances))] = -1
            latest = range(farthest, farthest + 1)
            yield rest[farthest]


def _number(value: object) -> float:
    return float(value) if isinstance(value, int | float) and abs(value) < 1e150 else 0.0


def _fixed_names(problem: Problem) -> list[str]:
    return [name for name, each in problem.spec.parameters.items() if each.fixed]


def _switch_names(problem: Problem) -> list[str]:
    return [
        name
        for name, each in problem.space.scalars.items()
        if isinstance(each, Category)
        or (isinstance(each, Integer) and each.high - each.low < _MOST_LEVELS)
    ]
