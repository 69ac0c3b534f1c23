"""The trust-region subproblem."""

from collections.abc import Callable

import numpy as np

from agps.problem.exact import Floats

Objective = Callable[[Floats], tuple[float, Floats]]
"""A value and its gradient."""


def minimize_in_ball(objective: Objective, normals: Floats, room: Floats, radius: float) -> Floats:
    """A local minimum of those u within the radius that have normals · u <= room."""
    from scipy.optimize import minimize

    origin = np.zeros(normals.shape[1])
    base, slope = objective(origin)
    scale = float(np.hypot.reduce(slope, initial=0.0)) * radius
    if not scale:
        return origin
    normals, room = normals[room < radius], room[room < radius] / radius

    def scaled(v: Floats) -> tuple[float, Floats]:
        value, gradient = objective(v * radius)
        return (value - base) / scale, gradient * (radius / scale)

    limits = {
        "type": "ineq",
        "fun": lambda v: np.append(1 - v @ v, room - normals @ v),
        "jac": lambda v: -np.vstack([2 * v, normals]),
    }
    v = minimize(scaled, origin, jac=True, method="SLSQP", constraints=limits, options={"maxiter": 40, "ftol": 1e-7}).x
    return np.asarray(v * radius / max(1.0, np.linalg.norm(v) / 1.01)) if np.isfinite(v).all() else origin
