"""Warnings of a difference that comes from how heights are stated, and not from the ground."""

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.geodesy.units import METRES_IN, converted
from stereo.comparison.heights import Heights

# The geoid lies within 107 m of the ellipsoid. Under the lower bound, other causes are likelier.
GEOID_METRES = (2.0, 110.0)
# An offset counts as constant when it is this many times the spread about it.
CONSTANT = 3.0


def warn_of_datums(
    dem: Heights, reference: Heights, offset: float, spread: float, paired: Array
) -> None:
    if ratio := _feet_ratio(paired):
        progress.warn(
            f"Heights in {dem.name} are {ratio:.2f} times those in {reference.name}, "
            "as if one were in feet and the other in metres.",
            "State the unit of heights in each file's CRS or band.",
        )
        return
    if not dem.crs or not dem.units:
        return
    metres = abs(converted(offset, dem.units, "m"))
    stated = [f"{each.name} has {each.datum}." for each in (dem, reference) if each.datum]
    side = "above" if offset > 0 else "below"
    lies = (
        f"{dem.name} lies a nearly constant {abs(offset):.1f} {dem.units} {side} {reference.name}"
    )
    if abs(offset) > CONSTANT * spread and metres >= GEOID_METRES[0]:
        if metres <= GEOID_METRES[1] and not (dem.datum and dem.datum == reference.datum):
            progress.warn(
                " ".join(
                    [
                        f"{lies},",
                        "as if one had heights above the geoid and the other above the ellipsoid.",
                        *stated,
                    ]
                ),
                "Bring both to one vertical datum; --align removes a constant offset.",
            )
        else:
            progress.warn(f"{lies}.", "Check what the heights of each are measured from.")
    elif dem.datum and reference.datum and dem.datum != reference.datum:
        progress.warn(
            " ".join(stated), "Datums are not converted, so their difference is in the bias."
        )


def _feet_ratio(paired: Array) -> float | None:
    """The ratio of the two rasters' relief, if it is that of a foot to a metre either way."""
    spreads = paired.std(axis=0)
    if len(paired) < 10 or not spreads.all() or np.corrcoef(paired.T)[0, 1] < 0.95:
        return None
    ratio = float(spreads[0] / spreads[1])
    return ratio if abs(min(ratio, 1 / ratio) / METRES_IN["ft"] - 1) < 0.05 else None
