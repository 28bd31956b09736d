"""What the report says, for every method and every way that a job can end."""

import csv
import io
import json
import re
import subprocess
from contextlib import suppress
from html.parser import HTMLParser

import pytest
import sqlalchemy as sa
from markdown_it import MarkdownIt

from calibrant import InputError, JobFailedError, calibrate
from calibrant.local import local_service
from calibrant_core.formats.csv_text import csv_lines
from calibrant_core.methods.registry import METHODS
from calibrant_services.report import exports
from calibrant_services.report.job_data import spread_numbers
from calibrant_services.report.rendering import STATIC
from calibrant_services.report.sections import sections_of
from calibrant_services.views.blocks import Charts, Folded, Table
from calibrant_services.views.panels import laid_out, panels
from calibrant_services.views.result_data import Paging
from calibrant_services.views.view import Estimate, Estimates
from tests.support.folders import LINE, NOISY_LINE, JobFolder, nearly_free
from tests.support.methods import job_with
from tests.support.processes import run, run_json
from tests.support.tools import require

T = {"index": ["t"]}
OWN_SECTIONS = {
    "auto": [],
    "least_squares": [],
    "hill_climb": [],
    "cma_es": [],
    "ga": ["generations"],
    "nsga2": ["generations", "front"],
    "sample": ["sample"],
    "two_stage": ["sample", "checks"],
    "msm": ["moments", "identification"],
    "decomposed": ["components"],
    "posterior": ["posterior", "pairs"],
    "predict": ["predictions"],
    "sensitivity": ["sensitivity", "sensitivity-over-time", "main-effects"],
}


def shown(job_id, paging=None):
    with local_service() as service:
        sections = sections_of(service.job_data(job_id), paging or Paging())
        html = service.report(job_id)
    assert all(f'<section id="{section.id}"' in html for section in sections)
    return {section.id: section.blocks for section in sections}


def last_job():
    with local_service() as service:
        return service.jobs(1)["items"][0]["id"]


def test_every_method_is_listed_here():
    assert OWN_SECTIONS.keys() == METHODS.keys()


@pytest.mark.parametrize("method", OWN_SECTIONS)
def test_each_method_has_its_own_view_and_survives_a_budget_that_cuts_it_short(method, tmp_path):
    sections = shown(job_with(method, tmp_path / "whole")[0].id)
    usual = ["fit", "convergence", "parameters", "landscape"] * (
        method not in ("predict", "sensitivity")
    )
    assert next(iter(sections)) == "verdict"
    assert sections.keys() >= {*OWN_SECTIONS[method], *usual, "runs", "settings"}
    for runs in (6, 40, 330):
        with suppress(InputError, JobFailedError):
            job_with(method, tmp_path / str(runs), budget={"runs": runs})
        assert shown(last_job())["verdict"][0].headline


def verdict(tmp_path, body=LINE, **job):
    with suppress(JobFailedError):
        calibrate(JobFolder(tmp_path, body, **job).path)
    (said,) = shown(last_job())["verdict"]
    return said.tone, " ".join([said.headline, *(finding.text for finding in said.findings)])


@pytest.mark.parametrize(
    ("job", "tone", "words"),
    [
        ({"targets": [{"file": "observed.csv", "sd": 0.5, **T}]}, "good", "passes its tests"),
        (
            {"targets": [{"file": "observed.csv", "sd": 0.01, **T}]},
            "bad",
            "more than chance allows",
        ),
        (
            {"method": {"name": "least_squares", "standard_errors": False}},
            "neutral",
            "misses `y` by 4.3%",
        ),
        (
            {"method": "hill_climb", "budget": {"runs": 12}},
            "caution",
            "Not done: the budget ran out",
        ),
        (
            {"parameters": {"a": {"min": 2, "max": 5}, "b": {"value": 2}}},
            "caution",
            "a is at its bound",
        ),
        ({"body": "raise OSError('no licence')"}, "bad", "It failed, and has no answer. No point"),
    ],
)
def test_the_verdict_claims_no_more_than_was_tested(tmp_path, job, tone, words):
    found = verdict(tmp_path, **job)
    assert (found[0], words in found[1]) == (tone, True), found


