"""Sweeps: their points, their failures, resuming, and what they say of the variables."""

import io
import warnings
from collections import Counter

import anyio
import numpy as np
import pytest
import trio
import trio.testing
from rich.console import Console

import agps
from agps import LinearConstraint, Variable
from tests.helpers import Events, bowl

SQUARE = [Variable("a", 0.5, 0, 1), Variable("b", 0.5, 0, 1)]
KINDS = [
    Variable("width", 40, 10, 80),
    Variable("ribs", 2, 0, 4, integer=True),
    Variable("gauge", 2, values=[1, 2, 4, 8, 16]),
    Variable("rate", 1.0, 1e-2, 1e2, log=True),
    Variable("metal", "steel", choices=["steel", "brass", "6061"]),
    Variable("pitch", 0.3, 0.1, 0.75, grid=0.1),
]


class Counted:
    """An evaluator that notes its points."""

    fingerprint = "counted"

    def __init__(self, function=bowl):
        self.function, self.seen = function, []

    async def evaluate(self, request):
        self.seen.append(tuple(request.x))
        return self.function(request.x)


def swept(cost, x0=SQUARE, **options):
    cost = cost if isinstance(cost, Counted) else Counted(cost)
    return trio.run(lambda: agps.sweep(cost, x0, **options))


@pytest.mark.parametrize(
    ("name", "given", "values"),
    [
        ("width", 5, [10, 27.5, 45, 62.5, 80]),
        ("width", np.array([20.0, 20, 11]), [20, 11]),
        ("ribs", 50, [0, 1, 2, 3, 4]),
        ("ribs", range(0, 5, 2), [0, 2, 4]),
        ("gauge", 3, [1, 4, 16]),
        ("rate", 5, [0.01, 0.1, 1, 10, 100]),
        ("metal", 3, ["steel", "brass", "6061"]),
        ("metal", ["6061"], ["6061"]),
        ("pitch", 4, [0.1, 0.3, 0.5, 0.7]),
        ("pitch", [0.1 + 0.2], [0.3]),
    ],
)
def test_a_grid_spans_each_kind_of_variable_and_leaves_the_others_at_their_start(name, given, values):
    rows = swept(lambda x: 1, KINDS, grid={name: given}).rows()
    assert rows == [
        {each.name: each.start for each in KINDS} | {name: value, "eps": None, "cost": 1} for value in values
    ]


def test_a_sample_is_even_in_each_kind_of_variable_and_a_larger_one_begins_with_it():
    table = swept(lambda x: 1, KINDS, sample=128)
    columns = {each.name: [row[each.name] for row in table.rows()] for each in KINDS}
    assert np.histogram(columns["width"], 4, (10, 80))[0].tolist() == [32] * 4
    assert np.histogram(np.log10(columns["rate"]), 4, (-2, 2))[0].tolist() == [32] * 4
    for name, count in {"ribs": 5, "gauge": 5, "metal": 3, "pitch": 7}.items():
        assert list(Counter(columns[name]).values()) == pytest.approx([128 / count] * count, abs=2)
    assert [each.x for each in swept(lambda x: 1, KINDS, sample=10)] == [each.x for each in table[:10]]
    assert swept(lambda x: 1, KINDS, sample=1, seed=1)[0].x != table[0].x


@pytest.mark.parametrize("n", [3, 9])  # the second fills too little of its box for Sobol's sequence
def test_a_sample_fills_a_mixture_that_has_no_upper_bounds(n):
    shares = [Variable(f"s{index}", 1 / n, 0) for index in range(n)]
    table = swept(np.sum, shares, constraints=LinearConstraint([1] * n, 1, 1), sample=200)
    places = np.array([each.x for each in table])
    assert places.shape == (200, n)
    assert places.min() >= 0
    assert places.sum(axis=1) == pytest.approx(1, abs=1e-12)
    assert places.mean(axis=0) == pytest.approx(1 / n, rel=0.25)


def test_points_outside_the_constraints_are_left_out_and_counted():
    with pytest.warns(agps.AgpsWarning, match="55 of the grid's 121 points break budget"):
        table = swept(np.sum, constraints=LinearConstraint([1, 1], upper=1, name="budget"), grid={"a": 11, "b": 11})
    assert len(table) == 66
    whole = [Variable(name, 0, 0, 3, integer=True) for name in "ab"]
    with pytest.warns(agps.AgpsWarning, match="only 10 different points"):
        assert (
            max(each.cost for each in swept(np.sum, whole, constraints=LinearConstraint([1, 1], upper=3), sample=50))
            == 3
        )


