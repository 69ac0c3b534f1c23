"""Whole runs on the designs within one budget, for the scoreboard. Solved means that the best basin was found."""

import contextlib
import io
from functools import partial

import numpy as np
from scipy import optimize
from scipy.stats import qmc

import agps
from tests.benchmarks.scoreboard.runs import OverBudget, Row

BUDGET = 100  # runs at the final precision


class Meter:
    def __init__(self, design, seed):
        self.design, self.seed, self.work, self.seen = design, seed, 0.0, []
        self.x0, self.bounds = np.random.default_rng(seed).random(design.size), [(0, 1)] * design.size

    def __call__(self, x, level, most=BUDGET):
        if self.work + self.design.price(level) > most:
            raise OverBudget
        self.work += self.design.price(level)
        self.seen.append((-level, self.design.cost(np.clip(x, 0, 1), level), tuple(np.clip(x, 0, 1))))
        return self.seen[-1][1]

    @property
    def best(self):
        return np.array(min(self.seen)[-1])


def options_for(design, seed, budget=BUDGET):
    meter = Meter(design, seed)
    told = {"accuracy": design.accuracy, "speedup": 1 / design.price(design.levels[0]), "seed": seed}
    posed = {"x0": meter.x0, "bounds": meter.bounds, "precision": agps.Levels(design.levels), "progress": False}
    return posed | told | {"starts": "auto", "max_work": budget}


def ours(design, seed, budget):
    async def cost(x, eps):
        return design.cost(x, eps)

    result = agps.optimize_sync(cost, **options_for(design, seed, budget))
    return Row(result.work, design.left(result.x), result.success and result.unseen < 0.05)


def _cma_es(cost, meter):
    import cma

    random = np.random.default_rng(meter.seed)
    options = {"bounds": [0, 1], "tolfun": meter.design.accuracy, "seed": meter.seed + 1, "verbose": -9}
    cma.fmin2(cost, lambda: random.random(meter.design.size), 0.25, options, restarts=9)


GLOBAL = {
    "evolution": lambda cost, meter: optimize.differential_evolution(cost, meter.bounds, popsize=6, rng=meter.seed),
    "annealing": lambda cost, meter: optimize.dual_annealing(cost, meter.bounds, x0=meter.x0, rng=meter.seed),
    "DIRECT": lambda cost, meter: optimize.direct(cost, meter.bounds),
    "CMA-ES": _cma_es,
}


def _polish(meter, levels):
    with contextlib.suppress(OverBudget):
        for level in levels:
            options = {"initial_tr_radius": 0.02, "final_tr_radius": 1e-3}
            optimize.minimize(meter, meter.best, (level,), "COBYQA", bounds=meter.bounds, options=options)
    return Row(meter.work, meter.design.left(meter.best))


def on_a_ladder(method, design, seed, budget=BUDGET):
    """It has half of the budget at the coarsest level. COBYQA then polishes its best point at each finer one."""
    meter = Meter(design, seed)
    with contextlib.suppress(OverBudget, SystemError):  # DIRECT wraps the exception
        method(lambda x: meter(x, design.levels[0], budget / 2), meter)
    return _polish(meter, design.levels[1:])


def kriging(design, seed):
    """SMT's multi-fidelity kriging of the two coarser levels, with expected improvement, and then the same polish.

    Its fit takes a time that grows with the cube of the points, so it gets 200 coarse ones, and fits its scales once.
    """
    from scipy.stats import norm
    from smt.applications import MFK

    meter, random, (coarse, middle, final) = Meter(design, seed), np.random.default_rng(seed), design.levels
    sample = qmc.LatinHypercube(design.size, rng=seed).random(200)
    cheap = {tuple(x): meter(x, coarse) for x in sample}
    dear = {x: meter(x, middle) for x in [*sorted(cheap, key=cheap.get)[:10], *list(cheap)[:10]]}
    scales = {"theta0": [0.5] * design.size, "n_start": 1}
    for _ in range(60):
        model = MFK(print_global=False, nugget=1e-8, **scales)
        model.set_training_values(np.array([*cheap]), np.array([*cheap.values()]), name=0)
        model.set_training_values(np.array([*dear]), np.array([*dear.values()]))
        with contextlib.redirect_stdout(io.StringIO()):
            model.train()
        scales = {"theta0": np.array(model.optimal_theta), "hyper_opt": "NoOp"}
        near = np.array([*dear])[random.integers(len(dear), size=1000)] + random.normal(0, 0.04, (1000, design.size))
        tries = np.clip([*near, *random.random((1000, design.size))], 0, 1)
        gain = min(dear.values()) - model.predict_values(tries).ravel()
        spread = np.sqrt(np.maximum(model.predict_variances(tries).ravel(), 1e-300))
        x = tuple(tries[np.argmax(gain * norm.cdf(gain / spread) + spread * norm.pdf(gain / spread))])
        cheap[x], dear[x] = meter(x, coarse), meter(x, middle)
    return _polish(meter, [middle, final])


def family(designs, seeds=4, budget=BUDGET):
    for design, seed in ((design, seed) for design in designs for seed in range(seeds)):
        peers = {f"{name} ladder": partial(on_a_ladder, method, design, seed) for name, method in GLOBAL.items()}
        peers["SMT kriging"] = partial(kriging, design, seed)
        yield f"{design.cost.__name__} #{seed}", {"told": partial(ours, design, seed, budget)} | peers
