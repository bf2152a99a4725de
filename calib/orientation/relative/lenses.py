"""What is known of a pair's lenses beforehand: from a rig, their maker, or roughly from EXIF."""

import math
from dataclasses import dataclass, replace

import numpy as np

from calib.cameras.assignment import is_resized
from calib.cameras.frame import FrameCamera
from calib.cameras.lens import Lens
from calib.cameras.rig import Rig
from calib.orientation.relative.factory_lens import FACTORY_SIGMA, factory_lens
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.images import Image

FILM_DIAGONAL_MM = math.hypot(36, 24)
# Sensors of a larger crop factor than this are 4:3, and the rest mostly 3:2.
SMALL_SENSOR_CROP = 3.0
# No camera that records its focal plane has a smaller sensor: the image has been reduced.
LEAST_SENSOR_DIAGONAL_MM = 5.5
# Makers round the focal length, and it changes with focus. As shares of it:
EXIF_FOCAL_SIGMA, UNKNOWN_SIZE_FOCAL_SIGMA = 0.03, 0.15
# Calibrated still cameras have their principal point about this share of the side off centre.
# A pair can barely tell it, so with a wider prior it follows the noise and tilts the surface.
CENTRE_SIGMA = 0.005
# Wide lenses reach a k1 of -0.3 where the camera does not correct them.
DISTORTION_SIGMA = (0.1, 0.1, 0.001, 0.001, 0.05)
# Where it does, this share of the radial terms is left.
CORRECTED_SHARE = 0.2
# A calibration that states no error is taken to be this good: the focal length and the centre
# as shares of the focal length, and k1.
UNSTATED_SIGMA = (5e-4, 5e-4, 1e-3)
CALIBRATE = "Calibrate the camera with `relief calibrate`, and give the rig with --rig."


@dataclass(frozen=True, eq=False)
class Lenses:
    """`rig` has two cameras with no poses, and a covariance. With `shared`, they are one lens.

    A `calibrated` lens is held, and its error is carried along; any other is refined.
    """

    rig: Rig
    calibrated: bool
    shared: bool
    free_aspect: bool = False
    """Whether fx and fy are refined apart."""

    @property
    def pair(self) -> tuple[Lens, Lens]:
        return self.rig.cameras[0].lens, self.rig.cameras[1].lens

    @property
    def covariance(self) -> Array:
        assert self.rig.covariance is not None
        return self.rig.covariance

    def spread(self, side: int) -> Array:
        return self.covariance[np.ix_(self.rig.span(side), self.rig.span(side))]


def lenses_of(left: Image, right: Image, rig: Rig | None) -> Lenses:
    if rig is None:
        (first, own), (second, other) = lens_from_tags(left), lens_from_tags(right)
        shared = first == second and left.tags.model == right.tags.model
        cameras = (FrameCamera(left.name, first), FrameCamera(right.name, second))
        return Lenses(Rig(cameras, covariance=_joined(own, other, shared)), False, shared)
    return calibrated_lenses(rig)


def factory_rig(left: Image, right: Image) -> Rig | None:
    """The lenses that the maker calibrated, if both images record theirs."""
    if not (of_left := lens_from_maker(left)) or not (of_right := lens_from_maker(right)):
        return None
    (first, own), (second, other) = of_left, of_right
    cameras = (FrameCamera(left.name, first), FrameCamera(right.name, second))
    return Rig(cameras, covariance=_joined(own, other, first == second))


def lens_from_maker(image: Image) -> tuple[Lens, Array] | None:
    """The lens that an image's tags state in full, if they do, and its covariance."""
    tags = image.tags
    has_focal = tags.focal_35mm or (tags.focal_mm and tags.pixels_per_mm)
    lens = factory_lens(image, _focal_px(image)[0] if has_focal else None) if tags.dewarp else None
    if lens is None:
        return None
    # DJI's calibrations make pixels oblong by nearly 0.2%, though the sensor's are square. Either
    # may be right, so the prior lies halfway, and reaches to both.
    spread, doubt = spread_of(lens, *FACTORY_SIGMA), (lens.fx - lens.fy) / 4
    spread[:2, :2] += doubt**2 * np.array([[1, -1], [-1, 1]])
    return replace(lens, fx=lens.fx - doubt, fy=lens.fy + doubt), spread


