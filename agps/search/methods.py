"""This module assembles the built-in methods from their parts."""

from collections.abc import Iterable, Iterator
from types import MappingProxyType

from agps.errors import ProblemError
from agps.problem.exact import Vector
from agps.problem.reading import checks
from agps.search.method import PatternSearch
from agps.search.model.loop import ModelSearch
from agps.search.model.warm_start import warm_start
from agps.search.pattern.hooke_jeeves import pattern_move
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


METHODS = MappingProxyType(
    {
        "model": PatternSearch(
            name="model",
            increment=model_increment,
            global_search=model_search,
            local_directions=model_directions,
            poll_order=model_order,
            thrifty=True,
            look_ahead=model_look_ahead,
        ),
        "hooke-jeeves": PatternSearch(name="hooke-jeeves", global_search=pattern_move),
        "coordinate": PatternSearch(name="coordinate"),
    }
)


def read_method(method: object) -> PatternSearch:
    if isinstance(method, PatternSearch):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise ProblemError(f"method is {checks.shown(method)}; {checks.suggestion(method, METHODS)}")
    return METHODS[method]
