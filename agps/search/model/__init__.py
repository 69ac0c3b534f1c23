"""This is the default method: a trust-region search on a multi-fidelity Gaussian process. See docs/model-search.md.

the loop        loop; warm_start, its beginning from earlier results
the model       surrogate, of every output across precisions; neighbourhood, the samples; fidelity, the prices
the goal        local_model, a view of the surrogate; fit_model, that of a sum of squares; pieces, what is fitted
the step        trust_region, subproblem and poll; penalty, for limits on outputs
the decisions   gap, what is left to gain; assessment, its thresholds; acquisition, the next simulation; stopping
hidden kinks    kink_watch, their signs; bundle, the method that follows them
a fit's errors  sensitivity
"""
