"""Disparities against the truth, beside OpenCV's SGBM: Middlebury, and rendered terrain."""

from pathlib import Path

import cv2
import numpy as np

import stereo
from benchmarks.harness import DATA, table
from relief_core.arrays import Array, nmad
from sample_data.pairs import rectified_pair

QUALITIES = ("fast", "balanced", "best")
# Texture in grey levels, and the span of disparities. The noise is always 1.5.
TERRAINS = ((4, 16), (6, 16), (6, 32), (12, 32), (25, 32))


def middlebury_scene(folder: Path) -> tuple[Array, Array]:
    """The true disparity, NaN where unknown, and the mask of pixels that both images show."""
    with (folder / "disp0GT.pfm").open("rb") as file:
        file.readline()
        width, height = map(int, file.readline().split())
        order = "<" if float(file.readline()) < 0 else ">"
        truth = np.fromfile(file, f"{order}f4").reshape(height, width)[::-1]
    visible = cv2.imread(str(folder / "mask0nocc.png"), cv2.IMREAD_GRAYSCALE) == 255
    return np.where(np.isfinite(truth), truth, np.nan), visible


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


def middlebury() -> None:
    scores: dict[str, list[list[float]]] = {name: [] for name in (*QUALITIES, "SGBM")}
    for folder in sorted((DATA / "middlebury").iterdir()):
        truth, visible = middlebury_scene(folder)
        paths = folder / "im0.png", folder / "im1.png"
        for name, rows in scores.items():
            if name == "SGBM":
                images = (cv2.imread(str(path)) for path in paths)
                found = sgbm(*images, 0, int(np.nanmax(truth)) + 4, 3)
                measured, found, sigma = np.isfinite(found), from_background(found), None
            else:
                result = stereo.match(*paths, quality=name, fill=True)
                measured, found, sigma = ~result.interpolated, result.disparity, result.sigma
            errors = np.abs(found - truth)
            shares = [np.mean(~(errors[visible] <= limit)) for limit in (1, 0.5)]
            shares.append(np.mean(measured[visible]))
            for part in (visible & measured, np.isfinite(truth) & ~measured):
                shares.append(np.nan if sigma is None else np.mean((errors < 1.96 * sigma)[part]))
            rows.append(shares)
    table(
        "Middlebury, quarter size, filled: % of unoccluded pixels, mean of the scenes",
        ["matcher", "bad-1", "bad-0.5", "measured", "measured in 1.96 sigma", "filled in it"],
        [[name, *(100 * np.mean(rows, axis=0)).tolist()] for name, rows in scores.items()],
    )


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
    middlebury()
    terrain()
