"""The report, in a real browser."""

import os
import shutil

import pytest
from PIL import Image

import stereo
from sample_data.pairs import aerial_pair

NAME = "<img src=x onerror=alert(1)> & 'é'.png" if os.name == "posix" else "a & 'é'.png"


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    names = ("chromium", "chromium-browser", "google-chrome")
    chromium = next(filter(None, map(shutil.which, names)), None)
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    folder, pair = tmp_path_factory.mktemp("report"), aerial_pair((400, 300))
    Image.fromarray(pair.left).resize((320, 240), Image.Resampling.LANCZOS).save(folder / NAME)
    stereo.reconstruct(
        folder / NAME, pair.right, rig=pair.rig, pre="stretch", output=folder / "out"
    )
    alone = shutil.copy(folder / "out/report.html", tmp_path_factory.mktemp("alone") / "page.html")
    with sync_playwright() as driver:
        page, troubles = driver.chromium.launch(executable_path=chromium).new_page(offline=True), []
        page.on("pageerror", troubles.append)
        page.on("dialog", troubles.append)
        page.on(
            "request", lambda r: r.url.startswith(("data:", alone.as_uri())) or troubles.append(r)
        )
        page.goto(alone.as_uri())
        page.wait_for_selector("#model[data-frames]")
        yield page, troubles


def test_it_stands_alone_and_keeps_a_file_name_as_text(opened):
    page, troubles = opened
    assert not troubles
    assert NAME in page.inner_text("header")
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 100)")


def test_it_opens_with_the_verdict_and_the_remedy_of_each_warning(opened):
    verdict = opened[0].inner_text("#verdict")
    assert verdict.startswith("Read this warning")
    assert "The lens was scaled to fit" in verdict
    assert opened[0].locator("path.contour").count() > 5
    assert "stretch" in opened[0].inner_text("main")


def test_dragging_turns_the_surface(opened):
    page, canvas = opened[0], opened[0].locator("#model")
    painted = """c => c.getContext("2d").getImageData(0, 0, c.width, c.height).data
        .filter((value, n) => n % 4 == 3 && value).length"""
    before = canvas.evaluate(painted)
    assert before > 50_000
    canvas.hover()
    box = canvas.bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2 + 140)
    page.mouse.up()
    page.wait_for_selector("#model:not([data-frames='1'])")
    assert canvas.evaluate(painted) > 1.3 * before  # it is now seen from above
