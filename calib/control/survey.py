"""Where the points of a control table are in the world, whatever images they are marked in."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from calib.control.coordinates import (
    assumed_unit,
    coordinates,
    like_degrees,
    sigmas,
    table_crs,
    table_datum,
)
from calib.control.map_frame import lies_in_area, northing_first, world_crs
from calib.control.table import Listed
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import (
    crs_name,
    crs_units,
    height_units,
    is_geographic,
    middle_of,
    reproject,
    same_crs,
)
from relief_core.geodesy.units import METRES_IN
from relief_core.progress import Notice


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """N points from the file `name`. `crs` is projected, or None for a frame of the user's own."""

    name: str
    names: tuple[str, ...]
    points: Array
    """N x 3: east, north and up, all in `units`. Horizontal control has NaN for its height."""
    check: Array
    """N: true for a point that only checks the result."""
    sigma: Array
    """N x 3, in `units`; NaN where the file does not state it, and infinite for a guess."""
    crs: str | None
    units: str | None
    height_datum: str | None = None
    projected_here: bool = False
    """Whether the file has them in degrees or on another map, so that no flat Earth was meant."""
    assumed_unit: str | None = None
    """The unit that the file's heights were taken to be in, if nothing states it."""
    assumed: tuple[Notice, ...] = ()
    """What was assumed in order to read the file so. The user must be told."""

    def __len__(self) -> int:
        return len(self.names)

    @property
    def has_height(self) -> Array:
        return np.asarray(np.isfinite(self.points[:, 2]) & ~np.isinf(self.sigma[:, 2]))


Surveyed = TypeVar("Surveyed", bound=Survey)


def other_unit(assumed: str) -> str:
    """What heights may be in, if they are not in the unit of east and north."""
    return "ft" if assumed == "m" else "m"


def in_other_unit(survey: Surveyed) -> Surveyed:
    """The survey, for heights that have proved not to be in their `assumed_unit`."""
    assert survey.assumed_unit
    other = other_unit(survey.assumed_unit)
    scale = (1, 1, METRES_IN[other] / METRES_IN[survey.assumed_unit])
    notice = Notice(
        f"The heights in {survey.name} fit the images only in {other}, and were read so.",
        f"The result has them in {survey.units}. To make that certain, head the column "
        f"z ({other}), or give a CRS with a vertical part.",
    )
    points, sigma, assumed = survey.points * scale, survey.sigma * scale, (*survey.assumed, notice)
    return replace(survey, points=points, sigma=sigma, assumed_unit=None, assumed=assumed)


def surveys(listed: Listed, wanted: str | None) -> list[Survey]:
    """Every way to read the coordinates, likeliest first.

    `wanted` is the CRS of a table that states none, and otherwise the one to bring it to.
    """
    table = listed.table
    source = table_crs(table, wanted) or wanted
    points, units = coordinates(table, source)
    as_written = Survey(
        name=table.name,
        names=listed.names,
        points=points,
        check=listed.check,
        sigma=sigmas(table, units or "m"),
        crs=None,
        units=units,
        height_datum=table_datum(table, source),
        assumed_unit=assumed_unit(table, source),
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
    if not inside and not is_geographic(source) and not like_degrees(points):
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


def _on_map(survey: Survey, source: str, wanted: str) -> Survey:
    crs, notices = world_crs(middle_of(survey.points, source), source, wanted)
    points = reproject(survey.points, source, crs)
    for row in np.flatnonzero(np.isnan(points[:, :2]).any(axis=1)):
        raise ReliefError(
            f'Point "{survey.names[row]}" in {survey.name} has no place in {crs_name(crs)}. '
            "Check its coordinates."
        )
    return replace(
        survey,
        points=points,
        sigma=survey.sigma * METRES_IN[height_units(source)] / METRES_IN[crs_units(crs)],
        crs=crs,
        units=crs_units(crs),
        projected_here=not same_crs(source, crs),
        assumed=survey.assumed + notices,
    )
