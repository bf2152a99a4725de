"""Seeded stereo pairs of damaged corners, and whether two labellings of one are right together."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.calibration.extrinsics import initial_rig
from calib.calibration.initialisation import resected, rigid_fit
from calib.calibration.observations import ObservedView
from calib.cameras.frame import FrameCamera
from calib.cameras.pose import Pose, looking_at, rotation_from_vector
from calib.targets.corner import Corner
from calib.targets.target import Detection
from relief_core.arrays import Array, Size, unit
from relief_core.raster.sources import from_array
from sample_data import damage
from sample_data.corner_scenes import Rng, background, home_made, table
from sample_data.corner_trials import STRAY_PX, Trial, hand_built, lit, random_lens
from sample_data.targets import CheckeredCorner, photograph_panels

# These may befall any pair.
COMMON = (
    "white padding", "black padding", "grey padding", "border", "image circle", "dim", "jpeg",
    "one negative", "both negative", "glare", "hand", "table", "one end in view",
    "dark background", "light background", "clutter", "chessboard behind", "uneven light",
    "no margin", "partial squares", "cardboard", "tape", "unequal faces",
)  # fmt: skip
# These hide part of every end in view, and come with the damages listed.
AT_THE_END = {
    "ends under padding": (),
    "end under a hand": ("one end in view",),
    "end under glare": ("one end in view",),
}
DAMAGES = (*COMMON, *AT_THE_END)
PADDINGS = {"white padding": 255, "black padding": 0, "grey padding": 128}
# What may cut the pattern short, and so feign an end.
FALSE_ENDS = (*PADDINGS, "border", "image circle", "glare", "hand", "table")
SQUARE = 25.0
# The manual's limits: every face shows 4 x 4 squares of this width, from the fold on.
NARROWEST_PX = 8
# A robust adjustment sheds this share of false corners.
MOST_STRAYS = 0.05
MOST_DRAWS = 5000


@dataclass(frozen=True, eq=False)
class CornerPair:
    """`kinds` are its damages, the seed's own first."""

    views: tuple[Trial, ...]
    kinds: tuple[str, ...]

    @property
    def baseline(self) -> float:
        left, right = (view.camera.camera_from_world.position for view in self.views)
        return float(np.linalg.norm(right - left))

    def labelled(self, detections: Sequence[Detection] = ()) -> list[Detection]:
        """Both views as a calibration labels them, given the true lenses; or its ReliefError."""
        target = Corner(SQUARE, "mm")
        found = detections or [target.detect(from_array(view.image)) for view in self.views]
        observed = [
            resected(view.camera.lens, ObservedView(n, 0, f"view {n}", view.camera.size, each))
            for n, (view, each) in enumerate(zip(self.views, found, strict=True))
        ]
        return [each.detection for each in initial_rig(observed, target, "LR").observations]

    def is_right(self, detections: Sequence[Detection]) -> bool:
        """Whether one rigid motion leads from the labels of both views to the true squares."""
        found, true = [], []
        for view, each in zip(self.views, detections, strict=True):
            nearest, gaps = view.truth_of(each)
            if np.mean(gaps > STRAY_PX) > MOST_STRAYS:
                return False
            found.append(each.points[gaps <= STRAY_PX] / SQUARE)
            true.append(view.nodes[nearest[gaps <= STRAY_PX]])
        labels, nodes = np.vstack(found), np.vstack(true)
        return bool(np.abs(rigid_fit(labels, nodes).apply(labels) - nodes).max() < 0.01)


