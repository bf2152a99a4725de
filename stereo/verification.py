"""Tests given poses against tie points, since wrong ones can still give a smooth surface."""

import numpy as np

from calib.orientation.degenerate import refuse_without_ties
from calib.ties import Ties
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.images import Image
from stereo.cameras import CameraPair

# Fewer ties than this cannot speak for the poses, or against them.
LEAST_TIES = 8
# Ties that miss their epipolar lines by this many pixels earn a warning, and by that a refusal.
# Both grow in proportion on images of a longer side than this.
DOUBTFUL_MISS, WRONG_MISS = 1.0, 3.0
USUAL_SIDE = 3000
# Images count as swapped if the ties then miss by this many times less.
CLEARLY_BETTER = 2.5


def agreeing_ties(cameras: CameraPair, left: Image, right: Image, ties: Ties) -> Ties:
    """The ties that bear the cameras out; none, with a warning, if there are too few to tell."""
    names = f"{left.name} and {right.name}"
    for caveat in cameras.rig.caveats if cameras.rig else ():
        progress.warn(caveat.message, caveat.remedy)
    if cameras.covariance is None:
        progress.note("The rig states no uncertainty, so the sigma leaves out most of its error.")
    if len(ties) < LEAST_TIES:
        progress.warn(
            f"{names} have {len(ties) or 'no'} tie points, too few to check the cameras by.",
            "Compare the surface with something that you know.",
        )
        return ties[np.zeros(len(ties), bool)]
    refuse_without_ties(left, right, ties)  # for a copy of one picture, saved again
    scale = max(1.0, max(right.size) / USUAL_SIDE)
    misses = np.nan_to_num(cameras.misses(ties.left, ties.right), nan=np.inf)
    miss = float(np.median(misses))
    # Swapped images of a converging pair can nearly fit, and would give the relief inside out.
    swapped = np.median(np.nan_to_num(cameras.misses(ties.right, ties.left), nan=np.inf))
    if swapped < min(miss / CLEARLY_BETTER, WRONG_MISS * scale):
        raise ReliefError(f"{names} fit the cameras only the other way round. Swap the two images.")
    if miss > WRONG_MISS * scale:
        how = f"tie points miss by {miss:.1f} pixels" if miss < 1e9 else "rays meet behind them"
        raise ReliefError(
            f"{names} do not fit the cameras: their {how}. The poses may be another pair's, or an "
            "image turned. If the rig was only knocked, correct it with --reorient."
        )
    if miss > DOUBTFUL_MISS * scale:
        progress.warn(
            f"The tie points miss the cameras' epipolar lines by {miss:.1f} pixels, so the heights "
            "may be out by as much disparity.",
            "Correct the rig with --reorient, or calibrate again.",
        )
    return ties[misses < max(4 * miss, DOUBTFUL_MISS)]
