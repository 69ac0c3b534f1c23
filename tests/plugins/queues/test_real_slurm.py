"""Runs with MPI across nodes, on a real SLURM of three."""

import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT, wait_until, write
from tests.plugins.queues.real import INTEGRAL, Study, started

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]

SOLVER = r"""
    /* The integral of (a - t)^2 over t from 0 to 2, by the midpoint rule on cells that the ranks share. */
    #include <mpi.h>
    #include <stdio.h>
    #include <stdlib.h>
    int main(int count, char **words) {
        int rank, ranks, cells = atoi(words[2]);
        double a = atof(words[1]), part = 0, sum;
        MPI_Init(&count, &words);
        MPI_Comm_rank(MPI_COMM_WORLD, &rank);
        MPI_Comm_size(MPI_COMM_WORLD, &ranks);
        for (int cell = rank; cell < cells; cell += ranks) {
            double miss = a - (cell + 0.5) * 2 / cells;
            part += miss * miss * 2 / cells;
        }
        MPI_Reduce(&part, &sum, 1, MPI_DOUBLE, MPI_SUM, 0, MPI_COMM_WORLD);
        if (!rank) printf("cost = %.17g\n", ranks == 2 ? sum : -1);
        return MPI_Finalize();
    }
"""
SCRIPT = 'kind = "slurm"\ncommand = ["sh", "solve.sh", "{{a}}", "{{eps}}"]\n'
MPI = """
kind = "slurm"
command = ["mpirun", "--allow-run-as-root", "--bind-to", "none", "sh", "solve.sh", "{{a}}", "{{eps}}"]
resources = { time = "0:05:00", nodes = 2, ntasks = 2 }
"""
STEP = 'kind = "slurm"\ncommand = ["srun", "sh", "solve.sh", "{{a}}", "{{eps}}"]\n'


@pytest.fixture(scope="module")
def cluster():
    with started("slurm.sh", ["slurmctld", "slurmd", "sbatch", "munged", "mpicc"], SLURM_CONF="{}/slurm.conf") as slurm:
        write(slurm.folder, {"solver.c": SOLVER})
        subprocess.run(["mpicc", "-o", "solver", "solver.c"], cwd=slurm.folder, check=True)
        yield slurm


@pytest.fixture
def study(cluster, tmp_path):
    def jobs(states="pending,running,completing"):
        return cluster.say("squeue", "--all", "-h", "-o", "%i", "-t", states).split()

    wait_until(lambda: cluster.say("sinfo", "-h", "-p", "main", "-o", "%t %D") == "idle 3\n")
    yield Study(cluster, tmp_path, jobs).write(SCRIPT)
    cluster.say("scancel", "--me")


def with_mpi(study):
    study.write(MPI, f'exec {study.cluster.folder}/solver "$@"')
    script = study.folder / "solve.sh"
    script.write_text(script.read_text().replace("${SLURM_PROCID:-0}", "$OMPI_COMM_WORLD_RANK"))
    return study


@pytest.mark.parametrize("on_exit", ["cancel", "keep"])
def test_ctrl_c(study, on_exit):
    process = study.write(f'{SCRIPT}on_exit = "{on_exit}"').start_and_hold()
    running = study.jobs()
    study.signal(process, signal.SIGINT)
    if on_exit == "keep":
        assert set(study.jobs()) >= set(running) != set()
    else:
        wait_until(lambda: not study.jobs())
    history = study.finish(repeats=3 * (on_exit == "cancel"))
    assert [each.x[0] for each in history if each.status == "finished"].count(4) == 1


def test_twenty_kills(study):
    study.survive(20, SCRIPT)


@pytest.mark.parametrize("is_power_cut", [False, True], ids=["crash", "power cut"])
def test_the_loss_of_a_node(cluster, study, is_power_cut):
    """It is the second node of a job, so in a crash mpirun fails long before SLURM notices anything."""
    process = with_mpi(study).start_and_hold()
    node = cluster.say("squeue", "-h", "-t", "running", "-o", "%N").split()[0].strip("]")[-1]
    cluster.say("sh", "-c", f"ip link set wire{node} down; " * is_power_cut + f"kill -9 $(cat n{node}.pid)")
    try:
        wait_until(lambda: "down" in cluster.say("sinfo"))
        study.finish(process, repeats=6)
    finally:
        cluster.say("sh", "node.sh", node)


@pytest.mark.parametrize("partition", ["main", "patient"])
def test_pre_emption_without_and_with_a_grace_time(cluster, study, partition):
    """In the grace time the solver prints a half-way value, and its job counts as COMPLETED."""
    process = study.write(f'{STEP}resources.partition = "{partition}"').start_and_hold()
    before = len(study.starts())
    cluster.say("sbatch", "-p", "urgent", "-n", "9", "-o", "/dev/null", "--wrap", "sleep 1")
    wait_until(lambda: len(study.starts()) > before + 1, 100)
    study.finish(process, repeats=3)


