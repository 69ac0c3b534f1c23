"""The slurm evaluator on clusters as sites and users set them up. slurm_commands.py stands in for SLURM."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.helpers import command, wait_until, write

COMMANDS = Path(__file__).with_name("slurm_commands.py").read_text()


class Cluster:
    def __init__(self, folder):
        self.folder, self.bin, self.study = folder, folder / "bin", folder / "study"
        for name in ("sbatch", "squeue", "scancel"):
            self.install(name, f"#!{sys.executable} -IS\n{COMMANDS}")

    def install(self, name, text):
        (write(self.bin, {name: text}) / name).chmod(0o755)

    def prepare(self, script="echo cost = 1", keys="", options="", **site):
        """A study of one simulation. Its script may use $FIRST, which is set in the first job alone."""
        problem = f"""
            variables.a = {{ start = 4, lower = -5, upper = 5 }}
            options = {{ verify = false, max_evaluations = 1{options and ", "}{options} }}

            [evaluator]
            kind = "slurm"
            command = ["sh", "solve.sh", "{{{{a}}}}"]
            marker = "cost ="
            interval = 0.1
            latency = 0.3
        """
        begin = f"[ -e '{self.folder}/starts' ] || FIRST=1; echo $SLURM_JOB_ID >> '{self.folder}/starts'\n"
        write(self.study, {"problem.toml": problem + keys + "\n", "solve.sh": begin + script + "\n"})
        write(self.bin, {"site.json": json.dumps(site)})

    def run(self, *words, seconds=20, **variables):
        words = ("run", "problem.toml", "--json", "--quiet", f"--max-time={seconds}", *words)
        return command(self.study, *words, env=self.environment(variables))

    def lines(self, name):
        return (self.folder / name).read_text().splitlines() if (self.folder / name).exists() else []

    def interrupt(self, **variables):
        """Ctrl-C, once the first job runs."""
        words = [sys.executable, "-m", "agps", "run", "problem.toml", "--quiet"]
        with subprocess.Popen(words, cwd=self.study, env=self.environment(variables)) as process:
            try:
                wait_until(lambda: self.lines("starts"))
                time.sleep(0.3)
            finally:
                process.send_signal(signal.SIGINT)

    def environment(self, variables):
        own = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM_", "SBATCH_"))}
        return own | {"PATH": f"{self.bin}{os.pathsep}{os.environ['PATH']}", **variables}

    def states(self):
        return [file.read_text().strip() for file in sorted(self.bin.glob("*.state"))]

    def reuse_the_id(self):
        """A kept job ends and is forgotten, and its id is now that of another job of the same user."""
        self.prepare(UNTIL_LET_GO.format(self.folder), 'on_exit = "keep"')
        self.interrupt()
        (self.folder / "go").touch()
        wait_until(lambda: self.states() == ["COMPLETED"])
        other = json.loads((self.bin / "101.job").read_text()) | {
            "name": "thesis",
            "folder": "/",
            "comment": "",
            "pid": 0,
        }
        write(self.bin, {"101.job": json.dumps(other), "101.state": "RUNNING"})


@pytest.fixture
def cluster(tmp_path):
    yield (cluster := Cluster(tmp_path))
    for file in cluster.bin.glob("*.job"):
        pid, state = json.loads(file.read_text())["pid"], file.with_suffix(".state").read_text().strip()
        with contextlib.suppress(ProcessLookupError):
            if pid and state not in ("COMPLETED", "FAILED", "CANCELLED", "FORGOTTEN"):
                os.killpg(pid, signal.SIGKILL)


def cost(done):
    return json.loads(done.stdout)["fun"] if done.returncode in (0, 1) else None


REFUSED = "sbatch: error: Batch job submission failed: "
VANISH = 'echo FORGOTTEN > "$JOB_STATE"; kill -9 0'  # the scheduler kills the job, and lists it no longer
UNTIL_LET_GO = "until [ -e '{}/go' ]; do sleep 0.05; done; echo cost = 1"
OWN_COMMANDS = 'submit = ["sbatch"]\nstatus = ["squeue", "-o", "%i|%T|%r"]\n'
STEPS = """
    variables.a = { start = 4, lower = -5, upper = 5 }
    options = { verify = false, tol = 0.1, workers = %d }

    [evaluator]
    kind = "subprocess"
    command = ["srun", "--exact", "awk", "BEGIN { print ({{a}} - 1) ^ 2 }"]
"""
SRUN = """
    #!/bin/sh
    echo >> "$0.$SLURM_JOB_ID"
    [ $SLURM_JOB_ID = 1 ] && [ $(wc -l < "$0.1") -gt %d ] &&
        { echo "srun: error: Unable to create step for job 1: %s" >&2; exit 1; }
    shift; exec "$@"
