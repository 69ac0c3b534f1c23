"""Ask and tell."""

import csv
import io

import numpy as np
import openpyxl
import pytest

import agps
from agps.cli.main import main
from tests.helpers import bowl, command, rough_bowl, solve, write

OPTIONS = {"bounds": [(-3, 3)] * 2, "precision": agps.Precision(1e-2, 1e-5), "accuracy": 1e-3}


def finish(study, measure, count=1):
    while not study.done:
        requests = study.ask(count)
        assert requests or study.pending
        for request in study.pending[::-1]:
            study.tell(request.id, measure(request))
    return study.result


def rough(request):
    return rough_bowl(request.x, request.eps)


def test_one_at_a_time_it_takes_the_path_of_optimize():
    with agps.Study([2, 2], **OPTIONS) as study:
        result = finish(study, rough)
    direct = solve(rough_bowl, [2, 2], **OPTIONS)
    assert (result.fun, result.status, result.nfev) == (direct.fun, direct.status, direct.nfev)
    assert study.result is result


@pytest.mark.slow
def test_each_call_may_be_in_another_process_and_pending_requests_survive(tmp_path):
    asked, waiting = [], []
    while True:
        with agps.Study([2, 2], cache=tmp_path, **OPTIONS) as study:
            if study.done:
                break
            assert [(each.id, each.x.tolist(), each.eps) for each in study.pending] == waiting
            new = study.ask(4 - len(waiting))
            asked, waiting = asked + new, waiting + [(each.id, each.x.tolist(), each.eps) for each in new]
        with agps.Study([2, 2], cache=tmp_path, **OPTIONS) as study:
            for id, x, eps in waiting[-2:]:
                study.tell(id, rough_bowl(np.array(x), eps))
            del waiting[-2:]
    assert study.result.success
    assert bowl(study.result.x) < 2e-3
    assert len({each.id for each in asked}) == len({(*each.x, each.eps) for each in asked}) == len(asked) < 90
    assert len(agps.load(tmp_path).history) == len(asked) - len(waiting)


def test_a_late_answer_is_still_used(tmp_path):
    options = {"step": 1, "method": "coordinate", "cache": tmp_path}
    with agps.Study([0, 0], **options) as study:
        study.tell(study.ask()[0].id, 10)
        first, *_, last = study.ask(4)
        study.tell(first.id, 9)
        study.tell(last.id, -5)
        assert (study.result.fun, study.result.x.tolist()) == (-5, last.x.tolist())
    with agps.Study([0, 0], **options) as study:
        assert finish(study, lambda request: 20, 4).fun == -5


def test_a_wrong_id_a_second_answer_or_useless_outputs_change_nothing(tmp_path):
    with agps.Study([2, 2], cache=tmp_path) as study:
        (request,) = study.ask()
        for id, outputs, message in [
            (request.id[:-1], 1, f"no request has the id .* did you mean '{request.id}'"),
            (request.id, {"cots": 1}, "there is no output 'cost'; did you mean 'cots'"),
            (request.id, "1.5", "not a number"),
        ]:
            with pytest.raises(agps.ProblemError, match=message):
                study.tell(id, outputs)
        assert [each.id for each in study.pending] == [request.id]
        study.tell(request.id, 1.5)
        with pytest.raises(agps.StoreError, match="open in another process"), agps.Study([2, 2], cache=tmp_path):
            pass
    with agps.Study([2, 2], cache=tmp_path) as study:
        study.tell(request.id, {"cost": 1.5})
        for other in (1.6, None):
            with pytest.raises(agps.ProblemError, match=r"told already, with \{'cost': 1.5\}"):
                study.tell(request.id, other)
        assert (study.result.fun, study.pending, len(agps.load(tmp_path).history)) == (1.5, [], 1)
    with pytest.raises(agps.ProblemError, match="the study is closed"):
        study.ask()


@pytest.mark.parametrize("failure", [None, float("nan"), RuntimeError("the sample broke")])
def test_a_failure_is_asked_for_again_as_often_as_retries_says(tmp_path, failure):
    seen, done = [], False
    while not done:
        with agps.Study(
            [0], step=1, method="coordinate", tol=0.5, retries=1, deterministic=True, cache=tmp_path
        ) as study:
            study.ask(2)
            for request in study.pending[-1:]:
                seen.append(request.x[0])
                study.tell(request.id, failure if request.x[0] < 0 else request.x[0])
            done = study.done
    assert (seen.count(-1), study.result.x.tolist(), study.result.success) == (2, [0], True)


def test_cases_replications_and_a_budget():
    def measure(request):
        return bowl(request.x - request.case["shift"]) + np.random.default_rng(request.seed).normal()

    cases = {"cases": [{"shift": -1}, {"shift": 1}], "derived": {"mean": "mean(cost)"}, "objective": "mean"}
    with agps.Study([2, 2], replications=agps.Replications(), max_evaluations=301, **cases) as study:
        result = finish(study, measure, 10)
    assert (result.success, result.nfev) == (True, 300)
    assert result.interval[0] < 2 < result.interval[1]
    with agps.Study([2, 2], max_evaluations=5) as study:
        assert (finish(study, lambda request: bowl(request.x), 4).status, study.result.nfev) == ("max_evaluations", 5)


