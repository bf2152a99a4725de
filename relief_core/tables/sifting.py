"""Tells rows of data from comments, titles and footers. None that could be data goes unsaid."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from relief_core import progress
from relief_core.tables.cells import Row, decimal_marks, numeral, value_of
from relief_core.tables.headings import Column

# A last row that starts with one of these may be a spreadsheet's or a program's, not a point.
TOTALS = ("total", "totals", "sum", "summe", "mean", "average")
ENDS = ("end", "eof")
MOST_LINES_NAMED = 8


@dataclass(frozen=True)
class NumberPlaces:
    """Where a table's rows hold numbers: those that each must have, and every one wanted."""

    required: tuple[int, ...]
    every: tuple[int, ...]

    @staticmethod
    def of(columns: Sequence[Column], places: dict[str, int]) -> "NumberPlaces":
        numeric = [column for column in columns if column.numeric and column.name in places]
        every = tuple(places[column.name] for column in numeric)
        required = tuple(places[column.name] for column in numeric if column.required)
        return NumberPlaces(required or every, every)

    def _cells(self, row: Row) -> list[str]:
        return [row.cells[place] for place in self.required if place < len(row.cells)]

    def _count(self, row: Row) -> int:
        return sum(numeral(cell) is not None for cell in self._cells(row))

    def filled(self, row: Row) -> bool:
        return 0 < self._count(row) == len(self.required)

    def fit(self, row: Row) -> bool:
        """Whether the row is data, even if damaged. A remark, "# word ...", must fit wholly."""
        if row.comment and not may_be_named(row):
            return self.filled(row)
        return 0 < len(self.required) <= 2 * self._count(row)

    def begun(self, row: Row) -> bool:
        """Whether it is a row cut short or mostly damaged, rather than a title with a year."""
        by_spaces = row.text.split() == row.cells
        numerals = [cell for cell in self._cells(row) if numeral(cell)]
        return len(row.cells) > 1 and any(not (by_spaces and n.isdecimal()) for n in numerals)


def may_be_named(row: Row) -> bool:
    """Whether a comment's mark could be the start of a name, as in #1 or "% cover"."""
    return row.comment and bool(re.match(r'"|(#++|//|%)\S', row.text))


def data_rows(name: str, rows: list[Row], fits: Callable[[Row], bool], named: bool) -> list[Row]:
    """The rows, less the comments. `named` says that a row starts with text, not a number.

    A comment that `fits` the columns may be a row that was struck out, or one with a name such
    as #1. It is data if the name is in quotes, if there are no other rows, or if it is #
    and a number where no other name starts with a number. Otherwise a warning names its line.
    """
    plain = [row for row in rows if not row.comment]
    fitting = [row for row in rows if row.comment and fits(row)]
    numbered = any(row.cells[0][:1].isdecimal() for row in plain)
    alone = not any(map(fits, plain)) if fitting else False

    def is_data(row: Row) -> bool:
        number = bool(re.match(r"#\d", row.text)) and not numbered
        return row.text.startswith('"') or number or (alone and may_be_named(row))

    taken = {row.line for row in fitting if named and is_data(row)}
    remedy = "If that is data, put its name in quotes. If not, delete it."
    tell_left_out(name, [row for row in fitting if row.line not in taken], "as a comment", remedy)
    if unquoted := [row for row in fitting if row.line in taken and row.text[0] != '"']:
        progress.note(f"{name}, {_lines(unquoted)}: read as data, not as a comment.")
    return [row.as_data() for row in rows if not row.comment or row.line in taken]


def without_footer(name: str, data: list[Row], numbers: NumberPlaces, top: Row) -> list[Row]:
    """The rows, less totals and a closing word. `top` is the table's first row or its header."""
    data = list(data)
    while len(data) > 1 and numbers.every:
        last = data[-1]
        word, fits = _first_word(last), numbers.fit(last)
        if word not in TOTALS + ENDS or (fits and (word in ENDS or _quoted_alone(last, top))):
            break
        data.pop()
        if fits and not _adds_up(last, data, numbers):
            remedy = "If that is a point, give it another name."
            tell_left_out(name, [last], "as a row of totals", remedy)
        else:
            progress.note(f"{name}, line {last.line} is not a row of data, and is left out.")
    return data


def tell_left_out(name: str, rows: list[Row], how: str, remedy: str) -> None:
    if rows:
        progress.warn(f"{name}, {_lines(rows)}: left out {how} ({rows[0].text[:40]}).", remedy)


def _lines(rows: list[Row]) -> str:
    named = ", ".join(str(row.line) for row in rows[:MOST_LINES_NAMED])
    more = f" and {len(rows) - MOST_LINES_NAMED} more" if len(rows) > MOST_LINES_NAMED else ""
    return f"line{'s' * (len(rows) > 1)} {named}{more}"


def _first_word(row: Row) -> str:
    return next(filter(None, row.cells)).rstrip(":").lower()


def _quoted_alone(row: Row, top: Row) -> bool:
    """Quotes single out a name only where they are not put round everything."""
    return row.text.startswith('"') and not top.text.startswith('"')


def _adds_up(footer: Row, rows: list[Row], numbers: NumberPlaces) -> bool:
    """Whether each of its numbers is the sum or the mean of its column, as far as it is shown."""
    rows = [row for row in rows if _first_word(row) not in TOTALS]
    for place in numbers.required:
        cells = [row.cells[place] if place < len(row.cells) else "" for row in [*rows, footer]]
        if not (shown := numeral(cells[-1])):
            continue
        numerals = list(filter(None, map(numeral, cells)))
        marks = decimal_marks(numerals) or {"."}
        try:
            *values, stated = (value_of(text, marks) for text in numerals)
        except ValueError:
            return False
        rounding = 0.51 * 0.1 ** len("".join(re.findall(r"[.,](\d+)$", shown)))
        results = sum(values), sum(values) / max(len(values), 1)
        if not any(math.isclose(stated, each, abs_tol=rounding) for each in results):
            return False
    return True
