"""`relief demo`: the whole of the work on rendered photographs, scored against their truth."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import calib
import stereo
from calib.cameras.frame import FrameCamera
from calib.cameras.lens import Lens
from calib.cameras.pose import looking_at
from relief_core import progress
from relief_core.arrays import Array
from relief_core.options import takes
from relief_core.output import atomic_files, check_output, plain
from relief_core.tables.writer import fixed, write_table
from relief_core.threads import meanwhile
from sample_data.options import DemoOptions
from sample_data.pairs import CRS, AerialPair, aerial_pair
from sample_data.scores import TRUTH, height_errors, write_truth
from sample_data.survey_demo import SurveyDemo, survey_demo
from sample_data.targets import CheckeredCorner, photograph_corner

LENSES = (
    Lens("brown", (1280, 960), 1210.0, 1210.0, 646.0, 474.5, (-0.11, 0.05, 0, 0, 0)),
    Lens("brown", (1280, 960), 1188.0, 1188.0, 632.5, 485.0, (-0.09, 0.03, 0, 0, 0)),
)
CORNER = CheckeredCorner(square=25.0, squares=(12, 12, 12))
# Where the two cameras stand before the corner, in millimetres.
STANDS = (np.array([330.0, 270.0, 290.0]), np.array([270.0, 330.0, 290.0]))
# Control and check points, in metres east and north of the centre.
CONTROL = ((-150, -140), (150, -140), (-150, 140), (150, 140), (0, -20), (-60, 60))
CHECKS = ((90, 50), (-80, -90))
TARGET_INPUTS = ("target_left.png", "target_right.png")
FLIGHT_INPUTS = ("left.png", "right.png", "control.csv")


@dataclass(frozen=True, eq=False)
class Demo:
    """Errors are of the DEM's heights against the truth, in metres."""

    calibration: calib.Calibration
    reconstruction: stereo.Reconstruction
    focal_errors: tuple[float, ...]
    """Of each lens, as a share of the true focal length."""
    bias: float
    nmad: float
    rmse: float
    within_sigma: float
    """The share of errors within 1.96 times their stated sigma."""

    def summary(self) -> dict[str, Any]:
        names = ("focal_errors", "bias", "nmad", "rmse", "within_sigma")
        truth = {name: getattr(self, name) for name in names}
        return plain({"against_truth": truth, "reconstruction": self.reconstruction.summary()})


@takes(DemoOptions)
def demo(options: DemoOptions) -> Demo | SurveyDemo:
    """Render, calibrate and reconstruct. The inputs stay in `output`/input, to try commands on."""
    output, overwrite = Path(options.output), options.overwrite
    if options.survey:
        return survey_demo(output, overwrite)
    given = output / "input"
    for name in ("summary.json", TRUTH, "calibration.json", "lenses.json"):
        check_output(output / name, overwrite)
    with (
        progress.step("Rendering the target"),
        atomic_files(given, TARGET_INPUTS, overwrite) as folder,
    ):
        _render_targets(folder)
    flown: list[AerialPair] = []
    with meanwhile(lambda: flown.append(_render_flight(given, overwrite))):
        calibration = calib.calibrate(
            target=f"corner:{CORNER.square:g}mm",
            camera=[given / name for name in TARGET_INPUTS],
            output=output / "calibration.json",
            overwrite=overwrite,
        )
    (pair,) = flown
    # The cameras have flown since, so only their lenses carry over.
    lenses = calibration.rig.with_poses([None, None])
    calib.write_rig(lenses, output / "lenses.json", overwrite=overwrite)
    result = stereo.reconstruct(
        given / "left.png",
        given / "right.png",
        rig=output / "lenses.json",
        gcp=given / "control.csv",
        output=output,
        overwrite=overwrite,
    )
    truth = pair.terrain.heights(*result.dem.centres())
    write_truth(result.dem, truth, output, overwrite)
    focals = tuple(c.lens.fx / true.fx - 1 for c, true in zip(lenses.cameras, LENSES, strict=True))
    return Demo(calibration, result, focals, **height_errors(result.dem, truth))


def _render_targets(folder: Path) -> None:
    for seed, (name, lens, stand) in enumerate(zip(TARGET_INPUTS, LENSES, STANDS, strict=True)):
        camera = FrameCamera(name, lens, looking_at(stand, np.full(3, 40.0), np.array([0, 0, 1.0])))
        _save(photograph_corner(camera, CORNER, seed=seed), folder / name)


def _render_flight(given: Path, overwrite: bool) -> AerialPair:
    with progress.step("Rendering the flight"):
        pair = aerial_pair(lenses=LENSES, relief=90.0, contrast=18.0, seed=4)
    with atomic_files(given, FLIGHT_INPUTS, overwrite) as folder:
        _save(pair.left, folder / "left.png")
        _save(pair.right, folder / "right.png")
        write_table(folder / "control.csv", _control_table(pair))
    return pair


def _save(pixels: Array, path: Path) -> None:
    Image.fromarray(pixels).save(path, compress_level=1)


def _control_table(pair: AerialPair) -> list[list[Any]]:
    """Points as a person would pick them: a fifth of a pixel out."""
    x, y = (np.array(CONTROL + CHECKS) + pair.terrain.centre[:2]).T
    points = np.column_stack([x, y, pair.terrain.heights(x, y)])
    pixels = np.hstack([camera.project(points) for camera in pair.rig.cameras])
    pixels += np.random.default_rng(0).normal(0, 0.2, pixels.shape)
    rows: list[list[Any]] = [
        [CRS],
        ["name", *"xyz", "left_x", "left_y", "right_x", "right_y", "role"],
    ]
    for n, values in enumerate(np.hstack([points, pixels])):
        role = "control" if n < len(CONTROL) else "check"
        rows.append([f"P{n + 1}", *(fixed(value, 2) for value in values), role])
    return rows
