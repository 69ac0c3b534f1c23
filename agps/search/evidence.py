"""This module finds what the samples of any method show about the cost. Distances are in first steps."""

import math
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.state import Sample, State


class Move(NamedTuple):
    """A Move is two samples of one precision that differ in a single variable."""

    before: Sample
    after: Sample


class Smoothness(NamedTuple):
    """A Smoothness holds measures of how smooth an output is round the best point."""

    spacing: float  # the distance of the closest samples
    width: float  # their extent where it is least, since a search that has met a kink samples along it
    misfit: float  # their scatter about a plane
    growth: float | None  # the power of the distance that the misfit grows with: 2 if smooth, 1 at a kink, 0 in noise
    rises: Floats  # from the best point to each of them
    scale: float  # a modest rise over a first step
    slope: float  # and a steep one, not far away

    def is_kinked(self, error: float | None) -> bool:
        """Tell whether the misfit grows as at a kink, and is more than the precision's `error` explains."""
        if self.growth is None or not c.KINKED[0] < self.growth < c.KINKED[1]:
            return False
        return self.misfit > max(c.SHARP * self.slope * self.width, 10 * (error or 0))


def single_moves(state: State) -> dict[int, list[Move]]:
    """Return the early moves of a single variable from the start or the best point so far, by that variable's index."""
    moves: dict[int, list[Move]] = {}
    samples = [each for each in state.history[: c.MOST_SAMPLES + 2 * state.space.dimension] if each.outputs]
    centres: dict[str, list[Sample]] = {}
    for sample in samples:
        first, best = pair = centres.setdefault(sample.trial.setting.text, [sample, sample])
        for centre in {id(each): each for each in pair}.values():
            if len(changed := np.not_equal(centre.trial.x, sample.trial.x).nonzero()[0]) == 1:
                moves.setdefault(int(changed[0]), []).append(Move(centre, sample))
        pair[:] = first, min(best, sample, key=state.rank)
    return moves


def smoothness(state: State, best: Sample, weights: Floats) -> Smoothness | None:
    """Measure the smoothness of the sum of the cost and the limited outputs with these weights.

    Return None if too few samples are close.
    """
    lattice, n = state.space.lattice, state.space.dimension - len(state.space.lattice.grid_spacing)
    choice = lattice.choice(best.point)
    samples = [
        each for each in state.history[-c.MOST_SAMPLES :] if each.outputs and lattice.choice(each.point) == choice
    ]
    blend = state.lagrangian
    samples = samples if blend is None else [each for each in samples if each in blend and best in blend]
    if not n or len(samples) < n + 3 or best.outputs is None:
        return None
    places = np.array([each.point.floats() for each in samples]) - best.point.floats()
    terms = np.array([state.merit.terms(each.outputs) for each in samples if each.outputs])
    centre = state.merit.terms(best.outputs).copy()
    if (fit := state.merit.goal.fit) and fit.loss != "linear":  # from afar, such a loss itself looks like a kink
        centre[0], *terms[:, 0] = (np.sum(fit.residuals(each.outputs or {}) ** 2) for each in (best, *samples))
    rises, distances = (terms - centre) @ weights, np.linalg.norm(places, axis=1)
    rises = rises if blend is None else np.array([blend[each] - blend[best] for each in samples])
    settings = np.array([each.trial.setting.text for each in samples])
    order = np.argsort(distances, kind="stable")
    closest = order[(settings == best.trial.setting.text)[order]][: 2 * n + 3]
    if len(closest) < n + 3:
        return None
    spacing, misfit = float(distances[closest].mean()), _misfit(places[closest], rises[closest], settings[closest])
    wider, growth = order[distances[order] > c.WIDER * spacing][: 3 * n + 5], None
    is_real = misfit > np.spacing(np.abs(centre) @ np.abs(weights))  # and not the rounding of the terms
    if len(wider) > n + 2 and is_real and (wide_misfit := _misfit(places[wider], rises[wider], settings[wider])):
        growth = math.log(wide_misfit / misfit) / math.log(distances[wider].mean() / spacing)
    far = order[((distances >= 0.5) & (rises != 0))[order]]
    scale = float(np.quantile(np.abs(rises[far]), 0.25)) if len(far) else math.inf
    slope = float(np.quantile(np.abs(rises[far] / distances[far])[: 3 * n + 5], 0.75)) if len(far) else 0.0
    width = float(np.linalg.svd(places[closest], compute_uv=False)[n - 1]) / math.sqrt(len(closest) / n)
    return Smoothness(spacing, width, misfit, growth, rises[closest], scale, slope)


