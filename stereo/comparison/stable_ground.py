"""The ground to align on: what the user marks as stable, less seas and other constant fill."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from affine import Affine
from pyproj import CRS
from rasterio.features import rasterize

from relief_core.arrays import Array
from relief_core.documents.structured import read_document
from relief_core.documents.text import reading
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import WGS84, crs_from_text, reproject
from relief_core.raster import gdal
from relief_core.raster.images import open_image
from relief_core.raster.sources import TILE, Store
from relief_core.raster.windows import Window, tile_windows
from stereo.comparison.common_grid import CommonGrid, slopes
from stereo.comparison.heights import Heights, pixels_in

# Fill is level over a square of this radius. Its shore, which may be a step, takes SHORE cells
# more; and SMEAR of its own cells beyond those in the raster that is resampled.
LEVEL_RADIUS, SHORE, SMEAR = 2, 2, 3
# As a share of the height: what float32 leaves of a constant that was resampled.
ROUNDING = 4e-7
# A sea in ellipsoidal heights slopes as the geoid does, which is never more than this.
GEOID_SLOPE = 3e-4
# With fewer cells than this beside the fill, the level ground is all that there is.
FEWEST_CELLS = 100
# Polygons are drawn this many cells beyond the overlap, which moves with the DEM.
DRAWN_MARGIN = 128


@dataclass(frozen=True)
class GroundTile:
    """Arrays of one window. Slopes are 2 x height x width, in rises per cell."""

    dem: Array
    reference: Array
    dem_slopes: Array
    reference_slopes: Array
    shared: Array
    marked: Array
    dem_fill: Array
    reference_fill: Array
    sea: Array
    """Fill of one and the same height in both: a convention, which measures nothing."""


@dataclass(frozen=True)
class StableGround:
    """`mask` is not 0 where the ground is stable; with none, all of it may be."""

    cell: float
    """The side of a cell, in the heights' units."""
    mask: Heights | None
    avoids_fill: bool = True

    def marked(self, grid: CommonGrid, window: Window) -> Array:
        if self.mask is None:
            return np.ones(window.size[::-1], bool)
        rows, columns = np.mgrid[window.slices]
        cells = np.column_stack([columns.ravel(), rows.ravel()])
        return _at(self.mask, pixels_in(self.mask, grid.coarse, cells)).reshape(rows.shape)

    def read(self, grid: CommonGrid, window: Window) -> GroundTile:
        shore, smear = LEVEL_RADIUS + SHORE, round(SMEAR / min(grid.samples))
        reaches = (shore + smear * (not grid.on_dem), shore + smear * grid.on_dem, shore)
        around = window.grown(LEVEL_RADIUS + shore + smear)
        tile, inner, rim = grid.read(around), window.within(around), window.grown(1).within(around)
        rise = GEOID_SLOPE * self.cell
        levels = _level(tile.dem, rise), _level(tile.reference, rise)
        same = np.abs(tile.dem - tile.reference) <= ROUNDING * np.abs(tile.reference) + 4 * rise
        fills = zip((*levels, levels[0] & levels[1] & same), reaches, strict=True)
        return GroundTile(
            tile.dem[inner],
            tile.reference[inner],
            slopes(tile.dem[rim]),
            slopes(tile.reference[rim]),
            tile.shared[inner],
            self.marked(grid, window),
            *(cv2.dilate(each.view(np.uint8), _square(reach))[inner] > 0 for each, reach in fills),
        )

    def stable(self, tile: GroundTile) -> Array:
        fill = (tile.dem_fill | tile.reference_fill) & self.avoids_fill
        return tile.marked & ~fill & np.isfinite(tile.dem - tile.reference)


def _square(radius: int) -> Array:
    return np.ones((2 * radius + 1,) * 2, np.uint8)


def _level(heights: Array, rise: float) -> Array:
    """Where the square about a cell is a plane to within rounding, with under `rise` a cell."""
    values, square = np.where(np.isnan(heights), 1e30, heights), _square(LEVEL_RADIUS)
    rounding = ROUNDING * np.abs(heights)
    span = cv2.dilate(values, square) - cv2.erode(values, square)
    level = span <= rounding + 4 * LEVEL_RADIUS * rise
    if level.any():
        bends = np.abs(cv2.Laplacian(values, cv2.CV_64F))
        level &= cv2.dilate(bends, _square(LEVEL_RADIUS - 1)) <= 4 * rounding
    return level


def _at(mask: Heights, pixels: Array) -> Array:
    """The mask's nearest pixels, read a tile at a time, since it may be much the finer."""
    found, nearest = np.zeros(len(pixels), bool), np.floor(pixels + 0.5)
    inside = np.flatnonzero(((nearest >= 0) & (nearest < mask.source.size)).all(axis=1))
    x, y = nearest[inside].astype(int).T
    tiles = y // TILE * mask.source.size[0] + x // TILE
    for tile in np.unique(tiles):
        columns, rows = x[tiles == tile], y[tiles == tile]
        left, top = int(columns.min()), int(rows.min())
        block = Window(left, top, int(columns.max()) - left + 1, int(rows.max()) - top + 1)
        values = mask.source.read(block)[rows - top, columns - left]
        found[inside[tiles == tile]] = (np.abs(values) > 0).any(axis=1)
    return found


