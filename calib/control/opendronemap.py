"""OpenDroneMap's two lists, gcp_list.txt and geo.txt. They have no header, and uneven rows.

    x y z u v image [name] [more]
    image x y [z] [yaw pitch roll] [horizontal and vertical accuracy] [more]

A line that starts with # is a comment whatever it holds, since that is how a row is set aside.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile

from calib.control.roles import is_role
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import stated_crs
from relief_core.output import PathLike
from relief_core.tables.cells import Row, numeral, read_rows
from relief_core.tables.headings import places_of
from relief_core.tables.reader import Column, Table

CONTROL_LAYOUT = ("x", "y", "z", "u", "v", "image", "id", "role")
GEO_LAYOUT = ("image", "x", "y", "z", "omega", "phi", "kappa", "sigma_xy", "sigma_z")
"""The angles have these names because a pose table with no header looks just the same."""
IMAGE_SUFFIX = r"\.(?:jpe?g|png|tiff?|dng|jp2)"
IMAGE_FILE = re.compile(IMAGE_SUFFIX + "$", re.IGNORECASE)
# A comma or semicolon between a number and a remark. In 0,04 and 1,5e-2 it is a decimal mark.
_GLUED_REMARK = re.compile(
    r"(?i)(?<!\S)([-+]?\d*[.,]?\d+(?:e[-+]?\d+)?|nan)[,;]+(?=\s*\d*(?!e[-+]?\d)[^\s\d.,;+-])"
)
# So many known headings in a line make it a header.
LEAST_HEADINGS = 3

Split = Callable[[list[str]], list[str] | None]


def control_list(path: PathLike, columns: Sequence[Column]) -> Table | None:
    """None if the file is another kind of table. Rows with one position are one point."""
    if not (table := _listed(path, columns, CONTROL_LAYOUT, _control_cells)):
        return None
    labels = defaultdict(list)

    def point_of(row: Row) -> tuple[str, ...]:
        return (*row.cells[:3], *row.cells[6].split()[:1])

    for row in table.rows:
        labels[point_of(row)].append(row.cells[6].split())
    # What follows the name may differ from row to row.
    names = {point: _common_start(words) for point, words in labels.items()}
    rows = [replace(r, cells=[*r.cells[:6], names[point_of(r)], r.cells[7]]) for r in table.rows]
    return replace(table, rows=rows)


def _common_start(labels: list[list[str]]) -> str:
    columns = takewhile(lambda words: len(set(words)) == 1, zip(*labels, strict=False))
    return " ".join(words[0] for words in columns)


def geo_list(path: PathLike, columns: Sequence[Column]) -> Table | None:
    """None if the file is another kind of table. Each row keeps only its leading numbers."""
    if not (table := _listed(path, columns, GEO_LAYOUT, _geo_cells, needs_crs=True)):
        return None
    counts = {len(row.cells) - 1: row.line for row in reversed(table.rows)}
    for count in counts.keys() & {4, 5, 7}:
        if len(counts) > 1:
            raise ReliefError(
                f"{path}, line {counts[count]} has {count} numbers, so one may be missing. After "
                "the image come x, y and z, then three angles, then two accuracies."
            )
        progress.note(f"{path} has no header, and what follows x, y and z in it is not used.")
        return replace(table, rows=[replace(row, cells=row.cells[:4]) for row in table.rows])
    return table


def _listed(
    path: PathLike,
    columns: Sequence[Column],
    layout: Sequence[str],
    split: Split,
    needs_crs: bool = False,
) -> Table | None:
    rows, separator = read_rows(path, lambda cells: len(places_of(cells, columns)))
    places = {name: place for place, name in enumerate(layout)}

    def cells_of(row: Row) -> list[str] | None:
        if separator == " " or len(row.cells) == 1:
            return split(_words(row))
        spaced = separator == "\t" or sum(map(_is_number, row.cells[0].split())) > 1
        return split(row.cells) or (split(_words(row)) if spaced else None)

    body = [(row, cells_of(row)) for row in rows if not _is_comment(row)]
    fitting = [row for row, cells in body if cells]
    if not fitting:
        return None
    # A damaged first row is still a row, and is reported; it must not pass for a title.
    start = next(row.line for row, cells in body if cells or _is_numeric(row))
    above, widest = [row for row in rows if row.line < start], max(len(r.cells) for r in fitting)
    preamble = [row.text for row in above]
    body = [(row, cells) for row, cells in body if row.line >= start]
    if any(_is_header(row, columns, places, widest) for row in above):
        return None
    if 2 * len(fitting) < len(body) or (needs_crs and not stated_crs(preamble, str(path))):
        return None
    for row in (row for row, cells in body if not cells):
        if stated_crs([row.text], str(path)) not in (None, stated_crs(preamble, str(path))):
            raise ReliefError(f"{path}, line {row.line} states another CRS. Give all in one.")
        if _is_numeric(row):
            raise ReliefError(
                f'{path}, line {row.line} ("{row.text[:60]}") has a value that is missing or is '
                "not a number. Correct it, or put # before it."
            )
        progress.warn(f"{path}, line {row.line} is not a row of data, and is left out.")
    if aside := [str(row.line) for row in rows if _is_comment(row) and cells_of(row)]:
        progress.note(f"{path} has rows that are commented out: line {', '.join(aside[:10])}.")
    data = [replace(row, cells=cells) for row, cells in body if cells]
    textual = frozenset({"image", "id", "role"})
    return Table(str(path), data, places, [], preamble, separator, textual)


def _words(row: Row) -> list[str]:
    """Between spaces and tabs. A spreadsheet may have saved the whole line as one cell."""
    text = row.text.rstrip(",;")
    text = text[1:-1] if re.fullmatch(r'"[^"]*"', text) else text
    text = re.sub(r"\s#\s.*", "", text.lstrip("#/% ") if _is_comment(row) else text)
    text = re.sub(rf"({IMAGE_SUFFIX})[,;]", r"\1 ", text, flags=re.IGNORECASE)
    text = _GLUED_REMARK.sub(r"\1 ", text)
    return [word.strip("\"'") for word in re.findall(r'"[^"]*"(?!\S)|\S+', text)]


def _is_header(row: Row, columns: Sequence[Column], places: dict[str, int], width: int) -> bool:
    """A comment that only names the first columns, in their usual order, is none."""
    headed = places_of(row.cells, columns)
    if len(headed) < LEAST_HEADINGS:
        return not row.comment and len(row.cells) == width and not re.search(r"\d\d", row.text)
    return not row.comment or len(row.cells) >= width or bool(headed.items() - places.items())


def _is_comment(row: Row) -> bool:
    return row.comment or row.text.startswith("# ") or bool(re.match(r"#-?\d+[.,]\d", row.text))


def _is_numeric(row: Row) -> bool:
    """Whether it has several numbers, and so is no title. A line of WKT has them too."""
    words = row.cells if len(row.cells) > 2 else row.text.split()
    return sum(map(_is_number, words)) > 2 and "[" not in row.text and "+proj" not in row.text


def _is_number(cell: str) -> bool:
    return numeral(cell) is not None or cell.lower() == "nan"


def _with_image_joined(cells: list[str]) -> list[str]:
    """A file's name may hold spaces, if it ends in its extension."""
    last = next((place for place, cell in enumerate(cells[:6]) if IMAGE_FILE.search(cell)), 0)
    return [" ".join(cells[: last + 1]), *cells[last + 1 :]]


def _control_cells(cells: list[str]) -> list[str] | None:
    if len(cells) < 6 or not cells[5] or _is_number(cells[5]):
        return None
    if not all(map(_is_number, [*cells[:2], cells[2] or "nan", *cells[3:5]])):
        return None
    image, *more = _with_image_joined(cells[5:])
    role = more.pop() if len(more) > 1 and is_role(more[-1]) else ""
    return [*cells[:5], image, " ".join(more).strip(), role]


def _geo_cells(cells: list[str]) -> list[str] | None:
    if not cells:
        return None
    image, *more = _with_image_joined(cells)
    numbers = list(takewhile(lambda cell: not cell or _is_number(cell), more))
    stray = len(numbers) < 8 and any(re.match(r"[-+]?\d", cell) for cell in more[len(numbers) :])
    return [image, *numbers] if len(numbers) > 1 and not stray else None
