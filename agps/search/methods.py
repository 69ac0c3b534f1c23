"""The built-in methods, each assembled from parts."""

from types import MappingProxyType

from agps.errors import ProblemError
from agps.problem.reading import checks
from agps.search.method import PatternSearch
from agps.search.model import model_directions, model_increment, model_look_ahead, model_order, model_search
from agps.search.pattern.hooke_jeeves import pattern_move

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
