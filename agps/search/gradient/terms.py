"""This module holds a simulated point as the search sees it: as smooth terms, and their gradients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from agps.problem.exact import Floats
from agps.search.protocol import Outputs, Trial


class Linearization(NamedTuple):
    """A Linearization holds terms and their Jacobian: first the cost's terms, then those of each limit's excess."""

    values: Floats
    jacobian: Floats  # along the search coordinates
    counts: tuple[int, ...]  # of the terms of the cost and of each limit


class ChainRule(Protocol):
    """A ChainRule knows how the goal follows from the simulator's outputs."""

    def linearize(self, trial: Trial, outputs: Outputs) -> Linearization: ...

    def moved(self, trial: Trial, outputs: Outputs, move: Floats) -> Outputs:
        """Return the outputs that the gradients foretell a short way off, in search coordinates."""


@dataclass(frozen=True, eq=False)
class Point:
    """A Point holds the terms at one simulated place, and their gradients.

    The cost and each excess are the greatest of their terms. In a fit, the cost is the sum of their squares.
    """

    z: Floats  # the continuous coordinates
    trial: Trial
    outputs: Outputs
    values: Floats
    jacobian: Floats
    counts: tuple[int, ...]
    is_fit: bool

    @cached_property
    def pieces(self) -> tuple[Floats, Floats]:
        """Return the terms and their gradients, with a fit's residuals summed into one."""
        if not self.is_fit:
            return self.values, self.jacobian
        (residuals, excesses), (jacobian, others) = (
            np.split(each, self.counts[:1]) for each in (self.values, self.jacobian)
        )
        return np.append(residuals @ residuals, excesses), np.vstack([2 * residuals @ jacobian, others])

    @cached_property
    def groups(self) -> np.ndarray:
        """Return for each piece 0 if it is of the cost, or else its limit's number."""
        return np.repeat(np.arange(len(self.counts)), [1, *self.counts[1:]] if self.is_fit else self.counts)

    def tops(self, pieces: Floats | None = None) -> Floats:
        """Return the cost and each limit's excess, from these values of the pieces, or else from the point's own."""
        firsts = np.searchsorted(self.groups, np.arange(len(self.counts)))
        return np.asarray(np.maximum.reduceat(self.pieces[0] if pieces is None else pieces, firsts))

    def corrected(self, fine: Self, coarse: Self) -> Self:
        """Add the difference of two precisions at one place to first order, as in Nash's MG/Opt (2000)."""
        if not self.counts == fine.counts == coarse.counts:
            return self
        tilt = fine.jacobian - coarse.jacobian
        values = self.values + fine.values - coarse.values + tilt @ (self.z - fine.z)
        return replace(self, values=values, jacobian=self.jacobian + tilt)

    def miss(self, other: Self) -> Floats:
        """Return how far the terms' change on the way to another point is from what the gradients at both ends say.

        By the trapezoidal rule, it is of third order in the distance if they are right.
        """
        return np.asarray(other.values - self.values - (self.jacobian + other.jacobian) @ (other.z - self.z) / 2)


def by_output(values: Floats, counts: Sequence[int]) -> list[Floats]:
    """Split values into the terms of the cost, and those of each limit."""
    return np.split(values, np.cumsum(counts)[:-1])
