import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relief_core.errors import UsageError
from restore.framework.catalogue import markdown_table, stage_named, stage_names
from restore.framework.parameters import declared
from restore.framework.syntax import files_named, parse_stage, rebased, stage_option

STAGES = [stage_named(name) for name in stage_names()]
NUMBERS = [(s, p) for s in STAGES for p in s.parameters if p.limits]


def setting_for(parameter):
    """What must be given for the parameter to apply."""
    return "".join(f"{only.switch}={only.words[0]}," for only in parameter.only)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("denoize", 'Did you mean "denoise"?'),
        ("median:sise=5", 'Did you mean "size"?'),
        ("equalize:method=walis", 'Did you mean "wallis"?'),
        ("equalize:wallis", 'Did you mean "equalize:method=wallis"?'),
        ("median:5", 'Did you mean "median:size=5"?'),
        ("median,denoise", "one stage at a time"),
        ("median:size=4", "an odd number from 3 to 15"),
        ("median:size=3,size=5", "given twice"),
        ("stretch:low=nan", "a number from 0 to 100"),
        ("stretch:low=60,high=40", "must be above low"),
        ("equalize:method=uniform,clip=2", "only with method=local"),
        ("smooth:mask=1 -1", "sum above zero"),
        ("smooth:mask=1 2;1", "equal length"),
        ("auto:x=1", "It takes none"),
    ],
)
def test_a_slip_is_named_with_its_remedy(text, advice):
    with pytest.raises(UsageError) as caught:
        parse_stage(text)
    assert advice in str(caught.value)


def test_case_spaces_and_underscores_do_not_matter():
    typed = " Adaptive_Median : SIZE = 5 , threshold=4, "
    assert stage_option(typed) == "adaptive-median:size=5,threshold=4"


def test_a_parameter_of_one_method_chooses_that_method():
    assert parse_stage("equalize:clip=2").values["method"] == "local"


@given(st.sampled_from(NUMBERS), st.floats(0, 1))
def test_a_number_within_its_limits_comes_through(chosen, share):
    stage, parameter = chosen
    low, high = parameter.limits.low, parameter.limits.high
    value = min(low + share * (high - low), high)
    if parameter.kind is int:
        value = int(value) | parameter.limits.odd
    try:
        text = stage_option(f"{stage.name}:{setting_for(parameter)}{parameter.key}={value!r}")
    except ValueError as error:
        assert "must be above" in str(error)
        return
    assert stage_option(text) == text
    assert parse_stage(text).values[parameter.name] == value


def test_every_number_is_refused_past_its_limits():
    for stage, parameter in NUMBERS:
        for value in (parameter.limits.low - 2, parameter.limits.high + 2, "inf", "1e999"):
            with pytest.raises(UsageError, match="cannot be"):
                parse_stage(f"{stage.name}:{setting_for(parameter)}{parameter.key}={value}")


WORDS = sorted({word for s in STAGES for p in s.parameters for word in (p.key, *p.words)})
JUMBLE = st.lists(st.sampled_from([*WORDS, *'==,,:"; .-135e/\\\0\n²é']), max_size=8)


@given(st.sampled_from(stage_names()), JUMBLE)
def test_any_text_is_either_a_stage_or_a_usage_error(name, pieces):
    try:
        call = parse_stage(f"{name}:{''.join(pieces)}")
    except UsageError:
        return
    assert parse_stage(str(call)).values == call.values


@given(st.lists(st.sampled_from('ab ,="é山:;./'), min_size=1).map("".join))
def test_a_path_survives_a_move_to_any_folder(folder):
    moved = rebased("match-histogram:to=model.png", folder)
    assert files_named(stage_option(moved)) == (Path(folder) / "model.png",)


def test_an_absolute_path_and_a_stage_without_files_stay(tmp_path):
    assert files_named(rebased(f"match-histogram:to={tmp_path}", "jobs")) == (tmp_path,)
    assert rebased("median:size=5", "jobs") == "median:size=5"
    assert files_named("median") == ()


def test_a_number_without_limits_cannot_be_declared():
    with pytest.raises(TypeError, match="limits"):
        declared("radius", float, 1.0, "")


def test_every_stage_and_parameter_is_described():
    for stage in STAGES:
        assert stage.summary
        assert [each.name for each in stage.parameters if not each.help] == []


def test_the_table_in_the_docs_is_current():
    page = Path(__file__).parents[3] / "docs" / "stages.md"
    remedy = "run: python -m restore.framework.catalogue docs/stages.md"
    assert markdown_table() in page.read_text(encoding="utf-8"), remedy


def test_the_options_load_no_heavy_library():
    code = "import sys, cli.main; sys.exit('numpy' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[3], timeout=300)
    assert run.returncode == 0
