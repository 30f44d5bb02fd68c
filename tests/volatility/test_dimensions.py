"""More space dimensions, and any roughness."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import spdereg
from spdereg import InputError, LogLinearRV, SPDERegWarning, TrabsMEstimator

GRID = np.array(list(itertools.product(np.arange(1, 5) / 5, repeat=2)))
SURFACE = spdereg.SPDE(theta1=(1, -2), roughness=0.4)

# Planes without a domain warn of it. Here their arithmetic is tested.
pytestmark = pytest.mark.filterwarnings("ignore:.*Boundaries are felt from far away")


@pytest.fixture(scope="module")
def field():
    return spdereg.simulate(SURFACE, 2000, GRID, T=0.05, rng=0)


def test_a_plane_by_plain_least_squares(field):
    x, dt = field.to_numpy(), 0.05 / 2000
    one, two = (((x[k:] - x[:-k]) ** 2).mean(axis=0) for k in (1, 2))
    beta = np.log2(two / one).mean()
    design = np.column_stack([np.ones(16), -GRID])
    expected = np.linalg.lstsq(design, np.log(one / dt**beta), rcond=None)[0]
    res = LogLinearRV(field).fit(check=False)
    assert list(res.params.index) == ["alpha", "kappa_1", "kappa_2"]
    assert_allclose([*res.params, res.roughness], [*expected, beta])
    constant = special.gamma(1 - beta) / (beta * 4 * np.pi)
    assert res.sigma0_sq == pytest.approx(np.exp(expected[0]) / constant)
    assert_allclose(res.predict([[0.5, 0.1]]), expected @ [1, -0.5, -0.1])
    assert res.test_kappa(-2, axis=2).estimate == res.kappa[1]
    assert res.roughness.test(0.5, "less").pvalue < 1e-9
    assert res.bse["alpha"] > 2 * LogLinearRV(field, roughness=beta).fit().bse["alpha"]
    assert_allclose(LogLinearRV(x, positions=GRID, dt=dt).fit(check=False).params, res.params)


def test_formulas_carry_the_estimated_roughness(field):
    stats = spdereg.realized(field)
    plain = LogLinearRV(stats).fit(check=False)
    for source in (stats, None):
        res = LogLinearRV.from_formula("log_rv ~ y_1 + y_2", stats.to_frame(), realized=source).fit(
            check=False
        )
        pd.testing.assert_frame_equal(res.natural.cov_params(), plain.natural.cov_params())


def test_the_m_estimator_in_two_dimensions(field):
    frame = spdereg.realized(field).to_frame(roughness=0.4)

    def curve(y, level, *kappa):
        return np.exp(level - y @ kappa)

    expected = optimize.curve_fit(curve, GRID, np.exp(frame.log_rv), [0, 0, 0], ftol=1e-14)[0]
    assert_allclose(TrabsMEstimator(field, roughness=0.4).fit().kappa, expected[1:], rtol=1e-6)
    steep = field * np.exp(-GRID @ [24, -24]) * 1e-40
    assert_allclose(TrabsMEstimator(steep).fit().kappa, [49, -50], atol=1)


def test_errors_with_an_estimated_roughness(covers):
    scores = {"known": [], "HAC": []}
    truth = pd.Series({"kappa_1": 1, "kappa_2": -2, "sigma0_sq": 1, "roughness": 0.4})
    for seed in range(150):
        panel = spdereg.simulate(SURFACE, 1000, GRID, T=0.005, rng=seed)
        stats = spdereg.realized(panel)
        models = [
            LogLinearRV(stats),
            spdereg.KnownVolCurvature(stats, 1),
            spdereg.KnownCurvatureVol(stats, (1, -2)),
        ]
        for cov_type, z in scores.items():
            found = [model.fit(cov_type, check=False).natural for model in models]
            z.append(np.concatenate([(f.params - truth[f.params.index]) / f.bse for f in found]))
    for z in scores.values():
        covers(z, centred=False)


def test_the_correction_at_another_roughness():
    spde = spdereg.SPDE(theta1=1, roughness=0.7)
    model = LogLinearRV(
        spdereg.simulate(spde, 100_000, np.arange(11) / 10, T=10, rng=0), roughness="estimate"
    )
    with pytest.warns(SPDERegWarning, match='bias_correction="auto"'):
        raw = model.fit(bias_correction=False)
    res = model.fit()
    assert raw.roughness.test(0.7).statistic < -3.5
    assert abs(res.roughness.test(0.7).statistic) < 3.5
    assert abs(res.sigma0_sq - 1) < 3.5 * res.natural.bse["sigma0_sq"]


def test_sigma0_is_undefined_for_smooth_paths():
    noise = np.random.default_rng(0).standard_normal((800, 4)) * np.exp(-np.arange(4) / 2)
    smooth = pd.DataFrame(noise, columns=[1, 2, 3, 4]).rolling(3).mean().cumsum()[2:]
    res = LogLinearRV(smooth, roughness="estimate").fit("HAC")
    assert res.roughness > 1
    assert abs(res.kappa - 1) < 3.5 * res.natural.bse["kappa"]
    assert np.isnan(res.sigma0_sq)
    assert "sigma0_sq is undefined" in str(res.summary())
    assert res.natural.wald_test("kappa = 1").statistic == pytest.approx(
        res.test_kappa(1).statistic ** 2
    )
    with pytest.raises(InputError, match="undefined"):
        spdereg.KnownVolCurvature(smooth, 1, roughness="estimate")


def test_zero_faces_are_boundaries():
    grid = np.array(list(itertools.product(np.arange(6) / 5, repeat=2)))
    res = LogLinearRV(spdereg.simulate(SURFACE, 50, grid, T=0.001, rng=0)).fit(check=False)
    assert_allclose(res.positions, GRID)


def test_a_data_array_with_land(field):
    xarray = pytest.importorskip("xarray")
    values = field.to_numpy().reshape(-1, 4, 4).copy()
    values[:, 0, :2] = np.nan
    axis = np.arange(1, 5) / 5
    array = xarray.DataArray(values, {"time": field.index.to_numpy(), "lat": axis, "lon": axis})
    res = LogLinearRV(array.transpose("lat", "time", "lon")).fit()
    assert_allclose(res.params, LogLinearRV(field.iloc[:, 2:]).fit().params)
    assert "kappa_1 is along lat, kappa_2 is along lon" in str(res.summary())
    assert "2 of 16 cells that are always missing" in str(res.summary())


def test_what_needs_one_dimension_refuses(field):
    with pytest.raises(InputError, match="one dimension"):
        LogLinearRV(field).fit("asymptotic")
    with pytest.raises(InputError, match="axis="):
        LogLinearRV(field).fit().test_kappa(0)
    with pytest.raises(InputError, match="span only 1 of their 2"):
        LogLinearRV(field.iloc[:, ::5])
