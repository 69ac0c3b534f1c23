"""`agps sweep` and `agps run --known`, on a real program."""

import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import pytest

from agps.cli.main import main
from tests.helpers import wait_until

PROBLEM = """
[variables]
width = { start = 2, lower = 1, upper = 5 }
metal = { start = "steel", choices = ["steel", "=brass", "6061"] }

[precision]
levels = [10, 20]

[evaluator]
kind = "subprocess"
command = ["sh", "-c", "echo {{width}} >> LOG; echo mass = {{(width - 3) ** 2 + (metal != '=brass') + 1 / eps}}"]
outputs = { mass = "mass =" }
"""
GOAL = '[options]\nobjective = "mass"\nmax_evaluations = 3\n'


@pytest.fixture
def agps(here, capsys):
    def call(*words, code=0, more=""):
        Path("part.toml").write_text(PROBLEM.replace("LOG", str(here / "calls.log")) + more)
        assert main([words[0], "part.toml", *words[1:]]) == code
        return capsys.readouterr()

    return call


def calls():
    return Path("calls.log").read_text().split() if Path("calls.log").exists() else []


def test_a_sweep_writes_a_table_and_a_summary_that_the_report_repeats(agps):
    out, err = agps("sweep", "--grid", "width=3", "--grid", "metal==brass,6061", "--eps", "20", "--plot", "a.svg")
    rows = [
        (row["variables.width"], row["variables.metal"], row["outputs.mass"])
        for row in csv.DictReader(io.StringIO(out))
    ]
    assert rows[:3] == [("1.0", "'=brass", "4.05"), ("1.0", "6061", "5.05"), ("3.0", "'=brass", "0.05")]
    assert "swept 6 points; 6 simulations" in err
    report = agps("report").out
    assert report.startswith("sweep of 6 of 6 points")
    assert all("mass, 0.05 to 5.05: width 93%, metal 7%" in text for text in (err, report))
    assert "explains 93%" in Path("a.svg").read_text()


def test_a_run_begins_at_the_best_point_of_a_table_or_of_the_cache(agps):
    Path("table.csv").write_text(agps("sweep", "--grid", "width=5", "--grid", "metal=3", more=GOAL).out)
    for words, more, width in [
        ((), "", 3),
        (("--no-cache", "--known", "table.csv"), "", 3),
        (("--no-cache",), 'known = "table.csv"', 3),
        (("--no-known",), 'known = "table.csv"', 2),
    ]:
        out, err = agps("run", "--json", *words, more=GOAL + more, code=1)
        assert json.loads(out)["history"][1]["variables"]["width"] == pytest.approx(width, abs=0.5 * (width == 2))
        assert "warning" not in err  # the table beside the problem file is no change of the simulation


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "give --grid NAME=COUNT"),
        (("--grid", "width"), "write width=5 for a count"),
        (("--grid", "width=1:5"), "is '1:5'; give a number"),
        (("--grid", "width=2", "--grid", "width=3"), "twice"),
        (("--grid", "width=2000000"), "2,000,000 points"),
        (("--sample", "3", "--eps", "fine"), "one of the levels [10, 20]"),
        (("--sample", "3", "--plot", "nowhere/a.png"), "does not exist"),
    ],
)
def test_a_slip_is_named_before_any_simulation(agps, words, message):
    assert message in agps("sweep", *words, code=2).err
    assert calls() == []


def test_a_killed_sweep_repeats_no_finished_point(agps):
    agps("sweep", "--grid", "width=1,")
    words = ["sweep", "part.toml", "--grid", "width=41", "--no-verify"]
    with subprocess.Popen([sys.executable, "-m", "agps", *words], stdout=subprocess.DEVNULL) as process:
        wait_until(lambda: len(calls()) > 5)
        process.kill()
    assert len(agps("sweep", *words[2:]).out.splitlines()) == 1 + 41
    assert len(set(calls())) == 41 >= len(calls()) - 1  # one was in flight
