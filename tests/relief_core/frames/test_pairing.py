from datetime import datetime, timedelta

import numpy as np
import pytest

from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.frames.pairing import paired
from relief_core.frames.sequence import stereo_sequence

START = 1_700_000_000.9


def dated(form, digits):
    def name(time, _):
        text = datetime(2024, 12, 31, 23, 59, 59) + timedelta(seconds=time - START + 0.9)
        return text.strftime(form)[: -6 + digits or None]

    return name


NAMES = {
    "nanoseconds": lambda time, _: f"{round(time * 1e6)}000",
    "milliseconds": lambda time, _: f"frame_{round(time * 1e3)}",
    "decimals": lambda time, _: f"{time:.6f}",
    "seconds and nanoseconds": lambda time, _: f"{int(time)}_{round(time % 1 * 1e6) * 1000}",
    "since boot": lambda time, _: f"{round((time - START + 5000) * 1e6)}",
    "since the start": lambda time, _: f"{time - START:.4f}",
    "milliseconds since the start": lambda time, _: f"{round((time - START) * 1e3):06}",
    "with a counter of its own": lambda time, count: f"{count:04}_{round(time * 1e6)}",
    "date": dated("%Y-%m-%d_%H-%M-%S.%f", 3),
    "compact date": dated("cam_%Y%m%dT%H%M%S_%f", 6),
}


def named(times, form="nanoseconds"):
    return [f"{NAMES[form](START + time, count)}.png" for count, time in enumerate(times)]


def partners(pairing):
    left, right = pairing.numbers
    return [(n, right.index(frame)) for n, frame in enumerate(left) if frame in right]


@pytest.mark.parametrize("form", NAMES)
def test_frames_are_paired_by_time_though_each_camera_dropped_one(form):
    times = np.arange(8) / 30
    pairing = paired([named(np.delete(times, 1), form), named(np.delete(times, 5) + 0.001, form)])
    assert partners(pairing) == [(0, 0), (1, 2), (2, 3), (3, 4), (5, 5), (6, 6)]
    assert not pairing.doubts


def test_neighbouring_losses_are_not_paired_with_each_other():
    times = np.arange(6) / 30
    pairing = paired([named(np.delete(times, 2)), named(np.delete(times, 3) + 1e-5)])
    assert partners(pairing) == [(0, 0), (1, 1), (3, 3), (4, 4)]


def test_a_camera_that_started_late_is_not_shifted():
    times = np.arange(20) / 30
    pairing = paired([named(times[:12]), named(times[8:] + 1e-4)])
    assert partners(pairing) == [(8, 0), (9, 1), (10, 2), (11, 3)] and not pairing.doubts


def test_exposures_that_are_apart_are_in_doubt():
    times = np.arange(5) / 30
    pairing = paired([named(times), named(np.add(times, [0, 0, 0.012, 0, 0]))])
    assert list(pairing.doubts) == [2] and "12 ms apart" in pairing.doubts[2].message


@pytest.mark.parametrize("offset", [13.0, 3600.0])
def test_clocks_that_differ_are_found_and_told(offset):
    times = np.array([0, 21, 37, 66, 80, 104.0])
    pairing = paired([named(times), named(times + offset)])
    assert partners(pairing) == [(n, n) for n in range(6)]
    assert f"{offset:.0f} s" in pairing.doubts[0].message


@pytest.mark.parametrize(
    "form", ["{:010}.png", "take3.{}.png", "20240501_120000_{:04}.png", "SN123456789_{}.png"]
)
def test_counts_are_not_taken_for_times(form):
    left, right = ([form.format(n) for n in each] for each in ([8, 9, 10, 12], [8, 10, 11, 12]))
    pairing = paired([left, right])
    assert partners(pairing) == [(0, 0), (2, 1), (3, 3)] and not pairing.doubts


def test_names_that_share_nothing_are_paired_in_order_with_a_doubt():
    pairing = paired([["IMG_1.jpg", "IMG_2.jpg"], ["DSC_7.jpg", "DSC_8.jpg"]])
    assert partners(pairing) == [(0, 0), (1, 1)] and "in order" in pairing.doubts[1].message


def folders(tmp_path, left, right):
    for side, names in (("a", left), ("b", right)):
        (tmp_path / side).mkdir()
        for name in names:
            (tmp_path / side / name).touch()
    return tmp_path / "a", tmp_path / "b"


def test_a_sequence_runs_in_time_and_lists_the_frames_with_no_partner(tmp_path):
    left, right = (
        ["9.5.png", "9.625.png", "9.75.png", "10.0.png"],
        ["9.501.png", "9.751.png", "9.876.png", "10.001.png"],
    )
    with progress.listening(progress.Journal()) as journal:
        sequence = stereo_sequence(*folders(tmp_path, left, right))
    assert [frame.name for frame in sequence.frames] == ["9.5", "9.75", "10.0"]
    assert [file.name for file in sequence.unpaired] == ["9.625.png", "9.876.png"]
    assert "9.625.png" in journal.warnings[0].message and "9.876.png" in journal.warnings[0].message


def test_numbered_frames_may_be_missing_on_both_sides(tmp_path):
    left, right = ([f"{n}.png" for n in each] for each in ([1, 2, 4, 5, 6], [1, 3, 4, 5, 6]))
    assert [f.name for f in stereo_sequence(*folders(tmp_path, left, right)).frames] == list("1456")


def test_counts_that_only_overlap_are_refused(tmp_path):
    left, right = ([f"{n}.png" for n in each] for each in (range(10), range(1, 11)))
    with pytest.raises(ReliefError, match="do not pair up"):
        stereo_sequence(*folders(tmp_path, left, right))
