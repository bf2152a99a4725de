"""Carries a photograph's EXIF, XMP and colour profile over to a new TIFF, PNG or JPEG file.

GDAL writes the pixels, but not these blocks in the form that other programs look for.
"""

import os
import re
import shutil
import struct
import warnings
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin, TiffImagePlugin, TiffTags

from relief_core import progress

Tag = ExifTags.Base
# Of the main directory, the tags that describe the picture and not how its pixels are stored.
DESCRIPTIVE = (
    *(Tag.ImageDescription, Tag.Make, Tag.Model, Tag.Orientation, Tag.Software, Tag.DateTime),
    *(Tag.XResolution, Tag.YResolution, Tag.ResolutionUnit, Tag.Artist, Tag.Copyright),
)
TIFF_HEADER = b"II*\0\x08\0\0\0"
# Of the TIFF types that take more than a byte.
TYPE_BYTES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}
JPEG_SEGMENT = 65_533
PNG_HEADER_BYTES = 33


@dataclass(frozen=True)
class TagBlocks:
    """`exif` maps tag numbers to values; those of the Exif and GPS directories are such maps."""

    exif: dict[int, Any] = field(default_factory=dict)
    xmp: bytes = b""
    profile: bytes = b""


def describes_pages(text: str) -> bool:
    """Whether it is a header of ImageJ, OME or tifffile, which holds only of its own layout."""
    return bool(re.match(r'ImageJ=|\{"shape":|(?s:<.*OME>\s*$)', text))


def read_blocks(path: Path | None) -> TagBlocks:
    for reader in (JpegImagePlugin.JpegImageFile, PngImagePlugin.PngImageFile, None):
        # Another format, or broken tags: the pixels may still be good.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            return _blocks(path, reader) if path else TagBlocks()
    return TagBlocks()


def _blocks(path: Path, reader: Any) -> TagBlocks:
    """With no reader, as a TIFF: its tags can be had even if Pillow cannot take its pixels."""
    with path.open("rb") as file:
        if reader:
            photograph = reader(file)
            exif = Image.Image.getexif(photograph)  # PNG's own would decode every pixel
            xmp, profile = (photograph.info.get(key) for key in ("xmp", "icc_profile"))
        else:
            exif = Image.Exif()
            exif.load_from_fp(file)
            xmp, profile = exif.get(Tag.XMLPacket), exif.get(Tag.InterColorProfile)
        tags = {int(tag): exif[tag] for tag in DESCRIPTIVE if tag in exif}
        if describes_pages(str(tags.get(Tag.ImageDescription))):
            del tags[Tag.ImageDescription]
        for directory in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo):
            if inner := dict(exif.get_ifd(directory)):
                inner.pop(ExifTags.IFD.Interop, None)  # an offset into the old file
                tags[int(directory)] = inner
    return TagBlocks(
        tags, xmp.encode() if isinstance(xmp, str) else bytes(xmp or b""), profile or b""
    )


def add_to_tiff(path: Path, blocks: TagBlocks) -> None:
    """Append the tags' values, and list them in the first directory beside the old entries.

    That directory stays where it is, as a COG's must, if it can grow over values of its own.
    """
    extra = {int(Tag.XMLPacket): blocks.xmp, int(Tag.InterColorProfile): blocks.profile}
    tags = blocks.exif | {tag: block for tag, block in extra.items() if block}
    with path.open("r+b") as file:
        header = file.read(8)
        if header[:4] != TIFF_HEADER[:4]:
            if blocks.xmp or ExifTags.IFD.Exif in tags:
                kind = "big-endian" if header[:2] == b"MM" else "a BigTIFF"
                progress.warn(f"{path.name} is {kind}, and does not keep all camera tags.")
            return
        place = file.seek(struct.unpack("<I", header[4:])[0])
        count = file.read(2)
        old = _entries(count + file.read(12 * struct.unpack("<H", count)[0]))
        following, end = file.read(4), file.tell()
        if not (tags := {tag: value for tag, value in tags.items() if tag not in old}):
            return
        added = _directory(tags, _even_end(file))
        file.write(added)
        moved = _moved_values(file, old, end, 12 * len(_entries(added)))
        entries = _entries(added) | old | (moved or {})
        listing = b"".join(entries[tag] for tag in sorted(entries))
        place = _even_end(file) if moved is None else file.seek(place)
        file.write(struct.pack("<H", len(entries)) + listing + following)
        file.seek(4)
        file.write(struct.pack("<I", place))


def _even_end(file: BinaryIO) -> int:
    file.write(b"\0" * (file.seek(0, os.SEEK_END) % 2))
    return file.tell()


