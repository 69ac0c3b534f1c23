"""The default method: a surrogate that learns from all precisions steers the global search of Algorithm 4.10."""

from agps.search.model.guide import model_directions, model_look_ahead, model_order, model_search
from agps.search.model.pace import paced_increment

__all__ = ["model_directions", "model_look_ahead", "model_order", "model_search", "paced_increment"]
