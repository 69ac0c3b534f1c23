"""A real `agps serve`, with real simulator processes behind it."""

import json
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import anyio
import httpx2
import pytest

import agps
from agps.cli.main import main
from agps.optimization import plan_for
from agps.plugin import as_evaluator
from agps.server.simulation import Simulation
from agps.testing import ArrayContract, CaseContract, EvaluatorContract, SeedContract
from agps_http import HttpEvaluator
from tests.helpers import ROOT, is_running, wait_until
from tests.plugins.costs import beam
from tests.server.serving import serving, write_problem

TOKEN = "a-token-for-the-tests"
BODY = {"variables": {"a": 0, "b": 0}, "eps": 1}
# The point 1 never ends. The point -1 is a decrease, and ends once the other is under way.
RACE = """
import os, sys, time
a, note = float(sys.argv[1]), sys.argv[2]
if a == 1:
    with open(note + "~", "w") as file:
        file.write(str(os.getpid()))
    os.rename(note + "~", note)
    time.sleep(600)
while a == -1 and not os.path.exists(note):
    time.sleep(0.01)
print(abs(a + 1))
"""
BEAM = """
evaluator = { kind = "python", function = "tests.plugins.costs:beam" }
variables.metal = { start = "brass", choices = ["6061", "brass", "steel"] }
variables.width = 1
derived = { half = "width / 2" }
"""
NATIVE_MODEL = """
import ctypes, ctypes.util, pathlib
libm = ctypes.CDLL(ctypes.util.find_library("m"))
libm.hypot.restype, libm.hypot.argtypes = ctypes.c_double, [ctypes.c_double] * 2
def cost(x):
    pathlib.Path("last").write_text(str(x))
    return libm.hypot(x[0] - float(pathlib.Path("..", "centre").read_text()), 1.0)
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    with serving(write_problem(folder), "--workers", "3") as process:
        process.folder = folder
        yield process


@pytest.fixture
def race(tmp_path):
    (tmp_path / "race.py").write_text(RACE)
    return write_problem(tmp_path, "race.py", "{{a}}", tmp_path / "pid", "{{b}}", "{{eps}}")


def send(url, method="POST", **arguments):
    return httpx2.request(method, url, trust_env=False, timeout=60, **arguments)


def point(a):
    return agps.Request.of({"a": a, "b": 0}, 1)


class TestContract(EvaluatorContract):
    @pytest.fixture
    def evaluator(self, server):
        return HttpEvaluator(server.url)

    async def test_cancelling_ends_the_work(self, evaluator, server):
        (server.folder / "heartbeat").unlink(missing_ok=True)
        await super().test_cancelling_ends_the_work(evaluator, server.folder)


class TestCases(CaseContract):
    @pytest.fixture(scope="class")
    @classmethod
    def evaluator(cls, tmp_path_factory):
        problem = tmp_path_factory.mktemp("cases") / "server.toml"
        problem.write_text(
            "variables.a = 0\nprecision = 0.5\ncases.any = { b = 0, unread = 1 }\n"
            'evaluator = { kind = "python", function = "tests.plugins.costs:named_setting" }'
        )
        with serving(problem, PYTHONPATH=str(ROOT)) as server:
            yield HttpEvaluator(server.url)

    @pytest.mark.parametrize(
        ("settings", "message"), [({"c": 1}, "reads the setting 'b'"), ({"b": "$(x)"}, "have only")]
    )
    def test_the_server_takes_no_case_that_its_file_does_not_provide_for(self, evaluator, settings, message):
        with pytest.raises(agps.ProblemError, match=message):
            agps.sweep_sync(evaluator, {"a": 0}, points=[[0]], eps=0.5, cases=[settings])


class TestSeeds(SeedContract):
    @pytest.fixture
    def evaluator(self, tmp_path):
        (problem := tmp_path / "server.toml").write_text(
            'variables.a = 0\nprecision = 0.5\nevaluator = { kind = "python", function = "tests.plugins.costs:seeded" }'
            "\n[replications]"
        )
        with serving(problem, PYTHONPATH=str(ROOT)) as server:
            yield HttpEvaluator(server.url)


def test_a_server_without_cases_refuses_them(server):
    with pytest.raises(agps.ProblemError, match="takes no cases"):
        agps.sweep_sync(HttpEvaluator(server.url), {"a": 0, "b": 0}, points=[[0, 0]], eps=1, cases=[{"c": 1}])


class TestArrays(ArrayContract):
    @pytest.fixture(scope="class")
    @classmethod
    def evaluator(cls, tmp_path_factory):
        problem = tmp_path_factory.mktemp("arrays") / "server.toml"
        problem.write_text(
            "variables.a = 0\nprecision.levels = [2, 50, 1_000_000, 2_000_001]\n"
            'evaluator = { kind = "python", function = "tests.plugins.costs:arrays" }'
        )
        with serving(problem, PYTHONPATH=str(ROOT)) as server:
            yield HttpEvaluator(server.url)


def test_choices_travel_as_text_and_the_server_derives_its_own_inputs(tmp_path):
    def run(*choices, **derived):
        metal = agps.Variable("metal", choices[0], choices=choices) if choices else agps.Variable("metal", 0)
        options = {"method": "coordinate", "tol": 1, "cache": tmp_path / "run.agps", "derived": derived}
        return agps.optimize_sync(
            HttpEvaluator(server.url), [agps.Variable("width", 0, 0, 4, step=1), metal], **options
        )

    (tmp_path / "server.toml").write_text(BEAM)
    with serving(tmp_path / "server.toml", PYTHONPATH=str(ROOT)) as server:
        result = run("steel", "6061", half="width / 3")
        assert (result.variables, result.outputs["stress"].tolist()) == ({"width": 2, "metal": "6061"}, [2, 1])
        assert run("steel", "6061", half="width / 4").nfev == 0
        for choices, message in [((), "takes one of"), (("steel", "tin"), "'tin', but the server's choices are")]:
            with pytest.raises(agps.ProblemError, match=message):
                run(*choices)


def test_the_fingerprint_has_the_order_of_the_choices_and_the_derived_values_that_are_used(tmp_path):
    def fingerprint(choices=("brass", "steel"), half="width / 2", spare="width"):
        x0 = [agps.Variable("width", 1), agps.Variable("metal", "brass", choices=choices)]
        return Simulation(
            as_evaluator(beam), plan_for(x0, derived={"half": half, "spare": spare}), 1, 0, tmp_path
        ).fingerprint

    assert fingerprint() == fingerprint(spare="2") == fingerprint(half="width/2")
    assert len({fingerprint(), fingerprint(half="width / 3"), fingerprint(["steel", "brass"])}) == 3


@pytest.mark.parametrize(
    ("path", "arguments", "status"),
    [
        ("/other", {"json": BODY}, 404),
        ("", {"json": BODY, "method": "PUT"}, 405),
        ("", {"json": BODY, "headers": {"host": "elsewhere.invalid"}}, 403),
        ("", {"content": json.dumps(BODY)}, 415),
        ("", {"json": "x" * 2**20}, 413),
        ("", {"content": "[" * 100_000, "headers": {"content-type": "application/json"}}, 400),
        ("", {"json": BODY | {"eps": 2}}, 400),
        ("", {"json": BODY | {"variables": {"a": 0, "b": 11}}}, 422),
        ("", {"json": BODY | {"fingerprint": "old"}}, 409),
    ],
)
def test_refusals_say_why(server, path, arguments, status):
    response = send(server.url + path, **arguments)
    assert (response.status_code, list(response.json())) == (status, ["error"])


def test_other_variables_are_noticed_before_the_run(server):
    with pytest.raises(agps.ProblemError, match=r"takes the variables \['a', 'b'\]"):
        agps.optimize_sync(HttpEvaluator(server.url), [0, 0])


def test_a_decrease_on_the_client_ends_the_simulator(race, tmp_path):
    x0 = [agps.Variable("a", 0, step=1), agps.Variable("b", 0, 0, 0)]
    with serving(race, "--workers", "2") as server:
        result = agps.optimize_sync(HttpEvaluator(server.url), x0, precision=1, method="coordinate", tol=1, workers=2)
        assert (result.success, result.x[0]) == (True, -1)
        assert [each.status for each in result.history if each.x[0] == 1] == ["cancelled"]
        wait_until(lambda: not is_running(int((tmp_path / "pid").read_text())))
        assert server.poll() is None


@pytest.mark.posix
def test_a_token_a_full_queue_and_a_signal(race, tmp_path, monkeypatch):
    with ThreadPoolExecutor() as threads, serving(race, "--queue", "0", AGPS_TOKEN=TOKEN) as server:
        evaluator = HttpEvaluator(server.url, token_env="KEY", retries=0)
        assert send(server.url, json=BODY).status_code == 401
        monkeypatch.setenv("KEY", TOKEN + "!")
        with pytest.raises(agps.EvaluatorUnavailableError, match="token is missing or wrong"):
            evaluator.validate(point(0))
        monkeypatch.setenv("KEY", TOKEN)
        endless = threads.submit(anyio.run, evaluator.evaluate, point(1))
        wait_until((tmp_path / "pid").exists)
        with pytest.raises(agps.EvaluatorUnavailableError, match="queue is full"):
            anyio.run(evaluator.evaluate, point(0))
        server.terminate()
        with pytest.raises(agps.EvaluatorUnavailableError, match="the server is stopping"):
            endless.result()
        assert server.wait() == 128 + signal.SIGTERM
        assert not is_running(int((tmp_path / "pid").read_text()))


def test_a_changed_simulation_is_never_taken_for_the_old(race, tmp_path):
    with serving(race) as server:
        evaluator = HttpEvaluator(server.url)
        before = evaluator.fingerprint
        (tmp_path / "race.py").write_text("print(5)")
        with pytest.raises(agps.EvaluatorUnavailableError, match="restart `agps serve`"):
            anyio.run(evaluator.evaluate, point(0))
        with pytest.raises(agps.EvaluatorUnavailableError, match="restart `agps serve`"):
            HttpEvaluator(server.url).validate(point(0))
    with serving(race, "--port", server.url.rpartition(":")[2]):
        with pytest.raises(agps.EvaluatorUnavailableError, match="not the simulation that the run began with"):
            anyio.run(evaluator.evaluate, point(0))
        evaluator.validate(point(0))
        assert evaluator.fingerprint != before
        assert anyio.run(evaluator.evaluate, point(0)) == {"cost": 5}


@pytest.mark.slow
def test_the_files_time_out_and_non_finite_outputs(tmp_path):
    (tmp_path / "model.py").write_text(
        "import time\ndef cost(x): return time.sleep(x[0]) or {'cost': 1, 'low': float('-inf')}"
    )
    problem = tmp_path / "server.toml"
    problem.write_text('variables.a = 0\noptions.timeout = 2\nevaluator = { kind = "python", function = "model:cost" }')
    with serving(problem) as server:

        def reply(a):
            return send(server.url, json={"variables": {"a": a}}).json()

        wait_until(lambda: reply(0) == {"cost": 1, "low": "-inf"})  # a busy machine may time out starting the worker
        assert reply(600) == {"error": "timed out after 2 s"}
        (tmp_path / "model.py").write_text("def cost(x): return 2")
        assert send(server.url, "GET").status_code == 409


def test_what_keeps_it_from_starting(server, race, monkeypatch, capsys):
    def complaint(*options):
        assert main(["serve", str(race), *options]) == 2
        return capsys.readouterr().err

    monkeypatch.delenv("AGPS_TOKEN", raising=False)
    assert "give another --host or --port" in complaint("--port", server.url.rpartition(":")[2])
    monkeypatch.setattr("socket.create_server", lambda *_, **__: pytest.fail("it went on to listen"))
    assert "needs a token" in complaint("--host", "0.0.0.0")
    assert "is not set" in complaint("--token-env", "NO_SUCH_TOKEN")
    assert "--workers is 0" in complaint("--workers", "0")
    monkeypatch.setenv("AGPS_TOKEN", "short")
    assert "16 or more" in complaint()
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert 'pip install ".[serve]"' in complaint()


def test_the_example(tmp_path, capsys):
    folder = shutil.copytree(ROOT / "examples/http", tmp_path / "http")
    client = folder / "client.toml"
    with serving(folder / "server.toml") as server:
        client.write_text(client.read_text().replace("http://127.0.0.1:8421", server.url))
        assert main(["run", str(client), "--json", "--quiet", "--no-cache"]) == 0
    assert json.loads(capsys.readouterr().out)["fun"] < -200


@pytest.mark.slow
def test_the_servers_folder_is_among_the_clients_surroundings(tmp_path):
    """The model holds addresses, writes a file and reads one from elsewhere, and none of that is a change."""
    (folder := tmp_path / "server").mkdir()
    (folder / "model.py").write_text(NATIVE_MODEL)
    (folder / "server.toml").write_text('variables.a = 0\nevaluator = { kind = "python", function = "model:cost" }')
    (tmp_path / "centre").write_text("1")
    with serving(folder / "server.toml") as server:

        def run():
            options = {"step": 1, "method": "coordinate", "tol": 1, "cache": tmp_path / "run"}
            return agps.optimize_sync(HttpEvaluator(server.url), {"a": 0}, **options)

        assert (run().x, run().nfev) == ([1], 0)
        (folder / "mesh.dat").touch()
        with pytest.warns(agps.AgpsWarning, match=f"the files of {server.url}.*came out the same"):
            assert run().nfev == 2
        (tmp_path / "centre").write_text("2")
        with pytest.warns(agps.AgpsWarning, match="differs from the one last run"):
            assert run().x == [2]


def test_it_tells_its_workers_and_passes_on_a_stop(server, tmp_path):
    assert send(server.url, "GET").json()["workers"] == 3
    (tmp_path / "model.py").write_text("import agps\ndef cost(x): raise agps.Stop")
    (tmp_path / "server.toml").write_text('variables.a = 0\nevaluator = { kind = "python", function = "model:cost" }')
    with serving(tmp_path / "server.toml") as stopping, pytest.raises(agps.Stop):
        anyio.run(HttpEvaluator(stopping.url).evaluate, agps.Request.of({"a": 0}))


def test_a_served_file_needs_no_cost(tmp_path):
    (tmp_path / "mass.py").write_text("import sys; print('mass =', float(sys.argv[1]) + 2)")
    problem = write_problem(tmp_path, "mass.py", "{{a}}", "{{b}}", "{{eps}}")
    problem.write_text(problem.read_text() + '\noutputs = { mass = "mass =" }')
    assert main(["check", str(problem), "--no-run"]) == 2
    with serving(problem) as process:
        options = {"objective": "mass", "precision": 1e-3, "max_evaluations": 1}
        result = agps.optimize_sync(HttpEvaluator(process.url), {"a": 1, "b": 0}, **options)
    assert result.fun == 3
