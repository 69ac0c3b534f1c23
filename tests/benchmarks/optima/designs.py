"""Designs with many local optima, in the unit cube. The exploration was tuned on other ones.

`python -m tests.benchmarks.optima.designs` repeats the long search that gave their least costs and their accuracies.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc


def _nodes(count):
    return (np.arange(count) + 0.5) / count


def wind_farm(u, directions):
    """Where three turbines on a hilly site give the most power. The level is the directions of the wind."""
    places, angles = u.reshape(-1, 2), 2 * np.pi * _nodes(directions)
    east, north = places.T
    hills = 1 + 0.06 * np.sin(9 * east + 1) * np.cos(7 * north) + 0.04 * np.cos(4 * east - 11 * north)
    offsets = (places @ [1, 1j])[:, None] - (places @ [1, 1j])
    turned = offsets * np.exp(-1j * angles)[:, None, None]
    width = 0.08 + 0.15 * np.abs(offsets)
    wakes = 0.3 * (0.08 / width) * np.exp(-((turned.imag / width) ** 2)) * (1 + np.tanh(turned.real / 0.05)) / 2
    speeds = hills * (1 - (wakes * (1 - np.eye(len(places)))).sum(axis=2))
    return -float(np.average((speeds**3).sum(axis=1), weights=np.exp(np.cos(angles - 0.7))))


def pulse(u, spins):
    """The phases of five radio pulses that turn over spins which are out of tune. The level is the spins."""
    detuning = 2.4 * _nodes(spins) - 0.9
    rate, up, down = np.hypot(1, detuning), np.ones(spins, complex), np.zeros(spins, complex)
    for phase, length in zip(5.5 * u, [0.9, 1.7, 1.2, 2.1, 1.4], strict=True):
        stay = np.cos(rate * length) - 1j * detuning / rate * np.sin(rate * length)
        flip = -1j * np.sin(rate * length) / rate * np.exp(1j * phase)
        up, down = stay * up - flip.conj() * down, flip * up + stay.conj() * down
    return float(np.mean(np.abs(up) ** 2)) + 0.02 * (u[0] - 0.5) ** 2  # without this, only differences would count


def dampers(u, modes):
    """Where four dampers calm a cable, whose lower modes matter more. The level is the modes."""
    orders = np.arange(1, modes + 1)
    damping = 0.05 + np.sin(np.pi * np.outer(orders, 0.03 + 0.6 * u)) ** 2 @ [1.0, 0.7, 0.45, 0.3]
    return float(np.log(np.sum(np.exp(-orders / 4) / damping)))


def _trace(u, steps):
    """A chirp's two echoes, after a receiver whose filter is integrated in so many steps for each reading."""
    times = np.arange(80 * steps) / (80 * steps)
    lags = times - (0.1 + 0.7 * u[:2, None])
    signal = (0.2 + u[2:]) @ (np.exp(-((lags / 0.12) ** 2)) * np.sin(55 * lags + 60 * lags**2))
    return np.convolve(signal, np.exp(-times[: 8 * steps] / 0.02))[: len(times) : steps] / (1.6 * steps)


RECORD = _trace(np.array([0.31, 0.62, 0.8, 0.35]), 256)


def echoes(u, steps):
    """The delays and strengths of two echoes that explain a record."""
    return float(np.sum((_trace(u, steps) - RECORD) ** 2))


class Design(NamedTuple):
    cost: Callable
    size: int
    levels: tuple[int, ...]  # the work is in proportion to the level
    least: float
    accuracy: float  # a hundredth of the way from the least cost to the median

    def price(self, level):
        return level / self.levels[-1]

    def left(self, x):
        return (self.cost(np.clip(x, 0, 1), self.levels[-1]) - self.least) / self.accuracy


DESIGNS = [
    Design(wind_farm, 6, (6, 24, 96), -3.68936, 0.009442),
    Design(pulse, 5, (5, 20, 80), 0.0602213, 0.004364),
    Design(dampers, 4, (4, 12, 48), 0.975003, 0.001188),
    Design(echoes, 4, (1, 4, 16), 0.0, 0.06483),
]

if __name__ == "__main__":
    for cost, size, (*_, final), *_ in DESIGNS:
        sample = qmc.Sobol(size, rng=0).random(4096)
        costs = np.array([cost(u, final) for u in sample])
        starts = sample[np.argsort(costs)[:200]]
        least = min(minimize(cost, u, (final,), "L-BFGS-B", bounds=[(0, 1)] * size).fun for u in starts)
        print(cost.__name__, f"{least:.6g}, {(np.median(costs) - least) / 100:.4g}")
