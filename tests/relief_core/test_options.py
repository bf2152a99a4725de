from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import pytest

from relief_core import UsageError, progress
from relief_core import options as o


@dataclass(frozen=True)
class BlurOptions(o.RasterOptions):
    image: object = o.argument("The image.", o.input_file)
    _: KW_ONLY
    blur_radius: float = o.option(1.0, "In pixels.", o.positive)
    passes: tuple = o.option((), "Counts.", o.count, many=True)
    edge: str = o.option("mirror", "The edge.", o.OneOf(("mirror", "zero")))


@o.takes(BlurOptions)
def blur(options):
    return options


def test_text_and_values_give_the_same_options():
    typed = blur("a.png", blur_radius="2", passes="3", edge=" ZERO", memory="1GiB", overwrite="yes")
    ready = blur(
        Path("a.png"), blur_radius=2, passes=[3], edge="zero", memory=2**30, overwrite=True
    )
    assert typed == ready
    assert (typed.passes, blur("a.png", blur_radius=None).blur_radius) == ((3,), 1)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"blur_radius": "nan"}, "--blur-radius cannot be 'nan'"),
        ({"blur_radius": 0}, "above 0"),
        ({"passes": [1, 2.5]}, "whole number"),
        ({"passes": [1, "x"]}, "--passes cannot be 'x'"),
        ({"edge": "miror"}, 'Did you mean "mirror"'),
        ({"memory": "2"}, "at least 256MB"),
        ({"radius": 2}, 'Did you mean "blur_radius"'),
    ],
)
def test_a_wrong_value_is_named_by_its_flag(given, cause):
    with pytest.raises(UsageError, match=cause):
        blur("a.png", **given)


def test_a_journal_times_its_outermost_steps_and_keeps_each_notice_once():
    with progress.listening(progress.Journal()) as outer, progress.step("All"):
        with progress.listening(progress.Journal()) as inner, progress.step("Part"):
            progress.warn("Dark.", "Add light.")
            progress.warn("Dark.", "Add light.")
            progress.note("Found it.")
        with progress.listening(progress.Journal(), alone=True):
            progress.warn("Only a trial.")
    assert (list(outer.timings), list(inner.timings)) == (["All"], ["Part"])
    assert [str(notice) for notice in outer.warnings] == ["Dark. Add light."]
    assert len(inner.notices) == 2
