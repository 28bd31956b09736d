"""The `inference` part of a result, and the reasons not to rely on it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NotRequired

import numpy as np
from typing_extensions import TypedDict

from calibrant_core.arrays import Floats, Mask
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import listing
from calibrant_core.inference.bands.holdouts import judged, not_judged
from calibrant_core.inference.combinations import Combination
from calibrant_core.inference.sandwich import LinearFit, chi_square_test, t_quantile
from calibrant_core.inference.uncertainty import Asymptotic, Empirical
from calibrant_core.parameters.dimensions import Category, Integer
from calibrant_core.parameters.space import Space
from calibrant_core.problem import Problem
from calibrant_core.result_types import ChiSquare, Holdout, Number, Point

_MOST_PAIRS = 100


@dataclass(frozen=True)
class Tuning:
    strong_correlation: float = 0.99
    """Past this, either parameter's standard error is seven times what it would be with the other
    known."""
    unmet: float = 0.25
    """A benchmark is missed if it is off by this many of the standard errors that it would have
    had."""


TUNING = Tuning()
_NUDGE = 1e-7
_ROUNDING = 1e-6

Document = dict[str, Any]
RIGHT_AND_LINEAR = "The model is right, and close to linear within the intervals."
FAR = 3.0
"""Standard errors between a point and the minimum, past which it gets no interval."""
DOUBT, REJECT = 0.05, 0.01
"""The p-values below which a test earns a warning, and makes the result unreliable. The second
is stricter, since a result faces several tests."""


class Estimate(TypedDict):
    estimate: Any
    """The best value. For a posterior it is the median."""
    mean: NotRequired[Number]
    """For a posterior, the mean."""
    se: Number
    """The standard error, or a posterior's standard deviation. It is null where it would
    mislead."""
    se_independent: NotRequired[Number]
    """The textbook's standard error, which takes the errors to be independent and equally large."""
    se_if_right: NotRequired[Number]
    """For a model that `msm` doubts, the ordinary sandwich's, which does not allow for misfit."""
    ci95: list[Number] | None
    """The two ends of the 95% interval. It is null where it would mislead."""
    interval: NotRequired[Literal["profile", "range"]]
    """`profile` if `ci95` comes from the profile likelihood. `range` if it comes mostly from the
    parameter's bounds, because the data do not determine it."""


class ConstraintTest(ChiSquare):
    accepted: bool
    """Whether the other targets agree with the benchmarks, at the 5% level."""


class Inference(TypedDict):
    method: str
    """How the intervals were found."""
    kind: NotRequired[Literal["posterior"]]
    """Set for a posterior."""
    parameters: dict[str, Estimate]
    """Each free parameter's estimate and interval."""
    j_test: ChiSquare | None
    """The test of whether the model misses the data by more than chance allows."""
    constraint_test: ConstraintTest | None
    """The test of whether the other targets agree with the benchmarks."""
    reliable: bool
    """False if any check found fault."""
    reasons: list[str]
    """Why it is not reliable. These are among the warnings too."""
    assumptions: list[str]
    """What must hold for the intervals to be right."""
    covariance: Document | None
    """The covariance `matrix` of the estimates, and the `parameters` in its order."""
    strong_correlations: list[Document]
    """Pairs of parameters whose correlation is beyond 0.99."""
    unidentified: list[str]
    """The parameters that the data do not pin down."""
    combinations: NotRequired[list[Combination]]
    """Weighted sums of those parameters that the data do pin down, the best determined first."""
    holdouts: list[Holdout]
    """Each value that was held out of the fit, with its interval."""
    residual_sd: NotRequired[Number]
    """The estimated size of the errors, where none was stated."""
    dof: NotRequired[Number]
    """The degrees of freedom behind the intervals."""
    unresolved: NotRequired[list[str]]
    """Parameters whose effect is still lost in a stochastic model's noise, for want of runs."""
    rival: NotRequired[Point]
    """A second minimum that fits as well, if the search met one."""
    error_structure: NotRequired[Document]
    """Where no noise is stated: a `description` of the errors, the `noise` line that would state
    it, and the probability that they are `independent` and equally large."""
    noise: NotRequired[dict[str, Document]]
    """Where a noise is stated: each output's family and options, and which of those were
    `estimated`."""
    aic: NotRequired[Number]
    """Akaike's information criterion. Of two fits to the same data, the lower is the better."""
    bic: NotRequired[Number]
    """The Bayesian information criterion, which is read in the same way."""
    bands: NotRequired[dict[Literal["ci95", "pi95"], list[list[Number]]]]
    """`ci95` is for the model's mean, and `pi95` for a new observation. Each is a list of low ends
    and a list of high ends, in the order of `fit`."""
    observation_errors: NotRequired[list[Document]]
    """The error of observing each output, which `predict` adds to its intervals."""
    noise_parameters: NotRequired[dict[str, Estimate]]
    """For a posterior, the estimates of the noise's own options."""
    uninformed: NotRequired[list[str]]
    """The parameters whose posterior is all but their prior."""
    sample: NotRequired[dict[str, list[Any]]]
    """Up to 1,000 draws, by parameter: a posterior's, or a fit's if its intervals depend on the
    bounds."""
    curved_ridge: NotRequired[bool]
    """Set if the good fits lie along a curve that draws from the covariance cannot follow."""
    bootstrap: NotRequired[dict[str, list[float]]]
    """The bootstrap's estimates, by parameter."""


