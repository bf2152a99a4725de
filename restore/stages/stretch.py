from typing import Annotated

import numpy as np

from restore.framework.parameters import Above, Between
from restore.framework.stage import Filter, Subject


def stretch(
    image: Subject,
    low: Annotated[float, Between(0, 100)] = 0.5,
    high: Annotated[float, Between(0, 100), Above("low")] = 99.5,
    linked: bool = True,
) -> Filter:
    """Linear contrast: two percentiles become black and white, and values beyond are clipped.

    low: The percentile that becomes black.
    high: The percentile that becomes white.
    linked: One range for all bands, which keeps the colour balance.
    """
    black, white = np.percentile(image.sample, [low, high], axis=None if linked else 0)
    estimated = {"black": black, "white": white}
    flat = white <= black
    gain = np.float32(image.white / np.where(flat, 1, white - black))
    offset = np.float32(black)
    return Filter(
        lambda tile: np.where(
            flat, tile.pixels, np.clip((tile.pixels - offset) * gain, 0, image.white)
        ),
        estimated=estimated,
    )
