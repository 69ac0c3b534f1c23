"""Runs on a real Grid Engine, which kills a job at its time limit without a word."""

import json
import subprocess
import sys

import pytest

from tests.helpers import wait_until, write
from tests.plugins.queues.real import INTEGRAL, Study, started

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]
SCRIPT = 'kind = "gridengine"\ncommand = ["sh", "solve.sh", "{{a}}", "{{eps}}"]\n'


@pytest.fixture(scope="module")
def cluster():
    with started(
        "gridengine.sh", ["qsub", "qconf", "/usr/lib/gridengine/sge_execd"], SGE_ROOT="/var/lib/gridengine"
    ) as grid:
        wait_until(lambda: "lx-" in grid.say("qstat", "-f"))
        yield grid


@pytest.fixture
def study(cluster, tmp_path):
    def jobs():
        return [line.split()[0] for line in cluster.say("qstat").splitlines()[2:]]

    yield Study(cluster, tmp_path, jobs).write(SCRIPT)
    cluster.say("qdel", "-u", "root")


def test_ten_kills(study):
    study.survive(10, SCRIPT)


def test_a_deleted_job_runs_again(cluster, study):
    process = study.start_and_hold()
    a, eps, job = study.starts()[1]
    cluster.say("qdel", job.rstrip("."))
    wait_until(lambda: [start[:2] for start in study.starts()].count([a, eps]) == 2)
    study.finish(process, repeats=1)


@pytest.mark.parametrize("limit", ["h_rt", "s_rt"])
def test_a_point_that_always_reaches_the_time_limit_is_tried_twice(study, limit):
    """The soft limit is a signal, on which the solver prints a half-way value."""
    slow = f"mkdir {study.log}.first && echo $1 > {study.log}.first/a\n"
    slow = f"[ $1 = 4.0 ] || {{ {slow} while grep -qx -- $1 {study.log}.first/a; do sleep 0.1; done; }}\n"
    study.write(f"{SCRIPT}resources.{limit} = 3", slow + INTEGRAL)
    problem = study.folder / "problem.toml"
    problem.write_text(problem.read_text().replace("workers = 3", "workers = 1"))
    (failed,) = (each for each in study.finish(repeats=1, failures=1) if each.error)
    assert "reaches its `h_rt`" in failed.error
    assert [float(a) for a, *_ in study.starts()].count(failed.x[0]) == 2


def test_users_text_is_no_option_and_a_refusal_is_passed_on(study):
    keys = SCRIPT + 'env.NOTE = "\\n#$ -q none\\n"\n'
    words = [sys.executable, "-m", "agps", "run", "problem.toml", "--json", "--max-evaluations=1"]
    assert json.loads(study.cluster.say(*words, cwd=study.write(keys).folder))["fun"] == pytest.approx(18.67, abs=0.01)
    study.write(SCRIPT + "resources.colour = 1")
    process = study.cluster.start(*words, cwd=study.folder, stderr=subprocess.PIPE)
    assert 'refuses the job: Unable to run job: unknown resource "colour"' in process.communicate()[1]


def test_a_job_in_the_error_state_ends_the_run_and_is_deleted(study):
    write(study.folder, {"submit.sh": 'exec qsub -i /no/such/file "$@"'})
    study.write(SCRIPT + 'submit = ["sh", "submit.sh"]')
    words = [sys.executable, "-m", "agps", "run", "problem.toml"]
    complaint = study.cluster.start(*words, cwd=study.folder, stderr=subprocess.PIPE).communicate()[1]
    assert ("cannot start" in complaint, "/no/such/file" in complaint, study.jobs()) == (True, True, [])
