"""The report of a survey: that of a surface, with its pairs and its check points."""

from typing import Any

import numpy as np

from calib.cameras.rig import Rig
from relief_core.raster.sources import sampled
from relief_core.report.page import figures
from stereo.report.maps import DISPARITY_COLOURS, Scale, Sheet, picture_uri
from stereo.report.previews import DemPreview, dem_preview
from stereo.report.surface import EXACT_CAMERAS, HALF_MAP, surface_page, units_of
from stereo.surveys.result import Survey

METHODS = {
    "adjusted": "Adjusted together, as a block",
    "given": "Given, and checked against the images",
}


def render(result: Survey) -> str:
    summary, preview, rig = result.summary(), dem_preview(result.dem), result.rig
    exact = isinstance(rig, Rig) and rig.covariance is None and not rig.block
    remarks = EXACT_CAMERAS if exact else ""
    if checked := summary["checks"]["check_rms"]:
        error = f"{figures(checked, 2)} {units_of(result)}"
        remarks += f" At independent check points, the DEM is out by {error} RMS."
    done = [pair for pair in summary["pairs"] if pair["status"] == "done"]
    images, tally = summary["inputs"]["images"], summary["fusion"]["cells_by_count"]
    counts = sampled(result._evidence.fused.counts, preview.stride)[..., 0]
    scale = Scale(DISPARITY_COLOURS, 1, max(min(len(tally), 8), 5))  # with whole ticks
    in_block = summary["cameras"]["details"].get("points", [])
    return surface_page(
        "survey.html",
        f"{len(images)} images, {images[0]['name']} to {images[-1]['name']}",
        result,
        preview,
        remarks,
        summary=summary,
        method=METHODS[summary["cameras"]["method"]],
        tile=("Pairs", len(done), f"and {len(summary['pairs']) - len(done)} that failed"),
        points=summary["checks"]["points"],
        residuals={point["name"]: _residual(point) for point in in_block},
        counts=picture_uri(scale.paint(np.where(counts > 0, counts, np.nan))),
        count_scale=scale,
        confirmed=1 - tally[0] / sum(tally),
        levelling=float(np.sqrt(np.mean([pair["height_offset"] ** 2 for pair in done]))),
        **_layout(result, preview),
    )


def _residual(point: dict[str, Any]) -> list[float | None]:
    """A point that was surveyed without a height has no residual in it."""
    both = zip(point["surveyed"], point["residual"], strict=True)
    return [None if given is None else residual for given, residual in both]


def _layout(result: Survey, preview: DemPreview) -> dict[str, Any]:
    evidence, corner = result._evidence, (result.dem.transform.c, result.dem.transform.f)
    plan, sheet = evidence.plan, Sheet.of(preview.heights, *corner, preview.cell_size, HALF_MAP)
    centres = {
        image: np.round(sheet.place(*plan.lattice.plan(plan.footprints[image].nodes).mean(0)), 1)
        for image in {image for pair in evidence.pairs for image in pair.images}
    }
    return {
        "layout": sheet,
        "layout_ground": picture_uri(170 + preview.ortho[::2, ::2] // 3),
        "centres": list(centres.values()),
        "links": [(*map(centres.get, pair.images), pair.done) for pair in evidence.pairs],
    }
