"""Control and check points in a block of satellite images, and the blunders among them.

A wrong mark shows in rays that do not meet. A wrong coordinate shows against the other points, by
the data snooping that pairs use.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from calib.cameras.pair import root
from calib.control.blunders import CLEAR_LEAD, Tested, tested, without_blunders
from calib.control.survey import Survey, surveys
from calib.control.table import read_listed
from calib.control.ties import PICKED_SIGMA
from calib.orientation.block.photos import Photo
from calib.orientation.block.result import SurveyedPoint
from calib.orientation.block.satellites.adjustment import Network, Solution, parts_in
from calib.orientation.block.tracks import Tracks
from calib.orientation.satellite.control_heights import on_ellipsoid
from calib.orientation.satellite.pointing import MOST_MISFIT
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import crs_name, same_crs
from relief_core.output import PathLike

# In metres: the sigma of a surveyed coordinate that states none, and of one that is not known.
EXACT, UNKNOWN = 0.001, 1000.0
# Blunders are sought with the models' own pointing as loose as this, in pixels.
LOOSE = 300.0
# The chance that the rays of a point with sound marks are said not to meet.
FALSE_ALARM = 1e-4


@dataclass(frozen=True, eq=False)
class Marked:
    """N surveyed points with their marks in K images."""

    survey: Survey
    pixels: Array
    """N x K x 2, and NaN where there is no mark."""

    @property
    def shown(self) -> Array:
        return np.asarray(np.isfinite(self.pixels[..., 0]))

    def within(self, placed: Sequence[int]) -> "Marked":
        """The points that these images show."""
        survey, kept = self.survey, self.shown[:, placed].any(axis=1)
        if not kept.any():
            raise ReliefError(f"{survey.name} has marks only in images that could not be placed.")
        names = np.array(survey.names)
        if lost := ", ".join(names[~kept]):
            progress.warn(f"Only images that were left out show {lost} of {survey.name}.")
        survey = replace(
            survey,
            names=tuple(names[kept].tolist()),
            points=survey.points[kept],
            check=survey.check[kept],
            sigma=survey.sigma[kept],
        )
        return Marked(survey, self.pixels[kept][:, placed])


def read_marks(
    path: PathLike, photos: Sequence[Photo], usable: Sequence[Photo], crs: str
) -> Marked:
    """The marks in the `usable` ones of the images."""
    listed = read_listed(path, photos)
    survey = surveys(listed, crs)[0]
    for notice in survey.assumed:
        progress.warn(notice.message, notice.remedy)
    if not survey.crs or not same_crs(survey.crs, crs):
        raise ReliefError(
            f"The points of {survey.name} cannot be brought to {crs_name(crs)}, where the images "
            "are. Put their true CRS on the file's first line."
        )
    pixels = listed.pixels[[photos.index(photo) for photo in usable]].transpose(1, 0, 2)
    return Marked(survey, pixels)


@dataclass(frozen=True, eq=False)
class Screened:
    """What is left of the control. A point with no height has one from its rays in `points`."""

    marked: Marked
    points: Array
    sigma: Array
    wrong: Array
    """N x K: the marks that were left out."""
    used: Array
    sigma_factor: float

    def added_to(self, network: Network) -> Network:
        """The joint network: the control's points and marks follow those of the ties."""
        point, image = np.nonzero(self.marked.shown & ~self.wrong & self.used[:, None])
        sigma = np.full(len(point), PICKED_SIGMA * self.sigma_factor)
        marks = Tracks(image, point + len(network.points), self.marked.pixels[point, image], sigma)
        return replace(
            network,
            seen=Tracks.joined(network.seen, marks),
            points=np.vstack([network.points, self.points]),
            weights=np.vstack([network.weights, (self.sigma * self.sigma_factor) ** -2]),
        )


