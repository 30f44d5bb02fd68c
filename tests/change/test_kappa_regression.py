import copy
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import fft, stats
from scipy.signal import lfilter
from statsmodels.genmod.families import Gamma, links
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.stats.sandwich_covariance import S_hac_simple

import spdereg
from spdereg import InputError, KappaRegression, LogLinearRV, SPDERegWarning, compare_kappa
from spdereg.change import covariates
from spdereg.change.gamma_regression import gamma_fit
from spdereg.inference.base import scores_over_time

Y = np.array([2.0, 3, 5, 7, 10, 20, 30])
DAYS = pd.bdate_range("2015-01-01", periods=601)
TEN = {"maxlags": 10}


def curve(kappa=0.03, seed=0, common=0.0):
    """Brownian yields whose log variance has the slope −kappa, which may differ from day to day."""
    own, shared = (np.random.default_rng(s).standard_normal((601, 7)) for s in (seed, 999))
    moves = np.sqrt(1 - common) * own + np.sqrt(common) * shared
    return pd.DataFrame(np.cumsum(moves * np.exp(-np.outer(kappa, Y) / 2), axis=0), DAYS, Y)


def frame():
    rng = np.random.default_rng(5)
    level = lfilter([0.2], [1, -0.98], rng.standard_normal(601))
    regime = np.repeat(["low", "mid", "high"], [200, 200, 201])
    return pd.DataFrame({"level": level, "event": rng.random(601) < 0.15, "regime": regime}, DAYS)


X = frame()
US = curve(0.03 + 0.02 * X["level"], common=0.8)
JP = curve(0.03 + 0.02 * X["level"], 1, 0.8).drop(DAYS[5::17]).iloc[40:, 1:]
BOTH = {"US": US, "JP": JP}


def fit(panels=US, formula="1", data=X, cov_type="HAC", cov_kwds=None, **keywords):
    return KappaRegression(panels, formula, data, **keywords).fit(cov_type, cov_kwds, check=False)


def by_glm(panel, x):
    """The coefficients from a statsmodels GLM for each column, and their influence by date."""
    squares, y = panel.diff().iloc[1:] ** 2, panel.columns.to_numpy()
    design = np.column_stack([np.ones(len(squares)), x.loc[squares.index].astype(float)])
    values = influence = 0.0
    for w, column in zip(-(y - y.mean()) / np.sum((y - y.mean()) ** 2), squares, strict=True):
        model = GLM(squares[column].to_numpy(), design, Gamma(links.Log()))
        b = model.fit(tol=1e-13, tol_criterion="params").params
        values = values + w * b
        influence = influence - w * model.score_obs(b, 1) @ np.linalg.inv(model.hessian(b, 1))
    return values, pd.DataFrame(influence, squares.index)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_estimates_and_joint_covariances_are_those_of_columnwise_glms():
    values, influence = zip(*(by_glm(p, X[["event", "level"]]) for p in (US, JP)), strict=True)
    scores = pd.concat(influence, axis=1, sort=True).fillna(0).to_numpy()
    res = fit(BOTH, "event + level", cov_kwds=TEN)
    assert list(res.params.index[:4]) == [
        *("US:kappa", "US:kappa:event[T.True]", "US:kappa:level", "JP:kappa")
    ]
    assert_allclose(res.params, np.concatenate(values), atol=1e-10)
    assert_allclose(res.cov_params(), S_hac_simple(scores, 10), atol=1e-13)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_the_default_is_ewc_with_seven_more_cosines_than_coefficients():
    panels = {"US": curve(), "JP": curve(seed=1).drop(DAYS[5::17]), "UK": curve(seed=2)}
    influence = [by_glm(panel, X[[]])[1] for panel in panels.values()]
    scores = pd.concat(influence, axis=1, sort=True).fillna(0).to_numpy()
    cosines = fft.dct(scores, norm="ortho", axis=0)[1:11]
    res = KappaRegression(panels).fit()
    assert_allclose(res.cov_params(), len(scores) / 10 * cosines.T @ cosines, atol=1e-13)
    assert_allclose(res.pvalues, 2 * stats.t(10).sf(np.abs(res.tvalues)))


@pytest.mark.parametrize(("n", "last"), [(20, 0.5), (25, 0.5), (300, 0.5), (1000, 0.99)])
def test_a_default_constant_is_the_default_slope_under_ewc(n, last):
    panel = spdereg.simulate(spdereg.SPDE(theta1=3), n, np.linspace(0.01, last, 9), rng=0)
    res = KappaRegression(panel, domain=(0, 1), margin=0).fit()
    plain = LogLinearRV(panel, domain=(0, 1), margin=0).fit("EWC")
    assert_allclose(res.conf_int().loc["kappa"], plain.conf_int().loc["kappa"], rtol=1e-9)
    assert "Bias correction applied" in str(res.summary())


HOLES = US.mask(np.random.default_rng(1).random(US.shape) < 0.02 * np.arange(7) / 6)
UNEVEN = US.set_axis(np.cumsum(np.random.default_rng(2).exponential(size=601)))


