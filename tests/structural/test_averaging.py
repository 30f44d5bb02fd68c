"""Readings that are averaged over a cell and an exposure."""

import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spdereg
from spdereg import SPDE, InputError, SPDERegWarning, WhittleEstimator, simulate
from spdereg.cli.main import main
from spdereg.structural.averaged import AveragedLikelihood
from spdereg.structural.filters import Lags
from spdereg.structural.parameters import ScaledPanel
from spdereg.theory.averaging import Averaging

MODEL, PIXELS = SPDE(theta1=1), (np.arange(12) + 0.5) / 12
CAMERA = {"cell_width": 1 / 12, "exposure": 1.0}
BOUNDED = partial(WhittleEstimator, domain=(0, 1), margin=0)
# The mean squared increment at 0.4, for Δ = 0.001, by the cell's width and the exposure.
MEAN_SQUARES = [
    (0, 0, 0.011958),
    (0.05, 0, 0.007570),
    (0.05, 0.5, 0.005800),
    (0.05, 1, 0.004307),
    (0, 1, 0.005283),
]


def likelihood(y, width, exposure, domain=(0, 1)):
    rows = np.random.default_rng(0).standard_normal((12, len(y)))
    panel = ScaledPanel([rows], np.array(y), 0.001, domain, 0.0)
    return AveragedLikelihood(panel, True, Averaging(width, exposure))


def near_truth(res, names=("kappa", "theta2", "sigma_sq")):
    return all(abs(res.params[name] - 1) < 3.5 * res.bse[name] for name in names)


@pytest.fixture(scope="module")
def images():
    return simulate(MODEL, 200, PIXELS, rng=0, **CAMERA)


@pytest.mark.parametrize(("width", "exposure", "expected"), MEAN_SQUARES)
def test_mean_squared_increments(width, exposure, expected):
    point = {"kappa": 1.0, "log_theta2_dt": np.log(0.001), "lambda1": 0.001 * (np.pi**2 + 0.25)}
    point |= {"log_sigma0_sq": np.log(0.001) / 2 - 0.4, "noise_var": 0.0}
    fitted = likelihood([0.4, 0.6], width, exposure).mean_squares(point, Lags([1]))
    assert fitted[0, 0] == pytest.approx(expected, abs=5e-7)
    n = 30_000
    panel = simulate(MODEL, n, [0.4], T=n / 1000, cell_width=width, exposure=exposure, rng=1)
    assert np.mean(np.diff(panel[0.4]) ** 2) == pytest.approx(expected, rel=4 * (2.4 / n) ** 0.5)


@pytest.mark.parametrize("domain", [(0, 1), (-np.inf, np.inf)])
def test_simulated_covariances_are_the_sum_over_modes(domain):
    """The cells overlap and touch a boundary. A long interval stands in for the line."""
    spde, y, width, exposure, n = SPDE(-40, -6, 1), np.array([0.1, 0.2, 0.5]), 0.2, 0.7, 40_000
    length, left = (1, 0) if domain[0] == 0 else (5, -2)
    waves = np.pi * np.arange(1, 3001) / length
    rates, g = (49 + waves**2) * 0.01, (1j * waves + 3) * width / 2
    shapes = (np.exp(1j * np.outer(y - left, waves)) * np.sinh(g) / g).imag * np.exp(3 * y)[:, None]
    u = rates * exposure
    factors = [2 * (u + np.expm1(-u)) / u**2]
    factors += [np.exp(-rates * (lag - exposure)) * (np.expm1(-u) / u) ** 2 for lag in (1, 2)]
    x = simulate(spde, n, y, T=n / 100, domain=domain, cell_width=width, exposure=exposure, rng=2)
    x, sd = x.to_numpy(), x.std().to_numpy()
    for lag, factor in enumerate(factors):
        expected = (shapes * factor * 0.01 / (length * rates)) @ shapes.T
        observed = x[lag:].T @ x[: n + 1 - lag] / n
        assert_allclose((observed - expected) / np.outer(sd, sd), 0, atol=4 * (4 / n) ** 0.5)


@pytest.mark.parametrize("domain", [(0, 1), None])
def test_the_gradient_is_the_slope_of_the_likelihood(domain):
    terms = likelihood([0.1, 0.25, 0.5, 0.55, 0.9], 0.2, 0.6, domain)
    point = {"kappa": 4.0, "log_sigma0_sq": 1.0, "log_theta2_dt": -4.0, "lambda1": 0.3}
    point["noise_var"] = 0.05
    for name, slope in zip(point, terms(point).gradient, strict=True):
        up, down = (sum(terms(point | {name: point[name] + h})[:2]) for h in (1e-5, -1e-5))
        assert slope == pytest.approx((up - down) / 4e-5, rel=1e-4)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(0.01, 100), st.floats(0, 1))
def test_the_unit_of_position_does_not_matter(length, exposure):
    draw = partial(simulate, n=20, exposure=exposure, rng=0)
    y, other = np.array([0.2, 0.3, 0.7]), SPDE(0, length, length**2, length**0.5)
    stretched = draw(other, positions=y * length, domain=(0, length), cell_width=0.1 * length)
    assert_allclose(stretched, draw(MODEL, positions=y, cell_width=0.1), atol=1e-7)


def test_a_fit_with_the_averaging_given(images):
    res = BOUNDED(images, **CAMERA).fit()
    assert near_truth(res)
    assert res.diagnostics().ok
    assert abs(res.resid.median()) < 0.15
    assert ["Exposure (steps):", "1"] in json.loads(res.to_json())["facts"]
    opened = pickle.loads(pickle.dumps(res))
    assert (opened.model.cell_width, opened.model.exposure) == (1 / 12, 1.0)
    assert opened.lr_test({"theta2": 1}).pvalue > 0.01


