"""Puts a survey's regions together: first its DEM, and then its mosaic."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.geotiff import write_raster
from relief_core.raster.sources import Computed, Source, Store
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import for_each, in_parallel, threads_within
from stereo.inputs.areas import common_part
from stereo.surface.dem import Dem, Figures, Layers
from stereo.surface.multigrid import harmonic
from stereo.surveys.fusion import FUSED, MARGIN, FusionJob, Layer
from stereo.surveys.levelling import Bend, bends, sigma_factor
from stereo.surveys.matching import TriedPair
from stereo.surveys.mosaic import COLOURS, MosaicJob
from stereo.surveys.pairs import HEIGHTS, SAMPLES, THUMBNAILS
from stereo.surveys.plan import Plan
from stereo.surveys.sights import sights_of
from stereo.surveys.site import SiteGrid
from stereo.surveys.workspace import Workspace, digest, finishing, record_in

# Cells along a region's side. It is fixed, so that the result depends on neither memory nor cores.
REGION, REGION_BYTES = 1024, 100_000_000
GROUND = "ground.tif"


@dataclass(frozen=True, eq=False)
class Fused:
    dem: Dem
    """With no colours yet."""
    window: Window
    """Where it lies in the plan's grid."""
    counts: Source
    histogram: list[int]
    """How many cells have one pair behind them, two, and so on."""
    contradicted: int
    """Cells that have no height although two or more pairs gave one."""
    bends: Sequence[Bend]
    sigma_factor: float
    signature: str


def fused(plan: Plan, pairs: Sequence[TriedPair], space: Workspace) -> Fused:
    """Of the pairs that are done."""
    windows = [Window(*pair.record["window"]) for pair in pairs]
    scales = [pair.record["height_per_pixel"] for pair in pairs]
    with progress.step("Levelling the pairs"), threadpool_limits(1):
        samples = [np.load(pair.folder / SAMPLES) for pair in pairs]
        found = bends(windows, samples, scales)
        factor = sigma_factor(found, samples)
    layers = [
        Layer(pair.folder / HEIGHTS, bend, scale, factor)
        for pair, bend, scale in zip(pairs, found, scales, strict=True)
    ]
    signature = digest([pair.folder.name for pair in pairs])
    jobs = {
        f"fusion-{region.x}-{region.y}-{signature}": FusionJob(
            region, [layers[n] for n in near], plan.grid.cell_size
        )
        for region, near in _regions(plan.grid, windows, MARGIN)
    }
    records = space.all_done(jobs, "Fusing")
    parts = {name: Window(*each["window"]) for name, each in records.items() if each["cells"]}
    if not parts:
        raise ReliefError("The pairs agree on no height. Check the cameras, and --cell-size.")
    ends = np.array([(x, y, x + width, y + height) for x, y, width, height in parts.values()])
    corner = ends[:, :2].min(axis=0)
    window = Window(*corner.tolist(), *(ends[:, 2:].max(axis=0) - corner).tolist())
    stores, counts = (
        Layers.empty(window.size, space.memory),
        Store(window.size, 1, space.memory, np.uint8),
    )
    files = {jobs[name].region: space.folder / name / FUSED for name in parts}

    def copy(region: Window) -> Figures:
        part = common_part(region, window)
        values = np.full((part.height, part.width, 6), np.nan, np.float32)
        tile = part.moved(-window.x, -window.y)
        if region in files:
            own = np.load(files[region])[part.within(region)]
            values[..., :3] = own[..., :3]
            counts.write(tile, np.nan_to_num(own[..., 3]).clip(0, 255))
        return stores.write(tile, values)

    regions = [r for r in tile_windows(plan.grid.size, REGION) if not common_part(r, window).empty]
    threads = threads_within(space.memory // 2, REGION_BYTES)
    figures = list(in_parallel(copy, regions, "Joining the regions", threads))
    dem = stores.dem(plan.grid.part(window).transform, plan.site.crs, figures)
    contradicted = sum(each["contradicted"] for each in records.values())
    tallies = zip_longest(*(each["histogram"] for each in records.values()), fillvalue=0)
    return Fused(
        dem, window, counts, list(map(sum, tallies)), contradicted, found, factor, signature
    )


def mosaic(
    plan: Plan, pairs: Sequence[TriedPair], surface: Fused, ground: Dem, space: Workspace
) -> Source:
    """Red, green and blue on `ground`, which has no holes; NaN where no image reaches."""
    thumbnails: dict[int, Path] = {}
    for pair in sorted(pairs, key=lambda pair: not pair.done):
        for image, name in zip(pair.images, THUMBNAILS, strict=True):
            if pair.done or pair.record.get("final"):
                thumbnails.setdefault(image, pair.folder / name)
    matched = {image for pair in pairs if pair.done for image in pair.images}
    signature = digest(surface.signature, list(thumbnails), ground.filled_cells)
    with progress.step("Equalising"), threadpool_limits(1):
        sights = [
            replace(sight, window=sight.window.moved(-surface.window.x, -surface.window.y))
            for sight in sights_of(plan, thumbnails, matched)
        ]
        if not record_in(folder := space.folder / f"ground-{signature}"):
            with finishing(folder) as record:
                heights = ground.sources["heights"]
                write_raster(folder / GROUND, heights, overviews=False, compress=False)
                record["status"] = "done"
    grid = SiteGrid(ground.transform, ground.size, ground.height_range)
    jobs = {
        f"mosaic-{region.x}-{region.y}-{signature}": MosaicJob(
            region,
            folder / GROUND,
            plan.site,
            grid,
            [sights[n] for n in near],
            plan.footprint,
        )
        for region, near in _regions(grid, [sight.window for sight in sights], 0)
    }
    space.all_done(jobs, "Making the mosaic")
    store = Store(ground.size, 4, space.memory, np.uint8)
    with progress.step("Closing the mosaic"):
        for name, job in jobs.items():
            store.write(job.region, np.load(space.folder / name / COLOURS))
        _colour_unseen(store, space.memory)
    return Computed(store.size, 3, lambda window: _coloured(store, window))


def _coloured(store: Store, window: Window) -> Array:
    values = store.read(window)
    return np.where(values[..., 3:] == 2, values[..., :3], np.nan)


def _colour_unseen(store: Store, memory: int) -> None:
    """Ground that is hidden or masked in every image takes its colour from that around it."""
    seen = Computed(store.size, 3, lambda window: _coloured(store, window))
    unseen = Computed(store.size, 1, lambda w: (store.read_raw(w)[..., 3:] == 1).astype(np.float32))
    spread = harmonic(seen, unseen, memory)

    def work(tile: Window) -> None:
        values, colours = store.read_raw(tile), spread.read(tile)
        found = (values[..., 3] == 1) & np.isfinite(colours[..., 0])
        values[found] = np.column_stack([colours[found] + 0.5, np.full(found.sum(), 2)])
        store.write(tile, values)

    for_each(work, tile_windows(store.size, REGION // 2), "Colouring")


def _regions(
    grid: SiteGrid, windows: Sequence[Window], margin: int
) -> Iterator[tuple[Window, list[int]]]:
    """Each region that any of the windows reaches, with the numbers of those that do."""
    x, y, width, height = np.transpose(windows)
    for region in tile_windows(grid.size, REGION):
        wide = region.grown(margin)
        near = (x < wide.x + wide.width) & (x + width > wide.x)
        if (near := near & (y < wide.y + wide.height) & (y + height > wide.y)).any():
            yield region, np.flatnonzero(near).tolist()
