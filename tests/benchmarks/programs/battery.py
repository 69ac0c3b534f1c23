"""PyBaMM: calibrate four parameters of the Chen2020 cell, as an SPMe, to a 1C discharge and the rest that follows.

eps is the mesh points in each layer and particle, with a solver tolerance to match. Work is states times solver steps.
The "measurements" are one run at TRUTH on 120 points, plus seeded noise of 3 mV. Residuals are in millivolts.
"""

import os
from functools import cache

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import numpy as np
import pybamm

import agps
from tests.benchmarks.job import Job

VARIABLES = {  # log10 multipliers, and milliohms
    "negative_diffusivity": (0.0, -0.6, 1.0, 0.16),
    "positive_diffusivity": (0.0, -0.6, 1.0, 0.16),
    "negative_kinetics": (0.0, -1.0, 1.0, 0.2),
    "contact_resistance": (10.0, 0.0, 30.0, 3.0),
}
TRUTH = [-0.35, 0.3, -0.3, 12.0]
AMPS, DISCHARGE, REST, NOISE = 5.0, 3000.0, 900.0, 3.0
TIMES = np.append(np.linspace(30, DISCHARGE - 30, 34), DISCHARGE + np.geomspace(15, REST, 8).round())
PARTICLES = ["negative particle", "positive particle"]  # given finite volumes, since the default differs by version


@cache
def built(points: int) -> tuple[pybamm.BaseModel, pybamm.BaseSolver]:
    negative, positive, kinetics, milliohms = map(pybamm.InputParameter, VARIABLES)
    values = pybamm.ParameterValues("Chen2020")
    exchange = values["Negative electrode exchange-current density [A.m-2]"]
    values["Negative particle diffusivity [m2.s-1]"] *= 10**negative
    values["Positive particle diffusivity [m2.s-1]"] *= 10**positive
    values["Negative electrode exchange-current density [A.m-2]"] = lambda *state: 10**kinetics * exchange(*state)
    values["Contact resistance [Ohm]"] = milliohms / 1000
    values["Current function [A]"] = AMPS * (pybamm.t < DISCHARGE)
    values["Lower voltage cut-off [V]"] = 1.0  # so that every trial runs to the end
    model = pybamm.lithium_ion.SPMe({"contact resistance": "true"})
    simulation = pybamm.Simulation(
        model,
        parameter_values=values,
        var_pts=dict.fromkeys(["x_n", "x_s", "x_p", "r_n", "r_p"], points),
        submesh_types=model.default_submesh_types | dict.fromkeys(PARTICLES, pybamm.Uniform1DSubMesh),
        spatial_methods=model.default_spatial_methods | {particle: pybamm.FiniteVolume() for particle in PARTICLES},
    )
    simulation.build()
    tolerance = points**-4.0
    return simulation.built_model, pybamm.IDAKLUSolver(rtol=tolerance, atol=tolerance)


def millivolts(x: np.ndarray, points: int) -> tuple[np.ndarray, float]:
    model, solver = built(points)
    solution = solver.solve(model, [0, DISCHARGE + REST], inputs=dict(zip(VARIABLES, map(float, x), strict=True)))
    return 1000 * solution["Voltage [V]"](TIMES), float(model.len_rhs_and_alg * len(solution.t))


@cache
def measured() -> np.ndarray:
    return millivolts(np.array(TRUTH), 120)[0] + NOISE * np.random.default_rng(2).normal(size=len(TIMES))


def simulate(x: np.ndarray, eps: int) -> tuple[np.ndarray, float]:
    predicted, work = millivolts(x, int(eps))
    return predicted - measured(), work


JOB = Job(
    name="battery",
    variables=VARIABLES,
    precision=agps.Levels([5, 10, 20]),
    simulate=simulate,
    best=327.8743,
    best_x=(-0.3460356, 0.334419, 0.0832698, 20.9943748),
    accuracy=13.0,  # the start costs 13314, and the noise is under 0.01
    calibration=True,
)
