"""The parameters of a stage, as its function's annotations declare them.

    method: Literal["box", "weighted"] = "box"
    size: Annotated[int, Between(3, 99, odd=True), Only("method", "box")] = 3
    noise: Annotated[float, Between(0, 1e9)] | None = None      # None: estimated
    psf: Literal["motion", "defocus"] | Path = "motion"

Every number states its limits. Any other type names its parser: `Annotated[Mask, mask]`.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from relief_core.errors import nearest
from relief_core.options import Parser, number, output_path, switch


@dataclass(frozen=True)
class Between:
    """The limits of a number, both allowed."""

    low: float
    high: float
    odd: bool = False

    def __str__(self) -> str:
        return f"{'odd, ' if self.odd else ''}{self.low:g} to {self.high:g}"

    def checked(self, text: str, whole: bool) -> float:
        kind = "an odd number" if self.odd else "a whole number" if whole else "a number"
        wanted = ValueError(f"give {kind} from {self.low:g} to {self.high:g}.")
        try:
            value = number(text)
        except ValueError:
            raise wanted from None
        if not self.low <= value <= self.high or (whole and value % 1):
            raise wanted
        if self.odd and value % 2 != 1:
            raise wanted
        return int(value) if whole else value


LEVEL = Between(-1e12, 1e12)
"""A value in the image's own units."""
AMOUNT = Between(0, 1e12)
"""A difference in the image's own units."""


class Only:
    """The parameter means something only while `switch`, another parameter, is one of `words`.

    If there is one word, giving the parameter is enough to choose it.
    """

    def __init__(self, switch: str, *words: str) -> None:
        self.switch, self.words = switch, words

    def __str__(self) -> str:
        return f"{self.switch}={' or '.join(self.words)}"


@dataclass(frozen=True)
class Above:
    """The parameter must be greater than `other`, another parameter, when both have values."""

    other: str


@dataclass
class Parameter:
    name: str
    default: Any
    help: str
    words: tuple[str, ...] = ()
    takes_file: bool = False
    kind: type | None = None
    limits: Between | None = None
    parser: Parser | None = None
    only: tuple[Only, ...] = ()
    above: Above | None = None

    @property
    def key(self) -> str:
        """The name as users spell it."""
        return self.name.rstrip("_").replace("_", "-")

    @property
    def accepts(self) -> str:
        """The values allowed, in a few words."""
        forms = [*self.words, *([str(self.limits)] if self.limits else [])]
        if self.limits in (LEVEL, AMOUNT):
            forms[-1] = "in the image's units"
        forms += ["true", "false"] * (self.kind is bool) + ["a file"] * self.takes_file
        return ", ".join(forms)

    def applies(self, values: Mapping[str, Any]) -> bool:
        return all(values[only.switch] in only.words for only in self.only)

    def parse(self, text: str) -> Any:
        """The value that `text` stands for; raises ValueError, saying what it wants."""
        if text.lower() in self.words:
            return text.lower()
        # Beside a list of words, a file shows by its suffix or folder, so that a slip is caught.
        like_file = Path(text).suffix[1:2].isalpha() or "/" in text or os.sep in text
        if self.takes_file and (like_file or not (self.words or self.parser)):
            return output_path(text)
        if self.parser:
            return self.parser(text)
        if self.limits and not (self.words and text[:1].isalpha()):
            return self.limits.checked(text, whole=self.kind is int)
        if self.kind is bool:
            return switch(text)
        advice = " For a file, give its suffix or its folder." if self.takes_file else ""
        raise ValueError(nearest(text, self.words) + advice)


def declared(name: str, annotation: Any, default: Any, help: str) -> Parameter:
    parameter = Parameter(name, default, help)
    _read_type(annotation, parameter)
    if parameter.kind not in (None, bool) and not (parameter.limits or parameter.parser):
        raise TypeError(f"The parameter {name} needs limits (Between) or a parser.")
    return parameter


def _read_type(annotation: Any, into: Parameter) -> None:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        _read_type(parts[0], into)
        for mark in parts[1:]:
            if isinstance(mark, Only):
                into.only += (mark,)
            else:
                field = {Between: "limits", Above: "above"}.get(type(mark), "parser")
                setattr(into, field, mark)
    elif origin in (Union, UnionType):
        for part in parts:
            _read_type(part, into)
    elif origin is Literal:
        into.words += parts
    elif annotation is Path:
        into.takes_file = True
    elif annotation is not NoneType:
        into.kind = annotation
