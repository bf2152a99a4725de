"""Patterns, shadows and stray surfaces, on pairs whose disparity is one number."""

import cv2
import numpy as np
import pytest

import stereo
from relief_core import ReliefError
from relief_core.raster.sources import from_array
from relief_core.raster.windows import Window
from stereo.matching.repeats import periods
from stereo.matching.strays import Strays

HEIGHT, WIDTH, DISPARITY = 240, 400, 23.5
Y, X = np.mgrid[:HEIGHT, :WIDTH].astype(np.float32)


def mottle(x, sigma):
    noise = np.random.default_rng(0).normal(size=(HEIGHT, 2 * WIDTH)).astype(np.float32)
    field = cv2.GaussianBlur(noise, (0, 0), 1.2) + 4 * cv2.GaussianBlur(noise[::-1], (0, 0), 5)
    return cv2.remap(field * sigma / field.std(), x + 50, Y, cv2.INTER_LANCZOS4)


def pair_of(ground):
    """`ground` gives the brightness at columns of the left image, for one side."""
    noise = np.random.default_rng(1).normal(size=(2, HEIGHT, WIDTH))
    return [np.uint8(ground(X + side * DISPARITY, side) + noise[side]) for side in (0, 1)]


def rows(x, period):
    return 125 + 40 * np.sin(2 * np.pi * x / period)


@pytest.mark.parametrize("period", [6.5, 11, 30])
def test_the_period_of_a_pattern_is_found_and_plain_ground_has_none(period):
    image = np.where(X < 200, rows(X, period) + mottle(X, 2), 125 + mottle(X, 20))
    found = periods(from_array(image), 5.0, None)
    np.testing.assert_allclose(found[2:-2, 2:16], period, rtol=0.03)
    assert not found[:, 32:].any()


@pytest.mark.parametrize("period", [5.25, 9.5, 14.5])
def test_a_false_period_does_not_win_by_lying_on_a_whole_pixel(period):
    found = stereo.match(*pair_of(lambda x, _: rows(x, period) + mottle(x, 4))).disparity
    assert np.isfinite(found).mean() > 0.75
    assert np.mean(np.abs(found - DISPARITY) > 2) < 0.001


@pytest.mark.long
def test_a_bare_pattern_is_refused_until_the_range_holds_one_period():
    light = 1 - 0.3 * ((X / WIDTH - 0.5) ** 2 + (Y / HEIGHT - 0.5) ** 2)
    pair = pair_of(lambda x, _: light * rows(x, 20))
    with pytest.raises(ReliefError, match="pattern repeats"):
        stereo.match(*pair)
    found = stereo.match(*pair, range=(20, 27)).disparity
    assert np.mean(np.abs(found - DISPARITY) < 0.5) > 0.75


@pytest.mark.parametrize("moved", [-7, 0, 7])
def test_the_edge_of_a_shadow_is_doubted_only_if_it_moved(moved):
    def ground(x, side):
        blobs = np.sin((x + side * moved) / 19) * np.sin(Y / 23) - 0.45
        return (170 + mottle(x, 5)) * (0.6 - 0.4 * np.tanh(12 * blobs))

    result = stereo.match(*pair_of(ground))
    errors = np.abs(result.disparity - DISPARITY)
    assert np.mean(errors > np.maximum(2, 4 * result.sigma)) < 0.002
    assert np.mean(result.sigma < 0.5) > (0.4 if moved else 0.75)


@pytest.mark.parametrize("side", [300, 1200])
def test_surfaces_fall_to_their_ties_or_their_surroundings(side):
    unit, values = side // 100, np.full((side, side), 50, np.float32)
    values += np.linspace(0, 10, side, dtype=np.float32)
    patches = {
        "refuted": (10, 30, 80),
        "roof": (50, 30, 80),
        "pit": (10, 5, 20),
        "well": (85, 5, 20),
        "mast": (50, 5, 90),
    }
    boxes = {
        name: Window(x * unit, (10 if size > 5 else 70) * unit, size * unit, size * unit)
        for name, (x, size, _) in patches.items()
    }
    for name, box in boxes.items():
        values[box.slices] = patches[name][2]
    ties = [
        (boxes[name].x + n * unit, boxes[name].y + n * unit, disparity)
        for name, disparity in (("refuted", 52), ("roof", 80), ("well", 20))
        for n in (1, 2, 3)
    ]
    dropped = Strays(from_array(values), np.array(ties, float), False).within(
        Window.whole((side, side)), values
    )
    expected = np.zeros_like(dropped)
    expected[boxes["refuted"].slices] = expected[boxes["pit"].slices] = True
    np.testing.assert_array_equal(dropped, expected)
