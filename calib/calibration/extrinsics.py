"""Initial extrinsics: chains the cameras into one rig through their synchronised frames.

A symmetric target can be labelled in several ways. Each camera is given the labelling, and so the
pose, on which its frames agree with the cameras before it. A chessboard's colours are only
evidence, since a camera may see it in negative.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.calibration.initialisation import rigid_fit
from calib.calibration.observations import ObservedView, ObservedViews
from calib.cameras.pose import Pose, rotation_angle
from calib.targets.regular import RegularGrid
from calib.targets.target import Detection, Target
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.progress import Notice

# Poses are proposed by this many of the shared views, and judged by all.
PROPOSING_VIEWS = 6
# A labelling is ruled out when it disagrees this many times more than the best one does, and
# by more than this share of the target's distance, which rough lenses may account for.
RULED_OUT, LEAST_DISAGREEMENT = 3.0, 0.002
# Cameras turned further than this from each other make the least rotation a poor guide.
PLAUSIBLE_TURN = 45.0
SIDES_IN_DOUBT = Notice(
    "The board has as many rows as columns, so one view may take its oblong cells the wrong way "
    "round.",
    "Add views with the board tilted, or use a board with unequal counts.",
)


@dataclass(frozen=True, eq=False)
class InitialRig:
    """The world is the first camera. `views` holds target_from_world."""

    observations: list[ObservedView]
    cameras: list[Pose]
    views: dict[int, Pose]
    notices: list[Notice]


@dataclass(frozen=True, eq=False)
class _Proposal:
    """A pose for a camera, the labelling of each shared view that suits it, and how well."""

    camera_from_world: Pose
    chosen: tuple[ObservedView, ...]
    disagreement: float

    def rivals(self, other: "_Proposal") -> bool:
        differing = sum(a is not b for a, b in zip(self.chosen, other.chosen, strict=True))
        return 2 * differing > len(self.chosen)

    def margins(self, references: ObservedViews) -> int:
        """In how many frames the board's margin bears it out, less those where it does not."""
        pairs = zip(self.chosen, references, strict=True)
        return sum(own.detection.margin * other.detection.margin for own, other in pairs)

    def is_negative(self, references: ObservedViews) -> bool:
        """Whether it has the camera see the opposite colours to those that the others saw."""
        pairs = zip(self.chosen, references, strict=True)
        opposite = sum(own.detection.negative != other.detection.negative for own, other in pairs)
        return 2 * opposite > len(references)


def initial_rig(
    observations: ObservedViews, target: Target | None, names: Sequence[str]
) -> InitialRig:
    """Start from the first camera, and add the one that shares the most frames until all are in."""
    notices: list[Notice] = []
    if isinstance(target, RegularGrid) and target.hides_its_sides:
        observations = _with_sides_told(observations, target)
        notices += [SIDES_IN_DOUBT] * (len({each.frame for each in observations}) == 1)
    first = next(each for each in observations if each.camera == 0)
    poses: dict[int, Pose] = {}
    references: dict[int, ObservedView] = {}
    views: dict[int, Pose] = {}
    done: dict[tuple[int, int], ObservedView] = {}
    while waiting := [camera for camera in range(len(names)) if camera not in poses]:
        shared = {
            c: [s for s in observations if s.camera == c and s.frame in views] for c in waiting
        }
        camera = max(waiting, key=lambda each: len(shared[each]))
        negative = None
        if not poses:
            poses[camera] = Pose.identity()
        elif not shared[camera]:
            raise ReliefError(
                f'Camera "{names[camera]}" has no usable synchronised frame that links it to '
                f'camera "{names[0]}". Photograph the target with both at the same instant, and '
                "give the two files the same number."
            )
        else:
            others = [references[each.frame] for each in shared[camera]]
            ways = [
                _matching_labellings(each, other, target)
                for each, other in zip(shared[camera], others, strict=True)
            ]
            beside = poses[others[0].camera]
            best = _settled(_proposals(ways, views), others, beside, names[camera], notices)
            negative = bool(np.mean([each.detection.negative for each in best.chosen]) > 0.5)
            poses[camera] = best.camera_from_world
            done |= {(camera, each.frame): each for each in best.chosen}
        for each in observations:
            if each.camera == camera and each.frame not in views:
                each = _like(each, first, target, negative)
                references[each.frame] = done[camera, each.frame] = each
                views[each.frame] = each.pose.inverse() @ poses[camera]
    labelled = [done[each.camera, each.frame] for each in observations]
    return InitialRig(labelled, [poses[camera] for camera in sorted(poses)], views, notices)


def _labellings(
    observed: ObservedView, reference: ObservedView, target: Target | None
) -> list[ObservedView]:
    if target is None:
        return [observed]
    ways = target.relabellings(observed.detection, reference.detection)
    return [_relabelled(observed, each) for each in ways]


def _relabelled(observed: ObservedView, detection: Detection) -> ObservedView:
    way = replace(observed, detection=detection)
    return replace(way, pose=observed.pose @ rigid_fit(way.built_points, observed.built_points))


