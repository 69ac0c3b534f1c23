"""Measures the simulator's error: the same point is evaluated before and after each change of ε."""

import math
from collections import deque

from agps.search.state import State

HEADROOM = 3.0  # how far the noise may exceed the measured error
UNSETTLED = 6.0  # times the noise
NEGLIGIBLE = 0.7  # of the final precision's error


class Gauge:
    def __init__(self, state: State) -> None:
        self._state, self._level = state, state.level
        self._errors: deque[float] = deque(maxlen=2)  # scaled to the first level
        self._cost_on_entry = state.incumbent.cost
        self._last_look: tuple[float, int] | None = None  # the gain until then, and the mesh

    def is_unsettled(self, noise: float) -> bool:
        """Whether this precision has gained more than the coarser ones should have left."""
        return self._gain > UNSETTLED * noise

    def wants_a_second_look(self, noise: float) -> bool:
        """Where no finer precision will follow: once after each such gain, and once on each further mesh."""
        state, mesh = self._state, self._state.mesh.refinements
        if not state.schedule.is_dearest(state.level.setting):
            return False
        gain, looked_on = self._last_look or (0.0, mesh)
        wanted = self._gain - gain > UNSETTLED * noise or mesh != looked_on
        self._last_look = (self._gain if wanted else gain), mesh
        return wanted

    @property
    def _gain(self) -> float:
        return self._cost_on_entry - self._state.incumbent.cost

    def follow(self) -> float:
        """Catch up with a change of ε, and return the factor by which the error has fallen."""
        before, incumbent = self._level, self._state.incumbent
        self._level = self._state.level
        if self._level is not before:
            self._cost_on_entry = incumbent.cost
            if earlier := before.samples.get(incumbent.trial.x):
                self._errors.append(abs(earlier.cost - incumbent.cost) / before.error)
        return self._level.error / before.error

    def noise(self, fitted: float) -> float:
        """The size of a change in cost that means nothing.

        A fit takes its own faults for noise, which the measured error caps. And where the error is smooth, a fit
        sees none, but a gain far below the final precision's error is still not worth a simulation.
        """
        most = HEADROOM * max(self._errors, default=math.inf) * self._level.error
        least = NEGLIGIBLE * min(self._errors, default=0) * self._state.schedule.last_mesh_size**2
        return max(min(fitted, most), least)
