"""Which parameters matter: their shares of each output, over time, and their main effects."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from calibrant_core.errors import listing
from calibrant_core.formats.csv_text import Rows, names_apart
from calibrant_core.formats.documents import Document
from calibrant_core.methods.sensitivity import Sensitivities
from calibrant_services.results.formatting import number, rough, target_label
from calibrant_services.views import plots
from calibrant_services.views.blocks import (
    Bar,
    Block,
    Cell,
    Chart,
    Charts,
    Code,
    Finding,
    Prose,
    first_rows,
)
from calibrant_services.views.panels import Panel, laid_out
from calibrant_services.views.result_data import Paging, ResultData
from calibrant_services.views.view import Estimate, Estimates, View

Data = ResultData[Sensitivities]
_MOST_ROWS, _MOST_CURVES, _MOST_FINDINGS = 30, 48, 6
_DASHES = (("solid", "line"), ("dash", "dashed"))
_HOW = {
    "auto": "The indices come from an emulator that was fitted to {:,} points.",
    "sobol": "The indices come from Saltelli's design with {:,} base points.",
    "morris": "The elementary effects come from {:,} trajectories.",
}
_OF_INDICES = (
    "Both indices are shares of the variance of the expected output. The first-order index is what "
    "a parameter explains by itself, and the total index adds its interactions with the others."
)
_OF_EFFECTS = (
    "μ* is the mean size of the change in the output as a parameter crosses its range. A σ as "
    "large as μ* shows a curved effect, or interactions."
)


def _title(row: Mapping[str, Any]) -> str:
    return str(row["output"]) + (f" ({row['table']})" if "table" in row else "")


def _by_output(rows: Iterable[Mapping[str, Any]]) -> dict[str, list[Document]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[_title(row)].append(dict(row))
    return grouped


def _measure(data: Data) -> str:
    return "mu_star" if data.details["design"] == "morris" else "total"


def _ranked(data: Data) -> dict[str, list[Document]]:
    """The summary's rows of each output that has figures, with the largest first."""
    key = _measure(data)
    return {
        title: sorted(rows, key=lambda row: -(row[key] or 0))
        for title, rows in _by_output(data.details["summary"]).items()
        if any(row[key] is not None for row in rows)
    }


def _share(value: float | None) -> str:
    return "" if value is None else f"{round(value, 3) + 0:.3f}"


def _ends(ends: list[Any], shown: Any = _share) -> str:
    return "" if None in ends else " to ".join(map(shown, ends))


def _index_cells(row: Document) -> list[Cell]:
    return [
        cell
        for key in ("first", "total")
        for cell in (
            Bar(min(max(row[key] or 0, 0), 1), _share(row[key]), ends=row[f"{key}_ci95"]),
            _ends(row[f"{key}_ci95"]),
        )
    ]


def _effect_cells(row: Document, largest: float) -> list[Cell]:
    bar = Bar((row["mu_star"] or 0) / (largest or 1), rough(row["mu_star"]))
    return [bar, _ends(row["mu_star_ci95"], rough), rough(row["sigma"])]


def _about(output: Document, values: int) -> str:
    said = [f"The table combines all its {values:,} values."] * (values > 1)
    if output["seed_share"]:
        ends = _ends(output["seed_share_ci95"], "{:.0%}".format)
        said.append(f"Chance causes {output['seed_share']:.0%} ({ends}) of one run's variance.")
    if output["unexplained"] is not None:
        said.append(f"The emulator misses {output['unexplained']:.1%} of the variance.")
    return " ".join(said)


def _bars(data: Data, paging: Paging) -> Iterator[Block]:
    morris, ranked = _measure(data) == "mu_star", _ranked(data)
    outputs, values = _by_output(data.details["outputs"]), _by_output(data.details["variances"])
    headings = ["μ*", "95%", "σ"] if morris else ["First-order", "95%", "Total", "95%"]
    for title, rows in list(ranked.items())[: paging.size]:
        cells = [
            [r["parameter"], *(_effect_cells(r, rows[0]["mu_star"]) if morris else _index_cells(r))]
            for r in rows
        ]
        if about := _about(outputs[title][0], len(values[title])):
            yield Prose(f"{title}: {about}", True)
        yield first_rows([title, *headings], cells, _MOST_ROWS)
    if len(ranked) > paging.size:
        yield Prose(f"The other {len(ranked) - paging.size:,} outputs are in sensitivity.csv.")
    if blank := [title for title in outputs if title not in ranked]:
        yield Prose(f"There are no figures for {listing(blank)}: see the warnings.")
    if ranked:
        yield Prose(_OF_EFFECTS if morris else _OF_INDICES, True)


def _over_time(data: Data, paging: Paging) -> Iterator[Block]:
    key, ranked = _measure(data), _ranked(data)
    series = {
        t: rows for t, rows in _by_output(data.details["sensitivity"]).items() if rows[0]["key"]
    }
    best: dict[str, float] = {}
    for title in series.keys() & ranked.keys():
        for row in ranked[title]:
            own = (row[key] or 0) / (ranked[title][0][key] or 1)
            best[row["parameter"]] = max(best.get(row["parameter"], 0), own)
    looks = [(colour, *dash) for dash in _DASHES for colour in plots.SERIES]
    leaders = sorted(best, key=lambda name: (-best[name], name))
    leaders = [n for at, n in enumerate(leaders) if at < len(plots.SERIES) or best[n] > 0.15]
    shown, charts = dict(zip(leaders, looks, strict=False)), []
    for title in [title for title in series if title in ranked][: paging.size]:
        traces, axis = [], None
        for name, (colour, dash, _) in shown.items():
            own_rows = [row for row in series[title] if row["parameter"] == name]
            if layout := laid_out(Panel(title, own_rows)):
                axis = layout.axis
                for group in layout.groups:
                    xs, ys = [x for x, _ in group], [row[key] for _, row in group]
                    hover = [f"{name}: {rough(r[key])}\n{target_label(r)}" for _, r in group]
                    traces.append(
                        plots.line(xs, ys, colour, hover, dash=dash)
                        if layout.ordered
                        else plots.dots(xs, ys, colour, hover, "circle" if dash == "solid" else "x")
                    )
        if axis:
            measure = plots.axis("μ*" if key == "mu_star" else "total index", rangemode="tozero")
            charts.append(Chart(title, plots.figure(traces, axis, measure)))
    if charts:
        yield Charts(charts, [(f"{colour} {look}", n) for n, (colour, _, look) in shown.items()])