def test_a_sample_is_repeated_at_each_point_of_a_grid():
    table = swept(bowl, grid={"a": [0, 1]}, sample=4)
    assert [each.x for each in table] == [(a, each.x[1]) for a in (0, 1) for each in table[:4]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to sweep"),
        ({"grid": {"widht": 3}}, "did you mean 'width'"),
        ({"grid": {"width": 1}}, r"at least 2, or a list such as \[1\]"),
        ({"grid": {"width": 2.5}}, "a whole count, or a list"),
        ({"grid": {"width": []}}, "is empty"),
        ({"grid": {"width": [90]}}, r"outside its bounds \[10, 80\]"),
        ({"grid": {"ribs": [0.5]}}, "only whole numbers"),
        ({"grid": {"metal": ["Brass"]}}, "did you mean 'brass'"),
        ({"grid": {"metal": 2}}, "no order"),
        ({"grid": {"width": 10**9, "ribs": 99}}, r"5,000,000,000 points \(1,000,000,000 of width times 5 of ribs\)"),
        ({"sample": 10**7}, "10,000,000 points"),
        ({"x0": [1.0], "grid": {"x0": 3}}, "give the variable two bounds"),
        ({"x0": [Variable("a", 1, 0, 2), Variable("b", 1, 0)], "sample": 3}, "'b' has no end"),
        ({"x0": SQUARE, "constraints": LinearConstraint([1, 1], 1, 1), "grid": {"a": 2}}, "all 2 points"),
        ({"sample": 2, "eps": -1}, "above zero"),
        ({"sample": 2, "eps": "fien", "precision": agps.Levels(["rough", "fine"])}, "one of the levels"),
        ({"sample": 2, "eps": 4, "precision": {"mesh": agps.Levels([2, 4])}}, "give one for mesh"),
    ],
)
def test_bad_input_is_refused_before_any_simulation(options, message):
    with pytest.raises(agps.ProblemError, match=message):
        swept(cost := Counted(), **{"x0": KINDS} | options)
    assert cost.seen == []


@pytest.mark.parametrize(
    ("precision", "eps", "used"),
    [
        (agps.Precision(1e-2, 1e-6), None, 1e-2),
        (agps.Precision(1e-2, 1e-6), "final", 1e-6),
        (None, 1e-3, 1e-3),
        (agps.Levels([2, 4]), 4.0, 4),
        ({"mesh": agps.Levels([2, 4]), "tol": 0.1}, {"mesh": 4}, {"mesh": 4, "tol": 0.1}),
    ],
)
def test_the_precision(precision, eps, used):
    given = []
    table = agps.sweep_sync(lambda x, eps: given.append(eps) or 0, SQUARE, sample=1, precision=precision, eps=eps)
    assert repr(given) == repr([table[0].eps]) == repr([used])


def test_arrays_and_derived_values_need_no_cost():
    derived = {"half": "a / 2", "peak": "max(stress) + half"}
    table = swept(lambda x: {"stress": x[0] * np.arange(40.0)}, grid={"a": 3}, derived=derived)
    assert [row["peak"] for row in table.rows()] == [0, 19.75, 39.5]
    assert table[2].outputs["stress"][-1] == 39
    assert table.status == "completed"
    assert "max(stress), 0 to 39: a 100%" in table.summary()


def test_workers_are_kept_busy_and_the_table_keeps_the_order_of_the_points():
    async def slow(x):
        await anyio.sleep(10 if x[0] == 0 else 1)
        return x[0]

    clock, events = trio.testing.MockClock(autojump_threshold=0), Events()
    table = trio.run(lambda: agps.sweep(slow, SQUARE, grid={"a": 31}, workers=4, callback=events), clock=clock)
    assert [each.cost for each in table] == pytest.approx(np.linspace(0, 1, 31))
    assert events[-1].time == 10


def test_failed_points_stay_in_the_table_and_are_tried_again_only_on_request(tmp_path):
    cost = Counted(lambda x: np.nan if x[0] == 0 else 1 / float(1 - x[0]))
    options = {"grid": {"a": 3}, "cache": tmp_path}
    for calls, more in [(5, {"retries": 1}), (5, {}), (7, {"retry_failed": True})]:
        table = swept(cost, **options, **more)
        assert [each.status == "failed" for each in table] == [True, False, True]
        assert (len(cost.seen), table.message) == (calls, "swept 3 points, of which 2 failed")
    assert "ZeroDivisionError" in table[2].error


def test_a_sweep_whose_points_all_fail_raises_and_is_tried_afresh(tmp_path):
    with pytest.raises(agps.EvaluationError, match=r"every point failed.*ZeroDivisionError"):
        swept(lambda x: 1 / 0, sample=3, cache=tmp_path)
    assert [each.status for each in swept(bowl, sample=3, cache=tmp_path)] == ["finished"] * 3


def test_no_point_is_simulated_twice_by_a_later_call_a_finer_grid_or_an_optimization(tmp_path):
    cost = Counted()
    with pytest.warns(agps.AgpsWarning, match="swept 4 of 9 points: the budget"):
        assert swept(cost, grid={"a": 3, "b": 3}, cache=tmp_path, max_evaluations=4).status == "max_evaluations"
    assert len(swept(cost, grid={"a": 3, "b": 3}, cache=tmp_path)) == len(cost.seen) == 9
    assert len(swept(cost, grid={"a": 5, "b": 5}, cache=tmp_path, workers=3)) == len(cost.seen) == 25
    result = trio.run(lambda: agps.optimize(cost, SQUARE, cache=tmp_path, tol=1e-2))
    assert result.x == pytest.approx([0.7, 0], abs=1e-3)
    assert len(cost.seen) == len(set(cost.seen))


