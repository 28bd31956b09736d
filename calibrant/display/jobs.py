"""Results, statuses and checks, for a terminal."""

from typing import cast

from rich.console import Group, RenderableType
from rich.text import Text

from calibrant.display.blocks import drawn, sections_display
from calibrant.display.parts import paragraphs, shortened, table, warnings
from calibrant_core.diagnostics import cautions_in
from calibrant_core.errors import counted, listing
from calibrant_core.exploration.analysis import Analysis
from calibrant_core.formats.documents import Document
from calibrant_services.results.formatting import (
    STOPS,
    duration,
    join_lines,
    number,
    runs_line,
    slots_line,
    target_label,
)
from calibrant_services.views.blocks import Section
from calibrant_services.views.fit import fit_sections
from calibrant_services.views.methods.searches.sample import analysis_blocks
from calibrant_services.views.parameters import parameter_sections
from calibrant_services.views.registry import view_sections, views_of
from calibrant_services.views.result_data import Paging, ResultData
from calibrant_services.views.verdict import BADGES, verdict_section

_PAGING = Paging(linked=False, charts=False)
_STYLES = {"succeeded": "green", "failed": "red", "cancelled": "yellow", "running": "cyan"}


def _heading(job: Document) -> Text:
    status = (job["status"], _STYLES.get(job["status"], ""))
    why = f": {STOPS[job['stop_reason']]}" if job["stop_reason"] in STOPS else ""
    heading = Text.assemble((job["name"], "bold"), " ", status, f"{why}.\n")
    runs = f", {runs_line(job['runs'])}" if job["runs"]["requested"] else ""
    heading.append(f"Job {job['id']}, method {job['method']}{runs}.")
    if chosen := job.get("details", {}).get("chosen"):
        heading.append(f"\nChose {chosen}, because {job['details']['why']}.")
    if job.get("note"):
        heading.append(f"\n{job['note']}", "yellow")
    return heading


def rerun_hint(result: Document) -> Text | None:
    hint = f"To repeat the first failed run and keep its folder: calibrant rerun {result['id']}"
    return Text(hint) if result["runs"]["failed"] else None


def _own_sections(data: ResultData, leads: bool) -> list[Section]:
    views = [view for view in views_of(data) if view.in_brief and view.leads == leads]
    return view_sections(views, data, _PAGING)


def result_display(result: Document) -> Group:
    """The verdict comes last, since the end is what stays on the screen."""
    data = ResultData(result)
    sections = [
        *_own_sections(data, True),
        *fit_sections(data, _PAGING),
        *_own_sections(data, False),
    ]
    sections += [*parameter_sections(data), verdict_section(data)]
    return paragraphs([_heading(result), sections_display(sections), rerun_hint(result)])


def analysis_display(analysis: Document) -> RenderableType:
    points = f"{counted(analysis['points'], 'point')} of {counted(analysis['replications'], 'run')}"
    about = f": job {analysis['id']}, method {analysis['method']}, {points} each."
    heading = Text.assemble((analysis["name"], "bold"), about)
    return paragraphs(
        [heading, Group(*drawn(analysis_blocks(cast(Analysis, analysis)))), warnings(analysis)]
    )


def status_display(status: Document) -> RenderableType:
    error = Text(status["error"]["message"], "red") if status["error"] else None
    best = sections_display(parameter_sections(ResultData(status))) if status["best"] else None
    slots = Text(slots_line(status["slots"])) if status.get("slots") else None
    return paragraphs([_heading(status), slots, best, error])


