"""A deterministic fit's errors where no noise is stated: what they may be, and what that
implies."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from typing_extensions import TypedDict

from calibrant_core.arrays import Floats
from calibrant_core.inference.bands.observation_error import ObservationError, knots, tabulated
from calibrant_core.inference.errors.averaging import Component, Residuals, covariances, half_widths
from calibrant_core.inference.errors.structures import Observations, Structure
from calibrant_core.targets.objective import Objective
from calibrant_core.targets.sequences import Sequences
from calibrant_core.targets.transforms import transform_of


@dataclass(frozen=True)
class Tuning:
    shortest_monotone: int = 5
    """A shorter sequence may never turn by chance."""
    overdispersed: int = 2
    """Counts whose variance is over this many times their mean are not Poisson."""


TUNING = Tuning()


FEWEST_SPARE = 6
"""Fewer residuals than this rule out nothing, and the priors alone would set the intervals."""


class BestStructure(TypedDict):
    description: str
    noise: str | None
    """The `noise` of a target that would state it."""
    independent: float
    """The posterior probability of the textbook's assumption."""
    text: str


def observations_of(
    objective: Objective, order: Sequences, simulated: Floats, implied_sd: Floats
) -> Observations:
    means, cells = objective.as_shares(simulated), order.cells
    series = np.repeat(
        np.arange(len(objective.parts)), [len(s.observed) for s, _ in objective.parts]
    )
    largest = np.array([np.abs(means[part]).max() for _, part in objective.parts])[series]
    slopes = np.concatenate(
        [transform_of(s.spec.transform).derivative(means[part]) for s, part in objective.parts]
    )
    changes = np.diff(objective.as_shares(objective.raw_observed)[cells], prepend=0)
    rises, falls = (
        np.bincount(order.sequence, (sign * changes > 0) & np.isfinite(order.gaps))
        for sign in (1, -1)
    )
    monotone = (np.minimum(rises, falls) == 0) & (rises + falls >= TUNING.shortest_monotone - 1)
    units = np.nan_to_num(np.abs(slopes[cells]), posinf=1e100) / np.sqrt(objective.weights[cells])
    arrays = series[cells], implied_sd[cells], means[cells], largest[cells], units
    return Observations(
        order, *arrays, monotone[order.sequence], objective.raw_observed[cells] % 1 == 0
    )


def residuals_of(
    observations: Observations, jacobian_t: Floats, residuals: Floats, rank: int
) -> Residuals:
    """Both run over all the targets. A direction that the data do not see takes no freedom."""
    cells, sd = observations.order.cells, observations.implied_sd[:, None]
    jacobian = jacobian_t.T[cells] / sd
    basis = np.linalg.svd(
        jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300), full_matrices=False
    )[0]
    return Residuals(observations, np.column_stack([basis[:, :rank] * sd, residuals[cells]]))


def _weights_and_dofs(mixture: list[Component]) -> tuple[Floats, Floats]:
    return np.array([each.weight for each in mixture]), np.array([each.dof for each in mixture])


def equivalent_covariance(
    mixture: list[Component], response: Floats, rest: Floats, quantile: float
) -> Floats:
    """With the mixture's correlations, and with `quantile` standard errors to its 95% intervals.

    `rest` is the covariance that has other sources than these errors.
    """
    weights, dofs = _weights_and_dofs(mixture)
    each = (
        covariances(mixture, response) * np.array([c.variance for c in mixture])[:, None, None]
        + rest
    )
    sds = np.sqrt(np.einsum("mii->mi", each).clip(1e-300))
    correlation = np.einsum("m,mij->ij", weights, each / sds[:, :, None] / sds[:, None])
    se = half_widths(weights, sds, dofs) / quantile
    return np.asarray(correlation * se * se[:, None])


