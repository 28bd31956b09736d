"""One cell: a number as people write it, a mark for a missing one, a period, or text."""

import re
import string
from collections.abc import Iterable
from enum import Enum
from functools import lru_cache
from typing import Any

from calibrant_core.keys.parts import NUMBER
from calibrant_core.keys.periods import looks_like_a_period

NO_WORD = {"", "na", "n/a", "#n/a", "nan", "null", ".", "..", "...", ":", "<na>"}
"""Missing even among words, where `none` or `x` may be a category."""
_MISSING = NO_WORD | {"none", "n.a.", "n.a", "#na", "…", "-", "--", "–", "—", "x", "/", "\\n", "?"}
_MISSING |= {"missing", "[x]", "[c]", "[z]", "(x)", "(na)", "....", "nil", "#null!"}
_MISSING |= {f".{letter}" for letter in string.ascii_lowercase}  # Stata's
# Eurostat's flags, which leave out the k and m of thousands and millions.
_FLAG = re.compile(
    r"(?<=[\d:%])(?:\s{1,3}(?!(?:bn|[unp]s|sec)$)[bcdefnprsuz]{1,4}|\s{0,3}(?:[pPrR]|[*†‡]{1,3}|[¹²³]\)"
    r"|\([a-zA-Z]{1,3}\)|\[[a-zA-Z]{1,3}\]|\[(?:note )?\d\d?\])|\s{1,3}E|e)$"
)
_CURRENCY = re.compile(r"^([+-]?)[$€£¥]\s?|\s?[$€£¥]$")
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}(?:[{other} \xa0\u202f\u2009'’]\d{{3}})+(?:[{mark}]\d*)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}
# 1.0D+03; and 0.2248-109, whose exponent leaves no room for the letter. 2.5-100 is a range.
_FORTRAN = re.compile(
    r"([+-]?(?:\d+\.\d*|\.\d+))[dD]([+-]?\d+)|([+-]?\d+)[dD]([+-]\d+)"
    r"|([+-]?\d?\.\d{4,})([+-][1-3]\d\d)",
    re.ASCII,
)
COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ONE_DIGIT = str.maketrans("23456789", "1" * 8)
_DOTTED_MONTH = re.compile(r"0[1-9]\.[12]\d{3}")
_LONGEST = 400
LIMITS = {"<": -1, ">": 1, "<=": -2, "≤": -2, ">=": 2, "≥": 2}
_LIMIT = re.compile(r"\s*([<>]=?|[≤≥])\s*(\S.{0,100})")


class Kind(Enum):
    BLANK, MISSING, NUMBER, PERIOD, TEXT = range(5)


def bare(text: str) -> str:
    """Without a status flag or a currency sign."""
    if len(text) > _LONGEST:
        return text
    text = re.sub("^[−–](?=[\\d.,])", "-", _FLAG.sub("", text)).replace("−", "-")
    return _CURRENCY.sub(r"\1", text)


def flag_letters(text: str) -> str:
    """Those of the flag that `bare` drops, such as b for `12 b` and e for `12 (e)`."""
    flag = _FLAG.search(text) if len(text) <= _LONGEST else None
    letters = flag[0].strip().strip("()[]") if flag else ""
    return letters if letters.isalpha() else ""


def as_a_limit(cell: Any) -> tuple[int, Any]:
    """For a cell such as `<0.5`, one of the `LIMITS` and the number's text. Else 0 and the cell."""
    found = _LIMIT.fullmatch(cell) if isinstance(cell, str) else None
    return (LIMITS[found[1]], found[2]) if found and _readings(found[2]) else (0, cell)


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def parse_number(text: str, decimal: str) -> float | None:
    text = text.replace("−", "-")
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d{decimal}+-]", "", text)
    elif decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    if NUMBER.fullmatch(text):
        return float(text)
    fortran = _FORTRAN.fullmatch(text)
    return float("e".join(filter(None, fortran.groups()))) if fortran else None


def _readings(text: str) -> list[str]:
    """The decimal marks with which it is a number."""
    text = bare(text).removesuffix("%").rstrip()
    return [mark for mark in ".," if parse_number(text, mark) is not None]


def holds_dotted_months(cells: Iterable[Any]) -> bool:
    """No number begins as 01.2020 does."""
    return any(
        type(cell) is str and cell[:1] == "0" and _DOTTED_MONTH.fullmatch(cell) for cell in cells
    )


def in_brackets(text: str) -> str | None:
    """What an accountant's (1,234.50) holds."""
    inside = text[1:-1].strip() if text[:1] + text[-1:] == "()" else ""
    return inside if inside[:1] not in "+-" and _readings(inside) else None


def decimal_readings(shapes: Iterable[Any]) -> dict[str, list[str]]:
    """The marks with which each of these cells that holds one is a number."""
    marked = {
        s.translate(_ONE_DIGIT).strip() for s in shapes if type(s) is str and ("," in s or "." in s)
    }
    return {shape: _readings(in_brackets(shape) or as_a_limit(shape)[1]) for shape in marked}


def kind_of(cell: Any) -> Kind:
    return _kind_of_text(cell[:_LONGEST]) if isinstance(cell, str) else Kind.NUMBER


@lru_cache(maxsize=4096)
def _kind_of_text(text: str) -> Kind:
    if not text:
        return Kind.BLANK
    if _readings(text) or text.casefold().lstrip("+-") in ("inf", "infinity"):
        return Kind.NUMBER
    if is_missing(bare(text)):
        return Kind.MISSING
    return Kind.PERIOD if looks_like_a_period(text) else Kind.TEXT
