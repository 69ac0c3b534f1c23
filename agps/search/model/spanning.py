"""Directions that the nearby samples leave unexplored."""

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.search.mesh import Mesh
from agps.search.model.frame import Frame

THIN = 0.25  # samples that spread less than this, in radii, leave the slope that way unknown
NOVEL = 0.3  # how far a sample must stand out of the span of the others to serve as a poll point


def widest_gap(frame: Frame) -> Floats | None:
    n = len(frame.origin)
    sites = np.vstack([frame.sites[frame.near & frame.worked], np.zeros((n, n))])
    _, spread, directions = np.linalg.svd(sites, full_matrices=False)
    return directions[-1] if spread[-1] < THIN else None


def poll_directions(frame: Frame, mesh: Mesh, thorough: bool) -> list[Vector]:
    """A positive spanning set of n + 1 directions, as many as possible of which lead to known samples.

    A thorough poll has the 2n axes. So has one near a failed point, which says nothing of the slope.
    """
    from scipy.linalg import qr

    def rounded(u: Floats) -> Vector:
        return mesh.round(frame.axes @ u) * (1 / mesh.size)

    if thorough or not frame.worked[frame.near].all():
        return [rounded(sign * axis) for axis in np.eye(len(frame.origin)) for sign in (1, -1)]
    near = frame.near.nonzero()[0]
    basis, triangle, order = qr(frame.sites[near].T, pivoting=True)
    known = near[order[: np.sum(np.abs(triangle.diagonal()) > NOVEL)]]
    fresh = basis[:, len(known) :].T
    opposite = -(frame.sites[known] / frame.distances[known, None]).sum(axis=0) - fresh.sum(axis=0)
    directions = [(frame.samples[index].point - frame.centre.point) * (1 / mesh.size) for index in known]
    return directions + [rounded(u) for u in (*fresh, opposite / np.linalg.norm(opposite))]
