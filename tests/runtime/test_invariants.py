"""What must hold in every run, under seeded random run times and failures."""

from collections import Counter
from fractions import Fraction
from itertools import pairwise

import anyio
import numpy as np
import pytest

import agps
from agps.events import EvaluationEnded, Iteration
from tests.helpers import ALL_METHODS, Events, scatter, simulate


class World:
    """A random problem whose bounds lie on the first mesh, and a simulator that watches how it is used."""

    def __init__(self, seed, timing=0):
        random = np.random.default_rng(seed)
        self.n = int(random.integers(1, 5))
        self.lower, self.upper = -random.integers(0, 6, self.n) / 2, random.integers(1, 6, self.n) / 2
        self.centre = random.uniform(-2, 2, self.n)
        self.failure_rate = random.choice([0, 0.15])
        self.timing = np.random.default_rng([seed, timing])
        self.in_flight = self.most_in_flight = self.starts = 0
        self.events = Events()

    async def cost(self, x, eps):
        self.starts += 1
        self.in_flight += 1
        self.most_in_flight = max(self.most_in_flight, self.in_flight)
        try:
            await anyio.sleep(self.timing.lognormal())
        finally:
            with anyio.CancelScope(shield=True):
                await anyio.sleep(0.1)  # ending takes time too
            self.in_flight -= 1
        if x.any() and scatter(x, eps, "fails") < self.failure_rate:
            raise RuntimeError("diverged")
        # Finer levels cost more, so a comparison across levels would never accept a step.
        return np.sum((x - self.centre) ** 2) + eps * scatter(x, eps) - np.log10(eps)

    def run(self, **options):
        bounds = np.column_stack([self.lower, self.upper])
        precision = agps.Precision(0.1, 1e-5)
        return simulate(
            self.cost, [0] * self.n, bounds=bounds, step=0.5, precision=precision, callback=self.events, **options
        )


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("seed", range(12))
def test_every_run(method, seed):
    world, workers, budget = World(seed), [1, 2, 3, 8][seed % 4], [None, None, 25][seed % 3]
    result = world.run(method=method, workers=workers, max_evaluations=budget)

    assert world.in_flight == 0
    assert world.most_in_flight <= workers
    assert world.starts == result.nfev == len(result.history) <= (budget or np.inf)
    completed = Counter((each.x, each.eps) for each in result.history if each.status != "cancelled")
    assert max(completed.values()) == 1
    assert all(np.all((world.lower <= each.x) & (each.x <= world.upper)) for each in result.history)
    costs = {(each.x, each.eps): each.cost for each in result.history if each.status == "finished"}
    assert costs[tuple(result.x), result.eps] == result.fun
    assert result.success == (result.status == "converged")
    assert not result.success or result.eps == 1e-5

    for before, after in pairwise(world.events.of(Iteration)):
        assert (after.mesh_size < before.mesh_size) == (before.found_by is None)
        assert after.eps == pytest.approx(max(1e-5, 0.1 * after.mesh_size**2))
        assert after.cost == costs[after.x, after.eps]
        if after.found_by and (before.x, after.eps) in costs:
            assert after.cost < costs[before.x, after.eps]


@pytest.mark.parametrize("method", ["hooke-jeeves", "coordinate"])
@pytest.mark.parametrize("seed", range(10))
def test_points_lie_on_the_mesh_and_it_shrinks_only_after_a_complete_failed_poll(method, seed):
    world = World(seed)
    world.run(method=method, workers=1 + seed % 5)
    tried, since_last = {}, []
    for event in world.events:
        if isinstance(event, EvaluationEnded) and event.evaluation.status != "cancelled":
            tried[event.evaluation.x, event.evaluation.eps] = event.evaluation.cost
            since_last.append(event.evaluation.x)
        elif isinstance(event, Iteration):
            size = Fraction(event.mesh_size) / 2
            assert all((Fraction(value) / size).denominator == 1 for x in since_last for value in x)
            since_last.clear()
            for step in [*np.eye(world.n), *-np.eye(world.n)] if event.found_by is None else []:
                neighbour = np.clip(event.x + step * float(size), world.lower, world.upper)
                cost = tried[tuple(neighbour), event.eps]
                assert cost is None or cost >= event.cost


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("seed", range(4))
def test_deterministic_runs_have_the_same_iterates_for_1_and_8_workers(method, seed):
    alone, crowd = World(seed), World(seed, timing=1)
    first = alone.run(method=method, deterministic=True)
    second = crowd.run(method=method, deterministic=True, workers=8)
    assert alone.events.iterates == crowd.events.iterates
    assert (first.x.tolist(), first.fun) == (second.x.tolist(), second.fun)
    assert crowd.most_in_flight > 1
