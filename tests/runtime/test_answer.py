"""What is said of an answer: the prices of its limits, its outputs' errors, and its pass rate under scatter."""

import csv
import math
from statistics import NormalDist

import numpy as np
import pytest
from matplotlib.figure import Figure

import agps
from agps.console.influence import columns_of
from agps.console.picture import draw_sweep
from agps.console.wording import rounded
from tests.helpers import command, write

LIMITS = [agps.OutputConstraint("stress", upper=240), agps.OutputConstraint("mass", lower=1, upper=50)]
VARIABLES = [agps.Variable("t", 2, 0.5, 3), agps.Variable("load", 40, 40, 40)]
PLATE = {"x0": VARIABLES, "constraints": LIMITS, "precision": agps.Levels([4, 16, 64])}


def plate(x, cells):
    """The best thickness is 1, where the mass falls by 7.8 / 480 for each unit of stress."""
    t, load = x
    stress = 6 * load / t**2 * (1 - 2 / cells**2)
    outputs = {"mass": 7.8 * t, "stress": stress, "profit": -7.8 * t}
    return outputs | {"dmass": [7.8, 0], "dstress": [-2 * stress / t, stress / load]}


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "mass"},
        {"objective": "profit", "maximize": True, "accuracy": 1e-3},
        {"objective": "mass", "gradients": {"mass": "dmass", "stress": "dstress"}},
    ],
)
def test_prices_and_errors_are_right_and_are_stored(options, tmp_path):
    first, again = (agps.optimize_sync(plate, cache=tmp_path, **PLATE, **options) for _ in range(2))
    assert first.limit_prices == {"stress": pytest.approx(7.8 / 480, rel=0.02), "mass": 0}
    assert first.precision_errors["stress"] == pytest.approx(240 * 2 / 64**2, rel=0.3)
    assert (first.precision_errors["mass"], first.precision_error) == (0, 0)
    assert [each.partition(" holds by ")[0] for each in first.caveats] == ["the limit stress <= 240"]
    assert (again.nfev, again.limit_prices, again.precision_errors) == (0, first.limit_prices, first.precision_errors)
    assert again.caveats == first.caveats


@pytest.mark.parametrize("options", [{"method": "hooke-jeeves"}, {"max_evaluations": 4}])
def test_there_is_no_price_without_a_model_at_an_optimum(options):
    assert agps.optimize_sync(plate, objective="mass", **PLATE, **options).limit_prices == {}


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2.950237942, 3e-4, "2.95024"),
        (1234.5, 300, "1230"),
        (-1e-9, 1e-3, "0"),
        (math.pi, None, "3.14159"),
        (2.0, 1, "2.0"),
    ],
)
def test_a_number_has_the_digits_that_its_error_supports(value, error, text):
    assert rounded(value, error) == text


def study(cost=plate, **options):
    return agps.sweep_sync(cost, **PLATE | {"around": {"t": 1.01}, "scatter": {"load": "5%"}, "sample": 200} | options)


def test_the_pass_rate_is_that_of_the_final_precision_though_the_coarse_one_passes_nearly_all():
    table, plain = study(), study(eps="final")
    estimate, lower, upper = table.pass_rate
    assert np.mean([each.outputs["stress"] <= 240 for each in table]) > 0.99
    assert estimate == np.mean([each.outputs["stress"] <= 240 for each in plain]) == plain.pass_rate[0]
    assert lower < NormalDist(1, 0.05).cdf(1.01**2 / (1 - 2 / 64**2)) < upper < lower + 0.15
    assert ({each.eps for each in table.fine}, len(table.fine) <= 25, plain.fine) == ({64}, True, [])
    assert (
        "stress <= 240 is broken most often; of that output's variance, the scatter explains: load 100%"
        in table.message
    )


def test_each_copy_has_its_chance_of_passing_and_the_file_still_serves_as_earlier_results(tmp_path):
    table, plain = study(), study(eps="final")
    assert table.pass_chances == pytest.approx([float(each.outputs["stress"] <= 240) for each in plain], abs=0.05)
    table.to_csv(path := tmp_path / "copies.csv")
    rows = list(csv.DictReader(path.read_text("utf-8").splitlines()))
    assert [float(row["pass_chance"]) for row in rows[:200]] == table.pass_chances
    assert all(float(row["pass_chance"]) == (float(row["outputs.stress"]) <= 240) for row in rows[200:])
    wider = PLATE | {"x0": [VARIABLES[0], agps.Variable("load", 40, 30, 50)]}
    assert agps.optimize_sync(plate, objective="mass", known=path, **wider).success


def test_a_limit_under_a_solvers_tolerance_allows_for_an_error_that_falls_slowly():
    def erratic(x, eps):
        return {"mass": 7.8 * x[0], "stress": 6 * x[1] / x[0] ** 2 - 30 * math.sqrt(eps)}

    result = agps.optimize_sync(erratic, objective="mass", **PLATE | {"precision": agps.Precision(1e-3, 1e-6)})
    assert result.precision_errors["stress"] == pytest.approx(0.03, rel=0.3)
    assert erratic(result.x, 0)["stress"] > 240
    assert "the limit stress <= 240 holds by" in result.message


