import os
import re
import shutil
import threading
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test on the real data is long, even if only a fixture of its own reads them."""
    for item in items:
        if "data" in item.fixturenames:
            item.add_marker(pytest.mark.long)


@pytest.fixture(scope="session")
def data():
    """The folder of real photographs, which is not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("RELIEF_DATA", default))
    if not folder.is_dir():
        reason = f"the real test data is not at {folder}; set RELIEF_DATA to its folder"
        (pytest.fail if os.environ.get("RELIEF_REQUIRE_DATA") else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="session")
def relief():
    """Runs the command in this process. The result has exit_code, stdout and stderr."""
    from cli.main import app

    return lambda *words: CliRunner().invoke(app, [str(word) for word in words])


@pytest.fixture(scope="session")
def write_video():
    """Writes 8-bit frames as a video, and gives its path."""
    import cv2

    def write(path, frames, codec="FFV1", rate=30):
        size = frames[0].shape[1::-1]
        writer = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*codec), rate, size)
        for frame in frames:
            code = cv2.COLOR_GRAY2BGR if frame.ndim == 2 else cv2.COLOR_RGB2BGR
            writer.write(cv2.cvtColor(frame, code))
        writer.release()
        return path

    return write


@pytest.fixture(scope="session")
def chessboard_rig(data):
    import calib

    cameras = [data / f"calib/chessboard/{side}*.jpg" for side in ("left", "right")]
    return calib.calibrate(target="chessboard:9x6:25mm", camera=cameras).rig


@pytest.fixture(scope="session")
def cog_levels():
    """Holds a TIFF to the layout that GDAL's validator of COGs asks for, and counts its levels."""
    import tifffile

    def check(path):
        start = path.read_bytes()[8:1000]
        hints = re.match(rb"GDAL_STRUCTURAL_METADATA_SIZE=(\d{6}) bytes\n", start)
        first = 8 + (hints.end() + int(hints[1]) if hints else 0)
        assert b"KNOWN_INCOMPATIBLE_EDITION=YES" not in start
        with tifffile.TiffFile(path) as file:
            levels = list(file.pages)
        directories = [level.offset for level in levels]
        tiles = [offset for level in levels[::-1] for offset in level.dataoffsets]
        assert directories[0] == first + first % 2
        assert directories == sorted(directories) and directories[-1] < min(tiles)
        assert tiles == sorted(tiles) or not hints
        assert all(level.is_tiled for level in levels)
        assert [level.is_reduced for level in levels] == [False] + [True] * (len(levels) - 1)
        assert len(levels) == 1 or hints
        return len(levels)

    return check


@pytest.fixture
def kills(tmp_path_factory):
    """Does `work`, and gives a copy of `folder` as a kill would leave it at each step, and after.

    A step is a call that makes, renames or deletes. The copy is taken just before it, and holds no
    lock, as a killed process holds none.
    """

    def copies(folder, work):
        store, found, states, busy = tmp_path_factory.mktemp("kills"), [], [], threading.Lock()

        def copy():
            state = sorted((str(path), path.lstat().st_ino) for path in folder.rglob("*"))
            if state not in states[-1:]:
                states.append(state)
                found.append(shutil.copytree(folder, store / str(len(found)), symlinks=True))

        def watched(function):
            def step(*args, **kwargs):
                if busy.acquire(blocking=False):
                    try:
                        copy()
                    finally:
                        busy.release()
                return function(*args, **kwargs)

            return step

        with pytest.MonkeyPatch.context() as patch:
            for name in ("mkdir", "rmdir", "rename", "replace", "unlink"):
                patch.setattr(os, name, watched(getattr(os, name)))
            work()
        copy()
        return found

    return copies
