"""Tells lenses that no longer fit their calibration from extrinsics that have drifted.

Each leaves its own pattern of y-parallax. The ties' pattern is explained with the lenses as
calibrated and with the lenses changed, and the two evidences are compared (a Bayes factor).
"""

from dataclasses import dataclass, replace

import numpy as np

from calib.cameras.pair import MOST_EXPLAINED, root
from calib.cameras.pose import cross_matrix
from calib.cameras.rig import Rig, with_distortion_terms
from calib.control.ties import Ties
from calib.orientation.absolute.similarity import Similarity, transformed
from calib.orientation.relative import parallax
from calib.orientation.relative.bundle import RelativeOrientation, StereoModel, lens_rows
from calib.orientation.relative.five_point import Pair, agreeing, base_of, epipolar_errors, thinned
from calib.orientation.relative.lenses import Lenses, calibrated_lenses
from calib.orientation.relative.parallax import SWEEPS, Explanation, explained, no_errors
from calib.orientation.relative.propagation import SurfaceError, pair_change
from calib.orientation.relative.refinement import refined, spikes
from relief_core.arrays import SIGMA_PER_MAD, Array, nmad
from relief_core.errors import ReliefError
from relief_core.progress import Notice

# With fewer ties, their noise and their pattern cannot be told apart. More only cost time.
LEAST_TIES, MOST_TIES = 50, 400
# A tie is kept within this many times the noise, and none is better than this many pixels.
REJECTION, LEAST_NOISE_PX = 4.0, 0.01
# A median epipolar error under this share of the image's side needs no explaining.
LEAST_PATTERN = 2e-4
# If no lens brings the ties within this share of the image's side, the fault is something else.
MOST_NOISE = 0.001
# How far each camera of a rig turns, in radians: by warming, by handling and by a blow. It moves by
# as large a share of the base.
DRIFTS = (5e-4, 5e-3, 0.05)
# Sigmas of the focal length, as a share, and of each radial term. A sound lens wanders by the
# first between calibrations. Focusing gives the second; zooming or a flat port the third.
WANDER, REFOCUSED, ZOOMED = (0.002, 0.004), (0.02, 0.02), (0.2, 0.2)
# The lead, in log odds, with which changed lenses are certain; and with which they are worth a
# word although drift is the commoner fault.
DECISIVE, LIKELY = 4.0, 0.5
# Beyond this share of the distance, one sigma, the surface is not worth making.
MOST_ERROR = 0.05
ADVICE = (
    "Zooming, refocusing and a port under water all change a lens. Calibrate again, with the "
    "cameras as they are now used."
)


@dataclass(frozen=True, eq=False)
class LensChange:
    """`fits` are the ways in which the lenses may have changed, and `odds` their probabilities."""

    certain: bool
    """If not, cameras that toed in or out explain the ties nearly as well."""
    rig: Rig
    """The one that was checked, with terms for distortion; the fits have its layout."""
    fits: tuple[Explanation, ...]
    odds: Array

    def covariance(self, pair: Pair) -> Array:
        """Of these cameras, given the change: the scatter of the fits about them."""
        errors = np.vstack(
            [
                np.sqrt(odds) * np.vstack([fit.errors[:, :-SWEEPS], pair_change(pair, fit.pair)])
                for fit, odds in zip(self.fits, self.odds, strict=True)
            ]
        )
        return np.asarray(errors.T @ errors)

    def reoriented(
        self, solutions: list[RelativeOrientation]
    ) -> tuple[Lenses, list[RelativeOrientation]]:
        """Lenses that have surely changed are refined with the poses, lest those bend to hide it.
        Otherwise they are held, with a wider error."""
        lenses, likeliest = calibrated_lenses(self.rig), self.fits[self.odds.argmax()].pair
        if self.certain:
            ties = solutions[0].model.ties
            ties = ties[agreeing(likeliest, ties, np.inf)]
            model = StereoModel(likeliest, self.covariance(likeliest), ties)
            model = transformed(model, _to_unit_base, np.zeros((1, 1)))
            return Lenses(lenses.rig, False, False), [replace(solutions[0], model=model)]
        held, rows = _with_lenses(likeliest, self.rig), lens_rows(likeliest)
        covariance = self.covariance(held)[np.ix_(rows, rows)]
        lenses, again = replace(lenses, rig=replace(lenses.rig, covariance=covariance)), []
        for each in solutions:
            model = replace(each.model, pair=_with_lenses(each.model.pair, self.rig))
            again.append(refined(replace(each, model=model), lenses, [], []))
        return lenses, again

    def refusal(self, names: str) -> ReliefError:
        return ReliefError(
            f"{self._finding} {names} would give a bent surface at a wrong distance. {ADVICE}"
        )

    def caveat(self, error: SurfaceError) -> Notice:
        """`error` is that of cameras whose covariance allows for the change."""
        share = 2 * error.range / error.distance
        allowed = f"Distances may be out by {share:.1%} (two sigmas), and the sigma allows for it."
        return Notice(self._finding, f"{allowed} {ADVICE}")

    def too_large(self, error: SurfaceError) -> bool:
        return self.certain and not error.range < MOST_ERROR * error.distance

    @property
    def _finding(self) -> str:
        if self.certain:
            return "The lenses no longer fit their calibration."
        return (
            "The lenses may no longer fit their calibration, or else the cameras' toe-in changed."
        )


