"""Least-squares matching (LSM): each patch's position and affine shape, with a covariance.

For a template f and the moving image g, Gauss-Newton minimises over the patch's pixels u

    sum w(u) (f(u) - offset - gain g(position + shape u))^2

with a prior on the shape. Both patches are brought to zero mean and unit variance under the
Gaussian window w, and the gradient is the mean of theirs. The unknowns, in order, are the shift
(2), the change of shape (4, by rows), the offset and the gain.
"""

from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel as compiled
from restore.resampling.resample import sample

# A shape that was fitted to neighbours is about this good. It holds where a patch has one corner.
SHAPE_SIGMA = 0.1
# The window's radius in standard deviations: the corners still count, and the centre leads.
WINDOW_SIGMAS = 1.5
# With less than this share of its window on valid pixels, a patch is not fitted.
LEAST_COVER = 0.7
MOST_ROUNDS = 12
# No patch is flawless; this floor on the residual variance keeps the priors in force.
LEAST_VARIANCE = 1e-6
UNKNOWNS = 8


@dataclass(frozen=True)
class LsmSettings:
    """The fit stops at steps under `precision`. Cubic convolution is quick, but moves fine detail
    by up to 0.02 px; the spline kernel does not."""

    precision: float
    kernel: str


@dataclass(frozen=True)
class LineConstraint:
    """Epipolar lines through the guesses; a match may leave its line by a sigma of `slack` px."""

    directions: Array
    slack: float


@dataclass(frozen=True)
class LsmFit:
    """A score is NaN where too little was valid; a covariance, where nothing fixed the shift."""

    positions: Array
    shapes: Array
    scores: Array
    covariances: Array


def patches(
    pixels: Array, centres: Array, shapes: Array, radius: int, kernel: str = "cubic"
) -> Array:
    """N x side x side values at `centre + shape @ (column, row)`, counted from the middle."""
    x, y = _patch_positions(np.ascontiguousarray(centres), np.ascontiguousarray(shapes), radius)
    return sample(pixels, x, y, kernel)


def fit(
    templates: Array,
    pixels: Array,
    guesses: Array,
    shapes: Array,
    settings: LsmSettings,
    constraint: LineConstraint | None = None,
) -> LsmFit:
    """Fit `templates`, which have a ring of one pixel for their gradients, to `pixels`."""
    radius = templates.shape[1] // 2
    offsets = np.arange(1 - radius, radius) * WINDOW_SIGMAS / (radius - 1)
    window = np.exp(-(offsets[:, None] ** 2 + offsets**2) / 2).astype(np.float32)
    positions, fitted = guesses.copy(), shapes.copy()
    seen = np.empty_like(templates)
    priors = np.zeros((len(guesses), UNKNOWNS, UNKNOWNS))
    previous, pace = np.zeros_like(guesses), np.ones(len(guesses))
    live = np.arange(len(guesses))
    for _ in range(MOST_ROUNDS):
        shape = fitted[live]
        seen[live] = patch = patches(pixels, positions[live], shape, radius, settings.kernel)
        rows, weight = _design(templates[live], patch, window, 1.0)
        products = (rows @ rows.mT).astype(np.float64)
        variance = np.maximum(products[:, -1, -1] / weight, LEAST_VARIANCE)

        prior, pull = np.zeros((len(live), UNKNOWNS, UNKNOWNS)), np.zeros((len(live), UNKNOWNS))
        prior[:, range(2, 6), range(2, 6)] = SHAPE_SIGMA**-2
        pull[:, 2:6] = (inverse(shape) @ shapes[live] - np.eye(2)).reshape(-1, 4) / SHAPE_SIGMA**2
        if constraint:
            normal = constraint.directions[live, ::-1] * [-1, 1] / constraint.slack
            row = (normal[:, None] @ shape)[:, 0]
            prior[:, :2, :2] = row[:, :, None] * row[:, None]
            pull[:, :2] = row * (normal * (guesses[live] - positions[live])).sum(1, keepdims=True)
        priors[live] = prior = variance[:, None, None] * (prior + 1e-6 * np.eye(UNKNOWNS))
        wanted = products[:, :-1, -1] + variance[:, None] * pull
        step = np.linalg.solve(products[:, :-1, :-1] + prior, wanted[..., None])[..., 0]

        # Differences understate the slope of fine texture, so steps overshoot: slow on reversal.
        length = np.hypot(step[:, 0], step[:, 1])
        pace[live] *= np.where((step[:, :2] * previous[live]).sum(axis=1) < 0, 0.75, 1)
        previous[live] = step[:, :2]
        step *= (pace[live] / np.maximum(length, 1))[:, None]
        change = step[:, 2:6].clip(-0.2, 0.2)
        positions[live] += (shape @ step[:, :2, None])[..., 0]
        fitted[live] += shape @ change.reshape(-1, 2, 2)
        live = live[np.maximum(length, np.abs(change).max(axis=1)) > settings.precision]
        if not len(live):
            break
    scores, covariances = _quality(templates, seen, window, priors)
    return LsmFit(positions, fitted, scores, fitted @ covariances @ fitted.mT)


def inverse(matrices: Array) -> Array:
    """Of N x 2 x 2; a singular one gives infinities or NaN, not an error."""
    a, b, c, d = matrices.reshape(-1, 4).T
    with np.errstate(all="ignore"):
        return (np.stack([d, -b, -c, a], axis=1) / (a * d - b * c)[:, None]).reshape(-1, 2, 2)


