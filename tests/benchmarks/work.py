"""The simulation work that agps and its peers need. See docs/benchmarks.md.

python -m tests.benchmarks.work [--reuse] [--plot]
"""

import sys
import warnings
from functools import partial

import numpy as np

from tests.benchmarks import more_wild, simulations, solvers
from tests.benchmarks.meter import count_solved, saving, work_of
from tests.benchmarks.peer_runs import peer_run
from tests.benchmarks.targets import at_least, finish
from tests.helpers import ROOT

PEERS = {"COBYQA": solvers.cobyqa, "NOMAD": solvers.nomad, "COBYQA ladder": partial(solvers.cobyqa, ladder=True)}
SETS = {"Moré-Wild": more_wild.with_synthetic_error(), "simulations": simulations.problems()}
TARGETS = {  # by set, and whether runs are whole: how many to solve, and each peer's work over ours
    ("Moré-Wild", False): (46, {"COBYQA": 12, "NOMAD": 24, "COBYQA ladder": 6}),
    ("simulations", False): (5, {"COBYQA": 20, "NOMAD": 45, "COBYQA ladder": 1.6}),
    ("Moré-Wild", True): (43, {"COBYQA": 2.5, "COBYQA ladder": 1.6}),
    ("simulations", True): (5, {"COBYQA": 4, "NOMAD": 12, "COBYQA ladder": 2.4}),
}


def works(solver, problems, whole=False):
    return {problem.name: work_of(solver, problem, whole) for problem in problems}


def peer_works(peer, name, problems, whole=False):
    return peer_run(f"work {name} {peer}{' whole' * whole}", lambda: works(PEERS[peer], problems, whole))


def compare(name, whole):
    """Each solver's works, and whether the targets are met."""
    print(f"\n{name}, {'whole runs' if whole else 'to the first good point'}")
    ours, (to_solve, savings) = works(solvers.ours, SETS[name], whole), TARGETS[name, whole]
    table, met = {"agps": ours}, [at_least("solved", count_solved(ours), to_solve)]
    for peer, target in savings.items():
        theirs = table[peer] = peer_works(peer, name, SETS[name], whole)
        met.append(at_least(f"{peer} solves {count_solved(theirs)}; its work over ours", saving(ours, theirs), target))
        lost = {key: ours[key] for key, work in theirs.items() if work and (ours[key] or np.inf) > work}
        shown = (f"{key} ({f'{work / theirs[key]:.1f}x' if work else 'unsolved'})" for key, work in lost.items())
        print("         we lose on:", ", ".join(shown) or "none")
    return table, all(met)


def compare_told():
    print("\nsimulations, whole runs that are told the accuracy")
    problems = SETS["simulations"]
    ours = works(solvers.ours_told, problems, whole=True)
    savings = {peer: saving(ours, peer_works(peer, "simulations", problems, whole=True)) for peer in PEERS}
    print("        ", ", ".join(f"{peer} {figure:.3g}" for peer, figure in savings.items()))
    return [at_least("solved", count_solved(ours), 5), at_least("COBYQA's work over ours", savings["COBYQA"], 11)]


def compare_without_error():
    print("\nMoré-Wild with exact costs")
    smooth, kinked = more_wild.exact(), more_wild.kinked(peer_run("least sums", more_wild.least_absolute_sums))
    model = partial(solvers.ours, exact=True)
    ours, theirs = works(model, smooth), peer_works("COBYQA", "exact", smooth)
    rival = count_solved(works(partial(model, method="hooke-jeeves"), kinked))
    return [
        at_least("solved", count_solved(ours), 49),
        at_least(f"COBYQA solves {count_solved(theirs)}; its evaluations over ours", saving(ours, theirs), 1.3),
        at_least("absolute residuals solved, against Hooke-Jeeves", count_solved(works(model, kinked)), rival),
    ]


def plot_data_profile(table, problems):
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure((7, 3.6), layout="constrained")
    axes = figure.subplots()
    unit = {each.name: (len(each.x0) + 1) * each.simulate(each.x0, each.finest)[1] for each in problems}
    for solver, spent in table.items():
        budgets = sorted(work / unit[name] for name, work in spent.items() if work)
        axes.step([0.01, *budgets, 200], [*range(len(budgets) + 1), len(budgets)], where="post", label=solver)
    axes.set(xscale="log", xlim=(0.03, 200), ylim=(0, len(problems)), ylabel="problems solved")
    axes.set_xlabel("work, in units of n + 1 simulations at the finest precision")
    axes.legend(loc="upper left")
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}):
        figure.savefig(ROOT / "docs/data-profile.svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = {key: compare(*key) for key in TARGETS}
    if "--plot" in sys.argv:
        plot_data_profile(results["Moré-Wild", False][0], SETS["Moré-Wild"])
    finish(*(met for _, met in results.values()), *compare_told(), *compare_without_error())
