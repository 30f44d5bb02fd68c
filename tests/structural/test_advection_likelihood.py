"""The likelihood with a noise slope of its own, against the field's covariance written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdereg
from spdereg.structural.filters import SEVEN_LAGS, Periodogram, Quadrature, autocorrelations_of
from spdereg.structural.likelihood import AdvectionLikelihood, SpectralLikelihood
from spdereg.structural.parameters import COORDINATES, Restriction, ScaledPanel

Y = np.array([0.1, 0.15, 0.4, 0.47, 0.9])
POINT = {
    "kappa": 3.0,
    "log_theta2_dt": np.log(0.01),
    "lambda1": 0.07,
    "log_sigma0_sq": 0.3,
    "noise_var": 0.2,
    "noise_slope": -1.0,
}


def panel_of(lengths, domain=(0, 1)):
    spde = spdereg.SPDE(theta1=3, noise_slope=-1)
    segments = [spdereg.simulate(spde, n - 1, Y, T=n / 100, rng=n).to_numpy() for n in lengths]
    return ScaledPanel(segments, Y, 0.01, domain, domain[0])


def value(terms):
    return (terms.log_det + terms.square) / 2


def transforms(lengths):
    """The matrices that take a column to c and to Hc."""
    periodogram = Periodogram(np.split(np.eye(sum(lengths)), np.cumsum(lengths)[:-1]))
    return periodogram, periodogram.coefficients, Quadrature(periodogram).coefficients


def lagged_covariances(point, lags):
    """Cov(X_{t+h}(y), X_t(z)) by the double sum over modes, with Q by quadrature."""
    k, theta2_dt = np.arange(1, 601), np.exp(point["log_theta2_dt"])
    u = (np.arange(4000) + 0.5) / 4000
    sines = np.sqrt(2) * np.sin(np.pi * np.outer(k, u))
    excess = point["kappa"] - point["noise_slope"]
    q = sines * np.exp(excess * u) @ sines.T / len(u)
    rates = point["lambda1"] + np.pi**2 * theta2_dt * (k**2 - 1)
    shapes = np.sqrt(2) * np.sin(np.pi * np.outer(Y, k)) * np.exp(-point["kappa"] * Y / 2)[:, None]
    partners = q / np.add.outer(rates, rates) @ shapes.T
    values = np.array([shapes * np.exp(-rates * h) @ partners for h in range(lags)])
    # The modes beyond the last.
    values[0] += np.diag(np.exp(-point["noise_slope"] * Y) / (2 * np.pi**2 * theta2_dt * k[-1]))
    sigma_sq = np.exp(point["log_sigma0_sq"] + point["noise_slope"] * Y.mean()) * theta2_dt**0.5
    values *= sigma_sq
    values[0] += point["noise_var"] * np.eye(len(Y))
    return values


@pytest.mark.parametrize("lengths", [[4], [90], [40, 2, 40, 13]])
def test_the_matrices_are_the_expectation_of_the_products(lengths):
    likelihood = AdvectionLikelihood(panel_of(lengths), True)
    periodogram, c, hc = transforms(lengths)
    t, segment = np.arange(sum(lengths)), np.repeat(np.arange(len(lengths)), lengths)
    lagged, apart = lagged_covariances(POINT, len(t)), t[:, None] - t
    full = lagged[np.abs(apart)] * (segment[:, None] == segment)[..., None, None]
    full = np.where((apart >= 0)[..., None, None], full, full.swapaxes(2, 3))
    products = np.einsum("jt,tsyz,js->jyz", c + 1j * hc, full, c, optimize=True)
    scale = np.exp(POINT["noise_slope"] / 2 * likelihood.panel.offsets)
    expected = np.array([products[p].mean(axis=0) for p in periodogram.bins]) * np.outer(
        scale, scale
    )
    of_bin = likelihood.spectrum(POINT)
    assert_allclose([of_bin(b)[0] for b in range(len(expected))], expected, rtol=1e-4, atol=3e-5)

    if lengths == [90]:
        variances = np.einsum("hii->hi", lagged[:9])
        steps = 2 * variances[1:-1] - variances[2:] - variances[:-2]
        correlations = np.mean(steps / (2 * variances[0] - 2 * variances[1]), axis=1)
        found = autocorrelations_of(likelihood.mean_squares(POINT, SEVEN_LAGS))
        assert_allclose(found, correlations, atol=1e-5)


def test_long_bins_are_transformed_in_blocks():
    """The widest bins have over 256 coefficients."""
    periodogram, c, hc = transforms([2200])
    t, rates = np.arange(2200), np.array([0.0, 1e-3, 0.5, 20.0])
    products = [hc[part].T @ c[part] / len(c[part]) for part in periodogram.bins]
    by_lag = np.array([[np.trace(p, -h) - np.trace(p, h) for h in t] for p in products])
    expected = by_lag @ np.exp(-np.outer(t, rates))
    assert_allclose(Quadrature(periodogram).expected(rates), expected, rtol=1e-5)


@pytest.mark.parametrize("lambda1", [0.0, 0.07, 2.0])
def test_the_papers_model_is_nested(lambda1):
    panel, point = panel_of([90, 31]), POINT | {"kappa": -1.0, "lambda1": lambda1}
    wide, narrow = AdvectionLikelihood(panel, True), SpectralLikelihood(panel, True)
    found, expected = wide(point), narrow(point)
    tie = np.vstack([np.eye(5), np.eye(5)[0]])
    assert_allclose(value(found), value(expected), rtol=1e-7)
    assert_allclose(found.log_det, expected.log_det, rtol=1e-5)
    assert_allclose(found.gradient @ tie, expected.gradient, rtol=1e-4, atol=1e-4)
    assert_allclose(tie.T @ found.information() @ tie, expected.information(), rtol=1e-4, atol=1e-3)
    squares = [each.mean_squares(point, each.periodogram) for each in (wide, narrow)]
    assert_allclose(*squares, rtol=1e-5)


def test_the_gradient_is_the_slope_and_the_sum_of_the_row_scores():
    panel = panel_of([90, 31])
    likelihood = AdvectionLikelihood(panel, True)
    gradient = likelihood(POINT).gradient
    for name, slope in zip(likelihood.coordinates, gradient, strict=True):
        up, down = (value(likelihood(POINT | {name: POINT[name] + h})) for h in (1e-5, -1e-5))
        assert slope == pytest.approx((up - down) / 2e-5, rel=1e-4)

    # Doubling the data's variance adds the data's part once more. The odd coefficient of a bin
    # has no partner, so the sum is right to a small share of its standard deviation only.
    panel = panel_of([1500])
    likelihood = AdvectionLikelihood(panel, True)
    panel.segments = [np.sqrt(2) * segment for segment in panel.segments]
    moved = AdvectionLikelihood(panel, True)(POINT).gradient - likelihood(POINT).gradient
    scores = likelihood.row_scores(POINT)
    assert (np.abs(scores.sum(axis=0) - moved) < 0.2 * np.linalg.norm(scores, axis=0)).all()


@pytest.mark.parametrize(
    "fixed", [{"noise_slope": 0.4, "sigma_sq": 2}, {"theta1": 1, "sigma0_sq": 3, "theta0": 0}]
)
def test_a_restriction_tells_the_slope_from_kappa(fixed):
    panel = panel_of([30], (-1, 2))
    restriction = Restriction(panel, fixed, [*COORDINATES, "noise_var", "noise_slope"])
    point, jacobian = restriction.complete(POINT)
    values, slopes = panel.natural(point), panel.delta_method(point, jacobian)
    assert_allclose([values[name] for name in fixed], list(fixed.values()), atol=1e-12)
    for i, free in enumerate(restriction.free):
        ends = (restriction.complete(point | {free: point[free] + h})[0] for h in (1e-6, -1e-6))
        up, down = map(panel.natural, ends)
        for name in values:
            assert_allclose((up[name] - down[name]) / 2e-6, slopes[name][i], rtol=1e-5, atol=1e-6)
