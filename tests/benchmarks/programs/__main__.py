"""Whole runs of agps, COBYQA and DFO-LS on jobs with third-party simulators.

python -m tests.benchmarks.programs [--reuse] [--plot] [JOB ...]

Needs the `bench` extra, and the programs ngspice, nec2c and ccx (CalculiX). agps runs with its default options, and
told the job's accuracy and speedup. Work is counted, not timed. Rounding differs between machines, and can move the
work of one run by a half, so judge a change by several jobs. Tune nothing on the held-out ones.
"""

import argparse
import math
import sys
import warnings
from statistics import geometric_mean

from tests.benchmarks.programs.compare import HELD_OUT, JUDGED, PEERS, TUNING, load, peer_row, run
from tests.benchmarks.programs.picture import plot_work
from tests.benchmarks.targets import at_least, at_most, finish

GROUPS = {"Tuning": TUNING, "Held out": HELD_OUT}
TARGETS = {"default": (3.5, 1.5), "told": (6, 3)}  # COBYQA's work over ours: the mean, and the least on any job
KINKED = "bracket"
FITS = ["dfols", "fit default", "fit told"]  # these see a calibration's residuals
LINE = "{:<16}{:<12}{:>8}{:>9}{:>12}  {}"


def peer_of(solver):
    return "dfols" if solver in FITS else "cobyqa"


def saving(rows, solver):
    """The peer's work over the solver's, or nothing saved if that missed."""
    return rows[peer_of(solver)].work / rows[solver].work if rows[solver].solved else 0.0


def mean_saving(table, solver):
    savings = [saving(rows, solver) for rows in table.values() if rows[solver].solved]
    return geometric_mean(savings) if savings else math.nan


def show(job, solver, rows):
    row, peer = rows[solver], rows[peer_of(solver)]
    ratio = "" if row is peer else f"{peer.work / row.work:.2f}{' ' if peer.solved else '*'}"
    distance = f"{row.distance:.2f}" if row.feasible else "infeasible"
    verdict = row.status if row.solved else f"{row.status}, MISS"
    label = job.name if row is peer else ""
    print(LINE.format(label, solver, f"{row.work / job.final_work:.1f}", ratio, distance, verdict), flush=True)


def compare(title, names):
    """Each job's rows, by solver."""
    print(f"\n{title}: work in runs at the final precision, and the peer's work over ours (* where the peer missed)")
    print(LINE.format("job", "solver", "work", "saving ", "distance", "status"))
    table = {}
    for job in map(load, names):
        rows = table[job.name] = {}
        for solver in ["cobyqa", *TARGETS, *FITS * job.calibration]:
            rows[solver] = peer_row(job, solver) if solver in PEERS else run(solver, job)
            show(job, solver, rows)
    for solver in TARGETS:
        solved = [rows for rows in table.values() if rows[solver].solved]
        mean = f"{mean_saving(table, solver):.2f}{' ' if all(rows['cobyqa'].solved for rows in solved) else '*'}"
        print(LINE.format("geometric mean", solver, "", mean, "", f"on the {len(solved)} solved of {len(table)}"))
    return table


def check_targets(table):
    """Whether each target is met, of those whose jobs were run."""
    judged = {name: table[name] for name in JUDGED if name in table}
    for name, rows in table.items():
        if "fit told" in rows:
            yield at_least(f"fit told: saving on {name} against DFO-LS", saving(rows, "fit told"), 1.5)
    for solver, (mean, least) in TARGETS.items():
        for name, rows in judged.items():
            yield at_least(f"{solver}: saving on {name}, 0 if it is missed", saving(rows, solver), least)
        if len(judged) == len(JUDGED):
            yield at_least(f"{solver}: mean saving on {', '.join(JUDGED)}", mean_saving(judged, solver), mean)
        if KINKED in table:
            row = table[KINKED][solver]
            yield at_most(
                f"{solver}: false accuracy_met on {KINKED}", row.status == "accuracy_met" and not row.solved, 0
            )


def chosen_jobs():
    known = TUNING + HELD_OUT
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}", allow_abbrev=False)
    parser.add_argument("--reuse", action="store_true", help="take the peers' results from the last run")
    parser.add_argument("--plot", action="store_true", help="draw docs/work.svg")
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(known))
    names = parser.parse_args().jobs
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no job is called {unknown[0]!r}; there are {', '.join(known)}")
    return names or known


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen, table = chosen_jobs(), {}
    for title, group in GROUPS.items():
        if names := [name for name in group if name in chosen]:
            table |= compare(title, names)
    if "--plot" in sys.argv:
        plot_work(table)
    print()
    finish(*check_targets(table))
