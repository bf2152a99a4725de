"""The forms of a table of control points, brought to one row for each point."""

import re
from dataclasses import dataclass
from pathlib import PureWindowsPath

import numpy as np

from calib.control.ties import COORDINATES
from relief_core.arrays import Array
from relief_core.documents.text import names_image
from relief_core.errors import ReliefError
from relief_core.output import PathLike
from relief_core.raster.images import Image
from relief_core.tables.cells import read_rows
from relief_core.tables.reader import ID, IMAGE, Column, Table, U, V, X, Y, Z, read_table

SIDES = ("left", "right")
PIXELS = [column.name for column in COORDINATES]
CHECK_WORDS = ("check", "checkpoint", "chk", "ckp", "cp", "icp", "test", "validation")
CONTROL_WORDS = ("", "control", "controlpoint", "gcp", "3dgcp", "ctl", "ctrl", "full")
YES, NO = ("1", "true", "yes", "y", "x", "on"), ("0", "false", "no", "n", "off")
# In a column with one of these headings, a yes marks a check; under the others, a no does.
CHECK_HEADINGS = ("check", "ischeck", "checkpoint", "ischeckpoint", "chk")
USE_HEADINGS = ("use", "used", "control", "iscontrol", "enable", "enabled")
LOOSE_HEADINGS = ("usage", "status", "type", "pointtype", "kind")
SIGMAS = {
    "sigma": ("accuracy", "sd", "std", "stdev", "precision"),
    "sigma_xy": ("accuracyxy", "accuracyhorz", "horizontalaccuracy", "sigmax", "sxy", "sx"),
    "sigma_z": ("accuracyz", "accuracyvert", "verticalaccuracy", "sz"),
}

_OPTIONAL = [ID, IMAGE, U, V, *COORDINATES]
_OPTIONAL.append(Column("role", CHECK_HEADINGS + USE_HEADINGS + LOOSE_HEADINGS, numeric=False))
_OPTIONAL += [Column(name, synonyms) for name, synonyms in SIGMAS.items()]
COLUMNS = [X, Y, Z, *(Column(c.name, c.synonyms, c.numeric, required=False) for c in _OPTIONAL)]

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
    """N points that either image shows. `rows` has the first row of `table` for each."""

    table: Table
    rows: Array
    names: tuple[str, ...]
    pixels: Array
    """2 x N x 2, NaN where an image does not show a point."""
    check: Array


def read_listed(path: PathLike, left: Image, right: Image) -> Listed:
    layouts = LAYOUTS.get(_place_of_names(path, left, right), ())
    table = read_table(path, COLUMNS, [layout.split() for layout in layouts])
    names, check = _names(table), _checks(table)
    if all(column in table for column in PIXELS):
        seen = table.numbers(*PIXELS, blank=np.nan).reshape(-1, 2, 2).transpose(1, 0, 2)
    elif all(column in table for column in ("u", "v", "image")):
        sides = _sides(table, left, right)
        seen = np.where(sides[..., None], table.numbers("u", "v"), np.nan)
    else:
        raise ReliefError(
            f"{path} does not say where its points are in the images. It needs the columns "
            f"image, u and v, or else {', '.join(PIXELS)}."
        )
    for _, row in np.argwhere(np.isnan(seen).sum(axis=2) == 1):
        raise ReliefError(f"{path}, line {table.rows[row].line} has only half of a pixel.")
    rows_of: dict[str, list[int]] = {}
    for row in np.flatnonzero(np.isfinite(seen).any(axis=(0, 2))):
        rows_of.setdefault(names[row], []).append(int(row))
    if not rows_of:
        raise ReliefError(f"{path} gives no pixel in {left.name} or {right.name}.")
    world = table.numbers("x", "y", "z")
    pixels = np.full((2, len(rows_of), 2), np.nan)
    for place, (name, rows) in enumerate(rows_of.items()):
        _only(world[rows], f'{path} gives point "{name}" two different sets of coordinates')
        for side, image in enumerate((left, right)):
            twice = f'{path} gives point "{name}" two different pixels in {image.name}'
            pixels[side, place] = _only(seen[side, rows], twice)
    first = np.array([rows[0] for rows in rows_of.values()])
    checks = np.array([check[rows].any() for rows in rows_of.values()])
    return Listed(table, first, tuple(rows_of), pixels, checks)


