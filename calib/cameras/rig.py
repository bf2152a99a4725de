"""A set of cameras in one world, with what is known of their error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calib.cameras.block_covariance import BlockCovariance
from calib.cameras.frame import FrameCamera
from calib.cameras.lens import COEFFICIENTS
from calib.cameras.pose import Pose
from relief_core.arrays import Array, Size
from relief_core.progress import Notice

UNSCALED = "unscaled"
"""The `units` of a rig whose base was set to 1 for want of any measure of length."""
FLAT, CURVED = EARTHS = ("flat", "curved")
HEIGHT_DATUMS = ("ellipsoid", "sea level")


@dataclass(frozen=True, eq=False)
class Rig:
    """`covariance` is over every camera's `parameter_names`, camera after camera. A rig of
    many images has `block` in its place, and `selected` gives the `covariance` of a few.

    `provenance` says how the rig was made, as plain data. Its list "caveats" holds what anyone
    who uses the rig must be told, each with a "message" and a "remedy".

    `earth` tells how poses in a `crs` are meant: on a FLAT one the map is Cartesian, and on a
    CURVED one they are as `calib.cameras.earth` describes. None is flat, for want of any word.
    `height_datum` is one of HEIGHT_DATUMS, where that is known and `crs` does not state it.
    """

    cameras: tuple[FrameCamera, ...]
    units: str | None = None
    crs: str | None = None
    rms_px: float | None = None
    covariance: Array | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict)
    earth: str | None = None
    height_datum: str | None = None
    block: BlockCovariance | None = None

    @property
    def posed(self) -> bool:
        return len(self.cameras) > 1 and all(camera.pose for camera in self.cameras)

    @property
    def caveats(self) -> list[Notice]:
        listed = self.provenance.get("caveats")
        entries = (
            [each for each in listed if isinstance(each, dict)] if isinstance(listed, list) else []
        )
        return [
            Notice(str(each.get("message", "")), str(each.get("remedy", ""))) for each in entries
        ]

    def span(self, index: int) -> Array:
        """The rows of `covariance` that belong to one camera."""
        counts = [len(camera.parameter_names) for camera in self.cameras]
        return sum(counts[:index]) + np.arange(counts[index])

    def sigma(self, index: int) -> dict[str, float]:
        """The standard deviation of each parameter of one camera that has any."""
        if self.block:
            variances = np.diag(self.block.own(index))
        elif self.covariance is not None:
            variances = np.diag(self.covariance)[self.span(index)]
        else:
            return {}
        named = zip(self.cameras[index].parameter_names, variances, strict=True)
        return {name: float(np.sqrt(variance)) for name, variance in named if variance > 0}

    def selected(self, indexes: Sequence[int]) -> "Rig":
        """The rig of these cameras. One that is taken twice has the same error both times."""
        cameras = tuple(self.cameras[index] for index in indexes)
        if self.block:
            return replace(self, cameras=cameras, covariance=self.block.joint(indexes), block=None)
        return self._remade(cameras, np.concatenate([self.span(index) for index in indexes]))

    def part(self, indexes: Sequence[int]) -> "Rig":
        """Like `selected`, for any number of cameras: a block's covariance stays sparse."""
        if not self.block:
            return self.selected(indexes)
        block = replace(self.block, members=self.block.members[list(indexes)])
        return replace(self, cameras=tuple(self.cameras[n] for n in indexes), block=block)

    def with_poses(self, poses: Sequence[Pose | None]) -> "Rig":
        """The same lenses, with their error, at other poses whose error is not known."""
        cameras = [replace(c, pose=pose) for c, pose in zip(self.cameras, poses, strict=True)]
        rows = []
        for index, camera in enumerate(cameras):
            count = len(camera.lens.parameter_names)
            rows += [*self.span(index)[:count], *[-1] * (len(camera.parameter_names) - count)]
        return self._remade(cameras, np.array(rows))

    def resized(self, sizes: Sequence[Size]) -> "Rig":
        """The rig for the same pictures resampled to `sizes`."""
        cameras, scales = [], []
        for camera, size in zip(self.cameras, sizes, strict=True):
            cameras.append(replace(camera, lens=camera.lens.resized(size)))
            ratios = [size[0] / camera.size[0], size[1] / camera.size[1]]
            scales.append([*ratios, *ratios, *[1.0] * (len(camera.parameter_names) - 4)])
        block = self.block and self.block.transformed([np.diag(each) for each in scales])
        every = np.concatenate(scales)
        scaled = None if self.covariance is None else self.covariance * np.outer(every, every)
        return replace(self, cameras=tuple(cameras), covariance=scaled, block=block)

    def _remade(self, cameras: Sequence[FrameCamera], rows: Array) -> "Rig":
        """`rows` picks from the old covariance; -1 picks zeros."""
        if self.block:
            return self.selected(range(len(self.cameras)))._remade(cameras, rows)
        if self.covariance is None:
            return replace(self, cameras=tuple(cameras))
        covariance = np.pad(self.covariance, (0, 1))[np.ix_(rows, rows)]
        return replace(self, cameras=tuple(cameras), covariance=covariance)


def with_distortion_terms(rig: Rig) -> Rig:
    """The same rig, with each pinhole lens as a Brown lens whose coefficients are all 0."""
    cameras, rows = [], []
    for index, camera in enumerate(rig.cameras):
        own, zeros = list(rig.span(index)), (0.0,) * len(COEFFICIENTS["brown"])
        if camera.lens.model == "pinhole":
            camera = replace(camera, lens=replace(camera.lens, model="brown", distortion=zeros))
            own[4:4] = [-1] * len(zeros)
        cameras.append(camera)
        rows += own
    return rig._remade(cameras, np.array(rows))
