"""What `auto` promises beyond the contract of every search."""

import numpy as np
import pytest
from scipy import optimize, stats

from benchmarks.deterministic import cases
from benchmarks.direct import InProcess
from calibrant_core.evaluation.scores import Score
from calibrant_core.optimise.pattern import leaves_only_noise, misses_the_pattern
from tests.support import cycles
from tests.support.in_process import problem, solve

T = np.linspace(0, 4, 12)
DECAY = {"size": {"min": 1, "max": 100}, "rate": {"min": 0, "max": 5}}
TRUTH = {"size": 30, "rate": 0.8}


def decay(p, seed=None):
    return {"y": p["size"] * np.exp(-p["rate"] * T)}


def noisy(model, sd=1):
    def with_noise(p, seed):
        y = model(p, seed)["y"]
        return {"y": y + np.random.default_rng(seed).normal(0, sd, len(y))}

    return with_noise


def fitted(model, truth=TRUTH, **job):
    return solve(model, **{"parameters": DECAY, "targets": [{"values": decay(truth)}]} | job)


def squared_bias(result):
    return ((decay(result["best"]["parameters"])["y"] - decay(TRUTH)["y"]) ** 2).sum()


def runs_to_fit(result):
    return min(e["runs"] for e in result["history"] if e["loss"] <= 1.01 * result["best"]["loss"])


@pytest.mark.parametrize(
    ("name", "most", "seeds"), [("flu", 15, 3), ("misfit", 45, 41), ("cohorts32", 125, 3)]
)
def test_a_deterministic_fit_takes_few_runs(name, most, seeds):
    """`misfit` needs a restart, so its runs depend on the seed."""
    case = cases(None)[name]
    results = [solve(case.model, **case.job, seed=seed)[0] for seed in range(seeds)]
    assert [r["best"]["loss"] for r in results] == pytest.approx(
        [case.least_loss] * seeds, rel=1e-5
    )
    assert np.median([runs_to_fit(result) for result in results]) <= most
    assert {result["stop_reason"] for result in results} == {"converged"}


@pytest.mark.parametrize("model", [decay, noisy(decay)], ids=["deterministic", "stochastic"])
def test_at_most_three_runs_come_before_the_search(model):
    _, seen = fitted(model, budget={"runs": 30})
    assert seen.points[3] != seen.points[0]


@pytest.mark.parametrize("sd", [None, 0.05])
def test_the_lowest_of_several_minima_is_found(sd):
    def wave(p, seed):
        return {"y": p["size"] * np.sin(p["rate"] * np.linspace(0, 8, 40))}

    job = {"parameters": DECAY | {"size": {"min": 0.5, "max": 3}}}
    job["targets"] = [{"values": wave({"size": 2, "rate": 0.9}, 0)}]
    model = noisy(wave, sd) if sd else wave
    found = [fitted(model, seed=seed, **job)[0]["best"]["parameters"]["rate"] for seed in range(6)]
    assert found == pytest.approx([0.9] * 6, abs=0.01)


def test_a_flat_line_through_a_cycle_is_not_trusted_because_three_descents_agree_on_it():
    for seed in range(4):
        result, _ = solve(cycles.simulate, **cycles.JOB, seed=seed)
        assert result["best"]["parameters"] == pytest.approx(cycles.TRUTH, rel=0.25)


def test_a_missed_pattern_is_seen_in_rows_of_any_order():
    days, towns = np.tile(np.arange(20), 2), np.repeat(["north", "south"], 20)
    waves = 10 + np.sin(days / 2) * np.where(towns == "north", 1, -1)
    for rows in (np.argsort(days, kind="stable"), np.random.default_rng(0).permutation(40)):
        data = "town,day,y\n" + "".join(f"{towns[at]},{days[at]},{waves[at]}\n" for at in rows)
        objective = problem(
            {"y.csv": data}, targets=[{"file": "y.csv", "index": ["town", "day"]}]
        ).objective

        def score(misses, objective=objective):
            simulated = objective.observed + misses
            return Score(np.zeros(1), {}, objective.loss(simulated), simulated, squares=0)

        pattern, noise = 10 - objective.observed, np.random.default_rng(1).normal(size=40)
        assert misses_the_pattern(objective, score(pattern))
        assert not misses_the_pattern(objective, score(noise))
        assert not leaves_only_noise(objective, score(pattern / 100), pattern / 100)
        assert leaves_only_noise(objective, score(noise / 100), noise / 100)


