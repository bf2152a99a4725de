"""Real photographs. `benchmarks.blocks` runs the larger flights."""

import numpy as np
import pytest

import calib
from calib.orientation.absolute.similarity import Similarity
from tests.calib.orientation.block.truth import positions, told


def test_fountain_with_no_tags_meets_its_survey(data):
    block = calib.adjust(data / "blocks/fountain/images")
    files = sorted((data / "blocks/fountain/cameras").iterdir())
    true = np.array([file.read_text().split()[21:24] for file in files], float)
    found = positions(block.rig)
    assert np.linalg.norm(Similarity.fitted(found, true).apply(found) - true, axis=1).max() < 0.006
    assert block.lenses[0].lens.fx == pytest.approx(2759.5 / 2, rel=0.002)


def test_brighton_keeps_the_focal_length_that_flat_ground_cannot_tell(data):
    block = calib.adjust(data / "blocks/brighton/images")
    (lens,) = block.lenses
    assert (block.left_out, len(block.parts), lens.focal_from_prior) == ({}, 1, True)
    assert (lens.lens.fx, lens.sigma["fx"]) == pytest.approx((1156, 35), abs=2)
    above = np.median(positions(block.rig)[:, 2]) - np.median(block.tie_points[:, 2])
    assert above == pytest.approx(40, abs=3)
    assert "focal length" in told(block)


def test_copr_names_the_mark_that_is_on_another_target(data):
    images = sorted((data / "blocks/copr/images").iterdir())
    near = [image for image in images if 28 <= int(image.stem[-4:]) <= 67]
    block = calib.adjust(near, gcp=data / "blocks/copr/gcp_list.txt")
    assert not block.left_out
    assert {p.name: p.wrong_marks for p in block.points if p.wrong_marks} == {
        "gcp04": ("IMG_0031.jpg",)
    }
    assert max(abs(point.residual[2]) for point in block.points) < 0.3


def test_a_long_lens_that_three_views_of_an_orbit_cannot_tell_is_called_a_guess(data):
    assert "It is a guess" in told(calib.adjust(data / "twoview/temple"))
