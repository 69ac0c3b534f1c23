"""A point that is simulated in several cases."""

import csv
import io
import json
import signal
import subprocess
import sys
from collections import Counter

import numpy as np
import openpyxl
import pandas as pd
import pytest
import trio

import agps
from agps.events import EvaluationStarted
from tests.helpers import ALL_METHODS, Events, command, scatter, simulate, solve, wait_until, write

LOADS = {"low": {"load": 1.0, "share": 0.5}, "mid": {"load": 2.0, "share": 0.3}, "take-off": {"load": 4, "share": 0.2}}
MEAN = {"cases": LOADS, "derived": {"total": "sum(share * miss)"}, "objective": "total", "bounds": [(-5, 9)] * 2}


def miss(x, case):
    return {"miss": (x[0] - case["load"]) ** 2 + (x[1] - 1) ** 2, "field": [x[0], case["load"]]}


def beam(x, case):
    """Its weight is least at x = (1, 2), where the second case's last element and the third's first are at 1."""
    along = np.linspace(0, 1, 50)
    return {"weight": x[0] + x[1], "stress": case["root"] * (1 - along) / x[0] + case["tip"] * along / x[1]}


BEAMS = [{"name": "calm", "root": 0.5, "tip": 0.5}, {"name": "gust", "root": 0.2, "tip": 2}]
BEAMS.append({"name": "landing", "root": 1, "tip": 0.1})