@pytest.mark.parametrize("cov_type", ["HAC", "EWC"])
@pytest.mark.parametrize(
    ("panel", "keywords"),
    [
        (US, {}),
        (US * np.logspace(-20, 20, 7), {"power": 1}),
        (US, {"bipower": True}),
        (HOLES, {"missing": "available"}),
        (UNEVEN, {}),
        (US.to_numpy(), {"positions": Y + 500}),
        ([US.iloc[400:], US.iloc[:400]], {}),
    ],
)
def test_a_constant_alone_is_the_log_linear_estimator(panel, keywords, cov_type):
    res = fit(panel, data=None, cov_type=cov_type, **keywords)
    plain = LogLinearRV(panel, **keywords).fit(cov_type, check=False)
    assert_allclose([res.kappa, res.bse["kappa"]], [plain.kappa, plain.bse["kappa"]], rtol=1e-9)
    assert res.n_increments == plain.n_increments


def test_two_dimensions():
    grid = [(a, b) for a in (0.2, 0.5, 0.8) for b in (0.2, 0.5, 0.8)]
    field = spdereg.simulate(spdereg.SPDE(theta1=(1, -2), roughness=0.5), 200, grid, rng=0)
    res = fit(field, data=None, cov_kwds=TEN)
    plain = LogLinearRV(field).fit("HAC", TEN, check=False)
    assert_allclose(res.kappa, plain.kappa)
    assert_allclose(res.bse, plain.bse[["kappa_1", "kappa_2"]])
    assert list(res.predict().columns) == ["kappa_1", "kappa_2"]


def test_dummies_give_the_subsamples():
    res = fit(formula="0 + regime")
    parts = {"low": US.iloc[:200], "mid": US.iloc[199:400], "high": US.iloc[399:]}
    for name, part in parts.items():
        assert_allclose(
            res.params[f"kappa:regime[{name}]"], LogLinearRV(part).fit(check=False).kappa
        )


@settings(max_examples=10)
@given(st.integers(0, 99), st.floats(-1e4, 1e4), st.sampled_from([1e-8, -3.0, 1e8]))
def test_neither_the_order_of_rows_nor_the_covariates_unit_matters(seed, shift, scale):
    cov_type = ("HAC", "EWC")[seed % 2]
    moved = ((X[["level"]] + shift) * scale).sample(frac=1, random_state=seed)
    a = fit(formula="level", cov_type=cov_type)
    b = fit(US.sample(frac=1, random_state=seed + 1), "level", moved, cov_type)
    assert_allclose(
        b.get_prediction().summary_frame(), a.get_prediction().summary_frame(), atol=1e-9
    )


@pytest.fixture(scope="module")
def treasuries(outside_data):
    return spdereg.read_panel(outside_data / "real" / "FRB_H15.csv")


def test_the_published_yields(outside_data, treasuries):
    def since(start, panel):
        return panel.iloc[panel.index.searchsorted(start) - 1 :].loc[:"2019"]

    whole = treasuries[Y].dropna()
    japan = spdereg.read_panel(outside_data / "real" / "jgbcme_all.csv")[Y].dropna()
    x = pd.DataFrame({"bound": whole.index.year.isin(range(2009, 2016)), "level": whole[2].shift()})
    us, both = since("2007", whole), {"US": since("2010", whole), "JP": since("2010", japan)}
    for panels, formula, values, errors in [
        (us, "1", [-0.0034666], [0.003170]),
        (us, "bound", [0.0179131, -0.0438051], [0.003675, 0.004754]),
        (us, "level", [-0.0361064, 0.0227762], [0.003710, 0.002863]),
        (both, "1", [-0.0216251, -0.0589364], [0.002471, 0.005867]),
    ]:
        res = fit(panels, formula, x, cov_kwds=TEN)
        assert_allclose(res.params, values, atol=1e-7, rtol=0)
        assert_allclose(res.bse, errors, atol=1e-6, rtol=0)
    assert_allclose(res.test_equal().pairwise["bse"], 0.006086, atol=1e-6, rtol=0)


def test_spot_and_forward_curves_share_their_errors(outside_data):
    path = outside_data / "real" / "boe_glc_nominal_2025.xlsx"
    curves = (spdereg.read_panel(path, sheet=sheet) for sheet in ("4. spot curve", "2. fwd curve"))
    a, b = (LogLinearRV(panel.loc[:, 2:30]).fit("HAC", check=False) for panel in curves)
    assert round(np.hypot(a.bse["kappa"], b.bse["kappa"]), 3) == 0.010
    assert round(compare_kappa(a, b).bse, 3) == 0.005


def test_missing_and_unmatched_times_are_reported_and_left_out():
    x = X.drop(DAYS[[10, 11]]).astype({"level": "Float64", "event": "boolean"})
    x.loc[DAYS[50], "level"] = pd.NA
    x["unused"] = np.nan
    told = r"3 of 600 .* no row for 2 \(2015-01-15, 2015-01-16\); level .* 1 \(2015-03-12\)"
    with pytest.warns(SPDERegWarning, match=told):
        res = fit(formula="level + event", data=x)
    moves = US.diff().drop(DAYS[[10, 11, 50]]).fillna(0)
    assert_allclose(res.params, fit(moves.cumsum(), "level + event", clock="rows").params)
    assert res.n_increments == 597 and "Left out 3 of 600" in str(res.summary())
    with pytest.raises(InputError, match=told):
        fit(formula="level", data=x, missing="raise")


