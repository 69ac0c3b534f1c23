"""This module holds the checks that a stop on the accuracy rests on, beside the model's own estimate of the gap.

Coarse samples may have given the model a wrong gradient, or too much curvature in a flat direction. So every gain of
more than the accuracy must be followed by a failed poll, and the model's forecasts must come true at the final
precision, or at one whose measured error is too small to matter.

A Gauss-Newton model needs no poll and only one forecast, which may be that of a step: its curvature follows from its
Jacobian, and each sample checks that on all the residuals.
"""

import math
from collections.abc import Iterator

import numpy as np

from agps.problem.aim import Accuracy
from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.model.assessment import Assessment
from agps.search.model.gap import GapEstimate
from agps.search.state import Level, Sample


class AccuracyChecks:
    def __init__(self, accuracy: Accuracy | None) -> None:
        self.accuracy = accuracy
        self.rounds = 0.0
        """The rounds that were spent on tests."""
        self._tests: list[tuple[Level, float]] = []  # with the gap that each has measured
        self._progress_at_poll = self._progress_at_wrong_constraint = -math.inf

    def is_against(self, gap: GapEstimate, progress: float, accuracy: float) -> bool:
        """Tell whether the model has forfeited its claim, so that the run goes on as if it had no accuracy.

        Its tests may keep failing. Or the cost fell off a constraint that it held to be active, and the search has not
        followed that slope far: it may be stuck at the mouth of a narrow valley.
        """
        state = gap.model.state
        stuck = state.level.setting == state.schedule.final and progress < self._progress_at_wrong_constraint + accuracy
        return stuck or self.rounds > c.MOST_TESTS * (len(gap.step) + 2)

    def needs_a_test(self, now: Assessment) -> bool:
        """Tell whether the tests fail to show a gap under the accuracy.

        Each is the gap times a χ² variable, so they add up.

        The model learns from every test, and after n + 1 of them it owes nothing to its errors before.
        """
        from scipy.special import chdtri

        if not now.is_as_good_as_final(now.model.state.level):
            return False
        gaps = [gap for _, gap in self._tests[-len(now.gap.step) - 1 :]]
        if len(gaps) < (1 if now.model.is_gauss_newton else c.TESTS):
            return True
        return not sum(gaps) < now.accuracy * chdtri(len(gaps), 1 - c.TEST_RISK)

    def needs_a_poll(self, now: Assessment) -> bool:
        """Tell whether a gain calls for a poll here: at the first precision to resolve the accuracy, or a cheap one."""
        gained = now.correction.progress - self._progress_at_poll
        if now.model.is_gauss_newton:
            return False
        if now.accuracy:
            return gained > now.accuracy and resolves_the_accuracy(now)
        around = now.model.around  # beside failed points, the model may have given up too soon
        is_worthwhile = now.price < c.CHEAP or (bool(now.ahead) and not around.worked[around.near].all())
        return is_worthwhile and gained > c.NOISE_MARGIN / 2 * max(now.negligible, now.gap.noise)

    def enter_failed_poll(self, now: Assessment) -> None:
        if not now.accuracy or resolves_the_accuracy(now):
            self._progress_at_poll = now.correction.progress

    def enter_wrong_constraint(self, now: Assessment) -> None:
        self._progress_at_wrong_constraint = now.correction.progress

    def enter_fit(self, now: Assessment) -> None:
        """Drop the tests that no longer count: the model has changed its mind, or their precision is too coarse."""
        self._tests = [test for test in self._tests if now.here <= now.accuracy and now.is_as_good_as_final(test[0])]

    def enter_test(self, gap: GapEstimate, sample: Sample, rise: float) -> None:
        """Record the gap that a test has measured.

        In coordinates where the Hessian is I, a test is √(2·rise) away, and an error g of the gradient hides |g|² / 2.
        Along a random direction it makes the forecast miss by √(2·rise / n) |g| on average.
        """
        level = gap.model.state.levels[sample.trial.setting]
        self._tests.append((level, len(gap.step) * _miss(gap, sample) ** 2 / (4 * rise)))

    def enter_probe(self, now: Assessment, sample: Sample) -> None:
        """Count a probe as a test if its forecast rise is about as large. It too lies where the model is unsure."""
        model = now.model
        if now.accuracy and now.is_as_good_as_final(model.state.levels[sample.trial.setting]):
            rise = now.gap.decrease - model.decrease(model.around.locate(sample.point))
            if 2 * rise > rise_of_a_test(now):
                self.enter_test(now.gap, sample, rise)

    def enter_step(self, then: Assessment, sample: Sample) -> None:
        """Count a fit's step as a test: it checks a Jacobian, perhaps a coarser one, on this precision's residuals."""
        model = then.model
        if model.is_gauss_newton and then.is_as_good_as_final(model.state.levels[sample.trial.setting]):
            gain = model.decrease(model.around.locate(sample.point))
            if gain > then.accuracy / c.LEAST_GAIN > 0:
                self.enter_test(then.gap, sample, gain)


