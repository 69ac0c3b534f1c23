import ctypes
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import agps
from agps.testing import EvaluatorContract, simulate
from agps_python import PythonEvaluator
from tests.helpers import is_running


def search(evaluator, **options):
    return agps.optimize_sync(evaluator, [0], step=1, method="coordinate", tol=1, **options)


class TestContract(EvaluatorContract):
    @pytest.fixture
    def evaluator(self, tmp_path):
        return PythonEvaluator(lambda x, eps: simulate(*x.tolist(), eps, tmp_path))


def test_one_warm_worker_serves_a_serial_run():
    result = search(PythonEvaluator(lambda x: {"cost": (x[0] - 3) ** 2, "pid": os.getpid()}))
    assert result.x == [3]
    [pid] = {int(each.outputs["pid"]) for each in result.history}
    assert pid != os.getpid()
    assert not is_running(pid)


def test_a_function_of_the_main_script_needs_no_guard():
    script = """
import agps, agps_python
SHIFT = 2
async def cost(x): return abs(x[0] - SHIFT)
print(agps.optimize_sync(agps_python.PythonEvaluator(cost), [0], step=1, method="coordinate", tol=1).x)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[2.]\n"


def test_a_named_function_is_fingerprinted_by_its_code(here):
    Path("model.py").write_text("def cost(x): return abs(x[0] - 2)")
    assert search(PythonEvaluator("model:cost"), cache="cache").x == [2]
    Path("model.py").write_text("def cost(x): return abs(x[0] - 3)")
    with pytest.warns(agps.AgpsWarning, match="the function's code"):
        assert search(PythonEvaluator("model:cost"), cache="cache").x == [3]


def test_prints_crashes_and_tracebacks(capsys):
    def cost(x):
        print("from Python")
        os.write(1, b"from native code\n")
        if x[0] == 1:
            ctypes.string_at(0)
        if x[0] == -2:
            return {}["missing"]
        return x[0]

    result = search(PythonEvaluator(cost))
    errors = {each.x[0]: each.error for each in result.history}
    assert result.x == [-1]
    assert "was killed by SIGSEGV" in errors[1]
    assert errors[-2].startswith("KeyError: 'missing'")
    assert f"line {cost.__code__.co_firstlineno + 6}, in cost" in errors[-2]
    out, err = capsys.readouterr()
    assert (out, "from Python\nfrom native code\n" in err) == ("", True)


def test_a_time_out_ends_the_functions_own_children(tmp_path):
    def cost(x):
        if x[0] == 1:
            subprocess.run(["sh", "-c", 'echo $$ > "$0/pid"; exec sleep 60', tmp_path])
        return abs(x[0])

    assert search(PythonEvaluator(cost), timeout=3).failed == 1
    assert not is_running(int((tmp_path / "pid").read_text()))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("model.cost", "module:function"),
        ("absent:cost", "No module named 'absent'"),
        ("math:cost", "no attribute 'cost'"),
        ("textwrap:indent", r"is called with \(x\)"),
        (lambda x, held=threading.Lock(): 0, "cannot be sent to a worker"),  # noqa: B008
    ],
)
def test_a_wrong_function_is_refused(function, message):
    with pytest.raises(agps.ProblemError, match=message):
        search(PythonEvaluator(function))
