"""Runs with MPI ranks on a real SLURM of one node, which has a network of its own with only loopback."""

import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import pytest

import agps
from tests.helpers import command, wait_until, write

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]

SETTINGS = """
    ClusterName=test
    SlurmctldHost={host}(127.0.0.1)
    SlurmUser=root
    AuthInfo=socket={folder}/munge.socket,cred_expire=10
    StateSaveLocation={folder}
    SlurmdSpoolDir={folder}/spool
    SlurmctldPidFile={folder}/slurmctld.pid
    SlurmdPidFile={folder}/slurmd.pid
    MailProg=/bin/true
    MessageTimeout=3
    ProctrackType=proctrack/linuxproc
    SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1
    SelectType=select/cons_tres
    SelectTypeParameters=CR_CPU_Memory
    DefMemPerCPU=500
    SlurmdParameters=config_overrides
    JobAcctGatherType=jobacct_gather/linux
    JobAcctGatherParams=OverMemoryKill
    JobAcctGatherFrequency=1
    PreemptType=preempt/partition_prio
    PreemptMode=REQUEUE
    NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
    PartitionName=main Nodes={host} Default=YES
    PartitionName=urgent Nodes={host} PriorityTier=2 PreemptMode=OFF
"""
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
        if (!rank) printf("cost = %.17g\nranks = %d\n", sum, ranks);
        return MPI_Finalize();
    }
"""
PROBLEM = """
    variables.a = {{ start = 4, lower = -5, upper = 5 }}
    precision.levels = [100, 200]
    options = {{ workers = 3, tol = 0.01, verify = false }}

    [evaluator]
    kind = "slurm"
    command = ["sh", "solve.sh", "{{{{a}}}}", "{{{{eps}}}}"]
    outputs = {{ cost = "cost =", ranks = "ranks =" }}
    resources = {{ time = "0:05:00", ntasks = "{{{{eps // 100 + 1}}}}" }}
    on_exit = "{on_exit}"
    interval = 0.5
"""
SOLVE = """
    echo "$1 $2 $SLURM_JOB_ID" >> {log}
    while [ -e {log}.hold ] && [ "$1" != 4.0 ]; do sleep 0.1; done
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    mpirun --mca plm isolated --mca oob_tcp_if_include lo --mca btl self,vader --oversubscribe --bind-to none \\
        -n $SLURM_NTASKS {solver} "$@"
