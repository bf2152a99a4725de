"""What each camera observed of the target, and the bundle adjustment problem that it makes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from calib.adjustment.problem import LensUnknown, Observations, PoseUnknown, Problem
from calib.cameras.pose import Pose
from calib.targets.target import Detection
from relief_core.arrays import Array, Size

# Relief under this share of a point set's extent says nothing about the lens.
FLAT = 0.01


@dataclass(frozen=True, eq=False)
class ObservedView:
    """The target's points in one image. Views of one `frame` were exposed at the same instant."""

    camera: int
    frame: int
    name: str
    size: Size
    detection: Detection
    picture: Array | None = None
    """The photograph, reduced to 8-bit grey, for the report."""
    left_out: str = ""
    """Why it takes no part, if it does not."""
    pose: Pose = field(default_factory=Pose.identity)
    """camera_from_target, from this camera's views alone."""
    error_px: float = 0.0
    """The median reprojection error at that `pose`, in pixels."""

    def __len__(self) -> int:
        return len(self.detection.pixels)

    @property
    def distance(self) -> float:
        """From the camera to the middle of its points."""
        return float(np.linalg.norm(self.pose.apply(self.detection.points.mean(axis=0))))

    @property
    def built_points(self) -> Array:
        """The points, with faces that are plainly out of place moved to about where they are."""
        found = self.detection
        points = found.points.astype(np.float64)
        for face, offset in found.offsets.items():
            points[found.faces == face] += offset
        return points


ObservedViews = Sequence[ObservedView]


def measured_detection(ids: Sequence[str], points: Array, pixels: Array) -> Detection:
    """Points that were measured elsewhere: they have no faces, and their blur is not known."""
    return Detection(tuple(ids), points, pixels, np.zeros(len(ids), int), float("nan"))


def shape_of(points: Array) -> tuple[Array, Array]:
    """A point set's three principal axes, longest first, and how far it reaches along each."""
    centred = points - points.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1].T[::-1]
    return axes, np.ptp(centred @ axes.T, axis=0)


def is_flat(points: Array) -> bool:
    reach = shape_of(points)[1]
    return bool(reach[2] <= FLAT * reach[0])


def split(values: Array, observations: ObservedViews) -> list[Array]:
    """Values by image point, as one array for each view."""
    return np.split(values, np.cumsum([len(each) for each in observations])[:-1])


def centred_from_target(observations: ObservedViews) -> Pose:
    """Views turn about the middle of the target, because its origin may be far away on a map."""
    return Pose(np.eye(3), np.vstack([each.built_points for each in observations]).mean(axis=0))


def problem_of(
    observations: ObservedViews,
    lenses: Sequence[LensUnknown],
    cameras: Sequence[PoseUnknown],
    views: dict[int, Pose],
) -> Problem:
    """`views` holds target_from_world by frame; if it is empty, the target is the world."""
    counts, places = [len(each) for each in observations], {key: n for n, key in enumerate(views)}
    shift = centred_from_target(observations) if views else Pose.identity()
    seen = Observations(
        np.vstack([each.detection.pixels for each in observations]).astype(np.float64),
        np.repeat([each.camera if len(cameras) > 1 else 0 for each in observations], counts),
        np.arange(sum(counts)),
        view=np.repeat([places.get(each.frame, 0) for each in observations], counts),
    )
    points = shift.apply(np.vstack([each.built_points for each in observations]))
    moving = tuple(PoseUnknown(shift @ pose) for pose in views.values())
    return Problem(tuple(lenses), tuple(cameras), points, seen, views=moving)
