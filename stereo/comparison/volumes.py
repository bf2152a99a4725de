"""The vertical offset, the cut and the fill, and their standard errors.

Each is close to a weighted sum of the cells' errors, and so is the horizontal shift. After
co-registration a volume errs by sum(area (e - slope . shift error - offset error)), so all five
sums get one covariance, in which the part that the alignment took out cancels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array, nmad
from stereo.comparison.alignment import Alignment
from stereo.comparison.change import changed_blocks
from stereo.comparison.covariance import CLIP, Blocks, Covariance, spread_by_slope, standardised
from stereo.comparison.differences import Differences

# The offset stays the plain median, which leaves no bias, if changes move it by less than these
# shares of a typical cell's rise, as resampling does, and of the NMAD.
NEGLIGIBLE_RISE, NEGLIGIBLE_SPREAD = 0.01, 0.15
# In spreads: the width of the kernel that counts the cells whose true difference is about 0.
UNCHANGED_WIDTH = 0.5


@dataclass(frozen=True)
class ErrorModel:
    """The errors, as the stable ground shows them."""

    spread: Callable[[Array], Array]
    covariance: Covariance
    variance: float
    """Of one cell's error over its spread."""
    calm: Array
    """By flat index, the blocks that show no change."""
    median: float
    """Of the stable ground, without the blocks that show a change if they move it."""
    median_bias: float
    """How far they move it, where that was too little to heed."""
    cells: int

    @staticmethod
    def of(differences: Differences, stable: Array, marked: bool) -> "ErrorModel":
        """`stable` is from `Differences.ranked`. On `marked` ground, even a blunder is error."""
        values, steepness, index = stable.T.astype(np.float64)
        blocks, middle = Blocks(differences.grid.area), float(np.median(values))
        spread, totals = spread_by_slope(steepness, values - middle), np.zeros((3, *blocks.shape))
        clip = np.inf if marked else CLIP
        for cells in differences.tiles():
            errors = (
                standardised(cells.values - middle, spread(cells.steepness), clip) * cells.stable
            )
            totals += blocks.sums(cells.blocks, errors, cells.stable, errors**2)
        calm = np.ones(blocks.shape, bool) if marked else ~changed_blocks(totals[0], totals[1])
        sums, counts, squares = totals * calm
        count = counts.sum()
        variance = max(squares.sum() / count - (sums.sum() / count) ** 2, 0)
        median, bias = float(np.median(values[calm.ravel()[index.astype(int)]])), 0.0
        least = min(NEGLIGIBLE_RISE * np.median(steepness), NEGLIGIBLE_SPREAD * nmad(values))
        if abs(median - middle) < least:
            median, bias = middle, middle - median
        model = Covariance.fitted(sums[None], counts[None])
        return ErrorModel(spread, model, variance, calm.ravel(), median, bias, int(count))


@dataclass(frozen=True)
class Volumes:
    """Of the differences less the offset. `noise` is what errors alone add to cut, and to fill."""

    total: float
    squares: float
    area: float
    cut: float
    fill: float
    noise: float
    cut_sigma: float
    fill_sigma: float
    net_sigma: float
    offset_sigma: float


def volumes(differences: Differences, errors: ErrorModel, alignment: Alignment | None) -> Volumes:
    blocks, offset = Blocks(differences.grid.area), errors.median if alignment else 0.0
    sums = np.zeros(5)
    # For the cut, the fill and the offset: their weights on z; and on 1 and the two slopes.
    fields, levers = np.zeros((3, *blocks.shape)), np.zeros((3, 3))
    for cells in differences.tiles():
        values, spreads = cells.values - offset, errors.spread(cells.steepness)
        # A median leans on each cell by the density of its error at zero.
        leaning = cells.stable * errors.calm[cells.blocks] / np.where(spreads > 0, spreads, 1)
        weights = np.array([cells.areas * (values < 0), cells.areas * (values >= 0), leaning])
        fields += blocks.sums(cells.blocks, *weights * spreads)
        levers += np.column_stack([weights.sum(axis=1), weights @ cells.slopes.T])
        added = cells.areas @ _noise_heights(values, spreads * math.sqrt(errors.variance))
        sums += [
            values.sum(),
            values @ values,
            abs(weights[0] @ values),
            weights[1] @ values,
            added,
        ]
    total, squares, cut, fill, noise = sums.tolist()
    noise = min(noise, cut, fill)
    covariance = errors.covariance.of_sums(fields[:2, None])
    mix = np.array([[1.0, 0], [0, 1], [0, 0]])
    if alignment:
        covariance, mix = _with_alignment(fields, levers, errors, alignment, blocks)
    mix = np.vstack([mix[:2], mix[0] + mix[1], mix[2]])
    sigmas = np.sqrt(np.maximum(np.diag(mix @ covariance @ mix.T), 0)).tolist()
    sigmas[:2] = (math.hypot(each, noise) for each in sigmas[:2])
    return Volumes(total, squares, float(levers[:2, 0].sum()), cut, fill, noise, *sigmas)


def _with_alignment(
    fields: Array, levers: Array, errors: ErrorModel, alignment: Alignment, blocks: Blocks
) -> tuple[Array, Array]:
    """The covariance of five sums; and 3 x 5, how the cut, fill and offset follow from them."""
    sample, median = alignment.sample, fields[2] / levers[2, 0]
    weights = alignment.influence * errors.spread(sample.steepness)
    shift = blocks.sums(blocks.of(*sample.cells.T), *weights)
    covariance = errors.covariance.of_sums(np.array([*fields[:2], median, *shift])[:, None])
    covariance[2, 2] += errors.covariance.median_excess(median, errors.variance, blocks.side > 1)
    covariance[2, 2] += errors.median_bias**2
    covariance[3:, 3:] += alignment.within_blocks
    offset = np.array([0, 0, 1, *-levers[2, 1:] / levers[2, 0]])
    own = np.column_stack([np.eye(2, 3), -levers[:2, 1:]])
    return covariance, np.vstack([own - levers[:2, :1] * offset, offset])


def _noise_heights(values: Array, sigmas: Array) -> Array:
    """Unchanged ground gets sigma / sqrt(2 pi) of cut and of fill; ground far from 0 gets none.

    The kernel is scaled so that its mean over the errors of unchanged ground is just that.
    """
    width = UNCHANGED_WIDTH * np.where(sigmas > 0, sigmas, 1)
    scale = math.sqrt((1 + UNCHANGED_WIDTH**-2) / (2 * math.pi))
    return scale * sigmas * np.exp(-np.minimum((values / width) ** 2 / 2, 50))
