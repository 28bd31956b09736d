"""The parameters within their bounds, with their intervals."""

from collections.abc import Iterator

from calibrant_core.errors import counted, listing
from calibrant_core.formats.documents import Document
from calibrant_core.parameters.dimensions import Category, Dimension
from calibrant_services.results.formatting import estimate, interval, number, rough
from calibrant_services.views.blocks import Block, Cell, Prose, Section, Span, Table, section
from calibrant_services.views.noise import noise_blocks
from calibrant_services.views.result_data import ResultData

_MOST_TERMS = 4


def place_of(dimension: Dimension, value: object) -> float:
    """From 0 at its min to 1 at its max. An interval's end beyond them is drawn at the edge."""
    if isinstance(dimension, Category):
        return float(dimension.to_unit(value))
    assert isinstance(value, int | float)
    low, high, at = (
        dimension.to_unit(v)
        for v in (dimension.low, dimension.high, min(max(value, dimension.low), dimension.high))
    )
    return float((at - low) / (high - low))


def bounds_of(dimension: Dimension) -> tuple[str, str]:
    if isinstance(dimension, Category):
        return number(dimension.choices[0]), number(dimension.choices[-1])
    ends = zip((dimension.low, dimension.high), dimension.open_ends, strict=True)
    low, high = ("none" if lacking else number(float(end)) for end, lacking in ends)
    return low, high + " (log)" * dimension.log


def span_of(
    dimension: Dimension, value: object, inferred: Document, colour: str = "simulated"
) -> Span:
    ends = inferred.get("ci95")
    stretch = (
        (place_of(dimension, ends[0]), place_of(dimension, ends[1]))
        if interval(ends) and ends
        else None
    )
    place = place_of(dimension, value)
    return Span(f"{place:.0%} of the way from min to max", place, stretch, colour=colour)


def loss_of(data: ResultData) -> str:
    error = f" ± {rough(se, 2)}" if (se := data.best["loss_se"]) is not None else ""
    return f"{number(data.best['loss'])}{error}"


def _as_a_sum(combination: Document) -> str:
    terms = list(combination["weights"].items())
    text = ""
    for name, weight in terms[:_MOST_TERMS]:
        factor = "" if abs(weight) == 1 else f"{abs(weight):g} × "
        term = f"log({name})" if name in combination["logs"] else name
        text += f" {'−' if weight < 0 else '+'} {factor}{term}"
    more = len(terms[_MOST_TERMS:])
    return text.removeprefix(" + ") + f" and {counted(more, 'smaller term')}" * bool(more)


def _combinations(combinations: list[Document]) -> Iterator[Block]:
    if combinations:
        yield Prose("The data do determine these combinations of those parameters.")
        rows = [[_as_a_sum(c), estimate(c["estimate"]), interval(c["ci95"])] for c in combinations]
        yield Table(["Combination", "Estimate", "95% interval"], rows)


def _blocks(data: ResultData) -> Iterator[Block]:
    if not data.best:
        return
    inferred, so_far = data.inference.get("parameters", {}), " so far" * (not data.finished)
    with_errors = any(each["se"] is not None or each["ci95"] for each in inferred.values())
    widened = any(
        rough(each.get("se_independent", each["se"])) != rough(each["se"])
        for each in inferred.values()
    )
    rival = data.inference.get("rival", {}).get("parameters")
    rows: list[list[Cell]] = []
    for name, value in data.estimates.items():
        own = inferred.get(name, {})
        errors = [rough(own.get("se")) or "none", interval(own.get("ci95"))] * with_errors
        errors += [rough(own.get("se_independent"))] * widened
        rows.append(
            [name, estimate(value), *errors, *([estimate(rival.get(name))] if rival else [])]
        )
        if dimension := data.dimensions.get(name):
            low, high = bounds_of(dimension)
            rows[-1] += [low, span_of(dimension, value, own), high]
    headings = ["Parameter", "Estimate" if data.finished else "Best so far"]
    posterior = data.inference.get("kind") == "posterior"
    headings[1] = "Median" if posterior else headings[1]
    headings += ["Std. dev." if posterior else "Std. error", "95% interval"] * with_errors + [
        "Textbook error"
    ] * widened
    headings += ["Second solution"] * bool(rival)
    yield Table(
        headings + ["Min", "Within its bounds", "Max"] * bool(data.dimensions), rows, whole=True
    )
    fresh = " (standard error, on fresh seeds)" * (data.best["loss_se"] is not None)
    likelihood = " (the negative log-likelihood)" * ("aic" in data.inference)
    yield Prose(f"Loss {loss_of(data)}{likelihood}{fresh}{so_far}")
    yield from noise_blocks(data)
    if widened:
        yield Prose(
            "The textbook error holds only if the errors are independent and equally large.", True
        )
    if profiled := [name for name, each in inferred.items() if each.get("interval") == "profile"]:
        yield Prose(
            f"The interval of {listing(profiled, 8)} was found by refitting (the profile "
            "likelihood), so it may be lopsided.",
            True,
        )
    if ranged := [name for name, each in inferred.items() if each.get("interval") == "range"]:
        yield Prose(
            f"The interval of {listing(ranged, 8)} comes mostly from the bounds or the prior, so "
            "there is no standard error.",
            True,
        )
    yield from _combinations(data.inference.get("combinations", []))
    if why := data.details.get("no_inference"):
        yield Prose(f"No standard errors. {why}", small=True)
    if with_errors:
        yield from (Prose(f"Assumed: {text}", True) for text in data.inference["assumptions"])


def parameter_sections(data: ResultData) -> list[Section]:
    return section("parameters", "Parameters", _blocks(data))