def _quality(templates: Array, seen: Array, window: Array, priors: Array) -> tuple[Array, Array]:
    """The ZNCC, and the covariance of the shift in the template's pixels.

    Only the gradient that both patches share fixes the shift; the rest is noise. So the normal
    matrix is that of the mean gradient less that of the half difference. Neighbouring residuals
    are alike after interpolation and compression, which leaves fewer independent ones.
    """
    rows, weight = _design(templates, seen, window, 1.0)
    noise = _design(templates, seen, window, -1.0)[0][:, :6]
    design, residuals = rows[:, :-1], rows[:, -1].reshape(-1, *window.shape)
    squares = (residuals**2).sum(axis=(1, 2)).astype(np.float64)
    variance = np.maximum(squares / weight, LEAST_VARIANCE)
    dependence = np.ones(len(rows))
    for lagged in (residuals[:, 1:] * residuals[:, :-1], residuals[..., 1:] * residuals[..., :-1]):
        dependence *= 1 + 2 * np.maximum(lagged.sum(axis=(1, 2)) / (squares + 1e-12), 0)

    whole = design @ design.mT + priors
    shared = whole.copy()
    shared[:, :2, :2] -= noise[:, :2] @ noise[:, :2].mT
    fixed = np.linalg.eigvalsh(shared)[:, 0] > 0
    gain = np.linalg.inv(np.where(fixed[:, None, None], shared, whole))[:, :2]
    scatter = (design * window.ravel()) @ design.mT * dependence[:, None, None] + priors
    covariances = variance[:, None, None] * gain @ scatter @ gain.mT
    covariances[~fixed] = np.nan
    covered = weight >= LEAST_COVER * window.sum()
    scores = np.where(rows[:, -2].any(axis=1), 1 - squares / weight / 2, 0)
    return np.where(covered, scores, np.nan), covariances


@compiled
def _patch_positions(centres: Array, shapes: Array, radius: int) -> tuple[Array, Array]:
    side = 2 * radius + 1
    x, y = np.empty((len(centres), side, side)), np.empty((len(centres), side, side))
    for n in range(len(centres)):
        for j in range(side):
            for i in range(side):
                u, v = i - radius, j - radius
                x[n, j, i] = centres[n, 0] + shapes[n, 0, 0] * u + shapes[n, 0, 1] * v
                y[n, j, i] = centres[n, 1] + shapes[n, 1, 0] * u + shapes[n, 1, 1] * v
    return x, y


@compiled
def _design(templates: Array, seen: Array, window: Array, sign: float) -> tuple[Array, Array]:
    """For each patch, a weighted row per unknown and one of residuals; and the window's weight.

    `sign` -1 takes half the difference of the gradients instead of their mean. The rows are zero
    at nodata, and everywhere if either patch is flat.
    """
    side = len(window)
    rows = np.zeros((len(templates), UNKNOWNS + 1, side * side), np.float32)
    totals, roots, valid = np.empty(len(templates)), np.sqrt(window), np.empty((side, side))
    for n in range(len(templates)):
        a, b = templates[n], seen[n]
        total, sum_a, sum_b, square_a, square_b = 1e-30, 0.0, 0.0, 0.0, 0.0
        for j in range(side):
            for i in range(side):
                p, q = float(a[j + 1, i + 1]), float(b[j + 1, i + 1])
                around = a[j, i + 1] + a[j + 2, i + 1] + a[j + 1, i] + a[j + 1, i + 2]
                around += b[j, i + 1] + b[j + 2, i + 1] + b[j + 1, i] + b[j + 1, i + 2]
                valid[j, i] = not np.isnan(around + p + q)
                if valid[j, i]:
                    w = np.float64(window[j, i])
                    total, sum_a, sum_b = total + w, sum_a + w * p, sum_b + w * q
                    square_a, square_b = square_a + w * p * p, square_b + w * q * q
        totals[n], mean_a, mean_b = total, sum_a / total, sum_b / total
        spread_a, spread_b = square_a / total - mean_a**2, square_b / total - mean_b**2
        if not (spread_a > 1e-12 * mean_a**2 and spread_b > 1e-12 * mean_b**2):
            continue
        gain_a, gain_b = 1 / np.sqrt(spread_a), 1 / np.sqrt(spread_b)
        for j in range(side):
            for i in range(side):
                if not valid[j, i]:
                    continue
                root, k, u, v = roots[j, i], j * side + i, i - side // 2, j - side // 2
                of_a, of_b = root * gain_a / 4, sign * root * gain_b / 4
                gx = of_a * (a[j + 1, i + 2] - a[j + 1, i]) + of_b * (b[j + 1, i + 2] - b[j + 1, i])
                gy = of_a * (a[j + 2, i + 1] - a[j, i + 1]) + of_b * (b[j + 2, i + 1] - b[j, i + 1])
                p = root * gain_a * (a[j + 1, i + 1] - mean_a)
                q = root * gain_b * (b[j + 1, i + 1] - mean_b)
                rows[n, 0, k], rows[n, 2, k], rows[n, 3, k] = gx, gx * u, gx * v
                rows[n, 1, k], rows[n, 4, k], rows[n, 5, k] = gy, gy * u, gy * v
                rows[n, 6, k], rows[n, 7, k], rows[n, 8, k] = root, p + q, p - q
    return rows, totals
