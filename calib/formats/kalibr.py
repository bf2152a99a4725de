"""Kalibr's camchain: cam0, cam1, ..., each with T_cn_cnm1, its pose from the one before."""

import re
from pathlib import Path

import numpy as np

from calib.cameras.frame import pixel_grid
from calib.cameras.lens import COEFFICIENTS, Lens
from calib.cameras.pose import Pose
from calib.cameras.rig import Rig
from calib.formats import foreign
from calib.formats.foreign import Document, Files, bare, bare_keys, matrix
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError

# Kalibr has no k3. A lens of its own kinds stands in, with a warning, if it is nowhere further
# off than this. The worst place is a corner, where a calibration is seldom better itself.
LARGEST_REFIT_PX = 2.0


def holds(document: Document) -> bool:
    first = bare_keys(document).get("cam0")
    return isinstance(first, dict) and {"intrinsics", "cameramodel"} <= bare_keys(first).keys()


def read(document: Document, name: str) -> Document:
    keys = bare_keys(document)
    labels = [f"cam{n}" for n in range(sum(bool(re.fullmatch(r"cam\d+", key)) for key in keys))]
    for label in labels:
        if not isinstance(keys.get(label), dict):
            raise ReliefError(f'{name} has no camera "{label}". Number them from cam0 on.')
    entries = [bare_keys(keys[label]) for label in labels]
    cameras = [_camera(entry, label, name) for entry, label in zip(entries, labels, strict=True)]
    poses = _poses(entries, name) if len(entries) > 1 else []
    for camera, pose in zip(cameras, poses, strict=False):
        camera |= foreign.pose_entry(pose)
    return {"cameras": cameras, "units": "m" if poses else None}


def _camera(entry: Document, label: str, name: str) -> Document:
    where = f'{name}, camera "{label}"'
    if bare(model := entry.get("cameramodel")) != "pinhole":
        raise ReliefError(
            f'{where} has the model "{model}", which relief lacks. '
            "Calibrate it as pinhole-radtan or pinhole-equi."
        )
    fx, fy, cx, cy = matrix(entry.get("intrinsics"), (4,), f'{where}: "intrinsics"')
    model = str(entry.get("distortionmodel", "unstated"))
    stated = entry.get("distortioncoeffs", [] if bare(model) == "none" else None)
    coefficients = matrix(stated, (-1,), f'{where}: "distortion_coeffs"').tolist()
    camera = {"name": label, "size": entry.get("resolution"), "fx": fx, "fy": fy, "cx": cx}
    return camera | {"cy": cy} | foreign.distortion(model, coefficients, where)


def _poses(entries: list[Document], name: str) -> list[Pose]:
    def stated(index: int, key: str) -> Pose:
        what = f'{name}, camera "cam{index}": "{key}"'
        values = matrix(entries[index][bare(key)], (4, 4), what)
        if not np.allclose(values[3], [0, 0, 0, 1]):
            raise ReliefError(f"{what} must end in the row 0, 0, 0, 1. It may be transposed.")
        return foreign.transform(values[:3, :3], values[:3, 3], what)

    poses, later = [Pose.identity()], range(1, len(entries))
    if all("tcncnm1" in entry for entry in entries[1:]):
        for index in later:
            poses.append(stated(index, "T_cn_cnm1") @ poses[-1])
        return poses
    if all("tcamimu" in entry for entry in entries):
        imu_from_first = stated(0, "T_cam_imu").inverse()
        return poses + [stated(index, "T_cam_imu") @ imu_from_first for index in later]
    progress.note(f'{name} gives lenses only: not every camera after cam0 has "T_cn_cnm1".')
    return []


def write(rig: Rig, output: Path) -> Files:
    poses, chain = foreign.relative_poses(rig, "Kalibr"), {}
    for index, camera in enumerate(rig.cameras):
        lens = _representable(camera.lens, camera.name)
        entry: Document = {
            "camera_model": "pinhole",
            "intrinsics": lens.parameters[:4].tolist(),
            "distortion_model": "equidistant" if lens.model == "fisheye" else "radtan",
            "distortion_coeffs": [float(k) for k in lens.distortion[:4] or [0] * 4],
            "resolution": [int(side) for side in lens.size],
            "rostopic": f"/cam{index}/image_raw",
            "cam_overlaps": [other for other in range(len(rig.cameras)) if other != index],
        }
        if index and poses:
            step = poses[index] @ poses[index - 1].inverse()
            rows = np.column_stack([step.rotation, step.translation]).tolist()
            entry["T_cn_cnm1"] = [*rows, [0.0, 0.0, 0.0, 1.0]]
        chain[f"cam{index}"] = entry
    return {"": foreign.yaml_text(chain)}


def _representable(lens: Lens, name: str) -> Lens:
    """The lens itself if four coefficients describe it, or else the nearest that they do."""
    if not any(lens.distortion[4:]):
        return lens
    pixels = pixel_grid(lens.size, 25)
    directions = lens.directions(pixels)
    seen = np.isfinite(directions).all(axis=1)
    fits = [_fitted(lens, model, directions[seen], pixels[seen]) for model in ("brown", "fisheye")]
    fitted, worst = min(fits, key=lambda fit: fit[1])
    lacking = f'Kalibr has no lens with the k3 or higher terms of camera "{name}"'
    if worst > LARGEST_REFIT_PX:
        raise ReliefError(
            f"{lacking}, and its nearest is up to {worst:.2g} px off. "
            "Calibrate again without those terms, or use --to opencv."
        )
    kind = "equidistant" if fitted.model == "fisheye" else "radtan"
    progress.warn(f"{lacking}. The nearest {kind} lens is written, at most {worst:.2g} px off.")
    return fitted


def _fitted(lens: Lens, model: str, directions: Array, pixels: Array) -> tuple[Lens, float]:
    """The lens with four coefficients that is nearest at its worst, and that distance.

    Lawson's method: least squares, with weight moved each round to where the error is.
    """
    zeros = (0.0,) * len(COEFFICIENTS[model])
    fit = Lens(model, lens.size, lens.fx, lens.fy, lens.cx, lens.cy, zeros)
    weights, best = np.ones(len(pixels)), (fit, np.inf)
    for _ in range(30 if len(pixels) else 0):
        found, _, by_lens = fit.project_with_derivatives(directions)
        errors = np.linalg.norm(found - pixels, axis=1)
        best = min(best, (fit, float(errors.max())), key=lambda each: each[1])
        weights = weights * (errors + errors.mean() + 1e-12)
        weights /= weights.max()
        root = np.sqrt(weights).repeat(2)
        design = by_lens[:, :, :8].reshape(-1, 8) * root[:, None]
        change = np.linalg.lstsq(design, (pixels - found).ravel() * root)[0]
        fit = fit.with_parameters(fit.parameters + np.pad(change, (0, len(zeros) - 4)))
    return best