"""


def test_a_job_in_a_hidden_partition_is_followed(cluster):
    """Without --all, squeue leaves it out."""
    cluster.prepare("sleep 2; echo cost = 1", 'resources = { partition = "private" }', hidden="private")
    done = cluster.run()
    assert (len(cluster.lines("starts")), cost(done)) == (1, 1)


def test_a_job_for_another_cluster_is_followed_there(cluster):
    """sbatch prints `101;far`, and at home 101 may be another job."""
    cluster.prepare("sleep 2; echo cost = 1", 'resources = { clusters = "far" }')
    done = cluster.run()
    assert (len(cluster.lines("starts")), cost(done)) == (1, 1)


def test_the_end_of_an_allocation_does_not_end_the_study(cluster):
    """Past its time limit a job gets no steps, up to 30 s before any signal."""
    write(cluster.study, {"problem.toml": STEPS % 1})
    cluster.install("srun", SRUN % (2, "Job/step already completing or completed"))
    cluster.run(SLURM_JOB_ID="1")
    done = cluster.run(SLURM_JOB_ID="2")
    assert json.loads(done.stdout)["status"] == "converged"


def test_a_job_does_not_inherit_the_size_of_the_job_that_agps_runs_in(cluster):
    """With `sbatch -n1` for agps itself, srun would start one task in each job of two nodes."""
    cluster.prepare('[ "$SLURM_CONF" = site.conf ] && echo cost = ${SLURM_NTASKS:-2}', "resources = { nodes = 2 }")
    assert cost(cluster.run(SLURM_JOB_ID="7", SLURM_NTASKS="1", SLURM_CONF="site.conf")) == 2


def test_pre_emption_with_a_grace_time_fails_no_point(cluster):
    """Only the steps get SIGTERM. The job's script goes on to its end, and before 24.05 the state is COMPLETED."""
    step = """
        if [ "$FIRST" ]; then
            : > "$JOB_STATE.preempted"
            echo "slurmstepd-n1: error: *** STEP $SLURM_JOB_ID.0 ON n1 CANCELLED AT 2030-01-01T00:00:00 ***" >&2
            echo "srun: error: n1: task 0: Terminated" >&2; echo "srun: Force Terminated StepId=$SLURM_JOB_ID.0" >&2
            exit 143
        fi
        echo cost = 1
    """
    cluster.prepare(step)
    done = cluster.run()
    assert cost(done) == 1, done.stderr


def test_a_job_that_no_node_can_ever_hold_ends_the_run(cluster):
    """Its words "not available" also occur in a transient refusal."""
    refusal = "sbatch: error: Memory specification can not be satisfied\n"
    refusal += f"{REFUSED}Requested node configuration is not available"
    cluster.prepare(keys='resources = { mem = "900G" }', refusals=12, refusal=refusal)
    done = cluster.run()
    assert (done.returncode, "Memory specification" in done.stderr) == (3, True)


@pytest.mark.parametrize(
    "refusal",
    [
        REFUSED + "Rate limit exceeded, please retry later",
        "Unable to run job: job rejected: only 5 jobs are allowed per user (current job count: 5)\nExiting.",
    ],
    ids=["slurm", "grid engine"],
)
def test_a_transient_refusal_is_waited_out(cluster, refusal):
    cluster.prepare(refusals=1, refusal=refusal)
    done = cluster.run()
    assert cost(done) == 1, done.stderr


def test_a_submission_whose_reply_was_lost_does_not_run_twice(cluster):
    script = f"sleep 1.5; echo >> '{cluster.folder}/ends'; echo cost = 1"
    cluster.prepare(script, lost_reply=REFUSED + "Socket timed out on send/recv operation")
    done = cluster.run()
    assert (len(cluster.lines("ends")), cost(done)) == (1, 1)


def test_a_job_that_always_vanishes_is_not_run_twenty_times(cluster):
    """A scheduler may kill a job at its time limit without a word, and each repetition costs the whole limit."""
    cluster.prepare(VANISH, OWN_COMMANDS)
    cluster.run()
    assert len(cluster.lines("starts")) == 2


def test_sbatch_output_in_the_environment_does_not_hide_a_time_limit(cluster):
    """It overrides the script's #SBATCH line. Once squeue has forgotten a job, only its log says why it ended."""
    notice = "slurmstepd: error: *** JOB $SLURM_JOB_ID ON n1 CANCELLED AT 2030-01-01T00:00:00 DUE TO TIME LIMIT ***"
    cluster.prepare(f'echo "{notice}" >> "$JOB_ERRORS"; {VANISH}')
    done = cluster.run(SBATCH_OUTPUT=f"{cluster.folder}/slurm-%j.out")
    assert (len(cluster.lines("starts")), "time limit" in done.stderr) == (1, True)


