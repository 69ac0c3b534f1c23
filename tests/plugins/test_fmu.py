"""The evaluator for FMUs, on a real unit that is compiled from tests/plugins/fmu/probe.c."""

import json
import pickle
import shutil
import tomllib
import zipfile
from pathlib import Path

import anyio
import numpy as np
import pytest

import agps
from agps.testing import CaseContract, EvaluatorContract, SeedContract
from agps_fmu import FmuEvaluator
from tests.helpers import command, write
from tests.plugins.fmu.building import build

pytestmark = pytest.mark.usefixtures("here")
CRASH, FAIL, TERMINATE, DISCARD, FATAL = range(1, 6)
CO = {"interface": "co-simulation"}
A = [agps.Variable("a", 0, -5, 5)]


@pytest.fixture(scope="module")
def units(tmp_path_factory):
    return {version: build(tmp_path_factory.mktemp("unit") / "Probe.fmu", version) for version in (2, 3)}


@pytest.fixture(params=[2, 3])
def unit(units, request):
    return units[request.param]


def probe(unit, **options):
    still = {} if "inputs" in options else {"u": 0}
    return FmuEvaluator(unit, **options | {"parameters": still | options.get("parameters", {})})


def outputs_of(evaluator, *points, eps=None):
    async def run():
        async with evaluator:
            for point in points:
                try:
                    yield await evaluator.evaluate(agps.Request.of(point, eps, x=[0]))
                except agps.EvaluationError as error:
                    yield str(error)

    async def gather():
        return [each async for each in run()]

    return anyio.run(gather)


class TestContract(EvaluatorContract, CaseContract):
    @pytest.fixture
    def evaluator(self, units, tmp_path):
        return probe(units[2], tolerance="{{eps}}", final=["cost"], parameters={"folder": str(tmp_path)}, **CO)


class TestSeeds(SeedContract):
    @pytest.fixture
    def evaluator(self, units):
        return probe(units[3], tolerance="{{eps}}", final=["cost"], parameters={"b": "{{seed}}"}, **CO)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"tolerance": 1e-9}, lambda time: np.exp(-2 * time)),
        (CO, lambda time: 0.75 ** (8 * time)),
        ({"step_size": "{{1 / eps}}"}, lambda time: (1 - 2 / 64) ** (64 * time)),
        ({"step_size": "{{1 / eps}}", "interface": "model-exchange"}, lambda time: (1 - 2 / 64) ** (64 * time)),
    ],
)
def test_each_way_to_simulate_gives_its_own_solution_at_the_same_times(unit, options, expected):
    (outputs,) = outputs_of(probe(unit, **options), {"k": 2.0}, eps=64)
    assert outputs["time"].tolist() == [step / 8 for step in range(9)]
    assert outputs["x"] == pytest.approx(expected(outputs["time"]), rel=1e-6)


def test_each_kind_of_parameter_is_set_by_its_name(unit):
    point = {"wall.layer[1].d": 0.25, "count": 3, "flag": "true", "mode": "on", "d": np.array([7.0, 2.0]), "x": 4.0}
    (outputs,) = outputs_of(probe(unit, outputs=["x"], final=["wall.layer[1].T"]), point)
    assert (outputs["wall.layer[1].T"], outputs["x"][0]) == (2135.25, 4)


def test_an_array_of_fmi_3_gives_an_output_for_each_element(units):
    (outputs,) = outputs_of(evaluator := probe(units[3], outputs=["both"]), {"k": 2.0})
    assert evaluator.provides() == list(outputs) == ["time", "both[1]", "both[2]"]
    assert outputs["both[2]"] == pytest.approx(-2 * outputs["both[1]"])


def test_each_misbehaviour_fails_one_point_and_says_why(unit):
    *failures, sound = outputs_of(
        probe(unit, **CO), *({"fault": each} for each in (CRASH, FAIL, TERMINATE, DISCARD, FATAL, 0))
    )
    crash, failure, early, discarded, fatal = failures
    assert crash.startswith("the worker process was")
    assert all("the solver diverged" in each for each in (crash, failure.partition("\n")[0], fatal))
    assert "may_terminate = true" in early
    assert "discard" in discarded
    assert sound["cost"][-1] == 5


