"""A flat chessboard, which must be seen whole."""

from dataclasses import dataclass, replace

import numpy as np

from calib.targets.completion import completed, predicted
from calib.targets.grid import Patch
from calib.targets.patches import searches
from calib.targets.photo import Photo
from calib.targets.regular import LEAST_SHARE, RegularGrid
from calib.targets.subpixel import edge_blur
from calib.targets.target import Detection, TargetNotFound, nearest_board
from relief_core.raster.sources import Source

PATCHES_TRIED = 4
# Where the margin is looked for, in squares past the outer corners: outer squares may be trimmed.
OUTWARDS = np.arange(0.25, 2, 0.05)
# Shares of the step from dark to light. The margin, which may be thin, is read as soon as the outer
# squares differ by less than the first. It is like the dark or the light ones within the second.
ENDED, LIKE_A_SQUARE = 0.2, 0.3


@dataclass(frozen=True)
class Chessboard(RegularGrid):
    """`columns` x `rows` inner corners.

    In the photograph, the square between the first four corners is dark, if any way round makes
    it so.
    """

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
                sized = [(board, board[0].square_px) for board in boards]
                return self._detection(*nearest_board(sized, "chessboards"))
        raise TargetNotFound(self._why_not(largest))

    def relabellings(
        self, detection: Detection, reference: Detection | None = None
    ) -> list[Detection]:
        """The turns that keep the board's outline and colours: none for an odd by even count.

        Beside a `reference`, also those that swap the colours, since either may be a negative.
        """
        ways = super().relabellings(detection, reference)
        return [way for way in ways if reference or way.negative == detection.negative]

    def turned(self, detection: Detection, quarters: int) -> Detection | None:
        way = super().turned(detection, quarters)
        if way and Patch(self.nodes, self.nodes).turned(quarters).parity:
            return replace(way, negative=not way.negative, margin=-way.margin)
        return way

    def _is_whole(self, patch: Patch) -> bool:
        fits = sorted(patch.extent) == sorted((self.columns, self.rows))
        return fits and len(patch) >= LEAST_SHARE * self.columns * self.rows

    def _detection(self, patch: Patch, photo: Photo) -> Detection:
        ways = [patch.turned(quarters) for quarters in range(4)]
        ways = [way for way in ways if tuple(way.extent) == (self.columns, self.rows)]

        def preference(way: Patch) -> tuple[int, float]:
            return way.parity, -float(way.map.local_shape(way.nodes)[:, 0, 0].mean())

        best = min(ways, key=preference)
        best = best.only(np.lexsort(best.nodes.T))
        found = Detection(
            *self._labels(best.nodes),
            best.pixels,
            np.zeros(len(best), int),
            edge_blur(photo, patch),
            negative=bool(best.parity),
            margin=_margin(photo, best) * (1 - 2 * best.parity),
        )
        return self.with_sides_told([found], photo.size)[0]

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


def _margin(photo: Photo, patch: Patch) -> int:
    """1 if the board is seen to lie on a light margin, -1 on a dark one, and 0 if in doubt."""
    sides = [_margin_above(photo, patch.turned(quarters)) for quarters in range(4)]
    agreed = abs(sum(sides)) == np.count_nonzero(sides) >= 2
    return int(np.sign(sum(sides))) if agreed else 0


def _margin_above(photo: Photo, patch: Patch) -> int:
    """As `_margin`, for the side before the first row."""
    inner = np.column_stack([np.arange(patch.extent[0] - 1), np.zeros(patch.extent[0] - 1, int)])
    places = inner[:, None] + np.column_stack([np.full(len(OUTWARDS), 0.5), -OUTWARDS])
    levels, profiles = photo.at(predicted(patch, inner + 0.5)), photo.at(predicted(patch, places))
    # Each column is scaled from 0 to 1 by its own inner square and the next, as the light varies.
    beside, dark = np.append(levels[1:], levels[-2]), patch.darkness(inner) > 0
    low, span = np.minimum(levels, beside), np.abs(levels - beside) + 1e-9
    profiles = (profiles - low[:, None]) / span[:, None]
    seen = np.isfinite(profiles[:, len(OUTWARDS) * 2 // 3])
    if not ((seen & dark).any() and (seen & ~dark).any()):
        return 0
    light_outer, dark_outer = (np.median(profiles[seen & own], axis=0) for own in (dark, ~dark))
    ended = np.flatnonzero(light_outer - dark_outer < ENDED)
    if not len(ended):
        return 0
    beyond = profiles[seen, ended[0]]
    light, black = ((np.abs(beyond - level) < LIKE_A_SQUARE).mean() for level in (1, 0))
    return int(light >= LEAST_SHARE) - int(black >= LEAST_SHARE)