def test_uneven_noisy_cells_on_the_whole_line():
    y, camera = [0.0, 0.04, 0.1, 0.13, 0.2, 0.25], {"cell_width": 0.05, "exposure": 0.5}
    panel = simulate(MODEL, 400, y, T=0.4, domain=(-np.inf, np.inf), rng=0, **camera)
    panel += 0.02 * np.random.default_rng(1).standard_normal(panel.shape)
    res = WhittleEstimator(panel, **camera).fit()
    assert near_truth(res)
    assert abs(res.params["noise_var"] - 0.02**2) < 3.5 * res.bse["noise_var"]


def test_cells_much_closer_than_the_reach_of_one_step():
    y, camera = 0.4 + np.arange(20) / 100, {"cell_width": 0.01, "exposure": 1}
    panel = simulate(MODEL, 100, y, T=5, rng=0, **camera)
    assert near_truth(BOUNDED(panel, **camera).fit(check=False))


def test_monthly_means_of_days():
    days = pd.date_range("2000-01-01", "2011-12-31")
    daily = simulate(MODEL, len(days) - 1, PIXELS, T=0.6, rng=0).set_axis(days)
    res = BOUNDED(daily.resample("MS").mean(), dt=0.6 / 144, exposure=1, noise=False).fit()
    assert near_truth(res)


@pytest.mark.parametrize(
    "model", [BOUNDED, partial(spdereg.DoubleIncrementEstimator, domain=(0, 1))]
)
def test_averaging_that_is_not_given_withholds(model):
    cells = simulate(MODEL, 49, (np.arange(40) + 0.5) / 40, cell_width=1 / 40, rng=0)
    with pytest.warns(SPDERegWarning, match="cell_width= and exposure="):
        res = model(cells).fit()
    assert res.params.dropna().index.tolist() == ["kappa"]


def test_a_wrong_averaging_withholds(images):
    with pytest.warns(SPDERegWarning, match="Check cell_width="):
        res = BOUNDED(images, cell_width=1 / 12, exposure=0.3).fit()
    assert res.params[["theta2", "sigma_sq"]].isna().all()


def test_noise_in_a_short_record_is_fitted_and_not_taken_for_averaging():
    panel = simulate(MODEL, 49, (np.arange(40) + 0.5) / 40, T=0.049, rng=0)
    res = BOUNDED(panel + 0.06 * np.random.default_rng(1).standard_normal(panel.shape)).fit()
    assert "noise_var" in res.params
    assert near_truth(res)


def test_noise_that_a_short_record_cannot_show_does_not_bias_theta2():
    """The mean of 16 z statistics has the standard error 0.25."""
    y, z = (np.arange(40) + 0.5) / 40, []
    for rng in np.random.default_rng(0).spawn(16):
        panel = simulate(MODEL, 49, y, T=0.049, rng=rng) + rng.normal(0, 0.025, (50, 40))
        res = BOUNDED(panel).fit()
        z.append((res.params["theta2"] - 1) / res.bse["theta2"])
    assert abs(np.mean(z)) < 0.75
    assert "noise_var" not in BOUNDED(panel).fit(check=False).params


def test_the_options_pass_through_other_functions(images, tmp_path, capsys):
    whole = BOUNDED(images, **CAMERA).fit(check=False).params["theta2"]
    model = partial(WhittleEstimator, **CAMERA)
    windows = spdereg.rolling(images, 201, model=model, domain=(0, 1), margin=0, check=False)
    assert windows.theta2.item() == pytest.approx(whole)
    study = spdereg.monte_carlo(
        MODEL, WhittleEstimator, n=200, positions=PIXELS, replications=2, rng=0, **CAMERA
    )
    row = study.table.loc["WhittleEstimator", "theta2"]
    assert abs(row.bias) < 3 * row.mean_bse
    path, flags = str(tmp_path / "images.csv"), ["--cell-width", "1/12", "--exposure", "1"]
    draw = "simulate -n 200 --theta1 1 --positions 1/24:23/24:12 --seed 0 -o"
    main([*draw.split(), path, *flags])
    fit = "--model whittle --domain 0 1 --margin 0 --no-check --format json"
    main(["fit", path, *fit.split(), *flags])
    assert spdereg.from_json(capsys.readouterr().out).params["theta2"] == pytest.approx(whole, 1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"exposure": 2}, "share of a step"),
        ({"cell_width": -1}, "negative"),
        ({"cell_width": 0.2}, "beyond the domain"),
        ({"exposure": "1"}, "finite number"),
    ],
)
def test_bad_averaging_is_refused(images, options, words):
    with pytest.raises(InputError, match=words):
        BOUNDED(images, **options)
    with pytest.raises(InputError, match=words):
        simulate(MODEL, 10, PIXELS, **options)


def test_what_cannot_be_averaged_is_refused(images):
    with pytest.raises(InputError, match="noise_slope"):
        BOUNDED(images, noise_slope="free", exposure=1)
    with pytest.raises(InputError, match="their unit"):
        WhittleEstimator(images, cell_width=83)
    for spde, options in [(SPDE(1, 1, noise_slope=0), {}), (MODEL, {"start": "zero"})]:
        with pytest.raises(InputError, match="finer simulation"):
            simulate(spde, 10, PIXELS, exposure=1, **options)
