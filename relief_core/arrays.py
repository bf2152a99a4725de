"""Names for the array types, and the robust statistics that every package uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Size = tuple[int, int]
"""(width, height) in pixels."""

# The standard deviation of a normal distribution over its median absolute deviation.
SIGMA_PER_MAD = 1.4826


def nmad(values: Array) -> float:
    """The normalised median absolute deviation of the finite values; NaN if there are none."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return float("nan")
    return SIGMA_PER_MAD * float(np.median(np.abs(finite - np.median(finite))))


def unit(vectors: Array) -> Array:
    """Vectors along the last axis, scaled to length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
