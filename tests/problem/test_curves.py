"""Measured curves: where their columns come from, and how a simulation meets them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import agps
from agps import Curve, EvaluationError, LeastSquares, ProblemError
from agps.cli.showing import data_read

TIMES, VALUES = [2.0, 0.5, 1.0, 2.0], [4.0, 1.0, None, 4.5]
FRAME = pd.DataFrame({"t [s]": TIMES, "u": pd.array(VALUES, "Float64")})


def simulated(places, along, values, **options):
    series = Curve("u", {"t": places, "u": np.zeros(len(places))}, "t", **options).series()
    return series.simulated({"t": np.array(along, float), "u": np.array(values, float)}).tolist()


@pytest.mark.parametrize(
    "data", [{"t": TIMES, "u": VALUES}, FRAME, FRAME.set_index("t [s]"), "data.csv", Path("data.xlsx")], ids=type
)
def test_every_source_gives_the_same_curve(data, here):
    FRAME.to_csv("data.csv", sep=";", decimal=",")
    FRAME.to_excel("data.xlsx")
    series = Curve("u", data, along="t").series()
    assert (series.places.tolist(), series.measured.tolist()) == ([2, 0.5, 2], [4, 1, 4.5])
    assert "has 4 rows, of which 1 is skipped" in series.notes[0]


def test_a_labelled_series_goes_by_its_labels():
    data = pd.DataFrame({"t": [2.0, 0.0, 1.0], "u": [9.0, 1.0, 2.0], "error": [100.0, 0.1, 0.2]})
    ordered = data.sort_values("t")
    assert Curve("u", ordered, "t", sigma=data["error"]).series().sigma.tolist() == [0.1, 0.2, 100]
    assert Curve("u", {"t": ordered["t"], "u": data["u"]}, "t").series().measured.tolist() == [1, 2, 9]
    assert Curve("u", data.set_axis([*"abc"]), "t", sigma=data["error"]).series().sigma.tolist() == [100, 0.1, 0.2]


def test_marks_of_missing_readings(here):
    Path("data.csv").write_text("t;u\n1;2,5\n2;-9999\n3;3,5\n")
    assert "in line 3, far from the other values" in Curve("u", "data.csv", "t").series().notes[0]
    for data in ({"t": [1, 2, 3], "u": [2.5, -9999, 3.5]}, "data.csv"):
        curve = Curve("u", data, "t", missing=-9999)
        assert curve.series().measured.tolist() == [2.5, 3.5]
    chosen = 'separator = ";", decimal = ",", header = 1, missing = -9999, encoding = "utf-8"'
    assert f"    read with {chosen}" in data_read(LeastSquares([curve]))


def test_row_by_row_a_gap_keeps_its_place(here):
    Path("data.csv").write_text("n,u,error\n1,10,1\n2,,1\n3,30,2\n4,40,\n")
    fit = LeastSquares(Curve("u", "data.csv", sigma="s", columns={"s": 3}))
    assert fit.residuals({"u": np.array([11.0, 0, 34, 0])}).tolist() == [1, 2]
    with pytest.raises(EvaluationError, match="has 2 numbers, but its data have 4"):
        fit.residuals({"u": np.zeros(2)})


@pytest.mark.parametrize(
    ("options", "fix"),
    [
        ({"data": "absent.csv"}, "cannot read the data 'absent.csv'"),
        ({"data": [1, 2]}, "a DataFrame or a dict"),
        ({"data": {"t": [1, 2], "u": [1]}}, "columns of one length"),
        ({"data": {"t": [1, 2], "u": ["1", "x"]}}, "column 'u'"),
        ({"data": {"t": pd.to_datetime(["2024-01-01"]), "u": [1]}}, "column 't'"),
        ({"data": {"t": [1, None], "u": [None, 1]}}, "a gap in every row"),
        ({"data": pd.DataFrame([[1, 2]]), "columns": {"u": 1, "t": 2}}, "labelled 1 that is not number 1"),
        ({"along": "time"}, "no column 'time'.*Say in 'columns' which one holds 'time'"),
        ({"along": "u"}, "the output itself"),
        ({"columns": {"t": "u"}}, "share a column"),
        ({"columns": {"tt": 1}}, "did you mean 't'"),
        ({"columns": {"t": 0}}, "at least 1"),
        ({"columns": ["t", "u"]}, "a header or a number for each"),
        ({"sigma": 0}, "above zero"),
        ({"sigma": [1, -1, 1, 1]}, "sigma is -1 for row 2"),
        ({"sigma": [1, 1]}, "give one each"),
        ({"sheet": "one"}, "for a file"),
        ({"header": 2}, "for a file"),
        ({"data": "data.csv", "header": 0}, "header is 0; give the number"),
        ({"data": FRAME.set_axis([*"abcd"]), "sigma": pd.Series(1.0, [*"abcx"])}, "sigma has other labels"),
    ],
)
def test_bad_curves_name_the_fix(options, fix):
    with pytest.raises(ProblemError, match=fix):
        Curve(**{"output": "u", "data": FRAME, "along": "t"} | options)


def test_the_simulated_points_may_fall_jump_or_come_in_no_order():
    assert simulated([2.5, 0.5], [3, 2, 0], [30, 20, 0]) == [25, 5]
    assert simulated([0.5, 1, 1.5], [0, 1, 1, 2], [0, 2, 6, 8]) == [1, 6, 7]
    assert simulated([1.5, 1, 0.5], [2, 1, 1, 0], [0, 2, 6, 8]) == [1, 6, 7]
    assert simulated([0.5, 2.5], [2, 0, 3, 1, 2], [4, 0, 9, 1, 4], sort=True) == [0.5, 6.5]


@pytest.mark.parametrize(
    ("along", "sort", "fix"),
    [
        ([0, 2, 1, 0], False, "neither rises nor falls.*set sort"),
        ([0, 2, 1, 2], True, "several values at t = 2"),
        ([0, 1, np.nan, 3], False, "'t' holds nan"),
        ([0, 0.5, 1, 1.49], False, "t = 1.5, outside the simulated range from 0 to 1.49"),
        ([3, 2, 1, 0.6], False, "t = 0.5, outside"),
        ([0, 3], False, "'u' has 4 numbers, but 't' has 2"),
    ],
)
def test_what_is_no_curve_there_is_refused(along, sort, fix):
    with pytest.raises(EvaluationError, match=fix):
        simulated([0.5, 1.5], along, [1, 2, 3, 4], sort=sort)


def test_a_run_counts_the_skipped_rows_aloud():
    def line(x):
        return {"t": np.array([0.0, 3]), "u": x[0] * np.array([0.0, 3])}

    with pytest.warns(agps.AgpsWarning, match=r"row 3 \(no value under 'u'\)"):
        result = agps.optimize_sync(line, [1.0], objective=LeastSquares(Curve("u", FRAME, "t")))
    assert result.x[0] == pytest.approx(17.5 / 8.25, rel=1e-4)
