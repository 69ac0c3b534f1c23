"""scikit-fem: the profile of an aluminium bar that carries the heat of two chips to a cold rail, for least mass.

The rail and the chips touch the flat underside, and each chip's mean temperature is limited. eps is the number of
linear elements through the thickness, and work is their total. The error is smooth, and falls only like the mesh size,
since the flux is singular at the rail's edge. Two limits bind six variables, so the optimum is not a vertex.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from skfem import Basis, ElementTriP1, MeshTri, condense, solve
from skfem.models import laplace

import agps
from tests.benchmarks.job import Job

LENGTH, DEPTH = 100.0, 30.0  # millimetres
RAIL_END, RAIL_CELSIUS = 10.0, 30.0
CHIPS = {"regulator": (30.0, 40.0, 40.0), "processor": (80.0, 100.0, 12.0)}  # from, to, watts
CONDUCTIVITY, GRAMS_PER_MM3 = 0.2, 2.7e-3  # W / (mm K)
KNOTS = [0.0, 15.0, 30.0, 50.0, 75.0, 100.0]


def thickness(x, places):
    """The spline is of the logarithm, so that it stays positive."""
    return np.exp(CubicSpline(KNOTS, np.log(x), bc_type="natural")(places))


def simulate(x, eps):
    grid = MeshTri.init_tensor(np.linspace(0, LENGTH, 10 * eps + 1), np.linspace(0, 1, eps + 1))
    along, up = grid.p
    mesh = MeshTri(np.array([along, up * thickness(x, along)]), grid.t)

    def underside(start, end):
        return np.flatnonzero((up == 0) & (along > start - 1e-9) & (along < end + 1e-9))

    shares = {name: np.zeros(mesh.nvertices) for name in CHIPS}
    for name, (start, end, _) in CHIPS.items():
        nodes = underside(start, end)
        shares[name][nodes] = np.convolve(np.ones(len(nodes) - 1), [0.5, 0.5]) / (len(nodes) - 1)
    watts = sum(shares[name] * power for name, (_, _, power) in CHIPS.items())
    conductance = CONDUCTIVITY * DEPTH * laplace.assemble(Basis(mesh, ElementTriP1()))
    celsius = RAIL_CELSIUS + solve(*condense(conductance, watts, D=underside(0, RAIL_END)))
    places = np.linspace(0, LENGTH, 401)
    grams = GRAMS_PER_MM3 * DEPTH * float(np.trapezoid(thickness(x, places), places))
    return {"cost": grams} | {name: float(share @ celsius) for name, share in shares.items()}, float(mesh.nelements)


JOB = Job(
    name="heat_spreader",
    variables={f"thickness_at_{knot:.0f}": (12.0, 2.0, 25.0, 2.0) for knot in KNOTS},  # millimetres
    precision=agps.Levels([2, 6, 18]),
    simulate=simulate,
    best=51.67258,
    best_x=(2.600495, 10.25646, 10.25992, 5.721421, 5.152427, 2.0),
    accuracy=0.3,  # grams; the start weighs 97.2
    limits={"regulator": 57.0, "processor": 76.0},
)