def test_covariates_may_come_by_panel_or_with_text_for_dates():
    res = fit(
        BOTH,
        "kappa ~ Q('a b')",
        {"JP": X["level"].mul(2).rename("a b"), "US": X["level"].rename("a b")},
    )
    shared = fit(BOTH, "level", X.set_axis(DAYS.strftime("%Y-%m-%d")))
    assert_allclose(res.params * [1, 1, 1, 2], shared.params)


def still(panel, column, days):
    moves = panel.diff().fillna(0)
    moves.loc[days, column] = 0
    return moves.cumsum()


def in_unit(unit):
    return US.set_axis([f"{y:g} {unit}" for y in Y], axis=1)


OUTSIDE = X["level"].to_numpy()[1:]
LEVEL = X["level"]
REFUSED = [
    (US, "level", X.reset_index(drop=True), "indexed by numbers, and the panel by dates"),
    (US, "level", X.shift(12, freq="h"), "No time of the covariates"),
    (US, "level", X.tz_localize("UTC"), "tz_localize"),
    (US, "level", pd.concat([X, X.iloc[[3]]]), "same time: 2015-01-06"),
    (US, "level", X.to_numpy(), "indexed by time"),
    (US, "level", None, "column of data"),
    (US, "level", X.assign(level=np.nan), "600 of 600 increments have no covariates"),
    (US, "event + OUTSIDE", X, "from outside"),
    (US, "LEVEL", X, "must be a column of data"),
    (US, "I(level > level.median())", X, "other rows than its own"),
    (US, "level.cumsum()", X, "other rows than its own"),
    (US, "np.log(level)", X, r"np.log\(level\) is not finite in row 2015"),
    (US, "level", X.astype(str), "level has too many categories"),
    (US, "y ~ level", X, "response is kappa"),
    (US, "level +", X, "cannot be read"),
    (US, "0 + level", X, "Without a constant"),
    (US, "0", X, "no term"),
    (US, JP, X, "Pass panels as a dict"),
    (US, "level + I(2 * level)", X, r"I\(2 \* level\) is constant, or a combination"),
    (BOTH, "early", X.assign(early=DAYS < "2015-02"), r"JP: The term early\[T.True\] .* constant"),
    (US, "day", X.assign(day=DAYS[9] == DAYS), r"day\[T.True\] rests on .* 2015-01-14"),
    (still(US, 5, X["event"]), "level + event", X, r"term event\[T.True\] .* column 5"),
    (still(US, 20, ~X["event"]), "event", X, r"term event\[T.True\] .* column 20"),
    (still(US, 3, X["level"] < X["level"].quantile(0.8)), "level", X, "term level .* column 3"),
    ({"a": in_unit("Yr"), "b": in_unit("cm")}, "1", None, "years for a, metres for b"),
    ({"a": US, "b": UNEVEN}, "1", None, "one kind of index"),
    ({"a": US, "b": US.iloc[:9]}, "1", None, "b: .* 8 are too few"),
    ({"a": US, "b": US[[2.0]]}, "1", None, "b: Only one column"),
    (BOTH, "level", {"US": X, "JP": X[["event"]]}, "needs level in every row"),
    (BOTH, "level", {"US": X}, "one for each panel"),
    ({}, "1", None, "at least one"),
]


@pytest.mark.parametrize(
    ("panels", "formula", "data", "words"), REFUSED, ids=[r[3] for r in REFUSED]
)
def test_what_cannot_be_estimated_is_refused(panels, formula, data, words):
    with pytest.raises(InputError, match=words):
        KappaRegression(panels, formula, data).fit(check=False)


def test_options_that_cannot_work_are_refused():
    with pytest.raises(InputError, match="power=1"):
        fit(formula="event", bipower=True)
    with pytest.raises(InputError, match="'HAC', 'EWC'"):
        fit(cov_type="known")
    with pytest.raises(InputError, match="cannot be read again"):
        fit(iter([US.iloc[:300], US.iloc[300:]]))
    with pytest.raises(InputError, match=r"no times.*index of times"):
        fit({"a": US.to_numpy(), "b": US.to_numpy()[50:]}, data=None, positions=Y)


def test_the_gamma_fit_solves_its_equations_with_zeros_and_extreme_ratios():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(500), rng.standard_t(3, 500), rng.random(500) < 0.1])
    y = np.round(rng.standard_normal(500)) ** 2 * np.exp(x @ [0, 2, -30])
    b, u, converged = gamma_fit(y, x)
    assert converged
    assert_allclose(x.T @ (y * np.exp(-x @ b) - 1), 0, atol=1e-8)
    assert_allclose(u, y * np.exp(-x @ b))


