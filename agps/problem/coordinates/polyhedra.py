"""Questions about {z: normals · z <= limits} that floats can answer. The normals have unit length."""

from typing import Any

import numpy as np

from agps.problem.exact import Floats

THIN = 1e-9  # a set narrower than this, in first steps, has no inside worth searching
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def pinching_rows(normals: Floats, limits: Floats) -> list[int]:
    """Rows that together leave no room between them, or none if a ball fits inside."""
    if not len(limits) or limits.min() > THIN:
        return []
    ball = _largest_ball(normals, limits)
    if not ball.success or ball.x[-1] > THIN:
        return []
    weights = -ball.ineqlin.marginals
    return [int(index) for index in np.argsort(-weights, kind="stable") if weights[index] > 1e-9]


def deepest_point(normals: Floats, limits: Floats) -> Floats:
    return np.asarray(_largest_ball(normals, limits).x[:-1])


def _largest_ball(normals: Floats, limits: Floats) -> Any:
    """The linear program for its centre and its radius, which need not exceed one."""
    from scipy.optimize import linprog

    count, n = normals.shape
    rows, bounds = np.column_stack([normals, np.ones(count)]), [(None, None)] * n + [(None, 1.0)]
    return linprog(np.append(np.zeros(n), -1.0), rows, limits, bounds=bounds, method="highs-ds", options=_TIGHT)


def conflicting_rows(normals: Floats, limits: Floats) -> list[int]:
    """Rows that no point meets, and from which none can be spared: a vertex among Farkas's certificates."""
    from scipy.optimize import linprog

    count, n = normals.shape
    kept = (np.abs(limits) < 1e15).nonzero()[0] if count else np.arange(0)
    sums = np.vstack([normals[kept].T, limits[kept]])
    proof = linprog(np.ones(len(kept)), A_eq=sums, b_eq=np.append(np.zeros(n), -1.0), method="highs-ds")
    return kept[proof.x > 1e-9 * proof.x.max()].tolist() if proof.success else []


def least_point(normals: Floats, limits: Floats) -> Floats | None:
    """The point nearest to the origin, by Lawson and Hanson's reduction to non-negative least squares."""
    n = normals.shape[1]
    scale = -limits.min(initial=0.0)
    if not scale:
        return np.zeros(n)
    matrix = -np.vstack([normals.T, np.minimum(limits / scale, 1e12)])
    matrix /= np.linalg.norm(matrix, axis=0)
    weights, distance = nonnegative_fit(matrix, np.append(np.zeros(n), 1.0), 50 * len(limits) + 100)
    if distance < 1e-12:
        return None
    active = weights > 0  # solving on the faces that were found is far more accurate than the residual
    return np.asarray(np.linalg.lstsq(normals[active], limits[active], rcond=1e-12)[0])


def nonnegative_fit(matrix: Floats, wanted: Floats, iterations: int) -> tuple[Floats, float]:
    """The weights >= 0 that bring the columns' sum nearest to `wanted`, and the distance that is left."""
    from scipy.optimize import lsq_linear, nnls

    try:
        weights, distance = nnls(matrix, wanted, maxiter=iterations)
    except RuntimeError:  # it can cycle among degenerate columns; this method is slower, but always answers
        fit = lsq_linear(matrix, wanted, (0, np.inf), method="bvls", tol=1e-14, max_iter=iterations)
        weights = np.where(fit.active_mask, 0.0, fit.x)
        distance = np.linalg.norm(matrix @ weights - wanted)
    return weights, float(distance)
