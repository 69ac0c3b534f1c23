"""The least mean of a random simulator, and the honesty of what is said about it."""

import csv
import io
import json
import math
import random
from unittest import mock

import numpy as np
import pytest
import trio

import agps
from agps.console.wording import rounded
from agps.events import Iteration
from agps.search import constants
from agps_subprocess import SubprocessEvaluator
from tests.helpers import Events, command, simulate, solve, write

RANDOM = {"replications": agps.Replications(), "bounds": [(-5, 5)] * 2, "max_evaluations": 400}


def mean(x):
    return (x[0] - 1) ** 2 + 2 * (x[1] + 0.5) ** 2


def shifted(x, seed):
    """Equal seeds help: the noise moves the bowl, and lifts it."""
    draws = np.random.default_rng(seed).normal(size=3)
    return mean(x) + 0.5 * draws[:2] @ x + 10 * draws[2]


def chaotic(x, seed):
    return mean(x) + np.random.default_rng([seed, *x.view(np.uint32)]).standard_t(3) * (0.3 + mean(x) / 10)


def runs(cost, count=10, x0=(-3, 3), **options):
    return [solve(cost, x0, seed=seed, **RANDOM | options) for seed in range(count)]


def keys(result):
    return [(each.x, each.eps, each.seed) for each in result.history if each.status == "finished"]


@pytest.mark.parametrize("cost", [shifted, chaotic])
@pytest.mark.slow
def test_the_least_mean_is_found_and_its_interval_holds(cost):
    results = runs(cost, 20)
    assert np.median([mean(each.x) for each in results]) < 0.03
    assert sum(each.interval[0] < mean(each.x) < each.interval[1] for each in results) >= 17
    assert {(each.success, each.status, each.nfev, each.caveats) for each in results} == {
        (True, "max_evaluations", 400, ())
    }


@pytest.mark.slow
def test_a_narrow_valley_across_the_axes_is_followed():
    def valley(x, seed):
        return 200 * (x[0] - x[1] + 0.05 * np.random.default_rng(seed).normal()) ** 2 + 0.05 * (x[0] + x[1] - 4) ** 2

    assert np.median([abs(each.x[0] - 2) for each in runs(valley, 5, x0=(-3, -3))]) < 0.3


def test_the_answer_is_the_mean_of_seeds_that_no_other_point_had():
    result = solve(
        lambda x, seed: {"gain": -shifted(x, seed), "pair": [seed, 1]},
        [-3, 3],
        objective="gain",
        maximize=True,
        **RANDOM,
    )
    last, earlier = result.history[-39:], result.history[:-50]
    measured = [
        each for each in result.history if each.x == tuple(result.x) and each.seed not in {e.seed for e in earlier}
    ]
    assert measured[-39:] == last
    assert result.fun == pytest.approx(np.mean([each.cost for each in measured]))
    assert result.outputs["pair"] == pytest.approx([np.mean([each.seed for each in measured]), 1])
    assert result.intervals == {"gain": result.interval}
    assert mean(result.x) < 0.3
    assert all(0 < each.seed < 2**31 for each in result.history)


def test_equal_runs_stay_equal_whichever_replication_ends_first():
    async def cost(x, seed):
        await trio.sleep(1 + seed % 7 * pace)
        return shifted(x, seed)

    results = []
    for pace, workers in [(1, 1), (1, 6), (0, 6)]:  # noqa: B007
        results.append(simulate(cost, [-3, 3], workers=workers, **RANDOM))
    assert len({(*each.x, each.fun) for each in results}) == 1
    assert solve(shifted, [-3, 3], seed=1, **RANDOM).fun != results[0].fun


def test_many_workers_are_kept_busy():
    async def cost(x, seed):
        await trio.sleep(1)
        return shifted(x, seed)

    result = simulate(cost, [-3, 3], workers=40, callback=(events := Events()), **RANDOM | {"max_evaluations": 2000})
    assert events[-1].time < 2 * 2000 / 40
    assert mean(result.x) < 0.05


