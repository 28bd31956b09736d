"""Lays the values of one output out along an axis, whatever its index columns are."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from calibrant_core.formats.documents import Document
from calibrant_core.keys.parts import TIME_NAME
from calibrant_services.results.formatting import number, series_label
from calibrant_services.views import plots

_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?")
_PERIOD = re.compile(r"\d{4}[-QMWHS][-QMWHS\d]+")
_MOST_GROUPS, _MOST_GROUPED_VALUES = 24, 600
MOST_VALUES = 1500


@dataclass
class Panel:
    """Rows that have an `output` and a `key`."""

    title: str
    rows: list[Document]

    @property
    def index(self) -> list[str]:
        return list(self.rows[0]["key"])


@dataclass(frozen=True)
class Layout:
    axis: Document
    groups: list[list[tuple[Any, Document]]]
    """Rows with their places. A line may join those of one group."""
    ordered: bool


def panels(rows: Iterable[Document]) -> list[Panel]:
    """A holdout is drawn with the fitted values of its output, unless their keys are the same."""
    by_series: defaultdict[Any, list[Document]] = defaultdict(list)
    for row in rows:
        by_series[row.get("series"), row.get("table"), series_label(row), tuple(row["key"])].append(
            row
        )
    made: list[Panel] = []
    alike: defaultdict[Any, list[tuple[Panel, set[Any]]]] = defaultdict(list)
    for (_, *kind), own in by_series.items():
        keys, earlier = {tuple(row["key"].values()) for row in own}, alike[tuple(kind)]
        if home := next((pair for pair in earlier if pair[1].isdisjoint(keys)), None):
            home[0].rows.extend(own)
            home[1].update(keys)
        else:
            made.append(Panel(series_label(own[0]), list(own)))
            earlier.append((made[-1], keys))
    titles = [panel.title for panel in made]
    for at, panel in enumerate(made):
        if titles.count(titles[at]) > 1:
            first = panel.rows[0]
            panel.title += f" ({first.get('table') or first.get('source') or at + 1})"
    return made


def _along(values: Sequence[Any], title: str) -> tuple[dict[Any, Any], Document, bool]:
    """Each value's place, the axis, and whether the values have an order."""
    distinct = list(dict.fromkeys(values))
    if all(isinstance(value, int | float) for value in distinct):
        few, codes = len(distinct) <= 8, len(distinct) <= 3 and not TIME_NAME.fullmatch(title)
        ticks: Document = (
            {"tickvals": distinct, "ticktext": list(map(number, distinct))} if few else {}
        )
        return {v: v for v in sorted(distinct)}, plots.axis(title, **ticks), not codes
    if all(_DATE.fullmatch(str(value)) for value in distinct):
        return {v: v for v in sorted(distinct)}, plots.axis(title, type="date"), True
    if ordered := all(_PERIOD.fullmatch(str(value)) for value in distinct):
        distinct.sort(key=str)
    places = {value: at for at, value in enumerate(distinct)}
    return (
        places,
        plots.labelled(title, range(len(distinct)), distinct, 8 if ordered else 24),
        ordered,
    )


def laid_out(panel: Panel, most: int = MOST_VALUES) -> Layout | None:
    """None if there are too many groups to set side by side."""
    distinct = {name: len({row["key"][name] for row in panel.rows}) for name in panel.index}
    varying = [name for name in panel.index if distinct[name] > 1] or panel.index[:1]
    inner = max(
        reversed(varying),
        key=lambda n: (distinct[n] > 3 and bool(TIME_NAME.fullmatch(n)), distinct[n]),
    )
    outer = [name for name in varying if name != inner]
    places, axis, ordered = _along([row["key"][inner] for row in panel.rows], inner)
    ranks = {value: at for at, value in enumerate(places)}
    grouped: defaultdict[tuple[Any, ...], list[Document]] = defaultdict(list)
    for row in (
        sorted(panel.rows, key=lambda row: ranks[row["key"][inner]]) if not outer else panel.rows
    ):
        grouped[tuple(row["key"][name] for name in outer)].append(row)
    if not outer:
        rows = plots.thinned(grouped[()], most)
        return Layout(axis, [[(places[row["key"][inner]], row) for row in rows]], ordered)
    if len(grouped) > _MOST_GROUPS or len(panel.rows) > _MOST_GROUPED_VALUES:
        return None
    width = len(ranks) + max(len(ranks) // 6, 1)
    groups = [
        sorted(((at * width + ranks[row["key"][inner]], row) for row in rows), key=lambda p: p[0])
        for at, rows in enumerate(grouped.values())
    ]
    centres = [at * width + (len(ranks) - 1) / 2 for at in range(len(groups))]
    first, *_, last = map(number, places)
    title = f"{', '.join(outer)}; in each, {inner} {first} to {last}"
    labels = [", ".join(map(number, key)) for key in grouped]
    return Layout(plots.labelled(title, centres, labels, _MOST_GROUPS), groups, ordered)
