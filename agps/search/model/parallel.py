"""Keeps idle workers on speculative points, which stay in flight from one iteration to the next."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.search.model.local_model import LocalModel
from agps.search.model.steps.neighbourhood import sites_for
from agps.search.protocol import Ask, Steps, Trial
from agps.search.state import State

REACHES = (1.0, 2.5, 0.4)  # of the model's steps, in radii
APART = 0.3  # how far a step must be from other points to be news, as a share of its length
CANDIDATES = 40  # random places, of which the loneliest is taken
SPREAD = 0.7  # their distance, in radii
POINTLESS = 3.0  # radii from the best point, beyond which an evaluation is cancelled


class Workers:
    def __init__(self, state: State, latest_model: Callable[[int], LocalModel | None]) -> None:
        """`latest_model` is given the number of new samples that a model may lack."""
        self._state, self._latest_model = state, latest_model
        self._in_flight: dict[Trial, Vector] = {}
        self._random = np.random.default_rng(0)

    def evaluate(self, points: Iterable[Vector], opportunistic: bool = True) -> Steps[None]:
        """Return when these points are known or, if opportunistic, any point has lowered the cost."""
        state = self._state
        assert state.best is not None
        bar = state.best.cost if opportunistic else -math.inf
        if not state.speculating:
            yield from state.evaluate(points, below=bar)
            return
        wanted = {state.trial(point): point for point in points if point in state.space}
        while state.best.cost >= bar and (wanted := self._unknown(wanted)):
            self._in_flight |= dict(list(wanted.items())[: state.workers])
            asked = wanted | self.fill()
            answer = yield Ask(list(asked))
            state.record(asked[answer.trial], answer)

    def fill(self) -> dict[Trial, Vector]:
        """What should be in flight. More points than a model is fitted to would only cost time."""
        state = self._state
        self._in_flight = self._unknown(self._in_flight)
        most = min(state.workers, 2 * sites_for(state.space.dimension))
        batch = most // 16
        if len(self._in_flight) < most - batch and (model := self._latest_model(batch)):
            proposals = self._proposals(model)
            while len(self._in_flight) < most and (point := next(proposals, None)):
                self._in_flight |= self._unknown({state.trial(point): point})
        return self._in_flight

    def cancel_far_from(self, model: LocalModel) -> None:
        """Leaving a point out of the next Ask cancels it."""
        self._in_flight = {
            trial: point
            for trial, point in self._in_flight.items()
            if np.linalg.norm(model.around.locate(point)) <= POINTLESS
        }

    def _proposals(self, model: LocalModel) -> Iterator[Vector]:
        """The model's steps at several radii, then the emptiest places near the first."""
        around = model.around
        taken = np.array([*around.sites[around.near], *map(around.locate, self._in_flight.values())])
        focus, noise = around.origin, model.deviation(around.origin) * math.sqrt(model.surrogate.nugget)
        for reach in REACHES:
            u = model.step(reach)
            if model.decrease(u) <= noise / 2:
                break
            focus = u / 2 if reach == 1 else focus
            if _clearance(u[None], taken)[0] > APART * np.linalg.norm(u):
                taken = np.vstack([taken, u])
                yield around.place(u)
        for _ in range(2 * sites_for(len(focus))):
            directions = self._random.normal(size=(CANDIDATES, len(focus)))
            places = focus + SPREAD * directions / np.linalg.norm(directions, axis=1, keepdims=True)
            u = around.project(places[_clearance(places, taken).argmax()])
            if _clearance(u[None], taken)[0] < 0.01:  # the region is full
                return
            taken = np.vstack([taken, u])
            yield around.place(u)

    def _unknown(self, points: dict[Trial, Vector]) -> dict[Trial, Vector]:
        level = self._state.level
        return {
            trial: point
            for trial, point in points.items()
            if trial.setting.text == level.setting.text and trial.x not in level.samples
        }


def _clearance(places: Floats, taken: Floats) -> Floats:
    squared = np.sum(places**2, axis=1)[:, None] + np.sum(taken**2, axis=1) - 2 * places @ taken.T
    return np.asarray(np.sqrt(np.maximum(squared.min(axis=1, initial=np.inf), 0)))
