"""Runs stages in turn, in tiles with no seams, on one image or a pair; records what they did."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.output import plain
from relief_core.raster.images import Image
from relief_core.raster.sources import Source, Store
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import for_each, threads_within
from restore.framework.bands import Bands, in_groups, of_bands
from restore.framework.stage import Check, Filter, Subject, Tile, filled
from restore.framework.syntax import StageCall, parse_stage


@dataclass(frozen=True)
class AppliedStage:
    """A stage that ran: the parameters in force, and what it estimated from the image."""

    name: str
    parameters: dict[str, Any]
    estimated: dict[str, Any]


@dataclass(eq=False)
class Chain:
    """An image on its way through stages. `other` is its partner in a pair."""

    image: Subject
    other: "Chain | None" = None
    applied: list[AppliedStage] = field(default_factory=list)

    def seen(self, leads: bool) -> Subject:
        """The image as a stage is given it."""
        return replace(self.image, other=self.other.image if self.other else None, leads=leads)


def checked(stages: Iterable[str]) -> list[StageCall]:
    """Read stages, and make sure that their files are there, before any work starts."""
    calls = [parse_stage(text) for text in stages]
    for call in calls:
        for path in call.files.values():
            if not path.is_file():
                raise ReliefError(f"{path}, which {call.stage.name} needs, is not a file.")
    return calls


def run_stages(calls: Sequence[StageCall], *chains: Chain) -> None:
    """Run each stage on every chain before the next stage begins. Of two, the first leads."""
    for call in calls:
        _run(call, [(chain, len(chains) > 1 and chain is chains[0]) for chain in chains])


def _run(call: StageCall, sides: list[tuple[Chain, bool]], bands: Bands | None = None) -> None:
    stage, values = call.stage, call.values
    in_force = {
        each.key: plain(values[each.name])
        for each in stage.parameters
        if each.applies(values) and values[each.name] is not None
    }
    choosing = []
    for chain, leads in sides:
        image = chain.seen(leads)
        with progress.step(f"{stage.name}, {image.name}"):
            if not image.has_data:
                raise ReliefError(f"{image.name} holds nothing but nodata. Use another image.")
            work: Any = partial(stage.function, **values)
            plan = in_groups(image, [bands], work) if bands else work(image)
            if isinstance(plan, Filter):
                source = filtered(image.source, plan, image.memory, "Filtering")
                chain.image = replace(chain.image, source=source)
                chain.applied.append(AppliedStage(stage.name, in_force, plain(plan.estimated)))
            else:
                chain.applied.append(AppliedStage(stage.name, in_force, {}))
                choosing.append((chain, leads, plan, chain.applied[-1]))
    if choosing:
        _follow(choosing)


def _follow(choosing: list[tuple[Chain, bool, Sequence[Check], AppliedStage]]) -> None:
    """Make each check on both images, then apply its remedies, so that like meets like."""
    faulty = set()
    for turn in range(len(choosing[0][2])):
        with progress.step("Diagnosing"):
            findings = [checks[turn](chain.seen(leads)) for chain, leads, checks, _ in choosing]
        for (chain, _, _, record), finding in zip(choosing, findings, strict=True):
            record.estimated.update(plain(finding.measured))
            for bands, part in finding.parts or [([], finding)]:
                if part.fault:
                    faulty.add(chain)
                    action = f"applying {part.remedy}" if part.remedy else "left as it is"
                    name = of_bands(chain.image, bands).name if bands else chain.image.name
                    progress.note(f"{name}: {part.fault}; {action}.")
                if part.remedy:
                    _run(parse_stage(part.remedy), [(chain, False)], bands)
    for chain, *_ in choosing:
        if chain not in faulty:
            progress.note(f"{chain.image.name}: nothing found that a stage would correct.")


@dataclass(frozen=True)
class PreparedPair:
    """The images in their own units and bands. `applied` has the keys "left" and "right"."""

    left: Source
    right: Source
    applied: dict[str, tuple[AppliedStage, ...]]


def prepare_image(image: Image, pre: Sequence[str] | None, memory: int) -> Source:
    """Run stages on one image. With none, the source is the image itself."""
    if not pre:
        return image
    chain = Chain(Subject.of(image, memory))
    run_stages(checked(pre), chain)
    return chain.image.source


def prepare_pair(
    left: Image,
    right: Image,
    pre: Sequence[str] | None,
    pre_left: Sequence[str] | None,
    pre_right: Sequence[str] | None,
    memory: int,
) -> PreparedPair:
    """Run each side's own stages, and then `pre` on both. With none, a source is its image."""
    shared, own_left, own_right = (checked(each or ()) for each in (pre, pre_left, pre_right))
    if not (shared or own_left or own_right):
        return PreparedPair(left, right, {"left": (), "right": ()})
    first, second = Chain(Subject.of(left, memory)), Chain(Subject.of(right, memory))
    first.other, second.other = second, first
    run_stages(own_left, first)
    run_stages(own_right, second)
    run_stages(shared, first, second)
    first.other = second.other = None  # without the cycle, stores go as soon as they are done with
    applied = {"left": tuple(first.applied), "right": tuple(second.applied)}
    return PreparedPair(first.image.source, second.image.source, applied)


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
