"""This module tests the gradients at an answer before any claim, and repairs them if they fail."""

import math

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.gradient.comparison import Comparison, compare, random_move
from agps.search.gradient.course import Slice
from agps.search.gradient.curvature import Curvature
from agps.search.gradient.step import Step
from agps.search.gradient.terms import Point
from agps.search.protocol import Steps


class Audit:
    """An Audit measures, by random moves, how much gain an error of the gradient may hide.

    Where the Hessian is I, an error e hides a gain of |e|² / 2. It makes a random move of length a along each axis miss
    by a |e| on average. So each move gives that gain times a χ² variable, however many variables there are.
    """

    def __init__(self, part: Slice, step: Step, hessian: Floats, tolerance: float) -> None:
        """Prepare to audit the answer, which is the step's origin, at the final precision."""
        self.step, self._part, self._hessian, self._tolerance = step, part, hessian, tolerance
        self._here, self._final = step.origin, len(part.course.ladder) - 1
        self._length = math.sqrt(2 * c.AUDIT_RISE * tolerance / len(hessian))
        self._moves: list[tuple[Floats, float]] = []  # each with its length where the Hessian is I
        self.noise = 0.0
        """The noise of the values at the last precision that was tried, if that is what made the moves miss."""
        self._share = 1.0  # to which they have been shortened or lengthened
        self._best = c.CLAIM_SHARE * tolerance, self._here.z  # the greatest gain that a move has met, and where
        self._secant: tuple[int, Floats, Floats] | None = None  # the last move's rung, step and change of gradient

    def passes(self, cheapest: int) -> Steps[bool | None]:
        """Tell whether no error of the gradients can hide a gain of the tolerance; None if simulations failed.

        A cheap rung vouches for the final one.
        """
        verdict = None
        for rung in range(cheapest, self._final + 1):
            self.noise, self._share = 0.0, min(self._share, 1)
            if verdict := (yield from self._passes_on(rung)):
                break
        return verdict

    def lower_point(self, curvature: Curvature) -> Steps[Point | None]:
        """Return a lower point that the moves have come upon or point to, as they do at a saddle; or None."""
        if self._secant and not self._here.is_fit:
            rung, step, change = self._secant
            step, bend = curvature.unexplored_part(step, change)
            if bend < 0:
                move = step * math.sqrt(2 * c.AUDIT_RISE * self._tolerance / -bend)
                yield from self._misses(rung, move / max(np.abs(move).max() / c.LONGEST_AUDIT, 1))
        point = yield from self._part.simulate(self._best[1], self._final)
        return point if point and min(self.step.gains(point)) > c.CLAIM_SHARE * self._tolerance else None

    def repair(self) -> Steps[Comparison]:
        """Correct the gradients by differences, at the cheapest precision where they miss as the final ones do."""
        part, move, repairs = self._part, self._share * self._moves[0][0], self._part.course.repairs
        wanted = yield from self._misses(self._final, move)
        for rung in range(self._final + 1):
            own = yield from self._misses(rung, move)
            if (
                own is not None
                and wanted is not None
                and np.linalg.norm(own - wanted) < c.ALIKE * np.linalg.norm(wanted)
            ):
                break
        repairs.pop(self._here.counts, None)
        origin = yield from part.simulate(self._here.z, rung)
        assert origin is not None
        stiffness = np.abs(self._hessian.diagonal()) / len(move) + 1e-300
        lengths = self._share * np.minimum(self._length / np.sqrt(stiffness), c.AUDIT_MOVE)
        found = yield from compare(part, origin, rung, lengths, range(len(move)))
        repairs[origin.counts] = found.measured - found.given
        return found

    def _passes_on(self, rung: int) -> Steps[bool | None]:
        from scipy.special import chdtri

        hidden: dict[int, float] = {}
        for number in range(c.MOST_AUDITS):
            if (gain := (yield from self._hidden(rung, number, self._share))) is not None:
                hidden[number] = gain
                if sum(hidden.values()) < self._tolerance * chdtri(len(hidden), 1 - c.AUDIT_RISK):
                    return True
                if sum(hidden.values()) > self._tolerance * chdtri(c.MOST_AUDITS, 1 - c.AUDIT_RISK):
                    break
        if not hidden:
            return None
        # Third derivatives and noise make a move miss too. But unlike an error of the gradient, the former fade on a
        # shorter move, and the latter on a longer one.
        worst = max(hidden, key=hidden.__getitem__)
        factors = [c.AUDIT_SHORTENING] * (self._share <= 1) + [c.AUDIT_LENGTHENING] * (self._share >= 1)
        for share in (self._share * factor for factor in factors):
            if share > 1 and share * np.abs(self._moves[worst][0]).max() > c.LONGEST_AUDIT:
                break
            if (other := (yield from self._hidden(rung, worst, share))) is not None and other < c.FADING * hidden[
                worst
            ]:
                self._share = share
                return (yield from self._passes_on(rung))
            if other and share < self._share and other > c.NOISY * hidden[worst]:
                self.noise = math.sqrt(2 * other) * share * self._moves[worst][1]
        return False

    def _hidden(self, rung: int, number: int, share: float) -> Steps[float | None]:
        """Return the gain that the gradient's error hides, as this share of one move shows it."""
        here, weights = self._here, self.step.weights
        if number == len(self._moves):
            move = random_move(self._part, here.z, self._hessian, self._length)
            scale = min(c.LONGEST_AUDIT / (np.abs(move).max() + 1e-300), 1)
            self._moves.append((scale * move, scale * self._length))
        move, length = self._moves[number]
        if (misses := (yield from self._misses(rung, share * move))) is None:
            return None
        weights = np.append(2 * here.values[: here.counts[0]], weights[1:]) if here.is_fit else weights
        return float(weights @ misses / (share * length)) ** 2 / 2

    def _misses(self, rung: int, move: Floats) -> Steps[Floats | None]:
        part, here = self._part, self._here
        origin = yield from part.simulate(here.z, rung)
        other = yield from part.simulate(part.within(here.z, move), rung)
        if not (origin and other and origin.counts == other.counts == here.counts):
            return None
        if (gain := min(self.step.gains(other.corrected(here, origin)))) > self._best[0]:
            self._best = gain, other.z
        self._secant = rung, other.z - origin.z, self.step._replace(origin=origin).change(other)
        return origin.miss(other)
