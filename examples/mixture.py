"""Blend four polymers so that a tablet releases its drug at an even rate. The shares sum to one.

No blend outside the constraints is ever simulated: the model below would reject it.
"""

import numpy as np
from scipy.integrate import solve_ivp

import agps

POLYMERS = ("fast", "medium", "slow", "delayed")
RATES = np.array([1.5, 0.25, 0.05, 0.3])  # of erosion, per hour; made up for the example
PRICES = [2.0, 3.0, 1.0, 9.0]
HOURS = np.linspace(0, 12, 25)


def unevenness(shares, eps):
    if shares.min() < 0 or abs(shares.sum() - 1) > 1e-12:
        raise agps.EvaluationError(f"{shares} is not a blend")

    def erosion(hour, left):
        swollen = np.array([1, 1, 1, hour**4 / (hour**4 + 6**4)])
        return -RATES * swollen * left * (1.5 - left.sum())

    left = solve_ivp(erosion, (0, 12), shares, t_eval=HOURS, rtol=eps, atol=eps, max_step=1).y.sum(axis=0)
    return np.mean((1 - left - (0.1 + 0.07 * HOURS)) ** 2)


if __name__ == "__main__":
    result = agps.optimize_sync(
        unevenness,
        [agps.Variable(name, 0.25, lower=0, upper=1) for name in POLYMERS],
        constraints=[
            agps.LinearConstraint([1, 1, 1, 1], lower=1, upper=1, name="the whole"),
            agps.LinearConstraint(PRICES, upper=4, name="the price"),
        ],
        precision=agps.Precision(initial=1e-2, final=1e-7),
    )
    print(", ".join(f"{name} {share:.1%}" for name, share in result.variables.items()))
    print(f"price {result.x @ PRICES:.6f}; {result.nfev} simulations, {result.failed} failed; {result.status}")
