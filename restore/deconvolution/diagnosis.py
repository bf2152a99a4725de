"""Whether an image is blurred or doubled, from a grey sample of it.

A sample comes from `sample_of`, or is one array at full resolution, in any units, NaN at nodata.
"""

from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array
from relief_core.raster.sources import grey
from restore.deconvolution import shake
from restore.deconvolution.blur_fit import Blur, fitted_blur
from restore.deconvolution.ghost_fit import fitted_ghost
from restore.deconvolution.ghost_side import SURE, side_evidence
from restore.deconvolution.pieces import clear_pieces
from restore.deconvolution.psf import Shift, width
from restore.framework.nodata import filled
from restore.framework.stage import Subject

# Sound photographs from a soft lens reach a sigma of 1.4 px.
FAULTY_SIGMA = 1.45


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
class Sample:
    """Grey pieces, height x width with no NaN, and the image that they are of."""

    pieces: list[Array]
    image: Subject | None = None


def sample_of(image: Subject) -> Sample:
    """About a megapixel of the image."""
    side, count = (1024, 1) if max(image.size) <= 1024 else (512, 4)
    pieces = clear_pieces(image, grey(image.source), side, count)
    return Sample([piece[..., 0] for piece in pieces], image)


def measure_blur(sample: Sample | Array) -> Blur:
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


def find_ghost(sample: Sample | Array) -> Ghost | None:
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


def _as_sample(sample: Sample | Array) -> Sample:
    if isinstance(sample, Sample):
        return sample
    return Sample([filled(np.atleast_3d(sample).astype(np.float32))[..., 0]])
