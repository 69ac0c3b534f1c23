"""The default method. See docs/model-search.md.

the model       surrogate, of every output across precisions; local_model, the goal as a view of it
the next run    situation, which is worth its price; search, the loop that buys it; ladder, the prices; parallel
the beginning   opening, from earlier results
progress/       outlook, what is left and why; track_record, its correction; resolution, what is negligible
steps/          trust_region, neighbourhood and subproblem; limits and penalty; pieces, of a maximum; poll
calibration/    fit_model, residuals and fit_search; sensitivity, for the standard errors
"""

from agps.search.model.ladder import model_increment
from agps.search.model.parts import model_directions, model_look_ahead, model_order, model_search

__all__ = ["model_directions", "model_increment", "model_look_ahead", "model_order", "model_search"]
