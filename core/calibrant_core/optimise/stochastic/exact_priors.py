"""A fit's values end with a cell for each prior. Those cost no run, so they need not be learnt."""

import numpy as np

from calibrant_core.arrays import Floats
from calibrant_core.optimise.stochastic.design_region import DesignRegion
from calibrant_core.parameters.step_sizes import whole_steps

_STEP = 0.1
"""Of a difference, in sd of the design. At a prior's kink, a tiny one would give a vast slope."""


def take_out_priors(region: DesignRegion, values: Floats) -> Floats:
    """Sets those cells to the centre's, and gives all the values' slopes that were so taken out, in
    the region's coordinates."""
    space, x = region.space, region.centre
    steps = np.diag(np.maximum(whole_steps(space, x), _STEP * np.sqrt(np.diag(region.spread))))
    xs = space.snap(np.vstack([x, x + steps, x - steps]))
    found = np.array([space.penalties(space.arguments(point)) for point in space.decode(xs)])
    (ups, downs), cells = np.split(found[1:], 2), slice(-found.shape[1], None)
    moves = np.diag(np.subtract(*np.split(xs[1:], 2)))
    values[:, cells] = found[0]
    slopes = np.zeros((len(x), values.shape[1]))
    slopes[:, cells] = (ups - downs) / np.where(moves, moves, np.inf)[:, None]
    return np.asarray(np.linalg.solve(region.metric.T, np.nan_to_num(slopes, posinf=0, neginf=0)))
