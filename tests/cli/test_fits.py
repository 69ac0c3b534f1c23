"""A calibration from its problem file to its picture."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from agps.cli.main import main
from agps.console.fit_text import drawings, error_text, fit_lines
from agps.problem.goals.fit import Fit, FittedCurve
from tests.helpers import ROOT

pytestmark = pytest.mark.usefixtures("here")
PROBLEM = """
[variables]
slope = { start = 1, lower = 0, upper = 5 }
offset = { start = 0.5, lower = -2, upper = 2 }

[precision]
levels = [4, 8]

[evaluator]
kind = "subprocess"
command = ["awk", "-f", "model.awk"]
templates = { "model.awk" = "model.awk.in" }
outputs = { t = { column = 1 }, "$u$" = { column = 2 } }

[[fit]]
output = "$u$"
along = "t"
data = "data.csv"
columns = { "$u$" = "[red]U" }
sigma = 0.1

[options]
accuracy = 0.001
"""
MODEL = 'BEGIN { for (t = 0; t <= 4; t += 4 / {{eps}}) printf "%g %.15g\\n", t, {{slope}} * t + {{offset}} }'
DATA = "Bench 2\nt [s];[red]U\n3;7,1\n0;1,1\n1;2,9\n1,5;#N/A\n2;4,9\n"


@pytest.fixture
def agps(capsys):
    def call(*words, problem=PROBLEM, data=DATA, code=0):
        Path("p.toml").write_text(problem)
        Path("data.csv").write_text(data)
        if not Path("model.awk.in").exists():
            Path("model.awk.in").write_text(MODEL)
        assert main([words[0], "p.agps" if words[0] == "report" else "p.toml", *words[1:]]) == code, capsys.readouterr()
        return capsys.readouterr()

    return call


def test_run_report_and_json_give_the_same_estimates(agps):
    out, err = agps("run", "--quiet")
    assert "data.csv has 5 rows, of which 1 is skipped: line 6" in err
    assert float(re.search(r"sum_of_squares = (\S+)", out)[1]) == pytest.approx(4, abs=0.002)
    fit = json.loads(agps("run", "--json").out)["fit"]
    assert fit["standard_errors"] == pytest.approx({"slope": 0.1 / 5**0.5, "offset": 0.1 * 0.7**0.5}, rel=0.01)
    assert fit["curves"][0]["measured"] == [7.1, 1.1, 2.9, 4.9]
    report = agps("report", "--plot", "fit.svg").out
    for text in (out, report):
        assert float(re.search(r"slope = (\S+) \+/- 0.045\n", text)[1]) == pytest.approx(2, abs=0.01)
        assert "$u$, 4 measurements: simulated - measured has rms 0.1," in text
    assert "$u$: o measured, . simulated" in report
    assert all(f"<!-- {label} -->" in Path("fit.svg").read_text() for label in ("$u$", "simulated - measured"))


def test_changed_data_reuse_the_simulations_and_raise_no_doubt(agps):
    def run(value, option=""):
        """The start's cost, and how often the simulator has run."""
        data, words = DATA.replace("7,1", value), ("run", "--json", "--max-evaluations", "1")
        out = agps(*words, data=data, problem=PROBLEM + option, code=1).out
        return json.loads(out)["history"][0]["cost"], Path("calls.log").read_text().count("start\n")

    log = 'BEGIN { if ({{slope}} == 1 && {{offset}} == 0.5) print "start" >> "LOG" }'
    Path("model.awk.in").write_text(MODEL + log.replace("LOG", os.path.abspath("calls.log")))
    (before, calls), (after, more_calls) = run("7,1"), run("7,2")
    assert (calls, more_calls) == (1, 1)
    assert after > before
    assert run("7,3", 'depends_on = ["data.csv"]')[1] < run("7,4", 'depends_on = ["data.csv"]')[1]


def test_check_shows_the_data_and_how_the_start_meets_them(agps):
    out, err = agps("check")
    assert re.search(r"4 rows of data.csv:\n +t = 't \[s\]' +\$u\$ = '\[red\]U'\n +3 +7.1\n", out)
    assert "t is measured from 0 to 3, and simulated from 0 to 4" in out
    assert "at worst -3.6, at t = 3" in out
    assert "accuracy = 0.1" in out
    assert (out + err).count("1 is skipped") == 1
    assert "Are both in the same unit?" in agps("check", data="t,[red]U\n0.001,1\n0.002,2\n").out


def test_a_measurement_outside_the_simulation_ends_the_run(agps):
    err = agps("run", data=DATA + "4,5;10\n", code=3).err
    assert "measured at t = 4.5, outside the simulated range from 0 to 4" in err


def test_a_robust_cost_is_not_called_a_sum_of_squares(agps):
    out = agps("run", "--max-evaluations", "1", problem=PROBLEM + 'loss = "huber"', code=1).out
    assert "huber_loss = " in out
    assert "sum_of_squares" not in out


@pytest.mark.parametrize(
    ("old", "new", "fix"),
    [
        ("[[fit]]", "[fit]", "double brackets"),
        ("data =", "file =", "did you mean 'data'"),
        ('"data.csv"', '"date.csv"', "[[fit]] number 1: cannot read the data 'date.csv'"),
        ('along = "t"', 'along = "T"', "along 'T' is neither read nor derived; did you mean 't'"),
        ("sigma = 0.1", 'loss = "huber"', "belongs under [options]"),
        ("accuracy = 0.001", 'loss = "hubert"', "[options] loss is 'hubert'; did you mean 'huber'"),
        ("accuracy = 0.001", 'objective = "t"', "[[fit]] is the objective already"),
        ("accuracy = 0.001", "maximize = true", "a fit makes its residuals small"),
    ],
)
def test_slips_in_the_file(agps, old, new, fix):
    assert fix in agps("check", "--no-run", problem=PROBLEM.replace(old, new), code=2).err


def test_doubtful_estimates_are_named_and_flat_curves_are_drawn():
    errors = {"a": 0.5, "b": 0.25, "held": np.nan, "loose": np.inf}
    correlation, ones = np.full((4, 4), np.nan), np.ones(3)
    correlation[:2, :2] = [[1, -0.99], [-0.99, 1]]
    curves = FittedCurve(None, None, np.arange(1.0, 4), ones, ones), FittedCurve("m", None, *[ones[:1]] * 3)
    fit = Fit(np.zeros(4), 0, errors, correlation, correlation, ("loose",), ("held",), curves)
    assert [error_text(fit, name).split()[:2] for name in errors] == [
        ["+/-", "0.50"],
        ["+/-", "0.25"],
        ["(on", "a"],
        ["(undetermined:", "the"],
    ]
    assert "strongly correlated: a and b (-0.990)" in fit_lines(fit, list(errors))
    (lines,) = drawings(fit)
    assert "".join(lines[1:13]).count("o") == 3


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_ngspice_finds_the_parts_of_the_power_supply():
    """With coarser steps than the example's, which are quicker."""
    problem = shutil.copytree(ROOT / "examples/power_supply", "supply", ignore=shutil.ignore_patterns("*.agps"))
    problem = Path(problem, "problem.toml")
    problem.write_text(problem.read_text().replace("final = 5e-6", "final = 5e-5"))
    result = json.loads(subprocess.check_output([sys.executable, "-m", "agps", "run", problem, "--json", "--quiet"]))
    for name, true in {"R": 1.8, "L": 4.7, "C": 820, "N": 1.7}.items():
        assert abs(result["variables"][name] - true) < 3 * result["fit"]["standard_errors"][name] < 0.1 * true
