"""Disparities against the truth, beside OpenCV's SGBM: real scenes, and rendered terrain."""

import cv2
import numpy as np

import stereo
from benchmarks.harness import table
from benchmarks.matching_scenes import FITTED, SETS, Scene, scenes
from relief_core.arrays import Array, nmad
from sample_data.pairs import rectified_pair

QUALITIES = ("fast", "balanced", "best")
# Texture in grey levels, and the span of disparities. The noise is always 1.5.
TERRAINS = ((4, 16), (6, 16), (6, 32), (12, 32), (25, 32))


def sgbm(left: Array, right: Array, least: int, most: int, block: int) -> Array:
    """Eight paths, with the range given, and padded so that it matches up to the edges."""
    count = (most - least) // 16 * 16 + 16
    pad, area = count + abs(least), block**2 * np.atleast_3d(left).shape[2]
    matcher = cv2.StereoSGBM_create(
        least, count, block, 8 * area, 32 * area, 1, 0, 10, 100, 2, cv2.STEREO_SGBM_MODE_HH
    )
    padded = (cv2.copyMakeBorder(x, 0, 0, pad, pad, cv2.BORDER_REPLICATE) for x in (left, right))
    found = matcher.compute(*padded)[:, pad:-pad] / 16
    return np.where(found >= least, found, np.nan)


def from_background(disparity: Array) -> Array:
    """Each gap takes the smaller of the disparities at its ends."""
    ends = []
    for step in (1, -1):
        rows = disparity[:, ::step]
        last = np.maximum.accumulate(np.isfinite(rows) * np.arange(rows.shape[1]), axis=1)
        ends.append(np.take_along_axis(rows, last, axis=1)[:, ::step])
    return np.fmin(*ends)


def peer_disparity(scene: Scene) -> Array:
    images = (cv2.imread(str(path)) for path in (scene.left, scene.right))
    return from_background(sgbm(*images, 0, int(np.nanmax(scene.truth)) + 4, 3))


def real_scenes() -> None:
    wrong, sigmas = [], []
    for name in SETS:
        every, shares = scenes(name), []
        for quality in QUALITIES:
            found = [
                stereo.match(each.left, each.right, quality=quality, fill=True) for each in every
            ]
            pairs = list(zip(every, found, strict=True))
            shares.append([each.wrong_share(match.disparity) for each, match in pairs])
            figures = np.array([each.honesty(match) for each, match in pairs]) * (100, 100, 1, 100)
            unseen = figures[[each.name not in FITTED for each in every]]
            sigmas += [
                [name, quality, label, *rows.mean(axis=0).tolist()]
                for label, rows in (("all", figures), ("not fitted", unseen))
            ]
        shares.append([each.wrong_share(peer_disparity(each)) for each in every])
        wrong.append([name, *(100 * np.mean(shares, axis=1)).tolist()])
    table(
        "Filled: % of unoccluded pixels wrong, mean of the scenes",
        ["set", *QUALITIES, "SGBM"],
        wrong,
    )
    header = ["% measured", "% in 1.96 sigma", "median sigma / error", "% out by 2 px and 4 sigma"]
    table("Measured pixels, mean of the scenes", ["set", "quality", "scenes", *header], sigmas)


def terrain() -> None:
    rows, fractions = [], []
    for contrast, span in TERRAINS:
        pair = rectified_pair((800, 600), span=span, contrast=contrast, noise=1.5, seed=contrast)
        truth = np.where(pair.visible, pair.disparity, np.nan)
        ours, peer = (
            stereo.match(pair.left, pair.right),
            sgbm(pair.left, pair.right, -4, span + 8, 5),
        )
        errors = ours.disparity - truth
        found = np.isfinite(errors)
        rows.append(
            [
                *(contrast, span, f"{found.sum() / pair.visible.sum():.1%}"),
                *(float(np.sqrt(np.mean(errors[found] ** 2))), nmad(errors), nmad(peer - truth)),
                nmad(errors) / nmad(peer - truth),
                f"{np.mean(np.abs(errors[found]) < 1.96 * ours.sigma[found]):.1%}",
            ]
        )
        fractions.append([each[found] % 1 for each in (truth, ours.disparity, peer)])
    header = ["texture", "span", "covered", "RMSE", "NMAD", "SGBM's NMAD", "ratio", "in 1.96 sigma"]
    table("Rendered smooth terrain, noise 1.5, balanced: errors in pixels", header, rows)
    counts = (np.histogram(part, 10, (0, 1))[0] for part in np.concatenate(fractions, axis=1))
    table(
        "The same scenes: % of disparities in each tenth of a pixel",
        ["", *(f"{tenth / 10:.1f}" for tenth in range(10))],
        [
            [name, *(f"{100 * count / each.sum():.1f}" for count in each)]
            for name, each in zip(("truth", "relief", "SGBM"), counts, strict=True)
        ],
    )


if __name__ == "__main__":
    real_scenes()
    terrain()
