"""What one photograph shows of a checkered corner.

Coordinates count squares from the folds. Face k is the plane on which coordinate k is constant;
two faces are numbers 0 and 1, and meet along z.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from calib.targets.ends import End
from calib.targets.target import Detection
from relief_core.arrays import Array

# A face nearer than this to its nominal place, in squares, is taken to be there.
FLUSH = 0.12


@dataclass(frozen=True, eq=False)
class SeenFace:
    """What is seen of one face, in squares."""

    normal: int
    nodes: Array
    """N x 3 integers."""
    dark: Array
    """The centre of one of its dark squares."""
    ends: tuple[End, ...]
    offset: Array
    """How far it was measured to lie from `nodes`."""
    around: Array
    """M x 3: the centres of squares of its plane outside the pattern."""
    tones: Array
    """M: what is seen there; see `calib.targets.polarity`."""

    def moved(self, rotation: Array, shift: Array) -> "SeenFace":
        return SeenFace(
            int(np.abs(rotation[:, self.normal]).argmax()),
            self.nodes @ rotation.T + shift,
            rotation @ self.dark + shift,
            tuple(end.moved(rotation, shift) for end in self.ends),
            rotation @ self.offset,
            self.around @ rotation.T + shift,
            self.tones,
        )

    def renumbered(self, by: Array) -> "SeenFace":
        """The face in the same place, with its corners counted from another line."""
        return replace(self.moved(np.eye(3, dtype=int), by), offset=self.offset - by)


@dataclass(frozen=True, eq=False)
class CornerDetection(Detection):
    """A detection with the evidence by which two of them are matched."""

    seen: tuple[SeenFace, ...] = field(default=(), repr=False)
    convex: bool = False
    outer_tone: float = np.nan
    """Of what lies just outside the pattern; NaN if that is uneven."""
    negative: bool = field(default=False, kw_only=True)
    """Whether the squares that the first view has dark are light in this one."""

    @staticmethod
    def of(seen: list[SeenFace], pixels: Array, square: float, blur: float) -> "CornerDetection":
        nodes = np.vstack([face.nodes for face in seen])
        faces = np.repeat([face.normal for face in seen], [len(s.nodes) for s in seen])
        ids = tuple(
            f"{face}:{x},{y},{z}" for face, (x, y, z) in zip(faces, nodes.tolist(), strict=True)
        )
        offsets = {s.normal: s.offset * square for s in seen if np.abs(s.offset).max() > FLUSH}
        points = nodes * float(square)
        return CornerDetection(ids, points, pixels, faces, blur, offsets=offsets, seen=tuple(seen))

    @property
    def frame(self) -> tuple[Array, Array]:
        """The apex, and which way the faces run from it on each axis; 0 along a lone fold."""
        apex, sides = np.zeros(3, int), np.zeros(3, int)
        nodes = np.vstack([face.nodes for face in self.seen])
        for face in self.seen:
            k = face.normal
            apex[k] = face.nodes[0, k]
            sides[k] = np.sign((nodes[:, k] - apex[k]).sum())
        return apex, sides
