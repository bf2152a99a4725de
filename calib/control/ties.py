"""Tie points: the same places in the left and the right image, found or given by the user."""

from dataclasses import dataclass

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.output import PathLike
from relief_core.raster.sources import Source
from relief_core.tables.reader import ID, Column, read_table
from restore.correspondence.tie_points import find_correspondences
from restore.masking.masks import ImagePair, shown

# A point that is picked on a screen is about this good, in pixels.
PICKED_SIGMA = 0.5
# Five ties fit any pose, so it takes a few more to prove one.
LEAST_TIES = 8


@dataclass(frozen=True)
class Ties:
    """N x 2 pixels in each image. Some may be wrong, so fit them robustly."""

    left: Array
    right: Array
    sigma: Array
    """N, in pixels: the standard deviation of each coordinate of `right`, given `left`.

    Relief within a found tie's patch adds some tenths of a pixel along the epipolar line.
    """

    def __len__(self) -> int:
        return len(self.left)

    def __getitem__(self, chosen: Array) -> "Ties":
        return Ties(self.left[chosen], self.right[chosen], self.sigma[chosen])


def find_ties(left: Source, right: Source) -> Ties:
    """Ties spread over the overlap; few or none if the images are blank or unrelated."""
    with progress.step("Finding tie points"):
        found = find_correspondences(left, right)
    return Ties(found.reference, found.moving, found.sigma)


def given_ties(given: PathLike | Ties, masked: ImagePair) -> Ties:
    """The user's own ties, less those on a pixel that is masked or nodata."""
    ties = read_ties(given)
    return ties[shown(masked[0], ties.left) & shown(masked[1], ties.right)]


def _coordinate(side: str, axis: str) -> Column:
    sides = {"left": ("left", "l", "1", "a"), "right": ("right", "r", "2", "b")}[side]
    axes = {"x": ("x", "u", "col", "column"), "y": ("y", "v", "row", "line")}[axis]
    names = (name for s in sides for a in axes for name in (s + a, a + s))
    return Column(f"{side}_{axis}", tuple(names))


COORDINATES = [_coordinate(side, axis) for side in ("left", "right") for axis in "xy"]
SIGMA = Column("sigma", ("sd", "std", "stdev", "accuracy", "precision"), required=False)


def read_ties(path: PathLike | Ties) -> Ties:
    """A table of left_x, left_y, right_x, right_y, and perhaps sigma.

    With no header the columns are those four, which may follow an id. Repeated rows count once.
    """
    if isinstance(path, Ties):
        return path
    names = [column.name for column in COORDINATES]
    columns = [Column("id", ID.synonyms, numeric=False, required=False), *COORDINATES, SIGMA]
    table = read_table(path, columns, [names, ["id", *names], ["id", *names, "sigma"]])
    if not table.header and "id" in table:
        ids = table.text("id")
        if any(cell.replace(",", ".").partition(".")[2].strip("0").isdigit() for cell in ids):
            raise ReliefError(
                f"{path} has no header, and more than four columns of which the first is no id. "
                f"Add a header that names {', '.join(names)}."
            )
    pixels, sigma = table.numbers(*names), np.full(len(table), PICKED_SIGMA)
    if "sigma" in table:
        sigma = table.numbers("sigma", blank=PICKED_SIGMA)[:, 0]
        if (sigma <= 0).any():
            raise ReliefError(f"{table.where(int(sigma.argmin()), 'sigma')} must be above 0.")
    once = np.sort(np.unique(pixels, axis=0, return_index=True)[1])
    return Ties(pixels[:, :2], pixels[:, 2:], sigma)[once]
