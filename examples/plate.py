"""The stiffest cantilever plate for a given mass: 100 thicknesses, with the adjoint gradient of a finite-element model.

python examples/plate.py [PICTURE]

It needs scikit-fem and matplotlib. The precision is the number of elements along a zone's edge.
"""

import sys
from collections import Counter

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.helpers import ddot, sym_grad
from skfem.models.elasticity import lame_parameters, linear_stress

import agps

COLUMNS, ROWS, ZONE = 20, 5, 50.0  # mm
LAME, SHEAR = lame_parameters(210e3, 0.3)  # steel, in N/mm²
STRESS = linear_stress(2 * LAME * SHEAR / (LAME + 2 * SHEAR), SHEAR)  # plane stress
LOAD, MEAN_THICKNESS = 20e3, 8.0  # N, down along the free end; mm


@agps.by_name
def plate(thickness, eps):
    """The work that the load does, in J, and its derivative by each zone's thickness."""
    edges = (np.linspace(0, count * ZONE, count * eps + 1) for count in (COLUMNS, ROWS))
    mesh, element = skfem.MeshQuad.init_tensor(*edges), skfem.ElementVector(skfem.ElementQuad1())
    basis = skfem.Basis(mesh, element, intorder=2)
    column, row = (mesh.p[:, mesh.t].mean(axis=1) // ZONE).astype(int)
    zone = row * COLUMNS + column

    stiffness = skfem.BilinearForm(lambda u, v, w: w.t * ddot(STRESS(sym_grad(u)), sym_grad(v)))
    end = skfem.FacetBasis(mesh, element, facets=mesh.facets_satisfying(lambda x: x[0] == COLUMNS * ZONE))
    load = skfem.LinearForm(lambda v, w: -LOAD / (ROWS * ZONE) * v[1]).assemble(end)
    matrix = stiffness.assemble(basis, t=thickness[zone, None])
    moved = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs(lambda x: x[0] == 0)))

    # The problem is self-adjoint, so the displacement is its own adjoint solution.
    energies = skfem.Functional(lambda w: ddot(STRESS(sym_grad(w.u)), sym_grad(w.u)))
    return load @ moved / 1e3, -np.bincount(zone, energies.elemental(basis, u=basis.interpolate(moved))) / 1e3


def draw(thickness, path):
    figure, axes = plt.subplots(figsize=(8, 2.2), layout="constrained")
    edges = (np.arange(count + 1) * ZONE for count in (COLUMNS, ROWS))
    figure.colorbar(axes.pcolormesh(*edges, thickness.reshape(ROWS, COLUMNS), cmap="Blues"), label="thickness in mm")
    axes.set(aspect="equal", xlabel="mm from the wall; the load pulls the right end down")
    figure.savefig(path, metadata={"Date": None} if str(path).endswith(".svg") else None)


if __name__ == "__main__":
    count = COLUMNS * ROWS
    result = agps.optimize_sync(
        plate,
        [agps.Variable("thickness", np.full(count, MEAN_THICKNESS), lower=2, upper=25)],
        constraints=agps.LinearConstraint({"thickness": 1 / count}, upper=MEAN_THICKNESS),
        gradients=True,
        precision=agps.Levels([2, 6, 18]),
        accuracy="0.1%",
        speedup=40,
    )
    print(result.message)
    print(f"the load's work falls from about {result.history[0].cost:.1f} J to {result.fun:.1f} J")
    for eps, runs in Counter(each.eps for each in result.history).items():
        print(f"{runs} runs with {eps} elements along a zone")
    draw(result.variables["thickness"], sys.argv[1] if sys.argv[1:] else "plate.png")
