"""The law of the mean squared increments over 2, 4 and 8 steps, relative to those over one."""

from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spdereg.arrays import Floats
from spdereg.theory.increments import autocorrelation, cross_correlation

LAGS = np.arange(1, 8)
STEPS = np.array([2, 4, 8])
# How often the autocovariance at each lag enters the variance of a sum over each number of steps.
_LAG_WEIGHTS = 2.0 * np.maximum(STEPS[:, None] - LAGS, 0)


@lru_cache(maxsize=16)
def bartlett_covariance(roughness: float) -> Floats:
    """n times the covariance of the sample autocorrelations at `LAGS`, by Bartlett's formula."""
    k, h = np.arange(1, 300), LAGS[:, None]
    rho = autocorrelation(np.arange(310), roughness)
    rows: Floats = rho[k + h] + rho[abs(k - h)] - 2 * rho[h] * rho[k]
    return rows @ rows.T


class StepLaw:
    """The log ratios of a column whose increments have these `autocorrelations` at `LAGS`.

    Their bias and covariance are n times those under constant volatility.
    """

    def __init__(self, autocorrelations: Floats, roughness: float) -> None:
        self.autocorrelations, self.roughness = autocorrelations, roughness
        self.sizes: Floats = STEPS + _LAG_WEIGHTS @ autocorrelations  # the ratios themselves
        slopes = _LAG_WEIGHTS / self.sizes[:, None]
        self.covariance: Floats = slopes @ bartlett_covariance(roughness) @ slopes.T

    @cached_property
    def bias(self) -> Floats:
        """Each logarithm loses half of its variance."""
        lags = np.arange(-300, 301) / np.append(1, STEPS)[:, None]
        losses: Floats = np.sum(autocorrelation(lags, self.roughness) ** 2, axis=1)
        return losses[:1] - losses[1:]

    @cached_property
    def whitening(self) -> Floats:
        """The matrix that makes the log ratios independent, with unit variances."""
        return np.asarray(np.linalg.inv(np.linalg.cholesky(self.covariance)), dtype=float)

    @cached_property
    def doublings(self) -> list[tuple[float, float]]:
        """The mean and variance of the roughness that the steps 1, 2 and 4 show when doubled."""
        differences = (np.eye(len(STEPS)) - np.eye(len(STEPS), k=-1)) / np.log(2)
        variances = np.diagonal(differences @ self.covariance @ differences.T)
        means = differences @ np.log(self.sizes)
        return list(zip(means.tolist(), variances.tolist(), strict=True))

    @cached_property
    def noise_effect(self) -> Floats:
        """How measurement noise moves the whitened log ratios, for each unit of its share."""
        return self.whitening @ (1 / self.sizes - 1)

    @cached_property
    def fault_directions(self) -> Floats:
        """Orthonormal rows: the direction of that effect, and what mean reversion adds to it."""
        effects = np.column_stack([self.noise_effect, self.whitening @ (1.0 - STEPS)])
        basis, lengths = np.linalg.qr(effects)
        return np.asarray(basis * np.sign(np.diagonal(lengths))).T

    @cached_property
    def noise_correlations(self) -> tuple[Floats, Floats]:
        """Distances in units of √(θ2Δ), and how the noise statistics of two columns correlate.

        Each is a sum of autocovariances, Σ_h a_h γ(h). Two columns' sums have a covariance in
        proportion to Σ_h (a ∗ c)_h², for c their cross-correlations.
        """
        weights = self.whitening.T @ self.noise_effect
        a = weights / self.sizes @ np.maximum(STEPS[:, None] - np.abs(np.arange(-7, 8)), 0)
        a[7] -= weights.sum()
        r, c = _cross_correlations()
        covariances = np.sum((sliding_window_view(c, len(a), axis=1) @ a) ** 2, axis=1)
        return r, covariances / covariances[0]


@lru_cache(maxsize=16)
def even_step_law(roughness: float) -> StepLaw:
    """The model's law on an even clock, far from any boundary."""
    return StepLaw(autocorrelation(LAGS, roughness), roughness)


@cache
def _cross_correlations() -> tuple[Floats, Floats]:
    r = np.linspace(0, 12, 49)
    return r, cross_correlation(np.arange(-40, 41), r[:, None])
