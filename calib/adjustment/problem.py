"""A bundle adjustment's input: the unknowns with their starting values, and the observations.

Every observation is one pixel, explained by

    pixel = lens.project(camera_from_world @ world_from_target @ target_from_face @ point)

where a problem with no `views` or no `faces` leaves that step out. Positions enter only as
differences in float64, so map coordinates need no shifting.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.cameras.frame import POSE_PARAMETERS
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose, cross_matrix
from relief_core.arrays import Array

# A direction that a prior's correlations fix exactly is given this variance, to keep it finite.
STIFFEST = 1e-10


@dataclass(frozen=True, eq=False)
class Prior:
    """A Gaussian belief about a lens (over its `parameter_names`) or a pose (POSE_PARAMETERS).

    `spread` is a vector of sigmas or a covariance matrix. Infinity says nothing about a
    parameter, and 0 holds it at its starting value.
    """

    mean: Lens | Pose
    spread: Array

    @cached_property
    def sigmas(self) -> Array:
        spread = np.asarray(self.spread, np.float64)
        return spread if spread.ndim == 1 else np.sqrt(np.diag(spread))

    @cached_property
    def whitening(self) -> Array:
        """The matrix that turns a departure from the mean into independent unit normals."""
        known = np.flatnonzero((self.sigmas > 0) & np.isfinite(self.sigmas))
        scaled = np.eye(len(self.sigmas))[known] / self.sigmas[known, None]
        if np.ndim(self.spread) == 1:
            return scaled
        block, sigmas = self.spread[np.ix_(known, known)], self.sigmas[known]
        values, vectors = np.linalg.eigh(block / np.outer(sigmas, sigmas))
        return (vectors / np.sqrt(np.maximum(values, STIFFEST))).T @ scaled

    def linearized(self, value: Lens | Pose) -> tuple[Array, Array]:
        """The whitened departure of `value`, and its derivative by the parameters."""
        if isinstance(value, Lens):
            assert isinstance(self.mean, Lens)
            return self.whitening @ (value.parameters - self.mean.parameters), self.whitening
        assert isinstance(self.mean, Pose)
        change = pose_change(self.mean, value)
        turn, slope = cross_matrix(change[:3]), np.eye(6)
        slope[:3, :3] += turn @ turn / 12 - turn / 2  # the series of SO(3)'s inverse Jacobian
        return self.whitening @ change, self.whitening @ slope


def pose_change(start: Pose, end: Pose) -> Array:
    """The six numbers for which `start.perturbed` gives `end`, for turns short of 180 degrees."""
    turn = end.rotation @ start.rotation.T
    sines = (turn - turn.T)[[2, 0, 1], [1, 2, 0]] / 2
    angle = np.arctan2(np.linalg.norm(sines), (np.trace(turn) - 1) / 2)
    return np.concatenate([sines / np.sinc(angle / np.pi), end.position - start.position])


@dataclass(frozen=True, eq=False)
class LensUnknown:
    """`free` names the parameters to solve for. With `tied`, fy keeps its ratio to fx."""

    lens: Lens
    free: Collection[str] = ()
    tied: bool = False
    prior: Prior | None = None

    @property
    def basis(self) -> Array:
        """Parameters x freedoms: how each freedom moves the parameters."""
        free = _free(self.lens.parameter_names, self.free, self.prior)
        basis = np.eye(len(free))
        if self.tied:
            basis[1, 0], free[1] = self.lens.fy / self.lens.fx, False
        return basis[:, free]


@dataclass(frozen=True, eq=False)
class PoseUnknown:
    """`free` names the POSE_PARAMETERS to solve for; () holds the pose."""

    pose: Pose
    free: Collection[str] = POSE_PARAMETERS
    prior: Prior | None = None

    @cached_property
    def mask(self) -> Array:
        return _free(POSE_PARAMETERS, self.free, self.prior)

    @property
    def basis(self) -> Array:
        return np.eye(6)[:, self.mask]


def _free(names: tuple[str, ...], free: Collection[str], prior: Prior | None) -> Array:
    mask = np.array([name in free for name in names])
    return mask & (prior.sigmas > 0) if prior else mask


@dataclass(frozen=True, eq=False)
class Observations:
    """N pixels, each with the indexes of its camera and its point, and of its view and face.

    `sigma` is per coordinate, in pixels. Only its ratios matter, unless `adjust` is told not to
    rescale it. `protected` observations are never taken for outliers.
    """

    pixels: Array
    camera: Array
    point: Array
    sigma: Array | float = 1.0
    view: Array | None = None
    face: Array | None = None
    protected: Array | bool = False

    def __len__(self) -> int:
        return len(self.pixels)


@dataclass(frozen=True, eq=False)
class Problem:
    """`cameras` are camera_from_world, `views` target_from_world and `faces` face_from_target.

    `lens_of` gives each camera's lens; by default each has its own.
    `point_sigma` broadcasts to the M x 3 `points`: 0 holds a coordinate, infinity frees it (a tie
    point), and any other value is a prior about `surveyed` (a control point).
    `fixed_base` keeps the second camera at its distance from the first, which must be held.
    `sparse` is for a block: many cameras, each of which shares free points with a few others.
    """

    lenses: tuple[LensUnknown, ...]
    cameras: tuple[PoseUnknown, ...]
    points: Array
    observations: Observations
    lens_of: tuple[int, ...] = ()
    point_sigma: Array | float = 0.0
    surveyed: Array | None = None
    """Where the control points were measured to be; by default, the starting `points`."""
    views: tuple[PoseUnknown, ...] = ()
    faces: tuple[PoseUnknown, ...] = ()
    fixed_base: bool = False
    sparse: bool = False

    def __post_init__(self) -> None:
        if not self.lens_of:
            object.__setattr__(self, "lens_of", tuple(range(len(self.cameras))))
        if self.surveyed is None:
            object.__setattr__(self, "surveyed", self.points)

    @property
    def point_sigmas(self) -> Array:
        return np.broadcast_to(np.asarray(self.point_sigma, np.float64), self.points.shape)

    def lens(self, camera: int) -> Lens:
        return self.lenses[self.lens_of[camera]].lens