def scatter_on_grids(state: State, best: Sample) -> float:
    """Return the noise among the samples next to the best one, where all variables have grids; zero if none shows.

    A quadratic fits a smooth cost over a few notches. Noise leaves a misfit like the differences themselves.
    """
    space = state.space
    axes = [axis for axis, notch in space.lattice.grid_spacing.items() if axis not in space.lattice.unordered]
    samples = [each for each in state.levels[best.trial.setting].samples.values() if each.outputs]
    if not (axes and any(each.grid for each in space.variables)):
        return 0.0
    places = np.array([(each.point - best.point).floats() for each in samples])
    alike = np.flatnonzero(~np.delete(places, axes, axis=1).any(axis=1))
    rows, columns = np.triu_indices(len(axes) + 1)
    nearest = alike[np.argsort(np.linalg.norm(places[alike], axis=1), kind="stable")][: 2 * len(rows)]
    terms = np.column_stack([np.ones(len(nearest)), places[nearest][:, axes]])
    costs = np.array([state.rank(samples[at])[1] for at in nearest]) - state.rank(best)[1]
    fitted, _, rank, _ = np.linalg.lstsq(basis := terms[:, rows] * terms[:, columns], costs)
    misfit = float(np.linalg.norm(basis @ fitted - costs)) / math.sqrt(max(len(nearest) - int(rank), 1))
    return misfit if misfit > c.GRID_SCATTER * costs.std() else 0.0


def failures_downhill(state: State, best: Sample) -> int:
    """Count the failed samples near the best one at which a plane through the other samples promises a gain."""
    choice, n = state.space.lattice.choice(best.point), len(state.space.lattice.continuous)
    samples = [each for each in state.history[-c.MOST_SAMPLES :] if state.space.lattice.choice(each.point) == choice]
    worked = np.array([each.outputs is not None for each in samples])
    if worked.all() or not n or best.outputs is None:
        return 0
    places = np.array([each.point.floats() for each in samples]) - best.point.floats()
    order = np.argsort(np.linalg.norm(places, axis=1), kind="stable")
    nearest = order[np.cumsum(worked[order]) <= 2 * n + 3]
    good, failed = nearest[worked[nearest]], nearest[~worked[nearest]]
    terms = np.array([state.merit.terms(samples[index].outputs or {}) for index in good])
    rises = (terms - state.merit.terms(best.outputs)) @ state.merit.weighting
    gradient, misfit = _plane(places[good], rises, np.array([samples[index].trial.setting.text for index in good]))
    return int(np.sum(places[failed] @ gradient < -misfit))


def _misfit(places: Floats, values: Floats, settings: np.ndarray) -> float:
    return _plane(places, values, settings)[1]


def _plane(places: Floats, values: Floats, settings: np.ndarray) -> tuple[Floats, float]:
    """Return the gradient of the best plane, with an offset for each precision, and the standard deviation about it."""
    size, reach = float(np.abs(values).max()), float(np.abs(places).max())
    if not 0 < size < math.inf or not reach:
        return np.zeros(places.shape[1]), 0.0
    basis = np.column_stack([places / reach, settings[:, None] == np.unique(settings)])
    fitted, _, rank, _ = np.linalg.lstsq(basis, values / size, rcond=1e-9)
    misfit = size * float(np.linalg.norm(basis @ fitted - values / size)) / math.sqrt(max(len(values) - int(rank), 1))
    return fitted[: places.shape[1]] * size / reach, misfit
