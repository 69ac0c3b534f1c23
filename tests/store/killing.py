"""Kills a parallel `agps run` again and again, and checks what each death leaves behind."""

import json
import subprocess
import sys
import time

import psutil

import agps
from tests.helpers import wait_until

SIMULATOR = """
echo "$1 $2 $3 $4" >> "$5/starts"
sleep 0.0$(( $$ % 4 ))
awk "BEGIN { printf \\"%.17g\\", ($1 - 1) ^ 2 + 3 * ($2 - ($1)) ^ 2 + ($3 + 0.5) ^ 4 + $4 * sin(1000 * ($1)) }"
"""
PROBLEM = """
variables = {{ a = 3.0, b = -2.0, c = 1.0 }}
precision = {{ initial = 1e-2, final = 1e-4 }}
options = {{ workers = 4, deterministic = true, method = "{method}", tol = 0.1 }}
[evaluator]
kind = "subprocess"
command = ["sh", "simulator.sh", "{{{{a}}}}", "{{{{b}}}}", "{{{{c}}}}", "{{{{eps}}}}", {folder}]
"""


class Job:
    def __init__(self, folder, method):
        self.folder, self.recorded = folder, set()
        folder.mkdir()
        (folder / "starts").touch()
        (folder / "simulator.sh").write_text(SIMULATOR)
        (folder / "p.toml").write_text(PROBLEM.format(method=method, folder=json.dumps(str(folder))))
        self._command = [sys.executable, "-m", "agps", "run", folder / "p.toml", "--json", "--quiet"]

    def kill(self, random):
        """Run it for a random while. Returns whether it was still running then."""
        seen = len(self._starts())
        with subprocess.Popen(self._command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            if random.random() < 0.2:  # perhaps while it opens the cache, or replays
                time.sleep(random.uniform(0.2, 1.0))
            else:
                more = random.randint(1, 12)
                wait_until(lambda: len(self._starts()) >= seen + more or run.poll() is not None, 60)
                time.sleep(random.uniform(0, 0.03))
            run.kill()
        self._check(seen)
        return run.returncode < 0

    def finish(self):
        seen = len(self._starts())
        result = json.loads(subprocess.check_output(self._command, stderr=subprocess.DEVNULL))
        self._check(seen)
        return result

    def outcome(self):
        run = agps.load(self.folder / "p.agps")
        return run.end.status, run.end.x, [(each.number, each.x, each.cost, each.eps) for each in run.iterations]

    def _check(self, seen):
        wait_until(lambda: not self._processes())
        assert not self.recorded & set(self._starts()[seen:]), "a recorded evaluation was repeated"
        try:
            history = agps.load(self.folder / "p.agps").history
        except agps.StoreError:  # killed before it began
            history = []
        finished = [(*each.x, each.eps) for each in history if each.status == "finished"]
        assert len(set(finished)) == len(finished), "an evaluation was recorded twice"
        assert self.recorded <= set(finished), "a recorded evaluation was lost"
        self.recorded = set(finished)

    def _starts(self):
        return [tuple(map(float, line.split())) for line in (self.folder / "starts").read_text().splitlines()]

    def _processes(self):
        return [each for each in psutil.process_iter(["cmdline"]) if str(self.folder) in (each.info["cmdline"] or ())]


def kill_until_done(folder, method, random, most):
    """The number of kills, and the outcome."""
    job, kills = Job(folder, method), 0
    while kills < most and job.kill(random):
        kills += 1
    job.finish()
    outcome = job.outcome()
    assert job.finish()["nfev"] == 0
    return kills, outcome
