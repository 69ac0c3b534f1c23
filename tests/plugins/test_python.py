import _thread
import ctypes
import importlib.util
import logging
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import agps
from agps.testing import ArrayContract, CaseContract, EvaluatorContract, SeedContract
from agps_python import PythonEvaluator
from tests.helpers import Events, is_running, wait_until
from tests.plugins import costs


def search(evaluator, **options):
    return agps.optimize_sync(evaluator, [0], step=1, method="coordinate", tol=1, **options)


class TestContract(EvaluatorContract):
    @pytest.fixture
    def evaluator(self, tmp_path):
        return PythonEvaluator(costs.contract_cost(tmp_path))


class TestCases(CaseContract):
    @pytest.fixture(params=[costs.in_a_case, costs.named_setting])
    def evaluator(self, request):
        return PythonEvaluator(request.param)


class TestSeeds(SeedContract):
    @pytest.fixture
    def evaluator(self):
        return PythonEvaluator(costs.seeded)


class TestArrays(ArrayContract):
    @pytest.fixture
    def evaluator(self):
        return PythonEvaluator(costs.arrays)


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
    assert ("0xC0000005" if sys.platform == "win32" else "was killed by SIGSEGV") in errors[1]
    assert errors[-2].startswith("KeyError: 'missing'")
    assert f"line {cost.__code__.co_firstlineno + 6}, in cost" in errors[-2]
    out, err = capsys.readouterr()
    assert (out, "from Python\nfrom native code\n" in err) == ("", True)


@pytest.mark.slow
def test_a_slow_import_counts_neither_to_the_time_out_nor_to_the_duration(here):
    (here / "heavy.py").write_text("import time\ntime.sleep(1.2)\ndef cost(x):\n    return x[0] ** 2\n")
    result = search(PythonEvaluator("heavy:cost"), timeout=1, workers=2)
    assert result.failed == 0
    assert max(each.duration for each in result.history) < 1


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


