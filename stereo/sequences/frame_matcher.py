"""One rig's frames: what the first of them settle, and the way from each to its depth map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from threading import Lock
from typing import Any

import numpy as np

from calib.cameras.pair import FramePair
from calib.control.ties import LEAST_TIES, Ties, find_ties
from calib.orientation.given import (
    DOUBTFUL_ERROR,
    DRIFT_REMEDY,
    error_scale,
    refuse_swapped,
    rig_as_found,
)
from calib.orientation.rigid import rigid_pair
from relief_core import progress
from relief_core.arrays import Array, nmad
from relief_core.errors import ReliefError, UsageError
from relief_core.geodesy.units import METRES_IN, converted
from relief_core.options import Span
from relief_core.progress import Notice
from relief_core.raster.images import open_image
from relief_core.raster.pairs import open_pair
from relief_core.raster.sources import from_array, grey, read_all
from relief_core.raster.stereo_files import both_views
from relief_core.raster.windows import Window
from restore.framework.chain import checked, prepare_pair
from restore.masking.masks import ImagePair, with_masks, without_fixed_content
from stereo.matching.dense import match_rectified
from stereo.matching.disparity import AmbiguousError, MatchError
from stereo.matching.run import MOST_OVERLAID
from stereo.matching.verdict import CHANCE_SHARE, UNSHARP, VAGUE_SIGMA
from stereo.rectification.frame import rectify_frames
from stereo.sequences.options import EstimatorOptions, depth_limits
from stereo.sequences.plan import DepthPlan, plan_depth

# Tie points are sought in at most this many frames, until one has enough.
FRAMES_CHECKED = 3
# Y-parallax is uniform if its median is this many times its spread.
UNIFORM = 4.0
# Every so many rows and columns are enough for a frame's medians.
STRIDE = 4


@dataclass(frozen=True, eq=False)
class DepthMap:
    """One frame's depth and sigma, height x width x 2, and its figures."""

    bands: Array
    matched_share: float
    """Of the left image's pixels, the share that has a depth."""
    median_depth: float
    median_sigma: float
    y_parallax_px: float
    warnings: tuple[Notice, ...]
    """Of this frame alone."""


@dataclass(eq=False)
class _Setup:
    """What the first frames settle."""

    cameras: FramePair
    plan: DepthPlan
    masks: tuple[list[Any], list[Any]]
    checks: int = 0
    has_fixed_content: bool = True
    drifted: bool = False
    told: set[str] = field(default_factory=set)


