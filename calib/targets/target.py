"""What every kind of target gives the bundle adjustment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.sources import Source

# Another camera might take a second board of more than this relative size for the first.
RIVAL_SIZE = 0.5

Board = TypeVar("Board")


class TargetNotFound(ReliefError):
    """The photograph does not show the target well enough. The caller adds the file's name."""


@dataclass(frozen=True, eq=False)
class Detection:
    """The N points of a target that one photograph shows. Equal ids are the same physical point."""

    ids: tuple[str, ...]
    points: Array
    """N x 3: where the points lie on a perfectly made target, right-handed, in its units."""
    pixels: Array
    """N x 2."""
    faces: Array
    """N integers: the flat face that each point is on."""
    blur: float
    """The width of the target's edges, as a Gaussian's sigma in pixels. Sharp is about 1."""
    turn: int = 0
    """Among relabellings, those of one `turn` differ only by an offset along a fold."""
    offsets: Mapping[int, Array] = field(default_factory=dict)
    """By face, a rough measure of how far it sits from `points`, as a vector in the target's frame.

    Only faces that are plainly out of place are listed (a margin at a fold). Their poses must
    then be refined, and can start from here.
    """
    negative: bool = field(default=False, kw_only=True)
    """Whether the squares that this labelling has dark are light in the photograph."""
    margin: int = field(default=0, kw_only=True)
    """The blank margin is like this labelling's light squares (1), its dark ones (-1) or neither.

    That is a fact of the board, so it is the same in a positive and a negative that are labelled
    alike.
    """


class Target(Protocol):
    """A pattern of known shape that can be found in a photograph."""

    @property
    def units(self) -> str:
        """The unit of `Detection.points`: the one that the user typed."""
        ...

    def detect(self, image: Source) -> Detection:
        """Find the target, or raise TargetNotFound with the reason."""
        ...

    def relabellings(
        self, detection: Detection, reference: Detection | None = None
    ) -> list[Detection]:
        """Every labelling that the target's symmetry leaves open; the given one first, if it is.

        All keep the pixels and their order. Pass as `reference` the detection to agree with
        (another camera's, or the first view's): the colours of the squares and the ends of the
        pattern then rule out labellings that cannot match it. An empty list means that the two
        do not show the same target.

        A chessboard's colours rule nothing out, since either camera may see it in negative.
        Choose between turns by the frames, then by `margin`, then by the least rotation. If
        several labellings of the chosen turn remain, the photographs share no end of a two-faced
        corner's fold. Each then fits equally well and gives another baseline, so only further
        views can decide; without them, refuse.
        """
        ...


def nearest_board(boards: Sequence[tuple[Board, float]], kind: str) -> Board:
    """Of boards and their scales, the one far larger than any other, such as its picture."""
    first, *others = sorted(boards, key=lambda each: -each[1])
    if others and others[0][1] > RIVAL_SIZE * first[1]:
        raise TargetNotFound(f"Two such {kind} are in view. Cover one of them.")
    return first[0]
