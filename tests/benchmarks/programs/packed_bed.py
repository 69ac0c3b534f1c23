"""SciPy's solve_bvp: calibrate the kinetics and transport of a cooled packed-bed reactor to two runs of a pilot plant.

The model is an exothermic first-order reaction with axial dispersion, in dimensionless form. eps is the solver's tol,
and work is the points at which the right-hand side is evaluated. The error jumps wherever the mesh gains a node.
The "measurements" are one run at TRUTH with tol 1e-8, plus seeded noise; the residuals are in units of that noise.
"""

from functools import cache

import numpy as np
from scipy.integrate import solve_bvp

import agps
from tests.benchmarks.job import Job

FEEDS = [0.95, 1.03]  # temperatures of the feed and the coolant, over the reference
PORTS = [0.05, 0.15, 0.3, 0.5, 0.75, 1.0]
TRUTH = [0.25, 13.0, 0.2, 0.65, 1.6]
NOISE = np.array([[0.01], [0.002]])  # of concentration and of temperature
HEAT_DISPERSION = 3.0  # over that of mass


def profiles(x, feed, tol):
    damkohler, activation, adiabatic_rise, cooling, peclet = 10 ** x[0], x[1], x[2], 10 ** x[3], 10 ** x[4]
    peclets, points = np.array([[peclet], [peclet / HEAT_DISPERSION]]), 0

    def slopes(places, state):
        """The state is concentration and temperature, then their fluxes."""
        nonlocal points
        points += len(places)
        concentration, temperature = state[:2]
        rate = damkohler * concentration * np.exp(activation * (1 - 1 / temperature))
        return np.vstack(
            [peclets * (state[:2] - state[2:]), -rate, adiabatic_rise * rate - cooling * (temperature - feed)]
        )

    def danckwerts(inlet, outlet):
        return np.concatenate([inlet[2:] - [1, feed], outlet[:2] - outlet[2:]])

    places = np.linspace(0, 1, 6)
    guess = np.tile([np.exp(-damkohler * places), np.full(len(places), feed)], (2, 1))
    solution = solve_bvp(slopes, danckwerts, places, guess, tol=tol, max_nodes=5000)
    if not solution.success:
        raise RuntimeError(solution.message)
    return solution.sol(PORTS)[:2] / NOISE, points


def readings(x, tol):
    values, points = zip(*(profiles(x, feed, tol) for feed in FEEDS), strict=True)
    return np.ravel(values), float(sum(points))


@cache
def measured():
    exact = readings(TRUTH, 1e-8)[0]
    return exact + np.random.default_rng(2).normal(size=len(exact))


def simulate(x, eps):
    predicted, work = readings(x, eps)
    return predicted - measured(), work


JOB = Job(
    name="packed_bed",
    variables={
        "log_damkohler": (0.0, -0.5, 0.5, 0.1),
        "activation": (10.0, 5.0, 16.0, 1.0),
        "adiabatic_rise": (0.15, 0.05, 0.25, 0.02),
        "log_cooling": (0.8, 0.4, 1.3, 0.1),
        "log_peclet": (1.3, 0.8, 2.0, 0.15),
    },
    precision=agps.Precision(1e-1, 1e-6),
    simulate=simulate,
    best=15.41039,
    best_x=(0.2485585, 12.99889, 0.1993765, 0.6422641, 1.563446),
    accuracy=0.5,  # of chi-squared, which is 8559 at the start
    calibration=True,
)
