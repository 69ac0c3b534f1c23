"""The problems behind the stored runs in the format_N folders. Those are never written again."""

import numpy as np

import agps


def outputs(x, eps):
    if x[0] > 2.5:
        raise agps.EvaluationError("no mesh for a > 2.5")
    return {"cost": (x[0] - 0.75) ** 2 + abs(x[1]) + eps, "mass": x[0] + x[1]}


def valley(x, eps):
    return {"cost": (x[0] - 0.75) ** 2 + 5 * (x[1] - x[0] ** 2) ** 2 + eps * x[0], "mass": x[0] + x[1]}


def tank(x, eps):
    return {"level": np.exp(-x[0] * np.linspace(0, 1, 33) ** (1 + x[1])) + eps, "ends": [x[0], 1.0]}


def shop(x, case, seed):
    return (x[0] - case["demand"] - seed % 100 / 100) ** 2


shop.fingerprint = "the sample shop"
tank.fingerprint = "the sample tank"
outputs.fingerprint = "the sample run"
valley.fingerprint = "the sample valley"


def run(cache, **options):
    variables = [agps.Variable("a", 2, 0, 4, step=1), agps.Variable("b", 1, step=1)]
    precision = agps.Precision(1e-2, 1e-4)
    return agps.optimize_sync(outputs, variables, precision=precision, method="coordinate", cache=cache, **options)


def run_model(cache, **options):
    """Each format_N_model has two such runs by that release, whose model search took another path."""
    return agps.optimize_sync(
        valley, [2, 1], [(0, 4), (-1, 3)], precision=agps.Precision(1e-2, 1e-5), cache=cache, **options
    )


def run_fit(cache, **options):
    """format_2 has its first eight evaluations: long and short arrays, a choice, a derived value and a fit."""
    return agps.optimize_sync(
        tank,
        [agps.Variable("rate", 1, 0, 4), agps.Variable("shape", "box", choices=["box", "cone"])],
        objective=agps.LeastSquares({"level": tank([2, 1], 0)["level"]}),
        derived={"last": "level[-1]"},
        precision=agps.Precision(1e-2, 1e-4),
        cache=cache,
        **options,
    )


def run_random(cache, **options):
    """format_3 has such a run with a budget of 24: cases, seeds and ids."""
    return agps.optimize_sync(
        shop,
        [1],
        [(0, 5)],
        cases={"weekday": {"demand": 2}, "sunday": {"demand": 3}},
        derived={"total": "sum(cost)"},
        objective="total",
        replications=agps.Replications(),
        cache=cache,
        **options,
    )


def bake(request):
    return (request.variables["heat"] - 210) ** 2 / 100 + (request.variables.get("salt", 1) - 1) ** 2


def study(cache, has_salt):
    """format_4 has two answers and a point of the user's without salt, and then a correction and a request with it."""
    salt = [agps.Variable("salt", 1, 0, 2, grid=0.1, was=1)] * has_salt
    return agps.Study([agps.Variable("heat", 180, 150, 250, grid=1), *salt], cache=cache)
