"""Five design problems on real ODE and PDE solvers. Work is calls of the right-hand side, cells or steps."""

from itertools import pairwise

import numpy as np
from scipy.integrate import ode, odeint
from scipy.linalg import solve_banded

from tests.benchmarks.meter import Problem


def second_order_lsoda(rates, start, times, eps):
    """Circuit simulators cap the order like this."""
    states, report = odeint(rates, start, times, rtol=eps, atol=eps, mxstep=10**6, mxordn=2, mxords=2, full_output=True)
    return states, float(report["nfe"][-1])


def predator_prey(x, eps):
    """The four rates of a Lotka-Volterra model, fitted to two waves."""
    birth, predation, death, conversion = x
    times = np.linspace(0, 6, 13)

    def rates(y, _):
        prey, predators = y
        return birth * prey - predation * prey * predators, conversion * prey * predators - death * predators

    states, work = second_order_lsoda(rates, [2.0, 1.0], times, eps)
    waves = np.column_stack([1.4 + 0.6 * np.cos(1.1 * times), 1.0 + 0.5 * np.sin(1.1 * times)])
    return float(np.sum((states - waves) ** 2)), work


def pid_tuning(x, eps):
    """The gains of a controller whose actuator saturates, on a third-order plant."""
    calls = []

    def rates(time, y):
        calls.append(time)
        position, speed, acceleration, integral, _ = y
        miss = 1 - position
        drive = 4 * np.tanh((x[0] * miss + x[1] * integral - x[2] * speed) / 4)
        jerk = drive - position - 3 * speed - 3 * acceleration
        return [speed, acceleration, jerk, miss, miss**2 + 0.05 * (drive - 1) ** 2]

    solver = ode(rates).set_integrator("dopri5", rtol=eps, atol=eps, nsteps=10**6).set_initial_value(np.zeros(5))
    return float(solver.integrate(20.0)[4]), float(len(calls))


def office(x, eps):
    """A room's envelope and heating control, over three days."""
    insulation, glazing, shading, mass, gain = x

    def rates(y, hour):
        air, wall, _ = y
        outdoors = 10 + 8 * np.sin(2 * np.pi * (hour - 9) / 24)
        solar = 6 * glazing * (1 - shading) * (1 + np.sin(2 * np.pi * (hour - 6) / 24)) ** 2
        heating = gain * (21 - air)
        conducted = (0.8 / insulation + 0.3 * glazing) * (outdoors - air)
        running_cost = 0.02 * heating**2 + 0.5 * (air - 21) ** 2 + 1 / (0.2 + glazing * (1 - 0.5 * shading))
        return conducted + solar + heating + 2 * (wall - air), 2 * (air - wall) / (5 * mass), running_cost / 72

    states, work = second_order_lsoda(rates, [21.0, 21.0, 0.0], [0, 72], eps)
    return float(states[-1, 2] + 0.15 * insulation + 0.1 * mass + 0.3 * shading**2 + 0.02 * gain), work


def heated_rod(x, eps):
    """Three heaters' powers and places, for a wanted temperature profile. Central differences with h = √eps."""
    cells = int(np.ceil(eps**-0.5))
    powers, places, nodes = x[:3], x[3:], np.arange(1, cells) / cells
    heat = sum(20 * power * np.exp(-(((nodes - at) / 0.12) ** 2)) for power, at in zip(powers, places, strict=True))
    diagonals = np.outer([-1, 2 + 4 / cells**2, -1], np.ones(cells - 1)) * cells**2
    profile = np.sin(np.pi * nodes) * (0.8 + 0.4 * nodes) + 0.15 * np.sin(3 * np.pi * nodes)
    misfit = np.sum((solve_banded((1, 1), diagonals, heat) - profile) ** 2) / cells
    return float(misfit + 1e-3 * powers @ powers), float(cells)


def batch_reactor(x, eps):
    """A temperature profile of eight knots, for the most B in A → B → C. Heun's method with h = √eps."""
    steps = int(np.ceil(eps**-0.5))
    h, feed, product = 1 / steps, 1.0, 0.0
    for now, then in pairwise(np.interp(np.linspace(0, 1, steps + 1), np.linspace(0, 1, 8), x).tolist()):
        used = -(now + now * now / 2) * feed
        predicted = feed + h * used
        product += h * (now * feed + then * predicted) / 2
        feed += h * (used - (then + then * then / 2) * predicted) / 2
    return -product + 1e-3 * float(np.sum(np.diff(x) ** 2)), float(steps)


def problems():
    office_bounds = [(0.3, 8), (0.05, 1.5), (0, 0.9), (0.2, 5), (0.2, 10)]
    rod_bounds = [(0, 3)] * 3 + [(0.05, 0.95)] * 3
    return [
        _problem(predator_prey, [0.6, 0.9, 0.7, 0.9], [(0.2, 2.2)] * 4, 0.136981865539, 1e-7, reference=1e-10),
        _problem(pid_tuning, [0.5, 0.1, 0.5], [(0, 6), (0, 2), (0, 8)], 1.306911045765, 1e-6, reference=1e-12),
        _problem(office, [1, 0.8, 0.1, 1, 1], office_bounds, 2.824222368836, 1e-7, reference=1e-10),
        _problem(heated_rod, [1, 1, 1, 0.35, 0.5, 0.65], rod_bounds, 0.002969012503, 1e-5, reference=1e-9),
        _problem(batch_reactor, [3] * 8, [(0, 5)] * 8, -0.568660142608, 1e-7, reference=1e-9),
    ]


def _problem(simulate, x0, bounds, least, finest, reference):
    def exact(x):
        return simulate(np.asarray(x, float), reference)[0]

    x0, bounds = np.array(x0, float), np.array(bounds, float)
    return Problem(simulate.__name__, simulate, exact, x0, least, finest=finest, bounds=bounds)
