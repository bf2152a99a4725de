"""ChArUco boards: one flat board, or several as the faces of a solid."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import cv2
import numpy as np

from calib.targets.completion import Pattern, completed
from calib.targets.grid import GridMap, Patch
from calib.targets.outlines import polarities
from calib.targets.photo import Photo
from calib.targets.subpixel import edge_blur
from calib.targets.target import Detection, TargetNotFound
from relief_core.arrays import Array
from relief_core.raster.sources import Source

DICTIONARIES = {
    name.upper(): getattr(cv2.aruco, name) for name in dir(cv2.aruco) if name.startswith("DICT_")
}
# Markers are read on an image no longer than this first, and in full only if that fails.
FIRST_SEARCH_PX = 2600
# Fewer markers than this cannot check one another.
LEAST_MARKERS = 4
# Of a marker's side. A wrong count of columns shears the grid, which costs half a side or more.
MARKER_TOLERANCE = 0.3
LEAST_AGREEING = 0.8
LEAST_CORNERS = 6
# The markers fill most of the light squares, so a corner is only a little like a chessboard's.
LEAST_LIKENESS = 0.15
MARKER_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2

Vector = tuple[float, float, float]


@dataclass(frozen=True)
class Face:
    """A board of `columns` x `rows` squares. As printed, x runs right and y down from `origin`.

    `square` and `marker` are widths. A stretched print has them `aspect` times as high.
    """

    columns: int
    rows: int
    square: float
    marker: float
    first_id: int = 0
    origin: Vector = (0.0, 0.0, 0.0)
    x_axis: Vector = (1.0, 0.0, 0.0)
    y_axis: Vector = (0.0, 1.0, 0.0)
    aspect: float = 1.0

    @property
    def cell(self) -> Array:
        return self.square * np.array([1.0, self.aspect])

    def marker_squares(self, parity: int = 0) -> Array:
        """The (column, row) of each marker, in the order of ids. Parity 1 is the legacy pattern."""
        squares = [(u, v) for v in range(self.rows) for u in range(self.columns)]
        return np.array([(u, v) for u, v in squares if (u + v + parity) % 2])

    @property
    def marker_count(self) -> int:
        return self.columns * self.rows // 2

    def place(self, nodes: Array) -> Array:
        """Grid coordinates as points of the target."""
        return self.origin + self.cell * nodes @ np.array([self.x_axis, self.y_axis])


@dataclass(frozen=True)
class Charuco:
    faces: tuple[Face, ...]
    dictionary: str
    units: str

    @cached_property
    def codes(self) -> "cv2.aruco.Dictionary":
        return cv2.aruco.getPredefinedDictionary(DICTIONARIES[self.dictionary])

    @property
    def _flat(self) -> bool:
        return len(self.faces) == 1

    def detect(self, image: Source) -> Detection:
        photo = Photo.read(image)
        longest = max(photo.size)
        first = min(1.0, FIRST_SEARCH_PX / longest)
        failures = []
        # Reducing sharpens a blurred view; tiny markers need every pixel.
        for scale, seen in product(dict.fromkeys((first, first / 2, 1.0)), polarities(photo)):
            ids, quads = self._markers(seen, scale)
            try:
                return self._detection(seen, ids, quads)
            except TargetNotFound as failure:
                failures.append((len(ids), failure))
        raise max(failures, key=lambda each: each[0])[1]

    def relabellings(
        self, detection: Detection, reference: Detection | None = None
    ) -> list[Detection]:
        return [detection]

    def _markers(self, photo: Photo, scale: float) -> tuple[Array, Array]:
        """The ids and the N x 4 x 2 corners of the markers that appear just once."""
        size = tuple(round(side * scale) for side in photo.size)
        values = cv2.resize(photo.values, size, interpolation=cv2.INTER_AREA)
        settings = cv2.aruco.DetectorParameters()
        settings.minMarkerPerimeterRate = 40 / max(size)
        settings.minMarkerDistanceRate = 0.05  # a marker lies close inside its light square
        detector = cv2.aruco.ArucoDetector(self.codes, settings)
        quads, ids, _ = detector.detectMarkers(np.clip(values * 255, 0, 255).astype(np.uint8))
        if ids is None:
            return np.empty(0, int), np.empty((0, 4, 2))
        pixels = (np.reshape(quads, (-1, 4, 2)) + 0.5) * np.divide(photo.size, size) - 0.5
        ids, where, counts = np.unique(ids, return_index=True, return_counts=True)
        return ids[counts == 1], pixels[where[counts == 1]]

    def _detection(self, photo: Photo, ids: Array, quads: Array) -> Detection:
        rough = {}
        for index, face in enumerate(self.faces):
            own = (ids >= face.first_id) & (ids < face.first_id + face.marker_count)
            if own.sum() >= LEAST_MARKERS:
                rough[index] = _layouts(face, ids[own] - face.first_id, quads[own])
        # A face of a solid has its place, so it is of no use while its pattern is in doubt.
        certain = {
            k: ways[0] for k, ways in rough.items() if len(ways) == 1 or (ways and self._flat)
        }
        if not certain:
            raise TargetNotFound(self._why_not(len(ids), any(not ways for ways in rough.values())))
        smooth = photo.smoothed_for(max(certain.values(), key=len).square_px / 2)
        found = {}
        for index, start in certain.items():
            face = self.faces[index]
            bounds = (1, 1), (face.columns - 2 + len(rough[index]), face.rows - 1)
            patch = completed(smooth, start, bounds, self._pattern(face))
            if patch is not None and len(patch) >= LEAST_CORNERS:
                # With odd columns the legacy pattern is the current one a square to the left, but
                # for one outer column. Numbered so, views agree whether or not they can tell.
                step = np.array([self._flat * patch.parity * (face.columns % 2), 0])
                found[index] = patch.only(np.lexsort(patch.nodes.T)).shifted(step)
        if not found:
            raise TargetNotFound(
                "The markers can be read, but too few corners between them can be measured. "
                "Check the focus, and hold the target still."
            )
        main = max(found, key=lambda index: len(found[index]))
        reach = self._pattern(self.faces[main]).clear
        return Detection(
            tuple(f"{k}:{u},{v}" for k, patch in found.items() for u, v in patch.nodes.tolist()),
            np.vstack([self.faces[k].place(patch.nodes) for k, patch in found.items()]),
            np.vstack([patch.pixels for patch in found.values()]),
            np.repeat(list(found), [len(patch) for patch in found.values()]),
            edge_blur(smooth, found[main], reach),
        )

    def _pattern(self, face: Face) -> Pattern:
        """All is symmetric but the markers' bits: read up to the middle of their black border."""
        ratio = face.marker / face.square
        return Pattern((1 - ratio) / 2 + ratio / (self.codes.markerSize + 2) / 2, LEAST_LIKENESS)

    def _why_not(self, markers: int, misplaced: bool) -> str:
        if misplaced:
            face = self.faces[0]
            return (
                f"The {markers} markers in view do not lie as on a board of {face.columns} x "
                f"{face.rows} squares. Count squares, not corners, and give the columns first."
            )
        return (
            f"Too few of the target's {self.dictionary} markers can be read ({markers} in all; a "
            f"face needs {LEAST_MARKERS}). Check the dictionary and the focus, and that the image "
            "is not mirrored."
        )


