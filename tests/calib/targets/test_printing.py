import json

import cv2
import numpy as np
import pypdfium2
import pytest

import calib
from calib.targets.spec import parse_target
from relief_core.raster.sources import from_array
from sample_data.targets import Panel, photograph_panels, printed

PX_PER_MM = 4


def pages(path):
    with pypdfium2.PdfDocument(path) as pdf:
        scale = PX_PER_MM * 25.4 / 72
        return [np.squeeze(page.render(scale, grayscale=True).to_numpy()).copy() for page in pdf]


def test_squares_and_rulers_are_true_to_scale(tmp_path):
    spec = "chessboard:9x6:0.9in"
    calib.print_target(spec, output=tmp_path / "t.pdf")
    (page,) = pages(tmp_path / "t.pdf")
    assert np.allclose(page.shape, np.array([297, 210]) * PX_PER_MM, atol=1)
    found = parse_target(spec).detect(from_array(page))
    scales = np.linalg.lstsq(np.c_[found.points[:, :2], np.ones(54)], found.pixels)[0][:2]
    assert np.linalg.svd(scales)[1] == pytest.approx(25.4 * PX_PER_MM, rel=0.0015)
    for across_marks in (page[-8 * PX_PER_MM], page[:, 8 * PX_PER_MM]):
        marks = np.flatnonzero(across_marks < 230)
        assert np.ptp(marks) / PX_PER_MM == pytest.approx(150, abs=0.5)


@pytest.mark.parametrize(
    ("spec", "count"),
    [
        ("aprilgrid:4x6:25mm:0.3", 96),
        ("aprilgrid:6x4:25x27mm:0.25", 96),
        ("circles:7x7:20mm", 49),
        ("circles:4x11:16mm:asymmetric", 44),
        ("circles:9x5:25x30mm", 45),
        ("chessboard:8x6:22.5x24.5mm", 48),
        ("charuco:5x7:30x33mm:22mm:DICT_4X4_50", 24),
    ],
)
def test_every_printed_board_is_detected_at_its_true_scale(tmp_path, spec, count):
    (page,) = pages(calib.print_target(spec, output=tmp_path / "t.pdf").path)
    target = parse_target(spec)
    found = target.detect(from_array(page))
    flat = np.c_[found.points[:, :2], np.ones(count)]
    motion = np.linalg.lstsq(flat, found.pixels)[0]
    assert np.linalg.svd(motion[:2])[1] == pytest.approx(PX_PER_MM, rel=0.0015)
    assert np.abs(flat @ motion - found.pixels).max() < 0.5
    if spec == "aprilgrid:4x6:25mm:0.3":  # x to the right and y up, as on Kalibr's sheet
        assert np.allclose(motion[:2] / PX_PER_MM, [[1, 0], [0, -1]], atol=0.01)
    if spec.startswith("circles"):
        flags = cv2.CALIB_CB_ASYMMETRIC_GRID if target.asymmetric else cv2.CALIB_CB_SYMMETRIC_GRID
        seen, theirs = cv2.findCirclesGrid(page, (target.columns, target.rows), flags=flags)
        assert seen
        gaps = np.linalg.norm(theirs.reshape(-1, 1, 2) - found.pixels, axis=2)
        assert gaps.min(axis=1).max() < 0.3


def cut_out(page, size_mm):
    """The square of this size in the middle of the page's free area."""
    left, top = ((np.array([111, 153.5]) - size_mm / 2) * PX_PER_MM).round().astype(int)
    side = round(size_mm * PX_PER_MM)
    return printed(page[top : top + side, left : left + side], 1 / PX_PER_MM)


@pytest.mark.parametrize(("spec", "side"), [("corner:25mm", 175), ("charuco-corner:4x4:40mm", 180)])
def test_printed_faces_folded_into_a_corner_are_detected(tmp_path, aimed, spec, side):
    result = calib.print_target(spec, output=tmp_path / "t.pdf")
    assert result.pages == 3
    panels = []
    for normal, page in enumerate(pages(result.path)):
        # Each page's top left corner goes to the apex, with the print inside.
        axes = np.eye(3)[[(normal + 2) % 3, (normal + 1) % 3]]
        panels.append(Panel(np.zeros(3), axes, np.zeros(2), np.full(2, side), cut_out(page, side)))
    camera = aimed((330, 310, 300), (50, 50, 50), focal=750, size=(640, 560))
    target = parse_target(spec)
    found = target.detect(from_array(photograph_panels(camera, panels)))
    assert len(found.ids) == (108 if spec.startswith("corner") else 27)
    assert np.abs(camera.project(found.points) - found.pixels).max() < 0.6
    assert len(target.relabellings(found, found)) == 1


def test_the_command_reports_its_pages_and_keeps_an_existing_file(tmp_path, relief):
    path = tmp_path / "cube.pdf"
    done = relief("target", "charuco-cube:3x3:1cm", "-o", path, "--paper", "Letter", "--json")
    assert json.loads(done.stdout)["pages"] == 6
    with pypdfium2.PdfDocument(path) as pdf:
        assert pdf[0].get_size() == pytest.approx((612, 792))
    before = path.read_bytes()
    assert relief("target", "corner:25mm", "-o", path).exit_code == 1
    assert path.read_bytes() == before


def test_a_face_too_large_for_the_paper_is_refused_with_one_that_fits(tmp_path, relief):
    done = relief("target", "chessboard:9x6:35mm", "-o", tmp_path / "t.pdf")
    assert done.exit_code == 1
    assert "350 x 245 mm" in done.stderr
    assert "--paper tabloid" in done.stderr
    assert not list(tmp_path.iterdir())
