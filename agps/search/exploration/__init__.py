"""This package is the search for `starts="auto"`: a race whose field grows from a sample while the budget lasts."""

from agps.search.exploration.search import Exploration

__all__ = ["Exploration"]
