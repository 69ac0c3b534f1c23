"""How the model's estimates have turned out lately, and what to make of the next one."""

import statistics
from collections import deque
from typing import NamedTuple

from agps.search.model.progress.outlook import Outlook
from agps.search.state import Sample, State

WINDOW = 2  # how many estimates are remembered, in multiples of n + 1
MOST_EXCESS = 10.0
HIDDEN = 2.0  # the gain that a precision's noise may have hidden, in its standard deviations
TRAIL = 3  # the moves that make a pattern
CLOSE_FIT = 1e-3  # a cost that the model fits to this share of its curvature has no kink


class Estimate(NamedTuple):
    progress: float  # when it was made
    left: float
    noise: float


class TrackRecord:
    def __init__(self, state: State) -> None:
        self._state, count = state, WINDOW * (state.space.dimension + 1) + 1
        self.progress = 0.0
        """All that the cost has fallen, without its changes from one precision to the next."""
        self.excess = 1.0
        """The factor by which the gains have exceeded the estimates. In a curved valley they do, time after time."""
        self.trail: deque[Sample] = deque(maxlen=TRAIL + 1)
        """The latest best points at this precision."""
        self._estimates: deque[Estimate] = deque(maxlen=count)
        self._growths: deque[float] = deque(maxlen=3 * count)
        self._seen = 0
        self._last_gain = 0.0, 0  # the progress and the number of samples, when it last rose above the noise
        self._arrival = 0.0, 0.0  # at this precision: the progress that was expected, and the cost's rise
        self._recoverable = 0.0
        self.suspects_a_kink = False
        """It was seen at a coarse precision, whose error may have been the cause."""
        self.met_a_kink = False
        """When the accuracy seemed met. Later samples crowd along it, and then make the cost look smooth."""
        self.hidden = 0.0
        """The gain that the noise of the last precision may have hidden."""

    def enter(self, outlook: Outlook) -> None:
        state, centre = self._state, outlook.model.around.centre
        if not self.trail or self.trail[-1].trial.setting != centre.trial.setting:
            self._arrive(centre)
        elif (before := self.trail[-1]) is not centre:
            # Getting back inside the limits lowers the merit, but is a loss.
            self.progress += min(before.cost - centre.cost, state.rank(before)[1] - state.rank(centre)[1])
            self.trail.append(centre)
        if abs(self.progress - self._last_gain[0]) > outlook.noise:
            self.restart_the_wait()
        self._estimates.append(Estimate(self.progress, outlook.left, outlook.noise))
        gains = ((self.progress - each.progress - 2 * each.noise) / each.left for each in self._estimates if each.left)
        self.excess = min(max([1.0, *gains]), MOST_EXCESS)
        matters = state.aim.accuracy or state.level.setting == state.schedule.final
        if matters and len(state.history) > self._seen and (growth := outlook.growth()) is not None:
            self._growths.append(growth if outlook.misfit > CLOSE_FIT * outlook.curvature else 2.0)
        self._seen = len(state.history)

    @property
    def recoverable(self) -> float:
        """What this precision may win back of the last one's error, until it has a slope of its own."""
        state = self._state
        return max(self._recoverable, self.hidden) if len(state.level.samples) <= state.space.dimension else 0.0

    @property
    def wait(self) -> int:
        """The samples since the last gain that stood out from the noise."""
        return len(self._state.history) - self._last_gain[1]

    @property
    def growth(self) -> float:
        """The usual power of the distance with which the cost has risen: 2 if it is smooth, less at a kink."""
        return statistics.median(self._growths) if len(self._growths) > self._state.space.dimension + 1 else 2.0

    def restart_the_wait(self) -> None:
        self._last_gain = self.progress, len(self._state.history)

    def forget_the_trail(self) -> None:
        while len(self.trail) > 1:
            self.trail.popleft()

    def _arrive(self, centre: Sample) -> None:
        """An optimum exploits its precision's error. A new one is taken to win back the share that the last one did."""
        state, (expected, earlier_rise), rise, left = self._state, self._arrival, 0.0, 0.0
        if self.trail:
            left = self._estimates[-1].left
            rise = max(state.rank(centre)[1] - state.rank(self.trail[-1])[1] - 4 * self._estimates[-1].noise, 0)
        self._recoverable = rise * min(max(self.progress - expected, 0) / earlier_rise, 1) if earlier_rise else 0.0
        if self.trail:
            self.hidden = HIDDEN * self._estimates[-1].noise
        self._arrival = self.progress + left, rise
        self.trail.clear()
        self.trail.append(centre)
        self.restart_the_wait()
