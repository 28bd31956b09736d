"""Runs a world's job and its next step, and says what in them is wrong.

An honest 95% interval misses the truth once in twenty, so the truth cannot judge a single job. The
exact posterior can, since it says how likely that interval is to hold the truth, given those data.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from benchmarks import direct
from benchmarks.conformance.oracle import Oracle
from benchmarks.conformance.worlds import TIMES, Array, Document, World
from calibrant_core.errors import JobFailedError
from calibrant_core.evaluation.budget import BudgetMeter
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.idle_parameters import idle_parameters
from calibrant_core.evaluation.scores import Leaderboard
from calibrant_core.spec.job import Budget

LEAST_CHANCE_OF_A_FIT, LEAST_CHANCE_OF_A_POSTERIOR = 0.5, 0.85
"""That an interval holds the truth. A fit may honestly use less than all that the data say."""
WIDEST_POSTERIOR = 1.5
"""Times the exact width."""
LEAST_CHANCE_OF_A_BAND = 0.85
"""That it holds a new observation, on average over its values."""
MOST_DISAGREEMENT = 0.25
"""Between the ends of two intervals that should be the same, as a share of their width."""
_OTHER_UNIT = 1e4


@dataclass
class Judgement:
    world: World
    reliable: bool = False
    well_posed: bool = True
    faults: list[str] = field(default_factory=list)
    chances: list[float] = field(default_factory=list)
    """That each interval holds the truth. Their mean is the coverage."""
    codes: list[str] = field(default_factory=list)

    @property
    def misleads(self) -> bool:
        return self.reliable and bool(self.faults)


def _intervals(world: World, result: Document) -> list[Array]:
    found = (result["inference"] or {}).get("parameters", {})
    return [found.get(name, {}).get("ci95") for name in world.form.names]


def _of_the_parameters(world: World, oracle: Oracle, result: Document) -> Iterator[str]:
    posterior = world.design.is_posterior
    # The oracle knows that unstated errors are independent. Calibrant must allow for others.
    as_informed = posterior and (world.design.target != "unstated" or world.is_one_run)
    idle = (result["inference"] or {}).get("parameters", {}).get("idle")
    if idle and np.ptp(idle["ci95"] or 0) < LEAST_CHANCE_OF_A_POSTERIOR:
        yield f"the idle parameter's interval is {idle['ci95']}"
    for at, ends in enumerate(_intervals(world, result)):
        name, exact = world.form.names[at], oracle.interval(at)
        if ends is None:
            yield f"{name} has no interval"
        elif (chance := oracle.chance_within(at, ends)) < (
            LEAST_CHANCE_OF_A_POSTERIOR if posterior else LEAST_CHANCE_OF_A_FIT
        ):
            yield f"{name}'s interval holds {chance:.0%}"
        elif as_informed and np.ptp(ends) > WIDEST_POSTERIOR * np.ptp(exact) + _step(world, at):
            yield f"{name}'s interval is {np.ptp(ends) / np.ptp(exact):.1f} times too wide"


def _step(world: World, at: int) -> int:
    return int(world.design.parameters == "integer" and at == 0)


def _of_a_band(name: str, ends: Array, new_data: Array) -> Iterator[str]:
    ends = np.array(ends, float)
    whole = ends.shape[1:] == new_data.shape[1:]
    chance = np.mean((ends[0] <= new_data) & (new_data <= ends[1])) if whole else 0
    if not chance >= LEAST_CHANCE_OF_A_BAND:
        yield f"the {name} holds {chance:.0%}"


def _disagreement(what: str, one: Array, other: Array, step: float = 0) -> Iterator[str]:
    one, other = np.array(one, float), np.array(other, float)
    gaps = (
        np.maximum(np.abs(one - other) - step, 0).sum(axis=0) / 2
        if one.shape == other.shape != ()
        else np.inf
    )
    widths = (
        np.maximum(np.ptp(one, axis=0), np.ptp(other, axis=0))
        if np.ndim(one) and np.ndim(other)
        else 1
    )
    if not np.sum(gaps) <= MOST_DISAGREEMENT * np.sum(widths):
        yield f"{what} differs by {np.sum(gaps) / np.sum(widths):.0%}"


def _of_a_prediction(judgement: Judgement, result: Document) -> Iterator[str]:
    world, bands = judgement.world, (result["inference"] or {}).get("bands", {})
    with_curve = bands and world.design.target not in ("moments", "aggregated")
    fit = {key: result[key] for key in ("best", "inference", "diagnostics", "details")}
    method = {"name": "predict", "from": fit, "outputs": ["p", "q", *(["y"] if with_curve else [])]}
    details = direct.solve(world.model(), world.job() | {"method": method})[0]["details"]
    judgement.reliable &= details["reliable"]
    rows = details["predictions"]
    for at, ends in enumerate(_intervals(world, result)):
        (predicted,) = (row["ci95"] for row in rows if row["output"] == "pq"[at])
        yield from _disagreement(f"{'pq'[at]} as predicted", predicted, ends, _step(world, at))
    if with_curve:
        baseline = [row["pi95"] or [np.nan] * 2 for row in rows if row["output"] == "y"]
        yield from _disagreement("the baseline", np.transpose(baseline), bands["pi95"])


def _of_a_check(world: World) -> Iterator[str]:
    """What `check` adds to a job's trial."""
    problem = direct.posed(job := world.job(), world.files(job))
    meter = BudgetMeter(direct.InProcess(problem, world.model()), Budget())
    idle = idle_parameters(Evaluate(problem, meter, Leaderboard()), np.random.default_rng(0))
    yield from (each.text for each in idle)


