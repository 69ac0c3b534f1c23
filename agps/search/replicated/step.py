"""This module finds the regression's least mean cost within the limits, and how much more there may be to gain."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps.problem.coordinates.region import nonnegative_fit
from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.model.subproblem import best_step
from agps.search.replicated.regression import TINY, Regression

DRAWS = 400  # of the gradient, from which a quantile of the gap is taken


class Step(NamedTuple):
    """A Step is the end of a move from an anchor along the free coordinates, with the regression's view of it."""

    violation: float  # of the limits with their margins, in radii
    cost: float
    place: Floats
    free: NDArray[np.intp]
    multipliers: Floats  # of the terms in the Lagrangian
    holding: Floats  # the normals of the limits and faces that surely hold it back, over the free coordinates


class Stepper:
    def __init__(self, model: Regression, multipliers: Floats, margins: Floats, normals: Floats, slack: Floats) -> None:
        """Set up with the last step's `multipliers`, a margin for each term, and the faces normals · u <= slack."""
        self._model, self._normals, self._slack, self._margins = model, normals, slack, margins
        self._coefficients = np.array([term.coefficients for term in model.terms])
        self._hessians = np.array([model.hessian(each) for each in self._coefficients])
        self._multipliers = multipliers

    def lagrangian(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """Return the Lagrangian's coefficients and their covariance. The terms' errors are taken to be independent."""
        pairs = zip(multipliers, self._model.terms, strict=True)
        covariance = np.sum([weight**2 * term.covariance for weight, term in pairs if weight], axis=0)
        return multipliers @ self._coefficients, covariance

    def step(self, anchor: Floats, free: NDArray[np.intp]) -> Step:
        """Return the best step from the anchor. The curvature is raised by its standard error, so noise shortens it."""
        model, grid = self._model, np.ix_(free, free)
        values = self._coefficients @ model.features(anchor) + self._margins
        all_gradients = self._coefficients @ model.gradient_features(anchor).T
        gradients, hessians = all_gradients[:, free], np.array([each[grid] for each in self._hessians])
        curvatures, errors, axes = self._curvatures(self._multipliers, free)
        convex = (axes * np.hypot(np.maximum(curvatures, 0), c.BLOCK_CAUTION * errors)) @ axes.T
        hessians[0] += convex - (axes * curvatures) @ axes.T
        units = np.append(1, np.linalg.norm(all_gradients[1:], axis=1) + self._margins[1:] + TINY)

        def terms(s: Floats) -> tuple[Floats, Floats]:
            return (values + (gradients + hessians @ s / 2) @ s) / units, (gradients + hessians @ s) / units[:, None]

        lengths = np.linalg.norm(self._normals[:, free], axis=1)
        faces = self._normals[:, free][lengths > 0] / lengths[lengths > 0, None]
        room = np.maximum(self._slack - self._normals @ anchor, 0)[lengths > 0] / lengths[lengths > 0]
        normals = np.vstack([faces, np.eye(len(free)), -np.eye(len(free))])
        slack = np.append(c.BLOCK_APPROACH * room, np.full(2 * len(free), c.BLOCK_REACH))
        s = -np.linalg.solve(convex, gradients[0])
        if len(free) and (np.any(normals @ s > slack) or np.any(terms(s)[0][1:] > 0)):
            s = best_step(terms, convex, normals, slack, c.BLOCK_REACH * np.sqrt(len(free)))
        place, (reached, jacobian) = anchor.copy(), terms(s)
        place[free] += s
        violation = float(np.maximum(reached[1:] - 1e-3, 0).sum())
        multipliers, holding = self._held(place, free, reached, jacobian, faces[faces @ s > slack[: len(faces)] - 1e-3])
        return Step(violation, reached[0], place, free, multipliers / units, holding)

    def gap(self, step: Step, confidence: float) -> tuple[float, float]:
        """Return how much better a point within reach may be: the median, and the quantile at this confidence.

        Each draw of the gradient g gives Σ g² / 2h along the axes of the curvature h, which is lowered by its error.
        """
        from scipy.linalg import null_space

        coefficients, covariance = self.lagrangian(step.multipliers)
        curvatures, errors, axes = self._curvatures(step.multipliers, step.free)
        along = null_space(step.holding) if len(step.holding) else np.eye(len(step.free))
        flattest, turn = np.linalg.eigh(along.T @ (axes * (curvatures - errors)) @ axes.T @ along)
        features = (along @ turn).T @ self._model.gradient_features(step.place)[step.free]
        variances, modes = np.linalg.eigh(features @ covariance @ features.T)
        draws = np.random.default_rng(0).normal(size=(DRAWS, len(flattest))) * np.sqrt(np.abs(variances)) @ modes.T
        slopes, flattest = np.abs(features @ coefficients + draws), np.maximum(flattest, TINY)
        moves = np.minimum(slopes / flattest, 2 * c.BLOCK_REACH)
        gains = np.sum(moves * (slopes - flattest * moves / 2), axis=1) + step.multipliers @ self._margins
        middle, most = np.quantile(gains + self._to_the_faces(step, coefficients), [0.5, confidence])
        return float(middle), float(most)

    def violation(self, step: Step, nearest: Step) -> float:
        """Return a step's violation, for ranking.

        While no step meets the limits, it is that of the `nearest` step, unless it is surely greater.
        """
        change = self._model.features(step.place) - self._model.features(nearest.place)
        errors = np.sqrt([abs(change @ term.covariance @ change) for term in self._model.terms[1:]])
        excesses = (self._coefficients @ self._model.features(step.place) + self._margins)[1:]
        is_worse = np.any((self._coefficients[1:] @ change > errors + c.ACTIVE * excesses) & (excesses > 0))
        return step.violation if is_worse or not nearest.violation else nearest.violation

    def lead(self, best: Step, other: Step) -> tuple[float, float]:
        """Return by how much the best step beats another, and the standard error of that.

        A limit decides before the cost.
        """
        features = self._model.features(other.place)
        if other.violation > best.violation:
            excesses = (self._coefficients @ features + self._margins)[1:]
            errors = np.sqrt([features @ term.covariance @ features for term in self._model.terms[1:]]) + TINY
            if np.max(excesses / errors) > c.SIGNIFICANT:
                return np.inf, 0.0
        change = features - self._model.features(best.place)
        return other.cost - best.cost, float(np.sqrt(abs(change @ self.lagrangian(best.multipliers)[1] @ change)))

    def _to_the_faces(self, step: Step, coefficients: Floats) -> float:
        """Return what the rest of the way gains, since a step stops short of a face."""
        gradient = (self._model.gradient_features(step.place) @ coefficients)[step.free]
        normals, slack = self._normals[:, step.free], self._slack - self._normals @ step.place
        lengths = np.linalg.norm(normals, axis=1) + TINY
        held = np.max(normals / lengths[:, None] @ step.holding.T, axis=1, initial=0) > 1 - 1e-9
        return float(np.sum(np.abs(normals[held] @ gradient) * np.maximum(slack[held], 0) / lengths[held] ** 2))

    def _curvatures(self, multipliers: Floats, free: NDArray[np.intp]) -> tuple[Floats, Floats, Floats]:
        """Return the Lagrangian's principal curvatures, their standard errors, and their axes."""
        coefficients, covariance = self.lagrangian(multipliers)
        curvatures, axes = np.linalg.eigh(self._model.hessian(coefficients)[np.ix_(free, free)])
        return curvatures, np.sqrt(covariance.diagonal()[1 + self._model.size + free]) @ axes**2 + TINY, axes

    def _held(
        self, place: Floats, free: NDArray[np.intp], reached: Floats, jacobian: Floats, faces: Floats
    ) -> tuple[Floats, Floats]:
        """Return the multipliers, by non-negative least squares, and the normals that surely hold the step back."""
        multipliers, active = np.eye(len(reached))[0], 1 + np.flatnonzero(reached[1:] > -1e-2)
        normals = np.vstack([jacobian[active], faces])
        if not normals.size:
            return multipliers, np.zeros((0, len(free)))
        weights = nonnegative_fit(normals.T, -jacobian[0], 50 * len(normals) + 100)[0]
        multipliers[active] = np.where(
            reached[active] > 1e-2, np.linalg.norm(jacobian[0]) + TINY, weights[: len(active)]
        )
        lengths = np.linalg.norm(normals, axis=1) + TINY
        features = normals / lengths[:, None] @ self._model.gradient_features(place)[free]
        errors = np.sqrt(np.abs(np.sum(features @ self._model.terms[0].covariance * features, axis=1)))
        return multipliers, (normals / lengths[:, None])[weights * lengths > errors]
