"""The y-parallax that rectification leaves: measuring it, and taking it out."""

from dataclasses import dataclass, field, replace

import cv2
import numpy as np
from numpy.polynomial.chebyshev import chebval2d, chebvander2d

from relief_core.arrays import Array, nmad
from relief_core.raster.sources import Store
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import for_each, threads_within
from stereo.matching.checks import Checked
from stereo.matching.pyramid import ScaledImage
from stereo.matching.simd import LANES
from stereo.matching.warp import resampled
from stereo.matching.windows import centred, softened

# The side of the squares in which the parallax is measured.
SQUARE = 8
# A square counts if its two images correlate at least this well.
LEAST_CORRELATION = 0.6
# No square is trusted beyond this, in pixels, so that a few sharp ones do not rule the fit.
BEST_SIGMA = 0.03
# Squares for each coefficient of the polynomial.
SQUARES_PER_TERM = 25
HIGHEST_DEGREE = 3
MOST_SQUARES = 20_000


@dataclass(frozen=True, eq=False)
class YParallax:
    """y_right - y_left, as a polynomial over the right image, in full-size pixels.

    Call it with N x 2 points of the left image. `rms` and `maximum` are over the matched area.
    """

    coefficients: Array = field(default_factory=lambda: np.zeros((1, 1)))
    box: tuple[float, float, float, float] = (0.0, 0.0, 1.0, 1.0)
    """(x, y, width, height) of the measured area. Outside it the polynomial is held level."""
    disparity_plane: Array = field(default_factory=lambda: np.zeros(3))
    """The disparity is about this times (x_left, y, 1): near enough for so slow a field."""
    rms: float = 0.0
    maximum: float = 0.0

    @staticmethod
    def constant(dy: float) -> "YParallax":
        return YParallax(np.full((1, 1), dy), rms=abs(dy), maximum=abs(dy))

    def __call__(self, points_left: Array) -> Array:
        x, y = np.asarray(points_left, np.float64).T
        a, b, c = self.disparity_plane
        return self.in_right(x - a * x - b * y - c, y)

    def in_right(self, x: Array, y: Array) -> Array:
        return chebval2d(*self.scaled(x, y), self.coefficients)

    def on_grid(self, x: Array, y: Array) -> Array:
        """At every column `x` and row `y` of the right image."""
        across, down = (
            np.polynomial.chebyshev.chebvander(each, len(self.coefficients) - 1)
            for each in self.scaled(x, y)
        )
        rows = (down @ self.coefficients.T).astype(np.float32)
        return np.einsum("yk,kx->yx", rows, across.T.astype(np.float32, order="C"))

    def scaled(self, x: Array, y: Array) -> tuple[Array, Array]:
        left, top, width, height = self.box
        u, v = 2 * (x - left) / width - 1, 2 * (y - top) / height - 1
        return np.clip(u, -1.1, 1.1), np.clip(v, -1.1, 1.1)


def measured_squares(match: Checked, window: Window, tile: Window) -> Array:
    """Rows of (x_left, y, disparity, dy, sigma) for the well-matched squares of a tile.

    Each is a least-squares fit of a small move along both axes, so that an error of the disparity
    does not pass for parallax along a slanted edge.
    """
    rows, columns = tile.height // SQUARE, tile.width // SQUARE
    if not rows or not columns:
        return np.empty((0, 5))
    inside = Window(tile.x, tile.y, columns * SQUARE, rows * SQUARE).within(window)
    warped = match.images.warped(match.disparities)
    a, b, known = centred(softened(match.images.reference, 0.25), softened(warped, 0.25), 7)

    def mean(values: Array) -> Array:
        return cv2.resize(values, (columns, rows), interpolation=cv2.INTER_AREA).astype(np.float64)

    # Five-point derivatives: three points understate fine texture's, and so overstate the move.
    derivative, same = np.array([1, -8, 0, 8, -1], np.float32) / 12, np.ones(1, np.float32)
    both = (a + b) * np.float32(0.5)
    gx = cv2.sepFilter2D(both, -1, derivative, same)[inside]
    gy = cv2.sepFilter2D(both, -1, same, derivative)[inside]
    known = cv2.erode(known, np.ones((3, 3), np.uint8))[inside]
    gx, gy, a, b = gx * known, gy * known, a[inside] * known, b[inside] * known
    aa, bb, ab = mean(a * a), mean(b * b), mean(a * b)
    xx, xy, yy = mean(gx * gx), mean(gx * gy), mean(gy * gy)
    with np.errstate(all="ignore"):
        level = (np.sqrt(aa) + np.sqrt(bb)) / 2
        to_a, to_b = level / np.sqrt(aa), level / np.sqrt(bb)
        xr, yr = (mean(g * a) * to_a - mean(g * b) * to_b for g in (gx, gy))
        determinant = xx * yy - xy * xy
        dx, dy = (yy * xr - xy * yr) / determinant, (xx * yr - xy * xr) / determinant
        residual = np.maximum(2 * level**2 - 2 * ab * to_a * to_b - dx * xr - dy * yr, 0)
        # After the blur, about a quarter of the pixels are independent.
        sigma = np.sqrt(residual * xx / determinant / (SQUARE**2 / 4))
        disparity = mean(np.nan_to_num(match.disparities[inside]) * known) / mean(known)
        good = (mean(known) > 0.7) & (ab > LEAST_CORRELATION * np.sqrt(aa * bb)) & (sigma < 0.5)
    y, x = (SQUARE * each + (SQUARE - 1) / 2 for each in np.nonzero(good))
    return np.column_stack([x + tile.x, y + tile.y, disparity[good], dy[good], sigma[good]])


