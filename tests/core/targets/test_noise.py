"""Fits with a stated noise, against likelihoods written with SciPy's distributions."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

from calibrant_core.errors import InputError
from tests.support.in_process import problem, solve

T = np.arange(40.0)
DECAY = {"a": {"min": 1, "max": 500}, "k": {"min": 0.001, "max": 1}}
RNG = np.random.default_rng(5)


def curve(a, k):
    return a * np.exp(-k * T)


def decay(p, seed):
    return {"t": T, "y": curve(p["a"], p["k"])}


def fitted(y, noise=None, model=decay, target=None, **job):
    target = {"values": {"t": T.tolist(), "y": list(y)}, "index": ["t"]} | (target or {})
    targets = [target | ({"noise": noise} if noise else {})]
    return solve(model, **{"parameters": DECAY, "targets": targets} | job)


def oracle(log_likelihood, *own):
    """The best a, k and noise parameters, and the negative log-likelihood there."""
    found = optimize.minimize(
        lambda logs: -np.sum(log_likelihood(curve(*np.exp(logs[:2])), *np.exp(logs[2:]))),
        np.log([100, 0.06, *own]),
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-10, "maxiter": 9000, "maxfev": 9000},
    )
    return np.exp(found.x), found.fun


def ar1(values, sd, rho, lags=T):
    return stats.multivariate_normal.logpdf(values, cov=sd**2 * rho ** abs(lags - lags[:, None]))


MEAN = curve(100, 0.06)
WAVES = linalg.cholesky(linalg.toeplitz(0.6**T), lower=True) @ RNG.normal(size=40)
NORMAL, SKEWED = MEAN + 3 * WAVES, MEAN * np.exp(0.2 * WAVES)
COUNTS = RNG.negative_binomial(8, 8 / (8 + MEAN))
CASES = {
    "normal": (NORMAL, "normal", lambda m, sd: stats.norm.logpdf(NORMAL, m, sd), {"sd": 3}),
    "given sd": (NORMAL, {"normal": {"sd": 3}}, lambda m: stats.norm.logpdf(NORMAL, m, 3), {}),
    "relative": (
        SKEWED,
        {"normal": {"sd": 1, "relative_sd": "estimate"}},
        lambda m, share: stats.norm.logpdf(SKEWED, m, np.hypot(1, share * m)),
        {"relative_sd": 0.2},
    ),
    "ar1": (
        NORMAL,
        {"normal": {"ar1": "estimate"}},
        lambda m, sd, rho: ar1(NORMAL - m, sd, min(rho, 0.99)),
        {"sd": 3, "ar1": 0.5},
    ),
    "lognormal": (
        SKEWED,
        {"lognormal": {"ar1": 0.6}},
        lambda m, sd: ar1(np.log(SKEWED / m), sd, 0.6) - np.log(SKEWED).sum(),
        {"sd": 0.2},
    ),
    "student_t": (SKEWED, "student_t", lambda m, sd: stats.t.logpdf(SKEWED, 4, m, sd), {"sd": 5}),
    "poisson": (COUNTS, "poisson", lambda m: stats.poisson.logpmf(COUNTS, m), {}),
    "negative_binomial": (
        COUNTS,
        "negative_binomial",
        lambda m, k: stats.nbinom.logpmf(COUNTS, k, k / (k + m)),
        {"dispersion": 8},
    ),
}


@pytest.mark.parametrize("method", ["auto", "least_squares"])
@pytest.mark.parametrize("case", CASES)
def test_estimates_and_likelihoods_are_scipys(case, method):
    y, noise, log_likelihood, own = CASES[case]
    best, loss = oracle(log_likelihood, *own.values())
    result, _ = fitted(y.tolist(), noise, method=method)
    found, count = result["inference"], len(best)
    estimates = [*result["best"]["parameters"].values(), *map(found["noise"]["y"].get, own)]
    assert estimates == pytest.approx(best, rel=2e-3)
    assert result["best"]["loss"] == pytest.approx(loss, abs=1e-4)
    assert found["aic"] == pytest.approx(2 * loss + 2 * count, abs=1e-3)
    assert found["bic"] == pytest.approx(2 * loss + count * np.log(40), abs=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_residuals_with_the_noise_held_give_the_losss_own_slope(case):
    y, noise, _, _ = CASES[case]
    targets = [{"values": {"t": T.tolist(), "y": y.tolist()}, "index": ["t"], "noise": noise}]
    objective, move = problem(parameters=DECAY, targets=targets).objective, 1e-5 * np.cos(T / 9)
    (change,) = objective.likelihood.changes(MEAN, move[None])
    up, down = (objective.squares(objective.loss(MEAN + each)) for each in (move, -move))
    assert 2 * objective.residuals(MEAN) @ change == pytest.approx((up - down) / 2, rel=1e-3)


def test_auto_takes_about_as_few_runs_with_a_noise_as_with_squares():
    ratios = [
        len(fitted(y.tolist(), noise)[1].asked) / len(fitted(y.tolist())[1].asked)
        for y, noise, _, _ in CASES.values()
    ]
    assert stats.gmean(ratios) < 1.3


def test_what_is_estimated_of_the_noise_never_reaches_the_model():
    _, seen = fitted(NORMAL, {"normal": {"ar1": "estimate"}})
    assert {name for point in seen.points for name in point} == {"a", "k"}


def test_a_binomial_model_gives_a_probability_and_its_interval_stays_within_0_and_1():
    values = {"y": [0, 1, 0], "n": [4, 5, 3]}
    target = {"values": values, "noise": {"binomial": {"trials": "n"}}}
    result, _ = solve(lambda p, seed: {"y": [p["x"]] * 3}, targets=[target])

    def loss(chance):
        return -stats.binom.logpmf(values["y"], values["n"], chance).sum()

    assert result["best"]["parameters"]["x"] == pytest.approx(1 / 12, rel=1e-4)
    assert result["best"]["loss"] == pytest.approx(loss(1 / 12))
    rises = [
        2 * (loss(end) - loss(1 / 12)) for end in result["inference"]["parameters"]["x"]["ci95"]
    ]
    assert rises == pytest.approx([3.84, 3.84], abs=0.3)


def test_ar1_goes_by_the_time_between_rows_whatever_their_order():
    rows = RNG.permutation(40)[:30]
    target = {"values": {"t": T[rows].tolist(), "y": NORMAL[rows].tolist()}}
    result, _ = fitted([], {"normal": {"sd": 3, "ar1": 0.6}}, target=target)
    misses = (NORMAL - curve(**result["best"]["parameters"]))[rows]
    assert result["best"]["loss"] == pytest.approx(-ar1(misses, 3, 0.6, T[rows]))


def test_each_target_has_its_own_noise():
    def both(p, seed):
        return {"y": curve(p["a"], p["k"]), "n": curve(p["a"], p["k"])}

    targets = [
        {"values": {"y": NORMAL.tolist()}, "noise": "normal"},
        {"values": {"n": COUNTS.tolist()}, "noise": "poisson"},
    ]
    result, _ = solve(both, parameters=DECAY, targets=targets)
    best, loss = oracle(
        lambda m, sd: stats.norm.logpdf(NORMAL, m, sd) + stats.poisson.logpmf(COUNTS, m), 3
    )
    assert list(result["best"]["parameters"].values()) == pytest.approx(best[:2], rel=1e-3)
    assert result["best"]["loss"] == pytest.approx(loss, abs=1e-4)


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ",")])
def test_censored_cells_count_by_their_tail_even_in_the_first_and_last_rows(delimiter, mark):
    low, high = NORMAL < 14.5, NORMAL > 80.5
    cells = np.where(low, "<14.5", np.where(high, "> 80.5", NORMAL.astype(str)))
    assert (high[0], low[-1]) == (True, True)
    lines = (f"{t}{delimiter}{cell.replace('.', mark)}" for t, cell in enumerate(cells))
    files = {"y.csv": "\n".join([f"t{delimiter}y", *lines])}
    targets = [{"file": "y.csv", "index": ["t"], "noise": "normal"}]
    result, _ = solve(decay, parameters=DECAY, targets=targets, files=files)

    def log_likelihood(m, sd):
        tails = np.where(low, stats.norm.logcdf(14.5, m, sd), stats.norm.logsf(80.5, m, sd))
        return np.where(low | high, tails, stats.norm.logpdf(NORMAL, m, sd))

    best, loss = oracle(log_likelihood, 3)
    assert list(result["best"]["parameters"].values()) == pytest.approx(best[:2], rel=1e-3)
    assert result["best"]["loss"] == pytest.approx(loss, abs=1e-4)
    assert [result["fit"][at]["censored"] for at in (0, 39)] == ["above", "below"]


def test_a_count_below_5_is_at_most_4():
    target = {"values": {"y": [6, "<5", "<=5"]}, "noise": "poisson"}
    result, _ = solve(lambda p, seed: {"y": [10 * p["x"]] * 3}, targets=[target])
    poisson = stats.poisson(10 * result["best"]["parameters"]["x"])
    expected = poisson.logpmf(6) + poisson.logcdf(4) + poisson.logcdf(5)
    assert result["best"]["loss"] == pytest.approx(-expected)


def test_a_noise_that_the_data_refute_is_not_reliable():
    assert fitted(COUNTS.tolist(), "negative_binomial")[0]["inference"]["reliable"]
    too_narrow, _ = fitted(COUNTS.tolist(), "poisson")
    assert [each["code"] for each in too_narrow["diagnostics"]] == ["model_rejected"]
    correlated, _ = fitted(MEAN + 3 * np.sin(T / 2), "normal")
    assert [each["code"] for each in correlated["diagnostics"]] == ["correlated_errors"]


def test_box_cox_is_scipys_and_its_likelihood_is_that_of_the_data():
    result, _ = fitted(SKEWED, "normal", target={"transform": {"boxcox": 0.3}})
    _, loss = oracle(
        lambda m, sd: (
            stats.norm.logpdf(stats.boxcox(SKEWED, 0.3), stats.boxcox(m, 0.3), sd)
            - 0.7 * np.log(SKEWED)
        ),
        1,
    )
    assert result["best"]["loss"] == pytest.approx(loss, abs=1e-4)


def efficiencies(simulated):
    parts = np.corrcoef(simulated, SKEWED)[0, 1], simulated.std() / SKEWED.std()
    kge = 1 - np.linalg.norm(np.subtract([*parts, simulated.mean() / SKEWED.mean()], 1))
    squares = np.mean((simulated - SKEWED) ** 2)
    return {"rmse": squares**0.5, "nse": 1 - squares / SKEWED.var(), "kge": kge}


@pytest.mark.parametrize("loss", ["nse", "kge"])
def test_an_efficiency_is_maximised_and_reported(loss):
    result, _ = fitted(SKEWED, loss=loss)
    assert result["best"]["loss"] == pytest.approx(
        1 + oracle(lambda m: efficiencies(m)[loss])[1], rel=1e-4
    )
    expected = efficiencies(curve(**result["best"]["parameters"]))
    assert {key: result["scores"][0][key] for key in expected} == pytest.approx(expected)


def test_maximize_keeps_the_table_of_any_targets():
    def scored(p, seed):
        return decay(p, seed) | {"score": efficiencies(curve(p["a"], p["k"]))["nse"]}

    result, _ = fitted(SKEWED, model=scored, maximize="score")
    assert result["best"]["loss"] == pytest.approx(
        oracle(lambda m: efficiencies(m)["nse"])[1], abs=1e-3
    )
    assert [row["observed"] for row in result["fit"]] == SKEWED.tolist()
    assert result["scores"][0]["nse"] == pytest.approx(-result["best"]["loss"])


@pytest.mark.parametrize(
    ("target", "job", "words"),
    [
        ({"noise": "poison"}, {}, "Did you mean `poisson`"),
        ({"noise": {"normal": {"sigma": 1}}}, {}, "no option `sigma`"),
        ({"noise": {"normal": {"sd": -1}}}, {}, "`sd` must be 0 or more"),
        ({"noise": {"normal": {"sd": 0}}}, {}, "must be above 0"),
        ({"noise": {"normal": {"sd": "spread"}}}, {}, "spread"),
        ({"noise": {"normal": {"ar1": 1}}}, {}, "between -1 and 1"),
        ({"noise": "binomial"}, {}, "needs its `trials`"),
        ({"noise": {"binomial": {"trials": 2}}}, {}, "row 3 is 3.*to `trials`"),
        ({"noise": "poisson", "values": {"y": [1, 2.5]}}, {}, "row 2 is 2.5.*whole numbers"),
        ({"noise": "lognormal"}, {}, "row 1 is 0.*above 0"),
        ({"noise": "poisson", "transform": "log"}, {}, "do not go together"),
        ({"noise": "normal"}, {"loss": "absolute"}, "Remove `loss`"),
        ({"noise": "normal", "values": {"y": [1]}}, {}, "Give it an `sd`"),
        ({"noise": "normal", "values": {"y": ["<1", "<2"]}}, {}, "every value of y is censored"),
        ({"noise": "normal"}, {"method": "msm"}, "noise"),
        ({"transform": {"boxcox": "half"}}, {}, "boxcox"),
        ({"values": {"y": [2, 2]}}, {"loss": "nse"}, "does not vary"),
    ],
)
def test_a_bad_noise_is_refused_with_its_cause(target, job, words):
    with pytest.raises(InputError, match=words):
        problem(targets=[{"values": {"y": [0, 2, 3]}} | target], **job)