def marginal_half_widths(
    mixture: list[Component], observations: Observations, chosen: np.ndarray
) -> Floats:
    """Of the errors of these of the observations."""
    sds = []
    for each in mixture:
        scales = (
            each.scales[observations.sizeable_series[chosen]] if each.structure.own_scales else 1
        )
        sds.append(observations.marginal_sd(each.structure)[chosen] * scales * each.variance**0.5)
    weights, dofs = _weights_and_dofs(mixture)
    return half_widths(weights, np.array(sds), dofs)


def observation_errors(
    objective: Objective, mixture: list[Component], observations: Observations
) -> dict[int, ObservationError]:
    """By the number of the series."""
    own = {
        at: np.flatnonzero(observations.series == at)
        for at in np.unique(observations.series).tolist()
    }
    own = {at: places[knots(observations.means[places])] for at, places in own.items()}
    widths = marginal_half_widths(mixture, observations, np.concatenate(list(own.values())))
    errors = {}
    for at, places in own.items():
        (series, part), mine, widths = (
            objective.parts[at],
            widths[: len(places)],
            widths[len(places) :],
        )
        errors[at] = tabulated(
            series, observations.means[places], mine, observations.order.cells[places] - part.start
        )
    return errors


def is_likely(mixture: list[Component], trait: str) -> Structure | None:
    """The best structure with this trait, if all that have it hold most of the weight."""
    having = [each for each in mixture if getattr(each.structure, trait)]
    return having[0].structure if sum(each.weight for each in having) > 0.5 else None


def best_structure(
    objective: Objective, mixture: list[Component], observations: Observations, residuals: Floats
) -> BestStructure:
    likely = partial(is_likely, mixture)
    uneven, correlated, cumulated = likely("shape"), likely("correlation"), likely("cumulated")
    seasonal, power = likely("season"), uneven.shape.power if uneven and uneven.shape else None
    words = ["independent"]
    if cumulated:
        words = ["carried over from each value into the next"]
    elif correlated:
        words = [
            "correlated in time (about "
            f"{correlated.correlation * (1 - correlated.white_share):.2f} from one step to the "
            "next)"
        ]
    if seasonal:
        words = [*words[: bool(cumulated or correlated)], f"alike every {seasonal.season} steps"]
    words += ["shared between series at one time"] * bool(likely("shock"))
    words += ["of another size in each series"] * bool(likely("own_scales"))
    if power is not None:
        words.append(
            "larger where the values are larger"
            if power
            else "equally large on the data's own scale"
        )
    noise = (
        None
        if cumulated or seasonal
        else _noise_line(objective, observations, residuals, power, bool(correlated))
    )
    independent = sum(each.weight for each in mixture if each.structure == Structure())
    description = ", and ".join(words)
    text = (
        f"The errors seem to be {description}. The intervals are wide enough for any pattern of "
        "error that these data could have."
    )
    if noise:
        text += (
            f" If you know that your errors are of this kind, state `noise: {noise}`. That changes "
            "the estimates too, so compare the two fits."
        )
    elif cumulated:
        text += " If your data are running totals of counts, fit the count of each period instead."
    return {"description": description, "noise": noise, "independent": independent, "text": text}


def _noise_line(
    objective: Objective,
    observations: Observations,
    residuals: Floats,
    power: float | None,
    correlated: bool,
) -> str:
    cells = observations.order.cells
    observed, options = objective.raw_observed[cells], ["ar1: estimate"] * correlated
    if power is None:
        power = {"poisson": 1, "relative": 2}.get(objective.loss_name, 0)
    name = "lognormal" if power == 2 and (observed > 0).all() else "normal"
    if power and not correlated and (observed >= 0).all() and not (observed % 1).any():
        misses = residuals[cells] / observations.sd_of_a_unit / np.sqrt(objective.weights[cells])
        dispersion = np.mean(misses**2 / np.maximum(observations.means, 1))
        return "poisson" if dispersion < TUNING.overdispersed else "negative_binomial"
    options = ["relative_sd: estimate"] * bool(power and name == "normal") + options
    return f"{{{name}: {{{', '.join(options)}}}}}" if options else name
