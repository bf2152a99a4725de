import json
import signal
from contextlib import contextmanager

import numpy as np
import pytest
import rasterio
from affine import Affine

from relief_core import ReliefError
from relief_core.output import atomic_file, atomic_files, check_output, json_text
from relief_core.raster.geotiff import write_raster
from relief_core.raster.sources import Store, from_array

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
HEIGHTS = np.random.default_rng(0).normal(100, 10, (300, 520)).astype(np.float32)


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir()}


@contextmanager
def disk_with_room_for(size):
    """No file can grow past `size`, which a writer meets just as it meets a full disk."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_failure_leaves_neither_file_nor_folder(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic_file(tmp_path / "a/b/c.txt", False) as file:
        file.write_text("half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_overwriting_replaces_our_files_and_no_others(tmp_path):
    for name in ("dem", "mesh", "notes"):
        (tmp_path / name).write_text("old")
    with pytest.raises(ReliefError, match="--overwrite"), atomic_files(tmp_path, ["dem"], False):
        pass
    with atomic_files(tmp_path, ["mesh", "dem"], True) as staging:
        (staging / "dem").write_text("new")
    assert contents(tmp_path) == {"dem": "new", "notes": "old"}


def test_a_file_that_another_run_wrote_meanwhile_is_kept(tmp_path):
    with pytest.raises(ReliefError, match="exists"), atomic_file(tmp_path / "a", False) as file:
        file.write_text("ours")
        (tmp_path / "a").write_text("theirs")
    assert contents(tmp_path) == {"a": "theirs"}


@pytest.mark.parametrize(
    ("name", "cause"),
    [(".", "is a folder"), ("file/a", "Cannot write"), ("n" * 300, "Cannot write")],
)
def test_an_output_that_cannot_be_written_is_refused_beforehand(tmp_path, name, cause):
    (tmp_path / "file").write_text("x")
    with pytest.raises(ReliefError, match=cause):
        check_output(tmp_path / name, True)


@pytest.mark.parametrize("share", [0.001, 0.3, 0.6, 0.7, 0.75, 0.8, 0.9, 0.9999])
def test_a_disk_that_fills_at_any_point_keeps_the_old_raster(tmp_path, share):
    write_raster(tmp_path / "dem.tif", from_array(HEIGHTS))
    room = int(share * (tmp_path / "dem.tif").stat().st_size)
    (tmp_path / "dem.tif").write_text("old")
    with (
        pytest.raises(ReliefError, match=r"Cannot write .*dem\.tif.*Free some space"),
        disk_with_room_for(room),
        atomic_file(tmp_path / "dem.tif", True) as file,
    ):
        write_raster(file, from_array(HEIGHTS))
    assert contents(tmp_path) == {"dem.tif": "old"}


def test_a_full_disk_for_working_data_names_the_remedy():
    with pytest.raises(ReliefError, match="TMPDIR"), disk_with_room_for(500_000):
        Store((1000, 1000), 1, memory=1000)


def test_a_raster_keeps_its_values_voids_and_place(tmp_path):
    heights, place = np.where(HEIGHTS > 90, HEIGHTS, np.nan), Affine(2, 0, 528000, 0, -2, 5982000)
    write_raster(tmp_path / "a.tif", from_array(heights), transform=place, crs="EPSG:32657")
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.read(1), heights)
        assert (file.transform, file.crs.to_epsg(), file.overviews(1)) == (place, 32657, [2, 4])
        assert np.isnan(file.nodata)


def test_a_dark_pixel_does_not_become_nodata(tmp_path):
    source = from_array(np.array([[0.2, np.nan, 300]]))
    write_raster(tmp_path / "a.tif", source, dtype="u1", nodata=0, transform=Affine.scale(2))
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.read(1).tolist() == [[1, 0, 255]]


def test_json_has_no_nan(tmp_path):
    text = json_text({"a": np.array([1.5, np.nan]), "b": tmp_path, 3: np.int64(4)})
    assert json.loads(text) == {"a": [1.5, None], "b": str(tmp_path), "3": 4}
