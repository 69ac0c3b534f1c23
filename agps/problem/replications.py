"""This module holds the option for a random simulator, and makes the seeds that a run hands out."""

import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from agps.errors import ProblemError
from agps.problem.reading import checks

SEED = "seed"  # the parameter and placeholder that stand for it
LARGEST_SEED = 2**31 - 1


@dataclass(frozen=True)
class Replications:
    """Replications makes a run optimize the mean of a random simulator, which is then called as `cost(x, seed)`.

    Args:
        confidence: The confidence level of the answer's interval, of a limit on a mean, and of an `accuracy`.
    """

    confidence: float = 0.95

    def __post_init__(self) -> None:
        if not 0.5 <= (confidence := checks.number("confidence", self.confidence)) < 1:
            raise ProblemError(f"confidence is {confidence:g}; give a share from 0.5 to under 1, such as 0.95")
        object.__setattr__(self, "confidence", confidence)


def read_replications(name: str, given: object) -> Replications:
    if not isinstance(given, Replications):
        raise ProblemError(
            f"{name} is {checks.shown(given)}; give agps.Replications(). agps chooses how many each point gets, "
            "within max_evaluations"
        )
    return given


def seeds_of(run: int) -> Iterator[int]:
    """Yield a run's seeds, which may repeat. They are hashes, since consecutive seeds can give related numbers."""
    for count in itertools.count():
        yield int.from_bytes(hashlib.sha256(f"{run} {count}".encode()).digest()[:8]) % LARGEST_SEED + 1
