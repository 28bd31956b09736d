"""Combinations of features, in which every pair that makes sense occurs."""

import random
from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple


class Design(NamedTuple):
    model: str
    parameters: str
    target: str
    method: str
    then: str

    @property
    def is_posterior(self) -> bool:
        return self.method in ("emulator", "ensemble", "laplace", "smc")

    @property
    def is_stochastic(self) -> bool:
        noisy = self.model in ("stochastic", "dying out", "with gaps")
        return noisy or (self.target == "moments" and self.model != "drawn once")

    @property
    def is_msm(self) -> bool:
        return self.method.startswith("msm")


LEVELS = Design(
    model="deterministic, stochastic, failing in part, dying out, with gaps, drawn once",
    parameters="plain, log, integer, vector, shares, ordered, constrained, open prior, one idle",
    target="sd, stated noise, estimated noise, unstated, counts, censored, rounded, aggregated, "
    "transformed, moments, no information",
    method="auto, least_squares, cma_es, msm, msm diagonal, msm by model, msm by file, emulator, "
    "ensemble, laplace, smc",
    then="bands, holdout, predict, check, other units, other order",
)


def makes_sense(design: Design) -> bool:
    model, parameters, target, _, then = design
    rules = [
        target != "moments"
        or (
            model in ("stochastic", "failing in part", "drawn once")
            and then in ("predict", "check")
        ),
        model != "drawn once" or (target == "moments" and not design.is_posterior),
        target != "no information" or (design.is_posterior and then in ("predict", "check")),
        # The runs that die out give next to nothing, which only counts can be fitted to.
        model != "dying out" or target == "counts",
        # It weights moments by their covariance, and so takes no likelihood and draws no bands.
        not design.is_msm or (target in ("sd", "moments", "aggregated") and then != "bands"),
        # Only those two can weigh a prior against moments.
        target != "moments"
        or parameters not in ("shares", "open prior")
        or design.is_msm
        or design.is_posterior,
        # Its data are one run, beside which there is no noise to estimate.
        not (design.is_stochastic and target == "estimated noise"),
        # `check` rightly finds that one, and `msm` calls its result unreliable.
        parameters != "one idle" or (then != "check" and not design.is_msm),
        then != "other units" or target not in ("counts", "rounded"),
    ]
    return all(rules)


EVERY_DESIGN = [
    design
    for design in map(Design._make, product(*(levels.split(", ") for levels in LEVELS)))
    if makes_sense(design)
]


def pairs_in(design: Design) -> set[tuple[tuple[int, str], ...]]:
    return set(combinations(enumerate(design), 2))


def pairwise(rng: random.Random) -> Iterator[Design]:
    """Greedily, until every pair has occurred."""
    left = set().union(*map(pairs_in, EVERY_DESIGN))
    while left:
        wanted = rng.choice(sorted(left))
        having = [
            design for design in EVERY_DESIGN if all(design[at] == name for at, name in wanted)
        ]
        rng.shuffle(having)
        best = max(having, key=lambda design: len(pairs_in(design) & left))
        left -= pairs_in(best)
        yield best
