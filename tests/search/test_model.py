"""The model search: its parts, its place in the paper's algorithm, and the work that it saves."""

import time

import anyio
import numpy as np
import pytest
import trio
from scipy.optimize import approx_fprime, rosen

import agps
from agps.optimization import plan_for
from agps.problem.exact import Vector
from agps.search import minimal_directions
from agps.search.model.surrogate import Data, Scales, Surrogate
from agps.search.pattern.directions import missed_direction, with_stand_ins
from agps.search.protocol import Answer
from tests.benchmarks import simulations, solvers
from tests.benchmarks.meter import work_of
from tests.helpers import Events, bowl, rough_bowl, scatter, simulate, solve

PRECISION = agps.Precision(1e-2, 1e-7)


def test_a_surrogate_sees_through_the_offsets_and_noise_of_coarse_samples():
    random = np.random.default_rng(0)
    sites, errors = random.normal(size=(44, 3)), np.repeat([100.0, 1.0], [40, 4])
    exact = np.column_stack([sites @ [1, -2, 3] + sites**2 @ [2, 1, 4], sites @ [0, 1, 0]])
    values = exact + errors[:, None] * (0.5 + 1e-5 * random.normal(size=(44, 2)))
    data = Data(sites, values, errors, 1 / errors, levels=(errors > 1).astype(int), error=1e-5, span=2.0)
    model = Surrogate(data, np.zeros(2), Scales())
    assert model(np.zeros(3))[1] == pytest.approx(np.array([[1, -2, 3], [0, 1, 0]]), abs=0.05)
    assert model.hessians(np.zeros(3))[0] == pytest.approx(np.diag([4, 2, 8]), abs=0.2)

    u = np.array([0.3, -0.2, 0.5])
    assert model(u)[1] == pytest.approx(approx_fprime(u, lambda u: model(u)[0], 1e-6), abs=1e-3)
    assert model.hessians(u)[0] == pytest.approx(approx_fprime(u, lambda u: model(u)[1][0], 1e-6), abs=1e-3)


@pytest.mark.parametrize(
    ("known", "needed"),
    [
        ([], 3),
        ([(1, 1), (1, -1)], 2),  # these cover (1, 0)
        ([(1, 1), (-1, 1), (0, -1)], 0),
        ([(9, 9), (-9, 9), (0, -9)], 3),  # too far
        ([(0.01, 1), (0.01, -1)], 3),  # they cover (1, 0) only with huge weights
    ],
)
def test_known_samples_stand_in_only_for_directions_that_they_cover(known, needed):
    search = plan_for([0, 0], step=1, method="coordinate").search()
    search.tell(Answer(search.ask.needed[0], {"cost": 0.0}))
    state, directions = search.state, minimal_directions(2)
    for point in map(Vector.of, known):
        state.record(point, Answer(state.trial(point), {"cost": 1.0}))
    poll = with_stand_ins(state, directions, directions)
    assert sum(not state.known(point) for point in poll) == needed
    assert missed_direction(np.array([point.floats() for point in poll])) is None


@pytest.mark.parametrize("workers", [1, 5])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_poll_fails_only_when_worse_points_surround_the_iterate(seed, workers):
    async def cost(x, eps):
        await trio.sleep(scatter(x, seed))
        return rosen(x) + eps * scatter(x, eps, seed)

    events, known, polls = Events(), [], 0
    simulate(cost, np.full(3, seed / 2 - 1), step=0.5, precision=PRECISION, workers=workers, callback=events)
    for event in events:
        if isinstance(event, agps.events.EvaluationEnded) and event.evaluation.cost is not None:
            known.append(event.evaluation)
        elif isinstance(event, agps.events.Iteration) and event.found_by is None and event.polled:
            worse = np.array([each.x for each in known if each.eps == event.eps and each.cost > event.cost])
            assert missed_direction(worse - event.x) is None
            polls += 1
    assert polls


@pytest.mark.parametrize(
    ("name", "most"), [("predator_prey", 30_000), ("pid_tuning", 17_000), ("batch_reactor", 90_000)]
)
def test_a_whole_run_on_a_real_solver_stays_cheap(name, most):
    """COBYQA at the final precision needs 69,000, 30,000 and 424,000."""
    [problem] = [each for each in simulations.problems() if each.name == name]
    assert work_of(solvers.ours, problem, whole=True) < most


@pytest.mark.slow
def test_little_is_spent_at_the_final_precision():
    results = [solve(rough_bowl, np.full(5, start), precision=PRECISION) for start in (0, 0.5, 1, -0.5, -1)]
    assert all(result.success and bowl(result.x) < 1e-6 for result in results)
    assert np.median([sum(each.eps == 1e-7 for each in result.history) for result in results]) <= 3 * (5 + 2)


@pytest.mark.slow
def test_eight_workers_are_far_quicker_than_one():
    def elapsed(workers):
        async def cost(x):
            await trio.sleep(0.5 + scatter(x))
            return rosen(x)

        events = Events()
        assert simulate(cost, np.zeros(5), target=1e-4, workers=workers, callback=events).success
        return events[-1].time

    assert elapsed(1) > 2 * elapsed(8)


def test_a_start_at_the_optimum_is_soon_confirmed():
    assert solve(lambda x, eps: 1 + x @ x, [0, 0], precision=agps.Precision(1e-2, 1e-6)).nfev < 50


@pytest.mark.slow
def test_workers_stay_idle_when_nothing_is_worth_its_price():
    def work(workers):
        async def cost(x, eps):
            await trio.sleep(eps**-0.5 * (0.5 + scatter(x)))
            return rough_bowl(x, eps)

        options = {"precision": PRECISION, "accuracy": 1e-3, "workers": workers}
        runs = [simulate(cost, [start] * 3, **options) for start in (3, -2, 1)]
        assert all(each.status == "accuracy_met" and bowl(each.x) < 1e-3 for each in runs)
        return sum(each.duration for run in runs for each in run.history)

    assert work(256) < 3 * work(1)


def test_kinks():
    assert solve(lambda x: np.abs(x - [0.7, -0.3, 0.4]).sum() + abs(x[0] + x[1] - 0.4), np.zeros(3)).fun < 1e-4


def test_it_slides_along_the_edge_of_a_region_that_fails():
    result = solve(lambda x: np.nan if x[0] + 2 * x[1] > 1 else np.sum((x - 1) ** 2), [-1, 0])
    assert result.fun == pytest.approx(0.8, abs=1e-3)


def test_a_model_that_cannot_be_fitted_falls_back_to_the_poll(monkeypatch):
    def refuse(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(Surrogate, "__init__", refuse)
    result = solve(bowl, [0, 0], workers=3)
    assert (result.success, result.fun < 1e-10) == (True, True)


@pytest.mark.parametrize("size", [1e-300, 1e300])
def test_costs_at_the_ends_of_the_floats(size):
    assert solve(lambda x: size * bowl(x), [0, 0]).x == pytest.approx([0.7, -0.3], abs=1e-4)


@pytest.mark.anyio
async def test_fitting_leaves_the_event_loop_running(monkeypatch):
    ticks, fit = [], Surrogate.__init__

    def slow_fit(*arguments):
        seen = len(ticks)
        while len(ticks) < seen + 2:  # for ever, if the loop were blocked
            time.sleep(0.001)
        return fit(*arguments)

    async def tick():
        while True:
            ticks.append(await anyio.sleep(0.001))

    monkeypatch.setattr(Surrogate, "__init__", slow_fit)
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(tick)
        assert (await agps.optimize(bowl, [0, 0], max_evaluations=5)).nfev == 5
        tasks.cancel_scope.cancel()
