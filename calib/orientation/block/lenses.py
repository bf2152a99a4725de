"""Which images share a lens, and what is known of each lens beforehand."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.adjustment.problem import LensUnknown, Prior
from calib.cameras.assignment import camera_for_image, is_resized
from calib.cameras.lens import Lens
from calib.cameras.rig import Rig, with_distortion_terms
from calib.formats.files import read_rig
from calib.orientation.block.photos import Photo
from calib.orientation.relative.lenses import (
    DISTORTION_SIGMA,
    UNSTATED_SIGMA,
    lens_from_maker,
    lens_from_tags,
    spread_of,
)
from relief_core import progress
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError

# With no tags, the focal length is about this share of the longer side, to within this share.
USUAL_FOCAL, UNKNOWN_FOCAL_SIGMA = 0.9, 0.3
# A block tells the principal point, so its prior is as wide as cameras differ: a share of the side.
CENTRE_SIGMA = 0.015
# A lens changes between its calibration and a flight: the focal length and the centre as shares of
# the focal length, and then each coefficient.
WANDER = (0.002, 0.001, 0.003, 0.003, 0.0001, 0.0001, 0.001)
# More prefixes than this are no cameras' names.
MOST_PREFIXES = 8


@dataclass(frozen=True, eq=False)
class BlockLenses:
    """`of` is each image's lens. An image may be a reduced copy of what its lens takes."""

    unknowns: tuple[LensUnknown, ...]
    of: Array
    names: tuple[str, ...]
    sources: tuple[str, ...]
    """Of each prior: "rig", "maker", "tags" or "none"."""
    scales: Array
    """K x 2: the lens's pixels to each image's own."""
    calibrated_sizes: tuple[Size, ...] = ()
    """Of the rig's cameras, if there is one. Marks may have been picked at such a size."""

    def to_lens(self, image: int | Array, pixels: Array) -> Array:
        return (pixels + 0.5) * self.scales[image] - 0.5

    def to_image(self, image: int | Array, pixels: Array) -> Array:
        return (pixels + 0.5) / self.scales[image] - 0.5

    def split(self, images: Array) -> "BlockLenses":
        """With one more lens, for these images of one."""
        shared, of = self.of[images[0]], self.of.copy()
        of[images] = len(self.unknowns)
        return replace(
            self,
            unknowns=(*self.unknowns, loosened(self.unknowns[shared])),
            of=of,
            names=(*self.names, f"{self.names[shared]}, lens {len(self.names) + 1}"),
            sources=(*self.sources, self.sources[shared]),
        )


def block_lenses(photos: Sequence[Photo], rig: Any) -> BlockLenses:
    groups = _by_camera(photos)
    leaders = [max((photos[n] for n in group), key=lambda photo: photo.size) for group in groups]
    whole = None if rig is None else read_rig(rig, image_sizes=[photo.size for photo in leaders])
    name = "the rig" if whole is rig else str(rig)
    found = _from_rig(leaders, whole, name) if whole else list(map(_from_tags, leaders))
    of = np.empty(len(photos), int)
    for lens, group in enumerate(groups):
        of[group] = lens
    scales = np.array([leaders[lens].size for lens in of]) / [photo.size for photo in photos]
    unknowns, sources = zip(*found, strict=True)
    sizes = tuple(dict.fromkeys(camera.size for camera in whole.cameras)) if whole else ()
    return BlockLenses(unknowns, of, _names(leaders), sources, scales, sizes)


def _by_camera(photos: Sequence[Photo]) -> list[list[int]]:
    """By the tags. Where those have no serial number, a folder or a prefix marks a camera too: it
    costs little to take one camera for two, and much to take two for one."""

    def prefix(photo: Photo) -> str:
        name = Path(photo.name).stem.casefold()
        return (re.match(r"[^\W\d_]*(\d(?=[-_]\d))?", name) or [""])[0]

    few = len(set(map(prefix, photos))) <= min(MOST_PREFIXES, len(photos) / 3)
    groups: dict[Hashable, list[list[int]]] = {}
    for index, photo in enumerate(photos):
        tags = photo.tags
        place = tags.serial or (photo.path and photo.path.parent, prefix(photo) * few)
        alike = groups.setdefault((tags.make, tags.model, tags.focal_mm, tags.dewarped, place), [])
        # With no tags, another size is as likely another camera as a reduced copy.
        fits = is_resized if tags.model else lambda a, b: a == b
        own = next((each for each in alike if fits(photo.size, photos[each[0]].size)), None)
        if own is None:
            alike.append(own := [])
        own.append(index)
    return sorted(group for alike in groups.values() for group in alike)


