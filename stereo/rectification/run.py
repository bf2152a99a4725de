"""`stereo.rectify`: from a pair to one whose rows correspond, or from an image to a pinhole's."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from calib.cameras.assignment import camera_for_image
from calib.cameras.earth import cartesian, on_the_earth
from calib.cameras.pair import FramePair
from calib.cameras.pose import rotation_angle
from calib.cameras.rig import Rig
from calib.control.ties import LEAST_TIES, find_ties
from calib.formats.files import read_rig, write_rig
from calib.orientation.given import DOUBTFUL_ERROR, DRIFT_REMEDY, error_scale, refuse_swapped
from calib.orientation.rigid import rigid_pair
from relief_core import progress
from relief_core.arrays import Array, nmad
from relief_core.errors import ReliefError
from relief_core.options import takes
from relief_core.output import atomic_files, check_output, plain
from relief_core.progress import Notice
from relief_core.raster.geotiff import as_type
from relief_core.raster.image_output import FORMATS, beyond_format, write_image
from relief_core.raster.images import Image, open_image, with_pixels
from relief_core.raster.pairs import open_pair
from relief_core.raster.sources import Computed, Source, grey, read_all
from relief_core.raster.stereo_files import SIDES, stereo_pictures
from restore.resampling.resample import warped
from stereo.rectification.options import RectifyOptions
from stereo.rectification.pinholes import original_from, pinhole_rig, turn_to

RIG = "rig.json"
# A tie this many sigmas from the rest is a mismatch.
MISMATCH = 4.0
# A pair that is turned by more than this many degrees no longer looks upright.
UPRIGHT = 45.0


@dataclass(frozen=True, eq=False)
class Rectified:
    """The images, and their pinhole cameras as `rig`. Each array is computed when first used."""

    rig: Rig
    y_parallax_px: float | None
    """The RMS difference of the tie points' rows; None for one image, or with too few ties."""
    ties: int
    files: tuple[Path, ...]
    warnings: tuple[Notice, ...]
    _images: list[Image] = field(repr=False)

    @cached_property
    def left(self) -> Array:
        """In the original's type; 0 where it has no pixel, or NaN for floats."""
        return _array(self._images[0])

    @cached_property
    def right(self) -> Array | None:
        return _array(self._images[1]) if len(self._images) > 1 else None

    def summary(self) -> dict[str, Any]:
        """What `--json` prints. Depth is focal_px baseline / (disparity + disparity_offset_px)."""
        first, last = self.rig.cameras[0], self.rig.cameras[-1]
        figures: dict[str, Any] = {"size": first.size, "focal_px": first.lens.fx}
        if last is not first:
            base = last.camera_from_world.position - first.camera_from_world.position
            figures |= {"baseline": np.linalg.norm(base), "units": self.rig.units}
            figures["disparity_offset_px"] = last.lens.cx - first.lens.cx
        figures |= {"y_parallax_px": self.y_parallax_px, "ties": self.ties, "files": self.files}
        return plain(figures | {"warnings": self.warnings})


def _array(image: Image) -> Array:
    pixels = read_all(image)
    if image.dtype.kind in "iu":
        pixels = as_type(pixels, image.dtype, None)
    return pixels[..., 0] if image.bands == 1 else pixels


