"""Fits the matcher's sigma to half of the real scenes and to rendered ground, and writes its table.

`matching_accuracy` reports it on the other half.
"""

import json
from collections.abc import Iterator
from itertools import chain

import cv2
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.matching_scenes import FITTED, SETS, scenes
from calib.cameras.pair import FramePair
from calib.control.ties import Ties
from relief_core.arrays import Array
from relief_core.raster.images import ImageLike, open_image
from relief_core.raster.sources import read_all
from relief_core.raster.windows import Window
from sample_data.pairs import AerialPair, aerial_pair, rectified_pair
from stereo.inputs.pictures import Picture
from stereo.matching.cells import whole_cells
from stereo.matching.dense import EVERYTHING, searched_pair
from stereo.matching.finish import refined_matches
from stereo.matching.quality import QUALITIES
from stereo.matching.sigma import RANGES, TABLE, ceiling
from stereo.rectification.pair import rectify

MEMORY = 2**31
TERMS, RENDERED, SPOILT = 7, 120, 24
# For real scenes and rendered ones: the pixels drawn from each, and what a sigma costs for each
# factor of e, where an error beyond 1.96 of it costs 1.
DRAWN, PRICE = {True: 9000, False: 1500}, {True: 0.292, False: 0.272}
# A sigma over KNEE pixels is a warning more than a measure, and its price falls to this share.
KNEE, WARNING_PRICE = 1.2, 0.2
# What an error of over 2 px costs if it is beyond 4 sigma.
BLUNDER = 4.5
SOFTNESS, SHRINKAGE = 0.3, 3e-5


def pairs() -> Iterator[tuple[ImageLike, ImageLike, Array, bool]]:
    """Images, true disparity, and whether they are real."""
    for scene in (each for name in SETS for each in scenes(name) if each.name in FITTED):
        yield scene.left, scene.right, np.where(scene.visible, scene.truth, np.nan), True
    random = np.random.default_rng(0)
    for seed in range(100, 100 + RENDERED):
        span, contrast, noise = np.exp(random.uniform([2, 1.4, -1], [4, 3.9, 1.6]))
        ground = {"contrast": contrast, "noise": min(noise, contrast / 3)}
        if seed % 3 == 0:
            pair = rectified_pair(
                (440, 330), span=span, buildings=5 * (seed % 2), seed=seed, **ground
            )
            yield pair.left, pair.right, np.where(pair.visible, pair.disparity, np.nan), False
        else:
            base, relief = np.exp(random.uniform(np.log([0.1, 12]), np.log([0.45, 110])))
            yield (
                *rectified(aerial_pair((400, 300), base=base, relief=relief, seed=seed, **ground)),
                False,
            )


def spoilt_pairs() -> Iterator[tuple[ImageLike, ImageLike, Array, bool]]:
    """Rough ground and buildings with one image blurred or noisy, which makes all margins small."""
    random = np.random.default_rng(2)
    for seed in range(200, 200 + SPOILT):
        pair = rectified_pair(
            (440, 330), span=random.uniform(20, 70), buildings=seed % 8, seed=seed
        )
        right = cv2.GaussianBlur(pair.right.astype(np.float32), (0, 0), random.uniform(0.3, 2.5))
        right += random.normal(0, random.uniform(1, 12), right.shape)
        yield pair.left, right, np.where(pair.visible, pair.disparity, np.nan), False


def rectified(photographs: AerialPair) -> tuple[Array, Array, Array]:
    """The images that `reconstruct` matches, whose resampling adds an error, and their truth."""
    images = open_image(photographs.left), open_image(photographs.right)
    pictures = [Picture(each, Window.whole(each.size), each, each) for each in images]
    pair = rectify(FramePair.of(photographs.rig), pictures[0], pictures[1])
    left, right = read_all(pair.left), read_all(pair.right)
    pixels = pair.views[0].pixels(np.argwhere(np.ones(left.shape[:2]))[:, ::-1].astype(float))
    first, second = photographs.rig.cameras
    ties = Ties(
        pixels, second.project(photographs.terrain.meet(first.rays(pixels))), pixels[:, 0] * 0
    )
    return left, right, pair.disparities(ties)[:, 2].reshape(left.shape[:2])


def samples() -> Iterator[Array]:
    """Rows of the evidence, the error and the price."""
    random = np.random.default_rng(1)
    for left, right, truth, real in chain(pairs(), spoilt_pairs()):
        whole, images = Window.whole(truth.shape[::-1]), [open_image(e) for e in (left, right)]
        for quality, share in ((QUALITIES["balanced"], 1), (QUALITIES["fast"], 0.3)):
            searched = searched_pair(*images, EVERYTHING, quality, MEMORY)
            match = refined_matches(searched, whole_cells(whole), quality)
            errors = np.abs(match.disparities[whole.slices] - truth)
            y, x = random.choice(np.argwhere(np.isfinite(errors)), int(share * DRAWN[real])).T
            logs = match.evidence[:, y // 2, x // 2].T
            yield np.column_stack([logs, errors[y, x], np.full(len(y), PRICE[real])])


def fitted(logs: Array, errors: Array, prices: Array) -> Array:
    """[piece of evidence or constant, term]."""
    centre, scale = logs.mean(axis=0), logs.std(axis=0)
    design = np.column_stack([(logs - centre) / scale, np.ones(len(logs))])
    needed, blunder = np.log(errors / 1.96 + 1e-4), BLUNDER * (errors > 2)
    most = ceiling(logs.T)

    def cost(flat: Array) -> tuple[float, Array]:
        table = flat.reshape(-1, TERMS)
        terms = np.exp(np.clip(design @ table, -40, 40))
        variance = terms.sum(axis=1)
        sigma = (1 / variance + most**-2) ** -0.5
        log = np.log(sigma)
        short = (needed - log) / SOFTNESS
        missed, far = expit(short), expit(short - np.log(4 / 1.96) / SOFTNESS)
        total = prices * (log - (1 - WARNING_PRICE) * np.log1p(sigma / KNEE))
        slope = prices * (1 - (1 - WARNING_PRICE) * sigma / (sigma + KNEE))
        # A miss costs more as it grows, at a rate over any price, so that no sigma falls to 0.
        total += missed + blunder * far + 0.3 * SOFTNESS * np.logaddexp(0, short)
        slope -= (missed * (1 - missed) + blunder * far * (1 - far)) / SOFTNESS + 0.3 * missed
        gradient = design.T @ (terms * (slope * (sigma / variance) ** 2 / 2)[:, None]) / len(logs)
        gradient[:-1] += 2 * SHRINKAGE * table[:-1]
        return total.mean() + SHRINKAGE * np.sum(table[:-1] ** 2), gradient.ravel()

    start = np.random.default_rng(0).normal(0, 0.3, (design.shape[1], TERMS))
    start[-1] = -4
    table = minimize(cost, start.ravel(), jac=True, method="L-BFGS-B").x.reshape(-1, TERMS)
    powers = table[:-1] / scale[:, None]
    return np.vstack([powers, table[-1] - centre @ powers])


def main() -> None:
    rows = np.concatenate(list(samples()))
    table = fitted(rows[:, :-2], rows[:, -2], rows[:, -1]).round(3).tolist()
    named = zip((*RANGES, "constant"), table, strict=True)
    lines = ",\n".join(f'  "{name}": {json.dumps(row)}' for name, row in named)
    TABLE.write_text(f"{{\n{lines}\n}}\n", "utf-8")
    print(TABLE.read_text("utf-8"))


if __name__ == "__main__":
    main()
