"""The choice of pairs, on flights that are not rendered."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from calib.orientation.block.posed import PosedBlock
from calib.orientation.known import known_map
from sample_data.flight_ties import exact_ties
from sample_data.flights import flight
from stereo.surveys.choosing import candidates, chosen_pairs
from stereo.surveys.footprints import footprints_of
from stereo.surveys.site import site_of, typical_pair


def chosen(flown, quality="balanced", unlike=None, **more):
    ties, points = exact_ties(flown, 60, 0.3)
    ties = ties[(ties.image != unlike) | (ties.point % 20 == 0)]
    photos = [SimpleNamespace(size=camera.size) for camera in flown.cameras]
    block = PosedBlock(photos, flown.rig, ties, flown.frame.to_map(points))
    site = site_of(block, typical_pair(block), known_map(None, None, None))
    footprints = footprints_of(block, site, None)[1]
    pairs = chosen_pairs(candidates(block, footprints), footprints, quality, **more)
    views = Counter(node for each in footprints.values() for node in each.nodes.tolist())
    served = Counter(node for pair in pairs for node in pair.nodes.tolist())
    return pairs, views, served


@pytest.mark.long
def test_each_place_gets_a_few_pairs_at_good_angles():
    pairs, views, served = chosen(flight(4, 8, checks=0))
    assert np.mean([served[node] > 0 for node, count in views.items() if count >= 2]) > 0.98
    inner = [served[node] for node, count in views.items() if count >= 8]
    assert np.percentile(inner, 2) >= 3 and np.mean(inner) < 7
    assert all(8 < pair.angle < 40 for pair in pairs)


@pytest.mark.long
def test_the_work_grows_with_the_ground_and_not_with_the_images():
    usual, dense, wide = (
        chosen(flight(*shape, overlap=overlap, checks=0))[0]
        for shape, overlap in (
            ((3, 7), (0.75, 0.6)),
            ((5, 31), (0.95, 0.8)),
            ((6, 14), (0.75, 0.6)),
        )
    )
    assert len(dense) < 1.5 * len(usual)  # of 7 times the images, over the same ground
    assert min(pair.angle for pair in dense) > 4  # neighbours are under 3 degrees apart
    assert 3 * len(usual) < len(wide) < 5 * len(usual)


@pytest.mark.long
def test_quality_sets_how_many_pairs_a_place_gets():
    flown = flight(3, 7, checks=0)
    fast, balanced, best = (len(chosen(flown, each)[0]) for each in ("fast", "balanced", "best"))
    assert fast < balanced < best


@pytest.mark.long
def test_others_take_the_place_of_a_pair_that_failed():
    flown = flight(3, 7, checks=0)
    pairs = chosen(flown)[0]
    lost = [pair for pair in pairs if 10 in pair.images]
    kept = {pair.images for pair in pairs if pair not in lost}
    others = chosen(flown, matched=kept, failed={pair.images for pair in lost})[0]
    assert others and not {pair.images for pair in others} & {pair.images for pair in pairs}
    assert all(
        np.isin(pair.nodes, np.concatenate([p.nodes for p in lost])).any() for pair in others
    )
