"""examples/bracket, which limits the peak of a stress table, against COBYQA with one smooth limit for each zone.

python -m tests.benchmarks.programs.stress_table

Needs the programs cgx and ccx (CalculiX). Both solvers run the example's own mesh and deck, from the example's start
and from four others. Work is counted in elements, and given in runs at the final precision.
"""

import contextlib
import tomllib
import warnings
from dataclasses import replace
from statistics import geometric_mean

import anyio
import numpy as np

import agps
from agps_subprocess import SubprocessEvaluator
from tests.benchmarks.programs import bracket
from tests.benchmarks.scoreboard import runs
from tests.benchmarks.targets import at_least, at_most, finish
from tests.helpers import ROOT

FOLDER = ROOT / "examples" / "bracket"
PROBLEM = tomllib.loads((FOLDER / "problem.toml").read_text("utf-8"))
STARTS = [(12,) * 5, (16,) * 5, (8,) * 5, (14, 10, 9, 12, 6), (5, 13, 10, 4, 9)]
BEST = 287.418  # grams: where COBYQA ends, from each of the starts


class Example:
    def __init__(self):
        with contextlib.chdir(FOLDER):
            self.program = SubprocessEvaluator(**{k: v for k, v in PROBLEM["evaluator"].items() if k != "kind"})
        self.tables = {}

    def stresses(self, x, eps):
        async def simulate():
            loads = {name: PROBLEM["derived"][name] for name in ("downward", "outward")}
            inputs = dict(zip(bracket.ZONES, x, strict=True)) | loads
            async with self.program:
                return await self.program.evaluate(agps.Request.of(inputs, eps))

        if (key := (*x, eps)) not in self.tables:
            self.tables[key] = anyio.run(simulate)
        return self.tables[key]

    def by_zone(self, x, eps):
        xx, yy, xy = map(self.stresses(x.tolist(), int(eps)).get, ("sxx", "syy", "sxy"))
        peaks = np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2).reshape(len(bracket.ZONES), -1).max(axis=1)
        grams = bracket.GRAMS_PER_MM3 * bracket.WIDTH * float(np.dot(list(bracket.ZONES.values()), x))
        limited = {f"{name}_stress": float(peak) for name, peak in zip(bracket.ZONES, peaks, strict=True)}
        return {"cost": grams, **limited}, float(len(bracket.ZONES) * eps**2)

    def solve(self, job):
        """As the problem file poses it."""
        variables = [agps.Variable(name, *settings[:3], step=settings[3]) for name, settings in job.variables.items()]
        result = agps.optimize_sync(
            self.program,
            variables,
            precision=agps.Levels(PROBLEM["precision"]["levels"]),
            derived=PROBLEM["derived"],
            constraints=[agps.OutputConstraint(each["output"], upper=each["upper"]) for each in PROBLEM["constraints"]],
            progress=False,
            **PROBLEM["options"],
        )
        work = sum(len(bracket.ZONES) * eps**2 for _, eps in {(each.x, each.eps) for each in result.history})
        return runs.Row(work / job.final_work, job.left(result.x))


def main():
    example, savings, misses = Example(), [], 0
    posed = replace(bracket.BY_ZONE, simulate=example.by_zone, best=BEST, accuracy=BEST / 100)
    for start in STARTS:
        job = posed.started_at(start)
        ours, theirs = example.solve(job), runs.peer(runs.cobyqa, runs.FINAL, job)
        print(
            start,
            *(f"{name} {row.score:.1f}, {row.left:.2f} left" for name, row in [("agps", ours), ("COBYQA", theirs)]),
            flush=True,
        )
        savings.append(theirs.score / ours.score)
        misses += not ours.solved
    finish(
        at_least("saving from the example's start", savings[0], 1),
        at_least("mean saving", geometric_mean(savings), 1),
        at_most("starts from which agps misses 1%", misses, 0),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
