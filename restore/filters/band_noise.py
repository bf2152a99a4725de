"""Each band's own noise, told from the fine detail that it shares with the others.

In one band, the scene's finest grain passes for noise, and filtering a clean band then does harm.
Across bands it does not: the covariance of their finest detail is l l' + diag(noise²), a model
with one common factor, which is fitted by expectation-maximisation.
"""

import numpy as np
from scipy import ndimage

from relief_core.arrays import Array

ROUNDS = 300
# The scatter of the fit over this many parts of the image gives its standard error.
PARTS = 4
FEWEST_PIXELS = 1000
# The colours of one sensor, or bands sharpened with one panchromatic, share their noise too. So
# what is shared counts as scene only if some band has this share of its noise to itself: of
# three bands, which must also differ in noise by this factor, or of any other number.
OWN_OF_THREE, UNEVEN, OWN_OF_OTHERS = 0.6, 1.5, 0.25
# The fit may take one band for the scene itself. It keeps this share of its noise.
LEAST_SHARE = 0.1


def own_noise(pieces: Array, levels: Array) -> Array | None:
    """From N x height x width x bands, and the `levels` found band by band, which bound it.

    None if the bands share their noise, or there is nothing to tell it by.
    """
    used = np.flatnonzero(levels > 0)
    if len(used) < 2:
        return None
    detail = _finest_detail(pieces[..., used] / np.float32(levels[used]))
    if len(detail) < FEWEST_PIXELS:
        return None
    # A clean band beside noisy ones is fitted only roughly, and too little filtering does no harm.
    doubt = np.std([_unique(part) for part in np.array_split(detail, PARTS)], axis=0, ddof=1)
    unique = np.maximum(_unique(detail) - doubt / np.sqrt(PARTS), 0)
    shares, three = np.sqrt(unique).clip(LEAST_SHARE, 1), len(levels) == 3
    if shares[levels[used].argmax()] < (OWN_OF_THREE if three else OWN_OF_OTHERS):
        return None
    if three and levels.max() < UNEVEN * levels[used].min():
        return None
    own = np.zeros(len(levels))
    own[used] = levels[used] * shares
    return own


def _finest_detail(pieces: Array) -> Array:
    """Pixels x bands, where the image is quietest, scaled so that white noise keeps its size."""
    detail = np.diff(np.diff(pieces.astype(float), 2, axis=1), 2, axis=2) / 6
    slopes = np.gradient(ndimage.gaussian_filter(pieces, (0, 1.5, 1.5, 0)), axis=(1, 2))
    busy = np.sum(np.square(slopes), axis=(0, 4))[:, 1:-1, 1:-1]
    varied = detail.any(axis=3)  # a constant area is a fill or a burnt-out sky
    return detail[varied & (busy <= np.median(busy[varied]))] if varied.any() else detail[:0, 0, 0]


def _unique(detail: Array) -> Array:
    """The variance that each band has to itself."""
    covariance = detail.T @ detail / len(detail) + 1e-6 * np.eye(detail.shape[1])
    # What the other bands cannot predict is more than the noise, but is all that two can tell.
    start = 1 / np.diag(np.linalg.inv(covariance))
    if len(start) == 2:
        return start
    values, axes = np.linalg.eigh(covariance - np.diag(start))
    loadings, unique = axes[:, -1] * np.sqrt(max(values[-1], 0)), start
    for _ in range(ROUNDS):
        scores = loadings / unique / (1 + loadings @ (loadings / unique))
        seen = covariance @ scores
        loadings = seen / (1 - scores @ loadings + scores @ seen)
        unique = np.maximum(np.diag(covariance) - loadings * seen, 1e-6)
    return np.minimum(unique, start)
