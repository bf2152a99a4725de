"""The options of `relief survey` and `stereo.survey`."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from calib.orientation.block.options import BlockOptions
from calib.orientation.options import earth_option
from relief_core.errors import UsageError
from relief_core.options import count, input_file, option, output_path, same_as
from relief_core.output import PathLike
from stereo.options import (
    LONLAT,
    PRODUCTS,
    USUAL_PRODUCTS,
    ReconstructOptions,
    product_names,
    region,
)

COUNT = "dem_count.tif"
SURVEY_PRODUCTS = PRODUCTS | {"count": COUNT}
ON_MAP = "map:"


def _products(value: Any) -> tuple[str, ...]:
    return product_names(value, SURVEY_PRODUCTS)


def _area(value: Any) -> str:
    return region(value, (LONLAT, ON_MAP))


@dataclass(frozen=True)
class SurveyOptions(BlockOptions):
    """Turn a flight, or any block of images, into one DEM, orthomosaic, mesh, cloud and report."""

    _: KW_ONLY
    output: PathLike | None = option(
        None, "The folder to write to. Run again to resume.", output_path, metavar="DIR"
    )
    rig: Any = option(
        None,
        "A rig file with a posed camera for each image, or with just the lenses.",
        input_file,
    )
    poses: PathLike | None = option(
        None, "A table of image, x, y, z, omega, phi, kappa, for the lenses of --rig.", input_file
    )
    earth: str | None = earth_option()
    roi: str | Sequence[float] | None = option(
        None,
        f"Only this area: {ON_MAP}WEST,SOUTH,EAST,NORTH as the DEM has them, {LONLAT}WEST,SOUTH,"
        "EAST,NORTH, or X,Y,WIDTH,HEIGHT in the first image's pixels.",
        _area,
        metavar="AREA",
    )
    geoid: PathLike | None = same_as(ReconstructOptions, "geoid")
    heights: str | Sequence[float] | None = same_as(ReconstructOptions, "heights")
    quality: str = same_as(ReconstructOptions, "quality")
    fill: bool = same_as(ReconstructOptions, "fill")
    cell_size: float | None = same_as(ReconstructOptions, "cell_size")
    products: str | Sequence[str] = option(
        f"{USUAL_PRODUCTS},count",
        f"What to write, with commas between: {', '.join(SURVEY_PRODUCTS)}, or all.",
        _products,
        metavar="LIST",
    )
    mesher: str = same_as(ReconstructOptions, "mesher")
    max_faces: int | None = same_as(ReconstructOptions, "max_faces")
    workers: int | None = option(
        None,
        "How many pairs are matched at once. By default, as the cores and --memory allow.",
        count,
        metavar="N",
    )
    scheduler: str | None = option(
        None, "Run the pairs and regions on the Dask cluster of this scheduler.", metavar="ADDRESS"
    )

    def check(self) -> None:
        if self.poses is not None and self.positions is not None:
            raise UsageError("--poses has the positions too. Leave out --positions.")
        if self.scheduler and self.workers:
            raise UsageError("--workers is for this machine; a cluster has its own. Leave it out.")
        if self.scheduler and self.output is None:
            raise UsageError("--scheduler needs an --output folder that the cluster can reach.")
