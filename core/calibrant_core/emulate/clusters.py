"""An emulator for runs that lie in separate places, such as the modes of a posterior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from calibrant_core.arrays import Floats
from calibrant_core.emulate.emulator import Emulator
from calibrant_core.emulate.outputs import OutputEmulator
from calibrant_core.numerics.mixtures import Mixture, best_fitted
from calibrant_core.tuning import PerParameter


@dataclass(frozen=True)
class Tuning:
    overlap: float = 1.3
    """A cluster's emulator is fitted to so many times its own runs, so that neighbours agree."""
    fewest_runs: PerParameter = PerParameter(4, 8)
    """For one cluster's emulator."""


TUNING = Tuning()


class ClusteredEmulator:
    def __init__(
        self,
        clusters: Mixture,
        points: Floats,
        outputs: Floats,
        rng: Generator,
        pulse: Callable[[], None],
    ):
        self._clusters, self._experts = clusters, list[Emulator]()
        labels, self.held_out = clusters.nearest(points), np.zeros_like(outputs)
        for at, distances in enumerate(clusters.distances(points)):
            pulse()
            rows = labels == at
            count = max(int(TUNING.overlap * rows.sum()), TUNING.fewest_runs(points.shape[1]))
            rows[np.argsort(distances)[:count]] = True
            self._experts.append(expert := OutputEmulator(points[rows], outputs[rows], rng))
            self.held_out[labels == at] = expert.held_out[labels[rows] == at]

    def __call__(self, points: Floats) -> Floats:
        labels = self._clusters.nearest(points)
        outputs = np.empty((len(points), self.held_out.shape[1]))
        for at in np.unique(labels).tolist():
            outputs[labels == at] = self._experts[at](points[labels == at])
        return outputs


def best_emulator(
    points: Floats, outputs: Floats, rng: Generator, pulse: Callable[[], None]
) -> Emulator:
    """One for all the runs, or one for each cluster of them if those predict better."""
    choices: list[Emulator] = [OutputEmulator(points, outputs, rng)]
    if len((clusters := best_fitted(points, rng)).weights) > 1:
        choices.append(ClusteredEmulator(clusters, points, outputs, rng, pulse))
    return min(choices, key=lambda each: float(np.abs(each.held_out).sum()))
