"""Finds a table's header, or the order of its columns, and checks that the rows keep to it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.geodesy.units import length_unit
from relief_core.tables.cells import LINES_TO_JUDGE_BY, Row, numeral
from relief_core.tables.headings import OTHER_UNITS, Column, places_of
from relief_core.tables.sifting import (
    NumberPlaces,
    data_rows,
    may_be_named,
    tell_left_out,
    without_footer,
)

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
    if not complete:
        data, places = _headless(name, headers, rows, columns, layouts)
        data = without_footer(name, data, NumberPlaces.of(columns, places), data[0])
        _check_even(name, data, len(places), separator)
        return data, places, [], data[0].line
    header, places = max(complete, key=lambda each: (not each[0].comment, len(each[1])))
    numbers = NumberPlaces.of(columns, places)
    above = [row for row in head if row.line < header.line and not row.comment]
    remedy = "If that is data, put the header first."
    tell_left_out(name, list(filter(numbers.filled, above)), "above the header", remedy)
    again = next(row.cells for row in rows if row.line == header.line)
    below = [row for row in rows if row.line > header.line and row.cells != again]
    data = data_rows(name, below, numbers.fit, named=0 not in numbers.every)
    names = _with_units_row(header.cells, data)
    data = without_footer(name, data, numbers, header)
    _check_header(name, header, places, data, separator)
    _check_one_order(name, below, data, columns, places)
    _check_shifts(name, header, places, data, separator)
    return data, places, names, header.line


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


def _check_one_order(
    name: str, rows: list[Row], data: list[Row], columns: Sequence[Column], places: dict[str, int]
) -> None:
    """A comment among the rows that names the columns in another order starts another table."""
    for row in rows if data else []:
        if row.comment and data[0].line < row.line < data[-1].line:
            found = places_of(row.cells, columns)
            reordered = found != places and set(found.values()) == set(places.values())
            if reordered and found.keys() == places.keys():
                raise ReliefError(
                    f"{name}, line {row.line} names the columns in another order than the header. "
                    "Give all rows one order."
                )


def _check_shifts(
    name: str, header: Row, places: dict[str, int], data: list[Row], separator: str
) -> None:
    """Under spare headings, a value that is missing or split in two shifts the rest unseen.

    It shows as a number where a shorter row has ended. Between real separators, an optional
    column may well be left off.
    """
    short = min(data, key=lambda row: (row.width, len(row.cells)), default=header)
    end = len(short.cells)
    optional = separator != " " and end in places.values()
    for row in data:
        longer = row.width > short.width and len(row.cells) > end and numeral(row.cells[end])
        if longer and (not optional or row.width > header.width):
            progress.warn(
                f"{name} has more numbers in line {row.line} than in line {short.line}, so one "
                "of them may be shifted.",
                f"Give every row a value in each column. {_HINTS.get(separator, '')}".strip(),
            )
            return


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
    if not any(numeral(cell) for row in body if len(row.cells) > 1 for cell in row.cells):
        body += [row.as_data() for row in rows if may_be_named(row)]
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
        numbers = NumberPlaces.of(columns, places)
        titles = [row for row, _ in above if not row.comment]
        if above and len((last := above[-1][0]).cells) == width and not last.comment:
            doubt = f"Line {titles.pop().line} of {name} is not understood as a header."
            progress.warn(doubt, f"The columns are taken as {', '.join(layout)}.")
        remedy = "If that is data, complete it."
        tell_left_out(name, list(filter(numbers.begun, titles)), "as a title", remedy)
        below = [row for row in rows if row.comment or row.line >= first.line]
        data = data_rows(name, below, numbers.fit, named=0 not in numbers.every)
        if data and layout[0] not in numeric and list(layout[1:]) in map(list, layouts):
            _check_names(name, data, layout)
        if data:
            return data, places
    wanted = [column.name for column in columns if column.required]
    known = max((found for _, found in headers), key=len, default={})
    missing = ", ".join(f'"{column}"' for column in wanted if column not in known)
    cause = f"has no column {missing}" if known else "is not the table that is wanted here"
    raise ReliefError(f"{name} {cause}. It needs a header with the columns {', '.join(wanted)}.")


def _check_names(name: str, data: list[Row], layout: Sequence[str]) -> None:
    """Where the names are optional, a spare last column would make names of the first numbers."""
    firsts = [numeral(row.cells[0]) for row in data]
    if all(firsts) and any(
        str(each).replace(",", ".").partition(".")[2].strip("0") for each in firsts
    ):
        progress.warn(
            f"{name} has no header, and its first column is taken for names, though it has "
            f"fractions. The columns are taken as {', '.join(layout)}.",
            "If they are others, add a header.",
        )
