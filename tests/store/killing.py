"""Kills a parallel run, a sweep or a study by hand again and again, and checks what each death leaves behind."""

import csv
import json
import os
import subprocess
import sys
import time

import psutil

import agps
from tests.helpers import PYTHON, wait_until

SIMULATOR = """
import math, os, sys, time
a, b, c, eps, more = map(float, [*sys.argv[1:5], sys.argv[6]])
with open(os.path.join(sys.argv[5], "starts", f"{time.time_ns()} {os.getpid()} {a} {b} {c} {eps} {more} .log"), "w"):
    time.sleep(os.getpid() % 3 / 100)
error = eps * math.sin(1000 * a) + a * math.sin(more) / 4
print("cost", (a - 1) ** 2 + 3 * (b - a) ** 2 + (c + 0.5) ** 4 + error)
print("mass", (a + 1) ** 2 + b**2 + c**2 + error)
for each in (2 * (a - 1) - 6 * (b - a) + math.sin(more) / 4, 6 * (b - a), 4 * (c + 0.5) ** 3):
    print("gradient", each)
for t in range(6):
    print("level", a * math.exp(b * t / 5) + c * t + error)
"""
PROBLEM = """
precision = { initial = 1e-2, final = 1e-4 }
[variables]
a = { start = 3.0, lower = -4, upper = 4 }
b = { start = -2.0, lower = -4, upper = 4 }
c = { start = 1.0, lower = -4, upper = 4 }
[evaluator]
kind = "subprocess"
command = [PYTHON, "-IS", "simulator.py", "{{a}}", "{{b}}", "{{c}}", "{{eps}}", FOLDER, "MORE"]
workdir = FOLDER
outputs.cost = "cost"
outputs.mass = "mass"
outputs.level = { marker = "level", occurrence = "all" }
outputs.gradient = { marker = "gradient", occurrence = "all" }
[options]
workers = 4
deterministic = true
"""
MEASURED = "level\n2.02\n1.13\n0.32\n-0.39\n-1.11\n-1.75\n"
CASES = "[cases]\nlight = { load = 1 }\nheavy = { load = 2 }\nback = { load = 4 }"
LIMIT = '[[constraints]]\noutput = "mass"\nupper = 21'
KINDS = {  # the command, and the end of the problem file
    "model": (["run", "--json"], "tol = 0.1"),
    "hooke-jeeves": (["run", "--json"], 'tol = 0.1\nmethod = "hooke-jeeves"'),
    "fit": (["run", "--json"], '[[fit]]\noutput = "level"\ndata = "measured.csv"\nsigma = 0.02'),
    "front": (["run", "--json"], 'objective = ["cost", "mass"]\nfront_size = 5'),
    "sweep": (["sweep", "--grid", "a=5", "--grid", "b=5", "--grid", "c=4"], ""),
    "cases": (["run", "--json"], 'tol = 0.1\nobjective = "worst"\n[derived]\nworst = "max(cost)"\n' + CASES),
    "replications": (["run", "--json"], "max_evaluations = 150\n[replications]"),
    "optima": (["run", "--json"], 'starts = "auto"\nmax_work = 50\nspeedup = 10\naccuracy = 0.1'),
    "gradients": (["run", "--json"], 'gradients = { cost = "gradient" }'),
    "tolerance": (["sweep", "--scatter", "a=0.1,b=5%", "--sample", "60"], LIMIT),
    "study": ([], ""),
}
MORE = {"cases": "{{load}}", "replications": "{{seed}}"}
STUDY = """
import json, pathlib, subprocess, sys
import agps

folder = pathlib.Path(sys.argv[1]).parent
options = {"precision": agps.Precision(1e-2, 1e-4), "tol": 0.1, "deterministic": True, "cache": folder / "p.agps"}
with agps.Study([3, -2, 1], [(-4, 4)] * 3, **options) as study:
    while not study.done:
        for request in study.pending or study.ask(4):
            words = [*map(repr, request.x.tolist()), repr(request.eps), folder, "0"]
            printed = subprocess.check_output([sys._base_executable, "-IS", folder / "simulator.py", *words])
            study.tell(request.id, float(printed.split()[1]))
    print(json.dumps({name: getattr(study.result, name) for name in ("status", "variables", "outputs", "eps")}))
"""


class Job:
    def __init__(self, folder, kind):
        self.folder, self.recorded, self._repeated = folder.resolve(), set(), []
        arguments, ending = KINDS[kind]
        folder.mkdir()
        (folder / "starts").mkdir()  # a file for each, since Windows may mix the lines that several append
        (folder / "simulator.py").write_text(SIMULATOR)
        (folder / "measured.csv").write_text(MEASURED)
        problem = PROBLEM.replace("MORE", MORE.get(kind, "0")).replace("FOLDER", json.dumps(str(self.folder)))
        (folder / "p.toml").write_text(problem.replace("PYTHON", json.dumps(PYTHON[0])) + ending, "utf-8")
        program = ["-c", STUDY] if kind == "study" else ["-m", "agps", *arguments]
        self._command = [sys.executable, *program, self.folder / "p.toml", "--quiet"]
        self._repeats = int(kind == "replications")  # one simulation is run twice, to check the seed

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
            was_running = run.poll() is None
            run.kill()
        self._check(seen)
        return was_running

    def finish(self):
        """Run it to a successful end. Returns the answer, and how many simulations that took."""
        seen = len(self._starts())
        done = subprocess.run(self._command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        self._check(seen)
        return self._answer(done.stdout), len(self._starts()) - seen

    def _answer(self, printed):
        """All that must not depend on where the run was broken."""
        if "sweep" in self._command:
            rows = csv.DictReader(printed.splitlines())
            return [{name: row[name] for name in row.keys() - {"number", "status", "duration"}} for row in rows]
        result, iterations = json.loads(printed), agps.load(self.folder / "p.agps").iterations
        path = [(each.number, each.x, each.cost, each.eps, each.front) for each in iterations]
        return {
            name: result.get(name) for name in ("status", "variables", "outputs", "eps", "fit", "front", "interval")
        }, path

    def _check(self, seen):
        wait_until(lambda: not self._processes())
        self._repeated += [each for each in self._starts()[seen:] if each in self.recorded]
        assert len(set(self._repeated)) <= self._repeats, "a recorded evaluation was repeated"
        try:
            history = agps.load(self.folder / "p.agps").history
        except agps.StoreError:  # killed before it began
            history = []
        finished = [
            (*each.x, each.eps, each.seed or (each.settings or {}).get("load", 0))
            for each in history
            if each.status == "finished"
        ]
        assert len(finished) - len(set(finished)) <= self._repeats, "an evaluation was recorded twice"
        assert self.recorded <= set(finished), "a recorded evaluation was lost"
        self.recorded = set(finished)

    def _starts(self):
        return [tuple(map(float, name.split()[2:-1])) for name in sorted(os.listdir(self.folder / "starts"))]

    def _processes(self):
        """The run, its simulators, and their children, which work in its folder."""
        found = (each.info for each in psutil.process_iter(["cmdline", "cwd"]))
        return [each for each in found if any(map(self._holds, [each["cwd"] or "", *(each["cmdline"] or ())]))]

    def _holds(self, path):
        return f"{path}{os.sep}".startswith(f"{self.folder}{os.sep}")


def kill_until_done(folder, kind, random, most):
    """The number of kills, and the answer."""
    job, kills = Job(folder, kind), 0
    while kills < most and job.kill(random):
        kills += 1
    answer, _ = job.finish()
    assert job.finish() == (answer, 0), "a finished run simulated again, or changed its answer"
    return kills, answer
