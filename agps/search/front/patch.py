"""A Patch models the objectives and limits near one sample, from the samples of the whole front at all precisions."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from agps.problem.exact import Floats
from agps.problem.precision import Setting
from agps.search import constants as c
from agps.search.front.archive import Archive, Sample
from agps.search.model.neighbourhood import sites_for
from agps.search.model.pieces import Pieces
from agps.search.model.subproblem import best_step
from agps.search.model.surrogate import Data, Scales, Surrogate

Score = Callable[[Floats], tuple[float, Floats]]
"""A function from the objectives to a value to maximize, and its gradient."""


class Patch:
    def __init__(self, archive: Archive, centre: Sample, anchored: bool = True) -> None:
        """Fit the patch. An `anchored` one never promises more at its centre than was simulated there."""
        self.archive, self.centre, setting = archive, centre, centre.trial.setting
        n, m, self._origin = len(centre.z), archive.objectives, archive.sites(centre.z[None])[0]
        samples, sites, errors = self._nearest(setting)
        self._pieces = pieces = Pieces(centre.reading, [each.reading for each in samples])
        self._limits = pieces.owners >= m
        close = slice(2 * n + 3)
        usual = np.mean(np.abs(pieces.changes[close]), axis=0)
        oversize = np.max(
            np.abs(pieces.changes) / c.FRONT_TALL / np.where(usual > 0, usual, np.inf), axis=1, initial=1.0
        )
        spreads = np.abs(pieces.changes / oversize[:, None]).max(axis=0)
        idle = self._limits & (pieces.observed + pieces.changes[close].max(axis=0) < 0)
        crowd = np.sqrt(np.bincount(pieces.owners))[pieces.owners]
        self._units = np.where(spreads > 0, spreads, 1.0) * crowd / np.where(idle, c.FRONT_IDLE_WEIGHT, 1)
        kinds, levels = np.unique(errors, return_inverse=True)
        trust, error = 1 / np.maximum(errors, oversize), c.FRONT_GUESSED_ERROR / kinds[1] if len(kinds) > 1 else 0.0
        data = Data(sites, pieces.changes / self._units, errors, trust, levels, error, c.FRONT_SPAN)
        self.surrogate = Surrogate(data, np.zeros(len(spreads)), Scales())

        misses = (pieces.changes - self.surrogate.values(sites) * self._units)[levels == 0]
        offset = np.average(misses, axis=0, weights=trust[levels == 0] ** 2)
        self._base = pieces.observed + (np.maximum(offset, misses[0]) if anchored else offset)
        self._slopes = np.maximum(np.linalg.norm(self._at(centre.z)[1], axis=1), 1e-3 * self._units)
        scatter = np.sqrt(np.mean((misses[close] - offset) ** 2, axis=0))
        broken = np.clip(pieces.observed, 0, self._slopes * centre.radius / 10)
        self._margins = np.where(self._limits, scatter + c.FRONT_MARGIN * self._slopes * centre.radius + broken / 4, 0)
        failed = [each.z for each in archive.samples.values() if not each.outputs]
        self._failed, self._worked = np.reshape(failed, (-1, n)), np.array([each.z for each in samples])

    def terms(self, places: Floats) -> Floats:
        """Return a row for each place: the objectives, then each limit's excess."""
        return self._pieces.greatest(self.surrogate.values(self.sites(places)) * self._units + self._base)

    def standard_deviations(self, places: Floats) -> Floats:
        """Return a row for each place: the standard deviation of each term's forecast."""
        variances = self.surrogate.posterior(np.zeros(len(self._origin)), self.sites(places)).variances
        return np.outer(np.sqrt(variances), self._pieces.greatest(np.sqrt(self.surrogate.amplitudes) * self._units))

    def sites(self, places: Floats) -> Floats:
        return np.asarray(self.archive.sites(places) - self._origin)

    def outside(self, places: Floats) -> Floats:
        """Estimate how far each place is beyond the modelled limits: infinitely, if its nearest sample failed."""
        excess = self.surrogate.values(self.sites(places)) * self._units + self._base
        beyond = np.max((excess / self._slopes)[:, self._limits], axis=1, initial=0.0)
        return np.where(distance(places, self._failed) < distance(places, self._worked), np.inf, beyond)

    def step(self, start: Floats, radius: float, score: Score) -> Floats:
        """Return the best place within the radius. Discrete variables are rounded, and the rest follow."""
        lattice = self.archive.space.lattice
        z = self._best(start, radius, score, [axis for axis in range(len(start)) if axis not in lattice.unordered])
        if len(lattice.grid_spacing) > len(lattice.unordered) and (point := self.archive.place(z)):
            return self._best(point.floats(), radius, score, lattice.continuous)
        return z

    def _best(self, start: Floats, radius: float, score: Score, axes: list[int]) -> Floats:
        if not axes:
            return start
        along, owners, m = np.eye(len(start))[:, axes], self._pieces.owners, self.archive.objectives
        rivals = np.flatnonzero(~self._limits & (np.bincount(owners)[owners] > 1))
        owned, limits = [np.flatnonzero(owners == each) for each in range(m)], np.flatnonzero(self._limits)

        def terms(u: Floats) -> tuple[Floats, Floats]:
            """Return the costs, the excesses and their Jacobian. Each piece of a maximum gives a cost, as if it led."""
            values, jacobian = self._at(start + along @ u)
            jacobian, leaders = jacobian @ along, np.array([each[values[each].argmax()] for each in owned])
            value, gradient = score(values[leaders])
            costs, cost_gradients = np.array([-value]), -gradient[None] @ jacobian[leaders]
            if len(rivals):
                ahead, weights = leaders[owners[rivals]], -gradient[owners[rivals]]
                costs = costs + weights * (values[rivals] - values[ahead])
                cost_gradients = cost_gradients + weights[:, None] * (jacobian[rivals] - jacobian[ahead])
            excess = (values + self._margins)[limits] / self._slopes[limits]
            return np.append(costs, excess), np.vstack([cost_gradients, jacobian[limits] / self._slopes[limits, None]])

        normals, slack = self._constraints(start)
        hessian = np.zeros((len(axes), len(axes)))
        return np.asarray(start + along @ best_step(terms, hessian, normals @ along, slack, radius, len(rivals) or 1))

    def _at(self, z: Floats) -> tuple[Floats, Floats]:
        values, jacobian = self.surrogate(self.sites(z[None])[0])
        return values * self._units + self._base, jacobian[:, : len(z)] * self._units[:, None]

    def _constraints(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the faces of the feasible set, and a plane halfway to each of the nearest failed points."""
        region, away = self.archive.space.region, self._failed - z
        lengths = np.linalg.norm(away, axis=1)
        nearest = [index for index in np.argsort(lengths, kind="stable")[: 2 * len(z)] if lengths[index]]
        normals = np.vstack([region.normals, away[nearest] / lengths[nearest, None]])
        return normals, np.append(np.maximum(region.slack(z), 0), lengths[nearest] / 2)

    def _nearest(self, setting: Setting) -> tuple[list[Sample], Floats, Floats]:
        """Return the nearest samples, the centre first, with their sites and their precisions' relative errors."""
        archive = self.archive
        relative = {each.text: min(error / archive.errors[setting], 1e4) for each, error in archive.errors.items()}
        samples = [each for each in archive.samples.values() if each.outputs and relative[each.trial.setting.text] >= 1]
        sites = self.sites(np.array([each.z for each in samples]))
        errors = np.array([relative[each.trial.setting.text] for each in samples])
        count = min(sites_for(len(self._origin)), max(c.FRONT_MOST_SITES, 3 * len(self._origin)))
        chosen: NDArray[np.intp] = np.lexsort([errors, np.sum(sites**2, axis=1) * np.where(errors > 1, 2, 1)])[:count]
        return [samples[index] for index in chosen], sites[chosen], errors[chosen]


def distance(places: Floats, others: Floats) -> Floats:
    """Return the distance from each place to the nearest of the others."""
    return np.asarray(np.linalg.norm(places[:, None] - others, axis=2).min(axis=1, initial=np.inf))
