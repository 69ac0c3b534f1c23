"""The same call on the same cache goes on where the last one stopped, however it stopped."""

import random
import shutil
import warnings

import numpy as np
import pytest
import trio

import agps
from tests.helpers import ALL_METHODS, ROOT, Events, bowl, points, rough_bowl, rough_valley, scatter, simulate, solve
from tests.store import killing, sample_run

PRECISION = agps.Precision(1e-2, 1e-5)


@pytest.mark.parametrize("kind", ["model", "hooke-jeeves", "fit", "sweep"])  # the `kills` benchmark has all kinds
@pytest.mark.slow
def test_sigkill_at_random_moments_loses_nothing_and_changes_nothing(tmp_path, kind):
    unbroken, _ = killing.Job(tmp_path / "unbroken", kind).finish()
    kills, answer = killing.kill_until_done(tmp_path / "broken", kind, random.Random(2), most=2)
    assert kills == 2
    assert answer == unbroken


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_run_in_parts_has_the_iterates_of_a_whole_one(tmp_path, method):
    options = {"precision": PRECISION, "method": method, "deterministic": True}
    whole, last = Events(), Events()
    history = solve(rough_bowl, [2, 2, 2], callback=whole, **options).history
    change = next(number for number, each in enumerate(history) if each.eps != history[0].eps)
    budgets = sorted({change, change + 1, 30, len(history) - 1})
    parts = [solve(rough_bowl, [2, 2, 2], cache=tmp_path, max_evaluations=most, **options) for most in budgets]
    assert sum(part.nfev for part in parts) == budgets[-1]
    assert solve(rough_bowl, [2, 2, 2], cache=tmp_path, workers=3, callback=last, **options).success
    assert last.iterates == whole.iterates


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_parallel_run_resumes_along_the_path_that_it_took(tmp_path, method):
    async def cost(x, eps):
        await trio.sleep(scatter(x) / 500)
        return rough_bowl(x, eps)

    first, second = Events(), Events()
    options = {"precision": PRECISION, "method": method, "cache": tmp_path}
    trio.run(lambda: agps.optimize(cost, [2, 2, 2], workers=4, max_evaluations=50, callback=first, **options))
    assert trio.run(lambda: agps.optimize(cost, [2, 2, 2], workers=7, callback=second, **options)).success
    assert first.iterates == second.iterates[: len(first.iterates)] != []


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_tighter_final_precision_continues(tmp_path, method):
    solve(rough_bowl, [2, 2], precision=PRECISION, cache=tmp_path, method=method)
    tighter = {"precision": agps.Precision(1e-2, 1e-8), "cache": tmp_path, "method": method}
    result = solve(rough_bowl, [2, 2], **tighter)
    assert (result.success, result.eps) == (True, 1e-8)
    assert max(bowl(each.x) for each in result.history if each.status == "finished") < 0.1 * bowl([2, 2])
    assert solve(rough_bowl, [2, 2], **tighter).nfev == 0


def test_another_start_or_method_reuses_what_is_cached(tmp_path):
    known = set(points(solve(bowl, [2, 2], step=1, method="coordinate", cache=tmp_path)))
    for x0, method in [([1, 2], "coordinate"), ([2, 2], "hooke-jeeves")]:
        history = solve(bowl, x0, step=1, method=method, cache=tmp_path).history
        assert {each.status for each in history if each.x in known} == {"cached"}


def test_a_replay_that_diverges_goes_on_from_the_best_known_point(tmp_path, monkeypatch):
    first = solve(rough_bowl, [5, 5, 5], precision=PRECISION, cache=tmp_path, max_evaluations=40)
    monkeypatch.setattr("agps.search.constants.RESHAPE", 0.51)  # as a later release might
    with pytest.warns(agps.AgpsWarning, match="best known point"):
        second = solve(rough_bowl, [5, 5, 5], precision=PRECISION, cache=tmp_path)
    assert second.success
    assert max(bowl(each.x) for each in second.history if each.status == "finished") < 0.1 * bowl([5, 5, 5])
    assert second.fun <= first.fun + first.eps
    assert solve(rough_bowl, [5, 5, 5], precision=PRECISION, cache=tmp_path).nfev == 0


def test_failed_points_are_tried_again_on_request_only(tmp_path):
    def run(licensed, **options):
        async def cost(x):
            return bowl(x) if licensed or x[0] > 1.5 else None

        cost.fingerprint = "bowl"
        return simulate(cost, [2], step=1, tol=0.01, method="coordinate", cache=tmp_path, **options)

    assert run(False).failed
    assert run(True).nfev == 0
    with pytest.warns(agps.AgpsWarning, match="had failed has turned out better"):
        assert run(True, retry_failed=True).x == pytest.approx([0.7], abs=0.01)
    assert (run(True).nfev, run(True).x) == (0, pytest.approx([0.7], abs=0.01))


