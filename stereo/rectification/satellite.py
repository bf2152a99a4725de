"""Rectifies a satellite pair on a grid that follows its epipolar curves."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import RectBivariateSpline

from calib.cameras.frame import pixel_grid
from calib.cameras.rpc import RpcCamera
from relief_core.arrays import Array, unit
from relief_core.raster.windows import Window
from stereo.rectification.view import RectifiedView

# Pixels between the nodes. The curves bend by pixels over a whole scene, so this is ample.
SPACING = 256
SMOOTH = 64


def rectify_satellites(
    left: RpcCamera, right: RpcCamera, area: Window
) -> tuple[tuple[RectifiedView, RectifiedView], tuple[float, float]]:
    """Views of `area` of the left image and of its ground in the right, and a search range.

    The rows are the left image's epipolar curves. The right view shows, at each point, what the
    left one does at the middle height; so disparity stands for height, and the range is that
    between the cameras' `heights`.
    """
    low, high = left.heights
    middle = (low + high) / 2

    def in_right(pixels: Array, height: float = middle) -> Array:
        return right.rpc.project(left.rpc.locate(pixels, height))

    def in_left(pixels: Array, height: float) -> Array:
        return left.rpc.project(right.rpc.locate(pixels, height))

    def along(pixels: Array) -> Array:
        there = in_right(pixels)
        return unit(in_left(there, high) - in_left(there, low))

    def across(pixels: Array) -> Array:
        return along(pixels) @ [[0, 1], [-1, 0]]

    centre = np.array([area[:2]]) + np.array([area.size]) / 2
    samples = pixel_grid(area.size, 5) + area[:2]
    axes = np.concatenate([along(centre), across(centre)])
    moves = [in_left(in_right(samples, height), middle) - samples for height in (low, high)]
    parallaxes = np.concatenate(moves) @ axes[0]
    reach = int(np.abs(parallaxes).max()) + 2
    half_width, half_height = (np.abs((samples - centre) @ axes.T).max(axis=0) * 1.01 + 2).astype(
        int
    )
    columns, rows = (int(n // SPACING) + 2 for n in (half_width + reach, half_height))
    nodes = _followed(along, _followed(across, centre, rows)[:, 0], columns)
    opposite = in_right(nodes.reshape(-1, 2)).reshape(nodes.shape)
    window = Window(-int(half_width), -int(half_height), 2 * int(half_width), 2 * int(half_height))
    wider = window._replace(x=window.x - reach, width=window.width + 2 * reach)
    search = -reach - float(parallaxes.max()), -reach - float(parallaxes.min())
    return (_view(left, nodes, window), _view(right, opposite, wider)), search


def _followed(direction: Callable[[Array], Array], starts: Array, steps: int) -> Array:
    """Follow a field both ways from N starts, by the midpoint rule: (2 steps + 1) x N x 2."""
    paths = []
    for length in (-SPACING, SPACING):
        path = [starts]
        for _ in range(steps):
            halfway = path[-1] + length / 2 * direction(path[-1])
            path.append(path[-1] + length * direction(halfway))
        paths.append(path)
    return np.array(paths[0][:0:-1] + paths[1])


def _view(camera: RpcCamera, nodes: Array, window: Window) -> RectifiedView:
    x, y = (SPACING * (np.arange(count) - count // 2) for count in nodes.shape[:2])
    splines = [RectBivariateSpline(x, y, nodes[..., axis]) for axis in (0, 1)]

    def to_image(points: Array) -> Array:
        return np.column_stack([spline.ev(*points.T) for spline in splines])

    return RectifiedView(window, to_image, lambda points: camera.rays(to_image(points)), SMOOTH)
