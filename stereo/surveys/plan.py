"""All that is settled before any pair is matched: the site, its grid, and who sees what."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import linkage

from calib.cameras.rig import Rig
from calib.orientation.block.photos import masks_of
from calib.orientation.block.posed import PosedBlock
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.options import Span, span
from relief_core.raster.windows import Window
from restore.framework.syntax import rebased
from stereo.surface.dem import check_cell_size, round_up
from stereo.surveys.choosing import Candidate, candidates
from stereo.surveys.footprints import Footprint, Lattice, footprints_of
from stereo.surveys.options import SurveyOptions
from stereo.surveys.pairs import PairJob
from stereo.surveys.shots import Shot
from stereo.surveys.site import Site, SiteGrid, roi_box, window_on

# Ground that is lower than its tie points lies beyond the lattice, by up to so many nodes.
OUTSKIRTS = 4.0
# The pairs are compared at this many places from one node to the next.
SAMPLES_PER_NODE = 1.5
# Tie points miss the highest and the lowest ground by this share of their span.
HEIGHT_MARGIN = 0.5
# Ground with a gap of so many footprints across it is more than one site.
WIDEST_GAP = 10.0


@dataclass(frozen=True, eq=False)
class Plan:
    block: PosedBlock
    site: Site
    grid: SiteGrid
    lattice: Lattice
    footprints: Mapping[int, Footprint]
    shots: Mapping[int, Shot]
    wanted: Mapping[int, Window]
    """The part of each image that shows the site."""
    candidates: Sequence[Candidate]
    box: Array
    stages: Sequence[str]
    quality: str
    heights: Span | None

    @property
    def footprint(self) -> float:
        """The side of a typical image's, in cells."""
        pixels = np.median([math.prod(photo.size) for photo in self.block.photos])
        return math.sqrt(pixels) * self.site.gsd / self.grid.cell_size

    def window_around(self, nodes: Array) -> Window:
        """The part of the grid that ground near these nodes can lie in."""
        near = SiteGrid.over(self._box_around(nodes), self.grid.cell_size)
        return self.grid.window_of(near.transform, near.size)

    def job(self, pair: Candidate) -> PairJob:
        left, right = pair.images
        return PairJob(
            (self.shots[left], self.shots[right]),
            replace(self.block.pair(left, right), dem_from_world=self.site.dem_from_world),
            self.block.shared(left, right),
            self.wanted[left],
            self._box_around(pair.nodes),
            self.site,
            self.grid,
            math.ceil(self.lattice.spacing / SAMPLES_PER_NODE / self.grid.cell_size),
            self.stages,
            self.quality,
            self.heights,
        )

    def _box_around(self, nodes: Array) -> Array:
        return self.lattice.box(nodes, OUTSKIRTS).clip(*self.box)


def planned(block: PosedBlock, site: Site, options: SurveyOptions, first: str) -> Plan:
    """`first` is the name of the first image that was given."""
    check_cell_size(options.cell_size, site.gsd)
    roi = None if options.roi is None else roi_box(str(options.roi), block, site, first)
    lattice, footprints = footprints_of(block, site, roi)
    if not (pairs := candidates(block, footprints)):
        raise ReliefError(
            f"No two of the images make a stereo pair{' over --roi' * (roi is not None)}. They "
            "must overlap, look down on the ground, and see it from 2 to 50 degrees apart."
        )
    _warn_of_separate_sites(block, site, lattice, footprints)
    box = lattice.box(np.concatenate([pair.nodes for pair in pairs]), OUTSKIRTS)
    box = box if roi is None else box.clip(*roi)
    heights = None if options.heights is None else span(options.heights)
    wanted = {image: Window.whole(block.photos[image].size) for image in footprints}
    if roi is not None:
        levels = _levels(block, site, heights, lattice.spacing)
        wanted = {image: window_on(block.cameras[image], site, box, levels) for image in wanted}
    masks, shots = masks_of(block.photos, options.mask, options.budget), {}
    for image, part in wanted.items():
        # A frame stays whole, for its stages and its borders. A scene may be vast.
        photo, frame = block.photos[image], isinstance(block.rig, Rig)
        area = Window.whole(photo.size) if frame else part
        shots[image] = Shot(photo.name, _absolute(photo.given), _absolute(masks[image]), area)
    return Plan(
        block,
        site,
        SiteGrid.over(box, options.cell_size or round_up(site.gsd)),
        lattice,
        footprints,
        shots,
        wanted,
        pairs,
        box,
        [rebased(stage, Path.cwd()) for stage in options.pre],
        options.quality,
        heights,
    )


def _warn_of_separate_sites(
    block: PosedBlock, site: Site, lattice: Lattice, footprints: Mapping[int, Footprint]
) -> None:
    """The widest gap is the last link of a single-linkage clustering of the footprints' middles."""
    plans = [lattice.plan(each.nodes) for each in footprints.values()]
    links = linkage([plan.mean(axis=0) for plan in plans], "single")
    side, gap = max(np.ptp(plan, axis=0).max() for plan in plans), links[-1, 2]
    if gap > WIDEST_GAP * (side + lattice.spacing):
        far = int(np.linalg.norm([plan[0] - plans[0][0] for plan in plans], axis=1).argmax())
        first, other = (block.photos[list(footprints)[n]].name for n in (0, far))
        progress.warn(
            f"The images show separate sites, such as those of {first} and {other}, with "
            f"{gap:,.0f} {site.units or 'units'} between them.",
            "One DEM of them all is huge, slow and nearly empty. Survey each by itself.",
        )


def _levels(block: PosedBlock, site: Site, heights: Span | None, spacing: float) -> Array:
    """The least and the greatest height that the ground is likely to have."""
    tied = site.from_rig(block.points[np.isfinite(block.points[:, 0])])[:, 2]
    low, high = np.percentile(tied, [0.5, 99.5])
    margin = max(HEIGHT_MARGIN * (high - low), spacing)
    return np.clip([low - margin, high + margin], *(heights or (None, None)))


def _absolute(given: Any) -> Any:
    return given.absolute() if isinstance(given, Path) else given