def resolves_the_accuracy(now: Assessment) -> bool:
    return not now.ahead or max(c.NOISE_MARGIN / 2 * now.gap.noise, now.gap.bias) < now.accuracy


def rise_of_a_test(now: Assessment) -> float:
    """Return the rise of the cost at which to test, which is large enough for noise alone not to fail the test."""
    noise = min(now.gap.noise * now.model.relative_error(now.model.state.level.error) / now.accuracy, c.MOST_MISFIT)
    return now.accuracy * max(c.TEST_RISE, c.TEST_OVER_NOISE * len(now.gap.step) * noise**2)


def least_sure_places(gap: GapEstimate, rise: float, pending: Floats, random: np.random.Generator) -> Iterator[Floats]:
    """Yield the places with this expected rise whose forecast is least sure, given the pending and earlier ones."""
    around, axes = gap.model.around, _contour_axes(gap, rise)
    if not axes.size:
        return
    ways = random.normal(size=(min(c.TEST_OPTIONS * axes.shape[1], c.MAX_SITES), axes.shape[1]))
    ways = ways / np.linalg.norm(ways, axis=1, keepdims=True) @ axes.T
    ways *= np.minimum(1, c.LONGEST_MOVE / np.linalg.norm(ways @ around.axes.T, axis=1, keepdims=True))
    places = np.array([*pending, *(around.project(sign * way) for way in ways for sign in (1, -1))])
    if not gap.model.pieces.are_terms:  # another piece may take the lead on the way, and rise far more steeply
        rises = gap.model.changes(places[len(pending) :]) @ gap.model.weighting
        places[len(pending) :] *= (2 * rise / np.maximum(rises, 2 * rise))[:, None]
    joint, chances = gap.model.surrogate.posterior(gap.step, places), around.chance_of_success(places)
    for turn in range(len(pending) + 2 * axes.shape[1]):
        chosen = turn
        if turn >= len(pending):
            yield places[chosen := int(np.argmax(joint.variances * chances))]
        joint.condition_on(chosen, gap.model.surrogate.nugget)
        chances[chosen] = 0


def face_places(now: Assessment) -> list[Floats]:
    """Return a place just inside each constraint that the model holds to be active. If it is not, the cost falls."""
    normals, multipliers = now.gap.binding.normals[now.gap.firm], now.gap.binding.normal_multipliers[now.gap.firm]
    scale = now.accuracy or now.gap.curvature * (now.poll_radius / now.model.around.radius) ** 2 / 2
    ways = -np.linalg.pinv(normals).T * (c.FACE_RISE * scale / multipliers[:, None])
    return [now.model.around.project(u / max(1.0, float(np.linalg.norm(u)))) for u in ways[np.isfinite(multipliers)]]


def _contour_axes(gap: GapEstimate, rise: float) -> Floats:
    """Return columns along which the model rises by about `rise`: by its curvature, or off an active constraint."""
    held = np.isfinite(gap.binding.normal_multipliers) & gap.firm
    normals, slopes = gap.binding.normals[held], gap.binding.normal_multipliers[held] / rise
    curvatures = np.maximum(np.abs(np.sum(gap.free * (gap.hessian @ gap.free), axis=0)), gap.curvatures * gap.deviation)
    form = (gap.free * curvatures / (2 * rise)) @ gap.free.T + (normals.T * slopes**2) @ normals
    values, directions = np.linalg.eigh(form)
    kept = values > 1e-12 * values.max(initial=0)
    return np.asarray(directions[:, kept] / np.sqrt(values[kept]))


def _miss(gap: GapEstimate, sample: Sample) -> float:
    """Return the miss of the Lagrangian's forecast, beyond the usual miss of the near samples at this precision."""
    if sample.outputs is None:
        return math.inf
    model, around = gap.model, gap.model.around
    known = around.near & around.worked
    places = np.vstack([around.locate(sample.point), around.sites[known]])
    terms = np.vstack([model.state.merit.terms(sample.outputs), around.terms[known]])
    misses = (terms - model.changes(places)) @ model.weighting
    return float(misses[0] - np.median(misses[1:]))
