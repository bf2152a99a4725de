import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relief_core import progress
from relief_core.raster.sources import (
    Store,
    cropped,
    from_array,
    grey,
    read_all,
    reduced,
    sampled,
    stored,
)
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import cores, in_parallel, threads_within

PIXELS = np.random.default_rng(0).random((70, 1100, 3), np.float32)


@given(st.tuples(st.integers(1, 60), st.integers(1, 60)), st.integers(1, 70), st.integers(1, 70))
def test_tiles_cover_every_pixel_once(size, width, height):
    covered = np.zeros(size[::-1])
    windows = tile_windows(size, width, height)
    for window in windows:
        covered[window.slices] += 1
    assert (covered == 1).all()
    assert sum(window.width * window.height for window in windows) == covered.size


def test_parallel_work_comes_in_order_though_it_ends_out_of_order():
    second_done = threading.Event()

    def work(item):
        assert item or second_done.wait(60)
        second_done.set()
        progress.warn(f"item {item}")
        return item

    with progress.listening(progress.Journal()) as journal:
        assert list(in_parallel(work, range(5), "Work", threads=2)) == [0, 1, 2, 3, 4]
    assert len(journal.warnings) == 5


def test_a_failure_stops_the_work_that_has_not_begun():
    begun = []
    with pytest.raises(ZeroDivisionError):
        list(in_parallel(lambda n: begun.append(n) or 1 / n, range(100), "Work", threads=2))
    assert len(begun) <= 3


def test_threads_follow_the_setting_and_the_memory(monkeypatch):
    monkeypatch.setenv("RELIEF_THREADS", "7")
    assert (cores(), threads_within(300, 100), threads_within(1, 100)) == (7, 3, 1)


@pytest.mark.parametrize("memory", [1000, 10**9], ids=["on disk", "in memory"])
def test_a_store_gives_back_what_was_written_and_nan_outside(memory):
    store = stored(from_array(PIXELS), memory, "Keeping")
    assert np.array_equal(read_all(store), PIXELS)
    edge = store.read(Window(1095, 65, 9, 9))
    assert np.array_equal(edge[:5, :5], PIXELS[65:, 1095:])
    assert np.isnan(edge[5:]).all() and np.isnan(edge[:, 5:]).all()
    assert not read_all(Store((9, 99), 1, memory)).any()


def test_derived_sources_agree_with_plain_arithmetic():
    source = from_array(PIXELS)
    means = PIXELS[:69, :1098].reshape(23, 3, 366, 3, 3).mean(axis=(1, 3))
    assert np.abs(read_all(reduced(source, 3)) - means).max() < 1e-6
    assert np.array_equal(sampled(source, 7), PIXELS[::7, ::7])
    assert np.array_equal(read_all(cropped(source, Window(5, 6, 7, 8))), PIXELS[6:14, 5:12])
    assert np.abs(read_all(grey(source))[..., 0] - PIXELS @ [0.299, 0.587, 0.114]).max() < 1e-6


def test_a_void_spoils_only_its_own_block_when_reduced():
    pixels = np.ones((8, 8))
    pixels[5, 2] = np.nan
    assert np.argwhere(np.isnan(read_all(reduced(from_array(pixels), 2)))).tolist() == [[2, 1, 0]]
