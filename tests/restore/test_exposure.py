"""A block of 4 x 6 made-up images, each 20 places a side and 6 from the next."""

import numpy as np

from restore.filters.exposure import NODES, Samples, equalised

SIDE, STEP = 20, 6
GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, NODES)] * 2), axis=2)
AT = (np.stack(np.meshgrid(*[np.arange(SIDE)] * 2), axis=2).reshape(-1, 2) + 0.5) / SIDE
CORNERS = [np.array([STEP * x, STEP * y]) for x in range(4) for y in range(6)]


def corrected(light, stated=lambda n: np.nan, slope=0):
    """What is left of the `light` of each image, at its -1..1 places, once it is equalised."""
    random, images, factors = np.random.default_rng(0), [], []
    albedo = np.exp(random.normal(4.5, 0.2, (100 * 100, 3)))
    for n, corner in enumerate(CORNERS):
        plan, own = corner + (AT * SIDE).astype(int), 2 * AT - 1
        places = plan @ (1, 100)
        colours = (
            albedo[places]
            * np.exp(slope * plan[:, :1])
            * light(n, own)
            * random.normal(1, 0.01, (len(AT), 1))
        )
        radii = (np.linalg.norm(each, axis=-1) / 2**0.5 for each in (own, GRID))
        images.append(
            Samples(
                places, colours, np.ones(len(AT), bool), AT, plan, -0.5 * own, *radii, 0, stated(n)
            )
        )
    exposures, inner = equalised(images), (slice(2, -2),) * 2
    for n, each in enumerate(exposures):
        factors.append(
            (each.gains * light(n, GRID.reshape(-1, 2)).reshape(NODES, NODES, -1))[inner]
        )
    return np.array(factors) / np.median(factors, axis=(0, 1, 2)), exposures


def vignetted(at):
    return 1 - 0.2 * np.sum(at**2, axis=1, keepdims=True)


def test_gains_colour_casts_and_vignetting_are_removed():
    gains = np.exp(np.random.default_rng(1).normal(0, 0.3, (len(CORNERS), 3)))
    assert np.abs(corrected(lambda n, at: gains[n] * vignetted(at))[0] - 1).max() < 0.02


def test_exposure_that_truly_drifts_from_strip_to_strip_is_removed():
    left = corrected(lambda n, at: 1.25 ** (n // 6) * vignetted(at))[0]
    assert np.abs(left - 1).max() < 0.02


def test_a_hot_spot_does_not_make_the_gains_drift():
    def light(n, at):
        return 1 + 0.6 * np.exp(-np.sum((at - (0.2, 1.1)) ** 2, axis=1, keepdims=True))

    means = corrected(light)[0].mean(axis=(1, 2, 3))
    assert np.ptp(means) < 0.15


def test_exposure_that_follows_darker_ground_is_known_by_its_tags():
    def light(n, at):
        return 1.15 ** (n // 6) * (1 + 0.2 * np.exp(-np.sum((at - (0, 1.1)) ** 2, axis=1)[:, None]))

    told, untold = (
        corrected(light, stated, slope=-0.023)[0].mean(axis=(1, 2, 3)).reshape(4, 6).mean(axis=1)
        for stated in (lambda n: np.log(1.15) * (n // 6), lambda n: np.nan)
    )
    assert np.ptp(told) < 0.03 < 0.2 < np.ptp(untold)


def test_a_cloud_in_one_image_is_doubted_and_darkens_no_other():
    def light(n, at):
        return np.where((n == 8) & (np.hypot(*at.T) < 0.45), 2.0, 1.0)[:, None]

    left, exposures = corrected(light)
    assert exposures[8].doubt[12, 12] > 0.9 and not exposures[8].doubt[:4].any()
    assert not any(each.doubt.any() for n, each in enumerate(exposures) if n != 8)
    assert np.abs(np.delete(left, 8, axis=0) - 1).max() < 0.03
