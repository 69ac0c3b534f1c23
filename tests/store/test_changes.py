"""One edit of a study at a time: what it keeps, what it simulates again, and what it says."""

import contextlib
import os
import random
import shutil
import sys
import warnings
from pathlib import Path

import pytest

import agps
from agps_subprocess import SubprocessEvaluator
from tests.helpers import PYTHON, bowl, solve, write

pytestmark = pytest.mark.usefixtures("here")
A, B = agps.Variable("a", 3, -5, 5), agps.Variable("b", 3, -5, 5)


def simulated(result):
    return [each for each in result.history if each.status == "finished"]


def plate(a, b, gap=2.0):
    return (a - 1) ** 2 + 2 * (b + 1 - a / 3) ** 2 + (gap - 1.5 + b / 9) ** 2 + (a - 1) ** 4 / 9


def with_a_gap(was, cache="run.agps", cost=plate):
    variables = [A, agps.Variable("gap", 2.5, 1, 4, was=was), B]
    return agps.optimize_sync(agps.by_name(cost), variables, accuracy=1e-3, cache=cache)


@pytest.fixture
def without_a_gap():
    return agps.optimize_sync(agps.by_name(lambda a, b: plate(a, b)), [A, B], accuracy=1e-3, cache="run.agps")


def test_a_new_variable_repeats_only_the_two_checks_and_costs_less_than_a_fresh_run(without_a_gap):
    result, earlier = with_a_gap(2), {(a, 2, b) for a, b in (each.x for each in without_a_gap.history)}
    assert (result.success, result.fun) == (True, pytest.approx(0, abs=1e-3))
    assert [each.x in earlier for each in simulated(result)] == [True] * 2 + [False] * (result.nfev - 2)
    assert result.nfev < with_a_gap(2, None).nfev
    assert with_a_gap(2).nfev == 0


def test_a_wrong_was_is_refuted_and_can_be_mended(without_a_gap):
    with pytest.warns(agps.AgpsWarning, match=r"\(with gap = 3.0\): a stored point now has cost"):
        assert "began from other runs" not in with_a_gap(3).message
    with warnings.catch_warnings(action="ignore"):
        mended = with_a_gap(2)
    assert 2 in [each.x[1] for each in simulated(mended)[:4]]
    assert {each.cost - plate(each.x[0], each.x[2], each.x[1]) for each in mended.history} == {0}


def test_a_new_variable_without_was_is_told_of_it(without_a_gap):
    with pytest.warns(agps.AgpsWarning, match="say what each new variable `was`"):
        with_a_gap(None)


def test_was_does_not_cover_a_later_edit_of_the_simulator(without_a_gap):
    with_a_gap(2)
    with pytest.warns(agps.AgpsWarning, match="kept but not used"):
        edited = with_a_gap(2, cost=lambda a, b, gap: plate(a, b, gap) + (gap - 2) * a)
    assert "began from other runs" not in edited.message


@pytest.mark.parametrize("was", ["2", float("nan"), True])
def test_was_is_a_number_or_a_choice(was):
    with pytest.raises(agps.ProblemError, match="was of variable 'gap'"):
        agps.Variable("gap", 1, was=was)
    with pytest.raises(agps.ProblemError, match="was 'tin'; give one of its choices"):
        agps.Variable("metal", "zinc", choices=["zinc"], was="tin")


@pytest.mark.parametrize("goes_by_name", [True, False])
def test_moved_choices_keep_their_results_unless_the_simulator_goes_by_their_places(goes_by_name):
    price = {"steel": 1.0, "brass": 3.0, "zinc": 2.0, "wood": 0.5}

    def by_place(x):
        return [1.0, 3.0, 2.0, 0.5][int(x[1])] * x[0] + 4 / x[0]

    def run(stocks):
        cost = agps.by_name(lambda width, stock: price[stock] * width + 4 / width) if goes_by_name else by_place
        variables = [agps.Variable("width", 3, 1, 5), agps.Variable("stock", "brass", choices=stocks)]
        return agps.optimize_sync(cost, variables, accuracy=1e-3, cache="beam.agps")

    first = run(["steel", "brass", "zinc"])
    with contextlib.nullcontext() if goes_by_name else pytest.warns(agps.AgpsWarning, match="kept but not used"):
        second = run(["zinc", "brass", "steel"])
    assert (second.variables["stock"], second.fun) == ("steel" if goes_by_name else "zinc", pytest.approx(4, abs=1e-3))
    assert second.nfev < first.nfev or not goes_by_name
    with warnings.catch_warnings(action="ignore"):
        third = run(["steel", "brass", "zinc", "wood"])
    assert (third.fun, third.caveats) == (pytest.approx(8**0.5, abs=1e-3), ())


