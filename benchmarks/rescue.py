"""What the stages do for a DEM: a terrain pair is damaged in each way, then reconstructed
without a stage, with the stage meant for that damage, and with `auto`.

A good cell has a height within half a pixel of disparity of the truth.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

import stereo
from benchmarks.harness import table
from relief_core.arrays import Array, nmad
from relief_core.errors import ReliefError
from sample_data.pairs import AerialPair, aerial_pair

Harm = Callable[[Array, np.random.Generator], Array]
GOOD_PIXELS, WRONG_PIXELS = 0.5, 1.0


def noisy(level: float) -> Harm:
    return lambda image, random: image + random.normal(0, level, image.shape)


def impulses(share: float) -> Harm:
    return lambda image, random: np.where(
        random.random(image.shape) < share, random.choice([0, 255], image.shape), image
    )


def blurred(kernel: Array) -> Harm:
    return lambda image, random: noisy(1)(ndimage.convolve(image, kernel / kernel.sum()), random)


def doubled(shift: int, ratio: float) -> Harm:
    def harm(image: Array, _: np.random.Generator) -> Array:
        ghost = np.pad(image, ((0, 0), (shift, 0)), mode="symmetric")[:, :-shift]
        return (image + ratio * ghost) / (1 + ratio)

    return harm


def exposed(gain: float, gamma: float = 1.0) -> Harm:
    return lambda image, _: 255 * gain * (image / 255) ** gamma


@dataclass(frozen=True)
class Damage:
    """`harms` and the `stages` that mend them go to the right image, or to `both`."""

    harms: tuple[Harm, ...]
    stages: tuple[str, ...]
    both: bool = False


DISC = (np.hypot(*np.ogrid[-4:5, -4:5]) <= 4).astype(float)
DAMAGES = {
    "none": Damage((), ()),
    "noise of 8, both": Damage((noisy(8),), ("denoise:strength=0.7",), both=True),
    "noise of 16, both": Damage((noisy(16),), ("denoise:strength=0.7",), both=True),
    "5% impulses, both": Damage((impulses(0.05),), ("adaptive-median",), both=True),
    "motion of 11 px": Damage((blurred(np.ones((1, 11))),), ("deblur:psf=motion",)),
    "defocus of 4 px": Damage((blurred(DISC),), ("deblur:psf=defocus",)),
    "doubled": Damage((doubled(9, 0.8),), ("deghost",)),
    "doubled, 3% impulses": Damage(
        (doubled(9, 0.8), impulses(0.03)), ("adaptive-median", "deghost")
    ),
    "too dark": Damage((exposed(0.15),), ("match-histogram",)),
    "burnt out": Damage((exposed(2.0),), ("match-histogram",)),
}


@dataclass(frozen=True)
class Score:
    """Areas of good and of wrong cells in square metres, the error of heights in metres,
    and how many times larger that error is than the DEM's own sigma says.
    """

    good: float
    wrong: float
    rmse: float
    nmad: float
    bias: float
    over_sigma: float


def scene(size: tuple[int, int]) -> AerialPair:
    return aerial_pair(size, contrast=18, colour=False)


def score(pair: AerialPair, damage: Damage, **stages: tuple[str, ...]) -> Score | None:
    """How the DEM of the damaged pair compares with the truth; None if the pair is refused."""
    random, images = np.random.default_rng(0), [pair.left, pair.right]
    for side in (0, 1) if damage.both else (1,):
        for harm in damage.harms:
            images[side] = harm(images[side].astype(float), random)
        images[side] = np.clip(np.rint(images[side]), 0, 255).astype(np.uint8)
    try:
        dem = stereo.reconstruct(*images, rig=pair.rig, **stages).dem
    except ReliefError:
        return None
    x, y = dem.centres()
    errors = (dem.heights - pair.terrain.heights(x, y))[np.isfinite(dem.heights)]
    pixels, area = np.abs(errors) / pair.metres_per_pixel, dem.cell_size**2
    return Score(
        good=area * float(np.sum(pixels < GOOD_PIXELS)),
        wrong=area * float(np.sum(pixels > WRONG_PIXELS)),
        rmse=math.sqrt(np.mean(errors**2)),
        nmad=nmad(errors),
        bias=float(np.median(errors)),
        over_sigma=nmad(errors / dem.sigma[np.isfinite(dem.heights)]),
    )


def main() -> None:
    logging.disable(logging.WARNING)
    pair = scene((640, 480))
    clean = score(pair, DAMAGES["none"])
    assert clean
    rows = []
    for name, damage in DAMAGES.items():
        treatments = {"": {}, "auto": {"pre": ("auto",)}}
        if damage.stages:
            own = {"pre" if damage.both else "pre_right": damage.stages}
            treatments = {"": {}, " ".join(damage.stages): own} | treatments
        for label, stages in treatments.items():
            if found := score(pair, damage, **stages):
                shares = (f"{area / clean.good:.1%}" for area in (found.good, found.wrong))
                errors = (f"{each:.2f}" for each in (found.rmse, found.nmad, found.over_sigma))
                rows.append((name, label, *shares, *errors))
            else:
                rows.append((name, label, "refused", "", "", "", ""))
    title = (
        f"Cells as shares of the clean pair's good ones; a pixel is {pair.metres_per_pixel:.1f} m"
    )
    header = ("damage", "stages", "good", "over 1 px wrong", "RMSE, m", "NMAD, m", "error / sigma")
    table(title, header, rows)


if __name__ == "__main__":
    main()
