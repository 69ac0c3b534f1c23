"""The problems behind the stored runs in the format_N folders. Those are never written again."""

import agps


def outputs(x, eps):
    if x[0] > 2.5:
        raise agps.EvaluationError("no mesh for a > 2.5")
    return {"cost": (x[0] - 0.75) ** 2 + abs(x[1]) + eps, "mass": x[0] + x[1]}


def valley(x, eps):
    return {"cost": (x[0] - 0.75) ** 2 + 5 * (x[1] - x[0] ** 2) ** 2 + eps * x[0], "mass": x[0] + x[1]}


outputs.fingerprint = "the sample run"
valley.fingerprint = "the sample valley"


def run(cache, **options):
    variables = [agps.Variable("a", 2, 0, 4, step=1), agps.Variable("b", 1, step=1)]
    precision = agps.Precision(1e-2, 1e-4)
    return agps.optimize_sync(outputs, variables, precision=precision, method="coordinate", cache=cache, **options)


def run_model(cache, **options):
    """format_1_model has two such runs by the first release, whose model search took another path."""
    return agps.optimize_sync(
        valley, [2, 1], [(0, 4), (-1, 3)], precision=agps.Precision(1e-2, 1e-5), cache=cache, **options
    )
