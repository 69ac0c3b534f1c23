"""Keeps idle workers on scouting points, which stay in flight from one iteration to the next."""

import math
from collections.abc import Callable, Iterable, Iterator

from agps.problem.exact import Vector
from agps.search.protocol import Ask, Steps, Trial
from agps.search.state import State

Scouts = Callable[[list[Vector]], Iterator[Vector]]
"""Proposes points that are worth a worker, given those in flight."""


class Crew:
    def __init__(self, state: State, scouts: Scouts) -> None:
        self._state, self._scouts = state, scouts
        self._in_flight: dict[Trial, Vector] = {}

    @property
    def scouting(self) -> bool:
        """What scouts find depends on their number and timing, which deterministic iterates must not."""
        return self._state.workers > 1 and not self._state.deterministic

    def evaluate(self, points: Iterable[Vector], opportunistic: bool = True) -> Steps[None]:
        """Return when these points are known or, if opportunistic, any point has lowered the cost."""
        state = self._state
        assert state.best is not None
        bar = state.best.cost if opportunistic else -math.inf
        if not self.scouting:
            yield from state.evaluate(points, below=bar)
            return
        wanted = {state.trial(point): point for point in points if point in state.space}
        while state.best.cost >= bar and (wanted := self._unknown(wanted)):
            self._in_flight |= dict(list(wanted.items())[: state.workers])
            asked = wanted | self.staff()
            answer = yield Ask(list(asked))
            state.record(asked[answer.trial], answer)

    def staff(self) -> dict[Trial, Vector]:
        """What should be in flight, with new scouts for the idle workers."""
        state = self._state
        self._in_flight = self._unknown(self._in_flight)
        proposals = self._scouts(list(self._in_flight.values()))
        while len(self._in_flight) < state.workers and (point := next(proposals, None)):
            self._in_flight |= self._unknown({state.trial(point): point})
        return self._in_flight

    def recall(self, pointless: Callable[[Vector], bool]) -> None:
        """Leaving a point out of the next Ask cancels it."""
        self._in_flight = {trial: point for trial, point in self._in_flight.items() if not pointless(point)}

    def _unknown(self, points: dict[Trial, Vector]) -> dict[Trial, Vector]:
        level = self._state.level
        return {
            trial: point
            for trial, point in points.items()
            if trial.setting == level.setting and trial.x not in level.samples
        }
