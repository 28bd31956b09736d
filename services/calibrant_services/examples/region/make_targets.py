"""Writes the synthetic targets: one run at known parameters, as a statistics office shows it."""

import csv
from collections import Counter
from pathlib import Path
from typing import Any

from model import simulate
from ruamel.yaml import YAML

FOLDER = Path(__file__).parent
TRUTH = {
    "age_min_child": 19,
    "age_max_child": 42,
    "children": 3,
    "couple_chance": 0.02,
    "join_trials": 12,
    "split_chance": 0.04,
    "accept_residence": 0.2,
    "room_margin": 1,
    "study_outside": 0.4,
    "regional_jobs": 0.3,
    "job_growth": -0.005,
}


def write(
    name: str,
    table: dict[str, Any],
    index: list[str],
    columns: list[str],
    years: range | list[int],
    percent: bool = False,
) -> None:
    """The columns added up by `index`, in these years."""
    sums: list[Counter[tuple[int, ...]]] = [Counter() for _ in columns]
    for row, year in enumerate(table["year"]):
        for total, column in zip(sums, columns, strict=True):
            if year in years:
                total[tuple(int(table[key][row]) for key in index)] += int(table[column][row])
    rows: list[list[float]] = [[*key, *(total[key] for total in sums)] for key in sums[0]]
    if percent:
        whole = {year: sum(row[-1] for row in rows if row[0] == year) for year in years}
        rows = [[*row[:-1], round(100 * row[-1] / whole[int(row[0])], 1)] for row in rows]
    with (FOLDER / f"synthetic_{name}.csv").open("w", newline="") as file:
        header = [*index, *(["percent"] if percent else columns)]
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def main() -> None:
    given = YAML(typ="safe").load(FOLDER / "job.yaml")["parameters"]
    fixed = {name: each["value"] for name, each in given.items() if "value" in each}
    run = simulate(TRUTH | fixed, seed=0)
    people, flows = ["population", "employed", "unemployed"], ["births", "deaths", "out_migration"]
    write("people", run["people"], ["year", "town", "age"], people, [2004, 2010])
    write("flows", run["flows"], ["year"], flows, range(2001, 2011))
    write("households", run["homes"], ["year", "size"], ["households"], [2007, 2010], percent=True)
    write("sectors", run["workplaces"], ["year", "sector"], ["workers"], [2004, 2007], percent=True)
    write("workplaces", run["workplaces"], ["year", "town"], ["workers"], [2007])


if __name__ == "__main__":
    main()