def blocked(space: Space, x: Floats) -> Mask:
    """The parameters that sit on a bound, or on the edge of a constraint."""
    found = np.isin(space.names, space.on_bounds(x))
    for at, dimension in enumerate(space.dimensions):
        if isinstance(dimension, Integer):
            found[at] = dimension.values(x[at : at + 1])[0] in (dimension.low, dimension.high)
    for sign in (1, -1):
        found |= space.real & ~space.feasible(np.clip(x + sign * _NUDGE * np.eye(len(x)), 0, 1))
    return found


def unit_sizes(space: Space, x: Floats) -> Floats:
    """The change in each parameter's value for a step across the box."""
    values = space.decode(x[None])[0]
    return np.array(
        [0 if isinstance(d, Category) else d.slope(values[d.name]) for d in space.dimensions]
    )


def rejection(test: Document | None, advice: str) -> list[Diagnostic]:
    """If a test of the whole fit has failed."""
    if not test or test["p_value"] >= REJECT:
        return []
    return [
        Code.MODEL_REJECTED.says(
            f"The model misses the targets by more than chance allows (J = {test['statistic']:.4g} "
            f"on {test['dof']} degrees of freedom, p = {test['p_value']:.2g}). {advice}"
        )
    ]


def _are(names: list[str]) -> str:
    return f"{listing(names)} {'is' if len(names) == 1 else 'are'}"


