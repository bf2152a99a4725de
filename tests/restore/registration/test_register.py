import json

import cv2
import numpy as np
import pytest
import rasterio
from affine import Affine
from numpy.polynomial import Chebyshev
from scipy import ndimage

import restore
from relief_core.errors import ReliefError, UsageError

GRID = np.mgrid[20:141:30, 20:141:30].reshape(2, -1).T.astype(float)


def texture(seed=0):
    noise = np.random.default_rng(seed).normal(size=(2, 260, 260))
    return (
        2000
        + 600 * ndimage.gaussian_filter(noise[0], 1)
        + 1500 * ndimage.gaussian_filter(noise[1], 4)
    )


def pair(moving_from_reference):
    """The middle of a scene as the moving image, and a reference that SciPy drew from the scene."""
    scene = texture()
    at = moving_from_reference(np.mgrid[:160, :160][::-1].reshape(2, -1).T.astype(float)) + 50
    reference = ndimage.map_coordinates(scene, at.T[::-1], order=5, mode="mirror")
    return reference.reshape(160, 160), scene[50:-50, 50:-50]


def turned(degrees, scale=1.0):
    matrix = cv2.getRotationMatrix2D((83, 77), degrees, scale)
    return lambda points: points @ matrix[:, :2].T + matrix[:, 2]


def keystone(points):
    return (points + np.array([4.2, -3.1])) / (1 + points @ [[6e-4], [-4e-4]])


def barrel(points):
    return points - 4e-6 * (points - 80) * np.sum((points - 80) ** 2, axis=1, keepdims=True)


@pytest.mark.parametrize("method", ["features", "phase", "correlation"])
def test_a_known_shift_comes_back(method):
    found = restore.register(
        *pair(lambda p: p + np.array([31.25, -7.72])), model="translation", method=method
    )
    expected = [[1, 0, 31.25], [0, 1, -7.72], [0, 0, 1]]
    np.testing.assert_allclose(found.moving_from_reference, expected, atol=0.005)
    assert (found.method, found.warnings) == (method, ())
    assert found.overlap == pytest.approx(0.76, abs=0.02)


@pytest.mark.parametrize(
    ("model", "method", "truth"),
    [
        ("euclidean", "correlation", turned(3)),
        ("similarity", "phase", turned(140, 1.2)),
        ("affine", "features", lambda p: p @ [[0.9, 0.2], [-0.05, 1.1]]),
        ("projective", "auto", keystone),
        ("polynomial", "auto", barrel),
    ],
)
def test_each_model_is_recovered_and_applying_it_removes_the_difference(model, method, truth):
    reference, moving = pair(truth)
    found = restore.register(reference, moving, model=model, method=method, kernel="spline")
    assert np.abs(found.to_moving(GRID) - truth(GRID)).max() < 0.05
    assert np.isfinite(found.image).mean() > 0.5
    assert np.nanmedian(np.abs(found.image - reference)) < 0.02 * reference.std()


def test_the_summary_holds_enough_to_evaluate_a_polynomial():
    summary = restore.register(*pair(barrel), model="polynomial").summary()
    curve = summary["polynomial"]
    u, v = ((2 * GRID + 1) / curve["size"] - 1).T
    terms = np.array([Chebyshev.basis(i)(u) * Chebyshev.basis(j)(v) for i, j in curve["terms"]])
    assert np.abs(terms.T @ np.transpose([curve["x"], curve["y"]]) - barrel(GRID)).max() < 0.05
    assert summary["moving_from_reference"] is None


def test_a_model_that_is_too_stiff_is_warned_of_or_refused():
    found = restore.register(*pair(turned(2)), model="translation")
    assert found.residual_px == pytest.approx(np.radians(2) * 52, rel=0.2)
    assert "translation model leaves" in found.warnings[0].message
    with pytest.raises(ReliefError, match="more flexible"):
        restore.register(*pair(turned(25)), model="translation")


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (texture(1)[:160, :160], "unrelated"),
        (np.ones((99, 99)), "blank"),
        (texture()[:20], "small"),
    ],
)
def test_what_cannot_be_registered_is_refused(other, cause):
    with pytest.raises(ReliefError, match=cause):
        restore.register(texture()[:160, :160], other)


