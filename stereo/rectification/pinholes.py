"""The pinhole cameras of rectified or undistorted images, with the error that they inherit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.cameras.frame import FrameCamera, pixel_grid
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose, cross_matrix
from calib.cameras.rig import Rig
from relief_core.arrays import Array
from relief_core.raster.windows import Window
from restore.resampling.lattice import Mapping
from stereo.rectification.frame import (
    MOST_UPSAMPLING,
    PLANAR,
    SAMPLES,
    WIDEST_PLANAR,
    bounding_window,
    rectify_frames,
)

# Views that lie within this share of their width of each other get one principal point, so that
# the disparity is 0 at infinity.
PARALLEL = 0.25
# A crop is found on a grid of this many places a side.
CROP_STEPS = 400


def pinhole_rig(rig: Rig, crop: bool) -> Rig:
    """For one camera, or for two with poses. Their scale is that of the lenses' centres."""
    cameras = rig.cameras
    turns = [np.eye(3)]
    if len(cameras) == 2:
        areas = Window.whole(cameras[0].size), Window.whole(cameras[1].size)
        attitude = rectify_frames((cameras[0], cameras[1]), areas).rectified_from_world
        turns = [attitude @ camera.camera_from_world.rotation.T for camera in cameras]
    focals = [np.sqrt(camera.lens.fx * camera.lens.fy) for camera in cameras]
    focal = float(min(np.prod(focals) ** (1 / len(focals)), MOST_UPSAMPLING * min(focals)))
    windows = _aligned([_seen(c.lens, turn, focal) for c, turn in zip(cameras, turns, strict=True)])
    if crop:
        windows = _filled(windows, [c.lens for c in cameras], turns, focal)
    pinholes = tuple(
        FrameCamera(
            name,
            _pinhole(window, focal),
            camera.pose and Pose(turn @ camera.pose.rotation, camera.pose.position),
        )
        for name, camera, turn, window in zip(
            ("left", "right"), cameras, turns, windows, strict=False
        )
    )
    provenance = {**rig.provenance, "method": "rectify"}
    provenance.pop("calibrated_outlines", None)
    covariance = None
    if rig.covariance is not None:
        slopes = np.zeros(
            (sum(len(each.parameter_names) for each in pinholes), len(rig.covariance))
        )
        made = Rig(pinholes)
        for index, (old, new, turn) in enumerate(zip(cameras, pinholes, turns, strict=True)):
            slopes[np.ix_(made.span(index), rig.span(index))] = _inherited(old, new, turn)
        covariance = slopes @ rig.covariance @ slopes.T
    return replace(rig, cameras=pinholes, covariance=covariance, provenance=provenance)


def turn_to(camera: FrameCamera, pinhole: FrameCamera) -> Array:
    """pinhole_from_camera, as a rotation."""
    if camera.pose is None or pinhole.pose is None:
        return np.eye(3)
    return pinhole.pose.rotation @ camera.pose.rotation.T


def original_from(lens: Lens, pinhole: Lens, turn: Array) -> Mapping:
    return lambda pixels: lens.project(pinhole.directions(pixels) @ turn)


def _pinhole(window: Window, focal: float) -> Lens:
    return Lens("pinhole", window.size, focal, focal, float(-window.x), float(-window.y))


def _seen(lens: Lens, turn: Array, focal: float) -> Window:
    """What the image covers of the pinhole's plane, which ends WIDEST_PLANAR off its axis."""
    directions = lens.directions(pixel_grid(lens.size, SAMPLES)) @ turn.T
    directions[:, 2] = np.maximum(directions[:, 2], 1e-6)
    reach = np.tan(WIDEST_PLANAR)
    return bounding_window(focal * PLANAR.flatten(directions).clip(-reach, reach))


def _aligned(windows: Sequence[Window]) -> list[Window]:
    """Of one size, over the rows that all have."""
    top, bottom = max(w.y for w in windows), min(w.y + w.height for w in windows)
    width = max(w.width for w in windows)
    starts = [w.x - (width - w.width) // 2 for w in windows]
    if max(starts) - min(starts) < PARALLEL * width:
        starts = [min(w.x for w in windows)] * len(windows)
        width = max(w.x + w.width for w in windows) - starts[0]
    return [Window(start, top, width, bottom - top) for start in starts]


def _filled(
    windows: Sequence[Window], lenses: Sequence[Lens], turns: Sequence[Array], focal: float
) -> list[Window]:
    """Cut from the side that is emptiest, until every view is full."""
    size = windows[0].size
    x, y = (np.unique(np.linspace(0, side - 1, CROP_STEPS).round()) for side in size)
    pixels, empty = np.stack(np.meshgrid(x, y), axis=2), np.zeros((len(y), len(x)), bool)
    for window, lens, turn in zip(windows, lenses, turns, strict=True):
        at = original_from(lens, _pinhole(window, focal), turn)(pixels.reshape(-1, 2))
        empty |= ~((at >= 0) & (at <= np.subtract(lens.size, 1))).all(axis=1).reshape(empty.shape)
    edges = [0, len(y), 0, len(x)]
    while (inner := empty[edges[0] : edges[1], edges[2] : edges[3]]).any() and min(inner.shape) > 1:
        side = int(np.argmax([e.mean() for e in (inner[0], inner[-1], inner[:, 0], inner[:, -1])]))
        edges[side] += -1 if side % 2 else 1
    part = bounding_window(pixels[edges[0] : edges[1], edges[2] : edges[3]].reshape(-1, 2))
    return [part.moved(window.x, window.y) for window in windows]


def _inherited(camera: FrameCamera, pinhole: FrameCamera, turn: Array) -> Array:
    """The derivative of the pinhole's parameters by the camera's.

    An error of the lens bends the rays. The pinhole takes as much of that as its four parameters
    and its rotation can follow, by least squares over the image.
    """
    pixels = pixel_grid(camera.size, 15)
    rays = camera.lens.directions(pixels)
    rays = rays[(rays @ turn.T)[:, 2] > np.cos(WIDEST_PLANAR)]
    _, by_ray, by_lens = camera.lens.project_with_derivatives(rays)
    _, by_turned, by_pinhole = pinhole.lens.project_with_derivatives(rays @ turn.T)
    moves = by_turned @ turn @ np.linalg.pinv(by_ray) @ by_lens
    design = [by_pinhole, -by_turned @ cross_matrix(rays @ turn.T)][: 2 if camera.pose else 1]
    flat = np.concatenate(design, axis=2).reshape(2 * len(rays), -1)
    fitted = np.linalg.lstsq(flat, moves.reshape(len(flat), -1))[0]
    slopes = np.zeros((len(pinhole.parameter_names), len(camera.parameter_names)))
    slopes[: len(fitted), : fitted.shape[1]] = fitted
    if camera.pose:
        slopes[-6:-3, -6:-3], slopes[-3:, -3:] = turn, np.eye(3)
    return slopes
