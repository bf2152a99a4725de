"""What every report shares: the template engine, the verdict, and pictures held in the page.

A report's template extends `base.html` and takes its parts from `parts.html`. Everything that is
put in a page is escaped, so file names stay text.
"""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import jinja2

from relief_core.arrays import Array
from relief_core.progress import Notice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The colours of style.css, for figures.
INK, MUTED, RULE = "#1b2733", "#5d6b79", "#dde3e9"
ACCENT, CAUTION, BAD = "#1f6391", "#b26a00", "#bb2d2d"
# Figures are drawn at twice the size that they are shown, to be sharp on dense screens and paper.
DOTS_PER_INCH = 192


@dataclass(frozen=True)
class Verdict:
    """What a page opens with: a few words, a sentence or two, and what to do about each doubt."""

    level: Literal["good", "caution", "bad"]
    headline: str
    text: str = ""
    warnings: Sequence[Notice] = ()


def render_page(template: Path, title: str, subject: str, verdict: Verdict, **values: Any) -> str:
    """Fill a template, which lies beside its module. `subject` names the job, under the title."""
    page = _environment(template.parent).get_template(template.name)
    return page.render(title=title, subject=subject, verdict=verdict, **values)


def write_page(path: Path, html: str) -> None:
    path.write_text(html, encoding="utf-8", errors="replace")  # a file's name need not be Unicode


def chart(width: float = 5.0, height: float = 3.4) -> "tuple[Figure, Axes]":
    """A figure of this size in inches with one set of axes, in the page's style.

    A page is 10.5 inches wide.
    """
    from matplotlib.figure import Figure

    figure = Figure((width, height), DOTS_PER_INCH, layout="constrained")
    axes = figure.add_subplot()
    axes.tick_params(which="both", colors=MUTED, labelsize=8.5)
    for label in (axes.xaxis.label, axes.yaxis.label):
        label.set(color=MUTED, size=9)
    for side, spine in axes.spines.items():
        spine.set(color=RULE, visible=side in ("left", "bottom"))
    return figure, axes


def figure_uri(figure: "Figure") -> str:
    """A figure as the `src` of an image."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return data_uri(buffer.getvalue(), "image/png")


def image_uri(pixels: Array, quality: int = 80) -> str:
    """8-bit grey or RGB pixels as a JPEG, or RGBA as a PNG, for the `src` of an image."""
    from PIL import Image

    image, buffer = Image.fromarray(pixels), io.BytesIO()
    kind = "png" if image.mode == "RGBA" else "jpeg"
    image.save(buffer, kind, quality=quality)
    return data_uri(buffer.getvalue(), f"image/{kind}")


def data_uri(content: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode('ascii')}"


def figures(value: float | None, digits: int = 3) -> str:
    """A number to this many significant digits, never cutting whole ones; the filter `figures`."""
    if value is None or not math.isfinite(value):
        return "\u2013"
    decimals = digits - 1 - math.floor(math.log10(abs(value))) if value else 0
    return _signed(f"{value:.{digits - 1}e}" if decimals > 8 else f"{value:.{max(decimals, 0)}f}")


def measured(value: float, sigma: float | None = None) -> str:
    """A value with its sigma, both rounded to two digits of the sigma; the filter `measured`."""
    if not sigma or not math.isfinite(sigma):
        return figures(value, 6)
    decimals = min(max(1 - math.floor(math.log10(sigma)), 0), 8)
    return _signed(f"{value:.{decimals}f} ± {sigma:.{decimals}f}")


def _signed(text: str) -> str:
    return text.replace("-", "\u2212")


@cache
def _environment(folder: Path) -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([folder, Path(__file__).parent]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"figures": figures, "measured": measured}
    environment.globals["version"] = version("relief-stereo")
    return environment
