"""Recover the rates of an epidemic model from its case counts. The ODE solver's tolerance is ε.

Run it twice: the second run finds every result in the cache.
"""

import sys

import numpy as np
from scipy.integrate import solve_ivp

import agps

DAYS = np.arange(0, 121, 8)


def infected(rates, eps):
    """The exposed and infectious shares of an SEIR population, with contacts that follow the week."""
    contact, incubation, recovery = rates

    def change(day, state):
        s, e, i = state
        infections = contact * (1 + 0.5 * np.sin(2 * np.pi * day / 7)) * s * i
        return -infections, infections - incubation * e, incubation * e - recovery * i

    return solve_ivp(change, (0, 120), (0.99, 0.0, 0.01), "RK45", DAYS, rtol=eps, atol=eps / 100).y[1:]


OBSERVED = infected((0.43, 0.21, 0.12), eps=1e-10)  # synthetic, so that the right answer is known


def misfit(x, eps):
    return np.sum((infected(x, eps) - OBSERVED) ** 2)


if __name__ == "__main__":
    result = agps.optimize_sync(
        misfit,
        [
            agps.Variable("contact", 0.8, lower=0.1, upper=1.0),
            agps.Variable("incubation", 0.4, lower=0.05, upper=0.5),
            agps.Variable("recovery", 0.3, lower=0.05, upper=0.5),
        ],
        precision=agps.Precision(initial=1e-2, final=1e-7),
        cache=sys.argv[1] if len(sys.argv) > 1 else "calibrate_ode.agps",
        progress=True,
    )
    print(", ".join(f"{name} = {value:.3f}" for name, value in result.variables.items()))
    print(f"{result.nfev} simulations run")
