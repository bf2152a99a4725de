import cv2
import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import filters

import restore
from benchmarks.filters import binary_error_rates, markov_field, relative_errors
from restore.filters import markov_field as markov
from restore.filters.markov_field import MarkovField
from restore.filters.spectra import block_wiener

IMAGE = np.random.default_rng(0).uniform(0, 255, (40, 50)).astype(np.float32)
INNER = np.s_[3:-3, 3:-3]


def done(image, stage):
    return restore.apply(image, stage).image


def covariance(places, along=(0.9, 0.9)):
    return np.prod(np.power(along, np.abs(places[:, None] - places)), axis=2)


@pytest.mark.parametrize(
    ("stage", "mask"),
    [
        ("smooth", np.array([[1, 2, 1], [2, 4, 2], [1, 2, 1]]) / 16),
        ("smooth:method=box,size=5", np.ones((5, 5)) / 25),
        ("smooth:method=given", np.array([[1, 1, 1], [1, 2, 1], [1, 1, 1]]) / 10),
        ("smooth:mask=2 0 1 4 0", np.array([[2, 0, 1, 4, 0]]) / 7),
        ("smooth:mask=1 1", np.array([[1, 2, 1]]) / 4),
        ("edges:amount=1", np.array([[0, -1, 0], [-1, 5, -1], [0, -1, 0]])),
    ],
)
def test_a_mask_is_convolved(stage, mask):
    assert np.abs(done(IMAGE, stage) - ndimage.convolve(IMAGE, mask)).max() < 1e-3


def test_the_optimal_mask_solves_the_wiener_hopf_equations():
    _, noisy = markov_field(512, 0.9, 1.0)
    among = covariance(np.argwhere(np.ones((3, 3))))
    expected = np.linalg.solve(among + np.eye(9), among[4]).reshape(3, 3)
    mask = restore.apply(noisy, "smooth:method=optimal").applied[0].estimated["mask"][0]
    assert np.abs(mask - expected).max() < 0.012


def test_the_recursive_filter_has_its_response_and_an_orthogonal_error():
    field = MarkovField(0.0, 1.0, 2.0, (0.9, 0.9))
    gain, pole = markov.corner_filter(field)
    impulse = np.zeros((30, 30), np.float32)
    impulse[0, 0] = 1
    places = np.argwhere(np.ones((30, 30)))
    response = markov.recursive(impulse, field, steps=[1]).ravel()
    assert response == pytest.approx(gain**2 * pole ** places.sum(axis=1), abs=1e-7)
    among = covariance(places)
    assert response @ among[0] == pytest.approx(
        response @ among @ response + 2 * response @ response
    )


@pytest.mark.parametrize(
    "rays", [[(1, 1)], [(1, 1), (1, -1)], [(0, 1), (1, 1)], [(0, 1), (0, -1), (1, 1), (1, -1)]]
)
def test_the_gaussian_markov_filter_agrees_with_a_dense_solve(rays):
    field = MarkovField(5.0, 4.0, 3.0, (0.8, 0.9))
    band = np.random.default_rng(0).normal(5, 2, (61, 61))
    places = [(30, 30)] + [
        (30 - n * step * (axis == 0), 30 - n * step * (axis == 1))
        for axis, step in rays
        for n in range(1, 31)
    ]
    among = 4 * covariance(np.array(places), field.correlation)
    seen = band[tuple(np.transpose(places))] - 5
    expected = 5 + among[0] @ np.linalg.solve(among + 3 * np.eye(len(seen)), seen)
    assert markov.gaussian_posterior(band, field, rays)[30, 30] == pytest.approx(expected, abs=1e-5)


def test_the_binary_markov_filter_agrees_with_counting_every_line():
    share, f = 0.3, 0.8
    skewness = (1 - 2 * share) / np.sqrt(share * (1 - share))
    field = MarkovField(share, share * (1 - share), 0.5, (f, f), skewness)
    seen = np.random.default_rng(0).normal(0.5, 1, 9)
    lines = np.array(list(np.ndindex((2,) * 9)))
    prior = np.where(lines, share, 1 - share)
    steps = f * (lines[:, 1:] == lines[:, :-1]) + (1 - f) * prior[:, 1:]
    chance = prior[:, 0] * steps.prod(axis=1) * np.exp(-((seen - lines) ** 2).sum(axis=1))
    expected = np.log((chance @ lines) / (chance @ (1 - lines)))
    assert markov.binary_odds(seen[None], field, [(1, 1), (1, -1)])[0] == pytest.approx(expected)