def _with_sides_told(observations: ObservedViews, target: RegularGrid) -> list[ObservedView]:
    """All of a camera's views tell an oblong cell's sides apart more surely than each did alone."""
    told = list(observations)
    for camera in {each.camera for each in told}:
        own = [index for index, each in enumerate(told) if each.camera == camera]
        found = target.with_sides_told([told[index].detection for index in own], told[own[0]].size)
        for index, detection in zip(own, found, strict=True):
            if detection is not told[index].detection:
                told[index] = _relabelled(told[index], detection)
    return told


def _matching_labellings(
    observed: ObservedView, reference: ObservedView, target: Target | None
) -> list[ObservedView]:
    if ways := _labellings(observed, reference, target):
        return ways
    raise ReliefError(
        f"{observed.name} and {reference.name} do not show the same target: its faces or colours "
        "differ. Check that they are one synchronised frame, and that neither is mirrored."
    )


def _like(
    observed: ObservedView, first: ObservedView, target: Target | None, negative: bool | None
) -> ObservedView:
    """A view that no other camera has fixed is labelled like the first, so that faces agree. A flat
    board is taken for a `negative` if its camera's other views were.
    """
    if len(set(observed.detection.faces)) == 1:
        if negative in (None, observed.detection.negative):
            return observed
        ways = _labellings(observed, first, target)
        return next((way for way in ways if way.detection.negative == negative), observed)
    if observed is first:
        return observed
    ways = _labellings(observed, first, target)
    return min(ways, key=lambda way: _turn(way.pose, first.pose), default=observed)


def _proposals(ways: Sequence[ObservedViews], views: dict[int, Pose]) -> list[_Proposal]:
    # Each labelling's points, in its camera and in the world.
    clouds = [[_clouds(way, views[way.frame]) for way in each] for each in ways]
    step = -(-len(ways) // PROPOSING_VIEWS)
    proposals = []
    for proposer in (way for each in ways[::step] for way in each):
        pose = proposer.pose @ views[proposer.frame]
        gaps = [[_gap(pose.apply(world), own) for own, world in each] for each in clouds]
        chosen = tuple(each[int(np.argmin(gap))] for each, gap in zip(ways, gaps, strict=True))
        proposals.append(_Proposal(pose, chosen, float(np.median([min(gap) for gap in gaps]))))
    return sorted(proposals, key=lambda each: each.disagreement)


def _clouds(observed: ObservedView, target_from_world: Pose) -> tuple[Array, Array]:
    points = observed.built_points[:: max(1, len(observed) // 20)]
    return observed.pose.apply(points), target_from_world.inverse().apply(points)


def _gap(predicted: Array, own: Array) -> float:
    """How far apart two sets of points are, over their distance. A rough lens judges depth badly,
    so a gap along the line of sight counts for less."""
    gap, sight = predicted - own, own / np.linalg.norm(own, axis=1, keepdims=True)
    gap -= 0.8 * sight * np.sum(gap * sight, axis=1, keepdims=True)
    return float(np.linalg.norm(gap) / np.linalg.norm(own))


def _settled(
    proposals: Sequence[_Proposal],
    references: ObservedViews,
    beside: Pose,
    name: str,
    notices: list[Notice],
) -> _Proposal:
    """The proposal that the frames agree on. Where they allow several, the one that the board's
    margin bears out, and then the one with the least rotation.
    """
    limit = max(RULED_OUT * proposals[0].disagreement, LEAST_DISAGREEMENT)
    open_: list[_Proposal] = []
    for each in proposals:
        if each.disagreement <= limit and all(each.rivals(other) for other in open_):
            open_.append(each)
    open_.sort(key=lambda each: _turn(each.camera_from_world, beside))
    least_turned, most = open_[0], max(each.margins(references) for each in open_)
    open_ = [each for each in open_ if each.margins(references) == most]
    best = open_[0]
    angle, negative = _turn(best.camera_from_world, beside), best.is_negative(references)
    turns = [[way.detection.turn for way in each.chosen] for each in open_]
    if turns.count(turns[0]) > 1:
        raise ReliefError(
            f'The squares that camera "{name}" sees cannot be matched with the other camera\'s: '
            "no end of the edge where the two faces meet is in both photographs, so the baseline "
            "is ambiguous by whole squares. Keep the top or the bottom of that edge in every "
            "photograph, or add views with the target tilted."
        )
    if len(open_) > 1:
        doubtful = angle > PLAUSIBLE_TURN or len(set(best.chosen[0].detection.faces)) == 1
        colours = len({each.is_negative(references) for each in open_}) > 1
        message = (
            f"The target looks the same {len(open_)} ways round"
            f'{", if a camera may see it in negative" * colours}, so camera "{name}" was given the '
            f"pose with the smallest rotation from its neighbour, {angle:.1f} degrees."
        )
        remedy = "If it was on its side or upside down, add views with the target moved."
        notices.append(Notice(message, remedy, warning=doubtful))
    elif best is not least_turned:
        message = (
            f'Camera "{name}" is turned by {angle:.1f} degrees from its neighbour, going by the '
            "colours of the board and its margin alone."
        )
        remedy = "If it is not, add views with the target moved."
        notices.append(Notice(message, remedy, warning=negative))
    if negative:
        message = f'Camera "{name}" and its neighbour see the target in opposite colours.'
        notices.append(Notice(message, "That is usual if one is a thermal camera.", warning=False))
    return best


def _turn(a: Pose, b: Pose) -> float:
    return rotation_angle(a.rotation @ b.rotation.T)
