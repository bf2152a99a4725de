"""On which side of the image its ghost lies.

The spectrum is the same for either side, and the wrong one moves the image by the whole shift.
It also leaves an echo of every edge. So the right side is the one whose result has its detail
gathered in fewer places, or else, in even texture, the one that matches the pair's other image
better.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from relief_core.arrays import Array
from relief_core.raster.sources import Source, grey
from restore.deconvolution import solvers
from restore.deconvolution.borders import padded
from restore.deconvolution.ghost_fit import block_side
from restore.deconvolution.psf import Shift, doubling, transfer
from restore.deconvolution.spectrum import SHARP_LENS, Model, Spectrum, blocks
from restore.framework.stage import Filter, Subject, each_band
from restore.framework.tiling import filtered

# In standard errors. Cells are not quite independent, so this is wider than chance would need.
SURE = 5.0
CELL = 24
FEWEST = 16
# Trials with a stronger ghost ring from the borders all through a piece.
STRONGEST_TRIAL = 0.85
# Copies more alike than this have no weaker one.
EQUAL = 0.97
# Errors that no number of cells or points averages away, in the logarithms that are compared.
DETAIL_BIAS, MATCH_BIAS = 0.001, 0.02


def side_evidence(
    pieces: Sequence[Array], shift: Shift, ratio: float, image: Subject | None = None
) -> float:
    """By how many standard errors the weaker copy is at `shift`, rather than at minus `shift`.

    `ratio` is at most 1. `image`, which the pieces are of, is needed for its `other`.
    """
    if ratio > EQUAL:
        return 0.0
    stack = blocks(pieces, block_side(shift))
    model = Spectrum(stack).fit(doubling(shift, ratio), lens=SHARP_LENS)
    ratio = min(ratio, STRONGEST_TRIAL)
    lead = _by_detail(pieces, shift, ratio, model)
    if abs(lead) < 2 * SURE and image and image.other:
        lead = (lead + _by_matching(image, image.other.source, shift, ratio, model)) / math.sqrt(2)
    return lead


def _removed(piece: Array, shift: Shift, ratio: float, model: Model) -> Array:
    psf, mean = doubling(shift, ratio), piece.mean()
    canvas, known, inside = padded(piece - mean, np.ones(piece.shape, bool), psf.shape)
    damping = (model.noise**2 / model.scene(canvas.shape)).clip(1e-4, 1e4).astype(np.float32)
    problem = solvers.Problem(transfer(psf, canvas.shape), damping, model.noise)
    canvas = solvers.completed(canvas, known, problem, 4)
    return solvers.filtered(canvas, solvers.wiener_gain(problem))[inside] + mean


def _by_detail(pieces: Sequence[Array], shift: Shift, ratio: float, model: Model) -> float:
    # On the wrong side, `ratio` of the image moves by the shift and 1 - ratio^2 of it stays.
    x, y = (round(each) if ratio > 1 - ratio**2 else 0 for each in shift)
    rim_x, rim_y = (math.ceil(abs(each)) + 2 for each in shift)
    leads = []
    for piece in pieces:
        height, width = piece.shape[0] - abs(y), piece.shape[1] - abs(x)
        if height <= 2 * rim_y + CELL or width <= 2 * rim_x + CELL:
            continue
        one, other = (
            _energy(_removed(piece, (sign * shift[0], sign * shift[1]), ratio, model))[
                max(-sign * y, 0) :, max(-sign * x, 0) :
            ][rim_y : height - rim_y, rim_x : width - rim_x]
            for sign in (1, -1)
        )
        floor = 0.03 * float(one.mean()) + 1e-30
        lead = np.log((other + floor) / (one + floor))
        rows, columns = (n // CELL for n in lead.shape)
        cells = lead[: rows * CELL, : columns * CELL].reshape(rows, CELL, columns, CELL)
        leads += cells.mean(axis=(1, 3)).ravel().tolist()
    return _standard_errors(np.array(leads), DETAIL_BIAS)


def _energy(image: Array) -> Array:
    """The mean square of the differences around each pixel, with no lean to either side."""
    across, down = (
        ndimage.uniform_filter1d(ndimage.correlate1d(image, [-1, 1], axis) ** 2, 2, axis, origin=-1)
        for axis in (1, 0)
    )
    return ndimage.uniform_filter(across + down, 3)


def _by_matching(image: Subject, other: Source, shift: Shift, ratio: float, model: Model) -> float:
    from restore.correspondence.tie_points import find_correspondences

    def errors(shift: Shift) -> dict[tuple[float, ...], float]:
        run = each_band(lambda band: _removed(band, shift, ratio, model))
        margin = (4 * math.ceil(abs(shift[0])) + 4, 4 * math.ceil(abs(shift[1])) + 4)
        single = filtered(grey(image.source), Filter(run, margin), image.memory, "Trying a side")
        found = find_correspondences(grey(other), single)
        return dict(zip(map(tuple, found.reference.tolist()), found.sigma.tolist(), strict=True))

    one, opposite = errors(shift), errors((-shift[0], -shift[1]))
    leads = [math.log(opposite[point] / one[point]) for point in one if point in opposite]
    return _standard_errors(np.array(leads), MATCH_BIAS)


def _standard_errors(leads: Array, bias: float) -> float:
    if len(leads) < FEWEST:
        return 0.0
    return float(leads.mean() / math.hypot(leads.std() / math.sqrt(len(leads)), bias))
