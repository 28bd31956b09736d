"""The model against the data, and which targets carry the loss."""

import heapq
from collections.abc import Iterable, Iterator, Sequence

from calibrant_core.errors import counted
from calibrant_core.formats.documents import Document
from calibrant_services.results.formatting import (
    interval,
    number,
    percent,
    rough,
    signed_percent,
    target_label,
)
from calibrant_services.views import plots
from calibrant_services.views.blocks import (
    Bar,
    Block,
    Cell,
    Chart,
    Charts,
    Folded,
    Link,
    Links,
    Prose,
    Section,
    Table,
    first_rows,
    section,
    yes_or_no,
)
from calibrant_services.views.noise import score_blocks
from calibrant_services.views.panels import MOST_VALUES, Layout, Panel, laid_out, panels
from calibrant_services.views.residuals import residual_charts
from calibrant_services.views.result_data import Paging, ResultData

Z95 = 1.96
_MARKS = {
    "fit": ("observed", "circle", "Observed"),
    "holdout": ("second", "diamond", "Holdout, not fitted"),
    "constraint": ("third", "square", "Benchmark, to be met"),
}
_WIDE_ABOVE, _MOST_WITH_RESIDUALS = 45, 8
_SINGLES_A_CHART, _VALUES_A_CHART = 10, 25


def mean_miss(rows: Sequence[Document]) -> float | None:
    """As a share of the observed values' size."""
    known = [row for row in rows if row["simulated"] is not None and "censored" not in row]
    size = sum(abs(row["observed"]) for row in known)
    return sum(abs(row["simulated"] - row["observed"]) for row in known) / size if size else None


def _observed(row: Document) -> str:
    return {"below": "≤", "above": "≥", None: ""}[row.get("censored")] + number(row["observed"])


def _hover(row: Document) -> str:
    return f"{target_label(row)}\nobserved {_observed(row)}\nsimulated {number(row['simulated'])}"


def observed_marks(placed: Sequence[tuple[object, Document]]) -> Iterator[Document]:
    size = 7 if len(placed) <= 60 else 5 if len(placed) <= 300 else 3
    for role, (colour, symbol, _) in _MARKS.items():
        own = [(x, row) for x, row in placed if row.get("role", "fit") == role]
        if stated := [(x, r["observed"], Z95 * r["sd"]) for x, r in own if r.get("sd")]:
            lows, highs = ([value + sign * half for _, value, half in stated] for sign in (-1, 1))
            yield plots.strokes((x for x, _, _ in stated), lows, highs, "muted", 1)
        for side, shape in {None: symbol, "below": "triangle-down", "above": "triangle-up"}.items():
            if alike := [(x, row) for x, row in own if row.get("censored") == side]:
                xs, rows = zip(*alike, strict=True)
                values, larger = (
                    (r["observed"] for r in rows),
                    size + 2 * (side is not None or shape == "diamond"),
                )
                yield plots.dots(xs, values, colour, map(_hover, rows), shape, larger)


def simulated_marks(layout: Layout, colour: str = "simulated", **style: str) -> Iterator[Document]:
    for group in layout.groups:
        xs, values = [x for x, _ in group], [row["simulated"] for _, row in group]
        if layout.ordered and len(group) > 1:
            yield plots.quiet(plots.line(xs, values, colour, None, 2, **style))
        else:
            yield plots.quiet(plots.dots(xs, values, colour, symbol="line-ew", size=18))


def _outer_band(row: Document) -> list[float] | None:
    """Of a new observation, or failing that, of a single run."""
    if "band" in row or row.get("run_sd") is None or row["simulated"] is None:
        return row.get("band")
    return [row["simulated"] + sign * Z95 * row["run_sd"] for sign in (-1, 1)]


def _spread(layout: Layout) -> Iterator[Document]:
    for group in layout.groups:
        outer = [(x, *ends) for x, row in group if (ends := _outer_band(row))]
        inner = [(x, *row["ci95"]) for x, row in group if "ci95" in row]
        for colour, known in (("band", outer), ("mean-band", inner)):
            if any(low < high for _, low, high in known):
                xs, lows, highs = zip(*known, strict=True)
                joined = layout.ordered and len(xs) > 1
                yield (
                    plots.band(xs, lows, highs, colour)
                    if joined
                    else plots.strokes(xs, lows, highs, colour, 14)
                )
        judged = [(x, *row["pi95"]) for x, row in group if row.get("pi95")]
        if 0 < len(judged) <= _WIDE_ABOVE:  # more would hide the band, which says the same
            places, bottoms, tops = zip(*judged, strict=True)
            yield plots.strokes(places, bottoms, tops, "second-band", 9)


def _against_each_other(panel: Panel) -> Document:
    rows = [row for row in panel.rows if row["simulated"] is not None]
    worst = heapq.nlargest(100, rows, key=lambda row: abs(row["simulated"] - row["observed"]))
    shown = rows if len(rows) <= MOST_VALUES else plots.thinned(rows, MOST_VALUES) + worst
    ends = [end((row["observed"] for row in shown), default=0) for end in (min, max)]
    marks = observed_marks([(row["simulated"], row | {"sd": None}) for row in shown])
    diagonal = plots.quiet(plots.line(ends, ends, "simulated"))
    return plots.figure([diagonal, *marks], plots.axis("simulated"), plots.axis("observed"))


