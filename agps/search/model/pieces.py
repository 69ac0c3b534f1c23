"""This module splits each term into the smooth pieces of which it is the greatest. The surrogate is fitted to those.

A long array is cut into zones, whose maxima are its pieces. Each element that has led in some sample gets a zone of
its own, and zones are shares of the length, so that a coarser mesh has them too. A fit's residuals are put in few
coordinates, so that it takes as long with 100,000 measurements as with few.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps.problem.exact import Floats
from agps.problem.goals.kinks import Gaps
from agps.search import constants as c

Indices = NDArray[np.intp]
INDEPENDENT = 1e-14  # the share of a vector that must lie outside the basis, to be more than rounding


class Reading(NamedTuple):
    """A Reading holds what the model needs of one sample."""

    terms: Floats  # the cost, then each limit's excess
    gaps: Sequence[Gaps] = ()  # of each term. None at all, if no term has pieces
    residuals: Floats = np.zeros(0)  # of a fit, as coordinates


class Pieces:
    def __init__(self, centre: Reading, samples: Sequence[Reading]) -> None:
        """Split the terms into pieces, from the readings of the centre and of the samples, the nearest first."""
        readings = [centre, *samples]
        terms = np.array([each.terms for each in readings])
        columns, labels = [], []
        allowed = c.MOST_PIECES // max(sum(len(part) > 1 for gaps in centre.gaps for part in gaps), 1)
        for term, values in enumerate(terms.T):
            counts = {len(each.gaps[term]) if each.gaps else 0 for each in readings}
            if len(counts) > 1 or counts == {0}:
                columns.append(values[:, None])
                labels.append((term, 0.0))
                continue
            for part, arrays in enumerate(zip(*(each.gaps[term] for each in readings), strict=True)):
                if any(array.ndim > 1 for array in arrays):
                    columns.append(values[:, None] + (gaps := _pieces_of_a_sum(arrays, allowed)))
                    labels += [(term, part + (at + 0.5) / gaps.shape[1]) for at in range(gaps.shape[1])]
                    continue
                cuts = _cuts(arrays, allowed)
                columns.append(values[:, None] + np.array([_zone_maxima(array, cuts) for array in arrays]))
                labels += [(term, part + middle) for middle in (cuts[:-1] + cuts[1:]) / 2]
        table = np.hstack(columns)
        self.observed: Floats = table[0]
        self.changes: Floats = table[1:] - table[0]
        self.owners: Indices = np.array([term for term, _ in labels])
        """The term of each piece, in rising order."""
        self._places = np.array([place for _, place in labels])
        self._firsts = np.searchsorted(self.owners, np.arange(len(centre.terms)))
        self.costs = int(np.sum(self.owners == 0))

    @property
    def are_terms(self) -> bool:
        return len(self.owners) == len(self._firsts)

    def greatest(self, values: Floats) -> Floats:
        """Return the greatest piece of each term, along the last axis."""
        return np.maximum.reduceat(values, self._firsts, axis=-1)

    def total(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._firsts, axis=-1)

    def leaders(self) -> Indices:
        """Return the leading piece of each term at the centre."""
        return np.asarray(self._firsts + [part.argmax() for part in np.split(self.observed, self._firsts[1:])])

    def nearest_in(self, other: "Pieces") -> Indices:
        """Return for each piece the index of the most similar piece of another fit."""
        apart = np.abs(self._places[:, None] - other._places)
        return np.asarray(np.where(self.owners[:, None] == other.owners, apart, np.inf).argmin(axis=1))


def _pieces_of_a_sum(tables: Sequence[Floats], allowed: int) -> Floats:
    """Return the gaps of the pieces of a sum of maxima, a row for each sample.

    The pieces are those that lead at the samples, or between the nearest of them. Each element is smooth, so a mix of
    the samples' tables shows which rival leads at the same mix of their places.
    """
    if len({table.shape for table in tables}) > 1:
        return np.array([[table.max(axis=0).sum() if table.ndim > 1 else table.max()] for table in tables])
    gaps = np.array(tables)
    changes, random = gaps[1 : c.MIXED_SAMPLES] - gaps[0], np.random.default_rng(0)
    weights = random.normal(size=(2 * allowed, len(changes))) / np.sqrt(len(changes))
    weights *= random.uniform(size=(len(weights), 1))
    leaders = np.concatenate([gaps[: c.MIXED_SAMPLES], gaps[0] + np.tensordot(weights, changes, 1)]).argmax(axis=1)
    chosen = leaders[np.sort(np.unique(leaders, axis=0, return_index=True)[1])[: max(allowed, 1)]]
    return np.asarray(gaps[:, chosen, np.arange(gaps.shape[2])].sum(axis=2))


def _cuts(arrays: Sequence[Floats], allowed: int) -> Floats:
    """Return the borders of the zones, from zero to one, each on a border of the first array's elements."""
    length = len(arrays[0])
    if length <= min(allowed, c.EVEN_ZONES) or (length <= allowed and all(len(array) == length for array in arrays)):
        return np.arange(length + 1) / length
    shares = ((int(array.argmax()) + 0.5) / len(array) for array in arrays if array.max() == 0 or array is arrays[0])
    leaders = np.sort([*dict.fromkeys(int(share * length) for share in shares)][: c.MOST_LEADERS])
    even = np.linspace(0, length, min(max(allowed, 1), c.EVEN_ZONES) + 1).round()
    return np.asarray(np.unique([*even, *(leaders[:-1] + leaders[1:] + 1) // 2]) / length)


def _zone_maxima(array: Floats, cuts: Floats) -> Floats:
    """Return the array's maximum in each zone. A zone that is too narrow to have an element shares the next one."""
    firsts = np.minimum(np.ceil(cuts[:-1] * len(array) - 0.5).astype(int), len(array) - 1)
    return np.maximum.reduceat(array, firsts)


class Basis:
    """A Basis is orthonormal, so it keeps sums of squares. It grows with each vector that it does not span."""

    def __init__(self) -> None:
        self.size = 0
        self._rows: Floats = np.zeros((0, 0))

    def coordinates(self, vector: Floats) -> Floats:
        """Return a vector's coordinates, growing the basis if need be. Those along rows that come later are zero."""
        if self.size == len(self._rows) < len(vector):
            self._rows = np.pad(self._rows.reshape(self.size, len(vector)), ((0, min(32, len(vector))), (0, 0)))
        rows, rest, found = self._rows[: self.size], vector, np.zeros(self.size)
        for _ in range(2):  # Gram and Schmidt's method loses orthogonality in a single pass
            along = rows @ rest
            rest, found = rest - along @ rows, found + along
        length = float(np.linalg.norm(rest))
        if self.size == len(vector) or length <= INDEPENDENT * np.linalg.norm(vector):
            return found
        self._rows[self.size] = rest / length
        self.size += 1
        return np.append(found, length)

    def vectors(self, coordinates: Floats) -> Floats:
        """Return the vector that each column of coordinates stands for, as a column."""
        return self._rows[: len(coordinates)].T @ coordinates


def stacked(coordinates: list[Floats]) -> Floats:
    table = np.zeros((len(coordinates), max(1, *map(len, coordinates))))
    for row, each in zip(table, coordinates, strict=True):
        row[: len(each)] = each
    return table
