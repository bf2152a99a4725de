"""The page that goes beside a calibrated rig."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from calib.calibration.precision import MATCHING_SIGMA_PX, DepthPrecision, depth_precision
from calib.calibration.result import Calibration
from calib.report import figures as drawn
from calib.report.lenses import lens_rows
from relief_core.geodesy.units import METRES_IN
from relief_core.report.page import Verdict, figures, measured, render_page

# The distances at which depth is judged, over the target's.
DISTANCES = np.geomspace(0.5, 32, 25)
TABULATED = slice(0, None, 4)
# A photograph is drawn for this many views of a camera, spread over all; the table lists each.
VIEWS_DRAWN = 24
WORLDS = {
    "target": "The target's own frame",
    "first camera": "The first camera: x right, y down, z ahead",
    "given rig": "That of the rig whose poses were held",
}


def render(result: Calibration) -> str:
    summary, rig = result.summary(), result.rig
    cameras, units = summary["cameras"], rig.units or "units"
    sigmas = [rig.sigma(index) for index in range(len(cameras))]
    depth = depth_precision(rig, result.distance * DISTANCES) if rig.posed else None
    if depth and not np.isfinite(depth.total).any():
        depth = None
    return render_page(
        Path(__file__).with_name("calibration.html"),
        "Calibration report",
        ", ".join(camera["name"] for camera in cameras),
        _verdict(result, depth),
        tiles=list(_tiles(result, cameras, depth)),
        cameras=[_camera(result, index, camera) for index, camera in enumerate(cameras)],
        lens_rows=list(lens_rows([camera.lens for camera in rig.cameras], sigmas)),
        poses=[_pose_row(camera) for camera in cameras if "position" in camera],
        depth=depth and _depth(depth, rig.units),
        matching_sigma=MATCHING_SIGMA_PX,
        faces=result.faces,
        point_error=result.point_error,
        facts=list(_facts(result)),
        units=units,
    )


def _length(value: float, units: str | None) -> str:
    """In millimetres or metres, whichever reads better, if the units are metric."""
    if units in ("mm", "cm", "m") and np.isfinite(value):
        metres = value * METRES_IN[units]
        value, units = (metres, "m") if metres >= 1 else (metres * 1000, "mm")
    return f"{figures(value, 2)} {units or 'units'}"


def _verdict(result: Calibration, depth: DepthPrecision | None) -> Verdict:
    rig, caveats = result.rig, result.rig.provenance["caveats"]
    what = "rig" if len(rig.cameras) > 1 else "camera"
    points = sum(int(view.inliers.sum()) for view in result.views)
    text = f"The RMS reprojection error is {rig.rms_px:.2f} pixels, over {points:,} points."
    unsure = max(rig.sigma(i).get("fx", 0) / c.lens.fx for i, c in enumerate(rig.cameras))
    if unsure:
        text += f" The focal length is known to {figures(100 * unsure, 2)}%."
    if depth:
        near = _reference(depth)
        error, distance = (_length(v[near], rig.units) for v in (depth.total, depth.distances))
        text += f" At {distance}, expect depths good to about {error}."
    if caveats:
        return Verdict(
            "caution", f"The {what} is calibrated, with reservations", text, result.warnings
        )
    return Verdict("good", f"The {what} is calibrated and ready to use", text, result.warnings)


def _reference(depth: DepthPrecision) -> int:
    """The distance nearest to the target's at which both cameras see."""
    seen = np.isfinite(depth.total)
    return int(np.where(seen, np.abs(np.log(DISTANCES)), np.inf).argmin())


def _tiles(
    result: Calibration, cameras: list[dict[str, Any]], depth: DepthPrecision | None
) -> Iterator[tuple[str, str, str]]:
    units, first = result.rig.units, cameras[0]
    outliers = sum(len(view.outliers) for view in result.views)
    used = sum(not view.left_out for view in result.views)
    yield "Reprojection error", f"{result.rig.rms_px:.3f} px", f"RMS; outliers left out: {outliers}"
    yield _tile("Focal length", first["fx"], first.get("sigma", {}).get("fx"), "px", first["name"])
    for second in cameras[1:2]:
        length, sigma = second["baseline"], second["baseline_sigma"]
        yield _tile("Baseline", length, sigma, units or "units", f"to {second['name']}")
    if depth:
        near = _reference(depth)
        at = f"at {_length(depth.distances[near], units)}"
        yield "Depth precision", _length(depth.total[near], units), at
    least = min(camera["coverage"] for camera in cameras)
    yield "Views used", f"{used} of {len(result.views)}", f"spanning {least:.0%} of the frame"


def _tile(
    label: str, value: float, sigma: float | None, units: str, whose: str
) -> tuple[str, str, str]:
    shown, _, error = measured(value, sigma).partition(" ")
    return label, f"{shown} {units}", f"{error or 'held'}, {whose}"


def _pose_row(camera: dict[str, Any]) -> list[str]:
    sigma = camera.get("sigma", {})
    row = [measured(v, sigma.get(axis)) for axis, v in zip("xyz", camera["position"], strict=True)]
    for key, error in (("baseline", "baseline_sigma"), ("turn_deg", "turn_sigma_deg")):
        row.append(measured(camera[key], camera[error]) if key in camera else "")
    return [camera["name"], *row]


def _depth(depth: DepthPrecision, units: str | None) -> dict[str, Any]:
    columns = (depth.distances, depth.matching, depth.calibration, depth.total)
    rows = [
        [*(_length(value, units) for value in row), f"{figures(100 * row[3] / row[0], 2)}%"]
        for row in np.column_stack(columns)[TABULATED]
        if np.isfinite(row).all()
    ]
    return {"chart": drawn.depth_chart(depth, units), "rows": rows}


def _camera(result: Calibration, index: int, entry: dict[str, Any]) -> dict[str, Any]:
    views = [view for view in result.views if view.camera == index]
    size = result.rig.cameras[index].size
    pictured = [view for view in views if view.picture is not None or not view.left_out]
    shown = pictured[:: -(-len(pictured) // VIEWS_DRAWN)]
    gain = drawn.arrow_gain(entry["rms_px"], size)
    return entry | {
        "gain": gain,
        "residual_map": drawn.residual_map(views, size, gain),
        "uncertainty_map": drawn.uncertainty_map(result.rig, index, views),
        "drawn": [(view, drawn.overlay(view, gain)) for view in shown],
        "outliers": [(v.name, name, px) for v in views for name, px in v.outliers.items()],
    }


def _facts(result: Calibration) -> Iterator[tuple[str, str]]:
    made = result.rig.provenance
    yield "Target", made["target"] or "Surveyed points"
    if result.rig.cameras[0].pose:
        yield "World", WORLDS[made["world"]] + ", with Y negated" * made["left_handed"]
    if made["fixed"]:
        yield "Held on request", ", ".join(made["fixed"])
    widened = (
        f", widened {made['sigma_factor']:.1f} times because neighbouring residuals are correlated"
    )
    yield "Sigmas", "One standard deviation" + widened * (made["sigma_factor"] > 1)
    if result.output:
        yield "Rig file", result.output.name
    for notice in result.notices:
        if not notice.warning:
            yield "Note", str(notice)
