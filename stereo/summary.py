"""The summary.json of a reconstruction: options, inputs, figures and timings."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from calib.rig import UNSCALED
from relief_core.output import plain
from stereo.pictures import Picture
from stereo.reconstruction import Evidence
from stereo.surface.dem import Dem

FORMAT, VERSION = "relief-summary", 1


def summarize(dem: Dem, evidence: Evidence) -> dict[str, Any]:
    options, geometry, journal = evidence.options, evidence.geometry, evidence.journal
    misses = geometry.misses
    summary = {
        "format": FORMAT,
        "version": VERSION,
        "relief": version("relief-stereo"),
        "options": {each.name: _given(getattr(options, each.name)) for each in options.declared()},
        "inputs": {"left": _input(evidence.left), "right": _input(evidence.right)},
        "stages": evidence.stages,
        "units": geometry.cameras.units,
        "crs": geometry.cameras.crs,
        "heights": height_datum(evidence),
        "cameras": {
            "method": geometry.method,
            "ties": len(misses),
            "median_miss_px": np.nanmedian(misses) if len(misses) else None,
            "details": geometry.details,
        },
        "matching": evidence.disparity.summary(),
        "surface": _surface(evidence),
        "dem": _dem(dem, evidence),
        "products": dict(sorted(evidence.products.items())),
        "warnings": [{"message": w.message, "remedy": w.remedy} for w in journal.warnings],
        "notes": [notice.message for notice in journal.notices if not notice.warning],
        "timings": {name: round(seconds, 3) for name, seconds in journal.timings.items()},
    }
    return plain(summary)


def height_datum(evidence: Evidence) -> str:
    """What the DEM's heights are counted from, in words."""
    cameras, geoid = evidence.geometry.cameras, evidence.options.geoid
    if geoid is not None:
        return f"above the geoid of {Path(geoid).name}"
    if cameras.rig is None:
        return "above the WGS 84 ellipsoid"
    scale = ", unscaled: the base is 1" if cameras.units == UNSCALED else ""
    if not np.array_equal(evidence.surface.dem_from_world.rotation, np.eye(3)):
        return "towards the cameras, from the left one" + scale
    return "in the datum of the given positions" + scale


def _given(value: Any) -> Any:
    """An option's value; an array or a rig that was passed in is named by its type."""
    simple = value is None or isinstance(value, str | int | float | tuple | Path)
    return value if simple else f"<{type(value).__name__}>"


def _input(picture: Picture) -> dict[str, Any]:
    image = picture.image
    kind = {"size": image.size, "bands": image.bands, "type": image.dtype.name}
    return {"name": image.name, "path": image.path, **kind, "area": picture.area}


def _surface(evidence: Evidence) -> dict[str, Any]:
    sketch = evidence.surface.sketch
    return {
        "points": evidence.surface.count,
        "ground_sample": evidence.surface.ground_sample,
        "height_per_pixel": np.median(sketch.height_per_pixel),
        "median_matching_sigma": np.median(sketch.matching_sigma),
        "median_camera_sigma": np.median(sketch.camera_sigma),
    }


def _dem(dem: Dem, evidence: Evidence) -> dict[str, Any]:
    frame = evidence.surface.dem_from_world
    return {
        "size": dem.size,
        "cell_size": dem.cell_size,
        "transform": dem.transform[:6],
        "cells": dem.cells,
        "height_range": dem.height_range,
        "median_sigma": dem.median_sigma,
        "dem_from_world": {"rotation": frame.rotation, "position": frame.position},
    }
