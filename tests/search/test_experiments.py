"""A calibration to several experiments, its priors, and the errors of its outputs."""

import datetime as dt
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.optimize import least_squares

import agps
from tests.benchmarks.cases import DOSES, MODELS, TIMES, calibrate, curves_of
from tests.helpers import command, solve, write

LINE = [agps.Variable("a", 1, -9, 9), agps.Variable("b", 1, -9, 9)]
T = np.linspace(0, 1, 60)
NOISE = np.random.default_rng(1).normal(0, 0.1, len(T))


def line(x):
    return {"y": x[0] + x[1] * T}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("sigma", "absolute"), [(0.2, True), (0.2, False), (None, True)])
def test_errors_and_bands_are_those_of_scipys_jacobian(name, sigma, absolute):
    model, truth, _, _ = MODELS[name]
    result, measured = calibrate(name, 0, sigma, absolute_sigma=absolute)
    peer = least_squares(lambda x: curves_of(model, x) - measured, truth, "3-point", diff_step=1e-4)
    variance = sigma**2 if sigma and absolute else 2 * peer.cost / (len(measured) - 3)
    covariance = variance * np.linalg.inv(peer.jac.T @ peer.jac)
    band, fit = np.sqrt(np.sum(peer.jac @ covariance * peer.jac, axis=1)), result.fit
    assert list(fit.standard_errors.values()) == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.05)
    assert np.concatenate([curve.errors for curve in fit.curves]) == pytest.approx(band, rel=0.05, abs=1e-9)
    assert fit.output_errors["y"] == pytest.approx(band, rel=0.05, abs=1e-9)
    assert fit.output_errors["high.y"] == pytest.approx(band[-len(TIMES) :], rel=0.05, abs=1e-9)
    assert [curve.output for curve in fit.curves] == [f"{test}.y" for test in DOSES]
    assert result.caveats == ()


def test_a_derived_value_has_an_error_also_in_a_stored_answer(tmp_path):
    options = {
        "objective": agps.LeastSquares({"y": 2 + 3 * T + NOISE}, 0.1),
        "derived": {"end": "y[-1]", "sum": "a + b"},
    }
    first, stored = (solve(line, LINE, cache=tmp_path, **options).fit for _ in range(2))
    for errors in (first.output_errors, stored.output_errors):
        assert [errors["end"], errors["sum"], errors["y"][-1]] == pytest.approx([np.sqrt(first.covariance.sum())] * 3)


def test_what_depends_on_an_undetermined_variable_has_no_finite_error():
    objective, derived = agps.LeastSquares({"y": 2 + NOISE}, 0.1), {"sum": "a + b", "difference": "a - b"}
    errors = solve(lambda x: {"y": x[0] + x[1] + 0 * T}, LINE, objective=objective, derived=derived).fit.output_errors
    assert (errors["sum"], errors["difference"]) == (pytest.approx(0.1 / np.sqrt(60), rel=0.01), np.inf)


def test_an_array_whose_length_changes_between_points_has_no_band():
    def steps(x):
        return line(x) | {"steps": np.zeros(2 + int(1e7 * x[0]) % 5)}

    assert [*solve(steps, LINE, objective=agps.LeastSquares({"y": 2 + NOISE}, 0.1)).fit.output_errors] == ["y"]


@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_a_prior_gives_the_posterior_of_a_linear_model(loss):
    measured = 2 + 3 * T + NOISE
    rows = np.vstack([np.column_stack([np.ones(60), T]) / 0.5, [0, 1 / 0.1]])
    mean = np.linalg.lstsq(rows, [*measured / 0.5, 2.5 / 0.1])[0]
    result = solve(line, LINE, objective=agps.LeastSquares({"y": measured}, 0.5, loss, priors={"b": (2.5, 0.1)}))
    assert result.x == pytest.approx(mean, abs=1e-3)
    assert result.fit.covariance == pytest.approx(np.linalg.inv(rows.T @ rows), rel=0.01)
    assert (len(result.fit.residuals), result.outputs["prior.b"]) == (
        60,
        pytest.approx((mean[1] - 2.5) / 0.1, abs=0.01),
    )


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"c": (1, 1)}, "'c', which is no variable"),
        ({"a": 1}, "a value and its standard"),
        ({"a": (1, 0)}, "above zero"),
    ],
)
def test_a_wrong_prior_is_refused(priors, message):
    with pytest.raises(agps.ProblemError, match=message):
        solve(line, LINE, objective=agps.LeastSquares({"y": T}, 0.1, priors=priors))


