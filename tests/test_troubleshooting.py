"""docs/troubleshooting.md covers every warning in the source, and quotes only what relief says."""

import ast
import re
from functools import cache
from itertools import product
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGE = "docs/troubleshooting.md"
PACKAGES = ("cli", "stereo", "calib", "restore", "relief_core", "sample_data")
# The last is an exception that is always caught, and told as a warning.
WARNERS = ("warn", "Notice", "ImpossibleTagsError")
GAP = "…"
# Fewer letters than this could be those of another warning by chance.
TELLING = 16
# A message with fewer, which is nearly all names, is known by its remedy.
LEAST = 6


def letters(text):
    return len(re.findall("[A-Za-z]", text))


def given_to(name, nodes):
    """What these statements assign or append to `name`, or return from a function of that name."""
    for node in nodes:
        match node:
            case ast.Assign([ast.Name(id=found)], value) if found == name:
                yield value
            case ast.Assign([ast.Tuple(names)], ast.Tuple(values)):
                yield from (
                    v for n, v in zip(names, values, strict=False) if ast.unparse(n) == name
                )
            case ast.Call(ast.Attribute(ast.Name(id=found), "append"), [value]) if found == name:
                yield value
            case ast.comprehension(ast.Name(id=found), ast.Name() as listed) if found == name:
                yield listed
            case ast.FunctionDef(name=found) if found == name:
                yield from (n.value for n in ast.walk(node) if isinstance(n, ast.Return))


def texts(node, scope, module, within=()):
    """Each text that an expression can give, with GAP for what is known only when it runs."""

    def of(*parts):
        return [text for each in parts for text in texts(each, scope, module, (*within, node))]

    match node:
        case _ if node in within:
            return [GAP]
        case ast.Constant(str(text)):
            return [text]
        case ast.JoinedStr(parts):
            return ["".join(each) for each in product(*map(of, parts))]
        case ast.BinOp(left, ast.Add(), right):
            return ["".join(each) for each in product(of(left), of(right))]
        case ast.Call(ast.Attribute(ast.Constant(str(glue)), "join"), [ast.List(parts)]):
            return [glue.join(each) for each in product(*map(of, parts))]
        case ast.FormattedValue(value):
            found = list(dict.fromkeys(of(value)))
            # A choice among a few words is a gap; one among whole clauses makes as many warnings.
            return found if len(found) == 1 or max(map(letters, found)) >= TELLING else [GAP]
        case ast.IfExp(_, one, other):
            return of(one, other)
        case ast.Name(name):
            own = [v for v in given_to(name, ast.walk(scope)) if not isinstance(v, ast.List)]
            own = sorted((v for v in own if v.lineno <= node.lineno), key=lambda v: -v.lineno)
            return of(*(own or given_to(name, module.body))) or [GAP]
        case ast.Attribute(ast.Name("self"), name):
            return of(*given_to(name, ast.walk(module))) or [GAP]
    return [GAP]


def passed_on(expression, scope):
    """Whether this is the message of a warning that was made elsewhere."""
    handlers = [node for node in ast.walk(scope) if isinstance(node, ast.ExceptHandler)]
    caught = [f"str({each.name})" for each in handlers if getattr(each.type, "id", "") in WARNERS]
    return "message" in expression or expression in caught


def warnings_in(source):
    """The line, words and remedy of each warning. The words are None if they cannot be told."""
    if not any(f"{name}(" in source for name in WARNERS):
        return
    module = ast.parse(source)
    functions = [node for node in ast.walk(module) if isinstance(node, ast.FunctionDef)]
    scopes = {node: scope for scope in (module, *functions) for node in ast.walk(scope)}
    for call, scope in scopes.items():
        if not isinstance(call, ast.Call) or ast.unparse(call.func).split(".")[-1] not in WARNERS:
            continue
        given = dict(zip(("message", "remedy"), call.args, strict=False))
        given |= {each.arg: each.value for each in call.keywords}
        if "message" not in given or getattr(given.get("warning"), "value", True) is False:
            continue
        messages, remedies = (texts(given.get(n), scope, module) for n in ("message", "remedy"))
        for message in messages:
            if letters(message) >= LEAST:
                yield call.lineno, message, remedies[0]
            elif letters(remedies[0]):
                yield call.lineno, remedies[0], GAP
            elif not passed_on(ast.unparse(given["message"]), scope):
                yield call.lineno, None, GAP


@cache
def sources():
    files = sorted(file for package in PACKAGES for file in (ROOT / package).rglob("*.py"))
    return {file.relative_to(ROOT).as_posix(): file.read_text("utf-8") for file in files}


@cache
def warnings():
    return [(name, *each) for name, source in sources().items() for each in warnings_in(source)]


def strings_in(source):
    module, nothing = ast.parse(source), ast.Module([], [])
    docstrings = {node.value for node in ast.walk(module) if isinstance(node, ast.Expr)}
    for node in ast.walk(module):
        if isinstance(node, ast.JoinedStr | ast.Constant) and node not in docstrings:
            yield from texts(node, nothing, nothing)


def quotes():
    cells = re.findall(r"^\| (.+?) \|", (ROOT / PAGE).read_text("utf-8"), re.M)
    return [quote for cell in cells if cell != "relief says" for quote in cell.split("<br>")]


def quoted(quote, text):
    return bool(re.search(".*".join(re.escape(part.strip()) for part in quote.split(GAP)), text))


def covers(quote, words):
    return quoted(quote, words) and letters(quote) >= min(TELLING, letters(words))


def test_every_warning_is_on_the_page():
    missing, known = {}, quotes()
    for name, line, words, remedy in warnings():
        if words is None:
            missing[name, line] = f"{name}:{line}\nWrite its words where it is called."
        elif not any(covers(quote, words) for quote in known):
            row = f"| {words.strip(f'{GAP} .:')} | WHAT IT MEANS | {remedy} [PAGE](PAGE.md) |"
            missing[words] = f"{name}:{line}\n{row}"
    advice = f"Add these rows to {PAGE}. The words may be cut down to {TELLING} letters."
    if missing:
        pytest.fail("\n\n".join([advice, *missing.values()]), pytrace=False)


def test_the_page_quotes_only_what_relief_says():
    said = {words for _, _, words, _ in warnings() if words}
    said |= {text for source in sources().values() for text in strings_in(source)}
    lines = "\n".join(said)
    stale = [quote for quote in quotes() if not quoted(quote, lines)]
    advice = f"No message has these words. Mend them in {PAGE}, with {GAP} for a name or a figure."
    if stale:
        pytest.fail("\n".join([advice, *stale]), pytrace=False)


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ('progress.warn(f"Only {n} cells fit.", "Add more.")', ["Only … cells fit."]),
        (
            'text = "It is bent." if n else "It is flat."; Notice(text)',
            ["It is bent.", "It is flat."],
        ),
        ('Notice(message="It is " + "bent.")', ["It is bent."]),
        ('progress.warn(str(error), "It is not used.")', ["It is not used."]),
        ("progress.warn(describe(n))", [None]),
        ("progress.warn(caveat.message, caveat.remedy)", []),
        ('Notice("It is only a note.", warning=False)', []),
    ],
)
def test_a_warning_is_found_however_it_is_written(body, expected):
    assert [words for _, words, _ in warnings_in(f"def work(n): {body}")] == expected


def test_a_few_common_words_cover_only_the_warning_that_they_are_the_whole_of():
    assert covers("is left out", "… is left out.")
    assert not covers("is left out", "The third band of … is left out.")
    assert covers("third band of … is left out", "The third band of … is left out.")
    assert not covers("fourth band of … is left out", "The third band of … is left out.")
