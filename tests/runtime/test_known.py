"""Earlier results save work, cannot make the answer wrong, and leave resuming exact."""

import numpy as np
import pandas as pd
import pytest
import trio

import agps
from agps import Variable
from agps.optimization import plan_for
from tests.helpers import ALL_METHODS, Events, bowl, points, rough_bowl, solve

BEST = [0.7, -0.3]
PLANE = [Variable("a", -3, -5, 5), Variable("b", 3, -5, 5)]
ROUGH = {"precision": agps.Precision(1e-2, 1e-6)}
PART = [
    Variable("width", 4, 1, 8),
    Variable("ribs", 2, 0, 4, integer=True),
    Variable("metal", "steel", choices=["steel", "-brass", "6061"]),
]
GOAL = {"derived": {"peak": "max(stress)", "cost": "mass + 2 * peak"}, "precision": agps.Levels([2, 4])}


def rows(function=bowl, centre=BEST, count=20, seed=0):
    places = centre + np.random.default_rng(seed).uniform(-0.5, 0.5, (count, 2))
    return [{"a": a, "b": b, "cost": function([a, b])} for a, b in places]


def part(x, eps):
    if x[0] == 1 and x[2] == 1:
        raise ValueError("it buckles, at 1;2")
    return {"mass": x[0] + x[1] + x[2] / 3, "stress": np.linspace(1, 9, 33 + int(x[1])) / x[0]}


def read(known, x0=PART, **options):
    plan = plan_for(x0, known=known, **(options or GOAL))
    return [(trial.x, trial.setting.value, outputs["cost"]) for trial, outputs in plan.known.results], plan.warnings


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.slow
def test_they_save_evaluations_and_are_never_reported_or_cached(method, tmp_path):
    table = rows(lambda x: bowl(x) - 1e-7)
    result = solve(rough_bowl, PLANE, method=method, known=table, cache=tmp_path, **ROUGH)
    assert result.x == pytest.approx(BEST, abs=0.01)
    planes = [[Variable(each.name, each.start + 0.07 * shift, -5, 5) for each in PLANE] for shift in range(8)]
    tables = [rows(lambda x: bowl(x) - 1e-7, seed=seed) for seed in range(8)]  # with one, all take the same path
    plain, taught = (
        sum(solve(rough_bowl, plane, method=method, known=known, **ROUGH).nfev for plane, known in runs)
        for runs in (zip(planes, [None] * 8, strict=True), zip(planes, tables, strict=True))
    )
    assert taught < plain * (0.6 if method == "model" else 1)
    for each in [*result.history, *agps.load(tmp_path).history]:
        assert (each.status, each.cost) == ("finished", rough_bowl(np.array(each.x), each.eps))


@pytest.mark.parametrize("accuracy", [None, 1e-4])
@pytest.mark.parametrize(
    "table",
    [
        rows(lambda x: bowl(np.add(x, 3)), centre=[-2.3, -3.3]),
        rows(lambda x: -1e300 * x[0]),
        rows(lambda x: 0.0),
        rows(lambda x: 1e4 * bowl(np.add(x, 0.2)) + 0.08),  # right at its own optimum, and nowhere else
    ],
    ids=["elsewhere", "huge", "flat", "steep"],
)
def test_wrong_ones_leave_the_answer_right(table, accuracy):
    result = solve(rough_bowl, PLANE, known=table, accuracy=accuracy, **ROUGH)
    assert result.success
    assert bowl(result.x) < 1e-4


def test_resuming_is_exact_whatever_has_become_of_the_table_and_the_cache(tmp_path):
    async def cost(x, eps):
        return rough_bowl(x, eps)

    def call(**options):
        return trio.run(lambda: agps.optimize(cost, PLANE, **ROUGH, **options))

    call(known=rows(), callback=(unbroken := Events()))
    call(known=rows(), cache=tmp_path, max_evaluations=4)
    trio.run(lambda: agps.sweep(cost, PLANE, sample=8, cache=tmp_path, **ROUGH))
    with pytest.warns(agps.AgpsWarning, match="began with other known results"):
        call(known=rows(count=9), cache=tmp_path, max_evaluations=9)
    call(cache=tmp_path, callback=(resumed := Events()))
    assert resumed.iterates == unbroken.iterates
    assert call(known=rows(), cache=tmp_path).nfev == 0


@pytest.mark.slow
def test_a_run_starts_from_what_others_left_unless_it_is_told_not_to(tmp_path):
    async def cost(x, eps):
        return {"near": rough_bowl(x, eps), "far": (x[0] - 1) ** 2 + x[1] ** 2}

    def call(weight, **options):
        derived = {"cost": f"near + {weight} * far"}
        return trio.run(lambda: agps.optimize(cost, PLANE, derived=derived, **ROUGH, **options))

    table = trio.run(lambda: agps.sweep(cost, PLANE, sample=20, eps="final", cache=tmp_path, **ROUGH))
    first, second, alone = call(1, cache=tmp_path), call(2, cache=tmp_path), call(2)
    assert (*first.x, *second.x) == pytest.approx([0.85, -0.15, 0.9, -0.1], abs=0.01)
    for result in (first, second, alone):
        early = [each.x for each in result.history if each.status != "cached"][:3]
        assert (np.linalg.norm(early - result.x, axis=1).min() < 0.2) == (result is not alone)
    assert "other runs' results" in first.message
    made = [(each.x, each.eps) for each in [*table, *first.history, *second.history] if each.status != "cached"]
    assert len(made) == len(set(made))
    assert points(call(2, cache=tmp_path, known=False)) == points(alone)
    weights = 1.5, 2.5, 3, 4, 5  # one run's count scatters too much to compare
    assert sum(call(each, cache=tmp_path).nfev for each in weights) < sum(call(each).nfev for each in weights)


