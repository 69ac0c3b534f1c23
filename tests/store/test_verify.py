"""A second call on a cache: a changed simulation gives the new optimum, and an unchanged one is not repeated."""

import json
import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import textwrap
import venv
from pathlib import Path

import pandas
import pytest

import agps

POLL = {"x0": [1], "bounds": [(0, 10)], "step": 2, "method": "coordinate", "tol": 1, "cache": "study.agps"}
SPARE = 2  # simulations that a check may take

# Each is a study whose optimum is @@, with the files that it uses.
CHANGES = {
    "a function imported inside the cost": {
        "study.py": """
            def cost(x):
                from physics import centre
                return abs(x[0] - centre())
        """,
        "physics.py": "def centre(): return @@",
    },
    "a function reached through a submodule": {
        "study.py": "import plant.physics\ndef cost(x): return abs(x[0] - plant.physics.centre())",
        "plant/__init__.py": "",
        "plant/physics.py": "def centre(): return @@",
    },
    "an attribute that another object is given too": {
        "study.py": """
            class Solver:
                def solve(self, width): return abs(width - self.load)
            class Model:
                def __init__(self, load): self.load = load
                def __call__(self, x):
                    solver = Solver()
                    solver.load = self.load
                    return solver.solve(x[0])
            cost = Model(@@)
        """
    },
    "a native object that shows no data": {
        "study.py": """
            import numpy as np, scipy.sparse.linalg
            stiffness = scipy.sparse.linalg.splu(scipy.sparse.csc_array(np.diag([@@.0, 1.0])))
            def cost(x): return abs(stiffness.solve(np.array([x[0], 0.0]))[0] - 1)
        """
    },
    "a module named like a standard one": {
        "study.py": "from wave import height\ndef cost(x): return abs(x[0] - height())",
        "wave.py": "def height(): return @@",
    },
    "an object with a method named like a mutator": {
        "study.py": """
            class Controller:
                def __init__(self, setpoint): self.setpoint = setpoint
                def update(self, measured): return self.setpoint - measured
            controller = Controller(@@)
            def cost(x): return abs(controller.update(x[0]))
        """
    },
    "a method of a named tuple": {
        "study.py": """
            import collections
            class Beam(collections.namedtuple("Beam", "length")):
                def best_width(self): return @@ * self.length
            beam = Beam(1.0)
            def cost(x): return abs(x[0] - beam.best_width())
        """
    },
    "a data file that the code names": {
        "study.py": "import numpy\ndef cost(x): return abs(x[0] - numpy.loadtxt('measured.txt'))",
        "measured.txt": "@@",
    },
    "a data file whose name is worked out": {
        "study.py": "import pathlib\ndef cost(x): return abs(x[0] - float(pathlib.Path('data', 'a').read_text()))",
        "data/a": "@@",
    },
}

# Each holds something that differs from one process, or one call, to the next.
UNCHANGED = """
import ctypes, ctypes.util, json, sys, warnings
import agps, pandas, scipy.stats

libm = ctypes.CDLL(ctypes.util.find_library("m"))
libm.hypot.restype, libm.hypot.argtypes = ctypes.c_double, [ctypes.c_double] * 2
history, norm = [], scipy.stats.norm

def native(x): return libm.hypot(x[0] - 3, 1.0)
def new_data_frame(x): return float((pandas.DataFrame({"miss": [x[0] - 2, x[0] - 4]})["miss"] ** 2).sum())
def distribution(x): return -norm.pdf(x[0], loc=3, scale=2)
def printed_log(x):
    history.append(x)
    print(len(history), file=sys.stderr)
    return abs(x[0] - 3)

warnings.simplefilter("ignore")
for cost in [native, new_data_frame, distribution, printed_log, printed_log]:
    result = agps.optimize_sync(cost, [1], method="coordinate", step=2, tol=0.5, cache=f"{cost.__name__}.agps")
    print(json.dumps([cost.__name__, result.x[0], result.nfev]))
"""

pytestmark = pytest.mark.usefixtures("here")


def solve(cost, **options):
    return agps.optimize_sync(cost, **POLL | options)


def unseen(x):
    """It reads the file "centre" in a way that Python does not report, as native code would."""
    return abs(x[0] - os.stat("centre").st_size)


def move_centre(to):
    Path("centre").write_bytes(bytes(to))


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_that_the_code_does_not_show_gives_the_new_optimum(change, here, monkeypatch):
    def run(centre):
        for name, text in CHANGES[change].items():
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(textwrap.dedent(text).replace("@@", str(centre)))
        monkeypatch.syspath_prepend(here)
        try:
            return solve(runpy.run_path("study.py", run_name="study")["cost"]).x
        finally:
            for name in ("physics", "plant", "plant.physics", "wave"):
                sys.modules.pop(name, None)

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delitem(sys.modules, "wave", raising=False)
    assert run(3) == [3]
    with pytest.warns(agps.AgpsWarning, match="differs from the one last run"):
        assert run(7) == [7]


