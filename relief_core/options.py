"""Options declared once, as the fields of a dataclass, for the API, the command and a batch row.

    @dataclass(frozen=True)
    class BlurOptions(Options):
        '''The command's help.'''
        image: PathLike = argument("The image to blur.", input_file)
        _: KW_ONLY
        radius: float = option(1.0, "In pixels.", positive)

    @takes(BlurOptions)
    def blur(options: BlurOptions) -> Blurred: ...

`blur` is then called as `blur("a.png", radius=2)`. A module of options imports no heavy
library, because `relief --help` imports them all.
"""

import functools
import inspect
import math
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import MISSING, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from relief_core import limits
from relief_core.errors import UsageError, nearest

Parser = Callable[[Any], Any]
"""Takes text or a ready value and gives the value; raises ValueError, saying what it wants."""

Span = tuple[float, float]

DEFAULT_MEMORY = "2GB"
# What many commands share is listed after what is particular to one.
LISTED_LAST = (
    "split",
    "mask",
    "mask_left",
    "mask_right",
    "pre",
    "pre_left",
    "pre_right",
    "memory",
    "overwrite",
)
# The libraries alone take about half of this.
LEAST_MEMORY = 256_000_000


@dataclass(frozen=True)
class Option:
    """What is known of one field. `flag` is its spelling on the command line."""

    name: str
    help: str
    parse: Parser
    default: Any = None
    metavar: str | None = None
    many: bool = False
    positional: bool = False
    flag: str = ""
    required: bool = False

    def value_from(self, given: Any) -> Any:
        """Parse what a caller gave; an option that takes `many` becomes a tuple."""
        if given is None:
            if self.required:
                raise UsageError(f"{self.flag} is missing.")
            given = self.default
        if given is None:
            return None
        if self.many:
            return tuple(map(self._parsed, given if isinstance(given, list | tuple) else [given]))
        return self._parsed(given)

    def _parsed(self, given: Any) -> Any:
        try:
            return self.parse(given)
        except (ValueError, TypeError) as error:
            raise UsageError(f"{self.flag} cannot be {str(given)[:80]!r}: {error}") from error


def argument(
    help: str,
    parse: Parser,
    *,
    metavar: str | None = None,
    required: bool = True,
    many: bool = False,
) -> Any:
    """A field that comes by position on the command line."""
    declared = Option(
        "", help, parse, metavar=metavar, many=many, positional=True, required=required
    )
    default: Any = MISSING if required else None
    return field(default=default, metadata={"option": declared})


def option(
    default: Any,
    help: str,
    parse: Parser = str,
    *,
    metavar: str | None = None,
    many: bool = False,
    flag: str = "",
    required: bool = False,
) -> Any:
    """A field with a default. Its flag is its name with dashes, unless `flag` is given."""
    declared = Option("", help, parse, default, metavar, many, flag=flag, required=required)
    return field(default=default, metadata={"option": declared})


@dataclass(frozen=True)
class Options:
    """The base of every set of options. Making one parses and checks its values."""

    def __post_init__(self) -> None:
        for each in self.declared():
            object.__setattr__(self, each.name, each.value_from(getattr(self, each.name)))
        self.check()

    def check(self) -> None:
        """Raise UsageError for values that do not go together. It opens no file."""

    @property
    def inputs(self) -> list[Path]:
        """The files that are named to be read."""
        read = (each for each in self.declared() if each.parse is input_file)
        named = [
            v for o in read for v in (getattr(self, o.name) if o.many else [getattr(self, o.name)])
        ]
        return [each for each in named if isinstance(each, Path)]

    @classmethod
    @functools.cache  # a batch asks for each of its jobs
    def declared(cls) -> tuple[Option, ...]:
        found = []
        for own in fields(cls):
            each: Option = own.metadata["option"]
            flag = own.name.upper() if each.positional else "--" + own.name.replace("_", "-")
            found.append(replace(each, name=own.name, flag=each.flag or flag))
        return tuple(sorted(found, key=lambda each: each.name in LISTED_LAST))


Arguments = ParamSpec("Arguments")
Parsed = TypeVar("Parsed")
Result = TypeVar("Result")


