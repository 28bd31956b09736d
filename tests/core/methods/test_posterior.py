"""Posteriors, against exact ones: closed forms, or a grid of the true likelihood."""

import numpy as np
import pytest
from numpy.random import default_rng
from scipy import stats

from benchmarks.direct import draws_of
from benchmarks.posteriors import linear_gaussian
from calibrant_core.errors import InputError, JobFailedError
from calibrant_core.methods.posterior.emulator import deterministic, modes
from calibrant_core.methods.posterior.emulator.learnt_likelihood import LearntLikelihood
from tests.support import cycles
from tests.support.in_process import problem, solve

T = np.arange(20.0)
DECAY = {"a": {"min": 1, "max": 300}, "k": {"prior": {"lognormal": {"ci95": [0.02, 0.5]}}}}
COUNTS = default_rng(0).poisson(100 * np.exp(-0.1 * T))
WIDE = {"x": {"min": -10, "max": 10}}


def decay(p, seed):
    return {"y": p["a"] * np.exp(-p["k"] * T)}


def counted(p, seed):
    return {"y": default_rng(seed).poisson(decay(p, seed)["y"])}


def sampled(model, parameters, y, target=None, engine="auto", runs=700, **job):
    targets = [{"values": {"y": np.asarray(y).tolist()}} | (target or {})]
    method = {"name": "posterior", "engine": engine, "draws": 2000}
    result, seen = solve(
        model, parameters=parameters, targets=targets, method=method, budget={"runs": runs}, **job
    )
    assert len(seen.asked) <= runs
    return result, draws_of(result), seen


def on_a_grid(log_density, *ranges):
    """The means and the standard deviations."""
    axes = np.meshgrid(*(np.linspace(*each, 201) for each in ranges), indexing="ij")
    logs = log_density(*(axis[..., None] for axis in axes)).sum(axis=-1)
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    means = np.array([(weights * axis).sum() for axis in axes])
    return means, np.sqrt([(weights * axis**2).sum() for axis in axes] - means**2)


def assert_close(draws, exact, within):
    """Means within so many standard deviations, and those within that share."""
    means, sds = exact
    assert (draws.mean(axis=0) - means) / sds == pytest.approx(0, abs=within)
    assert draws.std(axis=0) == pytest.approx(sds, rel=within)


def codes(result):
    return {each["code"] for each in result["diagnostics"]}


def of_the_counts(a, k):
    prior = stats.lognorm.logpdf(k, np.log(25) / 3.92, scale=0.1) / len(T)
    return stats.poisson.logpmf(COUNTS, a * np.exp(-k * T)) + prior


EXACT = on_a_grid(of_the_counts, (70, 130), (0.06, 0.14))


@pytest.mark.parametrize(
    ("engine", "runs"), [("emulator", 400), ("smc", 20_000), ("ensemble", 700), ("laplace", 400)]
)
def test_each_engine_finds_a_deterministic_models_posterior(engine, runs):
    result, draws, _ = sampled(decay, DECAY, COUNTS, {"noise": "poisson"}, engine, runs)
    assert_close(draws, EXACT, 0.12)
    assert (result["inference"]["reliable"], result["warnings"]) == (True, [])
    found = result["inference"]["parameters"]["a"]
    assert [found["ci95"][0], found["estimate"], found["ci95"][1]] == pytest.approx(
        np.quantile(draws[:, 0], [0.025, 0.5, 0.975])
    )
    assert (found["mean"], found["se"]) == pytest.approx(
        (draws[:, 0].mean(), draws[:, 0].std(ddof=1))
    )


@pytest.mark.parametrize(
    ("engine", "runs"), [("emulator", 1000), ("smc", 20_000), ("ensemble", 1500)]
)
def test_each_engine_finds_a_stochastic_models_posterior_in_wide_batches(engine, runs):
    result, draws, seen = sampled(counted, DECAY, COUNTS, None, engine, runs)
    assert_close(draws, EXACT, 0.3)
    assert (result["inference"]["reliable"], result["warnings"]) == (True, [])
    assert len(seen.batches) < 20