@pytest.mark.parametrize("cov_type", ["HAC", "EWC"])
def test_equality(cov_type):
    res = fit({**BOTH, "UK": curve(0.05, 2, 0.8)}, "level", cov_type=cov_type)
    test = res.test_equal()
    r = np.kron([[0, 1, -1], [1, 0, -1]], np.eye(2))
    wald = r @ res.params @ np.linalg.solve(r @ res.cov_params().to_numpy() @ r.T, r @ res.params)
    expected, df = (wald, stats.chi2(4)), res.df_resid_inference
    if cov_type == "EWC":
        expected = wald * (df - 3) / (4 * df), stats.f(4, df - 3)
    assert_allclose([test.statistic, test.pvalue], [expected[0], expected[1].sf(expected[0])])
    assert (
        len(test.pairwise) == 6 and (test.pairwise["pvalue_holm"] >= test.pairwise["pvalue"]).all()
    )
    for name, row in test.pairwise.iterrows():
        one = res.t_test(name)
        assert_allclose(
            row[["difference", "bse", "pvalue"]], np.ravel([one.effect[0], one.sd[0], one.pvalue])
        )
    slopes = res.test_equal("kappa:level")
    same = res.wald_test("US:kappa:level = JP:kappa:level = UK:kappa:level")
    assert_allclose(slopes.pvalue, same.pvalue)
    assert str(pickle.loads(pickle.dumps(test))) == str(test)
    assert str(spdereg.from_json(res.to_json()).test_equal("kappa:level")) == str(slopes)
    with pytest.raises(InputError, match="compares panels"):
        fit().test_equal()


@pytest.fixture
def trusted_formula(monkeypatch):
    """Skip the search for terms that use other rows, which takes half of a replication's time."""
    monkeypatch.setattr(covariates, "checked_design", lambda terms: terms.design(terms.frame))


def test_intervals_cover_under_stochastic_volatility(covers, trusted_formula):
    rng, z = np.random.default_rng(0), []
    for _ in range(100):
        scale = np.exp(lfilter([0.06], [1, -0.97], rng.standard_normal(601)))
        panel = curve(0.03 + 0.02 * X["level"], rng.integers(1000, 2**31)).diff().fillna(0)
        res = fit(panel.mul(scale, axis=0).cumsum(), "level")
        z.append((res.params - [0.03, 0.02]) / res.bse)
    covers(z)


def plausible(events, probability):
    """Whether so many events are plausible for that probability, at the level 0.1% on each side."""
    law = stats.binom(len(events), probability)
    return law.ppf(1e-3) <= np.sum(events) <= law.isf(1e-3)


@pytest.mark.parametrize("days", [np.s_[300:340], np.s_[350:]])
def test_a_regime_keeps_an_interval_that_covers(days, trusted_formula):
    regime = pd.Series(False, DAYS, name="regime")
    regime.iloc[days] = True
    fits = (fit(curve(seed=seed).iloc[:, ::3], "regime", regime, "EWC") for seed in range(60))
    assert plausible([res.pvalues.iloc[1] < 0.2 for res in fits], 0.2)
    res = KappaRegression(curve(0.03 + 0.2 * regime), "regime", regime).fit()
    assert res.pvalues.iloc[1] < 0.01 and "adapted to the design" in str(res.summary())


def test_month_dummies_under_changing_volatility(trusted_formula):
    months, pvalues = pd.Series(DAYS.month, DAYS, name="month"), []
    scale = np.exp(np.sin(np.arange(601) / 40))
    for seed in range(50):
        panel = curve(seed=seed).iloc[:, ::6].diff().fillna(0).mul(scale, axis=0).cumsum()
        pvalues.append(fit(panel, "C(month)", months, "EWC").wald_test(np.eye(12)[1:]).pvalue)
    assert plausible(np.array(pvalues) < 0.2, 0.2)
    res = KappaRegression(curve(0.03 + 0.2 * (months == 12)), "C(month)", months).fit()
    assert res.wald_test_terms().table["pvalue"].iloc[1] < 0.01


def test_ten_markets():
    markets = {f"m{seed}": curve(seed=seed, common=0.8) for seed in range(10)}
    test = KappaRegression(markets).fit().test_equal()
    assert (test.df, test.df_denom) == (9, 9) and test.pvalue > 0.01
    markets["m0"] = curve(0.06, common=0.8)
    assert KappaRegression(markets).fit().test_equal().pvalue < 1e-3


def test_hac_by_name_warns_of_a_short_regime():
    x = X.assign(short=(DAYS[300] < DAYS) & (DAYS[325] >= DAYS))
    with pytest.warns(SPDERegWarning, match=r"kappa:short\[T.True\] are too small.*cov_type"):
        res = KappaRegression(curve(), "short", x).fit("HAC", TEN)
    assert res.bse.notna().all()
    assert spdereg.table(res).to_frame().loc["Verdict"].item() == "doubtful"


@pytest.mark.parametrize("cov_type", ["EWC", "HAC"])
def test_four_event_days_get_no_inference(cov_type):
    x = X.assign(rare=np.arange(601) % 150 == 70)
    with pytest.warns(SPDERegWarning, match=r"about 4 increments.*of kappa:rare") as caught:
        res = KappaRegression(US, "rare + level", x).fit(cov_type)
    assert len(caught) == 1 and res.params.notna().all()
    assert res.bse.isna().tolist() == [False, True, False]
    assert res.wald_test_terms().table["pvalue"].isna().tolist() == [False, True, False]
    assert np.isnan(res.wald_test(np.eye(3)[1:]).pvalue)
    errors = res.get_prediction().summary_frame()["mean_se"]
    assert errors.isna().equals(x["rare"].iloc[1:].rename("mean_se"))
    pytest.importorskip("matplotlib")
    marks = res.plot().lines[-1]
    assert (marks.get_label(), len(marks.get_xdata())) == ("interval withheld", 4)


