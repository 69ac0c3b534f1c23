"""This package is the search for a simulator that returns its gradients. docs/gradients.md has the method."""

from agps.search.gradient.search import GradientSearch

__all__ = ["GradientSearch"]