PROBLEM = """
    [variables]
    heat = { start = 150.123456789, lower = 100, upper = 250 }
    flour = { start = "=rye", choices = ["=rye", "00"] }
    [options]
    objective = "taste"
    maximize = true
    accuracy = 0.01
"""


@pytest.fixture
def bakery(here, capsys):
    write(here, {"bread.toml": PROBLEM})

    def run(*words):
        code, printed = main([words[0], "bread.toml", *words[1:]]), capsys.readouterr()
        return code, printed.out, printed.err

    return run


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def taste(row):
    return 9 - ((float(row["heat"]) - 210) / 30) ** 2 + (row["flour"] == "00")


@pytest.mark.slow
def test_a_study_on_the_command_line_through_a_spreadsheet(bakery, here):
    while rows := rows_of(bakery("ask", "-n", "3")[1]):
        lines = [
            f"{row['id']};{row['flour'].replace('00', '0')};{float(row['heat']):.3f};{taste(row):.6f};crisp"
            for row in rows
        ]
        (here / "told.csv").write_text(
            "ID;flour;heat;Taste;remark\r\n" + "\r\n".join(lines[::-1]).replace(".", ",") + "\r\n;;;;", "utf-16"
        )
        code, out, err = bakery("tell", "told.csv")
        assert (code, err) == (0, "")
    assert "the study is done" in out
    assert "flour = '00'" in out
    assert agps.load(here / "bread.agps").end.cost == pytest.approx(10, abs=0.01)
    assert "told 0 answers; " in command(here, "tell", "bread.toml", "told.csv").stdout


@pytest.fixture
def asked(bakery, here):
    (start,) = rows_of(bakery("ask")[1])
    write(here, {"start.csv": f"id,taste\n{start['id']},5"})
    bakery("tell", "start.csv")
    rows = rows_of(bakery("ask", "-n", "3")[1])
    assert len(rows) > 1
    return rows


def test_rows_without_outputs_stay_pending_and_failures_are_told(bakery, here, asked):
    book = openpyxl.Workbook()
    for row in [
        ["id", "heat", "taste"],
        [asked[0]["id"], float(asked[0]["heat"]), "Failed"],
        [asked[1]["id"], float(asked[1]["heat"])],
    ]:
        book.active.append(row)
    book.save(here / "told.xlsx")
    assert "told 1 answer; 1 without outputs" in bakery("tell", "told.xlsx")[1]
    assert rows_of(bakery("ask", "--pending")[1]) == asked[1:]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("id,taste\n{0[id]},1\nr1234,2", "no request has the id 'r1234'"),
        ("id,taste\n{0[id]},1\n{0[id]},2", "two different answers"),
        ("id,heat,taste\n{0[id]},{1[heat]},1\n{1[id]},{0[heat]},2", "that id was asked with"),
        ("id,tast\n{0[id]},1", "no column 'taste'; did you mean 'tast'"),
        ("id,taste\n{0[id]},1\n{1[id]},2 stars", "'2 stars' under 'taste' in line 3"),
        ("id,Heat,taste\n{0[id]},233,1", "has Heat = 233 in line 2"),
        ("id,heat,taste\n{0[id]},NaN,1", "has heat = nan"),
        ('id,taste\n{0[id]},9.75\n{1[id]},"11,125"', "may part decimals or thousands"),
        ("id;taste\n{0[id]};9,75\n{1[id]};1.234", "may part decimals or thousands"),
        ("heat,taste\n{0[heat]},1", "has no column 'id'"),
        ("id,taste\n{0[id]},1\n,2", "has no id in line 3"),
    ],
)
def test_a_wrong_table_is_refused_whole(bakery, here, asked, table, message):
    code, _, err = bakery("tell", str(write(here, {"told.csv": table.format(*asked)}) / "told.csv"))
    assert (code, message in err, "Nothing was told" in err) == (2, True, True)
    assert rows_of(bakery("ask", "--pending")[1]) == asked


def test_a_setting_that_was_rounded_far_is_another_point(bakery, here):
    write(here, {"bread.toml": "variables.gap = { start = 1.5, lower = 0.5, upper = 2.5 }"})
    (row,) = rows_of(bakery("ask")[1])
    write(here, {"told.csv": f"id,gap,cost\n{row['id']},2,7"})
    assert "that id was asked with 1.5" in bakery("tell", "told.csv")[2]


def test_a_slip_is_mended_through_known(bakery, here, asked):
    write(here, {"told.csv": f"id,taste\n{asked[0]['id']},750", "again.csv": f"id,taste\n{asked[0]['id']},7.5"})
    bakery("tell", "told.csv")
    assert "--correct" in bakery("tell", "again.csv")[2]
    exported = command(here, "export", "bread.agps").stdout
    write(here, {"mended.csv": exported.replace("750.0", "7.5"), "bread.toml": PROBLEM + "    known = 'mended.csv'"})
    (start,) = rows_of(bakery("ask", "--cache", "second.agps")[1])
    write(here, {"start.csv": f"id,taste\n{start['id']},5"})
    bakery("tell", "start.csv", "--cache", "second.agps")
    assert [row["heat"] for row in rows_of(bakery("ask", "--cache", "second.agps")[1])] == [asked[0]["heat"]]
