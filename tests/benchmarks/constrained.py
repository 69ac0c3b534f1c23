"""Output constraints and integers, beside NOMAD's progressive barrier. See docs/benchmarks.md.

python -m tests.benchmarks.constrained [--reuse]
"""

import warnings

import numpy as np

from tests.benchmarks import designs
from tests.benchmarks.meter import count_solved, saving
from tests.benchmarks.peer_runs import peer_run
from tests.benchmarks.targets import at_least, finish
from tests.helpers import solve

LAST_STEP = 1e-3


def budget(design):
    return 200 * (len(design.variables) + 1)


def ours(design, **options):
    """The points tried, and the one returned."""
    options = {"constraints": design.limits, "tol": LAST_STEP, "max_evaluations": budget(design)} | options
    result = solve(design.outputs, design.variables, **options)
    return [each.x for each in result.history], result.x


def nomad(design):
    import PyNomad

    variables, tried = design.variables, []

    def blackbox(point):
        tried.append([point.get_coord(index) for index in range(len(variables))])
        point.setBBO(" ".join(repr(float(value)) for value in design.model(np.array(tried[-1]))).encode())
        return 1

    def listed(name, each):
        return f"{name} ( {' '.join(str(each(variable)) for variable in variables)} )"

    settings = [
        f"BB_OUTPUT_TYPE OBJ {'PB ' * len(design.limits)}",
        f"MAX_BB_EVAL {budget(design)}",
        "DISPLAY_DEGREE 0",
        listed("BB_INPUT_TYPE", lambda variable: "I" if variable.integer else "R"),
        listed("LOWER_BOUND", lambda variable: variable.lower if np.isfinite(variable.lower) else "-"),
        listed("UPPER_BOUND", lambda variable: variable.upper if np.isfinite(variable.upper) else "-"),
        listed("INITIAL_FRAME_SIZE", lambda variable: variable.step),
        listed("MIN_FRAME_SIZE", lambda variable: 1 if variable.integer else variable.step * LAST_STEP),
    ]
    PyNomad.optimize(blackbox, [float(variable.start) for variable in variables], [], [], settings)
    return tried, next(filter(design.is_solved_by, tried), tried[0])


def evaluations(design, tried, returned):
    """To the first good point, and in all. None unless the point returned is good."""
    if not design.is_solved_by(returned):
        return None, None
    return next(count for count, x in enumerate(tried, 1) if design.is_solved_by(x)), len(tried)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, whole = ({"agps": {}, "NOMAD": {}} for _ in range(2))
    for design in [*map(designs.hock_schittkowski, designs.HOCK_SCHITTKOWSKI), *designs.ENGINEERING]:
        runs = {"agps": ours(design), "NOMAD": peer_run(f"nomad {design.name}", lambda design=design: nomad(design))}
        for solver, run in runs.items():
            first[solver][design.name], whole[solver][design.name] = evaluations(design, *run)
        counts = (f"{solver} {first[solver][design.name] or '-':>4} of {len(runs[solver][0]):4}" for solver in runs)
        print(f"{design.name:16}", *counts, sep="   ", flush=True)
    print(f"whole runs: NOMAD's evaluations over ours: {saving(*whole.values()):.2f}")
    finish(
        at_least(f"solved of {len(first['agps'])}", *map(count_solved, first.values())),
        at_least("to the first good point: NOMAD's evaluations over ours", saving(*first.values()), 2),
    )
