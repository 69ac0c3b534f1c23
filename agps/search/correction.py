"""This module predicts how an output changes from a coarse precision to the final one, from a few points with both.

The change is a plane, plus a Matérn process, plus noise. The process may vary along one input or along all. Its length
and the share of noise are unknown too, so each draw takes a kernel by its restricted likelihood. A draw is a path of
random Fourier features, conditioned on the data by Matheron's rule.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c


class Kernel(NamedTuple):
    places: Floats  # a row for each point, in lengths
    noise: float  # its share of the variance

    def between(self, rows: Floats, columns: Floats) -> Floats:
        squares = np.sum(rows**2, axis=1)[:, None] + np.sum(columns**2, axis=1) - 2 * rows @ columns.T
        far = np.sqrt(5 * np.maximum(squares, 0))
        return np.asarray((1 - self.noise) * (1 + far + far**2 / 3) * np.exp(-far))

    def among(self, known: np.ndarray) -> Floats:
        places = self.places[known]
        return self.between(places, places) + self.noise * np.eye(len(places))

    def paths(self, count: int, random: np.random.Generator) -> Floats:
        """Draw from the prior, a column for each path."""
        size = c.FOURIER_FEATURES
        waves = random.standard_normal((self.places.shape[1], size)) / np.sqrt(random.chisquare(5, size) / 5)
        features = np.cos(self.places @ waves + random.uniform(0, 2 * np.pi, size)) * np.sqrt(2 / size)
        smooth, rough = features @ random.standard_normal((size, count)), random.standard_normal((len(features), count))
        return np.asarray(np.sqrt(1 - self.noise) * smooth + np.sqrt(self.noise) * rough)


def drawn_changes(inputs: Floats, known: np.ndarray, changes: Floats, random: np.random.Generator) -> Floats:
    """Draw the changes at all points from the posterior, a column for each draw.

    The inputs have a standard deviation of one, and the most telling come first. `known` marks the points of `changes`.
    """
    plane = np.column_stack([np.ones(len(inputs)), inputs])[:, : len(changes) // 2]
    fit = np.linalg.pinv(plane[known], 1e-6)
    sizes, turn = np.linalg.eigh(np.eye(len(changes)) - plane[known] @ fit)
    contrasts = turn[:, sizes > 0.5]  # which no plane changes
    unit = float(np.abs(changes).max()) or 1.0
    rest, freedom = contrasts.T @ changes / unit, contrasts.shape[1]

    views = [inputs / np.sqrt(inputs.shape[1]), *inputs.T[: c.MOST_VIEWS, :, None]]
    kernels = [Kernel(view / length, noise) for view, length, noise in product(views, c.CHANGE_LENGTHS, c.NOISE_SHARES)]
    covariances = np.array([contrasts.T @ kernel.among(known) @ contrasts for kernel in kernels])
    squares = np.linalg.solve(covariances, rest) @ rest + 1e-300
    likelihoods = -(np.linalg.slogdet(covariances)[1] + freedom * np.log(squares)) / 2
    chances = np.exp(likelihoods - likelihoods.max())

    draws = []
    for at, count in enumerate(random.multinomial(c.PASS_DRAWS, chances / chances.sum())):
        if count:
            kernel = kernels[at]
            across = kernel.between(kernel.places, kernel.places[known]) - plane @ fit @ kernel.among(known)
            weights = plane @ fit + across @ contrasts @ np.linalg.solve(covariances[at], contrasts.T)
            paths = kernel.paths(count, random) * unit * np.sqrt(squares[at] / random.chisquare(freedom, count))
            draws.append(paths + weights @ (changes[:, None] - paths[known]))
    return random.permutation(np.hstack(draws), axis=1)
