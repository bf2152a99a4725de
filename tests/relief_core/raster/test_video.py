"""Videos, and files that hold both views of a pair."""

import cv2
import numpy as np
import pytest
from PIL import Image as Picture

from relief_core import progress
from relief_core.errors import ReliefError, UsageError
from relief_core.frames.files import FrameReader, frames_among
from relief_core.frames.sequence import stereo_sequence
from relief_core.raster.images import open_image
from relief_core.raster.pairs import open_pair
from relief_core.raster.sources import read_all
from relief_core.raster.video import Video, is_video

MEMORY = 10**9
NOISE = np.random.default_rng(0).integers(0, 255, (48, 64, 3), np.uint8)


def numbered(count):
    """Each frame has a bar at a column of its own."""
    frames = np.zeros((count, 32, 2 * count + 16), np.uint8)
    for number, frame in enumerate(frames):
        frame[:, 2 * number + 2 : 2 * number + 5] = 255
    return list(frames)


def number_of(pixels):
    profile = np.atleast_3d(pixels).mean(axis=(0, 2))
    return round((np.convolve(profile, [1, 1, 1], "same").argmax() - 3) / 2)


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.avi", "MJPG"),
        ("a.mp4", "mp4v"),
        ("a.mkv", "FFV1"),
        ("a.ts", "mpg2"),
        ("a.mjpeg", "MJPG"),
    ],
)
def test_frames_come_by_number_in_any_order(tmp_path, write_video, name, codec):
    video = Video(write_video(tmp_path / name, numbered(120), codec))
    wanted = [0, 1, 1, 7, 100, 101, 30, 119, 2]
    assert [number_of(video.frame(number)) for number in wanted] == wanted
    with pytest.raises(ReliefError, match="from 0 to 119"):
        video.frame(120)


def test_a_frame_is_an_image_with_its_colours_in_order(tmp_path, write_video):
    path = write_video(tmp_path / "clip.mkv", [NOISE[::-1], NOISE])
    np.testing.assert_array_equal(read_all(open_image(f"{path}#1")), NOISE)
    with pytest.raises(ReliefError, match=r"is a video.*clip.mkv#0"):
        open_image(path)


@pytest.mark.parametrize("damaged", [[0], [4], [4, 5, 6], [9]])
def test_a_damaged_frame_keeps_its_number(tmp_path, write_video, damaged):
    path = write_video(tmp_path / "a.avi", numbered(10), "MJPG")
    content = bytearray(path.read_bytes())
    starts = [n for n in range(len(content)) if content.startswith(b"\xff\xd8\xff", n)]
    for start in (starts[n] for n in damaged):
        length = int.from_bytes(content[start - 4 : start], "little")
        content[start : start + length] = bytes(length)
    path.write_bytes(content)
    reader, found = FrameReader(), []
    for frame in frames_among([path]):
        try:
            found.append(number_of(read_all(reader.open(frame))))
        except ReliefError as error:
            assert "damaged" in str(error)
            found.append(None)
    assert found == [None if n in damaged else n for n in range(10)]


def test_a_video_that_was_cut_short_says_so(tmp_path, write_video):
    path = write_video(tmp_path / "a.avi", numbered(100), "MJPG")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with progress.listening(progress.Journal()) as journal:
        assert 30 < len(frames_among([path])) < 60
    assert "should have 100 frames" in journal.warnings[0].message


def test_a_playlist_is_no_video_whatever_its_name(tmp_path, write_video):
    write_video(tmp_path / "real.avi", numbered(3), "MJPG")
    (tmp_path / "list.avi").write_text("ffconcat version 1.0\nfile real.avi\n")
    assert is_video(tmp_path / "real.avi") and not is_video(tmp_path / "list.avi")


def test_videos_of_different_rates_are_paired_by_time(tmp_path, write_video):
    fast = write_video(tmp_path / "a.mkv", numbered(12), rate=30)
    slow = write_video(tmp_path / "b.mkv", numbered(6), rate=15)
    frames = stereo_sequence(fast, slow).frames
    assert [(f.name, f.right.name) for f in frames[:2]] == [
        ("000000", "b.mkv#000000"),
        ("000002", "b.mkv#000001"),
    ]


@pytest.mark.parametrize(("split", "axis"), [("side-by-side", 1), ("top-bottom", 0)])
@pytest.mark.parametrize("seam", [0, 1])
def test_a_frame_is_split_into_its_halves(split, axis, seam):
    line = np.take(NOISE, range(seam), axis)
    left, right = open_pair(np.concatenate([NOISE, line, 255 - NOISE], axis), None, MEMORY, split)
    np.testing.assert_array_equal(read_all(left), NOISE)
    np.testing.assert_array_equal(read_all(right), 255 - NOISE)


def test_an_mpo_gives_both_of_its_pictures(data):
    left, right = open_pair(data / "formats/pair.mpo", None, MEMORY)
    first = cv2.imread(str(data / "formats/pair.mpo"))[..., ::-1]
    assert left.size == right.size == (640, 480)
    assert np.abs(read_all(left) - first).mean() < 1 < np.abs(read_all(right) - first).mean()


def test_a_photograph_with_a_second_picture_that_is_no_view_is_no_pair(tmp_path):
    pictures = Picture.fromarray(NOISE), Picture.fromarray(NOISE[::2, ::2])
    pictures[0].save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=pictures[1:])
    with pytest.raises(UsageError, match="--split"):
        open_pair(tmp_path / "a.jpg", None, MEMORY)
