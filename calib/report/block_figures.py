"""The figures of a block's report."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from calib.orientation.block.result import Block
from calib.report.block_layout import Overlap, Pattern, Plane, camera_axes, centres, links_of
from calib.report.figures import ROUND, image_frame
from relief_core.arrays import Array, Size
from relief_core.report.page import ACCENT, BAD, CAUTION, INK, MUTED, RULE, chart, figure_uri

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LENS_COLOURS = (ACCENT, "#23794a", "#7b4fa3", "#17a2b8", "#c2579a", "#6b5b3e", MUTED)
PART_MARKERS = "os^Dvp"
# The least number of images of each colour. One image gives no height, and two give no check.
OVERLAPS = (1, 2, 3, 4, 5, 7, 10, 20)
OVERLAP_COLOURS = (
    *("#e59a8c", "#f3cf85", "#dcebc4", "#aed8b8"),
    *("#7bc0b8", "#4a9bb5", "#2a72a3", "#1c4a7a"),
)
TIE_POINTS_DRAWN = 8000
NAMES_DRAWN = 60
# Most arrows are at most this long, over the map's longer side.
ARROW = 0.08
ROLE_MARKERS = {"control": "^", "check": "s", "used": "o", "no altitude": "o"}
ROLE_NAMES = {"used": "GPS position", "no altitude": "No altitude used"}


def camera_map(block: Block, plan: Plane) -> str:
    places, size = plan.of(centres(block))[:, :2], _marker_size(len(block.rig.cameras))
    ground = plan.of(block.tie_points[:: len(block.tie_points) // TIE_POINTS_DRAWN + 1])[:, :2]
    shown = np.vstack([places, np.percentile(ground, [1, 99], axis=0)])
    figure, axes = _map(plan, shown, 10.5)
    axes.plot(*ground.T, ".", color="#b9c4ce", markersize=2, markeredgewidth=0, zorder=0)
    ahead = plan.of(camera_axes(block)[:, 2])[:, :2] * np.ptp(shown, axis=0).max() * size / 150
    axes.plot(*_strokes(places, places + ahead), color=INK, linewidth=0.7)
    lens = _numbered([each.cameras for each in block.lenses], len(places), len(LENS_COLOURS))
    part = _numbered(block.parts, len(places), len(PART_MARKERS))
    for colour, marker in np.unique(np.column_stack([lens, part]), axis=0):
        own = places[(lens == colour) & (part == marker)]
        axes.plot(*own.T, PART_MARKERS[marker], color=LENS_COLOURS[colour], markersize=size)
    for colour in np.unique(lens):
        label = _group("Lens", colour, len(block.lenses), len(LENS_COLOURS))
        axes.plot([], [], "o", color=LENS_COLOURS[colour], label=label)
    for marker in np.unique(part) if len(block.parts) > 1 else ():
        label = _group("Part", marker, len(block.parts), len(PART_MARKERS))
        axes.plot([], [], PART_MARKERS[marker], color=INK, fillstyle="none", label=label)
    roles = {each.image: each.role for each in block.positions}
    for role, marker, colour, label in (
        ("no altitude", "o", CAUTION, "GPS altitude not used"),
        ("blunder", "x", BAD, "GPS blunder"),
    ):
        if len(own := places[[roles.get(camera.name) == role for camera in block.rig.cameras]]):
            style: dict[str, Any] = {"color": colour, "fillstyle": "none", "label": label}
            axes.plot(*own.T, marker, markersize=max(2 * size, 6), markeredgewidth=1.3, **style)
    _legend(figure)
    return figure_uri(figure)


def overlap_map(overlap: Overlap, plane: Plane) -> str:
    from matplotlib.colors import BoundaryNorm, ListedColormap

    figure, axes = _map(plane, np.reshape(overlap.extent, (2, 2)).T)
    bounds = [*OVERLAPS, OVERLAPS[-1] + 1]
    picture = axes.imshow(
        np.ma.masked_equal(overlap.counts, 0),
        ListedColormap(OVERLAP_COLOURS),
        BoundaryNorm(bounds, len(OVERLAPS), clip=True),
        extent=overlap.extent,
        origin="lower",
        interpolation="nearest",
    )
    spans = zip(OVERLAPS, bounds[1:], strict=True)
    labels = [f"{a}" if b == a + 1 else f"{a}\u2013{b - 1}" for a, b in spans]
    labels[-1] += "+"
    _colour_bar(figure, picture, "Images").set_ticks(
        np.convolve(bounds, [0.5, 0.5], "valid"), labels=labels
    )
    return figure_uri(figure)


def link_map(block: Block, plan: Plane) -> str:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LinearSegmentedColormap, LogNorm

    places, (pairs, shared) = plan.of(centres(block))[:, :2], links_of(block)
    figure, axes = _map(plan, places)
    size = _marker_size(len(places))
    lines = LineCollection(
        list(places[pairs]),
        array=shared,
        cmap=LinearSegmentedColormap.from_list("links", [BAD, "#e0a83c", "#7bc0b8", ACCENT]),
        norm=LogNorm(10, 1000, clip=True),
        linewidths=size / 5,
    )
    axes.add_collection(lines)
    axes.plot(*places.T, "o", color=INK, markersize=size / 2, markeredgewidth=0)
    bar = _colour_bar(figure, lines, "Tie points shared")
    bar.set_ticks([10, 30, 100, 300, 1000], labels=["\u226410", "30", "100", "300", "1000+"])
    return figure_uri(figure)


def residual_arrows(
    block: Block,
    plan: Plane,
    places: Array,
    residuals: Array,
    roles: Sequence[str],
    names: Sequence[str] = (),
) -> str:
    """N places among the cameras, with an arrow for the plan residual and a colour for height.

    A blunder is crossed, and sets no scale.
    """
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    cameras, units, role = centres(block)[:, :2], block.rig.units or "units", np.array(roles)
    shown = np.vstack([cameras, places[:, :2]])
    figure, axes = _map(plan, shown, 7.5, margin=1.2 * ARROW)
    size = _marker_size(len(places)) * 1.3
    axes.plot(*cameras.T, ".", color=RULE, markersize=_marker_size(len(cameras)), zorder=0)
    sound = role != "blunder"
    heights = np.where(sound & (role != "no altitude"), residuals[:, 2], np.nan)
    top = _typical(np.abs(heights))
    colours = ScalarMappable(
        Normalize(-top, top), colormaps["RdBu_r"].with_extremes(bad=(0, 0, 0, 0))
    )
    for kind, marker in ROLE_MARKERS.items():
        if (own := role == kind).any():
            edge, fill = CAUTION if kind == "no altitude" else INK, colours.to_rgba(heights[own])
            x, y = places[own, :2].T
            axes.scatter(x, y, size**2, fill, marker=marker, edgecolors=edge, linewidths=size / 12)
            label = ROLE_NAMES.get(kind, f"{kind.capitalize()} point")
            axes.plot([], [], marker, color=edge, fillstyle="none", label=label)
    if not sound.all():
        axes.plot(*places[~sound, :2].T, "x", color=BAD, markeredgewidth=1.5, label="Blunder")
    if (drawn := sound & np.isfinite(residuals[:, :2]).all(axis=1)).any():
        length = _typical(np.hypot(*residuals[drawn, :2].T))
        room = np.ptp(shown, axis=0).max() * min(ARROW, 1 / np.sqrt(len(places)))
        _arrows(axes, places[drawn, :2], residuals[drawn, :2], length, room, units, (0.03, 1.02))
    for name, place in zip(names if len(names) <= NAMES_DRAWN else (), places, strict=False):
        style: dict[str, Any] = {"fontsize": 7.5, "color": MUTED, "parse_math": False}
        axes.annotate(name, place[:2], (6, -9), textcoords="offset points", **style)
    _colour_bar(figure, colours, f"Residual in height ({units})")
    _legend(figure)
    return figure_uri(figure)


def pattern_map(pattern: Pattern, size: Size) -> str:
    figure, axes = image_frame(size)
    axes.set_position((0.003, 0.003, 0.994, 0.93))
    length = _typical(np.hypot(*pattern.means.T))
    axes.plot(*pattern.pixels.T, ".", color=MUTED, markersize=2, markeredgewidth=0)
    _arrows(axes, pattern.pixels, pattern.means, length, pattern.cell_px, "px", (0.0, 1.035))
    return figure_uri(figure)


def _arrows(
    axes: "Axes",
    places: Array,
    vectors: Array,
    length: float,
    room: float,
    units: str,
    key_at: tuple[float, float],
) -> None:
    """A vector of `length` is drawn as long as `room`. A key gives the scale."""
    style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "units": "inches"}
    width = 0.013 if len(places) < 500 else 0.006
    arrows = axes.quiver(
        *places.T, *vectors.T, scale=length / room, width=width, color=INK, **style
    )
    key = float(ROUND[np.abs(np.log(ROUND / length)).argmin()])
    font = {"size": 8.5}
    x, y = key_at
    axes.quiverkey(arrows, x + 0.14, y, key, f"{key:g} {units}", labelpos="E", fontproperties=font)
    axes.set_title(" ", fontsize=9)  # makes room for the key


def _typical(lengths: Array) -> float:
    """What few of them pass."""
    known = lengths[np.isfinite(lengths)]
    return max(float(np.percentile(known, 95)), ROUND[0]) if len(known) else 1.0


def _strokes(starts: Array, ends: Array) -> Array:
    return np.stack([starts, ends, starts * np.nan], axis=1).reshape(-1, 2).T


def _marker_size(count: int) -> float:
    return float(np.clip(80 / np.sqrt(count), 2, 6))


def _numbered(groups: Sequence[Sequence[int]], count: int, most: int) -> Array:
    """Each camera's group. Those past the `most` that can be told apart count as the last."""
    numbers = np.zeros(count, int)
    for number, cameras in enumerate(groups):
        numbers[list(cameras)] = min(number, most - 1)
    return numbers


