"""Stages as the pipeline uses them: on a pair before matching, or on one view of a target."""

from collections.abc import Sequence
from dataclasses import dataclass

from relief_core.images import Image
from relief_core.sources import Source
from restore.chain import AppliedStage, Chain, checked, run_stages


@dataclass(frozen=True)
class PreparedImage:
    source: Source
    applied: tuple[AppliedStage, ...]


@dataclass(frozen=True)
class PreparedPair:
    """The images in their own units and bands. `applied` has the keys "left" and "right"."""

    left: Source
    right: Source
    applied: dict[str, tuple[AppliedStage, ...]]


def prepare_image(image: Image, pre: Sequence[str] | None, memory: int) -> PreparedImage:
    """Run stages on one image. With none, the source is the image itself."""
    if not pre:
        return PreparedImage(image, ())
    chain = Chain.of(image, memory)
    run_stages(checked(pre), chain)
    return PreparedImage(chain.image.source, tuple(chain.applied))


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
