import contextlib
import importlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import agps
from agps.plugin import WithUnit
from agps.testing import ArrayContract, CaseContract, EvaluatorContract, SeedContract, simulator
from agps_dask import DaskEvaluator
from agps_python import PythonEvaluator
from agps_subprocess import SubprocessEvaluator
from tests.helpers import Events, is_running, wait_until
from tests.plugins import costs
from tests.plugins.clusters import local_cluster

pytestmark = pytest.mark.slow

POLL = {"x0": [agps.Variable("a", 0, step=1)], "method": "coordinate", "tol": 1}
HANGS_AT_1 = 'if [ $0 = 1.0 ]; then echo $$ $PPID > "$1/hanging"; exec sleep 60; fi; '


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as client:
        yield client


def hanging(folder):
    """The ids of the simulation that hangs, and of its Dask worker."""
    wait_until(lambda: (folder / "hanging").exists() and (folder / "hanging").read_text().endswith("\n"))
    return map(int, (folder / "hanging").read_text().split())


@contextlib.contextmanager
def in_background(evaluator, **options):
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(agps.optimize_sync, evaluator, **options)


def plugins_of(client):
    """Ours, in the scheduler, on the workers, and kept for later workers."""
    scheduler = client.cluster.scheduler
    places = [scheduler.plugins, scheduler.worker_plugins]
    places += client.run(lambda dask_worker: list(dask_worker.plugins)).values()
    return [name for place in places for name in list(place) if name.startswith("agps-")]


def shell(script, folder):
    return SubprocessEvaluator(["sh", "-c", script, "{{a}}", str(folder)])


class TestSubprocessContract(EvaluatorContract, CaseContract):
    @pytest.fixture
    def evaluator(self, client, tmp_path):
        command = ["{{python}}", simulator.__file__, "{{a}}", "{{b}}", "{{eps}}", tmp_path]
        return DaskEvaluator(SubprocessEvaluator(command), client.scheduler.address)


class TestFunctionContract(EvaluatorContract):
    @pytest.fixture
    def anyio_backend(self):
        return "trio"

    @pytest.fixture
    def evaluator(self, client, tmp_path):
        return DaskEvaluator(costs.contract_cost(tmp_path), client)


class TestSeeds(SeedContract):
    @pytest.fixture
    def evaluator(self, client, tmp_path):
        command = ["{{python}}", simulator.__file__, "{{a}}", "{{seed}}", "{{eps}}", tmp_path]
        return DaskEvaluator(SubprocessEvaluator(command), client)


class TestArrays(ArrayContract):
    @pytest.fixture
    def evaluator(self, client):
        return DaskEvaluator(costs.arrays, client)


def test_choices_and_derived_values_reach_a_function_by_name(client, tmp_path):
    costs.check_beam(DaskEvaluator(costs.beam, client), tmp_path)


def test_the_hooks_for_derived_values_are_those_of_the_inner_evaluator():
    class Plain:
        async def evaluate(self, request): ...

    assert not hasattr(DaskEvaluator(Plain(), "s.json"), "uses")
    absent = DaskEvaluator(SubprocessEvaluator(["no-such-solver", "{{half}}"]), "s.json")
    absent.validate(agps.Request.of({"a": 1}, derived={"half": 0.5, "third": 0.3}))
    assert {"half", "third"} & {*absent.uses()} == {"half"}


def test_a_decrease_ends_a_subprocess_on_another_worker_within_a_second(client, tmp_path):
    script = (
        HANGS_AT_1 + '[ $0 = -1.0 ] || exec echo 0; until [ -e "$1/go" ]; do sleep 0.01; done; '
        'echo $PPID > "$1/other"; echo -1'
    )
    with in_background(DaskEvaluator(shell(script, tmp_path), client), workers=2, **POLL) as run:
        simulation, worker = hanging(tmp_path)
        (tmp_path / "go").touch()
        wait_until(lambda: not is_running(simulation), seconds=1)
    assert int((tmp_path / "other").read_text()) != worker
    assert [each.status for each in run.result().history if each.x == (1,)] == ["cancelled"]


