"""One Gaussian process for a vector of outputs, sampled at several precisions.

    output = a given round bowl + a linear trend + a multiquadric kernel        at the current precision
           + an offset + a smooth discrepancy                                  for each coarser one
           + noise

The discrepancy and the noise are proportional to the precision's error, as in Kennedy and O'Hagan's model (2000). Their
sizes, and the kernel's length, are those of restricted maximum likelihood (REML). Coarse samples thus supply the
curvature, and as much of the slope as they have proved good for. One factorization serves all the outputs.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps.problem.exact import Floats

LENGTHS = (1.5, 7)  # of the kernel, in typical distances of a sample
NOISE_SHARES = 10.0 ** -np.arange(1, 14)  # noise variances to try, as shares of the kernel's largest
FEW_SAMPLES_SKIP = 7  # noise cannot be told from curvature with few samples, so only small shares are tried then
TINY = 1e-26  # the variance of rounding, for values of size one
STALE = 0.3  # how far the given curvature may be off
RETRY = 25  # with so many samples one more changes little, and the other length is tried less often


class Data(NamedTuple):
    sites: Floats
    values: Floats  # a column for each output, in units that make the largest change about one
    errors: Floats  # of each sample's precision, over the current one's
    trust: Floats  # one over each sample's noise, in that of the best sample
    levels: NDArray[np.intp]  # which precision: 0 is the current one
    error: float  # of the current precision, in the units of the values
    span: float  # the distance over which a discrepancy's slope changes by its own size


class Scales(NamedTuple):
    """What one fit hands on to the next, as the start of its own estimates."""

    tilt: float = 1.0  # how much a discrepancy varies over its span, as a multiple of the error at one point
    amplitudes: tuple[float, ...] = (1.0,) * len(LENGTHS)
    choice: int = 0  # among the lengths
    fits: int = 0  # so far


class Functionals(NamedTuple):
    """Quantities that are linear in the process, a column each, in the parts that their covariances need."""

    kernel: Floats  # prior covariances with the samples
    trend: Floats  # the weights of the samples that reproduce the trend
    rest: Floats  # what those leave, in the whitened contrasts


class _Fit(NamedTuple):
    score: float  # minus twice the log likelihood
    length: float
    matrix: Floats  # the samples' covariance
    whiten: Floats  # from the samples to independent contrasts of unit variance
    nugget: float
    discrepancy: float
    amplitude: float
    tilt: float


class Surrogate:
    """Variances are in units of an output's amplitude."""

    def __init__(self, data: Data, curvatures: Floats, scales: Scales) -> None:
        """Each output keeps its curvature wherever the samples say nothing against it."""
        self._data, self._curvatures, self._trust = data, curvatures, data.trust
        sites, n = data.sites, data.sites.shape[1]
        self._coarser = np.unique(data.levels[data.levels > 0])
        self._bias = np.where(data.levels > 0, data.errors, 0)
        left, singular, right = np.linalg.svd(self._trend(sites, data.levels) * self._trust[:, None])
        rank = int(np.sum(singular > 1e-9 * singular[0]))
        self._trend_of = (right[:rank].T / singular[:rank]) @ left[:, :rank].T
        self._contrasts = left[:, rank:]  # the combinations of samples that no trend affects
        self.blind: Floats = right[rank:, :n][np.linalg.norm(right[rank:, :n], axis=1) > 1e-6]
        """The directions in which the samples give no slope."""
        self.freedom = self._contrasts.shape[1]

        rest = (data.values - self._bowls(sites)) * self._trust[:, None]
        fit, self.scales = self._likeliest(rest, scales)
        self._fit, self.nugget = fit, fit.nugget
        whitened = fit.whiten @ rest
        seen = np.mean(whitened**2, axis=0) if self.freedom else np.abs(rest).max(axis=0) ** 2
        self.amplitudes: Floats = np.maximum(seen, self._least_amplitudes(fit.length))
        self.discrepancy = (self.scales.tilt * data.error) ** 2 / self.amplitudes.sum()
        """The variance of the current precision's own discrepancy."""
        weights = fit.whiten.T @ whitened
        coefficients = self._trend_of @ (rest - fit.matrix @ weights)
        self._slopes, self._weights = coefficients[:n].T, (weights * self._trust[:, None]).T

    def __call__(self, u: Floats) -> tuple[Floats, Floats]:
        """Each output, up to a constant, and their Jacobian."""
        away, rise = self._away(u)
        bent = np.outer(self._curvatures, u)
        values = (self._slopes + bent / 2) @ u + self._weights @ rise**2 / 2
        return values, self._slopes + bent + (self._weights * (rise / (1 + rise))) @ away / (2 * self._fit.length)

    def values(self, places: Floats) -> Floats:
        """A row for each place."""
        rough = self._weights @ self._kernel(self._data.sites, places)
        return np.asarray(places @ self._slopes.T + self._bowls(places) + rough.T)

    def hessians(self, u: Floats) -> Floats:
        away, rise = self._away(u)
        across = (self._weights @ (rise / (1 + rise)) / 2)[:, None, None] * np.eye(len(u))
        along = (away.T * (self._weights / (4 * (1 + rise) ** 3))[:, None]) @ away
        return np.asarray(self._curvatures[:, None, None] * np.eye(len(u)) + (across + along) / self._fit.length**2)

    def slope_covariance(self, u: Floats) -> Floats:
        slope = self._slope(u)
        return self._learnt(slope).T @ slope.trend - slope.trend.T @ slope.kernel - slope.rest.T @ slope.rest

    def curvature_variances(self, u: Floats, directions: Floats) -> Floats:
        """Along each column, which has unit length."""
        away, rise = self._away(u)
        kernel = (rise / (1 + rise) / 2)[:, None] + (away @ directions) ** 2 / (4 * (1 + rise[:, None]) ** 3)
        learnt = np.sum((self._fit.whiten @ (kernel * self._trust[:, None])) ** 2, axis=0)
        return np.asarray(np.maximum(0.75 - learnt, 0) / self._fit.length**4)

    def worth_of_samples(self, u: Floats, places: Floats, level: int | None) -> tuple[Floats, Floats]:
        """For a sample at each place, free of noise: its covariance with the slope at u, and its variance.

        With no level it is the change from the origin, as a new precision would measure it.
        """
        data, origin = self._data, np.zeros((1, len(u)))
        kernel, trend = self._kernel(data.sites, places), self._trend(places, np.full(len(places), level or 0))
        with_slope, prior = self._kernel_slope(u, places).T, np.zeros(len(places))
        if level is None:
            kernel, trend = kernel - self._kernel(data.sites, origin), trend - self._trend(origin, np.zeros(1, int))
            with_slope, prior = with_slope - self._kernel_slope(u, origin).T, -2 * self._kernel(origin, places)[0]
        elif level:
            bias = self._bias[data.levels == level][0]
            shared = self._fit.discrepancy * np.minimum(self._bias, bias)[:, None] ** 2
            kernel = kernel + shared * smooth_kernel(data.sites @ places.T / data.span**2)
            prior = self._fit.discrepancy * bias**2 * smooth_kernel(np.sum(places**2, axis=1) / data.span**2)
        slope, new = self._slope(u), self._functionals(kernel, trend.T)
        covariance = with_slope + self._learnt(slope).T @ new.trend - slope.trend.T @ new.kernel
        variance = prior + np.sum((self._learnt(new) - new.kernel) * new.trend, axis=0) - np.sum(new.rest**2, axis=0)
        return covariance - slope.rest.T @ new.rest, np.maximum(variance, 0)

    def _likeliest(self, rest: Floats, scales: Scales) -> tuple[_Fit, Scales]:
        data, trust = self._data, np.outer(self._trust, self._trust)
        typical = math.sqrt(np.median(np.sum(data.sites**2, axis=1)) + 1e-12)
        if not self.freedom:
            matrix = _multiquadric(data.sites, data.sites, LENGTHS[0] * typical) * trust
            return _Fit(0, LENGTHS[0] * typical, matrix, self._contrasts.T, 0, 0, 1, scales.tilt), scales
        smooth = smooth_kernel(data.sites @ data.sites.T / data.span**2) * np.minimum.outer(self._bias, self._bias) ** 2
        smooth *= trust
        fits, amplitudes = {}, list(scales.amplitudes)
        for choice in [scales.choice] if scales.fits % max(self.freedom // RETRY, 1) else range(len(LENGTHS)):
            multiple, amplitude = LENGTHS[choice], amplitudes[choice]
            matrix, tilt = _multiquadric(data.sites, data.sites, multiple * typical) * trust, scales.tilt
            for _ in range(3):  # the discrepancy is known in size, but enters as a share of the unknown amplitude
                share = (tilt * data.error) ** 2 / amplitude
                fit = self._with_best_noise(rest, multiple * typical, matrix, smooth, share, tilt)
                amplitude, tilt = fit.amplitude, fit.tilt
                if not (len(self._coarser) and share) or 1 / 4 < (tilt * data.error) ** 2 / amplitude / share < 4:
                    break
            fits[choice], amplitudes[choice] = fit, amplitude
        choice = min(fits, key=lambda choice: fits[choice].score)
        return fits[choice], Scales(fits[choice].tilt, tuple(amplitudes), choice, scales.fits + 1)

    def _with_best_noise(
        self, rest: Floats, length: float, kernel: Floats, smooth: Floats, share: float, tilt: float
    ) -> _Fit:
        matrix = kernel + share * smooth
        spectrum, modes = np.linalg.eigh(self._contrasts.T @ matrix @ self._contrasts)
        modes = (self._contrasts @ modes).T
        few = self.freedom <= self._data.sites.shape[1]
        nuggets = (spectrum.max() + 1e-280) * NOISE_SHARES[FEW_SAMPLES_SKIP if few else 0 :]
        variances = np.maximum(spectrum, 0) + nuggets[:, None]
        squares = np.mean(np.sum((modes @ rest) ** 2, axis=1) / variances, axis=1)
        least = self._least_amplitudes(length).sum()
        amplitudes = np.maximum(squares, least)
        scores = self.freedom * (np.log(amplitudes) + squares / amplitudes) + np.log(variances).sum(axis=1)
        best = scores.argmin()
        whiten = modes / np.sqrt(variances[best])[:, None]
        amplitude = amplitudes[best]
        if len(self._coarser) and share:  # MacKay's update (1992), with a prior that is worth one sample
            weights = whiten.T @ (whiten @ rest)
            seen = max(np.sum(weights * (smooth @ weights)), 0) * (share / self._data.error) ** 2
            explained = max(share * np.sum(whiten * (whiten @ smooth)), 0)
            tilt = math.sqrt((1 + seen) / (1 + explained))
            explained = max(np.sum(spectrum / variances[best]) - explained, 0)
            amplitude = max((0.01 * amplitude + np.sum(weights * (kernel @ weights))) / (0.01 + explained), least)
        matrix[np.diag_indices_from(matrix)] += nuggets[best]
        return _Fit(scores[best], length, matrix, whiten, nuggets[best], share, amplitude, tilt)

    def _least_amplitudes(self, length: float) -> Floats:
        """The given curvatures came from the same samples, so a good fit does not prove them right."""
        return np.asarray(8 * length**4 * STALE**2 * self._curvatures**2 / self._data.sites.shape[1] + TINY)

    def _bowls(self, places: Floats) -> Floats:
        return np.outer(np.sum(places**2, axis=1) / 2, self._curvatures)

    def _slope(self, u: Floats) -> Functionals:
        return self._functionals(self._kernel_slope(u, self._data.sites), np.eye(len(self._trend_of), len(u)))

    def _functionals(self, kernel: Floats, trend: Floats) -> Functionals:
        kernel, weights = kernel * self._trust[:, None], self._trend_of.T @ trend
        return Functionals(kernel, weights, self._fit.whiten @ (kernel - self._fit.matrix @ weights))

    def _learnt(self, each: Functionals) -> Floats:
        return np.asarray(self._fit.matrix @ each.trend - each.kernel)

    def _trend(self, places: Floats, levels: NDArray[np.intp]) -> Floats:
        return np.column_stack([places, np.ones(len(places)), levels[:, None] == self._coarser])

    def _kernel(self, these: Floats, those: Floats) -> Floats:
        return _multiquadric(these, those, self._fit.length)

    def _kernel_slope(self, u: Floats, places: Floats) -> Floats:
        away = (u - places) / self._fit.length
        rise = _rise(np.einsum("ij,ij->i", away, away))
        return np.asarray((rise / (1 + rise))[:, None] * away / (2 * self._fit.length))

    def _away(self, u: Floats) -> tuple[Floats, Floats]:
        away = (u - self._data.sites) / self._fit.length
        return away, _rise(np.einsum("ij,ij->i", away, away))


def smooth_kernel(products: Floats) -> Floats:
    """Of a discrepancy: a random slope and curvature. It takes the inner products of places, in spans."""
    return products + products**2 / 4


def _multiquadric(these: Floats, those: Floats, length: float) -> Floats:
    squared = np.sum(these**2, axis=1)[:, None] + np.sum(those**2, axis=1) - 2 * these @ those.T
    return _rise(np.maximum(squared, 0) / length**2) ** 2 / 2


def _rise(squared: Floats) -> Floats:
    """√(1 + r²/2) − 1, free of cancellation. Half its square is the multiquadric, less a quadratic."""
    return np.asarray(squared / (2 + np.sqrt(4 + 2 * squared)))