def test_a_prior_beside_data_without_a_sigma_is_warned_of():
    with pytest.warns(agps.AgpsWarning, match="as if sigma were 1"):
        solve(line, LINE, objective=agps.LeastSquares({"y": T + NOISE}, priors={"a": (0, 1)}))


@pytest.mark.slow
def test_correlated_residuals_are_named_and_independent_ones_are_not():
    def caveats(errors):
        return " ".join(solve(line, LINE, objective=agps.LeastSquares({"y": 2 + 3 * T + errors})).caveats)

    assert "residuals are correlated" in caveats(NOISE + 0.3 * np.sin(12 * T))
    assert not any(caveats(np.random.default_rng(seed).normal(0, 0.1, 60)) for seed in range(20))


def places(data, **options):
    return {each.case: each.places.tolist() for each in agps.Curve("y", data, "t", by="test", **options).by_case}


def saved(folder, times):
    rows = [f"{test};{time};1,5" for test, time in zip("aabb", times, strict=True)]
    return write(folder, {"tests.csv": "\n".join(["test;t;y", *rows])}) / "tests.csv"


MOMENTS = [dt.datetime(2024, 3, 1, 6), dt.datetime(2024, 3, 2, 18), dt.datetime(2024, 3, 13), dt.datetime(2024, 4, 1)]
DAYS = {"a": [0.25, 1.75], "b": [12, 31]}


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.0",
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d/%m/%Y %H:%M",
        "%Y/%m/%d %H:%M",
    ],
)
def test_dates_are_read_however_they_are_written(tmp_path, form):
    assert places(saved(tmp_path, [each.strftime(form) for each in MOMENTS]), origin="2024-03-01", unit="days") == DAYS


def test_dates_come_from_a_frame_or_a_workbook_and_each_case_may_have_its_own_origin(tmp_path):
    frame, book = pd.DataFrame({"test": list("aabb"), "t": MOMENTS, "y": 1.0}), openpyxl.Workbook()
    for row in [list(frame), *zip("aabb", MOMENTS, [1.5] * 4, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "tests.xlsx")
    for data in (frame, frame.set_index("t"), dict(frame) | {"t": frame["t"].to_numpy()}, tmp_path / "tests.xlsx"):
        assert places(data, origin=dt.date(2024, 3, 1), unit="days") == DAYS
    assert places(frame, origin="first", unit="hours") == {"a": [0, 36], "b": [0, 19 * 24]}


@pytest.mark.parametrize("first", ["a,2024-03-01 09:00,U,", "a,2024-03-01 09:00,U,#N/A", "a,2024-03-01 09:00,T,21"])
def test_an_experiment_begins_with_its_first_row_even_if_that_is_of_no_use(tmp_path, first):
    rows = [f"a,2024-03-01 09:0{minute},U,1.5" for minute in (1, 2, 3)]
    data = write(tmp_path, {"log.csv": "\n".join(["test,t,channel,y", first, *rows])}) / "log.csv"
    assert places(data, origin="first", unit="minutes", where={"channel": "U"}) == {"a": [1, 2, 3]}


def test_clock_times_and_time_zones(tmp_path):
    clock = saved(tmp_path, ["8:30", "09:00:30", "8:30", "26:30"])
    assert places(clock, origin="08:30", unit="minutes") == {"a": [0, 30.5], "b": [0, 1080]}
    summer = pd.DataFrame({"test": "a", "t": pd.date_range("2024-03-31", periods=2, freq="6h", tz="CET"), "y": 1})
    assert places(summer, origin="2024-03-30T23:00Z", unit="hours") == {"a": [0, 6]}


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (
            ["01/02/2024"] * 4,
            {"origin": "first"},
            "line 2, whose day and month may be in either order; give date_format",
        ),
        (["2024-03-01"] * 4, {}, "has dates; say when the simulation begins"),
        (["2024-03-01"] * 4, {"unit": None}, "give `unit` and `origin`"),
        (["2024-03-01"] * 4, {"unit": "months"}, "say what 't' counts"),
        (["2024-03-01"] * 4, {"origin": "01/02/2024"}, "origin is '01/02/2024'; write it as"),
        (["2024-03-01"] * 3 + ["2024-02-30"], {"origin": "first"}, "line 5, which is no date"),
        (["2024-03-01"] * 3 + ["12:00"], {"origin": "first"}, "write them all in one way"),
        (["2024-03-01T00:00Z"] * 4, {"origin": "2024-03-01"}, "with a time zone in line 2, but origin is a date"),
        (["23:50", "00:10"] * 2, {"origin": "first"}, "pass midnight in line 3"),
        (["45352"] * 4, {"origin": "first"}, "which is no date such as"),
    ],
)
def test_times_that_could_be_misread_are_refused(tmp_path, times, options, message):
    with pytest.raises(agps.ProblemError, match=message):
        places(saved(tmp_path, times), **{"unit": "days"} | options)


