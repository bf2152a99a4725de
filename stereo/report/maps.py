"""Rasters as coloured maps with legends, contours and coordinates, for the template's SVG."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from contourpy import contour_generator

from relief_core.arrays import Array
from relief_core.report.page import figures, image_uri

HEIGHT_COLOURS = ("#3f7f6b", "#7fae7a", "#d3d695", "#dfb47e", "#b98565", "#f3eae2")
SIGMA_COLOURS = ("#fdf6dd", "#fbd27c", "#f08c4b", "#c9434e", "#6d1f66")
DISPARITY_COLOURS = ("#2b2d6e", "#2b6f9e", "#2fa89a", "#9bcf6a", "#f9ec71")
CONTOUR_SIDE = 400
# Shorter contours, in cells of that side, are clutter; longer ones have room for their height.
SHORTEST_CONTOUR, LABELLED_CONTOUR = 16, 140


@dataclass(frozen=True)
class Scale:
    """Colours spread evenly from `low` to `high`."""

    colours: tuple[str, ...]
    low: float
    high: float

    @staticmethod
    def fitting(values: Array, colours: tuple[str, ...]) -> "Scale":
        known = values[np.isfinite(values)]
        low, high = (
            np.percentile(known[:: known.size // 50_000 + 1], [1, 99]) if known.size else (0, 1)
        )
        return Scale(colours, float(low), float(max(high, low + 1e-6 * max(abs(low), 1))))

    @property
    def ticks(self) -> list[tuple[float, str]]:
        """Round values, each at its percentage of the way along."""
        span = self.high - self.low
        return [(100 * (v - self.low) / span, text) for v, text in ticks(self.low, self.high, 6)]

    def paint(self, values: Array, shade: Array | None = None) -> Array:
        """8-bit RGB, white where a value is unknown."""
        stops = np.array([list(bytes.fromhex(each[1:])) for each in self.colours])
        at = np.linspace(0, len(stops) - 1, 256)
        table = np.column_stack([np.interp(at, range(len(stops)), band) for band in stops.T])
        share = np.nan_to_num((values - self.low) / (self.high - self.low)).clip(0, 1)
        pixels = table.astype(np.float32).take((share * 255).astype(np.uint8), axis=0)
        if shade is not None:
            pixels = np.minimum(pixels * (0.35 + 0.85 * shade[..., None]), 255)
        return on_white(pixels.astype(np.uint8), np.isfinite(values))


@dataclass(frozen=True)
class Contour:
    path: str
    major: bool
    label: tuple[float, float, str] | None


@dataclass(frozen=True)
class Sheet:
    """The frame of a map: its grid, drawn `width` by `height`, and its north-west corner."""

    width: float
    height: float
    west: float
    north: float
    per_unit: float
    """Drawn length per unit of the ground."""

    @staticmethod
    def of(grid: Array, west: float, north: float, cell: float, box: tuple[int, int]) -> "Sheet":
        rows, columns = grid.shape[:2]
        zoom = min(box[0] / columns, box[1] / rows)
        return Sheet(columns * zoom, rows * zoom, west, north, zoom / cell)

    def place(self, x: float, y: float) -> tuple[float, float]:
        return (x - self.west) * self.per_unit, (self.north - y) * self.per_unit

    @property
    def columns(self) -> list[tuple[float, str]]:
        east = self.west + self.width / self.per_unit
        return [(self.place(x, 0)[0], text) for x, text in ticks(self.west, east, self.width / 130)]

    @property
    def rows(self) -> list[tuple[float, str]]:
        south = self.north - self.height / self.per_unit
        return [
            (self.place(0, y)[1], text) for y, text in ticks(south, self.north, self.height / 130)
        ]

    @property
    def bar(self) -> tuple[float, str]:
        """The drawn length and the text of a scale bar."""
        length = round_step(self.width / self.per_unit / 8)
        return length * self.per_unit, f"{length:g}"


def round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(each * power for each in (1, 2, 5, 10) if each * power >= least)


def ticks(low: float, high: float, most: float) -> list[tuple[float, str]]:
    step = round_step((high - low) / max(most, 2))
    decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
    values = (n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1))
    return [(value, f"{value:.{decimals}f}".replace("-", "\u2212")) for value in values]


def hatched(pixels: Array, where: Array) -> Array:
    """8-bit RGB with pale diagonal stripes, some hundred to the picture, over these cells."""
    period = max(max(where.shape) // 100, 4)
    stripes = np.add.outer(*map(np.arange, where.shape)) % period < period / 2
    return np.where((where & stripes)[..., None], 160 + pixels // 3, pixels)


def on_white(pixels: Array, known: Array) -> Array:
    return np.where(known[..., None], pixels, np.uint8(255))


def picture_uri(pixels: Array) -> str:
    return image_uri(np.ascontiguousarray(pixels), 85)


def contours(heights: Array, scale: Scale, sheet: Sheet) -> tuple[list[Contour], str]:
    """The lines of a smoothed copy of the heights, and their interval as text."""
    interval = round_step((scale.high - scale.low) / 18)
    stride = math.ceil(max(heights.shape) / CONTOUR_SIDE)
    known = np.isfinite(heights).astype(np.float32)
    total, weight = (
        cv2.GaussianBlur(each, (0, 0), 1.2 * stride)[::stride, ::stride]
        for each in (np.nan_to_num(heights), known)
    )
    if min(total.shape) < 2:
        return [], figures(interval, 1)
    smooth = np.ma.masked_where(weight < 0.75, total / np.maximum(weight, 1e-6))
    lines, zoom, found = contour_generator(z=smooth), sheet.width / heights.shape[1], []
    for n in range(math.floor(scale.low / interval) - 3, math.ceil(scale.high / interval) + 4):
        for line in map(np.asarray, lines.lines(n * interval)):
            if len(line) < SHORTEST_CONTOUR:
                continue
            drawn = ((line * stride + 0.5) * zoom).astype(np.float32)
            corners = cv2.approxPolyDP(drawn, 0.3, False).reshape(-1, 2)
            x, y = drawn[len(drawn) // 2].tolist()
            label = (x, y, f"{n * interval:g}") if len(line) > LABELLED_CONTOUR else None
            path = "M" + " ".join(f"{u:.1f},{v:.1f}" for u, v in corners.tolist())
            found.append(Contour(path, n % 5 == 0, label if n % 5 == 0 else None))
    return found, figures(interval, 1)
