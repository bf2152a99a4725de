"""Whether an image is blurred or doubled, from a grey sample of it.

A sample comes from `sample_of`, or is one array at full resolution, in any units, NaN at nodata.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from relief_core.arrays import Array
from relief_core.raster.sources import Computed, Source, grey
from relief_core.raster.windows import Window
from restore.deconvolution import shake
from restore.deconvolution.blur_fit import Blur, fitted_blur
from restore.deconvolution.ghost import SURE, fitted_ghost, side_evidence
from restore.deconvolution.psf import Shift, width
from restore.filters.noise import noise_floors
from restore.framework.stage import Subject, filled

# Sound photographs from a soft lens reach a sigma of 1.4 px.
FAULTY_SIGMA = 1.45
# The colours of one sensor differ in their noise by less than this factor.
UNEVEN_NOISE = 2.5


@dataclass(frozen=True)
class Ghost:
    """A copy, `ratio` times as bright as the image, `shift` (x, y) pixels away from it.

    `confidence` is how sure the sign of the shift is, in standard errors.
    """

    shift: Shift
    ratio: float
    confidence: float

    @property
    def certain(self) -> bool:
        """Whether the side is known. The wrong one would move the image by the whole shift."""
        return self.confidence >= SURE

    @property
    def stage(self) -> str:
        """The stage that removes it."""
        x, y = self.shift
        return f"deghost:shift={x:g}{f',shift-y={y:g}' if y else ''},ratio={self.ratio:g}"

    @property
    def opposite(self) -> "Ghost":
        """The ghost on the other side, which gives the same spectrum."""
        return Ghost((0.0 - self.shift[0], 0.0 - self.shift[1]), self.ratio, -self.confidence)


@dataclass(frozen=True)
class GreySample:
    """Grey pieces, height x width with no NaN, and the image that they are of."""

    pieces: list[Array]
    image: Subject | None = None


def sample_of(image: Subject) -> GreySample:
    """About a megapixel of the image."""
    side, count = (1024, 1) if max(image.size) <= 1024 else (512, 4)
    pieces = clear_pieces(image, _clearest_mix(image), side, count)
    return GreySample([piece[..., 0] for piece in pieces], image)


def _clearest_mix(image: Subject) -> Source:
    """The brightness; or if the bands' noise differs much, their sum by contrast over noise²."""
    if image.bands == 1:
        return image.source
    contrast = image.sample.std(axis=0, dtype=float)
    noise = np.maximum(noise_floors(image), 1e-3 * contrast)
    if not noise.any() or noise.max() < UNEVEN_NOISE * noise[noise > 0].min():
        return grey(image.source)
    weights = contrast / np.where(noise > 0, noise, 1) ** 2
    mix = (weights / weights.sum()).astype(np.float32)[:, None]
    return Computed(image.size, 1, lambda window: image.source.read(window) @ mix)


def measure_blur(sample: GreySample | Array) -> Blur:
    """The blur. Its `stage` is None unless it is more than a soft lens would give.

    Look for a ghost first: a near one also reads as blur.
    """
    pieces = _as_sample(sample).pieces
    blur = fitted_blur(pieces)
    if blur.kind == "none" and shake.may_be_shaken(pieces):
        found = shake.fitted_shake(pieces, blur, shake.USUAL_SIZE)
        if found.misfit < shake.FOUND:
            blur = Blur("shake", width(found.psf))
    return blur if blur.sigma >= FAULTY_SIGMA else Blur("none", blur.sigma)


def find_ghost(sample: GreySample | Array) -> Ghost | None:
    """The weaker of two copies, if there are two. Apply its `stage` only if it is `certain`.

    In even texture the side shows only against the other image of a pair.
    """
    sample = _as_sample(sample)
    if not (found := fitted_ghost(sample.pieces)):
        return None
    (x, y), ratio = found
    lead = side_evidence(sample.pieces, *found, sample.image)
    ghost = Ghost((x + 0.0, y + 0.0), ratio, round(lead, 1))
    return ghost if ghost.confidence >= 0 else ghost.opposite


def _as_sample(sample: GreySample | Array) -> GreySample:
    if isinstance(sample, GreySample):
        return sample
    return GreySample([filled(np.atleast_3d(sample).astype(np.float32))[..., 0]])


# With no clear square this large, the holes are many and small, and do less harm filled in.
SMALLEST_CLEAR = 48
# A hole narrower than this is a speck, and is filled in.
SPECK = 3


def clear_pieces(image: Subject, source: Source, side: int, count: int) -> list[Array]:
    """Pieces of `source`, which has the image's size; all alike, height x width x bands.

    A filled-in hole has sharp streaks, which would pass for noise or hide a blur in a spectrum,
    so the pieces keep clear of nodata where they can.
    """

    def marked(window: Window) -> Array:
        pixels = source.read(window)
        # The mark is NaN nowhere, so it is not filled in, and says where the rest was.
        return np.dstack([pixels, np.isfinite(pixels).all(axis=2)])

    with_marks = replace(image, source=Computed(source.size, source.bands + 1, marked))
    patches = with_marks.patches(side, count)
    holes = [ndimage.binary_erosion(p[..., -1] == 0, np.ones((SPECK, SPECK))) for p in patches]
    clear = [p[..., :-1] for p, hole in zip(patches, holes, strict=True) if not hole.any()]
    if clear:
        return clear
    rooms = [
        ndimage.distance_transform_cdt(np.pad(~ndimage.maximum_filter(hole, SPECK), 1))[1:-1, 1:-1]
        for hole in holes
    ]
    half = int(max(room.max() for room in rooms)) * 7 // 8
    if 2 * half < SMALLEST_CLEAR:
        return [patch[..., :-1] for patch in patches]
    for patch, room in zip(patches, rooms, strict=True):
        while room.max() > half:
            y, x = np.unravel_index(np.argmax(room > half), room.shape)
            clear.append(patch[y - half : y + half, x - half : x + half, :-1])
            room[y : y + half, max(x - half, 0) : x + half] = 0
    return clear
