"""Seeded photographs of every sort of corner, and how a detection of one compares with truth."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from calib.cameras.frame import FrameCamera
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose, looking_at, rotation_from_vector
from calib.targets.target import Detection
from relief_core.arrays import Array, Size, unit
from sample_data.targets import CheckeredCorner, Panel, photograph_panels

# (model, focal length over the image's width, distortion)
LENSES = (
    ("pinhole", 1.0, ()),
    ("pinhole", 0.5, ()),
    ("pinhole", 2.5, ()),
    ("brown", 0.7, (-0.27, 0.09, 0.001, -0.001, 0.0)),
    ("fisheye", 0.5, (0.03, -0.01, 0.0, 0.0)),
    ("fisheye", 0.3, (0.0, 0.0, 0.0, 0.0)),
)
# A detected corner further than this from every true one is a false one.
STRAY_PX = 2.0


@dataclass(frozen=True, eq=False)
class Trial:
    """`points` are where the corners really are; `nodes`, their whole squares from the folds."""

    corner: CheckeredCorner
    camera: FrameCamera
    image: Array
    points: Array
    nodes: Array

    def truth_of(self, detection: Detection) -> tuple[Array, Array]:
        """For each detected corner, the index of the nearest true one, and the gap in pixels."""
        pixels = np.nan_to_num(self.camera.project(self.points), nan=-1e6)
        gaps, nearest = KDTree(pixels).query(detection.pixels)
        return nearest, gaps

    def is_right(self, detection: Detection) -> bool:
        """Whether every label is true, but for a turn of the corner or a slide along its fold."""
        nearest, gaps = self.truth_of(detection)
        found, true = detection.points / self.corner.square, self.nodes[nearest]
        if gaps.max() > STRAY_PX:
            return False
        pinned = len(set(detection.faces))
        for turn in range(3):
            turned = np.roll(true, turn, axis=1)
            for way in (turned, turned[:, [1, 0, 2]] * (1, 1, -1))[: 4 - pinned]:
                apart = found - way
                if np.allclose(apart, apart[0]) and np.allclose(apart[0, :pinned], 0):
                    return True
        return False


def corner_trial(seed: int, size: Size = (800, 600), view: int = 0) -> Trial:
    """A random corner, lens, pose and light. Each `view` of a seed is from a little further on."""
    rng = np.random.default_rng(seed)
    faces, convex = int(rng.integers(2, 4)), bool(rng.integers(2))
    x, y, z = (int(n) for n in rng.choice([5, 8, 8, 12, 18]) + rng.integers(0, 3, 3))
    margin = 25.0 * rng.choice([0, 0, 0, rng.uniform(0.05, 0.6)])
    a, b, c = (int(parity) for parity in rng.integers(0, 2, 3))
    corner = CheckeredCorner(25.0, (x, y, z), faces, margin, (a, b, c))

    lens = random_lens(size, rng)
    focal = lens.fx / size[0]
    heading = rng.uniform(0.55, 1.0, 3)
    heading[2] = heading[2] if faces == 3 else rng.choice([0, rng.uniform(-0.6, 0.6)])
    span = 25.0 * (x + y + z) / 3
    distance = span * (focal * rng.uniform(1.0, 3.0) + (0.55 if convex else 0.1))
    position = corner.centre + (-1 if convex else 1) * unit(heading) * distance
    if convex:  # stay well in front of every face
        position[:faces] = np.minimum(position[:faces], -0.3 * span)
    pose = looking_at(position, corner.centre, np.array([0.0, 0.0, 1.0]))
    turn = rotation_from_vector(np.array([0, 0, rng.uniform(-np.pi, np.pi)]))
    turn = rotation_from_vector(rng.normal(0, 0.05, 3) / focal) @ turn
    aside = view * 0.08 * distance * (turn @ pose.rotation)[0]
    camera = FrameCamera("trial", lens, Pose(turn @ pose.rotation, position + aside))

    panels, points, nodes = hand_built(corner, corner.panels(), rng)
    blur, noise = rng.choice([0.4, 0.7, 1.4]), rng.choice([1.0, 2.0, 5.0])
    image = photograph_panels(camera, panels, blur=blur, noise=0, seed=seed)
    return Trial(corner, camera, lit(image, noise, rng), points, nodes)


def random_lens(size: Size, rng: np.random.Generator) -> Lens:
    model, focal, distortion = LENSES[rng.integers(len(LENSES))]
    cx, cy = np.array(size) * (0.5 + rng.normal(0, 0.015, 2))
    return Lens(model, size, focal * size[0], focal * size[0], cx, cy, distortion)


def hand_built(
    corner: CheckeredCorner, panels: list[Panel], rng: np.random.Generator
) -> tuple[list[Panel], Array, Array]:
    """The panels with no face quite square to the others, and a `Trial`'s points and nodes."""
    slips = [Pose(rotation_from_vector(rng.normal(0, 0.006, 3)), np.zeros(3)) for _ in panels]
    points, on_face = corner.corners()
    nodes = np.rint(CheckeredCorner(1.0, corner.squares, corner.faces).corners()[0])
    for face, slip in enumerate(slips):
        points[on_face == face] = slip.apply(points[on_face == face])
    return [panel.moved(slip) for panel, slip in zip(panels, slips, strict=True)], points, nodes


def lit(image: Array, noise: float, rng: np.random.Generator) -> Array:
    """With a soft shadow across it, a gamma and noise."""
    rows, columns = np.indices(image.shape, np.float32) / image.shape[1]
    angle = rng.uniform(0, 2 * np.pi)
    across = (columns - rng.uniform(0.2, 0.8)) * np.cos(angle) + (rows - 0.4) * np.sin(angle)
    shade = 1 - rng.uniform(0, 0.35) * (1 + np.tanh(across / rng.uniform(0.02, 0.3)))
    values = 255 * (image * shade / 255) ** rng.uniform(0.5, 1.2)
    return np.clip(np.rint(values + rng.normal(0, noise, image.shape)), 0, 255).astype(np.uint8)