def takes(
    options: Callable[Arguments, Parsed],
) -> Callable[[Callable[[Parsed], Result]], Callable[Arguments, Result]]:
    """Give a function of one options object the signature of that object's class."""
    signature = inspect.signature(options)

    def decorate(run: Callable[[Parsed], Result]) -> Callable[Arguments, Result]:
        @functools.wraps(run)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            for name in kwargs.keys() - signature.parameters.keys():
                raise UsageError(f'"{name}" is no option. {nearest(name, signature.parameters)}')
            return run(options(*args, **kwargs))

        returns = inspect.signature(run).return_annotation
        setattr(call, "__signature__", signature.replace(return_annotation=returns))  # noqa: B010
        return call

    return decorate


def same_as(options: type[Options], name: str) -> Any:
    """A field that is declared as this one of another command is."""
    own = next(each for each in fields(options) if each.name == name)
    return field(default=own.default, metadata=own.metadata)


def input_file(value: Any) -> Any:
    """A path that is read, or the object that would be read from it (an array, a rig)."""
    return output_path(value) if isinstance(value, str | os.PathLike) else value


def output_path(value: Any) -> Path:
    if not os.fspath(value) or "\0" in os.fspath(value):
        raise ValueError("give a path.")
    return Path(value)


def switch(value: Any) -> bool:
    word = str(value).strip().lower()
    if word in ("true", "yes", "y", "on", "1"):
        return True
    if word in ("false", "no", "n", "off", "0"):
        return False
    raise ValueError("give true or false.")


def number(value: Any) -> float:
    try:
        parsed = float(value)
    except (ValueError, OverflowError):
        parsed = math.nan
    if isinstance(value, bool) or not math.isfinite(parsed):
        raise ValueError("give a number.")
    return parsed


def positive(value: Any) -> float:
    if (parsed := number(value)) <= 0:
        raise ValueError("give a number above 0.")
    return parsed


def count(value: Any) -> int:
    if (parsed := number(value)) < 1 or not parsed.is_integer():
        raise ValueError("give a whole number, 1 or more.")
    return int(parsed)


def span(value: Any) -> Span:
    """The least and the greatest, from text such as 0:128 or from two numbers."""
    ends = value.split(":") if isinstance(value, str) else value
    if not isinstance(ends, Sequence) or len(ends) != 2:
        raise ValueError("give MIN:MAX, such as 0:128.")
    low, high = map(number, ends)
    if low >= high:
        raise ValueError("give the smaller one first, such as -20:100.")
    return low, high


def image_size(value: Any) -> tuple[int, int]:
    """Width and height, from text such as 1920x1080 or from two numbers."""
    words = re.split(r"[x\u00d7,*]", value.lower()) if isinstance(value, str) else value
    with suppress(ValueError, TypeError):
        width, height = map(count, words)
        if min(width, height) > 1 and max(width, height) <= limits.IMAGE_SIDE:
            return width, height
    raise ValueError("give the width and height in pixels, such as 1920x1080.")


@dataclass(frozen=True)
class OneOf:
    """A parser for a word from a list, in any case."""

    words: tuple[str, ...]

    def __call__(self, value: Any) -> str:
        if (word := str(value).strip().lower()) not in self.words:
            raise ValueError(nearest(word, self.words))
        return word


def memory_bytes(value: Any) -> int:
    """Bytes from a size such as 2GB, 512MB or 1.5GiB."""
    found = re.fullmatch(r"(\d{1,18}(?:\.\d+)?)\s*(?:([kmgt])(i?))?b?", str(value).strip().lower())
    if not found:
        raise ValueError("give a size such as 2GB or 512MB.")
    power = "kmgt".index(found[2]) + 1 if found[2] else 0
    size = int(float(found[1]) * (1024 if found[3] else 1000) ** power)
    if size < LEAST_MEMORY:
        raise ValueError(f"give at least {LEAST_MEMORY // 10**6}MB.")
    return size


@dataclass(frozen=True, kw_only=True)
class OutputOptions(Options):
    """The options of a command that writes. Each declares its own `output`."""

    overwrite: bool = option(False, "Replace the output if it exists.", switch)


@dataclass(frozen=True, kw_only=True)
class RasterOptions(OutputOptions):
    """The options of a command that works on rasters of any size."""

    memory: int | str = option(
        DEFAULT_MEMORY,
        "Working memory to stay within; larger images are done in tiles.",
        memory_bytes,
        metavar="SIZE",
    )

    @property
    def budget(self) -> int:
        """`memory` in bytes."""
        return memory_bytes(self.memory)
