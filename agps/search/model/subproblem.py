"""This module solves the trust-region subproblem: the least modelled cost within a ball, the faces and the limits."""

from collections.abc import Callable

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c

Terms = Callable[[Floats], tuple[Floats, Floats]]
"""The cost, then each limit's excess in units of its slope; and their Jacobian."""


def best_step(terms: Terms, hessian: Floats, normals: Floats, slack: Floats, radius: float, costs: int = 1) -> Floats:
    """Return Byrd and Omojokun's two-part step: as near to the limits as it can get, then as cheap as that allows.

    The cost is the greatest of the first `costs` terms. `hessian` is about that of the Lagrangian, and only speeds
    the solver up.
    """
    start = np.zeros(normals.shape[1])
    values, jacobian = terms(start)
    allowed = np.where(np.arange(len(values)) < costs, values[:costs].max(), 0)
    if violation := float(np.linalg.norm(np.maximum(values[costs:], 0))):

        def squared_violation(u: Floats) -> tuple[Floats, Floats]:
            values, jacobian = terms(u)
            excess = np.maximum(values[costs:], 0) / violation
            return np.array([excess @ excess]), (2 * excess / violation @ jacobian[costs:])[None]

        axes = np.eye(len(start)) * min(violation, radius) / 2
        start = _minimize(squared_violation, start, axes, normals, slack, c.RESTORING * radius, 1)
        allowed[costs:] = np.maximum(terms(start)[0][costs:], 0)
    gradient = jacobian[values[:costs].argmax()]
    if not (steepness := float(np.hypot.reduce(gradient, initial=0.0))):
        return start

    # In these axes the cost has about unit curvature, and its decrease about unit size.
    curvatures, axes = np.linalg.eigh(hessian / steepness)
    axes = axes / np.sqrt(np.abs(curvatures) + 0.5 / radius)
    size = float(np.linalg.norm(gradient / steepness @ axes))
    if not (decrease := steepness * size**2):  # too small for a float
        return start
    units = np.where(np.arange(len(values)) < costs, decrease, radius)

    def relaxed(u: Floats) -> tuple[Floats, Floats]:
        values, jacobian = terms(u)
        return (values - allowed) / units, jacobian / units[:, None]

    u = _minimize(relaxed, start, axes * size, normals, slack, radius, costs)
    return u if len(values) == costs or np.all(relaxed(u)[0][costs:] < 1e-3) else start


def _minimize(
    terms: Terms, start: Floats, axes: Floats, normals: Floats, slack: Floats, radius: float, costs: int
) -> Floats:
    """Minimize the greatest of the first `costs` terms locally, with the others <= 0 and normals · u <= slack."""
    from scipy.optimize import minimize

    normals, slack = normals[slack < radius] / radius, slack[slack < radius] / radius
    last: dict[bytes, tuple[Floats, Floats, Floats]] = {}
    n, first = len(start), np.zeros(len(start))
    if costs > 1:  # one more variable is the cost, and a ceiling on its pieces
        first = np.append(first, terms(start)[0][:costs].max())

    def at(v: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the place; the cost, and all that must stay under zero; and their Jacobian."""
        if (key := v.tobytes()) not in last:
            values, jacobian = terms(u := start + axes @ v[:n])
            jacobian = jacobian @ axes
            if costs > 1:
                under = np.arange(len(values)) < costs
                values = np.append(v[n], values - under * v[n])
                jacobian = np.vstack([np.eye(n + 1)[n], np.column_stack([jacobian, -1.0 * under])])
            last.clear()
            last[key] = u, values, jacobian
        return last[key]

    def inequalities(v: Floats) -> Floats:
        u, values, _ = at(v)
        return np.concatenate([[1 - u @ u / radius**2], slack - normals @ u, -values[1:]])

    def inequalities_jacobian(v: Floats) -> Floats:
        u, _, jacobian = at(v)
        return -np.vstack([np.vstack([2 * u / radius**2, normals]) @ widened, jacobian[1:]])

    widened = np.pad(axes, ((0, 0), (0, len(first) - n)))
    found = minimize(
        lambda v: at(v)[1][0],
        first,
        jac=lambda v: at(v)[2][0],
        method="SLSQP",
        constraints={"type": "ineq", "fun": inequalities, "jac": inequalities_jacobian},
        options={
            "maxiter": 40,
            "ftol": 1e-11,
        },  # on a face, what is left to gain is a tiny share of the full gradient's
    )
    u = start + axes @ found.x[:n]
    return np.asarray(u / max(1.0, np.linalg.norm(u) / radius / 1.01)) if np.isfinite(u).all() else start
