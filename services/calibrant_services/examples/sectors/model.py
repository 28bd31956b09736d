"""Firms in five sectors set prices, hire and invest, and a central bank sets the interest rate."""

from types import SimpleNamespace
from typing import Any

import numpy as np

SECTORS = {"services": 0.45, "industry": 0.25, "trade": 0.15, "building": 0.1, "farming": 0.05}
"""Each one's share of the economy."""
NORMAL_INFLATION, NORMAL_UNEMPLOYMENT = 0.02, 0.06


def simulate(params: dict[str, Any], seed: int) -> dict[str, Any]:
    # A sector's parameter becomes a column, which is the same for all the sector's firms.
    columns = {
        name: np.array([[value[sector]] for sector in SECTORS])
        for name, value in params.items()
        if isinstance(value, dict)
    }
    p, rng = SimpleNamespace(**params | columns), np.random.default_rng(seed)
    shares = np.array(list(SECTORS.values()))

    # These are logs, with a value for each firm. All start at 0.
    staff, skill, capital, wage, price, taste = np.zeros((6, len(SECTORS), p.firms))
    spending, level, expected, rate = 0.0, 0.0, NORMAL_INFLATION, p.neutral_rate
    made, rows = np.zeros(len(SECTORS)), []

    for step in range(2 * p.years):  # half a year each
        luck, fashion = rng.normal(size=(2, *staff.shape))
        abroad, oil = np.sin(step / 2.1), p.oil_shock * (8 <= step < 12)
        dear_money = rate - expected - (p.neutral_rate - NORMAL_INFLATION)

        # Each firm compares its orders with what it can make, and acts on the gap.
        taste = 0.8 * taste + 0.03 * fashion
        orders = spending + p.demand_trend * step / 2 + p.exports * abroad + taste
        orders -= p.elasticity * (price - level)
        gap = np.tanh(3 * (orders - (staff + skill + 0.3 * capital))) / 3
        staff += np.where(gap > 0, p.hiring, p.firing) * gap
        capital += p.accelerator * gap - p.rate_on_investment * dear_money
        skill += p.progress / 2 + 0.01 * luck

        jobs = float(shares @ staff.mean(axis=1))
        wage += (p.wage_drift + p.indexation * expected + p.phillips * jobs) / 2
        cost = wage - skill + p.oil_use * oil
        price += p.pass_through * (cost - price) + p.price_response * gap

        # Households spend out of their real income, and the bank leans against inflation.
        inflation = 2 * (float(shares @ price.mean(axis=1)) - level)
        level += inflation / 2
        income = float(shares @ wage.mean(axis=1)) - level + (1 - p.benefits) * jobs
        spending += p.habit * (p.propensity * income - p.rate_on_spending * dear_money - spending)
        expected += p.learning * (inflation - expected)
        aim = p.neutral_rate + p.bank_on_inflation * (expected - NORMAL_INFLATION)
        rate += p.bank_speed * (aim - rate)

        before, made = made, (staff + skill + 0.3 * capital).mean(axis=1)
        unemployment = NORMAL_UNEMPLOYMENT * np.exp(-8 * jobs)
        rows.append([*2 * (made - before), inflation, unemployment, rate])

    # In percent a year. A sector's name stands for its growth.
    yearly = 100 * np.reshape(rows, (p.years, 2, -1)).mean(axis=1).T
    names = [*SECTORS, "inflation", "unemployment", "interest"]
    return {"year": list(range(1, p.years + 1))} | dict(zip(names, yearly, strict=True))
