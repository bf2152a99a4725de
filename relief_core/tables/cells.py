"""Splits a text file into rows of cells, finding its separator by itself."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from relief_core import limits
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError
from relief_core.output import PathLike
from relief_core.tables.numerals import numeral

SEPARATORS = ("\t", ";", ",", "|", " ")
# Enough lines to get past any title and to see the data.
LINES_TO_JUDGE_BY = 100
CHARACTERS_TO_JUDGE_BY = 1_000
ROWS_TO_REFUSE_BY = 5_000
# A quoted cell may go on for this many lines; a quote that stays open longer is a stray one.
LINES_IN_A_CELL = 20
# A spreadsheet's #REF! or #N/A at the start of a row is a damaged value, not a comment.
_COMMENT = re.compile(r"""\s*"?(?!#[A-Z/0]{2,8}[!?]|#N/A|#NV\b|#{3,}[,;\t]+[-\d])(#+|//|%)""")
_LABEL = re.compile(r"(?i)\s*(columns?|fields|format|header)\s*[:=]")
_WORD = re.compile(r""""([^"]*)"(?!\S)|'([^']*)'(?!\S)|(\S+(?:[ ][(\[][^)\]]{1,12}[)\]](?!\S))?)""")


@dataclass(frozen=True)
class Row:
    """A line that is not blank. A comment is split too, because it may hold the header."""

    line: int
    text: str
    cells: list[str]
    comment: bool


def read_rows(
    path: PathLike,
    headers_in: Callable[[list[str]], int],
    most_rows: int = limits.TABLE_ROWS,
    check_start: Callable[[list[Row], str], object] | None = None,
) -> tuple[list[Row], str]:
    """The rows and their separator. `headers_in` counts the known column names among cells.

    `check_start` is shown the first rows of a long file, and may refuse it before all is split.
    """
    text = read_text(path)
    if text.count("\n") > most_rows + 1:
        raise ReliefError(f"{path} has more rows than the limit of {most_rows:,}.")
    lines = text.split("\n")
    if max(map(len, lines)) > limits.LINE_CHARACTERS:
        raise ReliefError(
            f"{path} has a line longer than the limit of {limits.LINE_CHARACTERS:,} characters."
        )
    head = [line for line in lines[: 10 * LINES_TO_JUDGE_BY] if line.strip()][:LINES_TO_JUDGE_BY]
    too_wide = ReliefError(f"{path} has more columns than the limit of {limits.TABLE_COLUMNS:,}.")
    for line in (line for line in lines if len(line) > limits.TABLE_COLUMNS):
        if max(len(line.split()), *map(line.count, "\t;,|")) > 2 * limits.TABLE_COLUMNS:
            raise too_wide
    short = [line[:CHARACTERS_TO_JUDGE_BY] for line in head]
    separator = _separator({each: list(_rows(short, each)) for each in SEPARATORS}, headers_in)
    rows: list[Row] = []
    for row in _rows(lines, separator):
        if len(row.cells) > limits.TABLE_COLUMNS:
            raise too_wide
        rows.append(row)
        if check_start and len(rows) == ROWS_TO_REFUSE_BY:
            check_start(rows, separator)
    return rows, separator


def _separator(splits: dict[str, list[Row]], headers_in: Callable[[list[str]], int]) -> str:
    merits = {each: _merit(rows, headers_in) for each, rows in splits.items()}
    best = max(SEPARATORS, key=lambda each: merits[each])
    if best != " ":
        return best
    # Spaces find a number more in a name such as "GCP 4". That must not outvote a real separator.
    # A comma may be a decimal mark, so it needs a header to speak for it.
    least = {each: max(merits[" "][0], int(each == ",")) for each in "\t;|,"}
    real = (each for each in least if merits[each][0] >= least[each])
    return next((each for each in real if _separates(splits[each], splits[" "])), best)


def _merit(rows: list[Row], headers_in: Callable[[list[str]], int]) -> tuple[int, float]:
    """The right separator shows the most known headers, then the most numbers and fewest words."""
    headers = max((headers_in(row.cells) for row in rows if len(row.cells) > 1), default=0)
    data = [row.cells for row in rows if not row.comment]
    cells = [cell for each in data if len(each) > 1 for cell in each if cell]
    numbers = sum(" " not in cell and numeral(cell) is not None for cell in cells)
    unsplit = sum(len(each) == 1 for each in data)
    return (headers if headers > 1 else 0), numbers - 0.5 * (len(cells) - numbers) - 2 * unsplit


def _separates(rows: list[Row], by_spaces: list[Row]) -> bool:
    """Whether the rows are split throughout, with no two numbers left in one cell."""
    data = [row for row in rows if not row.comment and len(row.cells) > 1]
    lines = {row.line for row in data}
    others = [row for row in by_spaces if row.line not in lines and not row.comment]
    if sum(sum(numeral(c) is not None for c in row.cells) > 1 for row in others) >= len(data):
        return False
    spaced = [cell for row in data for cell in row.cells if " " in cell]
    joined = [cell for cell in spaced if all(map(numeral, cell.split()))]
    if not all(map(numeral, joined)):
        return False
    # What is left reads as 12 500 and as 12500. Thousands show in a leading 0, or uneven rows.
    uneven = len({len(row.cells) for row in by_spaces if row.line in lines}) > 1
    return not joined or uneven or any(re.search(r" 0\d\d", cell) for cell in joined)


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    taken = 0
    for number, line in enumerate(lines, 1):
        if number <= taken:
            continue
        bare, mark = line, _COMMENT.match(line)
        if mark:
            bare = _uncommented(line, mark[1], separator)
        elif separator != " " and _ends_in_quotes(line, separator):
            more = lines[number : number + LINES_IN_A_CELL]
            count = next((n for n, each in enumerate(more, 1) if each.count('"') % 2), 0)
            closed = count and re.match(
                rf'([^"]|"")*+" *({re.escape(separator)}|$)', more[count - 1]
            )
            if closed:
                line = bare = "\n".join([line, *more[:count]])
                taken = number + count
        cells = _cells(bare, separator)
        while cells and not cells[-1]:
            cells.pop()
        if cells and not re.fullmatch(r"\s*\"?sep=.\"?\s*", line):
            yield Row(number, line.strip(), cells, bool(mark))


def _uncommented(line: str, mark: str, separator: str) -> str:
    bare = line.replace(mark, "", 1)
    if mark == "#" and separator != " " and bare.removeprefix('""').startswith(separator):
        return line  # "#" alone is a usual heading for the ids
    label = _LABEL.match(bare)
    return bare[label.end() :] if label else bare


def _ends_in_quotes(line: str, separator: str) -> bool:
    if line.count('"') % 2 == 0:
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
