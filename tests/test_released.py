"""What a release offered and stored stays as it was. The fixtures are only ever added to."""

import dataclasses
import inspect
import json
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
import typer

import calib
import stereo
from calib.orientation.known import posed_cameras
from cli.main import app
from relief_core.raster.images import open_image
from sample_data.flights import flight, wide_body
from sample_data.pairs import aerial_pair
from tests.test_docs import satellite_files

FIXTURES = Path(__file__).parent / "fixtures"
PACKAGES = ("calib", "relief_core", "restore", "sample_data", "stereo")


def parameters(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        position = "" if each.kind is each.KEYWORD_ONLY else f"{place}: "
        default = "" if each.default is each.empty else f" = {each.default!r}"
        if not each.name.startswith("_") and each.name != "self":
            yield f"{name}({position}{each.name}{default})"


def python_api():
    for package in map(import_module, PACKAGES):
        for short in package.__all__:
            name, thing = f"{package.__name__}.{short}", getattr(package, short)
            yield name
            if not inspect.isclass(thing):
                yield from parameters(name, thing)
            elif dataclasses.is_dataclass(thing):
                members = {*dir(thing), *(field.name for field in dataclasses.fields(thing))}
                yield from (f"{name}.{each}" for each in members if not each.startswith("_"))
                if short in ("FrameCamera", "Lens", "Pose", "Rig"):  # users make these themselves
                    yield from parameters(name, thing)


def command_line():
    for name, command in typer.main.get_command(app).commands.items():
        for place, each in enumerate(command.params):
            for flag in each.opts:
                yield f"relief {name} {flag if flag.startswith('-') else f'{place}: {flag}'}"


def key_paths(value, path=""):
    if isinstance(value, dict):
        return {each for key in value for each in key_paths(value[key], f"{path}/{key}")} | {path}
    kind = "number" if type(value) in (int, float) else type(value).__name__
    return {f"{path}: {kind}"}


def test_the_public_api_and_the_options_are_those_on_record():
    recorded = set((FIXTURES / "public-api.txt").read_text().splitlines())
    offered = {*python_api(), *command_line()}
    # An argument that was required may become optional: every call that gave it still works.
    kept = offered | {line.split(" = ")[0] + ")" for line in offered if " = " in line}
    assert not sorted(recorded - kept), "these would break programs written for a release"
    assert not sorted(offered - recorded), (
        "add these to public-api.txt; they are then kept for good"
    )


def test_a_summary_still_has_every_key_of_version_1(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    left, right, rig = aerial_pair((320, 240)).write(Path())
    stereo.reconstruct(left, right, rig=rig, pre="stretch", output="out")
    now, then = (
        json.loads(p.read_text()) for p in (Path("out/summary.json"), FIXTURES / "summary-v1.json")
    )
    assert (now["format"], now["version"]) == ("relief-summary", 1)
    assert not key_paths(then) - key_paths(now)


def test_a_batch_folder_of_version_1_resumes_without_redoing_a_job(tmp_path):
    folder = shutil.copytree(FIXTURES / "batch-v1", tmp_path / "batch")
    resumed = stereo.batch(folder / "jobs.csv", output=folder / "out")
    assert resumed.counts == {"done": 3, "failed": 0, "pending": 0, "kept": 3}
    assert resumed.jobs[0].figures["cell_size"] == 2.5


@pytest.mark.long
def test_a_users_own_modules_are_not_taken_for_reliefs(tmp_path):
    files = ", ".join(repr(str(path)) for path in aerial_pair((200, 150)).write(tmp_path))
    (tmp_path / "work").mkdir()
    (tmp_path / "work/stereo.py").write_text("raise SystemExit(1)")
    (tmp_path / "cli.py").write_text("raise SystemExit(1)")
    (tmp_path / "script.py").write_text(
        f"import stereo\nleft, right, rig = {files}\n"
        "made = stereo.reconstruct(left, right, rig=rig, mesher='poisson', output='out')\n"
        "assert not made.warnings, made.warnings"
    )
    subprocess.run(
        [sys.executable, tmp_path / "script.py"], cwd=tmp_path / "work", check=True, timeout=600
    )
    assert "Surface report" in (tmp_path / "work/out/report.html").read_text(encoding="utf-8")


def test_help_imports_no_heavy_library():
    code = "import sys, cli.main as m\ntry: m.main()\nfinally: print(*sys.modules, file=sys.stderr)"
    run = subprocess.run(
        [sys.executable, "-c", code, "--help"], capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0
    assert "reconstruct" in run.stdout
    heavy = {"numpy", "scipy", "cv2", "numba", "open3d", "rasterio", "pyproj", "matplotlib"}
    assert not heavy & set(run.stderr.split())


STORED = FIXTURES / "release-1.1"


def made_as_release_1_1_did():
    """What `STORED` holds, made again in the current folder."""
    flown = flight(2, 3, bodies=[wide_body((320, 240))], seed=3)
    flown.write_images(Path("photos"))
    control = flown.write_control(Path("control.csv"))
    stereo.survey("photos", gcp=control, cell_size=2, products="dem,sigma,count", output="survey")
    pair = FIXTURES / "batch-v1"
    left, right, rig = (
        shutil.copy(pair / name, name) for name in ("left.png", "right.png", "rig.json")
    )
    stereo.reconstruct(left, right, rig=rig, fill=True, products="dem", output="pair")
    stereo.compare("pair", "pair/dem.tif", output="comparison")
    stereo.depth(left, right, rig=rig, output="depth")


@pytest.mark.long
def test_the_summaries_of_release_1_1_keep_their_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made_as_release_1_1_did()
    for kind in ("survey", "pair", "comparison", "depth"):
        now, then = (
            json.loads((at / kind / "summary.json").read_text()) for at in (tmp_path, STORED)
        )
        assert (now["format"], now["version"]) == (then["format"], 1)
        assert not key_paths(then) - key_paths(now)


def test_a_survey_of_release_1_1_opens_with_its_cameras_and_their_covariance():
    stored = json.loads((STORED / "survey/rig.json").read_text())
    rig = calib.read_rig(STORED / "survey/rig.json")
    assert (len(rig.cameras), rig.earth, rig.crs) == (6, "curved", "EPSG:32633")
    assert rig.sigma(4) == pytest.approx(stored["cameras"][4]["sigma"], rel=1e-4)
    assert rig.selected([0, 1]).covariance[14, 29] > 0.5 * rig.sigma(0)["z"] * rig.sigma(1)["z"]
    compared = stereo.compare(STORED / "survey", STORED / "survey/dem.tif")
    assert (
        compared.cells == json.loads((STORED / "survey/summary.json").read_text())["dem"]["cells"]
    )
    assert open_image(STORED / "survey/dem_sigma.tif").bands == 2


def test_a_satellite_rig_of_release_1_1_still_corrects_its_images(tmp_path):
    satellite_files(tmp_path)
    pair = tmp_path / "a.tif", tmp_path / "b.tif"
    stored = json.loads((STORED / "rig-satellite.json").read_text())
    given, corrected = (
        posed_cameras(*map(open_image, pair), rig) for rig in (None, STORED / "rig-satellite.json")
    )
    shift = corrected.right.rpc.pixel_offset - given.right.rpc.pixel_offset
    assert shift.any() and shift == pytest.approx(stored["cameras"][1]["shift"])
    assert corrected.covariance.shape == (4, 4)


def test_depth_maps_of_release_1_1_are_not_made_again(tmp_path):
    folder, pair = shutil.copytree(STORED / "depth", tmp_path / "depth"), FIXTURES / "batch-v1"
    before = (folder / "left.tif").stat().st_mtime_ns
    stereo.depth(pair / "left.png", pair / "right.png", rig=pair / "rig.json", output=folder)
    assert (folder / "left.tif").stat().st_mtime_ns == before


def test_a_job_file_of_release_1_1_keeps_its_commands_and_columns(tmp_path):
    folder = shutil.copytree(FIXTURES / "batch-v1", tmp_path / "batch")
    jobs = stereo.batch(
        shutil.copy(STORED / "jobs.csv", folder), output=tmp_path / "new", dry_run=True
    ).jobs
    assert [(job.command, job.status) for job in jobs] == [
        (command, "pending") for command in ("reconstruct", "rectify", "depth")
    ]
