"""Ground control points: where they are in the world and in the two images, for any camera."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.cameras.assignment import is_resized
from calib.control.survey import Survey, surveys
from calib.control.table import Listed, read_listed
from relief_core import progress
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError
from relief_core.output import PathLike
from relief_core.progress import Notice
from relief_core.raster.images import Image


@dataclass(frozen=True, eq=False, kw_only=True)
class Control(Survey):
    """A survey, with its marks in a pair."""

    left: Array
    """N x 2 pixels of the image as it is stored; NaN if it does not show the point."""
    right: Array


def read_control(
    path: PathLike,
    left: Image,
    right: Image,
    *,
    crs: str | None = None,
    sizes: Sequence[Size] = (),
) -> Control:
    """Read the control points that either image shows.

    `crs` is that of a table that states none, and otherwise the one wanted; degrees become the
    local UTM zone. `sizes` are those that the images may have had before they were resized.
    """
    control = control_readings(path, left, right, crs=crs, sizes=sizes)[0]
    for notice in control.assumed:
        progress.warn(notice.message, notice.remedy)
    return control


def control_readings(
    path: PathLike,
    left: Image,
    right: Image,
    *,
    crs: str | None = None,
    sizes: Sequence[Size] = (),
) -> list[Control]:
    """Every way to read the file, likeliest first, for a caller who can tell which one fits."""
    listed = read_listed(path, (left, right))
    views = _views(listed, (left, right), sizes)
    return [
        Control(**vars(replace(survey, assumed=survey.assumed + assumed)), left=a, right=b)
        for survey in surveys(listed, crs)
        for (a, b), assumed in views
    ]


def _views(
    listed: Listed, images: tuple[Image, Image], sizes: Sequence[Size]
) -> list[tuple[list[Array], tuple[Notice, ...]]]:
    """The pixels of both images, for each idea of what they were picked on."""
    name = listed.table.name
    each = [list(pickings(p, i, sizes, name)) for p, i in zip(listed.pixels, images, strict=True)]
    ranked = []
    for left_outside, left, left_notices in each[0]:
        for right_outside, right, right_notices in each[1]:
            notices = left_notices + right_notices
            rank = (left_outside + right_outside, bool(left_notices) != bool(right_notices))
            ranked.append((rank, ([left, right], notices)))
    ranked.sort(key=lambda view: view[0])
    # One pixel in five may be mistyped; the fit will name it.
    allowed = np.isfinite(listed.pixels[..., 0]).sum() // 5
    if ranked[0][0][0] > allowed:
        side = int(each[1][0][0] > each[0][0][0])
        image, row = images[side], _outside(listed.pixels[side], images[side].size).argmax()
        u, v = listed.pixels[side, row]
        raise ReliefError(
            f'{name} puts point "{listed.names[row]}" at pixel {u:g}, {v:g}, outside '
            f"{image.name}, which is {image.size[0]} x {image.size[1]}. If the image was resized "
            "or cropped since, give the original, or the rig that was calibrated at its size."
        )
    return [view for rank, view in ranked if rank[0] <= allowed]


def pickings(
    pixels: Array, image: Image, sizes: Sequence[Size], name: str
) -> Iterator[tuple[int, Array, tuple[Notice, ...]]]:
    """For each idea of what one image's marks were picked on: how many fall outside it, the pixels
    as stored, and what that assumes."""
    known = dict.fromkeys(filter(None, [image.size, *sizes, image.tags.recorded_size]))
    turns = {3: 2, 6: 1, 8: 3}.get(image.tags.orientation, 0)
    for size in (size for size in known if is_resized(image.size, size)):
        for turn in dict.fromkeys([0, turns]):
            stored, how = _turned_back(pixels, size, turn), []
            if size != image.size:
                stored = (stored + 0.5) * np.divide(image.size, size) - 0.5
                how.append(f"at {size[0]} x {size[1]}, before it was resized")
            if turn:
                how.append("as its orientation tag turns it")
            message = f"The pixels in {name} were taken to be of {image.name} {', '.join(how)}."
            notices = (Notice(message, "They were converted to fit."),) if how else ()
            yield int(_outside(stored, image.size).sum()), stored, notices


def _turned_back(pixels: Array, size: Size, turns: int) -> Array:
    """From an image of `size` that is shown turned clockwise by quarters, to it as stored."""
    (u, v), right, bottom = pixels.T, size[0] - 1, size[1] - 1
    return np.column_stack(
        [(u, v), (v, bottom - u), (right - u, bottom - v), (right - v, u)][turns]
    )


def _outside(pixels: Array, size: Size) -> Array:
    return np.asarray(((pixels < -1) | (pixels > size)).any(axis=1))


Pixel = tuple[float, float]


@dataclass(frozen=True)
class PointResidual:
    """How a surveyed point fits. Its `role` is "control", "check" or "blunder"."""

    name: str
    role: str
    surveyed: tuple[float, float, float]
    residual: tuple[float, float, float]
    """Where the images put it, minus `surveyed`; to the nearest place on its ray if it has one."""
    residual_px: float
    """The larger distance between where it projects and where it was seen."""
    left: Pixel | None
    right: Pixel | None
