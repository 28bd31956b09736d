"""Runs for samplers: fresh seeds, no clipping and no memo."""

import numpy as np
import pytest

from benchmarks.direct import InProcess
from calibrant_core.evaluation.budget import BudgetMeter
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.evaluation.pipeline import Pending, Pipeline
from calibrant_core.evaluation.scores import Leaderboard
from tests.support.in_process import problem


def echo(params, seed):
    return {"y": [params["x"] / (params["x"] != 0.25), seed]}


def evaluation_of(**job):
    made = problem(targets=[{"values": {"y": [0, 0]}}], **job)
    backend = InProcess(made, echo)
    return Evaluate(made, BudgetMeter(backend, made.spec.budget), Leaderboard()), backend


def drawn(evaluate, xs, *more, **keys):
    runs, stop = evaluate.submit_draws(xs, "s", *more, **keys).wait()
    return runs.values, stop


def test_no_seed_comes_twice_even_at_one_point():
    evaluate, backend = evaluation_of()
    values = np.vstack([drawn(evaluate, np.full((2, 1), 0.5), 3)[0] for _ in range(2)])
    seeds = [seed for _, seed in backend.asked]
    assert values[:, 1] == pytest.approx(np.reshape(seeds, (4, 3)).mean(axis=1))
    assert len(set(seeds)) == evaluate.meter.used == 12
    assert evaluate.board.points == 0


def test_a_point_outside_is_not_moved_and_not_run_and_a_failure_is_not_a_number():
    evaluate, backend = evaluation_of(constraints=["x < 0.9"])
    values, stop = drawn(evaluate, np.array([[-0.1], [0.5], [1.2], [0.95], [0.25], [np.nan]]))
    np.testing.assert_equal(values[:, 0], [np.nan, 0.5, *[np.nan] * 4])
    assert (backend.points, stop) == ([{"x": 0.5}, {"x": 0.25}], None)


def test_a_budget_ends_it_after_the_last_whole_point():
    evaluate, _ = evaluation_of(budget={"runs": 5})
    values, stop = drawn(evaluate, np.array([[0.1], [2], [0.2], [0.3], [0.4]]), 2)
    np.testing.assert_equal(values[:, 0], [0.1, np.nan, 0.2])
    assert stop == "budget_runs"


def test_pairs_share_their_seeds():
    evaluate, _ = evaluation_of()
    seeds = drawn(evaluate, np.linspace(0.3, 0.7, 5)[:, None], pairs_from=1)[0][:, 1].tolist()
    assert [seeds.index(seed) for seed in seeds] == [0, 1, 1, 3, 3]


def test_a_pipeline_gives_a_round_back_once_enough_later_runs_are_under_way():
    pipeline, given = Pipeline(lag=5), []
    for name, runs in zip("abcd", (4, 3, 2, 6), strict=True):
        pipeline.add(Pending(runs, lambda name=name: name).then(str.upper))
        given.append(list(pipeline.due()))
    assert (given, list(pipeline.rest())) == ([[], [], ["A"], ["B", "C"]], ["D"])
