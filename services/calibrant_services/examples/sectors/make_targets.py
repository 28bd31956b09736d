"""Writes the synthetic targets: one run at known parameters, with errors of measurement."""

from pathlib import Path

import numpy as np
from model import SECTORS, simulate

BY_SECTOR = {
    "hiring": [0.3, 0.45, 0.35, 0.5, 0.2],
    "firing": [0.2, 0.4, 0.3, 0.55, 0.15],
    "elasticity": [0.5, 1.2, 0.9, 0.7, 1.3],
    "exports": [0.01, 0.06, 0.03, 0.015, 0.045],
    "progress": [0.008, 0.024, 0.015, 0.005, 0.02],
    "accelerator": [0.15, 0.45, 0.2, 0.35, 0.3],
    "rate_on_investment": [0.2, 0.5, 0.3, 0.9, 0.4],
    "pass_through": [0.2, 0.4, 0.5, 0.3, 0.55],
    "price_response": [0.05, 0.1, 0.08, 0.15, 0.18],
    "oil_use": [0.15, 0.8, 0.4, 0.5, 0.7],
}
SHARED = {
    "demand_trend": 0.007,
    "propensity": 0.6,
    "habit": 0.35,
    "rate_on_spending": 0.6,
    "benefits": 0.5,
    "wage_drift": 0.026,
    "indexation": 0.4,
    "phillips": 0.35,
    "learning": 0.3,
    "neutral_rate": 0.035,
    "bank_on_inflation": 1.6,
    "bank_speed": 0.5,
}
VECTORS = {name: dict(zip(SECTORS, values, strict=True)) for name, values in BY_SECTOR.items()}
TRUTH = SHARED | {f"{n}[{s}]": value for n, each in VECTORS.items() for s, value in each.items()}
FIXED = {"oil_shock": 0.06, "firms": 40, "years": 10}
ERROR = 0.25
"""With a run's own noise, that makes about the job's `sd`."""


def main() -> None:
    run, rng = simulate({**SHARED, **VECTORS, **FIXED}, seed=0), np.random.default_rng(1)
    years = run.pop("year")
    table = np.column_stack([years, *(rng.normal(each, ERROR).round(2) for each in run.values())])
    path = Path(__file__).with_name("synthetic_accounts.csv")
    np.savetxt(path, table, "%g", ",", header=",".join(["year", *run]), comments="")


if __name__ == "__main__":
    main()
