"""Writes a multi-page TIFF as its original was, so that a header of ImageJ or OME stays true.

GDAL's tiles and predictors are more than ImageJ reads, so these files are in plain Deflate strips.
ImageJ takes uncompressed planes to lie back to back, and reads each directory of compressed ones.
"""

import re
import uuid
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.output import PathLike
from relief_core.raster import exif_output
from relief_core.raster.geotiff import as_type
from relief_core.raster.image_output import FORMATS, BandInfo, file_type, needs_alpha
from relief_core.raster.images import Image
from relief_core.raster.side_files import with_rpc_files
from relief_core.raster.sources import Source
from relief_core.raster.tiff_pages import EXIF, open_tiff
from relief_core.raster.windows import tile_windows

# Tags that hold no offsets and do not depend on how pixels are stored: names and notes, XMP, the
# colour profile, GeoTIFF's, GDAL's and the RPCs, and those of ImageJ and Micro-Manager.
KEPT = {269, 271, 272, 274, 285, 286, 287, 297, 306, 315, 316, 700, 33432, 34675}
KEPT |= {33550, 33922, 34264, 34735, 34736, 34737, 42113, 50844, 50838, 50839, 51123}
GDAL_METADATA = 42112
WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE, YCBCR = 0, 1, 2, 3, 6
STRIP_BYTES = 1_000_000
# Half of what a classic TIFF holds, since an alpha band may double the pixels.
CLASSIC_BYTES = 2_000_000_000
_UUID = re.compile(r"<((?:\w+:)?UUID)\b[^>]*>\s*([^<\s]*)\s*</")


def check_stack_output(path: Path, like: Image) -> None:
    if FORMATS.get(path.suffix.lower()) != "TIFF" and (count := len(like.contents.pages)) > 1:
        raise ReliefError(f"{path} cannot hold the {count} pages of {like.name}. Write a .tif.")


def write_stack(
    path: PathLike, pages: Iterable[tuple[Source, Image]], like: Image, overwrite: bool
) -> None:
    """Write each source as the page that it was made from, one at a time. `like` is the file."""
    import tifffile

    target, listed = Path(path), like.contents.pages
    assert like.path
    with with_rpc_files(target, like, overwrite) as partial, open_tiff(like.path) as original:

        def directory(offset: int) -> Any:
            original.filehandle.seek(offset)
            return tifffile.TiffPage(original, index=0)

        size = sum(directory(page.directory).nbytes for page in listed)
        # Tags are copied as bytes, and both headers depend on the byte order too.
        options = {"byteorder": original.byteorder, "ome": False, "shaped": False}
        with tifffile.TiffWriter(partial, bigtiff=size > CLASSIC_BYTES, **options) as file:
            for index, ((source, image), page) in enumerate(zip(pages, listed, strict=True)):
                old = directory(page.directory)
                tags: dict[str, Any] = _tags(old) if not page.plane else {"software": False}
                if not index:
                    tags["description"] = _header(old, like, target)
                elif EXIF in old.tags:
                    progress.warn(f"{target.name} keeps the EXIF of its first page only.")
                _write_page(file, source, image, old, tags)
        if EXIF in original.pages.first.tags:
            exif_output.add_to_tiff(partial, exif_output.read_blocks(like.path))


def _write_page(file: Any, source: Source, like: Image, old: Any, tags: dict[str, Any]) -> None:
    info, kind = BandInfo.of(like), file_type(like)
    alpha, (width, height) = needs_alpha(source, like, info), source.size
    samples, stored = source.bands + alpha, kind.newbyteorder(old.parent.byteorder)
    separate = old.planarconfig == 2 and samples > 1
    rows = max(STRIP_BYTES // (width * samples * kind.itemsize), 1)

    def strips() -> Iterator[bytes]:
        for band in range(samples) if separate else [slice(None)]:
            for strip in tile_windows(source.size, width, rows):
                values = as_type(info.unscaled(source.read(strip)), kind, like.nodata, alpha)
                yield zlib.compress(np.ascontiguousarray(values[..., band], stored).tobytes(), 1)

    grey = old.photometric in (WHITE_IS_ZERO, PALETTE) and source.bands == 1
    coloured = old.photometric in (RGB, PALETTE, YCBCR) and source.bands >= 3
    photometric = old.photometric if grey else RGB if coloured else BLACK_IS_ZERO
    extras = [0] * (source.bands - (3 if photometric == RGB else 1)) + [2] * alpha
    shape = (samples, height, width) if separate else (height, width, samples)
    file.write(
        strips(),
        shape=shape if samples > 1 else (height, width),
        dtype=stored,
        photometric=photometric,
        planarconfig=None if samples == 1 else "separate" if separate else "contig",
        extrasamples=extras or None,
        colormap=old.colormap if photometric == PALETTE else None,
        rowsperstrip=rows,
        compression="adobe_deflate",
        metadata=None,
        **tags,
    )


def _tags(page: Any) -> dict[str, Any]:
    extra = [(*tag.astuple()[:4], False) for tag in page.tags if tag.code in KEPT]
    if text := page.tags.valueof(GDAL_METADATA):
        fresh = re.sub(r'\s*<Item name="STATISTICS_[^<]*</Item>', "", text)
        extra.append((GDAL_METADATA, "s", 0, fresh.encode(), False))
    resolution = [page.tags.valueof(code) for code in (282, 283)]
    return {
        "description": page.description.encode() or None,
        "software": page.software.encode() or False,
        "resolution": resolution if all(each and all(each) for each in resolution) else None,
        "resolutionunit": page.resolutionunit,
        "extratags": extra,
    }


def _header(page: Any, like: Image, target: Path) -> bytes | None:
    """The first page's description, made true of the new file."""
    text, count = page.description, len(like.contents.pages)
    if page.is_shaped:
        text = re.sub(r'(?<="truncated": )true', "false", text)
    untrue = None
    if page.is_imagej and (stated := re.search(r"(?m)^images=(\d+)", text)):
        untrue = int(stated[1]) != count and f"says {stated[1]} pages, but it has {count}"
    if page.is_ome:
        own = re.search(r"""<(?:\w+:)?OME\b[^>]*\sUUID=["']([^"']*)""", text)
        named = {found[2] for found in _UUID.finditer(text)}
        if len(named | {own[1]} if own else named) > 1 or "BinaryOnly" in text:
            untrue = "describes a set of several files"
        # Readers find the planes by the file's name and its identifier.
        fresh = f"urn:uuid:{uuid.uuid5(uuid.NAMESPACE_URL, text + target.name)}"
        name = quoteattr(target.name)
        text = _UUID.sub(lambda found: f"<{found[1]} FileName={name}>{fresh}</", text)
        text = text.replace(own[1], fresh) if own and own[1] else text
    if untrue:
        progress.warn(
            f"The header of {like.name} {untrue}, so {target.name} is written without it.",
            "The pages keep their order.",
        )
        return None
    return text.encode() or None
