"""A vector is searched as its elements, and gathered only on the way to the model."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats
from calibrant_core.parameters.derived import Derived
from calibrant_core.spec.parameter import ParameterSpec


@dataclass(frozen=True)
class Vector:
    name: str
    spec: ParameterSpec

    @property
    def names(self) -> list[str]:
        return [f"{self.name}[{key}]" for key in self.spec.keys]

    def gathered(self, values: Mapping[str, Any]) -> Any:
        own = [values[name] for name in self.names]
        return own if self.spec.keys[0] == 0 else dict(zip(self.spec.keys, own, strict=True))

    def scattered(self, value: Any) -> dict[str, Any]:
        """Nothing, for a value of another shape."""
        own = dict(enumerate(value)) if isinstance(value, list) else value
        if not (isinstance(own, dict) and own.keys() == set(self.spec.keys)):
            return {}
        return {name: own[key] for name, key in zip(self.names, self.spec.keys, strict=True)}

    @property
    def orderings(self) -> list[str]:
        sign = {"increasing": "<=", "decreasing": ">=", None: ""}[self.spec.order]
        return [f"`{a}` {sign} `{b}`" for a, b in pairwise(self.names) if sign]

    @property
    def last_share(self) -> Derived | None:
        *others, last = self.names
        return Derived(last, self.spec.sum, dict.fromkeys(others, -1.0)) if self.spec.sum else None

    @property
    def exchangeable(self) -> bool:
        """Whether its elements all have one distribution."""
        first = self.spec.elements[0]
        return all(
            (e.min, e.max, e.prior) == (first.min, first.max, first.prior)
            for e in self.spec.elements
        )

    @property
    def is_coupled(self) -> bool:
        """Whether `coupled` gives its prior. Any other ordering is met as a constraint."""
        return bool(
            self.spec.sum or (self.spec.order and self.exchangeable and not self.spec.integer)
        )

    @property
    def free_names(self) -> list[str]:
        return self.names[:-1] if self.spec.sum else self.names

    @property
    def alphas(self) -> Floats:
        """Of the Dirichlet distribution of its shares, or of the gaps between ordered quantiles."""
        if not self.spec.sum:
            return np.ones(len(self.names) + 1)
        return np.array([e.prior["beta"]["a"] if e.prior else 1 for e in self.spec.elements], float)

    @property
    def _betas(self) -> tuple[Floats, Floats]:
        """Each piece that is broken off a stick is this beta share of what is left."""
        return self.alphas[:-1], np.cumsum(self.alphas[::-1])[::-1][1:]

    def coupled(self, quantiles: Floats) -> Floats:
        """From independent uniform columns: the free shares, or else ordered quantiles."""
        broken = special.betaincinv(*self._betas, quantiles)
        left = np.cumprod(1 - broken, axis=1)
        if self.spec.sum:
            return np.asarray(-np.diff(left, prepend=1, axis=1) * self.spec.sum)
        return np.asarray(left if self.spec.order == "decreasing" else 1 - left)

    def uncoupled(self, coupled: Floats) -> Floats:
        if self.spec.sum:
            left = 1 - np.cumsum(coupled, axis=1) / self.spec.sum
        else:
            left = coupled if self.spec.order == "decreasing" else 1 - coupled
        before = np.column_stack([np.ones(len(left)), left[:, :-1]]).clip(min=1e-300)
        return np.asarray(special.betainc(*self._betas, (1 - left / before).clip(0, 1)))

    def sorted_shares(self, free: Floats) -> Floats:
        """Sorted draws of exchangeable shares are draws of the ordered ones."""
        shares = np.sort(np.column_stack([free, (self.spec.sum or 1) - free.sum(axis=1)]), axis=1)
        return shares[:, :-1] if self.spec.order == "increasing" else shares[:, :0:-1]

    def dirichlet_residuals(self, shares: Floats) -> Floats:
        """Their squares add up to twice the log density lost since the mode.

        A Dirichlet is worth α − 1 counts of each share, so these are Poisson's deviance residuals.
        """
        counts = self.alphas - 1
        expected = np.maximum(counts.sum() * shares / (self.spec.sum or 1), 1e-300)
        deviances = 2 * (special.xlogy(counts, counts / expected) + expected - counts)
        return np.asarray(np.sign(expected - counts) * np.sqrt(np.maximum(deviances, 0)))
