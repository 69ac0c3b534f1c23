"""The latest samples as arrays. Older ones are forgotten, so that a step takes as long late in a run as early."""

from collections import deque

import numpy as np

from agps.problem.exact import Floats
from agps.search.state import Sample, State


class Memory:
    def __init__(self, size: int) -> None:
        self._entries: deque[tuple[Sample, Floats, float]] = deque(maxlen=size)
        self._seen = 0

    def recall(self, state: State) -> tuple[list[Sample], Floats, Floats]:
        """The samples, the best among them; their places; and their errors as multiples of the current one."""
        self._entries.extend(_entry(state, sample) for sample in state.history[self._seen :])
        self._seen = len(state.history)
        if state.best and not any(sample is state.best for sample, _, _ in reversed(self._entries)):
            self._entries.append(_entry(state, state.best))
        samples, places, errors = zip(*self._entries, strict=True)
        return list(samples), np.array(places), np.array(errors) / state.level.error


def _entry(state: State, sample: Sample) -> tuple[Sample, Floats, float]:
    return sample, sample.point.floats(), state.levels[sample.trial.setting].error
