"""The default method: a trust-region search on a multi-fidelity Gaussian process. See docs/model-search.md.

the loop        loop; parts, its place in a PatternSearch; warm_start, its beginning from earlier results
the model       surrogate, of every output across precisions; neighbourhood, the samples; fidelity, the prices
the goal        local_model, a view of the surrogate; fit_model, that of a sum of squares; pieces, of a maximum
the step        trust_region and subproblem; penalty, for limits on outputs
the decisions   gap, what is left to gain; assessment, its thresholds; acquisition, the next simulation; stopping; poll
a fit's errors  residuals and sensitivity
"""

from agps.search.model.parts import model_directions, model_increment, model_look_ahead, model_order, model_search

__all__ = ["model_directions", "model_increment", "model_look_ahead", "model_order", "model_search"]
