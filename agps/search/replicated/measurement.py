"""This module measures the answer's means, from replications that played no part in choosing it."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from agps.outputs import Outputs, from_entries
from agps.problem.goals.goal import OutputLimit
from agps.search import constants as c
from agps.search.protocol import Trial


class Measurement:
    """A Measurement sums the outputs' moments by Welford's method, so that no array is kept for each replication."""

    def __init__(self, trial: Trial, jumps: Mapping[tuple[str, int], float]) -> None:
        """Begin with no replications.

        `jumps` has, for an output and a side (1 or -1), the furthest that a seed has moved it during the search.
        """
        self._jumps = jumps
        self.trial, self.count, self.failed = trial, 0, 0
        """The trial is the latest replication."""
        self._means: dict[str, Any] = {}
        self._squares: dict[str, Any] = {}
        self._cubes: dict[str, Any] = {}
        self._is_chance: dict[str, Any] = {}  # whether it has only ever been 0 or 1

    def add(self, trial: Trial, outputs: Outputs | None) -> None:
        """Add a replication. An output that is missing once, or changes its length, has no mean."""
        if outputs is None:
            self.failed += 1
            return
        self.trial, self.count = trial, self.count + 1
        for name in list(self._means if self.count > 1 else outputs):
            mean = self._means.setdefault(name, value := outputs.get(name))
            if value is None or np.shape(value) != np.shape(mean):
                del self._means[name]
                continue
            self._is_chance[name] = self._is_chance.get(name, True) & ((value == 0) | (value == 1))
            with np.errstate(all="ignore"):
                share, squares = (value - mean) / self.count, self._squares.get(name, 0.0)
                added = share * (value - mean) * (self.count - 1)
                self._cubes[name] = self._cubes.get(name, 0.0) + share * (added * (self.count - 2) - 3 * squares)
                self._means[name], self._squares[name] = mean + share, squares + added

    @property
    def means(self) -> Outputs:
        return from_entries(dict(self._means))

    def varies(self, names: Iterable[str]) -> bool:
        return any(np.any(self._squares.get(name, 0)) for name in names)

    def intervals(self, confidence: float) -> dict[str, tuple[float, float]]:
        """Return the confidence interval of each output that is a number."""
        numbers = [name for name, mean in self._means.items() if not np.ndim(mean)] if self.count > 1 else []
        share = (1 + confidence) / 2
        return {name: (self._bound(name, share, -1), self._bound(name, share, 1)) for name in numbers}

    def unproven(self, limits: Sequence[OutputLimit], confidence: float) -> list[OutputLimit]:
        """Return the limits that a one-sided test does not show to hold. To claim all, each needs only its own test."""

        def holds(limit: OutputLimit) -> bool:
            excess = limit.sign * (self._means[limit.output] - limit.bound)
            return bool(np.all(excess + self._half_width(limit.output, confidence, limit.sign) <= 0))

        return [limit for limit in limits if self.count < 2 or not holds(limit)]

    def _bound(self, name: str, share: float, side: int) -> float:
        """Return one end of an output's interval, allowing for one event of a rare penalty that only the search met."""
        bound, jump = (
            float(self._means[name] + side * self._half_width(name, share, side)),
            self._jumps.get((name, side), 0),
        )
        if self._is_chance[name] or not jump > c.RARE_JUMP * math.sqrt(self._squares[name] / (self.count - 1)):
            return bound
        wider = copy.deepcopy(self)
        wider.add(self.trial, {name: self._means[name] + side * jump})
        return float(wider._means[name] + side * wider._half_width(name, share, side))

    def _half_width(self, name: str, share: float, side: int) -> Any:
        """Return the half width of an output's confidence interval, on one side of its mean.

        It is Student's, widened towards a long tail by the Cornish-Fisher term for the skewness (Johnson, 1978). That
        of a chance is Clopper and Pearson's, which also holds for an event that has not been seen.
        """
        from scipy.special import betaincinv, stdtrit

        count, quantile = self.count, stdtrit(self.count - 1, share)
        with np.errstate(all="ignore"):
            deviation = np.sqrt(self._squares[name] / (count - 1))
            skewness = np.nan_to_num(self._cubes[name] / count / deviation**3)
        widening = np.maximum(side * skewness, 0) * (2 * quantile**2 + 1) / (6 * math.sqrt(count))
        events = np.clip(np.round(count * (self._means[name] if side > 0 else 1 - self._means[name])), 0, count)
        exact = np.where(events < count, betaincinv(events + 1, count - events, share) - events / count, 0)
        return np.where(self._is_chance[name], exact, (quantile + widening) * deviation / math.sqrt(count))
