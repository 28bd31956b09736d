"""Makes up a country, writes its totals, and draws a survey that some households do not answer."""

import csv
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

REGIONS = {"north": 120, "middle": 240, "south": 180}  # villages in each
AGES = ["0-17", "18-39", "40-64", "65+"]
VILLAGES_DRAWN, HOUSEHOLDS_A_VILLAGE = 20, 20


def country(rng: np.random.Generator) -> tuple[dict[str, Any], Any]:
    """A column for each trait, with a row for each person; and who would answer."""
    region = np.repeat(list(REGIONS), list(REGIONS.values()))
    village = np.repeat(np.arange(len(region)), HOUSEHOLDS_A_VILLAGE)
    retired = rng.random(len(village)) < 0.25
    size = 1 + rng.binomial(np.where(retired, 1, 4), 0.42)
    home = np.repeat(np.arange(len(village)), size)
    rank = np.arange(len(home)) - np.repeat(np.cumsum(size) - size, size)
    adult = np.where(retired, 3, rng.integers(1, 3, len(village)))[home]
    age = np.where(rank >= 2, 0, adult)
    wealth = rng.normal(0, 0.1, len(region))[village] + rng.normal(0, 0.3, len(village))
    wealth += 0.15 * (region[village] == "middle")
    income = (
        np.array([0, 26, 36, 19])[age] * 1000 * np.exp(wealth[home] + rng.normal(0, 0.3, len(home)))
    )
    people = {"region": region[village][home], "village": village[home] + 1, "household": home + 1}
    people |= {"sex": rng.choice(["f", "m"], len(home)), "age": np.array(AGES)[age]}
    people["income"] = income.round(-1).astype(int)
    people["tax"] = (
        (0.3 * np.maximum(income - 12_000, 0) * rng.uniform(0.7, 1.1, len(home)))
        .round(-1)
        .astype(int)
    )
    # The old answer more often than the young, and the well off less often.
    answers = rng.random(len(village)) < np.where(retired, 0.85, 0.6) - 0.35 * wealth
    return people, answers[home]


def write(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with open(name, "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def main() -> None:
    rng = np.random.default_rng(0)
    people, answers = country(rng)
    drawn = [
        rng.choice(np.unique(people["village"][people["region"] == name]), VILLAGES_DRAWN, False)
        for name in REGIONS
    ]
    kept = np.isin(people["village"], drawn) & answers
    villages = [REGIONS[name] for name in people["region"][kept]]
    columns = [
        *(column[kept] for column in people.values()),
        [n / VILLAGES_DRAWN for n in villages],
        villages,
    ]
    write("synthetic_sample.csv", [*people, "weight", "villages"], zip(*columns, strict=True))
    counts = [
        (sex, age, ((people["sex"] == sex) & (people["age"] == age)).sum())
        for sex in "fm"
        for age in AGES
    ]
    write("synthetic_census.csv", ["sex", "age", "count"], counts)
    print({name: int((people["region"] == name).sum()) for name in REGIONS})
    print({name: int(people[name].sum()) for name in ("income", "tax")})


if __name__ == "__main__":
    main()
