"""Endless hills with a mottled surface and, if wanted, buildings. Their heights are exact."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from calib.cameras.frame import Rays
from relief_core.arrays import Array
from relief_core.jit import inlined, kernel

# The side of the tables of heights and of texture, which repeat; a power of two.
TABLE = 1024
# Each octave of texture is this much coarser, and is turned, so that the sum never repeats.
OCTAVE, OCTAVE_TURN, OCTAVES = 2.63, 0.83, 5
# The finest octave has this many table cells to one GSD.
CELLS_PER_PIXEL = 2.0
LOWLAND, UPLAND = np.array([104.0, 132.0, 88.0]), np.array([160.0, 140.0, 112.0])


@dataclass(frozen=True)
class Terrain:
    """Ground about `centre` whose heights span `relief`, with a few hills across `extent`.

    `gsd` is the ground sample distance, which the texture is band-limited to, and
    `contrast` the texture's standard deviation in grey levels. `buildings` is their number.
    All octaves have one pattern, so features also match their own larger copies elsewhere, unless
    every other octave is `mirrored`.
    """

    centre: tuple[float, float, float] = (0.0, 0.0, 0.0)
    extent: float = 1000.0
    relief: float = 100.0
    gsd: float = 1.0
    contrast: float = 25.0
    buildings: int = 0
    seed: int = 0
    mirrored: bool = False

    def heights(self, x: Array, y: Array) -> Array:
        """The true height of the surface, roofs included, at positions of any shape."""
        x, y = np.broadcast_arrays(x, y)
        above = np.stack([x, y, np.full(x.shape, self.centre[2] + self._top)], axis=-1)
        origins = above.reshape(-1, 3)
        down = np.broadcast_to([0.0, 0.0, -1.0], origins.shape)
        return self.meet(Rays(origins, down))[:, 2].reshape(x.shape)

    def meet(self, rays: Rays) -> Array:
        """Where each ray first meets the surface; NaN for one that does not point down."""
        points = np.ascontiguousarray(rays.origins - self.centre)
        _march(points, np.array(rays.directions, order="C"), *self._ground, self._top, self._boxes)
        return points + self.centre

    def __call__(self, rays: Rays) -> Array:
        points = self.meet(rays) - self.centre
        mottle = np.empty(len(points))
        # Sheared by the height, so that walls have texture too.
        across = (points[:, :2] + points[:, 2:] * (0.2, 0.15)) * (CELLS_PER_PIXEL / self.gsd)
        hand = -1.0 if self.mirrored else 1.0
        _mottle(np.nan_to_num(across), _field(self.seed + 1, 0.11, 0.0), hand, mottle)
        upland = np.clip(points[:, 2:] / (self.relief or 1) + 0.5, 0, 1)
        return LOWLAND + upland * (UPLAND - LOWLAND) + self.contrast * mottle[:, None]

    @property
    def _top(self) -> float:
        return float(max(self.relief / 2, self._boxes[:, 5].max(initial=0))) + self.gsd

    @cached_property
    def _ground(self) -> tuple[Array, float, float]:
        """The table of heights, its cells to a unit of length, and the steepest slope."""
        field = _field(self.seed, 0.011, 1.6)
        table = self.relief * ((field - field.min()) / np.ptp(field) - 0.5)
        scale = TABLE / (1.5 * self.extent)
        rises = [np.abs(np.roll(table, 1, axis) - table).max() for axis in (0, 1)]
        return table, scale, float(np.hypot(*rises)) * scale

    @cached_property
    def _boxes(self) -> Array:
        """One row for each building: its least x, y, z, then its greatest."""
        random = np.random.default_rng(self.seed)
        middle = random.uniform(-0.3, 0.3, (self.buildings, 2)) * self.extent
        half = random.uniform(0.012, 0.04, (self.buildings, 2)) * self.extent
        table, scale, _ = self._ground
        columns, rows = (middle * scale).astype(int).T
        roof = table[rows, columns] + random.uniform(0.02, 0.05, self.buildings) * self.extent
        floor = np.full(self.buildings, -self.relief)
        return np.column_stack([middle - half, floor, middle + half, roof])


@lru_cache(maxsize=8)
def _field(seed: int, cutoff: float, slope: float) -> Array:
    """Periodic noise of unit variance, falling as 1 / f^slope and fading at `cutoff` cycles."""
    frequency = np.hypot(np.fft.fftfreq(TABLE)[:, None], np.fft.rfftfreq(TABLE))
    gain = np.exp(-((frequency / cutoff) ** 2) / 2) / np.hypot(frequency, 1.5 / TABLE) ** slope
    gain[0, 0] = 0
    noise = np.random.default_rng(seed).standard_normal((TABLE, TABLE))
    field = np.fft.irfft2(np.fft.rfft2(noise) * gain)
    return (field / field.std()).astype(np.float32)


@inlined
def _lookup(table: Array, x: float, y: float) -> float:
    left, top = int(np.floor(x)), int(np.floor(y))
    u, v, last = x - left, y - top, TABLE - 1
    upper, lower = table[top & last], table[(top + 1) & last]
    here, beside = left & last, (left + 1) & last
    above = upper[here] * (1 - u) + upper[beside] * u
    return above * (1 - v) + (lower[here] * (1 - u) + lower[beside] * u) * v


@kernel
def _mottle(positions: Array, table: Array, hand: float, out: Array) -> None:
    cosine, sine = np.cos(OCTAVE_TURN) / OCTAVE, np.sin(OCTAVE_TURN) / OCTAVE
    for n in range(len(out)):
        x, y, total = positions[n, 0], positions[n, 1], 0.0
        for _ in range(OCTAVES):
            total += _lookup(table, x, y)
            x, y = cosine * x - sine * y + 311.0, hand * (sine * x + cosine * y) + 173.0
        out[n] = total / np.sqrt(OCTAVES)


@kernel
def _march(
    points: Array,
    directions: Array,
    table: Array,
    scale: float,
    slope: float,
    top: float,
    boxes: Array,
) -> None:
    """Move each point along its ray, in steps too short to pass through the steepest hill."""
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        dx, dy, dz = directions[n, 0], directions[n, 1], directions[n, 2]
        along = np.nan
        if dz < -1e-3:
            along, closing = max((top - z) / dz, 0.0), slope * np.hypot(dx, dy) - dz
            for _ in range(5000):
                ground = _lookup(table, (x + along * dx) * scale, (y + along * dy) * scale)
                clearance = z + along * dz - ground
                along += clearance / closing
                if clearance * scale < 1e-5:
                    break
            for box in range(len(boxes)):
                enters, leaves = 0.0, along
                for axis in range(3):
                    step = directions[n, axis] if directions[n, axis] != 0 else 1e-300
                    near = (boxes[box, axis] - points[n, axis]) / step
                    far = (boxes[box, axis + 3] - points[n, axis]) / step
                    enters, leaves = max(enters, min(near, far)), min(leaves, max(near, far))
                if enters < leaves:
                    along = enters
        for axis in range(3):
            points[n, axis] += along * directions[n, axis]
