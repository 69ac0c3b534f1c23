"""The slurm evaluator's logic, on replaced commands. test_real_slurm.py has it on SLURM itself."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

import agps
from agps.events import EvaluationWaiting
from agps.testing import CaseContract, EvaluatorContract, LastingContract, simulator
from agps_slurm import SlurmEvaluator
from agps_subprocess import SubprocessEvaluator
from tests.helpers import Events, command, wait_until, write


class Batch:
    def __init__(self, folder):
        self.folder = folder
        start = [sys.executable, "-IS", str(Path(__file__).with_name("batch.py")), str(folder)]
        self.options = {name: [*start, name] for name in ("submit", "status", "cancel")} | {"interval": 0.05}
        self.options |= {"workdir": str(folder.parent / "jobs"), "latency": 1}

    def evaluator(self, *arguments, **options):
        return SlurmEvaluator(*arguments, **self.options | options)

    def calls(self, order):
        lines = (self.folder / "log").read_text().splitlines() if (self.folder / "log").exists() else []
        return [line.split()[1:] for line in lines if line.startswith(order)]

    def alive(self):
        jobs = sorted(self.folder.glob("*.job"))
        return [job for job in jobs if not (job.with_suffix(".ended").exists() or job.with_suffix(".state").exists())]

    def strike(self, state):
        """End the one running job, as the scheduler would."""
        wait_until(lambda: [job for job in self.alive() if job.with_suffix(".running").exists()])
        (job,), listings = self.alive(), len(self.calls("status"))
        wait_until(lambda: len(self.calls("status")) > listings + 2)
        job.with_suffix(".draft").write_text(state)
        job.with_suffix(".draft").rename(job.with_suffix(".state"))
        os.killpg(int(job.read_text()), signal.SIGTERM)


@pytest.fixture
def batch(tmp_path):
    (tmp_path / "batch").mkdir()
    yield (batch := Batch(tmp_path / "batch"))
    for job in batch.alive():
        with contextlib.suppress(ProcessLookupError):
            os.killpg(int(job.read_text()), signal.SIGKILL)


@pytest.fixture
def make_evaluator(batch, tmp_path):
    words = ["{{python}}", "-IS", simulator.__file__, "{{a}}", "{{b}}", "{{eps}}", tmp_path]
    return lambda **options: batch.evaluator(words, **{"on_exit": "keep"} | options)


class TestContracts(EvaluatorContract, CaseContract, LastingContract):
    @pytest.fixture
    def anyio_backend(self):
        return "trio"

    @pytest.fixture
    def evaluator(self, make_evaluator):
        return make_evaluator(on_exit="cancel")


def one_point(evaluator, a=50, **options):
    return agps.sweep_sync(evaluator, {"a": 0, "b": 0}, points=[[a, -2], [1, -2]], eps=0.5, **options)[0]


@contextlib.contextmanager
def meanwhile(action):
    (thread := threading.Thread(target=action)).start()
    yield
    thread.join()


def test_it_is_the_same_simulation_as_without_a_scheduler_and_users_text_stays_text(batch, here):
    text = 'it\'s $(touch ../../../hit) `touch hit`\n#SBATCH --wrap=x; "é" *'
    write(
        here, {"deck.in": "{{a}}", "first.sh": 'mkdir sub; cp deck sub/copy; printf %s "$1$NOTE" | wc -c > sub/count'}
    )
    steps = [["sh", "first.sh", "{{text}}"], {"run": ["sh", "-c", "cat count - ; echo"], "cwd": "sub"}]
    outputs = {"length": {"regex": r"^\s*(\d+)$", "occurrence": "first"}, "echo": {"file": "sub/copy", "regex": "(.+)"}}
    shared = {"templates": {"deck": "deck.in"}, "env": {"NOTE": "{{text}}"}, "outputs": outputs, "stdin_file": "deck"}
    options = {"x0": [agps.Variable("a", 1.5), agps.Variable("text", text, choices=[text, "b"])], "grid": {"a": [1.5]}}
    resources = {"comment": "{{text}}", "cpus_per_task": "{{2 * 2 + 0 * int(a)}}", "exclusive": True, "hold": False}
    (row,) = agps.sweep_sync(batch.evaluator(steps, resources=resources, **shared), cache="run", **options)
    assert row.outputs == {"length": 2 * len(text.encode()), "echo": 1.5}
    assert "--cpus-per-task=4 --exclusive /" in (batch.folder / "log").read_text()
    assert (
        agps.sweep_sync(SubprocessEvaluator(steps, **shared), cache="run", verify=False, **options)[0].status
        == "cached"
    )
    assert not [*here.parent.rglob("hit"), *here.parent.glob("jobs")]


def test_time_in_the_queue_is_shown_and_counts_to_no_time_out(batch, make_evaluator):
    (batch.folder / "hold").touch()
    with meanwhile(lambda: (time.sleep(4), (batch.folder / "hold").unlink())):
        row = one_point(make_evaluator(), 3, timeout=3, callback=(events := Events()))
    assert (row.cost, row.duration < 3) == (4.5, True)
    assert "the batch queue (Nodes are DOWN, or reserved)" in [each.reason for each in events.of(EvaluationWaiting)]


@pytest.mark.parametrize(
    ("state", "error"),
    [
        ("TIMEOUT|TimeLimit", "reached its time limit"),
        ("OUT_OF_MEMORY|OutOfMemory", "exceeded its memory limit"),
        ("CANCELLED by 0|None", "was cancelled, but not by agps"),
        ("FAILED|NonZeroExitCode", "was broken off as FAILED"),
    ],
)
def test_a_limit_that_ends_a_job_is_named(batch, make_evaluator, tmp_path, state, error):
    with meanwhile(lambda: (wait_until((tmp_path / "starts").exists), batch.strike(state))):
        row = one_point(make_evaluator())
    assert error in row.error
    assert Path(row.error.rpartition("run folder: ")[2], "agps-stdout.txt").exists()


@pytest.mark.parametrize("state", ["PREEMPTED|None", "NODE_FAIL|NodeDown", ""])
def test_a_job_that_is_pre_empted_or_lost_is_no_failure(batch, make_evaluator, tmp_path, state):
    with meanwhile(lambda: (batch.strike(state), (tmp_path / "go").touch())):
        assert one_point(make_evaluator()).cost == 49**2 + 0.5
    assert len(batch.calls("submit")) == 3


@pytest.mark.parametrize(
    ("name", "text"), [("down", ""), ("refusal", "Required partition not available (inactive or drain)")]
)
def test_a_scheduler_that_takes_no_jobs_for_a_while_pauses_the_run(batch, make_evaluator, name, text):
    (batch.folder / name).write_text(text)
    with meanwhile(lambda: (wait_until(lambda: len(batch.calls("submit")) > 2), (batch.folder / name).unlink())):
        assert one_point(make_evaluator(), 3).cost == 4.5


def test_a_job_outlasts_a_scheduler_that_is_down(batch, make_evaluator, tmp_path):
    def outage():
        wait_until((tmp_path / "starts").exists)
        (batch.folder / "down").touch()
        (tmp_path / "go").touch()
        time.sleep(1.5)
        (batch.folder / "down").unlink()

    with meanwhile(outage):
        assert one_point(make_evaluator()).cost == 49**2 + 0.5
    assert len(batch.calls("submit")) == 2


def test_a_refusal_ends_the_run_and_fails_no_point(batch, make_evaluator, tmp_path):
    (batch.folder / "refusal").write_text("error: invalid account")
    with pytest.raises(agps.EvaluatorUnavailableError, match="refuses the job: error: invalid account"):
        one_point(make_evaluator(), 3, cache=tmp_path / "run")
    (batch.folder / "refusal").unlink()
    assert one_point(make_evaluator(), 3, cache=tmp_path / "run").cost == 4.5


def test_a_workdir_that_the_nodes_cannot_see_is_named(batch, make_evaluator):
    status = [sys.executable, "-c", "print('7|FAILED|NonZeroExitCode')"]
    with pytest.raises(agps.EvaluatorUnavailableError, match="give a workdir that the nodes share"):
        one_point(make_evaluator(submit=["sh", "-c", "echo Submitted batch job 7"], status=status))


def test_output_that_arrives_late_is_waited_for(batch, tmp_path):
    """The scheduler holds back its word of the end until the test has cut the output short, as NFS might show it."""
    evaluator = batch.evaluator(["sh", "-c", "echo 123456 > out; : {{a}} {{b}} {{eps}}"], output="out", latency=30)

    def lag():
        wait_until(lambda: batch.alive())
        (job,) = batch.alive()
        job.with_suffix(".state").write_text("RUNNING|None")
        (batch.folder / "hold").unlink()
        wait_until(job.with_suffix(".ended").exists)
        (out,) = tmp_path.glob("jobs/*/run/out")
        out.write_text("123")
        job.with_suffix(".state").write_text("COMPLETED|None")
        time.sleep(1)
        out.write_text("123456\n")

    (batch.folder / "hold").touch()
    with meanwhile(lag):
        assert one_point(evaluator).cost == 123456


@pytest.mark.filterwarnings("ignore:the run is waiting")
def test_500_jobs_in_flight_cost_one_status_call_for_each_interval(tmp_path):
    log, stop = tmp_path / "log", threading.Event()
    submit = ["sh", "-c", f"echo $$'|PENDING|Priority' >> {tmp_path}/queue; echo $$"]
    status = ["sh", "-c", f"echo status >> {log}; cat {tmp_path}/queue"]
    cancel = ["sh", "-c", f'echo "cancel $#" >> {log}', "cancel"]
    evaluator = SlurmEvaluator(
        ["true", "{{x0}}"], submit=submit, status=status, cancel=cancel, interval=0.5, workdir=tmp_path / "jobs"
    )

    def watch():
        wait_until(lambda: (tmp_path / "queue").exists() and (tmp_path / "queue").read_text().count("\n") == 500, 100)
        time.sleep(2)
        stop.set()

    began = time.monotonic()
    with meanwhile(watch):
        agps.sweep_sync(evaluator, [0], [(0, 1)], grid={"x0": 500}, workers=500, stop=stop)
    calls = [line.split() for line in log.read_text().splitlines()]
    assert 2 < calls.count(["status"]) <= 1 + (time.monotonic() - began) / 0.5
    assert sum(int(each[1]) for each in calls if each[0] == "cancel") == 500


@pytest.fixture
def project(batch, tmp_path):
    def written(**more):
        script = 'echo $0 >> $1/starts; until [ $0 = 0.0 -o -e $1/go ]; do sleep 0.05; done; echo "$2"'
        words = ["sh", "-c", script, "{{a}}", str(tmp_path), "{{(a - 1) ** 2}}"]
        keys = "\n".join(
            f"{name} = {json.dumps(value)}" for name, value in (batch.options | more | {"command": words}).items()
        )
        text = "variables.a = { start = 0, step = 1 }\n"
        text += 'options = { workers = 2, method = "coordinate", tol = 0.5, verify = false }'
        return write(tmp_path / "project", {"problem.toml": f'{text}\n[evaluator]\nkind = "slurm"\n{keys}'})

    return written


def interrupt(folder, starts, number):
    with subprocess.Popen(
        [sys.executable, "-m", "agps", "run", "problem.toml", "--quiet"], cwd=folder, stdout=subprocess.DEVNULL
    ) as process:
        try:
            wait_until(lambda: starts.exists() and len(starts.read_text().split()) == 3)
        finally:
            process.send_signal(number)


@pytest.mark.parametrize(
    ("on_exit", "number", "left"),
    [("cancel", signal.SIGINT, 0), ("keep", signal.SIGINT, 2), ("cancel", signal.SIGKILL, 2)],
)
def test_jobs_are_cancelled_or_taken_up_after_an_interrupt(batch, project, tmp_path, on_exit, number, left):
    interrupt(folder := project(on_exit=on_exit), tmp_path / "starts", number)
    assert len(batch.alive()) == left
    (tmp_path / "go").touch()
    result = json.loads(command(folder, "run", "problem.toml", "--json").stdout)
    assert (result["x"], result["status"], result["failed"]) == ([1], "converged", 0)
    assert (tmp_path / "starts").read_text().split().count("1.0") == (1 if left else 2)
    assert (batch.alive(), (tmp_path / "jobs").exists()) == ([], False)


def test_jobs_that_a_resumed_run_does_not_want_are_abandoned(batch, project, tmp_path):
    interrupt(folder := project(), tmp_path / "starts", signal.SIGKILL)
    assert "budget of 1" in command(folder, "run", "problem.toml", "--max-evaluations", "1").stdout
    assert (batch.alive(), len(batch.calls("submit"))) == ([], 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on_exit": "stay"}, 'give "cancel" or "keep"'),
        ({"resources": ["-n2"]}, "give a table"),
        ({"resources": {"n": 2}}, "the long name"),
        ({"resources": {"wrap": "x"}}, "leave it out"),
        ({"resources": {"time": "{{epz}}"}}, "unknown placeholder"),
        ({"status": "squeue -h"}, "give a list"),
        ({"submit": ["no-such-sbatch"]}, "there is no such program"),
    ],
)
def test_wrong_settings_are_refused(make_evaluator, options, message):
    with pytest.raises(agps.ProblemError, match=message):
        one_point(make_evaluator(**options))


def test_a_folder_goes_even_if_agps_died_right_after_storing_its_result(make_evaluator, tmp_path, monkeypatch):
    options = {"precision": 0.5, "cache": tmp_path / "run.agps", "max_evaluations": 1, "verify": False}
    with monkeypatch.context() as dying:
        dying.setattr(SlurmEvaluator, "_clear_away", lambda self, request: None)
        agps.optimize_sync(make_evaluator(), {"a": 1, "b": 0}, **options)
    assert (tmp_path / "jobs").exists()
    assert agps.optimize_sync(make_evaluator(), {"a": 1, "b": 0}, **options).nfev == 0
    assert not (tmp_path / "jobs").exists()


def leave_a_job_in_the_queue(batch, evaluator, cache):
    (batch.folder / "hold").touch()
    stop = lambda event: isinstance(event, EvaluationWaiting)  # noqa: E731
    agps.optimize_sync(evaluator, {"a": 1, "b": 0}, precision=0.5, cache=cache, callback=stop)


def test_a_queued_job_is_submitted_anew_with_changed_resources(batch, make_evaluator, tmp_path, caplog):
    leave_a_job_in_the_queue(batch, make_evaluator(resources={"ntasks": 64}), tmp_path / "run.agps")
    assert "jobs were left in the queue" in caplog.text
    with meanwhile(lambda: (wait_until(lambda: len(batch.calls("submit")) == 2), (batch.folder / "hold").unlink())):
        options = {"precision": 0.5, "cache": tmp_path / "run.agps", "max_evaluations": 1, "verify": False}
        assert agps.optimize_sync(make_evaluator(), {"a": 1, "b": 0}, **options).outputs
    assert len(batch.calls("cancel")) == 1


@pytest.mark.parametrize(("lower", "is_taken_over"), [(0, True), (1.5, False)])
def test_an_edited_run_takes_over_or_cancels_the_jobs_that_were_left(
    batch, make_evaluator, tmp_path, lower, is_taken_over
):
    def edited_run():
        variables = [agps.Variable("a", 2, lower, 3), agps.Variable("b", 0)]
        options = {"precision": 0.5, "cache": tmp_path / "run.agps", "max_evaluations": 2, "verify": False}
        return agps.optimize_sync(make_evaluator(), variables, **options)

    leave_a_job_in_the_queue(batch, make_evaluator(), tmp_path / "run.agps")
    (batch.folder / "hold").unlink()
    with pytest.warns(agps.AgpsWarning, match=f"takes over {is_taken_over:d} of them"):
        result = edited_run()
    assert (result.history[0].x == (1, 0)) is is_taken_over
    assert (len(batch.calls("cancel")), len(batch.calls("submit"))) == ((0, 2) if is_taken_over else (1, 3))
    assert edited_run().nfev == 0
