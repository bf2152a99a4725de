"""Splits a text file into rows of cells, finding its separator by itself."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass

from relief_core import limits
from relief_core.errors import ReliefError
from relief_core.numerals import numeral
from relief_core.output import PathLike
from relief_core.text import read_text

SEPARATORS = ("\t", ";", ",", "|", " ")
# Enough lines to get past any title and to see the data.
LINES_TO_JUDGE_BY = 100
_COMMENT = re.compile(r"""\s*"?(#+|//|%)""")
_WORD = re.compile(r""""([^"]*)"(?!\S)|'([^']*)'(?!\S)|(\S+(?:[ ][(\[][^)\]]{1,12}[)\]](?!\S))?)""")


@dataclass(frozen=True)
class Row:
    """A line that is not blank. A comment is split too, because it may hold the header."""

    line: int
    text: str
    cells: list[str]
    comment: bool


def read_rows(path: PathLike, headers_in: Callable[[list[str]], int]) -> tuple[list[Row], str]:
    """The rows and their separator. `headers_in` counts the known column names among cells."""
    text = read_text(path)
    if text.count("\n") > limits.TABLE_ROWS:
        raise ReliefError(f"{path} has more rows than the limit of {limits.TABLE_ROWS:,}.")
    lines = text.split("\n")
    head = [line for line in lines[: 10 * LINES_TO_JUDGE_BY] if line.strip()][:LINES_TO_JUDGE_BY]
    if any(line.count(each) > 50 * limits.TABLE_COLUMNS for line in head for each in SEPARATORS):
        raise ReliefError(f"{path} has more columns than the limit of {limits.TABLE_COLUMNS:,}.")
    separator = max(SEPARATORS, key=lambda each: _merit(_split(head, each), headers_in))
    rows = _split(lines, separator)
    if any(len(row.cells) > limits.TABLE_COLUMNS for row in rows):
        raise ReliefError(f"{path} has more columns than the limit of {limits.TABLE_COLUMNS:,}.")
    return rows, separator


def _merit(rows: list[Row], headers_in: Callable[[list[str]], int]) -> tuple[int, float]:
    """The right separator shows the most known headers, then the most numbers and fewest words."""
    headers = max((headers_in(row.cells) for row in rows if len(row.cells) > 1), default=0)
    data = [row.cells for row in rows if not row.comment]
    cells = [cell for each in data if len(each) > 1 for cell in each if cell]
    numbers = sum(numeral(cell) is not None for cell in cells)
    unsplit = sum(len(each) == 1 for each in data)
    return (headers if headers > 1 else 0), numbers - 0.5 * (len(cells) - numbers) - 2 * unsplit


def _split(lines: list[str], separator: str) -> list[Row]:
    rows = []
    following = iter(enumerate(lines, 1))
    for number, line in following:
        mark = _COMMENT.match(line)
        while not mark and separator != " " and _ends_in_quotes(line, separator):
            if (more := next(following, None)) is None:
                break
            line += "\n" + more[1]
        bare = line.replace(mark[1], "", 1) if mark else line
        if mark and bare.startswith(separator) and separator != " " and mark[1] == "#":
            bare = line  # "#" alone is a usual heading for the ids
        cells = _cells(bare, separator)
        while cells and not cells[-1]:
            cells.pop()
        if cells and not re.fullmatch(r"\s*\"?sep=.\"?\s*", line):
            rows.append(Row(number, line.strip(), cells, bool(mark)))
    return rows


def _ends_in_quotes(line: str, separator: str) -> bool:
    """Whether a quoted cell goes on in the next line. A stray quote swallows only so much."""
    if line.count('"') % 2 == 0 or line.count("\n") > 20:
        return False
    return bool(re.search(rf'(^|{re.escape(separator)}) *"([^"]|"")*+\Z', line))


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return ["".join(groups) for groups in _WORD.findall(re.sub(r"\s#\s.*", "", line))]
    if '"' not in line:
        cells = line.split(separator)
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [cell.strip() for cell in cells]
    cells[-1] = re.sub(r"(?<=\d)\s+#\s.*", "", cells[-1])
    return [c[1:-1] if len(c) > 1 and c[0] == c[-1] == "'" else c for c in cells]