def test_a_fit_that_misses_the_datas_shape_is_not_called_good(tmp_path):
    targets = [{"values": {"y": [1, 9, 2, 8, 1, 9]}}]
    job = {"targets": targets, "parameters": {"a": {"min": -50, "max": 50}}}
    tone, words = verdict(tmp_path, 'return {"y": [params["a"]] * 6}', **job)
    assert (tone, "no better than a flat line" in words) == ("caution", True)


@pytest.mark.parametrize(
    ("loss", "shares"), [("squared", [4 / 6, 1 / 6, 1 / 6]), ("absolute", [2 / 4, 1 / 4, 1 / 4])]
)
def test_each_values_share_of_the_loss(tmp_path, loss, shares):
    folder = JobFolder(tmp_path, 'return {"y": [1, 2, 3], "z": params["a"]}', loss=loss)
    result = calibrate(folder.path, targets=[{"values": {"y": [2, 0, 4]}}], budget={"runs": 10})
    (table,) = shown(result.id)["loss"]
    assert [row[-1].share for row in table.rows] == pytest.approx(shares)
    assert table.rows[0][0] == "y, row 2"


def test_the_band_holds_95_percent_of_new_observations_and_a_holdout_is_marked(tmp_path):
    fitted, held = (
        {"file": "observed.csv", "where": {"t": t}, "sd": 0.3, **T} for t in ([1, 2], 3)
    )
    folder = JobFolder(tmp_path, NOISY_LINE, targets=[fitted, held | {"role": "holdout"}])
    result = calibrate(folder.path, method="ga", budget={"runs": 2000})
    charts = shown(result.id)["fit"][0]
    (chart,) = charts.charts
    band, *_, holdout = chart.figure["data"]
    # Two points fix the line, so its value at the first is as uncertain as that observation.
    sd = (0.3**2 + 0.3**2 + 0.1**2) ** 0.5
    assert band["y"][-1] - band["y"][0] == pytest.approx(2 * 1.96 * sd, rel=0.1)
    assert (holdout["x"], holdout["y"], holdout["marker"]["symbol"]) == ([3], [7], "diamond")
    assert "Holdout, not fitted" in dict(charts.legend).values()


def test_failures_are_grouped_by_error_with_their_place_and_output(tmp_path):
    body = (
        """
    if params["a"] > 3: raise ValueError(f"a is {params['a']}")
    if params["b"] < -4: print("gave up"); os._exit(3)"""
        + LINE
    )
    folder = JobFolder(tmp_path, body, method={"name": "sample", "points": 200})
    result = calibrate(folder.path)
    raised, exited = (block for block in shown(result.id)["runs"] if isinstance(block, Folded))
    count = sum(json.loads(line)[0]["a"] > 3 for line in folder.executed())
    assert raised.summary.startswith(f"{count} runs: The model raised ValueError")
    assert exited.summary.startswith(f"{result.runs.failed - count} runs")
    for group, name, low, high in ((raised, "a", 0.8, 1), (exited, "b", 0, 0.1)):
        first = group.blocks[0].rows[0]
        assert (first[0], all(low <= mark <= high for mark in first[3].marks)) == (name, True)
    assert exited.blocks[2].text == "gave up"


def test_many_targets_are_paged_and_none_is_lost(tmp_path):
    values = {f"y{n}": [n, n + 1] for n in range(30)}
    body = 'return {f"y{n}": [n + params["a"], n + 1] for n in range(30)}'
    result = calibrate(
        JobFolder(tmp_path, body, targets=[{"values": values}]).path, budget={"runs": 10}
    )
    titles = [
        chart.title for page in (1, 2) for chart in shown(result.id, Paging(page))["fit"][0].charts
    ]
    assert titles == list(values)


