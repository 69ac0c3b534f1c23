"""The model search as the parts of a PatternSearch."""

from collections.abc import Iterable, Iterator

from agps.problem.exact import Vector
from agps.search.model.loop import ModelSearch
from agps.search.model.warm_start import warm_start
from agps.search.protocol import Steps
from agps.search.state import AccuracyMet, Refine, State


def model_search(state: State) -> Steps[Refine | AccuracyMet | None]:
    if state.priors:
        yield from warm_start(state, state.keep(ModelSearch))
        if state.improved:
            return None
    return (yield from state.keep(ModelSearch).search())


def model_directions(state: State) -> Iterable[Vector]:
    return state.keep(ModelSearch).directions or state.mesh.directions


def model_order(state: State, point: Vector) -> float:
    return -state.keep(ModelSearch).promise(point)


def model_increment(state: State) -> int:
    return state.keep(ModelSearch).increment()


def model_look_ahead(state: State) -> Iterator[Vector]:
    return state.keep(ModelSearch).look_ahead()
