"""This package is the search for the least mean of a random simulator. See docs/random.md."""

from agps.search.replicated.search import ReplicatedSearch

__all__ = ["ReplicatedSearch"]
