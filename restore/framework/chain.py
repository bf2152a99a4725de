"""Runs stages one after another, on one image or on both of a pair, and records what they did."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.output import plain
from relief_core.raster.images import Image
from relief_core.raster.sources import Source
from restore.framework.stage import Check, Filter, Subject
from restore.framework.syntax import StageCall, parse_stage
from restore.framework.tiling import filtered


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

    @staticmethod
    def of(image: Image, memory: int) -> "Chain":
        return Chain(Subject.of(image, memory))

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


def _run(call: StageCall, sides: list[tuple[Chain, bool]]) -> None:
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
            plan = stage.function(image, **values)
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
            if finding.fault:
                faulty.add(chain)
                action = f"applying {finding.remedy}" if finding.remedy else "left as it is"
                progress.note(f"{chain.image.name}: {finding.fault}; {action}.")
            if finding.remedy:
                _run(parse_stage(finding.remedy), [(chain, False)])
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
    chain = Chain.of(image, memory)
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
    first, second = Chain.of(left, memory), Chain.of(right, memory)
    first.other, second.other = second, first
    run_stages(own_left, first)
    run_stages(own_right, second)
    run_stages(shared, first, second)
    first.other = second.other = None  # without the cycle, stores go as soon as they are done with
    applied = {"left": tuple(first.applied), "right": tuple(second.applied)}
    return PreparedPair(first.image.source, second.image.source, applied)
