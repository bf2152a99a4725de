from collections.abc import Iterator

import calib
from calib.calibration.options import CalibrateOptions
from cli.command import Command


def _rows(result: "calib.Calibration") -> Iterator[tuple[str, str]]:
    from relief_core.report.page import measured

    summary = result.summary()
    units, cameras = f" {summary['units'] or 'units'}", summary["cameras"]
    for camera in cameras:
        used = sum(not view["left_out"] for view in camera["views"])
        focal = measured(camera["fx"], camera.get("sigma", {}).get("fx"))
        yield (
            camera["name"],
            f"{camera['model']}, focal length {focal} px, RMS {camera['rms_px']:.3f} px "
            f"on {camera['points']} points in {used} of {len(camera['views'])} views",
        )
    for camera in cameras[1:]:
        length = measured(camera["baseline"], camera["baseline_sigma"])
        pair = f"from {cameras[0]['name']} to {camera['name']}"
        yield "Baseline", f"{length}{units} {pair}, turned by {camera['turn_deg']:.2f} degrees"
    if result.faces:
        turn, shift = (max(getattr(f, key) for f in result.faces) for key in ("turn_deg", "shift"))
        yield "Faces", f"refined; off by up to {turn:.2f} degrees and {shift:.3g}{units}"
    if result.point_error:
        yield "Points", f"refined; the print is true to about {result.point_error:.2g}{units}"
    if "position" in cameras[0]:
        yield "World", f"the {summary['world']}" + ", with Y negated" * summary["left_handed"]
    yield "Wrote", f"{result.output} and {result.report}"


COMMAND = Command(
    "calibrate",
    CalibrateOptions,
    lambda **options: calib.calibrate(**options),
    _rows,
    required=("camera", "output"),
)