@pytest.mark.slow
def test_an_accuracy_ends_the_run_on_evidence():
    results = runs(shifted, accuracy=0.05, max_evaluations=None)
    assert {(each.status, each.success) for each in results} == {("accuracy_met", True)}
    assert sum(mean(each.x) < 0.05 for each in results) >= 9
    (short,) = runs(chaotic, 1, accuracy=1e-5)
    assert (short.success, short.status) == (False, "max_evaluations")
    assert "could not be confirmed" in short.caveats[0]


def test_time_is_kept_back_for_the_measurement():
    async def cost(x, seed):
        await trio.sleep(1)
        return shifted(x, seed)

    result = simulate(cost, [-3, 3], workers=2, max_time=200, **RANDOM | {"max_evaluations": None})
    assert (result.status, result.success) == ("max_time", True)
    assert 30 <= sum(each.x == tuple(result.x) for each in result.history) <= 50


def test_a_run_that_is_stopped_says_that_its_answer_was_not_measured():
    result = solve(
        shifted, [-3, 3], callback=lambda event: isinstance(event, Iteration) and event.number == 9, **RANDOM
    )
    assert (result.success, result.interval) == (False, None)
    assert "not measured on fresh seeds" in result.message


@pytest.mark.slow
def test_a_limit_holds_for_the_mean_of_each_case():
    def cost(x, case, seed):
        return {
            "size": x[0] + x[1],
            "wait": case["load"] / x[case["line"]] * np.random.default_rng(seed).gamma(4, 1 / 4),
        }

    results = runs(
        cost,
        x0=(4, 1),
        bounds=[(0.2, 9)] * 2,
        cases=[{"load": 1, "line": 0}, {"load": 2, "line": 1}],
        derived={"cost": "mean(size)"},
        constraints=agps.OutputConstraint("wait", upper=1),
        max_evaluations=1200,
    )
    successes = [each for each in results if each.success]
    assert len(successes) >= 6
    assert all(each.x[0] >= 1 and each.x[1] >= 2 for each in successes)
    assert np.median([each.fun for each in successes]) < 3 * 1.25
    assert all("does not show" in each.message or not each.feasible for each in results if not each.success)


def test_a_limit_that_cannot_be_met_is_no_success():
    limit = agps.OutputConstraint("level", upper=-3)
    result = solve(lambda x, seed: {"cost": x[0], "level": chaotic(x, seed)}, [-3, 3], constraints=limit, **RANDOM)
    assert (result.success, result.feasible) == (False, False)
    assert mean(result.x) < 1


def test_linear_constraints_hold_at_every_replication():
    for result in runs(shifted, 3, x0=(-3, 1), constraints=agps.LinearConstraint([1, 1], upper=-1)):
        assert max(sum(each.x) for each in result.history) <= -1 + 1e-12
        assert result.x == pytest.approx([0, -1], abs=0.2)


@pytest.mark.slow
def test_whole_numbers_and_choices():
    def cost(x, seed):
        servers, rule, speed = x
        best_speed, extra = [(1, 0.5), (0, 2), (2, 0)][int(rule)]
        draws = np.random.default_rng(seed).normal(size=2)
        return 0.4 * (servers - 6.8) ** 2 + (speed - best_speed) ** 2 + extra + 3 * draws[0] + 0.3 * draws[1] * speed

    variables = [
        agps.Variable("servers", 20, 1, 30, integer=True),
        agps.Variable("rule", "random", choices=["fifo", "random", "shortest"]),
        agps.Variable("speed", 0, -3, 5),
    ]
    found = [each.variables for each in runs(cost, x0=variables, bounds=None, max_evaluations=800)]
    assert (
        sum((each["servers"], each["rule"]) == (7, "shortest") and abs(each["speed"] - 2) < 0.3 for each in found) >= 8
    )


@pytest.mark.slow
def test_only_discrete_variables():
    def cost(x, seed):
        return mean(x) + x[1] / 2 + np.random.default_rng([seed, *x.view(np.uint32)]).normal(0, 0.5)

    variables = [agps.Variable(name, 4, -5, 5, integer=True) for name in "ab"]
    assert sum(each.x.tolist() == [1, -1] for each in runs(cost, x0=variables, bounds=None)) >= 8


