"""The one CSV writer. Text stays text in a spreadsheet, and `read_table` gives it back."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import Any

from relief_core.tables.cells import guarded, quoted
from relief_core.tables.sifting import TOTALS

# Beside CSV's own reasons for quotes: what a reader could take for a comment or for quotes.
_NEEDS_QUOTES = re.compile(rf"""(?i)[",\r\n#]|\A(//|%|'.*'\Z|({"|".join(TOTALS)}):*\Z)""")


def write_table(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    """Write rows, the header among them, as UTF-8 with commas.

    A `str` is text: where a spreadsheet would start a formula in it, it gets an apostrophe. So
    give numbers as numbers, or through `fixed`. None, NaN and infinity are empty cells.
    """
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        file.writelines(",".join(map(_cell, row)) + "\n" for row in rows)


def fixed(value: float, places: int) -> Decimal:
    """A number that is written with this many decimal places."""
    return Decimal(f"{value:.{places}f}")


def _cell(value: Any) -> str:
    if isinstance(value, str):
        text = guarded(value)
        return quoted(text) if _NEEDS_QUOTES.search(text) else text
    if value is None or not math.isfinite(value):
        return ""
    return f"{value:f}" if isinstance(value, Decimal) else str(value)
