"""The peers run at the final precision, and are stopped as soon as the best 15 of all their points are good enough."""

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2

from tests.benchmarks.trade_offs.problems import FINAL

GOOD = 0.97
NSGA_BUDGET, OPTUNA_BUDGET = 10_000, 100
POPULATIONS = 20, 100


class Record:
    """A peer's simulations. It is judged whenever they have grown by a twentieth."""

    def __init__(self, case, budget):
        self.work, self.share = 0, 0.0
        self._case, self._budget, self._feasible, self._judged = case, budget, [], 14

    @property
    def over(self):
        return self.share >= GOOD or self.work >= self._budget

    def simulate(self, x):
        values = np.nan_to_num(self._case.simulate(x, FINAL), nan=1e12, posinf=1e12)
        if not self.over:
            self.work += 1
            self._feasible += [x] * bool(np.all(values[self._case.objectives :] <= 0))
            if self.work > 1.05 * self._judged or self.over:
                self._judged, self.share = self.work, self._case.share(self._feasible)
        return np.split(values, [self._case.objectives])


def nsga2(case, seed, population):
    record, algorithm = Record(case, NSGA_BUDGET), NSGA2(population).setup(case.problem, seed=seed)
    while not record.over:
        generation = algorithm.ask()
        objectives, limits = zip(*map(record.simulate, generation.get("X")), strict=True)
        generation.set("F", np.array(objectives), "G", np.array(limits))
        algorithm.tell(generation)
    return record.work, record.share


def optuna_gp(case, seed):
    """GPSampler, which Optuna has for expensive costs. It needs PyTorch."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    record, sampler = Record(case, OPTUNA_BUDGET), optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    study = optuna.create_study(directions=["minimize"] * case.objectives, sampler=sampler)
    while not record.over:
        trial = study.ask()
        x = [trial.suggest_float(f"x{at}", *pair) for at, pair in enumerate(zip(case.lower, case.upper, strict=True))]
        objectives, limits = record.simulate(np.array(x))
        for at, excess in enumerate(limits):
            trial.set_constraint(f"g{at}", excess)
        study.tell(trial, list(objectives))
    return record.work, record.share