def test_with_no_noise_stated_it_is_as_wide_as_the_default_intervals():
    y = 1 + 2 * T + 3 * np.convolve(default_rng(1).normal(size=23), np.ones(4) / 2, "valid")
    job = (
        (lambda p, seed: {"y": p["a"] + p["b"] * T}),
        {name: {"min": -500, "max": 500} for name in "ab"},
    )
    fit = solve(job[0], parameters=job[1], targets=[{"values": {"y": y.tolist()}}])[0]["inference"][
        "parameters"
    ]
    found = sampled(*job, y, runs=400)[0]["inference"]["parameters"]
    for name in "ab":
        assert fit[name]["se"] > 1.5 * fit[name]["se_independent"]
        assert np.ptp(found[name]["ci95"]) == pytest.approx(np.ptp(fit[name]["ci95"]), rel=0.2)


@pytest.mark.parametrize("engine", ["emulator", "ensemble"])
def test_an_sd_is_taken_at_its_word_beside_targets_that_have_none(engine):
    targets = [
        {"values": {"y": (5 + 20 * default_rng(0).normal(size=20)).tolist()}},
        {"values": {"z": 2}, "sd": 0.1},
    ]
    method = {"name": "posterior", "engine": engine}
    result, _ = solve(
        lambda p, seed: {"y": [p["x"]] * 20, "z": p["x"]},
        parameters=WIDE,
        targets=targets,
        method=method,
        budget={"runs": 300},
    )
    assert_close(draws_of(result), (2, 0.1), 0.1)


def test_a_logistic_regression():
    y, prior = (
        default_rng(0).binomial(5, stats.logistic.cdf(0.5 * T - 4)),
        {"prior": {"normal": {"mean": 0, "sd": 5}}},
    )
    result, draws, _ = sampled(
        lambda p, seed: {"y": stats.logistic.cdf(p["a"] + p["b"] * T)},
        {"a": prior, "b": prior},
        y,
        {"noise": {"binomial": {"trials": 5}}},
        runs=400,
    )

    def log_density(a, b):
        return stats.binom.logpmf(y, 5, stats.logistic.cdf(a + b * T)) - (a**2 + b**2) / 50 / len(T)

    assert_close(draws, on_a_grid(log_density, (-12, 0), (0.1, 1.6)), 0.12)
    assert result["inference"]["reliable"]


def test_a_noises_own_parameter_is_drawn_too_under_its_prior():
    y = default_rng(2).normal(3, 2, 8)
    noise = {"normal": {"sd": {"prior": {"halfnormal": {"sd": 1}}}}}
    result, draws, _ = sampled(
        lambda p, seed: {"y": [p["x"]] * 8}, WIDE, y, {"noise": noise}, runs=300
    )
    exact = on_a_grid(lambda x, sd: stats.norm.logpdf(y, x, sd) - sd**2 / 16, (-3, 9), (0.3, 6))
    assert_close(draws, exact, 0.12)
    assert list(result["inference"]["noise_parameters"]) == ["y.sd"]


@pytest.mark.parametrize("sd", [0, 0.5], ids=["deterministic", "stochastic"])
def test_two_modes_get_their_shares_and_the_best_point_is_in_one(sd):
    def mirrored(p, seed):
        return {"y": [abs(p["x"]) + sd * default_rng(seed).normal()]}

    prior = {"x": {"prior": {"normal": {"mean": 1, "sd": 4}}}}
    result, draws, _ = sampled(mirrored, prior, [4], {} if sd else {"sd": 0.5})
    assert np.mean(draws > 0) == pytest.approx(0.62, abs=0.08)
    assert abs(result["best"]["parameters"]["x"]) == pytest.approx(4, abs=0.5)


def test_a_flat_line_through_a_cycle_is_searched_past_or_else_doubted(monkeypatch):
    def only_the_search(*given):
        raise EOFError(modes.find_modes(*given))

    monkeypatch.setattr(deterministic, "find_modes", only_the_search)
    job, right = cycles.JOB | {"method": "posterior", "budget": {"runs": 600}}, []
    for seed in range(4):
        with pytest.raises(EOFError) as ended:
            solve(cycles.simulate, **job, seed=seed)
        (found,) = ended.value.args
        right.append(found.planes[0].point[0] == pytest.approx(cycles.TRUTH["birth"], rel=0.25))
        assert right[-1] != bool(found.doubts)
    assert sum(right) > len(right) / 2


