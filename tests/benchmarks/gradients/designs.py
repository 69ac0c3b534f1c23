"""Designs with 20 to 100 variables, whose gradients CasADi derives. Each model takes its number of cells or steps.

A model returns its cost, and then any loads that must stay under 1. The search was tuned on TUNED_ON alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, minimize


@cache
def _compiled(model, size, level):
    values = ca.vertcat(model(x := ca.MX.sym("x", size), level))
    return ca.Function("design", [x], [values, ca.jacobian(values, x)])


@dataclass(frozen=True)
class Design:
    model: Callable
    size: int
    start: float
    bounds: tuple[float, float]
    levels: tuple[int, ...]
    dimensions: int = 1  # the work grows as the level to this power
    seed: int = 0  # any other moves the start at random, by up to a first step

    @property
    def name(self):
        return f"{self.model.__name__} #{self.seed}"

    @property
    def step(self):
        return np.ptp(self.bounds) / 10

    @property
    def x0(self):
        waves = np.cos(np.outer(np.linspace(0, np.pi, self.size), range(4)))
        move = waves @ np.random.default_rng(self.seed).uniform(-0.5, 0.5, 4) * bool(self.seed)
        return np.clip(self.start + self.step * move, *self.bounds)

    def price(self, level):
        return (level / self.levels[-1]) ** self.dimensions

    def simulate(self, x, level):
        values, jacobian = _compiled(self.model, self.size, level)(x)
        return values.full().ravel(), jacobian.full()

    def by_scipy(self, simulate, levels, tolerance):
        """L-BFGS-B, or SLSQP where there are loads, on each of these levels in turn."""
        z, box = np.zeros(self.size), Bounds(*((bound - self.x0) / self.step for bound in self.bounds))
        for level in levels:

            def at(z, level=level):
                values, jacobian = simulate(self.x0 + self.step * z, level)
                return values, jacobian * self.step

            values, jacobian = at(z)
            unit = np.linalg.norm(jacobian[0]) if level == levels[0] else unit  # noqa: F821
            loads = {"type": "ineq", "fun": lambda z: 1 - at(z)[0][1:], "jac": lambda z: -at(z)[1][1:]}
            how = {"method": "SLSQP", "constraints": loads, "options": {"ftol": tolerance / unit, "maxiter": 3000}}
            if len(values) == 1:
                how = {"method": "L-BFGS-B", "options": {"ftol": tolerance / max(abs(values[0]), unit), "gtol": 0}}
            z = minimize(lambda z, unit=unit: [each[0] / unit for each in at(z)], z, jac=True, bounds=box, **how).x
        return self.x0 + self.step * z

    @property
    def least(self):
        return _least(replace(self, seed=0))

    @cached_property
    def accuracy(self):
        return abs(self.simulate(self.x0, self.levels[-1])[0][0] - self.least) / 1000

    def left(self, x):
        """In accuracies. A load may pass its limit by a ten-thousandth, as SLSQP needs."""
        values = self.simulate(x, self.levels[-1])[0]
        return (values[0] - self.least) / self.accuracy if np.all(values[1:] < 1.0001) else np.inf


@cache
def _least(design):
    return design.simulate(design.by_scipy(design.simulate, design.levels, 1e-11), design.levels[-1])[0][0]


def _centres(cells):
    return np.linspace(0, 1, 2 * cells + 1)[1::2]


def _spreading(knots, places):
    """The matrix that interpolates linearly between evenly spaced knots."""
    return sparse.csc_matrix(np.maximum(1 - np.abs(np.subtract.outer(places * (knots - 1), range(knots))), 0))


def _profile(x, cells):
    return ca.DM(_spreading(x.numel(), _centres(cells))) @ x


def _slopes(cells):
    """From the values at all nodes to the slope in each cell."""
    return sparse.diags([-cells, cells], [0, 1], (cells, cells + 1), "csc", float)


def _roughness(x):
    return ca.sumsqr(ca.diff(x)) * x.numel()


def _marched(rates, start, controls, duration):
    """The last state, by the midpoint rule, with one control for each step."""
    state, control, length = ca.SX.sym("y", len(start)), ca.SX.sym("u"), duration / controls.numel()
    middle = state + ca.vertcat(*rates(state, control)) * length / 2
    step = ca.Function("step", [state, control], [state + ca.vertcat(*rates(middle, control)) * length])
    return step.fold(controls.numel())(start, controls.T)


def mast(x, cells):
    """The lightest mast whose top sways little in the wind, and whose stress is limited at five heights."""
    above, width = 1 - _centres(cells), _profile(x, cells)
    sway = ca.sum1(above**3 / 2 / width**4) / cells
    stresses = [(1 - at / 5) ** 2 / 2 / x[at * x.numel() // 5] ** 3 for at in range(5)]
    return ca.vertcat(ca.sumsqr(width) / cells + 0.01 * _roughness(x), sway / 0.3, ca.vertcat(*stresses) / 0.55)


def fin(x, cells):
    """The logarithm of a cooling fin's thickness, for the coolest root with a limited amount of metal."""
    thickness, slopes = ca.exp(_profile(x, cells)), ca.DM(_slopes(cells))
    cooling = np.r_[0.5, np.ones(cells - 1), 0.5] * 9
    matrix = slopes.T @ ca.diag(thickness) @ slopes + ca.diag(ca.DM(cooling))
    root = ca.solve(matrix, np.eye(cells + 1)[0] * cells, "ldl")[0]
    return ca.vertcat(root + 1e-4 * _roughness(x), ca.sum1(thickness) / cells)


