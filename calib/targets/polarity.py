"""Tells whether one camera sees a corner as the negative of another, as a thermal camera may.

The squares cannot tell: a negative is the same pattern, a square further on or upside down. What
lies round them can. A *tone* is 0 like the dark squares of its own face and 1 like the light ones.
"""

import numpy as np
from scipy.spatial import KDTree

from calib.targets.completion import predicted
from calib.targets.grid import Patch
from calib.targets.photo import Photo
from relief_core.arrays import Array

# Tones agree within the first, and differ beyond the second.
SAME_TONE, OTHER_TONE = 0.13, 0.25
# The surroundings are read this many squares beyond the last ones.
AROUND = 3
# Fewer squares of them could agree by chance.
LEAST_AROUND = 20
# One labelling matches the surroundings better than another if it is off this many times less.
BETTER = 2.5


def polarities(margin: float, other_margin: float) -> tuple[bool, ...]:
    """Whether one view may be the other's negative, from the tones just outside their patterns.

    A margin has the tone of one kind of square in any light.
    """
    same, opposite = abs(margin - other_margin), abs(margin + other_margin - 1)
    if min(same, opposite) < SAME_TONE and abs(same - opposite) > OTHER_TONE:
        return (opposite < same,)
    return False, True


def surroundings(photo: Photo, face: Patch, across: Array) -> tuple[Array, Array]:
    """The grid coordinates of N squares of the face's plane round the pattern, and their tones.

    `across` tells which of the two axes start at a fold.
    """
    low, high = np.where(across, 0, face.nodes.min(axis=0) - 1), face.nodes.max(axis=0) + 1
    first = low - AROUND * ~across
    squares = np.indices(high + AROUND - first).reshape(2, -1).T + first
    places = squares[((squares < low) | (squares >= high)).any(axis=1)] + 0.5
    levels = photo.at(predicted(face, face.nodes - 0.5))
    dark, light = (np.nanmedian(levels[face.darkness(face.nodes) == each]) for each in (1, -1))
    spots = places + np.array([(0.25, 0.25), (0.25, -0.25), (-0.25, 0.25), (-0.25, -0.25)])[:, None]
    tones = (photo.at(predicted(face, spots)).mean(axis=0) - dark) / (light - dark)
    seen = np.isfinite(tones)
    return places[seen], np.clip(tones[seen], -0.5, 1.5)


def mismatch(places: Array, tones: Array, other_places: Array, other_tones: Array) -> float:
    """The mean difference of tone at the places that two views share; NaN if they are too few."""
    gaps, nearest = KDTree(other_places).query(places)
    both = gaps < 0.1
    if both.sum() < LEAST_AROUND:
        return np.nan
    return float(np.abs(tones[both] - other_tones[nearest[both]]).mean())


def outmatches(winner: float, loser: float) -> bool:
    """Whether one labelling's `mismatch` rules out another's."""
    return winner < SAME_TONE and loser > max(OTHER_TONE, BETTER * winner)
