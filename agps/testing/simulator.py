"""The simulator that the contract tests expect behind an evaluator.

As a program it needs only the standard library: `python simulator.py A B EPS FOLDER` prints the cost.
"""

import sys
import time
from pathlib import Path


def simulate(a: float, b: float, eps: float, folder: str | Path) -> float:
    """(a − 1)² + (b + 2)² + eps. It fails if a < −100; if a > 100 it works for a minute, writing a heartbeat."""
    if a < -100:
        raise ValueError("the solver diverged")
    for _ in range(3000 if a > 100 else 0):
        with Path(folder, "heartbeat").open("a") as file:
            file.write(".")
        time.sleep(0.02)
    return (a - 1) ** 2 + (b + 2) ** 2 + eps


if __name__ == "__main__":
    print(repr(simulate(float(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3]), sys.argv[4])))
