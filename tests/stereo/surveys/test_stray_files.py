"""A folder of photographs as users have it: with other files or sites in it, or no room left."""

import errno
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageOps

import stereo
from calib.cameras.assignment import at_sizes_of
from calib.control.stations import read_stations
from calib.orientation.block.photos import open_photos
from relief_core.errors import ReliefError
from relief_core.raster.images import open_image

pytestmark = pytest.mark.usefixtures("in_process")
AWAY = np.array([0, 90_000, 0])


def test_the_products_of_an_earlier_run_are_not_taken_for_photographs(small, tmp_path):
    folder = tmp_path / "photos"
    folder.mkdir()
    names = [path.name for path in small.paths[:2]]
    for path in small.paths[:2]:
        shutil.copy(path, folder)
    stereo.survey(folder, rig=small.rig, output=folder, products="dem,ortho,count,obj")
    for given in ([folder], [tmp_path / "**" / "*"], sorted(folder.iterdir())):
        photos, broken = open_photos(given)
        assert [photo.name for photo in photos] == names and not broken
    (folder / "summary.json").write_text("[]")
    assert "ortho.tif" in [photo.name for photo in open_photos([folder])[0]]


def test_a_screenshot_does_not_change_what_a_drones_positions_weigh(small, tmp_path):
    Image.new("RGB", (400, 300)).save(tmp_path / "screenshot.png")
    alone, mixed = (
        read_stations(open_photos([small.photos, *more])[0], None, None)
        for more in ([], [tmp_path])
    )
    np.testing.assert_array_equal(mixed.sigma[:-1], alone.sigma)
    np.testing.assert_array_equal(mixed.shared_sigma, alone.shared_sigma)


def test_sites_far_apart_are_told_of_before_their_dem_is_refused(small, tmp_path, caplog):
    near, paths = small.flown.rig.cameras[:2], small.paths[:2]
    far = [
        replace(c, name=f"far_{c.name}", pose=replace(c.pose, position=c.pose.position + AWAY))
        for c in near
    ]
    for path in paths:  # in negative, so that they do not match the first two
        ImageOps.invert(Image.open(path)).save(tmp_path / f"far_{path.name}", quality=95)
    rig = replace(small.flown.rig, cameras=(*near, *far), earth="flat")
    with pytest.raises(ReliefError, match="over the limit"):
        stereo.survey([*paths, tmp_path], rig=rig)
    assert "separate sites, such as those of IMG_0001.jpg and far_" in caplog.text


def test_a_reduced_flight_gets_one_warning_and_not_one_for_each_image(small, caplog):
    images = [open_image(np.zeros((150, 200), np.uint8), name=p.name) for p in small.paths]
    rig = at_sizes_of(small.flown.rig, images, "rig.json")
    assert {camera.size for camera in rig.cameras} == {(200, 150)}
    assert len(caplog.records) == 1 and "5 more images" in caplog.text


def test_a_folder_given_to_reconstruct_is_pointed_to_survey(small):
    with pytest.raises(ReliefError, match="relief survey"):
        stereo.reconstruct(small.photos)


def test_a_disk_that_fills_under_the_cameras_is_a_plain_error(small, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(ReliefError, match="Free some space"):
        stereo.survey(small.paths[:2], rig=small.rig, output=tmp_path / "site")
