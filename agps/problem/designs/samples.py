"""A sample that fills the feasible set evenly."""

import itertools
from collections.abc import Iterator

import numpy as np

from agps.errors import ProblemError
from agps.problem.coordinates.space import Space
from agps.problem.coordinates.starts import hit_and_run
from agps.problem.exact import Floats

BATCH = 1024  # a power of two, as Sobol's sequence needs
PATIENCE = 20  # batches without a new point, after which the space is taken to have no more
LEAST_YIELD = 1 / 100  # of a box round the feasible set, under which random walks take over
CELLS = 10**5  # to the narrowest range at least, so that values are short but all differ
FARTHEST = 1e15  # first steps; a bound beyond that stands for none


def sample_points(space: Space, count: int, seed: int) -> list[tuple[float, ...]]:
    """Fewer if the space has no more. A larger sample begins with the smaller one."""
    if not space.dimension:
        return [space.x(space.origin)]
    lower, upper = _box(space)
    cells = CELLS * 10 ** max(int(np.ceil(-np.log10(max((upper - lower).min(), 1e-9)))), 0)
    points: dict[tuple[float, ...], None] = {}
    idle = 0
    for batch in _batches(space, lower, upper, np.random.default_rng(seed)):
        before = len(points)
        for point in filter(None, (space.lattice.place(z, cells) for z in batch)):
            points[space.x(point)] = None
            if len(points) == count:
                return list(points)
        if (idle := idle + 1 if len(points) == before else 0) == PATIENCE:
            break
    return list(points) or [space.x(space.origin)]


def _batches(space: Space, lower: Floats, upper: Floats, random: np.random.Generator) -> Iterator[Floats]:
    """Feasible places, from Sobol's sequence for as long as enough of those are."""
    from scipy.stats import qmc

    notches = np.array([float(space.lattice.grid_spacing.get(axis, 0)) for axis in range(space.dimension)])
    discrete, sobol = notches > 0, qmc.Sobol(space.dimension, rng=random)

    def rounded(places: Floats) -> Floats:
        places[:, discrete] = np.round(places[:, discrete] / notches[discrete]) * notches[discrete]
        return np.asarray(np.unique(places, axis=0, return_index=True)[1])

    for drawn in itertools.count():
        # Half a notch beyond each end gives a discrete variable's ends the same chance as its other values.
        places = lower - notches / 2 + sobol.random(BATCH) * (upper - lower + notches)
        distinct = np.sort(rounded(places))
        inside = np.all(places @ space.region.normals.T <= space.region.limits + 1e-9, axis=1)
        if not drawn and inside.mean() < LEAST_YIELD:
            break
        yield places[distinct[inside[distinct]]]
    while True:
        places = hit_and_run(space, lower, upper, BATCH, random)
        yield places[np.sort(rounded(places))] if discrete.all() else places


def _box(space: Space) -> Floats:
    """The least and the greatest of each coordinate, which rows may bound as well as bounds."""
    from scipy.optimize import linprog

    region, near = space.region, np.abs(space.region.limits) < FARTHEST
    box = np.array([[-np.inf], [np.inf]]) * np.ones(space.dimension)
    for normal, limit, axis in zip(region.normals, region.limits, region.axis_of_row, strict=True):
        if axis is not None and abs(limit) < FARTHEST:
            box[int(normal[axis] > 0), axis] = limit * normal[axis]
    for side, axis in () if region.is_box else np.ndindex(box.shape):
        slope = np.eye(1, space.dimension, axis)[0] * (1 - 2 * side)
        if (found := linprog(slope, region.normals[near], region.limits[near], bounds=(None, None))).success:
            box[side, axis] = found.x[axis]
    if not np.isfinite(box).all() or any(each.log and each.bounds[0] <= 0 for each in space.variables):
        name = max(space.variables, key=lambda each: np.inf if each.log and not each.bounds[0] else np.ptp(each.bounds))
        raise ProblemError(
            f"a sample fills the bounds, but {name.name!r} has no end; give it a lower and an upper bound"
            f"{' above zero' * name.log}, or equal ones to fix it"
        )
    return np.asarray(box)
