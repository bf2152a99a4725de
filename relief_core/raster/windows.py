"""Rectangles of pixels, and the tiles that cover a raster."""

from typing import NamedTuple


class Window(NamedTuple):
    """A rectangle of pixels, from column `x` and row `y`. It may reach outside its raster."""

    x: int
    y: int
    width: int
    height: int

    @staticmethod
    def whole(size: tuple[int, int]) -> "Window":
        return Window(0, 0, *size)

    @property
    def size(self) -> tuple[int, int]:
        return self.width, self.height

    @property
    def empty(self) -> bool:
        return self.width <= 0 or self.height <= 0

    @property
    def slices(self) -> tuple[slice, slice]:
        """(rows, columns), to index an array with."""
        return slice(self.y, self.y + self.height), slice(self.x, self.x + self.width)

    def moved(self, right: int, down: int) -> "Window":
        return self._replace(x=self.x + right, y=self.y + down)

    def grown(self, across: int, down: int | None = None) -> "Window":
        """With a margin on every side; above and below it is `down`, if that is given."""
        (x, y, width, height), down = self, across if down is None else down
        return Window(x - across, y - down, width + 2 * across, height + 2 * down)

    def tiles(self, side: int) -> list["Window"]:
        """The squares that cover it, where they lie in its raster."""
        return [tile.moved(self.x, self.y) for tile in tile_windows(self.size, side)]

    def clipped(self, size: tuple[int, int]) -> "Window":
        """The part that lies inside a raster of this size."""
        x, y = max(self.x, 0), max(self.y, 0)
        right, bottom = min(self.x + self.width, size[0]), min(self.y + self.height, size[1])
        return Window(x, y, max(right - x, 0), max(bottom - y, 0))

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """Where this window lies in an array that was read from `outer`."""
        return self.moved(-outer.x, -outer.y).slices


def tile_windows(size: tuple[int, int], width: int, height: int | None = None) -> list[Window]:
    """Cut a raster into tiles, row by row. They are square unless `height` is given."""
    height = height or width
    return [
        Window(x, y, width, height).clipped(size)
        for y in range(0, size[1], height)
        for x in range(0, size[0], width)
    ]


def even_tiles(size: tuple[int, int], width: int, height: int, unit: int = 1) -> list[Window]:
    """Tiles of like size, about as given or less, and an even number, to keep two cores busy.

    Their corners are at multiples of `unit`.
    """
    counts = [-(-size[0] // width), -(-size[1] // height)]
    if counts[0] * counts[1] % 2:
        counts[size[1] * counts[0] > size[0] * counts[1]] += 1
    return tile_windows(size, *(-(-size[n] // (counts[n] * unit)) * unit for n in (0, 1)))
