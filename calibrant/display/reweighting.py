"""A reweighting's totals, weights and estimates, for a terminal."""

from rich.console import RenderableType
from rich.text import Text

from calibrant.display.parts import paragraphs, shortened
from calibrant_core.documents import Document
from calibrant_services.views import flat_estimates
from calibrant_services.wording import interval, number, rough, target_label, weights_line


def reweighting(result: Document) -> RenderableType | None:
    if "effective_size" not in (details := result["details"]):
        return None
    soft = any(total["sd"] for total in details["totals"])
    totals = [
        [
            t["total"],
            number(t["target"]),
            *[rough(t["sd"])] * soft,
            number(t["before"]),
            number(t["after"]),
        ]
        for t in details["totals"]
    ]
    estimates = [
        [
            target_label(row),
            number(row["before"]),
            number(row["value"]),
            rough(row["se"]) or "none",
            interval(row["ci95"]),
        ]
        for row in (flat_estimates(result) if "estimates" in result else ())
    ]
    headings = ["Estimate", "As sampled", "Value", "Std. error", "95% interval"]
    return paragraphs(
        [
            shortened(["Total", "Target", *["sd"] * soft, "Before", "After"], totals)
            if totals
            else None,
            Text(weights_line(details)) if totals else None,
            shortened(headings, estimates, "--json and in --out's estimates.csv")
            if estimates
            else None,
        ]
    )
