"""nec2c: lengths and spacings of a four-element Yagi for 145 MHz, for forward gain and a match to 50 ohms.

The cost is minus the gain in dBi plus a penalty on the SWR. eps is the odd number of segments per element, and work
is the entries of the interaction matrix, since filling it takes most of the time at these sizes.
"""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import agps
from tests.benchmarks.job import Job

MEGAHERTZ, RADIUS, LINE_OHMS = 145.0, 0.003, 50.0


def deck(x: np.ndarray, segments: int) -> str:
    places = np.append(0, np.cumsum(x[4:]))
    wires = [
        f"GW {tag} {segments} {place:.8f} {-length / 2:.8f} 0 {place:.8f} {length / 2:.8f} 0 {RADIUS}"
        for tag, (length, place) in enumerate(zip(x[:4], places, strict=True), 1)
    ]
    drive = [f"EX 0 2 {segments // 2 + 1} 0 1 0", f"FR 0 1 0 0 {MEGAHERTZ} 0", "RP 0 1 1 1000 90 0 0 0"]
    return "\n".join(["CM Yagi in free space", "CE", *wires, "GE 0", *drive, "EN", ""])


def first_row(listing: str, title: str) -> list[str]:
    rows = (line.split() for line in listing.partition(title)[2].splitlines()[1:])
    return next(row for row in rows if row and row[0][0].isdigit())


def gain_and_swr(x: np.ndarray, segments: int) -> tuple[float, float]:
    with TemporaryDirectory() as folder:
        Path(folder, "yagi.nec").write_text(deck(x, segments))
        subprocess.run(["nec2c", "-iyagi.nec", "-oyagi.out"], cwd=folder, check=True, capture_output=True)
        listing = Path(folder, "yagi.out").read_text()
    feed = [float(word) for word in first_row(listing, "ANTENNA INPUT PARAMETERS")]
    ohms, watts = complex(feed[6], feed[7]), feed[10]
    volts = float(first_row(listing, "RADIATION PATTERNS")[-2])  # the printed gain has only two decimals
    reflected = abs((ohms - LINE_OHMS) / (ohms + LINE_OHMS))
    return 10 * np.log10(volts**2 / (59.96 * watts)), (1 + reflected) / (1 - reflected)


def simulate(x: np.ndarray, eps: int) -> tuple[float, float]:
    gain, swr = gain_and_swr(x, int(eps))
    return float(-gain + 3 * np.log(swr) ** 2), float(4 * eps) ** 2


JOB = Job(
    name="yagi",
    variables={  # metres
        "reflector": (1.04, 0.96, 1.14, 0.02),
        "driven": (0.97, 0.90, 1.04, 0.02),
        "director_1": (0.90, 0.80, 0.96, 0.02),
        "director_2": (0.88, 0.78, 0.96, 0.02),
        "gap_1": (0.40, 0.20, 0.70, 0.05),
        "gap_2": (0.35, 0.10, 0.70, 0.05),
        "gap_3": (0.40, 0.20, 0.80, 0.05),
    },
    precision=agps.Levels([7, 15, 31, 61]),
    simulate=simulate,
    best=-10.546309,
    best_x=(0.9818455, 0.9335482, 0.9174792, 0.9266221, 0.6705907, 0.6852087, 0.5240054),
    accuracy=0.002,  # the start costs -8.595, and the noise is 1e-4
)
