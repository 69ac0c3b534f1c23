"""The model search as the parts of a PatternSearch."""

from collections.abc import Iterable, Iterator

from agps.problem.exact import Vector
from agps.search.model.calibration.fit_search import FitSearch
from agps.search.model.opening import open_with_lessons
from agps.search.model.search import ModelSearch
from agps.search.protocol import Steps
from agps.search.state import Advice, State


def _search_of(state: State) -> ModelSearch:
    return state.keep(FitSearch if state.merit.goal.fit else ModelSearch)


def model_search(state: State) -> Steps[Advice | None]:
    if state.lessons:
        yield from open_with_lessons(state, _search_of(state))
        if state.improved:
            return None
    return (yield from _search_of(state).search())


def model_directions(state: State) -> Iterable[Vector]:
    return _search_of(state).directions or state.mesh.directions


def model_order(state: State, point: Vector) -> float:
    return -_search_of(state).promise(point)


def model_look_ahead(state: State) -> Iterator[Vector]:
    return _search_of(state).look_ahead()