def _names(leaders: Sequence[Photo]) -> tuple[str, ...]:
    names = []
    for photo in leaders:
        make, model = photo.tags.make, photo.tags.model
        names.append(
            (model if model.lower().startswith(make.lower()) else f"{make} {model}")
            or "unknown camera"
        )
    return tuple(
        f"{name} {names[:place].count(name) + 1}" if names.count(name) > 1 else name
        for place, name in enumerate(names)
    )


def _from_tags(photo: Photo) -> tuple[LensUnknown, str]:
    if by_maker := lens_from_maker(photo):
        return _unknown(*by_maker, tied=False), "maker"
    side = max(photo.size)
    try:
        lens, spread = lens_from_tags(photo)
        focal, source = np.sqrt(spread[0, 0]) / lens.fx, "tags"
    except ReliefError:
        middle = (photo.size[0] - 1) / 2, (photo.size[1] - 1) / 2
        lens = Lens(
            "brown", photo.size, USUAL_FOCAL * side, USUAL_FOCAL * side, *middle, (0.0,) * 5
        )
        focal, source = UNKNOWN_FOCAL_SIGMA, "none"
    spread = spread_of(lens, focal, CENTRE_SIGMA * side / lens.fx, *DISTORTION_SIGMA)
    return _unknown(lens, spread, tied=True), source


def _from_rig(leaders: Sequence[Photo], whole: Rig, name: str) -> list[tuple[LensUnknown, str]]:
    """An image that no camera of the rig fits starts from its tags."""
    found, errors = [], []
    for photo in leaders:
        try:
            rig = with_distortion_terms(camera_for_image(whole, photo, None, name, flag=None))
        except ReliefError as error:
            errors.append(error)
            found.append(_from_tags(photo))
            continue
        lens, count = rig.cameras[0].lens, len(rig.cameras[0].lens.parameter_names)
        stated = spread_of(lens, *UNSTATED_SIGMA) if rig.covariance is None else rig.covariance
        wander = WANDER if lens.model != "fisheye" else WANDER[:4]
        found.append(
            (_unknown(lens, stated[:count, :count] + spread_of(lens, *wander), True), "rig")
        )
    if len(errors) == len(leaders):
        raise errors[0]
    for each in errors:
        progress.warn(str(each), "That camera's lens starts from its tags.")
    return found


def _unknown(lens: Lens, spread: Array, tied: bool) -> LensUnknown:
    if tied:  # fy follows fx, and must not count twice
        spread = spread.copy()
        spread[1] = spread[:, 1] = 0
        spread[1, 1] = np.inf
    return LensUnknown(lens, frozenset(lens.parameter_names), tied, Prior(lens, spread))


def loosened(unknown: LensUnknown) -> LensUnknown:
    """With a principal point and a decentring that may be those of any camera."""
    assert unknown.prior
    lens, decentring = unknown.lens, DISTORTION_SIGMA[2] * ("p1" in unknown.lens.parameter_names)
    wider = spread_of(lens, 0, CENTRE_SIGMA * max(lens.size) / lens.fx, 0, 0, *[decentring] * 2)
    return replace(unknown, prior=Prior(unknown.prior.mean, unknown.prior.spread + wider))


def with_focal(unknown: LensUnknown, focal: float) -> LensUnknown:
    """Started from, and believed to be about, another focal length."""
    assert unknown.prior
    lens = replace(unknown.lens, fx=focal, fy=focal)
    return replace(unknown, lens=lens, prior=Prior(lens, unknown.prior.spread))
