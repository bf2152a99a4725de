import subprocess
import sys

import pytest

from cli import precompile
from relief_core import progress

EVERY_LISTED_KERNEL_IS_USED = """
import sys, sample_data
from cli.precompile import kernels
sample_data.demo(output=sys.argv[1])
listed = list(kernels(("calib", "restore", "sample_data", "stereo")))
stale = [kernel.__name__ for kernel, types in listed if types not in kernel.signatures]
assert len(listed) > 30 and not stale, stale
"""


@pytest.mark.long
def test_the_listed_signatures_are_those_that_the_demo_calls(tmp_path):
    words = [sys.executable, "-c", EVERY_LISTED_KERNEL_IS_USED, tmp_path]
    run = subprocess.run(words, capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stderr


def test_the_helper_leaves_its_kernels_in_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    subprocess.run([*precompile.COMMAND, "stereo.matching.guesses"], check=True, timeout=300)
    assert [path.name.split("-")[0] for path in tmp_path.rglob("*.nbc")] == ["guesses._span_rows"]


@pytest.mark.parametrize(
    ("message", "threads", "started"),
    [(progress.COMPILING, 2, 1), (progress.COMPILING, 1, 0), ("Another note.", 2, 0)],
)
def test_a_helper_starts_only_to_compile_on_a_spare_core_and_ends_with_the_command(
    message, threads, started, monkeypatch
):
    processes, popen = [], subprocess.Popen
    monkeypatch.setenv("RELIEF_THREADS", str(threads))
    monkeypatch.setattr(
        precompile, "COMMAND", (sys.executable, "-c", "import time; time.sleep(60)")
    )
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: processes.append(popen(*a, **k)) or processes[-1]
    )
    with precompile.shared_compiling(("stereo",)):
        progress.note(message)
        assert [each.poll() for each in processes] == [None] * started
    assert all(each.returncode for each in processes)
