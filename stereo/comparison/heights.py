"""A raster of heights, with its georeferencing, its unit and its vertical datum."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyproj
from affine import Affine

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.geodesy import crs as crs_tools
from relief_core.geodesy.units import METRES_IN, converted, length_unit
from relief_core.raster import gdal
from relief_core.raster.images import Image, ImageLike, open_image
from relief_core.raster.sources import Computed, Source
from relief_core.raster.windows import Window

# Voids that files often hold and do not declare. No ground is at exactly these heights.
USUAL_VOIDS = (-9999, -32767, -32768, -99999)
ELLIPSOID = pyproj.Geod(ellps="WGS84")
# Areas are the map's own, as a surveyor takes them, unless it distorts them by more than this.
AREA_DISTORTION = 0.02


@dataclass(frozen=True)
class Heights:
    name: str
    source: Source
    transform: Affine
    """GDAL's, from pixel corners."""
    crs: str | None
    units: str | None
    datum: str | None
    """The name of the vertical datum, if it is known."""

    @property
    def in_degrees(self) -> bool:
        return bool(self.crs and crs_tools.is_geographic(self.crs))

    def to_map(self, pixels: Array) -> Array:
        return _applied(self.transform, pixels + 0.5)

    def to_pixels(self, places: Array) -> Array:
        if self.in_degrees:  # longitudes may run to 360, or across the antimeridian
            middle = self.to_map(np.array([self.source.size]) / 2)[0, 0]
            places = places - [360, 0] * np.round((places[:, :1] - middle) / 360)
        return _applied(~self.transform, places) - 0.5

    def moved(self, shift: Array) -> "Heights":
        """The same heights, so far east and north in the map's units."""
        return replace(self, transform=self._from(self.to_map(np.array([[-0.5, -0.5]]))[0] + shift))

    def transform_of(self, window: Window) -> Affine:
        return self._from(self.to_map(np.array([window[:2]]) - 0.5)[0])

    def _from(self, corner: Array) -> Affine:
        a, b, _, d, e, _ = self.transform[:6]
        return Affine(a, b, float(corner[0]), d, e, float(corner[1]))

    def unit_lengths(self, pixel: Array) -> Array:
        """One map unit east and north, in the heights' units, near a pixel."""
        if not self.crs or not self.units:
            return np.ones(2)
        metres = (
            _degree_lengths(self.to_map(pixel[None])[:, 1])[0] if self.in_degrees else np.ones(2)
        )
        return metres * converted(1, crs_tools.crs_units(self.crs), self.units)

    def cell_areas(self, pixels: Array) -> Array:
        """On the ground, in the heights' units squared."""
        plain = np.full(len(pixels), abs(self.transform.determinant))
        if not self.crs or not self.units:
            return plain
        plain *= converted(1, crs_tools.crs_units(self.crs), self.units) ** 2
        if pyproj.CRS(self.crs).is_engineering:
            return plain
        here, *beside = (
            crs_tools.reproject(self.to_map(pixels + step), self.crs, crs_tools.WGS84)
            for step in np.array([[0, 0], [1, 0], [0, 1]])
        )
        degrees = (np.stack(beside, axis=1) - here[:, None] + 180) % 360 - 180
        steps = degrees * _degree_lengths(here[:, 1])[:, None]
        true = np.abs(np.linalg.det(steps)) * converted(1, "m", self.units) ** 2
        return np.where(self.in_degrees | (np.abs(true / plain - 1) > AREA_DISTORTION), true, plain)


def pixels_in(target: Heights, source: Heights, pixels: Array) -> Array:
    """Pixels of `source` as pixels of `target`."""
    places = source.to_map(pixels)
    if source.crs and target.crs and source.crs != target.crs:
        places = crs_tools.reproject(places, source.crs, target.crs)
    return target.to_pixels(places)


def open_heights(dem: ImageLike, reference: ImageLike, memory: int) -> tuple[Heights, Heights]:
    """Both rasters, with the reference's heights in the DEM's units."""
    images = [_opened(dem, memory, "the DEM"), _opened(reference, memory, "the reference")]
    plain = [image for image in images if image.transform is None]
    if len(plain) == 1 or (plain and images[0].size != images[1].size):
        raise ReliefError(
            f"{plain[0].name} has no georeferencing, so it cannot be overlaid on the other. "
            "Give GeoTIFFs, or two plain rasters of one size."
        )
    systems = [image.crs for image in images]
    if systems.count(None) == 1:
        bare, known = images[::-1] if systems[0] else images
        progress.warn(
            f"{bare.name} has no CRS, and is taken to be in that of {known.name}.",
            "If it is not, the figures mean nothing.",
        )
        systems = [known.crs] * 2
    first = _heights(images[0], systems[0], None)
    second = _heights(images[1], systems[1], first.units)
    if first.crs and second.crs and crs_tools.same_crs(first.crs, second.crs):
        second = replace(second, crs=first.crs)
    return first, second


