"""A flat chessboard, which must be seen whole."""

from dataclasses import dataclass, replace

import numpy as np

from calib.targets.completion import completed
from calib.targets.grid import Patch
from calib.targets.patches import searches
from calib.targets.photo import Photo
from calib.targets.subpixel import edge_blur
from calib.targets.target import Detection, TargetNotFound
from relief_core.raster.sources import Source

# Glare or a finger may hide a few corners of a board whose outline is known.
LEAST_SHARE = 0.8
PATCHES_TRIED = 4
# Another camera might take a second board of more than this relative size for the first.
RIVAL_SIZE = 0.5


@dataclass(frozen=True)
class Chessboard:
    """`columns` x `rows` inner corners. Seen from the front x runs right, y down and z away.

    The square between the first four corners is dark, if any way round makes it so.
    """

    columns: int
    rows: int
    square: float
    units: str

    def detect(self, image: Source) -> Detection:
        photo = Photo.read(image)
        largest = None
        for patches in searches(photo):
            boards: list[tuple[Patch, Photo]] = []
            for rough in patches[:PATCHES_TRIED]:
                if boards and len(rough) < len(boards[0][0]) / 2:
                    break
                smooth = photo.smoothed_for(rough.square_px)
                patch = completed(smooth, rough)
                if patch is None or any(_overlap(patch, other) for other, _ in boards):
                    continue
                if largest is None or len(patch) > len(largest):
                    largest = patch
                # Part of a larger board is not the board, whichever search finds it.
                fragment = not self._is_whole(largest) and _overlap(patch, largest)
                if self._is_whole(patch) and not fragment:
                    boards.append((patch, smooth))
            if boards:
                patch, smooth = _nearest(boards)
                return self._detection(patch, edge_blur(smooth, patch))
        raise TargetNotFound(self._why_not(largest))

    def relabellings(
        self, detection: Detection, reference: Detection | None = None
    ) -> list[Detection]:
        """The turns that keep the board's outline and colours: none for an odd by even count."""
        nodes = np.rint(detection.points[:, :2] / self.square).astype(int)
        given = Patch(nodes, detection.pixels)
        found = [detection]
        for quarters in (1, 2, 3):
            patch = given.turned(quarters)
            if patch.parity == 0 and tuple(patch.extent) == (self.columns, self.rows):
                found.append(replace(self._labelled(patch, detection.blur), turn=quarters))
        return found

    def _is_whole(self, patch: Patch) -> bool:
        fits = sorted(patch.extent) == sorted((self.columns, self.rows))
        return fits and len(patch) >= LEAST_SHARE * self.columns * self.rows

    def _detection(self, patch: Patch, blur: float) -> Detection:
        ways = [patch.turned(quarters) for quarters in range(4)]
        ways = [way for way in ways if tuple(way.extent) == (self.columns, self.rows)]

        def preference(way: Patch) -> tuple[int, float]:
            return way.parity, -float(way.map.local_shape(way.nodes)[:, 0, 0].mean())

        best = min(ways, key=preference)
        return self._labelled(best.only(np.lexsort(best.nodes.T)), blur)

    def _labelled(self, patch: Patch, blur: float) -> Detection:
        ids = tuple(str(v * self.columns + u) for u, v in patch.nodes.tolist())
        points = np.column_stack([patch.nodes * float(self.square), np.zeros(len(patch))])
        return Detection(ids, points, patch.pixels, np.zeros(len(patch), int), blur)

    def _why_not(self, largest: Patch | None) -> str:
        wanted = f"{self.columns} x {self.rows}"
        if largest is None:
            return "No chessboard is in view. Check that it is sharp, well lit and not too small."
        short, long = sorted(largest.extent)
        if [short, long] == sorted((self.columns, self.rows)):
            return f"Only {len(largest)} of the {wanted} corners can be seen. Uncover the board."
        seen = f"{long} x {short}" if self.columns >= self.rows else f"{short} x {long}"
        return (
            f"The chessboard in view has {seen} inner corners, not {wanted}. Count the points "
            "where four squares meet, and keep the whole board in the frame."
        )


def _overlap(patch: Patch, other: Patch) -> bool:
    gaps = np.linalg.norm(other.pixels - patch.pixels[len(patch) // 2], axis=1)
    return bool(gaps.min() < 1)


def _nearest(boards: list[tuple[Patch, Photo]]) -> tuple[Patch, Photo]:
    """The board that is far larger than any other, such as its own picture on a screen."""
    first, *others = sorted(boards, key=lambda each: -each[0].square_px)
    if others and others[0][0].square_px > RIVAL_SIZE * first[0].square_px:
        raise TargetNotFound("Two such chessboards are in view. Cover one of them.")
    return first
