"""Cantera: the feed and size of a plug-flow reactor that burns the hydrogen out of a purge gas, at least running cost.

The cost is preheating, air and volume. The hydrogen that slips through and the outlet's temperature are limited.
eps is the integrator's rtol, and work is right-hand-side evaluations. The error is noise.
A feed that is too cold for its time in the reactor does not light, and is infeasible on a plateau.
"""

from functools import cache

import cantera as ct
import numpy as np

import agps
from tests.benchmarks.job import Job

PURGE = {"H2": 0.03, "N2": 0.97}
AMBIENT = 300.0


@cache
def mechanism():
    return ct.Solution("h2o2.yaml", transport_model=None)


def simulate(x, eps):
    kelvin, air, bar, milliseconds = x
    gas = mechanism()
    gas.TPX = kelvin, bar * 1e5, {"H2": PURGE["H2"], "O2": 0.21 * air, "N2": PURGE["N2"] + 0.79 * air}
    fed = gas["H2"].Y[0]
    reactor = ct.IdealGasConstPressureReactor(gas, clone=False)
    net = ct.ReactorNet([reactor])
    net.rtol, net.atol = eps, eps * 1e-8
    net.advance(milliseconds / 1000)
    preheating, compression = (kelvin - AMBIENT) / 10, 8 * np.log(bar)
    volume = 3 * milliseconds * kelvin / 1000 / bar
    outputs = {
        "cost": float((1 + air) * (preheating + compression + volume)),
        "slip": float(np.log(reactor.phase["H2"].Y[0] / fed * 1e6)),  # the logarithm of parts per million
        "outlet": reactor.T,
    }
    return outputs, float(net.solver_stats["rhs_evals"])


JOB = Job(
    name="afterburner",
    variables={
        "inlet_kelvin": (1100.0, 1020.0, 1200.0, 20.0),
        "air": (0.3, 0.09, 0.6, 0.04),  # moles for each of purge gas
        "bar": (1.5, 1.0, 4.0, 0.25),
        "milliseconds": (8.0, 1.0, 20.0, 1.5),
    },
    precision=agps.Precision(1e-2, 1e-8),
    simulate=simulate,
    best=93.5159,
    best_x=(1026.509, 0.1139564, 1.624756, 3.912452),
    accuracy=0.1,  # the start costs 131
    limits={"slip": np.log(1000.0), "outlet": 1230.0},
)
