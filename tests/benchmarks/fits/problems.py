"""Calibrations whose solver's precision is eps. Each model maps (x, eps) to its predictions and its work."""

import hashlib

import numpy as np
from scipy.integrate import ode
from scipy.linalg import solve_banded

from tests.benchmarks.meter import TAU, Problem
from tests.benchmarks.simulations import second_order_lsoda


def food_chain(x, eps):
    a, b, c, d = x

    def rates(y, _):
        return a * y[0] - b * y[0] * y[1], d * y[0] * y[1] - c * y[1]

    return second_order_lsoda(rates, [2.0, 1.0], np.linspace(0, 7, 15), eps)


def isomerization(x, eps):
    """Five first-order rates between five species."""
    k = 10.0**x

    def rates(y, _):
        third = k[1] * y[0] - (k[2] + k[3]) * y[2] + k[4] * y[4]
        return -(k[0] + k[1]) * y[0], k[0] * y[0], third, k[2] * y[2], k[3] * y[2] - k[4] * y[4]

    return second_order_lsoda(rates, [1.0, 0, 0, 0, 0], np.linspace(0, 4, 9), eps)


def drug_dose(x, eps):
    """Absorption, two compartments and saturable clearance. The solver has a high order, so precision is cheap."""
    absorb, vmax, km, out, back = x
    calls = []

    def rates(time, y):
        calls.append(time)
        cleared = vmax * y[1] / (km + abs(y[1]))
        return -absorb * y[0], absorb * y[0] - cleared - out * y[1] + back * y[2], out * y[1] - back * y[2]

    y, levels = [10.0, 0.0, 0.0], []
    for span in (0.5, 0.5, 1, 1, 2, 3, 4, 6, 6):
        y = ode(rates).set_integrator("dopri5", rtol=eps, atol=eps, nsteps=10**6).set_initial_value(y).integrate(span)
        levels += [y[1], y[2]]
    return np.array(levels), float(len(calls))


def aquifer(x, eps):
    """Eight log-conductivities, from the heads of two pumping tests. Central differences with h = √eps."""
    cells = int(np.ceil(eps**-0.5))
    s = np.arange(cells + 1) / cells
    k = np.exp(np.interp((s[1:] + s[:-1]) / 2, np.linspace(0, 1, 8), x)) * cells**2
    bands = np.array([np.append(0, -k[1:-1]), k[1:] + k[:-1], np.append(-k[1:-1], 0)])
    wells = np.column_stack([np.exp(-(((s[1:-1] - c) / 0.15) ** 2)) for c in (0.25, 0.7)])
    heads = solve_banded((1, 1), bands, 30 * wells)
    return np.array([np.interp(np.linspace(0.06, 0.94, 12), s[1:-1], each) for each in heads.T]), float(cells)