def jobs_display(page: Document) -> RenderableType:
    if not page["items"]:
        return Text("There are no jobs.")
    # Columns that would say the same of every job are left out.
    usual = {"owner": None, "pool": "default", "priority": 0}
    keys = ["id", "name", "status", "method"]
    keys += [k for k, same in usual.items() if any(j.get(k, same) != same for j in page["items"])]
    keys += ["verdict"] * any(job["status"] == "succeeded" for job in page["items"])

    def cell(job: Document, key: str) -> str:
        if key == "verdict":
            return BADGES[job[key]["code"]].text if job["status"] == "succeeded" else ""
        return "waiting" if key == "status" and job["note"] else number(job[key])

    rows = [
        [
            *(cell(job, key) for key in keys),
            job["created"][5:16].replace("T", " "),
            f"{job['runs']['requested']:,}",
            number(job["best"] and job["best"]["loss"]),
        ]
        for job in page["items"]
    ]
    listed = table([*map(str.title, keys), "UTC", "Runs", "Loss"], rows, words=len(keys) + 1)
    listed.columns[0].no_wrap = True
    rest = page["total"] - page["offset"] - len(rows)
    return Group(listed, Text(f"… and {rest:,} more; see --limit.", "dim")) if rest > 0 else listed


def _trial_table(title: str, targets: list[Document]) -> RenderableType | None:
    figures = ("value", "weight", "trial", "model_rows")
    rows = [[target_label(row), *(number(row[key]) for key in figures)] for row in targets]
    return shortened([title, "Observed", "Weight", "Trial", "Model rows"], rows) if rows else None


def check_display(check: Document) -> RenderableType:
    ready = Text.assemble((check["name"], "bold"), (" is ready to run.", "green"))
    if cautions_in(check):
        ready.append(" Read the warnings below first.", "yellow")
    read = dict.fromkeys(
        f"Read {each['file']}: {'; '.join(each['how'])}." for each in check["read"]
    )
    if "trial" not in check:
        own = sections_display(_own_sections(ResultData(check), leads=True))
        return paragraphs([ready, Text("\n".join(read)), own, warnings(check)])
    trial, cost = check["trial"], check["estimate"]
    tables = [
        _trial_table(title, part["targets"])
        for title, part in [("Target", check), *check["components"].items()]
    ]
    point = listing(f"{name} = {number(value)}" for name, value in trial["parameters"].items())
    busy = counted(min(cost["workers"], cost["slots"]), "worker")
    loss = "it ran" if trial["loss"] is None else f"loss {number(trial['loss'])},"
    summary = (
        f"Model files: {listing(check['files'])}.\n"
        f"Trial at {point}: {loss} in {duration(trial['seconds'])}.\n"
        f"The model is {'stochastic' if trial['stochastic'] else 'deterministic'}.\n"
        f"The method {check['method']} takes roughly {counted(cost['runs'], 'run')}: "
        f"{duration(cost['seconds'])} of the model's time if they keep {busy} busy.\n"
        f"It can use about {counted(cost['slots'], 'slot')}. {cost['advice'] or ''}".rstrip()
    )
    return paragraphs(
        [
            ready,
            Text("\n".join(read)) if read else None,
            Text("\n".join(join_lines(check["joins"]))) if check["joins"] else None,
            *tables,
            Text(summary),
            warnings(check),
        ]
    )


def rerun_display(run: Document) -> RenderableType:
    def outcome(each: Document) -> str:
        return "failed" if each["error"] else f"succeeded, with loss {number(each['loss'])}"

    point = listing(f"{name} = {value}" for name, value in run["parameters"].items())
    heading = f"Run {run['id']} {outcome(run)}."
    if run["before"]:
        same = all(run[key] == run["before"][key] for key in ("status", "loss"))
        before = "as it did before" if same else f"where before it {outcome(run['before'])}"
        heading = f"Run {run['id']} {outcome(run)}, {before}."
    heading += f"\nAt {point}, seed {run['seed']}."
    rows = [
        [name, f"{len(values):,}", listing((number(value) or "NaN" for value in values), most=6)]
        for name, values in run["outputs"].items()
    ]
    error = run["error"] and f"{run['error']['message']}\n{run['error']['detail']}".strip()
    return paragraphs(
        [
            Text(heading),
            shortened(["Output", "Values", ""], rows, words=3) if rows else None,
            Text(error, "red") if error else None,
            Text(f"Its outputs are in {listing(run['files'])}.") if run["files"] else None,
            Text(f"Its folder is kept: {run['folder']}", overflow="ignore", no_wrap=True),
        ]
    )
