"""Point spread functions (PSFs), from a model or from a file: a grid of numbers or an image.

They are arrays with odd sides and sum 1, convolved about their middle. Angles are degrees
anticlockwise from the x axis, as the image is seen.
"""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import fft

from relief_core.arrays import Array
from relief_core.documents.text import NOT_TEXT, reading
from relief_core.errors import ReliefError
from relief_core.raster.images import open_image
from relief_core.raster.sources import grey, read_all
from relief_core.tables.cells import Row, decimal_marks, numeral, read_rows, value_of
from restore.resampling.kernels import KERNELS

Shift = tuple[float, float]

LARGEST_SIDE = 513
# Beyond this many sigmas a Gaussian holds under 1e-4 of its weight.
GAUSSIAN_REACH = 4
TURBULENCE_POWER = 5 / 6


def motion(length: float, angle: float = 0) -> Array:
    """Even movement along a line. A whole, odd `length` along an axis is that many equal taps."""
    dx, dy = length * math.cos(math.radians(angle)), -length * math.sin(math.radians(angle))
    steep = abs(dy) > abs(dx)
    along, across = (dy, dx) if steep else (dx, dy)
    y, x = _offsets(abs(across) / 2 + 1, abs(along) / 2 + 1)
    covered = np.clip(abs(along) / 2 + 0.5 - np.abs(x), 0, 1)
    line = covered * np.clip(1 - np.abs(y - x * across / along), 0, 1)
    return trimmed(line.T if steep else line)


def defocus(radius: float) -> Array:
    """An even disc; a pixel on its rim counts by how far it lies inside."""
    return trimmed(np.clip(radius + 0.5 - np.hypot(*_offsets(radius + 1, radius + 1)), 0, 1))


def gaussian(sigma: float, across: float | None = None, angle: float = 0) -> Array:
    """`sigma` holds along `angle`, and `across` at right angles to it."""
    return trimmed(np.exp(-_ellipse(sigma, across, angle, GAUSSIAN_REACH)))


def turbulence(sigma: float, across: float | None = None, angle: float = 0) -> Array:
    """A long exposure through air: the Gaussian's exponent to the power 5/6."""
    return trimmed(np.exp(-(_ellipse(sigma, across, angle, 6) ** TURBULENCE_POWER)))


def doubling(shift: Shift, ratio: float) -> Array:
    """The image in the middle, and `ratio` times as much of it `shift` (x, y) away."""
    psf = ratio * _delay(*shift)
    psf[psf.shape[0] // 2, psf.shape[1] // 2] += 1
    return trimmed(psf)


def centroid(psf: Array) -> tuple[float, float]:
    """(x, y) of the centre of mass, from the middle of the array."""
    y, x = _offsets(psf.shape[0] // 2, psf.shape[1] // 2)
    return float((psf * x).sum() / psf.sum()), float((psf * y).sum() / psf.sum())


def moved(psf: Array, shift: Shift) -> Array:
    from scipy.signal import fftconvolve

    return trimmed(fftconvolve(psf, _delay(*shift)))


def centred(psf: Array) -> Array:
    """Moved so that its centre of mass is in the middle: it then moves no image."""
    for _ in range(3):  # a windowed sinc misses the delay asked of it by a few percent
        x, y = centroid(psf)
        if math.hypot(x, y) > 1e-4:
            psf = moved(psf, (-x, -y))
    return trimmed(psf)


def width(psf: Array) -> float:
    """The standard deviation along the direction in which it is largest."""
    y, x = np.broadcast_arrays(*_offsets(psf.shape[0] // 2, psf.shape[1] // 2))
    moments = np.cov([x.ravel(), y.ravel()], aweights=psf.clip(0).ravel(), ddof=0)
    return float(np.sqrt(np.linalg.eigvalsh(moments)[1]))


def trimmed(psf: Array) -> Array:
    """Scaled to sum 1, less the empty rows and columns that both sides have."""
    used = np.abs(psf) > 1e-7 * np.abs(psf).max()
    top, left = (int(np.argmax(line | line[::-1])) for line in (used.any(1), used.any(0)))
    psf = psf[top : psf.shape[0] - top, left : psf.shape[1] - left]
    return psf / psf.sum()


def transfer(psf: Array, shape: tuple[int, ...]) -> Array:
    """The frequency response on the grid of `rfft2` for an image of `shape`."""
    rows, columns = ((np.arange(n) - n // 2) % m for n, m in zip(psf.shape, shape, strict=True))
    wrapped = np.zeros(shape, np.float32)
    np.add.at(wrapped, np.ix_(rows, columns), psf.astype(np.float32))
    return fft.rfft2(wrapped)


def _offsets(down: float, across: float) -> tuple[Array, Array]:
    y, x = (np.arange(-math.ceil(n), math.ceil(n) + 1.0) for n in (down, across))
    return y[:, None], x[None, :]


def _ellipse(sigma: float, across: float | None, angle: float, reach: float) -> Array:
    across = sigma if across is None else across
    y, x = _offsets(*[reach * max(sigma, across)] * 2)
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    return (((x * cos - y * sin) / sigma) ** 2 + ((x * sin + y * cos) / across) ** 2) / 2


def _delay(x: float, y: float) -> Array:
    sinc = KERNELS["sinc"]

    def taps(shift: float) -> Array:
        reach = math.ceil(abs(shift)) + sinc.radius
        distances = np.abs(np.arange(-reach, reach + 1) - shift)
        weights = np.array([sinc.weight(t) if t < sinc.radius else 0 for t in distances])
        return weights / weights.sum()

    return np.outer(taps(y), taps(x))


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
