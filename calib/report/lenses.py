"""The table of lenses that the reports share."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from calib.cameras.lens import Lens
from relief_core.report.page import measured

PARAMETERS = {
    "fx": "Focal length, fx (px)",
    "fy": "Focal length, fy (px)",
    "cx": "Principal point, cx (px)",
    "cy": "Principal point, cy (px)",
}


def lens_rows(lenses: Sequence[Lens], sigmas: Sequence[Mapping[str, float]]) -> Iterator[list[str]]:
    """A row for each parameter, with a column for each lens."""
    yield ["Model", *(lens.model for lens in lenses)]
    yield ["Image size (px)", *(f"{lens.size[0]} \u00d7 {lens.size[1]}" for lens in lenses)]
    values = [dict(zip(lens.parameter_names, lens.parameters, strict=True)) for lens in lenses]
    for name in dict.fromkeys(name for each in values for name in each):
        cells = []
        for own, errors in zip(values, sigmas, strict=True):
            sigma = errors.get(name)
            text = measured(own[name], sigma) + " (fixed)" * (not sigma) if name in own else ""
            cells.append(text)
        yield [PARAMETERS.get(name, f"Distortion, {name}"), *cells]
    yield ["Field of view, by the model (°)", *map(_field_of_view, lenses)]


def _field_of_view(lens: Lens) -> str:
    right, bottom = np.array(lens.size) - 1
    edges = lens.directions(
        np.array([[0, lens.cy], [right, lens.cy], [lens.cx, 0], [lens.cx, bottom]])
    )
    across, down = np.degrees(np.arccos(edges[:, 2])).reshape(2, 2).sum(axis=1)
    return f"{across:.1f} \u00d7 {down:.1f}"
