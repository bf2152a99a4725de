"""The columns that tables have, the headings that people give them, and finding the header."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.geodesy.units import length_unit
from relief_core.tables.cells import LINES_TO_JUDGE_BY, Row, numeral

OTHER_UNITS = (
    "px", "pix", "pixel", "pixels", "deg", "degree", "degrees", "°", "rad", "gon", "radian",
    "radians", "grad",
)  # fmt: skip


@dataclass(frozen=True)
class Column:
    """A column that is wanted. `synonyms` are other headings, best first, in lower case with
    letters and digits only; a heading serves the column that ranks it highest."""

    name: str
    synonyms: tuple[str, ...] = ()
    numeric: bool = True
    required: bool = True


ID_NAMES = (
    "point", "pointid", "pointname", "pointno", "pointnumber", "label", "name", "gcp",
    "gcpname", "gcplabel", "gcpid", "target", "targetid", "marker", "pt", "ptid", "no", "nr",
    "num", "number", "index", "#", "punkt", "punktnummer", "punktnr", "punto",
)  # fmt: skip
IMAGE_NAMES = ("filename", "file", "imagename", "imagefile", "imname", "img", "photo", "picture")

ID = Column("id", ID_NAMES, numeric=False)
IMAGE = Column("image", IMAGE_NAMES, numeric=False)
_EAST = ("easting", "east", "e", "longitude", "lon", "long", "lng", "rechtswert", "este", "est")
_NORTH = ("northing", "north", "n", "latitude", "lat", "hochwert", "norte", "nord")
_UP = (
    "height", "elevation", "altitude", "elev", "alt", "h", "up", "höhe", "hoehe", "cota",
    "ellipsoidalheight", "orthometricheight",
)  # fmt: skip
_AXIS_FORMS = "geo? world? ?w ?world ?coord ?coordinate coord? point? pos? position? ?pos"
X, Y, Z = (
    Column(axis, (*words, *_AXIS_FORMS.replace("?", axis).split()))
    for axis, words in (("x", _EAST), ("y", _NORTH), ("z", _UP))
)
_PIXEL_FORMS = "im? image? img? pixel? p? ?px ?pixel ?image ?img"
U = Column("u", ("col", "column", *_PIXEL_FORMS.replace("?", "x").split(), "sample", "x"))
V = Column("v", ("row", *_PIXEL_FORMS.replace("?", "y").split(), "line", "y"))


def heading_parts(heading: str) -> tuple[str, str | None]:
    """A heading as a synonym and a unit: `X (mm)`, `x_mm` and `X/mm` all give ("x", "mm")."""
    text, unit = unicodedata.normalize("NFKC", heading).strip().lower(), None
    if found := re.fullmatch(r"(.+?)\s*[(\[]([^)\]]*)[)\]]", text):
        text, unit = found[1], found[2].strip()
    elif (found := re.fullmatch(r"(.+?)(?: in |[ _/,]+)([^ _/,]+)", text)) and (
        length_unit(found[2]) or found[2] in OTHER_UNITS
    ):
        text, unit = found[1], found[2]
    if re.fullmatch(r"[xyz] ?/ ?\w+", text) and text[2:].strip("/ ") in (*_EAST, *_NORTH, *_UP):
        text = text[2:]  # X/Easting
    return text if text == "#" else re.sub(r"[\W_]", "", text), unit


def places_of(cells: list[str], columns: Sequence[Column]) -> dict[str, int]:
    """Pair headings with columns, best synonyms first. Of X and x, the capital goes first."""
    offers = []
    for place, cell in enumerate(cells):
        if len(cell) > 60 or cell[:1].isdigit():
            continue
        word, unit = heading_parts(cell)
        for column in columns:
            names = (column.name.replace("_", ""), *column.synonyms)
            if word in names:
                # "x (px)" is a pixel's column if one is wanted, however few others there are.
                misfit = (unit or "").startswith("p") and column.name in ("x", "y", "z")
                offers.append((misfit, names.index(word), cell.islower(), place, column.name))
    places: dict[str, int] = {}
    for *_, place, name in sorted(offers):
        if name not in places and place not in places.values():
            places[name] = place
    return places


# A last row that starts with one of these is a spreadsheet's or a program's, not a point.
FOOTERS = ("total", "totals", "sum", "summe", "mean", "average", "end", "eof")
_HINTS = {",": "Decimal commas need quotes or semicolons.", " ": "Put names in quotes."}


def find_layout(
    name: str,
    rows: list[Row],
    separator: str,
    columns: Sequence[Column],
    layouts: Sequence[Sequence[str]],
) -> tuple[list[Row], dict[str, int], list[str], int]:
    """The rows of data, each column's place, the headings if any, and the table's first line."""
    required = {column.name for column in columns if column.required}
    head = rows[:LINES_TO_JUDGE_BY]
    if separator == " ":
        head = [_with_words_joined(row, head, columns) for row in head]
    headers = [(row, places_of(row.cells, columns)) for row in head]
    complete = [
        (row, places)
        for row, places in headers
        if places and required <= places.keys() and _lines_up(row, places, head, separator)
    ]
    if complete:
        header, places = max(complete, key=lambda each: (not each[0].comment, len(each[1])))
        again = next(row.cells for row in rows if row.line == header.line)
        data = [r for r in rows if r.line > header.line and not r.comment and r.cells != again]
        names = _with_units_row(header.cells, data)
        _drop_footer(name, data, columns)
        _check_header(name, header, places, data, separator)
        start = header.line
    else:
        data, places = _headless(name, headers, rows, columns, layouts)
        names, start = [], data[0].line
        _drop_footer(name, data, columns)
        _check_even(name, data, len(places), separator)
    return data, places, names, start


def _width_below(row: Row, head: list[Row]) -> int:
    return max((len(r.cells) for r in head if r.line > row.line and not r.comment), default=0)


def _with_words_joined(row: Row, head: list[Row], columns: Sequence[Column]) -> Row:
    """Between spaces, "Point ID" and "X mm" are one heading each if the rows are shorter."""
    cells, width, place = list(row.cells), _width_below(row, head), 0
    while len(cells) > width > 0 and place < len(cells) - 1:
        if places_of([joined := " ".join(cells[place : place + 2])], columns):
            cells[place : place + 2] = [joined]
        place += 1
    return replace(row, cells=cells)


def _lines_up(row: Row, places: dict[str, int], head: list[Row], separator: str) -> bool:
    """A sentence such as "# the x y z of each mark" names columns, but not at their places."""
    width = _width_below(row, head)
    if separator != " " or not width or len(row.cells) <= width:
        return True
    return max(places.values()) == len(places) - 1


def _with_units_row(header: list[str], data: list[Row]) -> list[str]:
    """Move a row of units under the header, if there is one, from `data` into the headings."""
    cells = data[0].cells if data else []
    units = [cell.strip("()[]-").lower() for cell in cells]
    known = [bool(length_unit(unit)) or unit in OTHER_UNITS for unit in units]
    marked = [not cell or cell[0] + cell[-1] in ("()", "[]", "--") for cell in cells]
    if not cells or not all(map(max, known, marked)) or any(map(numeral, units)):
        return header
    data.pop(0)
    units = [""] * (len(header) - len(units)) + units if all(units) else units
    units += [""] * (len(header) - len(units))
    return [f"{h} ({u})" if u else h for h, u in zip(header, units, strict=False)]


def _drop_footer(name: str, data: list[Row], columns: Sequence[Column]) -> None:
    while len(data) > 1 and any(column.numeric for column in columns):
        if next(filter(None, data[-1].cells)).rstrip(":").lower() not in FOOTERS:
            return
        progress.note(f"{name}, line {data.pop().line} is not a row of data, and is left out.")


def _check_even(name: str, data: list[Row], wanted: int, separator: str) -> None:
    """With no header, a space in a name or a comma in a number would shift a row unseen."""

    def reach(row: Row) -> int:
        if len(row.cells) <= wanted or numeral(row.cells[wanted - 1]) is None:
            return wanted
        return wanted + len(list(takewhile(numeral, row.cells[wanted:])))

    if separator == " " or (separator == "," and len({r.text.count(",") for r in data}) > 1):
        short, long = min(data, key=reach), max(data, key=reach)
        if reach(short) < reach(long) and len(short.cells) >= wanted:
            raise ReliefError(
                f"{name} has more numbers in line {long.line} than in line {short.line}. "
                f"{_HINTS[separator]} If the rows are right, add a header."
            )


def _check_header(
    name: str, header: Row, places: dict[str, int], data: list[Row], separator: str
) -> None:
    spare = [cell for place, cell in enumerate(header.cells) if place not in places.values()]
    for place in places.values():
        if header.cells[place] in spare:
            raise ReliefError(f'{name} has two columns "{header.cells[place]}". Remove one.')
    for row in data:
        if len(row.cells) > len(header.cells):
            raise ReliefError(
                f"{name}, line {row.line} has {len(row.cells)} values under {len(header.cells)} "
                f"headings. {_HINTS.get(separator, 'Give every column a heading.')}"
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
                doubt = f"Line {row.line} of {name} is not understood as a header."
                progress.warn(doubt, f"The columns are taken as {', '.join(layout)}.")
        return [row for row in body if row.line >= first.line], places
    wanted = [column.name for column in columns if column.required]
    known = max((found for _, found in headers), key=len, default={})
    missing = ", ".join(f'"{column}"' for column in wanted if column not in known)
    cause = f"has no column {missing}" if known else "is not the table that is wanted here"
    raise ReliefError(f"{name} {cause}. It needs a header with the columns {', '.join(wanted)}.")