def test_a_fit_that_misses_the_pattern_after_few_searches_is_doubted():
    result, _ = solve(
        lambda p, seed: {"y": np.full(30, p["x"])},
        targets=[{"values": {"y": 0.5 + np.sin(np.arange(30) / 3)}, "sd": 0.7}],
        method={"name": "posterior", "draws": 200},
        budget={"runs": 120},
    )
    assert "rival_minimum" in [each["code"] for each in result["diagnostics"]]


def test_heavy_tailed_noise():
    y = [0.2, 1.5, 0.9, -14, 1.1]
    _, draws, _ = sampled(
        lambda p, seed: {"y": p["x"] + default_rng(seed).standard_cauchy(5)}, WIDE, y
    )
    (mean,), (sd,) = on_a_grid(lambda x: stats.cauchy.logpdf(y, x), (-10, 10))
    # The emulator's own error widens it. Over 12 seeds, its mean erred by 0.11 of the exact sd,
    # and its sd was 1.34 ± 0.11 times that.
    assert draws.mean() == pytest.approx(mean, abs=3.5 * 0.11 * sd)
    assert draws.std() / sd == pytest.approx(1.34, abs=3.5 * 0.11)


def test_hundreds_of_outputs_whose_spread_is_a_parameter():
    y = default_rng(0).normal(3, 2, 300)
    model = lambda p, seed: {"y": default_rng(seed).normal(p["x"], p["sd"], 300)}  # noqa: E731
    _, draws, _ = sampled(model, WIDE | {"sd": {"min": 0.1, "max": 10}}, y)
    assert_close(
        draws, on_a_grid(lambda x, sd: stats.norm.logpdf(y, x, sd), (2, 4), (1.5, 2.6)), 0.4
    )


@pytest.mark.parametrize("ending", [np.nan, 50], ids=["fails", "dies out"])
def test_the_chance_of_a_run_that_fails_or_dies_out_is_part_of_the_likelihood(ending):
    def fragile(p, seed):
        rng = default_rng(seed)
        return {"y": [ending if rng.random() < stats.norm.cdf(2 * p["x"]) else rng.normal(p["x"])]}

    _, draws, _ = sampled(fragile, {"x": {"min": -5, "max": 5}}, [0], stochastic=True)
    assert_close(
        draws, on_a_grid(lambda x: stats.norm.logpdf(x) + stats.norm.logsf(2 * x), (-5, 5)), 0.25
    )


def test_shares_get_the_conjugate_posterior():
    shares = {"w": {"size": 3, "sum": 1, "prior": {"dirichlet": {"alpha": [2, 2, 12]}}}}
    _, draws, _ = sampled(
        lambda p, seed: {"y": default_rng(seed).multinomial(50, p["w"])}, shares, [5, 15, 30]
    )
    exact = stats.dirichlet([7, 17, 42])
    assert_close(draws, (exact.mean(), exact.var() ** 0.5), 0.25)


def test_an_integer_and_a_category_are_drawn_with_their_own_chances():
    parameters = {"n": {"min": 0, "max": 9, "type": "int"}, "step": {"choices": [0, 1]}}
    result, draws, _ = sampled(
        lambda p, seed: {"y": [p["n"], p["step"]]}, parameters, [4, 1], {"sd": 0.8}, runs=400
    )
    chances = stats.norm.pdf(np.arange(10), 4, 0.8)
    assert np.bincount(draws[:, 0].astype(int), minlength=10) / len(draws) == pytest.approx(
        chances / chances.sum(), abs=0.04
    )
    assert draws[:, 1].mean() == pytest.approx(1 / (1 + np.exp(-1 / 1.28)), abs=0.04)
    assert result["best"]["parameters"] == {"n": 4, "step": 1}


@pytest.mark.parametrize("engine", ["ensemble", "laplace"])
def test_a_linear_posterior_of_200_parameters_is_recovered(engine):
    mean, sd, _ = linear_gaussian(200, 150, engine)
    assert (mean, sd) == pytest.approx((0, 0), abs=0.07)  # the worst of 200, from 4,000 draws


@pytest.mark.parametrize(("model", "target"), [(counted, None), (decay, {"noise": "poisson"})])
def test_data_that_the_model_cannot_produce_are_not_reliable(model, target):
    result, _, _ = sampled(model, DECAY, np.where(T == 15, 120, COUNTS), target, runs=400)
    assert "model_rejected" in codes(result)
    assert not result["inference"]["reliable"]


