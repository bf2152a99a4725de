"""The report of a reconstruction."""

import base64
import math
from pathlib import Path
from typing import Any

import numpy as np

from calib.cameras.rig import UNSCALED
from relief_core.arrays import Array
from relief_core.geodesy.crs import crs_name
from relief_core.report.page import Verdict, figures, render_page
from stereo.report import maps
from stereo.report.maps import Scale, Sheet, picture_uri
from stereo.report.previews import Photograph, Previews, make_previews
from stereo.result import Reconstruction
from stereo.surface.dem import shading

WIDE_MAP, HALF_MAP = (950, 760), (440, 440)
MODEL_SIDE = 280
MOST_TIES_SHOWN = 500
METHODS = {
    "given": "Given, and checked against the images",
    "oriented": "Found from the images",
    "rpc": "RPC models, corrected by tie points",
}


def render(result: Reconstruction) -> str:
    summary, previews, dem = result.summary(), make_previews(result), result.dem
    units = {None: "units", UNSCALED: "bases"}.get(result.units, result.units) or ""
    grid = previews.heights, dem.transform.c, dem.transform.f, previews.cell_size
    wide, known = Sheet.of(*grid, WIDE_MAP), np.isfinite(previews.heights)
    scales = {
        "heights": Scale.fitting(previews.heights, maps.HEIGHT_COLOURS),
        "sigma": Scale.fitting(previews.local_sigma, maps.SIGMA_COLOURS),
        "disparity": Scale.fitting(previews.disparity, maps.DISPARITY_COLOURS),
    }
    relief = scales["heights"].paint(
        previews.heights, shading(previews.heights, previews.cell_size)
    )
    lines, interval = maps.contours(previews.heights, scales["heights"], wide)
    pictures = {
        "relief": maps.hatched(relief, previews.filled),
        "sigma": scales["sigma"].paint(previews.local_sigma),
        "ortho": maps.on_white(previews.ortho, known),
        "disparity": scales["disparity"].paint(previews.disparity),
        "anaglyph": previews.anaglyph,
    }
    return render_page(
        Path(__file__).with_name("reconstruction.html"),
        "Surface report",
        " and ".join(side["name"] for side in summary["inputs"].values()),
        _verdict(result, summary, units),
        summary=summary,
        units=units,
        crs=crs_name(dem.crs) if dem.crs else None,
        method=METHODS[summary["cameras"]["method"]],
        area=_area(dem.cells * dem.cell_size**2, units),
        wide=wide,
        half=Sheet.of(*grid, HALF_MAP),
        scales=scales,
        contours=lines,
        interval=interval,
        pictures={name: picture_uri(pixels) for name, pixels in pictures.items()},
        sides={"left": _side(previews.left), "right": _side(previews.right)},
        points=summary["cameras"]["details"].get("points", []),
        model=_model(previews, scales["heights"]),
    )


def _verdict(result: Reconstruction, summary: dict[str, Any], units: str) -> Verdict:
    count, sigma = len(result.warnings), result.dem.median_sigma
    text = (
        f"A typical height has a standard deviation of {figures(sigma, 2)} {units}, so it is "
        f"within {figures(1.96 * sigma, 2)} {units} of the truth 19 times in 20."
    )
    if share := result.dem.filled_cells / result.dem.cells:
        text += f" Of the cells, {figures(100 * share, 2)}% were not measured but filled."
    if result.rig and result.rig.covariance is None:
        text += " That takes the given cameras as nearly exact, since they state no error."
    if checked := summary["cameras"]["details"].get("check_rms"):
        text += f" Independent check points have an error of {figures(checked, 2)} {units} RMS."
    if result.units == UNSCALED:
        text += " The surface is unscaled: lengths are in bases, the distance between the cameras."
    if not count:
        return Verdict("good", "The surface passed every check", text)
    headline = f"Read {'this warning' if count == 1 else f'these {count} warnings'} before use"
    return Verdict("caution", headline, text, result.warnings)


def _area(area: float, units: str) -> str:
    if units == "m" and area >= 1e4:
        return f"{figures(area / 1e6)} km²" if area >= 1e6 else f"{figures(area / 1e4)} ha"
    return f"{figures(area)} {units}²"


def _side(photograph: Photograph) -> dict[str, Any]:
    return {
        "size": photograph.before.shape[1::-1],
        "before": picture_uri(photograph.before),
        "after": None if photograph.after is None else picture_uri(photograph.after),
        "ties": photograph.ties[:: len(photograph.ties) // MOST_TIES_SHOWN + 1].round(1).tolist(),
    }


def _model(previews: Previews, scale: Scale) -> dict[str, Any]:
    """The grid that the page's 3D view draws; heights are in its own cells, about their middle."""
    stride = math.ceil(max(previews.heights.shape) / MODEL_SIDE)
    heights: Array = previews.heights[::stride, ::stride] - (scale.low + scale.high) / 2
    cells = (heights / (previews.cell_size * stride)).astype("<f4")
    return {
        "columns": cells.shape[1],
        "rows": cells.shape[0],
        "stride": stride,
        "heights": base64.b64encode(cells.tobytes()).decode("ascii"),
    }
