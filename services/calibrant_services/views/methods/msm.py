"""The method of simulated moments: each moment's miss, J, and what identifies what."""

from collections import Counter
from collections.abc import Iterator

from calibrant_core.errors import counted, listing
from calibrant_core.formats.csv_text import Rows
from calibrant_core.methods.msm import Moment, Moments
from calibrant_services.results.formatting import rough
from calibrant_services.views import plots
from calibrant_services.views.blocks import (
    Bar,
    Block,
    Cell,
    Chart,
    Charts,
    Prose,
    first_rows,
    yes_or_no,
)
from calibrant_services.views.result_data import Paging, ResultData
from calibrant_services.views.view import Printed, View

_MOST_MOMENTS, _MOST_NAMED = 60, 3
_HEADINGS = ["Moment", "Data", "Std. error", "Model"]
_SOURCES = {"data": "the data", "model": "the model's runs", "file": "the covariance file"}


def _compared(data: ResultData[Moments]) -> list[Moment]:
    """Earlier results kept the values in `fit` alone, and had no sd of the data by itself."""
    fitted = [row for row in data.fit if row["role"] == "fit"]
    moments = data.details["moments"]
    if "observed" in moments[0] or len(fitted) != len(moments):
        return moments
    return [
        moment | {"observed": row["observed"], "simulated": row["simulated"]}
        for moment, row in zip(moments, fitted, strict=True)
    ]


def _printed_row(moment: Moment) -> list[str]:
    values = (rough(moment.get("observed"), 4), rough(moment.get("data_sd", moment["sd"])))
    scale = f" ({moment['scale']})" if moment.get("scale") else ""
    return [moment["moment"] + scale, *values, rough(moment.get("simulated"), 4)]


def _printed(data: ResultData[Moments]) -> Printed:
    rows = [[*_printed_row(m), "" if m["t"] is None else f"{m['t']:.2f}"] for m in _compared(data)]
    return Printed("Data against model", [[*_HEADINGS, "t"], *rows])


def _moment_rows(data: ResultData[Moments]) -> Rows:
    keys = ["moment", "observed", "data_sd", "simulated", "sd", "t", "scale"]
    return [keys, *([moment.get(key) for key in keys] for moment in _compared(data))]


def _misses(data: ResultData[Moments], _: Paging) -> Iterator[Block]:
    known = [(m, m["t"]) for m in _compared(data) if m["t"] is not None]
    if len(known) > _MOST_MOMENTS:
        known.sort(key=lambda each: -abs(each[1]))
    reach = max([3, *(abs(t) for _, t in known)])
    rows: list[list[Cell]] = [
        [*_printed_row(moment), Bar(t / reach, f"{t:+.2f}", centred=True)] for moment, t in known
    ]
    yield first_rows([*_HEADINGS, "Miss, in sd"], rows, _MOST_MOMENTS)
    said = ["A right model misses few moments by more than 2 sd."]
    if source := data.details.get("covariance"):
        weights = data.details["weights"]
        said.insert(0, f"The errors come from {_SOURCES[source]}, and the weights are {weights}.")
    if test := data.inference.get("j_test"):
        said.append(
            f"Together they give J = {test['statistic']:.4g} on {test['dof']} degrees of "
            f"freedom, and p = {test['p_value']:.2g}."
        )
    left_out = data.details["constant_moments"], data.details["redundant_moments"]
    for kind, names in zip(("constant", "redundant"), left_out, strict=True):
        if names:
            said.append(f"Left out as {kind}: {listing(names)}.")
    yield Prose(" ".join(said))


def _informative(data: ResultData[Moments], name: str) -> list[Cell]:
    """The moment that one change in the parameter moves by the most of its sd."""
    usable = [m for m in data.details["moments"] if m["sd"] and m["slopes"].get(name) is not None]
    best = max(
        usable, key=lambda moment: abs(moment["slopes"][name] or 0) / moment["sd"], default=None
    )
    sweeps = data.details["identification"].get("sweeps", {}).get(name, {}).get("moments", {})
    shapes = Counter(each["shape"] for each in sweeps.values())
    identified = name not in data.inference["unidentified"] if data.inference else None
    swept = ", ".join(f"{count} {shape}" for shape, count in shapes.most_common())
    return [name, yes_or_no(identified), best["moment"] if best else "", swept]


