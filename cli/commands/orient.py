from collections.abc import Iterator

import calib
from calib.orientation.options import OrientOptions
from cli.command import Command

SOURCES = {
    "control": "control points",
    "gps": "GPS tags",
    "baseline": "--baseline",
    "rig": "the rig",
}


def _rows(result: "calib.Orientation") -> Iterator[tuple[str, str]]:
    from relief_core.geodesy.crs import crs_name

    rig, units = result.rig, f" {result.rig.units or ''}".rstrip() if result.scaled_by else ""
    yield "Tie points", f"{len(result.ties)} of {result.ties_found}, to {rig.rms_px:.2f} px"
    if not result.calibrated:
        lens = rig.cameras[0].lens
        yield "Lens", f"from EXIF, refined: f {lens.fx:.0f} px, k1 {lens.distortion[0]:.3f}"
    source = f"from {SOURCES[result.scaled_by]}" if result.scaled_by else "unscaled"
    yield "Base", f"{result.baseline:.5g}{units}, {source}"
    if result.placed_by:
        where = f", in {crs_name(rig.crs)}" if rig.crs else ""
        roll = f"; roll from the {result.levelled_by}" if result.levelled_by else ""
        yield "Placed", f"by {SOURCES[result.placed_by]}{where}{roll}"
    else:
        yield "Placed", "in the frame of the left camera"
    for role in ("control", "check", "blunder"):
        for point in (point for point in result.points if point.role == role):
            offsets = " ".join(f"{value:+9.3f}" for value in point.residual)
            yield (
                f"{role.capitalize()} {point.name}",
                f"{offsets}{units}  {point.residual_px:.1f} px",
            )
        if role != "blunder" and (rms := result.rms(role)) is not None:
            yield f"{role.capitalize()} RMS", f"{rms:.3g}{units}"
    yield "Sigma", f"{result.surface_sigma:.2g}{units} at the scene, from the cameras alone"
    yield "Wrote", str(result.output)


COMMAND = Command("orient", OrientOptions, lambda **options: calib.orient(**options), _rows)