@dataclass
class InferenceSummary:
    problem: Problem
    x: Floats
    covariance: Floats | None = None
    """In box units."""
    shown: Mask | None = None
    """The parameters whose interval would not mislead."""
    dof: float = math.inf
    reasons: list[Diagnostic] = field(default_factory=list)
    """Each makes the result unreliable."""
    notes: list[Diagnostic] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    parts: Document = field(default_factory=dict)
    bootstrap: Empirical | None = None
    profiles: dict[str, Floats] = field(default_factory=dict)
    """Intervals for some of the parameters, in place of those that the covariance gives."""
    other_se: dict[str, Floats] = field(default_factory=dict)
    """Under further assumptions, by their keys in an `Estimate`."""
    drawn: dict[str, Document] = field(default_factory=dict)
    """What draws say of some of the parameters, in place of all the above."""

    @property
    def quantile(self) -> float:
        """The standard errors from an estimate to an end of its interval."""
        return t_quantile(self.dof)

    def names(self, chosen: Mask) -> list[str]:
        return [name for name, on in zip(self.problem.space.names, chosen, strict=True) if on]

    def doubt(self, code: Code, reason: str) -> None:
        self.reasons.append(code.says(reason))

    def withhold(self, code: Code, reason: str) -> None:
        self.shown = None
        self.doubt(code, reason)

    def take_covariance(self, fit: LinearFit, on_edge: Mask) -> None:
        self.covariance = fit.covariance.copy()
        self.shown = ~(self.problem.space.categorical | fit.unidentified | on_edge)

    def take_draws(
        self, draws: Empirical, covariance: Floats, named: Mask, ranges: dict[str, Any]
    ) -> None:
        """Those that are `named` have no standard error, and some reach at least over `ranges`."""
        space, estimates = self.problem.space, self.estimates
        assert self.covariance is not None
        assert self.shown is not None
        keep_theirs = self.shown
        for name, (low, high) in draws.intervals().items():
            if name not in self.names(keep_theirs):
                values = [low, high, estimates[name], *ranges.get(name, ())]
                values += list(self.profiles.pop(name, ()))
                self.drawn[name] = {
                    "se": float(draws.columns[name].std()),
                    "ci95": [min(values), max(values)],
                }
        names = self.names(named)
        names += [each.name for each in space.derived if set(each.weights) <= set(names)]
        for name in names:
            self.drawn[name] |= {"se": None, "interval": "range"}
        both = np.outer(keep_theirs, keep_theirs)
        sd = np.sqrt(np.diag(np.where(both, self.covariance, covariance)))
        factors = sd / (np.sqrt(np.diag(covariance)) + 1e-300)
        self.covariance, self.shown = covariance * factors * factors[:, None], np.ones_like(named)
        self.parts["sample"] = draws.stored(list(space.scalars))

    def doubt_the_rest(
        self, fit: LinearFit, on_edge: Mask, if_noisy: str | None = None, held: Mask | bool = False
    ) -> None:
        """`if_noisy` says what to do, where noise in the Jacobian may be all that hides one. The
        `fit` has no slopes for those that are `held`."""
        categories = self.problem.space.categorical
        unidentified = fit.unidentified & ~(categories | held)
        self.parts["unresolved" if if_noisy else "unidentified"] = self.names(unidentified)
        if unidentified.any() and if_noisy:
            self.doubt(
                Code.NOISY_JACOBIAN,
                f"The effect of {listing(self.names(unidentified))} cannot yet be told from the "
                f"model's noise, so there is no interval. {if_noisy}",
            )
        elif unidentified.any():
            self.doubt(
                Code.NOT_IDENTIFIED,
                f"{_are(self.names(unidentified))} not identified: values far apart fit the "
                "targets about equally well, so there is no interval. Add a target that tells "
                "them apart, or fix a parameter.",
            )
        self.doubt_the_edge(on_edge & ~unidentified)
        if categories.any():
            self.assumptions.append(f"The choice of {listing(self.names(categories))} is right.")

    def doubt_the_edge(self, on_edge: Mask) -> None:
        if on_edge.any():
            self.doubt(
                Code.AT_BOUND,
                f"{_are(self.names(on_edge))} on a bound or a constraint, where an ordinary "
                "interval does not hold.",
            )

    def is_held_by_a_bound(self, fit: LinearFit, raw_residuals: Floats, on_edge: Mask) -> bool:
        """If the other estimates would be far away with no bounds, intervals around these mean
        nothing, and are withheld."""
        assert self.shown is not None
        assert self.covariance is not None
        step = fit.response @ np.nan_to_num(raw_residuals, posinf=0, neginf=0)
        held = self.shown & (np.abs(step) > FAR * np.sqrt(np.diag(self.covariance)) + 1e-9)
        if held.any():
            self.parts.pop("error_structure", None)
            self.withhold(
                Code.AT_BOUND,
                f"The data pull {listing(self.names(on_edge))} far beyond what the job allows, "
                f"and that distorts the estimate of {listing(self.names(held))}, so there are "
                "no intervals. Widen the range. If it is right, fix the parameter with `value`.",
            )
        return bool(held.any())

    def widen_to(self, covariance: Floats) -> None:
        """Take it, but let no standard error fall."""
        assert self.covariance is not None
        factors = np.sqrt(
            np.maximum(np.diag(self.covariance) / np.diag(covariance).clip(1e-300), 1)
        )
        self.covariance = covariance * factors * factors[:, None]

    def strong_correlations(self) -> list[Document]:
        if self.covariance is None or self.shown is None:
            return []
        names, covariance = self.names(self.shown), self.covariance[np.ix_(self.shown, self.shown)]
        sd = np.sqrt(np.diag(covariance)) + 1e-300
        correlation = covariance / sd / sd[:, None]
        pairs = np.argwhere(np.triu(np.abs(correlation) > TUNING.strong_correlation, 1))[
            :_MOST_PAIRS
        ]
        return [
            {"parameters": [names[a], names[b]], "correlation": correlation[a, b]} for a, b in pairs
        ]

    def take_j_test(self, test: Document | None, advice: str) -> None:
        self.parts["j_test"] = test
        self.reasons += rejection(test, advice)

    def test_restrictions(self, fit: LinearFit, raw_residuals: Floats) -> None:
        """Whether the other targets, by themselves, agree with the benchmarks."""
        objective = self.problem.objective
        cells = objective.restrictions
        if not cells.any():
            return
        alone = replace(fit, whitening=fit.whitening.without_restrictions)
        misses, covariance = (
            alone.post_fit_residuals(raw_residuals)[cells],
            alone.prediction_covariance(cells),
        )
        sd = np.sqrt(np.diag(covariance)) + 1e-300
        eigenvalues, eigenvectors = np.linalg.eigh(covariance / sd / sd[:, None])
        real = eigenvalues > 1e-12
        statistic = float(((eigenvectors.T @ (misses / sd))[real] ** 2 / eigenvalues[real]).sum())
        dof = int(real.sum()) - (fit.rank - alone.rank)
        test: Document | None = chi_square_test(statistic, dof, fit.noise.dof)
        self.parts["constraint_test"] = test and test | {"accepted": test["p_value"] >= DOUBT}
        if test and test["p_value"] < DOUBT:
            worst = int(np.argmax(np.abs(misses / sd)))
            text = (
                f"The data reject the constraints (p = {test['p_value']:.2g}): by themselves they "
                f"put {objective.label(int(np.flatnonzero(cells)[worst]))} "
                f"{abs(misses / sd)[worst]:.3g} standard errors from its benchmark. The model "
                "needs changing, not forcing."
            )
            if test["p_value"] < REJECT:
                self.doubt(Code.CONSTRAINTS_REJECTED, text)
            else:
                self.notes.append(Code.CONSTRAINTS_DOUBTED.says(text))

    def check_restrictions_met(self, fit: LinearFit, raw_residuals: Floats) -> None:
        objective, whitening = self.problem.objective, fit.whitening
        cells = whitening.restrictions[whitening.exact]
        scaled = np.abs(raw_residuals[cells]) * whitening.restriction_root[whitening.exact]
        unmet = (scaled > TUNING.unmet) | (scaled == 0)
        unmet &= (
            np.abs(raw_residuals[cells]) > _ROUNDING * np.abs(objective.observed[cells]) + 1e-12
        )
        if unmet.any():
            self.withhold(
                Code.NO_INTERVALS,
                f"The constraint on {listing(objective.label(int(c)) for c in cells[unmet])} could "
                "not be met. Widen the bounds, give it an `sd`, or change the model.",
            )

    def judge_holdouts(self, fit: LinearFit, simulated: Floats, known: Mask) -> None:
        """`known` are the cells whose own noise is known."""
        objective = self.problem.objective
        cells = objective.holdouts & known & np.isfinite(objective.raw_residuals(simulated))
        self.notes += not_judged(objective, known)
        if self.shown is None or not cells.any():
            return
        centres = objective.compared(simulated)
        widths = np.zeros(len(cells))
        widths[cells] = self.quantile * fit.prediction_sd(cells)
        ends = centres + np.outer([-1, 1], widths)
        self.parts["holdouts"], doubts = judged(
            objective, simulated, objective.untransformed(ends), cells
        )
        self.notes += doubts

    @property
    def estimates(self) -> Document:
        return self.problem.space.completed(self.problem.space.decode(self.x[None])[0])

    def asymptotic(self, with_derived: bool = False) -> Asymptotic:
        """Of the parameters that are `shown`."""
        assert self.covariance is not None
        assert self.shown is not None
        space = self.problem.space
        slopes = dict(zip(space.names, np.diag(unit_sizes(space, self.x)), strict=True))
        names = self.names(self.shown)
        for each in space.derived if with_derived else ():
            slopes[each.name] = replace(each, constant=0).value(slopes) + np.zeros(space.size)
            if self.shown[slopes[each.name] != 0].all():
                names.append(each.name)
        rows = np.reshape([slopes[name] for name in names], (-1, space.size))
        covariance = rows @ self.covariance @ rows.T
        return Asymptotic(space, self.estimates, names, covariance, self.dof, self.profiles)

    def _parameters(self) -> Document:
        found = {n: {"estimate": v, "se": None, "ci95": None} for n, v in self.estimates.items()}
        if self.covariance is None or self.shown is None:
            return found
        space, asymptotic = self.problem.space, self.asymptotic(with_derived=True)
        intervals = asymptotic.intervals() if asymptotic.names else {}
        intervals |= self.bootstrap.intervals() if self.bootstrap else {}
        for name, variance in zip(asymptotic.names, np.diag(asymptotic.covariance), strict=True):
            found[name] |= {"se": math.sqrt(max(variance, 0)), "ci95": intervals[name]}
        for key, other in self.other_se.items():
            plain = (other * unit_sizes(space, self.x))[self.shown]
            for name, se in zip(self.names(self.shown), plain, strict=True):
                found[name][key] = se
        for name, ends in self.profiles.items():
            found[name] |= {"ci95": ends, "interval": "profile"}
        for name, drawn in self.drawn.items():
            found[name] = {"estimate": found[name]["estimate"]} | drawn
        return found

    def document(self, method: str) -> Document:
        parameters, covariance = self._parameters(), None
        if self.covariance is not None and self.shown is not None:
            free = self.asymptotic()
            covariance = {"parameters": free.names, "matrix": free.covariance}
        return {
            "method": method,
            "parameters": parameters,
            "j_test": None,
            "constraint_test": None,
            "reliable": not self.reasons,
            "reasons": [reason.text for reason in self.reasons],
            "assumptions": self.assumptions,
            "covariance": covariance,
            "strong_correlations": self.strong_correlations(),
            "unidentified": [],
            "holdouts": [],
        } | self.parts

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return self.reasons + self.notes
