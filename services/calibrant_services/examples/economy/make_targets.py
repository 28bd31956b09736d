"""Writes the synthetic targets: one run at known parameters, with errors of measurement."""

import csv
from pathlib import Path

import numpy as np
from model import simulate

TRUTH = {
    "propensity": 0.735,
    "spending_speed": 0.35,
    "rate_on_spending": 1,
    "benefits": 0.5,
    "dividends": 0.3,
    "price_elasticity": 2.5,
    "export_swing": 0.08,
    "import_swing": 0.1,
    "hiring": 0.25,
    "firing": 0.2,
    "stock_weight": 0.1,
    "spoilage": 0.01,
    "markup": 1.22,
    "pass_through": 0.15,
    "price_response": 0.1,
    "max_price_change": 0.05,
    "wage_drift": 0.025,
    "indexation": 0.5,
    "phillips": 0.3,
    "profit_sharing": 0.1,
    "accelerator": 0.12,
    "rate_on_investment": 0.2,
    "progress": 0.013,
    "imitation": 0.2,
    "learning": 0.3,
    "neutral_rate": 0.04,
    "bank_on_inflation": 1.5,
    "bank_on_employment": 0.5,
    "bank_speed": 0.3,
}
FIXED = {"depreciation": 0.065, "luck": 0.003, "fashion": 0.01, "firms": 200, "years": 15}
ERRORS = {"growth": 0.3, "inflation": 0.3, "employment": 0.3, "interest": 0.2}


def main() -> None:
    run, rng = simulate(TRUTH | FIXED, seed=0), np.random.default_rng(1)
    columns = [rng.normal(run[name], sd).round(2) for name, sd in ERRORS.items()]
    with Path(__file__).with_name("synthetic_accounts.csv").open("w", newline="") as file:
        rows = zip(run["year"], *columns, strict=True)
        csv.writer(file, lineterminator="\n").writerows([["year", *ERRORS], *rows])


if __name__ == "__main__":
    main()
