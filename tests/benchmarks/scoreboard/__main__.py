"""Whole runs on every family of problems, beside a committed baseline and the best peer. See docs/benchmarks.md.

Run it before and after each change to the search. It fails only if a family is clearly worse than its baseline.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # SimOpt's quick generator

import argparse
import json
import multiprocessing
import sys
import warnings
from collections import Counter
from pathlib import Path
from statistics import geometric_mean

from tests.benchmarks.scoreboard import judging
from tests.benchmarks.scoreboard.families import FAMILIES, MORE_WILD, PROGRAMS, QUICK
from tests.benchmarks.scoreboard.picture import plot_work
from tests.benchmarks.scoreboard.runs import Row

BASELINE = Path(__file__).with_name("baseline.json")
MODES = ("told", "default")
PLAIN = {"COBYQA", "DFO-LS", "SciPy"}  # at the final precision throughout
GROUPS = {"quick": QUICK, "programs": PROGRAMS, "more-wild": MORE_WILD}
LINE = "{:<19}{:<8}{:>8}  {:<20}{:<13}{:<9}{:>6}{:>6}  {}"

_tasks = []  # the processes inherit them, since a job holds functions that cannot be pickled


def _run(index):
    *key, solve = _tasks[index]
    score, left, vouched = solve()
    return key, Row(float(f"{score:.4g}"), round(float(left), 2), bool(vouched))


def run(family, peers):
    """By solver and then by run, the rows of agps, or else those of the peers."""
    runs = ((solver, name, solve) for name, solvers in FAMILIES[family]() for solver, solve in solvers.items())
    _tasks[:] = [task for task in runs if (task[0] in MODES) != peers]
    table = {}
    with multiprocessing.get_context("fork").Pool() as pool:
        for (solver, name), row in pool.imap(_run, range(len(_tasks))):
            table.setdefault(solver, {})[name] = row
    return table


def load(path):
    kept = json.loads(path.read_text("utf-8")) if path.exists() else {}
    return {
        family: {solver: {name: Row(*row) for name, row in rows.items()} for solver, rows in table.items()}
        for family, table in kept.items()
    }


def save(path, kept):
    """A line for each solver of each family."""
    path.write_text(json.dumps(kept).replace("]}, ", "]},\n  ").replace("]}}, ", "]}},\n") + "\n", "utf-8")


def peers_of(table, mode):
    """A peer whose name begins with a mode is comparable only with that."""
    peers = {solver: rows for solver, rows in table.items() if solver not in MODES}
    return {solver: rows for solver, rows in peers.items() if solver.split()[0] not in {*MODES} - {mode}}


def show(family, mode, ours, kept, each):
    """Print the family's line, and return whether it is clearly worse."""
    before, peers = kept.get(mode, {}), peers_of(kept, mode)
    best, worse = judging.best_peers(peers), bool(judging.is_clearly_worse(ours, before))

    def counted(test):
        return f"{sum(map(test, ours.values()))} ({sum(map(test, before.values())) if before else '-'})"

    score, ratio = geometric_mean(row.score for row in ours.values()), judging.ratio(ours, before)
    names = Counter(peer for peer, _ in best.values()).most_common(1)
    rivals = "".join(f"{name}; solved {sum(row.solved for _, row in best.values())}" for name, _ in names)
    cells = [f"{score:.3g}", "{:.2f} ({:.2f}-{:.2f})".format(*ratio) if before else "-"]
    cells += [f"{counted(lambda row: row.solved)}/{len(ours)}", counted(lambda row: row.false)]
    plain = {name: peers[name] for name in peers.keys() & PLAIN}
    cells += [f"{judging.saving(ours, each).mean:.2f}" if each else "-" for each in (plain, peers)]
    cells += [rivals + "  CLEARLY WORSE" * worse]
    print(LINE.format(family, mode, *cells), flush=True)
    for name, row in ours.items() if each else ():
        others = ([("baseline", before[name])] if name in before else []) + ([best[name]] if name in best else [])
        beside = (f"{solver} {other.score:g}, {other.left:g} left" for solver, other in others)
        print(f"    {name:32}{row.score:8g}, {row.left:5g} left{', FALSE' * row.false}", *beside, sep="  |  ")
    return worse


def main():
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}", description=__doc__, allow_abbrev=False)
    parser.add_argument("families", nargs="*", default=["quick"], help=", ".join([*GROUPS, *FAMILIES]))
    parser.add_argument("--each", action="store_true", help="show every run")
    parser.add_argument("--peers", action="store_true", help="run the peers in place of agps, and save their rows")
    parser.add_argument("--save", action="store_true", help="make these runs the baseline, wherever they are better")
    parser.add_argument("--accept", action="store_true", help="save them also where they are clearly worse")
    parser.add_argument("--plot", action="store_true", help="draw docs/work.svg; it needs the group `programs`")
    parser.add_argument("--baseline", type=Path, default=BASELINE, help="another file than the committed one")
    given = parser.parse_args()
    if given.plot and "programs" not in given.families:
        parser.error("--plot draws the group `programs`, so name that too")
    if unknown := [name for name in given.families if name not in GROUPS | FAMILIES]:
        parser.error(f"no family is called {unknown[0]!r}; there are {', '.join([*GROUPS, *FAMILIES])}")
    print(LINE.format("family", "mode", "score", "over the baseline", "solved", "false", "plain", "best", "peer"))
    worse, tables = False, {}
    for family in (family for name in given.families for family in GROUPS.get(name, [name])):
        table, kept = run(family, given.peers), load(given.baseline)
        before = kept.setdefault(family, {})
        tables[family] = before | table
        for solver, rows in table.items():
            worse |= (lost := not given.peers and show(family, solver, rows, before, given.each))
            if (
                given.peers
                or (lost and given.accept)
                or rows.keys() != before.get(solver, {}).keys()
                or judging.is_better(rows, before[solver])
            ):
                before[solver] = rows
        if given.save or given.accept or given.peers:
            save(given.baseline, kept)
    if given.plot:
        plot_work({family: tables[family] for family in PROGRAMS})
    sys.exit(bool(worse))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
