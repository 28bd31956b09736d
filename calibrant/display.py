"""Results, statuses and checks, for a terminal. Users' text is never read as markup."""

import io
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from calibrant_core.errors import counted, listing

Document = dict[str, Any]
_MOST_ROWS = 20
_STYLES = {"succeeded": "green", "failed": "red", "cancelled": "yellow", "running": "cyan"}
_STOPS = {
    "converged": "the search converged",
    "plateau": "the search stopped improving",
    "max_generations": "the last generation was reached",
    "max_iterations": "the last iteration was reached",
    "no_new_points": "there were no new points to try",
    "budget_runs": "the budget of runs was used",
    "budget_time": "the time was up",
    "budget_loss": "the loss reached its goal",
    "interrupted": "it was interrupted",
}


def as_text(display: RenderableType) -> str:
    buffer = io.StringIO()
    Console(file=buffer, width=100, force_jupyter=False).print(display)
    return buffer.getvalue()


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


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], words: int = 1) -> Table:
    """The first `words` columns are text, and the rest are numbers."""
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for at, heading in enumerate(headings):
        drawn.add_column(heading, justify="left" if at < words else "right", overflow="fold")
    for row in rows:
        drawn.add_row(*map(Text, row))
    return drawn


def target_label(row: Document) -> str:
    key = ", ".join(f"{name} {value}" for name, value in row["key"].items())
    role = "" if row.get("role", "fit") == "fit" else f" ({row['role']})"
    return f"{row['output']}{', ' if key else ''}{key}{role}"


def _shortened(headings: list[str], rows: list[list[str]], where: str) -> RenderableType:
    drawn = table(headings, rows[:_MOST_ROWS])
    if len(rows) <= _MOST_ROWS:
        return drawn
    return Group(drawn, Text(f"… and {len(rows) - _MOST_ROWS:,} more, in {where}.", "dim"))


def _paragraphs(parts: Iterable[RenderableType | None]) -> Group:
    spaced = [each for part in parts if part is not None for each in ("", part)]
    return Group(*spaced[1:])


def _warnings(document: Document) -> RenderableType | None:
    lines = [Text.assemble(("Warning: ", "yellow"), text) for text in document.get("warnings", [])]
    return Group(*lines) if lines else None


def runs_line(runs: Document) -> str:
    parts = [f"{runs[key]:,} {key}" for key in ("executed", "cached", "failed") if runs[key]]
    return counted(runs["requested"], "run") + (f" ({', '.join(parts)})" if parts else "")


def _heading(job: Document) -> Text:
    status = (job["status"], _STYLES.get(job["status"], ""))
    why = f": {_STOPS[job['stop_reason']]}" if job["stop_reason"] in _STOPS else ""
    heading = Text.assemble((job["name"], "bold"), " ", status, f"{why}.\n")
    heading.append(f"Job {job['id']}, method {job['method']}, {runs_line(job['runs'])}.")
    if chosen := job.get("details", {}).get("chosen"):
        heading.append(f"\nChose {chosen}, because {job['details']['why']}.")
    if job.get("note"):
        heading.append(f"\n{job['note']}", "yellow")
    return heading


def _best(job: Document) -> RenderableType | None:
    if not (best := job["best"]):
        return None
    rows = [[name, estimate(value)] for name, value in best["parameters"].items()]
    loss = f"Loss {number(best['loss'])}"
    if best["loss_se"] is not None:
        loss += f" ± {best['loss_se']:.2g} (standard error, on fresh seeds)"
    so_far = "" if job["status"] == "succeeded" else " so far"
    return Group(table(["Parameter", f"Best{so_far}"], rows), "", Text(loss + so_far, "bold"))


def _fit(result: Document) -> RenderableType | None:
    rows = [
        [target_label(row), number(row["observed"]), number(row["simulated"])]
        for row in result["fit"]
    ]
    where = "--json and in --out's fit.csv"
    return _shortened(["Target", "Observed", "Simulated"], rows, where) if rows else None


def result_display(result: Document) -> RenderableType:
    return _paragraphs([_heading(result), _fit(result), _best(result), _warnings(result)])


def status_display(status: Document) -> RenderableType:
    error = Text(status["error"]["message"], "red") if status["error"] else None
    return _paragraphs([_heading(status), _best(status), error])


def jobs_display(page: Document) -> RenderableType:
    if not page["items"]:
        return Text("There are no jobs.")
    rows = [
        [
            *(job[key] for key in ("id", "name", "status", "method")),
            job["created"][5:16].replace("T", " "),
            f"{job['runs']['requested']:,}",
            number(job["best"] and job["best"]["loss"]),
        ]
        for job in page["items"]
    ]
    drawn = table(["Id", "Name", "Status", "Method", "UTC", "Runs", "Loss"], rows, words=5)
    drawn.columns[0].no_wrap = True
    rest = page["total"] - page["offset"] - len(rows)
    return Group(drawn, Text(f"… and {rest:,} more; see --limit.", "dim")) if rest > 0 else drawn


def check_display(check: Document) -> RenderableType:
    trial, cost = check["trial"], check["estimate"]
    rows = [
        [target_label(row), number(row["value"]), number(row["weight"]), number(row["trial"])]
        for row in check["targets"]
    ]
    point = listing(f"{name} = {number(value)}" for name, value in trial["parameters"].items())
    summary = (
        f"Model files: {listing(check['files'])}.\n"
        f"Trial at {point}: loss {number(trial['loss'])}, in {duration(trial['seconds'])}.\n"
        f"The model is {'stochastic' if trial['stochastic'] else 'deterministic'}.\n"
        f"{check['method']} takes roughly {counted(cost['runs'], 'run')}: "
        f"{duration(cost['seconds'])} if they keep {counted(cost['workers'], 'worker')} busy."
    )
    return _paragraphs(
        [
            Text.assemble((check["name"], "bold"), (" is ready to run.", "green")),
            _shortened(["Target", "Observed", "Weight", "Trial"], rows, "--json") if rows else None,
            Text(summary),
            _warnings(check),
        ]
    )
