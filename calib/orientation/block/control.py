"""A block's control points: their first fit, and the search for blunders among them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from calib.cameras.frame import FrameCamera
from calib.cameras.pair import root
from calib.control.blunders import Tested, tested, without_blunders
from calib.control.survey import Survey
from calib.control.ties import PICKED_SIGMA
from calib.orientation.absolute.control_checks import LEAST_POINTS, is_collinear
from calib.orientation.absolute.control_fit import (
    FREE_HEIGHT_SIGMA,
    LEAST_SURVEY_SIGMA,
    SURVEY_SIGMA,
)
from calib.orientation.absolute.control_start import GROSS_ANGLE
from calib.orientation.block.bundle import Bundle
from calib.orientation.block.marks import Marks, met_points, nearest_places, on_control
from calib.orientation.block.model import Model
from calib.orientation.block.tracks import Tracks
from relief_core.arrays import Array
from relief_core.errors import ReliefError

# Control whose heights spread by this share of its distance tells the focal length.
RELIEF = 0.03
# Control whose median point is out by this share of its distance, and of its extent, is of
# something else.
MOST_MISFIT = 0.15
# The step of the numerical derivatives, in a parameter's own unit.
STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Controlled:
    """A survey in the block's world, with a sigma and a guess for all that the file lacks.

    `marks` are the right ones, and `sound` the points that are not grossly wrong. These seem
    `sigma_factor` times worse than stated.
    """

    survey: Survey
    has_height: Array
    marks: Tracks
    sound: Array
    sigma_factor: float
    has_relief: bool

    def fixes_datum(self, used: Array) -> bool:
        """Whether these points alone fix the block's place, scale and tilt."""
        points = self.survey.points[used & self.has_height]
        return len(points) >= LEAST_POINTS and not is_collinear(points)


def controlled(model: Model, marks: Marks, survey: Survey, by_gps: bool) -> Controlled:
    """The start's own error is taken out by a similarity, where there are points enough."""
    places, right = nearest_places(model, marks, survey.points), marks.seen[marks.agree]
    fit = on_control(met_points(model, marks, len(survey)), survey)
    errors = np.linalg.norm(
        np.nan_to_num((fit[1].apply(places) if fit else places) - survey.points), axis=1
    )
    distance = float(
        np.nanmedian(np.linalg.norm(places[right.point] - model.positions[right.image], axis=1))
    )
    control = ~survey.check & np.isfinite(places[:, 0])
    usual = float(np.median(errors[control])) if control.any() else 0.0
    slack = 1 if fit or not by_gps else 3
    if usual > slack * MOST_MISFIT * max(
        distance, *np.nanmax(places, axis=0) - np.nanmin(places, axis=0)
    ):
        raise ReliefError(
            f"The points in {survey.name} do not fit these images. Check the order of its columns, "
            "its CRS (degrees need one), and that its pixels count from the top left."
        )
    sound = control & (errors < max(slack * GROSS_ANGLE * distance, 8 * usual))
    pixel = distance / model.camera(int(right.image[0])).lens.fx
    points, sigma = (
        survey.points.copy(),
        np.where(np.isnan(survey.sigma), SURVEY_SIGMA * pixel, survey.sigma),
    )
    points[~survey.has_height, 2] = np.nan_to_num(places[~survey.has_height, 2])
    sigma[~survey.has_height, 2] = FREE_HEIGHT_SIGMA * distance
    sigma = np.maximum(sigma, LEAST_SURVEY_SIGMA * pixel)
    factor = (
        max(usual / np.hypot(np.median(sigma), SURVEY_SIGMA * pixel) / 1.5, 1.0) if fit else 1.0
    )
    has_relief = _depth(points[sound & survey.has_height]) > RELIEF * distance
    filled = replace(survey, points=points, sigma=sigma)
    return Controlled(filled, survey.has_height, right, sound, factor, has_relief)


def _depth(points: Array) -> float:
    """Their RMS distance from a plane."""
    if len(points) <= LEAST_POINTS:
        return 0.0
    return float(np.linalg.svd(points - points.mean(axis=0))[1][2] / np.sqrt(len(points)))