def test_a_coarse_precision_finds_the_way_and_the_final_one_the_answer():
    for result in runs(lambda x, eps, seed: shifted(x + eps, seed), 3, precision=agps.Levels([1, 0.3, 0])):
        assert (result.history[0].eps, result.eps) == (1, 0)
        assert mean(result.x) < 0.1


def test_the_answer_stays_out_of_a_region_that_fails():
    def cost(x, seed):
        return math.sqrt(-x[0]) * 0 + shifted(x, seed)

    for result in runs(cost, 5):
        assert -0.7 < result.x[0] <= 0
        assert result.interval
        assert "may hold the answer back" in result.message


def test_seeds_that_fail_are_counted_and_retries_do_not_eat_the_measurement():
    result = solve(
        lambda x, seed: shifted(x, seed) / bool(seed % 8) if seed % 8 else 1 / 0, [-3, 3], retries=2, **RANDOM
    )
    assert "failed at points where other seeds worked" in result.message
    assert sum(each.x == tuple(result.x) for each in result.history) >= 30


def test_a_start_that_always_fails_is_an_error():
    with pytest.raises(agps.EvaluationError, match="ZeroDivisionError"):
        solve(lambda x, seed: 1 / 0, [0, 0], **RANDOM)


@pytest.mark.parametrize("workers", [1, 4])
def test_a_simulator_that_ignores_its_seed_is_named(workers):
    with pytest.warns(agps.AgpsWarning, match="ignores its seed"):
        assert mean(solve(lambda x, seed: mean(x), [-3, 3], workers=workers, **RANDOM).x) < 1e-4
    own = np.random.default_rng(0)
    with pytest.warns(agps.AgpsWarning, match="draws its own random numbers"):
        solve(lambda x, seed: mean(x) + own.normal(), [-3, 3], workers=workers, **RANDOM)


@pytest.mark.slow
def test_a_resumed_run_ends_as_an_unbroken_one_and_a_larger_budget_goes_on(tmp_path):
    whole, parts = solve(shifted, [-3, 3], **RANDOM), []
    for count in (3, 50, 330, 1000):
        ended = iter(range(10**6))

        def stop(event, count=count, ended=ended):
            is_new = isinstance(event, agps.events.EvaluationEnded) and event.evaluation.status == "finished"
            return is_new and next(ended) == count

        parts.append(solve(shifted, [-3, 3], cache=tmp_path, callback=stop, **RANDOM))
    assert sorted(key for part in parts for key in keys(part)) == sorted(keys(whole))
    stored = solve(shifted, [-3, 3], cache=tmp_path, **RANDOM)
    assert (stored.nfev, stored.success) == (0, True)
    assert whole.interval == parts[-1].interval == stored.interval
    more = solve(shifted, [-3, 3], cache=tmp_path, **RANDOM | {"max_evaluations": 900})
    assert (more.nfev, more.success) == (500, True)
    assert not set(keys(more)) & set(keys(whole))


@pytest.mark.parametrize("budget", ["max_evaluations", "max_work"])
def test_either_budget_gives_a_success_that_is_stored_and_can_be_raised(budget, tmp_path):
    def run(amount, **more):
        budgets = {"max_evaluations": 9000, "max_work": 9000, budget: amount}
        return solve(shifted, [-3, 3], cache=tmp_path, **RANDOM | budgets, **more)

    first, again, edited, longer = run(150), run(150), run(150, derived={"twice": "2 * cost"}), run(300)
    assert (first.status, first.success) == (budget, True)
    assert (again.nfev, again.success, again.interval) == (0, True, first.interval)
    assert (edited.nfev, edited.intervals["twice"]) == (0, pytest.approx(2 * np.array(first.interval)))
    assert (longer.nfev, longer.success) == (150, True)


