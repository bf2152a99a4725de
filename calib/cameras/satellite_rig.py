"""The pointing corrections of a block of satellite images, each bound to the model it corrects."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calib.cameras.frame import pixel_grid
from calib.cameras.rpc import Rpc, RpcCamera
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError
from relief_core.raster.images import Image

SHIFTS = ("x_shift", "y_shift")
# The same model, rounded by another file format, stays this near its anchors, in pixels.
SAME_MODEL = 0.05


@dataclass(frozen=True, eq=False)
class Correction:
    """`shift` is added to the pixels that an image's own RPC model gives."""

    name: str
    size: Size
    shift: Array
    anchors: Array
    """N x 5: longitude, latitude, height, and the x and y that the uncorrected model gives."""

    @staticmethod
    def of(name: str, camera: RpcCamera, shift: Array) -> "Correction":
        """`camera` is the uncorrected one."""
        corners = pixel_grid(camera.size, 2)
        places = camera.rpc.locate(corners, np.array(camera.heights)[[0, 1, 1, 0]])
        places = places[np.isfinite(places[:, 0])]
        return Correction(name, camera.size, shift, np.hstack([places, camera.rpc.project(places)]))

    def misfit(self, rpc: Rpc) -> float:
        """How far a model is from the one that was corrected, in pixels."""
        return float(np.abs(rpc.project(self.anchors[:, :3]) - self.anchors[:, 3:]).max())


@dataclass(frozen=True, eq=False)
class SatelliteRig:
    """`covariance` is 2K x 2K, over the K cameras' shifts in turn, in pixels squared."""

    cameras: tuple[Correction, ...]
    covariance: Array
    crs: str
    height_datum: str | None
    """The ellipsoid, unless control has shifted the block to a datum of its own."""
    rms_px: float | None = None
    provenance: dict[str, Any] = field(default_factory=dict)

    def joint(self, cameras: Sequence[int]) -> Array:
        """The covariance of these cameras' shifts, camera after camera."""
        rows = (2 * np.array(cameras)[:, None] + (0, 1)).ravel()
        return self.covariance[np.ix_(rows, rows)]

    def sigma(self, camera: int) -> dict[str, float]:
        return dict(zip(SHIFTS, np.sqrt(np.diag(self.joint([camera]))).tolist(), strict=True))

    def index_of(self, image: Image, rpc: Rpc, rig_name: str = "the rig") -> int:
        """The camera that was made for this image and its model, whatever it is called now."""
        own = (image.path.name if image.path else image.name).casefold()
        named = [n for n, c in enumerate(self.cameras) if c.name.split("/")[-1].casefold() == own]
        for index in (*named, *range(len(self.cameras))):
            camera = self.cameras[index]
            if camera.size == image.size and camera.misfit(rpc) < SAME_MODEL:
                return index
        if not named:
            raise ReliefError(
                f"{rig_name} has no correction for {image.name} or for its RPC model. "
                "Adjust the block with that image in it, or leave out --rig."
            )
        camera = self.cameras[named[0]]
        difference = (
            f"its RPC model is {camera.misfit(rpc):.3g} pixels from that one's"
            if camera.size == image.size
            else "it is {} x {}, and that one was {} x {}".format(*image.size, *camera.size)
        )
        raise ReliefError(
            f'{image.name} is not the image that "{camera.name}" in {rig_name} corrects: '
            f"{difference}. Give the original, with --roi for a part of it, or adjust again."
        )
