"""The checks that `auto` makes. Each prescribes a stage only where that was seen to help.

An image with a partner is going to be matched, and one without is going to be looked at. They
need different things: matching ignores a gain, and prefers some noise to any loss of texture.
"""

import numpy as np
from scipy.ndimage import maximum_filter

from relief_core.arrays import Array
from restore.deconvolution.alike_bands import alike_bands
from restore.deconvolution.diagnosis import find_ghost, measure_blur, sample_of
from restore.filters.impulses import ImpulseModel, without_impulses
from restore.filters.noise import FAINT, noise_and_texture
from restore.framework.bands import band_names, by_band, of_bands
from restore.framework.stage import Check, Finding, Subject

# Glints and specks in sharp, clean photographs come to 0.2% of the pixels.
MANY_IMPULSES = 0.005
# Noise hinders matching once a typical window deviates less than this many times the noise.
NOISY_TEXTURE = 2.5
# The luma has this share of the noise of one of its colours, so a colour is allowed more.
ONE_COLOUR = 2 / 3
# At full strength, denoising takes away faint texture that matching can still use.
MATCHING_STRENGTH = 0.7
# Two views of one scene differ in the contrast of shadows against highlights by less than this.
BENT_TONES = 2.5
UNEQUAL_GAIN = 2.0
# The share of the 8-bit range under which a picture looks flat.
FLAT = 0.4


def check_impulses(image: Subject) -> Finding:
    shares, pinned = [], False
    for pieces in image.band_pieces():
        model = ImpulseModel.of(pieces)
        pinned |= bool(model.pinned)
        repaired, bad = zip(*(without_impulses(piece, model, 7) for piece in pieces), strict=True)
        # In a burnt-out area, what is left of the scene looks like specks.
        burnt = maximum_filter(repaired, (1, 5, 5)) == np.max(repaired)
        shares.append(np.mean(np.array(bad) & ~burnt))
    measured = by_band("impulse_share", shares)
    if not pinned and max(shares) < MANY_IMPULSES:
        return Finding(measured)
    return Finding(measured, f"{np.mean(shares):.1%} of the pixels are impulses", "adaptive-median")


def _in_alike_bands(check: Check) -> Check:
    """Bands that differ in their blur or their ghost are checked, and mended, apart."""

    def each_group(image: Subject) -> Finding:
        parts = [(bands, check(of_bands(image, bands))) for bands in alike_bands(image)]
        largest = max(parts, key=lambda part: len(part[0]))[1]
        return largest if len(parts) == 1 else Finding(largest.measured, parts=parts)

    return each_group


@_in_alike_bands
def check_ghost(image: Subject) -> Finding:
    ghost = find_ghost(sample_of(image))
    if ghost is None:
        return Finding({"ghost": None})
    x, y = ghost.shift
    fault = f"doubled, with a shift of ({x:.1f}, {y:.1f}) pixels and a ratio of {ghost.ratio:.2f}"
    if not ghost.certain:
        return Finding({"ghost": ghost}, f"{fault}, but which copy is the ghost is not clear")
    return Finding({"ghost": ghost}, fault, ghost.stage)


@_in_alike_bands
def check_blur(image: Subject) -> Finding:
    blur = measure_blur(sample_of(image))
    measured = {"blur_sigma": blur.sigma}
    if blur.stage is None:
        return Finding(measured)
    return Finding(measured, f"{blur.kind} blur, sigma {blur.sigma:.1f} pixels", blur.stage)


def check_noise(image: Subject) -> Finding:
    """Of the brightness, which is what is matched; and then of each band, which it may hide."""
    noise, texture, share = _noisiness(image)
    measured, where = {"noise": noise, "texture": texture}, ""
    if image.bands > 1:
        noises, _, shares = zip(
            *(
                _noisiness(of_bands(image, [n]), ONE_COLOUR if image.bands == 3 else 1)
                for n in range(image.bands)
            ),
            strict=True,
        )
        measured |= by_band("noise", noises, noise)
        if not share and (share := max(shares)):
            worst = shares.index(share)
            noise, where = noises[worst], f" in {band_names([worst])}"
    if not share:
        return Finding(measured)
    remedy = f"denoise:strength={MATCHING_STRENGTH}" if image.other else "denoise"
    return Finding(measured, f"noise of {noise:.3g}{where}, {share:.1%} of its range", remedy)


def _noisiness(image: Subject, weight: float = 1) -> tuple[float, float, float]:
    """The noise and the texture; and the noise's share of the range, if it is a fault, or 0."""
    noise, texture = noise_and_texture(image)
    span = float(np.ptp(np.percentile(image.grey_sample, [1, 99])))
    faulty = weight * noise > FAINT * span and texture < NOISY_TEXTURE * weight * noise
    return noise, texture, noise / (span or noise) if faulty else 0.0


def check_exposure(image: Subject) -> Finding:
    own = _tones(image)
    measured = {"brightness": own[2], "contrast": own[4] - own[0]}
    if image.other is None:
        used = float(np.ptp(np.percentile(image.sample, [0.5, 99.5]))) / image.white
        # Deeper images are measurements, and seldom fill their type.
        if image.whole_numbers and image.white == 255 and 0 < used < FLAT:
            return Finding(measured, f"only {used:.0%} of the range is used", "stretch")
        return Finding(measured)
    other = _tones(image.other)
    # Of two that differ, the one further from mid-grey is at fault.
    worse = abs(own[2] - 0.5) - abs(other[2] - 0.5)
    if worse < 0 or (worse == 0 and image.leads) or own[4] == own[0] or other[4] == other[0]:
        return Finding(measured)
    if abs(np.log(_bend(own) / _bend(other))) > np.log(BENT_TONES):
        fault = f"its tone curve is clipped, or differs from that of {image.other.name}"
        return Finding(measured, fault, "match-histogram")
    gain = (own[4] - own[0]) / (other[4] - other[0])
    if abs(np.log(gain)) > np.log(UNEQUAL_GAIN) and image.white == image.other.white:
        return Finding(measured, f"{gain:.2g} times the other's contrast, which matching ignores")
    return Finding(measured)


def _tones(image: Subject) -> Array:
    """Five percentiles of the brightness, as shares of white."""
    return np.percentile(image.grey_sample, [5, 25, 50, 75, 95]) / image.white


def _bend(tones: Array) -> float:
    """The contrast of the highlights over that of the shadows. No gain or offset changes it."""
    least = 0.02 * (tones[4] - tones[0])
    return float((tones[4] - tones[2] + least) / (tones[2] - tones[0] + least))


def auto(image: Subject) -> list[Check]:
    """Look for impulses, a ghost, blur, bad exposure and noise, and apply only what helps."""
    # In the order that the faults hide one another.
    return [
        check_impulses,
        check_ghost,
        check_blur,
        # A steep curve would make texture of the ripples that denoising leaves beside a clip.
        check_exposure,
        check_noise,
    ]