def test_a_killed_worker_changes_nothing_in_a_deterministic_run(client, tmp_path):
    script = f'if mkdir "$1/once$0" 2> /dev/null; then {HANGS_AT_1} fi; awk "BEGIN {{ print ($0 - 2.3) ^ 2 }}"'
    options, remote, local = POLL | {"tol": 0.1, "workers": 2, "deterministic": True}, Events(), Events()
    with in_background(DaskEvaluator(shell(script, tmp_path), client), callback=remote, **options) as run:
        simulation, worker = hanging(tmp_path)
        assert worker in client.run(os.getpid).values()
        os.kill(worker, signal.SIGKILL)
    agps.optimize_sync(shell(script, tmp_path), callback=local, **options)
    assert (run.result().failed, remote.iterates) == (0, local.iterates)
    wait_until(lambda: not is_running(simulation))
    client.wait_for_workers(2)


def test_a_killed_client_leaves_no_simulation_and_no_plugin(client, tmp_path):
    (tmp_path / "p.toml").write_text(
        "variables.a = { start = 0, step = 1 }\noptions.method = 'coordinate'\n"
        f"[evaluator]\nkind = 'dask'\nclient = '{client.scheduler.address}'\n"
        "[evaluator.evaluator]\nkind = 'subprocess'\n"
        f"command = {json.dumps(['sh', '-c', HANGS_AT_1 + 'echo 0', '{{a}}', str(tmp_path)])}"
    )
    with subprocess.Popen([sys.executable, "-m", "agps", "run", tmp_path / "p.toml", "--quiet"]) as run:
        simulation, _ = hanging(tmp_path)
        assert len(plugins_of(client)) == 4
        run.kill()
    wait_until(lambda: not is_running(simulation) and not plugins_of(client))


def test_files_travel_and_the_cache_moves_between_laptop_and_cluster(client, tmp_path, monkeypatch):
    def evaluators():
        (tmp_path / "laptop").mkdir()
        monkeypatch.chdir(tmp_path / "laptop")
        Path("model.in").write_text("{{a}}")
        Path("centre").write_text("3")
        Path("run.sh").write_text('awk "BEGIN { print ($(cat model) - $(cat centre)) ^ 2 }"')
        Path("helper.py").write_text("CENTRE = 3")
        Path("named.py").write_text("import helper\ndef cost(x): return (x[0] - helper.CENTRE) ** 2")
        return SubprocessEvaluator(["sh", "run.sh"], {"model": "model.in"}, inputs=["centre"]), PythonEvaluator(
            "named:cost"
        )

    def lose_the_laptops_disk(event):
        if isinstance(event, agps.events.EvaluationEnded):
            monkeypatch.chdir(tmp_path)
            shutil.rmtree("laptop", ignore_errors=True)

    for index in range(2):
        options = POLL | {"cache": tmp_path / f"cache{index}"}
        remote = agps.optimize_sync(
            DaskEvaluator(evaluators()[index], client), callback=lose_the_laptops_disk, workers=2, **options
        )
        assert (remote.x, remote.failed) == ([3], 0)
        assert agps.optimize_sync(evaluators()[index], **options).nfev == 0
        shutil.rmtree(tmp_path / "laptop")


def test_a_program_that_the_workers_lack_is_a_set_up_error(client):
    with pytest.raises(agps.ProblemError, match=r"on a Dask worker: .*no such program"):
        agps.optimize_sync(DaskEvaluator(SubprocessEvaluator(["no-such-solver", "{{a}}"]), client), **POLL)


