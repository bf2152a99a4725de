"""The report of a block that is made up here, so that every figure in it is known."""

import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import calib
from calib import block_pipeline
from calib.cameras.frame import FrameCamera
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose, looking_at
from calib.cameras.rig import Rig
from calib.orientation.block.result import Block, BlockLens, PositionResidual, SurveyedPoint
from calib.orientation.block.tracks import Tracks
from calib.report import block_layout as layout
from calib.report.block import block_report
from relief_core import ReliefError
from relief_core.progress import Notice

LENS = Lens("pinhole", (400, 300), 400.0, 400.0, 199.5, 149.5, ())
ORIGIN = np.array([500_000.0, 5_200_000.0, 300.0])
HOSTILE = "<script>$\\x{写真\udcff$"


def block_of(poses, points, **given):
    cameras = tuple(FrameCamera(name=f"{n}.jpg", lens=LENS, pose=p) for n, p in enumerate(poses))
    seen = []
    for index, camera in enumerate(cameras):
        pixels = camera.project(points)
        own = np.flatnonzero(((pixels > 0) & (pixels < LENS.size)).all(axis=1))
        seen.append(Tracks(np.full(len(own), index), own, pixels[own], np.ones(len(own))))
    ties, everyone = Tracks.joined(*seen), tuple(range(len(cameras)))
    lens = BlockLens("Maker", LENS, {"fx": 1.5}, "tags", everyone, focal_from_prior=True)
    noise = np.random.default_rng(0).normal(0, 0.3, (len(ties), 2))
    rig = Rig(cameras, "m", "EPSG:32633", 0.42)
    block = Block(rig, {}, (everyone,), (lens,), ties, points, noise, (), (), "gps")
    return replace(block, **given)


def flight(across=4, strips=3, points=6000):
    """Footprints of 100 x 75 m, 40 m apart along a strip and 50 m between strips."""
    places = [np.add(ORIGIN, [40 * x, 50 * y, 100]) for y in range(strips) for x in range(across)]
    poses = [Pose(np.diag([1.0, -1, -1]), place) for place in places]
    far = [40 * across + 10, 50 * strips - 12, 0]
    return block_of(
        poses, ORIGIN + np.random.default_rng(1).uniform([-50, -38, 0], far, (points, 3))
    )


def unplaced(block):
    """The same block in its first camera's frame."""
    first_from_world = block.rig.cameras[0].pose
    poses = [camera.pose @ first_from_world.inverse() for camera in block.rig.cameras]
    rig = replace(block.rig.with_poses(poses), crs=None, units="unscaled")
    points = first_from_world.apply(block.tie_points)
    return replace(block, rig=rig, tie_points=points, placed_by=None)


def wall():
    """An arc of cameras, 10 m before a wall that faces south."""
    places = [[10 * np.sin(a), -10 * np.cos(a), 0] for a in np.linspace(-0.6, 0.6, 7)]
    points = np.random.default_rng(2).uniform([-5, 0, -3], [5, 0.1, 3], (2000, 3))
    return block_of([looking_at(place, [0, 0, 0], [0, 0, 1]) for place in places], points)


def text_of(page):
    return " ".join(re.sub(r"<[^>]*>", " ", page).split())


@pytest.mark.parametrize("placed", [True, False])
def test_the_overlap_is_that_of_the_flight_plan(placed):
    block = flight() if placed else unplaced(flight())
    overlap = layout.overlap_of(block, layout.face_of(block, layout.plan_of(block)))
    left, right, bottom, top = overlap.extent
    assert (right - left, top - bottom) == pytest.approx((220, 175), abs=1.5)
    cell = (right - left) / overlap.counts.shape[1]
    for (x, y), images in {(10, 10): 1, (60, 10): 2, (90, 10): 3, (90, 62): 6}.items():
        assert overlap.counts[int(y / cell), int(x / cell)] == images


def test_a_wall_with_no_georeference_is_mapped_from_above_and_its_overlap_from_the_front():
    block = unplaced(wall())
    plan = layout.plan_of(block)
    face = layout.face_of(block, plan)
    first_from_world = wall().rig.cameras[0].pose.rotation
    np.testing.assert_allclose(plan.axes[2] @ first_from_world, [0, 0, 1], atol=1e-9)
    east_up_south = [[1, 0, 0], [0, 0, 1], [0, -1, 0]]
    np.testing.assert_allclose(face.axes @ first_from_world, east_up_south, atol=1e-9)
    assert layout.overlap_of(block, face).counts.max() == 7
    text = text_of(block_report(block))
    assert "All 7 images are oriented" in text and "has no scale" in text and "GPS" not in text


