"""This package searches for a front: the points at which no objective can improve unless another gets worse.

search    the rounds at each precision, and when they end
planner   what one round simulates: steps, and probes that are taken only to learn
patch     the model round one point, fitted to the samples of all
archive   the samples, and the places that may be simulated
volume    the hypervolume, by which sets of points are compared
"""

from agps.search.front.search import FrontSearch

__all__ = ["FrontSearch"]
