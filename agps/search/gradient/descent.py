"""A Descent goes from one start, with its discrete variables fixed, up the ladder of precisions.

A finer precision is simulated only to correct a cheaper one, on which the steps are then taken. Where such a step
fails at the finer precision, the cheaper one is given up for the next.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.search import constants as c
from agps.search.gradient.audit import Audit
from agps.search.gradient.comparison import Comparison, gross_errors
from agps.search.gradient.course import Course, Slice
from agps.search.gradient.curvature import Curvature
from agps.search.gradient.step import Step, best_step
from agps.search.gradient.terms import Point
from agps.search.protocol import Iterate, Status, Steps


class Outcome(NamedTuple):
    """An Outcome says where the steps at one precision have ended."""

    point: Point
    step: Step | None  # the next one. None: the limits cannot be approached
    left: float  # an estimate of what is left to gain. Infinite: the steps have stalled


class Progress:
    """A Progress records what the steps at one precision have gained, and the signs that they have stalled."""

    def __init__(self) -> None:
        self.gains: list[float] = []
        self.contradictions = 0
        """The number of steps in a row whose gain the gradients confirm in hindsight, and the values deny."""
        self.idle, self.promised = 0, math.inf
        """The steps since the values last fell by enough, and the median gain that was expected of them."""
        self.lost = 0.0
        """How far the values are above their least so far."""
        self._expected: list[float] = []
        self._since = 0.0  # what the values have gained over those steps

    def note(self, gain: float, tried: tuple[float, float], expected: float, enough: float) -> None:
        seen, smooth = tried
        self.gains.append(max(gain, 0))
        self.contradictions = (
            self.contradictions + 1 if gain < c.POOR_RATIO * smooth and smooth > c.GOOD_RATIO * expected > 0 else 0
        )
        if gain > 0:
            self.lost, self._since = max(self.lost - seen, 0), self._since + seen
        self._expected.append(expected)
        self.idle, self.promised = len(self._expected), float(np.median(self._expected))
        if self._since > enough:
            self.idle, self._expected, self._since = 0, [], 0.0


class Descent:
    here: Point
    """The best point at the precision that it has reached."""

    def __init__(self, course: Course, start: Vector, number: int = 0, like: "Descent | None" = None) -> None:
        """Set up a descent, which begins with the curvature of the descent `like`, if that is given."""
        self.course, self.part, self.number = course, Slice(course, start), number
        self.rung = -1
        self.status: Status | None = None
        self.left: float | None = None
        self.last_step: Step | None = None
        self.comparison: Comparison | None = None
        """The comparison that has shown the gradients to be wrong or inexact."""
        self.expected = math.inf, math.inf
        """The violation and the cost at `next_z`."""
        self.next_z, self._working, self._radius = self.part.origin, 0, 1.0
        self._reach = 1.0  # how far from `here` a corrected precision is followed
        self.curvature: Curvature = copy.deepcopy(like.curvature) if like else Curvature(len(self.next_z))
        self._prices = np.zeros(len(course.goal.limits))
        self._noise = 0.0  # of the final precision's values, once steps have stalled there
        self._latest: Step | None = None  # that was worked out, taken or not
        self._first_cost = math.nan
        self._error: float | None = None
        self._feasible: Point | None = None  # the best such point at the final precision

    @property
    def is_final(self) -> bool:
        return self.rung == len(self.course.ladder) - 1

    def begin(self) -> Steps[None]:
        if (point := (yield from self.part.simulate(self.next_z, 0))) is None:
            self.status = Status.START_FAILED
            return
        self.here, self.rung, self._first_cost = point, 0, float(point.tops()[0])
        self.expected = self.course.goal.rank(point.outputs)
        if not self.curvature.pairs:  # so that the first step is as long as the user's
            self.curvature = Curvature(len(point.z), float(np.abs(point.pieces[1][0]).max()) or 1.0)

    def climb(self) -> Steps[None]:
        """Go on to the next precision. If the simulation fails there, back off towards the start."""
        back = (self.part.within(self.here.z, share * (self.part.origin - self.here.z)) for share in c.BACKING_OFF)
        for z in (self.next_z, self.here.z, *back):
            if point := (yield from self.part.simulate(z, self.rung + 1)):
                self.rung, self.left, self._radius = self.rung + 1, None, max(self._radius, 1.0)
                self._error = self.course.error
                self._move_to(point)
                return
        self.status = Status.PRECISION_FAILED

    def settle(self) -> Steps[None]:
        """Descend as far as this precision is worth. At the final one, end with a status."""
        self.status, changes = None, list[float]()  # that the repairs have made
        while True:
            _, step, left = yield from self._descend()
            self.last_step, self.left = step, left if left < math.inf else None
            if not self.is_final:
                return
            if self.course.goal.violation(self.here.outputs) or step is None:
                yield from self._give_up()
                return
            hessian = self._hessian(self.here, self.curvature.usual)
            audit = Audit(self.part, step._replace(origin=self.here), hessian, self.tolerance(self.here))
            is_sound = yield from audit.passes(self.rung if self.course.repairs else self._working)
            if lower := (yield from audit.lower_point(self.curvature)):
                self._learn(audit.step, lower)
                self._move_to(lower)
            elif not is_sound and audit.noise and self._accept_noise(max(audit.noise, self._noise)):
                continue  # the moves grow with the tolerance, until they rise above the noise
            elif is_sound is False and not audit.noise:
                before = self.course.repairs.get(self.here.counts, 0)
                self.comparison = yield from audit.repair()
                self.here = (yield from self.part.simulate(self.here.z, self.rung)) or self.here
                changes.append(float(np.linalg.norm(self.course.repairs[self.here.counts] - before)))
                if self.comparison.has_a_gap or (len(changes) > 2 and changes[-1] > c.SETTLING * changes[-2]):
                    break
            elif is_sound and self.left is None and self._working < self.rung:
                self._working += 1
            else:
                success = Status.ACCURACY_MET if self.course.state.aim.accuracy else Status.STATIONARY
                self.status = success if is_sound and self.left is not None else Status.STALLED
                return
        self.status, self.left = Status.GRADIENT_WRONG, None

    def _give_up(self) -> Steps[None]:
        """End where no step approaches the limits. A wrong gradient leads there too, even from a feasible point."""
        if self._feasible:
            self._move_to(self._feasible)
        found = yield from gross_errors(self.part, self.here, self.rung)
        self.comparison, self.left = found or self.comparison, None
        is_infeasible = self.course.goal.violation(self.here.outputs) > 0
        self.status = Status.GRADIENT_WRONG if found else Status.INFEASIBLE if is_infeasible else Status.STALLED

    def tolerance(self, point: Point) -> float:
        """Return the accuracy, or else the final precision's own error, or else what the last step size resolves."""
        state, cost = self.course.state, float(point.tops()[0])
        if state.aim.accuracy:
            return state.accuracy_at(cost) or 1e-300
        resolved = max(self.curvature.least * state.schedule.last_mesh_size**2 / 2, 1e-12 * abs(cost), 1e-100)
        if len(self.course.ladder) > 1:
            error = c.FIRST_ERROR * abs(self._first_cost - cost) if self._error is None else self._error
            resolved = min(resolved, error) if state.schedule.has_tol else max(error, resolved * 1e-4)
        return max(resolved, self._noise)

    def _descend(self) -> Steps[Outcome]:
        """Descend by rounds on the working precision, corrected at `here`, or else directly."""
        ladder = self.course.ladder
        while True:
            if c.LEAST_GRADIENT_SAVING * ladder[self._working].price > ladder[self.rung].price:
                self._working = self.rung
                outcome = yield from self._iterate(self.here, None)
                self.next_z, self.expected = self.here.z, self.course.goal.rank(self.here.outputs)
                self._working += outcome.left == math.inf and not self.is_final
                return outcome
            here, coarse = self.here, (yield from self.part.simulate(self.here.z, self._working))
            if coarse is None or coarse.counts != here.counts:
                self._working += 1
                continue
            outcome = yield from self._iterate(here, partial(Point.corrected, fine=here, coarse=coarse))
            if outcome.step is None or (outcome.left == math.inf and not self.course.repairs):
                self._working += 1
                continue
            step, tolerance = outcome.step, self.tolerance(here)
            gain = step.merit(here.tops()) - step.merit(outcome.point.tops())
            self.next_z, self.expected = outcome.point.z, (0, float(outcome.point.tops()[0]))
            left = c.COARSE_SAFETY * max(gain, 0) + outcome.left
            if self.is_final and left < tolerance and not self.course.goal.violation(here.outputs):
                self.next_z, self.expected = here.z, self.course.goal.rank(here.outputs)
                return outcome._replace(left=left)
            if not self.is_final and gain < tolerance:
                return outcome
            point = yield from self.part.simulate(self.next_z, self.rung)
            won = step.merit(here.tops()) - step.merit(point.tops()) if point else -math.inf
            if point and point.counts == here.counts:
                self._learn(step._replace(origin=here), point)
            if point and won > 0:
                self._move_to(point)
            is_confirmed = won > c.CORRECTED_RATIO * gain > 0 and outcome.left < math.inf
            if self.course.repairs and not is_confirmed:  # the repair held only near its own place, and is due again
                return outcome._replace(left=math.inf)
            self._reach = 2 * self._reach if won > c.GOOD_RATIO * gain else 1.0
            self._working += not is_confirmed

    def _iterate(self, point: Point, correct: Callable[[Point], Point] | None) -> Steps[Outcome]:
        """Take steps until little is left to gain. For a claim, that must hold with a far smaller curvature too."""
        first, curvature, progress = point, self.curvature, Progress()
        while True:
            tolerance, radius = self.tolerance(point), self._radius
            if (step := self._step(point, curvature.usual, radius)) is None:
                return Outcome(point, None, math.inf)
            won = step.merit(first.tops()) - step.merit(point.tops()) if correct else 0.0
            is_claim = self.is_final and c.COARSE_SAFETY * won < tolerance
            enough = tolerance * (c.CLAIM_SHARE if is_claim else c.PASSING_SHARE)
            window = max(c.GAIN_WINDOW, round(is_claim * c.STEPS_A_DECADE * math.log10(curvature.spread)))
            may_end, is_probe = correct or not is_claim or not self.course.goal.violation(point.outputs), False
            if step.gain() < enough and may_end:
                flat = curvature.least / c.CURVATURE_SAFETY if is_claim else curvature.usual
                wide, recent = self._step(point, flat, max(radius, c.REACH)) or step, sum(progress.gains[-window:])
                if abs(wide.gain()) <= c.NEGLIGIBLE * enough:  # a further step would be too short to test anything
                    return Outcome(point, step, wide.left)
                if abs(wide.gain()) + recent < enough and (curvature.pairs or point.is_fit):
                    return Outcome(point, step, wide.left + recent)
                if is_probe := is_claim and wide.gain() > c.PROBE_RATIO * step.gain():
                    step = self._step(point, flat, radius) or step
            if correct and not is_claim and np.abs(point.z - first.z).max() > self._reach:
                return Outcome(point, step, tolerance)
            is_idle = progress.idle > c.PATIENCE + 2 * window
            if is_idle or progress.contradictions > 1 or radius < 1e-13:
                self._radius = 1.0
                is_flat = is_idle and may_end and progress.promised < tolerance / 2  # as where the gradients are noisy
                return Outcome(point, step, max(progress.promised, enough) if is_flat else math.inf)
            share, other, gain, tried = yield from self._try(step, correct, tolerance, tolerance - progress.lost)
            length, expected = share * float(np.abs(step.move).max()), step.gain(share)
            progress.note(gain, tried, expected, enough)
            if other and gain > 0:
                point = other
                if not correct:
                    self._move_to(point)
            if gain > c.GOOD_RATIO * expected:
                self._radius = min(max(radius, 2 * length), c.MAX_RADIUS)
            elif gain < c.POOR_RATIO * expected and not (is_probe and other and length < radius / 2):
                self._radius = length / (2 if other else 4)
            if (
                progress.contradictions > 1
                and self.is_final
                and not correct
                and self._accept_noise(tried[1] - tried[0])
            ):
                progress, self._radius = Progress(), 4 * radius

    def _accept_noise(self, miss: float) -> bool:
        """Tell whether a slight noise, as from few digits, now sets the tolerance. It never does with an accuracy."""
        noise, most = c.NOISE_SIGMAS * miss, c.FIRST_ERROR * abs(self._first_cost - self.here.tops()[0])
        if is_accepted := not self.course.state.aim.accuracy and 2 * self._noise < noise < most:
            self._noise = noise
        return is_accepted

    def _try(
        self, step: Step, correct: Callable[[Point], Point] | None, tolerance: float, credit: float
    ) -> Steps[tuple[float, Point | None, float, tuple[float, float]]]:
        """Try a step. Return the share taken, the point, its gain, and the gains by values and by gradients.

        Spare workers try shorter moves, which serve if it fails. A gain too small for the values to show goes by the
        gradients, as long as the values lose less than the credit.
        """
        state, part, rung = self.course.state, self.part, self._working
        shares = c.STEP_SHARES[: state.workers if state.speculating else 1]
        places = [part.within(step.origin.z, share * step.move) for share in shares]
        for at, share in enumerate(shares):
            point = yield from part.simulate(places[at], rung, [part.trial(each, rung) for each in places[at + 1 :]])
            point = correct(point) if point and correct else point
            seen, smooth = step.gains(point) if point else (-math.inf, -math.inf)
            gain = smooth if -credit < seen < tolerance and abs(smooth) < tolerance else seen
            is_wild = gain < -c.WILD * abs(step.gain(share)) - tolerance and abs(gain - smooth) > -gain / 2
            if point and point.counts == step.origin.counts and not is_wild:
                self._learn(step, point)
            if gain > 0:
                break
        return share, point, gain, (seen, smooth)

    def _step(self, point: Point, unexplored: float, radius: float) -> Step | None:
        """Return the best step, aimed so far inside the limits that this costs a small share of the tolerance."""
        slopes = np.bincount(point.groups, np.linalg.norm(point.pieces[1], axis=1))[1:] / np.maximum(
            point.counts[1:], 1
        )
        affordable = (
            c.MARGIN_SHARE * self.tolerance(point) / np.maximum(self._prices * np.count_nonzero(self._prices), 1e-300)
        )
        margins = self.course.state.merit.within_bands(np.minimum(affordable, c.WIDEST_MARGIN * slopes))
        hessian = self._hessian(point, unexplored)
        hessian.flat[:: len(hessian) + 1] += c.FLATTEST * np.abs(point.pieces[1][0]).max() / max(radius, c.REACH)
        step = best_step(self.part, point, hessian, radius, margins, self._latest)
        self._latest = step
        self._prices = np.where(step.prices > 0, step.prices, self._prices) if step else self._prices
        return step

    def _hessian(self, point: Point, unexplored: float) -> Floats:
        """Return the Lagrangian's Hessian. For a fit's cost it is Gauss and Newton's, which needs no secant pairs."""
        if not point.is_fit:
            return self.curvature.matrix(unexplored)
        jacobian = point.jacobian[: point.counts[0]]
        hessian: Floats = 2 * jacobian.T @ jacobian
        hessian += np.diag(1e-12 * hessian.diagonal() + 1e-20 * hessian.max() + 1e-200)
        return hessian + self.curvature.matrix(unexplored) if self.curvature.pairs else hessian

    def _learn(self, step: Step, point: Point) -> None:
        if point.is_fit:  # only the limits have a curvature that the residuals do not give
            step = step._replace(weights=np.append(0, step.weights[1:]))
        if step.weights.any():
            self.curvature.learn(point.z - step.origin.z, step.change(point))

    def _move_to(self, point: Point) -> None:
        self.here, size = point, self.course.ladder[self.rung].mesh_size
        if self.is_final and not self.course.goal.violation(point.outputs):
            self._feasible = min(point, self._feasible or point, key=lambda each: each.tops()[0])
        self.course.reports.append(
            Iterate(point.trial, point.outputs, size, "global", False, False, self.left, None, self.number)
        )
