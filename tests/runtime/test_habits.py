"""What a cost may take, return, share or raise when it was written with other libraries in mind."""

import sys
import time

import numpy as np
import pint
import pytest

import agps
from agps.plugin import WithUnit
from tests.helpers import bowl, solve

POLL = {"step": 1, "method": "coordinate", "tol": 1}


def test_by_name_passes_integers_as_ints_and_eps_by_its_name():
    seen = []

    def cost(eps, ribs, width):
        seen.append((type(ribs), eps))
        return abs(width - 2) + abs(ribs - 3)

    x0 = [agps.Variable("width", 0, step=1), agps.Variable("ribs", 1, 0, 5, integer=True)]
    result = agps.optimize_sync(agps.by_name(cost), x0, precision=0.5, method="coordinate", tol=1)
    assert (result.variables, set(seen)) == ({"width": 2, "ribs": 3}, {(int, 0.5)})


def test_by_name_takes_an_async_function_and_starts_by_name():
    async def cost(a, b):
        return abs(a - 1) + abs(b)

    assert agps.optimize_sync(agps.by_name(cost), {"b": 2, "a": 0}, **POLL).variables == {"b": 0, "a": 1}


@pytest.mark.parametrize(
    ("function", "precision", "message"),
    [(lambda widht: 0, None, "did you mean 'widht'"), (lambda width: 0, 0.1, "parameter named eps")],
)
def test_by_name_refuses_other_parameters(function, precision, message):
    with pytest.raises(agps.ProblemError, match=message):
        agps.optimize_sync(agps.by_name(function), {"width": 1}, precision=precision)


@pytest.mark.parametrize("run", [solve, agps.optimize_sync], ids=["async", "thread"])
@pytest.mark.parametrize("signal", [agps.Stop, StopIteration])
def test_a_cost_can_stop_the_run(run, signal):
    def cost(x):
        if x[0] == 3:
            raise signal
        return -x[0]

    result = run(cost, [0], **POLL)
    assert (result.status, result.x, result.failed) == ("stopped", [2], 0)


def test_an_iterator_that_runs_dry_only_fails_its_point():
    result = solve(lambda x: next(iter([-x[0]] * int(x[0] < 3))), [0], **POLL)
    assert (result.x, result.failed) == ([2], 1)


@pytest.mark.parametrize("signal", [agps.Stop, StopIteration])
def test_a_callback_can_stop_the_run(signal):
    def enough(event):
        if isinstance(event, agps.events.Iteration) and event.number >= 3:
            raise signal

    result = solve(bowl, [3, 3], callback=enough)
    assert (result.status, result.nit) == ("stopped", 3)


@pytest.mark.parametrize("run", [solve, agps.optimize_sync], ids=["async", "thread"])
def test_a_model_that_calls_exit_fails_its_point(run):
    result = run(lambda x: sys.exit() if x[0] > 0 else abs(x[0] + 2), [0], **POLL)
    assert result.x == [-2]
    assert ["exit" in each.error.lower() for each in result.history if each.error] == [True]


def test_a_masked_cost_is_not_read_as_zero():
    result = solve(lambda x: np.ma.masked_invalid([np.nan if x[0] > 0 else 1 + abs(x[0] + 2)]).mean(), [0], **POLL)
    assert (result.x, result.fun) == ([-2], 1)
    assert ["masked" in each.error for each in result.history if each.error] == [True]


def test_units_that_cancel_are_converted():
    def bar(x):
        return {"cost": x[0], "strain": pint.Quantity(6 / x[0], "mm/m")}

    result = solve(bar, [5], bounds=[(1, 10)], constraints=agps.OutputConstraint("strain", upper=0.002), tol=1e-3)
    assert result.x == pytest.approx([3], abs=0.05)


@pytest.mark.parametrize("quantity", [pint.Quantity, WithUnit])
def test_a_unit_that_changes_ends_the_run_if_the_goal_uses_it(quantity):
    def power(x):
        return quantity(950, "W") if x[0] == 0 else quantity(1.2, "kW")

    with pytest.raises(agps.ProblemError, match=r"came as 1\.2 k.*converts no units"):
        solve(power, [0], **POLL)
    with pytest.warns(agps.AgpsWarning, match="recorded as NaN"):
        result = solve(lambda x: {"cost": abs(x[0] - 1), "power": power(x)}, [0], **POLL)
    assert np.isnan(result.outputs["power"])


def test_a_unit_is_remembered_from_call_to_call(tmp_path):
    def power(x):
        return WithUnit(-x[0], "W" if x[0] < 2 else "kW")

    agps.optimize_sync(power, [0], max_evaluations=2, cache=tmp_path, **POLL)
    with pytest.raises(agps.ProblemError, match="earlier in W"):
        agps.optimize_sync(power, [0], cache=tmp_path, **POLL)


class Model:
    def run(self):
        time.sleep(0.01)
        return bowl(self.parameters)


def test_a_model_shared_by_threads_gives_no_point_the_cost_of_another():
    def cost(x):
        model.parameters = x
        return model.run()

    model = Model()
    with pytest.warns(agps.AgpsWarning, match="disturb each other.*model.parameters.*PythonEvaluator"):
        result = agps.optimize_sync(cost, [3, 3], workers=4, **POLL)
    assert result.x.tolist() == [1, 0]
    assert all(each.cost in (None, bowl(each.x)) for each in result.history)


def test_a_cost_that_only_remembers_its_last_point_keeps_its_workers():
    def cost(x):
        model.parameters = x
        time.sleep(0.01)
        return bowl(x)

    model = Model()
    assert agps.optimize_sync(cost, [3, 3], workers=4, **POLL).x.tolist() == [1, 0]  # a warning would raise


def test_one_generous_bound_does_not_leave_its_variable_at_the_start_in_silence(recwarn):
    x0 = [agps.Variable("gain", 3, 0, 5), agps.Variable("delay", 3, 0, 1e6)]
    options = {"precision": agps.Precision(1e-2, 1e-6), "max_evaluations": 300}
    result = solve(lambda x, eps: (x[0] - 1) ** 2 + 3 * (x[1] - 2) ** 2 + 0.5 + eps, x0, **options)
    said = " ".join([result.message, *(str(each.message) for each in recwarn)])
    assert result.x == pytest.approx([1, 2], abs=0.05) or ("delay" in said and "step" in said)
