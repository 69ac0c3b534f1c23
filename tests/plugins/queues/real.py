"""A real scheduler in namespaces of its own, where it can reach nothing else, and a study that runs on it."""

import contextlib
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil
import pytest

import agps
from tests.helpers import wait_until, write

UNSHARE = ["unshare", "--net", "--mount", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child"]
PROBLEM = """
variables.a = {{ start = 4, lower = -5, upper = 5 }}
precision.levels = [100, 200]
options = {{ workers = 3, tol = 0.01, verify = false }}

[evaluator]
outputs = {{ cost = "cost =" }}
interval = 0.5
latency = 2
{}
"""
# It notes its start, and waits while the test holds it. On a signal it prints a half-way value, and exits well.
BEGINNING = """
trap 'echo cost = -1; exit 0' TERM USR1
[ "${{SLURM_PROCID:-0}}" = 0 ] && echo "$1 $2 $SLURM_JOB_ID$JOB_ID.$SLURM_STEP_ID" >> {log}
while [ -e {log}.hold ] && [ "$1" != 4.0 ]; do sleep 0.1; done
"""
INTEGRAL = """awk "BEGIN { printf \\"cost = %.17g\\n\\", 2 * ($1 - 1) ^ 2 + 2 / 3 - 2 / 3 / $2 ^ 2 }"\n"""


class Cluster:
    def __init__(self, folder, process, environment):
        self.folder, self._environment = folder, environment
        wait_until(psutil.Process(process.pid).children)
        self._enter = ["nsenter", f"--target={psutil.Process(process.pid).children()[0].pid}", "-n", "-m", "-u", "-p"]

    def start(self, *words, cwd=None, **more):
        words = [*self._enter, f"--wdns={cwd or self.folder}", *words]
        return subprocess.Popen(words, env=self._environment, text=True, start_new_session=True, **more)

    def say(self, *words, cwd=None):
        return self.start(*words, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL).communicate()[0]


@contextlib.contextmanager
def started(script, programs, **variables):
    if missing := [name for name in (*programs, "ip", "nsenter") if not shutil.which(name)]:
        pytest.skip(f"the scheduler cannot start without {', '.join(missing)}")
    if os.geteuid() or subprocess.run([*UNSHARE, "true"], capture_output=True).returncode:
        pytest.skip("a scheduler needs root here, and the right to make namespaces")
    with tempfile.TemporaryDirectory(prefix="cluster") as name:
        os.chmod(name, 0o755)
        environment = os.environ | {key: value.format(name) for key, value in variables.items()}
        words, quiet = [*UNSHARE, "bash", Path(__file__).with_name(script)], subprocess.DEVNULL
        with subprocess.Popen(words, cwd=name, env=environment, stdout=quiet, stderr=quiet) as process:
            try:
                wait_until(Path(name, "hosts").exists)
                yield Cluster(Path(name), process, environment)
            finally:
                process.kill()


class Study:
    """Its cost is the integral of (a - t)² from 0 to 2, by the midpoint rule on `eps` cells."""

    def __init__(self, cluster, folder, jobs):
        """`jobs` lists those that are queued or running."""
        self.cluster, self.folder, self.jobs = cluster, folder / "study", jobs
        self.log, self.hold = folder / "log", folder / "log.hold"
        self.log.touch()

    def write(self, keys, solve=INTEGRAL):
        write(self.folder, {"problem.toml": PROBLEM.format(keys), "solve.sh": BEGINNING.format(log=self.log) + solve})
        return self

    def journal(self):
        return "".join(each.read_text() for each in self.folder.glob("problem.agps/runs/*.jsonl"))

    def starts(self):
        return [line.split() for line in self.log.read_text().splitlines()]

    def start(self):
        words = [sys.executable, "-m", "agps", "run", "problem.toml", "--json", "--quiet"]
        return self.cluster.start(*words, cwd=self.folder, stdout=subprocess.PIPE)

    def start_and_hold(self):
        """With the start point done, and further jobs running until they are let go."""
        self.hold.touch()
        process = self.start()
        wait_until(lambda: len(self.starts()) >= 3 or process.poll() is not None)
        assert process.poll() is None
        return process

    def signal(self, process, number):
        """It goes to agps itself, and not to the nsenter that waits for it."""
        with contextlib.suppress(psutil.NoSuchProcess):
            for child in psutil.Process(process.pid).children():
                child.send_signal(number)
        process.communicate()

    def kill(self, times):
        """Kill it at random moments, until it converges or has died so often. Returns how often that was."""
        moments, kills = random.Random(times), 0
        while kills < times and '"converged"' not in self.journal():
            calls, process = self.journal().count('"run_started"'), self.start()
            wait_until(lambda calls=calls: self.journal().count('"run_started"') > calls)
            time.sleep(moments.expovariate(1 / 0.4))
            self.signal(process, 9)
            kills += process.returncode not in (0, 1)
        return kills

    def survive(self, kills, keys):
        """The kills may take more than one run, since the jobs go on while agps is dead."""
        while kills:
            (folder := self.log.with_name(f"before-{kills}")).mkdir()
            kills -= (study := Study(self.cluster, folder, self.jobs).write(keys)).kill(kills)
            study.finish()

    def finish(self, process=None, repeats=0, failures=0):
        self.hold.unlink(missing_ok=True)
        return self.check(json.loads((process or self.start()).communicate()[0]), repeats, failures)

    def check(self, result, repeats=0, failures=0):
        """It has converged on right results, has left nothing behind, and has run only so many simulations again."""
        assert (result["status"], result["x"]) == ("converged", pytest.approx([1], abs=0.02))
        wait_until(lambda: not self.jobs())
        assert len(list(self.folder.glob("agps-jobs/*"))) == failures
        history = agps.load(self.folder / "problem.agps").history
        assert len([each.error for each in history if each.error]) == failures
        for each in (each for each in history if each.cost is not None):
            assert each.cost == pytest.approx(2 * (each.x[0] - 1) ** 2 + 2 / 3 - 2 / 3 / each.eps**2)
        begun = Counter((float(a), float(eps)) for a, eps, _ in self.starts())
        allowed = Counter((each.x[0], each.eps) for each in history) | Counter(set(begun))
        assert (begun - allowed).total() <= repeats
        return history