def simulated(result):
    return [(each.x, each.eps, each.case) for each in result.history if each.status == "finished"]


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_weighted_sum_is_minimized_and_every_case_is_reported(method):
    result = solve(miss, [0, 0], method=method, **MEAN)
    assert result.success
    assert result.x == pytest.approx([1.9, 1], abs=1e-3)
    assert result.outputs["miss"].tolist() == [result.outputs[f"{name}.miss"] for name in LOADS]
    assert result.outputs["field"].tolist() == [each for load in (1, 2, 4) for each in (result.x[0], load)]
    assert result.nfev == len(result.history) == len(set(simulated(result)))
    assert set(Counter(each.case for each in result.history).values()) == {result.nfev // 3}


@pytest.mark.parametrize("workers", [1, 5])
def test_a_worst_case_is_searched_as_a_maximum_in_one_simulation_is(workers):
    options = {"derived": {"worst": "max(miss)"}, "objective": "worst", "bounds": [(-5, 9)] * 2, "deterministic": True}
    looped = solve(lambda x: {"miss": [miss(x, case)["miss"] for case in LOADS.values()]}, [0, 0], **options)
    events = Events()
    result = solve(miss, [0, 0], cases=LOADS, workers=workers, callback=events, **options)
    assert result.x.tolist() == looped.x.tolist() == pytest.approx([2.5, 1], abs=1e-3)
    assert result.governing_cases["worst"] in ("low", "take-off")


@pytest.mark.parametrize("derived", [{"cost": "max(peak)"}, {"cost": "max(low.peak, mid.peak)"}])
def test_a_maximum_within_each_case_is_seen_into_too(derived):
    def sides(x, case):
        return {"side": [x[0] + 2 * x[1] - case["load"], 3 * x[0] - x[1] + x[2] ** 2, x[2] - x[0]]}

    two = {name: LOADS[name] for name in ("low", "mid")}
    result = solve(sides, [3, 2, 1], cases=two, derived=derived, derived_per_case={"peak": "max(abs(side))"})
    assert (result.fun, result.caveats) == (pytest.approx(0.5, abs=1e-5), ())


@pytest.mark.parametrize(
    "limited",
    [
        {"derived_per_case": {"peak": "max(abs(stress))"}},
        {"derived_per_case": {"peak": lambda stress: stress[[0, -1]]}},
        {"derived": {"peak": "2 * max(stress / 2)"}},
    ],
)
def test_the_case_that_governs_a_limit_is_named(limited):
    derived = limited.get("derived", {}) | {"cost": "calm.weight"}
    options = limited | {"derived": derived, "constraints": agps.OutputConstraint("peak", upper=1)}
    result = solve(beam, [3, 3], bounds=[(1.5, 5), (0.5, 5)], cases=BEAMS, **options)
    assert result.x == pytest.approx([1.5, 2], abs=1e-3)
    assert result.governing_cases == {"peak": "gust", "cost": "calm"}
    assert "the case 'gust' governs the limit peak <= 1" in result.message


def test_one_cases_output_and_setting_can_be_used_whatever_its_name():
    derived = {"total": "take-off.miss * take-off.share + 0 * 1.5"}
    assert solve(miss, [0, 0], **MEAN | {"derived": derived}).x == pytest.approx([4, 1], abs=1e-3)
    counted = {"cases": list(LOADS.values()), "derived": {"total": "2.miss + 2.e0"}}
    limit = agps.OutputConstraint("3.miss", upper=1)
    assert solve(miss, [4, 1], constraints=limit, **MEAN | counted).fun == pytest.approx(3, abs=1e-2)


def test_a_front_has_cases_too(tmp_path):
    options = {"cases": LOADS, "objective": ["low.miss", "mid.miss"], "bounds": [(-5, 9)] * 2, "front_size": 4}
    first, again = (solve(miss, [0, 0], cache=tmp_path, **options) for _ in range(2))
    assert [round(point.x[0], 1) for point in first.front][::3] == [1, 2]
    assert (again.nfev, [each.outputs["mid.miss"] for each in again.front]) == (
        0,
        [each.outputs["mid.miss"] for each in first.front],
    )


def test_the_picture_and_the_export_of_a_front_have_whole_points(tmp_path):
    options = {"cases": LOADS, "derived": {"worst": "max(miss)"}, "bounds": [(-5, 9)] * 2, "front_size": 3}
    result = solve(miss, [0, 0], objective=["low.miss", "worst"], cache=tmp_path / "run", **options)
    assert command(tmp_path, "report", "run", "--plot", "front.png").returncode == 0
    rows = csv.DictReader(io.StringIO(command(tmp_path, "export", "run", "--front").stdout))
    assert [float(row["outputs.worst"]) for row in rows] == [each.outputs["worst"] for each in result.front]


def test_a_setting_that_nothing_reads_and_an_output_that_one_case_lacks_are_named():
    options = {"cases": [{"load": 1, "F": 2}, {"load": 2, "F": 2}], "derived": {"cost": "max(miss)"}}
    cost = agps.by_name(lambda a, load, f=0: {"miss": a} if load == 1 else {"other": a})
    warned = pytest.warns(agps.AgpsWarning, match="reads the setting 'F'")
    with warned, pytest.raises(agps.EvaluationError, match="in the case '2', there is no output 'miss'"):
        agps.optimize_sync(cost, {"a": 0}, **options)


def test_by_name_gets_settings_and_what_is_derived_from_them_and_a_weight_simulates_nothing(tmp_path):
    def cost(a, force):
        return (a - force) ** 2

    def run(**shares):
        cases = {name: {"load": LOADS[name]["load"], "share": share} for name, share in shares.items()}
        options = {"derived": {"total": "sum(share * cost)"}, "derived_per_case": {"force": "2 * load"}}
        return agps.sweep_sync(agps.by_name(cost), {"a": 0}, grid={"a": [1]}, cases=cases, cache=tmp_path, **options)

    assert run(low=1, mid=1)[0].outputs["total"] == 1 + 9
    (again,) = run(low=3, mid=2)
    assert (again.outputs["total"], again.status) == (3 + 18, "cached")


def test_cases_that_the_simulator_cannot_tell_apart_share_a_simulation():
    cases = {"a": {"load": 1, "share": 1}, "b": {"load": 1.0, "share": 2}, "c": {"load": 3, "share": 1}}
    options = {"derived_per_case": {"part": "share * cost"}, "derived": {"total": "sum(part)"}, "objective": "total"}
    result = agps.optimize_sync(agps.by_name(lambda a, load: (a - load) ** 2), {"a": 0}, cases=cases, **options)
    assert result.x == pytest.approx([1.5], abs=1e-3)
    assert {each.case for each in result.history} == {"a", "c"}


def test_a_new_case_simulates_no_stored_one_again_and_a_finished_run_nothing(tmp_path):
    first = solve(miss, [0, 0], cache=tmp_path, **MEAN)
    again = solve(miss, [0, 0], cache=tmp_path, **MEAN)
    assert (again.nfev, again.fun, again.outputs["low.miss"]) == (0, first.fun, first.outputs["low.miss"])
    more = solve(miss, [0, 0], cache=tmp_path, **MEAN | {"cases": LOADS | {"ninth": {"load": 0, "share": 1}}})
    assert more.x == pytest.approx([0.95, 1], abs=1e-3)
    assert more.cached >= 3 * 3
    assert not set(simulated(first)) & set(simulated(more))


def test_a_run_that_is_cut_off_in_any_case_goes_on_as_if_it_were_not(tmp_path):
    whole, parts = solve(miss, [0, 0], **MEAN), []
    for budget in [*range(2, 30, 4), None]:
        parts.append(solve(miss, [0, 0], cache=tmp_path, max_evaluations=budget, **MEAN))
    assert [each for part in parts for each in simulated(part)] == simulated(whole)
    assert parts[-1].fun == whole.fun


def test_long_arrays_are_joined_and_stored(tmp_path):
    options = {"cases": BEAMS, "derived": {"cost": "mean(weight)"}, "bounds": [(0.5, 5)] * 2, "cache": tmp_path}
    first, again = (solve(beam, [3, 3], constraints=agps.OutputConstraint("stress", upper=1), **options) for _ in "12")
    assert first.x == pytest.approx([1, 2], abs=1e-3)
    expected = np.concatenate([beam(first.x, case)["stress"] for case in BEAMS])
    for outputs in (first.outputs, again.outputs, agps.load(tmp_path).end.outputs):
        assert np.array_equal(outputs["stress"], expected)


def test_a_derived_function_that_changes_unseen_gives_no_stale_answer(tmp_path):
    weights = write(tmp_path, {"weights": "1 0 0"}) / "weights"
    options = MEAN | {"derived": {"total": lambda miss: np.loadtxt(weights) @ miss}, "cache": tmp_path / "run"}
    assert solve(miss, [0, 0], **options).x[0] == pytest.approx(1, abs=1e-3)
    weights.write_text("0 0 1")
    with pytest.warns(agps.AgpsWarning, match="gives other values than it did"):
        assert solve(miss, [0, 0], **options).x[0] == pytest.approx(4, abs=1e-3)


def test_cases_run_side_by_side_and_a_failed_one_cancels_the_rest_after_its_own_retries():
    async def cost(x, case):
        await trio.sleep(1 if case.name == "mid" else 10)
        if x[0] > 1.2 and case.name == "mid":
            raise ValueError("buckled")
        return miss(x, case)

    result = simulate(cost, [0, 0], workers=3, retries=1, deterministic=True, method="coordinate", tol=0.1, **MEAN)
    beyond = [each for each in result.history if each.x == (1.4, 0)]
    assert [(each.case, each.status) for each in beyond[:2]] == [("mid", "failed")] * 2
    assert {(each.case, each.status) for each in beyond[2:]} == {("low", "cancelled"), ("take-off", "cancelled")}
    assert 0.9 < result.x[0] <= 1.2


def test_a_time_out_is_each_cases_own_and_the_failed_case_is_named():
    async def cost(x, case):
        await trio.sleep(case["load"])
        return miss(x, case)

    assert simulate(cost, [0, 0], timeout=5, **MEAN).success
    with pytest.raises(agps.EvaluationError, match=r"failed in the case 'take-off'.*timed out after 3 s"):
        simulate(cost, [0, 0], timeout=3, **MEAN)


@pytest.mark.slow
def test_a_failed_case_alone_is_tried_again(tmp_path):
    def cost(x, case):
        if x[0] > 1.2 and case.name == "take-off" and not (tmp_path / "licence").exists():
            raise ValueError("no licence")
        return miss(x, case)

    options = MEAN | {"cache": tmp_path / "run", "verify": False}
    first = solve(cost, [0, 0], **options)
    assert first.x[0] <= 1.2
    assert solve(cost, [0, 0], **options).nfev == 0
    (tmp_path / "licence").touch()
    with pytest.warns(agps.AgpsWarning, match="had failed has turned out better"):
        mended = solve(cost, [0, 0], retry_failed=True, **options)
    assert mended.x == pytest.approx([1.9, 1], abs=1e-3)
    assert not set(simulated(first)) & set(simulated(mended))


@pytest.mark.slow
def test_a_point_whose_cases_give_no_cost_fails_and_keeps_their_results(tmp_path):
    options = MEAN | {"derived": {"total": "sum(share * miss) + 0 * sqrt(1.2 - field[0])"}, "cache": tmp_path}
    result = solve(miss, [0, 0], **options)
    assert result.x[0] <= 1.2
    assert any("has no value" in (each.error or "") for each in result.history)
    assert result.nfev == len(simulated(result))
    assert solve(miss, [0, 0], **options).nfev == 0


def test_eight_cases_on_eight_workers_take_the_path_of_a_loop_far_sooner():
    cases = [{"load": load} for load in range(8)]

    async def one(x, case):
        await trio.sleep(1 + scatter(x, case["load"]) / 2)
        return miss(x, case)

    async def loop(x):
        return {"miss": [(await one(x, case))["miss"] for case in cases]}

    options = {"derived": {"cost": "mean(miss)"}, "accuracy": 1e-3, "deterministic": True}
    events, alone = Events(), Events()
    looped = simulate(loop, [0, 0], callback=alone, **options)
    result = simulate(one, [0, 0], cases=cases, workers=8, callback=events, **options)
    assert result.fun == looped.fun
    assert alone[-1].time / events[-1].time > 5
    assert [each.case for each in events.of(EvaluationStarted)[:8]] == list("12345678")


def test_a_simulator_that_ignores_its_case_is_named():
    with pytest.warns(agps.AgpsWarning, match="all the cases gave the same outputs"):
        solve(lambda x, case: miss(x, LOADS["low"]), [0, 0], **MEAN)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cases": {"a": {"load": 1}, "b": {}}}, "case 'b' lacks the setting 'load', which 'a' has"),
        ({"cases": pd.DataFrame({"load": [1, None]})}, "case '2' lacks the setting 'load'"),
        ({"cases": [{"x0": 1}]}, "'x0' is both a setting of the cases and a variable"),
        ({"cases": [{"total": 1}]}, "'total' is both a setting of the cases and a derived value"),
        ({"cases": [{"eps": 1}], "precision": 0.1}, "'eps' is both a setting of the cases and a precision"),
        ({"cases": [{"name": "a"}, {"name": "a"}]}, "two cases are named 'a'"),
        ({"cases": [{"name": "a"}, {"load": 1}]}, "row 2, has a case whose name is None"),
        ({"cases": {"a": {"load": True}}}, "setting 'load' of the case 'a' is True; give a number or a text"),
        ({"cases": {"a": {"load": float("inf")}}}, "give a finite number"),
        ({"cases": {"a": 1}}, "the case 'a' is 1; give its settings by name"),
        ({"cases": []}, "cases is empty"),
        ({"cases": [1, 2]}, "cases holds 1; give a list of dicts"),
        ({"cases": "nowhere.csv"}, "nowhere.csv cannot be read"),
        ({"cases": ({"load": load} for load in range(10**9))}, "over 10,000 cases"),
        ({"objective": "miss"}, r"sum\(miss\).*mean\(miss\).*max\(miss\)"),
        ({"cases": None, "derived_per_case": {"a": "1"}}, "there are no cases"),
        ({"derived_per_case": {"total": "1"}}, "both in derived and in derived_per_case"),
        ({"derived_per_case": {"a": "case == 'lwo'"}}, "case is never 'lwo'"),
        ({"cost": lambda x: 0}, r"is called with \(x, case\)"),
        ({"cost": lambda x, eps=1, case=None: 0}, r"is called with \(x, case\); give it just those, in that order"),
        ({"cost": agps.by_name(lambda x0, x1: 0)}, "reads nothing of the cases"),
    ],
)
def test_bad_input_is_refused_before_any_simulation(change, message):
    arguments = {"cost": lambda x, case: pytest.fail("it was simulated"), "x0": [0, 0]} | MEAN | change
    with pytest.raises(agps.ProblemError, match=message):
        agps.optimize_sync(**arguments)


