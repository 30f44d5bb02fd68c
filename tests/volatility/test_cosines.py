"""cov_type="EWC", and Student's t and F wherever its results go."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.fft import dct

import spdereg
from spdereg import InputError, LogLinearRV, SPDERegError


def scores_of(panel, design):
    squares = np.diff(panel.to_numpy(), axis=0) ** 2
    return (squares / squares.mean(axis=0) - 1) @ np.linalg.pinv(design).T / len(squares)


def cosine_covariance(scores, df):
    terms = dct(scores, norm="ortho", axis=0)[1 : df + 1]
    return len(scores) / df * terms.T @ terms


@pytest.mark.parametrize("df", [8, 3, 20])
def test_the_covariance_and_its_tests_are_the_textbook_ones(panel, df):
    y = panel.columns.to_numpy()
    cov = cosine_covariance(scores_of(panel, np.column_stack([y**0, -y])), df)
    res = LogLinearRV(panel).fit("EWC", None if df == 8 else {"df": df})
    assert_allclose(res.cov_params(), cov)
    se, law = np.sqrt(cov[1, 1]), stats.t(df)
    interval = law.interval(0.95) * np.array(se) + res.kappa
    pvalue = 2 * law.sf(abs(res.kappa - 1) / se)
    misses = res.params - [-0.5, 1]
    f = misses @ np.linalg.solve(cov, misses) * (df - 1) / (2 * df)
    for each in (res, spdereg.from_json(res.to_json()), pickle.loads(pickle.dumps(res))):
        assert_allclose(each.conf_int().loc["kappa"], interval)
        assert_allclose(each.natural.conf_int().loc["kappa"], interval)
        assert_allclose(each.test_kappa(0).conf_int(), interval)
        assert_allclose(each.t_test("kappa = 0").conf_int()[0], interval)
        assert_allclose(each.pvalues["kappa"], 2 * law.sf(res.kappa / se))
        for test in (each.test_kappa(1), each.t_test("kappa = 1"), each.wald_test("kappa = 1")):
            assert_allclose(test.pvalue, pvalue)
        joint = each.wald_test("alpha = -0.5, kappa = 1")
        assert_allclose([joint.statistic, joint.pvalue], [f, stats.f(2, df - 1).sf(f)])
        assert "P>|t|" in str(each.summary())
    assert_allclose(res.f_pvalue, res.pvalues["kappa"])
    assert_allclose(res.wald_test_terms().table["pvalue"], res.pvalues)
    at_zero = res.get_prediction([0.0]).conf_int()[0]
    assert_allclose(at_zero, res.conf_int().loc["alpha"])
    assert json.loads(res.to_json())["version"] > 1  # The first release must refuse it.


def test_windows_studies_and_bands_use_students_t(panel):
    factor = stats.t(8).ppf(0.975)
    windows = spdereg.rolling(panel, 500, step=250, cov_type="EWC")
    assert_allclose(windows["kappa_upper"] - windows["kappa"], factor * windows["kappa_se"])
    study = spdereg.monte_carlo(
        spdereg.SPDE(),
        lambda x: LogLinearRV(x).fit("EWC", check=False),
        n=100,
        positions=[0.3, 0.6],
        replications=2,
        rng=0,
    ).estimates
    assert_allclose(study["upper"] - study["estimate"], factor * study["bse"])
    res = LogLinearRV(panel, roughness="estimate").fit("EWC")
    assert_allclose(np.ptp(res.roughness.conf_int()), 2 * factor * res.roughness.bse)
    band = res.plot().collections[0].get_paths()[0].vertices
    assert_allclose([band[:, 1].max()], res.get_prediction([0.05]).conf_int()[:, 1])


def test_another_law_than_the_covariances_is_refused(panel):
    res = LogLinearRV(panel).fit("EWC", {"df": 1})
    with pytest.raises(InputError, match="cannot test 2 constraints"):
        res.wald_test("alpha = 0, kappa = 1")
    with pytest.raises(SPDERegError, match="use_t"):
        res.t_test("kappa = 1", use_t=False)
    with pytest.raises(SPDERegError, match="use_f"):
        res.wald_test("kappa = 1", use_f=False)
    with pytest.raises(InputError, match="at most 500"):
        LogLinearRV(panel).fit("EWC", {"df": 501})
    with pytest.raises(InputError, match="no option maxlags"):
        LogLinearRV(panel).fit("EWC", {"maxlags": 5})


def test_time_blocks_and_reversed_chunks_give_the_same_cosines(draw):
    panel = draw(n=5000)
    exact = LogLinearRV(panel).fit("EWC").bse
    stored = spdereg.from_json(spdereg.realized(panel).to_json())
    assert_allclose(LogLinearRV(stored).fit("EWC").bse, exact, rtol=0.04)
    backwards = [panel.iloc[i : i + 700] for i in range(0, 5001, 700)][::-1]
    assert_allclose(LogLinearRV(backwards).fit("EWC").bse, exact)


@pytest.mark.parametrize("model", ["WhittleEstimator", "DoubleIncrementEstimator"])
def test_the_estimators_of_every_parameter_take_it(draw, model):
    model = getattr(spdereg, model)(draw(m=37), domain=(0, 1))
    res = model.fit("EWC", {"df": 200})
    assert_allclose(res.bse, model.fit().bse, rtol=4 / np.sqrt(2 * 200))
    assert_allclose(
        np.ptp(res.conf_int().to_numpy(), axis=1), 2 * stats.t(200).ppf(0.975) * res.bse
    )


def test_the_lack_of_fit_test_is_of_the_quadratic_and_cubic_terms(panel):
    y = panel.columns.to_numpy()
    log_v = spdereg.realized(panel).to_frame()["log_rv"]
    design = np.vander(y, 4)
    terms = np.linalg.lstsq(design, log_v, rcond=None)[0][:2]
    cov = cosine_covariance(scores_of(panel, design)[:, :2], 8)
    f = terms @ np.linalg.solve(cov, terms) * 7 / 16
    test = LogLinearRV(panel).fit("EWC").lack_of_fit
    assert (test.df, test.df_denom) == (2, 7)
    assert_allclose([test.statistic, test.pvalue], [f, stats.f(2, 7).sf(f)])


def test_the_lack_of_fit_test_holds_its_size_under_a_common_factor():
    rng, y, runs = np.random.default_rng(0), np.linspace(0, 1, 41), 200
    mixing = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(range(41), range(41))))
    pvalues = []
    for _ in range(runs):
        walks = (rng.standard_normal((600, 41)) @ mixing.T * np.exp(-y)).cumsum(axis=0)
        model = LogLinearRV(walks, positions=y)
        pvalues.append([model.fit(name, check=False).lack_of_fit.pvalue for name in ("HAC", "EWC")])
    sizes = np.mean(np.array(pvalues) < 0.1, axis=0)
    assert np.abs(sizes - 0.1).max() < 3 * np.sqrt(0.09 / runs), sizes


def test_the_treasury_curve_is_no_line_under_hac(outside_data):
    rates = spdereg.read_panel(outside_data / "real" / "ust_par_2023.csv").loc[:, 2:]
    assert LogLinearRV(rates).fit("HAC", check=False).lack_of_fit.pvalue < 0.001
