import json
from pathlib import Path

import pytest

from agps.cli import problem_file
from agps.cli.main import main

pytestmark = pytest.mark.usefixtures("here")
PROBLEM = """# Wärme
[variables]
a = { start = 3.0, lower = 0, upper = 5, step = 1 }

[precision]
initial = 1e-2
final = 1e-3

[evaluator]
kind = "subprocess"
command = ["awk", "BEGIN { printf \\"%.17g\\", ({{a}} - 1) ^ 2 + {{eps}} }"]

[options]
method = "coordinate"
tol = 0.25
"""


def agps(capsys, *arguments, content=PROBLEM):
    Path("p.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return main(arguments), *capsys.readouterr()


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_it_reads_the_same_however_it_was_saved(capsys, encoding, newline):
    code, out, _ = agps(capsys, "run", "p.toml", "--json", content=PROBLEM.replace("\n", newline).encode(encoding))
    result = json.loads(out)
    assert (code, result["variables"], result["fun"], result["eps"]) == (0, {"a": 1}, 1e-3, 1e-3)


def test_it_caches_beside_the_problem_file_and_resumes(capsys, here, monkeypatch):
    code, out, err = agps(capsys, "run", "p.toml", "--max-evaluations", "3")
    assert (code, "budget of 3" in out, "started" in err) == (1, True, True)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert main(["run", "../p.toml", "--quiet"]) == 0
    assert "cost = 0.001 at eps 0.001\n  a = 1.0\n" in capsys.readouterr().out
    assert main(["run", "../p.toml"]) == 0
    assert "\n0 simulations" in capsys.readouterr().out
    assert main(["run", "../p.toml", "--cache", "mine"]) == 0
    assert [(here / name).is_dir() for name in ("p.agps", "elsewhere/mine")] == [True, True]


def test_exit_codes_for_a_failed_start_and_an_unusable_cache(capsys):
    code, out, err = agps(capsys, "run", "p.toml", content=PROBLEM.replace("BEGIN {", "BEGIN { exit 3;"))
    assert (code, out, "exited with code 3" in err) == (3, "", True)
    code, _, err = agps(capsys, "run", "p.toml", "--cache", "p.toml")
    assert (code, "cannot write to the cache directory" in err) == (4, True)


@pytest.mark.parametrize(
    ("text", "replacement", "message"),
    [
        ("[options]", "[option]", "unknown key 'option'; did you mean 'options'?"),
        ("lower", "lowr", "[variables] a: unknown key 'lowr'; did you mean 'lower'?"),
        ("start = 3.0,", "", "[variables] a: lacks the key 'start'"),
        ("3.0", '"3.0"', "start of variable 'a' is '3.0'; give a number"),
        ("3.0", "true", "is True; give a number"),
        ("3.0", "3,5", "write decimals with a point"),
        ("3.0", ".5", "a digit on both sides"),
        ("final", "finale", "[precision] unknown key 'finale'; did you mean 'final'?"),
        ("1e-3", "1", "is looser than"),
        ('"subprocess"', '"subproces"', "[evaluator] kind is 'subproces'; did you mean 'subprocess'?"),
        ('"subprocess"', "“subprocess”", "use straight quotes"),
        ("command", "comand", "did you mean 'command'?"),
        ('"awk"', '"awkward-solver"', "no such program"),
        ('"awk"', r'"C:\solvers\awk"', "'single quotes'"),
        ("{{a}}", "{{A}}", "unknown placeholder {{A}}; did you mean 'a'?"),
        ("tol = 0.25", "worker = 2", "[options] unknown key 'worker'; did you mean 'workers'?"),
        ("tol = 0.25", "workers = '2'", "workers is '2'; give a whole number"),
        ("[variables]", "[variables]\n" + "".join(f"v{i} = 1\n" for i in range(1000)), "at most 1000"),
        ("# Wärme", "#" * 2**23, "larger than the 8 MiB"),
        ("# Wärme", "x = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named_with_its_file_key_and_fix(capsys, text, replacement, message):
    code, out, err = agps(capsys, "run", "p.toml", content=PROBLEM.replace(text, replacement))
    assert (code, out, err.startswith("agps: error: p.toml: ")) == (2, "", True)
    assert message in err
    assert not Path("p.agps").exists()


def test_a_name_in_an_unknown_code_page_is_not_guessed(capsys):
    code, _, err = agps(capsys, "run", "p.toml", content=PROBLEM.replace("a = {", '"ä" = {').encode("cp1252"))
    assert (code, "save it as UTF-8" in err) == (2, True)


@pytest.mark.parametrize("words", [("check", "--no-run"), ("run", "--quiet", "--max-evaluations", "3")])
def test_a_precision_that_no_placeholder_takes_is_named_once(capsys, words):
    _, out, err = agps(capsys, *words, "p.toml", content=PROBLEM.replace("{{eps}}", "0"))
    assert (out + err).count("no placeholder takes the precision 'eps'") == 1


def test_several_precisions():
    precision = "[precision]\norder = 2\n[precision.cells]\nlevels = [8, 32]\n[precision.tol]"
    Path("p.toml").write_text(
        PROBLEM.replace("[precision]", precision).replace("{{eps}}", "{{tol}} / {{cells}} ^ {{order}}")
    )
    with problem_file.opened(Path("p.toml")) as problem:
        assert problem.plan.schedule.final.value == {"order": 2, "cells": 32, "tol": 1e-3}


@pytest.mark.parametrize(
    ("error", "code", "advice"),
    [
        ("{{eps}}", 0, "like eps^1.0, so order must be above 1."),
        ("sqrt({{eps}})", 0, "Suggested: initial = 0.01, final = 1e-06, order = 4"),
        ("0 * {{eps}}", 0, "eps has no effect"),
        ("({{eps}} < 1e-5 ? log(-1) : {{eps}})", 3, "The finest precision fails. End at 1e-05"),
    ],
)
def test_check_says_what_eps_does(capsys, error, code, advice):
    content = PROBLEM.replace("{{eps}}", error).replace("1e-3", "1e-6")
    actual, out, _ = agps(capsys, "check", "p.toml", content=content)
    assert actual == code
    assert advice in out
    assert [line.split()[0] for line in out.partition(" time\n")[2].splitlines()[:4]] == [
        "0.01",
        "0.001",
        "0.0001",
        "1e-05",
    ]


def test_check_suggests_options_that_the_file_takes(capsys):
    suggested = agps(capsys, "check", "p.toml")[1].splitlines()[-1].removeprefix("Suggested in [options]: ").split(", ")
    assert [option.split(" = ")[0] for option in suggested] == ["speedup", "accuracy"]
    assert 1e-3 <= float(suggested[1].split(" = ")[1]) <= 1e-2  # the final precision's error is 1e-3
    assert agps(capsys, "check", "--no-run", "p.toml", content=PROBLEM + "\n".join(suggested))[0] == 0


@pytest.mark.parametrize(("accuracy", "code"), [("0.5", 0), ("1 %%", 2), ("-1", 2)])
def test_the_accuracy_flag_and_the_estimates(capsys, accuracy, code):
    content = PROBLEM.replace('"coordinate"', '"model"')
    actual, out, err = agps(capsys, "run", "p.toml", f"--accuracy={accuracy}", "--speedup", "1", content=content)
    assert actual == code
    if code:
        assert "accuracy is" in err
    else:
        assert out.startswith("the accuracy of 0.5 is met")
        assert "final precision's error about" in out
        assert all("left to gain about" in text for text in (out, err, agps(capsys, "report", "p.toml")[1]))


def test_constraints_are_read_by_variable_name(capsys):
    content = PROBLEM + "[[constraints]]\ncoefficients = { a = 2 }\nlower = 3\n"
    assert json.loads(agps(capsys, "run", "p.toml", "--json", content=content)[1])["variables"] == {"a": 1.5}
    code, _, err = agps(capsys, "run", "p.toml", content=content.replace("lower = 3", "lower = 11"))
    assert (code, "constraint 1 (2 a >= 11)" in err, "the bound a <= 5" in err) == (2, True, True)


def test_discrete_variables_output_limits_and_maximizing(capsys):
    content = """
    variables = { n = { start = 1, lower = 1, upper = 9, integer = true }, k = { start = 2, values = [1, 2, 5] } }
    constraints = [{ output = "mass", upper = 7 }]
    options = { objective = "lift", maximize = true, starts = 4, seed = 3 }
    [evaluator]
    kind = "subprocess"
    command = ["sh", "-c", "echo lift $(( {{n}} * {{k}} )); echo mass $(( {{n}} + {{k}} ))"]
    outputs = { lift = "lift", mass = "mass" }
    """
    assert agps(capsys, "check", "p.toml", content=content)[0] == 0
    code, out, _ = agps(capsys, "run", "p.toml", content=content)
    assert (code, "lift = 10.0" in out, "output mass = 7.0" in out) == (0, True, True)
    assert ".0\n  k" not in out + agps(capsys, "report", "p.toml", content=content)[1]
