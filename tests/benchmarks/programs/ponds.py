"""SWMM: the floor areas and orifices of three detention ponds, for least cost in a two-hour design storm.

Two ponds drain through pipes into a third, which drains to a creek. The cost, in thousands, is the ponds' price plus
charges for water above the design depth and for a peak outflow above the permit. eps is the step of the dynamic-wave
routing in seconds, and work is routing steps.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from swmm.toolkit import shared_enum, solver

import agps
from tests.benchmarks.job import Job

PONDS = {"north": (6.0, 65, 14.0), "east": (4.0, 80, 13.5), "lower": (3.0, 50, 10.0)}
"""The hectares that drain to each, how many percent of them are paved, and the height of its floor in metres."""
PRICES = np.array([0.05, 0.07, 0.11])  # per square metre of floor
DESIGN_DEPTH, PERMIT = 1.5, 0.25  # metres, and cubic metres a second
STORM = [4, 6, 9, 15, 32, 85, 48, 22, 13, 8, 5, 3, 0]  # millimetres an hour, every ten minutes


def deck(x: np.ndarray, seconds: float) -> str:
    below = {"north": "north_drain", "east": "east_drain", "lower": "creek"}
    sections = {
        "OPTIONS": [
            "FLOW_UNITS CMS", "INFILTRATION HORTON", "FLOW_ROUTING DYNWAVE",
            "START_DATE 06/01/2020", "START_TIME 00:00", "END_DATE 06/01/2020", "END_TIME 05:00",
            "WET_STEP 00:01:00", "DRY_STEP 00:01:00", "REPORT_STEP 01:00:00",
            f"ROUTING_STEP {seconds}", "VARIABLE_STEP 0", "THREADS 1",
        ],
        "RAINGAGES": ["gauge INTENSITY 0:10 1 TIMESERIES storm"],
        "TIMESERIES": [f"storm {k // 6}:{k % 6}0 {rain}" for k, rain in enumerate(STORM)],
        "SUBCATCHMENTS": [
            f"{name}_land gauge {name} {ha} {paved} {40 * ha} 1.5 0" for name, (ha, paved, _) in PONDS.items()
        ],
        "SUBAREAS": [f"{name}_land 0.013 0.2 1.5 5 25 OUTLET" for name in PONDS],
        "INFILTRATION": [f"{name}_land 60 6 4 7 0" for name in PONDS],
        "JUNCTIONS": ["north_drain 13.5 3", "east_drain 13.0 3"],
        "OUTFALLS": ["creek 9.5 FREE"],
        "STORAGE": [
            f"{name} {PONDS[name][2]} 8 0 FUNCTIONAL {10 * area**0.5:.8f} 1 {area:.8f}"
            for name, area in zip(PONDS, x[:3], strict=True)
        ],
        "CONDUITS": ["north_pipe north_drain lower 350 0.013 0 2.0", "east_pipe east_drain lower 250 0.013 0 2.0"],
        "ORIFICES": [f"{name}_orifice {name} {below[name]} SIDE 0 0.62" for name in PONDS],
        "XSECTIONS": [
            "north_pipe CIRCULAR 0.8 0 0 0", "east_pipe CIRCULAR 0.8 0 0 0",
            *(f"{name}_orifice CIRCULAR {bore:.10f} 0 0 0" for name, bore in zip(PONDS, x[3:], strict=True)),
        ],
    }  # fmt: skip
    return "".join(f"[{title}]\n" + "\n".join(lines) + "\n" for title, lines in sections.items())


def peaks(x: np.ndarray, seconds: float) -> tuple[np.ndarray, float, int]:
    """The ponds' greatest depths, the greatest flow into the creek, and the routing steps."""
    with TemporaryDirectory() as folder:
        Path(folder, "ponds.inp").write_text(deck(x, seconds))
        solver.swmm_open(*(str(Path(folder, f"ponds.{kind}")) for kind in ("inp", "rpt", "out")))
        try:
            solver.swmm_start(False)
            steps = 1
            while solver.swmm_step() > 0:
                steps += 1
            nodes = [*PONDS, "creek"]
            *ponds, creek = (solver.project_get_index(shared_enum.ObjectType.NODE, name) for name in nodes)
            depths = np.array([solver.node_get_stats(pond).maxDepth for pond in ponds])
            outflow = solver.outfall_get_stats(creek).maxFlow
            solver.swmm_end()
        finally:
            solver.swmm_close()
    return depths, outflow, steps


def simulate(x: np.ndarray, eps: float) -> tuple[float, float]:
    depths, outflow, steps = peaks(x, eps)
    excess = np.maximum(np.append(depths / DESIGN_DEPTH, outflow / PERMIT) - 1, 0)
    return float(PRICES @ x[:3] + 1000 * excess @ excess), float(steps)


JOB = Job(
    name="ponds",
    variables={  # square metres, and metres
        **{f"{name}_area": (1200.0, 100.0, 2500.0, 240.0) for name in PONDS},
        **{f"{name}_orifice": (0.25, 0.08, 0.5, 0.04) for name in PONDS},
    },
    precision=agps.Levels([60, 15, 4]),
    simulate=simulate,
    best=85.19123,
    best_x=(753.8842911, 492.9457765, 103.1744302, 0.1531964, 0.1789803, 0.3179198),
    accuracy=0.19,  # the start costs 276, and the noise is 1e-5
)