def test_a_lost_scheduler_is_a_clear_error_and_the_run_resumes(tmp_path):
    where, dask = tmp_path / "scheduler.json", [sys.executable, "-m"]
    flags = ["--scheduler-file", where, "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    inner = shell(f'[ -e "$1/hanging" ] || {{ {HANGS_AT_1} }}; awk "BEGIN {{ print ($0 - 2) ^ 2 }}"', tmp_path)
    scheduler = subprocess.Popen([*dask, "distributed.cli.dask_scheduler", "--port", "0", *flags], **quiet)
    worker = subprocess.Popen([*dask, "distributed.cli.dask_worker", "--no-nanny", "--nthreads", "1", *flags], **quiet)
    try:
        with in_background(DaskEvaluator(inner, where), cache=tmp_path / "run", **POLL) as run:
            simulation, _ = hanging(tmp_path)
            scheduler.kill()
        assert isinstance(run.exception(), agps.EvaluatorUnavailableError)
        assert "lost the Dask cluster" in str(run.exception())
        wait_until(lambda: not is_running(simulation))
    finally:
        for process in (scheduler, worker):
            process.kill()
            process.wait()
    resumed = agps.optimize_sync(inner, cache=tmp_path / "run", verify=False, **POLL)
    assert (resumed.x, resumed.failed, resumed.history[0].status) == ([2], 0, "cached")


def test_time_in_the_queue_is_not_the_simulations(client, tmp_path):
    script = '[ $0 = 1.0 ] && exec sleep 60; echo "$0" | tr -d -'
    others = [client.submit(time.sleep, 1.5, workers=[each], pure=False) for each in client.nthreads()]
    result = agps.optimize_sync(DaskEvaluator(shell(script, tmp_path), client), timeout=1, **POLL)
    client.gather(others)
    assert [each.x for each in result.history if each.status == "failed"] == [(1,)]
    assert plugins_of(client) == []


@pytest.mark.anyio
@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_what_an_evaluator_says_survives_the_trip(client):
    class Talkative:
        async def evaluate(self, request):
            if request.x[0]:
                raise agps.Stop("enough") if request.x[0] == 1 else SystemExit(3)
            return {"cost": WithUnit(2, "kW")}

        def depends_on(self):
            return ["mesh"]

        def review(self, request):
            yield f"{request.x[0]} was rounded"

    async with DaskEvaluator(Talkative(), client) as evaluator:
        with pytest.raises(agps.Stop, match="enough"):
            await evaluator.evaluate(agps.Request.of({"a": 1}))
        with pytest.raises(agps.EvaluationError, match="SystemExit: 3"):
            await evaluator.evaluate(agps.Request.of({"a": 2}))
        cost = (await evaluator.evaluate(point := agps.Request.of({"a": 0})))["cost"]
    assert (cost, cost.unit) == (2, "kW")
    assert (evaluator.depends_on(), evaluator.writes(), evaluator.review(point)) == (["mesh"], [], ["0.0 was rounded"])


@pytest.mark.parametrize(("content", "trouble"), [(None, "cannot be read"), ("{", "holds no"), ("[]", "holds no")])
def test_a_scheduler_file_has_a_deadline(tmp_path, content, trouble):
    if content:
        (tmp_path / "s.json").write_text(content)
    with pytest.raises(agps.EvaluatorUnavailableError, match=rf"s\.json {trouble}"):
        agps.optimize_sync(DaskEvaluator(shell("", tmp_path), tmp_path / "s.json", connect_timeout=0.1), **POLL)


def test_a_run_can_end_while_it_waits_for_the_scheduler_file(tmp_path):
    evaluator = DaskEvaluator(shell("", tmp_path), tmp_path / "s.json", connect_timeout=600)
    result = agps.optimize_sync(evaluator, max_time=0.5, timeout=0.1, **POLL)
    assert (result.status, result.failed) == ("max_time", 0)


def test_a_scheduler_that_never_answers_holds_up_no_cancellation(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        script = f"""if True:
            import agps, agps_dask, anyio

            async def main():
                async with agps_dask.DaskEvaluator(abs, "{address}", connect_timeout=600) as evaluator:
                    async with anyio.create_task_group() as tasks:
                        tasks.start_soon(evaluator.evaluate, agps.Request.of({{"a": 1}}))
                        await anyio.to_thread.run_sync(input)
                        tasks.cancel_scope.cancel()

            anyio.run(main)
        """
        with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE) as run:
            try:
                with silent.accept()[0]:
                    run.communicate(b"\n", timeout=30)
            finally:
                run.kill()
    assert run.returncode == 0


@pytest.mark.anyio
@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_workers_have_the_settings_that_the_caller_made_before_each_run(client, tmp_path, monkeypatch):
    (tmp_path / "settable.py").write_text("CENTRE = 0\ndef cost(a): return abs(a - CENTRE)")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "settable", None)  # so that it is forgotten afterwards
    del sys.modules["settable"]
    model = importlib.import_module("settable")
    async with DaskEvaluator(agps.by_name(model.cost), client) as evaluator:
        for model.CENTRE in (1, -1):
            assert (await agps.optimize(evaluator, **POLL)).x == [model.CENTRE]
    wait_until(lambda: not plugins_of(client))


def test_ctrl_c_ends_the_wait_for_the_scheduler_file(tmp_path):
    script = """if True:
        import agps, agps_dask, os, signal

        def interrupt(event):
            if isinstance(event, agps.events.EvaluationStarted):
                os.kill(os.getpid(), signal.SIGINT)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        agps.optimize_sync(agps_dask.DaskEvaluator(abs, "s.json", connect_timeout=600), [1], callback=interrupt)
    """
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, timeout=60)
    assert b"KeyboardInterrupt\nbest so far" in done.stderr
