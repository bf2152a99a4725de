"""What a camera wrote into its photograph: EXIF, and the gimbal's angles from XMP."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# Millimetres in each of EXIF's resolution units.
MM_IN_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}


@dataclass(frozen=True)
class CameraTags:
    """None means not recorded. `recorded_size` is the size at capture, before any resizing,
    and `pixels_per_mm` refers to it. Angles are in degrees; a gimbal pitch of -90 looks down."""

    make: str = ""
    model: str = ""
    orientation: int = 1
    focal_mm: float | None = None
    focal_35mm: float | None = None
    pixels_per_mm: float | None = None
    recorded_size: tuple[int, int] | None = None
    latitude: float | None = None
    longitude: float | None = None
    altitude: float | None = None
    relative_altitude: float | None = None
    gimbal_pitch: float | None = None
    gimbal_roll: float | None = None
    exposure_time_of_day: float | None = None
    """In seconds, by the camera's clock."""
    fix_time_of_day: float | None = None
    """In seconds of UTC: when the receiver measured the position."""


def read_tags(path: Path | None, metadata: Mapping[str, str], xmp: Mapping[str, str]) -> CameraTags:
    """Tags from the file's EXIF block, or else from the copy in GDAL's `metadata`."""
    exif: dict[str, Any] = {key.removeprefix("EXIF_"): value for key, value in metadata.items()}
    exif |= _exif_block(path) if path else {}
    packet = " ".join(f"{key}={value}" for key, value in xmp.items())

    def first(name: str) -> float | None:
        return next(iter(_numbers(exif.get(name))), None)

    width = first("PixelXDimension") or first("ExifImageWidth")
    height = first("PixelYDimension") or first("ExifImageHeight")
    resolution, altitude = first("FocalPlaneXResolution"), first("GPSAltitude")
    unit = MM_IN_UNIT.get(int(first("FocalPlaneResolutionUnit") or 2), 25.4)
    latitude, longitude = _degrees(exif, "GPSLatitude", "S"), _degrees(exif, "GPSLongitude", "W")
    # A receiver with no fix writes zeros.
    if not (latitude or longitude) or abs(latitude or 0) > 90 or abs(longitude or 0) > 360:
        latitude = longitude = None
    return CameraTags(
        make=str(exif.get("Make", "")).strip("\0 "),
        model=str(exif.get("Model", "")).strip("\0 "),
        orientation=int(first("Orientation") or 1),
        focal_mm=first("FocalLength") or None,
        focal_35mm=first("FocalLengthIn35mmFilm") or None,
        pixels_per_mm=resolution / unit if resolution else None,
        recorded_size=(int(width), int(height)) if width and height else None,
        latitude=latitude,
        longitude=longitude,
        altitude=-altitude if altitude and first("GPSAltitudeRef") == 1 else altitude,
        relative_altitude=_from_xmp(packet, "RelativeAltitude"),
        gimbal_pitch=_from_xmp(packet, "GimbalPitchDegree"),
        gimbal_roll=_from_xmp(packet, "GimbalRollDegree"),
        exposure_time_of_day=_time_of_day(exif.get("DateTimeOriginal")),
        fix_time_of_day=_time_of_day(exif.get("GPSTimeStamp")),
    )


def _exif_block(path: Path) -> dict[str, Any]:
    """Pillow keeps the full precision of a position, which GDAL cuts to six digits."""
    from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin, TiffImagePlugin

    readers = (JpegImagePlugin.JpegImageFile, PngImagePlugin.PngImageFile)
    for reader in (*readers, TiffImagePlugin.TiffImageFile):
        try:
            with warnings.catch_warnings(action="ignore"), reader(path) as file:
                exif = Image.Image.getexif(file)  # PNG's own would decode every pixel
                tags = {**exif, **exif.get_ifd(ExifTags.IFD.Exif)}
                gps = exif.get_ifd(ExifTags.IFD.GPSInfo)
        except Exception:  # another format, or broken tags: the pixels may still be good
            continue
        named = {ExifTags.TAGS.get(key, ""): value for key, value in tags.items()}
        return named | {ExifTags.GPSTAGS.get(key, ""): value for key, value in gps.items()}
    return {}


def _numbers(value: Any) -> list[float]:
    if isinstance(value, str):
        value = re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", value.replace("0x", ""))
    try:
        numbers = [
            float(v) for v in (value if isinstance(value, list | tuple | bytes) else [value])
        ]
    except (TypeError, ValueError, ZeroDivisionError):
        return []
    return numbers if all(map(math.isfinite, numbers)) else []


def _degrees(exif: Mapping[str, Any], name: str, negative: str) -> float | None:
    parts = _numbers(exif.get(name))
    if not parts:
        return None
    degrees = sum(part / 60**place for place, part in enumerate(parts))
    return -degrees if str(exif.get(name + "Ref", "")).upper().startswith(negative) else degrees


def _time_of_day(value: Any) -> float | None:
    parts = _numbers(value)[-3:]
    return 3600 * parts[0] + 60 * parts[1] + parts[2] if len(parts) == 3 and any(parts) else None


def _from_xmp(packet: str, name: str) -> float | None:
    found = re.search(rf""":{name}\s*(?:=\s*["']|>)\s*([-+]?\d+\.?\d*)""", packet)
    return float(found[1]) if found else None
