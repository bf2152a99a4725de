"""What holds for every stage: no seams, no shift, and any type, band count and nodata."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import restore
from relief_core.errors import ReliefError, UsageError
from relief_core.output import json_text
from relief_core.raster.images import open_image
from relief_core.raster.sources import from_array, read_all
from restore.framework.catalogue import stage_named, stage_names
from restore.framework.chain import filtered, prepare_image, prepare_pair
from restore.framework.stage import Filter, Subject
from restore.framework.syntax import parse_stage

MEMORY = 10**9
# These need a blurred image, or a second one, and have tests of their own.
APART = ("auto", "blind-deblur", "deblur", "deghost", "match-histogram")
EVERY = [
    text
    for stage in map(stage_named, stage_names())
    if stage.name not in APART
    for text in [
        f"{stage.name}:method={word}"
        for parameter in stage.parameters
        if parameter.name == "method"
        for word in parameter.words
    ]
    or [stage.name]
] + ["markov:causal=true", "smooth:mask=5 2 1 0;1 1 0 0", "sigma:of=window", "median:window=cross"]


def scene(shape=(90, 110), noise=6.0, seed=0):
    random = np.random.default_rng(seed)
    texture = ndimage.gaussian_filter(random.normal(size=shape), (2, 2, 0)[: len(shape)])
    return (120 + 30 * texture / texture.std() + random.normal(0, noise, shape)).astype(np.float32)


def plan(image, text):
    call = parse_stage(text)
    return call.stage.function(Subject.of(open_image(image), MEMORY), **call.values)


@pytest.mark.parametrize("text", EVERY)
def test_tiles_leave_no_seam_and_nodata_stays_put(text):
    image = scene((150, 330))
    image[np.random.default_rng(1).random(image.shape) < 0.01] = 255
    image[40:52, 140:170] = image[:9, :30] = np.nan
    work = plan(image, text)
    whole, tiled = (
        read_all(filtered(from_array(image), replace(work, tile=tile), MEMORY, ""))[..., 0]
        for tile in ((512, 512), (67, 45))
    )
    assert np.array_equal(np.isnan(tiled), np.isnan(image))
    # Patch matching breaks near-ties anew in each tile.
    tolerance = 0.5 if "denoise" in text else 0.02
    assert np.nanmax(np.abs(tiled - whole)) < tolerance


@pytest.mark.parametrize("text", EVERY)
def test_no_stage_moves_the_image(text):
    """Round blobs, at every phase of the pixel grid, keep their centroids."""
    y, x = np.indices((240, 240))
    across, down = x % 48 - 23.5, y % 48 - 23.5
    blobs = 40 + 170 * np.exp(-(across**2 + down**2) / 50)
    # The noise is turned half way round in the second image, so its own pull cancels.
    noise = np.random.default_rng(0).normal(0, 8, blobs.shape)
    shifts = []
    for grain in (noise, noise[::-1, ::-1]):
        result = restore.apply((blobs + grain).clip(0, 255).astype(np.float32), text).image
        cell = result.reshape(5, 48, 5, 48).mean(axis=(0, 2), dtype=float)
        weight = (cell - np.median(cell)) * (np.hypot(across, down)[:48, :48] < 22)
        weight = weight if text.startswith(("smooth", "markov")) else weight**2
        shifts.append([np.average(axis[:48, :48], weights=weight) for axis in (across, down)])
    # The dots of a halftone and the noise of a dither are patterns of their own.
    patterned = text.endswith(("halftone", "dithered"))
    assert np.abs(np.mean(shifts, axis=0)).max() < (0.1 if patterned else 0.02)


@pytest.mark.parametrize("text", EVERY)
def test_every_stage_takes_odd_images(text):
    colour = (scene((24, 31, 3)) * 16).astype(np.uint16)
    for image in (colour, np.full((20, 20), 7, np.uint8), scene((1, 3)), scene((17, 9, 5)) / 255):
        try:
            result = restore.apply(image, text).image
        except ReliefError as error:
            assert "is empty" in str(error)  # a flat image has no quartiles to slice between
            continue
        assert (result.shape, result.dtype) == (image.shape, image.dtype)
        assert np.isfinite(result).all()
        assert not np.ma.is_masked(result)


@pytest.mark.parametrize("text", ["denoise", "wiener", "markov", "sigma", "smooth:method=optimal"])
def test_a_stage_works_alike_in_any_units(text):
    image = scene()
    plain, small = (restore.apply(image * scale, text).image / scale for scale in (1, 2.0**-20))
    assert np.abs(plain - small).max() < 0.01


def test_nodata_does_not_darken_its_neighbours():
    image = np.ma.masked_array(np.full((40, 40), 200, np.uint8), False)
    image[10:20, 10:20] = np.ma.masked
    image.data[10:20, 10:20] = 0
    result = restore.apply(image, "smooth:method=box,size=7").image
    assert np.array_equal(result.mask, image.mask)
    assert set(result.compressed()) == {200}


def test_an_alpha_band_comes_back_with_the_array():
    image = scene((20, 20, 4)).astype(np.uint8)
    assert np.array_equal(np.asarray(restore.apply(image, "median"))[..., 3], image[..., 3])


def test_the_result_does_not_depend_on_the_threads(monkeypatch):
    image, results = scene((40, 1100)), []
    for threads in ("1", "3"):
        monkeypatch.setenv("RELIEF_THREADS", threads)
        results.append(restore.apply(image, ["denoise", "quantize:method=dithered"]).image)
    assert np.array_equal(*results)


def test_tiles_shrink_to_fit_the_memory():
    seen = []
    work = Filter(
        lambda tile: seen.append(tile.pixels.size) or tile.pixels, 4, bytes_per_value=1000
    )
    image = scene((300, 300))
    assert np.array_equal(
        read_all(filtered(from_array(image), work, 40_000_000, ""))[..., 0], image
    )
    assert max(seen) * 1000 <= 10_000_000


def test_own_stages_run_before_shared_ones_and_are_recorded():
    left, right = open_image(scene(noise=4)), open_image(scene(noise=10, seed=1))
    pair = prepare_pair(left, right, ["wiener"], [], ["stretch:low=0,high=100"], MEMORY)
    assert [stage.name for stage in pair.applied["right"]] == ["stretch", "wiener"]
    assert pair.applied["left"][0].estimated["noise"] == pytest.approx([4], rel=0.1)
    assert '"high": 100' in json_text(pair.applied)


def test_no_stages_cost_nothing():
    image = open_image(scene())
    assert prepare_pair(image, image, (), (), (), MEMORY).right is image
    assert prepare_image(image, None, MEMORY) is image


def test_what_cannot_be_done_is_refused_by_name():
    with pytest.raises(ReliefError, match="nothing but nodata"):
        restore.apply(np.full((9, 9), np.nan), "median")
    with pytest.raises(ReliefError, match=r"absent\.png"):
        restore.apply(scene(), ["denoise", "match-histogram:to=absent.png"])
    with pytest.raises(UsageError, match="to=FILE"):
        restore.apply(scene(), "match-histogram")
    with pytest.raises(UsageError, match="No stage"):
        restore.apply(scene())
    with pytest.raises(ReliefError, match="decibels"):
        restore.apply(scene() - 120, "despeckle")