def _only(values: Array, fault: str) -> Array | float:
    """The one row that all finite rows agree on, or NaN if there is none."""
    distinct = np.unique(values[np.isfinite(values).all(axis=1)], axis=0)
    if len(distinct) > 1:
        raise ReliefError(f"{fault}. Remove one, or give each point its own name.")
    return distinct[0] if len(distinct) else np.nan


def _place_of_names(path: PathLike, left: Image, right: Image) -> int | None:
    rows = [row.cells for row in read_rows(path, lambda _: 0)[0] if not row.comment]
    for cells in (cells for cells in rows if len(cells) > 5):
        for place, cell in enumerate(cells):
            is_file = re.search(r"\.(jpe?g|png|tiff?|dng|jp2)$", cell, re.IGNORECASE)
            named = not cell.isdigit() and any(_scores(cell, left, right))
            if is_file or named:
                return place
    return None


def _names(table: Table) -> list[str]:
    """A point with no name is known by its coordinates, and called after its first line."""
    given = table.text("id") if "id" in table else [""] * len(table)
    if all(given):
        return table.ids()
    places = [tuple(point) for point in table.numbers("x", "y", "z")]
    known = {place: name for place, name in zip(places, given, strict=True) if name}
    return [
        name or known.setdefault(place, f"line {row.line}")
        for name, place, row in zip(given, places, table.rows, strict=True)
    ]


def _checks(table: Table) -> Array:
    names = table.text("id") if "id" in table else [""] * len(table)
    marked = np.array([bool(re.match(r"(?i)(chk|check)(?![a-z])", name)) for name in names])
    if "role" not in table:
        return marked
    heading = table.heading("role")
    checks, controls = set(CHECK_WORDS), set(CONTROL_WORDS)
    if heading in CHECK_HEADINGS + USE_HEADINGS:
        checks.update(YES if heading in CHECK_HEADINGS else NO)
        controls.update(NO if heading in CHECK_HEADINGS else YES)
    for row, cell in enumerate(table.text("role")):
        word = re.sub(r"[\W_]", "", re.sub(r"[.,]0+$", "", cell.lower()))
        if word not in checks | controls and heading and heading not in LOOSE_HEADINGS:
            raise ReliefError(f'{table.where(row, "role")}: write control or check, not "{cell}".')
        marked[row] = word in checks or (marked[row] and not word)
    return marked


def _scores(written: str, left: Image, right: Image) -> list[int]:
    """How well a name fits each image. Its folder counts too, for left/1.jpg and right/1.jpg."""
    if written.lower() in SIDES and not any(names_image(written, i.name) for i in (left, right)):
        return [8 * (written.lower() == side) for side in SIDES]
    folder = PureWindowsPath(written).parent.name.casefold()
    scores = []
    for image in (left, right):
        same_folder = bool(image.path and image.path.absolute().parent.name.casefold() == folder)
        score = names_image(written, image.name)
        scores.append(2 * score + same_folder if score else 0)
    return scores


def _sides(table: Table, left: Image, right: Image) -> Array:
    """2 x rows: whether each row is of the left image, and of the right."""
    written = table.text("image")
    known = {name: _scores(name, left, right) for name in set(written)}
    scores = np.array([known[name] for name in written]).T
    for row in np.flatnonzero((scores[0] == scores[1]) & (scores[0] > 0)):
        raise ReliefError(
            f'{table.where(int(row), "image")}: "{written[row]}" could be either image. '
            "Write left or right instead."
        )
    if not scores.any():
        others = ", ".join(list(dict.fromkeys(written))[:3])
        raise ReliefError(
            f"{table.name} has no point in {left.name} or {right.name}; it names {others}"
            f"{' and more' * (len(known) > 3)}. Check that it belongs to these images."
        )
    # A name with another extension stands for the image only if none has its own.
    least = np.where(scores.max(axis=1, keepdims=True) >= 4, 4, 1)
    return (scores >= least) & (scores > scores[::-1])
