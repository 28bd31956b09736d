"""People in a few towns, who are born, pair, split, work, move and die, a year at a time."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

SECTORS = ("farming", "industry", "services")
SECTOR_SHARES = np.array([0.15, 0.3, 0.55])
NO_JOB = -1
STUDY_AGE, LEAVING_AGE, RETIREMENT_AGE = 18, 21, 67
JOB_LOSS, MOVES_AWAY = 0.08, 0.25


def rank_within(groups: Ints) -> Ints:
    """0 for the first of each group, 1 for its second, and so on."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


class Region:
    """An array for each trait of a person, and one for each of a household.

    A household has one adult or a couple, and their children. A job is a number that stands for a
    town and a sector.
    """

    def __init__(self, p: SimpleNamespace, seed: int):
        self.p, self.rng = p, np.random.default_rng(seed)
        self.towns = len(p.town_sizes)
        self.town_shares = np.array(p.town_sizes) / sum(p.town_sizes)
        self.town: Ints = np.empty(0, np.int64)
        self.rooms: Ints = np.empty(0, np.int64)

        counts = np.round(np.array([p.women, p.men]) / p.scale).astype(int)  # by five-year group
        groups = np.repeat(np.arange(counts.size), counts.ravel())
        self.female: Mask = groups < counts.shape[1]
        self.age: Ints = groups % counts.shape[1] * 5 + self.rng.integers(5, size=len(groups))
        self.adult: Mask = self.age >= LEAVING_AGE
        self.job: Ints = np.full(len(groups), NO_JOB)
        self.home: Ints = np.zeros(len(groups), np.int64)
        self.settle_the_first_people()

    def settle_the_first_people(self) -> None:
        self.home[self.adult] = self.new_homes(self.any_towns(self.adult.sum()))
        self.match(self.adult & self.happens(np.where(self.age < 26, 0.3, 0.75)))
        mothers = np.flatnonzero(self.female & self.paired() & self.happens(0.8))
        exact_ages = self.age[mothers] + self.rng.random(len(mothers))
        order, children = np.argsort(exact_ages), np.flatnonzero(~self.adult)
        wanted_ages = self.age[children] + self.rng.uniform(22, 36, len(children))
        nearest = np.searchsorted(exact_ages[order], wanted_ages).clip(max=len(mothers) - 1)
        self.home[children] = self.home[mothers[order[nearest]]]
        self.rooms = self.sizes() + self.rng.integers(-1, 3, len(self.town))

        workers = np.flatnonzero(self.of_working_age() & self.happens(self.p.first_employment))
        sectors = self.rng.choice(len(SECTORS), len(workers), p=SECTOR_SHARES)
        self.job[workers] = self.lives_in()[workers] * len(SECTORS) + sectors
        self.jobs = self.jobs_held().astype(float)

    def happens(self, chance: Any) -> Mask:
        return np.asarray(self.rng.random(len(self.age)) < chance)

    def any_towns(self, count: Any) -> Ints:
        return self.rng.choice(self.towns, int(count), p=self.town_shares)

    def lives_in(self) -> Ints:
        return self.town[self.home]

    def by_town(self, people: Mask) -> Ints:
        return np.bincount(self.town[self.home[people]], minlength=self.towns)

    def sizes(self) -> Ints:
        return np.bincount(self.home, minlength=len(self.town))

    def paired(self) -> Mask:
        adults = np.bincount(self.home[self.adult], minlength=len(self.town))
        return np.asarray(self.adult & (adults[self.home] == 2))

    def of_working_age(self) -> Mask:
        return np.asarray((self.age >= self.p.first_working_age) & (self.age < RETIREMENT_AGE))

    def jobs_held(self) -> Ints:
        return np.bincount(self.job[self.job != NO_JOB], minlength=self.towns * len(SECTORS))

    def new_homes(self, towns: Ints) -> Ints:
        self.town = np.append(self.town, towns)
        self.rooms = np.append(self.rooms, np.full(len(towns), 2))
        return np.arange(len(self.town) - len(towns), len(self.town))

    def add(self, ages: Ints, homes: Ints) -> None:
        self.age, self.home = np.append(self.age, ages), np.append(self.home, homes)
        self.female = np.append(self.female, self.rng.random(len(ages)) < 0.49)
        self.adult = np.append(self.adult, ages > 0)
        self.job = np.append(self.job, np.full(len(ages), NO_JOB))

    def remove(self, gone: Mask) -> Ints:
        """Returns how many each town has lost."""
        lost, stay = self.by_town(gone), np.flatnonzero(~gone)
        self.age, self.home, self.job = self.age[stay], self.home[stay], self.job[stay]
        self.female, self.adult = self.female[stay], self.adult[stay]
        return lost

    def match(self, willing: Mask) -> None:
        """Women and men pair off in order of age, and he moves in, with any children."""
        women, men = (np.flatnonzero(willing & sex) for sex in (self.female, ~self.female))
        count = min(len(women), len(men))
        women, men = (self.rng.permutation(some)[:count] for some in (women, men))
        women, men = (some[np.argsort(self.age[some], kind="stable")] for some in (women, men))
        moves_to = np.arange(len(self.town))
        moves_to[self.home[men]] = self.home[women]
        self.home = moves_to[self.home]

    def die(self, year: int) -> Ints:
        level = self.p.mortality * (1 - self.p.mortality_decline) ** year
        rate = level * np.exp(self.p.ageing * (self.age - 70)) * np.where(self.female, 0.8, 1.25)
        return self.remove(self.happens(1 - np.exp(-rate - 0.0003)))

    def give_birth(self) -> Ints:
        first, last = self.p.age_min_child, self.p.age_max_child
        fertile = self.female & self.paired() & (self.age >= first) & (self.age <= last)
        mothers = fertile & self.happens(self.p.children / (last - first + 1))
        births = self.by_town(mothers)
        self.add(np.zeros(mothers.sum(), np.int64), self.home[mothers])
        return births

    def pair_and_split(self) -> None:
        p, paired = self.p, self.paired()
        finds_someone = 1 - (1 - p.couple_chance) ** p.join_trials
        grown = (self.age >= max(p.age_min_child, STUDY_AGE)) & (self.age < 60)
        willing = grown & ~paired & self.happens(finds_someone)
        leaving = ~self.adult & (willing | (self.age >= LEAVING_AGE))
        leaving |= paired & ~self.female & (self.age < 60) & self.happens(p.split_chance)
        self.home[leaving] = self.new_homes(self.lives_in()[leaving])
        self.adult |= leaving
        self.match(willing)

    def move(self) -> Ints:
        """A household whose home does not suit it may take another, perhaps outside the region."""
        sizes, draws = self.sizes(), self.rng.random((2, len(self.town)))
        unsuited = np.abs(self.rooms - sizes) > self.p.room_margin
        moving = unsuited & (draws[0] < self.p.accept_residence)
        students = (self.age == STUDY_AGE) & ~self.adult & self.happens(self.p.study_outside)
        left = self.remove(students | (moving & (draws[1] < MOVES_AWAY))[self.home])
        self.town[moving] = self.any_towns(moving.sum())
        self.rooms[moving] = sizes[moving] + self.rng.integers(-1, 3, moving.sum())
        return left

    def arrive(self) -> Ints:
        towns = self.any_towns(self.rng.poisson(self.p.arrival_rate * len(self.age)))
        self.add(19 + self.rng.gamma(1.5, 7, len(towns)).astype(np.int64), self.new_homes(towns))
        return np.bincount(towns, minlength=self.towns)

    def work(self) -> None:
        """Each seeker tries one sector, at home or in the first town, where most jobs are."""
        self.jobs *= np.tile(
            1 + self.p.job_growth + self.p.service_shift * np.array([-1, -1, 1]), self.towns
        )
        working_age = self.of_working_age()
        self.job[~working_age | self.happens(JOB_LOSS)] = NO_JOB
        seekers = self.rng.permutation(np.flatnonzero(working_age & (self.job == NO_JOB)))
        draws = self.rng.random((2, len(seekers)))
        towns = np.where(draws[0] < self.p.regional_jobs, 0, self.town[self.home[seekers]])
        wanted = towns * len(SECTORS) + np.searchsorted(SECTOR_SHARES.cumsum()[:-1], draws[1])
        hired = rank_within(wanted) < (self.jobs - self.jobs_held())[wanted]
        self.job[seekers[hired]] = wanted[hired]

    def a_year(self, year: int) -> dict[str, Any]:
        deaths = self.die(year)
        self.age += 1
        births = self.give_birth()
        self.pair_and_split()
        left, arrived = self.move(), self.arrive()
        self.work()
        return {"births": births, "deaths": deaths, "out_migration": left, "in_migration": arrived}

    def census(self) -> dict[str, dict[str, Any]]:
        """Counts, with a row for each town."""
        ages = np.array(self.p.age_groups)
        cells = self.lives_in() * len(ages) + np.searchsorted(ages, self.age, "right") - 1
        employed, sizes = self.job != NO_JOB, self.sizes()
        kinds = (self.town * 4 + np.minimum(sizes, 4) - 1)[sizes > 0]

        def count(numbers: Ints, columns: int) -> Ints:
            return np.bincount(numbers, minlength=self.towns * columns).reshape(self.towns, -1)

        return {
            "people": {
                "population": count(cells, len(ages)),
                "employed": count(cells[employed], len(ages)),
                "unemployed": count(cells[self.of_working_age() & ~employed], len(ages)),
            },
            "homes": {"households": count(kinds, 4)},
            "workplaces": {"workers": self.jobs_held().reshape(self.towns, -1)},
        }


def table(
    years: list[int], counts: list[dict[str, Any]], scale: float, **index: Any
) -> dict[str, Any]:
    """A row for each year and each combination of the `index` columns."""
    grids = np.meshgrid(years, *index.values(), indexing="ij")
    columns = {name: scale * np.ravel([each[name] for each in counts]) for name in counts[0]}
    return dict(zip(["year", *index], map(np.ravel, grids), strict=True)) | columns


def simulate(params: dict[str, Any], seed: int) -> dict[str, Any]:
    p = SimpleNamespace(**params)
    region, flows, censuses = Region(p, seed), [], []
    years = list(range(p.first_year, p.last_year + 1))
    for year in years:
        flows.append(region.a_year(year - p.first_year))
        if year in p.census_years:  # at the year's end
            censuses.append(region.census())
    towns = range(1, region.towns + 1)
    tables = {"flows": table(years, flows, p.scale, town=towns)}
    for name, index in (
        ("people", {"age": p.age_groups}),
        ("homes", {"size": [1, 2, 3, 4]}),
        ("workplaces", {"sector": [1, 2, 3]}),
    ):
        counts = [census[name] for census in censuses]
        tables[name] = table(p.census_years, counts, p.scale, town=towns, **index)
    return tables
