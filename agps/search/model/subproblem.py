"""The trust-region subproblem: the least modelled cost within a ball, the walls and the modelled limits."""

from collections.abc import Callable

import numpy as np

from agps.problem.exact import Floats

Terms = Callable[[Floats], tuple[Floats, Floats]]
"""The cost, then each limit's excess in units of its slope; and their Jacobian."""

RESTORING = 0.9  # the share of the radius that may go to becoming feasible


def best_step(terms: Terms, hessian: Floats, normals: Floats, room: Floats, radius: float) -> Floats:
    """In Byrd and Omojokun's two parts: as near to the limits as it can get, and then as cheap as that allows.

    `hessian` is about that of the Lagrangian, and only speeds the solver up.
    """
    start = np.zeros(normals.shape[1])
    values, slopes = terms(start)
    allowed = np.eye(len(values))[0] * values[0]
    if violation := float(np.linalg.norm(np.maximum(values[1:], 0))):

        def squared_violation(u: Floats) -> tuple[Floats, Floats]:
            values, slopes = terms(u)
            excess = np.maximum(values[1:], 0) / violation
            return np.array([excess @ excess]), (2 * excess / violation @ slopes[1:])[None]

        axes = np.eye(len(start)) * min(violation, radius) / 2
        start = _minimize(squared_violation, start, axes, normals, room, RESTORING * radius)
        allowed[1:] = np.maximum(terms(start)[0][1:], 0)
    if not (steepness := float(np.hypot.reduce(slopes[0], initial=0.0))):
        return start

    # In these axes the cost has about unit curvature, and its decrease about unit size.
    curvatures, axes = np.linalg.eigh(hessian / steepness)
    axes = axes / np.sqrt(np.abs(curvatures) + 0.5 / radius)
    size = float(np.linalg.norm(slopes[0] / steepness @ axes))
    units = np.append(steepness * size**2, np.full(len(values) - 1, radius))

    def relaxed(u: Floats) -> tuple[Floats, Floats]:
        values, slopes = terms(u)
        return (values - allowed) / units, slopes / units[:, None]

    u = _minimize(relaxed, start, axes * size, normals, room, radius)
    return u if len(values) == 1 or np.all(relaxed(u)[0][1:] < 1e-3) else start


def _minimize(terms: Terms, start: Floats, axes: Floats, normals: Floats, room: Floats, radius: float) -> Floats:
    """A local minimum of the first term, with the others at most zero and normals · u <= room."""
    from scipy.optimize import minimize

    normals, room = normals[room < radius] / radius, room[room < radius] / radius
    last: dict[bytes, tuple[Floats, Floats, Floats]] = {}

    def at(v: Floats) -> tuple[Floats, Floats, Floats]:
        if (key := v.tobytes()) not in last:
            last.clear()
            last[key] = (u := start + axes @ v), *terms(u)
        return last[key]

    def slack(v: Floats) -> Floats:
        u, values, _ = at(v)
        return np.concatenate([[1 - u @ u / radius**2], room - normals @ u, -values[1:]])

    def slack_slopes(v: Floats) -> Floats:
        u, _, slopes = at(v)
        return np.asarray(-np.concatenate([[2 * u / radius**2], normals, slopes[1:]]) @ axes)

    found = minimize(
        lambda v: at(v)[1][0],
        0 * start,
        jac=lambda v: at(v)[2][0] @ axes,
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack, "jac": slack_slopes},
        options={"maxiter": 40, "ftol": 1e-7},
    )
    u = start + axes @ found.x
    return np.asarray(u / max(1.0, np.linalg.norm(u) / radius / 1.01)) if np.isfinite(u).all() else start
