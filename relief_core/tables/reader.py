"""The one table reader: finds the header and the columns wanted, in files as people save them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.geodesy.units import METRES_IN, length_unit
from relief_core.output import PathLike
from relief_core.tables import headings
from relief_core.tables.cells import Row, decimal_marks, numeral, read_rows, value_of
from relief_core.tables.headings import ID, IMAGE, Column, U, V, X, Y, Z, heading_parts
from relief_core.tables.layout import find_layout

__all__ = ["ID", "IMAGE", "Column", "Table", "U", "V", "X", "Y", "Z", "heading_parts", "read_table"]


@dataclass(frozen=True)
class Table:
    """The data rows of a file, and where each wanted column is.

    `header` is empty if the file has none. `preamble` holds the lines above the table.
    """

    name: str
    rows: list[Row]
    places: dict[str, int]
    header: list[str]
    preamble: list[str]
    separator: str
    textual: frozenset[str] = frozenset()
    """The columns that hold names, which are no evidence of the decimal mark."""
    whole: "Table | None" = None
    """The table that this is a `part` of."""

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self.places

    def part(self, rows: Iterable[int]) -> "Table":
        """Some rows, whose decimal mark is still judged by all."""
        return replace(self, rows=[self.rows[row] for row in rows], whole=self.whole or self)

    def heading(self, column: str) -> str:
        """The column's heading in the file, in the form of a synonym; empty if it has none."""
        return heading_parts(self.header[self.places[column]])[0] if self.header else ""

    def unit(self, column: str) -> str | None:
        """The unit in the column's heading, such as mm for `X (mm)`."""
        return heading_parts(self.header[self.places[column]])[1] if self.header else None

    def where(self, row: int, column: str) -> str:
        return f'{self.name}, line {self.rows[row].line}, column "{column}"'

    def text(self, column: str) -> list[str]:
        place = self.places[column]
        return [row.cells[place] if place < len(row.cells) else "" for row in self.rows]

    def ids(self, column: str = "id") -> list[str]:
        """Names of points. 007, 7 and 7.0 are one name, as a spreadsheet would make them."""
        names = [_plain_id(cell) for cell in self.text(column)]
        if "" in names:
            raise ReliefError(f"{self.where(names.index(''), column)} is empty.")
        return names

    def numbers(self, *columns: str, blank: float | None = None) -> Array:
        """Rows x columns, float64. An empty cell is an error unless `blank` stands in for it."""
        values = np.empty((len(self), len(columns)))
        for place, column in enumerate(columns):
            for row, cell in enumerate(self.text(column)):
                try:
                    values[row, place] = (
                        blank if not cell and blank is not None else self._read(cell)
                    )
                except ValueError as error:
                    cause = f'"{cell[:40]}" {error}' if cell else "the value is missing"
                    raise ReliefError(f"{self.where(row, column)}: {cause}.") from None
        return values

    def lengths(self, *columns: str) -> tuple[Array, str | None]:
        """Like `numbers`, brought to the first unit of length that the headings state."""
        units = [length_unit(self.unit(column) or "") for column in columns]
        first = next((unit for unit in units if unit), None)
        scales = [METRES_IN[unit] / METRES_IN[first] if unit and first else 1 for unit in units]
        return self.numbers(*columns) * scales, first

    def _read(self, cell: str) -> float:
        if (text := numeral(cell)) is None:
            raise ValueError("is not a number")
        return value_of(text, self._marks)

    @cached_property
    def _marks(self) -> set[str]:
        if self.whole:
            return self.whole._marks
        places = [place for name, place in self.places.items() if name not in self.textual]
        columns = [self._numerals(place) for place in places]
        numerals = [text for column in columns for text in column]
        if proven := decimal_marks(numerals):
            return proven
        seen = {mark for mark in ".," if any(mark in text for text in numerals)}
        if seen == {","} and self.separator == ",":
            return set()
        if len(seen) != 1 or self.separator == ",":
            return seen
        # Every mark stands before three digits. Whole numbers beside them tell what it is: grouping
        # leaves none of four digits, and no format writes both 1.200 and 300 as decimals.
        whole = [len(digits) for text in numerals if (digits := text.lstrip("+-")).isdecimal()]
        spare = set(range(len(self.header))) - set(self.places.values())
        elsewhere = decimal_marks(text for place in spare for text in self._numerals(place))
        if max(whole, default=0) > 3 or elsewhere == seen:
            return seen
        # Semicolons come with decimal commas, and other separators mostly with decimal points.
        unusual = (seen == {"."}) == (self.separator == ";")
        if unusual and whole and self.separator == ";":
            return set()
        if unusual or any(map(_looks_grouped, columns)):
            marks = "points" if seen == {"."} else "commas"
            remedy = "If they mark thousands, save the numbers without them."
            progress.warn(f"The {marks} in {self.name} are taken as decimal marks.", remedy)
        return seen

    def _numerals(self, place: int) -> list[str]:
        cells = (row.cells[place] for row in self.rows if place < len(row.cells))
        return [text for cell in cells if (text := numeral(cell))]


def _looks_grouped(column: list[str]) -> bool:
    """Whether a column has both the like of 1.200 and the like of 300."""
    forms = (r"[-+]?\d+[.,]\d\d0", r"[-+]?\d{2,3}")
    return all(any(re.fullmatch(form, text) for text in column) for form in forms)


def _plain_id(cell: str) -> str:
    if whole := re.fullmatch(r"(\d++)([.,]0++)?", cell):
        return whole[1].lstrip("0") or "0"
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ")


def read_table(
    path: PathLike, columns: Sequence[Column], layouts: Sequence[Sequence[str]] = ()
) -> Table:
    """Read the wanted columns, found by heading; others are ignored.

    A file with no header must fit one of `layouts`, which are orders of column names. The first
    that has the file's width is taken, or else the longest that fits with columns to spare.
    """

    def check_start(rows: list[Row], separator: str) -> None:
        with progress.listening(progress.Listener(), alone=True):
            find_layout(str(path), rows, separator, columns, layouts)

    rows, separator = read_rows(
        path, lambda cells: len(headings.places_of(cells, columns)), check_start=check_start
    )
    data, places, names, start = find_layout(str(path), rows, separator, columns, layouts)
    if not data:
        raise ReliefError(f"{path} has a header but no rows.")
    preamble = [row.text for row in rows if row.line < start]
    counts = [int(line) for line in preamble if re.fullmatch(r"\d{1,7}", line, re.ASCII)]
    if counts and counts[-1] > len(data):
        remedy = "Check that the file is complete."
        progress.warn(f"{path} announces {counts[-1]} rows but has {len(data)}.", remedy)
    textual = frozenset(column.name for column in columns if not column.numeric)
    return Table(str(path), data, places, names, preamble, separator, textual)
