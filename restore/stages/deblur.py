import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError, UsageError
from restore.deconvolution import psf as psfs
from restore.deconvolution.alike_bands import on_alike_bands
from restore.deconvolution.blur_fit import SHAPES, fitted_blur
from restore.deconvolution.diagnosis import sample_of
from restore.deconvolution.plan import DeblurSettings, deconvolving
from restore.deconvolution.psf import read_psf
from restore.framework.parameters import Above, Between, Only
from restore.framework.stage import Filter, Subject

# Half a pixel of shift is already a visible bias in heights.
OFF_CENTRE = 0.5
_BELL = Only("psf", "gaussian", "turbulence")
_ITERATIVE = Only("method", "van-cittert", "landweber")


def _estimates(values: Mapping[str, Any]) -> bool:
    sized = any(values.get(key) for key in ("sigma", "radius", "length"))
    return not sized and not isinstance(values.get("psf"), Path)


@on_alike_bands(_estimates)
def deblur(
    image: Subject,
    psf: Literal["gaussian", "defocus", "motion", "turbulence"] | Path = "gaussian",
    sigma: Annotated[float, Between(0.1, 40), _BELL] | None = None,
    across: Annotated[float, Between(0.1, 40), _BELL] | None = None,
    radius: Annotated[float, Between(0.5, 128), Only("psf", "defocus")] | None = None,
    length: Annotated[float, Between(1, 256), Only("psf", "motion")] | None = None,
    angle: Annotated[float, Between(-360, 360), Only("psf", "motion", "gaussian", "turbulence")]
    | None = None,
    method: Literal[
        "sparse", "wiener", "inverse", "least-squares", "van-cittert", "landweber"
    ] = "sparse",
    border: Literal["unknown", "extrapolate", "window", "frame", "periodic", "dark"] = "unknown",
    noise: Annotated[float, Between(0, 1e9)] | None = None,
    smoothing: Annotated[float, Between(0.01, 100)] = 1.0,
    gain: Annotated[float, Between(1, 1e4), Only("method", "inverse")] | None = None,
    iterations: Annotated[int, Between(1, 2000), _ITERATIVE] | None = None,
    limited: Annotated[bool, _ITERATIVE] = True,
    low: Annotated[float, Between(-1e9, 1e9), _ITERATIVE] | None = None,
    high: Annotated[float, Between(-1e9, 1e9), _ITERATIVE, Above("low")] | None = None,
) -> Filter:
    """Removes a blur of known kind, or one whose point spread function is in a file.

    psf: The blur. A file is a grid of numbers or an image, convolved about its middle.
    sigma: The standard deviation in pixels, along `angle`. Estimated if not given.
    across: The same at right angles to `angle`, if it differs.
    radius: Of the disc, in pixels. Estimated if not given.
    length: Of the motion, in pixels. Estimated, with the angle, if not given.
    angle: Degrees anticlockwise from the x axis; 0 if only the size is given.
    method: A sparse-gradient prior, Wiener's filter, the inverse with a limited gain, least
        squares of least norm, or one of two iterations.
    border: What lies beyond the frame: solved for; a fade to the mean; nothing, the image being
        faded by a window; Wiener's filter for a cut image; the opposite side; or black.
    noise: Its standard deviation, in the image's units. Estimated if not given.
    smoothing: Above 1 gives less noise and ringing, below 1 more detail.
    gain: The most that a frequency is amplified. Estimated if not given.
    iterations: Estimated from the noise if not given.
    limited: Hold each iteration between `low` and `high`.
    low: Black if not given.
    high: White if not given.
    """
    if border == "frame" and method != "wiener":
        raise UsageError("border=frame is a form of Wiener's filter; add method=wiener.")
    found: dict[str, Any] = {}
    if isinstance(psf, Path):
        kernel = read_psf(psf)
        found["psf_centroid"] = offset = psfs.centroid(kernel)
        if math.hypot(*offset) > OFF_CENTRE:
            progress.warn(
                f"The weight of {psf.name} lies ({offset[0]:.1f}, {offset[1]:.1f}) px from its "
                f"middle, so the detail in {image.name} moves that far the other way.",
                "Centre the PSF, unless the image is meant to move.",
            )
    else:
        names = ("sigma", "across", "radius", "length", "angle")
        given = dict(zip(names, (sigma, across, radius, length, angle), strict=True))
        kernel, found = _modelled(image, psf, {k: v for k, v in given.items() if v is not None})
        if kernel.size == 1:
            return Filter(estimated=found)
    limits = None
    if limited and method in _ITERATIVE.words:
        low = _outer(image)[0] if low is None else low
        limits = (low, _outer(image)[1] if high is None else high)
        if limits[0] >= limits[1]:
            raise ReliefError(
                f"The range {limits[0]:g} to {limits[1]:g} is empty. Give low and high."
            )
    settings = DeblurSettings(method, border, noise, smoothing, gain, iterations, limits)
    return deconvolving(image, kernel, settings, found)


def _outer(image: Subject) -> tuple[float, float]:
    """Black and white; or for values beyond them, their range with room for what blur took."""
    least, most = float(image.sample.min()), float(image.sample.max())
    room = most - least
    return 0.0 if least >= 0 else least - room, image.white if most <= image.white else most + room


def _modelled(image: Subject, kind: str, given: dict[str, float]) -> tuple[Array, dict[str, Any]]:
    found: dict[str, float] = {}
    if not given.keys() & {"sigma", "radius", "length"}:
        blur = fitted_blur(sample_of(image).pieces, [kind])
        if not blur.parameters:
            progress.warn(
                f"No {kind} blur shows in {image.name}, so it is left as it is.",
                "Give the size of the blur, or try blind-deblur.",
            )
            return blur.psf, {"blur": "none"}
        found = {key: value for key, value in blur.parameters.items() if key not in given}
    return SHAPES[kind](**found, **given), found
