"""SciPy's solve_ivp: the speed profile of a crane's trolley, to move a load 6 m in 8 s while it is hoisted.

The variables are the knots of a spline of the speed. The cost is the drive's effort, plus penalties on missing the
target, on swing along the way and on swing that is left. eps is RK45's rtol, and work is right-hand-side evaluations.
"""

import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import agps
from tests.benchmarks.job import Job

METRES, SECONDS, KNOTS = 6.0, 8.0, 7
ROPE, HOISTING, GRAVITY = 6.0, 0.4, 9.81  # metres at the start, m/s, m/s²


def simulate(x, eps):
    speed = CubicSpline(np.linspace(0, SECONDS, KNOTS + 2), [0, *x, 0], bc_type="clamped")
    acceleration = speed.derivative()

    def rates(time, state):
        angle, spin, *_ = state
        push = float(acceleration(time))
        torque = 2 * HOISTING * spin - GRAVITY * math.sin(angle) - push * math.cos(angle)
        return [spin, torque / (ROPE - HOISTING * time), push**2, angle**2]

    solution = solve_ivp(rates, (0, SECONDS), np.zeros(4), rtol=eps, atol=eps / 100)
    angle, spin, effort, swing = solution.y[:, -1]
    left = angle**2 + spin**2 * (ROPE - HOISTING * SECONDS) / GRAVITY
    miss = speed.integrate(0, SECONDS) - METRES
    return float(effort + 50 * swing + 2000 * left + 20 * miss**2), float(solution.nfev)


JOB = Job(
    name="crane",
    variables={f"speed_{knot}": (0.7, 0.0, 1.6, 0.15) for knot in range(1, KNOTS + 1)},  # m/s
    precision=agps.Precision(1e-2, 1e-8),
    simulate=simulate,
    best=2.064713,
    best_x=(0.4702068, 0.6444811, 1.052699, 1.362657, 1.242871, 0.7535899, 0.4562251),
    accuracy=0.005,  # the start costs 171
)
