"""This module turns the surrogate into the cost and the limits near the best point, and finds the best step."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.discretization import PrecisionErrors
from agps.search.model.neighbourhood import Neighbourhood, sites_for
from agps.search.model.penalty import ExactPenalty
from agps.search.model.pieces import Indices, Pieces
from agps.search.model.subproblem import best_step
from agps.search.model.surrogate import Data, Scales, Surrogate
from agps.search.state import Level, Sample, State

CANNOT_FIT = (ArithmeticError, np.linalg.LinAlgError, RuntimeError)  # SciPy's nnls raises the last


class Binding(NamedTuple):
    """A Binding holds the first-order conditions at a step."""

    multipliers: Floats  # of each piece in the Lagrangian
    normals: Floats  # of the faces and the limits that hold the step back
    normal_multipliers: Floats  # of those unit normals
    gradient: Floats  # of the Lagrangian: what those normals leave of the cost's gradient


class Columns(NamedTuple):
    """Columns hold the values that the surrogate is fitted to, and their scales."""

    changes: Floats  # from the centre, a row for each sample
    units: Floats  # that make them count by their weight in the Lagrangian, and the largest about one
    curvatures: Floats  # that the last fit has found
    error: float  # of the current precision, in those units


class LocalModel:
    """A LocalModel models its terms, the cost and each limit's excess, in the coordinates of a neighbourhood."""

    is_gauss_newton = False
    aspect = c.MAX_ASPECT

    def __init__(self, state: State, around: Neighbourhood, earlier: "LocalModel | None") -> None:
        self.state, self.around = state, around
        self.observed = self._terms_of(around.centre)
        self.weighting: Floats = earlier.weighting if earlier else np.eye(len(self.observed))[0]
        """The weight of each term in the Lagrangian."""
        self.levels: list[Level] = [state.level]
        """The precisions of the samples that are fitted."""
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            self.weights: Floats = earlier.weights if earlier else self.weighting
            chosen = self._choose(self.measure_errors())
            oversize = self._oversize(chosen)
            self.spreads: Floats = np.abs((around.terms[chosen] - self.observed) / oversize[:, None]).max(axis=0)
            self.weights = np.maximum(self.weighting, c.IDLE_WEIGHT * self._nonzero_spreads[0] / self._nonzero_spreads)
            self.errors = self.measure_errors()
            self.error = self.error_at(state.level.error)
            """The error of the current precision."""
            self.fitted = [around.samples[index] for index in chosen]
            self.pieces = Pieces(around.centre_reading, [around.readings[index] for index in chosen])
            changes, self._units, curvatures, error = self._columns(chosen, oversize, earlier)
            levels = self._number_levels(self.fitted)
            errors = np.array([self.relative_error(level.error) for level in self.levels])[levels]
            noises = np.maximum(errors, oversize)
            self.span = c.DISCREPANCY_SPAN / around.radius
            data = Data(around.sites[chosen], changes / self._units, errors, 1 / noises, levels, error, self.span)
            scales = earlier.surrogate.scales if earlier else Scales()
            self.surrogate: Surrogate = Surrogate(data, curvatures / self._units, scales)
            self._hessians: Floats = self.surrogate.hessians(around.origin) * self._units[:, None, None]
            self._base = self.surrogate(around.origin)[0]
        self.sites = data.sites
        self._at_centre = self.pieces.observed - self.observed[0] * (self.pieces.owners == 0)

    def __call__(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the pieces of the cost, less its value at the centre, and those of each excess; and their Jacobian."""
        changes, jacobian = self._columns_at(u)
        return self._to_pieces(changes) + self._at_centre, self._chain(changes, jacobian)

    def hessian(self, u: Floats) -> Floats:
        """Return the Hessian of the Lagrangian."""
        return np.tensordot(self.multipliers, self._chain(self._columns_at(u)[0], self._hessians), 1)

    def deviation(self, u: Floats) -> float:
        """Return the factor that turns the surrogate's standard deviations into those of the Lagrangian."""
        each = self._chain(self._columns_at(u)[0], np.diag(np.sqrt(self.surrogate.amplitudes) * self._units))
        return float(np.hypot.reduce(self.multipliers @ each))

    def piece_changes(self, places: Floats) -> Floats:
        """Return the pieces' changes from the centre, a row for each place."""
        return self._to_pieces((self.surrogate.values(places) - self._base) * self._units)

    def changes(self, places: Floats) -> Floats:
        """Return the terms' changes from the centre, a row for each place."""
        gaps = self.pieces.observed - self.observed[self.pieces.owners]
        return self.pieces.greatest(self.piece_changes(places) + gaps)

    def lagrangian(self) -> dict[Sample, float]:
        """Return the Lagrangian at the fitted samples, less its value at the centre.

        It is smooth where a term is not.
        """
        return dict(zip(self.fitted, self.pieces.changes @ self.multipliers, strict=True))

    def decreases(self, places: Floats) -> Floats:
        """Return the merit's expected decrease at each place."""
        changes, merit = self.changes(places), self.state.merit
        if not isinstance(merit, ExactPenalty):
            return -changes[:, 0]
        violations = merit.violation(self.observed[1:] + changes[:, 1:])
        return np.asarray(merit.weight * (merit.violation(self.observed[1:]) - violations) - changes[:, 0])

    def decrease(self, u: Floats) -> float:
        return float(self.decreases(u[None])[0])

    @cached_property
    def slopes(self) -> Floats:
        """Return how much each term changes over a first step, here or else on average over the samples."""
        around = self.around
        here = np.hypot.reduce(self(around.origin)[1][self.pieces.leaders()] @ around.inverse, axis=1, initial=0.0)
        reach = np.linalg.norm(self.sites @ around.axes.T, axis=1).max() or 1.0
        slopes = np.maximum(here, 0.1 * self.spreads / reach)
        return np.where(slopes > 0, slopes, np.where(self.observed, np.abs(self.observed), 1.0))

    @property
    def scatter(self) -> float:
        """Return the variance of the data, which a plain cost does not have."""
        return 0.0

    @property
    def room(self) -> float:
        """Return what the margins inside the limits cost, which the search does not try to gain."""
        merit = self.state.merit
        return float(self.weighting[1:] @ merit.margins) if isinstance(merit, ExactPenalty) else 0.0

    def measure_errors(self) -> PrecisionErrors:
        return PrecisionErrors(self.state, self.weights)

    def error_at(self, nominal: float) -> float:
        """Return a precision's error in the cost's units. Until one is measured, it is a guess."""
        return self.errors(nominal) * (1 if self.errors.measured else self._first_error())

    @property
    def probe_levels(self) -> list[Level]:
        """Return the precisions at which to probe: this one, and the nearest coarser ones that the model knows."""
        return [self.levels[0], *sorted(self.levels[1:], key=lambda level: level.error)[: c.PROBE_LEVELS]]

    def offset_gap(self) -> float:
        """Return the gain that a constant error of this precision hides: none, since it moves no cost's optimum."""
        return 0.0

    def relative_error(self, nominal: float) -> float:
        return min(self.errors(nominal) / self.errors(self.state.level.error), 1e8)

    def mean_curvatures_in(self, around: Neighbourhood) -> Floats:
        """Return the mean curvature of each piece, in the coordinates of another neighbourhood.

        A region that follows the contours makes the curvature much the same in all directions.
        """
        turn = self.around.inverse @ around.axes
        hessians = self._chain(np.zeros(len(self._units)), self._hessians)
        return np.asarray(np.sum(hessians * (turn @ turn.T), axis=(1, 2)) / turn.shape[1])

    def step(self, reach: float = 1.0) -> Floats:
        """Return the best place within `reach` radii. Discrete variables are rounded, and the rest follow."""
        around = self.around
        u = best_step(self._limited, self.hessian(around.origin), *around.constraints, reach, self.pieces.costs)
        if not len(around.discrete):
            return u
        options = [around.centre.point, around.place(2 * u), around.place(u)]
        choices = {self.state.space.lattice.choice(point): around.locate(point) for point in options}
        return max((self._best_on_slice(each, reach) for each in choices.values()), key=self.decrease)

    def _best_on_slice(self, u: Floats, reach: float) -> Floats:
        """Return the best place within `reach` of u that has the same discrete values as u."""
        from scipy.linalg import null_space

        along, (normals, slack) = null_space(self.around.discrete), self.around.constraints
        if not along.size:
            return u

        def on_slice(v: Floats) -> tuple[Floats, Floats]:
            values, jacobian = self._limited(u + along @ v)
            return values, jacobian @ along

        hessian = along.T @ self.hessian(self.around.origin) @ along
        v = best_step(on_slice, hessian, normals @ along, np.maximum(slack - normals @ u, 0), reach, self.pieces.costs)
        return np.asarray(u + along @ v)

    def binding(self, u: Floats) -> Binding:
        """Return the first-order conditions at u. Keep their multipliers, by which the next fit weighs the limits."""
        from scipy.optimize import nnls

        (values, jacobian), (faces, slack), gradients = self._limited(u), self.around.constraints, self(u)[1]
        lengths, costs = np.hypot.reduce(gradients, axis=1, initial=0.0), self.pieces.costs
        limits = costs + ((values[costs:] > -c.ACTIVE) & (lengths[costs:] > 0)).nonzero()[0]
        normals = np.vstack([gradients[limits] / lengths[limits, None], faces[slack - faces @ u < c.ACTIVE]])
        fixed = self.around.discrete / np.linalg.norm(self.around.discrete, axis=1, keepdims=True)
        normals, multipliers = np.vstack([normals, fixed, -fixed]), np.zeros(len(values))
        leader, rivals = _leading(values[:costs], jacobian[:costs], normals)
        apart = np.hypot.reduce(jacobian[rivals] - jacobian[leader], axis=1, initial=0.0)
        normals = np.vstack([(jacobian[rivals] - jacobian[leader]) / apart[:, None], normals])  # a tie acts as a limit
        size = np.abs(jacobian[leader]).max() or 1.0
        normal_multipliers = lengths[:0]
        if len(normals):
            normal_multipliers = size * nnls(normals.T, -jacobian[leader] / size, maxiter=100 * len(normals))[0]
        held = np.append(rivals, limits)
        multipliers[held] = normal_multipliers[: len(held)] / np.append(apart, lengths[limits])
        multipliers[leader] = max(1 - multipliers[rivals].sum(), 0)
        self.multipliers, self.weighting = multipliers, np.append(1.0, self.pieces.total(multipliers)[1:])
        gradient = jacobian[leader] + normal_multipliers @ normals
        normal_multipliers[len(normals) - 2 * len(fixed) :] = np.inf
        return Binding(multipliers, normals, normal_multipliers, gradient)

    def _limited(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the pieces as the subproblem wants them: each limit with its margin, and in about radii."""
        values, jacobian = self(u)
        if isinstance(merit := self.state.merit, ExactPenalty):
            costs, limits = self.pieces.costs, self.pieces.owners[self.pieces.costs :] - 1
            units = merit.slopes[limits] * self.around.radius
            values[costs:] = (values[costs:] + merit.margins[limits]) / units
            jacobian[costs:] /= units[:, None]
        return values, jacobian

    def _columns_at(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the changes of the surrogate's columns from the centre to u, and their Jacobian."""
        values, jacobian = self.surrogate(u)
        return (values - self._base) * self._units, jacobian * self._units[:, None]

    def _to_pieces(self, changes: Floats) -> Floats:
        """Turn the columns' changes into the pieces', along the last axis. Here the columns are the pieces."""
        return changes

    def _chain(self, changes: Floats, of_columns: Floats) -> Floats:
        """Apply the chain rule at these changes: from the columns' derivatives, on the first axis, to the pieces'."""
        return of_columns

    def _columns(self, chosen: Indices, oversize: Floats, earlier: "LocalModel | None") -> Columns:
        """Return the columns to fit, and take over the last fit's multipliers.

        An idle term has as much say with many pieces as with one.
        """
        pieces, owners, of_terms = self.pieces, self.pieces.owners, self._nonzero_spreads
        self.multipliers, curvatures = np.zeros(len(owners)), np.zeros(len(owners))
        """The multiplier of each piece in the Lagrangian."""
        if earlier:
            np.add.at(self.multipliers, earlier.pieces.nearest_in(pieces), earlier.multipliers)
            curvatures = earlier.mean_curvatures_in(self.around)[pieces.nearest_in(earlier.pieces)]
        else:
            self.multipliers[pieces.leaders()[0]] = 1
        spreads = np.abs(pieces.changes / oversize[:, None]).max(axis=0)
        spreads = np.where(spreads > 0, spreads, of_terms[owners])
        idle = c.IDLE_WEIGHT * of_terms[0] / np.maximum(spreads, of_terms[owners])
        weights = np.maximum(self.multipliers, idle / np.sqrt(np.bincount(owners))[owners])
        unit = float(np.max(spreads * weights))
        return Columns(pieces.changes, unit / weights, curvatures, self.error / unit)

    @property
    def _nonzero_spreads(self) -> Floats:
        return np.where(self.spreads > 0, self.spreads, np.where(self.observed, np.abs(self.observed), 1.0))

    def _choose(self, errors: PrecisionErrors) -> Indices:
        """Return the indices of the samples to fit: the nearest, with a coarse one counting as far."""
        state, around, here = self.state, self.around, errors(self.state.level.error)
        by_setting = {
            setting.text: min(errors(level.error) / here, 1e8) if level.error >= state.level.error else 0
            for setting, level in state.levels.items()
        }
        relative = np.array([by_setting[sample.trial.setting.text] for sample in around.samples])
        chosen = np.argsort(around.distances**2 * np.sqrt(relative) + 1e-9 * relative, kind="stable")
        chosen = chosen[around.worked[chosen] & (relative[chosen] > 0)][: sites_for(len(around.origin))]
        return np.asarray(chosen[np.all([_is_ordinary(each) for each in self._sizes(chosen).T], axis=0)])

    def _oversize(self, chosen: Indices) -> Floats:
        """Return how much less closely each sample is fitted than those nearby."""
        return _oversize(self._sizes(chosen), nearest=2 * len(self.around.origin) + 2)

    def _sizes(self, chosen: Indices) -> Floats:
        """Return how far each term of these samples is from the centre's."""
        return np.asarray(np.abs(self.around.terms[chosen] - self.observed))

    def _number_levels(self, samples: list[Sample]) -> NDArray[np.intp]:
        numbers = {self.state.level.setting.text: 0}
        for sample in samples:
            if sample.trial.setting.text not in numbers:
                numbers[sample.trial.setting.text] = len(self.levels)
                self.levels.append(self.state.levels[sample.trial.setting])
        return np.array([numbers[sample.trial.setting.text] for sample in samples])

    def _first_error(self) -> float:
        state = self.state
        if state.level.setting == state.schedule.final:
            return 0.0
        return c.FIRST_ERROR * abs(float(self._terms_of(state.iterates[0])[0] - self.observed[0]))

    def _terms_of(self, sample: Sample) -> Floats:
        assert sample.outputs is not None
        return self.state.merit.terms(sample.outputs)


def _leading(values: Floats, gradients: Floats, normals: Floats) -> tuple[int, NDArray[np.intp]]:
    """Of the cost's pieces that tie for the top, return the one with the greatest multiplier, and the others."""
    from scipy.optimize import nnls

    leader = int(values.argmax())
    tied = (values[leader] - values <= c.ACTIVE * np.linalg.norm(gradients - gradients[leader], axis=1)).nonzero()[0]
    if len(tied) > 1:  # the shortest gradient that a mean of theirs and the normals can make
        columns = np.vstack([gradients[tied] / (np.abs(gradients[tied]).max() or 1.0), normals]).T
        adding_up = 1e3 * (np.arange(columns.shape[1]) < len(tied))
        wanted = np.append(np.zeros(len(columns)), 1e3)
        leader = int(
            tied[nnls(np.vstack([columns, adding_up]), wanted, maxiter=100 * len(adding_up))[0][: len(tied)].argmax()]
        )
    return leader, tied[np.any(gradients[tied] != gradients[leader], axis=1)]


def _oversize(changes: Floats, nearest: int) -> Floats:
    """Return a factor of at least one for each sample, by which its change is outsized. The first is the centre."""
    usual = np.median(np.abs(changes[1 : nearest + 1]), axis=0) if len(changes) > 1 else np.zeros(changes.shape[1])
    return np.asarray(
        np.max(np.abs(changes) / c.DOWNWEIGHT_RATIO / np.where(usual > 0, usual, np.inf), axis=1, initial=1.0)
    )


def _is_ordinary(sizes: Floats) -> NDArray[np.bool_]:
    return np.asarray(sizes / c.OUTLIER_RATIO <= np.median(sizes[sizes > 0]) if sizes.any() else sizes == 0)


def limited_step(model: LocalModel) -> Floats:
    """Return the best step within the limits, and adapt the penalty. Another sample may then become the best."""
    state, slopes, excess = model.state, model.slopes, model.observed[1:]
    if not isinstance(state.merit, ExactPenalty):
        state.merit = ExactPenalty(state.merit.goal)
    merit = state.merit

    inside = c.MARGIN * float(state.mesh.size)  # in first steps
    if accuracy := state.accuracy_at(model.observed[0]):  # the margin may cost a part of it
        pull = max(float(model.weighting[1:] @ slopes[1:]), slopes[0])
        inside = min(c.MARGIN, accuracy / (2 * c.SAFETY * pull))
    if merit.weight:
        slopes = np.append(slopes[0], merit.credible(slopes[1:], excess))
    near = excess + merit.margins + 2 * slopes[1:] * model.around.radius
    rescaled = merit.rescale(slopes[1:], inside * slopes[1:], near)

    # The weight must exceed the multipliers, and make a step towards the limits a decrease.
    step = model.step()
    model.binding(step)
    merit.weighting, change = model.weighting, model.changes(step[None])[0]
    needed = max(float(np.hypot.reduce(merit.weighting[1:] * merit.slopes)), slopes[0] / 4)
    if (restored := float(merit.violation(excess) - merit.violation(excess + change[1:]))) > 0:
        needed = max(needed, min(change[0] / restored, 1e3 * needed))
    if merit.reweigh(needed) or rescaled:
        state.rescore()
    return step
