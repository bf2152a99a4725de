"""What a camera wrote into its photograph: EXIF, and a drone's additions in XMP."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# Millimetres in each of EXIF's resolution units.
MM_IN_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
# The values of GPSAltitudeRef for an altitude below zero, and for one that counts from sea level.
# Exif 3.0 added 2 and 3, and gave 0 and 1 to the ellipsoid. Before, makers used those for either.
BELOW_ZERO, FROM_SEA_LEVEL = (1, 3), (2, 3)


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
    above_ellipsoid: bool | None = None
    """Whether the altitude counts from the ellipsoid, or else from sea level."""
    fix_void: bool = False
    """The receiver had lost its fix, and the position is an old one or none."""
    map_datum: str = ""
    horizontal_error: float | None = None
    vertical_error: float | None = None
    """Of the position, in metres, by the receiver's own estimate."""
    rtk_flag: int | None = None
    rtk_sigma: tuple[float, ...] | None = None
    """East, north and up, in metres. `rtk_flag` tells whether they mean anything."""
    dewarp: tuple[float, ...] | None = None
    """DJI's calibration: fx, fy, the principal point from the centre, k1, k2, p1, p2 and k3."""
    dewarped: bool = False
    """The camera has already taken that distortion out."""
    optical_centre: tuple[float, ...] | None = None
    """DJI's nominal one, which is half of the size that `dewarp` refers to."""
    serial: str = ""
    exposure: float | None = None
    """Exposure time x ISO speed / f-number², to which the recorded light is proportional."""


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
    reference = int(first("GPSAltitudeRef") or 0) % ord("0")  # some write it as a letter
    if altitude and reference in BELOW_ZERO:
        altitude = -abs(altitude)
    status = _text(exif.get("GPSStatus")).upper(), _xmp_text(packet, "GpsStatus").upper()
    flag, dewarp = _from_xmp(packet, "RtkFlag"), _xmp_text(packet, "DewarpData")
    calibration = _numbers(dewarp.rpartition(";")[2].lower())  # a date comes first
    time, stop = first("ExposureTime") or 0, first("FNumber") or 1
    speed = first("ISOSpeedRatings") or first("PhotographicSensitivity") or 100
    return CameraTags(
        make=_text(exif.get("Make")),
        model=_text(exif.get("Model")),
        orientation=int(first("Orientation") or 1),
        focal_mm=first("FocalLength") or None,
        focal_35mm=first("FocalLengthIn35mmFilm") or None,
        pixels_per_mm=resolution / unit if resolution else None,
        recorded_size=(int(width), int(height)) if width and height else None,
        latitude=latitude,
        longitude=longitude,
        altitude=altitude,
        relative_altitude=_from_xmp(packet, "RelativeAltitude"),
        gimbal_pitch=_from_xmp(packet, "GimbalPitchDegree"),
        gimbal_roll=_from_xmp(packet, "GimbalRollDegree"),
        exposure_time_of_day=_time_of_day(exif.get("DateTimeOriginal")),
        fix_time_of_day=_time_of_day(exif.get("GPSTimeStamp")),
        above_ellipsoid=_above_ellipsoid(reference, _text(exif.get("ExifVersion")), packet),
        fix_void=status[0] == "V" or status[1] == "INVALID",
        map_datum=_text(exif.get("GPSMapDatum")),
        horizontal_error=_from_xmp(packet, "GPSXYAccuracy") or first("GPSHPositioningError"),
        vertical_error=_from_xmp(packet, "GPSZAccuracy"),
        rtk_flag=None if flag is None else int(flag),
        rtk_sigma=_all_from_xmp(packet, "RtkStdLon", "RtkStdLat", "RtkStdHgt"),
        dewarp=tuple(calibration) if len(calibration) == 9 else None,
        dewarped=bool(_from_xmp(packet, "DewarpFlag")),
        optical_centre=_all_from_xmp(packet, *(f"CalibratedOpticalCenter{a}" for a in "XY")),
        serial=_text(exif.get("BodySerialNumber")) or _xmp_text(packet, "CameraSerialNumber"),
        exposure=time * speed / stop**2 if time * speed > 0 else None,
    )


def _above_ellipsoid(reference: int, version: str, packet: str) -> bool | None:
    if reference in FROM_SEA_LEVEL:
        return False
    since_three = version.isdecimal() and int(version) >= 300
    return since_three or _xmp_text(packet, "AltitudeType") == "RtkAlt" or None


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


def _text(value: Any) -> str:
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value or "")).strip("\0 ")


def _xmp_text(packet: str, name: str) -> str:
    """A property that is written as an attribute or as an element; empty if there is none."""
    found = re.search(rf""":{name}\s*(?:=\s*["']|>)([^"'<]*)""", packet)
    return found[1].strip() if found else ""


def _from_xmp(packet: str, name: str) -> float | None:
    """A decimal number, or a fraction."""
    parts = _numbers(_xmp_text(packet, name).lower().split("/"))
    if len(parts) == 2 and parts[1]:
        return parts[0] / parts[1]
    return next(iter(parts or _numbers(_xmp_text(packet, name))), None)


def _all_from_xmp(packet: str, *names: str) -> tuple[float, ...] | None:
    """None unless all are above 0."""
    values = tuple(_from_xmp(packet, name) or 0.0 for name in names)
    return values if min(values) > 0 else None
