"""Turns raw residuals g into whitened ones W^½ g, whose squares add up to g'Wg."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats, Ints, Mask

PENALTY = 1e5
"""An exact benchmark's weight in a linear step, over that which halves its gap."""


@dataclass(frozen=True)
class Whitening:
    """The square root of a weight matrix. The last axis of every array runs over the targets."""

    fitted: Ints
    root: Any
    """A matrix, perhaps sparse, or its diagonal alone."""
    restrictions: Ints = field(default_factory=lambda: np.empty(0, np.intp))
    restriction_root: Floats = field(default_factory=lambda: np.empty(0))
    exact: Mask = field(default_factory=lambda: np.empty(0, bool))
    """Which of the benchmarks must be met exactly."""

    def __call__(self, raw_residuals: Floats) -> Floats:
        own = raw_residuals[..., self.fitted]
        own = own * self.root if self.root.ndim == 1 else own @ self.root.T
        return np.concatenate(
            [own, raw_residuals[..., self.restrictions] * self.restriction_root], axis=-1
        )

    def on_raw_residuals(self, rows: Floats, targets: int) -> Floats:
        """Rows that multiply residuals, as rows that multiply gaps."""
        own, rest = rows[:, : len(self.fitted)], rows[:, len(self.fitted) :]
        full = np.zeros((len(rows), targets))
        full[:, self.fitted] = own * self.root if self.root.ndim == 1 else own @ self.root
        full[:, self.restrictions] = rest * self.restriction_root
        return full

    @property
    def without_restrictions(self) -> "Whitening":
        return Whitening(self.fitted, self.root)

    def with_exact_root(self, root: Floats | float) -> "Whitening":
        changed = self.restriction_root.copy()
        changed[self.exact] = root
        return replace(self, restriction_root=changed)

    def with_penalty(self, factor: float) -> "Whitening":
        return self.with_exact_root(factor * self.restriction_root[self.exact])