def lens_change(pair: Pair, rig: Rig, ties: Ties) -> LensChange | None:
    """None if the rig's lenses fit. `pair` are its own cameras if it has poses, or else those that
    the ties give."""
    ties = ties[agreeing(pair, ties, np.inf)]
    if len(ties) < LEAST_TIES or _as_expected(pair, rig, thinned(ties, MOST_TIES)):
        return None
    ties = thinned(_without_mismatches(pair, ties), MOST_TIES)
    rig = with_distortion_terms(rig)
    pair = _with_lenses(pair, rig)
    usual = np.vstack([_stated(pair, rig), *(_changes(pair, [s], *WANDER) for s in (0, 1))])
    changes = [
        _changes(pair, sides, *size) for sides in ([0, 1], [0], [1]) for size in (REFOCUSED, ZOOMED)
    ]
    poses = _drifts(pair) if rig.posed else [parallax.free_pose(pair)]
    if not (weighed := _weighed(pair, np.vstack([*poses[:3], usual, *changes[1::2]]), ties)):
        return None
    ties, closest = weighed

    def weigh(*errors: Array) -> tuple[float, Explanation]:
        fit = explained(pair, np.vstack([usual, *errors]), ties)
        return parallax.log_odds(fit, ties), fit

    unchanged, fit = weigh(poses[0])
    if fit.squares - closest.squares < 2 * parallax.SCEPTICISM * DECISIVE:
        return None
    if rig.crs or not rig.posed:  # not two cameras on one mount, but one that may have turned fast
        unchanged = max(unchanged, weigh(poses[0], parallax.rolling_shutter(pair))[0])
    drifted = max([unchanged, *(weigh(each)[0] for each in poses[1:])])
    changed = [[weigh(pose, each) for pose in poses[:2]] for each in changes]
    alone = max(each[0][0] for each in changed)
    leads, fits = zip(*(max(each, key=lambda weighed: weighed[0]) for each in changed), strict=True)
    certain = max(leads) > drifted + DECISIVE
    if not certain and alone < max(unchanged + DECISIVE, drifted + LIKELY):
        return None
    odds = np.exp(np.array(leads) - max(leads))
    return LensChange(certain, rig, fits, odds / odds.sum())


def _to_unit_base(pair: Pair, _: Array) -> Similarity:
    pose, scale = pair[0].camera_from_world, 1 / float(np.linalg.norm(base_of(pair)))
    return Similarity(scale, pose.rotation, -scale * pose.rotation @ pose.position)


def _with_lenses(pair: Pair, rig: Rig) -> Pair:
    return replace(pair[0], lens=rig.cameras[0].lens), replace(pair[1], lens=rig.cameras[1].lens)


