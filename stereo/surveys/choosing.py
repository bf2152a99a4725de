"""Chooses the pairs to match, as a greedy cover of the ground.

A pair is worth, at each node that it shows, its quality there: by the angle of its rays, by how
alike its images are, and less if they serve that node already. A node takes no more than it wants,
so the pairs grow in number with the ground, however densely that was photographed.
"""

import heapq
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from calib.orientation.block.pairs import Pair
from calib.orientation.block.posed import PosedBlock
from relief_core.arrays import Array, unit
from stereo.surveys.footprints import Footprint

# How well rays suit that meet at so many degrees. Narrow ones tell little of the height, and wide
# ones show the surface too differently.
ANGLES, SUITED = (1, 4, 10, 25, 45, 60), (0, 0.5, 1, 1, 0.3, 0)
# So many pairs of the best quality are enough for a node.
WANTED = {"fast": 2.0, "balanced": 3.0, "best": 5.0}
# A pair counts for this much if none, one or both of its images serve the node already. Fresh
# images bring errors of their own, and see behind other things.
FRESHNESS = np.array([1.0, 0.75, 0.5])
# The first pair at a node is worth this much more, if its quality reaches the second figure.
FIRST, USABLE = 25.0, 0.03
# A pair is matched if it is worth this much for each node that it shows.
LEAST_WORTH = 0.25
# Images that share no tie point count as this alike.
LEAST_LIKENESS = 0.2
# Each image is weighed with at most so many others.
PARTNERS = 24


@dataclass(frozen=True, eq=False)
class Candidate:
    images: Pair
    nodes: Array
    quality: Array
    angle: float
    """The median one, in degrees."""


def candidates(block: PosedBlock, footprints: Mapping[int, Footprint]) -> list[Candidate]:
    found = []
    for left, right in sorted(set(_partners(footprints))):
        first, second = footprints[left], footprints[right]
        nodes, a, b = np.intersect1d(first.nodes, second.nodes, True, return_indices=True)
        angles = _angles(first.sights[a], second.sights[b])
        finer, coarser = np.sort([first.gsd[a], second.gsd[b]], axis=0)
        facing = np.minimum(first.sights[a, 2], second.sights[b, 2])
        # Of the tie points that each image has there, the share that the other has too.
        expected = min(first.ties[a].sum(), second.ties[b].sum())
        shared = min(len(block.shared(left, right)), expected)
        likeness = LEAST_LIKENESS + (1 - LEAST_LIKENESS) * np.sqrt((shared + 1) / (expected + 2))
        quality = np.interp(angles, ANGLES, SUITED) * finer / coarser * facing * likeness
        if (usable := quality > USABLE).any():
            # The sharper image leads, since the points lie on its pixels.
            ends = (right, left) if (first.gsd[a] / second.gsd[b]).mean() > 1.1 else (left, right)
            found.append(Candidate(ends, nodes[usable], quality[usable], float(np.median(angles))))
    return found


def _angles(first: Array, second: Array) -> Array:
    return np.degrees(np.arccos(np.sum(first * second, axis=-1).clip(-1, 1)))


def _partners(footprints: Mapping[int, Footprint]) -> Iterator[Pair]:
    """By their overlap, and by the angle between their mean lines of sight to it."""
    if len(images := list(footprints)) < 2:
        return
    rows = np.repeat(np.arange(len(images)), [len(each.nodes) for each in footprints.values()])
    columns = np.unique(np.concatenate([f.nodes for f in footprints.values()]), return_inverse=True)
    sights = np.vstack([each.sights for each in footprints.values()])
    shown, *axes = (csr_array((v, (rows, columns[1]))) for v in (np.ones(len(rows)), *sights.T))
    by_node, *axes_by_node = (each.T.tocsr() for each in (shown, *axes))
    for row, image in enumerate(images):
        overlaps = (shown[[row]] @ by_node).toarray()[0]
        others = np.flatnonzero(overlaps)
        ours = np.vstack([(axis[[row]] @ by_node).toarray() for axis in axes]).T[others]
        theirs = np.vstack([(shown[[row]] @ axis).toarray() for axis in axes_by_node]).T[others]
        worth = overlaps[others] * np.interp(_angles(unit(ours), unit(theirs)), ANGLES, SUITED)
        # Half by their worth; the rest spread among the lesser ones, which reach other ground.
        ranked = others[np.argsort(-worth, kind="stable")[: np.count_nonzero(worth)]]
        best, rest = ranked[: PARTNERS // 2], ranked[PARTNERS // 2 :]
        for other in (*best, *rest[:: -(-len(rest) // (PARTNERS // 2)) or 1]):
            yield min(image, images[other]), max(image, images[other])


def chosen_pairs(
    pairs: Sequence[Candidate],
    footprints: Mapping[int, Footprint],
    quality: str,
    matched: Collection[Pair] = (),
    failed: Collection[Pair] = (),
) -> list[Candidate]:
    """Those to match beside the `matched` ones, in the order of their images."""
    if not pairs:
        return []
    every, wanted = np.unique(np.concatenate([each.nodes for each in pairs])), WANTED[quality]
    support = np.zeros(len(every))
    serves = {image: np.zeros(len(each.nodes), int) for image, each in footprints.items()}

    def adds(pair: Candidate) -> tuple[Array, list[Array], Array]:
        own = [np.searchsorted(footprints[image].nodes, pair.nodes) for image in pair.images]
        used = sum(serves[image][at] for image, at in zip(pair.images, own, strict=True))
        return np.searchsorted(every, pair.nodes), own, pair.quality * FRESHNESS[used]

    def worth(pair: Candidate) -> float:
        at, _, added = adds(pair)
        room = (wanted - support[at]).clip(0)
        return float(np.sum(np.minimum(added, room) + FIRST * added * (support[at] == 0)))

    def take(pair: Candidate) -> None:
        at, own, added = adds(pair)
        support[at] += added
        for image, places in zip(pair.images, own, strict=True):
            serves[image][places] = 1

    for pair in pairs:
        if pair.images in matched:
            take(pair)
    # A pair's worth only falls, so it is worked out again only when it comes first.
    tried, chosen = {*matched, *failed}, []
    queue = sorted((-worth(pair), n) for n, pair in enumerate(pairs) if pair.images not in tried)
    while queue:
        pair = pairs[index := heapq.heappop(queue)[1]]
        if (now := worth(pair)) < LEAST_WORTH * len(pair.nodes):
            continue
        if queue and now < -queue[0][0]:
            heapq.heappush(queue, (-now, index))
        else:
            take(pair)
            chosen.append(pair)
    return sorted(chosen, key=lambda pair: sorted(pair.images))