@takes(RectifyOptions)
def rectify(options: RectifyOptions) -> Rectified:
    """Rectify a pair or undistort one image, as paths or arrays. Only `output` writes files."""
    with progress.listening(progress.Journal()) as journal:
        images, rig = _opened(options)
        names = [side + _suffix(image, options) for side, image in zip(SIDES, images, strict=False)]
        folder = None if options.output is None else Path(options.output)
        files = tuple(folder / name for name in (*names, RIG)) if folder else ()
        _check_files(files, options)
        for caveat in rig.caveats:
            progress.warn(caveat.message, caveat.remedy)
        rig, frame = cartesian(rig)
        pinholes = pinhole_rig(rig, options.crop)
        turns = list(map(turn_to, rig.cameras, pinholes.cameras))
        parallax, ties = _y_parallax(images, rig, pinholes) if len(images) > 1 else (None, 0)
        if (angle := rotation_angle(turns[0])) > UPRIGHT:
            progress.note(
                f"The images are turned by {angle:.0f} degrees, so that the second camera lies to "
                "the right of the first."
            )
        results = [
            with_pixels(
                image,
                warped(image, new.size, original_from(old.lens, new.lens, turn)),
                np.float32 if image.scaled and image.dtype.kind != "f" else None,
            )
            for image, old, new, turn in zip(
                images, rig.cameras, pinholes.cameras, turns, strict=True
            )
        ]
        pinholes = on_the_earth(pinholes, frame) if frame else pinholes
        if folder:
            with (
                progress.step("Writing"),
                atomic_files(folder, [*names, RIG], options.overwrite) as staging,
            ):
                for name, image in zip(names, results, strict=True):
                    write_image(staging / name, _filled(image), image, memory=options.budget)
                write_rig(pinholes, staging / RIG)
    return Rectified(pinholes, parallax, ties, files, journal.warnings, results)


def _opened(options: RectifyOptions) -> tuple[list[Image], Rig]:
    in_one = isinstance(options.left, Path) and stereo_pictures(options.left)
    if options.right is not None or options.split or (in_one and options.camera is None):
        left, right = open_pair(options.left, options.right, options.budget, options.split)
        return [left, right], rigid_pair(left, right, options.rig).rig
    image = open_image(options.left, options.budget)
    rig = read_rig(options.rig, image_sizes=[image.size])
    name = "the rig" if rig is options.rig else str(options.rig)
    return [image], camera_for_image(rig, image, options.camera, name)


def _suffix(image: Image, options: RectifyOptions) -> str:
    """The input's, if that format can be written and holds the image."""
    given = image.path or (options.left if isinstance(options.left, Path) else Path())
    if given.suffix.lower() in FORMATS and not beyond_format(given.suffix, image):
        return given.suffix
    if given.suffix.lower() == ".mpo":
        return ".jpg"
    return ".png" if image.dtype.name in ("uint8", "uint16") and image.bands in (1, 3) else ".tif"


def _check_files(files: tuple[Path, ...], options: RectifyOptions) -> None:
    for path in files:
        if path.exists() and any(each.exists() and path.samefile(each) for each in options.inputs):
            raise ReliefError(f"{path} is one of the inputs. Choose another folder.")
        check_output(path, options.overwrite)


def _filled(image: Image) -> Source:
    """Integers get 0 where there is no pixel, which is what other tools expect."""
    if image.dtype.kind == "f":
        return image
    return Computed(image.size, image.bands, lambda window: np.nan_to_num(image.read(window)))


def _y_parallax(images: list[Image], rig: Rig, pinholes: Rig) -> tuple[float | None, int]:
    left, right = images
    ties, cameras = find_ties(grey(left), grey(right)), FramePair.of(rig)
    if len(ties) < LEAST_TIES:
        progress.warn(
            f"The y-parallax cannot be measured: the pair has {len(ties) or 'no'} tie points.",
            "Check the rig on a scene with more texture.",
        )
        return None, len(ties)
    refuse_swapped(cameras, ties, f"{left.name} and {right.name}")
    rows = [
        new.lens.project(old.lens.directions(pixels) @ turn_to(old, new).T)[:, 1]
        for old, new, pixels in zip(
            rig.cameras, pinholes.cameras, (ties.left, ties.right), strict=True
        )
    ]
    gaps = rows[1] - rows[0]
    gaps = gaps[np.isfinite(gaps)]
    gaps = gaps[np.abs(gaps - np.median(gaps)) <= MISMATCH * nmad(gaps)]
    parallax = float(np.sqrt(np.mean(gaps**2)))
    if parallax > DOUBTFUL_ERROR * error_scale(cameras):
        progress.warn(f"The rectified rows are still {parallax:.1f} px apart.", DRIFT_REMEDY)
    return parallax, len(gaps)
