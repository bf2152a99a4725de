"""Reads a PSF: a grid of numbers in a text file, or a small image."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from relief_core.arrays import Array
from relief_core.documents.text import NOT_TEXT, reading
from relief_core.errors import ReliefError
from relief_core.raster.images import open_image
from relief_core.raster.sources import grey, read_all
from relief_core.tables.cells import Row, read_rows
from relief_core.tables.numerals import decimal_marks, numeral, value_of
from restore.deconvolution.psf import LARGEST_SIDE, moved, trimmed

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".jp2", ".bmp", ".pgm", ".webp")


def read_psf(path: Path) -> Array:
    """Scaled to sum 1. The middle of an even side lies between two pixels, and is kept there."""
    with reading(path) as file, file.open("rb") as stream:
        head = stream.read(8)
    marked = any(head.startswith(start) for start, kind in NOT_TEXT.items() if "image" in kind)
    psf = _from_image(path) if marked or path.suffix.lower() in IMAGE_SUFFIXES else _from_text(path)
    psf = psf / (np.abs(psf).max() or 1)
    if psf.sum() <= 0.1 * np.abs(psf).sum():
        raise ReliefError(
            f"The values in {path} do not add up to a positive weight, as a PSF's do."
        )
    down, across = (1 - n % 2 for n in psf.shape)
    if down or across:
        return moved(np.pad(psf, [(0, down), (0, across)]), (across / 2, down / 2))
    return trimmed(psf)


def _check_size(path: Path, width: int, height: int) -> None:
    if max(width, height) > LARGEST_SIDE:
        raise ReliefError(
            f"{path} is {width} x {height}, but a PSF is at most {LARGEST_SIDE} pixels a side. "
            "Crop it about its middle."
        )


def _from_image(path: Path) -> Array:
    image = open_image(path)
    _check_size(path, *image.size)
    return np.nan_to_num(read_all(grey(image))[..., 0].astype(float))


def _from_text(path: Path) -> Array:
    rows = [row for row in read_rows(path, lambda _: 0)[0] if not row.comment]
    labelled = False
    while rows and _is_heading(rows):
        labelled, rows = not rows[0].cells[0], rows[1:]
    if labelled:  # an empty corner: the rows have labels too
        rows = [replace(row, cells=row.cells[1:]) for row in rows]
    if not rows:
        raise ReliefError(f"{path} holds no numbers. A PSF is a grid of them, a row to a line.")
    width = len(rows[0].cells)
    _check_size(path, width, len(rows))
    marks = decimal_marks(filter(None, (numeral(cell) for row in rows for cell in row.cells)))
    psf = np.empty((len(rows), width))
    for values, row in zip(psf, rows, strict=True):
        if len(row.cells) != width:
            raise ReliefError(
                f"{path}, line {row.line}, has {len(row.cells)} values, but line {rows[0].line} "
                f"has {width}. Every row of a PSF has the same length."
            )
        for column, cell in enumerate(row.cells):
            try:
                if (text := numeral(cell)) is None:
                    raise ValueError("is not a number")
                values[column] = value_of(text, marks)
            except ValueError as error:
                raise ReliefError(f"{path}, line {row.line}: {cell[:40]!r} {error}.") from error
    # A spreadsheet's or a data frame's row numbers.
    return psf[:, 1:] if width > 1 and _counts(psf[:, 0].tolist()) else psf


def _is_heading(rows: list[Row]) -> bool:
    """Whether the first row is a title, the size of the grid, or the numbers of its columns."""
    cells = [cell for cell in rows[0].cells if cell]
    if any(cell.lower().lstrip("+-") in ("nan", "inf") for cell in cells):
        return False
    if 2 * sum(numeral(cell) is None for cell in cells) >= len(cells):
        return True
    if len(rows) < 2:
        return False
    if len(cells) != len(rows[1].cells) and any(numeral(cell) is None for cell in cells):
        return True
    whole = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 9]
    if len(whole) != len(cells):
        return False
    sized = len(whole) < min(3, len(rows[1].cells)) and len(rows) - 1 in whole
    return sized or _counts(whole) or not rows[0].cells[0]


def _counts(values: list[float] | list[int]) -> bool:
    return len(values) > 3 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