def test_a_budget_that_leaves_the_pattern_unexplained_is_named():
    def flat(p, seed):
        return {"y": np.full(30, p["size"] + p["rate"])}

    job = {"targets": [{"values": {"y": 9 + np.sin(np.arange(30) / 3)}}], "budget": {"runs": 90}}
    assert "budget_cut_search" in [each["code"] for each in fitted(flat, **job)[0]["diagnostics"]]


@pytest.mark.parametrize(("digits", "within", "most"), [(17, 1e-5, 13), (7, 1e-3, 18)])
def test_few_runs_finish_a_fit_and_give_its_slopes(digits, within, most):
    """A loss is flat at its minimum, so rounded outputs place it to about half their digits."""

    def printed(p, seed):
        return {"y": [float(f"{each:.{digits}g}") for each in decay(p)["y"]]}

    finishing = []
    for seed in range(5):
        y = decay(TRUTH)["y"] + np.random.default_rng(seed).normal(0, 0.5, len(T))
        result, seen = fitted(printed, targets=[{"values": {"y": y}}])
        best = result["best"]["parameters"]
        exact = optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), T, y, [30, 1])[0]
        assert list(best.values()) == pytest.approx(exact, rel=within)
        finishing.append(sum(point == pytest.approx(best, rel=2e-3) for point in seen.points))
    assert np.mean(finishing) <= most


@pytest.mark.parametrize("sd", [0.001, 1, 8])
def test_a_stochastic_fit_uses_nearly_all_that_its_runs_can_tell(sd):
    results = [fitted(noisy(decay, sd), seed=seed, budget={"runs": 500})[0] for seed in range(6)]
    least_possible = 2 * sd**2 / 500
    assert np.median([squared_bias(result) for result in results]) < 5 * least_possible


def test_a_stochastic_fit_stops_by_itself_and_sooner_if_less_is_asked():
    (fine, many), (rough, few) = (
        fitted(noisy(decay), method={"name": "auto", "precision": each}) for each in (0.04, 0.15)
    )
    assert fine["stop_reason"] == rough["stop_reason"] == "converged"
    assert len(few.asked) < 250 < len(many.asked) < 2000


def test_a_stochastic_fit_does_not_pin_down_for_ever_what_the_data_hardly_see():
    def ridge(p, seed):
        rng = np.random.default_rng([seed, int(1e9 * p["a"])])  # no noise cancels in a pair
        return {"y": 20 * (p["a"] + p["b"]) * T + p["a"] * T**2 / 8 + rng.normal(size=len(T))}

    job = {"parameters": {name: {"min": 0, "max": 1} for name in "ab"}}
    job["targets"] = [{"values": ridge({"a": 0.5, "b": 0.5}, 0)}]
    design, observed = np.c_[20 * T + T**2 / 8, 20 * T], job["targets"][0]["values"]["y"]
    least, runs = 2 * optimize.lsq_linear(design, observed, (0, 1)).cost, []
    for seed in range(5):
        result, backend = solve(ridge, method={"name": "auto", "precision": 0.08}, seed=seed, **job)
        assert result["stop_reason"] == "converged"
        runs.append(len(backend.asked))
        # Along the ridge it is left about half a standard error off, which adds a quarter of a χ².
        found = list(result["best"]["parameters"].values())
        assert ((design @ found - observed) ** 2).sum() < least + stats.chi2.isf(1e-3, 1) / 4
    assert np.median(runs) < 4 * 6 / 0.08**2 / 2  # half of those after which it gives up