@pytest.mark.slow
def test_a_changed_search_keeps_a_finished_answer_and_learns_from_an_unfinished_run(tmp_path):
    first = solve(shifted, [-3, 3], cache=tmp_path, **RANDOM)
    with mock.patch.object(constants, "BLOCK_FIRST_RADIUS", 0.9):
        assert solve(shifted, [-3, 3], cache=tmp_path, **RANDOM).interval == first.interval
        with pytest.warns(agps.AgpsWarning, match="cannot be followed further"):
            more = solve(shifted, [-3, 3], cache=tmp_path, **RANDOM | {"max_evaluations": 480})
        assert solve(shifted, [-3, 3], cache=tmp_path, **RANDOM | {"max_evaluations": 480}).fun == more.fun
    assert (more.nfev, more.interval is not None) == (80, True)
    assert mean(more.x) < 0.1
    assert not {seed for *_, seed in keys(more)} & {seed for *_, seed in keys(first)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_evaluations": None}, "say when to end"),
        ({"replications": 20}, r"give agps.Replications\(\)"),
        ({"objective": ["a", "b"]}, "do not work with several objectives"),
        ({"objective": agps.LeastSquares([1, 2])}, "do not work with a fit"),
        ({"starts": 3}, "do not work with starts"),
        ({"method": "coordinate"}, "do not work with another method"),
        ({"target": 0}, "do not work with a target"),
        ({"x0": {"seed": 0, "b": 0}, "bounds": None}, "'seed' stands for a replication's seed"),
        ({"cost": lambda x: 0}, r"is called with \(x, seed\)"),
        ({"cost": lambda x, seed, eps: 0, "precision": 0.1}, r"is called with \(x, eps, seed\)"),
        ({"cost": agps.by_name(lambda x0, x1: 0)}, "has no 'seed'"),
        ({"replications": None}, "`replications` for a seed"),
    ],
)
def test_what_is_not_supported_is_refused(change, message):
    with pytest.raises(agps.ProblemError, match=message):
        agps.optimize_sync(**{"cost": lambda x, seed: pytest.fail("it was simulated"), "x0": [0, 0]} | RANDOM | change)


@pytest.mark.slow
def test_a_program_gets_its_seed_and_the_commands_show_the_interval(tmp_path):
    files = {
        "deck.in": "{{a}} {{seed}}",
        "model.py": "import random\na, seed = open('deck').read().split()\nrandom.seed(int(seed))\n"
        "print((float(a) - 1) ** 2 + random.gauss(0, 1))",
        "problem.toml": """
            variables.a = { start = -2, lower = -5, upper = 5 }
            options = { max_evaluations = 60, workers = 2 }
            [replications]
            confidence = 0.9
            [evaluator]
            kind = "subprocess"
            command = ["{{python}}", "-S", "model.py"]
            templates = { deck = "deck.in" }
            keep_best = "best"
        """,
    }
    assert "Another seed gave cost = " in command(write(tmp_path, files), "check", "problem.toml").stdout
    result = json.loads(command(tmp_path, "run", "problem.toml", "--json").stdout)
    assert (result["success"], result["caveats"], result["x"]) == (True, [], pytest.approx([1], abs=0.3))
    assert float((tmp_path / "best/deck").read_text().split()[0]) == result["x"][0]
    interval = "(90% interval {} to {})".format(
        *(rounded(each, np.ptp(result["interval"]) / 2) for each in result["interval"])
    )
    assert interval in command(tmp_path, "report", "problem.toml").stdout
    assert interval in command(tmp_path, "run", "problem.toml").stdout
    rows = csv.DictReader(io.StringIO(command(tmp_path, "export", "problem.toml").stdout))
    assert {int(row["number"]): int(row["seed"]) for row in rows} == {
        each["number"]: each["seed"] for each in result["history"]
    }


def test_a_rare_event_that_was_not_seen_is_not_shown_to_be_rarer():
    def burst(x, seed):
        return {"cost": x[0] + seed % 2, "burst": float(random.Random(seed).gauss(0, 1) > x[0])}

    limit = agps.OutputConstraint("burst", upper=0.001)
    result = solve(
        burst, [5], bounds=[(4.5, 6)], constraints=limit, replications=agps.Replications(), max_evaluations=400
    )
    assert not result.success
    assert result.intervals["burst"] == pytest.approx((0, 1 - 0.025 ** (1 / 99)), abs=0.004)