def test_persistence_is_judged_after_the_covariates():
    panel = curve(0.03 + 0.05 * X["level"], 3)
    with pytest.warns(SPDERegWarning, match="reject the HAC .* US: kappa wanders") as caught:
        res = KappaRegression({"US": panel, "JP": curve(seed=4)}).fit("HAC")
    assert len(caught) == 1
    assert list(spdereg.table(res).to_frame().loc["Verdict"]) == ["doubtful", "Brownian"]
    checks = res.diagnostics().to_frame()
    assert list(checks.filter(like="persistence", axis=0)["status"]) == ["fails", "ok"]
    assert len(res.diagnostics("JP").to_frame()) == len(checks) / 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        KappaRegression(panel, "level", X).fit("HAC")
        KappaRegression(panel).fit()


def faulty(fault):
    panel = curve(seed=1, common=0.8) + 1000
    if fault == "Spikes":
        panel.iloc[[100, 230, 400], 6] = 0
    elif fault == "another unit":
        panel[30.0] *= 100
    else:
        panel.iloc[420:, 6] = panel.iloc[419, 6]
    return panel


@pytest.mark.parametrize(
    ("fault", "cov_type"),
    [("Spikes", "EWC"), ("Spikes", "HAC"), ("another unit", "HAC"), ("repeats one value", "EWC")],
)
def test_a_faulty_panel_is_withheld_and_the_others_stand(fault, cov_type):
    panels = {"US": curve(), "JP": faulty(fault), "UK": curve(seed=2)}
    model = KappaRegression(panels)
    with pytest.warns(SPDERegWarning, match=f"^JP: .*{fault}.*tests of JP:kappa.$") as caught:
        res = model.fit(cov_type)
    unchecked = model.fit(cov_type, check=False)
    alone = KappaRegression(panels["JP"]).fit(check=False).diagnostics()
    assert len(caught) == 1 and res.params.equals(unchecked.params)
    assert_allclose(res.bse, unchecked.bse * [1, np.nan, 1])
    test = res.test_equal()
    assert np.isnan(test.pvalue)
    assert test.pairwise["pvalue_holm"].notna().tolist() == [False, True, False]
    for kept in (spdereg.from_json(res.to_json()), pickle.loads(pickle.dumps(res))):
        verdicts = spdereg.table(kept).to_frame().loc["Verdict"]
        assert list(verdicts) == ["Brownian", "withheld", "Brownian"]
        assert "US: Brownian; JP: withheld; UK: Brownian" in str(kept.summary())
        assert str(kept.diagnostics()) == str(res.diagnostics())
        assert str(kept.diagnostics("JP")) == str(alone)
        assert len(kept.diagnostics("JP").spikes) == len(alone.spikes)


def test_a_code_is_an_error_that_names_its_panel():
    coded = JP.copy()
    coded.iloc[100, 2] = -9999
    with pytest.raises(InputError, match=r"^JP: .*-9999 in column 7"):
        KappaRegression({"US": US, "JP": coded}, "level", X).fit()


def test_no_test_is_made_of_rounding_errors():
    panel = pd.DataFrame(US[[2.0]].to_numpy() + Y, DAYS, Y)
    with pytest.warns(SPDERegWarning, match="exact proportion"):
        assert KappaRegression(panel, "event", X).fit().pvalues.isna().all()


def test_real_regimes_and_levels_keep_their_intervals(treasuries):
    yields = treasuries[Y].dropna()
    years = yields.index.year
    x = pd.DataFrame({"bound": years.isin(range(2009, 2016)), "level": yields[2].shift()})
    for formula in ("bound", "level", "bs(level, df=4)"):
        model = KappaRegression(yields.loc["2007":"2019"], formula, x)
        assert (model.fit().bse > model.fit("HAC", TEN, check=False).bse).all()


def test_predictions():
    knots = [0.0]  # noqa: F841 - the formula uses it
    res = KappaRegression(BOTH, "bs(level, knots=knots, degree=2) + event", X).fit(check=False)
    over_time = res.predict()
    assert over_time["JP"].dropna().index.equals(JP.index[1:])
    assert_allclose(res.predict(X.iloc[[7, 3]])["US"], over_time["US"].iloc[[6, 2]])
    assert res.wald_test_terms().table["df_constraint"].tolist() == [1, 1, 3] * 2
    res = fit(formula="level", cov_type="EWC")
    one = res.t_test("kappa + 2 * kappa:level")
    table = res.get_prediction({"level": 2}).summary_frame()
    assert_allclose(table.iloc[0], [*one.effect, *one.sd, *one.conf_int()[0]])
    for exog, words in [
        ([1, 2], "needs level"),
        ({"x": 1}, "needs level"),
        ({"level": np.nan}, "missing"),
    ]:
        with pytest.raises(InputError, match=words):
            res.predict(exog)


