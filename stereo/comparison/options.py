"""The options of `relief compare` and `stereo.compare`."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from relief_core.options import RasterOptions, argument, input_file, option, output_path, switch
from relief_core.output import PathLike


@dataclass(frozen=True)
class CompareOptions(RasterOptions):
    """Subtract a reference from a DEM: bias, spread, coverage, and cut and fill volumes."""

    dem: Any = argument("The DEM to assess, or the folder that reconstruct wrote.", input_file)
    reference: Any = argument("The reference DEM, in any CRS and cell size.", input_file)
    _: KW_ONLY
    align: bool = option(False, "Co-register first: find the 3D shift, and remove it.", switch)
    stable: Any = option(
        None,
        "Align on this ground only: GeoJSON polygons, or a raster mask that is 0 elsewhere.",
        input_file,
        metavar="FILE",
    )
    output: PathLike | None = option(
        None, "The folder for difference.tif and summary.json.", output_path, metavar="DIR"
    )