def _as_expected(pair: Pair, rig: Rig, ties: Ties) -> bool:
    """Whether the y-parallax is slight, or no more than the poses' stated error gives."""
    errors, slopes = parallax.y_parallax(pair, np.zeros(SWEEPS), ties)
    expected = LEAST_PATTERN * max(pair[1].size)
    if rig.posed and rig.covariance is not None:
        stated = np.linalg.norm(slopes[:, :-SWEEPS] @ root(rig.covariance).T, axis=1)
        expected = max(expected, MOST_EXPLAINED * float(np.nanmedian(stated)))
    return bool(np.nanmedian(np.abs(errors)) < expected)


def _without_mismatches(pair: Pair, ties: Ties) -> Ties:
    """Either fault leaves a smooth pattern. A tie off that pattern would decide between them alone,
    since over a plane some wild camera fits it."""
    ties = ties[~spikes(pair, ties, float(np.median(ties.sigma)))]
    errors, terms = epipolar_errors(pair, ties), parallax.smooth_patterns(ties.left)
    weights = np.ones(len(ties))
    for _ in range(8):
        apart = errors - terms @ np.linalg.lstsq(terms * weights[:, None], errors * weights)[0]
        apart /= REJECTION * max(nmad(apart), LEAST_NOISE_PX)
        weights = 1 / (1 + apart**2)
    return ties[np.abs(apart) < 1]


def _weighed(pair: Pair, errors: Array, ties: Ties) -> tuple[Ties, Explanation] | None:
    """The ties that some cameras explain, at their true worth; and the closest fit to them."""
    fitted = pair
    for _ in range(3):
        residuals = np.nan_to_num(np.abs(epipolar_errors(fitted, ties)), nan=np.inf)
        scale = SIGMA_PER_MAD * np.median(residuals / ties.sigma)
        sigma = np.maximum(scale * ties.sigma, LEAST_NOISE_PX)
        kept = replace(ties, sigma=sigma)[residuals < REJECTION * sigma]
        if len(kept) < LEAST_TIES or not np.isfinite(scale):
            return None
        fit = explained(pair, errors, kept, fitted)
        fitted = fit.pair
    if np.median(residuals) > max(MOST_NOISE * max(pair[1].size), 1.0):
        return None
    effect = parallax.design_effect(epipolar_errors(fitted, kept) / kept.sigma, kept.left)
    kept = replace(kept, sigma=kept.sigma * np.sqrt(effect))
    return kept, explained(pair, errors, kept, fitted)


def _stated(pair: Pair, rig: Rig) -> Array:
    own = root(calibrated_lenses(rig).covariance)
    errors = no_errors(pair, len(own))
    errors[:, lens_rows(pair)] = own
    return errors


def _changes(pair: Pair, sides: list[int], focal: float, radial: float) -> Array:
    """The same change in each of these lenses. A zoom also moves the principal point a little."""
    errors = no_errors(pair, 6)
    for side in sides:
        lens, rows = pair[side].lens, Rig(pair).span(side)
        errors[0, rows[:2]] = focal * lens.fx, focal * lens.fy
        errors[[1, 2], rows[2:4]] = focal * lens.fx / 20
        for row, name in enumerate(("k1", "k2", "k3"), 3):
            errors[row, rows[:-6]] = radial * (np.array(lens.parameter_names) == name)
    return errors


def _drifts(pair: Pair) -> list[Array]:
    """Ways to drift: both cameras at once, by each of DRIFTS; or one alone about one of its axes.

    The left camera is held, so its turning shows as the right one swinging about it.
    """
    errors, rows, base = no_errors(pair, 9), Rig(pair).span(1)[-6:], base_of(pair)
    left, right = (camera.camera_from_world.rotation for camera in pair)
    errors[:3, rows[:3]] = np.eye(3)
    errors[3:6, rows] = left @ np.hstack([right.T, cross_matrix(base)])
    errors[6:, rows[3:]] = np.eye(3) * np.linalg.norm(base)
    toe_in = np.abs(np.cross(left @ base, (0, 0, 1))).argmax()  # the axis that mimics distortion
    hinged = (np.vstack([DRIFTS[0] * errors, DRIFTS[-1] * errors[n + toe_in]]) for n in (0, 3))
    return [*(size * errors for size in DRIFTS), *hinged]