def test_a_weak_link_that_holds_a_block_together_is_drawn():
    groups = [range(8)] * 20 + [range(8, 16)] * 20 + [(7, 8)] * 3
    image, point = np.array([(n, p) for p, group in enumerate(groups) for n in group]).T
    ties = Tracks(image, point, np.zeros((len(image), 2)), np.ones(len(image)))
    pairs, shared = layout.links_of(replace(flight(4, 4), ties=ties))
    assert (pairs[0].tolist(), shared[0], set(shared[1:])) == ([7, 8], 3, {20})


def test_a_pattern_is_told_from_noise():
    block = flight()
    assert layout.pattern_of(block, block.lenses[0]).systematic_px < 0.03
    bent = block.tie_residuals + (block.ties.pixels[:, :1] - 199.5) * [0.001, 0]
    pattern = layout.pattern_of(replace(block, tie_residuals=bent), block.lenses[0])
    assert pattern.systematic_px == pytest.approx(0.4 / np.sqrt(12), rel=0.1)
    assert np.polyfit(pattern.pixels[:, 0], pattern.means[:, 0], 1)[0] == pytest.approx(1e-3, 0.1)


def eventful(block):
    count, lens, at = len(block.rig.cameras), block.lenses[0], tuple(ORIGIN)
    halves = tuple(range(count // 2)), tuple(range(count // 2, count))
    return replace(
        block,
        left_out={f"{HOSTILE}.jpg": "It is blank."},
        parts=halves,
        lenses=(replace(lens, cameras=halves[0]), replace(lens, name=HOSTILE, cameras=halves[1])),
        points=(
            SurveyedPoint(HOSTILE, "control", at, (0.03, 0, -0.04), 0.5, 4, ("3.jpg",)),
            SurveyedPoint("b", "check", tuple(ORIGIN + 60), (0, 0.12, 0.05), 0.7, 3, ()),
            SurveyedPoint("c", "blunder", (0, 0, 0), tuple(ORIGIN + 30), np.nan, 2, ()),
        ),
        positions=(
            PositionResidual("0.jpg", "used", (1, 2, 3)),
            PositionResidual("1.jpg", "no altitude", (1, -2, -80)),
            PositionResidual("2.jpg", "no altitude", (1, 2, np.nan)),
            PositionResidual("3.jpg", "blunder", (900, 0, 0)),
        ),
        placed_by="control",
        warnings=(Notice(f"{HOSTILE} is odd.", "Look at it."),),
    )


def test_the_page_names_all_that_was_left_out_and_names_stay_text():
    page = block_report(eventful(flight()))
    assert "<script" not in page and page.count("&lt;script&gt;") == 4
    assert page.count('<img src="data:image/png') == 7
    text = text_of(page)
    for expected in (
        "12 of 13 images are oriented, in 2 parts",
        "check points are off by 0.13 m",
        "It is blank.",
        "Control 3.jpg 4 0.030 0.000 \u22120.040 0.50",
        "RMS of the positions 1.000 2.000 3.000",
        "3.jpg Blunder 900.000",
        "1.jpg Altitude not used",
        "400.0 ± 1.5",
        "The focal length in the tags",
        "focal length from the prior",
    ):
        assert expected in text


def test_the_pattern_of_resized_images_is_in_the_pixels_of_their_lens():
    block = flight()
    whole = replace(block.lenses[0], lens=LENS.resized((800, 600)))
    pattern = layout.pattern_of(block, whole)
    assert pattern.rms_px == pytest.approx(0.6 * np.sqrt(2), rel=0.03)
    assert (pattern.pixels.max(axis=0) > (750, 550)).all()


def test_the_report_goes_beside_the_rig_and_an_old_one_stops_the_work(tmp_path, monkeypatch):
    for name in "ab":
        Image.new("L", LENS.size).save(tmp_path / f"{name}.png")
    runs = []
    monkeypatch.setattr(
        block_pipeline, "adjusted_block", lambda *_: runs.append(1) or eventful(flight())
    )
    block = calib.adjust(tmp_path, output=tmp_path / "out/rig.json")
    assert block.report == tmp_path / "out/rig.html"
    assert "Rig file rig.json" in text_of(block.report.read_text(encoding="utf-8"))
    assert len(calib.read_rig(block.output).cameras) == 12
    block.output.unlink()
    with pytest.raises(ReliefError, match=r"rig\.html"):
        calib.adjust(tmp_path, output=block.output)
    assert len(runs) == 1
