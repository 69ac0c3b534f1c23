"""The work for a front of 15 points, against NSGA-II and Optuna. See docs/benchmarks.md.

python -m tests.benchmarks.trade_offs [--reuse] [NAME ...]
"""

import sys
import warnings
from statistics import geometric_mean

import numpy as np

from tests.benchmarks.peer_runs import peer_run
from tests.benchmarks.targets import at_least, finish
from tests.benchmarks.trade_offs import peers
from tests.benchmarks.trade_offs.problems import FINAL, HELD_OUT, TUNED_ON

SEEDS = range(3)


def nsga2(case):
    """With whichever population does better on this problem."""
    runs = peer_run(
        f"front {case.name} NSGA-II",
        lambda: [[peers.nsga2(case, seed, size) for seed in SEEDS] for size in peers.POPULATIONS],
    )
    return min((np.median(each, axis=0) for each in runs), key=lambda run: (run[0], -run[1]))


def optuna(case):
    return peer_run(f"front {case.name} Optuna", lambda: peers.optuna_gp(case, 0))


def compare(title, cases):
    """How many are solved, and NSGA-II's work over ours on those."""
    print(f"\n{title:14}{'agps':>15}{'worst':>7}{'final only':>15}{'NSGA-II':>15}{'Optuna':>15}   (work, share)")
    savings = {}
    for case in cases:
        runs = np.array([case.solve(seed)[:2] for seed in SEEDS])
        own, *others = np.median(runs, axis=0), case.solve(0, FINAL)[:2], nsga2(case), optuna(case)
        cells = [f"{work:8.0f}{share:7.1%}" for work, share in (own, *others)]
        print(f"{case.name:14}{cells[0]}{runs[:, 1].min():7.1%}{''.join(cells[1:])}", flush=True)
        if own[1] >= peers.GOOD:
            savings[case.name] = [work / own[0] for work, _ in others]
    means = [geometric_mean(each) for each in zip(*savings.values(), strict=True)] or [0, 0, 0]
    print(f"{len(savings)} of {len(cases)} solved. Work over ours on those:", *(f"{each:.3g}" for each in means))
    return [each[1] for each in savings.values()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = [name for name in sys.argv[1:] if not name.startswith("-")]
    sets = {"tuned on": TUNED_ON, "held out": HELD_OUT}
    chosen = {title: [case for case in cases if case.name in names or not names] for title, cases in sets.items()}
    savings = [saving for title, cases in chosen.items() for saving in compare(title, cases)]
    finish(
        at_least("problems solved", len(savings), len(names) or 8),
        at_least("NSGA-II's work over ours", geometric_mean(savings) if savings else 0, 10),
    )
