"""Breaks in kappa: the split-sample test, the dates, and what is withheld."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.sandwich_covariance import S_hac_simple

import spdereg
from spdereg import InputError, LogLinearRV, SPDERegWarning, kappa_break
from spdereg.change import breaks as regimes
from spdereg.change.breaks import Stretch, leading_estimates, sup_wald, sup_wald_pvalue

STUDY = runpy.run_path(str(Path(__file__).resolve().parents[2] / "examples/studies/breaks.py"))
Y = np.array([1.0, 2, 3, 5, 8])


def walk(kappas, lengths, seed=0):
    """Correlated random walks on business days, with the given kappa in each regime."""
    rng, n = np.random.default_rng(seed), sum(lengths)
    shocks = rng.standard_normal((n, 1)) + 0.5 * rng.standard_normal((n, len(Y)))
    steps = shocks * np.exp(-np.outer(np.repeat(kappas, lengths), Y) / 2)
    levels = np.vstack([np.zeros(len(Y)), steps.cumsum(axis=0)])
    return pd.DataFrame(levels, pd.bdate_range("2010", periods=n + 1), Y)


def at_most(events, probability):
    """Whether so many events are plausible, at the level 0.1%, for that probability."""
    return np.sum(events) <= stats.binom.isf(1e-3, len(events), probability)


@pytest.mark.parametrize(("m", "d", "holes"), [(4, 1, False), (5, 2, True), (200, 1, False)])
def test_running_estimates_are_newey_west_on_each_subsample(m, d, holes):
    rng, n, lags = np.random.default_rng(m), 170, 3
    present = rng.random((n, m)) > 0.2 * holes
    squares = rng.chisquare(1, (n, m)) * rng.chisquare(4, (n, 1)) * present
    weights = -np.linalg.pinv(np.column_stack([np.ones(m), rng.random((m, d))]))[1:]
    stretch = Stretch(squares, 1.0 * (present if holes else present[:, :1]), weights)
    kappa, covariance, _ = leading_estimates(stretch, np.arange(20, n + 1), lags)
    for k in (20, 83, 84, 170):
        counts = present[:k].sum(axis=0)
        means = squares[:k].sum(axis=0) / counts
        scores = (squares[:k] / means - present[:k]) / counts @ weights.T
        shares = stretch.levels[:k] / stretch.levels[:k].sum()
        residuals = shares[:, None] * (np.eye(k) - shares)  # of a weighted mean, per unit error
        expected_share = np.trace(S_hac_simple(residuals, lags)) / (shares @ shares)
        assert_allclose(kappa[k - 20], weights @ np.log(means))
        assert_allclose(covariance[k - 20] * expected_share, S_hac_simple(scores, lags))


def test_the_path_compares_two_hac_fits():
    panel = walk([0.1, 0.12], [3000, 5000])
    test = kappa_break(panel, maxlags=4)
    for time in test.path.index[[500, 1800, 5000]]:
        early, late = (
            LogLinearRV(part).fit("HAC", {"maxlags": 4}, check=False)
            for part in (panel[:time], panel[time:])
        )
        variance = early.bse["kappa"] ** 2 + late.bse["kappa"] ** 2
        # The small-sample corrections are of the order (lags + statistic) / rows.
        assert test.path[time] == pytest.approx((early.kappa - late.kappa) ** 2 / variance, 0.03)
    assert test.statistic == test.path.max()
    assert test.pvalue == pytest.approx(sup_wald_pvalue(test.statistic, 1, 0.15))


def test_a_huge_statistic_stays_finite():
    squares = np.diff(walk([0, 1.5], [9000, 9000]), axis=0) ** 2
    stretch = Stretch(squares, np.ones((18000, 1)), (Y.mean() - Y)[None])
    path, pvalue = sup_wald(stretch, stretch.splits(2700), 1)
    assert 2000 < path.max() < np.inf
    assert pvalue == 0


@pytest.mark.parametrize("data", ["yields", "yields, SV and t"])
def test_changing_correlations_are_no_break(data):
    rng = np.random.default_rng(0)
    samples = (STUDY["increments"](rng, data, 500, 7) for _ in range(80))
    pvalues = [STUDY["tested"](*sample, check=False).pvalue for sample in samples]
    assert at_most(np.array(pvalues) < 0.05, 0.05)
    assert not at_most(np.array(pvalues) < 0.5, 0.1)


def test_a_wandering_kappa_is_seldom_dated():
    rng = np.random.default_rng(0)
    found = np.array([STUDY["_wandering"](rng, "yields", 1000, 7, 0.99, 3) for _ in range(50)])
    assert not at_most(found[:, 0], 0.3)
    assert at_most(found[:, 1], 0.12)


def test_intervals_cover_the_dates_under_unequal_variances():
    rng, design = np.random.default_rng(0), ("yields", 1000, 7, (0.25, 0.6), (0, 3, 1), True)
    found = np.array([STUDY["_dated"](rng, *design) for _ in range(50)])
    assert at_most(found[:, 0] == 0, 0.05)
    assert at_most(found[:, 2:].ravel() == 0, 0.05)
    assert np.nanmedian(found[:, 1]) < 40


def test_regimes_are_fits_between_the_breaks():
    panel = walk([0.1, 0.4, 0.1, -0.2], [300, 500, 300, 400])
    test = kappa_break(panel, max_breaks=5, trim=0.1, maxlags=3)
    truth = panel.index[[300, 800, 1100]]
    assert ((test.breaks.lower <= truth) & (truth <= test.breaks.upper)).all()
    assert (test.breaks.pvalue < 1e-6).all()
    assert test.may_wander is False
    assert list(test.regimes.end) == [*test.breaks.time, panel.index[-1]]
    for regime in test.regimes.itertuples():
        fit = LogLinearRV(panel[regime.start : regime.end]).fit("HAC", {"maxlags": 3}, check=False)
        assert (regime.kappa, regime.n_increments) == (pytest.approx(fit.kappa), fit.n_increments)
        assert 1 < regime.kappa_se / fit.bse["kappa"] < 1.05
    wide = kappa_break(panel, max_breaks=5, trim=0.1, maxlags=3, alpha=1e-4)
    assert (wide.breaks.upper - wide.breaks.lower > test.breaks.upper - test.breaks.lower).all()
    assert (wide.regimes.kappa_lower < test.regimes.kappa_lower).all()
    assert repr(pickle.loads(pickle.dumps(test))) == repr(test)
    assert str(test.breaks.time[2].date()) in repr(test)


def test_where_kappa_may_wander_there_are_no_dates():
    panel = walk([0.1, 0.4, 0.1], [300, 400, 300])
    with pytest.warns(SPDERegWarning, match="may wander.*more breaks than max_breaks=1"):
        test = kappa_break(panel, maxlags=3)
    assert test.may_wander and "may wander" in repr(test)
    assert test.breaks.empty and test.time is pd.NaT and np.isnan(test.kappa_before)
    average = LogLinearRV(panel).fit("EWC").conf_int().loc["kappa"]
    assert_allclose(test.regimes.loc[1, ["kappa_lower", "kappa_upper"]].astype(float), average)
    unchecked = kappa_break(panel, maxlags=3, check=False)
    assert (unchecked.pvalue, len(unchecked.breaks)) == (test.pvalue, 1)
    assert len(kappa_break(panel, max_breaks=2).breaks) == 2


def test_the_regimes_have_the_errors_of_their_own_fits():
    panel = walk([0.1, 0.4], [400, 400])
    for regime in kappa_break(panel).regimes.itertuples():
        fit = LogLinearRV(panel[regime.start : regime.end]).fit("EWC")
        assert_allclose([regime.kappa_lower, regime.kappa_upper], fit.conf_int().loc["kappa"])


def test_without_a_break_there_is_one_regime(panel):
    test = kappa_break(panel, max_breaks=3)
    assert test.breaks.empty
    assert test.may_wander is False
    assert test.regimes.kappa.item() == pytest.approx(LogLinearRV(panel).fit().kappa)
    assert test.time in test.path.index


@pytest.mark.parametrize("options", [{"power": 1}, {"bipower": True}, {"missing": "available"}])
def test_other_variations_and_missing_cells(options):
    panel = walk([0.1, 0.4], [400, 400])
    if "missing" in options:
        panel.iloc[5::40, 1] = np.nan
    test = kappa_break(panel, **options)
    assert test.breaks.lower.item() <= panel.index[400] <= test.breaks.upper.item()
    before = LogLinearRV(panel[: test.time], **options).fit(check=False).kappa
    assert test.kappa_before == pytest.approx(before, rel=1e-3)


def test_a_break_along_one_of_two_axes():
    points = np.array([(a, b) for a in (0, 1e8, 2e8) for b in (0, 1, 2)])
    steps = np.random.default_rng(0).standard_normal((600, 9))
    steps[250:] *= np.exp(-points[:, 1] / 2)
    test = kappa_break(np.vstack([np.zeros(9), steps.cumsum(axis=0)]), positions=points)
    assert test.breaks.lower.item() <= 250 <= test.breaks.upper.item()
    assert (np.abs(test.regimes.kappa_2 - [0, 1]) < 3 * test.regimes.kappa_2_se).all()
    assert (np.abs(test.regimes.kappa_1) < 3 * test.regimes.kappa_1_se).all()
    assert_allclose(test.kappa_after, test.regimes.loc[2, ["kappa_1", "kappa_2"]].astype(float))


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(1e-6, 1e6), st.floats(-100, 100), st.lists(st.floats(0.01, 100), min_size=5))
def test_units_change_neither_the_test_nor_the_date(stretch, shift, sizes):
    panel = walk([0.1, 0.4], [150, 150]).to_numpy()
    plain = kappa_break(panel, positions=Y)
    other = kappa_break(panel * sizes[:5], positions=stretch * (Y + shift), check=False)
    assert_allclose(other.path, plain.path, rtol=1e-6)
    assert_allclose(other.breaks, plain.breaks, rtol=1e-5)


def test_blocks_of_rows_in_either_order(monkeypatch):
    panel = walk([0.1, 0.4], [1003, 1500]).drop(pd.bdate_range("2011-03", "2011-05"))
    monkeypatch.setattr(regimes, "_MOST_ROWS", 400)
    chunks = [panel.iloc[i : i + 333] for i in range(0, len(panel), 333)]
    test = kappa_break(panel)
    backwards = kappa_break(spdereg.realized([chunk[::-1] for chunk in chunks[::-1]]))
    pd.testing.assert_series_equal(backwards.path, test.path)
    assert len(test.path) < 400
    assert test.breaks.lower.item() <= walk([0], [1003]).index[-1] <= test.breaks.upper.item()
    for regime in test.regimes.itertuples():
        fit = LogLinearRV(panel[regime.start : regime.end]).fit(check=False)
        assert (regime.kappa, regime.n_increments) == (pytest.approx(fit.kappa), fit.n_increments)


def test_a_column_that_starts_late_narrows_the_search():
    panel = walk([0.1, 0.4], [600, 400])
    panel.iloc[:300, 4] = np.nan
    with pytest.warns(SPDERegWarning, match="columns 8 are missing"):
        test = kappa_break(panel, missing="available", check=False)
    assert test.path.index[0] == panel.index[315]
    panel.iloc[325:, 4] = np.nan
    with pytest.raises(InputError, match=r"columns 8 are missing.*no date"):
        kappa_break(panel, missing="available", check=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_breaks": 0}, "max_breaks must be"),
        ({"max_breaks": 6}, "7 regimes.*trim="),
        ({"alpha": 5}, "alpha must"),
        ({"maxlags": 300}, "at most 250"),
    ],
)
def test_bad_options(panel, options, message):
    with pytest.raises(InputError, match=message):
        kappa_break(panel, **options)


@pytest.mark.parametrize("options", [{"trim": 0.001}, {"trim": 0.4999}, {"maxlags": 25}])
def test_extreme_options_on_a_short_sample(options):
    assert 0.01 < kappa_break(walk([0.1], [101]), **options).pvalue <= 1


def test_proportional_columns_are_refused():
    with pytest.raises(InputError, match="exact proportion"):
        kappa_break(np.outer(walk([0], [200])[1.0], Y), positions=Y)


@pytest.mark.filterwarnings("ignore::spdereg.SPDERegWarning")
def test_no_break_is_found_in_changing_volatility(draw):
    volatility = np.linspace(1, 2, 600)
    pvalues = [kappa_break(draw(600, rng=i, volatility=volatility)).pvalue for i in range(150)]
    assert np.sum(np.array(pvalues) < 0.1) <= stats.binom.isf(1e-3, 150, 0.1)
    assert np.nanmedian(pvalues) < 0.75 and at_most(np.isnan(pvalues), 0.02)


def test_a_break_is_found_and_dated(draw):
    steps = np.vstack(
        [np.diff(draw(n, kappa=k, rng=k, T=n / 1000), axis=0) for n, k in [(400, 1), (600, 2)]]
    )
    panel = pd.DataFrame(np.vstack([np.zeros(11), steps.cumsum(axis=0)]), columns=draw(2).columns)
    test = kappa_break(panel)
    assert test.pvalue < 1e-4
    assert abs(test.time - 400) < 40
    assert test.kappa_before == pytest.approx(LogLinearRV(panel.loc[: test.time]).fit().kappa)
    assert test.kappa_after == pytest.approx(LogLinearRV(panel.loc[test.time :]).fit().kappa)


def test_a_code_is_an_error(panel):
    panel.iloc[600, 0] = -999
    with pytest.raises(InputError, match="-999"):
        kappa_break(panel)


def test_a_stale_quote_is_no_break():
    panel = walk([0.1], [1000])
    panel.iloc[700:900, -1] = panel.iloc[699, -1]
    panel.iloc[900:, -1] += panel.iloc[699, -1] - panel.iloc[900, -1]
    with pytest.warns(SPDERegWarning, match="Column 8 repeats one value") as caught:
        test = kappa_break(panel)
    assert len(caught) == 1 and test.withheld == str(caught[0].message)
    assert np.isnan([test.statistic, test.pvalue, test.regimes.kappa_se.item()]).all()
    assert test.breaks.empty and test.time is pd.NaT
    assert test.regimes.kappa.item() == pytest.approx(LogLinearRV(panel).fit(check=False).kappa)
    assert repr(pickle.loads(pickle.dumps(test))) == repr(test)


@pytest.mark.parametrize("df", [1, 2])
def test_the_law_of_the_largest_statistic(df):
    # The process is watched in steps; Siegmund's shift of the barrier makes up for that.
    rng, step, count = np.random.default_rng(0), 2 * np.log(0.85 / 0.15) / 300, 20_000
    u, largest = rng.standard_normal((count, df)), np.zeros(count)
    for _ in range(300):
        largest = np.maximum(largest, (u**2).sum(axis=1))
        u = u * np.exp(-step / 2) + np.sqrt(-np.expm1(-step)) * rng.standard_normal(u.shape)
    for level in (4, 9):
        p = sup_wald_pvalue(level, df, 0.15)
        seen = np.mean(np.sqrt(largest) + 0.5826 * np.sqrt(step) > np.sqrt(level))
        assert abs(seen - p) < 3.5 * np.sqrt(p * (1 - p) / count)
