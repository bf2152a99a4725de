"""The interpolation kernels, by name. Options import this, so it loads no heavy library."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from relief_core.errors import nearest

# The one value for which cubic convolution reproduces a parabola, and so does not shift a slope.
KEYS_A = -0.5
# The pole of the cubic spline's inverse filter. Its fifth power is 0.0014, where the taps stop.
SPLINE_POLE = math.sqrt(3) - 2


@dataclass(frozen=True)
class Kernel:
    """`weight` takes a distance in pixels, from 0 to `radius`, where it has fallen to nothing."""

    name: str
    radius: int
    weight: Callable[[float], float]


def _bspline(t: float) -> float:
    return (max(2 - t, 0) ** 3 - 4 * max(1 - t, 0) ** 3) / 6


def _cardinal_spline(t: float) -> float:
    terms = (SPLINE_POLE ** abs(k) * _bspline(abs(t - k)) for k in range(int(t) - 1, int(t) + 3))
    return math.sqrt(3) * sum(terms)


def _cubic(a: float) -> Kernel:
    def weight(t: float) -> float:
        if t <= 1:
            return ((a + 2) * t - (a + 3)) * t * t + 1
        return a * (t - 1) * (t - 2) ** 2

    return Kernel("cubic" if a == KEYS_A else f"cubic:a={a:g}", 2, weight)


def _lanczos(t: float) -> float:
    angle = math.pi * t
    return 4 * math.sin(angle) * math.sin(angle / 4) / angle**2 if t else 1.0


KERNELS = {
    each.name: each
    for each in (
        Kernel("nearest", 1, lambda t: float(t <= 0.5)),
        Kernel("bilinear", 1, lambda t: 1 - t),
        Kernel("bspline", 2, _bspline),  # smooths, and never overshoots
        Kernel("spline", 5, _cardinal_spline),  # the cubic B-spline that passes through the pixels
        _cubic(KEYS_A),
        Kernel("sinc", 4, _lanczos),
    )
}


@cache
def kernel_named(text: str) -> Kernel:
    """A name from KERNELS, or `cubic:a=-0.75`. Anything else raises ValueError, as parsers do."""
    name, _, settings = text.replace(" ", "").lower().partition(":")
    if name not in KERNELS:
        raise ValueError(nearest(name, KERNELS))
    if not settings:
        return KERNELS[name]
    key, _, value = settings.partition("=")
    try:
        a = float(value)
    except ValueError:
        a = math.nan
    if (name, key) != ("cubic", "a") or not -3 <= a <= 0:
        raise ValueError("only cubic takes a parameter: a, from -3 to 0, as in cubic:a=-0.75.")
    return _cubic(a)