def snooped(
    control: Controlled, bundle: Bundle, by_gps: bool
) -> tuple[Controlled, Tested[None], tuple[int, ...]]:
    """Data snooping on the linearised block, in which the control has had next to no weight.

    With errors e, whose covariance is C from the cameras and S from the survey and the marks, an
    adjustment to the points U leaves e - G e[U] and C - G C[U], where G = C[:, U] (C + S)[U, U]^-1.
    Gives the control, the test that stands, and suspects of which one is wrong.
    """
    errors, of_cameras, by_point = _linearised(control, bundle)
    count, known = len(errors), np.isfinite(errors).ravel()

    def adjust(_: None, used: Array, factor: float) -> Tested[None]:
        by_survey = by_point * factor * control.survey.sigma[:, None]
        rows, flat = np.repeat(used, 3) & known, errors.ravel()
        spread = of_cameras + block_diag(*(by_survey @ by_survey.mT + np.eye(3)))
        gain = np.linalg.solve(spread[np.ix_(rows, rows)], of_cameras[rows]).T
        left = (of_cameras - gain @ of_cameras[rows]).reshape(count, 3, count, 3)
        by_cameras = np.zeros((3, count, 3))
        for point in range(count):
            own = root(left[point, :, point])
            by_cameras[: len(own), point] = own
        after, scale = (flat - gain @ flat[rows]).reshape(-1, 3), PICKED_SIGMA * factor
        return tested(
            None,
            used,
            factor,
            scale * after,
            scale * by_cameras,
            scale * by_survey.transpose(2, 0, 1),
        )

    def enough(used: Array) -> bool:
        return bool(used.any()) if by_gps else control.fixes_datum(used)

    start = None, control.sound & np.isfinite(errors[:, 0]), control.sigma_factor
    if not start[1].any():
        return control, adjust(*start), ()
    now, suspects = without_blunders(adjust, start, control.survey, enough)
    if suspects:
        sigma = now.doubting(control.survey.sigma, suspects)
        control = replace(control, survey=replace(control.survey, sigma=sigma))
        now = adjust(None, now.used, now.sigma_factor)
    return control, now, suspects


def _linearised(control: Controlled, bundle: Bundle) -> tuple[Array, Array, Array]:
    """Each point's reprojection errors, in its marks' sigmas, along the three directions in which
    moving it would change them: N x 3, NaN where there are fewer. Then their 3N x 3N covariance
    from the cameras, and their N x 3 x 3 derivatives by the points."""
    model, marks, count = bundle.model, control.marks, len(control.survey)
    errors, by_point = np.full((count, 3), np.nan), np.zeros((count, 3, 3))
    cameras = {image: model.camera(image) for image in np.unique(marks.image).tolist()}
    slopes = {n: np.zeros((count, 3, len(each.parameter_names))) for n, each in cameras.items()}
    for point in np.unique(marks.point):
        own, place = marks[marks.point == point], control.survey.points[point]
        found = [_projected(cameras[image], place) for image in own.image]
        pixels, by_place = (np.concatenate([each[n] for each in found]) for n in (0, 1))
        weights = np.repeat(1 / own.sigma, 2)
        if np.isfinite(pixels.sum() + by_place.sum()):
            axes, square = np.linalg.qr(by_place * weights[:, None])
            picks, rank = axes.T * weights, len(square)
            errors[point, :rank], by_point[point, :rank] = (
                picks @ (pixels - own.pixels.ravel()),
                square,
            )
            for image, pick, each in zip(own.image, np.hsplit(picks, len(own)), found, strict=True):
                slopes[image][point, :rank] = pick @ np.nan_to_num(each[2])
    flat = [each.reshape(3 * count, -1) for each in slopes.values()]
    indexes = np.searchsorted(bundle.images, list(slopes)).tolist()
    return errors, bundle.covariance.propagated(indexes, flat), by_point


def _projected(camera: FrameCamera, place: Array) -> tuple[Array, Array, Array]:
    """A point's pixel, and its derivatives by the point and by the camera's parameters."""
    pose = camera.camera_from_world
    near, sight = (
        replace(camera, pose=replace(pose, position=np.zeros(3))),
        (place - pose.position)[None],
    )
    pixel = near.project(sight)[0]
    steps = STEP * np.eye(len(camera.parameter_names))
    slopes = np.transpose([near.perturbed(step).project(sight)[0] - pixel for step in steps]) / STEP
    return pixel, -slopes[:, -3:], slopes