def _layouts(face: Face, ids: Array, quads: Array) -> list[Patch]:
    """The corners around the markers, in each pattern that the most markers bear out."""
    fits = []
    # OpenCV's legacy pattern differs only on boards with an even number of rows.
    for parity in (0, 1) if face.rows % 2 == 0 else (0,):
        squares = face.marker_squares(parity)[ids]
        places = squares[:, None] + 0.5 + MARKER_CORNERS * face.marker / face.square
        good = _agreeing(places, quads, MARKER_TOLERANCE * face.marker / face.square)
        # Markers from even rows alone would fit both patterns, one square apart.
        if good.mean() >= LEAST_AGREEING and len(set(squares[good, 1] % 2)) == 2:
            grid = GridMap.fit(places[good].reshape(-1, 2), quads[good].reshape(-1, 2))
            around = squares[good, None] + (MARKER_CORNERS + 0.5).astype(int)
            nodes = np.unique(around.reshape(-1, 2), axis=0)
            patch = Patch(nodes, grid.to_pixels(nodes), parity)
            fits.append((good.sum(), patch.only(np.isfinite(patch.pixels.sum(axis=1)))))
    most = max((count for count, _ in fits), default=0)
    return [patch for count, patch in fits if count == most and len(patch) >= LEAST_CORNERS]


def _agreeing(places: Array, quads: Array, tolerance: float) -> Array:
    """Which markers lie on one grid, after the worst have been dropped one by one."""
    good = np.ones(len(places), bool)
    while good.sum() >= max(LEAST_MARKERS, LEAST_AGREEING * len(places)):
        grid = GridMap.fit(places[good].reshape(-1, 2), quads[good].reshape(-1, 2))
        errors = np.linalg.norm(grid.to_grid(quads) - places, axis=-1).max(axis=1)
        errors = np.where(good, np.nan_to_num(errors, nan=np.inf), 0)
        if errors.max() < tolerance:
            return good
        good[errors.argmax()] = False
    return np.zeros(len(places), bool)
