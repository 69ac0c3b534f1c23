"""The examples and algorithms of Polak and Wetter (2001), worked by hand."""

import math
from fractions import Fraction

import numpy as np
import pytest

import agps
from agps.search import minimal_directions
from agps.search.pattern.directions import read_base_directions
from agps.search.pattern.mesh import Mesh
from tests.helpers import ALL_METHODS, Events, bowl, points, scatter, solve

EXAMPLE_4_5 = [[1, -1, -1], [0, 1, -1]]
EXAMPLE_4_6 = [[1, -0.5, -0.75], [0, 1, -0.75]]


@pytest.mark.parametrize(
    ("matrix", "counts", "point"), [(EXAMPLE_4_5, (3, 2, 1), [0, 1]), (EXAMPLE_4_6, (2, 1, 0), [Fraction(3, 2), 1])]
)
def test_the_marked_mesh_points_of_examples_4_5_and_4_6(matrix, counts, point):
    mesh = Mesh(read_base_directions(matrix, 2), divider=3, first_exponent=0)
    assert list(mesh.offset(counts)) == point
    assert mesh.refined(2).offset([9 * count for count in counts]) == mesh.offset(counts)  # the meshes are nested


@pytest.mark.parametrize("matrix", [EXAMPLE_4_5, EXAMPLE_4_6])
def test_a_search_on_those_meshes_polls_their_columns_and_converges(matrix):
    method = agps.PatternSearch(directions=matrix, opportunistic=False)
    result = solve(bowl, [0, 0], step=1, method=method)
    assert points(result)[1:4] == list(zip(*matrix, strict=True))
    assert result.success
    assert result.x == pytest.approx([0.7, -0.3], abs=1e-5)


def test_hooke_jeeves_trace():
    events = Events()
    result = solve(
        lambda x: (x[0] - 3) ** 2 + (x[1] + 2) ** 2, [0, 0], step=1, tol=0.5, method="hooke-jeeves", callback=events
    )
    assert points(result) == [
        *[(0, 0), (1, 0), (1, 1), (1, -1)],  # explore from the start
        *[(2, -2), (3, -2), (3, -1), (3, -3)],  # the pattern point, and explore from it
        *[(5, -3), (6, -3), (4, -3), (4, -2)],  # overshoots: (4, -2) costs 1, and the iterate 0
        # so explore from (3, -2), whose four neighbours are all known: the mesh shrinks
        *[(3.5, -2), (2.5, -2), (3, -1.5), (3, -2.5)],
    ]
    assert [(x, mesh) for x, _, _, mesh in events.iterates] == [
        ((1, -1), 1),
        ((3, -2), 1),
        ((3, -2), 1),
        ((3, -2), 0.5),
    ]


def test_remark_5_7_ends_at_a_point_that_is_not_stationary():
    def cost(x):
        radius = math.hypot(*x)
        return radius if radius == 0 or (x[0] > 0 and x[1] > 0) else radius * math.cos(4 * math.acos(x[0] / radius))

    result = solve(cost, [-1, 0], step=1, method="hooke-jeeves")
    assert result.success
    assert result.x.tolist() == [0, 0]
    assert cost([-1e-3, -1e-3]) < 0
    assert solve(cost, [-1, 0], step=0.5, method="hooke-jeeves", max_evaluations=50).fun < -1


@pytest.mark.parametrize("method", ALL_METHODS)
def test_adaptive_precision_converges_where_a_fixed_coarse_one_stalls(method):
    def cost(x, eps):
        return eps * math.floor(bowl(x) / eps) + eps * scatter(np.floor(x / eps))

    starts = [3, 3], [-2, 3], [3, -3], [-3, -2], [2, 1]
    fixed = [solve(cost, start, step=1, precision=0.5, tol=1e-4, method=method) for start in starts]
    adaptive = solve(cost, [3, 3], step=1, precision=agps.Precision(0.5, 1e-9), method=method)
    assert np.median([bowl(each.x) for each in fixed]) > 1e-3  # one run may stall near the optimum by luck
    assert bowl(adaptive.x) < 1e-8


