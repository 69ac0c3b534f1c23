"""This module fits a local polynomial for each term's mean to blocks of points that share their seeds.

Equal seeds make the noise of a block's points alike. So a block is turned into contrasts of three kinds, each with a
variance of its own: its level, its gradient, and the rest, which shows curvature. Where equal seeds help, the level is
noisy and the gradient is not, and only differences count. Where they do not help, the level counts too.
Each block is run with two seeds, whose difference is pure noise, and so tells the noise from the polynomial's misfit.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from agps.problem.exact import Floats
from agps.problem.precision import Setting
from agps.search import constants as c

LEVEL, GRADIENT, REST = range(3)
MOST_CROSSED = 30  # coordinates; with more, the cross terms would outnumber the samples
TINY = 1e-150


class Block(NamedTuple):
    """A Block holds T terms at m points that were simulated with the same two seeds."""

    places: Floats  # m × n, with a coordinate for each choice of an unordered variable
    setting: Setting
    turn: Floats  # m × m and orthogonal: from the points to the contrasts
    kinds: NDArray[np.intp]  # of the contrasts
    means: Floats  # m × T: of the two seeds, at each point
    halves: Floats  # m × T: half their difference, whose variance is that of the mean

    @classmethod
    def of(cls, places: Floats, setting: Setting, terms: Floats) -> Self:
        """Make a block from `terms`, which is 2 × m × T: by seed, point and term."""
        count, centred = len(places), places - places.mean(axis=0)
        left, singular, _ = np.linalg.svd(centred / (np.abs(centred).max(axis=0) + TINY), full_matrices=False)
        linear = left[:, singular > 1e-9]
        turn = np.linalg.qr(np.column_stack([np.ones(count), linear]), mode="complete")[0].T
        kinds = np.repeat([LEVEL, GRADIENT, REST], [1, linear.shape[1], count - 1 - linear.shape[1]])
        return cls(places, setting, turn, kinds, terms.mean(axis=0), (terms[0] - terms[1]) / 2)


class Polynomial(NamedTuple):
    """A Polynomial is the fit of one term."""

    coefficients: Floats
    covariance: Floats
    noise: float  # the variance of one contrast within a block
    misfit: float  # the mean square that the fit leaves of one


class Regression:
    """A Regression is a fit by generalized least squares with a normal prior, in u = inverse · (place − centre)."""

    def __init__(self, blocks: Sequence[Block], centre: Floats, inverse: Floats) -> None:
        """Fit the blocks. The last is at the current precision. A coarser one has a level and a gradient of its own."""
        from scipy.sparse import block_diag

        self.centre, self.inverse, self.size = centre, inverse, len(centre)
        self._pairs = np.triu_indices(self.size if self.size <= MOST_CROSSED else 0, 1)
        self._owners = np.repeat(np.arange(len(blocks)), [len(block.places) for block in blocks])
        self._kinds = np.concatenate([block.kinds for block in blocks])
        self._sites = self.locate(np.vstack([block.places for block in blocks]))
        self._is_coarse = np.array([block.setting != blocks[-1].setting for block in blocks])[self._owners]
        fourth_powers = np.mean(np.square(self._sites**2), axis=1) if self.size else np.zeros(len(self._sites))
        self._nearness = 1 / np.prod([1 + self._by_block(fourth_powers) / (3 * far) for far in c.BLOCK_FAR], axis=0)
        self._nearness[self._is_coarse & (self._kinds == LEVEL)] = 0

        turn = block_diag([block.turn for block in blocks], "csr")
        tilts = self._sites * self._is_coarse[:, None] if self._is_coarse.any() else self._sites[:, :0]
        self._rows: Floats = turn @ np.hstack([self.features(self._sites), tilts])
        self._halves = np.vstack([block.halves for block in blocks])
        self._levels = blocks[-1].means.mean(axis=0)
        values = turn @ (np.vstack([block.means for block in blocks]) - self._levels)
        self.terms = list(map(self._fit, values.T, (turn @ self._halves).T ** 2, self._levels))

    def locate(self, places: Floats) -> Floats:
        return (places - self.centre) @ self.inverse.T

    def features(self, u: Floats) -> Floats:
        """Return the polynomial's monomials at u. The cubes keep a lopsided valley from biasing the gradient."""
        one, other = self._pairs
        return np.concatenate([np.ones((*u.shape[:-1], 1)), u, u**2 / 2, u**3 / 6, u[..., one] * u[..., other]], -1)

    def gradient_features(self, u: Floats) -> Floats:
        """Return the derivatives of the features at u, with a row for each coordinate."""
        (one, other), axes = self._pairs, np.eye(self.size)
        crossed = axes[:, one] * u[other] + axes[:, other] * u[one]
        return np.hstack([np.zeros((self.size, 1)), axes, axes * u, axes * u**2 / 2, crossed])

    def hessian(self, coefficients: Floats) -> Floats:
        """Return the Hessian at the centre of the polynomial with these coefficients."""
        n, half = self.size, np.zeros((self.size, self.size))
        half[self._pairs] = coefficients[1 + 3 * n :]
        return np.asarray(half + half.T + np.diag(coefficients[1 + n : 1 + 2 * n]))

    def scatters(self, u: Floats) -> Floats:
        """Return the standard deviation of each term in one replication, near u."""
        weights = ~self._is_coarse / (1 + np.sum((self._sites - u) ** 2, axis=1) / max(self.size, 1)) ** 2
        return np.asarray(np.sqrt(2 * weights @ self._halves**2 / weights.sum()))

    def _fit(self, values: Floats, pure_squares: Floats, level: float) -> Polynomial:
        n, within = self.size, self._kinds != LEVEL
        spread = self._mean(values**2, within) + (1e-15 * level) ** 2 + TINY
        noise = self._mean(pure_squares, within) + 1e-12 * spread
        pure = self._variances(pure_squares, noise)
        size = (spread + pure[GRADIENT]) / max(n, 1)
        gradient, curvature, cube, cross = size * np.array(c.BLOCK_PRIORS)
        counts = [1, n, n, n, len(self._pairs[0]), self._rows.shape[1] - (own := 1 + 3 * n + len(self._pairs[0]))]
        prior = np.repeat(
            [1e6 * (spread + np.mean(values**2)), gradient, curvature, cube, cross / max(n, 1), gradient], counts
        )

        variances = pure[self._kinds]
        for _ in range(2):  # the second time, the misfit counts as noise, and a wild block for less
            weights = np.sqrt(self._nearness / variances)
            rows = self._rows * weights[:, None] * np.sqrt(prior)
            spectrum, modes = np.linalg.eigh(rows.T @ rows)
            root = np.sqrt(prior)[:, None] * modes / np.sqrt(1 + np.maximum(spectrum, 0))
            coefficients = root @ (root.T @ (self._rows.T @ (values * weights**2)))
            squares = (values - self._rows @ coefficients) ** 2
            usual = np.maximum([self._mean(squares, self._kinds == kind) for kind in range(3)], pure)[self._kinds]
            variances = usual * np.maximum(1, self._by_block(squares / usual, within) / 4)
        coefficients[0] += level
        return Polynomial(coefficients[:own], root[:own] @ root[:own].T, noise, self._mean(squares, within))

    def _variances(self, squares: Floats, noise: float) -> Floats:
        """Return the variance of each kind of contrast.

        Each begins from a guess that is worth one sample, as a few may be near zero.
        """

        def estimate(kind: int, guess: float) -> float:
            weights = self._nearness * (self._kinds == kind)
            return float((weights @ squares + guess) / (weights.sum() + 1)) + 1e-6 * noise

        gradient, rest = estimate(GRADIENT, noise), estimate(REST, noise)
        return np.array([max(estimate(LEVEL, 10 * max(gradient, rest)), gradient, rest), gradient, rest])

    def _mean(self, values: Floats, chosen: NDArray[np.bool_]) -> float:
        weights = self._nearness * chosen
        return float(weights @ values / (weights.sum() or 1))

    def _by_block(self, values: Floats, chosen: NDArray[np.bool_] | bool = True) -> Floats:
        """Return for each row the mean of the chosen values over its block."""
        counts = np.bincount(self._owners, np.ones(len(values)) * chosen)
        return np.asarray((np.bincount(self._owners, values * chosen) / np.maximum(counts, 1))[self._owners])
