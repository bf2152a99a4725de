"""Finds a ghost: its shift, the ratio of the weaker copy to the stronger, and its side.

Doubling adds 2 r cos(w d) - r^2 cos(2 w d) + ... to the logarithm of the power spectrum, so the
cepstrum has one peak of r at the shift, in every part of the image, and a pit at twice the shift.
A periodic texture has a row or a lattice of peaks.

The spectrum is the same for either side, and the wrong one moves the image by the whole shift.
It also leaves an echo of every edge. So the right side is the one whose result has its detail
gathered in fewer places, or else, in even texture, the one that matches the pair's other image
better.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from relief_core.arrays import Array
from relief_core.raster.sources import Source, grey
from restore.deconvolution import solvers
from restore.deconvolution.blur_fit import polished
from restore.deconvolution.borders import padded
from restore.deconvolution.psf import Shift, doubling, transfer
from restore.deconvolution.spectrum import SHARP_LENS, Spectrum, SpectrumModel, blocks, periodograms
from restore.framework.chain import filtered
from restore.framework.stage import Filter, Subject, each_band

# A nearer ghost cannot be told from blur, or from a camera's sharpening.
NEAREST = 2.5
# As a share of a block's side: beyond it the two copies in a block have too little in common.
FARTHEST = 0.3
# The lowest peaks that count. Close to the origin, lenses and scenes raise peaks of their own.
FAINTEST, CLOSE, FAINTEST_CLOSE = 0.12, 5.5, 0.3
# How many times the peak must exceed any other, and the share of it that most blocks must show.
ALONE, EVERYWHERE = 2.5, 0.4


def fitted_ghost(pieces: Sequence[Array]) -> tuple[Shift, float] | None:
    """The shift, of either sign, and the ratio in grey pieces of one image; None if single."""
    smallest = min(min(piece.shape) for piece in pieces)
    for side in (128, 256, 512):
        if side > 128 and smallest <= side // 2:
            break
        if peak := _peak(blocks(pieces, side, 2**20 // side**2)):
            shift, ratio = _refined(pieces, *peak, free_shift=True)
            return (round(shift[0], 2), round(shift[1], 2)), round(ratio, 3)
    return None


def fitted_ratio(pieces: Sequence[Array], shift: Shift) -> float:
    """The weaker copy over the stronger, for copies that lie `shift` apart."""
    return round(_refined(pieces, shift, 0.5, free_shift=False)[1], 3)


def block_side(shift: Shift) -> int:
    """The side of a block that shows this ghost well."""
    return int(np.clip(2 ** math.ceil(math.log2(24 * max(*map(abs, shift), 1))), 128, 512))


def _peak(stack: Array) -> tuple[Shift, float] | None:
    if not stack.size or min(stack.shape[1:]) < 32 or not np.ptp(stack):
        return None
    spectrum, shape = Spectrum(stack), stack.shape[1:]
    model = spectrum.fit()
    scene = model.scene(shape)
    power = periodograms(stack) + spectrum.floor
    # Blank sky and water show no ghost.
    detail = np.log(power / (scene + model.noise**2))[:, spectrum.used].mean(axis=1)
    rest = np.log(power[detail >= np.median(detail)] / (scene + model.noise**2))
    noise = min(model.noise**2, float(np.quantile(spectrum.power, 0.05)))
    weight = scene / (scene + 3 * noise)
    rest -= (rest * weight).sum(axis=(1, 2), keepdims=True) / weight.sum()
    cepstra = fft.irfft2((rest * weight / weight.mean()).astype(np.float32), shape)
    # Twice as fine, so that a fractional shift loses little of its height.
    mean = fft.fftshift((rest * weight).mean(axis=0) / weight.mean(), axes=0)
    fine = (2 * shape[0], 2 * shape[1])
    mean = np.pad(mean, [(shape[0] - shape[0] // 2, shape[0] // 2), (0, 0)])
    cepstrum = 4 * fft.irfft2(fft.ifftshift(mean, axes=0), fine)
    y, x = np.meshgrid(*(fft.fftfreq(n, 2 / n) for n in fine), indexing="ij")
    within = (np.abs(x) <= FARTHEST * shape[1]) & (np.abs(y) <= FARTHEST * shape[0])
    tops = np.where(cepstrum == ndimage.maximum_filter(cepstrum, 3, mode="wrap"), cepstrum, 0)
    tops *= within & (np.hypot(x, y) >= NEAREST)
    tops[(np.hypot(x, y) < CLOSE) & (tops < FAINTEST_CLOSE)] = 0
    at = np.unravel_index(np.argmax(tops), fine)
    height, dx, dy = float(tops[at]), float(x[at]), float(y[at])
    for multiple in (1, -1, 3, -3):
        tops[np.hypot(x - multiple * dx, y - multiple * dy) <= 3] = 0
    near = np.ix_(
        *([math.floor(d) % n, math.ceil(d) % n] for d, n in zip((dy, dx), shape, strict=True))
    )
    each = cepstra[:, near[0], near[1]].mean(axis=(1, 2))
    twice = cepstrum[round(4 * dy) % fine[0], round(4 * dx) % fine[1]]
    alone = height > ALONE * tops.max()
    everywhere = np.quantile(each, 0.25) > EVERYWHERE * each.mean()
    if height > FAINTEST and alone and everywhere and twice < -0.1 * height**2:
        return (dx, dy), min(height, 0.9)
    return None


def _refined(
    pieces: Sequence[Array], shift: Shift, ratio: float, *, free_shift: bool
) -> tuple[Shift, float]:
    spectrum = Spectrum(blocks(pieces, block_side(shift)))

    def folded(ratio: float) -> float:
        return min(abs(ratio), 1 / max(abs(ratio), 1e-9))

    def misfit(values: Sequence[float] | Array) -> float:
        at = (values[1], values[2]) if len(values) > 1 else shift
        psf = doubling(at, folded(values[0]))
        return spectrum.fit(psf, lens=SHARP_LENS, start=model, steps=3).misfit

    for _ in range(2):  # the second round starts from the noise that the first has shown
        model = spectrum.fit(doubling(shift, ratio), lens=SHARP_LENS)
        if free_shift:
            ratio, x, y = polished(misfit, [ratio, *shift], [0.1, 0.25, 0.25], 0.04)
            # A shift that is whole to within its error is whole, and needs no interpolation.
            x, y = (float(round(v)) if abs(v - round(v)) < 0.06 else v for v in (x, y))
            shift, free_shift = (x, y), False
        else:
            (ratio,) = polished(misfit, [ratio], [0.1], 0.02)
        ratio = folded(ratio)
    return shift, ratio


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


def _removed(piece: Array, shift: Shift, ratio: float, model: SpectrumModel) -> Array:
    psf, mean = doubling(shift, ratio), piece.mean()
    canvas, known, inside = padded(piece - mean, np.ones(piece.shape, bool), psf.shape)
    damping = (model.noise**2 / model.scene(canvas.shape)).clip(1e-4, 1e4).astype(np.float32)
    problem = solvers.Deconvolution(transfer(psf, canvas.shape), damping, model.noise)
    canvas = solvers.completed(canvas, known, problem, 4)
    return solvers.filtered(canvas, solvers.wiener_gain(problem))[inside] + mean


def _by_detail(pieces: Sequence[Array], shift: Shift, ratio: float, model: SpectrumModel) -> float:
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


def _by_matching(
    image: Subject, other: Source, shift: Shift, ratio: float, model: SpectrumModel
) -> float:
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
