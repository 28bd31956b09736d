"""`msm` with the errors from the data, and on models that the data reject."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng
from scipy import special, stats

from benchmarks import careers, misfit
from calibrant_core.errors import InputError
from tests.support.in_process import problem, solve

MU = {"mu": {"min": -5, "max": 5}}
X = default_rng(2**40).normal(2, 0.6, 500)
BOOTSTRAP = 3 / np.sqrt(2 * 1000)
"""Three times the relative error of an sd from 1,000 resamples."""
SLOPES = 0.05
"""The relative error that noise in the Jacobian and the simulation may add."""


def shifted(sd=0.2, rows=500):
    return lambda p, seed: {"x": p["mu"] + sd * default_rng(seed).normal(size=rows)}


def fitted(model, targets, parameters=MU, files=None, job=(), **options):
    method = {"name": "msm", "restarts": 1} | options
    given = {"parameters": parameters, "targets": targets, "method": method} | dict(job)
    return solve(model, files=files, **given)[0]


def mean_of(**columns):
    return {"values": columns, "moments": ["mean(x)"]}


def of(result, name="mu"):
    return result["inference"]["parameters"][name]


def codes(result):
    return [each["code"] for each in result["diagnostics"]]


@pytest.mark.parametrize("method", ["msm", {"name": "msm", "bootstrap": True}, "auto"])
def test_the_errors_are_the_datas_though_the_model_varies_less(method):
    result, _ = solve(shifted(), parameters=MU, targets=[mean_of(x=X)], method=method)
    # The percentiles of 400 repeats err by 5%.
    assert np.ptp(of(result)["ci95"]) == pytest.approx(3.92 * stats.sem(X), rel=0.15)
    assert of(result)["se"] == pytest.approx(stats.sem(X), rel=BOOTSTRAP + SLOPES)
    assert result["inference"]["reliable"]


def test_a_model_that_varies_less_than_the_rows_is_asked_whether_it_shares_them():
    said = [fitted(shifted(sd), [mean_of(x=X)])["inference"]["assumptions"] for sd in (0.2, 0.6)]
    assert [any("the errors are too wide" in text for text in each) for each in said] == [
        True,
        False,
    ]


def test_the_chapters_errors_are_the_models():
    result = fitted(shifted(), [mean_of(x=X)], covariance="model")
    assert of(result)["se"] == pytest.approx(0.2 / 500**0.5, rel=BOOTSTRAP + SLOPES)
    assert result["details"]["covariance"] == "model"


def mean_and_share(p, seed):
    y = p["mu"] + default_rng(seed).normal(size=100)
    return {"mean": y.mean(), "above": (y > 2).mean()}


STATED = [{"values": {"mean": 2.0}, "sd": 0.01}, {"values": {"above": 0.56}, "sd": 0.005}]


def test_a_stated_sd_is_used_though_the_model_varies_more():
    result = fitted(mean_and_share, STATED)
    slope = stats.norm.pdf(0.06) / 0.005
    assert [m["data_sd"] for m in result["details"]["moments"]] == [0.01, 0.005]
    assert of(result)["se"] == pytest.approx((100**2 + slope**2) ** -0.5, rel=0.25)
    assert of(result)["estimate"] == pytest.approx(2.0585, abs=1.5 * of(result)["se"])
    assert result["inference"]["j_test"]["p_value"] < 1e-9


def test_a_stated_sd_that_the_models_noise_replaces_is_named():
    result = fitted(mean_and_share, STATED, covariance="model")
    assert any("The stated `sd` of mean, above was set aside" in w for w in result["warnings"])


def test_rows_give_their_moments_errors_beside_ready_made_ones_that_have_none():
    def model(p, seed):
        return shifted()(p, seed) | {"b": p["b"] + 0.3 * default_rng([seed, 1]).normal()}

    targets, parameters = [mean_of(x=X), {"values": {"b": 1}}], MU | {"b": MU["mu"]}
    result = fitted(model, targets, parameters)
    found = [of(result, name)["se"] for name in parameters]
    assert found == pytest.approx([stats.sem(X), 0.3], rel=BOOTSTRAP + SLOPES)
    with pytest.raises(InputError, match="the data give no error for b"):
        fitted(model, targets, parameters, covariance="data")


PERSON = np.repeat(np.arange(100), 5)
PANEL = default_rng(1).normal(size=100)[PERSON] + 0.1 * default_rng(2).normal(size=500)


@pytest.mark.parametrize(
    ("column", "keys", "clustered"),
    [
        ("c", {"cluster": "c"}, True),
        ("person_id", {}, True),
        ("id", {"cluster": None}, False),
        ("region", {}, False),
    ],
)
def test_a_panels_rows_are_resampled_by_unit(column, keys, clustered):
    result = fitted(shifted(), [mean_of(x=PANEL, **{column: PERSON}) | keys])
    units = PANEL.reshape(100, 5).mean(axis=1) if clustered else PANEL
    assert of(result)["se"] == pytest.approx(stats.sem(units), rel=BOOTSTRAP + SLOPES)


def test_strata_take_their_differences_out_of_the_error():
    stratum = np.arange(500) % 2
    result = fitted(shifted(), [mean_of(x=X + 3 * stratum - 2, s=stratum) | {"strata": "s"}])
    assert of(result)["se"] == pytest.approx(stats.sem(X), rel=BOOTSTRAP + SLOPES)


def test_targets_on_one_file_share_the_clusters_that_one_of_them_names():
    files = {"d.csv": pd.DataFrame({"x": PANEL, "c": PERSON}).to_csv(index=False)}
    first, second = ({"file": "d.csv", "moments": [m]} for m in ("mean(x)", "median(x)"))
    apart, together = (
        fitted(shifted(1), targets, files=files)["details"]["moments"]
        for targets in (
            [first, second | {"cluster": "c"}],
            [e | {"cluster": "c"} for e in (first, second)],
        )
    )
    assert [m["data_sd"] for m in apart] == [m["data_sd"] for m in together]


def test_one_series_in_time_is_resampled_in_stretches():
    slow = np.repeat(default_rng(3).normal(size=400), 4)
    result = fitted(shifted(), [mean_of(x=slow, year=np.arange(1600))])
    # There are 40 stretches, so that sd errs by 11%.
    assert of(result)["se"] == pytest.approx(stats.sem(slow[::4]), rel=0.33)


def test_dependence_that_only_the_model_shows_widens_the_errors_and_is_doubted():
    wave = np.tile(np.arange(5), 100)

    def model(p, seed):
        rng = default_rng(seed)
        return {"w": wave, "x": p["mu"] + rng.normal(size=100)[PERSON] + 0.1 * rng.normal(size=500)}

    target = mean_of(x=PANEL, w=wave) | {"by": ["w"]}
    result = fitted(model, [target])
    assert of(result)["se"] == pytest.approx(stats.sem(PANEL[::5]), rel=BOOTSTRAP + SLOPES)
    assert "correlated_errors" in codes(result)
    assert fitted(model, [target], covariance="data")["inference"]["reliable"]


DRAWS = default_rng(7).normal(size=1000)
WORKS = 1.0 * (0.5 + default_rng(8).normal(size=5000) > 0)


@pytest.mark.parametrize("ready_made", [False, True])
def test_shocks_that_are_drawn_once_add_their_error(ready_made):
    def model(p, seed):
        works = 1.0 * (p["mu"] + DRAWS > 0)
        return {"share": works.mean()} if ready_made else {"x": works}

    target, sizes = mean_of(x=WORKS), {}
    if ready_made:
        target = {"values": {"share": WORKS.mean()}, "sd": stats.sem(WORKS)}
        sizes = {"observed_n": 5000, "simulated_n": 1000}
    result = fitted(model, [target], **sizes)
    (moment,) = result["details"]["moments"]
    assert moment["sd"] == pytest.approx(stats.sem(WORKS) * 6**0.5, rel=BOOTSTRAP)
    assert of(result)["se"] == pytest.approx(moment["sd"] / moment["slopes"]["mu"], rel=0.01)
    assert any("simulation error is counted" in a for a in result["inference"]["assumptions"])


def test_any_method_counts_the_error_of_shocks_that_are_drawn_once():
    result, _ = solve(
        lambda p, _: {"x": p["mu"] + 0.6 * DRAWS[:100]}, parameters=MU, targets=[mean_of(x=X)]
    )
    assert of(result)["se"] == pytest.approx(stats.sem(X) * 6**0.5, rel=BOOTSTRAP)


D = np.array([[1, 0], [1, 1], [1, 2], [1, 4.0]])
S = 0.01 * (0.6 * np.eye(4) + 0.4) * np.outer([1, 2, 1, 3], [1, 2, 1, 3])
OBSERVED, LINE = np.array([1, 3, 2, 7.0]), {name: {"min": -9, "max": 9} for name in "ab"}
FRAME = pd.DataFrame(S)
LABELS = [f"m at row {at}" for at in range(1, 5)]


def with_a_file(text, **options):
    def line(p, seed):
        return {"m": D @ [p["a"], p["b"]]}

    files, targets = {"s.csv": text}, [{"values": {"m": OBSERVED}}]
    return fitted(line, targets, LINE, files, covariance={"file": "s.csv"}, **options)


@pytest.mark.parametrize("weights", ["optimal", "diagonal", "identity"])
def test_a_rejected_model_gets_the_sandwich_and_the_sensitivities_of_its_weights(weights):
    result = with_a_file(FRAME.to_csv(index=False, header=False), weights=weights)
    w = np.linalg.inv(
        {"optimal": S, "diagonal": np.diag(np.diag(S)), "identity": np.eye(4)}[weights]
    )
    response = np.linalg.solve(D.T @ w @ D, D.T @ w)
    assert [of(result, n)["estimate"] for n in LINE] == pytest.approx(response @ OBSERVED, rel=1e-5)
    se = np.sqrt(np.diag(response @ S @ response.T))
    assert [of(result, name)["se"] for name in LINE] == pytest.approx(se, rel=1e-4)
    found = [[m["sensitivity"][name] for m in result["details"]["moments"]] for name in LINE]
    assert np.array(found) == pytest.approx(response, rel=1e-4)
    root = np.linalg.inv(np.linalg.cholesky(S))
    assert result["inference"]["j_test"]["statistic"] == pytest.approx(
        np.linalg.lstsq(root @ D, root @ OBSERVED)[1][0], rel=1e-4
    )
    assert (codes(result), result["inference"]["reliable"]) == (["model_rejected"], False)


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(),
        FRAME.to_csv(index=False),
        FRAME.to_csv(sep=" ", index=False, header=False, float_format="%.18e"),
        FRAME.to_csv(sep=";", decimal=",", index=False, header=False),
        pd.DataFrame(S, range(1, 5), [f"V{at}" for at in range(1, 5)]).to_csv(quoting=2),
        pd.DataFrame(S, LABELS, LABELS).iloc[::-1, ::-1].to_csv(),
    ],
    ids=["pandas", "no index", "savetxt", "German", "R", "labelled, in another order"],
)
def test_a_covariance_file_is_read_as_people_save_it(text):
    found = [moment["data_sd"] for moment in with_a_file(text)["details"]["moments"]]
    assert found == pytest.approx(np.sqrt(np.diag(S)))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (S[:3, :3], "each of the 4 moments"),
        (np.eye(5) + 0.5, "each of the 4 moments"),
        (np.triu(S), "a covariance is symmetric"),
        (np.where(np.tri(4), S, np.nan), "both triangles"),
        (np.ones((4, 4)) - 0.9 * np.eye(4), "negative variance"),
    ],
)
def test_a_table_that_is_no_covariance_of_these_moments_is_refused(matrix, message):
    with pytest.raises(InputError, match=message):
        with_a_file(pd.DataFrame(matrix).to_csv(index=False, header=False))


@pytest.mark.parametrize("weights", ["optimal", "diagonal"])
def test_shares_that_add_up_to_one_are_no_obstacle(weights):
    def model(p, seed):
        return {"x": np.digitize(p["mu"] + default_rng(seed).normal(size=500), [1.5, 2.5])}

    target = {"values": {"x": np.digitize(X, [1.5, 2.5])}}
    result = fitted(
        model, [target | {"moments": [f"mean(x == {k})" for k in range(3)]}], weights=weights
    )
    assert of(result)["estimate"] == pytest.approx(2, abs=3 * of(result)["se"])
    assert result["inference"]["j_test"]["dof"] == 1
    assert "model_rejected" in codes(result)


def test_with_fewer_clusters_than_moments_the_weights_are_diagonal_and_the_test_keeps_its_level():
    group, cluster = np.tile(np.arange(30), 20), np.repeat(np.arange(20), 30)

    def test(number, misfit=0):
        rng = default_rng(number)
        x = rng.normal(size=20)[cluster] + rng.normal(size=600) + misfit * (group % 2)
        target = mean_of(x=x, g=group, c=cluster) | {"by": ["g"], "cluster": "c"}
        many = np.repeat(np.arange(30), 2000)
        result = fitted(lambda p, _: {"g": many, "x": p["mu"] + 0 * many}, [target], restarts=0)
        assert result["details"]["weights"] == "diagonal"
        assert of(result)["se"] >= 0.9 * stats.sem(x.reshape(20, 30).mean(axis=1))
        return result["inference"]["j_test"]["p_value"]

    assert sum(test(number) < 0.05 for number in range(20)) <= stats.binom.isf(0.002, 20, 0.05)
    assert test(0, misfit=1) < 1e-4


@pytest.mark.parametrize("noise", [0, 0.05])
def test_the_error_of_a_best_approximation_allows_for_curvature(noise):
    """The nearest point of a circle moves twice as far as a point that is halfway to its centre."""

    def circle(p, seed):
        return {
            "m": np.array([np.cos(p["mu"]), np.sin(p["mu"])])
            + noise * default_rng(seed).normal(size=2)
        }

    result = fitted(
        circle, [{"values": {"m": [0.3, 0.4]}, "sd": 0.05}], {"mu": {"min": -1, "max": 3}}
    )
    assert of(result)["se_if_right"] == pytest.approx(0.05, rel=SLOPES)
    assert of(result)["se"] == pytest.approx(0.1, rel=SLOPES)
    assert of(result)["estimate"] == pytest.approx(np.arctan2(4, 3), abs=0.03)


@pytest.mark.parametrize(("study", "weights"), [("skewed", "optimal"), ("panel", "diagonal")])
def test_intervals_cover_the_best_approximation(study, weights):
    """A small version of benchmarks/misfit.py, where the figures come from."""
    truth = misfit.best_approximation(study, weights)
    found = [misfit.fit(study, weights, {}, number) for number in range(25)]
    misses = sum(not misfit.covered(truth, each)[0] for each in found)
    assert misses <= stats.binom.isf(0.002, len(found), 0.07)
    assert np.median([each["j_test"]["p_value"] for each in found]) < 1e-4


def test_the_errors_allow_for_weights_that_come_from_the_same_rows():
    """The exact estimator, on many data sets, shows how far it strays."""
    study, estimates = misfit.STUDIES["skewed"](), []
    for number in range(400):
        x = study.sample(default_rng(number))["x"]
        scores = np.array([x, (x - x.mean()) ** 2 / (2 * x.std()), x < 2, x > 6])
        estimates.append(
            misfit.minimum(study, study.moments({"x": x}), np.cov(scores), "optimal")[0]
        )
    found = [misfit.fit("skewed", "optimal", {}, n)["parameters"]["mu"] for n in range(15)]
    robust, plain = (
        np.median([each.get(key, each["se"]) for each in found]) for key in ("se", "se_if_right")
    )
    spread = stats.iqr(estimates, scale="normal")
    assert robust == pytest.approx(spread, rel=0.25)
    assert plain < 0.8 * robust


SCHOOLING, KIDS = np.linspace(-2, 2, 750), 1.0 * (np.arange(750) % 4 == 0)


def participation(p, seed):
    shocks = default_rng(seed).normal(size=(2, 750))
    offer = p["w0"] + p["w_x"] * SCHOOLING + p["sd_offer"] * shocks[0]
    works = offer > p["r0"] + p["r_kids"] * KIDS + p["sd_taste"] * shocks[1]
    return {
        "x": SCHOOLING,
        "kids": KIDS,
        "works": 1.0 * works,
        "lw": np.where(works, offer, np.nan),
    }


@pytest.mark.parametrize("covariance", ["data", "model"])
def test_a_spread_near_zero_takes_no_other_interval_away_on_any_seed(covariance):
    truth = {"w0": 0.5, "w_x": 0.4, "sd_offer": 0.85, "r0": 0.1, "r_kids": 0.55, "sd_taste": 0.05}
    bounds = {"w0": (0, 2), "w_x": (0, 1), "sd_offer": (0.2, 1.5), "r0": (-1, 2)}
    bounds |= {"r_kids": (-0.5, 2), "sd_taste": (0.05, 3)}
    parameters = {name: {"min": low, "max": high} for name, (low, high) in bounds.items()}
    moments = ["mean(works)", "cov(works, x)", "cov(works, kids)", "mean(lw)", "sd(lw)"]
    moments += ["cov(lw, x)", "cov(lw, kids)"]
    targets = [{"values": participation(truth, 2**40), "moments": moments}]
    for seed in range(4):
        options = {"covariance": covariance, "covariance_runs": 300}
        result = fitted(participation, targets, parameters, job={"seed": seed}, **options)
        for name in ("w_x", "r_kids"):
            assert of(result, name)["se"] < 0.4 * truth[name]
            assert abs(of(result, name)["estimate"] - truth[name]) < 3 * of(result, name)["se"]


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("bent", [0, 1])
def test_a_bound_that_the_data_refute(noise, bent):
    """If the model would fit beyond it, the intervals would mislead. If not, they are those of the
    best approximation within it."""

    def line(p, seed):
        return {"m": D @ [p["a"], p["b"]] + noise * default_rng(seed).normal(size=4)}

    observed = D @ [1, 1] + bent * np.array([0, 1, -1, 0])
    result = fitted(
        line, [{"values": {"m": observed}, "sd": 0.05}], LINE | {"b": {"min": -1, "max": 0.5}}
    )
    assert any("The data pull b far beyond" in text for text in result["inference"]["reasons"])
    assert of(result, "a")["estimate"] == pytest.approx((observed - 0.5 * D[:, 1]).mean(), abs=0.02)
    assert of(result, "a")["se"] == (pytest.approx(0.025, rel=0.15) if bent else None)


def test_a_small_budget_still_gives_intervals():
    job = {"parameters": MU, "targets": [mean_of(x=X)], "method": "msm"}
    short, first = solve(shifted(), budget={"runs": 200}, **job)
    assert len(first.asked) <= 200
    assert of(short)["se"] == pytest.approx(stats.sem(X), rel=BOOTSTRAP + 2 * SLOPES)
    with pytest.raises(InputError, match="100 runs are too few for msm"):
        solve(shifted(), budget={"runs": 100}, **job)


def test_a_large_rejected_model_gets_its_table_in_few_runs():
    result, backend = solve(careers.simulate, **careers.job(), budget={"runs": 2500})
    assert len(backend.asked) <= 2500
    found = result["inference"]["parameters"]
    assert sum(each["se"] is not None for each in found.values()) >= len(found) - 3
    assert "model_rejected" in codes(result)
    start = {name: each["start"] for name, each in careers.job()["parameters"].items()}
    assert careers.score(result["best"]["parameters"]) < careers.score(start) / 10


def two_samples(**keys):
    data = {
        name: default_rng(rows).normal(mu, 1, rows)
        for name, mu, rows in (("us", 2, 2000), ("uk", 1, 200))
    }
    files = {
        f"{name}_2020.csv": pd.DataFrame({"x": x}).to_csv(index=False) for name, x in data.items()
    }
    targets = [
        {"file": f"{name}_2020.csv", "moments": ["mean(x)", "sd(x)"]}
        | {key: each.format(name) for key, each in keys.items()}
        for name in data
    ]
    return files, targets


@pytest.mark.parametrize(
    ("keys", "label"),
    [({"table": "{}"}, "uk"), ({"table": "{}", "name": "The {}"}, "The uk"), ({}, "uk_2020")],
)
def test_rows_of_two_samples_are_labelled_by_their_target(keys, label):
    files, targets = two_samples(**keys)
    labels = problem(files, targets=targets).objective.labels()
    assert labels[2:] == [f"{label}: mean(x)", f"{label}: sd(x)"]
    assert len(set(labels)) == 4


def test_each_row_of_two_samples_is_counted_once():
    def model(p, seed):
        rng = default_rng(seed)
        return {c: {"x": p["mu"][c] + p["sd"] * rng.normal(size=400)} for c in ("us", "uk")}

    files, targets = two_samples(table="{}")
    parameters = {"mu": {"labels": ["us", "uk"], "min": 0, "max": 5}, "sd": {"min": 0.1, "max": 3}}
    result = fitted(model, targets, parameters, files)
    swept = result["details"]["identification"]["sweeps"]["mu[us]"]["moments"]
    assert [each["shape"] for each in swept.values()] == ["monotone", "flat", "flat", "flat"]
    assert [row["target"] for row in result["fit"]] == ["us", "us", "uk", "uk"]
    with pytest.raises(InputError, match="has this name and the same rows"):
        problem(files, targets=two_samples(name="one")[1])


@pytest.mark.parametrize("sides", ["both", "rows"])
def test_a_covariance_in_another_order_is_matched_whatever_the_targets_name(sides):
    frame = pd.DataFrame(np.diag([0.09, 0.04, 0.01]), list("cba"), list("cba"))
    frame = frame if sides == "both" else frame.set_axis(["V1", "V2", "V3"], axis=1)
    targets = [{"name": "us", "values": {"a": 1, "b": 1, "c": 1}}]

    def sds(text):
        found = fitted(
            lambda p, _: dict.fromkeys("abc", p["mu"]),
            targets,
            files={"s.csv": text},
            covariance={"file": "s.csv"},
        )
        return [moment["data_sd"] for moment in found["details"]["moments"]]

    assert sds(frame.to_csv()) == pytest.approx([0.1, 0.2, 0.3])
    with pytest.raises(InputError, match="`c` is not in the place of that moment"):
        sds(frame.to_csv().replace("b", "other"))


def test_two_sheets_of_one_workbook_are_two_samples():
    samples = np.sort(default_rng(5).normal(2, 1, (2, 500)))
    with pd.ExcelWriter(book := io.BytesIO()) as writer:
        for name, x in zip("ab", samples, strict=True):
            pd.DataFrame({"x": x}).to_excel(writer, sheet_name=name, index=False)
    targets = [{"file": "d.xlsx", "sheet": name, "moments": ["mean(x)"]} for name in "ab"]
    result = fitted(shifted(1), targets, files={"d.xlsx": book.getvalue()})
    assert of(result)["se"] == pytest.approx(stats.sem(samples.ravel()), rel=BOOTSTRAP + SLOPES)


def test_one_target_may_name_the_strata_and_another_the_clusters():
    stratum = PERSON % 2
    files = {"d.csv": pd.DataFrame({"x": PANEL + 3 * stratum, "c": PERSON, "s": stratum}).to_csv()}
    targets = [{"file": "d.csv", "moments": ["mean(x)"], "strata": "s"}]
    targets += [{"file": "d.csv", "moments": ["sd(x)"], "cluster": "c", "role": "holdout"}]
    result = fitted(shifted(1), targets, files=files, covariance="data")
    assert of(result)["se"] == pytest.approx(stats.sem(PANEL[::5]), rel=BOOTSTRAP + SLOPES)


def test_the_bootstraps_intervals_allow_for_the_misfit_too():
    def circle(p, seed):
        return {"m": [np.cos(p["mu"]), np.sin(p["mu"])]}

    targets, bounds = [{"values": {"m": [0.3, 0.4]}, "sd": 0.05}], {"mu": {"min": -1, "max": 3}}
    result = fitted(circle, targets, bounds, bootstrap=True)
    assert np.ptp(of(result)["ci95"]) == pytest.approx(3.92 * 0.1, rel=0.15)


def test_the_nodes_of_a_quadrature_are_no_draws():
    nodes, weights = special.roots_hermitenorm(15)
    target = mean_of(x=X, w=np.ones(500)) | {"weight": "w"}
    result = fitted(lambda p, _: {"x": p["mu"] + nodes, "w": weights}, [target])
    assert of(result)["se"] == pytest.approx(stats.sem(X), rel=BOOTSTRAP)


def test_shocks_that_are_drawn_once_gain_nothing_from_the_datas_strata():
    x = X + 3 * (stratum := np.arange(500) % 2) - 2
    result = fitted(
        lambda p, _: {"x": p["mu"] + 1.6 * DRAWS[:500]}, [mean_of(x=x, s=stratum) | {"strata": "s"}]
    )
    assert of(result)["se"] == pytest.approx(np.hypot(stats.sem(X), stats.sem(x)), rel=BOOTSTRAP)


def test_a_tiny_group_whose_rows_happen_to_agree_does_not_take_over_the_fit():
    group, rows = np.r_[np.arange(498) % 3, 3, 3], np.repeat(np.arange(4), 50_000)
    target = mean_of(x=np.r_[X[:498], 2.8, 2.81], g=group) | {"by": ["g"]}
    result = fitted(lambda p, _: {"g": rows, "x": p["mu"] + 0 * rows}, [target], restarts=0)
    assert of(result)["estimate"] == pytest.approx(X.mean(), abs=0.5 * stats.sem(X))
    assert of(result)["se"] == pytest.approx(stats.sem(X), rel=0.15)


def test_groups_that_are_single_clusters_show_no_errors():
    group = np.arange(500) % 10
    target = mean_of(x=X, g=group) | {"by": ["g"], "cluster": "g"}
    result = fitted(lambda p, seed: shifted()(p, seed) | {"g": group}, [target])
    assert of(result)["se"] is None
    assert not result["inference"]["reliable"]