@pytest.mark.slow
def test_what_differs_for_no_real_reason_costs_a_run_no_results(here):
    """In an environment that borrows its libraries from another, so that they are not where its own would be."""
    venv.create("env", symlinks=True)
    link = f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})"
    (next(here.glob("env/lib/*/site-packages")) / "borrowed.pth").write_text(link)
    Path("study.py").write_text(UNCHANGED)
    lines = [subprocess.check_output(["env/bin/python", "-B", "study.py"], text=True) for _ in range(2)]
    calls = [json.loads(line) for line in "".join(lines).splitlines()]
    assert {x for _, x, _ in calls} == {3}
    assert [count > SPARE for *_, count in calls] == [True] * 4 + [False] * 6, calls


def test_a_data_frame_that_was_only_read_is_unchanged():
    def cost(x):
        return float(((x[0] * measured["load"] - measured["sag"]) ** 2).sum())

    measured = pandas.DataFrame({"load": [1.0, 2.0], "sag": [3.0, 6.0]})
    assert solve(cost).nfev > SPARE >= solve(cost).nfev


def test_an_unchanged_finished_run_simulates_nothing_and_says_so():
    def cost(x):
        with open("trace.csv", "a") as trace:  # what it writes itself is no doubt
            print(x[0], file=trace)
        return abs(x[0] - float(Path("centre").read_text()))

    Path("centre").write_text("3")
    solve(cost, depends_on=".")
    trace = Path("trace.csv").read_text()
    Path("centre").write_text("3")  # saved again, but the same
    again = solve(cost, depends_on=".")
    assert (again.x, again.nfev, Path("trace.csv").read_text()) == ([3], 0, trace)
    assert "stored answer of" in again.message


def test_verify_finds_a_change_that_leaves_no_trace_and_keeps_the_old_results():
    move_centre(3)
    solve(unseen)
    assert solve(unseen, verify=True).nfev == SPARE
    move_centre(7)
    assert solve(unseen).x == [3]
    with pytest.warns(agps.AgpsWarning, match=r"verify is on.*a stored point now has cost = 6, not 2"):
        assert solve(unseen, verify=True).x == [7]
    assert solve(unseen).x == [7]
    move_centre(3)
    back = solve(unseen, verify=True)
    assert (back.x, back.nfev <= 2 * SPARE) == ([3], True)


def test_verify_false_trusts_the_cache_and_leaves_the_doubt_for_later():
    def cost(x):
        return abs(x[0] - float(Path("centre").read_text()))

    Path("centre").write_text("3")
    solve(cost)
    Path("centre").write_text("7")
    trusting = solve(cost, verify=False)
    assert (trusting.x, trusting.nfev) == ([3], 0)
    with pytest.warns(agps.AgpsWarning, match="changed: centre"):
        assert solve(cost).x == [7]


@pytest.mark.parametrize(
    "edit",
    [lambda: Path("data/mesh").write_text("fine"), Path("data/mesh").unlink, Path("data/more").touch],
    ids=["edited", "removed", "added"],
)
def test_a_change_in_depends_on_is_a_doubt_that_two_points_settle(edit):
    Path("data").mkdir()
    Path("data/mesh").write_text("rough")
    move_centre(3)
    solve(unseen, depends_on=["data"])
    edit()
    with pytest.warns(agps.AgpsWarning, match="changed: data.m.*came out the same.*To start afresh"):
        assert solve(unseen, depends_on=["data"]).nfev == SPARE
    assert solve(unseen, depends_on=["data"]).nfev == 0
    Path("data/last").touch()
    move_centre(7)
    with pytest.warns(agps.AgpsWarning, match="differs.*changed: data.last"):
        assert solve(unseen, depends_on=["data"]).x == [7]


def test_depends_on_must_exist():
    with pytest.raises(agps.ProblemError, match="'absent', which is no file or folder"):
        solve(unseen, depends_on=["absent"])


def test_the_environment_is_a_doubt_but_none_of_its_values_is_stored(monkeypatch):
    def cost(x):
        return abs(x[0] - float(os.environ["CENTRE"]))

    secrets = {"SERVICE_TOKEN": "first-secret-text", "DATABASE_URL": "db://user:second-secret-text@host"}
    for name, value in (secrets | {"CENTRE": "3.0000"}).items():
        monkeypatch.setenv(name, value)
    solve(cost)
    monkeypatch.setenv("SERVICE_TOKEN", "third-secret-text")
    assert solve(cost).nfev == 0
    monkeypatch.setenv("CENTRE", "7.0000")
    with pytest.warns(agps.AgpsWarning, match="the environment variable CENTRE"):
        assert solve(cost).x == [7]
    stored = b"".join(path.read_bytes() for path in Path("study.agps").rglob("*") if path.is_file())
    assert b"DATABASE_URL" in stored
    assert [text for text in (b"secret-text", b"SERVICE_TOKEN", b"3.0000") if text in stored] == []


def test_a_directory_without_a_record_is_trusted_and_a_damaged_record_is_a_doubt():
    move_centre(3)
    solve(unseen)
    shutil.rmtree("study.agps/simulations")
    assert solve(unseen).nfev == 0
    [record] = Path("study.agps/simulations").iterdir()
    record.write_text("{")
    with pytest.warns(agps.AgpsWarning, match="its record of surroundings"):
        assert solve(unseen).nfev == SPARE
    assert solve(unseen).nfev == 0
