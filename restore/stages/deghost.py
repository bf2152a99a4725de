import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError, UsageError
from restore.deconvolution.alike_bands import on_alike_bands
from restore.deconvolution.dark_ghost import dark_filter
from restore.deconvolution.diagnosis import Ghost, find_ghost, sample_of
from restore.deconvolution.ghost import FAINTEST, SURE, fitted_ratio, side_evidence
from restore.deconvolution.plan import DeblurSettings, check_fits, deconvolving
from restore.deconvolution.psf import Shift, doubling
from restore.framework.parameters import Between
from restore.framework.stage import Filter, Subject

# On a smaller image, a given ghost cannot be checked.
SMALLEST_CHECKED = 128


def _estimates(values: Mapping[str, Any]) -> bool:
    return values.get("ratio") is None or not (values.get("shift") or values.get("shift_y"))


@on_alike_bands(_estimates)
def deghost(
    image: Subject,
    shift: Annotated[float, Between(-250, 250)] | None = None,
    shift_y: Annotated[float, Between(-250, 250)] | None = None,
    ratio: Annotated[float, Between(0.01, 100)] | None = None,
    border: Literal["unknown", "dark"] = "unknown",
    method: Literal["sparse", "wiener", "least-squares"] | None = None,
    noise: Annotated[float, Between(0, 1e9)] | None = None,
    smoothing: Annotated[float, Between(0.01, 100)] = 1.0,
) -> Filter:
    """Removes the second copy from a doubled image, (f(x) + ratio f(x - shift)) / (1 + ratio).

    shift: Pixels from the image to its ghost, to the right. Estimated if neither shift is given;
        the weaker copy is then the ghost.
    shift_y: The same, downwards.
    ratio: The ghost's brightness over the image's. Estimated if not given.
    border: A photograph's is unknown. Dark means that both copies lie whole on black.
    method: Sparse if not given; with a dark border least squares, which is exact without noise.
    noise: Its standard deviation, in the image's units. Estimated if not given.
    smoothing: Above 1 gives less noise and ringing, below 1 more detail.
    """
    found: dict[str, Any] = {}
    sample = sample_of(image)
    if shift is None and shift_y is None:
        if (ghost := find_ghost(sample)) is None:
            progress.warn(
                f"No ghost shows in {image.name}, so it is left as it is.",
                "If there is a faint or a very near one, give its shift and ratio.",
            )
            return Filter(estimated={"ghost": "none"})
        _require_side(image, ghost)
        offset = (ghost.opposite if ratio and ratio > 1 else ghost).shift
        found = {"shift": offset[0], "shift-y": offset[1], "confidence": ghost.confidence}
        if ratio is None:
            ratio = found["ratio"] = ghost.ratio
    else:
        offset = (shift or 0.0, shift_y or 0.0)
        if math.hypot(*offset) < 0.1:
            raise UsageError(
                "A ghost needs a shift. Give shift or shift-y, or neither to estimate it."
            )
        check_fits(image, doubling(offset, 1))
        if ratio is None:
            ratio = found["ratio"] = _ratio(image, sample.pieces, offset)
        elif min(image.size) >= SMALLEST_CHECKED:
            _check(image, sample.pieces, offset, ratio)
    method = found["method"] = method or ("least-squares" if border == "dark" else "sparse")
    if (border, method) == ("dark", "least-squares") and not (offset[0] % 1 or offset[1] % 1):
        return dark_filter(image, (int(offset[0]), int(offset[1])), ratio, found)
    settings = DeblurSettings(method, border, noise, smoothing)
    return deconvolving(image, doubling(offset, ratio), settings, found)


def _require_side(image: Subject, ghost: Ghost) -> None:
    if not ghost.certain:
        raise ReliefError(
            f"{image.name} is doubled, but which copy is the ghost cannot be told, and the wrong "
            f"one would move the image by {math.hypot(*ghost.shift):.1f} px. "
            f"Give {ghost.stage} or {ghost.opposite.stage}."
        )


def _ratio(image: Subject, pieces: list[Array], shift: Shift) -> float:
    weaker = fitted_ratio(pieces, shift)
    if weaker < FAINTEST:
        _warn_of_none(image)
    elif side_evidence(pieces, shift, weaker, image) <= -SURE:
        progress.warn(
            f"At this shift the ghost in {image.name} is the stronger copy; the weaker is kept.",
            "If the stronger copy is the true one, change the sign of the shift.",
        )
        return round(1 / weaker, 3)
    return max(weaker, 0.01)


def _check(image: Subject, pieces: list[Array], shift: Shift, ratio: float) -> None:
    """Say so if the image contradicts the ghost that was given."""
    weaker = min(ratio, 1 / ratio)
    if weaker > 2 * FAINTEST and fitted_ratio(pieces, shift) < weaker / 2:
        _warn_of_none(image)
    elif side_evidence(pieces, shift, weaker, image) * np.sign(1 - ratio) <= -SURE:
        progress.warn(
            f"The ghost in {image.name} seems to lie on the other side, and if so the image has "
            f"moved by {math.hypot(*shift):.1f} px, which biases every height.",
            "Change the sign of the shift.",
        )


def _warn_of_none(image: Subject) -> None:
    progress.warn(
        f"Little or no ghost shows in {image.name} at the given shift.",
        "Leave out the shift, so that it is estimated.",
    )