"""


class Cluster:
    def __init__(self, folder):
        self.folder, self.daemons = folder, {}
        write(folder, {"slurm.conf": SETTINGS.format(host=socket.gethostname().partition(".")[0], folder=folder)})
        (folder / "spool").mkdir()
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "log", "seed")]
        network = 'ip link set lo up; ip addr add 127.0.0.2/8 dev lo; exec "$@"'  # SLURM resolves nothing without it
        munged = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files]
        self.daemons["munged"] = subprocess.Popen(
            ["unshare", "-n", "sh", "-c", network, "-", *munged], stderr=subprocess.DEVNULL
        )
        wait_until((folder / "munge.socket").exists)
        inside = f"SLURM_CONF={folder}/slurm.conf exec nsenter -t {self.daemons['munged'].pid} -n"
        for name in ("sbatch", "squeue", "scancel", "scontrol", "sinfo", "slurmctld", "slurmd"):
            note = f"pwd >> {folder}/submissions; " * (name == "sbatch")
            write(folder, {f"bin/{name}": f'#!/bin/sh\n{note}{inside} {shutil.which(name)} "$@"'})
            (folder / "bin" / name).chmod(0o755)

    def start(self, name, *words):
        self.daemons[name] = subprocess.Popen(
            [self.folder / "bin" / name, "-D", *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )

    def stop(self, name):
        (daemon := self.daemons.pop(name)).terminate()
        daemon.wait()

    def say(self, name, *words):
        return subprocess.run(
            [self.folder / "bin" / name, *words], capture_output=True, text=True, cwd=self.folder
        ).stdout

    def jobs(self, *states):
        return self.say("squeue", "-h", "-o", "%i", *(["-t", ",".join(states)] if states else [])).split()


@pytest.fixture(scope="module")
def cluster():
    if missing := [
        name for name in ("slurmctld", "slurmd", "sbatch", "munged", "mpicc", "ip", "nsenter") if not shutil.which(name)
    ]:
        pytest.skip(f"SLURM cannot start without {', '.join(missing)}")
    if os.geteuid() or subprocess.run(["unshare", "-n", "true"], capture_output=True).returncode:
        pytest.skip("SLURM needs root here, and the right to make a network namespace")
    with tempfile.TemporaryDirectory(prefix="slurm") as name:  # a socket's path must be short
        cluster = Cluster(folder := Path(name))
        try:
            subprocess.run(
                ["mpicc", "-o", "solver", write(folder, {"solver.c": SOLVER}) / "solver.c"], cwd=folder, check=True
            )
            cluster.start("slurmctld")
            cluster.start("slurmd")
            wait_until(lambda: "idle" in cluster.say("sinfo"), 60)
            yield cluster
            cluster.say("scancel", "--me")
            wait_until(lambda: not cluster.jobs(), 60)
        finally:
            for daemon in reversed(list(cluster.daemons)):
                cluster.stop(daemon)


class Project:
    def __init__(self, cluster, folder):
        self.cluster, self.folder, self.log, self.hold = (
            cluster,
            folder / "project",
            folder / "log",
            folder / "log.hold",
        )
        self.log.touch()
        self.write("cancel")

    def write(self, on_exit):
        solve = SOLVE.format(log=self.log, solver=self.cluster.folder / "solver")
        write(self.folder, {"problem.toml": PROBLEM.format(on_exit=on_exit), "solve.sh": solve})

    def journal(self):
        return "".join(each.read_text() for each in self.folder.glob("problem.agps/runs/*.jsonl"))

    def start(self):
        words = [sys.executable, "-m", "agps", "run", "problem.toml", "--json", "--quiet"]
        return subprocess.Popen(words, cwd=self.folder, stdout=subprocess.PIPE, text=True, start_new_session=True)

    def start_and_hold(self):
        """With the start point done, and further jobs running until they are let go."""
        self.hold.touch()
        process = self.start()
        wait_until(lambda: len(self.log.read_text().splitlines()) >= 3 or process.poll() is not None, 60)
        assert process.poll() is None
        return process

    def finish(self, process=None, repeats=False):
        """It converges, leaves nothing behind, and has run no simulation in two jobs."""
        self.hold.unlink(missing_ok=True)
        result = json.loads((process or self.start()).communicate()[0])
        assert (result["status"], result["x"], result["outputs"]["ranks"]) == (
            "converged",
            pytest.approx([1], abs=0.02),
            3,
        )
        wait_until(lambda: not self.cluster.jobs(), 60)
        assert not (self.folder / "agps-jobs").exists()
        history = agps.load(self.folder / "problem.agps").history
        assert [each.error for each in history if each.error] == []
        jobs = Counter(tuple(map(float, line.split()[:2])) for line in set(self.log.read_text().splitlines()))
        allowed = Counter((each.x[0], each.eps) for each in history)
        unended = {each for each in jobs if each not in allowed}
        assert repeats or jobs - allowed == Counter(unended)
        return history


@pytest.fixture
def project(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{cluster.folder}/bin:{os.environ['PATH']}")
    return Project(cluster, tmp_path)


@pytest.mark.parametrize("on_exit", ["cancel", "keep"])
def test_ctrl_c(cluster, project, on_exit):
    project.write(on_exit)
    process = project.start_and_hold()
    running = cluster.jobs()
    os.killpg(process.pid, signal.SIGINT)
    process.communicate()
    if on_exit == "keep":
        assert set(cluster.jobs()) >= set(running) != set()
    else:
        wait_until(lambda: not cluster.jobs(), 60)
    history = project.finish(repeats=on_exit == "cancel")
    assert [each.x[0] for each in history if each.status == "finished"].count(4) == 1


def test_twenty_kills(cluster, project):
    """They may take more than one run, since the jobs go on while agps is dead."""
    moments, kills = random.Random(0), 0
    while kills < 20:
        while kills < 20 and '"converged"' not in project.journal():
            calls, process = project.journal().count('"run_started"'), project.start()
            wait_until(lambda calls=calls, project=project: project.journal().count('"run_started"') > calls, 60)
            time.sleep(moments.expovariate(1 / 0.4))
            process.kill()
            process.communicate()
            kills += process.returncode == -signal.SIGKILL
        history = project.finish()
        lines = (cluster.folder / "submissions").read_text().splitlines()
        submitted = Counter(line for line in lines if str(project.folder) in line)
        assert submitted.total() - len(submitted) <= sum(each.status == "cancelled" for each in history)
        (folder := project.folder.with_name(f"after-{kills}")).mkdir()
        project = Project(cluster, folder)


def test_pre_emption(cluster, project):
    process = project.start_and_hold()
    before = set(cluster.jobs("RUNNING"))
    cluster.say("sbatch", "-p", "urgent", "-n", "8", "-o", "/dev/null", "--wrap", "sleep 1")
    wait_until(lambda: before <= set(cluster.jobs("PENDING")), 60)
    project.finish(process)
    assert max(Counter(project.log.read_text().splitlines()).values()) == 2  # the same job, run again


def test_a_drained_partition(cluster, project):
    process = project.start_and_hold()
    cluster.say("scontrol", "update", "PartitionName=main", "State=DRAIN")
    try:
        project.hold.unlink()
        wait_until(lambda: "drain" in project.journal(), 60)
    finally:
        cluster.say("scontrol", "update", "PartitionName=main", "State=UP")
    project.finish(process)


def test_a_restart_of_the_controller(cluster, project):
    process = project.start_and_hold()
    cluster.stop("slurmctld")
    try:
        project.hold.unlink()
        wait_until(lambda: "which says" in project.journal(), 90)
    finally:
        cluster.start("slurmctld")
    project.finish(process)


def test_a_memory_limit_is_named(project):
    hungry = [sys.executable, "-c", "import time; held = b'x' * 400_000_000; time.sleep(30); print({{a}})"]
    text = 'variables.a = 1\n[evaluator]\nkind = "slurm"\ninterval = 0.5\n'
    text += f"resources.mem = 50\ncommand = {json.dumps(hungry)}"
    assert (
        "exceeded its memory limit"
        in command(write(project.folder, {"problem.toml": text}), "run", "problem.toml").stderr
    )
