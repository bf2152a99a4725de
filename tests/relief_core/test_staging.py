"""A swap is killed, or fails, at each of its steps; and so is the run that puts it right."""

import errno
import itertools
import os
import subprocess
import sys
import time
from contextlib import suppress

import filelock
import pytest

from relief_core import ReliefError
from relief_core.documents.text import read_text
from relief_core.output import atomic_file, atomic_files, check_output

OWNED = ["dem", "mesh", "cloud", "summary"]
NEW = {"dem": "new", "cloud": "new", "summary": "new"}
OLDS = {
    "a whole result": {"dem": "old", "mesh": "old", "summary": "old"},
    "one with no summary": {"dem": "old", "mesh": "old"},
    "nothing": {},
}


def contents(folder):
    return {file.name: file.is_file() and file.read_text() for file in folder.iterdir()}


def holding(folder, files):
    folder.mkdir()
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


def write(folder, files=NEW):
    with atomic_files(folder, OWNED, overwrite=True) as staging:
        for name, text in files.items():
            (staging / name).write_text(text)


@pytest.mark.parametrize("old", OLDS.values(), ids=OLDS)
def test_after_a_kill_at_any_step_the_next_run_finds_one_whole_result(tmp_path, kills, old):
    found = []
    folder = holding(tmp_path / "out", old | {"notes": "mine"})
    for killed in kills(folder, lambda: write(folder)):
        for again in kills(killed, lambda killed=killed: check_output(killed / "dem", True)):
            with suppress(ReliefError):
                check_output(again / "dem", overwrite=False)
            found.append(contents(again))
            assert found[-1].pop("notes") == "mine"
    assert old in found and NEW in found
    assert [each for each in found if each not in (old, NEW)] == []


def test_a_swap_that_fails_at_any_step_leaves_the_old_result_at_once(tmp_path, monkeypatch):
    old, replace = OLDS["a whole result"], os.replace
    for step in range(7):  # the plan, three files out and three in
        folder, calls = holding(tmp_path / str(step), old), itertools.count()

        def refusing(source, target, calls=calls, step=step):
            if next(calls) == step:
                raise PermissionError(errno.EACCES, "Access is denied", os.fspath(source))
            replace(source, target)

        monkeypatch.setattr(os, "replace", refusing)
        with pytest.raises(ReliefError, match="another program has it open"):
            write(folder)
        assert contents(folder) == old


def test_a_file_that_a_killed_swap_put_aside_can_be_read(tmp_path, kills):
    folder = holding(tmp_path / "out", OLDS["a whole result"])
    texts = {read_text(killed / "summary") for killed in kills(folder, lambda: write(folder))}
    assert texts == {"old", "new"}


def test_the_work_of_a_live_run_is_left_alone_and_that_of_a_killed_one_cleared(tmp_path):
    code = (
        "import sys; from relief_core.output import atomic_file\n"
        "with atomic_file(sys.argv[1], False) as file:\n"
        "    file.write_text('theirs'); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "text": True}
    live, dead = (
        subprocess.Popen([sys.executable, "-c", code, tmp_path / name], **pipes) for name in "ab"
    )
    try:
        deadline = time.monotonic() + 300
        while len(list(tmp_path.glob("*/new/[ab]"))) < 2:
            assert time.monotonic() < deadline
            time.sleep(0.01)
        dead.kill()
        dead.communicate(timeout=60)
        (tmp_path / ".relief-partial-of-release-1").mkdir()
        (tmp_path / ".relief-partial-of-release-1/dem").write_text("half")
        with atomic_file(tmp_path / "c", False) as ours:
            ours.write_text("ours")
            check_output(tmp_path / "d", False)
            assert len(contents(tmp_path)) == 2
        live.communicate("\n", timeout=60)
    finally:
        live.kill()
        dead.kill()
    assert contents(tmp_path) == {"a": "theirs", "c": "ours"}


def test_a_disk_without_locks_can_be_written_to(tmp_path, monkeypatch):
    def no_locks(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", no_locks)
    write(holding(tmp_path / "out", OLDS["a whole result"]))
    assert contents(tmp_path / "out") == NEW


def test_runs_that_share_a_folder_never_sweep_each_other_away(tmp_path):
    code = (
        "import sys; from relief_core.output import atomic_file\n"
        "for count in range(150):\n"
        "    with atomic_file(sys.argv[1], True) as file: file.write_text(str(count))"
    )
    runs = [subprocess.Popen([sys.executable, "-c", code, tmp_path / name]) for name in "abc"]
    try:
        assert [run.wait(300) for run in runs] == [0, 0, 0]
    finally:
        for run in runs:
            run.kill()
    assert contents(tmp_path) == dict.fromkeys("abc", "149")
