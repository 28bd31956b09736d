"""200 firms that reinvest a share of a noisy output (Jalali, Rahmandad and Ghoddusi)."""

from functools import lru_cache
from typing import Any

import numpy as np

FIRMS, YEARS, STEPS_A_YEAR = 200, 10, 32
BEST_SIZE = 1000  # the resources at which the return on them peaks
PERSISTENCE = 0.9375  # of a shock, from one step to the next


@lru_cache(maxsize=32)
def chance(seed: int) -> tuple[Any, Any]:
    """Each firm's first size, and its shock at every step, as standard normal numbers."""
    draws = np.random.default_rng(seed).standard_normal((1 + YEARS * STEPS_A_YEAR, FIRMS))
    sizes, shocks = draws[0], draws[1:]
    shocks[1:] *= np.sqrt(1 - PERSISTENCE**2)
    for step in range(1, len(shocks)):
        shocks[step] += PERSISTENCE * shocks[step - 1]
    return sizes, shocks


def simulate(params: dict[str, float], seed: int) -> dict[str, Any]:
    sizes, shocks = chance(seed)
    resources = params["mu0"] + params["sd0"] * sizes
    returns = params["gamma"] / BEST_SIZE**2 * (1 + params["sigma"] * shocks)
    kept, invested = 1 - 1 / (params["alpha"] * STEPS_A_YEAR), params["beta"] / STEPS_A_YEAR
    profits = []
    with np.errstate(all="ignore"):  # a firm that overflows makes the run a failed one
        for step, luck in enumerate(returns, 1):
            output = resources * resources * (2 * BEST_SIZE - resources) * luck
            if step % STEPS_A_YEAR == 0:
                profits.append((1 - params["beta"]) * output)
            resources = kept * resources + invested * output
    return {"year": np.repeat(np.arange(1, YEARS + 1), FIRMS), "profit": np.concatenate(profits)}
