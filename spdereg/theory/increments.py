"""The correlations of time increments, and the constants that follow from them.

``roughness`` is β, twice the Hurst index: a squared increment over a lag τ grows like τ^β.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from spdereg.arrays import Floats

SUMMED_LAGS = 1000  # that are summed one by one; `squared_tail` has the rest


def autocorrelation(lags: ArrayLike, roughness: float = 0.5) -> Floats:
    """Correlation of two increments of one column that are `lags` steps apart."""
    h = np.abs(np.asarray(lags, dtype=float))
    rho: Floats = ((h + 1) ** roughness + np.abs(h - 1) ** roughness) / 2 - h**roughness
    return rho


def squared_tail(last_lag: int, roughness: float) -> float:
    """Sum of the squared autocorrelations beyond `last_lag`, from their expansion in 1/lag."""
    b = roughness
    leading = special.zeta(4 - 2 * b, last_lag + 1)
    following = (b - 2) * (b - 3) / 6 * special.zeta(6 - 2 * b, last_lag + 1)
    return float((b * (b - 1) / 2) ** 2 * (leading + following))


def two_step_covariances(roughness: float) -> tuple[float, float]:
    """n·Cov(log RV, log RV₂) and n·Var(log RV₂), for RV₂ the sum over two-step increments."""
    rho = autocorrelation(np.arange(-SUMMED_LAGS - 1, SUMMED_LAGS + 2), roughness)
    mixed = rho[1:] + rho[:-1]
    double = mixed[1:] + mixed[:-1]
    tails = 2 * squared_tail(SUMMED_LAGS, roughness)
    size = 2.0**roughness
    return (
        float(2 * (mixed @ mixed + 4 * tails) / size),
        float(2 * (double @ double + 16 * tails) / size**2),
    )


def log_level_constant(roughness: float, dimension: int) -> float:
    """log C, where E V = σ0² C exp(−κ·y). C is 1/√π in the paper's model."""
    half = dimension / 2
    below = math.log(roughness * 2**dimension * math.pi**half) + math.lgamma(half)
    return math.lgamma(1 - roughness) - below


def log_level_constant_slope(roughness: float) -> float:
    """The derivative of log C in the roughness."""
    return float(-special.digamma(1 - roughness) - 1 / roughness)


def heat_integral(t: ArrayLike, r: ArrayLike) -> Floats:
    """H(t, r) = √t exp(−r²/4t) − (r√π/2) erfc(r/2√t), for t in steps."""
    root, r = np.sqrt(np.abs(np.asarray(t, dtype=float))), np.asarray(r, dtype=float)
    u = np.minimum(r / (2 * np.where(root > 0, root, 1.0)), 30.0)
    value: Floats = root * (np.exp(-u * u) - math.sqrt(math.pi) * u * special.erfc(u))
    return value


def simultaneous_correlation(r: Floats) -> Floats:
    """c_0(r) = H(1, r): the correlation of two columns' increments over the same step."""
    u = np.minimum(r / 2, 30.0)
    value: Floats = np.exp(-u * u) - math.sqrt(math.pi) * u * special.erfc(u)
    return value


def cross_correlation(lags: ArrayLike, r: ArrayLike) -> Floats:
    """c_h(r): correlation of the increments of two columns at distance r·√(θ2Δ), h steps apart."""
    h = np.asarray(lags, dtype=float)
    return (heat_integral(h + 1, r) + heat_integral(h - 1, r)) / 2 - heat_integral(h, r)


def uneven_correlation(starts: Floats, ends: Floats, lag: int, r: ArrayLike = 0.0) -> Floats:
    """The same for increments over given spans of time, each with the one `lag` places later.

    Times are in mean steps. The last axis of the result runs over the increments.
    """
    count = max(len(starts) - lag, 0)
    s0, s1, t0, t1 = starts[:count], ends[:count], starts[lag:], ends[lag:]
    r = np.asarray(r, dtype=float)[..., None]
    crossed = heat_integral(t1 - s0, r) + heat_integral(t0 - s1, r)
    aligned = heat_integral(t1 - s1, r) + heat_integral(t0 - s0, r)
    rho: Floats = (crossed - aligned) / (2 * ((s1 - s0) * (t1 - t0)) ** 0.25)
    return rho
