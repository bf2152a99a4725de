"""Every estimate belongs to one band, or to bands that are seen to share it."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import restore

NOISE = np.array([1, 2, 4, 16, 32])


def texture(seed=0, side=160):
    random = np.random.default_rng(seed)
    layers = (w * gaussian_filter(random.normal(size=(side, side)), w) for w in (0.7, 1.5, 3, 6))
    rough = sum(layers)
    return np.float32(500 + 40 * (rough + (rough > 0)))


def noisy(clean, levels):
    return np.float32(clean + np.random.default_rng(9).normal(size=clean.shape) * levels)


def errors(found, clean):
    return np.sqrt(np.mean((found - clean)[12:-12, 12:-12] ** 2, axis=(0, 1)))


GRAINY = np.dstack([noisy(texture().T, 3).T * gain for gain in (1, 0.9, 1.1, 0.8, 1.2)])


@pytest.mark.parametrize("bands", [[0, 1, 2, 3, 4], [4, 0, 2]])
def test_no_band_is_made_worse_and_the_noisy_ones_gain_from_the_clean(bands):
    clean, levels = GRAINY[..., bands], NOISE[bands]
    seen = noisy(clean, levels)
    result = restore.apply(seen, "denoise")
    np.testing.assert_allclose(result.applied[0].estimated["noise_by_band"], levels, 0.1, 0.4)
    left = errors(result.image, clean)
    assert (left < errors(seen, clean)).all()
    worst = levels.argmax()
    alone = errors(restore.apply(seen[..., worst], "denoise").image, clean[..., worst])
    assert left[worst] < 0.5 * alone


def test_noise_that_the_bands_share_is_still_removed():
    seen = np.dstack([noisy(texture(), 20)] * 3)
    grey = restore.apply(seen[..., 0], "denoise").image
    assert errors(restore.apply(seen, "denoise").image[..., 1], grey) < 1


@pytest.mark.parametrize(
    "stage",
    [
        "denoise",
        "despeckle",
        "edges:method=invariant",
        "equalize:method=local,linked=false",
        "quantize:method=lloyd-max",
        "quantize:method=companded",
        "tone:method=solarize",
        "tone:method=window",
        "deblur:sigma=1.5,method=landweber,limited=false",
    ],
)
def test_a_band_comes_out_as_it_would_beside_a_quite_different_one(stage):
    own = noisy(texture(0, 96), 20)
    alone = restore.apply(own, stage).image
    together = restore.apply(np.dstack([own, 1.5 * texture(1, 96) - 600]), stage).image
    assert errors(together[..., 0], alone) < 0.02 * alone.std()


@pytest.mark.long
def test_auto_finds_noise_in_one_band_of_many():
    clean = np.dstack([gaussian_filter(texture(), 0.5) * gain for gain in (9, 9, 9, 9, 1)])
    seen = noisy(clean, np.array([1, 1, 1, 1, 25]))
    result = restore.apply(seen, "auto")
    assert [stage.name for stage in result.applied] == ["auto", "denoise"]
    assert errors(result.image, clean)[4] < 10


@pytest.mark.parametrize("stage", ["auto", "deblur", "blind-deblur:method=model"])
def test_only_the_band_that_is_out_of_focus_is_deblurred(stage):
    clean = np.dstack([texture()] * 3)
    seen = noisy(np.dstack([clean[..., :2], gaussian_filter(texture(), 2.2)]), 0.3)
    left = errors(restore.apply(seen, stage).image, clean)
    assert left[:2].max() < 1 and left[2] < 0.8 * errors(seen, clean)[2]
