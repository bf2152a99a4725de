"""A block's errors against the flight that was rendered."""

from dataclasses import replace

import numpy as np

from sample_data.flights import wide_body

SMALL = wide_body((400, 300))


def positions(rig):
    return np.array([camera.pose.position for camera in rig.cameras])


def true_cameras(rig, flown):
    by_name = {camera.name: camera for camera in flown.rig.cameras}
    return replace(flown.rig, cameras=tuple(by_name[camera.name] for camera in rig.cameras))


def position_errors(rig, flown):
    return positions(rig) - positions(true_cameras(rig, flown))


def position_sigmas(rig):
    return np.array([[rig.sigma(n)[axis] for axis in "xyz"] for n in range(len(rig.cameras))])


def only(flown, indexes):
    """The flight with just these of its images."""
    return replace(
        flown,
        cameras=tuple(flown.cameras[n] for n in indexes),
        bodies=tuple(flown.bodies[n] for n in indexes),
        **{n: getattr(flown, n)[indexes] for n in ("fixes", "above_take_off", "gains")},
    )


def told(block):
    return " ".join(map(str, block.warnings))
