"""Filling every pixel of the left image, for those who would rather have a guess than a hole.

A gap's pixel looks in eight directions for the nearest disparity. If a nearer surface to its
right hides it from the other camera, it belongs to the background on its left. Otherwise it takes
a median of what it sees, which favours what is close and of like brightness.
"""

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.jit import kernel
from relief_core.raster.sources import Store
from relief_core.raster.windows import Window, tile_windows
from stereo.matching.pyramid import ScaledImage

STRIP_PIXELS = 500_000
# What lies this many mean steps of brightness away has half the weight.
LIKENESS = 1.5
# A gap counts as an occlusion if it is at most this many pixels wider than the step beside it.
OCCLUSION_SLACK = 3.0
# The sigma of a guess: this many pixels, and so many more for each pixel from the nearest value.
LEAST_SIGMA, SIGMA_PER_PIXEL = 1.0, 0.25

# The last axis of what is seen in a direction.
VALUE, DISTANCE, BRIGHTNESS = range(3)


def fill_all(
    values: Store, sigma: Store, interpolated: Store, left: ScaledImage, memory: int
) -> None:
    """Give every pixel that has an image a value. A gap may span any number of strips."""
    width = values.size[0]
    strips = tile_windows(values.size, width, max(STRIP_PIXELS // width, 16))
    with progress.step("Filling", 2 * len(strips)) as step:
        # What each strip sees below itself, found from the bottom up.
        below = Store((9 * (width + 2), len(strips)), 1, memory)
        front = _nothing(width)
        for index, strip in reversed(list(enumerate(strips))):
            below.write(Window(0, index, below.size[0], 1), front.reshape(1, -1))
            front = _seen(values.read(strip)[..., 0], left.grey(strip), front, upwards=True)[0]
            step.advance()
        front = _nothing(width)
        for index, strip in enumerate(strips):
            known, image = values.read(strip)[..., 0], left.grey(strip)
            under = below.read(Window(0, index, below.size[0], 1)).reshape(front.shape)
            lower = _seen(known, image, under, upwards=True)
            upper = _seen(known, image, front, upwards=False)
            front = upper[-1]
            guesses, sigmas = known.copy(), sigma.read(strip)[..., 0]
            _guess(known, image, upper, lower, np.empty((8, 4), np.float32), guesses, sigmas)
            filled = np.isnan(known) & np.isfinite(guesses)
            values.write(strip, guesses)
            sigma.write(strip, sigmas)
            interpolated.write(strip, interpolated.read_raw(strip)[..., 0] | filled)
            step.advance()


def _nothing(width: int) -> Array:
    return np.full((width + 2, 3, 3), np.nan, np.float32)


def _seen(values: Array, image: Array, front: Array, upwards: bool) -> Array:
    """[y, x + 1, direction]: the nearest value in each direction that the sweep comes from."""
    seen = np.empty((len(values), *front.shape), np.float32)
    seen[:, [0, -1]] = np.nan
    _carry(values, image, front, upwards, seen)
    return seen


@kernel
def _carry(values: Array, image: Array, front: Array, upwards: bool, seen: Array) -> None:
    height, width = values.shape
    for row in range(height):
        y = height - 1 - row if upwards else row
        for x in range(width):
            value = values[y, x]
            for way in range(3):
                distance, brightness = np.float32(0), image[y, x]
                if np.isnan(values[y, x]):
                    value, brightness = front[x + way, way, VALUE], front[x + way, way, BRIGHTNESS]
                    distance = front[x + way, way, DISTANCE] + np.float32(1 if way == 1 else 1.414)
                seen[y, x + 1, way, VALUE] = value
                seen[y, x + 1, way, DISTANCE] = distance
                seen[y, x + 1, way, BRIGHTNESS] = brightness
        front = seen[y]


@kernel
def _guess(
    values: Array,
    image: Array,
    upper: Array,
    lower: Array,
    seen: Array,
    guesses: Array,
    sigmas: Array,
) -> None:
    height, width = values.shape
    for y in range(height):
        before = after = 0
        for x in range(width):
            if not np.isnan(values[y, x]):
                before = x
                continue
            while after < width - 1 and (after < x or np.isnan(values[y, after])):
                after += 1
            if np.isnan(image[y, x]):
                continue
            for way, at in enumerate((before, after)):
                seen[way, VALUE], seen[way, DISTANCE] = values[y, at], abs(at - x)
                seen[way, BRIGHTNESS] = image[y, at]
            for way in range(3):
                for part in range(3):
                    seen[2 + way, part] = upper[y, x + 1, way, part]
                    seen[5 + way, part] = lower[y, x + 1, way, part]
            guess = _median(seen, image[y, x])
            behind, ahead = values[y, before], values[y, after]
            if ahead - behind > max(after - x - OCCLUSION_SLACK, OCCLUSION_SLACK):
                guess = min(guess, behind)
            squares = total = 0.0
            for way in range(8):
                if seen[way, 3] > 0:
                    drift = SIGMA_PER_PIXEL * seen[way, DISTANCE]
                    squares += seen[way, 3] * ((seen[way, VALUE] - guess) ** 2 + drift**2)
                    total += seen[way, 3]
            guesses[y, x], sigmas[y, x] = guess, np.sqrt(squares / total + LEAST_SIGMA**2)


@kernel
def _median(seen: Array, brightness: float) -> float:
    """The weighted median of the values seen. It leaves the weights in the last column."""
    for way in range(8):
        unlike = (seen[way, BRIGHTNESS] - brightness) / LIKENESS
        weight = 1 / ((1 + unlike * unlike) * seen[way, DISTANCE])
        seen[way, 3] = 0 if np.isnan(seen[way, VALUE]) else weight if weight > 1e-12 else 1e-12
    median, least = np.nan, np.inf
    for way in range(8):
        cost = 0.0
        for other in range(8):
            if seen[other, 3] > 0:
                cost += seen[other, 3] * abs(seen[other, VALUE] - seen[way, VALUE])
        if seen[way, 3] > 0 and cost < least:
            median, least = seen[way, VALUE], cost
    return median
