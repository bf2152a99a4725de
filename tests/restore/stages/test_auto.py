"""`auto`, and that the stages rescue a DEM."""

import cv2
import numpy as np
import pytest

import restore
from benchmarks import rescue
from benchmarks.denoise import psnr
from relief_core import progress
from relief_core.raster.images import open_image
from restore.framework.chain import prepare_pair
from restore.framework.stage import Subject
from restore.stages.auto import check_impulses, check_noise


@pytest.fixture(scope="module")
def pair():
    return rescue.scene((288, 216))


def diagnosed(left, right):
    """The stages that auto applied to each side, and what it said."""
    images = open_image(left, name="left"), open_image(right, name="right")
    with progress.listening(progress.Journal()) as journal:
        applied = prepare_pair(*images, ["auto"], (), (), 10**9).applied
    return [[stage.name for stage in side[1:]] for side in applied.values()], journal


def harmed(image, harm):
    return harm(image.astype(float), np.random.default_rng(0)).round().clip(0, 255).astype(np.uint8)


def test_a_clean_pair_is_left_alone_and_said_to_be(pair):
    stages, journal = diagnosed(pair.left, pair.right)
    assert stages == [[], []]
    assert "right: nothing found" in str(journal.notices[-1])


def test_glints_and_fine_texture_are_not_taken_for_faults(data):
    image = Subject.of(open_image(data / "terrain" / "belvedere" / "IMG_2637.jpg"), 10**9)
    assert not check_impulses(image).fault
    assert not check_noise(image).fault


@pytest.mark.parametrize(
    ("harm", "remedies"),
    [
        (rescue.impulses(0.005), ["adaptive-median"]),
        (rescue.noisy(7), ["denoise"]),
        (rescue.blurred(rescue.DISC), ["deblur"]),
        (rescue.exposed(0.2), []),
    ],
)
def test_each_fault_gets_its_remedy_on_its_own_side(pair, harm, remedies):
    stages, journal = diagnosed(harmed(pair.left, harm), pair.right)
    assert stages == [remedies, []]
    assert not journal.warnings
    assert "left: nothing found" not in str(journal.notices)


def test_the_burnt_out_image_is_the_one_that_is_matched_to_the_other(pair):
    left, right = diagnosed(harmed(pair.left, rescue.exposed(2.0)), pair.right)[0]
    assert (left[-1], right) == ("match-histogram", [])


def test_filtering_a_pair_that_is_drowned_in_noise_is_warned_of(pair):
    left, right = open_image(harmed(pair.left, rescue.noisy(25))), open_image(pair.right)
    with progress.listening(progress.Journal()) as journal:
        prepare_pair(left, right, (), ["wiener"], (), 10**9)
    assert "noise is stronger than the texture" in journal.warnings[0].message


def test_one_image_is_restored_for_the_eye(pair):
    flat = harmed(pair.left, lambda image, _: image / 4 + 90)
    assert np.ptp(restore.apply(flat, "auto").image) == 255
    damaged = harmed(harmed(pair.left, rescue.noisy(15)), rescue.impulses(0.02))
    assert psnr(restore.apply(damaged, "auto").image, pair.left) > 1 + psnr(
        cv2.medianBlur(damaged, 3), pair.left
    )


def test_a_doubled_image_with_impulses_gives_nearly_the_clean_dem(pair):
    clean, damage = (
        rescue.score(pair, rescue.DAMAGES["none"]),
        rescue.DAMAGES["doubled, 3% impulses"],
    )
    untreated = rescue.score(pair, damage)
    assert untreated is None or untreated.rmse > 3 * clean.rmse
    for stages in ({"pre_right": damage.stages}, {"pre": ("auto",)}):
        found = rescue.score(pair, damage, **stages)
        assert found.good > 0.98 * clean.good
        assert found.rmse < 1.6 * clean.rmse
        assert abs(found.bias) < 0.02 * pair.metres_per_pixel


def test_filters_with_a_delay_on_one_side_do_not_bias_the_heights(pair):
    stages = ("smooth:mask=4 1", "markov:causal=true,noise=4")
    found = rescue.score(pair, rescue.DAMAGES["none"], pre_right=stages)
    assert abs(found.bias) < 0.05 * pair.metres_per_pixel
