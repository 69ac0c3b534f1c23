"""CalculiX: the thicknesses of five zones of a steel angle bracket, for least mass under a limit on von Mises stress.

A flat strip hangs from a support, turns through a quarter circle, and carries a load at the tip of its arm. It is
meshed with eight-node plane-stress elements, finer at the edges; eps is their number across, and work is their total.
`bracket` limits the peak over all elements, which has a kink wherever two zones tie, as all do at the optimum.
`bracket_zones` is the same design with one smooth limit per zone.
"""

import os
import subprocess
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import agps
from tests.benchmarks.job import Job

WIDTH, LEG, BEND, ARM = 30.0, 45.0, 30.0, 105.0  # millimetres; BEND is the radius of the centre line
ZONES = {"leg": LEG, "bend": BEND * np.pi / 2, "root": ARM / 3, "middle": ARM / 3, "tip": ARM / 3}  # their lengths
NEWTONS, ALLOWED, GRAMS_PER_MM3 = 1500.0, 200.0, 7.85e-3
STEEL = "*MATERIAL, NAME=STEEL\n*ELASTIC\n210000., 0.3"
CORNERS_THEN_SIDES = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]


def place(along: float, across: float) -> tuple[float, float]:
    """`along` counts zones from the support, and `across` goes from 0 at the outer edge to 1 at the inner."""
    radius, angle = BEND + WIDTH * (0.5 - across), np.pi / 2 * np.clip(along - 1, 0, 1)
    return -radius * np.cos(angle) + ARM / 3 * max(along - 2, 0), -radius * np.sin(angle) + LEG * max(1 - along, 0)


def deck(x: np.ndarray, n: int) -> str:
    """Each zone has n by n elements. CalculiX misreads numbers of over 20 characters, so all are formatted."""
    last = 2 * n * len(ZONES)

    def node(i: int, j: int) -> int:
        return i * (2 * n + 1) + j + 1

    across = np.interp(np.arange(2 * n + 1) / 2, np.arange(n + 1), np.sin(np.linspace(0, np.pi / 2, n + 1)) ** 2)
    lines = ["*NODE"]
    for i, j in np.ndindex(last + 1, 2 * n + 1):
        if i % 2 == 0 or j % 2 == 0:
            lines.append("{}, {:.6f}, {:.6f}".format(node(i, j), *place(i / (2 * n), across[j])))
    for zone, name in enumerate(ZONES):
        lines.append(f"*ELEMENT, TYPE=CPS8R, ELSET={name}")
        for row, j in np.ndindex(n, n):
            i = zone * n + row
            nodes = [node(2 * i + a, 2 * j + b) for a, b in CORNERS_THEN_SIDES]
            lines.append(", ".join(map(str, [i * n + j + 1, *nodes])))
    lines.append(STEEL)
    lines += [
        f"*SOLID SECTION, ELSET={name}, MATERIAL=STEEL\n{thickness:.9f}"
        for name, thickness in zip(ZONES, x, strict=True)
    ]
    lines += ["*BOUNDARY", f"{node(0, n)}, 1, 1", *(f"{node(0, j)}, 2, 2" for j in range(2 * n + 1))]
    lines += ["*STEP", "*STATIC", "*CLOAD"]
    shares = np.gradient(across) * across * (1 - across) * np.resize([1, 2], 2 * n + 1)  # parabolic shear
    lines += [f"{node(last, j)}, 2, {-NEWTONS * share / shares.sum():.6f}" for j, share in enumerate(shares)]
    lines += [f"*EL PRINT, ELSET={name}\nS" for name in ZONES]
    return "\n".join([*lines, "*END STEP", ""])


def zone_peaks(x: np.ndarray, n: int) -> np.ndarray:
    with TemporaryDirectory() as folder:
        Path(folder, "bracket.inp").write_text(deck(x, n))
        one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run(["ccx", "bracket"], cwd=folder, env=one_thread, check=True, capture_output=True)
        rows = [line.split() for line in Path(folder, "bracket.dat").read_text().splitlines()]
    xx, yy, zz, xy, xz, yz = np.array([row[2:8] for row in rows if row and row[0].isdigit()], float).T
    mises = np.sqrt(((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * (xy**2 + xz**2 + yz**2))
    return mises.reshape(len(ZONES), -1).max(axis=1)


def simulate_zones(x: np.ndarray, eps: int) -> tuple[dict[str, float], float]:
    grams = GRAMS_PER_MM3 * WIDTH * float(np.dot(list(ZONES.values()), x))
    peaks = {f"{name}_stress": float(peak) for name, peak in zip(ZONES, zone_peaks(x, int(eps)), strict=True)}
    return {"cost": grams, **peaks}, float(len(ZONES) * eps**2)


def simulate(x: np.ndarray, eps: int) -> tuple[dict[str, float], float]:
    outputs, work = simulate_zones(x, eps)
    return {"cost": outputs.pop("cost"), "stress": max(outputs.values())}, work


JOB = Job(
    name="bracket",
    variables=dict.fromkeys(ZONES, (12.0, 1.0, 16.0, 1.5)),  # millimetres
    precision=agps.Levels([2, 4, 8]),
    simulate=simulate,
    best=282.9654,
    best_x=(7.741246, 9.919444, 5.906732, 3.390673, 1.724105),
    accuracy=2.83,  # 1% of the mass; the start weighs 557 g
    limits={"stress": ALLOWED},
)
BY_ZONE = replace(
    JOB, name="bracket_zones", simulate=simulate_zones, limits={f"{name}_stress": ALLOWED for name in ZONES}
)