def _moved_values(
    file: BinaryIO, entries: dict[int, bytes], start: int, room: int
) -> dict[int, bytes] | None:
    """Clear `room` bytes from `start` by copying values to the end, and give their new entries.

    None if something other than these entries' values lies there.
    """
    fields = (struct.unpack("<HHII", entry) for entry in entries.values())
    values = sorted((at, n * TYPE_BYTES.get(kind, 1), tag) for tag, kind, n, at in fields)
    moved, cleared = {}, start
    for at, length, tag in values:
        if length > 4 and cleared <= at <= cleared + 1 and cleared < start + room:
            file.seek(at)
            value = file.read(length)
            moved[tag] = entries[tag][:8] + struct.pack("<I", _even_end(file))
            file.write(value)
            cleared = at + length
    return moved if cleared >= start + room else None


def copy_jpeg(plain: Path, target: Path, blocks: TagBlocks) -> None:
    parts = []
    if blocks.exif:
        exif = _directory(blocks.exif, 8)
        if len(exif) > JPEG_SEGMENT - 14:
            exif = _directory(_without_maker_note(blocks.exif), 8)
        parts.append((0xE1, b"Exif\0\0" + TIFF_HEADER + exif))
    if blocks.xmp:
        parts.append((0xE1, b"http://ns.adobe.com/xap/1.0/\0" + blocks.xmp))
    starts = range(0, len(blocks.profile), JPEG_SEGMENT - 14)[:255]
    for number, start in enumerate(starts, 1):
        piece = blocks.profile[start : start + starts.step]
        parts.append((0xE2, b"ICC_PROFILE\0" + bytes([number, len(starts)]) + piece))
    fitting = [(marker, body) for marker, body in parts if len(body) <= JPEG_SEGMENT]
    if len(fitting) < len(parts):
        progress.warn(f"Some tags are too long for {target.name}.", "Write a TIFF to keep them.")
    with plain.open("rb") as file:
        start_bytes = file.read(6)
    # After the start marker, and after the JFIF segment, which has to come first.
    place = 4 + int.from_bytes(start_bytes[4:]) if start_bytes[2:4] == b"\xff\xe0" else 2
    segments = (struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body for marker, body in fitting)
    _copy_with(plain, target, place, b"".join(segments))


def copy_png(plain: Path, target: Path, blocks: TagBlocks) -> None:
    chunks = []
    if blocks.profile:
        chunks.append(b"iCCP" + b"ICC profile\0\0" + zlib.compress(blocks.profile))
    if blocks.exif:
        chunks.append(b"eXIf" + TIFF_HEADER + _directory(blocks.exif, 8))
    if blocks.xmp:
        chunks.append(b"iTXt" + b"XML:com.adobe.xmp\0\0\0\0\0" + blocks.xmp)
    framed = ((len(c) - 4).to_bytes(4) + c + zlib.crc32(c).to_bytes(4) for c in chunks)
    _copy_with(plain, target, PNG_HEADER_BYTES, b"".join(framed))


def _directory(tags: dict[int, Any], offset: int) -> bytes:
    """A TIFF directory and its values, as they are written at `offset`."""

    def encoded(some: dict[int, Any]) -> bytes:
        directory = TiffImagePlugin.ImageFileDirectory_v2(TIFF_HEADER)
        for tag, value in some.items():
            if tag == Tag.XMLPacket:
                directory.tagtype[tag] = TiffTags.BYTE
            directory[tag] = value
        with warnings.catch_warnings(action="ignore"):
            return directory.tobytes(offset)

    def sound(single: dict[int, Any]) -> bool:
        try:
            return bool(encoded(single))
        except Exception:  # cameras write values that do not suit their tags
            return False

    kept = {}
    for tag, value in tags.items():
        if isinstance(value, dict):
            kept[tag] = {key: item for key, item in value.items() if sound({tag: {key: item}})}
        elif sound({tag: value}):
            kept[tag] = value
    return encoded(kept)


def _entries(directory: bytes) -> dict[int, bytes]:
    count = struct.unpack("<H", directory[:2])[0]
    entries = (directory[2 + 12 * n : 14 + 12 * n] for n in range(count))
    return {struct.unpack("<H", entry[:2])[0]: entry for entry in entries}


def _without_maker_note(tags: dict[int, Any]) -> dict[int, Any]:
    inner = tags.get(ExifTags.IFD.Exif, {})
    return tags | {ExifTags.IFD.Exif: {k: v for k, v in inner.items() if k != Tag.MakerNote}}


def _copy_with(plain: Path, target: Path, place: int, inserted: bytes) -> None:
    with plain.open("rb") as source, target.open("wb") as copy:
        copy.write(source.read(place) + inserted)
        shutil.copyfileobj(source, copy)
