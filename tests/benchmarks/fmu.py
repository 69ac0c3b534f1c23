"""The time that agps adds to FMPy's own for a simulation of about 50 ms. It needs gcc.

python -m tests.benchmarks.fmu
"""

import statistics
import tempfile
import time
from pathlib import Path

import fmpy
import numpy as np

import agps
from agps_fmu import FmuEvaluator
from tests.benchmarks.targets import at_most, finish
from tests.plugins.fmu.building import build

POINTS, ROUNDS = np.linspace(0.5, 2, 30), 9


def plain(folder, description, steps):
    """Seconds for each simulation, with the FMU already unzipped and its description read."""
    began = time.perf_counter()
    for k in POINTS:
        fmpy.simulate_fmu(folder, model_description=description, output_interval=1 / steps, start_values={"k": k})
    return (time.perf_counter() - began) / len(POINTS)


def through_agps(unit, steps):
    """The same from the end of a sweep's first simulation, which starts the worker, to that of its last."""
    evaluator = FmuEvaluator(unit, interface="co-simulation", output_interval=1 / steps, parameters={"u": 0})
    ends = []

    def note(event):
        ends.extend([time.perf_counter()] * isinstance(event, agps.events.EvaluationEnded))

    agps.sweep_sync(evaluator, {"k": 1.0}, points=POINTS[:, None], callback=note, progress=False)
    return (ends[-1] - ends[0]) / (len(ends) - 1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        unit = build(Path(home, "Probe.fmu"), 2)
        unzipped = str(fmpy.extract(unit, Path(home, "unzipped"))), fmpy.read_model_description(unit, validate=False)
        steps = round(1000 * 0.05 / plain(*unzipped, 1000))
        pairs = [(plain(*unzipped, steps), through_agps(unit, steps)) for _ in range(ROUNDS)]
    print("FMPy {:.1f} ms, through agps {:.1f} ms".format(*1000 * np.median(pairs, axis=0)))
    finish(at_most("percent added", 100 * statistics.median(ours / own - 1 for own, ours in pairs), 20))
