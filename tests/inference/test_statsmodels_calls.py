"""statsmodels' keywords and functions work on our results, or refuse with our error."""

import copy
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.diagnostic import linear_harvey_collier, linear_reset
from statsmodels.stats.outliers_influence import OLSInfluence, reset_ramsey, summary_table

import spdereg
from spdereg import InputError, LogLinearRV, SPDERegError

KNOWN = 2.357487448313445 / 1000
COV_TYPES = pytest.mark.parametrize("cov_type", ["known", "HAC", "EWC"])
MODELS = {
    "line": LogLinearRV,
    "M": spdereg.TrabsMEstimator,
    "known vol": lambda panel: spdereg.KnownVolCurvature(panel, 1),
    "known curvature": lambda panel: spdereg.KnownCurvatureVol(panel, 1),
}
EACH_MODEL = pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        pytest.importorskip(request.param)
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)
    elif request.param != "patsy":
        pytest.skip("statsmodels has a second formula engine from 0.15 on")


def by_formula(panel, terms, roughness=None, **covariates):
    statistics = spdereg.realized(panel)
    frame = statistics.to_frame(roughness=roughness) if roughness else statistics.to_frame()
    return LogLinearRV.from_formula(
        f"log_rv ~ {terms}", frame.assign(**covariates), realized=statistics
    )


@EACH_MODEL
def test_a_bias_correction_leaves_the_model_as_it_was(panel, build):
    plain, res = build(panel).fit(), build(panel).fit(bias_correction=True)
    assert (res.params != plain.params).any()
    assert_allclose(res.model.fit(bias_correction=True).params, res.params, rtol=1e-12)
    assert_allclose(res.model.fit().params, plain.params, rtol=1e-12)