def test_a_date_format_settles_a_doubt(tmp_path):
    data = saved(tmp_path, ["01/02/2024", "02/02/2024", "03/02/2024", "03/03/2024"])
    assert places(data, origin="first", unit="days", date_format="%d/%m/%Y") == {"a": [0, 1], "b": [0, 29]}


LONG = "test,sensor,depth,t,y\n01,top,0.5,0,1\n01,Top ,0.5,1,\n01,low,2,1,9\n2,top,0.50,1,2\n2,top,1,1,7\n"


def fit_long(folder, cases=("1", "2"), **options):
    curve = agps.Curve("y", write(folder, {"long.csv": LONG}) / "long.csv", "t", **options)
    return solve(
        lambda x, case: {"t": [0, 1], "y": [x[0] * case["k"]] * 2},
        [0.5],
        cases={name: {"k": k} for k, name in enumerate(cases, 1)},
        objective=agps.LeastSquares(curve),
    )


def test_where_and_by_pick_the_rows_of_each_case(tmp_path):
    with pytest.warns(agps.AgpsWarning, match=r"has 3 rows, of which 1 is skipped: line 3"):
        result = fit_long(tmp_path, by="test", where={"sensor": "top", "depth": 0.5})
    assert [(each.output, each.measured.tolist()) for each in result.fit.curves] == [("1.y", [1]), ("2.y", [2])]
    with pytest.warns(agps.AgpsWarning, match="nothing was measured in the case '1'"):
        assert fit_long(tmp_path, case="2", where={"depth": [1, 2]}).x == pytest.approx([4], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "test", "cases": ["1", "3"]}, r"line 5 of .*long.csv is of the case '2', which does not exist"),
        ({"case": "hot"}, "the case 'hot', which does not exist; choose from 1, 2"),
        ({"by": "trial"}, "has no column 'trial'"),
        ({"by": "test", "case": "1"}, "both by and case"),
        ({}, "each case has its own curve of 'y'"),
        ({"by": "test", "where": {"sensor": "tip"}}, "no line with 'tip' under 'sensor'.*it has 'top', 'Top', 'low'"),
        ({"by": "test", "where": {"sensor": "low", "depth": 1}}, "all the values of `where` at once"),
    ],
)
def test_a_wrong_selection_is_refused(tmp_path, options, message):
    with pytest.raises(agps.ProblemError, match=message):
        fit_long(tmp_path, **options)


@pytest.mark.slow
def test_a_problem_file_has_it_all(tmp_path):
    files = {
        "model.py": "def run(x, case):\n    return {'t': [0, 9], 'y': [x[0], x[0] + 9 * x[1] * case['k']]}",
        "tests.csv": "test,t,y\na,2024-03-01,1.1\na,2024-03-02,1.9\nb,2024-03-02,3.1\nb,2024-03-03,5\n",
        "problem.toml": """
            cases = { a.k = 1, b.k = 2 }
            variables = { start = 0, slope = 0 }
            derived = { both = "start + slope" }
            evaluator = { kind = "python", function = "model:run" }
            options = { absolute_sigma = true, priors = { start = [1, 0.001] } }
            [[fit]]
            output = "y"
            along = "t"
            data = "tests.csv"
            by = "test"
            origin = 2024-03-01
            unit = "days"
            sigma = 0.1
        """,
    }
    assert "2 of a, 2 of b" in command(write(tmp_path, files), "check", "problem.toml").stdout
    result = json.loads(command(tmp_path, "run", "problem.toml", "--json").stdout)
    assert result["fit"]["output_errors"]["both"] == pytest.approx(0.1 / np.sqrt(21), rel=0.01)
    assert "+/- 0.022" in command(tmp_path, "report", "problem.toml", "--plot", "fit.svg").stdout
    assert "95% band" in (tmp_path / "fit.svg").read_text()
