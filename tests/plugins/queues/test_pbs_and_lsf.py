"""The pbs and lsf evaluators. Neither scheduler is free to run here, so other_commands.py stands in for them."""

import json
import os
import sys
from pathlib import Path

import pytest

import agps
from agps.testing import EvaluatorContract, LastingContract, simulator
from agps_queue import GridEngineEvaluator, LsfEvaluator, PbsEvaluator
from tests.helpers import write

COMMANDS = f"#!{sys.executable} -IS\n{Path(__file__).with_name('other_commands.py').read_text()}"


@pytest.fixture
def commands(tmp_path, monkeypatch):
    names = ("qsub", "qselect", "qstat", "qdel", "bsub", "bjobs", "bkill")
    for program in write(tmp_path / "bin", dict.fromkeys(names, COMMANDS)).iterdir():
        program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    return tmp_path / "bin"


@pytest.fixture
def make(commands, tmp_path):
    words = ["{{python}}", "-IS", simulator.__file__, "{{a}}", "{{b}}", "{{eps}}", tmp_path]
    return lambda kind, **options: kind(words, interval=0.05, latency=1, workdir=tmp_path / "jobs", **options)


def first_row(evaluator):
    return agps.sweep_sync(evaluator, {"a": 0, "b": 0}, points=[[3, -2], [1, -2]], eps=0.5)[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [PbsEvaluator, LsfEvaluator])
class TestContracts(EvaluatorContract, LastingContract):
    @pytest.fixture
    def anyio_backend(self):
        return "asyncio"

    @pytest.fixture
    def make_evaluator(self, make, kind):
        return lambda: make(kind, on_exit="keep")

    @pytest.fixture
    def evaluator(self, make, kind):
        return make(kind)


@pytest.mark.parametrize(
    ("kind", "resources", "options"),
    [
        (PbsEvaluator, {"q": "short", "select": "{{int(a)}}:ncpus=4"}, ["-q", "short", "-l", "select=3:ncpus=4"]),
        (LsfEvaluator, {"n": 4, "R": "span[hosts=1] -x", "x": True}, ["-n", "4", "-R", "span[hosts=1] -x", "-x"]),
    ],
)
def test_resources_arrive_in_the_schedulers_words(make, commands, kind, resources, options):
    assert first_row(make(kind, resources=resources)).cost == 4.5
    words = json.loads((commands / "calls").read_text().splitlines()[0])
    assert words[words.index(options[0]) :][: len(options)] == options


@pytest.mark.parametrize(
    ("kind", "ending", "error"),
    [
        (PbsEvaluator, "=>> PBS: job killed: walltime 152 exceeded limit 120", "time limit; raise `walltime`"),
        (LsfEvaluator, "TERM_RUNLIMIT: job killed after reaching LSF run time limit", "time limit; raise `W`"),
        (LsfEvaluator, "TERM_MEMLIMIT: job killed after reaching LSF memory usage limit", "memory limit; raise `M`"),
    ],
)
def test_what_a_killed_job_has_printed_is_no_result(make, commands, kind, ending, error):
    (commands / "ending").write_text(ending)
    with pytest.raises(agps.EvaluationError, match=error):
        first_row(make(kind))


@pytest.mark.parametrize(
    ("kind", "passing", "final"),
    [
        (PbsEvaluator, "qsub: would exceed queue generic's per-user limit", "qsub: Unknown queue"),
        (LsfEvaluator, "User <a>: Pending job threshold reached.", "fast: No such queue. Job not submitted."),
    ],
)
def test_a_refusal_is_waited_out_only_if_it_may_pass(make, commands, kind, passing, final):
    (commands / "refusal").write_text(passing)
    assert first_row(make(kind)).cost == 4.5
    (commands / "refusal").write_text(final)
    with pytest.raises(agps.EvaluatorUnavailableError, match=f"refuses the job: {final}"):
        first_row(make(kind))


@pytest.mark.parametrize(("kind", "key"), [(GridEngineEvaluator, "N"), (PbsEvaluator, "J"), (LsfEvaluator, "-o")])
def test_an_option_that_agps_sets_itself_is_refused(make, kind, key):
    with pytest.raises(agps.ProblemError, match="leave it out"):
        make(kind, resources={key: "x"})
