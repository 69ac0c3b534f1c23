"""Whole runs on the designs, for the scoreboard. The score is the work, in final runs with their gradients."""

from dataclasses import replace
from functools import partial

import agps
from tests.benchmarks.scoreboard.runs import Row, vouches


class Meter(dict):
    def __init__(self, design):
        self.design = design

    def __call__(self, x, level):
        if (key := (x.tobytes(), level)) not in self:
            self[key] = self.design.simulate(x, level)
        return self[key]

    @property
    def work(self):
        return sum(self.design.price(level) for _, level in self)


def solve(design, told):
    meter, has_loads = Meter(design), len(design.simulate(design.x0, design.levels[0])[0]) > 1

    async def simulate(x, eps):
        values, jacobian = meter(x, eps)
        loads = {"loads": values[1:], "d_loads": jacobian[1:]} if has_loads else {}
        return {"cost": values[0], "d_cost": jacobian[0], **loads}

    result = agps.optimize_sync(
        simulate,
        design.x0,
        [design.bounds] * design.size,
        constraints=[agps.OutputConstraint("loads", upper=1)] * has_loads,
        gradients={"cost": "d_cost"} | ({"loads": "d_loads"} if has_loads else {}),
        precision=agps.Levels(design.levels),
        max_evaluations=50 * design.size,
        progress=False,
        **({"accuracy": design.accuracy, "speedup": 1 / design.price(design.levels[0])} if told else {}),
    )
    return result, meter


def ours(design, told):
    result, meter = solve(design, told)
    return Row(meter.work, design.left(result.x), vouches(result))


def scipy(design, levels):
    """It ends when a step gains a hundredth of the accuracy."""
    x = design.by_scipy(meter := Meter(design), levels, design.accuracy / 100)
    return Row(meter.work, design.left(x))


def family(designs, starts=3):
    for design in (replace(each, seed=seed) for each in designs for seed in range(starts)):
        own = {"told": partial(ours, design, True), "default": partial(ours, design, False)}
        peers = {"SciPy": design.levels[-1:], "SciPy ladder": design.levels}
        yield design.name, own | {name: partial(scipy, design, levels) for name, levels in peers.items()}