def test_divider_first_exponent_and_increments():
    events = Events()
    method = agps.PatternSearch(divider=3, first_exponent=1, increment=lambda state: state.iteration + 1)
    result = solve(lambda x: abs(x[0]), [0], step=3, tol=1e-2, method=method, callback=events)
    assert [x for (x,) in points(result)[1::2]] == [1, 1 / 9, 1 / 3**5]
    assert [mesh for *_, mesh in events.iterates] == [1, 1 / 9, 1 / 3**5]


def test_a_complete_poll_takes_the_best_point_and_an_opportunistic_one_the_first():
    def first_iterate(opportunistic):
        events = Events()
        method = agps.PatternSearch(opportunistic=opportunistic)
        solve(lambda x: -x[0] - 2 * x[1], [0, 0], step=1, method=method, max_evaluations=5, callback=events)
        return events.iterates[0][0]

    assert (first_iterate(True), first_iterate(False)) == ((1, 0), (0, 1))


def test_a_global_search_may_follow_its_own_results():
    def double_while_it_pays(state):  # Remark 4.9.1
        reach = 1
        while True:
            best = state.best
            yield from state.evaluate([state.incumbent.point + state.mesh.offset([reach, 0])])
            if state.best is best:
                return
            reach *= 2

    method = agps.PatternSearch(global_search=double_while_it_pays)
    result = solve(lambda x: abs(x[0] - 9), [0], step=1, method=method)
    assert points(result)[:7] == [(0,), (1,), (2,), (4,), (8,), (16,), (9,)]
    assert result.x == [9]


def test_a_global_search_may_propose_points_in_the_users_units():
    def guess(state):
        yield from state.evaluate([state.nearest([0.7, -5])])

    result = solve(bowl, [0, 0], bounds=[(-1, 1)] * 2, method=agps.PatternSearch(global_search=guess))
    assert points(result)[1] == pytest.approx((0.7, -1))


def test_a_local_direction_map_may_take_another_spanning_subset_each_time():
    def alternate(state):
        return state.mesh.directions[:3] if state.iteration % 2 else state.mesh.directions[3:]

    method = agps.PatternSearch(directions=[[1, 0, -1, -1, 0, 1], [0, 1, -1, 0, -1, 1]], local_directions=alternate)
    result = solve(lambda x: x @ x, [0, 0], step=1, tol=0.5, method=method)
    assert points(result)[1:] == [(-1, 0), (0, -1), (1, 1), (0.5, 0), (0, 0.5), (-0.5, -0.5)]


def test_the_start_up_phase_may_loosen_eps():
    events = Events()
    method = agps.PatternSearch(startup=[1e-4, 0.1])
    result = solve(bowl, [3, 3], step=1, precision=agps.Precision(1e-2, 1e-6), method=method, callback=events)
    assert [eps for _, _, eps, _ in events.iterates[:3]] == [1e-4, 0.1, 1e-2]
    assert (result.success, result.eps) == (True, 1e-6)


def test_minimal_directions_slide_along_a_bound():
    method = agps.PatternSearch(directions=minimal_directions)
    result = solve(bowl, [2, 2, 2], bounds=[(1, 3), (-1, 3), (-1, 3)], method=method)
    assert result.x == pytest.approx([1, -0.3, 0.4], abs=1e-5)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"directions": [[1, 0, -1], [0, 1, 0]]}, r"does not span .* along \[0.0, -1.0\]"),
        ({"directions": [[1, -1], [1, -1]]}, "does not span"),
        ({"directions": [[1, -1]]}, "give 2 equally long rows"),
        ({"directions": [[1, 0, -1, 0], [0, 1, -1, 0]]}, "zero"),
        ({"local_directions": lambda state: state.mesh.directions[:3]}, "local_directions does not span"),
        ({"global_search": lambda state: []}, "must be a generator"),
        ({"divider": 1}, "divider is 1; give at least 2"),
        ({"increment": lambda state: 0}, "increment is 0"),
    ],
)
def test_parts_that_break_the_theory_are_refused(parts, message):
    with pytest.raises(agps.ProblemError, match=message):
        solve(bowl, [0, 0], method=agps.PatternSearch(**parts))
