"""A slip in a problem file is named with its fix."""

from pathlib import Path

import pytest

import agps
from agps.cli import problem_file

pytestmark = pytest.mark.usefixtures("here")
LINE = "a = { start = 1.0, upper = 5 }"
PROBLEM = f"""[variables]
{LINE}

[evaluator]
kind = "subprocess"
command = ["echo", "{{{{a}}}}"]
"""


def refusal(text):
    Path("p.toml").write_text(text, "utf-8")
    with pytest.raises(agps.ProblemError) as caught, problem_file.opened(Path("p.toml")):
        pass
    return str(caught.value)


@pytest.mark.parametrize(
    ("values", "hint"),
    [
        (["10k", "2.2u", "1meg", "5 mm", "3µ", "1e3Hz", "90°", "9.8 m/s^2", "1.5f"], "no suffix or unit"),
        (["1d-6", "1.5D+03", "1.d0"], "exponent with an e"),
        (["1/3", "2 * 5", "10**3", "10^-3", "1.5-3", "2x10^3"], "no arithmetic"),
        ([".5", "5.", "1.e3", "-.5"], "a digit on both sides"),
        (["3,5", "1,000"], "with a point"),
        (["007", "05.5"], "leading zeros"),
        (["5%"], "percentage"),
        (["None", "null"], "leave the key out"),
        (["Inf", "-Infinity", "np.inf", "infinity"], "write inf"),
        (["True", "yes", ".true."], "true or false"),
        (["(0, 5)"], "square brackets"),
        (["\u22125", "1\u00a0000"], "type the plain character"),
        (["steel", "./run.sh", "{{a}}", "model:cost", "input.deck"], "put text in quotes"),
        (["“steel”"], "straight quotes"),
        (['"steel', "'steel"], "closing quote"),
        ([r'"C:\Users"', r'"\d+"'], "'single quotes'"),
        (['"say "yes""'], "'single quotes'"),
        (["[1 2]", '["a" "b"]'], "a comma between"),
        ([""], "give the key a value"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_value_in_another_notation(values, hint):
    for value in values:
        for line in (f'a = {{ start = 1.0, note = "True, .5", upper = {value} }}', f"a = {value}"):
            head, echo = refusal(PROBLEM.replace(LINE, line)).split("\n")
            assert (hint in head, "line 2, column" in head, echo.strip()) == (True, True, line.strip()), head


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("größe = 1.0", 'needs quotes: "größe"'),
        ("α = { start = 1.0 }", 'needs quotes: "α"'),
        ("wall thickness = 1.0", 'needs quotes: "wall thickness"'),
        ("R[1] = 1.0", 'needs quotes: "R[1]"'),
        ("[variables.höhe]", 'needs quotes: "höhe"'),
        ("wall.thickness = { start = 1.0 }", 'put it in quotes: "wall.thickness"'),
        ("wall.thickness = 1.0", 'put it in quotes: "wall.thickness"'),
        ("[variables.wall.thickness]\nstart = 1", 'put it in quotes: "wall.thickness"'),
        ("```toml", "fence of a Markdown block"),
        ("a: 1.0", "write = between"),
        ('a = { "start": 1.0 }', "write = between"),
        ("a = 1.0;", "semicolon"),
        ("a = 1.0 // mm", "start a comment with #"),
        ("a = { start = 1.0, }", "leave out the comma"),
        ("a = { start = 1.0 upper = 5 }", "a comma between"),
        ("a = { start = 1.0,\nupper = 5 }", "close the brace"),
        ("a = 1\na = 2", "given twice"),
        ("a = { start = 1, max = 5 }", "did you mean 'upper'?"),
        ("a = { initial = 1 }", "did you mean 'start'?"),
        ("a = { start = 1, bounds = [0, 5] }", "give 'lower' and 'upper'"),
    ],
)
def test_a_line_in_another_notation(line, hint):
    assert hint in refusal(PROBLEM.replace(LINE, line))


@pytest.mark.parametrize(
    ("ending", "hint"),
    [
        ("timeout = 60", "it belongs under [options]"),
        ("final = 1e-6", "it belongs under [precision]"),
        ('[options]\nmarker = "cost"', "it belongs under [evaluator]"),
        ("[options]\nprecision = 1e-6", "it belongs at the top of the file"),
        ("[options]\nbounds = [[0, 1]]", "it belongs in a variable's line"),
        ("[precision]\ninitial = 1\nfinal = 0.1\ntol = 0.1", "it belongs under [options]"),
        ("[precision]\nlevels = [1, 2]\nfinal = 0.1", "give either levels, or initial and final"),
        ('[constraints]\noutput = "sag"\nupper = 1', "single brackets"),
        ("[[constraints]]\ncoefficients = { a.b = 1 }\nupper = 1", 'put it in quotes: "a.b"'),
        ('templates = { deck.inp = "p.toml" }', 'put it in quotes: "deck.inp"'),
        ("inputs = [1, 2", "closing bracket"),
    ],
)
def test_a_key_in_the_wrong_place(ending, hint):
    assert hint in refusal(PROBLEM + ending)


def test_a_long_list_is_read_and_a_fault_in_it_is_shown():
    values = str(list(range(30_000)))
    text = PROBLEM.replace("upper = 5", f"values = {values}")
    Path("p.toml").write_text(text)
    with problem_file.opened(Path("p.toml")) as problem:
        assert problem.plan.space.variables[0].bounds == (0, 29_999)
    message = refusal(text.replace(" 20000,", " 20k,"))
    assert ("no suffix" in message, "19999, 20k, 20001" in message, len(message) < 500) == (True, True, True)
