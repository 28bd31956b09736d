"""Numbers and phrases as people read them, in a terminal, the dashboard and the report."""

import math
import re
from collections.abc import Mapping
from typing import Any

from calibrant_core.errors import counted, listing
from calibrant_core.formats.documents import Document
from calibrant_core.runs import Width

STOPS = {
    "converged": "the search converged",
    "plateau": "the search stopped improving",
    "max_generations": "the last generation was reached",
    "max_iterations": "the last iteration was reached",
    "no_new_points": "there were no new points to try",
    "budget_runs": "the budget of runs was used",
    "budget_time": "the time was up",
    "budget_loss": "the loss reached its goal",
    "completed": "it made all the runs that it planned",
    "totals_met": "the totals are met",
    "interrupted": "it was interrupted",
}


def runs_line(runs: Document) -> str:
    parts = [f"{runs[key]:,} {key}" for key in ("executed", "cached", "failed") if runs[key]]
    ahead = f", and {runs['ahead']:,} made ahead but not used" if runs.get("ahead") else ""
    return counted(runs["requested"], "run") + (f" ({', '.join(parts)})" if parts else "") + ahead


def batch_advice(width: Width, slots: int) -> str | None:
    if not width.widens or slots < max(1.5 * width.slots, 4):
        return None
    return (
        "To finish sooner, for some more runs, give the method `batch: slots`, or add `--batch "
        "slots` to the command."
    )


def slots_line(slots: Document) -> str:
    line = (
        f"On average it has kept {slots['busy']:.1f} of its pool's "
        f"{counted(slots['pool'], 'slot')} busy. It can use about {slots['usable']:,}."
    )
    return " ".join(filter(None, [line, slots["advice"]]))


def number(value: Any) -> str:
    """Five significant digits, and every digit before the point."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.5g}"


def estimate(value: Any) -> str:
    """Like `number`, with four decimals for values about 1, so that a column lines up."""
    return f"{value:.4f}" if isinstance(value, float) and 0.1 <= abs(value) < 10 else number(value)


def duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"


def series_label(row: Mapping[str, Any]) -> str:
    return f"{row['target']}: {row['output']}" if row.get("target") else str(row["output"])


def target_label(row: Mapping[str, Any]) -> str:
    key = ", ".join(f"{name} {value}" for name, value in row["key"].items())
    role = "" if row.get("role", "fit") == "fit" else f" ({row['role']})"
    return f"{series_label(row)}{', ' if key else ''}{key}{role}"


def rough(value: Any, digits: int = 3) -> str:
    return "" if value is None else number(float(f"{value:.{digits}g}"))


def percent(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"


def signed_percent(share: float) -> str:
    return f"{share:+.1%}" if abs(share) >= 0.0005 else "0.0%"


def interval(ends: list[Any] | None) -> str:
    """With the digits that its width calls for."""
    if not ends or None in ends:
        return ""
    width, size = ends[1] - ends[0], max(map(abs, ends))
    digits = 3 + math.floor(math.log10(size)) - math.floor(math.log10(width)) if width > 0 else 5
    shown = (float(f"{end:.{min(max(digits, 2), 12)}g}") for end in ends)
    return " to ".join(f"{end:.12g}" for end in shown)


def grouped(figures: str) -> str:
    """With commas between the thousands, for numbers as large as a population's totals."""
    return re.sub(r"(?<![\d.])\d{4,}", lambda digits: f"{int(digits[0]):,}", figures)


def join_lines(joins: list[Document]) -> list[str]:
    """How each target met the model. Outputs that met it alike share a sentence."""
    alike: dict[tuple[str, str], list[str]] = {}
    for join in joins:
        fewest, most = join["model_rows"]
        rows = f"{fewest:,} to " * (fewest < most) + counted(most, "row")
        combined = f"the {join['aggregate']} of " if join["aggregate"] else ""
        words = f"{join['how']}. Each value takes {combined}{rows} of the model"
        if (padded := join["padded"][1]) and join["after_end"] is None:
            words += f"; a run lacked up to {counted(padded, 'group')}"
        elif padded:
            filler = "its last" if join["after_end"] == "last" else number(join["after_end"])
            words += f"; up to {padded:,} lay after a run's end, and took {filler}"
        alike.setdefault((join["source"], words), []).append(join["output"])
    return [
        f"Joined {listing(outputs, 6)} of {source} {words}."
        for (source, words), outputs in alike.items()
    ]
