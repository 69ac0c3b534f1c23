"""The race for `starts="auto"`, whose field grows from a sample for as long as the budget allows."""

from agps.search.exploration.search import Exploration

__all__ = ["Exploration"]
