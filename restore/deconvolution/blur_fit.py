"""Which of the usual blurs explains an image's spectrum, and how wide it is.

Motion and defocus leave lines and rings of zeros, which no scene has. A Gaussian blur leaves only
a roll-off, which every lens has too, so it counts only where it is wider than a good lens's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize

from relief_core.arrays import Array
from restore.deconvolution import psf as psfs
from restore.deconvolution.spectrum import Spectrum, SpectrumModel, blocks

# The roll-off of a sharp photograph is a sigma of 0 to 0.85 px; it is left in the result.
SHARP_SIGMA = 0.5
BLURRED_SIGMA = 0.95
# Zeros must explain this share of what the smooth model leaves unexplained.
ZEROS_GAIN = 0.1
SHORTEST_MOTION, SMALLEST_RADIUS = 3.0, 1.4
SHAPES: dict[str, Callable[..., Array]] = {
    "motion": psfs.motion,
    "defocus": psfs.defocus,
    "gaussian": psfs.gaussian,
    "turbulence": psfs.turbulence,
}


@dataclass(frozen=True)
class Blur:
    """`kind` is none, shake or a `psf` of `deblur`, and `parameters` are those of `deblur`.

    `sigma` is the standard deviation in pixels of the whole blur, the lens's included, along its
    widest direction. It compares blurs of any kind, and sharp images too.
    """

    kind: str
    sigma: float
    parameters: dict[str, float] = field(default_factory=dict)

    @property
    def psf(self) -> Array:
        return SHAPES[self.kind](**self.parameters) if self.parameters else np.ones((1, 1))

    @property
    def stage(self) -> str | None:
        """The stage that removes it."""
        if self.kind == "shake":
            return "blind-deblur"
        settings = "".join(f",{key}={value:g}" for key, value in self.parameters.items())
        return f"deblur:psf={self.kind}{settings}" if settings else None


def fitted_blur(
    pieces: Sequence[Array], kinds: Sequence[str] = ("motion", "defocus", "gaussian")
) -> Blur:
    """The blur of grey pieces of one image, among `kinds`."""
    blur = Blur("none", 0.0)
    for side in (128, 256):
        stack = blocks(pieces, side)
        if not stack.size or min(stack.shape[1:]) < 32 or not np.ptp(stack):
            break
        blur = _best(Spectrum(stack), kinds)
        if blur.sigma < side / 25:  # else the block is too small for the blur
            break
    return blur


def _best(spectrum: Spectrum, kinds: Sequence[str]) -> Blur:
    smooth = spectrum.fit()
    found = []
    for kind, guess in (("motion", _motions), ("defocus", _radii)):
        if kind in kinds:
            found.append((kind, *_refined(spectrum, smooth, kind, guess(spectrum, smooth))))
    if found:
        kind, values, model = min(found, key=lambda each: each[2].misfit)
        # One kind alone is asked for by a user who knows it, and need only fit no worse.
        if model.misfit < (1 - ZEROS_GAIN if len(kinds) > 1 else 1) * smooth.misfit:
            names = ("length", "angle") if kind == "motion" else ("radius",)
            sigma = math.sqrt(psfs.width(SHAPES[kind](*values)) ** 2 + model.lens.trace() / 2)
            return Blur(kind, sigma, {n: round(v, 2) for n, v in zip(names, values, strict=True)})
    variances, axes = np.linalg.eigh(smooth.lens)
    narrow, wide = np.sqrt(variances.clip(0)).tolist()
    # Stripes in a scene look like a roll-off in one direction, so both must be soft.
    soft = math.sqrt(narrow * wide) >= BLURRED_SIGMA
    if soft and "turbulence" in kinds:
        lens = (SHARP_SIGMA**2, SHARP_SIGMA**2)
        (sigma,) = polished(
            lambda v: spectrum.fit(psfs.turbulence(max(v[0], 0.1)), lens=lens).misfit,
            [0.85 * wide],
            [0.1 * wide],
        )
        return Blur("turbulence", wide, {"sigma": round(sigma, 2)})
    if not soft or "gaussian" not in kinds:
        return Blur("none", wide)
    across, along = (math.sqrt(max(each**2 - SHARP_SIGMA**2, 0.04)) for each in (narrow, wide))
    if along < 1.2 * across:
        return Blur("gaussian", wide, {"sigma": round(math.sqrt(along * across), 2)})
    angle = math.degrees(math.atan2(-axes[1, 1], axes[0, 1])) % 180
    sizes = {"sigma": along, "across": across, "angle": angle}
    return Blur("gaussian", wide, {name: round(value, 2) for name, value in sizes.items()})


def _motions(spectrum: Spectrum, smooth: SpectrumModel) -> list[tuple[float, ...]]:
    """Evenly spaced zeros make a pit in the cepstrum, as far out as the motion is long."""
    cepstrum, y, x = spectrum.cepstrum(smooth)
    length = np.hypot(x, y)
    cepstrum[(length < SHORTEST_MOTION) | (length > 0.4 * min(spectrum.shape)) | (y > 0)] = np.inf
    guesses: list[tuple[float, ...]] = []
    for _ in range(4):
        pit = np.unravel_index(np.argmin(cepstrum), cepstrum.shape)
        guesses.append((length[pit], math.degrees(math.atan2(-y[pit], x[pit]))))
        cepstrum[np.hypot(x - x[pit], y - y[pit]) < 2] = np.inf
    # Where noise hides all but the first zero, the roll-off still gives the length.
    variances, axes = np.linalg.eigh(smooth.lens)
    angle = math.degrees(math.atan2(-axes[1, 1], axes[0, 1]))
    longest = math.sqrt(12 * (variances[1] - variances[0]))
    return guesses + [(max(share * longest, SHORTEST_MOTION), angle) for share in (0.8, 1, 1.3)]


def _radii(spectrum: Spectrum, smooth: SpectrumModel) -> list[tuple[float, ...]]:
    # A disc has a sigma of half its radius, but its rings make the roll-off look narrower.
    largest = min(6 * math.sqrt(smooth.lens.trace() / 2) + 2, min(spectrum.shape) / 6)
    steps = math.ceil(math.log(largest / SMALLEST_RADIUS) / math.log(1.12))
    return [(radius,) for radius in np.geomspace(SMALLEST_RADIUS, largest, steps)]


def _refined(
    spectrum: Spectrum, smooth: SpectrumModel, kind: str, guesses: list[tuple[float, ...]]
) -> tuple[list[float], SpectrumModel]:
    shape = SHAPES[kind]
    tried = [(spectrum.fit(shape(*guess), steps=5), guess) for guess in guesses]
    model, guess = min(tried, key=lambda each: each[0].misfit)
    if model.misfit > 1.3 * smooth.misfit:
        return list(guess), model
    model = spectrum.fit(shape(*guess), start=model)
    # Half a pixel, of size and of the line's end.
    steps = [0.5, math.degrees(0.5 / guess[0])] if kind == "motion" else [0.05 * guess[0]]
    least = SHORTEST_MOTION if kind == "motion" else SMALLEST_RADIUS
    values = polished(
        lambda v: spectrum.fit(shape(max(v[0], least), *v[1:]), start=model, steps=2).misfit,
        guess,
        steps,
    )
    values = [max(values[0], least), *(round(angle, 2) % 180 for angle in values[1:])]
    return values, spectrum.fit(shape(*values), start=model)


def polished(
    misfit: Callable[[Array], float],
    start: Sequence[float],
    steps: Sequence[float],
    precision: float = 0.1,
) -> list[float]:
    """The nearest minimum, by Nelder-Mead, to `precision` of each first step."""
    origin, scale = np.array(start), np.array(steps)
    simplex = np.vstack([np.zeros(len(origin)), np.eye(len(origin))])
    options = {"initial_simplex": simplex, "xatol": precision, "fatol": np.inf, "maxfev": 120}
    best = minimize(
        lambda v: misfit(origin + v * scale), simplex[0], method="Nelder-Mead", options=options
    )
    return list((origin + best.x * scale).tolist())
