"""Stochastic models of 11 to 75 parameters, on which the searches were tuned.

Each simulates `n` runs at once, from parameters `u` that lie between 0 and 1. With `flaw` at 1 it
has a mechanism more, so data that are made so cannot quite be matched.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import special

from calibrant_core.arrays import Floats


def between(u: Floats, *ranges: tuple[float, float]) -> Floats:
    """A row for each range, from equal shares of `u`."""
    low, high = np.transpose(ranges)[:, :, None]
    return np.asarray(low + (high - low) * u.reshape(len(ranges), -1))


def economy(u: Floats, rng: Any, n: int, flaw: float) -> Floats:
    """Five sectors of unequal size with 12 parameters each, and 15 that they share. Five series
    over eight years, as in [taymaz1993]."""
    hiring, firing, markup, passing, response, progress, accelerator, elasticity, *rest = between(
        u[15:],
        *((0.1, 0.7), (0.1, 0.7), (-0.03, 0.03), (0.1, 0.7), (0, 0.3), (0, 0.02)),
        *((0, 0.8), (0.3, 2), (0, 0.1), (0, 0.3), (0.02, 0.06), (0, 1)),
    )
    exports, sharing, wear, on_rate = rest
    spending, habit, saving, drift, indexing, phillips, learning, *rest = between(
        u[:15],
        *((0.3, 0.8), (0.1, 0.7), (0, 1), (0, 0.02), (0.2, 0.8), (0, 0.4), (0.1, 0.6)),
        *((0.01, 0.05), (1, 2), (0, 0.8), (0.1, 0.6), (0, 0.06), (0, 0.015), (0, 3), (0, 0.3)),
    )[:, 0]
    neutral, hawk, dove, speed, shock, trend, phase, benefits = rest
    size = np.array([0.42, 0.27, 0.16, 0.1, 0.05])
    jobs, skill, price, wage, capital = np.zeros((5, n, 5))
    demand, expected, rate, level, output = np.zeros((5, n, 1))
    rate, rows = rate + 0.03, []
    for half in range(16):
        made, real_rate = jobs + skill + 0.2 * capital, rate - 2 * expected - 0.02
        wanted = demand + trend * half - elasticity * (price - level)
        gap = np.tanh(3 * (wanted + exports * np.sin(half / 1.7 + phase) - made)) / 3
        change = np.where(gap > 0, hiring * special.expit(1 - 30 * jobs), firing) * gap
        jobs = jobs + change + (rng.poisson(40 * np.exp(change)) / 40 - np.exp(change)) / 40
        invested = 0.05 * np.exp(3 * accelerator * gap - 5 * on_rate * real_rate)
        capital, skill = capital + invested - wear * np.exp(capital), skill + progress
        slack = (jobs @ size)[:, None]
        wage = wage + drift + indexing * expected + phillips * slack + sharing * gap
        cost = wage - skill + markup + shock * (half >= 6) + 0.02 * flaw * np.sin(half * size * 9)
        price = price + passing * (cost - price) + response * gap
        inflation, growth = (price @ size)[:, None] - level, (made @ size)[:, None] - output
        level, output = level + inflation, output + growth
        income = ((wage + (1 - benefits) * jobs) @ size)[:, None] - level
        demand = demand + habit * (spending * income - saving * real_rate - demand)
        expected = expected + learning * (inflation - expected)
        goal = neutral + hawk * (2 * expected - 0.02) + 0.02 + dove * slack
        rate = rate + speed * (np.logaddexp(0, 100 * goal) / 100 - rate)
        rows.append(
            np.hstack([2 * growth, 2 * inflation, slack, rate, 4 * invested @ size[:, None]])
        )
    return np.asarray(np.reshape(rows, (8, 2, n, 5)).mean(axis=1).transpose(1, 2, 0).reshape(n, 40))


@cache
def _wiring(size: int, evenly: bool) -> tuple[Floats, ...]:
    rng = np.random.default_rng([size, evenly])
    influence = np.ones(size) if evenly else rng.permutation(np.arange(1, size + 1)) ** -0.8
    inward = rng.normal(size=(size, 30)) * influence[:, None] / np.linalg.norm(influence)
    return inward, rng.normal(size=(5, 5)) / 3, rng.normal(size=(8, 5))


def network(u: Floats, rng: Any, n: int, flaw: float, evenly: bool = False) -> Floats:
    """Five series that drive each other, with rates that are mixtures of all the parameters. A few
    parameters matter most, unless they matter `evenly`."""
    inward, links, weather = _wiring(len(u), evenly)
    start, level, speed, gain, exposure, trend = (2.5 * (u - 0.5) @ inward).reshape(6, 5)
    state, rows = np.tile(0.5 * start, (n, 1)), []
    for year in range(8):
        goal = 0.7 * level + np.exp(0.5 * gain) * np.tanh(state @ links) + 0.05 * trend * year
        state = state + special.expit(speed) * (goal - state) + 0.15 * exposure * weather[year]
        state = state + (rng.poisson(900 * np.exp(0.1 * state)) / np.exp(0.1 * state) - 900) / 1000
        rows.append(np.exp(0.4 * state) + 0.02 * flaw * weather[-year])
    return np.asarray(np.transpose(rows, (1, 2, 0)).reshape(n, 40))


def labour(u: Floats, rng: Any, n: int, flaw: float) -> Floats:
    """16,000 people of three ages and two sexes move between four states, by logits with one, three
    or five terms. Stocks by group, and flows, in each of eight quarters."""
    age, sex = np.repeat([-1, 0, 1], 2), np.tile([-0.5, 0.5], 3)
    terms = len(u) // 12
    slopes = between(u, (-4, -1), *[(-1, 1)] * (terms - 1))
    people = np.tile(np.array([1500, 300, 500, 367]), (n, 6, 1))
    moving, rows = ~np.eye(4, dtype=bool), []
    for quarter in range(8):
        cycle = np.sin(quarter * 0.9) + 0 * age
        columns = np.transpose([1 + 0 * age, age, cycle, sex, age**2 - 2 / 3][:terms])
        odds = np.ones((6, 4, 4))
        odds[:, moving] = np.exp(columns @ slopes + 0.02 * flaw * (age * cycle)[:, None])
        flows = rng.multinomial(people, odds / odds.sum(axis=2, keepdims=True))
        people = flows.sum(axis=2)
        rows += [people.reshape(n, 24), flows.sum(axis=1)[:, moving]]
    return np.hstack(rows)


def towns(u: Floats, rng: Any, n: int, flaw: float) -> Floats:
    """An epidemic in linked towns, with three shared rates. Each town has a contact rate and a
    share of cases that is reported. Ten counts a town."""
    recovery, travel, cut = between(u[:3], (0.2, 0.6), (0, 0.2), (0.4, 1))[:, 0]
    contact, reported = between(u[3:], (0.4, 1.2), (0.1, 0.9))
    sick = np.full((n, len(contact)), 30)
    well, rows = 10_000 - sick, []
    for step in range(20):
        met = (1 - travel) * sick + travel * (np.roll(sick, 1, 1) + np.roll(sick, -1, 1)) / 2
        rate = contact * (cut if step >= 8 else 1) * (1 + 0.02 * flaw * np.sin(step))
        new = rng.binomial(well, 1 - np.exp(-rate * met / 10_000))
        well, sick = well - new, sick + new - rng.binomial(sick, recovery)
        rows.append(new)
    cases = rng.binomial(np.add(rows[::2], rows[1::2]), reported)
    return np.asarray(cases.transpose(1, 2, 0).reshape(n, -1))