LOADS = {"north.txt": "0\n", "east.txt": "1\n", "south.txt": "2\n"}


def read_a_load(x, case):
    return {"miss": (x[0] - float(Path(case["loads"]).read_text())) ** 2}


def with_loads(how, names=("north", "east", "south"), **options):
    """The best `a` is the mean of the numbers in the cases' files."""
    folder = f"{Path.cwd()}/" * (how == "absolute")
    program = "import sys; print('miss =', ({{a}} - float(open(sys.argv[1]).read())) ** 2)"
    words = [*PYTHON, "-c", program, "{{case}}.txt" if how == "name" else "{{loads}}"]
    inputs = [f"{name}.txt" for name in names] * (how == "inputs")
    cost = read_a_load if how == "function" else SubprocessEvaluator(words, outputs={"miss": "miss ="}, inputs=inputs)
    cases = {name: {} if how == "name" else {"loads": f"{folder}{name}.txt"} for name in names}
    options |= {"cases": cases, "derived": {"cost": "sum(miss)"}, "cache": "run.agps", "accuracy": 0.01}
    return agps.optimize_sync(cost, [agps.Variable("a", 0, -9, 9)], **options)


@pytest.mark.parametrize("how", ["absolute", "relative", "inputs", "name", "function"])
def test_a_file_that_a_case_names_belongs_to_that_case_alone(here, how):
    def repeated(result):
        return [each.case for each in simulated(result) if each.x in {each.x for each in first.history}]

    write(here, LOADS)
    first = with_loads(how)
    write(here, {"east.txt": "10\n"})
    with pytest.warns(agps.AgpsWarning, match=r"east.txt has changed.*The others stay in use"):
        edited = with_loads(how)
    assert (edited.x[0], repeated(edited).count("south")) == (pytest.approx(4, abs=0.1), 2)
    write(here, LOADS | {"coast.txt": "5\n"})
    with warnings.catch_warnings(action="ignore"):
        assert with_loads(how).nfev == 0
        grown = with_loads(how, ["coast", "north", "east", "south"])
    assert grown.x[0] == pytest.approx(2, abs=0.1)
    assert repeated(grown).count("east") <= 2


def test_a_file_that_a_level_names_belongs_to_that_level_alone(here):
    def run():
        def cost(x, eps):
            return (x[0] - float(Path(eps).read_text())) ** 2

        return solve(cost, [3.0], bounds=[(0, 9)], precision=agps.Levels(["coarse.msh", "fine.msh"]), cache="run.agps")

    write(here, {"coarse.msh": "1.2", "fine.msh": "1"})
    run()
    write(here, {"fine.msh": "1.5"})
    with pytest.warns(agps.AgpsWarning, match="fine.msh has changed"):
        assert run().x[0] == pytest.approx(1.5, abs=0.01)


def test_a_file_that_a_case_names_and_the_simulator_writes_costs_no_results():
    def cost(x, case):
        Path(case["log"]).write_text(f"{x} {random.random()}")
        return {"miss": (x[0] - len(case["log"])) ** 2}

    options = {"cases": [{"log": "a.txt"}, {"log": "bcd.txt"}], "derived": {"cost": "sum(miss)"}, "cache": "run.agps"}
    with warnings.catch_warnings(action="ignore"):
        runs = [solve(cost, [1.0], max_evaluations=most, accuracy=0.01, **options) for most in (4, 12, 99, 99)]
    assert (runs[-1].x[0], runs[-1].nfev) == (pytest.approx(6, abs=0.1), 4)
    assert len(list(Path("run.agps/runs").iterdir())) == 1


def test_the_check_covers_every_case(monkeypatch):
    def cost(x, case):
        return {"miss": (x[0] - float(os.environ.get(f"LOAD_{case.name}", "ABC".index(case.name)))) ** 2}

    options = {"cases": {name: {} for name in "ABC"}, "derived": {"cost": "sum(miss)"}, "cache": "run.agps"}
    solve(cost, [0.0], accuracy=0.01, **options)
    monkeypatch.setenv("LOAD_B", "10")
    with pytest.warns(agps.AgpsWarning, match="a stored point in the case 'B' now has miss"):
        assert solve(cost, [0.0], accuracy=0.01, verify=True, **options).x[0] == pytest.approx(4, abs=0.1)


