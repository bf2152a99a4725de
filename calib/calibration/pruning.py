"""Drops the terms of a lens that the points give no evidence of."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from calib.adjustment.problem import LensUnknown
from calib.adjustment.solve import Adjustment, adjust
from calib.calibration.models import middle
from calib.calibration.statistics import Neighbourhood, is_significant
from calib.cameras.lens import Lens
from relief_core.arrays import Array

# A term that is not significant stays in all the same if it is measured to better than this,
# about its size in real lenses. It then costs little, and the sigmas of the others allow for it.
ASPECT_SIGMA, TANGENTIAL_SIGMA = 2e-4, 1e-3
RADIAL_SIGMAS = {"brown": {"k3": 0.0, "k2": 0.05}, "fisheye": {"k4": 0.0, "k3": 0.0, "k2": 0.05}}
# The middle of the image is a better principal point than one this unsure, over the diagonal.
USEFUL_CENTRE_SIGMA = 0.03
# Most lenses have a k1 above this, so none is called free of distortion on weaker evidence.
PINHOLE_SIGMA = 0.02


def simplified(fit: Adjustment, neighbours: Neighbourhood, open_: Collection[int]) -> Adjustment:
    """Backward elimination: drop the needless terms of the cameras in `open_`, and solve again."""
    while True:
        covariance, lenses, start = neighbours.inflation(fit) * fit.covariance, [], 0
        for camera, lens in enumerate(fit.problem.lenses):
            own = slice(start, start + len(lens.lens.parameter_names))
            start = own.stop + 6
            estimate = _LensEstimate(
                lens, lens.lens.parameters, covariance[own, own], fit.redundancy
            )
            lenses.append(_pruned(estimate) if camera in open_ else lens)
        if all(new is old for new, old in zip(lenses, fit.problem.lenses, strict=True)):
            return fit
        fit = adjust(replace(fit.problem, lenses=tuple(lenses)))


@dataclass(eq=False)
class _LensEstimate:
    """A lens's values and covariance, as they would be with the dropped terms held."""

    unknown: LensUnknown
    values: Array
    covariance: Array
    redundancy: float

    def rows(self, *names: str) -> Array:
        """The rows of the identity that pick those of these parameters that are free."""
        known = self.unknown.lens.parameter_names
        free = [known.index(name) for name in names if name in self.unknown.free]
        return np.eye(len(known))[free]

    def is_needless(self, rows: Array, measurable: float, usual: Array | float = 0.0) -> bool:
        """If Wald's test lets `rows @ values` be `usual`, condition the estimate on that."""
        spread, off = rows @ self.covariance @ rows.T, rows @ self.values - usual
        if not len(rows) or not (np.diag(spread) > 0).all():
            return False
        if np.diag(spread).max() < measurable**2 or is_significant(off, spread, self.redundancy):
            return False
        gain = self.covariance @ rows.T @ np.linalg.pinv(spread, hermitian=True)
        self.values = self.values - gain @ off
        self.covariance = self.covariance - gain @ rows @ self.covariance
        return True

    def drop(self, names: tuple[str, ...], measurable: float, usual: Array | float = 0.0) -> bool:
        rows = self.rows(*names)
        partly_held = np.ndim(usual) and len(rows) < len(names)
        if partly_held or not self.is_needless(rows, measurable, usual):
            return False
        lens = self.unknown.lens
        values = lens.parameters
        values[rows.argmax(axis=1)] = usual
        free = frozenset(self.unknown.free) - set(names)
        self.unknown = replace(self.unknown, lens=lens.with_parameters(values), free=free)
        return True


def _pruned(estimate: _LensEstimate) -> LensUnknown:
    lens, focals = estimate.unknown.lens, estimate.rows("fx", "fy")
    aspect = np.diff(focals, axis=0) / lens.fx
    if not estimate.unknown.tied and estimate.is_needless(aspect, ASPECT_SIGMA):
        estimate.unknown = replace(estimate.unknown, lens=replace(lens, fy=lens.fx), tied=True)
    if lens.model != "fisheye" and lens.distortion:
        estimate.drop(("p1", "p2"), TANGENTIAL_SIGMA)
    for name, measurable in RADIAL_SIGMAS.get(lens.model, {}).items():
        if name in estimate.unknown.free and not estimate.drop((name,), measurable):
            break
    estimate.drop(("cx", "cy"), USEFUL_CENTRE_SIGMA * np.hypot(*lens.size), middle(lens))
    if lens.model == "brown" and "k1" in estimate.unknown.free and _is_straight(estimate):
        plain = Lens("pinhole", lens.size, *estimate.unknown.lens.parameters[:4].tolist())
        free = frozenset(estimate.unknown.free) & set(plain.parameter_names)
        return LensUnknown(plain, free, estimate.unknown.tied)
    return estimate.unknown


def _is_straight(estimate: _LensEstimate) -> bool:
    """Whether no distortion is seen, by data that would have shown it."""
    others = estimate.rows("k2", "p1", "p2", "k3")
    if len(others) and not estimate.is_needless(others, 0):
        return False
    first = estimate.rows("k1")
    seen_well = (first @ estimate.covariance @ first.T).item() < PINHOLE_SIGMA**2
    return seen_well and estimate.is_needless(first, 0)
