"""Residual vectors in few coordinates, so that a fit takes as long with 100,000 measurements as with 100."""

import numpy as np

from agps.problem.exact import Floats

INDEPENDENT = 1e-14  # the share of a vector that must lie outside the basis, to be more than rounding


class Basis:
    """Orthonormal, so it keeps sums of squares. It grows with each vector that it does not span."""

    def __init__(self) -> None:
        self.size = 0
        self._rows: Floats = np.zeros((0, 0))

    def coordinates(self, vector: Floats) -> Floats:
        """Those along later rows are zero."""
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
        """A column for each column."""
        return self._rows[: len(coordinates)].T @ coordinates


def stacked(coordinates: list[Floats]) -> Floats:
    table = np.zeros((len(coordinates), max(1, *map(len, coordinates))))
    for row, each in zip(table, coordinates, strict=True):
        row[: len(each)] = each
    return table
