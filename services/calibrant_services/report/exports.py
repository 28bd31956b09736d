"""A job's tables for a paper, as CSV, Markdown and LaTeX. Users' names stay text in each."""

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from calibrant_core.errors import ConflictError, NotFoundError, listing
from calibrant_core.formats.csv_text import Rows, csv_lines
from calibrant_services.report.job_data import JobData
from calibrant_services.results.formatting import estimate, interval, rough
from calibrant_services.views.registry import views_of
from calibrant_services.views.view import Estimate, Estimates, Printed

ESTIMATES = "estimates"
_LATEX = {mark: f"\\{mark}" for mark in "#$%&_{}"} | {mark: f"{{{mark}}}" for mark in "[]-`'!?"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "*": "{*}"}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_CAPITALS = {"GAMMA", "DELTA", "THETA", "LAMBDA", "XI", "PI", "SIGMA", "PHI", "PSI", "OMEGA"}


def estimates_of(data: JobData) -> Estimates | None:
    for view in views_of(data):
        if view.estimates:
            return view.estimates(data)
    if not (data.finished and data.best):
        return None
    inferred = data.inference.get("parameters", {})
    rows = [
        Estimate(name, value, *(inferred.get(name, {}).get(key) for key in ("se", "ci95")))
        for name, value in data.estimates.items()
    ]
    return Estimates("Parameter", rows)


class Export(NamedTuple):
    printed: Printed
    exact: Rows


def of_estimates(estimates: Estimates) -> Export:
    """As printed, they are rounded, and have no column that is empty."""
    body = [[e.name, estimate(e.value), rough(e.se), interval(e.ci95)] for e in estimates.rows]
    kept = [at for at in range(4) if any(row[at] for row in body)]
    head = [estimates.subject, "Estimate", "Std. error", "95% interval"]
    printed = Printed("Estimates", [[row[at] for at in kept] for row in (head, *body)])
    head = [estimates.subject.lower(), "estimate", "se", "ci95_low", "ci95_high"]
    rows = ([e.name, e.value, e.se, *(e.ci95 or (None, None))] for e in estimates.rows)
    return Export(printed, [head, *rows])


def exports_of(data: JobData) -> dict[str, Export]:
    """The tables that a paper would print, by name."""
    found = {ESTIMATES: of_estimates(estimates)} if (estimates := estimates_of(data)) else {}
    for view in views_of(data):
        for name, printed in view.printed.items():
            if len((table := printed(data)).rows) > 1:
                found[name] = Export(table, view.tables[name](data))
    return found


def _on_single_lines(export: Export) -> list[list[str]]:
    return [[" ".join(cell.split()) for cell in row] for row in export.printed.rows]


def as_csv(export: Export) -> str:
    return "".join(csv_lines(export.exact))


def as_markdown(export: Export) -> str:
    def escaped(cell: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|~&$!#:@]", r"\\\g<0>", cell)

    head, *body = ([escaped(cell) for cell in row] for row in _on_single_lines(export))
    rule = ["---", *["---:"] * (len(head) - 1)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *body))


def _latex_letter(letter: str) -> str:
    if greek := _GREEK.fullmatch(unicodedata.name(letter, "")):
        name = greek[2].replace("LAMDA", "LAMBDA")
        if greek[1] == "SMALL" and name != "OMICRON":
            return f"$\\{name.lower()}$"
        if name in _CAPITALS:
            return f"$\\{name.capitalize()}$"
    return _LATEX.get(letter, letter if letter.isprintable() else "")


def _latex_cell(cell: str) -> str:
    figure = r"-?\d+(?:\.\d+)?(?:e[+-]\d+)?"
    if not re.fullmatch(f"{figure}(?: to {figure})?", cell):
        return "".join(map(_latex_letter, cell))
    powers = (
        re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", each) for each in cell.split(" to ")
    )
    return " to ".join(f"${each}$" for each in powers)


def as_latex(export: Export) -> str:
    """A plain tabular, which needs no package."""
    table = _on_single_lines(export)
    head, *body = (" & ".join(map(_latex_cell, row)) + r" \\" for row in table)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


class Format(NamedTuple):
    title: str
    suffix: str
    media_type: str
    write: Callable[[Export], str]


FORMATS = {
    "csv": Format("CSV", "csv", "text/csv", as_csv),
    "markdown": Format("Markdown", "md", "text/markdown", as_markdown),
    "latex": Format("LaTeX", "tex", "application/x-tex", as_latex),
}


def exported(data: JobData, format: str, table: str = ESTIMATES) -> str:
    if ESTIMATES not in (exports := exports_of(data)):
        raise ConflictError(
            f"Job {data.id} has no final estimates: its status is {data.status['status']}."
        )
    if table not in exports:
        raise NotFoundError(
            f"Job {data.id} has no table `{table[:80]}` to export. It has: {listing(exports)}."
        )
    return FORMATS[format].write(exports[table])
