"""Published problems with nonlinear limits. Each model returns the cost, then values that must not exceed zero."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import agps
from agps import Variable

HOCK_SCHITTKOWSKI = {  # the least costs, from their Test Examples for Nonlinear Programming Codes (1981)
    "HS10": -1,
    "HS12": -30,
    "HS15": 306.5,
    "HS18": 5,
    "HS19": -6961.81381,
    "HS23": 2,
    "HS29": -22.627417,
    "HS34": -0.834032445,
    "HS43": -44,
    "HS65": 0.9535288567,
    "HS83": -30665.53867,
    "HS100": 680.6300573,
    "HS113": 24.3062091,
}


class Design(NamedTuple):
    name: str
    model: Callable
    variables: list
    least: float

    @property
    def limits(self):
        count = len(self.model(np.array([each.start for each in self.variables], float))) - 1
        return [agps.OutputConstraint(f"g{index}", upper=0) for index in range(count)]

    def outputs(self, x):
        cost, *limited = self.model(x)
        return {"cost": cost} | {f"g{index}": value for index, value in enumerate(limited)}

    def is_solved_by(self, x):
        cost, *limited = self.model(np.asarray(x, float))
        return max(limited) <= 0 and cost <= self.least + 0.01 * abs(self.least)


def hock_schittkowski(name):
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    p = s2mpj_load(name)
    open_step = 0.1 * max(1, *np.abs(p.x0))
    variables = [
        Variable(f"x{index}", start, lower, upper, step=0.1 * (upper - lower) if upper - lower < np.inf else open_step)
        for index, (start, lower, upper) in enumerate(zip(np.clip(p.x0, p.xl, p.xu), p.xl, p.xu, strict=True))
    ]
    return Design(name, lambda x: [p.fun(x), *p.cub(x), *(p.aub @ x - p.bub)], variables, HOCK_SCHITTKOWSKI[name])


def pressure_vessel(x):
    """Sandgren (1990). Plates come in sixteenths of an inch."""
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2 + shell**2 * (3.1661 * length + 19.84 * radius)
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return cost, 0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume


def welded_beam(x):
    """Ragsdell and Phillips (1976), in Coello's form (2000)."""
    weld, overlap, height, width = x
    load, span, young, shear_modulus = 6000, 14, 30e6, 12e6
    arm = np.hypot(overlap / 2, (weld + height) / 2)
    polar = 2 * np.sqrt(2) * weld * overlap * (overlap**2 / 12 + ((weld + height) / 2) ** 2)
    direct, twisting = load / (np.sqrt(2) * weld * overlap), load * (span + overlap / 2) * arm / polar
    shear = np.sqrt(direct**2 + direct * twisting * overlap / arm + twisting**2)
    buckling = 4.013 * young * height * width**3 / (6 * span**2)
    buckling *= 1 - height / (2 * span) * np.sqrt(young / (4 * shear_modulus))
    bar = 0.04811 * height * width * (span + overlap)
    stress, sag = 6 * load * span / (width * height**2), 4 * load * span**3 / (young * height**3 * width)
    limits = shear - 13_600, stress - 30_000, weld - width, 0.10471 * weld**2 + bar - 5, sag - 0.25, load - buckling
    return 1.10471 * weld**2 * overlap + bar, *limits


def spring(x):
    """Belegundu (1982)."""
    wire, coil, turns = x
    sag = 1 - coil**3 * turns / (71_785 * wire**4)
    shear = (4 * coil**2 - wire * coil) / (12_566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2) - 1
    return (turns + 2) * coil * wire**2, sag, shear, 1 - 140.45 * wire / (coil**2 * turns), (wire + coil) / 1.5 - 1


def speed_reducer(x):
    """Golinski (1970). The number of teeth is whole."""
    face, module, teeth, span_1, span_2, shaft_1, shaft_2 = x
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += -1.508 * face * (shaft_1**2 + shaft_2**2) + 7.4777 * (shaft_1**3 + shaft_2**3)
    weight += 0.7854 * (span_1 * shaft_1**2 + span_2 * shaft_2**2)
    pitch = module * teeth
    shares = [
        27 / (face * module * pitch),
        397.5 / (face * pitch**2),
        1.93 * span_1**3 / (pitch * shaft_1**4),
        1.93 * span_2**3 / (pitch * shaft_2**4),
        np.sqrt((745 * span_1 / pitch) ** 2 + 16.9e6) / (110 * shaft_1**3),
        np.sqrt((745 * span_2 / pitch) ** 2 + 157.5e6) / (85 * shaft_2**3),
        pitch / 40,
        5 * module / face,
        face / (12 * module),
        (1.5 * shaft_1 + 1.9) / span_1,
        (1.1 * shaft_2 + 1.9) / span_2,
    ]
    return weight, *np.subtract(shares, 1)


def centred(model, bounds, least, whole=()):
    """It starts in the middle of its bounds."""
    variables = []
    for index, (lower, upper) in enumerate(bounds):
        start, step, integer = (lower + upper) / 2, (upper - lower) / 10, index in whole
        start, step = (round(start), round(step)) if integer else (start, step)
        variables.append(Variable(f"x{index}", start, lower, upper, step=step, integer=integer))
    return Design(model.__name__, model, variables, least)


REDUCER_BOUNDS = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
ENGINEERING = [
    centred(pressure_vessel, [(1, 99), (1, 99), (10, 200), (10, 200)], 6059.714, whole=(0, 1)),
    centred(welded_beam, [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.724852),
    centred(spring, [(0.05, 0.2), (0.25, 1.3), (2, 15)], 0.012665),
    centred(speed_reducer, REDUCER_BOUNDS, 2994.471, whole=(2,)),
]