def corner_pair(seed: int, shared_end: bool = True, size: Size = (640, 480)) -> CornerPair:
    """A corner with the damage whose turn it is, and up to three more. One in eight has 3 faces.

    Without a `shared_end`, one end of a long fold is out of the second view, and the other is
    out of it too or behind a table. The first may see no end either. One view each cannot then
    give the baseline.
    """
    rng = np.random.default_rng([seed, shared_end])
    own = DAMAGES[seed % len(DAMAGES)] if shared_end else FALSE_ENDS[seed % len(FALSE_ENDS)]
    more = rng.choice(COMMON, rng.integers(4)).tolist()
    kinds = tuple(dict.fromkeys([own, *AT_THE_END.get(own, ()), *more]))
    faces = 3 if shared_end and own in COMMON and rng.random() < 1 / 8 else 2
    x, y, z = (int(n) for n in rng.integers((5, 5, 8), (10, 10, 13)))
    z += 0 if shared_end else 6
    a, b, c = (int(parity) for parity in rng.integers(0, 2, 3))
    margin = SQUARE * rng.choice([0, 0, 0, rng.uniform(0.05, 0.5)])
    corner = CheckeredCorner(SQUARE, (x, y, z), faces, margin, (a, b, c))
    # Whatever hides an end takes this one. The other stays in view, if it is to be shared.
    lost = int(rng.integers(2)) if faces == 2 else 1
    # It is a concave corner's outer squares that leave the frame before its fold does.
    convex = bool(rng.integers(2)) and own != "ends under padding"
    cameras = _cameras(corner, convex, size, kinds, lost, shared_end, rng)

    panels, points, nodes = hand_built(corner, home_made(corner, kinds, rng), rng)
    eye = cameras[0].camera_from_world.position
    panels += background(corner, eye, kinds, rng)
    blur, noise = rng.choice([0.5, 0.8, 1.3]), rng.choice([1.0, 2.0, 4.0])
    negative = [True] * 2 if "both negative" in kinds else [False] * 2
    if "one negative" in kinds:
        negative = rng.permutation([True, False]).tolist()
    hidden = np.array([0, 0, SQUARE * abs(lost * z - rng.uniform(0.5, 2))])
    tabled = rng.permutation([True, rng.random() < 0.5]) if shared_end else [False, True]
    views = []
    for n, camera in enumerate(cameras):
        before = []
        if "table" in kinds and tabled[n] and faces == 2:
            before = [table(hidden, camera.camera_from_world.position, 2 * lost - 1, rng)]
        image = photograph_panels(camera, panels + before, blur=blur, noise=0, seed=seed)
        view = Trial(corner, camera, lit(image, noise, rng), points, nodes)
        view = _spoilt(view, kinds, lost, negative[n], rng)
        if own == "ends under padding":
            view = _padded_to_the_ends(view)
        views.append(_framed(view, kinds, seed))
    return CornerPair(tuple(views), kinds)


def _cameras(
    corner: CheckeredCorner,
    convex: bool,
    size: Size,
    kinds: Collection[str],
    lost: int,
    shared_end: bool,
    rng: Rng,
) -> list[FrameCamera]:
    """Drawn until both see enough of every face, and the ends of the fold that they should."""
    height, up = SQUARE * corner.squares[2], np.array([0, 0, 1.0])
    close = "one end in view" in kinds and corner.faces == 2
    first_sees = shared_end or "table" in kinds or rng.random() < 0.5
    for _ in range(MOST_DRAWS):
        lenses = [random_lens(size, rng)] * 2
        if rng.random() < 0.25:
            lenses[1] = random_lens(size, rng)
        heading = rng.uniform(0.55, 1.0, 3) * (-1 if convex else 1)
        if corner.faces == 2:
            heading[2] = rng.choice([0, rng.uniform(-0.6, 0.6)])
        aim = corner.centre + up * height * rng.uniform(-0.3, 0.3)
        roll = rng.choice([0, 0, np.pi / 2, rng.uniform(-np.pi, np.pi)])
        reach = height * rng.uniform(0.6, 2.6 if shared_end else 1.2)
        aside = rng.choice([0, 0, np.pi, rng.uniform(0, 2 * np.pi)])
        way = np.array([np.cos(aside), np.sin(aside), 0]) * rng.uniform(0.04, 0.35)
        cameras: list[FrameCamera] = []
        for lens in lenses:
            distance = reach * lens.fx / size[0] + 0.4 * height * convex
            position = aim + unit(heading) * distance
            if cameras:
                position = position + distance * way @ cameras[0].camera_from_world.rotation
            turn = rng.normal(0, rng.choice([0.003, 0.05]), 3) * (1, 1, 2)
            rotation = rotation_from_vector(turn) @ rotation_from_vector(roll * up)
            pose = Pose(rotation @ looking_at(position, aim, up).rotation, position)
            cameras.append(FrameCamera("trial", lens, pose))
        radius = _circle(size) if "image circle" in kinds else np.inf
        if not all(_sees_faces(each, corner, radius) for each in cameras):
            continue
        kept, other = (
            [_sees_end(each, corner, end, radius) for each in cameras] for end in (1 - lost, lost)
        )
        if shared_end and min(kept) == 1 and not (close and min(other) > 0):
            return cameras
        endless = kept[1] == 0 and (other[1] == 0 or "table" in kinds)
        if not shared_end and endless and max(kept[0], other[0]) == first_sees:
            return cameras
    raise ValueError("No pair of cameras sees this corner as it should.")


def _circle(size: Size) -> float:
    return 0.56 * min(size)


def _shown(camera: FrameCamera, points: Array, radius: float) -> Array:
    offsets = camera.project(points) - np.array(camera.size) / 2
    inside = (np.abs(offsets) < np.array(camera.size) / 2 - 3).all(axis=1)
    return inside & (np.hypot(*offsets.T) < radius - 3)


def _at_end(corner: CheckeredCorner, end: int) -> Array:
    """The last row's three squares from the fold on both faces, and half a row beyond."""
    rows = end * corner.squares[2] + (2 * end - 1) * np.array([-1, 0.5])
    points = [(*place, z) for n in range(4) for place in ((n, 0), (0, n)) for z in rows]
    return SQUARE * np.array(points)