def test_stored_forms():
    res = KappaRegression(BOTH, "center(level) + np.abs(level)", X).fit("EWC")
    new, text = {"level": [0.5]}, str(res.summary())
    kept = spdereg.from_json(res.to_json())
    assert str(kept.summary()) == text
    assert_allclose(kept.conf_int(), res.conf_int())
    opened = pickle.loads(pickle.dumps(res))
    assert_allclose(opened.model.fit("EWC").bse, res.bse)
    emptied = copy.deepcopy(res)
    emptied.remove_data()
    assert len(pickle.dumps(emptied)) < len(pickle.dumps(res)) - US.size * 8
    for other in (opened, emptied, pickle.loads(pickle.dumps(emptied))):
        assert str(other.summary()) == text and str(other.test_equal()) == str(res.test_equal())
        assert_allclose(other.predict(new), res.predict(new))
    with pytest.raises(InputError, match="remove_data"):
        other.model.fit()
    assert res.model.fit(check=False).n_increments == 600


def test_plots():
    pytest.importorskip("matplotlib")
    res = fit(BOTH, "level + regime")
    ax = res.plot(against="level", label="a $1", color="k")
    x, y = ax.lines[1].get_data()
    assert_allclose(y, res.predict({"level": x, "regime": "high"})["JP"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"a \$1, US", r"a \$1, JP"]
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
    assert len(res.plot(against="regime").containers) == 2
    ax = fit(JP).plot(fit(formula="level").plot(label="US"), label="JP")
    assert ax.lines[0].get_color() != ax.lines[1].get_color()
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], fit(JP).conf_int().iloc[0])
    with pytest.raises(InputError, match="level, regime"):
        res.plot(against="event")


@pytest.mark.parametrize(("cov_type", "cov_kwds"), [("HAC", TEN), ("EWC", {"df": 12})])
def test_compare_kappa_uses_the_joint_covariance(cov_type, cov_kwds):
    chunks = [JP.iloc[300:], JP.iloc[:300]]
    a, b = (LogLinearRV(p).fit(cov_type, cov_kwds, check=False) for p in (US, chunks))
    row = fit(BOTH, cov_type=cov_type, cov_kwds=cov_kwds).test_equal().pairwise.iloc[0]
    for first in (a, fit(cov_type=cov_type, cov_kwds=cov_kwds)):
        test = compare_kappa(first, b)
        assert_allclose(
            [test.estimate, test.bse, test.pvalue], row[["difference", "bse", "pvalue"]]
        )
    assert test.bse < 0.8 * np.hypot(a.bse["kappa"], b.bse["kappa"])


@pytest.mark.parametrize("cov_types", [("auto", "auto"), ("known", "HAC"), ("spatial", "EWC")])
def test_compare_kappa_is_joint_whatever_the_fits_covariance(cov_types):
    each = zip((US, JP), cov_types, strict=True)
    test = compare_kappa(*(LogLinearRV(panel).fit(kind, check=False) for panel, kind in each))
    row = fit(BOTH, cov_type="EWC").test_equal().pairwise.iloc[0]
    assert_allclose([test.estimate, test.bse, test.pvalue], row[["difference", "bse", "pvalue"]])


def test_compare_kappa_tells_shared_numeric_times_from_independent_panels(draw):
    one, other = draw(rng=1), draw(rng=2)
    for panels in ((one, 0.9 * one + 0.4 * other), (one.iloc[:, :6], one.iloc[:, 5:])):
        test = compare_kappa(*(LogLinearRV(panel).fit() for panel in panels))
        joint = KappaRegression(dict(zip("ab", panels, strict=True))).fit().test_equal()
        assert_allclose(test.pvalue, joint.pvalue)
    elapsed = pd.to_timedelta(range(1001), "h")
    hourly = (LogLinearRV(panel.set_axis(elapsed)).fit() for panel in (one, one + other))
    assert compare_kappa(*hourly).df == 9
    fits = [spdereg.WhittleEstimator(panel).fit(check=False) for panel in (one, other, one + other)]
    errors = [res.natural.bse["kappa"] for res in fits[:2]]
    assert_allclose(compare_kappa(*fits[:2]).bse, np.hypot(*errors))
    with pytest.raises(InputError, match=r"same times.*LogLinearRV"):
        compare_kappa(*fits[1:])


def test_a_withheld_fit_gives_a_withheld_comparison():
    with pytest.warns(SPDERegWarning):
        withheld = LogLinearRV(faulty("Spikes")).fit()
    with pytest.warns(SPDERegWarning, match="second fit has no error.*Spikes"):
        assert np.isnan(compare_kappa(LogLinearRV(US).fit(), withheld).pvalue)


def test_the_federal_reserves_yields_before_and_after_2012(treasuries):
    yields = treasuries.dropna()
    early, late = (LogLinearRV(part).fit() for part in (yields[:"2012"], yields["2013":]))
    assert round(compare_kappa(early, late).pvalue, 2) == 0.36


