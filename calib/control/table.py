"""The forms of a table of control points, brought to one row for each point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calib.control.coordinates import HEIGHT, coordinates
from calib.control.naming import OWN_NAME, SIDES, name_scores, path_of
from calib.control.opendronemap import IMAGE_FILE, control_list
from calib.control.roles import ROLE, check_rows
from calib.control.ties import COORDINATES
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.output import PathLike
from relief_core.raster.images import Image
from relief_core.tables.cells import LINES_TO_JUDGE_BY, read_rows
from relief_core.tables.reader import ID, IMAGE, Table, U, V, X, Y, read_table

PIXELS = [column.name for column in COORDINATES]
_OPTIONAL = [replace(column, required=False) for column in (ID, IMAGE, U, V, *COORDINATES)]
COLUMNS = [X, Y, HEIGHT, *_OPTIONAL, ROLE]

# With no header, the place of the images' names tells the layout. None has no such names.
LAYOUTS = {
    5: ("x y z u v image", "x y z u v image id", "x y z u v image id role"),
    6: ("id x y z u v image", "id x y z u v image role"),
    4: ("id x y z image u v", "id x y z image u v role"),
    None: tuple(
        form.format(" ".join(PIXELS)) for form in ("x y z {}", "id x y z {}", "id x y z {} role")
    ),
}


@dataclass(frozen=True, eq=False)
class Listed:
    """N points that any of K images shows. `table` has one row for each."""

    table: Table
    names: tuple[str, ...]
    pixels: Array
    """K x N x 2, NaN where an image does not show a point."""
    check: Array


def read_listed(path: PathLike, images: Sequence[Image]) -> Listed:
    files = [path_of(image) for image in images]
    opendronemaps = control_list(path, COLUMNS)
    table = opendronemaps or read_table(path, COLUMNS, _layouts(path, files))
    names = _names(table, by_position=bool(opendronemaps))
    check, (rows, shown_in, marks) = check_rows(table), _marks(table, files)
    for row in rows[np.isnan(marks).sum(axis=1) == 1]:
        raise ReliefError(f"{path}, line {table.rows[row].line} has only half of a pixel.")
    marks_of: dict[str, list[int]] = {}
    for mark in np.flatnonzero(np.isfinite(marks[:, 0])):
        marks_of.setdefault(names[rows[mark]], []).append(int(mark))
    if not marks_of:
        raise ReliefError(f"{path} gives no pixel in {_either(files)}.")
    world = np.nan_to_num(coordinates(table, None)[0], nan=np.inf)
    pixels = np.full((len(images), len(marks_of), 2), np.nan)
    for place, (name, own) in enumerate(marks_of.items()):
        _only(world[rows[own]], f'{path} gives point "{name}" two different sets of coordinates')
        for image in np.unique(shown_in[own]):
            twice = f'{path} gives point "{name}" two different pixels in {images[image].name}'
            pixels[image, place] = _only(marks[own][shown_in[own] == image], twice)
    checked = {name for name, is_check in zip(names, check, strict=True) if is_check}
    first = table.part(rows[own[0]] for own in marks_of.values())
    return Listed(first, tuple(marks_of), pixels, np.array([n in checked for n in marks_of]))


def _only(values: Array, fault: str) -> Array:
    """The one row that all agree on."""
    distinct = np.unique(values, axis=0)
    if len(distinct) > 1:
        raise ReliefError(f"{fault}. Remove one, or give each point its own name.")
    return np.asarray(distinct[0])


def _either(files: Sequence[Path]) -> str:
    return " or ".join(file.name for file in files) if len(files) < 3 else "any of the images"


def _layouts(path: PathLike, files: Sequence[Path]) -> list[list[str]]:
    return [layout.split() for layout in LAYOUTS.get(_place_of_names(path, files), ())]


def _place_of_names(path: PathLike, files: Sequence[Path]) -> int | None:
    rows = [row.cells for row in read_rows(path, lambda _: 0)[0] if not row.comment]
    rows = [cells for cells in rows if len(cells) > 5]
    for start in range(0, len(rows), LINES_TO_JUDGE_BY):
        some = rows[start : start + LINES_TO_JUDGE_BY]
        scores = name_scores((cell for cells in some for cell in cells), files)
        for place, cell in (each for cells in some for each in enumerate(cells)):
            if IMAGE_FILE.search(cell) or (scores[cell] and not cell.isdigit()):
                return place
    return None


def _names(table: Table, by_position: bool) -> list[str]:
    """A point with no name is known by its coordinates, and called after its first line.

    `by_position`, a name is only a label, and one that stands at two places makes two points.
    """
    given = table.text("id") if "id" in table else [""] * len(table)
    if any(given):
        plain = iter(table.part(row for row, name in enumerate(given) if name).ids())
        given = [name and next(plain) for name in given]
    places = [tuple(point) for point in np.nan_to_num(coordinates(table, None)[0], nan=np.inf)]
    if by_position:
        given = _told_apart(table, given, places)
    known = {place: name for place, name in zip(places, given, strict=True) if name}
    return [
        name or known.setdefault(place, f"line {row.line}")
        for name, place, row in zip(given, places, table.rows, strict=True)
    ]


def _told_apart(table: Table, names: list[str], places: list[tuple[float, ...]]) -> list[str]:
    known: dict[str, dict[tuple[float, ...], str]] = {}
    for name, place, row in zip(names, places, table.rows, strict=True):
        own = known.setdefault(name, {})
        own.setdefault(place, f"{name} (line {row.line})" if name and own else name)
    if shared := [f'"{name}"' for name, own in known.items() if name and len(own) > 1]:
        progress.warn(
            f"{table.name} gives the name {', '.join(shared[:3])} to more than one position.",
            "Each position is taken as a point of its own. Check for a mistyped coordinate.",
        )
    return [known[name][place] for name, place in zip(names, places, strict=True)]


def _marks(table: Table, files: Sequence[Path]) -> tuple[Array, Array, Array]:
    """For each mark in one of the images: its row, its image, and its pixel."""
    if len(files) == len(SIDES) and all(column in table for column in PIXELS):
        pixels = table.numbers(*PIXELS, blank=np.nan).reshape(-1, 2)
        return *np.divmod(np.arange(len(pixels)), 2), pixels
    if not all(column in table for column in ("u", "v", "image")):
        paired = f", or else {', '.join(PIXELS)}" if len(files) == len(SIDES) else ""
        raise ReliefError(
            f"{table.name} does not say where its points are in the images. It needs the columns "
            f"image, u and v{paired}."
        )
    shown_in = _images_of_rows(table, files)
    rows = np.flatnonzero(shown_in >= 0)
    return rows, shown_in[rows], table.numbers("u", "v")[rows]


def _images_of_rows(table: Table, files: Sequence[Path]) -> Array:
    """Each row's image, or -1 if it is of none of these."""
    written = table.text("image")
    if "" in written:
        raise ReliefError(f"{table.where(written.index(''), 'image')} is empty.")
    scores = name_scores(written, files)
    if not any(scores.values()):
        others = ", ".join(list(dict.fromkeys(written))[:3])
        raise ReliefError(
            f"{table.name} has no point in {_either(files)}; it names {others}"
            f"{' and more' * (len(scores) > 3)}. Check that it belongs to these images."
        )
    # A name with another extension stands for the image only if none has its own.
    well_named = {i for fits in scores.values() for i, score in fits.items() if score >= OWN_NAME}
    chosen = dict.fromkeys(scores, -1)
    for name, fits in ((name, fits) for name, fits in scores.items() if fits):
        best, *rivals = (image for image in fits if fits[image] == max(fits.values()))
        if rivals:
            remedy = "Write left or right instead." if len(files) == 2 else "Add its folder."
            where = table.where(written.index(name), "image")
            raise ReliefError(f'{where}: "{name}" could be either image. {remedy}')
        if fits[best] >= OWN_NAME or best not in well_named:
            chosen[name] = best
    return np.array([chosen[name] for name in written])
