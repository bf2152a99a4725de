"""Splits a text file into rows of cells, and reads numbers as people and spreadsheets do."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

from relief_core import limits
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError
from relief_core.output import PathLike

SEPARATORS = ("\t", ";", ",", "|", " ")
# Enough lines to get past any title and to see the data.
LINES_TO_JUDGE_BY = 100
CHARACTERS_TO_JUDGE_BY = 1_000
ROWS_TO_REFUSE_BY = 5_000
# A quoted cell may go on for this many lines; a quote that stays open longer is a stray one.
LINES_IN_A_CELL = 20
# A spreadsheet's #REF! or #N/A at the start of a row is a damaged value, not a comment.
_COMMENT = re.compile(r"""\s*"?(?!#[A-Z/0]{2,8}[!?]|#N/A|#NV\b|#{3,}[,;\t]+[-\d])(#+|//|%)""")
_FILLED = re.compile(r"""[\s,;|"]*+(?!#|%|//).""")
_LABEL = re.compile(r"(?i)\s*(columns?|fields|format|header)\s*[:=]")
_WORD = re.compile(
    r""""([^"]*)"(?!\S)|'([^']*)'(?!\S)|(?<=\s)#\s.*|(\S+(?:[ ][(\[][^)\]]{1,12}[)\]](?!\S))?)"""
)
# Where a spreadsheet could start a formula: also after a semicolon, its separator in many lands.
# An apostrophe there makes it text. One more goes before those that a text has of its own.
_CELL_START, _FORMULA = r"(\A|[;\t\r\n])", r"""(?=[\s"']*+[-=+@\uff0d\uff1d\uff0b\uff20])"""
_UNGUARDED, _GUARDED = re.compile(_CELL_START + _FORMULA), re.compile(f"{_CELL_START}'{_FORMULA}")


@dataclass(frozen=True)
class Row:
    """A line that is not blank. A comment is split too, because it may hold the header, or be
    a row of data whose name starts with #."""

    line: int
    text: str
    cells: list[str]
    comment: bool
    width: int = 0
    """The number of cells, with the empty ones at the end that `cells` lacks."""
    marked: list[str] = field(default_factory=list)
    """A comment's cells with its mark left on."""

    def as_data(self) -> "Row":
        return replace(self, cells=self.marked, comment=False) if self.comment else self


def guarded(text: str) -> str:
    """The text with an apostrophe wherever a spreadsheet would start a formula.

    `read_rows` takes these off again.
    """
    return _UNGUARDED.sub(r"\1'", text)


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
    if text.count("\n") > limits.TABLE_LINES:
        raise ReliefError(f"{path} has more lines than the limit of {limits.TABLE_LINES:,}.")
    lines = text.split("\n")
    if len(lines) > most_rows + 1 and sum(map(bool, map(_FILLED.match, lines))) > most_rows + 1:
        raise ReliefError(f"{path} has more rows than the limit of {most_rows:,}.")
    if max(map(len, lines)) > limits.LINE_CHARACTERS:
        raise ReliefError(
            f"{path} has a line longer than the limit of {limits.LINE_CHARACTERS:,} characters."
        )
    head = [line for line in lines[: 10 * LINES_TO_JUDGE_BY] if line.strip()][:LINES_TO_JUDGE_BY]
    too_wide = ReliefError(f"{path} has more columns than the limit of {limits.TABLE_COLUMNS:,}.")
    short = [line[:CHARACTERS_TO_JUDGE_BY] for line in head]
    separator = _separator({each: list(_rows(short, each)) for each in SEPARATORS}, headers_in)
    if any(_is_too_wide(line, separator) for line in lines if len(line) > limits.TABLE_COLUMNS):
        raise too_wide
    rows: list[Row] = []
    for row in _rows(lines, separator):
        if len(row.cells) > limits.TABLE_COLUMNS:
            raise too_wide
        rows.append(row)
        if check_start and len(rows) == ROWS_TO_REFUSE_BY:
            check_start(rows, separator)
    return rows, separator


def _is_too_wide(line: str, separator: str) -> bool:
    """Few lines need splitting to tell, so a long file is refused before it is read."""
    gaps = len(line.split()) - 1 if separator == " " else line.rstrip(separator).count(separator)
    most = limits.TABLE_COLUMNS
    return gaps >= most and any(len(row.cells) > most for row in _rows([line], separator))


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
    data = [row.cells for row in rows if not row.comment] or [row.marked for row in rows]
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
    taken, width_above = 0, 0
    for number, line in enumerate(lines, 1):
        if number <= taken:
            continue
        mark = _COMMENT.match(line)
        if separator != " " and (not mark or '"' in mark[0]) and _ends_in_quotes(line, separator):
            more = _rest_of_cell(lines[number : number + LINES_IN_A_CELL], separator)
            # Two stray quotes, such as ditto marks, must not make one cell of whole rows.
            least = max(2, (width_above or line.count(separator) + 1) - 1)
            if any(each.strip() and each.count(separator) < least for each in [line, *more]):
                line, taken = "\n".join([line, *more]), number + len(more)
        cells = _cells(_uncommented(line, mark[1], separator) if mark else line, separator)
        width, cells = len(cells), _trimmed(cells)
        if cells and not re.fullmatch(r"\s*\"?sep=.\"?\s*", line):
            marked = _trimmed(_cells(line, separator)) if mark else []
            width_above = width_above if mark else len(cells)
            yield Row(number, line.strip(), cells, bool(mark), width, marked)


def _rest_of_cell(below: list[str], separator: str) -> list[str]:
    """The lines down to the one that closes an open quote; none if it is not closed."""
    count = next((n for n, each in enumerate(below, 1) if each.count('"') % 2), 0)
    closing = rf'([^"]|"")*+" *({re.escape(separator)}|$)'
    return below[:count] if count and re.match(closing, below[count - 1]) else []


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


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
        return ["".join(groups) for groups in _WORD.findall(line)]
    if '"' not in line:
        cells = line.split(separator)
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [cell.strip() for cell in cells]
    if not line.rstrip().endswith('"'):
        cells[-1] = re.sub(r"(?<=\d)\s+#\s.*", "", cells[-1])
    return [_without_apostrophes(cell, line) for cell in cells] if "'" in line else cells


def _without_apostrophes(cell: str, line: str) -> str:
    """Single quotes are taken off, unless double ones hold them; so is what `guarded` added."""
    if len(cell) > 1 and cell[0] == cell[-1] == "'" and quoted(cell) not in line:
        return cell[1:-1]
    return _GUARDED.sub(r"\1", cell)


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"})
_TIDY |= str.maketrans({"\u2009": " ", "D": "e"})  # Fortran writes 1.5D+03
_TIDY |= {0xFEE0 + code: chr(code) for code in b"+,-.0123456789"}  # full-width forms
_NUMERAL = re.compile(r"[-+]?(\d[\d.,]*(?<![.,])|\d+\.|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_SPACED = re.compile(r"[-+]?\d{1,3}([ ']\d{3})+([.,]\d*)?")
# 1,234 is a little over one in half of the world, and over a thousand in the rest.
EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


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
    if mark is None and EITHER_WAY.fullmatch(text) and len(marks) != 1:
        raise ValueError(
            "could have a decimal mark or a thousands mark; save the table with no thousands "
            "marks, and with decimal points and commas between the cells"
        )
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
    if not found or EITHER_WAY.fullmatch(text):
        return None
    if found.count(found[-1]) > 1:  # 1,234,567: what repeats is the grouping
        return "," if found[-1] == "." else "."
    return found[-1]
