"""A run with several objectives from a problem file, on a real program, and what is shown of it."""

import csv
import io
import json
import re
from pathlib import Path

import pytest
from rich.console import Console

from agps.cli.main import main
from tests.helpers import solve

PROBLEM = """
[variables]
width = { start = 2, lower = 1, upper = 5 }
metal = { start = "lead", choices = ["lead", "steel"] }

[precision]
levels = [10, 1000]

[derived]
mass = "width * (1 + (metal == 'lead'))"

[[constraints]]
output = "sag"
upper = 0.8

[evaluator]
kind = "subprocess"
command = ["sh", "-c", "echo sag = {{1 / width + 1 / eps}}; echo stiffness = {{width ** 0.5}}"]
outputs = { sag = "sag =", stiffness = "stiffness =" }

[options]
objective = ["mass", "stiffness"]
maximize = [false, true]
front_size = 4
accuracy = "2%"
"""


@pytest.fixture
def agps(here, capsys):
    def call(*words, code=0, problem=PROBLEM):
        Path("part.toml").write_text(problem)
        assert main([words[0], "part.toml", *words[1:]]) == code
        return capsys.readouterr()

    return call


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_every_command_gives_the_same_front(agps):
    result = json.loads(agps("run", "--json").out)
    front = result["front"]
    assert [(each["variables"]["metal"], each["eps"]) for each in front] == [("steel", 1000)] * 4
    masses = [each["outputs"]["mass"] for each in front]
    assert (masses[0], masses[-1]) == pytest.approx((1.25, 5), abs=0.08)
    assert max(each["outputs"]["sag"] for each in front) <= 0.8

    assert [float(row["variables.width"]) for row in rows(agps("export", "--front").out)] == masses
    assert len(rows(agps("export").out)) == result["nfev"]
    for text in agps("run").out, agps("report", "--plot", "front.svg").out:
        assert f"front of 4 points: mass {masses[0]:.4g} to 5, stiffness" in text
        table = re.findall(r"^ *(\*?) +(\S+) +\S+ +\S+ +'?steel'?$", text, re.MULTILINE)
        assert [float(mass) for _, mass in table] == pytest.approx(masses, rel=1e-4)
        assert [bool(star) for star, _ in table] == [mass == result["fun"] for mass in masses]
    assert all(word in Path("front.svg").read_text() for word in ("mass", "stiffness", "balanced", "infeasible"))


def test_an_unfinished_run_has_its_rough_front(agps):
    assert "not simulated at the final precision" in agps("run", "--max-evaluations", "9", code=1).out
    assert {row["eps"] for row in rows(agps("export", "--front").out)} == {"10"}
    assert "front of" in agps("report").out


def test_a_run_without_a_feasible_point_has_nothing_to_export(agps):
    problem = PROBLEM.replace("upper = 0.8", "upper = 0")
    assert "no feasible point" in agps("run", "--max-evaluations", "5", code=1, problem=problem).out
    assert "no feasible point yet" in agps("export", "--front", code=2, problem=problem).err
    agps("report", "--plot", "none.svg", problem=problem)


def test_a_misspelt_objective_is_refused_before_any_simulation(agps):
    error = agps("run", code=2, problem=PROBLEM.replace('"stiffness"]', '"stifness"]')).err
    assert re.search("objective 2: .*'stifness'.*stiffness", error)


def test_check_suggests_an_accuracy_that_a_front_takes(agps):
    assert 'accuracy = "1%"' in agps("check", problem=PROBLEM.replace('accuracy = "2%"', "")).out


@pytest.mark.parametrize("width", [40, 100])
def test_the_live_display_draws_the_front(width, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    console = Console(file=io.StringIO(), force_terminal=True, width=width, height=30, no_color=True)
    options = {"bounds": [(0, 1)], "objective": ["mass", "sag", "price"], "front_size": 4, "accuracy": "5%"}
    solve(lambda x: {"mass": x[0], "sag": 1 - x[0], "price": x[0] ** 2}, [0.5], progress=console, **options)
    last = re.sub(r"\x1b\[[\d;?]*[A-Za-z]", "", console.file.getvalue().rpartition("\x1b[2K")[2])
    plots, drawn = 1 if width == 40 else 2, "".join(line for line in last.splitlines() if "│" in line)
    assert (drawn.count("●"), drawn.count("◆")) == (3 * plots, plots)
    assert "front of 4 points" in last
