"""What the reports of a pair and of a survey share: the verdict, the maps and the 3D view."""

import base64
import math
from pathlib import Path
from typing import Any

from calib.cameras.rig import UNSCALED
from relief_core.arrays import Array
from relief_core.geodesy.crs import crs_name
from relief_core.report.page import Verdict, figures, render_page
from stereo.report import maps
from stereo.report.maps import Scale, Sheet, picture_uri
from stereo.report.previews import DemPreview
from stereo.result import SurfaceResult
from stereo.surface.dem import shading

WIDE_MAP, HALF_MAP = (950, 760), (440, 440)
MODEL_SIDE = 280
EXACT_CAMERAS = " That takes the given cameras as nearly exact, since they state no error."


def units_of(result: SurfaceResult) -> str:
    return {None: "units", UNSCALED: "bases"}.get(result.units, result.units) or ""


def surface_page(
    template: str,
    subject: str,
    result: SurfaceResult,
    preview: DemPreview,
    remarks: str,
    **values: Any,
) -> str:
    """`template` extends surface.html, whose `summary`, `method`, `tile` and `points` are among
    the `values`. `remarks` end the verdict."""
    dem, units = result.dem, units_of(result)
    grid = preview.heights, dem.transform.c, dem.transform.f, preview.cell_size
    heights = Scale.fitting(preview.heights, maps.HEIGHT_COLOURS)
    sigma, wide = Scale.fitting(preview.local_sigma, maps.SIGMA_COLOURS), Sheet.of(*grid, WIDE_MAP)
    relief = heights.paint(preview.heights, shading(preview.heights, preview.cell_size))
    lines, interval = maps.contours(preview.heights, heights, wide)
    pictures = {
        "relief": maps.hatched(relief, preview.filled),
        "sigma": sigma.paint(preview.local_sigma),
        "ortho": preview.ortho,
    }
    return render_page(
        Path(__file__).with_name(template),
        "Surface report",
        subject,
        _verdict(result, units, remarks),
        units=units,
        crs=crs_name(dem.crs) if dem.crs else None,
        area=_area(dem.cells * dem.cell_size**2, units),
        wide=wide,
        half=Sheet.of(*grid, HALF_MAP),
        scales={"heights": heights, "sigma": sigma},
        contours=lines,
        interval=interval,
        pictures={name: picture_uri(pixels) for name, pixels in pictures.items()},
        model=_model(preview, heights),
        **values,
    )


def _verdict(result: SurfaceResult, units: str, remarks: str) -> Verdict:
    count, sigma = len(result.warnings), result.dem.median_sigma
    text = (
        f"A typical height has a standard deviation of {figures(sigma, 2)} {units}, so it is "
        f"within {figures(1.96 * sigma, 2)} {units} of the truth 19 times in 20."
    )
    if share := result.dem.filled_cells / result.dem.cells:
        text += f" Of the cells, {figures(100 * share, 2)}% were not measured but filled."
    text += remarks
    if result.units == UNSCALED:
        text += " The surface is unscaled: lengths are in bases, the distance between two cameras."
    if not count:
        return Verdict("good", "The surface passed every check", text)
    headline = f"Read {'this warning' if count == 1 else f'these {count} warnings'} before use"
    return Verdict("caution", headline, text, result.warnings)


def _area(area: float, units: str) -> str:
    if units == "m" and area >= 1e4:
        return f"{figures(area / 1e6)} km²" if area >= 1e6 else f"{figures(area / 1e4)} ha"
    return f"{figures(area)} {units}²"


def _model(preview: DemPreview, scale: Scale) -> dict[str, Any]:
    """The grid that the page's 3D view draws; heights are in its own cells, about their middle."""
    stride = math.ceil(max(preview.heights.shape) / MODEL_SIDE)
    heights: Array = preview.heights[::stride, ::stride] - (scale.low + scale.high) / 2
    cells = (heights / (preview.cell_size * stride)).astype("<f4")
    return {
        "columns": cells.shape[1],
        "rows": cells.shape[0],
        "stride": stride,
        "heights": base64.b64encode(cells.tobytes()).decode("ascii"),
    }
