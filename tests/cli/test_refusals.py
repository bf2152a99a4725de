"""What cannot give a true surface ends with the cause, no traceback and no DEM."""

import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import uniform_filter1d

from sample_data.pairs import aerial_pair

SIZE = (320, 240)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, pair = tmp_path_factory.mktemp("refusals"), aerial_pair(SIZE)
    pair.write(folder)
    pictures = {
        "elsewhere.png": aerial_pair(SIZE, seed=7).right,
        "blank.png": np.full_like(pair.right, 128),
        "noise.png": np.random.default_rng(0).integers(126, 130, pair.right.shape, np.uint8),
        "turned.png": np.rot90(pair.right),
        "upside down.png": pair.right[::-1, ::-1],
        "mirrored.png": pair.right[:, ::-1],
        "cropped.png": pair.right[:, 20:],
        "copy.jpg": pair.left,
        "shaken.png": uniform_filter1d(pair.right, 13, axis=1),
    }
    for name, pixels in pictures.items():
        Image.fromarray(pixels).save(folder / name)
    for suffix in ("jpg", "png", "tif"):
        cut = folder / f"cut.{suffix}"
        Image.fromarray(pair.right).save(cut)
        cut.write_bytes(cut.read_bytes()[: cut.stat().st_size * 4 // 5])
    for name, key, value in (
        ("nan", "fx", float("nan")),
        ("sheared", "rotation", [[1, 0.1, 0], [0, -1, 0], [0, 0, -1]]),
        ("together", "position", pair.rig.cameras[0].pose.position.tolist()),
    ):
        rig = json.loads((folder / "rig.json").read_text())
        rig["cameras"][1][key] = value
        (folder / f"{name}.json").write_text(json.dumps(rig))
    return folder


@pytest.mark.long
@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("left.png|elsewhere.png", 1, "different places"),
        ("left.png|blank.png", 1, "blank.png is blank"),
        ("left.png|noise.png", 1, "noise.png"),
        ("left.png|left.png", 1, "the same picture"),
        ("left.png|copy.jpg", 1, "the same picture"),
        ("right.png|left.png", 1, "Swap the two images"),
        ("left.png|shaken.png", 1, "--pre auto"),
        ("left.png|cut.jpg", 1, "cut.jpg is truncated"),
        ("left.png|cut.png", 1, "cut.png is truncated"),
        ("left.png|cut.tif", 1, "cut.tif is truncated"),
        ("left.png|turned.png", 1, "rotated"),
        ("left.png|upside down.png", 1, "turned"),
        ("left.png|mirrored.png", 1, "mirrored.png"),
        ("left.png|cropped.png", 1, "cropped"),
        ("left.png|absent.png", 1, "absent.png does not exist"),
        ("left.png|rig.json", 1, "rig.json is not a JPEG"),
        ("left.png|right.png|--rig|left.png", 1, "left.png is a PNG image"),
        ("left.png|right.png|--poses|rig.json", 1, "rig.json"),
        ("left.png|right.png|--geoid|left.png", 1, "left.png is no geoid"),
        ("left.png|right.png|--rig|nan.json", 1, "NaN"),
        ("left.png|right.png|--rig|sheared.json", 1, "not a rotation"),
        ("left.png|right.png|--rig|together.json", 1, "same place"),
        ("left.png|right.png|--cell-size|0.0015", 1, "times finer"),
        ("left.png|right.png|--cell-size|1500", 1, "smaller --cell-size"),
        ("left.png|right.png|--roi|900,0,50,50", 1, "--roi"),
        ("left.png|right.png|-o|left.png/out", 1, "Cannot write"),
        ("left.png|right.png|-o|.|--overwrite", 1, "rig.json is an input"),
        ("left.png|right.png|--cell-size|-1", 2, "above 0"),
        ("left.png|right.png|--quality|bset", 2, '"best"'),
        ("left.png|right.png|--products|dem,orhto", 2, '"ortho"'),
        ("left.png|right.png|--pre|medain", 2, '"median"'),
        ("left.png|right.png|--crs|EPSG:99999", 2, "not a known CRS"),
    ],
)
def test_reconstruct_refuses(folder, relief, monkeypatch, tmp_path, words, status, cause):
    monkeypatch.chdir(folder)
    before = set(folder.iterdir())
    run = relief("reconstruct", "--rig", "rig.json", "-o", tmp_path, "--json", *words.split("|"))
    assert run.exit_code == status
    assert cause in json.loads(run.stdout)["error"]
    assert "unexpectedly" not in run.stderr
    assert set(folder.iterdir()) == before
    assert not list(tmp_path.iterdir())


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize("product", ["dem", "mesh", "cloud"])
def test_a_disk_that_fills_leaves_the_earlier_result_as_it_was(folder, tmp_path, relief, product):
    words = ["reconstruct", folder / "left.png", folder / "right.png", "--rig", folder / "rig.json"]
    words += ["-o", tmp_path, "--products", product, "--overwrite"]
    assert relief(*words).exit_code == 0
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    limited = (
        "import resource as r, cli.main as c; r.setrlimit(r.RLIMIT_FSIZE, (50000, 50000)); c.main()"
    )
    run = subprocess.run(
        [sys.executable, "-B", "-c", limited, *words], capture_output=True, text=True, timeout=600
    )
    assert run.returncode == 1
    assert f"Cannot write {tmp_path}" in run.stderr
    assert "Traceback" not in run.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
