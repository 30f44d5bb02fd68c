"""Double increments in two dimensions, and the spatial covariance outside the paper's model."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import spdereg
from spdereg import SPDE, DoubleIncrementEstimator, InputError, LogLinearRV, SPDERegWarning
from spdereg.theory.increments import increment_moment, second_difference_moments

AXIS = np.arange(2, 19) / 20
GRID = np.array(list(itertools.product(AXIS, AXIS)))
SURFACE = SPDE(theta1=(1, -2), roughness=0.6)


@pytest.fixture(scope="module")
def field():
    return spdereg.simulate(SURFACE, 1500, GRID, rng=0)


@pytest.fixture(scope="module")
def res(field):
    return DoubleIncrementEstimator(field).fit()


def correlation(r, roughness):
    """c(r) in the plane, in closed form."""
    tail = (r / 2) ** (2 * roughness) / special.gamma(1 + roughness)
    return special.hyp1f1(-roughness, 1, -(r**2) / 4) - tail


@pytest.mark.parametrize(
    ("r", "roughness", "value"), [(1, 0.6, 0.659241), (2, 0.6, 0.428928), (1, 0.3, 0.336741)]
)
def test_the_correlation_of_simultaneous_increments(r, roughness, value):
    found = increment_moment(np.zeros((1, 2)), np.array([[0.6, 0.8]]) * r, None, 0.0, roughness)
    assert_allclose([found[0], correlation(r, roughness)], value, atol=1e-6)


def test_second_differences_against_the_closed_form():
    spacings, lags = np.array([1.5, 0.7]), np.array([1.0, 4.0])
    points = np.array(list(itertools.product(range(3), repeat=2))) * spacings
    signs = np.outer([1, -2, 1], [1, -2, 1]).ravel()
    r = np.linalg.norm(points[:, None] - points, axis=2)
    expected = [lag**0.8 * signs @ correlation(r / lag**0.5, 0.8) @ signs for lag in lags]
    stencils = [[(h, np.full((1, 2), np.inf))] for h in spacings]
    assert_allclose(
        np.ravel(second_difference_moments(stencils, lags, 0.0, 0.8)), expected, rtol=1e-5
    )

    # Beside a corner, against the heat kernel of the box.
    y, z = np.repeat(points + 0.5, 9, axis=0), np.tile(points + 0.5, (9, 1))
    shares = increment_moment(y, z, np.array([40.0, 40.0]), 0.01, 0.8).reshape(9, 9)
    stencils = [[(h, np.array([[0.5 + h, 39.5 - h]]))] for h in spacings]
    [found] = second_difference_moments(stencils, lags, 0.01, 0.8)
    assert_allclose(found[0], signs @ shares @ signs, rtol=1e-5)


def assert_near_the_truth(res, spde):
    truth = [*spde.kappa, spde.sigma0_sq, spde.theta2, *spde.theta1, spde.sigma**2, spde.roughness]
    assert ((res.natural.params - truth).abs() < 3.5 * res.natural.bse).all()


def test_a_smooth_field_has_no_bias_from_its_boundaries():
    spde = SPDE(theta1=(0, 3), theta2=2, roughness=0.8)
    field = spdereg.simulate(spde, 8000, GRID, T=4, rng=0)
    res = DoubleIncrementEstimator(field).fit(check=False)
    assert_near_the_truth(res, spde)
    assert res.bse["roughness"] < 0.015


def test_noise_that_does_not_show_widens_the_errors(field, res):
    plain = DoubleIncrementEstimator(field).fit(check=False)
    assert_allclose(res.params, plain.params)
    assert (res.bse > plain.bse).all()
    noise = np.sqrt(0.04 / 2 * field.diff().var().to_numpy()) * white(field).to_numpy()
    model = DoubleIncrementEstimator(field + noise)
    unseen = model.fit()
    assert "estimates omit it" in " ".join(str(unseen.summary()).split())
    assert abs(unseen.params["roughness"] - 0.6) < 2 * unseen.bse["roughness"]
    assert model.fit(check=False).conf_int().loc["roughness", 1] < 0.6


@pytest.mark.parametrize("domain", [None, (0, 1)])
def test_unequal_spacings_a_reaction_and_a_gap(domain):
    spde = SPDE(theta0=-100, theta1=(2, 1), theta2=0.5, sigma=3, roughness=0.3)
    positions = list(itertools.product(AXIS, np.arange(3, 30) / 32))
    field = spdereg.simulate(spde, 700, positions, rng=0)
    field = field.drop(field.index[300:320]).sample(frac=1, axis=1, random_state=0)
    assert_near_the_truth(DoubleIncrementEstimator(field, domain=domain).fit(), spde)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.floats(0.01, 100), st.floats(0.01, 100))
def test_units_and_the_order_of_the_axes(field, res, length, size):
    positions = GRID[:, ::-1] * length
    other = DoubleIncrementEstimator(size * field.to_numpy(), positions=positions).fit()
    factors = [length**2, length, length, (size * length) ** 2, 1]
    assert_allclose(other.params, res.params.iloc[[0, 2, 1, 3, 4]] * factors, rtol=1e-3)


def test_results_are_kept(res):
    assert list(res.params.index) == ["theta2", "theta1_1", "theta1_2", "sigma_sq", "roughness"]
    assert_near_the_truth(res, SURFACE)
    for opened in (spdereg.from_json(res.to_json()), pickle.loads(pickle.dumps(res))):
        assert str(opened.summary()) == str(res.summary())
    assert f"value^2/time^{res.params['roughness']:.3g}" in str(res.summary())
    assert "θ₁ (axis 2)" in str(spdereg.table([res]))
    assert "theta1_1, theta1_2 in position/time" in " ".join(str(res.summary()).split())


def test_a_given_roughness(field, res):
    held = DoubleIncrementEstimator(field, roughness=0.6).fit()
    assert abs(held.params["sigma_sq"] - 1) < 3 * held.bse["sigma_sq"] < res.bse["sigma_sq"]
    with pytest.warns(SPDERegWarning, match="given roughness"):
        assert DoubleIncrementEstimator(field, roughness=0.4).fit().params.isna().all()


def white(field):
    return pd.DataFrame(np.random.default_rng(0).normal(size=field.shape), columns=field.columns)


@pytest.mark.parametrize(
    "share",
    [0.2, 0.2 * np.exp(-(GRID - 0.5) @ SURFACE.kappa), 0.4 * GRID[:, 0]],
    ids=["even", "as the field's variance", "rising"],
)
def test_white_noise_is_fitted(field, share):
    noise = np.sqrt(share / 2 * field.diff().var().median()) * white(field).to_numpy()
    noisy = DoubleIncrementEstimator(field + noise).fit()
    assert_near_the_truth(noisy, SURFACE)
    assert noisy.bse["roughness"] < 0.1


@pytest.mark.parametrize(("noise", "cause"), [(0, "finest differences"), (0.25, "blurred")])
def test_an_exposure_is_withheld_even_if_noise_makes_up_for_it(noise, cause):
    fine = spdereg.simulate(SURFACE, 8000, GRID, rng=0)
    frames = fine.rolling(2).mean().iloc[4::4]
    frames += np.sqrt(noise / 2 * frames.diff().var().to_numpy()) * white(frames).to_numpy()
    with pytest.warns(SPDERegWarning, match=cause):
        assert DoubleIncrementEstimator(frames).fit().params.isna().all()


def over_cells(field):
    """Each position is the mean of four neighbours."""
    x = field.to_numpy().reshape(-1, len(AXIS), len(AXIS))
    x = (x[:, 1:, 1:] + x[:, 1:, :-1] + x[:, :-1, 1:] + x[:, :-1, :-1]) / 4
    return pd.DataFrame(
        x.reshape(len(x), -1), field.index, pd.MultiIndex.from_product([AXIS[1:]] * 2)
    )


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (over_cells, "averaged readings"),
        (lambda x: x.rename(columns=lambda y: 1.2 * y, level=0), "one direction"),
        (lambda x: x * np.exp(8 * (GRID[:, 0] - 0.5) ** 2), "changes over the grid"),
        (lambda x: x * (1 + 0.05 * white(x).iloc[0]), "unequal gains"),
        (lambda x: white(x[:400]).cumsum(), "random walks"),
        (lambda x: spdereg.simulate(SURFACE, 200, GRID, T=10, rng=0), "theta2"),
    ],
)
def test_what_the_data_do_not_support_is_withheld(field, spoil, cause):
    with pytest.warns(SPDERegWarning, match=cause):
        assert DoubleIncrementEstimator(spoil(field)).fit().params.isna().all()


def test_the_smallest_grid():
    grid = list(itertools.product(np.arange(1, 10) / 10, repeat=2))
    field = spdereg.simulate(SURFACE, 2000, grid, T=4, rng=0)
    assert_near_the_truth(DoubleIncrementEstimator(field, domain=(0, 1)).fit(), SURFACE)


def test_refusals(field):
    cube = list(itertools.product([1, 2], repeat=3))
    for panel, options, words in [
        (field.iloc[:, 1:], {}, "full grid"),
        (field.iloc[:, :136], {}, "8 × 17"),
        (field.drop(columns=0.5, level=1), {}, "axis 2"),
        (field.iloc[:100], {}, "160 complete rows"),
        (field, {"fixed": {"theta2": 1}}, "one space dimension"),
        (field.to_numpy()[:, :8], {"positions": cube}, "one or two"),
    ]:
        with pytest.raises(InputError, match=words):
            DoubleIncrementEstimator(panel, **options).fit()
    with pytest.raises(InputError, match="one space dimension"):
        DoubleIncrementEstimator(field).fit(time_lag=2)


def test_a_withheld_level_points_here(field):
    with pytest.warns(SPDERegWarning, match="DoubleIncrementEstimator"):
        assert np.isnan(LogLinearRV(field.iloc[:800]).fit().sigma0_sq)


@pytest.mark.parametrize(
    ("spde", "positions"),
    [
        (SPDE(theta1=1, roughness=0.3), np.arange(4, 37) / 40),
        (
            SPDE(theta1=(1, -2), roughness=0.7),
            list(itertools.product(np.arange(2, 7) / 8, repeat=2)),
        ),
    ],
)
def test_the_spatial_covariance_against_simulation(spde, positions):
    count, n = 400, 100
    long = spdereg.simulate(spde, count * n, positions, T=count / 2, rng=0)
    values, y = long.to_numpy(), np.reshape(positions, (len(positions), -1))
    one = np.diff(values, axis=0).reshape(count, n, -1)
    log_v = np.log(np.mean(one**2, axis=1))
    kappas = np.linalg.lstsq(np.column_stack([y[:, 0] ** 0, -y]), log_v.T, rcond=None)[0][1:]
    betas = (np.log(np.mean((one[:, 1:] + one[:, :-1]) ** 2, axis=1)) - log_v).mean(axis=1)
    observed = np.append(kappas.std(axis=1), betas.std() / np.log(2))

    model = LogLinearRV(long.iloc[: 20 * n + 1], domain=(0, 1), roughness="estimate")
    spatial, known = (
        model.fit(name, check=False).natural.bse.drop("sigma0_sq") * 20**0.5
        for name in ("spatial", "known")
    )
    assert_allclose(spatial, observed, rtol=3.5 / (2 * count) ** 0.5)
    assert (known < 0.85 * observed).any()


def test_the_error_of_a_large_correction_for_the_boundaries():
    """The correction grows ever faster with the roughness, and so does its error."""
    spde, grid = (
        SPDE(theta1=(1, -2), roughness=0.8),
        list(itertools.product([0.2, 0.5, 0.8], repeat=2)),
    )
    count, n = 60, 500
    long = spdereg.simulate(spde, count * n, grid, T=count, rng=0)
    fits = [
        LogLinearRV(long.iloc[i * n : (i + 1) * n + 1], domain=(0, 1))
        .fit("spatial", theta2=1, bias_correction=True, check=False)
        .natural
        for i in range(count)
    ]
    z = [np.log(x.params["sigma0_sq"]) * x.params["sigma0_sq"] / x.bse["sigma0_sq"] for x in fits]
    assert abs(np.std(z) - 1) < 3 / (2 * count) ** 0.5


def test_the_error_of_theta2_reaches_the_corrected_level():
    """What estimating theta2 adds to the level is a smooth function of the neighbours' correlation.

    So a line through a few fits gives the estimates of many records, and their spread.
    """
    count, fitted, n = 2000, 6, 250
    long = spdereg.simulate(SPDE(roughness=0.8), count * n, np.arange(1, 10) / 10, T=count, rng=0)
    one = np.diff(long, axis=0).reshape(count, n, -1)
    v = np.mean(one**2, axis=1)
    rho = np.mean(np.mean(one[..., 1:] * one[..., :-1], axis=1) / np.sqrt(v[:, 1:] * v[:, :-1]), 1)
    added, errors = [], []
    for i in range(fitted):
        record = long.iloc[i * n : (i + 1) * n + 1]
        model = spdereg.KnownCurvatureVol(record, kappa=0, domain=(0, 1), roughness=0.8)
        options = {"bias_correction": True, "check": False}
        free, held = (model.fit("spatial", theta2=x, **options) for x in (None, 1))
        added.append(np.log(free.sigma0_sq / held.sigma0_sq))
        errors.append(free.bse["sigma0_sq"] / free.sigma0_sq)
    levels = np.log(v).mean(axis=1) + np.polyval(np.polyfit(rho[:fitted], added, 1), rho)
    assert np.mean(errors) == pytest.approx(levels.std(), rel=4 / (2 * count) ** 0.5)


def test_the_spatial_covariance_stands_its_checks(field):
    res = LogLinearRV(field.iloc[:800, ::4], domain=(0, 1)).fit("spatial")
    assert res.lack_of_fit.pvalue > 0.001
    assert "the data fit the model" in str(res.summary())
    with pytest.raises(InputError, match="bipower"):
        LogLinearRV(field, roughness=0.6, bipower=True).fit("spatial", check=False)
