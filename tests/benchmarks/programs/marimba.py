"""scikit-fem: the length and undercut of a rosewood marimba bar, tuned to A3 with overtones at 4 and 10 times that.

The cost is the squared mistuning, plus a penalty on a wavy undercut. eps is the number of quadratic elements along
the bar, and work is their total. The coarsest mesh cannot follow the undercut, so it is cheap but far off.
"""

import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import eigsh
from skfem import Basis, BilinearForm, ElementTriP2, ElementVector, MeshTri
from skfem.helpers import dot
from skfem.models.elasticity import linear_elasticity, plane_stress

import agps
from tests.benchmarks.job import Job

HERTZ = 220.0 * np.array([1, 4, 10])
TOLERATED_CENTS = np.array([20.0, 40.0, 80.0])
BLANK = 20.0  # millimetres of thickness
YOUNG, POISSON, DENSITY = 16e9, 0.3, 850.0
KNOTS = [0.0, 0.2, 0.4, 0.6, 0.8]  # from the middle, as shares of half the length; the cut ends at the last
ELEMENT = ElementVector(ElementTriP2())


@BilinearForm
def inertia(u, v, _):
    return DENSITY * dot(u, v)


def bending_hertz(length, thicknesses, columns):
    grid = MeshTri.init_tensor(np.linspace(-1, 1, columns + 1), np.linspace(-1, 0, math.ceil(columns / 20) + 1))
    profile = CubicSpline(KNOTS, np.log([*thicknesses, BLANK]), bc_type="clamped")
    along, down = grid.p
    millimetres = np.array([along * length / 2, down * np.exp(profile(np.minimum(np.abs(along), KNOTS[-1])))])
    basis = Basis(MeshTri(millimetres / 1000, grid.t), ELEMENT, intorder=4)
    stiffness = linear_elasticity(*plane_stress(YOUNG, POISSON)).assemble(basis)
    squares, shapes = eigsh(stiffness, 7, inertia.assemble(basis), sigma=-1e6, v0=np.cos(np.arange(basis.N)))
    lengthwise, upward = (np.linalg.norm(shapes[dofs], axis=0) for dofs in basis.nodal_dofs)
    is_bending = (squares > 1e3) & (upward > lengthwise)  # neither a rigid motion nor a stretch
    return np.sqrt(np.sort(squares[is_bending])[:3]) / (2 * np.pi), grid.nelements


def simulate(x, eps):
    hertz, elements = bending_hertz(x[0], x[1:], eps)
    mistuning = 1200 * np.log2(hertz / HERTZ) / TOLERATED_CENTS
    waviness = np.diff([x[2], *x[1:], BLANK], 2) / 3  # mirrored about the middle
    return float(mistuning @ mistuning + waviness @ waviness), float(elements)


JOB = Job(
    name="marimba",
    variables={  # millimetres
        "length": (380.0, 280.0, 460.0, 15.0),
        "middle": (8.0, 3.0, 14.0, 1.0),
        "inner": (9.0, 3.0, 16.0, 1.0),
        "outer": (13.0, 5.0, 20.0, 1.0),
        "shoulder": (18.0, 8.0, 20.0, 1.0),
    },
    precision=agps.Levels([6, 14, 32, 80]),
    simulate=simulate,
    best=1.450872,
    best_x=(329.3233, 6.217504, 6.404047, 9.491171, 14.43976),
    accuracy=0.06,  # five cents on the fundamental; the start costs 68, and the coarsest mesh's optimum 225
)