def _sweeps(data: ResultData[Moments]) -> Iterator[Chart]:
    spread = {m["moment"]: m["sd"] for m in data.details["moments"] if m["sd"]}
    for name, sweep in list(data.details["identification"].get("sweeps", {}).items())[:24]:
        traces = []
        for label in plots.thinned([label for label in sweep["moments"] if label in spread], 30):
            values = sweep["moments"][label]["values"]
            middle = next((v for v in values[len(values) // 2 :] if v is not None), 0)
            moves = [None if v is None else (v - middle) / spread[label] for v in values]
            traces.append(
                plots.line(sweep["values"], moves, "simulated", [label] * len(moves), 1)
                | {"opacity": 0.6}
            )
        yield Chart(
            name, plots.figure(traces, plots.axis(), plots.axis("change, in sd")), size="small"
        )


def _identification(data: ResultData[Moments], _: Paging) -> Iterator[Block]:
    found = data.details["identification"]
    yield Prose(
        f"The moments' slopes have rank {found['rank']}, for "
        f"{counted(found['parameters'], 'parameter')}."
    )
    rows = [
        _informative(data, name)
        for name in data.scalars
        if name in data.details["moments"][0]["slopes"]
    ]
    yield first_rows(
        ["Parameter", "Identified", "The moment that tells the most", "Moments, as it is swept"],
        rows,
        60,
        4,
    )
    if charts := list(_sweeps(data)):
        yield Charts(charts, [("simulated line", "One moment, as the parameter alone is moved")])
    if useless := found.get("uninformative_moments"):
        yield Prose(f"No parameter moves {listing(useless)}.")
    for pair in data.inference.get("strong_correlations", []):
        yield Prose(
            f"The estimates of {' and '.join(pair['parameters'])} are almost perfectly correlated."
        )


def _sensitivities(data: ResultData[Moments]) -> dict[str, list[tuple[str, float, float]]]:
    """For each estimate and moment: for a unit of the moment, and in standard errors of both."""
    found = {}
    for name, own in data.inference.get("parameters", {}).items():
        rows = [
            (moment["moment"], raw, raw * (moment.get("data_sd") or 0) / own["se"])
            for moment in data.details["moments"]
            if own["se"] and (raw := moment.get("sensitivity", {}).get(name)) is not None
        ]
        if rows:
            found[name] = rows
    return found


def _sensitivity_rows(data: ResultData[Moments]) -> Rows:
    rows = ([name, *row] for name, own in _sensitivities(data).items() for row in own)
    return [["parameter", "moment", "sensitivity", "standardised"], *rows]


def _printed_sensitivities(data: ResultData[Moments]) -> Printed:
    found = _sensitivities(data)
    rows = (
        [across[0][0], *(f"{round(each[2], 2) + 0:.2f}" for each in across)]
        for across in zip(*found.values(), strict=True)
    )
    return Printed("Sensitivity to the moments", [["Std. errors moved by one of", *found], *rows])


def _sensitivity(data: ResultData[Moments], _: Paging) -> Iterator[Block]:
    rows: list[list[Cell]] = []
    for name, own in _sensitivities(data).items():
        strongest = sorted(own, key=lambda each: -abs(each[2]))[:_MOST_NAMED]
        rows += [
            [
                "" if at else name,
                moment,
                rough(raw),
                Bar(max(min(scaled, 1), -1), f"{scaled:+.2f}", True),
            ]
            for at, (moment, raw, scaled) in enumerate(strongest)
            if not at or abs(scaled) > abs(strongest[0][2]) / 10
        ]
    if rows:
        headings = [
            "Parameter",
            "Rests most on",
            "For a unit of it",
            "For its error, in std. errors",
        ]
        yield first_rows(headings, rows, _MOST_NAMED * _MOST_MOMENTS, 2)
        yield Prose(
            "Each row says how far an estimate would move if one observed moment were higher. The "
            "table `moment_sensitivity` has every pair.",
            True,
        )


def _annotate(data: ResultData[Moments]) -> None:
    """The method has measured how far the data's moments stray by chance."""
    if (objective := data.objective) and objective.observed_cells.stop == len(data.fit):
        cells = [at for at, fitted in enumerate(objective.fitted[: len(data.fit)]) if fitted]
        transformed = objective.per_cell(lambda series: bool(series.spec.transform))
        for at, moment in zip(cells, data.details["moments"], strict=False):
            data.fit[at]["sd"] = None if transformed[at] else moment.get("data_sd", moment["sd"])


VIEW = View(
    Moments,
    {
        ("moments", "Moments and the J test"): _misses,
        ("identification", "Identification"): _identification,
        ("moment-sensitivity", "What each estimate rests on"): _sensitivity,
    },
    tables={"moments": _moment_rows, "moment_sensitivity": _sensitivity_rows},
    file_names={"moments": "moment_fit.csv"},
    printed={"moments": _printed, "moment_sensitivity": _printed_sensitivities},
    annotate=_annotate,
)
