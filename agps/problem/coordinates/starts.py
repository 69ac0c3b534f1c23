"""Feasible start points that fill the space."""

import numpy as np

from agps.problem.coordinates.polyhedra import deepest_point
from agps.problem.coordinates.space import Space
from agps.problem.exact import Floats, Vector

OPEN_REACH = 10.0  # how far starts go where there is no bound, in first steps
CELLS = 1000  # starts are round numbers
WALKS = 40  # random points for each start, when rows are slanted


def spread_starts(space: Space, count: int, seed: int) -> list[Vector]:
    """x0, and count - 1 others; fewer if the space has too few points."""
    if count == 1 or not space.dimension:
        return [space.origin]
    from scipy.stats import qmc

    random, (lower, upper) = np.random.default_rng(seed), _box(space)
    if space.region.is_box:
        shares = qmc.Sobol(space.dimension, rng=random).random_base2(count.bit_length())[: count - 1]
        places = lower + shares * (upper - lower)
    else:
        places = _medoids(hit_and_run(space, lower, upper, WALKS * count, random), count - 1, random)
    points = (space.lattice.place(z, CELLS) for z in places)
    return list(dict.fromkeys([space.origin, *filter(None, points)]))


def _box(space: Space) -> Floats:
    region, origin = space.region, space.origin.floats()
    box = origin + np.array([[-OPEN_REACH], [OPEN_REACH]])
    for normal, limit, axis in zip(region.normals, region.limits, region.axis_of_row, strict=True):
        if axis is not None and limit < 1e6:
            box[int(normal[axis] > 0), axis] = limit * normal[axis]
    return np.asarray(box)


def hit_and_run(space: Space, lower: Floats, upper: Floats, count: int, random: np.random.Generator) -> Floats:
    """Nearly uniform points of the feasible set: each walker jumps to a random place on a random line through it."""
    n = space.dimension
    normals = np.vstack([space.region.normals, np.eye(n), -np.eye(n)])
    limits = np.concatenate([space.region.limits, upper, -lower])
    walkers = np.tile(deepest_point(normals, limits), (count, 1))
    for _ in range(50 + 10 * n):
        lines = random.normal(size=(count, n))
        with np.errstate(divide="ignore", over="ignore"):
            reach = 1 / (lines @ normals.T / np.maximum(limits - walkers @ normals.T, 1e-12))
        back, ahead = np.where(reach < 0, reach, -np.inf).max(axis=1), np.where(reach > 0, reach, np.inf).min(axis=1)
        walkers += lines * random.uniform(back, ahead)[:, None]
    return walkers


def _medoids(points: Floats, count: int, random: np.random.Generator) -> Floats:
    from scipy.cluster.vq import kmeans, vq

    centres, _ = kmeans(points, count, iter=1, rng=random)
    return np.asarray(points[vq(centres, points)[0]])
