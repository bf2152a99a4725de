import base64
import io
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from relief_core.progress import Notice
from relief_core.report.page import Verdict, figures, image_uri, measured, render_page


def test_user_text_stays_text():
    name = "<script>alert(1)</script>"
    page = render_page(
        Path("base.html"), name, name, Verdict("bad", name, name, [Notice(name, name)])
    )
    assert "<script>" not in page
    assert page.count("&lt;script&gt;") == 8


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.012345, "0.0123"), (5982000.4, "5982000"), (-1.5, "−1.50"), (0, "0"), (np.nan, "–")],
)
def test_figures_keep_three_digits_and_all_whole_ones(value, text):
    assert figures(value) == text


def test_a_value_is_rounded_to_two_digits_of_its_sigma():
    assert measured(1037.41234, 0.456) == "1037.41 ± 0.46"
    assert measured(5169.4, 37.0) == "5169 ± 37"


def test_transparency_survives_in_a_picture():
    pixels = np.random.default_rng(0).integers(0, 256, (4, 5, 4), np.uint8)
    content = base64.b64decode(image_uri(pixels).removeprefix("data:image/png;base64,"))
    np.testing.assert_array_equal(Image.open(io.BytesIO(content)), pixels)