def test_a_withheld_setting_is_not_given_to_the_simulator_and_changes_for_free():
    def run(share):
        def cost(x, case):
            assert list(case) == ["load"]
            return {"miss": (x[0] - case["load"]) ** 2}

        cases = {"calm": {"load": 1, "share": share}, "gale": {"load": 3, "share": 1 - share}}
        options = {"derived": {"cost": "sum(share * miss)"}, "withheld": ["share"], "cache": "run.agps"}
        return solve(cost, [0.0], cases=cases, accuracy=1e-3, **options)

    first, second = run(0.5), run(0.75)
    assert second.x[0] == pytest.approx(1.5, abs=0.05)
    assert not {each.x for each in simulated(second)} & {each.x for each in first.history}
    with pytest.raises(agps.ProblemError, match="withheld has 'shar', which is no setting"):
        solve(bowl, [0], withheld="shar")


def test_an_edited_formula_of_a_finished_random_run_gets_its_own_chance():
    def desk(x, seed):
        draw = random.Random(seed).gauss
        return {"cost": (x[0] - 2) ** 2 + draw(0, 0.5), "wait": x[0] + draw(0, 1)}

    options = {"bounds": [(-5, 5)], "replications": agps.Replications(), "max_evaluations": 120, "cache": "run.agps"}
    first, second = (solve(desk, [0.0], derived={"late": f"wait > {most}"}, **options) for most in (2, 9))
    assert (first.outputs["late"] > 0.2, second.outputs["late"], second.nfev) == (True, 0, 0)
    assert (second.interval, second.intervals["late"][0]) == (first.interval, 0)


@pytest.mark.parametrize("can_be_followed", [True, False])
def test_an_edited_formula_of_a_finished_fit_gets_its_own_standard_error(monkeypatch, can_be_followed):
    def run(formula):
        curve = agps.Curve("height", {"time": [1, 2, 3], "height": [3.1, 5.9, 9]}, along="time", sigma=0.1)
        options = {"objective": agps.LeastSquares(curve), "accuracy": 0.01, "derived": {"rise": formula}}
        ramp = lambda x: {"time": [0, 10], "height": [0, 10 * x[0]]}  # noqa: E731
        return solve(ramp, [agps.Variable("rate", 1, 0, 9)], cache="run.agps", **options)

    run("rate")
    if not can_be_followed:
        monkeypatch.setattr("agps.search.constants.MESH_CELLS", 1000)  # as a later release might
    result = run("1000 * rate")
    error = pytest.approx(1000 * result.fit.standard_errors["rate"], rel=0.05) if can_be_followed else None
    assert (result.nfev, result.outputs["rise"], result.fit.output_errors.get("rise")) == (0, 1000 * result.x[0], error)
    assert ("no statistics of 'rise'" in result.message) is not can_be_followed


def test_the_latest_run_of_a_copied_cache_is_not_told_by_file_dates():
    journals = []
    for upper in (0.2, 5):
        solve(bowl, [0.0], bounds=[(-5, upper)], accuracy=0.01, cache="run.agps")
        journals.append(agps.load("run.agps").journal)
    for date, journal in enumerate(reversed(journals)):
        os.utime(journal, (1e9 + date, 1e9 + date))
    assert agps.load("run.agps").end.x[0] == pytest.approx(0.7, abs=0.1)


def test_a_run_that_is_stopped_says_that_its_answer_is_coarse():
    result = solve(
        bowl, [2, 2], precision=agps.Levels([0.1, 0.01]), callback=lambda each: isinstance(each, agps.events.Iteration)
    )
    assert "from eps = 0.1, and not from the final precision" in result.message


def test_the_fingerprint_of_a_function_that_takes_names_can_be_set():
    for function in (lambda depth: (depth - 2) ** 2, lambda depth: (2 - depth) ** 2):
        (cost := agps.by_name(function)).fingerprint = "v1"
        result = agps.optimize_sync(cost, {"depth": 1.0}, accuracy=1e-3, cache="run.agps")
    assert result.nfev == 0


@pytest.mark.skipif(sys.platform == "win32", reason="an open file cannot be deleted there")
def test_a_cache_that_is_deleted_in_mid_run_is_reported_and_written_again():
    def delete(event):
        if isinstance(event, agps.events.EvaluationEnded) and event.evaluation.number == 5:
            shutil.rmtree("run.agps")

    with pytest.warns(agps.AgpsWarning) as caught:
        result = solve(bowl, [2, 2], accuracy=1e-3, cache="run.agps", callback=delete)
    assert "was deleted or moved during the run" in str(caught[0].message)
    assert agps.load("run.agps").history == result.history
    assert solve(bowl, [2, 2], accuracy=1e-3, cache="run.agps").nfev == 0
