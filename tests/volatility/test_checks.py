import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import spdereg
from spdereg import LogLinearRV, SPDERegWarning
from spdereg.inference.checks import Check, Diagnostics, Findings, Kind


def noise(panel, seed=1):
    return np.random.default_rng(seed).standard_normal(panel.shape)


def put(panel, value, rows=500, column=3):
    panel = panel.copy()
    panel.iloc[rows, column] = value
    return panel


def test_the_values_by_plain_numpy(panel):
    x = panel.to_numpy()
    d = np.diff(x, axis=0)
    size = {k: ((x[k:] - x[:-k]) ** 2).mean(axis=0) for k in (1, 2, 4, 8)}
    expected = [
        *(np.mean((d[k:] * d[:-k]).mean(axis=0) / size[1]) for k in (1, 2)),
        *(np.log2(size[2 * k] / size[k]).mean() for k in (1, 2, 4)),
    ]
    found = LogLinearRV(panel).fit().diagnostics()
    table = found.to_frame()
    assert found.ok
    assert_allclose(table.value[:5], expected)
    assert_allclose(table.expected[:5], [-0.292893, -0.048188, 0.5, 0.5, 0.5], atol=1e-6)
    near = (d[:, 1:] * d[:, :-1]).mean(axis=0) / np.sqrt(size[1][1:] * size[1][:-1])
    assert table.value["neighbour correlation"] == pytest.approx(near.mean())
    quarticity = np.mean((d**4).mean(axis=0) / 3 / size[1] ** 2)
    assert table.value["quarticity / volatility^2"] == pytest.approx(quarticity)


def test_the_models_own_data_pass_and_give_honest_pvalues():
    spde, y, tables = spdereg.SPDE(theta1=1), np.arange(1, 10) / 10, []
    for seed in range(150):
        start = "zero" if seed % 2 else "stationary"
        panel = spdereg.simulate(spde, 500, y, T=0.05, start=start, rng=seed)
        tables.append(LogLinearRV(panel).fit(check=False).diagnostics().to_frame())
    assert sum((table.status == "fails").any() for table in tables) <= stats.binom.isf(
        1e-3, 150, 0.02
    )
    for name in [*tables[0].index[:6], "linearity", "neighbour correlation"]:
        assert stats.kstest([table.pvalue[name] for table in tables], "uniform").pvalue > 1e-3, name


def weekends_filled(panel):
    return panel.mask(pd.Series(np.arange(1001) % 7 > 4, panel.index), axis=0).ffill()


