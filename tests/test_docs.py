"""Every example in the README and the manual runs, on rendered files of the names that it uses."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
from PIL import ExifTags, Image

import calib
import stereo
from calib.cameras.frame import pixel_grid
from calib.cameras.pose import looking_at
from calib.cameras.rpc import RpcCamera
from calib.targets.spec import parse_target
from relief_core.geodesy.crs import WGS84, reproject
from sample_data.flights import flight, wide_body
from sample_data.orbits import orbit_rpc, write_scene
from sample_data.pairs import CENTRE, CRS, aerial_pair
from sample_data.render import photograph
from sample_data.targets import photograph_board, photograph_corner
from sample_data.terrain import Terrain

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The demo and the cluster have tests of their own, and a window cannot open here.
TRIED_ELSEWHERE = ("relief demo", "relief view", "--scheduler")


def blocks(page, language):
    fenced = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.S | re.M)
    return [text for tag, text in fenced if tag == language]


def examples():
    for page in PAGES:
        lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
        for n, line in enumerate(line for line in lines if line.startswith("relief ")):
            if not any(words in line for words in TRIED_ELSEWHERE):
                yield pytest.param(page.stem, line, id=f"{page.stem}-command-{n}")
        for n, code in enumerate(blocks(page, "python")):
            yield pytest.param(page.stem, code, id=f"{page.stem}-python-{n}")


def save(folder, pixels, names, **options):
    for name in names.split():
        (folder / name).parent.mkdir(exist_ok=True)
        Image.fromarray(pixels).save(folder / name, **options)


def write_table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))


def drone_tags(camera):
    longitude, latitude, height = reproject(camera.pose.position[None], CRS, WGS84)[0]
    exif = Image.Exif()
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.FocalLengthIn35mmFilm] = 35
    gps = {1: "N", 2: (latitude, 0, 0), 3: "E", 4: (longitude, 0, 0), 6: height}
    exif.get_ifd(ExifTags.IFD.GPSInfo).update(gps)
    return exif


def terrain_files(folder):
    pair = aerial_pair((400, 300), angles=((0, 0, 0), (0, 0, 0)))
    pair.write(folder)
    images = pair.left, pair.right
    for n, (side, camera) in enumerate(zip(("left", "right"), pair.rig.cameras, strict=True)):
        save(folder, images[n], f"{side}.jpg", quality=95)
        save(folder, images[n], f"DJI_000{n + 1}.JPG", quality=95, exif=drone_tags(camera))
        save(folder, images[n], f"{side}.tif images/{'ab'[n]}.png cam{n}/1.png")
    save(folder, np.uint8(255 * (np.indices((300, 400))[0] < 250)), "mask.png")
    save(folder, pair.left[:128, :128], "before.tif noisy.tif soft.tif")
    save(folder, pair.left[3:131, 5:133], "after.tif")
    doubled = (pair.right + 0.8 * np.roll(pair.right, 9, axis=1)) / 1.8
    save(folder, doubled.astype(np.uint8), "doubled.tif")
    calib.write_rig(pair.rig.with_poses([None, None]).selected([0]), folder / "camera.json")
    calib.convert(folder / "rig.json", to="kalibr", output=folder / "camchain.yaml")
    shutil.copy(folder / "rig.json", folder / "drifted.json")
    poses = [(c.name, *c.pose.position, 0, 0, 0) for c in pair.rig.cameras]
    write_table(folder / "poses.csv", "filename,x,y,z,omega,phi,kappa", poses)
    points = pair.terrain.meet(
        pair.rig.cameras[0].rays(np.add(pixel_grid((220, 220), 3), (140, 40)))
    )
    seen = np.hstack([points, *(camera.project(points) for camera in pair.rig.cameras)])
    rows = [(f"P{n}", *row) for n, row in enumerate(seen)]
    write_table(folder / "gcp.csv", f"{CRS}\nid,x,y,z,left_x,left_y,right_x,right_y", rows)
    write_table(folder / "picked.csv", "id,u,v", [("A", 250, 100), ("B", 300, 200)])
    (folder / "jobs.csv").write_text(blocks(ROOT / "docs/batch.md", "csv")[0])
    stereo.reconstruct(*images, rig=pair.rig, output=folder / "site", products="dem")
    shutil.copy(folder / "site/dem.tif", folder / "lidar.tif")


def target_files(folder):
    lens, up = calib.Lens("pinhole", (480, 360), 460, 460, 239.5, 179.5), np.array([0, 0, 1.0])
    field = np.random.default_rng(0).uniform(0, 150, (40, 3))
    write_table(folder / "field.csv", "id,x,y,z", [(n, *at) for n, at in enumerate(field)])
    board = parse_target("chessboard:9x6:25mm")
    for side, step in (("left", -20), ("right", 20)):
        pose = looking_at(np.array([330 - step, 330 + step, 300]), np.full(3, 60), up)
        save(
            folder,
            photograph_corner(calib.FrameCamera(side, lens, pose)),
            f"corner_{side}.jpg",
            quality=95,
        )
        pixels = calib.FrameCamera(side, lens.resized((4272, 2848)), pose).project(field).round(1)
        write_table(folder / f"{side}.csv", "id,u,v", [(n, *at) for n, at in enumerate(pixels)])
        for n, (x, y) in enumerate([(-120, -100), (320, -80), (110, 280), (-100, 200)]):
            centre = looking_at(
                np.array([x, y, -380]), np.array([100, 62, 0]), np.array([0, -1, 0])
            )
            pose = calib.Pose(np.eye(3), np.array([step, 0, 0])) @ centre
            picture = photograph_board(calib.FrameCamera(side, lens, pose), board)
            save(folder, picture, f"board/{side}{n}.jpg", quality=95)


def flight_files(folder):
    flown = flight(2, 3, bodies=[wide_body((400, 300))])
    flown.write_images(folder / "photos")
    flown.write_control(folder / "gcp_list.txt")
    calib.adjust(folder / "photos", output=folder / "flight.json")


def satellite_files(folder):
    place = tuple(reproject(np.array([CENTRE]), CRS, WGS84)[0])
    for name, pitch in (("a", 10), ("b", -10), ("c", 0)):
        camera = RpcCamera(orbit_rpc(place, 256, pitch, 3), (256, 256), CRS, (750.0, 850.0))
        write_scene(
            folder / f"{name}.tif", photograph(Terrain(CENTRE, 200, 30, 0.5), camera), camera.rpc
        )
    profile = {"width": 4, "height": 4, "count": 1, "dtype": "float32", "crs": WGS84}
    transform = rasterio.Affine(1, 0, 13, 0, -1, 49)
    with rasterio.open(folder / "geoid.tif", "w", transform=transform, **profile) as file:
        file.write(np.full((1, 4, 4), 47, np.float32))


@pytest.fixture(scope="module")
def files(tmp_path_factory, write_video):
    folder = tmp_path_factory.mktemp("docs")
    for make in (terrain_files, target_files, flight_files, satellite_files):
        make(folder)
    views = [np.asarray(Image.open(folder / f"{side}.png")) for side in ("left", "right")]
    write_video(folder / "both.mkv", [np.hstack(views)] * 3)
    return folder


@pytest.mark.long
@pytest.mark.parametrize(("page", "example"), list(examples()))
def test_the_example_runs(files, tmp_path, monkeypatch, relief, page, example):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / page))
    if not example.startswith("relief "):
        exec(example, {})
        return
    words = shlex.split(example, comments=True)[1:]
    output = Path(words[words.index("-o") + 1]) if "-o" in words else None
    if output:
        output.unlink(missing_ok=True)
        output.with_suffix(".html").unlink(missing_ok=True)
    run = relief(*words)
    assert run.exit_code == 0, run.stderr
    assert not output or "--dry-run" in words or output.exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_no_command_escapes_the_test(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / (target or page.name)
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
    assert not [text for text in blocks(page, "") if text.startswith("relief ")]


@pytest.mark.parametrize("index", ["README.md", "docs/README.md"])
def test_the_index_leads_to_every_page(index):
    linked = set(re.findall(r"\]\((?:docs/)?([\w-]+\.md)", (ROOT / index).read_text()))
    assert {page.name for page in PAGES} - linked <= {"README.md"}


def test_the_architecture_names_files_that_exist_and_every_folder():
    text = (ROOT / "docs/architecture.md").read_text()
    paths = re.findall(r"`(\w+/[\w/.]*)`", text)
    assert paths and not [path for path in paths if not (ROOT / path).exists()]
    for package, row in re.findall(r"^\| `(\w+)` \|(.*)", text, re.M):
        folders = {path.parent.name for path in (ROOT / package).glob("*/**/__init__.py")}
        assert folders == set(re.findall(r"`(\w+)`", row)), package