def screened(marked: Marked, network: Network, free: Solution) -> Screened:
    """`free` is the block's solution from its ties alone."""
    survey, slopes = marked.survey, network.slopes
    level = np.median(free.points[network.seen.point, 2])
    start = np.nan_to_num(survey.points, nan=level)
    errors = _errors(marked.pixels, start, network, free)
    heights = start[:, 2] + [_met(slopes, each)[0][2] for each in errors]
    variances = np.full(len(survey), datum_sigma(network, free)[2] ** 2)
    survey = on_ellipsoid(survey, heights, variances, network.cameras[0].crs, None)
    points = survey.points.copy()
    points[~survey.has_height, 2] = np.nan_to_num(heights, nan=level)[~survey.has_height]
    sigma = np.nan_to_num(survey.sigma, nan=0, posinf=UNKNOWN * network.metre)
    sigma = np.maximum(sigma, EXACT * network.metre)
    sigma[~survey.has_height, 2] = UNKNOWN * network.metre
    errors = _errors(marked.pixels, points, network, free)
    part = parts_in(network.seen, len(slopes))[marked.shown.argmax(axis=1)]
    wrong = _wrong_marks(errors, slopes, survey, part)
    errors[wrong] = np.nan
    used, factor = _sound_points(errors.reshape(len(errors), -1), sigma, survey, network, free)
    return Screened(replace(marked, survey=survey), points, sigma, wrong, used, factor)


def datum_sigma(network: Network, solution: Solution) -> Array:
    """The sigma of the place of the whole block along each axis; of its worst part, if several."""
    part, sigmas = np.repeat(parts_in(network.seen, len(network.cameras)), 2), []
    for own in (part == each for each in np.unique(part)):
        ground = np.linalg.pinv(network.slopes.reshape(-1, 3)[own])
        sigmas.append(np.sqrt(np.diag(ground @ solution.covariance[np.ix_(own, own)] @ ground.T)))
    return np.max(sigmas, axis=0)


def _errors(pixels: Array, points: Array, network: Network, solution: Solution) -> Array:
    """N x K x 2: the marks minus where the corrected cameras put the points."""
    shown = np.stack([camera.project(points) for camera in network.cameras], axis=1)
    return pixels - shown - solution.shifts


def _met(slopes: Array, errors: Array) -> tuple[Array, float, int]:
    """The move of a point to where its rays meet (NaN for one ray), the squares of what is left of
    its K x 2 errors, and their degrees of freedom."""
    shown = np.isfinite(errors[:, 0])
    design, values = slopes[shown].reshape(-1, 3), errors[shown].ravel()
    move, _, rank, _ = np.linalg.lstsq(design, values, rcond=1e-3)
    squares = float(np.sum((values - design @ move) ** 2))
    return move if rank == 3 else np.full(3, np.nan), squares, len(values) - int(rank)


def _wrong_marks(errors: Array, slopes: Array, survey: Survey, part: Array) -> Array:
    """Where a point's rays do not meet, the mark to blame is the one without which they do. If
    several are such, the other points say where it should be. If they cannot, all its marks go."""
    moves, squares, freedoms = map(np.array, zip(*(_met(slopes, e) for e in errors), strict=True))
    variance, testable = PICKED_SIGMA**2, freedoms > 0
    if testable.sum() > 2:
        variance = max(variance, np.median(squares[testable] / chdtri(freedoms[testable], 0.5)))

    def meet(squares: float, freedom: int) -> bool:
        return not freedom or squares < variance * chdtri(freedom, FALSE_ALARM)

    sound = np.array(list(map(meet, squares, freedoms)))
    telling = sound & np.isfinite(moves[:, 0]) & survey.has_height & ~survey.check
    wrong, images = np.zeros(errors.shape[:2], bool), np.arange(len(slopes))
    for point in np.flatnonzero(~sound):
        own, others = errors[point].copy(), moves[telling & (part == part[point])]
        while not meet(*_met(slopes, own)[1:]):
            marks = np.flatnonzero(np.isfinite(own[:, 0]))
            without = (np.where((images == mark)[:, None], np.nan, own) for mark in marks)
            left = np.array([_met(slopes, each)[1] for each in without])
            blamed = marks[left < left.min() + 3 * CLEAR_LEAD * variance]
            if len(blamed) > 1 and len(others) and survey.has_height[point]:
                expected = slopes[blamed] @ np.median(others, axis=0)
                blamed = blamed[[np.hypot(*(own[blamed] - expected).T).argmax()]]
            blamed = marks if len(blamed) > 1 else blamed
            own[blamed], wrong[point, blamed] = np.nan, True
    return wrong


