"""What a method is asked to solve."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from calibrant_core.arrays import Floats
from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.errors import InputError, listing, suggestion
from calibrant_core.formats.documents import Document
from calibrant_core.formats.expressions import Expression
from calibrant_core.parameters.space import Space
from calibrant_core.runs import MAIN_MODEL
from calibrant_core.spec.job import ENVIRONMENT, Budget, JobSpec
from calibrant_core.targets.loading import ReadFile, load_targets
from calibrant_core.targets.objective import Objective
from calibrant_core.targets.penalties import Penalties
from calibrant_core.targets.reduction import reduction_of
from calibrant_core.targets.series import Targets
from calibrant_core.traits import Need


@dataclass(frozen=True)
class Problem:
    spec: JobSpec
    space: Space
    objective: Objective
    start: Floats
    """A point that meets the constraints. After the trial, one at which the model runs."""
    stochastic: bool
    model: str = MAIN_MODEL
    components: Mapping[str, "Problem"] = field(default_factory=dict)
    """Each agent by itself, if the method uses them."""
    read: ReadFile | None = None
    """For a file that the method's options name."""

    @property
    def reduction(self) -> str | None:
        return reduction_of(self.objective.targets)

    @property
    def by_model(self) -> dict[str, "Problem"]:
        return {self.model: self, **self.components}

    @property
    def notes(self) -> list[Diagnostic]:
        targets = (each.objective.targets for each in self.by_model.values())
        notes = [Code.HOW_READ.says(note) for each in targets for note in each.notes]
        if penalties := self.objective.penalties:
            notes.append(
                Code.PRIOR_AS_PENALTY.says(
                    f"The prior of {listing(penalties.names, 6)} is a penalty in the loss, so the "
                    "estimate is the posterior's mode. `method: posterior` gives all of it."
                    + " Targets with no `sd` or `noise` were fitted as with `noise: normal`."
                    * penalties.needs_a_likelihood
                )
            )
        if self.spec.components and not self.components:
            notes.append(
                Code.NO_EFFECT.says(
                    f"`{self.spec.method.name}` does not use the `components` or their targets. "
                    "Only `method: decomposed` does."
                )
            )
        return notes

    @property
    def joins(self) -> list[Document]:
        """How the runs that have been read so far met the targets."""
        joins = (join for each in self.by_model.values() for join in each.objective.targets.joins())
        return [join for join in joins if join["source"] not in ("`minimize`", "`maximize`")]

    @property
    def join_cautions(self) -> list[Diagnostic]:
        targets = (each.objective.targets for each in self.by_model.values())
        return [Code.DOUBTFUL_JOIN.says(text) for each in targets for text in each.join_cautions()]


def check_aim(spec: JobSpec) -> None:
    """Of a job whose method needs fitted targets."""
    if spec.estimates or spec.by or spec.sample:
        raise InputError("`estimates`, `by` and `sample` go with `predict` or `reweight`.")
    if spec.minimize is not None and spec.maximize is not None:
        raise InputError("give `minimize` or `maximize`, not both.")
    if not spec.targets and spec.own_loss is None:
        raise InputError(
            "give either `targets`, or `minimize` or `maximize` with an output's name."
        )
    if spec.own_loss is not None and spec.loss is not None:
        key = "minimize" if spec.maximize is None else "maximize"
        raise InputError(f"with `{key}` the model computes its own loss. Remove `loss`.")


def load_problem(spec: JobSpec, read: ReadFile, needs: Need = Need.FIT) -> Problem:
    space = Space(spec.parameters, spec.constraints)
    targets = load_targets(spec, read)
    penalties = _penalties(spec, space, targets, needs)
    if spec.own_loss is not None:
        name = "minimize" if spec.maximize is None else "maximize"
        objective = Objective.of_an_output(spec.own_loss, name, targets)
    else:
        objective = Objective(targets, spec.loss or "squared", penalties=penalties)
    if Need.FITTED_TARGETS in needs:
        objective.check_fitted(space.size)
    _check_owners(spec)
    components = {}
    for name in spec.components if Need.COMPONENTS in needs else ():
        with about_component(name):
            components[name] = replace(load_problem(_alone(spec, name), read), model=name)
    stochastic = bool(spec.model.stochastic)
    return Problem(
        spec, space, objective, space.start, stochastic, components=components, read=read
    )


def _penalties(spec: JobSpec, space: Space, targets: Targets, needs: Need) -> Penalties | None:
    if Need.PRIORS in needs or Need.FITTED_TARGETS not in needs:
        return None
    if any(target.noise and target.noise.priors for target in spec.targets):
        raise InputError(
            "a `noise` takes a prior only with `method: posterior`. Write `estimate`.",
            field="targets",
        )
    if not space.priors:
        return None
    where = f"parameters.{next(iter(space.priors))}.prior"
    if spec.own_loss is not None or spec.loss not in (None, "squared"):
        raise InputError(
            "a prior is weighed against a likelihood, and this job's loss is not one. Give the "
            "targets a `noise` or an `sd` in place of `loss`, `minimize` or `maximize`.",
            field=where,
        )
    unscaled = [
        s for s in targets.series if s.spec.role == "fit" and s.sd is None and not s.spec.noise
    ]
    unscaled *= Need.OWN_WEIGHTS not in needs
    if unscaled and any(s.spec.moments or s.spec.role == "constraint" for s in targets.series):
        raise InputError(
            f"to weigh a prior against {unscaled[0].output}, give that an `sd`, or use `method: "
            "msm`.",
            field=where,
        )
    return Penalties(list(space.priors), space.penalties, bool(unscaled))


@contextmanager
def about_component(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if error.source is None:
            own = (error.field or "").startswith("targets")
            error.field = f"components.{name}" + (f".{error.field}" if own else "")
        raise


def _check_owners(spec: JobSpec) -> None:
    owners: dict[str, str] = {}
    for name, component in spec.components.items():
        where = f"components.{name}"
        if name in ("", MAIN_MODEL, ENVIRONMENT):
            raise InputError("that name stands for the whole model. Choose another.", field=where)
        where += ".parameters"
        for parameter in component.parameters:
            if parameter not in spec.parameters:
                advice = suggestion(parameter, spec.parameters)
                raise InputError(f"`{parameter}` is not a parameter. {advice}", field=where)
            if not spec.parameters[parameter].fixed and owners.setdefault(parameter, name) != name:
                raise InputError(
                    f"`{parameter}` is in two components, {owners[parameter]} and {name}. Give "
                    "each its own parameter, or make the two one component.",
                    field=where,
                )
        if name not in owners.values():
            raise InputError("all of these are fixed. List one with a range.", field=where)


def _alone(spec: JobSpec, name: str) -> JobSpec:
    """A component as a job of its own."""
    component = spec.components[name]
    parameters = {n: p for n, p in spec.parameters.items() if p.fixed or n in component.parameters}
    own = {"model": component.model, "targets": component.targets, "parameters": parameters}
    rest: dict[str, object] = {
        "components": {},
        "minimize": None,
        "maximize": None,
        "budget": Budget(),
    }
    return spec.model_copy(update=own | rest | {"constraints": _among(spec, parameters)})


def _among(spec: JobSpec, names: Collection[str]) -> list[str]:
    return [text for text in spec.constraints if set(Expression(text).names) <= set(names)]