def test_the_delay_of_the_causal_binary_filter_is_taken_out():
    stripes = np.tile(np.arange(400) // 40 % 2, (400, 1))
    noisy = stripes + np.random.default_rng(5).normal(0, 0.6, stripes.shape)
    result = restore.apply(noisy, "markov:method=binary,causal=true,along=rows")
    assert result.applied[0].estimated["bright"] == pytest.approx([1], abs=0.03)
    profile = (result.image > 0.5).reshape(-1, 80).mean(axis=0)
    phase = np.angle(np.fft.fft(profile)[1] / np.fft.fft(stripes[0, :80])[1])
    assert abs(phase) * 80 / (2 * np.pi) < 0.15


@pytest.mark.parametrize(
    ("settings", "alpha", "beta"), [("alpha=1", 1, 1), ("method=power", 1, 0.5), ("alpha=3", 3, 1)]
)
def test_wiener_agrees_with_the_filter_of_the_true_spectrum(settings, alpha, beta):
    _, noisy = markov_field(512, 0.7, 0.5)
    line = (1 - 0.7**2) / np.abs(1 - 0.7 * np.exp(2j * np.pi * np.fft.fftfreq(512))) ** 2
    power = np.outer(line, line)
    expected = np.fft.ifft2(np.fft.fft2(noisy) * (power / (power + alpha * 0.25)) ** beta).real
    difference = (done(noisy, f"wiener:{settings},noise=0.5") - expected)[32:-32, 32:-32]
    assert difference.std() < 0.15 * (noisy - expected).std()


def test_local_wiener_agrees_with_scipy():
    expected = signal.wiener(IMAGE.astype(float), 5, 60.0**2)
    assert np.abs(done(IMAGE, "wiener:method=local,noise=60") - expected)[INNER].max() < 1e-3


def test_block_windows_sum_to_one():
    assert np.abs(block_wiener(IMAGE, (5, -3), 16, 0.0, 1, 1) - IMAGE).max() < 1e-3


def test_block_wiener_follows_a_texture_that_changes():
    y, x = np.indices((128, 256))
    clean = 100 + 30 * np.sin((0.2 + x // 64 * 0.6) * np.where(y < 64, x, y))
    noisy = clean + np.random.default_rng(0).normal(0, 15, clean.shape)
    assert (done(noisy, "wiener:method=block") - clean).std() < 0.45 * 15


@pytest.mark.parametrize(
    ("settings", "gain"),
    [
        ("cutoff=0.1", lambda f: 1 / (1 + (f / 0.1) ** 4)),
        ("method=high-pass,cutoff=0.1,shape=gaussian", lambda f: 1 - 0.5 ** ((f / 0.1) ** 2)),
        ("low=0.07,high=0.2,shape=ideal", lambda f: 0.07 < f < 0.2),
    ],
)
def test_fourier_gives_a_wave_its_gain(settings, gain):
    y, x = np.indices((200, 200))
    for frequency in (0.025, 0.1, 0.15, 0.3):
        wave = np.cos(2 * np.pi * frequency * (0.6 * x + 0.8 * y))
        result = done(100 + wave, f"fourier:{settings}")
        assert np.abs(result - 100 - gain(frequency) * wave)[60:-60, 60:-60].max() < 0.02


def test_edge_operators_agree_with_other_libraries():
    for name in ("sobel", "prewitt"):
        expected = np.sqrt(2) * getattr(filters, name)(IMAGE)
        assert np.abs(done(IMAGE, f"edges:method={name}") - expected).max() < 1e-3
    laplacian = done(IMAGE, "edges:method=laplacian") - 127.5
    assert np.abs(laplacian - cv2.Laplacian(IMAGE, -1))[INNER].max() < 1e-3


def test_corner_operators_give_their_closed_form_on_a_slope():
    y, x = np.indices((12, 12), dtype=float)
    assert done(3 * x + y, "edges:method=roberts")[INNER] == pytest.approx(abs(3 + 1) + abs(3 - 1))
    assert done(3 * x + y, "edges:method=rosenfeld")[INNER] == pytest.approx(2 * 3 + 2 * 1)


def test_the_invariant_pair_outlines_a_disc_all_round():
    y, x = np.indices((61, 61)) - 30
    radius = np.hypot(x, y)
    found = done(np.where(radius < 20, 150.0, 50.0), "edges:threshold=90") > 0
    assert np.abs(radius[found] - 20).max() < 1.5
    assert ndimage.label(~found)[1] == 2


def test_the_filters_rank_as_theory_says():
    """At -5 dB, averaging nine pixels leaves at least 10 ** 0.5 / 9 of the signal's variance."""
    errors = relative_errors(384)
    order = ["Wiener", "recursive, causal", "optimal mask", "box", "median"]
    assert sorted(order, key=errors.get) == order
    assert 0.351 < errors["box"] < 0.43
    rates = binary_error_rates(256)
    order = ["2D", "non-causal 1D", "causal 1D", "threshold"]
    assert sorted(order, key=rates.get) == order
    assert rates["2D"] < rates["threshold"] / 8