@pytest.mark.parametrize("wrong", [{"model": "afine"}, {"degree": 2}, {"kernel": "cubic:b=1"}])
def test_a_wrong_option_is_refused_before_any_file_is_opened(wrong):
    with pytest.raises(UsageError):
        restore.register("missing.png", "missing.png", **wrong)


def test_the_command_writes_the_moving_type_on_the_reference_grid(relief, tmp_path):
    scene, place = texture().astype(np.uint16), Affine(2, 0, 5e5, 0, -2, 4e6)
    paths = [tmp_path / name for name in ("a.tif", "b.png", "out.tif")]
    profile = {"width": 150, "height": 140, "count": 1, "crs": "EPSG:32633", "transform": place}
    with rasterio.open(paths[0], "w", dtype="float32", **profile) as file:
        file.write(scene[:140, :150] / 4000, 1)
    cv2.imwrite(str(paths[1]), scene[6:170, 11:190])
    done = relief("register", *paths[:2], "--model", "translation", "-o", paths[2], "--json")
    summary = json.loads(done.stdout)
    assert np.array(summary["moving_from_reference"])[:2, 2] == pytest.approx([-11, -6], abs=0.002)
    assert summary["residual_px"] < 0.01
    with rasterio.open(paths[2]) as file:
        assert (file.transform, file.shape, file.dtypes[0]) == (place, (140, 150), "uint16")
        assert np.abs(file.read(1)[6:, 11:] - scene[6:140, 11:150].astype(int)).max() <= 1
        assert not file.read_masks(1)[:, :11].any()
    assert relief("register", *paths[:2], "-o", paths[2]).exit_code == 1


def test_a_wall_seen_from_far_aside_is_registered(data):
    folder = data / "restore" / "oxford" / "graf"
    stored = cv2.FileStorage(str(folder / "H1to4p.xml"), cv2.FILE_STORAGE_READ)
    points = GRID * [4, 3] + 80
    truth = cv2.perspectiveTransform(points[None], stored.getFirstTopLevelNode().mat())[0]
    found = restore.register(folder / "img1.png", folder / "img4.png")
    assert np.linalg.norm(found.to_moving(points) - truth, axis=1).mean() < 0.49


def lattice(seed, shift=(0, 0), noise=3, mark=0):
    """Dots 23.3 px apart, and a disc of texture with the radius `mark`."""
    y, x = np.indices((160, 160)) - np.reshape(shift[::-1], (2, 1, 1))
    dots = np.exp(2 * (np.cos(x / 3.71) + np.cos(y / 3.71) - 2))
    texture = 0.5 + 0.2 * (np.sin(x / 3 + np.sin(y / 5) * 3) + np.cos(y / 2.3 + x / 9))
    pattern = np.where(np.hypot(x - 60, y - 90) < mark, texture, dots)
    return np.float32(50 + 120 * pattern + np.random.default_rng(seed).normal(0, noise, x.shape))


@pytest.mark.parametrize(("method", "noise"), [("phase", 3), ("correlation", 25), ("features", 3)])
def test_a_bare_lattice_is_refused_and_not_put_a_period_out(method, noise):
    images = lattice(0, noise=noise), lattice(1, (30.3, -21.6), noise)
    with pytest.raises(ReliefError, match="The pattern repeats"):
        restore.register(*images, model="translation", method=method)


def test_one_mark_on_a_lattice_is_enough():
    found = restore.register(
        lattice(0, mark=18), lattice(1, (30.3, -21.6), mark=18), model="translation"
    )
    assert found.moving_from_reference[:2, 2] == pytest.approx((30.3, -21.6), abs=0.1)
