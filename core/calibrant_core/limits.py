"""Size limits. Each is a setting, and a refusal names it."""

import os
from dataclasses import dataclass

from calibrant_core.errors import InputError, LimitError

MB = 1_000_000


@dataclass(frozen=True)
class Limit:
    setting: str
    default: int
    unit: str

    @property
    def value(self) -> int:
        text = os.environ.get(self.setting, "").strip()
        if text and not (text.isascii() and text.isdigit()):
            raise InputError(f"must be a whole number, and is {text!r}.", source=self.setting)
        return int(text) if text else self.default

    def refusal(self, what: str) -> LimitError:
        return LimitError(
            f"{what} is past the limit of {self.value:,} {self.unit}. "
            f"Make it smaller, or raise {self.setting}."
        )

    def check(self, amount: int, what: str) -> None:
        if amount > self.value:
            raise self.refusal(what)


JOB_BYTES = Limit("CALIBRANT_MAX_JOB_BYTES", MB, "bytes")
JOB_DEPTH = Limit("CALIBRANT_MAX_JOB_DEPTH", 32, "levels")
PARAMETERS = Limit("CALIBRANT_MAX_PARAMETERS", 1_000, "parameters")
TARGET_VALUES = Limit("CALIBRANT_MAX_TARGET_VALUES", 1_000_000, "target values")
TABLE_ROWS = Limit("CALIBRANT_MAX_TABLE_ROWS", 5_000_000, "rows")
TABLE_CELLS = Limit("CALIBRANT_MAX_TABLE_CELLS", 100_000_000, "cells")
WORKBOOK_BYTES = Limit("CALIBRANT_MAX_WORKBOOK_BYTES", 200 * MB, "bytes unpacked")
BUNDLE_BYTES = Limit("CALIBRANT_MAX_BUNDLE_BYTES", 200 * MB, "bytes packed")
UNPACKED_BYTES = Limit("CALIBRANT_MAX_UNPACKED_BYTES", 1_000 * MB, "bytes unpacked")
BUNDLE_FILES = Limit("CALIBRANT_MAX_BUNDLE_FILES", 50_000, "files")
OUTPUT_BYTES = Limit("CALIBRANT_MAX_OUTPUT_BYTES", 16 * MB, "bytes a run")
QUEUED_JOBS = Limit("CALIBRANT_MAX_QUEUED_JOBS", 1_000, "queued or running jobs")
TOTALS = Limit("CALIBRANT_MAX_TOTALS", 5_000, "totals")
ESTIMATES = Limit("CALIBRANT_MAX_ESTIMATES", 20_000, "estimates, counting each group's")
