"""The real rectified pairs that have true disparities, and the measures taken on them."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

import stereo
from benchmarks.harness import DATA
from relief_core.arrays import Array

SETS = {
    "Middlebury": DATA / "middlebury",
    "ETH3D": DATA / "outdoors" / "eth3d",
    "KITTI": DATA / "outdoors" / "kitti",
}
# The scenes that the sigma is fitted to. KITTI's truth is too coarse for that.
FITTED = {"ArtL", "Motorcycle", "MotorcycleE", "Piano", "PianoL"}
FITTED |= {"delivery_area_1l", "forest_1s", "terrains_1l"}


@dataclass(frozen=True)
class Scene:
    name: str
    left: Path
    right: Path
    truth: Array
    """The disparity; NaN where unknown."""
    visible: Array
    """The pixels that count: those with a truth that are not known to be occluded."""
    lenient: bool
    """Whether a pixel is wrong only by KITTI's rule, 3 px and 5%, and not by 1 px."""

    def wrong_share(self, disparity: Array) -> float:
        limit = np.maximum(3, 0.05 * self.truth) if self.lenient else 1
        return float(np.mean(~(np.abs(disparity - self.truth) <= limit)[self.visible]))

    def honesty(self, match: stereo.Match) -> tuple[float, float, float, float]:
        """The share that is measured. Of that: the share within 1.96 sigma, the median sigma over
        the median error, and the share that is wrong by both 2 px and 4 sigma.
        """
        measured = self.visible & np.isfinite(match.disparity) & ~match.interpolated
        errors, sigma = np.abs(match.disparity - self.truth)[measured], match.sigma[measured]
        return (
            float(measured.sum() / self.visible.sum()),
            float(np.mean(errors < 1.96 * sigma)),
            float(np.median(sigma) / np.median(errors)),
            float(np.mean(errors > np.maximum(2, 4 * sigma))),
        )


def scene(folder: Path) -> Scene:
    if (folder / "disparity.png").exists():
        stored = cv2.imread(str(folder / "disparity.png"), cv2.IMREAD_UNCHANGED)
        truth = np.where(stored > 0, stored / 256, np.nan)
        return Scene(
            folder.name, folder / "left.png", folder / "right.png", truth, stored > 0, True
        )
    with (folder / "disp0GT.pfm").open("rb") as file:
        file.readline()
        width, height = map(int, file.readline().split())
        order = "<" if float(file.readline()) < 0 else ">"
        truth = np.fromfile(file, f"{order}f4").reshape(height, width)[::-1]
    visible = cv2.imread(str(folder / "mask0nocc.png"), cv2.IMREAD_GRAYSCALE) == 255
    truth = np.where(np.isfinite(truth), truth, np.nan)
    return Scene(folder.name, folder / "im0.png", folder / "im1.png", truth, visible, False)


def scenes(name: str) -> list[Scene]:
    return [scene(folder) for folder in sorted(SETS[name].iterdir())]