def test_the_summary_leaves_out_the_ends_of_an_axis():
    table = swept(lambda x: {"time": [0, 9], "T": [20, 20 + x[0]]}, [Variable("a", 1, 1, 2)], grid={"a": 3})
    assert table.summary().splitlines()[1:] == ["  max(T), 21 to 22: a 100%"]


def test_the_shares_of_the_variance():
    def outputs(x):
        return {"sum": 3 * x[0] + 4 * x[1], "bump": x[1] ** 2, "product": x[0] * x[1], "fixed": 2}

    cube = [Variable(name, 0, -1, 1) for name in "abc"]
    for design in ({"grid": dict.fromkeys("abc", 5)}, {"sample": 64}):
        table = swept(outputs, cube, constraints=agps.OutputConstraint("sum", upper=100), **design)
        shares = table.influence()
        assert shares["sum"] == pytest.approx({"a": 0.36, "b": 0.64, "c": 0}, abs=0.02)
        assert shares["bump"] == pytest.approx({"a": 0, "b": 1, "c": 0}, abs=0.02)
        assert sum(shares["product"].values()) < 0.1
        for line in (
            "fixed is always 2",
            "together, or noise",
            "Under 1% of every output: c",
            "points meet the limits",
        ):
            assert line in table.summary()
    assert "too few points" in swept(outputs, cube, sample=3).summary()


def test_the_picture_has_a_panel_for_each_output_and_variable(tmp_path):
    table = swept(lambda x: {"$mass": x[0], "sag": x[3] + x[4]}, KINDS, grid={"width": 3, "rate": 3, "metal": 3})
    table.plot(tmp_path / "sweep.svg")
    picture = (tmp_path / "sweep.svg").read_text()
    assert picture.count('id="axes_') == 6
    assert all(f"<!-- {text} -->" in picture for text in ("$mass", "brass", "explains 100%"))


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_display_counts_the_points(is_terminal):
    console = Console(file=io.StringIO(), force_terminal=is_terminal, width=100, height=30, _environ={"TERM": "xterm"})
    with warnings.catch_warnings(action="ignore"):
        swept(bowl, sample=8, max_evaluations=6, progress=console)
    shown = console.file.getvalue()
    assert ("75%" if is_terminal else "] 1 of 8 points") in shown
    assert "6 of 8 points" in shown
    assert "iteration" not in shown


LISTED = [
    agps.Variable("a", 0, -5, 5),
    agps.Variable("n", 1, 1, 9, integer=True),
    agps.Variable("m", "oak", choices=["oak", "Ash"]),
]


@pytest.mark.parametrize(
    "points",
    [
        [[0.5, 2, "Ash"], [-1, 1, "oak"]],
        [{"a": 0.5, "n": 2, "m": "ash", "cost": 7}, {"a": -1, "n": 1.0, "m": "oak"}],
        {"a": [0.5, -1], "n": [2, 1], "m": ["Ash", "oak"]},
    ],
)
def test_given_points_are_simulated_in_their_order(points):
    table = agps.sweep_sync(agps.by_name(lambda a, n, m: a * n + len(m)), LISTED, points=points, workers=2)
    assert [(row["m"], row["cost"]) for row in table.rows()] == [("Ash", 4), ("oak", 2)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": [{"aa": 1}]}, "'aa', which is no variable; did you mean 'a'"),
        ({"points": [{"a": 1}, {"a": None}]}, "row 2, has no value for 'a'"),
        ({"points": [{"a": 6}]}, "row 1, for 'a', has 6, outside its bounds"),
        ({"points": [{"n": 1.5}]}, "has 1.5, but the variable takes"),
        ({"points": [{"m": "elm"}]}, "no choice"),
        ({"points": [[1, 2]]}, "give one value for each of a, n, m"),
        ({"points": []}, "points is empty"),
        ({"points": [{"a": 1}], "sample": 3}, "give only one of them"),
        ({"points": [{"a": 3}], "constraints": agps.LinearConstraint({"a": 1}, upper=2, name="room")}, "row 1, breaks"),
    ],
)
def test_wrong_points_are_refused(arguments, message):
    with pytest.raises(agps.ProblemError, match=message):
        agps.sweep_sync(lambda x: pytest.fail("it was simulated"), LISTED, **arguments)


def test_a_plain_sum_of_scattered_values_leaves_nothing_to_noise():
    scattered = 1 + np.random.default_rng(1).normal(0, 0.02, (40, 8))
    table = agps.sweep_sync(lambda x: {"mass": x.sum()}, [1.0] * 8, points=scattered)
    assert sum(table.influence()["mass"].values()) == pytest.approx(1)