def test_the_picture_has_the_limit_and_judges_only_the_final_runs_by_it():
    table, figure = study(), Figure()
    draw_sweep(figure, table.start, columns_of(table.start, [*table, *table.fine]))
    panel = next(each for each in figure.axes if each.get_ylabel() == "stress")
    coarse, beyond, within, limit = (np.array(line.get_ydata()) for line in panel.lines)
    assert (len(coarse), len(beyond) + len(within), limit[0]) == (200, len(table.fine), 240)
    assert within.max() <= 240 < beyond.min()


def test_the_answer_alone_can_be_simulated_at_a_finer_precision(tmp_path):
    best = agps.optimize_sync(plate, objective="mass", cache=tmp_path, **PLATE)
    (finer,) = agps.sweep_sync(plate, around="best", eps=1024, cache=tmp_path, **PLATE)
    assert (finer.x, finer.outputs["stress"]) == (tuple(best.x), plate(best.x, 1024)["stress"])


def test_the_message_says_what_was_scattered():
    assert "20 copies of the start, load = 40 (standard deviation 2), t = 2;" in study(around=None, sample=20).message


def test_a_check_of_the_cache_is_no_point_of_a_stored_sweep(tmp_path):
    agps.optimize_sync(plate, objective="mass", cache=tmp_path, **PLATE)
    table, stored = study(cache=tmp_path, sample=20, verify=True), agps.load(tmp_path)
    assert {each.x for each in stored.points} == {each.x for each in table} < {each.x for each in stored.history}


def test_a_copy_that_fails_does_not_pass():
    def fragile(x, cells):
        return plate(x, cells) | ({"stress": math.nan} if x[1] < 40 else {})

    table = study(fragile, around={"t": 2})
    assert table.pass_rate[0] == np.mean([each.x[1] >= 40 for each in table])
    assert table.pass_chances == [each.x[1] >= 40 for each in table]
    assert "a failed one counts as not meeting them" in table.message


def test_a_study_round_the_best_resumes_and_leaves_the_cache_fit_for_optimizing(tmp_path):
    def optimize(**more):
        return agps.optimize_sync(plate, objective="mass", cache=tmp_path, **PLATE | more)

    best, options = optimize(), {"cache": tmp_path, "scatter": {"t": 0.6, "load": 1}, "sample": 40}
    with pytest.warns(agps.AgpsWarning, match="budget"):
        assert study(around="best", max_evaluations=43, **options).pass_rate is None
    table = study(around="best", workers=3, **options)
    assert table.pass_rate == study(around=best, **options | {"cache": None}).pass_rate
    assert min(each.x[0] for each in table) < 0.5
    assert sum(each.status == "finished" for each in agps.load(tmp_path).history) == 40 + len(table.fine)
    assert agps.load(tmp_path).end.pass_rate == table.pass_rate
    assert optimize(constraints=agps.OutputConstraint("stress", upper=60)).x[0] == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scatter": {"tt": 1}}, "no variable.*'t'"),
        ({"scatter": {"t": "0,5%"}}, "a percentage such as"),
        ({"scatter": {"t": -1}}, "scatter of 't'"),
        ({"scatter": None}, "around is given without scatter"),
        ({"sample": None}, "such as sample=200"),
        ({"sample": 10**6}, "20,?000"),
        ({"grid": {"t": 3}}, "only one of them"),
        ({"around": "best"}, "no optimization is in the cache"),
        ({"around": {"t": 9}}, "around"),
        ({"x0": [agps.Variable("t", 2, 1, 3, integer=True)], "around": None, "scatter": {"t": 1}}, "whole numbers"),
    ],
)
def test_a_wrong_study_is_refused(options, message):
    with pytest.raises(agps.ProblemError, match=message):
        study(**options)


@pytest.mark.slow
def test_from_the_command_line(tmp_path):
    problem = """
        variables = { t = { start = 2, lower = 0.5, upper = 3 }, load = { start = 40, lower = 40, upper = 40 } }
        precision.levels = [4, 16, 64]
        constraints = [{ output = "stress", upper = 240 }]
        options.objective = "mass"
        evaluator = { kind = "python", function = "model:plate" }
    """
    model = "def plate(x, eps): return {'mass': 7.8 * x[0], 'stress': 6 * x[1] / x[0] ** 2 * (1 - 2 / eps**2)}"
    write(tmp_path, {"p.toml": problem, "model.py": model})
    assert (
        "easing the limit on stress by 1 would lower mass by about 0.016" in command(tmp_path, "run", "p.toml").stdout
    )
    done = command(tmp_path, "sweep", "p.toml", "--around", "best", "--scatter", "t=0.02,load=5%", "--sample", "50")
    assert "of such designs meet the limits (95% interval" in done.stderr
    assert {line.split(",")[2] for line in done.stdout.splitlines()[1:]} == {"4", "64"}
    listed = command(tmp_path, "report", "p.toml").stderr
    assert ("sweep of 50 points, of which " in listed, "least mass = 7.79" in listed) == (True, True)
