"""This package holds the searches, and the parts to assemble a method from. It has no I/O, clock or async."""

from agps.problem.exact import Vector
from agps.search.method import PatternSearch
from agps.search.methods import METHODS
from agps.search.pattern.directions import coordinate_directions, minimal_directions
from agps.search.pattern.hooke_jeeves import pattern_move
from agps.search.state import Sample, State

__all__ = [
    "METHODS",
    "PatternSearch",
    "Sample",
    "State",
    "Vector",
    "coordinate_directions",
    "minimal_directions",
    "pattern_move",
]
