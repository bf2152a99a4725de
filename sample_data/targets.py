"""Photographs of calibration targets in a cluttered room, with exact truth.

The world is the target's own frame, as `calib` numbers it; `Panel.moved` puts it elsewhere.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from calib.cameras.frame import FrameCamera, Rays
from calib.cameras.pose import Pose
from calib.targets.aprilgrid import AprilGrid
from calib.targets.charuco import Charuco, Face
from calib.targets.chessboard import Chessboard
from calib.targets.circles import CircleGrid
from relief_core.arrays import Array, unit
from sample_data.render import Scene, photograph

INK, PAPER = 0.1, 0.9
# Half the width, in pixels, over which a checkered edge is spread so that it does not alias.
EDGE_PX = 0.7
CHARUCO_PX_PER_SQUARE = 240
# A whole number of pixels to a bit with either border, and to a gap of any usual width.
PX_PER_TAG = 200
LIGHT = unit(np.array([0.35, 0.55, 0.76]))

Paint = Callable[[Array, Array], Array]
"""The reflectance at N x 2 places on a panel, given how far a pixel reaches along each axis."""


@dataclass(frozen=True, eq=False)
class Panel:
    """A flat sheet from `low` to `high` along its two `axes` (2 x 3), measured from `origin`."""

    origin: Array
    axes: Array
    low: Array
    high: Array
    paint: Paint

    def moved(self, world_from_panel: Pose) -> "Panel":
        origin, axes = world_from_panel.apply(self.origin), self.axes @ world_from_panel.rotation.T
        return replace(self, origin=origin, axes=axes)


@dataclass(frozen=True)
class CheckeredCorner:
    """Face k lies on the plane where coordinate k is 0, and runs towards positive coordinates.

    A concave corner is seen from the positive side and a convex one from the negative. `squares`
    counts along x, y and z. `margin` is blank paper between a fold and the squares, and a face's
    first square is dark where its `parities` entry is 0.
    """

    square: float = 25.0
    squares: tuple[int, int, int] = (8, 8, 8)
    faces: int = 3
    margin: float = 0.0
    parities: tuple[int, int, int] = (0, 0, 1)

    @property
    def centre(self) -> Array:
        """A good point to aim a camera at."""
        return self.square * np.array(self.squares) * (0.3, 0.3, 0.3 if self.faces == 3 else 0.5)

    def panels(self) -> list[Panel]:
        found = []
        for normal in range(self.faces):
            spanned = [k for k in range(3) if k != normal]
            axes, counts = np.eye(3)[spanned], np.array(self.squares)[spanned]
            folded = np.array(spanned) < self.faces
            low = -np.where(folded, self.margin, self.square / 2)
            paint = _checkers(self.square, counts, self.parities[normal])
            origin = self.margin * folded @ axes
            found.append(Panel(origin, axes, low, self.square * (counts + 0.5), paint))
        return found

    def corners(self) -> tuple[Array, Array]:
        """The N x 3 inner corners, and the face of each."""
        points = []
        for normal, panel in enumerate(self.panels()):
            counts = np.delete(self.squares, normal)
            nodes = np.indices(counts - 1).reshape(2, -1).T + 1
            points.append(panel.origin + self.square * nodes @ panel.axes)
        return np.vstack(points), np.repeat(range(self.faces), list(map(len, points)))


def photograph_corner(
    camera: FrameCamera,
    corner: CheckeredCorner | None = None,
    *,
    blur: float = 0.6,
    noise: float = 1.5,
    seed: int = 0,
) -> Array:
    """An 8-bit grey picture of a corner: by default, three faces of 8 x 8 squares of 25."""
    panels = (corner or CheckeredCorner()).panels()
    return photograph_panels(camera, panels, blur=blur, noise=noise, seed=seed)


def photograph_board(
    camera: FrameCamera,
    board: Chessboard | Charuco | CircleGrid | AprilGrid,
    *,
    legacy: bool = False,
    blur: float = 0.6,
    noise: float = 1.5,
    seed: int = 0,
) -> Array:
    """Any target but the plain corner. A flat one is seen from negative z, but an AprilGrid from
    positive z.
    """
    if isinstance(board, Charuco):
        panels = [_charuco_panel(board, face, legacy) for face in board.faces]
    elif isinstance(board, AprilGrid):
        panels = [aprilgrid_panel(board)]
    else:
        panels = [
            circles_panel(board) if isinstance(board, CircleGrid) else chessboard_panel(board)
        ]
    return photograph_panels(camera, panels, blur=blur, noise=noise, seed=seed)


def chessboard_panel(board: Chessboard, margin: float = 0.5) -> Panel:
    """`margin` is the blank paper round the squares, in squares."""
    counts, cell = np.array([board.columns, board.rows]) + 1, board.cell
    origin, paint = np.append(-cell, 0), _checkers(cell, counts, 0)
    return Panel(origin, np.eye(3)[:2], -margin * cell, cell * (counts + margin), paint)


def circles_panel(board: CircleGrid, radius: float = 0.25) -> Panel:
    """`radius` is in widths of a cell. The circles are round even if the cells are oblong."""
    row, column = np.indices((board.rows, board.columns)).reshape(2, -1)
    across = 2 * column + row % 2 if board.asymmetric else column
    centres = np.column_stack([across, row]) * board.cell
    tree = KDTree(centres)

    def paint(places: Array, reach: Array) -> Array:
        distance, nearest = tree.query(places)
        outwards = (places - centres[nearest]) / np.maximum(distance, 1e-9)[:, None]
        width = 2 * EDGE_PX * np.linalg.norm(outwards * reach, axis=1) + 1e-9
        return INK + (PAPER - INK) * _step((distance - radius * board.square) / width)

    rim = board.cell * (0.75 + radius)
    return Panel(np.zeros(3), np.eye(3)[:2], -rim, centres.max(axis=0) + rim, paint)


def aprilgrid_panel(
    board: AprilGrid, border: int = 2, squares: bool = True, quarters: int = 2
) -> Panel:
    """Tags drawn by OpenCV, with a `border` in bits. Kalibr turns them by two `quarters`."""
    family = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11)
    side, gap = PX_PER_TAG, round(board.spacing * PX_PER_TAG)
    counts, pitch, rim = np.array([board.columns, board.rows]), side + gap, gap + side // 2
    picture = np.full(counts[::-1] * pitch - gap + 2 * rim, 255, np.uint8)  # y counts up its rows
    for row, column in np.ndindex(board.rows + 1, board.columns + 1):
        y, x = rim + row * pitch, rim + column * pitch
        if squares:
            picture[y - gap : y, x - gap : x] = 0
        if row < board.rows and column < board.columns:
            tag = family.generateImageMarker(row * board.columns + column, side, borderBits=border)
            picture[y : y + side, x : x + side] = np.rot90(tag, quarters)[::-1]
    pixel = board.cell / side
    size, paint = picture.shape[::-1] * pixel, printed(picture, pixel)
    return Panel(np.append(-rim * pixel, 0), np.eye(3)[:2], np.zeros(2), size, paint)


def photograph_panels(
    camera: FrameCamera,
    panels: Sequence[Panel],
    *,
    supersample: int = 1,
    blur: float = 0.6,
    noise: float = 1.5,
    seed: int = 0,
) -> Array:
    scene = _room(panels, 1 / (camera.lens.fx * supersample), seed)
    return photograph(scene, camera, supersample=supersample, blur=blur, noise=noise, seed=seed)


def printed(picture: Array, pixel: float | Array) -> Paint:
    """Paint from an 8-bit picture with its top left corner at (0, 0) and pixels of this size."""
    levels = [picture.astype(np.float32) / 255]
    while min(levels[-1].shape) > 16:
        levels.append(cv2.pyrDown(levels[-1]))

    def paint(places: Array, reach: Array) -> Array:
        wanted = np.log2(np.maximum((reach / pixel).min(axis=1) / 1.5, 1))
        chosen = np.minimum(wanted.astype(int), len(levels) - 1)
        values = np.empty(len(places))
        for level in np.unique(chosen):
            where = ((places[chosen == level] / pixel).T[::-1] - 0.5) / 2**level
            values[chosen == level] = map_coordinates(levels[level], where, order=1, mode="nearest")
        return INK + (PAPER - INK) * values

    return paint


def _step(beyond: Array) -> Array:
    """Rises smoothly from 0 at -1 to 1 at 1."""
    ramp = np.clip(beyond, -1, 1)
    return 0.5 + ramp * (0.75 - 0.25 * ramp * ramp)


def _checkers(square: float | Array, counts: Array, parity: int) -> Paint:
    def paint(places: Array, reach: Array) -> Array:
        at = places / square
        line = np.clip(np.rint(at), 0, counts)
        after = _step((at - line) * square / (2 * EDGE_PX * reach))
        before, after = (1 - after) * (line > 0), after * (line < counts)
        covered, wave = before + after, (after - before) * (1 - 2 * (line.astype(int) & 1))
        dark = covered[:, 0] * covered[:, 1] + (1 - 2 * parity) * wave[:, 0] * wave[:, 1]
        return PAPER - (PAPER - INK) * dark / 2

    return paint


def _charuco_panel(target: Charuco, face: Face, legacy: bool) -> Panel:
    """Drawn by OpenCV, so that the layout does not come from the code that reads it."""
    counts, scale = np.array([face.columns, face.rows]), CHARUCO_PX_PER_SQUARE
    ids = face.first_id + np.arange(face.marker_count)
    board = cv2.aruco.CharucoBoard(counts, face.square, face.marker, target.codes, ids)
    board.setLegacyPattern(legacy)
    picture = board.generateImage((counts + 1) * scale, marginSize=scale // 2)
    axes = np.array([face.x_axis, face.y_axis])
    origin = face.place(np.full(2, -0.5))
    paint = printed(picture, face.cell / scale)
    return Panel(origin, axes, np.zeros(2), face.cell * (counts + 1), paint)


def _room(panels: Sequence[Panel], pixel_angle: float, seed: int) -> Scene:
    """The panels, lit unevenly, before a far wall of random tiles."""
    tiles = np.random.default_rng(seed).uniform(30, 190, (16, 16, 16))
    tilt = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]

    def scene(rays: Rays) -> Array:
        ways = np.nan_to_num(rays.directions)
        values = tiles[tuple((ways @ tilt * 7 + 8).astype(int).T)]
        nearest = np.full(len(ways), np.inf)
        for panel in panels:
            normal = np.cross(*panel.axes)
            start = rays.origins[0] - panel.origin
            facing, sideways = ways @ normal, ways @ panel.axes.T
            with np.errstate(all="ignore"):
                distance = -(start @ normal) / facing
                places = panel.axes @ start + distance[:, None] * sideways
            within = (places >= panel.low) & (places <= panel.high)
            hit = np.flatnonzero(
                within[:, 0] & within[:, 1] & (distance > 0) & (distance < nearest)
            )
            places, nearest[hit] = places[hit], distance[hit]
            stretch = np.sqrt(1 + (sideways[hit] / facing[hit, None]) ** 2)
            paint = panel.paint(places, pixel_angle * distance[hit, None] * stretch)
            falloff = 1 - places @ (0.12 / (panel.high - panel.low))
            values[hit] = 255 * paint * falloff * (0.65 + 0.4 * abs(normal @ LIGHT))
        return values[:, None]

    return scene