def _main_effects(data: Data, _: Paging) -> Iterator[Block]:
    """One output's curves share their scale, so that a flat one looks flat."""
    by_output, ranked = _by_output(data.details["main_effects"]), _ranked(data)
    titles = [title for title in by_output if title in ranked][: _MOST_CURVES // 4]
    for title in titles:
        factors = data.details["factors"]
        order = [
            n for row in ranked[title] for n in factors.get(row["parameter"], [row["parameter"]])
        ]
        curves = sorted(by_output[title], key=lambda curve: order.index(curve["parameter"]))
        means = [mean for curve in curves for mean in curve["means"]]
        margin = 0.06 * (max(means) - min(means))
        scale = plots.axis(range=[min(means) - margin, max(means) + margin])
        shown = curves[: _MOST_CURVES // len(titles)]
        note = f"The mean of {target_label(curves[0])} against each parameter, as the others vary."
        if len(shown) < len(curves):
            note += f" These are the {len(shown)} that matter most."
        yield Charts([_curve(curve, scale) for curve in shown], note=note)


def _curve(curve: Document, scale: Document) -> Chart:
    xs, name = curve["values"], curve["parameter"]
    if all(type(x) in (int, float) for x in xs) and xs == sorted(xs):
        draw = plots.line if len(xs) > 8 else plots.dots
        log = len(xs) > 8 and xs[0] > 0 and xs[-1] > 6 * xs[len(xs) // 2]
        trace, axis = draw(xs, curve["means"], "simulated"), plots.axis(name, log)
    else:
        places = range(len(xs))
        trace = plots.dots(places, curve["means"], "simulated", map(number, curve["means"]))
        axis = plots.labelled(name, places, xs)
    return Chart(f"{curve['output']} by {name}", plots.figure([trace], axis, scale), size="small")


def _fixing(data: Data, _: Paging) -> Iterator[Block]:
    idle = data.details["idle"]
    if not idle["parameters"]:
        return
    said = "To fix them at their starting values, put these lines into the job file."
    if _measure(data) == "total":
        said = (
            f"Together they explain about {idle['share']:.1%} of any output's variance, and at "
            f"most {idle['at_most']:.1%}. {said}"
        )
    yield Prose(f"These parameters hardly matter: {listing(idle['parameters'], 8)}. {said}")
    lines = (
        f"  {name if name.isidentifier() else json.dumps(name)}: {{value: {_written(value)}}}"
        for name, value in idle["parameters"].items()
    )
    yield Code("\n".join(["parameters:", *lines]))
    yield Prose("This holds for these outputs, and within these ranges.", True)


def _written(value: Any) -> str:
    return json.dumps(float(f"{value:.12g}") if isinstance(value, float) else value)


def _findings(data: Data) -> Iterator[Finding]:
    yield Finding("neutral", _HOW[data.details["design"]].format(data.details["points"]))
    for title, rows in list(_ranked(data).items())[:_MOST_FINDINGS]:
        if names := [f"`{row['parameter']}`" for row in rows if row["matters"]]:
            yield Finding("neutral", f"`{title}` depends most on {listing(names, 8)}.")
        if names := [f"`{row['parameter']}`" for row in rows if row["matters"] is None]:
            doubt = f"It is not yet known whether `{title}` depends on {listing(names, 8)}."
            yield Finding("neutral", doubt)


def _estimates(data: Data) -> Estimates:
    key = _measure(data)
    rows = [
        Estimate(f"{title}: {row['parameter']}", row[key], None, row[f"{key}_ci95"])
        for title, own in _ranked(data).items()
        for row in own
    ]
    return Estimates("μ*" if key == "mu_star" else "Total index", rows)


def _table(rows: Iterable[Mapping[str, Any]]) -> Rows:
    flat = [
        {
            name + suffix: cell
            for name, value in row.items()
            for suffix, cell in (
                zip(("_low", "_high"), value, strict=True)
                if name.endswith("ci95")
                else [("", value)]
            )
        }
        for row in rows
    ]
    ours = [n for n in dict.fromkeys(n for row in flat for n in row) if n not in ("output", "key")]
    index = list(dict.fromkeys(name for row in flat for name in row.get("key", ())))
    body = ([r["output"], *map(r.get("key", {}).get, index), *map(r.get, ours)] for r in flat)
    return [["output", *names_apart(index, ["output", *ours], "key"), *ours], *body]


VIEW = View(
    Sensitivities,
    {
        ("sensitivity", "Which parameters matter"): _bars,
        ("sensitivity-over-time", "Along each series"): _over_time,
        ("main-effects", "Main effects"): _main_effects,
        ("idle", "Parameters that you can fix"): _fixing,
    },
    _findings,
    {
        "sensitivity": lambda data: _table(data.details["sensitivity"]),
        "sensitivity_summary": lambda data: _table(data.details["summary"]),
    },
    estimates=_estimates,
    leads=True,
)
