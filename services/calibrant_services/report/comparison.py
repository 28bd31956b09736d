"""Two jobs side by side."""

from collections.abc import Iterator

from calibrant_core.diagnostics import cautions_in
from calibrant_core.formats.documents import Document
from calibrant_core.formats.validation import validated
from calibrant_core.spec.job import MethodSpec
from calibrant_services.report.appendix import shown
from calibrant_services.report.exports import estimates_of
from calibrant_services.report.job_data import JobData
from calibrant_services.report.search import steps_of
from calibrant_services.results.formatting import (
    duration,
    estimate,
    grouped,
    interval,
    number,
    percent,
    rough,
    runs_line,
    target_label,
)
from calibrant_services.views import plots
from calibrant_services.views.blocks import (
    Badge,
    Block,
    Cell,
    Chart,
    Charts,
    Link,
    Prose,
    Section,
    Table,
    first_rows,
    section,
)
from calibrant_services.views.fit import mean_miss, observed_marks, simulated_marks
from calibrant_services.views.panels import Layout, laid_out, panels
from calibrant_services.views.parameters import loss_of
from calibrant_services.views.registry import views_of
from calibrant_services.views.result_data import identity_of
from calibrant_services.views.verdict import verdict_of
from calibrant_services.views.view import Estimate

Pair = tuple[JobData, JobData]
_LEGEND = [("simulated line", "A"), ("second dashed", "B")]
_MOST_CHARTS = 24


def share_a_loss(pair: Pair) -> bool:
    def meaning(data: JobData) -> object:
        return (
            data.job["data_bundle"],
            data.spec.targets,
            (data.spec.minimize, data.spec.maximize),
            data.spec.loss or "squared",
        )

    return meaning(pair[0]) == meaning(pair[1]) and not any(s.options.has_own_loss for s in pair)


def _summary(pair: Pair) -> Iterator[Block]:
    def column(data: JobData) -> dict[str, Cell]:
        verdict = verdict_of(data)
        return {
            "Job": Link(f"{data.status['name']} ({data.id})", f"/jobs/{data.id}"),
            "Verdict": Badge(verdict.headline, verdict.tone),
            "Method": data.status["method"],
            "Loss": loss_of(data) if data.best else "",
            "Runs": runs_line(data.runs) if data.has_model else "",
            "Time": duration(data.status["seconds"]),
            "Warnings": str(len(cautions_in(data.result))),
            **{key: text for view in views_of(data) for key, text in view.summary(data).items()},
        }

    first, second = map(column, pair)
    rows = [[title, first.get(title, ""), second.get(title, "")] for title in first | second]
    yield Table(["", "A", "B"], [row for row in rows if any(row[1:])], words=3)
    if all(data.best for data in pair) and not share_a_loss(pair):
        yield Prose("These losses cannot be compared: the targets or their weights differ.")


def _flat(value: object, path: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict) and path != "method.from":
        for key, each in value.items():
            yield from _flat(each, f"{path}.{key}" if path else key)
    elif path == "targets" and isinstance(value, list):
        for at, each in enumerate(value):
            yield from _flat(each, f"{path}[{at}]")
    else:
        yield path, shown(value["id"] if isinstance(value, dict) else value, 10**9)


def _differences(pair: Pair) -> Iterator[Block]:
    def settings(data: JobData) -> Document:
        method = validated(MethodSpec, data.job["spec"].get("method", {}))
        spec = data.job["spec"] | {"method": method.model_dump()}
        files = {
            "the model's files": data.job["model_bundle"][:12],
            "the data files": data.job["data_bundle"][:12],
        }
        return dict(_flat(spec)) | files

    first, second = map(settings, pair)
    rows = [
        [key, *(shown(each.get(key, "not set"), 120) for each in (first, second))]
        for key in first | second
        if first.get(key) != second.get(key) and key != "name"
    ]
    yield (
        first_rows(["Setting", "A", "B"], rows, 40, 3)
        if rows
        else Prose("They have the same settings and files.")
    )


def _estimates(pair: Pair) -> Iterator[Block]:
    def by_name(data: JobData) -> dict[str, Estimate]:
        if found := estimates_of(data):
            return {each.name: each for each in found.rows}
        return {
            name: Estimate(name, v) for name, v in (data.best or {}).get("parameters", {}).items()
        }

    first, second = map(by_name, pair)
    rows = []
    for name in first | second:
        for job, own in (("A", first), ("B", second)):
            each = own.get(name, Estimate(name, None))
            figures = [estimate(each.value), rough(each.se), interval(each.ci95)]
            if not any(data.has_model for data in pair):
                figures = list(map(grouped, figures))
            rows.append([name * (job == "A"), job, *figures])
    if rows:
        yield first_rows(["", "Job", "Estimate", "Std. error", "95% interval"], rows, 2000, 2)


def _fits(pair: Pair) -> Iterator[Block]:
    """Of the targets that both have."""
    others = {(*identity_of(row), row["observed"]): row["simulated"] for row in pair[1].fit}
    shared = [
        row | {"other": others[key]}
        for row in pair[0].fit
        if (key := (*identity_of(row), row["observed"])) in others
    ]
    charts, singles = list[Chart](), []
    for panel in panels(shared):
        swapped = [row | {"simulated": row["other"]} for row in panel.rows]
        if len(panel.rows) == 1:
            (row,) = panel.rows
            singles.append(
                [
                    target_label(row),
                    *(number(row[key]) for key in ("observed", "simulated", "other")),
                ]
            )
        elif len(charts) < _MOST_CHARTS and (layout := laid_out(panel)):
            groups = [
                [(x, row | {"simulated": row["other"]}) for x, row in g] for g in layout.groups
            ]
            traces = [
                *simulated_marks(layout),
                *simulated_marks(
                    Layout(layout.axis, groups, layout.ordered), "second", dash="dash"
                ),
                *observed_marks([placed for group in layout.groups for placed in group]),
            ]
            note = f"mean miss: A {percent(mean_miss(panel.rows))}, B {percent(mean_miss(swapped))}"
            charts.append(Chart(panel.title, plots.figure(traces, layout.axis, plots.axis()), note))
    if charts:
        yield Charts(charts, [("observed circle", "Observed"), *_LEGEND])
    if singles:
        yield first_rows(["Target", "Observed", "A", "B"], singles, 200)
    if not shared and all(data.fit for data in pair):
        yield Prose("They have no observed value in common.")


def _convergence(pair: Pair) -> Iterator[Block]:
    if all(data.result["history"] for data in pair) and share_a_loss(pair):
        steps = list(map(steps_of, pair))
        log = plots.spans_decades(loss for _, losses in steps for loss in losses)
        traces = [
            plots.line(runs, plots.floored(losses, log), colour, shape="hv", dash=dash)
            for (runs, losses), colour, dash in zip(
                steps, plots.SERIES, ("solid", "dash"), strict=False
            )
        ]
        lengths = plots.spans_decades(runs[-1] for runs, _ in steps)
        figure = plots.figure(traces, plots.axis("runs", lengths), plots.axis("loss", log))
        yield Charts([Chart("The best loss", figure, size="wide")], _LEGEND)


def compared(pair: Pair) -> list[Section]:
    return [
        *section("summary", "Summary", _summary(pair)),
        *section("differences", "What differs", _differences(pair)),
        *section("estimates", "Estimates", _estimates(pair)),
        *section("fit", "Model against data", _fits(pair)),
        *section("convergence", "Convergence", _convergence(pair)),
    ]
