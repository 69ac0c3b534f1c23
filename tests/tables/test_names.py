"""The one rule that matches names, and tables whose dates, labels and cells invite a wrong guess."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest

import agps
from agps.text import matches
from tests.helpers import solve, write

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    ("name", "candidates", "meant"),
    [
        ("hard", ["Hard", "hard"], [1]),
        ("HARD", ["soft", "hard"], [1]),
        ("HARD", ["Hard", "hard"], [0, 1]),
        ("take off", ["Take_Off", "climb"], [0]),
        ("2.1", ["2.10", "2.1"], [1]),
        ("1", ["01", "10"], [0]),
        ("v1.2", ["v12"], []),
        ("1 2", ["12"], []),
        ("871000450012345601", ["871000450012345602"], []),
    ],
)
def test_a_name_matches_exactly_or_else_but_for_case_and_spacing(name, candidates, meant):
    assert matches(name, candidates) == meant


def workbook(rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save("data.xlsx")
    return "data.xlsx"


def table(here, *lines):
    return write(here, {"data.csv": "\n".join(lines)}) / "data.csv"


def series(data, **options):
    return agps.Curve("u", data, along="t", **options).series()


def test_months_are_dates(here):
    data = table(here, "t,u", "2021-01,4.5", "2021-02,5.5", "2021-03,6.5")
    assert list(series(data, unit="days", origin="2021-01-01", date_format="%Y-%m").places) == [0, 31, 59]


@pytest.mark.parametrize("last", [20230301, None])
def test_dates_may_be_whole_numbers(last):
    data = pd.DataFrame({"t": [20230105, 20230204, last], "u": [4.5, 5.5, 6.5]})
    assert list(series(data, unit="days", origin="2023-01-01", date_format="%Y%m%d").places[:2]) == [4, 34]


def test_dates_that_a_spreadsheet_half_converted_are_refused():
    rows = [[dt.datetime(2022, day, 3) if day <= 12 else f"{day}/03/2022", day / 4] for day in range(5, 21)]
    with pytest.raises(agps.ProblemError, match="mistaken the order of their day and month"):
        series(workbook([["t", "u"], *rows]), unit="days", origin="2022-03-01")


@pytest.mark.parametrize(("later", "is_doubted"), [(2, True), (9, False)])
def test_a_channel_that_begins_late_is_not_moved_in_silence(here, later, is_doubted):
    rows = [f"2024-05-06 {hour + late:02}:00,{late},1.5" for late in (0, later) for hour in range(6)]
    found = series(table(here, "t,probe,u", *rows), unit="hours", origin="first", where={"probe": later})
    assert any("give the date of its start as the origin" in note for note in found.notes) is is_doubted


@pytest.mark.parametrize(("wanted", "other"), [("871000450012345601", "871000450012345602"), ("2.1", "2.10")])
def test_where_takes_only_the_rows_that_it_names(here, wanted, other):
    rows = [f"{label},{t},{value}" for label, value in ((wanted, 2.5), (other, 7.5)) for t in (1, 2, 3)]
    found = series(table(here, "site,t,u", *rows), where={"site": wanted})
    assert (list(found.measured), "spelt otherwise" in "".join(found.notes)) == ([2.5] * 3, wanted == "2.1")


def test_where_refuses_a_name_that_two_spellings_may_mean(here):
    with pytest.raises(agps.ProblemError, match="'Top' and 'TOP' under 'site', which may both be 'top'"):
        series(table(here, "site,t,u", "Top,1,2", "TOP,2,3"), where={"site": "top"})


def test_an_experiment_spelt_in_two_ways_does_not_get_two_origins(here):
    rows = [f"{'hard' if at < 3 else 'Hard'},2024-03-01 09:00:{10 * at:02},{20 * at}" for at in range(6)]
    curve = agps.Curve("u", table(here, "test,t,u", *rows), along="t", by="test", origin="first", unit="seconds")
    with pytest.raises(agps.ProblemError, match="spells the case 'hard' as 'Hard'"):
        solve(lambda x, case: {}, [1], cases={"hard": {}}, objective=agps.LeastSquares(curve))


def test_a_cell_that_is_merged_downwards_holds_for_each_of_its_rows():
    rows = [[None if repeat else t, 3 * t + repeat] for t in (1, 2) for repeat in range(3)]
    found = series(workbook([["t", "u"], [None, "V"], *rows], merged=["A1:A2", "A3:A5", "A6:A8"]))
    assert (list(found.places), list(found.measured)) == ([1, 1, 1, 2, 2, 2], [3, 4, 5, 6, 7, 8])


def cases_of(data):
    seen = {}
    agps.sweep_sync(lambda x, case: len(seen.setdefault(case.name, dict(case))), [1], grid={"x0": [1]}, cases=data)
    return seen


@pytest.mark.parametrize("last", ["rare", "rare; cold"])
def test_semicolons_in_notes_part_no_cells(here, last):
    data = table(here, "name,load,notes", "calm,1,dry; no wind", "gale,4,wet; gusts", f"snow,2,{last}")
    assert cases_of(data) == {"calm": {"load": 1}, "gale": {"load": 4}, "snow": {"load": 2}}


def test_a_workbook_may_hold_only_texts():
    assert cases_of(workbook([["name", "weather"], ["north", "oslo.epw"]])) == {"north": {"weather": "oslo.epw"}}


@pytest.mark.parametrize("read", [series, cases_of, lambda data: solve(sum, [1], known=data)])
def test_too_many_columns_are_refused(here, read):
    with pytest.raises(agps.ProblemError, match="over 100,000 columns"):
        read(table(here, "t,u" + ",v" * 99_999, "1" + ",2" * 100_000))


def test_too_many_numbers_in_the_cases_of_a_point_are_refused_at_the_first():
    def field(x, case):
        assert case.name == "1"
        return {"stress": np.zeros(200_000)}

    with pytest.raises(agps.ProblemError, match="the 501 cases of a point may have 100,000,000"):
        solve(field, [1], cases=[{"n": n} for n in range(501)], derived={"cost": "max(stress)"})


def test_the_longest_name_of_a_case_counts():
    def wing(x, case):
        return {"drag": (x[0] - case["load"]) ** 2, "lift": x[0] * case["load"]}

    options = {"cases": {name: {"load": float(name)} for name in ("1", "1.5", "2")}, "derived": {"cost": "sum(drag)"}}
    options |= {"constraints": agps.OutputConstraint("1.5.lift", lower=3), "accuracy": 0.01}
    assert solve(wing, [0.0], bounds=[(-5, 5)], **options).governing_cases == {"1.5.lift": "1.5"}


def test_an_output_may_be_named_like_an_element_of_a_model():
    result = solve(lambda x: {"zone[1].T": 18 + 10 * x[0]}, [0.1], derived={"cost": "(zone[1].T - 21) ** 2"}, tol=1e-3)
    assert result.x[0] == pytest.approx(0.3, abs=0.01)


def test_a_transposed_sigma_is_refused():
    with pytest.raises(agps.ProblemError, match=r"sigma has the shape \(2, 14\), but data has \(14, 2\)"):
        agps.LeastSquares(np.ones((14, 2)), np.ones((2, 14)))
