"""Whatever way a change reaches a run, no old answer is served for it."""

import contextlib
import sqlite3
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import agps
from agps.processes import shown_command
from tests.helpers import PYTHON, write

pytestmark = pytest.mark.usefixtures("here")


def optimum(cost, **options):
    return agps.optimize_sync(cost, [1.0], [(0, 9)], accuracy=1e-4, cache="run.agps", **options).x[0]


def check_a_change_from_2_to_4(cost, change):
    assert optimum(cost) == pytest.approx(2, abs=0.05)
    assert optimum(cost) == pytest.approx(2, abs=0.05)  # and nothing is in doubt, or it would warn
    change()
    with pytest.warns(agps.AgpsWarning, match="simulation differs"):
        assert optimum(cost) == pytest.approx(4, abs=0.05)


def test_an_output_that_changed_while_the_goal_did_not_use_it():
    def beam(x):
        return {"mass": (x[0] - 1) ** 2, "sag": (x[0] - float(Path("load").read_text())) ** 2, "clock": time.time()}

    Path("load").write_text("2")
    optimum(beam, objective="sag")
    Path("load").write_text("4.0")
    with pytest.warns(agps.AgpsWarning, match="in all but the unused output"):
        optimum(beam, objective="mass")
    with pytest.warns(agps.AgpsWarning, match="the output 'sag' has changed"):
        optimum(beam, objective="mass", verify=False)
    with pytest.warns(agps.AgpsWarning, match="an earlier check saw the output 'sag' change"):
        assert optimum(beam, objective="sag") == pytest.approx(4, abs=0.01)


def test_a_derived_function_that_reads_a_file():
    def beam(x):
        return {"mass": (x[0] - 1) ** 2, "sag": (x[0] - 3) ** 2}

    derived = {"cost": lambda mass, sag: mass + float(Path("weight").read_text()) * sag}
    Path("weight").write_text("1")
    assert optimum(beam, derived=derived) == pytest.approx(2, abs=0.02)
    Path("weight").write_text("9")
    with pytest.warns(agps.AgpsWarning, match="derived gives other values"):
        assert optimum(beam, derived=derived) == pytest.approx(2.8, abs=0.02)
    assert optimum(beam, derived=derived) == pytest.approx(2.8, abs=0.02)
    Path("weight").write_text("1")
    assert optimum(beam, derived=derived) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    "how",
    [
        {"args": [*PYTHON, "run.py"], "cwd": "model"},
        {"args": f"cd model&&{shown_command(PYTHON)} run.py", "shell": True},
    ],
)
def test_a_script_that_is_started_in_another_folder(how):
    script = write(Path("model"), {"run.py": "print(2)"}) / "run.py"
    check_a_change_from_2_to_4(
        lambda x: (x[0] - float(subprocess.check_output(**how))) ** 2, lambda: script.write_text("print(4.0)")
    )


def test_data_that_are_mapped_into_memory():
    np.array([2.0]).tofile("loads.bin")
    check_a_change_from_2_to_4(
        lambda x: (x[0] - np.memmap("loads.bin", float)[0]) ** 2, lambda: np.array([4.0, 0]).tofile("loads.bin")
    )


def test_a_database_that_is_opened_by_its_uri():
    def execute(statements):
        with contextlib.closing(sqlite3.connect("my loads.db")) as database:
            database.executescript(statements)

    def cost(x):
        with contextlib.closing(sqlite3.connect("file:my%20loads.db?mode=ro", uri=True)) as database:
            return (x[0] - database.execute("select load from loads").fetchone()[0]) ** 2

    execute("create table loads(load); insert into loads values (2);")
    check_a_change_from_2_to_4(cost, lambda: execute("update loads set load = 4;"))


@pytest.mark.parametrize("folder", ["cases", "."])
def test_a_new_file_in_a_folder_that_the_cost_lists(folder):
    def cost(x):
        return sum((x[0] - float(each.read_text())) ** 2 for each in Path(folder).glob("*.txt"))

    write(Path(folder), {"wind.txt": "2"})
    check_a_change_from_2_to_4(cost, lambda: write(Path(folder), {"snow.txt": "6"}))
