"""Carries the error of parameters that were held into the covariance of those that were solved."""

from dataclasses import replace

import numpy as np

from calib.adjustment.problem import LensUnknown, PoseUnknown, Prior
from calib.adjustment.solve import Adjustment, covariance_of
from calib.cameras.frame import POSE_PARAMETERS
from relief_core.arrays import Array


def with_held_error(adjustment: Adjustment, known: Array) -> Array:
    """`known` is laid out like `adjustment.covariance`, and is zero but for held parameters.

    Freeing those shows how the others follow them: it is the regression of one on the other.
    Each camera must have its own lens.
    """
    sigmas = np.sqrt(np.diag(known))
    loose = np.flatnonzero(sigmas > 0)
    if not loose.size:
        return adjustment.covariance
    problem, lenses, cameras, start = adjustment.problem, [], [], 0
    for lens, camera in zip(problem.lenses, problem.cameras, strict=True):
        names = lens.lens.parameter_names
        own, of_pose = np.split(sigmas[start : start + len(names) + 6], [len(names)])
        start += len(names) + 6
        free = {*lens.free, *(name for name, sigma in zip(names, own, strict=True) if sigma)}
        spread = np.where(own > 0, own, lens.prior.sigmas if lens.prior else np.inf)
        lenses.append(
            LensUnknown(lens.lens, free, lens.tied and not own[1], Prior(lens.lens, spread))
        )
        freed = PoseUnknown(camera.pose, POSE_PARAMETERS, Prior(camera.pose, of_pose))
        cameras.append(freed if of_pose.any() else camera)
    joint = covariance_of(
        adjustment, replace(problem, lenses=tuple(lenses), cameras=tuple(cameras))
    )
    scale = sigmas[loose]
    block = joint[np.ix_(loose, loose)] / np.outer(scale, scale)
    follows = np.linalg.solve(block, joint[loose] / scale[:, None]).T / scale
    return adjustment.covariance + follows @ known[np.ix_(loose, loose)] @ follows.T
