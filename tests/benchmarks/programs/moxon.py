"""nec2c: the dimensions of a Moxon rectangle for 144 to 148 MHz, for gain, a quiet rear and a match to 50 ohms.

The cost is minus the gain in dBi, plus penalties on the power sent backward and reflected, averaged over the band's
edges. eps is the odd number of segments on each long side, and work is the entries of the interaction matrices.
"""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import agps
from tests.benchmarks.job import Job
from tests.benchmarks.programs.yagi import first_row

BAND, RADIUS, LINE_OHMS = (144.0, 148.0), 0.001, 50.0


def wires(x, segments):
    """Each is its segments and its two ends. The first is driven."""
    width, driven_tail, gap, reflector_tail = x
    back, tail_segments = -(driven_tail + gap + reflector_tail), segments // 5
    for place, tip in [(0, -driven_tail), (back, back + reflector_tail)]:
        yield segments, (place, -width / 2), (place, width / 2)
        yield from ((tail_segments, (place, side), (tip, side)) for side in (-width / 2, width / 2))


def deck(x, segments):
    lines = ["CM Moxon rectangle in free space", "CE"]
    for tag, (count, start, end) in enumerate(wires(x, segments), 1):
        lines.append("GW {} {} {:.8f} {:.8f} 0 {:.8f} {:.8f} 0 {}".format(tag, count, *start, *end, RADIUS))
    lines += ["GE 0", f"EX 0 1 {segments // 2 + 1} 0 1 0"]
    for megahertz in BAND:
        lines += [f"FR 0 1 0 0 {megahertz} 0", "RP 0 1 1 1000 90 0 0 0", "RP 0 1 1 1000 90 180 0 0"]
    return "\n".join([*lines, "EN", ""])


def cost_at_frequency(listing):
    feed = [float(word) for word in first_row(listing, "\n")]
    ohms, watts = complex(feed[6], feed[7]), feed[10]
    forward, backward = (float(first_row(part, "\n")[-2]) ** 2 for part in listing.split("RADIATION PATTERNS")[1:])
    reflected = abs((ohms - LINE_OHMS) / (ohms + LINE_OHMS)) ** 2
    return -10 * np.log10(forward / (59.96 * watts)) + 20 * backward / forward + 20 * reflected


def simulate(x, eps):
    with TemporaryDirectory() as folder:
        Path(folder, "moxon.nec").write_text(deck(x, eps))
        subprocess.run(["nec2c", "-imoxon.nec", "-omoxon.out"], cwd=folder, check=True, capture_output=True)
        listings = Path(folder, "moxon.out").read_text().split("ANTENNA INPUT PARAMETERS")[1:]
    unknowns = sum(count for count, *_ in wires(x, eps))
    return float(np.mean([cost_at_frequency(listing) for listing in listings])), float(len(BAND) * unknowns**2)


JOB = Job(
    name="moxon",
    variables={  # metres
        "width": (0.76, 0.62, 0.90, 0.02),
        "driven_tail": (0.11, 0.04, 0.18, 0.01),
        "gap": (0.04, 0.015, 0.12, 0.01),
        "reflector_tail": (0.15, 0.06, 0.22, 0.01),
    },
    precision=agps.Levels([11, 25, 55]),
    simulate=simulate,
    best=-5.130295,
    best_x=(0.7406322, 0.109185, 0.0427362, 0.1443328),
    accuracy=0.005,  # the start costs -2.92, and the noise is 2e-4
)
