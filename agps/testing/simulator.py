"""This is the simulator that the contract tests expect behind an evaluator.

As a program it needs only the standard library: `python simulator.py A B EPS FOLDER` prints the cost.
"""

import math
import sys
import time
from pathlib import Path
from typing import Any


def simulate(a: float, b: float, eps: float, folder: str | Path) -> float:
    """Return (a − 1)² + (b + 2)² + eps. It fails if a < −100; if a > 100 it works for a minute, writing a heartbeat.

    If a is 50, it adds a line to the file `starts`, and waits for up to a minute until there is a file `go`.
    """
    if a == 50:
        with Path(folder, "starts").open("a") as file:
            file.write("start\n")
        deadline = time.monotonic() + 60
        while not Path(folder, "go").exists() and time.monotonic() < deadline:
            time.sleep(0.02)
    if a < -100:
        raise ValueError("the solver diverged")
    for _ in range(3000 if a > 100 else 0):
        with Path(folder, "heartbeat").open("a") as file:
            file.write(".")
        time.sleep(0.02)
    return (a - 1) ** 2 + (b + 2) ** 2 + eps


def simulate_arrays(a: float, eps: float) -> dict[str, Any]:
    """Return the cost a, and a `curve` of eps numbers that begins with those that are most easily lost on the way."""
    awkward = [math.nan, a / 3, -0.0, math.inf, -math.inf, 5e-324, sys.float_info.max]
    rest = [0.0 if place % 10 else -a / place for place in range(len(awkward), int(eps))]  # zeros are quick to write
    return {"cost": a, "curve": awkward[: int(eps)] + rest}


if __name__ == "__main__":
    print(repr(simulate(float(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3]), sys.argv[4])))
