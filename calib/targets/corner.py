"""Two or three plain checkered faces at right angles, convex or concave."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from calib.targets.completion import completed
from calib.targets.corner_fit import AXES, CornerFit, fit_corner, numbering
from calib.targets.corner_labels import labellings
from calib.targets.corner_view import CornerDetection, SeenFace
from calib.targets.ends import End, outlines
from calib.targets.folds import CornerFaces, candidate_corners
from calib.targets.grid import Patch
from calib.targets.padding import without_padding
from calib.targets.patches import searches
from calib.targets.photo import Photo
from calib.targets.polarity import surroundings
from calib.targets.subpixel import edge_blur
from calib.targets.target import Detection, TargetNotFound
from relief_core.arrays import Array, nmad
from relief_core.raster.sources import Source

CORNERS_TRIED = 4
# In squares. Home-made corners behind action cameras fit to about 0.01.
MOST_MISFIT = 0.05
MOST_SKEW_DEGREES = 15
# The mirror image must fit this many times worse, or the corner could be either.
LEAST_MIRROR_COST = 2.0
# Measuring the faces may move a fold by a line, and that changes which corners to measure.
ROUNDS = 3
LEAST_CORNERS = 6
# A further face with this share of the corners of the smallest could be taken for one of them.
RIVAL_SHARE = 0.5
# In squares. The faces of a corner differ from one another's grids by several times as much.
SAME_GRID = 0.1

Faces = tuple[Patch, ...]


@dataclass(frozen=True)
class Corner:
    """The faces are planes of the target's frame, and its coordinates count from the folds.

    Of the labellings that symmetry leaves, `detect` gives the one whose z points most nearly up
    in the image. Two faces meet along z, which is 1 on their lowest line of corners.
    """

    square: float
    units: str

    def detect(self, image: Source) -> Detection:
        whole = Photo.read(image)
        picture, origin = without_padding(whole)
        if picture is not whole:
            # What looked like a band may have been a burnt-out wall, which is part of the frame.
            with suppress(TargetNotFound):
                found = self._search(picture)
                return replace(found, pixels=found.pixels + origin)
        return self._search(whole)

    def _search(self, photo: Photo) -> Detection:
        failure, largest = None, 0
        for patches in searches(photo):
            largest = max([largest, *map(len, patches)])
            candidates = candidate_corners(patches)
            for corner in candidates[:CORNERS_TRIED]:
                try:
                    faces, detection = self._detection(photo, corner)
                except TargetNotFound as error:
                    failure = failure or error
                else:
                    self._check_alone(photo, faces, candidates)
                    return detection
        raise failure or TargetNotFound(
            "Checkered squares are in view, but not two faces that meet at an edge. Show two or "
            "three faces, each with 4 x 4 squares or more; a flat board is a chessboard target."
            if largest >= 2 * LEAST_CORNERS
            else "No checkered corner is in view. Check that it is sharp and well lit, and that "
            "its squares are 8 pixels wide or more."
        )

    def relabellings(
        self, detection: Detection, reference: Detection | None = None
    ) -> list[Detection]:
        """`detection` and `reference` must be whole, as `detect` or this method gave them."""
        assert isinstance(detection, CornerDetection)
        assert isinstance(reference, CornerDetection | None)
        return labellings(detection, reference, self.square)

    def _check_alone(self, photo: Photo, faces: Faces, candidates: list[CornerFaces]) -> None:
        """Refuse if further faces make a corner too, since another camera might choose that one."""
        least = RIVAL_SHARE * min(map(len, faces))
        rivals = [
            each
            for each in candidates
            if any(len(face) > least and not _lies_on(face, faces) for face in each.faces)
        ]
        for rival in rivals[:CORNERS_TRIED]:
            try:
                self._detection(photo, rival)
            except TargetNotFound:
                continue
            raise TargetNotFound(
                "The checkered faces in view form more than one corner. Cover those that are not "
                "part of the target."
            )

    def _detection(self, photo: Photo, rough: CornerFaces) -> tuple[Faces, Detection]:
        fit = _convex_or_concave(rough, photo)
        smooth = photo.smoothed_for(min(face.square_px for face in rough.faces))
        faces, offsets = _measured(smooth, rough, fit)
        ends, outer_tone = outlines(smooth, faces)
        each_face = zip(faces, ends, offsets, rough.across, AXES[fit.convex], strict=False)
        seen = [_seen_face(smooth, *each) for each in each_face]
        pixels = np.vstack([face.pixels for face in faces])
        blur = float(np.median([edge_blur(smooth, face) for face in faces]))
        upright = _upright(seen, pixels)
        found = CornerDetection.of(upright, pixels, self.square, blur)
        return faces, replace(found, convex=fit.convex, outer_tone=outer_tone)


def _lies_on(patch: Patch, faces: Faces) -> bool:
    """Whether it is a piece of one of the faces, be it one that a shadow cut off."""
    apart = (
        face.map.to_grid(patch.pixels) - patch.turned(quarters).nodes
        for face in faces
        for quarters in range(4)
    )
    return any(nmad(each - np.median(each, axis=0)) < SAME_GRID for each in apart)


def _convex_or_concave(corner: CornerFaces, photo: Photo) -> CornerFit:
    fits = (fit_corner(corner, photo.size, convex) for convex in (False, True))
    best, mirror = sorted(fits, key=lambda fit: fit.cost)
    if mirror.cost < LEAST_MIRROR_COST * _checked(best).cost:
        raise TargetNotFound(
            "The corner shows too little perspective to tell convex from concave. Move closer, "
            "so that it fills more of the frame."
        )
    return best


def _checked(fit: CornerFit) -> CornerFit:
    if not (fit.misfit < MOST_MISFIT and fit.skew < MOST_SKEW_DEGREES):
        raise TargetNotFound(
            "The checkered faces in view do not form a square corner. They must be flat, at "
            "right angles, and have squares of one size."
        )
    return fit


def _measured(photo: Photo, corner: CornerFaces, fit: CornerFit) -> tuple[Faces, Array]:
    """The whole faces, counted from the folds, and how far each lies from those whole numbers."""
    counted = numbering(corner, fit)
    for _ in range(ROUNDS):
        corner = _completed(photo, CornerFaces(corner.faces, fit.origins).shifted(counted.steps))
        fit = _checked(fit_corner(corner, photo.size, fit.convex))
        counted = numbering(corner, fit)
        if counted.certain and not counted.steps.any():
            return corner.faces, counted.offsets
        if not counted.steps.any():
            break
    raise TargetNotFound(
        "The squares cannot be counted with certainty from the edges where the faces meet. Move "
        "closer, and keep the squares beside those edges in view and well lit."
    )


def _completed(photo: Photo, rough: CornerFaces) -> CornerFaces:
    """Corners on a fold are left out: the pattern bends there, and home-made faces do not meet."""
    faces = []
    for face, across in zip(rough.faces, rough.across, strict=True):
        whole = completed(photo, face, (tuple(np.where(across, 1, -np.inf)), (np.inf, np.inf)))
        if whole is None or len(whole) < LEAST_CORNERS:
            raise TargetNotFound(
                "A face of the corner shows too few clear squares. Check the focus and the "
                "light, and face the corner more squarely."
            )
        faces.append(whole.only(np.lexsort(whole.nodes.T)))
    return CornerFaces(tuple(faces), rough.origins)


def _seen_face(
    photo: Photo, face: Patch, ends: list[End], offset: Array, across: Array, axes: tuple[int, int]
) -> SeenFace:
    basis = np.eye(3, dtype=int)[list(axes)]
    placed = tuple(replace(end, way=end.way @ basis) for end in ends)
    dark = np.array([0.5 + face.parity, 0.5]) @ basis
    around, tones = surroundings(photo, face, across)
    return SeenFace(
        3 - sum(axes), face.nodes @ basis, dark, placed, offset @ basis, around @ basis, tones
    )


def _upright(seen: list[SeenFace], pixels: Array) -> list[SeenFace]:
    """Turned so that z points up in the image."""
    nodes = np.vstack([face.nodes for face in seen])
    ways = np.linalg.lstsq(np.column_stack([nodes, np.ones(len(nodes))]), pixels)[0][:3]
    rises = -ways[:, 1] / np.hypot(*ways.T)
    if len(seen) == 3:
        rotation = np.roll(np.eye(3, dtype=int), 2 - rises.argmax(), axis=0)
        return [face.moved(rotation, np.zeros(3, int)) for face in seen]
    flip = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
    rotation = np.eye(3, dtype=int) if rises[2] > 0 else flip
    lowest = (nodes @ rotation[2]).min()
    return [face.moved(rotation, np.array([0, 0, 1 - lowest])) for face in seen]