def test_compare_kappa_refuses_where_it_has_no_joint_covariance():
    a, b = (LogLinearRV(panel).fit("HAC", check=False) for panel in (US, JP))
    emptied = copy.deepcopy(b)
    emptied.remove_data()
    for other, words in [
        (emptied, "Fit it again"),
        (spdereg.from_json(b.to_json()), "Fit it again"),
        (LogLinearRV(JP.tz_localize("UTC")).fit(), "one kind of index"),
        (LogLinearRV(JP[:15]).fit(check=False), "20 increments"),
        (a, "no variance"),
    ]:
        with pytest.raises(InputError, match=f"same times.*{words}"):
            compare_kappa(a, other)
    early, late = (LogLinearRV(p).fit("HAC", check=False) for p in (US[:301], US[300:]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for other in (late, spdereg.from_json(late.to_json())):
            assert_allclose(compare_kappa(early, other).bse, np.hypot(early.bse, late.bse)["kappa"])


@pytest.mark.filterwarnings("ignore:sigma0_sq|These estimates take")
@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        (spdereg.TrabsMEstimator, {}),
        (spdereg.KnownVolCurvature, {"sigma0_sq": 1, "roughness": "estimate"}),
        (spdereg.DoubleIncrementEstimator, {}),
    ],
)
def test_compare_kappa_has_the_scores_of_other_estimators(draw, model, keywords):
    panel = draw(600).set_axis(DAYS)
    res = model(panel, dt=1 / 600, **keywords).fit("HAC", TEN, check=False)
    times, scores = scores_over_time(res, "kappa")
    assert times.equals(DAYS[1:])
    # Double increments add a correction for degrees of freedom, of 1%.
    assert_allclose(np.sqrt(S_hac_simple(scores, 10)[0, 0]), res.natural.bse["kappa"], rtol=0.015)
    plain = LogLinearRV(panel).fit("HAC", TEN, check=False)
    test = compare_kappa(res, plain)
    difference = scores - scores_over_time(plain, "kappa").values
    assert_allclose(test.bse**2, S_hac_simple(difference, 10)[0, 0])
    assert test.bse < np.hypot(res.natural.bse["kappa"], plain.bse["kappa"])


def test_a_table_gives_each_panel_a_column():
    res = fit(BOTH, "level")
    for each in (res, spdereg.from_json(res.to_json())):
        text = spdereg.table({"fit": each}).as_text()
        assert "κ: level" in text and "2015-03-03" in text
        assert re.search(r"600 +524", text) and re.search(r" 7 +6", text)


def test_a_copy_of_a_panel_adds_no_degree_of_freedom():
    for panels in ({"US": US, "copy": 100 * US}, BOTH | {"copy": US}):
        with pytest.raises(InputError, match="US:kappa and copy:kappa have the same errors"):
            fit(panels).test_equal()


def test_compare_kappa_takes_no_constant_for_the_kappa_of_a_panel():
    res = fit(formula="level")
    for first in (res, spdereg.from_json(res.to_json())):
        with pytest.raises(InputError, match="no single kappa"):
            compare_kappa(fit(JP), first)


def test_times_that_alternate_need_ewc():
    plain = {"US": curve(0.03, 0, 0.8), "JP": curve(0.05, 1, 0.8)}
    zones = {"US": "America/New_York", "JP": "Asia/Tokyo"}
    zoned = {name: plain[name].tz_localize(zone) for name, zone in zones.items()}
    with pytest.warns(SPDERegWarning, match="US and JP alternate") as caught:
        KappaRegression(zoned).fit("HAC")
    assert str(caught[0].message).count("alternate") == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        KappaRegression({"US": plain["US"], "weekly": curve(seed=1).iloc[::5]}).fit("HAC")
        compared = compare_kappa(*(fit(panel) for panel in zoned.values()))
        apart, together = (fit(p, cov_type="EWC").test_equal().statistic for p in (zoned, plain))
    assert_allclose([apart, compared.statistic**2], together, rtol=0.05)


@pytest.mark.parametrize("kind", ["period", "object", "string", "str", "category"])
def test_pairs_of_periods_or_of_texts(kind):
    thirds = np.arange(len(US)) * 3 // len(US)
    values = pd.Series(pd.period_range("2020", periods=3, freq="Y")[thirds], US.index, name="era")
    era = values if kind == "period" else values.astype(str).astype(kind)
    res = KappaRegression(US, "era", data=era).fit("HAC", check=False)
    coded = KappaRegression(US, "C(x)", data=pd.Series(thirds, US.index, name="x"))
    coded = coded.fit("HAC", check=False)
    assert_allclose(res.params, coded.params)
    assert_allclose(res.predict({"era": era.iloc[[-1]]}), coded.predict({"x": [2]}))
    assert "2022" in str(res.summary()) and res.plot(against="era").get_xlabel() == "era"
    pairs, last = res.t_test_pairwise("era").result_frame, coded.t_test([0, -1, 1])
    assert pairs.index.tolist() == ["2021-2020", "2022-2020", "2022-2021"]
    assert_allclose(pairs.iloc[-1, :2].tolist(), [last.effect.item(), last.sd.item()])
    both = KappaRegression({"twice": US.iloc[:, ::2], "US": US}, "era", data=era)
    both = both.fit("HAC", check=False).t_test_pairwise("era").result_frame
    assert_allclose(both.loc["US:kappa:" + pairs.index, "coef"], pairs["coef"])


@pytest.mark.parametrize("formula", ["regime", "C(regime)"])
def test_an_unused_category_is_refused(formula):
    data = X.astype({"regime": "category"})
    with pytest.raises(InputError, match="any category that does not occur"):
        fit(US.iloc[:400], formula, data)
    assert len(fit(US.iloc[:400], formula, data.astype(str)).params) == 2


