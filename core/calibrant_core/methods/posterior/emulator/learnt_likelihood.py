"""A stochastic model's likelihood, learnt from its runs.

Several densities are fitted, to the outputs and to summaries of them. The log likelihood is a
weighted sum of theirs. The weights are those with which the outputs of held-out runs best pick
their own parameters out of other runs' [oord2018]. That measures what a posterior is for, and
compares densities of different quantities. The weights add up to less than 1 where the densities
are too sure of themselves, which widens the posterior by the emulator's own error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # its larger parts load on first use, which spares most commands
from numpy.random import Generator
from scipy import special

from calibrant_core.arrays import Floats, Ints, Mask
from calibrant_core.emulate.failures import chance_of_working
from calibrant_core.methods.posterior.emulator.densities import Density, Family
from calibrant_core.methods.posterior.emulator.summaries import Summaries, features_of
from calibrant_core.methods.posterior.emulator.transforms import OutputScales
from calibrant_core.numerics.mixtures import log_sum_exp
from calibrant_core.numerics.regression import (
    Features,
    Whitener,
    best_regression,
    curved_features,
)
from calibrant_core.tuning import heuristic


@dataclass(frozen=True)
class Tuning:
    contrasts: int = 60
    """The runs among which each held-out one must find its own parameters."""
    most_judged: int = 2400
    """Held-out runs, from which the weights are found."""
    runs_an_output: int = 6
    """With fewer, only summaries are used."""
    negligible: float = 0.04
    """A density with less than this share of the weight is dropped."""
    spike: float = heuristic(0.1, off=0)
    """A heap of runs is a spike if it is this share as wide as the runs about the data are."""
    around_a_spike: float = 0.4
    """Runs within this share of the way from a spike to the data belong to it."""
    runs_for_spikes: int = 400
    """Those that are searched for one."""
    runs_a_neighbour: int = 12
    fewest_neighbours: int = 5
    """A heap's width is the distance that holds one run in the first number, or else the second."""
    fewest_apart: int = 40
    """Runs that must be left outside a spike."""
    worst_contrast: int = 50
    best_contrast: int = -500
    """Limits on a difference of log densities, so that no one run decides the weights."""
    first_weight: float = 0.7
    """Of all the densities together, where the search for the weights starts."""
    most_outputs: int = 100
    """With more, only summaries are used."""
    fewest_farther: float = heuristic(20, off=1e9)
    """Runs far from the posterior, for densities that are fitted to all runs."""
    most_ranked: int = 300
    """New runs on which it is checked."""


TUNING = Tuning()


Name = tuple[str, str, int]