def test_a_filter_of_scancel_in_the_environment_leaves_no_job_running(cluster):
    """scancel passes over the job and exits with 0."""
    cluster.prepare("sleep 30")
    cluster.interrupt(SCANCEL_PARTITION="debug")
    assert cluster.states() == ["CANCELLED"]


def test_a_job_that_is_held_after_a_requeue_counts_to_no_time_out(cluster):
    cluster.prepare(options="timeout = 1", begins_as="SPECIAL_EXIT", queued=2)
    done = cluster.run()
    assert cost(done) == 1, done.stderr


def test_an_id_that_now_names_another_job_is_not_waited_for(cluster):
    """Ids wrap, and clusters that share a home folder count alike. The result lies ready in the job's folder."""
    cluster.reuse_the_id()
    done = cluster.run(seconds=4)
    assert (cost(done), cluster.states()[0]) == (1, "RUNNING")


def test_a_percent_sign_in_the_path_works(cluster):
    """SLURM replaces %u in the log's whole path."""
    cluster.study = cluster.folder / "at 50%uptake"
    cluster.prepare()
    done = cluster.run()
    assert cost(done) == 1, done.stderr


def test_another_scheduler_gets_a_resource_under_its_own_name(cluster):
    cluster.prepare(keys='submit = ["enqueue"]\nresources = { h_rt = 60 }')
    cluster.install("enqueue", '#!/bin/sh\nexec sbatch "$@"\n')
    cluster.run()
    assert cluster.lines("bin/attempts")[0].split()[0] == "--h_rt=60"


def test_a_refusal_that_is_not_recognised_ends_the_run_once_the_patience_is_spent(cluster):
    cluster.prepare(keys="patience = 1", refusals=10**6, refusal="sbatch: error: our plugin dislikes this job")
    done = cluster.run()
    assert (done.returncode, "and has for 1 s: sbatch: error: our plugin dislikes" in done.stderr) == (3, True)
    assert len(cluster.lines("bin/attempts")) > 1


@pytest.mark.parametrize(
    ("limit", "is_transient"), [("QOSMaxSubmitJobPerUser", True), ("QOSMaxWallDurationPerJob", False)]
)
def test_a_limit_is_read_from_the_end_of_a_long_complaint(cluster, limit, is_transient):
    banner = "sbatch: Welcome. Invalid jobs are denied; do not try again.\n" + "sbatch: Have a good day.\n" * 40
    refusal = f"{banner}sbatch: error: {limit}Limit\n{REFUSED}Job violates accounting/QOS policy (job submit limit)"
    cluster.prepare(keys="patience = 0.1", refusals=6, refusal=refusal)
    assert (cost(cluster.run()), len(cluster.lines("bin/attempts"))) == ((1, 7) if is_transient else (None, 1))


def test_a_half_way_value_is_no_result_even_if_the_scheduler_has_forgotten_the_pre_emption(cluster):
    grace = f': > "$JOB_STATE.preempted"; {UNTIL_LET_GO.format(cluster.folder)}.5'
    cluster.prepare(f'if [ "$FIRST" ]; then {grace}; else echo cost = 1; fi', 'on_exit = "keep"')
    cluster.interrupt()
    (cluster.folder / "go").touch()
    wait_until(lambda: cluster.states() != ["RUNNING"])
    (cluster.bin / "101.state").write_text("FORGOTTEN")
    assert cost(cluster.run()) == 1


def test_another_jobs_id_is_not_cancelled(cluster):
    cluster.reuse_the_id()
    cluster.prepare("echo cost = 2")
    assert (cost(cluster.run()), cluster.states()[0]) == (2, "RUNNING")


def test_an_option_that_srun_does_not_know_is_not_blamed_on_the_simulator(cluster):
    cluster.prepare(keys="steps = true\nresources.walltime = 4")
    cluster.install("srun", "#!/bin/sh\necho \"srun: unrecognized option '--walltime=4'\" >&2; exit 255")
    cluster.install("squeue", "#!/bin/sh\necho '7|RUNNING|N/A|None|study|/'")
    assert "srun refuses the step: srun: unrecognized option" in cluster.run(SLURM_JOB_ID="7").stderr


def test_steps_need_an_allocation(cluster):
    cluster.prepare(keys="steps = true")
    cluster.install("srun", "#!/bin/sh\nexit 1")
    assert "start agps under sbatch or salloc" in cluster.run().stderr
