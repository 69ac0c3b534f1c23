"""What is said of an answer: the prices of its limits, and the pass rate of a tolerance study.

python -m tests.benchmarks.answers [prices] [tolerance]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import multiprocessing
import sys
import warnings
from functools import partial

import numpy as np
from scipy.optimize import minimize

import agps
from tests.benchmarks.targets import at_least, at_most, finish

CELLS, TRIALS, COPIES = (4, 16, 64), 200, 200


def welded_beam(h, length, t, b):
    radius = np.hypot(length, h + t) / 2
    primary = 6000 / (2**0.5 * h * length)
    secondary = 6000 * (14 + length / 2) * radius / (2**1.5 * h * length * (length**2 / 12 + (h + t) ** 2 / 4))
    shear = np.sqrt(primary**2 + primary * secondary * length / radius + secondary**2)
    buckling = 102372.4 * (1 - 0.0282346 * t) * t * b**3
    cost = 1.10471 * h**2 * length + 0.04811 * t * b * (14 + length)
    return cost, shear / 13600 - 1, 16.8 / (b * t**2) - 1, 1 - buckling / 6000, h - b


def rosen_suzuki(a, b, c, d):
    cost = a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d
    first = a * a + b * b + c * c + d * d + a - b + c - d - 8
    return (
        cost,
        first,
        a * a + 2 * b * b + c * c + 2 * d * d - a - d - 10,
        2 * a * a + b * b + c * c + 2 * a - b - d - 5,
    )


def three_bars(a, b):
    stiffness = 2**0.5 * a * a + 2 * a * b
    return 100 * (2**1.5 * a + b), (2**0.5 * a + b) / stiffness - 1, b / stiffness - 1


def two_bars(area, span):
    length = np.hypot(1, span)
    return area * length, *(0.124 * length * (8 / area + sign / (area * span)) - 1 for sign in (1, -1))


def spring(wire, coil, turns):
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2) - 1
    return (turns + 2) * coil * wire**2, 1 - coil**3 * turns / (71785 * wire**4), shear


# Each gives the cost, and then outputs that may not exceed zero. Then come the start and the bounds.
LIMITED = {
    "disc": (lambda a, b: (a + 2 * b, a * a + b * b - 1), [0.2, 0.1], [(-2, 2)] * 2),
    "ellipse": (
        lambda a, b: ((a - 2) ** 2 + (b - 1) ** 2, a * a / 4 + b * b - 1, a - 2 * b + 1),
        [0, 0.8],
        [(-3, 3)] * 2,
    ),
    "can": (lambda r, h: (6.283 * r * (r + h), 330 - 3.1416 * r * r * h), [5, 12], [(1, 10), (2, 20)]),
    "cantilever": (
        lambda *x: (0.0624 * sum(x), np.dot([61, 37, 19, 7, 1], np.power(x, -3.0)) - 1),
        [6] * 5,
        [(1, 10)] * 5,
    ),
    "Rosen-Suzuki": (rosen_suzuki, [0] * 4, [(-3, 3)] * 4),
    "box": (lambda a, b, c: (-a * b * c, a * a + 2 * b * b + 4 * c * c - 48), [1, 1, 1], [(0, 8)] * 3),
    "three bars": (three_bars, [0.9, 0.6], [(0.1, 1)] * 2),
    "two bars": (two_bars, [1.5, 0.5], [(0.2, 4), (0.1, 1.6)]),
    "spring": (spring, [0.06, 0.5, 10], [(0.05, 0.1), (0.25, 1.3), (2, 15)]),
    "welded beam": (welded_beam, [0.4, 5, 8, 0.5], [(0.1, 1), (1, 10), (3, 10), (0.1, 1)]),
}


def price_errors(name, **options):
    """For each limit, how far its price is from SLSQP's multiplier, as a share of that or of the greatest."""
    problem, x0, bounds = LIMITED[name]
    sizes, count = np.abs(problem(*x0)), len(problem(*x0)) - 1

    def simulate(x, cells):
        values = (
            problem(*x) + 0.3 * sizes * np.sin(np.arange(count + 1) + np.sum(x / np.ptp(bounds, axis=1))) / cells**2
        )
        return dict(zip(["cost", *map("g{}".format, range(count))], values, strict=True))

    def finely(x):
        return np.array([*simulate(x, CELLS[-1]).values()])

    limits = [agps.OutputConstraint(f"g{at}", upper=0) for at in range(count)]
    result = agps.optimize_sync(simulate, x0, bounds, limits, precision=agps.Levels(CELLS), **options)
    held = {"type": "ineq", "fun": lambda x: -finely(x)[1:]}
    peer = minimize(lambda x: finely(x)[0], result.x, method="SLSQP", bounds=bounds, constraints=held, tol=1e-12)
    ours = np.array([result.limit_prices.get(f"g{at}", np.nan) for at in range(count)])
    return np.abs(ours - peer.multipliers) / np.where(peer.multipliers > 0, peer.multipliers, peer.multipliers.max())