def test_the_limit_covariance_survives_a_copy(panel):
    res = LogLinearRV(panel).fit()
    for again in (pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
        assert_allclose(
            again.get_robustcov_results("asymptotic").bse, res.model.fit("asymptotic").bse
        )


def test_tests_that_refit_keep_their_level_for_a_known_volatility():
    spde, positions = spdereg.SPDE(theta1=1), np.arange(1, 10) / 10
    panels = (spdereg.simulate(spde, 1000, positions, rng=seed) for seed in range(100))
    fits = [MODELS["known vol"](panel).fit(check=False) for panel in panels]
    for test in (lambda res: reset_ramsey(res, 3), linear_harvey_collier):
        rejections = sum(test(res).pvalue < 0.05 for res in fits)
        assert rejections <= stats.binom.isf(0.001, len(fits), 0.05)


@pytest.mark.parametrize("cov_type", ["spatial", "HAC", "EWC"])
def test_functions_that_would_take_the_known_variance_refuse(panel, cov_type):
    flat, line = (by_formula(panel, terms).fit(cov_type, check=False) for terms in ("1", "y"))
    for call in (lambda: anova_lm(flat, line), lambda: summary_table(line)):
        with pytest.raises(SPDERegError, match="independent"):
            call()


def test_what_the_manual_says_cannot_be_overridden(panel):
    pytest.importorskip("matplotlib")
    from statsmodels.graphics.regressionplots import abline_plot, plot_fit

    res = LogLinearRV(panel).fit()
    assert_allclose(summary_table(res)[1][:, 3], res.model.fit().get_prediction().se_mean)
    x, line = abline_plot(model_results=res).axes[0].lines[0].get_data()
    assert_allclose(line, res.predict(-np.array(x)))
    tied = MODELS["known vol"](panel).fit()
    data, fit = (line.get_ydata() for line in plot_fit(tied, "kappa").axes[0].lines)
    assert_allclose(np.mean(fit - data), -np.log(np.pi) / 2 - tied.resid.mean())


@COV_TYPES
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("model", ["line", "known vol"])
def test_refits_from_arrays_are_refused(panel, model, cov_type):
    res = MODELS[model](panel).fit(cov_type)
    with pytest.raises((TypeError, InputError)):
        linear_reset(res, test_type="exog")
    with pytest.raises((TypeError, SPDERegError)):
        OLSInfluence(res).summary_frame()


@COV_TYPES
def test_the_summarys_keywords(panel, cov_type):
    res = LogLinearRV(panel).fit(cov_type)
    plain, named = res.summary(), res.summary("vol", ["a", "k"], slim=True)
    assert named.tables[0].cells[0][:2] == ["Dep. Variable:", "vol"]
    assert len(named.tables[0].cells) < len(plain.tables[0].cells)
    rows = zip(["a", "k", "sigma0_sq"], plain.tables[1].cells, strict=True)
    assert named.tables[1].cells == [[label, *row[1:]] for label, row in rows]
    assert named.extra_txt == plain.extra_txt and str(res.summary()) == str(plain)
    kept = spdereg.from_json(res.to_json())
    assert str(kept.summary(xname=["a", "k"])) == str(res.summary2(xname=["a", "k"]))
    for bad in (["a"], "ak", ["a", "a"], ["kappa", "alpha"], 3):
        with pytest.raises(InputError, match="xname"):
            res.summary(xname=bad)


@EACH_MODEL
@COV_TYPES
def test_exog_names_are_only_labels(panel, build, cov_type):
    model, plain = build(panel), build(panel).fit(cov_type)
    labels = model.exog_names[:] = ["a", "k"][-len(plain.params) :]
    res = model.fit(cov_type)
    for each in (res, pickle.loads(pickle.dumps(res)).model.fit(cov_type)):
        assert list(each.params.index) == labels
        assert [row[0] for row in each.summary().tables[1].cells if row[0] != "sigma0_sq"] == labels
        assert_allclose(each.conf_int(), plain.conf_int())
        assert_allclose(each.natural.conf_int(), plain.natural.conf_int())
        assert_allclose(each.fittedvalues, plain.fittedvalues)
        assert_allclose(each.t_test("k = 0").tvalue, plain.tvalues.iloc[-1])


@pytest.mark.parametrize(
    "build", [spdereg.WhittleEstimator, spdereg.DoubleIncrementEstimator, spdereg.ReactionEstimator]
)
@pytest.mark.filterwarnings("ignore::spdereg.SPDERegWarning")
def test_exog_names_label_the_coefficients_too(draw, build):
    model = build(draw(300, 11), domain=(0, 1))
    plain = model.fit().params.copy()
    labels = model.exog_names[:] = list("abcdef")[: len(plain)]
    for each in (model, pickle.loads(pickle.dumps(model))):
        res = each.fit()
        pd.testing.assert_series_equal(res.params, plain.set_axis(labels))
        pd.testing.assert_series_equal(spdereg.from_json(res.to_json()).params, res.params)
        assert [row[0] for row in res.summary().tables[1].cells] == labels
        assert_allclose(res.t_test("a = 0").tvalue, res.natural.tvalues.iloc[0])


def test_a_copy_of_a_model_has_labels_of_its_own(panel):
    model = LogLinearRV(panel)
    copy.copy(model).data.xnames = ["a", "k"]
    copy.copy(model).exog_names[:] = ["a", "k"]
    assert model.exog_names == ["alpha", "kappa"]


def test_labels_change_neither_numbers_nor_refusals(panel):
    walk = panel.cumsum().set_axis(pd.date_range("2020", periods=len(panel)))
    model = by_formula(walk, "y")
    plain = model.fit().summary().tables[1]
    model.exog_names[:] = ["a", "k"]
    named = model.fit()
    for table in (named.summary().tables[1], named.summary(xname=["b", "c"]).tables[1]):
        assert [row[1:] for row in table.cells] == [row[1:] for row in plain.cells]
    model = spdereg.TrabsMEstimator(panel.set_axis(walk.index))
    model.exog_names[:] = ["k", "a"]
    for res in (named, model.fit()):
        with pytest.raises(InputError, match="unit of time"):
            res.wald_test("a = 1")


@COV_TYPES
def test_the_keywords_of_predictions(panel, cov_type):
    res = LogLinearRV(panel).fit(cov_type)
    plain = res.get_prediction([0.3, 0.5])
    found = res.get_prediction([0.3, 0.5], weights=[1, 0.25], row_labels=["a", "b"])
    assert_allclose(found.var_resid, plain.var_resid * [1, 4])
    assert list(found.summary_frame().index) == ["a", "b"]
    assert_allclose(res.get_prediction(weights=2).var_resid, plain.var_resid[0] / 2)
    for bad in ({"weights": [1, 2, 3]}, {"weights": 0}, {"weights": "a"}, {"row_labels": ["a"]}):
        with pytest.raises(InputError, match=next(iter(bad))):
            res.get_prediction([0.3, 0.5], **bad)


def test_the_keywords_of_the_outlier_test(panel):
    panel.iloc[:, 4] *= 0.8
    res = LogLinearRV(panel).fit(check=False)
    ordered = res.outlier_test(order=True)
    assert ordered.student_resid.abs().is_monotonic_decreasing
    pd.testing.assert_frame_equal(ordered.sort_index(), res.outlier_test())
    assert list(res.outlier_test(labels=list("abcdefghijk"), cutoff=0.001).index) == ["e"]


@EACH_MODEL
@COV_TYPES
def test_use_t_must_agree_with_the_covariance(panel, build, cov_type):
    model, student = build(panel), cov_type == "EWC"
    assert model.fit(cov_type, use_t=student).use_t == student
    with pytest.raises(SPDERegError, match=r"t tests|use_t"):
        model.fit(cov_type, use_t=not student)


@COV_TYPES
def test_residuals_survive_remove_data(panel, cov_type):
    res = LogLinearRV(panel).fit(cov_type)
    before = res.resid
    res.remove_data()
    pd.testing.assert_series_equal(res.resid, before)
    assert_allclose(res.resid_pearson, before / np.sqrt(KNOWN))
    with pytest.raises(SPDERegError):
        res.outlier_test()


@pytest.mark.parametrize(
    "fit",
    [
        *(lambda panel, build=build: build(panel).fit("EWC") for build in MODELS.values()),
        lambda panel: spdereg.WhittleEstimator(panel, domain=(0, 1)).fit(),
        lambda panel: spdereg.DoubleIncrementEstimator(panel).fit(),
        lambda _: spdereg.DoubleIncrementEstimator(
            spdereg.simulate(spdereg.SPDE(), 30, np.linspace(0.1, 0.9, 81), rng=0)
        ).fit(increments="space"),
        lambda panel: spdereg.ReactionEstimator(panel, domain=(0, 1)).fit(),
    ],
)
@pytest.mark.filterwarnings("ignore::spdereg.SPDERegWarning")
def test_results_can_be_inspected(panel, fit):
    res = fit(panel)
    assert not hasattr(res, "HC0_se")
    assert "params" in dict(inspect.getmembers(res))
    assert "params" in dict(inspect.getmembers(spdereg.from_json(res.to_json())))
    res.remove_data()
    assert "params" in dict(inspect.getmembers(res))


@COV_TYPES
def test_tests_of_terms(panel, engine, cov_type):
    res = by_formula(panel, "y + C(sensor) + y:z", sensor=list("abcabcabcab"), z=np.arange(11) % 2)
    res = res.fit(cov_type)
    b, c = "C(sensor)[T.b]", "C(sensor)[T.c]"
    joint = res.wald_test(f"{b} = 0, {c} = 0").pvalue
    for table, column in (
        (res.wald_test_terms().table, "pvalue"),
        (anova_lm(res, typ=2), "PR(>F)"),
        (anova_lm(res, typ=3), "PR(>F)"),
    ):
        found = table.loc[["C(sensor)", "y:z"], column].astype(float)
        assert_allclose(found, [joint, res.pvalues["y:z"]], rtol=1e-6)
    with pytest.raises(SPDERegError, match="typ=2"):
        anova_lm(res)
    pairs, expected = res.t_test_pairwise("C(sensor)").result_frame, res.t_test([b, c, f"{c}-{b}"])
    assert list(pairs.index) == ["b-a", "c-a", "c-b"]
    assert_allclose(pairs.iloc[:, :4], expected.summary_frame().iloc[:, :4])
    with pytest.raises(InputError, match=r"which has C\(sensor\)"):
        res.t_test_pairwise("y")
    line = LogLinearRV(panel).fit(cov_type)
    assert_allclose(line.wald_test_terms().table.pvalue.astype(float), line.pvalues, rtol=1e-6)
    with pytest.raises(SPDERegError, match="from_formula"):
        line.t_test_pairwise("y")


@pytest.mark.parametrize(
    "dtype", ["boolean", "Int64", "Float64", "string", "bool[pyarrow]", "double[pyarrow]"]
)
def test_nullable_covariates(panel, dtype):
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    values = np.arange(11) % (2 if dtype.startswith(("bool", "str")) else 3)
    x = pd.array(values.astype({"b": bool, "s": str}.get(dtype[0], float)), dtype)
    res = by_formula(panel, "y + x", x=x).fit()
    plain = OLS(res.model.endog, np.column_stack([np.ones(11), -res.positions, values])).fit()
    assert_allclose(np.sort(res.params), np.sort(plain.params))
    assert_allclose(res.predict(pd.DataFrame({"y": res.positions, "x": x})), plain.fittedvalues)
    x[3] = None
    with pytest.raises(InputError, match="every row"):
        by_formula(panel, "y + x", x=x)


@COV_TYPES
def test_names_in_constraints_match_whole(panel, cov_type):
    x = np.arange(11) % 2
    for name in ("surface_roughness", "sigma0_sq_0", "I(x)"):
        res = by_formula(panel, f"y + {name}", "estimate", **{name.strip("I()"): x}).fit(cov_type)
        assert res.wald_test(f"{name} = 0").pvalue == pytest.approx(res.pvalues[name])
        assert res.wald_test("roughness=0.5").pvalue == pytest.approx(
            res.roughness.test(0.5).pvalue
        )


def stored_copies(res):
    return res, pickle.loads(pickle.dumps(res)), copy.deepcopy(res)


def test_exog_names_only_label_a_regression_of_kappa(panel):
    model = spdereg.KappaRegression({"US": panel, "JP": panel[::-1].set_axis(panel.index)})
    plain = model.fit(check=False)
    shown = spdereg.table(plain).as_text()
    model.exog_names[:] = ["us", "jp"]
    copies = stored_copies(model.fit(check=False))
    for res in (*copies, spdereg.from_json(copies[0].to_json())):
        assert list(res.params.index) == ["us", "jp"]
        assert res.natural.names == ["US:kappa", "JP:kappa"]
        assert spdereg.table(res).as_text() == shown
        assert_allclose(res.wald_test("us = jp").pvalue, plain.test_equal().pvalue)
    model.exog_names[0] = "JP:kappa"
    with pytest.raises(InputError, match="another parameter"):
        model.fit(check=False)


def test_labels_neither_hide_kappa_nor_its_terms(panel):
    alone, other = (
        spdereg.KappaRegression(panel.iloc[:500]),
        LogLinearRV(panel.iloc[400:]).fit("HAC"),
    )
    expected = spdereg.compare_kappa(alone.fit(), other).pvalue
    alone.exog_names[:] = ["k"]
    assert spdereg.compare_kappa(alone.fit(), other).pvalue == expected
    covariates = pd.DataFrame({"late": panel.index > 0.5}, index=panel.index)
    model = spdereg.KappaRegression(panel, "late", data=covariates)
    model.exog_names[:] = ["kappa", "change"]
    with pytest.raises(InputError, match="no single kappa"):
        spdereg.compare_kappa(model.fit(), other)


def test_exog_names_only_label_a_profile():
    depths, hours = np.arange(4) / 10, np.arange(120)
    wave = np.exp(2j * np.pi * hours[:, None] / 24 - (9.6 + 8.9j) * depths).real
    noise = np.random.default_rng(0).normal(0, 0.01, wave.shape)
    model = spdereg.ProfileEstimator(pd.DataFrame(3 * wave + noise, hours / 24, depths))
    plain = model.fit()
    layers, values = plain.layers(), plain.params.to_numpy()
    model.exog_names[:] = ["D", "v"]
    copies = stored_copies(model.fit())
    for res in (*copies, spdereg.from_json(copies[0].to_json()), copies[1].model.fit()):
        assert list(res.params.index) == ["D", "v"]
        assert_allclose(res.params, values)
        assert_allclose(res.t_test("v = 0").tvalue, plain.natural.tvalues["theta1"])
    pd.testing.assert_frame_equal(copies[1].layers(), layers)
    model.exog_names[:] = ["theta1", "theta2"]
    with pytest.raises(InputError, match="another parameter"):
        model.fit()