def calibrated_lenses(rig: Rig) -> Lenses:
    bare = rig.with_poses([None, None])
    first, second = (camera.lens for camera in bare.cameras)
    if bare.covariance is None or not bare.covariance.any():
        spreads = (spread_of(lens, *UNSTATED_SIGMA) for lens in (first, second))
        bare = replace(bare, covariance=_joined(next(spreads), next(spreads), first == second))
    return Lenses(bare, True, first == second)


def lens_from_tags(image: Image) -> tuple[Lens, Array]:
    """A lens with no distortion, and the covariance of how far such a guess is usually out."""
    focal, sigma = _focal_px(image)
    centre = ((image.size[0] - 1) / 2, (image.size[1] - 1) / 2)
    lens = Lens("brown", image.size, focal, focal, *centre, (0.0,) * 5)
    return lens, spread_of(lens, sigma, CENTRE_SIGMA * max(image.size) / focal, *DISTORTION_SIGMA)


def _focal_px(image: Image) -> tuple[float, float]:
    """The focal length, and its sigma as a share of it."""
    tags, (short, long) = image.tags, sorted(image.size)
    recorded = sorted(tags.recorded_size or image.size)
    trimmed = abs(recorded[0] / short - 1) < 0.02 and abs(recorded[1] / long - 1) < 0.02
    if not trimmed and not is_resized((short, long), (recorded[0], recorded[1])):
        raise ReliefError(
            f"{image.name} was taken at {recorded[1]} x {recorded[0]} and has been cropped, so "
            "its EXIF no longer describes it. Use the original file."
        )
    by_film = None
    if tags.focal_35mm:
        # The equivalent is by the diagonal of the whole sensor, of which 16:9 is a strip.
        small = not tags.focal_mm or tags.focal_35mm / tags.focal_mm > SMALL_SENSOR_CROP
        whole = short if long / short < 1.55 else long * (3 / 4 if small else 2 / 3)
        by_film = tags.focal_35mm / FILM_DIAGONAL_MM * math.hypot(long, whole)
    if tags.focal_mm and tags.pixels_per_mm:
        by_sensor = tags.focal_mm * tags.pixels_per_mm * (1 if trimmed else long / recorded[1])
        # Some editors rewrite the recorded size and leave the resolution as it was.
        if by_film and abs(by_sensor / by_film - 1) < 0.1:
            return by_sensor, EXIF_FOCAL_SIGMA
        if not by_film:
            if math.hypot(*recorded) / tags.pixels_per_mm < LEAST_SENSOR_DIAGONAL_MM:
                raise ReliefError(
                    f"{image.name} has been reduced, and its EXIF does not say from what size, so "
                    "its focal length in pixels is unknown. Use the original file, or give --rig."
                )
            return by_sensor, EXIF_FOCAL_SIGMA if tags.recorded_size else UNKNOWN_SIZE_FOCAL_SIGMA
    if by_film:
        return by_film, EXIF_FOCAL_SIGMA
    lacks = "the size of its sensor" if tags.focal_mm else "a focal length"
    raise ReliefError(f"No rig is given, and {image.name} does not record {lacks}. {CALIBRATE}")


def spread_of(lens: Lens, focal: float, centre: float, *distortion: float) -> Array:
    """A lens's covariance. `focal` and `centre` are sigmas as shares of the focal length."""
    sigmas = [focal * lens.fx, focal * lens.fy, centre * lens.fx, centre * lens.fy, *distortion]
    count = len(lens.parameter_names)
    spread = np.diag(np.pad(sigmas, (0, count))[:count] ** 2)
    spread[0, 1] = spread[1, 0] = sigmas[0] * sigmas[1]
    return spread


def _joined(left: Array, right: Array, shared: bool) -> Array:
    between = left if shared else np.zeros((len(left), len(right)))
    return np.block([[left, between], [between.T, right]])