def test_pre_emption_of_mpi_across_nodes_with_a_grace_time(cluster, study):
    problem = with_mpi(study).folder / "problem.toml"
    problem.write_text(problem.read_text().replace("nodes = 2,", 'nodes = 2, partition = "patient",'))
    process, before = study.start_and_hold(), len(study.starts())
    cluster.say("sbatch", "-p", "urgent", "-n", "9", "-o", "/dev/null", "--wrap", "sleep 1")
    wait_until(lambda: len(study.starts()) > before + 1, 100)
    study.finish(process, repeats=3)


def test_a_drained_partition(cluster, study):
    process = study.start_and_hold()
    cluster.say("scontrol", "update", "PartitionName=main", "State=DRAIN")
    try:
        study.hold.unlink()
        wait_until(lambda: "drain" in study.journal())
    finally:
        cluster.say("scontrol", "update", "PartitionName=main", "State=UP")
    study.finish(process)


def test_a_restart_of_the_controller(cluster, study):
    process = study.start_and_hold()
    cluster.say("scontrol", "shutdown", "slurmctld")
    try:
        study.hold.unlink()
        wait_until(lambda: "which says" in study.journal(), 90)
    finally:
        cluster.say("slurmctld")
    study.finish(process)


def test_a_memory_limit_is_named(study):
    hungry = f"{sys.executable} -c 'import time; held = bytearray(b\"x\") * 400_000_000; time.sleep(30)'"
    study.write(f"{SCRIPT}resources.mem = 50", hungry).start().communicate()
    assert "exceeded its memory limit" in study.journal()


def test_a_job_that_no_node_can_hold_is_refused_though_slurm_lists_it(study):
    study.write(f'{SCRIPT}resources.mem = "4000G"').start().communicate()
    assert "refuses the job: sbatch: error: Memory specification" in study.journal()


def test_a_percent_sign_in_the_path(cluster, study, tmp_path):
    (folder := tmp_path / "at-50%uptake").mkdir()
    Study(cluster, folder, study.jobs).write(SCRIPT).finish()


def submit_agps(study, *options):
    """As the manual's recipe does it."""
    recipe = re.search(r"```sh\n(#!/bin/sh.*?)```", (ROOT / "docs/slurm.md").read_text(), re.DOTALL)[1]
    script = re.sub(r"#SBATCH .*\n", "".join(f"#SBATCH {each}\n" for each in options), recipe)
    write(study.folder, {"study.sh": script.replace("agps run", f"{Path(sys.executable).with_name('agps')} run")})
    study.hold.touch()
    first = study.cluster.say("sbatch", "--parsable", "study.sh", cwd=study.folder).strip()
    wait_until(lambda: len(study.starts()) >= 3)
    return first


def check_its_end(study, repeats):
    study.hold.unlink()
    wait_until(lambda: not study.jobs(), 200)
    assert "converged" in "".join(each.read_text() for each in study.folder.glob("study-*.log"))
    study.finish(repeats=repeats)


def test_agps_in_a_job_that_reaches_its_time_limit(cluster, study):
    """Its MPI jobs get their own size, and outlive it."""
    with (with_mpi(study).folder / "problem.toml").open("a") as problem:
        problem.write('on_exit = "keep"')
    first = submit_agps(study, "--ntasks=1", "--mem=1000")
    cluster.say("scontrol", "update", f"JobId={first}", "EndTime=now+2")
    wait_until(lambda: first in study.jobs("timeout"), 100)
    check_its_end(study, repeats=0)


def test_steering_ends_the_chain_of_jobs(cluster, study):
    submit_agps(study, "--ntasks=1")
    cluster.say(sys.executable, "-m", "agps", "steer", "problem.toml", "--stop", cwd=study.folder)
    study.hold.unlink()
    wait_until(lambda: not study.jobs())
    assert (study.journal().count('"run_started"'), '"stopped"' in study.journal()) == (1, True)


def test_agps_in_a_job_whose_node_crashes(cluster, study):
    """It goes on from another host, and in the same journal."""
    first = submit_agps(study, "--ntasks=1", "--no-requeue")
    node = cluster.say("squeue", "-h", "-j", first, "-o", "%N").strip()[-1]
    cluster.say("sh", "-c", f"kill -9 $(cat n{node}.pid)")
    try:
        wait_until(lambda: first in study.jobs("node_fail"), 100)
        check_its_end(study, repeats=3)
    finally:
        cluster.say("sh", "node.sh", node)
    assert len(list(study.folder.glob("problem.agps/runs/*"))) == 1


@pytest.mark.parametrize("ending", ["time limit", "grace time"])
def test_steps_until_the_allocation_ends(cluster, study, ending):
    study.write(f"{SCRIPT}steps = true\nresources.ntasks = 2", f'[ "$SLURM_NTASKS" = 2 ] && {INTEGRAL}')
    first = submit_agps(study, "--nodes=3", "--ntasks=6", "--mem=2000", "--partition=patient")
    if ending == "time limit":
        cluster.say("scontrol", "update", f"JobId={first}", "EndTime=now+2")
    else:
        cluster.say("sbatch", "-p", "urgent", "-n", "9", "-o", "/dev/null", "--wrap", "true")
    wait_until(lambda: first not in study.jobs("running"), 100)
    check_its_end(study, repeats=3)
    assert all(not step.endswith(".") for *_, step in study.starts())
