"""The OuterLoop decides when the merit changes. Without output constraints it never does."""

import numpy as np

from agps.search import constants as c
from agps.search.merit import AugmentedLagrangian
from agps.search.protocol import Steps
from agps.search.state import State


class OuterLoop:
    def __init__(self, state: State) -> None:
        self._state = state
        self._active = bool(state.merit.goal.limits)
        self._began, self._rounds = state.iteration, 0

    def calibrate(self) -> None:
        state = self._state
        young = state.iteration - self._began
        if self._active and young in c.CALIBRATIONS and (not state.mesh.refinements or not young):
            self._measure_slopes()
            state.rescore()

    def advance(self) -> None:
        """Update the penalty after a failed poll, on the mesh that it has refined."""
        state = self._state
        if self._active:
            assert state.incumbent.outputs is not None
            state.merit.update(state.incumbent.outputs, float(state.mesh.size), last=False)
            if state.mesh.ratio >= c.FINEST_CALIBRATION:
                self._measure_slopes()
            state.rescore()

    def try_again(self) -> Steps[bool]:
        """Tell whether the search goes on after a failed poll on the last mesh, which it does if the merit changes."""
        state, outputs = self._state, self._state.incumbent.outputs
        assert outputs is not None
        if not self._active or state.merit.is_settled(outputs, float(state.mesh.size)):
            return False
        self._rounds += 1
        if self._rounds <= c.LAST_ROUNDS:
            state.merit.update(outputs, float(state.mesh.size), last=True)
        else:
            for level in list(state.levels.values())[::-1]:  # what was feasible at a coarser precision may still be
                if state.rank(state.level.champion)[0] and level.champion and not state.rank(level.champion)[0]:
                    yield from state.evaluate([level.champion.point])
            if state.rank(state.level.champion)[0]:
                return False
            state.merit.barrier = True
        state.rescore()
        return True

    def _measure_slopes(self) -> None:
        state, centre, merit = self._state, self._state.incumbent, self._state.merit
        if not isinstance(merit, AugmentedLagrangian):
            return
        assert centre.outputs is not None
        others = [
            (float(np.linalg.norm((each.point - centre.point).floats())), each.outputs)
            for each in state.history[-4 * state.space.dimension - 4 :]
            if each.outputs and each.point != centre.point and each.trial.setting == centre.trial.setting
        ]
        merit.calibrate(centre.outputs, others, float(state.mesh.size))
