"""Forecasts, filling and kriging from Whittle's fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spdereg import SPDE, InputError, SPDERegWarning, WhittleEstimator, from_json, simulate

Y = np.arange(1, 10) / 10
TRUTH = {"theta0": 0, "theta1": 1, "theta2": 1}


@pytest.fixture(scope="module")
def panel():
    return simulate(SPDE(0, 1, 1, 1), 100, Y, T=0.3, rng=0)


@pytest.fixture(scope="module")
def res(panel):
    return WhittleEstimator(panel, domain=(0, 1)).fit()


def test_standard_errors_of_the_known_model():
    """In so long a record the means and σ add less than 0.1%."""
    long = simulate(SPDE(0, 1, 1, 1), 30_000, Y, T=30, rng=0)
    fit = WhittleEstimator(long, domain=(0, 1), fixed=TRUTH).fit(check=False)
    errors = fit.get_forecast(20).se_mean[0.5].iloc[[0, -1]] / fit.spde.sigma
    assert_allclose(errors, [0.09322, 0.18538], rtol=1e-3)
    part = long[:0.3] - long[:0.3].mean()  # Equal means are interpolated without error.
    fit = WhittleEstimator(part, domain=(0, 1), fixed=TRUTH).fit(check=False)
    assert_allclose(fit.smooth([0.45]).se_mean.iloc[150] / fit.spde.sigma, 0.08160, rtol=1e-3)


def dense_covariance(rows, y, dt, bounded, cell_width=0, exposure=0):
    """That of all cells for σ = 1, by a plain sum over modes. A long interval is the line."""
    length, left = (1, 0) if bounded else (9, -4)
    waves = np.pi / length * np.arange(1, 2000 * length)
    rates, g = waves**2 + (0.25 if bounded else 4.25), 1j * waves - 0.5
    shapes = np.exp(np.outer(y, g) - 1j * waves * left) / np.sqrt(length * rates)
    if cell_width:
        shapes *= np.sinh(g * cell_width / 2) / (g * cell_width / 2)
    u = rates * dt * max(exposure, 1e-9)
    own = 2 * (u + np.expm1(-u)) / u**2 if exposure else 1
    later = (np.exp(-rates * dt * (h - exposure)) * (np.expm1(-u) / u) ** 2 for h in range(1, rows))
    by_lag = np.array([shapes.imag * factor @ shapes.imag.T for factor in (own, *later)])
    lags = np.abs(np.subtract.outer(range(rows), range(rows)))
    return by_lag[lags].transpose(0, 2, 1, 3).reshape(rows * len(y), -1)


@pytest.mark.filterwarnings("ignore:Missing cells")
@pytest.mark.parametrize(
    ("bounded", "noise", "camera"),
    [
        (True, 0.004, {}),
        (False, 0.0, {}),
        (True, 0.0, {"cell_width": 0.08, "exposure": 1}),
        (False, 0.001, {"cell_width": 0.05, "exposure": 0.5}),
    ],
)
def test_equals_the_normal_law_given_the_readings(bounded, noise, camera):
    y, dt, n, rng = np.array([0.3, 0.4, 0.5, 0.6, 0.45]), 0.01, 150, np.random.default_rng(0)
    cov = dense_covariance(n + 3, y, dt, bounded, **camera)
    cells = (np.linalg.cholesky(cov) @ rng.normal(size=len(cov))).reshape(-1, 5)
    cells += rng.normal(0, noise**0.5, cells.shape)
    cells[n:] = cells[:, 4] = cells[60:64] = cells[90:110, 1] = cells[n - 1, 2] = np.nan
    cells[:, :4] -= pd.DataFrame(cells[:, :4]).dropna().mean().to_numpy()
    panel = pd.DataFrame(cells[:n, :4] + 7, columns=y[:4]).drop(range(60, 63))
    fixed = TRUTH | {"theta0": 0 if bounded else -4, "noise_var": noise}
    domain = (0, 1) if bounded else None
    model = WhittleEstimator(panel, domain=domain, dt=dt, fixed=fixed, noise=True, **camera)
    fit = model.fit(check=False)

    seen = ~np.isnan(cells.ravel())
    cov *= fit.params["sigma_sq"]
    weights = np.linalg.solve(cov[seen][:, seen] + noise * np.eye(seen.sum()), cov[seen]).T
    mean = (weights @ cells.ravel()[seen]).reshape(-1, 5)
    variance = (np.diag(cov) - np.sum(weights * cov[:, seen], axis=1)).reshape(-1, 5)
    rows = [*panel.index, n, n + 1, n + 2]
    parts = fit.smooth(y, signal_only=True), fit.get_forecast(3, y, signal_only=True)
    found = pd.concat([part.predicted_mean for part in parts])
    assert found.index.tolist() == rows
    assert_allclose(found, mean[rows] + 7, atol=0.004)
    errors = pd.concat([part.se_mean for part in parts])
    assert_allclose(errors**2, variance[rows], rtol=0.02, atol=1e-8)
    assert_allclose(fit.get_forecast(3, y).se_mean ** 2, parts[1].se_mean ** 2 + noise)


def test_long_forecasts_cover_without_mean_reversion():
    """A short record shows mean reversion where there is none."""
    hits = []
    for seed in range(20):
        field = simulate(SPDE(10.1, 1, 1, 1), 120, Y, T=1.2, rng=seed)
        fit = WhittleEstimator(field.iloc[:61], domain=(0, 1)).fit(check=False)
        ends = fit.get_forecast(60).conf_int().iloc[-1]
        hits.append(field.iloc[-1].between(ends["lower"], ends["upper"]).mean())
    assert np.mean(hits) > 0.95 - 2.5 * np.sqrt(0.95 * 0.05 / 20)


@pytest.mark.filterwarnings("ignore:Missing cells")
def test_unfitted_noise_in_short_runs_does_not_pass_for_mean_reversion():
    rng = np.random.default_rng(0)
    field = simulate(SPDE(0, 1, 1, 1), 500, Y, T=0.5, rng=rng) + rng.normal(0, 0.05, (501, 9))
    field.iloc[3::6, 0] = np.nan
    fit = WhittleEstimator(field, domain=(0, 1), fixed={"theta2": 1}).fit(check=False)
    assert fit.spde.theta0 < -50
    assert 1 < fit.get_forecast(20).se_mean[0.5].iloc[-1] / np.hypot(0.18538, 0.05) < 1.25


def test_a_rough_mean_profile_widens_the_intervals_between_columns(panel, res):
    rough = WhittleEstimator(panel + np.cos(10 * np.pi * Y), domain=(0, 1)).fit()
    errors = rough.get_forecast(1, [0.4, 0.45]).se_mean.iloc[0]
    assert_allclose(errors[0.4], res.get_forecast().se_mean[0.4], rtol=1e-4)
    assert errors[0.45] > 1


@settings(max_examples=3)
@given(st.floats(-6, 6), st.floats(-3, 3), st.floats(-100, 100))
def test_units_and_a_linear_mean_change_nothing(panel, res, log_unit, log_length, level):
    unit, length, wanted = 10**log_unit, 10**log_length, np.array([0.97, 0.3, 0.45])
    other = (unit * (panel + level * (1 + Y))).set_axis(length * (Y + 2), axis=1)
    fit = WhittleEstimator(other, domain=(2 * length, 3 * length)).fit()
    found, plain = fit.get_forecast(3, length * (wanted + 2)), res.get_forecast(3, wanted)
    mean = found.predicted_mean / unit - level * (1 + wanted)
    assert_allclose(mean, plain.predicted_mean, atol=1e-4)
    assert_allclose(found.se_mean / unit, plain.se_mean, rtol=1e-3)


@pytest.mark.parametrize("freq", ["B", "ME", "QS", "D", "33ms"])
def test_future_times_continue_the_clock(panel, freq):
    """The daily rows pass a change to summer time."""
    times = pd.date_range(end="2021-03-30", periods=105, freq=freq, tz="Europe/Paris")
    fit = WhittleEstimator(panel.set_axis(times[:101]), domain=(0, 1)).fit(check=False)
    assert fit.get_forecast(4).predicted_mean.index.tolist() == times[101:].tolist()


def test_empty_rows_at_the_end_are_forecasts(panel, res):
    longer = panel.reset_index(drop=True).reindex(range(111))
    fit, ahead = WhittleEstimator(longer, domain=(0, 1)).fit(), res.get_forecast(11)
    errors = pd.concat([fit.smooth().se_mean[101:], fit.get_forecast().se_mean])
    assert_allclose(errors, ahead.se_mean, rtol=2e-3)


def test_a_huge_gap_costs_nothing_and_readings_stay(panel):
    broken = panel.set_axis([*range(50), *range(10**8, 10**8 + 51)])
    found = WhittleEstimator(broken, domain=(0, 1), noise=False).fit().smooth()
    assert_allclose(found.predicted_mean, broken, atol=1e-6)
    assert_allclose(found.se_mean, 0, atol=1e-5)


def test_plot_and_pickles(panel, res):
    found = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(res)).get_forecast(5)))
    assert_allclose(found.conf_int(), res.get_forecast(5).conf_int())
    predicted, readings = found.plot(position=0.31).axes[0].lines
    assert_allclose(predicted.get_ydata(), found.predicted_mean[0.3])
    assert_allclose(readings.get_xydata(), panel[0.3].tail(30).reset_index())


def test_a_rejected_fit_gives_no_forecast_and_no_equation():
    smoother = simulate(SPDE(roughness=0.8), 300, Y, rng=0)
    with pytest.warns(SPDERegWarning, match="does not fit"):
        fit = WhittleEstimator(smoother, domain=(0, 1)).fit("EWC")
    with pytest.raises(InputError, match=r"cannot predict.*does not fit"):
        fit.get_forecast()
    with pytest.raises(AttributeError, match="checks reject the fitted equation"):
        _ = fit.spde


def test_refusals_name_the_way_out(panel, res):
    with pytest.raises(InputError, match=r"from 0 to 1.*unlike 1\.2"):
        res.smooth([0.5, 1.2])
    with pytest.raises(InputError, match="each only once"):
        res.smooth([0.5, 0.5])
    with pytest.raises(InputError, match="fewer at a time"):
        res.smooth(np.linspace(0, 1, 500))
    with pytest.raises(InputError, match="steps must be an integer of at least 1"):
        res.get_forecast(0)
    with pytest.raises(AttributeError, match="Fit the model again"):
        from_json(res.to_json()).get_forecast()
    line = WhittleEstimator(panel).fit(check=False)
    with pytest.raises(InputError, match="needs domain="):
        line.get_forecast(1, [0.05])
    line.remove_data()
    with pytest.raises(AttributeError, match="remove_data"):
        line.smooth()
    with pytest.raises(InputError, match="without noise_slope="):
        WhittleEstimator(panel, domain=(0, 1), noise_slope=1).fit(check=False).smooth()