def test_a_spline_is_not_extrapolated():
    with pytest.raises(InputError, match="for a spline to its range"):
        fit(formula="bs(level, df=1, degree=1)").predict({"level": [99]})


def test_the_plot_over_time_keeps_gaps_and_the_time_zone():
    pytest.importorskip("matplotlib")
    panel, data = (x.tz_localize("Asia/Tokyo") for x in (US, X.drop(DAYS[200:300])))
    with pytest.warns(SPDERegWarning, match="Left out 100"):
        ax = fit(panel, "level", data).plot()
    assert np.flatnonzero(np.isnan(ax.lines[0].get_ydata())).tolist() == [199]
    ax.figure.canvas.draw()
    assert "2016" in [label.get_text() for label in ax.get_xticklabels()]


@pytest.mark.parametrize("freq", ["D", "W", "M", "Q"])
def test_a_period_covers_its_days(freq):
    periods = X[["level"]].groupby(DAYS.to_period(freq)).first()
    daily = periods.loc[DAYS.to_period(freq)].set_axis(DAYS, axis=0)
    res = fit(US, "level", periods.iloc[::-1])
    assert res.n_increments == 600
    assert_allclose(res.params, fit(US, "level", daily).params, rtol=1e-12)


def test_a_period_may_span_several_months():
    quarters = pd.period_range("2015-01", periods=10, freq="3M")
    level = pd.Series(np.arange(10.0), quarters, name="level")
    daily = pd.Series((DAYS.year - 2015) * 4.0 + DAYS.quarter - 1, DAYS, name="level")
    assert_allclose(fit(US, "level", level).params, fit(US, "level", daily).params)


def test_a_period_covers_no_other_days():
    months = X[["level"]].groupby(DAYS.to_period("M")).first()
    months = months.drop(months.index[[0, 5, -1]])
    kept = DAYS[1:].to_period("M").isin(months.index)
    with pytest.warns(SPDERegWarning, match=f"Left out {np.sum(~kept)}"):
        assert fit(US, "level", months).n_increments == kept.sum()


def test_results_from_json_say_what_needs_the_model():
    kept = spdereg.from_json(fit(BOTH, "level", X).to_json())
    for name in ("predict", "plot"):
        with pytest.raises(spdereg.SPDERegError, match="Fit the model again"):
            getattr(kept, name)()
    with pytest.raises(AttributeError, match="no attribute 'parms'"):
        _ = kept.parms
    with pytest.raises(spdereg.SPDERegError):
        _ = kept.sigma0_sq


def test_a_climate_calendar_is_drawn_in_years():
    pytest.importorskip("matplotlib")
    days = pytest.importorskip("cftime").num2date(range(601), "days since 2000-01-01", "360_day")
    ax = fit(US.set_axis(days, axis=0), "level", X.set_axis(days, axis=0)).plot()
    assert_allclose(ax.lines[0].get_xdata(), 2000 + np.arange(1, 601) / 360)


def test_a_given_number_of_cosines_is_used_as_it_is(panel):
    """With a dummy for each half, each coefficient's score is that of its own rows."""
    late = pd.DataFrame({"late": panel.index > 0.5}, index=panel.index)
    model = spdereg.KappaRegression(panel, "0 + C(late)", data=late)
    with pytest.warns(spdereg.SPDERegWarning, match="plain cosines"):
        res = model.fit("EWC", {"df": 8})
    squares, y = np.diff(panel.iloc[:501], axis=0) ** 2, panel.columns.to_numpy() - 0.5
    scores = (squares / squares.mean(axis=0) - 1) @ y / (y @ y) / 500
    terms = np.cos(np.pi / 1000 * np.outer(np.arange(1, 9), np.arange(500) + 0.5)) @ scores
    assert (res.bse.iloc[0], res.natural.df[0]) == (pytest.approx(np.sqrt(terms @ terms / 4)), 8)


@pytest.mark.filterwarnings("ignore:Missing cells")
def test_month_dummies_keep_their_cosines_on_real_yields(treasuries):
    yields = treasuries.loc["2000":"2023", 2:20].dropna()
    months = pd.DataFrame({"month": yields.index.month}, yields.index)
    january = np.exp(-np.outer(0.06 * (months.month == 1), yields.columns) / 2)
    seasonal = (yields.diff().fillna(0) * january).cumsum()
    test = spdereg.KappaRegression(seasonal, "C(month)", months).fit().wald_test_terms().table
    assert (test.df_denom.iloc[1], test.pvalue.iloc[1] < 0.01) == (9, True)


def test_compare_kappa(draw):
    a, b = (LogLinearRV(draw(kappa=k, rng=i)).fit() for i, k in enumerate([1.2, 1]))
    z = (a.kappa - b.kappa) / np.hypot(a.bse["kappa"], b.bse["kappa"])
    test = spdereg.compare_kappa(a, b, "greater")
    assert_allclose([test.statistic, test.pvalue], [z, stats.norm.sf(z)])
    with pytest.raises(InputError, match="same times"):
        spdereg.compare_kappa(a, a)
    with pytest.raises(InputError, match=r"fit\(\)"):
        spdereg.compare_kappa(a, b.model)
