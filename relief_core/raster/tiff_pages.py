"""Which directories of a TIFF are pictures: not overviews, masks, or a raw file's previews."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from relief_core.errors import ReliefError

# tifffile would print what it thinks of odd tags.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Raw files that do not pass for a TIFF, by (offset, bytes): Olympus, Panasonic, Fujifilm, Minolta,
# Sigma, and Canon's CRW and CR3. Then those that do: Canon's CR2, and Phase One.
RAW_STARTS = (
    *(
        (0, magic)
        for magic in (b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"FUJIFILM", b"\0MRM", b"FOVb")
    ),
    *((6, b"HEAPCCDR"), (4, b"ftypcrx "), (8, b"CR\x02\0"), (8, b"IIII"), (8, b"MMMM")),
)
# Some makers hide the sensor's data in their own notes, so that only the name tells.
RAW_SUFFIXES = (
    ".3fr .arw .cr2 .dcr .erf .fff .iiq .k25 .kdc .mef .mos .nef .nrw .pef .sr2 .srf .srw"
)
# Compressions of Sony, Epson, Samsung, Nikon, Kodak and Pentax.
RAW_COMPRESSIONS = (32767, 32769, 32770, 32772, 34713, 65000, 65535)
CFA, LINEAR_RAW, MASK = 32803, 34892, 4
# None, LZW and Deflate: what a linear DNG may have, and still be read.
PLAIN_COMPRESSIONS = (1, 5, 8)
MAKE, EXIF, CFA_PATTERN, DNG_VERSION = 271, 34665, 33422, 50706
# A photograph's thumbnail is often not flagged as one. It is at most this many pixels a side.
THUMBNAIL_SIDE = 320
MOST_DIRECTORIES = 100_000


@dataclass(frozen=True)
class Page:
    """A picture in a TIFF. `directory` is its offset, and `first` says that it starts the file.

    Large stacks of ImageJ and MetaMorph have one directory, and their planes one after another:
    `plane` counts those.
    """

    directory: int
    first: bool
    plane: int = 0


@dataclass(frozen=True)
class Contents:
    pages: tuple[Page, ...] = ()
    """Empty if the file is no TIFF, or one that only GDAL can make sense of."""
    described: bool = False
    """Whether a header of ImageJ or OME gives the pages their meaning."""
    cut: bool = False
    """Whether the last directory points to another that is not there."""


def open_tiff(path: Path) -> Any:
    """With the formats that would make it read every page, or other files, turned off."""
    import tifffile

    off = {"is_lsm": False, "is_ndpi": False, "is_scanimage": False, "is_mmstack": False}
    return tifffile.TiffFile(path, _multifile=False, is_ndtiff=False, **off)


def contents(path: Path, start: bytes) -> Contents:
    """`start` is the file's first 16 bytes. A raw file is refused, unless it is demosaiced."""
    if any(start.startswith(magic, offset) for offset, magic in RAW_STARTS):
        raise _undeveloped(path)
    if not start.startswith(TIFF_STARTS):
        return Contents()
    try:
        with open_tiff(path) as file:
            return _contents(path, file)
    except ReliefError:
        raise
    except Exception:  # broken tags raise anything; GDAL says what is wrong, or reads the pixels
        if _named_raw(path):
            raise _undeveloped(path) from None
        return Contents()


def _contents(path: Path, file: Any) -> Contents:
    first, chain = file.pages.first, []
    below = [*_below(first), *(inner for each in _below(first) for inner in _below(each))]
    for index in range(min(len(file.pages), MOST_DIRECTORIES)):
        page = file.pages[index]
        chain.append((page.offset, _is_picture(page, first)))
        if index < 8:
            below.append(page)
    if raw := [page for page in below if _is_raw(page)]:
        full = max(raw, key=lambda page: page.size)
        if (
            full.photometric != LINEAR_RAW
            or full.is_reduced
            or full.compression not in PLAIN_COMPRESSIONS
        ):
            raise _undeveloped(path)
        return Contents((Page(full.offset, full.offset == first.offset),))
    offsets = [offset for offset, picture in chain if picture]
    offsets = offsets or [page.offset for page in below if _is_picture(page, first)]
    if _named_raw(path) or (not offsets and (MAKE in first.tags or DNG_VERSION in first.tags)):
        raise _undeveloped(path)
    pages = [Page(offset, offset == first.offset) for offset in offsets]
    if len(chain) == 1 and pages:
        pages += [Page(first.offset, True, plane) for plane in range(1, _planes(file))]
    file.filehandle.seek(file.pages.next_page_offset)
    cut = any(file.filehandle.read(file.tiff.offsetsize))
    return Contents(tuple(pages), first.is_imagej or first.is_ome, cut)


def _below(page: Any) -> list[Any]:
    return list(page.pages or ())[:16]


def _is_raw(page: Any) -> bool:
    sensor = page.photometric in (CFA, LINEAR_RAW) or page.compression in RAW_COMPRESSIONS
    return sensor or (CFA_PATTERN in page.tags and page.samplesperpixel == 1 and page.is_subifd)


def _is_picture(page: Any, first: Any) -> bool:
    if page.is_reduced or page.is_mask or page.photometric == MASK or not page.size:
        return False
    side, photograph = (
        max(page.imagewidth, page.imagelength),
        MAKE in first.tags or EXIF in first.tags,
    )
    return not (photograph and side <= min(THUMBNAIL_SIDE, first.imagewidth / 2))


def _planes(file: Any) -> int:
    """How many pictures follow one another after the only directory."""
    page = file.pages.first
    if not page.is_final or not (page.is_imagej or page.is_stk or page.is_shaped):
        return 1
    room = (file.filehandle.size - page.dataoffsets[0]) // page.nbytes
    return min(math.prod(file.series[0].shape) // page.size, room)


def _named_raw(path: Path) -> bool:
    return path.suffix.lower() in RAW_SUFFIXES.split()


def _undeveloped(path: Path) -> ReliefError:
    return ReliefError(
        f"{path} is a camera's raw file, of which only a preview can be read. Develop the raw "
        "file first, to a TIFF, with the same settings for every image and no lens correction."
    )
