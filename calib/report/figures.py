"""The figures of the calibration report, and the image frame that a block's shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from calib.calibration.precision import DepthPrecision, outline, projection_sigma
from calib.calibration.result import CalibrationView
from calib.cameras.frame import pixel_grid
from calib.cameras.rig import Rig
from relief_core.arrays import Array, Size
from relief_core.report.page import (
    ACCENT,
    BAD,
    CAUTION,
    INK,
    MUTED,
    RULE,
    chart,
    figure_uri,
    image_uri,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ROUND = np.outer(10.0 ** np.arange(-4, 5), (1, 2, 5)).ravel()
# A typical residual is drawn this long, over the image's longer side.
ARROW = 0.02
GRID = 61
SIGMA_BANDS = 7


@dataclass(frozen=True)
class ViewOverlay:
    """One view, as a photograph and SVG paths in its pixels."""

    picture: str | None
    points: str
    arrows: str
    outliers: str


def arrow_gain(rms_px: float, size: Size) -> int:
    """A round factor that makes residuals visible."""
    wanted = np.clip(ARROW * max(size) / max(rms_px, 1e-6), 1, 5000)
    return round(ROUND[np.abs(np.log(ROUND / wanted)).argmin()])


def overlay(view: CalibrationView, gain: int) -> ViewOverlay:
    def dots(pixels: Array) -> str:
        return "".join(f"M{x:.0f} {y:.0f}h0" for x, y in pixels)

    kept = view.inliers | bool(view.left_out)
    arrows = np.hstack([view.pixels, gain * view.residuals])[view.inliers]
    return ViewOverlay(
        None if view.picture is None else image_uri(view.picture, quality=65),
        dots(view.pixels[kept]),
        "".join(f"M{x:.0f} {y:.0f}l{dx:.1f} {dy:.1f}" for x, y, dx, dy in arrows),
        dots(view.pixels[~kept]),
    )


def residual_map(views: Sequence[CalibrationView], size: Size, gain: int) -> str:
    """Every view's points in one frame: where the target has been, and what is left."""
    figure, axes = image_frame(size)
    pixels, residuals = _inliers(views)
    axes.fill(*outline(pixels).T, color=ACCENT, alpha=0.07, linewidth=0)
    ends = np.stack([pixels, pixels + gain * residuals, pixels * np.nan], axis=1).reshape(-1, 2)
    crowd = min(1, (400 / len(pixels)) ** 0.3)
    axes.plot(*ends.T, color=ACCENT, linewidth=0.9 * crowd)
    axes.plot(*pixels.T, ".", color=INK, markersize=2.6 * crowd, markeredgewidth=0)
    rejected = np.vstack([view.pixels[~view.inliers] for view in views if not view.left_out])
    axes.plot(*rejected.T, "x", color=BAD, markersize=4, markeredgewidth=0.9)
    return figure_uri(figure)


def uncertainty_map(rig: Rig, camera: int, views: Sequence[CalibrationView]) -> str | None:
    """None for a lens that was held and has no stated error."""
    from matplotlib import colormaps

    size, measured = rig.cameras[camera].size, _inliers(views)[0]
    grid = pixel_grid(size, GRID)
    sigma = projection_sigma(rig, camera, grid, measured).reshape(GRID, GRID)
    if not np.nanmax(sigma) > ROUND[1]:
        return None
    first = max(np.searchsorted(ROUND, np.nanmin(sigma)), 0)
    levels = [0, *ROUND[first : first + SIGMA_BANDS]]
    colours = colormaps["YlOrBr"](np.linspace(0.02, 0.72, len(levels)))
    figure, axes = image_frame(size)
    x, y = grid.T.reshape(2, GRID, GRID)
    axes.contourf(x, y, sigma, levels, colors=colours, extend="max")
    if inside := [level for level in levels[1:] if level < np.nanmax(sigma)]:
        lines = axes.contour(x, y, sigma, inside, colors=INK, linewidths=0.5)
        axes.clabel(lines, fmt="%g px", fontsize=8)
    axes.fill(*outline(measured).T, fill=False, edgecolor=ACCENT, linestyle="--", linewidth=1.1)
    return figure_uri(figure)


def depth_chart(depth: DepthPrecision, units: str | None) -> str:
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    figure, axes = chart(5.1, 3.4)
    axes.loglog(depth.distances, depth.total, color=INK, linewidth=2, label="Together")
    axes.loglog(depth.distances, depth.matching, "--", color=ACCENT, label="From matching")
    if np.nanmax(depth.calibration) > 0:
        axes.loglog(
            depth.distances, depth.calibration, ":", color=CAUTION, label="From calibration"
        )
    axes.set_xlabel(f"Distance ({units or 'units'})")
    axes.set_ylabel(f"Sigma of depth ({units or 'units'})")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    axes.minorticks_off()
    axes.grid(color=RULE, linewidth=0.6)
    axes.legend(frameon=False, fontsize=8.5, labelcolor=MUTED)
    return figure_uri(figure)


def _inliers(views: Sequence[CalibrationView]) -> tuple[Array, Array]:
    pixels = np.vstack([view.pixels[view.inliers] for view in views])
    return pixels, np.vstack([view.residuals[view.inliers] for view in views])


def image_frame(size: Size) -> "tuple[Figure, Axes]":
    figure, axes = chart(5.1, float(np.clip(5.1 * size[1] / size[0], 1.5, 7)))
    figure.set_layout_engine("none")
    axes.set_position((0.003, 0.003, 0.994, 0.994))
    axes.set(xlim=(-0.5, size[0] - 0.5), ylim=(size[1] - 0.5, -0.5), xticks=[], yticks=[])
    axes.set_aspect("equal")
    for spine in axes.spines.values():
        spine.set(visible=True, color=MUTED)
    return figure, axes
