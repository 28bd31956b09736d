"""Flights of 100 seats, sold in 5 fare classes over 5 time slices, in three seasons."""

from typing import Any

import numpy as np
from agents import CLASSES, FARES, HESITATION, SEATS, SLICES, bid_price, logistic, utility

SEASONS = np.array([0.7, 1.0, 1.4])  # demand, against the average
REVIEWS = 2  # times in a slice that the airline looks at a flight


def simulate(params: dict[str, Any], seed: int) -> dict[str, Any]:
    """The mean bookings of a flight. Arrays have a row a flight, and a column a class."""
    rng = np.random.default_rng(seed)
    demand = np.repeat(SEASONS, params["flights"])[:, None] / REVIEWS
    left = np.full((len(demand), 1), SEATS)
    bookings = np.zeros((len(demand), SLICES, len(FARES)))

    for time_slice in np.repeat(np.arange(1, SLICES + 1), REVIEWS):
        bid = bid_price(params, time_slice, left)
        is_open = logistic((FARES - bid) / HESITATION) > rng.random(left.shape)
        if params["customers_see"] == "cheapest":
            is_open &= is_open.cumsum(axis=1) == 1

        buyers = np.zeros(is_open.shape)
        for kind in ("business", "holiday"):
            appeal = is_open * np.exp(utility(params, kind, time_slice, FARES))
            chosen = appeal / (1 + appeal.sum(axis=1, keepdims=True))
            buyers += params[f"{kind}_{time_slice}"] * demand * chosen

        # When the seats run out, the dearest requests are served first.
        wanted = rng.poisson(buyers)[:, ::-1]
        sold = np.diff(np.minimum(wanted.cumsum(axis=1), left), axis=1, prepend=0)[:, ::-1]
        bookings[:, time_slice - 1] += sold
        left -= sold.sum(axis=1, keepdims=True)

    means = bookings.reshape(len(SEASONS), -1, SLICES, len(FARES)).mean(axis=1)
    season, time_slice, fare_class = np.indices(means.shape).reshape(3, -1)
    return {
        "season": season + 1,
        "slice": time_slice + 1,
        "class": CLASSES[fare_class],
        "bookings": means.ravel(),
    }
