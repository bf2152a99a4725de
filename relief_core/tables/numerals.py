"""Numbers as people and spreadsheets write them: decimal commas, grouped thousands."""

import math
import re
from collections.abc import Iterable

_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"})
_TIDY |= str.maketrans({"\u2009": " ", "D": "e"})  # Fortran writes 1.5D+03
_TIDY |= {0xFEE0 + code: chr(code) for code in b"+,-.0123456789"}  # full-width forms
_NUMERAL = re.compile(r"[-+]?(\d[\d.,]*(?<![.,])|\d+\.|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_SPACED = re.compile(r"[-+]?\d{1,3}([ ']\d{3})+([.,]\d*)?")
# 1,234 is a little over one in half of the world, and over a thousand in the rest.
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def numeral(cell: str) -> str | None:
    """The cell with only digits, signs, points and commas; None if it is not a number."""
    text = cell.translate(_TIDY).strip().removesuffix("°")
    if _SPACED.fullmatch(text):
        text = text.replace(" ", "").replace("'", "")
    if "D" in cell and not re.search(r"\.\d*D[-+]", cell):
        return None
    return text if len(text) < 400 and _NUMERAL.fullmatch(text) else None


def decimal_marks(numerals: Iterable[str]) -> set[str]:
    """The decimal marks that these numerals prove to be in use."""
    return {mark for text in numerals if (mark := _own_mark(text))}


def value_of(text: str, marks: set[str]) -> float:
    """Read a numeral, given its table's decimal marks. ValueError says why it cannot be read."""
    mark = _own_mark(text)
    if mark is None and _EITHER_WAY.fullmatch(text) and len(marks) != 1:
        raise ValueError("could have a decimal mark or a thousands mark; use decimal points only")
    mark = mark or next(iter(marks), ".")
    grouping = "," if mark == "." else "."
    whole = text.partition(mark)[0]
    if grouping in text and not re.fullmatch(rf"[-+]?\d{{1,3}}([{grouping}]\d{{3}})+", whole):
        raise ValueError("is not a number")
    if text.count(mark) > 1 or grouping in text.partition(mark)[2]:
        raise ValueError("is not a number")
    value = float(text.replace(grouping, "").replace(mark, "."))
    if not math.isfinite(value):
        raise ValueError("is too large")
    return value


def _own_mark(text: str) -> str | None:
    found = [letter for letter in text if letter in ".,"]
    if not found or _EITHER_WAY.fullmatch(text):
        return None
    if found.count(found[-1]) > 1:  # 1,234,567: what repeats is the grouping
        return "," if found[-1] == "." else "."
    return found[-1]