def test_a_stochastic_flat_line_through_a_cycle_is_searched_past_or_else_doubted():
    def wave(p, seed=None):
        return {"y": p["size"] * np.sin(p["rate"] * np.arange(40) / 2)}

    job = {"parameters": {"size": {"min": 0, "max": 3}, "rate": {"min": 0.1, "max": 5}}}
    job |= {"targets": [{"values": wave({"size": 2, "rate": 0.9})}]}
    right = []
    for seed in range(6):
        method = {"name": "auto", "precision": 0.3}
        result, _ = solve(noisy(wave, 0.1), method=method, seed=seed, **job)
        right.append(result["best"]["parameters"]["rate"] == pytest.approx(0.9, abs=0.02))
        assert right[-1] != ("misses the pattern" in str(result["inference"]["reasons"]))
    assert sum(right) >= 4


def test_its_regression_gives_the_standard_errors_at_no_further_runs():
    result, seen = fitted(noisy(decay), budget={"runs": 500})
    slopes = np.array([decay(TRUTH)["y"] / 30, -T * decay(TRUTH)["y"]])
    expected = np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
    assert [p["se"] for p in result["inference"]["parameters"].values()] == pytest.approx(
        expected, rel=0.35
    )
    assert sum(point == result["best"]["parameters"] for point in seen.points) >= 20


def test_a_stochastic_parameter_that_does_nothing_gets_no_interval():
    result, _ = fitted(noisy(decay), parameters=DECAY | {"idle": {"min": 0, "max": 1}})
    assert result["inference"]["unidentified"] == ["idle"]
    assert squared_bias(result) < 0.05


def test_a_log_is_taken_of_the_mean_and_not_of_each_run():
    def skewed(p, seed):
        return {"y": decay(p)["y"] * np.random.default_rng(seed).exponential(size=len(T))}

    result, _ = fitted(skewed, targets=[{"values": decay(TRUTH), "transform": "log"}])
    assert result["best"]["parameters"] == pytest.approx(TRUTH, rel=0.1)  # else size is 53


def test_counts_are_fitted_by_their_deviance():
    def counts(p, seed):
        return {"y": np.random.default_rng(seed).poisson(decay(p)["y"])}

    assert fitted(counts, loss="poisson")[0]["best"]["parameters"] == pytest.approx(TRUTH, rel=0.03)


def test_a_stochastic_fit_keeps_to_constraints_and_away_from_failures():
    def fragile(p, seed):
        assert p["size"] * p["rate"] <= 60
        return noisy(decay)(p, seed) if p["rate"] < 0.83 or p["size"] > 70 else 1 / 0

    result, _ = fitted(fragile, constraints=["size * rate <= 60"], budget={"runs": 500})
    assert squared_bias(result) < 0.1


def test_a_stochastic_fit_reaches_the_best_point_on_an_edge():
    job = {"constraints": ["size <= 25"], "budget": {"runs": 500}}
    exact, found = (
        fitted(model, **job)[0]["best"]["parameters"] for model in (decay, noisy(decay))
    )
    assert found == pytest.approx(exact, rel=0.02)


def test_a_stochastic_fit_finds_a_whole_number():
    parameters = DECAY | {"size": {"min": 1, "max": 100, "type": "int"}}
    found = [fitted(noisy(decay, 2), parameters=parameters, seed=n)[0]["best"] for n in range(3)]
    assert [best["parameters"]["size"] for best in found] == [30] * 3


def test_a_stochastic_fit_of_many_parameters():
    mixing = np.random.default_rng(0).normal(size=(80, 40))
    truth = np.random.default_rng(1).uniform(0.2, 0.8, 40)

    def model(p, seed=None):
        return {"y": np.exp(mixing @ [p[f"x{at}"] for at in range(40)] / 8)}

    goal = model({f"x{at}": value for at, value in enumerate(truth)})
    job = {"parameters": {f"x{at}": {"min": 0, "max": 1} for at in range(40)}}
    result, _ = solve(noisy(model, 0.05), targets=[{"values": goal}], budget={"runs": 2000}, **job)
    assert (
        (model(result["best"]["parameters"])["y"] - goal["y"]) ** 2
    ).sum() < 10 * 40 * 0.05**2 / 2000