@pytest.mark.parametrize(
    ("keys", "places", "ordered"),
    [
        ([{"year": y} for y in (2003, 2001, 2002)], [[2001, 2002, 2003]], True),
        ([{"day": d} for d in ("2020-02-01", "2020-01-05")], [["2020-01-05", "2020-02-01"]], True),
        ([{"q": q} for q in ("2020Q2", "2020Q1")], [[0, 1]], True),
        ([{"sex": s} for s in ("m", "f")], [[0, 1]], False),
        (
            [{"year": y, "town": t} for y in (1, 2, 3, 4) for t in "abcde"],
            [[5 * n + at for at in range(4)] for n in range(5)],
            True,
        ),
    ],
)
def test_values_are_laid_out_along_time_and_joined_only_if_they_have_an_order(
    keys, places, ordered
):
    (panel,) = panels({"output": "y", "key": key} for key in keys)
    layout = laid_out(panel)
    assert ([[x for x, _ in group] for group in layout.groups], layout.ordered) == (places, ordered)


def test_a_long_job_is_drawn_from_as_many_rows_as_a_short_one(tmp_path):
    body = "\n    assert params['a'] < 3" + LINE
    method = {"name": "ga", "population": 3000, "generations": 10, "mutation": 1}
    result = calibrate(JobFolder(tmp_path, body, method=method).path)
    assert (result.runs.requested > 20_000, result.runs.failed > 600) == (True, True)
    with local_service() as service:
        study, statements = service.job_data(result.id), []
        engine = service.store.database.engine
        sa.event.listen(engine, "before_cursor_execute", lambda *call: statements.append(call[2:4]))
        sections = {each.id: each.blocks for each in sections_of(study, Paging())}
        assert 500 < len(study.points) + len(study.failures) <= 1600
        with service.store.database.reading() as connection:
            of_runs = [each for each in statements if "FROM job_runs" in each[0]]
            plans = [
                connection.exec_driver_sql(f"EXPLAIN QUERY PLAN {s}", p).all() for s, p in of_runs
            ]
    assert [bool(re.search("number=|ix_job_runs_failed", str(plan))) for plan in plans] == [
        True
    ] * 3
    assert isinstance(sections["landscape"][0], Charts)
    assert isinstance(sections["runs"][0], Table)


def test_the_sample_of_runs_is_even_steady_and_takes_every_replication():
    assert spread_numbers(7, 1000) == list(range(1, 8))
    shorter, longer = spread_numbers(600_000, 1000), spread_numbers(1_000_000, 1000)
    assert (longer[: len(shorter)], len(longer) <= 1000, longer[-1] > 990_000) == (
        shorter,
        True,
        True,
    )
    assert {number % 8 for number in longer} == set(range(8))


NAMES = ["=cmd|' /C calc'!A0", "a_b & 50% {x} \\input{/etc/passwd} $#^~", "[a]|*b* <i>\n-- α Σ"]
ESTIMATES = exports.of_estimates(
    Estimates("Parameter", [Estimate(name, -1.5e-7, 0.25, [-1, 2]) for name in NAMES])
)


def test_a_spreadsheet_gets_no_formula_and_every_number():
    rows = list(csv.reader(io.StringIO(exports.as_csv(ESTIMATES))))
    assert rows[1] == [f"'{NAMES[0]}", "-1.5e-07", "0.25", "-1", "2"]
    cells = ["+A1", "-A1", "@SUM(1)", " =1", "\t1", "-3.5", "+65", "a=b"]
    (row,) = csv.reader(io.StringIO("".join(csv_lines([cells]))))
    assert row == [f"'{cell}" for cell in cells[:5]] + cells[5:]


def test_markdown_shows_names_as_they_are():
    class Cells(HTMLParser):
        texts, tags = [], set()

        def handle_starttag(self, tag, _):
            self.tags.add(tag)

        def handle_data(self, data):
            self.texts += [data] * bool(data.strip())

    (cells := Cells()).feed(
        MarkdownIt("commonmark").enable("table").render(exports.as_markdown(ESTIMATES))
    )
    assert cells.texts[4::4] == [" ".join(name.split()) for name in NAMES]
    assert cells.tags == {"table", "thead", "tbody", "tr", "th", "td"}