def test_an_interrupted_retry_is_not_forgotten(tmp_path):
    def run(broken, **options):
        async def cost(x, eps):
            return None if broken and x[0] >= 3 else (x[0] - 5) ** 2

        cost.fingerprint = "parabola"
        return simulate(cost, [0], bounds=[(0, 8)], precision=PRECISION, cache=tmp_path, **options)

    first = run(True)
    with pytest.warns(agps.AgpsWarning, match="not tried again; raise max_evaluations"):
        run(False, retry_failed=True, max_evaluations=first.nfev)
    with pytest.warns(agps.AgpsWarning, match="not tried again; raise max_work"):
        run(False, retry_failed=True, max_work=first.work)
    stopped = run(False, retry_failed=True, callback=lambda event: isinstance(event, agps.events.EvaluationEnded))
    assert (stopped.status, stopped.nfev) == ("stopped", 1)
    with pytest.warns(agps.AgpsWarning, match="turned out better"):
        assert run(False).fun < first.fun


@pytest.mark.parametrize("at_the_last", [False, True])
def test_a_stop_during_the_replay_returns_the_best_stored_point(tmp_path, at_the_last):
    def stop(event):
        return isinstance(event, agps.events.Iteration) and (event.number == finished.nit or not at_the_last)

    options = {"precision": PRECISION, "cache": tmp_path}
    finished = solve(rough_bowl, [2, 2], **options)
    stopped = solve(rough_bowl, [2, 2], callback=stop, **options)
    assert (stopped.status, stopped.fun, stopped.eps) == ("stopped", finished.fun, finished.eps)


def test_a_finished_run_opens_with_all_its_events_and_no_search(tmp_path, monkeypatch):
    first, second = Events(), Events()
    finished = solve(rough_bowl, [2, 2], precision=PRECISION, cache=tmp_path, callback=first)
    monkeypatch.delattr("agps.search.algorithm.Search.tell")
    opened = solve(rough_bowl, [2, 2], precision=PRECISION, cache=tmp_path, callback=second)
    assert (opened.nfev, opened.nit, opened.fun, points(opened)) == (0, finished.nit, finished.fun, points(finished))
    assert second.iterates == first.iterates


def test_a_time_limit_that_passes_while_the_cache_opens(tmp_path):
    assert agps.optimize_sync(bowl, [2], max_time=1e-6, cache=tmp_path).status == "max_time"


@pytest.mark.filterwarnings("ignore:the stored run cannot be followed")
def test_a_run_stored_in_format_1_opens_whole_and_resumes(tmp_path):
    cache = shutil.copytree(ROOT / "tests/store/format_1", tmp_path / "cache")
    stored = agps.load(cache)
    assert (stored.state, stored.end.status, stored.start.names) == ("ended", "max_evaluations", ("a", "b"))
    assert [each.number for each in stored.history] == list(range(1, 13))
    finished = [each for each in stored.history if each.status == "finished"]
    assert [each.outputs for each in finished] == [sample_run.outputs(each.x, each.eps) for each in finished]
    assert [each.error for each in stored.history if each not in finished] == ["no mesh for a > 2.5"]

    with pytest.warns(agps.AgpsWarning, match="rebuilding it"):
        resumed = sample_run.run(cache)
    assert resumed.success
    new = {(each.x, each.eps) for each in resumed.history if each.status != "cached"}
    assert not new & {(each.x, each.eps) for each in stored.history}
    assert agps.load(cache).history[:12] == stored.history


@pytest.mark.filterwarnings("ignore:.*rebuilding it")
@pytest.mark.parametrize(
    ("release", "options"),
    [
        (1, {}),
        (1, {"workers": 3, "accuracy": 1e-9, "speedup": 5}),
        (2, {}),
        (2, {"workers": 3, "accuracy": 0.1}),
        (3, {}),
        (3, {"workers": 3, "accuracy": 0.1}),
    ],
)
def test_a_run_that_another_search_finished_keeps_its_answer_and_simulates_nothing(tmp_path, release, options):
    cache = shutil.copytree(ROOT / f"tests/store/format_{release}_model/finished", tmp_path / "cache")
    stored = agps.load(cache)
    for _ in range(2):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the final precision's own error")
            result = sample_run.run_model(cache, **options)
        assert (result.nfev, result.status, result.nit) == (0, "converged", len(stored.iterations))
        assert (tuple(result.x), result.fun, result.outputs) == (stored.end.x, stored.end.cost, stored.end.outputs)
        assert points(result) == [each.x for each in stored.history]


