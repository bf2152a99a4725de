"""The one table reader: finds the header and the columns wanted, in files as people save them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.cells import LINES_TO_JUDGE_BY, Row, read_rows
from relief_core.errors import ReliefError
from relief_core.numerals import decimal_marks, numeral, value_of
from relief_core.output import PathLike
from relief_core.units import METRES_IN, length_unit

OTHER_UNITS = ("px", "pix", "pixel", "pixels", "deg", "degree", "degrees", "°", "rad", "gon")


@dataclass(frozen=True)
class Column:
    """A column that is wanted. `synonyms` are other headings, best first, in lower case with
    letters and digits only; a heading serves the column that ranks it highest."""

    name: str
    synonyms: tuple[str, ...] = ()
    numeric: bool = True
    required: bool = True


ID_NAMES = ("point", "pointid", "pointname", "pointno", "pointnumber", "label", "name", "gcp")
ID_NAMES += ("gcpname", "gcplabel", "gcpid", "target", "targetid", "marker", "pt", "ptid", "no")
ID_NAMES += ("nr", "num", "number", "index", "#")
IMAGE_NAMES = ("filename", "file", "imagename", "imagefile", "imname", "img", "photo", "picture")

ID = Column("id", ID_NAMES, numeric=False)
IMAGE = Column("image", IMAGE_NAMES, numeric=False)
X = Column("x", ("easting", "east", "e", "longitude", "lon", "long", "lng", "geox", "worldx", "xw"))
Y = Column("y", ("northing", "north", "n", "latitude", "lat", "geoy", "worldy", "yw"))
Z = Column(
    "z", ("height", "elevation", "altitude", "elev", "alt", "h", "up", "geoz", "worldz", "zw")
)
U = Column("u", ("col", "column", "imx", "imagex", "imgx", "pixelx", "px", "xpx", "sample", "x"))
V = Column("v", ("row", "imy", "imagey", "imgy", "pixely", "py", "ypx", "line", "y"))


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

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self.places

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
        names = [re.sub(r"^0*(\d+?)([.,]0+)?$", r"\1", cell) for cell in self.text(column)]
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
        places = self.places.values()
        cells = (
            row.cells[place] for row in self.rows for place in places if place < len(row.cells)
        )
        numerals = [text for cell in cells if (text := numeral(cell))]
        if proven := decimal_marks(numerals):
            return proven
        seen = {mark for mark in ".," if any(mark in text for text in numerals)}
        return set() if seen == {","} and self.separator == "," else seen


def heading_parts(heading: str) -> tuple[str, str | None]:
    """A heading as a synonym and a unit: `X (mm)`, `x_mm` and `X/mm` all give ("x", "mm")."""
    text, unit = heading.strip().lower(), None
    if found := re.fullmatch(r"(.+?)\s*[(\[]([^)\]]*)[)\]]", text):
        text, unit = found[1], found[2].strip()
    elif (found := re.fullmatch(r"(.+?)(?: in |[ _/,]+)([^ _/,]+)", text)) and (
        length_unit(found[2]) or found[2] in OTHER_UNITS
    ):
        text, unit = found[1], found[2]
    return text if text == "#" else re.sub(r"[\W_]", "", text), unit


def read_table(
    path: PathLike, columns: Sequence[Column], layouts: Sequence[Sequence[str]] = ()
) -> Table:
    """Read the wanted columns, found by heading; others are ignored.

    A file with no header must fit one of `layouts`, which are orders of column names. The first
    that has the file's width is taken, or else the longest that fits with columns to spare.
    """
    rows, separator = read_rows(path, lambda cells: len(_places(cells, columns)))
    required = {column.name for column in columns if column.required}
    headers = [(row, _places(row.cells, columns)) for row in rows[:LINES_TO_JUDGE_BY]]
    complete = [(row, places) for row, places in headers if places and required <= places.keys()]
    if complete:
        header, places = max(complete, key=lambda each: (not each[0].comment, len(each[1])))
        data = [
            r for r in rows if r.line > header.line and not r.comment and r.cells != header.cells
        ]
        names = _with_units_row(header.cells, data)
        _check_header(str(path), header, places, data, separator)
        start = header.line
    else:
        data, places = _headless(str(path), headers, rows, columns, layouts)
        names, start = [], data[0].line
    if not data:
        raise ReliefError(f"{path} has a header but no rows.")
    preamble = [row.text for row in rows if row.line < start]
    counts = [int(line) for line in preamble if re.fullmatch(r"\d{1,7}", line, re.ASCII)]
    if counts and counts[-1] > len(data):
        remedy = "Check that the file is complete."
        progress.warn(f"{path} announces {counts[-1]} rows but has {len(data)}.", remedy)
    return Table(str(path), data, places, names, preamble, separator)


def _places(cells: list[str], columns: Sequence[Column]) -> dict[str, int]:
    """Pair headings with columns, best synonyms first. Of X and x, the capital goes first."""
    offers = []
    for place, cell in enumerate(cells):
        if len(cell) > 60 or cell[:1].isdigit():
            continue
        word, unit = heading_parts(cell)
        for column in columns:
            names = (column.name.replace("_", ""), *column.synonyms)
            if word in names:
                in_pixels = (unit or "").startswith("p")
                offers.append((names.index(word), in_pixels, cell.islower(), place, column.name))
    places: dict[str, int] = {}
    for *_, place, name in sorted(offers):
        if name not in places and place not in places.values():
            places[name] = place
    return places


def _with_units_row(header: list[str], data: list[Row]) -> list[str]:
    """Move a row of units under the header, if there is one, from `data` into the headings."""
    units = [cell.strip("()[]-").lower() for cell in data[0].cells] if data else []
    if any(units) and all(not u or length_unit(u) or u in OTHER_UNITS for u in units):
        data.pop(0)
        units = [""] * (len(header) - len(units)) + units if all(units) else units
        units += [""] * (len(header) - len(units))
        return [f"{h} ({u})" if u else h for h, u in zip(header, units, strict=False)]
    return header


def _check_header(
    name: str, header: Row, places: dict[str, int], data: list[Row], separator: str
) -> None:
    spare = [cell for place, cell in enumerate(header.cells) if place not in places.values()]
    for place in places.values():
        if header.cells[place] in spare:
            raise ReliefError(f'{name} has two columns "{header.cells[place]}". Remove one.')
    for row in data:
        if len(row.cells) > len(header.cells):
            hint = {",": "Decimal commas need quotes or semicolons.", " ": "Put names in quotes."}
            raise ReliefError(
                f"{name}, line {row.line} has {len(row.cells)} values under {len(header.cells)} "
                f"headings. {hint.get(separator, 'Give every column a heading.')}"
            )


def _headless(
    name: str,
    headers: list[tuple[Row, dict[str, int]]],
    rows: list[Row],
    columns: Sequence[Column],
    layouts: Sequence[Sequence[str]],
) -> tuple[list[Row], dict[str, int]]:
    numeric = {column.name for column in columns if column.numeric}

    def share_read(row: Row, layout: Sequence[str]) -> float:
        places = [place for place, column in enumerate(layout) if column in numeric]
        read = sum(numeral(cell) is not None for p, cell in enumerate(row.cells) if p in places)
        return read / max(len(places), 1)

    body = [row for row in rows if not row.comment]
    head = body[:LINES_TO_JUDGE_BY]
    widths = Counter(len(row.cells) for row in head)
    width = max(widths, key=lambda each: (widths[each], each), default=0)
    for layout in sorted((each for each in layouts if len(each) <= width), key=len, reverse=True):
        fitting = [row for row in head if share_read(row, layout) == 1]
        if not fitting or 2 * len(fitting) < widths[width]:
            continue
        # A damaged first row is still a row, and is reported; it must not pass for a title.
        first = next(row for row in head if share_read(row, layout) >= 0.5 and len(row.cells) > 1)
        places = {column: place for place, column in enumerate(layout)}
        above = [(row, found) for row, found in headers if row.line < first.line]
        if any(len(row.cells) == width and found.items() - places.items() for row, found in above):
            break  # a header that is only partly understood says that the order is another
        for row, _ in above[-1:]:
            if len(row.cells) == width and not row.comment:
                progress.note(f"The columns of {name} are taken as {', '.join(layout)}.")
        return [row for row in body if row.line >= first.line], places
    wanted = [column.name for column in columns if column.required]
    known = max((found for _, found in headers), key=len, default={})
    missing = ", ".join(f'"{column}"' for column in wanted if column not in known)
    cause = f"has no column {missing}" if known else "is not the table that is wanted here"
    raise ReliefError(f"{name} {cause}. It needs a header with the columns {', '.join(wanted)}.")
