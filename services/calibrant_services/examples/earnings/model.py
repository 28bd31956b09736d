"""Log wages from experience and schooling, with chance (Klevmarken, section 4.3)."""

from pathlib import Path
from typing import Any

import numpy as np

PEOPLE = np.genfromtxt(Path(__file__).with_name("people.csv"), delimiter=",", names=True)


def simulate(params: dict[str, float], seed: int) -> dict[str, Any]:
    experience = PEOPLE["experience"]
    schooling = np.maximum(PEOPLE["schooling"], params["compulsory_years"])
    expected = (
        params["constant"]
        + params["experience"] * experience
        + params["experience_squared"] * experience**2
        + params["schooling"] * schooling
    )
    luck = np.sqrt(params["variance"]) * np.random.default_rng(seed).standard_normal(len(PEOPLE))
    return {"log_wage": expected + luck, "experience": experience, "schooling": schooling}
