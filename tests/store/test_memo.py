"""A result is used again exactly when the simulation, the point and the precision are the same."""

import functools
import pickle
import sqlite3
import subprocess
import sys

import numpy as np
import pytest

import agps
from agps.identity.fingerprint import fingerprint_of
from tests.helpers import ALL_METHODS, bowl, rough_bowl, solve

PRECISION = agps.Precision(1e-2, 1e-5)


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("workers", [1, 4])
def test_a_second_run_evaluates_nothing(tmp_path, method, workers):
    first, second = (
        solve(rough_bowl, [2, 2], precision=PRECISION, cache=tmp_path, method=method, workers=workers) for _ in range(2)
    )
    assert first.nfev > second.nfev == 0
    assert (second.x.tolist(), second.fun, second.nit, second.success) == (first.x.tolist(), first.fun, first.nit, True)


def test_one_point_in_any_spelling_is_one_simulation(tmp_path):
    spellings = [([1, 0], 1), ([1.0, -0.0], 1.0), (np.array([1, 0], np.float32), np.int64(1))]
    runs = [
        solve(bowl, x0, precision=eps, step=i + 1, target=9, cache=tmp_path) for i, (x0, eps) in enumerate(spellings)
    ]
    assert [run.nfev for run in runs] == [1, 0, 0]


def test_a_changed_simulation_gets_no_stale_value_and_is_told_why(tmp_path):
    def shifted(shift):
        return lambda x: (x[0] - shift) ** 2

    agps.optimize_sync(shifted(1), [0], tol=0.01, cache=tmp_path)
    with pytest.warns(agps.AgpsWarning, match="changed: the value of 'shift'"):
        assert agps.optimize_sync(shifted(2), [0], tol=0.01, cache=tmp_path).x == pytest.approx([2], abs=0.01)
    assert agps.optimize_sync(shifted(1), [0], tol=0.01, cache=tmp_path).nfev == 0


def test_a_changed_variable_order_gets_no_stale_value(tmp_path):
    a, b = agps.Variable("a", 1), agps.Variable("b", 1)
    solve(bowl, [a, b], target=9, cache=tmp_path)
    with pytest.warns(agps.AgpsWarning, match="names or order"):
        assert solve(bowl, [b, a], target=9, cache=tmp_path).nfev == 1


def define(source):
    namespace = {"__name__": "notebook", "np": np, "functools": functools}
    exec(source, namespace)
    return namespace["cost"]


@pytest.mark.parametrize(
    "source",
    [
        "cost = lambda x: x + %d",
        "def cost(x, shift=%d): return x + shift",
        "SHIFT = %d\ndef cost(x): return [x + SHIFT for _ in x]",
        "def helper(): return %d\ndef cost(x): return helper()",
        "DATA = np.r_[np.zeros(5000), %d, np.zeros(5000)]\ndef cost(x): return DATA @ x",
        "P = {'k': %d}\ndef cost(x):\n P['x'] = x\n return P['k']",
        "cost = functools.partial(lambda k, x: k * x, %d)",
        "@functools.cache\ndef helper(): return %d\ndef cost(x): return helper()",
        "class M:\n def __init__(s): s.k = 1\n def run(s, x): return s.k\nm = M()\nm.k = %d\ncost = m.run",
        "class M:\n K = %d\n def __call__(s, x): return s.K\ncost = M()",
        "from scipy.interpolate import CubicSpline as S\ns = S([0, 1], [0, %d])\ncost = lambda x: s(x)",
        "from fractions import Fraction\nk = Fraction(%d, 7)\ncost = lambda x: k",
        "def cost(x): ...\ncost.fingerprint = 'v%d'",
    ],
)
def test_the_fingerprint_follows_code_and_data(source):
    assert fingerprint_of(define(source % 1)) == fingerprint_of(define("\n\n# moved\n" + source % 1))
    assert fingerprint_of(define(source % 1)) != fingerprint_of(define(source % 2))


@pytest.mark.parametrize(
    "source",
    [
        "log = []\ndef cost(x): log.append(x)",
        "count = [0]\ndef cost(x): count[0] += 1",
        "count = 0\ndef cost(x):\n global count\n count += 1",
        "class M:\n def __call__(s, x):\n  s.n += 1\n  s.log.append(x)\ncost = M()\ncost.n, cost.log = 0, []",
    ],
)
def test_the_fingerprint_ignores_counters_and_logs(source):
    cost = define(source)
    before = fingerprint_of(cost)
    cost(1)
    assert fingerprint_of(cost) == before


def test_the_fingerprint_is_the_same_in_another_process():
    script = """
import logging, threading, numpy as np, agps.identity.fingerprint
from scipy.integrate import solve_ivp
log, lock, names, rng = logging.getLogger("a"), threading.Lock(), {"a", "b", "c"}, np.random.default_rng(1)
print(agps.identity.fingerprint.fingerprint_of(lambda x: (log, lock, names, rng, solve_ivp, np.sin, x in {"d", "e"})))
"""
    assert len({subprocess.check_output([sys.executable, "-c", script]) for _ in range(2)}) == 1


def test_nothing_from_disk_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    solve(bowl, [2], cache=tmp_path)
    database = sqlite3.connect(tmp_path / "index" / "cache.db")
    with database:
        database.execute("UPDATE Cache SET mode = 4, value = ?", [pickle.dumps(Trap())])
    database.close()
    with pytest.warns(agps.AgpsWarning, match="damaged"):
        assert solve(bowl, [2], step=1, target=9, cache=tmp_path).nfev == 0
    assert not (tmp_path / "sprung").exists()


@pytest.mark.filterwarnings("error")
def test_mending_a_start_that_failed_is_no_change_to_warn_of(tmp_path):
    with pytest.raises(agps.EvaluationError):
        agps.optimize_sync(lambda x: x[5], [1], cache=tmp_path)
    assert agps.optimize_sync(lambda x: x[0] ** 2, [1], cache=tmp_path, tol=0.1).success
