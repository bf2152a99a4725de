import cv2
import numpy as np
import pytest

import restore
from relief_core.errors import ReliefError
from restore.deconvolution.psf import centroid, read_psf

PSF = np.array([[0, 1, 0], [3, 9, 1], [0, 2, 4]]) / 20


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0 1 0\n3 9 1\n0 2 4\n", "ascii"),
        ("# lens 2\r\n0;0,5;0\r\n1,5;4,5;0,5\r\n\r\n0;1;2\r\n", "utf-16"),
        ("Point spread, camera 2\n3 3\n0\t1e-2\t0\n.03\t.09\t.01\n0\t.02\t.04", "utf-8-sig"),
        ("0,0,0,0,0\n0,0,1,0,0\n0,3,9,1,0\n0,0,2,4,0\n0,0,0,0,0\n", "ascii"),
        (",0,1,2,3,4\n0,0,0,0,0,0\n1,0,0,1,0,0\n2,0,3,9,1,0\n3,0,0,2,4,0\n4,0,0,0,0,0", "ascii"),
        (",0,1,2\n0,0,1,0\n1,3,9,1\n2,0,2,4", "ascii"),
    ],
)
def test_text_in_its_usual_forms(tmp_path, text, encoding):
    (tmp_path / "psf.csv").write_bytes(text.encode(encoding))
    assert np.allclose(read_psf(tmp_path / "psf.csv"), PSF)


def test_an_image(tmp_path):
    cv2.imwrite(str(tmp_path / "psf.png"), (PSF * 20_000).round().astype(np.uint16))
    assert np.allclose(read_psf(tmp_path / "psf.png"), PSF)


def test_an_even_side_keeps_its_middle(tmp_path):
    (tmp_path / "psf.txt").write_text("1 3 3 1\n1 3 3 1\n")
    assert centroid(read_psf(tmp_path / "psf.txt")) == pytest.approx((0, 0), abs=1e-6)


def test_a_psf_that_would_move_the_image_is_warned_of(tmp_path):
    (tmp_path / "psf.txt").write_text("0 0 0 1 1\n")
    image = np.random.default_rng(0).random((32, 32), np.float32)
    assert "(1.5, 0.0)" in str(restore.apply(image, f"deblur:psf={tmp_path}/psf.txt").warnings[0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 1\n2 4\n1 2 1", "line 2, has 2 values"),
        ("1 2 1\n2 nan 2\n1 2 1", "line 2: 'nan' is not a number"),
        ("nan nan 1\n2 4 2\n1 2 1", "line 1: 'nan' is not a number"),
        ("0 0 0", "positive weight"),
        ("-1 2 -1", "positive weight"),
        ("no numbers here", "holds no numbers"),
        ("1 " * 600, "at most 513"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "psf.txt").write_text(text)
    with pytest.raises(ReliefError, match=cause):
        read_psf(tmp_path / "psf.txt")