def refitted(removed: YParallax, squares: Array, scale: int) -> YParallax:
    """The whole parallax, from squares measured at 1 / `scale` size with `removed` taken out."""
    if len(squares) < SQUARES_PER_TERM:
        return removed
    squares = squares[:: -(-len(squares) // MOST_SQUARES)]
    x_left, y = (scale * squares[:, :2] + (scale - 1) / 2).T
    disparity, rest, sigma = (scale * squares[:, 2:]).T
    x = x_left - disparity
    dy = removed.in_right(x, y) + rest
    side = SQUARE * scale
    box = (x.min() - side, y.min() - side, np.ptp(x) + 2 * side, np.ptp(y) + 2 * side)
    plane = np.linalg.lstsq(np.column_stack([x_left, y, np.ones_like(y)]), disparity)[0]
    model = YParallax(box=box, disparity_plane=plane)
    degree = max(
        n for n in range(HIGHEST_DEGREE + 1) if (n + 1) * (n + 2) / 2 * SQUARES_PER_TERM <= len(x)
    )
    orders = np.add.outer(np.arange(degree + 1), np.arange(degree + 1))
    design = chebvander2d(*model.scaled(x, y), (degree, degree))[:, orders.ravel() <= degree]
    coefficients = np.zeros(orders.shape)
    sigma = np.hypot(sigma, scale * BEST_SIGMA)
    coefficients[orders <= degree] = _robust_fit(design, dy, sigma, orders[orders <= degree])
    fitted = design @ coefficients[orders <= degree]
    rms, maximum = float(np.sqrt(np.mean(fitted**2))), float(np.abs(fitted).max())
    return replace(model, coefficients=coefficients, rms=rms, maximum=maximum)


def _robust_fit(design: Array, values: Array, sigma: Array, orders: Array) -> Array:
    """Cauchy-weighted least squares, in which curvature has to earn its place."""
    design, values = design / sigma[:, None], values / sigma
    prior = np.diag(np.where(orders > 1, 1 / (0.5 * np.median(sigma)) ** 2, 1e-6))
    weights = np.ones_like(values)
    for _ in range(6):
        normal = np.einsum("ni,nj->ij", design * weights[:, None], design)
        solution = np.linalg.solve(normal + prior, np.einsum("ni,n->i", design, weights * values))
        residuals = values - np.einsum("ni,i->n", design, solution)
        spread = max(nmad(residuals), 0.3)
        weights = 1 / (1 + (residuals / (2 * spread)) ** 2) / spread**2
    return solution


def without_y_parallax(
    right: ScaledImage, parallax: YParallax, scale: int, memory: int
) -> ScaledImage:
    """The right view at 1 / `scale` size, moved so that its rows are those of the left."""
    if parallax.maximum < 0.02 * scale:
        return right

    def move(tile: Window) -> None:
        wide = tile._replace(width=max(tile.width, LANES))
        y, x = (scale * np.arange(part.start, part.stop) + (scale - 1) / 2 for part in wide.slices)
        dy = parallax.on_grid(x, y) / np.float32(scale)
        above, below = int(np.floor(dy.min())) - 4, int(np.ceil(dy.max())) + 4
        around = wide._replace(y=tile.y + above, height=tile.height + below - above)
        dy -= above
        moved = resampled(right.brightness.read(around)[..., 0], dy, axis=0)
        store.write(tile, moved[:, : tile.width])

    size = right.size
    store = Store(size, 1, memory)
    threads = threads_within(memory // 2, 20_000_000)
    for_each(move, tile_windows(size, 1024, 256), "Registering", threads)
    return replace(right, brightness=store)