def test_a_model_may_end_early_if_that_is_allowed(units):
    (outputs,) = outputs_of(probe(units[2], may_terminate=True, **CO), {"fault": TERMINATE})
    assert outputs["time"][-1] == 0.5


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,u\n0,0\n1,2\n", {}),
        ("\ufeffTime [s];remark;u [W/m²]\r\n0,0;calm;0\r\n1,0;windy;2,0\r\n", {}),
        ("t\tpower\n-1\t-2\n3\t6\n", {"columns": {"time": 1, "u": "power"}}),
    ],
)
def test_a_table_drives_the_inputs(unit, text, options):
    Path("in.csv").write_text(text, "utf-8", newline="")
    (outputs,) = outputs_of(probe(unit, inputs={"file": "in.csv", **options}, tolerance=1e-9), {"k": 0.0})
    assert outputs["x"] == pytest.approx(1 + outputs["time"] ** 2, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,v\n0,0\n1,2\n", "has no column 'u'"),
        ("time,u\n0,0\n0.9,2\n", "go from 0 to 0.9 s"),
        ("time,u\n0,0\n2,2\n1,1\n", "goes back in line 4"),
        ("time [h],u\n0,0\n1,2\n", r"'time \[h\]', but Probe.fmu takes 's'"),
        ("time,u (kW/m2)\n0,0\n1,2\n", "takes 'W/m2'"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(units, text, message):
    write(Path(), {"good.csv": "time,u\n0,0\n1,2\n", "bad.csv": text})
    with pytest.raises(agps.ProblemError, match=message):
        agps.optimize_sync(
            probe(units[2], inputs="{{case}}.csv"),
            A,
            cases={"good": {}, "bad": {}},
            derived={"worst": "max(cost)"},
            objective="worst",
        )


@pytest.mark.parametrize(
    ("variable", "options", "message"),
    [
        ("wall.layer[2].d", {}, r"did you mean 'wall.layer\[1\].d'"),
        ("area", {}, "works it out itself"),
        ("count", {}, "make it an integer"),
        ("d", {}, "array of another length"),
        ("a", {"parameters": {"kk": 1}}, "'kk' is no parameter"),
        ("a", {"parameters": {"k": 10}}, "allows only 0 to 9"),
        ("a", {"parameters": {"mode": "auto"}}, "choose from off, on"),
        ("a", {"outputs": ["wall.layer[1].t"]}, "did you mean"),
        ("a", {"outputs": ["folder"]}, "is a String"),
        ("a", {"stop_time": "{{hours}}"}, "'hours' is unknown"),
        ("a", {"output_interval": 1e-9}, "longer output_interval"),
        ("a", {"inputs": None}, "the input 'u' gets no value"),
        ("a", {"step_size": 0.1, "tolerance": 0.1, "interface": "model-exchange"}, "drop one"),
    ],
)
def test_a_wrong_set_up_is_refused(units, variable, options, message):
    with pytest.raises(agps.ProblemError, match=message):
        probe(units[2], **options).validate(agps.Request.of({variable: 0.5}))


@pytest.mark.parametrize(
    ("time", "flux", "clash"),
    [("time [s]", "u [W/m²]", None), ("time [h]", "u", "'time' in s"), ("time", "u (kW/m2)", "'u' in W/m2")],
)
def test_measurements_in_another_unit_than_the_fmus_draw_a_warning(units, time, flux, clash, recwarn):
    curve = agps.Curve("u", {time: [0.5, 1], flux: [2, 2]}, along="time", columns={"time": time, "u": flux})
    evaluator = FmuEvaluator(units[2], outputs=["u"])
    result = agps.optimize_sync(evaluator, {"u": 1}, objective=agps.LeastSquares(curve), max_evaluations=3)
    warned = [str(each.message) for each in recwarn if "converts no units" in str(each.message)]
    assert [clash in each and each in result.message for each in warned] == [True] * bool(clash)


def test_a_setting_that_nearly_names_a_parameter_and_an_idle_precision_draw_warnings(units):
    with pytest.warns(agps.AgpsWarning) as caught:
        probe(units[2]).validate(agps.Request.of({"a": 0.5}, 1e-3, case=agps.Case("hot", {"counts": 2, "share": 1})))
    assert [str(each.message).split()[:3] for each in caught] == [
        ["'counts'", "sets", "nothing"],
        ["nothing", "takes", "the"],
    ]


def test_a_file_that_cannot_run_here_is_refused(units, here):
    Path("cut.fmu").write_bytes(units[2].read_bytes()[:-500])
    zipfile.ZipFile("empty.fmu", "w").close()
    shutil.copy(units[2], "spoilt.fmu")
    with open("spoilt.fmu", "r+b") as file:
        file.seek(6000)
        file.write(b"spoilt")
    for name, options, message in [
        ("missing.fmu", {}, "cannot be read"),
        *((name, {}, f"{name} is damaged") for name in ("cut.fmu", "empty.fmu", "spoilt.fmu")),
        (build(here / "old.fmu", 2, system="win32"), {}, "has binaries for win32"),
        (build(here / "me.fmu", 3, ["ModelExchange"]), CO, "does not offer co-simulation"),
    ]:
        with pytest.raises(agps.ProblemError, match=message):
            probe(name, **options).validate(agps.Request.of({"a": 0.5}))


def test_results_follow_the_content_of_the_unit_and_of_each_table(units):
    def simulated():
        evaluator, events = probe("Probe.fmu", inputs="{{case}}.csv", final=["x"]), []
        options = {"cache": "run.agps", "verify": False, "callback": events.append}
        agps.sweep_sync(evaluator, A, points=[[1]], cases={"low": {}, "high": {}}, **options)
        return sum(isinstance(each, agps.events.EvaluationStarted) for each in events)

    write(Path(), {"low.csv": "time,u\n0,0\n1,0\n", "high.csv": "time,u\n0,1\n1,1\n"})
    shutil.copy(units[2], "Probe.fmu")
    assert [simulated(), simulated()] == [2, 0]
    write(Path(), {"high.csv": "time,u\n0,2\n1,2\n"})
    with pytest.warns(agps.AgpsWarning, match=r"high\.csv"):
        assert simulated() == 1
    shutil.copy(units[3], "Probe.fmu")
    with pytest.warns(agps.AgpsWarning, match="the FMU"):
        assert simulated() == 2


def test_a_pickled_evaluator_refuses_another_file(units):
    shutil.copy(units[2], "Probe.fmu")
    packed = pickle.dumps(probe("Probe.fmu"))
    assert outputs_of(pickle.loads(packed), {"a": 3.0})[0]["cost"][0] == 8
    shutil.copy(units[3], "Probe.fmu")
    with pytest.raises(agps.EvaluatorUnavailableError, match="another file"):
        outputs_of(pickle.loads(packed), {"a": 3.0})


def test_the_draft_runs_once_its_blanks_are_filled(unit, here):
    shutil.copy(unit, "My probe.fmu")
    write(here, {"u.csv": "time,u\n0,0\n1,0\n"})
    assert command(here, "init", "My probe.fmu").returncode == 0
    text = Path("problem.toml").read_text("utf-8")
    assert tomllib.loads(text)["variables"] == {
        "k": {"start": 1, "lower": 0, "upper": 9},
        "wall.layer[1].d": {"start": 0, "lower": 0, "upper": 1},
    }
    assert "Rate of decay [1/s]" in text
    assert '# flag = { start = "false", choices = ["false", "true"] }' in text
    assert '# mode = { start = "off", choices = ["off", "on"] }' in text
    cost = '"(x[-1] - exp(-2)) ** 2 + (wall.layer[1].T[-1] - 0.3) ** 2"'
    text = text.replace('    "cost",', '    "wall.layer[1].T",').replace('cost = "FILL IN"', f"cost = {cost}")
    Path("problem.toml").write_text(text.replace('inputs = "FILL IN"', 'inputs = "u.csv"'), "utf-8")
    result = json.loads(command(here, "run", "problem.toml", "--json", "--accuracy", "1e-7").stdout)
    assert result["variables"] == pytest.approx({"k": 2, "wall.layer[1].d": 0.3}, abs=0.01)