def test_latex_compiles_and_shows_names_as_they_are(tmp_path):
    require("pdflatex")
    require("pdftotext")
    head, tail = r"\documentclass{article}\begin{document}\tiny ", r"\end{document}"
    (tmp_path / "a.tex").write_text(head + exports.as_latex(ESTIMATES) + tail)
    subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True, capture_output=True
    )
    text = subprocess.run(
        ["pdftotext", "a.pdf", "-"], cwd=tmp_path, check=True, capture_output=True, text=True
    ).stdout
    for part in ("& 50% {x} \\input{/etc/passwd} $#", "[a]|*b* <i> -- α Σ", "−1.5 × 10"):
        assert part in text


def test_the_command_writes_each_format_and_a_saved_report_costs_no_runs(tmp_path):
    folder = JobFolder(tmp_path)
    job_id = run_json("run", folder.path)["id"]
    assert f"report-{job_id}.html" in run("report", job_id, cwd=folder.path).stdout
    assert nearly_free(run_json("run", folder.path))
    assert "| a | 1.1667 |" in run("report", job_id, "--format", "markdown").stdout
    run("report", job_id, "--out", tmp_path / "paper/table.tex")
    assert "b & $2.0000$ &" in (tmp_path / "paper/table.tex").read_text()
    with suppress(JobFailedError):
        calibrate(JobFolder(tmp_path / "broken", "1 / 0").path)
    assert "no final estimates" in run("report", last_job(), "--format", "csv", code=2).stderr


def luminance(colour):
    parts = (int(colour[at : at + 2], 16) / 255 for at in (1, 3, 5))
    linear = (c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in parts)
    return sum(weight * c for weight, c in zip((0.2126, 0.7152, 0.0722), linear, strict=True))


def test_text_and_marks_have_the_contrast_that_wcag_asks_for():
    light, dark, chosen = re.findall(r"color-scheme: \w+;[^}]+", (STATIC / "style.css").read_text())
    assert dark == chosen
    for theme in (dict(re.findall(r"--([\w-]+): (#\w+)", each)) for each in (light, dark)):
        least = dict.fromkeys(("ink", "quiet", "link", "good", "caution", "bad"), 4.5)
        least |= dict.fromkeys(("observed", "simulated", "second", "third", "muted", "failure"), 3)
        for name, ratio in least.items():
            darker, lighter = sorted(luminance(theme[each]) + 0.05 for each in (name, "paper"))
            assert lighter / darker >= ratio, name


def test_a_fit_with_a_noise_shows_both_bands_its_residuals_and_the_noise(tmp_path):
    y = [1.4, 1.6, 3.5, 3.7, 5.2, 5.6, 7.1, 8.3, 8.8, ">9"]
    job = {"targets": [{"values": {"y": y}, "noise": "normal"}]}
    body = 'return {"y": [params["a"] + params["b"] * t for t in range(10)]}'
    result = calibrate(JobFolder(tmp_path, body, **job).path)
    sections = shown(result.id)
    (chart,) = sections["fit"][0].charts
    fills = {t["fillcolor"]: t["y"][:10] for t in chart.figure["data"] if "fill" in t}
    bands = result.inference["bands"]
    assert fills["@band"] == pytest.approx(bands["pi95"][0])
    assert fills["@mean-band"] == pytest.approx(bands["ci95"][0])
    residuals, autocorrelation = chart.beneath
    misses = [row["observed"] - row["simulated"] for row in result.fit[:9]]
    assert residuals.figure["data"][-1]["y"] == pytest.approx(misses)
    assert autocorrelation.figure["data"][-1]["y"][0] < -0.3  # the data zigzag
    tables = [block for block in sections["parameters"] if isinstance(block, Table)]
    assert tables[1].rows[0][:2] == ["y", "normal"]
    assert result.to_frame("fit")["pi95_high"].tolist() == bands["pi95"][1]
