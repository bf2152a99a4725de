"""The options of `reconstruct` and of `view`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from calib.orientation.options import PairOptions, check_rpc, poses_option, rpc_option
from relief_core.options import (
    OneOf,
    Options,
    argument,
    count,
    input_file,
    number,
    option,
    output_path,
    positive,
    span,
    switch,
)
from relief_core.output import PathLike
from stereo.matching.options import quality_option

PRODUCTS = {
    "mesh": "mesh.ply",
    "dem": "dem.tif",
    "sigma": "dem_sigma.tif",
    "ortho": "ortho.tif",
    "cloud": "cloud.laz",
    "report": "report.html",
    "obj": "mesh.obj",
    "glb": "mesh.glb",
    "stl": "mesh.stl",
}
USUAL_PRODUCTS = "mesh,dem,sigma,ortho,cloud,report"
OTHER_NAMES = {"ply": "mesh", "dem_sigma": "sigma", "dem-sigma": "sigma", "laz": "cloud"}
LONLAT = "lonlat:"


def _words(value: Any) -> list[Any]:
    return re.split(r"[\s,;]+", value.strip(" ,;")) if isinstance(value, str) else list(value)


def product_names(value: Any, offered: Mapping[str, str] = PRODUCTS) -> tuple[str, ...]:
    """The products in a list, or in text with commas between them; `all` is every one."""
    names = OTHER_NAMES | {file: product for product, file in offered.items()}
    words = [names.get(str(word).lower(), word) for word in _words(value)]
    chosen = set(map(OneOf((*offered, "all")), words))
    return tuple(product for product in offered if chosen & {product, "all"})


def region(value: Any, prefixes: Sequence[str] = (LONLAT,)) -> str:
    """An area as text: X,Y,WIDTH,HEIGHT in pixels, or a prefix and WEST,SOUTH,EAST,NORTH."""
    prefix = next((each for each in prefixes if str(value).lower().startswith(each)), "")
    numbers = [number(word) for word in _words(value[len(prefix) :] if prefix else value)]
    if len(numbers) != 4:
        others = " or ".join(f"{each}WEST,SOUTH,EAST,NORTH" for each in prefixes)
        raise ValueError(f"give X,Y,WIDTH,HEIGHT in pixels, or {others}.")
    west, south, east, north = numbers
    sound = -90 <= south < north <= 90 if prefix == LONLAT else west < east and south < north
    if not (sound if prefix else min(numbers[2:]) >= 1):
        raise ValueError("that area is empty.")
    return prefix + ",".join(f"{each:.12g}" for each in numbers)


@dataclass(frozen=True)
class ReconstructOptions(PairOptions):
    """Turn a stereo pair into a mesh, a DEM with its error, an orthophoto, a cloud and a report."""

    _: KW_ONLY
    output: PathLike | None = option(None, "The folder to write to.", output_path, metavar="DIR")
    poses: PathLike | None = poses_option(" Positions alone place the pair, as GPS tags would.")
    rpc: Sequence[PathLike] = rpc_option()
    roi: str | Sequence[float] | None = option(
        None,
        f"Only this area: X,Y,WIDTH,HEIGHT in the left image's pixels or, for a satellite pair, "
        f"{LONLAT}WEST,SOUTH,EAST,NORTH.",
        region,
        metavar="AREA",
    )
    geoid: PathLike | None = option(
        None, "A grid of the geoid's height, to turn ellipsoidal heights into its own.", input_file
    )
    heights: str | Sequence[float] | None = option(
        None,
        "Only heights between these, as the DEM has them. By default they are found.",
        span,
        metavar="MIN:MAX",
    )
    quality: str = quality_option()
    fill: bool = option(
        False,
        "Close every hole inside the outline, with a sigma that grows away from its rim.",
        switch,
    )
    cell_size: float | None = option(
        None,
        "The DEM's cell, in the result's units. By default about the GSD.",
        positive,
        metavar="SIZE",
    )
    products: str | Sequence[str] = option(
        USUAL_PRODUCTS,
        f"What to write, with commas between: {', '.join(PRODUCTS)}, or all.",
        product_names,
        metavar="LIST",
    )
    mesher: str = option(
        "grid",
        "How the mesh is made: from the pixel grid, or by Poisson's method, for objects.",
        OneOf(("grid", "poisson")),
    )
    max_faces: int | None = option(
        None, "Simplify the mesh to this many faces.", count, metavar="N"
    )

    def check(self) -> None:
        check_rpc(self.rpc, self.rig or self.poses)
        super().check()


@dataclass(frozen=True)
class ViewOptions(Options):
    """Show a result in a window that can be turned with the mouse."""

    path: PathLike = argument(
        "A result's folder, mesh, cloud or DEM.", output_path, metavar="DIR|FILE"
    )
