"""Targets and a loss together: from a run's outputs to one number."""

import copy
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.errors import InputError
from calibrant_core.formats.run_outputs import Outputs, is_undefined
from calibrant_core.runs import FailureKind, UnusableOutputError
from calibrant_core.spec.job import TargetSpec
from calibrant_core.targets.efficiency import KlingGupta, variation
from calibrant_core.targets.joining.join import Join
from calibrant_core.targets.losses import LOSSES
from calibrant_core.targets.noise.likelihood import Likelihood
from calibrant_core.targets.noise.observation_model import ObservationModel
from calibrant_core.targets.noise.series_noise import SeriesNoise
from calibrant_core.targets.penalties import Penalties
from calibrant_core.targets.reduction import rows_join
from calibrant_core.targets.series import Series, Targets
from calibrant_core.targets.transforms import transform_of

_OWN_LOSSES = ("minimize", "maximize")


class Objective:
    """A `simulated` vector has one raw model value for each observation, in the targets' order."""

    def __init__(
        self,
        targets: Targets,
        loss: str,
        whole: "Objective | None" = None,
        penalties: Penalties | None = None,
    ):
        """`whole` is the job's own, if this one fits only a part of its targets."""
        self.penalties = penalties
        self.whole = whole
        self.targets = targets
        self.loss_name = loss
        self._loss = LOSSES["squared" if loss == "kge" else loss]
        self._join, self._records = Join(targets), True
        self.series = series = [*targets.series, *(penalties.series if penalties else ())]
        """The targets', and after them one for each prior that is a penalty."""
        sizes = [len(each.observed) for each in series]
        ends = np.cumsum(sizes)
        parts = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
        self.parts = pairs = list(zip(series, parts, strict=True))
        self._shares = [(part, _groups(s)) for s, part in pairs if s.spec.share is not None]
        self._transforms = [
            (part, transform_of(s.spec.transform)) for s, part in pairs if s.spec.transform
        ]
        self.raw_observed: Floats = np.concatenate([[], *(each.observed for each in series)])
        self.weights: Floats = np.concatenate([[], *(each.weights for each in series)])
        self.roles = np.repeat(np.array([each.spec.role for each in series], str), sizes)
        self.sd: Floats = self.per_cell(lambda each: np.nan if each.sd is None else each.sd)
        self.restrictions: Mask = self.roles == "constraint"
        self.holdouts: Mask = self.roles == "holdout"
        self.fitted: Mask = (self.roles == "fit") & (self.weights > 0)
        self.observed = self.compared(self.raw_observed)
        self._fitted_cells = slice(None) if self.fitted.all() else self.fitted
        self._fitted_observed = self.observed[self.fitted]
        self.trials = self.per_cell(lambda each: each.noise_options.get("trials", 1))
        """A binomial target's model gives a probability, and is compared as this times that."""
        self._binomial = bool((self.trials != 1).any())
        self._check_observed()
        self.likelihood = self._likelihood()
        self.joint: Likelihood | KlingGupta | None = self.likelihood
        """The loss, if it is not a sum over single values."""
        if loss in ("nse", "kge"):
            self._use_efficiency()
        self._fitted_weights = self.weights[self.fitted]

    def _likelihood(self) -> Likelihood | None:
        fitted = [(series, part) for series, part in self.parts if self.fitted[part].any()]
        weighed = bool(self.penalties and self.penalties.needs_a_likelihood)
        if not (weighed or any(s.spec.noise or s.censoring is not None for s, _ in fitted)):
            if (
                fitted
                and self.loss_name not in _OWN_LOSSES
                and any(s.spec.noise for s in self.targets.series)
            ):
                raise InputError(
                    "only a holdout has a `noise`. Give the fitted targets theirs too.",
                    field="targets",
                )
            return None
        if self.loss_name not in ("squared", "noise"):
            raise InputError(
                "a `noise` or a censored value makes the loss a likelihood, so it cannot be "
                f"`{self.loss_name}`. Remove `loss`.",
                field="loss",
            )
        binomial = {s.output for s in self.targets.series if "trials" in s.noise_options}
        for series in self.targets.series:
            if series.spec.moments or (series.output in binomial and not series.spec.noise):
                needs = (
                    "cannot be a moment"
                    if series.spec.moments
                    else "needs its `binomial` noise here too"
                )
                raise InputError(
                    f"beside a target with `noise`, {series.output} {needs}.", source=series.source
                )
        self.loss_name = "noise"
        return Likelihood(self.observation_model(unstated_too=True))

    def observation_model(self, unstated_too: bool = False) -> ObservationModel:
        """Of the fitted series that have a `noise`, an `sd` or a limit.

        With `unstated_too`, the others count as `noise: normal`.
        """
        shares = self.as_shares(self.raw_observed)
        noises = [
            (SeriesNoise(series, self.observed[part], shares[part]), part.start)
            for series, part in self.parts
            if self.fitted[part].any() and (unstated_too or series.states_its_errors)
        ]
        return ObservationModel(noises, len(self.observed))

    def _use_efficiency(self) -> None:
        cells = [part.start + np.flatnonzero(self.fitted[part]) for _, part in self.parts]
        cells = [own for own in cells if len(own)]
        total = sum(self.weights[own].mean() for own in cells)
        for own in cells:
            observed, weights = self.observed[own], self.weights[own]
            if not np.ptp(observed) or (self.loss_name == "kge" and not weights @ observed):
                series, why = (
                    self.cell(int(own[0]))[0],
                    "has a mean of 0" if np.ptp(observed) else "does not vary",
                )
                problem = (
                    f"{series.output} {why}, so it has no {self.loss_name.upper()}. Choose another "
                    "`loss`."
                )
                raise InputError(problem, source=series.source)
            if self.loss_name == "nse":
                self.weights[own] = weights * weights.mean() / total / variation(observed, weights)
        if self.loss_name == "kge" and cells:
            self.joint = KlingGupta(self.observed, self.weights, cells)

    @classmethod
    def of_an_output(cls, output: str, loss: str, beside: Targets) -> "Objective":
        """`loss` is minimize or maximize. Any targets `beside` it steer nothing, as holdouts."""
        spec = TargetSpec(values={output: 0})
        series = Series(spec, f"`{loss}`", output, [], np.arange(1), 1, np.zeros(1), np.ones(1))
        shown = [
            replace(s, spec=s.spec.model_copy(update={"role": "holdout"})) for s in beside.series
        ]
        return cls(replace(beside, series=[*shown, series]), loss)

    def unrecorded(self) -> "Objective":
        """What it reads leaves no trace in the result's `joins`."""
        other = copy.copy(self)
        other._records = False
        return other

    def as_plain_squares(self) -> "Objective":
        plain = copy.copy(self)
        plain.whole, plain.loss_name = self.whole or self, "squared"
        plain.joint = plain.likelihood = None
        return plain

    @property
    def is_an_output(self) -> bool:
        return self.loss_name in _OWN_LOSSES

    @property
    def observed_parts(self) -> list[tuple[Series, slice]]:
        """Without the priors, and the output that is itself the loss."""
        return self.parts[: len(self.targets.series) - self.is_an_output]

    @property
    def observed_cells(self) -> slice:
        return slice(self.observed_parts[-1][1].stop if self.observed_parts else 0)

    def cells(self) -> Iterator[tuple[Series, int]]:
        return ((series, at) for series in self.series for at in range(len(series.observed)))

    @property
    def sum_of_squares(self) -> bool:
        return self._loss.sum_of_squares

    @property
    def linear(self) -> bool:
        """Whether the residuals are linear in the values, which may then come in rows."""
        return not (self._shares or self._transforms or self.loss_name == "poisson" or self.joint)

    def cell(self, position: int) -> tuple[Series, int]:
        return next(islice(self.cells(), position, None))

    def label(self, position: int) -> str:
        series, at = self.cell(position)
        return series.label(at)

    def labels(self) -> list[str]:
        return [series.label(at) for series, at in self.cells()]

    def per_cell(self, of: Callable[[Series], Any]) -> Floats:
        """Something of each series, laid out as the observations are."""
        parts = (np.broadcast_to(of(each), len(each.observed)) for each in self.series)
        return np.concatenate([[], *parts])

    def check_fitted(self, parameters: int) -> None:
        if not self.fitted[: sum(len(each.observed) for each in self.targets.series)].any():
            problem = "nothing is left to fit. Give a target `role: fit` and a weight above 0."
            raise InputError(problem, field="targets")
        if self.likelihood:
            self.likelihood.check_size(parameters)
        if self.restrictions.any() and (self.joint or not self.sum_of_squares):
            raise InputError(
                f"`role: constraint` needs a loss that is a sum of squares, and `{self.loss_name}` "
                "is not. Use squared, relative or poisson.",
                field="loss",
            )

    def _check_observed(self) -> None:
        self._refuse(~np.isfinite(self.observed), "and its share or transform does not exist")
        if self.loss_name == "relative":
            self._refuse(
                self.fitted & (self.observed == 0), "and the `relative` loss divides by it"
            )
        if self.loss_name == "poisson":
            self._refuse(self.fitted & (self.observed < 0), "and the `poisson` loss needs counts")

    def _refuse(self, wrong: Mask, why: str) -> None:
        if wrong.any():
            series, at = self.cell(int(np.argmax(wrong)))
            raise InputError(
                f"{series.label(at)} is {series.observed[at]:g}, {why}. Leave that observation "
                "out, or compare the values in another way.",
                source=series.source,
            )

    def targets_of(self, outputs: Outputs) -> Floats:
        """A run's values for the targets alone, as they are."""
        return self._join(outputs)

    def read(self, outputs: Outputs, parameters: str = "{}") -> Floats:
        """With NaN for each value that is undefined in this run."""
        simulated = self._join(outputs)
        if not (finite := np.isfinite(simulated)).all():
            simulated = self._with_gaps(outputs, simulated, finite)
        if self.penalties:
            residuals = self.penalties.residuals(json.loads(parameters))
            simulated = np.append(simulated, residuals)
            if not np.isfinite(residuals).all():
                raise self._not_finite(
                    simulated, len(finite) + int(np.argmin(np.isfinite(residuals)))
                )
        if self._records:
            self._join.record(outputs)
        return simulated * self.trials if self._binomial else simulated

    def _with_gaps(self, outputs: Outputs, simulated: Floats, finite: Mask) -> Floats:
        undefined = is_undefined(simulated)
        if (moments := self._of_moments[: len(finite)]).any():
            undefined[moments] |= self._rows_join(outputs) <= 1
        # A holdout must not steer the search, even by failing.
        if (wrong := ~(finite | undefined | self.holdouts[: len(finite)])).any():
            self._join.refuse_if_complex(outputs, self.cell(at := int(np.argmax(wrong)))[0])
            raise self._not_finite(simulated, at)
        return np.where(undefined & ~finite, np.nan, simulated)

    def _not_finite(self, simulated: Floats, at: int) -> UnusableOutputError:
        message = f"The model returned {simulated[at]} for {self.label(at)}."
        if np.isnan(simulated[at]):
            message += " If some runs have no such value, give the target `undefined: skip`."
        return UnusableOutputError(FailureKind.NOT_FINITE, message)

    @cached_property
    def _of_moments(self) -> Mask:
        return self.per_cell(lambda series: bool(series.spec.moments)) > 0

    @cached_property
    def _rows_join(self) -> Join:
        return rows_join([series for series in self.targets.series if series.spec.moments])

    def model_rows(self, outputs: Outputs) -> Ints:
        return self._join.model_rows(outputs)

    def as_shares(self, values: Floats) -> Floats:
        values = values.copy()
        with np.errstate(all="ignore"):
            for part, groups in self._shares:
                values[part] /= np.bincount(groups, values[part])[groups]
        return values

    def compared(self, values: Floats) -> Floats:
        """Values on the scale on which they are compared: as shares, then transformed."""
        if not (self._shares or self._transforms):
            return values
        values = self.as_shares(values)
        for part, transform in self._transforms:
            values[part] = transform(values[part])
        return values

    def compared_rows(self, rows: Floats) -> Floats:
        if not (self._shares or self._transforms):
            return rows
        return np.reshape([self.compared(row) for row in rows], rows.shape)

    def untransformed(self, values: Floats) -> Floats:
        values = values.copy()
        for part, transform in self._transforms:
            values[..., part] = transform.inverse(values[..., part])
        return values

    def raw_residuals(self, simulated: Floats) -> Floats:
        return self.compared(simulated) - self.observed

    def changes(self, simulated: Floats, moves: Floats) -> Floats:
        """Rows of changes in raw values, on the compared scale, to first order at `simulated`."""
        if not (self._shares or self._transforms):
            return moves
        changes, shares = np.array(moves, float), self.as_shares(simulated)
        with np.errstate(all="ignore"):
            for part, groups in self._shares:
                totals = np.bincount(groups, simulated[part])[groups]
                for row in changes[:, part]:
                    row[:] = (row - shares[part] * np.bincount(groups, row)[groups]) / totals
            for part, transform in self._transforms:
                changes[:, part] *= transform.derivative(shares[part])
        # Where a transform has no slope, as a root has none at 0, the value tells nothing.
        return np.where(np.isfinite(changes), changes, 0)

    def _errors(self, simulated: Floats) -> Floats:
        return self._loss.error(
            self.compared(simulated)[..., self._fitted_cells], self._fitted_observed
        )

    def loss(self, simulated: Floats) -> float:
        with np.errstate(all="ignore"):
            if self.joint:
                loss = float(self.joint.terms(self.compared(simulated)).sum())
            else:
                loss = self._loss.total(self._errors(simulated), self._fitted_weights)
        return loss if math.isfinite(loss) else math.inf

    def squares(self, loss: float) -> float:
        """What the squares of the `residuals` add up to. It rises with the loss."""
        return self.joint.squares(loss) if self.joint and loss < math.inf else loss

    def from_squares(self, squares: float) -> float:
        return self.joint.from_squares(squares) if self.joint else squares

    def recorded_loss(self, simulated: Floats) -> float:
        return (self.whole or self).loss(simulated)

    def residuals(self, simulated: Floats) -> Floats:
        """The vector whose squares add up to `squares`, for a loss that has one."""
        with np.errstate(all="ignore"):
            if self.joint:
                return self.joint.residuals(self.compared(simulated))
            return np.asarray(np.sqrt(self._fitted_weights) * self._errors(simulated))

    def lacking(self, simulated: Floats) -> Mask:
        """The values that are needed, and undefined."""
        return np.asarray(np.isnan(simulated) & ~self.holdouts)

    def why_no_loss(self, simulated: Floats) -> str:
        if (lacking := self.lacking(simulated)).any():
            return (
                f"No run has a value for {self.label(int(np.argmax(lacking)))}, which the data "
                "have. Give a `start` at which the model has it, or leave it out of the targets."
            )
        with np.errstate(all="ignore"):
            errors = (
                self.joint.terms(self.compared(simulated))[self.fitted]
                if self.joint
                else self._errors(simulated)
            )
            sizes = np.nan_to_num(np.abs(errors), nan=np.inf)
        at = int(np.flatnonzero(self.fitted)[np.argmax(sizes)])
        return (
            f"The model gave {simulated[at]:g} for {self.label(at)}, and the loss, share or "
            "transform of that is not a finite number."
        )

    @property
    def loss_of_a_constant(self) -> float:
        """The least that one number for every observation gives, for a sum of squares."""
        observed, weights = self._fitted_observed, self._fitted_weights
        pulls = weights / observed**2 if self.loss_name == "relative" else weights
        constant = np.full(len(observed), np.average(observed - observed[0], weights=pulls))
        return self._loss.total(self._loss.error(constant + observed[0], observed), weights)

    @property
    def in_units_of_sd(self) -> Mask:
        """The fitted cells whose residual is a multiple of an `sd` that was given."""
        return np.asarray(self.fitted & ~np.isnan(self.sd) & (self.loss_name == "squared"))

    def cell_losses(self, simulated: Floats) -> Floats:
        """Each observation's term of the loss, which is their sum, or for `max` the largest."""
        terms = np.zeros(len(simulated))
        if self.joint:  # its terms may be negative, or belong to whole series
            return terms
        with np.errstate(all="ignore"):
            sizes = np.abs(self._errors(simulated))
            terms[self.fitted] = self._fitted_weights * sizes ** (2 if self.sum_of_squares else 1)
        return terms

    def loss_of(self, simulated: Floats, cells: Mask) -> float:
        """The loss of the fitted ones among `cells`."""
        chosen = cells[self.fitted]
        with np.errstate(all="ignore"):
            if self.joint:
                loss = float(self.joint.terms(self.compared(simulated))[cells].sum())
            else:
                loss = self._loss.total(
                    self._errors(simulated)[chosen], self._fitted_weights[chosen]
                )
        return loss if math.isfinite(loss) else math.inf

    def fit_table(self, simulated: Floats, runs: Floats | None = None) -> list[dict[str, Any]]:
        """With `runs`, each row also says how far one run strays from their mean."""
        pairs = zip(self.as_shares(self.raw_observed), self.as_shares(simulated), strict=True)
        rows = [
            {
                **series.naming,
                "key": series.key(at),
                "observed": float(observed),
                "simulated": float(value),
                "role": series.spec.role,
            }
            for (series, at), (observed, value) in zip(self.cells(), pairs, strict=True)
        ]
        if runs is not None and len(runs) > 1:
            with np.errstate(all="ignore"):
                spread = np.std([self.as_shares(run) for run in runs], axis=0, ddof=1)
            for row, sd in zip(rows, spread.tolist(), strict=True):
                row["run_sd"] = sd
        for series, part in self.parts:
            if (sides := series.censoring) is not None:
                for at in np.flatnonzero(sides):
                    rows[part.start + at]["censored"] = "below" if sides[at] < 0 else "above"
        return rows[self.observed_cells]


def _groups(series: Series) -> Ints:
    """For each observation, the number of the group within which its share is taken."""
    columns = [series.spec.index.index(name) for name in series.spec.share or []]
    if not columns:
        return np.zeros(len(series.observed), np.intp)
    numbers: dict[tuple[Any, ...], int] = {}
    groups = (tuple(key[column] for column in columns) for key in series.keys)
    return np.array([numbers.setdefault(group, len(numbers)) for group in groups], np.intp)
