"""The problem behind the stored runs in the format_N folders. Those are never written again."""

import agps


def outputs(x, eps):
    if x[0] > 2.5:
        raise agps.EvaluationError("no mesh for a > 2.5")
    return {"cost": (x[0] - 0.75) ** 2 + abs(x[1]) + eps, "mass": x[0] + x[1]}


outputs.fingerprint = "the sample run"


def run(cache, **options):
    variables = [agps.Variable("a", 2, 0, 4, step=1), agps.Variable("b", 1, step=1)]
    precision = agps.Precision(1e-2, 1e-4)
    return agps.optimize_sync(outputs, variables, precision=precision, method="coordinate", cache=cache, **options)
