from typing import Annotated, Literal

import numpy as np
from scipy.ndimage import laplace

from restore.filters import gradients
from restore.framework.parameters import AMOUNT, Between, Only
from restore.framework.stage import Filter, Subject, each_band

Method = Literal["sobel", "prewitt", "roberts", "rosenfeld", "laplacian", "invariant", "sharpen"]
MAGNITUDES = {
    "sobel": gradients.sobel,
    "prewitt": gradients.prewitt,
    "roberts": gradients.roberts,
    "rosenfeld": gradients.rosenfeld,
}
EDGE_PERCENTILE = 90


def edges(
    image: Subject,
    method: Method = "sobel",
    threshold: Annotated[float, AMOUNT, Only("method", "invariant")] | None = None,
    amount: Annotated[float, Between(0, 10), Only("method", "sharpen")] = 0.5,
) -> Filter:
    """Show edges, or sharpen them.

    method: The size of the gradient by one of four operators; the Laplacian, about mid-grey;
        white where either of two operators finds an edge, in any direction; or sharpening.
    threshold: The step that counts as an edge; else what a tenth of the pixels exceed.
    amount: How much of the Laplacian is taken off the image.
    """
    if method == "laplacian":
        return Filter(each_band(lambda band: laplace(band) + image.white / 2), 1)
    if method == "sharpen":
        return Filter(each_band(lambda band: band - amount * laplace(band)), 1)
    if method != "invariant":
        return Filter(each_band(MAGNITUDES[method]), 1)
    least = threshold
    if least is None:
        steps = [gradients.invariant(piece) for band in image.band_pieces() for piece in band]
        least = float(np.percentile(steps, EDGE_PERCENTILE))
    run = each_band(lambda band: image.white * (gradients.invariant(band) > least))
    return Filter(run, 1, {"threshold": least})
