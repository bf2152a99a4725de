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


def test_a_sharp_aerial_pair_with_glints_is_left_alone(data):
    assert diagnosed(*sorted((data / "terrain" / "belvedere").glob("*.jpg")))[0] == [[], []]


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


@pytest.mark.long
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


def bias_px(pair, *stages):
    """The DEM's bias, in pixels of disparity, with stages on the right image alone."""
    found = rescue.score(pair, rescue.DAMAGES["none"], pre_right=stages)
    return found.bias / pair.metres_per_pixel


@pytest.mark.parametrize(
    "stages",
    [
        ("smooth:mask=4 1", "markov:causal=true,noise=4"),
        ("smooth:method=recursive,noise=8",),
        ("markov:causal=true,noise=5",),
    ],
)
def test_filters_with_a_delay_on_one_side_do_not_bias_the_heights(pair, stages):
    assert abs(bias_px(pair, *stages)) < 0.05


@pytest.mark.long
def test_a_skewed_mask_leaves_only_the_delay_that_no_shift_can_remove(pair):
    """A bound of 0.05 px cannot hold for `4 2 1`, alone or before other stages.

    Centring it on its centroid removes the delay of coarse detail, 0.43 px. But its phase is not
    linear, so finer detail keeps a delay, which is worked out here from the taps: 0.03 px at 0.1
    cycles per pixel and 0.12 px at 0.2, between which the matcher finds its texture. The mirrored
    mask must give the opposite bias, and both together none.
    """
    taps, frequencies = np.array([4, 2, 1]) / 7, np.array([0.1, 0.2])
    response = np.exp(-2j * np.pi * np.outer(frequencies, range(3))) @ taps
    # Centring interpolates linearly between two neighbours, which has a phase of its own.
    centroid = taps @ range(3)
    response *= 1 - centroid + centroid * np.exp(2j * np.pi * frequencies)
    least, most = np.abs(np.angle(response)) / (2 * np.pi * frequencies)

    skewed, mirrored = "smooth:mask=4 2 1", "smooth:mask=1 2 4"
    bias = bias_px(pair, skewed)
    assert least < bias < most
    assert bias_px(pair, mirrored) == pytest.approx(-bias, abs=0.01)
    assert abs(bias_px(pair, skewed, mirrored)) < 0.01


@pytest.mark.long
def test_a_chain_of_one_sided_filters_is_biased_by_no_more_than_the_manual_says(pair):
    """The delays that are left add up, and a causal filter's grows as its image gets smoother.

    This chain measures 0.19 px. With its two one-sided filters made symmetric it has no bias, so
    neither the matcher nor the unequal blur is the cause.
    """
    recursive = "smooth:method=recursive,noise=8"
    assert abs(bias_px(pair, "smooth:mask=4 2 1", recursive, "markov:causal=true,noise=5")) < 0.2
    assert abs(bias_px(pair, "smooth:mask=1 2 1", recursive, "markov:noise=5")) < 0.01