def open_stable(given: Any, grid: CommonGrid, memory: int) -> StableGround:
    """`given` is None, a raster mask (a file or an array), or GeoJSON (a file or a mapping)."""
    cell = math.sqrt(grid.coarse.cell_areas(grid.centre[None])[0])
    return StableGround(cell, None if given is None else _mask(given, grid, memory))


def _mask(given: Any, grid: CommonGrid, memory: int) -> Heights:
    given = getattr(given, "__geo_interface__", given)
    if isinstance(given, Mapping):
        return _drawn(given, "the GeoJSON", grid, memory)
    if isinstance(given, Path) and _is_json(given):
        return _drawn(read_document(given), given.name, grid, memory)
    image = open_image(given, memory, "the stable mask")
    if image.transform is not None:
        crs = image.crs or grid.reference.crs
        return Heights(image.name, image, image.transform, crs, None, None)
    for raster in (grid.reference, grid.dem):
        if raster.source.size == image.size:
            return replace(raster, name=image.name, source=image)
    raise ReliefError(
        f"{image.name} has no georeferencing, and the size of neither raster, so it cannot be "
        "overlaid. Give --stable a GeoTIFF, GeoJSON, or a mask of the reference's size."
    )


def _is_json(path: Path) -> bool:
    with reading(path), path.open("rb") as file:
        start = file.read(200)
    if path.suffix.lower() in (".shp", ".gpkg", ".kml", ".kmz", ".dxf"):
        raise ReliefError(f"--stable does not read {path.name}. Export it as GeoJSON.")
    named = path.suffix.lower() in (".json", ".geojson")
    return named or start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")


def _drawn(document: Any, name: str, grid: CommonGrid, memory: int) -> Heights:
    """The polygons as a mask on the coarse grid: 1 where a cell's centre is inside one."""
    try:
        polygons = [[_ring(ring) for ring in rings] for rings in _polygons(document) if rings]
        stated = (document.get("crs") or {}).get("properties", {}).get("name")
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ReliefError(f"{name} is not valid GeoJSON ({error}). Export it again.") from error
    if not polygons:
        raise ReliefError(f"{name} has no polygon. --stable needs areas, not lines or points.")
    rings = [ring for polygon in polygons for ring in polygon]
    places, coarse = np.concatenate(rings), grid.coarse
    if (crs := _crs_of(stated, places, name, grid.reference.crs)) and coarse.crs:
        places = reproject(places, crs, coarse.crs)
    area = grid.area.grown(DRAWN_MARGIN)
    corners = coarse.to_pixels(places) + 0.5 - area[:2]
    parts = iter(np.split(corners, np.cumsum([len(ring) for ring in rings])))
    polygons = [[next(parts) for _ in polygon] for polygon in polygons]
    low, high = (np.array([end(p[0], axis=0) for p in polygons]) for end in (np.min, np.max))
    mask = Store(area.size, 1, memory, np.uint8)
    for tile in tile_windows(area.size, 2 * TILE):
        near = np.flatnonzero(((high > tile[:2]) & (low < np.add(tile[:2], tile.size))).all(axis=1))
        shapes = [
            {"type": "Polygon", "coordinates": [r.tolist() for r in polygons[n]]} for n in near
        ]
        if shapes:
            with gdal.settings():
                corner = Affine.translation(tile.x, tile.y)
                mask.write(
                    tile, rasterize(shapes, tile.size[::-1], transform=corner, dtype="uint8")
                )
    return replace(coarse, name=name, source=mask, transform=coarse.transform_of(area))


def _polygons(item: Mapping[str, Any] | None) -> Iterator[list[Any]]:
    if item is None:  # a feature that has no place
        return
    if item["type"] in ("Polygon", "MultiPolygon"):
        yield from [item["coordinates"]] if item["type"] == "Polygon" else item["coordinates"]
    for inner in (*item.get("features", ()), *item.get("geometries", ()), item.get("geometry")):
        yield from _polygons(inner)


def _ring(positions: list[Any]) -> Array:
    ring = np.array([position[:2] for position in positions], float)
    if len(ring) < 3 or ring.shape[1] != 2 or not np.isfinite(ring).all():
        raise ValueError("a ring needs three positions or more, of two numbers each")
    return np.vstack([ring, ring[:1]])


def _crs_of(stated: Any, places: Array, name: str, own: str | None) -> str | None:
    """RFC 7946 has degrees only; older files state a CRS, and typed ones are in the map's own."""
    if stated is None:
        on_the_globe = own and not CRS(own).is_engineering
        return WGS84 if on_the_globe and (np.abs(places) <= (360, 90)).all() else own
    if crs := crs_from_text(str(stated)):
        return crs
    raise ReliefError(f'{name} states the CRS "{str(stated)[:60]}", which is not known.')
