"""This module looks for signs of a kink that the simulator hides, on which the search goes on with a bundle of cuts.

A smooth model rounds a kink off, and may then pass its tests on a ridge that still leads downhill. So where the model
has missed its samples, the search looks along lines through the best point before it ends.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from agps.search import constants as c
from agps.search.model.assessment import Assessment
from agps.search.model.bundle import Simulate
from agps.search.protocol import Steps
from agps.search.state import Sample, State


class KinkWatch:
    """A KinkWatch warns of a kink at most once, and only at the final precision."""

    def __init__(self, state: State, simulate: Simulate) -> None:
        self.has_seen_a_bend = False
        self._state, self._simulate = state, simulate
        self._has_warned = self._has_tried_lines = self._was_rough = self._was_kinked = False

    def warns_on_arrival(self, now: Assessment) -> bool:
        """Tell whether the precision before was left at a kink. Its misfit then passes for an error that has gone."""
        warns = self._was_kinked and self._is_on_watch(now)
        self._has_warned |= warns
        return warns

    def warns_at_the_end(self, now: Assessment, confirmed: bool) -> Steps[bool]:
        """Tell whether the run must not end yet. It is asked whenever a precision or a mesh is about to be left."""
        self._was_rough |= len(now.ahead) < 2 and now.gap.misfit > c.ROUGH[0] * now.gap.curvature
        self._was_kinked = bool(now.ahead) and now.model.pieces.are_terms and now.shows_a_kink
        if not (self._is_on_watch(now) and (confirmed or now.on_last_mesh)):
            return False
        self._has_warned = (not confirmed and self._is_rough_or_unsure(now)) or (yield from self._a_line_is_bent(now))
        self.has_seen_a_bend |= self._has_warned and now.is_kinked
        return self._has_warned

    def _is_on_watch(self, now: Assessment) -> bool:
        is_idle = now.ahead or self._has_warned or now.model.is_gauss_newton
        return not is_idle and bool(self._state.space.lattice.continuous)

    def _is_rough_or_unsure(self, now: Assessment) -> bool:
        """Tell whether the model is unsure of the accuracy, is kinked, or has stayed rough at the least radius."""
        accuracy, misfit = self._state.accuracy_at(now.model.observed[0]), now.correction.misfit
        is_unsure = 0 < accuracy < max(c.SAFETY * now.left, misfit / c.MOST_UNEXPLAINED_MISFIT)
        return is_unsure or now.is_kinked or (now.at_floor and misfit > c.ROUGH_SHARE * now.gain)

    def _a_line_is_bent(self, now: Assessment) -> Steps[bool]:
        """Tell whether a line through the best point bends as it would at a kink.

        A smooth cost curves as much beside the best point as across it, and a kink only across it. The longer the final
        precision has taken, the more lines are tried.
        """
        state, model, centre = self._state, now.model, now.model.around.centre
        if self._has_tried_lines or not (self._was_rough and model.pieces.are_terms):
            return False
        self._has_tried_lines = True

        def bend(*samples: Sample | None) -> float:
            known = [state.merit.terms(each.outputs) @ model.weighting for each in samples if each and each.outputs]
            return float(np.diff(known, 2)[0]) if len(known) == 3 else math.nan

        for sample in islice(self._lines(now), len(state.level.samples) // (len(now.gap.step) + 1)):
            u, beyond = model.around.locate(sample.point), sample.point * 2 - centre.point
            expected = np.diff(model.changes(np.array([-u, 0 * u, u])) @ model.weighting, 2)[0]
            yield from self._simulate([beyond])
            if (beside := bend(centre, sample, state.known(beyond))) < c.STRAIGHTER[0] * expected:
                yield from self._simulate([behind := centre.point * 2 - sample.point])
                if abs(beside) < c.STRAIGHTER[1] * bend(state.known(behind), centre, sample):
                    self.has_seen_a_bend = True
                    return True
        return False

    def _lines(self, now: Assessment) -> Iterator[Sample]:
        """Yield the near samples whose line through the best point has room at both ends, the farthest first."""
        space, around, centre = self._state.space, now.model.around, now.model.around.centre.point
        for at in np.argsort(-around.distances):
            point = around.samples[at].point
            is_near = around.near[at] and around.worked[at] and around.distances[at]
            has_room = is_near and point * 2 - centre in space and centre * 2 - point in space
            if has_room and space.lattice.choice(point) == space.lattice.choice(centre):
                yield around.samples[at]