def prices():
    worst = {name: price_errors(name).max() for name in LIMITED}
    told = {name: price_errors(name, accuracy="0.1%", speedup=16).max() for name in LIMITED}
    print(*(f"{name}: {worst[name]:.2%} by default, {told[name]:.2%} when told" for name in LIMITED), sep="\n")
    return [at_most("percent by which a price is off, at worst", 100 * np.max([*worst.values(), *told.values()]), 10)]


def bracket(t, load, cells):
    """A coarse mesh is too stiff, by three times what the scatter does to the stress."""
    stress = 6 * load / t**2 * (1 - 0.9 / cells + 0.5 * (t - 1) / cells)
    return {"stress": stress, "sag": load / t**3 * (1 - 2 / cells**2)}


def resonator(t, load, cells):
    """The mesh shifts a resonance, so that its error is far from linear."""
    detuning = 20 * (t - 1.02 + 0.3 / cells**2 * 2)
    return {"stress": 5.5 * load / np.sqrt(0.6 + detuning**2), "sag": load}


def remeshed(t, load, cells):
    """Each design has a new mesh, whose error is noise of a third of the scatter."""
    noise = np.sin(1e5 * t + 1e5 * load)
    return {"stress": 6 * load / t**2 * (1 + 0.8 / cells + 0.5 * noise / cells**2), "sag": load / t**3}


STUDIES = {  # the simulator, and the upper limits
    "biased": (bracket, {"stress": 6.2}),
    "at the limit": (bracket, {"stress": 5.92, "sag": 1.05}),
    "rarely broken": (bracket, {"stress": 6.6}),
    "shifted resonance": (resonator, {"stress": 6.8}),
    "noisy": (remeshed, {"stress": 6.3}),
}


def study(name, seed):
    """The pass rate, and its work as a share of that of as many copies at the final precision."""
    simulate, limits = STUDIES[name]
    table = agps.sweep_sync(
        agps.by_name(lambda t, load, eps: simulate(t, load, eps)),
        {"t": 1.0, "load": 1.0},
        constraints=[agps.OutputConstraint(output, upper=limit) for output, limit in limits.items()],
        precision=agps.Levels(CELLS),
        scatter={"t": 0.02, "load": "5%"},
        sample=COPIES,
        seed=seed,
    )
    return table.pass_rate, CELLS[0] / CELLS[-1] + len(table.fine) / COPIES


def true_rate(name):
    simulate, limits = STUDIES[name]
    outputs = simulate(*np.random.default_rng(0).normal(1, [0.02, 0.05], (10**6, 2)).T, CELLS[-1])
    return np.all([outputs[output] <= limit for output, limit in limits.items()], axis=0).mean()


def tolerance():
    met = []
    for name in STUDIES:
        with multiprocessing.get_context("fork").Pool() as pool:
            rates, works = zip(*pool.map(partial(study, name), range(TRIALS)), strict=True)
        (_, lower, upper), truth = np.transpose(rates), true_rate(name)
        held = 100 * np.mean((lower <= truth) & (truth <= upper))
        print(f"{name}: {truth:.1%} pass, and the interval is {np.mean(upper - lower):.1%} wide")
        met += [at_least("percent of intervals that hold the truth", held, 92), at_most("and at most", held, 98)]
        met += [at_most(f"share of Monte Carlo's work, {np.mean(works):.3f} on average, at most", max(works), 0.2)]
    return met


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"prices": prices, "tolerance": tolerance}
    finish(*(each for name in sys.argv[1:] or parts for each in parts[name]()))