def settings_in(given):
    seen = {}
    agps.sweep_sync(lambda x, case: seen.update({case.name: dict(case)}) or 0, [0], grid={"x0": [0]}, cases=given)
    return seen


EXPECTED = {"max": {"load": 1.5, "bolts": 4, "steel": "S 235"}, "total": {"load": -2000.25, "bolts": 6, "steel": "é"}}


@pytest.mark.parametrize(
    "saved",
    [
        "name,load,bolts,steel\nmax,1.5,4,S 235\ntotal,-2000.25,6,é\n".encode(),
        "\ufeffsep=;\r\nName;load [kN];bolts;steel;\r\nmax;1,5;4;S 235;\r\n;;;;\r\ntotal;-2.000,25;6;é;".encode(),
        "Loads of rev 3\n\ncase\tload (kN)\tbolts\tsteel\nmax\t1.5\t4\tS 235\ntotal\t-2000.25\t6\té".encode("utf-16"),
        ',name,load,bolts,steel\n0,"max",1.5,4,"S 235"\n# checked\n1,total,"-2,000.25",6,é\n'.encode("cp1252"),
        '# name load bolts steel\nmax 1.5 4 "S 235"\ntotal -2000.25 6 é\n'.encode(),
        ",load,,bolts,steel,note\nmax,1.5,,4,S 235,rare\ntotal,-2000.25,,6,é,\n".encode(),
        ",name,load,bolts,steel\n,max,1.5,4,S 235\n,total,-2000.25,6,é\n".encode(),
        "|name|load|bolts|steel|\n|---|---|---|---|\n|max|1.5|4|S 235|\n|total|-2000.25|6|é|\n".encode(),
    ],
)
def test_a_table_of_cases_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "loads.csv").write_bytes(saved)
    assert repr(settings_in(tmp_path / "loads.csv")) == repr(EXPECTED)