def _sees_end(camera: FrameCamera, corner: CheckeredCorner, end: int, radius: float) -> float:
    return float(_shown(camera, _at_end(corner, end), radius).mean())


def _padded_to_the_ends(view: Trial) -> Trial:
    """With white bands as near to both ends of the fold as leaves `_at_end` in view."""
    ends = [view.camera.project(_at_end(view.corner, end)) for end in (0, 1)]
    pixels, image = np.vstack(ends), view.image.copy()
    axis = int(np.abs(np.nanmean(ends[0] - ends[1], axis=0)).argmax())
    places = np.indices(image.shape)[1 - axis]
    image[(places < np.nanmin(pixels[:, axis])) | (places > np.nanmax(pixels[:, axis]))] = 255
    return replace(view, image=image)


def _sees_faces(camera: FrameCamera, corner: CheckeredCorner, radius: float) -> bool:
    for panel in corner.panels():
        counts = np.rint(panel.high / SQUARE - 0.5).astype(int)
        nodes = np.indices((5, counts[1] + 1)).reshape(2, -1).T
        at, u, v = (
            panel.origin + SQUARE * (nodes + step) @ panel.axes for step in ((0, 0), (1, 0), (0, 1))
        )
        along_u, along_v = (camera.project(each) - camera.project(at) for each in (u, v))
        area = np.abs(along_u[:, 0] * along_v[:, 1] - along_u[:, 1] * along_v[:, 0])
        wide = area > NARROWEST_PX * np.maximum(np.hypot(*along_u.T), np.hypot(*along_v.T))
        lines = (wide & _shown(camera, at, radius)).reshape(5, -1).all(axis=0).sum()
        # Along a lone fold two rows are spare, for a hand or a table to hide.
        if lines < (7 if corner.faces == 2 else 5):
            return False
    # Every face is seen from one side of the corner, and not at a graze.
    sides = unit(camera.camera_from_world.position - corner.centre * (0, 0, 1))[: corner.faces]
    return bool(abs(np.sign(sides).sum()) == corner.faces and np.abs(sides).min() > 0.25)


def _spoilt(view: Trial, kinds: Collection[str], lost: int, negative: bool, rng: Rng) -> Trial:
    image, camera, height = view.image, view.camera, view.corner.squares[2]

    def pixels(face: int, across: float, *along: float) -> Array:
        return camera.project(SQUARE * np.array([(*np.roll([0, across], face), z) for z in along]))

    def glare(across: float, z: float) -> Array:
        centre, next_row = pixels(int(rng.integers(2)), across, z, z + 1)
        radius = rng.uniform(0.8, 1.8) * np.linalg.norm(next_row - centre)
        return damage.with_glare(image, centre, radius, rng) if np.isfinite(radius) else image

    def hand(face: int, end: int, across: tuple[float, float]) -> Array:
        rows = end * height + (2 * end - 1) * np.array([-rng.uniform(1, 2), 3])
        tip, wrist = pixels(face, rng.uniform(*across), *rows)
        return (
            damage.with_hand(image, tip, wrist, rng) if np.abs([tip, wrist]).max() < 1e4 else image
        )

    if "glare" in kinds:
        z = rng.uniform(0, height)
        image = glare(rng.uniform(1, 5), z)
    if "hand" in kinds:
        image = hand(int(rng.integers(2)), lost, (0, 4))
    if "end under glare" in kinds:
        image = glare(rng.uniform(1, 5), (1 - lost) * height)
    if "end under a hand" in kinds:
        # Both cameras see it on one face, since it holds that one.
        image = hand(view.corner.parities[2], 1 - lost, (2, 5))
    if negative:
        image = 255 - image
    if "dim" in kinds:
        image = damage.dimmed(image, rng.uniform(0.12, 0.3), rng)
    if "image circle" in kinds:
        image = damage.in_circle(image, _circle(camera.size))
    return replace(view, image=image)


def _framed(view: Trial, kinds: Collection[str], seed: int) -> Trial:
    """Both views of a pair are framed alike."""
    rng, image, shift = np.random.default_rng(seed), view.image, np.zeros(2)
    levels = [level for kind, level in PADDINGS.items() if kind in kinds]
    if levels:
        image, shift = damage.padded(image, levels[0], rng.choice([0.5, 0.5, 0, 1]))
    if "border" in kinds:
        image, more = damage.bordered(image, int(rng.integers(8, 40)), int(rng.choice([0, 255])))
        shift = shift + more
    if "jpeg" in kinds or (levels and rng.random() < 0.5):
        image = damage.compressed(image, int(rng.integers(40, 90)))
    lens = view.camera.lens
    size = image.shape[1], image.shape[0]
    lens = replace(lens, size=size, cx=lens.cx + shift[0], cy=lens.cy + shift[1])
    return replace(view, camera=replace(view.camera, lens=lens), image=image)
