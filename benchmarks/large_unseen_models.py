"""Large stochastic models that were written after the methods were settled, and never tuned on.

They have the form of those in `large_models`.
"""

from typing import Any

import numpy as np
from scipy import special

from benchmarks.large_models import between
from calibrant_core.arrays import Floats


def food_web(u: Floats, rng: Any, n: int, flaw: float) -> Floats:
    """Five levels of three species, each with five parameters. Each level eats the one below. The
    log of each level's biomass, in eight years."""
    ranges = (0.3, 0.9), (0.6, 1.4), (0, 0.5), (0, 0.3), (-0.15, 0.15)
    growth, room, appetite, defence, weather = between(u, *ranges).reshape(5, 5, 3)
    sizes = 1500 * np.array([1, 0.3, 0.1])
    counts, rows = np.tile(sizes / 2, (n, 5, 1)), []
    for year in range(8):
        levels = counts.sum(axis=2, keepdims=True) / sizes.sum()
        eaten = (appetite * counts).sum(axis=2, keepdims=True) / sizes.sum()
        food, danger = np.zeros((2, n, 5, 1))
        food[:, 1:], danger[:, :-1] = levels[:, :-1] / (1 + levels[:, :-1]), eaten[:, 1:]
        rate = growth * (1 - counts / sizes / room) + appetite * food - (1 - defence) * danger
        rate = rate + weather * np.cos(2 * year) + 0.02 * flaw * np.sin(3 * year + np.c_[:5])
        counts = rng.poisson(counts * np.exp(rate))
        rows.append(np.log(1 + counts.sum(axis=2)))
    return np.asarray(np.transpose(rows, (1, 2, 0)).reshape(n, 40))


def clinics(u: Floats, rng: Any, n: int, flaw: float) -> Floats:
    """Waiting lists at clinics that refer patients to the next, with three shared parameters and
    four for each. Those who wait, and those who are treated, in six quarters."""
    referred, winter, hurry = between(u[:3], (0, 0.4), (0, 0.5), (0, 0.6))[:, 0]
    ranges = (60, 200), (0.15, 0.6), (0.02, 0.25), (-0.05, 0.05)
    arrivals, speed, leaving, trend = between(u[3:], *ranges)
    waiting, treated, rows = np.full((n, len(speed)), 200), np.zeros((n, len(speed))), []
    for step in range(12):
        season = 1 + winter * np.cos(step * np.pi / 4) + 0.01 * flaw * np.sin(2 * step)
        new = arrivals * season * np.exp(trend * step) + referred * np.roll(treated, 1, axis=1)
        waiting = waiting + rng.poisson(new)
        before, treated = (
            treated,
            rng.binomial(waiting, 1 - np.exp(-speed * (waiting / 300) ** hurry)),
        )
        waiting = waiting - treated - rng.binomial(waiting - treated, leaving)
        rows += [waiting, before + treated] * (step % 2)
    return np.asarray(np.transpose(rows, (1, 2, 0)).reshape(n, -1))


def cohorts(u: Floats, rng: Any, n: int, flaw: float) -> Floats:
    """A cancer's natural history in groups of 30,000 people, with six parameters each. Cases found
    early and late, and deaths, at eight ages."""
    ranges = (-5, -3.5), (0, 0.3), (-1.5, 0.5), (-2.5, -0.5), (-1, 1), (-1.5, 0.5)
    onset, ageing, *logits = between(u, *ranges)
    spreading, screening, symptoms, dying = special.expit(logits)
    well, rows = np.full((n, len(onset)), 30_000), []
    early, late = np.full((2, n, len(onset)), 200)
    for age in range(8):
        new = rng.binomial(
            well, special.expit(onset + ageing * age + 0.01 * flaw * (age - 4) ** 2 / 4)
        )
        caught = rng.binomial(early, screening * (1.5 if age >= 4 else 0.7))
        spread, shown = rng.binomial(early - caught, spreading), rng.binomial(late, symptoms)
        dead = rng.binomial(late - shown, dying)
        well, early, late = well - new, early + new - caught - spread, late + spread - shown - dead
        rows += [caught, shown, dead]
    return np.asarray(np.transpose(rows, (1, 2, 0)).reshape(n, -1))


def rivers(u: Floats, rng: Any, n: int, flaw: float) -> Floats:
    """Fifteen catchments of five parameters each drain to five gauges. Flows in eight seasons."""
    ranges = (40, 200), (0.5, 3), (0.1, 0.7), (0.05, 0.4), (0.7, 1.3)
    capacity, shape, drainage, drying, wetness = between(u, *ranges)
    areas = np.tile([0.65, 0.25, 0.1], 5)
    soil, ground, rows = np.full((n, 15), 40.0), np.full((n, 15), 30.0), []
    for month, mean in enumerate(np.tile([70, 20, 5, 45, 90, 10, 30, 60], 2)):
        rain = wetness * rng.poisson(np.full((n, 15), 8.0 * mean)) / 8
        runoff = rain * np.minimum(soil / capacity, 1) ** shape
        soil = (soil + rain - runoff) * (1 - drying * (1 + 0.3 * flaw * np.sin(month)))
        released = drainage * (ground + runoff / 2)
        ground = ground + runoff / 2 - released
        rows.append(((runoff / 2 + released) * areas).reshape(n, 5, 3).sum(axis=2))
    return np.asarray(np.add(rows[::2], rows[1::2]).transpose(1, 2, 0).reshape(n, 40))
