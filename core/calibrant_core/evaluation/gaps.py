"""How often the latest runs lacked each value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibrant_core.arrays import Floats, Ints
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import counted, listing
from calibrant_core.runs import Request, Run
from calibrant_core.targets.objective import Objective


@dataclass(frozen=True)
class Tuning:
    fewest_at_the_answer: int = 30
    latest: int = 200
    """With fewer runs at the answer itself, so many of the latest stand for them."""
    rare: float = 0.9
    """Data that have a value which the model lacks this often speak against the model."""


TUNING = Tuning()
_REMEMBERED, _MOST_NAMED = 3000, 3


@dataclass(frozen=True)
class Undefined:
    shares: Floats
    """For each target, of the runs."""
    runs: int

    @property
    def defined(self) -> Floats:
        """The shares of the runs that count in each mean. None is 0."""
        return np.asarray((1 - self.shares).clip(1 / self.runs))

    def diagnostics(self, objective: Objective) -> list[Diagnostic]:
        if not (count := int(np.count_nonzero(shares := self.shares))):
            return []
        worst = np.argsort(-shares, kind="stable")[: min(count, _MOST_NAMED)]
        named = listing(f"{objective.label(int(at))} ({shares[at]:.0%})" for at in worst)
        text = (
            f"Some of the {self.runs:,} runs near the answer lacked {counted(count, 'value')}. "
            f"Each is the mean of the runs that have it. The most often undefined: {named}."
        )
        if (shares[~objective.holdouts] == 1).any():
            return [Code.RARELY_DEFINED.withholds(text)]
        return [
            (Code.RARELY_DEFINED if shares.max() > TUNING.rare else Code.UNDEFINED_VALUES).says(
                text
            )
        ]


class Gaps:
    """It remembers nothing until some run has one."""

    def __init__(self) -> None:
        self._runs: dict[bytes, tuple[Request, Ints]] = {}

    def __bool__(self) -> bool:
        return bool(self._runs)

    def note(self, requests: Sequence[Request], runs: Sequence[Run]) -> None:
        read = [
            (r, run.values)
            for r, run in zip(requests, runs, strict=False)
            if run.values is not None
        ]
        if self._runs or any(np.isnan(values).any() for _, values in read):
            for request, values in read:
                self._runs.pop(request.identity, None)
                self._runs[request.identity] = request, np.flatnonzero(np.isnan(values))
            for identity in list(self._runs)[:-_REMEMBERED]:
                del self._runs[identity]

    def near(self, answer: Request, objective: Objective) -> Undefined | None:
        """`answer` is any request at that point."""
        runs = [
            (request.parameters, gaps)
            for request, gaps in self._runs.values()
            if request.model == answer.model
            and isinstance(request.reader, Objective)
            and len(request.reader.observed) == len(objective.observed)
        ]
        chosen = [gaps for parameters, gaps in runs if parameters == answer.parameters]
        if len(chosen) < TUNING.fewest_at_the_answer:
            chosen = [gaps for _, gaps in runs[-TUNING.latest :]]
        if not chosen:
            return None
        counts = np.bincount(np.concatenate(chosen), minlength=len(objective.observed))
        return Undefined(counts / len(chosen), len(chosen))