ORDINARY = {
    "Brownian": (lambda p: 0 * p + noise(p).cumsum(axis=0), 'Brownian.*roughness="estimate"'),
    "averaged": (lambda p: p.groupby(np.arange(1001) // 5).mean(), "averages"),
    "smooth": (lambda p: p.cumsum(), "smooth"),
    "bent": (lambda p: p * np.exp(2 * (p.columns.to_numpy() - 0.5) ** 2), "scatters about"),
    "one sensor": (lambda p: p * np.where(np.arange(11) == 5, 1.2, 1), "errors: columns 0.5"),
    "regimes": (lambda p: p * np.linspace(1, 4, 1001)[:, None], "volatility changes over time"),
    "common factor": (lambda p: p + 0.2 * p.iloc[::-1, :1].to_numpy() * 3, "far apart"),
    "spike": (lambda p: put(p, 4.0), r"Spikes or jumps at 0.5 \(in 0.32\)"),
    "float32": (lambda p: (p + 1e6).astype("float32"), "rounded"),
    "coarse": (lambda p: (5 * p).round() / 5, "Rounding adds"),
}


@pytest.mark.parametrize(("change", "reason"), ORDINARY.values(), ids=ORDINARY)
def test_ordinary_departures_go_to_ewc_without_a_warning(panel, change, reason):
    model = LogLinearRV(change(panel))
    res = model.fit()
    assert res.cov_type == "EWC"
    assert res.bse.equals(model.fit("EWC", check=False).bse)
    assert not res.diagnostics().ok
    assert res.diagnostics().to_frame().advice.str.contains(reason).any()
    verdict = "the paths are nearly Brownian" if "Brownian" in reason else "the model does not fit"
    assert f"Verdict: {verdict}" in str(res.summary())
    with pytest.warns(SPDERegWarning, match="^The checks reject the known") as caught:
        paper = model.fit("known", bias_correction=False)
    assert [warning.filename for warning in caught] == [__file__]
    assert paper.bse.equals(model.fit(check=False).bse)


def stale(panel, rows=slice(700, None)):
    return put(panel, panel.iloc[rows.start - 1, -1], rows, -1)


BIASES = {
    "noise": (lambda p: p + 0.1 * noise(p), "easurement noise"),
    "differenced": (lambda p: p.diff().iloc[1:], "increments passed for levels"),
}
FAULTY_READINGS = {
    "spike": (lambda p: put(p, 40.0), r"at 0.5 \(in 0.32\)"),
    "50 spikes": (lambda p: put(p, 2.0, slice(5, None, 20)), "many more.*columns 0.32"),
    "zero prices": (lambda p: put(p + 20, 0.0, slice(5, None, 90), [8, 9]), "columns 0.77, 0.86"),
    "another unit": (lambda p: p * np.where(np.arange(11) == 10, 100, 1), "columns 0.95 differ"),
    "stale": (stale, "Column 0.95 repeats one value in 301 rows up to 1"),
}


@pytest.mark.parametrize(("change", "reason"), (BIASES | FAULTY_READINGS).values())
@pytest.mark.parametrize("cov_type", ["auto", "known", "HAC", "EWC"])
def test_a_fault_is_withheld_in_one_warning(panel, change, reason, cov_type):
    model = LogLinearRV(change(panel))
    with pytest.warns(SPDERegWarning, match=f"{reason}.*Withheld") as caught:
        res = model.fit(cov_type)
    assert [warning.filename for warning in caught] == [__file__]
    assert res.kappa == model.fit(check=False).kappa
    assert res.bse.isna().all()
    assert np.isnan([res.sigma0_sq, res.test_kappa().pvalue, res.lack_of_fit.pvalue]).all()
    assert np.isnan([res.wald_test("kappa = 0").pvalue, res.f_pvalue]).all()
    assert np.isnan(res.get_prediction([0.5]).conf_int()).all()
    cells = spdereg.table(spdereg.from_json(res.to_json()), stars=True).to_frame().iloc[:, 0]
    assert (cells["κ (se)"], cells["Verdict"], "*" in cells["κ"]) == ("(–)", "withheld", False)


@pytest.mark.parametrize(("change", "reason"), FAULTY_READINGS.values(), ids=FAULTY_READINGS)
def test_no_estimator_and_no_option_uses_faulty_readings(panel, change, reason):
    faulty = change(panel)
    for fit in (
        lambda: LogLinearRV(faulty).fit("known", bias_correction=False),
        lambda: LogLinearRV(lambda: (faulty.iloc[i : i + 90] for i in range(0, 1001, 90))).fit(),
        spdereg.TrabsMEstimator(faulty).fit,
        spdereg.DoubleIncrementEstimator(faulty).fit,
    ):
        with pytest.warns(SPDERegWarning, match=reason):
            assert fit().bse.isna().all()


@pytest.mark.parametrize("fault", ["50 spikes", "another unit", "stale"])  # one for each check
def test_nor_does_whittles_fit(panel, fault):
    change, reason = FAULTY_READINGS[fault]
    with pytest.warns(SPDERegWarning, match=reason):
        assert spdereg.WhittleEstimator(change(panel)).fit("sandwich").bse.isna().all()


@pytest.mark.parametrize(
    ("fault", "reason"),
    [("zero prices", "Spikes"), ("50 spikes", "Spikes"), ("stale", "0.95 repeats")],
)
def test_faulty_readings_are_found_without_the_rows(panel, fault, reason):
    kept = spdereg.from_json(spdereg.realized(FAULTY_READINGS[fault][0](panel)).to_json())
    with pytest.warns(SPDERegWarning, match=reason):
        assert LogLinearRV(kept).fit().bse.isna().all()


def test_the_column_in_another_unit_is_the_one_named(panel):
    with pytest.warns(SPDERegWarning, match="the columns 0.32 differ"):
        LogLinearRV(panel.iloc[:, [0, 3, 10]] * [1, 100, 1]).fit()


@pytest.mark.filterwarnings("ignore::spdereg.SPDERegWarning")
@given(
    change=st.sampled_from(
        [change for change, _ in (ORDINARY | BIASES | FAULTY_READINGS).values()]
    ),
    scale=st.sampled_from([2.0**-40, 0.5, 2.0**40]),
    stretch=st.floats(0.01, 100),
    order=st.permutations(range(11)),
)
def test_units_and_the_order_of_columns_change_no_decision(draw, change, scale, stretch, order):
    data = change(draw()).astype(float)
    other = (scale * data).set_axis(stretch * data.columns, axis=1).iloc[:, order]
    first, second = LogLinearRV(data).fit(), LogLinearRV(other).fit()
    assert first.cov_type == second.cov_type
    assert_allclose(first.bse["kappa"], stretch * second.bse["kappa"], rtol=1e-6)


def test_a_stale_stretch_that_hardly_moves_kappa_is_ordinary(panel):
    res = LogLinearRV(stale(panel, slice(985, None))).fit()
    assert 0 < res.diagnostics().to_frame().value["stale readings"] < 0.5


def test_many_spikes_are_ordinary_below_four_fifths(panel):
    spiky = put(panel, 0.5, slice(5, None, 20))
    assert np.mean(np.diff(panel.iloc[:, 3]) ** 2) > 0.3 * np.mean(np.diff(spiky.iloc[:, 3]) ** 2)
    assert LogLinearRV(spiky).fit().cov_type == "EWC"


def test_bursts_of_volatility_are_not_spikes(draw):
    for seed in range(5):
        bursts = np.exp(1.2 * np.random.default_rng(seed).standard_normal(40)).repeat(100)
        res = LogLinearRV(draw(n=4000, volatility=bursts, rng=seed)).fit()
        assert (res.cov_type, res.bse.notna().all()) == ("EWC", True)


def test_a_formula_may_account_for_a_column_in_another_unit(panel):
    stats = spdereg.realized(panel * np.where(np.arange(11) > 8, 100, 1))
    model = LogLinearRV.from_formula("log_rv ~ y + (y > 0.8)", stats.to_frame(), realized=stats)
    assert model.fit().bse.notna().all()


def test_filled_rows_spoil_the_level_and_not_the_slope(panel):
    with pytest.warns(SPDERegWarning, match="^286 rows repeat the row before.*Remove the filled"):
        res = LogLinearRV(weekends_filled(panel)).fit()
    assert np.isnan(res.sigma0_sq)
    assert res.test_kappa(1).pvalue > 0.01


def test_close_positions_get_the_spatial_covariance(draw):
    model = LogLinearRV(draw(m=181))
    res = model.fit()
    assert res.cov_type == "spatial"
    assert res.bse.equals(model.fit("spatial").bse)
    assert "the positions are close" in str(res.summary())


def test_a_short_record_of_columns_that_move_as_one_gets_ewc():
    """Three factors mimic the model with a huge theta2, whose errors would be too small."""
    y, covered = np.linspace(0.05, 1, 40), 0
    loadings = np.array([np.ones(40), 0.8 * (y - 0.5), 0.15 * np.cos(6 * y)])
    loadings *= np.exp(-y / 2) / np.linalg.norm(loadings, axis=0)
    for seed in range(100):
        factors = np.random.default_rng(seed).standard_normal((40, 3)).cumsum(axis=0)
        res = LogLinearRV(pd.DataFrame(factors @ loadings, columns=y)).fit()
        covered += res.test_kappa(1).pvalue > 0.05
    assert covered >= stats.binom.ppf(1e-3, 100, 0.93)


def test_the_rare_steps_of_a_coarsely_rounded_column_are_not_spikes(panel):
    panel.iloc[:, -1] = 0.25 * (np.arange(1001) // 130 % 2)
    assert LogLinearRV(panel).fit().bse.notna().all()


def test_too_few_rows_for_ewc_are_withheld_if_the_known_variance_fails():
    walks = pd.DataFrame(np.random.default_rng(0).standard_normal((18, 60)).cumsum(axis=0))
    with pytest.warns(SPDERegWarning, match="need 20 increments"):
        assert LogLinearRV(walks, positions=np.arange(60)).fit().bse.isna().all()


@pytest.mark.parametrize(
    "model", [LogLinearRV, spdereg.WhittleEstimator, spdereg.DoubleIncrementEstimator]
)
@pytest.mark.parametrize("rows", [500, slice(3, None, 4)])
def test_a_code_is_an_error_that_names_it(panel, model, rows):
    with pytest.raises(spdereg.InputError, match=r"-9999 in column 0.32 at 0\.") as error:
        model(put(panel, -9999.0, rows)).fit("EWC")
    assert "na_values" in error.value.options


def test_rounding_errors_give_no_test():
    walk = np.random.default_rng(0).standard_normal((500, 1)).cumsum(axis=0)
    model = LogLinearRV(pd.DataFrame(walk + np.arange(5), columns=[1, 2, 3, 5, 10]))
    for cov_type in ("auto", "HAC"):
        with pytest.warns(SPDERegWarning, match="exact proportion"):
            res = model.fit(cov_type)
        assert res.kappa == pytest.approx(0, abs=1e-12)
        assert np.isnan(res.pvalues["kappa"])
    with pytest.raises(spdereg.InputError, match="no variance"):
        model.fit(check=False).t_test("kappa = 1", cov_p=np.diag([1.0, 0.0]))


def test_a_bare_frame_carries_what_the_checks_found(panel):
    def fit(data, *arguments, **options):
        frame = spdereg.realized(data).to_frame().merge(pd.DataFrame({"y": panel.columns}))
        return LogLinearRV.from_formula("log_rv ~ y", frame).fit(*arguments, **options)

    assert_allclose(fit(panel).bse, LogLinearRV(panel).fit().bse)
    walks = 0 * panel + noise(panel).cumsum(axis=0)
    with pytest.warns(SPDERegWarning, match="autocorrelation, lag 1.*realized=stats.*Withheld"):
        assert fit(walks).bse.isna().all()
    with pytest.warns(SPDERegWarning, match="reject the known"):
        assert fit(walks, "known").bse.notna().all()
    with pytest.warns(SPDERegWarning, match="spikes.*Withheld"):
        assert fit(put(panel, 40.0), "known", bias_correction=False).bse.isna().all()
    with pytest.warns(SPDERegWarning, match="linearity.*Withheld"):
        assert fit(ORDINARY["bent"][0](panel)).bse.isna().all()
    assert fit(walks, check=False).bse.notna().all()


def test_a_summary_has_each_parameter_once_and_the_verdict_of_a_table(panel):
    for data, cov_type in (panel, "auto"), (panel.cumsum(), "auto"), (panel.cumsum(), "HAC"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SPDERegWarning)
            res = LogLinearRV(data).fit(cov_type)
        summary = res.summary()
        assert [row[0] for row in summary.tables[-1].cells] == ["alpha", "kappa", "sigma0_sq"]
        verdict = summary.extra_txt.splitlines()[0].removeprefix("Verdict: ")
        meaning = verdict.split(" (")[0].rstrip(".")
        assert f"means that {meaning}." in spdereg.table(res).as_csv()


def test_an_imprecise_level_has_a_positive_interval(panel):
    res = LogLinearRV(panel * np.exp(np.linspace(0, 8, 1001))[:, None]).fit()
    assert res.natural.bse["sigma0_sq"] > res.sigma0_sq / 2.31
    expected = np.sqrt(np.pi) * np.exp(res.conf_int().loc["alpha"])
    for results in (res, spdereg.from_json(res.to_json())):
        assert_allclose(results.natural.conf_int().loc["sigma0_sq"], expected)


def test_a_code_is_found_in_any_sample_but_a_reading_is_no_code(tiny, panel):
    with pytest.raises(spdereg.InputError, match="-999 in column 2"):
        LogLinearRV(put(tiny, -999.0, 2, 1)).fit()
    for readings in ((30 * panel + 999).round(), (400 * panel).round()):
        table = LogLinearRV(readings).fit(check=False).diagnostics().to_frame()
        assert table.status["missing-value codes"] == "ok"


def test_spikes_and_jumps_are_told_apart(panel):
    panel.iloc[200, 1] += 5
    panel.iloc[700:, 8] -= 3
    spikes = LogLinearRV(panel).fit(check=False).diagnostics().spikes
    assert spikes[["column", "kind"]].to_numpy().tolist() == [["0.14", "spike"], ["0.77", "jump"]]
    assert_allclose(spikes.time, [0.2, 0.7])


def test_a_small_sample_says_so(tiny):
    res = LogLinearRV(tiny).fit()
    assert "too small" in str(res.diagnostics())
    assert "unchecked" in str(res.summary())


FCR_COLUMNS = {"wtr_surface": 0.1} | {f"wtr_{i}": i for i in range(1, 10)}
# The file, n, kappa, and its standard errors by HAC with the rule's lags and by EWC.
REAL = [
    ("ust_par_2023.csv", 168, 0.0168142, 0.0099, 0.013890),
    ("FRB_H15.csv", 5626, -0.0086647, 0.0050, 0.014826),
    ("fredgraph_monthly.csv", 487, 0.0286229, 0.0254, None),
    ("jgbcme_all.csv", 4093, -0.0342193, 0.0035, 0.011544),
    ("boe_glc_nominal_2025.xlsx", 123, -0.0111158, 0.0049, None),
    ("sparkling_10min.wtr", 1295, -0.0068244, 0.0087, None),
    ("sparkling_30min.wtr", 4235, 0.0182522, 0.0047, None),
]


@pytest.mark.parametrize(("name", "n", "kappa", "hac", "ewc"), REAL)
def test_real_files_do_not_fit_and_get_an_interval(outside_data, name, n, kappa, hac, ewc):
    options = {"sheet": "4. spot curve"} if name.endswith("xlsx") else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SPDERegWarning)  # of the cells that are missing
        model = LogLinearRV(spdereg.read_panel(outside_data / "real" / name, **options))
    res = model.fit()
    assert (res.cov_type, res.n_increments, res.kappa) == ("EWC", n, pytest.approx(kappa, abs=1e-7))
    assert res.bse["kappa"] == pytest.approx(ewc, abs=5e-7) if ewc else res.bse["kappa"] > 0
    robust = model.fit("HAC", {"maxlags": int(4 * (n / 100) ** (2 / 9)) + 1}, check=False)
    assert robust.bse["kappa"] == pytest.approx(hac, abs=5e-5)
    text = str(res.summary())
    assert "filled" not in text + str(res.diagnostics())
    assert len(text.splitlines()) <= 30 or name.endswith("wtr")
    if name == "sparkling_30min.wtr":
        assert (res.dt, res.sigma0_sq) == (1 / 9563, pytest.approx(1.890604, abs=1e-6))


def test_two_spikes_in_a_logger_file_are_named(outside_data):
    lake = spdereg.read_panel(outside_data / "real/fcr_catwalk_toa5.csv", columns=FCR_COLUMNS)
    with pytest.warns(SPDERegWarning, match="2021-06-28 14:10.*2021-07-12 16:00"):
        assert LogLinearRV(lake).fit().bse.isna().all()
    lake.loc[["2021-06-28 14:10", "2021-07-12 16:00"]] = np.nan
    assert LogLinearRV(lake).fit().kappa == pytest.approx(0.61, abs=0.006)


@pytest.mark.parametrize("name", ["kappa1.csv", "kappa-3.csv"])
def test_the_authors_panels_get_the_papers_numbers(outside_data, name):
    model = LogLinearRV(spdereg.read_panel(outside_data / "r-panels" / name))
    default, paper = model.fit(), model.fit("known", bias_correction=False)
    assert default.params.equals(paper.params)
    assert default.bse.equals(paper.bse)


def test_a_new_check_needs_no_registry_and_keeps_its_facts_when_stored():
    tails = Kind("toy_tails", "toy tails", rank=1, ordinary=True, heavy_tails=True)
    curve = Kind("toy_curve", "toy curve", on_known_variance=True)
    kinds = [Kind("toy", "toy"), curve, tails]
    checks = [Check(kind, 2.0, 1.0, 0.5).failing("It fails.", "Mend it.") for kind in kinds]
    found = Findings(checks, {}, np.zeros((1, 1)), np.zeros(1))
    for each in (found, Findings.restored(found.stored(), found.positions)):
        assert [check.name for check in each.failed] == ["toy tails", "toy", "toy curve"]
        assert [check.id for check in each.misfits] == ["toy"]


def test_the_model_is_unchecked_without_an_essential_check():
    passed = [Check(Kind(id, id), 0.0, 0.0) for id in "ab"]
    for essential in (False, True):
        missing = Check.too_few(Kind("c", "c", essential=essential), "more rows")
        found = Findings([*passed, missing], {}, np.zeros((1, 1)), np.zeros(1))
        assert pickle.loads(pickle.dumps(Diagnostics(found))).ok != essential
