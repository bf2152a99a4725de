"""Remake the README's pictures: run relief on its own renders, and photograph its reports.

python docs/pictures/make.py [FOLDER]

It needs Chromium. The runs are kept in FOLDER, if one is given, and are not made again.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import calib
import stereo
from calib.cameras.pose import looking_at
from sample_data.demonstration import CORNER, LENSES, STANDS
from sample_data.flights import flight
from sample_data.pairs import aerial_pair
from sample_data.targets import photograph_corner

HERE = Path(__file__).parent
SIZE = (720, 700)
# A report is cut down to its verdict, and the first element that each selector finds.
EXCERPT = """
<style>main {{ padding: 0 16px; min-height: 100vh }} figcaption {{ display: none }}</style>
<script>
  const kept = {selectors}.map(each => document.querySelector(each));
  document.querySelector("main").replaceChildren(document.getElementById("verdict"), ...kept);
</script>
"""


def calibrate(folder: Path) -> None:
    views = [folder / "left.png", folder / "right.png"]
    for view, lens, stand in zip(views, LENSES, STANDS, strict=True):
        pose = looking_at(stand, np.full(3, 40.0), np.array([0, 0, 1.0]))
        camera = calib.FrameCamera(view.stem, lens, pose)
        Image.fromarray(photograph_corner(camera, CORNER)).save(view)
    calib.calibrate(target="corner:25mm", camera=views, output=folder / "rig.json")


def survey(folder: Path) -> None:
    flown = flight(3, 4, buildings=30, exposure=0.05)
    flown.write_images(folder / "photos")
    control = flown.write_control(folder / "gcp.csv")
    stereo.survey(folder / "photos", gcp=control, fill=True, output=folder / "site")


def batch(folder: Path) -> None:
    jobs = []
    for seed, name in enumerate(("hills", "village", "ridge", "town")):
        given = folder / name
        given.mkdir()
        aerial_pair((400, 300), buildings=12 * seed * (seed % 2), seed=seed).write(given)
        files = {"left": "left.png", "right": "right.png", "rig": "rig.json"}
        jobs.append({"name": name} | {key: str(given / file) for key, file in files.items()})
    stereo.batch(jobs, output=folder / "results", workers=1)


def photograph_page(page: Path, selectors: list[str], picture: Path) -> None:
    excerpt, shot = page.with_name("excerpt.html"), page.with_name("excerpt.png")
    excerpt.write_text(page.read_text("utf-8") + EXCERPT.format(selectors=selectors), "utf-8")
    window = f"--window-size={SIZE[0]},{2 * SIZE[1]}"
    options = ["--headless", "--no-sandbox", "--hide-scrollbars", window, f"--screenshot={shot}"]
    subprocess.run(["chromium", *options, excerpt.as_uri()], check=True, capture_output=True)
    Image.open(shot).convert("RGB").crop((0, 0, *SIZE)).save(picture, quality=80, optimize=True)


def main(root: Path) -> None:
    for run, page, selectors in (
        (calibrate, "rig.html", ["h3 + .grid figure"]),
        (survey, "site/report.html", ["main > figure"]),
        (batch, "results/index.html", ["table.jobs"]),
    ):
        folder = root.resolve() / run.__name__
        if not folder.exists():
            folder.mkdir(parents=True)
            run(folder)
        photograph_page(folder / page, selectors, HERE / f"{run.__name__}.jpg")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1] if sys.argv[1:] else temporary))
