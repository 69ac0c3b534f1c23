"""One smooth model of samples taken at several precisions.

    value = a given quadratic + a linear trend + an offset for each precision + a multiquadric kernel + noise

The noise of a sample is proportional to its precision's error. Its size, and the kernel's length, are those of
restricted maximum likelihood (REML). Coarse samples thus supply the curvature, and fine ones the slope.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats

LENGTHS = (1.5, 7)  # of the kernel, in typical distances of a sample
NOISE_SHARES = 10.0 ** -np.arange(1, 14)  # noise variances to try, as shares of the kernel's largest
FEW_SAMPLES_SKIP = 7  # noise cannot be told from curvature with few samples, so only small shares are tried then


@dataclass(frozen=True, eq=False)
class Surrogate:
    sites: Floats
    weights: Floats
    length: float
    slope: Floats
    prior: Floats
    noise: float  # the standard deviation at the finest precision

    def __call__(self, u: Floats) -> tuple[float, Floats]:
        """The value, up to a constant, and the gradient."""
        away, rise = self._offsets(u)
        bent = self.prior @ u
        value = (self.slope + bent / 2) @ u + self.weights @ rise**2 / 2
        return float(value), self.slope + bent + (self.weights * rise / (1 + rise)) @ away / (2 * self.length)

    def hessian(self, u: Floats) -> Floats:
        away, rise = self._offsets(u)
        across = self.weights @ (rise / (1 + rise)) / 2 * np.eye(len(u))
        along = (away.T * (self.weights / (4 * (1 + rise) ** 3))) @ away
        return np.asarray(self.prior + (across + along) / self.length**2)

    def _offsets(self, u: Floats) -> tuple[Floats, Floats]:
        away = (u - self.sites) / self.length
        return away, _rise(np.einsum("ij,ij->i", away, away))


class _Kernel(NamedTuple):
    length: float
    matrix: Floats
    spectrum: Floats  # on the contrasts
    modes: Floats


class Design:
    """All of a fit that depends on where the samples are, and not on their values."""

    def __init__(self, sites: Floats, errors: Floats) -> None:
        self._sites, self._trust = sites, errors.min() / errors
        offsets = errors[:, None] == np.unique(errors)[1:]
        trend = np.column_stack([sites, np.ones(len(sites)), offsets]) * self._trust[:, None]
        left, singular, right = np.linalg.svd(trend)
        rank = int(np.sum(singular > 1e-9 * singular[0]))
        self._slope_of = (right[:rank, : sites.shape[1]].T / singular[:rank]) @ left[:, :rank].T
        self._contrasts = left[:, rank:]  # the combinations of samples that no trend affects
        squares = np.einsum("ij,ij->i", sites, sites)
        self._squared_distances = np.maximum(squares[:, None] + squares - 2 * sites @ sites.T, 0)
        self._typical_distance = float(np.sqrt(np.median(squares) + 1e-12))
        self._kernels: dict[float, _Kernel] = {}

    def fit(
        self,
        values: Floats,
        prior: Floats,
    ) -> Surrogate:
        rest = (values - np.einsum("ij,ij->i", self._sites @ prior, self._sites) / 2) * self._trust
        scale = float(np.abs(rest).max())
        if not self._contrasts.size or not scale:
            return Surrogate(self._sites, np.zeros(len(rest)), 1.0, self._slope_of @ rest, prior, 0.0)
        fits = (self._likeliest(self._kernel(length), rest / scale) for length in LENGTHS)
        _, kernel, weights, noise = min(fits, key=lambda fit: fit[0])
        weights = weights * scale
        slope = self._slope_of @ (rest - kernel.matrix @ weights)
        return Surrogate(self._sites, weights * self._trust, kernel.length, slope, prior, noise * scale)

    def _likeliest(self, kernel: _Kernel, values: Floats) -> tuple[float, _Kernel, Floats, float]:
        """The best noise for one kernel: minus twice the log likelihood, the kernel, its weights and the noise."""
        projected = kernel.modes.T @ (self._contrasts.T @ values)
        few = len(projected) <= self._sites.shape[1]
        nuggets = (kernel.spectrum.max() + 1e-280) * NOISE_SHARES[FEW_SAMPLES_SKIP if few else 0 :]
        variances = kernel.spectrum + nuggets[:, None]
        amplitudes = np.mean(projected**2 / variances, axis=1) + 1e-300
        scores = len(projected) * np.log(amplitudes) + np.log(variances).sum(axis=1)
        best = scores.argmin()
        weights = self._contrasts @ (kernel.modes @ (projected / variances[best]))
        return scores[best], kernel, weights, float(np.sqrt(nuggets[best] * amplitudes[best]))

    def _kernel(self, multiple: float) -> _Kernel:
        if multiple not in self._kernels:
            length = multiple * self._typical_distance
            matrix = _rise(self._squared_distances / length**2) ** 2 / 2 * np.outer(self._trust, self._trust)
            spectrum, modes = np.linalg.eigh(self._contrasts.T @ matrix @ self._contrasts)
            self._kernels[multiple] = _Kernel(length, matrix, np.maximum(spectrum, 0), modes)
        return self._kernels[multiple]


def _rise(squared: Floats) -> Floats:
    """√(1 + r²/2) − 1, free of cancellation. Half its square is the multiquadric, less a quadratic."""
    return np.asarray(squared / (2 + np.sqrt(4 + 2 * squared)))
