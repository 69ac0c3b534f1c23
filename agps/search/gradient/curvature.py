"""This module keeps what the gradients have shown of the curvature. That carries over to each next precision."""

from collections import deque

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.gradient.quadratic import cholesky


class Curvature:
    """A Curvature holds secant pairs: each is a step, and the change of the Lagrangian's gradient over it."""

    def __init__(self, size: int, guess: float = 1.0) -> None:
        self.pairs: deque[tuple[Floats, Floats]] = deque(maxlen=c.MOST_PAIRS)
        self.usual = self.least = guess
        """The curvature along the latest step, and the least that any has met."""
        self._size, self._greatest = size, 0.0

    @property
    def spread(self) -> float:
        """Return the condition number, as far as the steps have shown it."""
        return max(self._greatest / self.least, 1)

    def learn(self, step: Floats, change: Floats) -> None:
        """Add a secant pair. A curvature that is not positive counts as a small one, as in Powell's damping (1978)."""
        if not (length := step @ step) > 1e-200 or not np.isfinite(change @ change):
            return
        if (along := float(step @ change / length)) < 1e-8 * np.sqrt(change @ change / length) + 1e-200:
            along = max(min(self.usual, abs(along) or self.usual) * c.DAMPING, 1e-100)
            change = step * along
        self.least, self.usual = min(self.least, along), along
        self._greatest = max(self._greatest, float(change @ change / length) / along)
        self.pairs.append((step / np.sqrt(length), change / np.sqrt(length)))
        self._conjugate()

    def _conjugate(self) -> None:
        """Make the last few pairs conjugate to the newest, where they could belong to one quadratic.

        The update with the newest then keeps what they have shown, as it would after an exact line search.
        """
        step, change = self.pairs[-1]
        for at in range(-2, -min(c.CONJUGATED + 2, len(self.pairs) + 1), -1):
            old_step, old_change = self.pairs[at]
            one, other, own = old_step @ change, old_change @ step, old_step @ old_change
            rest = own - one * other / self.usual
            if (one - other) ** 2 < c.ASYMMETRY * self.usual * rest and rest > c.LEAST_CONJUGATE * own:
                old_step, old_change = old_step - one / self.usual * step, old_change - other / self.usual * change
                length = np.linalg.norm(old_step)
                self.pairs[at] = old_step / length, old_change / length
                self.least = min(self.least, rest / length**2)

    def unexplored_part(self, step: Floats, change: Floats) -> tuple[Floats, float]:
        """Return the part s of a step that is conjugate to the last few steps, and its bend sᵀHs."""
        for old_step, old_change in list(self.pairs)[: -c.CONJUGATED - 1 : -1]:
            share = old_step @ change / (old_step @ old_change)
            step, change = step - share * old_step, change - share * old_change
        return step, float(step @ change)

    def matrix(self, unexplored: float) -> Floats:
        """Return the BFGS matrix of the pairs, with the curvature `unexplored` in all directions that they miss."""
        if not self.pairs:
            return np.eye(self._size) * unexplored
        steps, changes = map(np.array, zip(*self.pairs, strict=True))
        added = changes / np.sqrt(np.sum(steps * changes, axis=1))[:, None]
        # Row i of `bent` is what the matrix before update i makes of step i, but for the terms that were taken off.
        bent = unexplored * steps + np.tril(steps @ added.T, -1) @ added
        taken = np.linalg.solve(cholesky(_symmetric(steps @ bent.T)), bent)
        matrix: Floats = added.T @ added - taken.T @ taken
        matrix.flat[:: self._size + 1] += unexplored
        if not (np.abs(matrix).max() < c.STEEPEST and matrix.diagonal().min() > 0):  # rounding has spoilt it
            self.pairs.popleft()
            return self.matrix(unexplored)
        return matrix


def _symmetric(products: Floats) -> Floats:
    return np.asarray(np.tril(products) + np.tril(products, -1).T)