def pendulum(x, steps):
    """The least torque that lifts a pendulum to two radians, and holds it."""

    def rates(y, u):
        return y[1], u - ca.sin(y[0]) - 0.2 * y[1], u * u + (y[0] - 2) ** 2

    end = _marched(rates, [0, 0, 0], _profile(x, steps), 4)
    return end[2] + 5 * (end[0] - 2) ** 2 + 5 * end[1] ** 2


def spill(x, cells):
    """Where a pollutant enters a river, from twelve gauges. It is an ill-conditioned inverse problem."""

    def gauges(source, cells):
        slopes, means = _slopes(cells)[:, 1:], abs(_slopes(cells)[:, 1:]) / (2 * cells)
        matrix = (0.05 * slopes.T + means.T) @ slopes + 2 * means.T @ means
        reading = _spreading(cells + 1, np.linspace(0.07, 0.98, 12))[:, 1:].toarray()
        return ca.DM(reading @ np.linalg.solve(matrix.toarray(), means.T.toarray())) @ source

    truth = gauges(np.exp(-(((_centres(500) - 0.3) / 0.1) ** 2)) + (_centres(500) > 0.7) / 2, 500)
    return ca.sumsqr(gauges(_profile(x, cells), cells) - truth) + 1e-6 * _roughness(x)


def _sheet(x, cells):
    """The stiffness of a clamped square whose logarithm of tension is given on a grid, and a load on it."""
    knots, inner, same = round(x.numel() ** 0.5), np.linspace(0, 1, cells + 1)[1:-1], sparse.eye(cells - 1)
    slopes, on_nodes, on_cells = _slopes(cells)[:, 1:-1], _spreading(knots, inner), _spreading(knots, _centres(cells))
    matrix = 0
    for order in (1, -1):
        slope = ca.DM(sparse.kron(*(slopes, same)[::order], "csc"))
        matrix += slope.T @ ca.diag(ca.exp(ca.DM(sparse.kron(*(on_cells, on_nodes)[::order], "csc")) @ x)) @ slope
    return matrix, np.outer(1 + 2 * inner, 1 + np.sin(3 * inner)).ravel()


def roof(x, cells):
    """A membrane that sags little, with a price on its material."""
    matrix, load = _sheet(x, cells)
    return ca.dot(load, ca.solve(matrix, load, "ldl")) / cells**2 + ca.sum1(0.2 * ca.exp(x) + 0.01 * x * x) / x.numel()


def slide(x, cells):
    """The depths of the quickest slide between two points."""
    depth = ca.DM(_spreading(x.numel() + 2, np.linspace(0, 1, cells + 1))) @ ca.vertcat(0, x, 0.3)
    speeds = ca.sqrt(0.05 + (depth[1:] + depth[:-1]) / 2)
    return ca.sum1(ca.sqrt(1 + (ca.diff(depth) * cells) ** 2) / speeds) / cells


def epidemic(x, steps):
    """How far to limit contacts, week by week, with a limit on those who ever fall ill."""

    def rates(y, u):
        new = 2.5 * (1 - u) * y[0] * y[1]
        return -new, new - y[1], u * u + 20 * y[1] ** 2

    end = _marched(rates, [0.98, 0.02, 0], _profile(x, steps), 10)
    return ca.vertcat(end[2], (1 - end[0]) / 0.6)


def bearing(x, cells):
    """The gap of a slider bearing that carries most, by Reynolds's equation."""
    gap, slopes = _profile(x, cells), ca.DM(_slopes(cells)[:, 1:-1])
    pressure = ca.solve(slopes.T @ ca.diag(gap**3) @ slopes, slopes.T @ gap, "ldl")
    return -30 * ca.sum1(pressure) / cells + 0.003 * _roughness(x)


def drum(x, cells):
    """The tension that gives a loaded membrane a wanted shape, with a limit on its material."""
    matrix, load = _sheet(x, cells)
    hump = np.sin(np.linspace(0, np.pi, cells + 1)[1:-1]) ** 0.8
    misfit = ca.sumsqr(ca.solve(matrix, load, "ldl") / 0.15 - np.outer(hump, hump).ravel()) / cells**2
    return ca.vertcat(misfit + 0.002 * ca.sumsqr(x) / x.numel(), ca.sum1(ca.exp(x)) / (1.4 * x.numel()))


def annealing(x, steps):
    """The furnace programme that relieves most stress in a part, with little grain growth and fuel."""

    def rates(y, u):
        return 4 * (u - y[0]), -y[1] * ca.exp(3 * y[0] - 2), ca.exp(5 * y[0] - 6) + 0.05 * u * u

    end = _marched(rates, [0, 1, 0], _profile(x, steps), 3)
    return end[1] + end[2] + end[0] ** 2


TUNED_ON = [
    Design(mast, 40, 1.2, (0.1, 1.6), (50, 200, 800)),
    Design(fin, 24, -0.7, (-4, 2), (30, 120, 480)),
    Design(pendulum, 30, 0, (-1.5, 1.5), (30, 60, 120, 480)),
    Design(spill, 40, 0.8, (0, 2), (40, 160, 640)),
    Design(roof, 100, -1, (-2, 2), (12, 24, 48), 2),
    Design(slide, 20, 0.3, (0, 1), (42, 420)),
]
HELD_OUT = [
    Design(epidemic, 26, 0.6, (0, 0.9), (40, 160, 640)),
    Design(bearing, 32, 1.5, (1, 3), (40, 160, 640)),
    Design(drum, 64, -0.3, (-2, 2), (10, 20, 40), 2),
    Design(annealing, 50, 0.3, (0, 1.2), (60, 600)),
]
