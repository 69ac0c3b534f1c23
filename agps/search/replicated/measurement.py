"""The answer's means, from replications that played no part in choosing it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from agps.outputs import Outputs, from_entries
from agps.problem.goals.goal import OutputLimit
from agps.search.protocol import Trial


class Measurement:
    """Sums by Welford's method, so that no array is kept for each replication."""

    def __init__(self, trial: Trial) -> None:
        self.trial, self.count, self.failed = trial, 0, 0
        """The trial is the latest replication."""
        self._means: dict[str, Any] = {}
        self._squares: dict[str, Any] = {}

    def add(self, trial: Trial, outputs: Outputs | None) -> None:
        """An output that is missing once, or changes its length, has no mean."""
        if outputs is None:
            self.failed += 1
            return
        self.trial, self.count = trial, self.count + 1
        for name in list(self._means if self.count > 1 else outputs):
            mean = self._means.setdefault(name, value := outputs.get(name))
            if value is None or np.shape(value) != np.shape(mean):
                del self._means[name]
                continue
            with np.errstate(all="ignore"):
                self._means[name] = mean + (value - mean) / self.count
                self._squares[name] = self._squares.get(name, 0.0) + (value - mean) * (value - self._means[name])

    @property
    def means(self) -> Outputs:
        return from_entries(dict(self._means))

    def varies(self, names: Iterable[str]) -> bool:
        return any(np.any(self._squares.get(name, 0)) for name in names)

    def intervals(self, confidence: float) -> dict[str, tuple[float, float]]:
        """Student's, for each output that is a number."""
        numbers = {name: mean for name, mean in self._means.items() if not np.ndim(mean)} if self.count > 1 else {}
        halves = {name: float(self._doubt(name, (1 + confidence) / 2)) for name in numbers}
        return {name: (mean - halves[name], mean + halves[name]) for name, mean in numbers.items()}

    def unproven(self, limits: Sequence[OutputLimit], confidence: float) -> list[OutputLimit]:
        """Those that a one-sided test does not show to hold. To claim all, each needs only its own test."""

        def holds(limit: OutputLimit) -> bool:
            excess = limit.sign * (self._means[limit.output] - limit.bound)
            return bool(np.all(excess + self._doubt(limit.output, confidence) <= 0))

        return [limit for limit in limits if self.count < 2 or not holds(limit)]

    def _doubt(self, name: str, share: float) -> Any:
        from scipy.special import stdtrit

        return stdtrit(self.count - 1, share) * np.sqrt(self._squares[name] / (self.count - 1)) / math.sqrt(self.count)
