"""What a job can say about a file that does not explain itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from calibrant_core.formats.validation import Count, Names, Section, in_a_list
from calibrant_core.keys.periods import is_a_date_option


def _ranges_have_ends(where: dict[str, Any]) -> Any:
    for name, ends in where.items():
        if isinstance(ends, dict) and not (
            ends.keys() <= {"from", "to"}
            and ends
            and all(isinstance(end, str | int | float) for end in ends.values())
        ):
            raise ValueError(f"give `{name}` a value, a list, or {{from: 2000, to: 2010}}.")
    return where


Where = Annotated[dict[str, Any], AfterValidator(_ranges_have_ends)]


class Layout(Section):
    sheet: str | int | None = None
    """A workbook's sheet, by name or number. It also names a file in a zip, or a table's key in
    JSON."""
    encoding: str | None = None
    """The encoding of a text file, such as `cp1250`."""
    delimiter: Annotated[str, Field(pattern=r'^[^"\r\n\x00]$')] | None = None
    """The character between cells, such as `"|"`, or the word `tab` or `space`."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for a file in which `1,234` could be read both ways."""
    percent: Literal["number", "fraction"] | None = None
    """Whether `12%` is the number 12 or the fraction 0.12. A workbook's own percentages are
    fractions."""
    brackets: Literal["negative", "plain"] | None = None
    """Whether `(12)` is minus twelve, as in accounts, or plain twelve."""
    dates: str | None = None
    """How to read dates that could mean two things: `dmy`, `mdy`, `excel`, `iso weeks`, `mmwr
    weeks`, a start such as `years from April`, or a format such as `"%y/%m/%d"`."""
    missing: Annotated[list[str | float], BeforeValidator(in_a_list)] = Field(default_factory=list)
    """Further marks of a missing value, such as `[-999, k.A.]`."""
    not_missing: Annotated[list[float], BeforeValidator(in_a_list)] = Field(default_factory=list)
    """Values that look like marks of a missing one, such as `[-999]`, but were really observed."""
    flags: Names = Field(default_factory=list)
    """Letters after a number that are only remarks, though they could be units, such as `[b]` for a
    break in the series."""
    header: Annotated[list[Count], BeforeValidator(in_a_list)] = Field(default_factory=list)
    """The number of the line that holds the header, or a list of several."""
    first_line: Count | None = None
    """The number of the table's first line of data."""
    last_line: Count | None = None
    """The number of the table's last line."""
    multiline: bool = False
    """Whether a quoted cell may run over lines that look like rows."""
    names: Names = Field(default_factory=list)
    """Names for the first columns. A name for every column means that the file has no header."""
    rename: dict[str, str] = Field(default_factory=dict)
    """Other names for some columns, as `{name in the file: new name}`."""
    fill: Names = Field(default_factory=list)
    """Columns in which an empty cell repeats the one above it."""
    codes: Names = Field(default_factory=list)
    """Columns of a Stata, SPSS or SAS file that are to be read as their numbers, and not as their
    value labels."""
    across: Names = Field(default_factory=list)
    """What the names of the columns hold, such as `[year, sex]` for columns called `1998 Males`."""
    recode: dict[str, dict[str, str | int | float]] = Field(default_factory=dict)
    """Other values for some cells, as in `{age: {In 1st year: 0}}`."""

    @field_validator("delimiter", mode="before")
    @classmethod
    def _by_name(cls, given: Any) -> Any:
        return {"tab": "\t", "\\t": "\t", "space": " "}.get(str(given), given)

    @field_validator("dates")
    @classmethod
    def _an_order_or_a_format(cls, given: str | None) -> str | None:
        if given and not is_a_date_option(given):
            raise ValueError(
                "must be dmy, mdy, excel, iso weeks, mmwr weeks, a start such as `years from "
                f'April`, or a format such as "%d/%m/%y", not {given!r}.'
            )
        return given


@dataclass(frozen=True)
class Wanted:
    """What the job will ask of a table, which helps to find its sheet, header and encoding."""

    index: Sequence[str] = ()
    values: Sequence[str] = ()
    others: Sequence[str] = ()
    words: Sequence[str] = ()
    """Text that the job expects among the cells."""
    measures: Sequence[str] = ()
    """Those of the `others` that hold numbers, such as an sd."""
    where: Mapping[str, Any] = field(default_factory=dict)
    """The rows to keep."""
    only_these: bool = False
    """No other column is used, even if no `values` are named."""

    @property
    def takes_all(self) -> bool:
        return not (self.values or self.only_these)

    def names_in_file(self, layout: Layout) -> list[str]:
        made = {*layout.rename.values(), *layout.names, *layout.across}
        own = (name for name in (*self.index, *self.values, *self.others) if name not in made)
        return list(dict.fromkeys([*layout.rename, *own]))
