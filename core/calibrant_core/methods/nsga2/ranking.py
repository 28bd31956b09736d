"""Who is better, with several losses. Each function takes a row of them for each point."""

import numpy as np

from calibrant_core.arrays import Floats, Ints, Mask


def dominates(one: Floats, other: Floats) -> Mask:
    return np.asarray((one <= other).all(axis=-1) & (one < other).any(axis=-1))


def ranks(losses: Floats, violations: Floats) -> Ints:
    """0 for the points that none dominates, 1 for those that only they dominate, and so on.

    Deb's rule: a point that meets the constraints beats any that does not, and of two that do
    not, the nearer one wins.
    """
    feasible = violations <= 0
    own = losses[feasible]
    if losses.shape[1] == 1:
        levels = np.unique(own[:, 0], return_inverse=True)[1]
    else:
        levels = np.zeros(len(own), np.intp)
        order = np.lexsort(own.T)  # whoever dominates a point comes before it
        for at, point in enumerate(order):
            above = order[:at][dominates(own[order[:at]], own[point])]
            levels[point] = levels[above].max(initial=-1) + 1
    found = np.empty(len(losses), np.intp)
    found[feasible] = levels
    behind = np.unique(violations[~feasible], return_inverse=True)[1]
    found[~feasible] = levels.max(initial=-1) + 1 + behind
    return found


def crowding(losses: Floats) -> Floats:
    """How much room each point of one front has. Its ends have endless room."""
    room = np.zeros(len(losses))
    for column in losses.T:
        order = np.argsort(column, kind="stable")
        if np.isfinite(column).all() and (width := np.ptp(column)):
            room[order[1:-1]] += (column[order[2:]] - column[order[:-2]]) / width
            room[order[[0, -1]]] = np.inf
    return room


def best_first(losses: Floats, violations: Floats) -> Ints:
    """By rank, and within one by room: the crowded comparison."""
    levels, room = ranks(losses, violations), np.zeros(len(losses))
    for level in np.flatnonzero(np.bincount(levels) > 1):
        room[levels == level] = crowding(losses[levels == level])
    return np.lexsort((-room, levels))
