"""Firms that set prices, hire and invest, quarter by quarter, and the economy that they make."""

from types import SimpleNamespace
from typing import Any

import numpy as np

CAPITAL_SHARE = 0.3
NORMAL_EMPLOYMENT, NORMAL_INFLATION, NORMAL_REAL_RATE, NORMAL_STOCKS = 0.93, 0.02, 0.02, 0.2
CAPITAL_TO_OUTPUT = 2.0


def abroad(year: float) -> tuple[float, float]:
    """The cycles of foreign demand and of import prices, which are the same in every run."""
    demand = np.sin(2 * np.pi * year / 6.5) + 0.5 * np.sin(2 * np.pi * year / 3.7)
    return demand, np.sin(2 * np.pi * year / 9)


def simulate(params: dict[str, Any], seed: int) -> dict[str, Any]:
    p, rng = SimpleNamespace(**params), np.random.default_rng(seed)
    quarters = 4 * p.years
    shocks = rng.standard_normal((quarters, 2, p.firms), np.float32)

    # A value for each firm. At the start, the average firm's output and price are 1.
    productivity = np.exp(np.linspace(-0.08, 0.08, p.firms))
    capital, price, staff = np.ones(p.firms), np.ones(p.firms), np.ones(p.firms)
    wage, stocks = np.full(p.firms, 0.62), np.full(p.firms, NORMAL_STOCKS)
    taste = np.log(productivity)

    level, consumption, investment = 1.0, 0.55, 0.17
    expected, rate = NORMAL_INFLATION, NORMAL_INFLATION + NORMAL_REAL_RATE
    first_output, record = productivity.mean(), np.empty((quarters, 4))

    for quarter in range(quarters):
        foreign_demand, import_prices = abroad(quarter / 4)
        output = productivity * capital**CAPITAL_SHARE * staff ** (1 - CAPITAL_SHARE)
        total, employment = output.mean(), NORMAL_EMPLOYMENT * staff.mean()
        potential = total * (NORMAL_EMPLOYMENT / employment) ** (1 - CAPITAL_SHARE)
        dear_money = rate - expected - NORMAL_REAL_RATE

        # Households spend their wages and benefits, and share their custom among the firms.
        wages = wage @ staff / p.firms / level
        income = wages * (1 + p.benefits * (1 / employment - 1)) + p.dividends * (total - wages)
        wanted = p.propensity * income * np.exp(-p.rate_on_spending * dear_money)
        consumption += p.spending_speed * (wanted - consumption)
        exports = 0.28 * potential * (1 + p.export_swing * foreign_demand)
        appeal = np.exp(taste) * (price / level) ** -p.price_elasticity
        demand = (consumption + investment + exports) * appeal / appeal.mean()

        # Each firm reads its order book and its stocks, and acts on the pressure that it feels.
        stocks = np.maximum(stocks * (1 - p.spoilage) + (output - demand) / 4, 0)
        glut = stocks / output - NORMAL_STOCKS
        pressure = np.tanh(np.log(demand / output) - p.stock_weight * glut)

        jobless = max(1 - employment, 0) / (1 - NORMAL_EMPLOYMENT)
        speed = np.where(pressure > 0, p.hiring * min(jobless, 1.5), p.firing)
        raises = p.indexation * expected + p.wage_drift + p.profit_sharing * pressure
        raises += p.phillips * (employment - NORMAL_EMPLOYMENT)
        cost = wage * staff / output + 0.2 * level * (1 + p.import_swing * import_prices)
        change = p.pass_through * np.log(p.markup * cost / price) + p.price_response * pressure
        outlay = (
            p.depreciation + 0.02 + p.accelerator * pressure - p.rate_on_investment * dear_money
        )
        outlay = np.maximum(outlay, 0)
        catching_up = p.imitation * np.log(productivity.mean() / productivity)

        investment = CAPITAL_TO_OUTPUT * (outlay @ capital) / p.firms
        staff *= 1 + speed * pressure
        wage *= np.exp(raises / 4)
        price *= np.exp(np.clip(change + expected / 8, -p.max_price_change, p.max_price_change))
        capital *= 1 + (outlay - p.depreciation) / 4
        productivity *= np.exp((p.progress + catching_up) / 4 + p.luck * shocks[quarter, 0])
        taste = 0.9 * taste + p.fashion * shocks[quarter, 1]

        # The central bank follows a Taylor rule.
        before, level = level, price @ output / output.sum()
        inflation = 4 * np.log(level / before)
        expected += p.learning * (inflation - expected)
        aim = p.neutral_rate + p.bank_on_inflation * (expected - NORMAL_INFLATION)
        aim += p.bank_on_employment * (employment - NORMAL_EMPLOYMENT)
        rate += p.bank_speed * (max(aim, 0) - rate)
        record[quarter] = total, inflation, employment, rate

    yearly_output, inflation, employment, interest = record.reshape(-1, 4, 4).mean(axis=1).T
    return {
        "year": np.arange(1, p.years + 1),
        "growth": 100 * np.diff(np.log([first_output, *yearly_output])),
        "inflation": 100 * inflation,
        "employment": 100 * employment,
        "interest": 100 * interest,
    }
