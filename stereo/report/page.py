"""The report of a reconstruction."""

from typing import Any

from relief_core.report.page import figures
from stereo.report.maps import DISPARITY_COLOURS, Scale, picture_uri
from stereo.report.previews import Photograph, dem_preview, make_previews
from stereo.report.surface import EXACT_CAMERAS, surface_page, units_of
from stereo.result import Reconstruction

MOST_TIES_SHOWN = 500
METHODS = {
    "given": "Given, and checked against the images",
    "oriented": "Found from the images",
    "rpc": "RPC models, corrected by tie points",
}


def render(result: Reconstruction) -> str:
    summary, previews = result.summary(), make_previews(result)
    details, matching = summary["cameras"]["details"], summary["matching"]
    remarks = EXACT_CAMERAS if result.rig and result.rig.covariance is None else ""
    if checked := details.get("check_rms"):
        error = f"{figures(checked, 2)} {units_of(result)}"
        remarks += f" Independent check points have an error of {error} RMS."
    scale = Scale.fitting(previews.disparity, DISPARITY_COLOURS)
    interpolated = f"and {matching['interpolated_share']:.1%} interpolated"
    return surface_page(
        "reconstruction.html",
        " and ".join(side["name"] for side in summary["inputs"].values()),
        result,
        dem_preview(result.dem),
        remarks,
        summary=summary,
        method=METHODS[summary["cameras"]["method"]],
        tile=("Matched", f"{matching['matched_share']:.0%}", interpolated),
        points=details.get("points", []),
        sides={"left": _side(previews.left), "right": _side(previews.right)},
        anaglyph=picture_uri(previews.anaglyph),
        disparity=picture_uri(scale.paint(previews.disparity)),
        disparity_scale=scale,
    )


def _side(photograph: Photograph) -> dict[str, Any]:
    return {
        "size": photograph.before.shape[1::-1],
        "before": picture_uri(photograph.before),
        "after": None if photograph.after is None else picture_uri(photograph.after),
        "ties": photograph.ties[:: len(photograph.ties) // MOST_TIES_SHOWN + 1].round(1).tolist(),
    }