def test_a_prior_that_fights_the_data_and_an_idle_parameter_are_named():
    parameters = DECAY | {"k": {"min": 0, "prior": {"normal": {"mean": 0.14, "sd": 0.005}}}} | WIDE
    result, _, _ = sampled(decay, parameters, COUNTS, {"noise": "poisson"}, runs=400)
    assert any(reason.startswith("The data pull k") for reason in result["inference"]["reasons"])
    assert result["inference"]["uninformed"] == ["x"]


@pytest.mark.parametrize("height", [3, 0.4])
def test_a_model_too_rough_to_emulate_is_found_out(height):
    def rough(p, seed):
        return {"y": [p["x"] + height * np.sin(900 * p["x"]), p["x"] / 3]}

    result, _, _ = sampled(rough, WIDE, [0, 0], {"sd": 0.2}, runs=500)
    assert not result["inference"]["reliable"]
    assert codes(result) & {"rival_minimum", "emulator_wrong"}


def test_a_learnt_likelihood_that_is_too_sure_is_found_out(monkeypatch):
    honest = LearntLikelihood._stack
    monkeypatch.setattr(LearntLikelihood, "_stack", lambda *given: 12 * honest(*given))

    def level(p, seed):
        return {"y": default_rng(seed).normal([p["a"], p["b"]], 1)}

    monkeypatch.setattr(
        LearntLikelihood,
        "of_the_outputs",
        lambda self, at: honest(self, self._observed, self.whitened(at))[0],
    )
    result, _, _ = sampled(level, dict.fromkeys("ab", WIDE["x"]), [0, 0])
    assert "emulator_wrong" in codes(result)


def test_smc_that_runs_out_says_so():
    result, _, _ = sampled(decay, DECAY, 100 * np.exp(-0.1 * T), {"sd": 1e-7}, "smc", 1400)
    assert "budget_cut_sample" in codes(result)


def test_more_runs_begin_with_the_same_ones():
    first, second = (
        sampled(lambda p, s: {"y": [default_rng(s).normal(p["x"])]}, WIDE, [1], runs=n)[2].asked
        for n in (700, 900)
    )
    assert first[:550] == second[:550]


@pytest.mark.parametrize("stochastic", [False, True])
def test_predict_takes_the_draws_and_its_band_holds_the_data(stochastic):
    model, target = (counted, {}) if stochastic else (decay, {"noise": "poisson"})
    result, draws, _ = sampled(model, DECAY, COUNTS, target, runs=400)
    method = {
        "name": "predict",
        "from": result | {"artifacts": []},
        "scenarios": {"slow": {"k": 0}},
    }
    predicted, _ = solve(
        model,
        parameters=DECAY,
        targets=[{"values": {"y": COUNTS.tolist()}} | target],
        method=method,
    )
    rows = predicted["details"]["predictions"]
    assert rows[0]["ci95"] == pytest.approx(np.quantile(draws[:, 0], [0.025, 0.975]), rel=0.04)
    assert (
        sum(row["pi95"][0] <= y <= row["pi95"][1] for row, y in zip(rows, COUNTS, strict=False))
        >= 18
    )
    assert rows[-1]["mean"] == pytest.approx(draws[:, 0].mean(), rel=0.02)


def test_an_exact_fit_with_no_noise_has_no_posterior():
    with pytest.raises(JobFailedError, match="Give them an `sd` or a `noise`"):
        sampled(lambda p, seed: {"y": [p["x"]]}, WIDE, [1])


@pytest.mark.parametrize(
    ("job", "words"),
    [
        ({"parameters": {"x": {"start": 1}}}, r"parameters\.x: .*give it a `prior`"),
        ({"loss": "absolute"}, "needs a likelihood"),
        ({"replications": 5}, "single runs"),
        ({"budget": {"runs": 30}}, "needs at least 80 runs"),
        ({"method": {"name": "posterior", "engine": "nuts"}}, "engine"),
        ({"method": "mcmc"}, "Write `posterior`"),
        (
            {
                "targets": [
                    {"values": {"y": [1, 2]}, "noise": {"normal": {"sd": {"prior": "gama"}}}}
                ]
            },
            "Did you mean `gamma`",
        ),
    ],
)
def test_what_has_no_posterior_is_refused_with_its_cause(job, words):
    with pytest.raises(InputError, match=words):
        problem(**{"targets": [{"values": {"y": [1, 2]}}], "method": "posterior"} | job)