def _opened(given: ImageLike, memory: int, name: str) -> Image:
    if isinstance(given, Path) and (given / "dem.tif").is_file():
        given = given / "dem.tif"
    image = open_image(given, memory, name)
    if image.bands > 1 and image.dtype.kind != "f":
        raise ReliefError(f"{image.name} is a picture with {image.bands} bands, not a DEM.")
    if image.bands > 1:
        progress.note(f"The first of the {image.bands} bands of {image.name} is taken as heights.")
    if image.transform is not None and not abs(image.transform.determinant) > 0:
        raise ReliefError(f"{image.name} has cells of no size. Its georeferencing is damaged.")
    return image


def _heights(image: Image, crs: str | None, wanted_units: str | None) -> Heights:
    units, datum = crs and crs_tools.height_units(crs), None
    if image.crs and (system := pyproj.CRS(image.crs)).is_compound:
        datum = system.sub_crs_list[-1].name
    elif image.crs and len(system.axis_info) == 3 and not system.is_engineering:
        datum = "ellipsoidal height"
    elif image.path:
        with gdal.settings(), gdal.open_dataset(image.path, page=image.page) as file:
            units = length_unit(file.units[0] or "") or units
            datum = "EGM96 height" if file.driver == "SRTMHGT" else None
    scale = converted(1, units, wanted_units) if units and wanted_units else 1.0

    def compute(window: Window) -> Array:
        values = image.read(window)[..., :1]
        return np.where(np.isin(values, USUAL_VOIDS), np.float32(np.nan), values * scale)

    source, transform = Computed(image.size, 1, compute), image.transform or Affine.identity()
    return Heights(image.name, source, transform, crs, wanted_units or units, datum)


def _applied(transform: Affine, points: Array) -> Array:
    matrix = np.reshape(transform[:6], (2, 3))
    return points @ matrix[:, :2].T + matrix[:, 2]


def _degree_lengths(latitudes: Array) -> Array:
    """Metres in a degree of longitude and of latitude, as N x 2."""
    sin, cos = np.sin(np.radians(latitudes)), np.cos(np.radians(latitudes))
    w = np.sqrt(1 - ELLIPSOID.es * sin**2)
    return np.radians(ELLIPSOID.a) * np.column_stack([cos / w, (1 - ELLIPSOID.es) / w**3])


# The geoid lies within 107 m of the ellipsoid. Under the lower bound, other causes are likelier.
GEOID_METRES = (2.0, 110.0)
# An offset counts as constant when it is this many times the spread about it.
CONSTANT = 3.0


def warn_of_datums(
    dem: Heights, reference: Heights, offset: float, spread: float, paired: Array
) -> None:
    """Warn of a difference that comes from the heights' datum or unit, and not from the ground."""
    if ratio := _feet_ratio(paired):
        progress.warn(
            f"Heights in {dem.name} are {ratio:.2f} times those in {reference.name}, "
            "as if one were in feet and the other in metres.",
            "State the unit of heights in each file's CRS or band.",
        )
        return
    if not dem.crs or not dem.units:
        return
    metres = abs(converted(offset, dem.units, "m"))
    stated = [f"{each.name} has {each.datum}." for each in (dem, reference) if each.datum]
    side = f"{'above' if offset > 0 else 'below'} {reference.name}"
    lies = f"{dem.name} lies a nearly constant {abs(offset):.1f} {dem.units} {side}"
    if abs(offset) > CONSTANT * spread and metres >= GEOID_METRES[0]:
        if metres <= GEOID_METRES[1] and not (dem.datum and dem.datum == reference.datum):
            cause = "as if one had heights above the geoid and the other above the ellipsoid."
            remedy = "Bring both to one vertical datum; --align removes a constant offset."
            progress.warn(" ".join([f"{lies},", cause, *stated]), remedy)
        else:
            progress.warn(f"{lies}.", "Check the vertical datum of each.")
    elif dem.datum and reference.datum and dem.datum != reference.datum:
        remedy = "Datums are not converted, so their difference is in the bias."
        progress.warn(" ".join(stated), remedy)


def _feet_ratio(paired: Array) -> float | None:
    """The ratio of the two rasters' relief, if it is that of a foot to a metre either way."""
    spreads = paired.std(axis=0)
    if len(paired) < 10 or not spreads.all() or np.corrcoef(paired.T)[0, 1] < 0.95:
        return None
    ratio = float(spreads[0] / spreads[1])
    return ratio if abs(min(ratio, 1 / ratio) / METRES_IN["ft"] - 1) < 0.05 else None
