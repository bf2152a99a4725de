"""Every command runs as the installed script. `make test-install` runs this on old libraries."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig

import pytest

import stereo
from cli.main import COMMANDS
from sample_data.flights import flight, wide_body
from sample_data.pairs import aerial_pair
from tests.test_docs import target_files

SCRIPT = shutil.which("relief", path=sysconfig.get_path("scripts"))
PAIR = "left.png right.png --rig rig.json"
# A command line, on the inputs that `files` makes, and a file that it must write.
CASES = {
    "demo -o out": "out/report.html",
    "target corner:25mm -o out.pdf": "out.pdf",
    "calibrate --target corner:25mm --camera corner_left.jpg -o out.json": "out.html",
    "convert rig.json --to kalibr -o out.yaml": "out.yaml",
    f"rectify {PAIR} -o out": "out/left.*",
    f"depth {PAIR} -o out": "out/*.tif",
    f"orient {PAIR} --reorient -o out.json": "out.json",
    "adjust photos --gcp gcp_list.txt -o out.json": "out.html",
    "match rectified/left.png rectified/right.png -o out.tif": "out.tif",
    f"measure {PAIR} --points picked.csv -o out.csv": "out.csv",
    f"reconstruct {PAIR} --fill --products all --max-faces 5000 -o out": "out/cloud.laz",
    f"reconstruct {PAIR} --mesher poisson --products mesh -o out": "out/mesh.ply",
    "survey photos --gcp gcp_list.txt --products all -o out": "out/ortho.tif",
    "restore left.png --stage denoise -o out.tif": "out.tif",
    "register left.png right.png -o out.tif": "out.tif",
    "compare site/dem.tif site/dem.tif --align -o out": "out/difference.tif",
    "batch jobs.csv -o out": "out/one/dem.tif",
    "batch jobs.csv --scheduler {scheduler} -o out": "out/one/dem.tif",
}
# With no window to open, it can only refuse.
TRIED_APART = {"view"}


def run(line, folder, **environment):
    words, env = [SCRIPT, *line.split()], os.environ | environment
    return subprocess.run(words, cwd=folder, env=env, capture_output=True, text=True, timeout=600)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("smoke")
    left, right, rig = aerial_pair((400, 300)).write(folder)
    stereo.rectify(left, right, rig=rig, output=folder / "rectified")
    stereo.reconstruct(left, right, rig=rig, output=folder / "site", products="dem")
    (folder / "picked.csv").write_text("id,u,v\nA,250,100\nB,300,200\n")
    (folder / "jobs.csv").write_text("name,left,right,rig\none,left.png,right.png,rig.json\n")
    target_files(folder)
    flown = flight(2, 3, bodies=[wide_body((400, 300))])
    flown.write_images(folder / "photos")
    flown.write_control(folder / "gcp_list.txt")
    return folder


@pytest.fixture
def scheduler():
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        yield cluster.scheduler_address


def test_every_command_has_a_case():
    assert {line.split()[0] for line in CASES} | TRIED_APART == {each.name for each in COMMANDS}


@pytest.mark.long
@pytest.mark.parametrize("line", CASES)
def test_the_command_runs(files, tmp_path, request, line):
    folder = shutil.copytree(files, tmp_path / "work")
    address = request.getfixturevalue("scheduler") if "{scheduler}" in line else None
    done = run(line.format(scheduler=address), folder)
    assert done.returncode == 0, done.stderr
    assert done.stdout and not re.search(r"\.py:\d+: \w*Warning", done.stderr), done.stderr
    assert any(path.stat().st_size for path in folder.glob(CASES[line]))


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_view_says_that_there_is_no_display(files):
    done = run("view site --json", files, DISPLAY="", WAYLAND_DISPLAY="")
    assert done.returncode == 1 and "no display" in json.loads(done.stdout)["error"]


@pytest.mark.long
@pytest.mark.parametrize("command", ["", *(each.name for each in COMMANDS)])
def test_help_is_shown_and_a_wrong_flag_is_a_usage_error(tmp_path, command):
    shown, wrong = (run(f"{command} {flag}", tmp_path) for flag in ("--help", "--no-such-flag"))
    assert shown.returncode == 0 and shown.stdout.startswith(f"Usage: relief {command}")
    assert wrong.returncode == 2 and "--no-such-flag" in wrong.stderr
