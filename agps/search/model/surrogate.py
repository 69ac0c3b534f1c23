"""The surrogate is one Gaussian process for a vector of outputs, sampled at several precisions.

    output = a given round bowl + a linear trend + a multiquadric kernel        at the current precision
           + an offset + a smooth discrepancy                                  for each coarser one
           + noise

The discrepancy and the noise are proportional to the precision's error, as in Kennedy and O'Hagan's model (2000). Their
sizes, and the kernel's length, are those of restricted maximum likelihood (REML). Coarse samples thus supply the
curvature, and as much of the gradient as they have proved good for. One factorization serves all the outputs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps.problem.exact import Floats
from agps.search import constants as c

TINY = 1e-26  # the variance of rounding, for values of size one


class Data(NamedTuple):
    sites: Floats
    values: Floats  # a column for each output, in units that make the largest change about one
    errors: Floats  # of each sample's precision, over the current one's
    trust: Floats  # one over each sample's noise, in that of the best sample
    levels: NDArray[np.intp]  # which precision: 0 is the current one
    error: float  # of the current precision, in the units of the values
    span: float  # the distance over which a discrepancy's gradient changes by its own size


class Scales(NamedTuple):
    """Scales are what one fit hands on to the next, as the start of its own estimates."""

    discrepancy_scale: float = 1.0  # how much a discrepancy varies over its span, in errors at one point
    amplitudes: tuple[float, ...] = (1.0,) * len(c.KERNEL_LENGTHS)
    choice: int = 0  # among the lengths
    fits: int = 0  # so far


class Functionals(NamedTuple):
    """Functionals are linear quantities of the process, a column each, in the parts that their covariances need."""

    kernel: Floats  # prior covariances with the samples
    trend: Floats  # the weights of the samples that reproduce the trend
    rest: Floats  # what those leave, in the whitened contrasts


class Posterior:
    """A Posterior is the joint distribution of m samples that are not yet taken, and of the gradient."""

    def __init__(self, with_gradient: Floats, variances: Floats, covariances_with: Callable[[int], Floats]) -> None:
        """Hold the covariances: `with_gradient` is n × m, and `covariances_with` gives a row of the samples' own."""
        self.with_gradient, self.variances = with_gradient, variances
        self.rounding = 1e-12 * variances + 1e-300
        """A variance under this is the rounding of `condition_on`."""
        self._covariances_with, self._factors = covariances_with, np.zeros((0, len(variances)))

    def condition_on(self, at: int, noise: float) -> None:
        """Update as if sample `at` were known up to a noise of this variance: a step of pivoted Cholesky."""
        root = math.sqrt(max(self.variances[at] + noise, self.rounding[at]))
        factor = (self._covariances_with(at) - self._factors[:, at] @ self._factors) / root
        self.with_gradient = self.with_gradient - np.outer(self.with_gradient[:, at] / root, factor)
        self.variances, self._factors = self.variances - factor**2, np.vstack([self._factors, factor])


class _Fit(NamedTuple):
    score: float  # minus twice the log likelihood
    length: float
    matrix: Floats  # the samples' covariance
    whiten: Floats  # from the samples to independent contrasts of unit variance
    nugget: float
    discrepancy: float
    amplitude: float
    discrepancy_scale: float


