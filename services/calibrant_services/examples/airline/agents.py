"""The three agents, each with a function that runs it alone, as its own data saw it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

SEATS, SLICES = 100, 5
FARES = np.array([1.0, 1.5, 2.0, 2.8, 3.8])  # in hundreds; class 1 is the cheapest
CLASSES = np.arange(1, len(FARES) + 1)
HESITATION = 0.25  # how far a fare must clear the bid price for its class to be surely open


def logistic(x: Any) -> Floats:
    return np.asarray(0.5 + 0.5 * np.tanh(x / 2))


def utility(params: dict[str, Any], kind: str, time_slice: Any, fare: Any) -> Floats:
    """Of a ticket, against staying at home. Slice 1 is the first, and 5 ends at departure."""
    worth = params[f"{kind}_worth"] + params[f"{kind}_urgency"] * (time_slice - 3)
    return np.asarray(worth - params[f"{kind}_thrift"] * fare)


def bid_price(params: dict[str, Any], time_slice: Any, seats_left: Any) -> Floats:
    """What the airline thinks a seat is worth if it is kept. It closes the classes below that."""
    sold = 1 - seats_left / SEATS
    slope = params["bid_load"] * sold - params["bid_time"] * (time_slice - 1)
    return np.asarray(params["bid_base"] + slope)


def _one_offer(params: dict[str, Any], kind: str) -> dict[str, Any]:
    """The share of customers who buy, when a single class is on offer."""
    slices, classes = np.meshgrid(np.arange(1, SLICES + 1), CLASSES, indexing="ij")
    bought = logistic(utility(params, kind, slices, FARES[classes - 1]))
    return {"slice": slices.ravel(), "class": classes.ravel(), "bought": bought.ravel()}


def business(params: dict[str, Any], seed: int) -> dict[str, Any]:
    return _one_offer(params, "business")


def holiday(params: dict[str, Any], seed: int) -> dict[str, Any]:
    return _one_offer(params, "holiday")


def airline(params: dict[str, Any], seed: int) -> dict[str, Any]:
    slices, left = np.meshgrid(
        np.arange(1, SLICES + 1), np.arange(10, SEATS + 1, 15), indexing="ij"
    )
    prices = bid_price(params, slices, left)
    return {"slice": slices.ravel(), "seats_left": left.ravel(), "bid_price": prices.ravel()}