def _sound_points(
    errors: Array, sigma: Array, survey: Survey, network: Network, free: Solution
) -> tuple[Array, float]:
    """The control points that stand, and the factor on their sigmas. `errors` are N x 2K."""
    known, slopes = np.isfinite(errors), network.slopes.reshape(-1, 3)
    by_survey = sigma.T[:, :, None] * slopes.T[:, None]
    if not (start := ~survey.check & known.any(axis=1)).any():
        return start, 1.0

    def adjust(_: Array, used: Array, factor: float) -> Tested[Array]:
        normal, pull = free.information + np.eye(len(slopes)) / LOOSE**2, np.zeros(len(slopes))
        for point in np.flatnonzero(used):
            rows, moved = known[point], by_survey[:, point, known[point]]
            own = moved.T @ moved + PICKED_SIGMA**2 * np.eye(rows.sum())
            weight = np.linalg.inv(own) / factor**2
            normal[np.ix_(rows, rows)] += weight
            pull[rows] += weight @ errors[point, rows]
        covariance = np.linalg.inv(normal)
        change, roots = covariance @ pull, root(covariance)
        by_cameras = np.broadcast_to(roots[:, None], (len(roots), *errors.shape))
        return tested(change, used, factor, errors - change, by_cameras, factor * by_survey)

    # A point with no marks left is out already, like a check point.
    candidates, none = replace(survey, check=~start), np.zeros(len(slopes))
    fit, suspects = without_blunders(adjust, (none, start, 1.0), candidates, any)
    allowed = MOST_MISFIT + 3 * np.linalg.norm(by_survey, axis=0)
    if (far := (np.abs(errors - fit.cameras) > allowed) & fit.used[:, None]).any():
        raise ReliefError(
            f"The points of {survey.name} disagree by up to "
            f"{np.abs(errors - fit.cameras)[far].max():.0f} pixels, and no single one is to blame. "
            "Check them, or add more."
        )
    if suspects:
        names = " or ".join(f'"{survey.names[point]}"' for point in suspects)
        progress.warn(
            f"Control point {names} is a blunder, and the others cannot tell which.",
            f"All were kept, and the sigma allows for it. Check them in {survey.name}.",
        )
    return fit.used, fit.sigma_factor


def surveyed_points(
    control: Screened, network: Network, solution: Solution, images: Sequence[str]
) -> tuple[SurveyedPoint, ...]:
    """Every point's role and fit. Warns of blunders and of wrong marks."""
    marked, survey, points = control.marked, control.marked.survey, []
    for point, errors in enumerate(_errors(marked.pixels, control.points, network, solution)):
        name, wrong = survey.names[point], control.wrong[point]
        # If no mark could be told from the others, the fit is that of them all.
        clash = bool((wrong == marked.shown[point]).all())
        wrong = wrong & (not clash)
        kept = marked.shown[point] & ~wrong
        slopes, errors = network.slopes[kept].reshape(-1, 3), errors[kept].ravel()
        offset = np.linalg.lstsq(slopes, errors, rcond=1e-3)[0]
        if not survey.has_height[point]:
            errors = errors - slopes[:, 2] * (slopes[:, 2] @ errors) / np.sum(slopes[:, 2] ** 2)
            offset = np.array([*np.linalg.lstsq(slopes, errors, rcond=1e-3)[0][:2], np.nan])
        role = "check" if survey.check[point] else "control" if control.used[point] else "blunder"
        blamed = tuple(images[image] for image in np.flatnonzero(wrong).tolist())
        if clash:
            progress.warn(
                f'The marks of point "{name}" are not all of one place.',
                f"It was not used. Check its pixels in {survey.name}.",
            )
        elif role == "blunder":
            progress.warn(
                f'Control point "{name}" is a blunder: it is {np.nansum(offset**2) ** 0.5:.3g} '
                f"{survey.units} from where the others put it.",
                f"It was left out. Check its coordinates and its pixels in {survey.name}.",
            )
        elif blamed:
            progress.warn(
                f'The mark of point "{name}" in {" and in ".join(blamed)} is wrong.',
                f"It was left out. Check its pixel in {survey.name}.",
            )
        place, residual = tuple(survey.points[point].tolist()), tuple(offset.tolist())
        rms = float(np.sqrt(errors @ errors / kept.sum()))
        points.append(SurveyedPoint(name, role, place, residual, rms, int(kept.sum()), blamed))
    return tuple(points)
