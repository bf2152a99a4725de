"""Home-made corners, and what stands behind and before them. Lengths are in the corner's units."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from calib.cameras.pose import Pose, rotation_from_vector
from relief_core.arrays import Array, unit
from sample_data.targets import INK, PAPER, CheckeredCorner, Paint, Panel

Rng = np.random.Generator


def home_made(corner: CheckeredCorner, kinds: Collection[str], rng: Rng) -> list[Panel]:
    """The faces, cut, mounted, taped and lit as `kinds` says."""
    side = corner.square
    # From the last whole square to the sheet's edge: at the near end, and at the far ends.
    beyond = np.full(4, side * rng.uniform(0.25, 0.8))
    if "no margin" in kinds:
        beyond[:] = 0
    if "partial squares" in kinds:
        beyond = -side * rng.uniform(0.15, 0.85, 4)
    mount = rng.uniform(0.12, 0.65) if "cardboard" in kinds else None
    tape = (side * rng.uniform(0.2, 0.7), rng.uniform(0.1, 0.7)) if "tape" in kinds else None
    shaded = rng.integers(corner.faces) if "uneven light" in kinds else None
    panels = []
    for normal, panel in enumerate(corner.panels()):
        spanned = np.delete(np.arange(3), normal)
        free = spanned >= corner.faces
        low = np.where(free, -beyond[3], panel.low)
        high = side * np.array(corner.squares)[spanned] + beyond[spanned]
        if "unequal faces" in kinds and normal == 0:
            high[1] -= side * rng.integers(1, 3)
        panel = replace(panel, low=low, high=high)
        if tape:
            panel = _taped(panel, free, side * np.array(corner.squares)[spanned], *tape)
        if mount:
            panel = _mounted(panel, free, 1.5 * side, mount)
        if normal == shaded:
            panel = _shaded(panel, rng.uniform(0.2, 0.5))
        panels.append(panel)
    return panels


def _within(places: Array, reach: Array, low: Array, high: Array) -> Array:
    """How much of each pixel lies inside a rectangle."""
    return np.clip(np.minimum(places - low, high - places) / reach + 0.5, 0, 1).prod(axis=1)


def _mounted(panel: Panel, free: Array, width: float, tone: float) -> Panel:
    def paint(places: Array, reach: Array) -> Array:
        share = _within(places, reach, np.where(free, panel.low, -np.inf), panel.high)
        return tone + share * (panel.paint(places, reach) - tone)

    return replace(panel, low=panel.low - width * free, high=panel.high + width, paint=paint)


def _taped(panel: Panel, free: Array, printed: Array, width: float, clarity: float) -> Panel:
    """Tape overlaps the print's outline by `width`, and passes this share of its contrast."""
    low = np.where(free, np.maximum(panel.low, 0) + width, -np.inf)
    high = np.minimum(panel.high, printed) - width

    def paint(places: Array, reach: Array) -> Array:
        passed = clarity + (1 - clarity) * _within(places, reach, low, high)
        return 0.4 + passed * (panel.paint(places, reach) - 0.4)

    return replace(panel, paint=paint)


def _shaded(panel: Panel, gain: float) -> Panel:
    def paint(places: Array, reach: Array) -> Array:
        return gain * panel.paint(places, reach) * (1 + 0.6 * places[:, 1] / panel.high[1])

    return replace(panel, paint=paint)


def _plain(tone: float) -> Paint:
    return lambda places, reach: np.full(len(places), tone)


def background(
    corner: CheckeredCorner, eye: Array, kinds: Collection[str], rng: Rng
) -> list[Panel]:
    """A wall, clutter and a chessboard, all behind the corner as seen from `eye`."""
    ahead = unit(corner.centre - eye)
    right = unit(np.cross(ahead, [0, 0, 1.0]))
    axes, span = np.array([right, np.cross(right, ahead)]), corner.square * max(corner.squares)
    middle = corner.centre + 1.2 * span * ahead
    spread = 0.6 * span * np.linalg.norm(middle - eye) / np.linalg.norm(corner.centre - eye)
    panels = []
    for kind, tone in (("dark background", INK), ("light background", PAPER)):
        if kind in kinds:
            far = np.full(2, 40 * span)
            panels.append(Panel(middle + 0.5 * span * ahead, axes, -far, far, _plain(tone)))
    for _ in range(10 * ("clutter" in kinds)):
        # Half are upright, as furniture is, and so run along the squares.
        turn = rotation_from_vector(ahead * rng.choice([0, rng.uniform(0, np.pi)]))
        place = middle + spread * rng.uniform(-1.2, 1.2, 2) @ axes + rng.random() * ahead
        half, tone = spread * rng.uniform(0.03, 0.5, 2), rng.choice([INK, PAPER, rng.random()])
        panels.append(Panel(place, axes @ turn.T, -half, half, _plain(tone)))
    if "chessboard behind" in kinds:
        board = CheckeredCorner(spread * rng.uniform(0.08, 0.2), (9, 7, 1)).panels()[2]
        turn = rotation_from_vector(ahead * rng.choice([0, rng.uniform(0, np.pi)]))
        angle, own = rng.uniform(0, 2 * np.pi), axes @ turn.T
        place = middle + spread * np.array([np.cos(angle), np.sin(angle)]) @ axes - ahead
        panels.append(replace(board, origin=place - board.high / 2 @ own, axes=own))
    return panels


def table(point: Array, eye: Array, outwards: float, rng: Rng) -> Panel:
    """A level straight edge that hides the fold from `point` on, towards z of this sign."""
    ahead = unit((point - eye) * (1, 1, 0))
    axes = np.array([np.cross(ahead, [0, 0, 1.0]), [0, 0, outwards]])
    # Square to the view, or parallel to a face, when it runs along that face's squares.
    skew = np.arctan2(axes[0, 1], axes[0, 0]) % (np.pi / 2) - rng.integers(2) * np.pi / 2
    turn = Pose(rotation_from_vector(np.array([0, 0, -skew * rng.integers(2)])), np.zeros(3))
    reach = np.linalg.norm(point - eye) * rng.uniform(0.25, 1)
    origin, tone = point + rng.uniform(0.35, 0.6) * (eye - point), rng.uniform(0.05, 0.95)
    low, high = np.array([-reach, 0]), np.full(2, reach)
    return Panel(origin, axes @ turn.rotation.T, low, high, _plain(tone))