def chart_of(panel: Panel, with_residuals: bool) -> Chart:
    miss = mean_miss([row for row in panel.rows if row["role"] == "fit"] or panel.rows)
    note = "" if miss is None else f"mean miss {percent(miss)}"
    if len(panel.rows) > MOST_VALUES:
        note += f"; {MOST_VALUES:,} of {len(panel.rows):,} values drawn"
    if (layout := laid_out(panel)) is None:
        return Chart(panel.title, _against_each_other(panel), note)
    placed = [pair for group in layout.groups for pair in group]
    traces = [*_spread(layout), *simulated_marks(layout), *observed_marks(placed)]
    wide = len(placed) > _WIDE_ABOVE or len(layout.groups) > 8
    drawn = plots.figure(traces, layout.axis, plots.axis())
    beneath = residual_charts(panel, layout) if with_residuals else []
    return Chart(panel.title, drawn, note, "wide" if wide else "half", beneath)


def legend_of(rows: Sequence[Document]) -> list[tuple[str, str]]:
    roles = {row.get("role", "fit") for row in rows}
    legend = [
        (f"{colour} {symbol}", words)
        for role, (colour, symbol, words) in _MARKS.items()
        if role in roles
    ]
    legend.append(("simulated line", "Simulated"))
    extras = {
        "run_sd": ("band area", "Where 95% of single runs fall"),
        "ci95": ("mean-band area", "95% interval of the model's mean"),
        "band": ("band area", "Where 95% of new observations fall"),
        "censored": ("observed triangle", "Censored: the value lies beyond this limit"),
        "sd": ("muted stroke", "The data's own 95% range"),
    }
    if sum("pi95" in row for row in rows) <= _WIDE_ABOVE:
        extras["pi95"] = ("second-band area", "95% interval for a holdout")
    if any(row.get("band") for row in rows):
        del extras["run_sd"]
    return legend + [entry for key, entry in extras.items() if any(row.get(key) for row in rows)]


def miss_bars(pairs: Iterable[tuple[float | None, float | None]]) -> list[Cell]:
    """Each value's miss as a share of its target, since the values need not share a scale."""
    misses = [
        (value - target) / abs(target) if target and value is not None else None
        for value, target in pairs
    ]
    largest = max([0.1, *(min(abs(each), 1) for each in misses if each)])
    return [
        "" if each is None else Bar(max(min(each / largest, 1), -1), signed_percent(each), True)
        for each in misses
    ]


def values_table(rows: Sequence[Document], most: int) -> Table:
    shown = rows[:most]
    bars = miss_bars((r["simulated"], None if "censored" in r else r["observed"]) for r in shown)
    noisy = any(row.get("run_sd") for row in shown)
    gappy = any(row.get("undefined") for row in shown)
    body: list[list[Cell]] = [
        [
            *(target_label(row), _observed(row), number(row["simulated"])),
            *[rough(row.get("run_sd"))] * noisy,
            *[percent(row.get("undefined"))] * gappy,
            bar,
        ]
        for row, bar in zip(shown, bars, strict=True)
    ]
    headings = ["Target", "Observed", "Simulated", *["SD of a run"] * noisy]
    return Table([*headings, *["Undefined"] * gappy, "Miss"], body, left_out=len(rows) - len(shown))


def fit_blocks(rows: Sequence[Document], paging: Paging) -> Iterator[Block]:
    if not paging.charts:
        yield from [values_table(rows, paging.size)] * bool(rows)
        return
    every = panels(rows)
    drawn = [panel for panel in every if len(panel.rows) > 1]
    singles = [panel.rows[0] for panel in every if len(panel.rows) == 1]
    start, step = paging.page - 1, paging.size * _SINGLES_A_CHART
    if charts := drawn[start * paging.size :][: paging.size]:
        legend = legend_of([row for panel in charts for row in panel.rows])
        few = len(charts) <= _MOST_WITH_RESIDUALS
        yield Charts([chart_of(panel, few) for panel in charts], legend)
    if some := singles[start * step :][:step]:
        yield values_table(some, step)
    pages = max(-(-len(drawn) // paging.size), -(-len(singles) // step))
    if pages > 1:
        yield Prose(
            f"This is page {paging.page} of {pages}, for {counted(len(every), 'target')}.", True
        )
        turns = (("Previous targets", paging.page - 1), ("Next targets", paging.page + 1))
        links = [Link(words, f"?targets={page}#fit") for words, page in turns if 1 <= page <= pages]
        yield Links(links) if paging.linked else Prose("fit.csv has every value.", True)
    if drawn:
        yield Folded(
            "The values as a table", [values_table(rows, paging.size * _VALUES_A_CHART)], False
        )


def _holdouts(data: ResultData) -> Iterator[Block]:
    rows = [
        [
            target_label(row),
            number(row["observed"]),
            interval(row["pi95"]),
            yes_or_no(row["inside"]),
        ]
        for row in data.found("holdouts") or ()
    ]
    if rows:
        yield first_rows(["Holdout", "Observed", "95% interval", "Inside"], rows, 50)


def fit_sections(data: ResultData, paging: Paging) -> list[Section]:
    title = "Model against data" + ("" if data.finished else ", at the best point so far")
    return section(
        "fit", title, [*fit_blocks(data.fit, paging), *score_blocks(data), *_holdouts(data)]
    )