@pytest.fixture
def load(here, monkeypatch):
    """Loads a module by its path, as importlib documents. Its file's name is not one that could be imported."""

    def load(text):
        Path("beam-v2.py").write_text(text)
        spec = importlib.util.spec_from_file_location("beam", here / "beam-v2.py")
        monkeypatch.setitem(sys.modules, "beam", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module

    return load


@pytest.mark.parametrize(
    "change",
    [lambda beam: setattr(beam, "CENTRE", 3), lambda beam: setattr(beam.Steel, "shift", 2)],
    ids=["a global", "a class attribute"],
)
def test_workers_have_the_settings_that_the_caller_made(load, change):
    beam = load("CENTRE = 1\nclass Steel: shift = 0\ndef cost(x): return abs(x[0] - CENTRE - Steel.shift)")
    change(beam)
    assert search(PythonEvaluator(beam.cost)).x == [3]


def test_workers_do_not_see_an_edit_that_the_caller_has_not_loaded(load):
    beam = load("def cost(x): return abs(x[0] - 1)")
    Path("beam-v2.py").write_text("def cost(x): return abs(x[0] - 3)")
    assert search(PythonEvaluator(beam.cost)).x == [1]


@pytest.mark.anyio
@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_workers_that_are_warm_from_an_earlier_run_do_not_keep_its_settings():
    centre = [1]
    async with PythonEvaluator(lambda x: abs(x[0] - centre[0])) as evaluator:
        for centre[0] in (1, 2):
            assert (await agps.optimize(evaluator, [0], step=1, method="coordinate", tol=1)).x == centre


def test_a_file_that_a_worker_reads_is_watched(here):
    evaluator = PythonEvaluator(lambda x: abs(x[0] - float(Path("centre").read_text())))
    Path("centre").write_text("2")
    search(evaluator, cache="cache")
    assert not [each for each in evaluator.depends_on() if Path(each).is_dir()]
    assert search(evaluator, cache="cache").nfev == 0
    Path("centre").write_text("3")
    with pytest.warns(agps.AgpsWarning, match="changed: centre"):
        assert search(evaluator, cache="cache").x == [3]


def test_what_a_worker_logs_reaches_the_callers_handlers(caplog):
    def cost(x):
        logger = logging.getLogger("model")
        logger.debug("too fine")
        logger.info("solving at %g", x[0])
        logger.info("a wrong format: %d", "text")
        logger.error("trouble", exc_info=KeyError("mesh"))
        return 0

    with caplog.at_level(logging.INFO, "model"):
        assert search(PythonEvaluator(cost, quiet=True), max_evaluations=1).failed == 0
    assert caplog.record_tuples == [("model", logging.INFO, "solving at 0"), ("model", logging.ERROR, "trouble")]
    assert "KeyError: 'mesh'" in caplog.text


@pytest.mark.parametrize("signal", [agps.Stop, StopIteration])
def test_a_worker_takes_names_survives_exit_and_can_stop_the_run(signal):
    def cost(x0):
        if x0 == -3:
            raise signal
        return sys.exit(4) if x0 == 1 else x0

    result = search(PythonEvaluator(agps.by_name(cost)))
    assert (result.status, result.x) == ("stopped", [-2])
    assert [each.error.splitlines()[0] for each in result.history if each.error] == ["SystemExit: 4"]


def test_masks_units_and_errors_keep_their_meaning():
    class LicenceError(agps.EvaluatorUnavailableError):
        pass

    def cost(x):
        if x[0] == -2:
            raise LicenceError("no licence is free")
        return np.ma.masked if x[0] == 1 else costs.strain(x[0])

    events = Events()
    with pytest.raises(agps.EvaluatorUnavailableError, match=r"^no licence is free$"):
        search(PythonEvaluator(cost), callback=events)
    ended = [each.evaluation for each in events.of(agps.events.EvaluationEnded)]
    assert "masked" in ended[1].error
    assert ended[2].cost == -0.001


def test_arrays_of_other_kinds_keep_their_meaning():
    def cost(x):
        curves = {"masked": np.ma.masked_equal([1, 2], 2), "strains": [costs.strain(2)] * 2, "range": range(2)}
        return {"cost": 0, **curves}

    outputs = search(PythonEvaluator(cost), max_evaluations=1).outputs
    assert repr([outputs[name].tolist() for name in ("masked", "strains", "range")]) == (
        "[[1.0, nan], [0.002, 0.002], [0.0, 1.0]]"
    )


@pytest.mark.parametrize("function", [costs.beam, "tests.plugins.costs:beam"], ids=["object", "named"])
def test_choices_and_derived_values_reach_a_function_by_name(function, tmp_path):
    costs.check_beam(PythonEvaluator(function), tmp_path)


@pytest.mark.parametrize("ending", ["stop", "max_time", "interrupt"])
def test_a_worker_that_hangs_in_an_import_ends_with_the_set_up(here, monkeypatch, ending):
    (here / "hangs.py").write_text("import os, time\nos.mkdir(f'pid-{os.getpid()}')\ntime.sleep(100)\n")
    monkeypatch.setattr("agps.runtime.halting.SET_UP_GRACE", 0.01)
    evaluator, stop = PythonEvaluator("hangs:cost"), threading.Event()

    def end():
        wait_until(lambda: any(here.glob("pid-*")))
        stop.set() if ending == "stop" else _thread.interrupt_main()

    if ending == "max_time":
        result = search(evaluator, max_time=1.5)
    else:
        threading.Thread(target=end).start()
        try:
            result = search(evaluator, **{"stop": stop} if ending == "stop" else {})
        except KeyboardInterrupt as interrupt:
            result = interrupt.result
    assert result.status == ("max_time" if ending == "max_time" else "stopped")
    assert not any(is_running(int(each.name.removeprefix("pid-"))) for each in here.glob("pid-*"))


def test_what_a_worker_prints_comes_through_as_it_is(capfd):
    def chatty(x):
        print("solved for", int(x[0]))
        return x[0]

    agps.sweep_sync(PythonEvaluator(chatty), [1.0], [(1, 3)], grid={"x0": 3})
    assert capfd.readouterr().err.splitlines() == ["solved for 1", "solved for 2", "solved for 3"]


def test_a_scripts_cost_with_a_pool_of_its_own_is_told_to_move_to_a_module(tmp_path):
    (tmp_path / "fit.py").write_text(
        "import multiprocessing, agps, agps_python\n"
        "def misfit(x): return x ** 2\n"
        "def cost(x):\n"
        "    with multiprocessing.get_context('fork').Pool(1) as pool: return sum(pool.map(misfit, x))\n"
        "agps.optimize_sync(agps_python.PythonEvaluator(cost), [0.5])\n"
    )
    done = subprocess.run([sys.executable, "fit.py"], cwd=tmp_path, capture_output=True, text=True)
    assert "move those functions into a module" in done.stderr


def test_a_process_keeps_its_worker_number():
    def cost(a, worker):
        time.sleep(0.01 * (a % 3))
        return {"given": worker, "opened": int(os.environ.setdefault("CARD_IN_USE", str(worker)))}

    table = agps.sweep_sync(PythonEvaluator(agps.by_name(cost)), {"a": 0}, grid={"a": range(24)}, workers=2)
    assert {(each.outputs["given"], each.outputs["opened"]) for each in table} == {(0, 0), (1, 1)}


def test_a_pickle_of_the_scripts_own_class_is_explained():
    evaluator = PythonEvaluator(lambda x: __import__("pickle").loads(b"c__main__\nRig\n."))
    with pytest.raises(agps.EvaluationError, match="move those functions into a module, and any classes"):
        agps.optimize_sync(evaluator, [1.0])
