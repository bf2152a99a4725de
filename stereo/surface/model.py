"""A finished surface, with all that its products are written from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from relief_core.arrays import Array
from relief_core.raster.sources import Source
from stereo.surface.dem import Dem
from stereo.surface.mesh import Mesh
from stereo.surface.points import PointGrid


@dataclass(frozen=True, eq=False)
class Surface:
    dem: Dem
    points: PointGrid
    units: str | None
    height_datum: str
    """What the heights are counted from, in words."""
    make_mesh: Callable[[], Mesh]
    texture: Source
    """A colour image of the surface."""
    project: Callable[[Array], Array]
    """From N x 3 points as the mesh has them, but in the cameras' datum, to `texture`'s pixels."""

    @cached_property
    def mesh(self) -> Mesh:
        return self.make_mesh()