class Surrogate:
    """A Surrogate is the fitted process. Its variances are in units of an output's amplitude."""

    def __init__(self, data: Data, curvatures: Floats, scales: Scales) -> None:
        """Fit the data. Each output keeps its given curvature wherever the samples say nothing against it."""
        self._data, self._curvatures, self._trust = data, curvatures, data.trust
        sites, n = data.sites, data.sites.shape[1]
        self._coarser = np.unique(data.levels[data.levels > 0])
        self._bias = np.where(data.levels > 0, data.errors, 0)
        left, singular, right = np.linalg.svd(self._trend(sites, data.levels) * self._trust[:, None])
        rank = int(np.sum(singular > 1e-9 * singular[0]))
        self._trend_of = (right[:rank].T / singular[:rank]) @ left[:, :rank].T
        self._contrasts = left[:, rank:]  # the combinations of samples that no trend affects
        self.unsampled_directions: Floats = right[rank:, :n][np.linalg.norm(right[rank:, :n], axis=1) > 1e-6]
        """The directions in which the samples give no derivative."""
        self.dof = self._contrasts.shape[1]

        rest = (data.values - self._bowls(sites)) * self._trust[:, None]
        fit, self.scales = self._likeliest(rest, scales)
        fit, self._extra = self._with_extra(fit, rest)
        self._fit, self.nugget = fit, fit.nugget
        whitened = fit.whiten @ rest
        seen = np.mean(whitened**2, axis=0) if self.dof else np.abs(rest).max(axis=0) ** 2
        self.amplitudes: Floats = np.maximum(seen, self._least_amplitudes(fit.length))
        self.discrepancy = (self.scales.discrepancy_scale * data.error) ** 2 / self.amplitudes.sum()
        """The variance of the current precision's own discrepancy."""
        if self._extra:
            self.discrepancy += self._extra / self._bias[data.levels > 0].min() ** 2
        weights = fit.whiten.T @ whitened
        coefficients = self._trend_of @ (rest - fit.matrix @ weights)
        self._gradients, self._weights = coefficients[:n].T, (weights * self._trust[:, None]).T

    def __call__(self, u: Floats) -> tuple[Floats, Floats]:
        """Return each output at u, up to a constant, and their Jacobian."""
        away, rise = self._away(u)
        bent = np.outer(self._curvatures, u)
        values = (self._gradients + bent / 2) @ u + self._weights @ rise**2 / 2
        return values, self._gradients + bent + (self._weights * (rise / (1 + rise))) @ away / (2 * self._fit.length)

    def values(self, places: Floats) -> Floats:
        """Return the outputs, each up to a constant, with a row for each place."""
        rough = self._weights @ self._kernel(self._data.sites, places)
        return np.asarray(places @ self._gradients.T + self._bowls(places) + rough.T)

    def hessians(self, u: Floats) -> Floats:
        away, rise = self._away(u)
        across = (self._weights @ (rise / (1 + rise)) / 2)[:, None, None] * np.eye(len(u))
        along = (away.T * (self._weights / (4 * (1 + rise) ** 3))[:, None]) @ away
        return np.asarray(self._curvatures[:, None, None] * np.eye(len(u)) + (across + along) / self._fit.length**2)

    def gradient_covariance(self, u: Floats) -> Floats:
        gradient = self._gradient(u)
        return (
            self._learnt(gradient).T @ gradient.trend
            - gradient.trend.T @ gradient.kernel
            - gradient.rest.T @ gradient.rest
        )

    def gradient_weights(self, u: Floats) -> Floats:
        """Return m × n weights, which turn any other quantity's values at the sites into its gradient at u."""
        gradient = self._gradient(u)
        return np.asarray(self._trust[:, None] * (gradient.trend + self._fit.whiten.T @ gradient.rest))

    def plane_weights(self) -> Floats | None:
        """Return gradient weights from a plane through the current precision's samples alone; None if too few."""
        trust = np.where(self._data.levels == 0, self._trust, 0)[:, None]
        rows = trust * np.column_stack([self._data.sites, np.ones(len(trust))])
        return trust * np.linalg.pinv(rows)[:-1].T if np.linalg.matrix_rank(rows) == rows.shape[1] else None

    def curvature_variances(self, u: Floats, directions: Floats) -> Floats:
        """Return the variance of the curvature along each column, which has unit length."""
        away, rise = self._away(u)
        kernel = (rise / (1 + rise) / 2)[:, None] + (away @ directions) ** 2 / (4 * (1 + rise[:, None]) ** 3)
        learnt = np.sum((self._fit.whiten @ (kernel * self._trust[:, None])) ** 2, axis=0)
        return np.asarray(np.maximum(0.75 - learnt, 0) / self._fit.length**4)

    def posterior(self, u: Floats, places: Floats, levels: NDArray[np.intp] | None = None) -> Posterior:
        """Return the posterior of a noise-free sample at each of m places, jointly with the gradient at u.

        By default all are at level 0.
        """
        data, levels = self._data, np.zeros(len(places), int) if levels is None else levels
        biases = np.append(0, [self._bias[data.levels == level][0] for level in self._coarser])[levels]

        def prior(sites: Floats, their_biases: Floats) -> Floats:
            return self._kernel(sites, places) + self._discrepancy(sites @ places.T, their_biases[:, None], biases)

        gradient, new = (
            self._gradient(u),
            self._functionals(prior(data.sites, self._bias), self._trend(places, levels).T),
        )
        learnt = self._learnt(new)
        with_gradient = (
            self._kernel_gradient(u, places).T + self._learnt(gradient).T @ new.trend - gradient.trend.T @ new.kernel
        )
        variances = self._discrepancy(np.sum(places**2, axis=1), biases, biases)
        variances += np.sum((learnt - new.kernel) * new.trend, axis=0) - np.sum(new.rest**2, axis=0)

        def covariances_with(at: int) -> Floats:
            known = learnt[:, at] @ new.trend - new.trend[:, at] @ new.kernel - new.rest[:, at] @ new.rest
            return np.asarray(prior(places[[at]], biases[[at]])[0] + known)

        return Posterior(with_gradient - gradient.rest.T @ new.rest, np.maximum(variances, 0), covariances_with)

    def _discrepancy(self, products: Floats, these: Floats, those: Floats) -> Floats:
        """Return the discrepancy's covariance between places with these inner products, and these and those errors."""
        products = products / self._data.span**2
        scaled = self._fit.discrepancy * _overlap(these, those) * smooth_kernel(products)
        return np.asarray(scaled + self._extra * (these * those > 0) * products)

    def _with_extra(self, fit: _Fit, rest: Floats) -> tuple[_Fit, float]:
        """Add the likeliest tilt that all coarser precisions share, since a gradient may move where no value did."""
        data = self._data
        if not (self.dof and len(self._coarser) and np.sum(data.levels == 0) > 1):
            return fit, 0.0
        coarse = self._trust * (data.levels > 0)
        kernel = data.sites @ data.sites.T / data.span**2 * np.outer(coarse, coarse)
        spectrum, modes = np.linalg.eigh(fit.whiten @ kernel @ fit.whiten.T)
        if not spectrum.max() > 0:
            return fit, 0.0
        whiten = modes.T @ fit.whiten
        extras = np.append(0, 10.0 ** np.arange(0, 10, 0.5)) / spectrum.max()
        variances = 1 + extras[:, None] * np.maximum(spectrum, 0)
        squares = np.mean(np.sum((whiten @ rest) ** 2, axis=1) / variances, axis=1)
        amplitudes = np.maximum(squares, self._least_amplitudes(fit.length).sum())
        scores = self.dof * (np.log(amplitudes) + squares / amplitudes) + np.log(variances).sum(axis=1)
        best = (scores + c.EXTRA_DISCREPANCY_PENALTY * (extras > 0)).argmin()
        whiten = whiten / np.sqrt(variances[best])[:, None]
        return fit._replace(matrix=fit.matrix + extras[best] * kernel, whiten=whiten), extras[best]

    def _likeliest(self, rest: Floats, scales: Scales) -> tuple[_Fit, Scales]:
        data, trust = self._data, np.outer(self._trust, self._trust)
        typical = math.sqrt(np.median(np.sum(data.sites**2, axis=1)) + 1e-12)
        if not self.dof:
            matrix = _multiquadric(data.sites, data.sites, length := c.KERNEL_LENGTHS[0] * typical) * trust
            return _Fit(0, length, matrix, self._contrasts.T, 0, 0, 1, scales.discrepancy_scale), scales
        smooth = smooth_kernel(data.sites @ data.sites.T / data.span**2) * _overlap(self._bias[:, None], self._bias)
        smooth *= trust
        fits, amplitudes = {}, list(scales.amplitudes)
        keep_the_length = scales.fits % max(self.dof // c.LENGTH_RETRY, 1)
        for choice in [scales.choice] if keep_the_length else range(len(c.KERNEL_LENGTHS)):
            multiple, amplitude = c.KERNEL_LENGTHS[choice], amplitudes[choice]
            matrix, scale = (
                _multiquadric(data.sites, data.sites, multiple * typical) * trust,
                scales.discrepancy_scale,
            )
            for _ in range(3):  # the discrepancy is known in size, but enters as a share of the unknown amplitude
                share = (scale * data.error) ** 2 / amplitude
                fit = self._with_best_noise(rest, multiple * typical, matrix, smooth, share, scale)
                amplitude, scale = fit.amplitude, fit.discrepancy_scale
                if not (len(self._coarser) and share) or 1 / 4 < (scale * data.error) ** 2 / amplitude / share < 4:
                    break
            fits[choice], amplitudes[choice] = fit, amplitude
        choice = min(fits, key=lambda choice: fits[choice].score)
        return fits[choice], Scales(fits[choice].discrepancy_scale, tuple(amplitudes), choice, scales.fits + 1)

    def _with_best_noise(
        self, rest: Floats, length: float, kernel: Floats, smooth: Floats, share: float, scale: float
    ) -> _Fit:
        matrix = kernel + share * smooth
        spectrum, modes = np.linalg.eigh(self._contrasts.T @ matrix @ self._contrasts)
        modes = (self._contrasts @ modes).T
        few = self.dof <= self._data.sites.shape[1]
        nuggets = (spectrum.max() + 1e-280) * 10.0 ** -np.arange(1 + c.FEW_SAMPLES_DECADES * few, 1 + c.NUGGET_DECADES)
        variances = np.maximum(spectrum, 0) + nuggets[:, None]
        squares = np.mean(np.sum((modes @ rest) ** 2, axis=1) / variances, axis=1)
        least = self._least_amplitudes(length).sum()
        amplitudes = np.maximum(squares, least)
        scores = self.dof * (np.log(amplitudes) + squares / amplitudes) + np.log(variances).sum(axis=1)
        best = scores.argmin()
        whiten = modes / np.sqrt(variances[best])[:, None]
        amplitude = amplitudes[best]
        if len(self._coarser) and share:  # MacKay's update (1992), with a prior that is worth one sample
            weights = whiten.T @ (whiten @ rest)
            seen = max(np.sum(weights * (smooth @ weights)), 0) * (share / self._data.error) ** 2
            explained = max(share * np.sum(whiten * (whiten @ smooth)), 0)
            scale = math.sqrt((1 + seen) / (1 + explained))
            explained = max(np.sum(spectrum / variances[best]) - explained, 0)
            amplitude = max((0.01 * amplitude + np.sum(weights * (kernel @ weights))) / (0.01 + explained), least)
        matrix[np.diag_indices_from(matrix)] += nuggets[best]
        return _Fit(scores[best], length, matrix, whiten, nuggets[best], share, amplitude, scale)

    def _least_amplitudes(self, length: float) -> Floats:
        """Return a floor for each amplitude: the given curvatures came from the same samples, so may still be wrong."""
        return np.asarray(8 * length**4 * c.CURVATURE_DRIFT**2 * self._curvatures**2 / self._data.sites.shape[1] + TINY)

    def _bowls(self, places: Floats) -> Floats:
        return np.outer(np.sum(places**2, axis=1) / 2, self._curvatures)

    def _gradient(self, u: Floats) -> Functionals:
        return self._functionals(self._kernel_gradient(u, self._data.sites), np.eye(len(self._trend_of), len(u)))

    def _functionals(self, kernel: Floats, trend: Floats) -> Functionals:
        kernel, weights = kernel * self._trust[:, None], self._trend_of.T @ trend
        return Functionals(kernel, weights, self._fit.whiten @ (kernel - self._fit.matrix @ weights))

    def _learnt(self, each: Functionals) -> Floats:
        return np.asarray(self._fit.matrix @ each.trend - each.kernel)

    def _trend(self, places: Floats, levels: NDArray[np.intp]) -> Floats:
        return np.column_stack([places, np.ones(len(places)), levels[:, None] == self._coarser])

    def _kernel(self, these: Floats, those: Floats) -> Floats:
        return _multiquadric(these, those, self._fit.length)

    def _kernel_gradient(self, u: Floats, places: Floats) -> Floats:
        away = (u - places) / self._fit.length
        rise = _rise(np.einsum("ij,ij->i", away, away))
        return np.asarray((rise / (1 + rise))[:, None] * away / (2 * self._fit.length))

    def _away(self, u: Floats) -> tuple[Floats, Floats]:
        away = (u - self._data.sites) / self._fit.length
        return away, _rise(np.einsum("ij,ij->i", away, away))


def _overlap(these: Floats, those: Floats) -> Floats:
    """Return the covariance of two precisions' discrepancies.

    They have one shape that scales with the error, and independent steps.
    """
    correlation = c.DISCREPANCY_CORRELATION
    return np.asarray(correlation * these * those + (1 - correlation) * np.minimum(these, those) ** 2)


def smooth_kernel(products: Floats) -> Floats:
    """Return the kernel of a discrepancy, which is a random gradient and curvature.

    It takes the inner products of places, in spans.
    """
    return products + products**2 / 4


def _multiquadric(these: Floats, those: Floats, length: float) -> Floats:
    squared = np.sum(these**2, axis=1)[:, None] + np.sum(those**2, axis=1) - 2 * these @ those.T
    return _rise(np.maximum(squared, 0) / length**2) ** 2 / 2


def _rise(squared: Floats) -> Floats:
    """Return √(1 + r²/2) − 1, free of cancellation. Half its square is the multiquadric, less a quadratic."""
    return np.asarray(squared / (2 + np.sqrt(4 + 2 * squared)))