def _group(what: str, number: int, count: int, most: int) -> str:
    return f"{what} {number + 1}" + f" to {count}" * (count > most and int(number) == most - 1)


def _map(
    plane: Plane, shown: Array, width: float = 5.1, margin: float = 0.04
) -> "tuple[Figure, Axes]":
    """Axes of one scale round N x 2 places. Only a wide map takes its shape from them."""
    low, high = shown.min(axis=0), shown.max(axis=0)
    span = high - low + 2 * margin * ((high - low).max() or 1)
    shape = float(np.clip(span[1] / span[0], 0.35, 5.2 / width)) if width > 6 else 0.85
    figure, axes = chart(width, (width - 1.2) * shape + 0.9)
    half = np.array([1, shape]) * max(span[0], span[1] / shape) / 2
    (left, bottom), (right, top) = (low + high) / 2 - half, (low + high) / 2 + half
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel=plane.labels[0], ylabel=plane.labels[1])
    axes.set_aspect("equal")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=5 if width > 6 else 4)
    axes.tick_params(axis="y", labelrotation=90)
    for label in axes.get_yticklabels():
        label.set_verticalalignment("center")
    return figure, axes


def _colour_bar(figure: "Figure", colours: Any, label: str) -> Any:
    bar = figure.colorbar(colours, cax=figure.axes[0].inset_axes((1.03, 0.1, 0.03, 0.8)))
    bar.set_label(label, color=MUTED, size=9)
    bar.ax.tick_params(colors=MUTED, labelsize=8.5, length=0)
    bar.minorticks_off()
    bar.ax.spines[:].set_visible(False)
    return bar


def _legend(figure: "Figure") -> None:
    figure.legend(loc="outside lower center", ncols=6, frameon=False, fontsize=8.5, labelcolor=INK)
