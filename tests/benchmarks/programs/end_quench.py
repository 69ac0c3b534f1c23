"""scikit-fem: calibrate a steel's properties and the cooling of its faces to thermocouples in an end-quenched bar.

The bar is axisymmetric. eps is the number of linear elements along its radius, the time steps shrink with them, and
work is elements times steps. Implicit Euler makes the error smooth and of first order. The "measurements" are one run
at TRUTH on a finer mesh, plus seeded noise; the residuals are in units of that noise.
"""

from functools import cache

import numpy as np
from scipy.sparse.linalg import splu
from skfem import Basis, BilinearForm, ElementTriP1, MeshTri
from skfem.helpers import dot, grad

import agps
from tests.benchmarks.job import Job

RADIUS, LENGTH = 0.0125, 0.05  # metres
HEAT_CAPACITY = 4.7e6  # J / (m³ K)
WATER, INTERVAL, READINGS = 20.0, 10.0, 8  # °C; seconds between readings; their number
THERMOCOUPLES = np.array([[0, 0.005], [0, 0.015], [0.01, 0.03], [0, 0.045]]).T  # radius and height
TRUTH, NOISE = [28.0, 3.9, 2.1, 850.0], 3.0


@BilinearForm
def conduction(u, v, w):
    return dot(grad(u), grad(v)) * w.x[0]


@BilinearForm
def overlap(u, v, w):
    return u * v * w.x[0]


@cache
def matrices(n):
    mesh = MeshTri.init_tensor(np.linspace(0, RADIUS, n + 1), np.linspace(0, LENGTH, 4 * n + 1))
    basis = Basis(mesh, ElementTriP1())
    end = basis.boundary(mesh.facets_satisfying(lambda place: np.isclose(place[1], 0)))
    side = basis.boundary(mesh.facets_satisfying(lambda place: np.isclose(place[0], RADIUS)))
    return conduction.assemble(basis), *map(overlap.assemble, (basis, end, side)), basis.probes(THERMOCOUPLES)


def readings(x, n):
    conductivity, log_quench, log_air, furnace = x
    stiffness, mass, end, side, probes = matrices(n)
    steps = 2 * n
    storage = HEAT_CAPACITY * steps / INTERVAL * mass
    factors = splu((storage + conductivity * stiffness + 10**log_quench * end + 10**log_air * side).tocsc())
    excess, celsius = np.full(mass.shape[0], furnace - WATER), []
    for _ in range(READINGS):
        for _ in range(steps):
            excess = factors.solve(storage @ excess)
        celsius.append(WATER + probes @ excess)
    return np.ravel(celsius), float(8 * n**2 * steps * READINGS)


@cache
def measured():
    exact = readings(TRUTH, 20)[0]
    return exact + NOISE * np.random.default_rng(3).normal(size=len(exact))


def simulate(x, eps):
    predicted, work = readings(x, eps)
    return (predicted - measured()) / NOISE, work


JOB = Job(
    name="end_quench",
    variables={
        "conductivity": (35.0, 15.0, 50.0, 3.0),  # W / (m K)
        "log_quench": (3.6, 3.0, 4.5, 0.15),  # log10 of W / (m² K)
        "log_air": (1.8, 1.3, 2.6, 0.15),
        "furnace": (830.0, 780.0, 920.0, 15.0),  # °C
    },
    precision=agps.Levels([3, 6, 12]),
    simulate=simulate,
    best=33.94604,
    best_x=(27.79752, 3.895922, 2.097604, 847.3393),
    accuracy=0.5,  # of chi-squared, which is 11396 at the start
    calibration=True,
)