def _apart_from_any_spike(values: Floats, observed: Floats) -> Callable[[Floats], Mask]:
    """A test for runs unlike a heap of nearly equal ones, such as epidemics that died out at once.

    The heap's runs count as failures. That is exact, and spares a density their spike.
    """
    sd = values.std(axis=0) + 1e-300
    some, neighbours = (
        values[:: max(len(values) // TUNING.runs_for_spikes, 1)] / sd,
        max(
            min(len(values), TUNING.runs_for_spikes) // TUNING.runs_a_neighbour,
            TUNING.fewest_neighbours,
        ),
    )
    distances = scipy.spatial.distance.cdist(np.vstack([some, observed / sd]), some)
    reaches = np.sort(distances, axis=1)[:, min(neighbours, len(some) - 1)]
    spike = int(np.argmin(reaches[:-1]))
    radius = TUNING.around_a_spike * distances[-1, spike]
    if (
        reaches[spike] >= TUNING.spike * min(reaches[-1], distances[-1, spike])
        or (distances[spike] > radius).sum() < TUNING.fewest_apart
    ):
        radius = -1

    def is_unlike(rows: Floats) -> Mask:
        with np.errstate(over="ignore"):  # an output that never varied has next to no sd
            return np.asarray(np.linalg.norm(rows / sd - some[spike], axis=1) > radius)

    return is_unlike


def stacked(contrasts: Floats) -> Floats:
    """Weights, from each candidate's log densities by run and contrast, less those of its own."""
    contrasts = np.nan_to_num(contrasts, nan=TUNING.worst_contrast).clip(
        TUNING.best_contrast, TUNING.worst_contrast
    )

    def loss(weights: Floats) -> tuple[float, Floats]:
        logits = np.tensordot(weights, contrasts, 1)
        totals = log_sum_exp(logits, axis=1)
        slopes = np.tensordot(contrasts, np.exp(logits - totals[:, None]), 2) / len(totals)
        return float(totals.mean()), slopes

    count = len(contrasts)
    whole = scipy.optimize.LinearConstraint(np.ones((1, count)), 0, 1)
    found = scipy.optimize.minimize(
        loss,
        np.full(count, TUNING.first_weight / count),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints=[whole],
    )
    weights = np.where(found.x > TUNING.negligible * found.x.sum(), found.x, 0)
    return np.asarray(weights * min(found.x.sum(), 1) / (weights.sum() or 1))


@dataclass
class _Candidates:
    """Fitted to some `rows` of the runs. A density takes features, whose first columns are the
    outputs."""

    learner: "LearntLikelihood"
    rows: Ints

    @cached_property
    def _summaries(self) -> Summaries:
        return Summaries(
            self.learner.inputs[self.rows], self.learner.features[self.rows], self.learner.size
        )

    @cached_property
    def _families(self) -> dict[str, Family]:
        return {}

    def _family(self, of: str) -> Family:
        own = self.learner
        if of not in self._families:
            rows = np.concatenate([self.rows, own.farther]) if of == "all runs" else self.rows
            inputs = own.inputs[rows]
            outputs = (
                self._summaries.held_out if of == "summaries" else own.features[rows, : own.size]
            )
            if of not in own.curves:
                own.curves[of] = best_regression(
                    inputs, outputs, curved_features(inputs, own.rng)
                ).features
            self._families[of] = Family(inputs, outputs, own.curves[of], own.rng)
        return self._families[of]

    def density(self, of: str, kind: str, count: int) -> Density:
        if of == "summaries" and not self._summaries.held_out.size:
            return lambda features, inputs: np.zeros((len(features), len(inputs)))
        density, size = self._family(of).density(kind, count), self.learner.size
        reduced = self._summaries if of == "summaries" else lambda features: features[:, :size]
        return lambda features, inputs: density(reduced(features), inputs)


class LearntLikelihood:
    """From the runs that are `near` the posterior. The others serve where the model is simple."""

    def __init__(
        self,
        points: Floats,
        values: Floats,
        near: Mask,
        observed: Floats,
        series: Ints,
        rng: Generator,
        pulse: Callable[[], None],
        folds: int,
    ):
        self.rng, self._series, self._raw_observed = rng, series, observed
        usable = np.asarray((np.abs(values) < 1e100).all(axis=1))
        self._apart = _apart_from_any_spike(values[usable & near], observed)
        usable[usable] = self._apart(values[usable])
        self.training: Mask = usable & near
        self.whitened = Whitener(points[self.training])
        self._log_chance = None
        if not usable[near].all():
            self._log_chance = chance_of_working(points[near], usable[near], rng)
        self.inputs, self._values = self.whitened(points[usable]), values[usable]
        rows, self.farther = (
            np.flatnonzero(near[usable]),
            np.flatnonzero(~near[usable])[-len(points) // 2 :],
        )
        self.scales = OutputScales(self.inputs[rows], self._values[rows], observed, rng)
        self.size = self.scales.observed.shape[1]
        self.curves: dict[str, Features] = {}
        self.weights: dict[Name, float] = {}
        self._densities: list[tuple[float, Density]] = []
        if not self.size:
            return
        features = self._features(self._values)
        self.features, self._observed = features[:-1], features[-1:]
        names = self._names(len(rows) * (folds - 1) // folds)
        weights = stacked(self._contrasts(names, rng.permutation(rows), folds, pulse))
        self.weights = {
            name: weight for name, weight in zip(names, weights.tolist(), strict=True) if weight
        }
        whole = _Candidates(self, rows)
        self._densities = [(weight, whole.density(*name)) for name, weight in self.weights.items()]

    def _features(self, values: Floats) -> Floats:
        """With a last row for the data."""
        scaled = np.vstack([self.scales(values), self.scales.observed])
        return features_of(scaled, np.vstack([values, self._raw_observed]), self._series)

    def _names(self, runs: int) -> list[Name]:
        parameters, names = self.inputs.shape[1], list[Name]()
        if direct := self.size <= min(runs / TUNING.runs_an_output, TUNING.most_outputs):
            names += [("outputs", *each) for each in Family.names(runs, parameters, self.size)]
            names += [
                ("all runs", kind, 0)
                for kind in ("linear", "even")
                if len(self.farther) > TUNING.fewest_farther
            ]
        if self.size > 2 * parameters + 1 or not direct:
            names += [
                ("summaries", *each)
                for each in Family.names(runs, parameters, 2 * parameters)
                if each[0] != "linear"
            ]
        return names

    def _contrasts(
        self, names: list[Name], rows: Ints, folds: int, pulse: Callable[[], None]
    ) -> Floats:
        found, size = list[Floats](), min(TUNING.contrasts, len(rows) // folds)
        for held_out in np.array_split(rows, folds):
            if len(found) * size >= TUNING.most_judged:
                break
            candidates, densities = _Candidates(self, np.setdiff1d(rows, held_out)), []
            for name in names:
                pulse()
                densities.append(candidates.density(*name))
            for first in range(0, min(len(held_out), TUNING.most_judged) - size // 2, size):
                block = np.roll(held_out, -first)[:size]
                logs = np.array(
                    [density(self.features[block], self.inputs[block]) for density in densities]
                )
                found.append(logs - np.diagonal(logs, axis1=1, axis2=2)[:, :, None])
        return np.concatenate(found, axis=1)

    def _stack(self, features: Floats, inputs: Floats) -> Floats:
        terms = (weight * density(features, inputs) for weight, density in self._densities)
        return sum(terms, np.zeros((len(features), len(inputs))))

    def of_the_outputs(self, points: Floats) -> Floats:
        """Given that a run works."""
        return np.asarray(
            self._stack(self._observed, self.whitened(points))[0]
            if self.size
            else np.zeros(len(points))
        )

    def of_working(self, points: Floats) -> Floats:
        return self._log_chance(points) if self._log_chance else np.zeros(len(points))

    def ranks(self, points: Floats, values: Floats) -> Floats:
        """For new runs, where each one's parameters lie in the posterior that its outputs give.

        They are uniform if the emulator is right [talts2018].
        """
        usable = (np.abs(values) < 1e100).all(axis=1)
        points, values = points[usable], values[usable]
        if not self.size or len(points) < 2:
            return points[:0]
        alike = self._apart(values)
        points, values = points[alike][: TUNING.most_ranked], values[alike][: TUNING.most_ranked]
        features = self._features(np.vstack([values, self._values]))[: len(values)]
        weights = special.softmax(self._stack(features, self.whitened(points)), axis=1)
        below = np.einsum("ij,ijp->ip", weights, points[None] < points[:, None])
        tied = np.einsum("ij,ijp->ip", weights, points[None] == points[:, None])
        return np.asarray(below + tied * self.rng.random(points.shape))