def test_with_discrete_variables_limits_and_only_a_derived_column():
    options = GOAL | {"constraints": agps.OutputConstraint("peak", upper=2)}
    table = agps.sweep_sync(part, PART, sample=40, **options)
    slim = [{name: value for name, value in row.items() if name not in ("stress", "cost")} for row in table.rows()]
    for known in (table, slim):
        result = solve(part, PART, known=known, accuracy=0.01, **options)
        assert result.variables == {"width": pytest.approx(4.5, abs=0.05), "ribs": 0, "metal": "steel"}


@pytest.mark.parametrize("count", [9, 4])
def test_a_fit_learns_from_residuals_and_ignores_another_number_of_them(count):
    def residuals(x, count=9):
        times = np.linspace(0, 1, count)
        return x[0] * np.exp(x[1] * times) - 0.7 * np.exp(-0.3 * times)

    result = solve(residuals, PLANE, objective=agps.LeastSquares(), known=rows(lambda x: residuals(x, count)))
    assert result.x == pytest.approx(BEST, abs=1e-4)
    assert not result.failed


def test_every_form_of_a_sweeps_table_reads_back(tmp_path):
    table = agps.sweep_sync(part, PART, grid={"width": 3, "ribs": 2, "metal": 3}, **GOAL)
    table.to_csv(path := tmp_path / "sweep.csv")
    frame = pd.read_csv(path)
    frame.to_excel(tmp_path / "sweep.xlsx", index=False)
    frame.to_csv(tmp_path / "german.csv", sep=";", decimal=",", encoding="utf-16")
    wanted = [(each.x, 2, pytest.approx(each.cost)) for each in table if not each.error]
    indexed = pd.DataFrame(table.rows()).set_index("width")
    for known in (table, list(table), table.rows(), frame, indexed, *tmp_path.iterdir()):
        assert read(known)[0] == wanted
    assert read(path)[1] == [f"known: {path} has 18 rows, of which 2 are skipped: lines 3, 6 (no value under 'mass')"]


def test_a_typed_table_is_weighted_afresh_and_its_useless_rows_are_counted(tmp_path):
    lines = ["Width [mm];ribs;metal;mass;peak;cost", "2,5;1;Steel;3;1;99", "9;1;steel;3;1;5", "2;1;wood;3;1;5"]
    (path := tmp_path / "typed.csv").write_text("\n".join([*lines, "2;1,5;6061;3;1;5", "3;1;6061;4;1;5"]))
    results, (note,) = read(path)
    assert results == [((2.5, 1, 0), None, 5), ((3, 1, 2), None, 6)]
    assert note.endswith("lines 3, 5 (outside the bounds or constraints); line 4 ('wood' is no choice of 'metal')")


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ("absent.csv", "absent.csv cannot be read"),
        (7, "give the path of a table"),
        ([[1, 2, 3]], "known holds"),
        ([{"a": 1, "cost": 2}], "has no column 'b'"),
        ([{"a": 1, "b": 1, "costs": 2}], "no column 'cost'.*did you mean 'costs'"),
        ([{"a": "1,5", "b": 1, "cost": 2}], "row 0: 'a' is '1,5'; give a number"),
        ([agps.events.Evaluation(1, (1.0,), None, "finished", 1, {"cost": 1}, None, 0)], "with 1 variables"),
    ],
)
def test_bad_input_is_refused(known, message):
    with pytest.raises(agps.ProblemError, match=message):
        read(known, PLANE, objective="cost")


def test_one_column_does_not_pass_for_two_variables(tmp_path):
    (path := tmp_path / "heat.csv").write_text("T,cost\n1,2\n2,3\n")
    with pytest.raises(agps.ProblemError, match="has no column 't'"):
        read(path, [Variable("T", 1), Variable("t", 1)], objective="cost")


def test_a_variable_called_eps_is_not_taken_for_the_precision(tmp_path):
    problem = {"x0": [agps.Variable("eps", 1, 0, 4)], "precision": agps.Precision(1e-2, 1e-4)}
    table = agps.sweep_sync(lambda x, eps: x[0] ** 2, grid={"eps": [2, 3]}, **problem)
    table.to_csv(tmp_path / "runs.csv")
    exported = [{"variables.eps": each, "eps": 1e-2, "cost": each**2} for each in (2, 3)]
    for known in (table, table.rows(), tmp_path / "runs.csv", exported):
        results = plan_for(known=known, **problem).known.results
        assert [(each.trial.x, each.trial.setting.value) for each in results] == [((2,), 1e-2), ((3,), 1e-2)]
