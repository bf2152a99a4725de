"""Runs a stage's filter over an image: in tiles, on all cores, with no seams."""

import numpy as np

from relief_core.raster.sources import Source, Store
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import for_each, threads_within
from restore.framework.stage import Filter, Tile, filled

# The rest is for the stores, and the images that the caller holds.
TILE_SHARE_OF_MEMORY = 0.25
# The libraries and GDAL's cache take this much, whatever the image.
RESIDENT_BYTES = 300_000_000
LEAST_BUDGET = 32_000_000
SMALLEST_TILE = 64


def filtered(source: Source, work: Filter, memory: int, name: str) -> Source:
    """The result of `work` on all of `source`, which keeps its nodata."""
    run = work.run
    if run is None:
        return source
    margin = (work.margin, work.margin) if isinstance(work.margin, int) else work.margin
    spare = max((memory - RESIDENT_BYTES) // 2, LEAST_BUDGET)
    budget = min(int(memory * TILE_SHARE_OF_MEMORY), spare)

    def cost(width: int, height: int) -> int:
        pixels = (width + 2 * margin[0]) * (height + 2 * margin[1])
        return pixels * source.bands * work.bytes_per_value

    # Tiles of four margins a side spend at most half or so of their work on the margins.
    width, height = (
        min(max(wanted, 4 * reach), side)
        for wanted, reach, side in zip(work.tile, margin, source.size, strict=True)
    )
    # Below the size of its margin, a smaller tile would cost much time and save little memory.
    while cost(width, height) > budget and max(width, height) > max(SMALLEST_TILE, *margin):
        width, height = (width, -(-height // 2)) if height >= width else (-(-width // 2), height)
    result = Store(source.size, source.bands, memory)

    def do(core: Window) -> None:
        tile = _tile(source, core, margin)
        inner = core.within(tile.window)
        valid = tile.valid[inner]
        values = np.atleast_3d(run(tile))[inner] if valid.any() else np.nan
        result.write(core, np.where(valid, values, np.nan))

    windows = tile_windows(source.size, width, height)
    for_each(do, windows, name, threads_within(budget, cost(width, height)))
    return result


def _tile(source: Source, core: Window, margin: tuple[int, int]) -> Tile:
    window = core.grown(*margin)
    inside = window.clipped(source.size)
    pixels = source.read(inside)
    valid = np.isfinite(pixels)
    if not valid.all():
        if window == core or not valid[core.within(inside)].any():
            pixels[~valid] = pixels[valid].mean() if valid.any() else 0
        else:
            # A hole within reach takes its value from up to as far again, in every tile alike.
            wider = core.grown(*(reach + sum(margin) for reach in margin)).clipped(source.size)
            pixels = filled(source.read(wider))[inside.within(wider)]
    rows, columns = inside.within(window)
    below, beside = window.height - rows.stop, window.width - columns.stop
    pads = [(rows.start, below), (columns.start, beside), (0, 0)]
    return Tile(np.pad(pixels, pads, mode="symmetric"), np.pad(valid, pads), window)
