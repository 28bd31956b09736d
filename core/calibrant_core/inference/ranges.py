"""A fit's intervals where the data leave some parameters to their ranges or their priors.

They are those of `laplace`, for the likelihood of the data alone and the exact prior.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats, Mask
from calibrant_core.diagnostics import Code
from calibrant_core.errors import counted, listing
from calibrant_core.evaluation.budget import Stop
from calibrant_core.evaluation.evaluate import Evaluate
from calibrant_core.inference.combinations import combinations
from calibrant_core.inference.even_box import EvenBox
from calibrant_core.inference.laplace import Laplace, many_fit_poorly
from calibrant_core.inference.plateaus import Ends
from calibrant_core.inference.sandwich import Z95, LinearFit
from calibrant_core.inference.summary import InferenceSummary
from calibrant_core.inference.uncertainty import Empirical
from calibrant_core.problem import Problem
from calibrant_core.targets.objective import Objective
from calibrant_core.tuning import PerParameter, heuristic


@dataclass(frozen=True)
class Tuning:
    wide: float = 0.15
    """A standard error, as a share of the box, past which the box narrows the interval."""
    narrowed: float = 0.9
    """A prior matters if it leaves less than this share of a standard error."""
    many: int = 10
    """Among so many parameters, a bound that cuts one interval shifts those of several others."""
    pressed: float = 0.05
    """A parameter on a bound is hardly there by chance if its standard error is below this share of
    the box."""
    undetermined: float = 0.5
    hardly_narrowed: float = 0.75
    """Of its prior's interval: the share from which a parameter is named if the data alone give it
    no interval, and the share from which it is named in any case."""
    conflict_level: float = 1e-4
    """Of the test that the data lie within reach of the bounds and the priors."""
    draws: int = 2000
    runs: PerParameter = PerParameter(2, 6)
    """At draws, to see how the model bends."""
    budget_share: float = 0.04
    """The most that is kept back for those."""
    lost_ends: float = heuristic(0.2, off=np.inf)
    """If curvature moves an undetermined parameter by this share of its sd, the ridge may reach
    further than its tangent. The parameter then keeps its whole range."""
    tied: float = 0.55
    """The correlation from which two parameters may lie along such a ridge."""
    curved: float = 3.0
    """Draws that miss the data by so many times their errors have left the ridge."""
    far: float = 4.0
    """Standard deviations between the estimate and the draws, past which there are no intervals."""
    fewest_working: float = 0.5
    """The share of the runs at draws."""


TUNING = Tuning()
FEWEST_AT_DRAWS = 6
_TOO_WIDE = (
    "Many points within the intervals fit the data poorly, since the model is far from linear "
    "there. So the intervals may be far too wide. Narrow the bounds, or use `method: posterior`."
)


def runs_for_ranges(problem: Problem) -> int:
    budget = problem.spec.budget.runs or np.inf
    return int(min(TUNING.runs(problem.space.size), TUNING.budget_share * budget))


def of_the_data(objective: Objective, fit: LinearFit) -> LinearFit:
    """Without the cells of the priors."""
    if not objective.penalties:
        return fit
    jacobian_t = fit.jacobian_t.copy()
    jacobian_t[:, objective.observed_cells.stop :] = 0
    return replace(fit, jacobian_t=jacobian_t)


def has_ranges(problem: Problem, data: LinearFit, held: Mask | bool = False) -> bool:
    """Whether bounds or priors can stand in for what the data leave open."""
    space = problem.space
    endless = [
        any(getattr(each, "open_ends", ())) and each.name not in space.priors
        for each in space.dimensions
    ]
    unlimited = (data.se > TUNING.wide) & endless & np.logical_not(held)
    return not (problem.objective.restrictions.any() or space.categorical.any() or unlimited.any())


def depends_on_ranges(
    problem: Problem, fit: LinearFit, data: LinearFit, x: Floats, on_edge: Mask
) -> bool:
    """Profiles serve a deterministic model while the data or the priors see every direction."""
    space, wide = problem.space, data.se > TUNING.wide
    if not has_ranges(problem, data):
        return False
    if fit.fine:
        # A Dirichlet prior is smooth about a mode that lies inside, so profiles follow it.
        shares = [n for v in space.vectors if v.spec.sum and v.spec.prior for n in v.names]
        unseen = fit.unidentified | (data.unidentified & ~np.isin(space.names, shares))
        return bool((unseen | (on_edge & wide)).any())
    if space.size >= TUNING.many and (np.minimum(x, 1 - x) < Z95 * fit.se).any():
        return True
    return bool((data.unidentified | on_edge | wide | (fit.se < TUNING.narrowed * data.se)).any())


def is_pressed(data: LinearFit, on_edge: Mask) -> Mask:
    return np.asarray(on_edge & (data.se < TUNING.pressed))


class Ranges:
    """Its points are places in the even box."""

    def __init__(
        self,
        findings: InferenceSummary,
        fit: LinearFit,
        simulated: Floats,
        residuals: Floats,
        covariance: Floats,
        plateaus: Ends,
        held: Mask | bool = False,
    ):
        """`fit` and `covariance` are of the data alone. A step of least squares on the `residuals`
        leads to their minimum. Of the `plateaus`, the data say only that they lie between ends.
        Those that are `held` at a bound get no interval."""
        self._held = np.full(len(covariance), held)
        self._findings, self._fit, self._simulated = findings, fit, simulated
        self._rng = np.random.default_rng(0)
        self._box = box = EvenBox(findings.problem.space, findings.x, self._rng)
        self._stretches = stretches = box.stretches(findings.x)
        (place,) = box.places(findings.x[None])
        centre = place - fit.response @ np.nan_to_num(residuals, posinf=0, neginf=0) / stretches
        covariance = covariance * (findings.quantile / Z95) ** 2
        covariance = (covariance + _floor(fit, covariance)) / stretches / stretches[:, None]
        self._flat = np.isin(np.arange(len(place)), list(plateaus))
        self._ends = np.array([plateaus.get(at, (0, 1)) for at in range(len(place))], float).T
        prior = box.prior.within(self._flat, *box.places(self._ends)) if plateaus else box.prior
        self._laplace = Laplace(prior, place, centre, covariance)

    def report(
        self, evaluate: Evaluate, if_noisy: str | None, resting: Mask | bool = False
    ) -> Floats | None:
        """Those that are `shown` keep the intervals that they have. The runs that check the draws
        leave the `resting` ones at their estimates.

        For the bands, it gives the draws before they are bent, as steps in the searches' box.
        """
        findings, box, space = self._findings, self._box, self._findings.problem.space
        linear = straight = self._laplace.straight_draws(TUNING.draws, self._rng)
        if self._is_out_of_reach(linear):
            return None
        laplace, excess = self._laplace, 0.0
        if not np.all(resting):
            laplace, excess = self._checked(evaluate, np.where(resting, laplace.x, linear))
        if excess > 0:
            straight = laplace.straight_draws(TUNING.draws, self._rng)
        places = laplace.finished(straight)

        sd, spans = places.std(axis=0), np.ptp(np.quantile(places, [0.025, 0.975], axis=0), axis=0)
        shares, unseen = spans / (np.ptp(box.prior_ends, axis=0) + 1e-300), self._fit.unidentified
        named = shares > np.where(unseen, TUNING.undetermined, TUNING.hardly_narrowed)
        lost = named & (laplace.curvature > TUNING.lost_ends * sd)
        lost |= laplace.on_a_curved_ridge(linear, TUNING.tied)
        if excess > TUNING.curved**2:
            findings.parts["curved_ridge"], lost = True, lost | (named & unseen)
        lost |= self._flat
        assert findings.shown is not None
        findings.shown &= ~(lost | (named & unseen))
        closed = ((self._ends > 0) & (self._ends < 1)).all(axis=0)
        named = (named | lost) & ~(findings.shown | closed | self._held)
        xs = box.xs(places)
        columns = {d.name: d.values(x) for d, x in zip(space.dimensions, xs.T, strict=True)}
        whole = np.where(box.prior.precisions > 0, box.xs(box.prior_ends), [[0], [1]])
        whole = np.where((self._ends > 0) & (self._ends < 1), self._ends, whole)
        ranges = {
            d.name: d.values(whole[:, at]) for at, d in enumerate(space.dimensions) if lost[at]
        }
        covariance = np.atleast_2d(np.cov((places * self._stretches).T))
        findings.take_draws(Empirical(space.completed(columns)), covariance, named, ranges)
        findings.shown &= ~self._held
        for name in findings.names(self._held):
            del findings.drawn[name]
        findings.parts["combinations"] = combinations(
            space, box.points(places), places / box.prior_sd, named & ~lost
        )
        _name(findings, if_noisy)
        return np.asarray((straight - laplace.x) * self._stretches)

    def _is_out_of_reach(self, draws: Floats) -> bool:
        findings, laplace, mean = self._findings, self._laplace, draws.mean(axis=0)
        space = findings.problem.space
        beyond = laplace.squares(mean - laplace.centre)
        distance = (np.abs(mean - laplace.x) / (draws.std(axis=0) + 1e-300))[space.real]
        if beyond > special.chdtri(max(self._fit.rank, 1), TUNING.conflict_level):
            findings.withhold(
                Code.AT_BOUND,
                "The data pull the parameters far beyond what their bounds or priors allow, so "
                "there are no intervals. Widen those, or check the data's units.",
            )
        elif findings.problem.stochastic and distance.max(initial=0) > TUNING.far:
            findings.withhold(
                Code.NOT_CONVERGED,
                f"The search ended about {distance.max():.3g} standard errors short of the "
                "minimum, so there are no intervals. Give it more runs.",
            )
        return findings.shown is None

    def _checked(self, evaluate: Evaluate, straight: Floats) -> tuple[Laplace, float]:
        findings, fit, laplace, simulated = (
            self._findings,
            self._fit,
            self._laplace,
            self._simulated,
        )
        problem, objective = findings.problem, findings.problem.objective
        count = int(min(TUNING.runs(problem.space.size), evaluate.meter.left))
        xs = self._box.xs(laplace.finished(straight[:count]))
        with suppress(Stop):
            if problem.stochastic:  # a single run may be a zero, which has no logarithm
                runs, _ = evaluate.submit_draws(xs, "ranges").wait()
                runs = runs[runs.has_values]
                changes = objective.changes(simulated, runs.values - simulated)
            else:
                runs = evaluate.table(xs).working
                changes = runs.compared - objective.compared(simulated)
            if len(runs) >= max(FEWEST_AT_DRAWS, TUNING.fewest_working * count):
                changes = np.where(objective.fitted, changes, 0)
                changes[:, objective.observed_cells.stop :] = 0
                if many_fit_poorly(fit.whitening(changes), problem.space.size):
                    findings.parts["curved_ridge"] = True
                    findings.doubt(Code.NONLINEAR, _TOO_WIDE)
                places, response = self._box.places(runs.points), fit.response.T / self._stretches
                missed = changes - (places - laplace.x) * self._stretches @ fit.jacobian_t
                own = fit.noise.shared @ response * problem.stochastic
                return laplace.corrected(places, missed @ response, own.T @ own, fit.noise.dof)
        if count < FEWEST_AT_DRAWS:
            findings.doubt(
                Code.BUDGET_CUT_CHECKS,
                "The budget left no runs to see how the model bends within the intervals, so take "
                "them as rough. Resume the job with more runs.",
            )
        else:
            findings.doubt(
                Code.ROUGH_INTERVALS,
                "Most runs failed within the intervals, so take those as rough. Narrow the bounds "
                "to where the model runs.",
            )
        return laplace, 0


def _floor(fit: LinearFit, covariance: Floats) -> Floats:
    """A noise's covariance from few runs is by chance too small in some direction, and what the box
    says of the undetermined parameters would lean on that."""
    if not fit.noise.samples:
        return 0 * covariance
    weak = min((np.linalg.eigvalsh(covariance) > TUNING.wide**2).sum(), fit.rank)
    rows = fit.response * fit.noise.sd
    return np.asarray(weak / (weak + fit.noise.dof) * rows @ rows.T)


def _name(findings: InferenceSummary, if_noisy: str | None) -> None:
    names = [name for name, each in findings.drawn.items() if "interval" in each]
    found = findings.parts["combinations"]
    findings.parts["unresolved" if if_noisy else "unidentified"] = names
    findings.assumptions.append(
        "Before the data, each parameter followed its prior, or was even within its bounds."
    )
    if if_noisy and names:
        findings.doubt(
            Code.NOISY_JACOBIAN,
            f"The effect of {listing(names)} cannot yet be told from the model's noise, so the "
            f"intervals are wide and rough. {if_noisy}",
        )
    elif names:
        which = f" They do determine {counted(len(found), 'combination')} of these." * bool(found)
        findings.notes.append(
            Code.NOT_IDENTIFIED.says(
                f"The data do not determine {listing(names)}: values far apart fit about equally "
                f"well, so the interval comes mostly from the bounds or the prior.{which} Quote "
                "the interval and not the estimate, or add a target that tells more."
            )
        )
