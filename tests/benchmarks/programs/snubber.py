"""ngspice: the gate resistor and RC snubber of a MOSFET that switches 10 A at 48 V, for low loss and little ringing.

The variables are log10 of ohms and nanofarads. The cost is the microjoules lost in one cycle, plus a penalty on the
voltage that rings across the stray inductance. eps is reltol, and work is Newton iterations. The time steps jump with
the design, so the error is noise.
"""

import re
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import agps
from tests.benchmarks.job import Job

VOLTS, AMPERES, CYCLE = 48.0, 10.0, 1e-6
MICROJOULES_PER_RINGING = 1.0  # for each V² µs
NETLIST = """Low-side switch with a clamped inductive load
Vbus bus 0 {volts}
Lstray bus top 40n
Rskin bus top 200
Iload top drain {amperes}
Dfreewheel drain top schottky
Vswitch drain inner 0
Mswitch inner gate 0 0 power
Cgs gate 0 1.2n
Cgd gate inner 100p
Cds inner 0 300p
Vdrive drive 0 PULSE(12 0 20n 5n 5n 600n 2u)
Rgate drive gate {gate_ohms:.12g}
Rsnubber drain middle {snubber_ohms:.12g}
Csnubber middle 0 {nanofarads:.12g}n
.model schottky D(is=1u n=1.1 rs=10m cjo=400p)
.model power NMOS(level=1 vto=3.5 kp=5)
.options reltol={reltol:.12g} trtol=1 abstol=1n
.control
tran 20n {cycle}
wrdata waves v(drain) i(Vswitch) v(drain,middle) v(bus,top)
rusage traniter
quit
.endc
.end
"""


def simulate(x, eps):
    gate_ohms, snubber_ohms, nanofarads = 10.0**x
    parts = {"gate_ohms": gate_ohms, "snubber_ohms": snubber_ohms, "nanofarads": nanofarads}
    netlist = NETLIST.format(volts=VOLTS, amperes=AMPERES, cycle=CYCLE, reltol=eps, **parts)
    with TemporaryDirectory() as folder:
        Path(folder, "switch.cir").write_text(netlist)
        command = ["ngspice", "-n", "-b", "switch.cir"]
        ended = subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=10)  # it can stall
        seconds, drain, current, snubber, stray = np.loadtxt(Path(folder, "waves"), usecols=(0, 1, 3, 5, 7)).T
    if seconds[-1] < 0.999 * CYCLE:  # ngspice gives up without an error code
        raise RuntimeError(f"the transient ended at {seconds[-1]:g} s")
    loss = np.trapezoid(drain * current + snubber**2 / snubber_ohms, 1e6 * seconds)
    ringing = np.trapezoid(stray**2, 1e6 * seconds)
    iterations = re.search(rb"Transient iterations = (\d+)", ended.stdout)[1]
    return float(loss + MICROJOULES_PER_RINGING * ringing), float(iterations)


JOB = Job(
    name="snubber",
    variables={
        "gate_ohms": (0.7, 0.3, 1.8, 0.2),
        "snubber_ohms": (1.5, 0.0, 2.0, 0.2),
        "snubber_nanofarads": (0.0, -0.7, 1.3, 0.2),
    },
    precision=agps.Precision(1e-3, 1e-6),  # from ngspice's default
    simulate=simulate,
    best=48.82872,
    best_x=(1.65542, 0.9601261, 0.3061758),
    accuracy=0.05,  # the start costs 77.2; the noise is 1 at the first precision and 1e-4 at the last
)