def _of_the_next_step(judgement: Judgement, oracle: Oracle, result: Document) -> Iterator[str]:
    world, inference = judgement.world, result["inference"] or {}
    match world.design.then:
        case "bands":
            yield from _of_a_band(
                "band", inference.get("bands", {}).get("pi95", []), oracle.new_data()
            )
        case "holdout":
            ends = np.transpose([row["pi95"] for row in inference.get("holdouts", ())])
            yield from _of_a_band(
                "holdouts' band", ends, oracle.new_data()[:, TIMES[~world.fitted]]
            )
        case "predict":
            yield from _of_a_prediction(judgement, result)
        case "check":
            yield from _of_a_check(world)
        case change:
            unit = _OTHER_UNIT if change == "other units" else 1
            job = world.job(unit, shuffled=unit == 1)
            again, _ = direct.solve(world.model(unit), job, world.files(job))
            judgement.reliable &= bool(again["inference"] and again["inference"]["reliable"])
            for at, pair in enumerate(
                zip(_intervals(world, again), _intervals(world, result), strict=True)
            ):
                yield from _disagreement(
                    f"{world.form.names[at]} in {change}", *pair, _step(world, at)
                )


def _is_well_posed(world: World, oracle: Oracle) -> bool:
    """Whether the method's own assumptions hold, so that it ought to call its result reliable."""
    design = world.design
    if design.method in ("emulator", "smc"):
        return True
    return design.model != "dying out" and (oracle.is_interior or design.target == "no information")


def judged(world: World) -> Judgement:
    oracle = Oracle(world)
    judgement = Judgement(world, well_posed=_is_well_posed(world, oracle))
    try:
        result, _ = direct.solve(world.model(), job := world.job(), world.files(job))
        judgement.reliable = bool(result["inference"] and result["inference"]["reliable"])
        judgement.codes = [each["code"] for each in result["diagnostics"]]
        intervals = enumerate(_intervals(world, result))
        judgement.chances = [oracle.chance_within(at, ends) for at, ends in intervals if ends]
        judgement.faults += _of_the_parameters(world, oracle, result)
        judgement.faults += _of_the_next_step(judgement, oracle, result)
    except JobFailedError as error:
        judgement.reliable, judgement.codes = False, [*judgement.codes, f"failed: {error}"]
    return judgement
