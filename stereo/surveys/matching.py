"""Matches a survey's pairs, and others in place of those that fail."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calib.orientation.block.pairs import Pair
from calib.orientation.block.verdict import some
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.jobs.task import Record
from stereo.surveys.choosing import Candidate, chosen_pairs
from stereo.surveys.plan import Plan
from stereo.surveys.workspace import Workspace

# The warnings of single pairs are told for the survey if this share of them has one.
WIDESPREAD = 0.5


@dataclass(frozen=True, eq=False)
class TriedPair:
    images: Pair
    names: tuple[str, str]
    angle: float
    folder: Path
    record: Record

    @property
    def done(self) -> bool:
        return bool(self.record["status"] == "done")

    @property
    def warnings(self) -> list[dict[str, Any]]:
        return [each for each in self.record.get("notices", []) if each["warning"]]


def matched_pairs(plan: Plan, space: Workspace, signature: str) -> list[TriedPair]:
    """Every pair that was tried. `signature` stands for all that their results depend on."""

    def tried(pairs: Sequence[Candidate], step_name: str) -> list[TriedPair]:
        named = {"pair-{}-{}-{}".format(*pair.images, signature): pair for pair in pairs}
        records = space.done({name: plan.job(pair) for name, pair in named.items()}, step_name)
        found = []
        for name, pair in named.items():
            left, right = (plan.shots[image].name for image in pair.images)
            folder = space.folder / name
            found.append(TriedPair(pair.images, (left, right), pair.angle, folder, records[name]))
        return found

    choice = plan.candidates, plan.footprints, plan.quality
    pairs = tried(chosen_pairs(*choice), "Matching pairs")
    if failed := {pair.images for pair in pairs if not pair.done}:
        matched = {pair.images for pair in pairs if pair.done}
        # An image that has failed with every partner is itself at fault.
        failures = Counter(image for pair in failed for image in pair)
        sound = {image for pair in matched for image in pair}
        bad = {image for image, count in failures.items() if count > 1 and image not in sound}
        failed |= {pair.images for pair in plan.candidates if bad & set(pair.images)}
        pairs += tried(chosen_pairs(*choice, matched, failed), "Matching other pairs")
    space.keep = any(not pair.done and not pair.record.get("final") for pair in pairs)
    nodes = {pair.images: pair.nodes for pair in plan.candidates}
    wanted, covered = (
        len(np.unique(np.concatenate([[], *(nodes[pair.images] for pair in among)])))
        for among in (pairs, [pair for pair in pairs if pair.done])
    )
    _tell(pairs, 1 - covered / wanted, space.keep)
    return pairs


def _tell(pairs: Sequence[TriedPair], lost: float, mendable: bool) -> None:
    failed, done = [p for p in pairs if not p.done], [p for p in pairs if p.done]
    # A crash, or a full disk, says more than a pair that does not match.
    failed.sort(key=lambda pair: bool(pair.record.get("final")))
    cause = failed[0].record.get("error", "") if failed else ""
    if not done:
        raise ReliefError(f"None of the {len(pairs)} pairs could be matched. {cause}")
    if failed:
        again = " Run again with --overwrite to try them once more; the others are kept."
        progress.warn(
            f"{len(failed)} of the {len(pairs)} pairs failed, at a loss of {lost:.0%} of the "
            f"ground: {some([' with '.join(pair.names) for pair in failed])}. {cause}",
            "The report lists each cause." + again * mendable,
        )
    if len(warned := [pair for pair in done if pair.warnings]) >= WIDESPREAD * len(done):
        first = warned[0].warnings[0]
        progress.warn(
            f"{len(warned)} of the {len(done)} pairs gave warnings, such as this one of "
            f"{' with '.join(warned[0].names)}: {first['message']}",
            first["remedy"],
        )