def wall(x, eps):
    """Diffusivities and film coefficients of a two-layer wall. Crank-Nicolson, so work is cells times steps."""
    outer, inner, film_out, film_in = x
    cells = int(np.ceil(0.5 * eps**-0.5)) + 2
    s, steps = np.arange(cells + 1) / cells, 12 * int(np.ceil(cells / 6))
    k = (outer + (inner - outer) / (1 + np.exp(-((s[1:] + s[:-1]) / 2 - 0.5) / 0.08))) * cells
    mass = np.full(cells + 1, steps / cells / 3.0)
    mass[[0, -1]] /= 2
    diagonal = np.append(k, film_in) + np.append(film_out, k)
    bands = np.array([np.append(0, -k), diagonal + 2 * mass, np.append(-k, 0)])
    u, seen = np.zeros(cells + 1), []
    for step in range(steps):
        load = 2 * mass * u
        load[0] += film_out * 10 * np.sin(2.5 * 3 * (step + 0.5) / steps) ** 2
        u = 2 * solve_banded((1, 1), bands, load) - u
        if (step + 1) % (steps // 12) == 0:
            seen.append(np.interp([0, 0.4, 1], s, u))
    return np.array(seen), float(cells * steps)


def fermenter(x, eps):
    """Monod growth with product inhibition and maintenance, in two batches."""
    rate, half, biomass_yield, upkeep, product_yield, poison = x

    def rates(y, _):
        sugar = max(y[1], 0) / (half + max(y[1], 0))
        growth = rate * sugar * y[0] / (1 + abs(y[2]) / poison)
        return growth, -growth / biomass_yield - upkeep * sugar * y[0], product_yield * growth

    runs = [second_order_lsoda(rates, [0.2, sugar, 0], np.linspace(0, 20, 11), eps) for sugar in (8.0, 25.0)]
    return np.array([y for y, _ in runs]), sum(work for _, work in runs)


def calibrations():
    """For each variable: the truth, the start and the bounds. The least costs are from SciPy's least_squares."""
    chain = [1.1, 1.0, 1.2, 0.8], [0.7, 0.9, 0.8, 0.7], [(0.2, 2.2)] * 4
    species = [-0.2, -0.5, -0.7, 0.4, -0.4], [0.0] * 5, [(-2, 1)] * 5
    dose = [1.4, 1.5, 2.0, 0.6, 0.3], [0.6, 3, 4, 0.2, 0.8], [(0.2, 4), (0.2, 5), (0.3, 8), (0.05, 2), (0.05, 2)]
    ground = [0.5, 0.1, -0.6, -0.2, 0.7, 1.0, 0.2, -0.4], [0.0] * 8, [(-2, 2)] * 8
    layers = [0.9, 0.25, 5.0, 1.5], [0.4, 0.6, 2.0, 3.0], [(0.1, 2), (0.1, 2), (0.5, 10), (0.3, 6)]
    growth_bounds = [(0.1, 1), (0.2, 6), (0.15, 0.8), (0, 0.3), (0.1, 2), (1, 20)]
    growth = [0.5, 1.5, 0.45, 0.05, 0.8, 6.0], [0.3, 3, 0.3, 0.1, 0.4, 10], growth_bounds
    return [
        _calibration(food_chain, *chain, noise=0.05, reference=1e-10, finest=1e-7, least=0.11469495546),
        _calibration(isomerization, *species, noise=0.04, reference=1e-10, finest=1e-6, least=0.00232100558962),
        _calibration(drug_dose, *dose, noise=0.05, reference=1e-12, finest=1e-4, least=0.173271569497),
        _calibration(aquifer, *ground, noise=0.01, reference=1e-9, finest=1e-4, least=0.000841639361379),
        _calibration(wall, *layers, noise=0.02, reference=1e-7, finest=1e-6, least=0.0626857230143),
        _calibration(fermenter, *growth, noise=0.04, reference=1e-10, finest=1e-5, least=2.04606953949),
    ]


def _calibration(model, truth, x0, bounds, noise, reference, finest, least):
    """The data are the model's own predictions at the truth, with seeded noise."""
    clean = model(np.array(truth, float), reference)[0].ravel()
    data = clean + noise * np.abs(clean).mean() * np.random.default_rng(len(clean)).normal(size=len(clean))

    def simulate(x, eps):
        predicted, work = model(np.asarray(x, float), eps)
        return predicted.ravel() - data, work

    def exact(x):
        return float(np.sum(simulate(x, reference)[0] ** 2))

    x0, bounds = np.array(x0, float), np.array(bounds, float)
    return Problem(model.__name__, simulate, exact, x0, least, finest=finest, bounds=bounds)


def more_wild():
    """With a synthetic error in the residuals, of about eps times the root of the start's gap."""
    from tests.benchmarks.more_wild import SOURCES

    return [_roughened(name, source) for name, source in SOURCES.items()]


def _roughened(name, source):
    def clean(x):
        with np.errstate(all="ignore"):
            return np.clip(np.nan_to_num(source["fun"](np.array(x, float)), nan=1e50), -1e50, 1e50)

    def exact(x):
        return float(np.sum(clean(x) ** 2))

    def simulate(x, eps):
        key = hashlib.blake2b(x.tobytes() + repr(eps).encode(), digest_size=8).digest()
        error = np.random.default_rng(int.from_bytes(key)).uniform(-1, 1, m)
        return clean(x) + eps * np.sqrt(gap / m) * error, eps**-0.5

    x0, least = np.array(source["start_x"], float), source["solution_criterion"]
    gap, m = exact(x0) - least, len(clean(x0))
    decades = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
    finest = next(eps for eps in decades if eps * (np.sqrt(least * gap / m) + eps * gap / 3) < TAU * gap / 10)
    return Problem(name, simulate, exact, x0, least, finest=finest)
