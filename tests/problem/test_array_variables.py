"""Variables that are arrays, and gradients, from the problem file through each evaluator to the result."""

import csv
import io
import json
import textwrap

import numpy as np
import pytest

import agps
from agps_http import HttpEvaluator
from agps_subprocess.templates import Placeholders
from tests.helpers import ROOT, command, solve, write
from tests.server.serving import serving

WANTED = np.linspace(0, 1, 8)
SOLVER = """
    import json, sys

    def run(t, gap, sign=1):
        away = [each - at / 7 for at, each in enumerate(t)] + [gap - 2]
        slopes = [2 * each for each in away[:-1]] + [sign * 2 * away[-1]]
        return {"cost": sum(each * each for each in away), "slopes": slopes}

    def right(x):
        return run(x[:-1], x[-1])

    def mistaken(x):
        return run(x[:-1], x[-1], -1)

    if __name__ == "__main__":
        print(json.dumps(run([float(line) for line in open("depths.txt")], float(sys.argv[1]))))
"""
PROBLEM = """
    [variables]
    t = { start = 0.5, size = 8, lower = 0.1, upper = 2 }
    gap = { start = 1, lower = 0, upper = 5 }
    [options]
    gradients = { cost = "slopes" }
    [evaluator]
"""
EVALUATORS = {
    "python": 'kind = "python"\nfunction = "solver:right"',
    "subprocess": 'kind = "subprocess"\ncommand = ["{{python}}", "-IS", "solver.py", "{{gap}}"]\n'
    'templates = { "depths.txt" = "depths.in" }\n'
    'outputs = { cost = { json_key = "cost" }, slopes = { json_key = "slopes" } }',
}


@pytest.fixture
def folder(tmp_path):
    files = {f"{kind}.toml": textwrap.dedent(PROBLEM) + text for kind, text in EVALUATORS.items()}
    files["wrong.toml"] = files["python.toml"].replace("solver:right", "solver:mistaken")
    return write(tmp_path, files | {"solver.py": SOLVER, "depths.in": "{{t:\\n}}\n"})


@pytest.mark.parametrize("kind", EVALUATORS)
def test_a_problem_file_runs_and_exports(folder, kind):
    done = command(folder, "run", f"{kind}.toml", "--json")
    result = json.loads(done.stdout)
    assert (result["status"], done.returncode) == ("stationary", 0)
    assert result["variables"] == {"t": pytest.approx(WANTED.clip(0.1), abs=1e-4), "gap": pytest.approx(2, abs=1e-4)}
    assert "  t[0] = 0.1\n" in command(folder, "run", f"{kind}.toml").stdout
    first = next(csv.DictReader(io.StringIO(command(folder, "export", f"{kind}.toml").stdout)))
    assert (first["variables.t[7]"], first["outputs.slopes[8]"]) == ("0.5", "-2.0")


def test_a_server_takes_the_array_and_returns_the_gradient(folder):
    with serving(folder / "python.toml", PYTHONPATH=str(ROOT)) as server:
        x0 = [agps.Variable("t", np.ones(8), 0.1, 2), agps.Variable("gap", 1, 0, 5)]
        result = agps.optimize_sync(HttpEvaluator(server.url), x0, gradients={"cost": "slopes"})
    assert result.variables["t"] == pytest.approx(WANTED.clip(0.1), abs=1e-4)


def test_check_shows_the_comparison_and_names_a_wrong_derivative(folder):
    right, wrong = (command(folder, "check", name) for name in ("python.toml", "wrong.toml"))
    assert ["cost", "gap", "-1.99", "-1.99"] in [line.split() for line in right.stdout.splitlines()]
    assert (right.returncode, "shows no wrong derivative" in right.stdout) == (0, True)
    assert wrong.returncode
    assert "disagrees with the values for 'gap' (for 'gap' it is 1.99, and they give -1.99)" in wrong.stdout


def test_without_gradients_it_serves_in_expressions_rows_and_known_results():
    @agps.by_name
    async def cost(t):
        return {"first": t[0]}

    result = agps.optimize_sync(
        cost,
        [agps.Variable("t", [1, 1, 1], lower=[0, 0.5, 0], upper=3)],
        derived={"cost": "sum(t**2) + first - t[0]"},
        constraints=agps.LinearConstraint({"t": [1, 0, 2]}, lower=2.5),
        known=[{"t": [2, 2, 2], "first": 2}],
    )
    assert result.variables["t"] == pytest.approx([0.5, 0.5, 1], abs=1e-3)
    assert result.x.tolist() == result.variables["t"].tolist()
    assert "t[2]" in result._repr_html_()


def test_a_size_may_be_a_whole_float():
    assert [each.name for each in agps.Variable("t", 1.0, size=2.0).elements()] == ["t[0]", "t[1]"]


def test_whole_numbers_and_bounds_given_beside():
    result = solve(
        lambda x: np.sum((x - [2.2, 9]) ** 2), [agps.Variable("n", 0, size=2, integer=True)], bounds=[(0, 5)]
    )
    assert (result.variables["n"].tolist(), result.variables["n"].dtype.kind) == ([2, 5], "i")


def test_a_study_by_hand_takes_an_array_of_ones_own():
    with agps.Study({"t": np.zeros(2)}, bounds=[(-1, 1)]) as study:
        study.add({"t": [0.5, -0.5]}, -3.0)
        assert study.result.variables["t"].tolist() == [0.5, -0.5]


@pytest.mark.parametrize(
    ("template", "text"),
    [("{{t}}", "1.0 2.5"), ("{{t:.2f,}}", "1.00,2.50"), ("{{2 * t:g\\n}}", "2\n5"), ("{{t[1]}} {{sum(t)}}", "2.5 3.5")],
)
def test_templates(template, text):
    assert Placeholders(["{{", "}}"]).parse(template, ["t"], "deck").fill({"t": np.array([1, 2.5])}) == text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: agps.Variable("t", [1, 2], lower=[0, 0, 0]), "lower of variable 't' is .* a flat list of 2 numbers"),
        (lambda: agps.Variable("t", np.ones((2, 2))), "a flat list of 2 numbers"),
        (lambda: agps.Variable("t", [1, 5], upper=2), r"'t\[1\]' starts at 5"),
        (lambda: agps.Variable("t", 1, size=10**9), "size of variable 't'"),
        (lambda: agps.Variable("t", []), "size of variable 't'"),
        (lambda: solve(sum, [agps.Variable("t", [1, 2]), agps.Variable("t[1]", 0)]), r"2 variables named 't\[1\]'"),
        (
            lambda: solve(sum, {"t": np.ones(2)}, constraints=agps.LinearConstraint({"t": [1]}, 0)),
            "has 1 numbers; give 2",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(agps.ProblemError, match=message):
        make()
