"""What a stage is given, and what it gives back.

A stage is a function in `restore.stages`. It looks at the whole image once, through `Subject`,
estimates what it was not told, and returns a `Filter`, which is then run on tiles:

    def sharpen(image: Subject, amount: Annotated[float, Between(0, 10)] = 1.0) -> Filter:
        '''What it does, for `relief restore --list` and the docs.

        amount: What the parameter means.
        '''
        return Filter(each_band(lambda band: band + amount * detail(band)), margin=1)

`restore.framework.parameters` has the types that parameters may take.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError
from relief_core.raster.images import Image
from relief_core.raster.sources import Source, from_array, grey, read_all, sampled
from relief_core.raster.windows import Window, tile_windows

# Percentiles and histograms settle well before this many pixels.
SAMPLE_PIXELS = 1_000_000
# A patch with less valid ground than this is used only if there is no better one.
PATCH_COVER = 0.98
PIECES, PIECE_SIDE = 25, 128


@dataclass(frozen=True)
class Subject:
    """The image as the stages so far have left it, in its own units.

    `white` is the value of full brightness, and `whole_numbers` says that the file holds
    integers. `other` is the other image of a pair. `leads` marks the left image when a stage
    runs on both, so that a stage which brings one to the other moves only the right one.
    """

    source: Source
    name: str
    white: float
    whole_numbers: bool
    memory: int
    other: "Subject | None" = None
    leads: bool = False

    @staticmethod
    def of(image: Image, memory: int) -> "Subject":
        # A file may store integers together with a scale, which the reader applies.
        whole_numbers = image.dtype.kind in "iub" and not (image.sample % 1).any()
        white = 1.0 if image.dtype.kind == "b" else float(image.white)
        return Subject(image, image.name, white, whole_numbers, memory)

    @property
    def size(self) -> Size:
        return self.source.size

    @property
    def bands(self) -> int:
        return self.source.bands

    @property
    def has_data(self) -> bool:
        windows = tile_windows(self.size, 512)
        return any(np.isfinite(self.source.read(window)).any() for window in windows)

    @cached_property
    def sample(self) -> Array:
        """N x bands: pixels on an even grid over the image, less those with nodata."""
        # An odd stride does not lock on to JPEG blocks or a sensor's mosaic.
        stride = math.ceil(math.sqrt(math.prod(self.size) / SAMPLE_PIXELS)) | 1
        pixels = sampled(self.source, stride).reshape(-1, self.bands)
        whole = pixels[np.isfinite(pixels).all(axis=1)]
        if not len(whole):
            raise ReliefError(f"{self.name} has too few valid pixels to measure anything on.")
        return whole

    @property
    def grey_sample(self) -> Array:
        """The brightness of each pixel of `sample`."""
        return read_all(grey(from_array(self.sample[None]))).ravel()

    def band_pieces(self) -> Array:
        """Bands x N x height x width: enough of the image to measure its texture on."""
        small = math.prod(self.size) <= PIECES * PIECE_SIDE**2
        pieces = [read_all(self.source)] if small else []
        if not pieces or np.isnan(pieces[0]).any():
            pieces = self.patches(PIECE_SIDE, PIECES)
        return np.ascontiguousarray(np.moveaxis(np.stack(pieces), 3, 0))

    def patches(self, side: int, count: int, *, in_grey: bool = False) -> list[Array]:
        """Up to `count` patches spread over the image, each height x width x bands, with no NaN.

        They are `side` square unless the image is smaller, and may overlap. Patches with nodata
        are avoided; where all have some, the fullest come with it filled in.
        """
        source = grey(self.source) if in_grey else self.source
        for crowding in (1, 4, 16):
            windows = _spread(*self.size, side, count * crowding)
            found = [(float(np.isfinite(source.read(each)).mean()), each) for each in windows]
            full = [window for cover, window in found if cover >= PATCH_COVER]
            if 2 * len(full) >= min(count, len(found)):
                break
        if not full:
            best = max(cover for cover, _ in found)
            full = [window for cover, window in found if cover >= 0.8 * best]
        chosen = np.linspace(0, len(full) - 1, min(count, len(full))).round().astype(int)
        return [filled(source.read(full[index])) for index in chosen]


def _spread(width: int, height: int, side: int, count: int) -> list[Window]:
    across, down = math.ceil(width / side), math.ceil(height / side)
    while across * down > count:
        if down == 1 or (across > 1 and width / across < height / down):
            across -= 1
        else:
            down -= 1

    def starts(length: int, number: int) -> Array:
        centres = (np.arange(number) + 0.5) * length / number
        return np.clip(centres - side / 2, 0, max(length - side, 0)).astype(int)

    return [
        Window(int(x), int(y), min(side, width), min(side, height))
        for y in starts(height, down)
        for x in starts(width, across)
    ]


class Tile(NamedTuple):
    """A piece of the image with its margin, which may reach outside the image.

    `pixels` is float32, height x width x bands, and has no NaN: the image is mirrored at its
    edges, and nodata holds the nearest valid value. `valid` has the same shape and is False at
    both. `window` is where the piece lies in the image.
    """

    pixels: Array
    valid: Array
    window: Window


@dataclass(frozen=True)
class Filter:
    """The work that a stage has settled on. With no `run`, the image is left as it is.

    `run` gives an array of the shape of `tile.pixels`, and is called from several threads.
    `margin` is how far a result depends on its neighbours, as one number or (x, y); that much
    is cut off again, and nodata is put back. `estimated` goes into the summary. `tile` is the
    wanted size of a tile without its margin, and `bytes_per_value` the memory that `run` needs
    for each value of `tile.pixels`.
    """

    run: Callable[[Tile], Array] | None = None
    margin: int | tuple[int, int] = 0
    estimated: Mapping[str, Any] = field(default_factory=dict)
    tile: Size = (512, 512)
    bytes_per_value: int = 64


def each_band(work: Callable[..., Array], *per_band: Any) -> Callable[[Tile], Array]:
    """A `run` that calls `work` on each band, height x width.

    Each of `per_band` is a sequence with one item for a band, which is passed on to `work`.
    """

    def run(tile: Tile) -> Array:
        bands = np.ascontiguousarray(np.moveaxis(tile.pixels, 2, 0))
        return np.dstack([work(*each) for each in zip(bands, *per_band, strict=True)])

    return run


@dataclass(frozen=True)
class Finding:
    """What one check of an image measured; and if something is wrong, what, and its `remedy`.

    A stage that chooses other stages returns checks in place of a filter. Each check sees the
    image after the remedies before it. A remedy is the text of a stage. Where groups of bands
    were checked apart, `parts` has each one's own finding.
    """

    measured: Mapping[str, Any]
    fault: str = ""
    remedy: str | None = None
    parts: Sequence[tuple[list[int], "Finding"]] = ()


Check = Callable[[Subject], Finding]


def filled(pixels: Array) -> Array:
    """Height x width x bands, with the nearest valid value of its band in place of each NaN."""
    missing = ~np.isfinite(pixels)
    if not missing.any():
        return pixels
    from scipy.ndimage import distance_transform_edt

    result = np.zeros_like(pixels)
    holes, nearest = None, ()
    for band in range(pixels.shape[2]):
        if missing[..., band].all():
            continue
        if holes is None or not np.array_equal(holes, missing[..., band]):
            holes = missing[..., band]
            found = distance_transform_edt(holes, return_distances=False, return_indices=True)
            nearest = tuple(found)
        result[..., band] = pixels[..., band][nearest]
    return result