def test_a_run_with_only_choices_succeeds():
    cost = agps.by_name(lambda k, seed: "cbad".index(k) / 2 + random.Random(f"{k}{seed}").gauss(0, 0.01))
    result = agps.optimize_sync(
        cost, [agps.Variable("k", "c", choices=[*"abcd"])], replications=agps.Replications(), accuracy=0.3
    )
    assert (result.success, result.variables, result.caveats) == (True, {"k": "c"}, ())


def test_a_cost_that_never_changes_is_no_success():
    with pytest.warns(agps.AgpsWarning, match="the same at every point and for every seed"):
        result = solve(lambda x, seed: 0, [4], replications=agps.Replications(), max_evaluations=100, accuracy=0.05)
    assert (result.success, result.status, result.left_to_gain) == (False, "max_evaluations", None)


def test_no_estimate_lies_beyond_all_replications():
    def cost(x, seed):
        return abs(x[0]) + abs(x[1]) + random.Random(f"{x}{seed}").expovariate(1)

    for seed in range(5):
        events = Events()
        solve(cost, [1, 1], step=1, replications=agps.Replications(), max_evaluations=100, seed=seed, callback=events)
        assert min(each.cost for each in events.of(Iteration)) >= 0


def test_a_program_with_a_seed_can_be_stopped_before_its_answer_is_measured(here):
    write(here, {"deck.in": "{{a}} {{seed}}"})
    program = ["awk", "{ print ($1 - 1) ^ 2 + $2 % 7 }", "deck"]
    result = agps.optimize_sync(
        SubprocessEvaluator(program, templates={"deck": "deck.in"}),
        [agps.Variable("a", 3)],
        replications=agps.Replications(),
        max_evaluations=500,
        callback=lambda event: isinstance(event, Iteration),
    )
    assert (result.status, result.interval) == ("stopped", None)


def test_a_search_that_has_stepped_to_where_an_event_is_certain_comes_back():
    def beam(x, seed):
        stress = random.Random(seed).lognormvariate(0, 0.3) * 60 / (x[0] * x[1] ** 2)
        return {"cost": x[0] * x[1] + (x[1] / x[0]) ** 2, "breaks": float(stress > 1)}

    options = RANDOM | {"bounds": [(1, 10)] * 2, "constraints": agps.OutputConstraint("breaks", upper=0.1)}
    assert max(solve(beam, [6, 6], seed=seed, **options).outputs["breaks"] for seed in range(6)) < 0.3


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_the_better_whole_number_is_kept_at_a_limit_that_does_not_depend_on_it(seed):
    def line(x, seed):
        draw = random.Random(seed).gauss
        return {"cost": (x[0] - 3) ** 2 + (x[1] - 2.3) ** 2 + draw(0, 0.5), "wear": 4 * x[0] + draw(0, 1)}

    variables = [agps.Variable("speed", 0, -5, 5), agps.Variable("crew", 0, 0, 5, integer=True)]
    options = {"constraints": agps.OutputConstraint("wear", upper=8), "replications": agps.Replications()}
    events = Events()
    solve(line, variables, max_evaluations=400, seed=seed, callback=events, **options)
    assert {each.x[1] for each in events.of(Iteration)[5:]} == {2}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_the_interval_allows_for_a_rare_penalty_that_only_the_search_has_met(sign):
    def cost(x, seed):
        draw = random.Random(seed)
        return sign * (float(x @ x) + draw.gauss(0, 0.3) + 30 * (draw.random() < 0.025))

    results = [solve(cost, [2, 2], seed=seed, maximize=sign < 0, **RANDOM) for seed in range(20)]
    held = [each.interval[0] < sign * (each.x @ each.x + 0.75) < each.interval[1] for each in results]
    assert sum(held) >= 17
