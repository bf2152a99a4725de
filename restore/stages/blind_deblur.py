from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from scipy import ndimage

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError, UsageError
from relief_core.raster.images import open_image
from relief_core.raster.sources import grey
from relief_core.raster.windows import Window
from restore.deconvolution import blur_reference, edge_filter, shake
from restore.deconvolution import psf as psfs
from restore.deconvolution.alike_bands import on_alike_bands
from restore.deconvolution.blur_fit import Blur, fitted_blur
from restore.deconvolution.blur_reference import spectral_psf
from restore.deconvolution.diagnosis import sample_of
from restore.deconvolution.ghost import fitted_ghost
from restore.deconvolution.plan import DeblurSettings, deconvolving
from restore.framework.parameters import Between, Only
from restore.framework.stage import Filter, Subject, each_band

SMALLEST_IMAGE = 64
# A PSF is looked for within this many sigmas of the blur that the spectrum shows.
SIGMAS_ACROSS, LEAST_SIZE, LARGEST_SIZE = 7, 11, 65
# A shake that lingers at two places reads as a ghost up to this ratio.
STRONG_GHOST = 0.45
_DECONVOLVING = Only("method", "auto", "model", "shake", "spectrum", "blocks", "patch")


@on_alike_bands(lambda values: True)
def blind_deblur(
    image: Subject,
    method: Literal["auto", "model", "shake", "spectrum", "blocks", "patch", "edges"] = "auto",
    size: Annotated[
        int,
        Between(5, LARGEST_SIZE, odd=True),
        Only("method", "auto", "shake", "spectrum", "blocks", "patch", "edges"),
    ]
    | None = None,
    sharp: Annotated[Path, Only("method", "spectrum", "blocks", "patch")] | None = None,
    x: Annotated[int, Between(0, 200_000), Only("method", "patch")] | None = None,
    y: Annotated[int, Between(0, 200_000), Only("method", "patch")] | None = None,
    expansion: Annotated[Literal["two-sided", "causal"], Only("method", "edges")] = "two-sided",
    noise: Annotated[float, Between(0, 1e9), _DECONVOLVING] | None = None,
    smoothing: Annotated[float, Between(0.01, 100), _DECONVOLVING] = 1.0,
) -> Filter:
    """Finds the blur from the image, and removes it. By default a sharp image is left alone.

    method: Model fits motion, defocus or a Gaussian; shake finds a path of any shape; auto takes
        the better. Spectrum and blocks compare smoothed spectra with a sharp image's. Patch uses
        a part whose sharp image is known. Edges fits a separable filter to the image's edges.
    size: The side of the square that holds the blur, in pixels. Estimated if not given.
    sharp: For spectrum and blocks, a sharp image of like ground; if not given, the pair's other
        image, or else a power law. For patch, a sharp view of a part of this image.
    x: The column of the patch's top-left pixel; searched for if not given. With no `sharp`, the
        column of a point of light.
    y: The row, likewise.
    expansion: How the recursive filter is made finite. Causal cuts off its series even if that
        diverges, which is stable but a poor inverse.
    noise: Its standard deviation, in the image's units. Estimated if not given.
    smoothing: Above 1 gives less noise and ringing, below 1 more detail.
    """
    if method == "patch" and ((x is None) != (y is None) or (sharp is None and x is None)):
        raise UsageError("method=patch needs sharp=FILE, or both x and y, or all three.")
    if min(image.size) < SMALLEST_IMAGE:
        raise ReliefError(
            f"{image.name} is too small to find its blur: that takes {SMALLEST_IMAGE} pixels a "
            "side. Use deblur, and give the blur."
        )
    pieces = sample_of(image).pieces
    blur = fitted_blur(pieces)
    if method != "patch" and not any(map(np.ptp, pieces)):
        return _unchanged(image, blur)
    if size is None:
        least = shake.USUAL_SIZE if method in ("auto", "shake") else LEAST_SIZE
        wanted = max(round(SIGMAS_ACROSS * blur.sigma), least)
        size = min(wanted, LARGEST_SIZE, min(image.size) // 3) | 1
    found: dict[str, Any] = {"size": size}
    if method == "edges":
        return _by_edges(image, pieces, size, expansion, found)
    if method == "patch":
        psf = _by_patch(image, sharp, None if x is None or y is None else (x, y), size, found)
    elif method in ("spectrum", "blocks"):
        psf = spectral_psf(pieces, _like(image, sharp, found), size, in_blocks=method == "blocks")
    elif method != "model" and (path := _by_shake(image, pieces, blur, size, method)) is not None:
        psf, found["blur"] = path, "shake"
    elif blur.parameters:
        psf, found = blur.psf, {"blur": blur.kind, **blur.parameters}
    else:
        return _unchanged(image, blur)
    if "size" in found:
        found |= {"psf_sigma": psfs.width(psf), "psf": psf.round(6)}
    return deconvolving(image, psf, DeblurSettings(noise=noise, smoothing=smoothing), found)


def _unchanged(image: Subject, blur: Blur) -> Filter:
    progress.note(f"No blur shows in {image.name}, so it is left as it is.")
    return Filter(estimated={"blur": "none", "lens_sigma": blur.sigma})


def _by_shake(
    image: Subject, pieces: list[Array], blur: Blur, size: int, method: str
) -> Array | None:
    found = shake.fitted_shake(pieces, blur, size)
    if method == "auto" and found.misfit > shake.LIKELY:
        return None
    if (ghost := fitted_ghost(pieces)) and ghost[1] > STRONG_GHOST:
        progress.warn(
            f"{image.name} looks doubled. Taken as a blur, the result lies between the two copies.",
            "Use deghost, which keeps the image where it is.",
        )
    elif found.misfit > shake.FOUND:
        progress.warn(
            f"The shake found in {image.name} fits it only roughly, and may leave echoes.",
            "Look at the result; try another size, or method=model.",
        )
    return found.psf


def _like(image: Subject, sharp: Path | None, found: dict[str, Any]) -> list[Array] | None:
    other = Subject.of(open_image(sharp), image.memory) if sharp else image.other
    found["compared_with"] = other.name if other else "a power law"
    if other is None:
        return None
    if min(other.size) < SMALLEST_IMAGE or not np.ptp(other.sample, axis=0).any():
        raise ReliefError(f"{other.name} is too small or too blank to compare spectra with.")
    return sample_of(other).pieces


def _by_patch(
    image: Subject, sharp: Path | None, at: tuple[int, int] | None, size: int, found: dict[str, Any]
) -> Array:
    source = grey(image.source)
    if sharp is None:
        assert at is not None
        around = source.read(Window(*at, 1, 1).grown(size // 2 + 1))[..., 0]
        return blur_reference.point_psf(around, image.name)
    patch = blur_reference.checked_patch(grey(open_image(sharp)), sharp.name, source, size)
    if at is None:
        found["x"], found["y"] = at = blur_reference.located(source, patch)
    blurred = source.read(Window(*at, patch.shape[1], patch.shape[0]))[..., 0]
    return blur_reference.patch_psf(blurred, patch, size, sharp.name)


def _by_edges(
    image: Subject, pieces: list[Array], size: int, expansion: str, found: dict[str, Any]
) -> Filter:
    taps = []
    for axis, name in ((1, "x"), (0, "y")):
        blurred, steps = edge_filter.fragments(pieces, axis, size // 2 + 2)
        if len(blurred) < edge_filter.FEWEST_FRAGMENTS:
            raise ReliefError(
                f"{image.name} has too few clean edges across {name} for method=edges. "
                "Leave out the method."
            )
        recursive = edge_filter.identified(blurred, steps)
        expand = edge_filter.causal if expansion == "causal" else edge_filter.two_sided
        taps.append(edge_filter.without_delay(expand(recursive)))
        found[name] = {
            "fragments": len(blurred),
            "numerator": recursive.numerator,
            "denominator": recursive.denominator,
            "taps": taps[-1],
        }
    across, down = taps
    run = each_band(lambda band: ndimage.convolve1d(ndimage.convolve1d(band, across, 1), down, 0))
    return Filter(run, (len(across) // 2, len(down) // 2), found)
