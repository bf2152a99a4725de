"""The ways in which a pair can give no surface."""

import math

from relief_core.errors import ReliefError


class MatchError(ReliefError):
    """A pair that gives no disparities. The message does not name the files."""


def same_view() -> MatchError:
    return MatchError(
        "The two images show the same view, so they hold no depth. "
        "Give two pictures taken from different places."
    )


def no_match(limits: tuple[float, float]) -> MatchError:
    """`limits` are of the shift, which is minus the disparity, at full size."""
    if math.isfinite(limits[0]):
        return MatchError(
            f"The images do not match at disparities from {0 - limits[1]:g} to {0 - limits[0]:g}. "
            "Leave the range out, and check that they are a rectified pair of one scene."
        )
    return MatchError(
        "No disparity range can be found: the images do not match along their rows. "
        "Check that they show the same scene, and that the rectification or the cameras are right."
    )
