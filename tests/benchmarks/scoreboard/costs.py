"""Costs in closed form, and the synthetic errors that make simulators of them."""

from functools import cache

import numpy as np
from scipy.optimize import LinearConstraint, minimize

import agps
from tests.benchmarks.job import Job
from tests.helpers import scatter


@cache
def _turn(n):
    return np.linalg.qr(np.random.default_rng(1).normal(size=(n, n)))[0]


def _index(x):
    return np.arange(1, len(x) + 1)


def bowl(x):
    return np.sum((x - np.sin(_index(x))) ** 2)


def ellipsoid(x):
    return np.sum(10 ** np.linspace(0, 2, len(x)) * (_turn(len(x)) @ (x - np.sin(_index(x)))) ** 2)


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def exponentials(x):
    turned = _turn(len(x)) @ x
    return np.sum(_index(x) * (np.exp(turned) - turned))


def zakharov(x):
    return x @ x + (_index(x) @ x / 2) ** 2 + (_index(x) @ x / 2) ** 4


def broyden(x):
    padded = np.pad(x, 1)
    return np.sum(((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1) ** 2)


def trid(x):
    return np.sum((x - 1) ** 2) - x[1:] @ x[:-1]


def log_sum_exp(x):
    return np.log(np.sum(np.exp(np.r_[_index(x) * (_turn(len(x)) @ x), -x])))


def cantilever(x):
    return {"cost": np.sum(x), "sag": np.diff(np.arange(len(x) + 1) ** 3)[::-1] @ x**-3.0}


def ball(x):
    return {"cost": _index(x) @ x + x[0] * x[1], "size": x @ x / 2}


def six_hump_camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def rastrigin(x):
    return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))


def styblinski_tang(x):
    return np.sum(x**4 - 16 * x**2 + 5 * x) / 2


def hartmann(x):
    widths = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]) / 1e4
    return -np.array([1, 1.2, 3, 3.2]) @ np.exp(-np.sum(widths * (x - centres) ** 2, axis=1))


def on_faces(seed):
    """Six convex costs whose optimum lies on their linear constraints, which is the paper's own problem."""
    random = np.random.default_rng(seed)
    for at, n in enumerate((3, 4, 4, 5, 6, 8)):
        root, centre = random.normal(size=(n + 2, n)), random.uniform(1, 2, n)
        rows = random.uniform(0.2, 1, (n // 2, n))

        def cost(x, root=root, centre=centre):
            return np.sum((root @ (x - centre)) ** 2) + 0.1 * np.sum(x**4)

        yield posed(cost, [0.1] * n, (0, 3), None, 1e-6, name=f"faces {seed}.{at}", rows=(rows, 0.6 * rows @ centre))


def _on_a_mesh(x, cells, output):
    """It is smooth, moves the optimum, and is a few percent on the coarsest mesh."""
    waves = np.random.default_rng(output).normal(size=len(x)) / len(x) ** 0.5
    return (0.5 + np.sin(3 * waves @ x + output)) / (3 * cells**2), cells**2


def _of_a_tolerance(x, eps, output):
    """It jumps with x."""
    return eps * (2 * scatter(x.round(9), eps, output) - 1), eps**-0.5


ERRORS = {  # for each kind: the precision, and the error as a share of an output's size beside the work
    "mesh": (agps.Levels([4, 8, 16, 32]), _on_a_mesh),
    "noise": (agps.Precision(1e-2, 1e-6), _of_a_tolerance),
    None: (None, lambda *_: (0.0, 1.0)),
}


def posed(cost, x0, bounds, error, share=1e-4, best=None, name=None, **more):
    """A job whose accuracy is this share of the start's gap. A cost's other outputs are limited to 1."""
    x0, (precision, error_at) = np.array(x0, float), ERRORS[error]
    bounds = np.broadcast_to(np.array(bounds, float), (len(x0), 2))
    widths, limits = np.ptp(bounds, axis=1), {}

    def exact(x):
        return outputs if isinstance(outputs := cost(x), dict) else {"cost": outputs}

    def simulate(x, eps):
        errors = [error_at(x / widths, eps, at) for at in range(len(sizes))]
        rows = zip(exact(x).items(), sizes, errors, strict=True)
        return {output: float(value + size * share) for (output, value), size, (share, _) in rows}, errors[0][1]

    def optimum(outputs, start):
        inside = [{"type": "ineq", "fun": lambda x, output=output: 1 - outputs(x)[output]} for output in limits]
        inside += [LinearConstraint(more["rows"][0], -np.inf, more["rows"][1])] if "rows" in more else []
        unit = abs(outputs(x0)["cost"]) or 1
        problem = {"bounds": bounds, "constraints": inside, "tol": 1e-14, "options": {"maxiter": 1000}}
        return minimize(lambda x: outputs(x)["cost"] / unit, start, method="SLSQP", jac="3-point", **problem).x

    limits = dict.fromkeys(list(exact(x0))[1:], 1.0)
    best_x = optimum(exact, x0) if best is None else np.array(best, float)
    gap = abs(exact(x0)["cost"] - exact(best_x)["cost"])
    sizes = [gap, *[1.0] * len(limits)]
    least = exact(best_x)["cost"]
    if error == "mesh":
        least = simulate(best_x := optimum(lambda x: simulate(x, 32)[0], best_x), 32)[0]["cost"]
    steps = [max(round(each), 1) if at in more.get("whole", ()) else each for at, each in enumerate(widths / 10)]
    return Job(
        name=name or f"{cost.__name__} {len(x0)}",
        variables={f"x{at}": row for at, row in enumerate(zip(x0, *bounds.T, steps, strict=True))},
        precision=precision,
        simulate=simulate,
        best=least,
        best_x=tuple(best_x),
        accuracy=share * gap,
        limits=limits,
        **more,
    )
