"""Writes the synthetic targets: each model at known parameters, with errors of known size."""

import csv
from pathlib import Path
from typing import Any

import agents
import numpy as np
from model import simulate

TRUTH = {
    "business_worth": 1.6,
    "business_urgency": 0.2,
    "business_thrift": 0.5,
    "holiday_worth": 2.4,
    "holiday_urgency": -0.15,
    "holiday_thrift": 1.7,
    "bid_base": 0.7,
    "bid_load": 2.2,
    "bid_time": 0.2,
    **{f"business_{at}": rate for at, rate in enumerate([3, 5, 9, 16, 22], 1)},
    **{f"holiday_{at}": rate for at, rate in enumerate([32, 28, 20, 12, 6], 1)},
}
FIXED = {"flights": 200, "customers_see": "all"}
OFFERS = 400  # behind each share of customers who bought


def tables(seed: int) -> dict[str, dict[str, Any]]:
    rng, params, made = np.random.default_rng(seed), TRUTH | FIXED, {}
    for kind in ("business", "holiday"):
        table = getattr(agents, kind)(params, 0)
        chance = table["bought"]
        weight = 1 / (chance * (1 - chance))  # how the errors compare, but not how large they are
        made[kind] = table | {"bought": rng.binomial(OFFERS, chance) / OFFERS, "weight": weight}
    table = agents.airline(params, 0)
    sd = np.full(len(table["slice"]), 0.1)
    made["airline"] = table | {"bid_price": rng.normal(table["bid_price"], sd), "sd": sd}

    # The bookings are those of one year's flights, and the records of them are not exact either.
    runs = [simulate(params, int(each)) for each in rng.integers(2**31, size=100)]
    bookings = np.array([run["bookings"] for run in runs])
    error = 0.05 + 0.03 * bookings.mean(axis=0)
    sd = np.hypot(bookings.std(axis=0), error)
    made["bookings"] = runs[0] | {"bookings": rng.normal(bookings[0], error).clip(0), "sd": sd}
    return made


def as_csv(table: dict[str, Any], file: Any) -> None:
    columns = (np.round(column, 4).tolist() for column in table.values())
    csv.writer(file, lineterminator="\n").writerows([list(table), *zip(*columns, strict=True)])


def main() -> None:
    for name, table in tables(seed=0).items():
        with Path(__file__).with_name(f"synthetic_{name}.csv").open("w", newline="") as file:
            as_csv(table, file)


if __name__ == "__main__":
    main()
