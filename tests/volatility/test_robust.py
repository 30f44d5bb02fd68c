import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.stats.sandwich_covariance import S_hac_simple

import spdereg
from spdereg import InputError, LogLinearRV, TrabsMEstimator
from spdereg.inference.long_run import bartlett, choose_lags, rule_of_thumb
from spdereg.theory.increments import cross_correlation


@pytest.mark.parametrize("lags", [0, 7, 150])
def test_hac_is_statsmodels_newey_west_on_the_scores(panel, lags):
    squares = np.diff(panel, axis=0) ** 2
    weights = np.linalg.pinv(np.column_stack([np.ones(11), -panel.columns]))
    scores = (squares / squares.mean(axis=0) - 1) @ weights.T
    res = LogLinearRV(panel).fit("HAC", {"maxlags": lags})
    assert_allclose(res.cov_params(), S_hac_simple(scores, lags) / 1000**2)
    assert res.natural.bse["kappa"] == pytest.approx(res.bse["kappa"])
    assert res.get_prediction([0]).se_mean == pytest.approx(res.bse["alpha"])


def test_hac_of_the_m_estimator_holds_off_the_curve(panel):
    panel *= np.exp(np.sin(9 * panel.columns.to_numpy()) / 3)
    squares, slopes = np.diff(panel, axis=0) ** 2, []
    for j in range(11):
        up, down = (panel * np.exp(h * (np.arange(11) == j) / 2) for h in (1e-5, -1e-5))
        a, b = (TrabsMEstimator(x).fit(check=False).kappa for x in (up, down))
        slopes.append((a - b) / 2e-5)
    scores = (squares / squares.mean(axis=0) - 1) @ slopes
    res = TrabsMEstimator(panel).fit("HAC", {"maxlags": 4})
    assert res.bse["kappa"] ** 2 == pytest.approx(S_hac_simple(scores, 4)[0, 0] / 1e6, rel=1e-6)


def test_the_long_run_covariance_of_long_series_in_pieces():
    noise = np.random.default_rng(0).standard_normal((150_000, 2))
    series = lfilter([1], [1, -0.9], noise, axis=0)
    pieces = np.array_split(series, 37)
    assert_allclose(bartlett(pieces, 30), S_hac_simple(series, 30))
    assert (
        choose_lags(pieces, 150_000) == choose_lags([series], 150_000) > 5 * rule_of_thumb(150_000)
    )


def test_hac_refuses_too_little(tiny, panel):
    with pytest.raises(InputError, match="too few"):
        LogLinearRV(tiny).fit("HAC")
    for lags in (-1, 2.5, 900):
        with pytest.raises(InputError, match="maxlags"):
            LogLinearRV(panel).fit("HAC", {"maxlags": lags})


@pytest.mark.parametrize(("m", "power"), [(30, 1), (600, 1), (600, 1.1)])
def test_spatial_against_the_full_matrix(m, power):
    y = np.linspace(0.05, 0.95, m) ** power
    values = np.random.default_rng(0).standard_normal((101, m))
    r = np.abs(y[:, None] - y) / np.sqrt(0.3 / 100)
    grid = np.linspace(0, r.max(), 3000) if m > 30 else np.unique(r)
    table = 2 * (cross_correlation(np.arange(-400, 401), grid[:, None]) ** 2).sum(axis=1)
    cov = np.interp(r, grid, table) / 100
    res = LogLinearRV(values, positions=y).fit("spatial", {"theta2": 0.3}, check=False)
    weights = np.linalg.pinv(res.model.exog)
    assert_allclose(res.cov_params(), weights @ cov @ weights.T, rtol=1e-4)
    if m == 30:
        from statsmodels.regression.linear_model import GLS

        plain = GLS(res.model.endog, res.model.exog, sigma=cov).fit()
        assert res.lack_of_fit.statistic == pytest.approx(plain.ssr, rel=1e-4)


def test_close_positions(draw, covers):
    z, tests, theta2 = [], [], []
    for seed in range(200):
        model = LogLinearRV(draw(m=91, rng=seed))
        fits = [model.fit(cov_type, check=False) for cov_type in ("spatial", "HAC", "known")]
        z.append([fit.test_kappa(1).statistic for fit in fits])
        tests.append(fits[0].lack_of_fit.statistic)
        theta2.append(fits[0].cov_kwds["theta2"])
    covers(np.array(z)[:, :2])
    assert np.std(z, axis=0)[2] > 1.5
    covers((np.array(tests) - 89) / np.sqrt(178))
    assert np.mean(theta2) == pytest.approx(1, abs=0.02)


def test_columns_that_never_overlap_are_independent(draw):
    panel = draw(m=181).iloc[:, 90:92].copy()
    panel.iloc[:500, 0] = panel.iloc[500:, 1] = np.nan
    with pytest.warns(spdereg.SPDERegWarning, match="extrapolated"):
        model = LogLinearRV(panel, missing="available")
        spatial, known = model.fit("spatial", theta2=1), model.fit()
    assert_allclose(spatial.bse, known.bse)


def test_other_variations(draw, covers):
    z = []
    for seed in range(200):
        panel = draw(m=46, T=0.5, rng=seed)
        values, where = panel.to_numpy(), {"positions": panel.columns, "dt": 0.5 / 1000}
        for options in ({"power": 1}, {"power": 3}, {"bipower": True}):
            model = LogLinearRV(values, **where, **options)
            for cov_type in ("spatial", "HAC"):
                natural = model.fit(cov_type, check=False).natural
                z.append((natural.values - 1) / natural.bse.to_numpy())
    covers(np.reshape(z, (200, 12)))


def test_only_bipower_with_a_skip_resists_a_spike(panel):
    clean = LogLinearRV(panel).fit().kappa
    panel.iloc[500, 0] += 10
    d = np.abs(np.diff(panel, axis=0))
    adjacent = -np.polyfit(panel.columns, np.log((d[1:] * d[:-1]).mean(axis=0)), 1)[0]
    robust = LogLinearRV(panel, bipower=True).fit(check=False).kappa
    assert adjacent - clean > 0.9
    assert abs(robust - clean) < 0.25


def test_irregular_times(draw, covers):
    z = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        panel = draw(n=4000, T=0.2, rng=rng).iloc[np.sort(rng.choice(4001, 400, replace=False))]
        natural = LogLinearRV(panel).fit(check=False).natural
        z.append((natural.params - 1) / natural.bse)
    covers(z)
