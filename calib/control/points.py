"""Ground control points: where they are in the world and in the two images, for any camera."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.cameras.assignment import is_resized
from calib.control.map_frame import lies_in_area, northing_first, world_crs
from calib.control.table import SIGMAS, Listed, read_listed
from relief_core import progress
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import (
    WGS84,
    crs_name,
    crs_units,
    height_units,
    is_geographic,
    reproject,
    stated_crs,
)
from relief_core.geodesy.units import METRES_IN, length_unit
from relief_core.output import PathLike
from relief_core.progress import Notice
from relief_core.raster.images import Image
from relief_core.tables.reader import Table


@dataclass(frozen=True, eq=False)
class Control:
    """N points from the file `name`. `crs` is projected, or None for a frame of the user's own."""

    name: str
    names: tuple[str, ...]
    points: Array
    """N x 3: east, north and up, all in `units`."""
    left: Array
    """N x 2 pixels of the image as it is stored; NaN if it does not show the point."""
    right: Array
    check: Array
    """N: true for a point that only checks the result."""
    sigma: Array
    """N x 3, in `units`; NaN where the file does not state it."""
    crs: str | None
    units: str | None
    assumed: tuple[Notice, ...] = ()
    """What was assumed in order to read the file so. The user must be told."""

    def __len__(self) -> int:
        return len(self.names)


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
    listed = read_listed(path, left, right)
    views = _views(listed, (left, right), sizes)
    return [
        replace(world, left=pixels[0], right=pixels[1], assumed=world.assumed + assumed)
        for world in _worlds(listed, crs)
        for pixels, assumed in views
    ]


def _worlds(listed: Listed, wanted: str | None) -> list[Control]:
    table = listed.table
    source = _table_crs(table, wanted) or wanted
    points, units = _coordinates(table, source)
    points, sigma = points[listed.rows], _sigma(table, units or "m")[listed.rows]
    left, right = listed.pixels
    as_written = Control(
        table.name, listed.names, points, left, right, listed.check, sigma, None, units
    )
    if source is None:
        return [as_written]
    notice = Notice(
        f"{table.name} has north before east, and was read so.",
        "Head the columns northing and easting, or latitude and longitude, to make that certain.",
    )
    exchanged = replace(as_written, points=points[:, [1, 0, 2]], assumed=(notice,))
    unlabelled = table.heading("x") in ("", "x")
    orders = [as_written, exchanged] if unlabelled else [as_written]
    inside = [order for order in orders if lies_in_area(order.points, source)]
    if not inside and not is_geographic(source) and not _like_degrees(points):
        inside = [as_written]  # a CRS is often used beyond its stated area
    if len(inside) > 1 and not northing_first(source):
        inside = [as_written]
    if not inside:
        raise ReliefError(
            f"The coordinates in {table.name}, such as {points[0, 0]:.10g}, {points[0, 1]:.10g}, "
            f"cannot be in {crs_name(source)}. Put their true CRS on the file's first line."
        )
    inside.sort(key=lambda order: not lies_in_area(order.points, source, margin=0.5))
    return [_on_map(order, source, wanted or source) for order in inside]


def _on_map(control: Control, source: str, wanted: str) -> Control:
    crs, notices = world_crs(np.median(control.points, axis=0), source, wanted)
    points = reproject(control.points, source, crs)
    for row in np.flatnonzero(np.isnan(points).any(axis=1)):
        raise ReliefError(
            f'Point "{control.names[row]}" in {control.name} has no place in {crs_name(crs)}. '
            "Check its coordinates."
        )
    sigma = control.sigma * METRES_IN[height_units(source)] / METRES_IN[crs_units(crs)]
    assumed = control.assumed + notices
    return replace(
        control, points=points, sigma=sigma, crs=crs, units=crs_units(crs), assumed=assumed
    )


def _like_degrees(points: Array) -> bool:
    spread = np.median(np.abs(points - np.median(points, axis=0)), axis=0)
    return bool(np.abs(points[:, :2]).max() <= 360 and spread[:2].max() < 0.1)


def _table_crs(table: Table, given: str | None) -> str | None:
    if crs := stated_crs(table.preamble, table.name):
        return crs
    in_degrees = table.heading("x").startswith(("lon", "lng")) or table.unit("x") in ("deg", "°")
    return WGS84 if in_degrees and not (given and is_geographic(given)) else None


def _coordinates(table: Table, crs: str | None) -> tuple[Array, str | None]:
    """Points in the CRS's own units, whatever the headings state, and the unit of their heights."""
    if crs is None:
        return table.lengths("x", "y", "z")
    points = table.numbers("x", "y", "z")
    for axis, units in enumerate([crs_units(crs), crs_units(crs), height_units(crs)]):
        points[:, axis] *= _scale(table, "xyz"[axis], units)
    return points, height_units(crs)


def _scale(table: Table, column: str, units: str) -> float:
    stated = length_unit(table.unit(column) or "") or units
    # "ft" over State Plane coordinates means the CRS's own foot; the other one is metres away.
    return 1.0 if {stated, units} == {"ft", "us-ft"} else METRES_IN[stated] / METRES_IN[units]


def _sigma(table: Table, units: str) -> Array:
    sigma = np.full((len(table), 3), np.nan)
    for column, axes in zip(SIGMAS, ([0, 1, 2], [0, 1], [2]), strict=True):
        if column in table and not (table.unit(column) or "").startswith("p"):
            values = table.numbers(column, blank=np.nan) * _scale(table, column, units)
            if (values < 0).any():
                raise ReliefError(f"{table.where(int(np.nanargmin(values)), column)} is negative.")
            sigma[:, axes] = np.where(np.isnan(values), sigma[:, axes], values)
    return sigma


def _views(
    listed: Listed, images: tuple[Image, Image], sizes: Sequence[Size]
) -> list[tuple[list[Array], tuple[Notice, ...]]]:
    """The pixels of both images, for each idea of what they were picked on."""
    name = listed.table.name
    each = [list(_pickings(p, i, sizes, name)) for p, i in zip(listed.pixels, images, strict=True)]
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


def _pickings(
    pixels: Array, image: Image, sizes: Sequence[Size], name: str
) -> Iterator[tuple[int, Array, tuple[Notice, ...]]]:
    """How many fall outside, the pixels as stored, and what that assumes."""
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
