"""`calib.adjust` on so many images, with simulated ties in place of matched ones.

python -m benchmarks.block_simulation COUNT
"""

import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

import calib
from calib.orientation.block.bundle import cleaned
from calib.orientation.block.growth import agreeing, grown_parts
from calib.orientation.block.lenses import BlockLenses
from calib.orientation.block.model import Model
from calib.orientation.block.tracks import FEATURE_SIGMA
from relief_core import progress
from relief_core.arrays import Array
from sample_data.flight_ties import exact_ties
from sample_data.flights import flight, wide_body

SIZE = (1280, 960)
# This many tracks start in each image, which gives it five or six times as many observations.
TRACKS = 100
# Their noise in pixels, and the share that are mismatched by about so many pixels.
NOISE, WRONG, WRONG_PX = 0.3, 0.01, 20.0
# A strip has this many times as many images as there are strips, which makes the site square.
ASPECT = 2.1


def adjusted(count: int, folder: Path) -> dict[str, float]:
    strips = min(
        (n for n in range(1, count + 1) if count % n == 0), key=lambda n: abs(count / n**2 - ASPECT)
    )
    flown = flight(strips, count // strips, bodies=[wide_body(SIZE)])
    seen, points = exact_ties(flown, TRACKS, FEATURE_SIGMA)
    random = np.random.default_rng(0)
    noise = np.where(random.random((len(seen), 1)) < WRONG, WRONG_PX, NOISE)
    seen = replace(seen, pixels=random.normal(seen.pixels, noise))

    def tied(_: object, lenses: BlockLenses, places: Array) -> tuple[list[Model], dict[int, str]]:
        empty = Model(lenses.unknowns, lenses.of, {}, seen, points * np.nan)
        parts = grown_parts(empty, [(n, n + 1) for n in range(count // 2 + 2, count - 1)])
        return [cleaned(part, agreeing(part)) for part in parts], {}

    flown.write_images(folder / "images", [np.zeros(SIZE[::-1], np.uint8)] * count)
    control = flown.write_control(folder / "control.csv")
    with mock.patch("calib.orientation.block.run.tied_parts", tied):
        rig = calib.adjust(folder / "images", gcp=control, output=folder / "rig.json").rig
    true = {camera.name: camera.pose.position for camera in flown.rig.cameras}
    errors = np.array([camera.pose.position - true[camera.name] for camera in rig.cameras])
    rms = float(np.sqrt(3 * np.mean(errors**2)))
    return {"images": count, "placed": len(errors), "ties": len(seen), "rms": rms}


if __name__ == "__main__":
    progress.log.disabled = True
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(adjusted(int(sys.argv[1]), Path(scratch))))