@pytest.mark.filterwarnings("ignore:.*rebuilding it")
@pytest.mark.parametrize("release", [1, 2, 3])
def test_a_run_that_another_search_left_unfinished_goes_on_from_its_best_point(tmp_path, release):
    cache = shutil.copytree(ROOT / f"tests/store/format_{release}_model/unfinished", tmp_path / "cache")
    stored, events = agps.load(cache), Events()
    with pytest.warns(agps.AgpsWarning, match="best known point"):
        resumed = sample_run.run_model(cache, callback=events)
    new = [each for each in resumed.history if each.status != "cached"]
    assert (resumed.success, resumed.x) == (True, pytest.approx([0.75, 0.5625], abs=0.01))
    assert not {(each.x, each.eps) for each in new} & {(each.x, each.eps) for each in stored.history}
    assert new[0].x == pytest.approx(stored.end.x, abs=0.3)
    assert len(new) < sample_run.run_model(None).nfev / 2
    assert sample_run.run_model(cache).nfev == 0


@pytest.mark.parametrize("accuracy", ["0.1%", None])
@pytest.mark.filterwarnings("ignore:the final precision's own error")
def test_a_finer_level_added_to_a_finished_run_costs_less_than_starting_again(tmp_path, accuracy):
    def work(levels, cache):
        def tower(x, cells):
            return {"cost": x.sum(), "sway": np.mean([4, 3, 2, 1.5, 1] / x) * (1 - 0.5 / cells**2)}

        options = {"precision": agps.Levels(levels), "speedup": (levels[-1] / 4) ** 2, "accuracy": accuracy}
        limit = agps.OutputConstraint("sway", upper=1)
        result = solve(tower, [4.0] * 5, bounds=[(0.3, 6)] * 5, constraints=limit, cache=cache, **options)
        assert result.success
        return sum(each.eps**2 for each in result.history if each.status != "cached")

    work([4, 16], tmp_path)
    assert work([4, 16, 64], tmp_path) < work([4, 16, 64], None)


def test_a_smaller_accuracy_goes_on_and_a_larger_one_simulates_nothing(tmp_path):
    def run(accuracy, cache=tmp_path):
        return solve(rough_valley, [-1, 1], precision=agps.Precision(1e-2, 1e-9), accuracy=accuracy, cache=cache)

    rough, fine = run(0.3), run(1e-6)
    assert (rough.status, fine.status) == ("accuracy_met", "accuracy_met")
    assert rough.fun < 0.3
    assert fine.fun < 1e-6
    assert fine.nfev
    assert points(fine)[: rough.nfev] == points(rough)
    assert {each.status for each in fine.history[: rough.nfev]} == {"cached"}
    for accuracy in (1e-6, 0.3):
        again = run(accuracy)
        assert (again.nfev, again.fun, again.left_to_gain) == (0, fine.fun, fine.left_to_gain)
    assert run(None).status == "converged"


@pytest.mark.parametrize("starts", [1, 3])
def test_a_converged_run_goes_on_for_an_accuracy_that_it_has_not_shown(tmp_path, starts):
    def run(**options):
        limit = agps.OutputConstraint("square", upper=2)
        options |= {"precision": PRECISION, "constraints": limit, "cache": tmp_path, "starts": starts}
        return solve(lambda x, eps: {"cost": 10 + x.sum(), "square": x @ x}, [3, 1], **options)

    converged, finer = run(), run(accuracy=1e-5)
    assert converged.fun > 8 + 1e-5 > finer.fun
    assert (finer.status, run(accuracy=1e-5).nfev) == ("accuracy_met", 0)


def test_a_stored_answer_has_the_caveats_of_the_accuracy_that_is_asked_for_now(tmp_path):
    def run(accuracy):
        return solve(bowl, [2, 2], precision=PRECISION, accuracy=accuracy, cache=tmp_path)

    assert "could not be confirmed" in run("1e-9%").message
    assert (run(None).nfev, run(None).caveats) == (0, ())


@pytest.mark.filterwarnings("ignore::agps.AgpsWarning")
def test_a_run_stored_in_format_3_opens_whole_and_resumes(tmp_path):
    cache = shutil.copytree(ROOT / "tests/store/format_3", tmp_path / "cache")
    stored = agps.load(cache).history
    assert [each.cost for each in stored] == [sample_run.shop(each.x, each.settings, each.seed) for each in stored]
    assert (len(stored), {each.case for each in stored}) == (23, {"weekday", "sunday"})
    resumed = sample_run.run_random(cache, max_evaluations=200, verify=False)
    assert resumed.x == pytest.approx([3], abs=0.2)
    new = {(each.x, each.case, each.seed) for each in resumed.history if each.status != "cached"}
    assert not new & {(each.x, each.case, each.seed) for each in stored}
