"""Is it done, and is it any good? In plain words, and claiming no more than was tested."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import median

from calibrant_core.diagnostics import UNFINISHED, diagnostics_in
from calibrant_core.errors import counted, listing
from calibrant_core.formats.documents import Document
from calibrant_core.inference.summary import DOUBT, REJECT
from calibrant_core.result_types import VerdictCode
from calibrant_services.results.formatting import STOPS, duration, interval, percent
from calibrant_services.views.blocks import Badge, Finding, Section, Tone, Verdict
from calibrant_services.views.fit import mean_miss
from calibrant_services.views.panels import Panel, panels
from calibrant_services.views.parameters import loss_of
from calibrant_services.views.registry import views_of
from calibrant_services.views.result_data import ResultData

BADGES: dict[VerdictCode, Badge] = {
    "passed": Badge("passes its tests", "good"),
    "no_fault": Badge("no fault found", "good"),
    "judge_by_eye": Badge("judge by eye", "neutral"),
    "warnings": Badge("read the warnings", "caution"),
    "failed_test": Badge("fails a test", "bad"),
    "not_done": Badge("not done", "caution"),
    "failed": Badge("failed", "bad"),
}
"""Each verdict in a few words, for a list of jobs."""
_HEADLINES: dict[VerdictCode, str] = {
    "passed": "Done, and the fit passes its tests.",
    "no_fault": "Done, and no check found fault.",
    "judge_by_eye": "Done. No check found fault, but judge the fit by eye.",
    "warnings": "Done, but read the warnings before you use it.",
    "failed_test": "Done, but the model fails a test. Do not rely on the answer.",
    "not_done": "Not done: the budget ran out first.",
}
"""Of a job that has a result."""
_FEWEST_FOR_A_SHAPE = 5
_UNTESTED = "No test says whether the misses are small enough, so judge that from the charts."
_FOR_A_TEST = (
    "A test needs the size of every error to be known beforehand: an `sd`, or a `noise` that "
    "estimates nothing, such as `poisson`."
)


def _misses(data: ResultData) -> Iterator[Finding]:
    fitted = panels(row for row in data.fit if row["role"] == "fit")
    misses = {panel.title: miss for panel in fitted if (miss := mean_miss(panel.rows)) is not None}
    if len(misses) == 1:
        ((name, miss),) = misses.items()
        yield Finding("neutral", f"The model misses `{name}` by {percent(miss)} on average.")
    elif misses:
        worst = max(misses, key=misses.__getitem__)
        yield Finding(
            "neutral",
            f"Of its {len(misses):,} targets, the model misses a typical one by "
            f"{percent(median(misses.values()))} on average, and the worst, `{worst}`, by "
            f"{percent(misses[worst])}.",
        )


def _no_better_than_flat(panel: Panel) -> bool:
    """And further off than noise explains, since data that are flat are met by a flat line."""
    rows = [row for row in panel.rows if row["simulated"] is not None and "censored" not in row]
    if len(rows) < _FEWEST_FOR_A_SHAPE or (mean_miss(rows) or 0) < 0.1:
        return False
    mean = sum(row["observed"] for row in rows) / len(rows)
    missed = sum((row["simulated"] - row["observed"]) ** 2 for row in rows)
    noise = sum((row.get("run_sd") or 0) ** 2 for row in rows)
    return bool(missed >= max(sum((row["observed"] - mean) ** 2 for row in rows), 4 * noise))


def _tested(test: Document, passed: str, doubted: str, failed: str) -> Finding:
    p = test["p_value"]
    figures = f" (χ² = {test['statistic']:.4g} on {test['dof']} degrees of freedom, p = {p:.2g})."
    if p >= DOUBT:
        return Finding("good", passed + figures, judges_fit=True)
    return (
        Finding("caution", doubted + figures, True)
        if p >= REJECT
        else Finding("bad", failed + figures, True)
    )


def _tests(data: ResultData) -> Iterator[Finding]:
    if test := data.inference.get("j_test"):
        yield _tested(
            test,
            "It misses by no more than chance allows",
            "It misses by somewhat more than chance allows",
            "It misses by more than chance allows, so the model or the stated errors are wrong",
        )
    elif flat := [
        f"`{p.title}`"
        for p in panels(r for r in data.result["fit"] if r["role"] == "fit")
        if _no_better_than_flat(p)
    ]:
        yield Finding(
            "caution", f"It follows {listing(flat, 4)} no better than a flat line would.", True
        )
    if test := data.inference.get("constraint_test"):
        said = ("agree with", "cast doubt on", "reject")
        yield _tested(test, *(f"The data {verb} the benchmarks" for verb in said))
    if holdouts := data.found("holdouts"):
        inside = sum(row["inside"] for row in holdouts)
        words = (
            f"{inside:,} of {counted(len(holdouts), 'holdout value')} fell inside the 95% interval."
        )
        yield Finding(
            "good" if inside >= 0.9 * len(holdouts) else "neutral", words, judges_fit=True
        )


def _intervals(data: ResultData) -> Iterator[Finding]:
    if reliable := data.found("reliable"):
        yield Finding("good", "Reliable: no check found fault with the intervals.")
    elif reliable is not None:
        yield Finding("caution", "Not reliable: see the warnings.")
    elif data.best:
        yield Finding(
            "neutral", "There are no intervals, so other values may fit as well as these."
        )
    if structure := data.inference.get("error_structure"):
        yield Finding("neutral", structure["text"])
    inferred = data.inference.get("parameters", {})
    if loose := [
        f"`{name}`"
        for name, (low, high) in data.result.get("bounds", {}).items()
        if interval(ends := inferred.get(name, {}).get("ci95")) and ends[0] <= low < high <= ends[1]
    ]:
        yield Finding(
            "caution",
            f"The data say little of {listing(loose, 5)}: every value within the bounds is in "
            "the interval.",
        )


def _ending(data: ResultData) -> Iterator[Finding]:
    reason, runs = data.status["stop_reason"], data.status["runs"]["requested"]
    if runs and "seconds" in data.status:
        why = (
            f", and stopped because {STOPS[reason]}"
            if reason in STOPS.keys() - {"completed"}
            else ""
        )
        loss = f" The loss is {loss_of(data)}." if data.best else ""
        took = f"{counted(runs, 'run')} and {duration(data.status['seconds'])}"
        yield Finding("neutral", f"It took {took}{why}.{loss}")


def _estimated_its_errors(data: ResultData) -> bool:
    inference = data.inference
    noises = inference.get("noise", {}).values()
    parts = ("residual_sd", "error_structure", "noise_parameters")
    return any(inference.get(part) for part in parts) or any(each["estimated"] for each in noises)


def _of_a_finished_job(data: ResultData, warnings: list[Finding]) -> Verdict:
    own = [finding for view in views_of(data) for finding in view.findings(data)]
    judged = [*_misses(data), *_tests(data), *own]
    if data.fit and not any(finding.judges_fit for finding in judged):
        advice = f" {_FOR_A_TEST}" if _estimated_its_errors(data) else ""
        judged.append(Finding("neutral", _UNTESTED + advice))
    findings = [*_ending(data), *judged, *_intervals(data), *warnings]
    findings.sort(key=lambda finding: {"bad": 0, "caution": 1}.get(finding.tone, 2))
    tones = {finding.tone for finding in findings}
    code: VerdictCode = "judge_by_eye"
    if any(each.code in UNFINISHED for each in warnings):
        code = "not_done"
    elif "bad" in tones:
        code = "failed_test"
    elif "caution" in tones:
        code = "warnings"
    elif any(finding.judges_fit and finding.tone == "good" for finding in findings):
        code = "passed"
    elif "good" in tones and not data.best:
        code = "no_fault"
    return Verdict(BADGES[code].tone, _HEADLINES[code], findings, code)


def _of_an_unfinished_job(data: ResultData, warnings: list[Finding]) -> Verdict:
    status, findings = data.status, []
    tone: Tone = "neutral"
    if status["status"] == "failed":
        tone, headline = "bad", "It failed, and has no answer."
        findings.append(Finding("bad", status["error"]["message"].partition("\n\n")[0]))
    elif status["status"] == "cancelled":
        tone, headline = "caution", f"Not done: it was {status['stop_reason'] or 'cancelled'}."
        findings.append(Finding("neutral", "Its runs are kept, and resuming goes on from them."))
    elif status.get("note"):
        tone, headline = "caution", "Not done: it is waiting."
        findings.append(Finding("caution", status["note"]))
    else:
        headline = (
            "Not done: it is still running."
            if status["status"] == "running"
            else "Not begun: it is queued."
        )
    if stage := status.get("stage"):
        findings.append(Finding("neutral", f"It is {stage}."))
    if data.best:
        so_far = (
            f"The best loss so far is {loss_of(data)}, after "
            f"{counted(status['runs']['requested'], 'run')}. Nothing is "
            "tested yet."
        )
        findings += [Finding("neutral", so_far), *_misses(data)]
    elif status["status"] == "running" and not status.get("note") and data.dimensions:
        findings.append(Finding("neutral", "The charts appear once the search has a first point."))
    code: VerdictCode = "failed" if status["status"] == "failed" else "not_done"
    return Verdict(tone, headline, findings + warnings, code)


def verdict_of(data: ResultData) -> Verdict:
    warnings = [
        Finding("neutral" if severity == "note" else severity, text, code=code)
        for code, severity, text, _ in diagnostics_in(data.result)
    ]
    return (_of_a_finished_job if data.finished else _of_an_unfinished_job)(data, warnings)


def verdict_section(data: ResultData) -> Section:
    detail = (data.status["error"] or {}).get("message", "").partition("\n\n")[2]
    return Section("verdict", "Verdict", [replace(verdict_of(data), detail=detail)])