class FrameMatcher:
    """Call `set_up` on the first frames, until it is done. Threads may then share `estimate`."""

    def __init__(self, options: EstimatorOptions) -> None:
        for stages in options.stages:
            checked(stages)
        self._options, self._lock = options, Lock()
        self._setup: _Setup | None = None

    @property
    def cameras(self) -> FramePair | None:
        return self._setup.cameras if self._setup else None

    def warn_of(self, parallax: float, warnings: Sequence[Notice], name: str) -> None:
        """Pass on a frame's doubts, each kind only once."""
        self._warn_of_drift(parallax, name)
        for warning in warnings:
            self.warn_once(warning)

    def views(self, left: Any, right: Any) -> ImagePair:
        memory = self._options.budget
        first = open_image(left, memory, "the frame" if right is None else "the left image")
        if right is None:
            return both_views(first, self._options.split)
        return first, open_image(right, memory, "the right image")

    def set_up(self, images: ImagePair) -> bool:
        """Plan for these images, and check the rig on them. Gives whether that is now done."""
        options, memory = self._options, self._options.budget
        with self._lock:
            if self._setup is None:
                with progress.step("Planning"):
                    cameras = rigid_pair(*images, options.rig)
                    left, right = (
                        [open_image(m, memory, "the mask") for m in own] for own in options.masks
                    )
                    with_masks(images, (left, right), memory)
                    plan = plan_depth(cameras, _limits(options.depths, cameras.units))
                self._setup = _Setup(cameras, plan, (left, right))
                for caveat in cameras.rig.caveats:
                    progress.warn(caveat.message, caveat.remedy)
                if cameras.covariance is None:
                    progress.note("The rig states no uncertainty, so the sigma leaves that out.")
            setup = self._setup
            if setup.checks < FRAMES_CHECKED:
                with progress.step("Checking the rig"):
                    self._check(setup, images)
            return setup.checks >= FRAMES_CHECKED

    def _check(self, setup: _Setup, images: ImagePair) -> None:
        masked = self._masked(setup, images)
        pair = without_fixed_content(masked, MOST_OVERLAID)
        prepared = prepare_pair(*pair, *self._options.stages, self._options.budget)
        ties = find_ties(grey(prepared.left), grey(prepared.right))
        if len(ties) < LEAST_TIES:
            setup.checks += 1
            return
        names = f"{images[0].name} and {images[1].name}"
        cameras, gaps = setup.cameras, _row_gaps(setup.cameras, ties)
        # Rows that are all as far apart show a drift, whether of a camera or of its sensor.
        if abs(np.median(gaps)) > UNIFORM * nmad(gaps):
            refuse_swapped(cameras, ties, names)
        elif (cameras := rig_as_found(cameras, ties, names)[0]) is not setup.cameras:
            setup.cameras, setup.drifted = cameras, True
            setup.plan = plan_depth(cameras, setup.plan.depths)
        self._warn_of_drift(float(np.median(np.abs(gaps))), images[0].name)
        # Borders and overlays belong to the cameras: if this frame has none, no other is searched.
        setup.has_fixed_content = any(a is not b for a, b in zip(pair, masked, strict=True))
        setup.checks = FRAMES_CHECKED

    def _masked(self, setup: _Setup, images: ImagePair) -> ImagePair:
        for image, camera in zip(images, (setup.cameras.left, setup.cameras.right), strict=True):
            if image.size != camera.size:
                raise ReliefError(
                    f"{image.name} is {image.size[0]} x {image.size[1]}, but the frames before it "
                    f"are {camera.size[0]} x {camera.size[1]}. Use the original file."
                )
        memory = self._options.budget
        return with_masks(open_pair(*images, memory), setup.masks, memory)

    def estimate(self, images: ImagePair) -> DepthMap:
        """The steps and the notices of one frame are kept to itself."""
        setup, options, memory = self._setup, self._options, self._options.budget
        assert setup
        with progress.listening(progress.Journal(), alone=True) as journal:
            pair = self._masked(setup, images)
            if setup.has_fixed_content:
                pair = without_fixed_content(pair, MOST_OVERLAID)
            prepared, plan = prepare_pair(*pair, *options.stages, memory), setup.plan
            left, right = (
                from_array(warp(read_all(grey(source))))
                for warp, source in zip(plan.warps, (prepared.left, prepared.right), strict=True)
            )
            try:
                found = match_rectified(
                    left, right, quality=options.quality, search=plan.search, memory=memory
                )
            except MatchError as error:
                raise self._unmatched(images, isinstance(error, AmbiguousError)) from error
        bands = plan.maps(found, coarse=options.quality == "fast")
        sample = bands[::STRIDE, ::STRIDE]
        known = sample[np.isfinite(sample[..., 0])]
        vague = found.quartile_sigma > VAGUE_SIGMA
        if not len(known) or (vague and found.matched_share < CHANCE_SHARE):
            raise self._unmatched(images, ambiguous=False)
        doubts = list(journal.warnings)
        if vague:
            doubts.append(
                Notice("The matches are vague, and the depths may be partly wrong.", UNSHARP)
            )
        elif found.matched_share < CHANCE_SHARE:
            message = f"Under {CHANCE_SHARE:.0%} of the frame was matched."
            doubts.append(Notice(message, "Check --depths, the light and the texture."))
        share, (depth, sigma) = 2 * len(known) / sample.size, np.median(known, axis=0).tolist()
        return DepthMap(bands, share, depth, sigma, found.y_parallax.rms, tuple(doubts))

    def _unmatched(self, images: ImagePair, ambiguous: bool) -> MatchError:
        if ambiguous:
            cause = "The pattern repeats; bound the search with --depths."
        elif self._options.depths is not None:
            cause = "Nothing may lie within --depths; check its unit."
        else:
            cause = "Check that they are one synchronised frame of this rig, the left one first."
        return MatchError(f"{images[0].name} does not match {images[1].name}. {cause}")

    def _warn_of_drift(self, parallax: float, name: str) -> None:
        setup = self._setup
        assert setup
        if parallax > DOUBTFUL_ERROR * error_scale(setup.cameras) and not setup.drifted:
            setup.drifted = True
            progress.warn(
                f"The rig seems to have drifted: the y-parallax is {parallax:.1f} px in {name}.",
                "The depths may be out by as much disparity, and the sigma allows for that. "
                + DRIFT_REMEDY,
            )

    def warn_once(self, warning: Notice) -> None:
        """Warnings with one remedy are of one kind."""
        told = self._setup.told if self._setup else set()
        if (kind := warning.remedy or warning.message) not in told:
            told.add(kind)
            progress.warn(warning.message, warning.remedy)


def _row_gaps(cameras: FramePair, ties: Ties) -> Array:
    left, right = cameras.left, cameras.right
    whole = rectify_frames((left, right), (Window.whole(left.size), Window.whole(right.size)))
    gaps = (whole.on_plane(right, ties.right) - whole.on_plane(left, ties.left))[:, 1]
    return gaps[np.isfinite(gaps)]


def _limits(depths: Any, units: str | None) -> Span:
    """In the rig's units."""
    if depths is None:
        return 0.0, math.inf
    ends = []
    for value, unit in depth_limits(depths):
        if unit and units not in METRES_IN:
            raise UsageError("The rig states no unit of length, so give --depths without one.")
        ends.append(converted(value, unit, units) if unit and units else value)
    return ends[0], ends[1]
