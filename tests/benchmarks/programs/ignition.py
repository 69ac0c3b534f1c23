"""Cantera: calibrate four rates of its bundled hydrogen mechanism to eight shock-tube ignition delays.

The variables are log10 multipliers, eps is the integrator's rtol, and work is right-hand-side evaluations.
The "measurements" are one run at TRUTH with rtol 1e-12, plus seeded noise of 5%.
"""

from functools import cache

import cantera as ct
import numpy as np

import agps
from tests.benchmarks.job import Job

REACTIONS = {
    "branching": "H + O2 <=> O + OH",
    "termination": "H + O2 + N2 <=> HO2 + N2",
    "abstraction": "H + H2O2 <=> H2 + HO2",
    "propagation": "H2 + O <=> H + OH",
}
SHOTS = [  # kelvin, bar and equivalence ratio
    (950, 1, 1),
    (1000, 2, 0.5),
    (1000, 10, 1),
    (1050, 20, 2),
    (1100, 5, 1),
    (1200, 1, 0.3),
    (1250, 15, 1),
    (1500, 1, 0.5),
]
TRUTH = [0.12, 0.15, 0.35, -0.25]
NOISE = 0.05
MOST_STEPS = 20_000  # a loose tolerance can put the flame out, and stall the solver
RISE = 100.0  # kelvin above the start that count as ignition


@cache
def mechanism() -> ct.Solution:
    return ct.Solution("h2o2.yaml", transport_model=None)


def delay(gas: ct.Solution, kelvin: float, bar: float, ratio: float, rtol: float) -> tuple[float, int]:
    gas.TPX = kelvin, bar * 1e5, {"H2": 2 * ratio, "O2": 1, "N2": 3.76}
    reactor = ct.IdealGasReactor(gas, clone=False)
    net = ct.ReactorNet([reactor])
    net.rtol, net.atol = rtol, rtol * 1e-8
    before = after = (0.0, kelvin)
    for _ in range(MOST_STEPS):
        before, after = after, (net.step(), reactor.T)
        if after[1] >= kelvin + RISE:
            seconds = np.interp(kelvin + RISE, (before[1], after[1]), (before[0], after[0]))
            return seconds, net.solver_stats["rhs_evals"]
    raise agps.EvaluationError("no ignition")


def log_delays(x: np.ndarray, rtol: float) -> tuple[np.ndarray, float]:
    gas = mechanism()
    for equation, exponent in zip(REACTIONS.values(), x, strict=True):
        gas.set_multiplier(10.0**exponent, gas.reaction_equations().index(equation))
    seconds, calls = zip(*(delay(gas, *shot, rtol) for shot in SHOTS), strict=True)
    return np.log(seconds), float(sum(calls))


@cache
def measured() -> np.ndarray:
    return log_delays(np.array(TRUTH), 1e-12)[0] + NOISE * np.random.default_rng(1).normal(size=len(SHOTS))


def simulate(x: np.ndarray, eps: float) -> tuple[np.ndarray, float]:
    data = measured()
    predicted, work = log_delays(x, eps)
    return predicted - data, work


JOB = Job(
    name="ignition",
    variables=dict.fromkeys(REACTIONS, (0.0, -0.7, 0.7, 0.14)),
    precision=agps.Precision(1e-2, 1e-6),
    simulate=simulate,
    best=0.0059977,
    best_x=(0.129729, 0.168917, 0.36553, -0.299573),
    accuracy=0.003,  # the start costs 3.12, and the noise is under 1e-6
    calibration=True,
)