def test_lines_that_are_no_cases_are_counted(tmp_path):
    write(tmp_path, {"loads.csv": "name,load\n,kN\n#1,5\na,1\n#2,6\n"})
    with pytest.warns(agps.AgpsWarning, match=r"line 2 \(units\); lines 3, 5 \(a comment\)"):
        assert settings_in(tmp_path / "loads.csv") == {"a": {"load": 1}}


def test_cases_come_from_a_workbook_a_frame_or_a_single_column(tmp_path):
    book = openpyxl.Workbook()
    for row in [["name", "load", "bolts", "steel"], *([name, *each.values()] for name, each in EXPECTED.items())]:
        book.active.append(row)
    book.save(tmp_path / "loads.xlsx")
    assert repr(settings_in(tmp_path / "loads.xlsx")) == repr(EXPECTED)
    assert repr(settings_in(pd.DataFrame.from_dict(EXPECTED, orient="index"))) == repr(EXPECTED)
    write(tmp_path, {"numbers": "load\n0,5\n1,25\n", "texts": "weather file\nNew York\nRome\n"})
    assert settings_in(tmp_path / "numbers") == {"1": {"load": 0.5}, "2": {"load": 1.25}}
    assert settings_in(tmp_path / "texts") == {"1": {"weather file": "New York"}, "2": {"weather file": "Rome"}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,load\na,1\nb,2O\n", "'2O' under 'load' in line 3, but numbers in other lines"),
        ("name,load\nb,n/a\na,1\n", "'n/a' under 'load' in line 2"),
        ("name,on\na,TRUE\nb,FALSE\n", "'FALSE' under 'on' in line 3, which as a text counts as true"),
        ("name,load\na,1\nb,2\nTotal,3\n", "ends with the row 'Total'"),
        ("name;load\na;1.200\nb;3\n", r"write it with a point and four decimals$"),
        ("name,load\na,1,5\nb,2\n", "a cell in line 2 for which the header in line 1 has no name"),
        ("name,load,load\na,1,2\n", "two columns named 'load'"),
        ("name,load,share\na,1,2\nb,1\n", "case 'b' lacks the setting 'share'"),
        ("1,2\n3,4\n", "needs a header"),
        ("name,load\n", "needs a header that names each column, and a row below it"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, text, message):
    with pytest.raises(agps.ProblemError, match=message):
        settings_in(write(tmp_path, {"loads.csv": text}) / "loads.csv")


PROJECT = {
    "loads.csv": "name,load,share\nlow,1,0.5\n=mid,2,0.3\n../high,4,0.2\n",
    "solver.py": """
        import os, sys, time
        a, load, name, log = float(sys.argv[1]), float(sys.argv[2]), sys.argv[3], sys.argv[4]
        open(log, "a").write(f"{a} {name}\\n")
        while load == 4 and os.path.exists(log + ".hold"):
            time.sleep(0.05)
        open("seen", "w").write(name)
        print("miss =", (a - load) ** 2)
    """,
    "problem.toml": """
        cases = "loads.csv"
        [variables]
        a = { start = 0, lower = -5, upper = 5 }
        [derived]
        cost = "sum(share * miss)"
        [[constraints]]
        output = "miss"
        upper = 4
        [evaluator]
        kind = "subprocess"
        command = ["{{python}}", "-S", "solver.py", "{{a}}", "{{load}}", "{{case}}", "LOG"]
        outputs = { miss = "miss =" }
        keep_best = "best"
        [options]
        workers = 3
        accuracy = 1e-3
        verify = false
    """,
}


@pytest.fixture
def project(tmp_path):
    return write(
        tmp_path / "project", {name: text.replace("LOG", str(tmp_path / "log")) for name, text in PROJECT.items()}
    )


@pytest.mark.slow
def test_the_commands_show_cases(project):
    checked = command(project, "check", "problem.toml")
    assert "3 cases:" in checked.stdout
    assert "The simulator does not read share" in checked.stdout
    assert ["../high", "16"] in [line.split() for line in checked.stdout.splitlines()]
    result = json.loads(command(project, "run", "problem.toml", "--json").stdout)
    assert (result["x"], result["governing_cases"]) == (pytest.approx([2], abs=0.01), {"miss": "../high"})
    assert "set by the case ../high" in command(project, "report", "problem.toml").stdout
    rows = list(csv.DictReader(io.StringIO(command(project, "export", "problem.toml").stdout)))
    assert [(row["case"], row["settings.load"]) for row in rows if row["number"] == "2"] == [("'=mid", "2")]
    assert command(project, "export", "problem.toml", "--points", "-o", "points.csv").returncode == 0
    points = list(csv.DictReader((project / "points.csv").read_text().splitlines()))
    assert (points[0]["outputs.cost"], points[0]["outputs.low.miss"]) == (repr(0.5 + 0.3 * 4 + 0.2 * 16), "1.0")
    assert command(project, "run", "problem.toml", "--no-cache", "--known", "points.csv").returncode == 0
    assert sorted(path.read_text() for path in (project / "best").glob("*/seen")) == ["../high", "=mid", "low"]


@pytest.mark.slow
def test_after_a_kill_only_the_unfinished_case_runs_again(project, tmp_path):
    (tmp_path / "log.hold").touch()
    with subprocess.Popen([sys.executable, "-m", "agps", "run", "problem.toml", "--quiet"], cwd=project) as process:
        try:
            wait_until(lambda: sum(path.read_text().count('"finished"') for path in project.glob("*/runs/*")) >= 2)
            wait_until(lambda: "high" in (tmp_path / "log").read_text())
        finally:
            process.send_signal(signal.SIGKILL)
    (tmp_path / "log.hold").unlink()
    assert command(project, "run", "problem.toml").returncode == 0
    starts = Counter((tmp_path / "log").read_text().splitlines())
    assert [starts[f"0.0 {name}"] for name in ("low", "=mid", "../high")] == [1, 1, 2]


def test_a_sweep_takes_its_points_from_a_file_and_has_a_row_for_each(project):
    write(project, {"points.csv": "a;remark\n1,5;first\n0;\n1,5;again\n"})
    swept = command(project, "sweep", "problem.toml", "--points", "points.csv")
    rows = list(csv.DictReader(io.StringIO(swept.stdout)))
    assert [(row["variables.a"], row["outputs.low.miss"]) for row in rows] == [
        ("1.5", "0.25"),
        ("0.0", "1.0"),
        ("1.5", "0.25"),
    ]
    assert "swept 3 points; 6 simulations" in swept.stderr
