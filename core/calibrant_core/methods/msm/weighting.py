"""Where the moments' covariance comes from, and the weights that follow from it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.evaluation.budget import Stop
from calibrant_core.inference.residual_covariance import (
    ResidualCovariance,
    of_data,
    samples_of,
    stated,
    states_errors,
)
from calibrant_core.methods.msm.moment_weights import (
    EARLY_RIDGE,
    Informative,
    informative,
    plain_weights,
)
from calibrant_core.methods.msm.options import Msm
from calibrant_core.methods.msm.regression import is_large
from calibrant_core.numerics.whitening import Whitening
from calibrant_core.problem import Problem


@dataclass(frozen=True)
class Tuning:
    clusters_a_moment: int = 3
    """With fewer, the inverse of a bootstrap's covariance is mostly noise, and estimates under it
    are worse than under its diagonal [altonji1996]."""


TUNING = Tuning()


class NoCovarianceError(Stop):
    """The moments' covariance cannot be had. The reason is a sentence for the user."""


@dataclass(frozen=True)
class Weights:
    moments: Informative
    whitening: Whitening
    ridge: float
    """That of a final step."""
    noise: ResidualCovariance
    """What they were made from."""


@dataclass(frozen=True)
class Weighting:
    problem: Problem
    options: Msm

    @cached_property
    def known(self) -> Mask:
        """The moments whose errors do not come from the model's runs."""
        objective = self.problem.objective
        if not self.problem.stochastic:
            return ~objective.restrictions
        return self.options.known_errors(self.problem) & ~objective.restrictions

    @cached_property
    def _filed(self) -> ResidualCovariance | None:
        return self.options.filed_covariance(self.problem)

    @cached_property
    def given(self) -> ResidualCovariance:
        """The covariance of those."""
        objective = self.problem.objective
        if (filed := self._filed) is None:
            return stated(objective, self.known)
        return filed.only(self.known) + stated(objective, self.known & (filed.sd == 0))

    @property
    def bootstrapped(self) -> Mask:
        """The fitted moments whose variance, if it is `known`, is that of their resampled rows."""
        objective = self.problem.objective
        has_rows = objective.fitted & (samples_of(objective) >= 0) & np.isnan(objective.sd)
        return np.asarray(has_rows & (self._filed is None))

    @property
    def is_fixed(self) -> bool:
        """Whether the weights are known before any run."""
        return bool(self.known[self.problem.objective.fitted].all())

    @property
    def searches_once(self) -> bool:
        """Sharp weights give a distant start many poor minima, so the first search has plain ones.
        A large model cannot afford to travel twice."""
        return self.is_fixed and self.problem.stochastic and is_large(self.problem)

    @property
    def source(self) -> str:
        if self._filed:
            return "file"
        observed = self.problem.objective.observed_cells
        return "data" if (self.known & self.problem.objective.fitted)[observed].any() else "model"

    @cached_property
    def kind(self) -> str:
        """The job's, unless the data are too few for it."""
        options, objective = self.options, self.problem.objective
        moments = int((objective.fitted & states_errors(objective)).sum())
        asked = "weights" in options.model_fields_set
        too_few = not self.given.can_be_inverted(moments) or (
            not asked and self.given.dof < TUNING.clusters_a_moment * moments
        )
        return "diagonal" if options.weights == "optimal" and too_few else options.weights

    @property
    def follows_the_covariance(self) -> bool:
        return self.kind in ("optimal", "diagonal")

    def of_the_data(self, one_run: ResidualCovariance, ratios: Floats) -> ResidualCovariance:
        objective = self.problem.objective
        if (self.known | objective.restrictions).all():
            return self.given
        of_the_model = of_data(objective, one_run, ratios)
        if not self.known.any():
            return of_the_model
        rest = of_the_model.only(~self.known) + self.given
        return replace(rest, dof=self.given.dof) if self.is_fixed else rest

    def first(self, sd: Floats) -> Whitening:
        """For the first search. `sd` is a rough idea of each moment's noise."""
        objective, kind = self.problem.objective, self.kind
        if self.searches_once:
            return self.weights(self.given, sd).whitening
        if self.follows_the_covariance:
            kind = "relative" if np.isnan(objective.sd[objective.fitted]).any() else "user"
        return plain_weights(objective, kind, sd)

    def weights(self, noise: ResidualCovariance, sd: Floats, early: bool = False) -> Weights:
        """`noise` is that of the gaps."""
        objective = self.problem.objective
        if self.is_fixed:
            noise, sd = self.given, self.given.sd
        moments = informative(noise, np.flatnonzero(objective.fitted))
        if not len(moments.cells):
            raise NoCovarianceError(
                "Every moment is constant, the same on every seed. Give the targets an `sd`, or "
                "give micro data with `moments`; or, if the seed matters, set "
                "`model.stochastic: true`."
            )
        if self.kind == "optimal":
            ridge = moments.needed_ridge if self.options.ridge is None else self.options.ridge
            return Weights(moments, moments.weights(max(ridge, EARLY_RIDGE * early)), ridge, noise)
        if self.kind == "diagonal":
            cells = np.flatnonzero(objective.fitted & (noise.sd > 0))
            return Weights(moments, Whitening(cells, 1 / noise.sd[cells]), 0, noise)
        plain = plain_weights(objective, self.kind, sd)
        typical = math.sqrt(((plain.root * noise.sd[plain.fitted]) ** 2).mean())
        return Weights(moments, replace(plain, root=plain.root / typical), 0, noise)
