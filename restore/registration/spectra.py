"""Shift, rotation and scale between two small grey images, from their Fourier transforms.

Nodata is NaN. A shift (x, y) means that pixel p of the reference is p + shift of the other.
"""

import numpy as np
from scipy import fft, ndimage

from relief_core.arrays import Array
from restore.correspondence.correlation import quadratic_peak
from restore.resampling.resample import sample

# Over a smaller share of the smaller image, chance gives high scores too.
LEAST_OVERLAP = 0.1
# An image repeats if it correlates with itself this well, over this share of it.
REPEATING, PERIOD_OVERLAP = 0.6, 0.4
# Edges and nodata fade out over this many pixels, or they would be the strongest feature.
FADE = 12
# Phase is trusted up to about this frequency, in cycles per pixel; aliasing and noise lie above.
PHASE_BAND = 0.2
ANGLES, RADII = 360, 192
LOWEST_FREQUENCY, HIGHEST_FREQUENCY = 0.02, 0.4


def phase_shift(reference: Array, moving: Array) -> tuple[Array, float]:
    """The peak of the phase correlation, and its height in standard deviations of the surface."""
    shape = _padded_shape(reference, moving)
    surface = _phase_surface(_faded(reference), _faded(moving), shape)
    shift, height = _peak(surface, moving.shape)
    return shift, height / (float(surface.std()) or 1)


def correlation_shift(reference: Array, moving: Array, least: float = LEAST_OVERLAP) -> Array:
    """The shift with the best masked ZNCC over an overlap of at `least`."""
    scores, share = _correlations(reference, moving)
    # Of two equal scores, the one with more overlap is less likely to be chance.
    return _peak(np.where(share > least, scores * share**0.25, 0), moving.shape)[0]


def period(image: Array) -> Array | None:
    """The shift at which the image is most like itself, if that is a peak of its own and high."""
    scores, share = (fft.fftshift(each) for each in _correlations(image, image))
    # An edge is like itself all along, which makes a ridge and no other peak.
    hills = ndimage.label((scores > REPEATING) & (share > PERIOD_OVERLAP), np.ones((3, 3)))[0]
    others = (hills > 0) & (hills != hills[hills.shape[0] // 2, hills.shape[1] // 2])
    if not others.any():
        return None
    # A long shift may fit best only because it leaves out what does not repeat.
    near = scores * np.sqrt(share)
    rated = np.where(ndimage.binary_dilation(others, iterations=2), near, 0)
    return _peak(fft.ifftshift(rated), image.shape)[0]


def _correlations(reference: Array, moving: Array) -> tuple[Array, Array]:
    """At every shift, the masked ZNCC and the share of the smaller image that overlaps."""
    shape = _padded_shape(reference, moving)
    spectra = []
    for image in (reference, moving):
        valid, detail = np.isfinite(image), detail_of(image).astype(np.float64)
        spectra.append([fft.rfft2(plane, shape) for plane in (valid * 1.0, detail, detail**2)])

    def sums(of_reference: int, of_moving: int) -> Array:
        """Of the reference to one power times the moving image to another, at every shift."""
        return fft.irfft2(spectra[0][of_reference].conj() * spectra[1][of_moving], shape)

    count, a, b = np.maximum(sums(0, 0), 1), sums(1, 0), sums(0, 1)
    spreads = np.maximum(sums(2, 0) - a * a / count, 0) * np.maximum(sums(0, 2) - b * b / count, 0)
    scores = (sums(1, 1) - a * b / count) / np.sqrt(spreads + 1e-6 * spreads.max() + 1e-300)
    share = count / max(min(np.isfinite(reference).sum(), np.isfinite(moving).sum()), 1)
    return scores, share


def turn_and_scale(reference: Array, moving: Array) -> tuple[float, float]:
    """Fourier-Mellin: the angle in radians, up to a half turn, and the moving image's scale.

    Neither magnitude spectrum depends on the shift, and in log-polar axes they differ by one.
    """
    side = fft.next_fast_len(max(*reference.shape, *moving.shape))
    radii = np.geomspace(LOWEST_FREQUENCY, HIGHEST_FREQUENCY, RADII)
    angles = np.arange(ANGLES)[:, None] * np.pi / ANGLES
    x, y = (side // 2 + side * radii * along(angles) for along in (np.cos, np.sin))
    polar = []
    for image in (reference, moving):
        spectrum = fft.fft2(_faded(image, min(image.shape) // 4), (side, side))
        magnitude = np.sqrt(sample(np.abs(fft.fftshift(spectrum)), x, y, "bilinear"))
        polar.append((magnitude / (magnitude.mean(axis=0) + 1e-20) - 1) * np.hanning(RADII))
    surface = _phase_surface(polar[0], polar[1], (ANGLES, 2 * RADII))
    (outwards, around), _ = _peak(surface, (ANGLES, RADII))
    return float(around * np.pi / ANGLES), float((radii[0] / radii[1]) ** outwards)


def _padded_shape(reference: Array, moving: Array) -> tuple[int, ...]:
    """Room for every shift, so that none wraps round."""
    return tuple(
        fft.next_fast_len(int(n), real=True) for n in np.add(reference.shape, moving.shape)
    )


def detail_of(image: Array) -> Array:
    """The image less its shading, at unit variance, and 0 at nodata."""
    valid = np.isfinite(image)
    if not valid.any():
        return np.zeros(image.shape, np.float32)
    filled = np.where(valid, image - image[valid].mean(), np.float32(0))
    cover = ndimage.uniform_filter(valid.astype(np.float32), 33)
    detail = (filled - ndimage.uniform_filter(filled, 33) / np.maximum(cover, 1e-3)) * valid
    return detail / (detail.std() or 1)


def _faded(image: Array, width: int = FADE) -> Array:
    inside = ndimage.distance_transform_edt(np.pad(np.isfinite(image), 1))[1:-1, 1:-1]
    ramp = np.minimum(inside / max(width, 1), 1).astype(np.float32)
    return detail_of(image) * np.sin(ramp * np.pi / 2) ** 2


def _phase_surface(reference: Array, moving: Array, shape: tuple[int, ...]) -> Array:
    cross = fft.rfft2(reference, shape).conj() * fft.rfft2(moving, shape)
    size = np.abs(cross)
    frequency = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
    trust = np.exp(-((frequency / PHASE_BAND) ** 2) / 2).astype(np.float32)
    return fft.irfft2(cross * trust / (size + 0.01 * size.mean() + 1e-20), shape)


def _peak(surface: Array, highest: tuple[int, ...]) -> tuple[Array, float]:
    """The (x, y) and the height of a cyclic surface's top. Indices past `highest` are negative."""
    top = np.array(np.unravel_index(surface.argmax(), surface.shape))
    rows, columns = ((top[axis] + np.arange(-1, 2)) % surface.shape[axis] for axis in (0, 1))
    whole = np.where(top >= highest, top - surface.shape, top)
    fraction = quadratic_peak(surface[np.ix_(rows, columns)][None])[0]
    return whole[::-1] + fraction, float(surface.max())