def test_given_replications_are_run_at_each_point():
    result, seen = fitted(noisy(decay), replications=4, budget={"runs": 400})
    assert seen.points[10:14].count(seen.points[12]) >= 2
    assert min(seen.points.count(point) for point in seen.points[2:300]) >= 4
    assert squared_bias(result) < 0.2


def test_a_batch_runs_descents_side_by_side_in_a_third_of_the_rounds():
    case = cases(None)["misfit"]
    (_, narrow), (result, wide) = (
        solve(case.model, **case.job, method={"name": "auto", "batch": n}) for n in (1, 64)
    )
    assert len(wide.batches) <= len(narrow.batches) / 3
    assert result["best"]["loss"] == pytest.approx(case.least_loss, rel=1e-5)


def test_a_batch_keeps_a_wide_cluster_full_while_a_round_is_awaited(monkeypatch):
    begun, under_way, run = set(), [], InProcess.run

    def counting(self, batch):
        begun.update(request.identity for request in batch.requests)
        under_way.append(len(begun))
        begun.difference_update(request.identity for request in batch.requests)
        return run(self, batch)

    monkeypatch.setattr(InProcess, "run", counting)
    monkeypatch.setattr(InProcess, "expect", lambda _, new: begun.update(r.identity for r in new))
    result, _ = fitted(noisy(decay), method={"name": "auto", "batch": 64})
    assert min(under_way[2:8]) >= 64
    assert squared_bias(result) < 0.05


@pytest.mark.parametrize("noise", [0, 1], ids=["deterministic", "stochastic"])
def test_outputs_that_explode_in_part_of_the_box_do_no_harm(noise):
    def exploding(p, seed):
        return {"y": noisy(decay, noise)(p, seed)["y"] * 10 ** (70 * max(p["rate"] - 2.6, 0))}

    assert squared_bias(fitted(exploding, budget={"runs": 500})[0]) < 0.2


@pytest.mark.parametrize("seed", range(8))
def test_a_model_with_one_minimum_is_soon_done_and_raises_no_doubt(seed):
    job = cases(None)["flu"].job | {"constraints": ["gamma <= beta"], "seed": seed}
    result, seen = solve(cases(None)["flu"].model, **job)
    assert result["warnings"] == []
    assert len(seen.asked) < 200


@pytest.mark.parametrize("seed", range(3))
def test_a_minimum_with_large_residuals_is_reached_in_full(seed):
    def bent(p, _):
        x = np.array(p["x"])
        squares = [x[i : i + 4] ** 2 @ [1, 2, 3, 4] + 5 * x[7] ** 2 for i in range(4)]
        return {"y": [*(4 * x[:4]), *squares]}

    job = {"parameters": {"x": {"size": 8, "min": -10, "max": 10, "start": 1}}}
    job["targets"] = [{"values": {"y": [3] * 4 + [0] * 4}}]
    for budget in ({}, {"runs": 140}):  # which ends the search before its restarts agree
        result, _ = solve(bent, **job, seed=seed, budget=budget)
        assert result["best"]["loss"] == pytest.approx(10.238973, rel=1e-6)
        assert min(each["runs"] for each in result["history"] if each["loss"] < 10.2391) <= 120


@pytest.mark.parametrize("seed", range(3))
def test_cma_es_follows_a_curved_valley_beside_a_flat_bound(seed):
    def epidemic(p, _):
        well, exposed, sick, cases = 1, 0, p["first"], []
        for _ in range(60):
            new, onset = p["beta"] * well * sick, p["onset"] * exposed
            well, exposed = well - new, exposed + new - onset
            sick += onset - p["recovery"] * sick
            cases.append(1e4 * onset)
        return {"y": cases[::3]}

    truth = {"beta": 0.9, "onset": 0.3, "recovery": 0.2, "first": 0.002}
    highest = {"beta": 3, "onset": 1, "recovery": 1, "first": 0.05}
    result, _ = solve(
        epidemic,
        parameters={name: {"min": 0, "max": high} for name, high in highest.items()},
        targets=[{"values": epidemic(truth, 0)}],
        method={"name": "cma_es", "standard_errors": False},
        budget={"runs": 4000, "loss": 1},
        seed=seed,
    )
    assert result["stop_reason"] == "budget_loss"
