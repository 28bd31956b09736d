"""A sample with its design. A unit is what gets one weight: a household, or else a row.

The members of a household share their weight as in [lemaitre1987].
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats, Ints
from calibrant_core.errors import counted
from calibrant_core.formats.doubts import doubt
from calibrant_core.keys.parts import Key, KeyPart, folded, key_part
from calibrant_core.reweighting.inputs.columns import Columns, Labels
from calibrant_core.reweighting.inputs.spec import SampleFile
from calibrant_core.tables import Table
from calibrant_core.targets.moments.moment import missing
from calibrant_core.targets.moments.resampling import LonelyStratumError, Resampler


def _bare_code(text: str) -> str:
    """1 and 1.0 are surely one code. 7.1 and 7.10, or 1 and 01, may be two."""
    return re.sub(r"\.0+$", "", text.strip())


class Sample:
    def __init__(self, table: Table, spec: SampleFile, free: Mapping[str, Collection[object]]):
        """`free` are each column's categories that need no total."""
        self.whole, self.notes = table, list[str]()
        self.errors_left_out: list[str] = []
        """What the standard errors do not allow for."""
        self._free = {
            (table.find(name), folded(str(key_part(category))))
            for name, categories in free.items()
            for category in categories
        }
        self.rows = self._weighted_rows(table, spec)
        """Those of the `whole` table that take part."""
        self.columns = Columns(table if len(self.rows) == len(table) else table.take(self.rows))
        self.spec, self.size = spec, len(self.rows)
        self.drawn = "cluster" if spec.cluster else "household" if spec.household else "row"
        self._labels: dict[str, Labels] = {}
        self.unit: Ints = (
            self._identities(spec.household) if spec.household else np.arange(self.size)
        )
        self.members: Floats = np.bincount(self.unit).astype(float)
        self.first_row: Ints = np.empty(len(self.members), np.intp)
        self.first_row[self.unit[::-1]] = np.arange(self.size)[::-1]
        self.given = self._given_weights()
        self.weights: Floats = self.by_unit(self.given)
        """For each unit, the sum of its members' weights."""
        if (uneven := np.abs(self.per_row(self.weights) / self.given - 1) > 1e-9).any():
            households = counted(len(np.unique(self.unit[uneven])), "household")
            self.notes.append(
                f"In {households}, the members' weights differ. Their mean was taken."
            )

    def _weighted_rows(self, table: Table, spec: SampleFile) -> Ints:
        self._stated = table.numbers(spec.weight) if spec.weight else np.ones(len(table))
        if not self._stated.any():
            raise table.refusal(0, str(spec.weight), "every weight is 0. Name another column.")
        if zeros := int((self._stated == 0).sum()):
            self.notes.append(
                f"The weight is 0 in {counted(zeros, 'row')}. It stays 0, and such a row has no "
                "part in the totals or the estimates."
            )
        return np.flatnonzero(self._stated)

    def is_free(self, names: tuple[str, ...], key: Key) -> bool:
        return not self._free.isdisjoint(zip(names, map(folded, map(str, key)), strict=True))

    def in_every_row(self, weights: Floats) -> Floats:
        spread = np.zeros(len(self.whole))
        spread[self.rows] = weights
        return spread

    def by_unit(self, values: Floats) -> Floats:
        return np.bincount(self.unit, values).astype(float) if self.spec.household else values

    def per_row(self, weights: Floats) -> Floats:
        """Each member's part of its unit's weight."""
        return (weights / self.members)[self.unit] if self.spec.household else weights

    def refuse_missing(self, name: str, absent: Any) -> None:
        if absent.any():
            others = int(absent.sum()) - 1
            also = f", as in {counted(others, 'other row')}" if others else ""
            problem = f"the value is missing{also}. Fill it in, or leave the row out of the sample."
            raise self.columns.refusal(int(np.argmax(absent)), name, problem)

    def _spellings(self, name: str) -> Labels:
        spellings = self.columns.spellings(name)
        if (None, "") in spellings.keys:
            self.refuse_missing(name, spellings.codes == spellings.keys.index((None, "")))
        return spellings

    def _identities(self, name: str) -> Ints:
        """Numbered as they first appear. Unlike categories, they need match nothing."""
        _, first, codes = np.unique(self._spellings(name).codes, True, True)
        return np.argsort(np.argsort(first))[codes]

    def labels(self, name: str) -> Labels:
        if name not in self._labels:
            spellings, texts = self._spellings(name), dict[object, str]()
            for key, text in spellings.keys:
                if _bare_code(first := texts.setdefault(key, text)) != _bare_code(text):
                    problem = (
                        f"there are both {first} and {text}, which are one number. If they are one "
                        f"category, give `recode: {{{name}: {{{key}: {key}}}}}`. If they are two, "
                        "put a letter before the codes."
                    )
                    row = int(np.argmax(spellings.codes == spellings.keys.index((key, text))))
                    doubt(self.columns.refusal(row, name, problem))
                    break
            self._labels[name] = Labels.of([key for key, _ in spellings.keys], spellings.codes)
        return self._labels[name]

    def join_spellings(self, name: str, stated: Collection[KeyPart]) -> None:
        """NORTH and North are one category, unless the totals tell them apart."""
        labels, words = self.labels(name), [key for key in stated if isinstance(key, str)]
        once = {word for word, count in Counter(map(folded, words)).items() if count == 1}
        firsts: dict[str, KeyPart] = {}
        joined = [
            firsts.setdefault(folded(k), k) if isinstance(k, str) and folded(k) in once else k
            for k in labels.keys
        ]
        for key, first in zip(labels.keys, joined, strict=True):
            if key != first:
                self.notes.append(
                    f"`{name}` has both {first} and {key}, which are taken for one category."
                )
                self._labels[name] = Labels.of(joined, labels.codes)
                return

    def complete(self, name: str) -> Any:
        self.refuse_missing(name, missing(values := self.columns.values(name)))
        return values

    def groups(self, names: tuple[str, ...]) -> tuple[Ints, list[Key]]:
        """Each row's place among the combinations of categories that occur."""
        codes, keys = np.zeros(self.size, np.intp), list[Any]([()])
        for labels in map(self.labels, names):
            width, crossed = len(labels.keys), codes * len(labels.keys) + labels.codes
            if len(keys) * width <= 4 * self.size:
                present = np.flatnonzero(np.bincount(crossed))
                codes = np.searchsorted(present, np.arange(present[-1] + 1))[crossed]
            else:
                present, codes = np.unique(crossed, return_inverse=True)
            keys = [(*keys[at // width], labels.keys[at % width]) for at in present.tolist()]
        return codes, keys

    def _positive(self, name: str, what: str, values: Floats) -> Floats:
        self.refuse_missing(name, np.isnan(values))
        if (wrong := ~((values > 1e-50) & (values < 1e50))).any():
            row, others = int(np.argmax(wrong)), int(wrong.sum()) - 1
            fault = "beyond reason" if values[row] > 0 else "not positive"
            also = f" So is that of {counted(others, 'other row')}." if others else ""
            problem = (
                f"the {what} is {values[row]:g}, which is {fault}.{also} Correct it, or leave the "
                "row out."
            )
            raise self.columns.refusal(row, name, problem)
        return values

    def _given_weights(self) -> Floats:
        if self.spec.weight:
            return self._positive(self.spec.weight, "weight", self._stated[self.rows])
        if self.spec.fpc:  # which gives each row's chance of being drawn
            return np.asarray(1 / self.design.sampled[self.unit])
        return np.ones(self.size)

    def _of_units(self, name: str, values: Any) -> Any:
        if (differing := values[self.first_row][self.unit] != values).any():
            problem = (
                f"this differs within one `{self.spec.household}`, whose members are drawn "
                "together. Correct it."
            )
            raise self.columns.refusal(int(np.argmax(differing)), name, problem)
        return values[self.first_row]

    @cached_property
    def design(self) -> Resampler:
        """Over the units."""
        spec = self.spec
        cluster, strata = (
            self._of_units(n, self._identities(n)) if n else None
            for n in (spec.cluster, spec.strata)
        )
        fpc = None
        if spec.fpc:
            fpc = self._of_units(
                spec.fpc, self._positive(spec.fpc, "fpc", self.columns.numbers(spec.fpc))
            )
            stratum = np.zeros(len(fpc), np.intp) if strata is None else strata
            first = fpc[np.unique(stratum, return_index=True)[1]][stratum]
            if (differing := np.abs(fpc / first - 1) > 1e-6).any():
                whole = "its stratum" if spec.strata else "the sample"
                problem = (
                    f"this differs from {first[np.argmax(differing)]:g} elsewhere in {whole}. The "
                    "fpc is one number for each of the `strata`."
                )
                raise self.columns.refusal(
                    int(self.first_row[np.argmax(differing)]), spec.fpc, problem
                )
        try:
            return Resampler(len(self.members), cluster, strata, fpc)
        except LonelyStratumError as error:
            if not spec.strata:
                raise
            row = int(self.first_row[error.row])
            problem = (
                f"the stratum {self.columns.texts(spec.strata)[row]} has only one {self.drawn}, "
                "which shows nothing of its variance. Join it to another."
            )
            raise self.columns.refusal(row, spec.strata, problem) from None
