"""Each bias of more than half a standard error is removed, or withheld with its cause."""

import pickle
import runpy
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.fft import dct
from scipy.signal import lfilter

import spdereg
from spdereg import SPDE, LogLinearRV, SPDERegWarning, WhittleEstimator

STUDY = Path(__file__).resolve().parents[2] / "examples/studies/defaults.py"
study = SimpleNamespace(**runpy.run_path(str(STUDY)))


def warnings_of(data, estimate, runs):
    for seed in range(runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SPDERegWarning)
            estimate(data(np.random.default_rng(seed)))
        yield " ".join(str(warning.message) for warning in caught)


def default_fits(setting, runs):
    for seed in range(runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SPDERegWarning)
            res = setting.model(setting.data(np.random.default_rng(seed))).fit()
        yield res, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("name", "runs"),
    [
        ("161 positions", 40),
        ("41 positions, n = 15", 100),
        ("log volatility an AR(0.98), sd 0.5", 100),
        ("random walks, reach 0.3, t5, n = 60", 100),
        ("random walks, reach 1, t6, clustered, κ wanders", 100),
        ("a known boundary nearby: n = 250, 5 positions from 0.05 to 0.5", 100),
        ("two dimensions, with the domain: σ0²", 6),
        ("the same with 10 positions, Whittle", 15),
        ("10% noise, κ = 3, n = 10,000, Whittle", 5),
    ],
)
def test_default_intervals_cover(name, runs):
    setting = (study.ORDINARY | study.FAULTS)[name]
    ends = [res.natural.conf_int().loc[setting.parameter] for res, _ in default_fits(setting, runs)]
    covered = sum(lower <= setting.truth <= upper for lower, upper in ends)
    assert covered >= stats.binom.ppf(1e-3, runs, 0.9)


def test_the_correction_beside_distant_neighbours_carries_its_own_error():
    setting = study.Setting(
        partial(study.draw, n=250, positions=[0.05, 0.35, 0.6, 0.8]), study.BOUNDED
    )
    covered = sum(res.test_kappa(1).pvalue > 0.05 for res, _ in default_fits(setting, 150))
    assert covered >= stats.binom.ppf(1e-3, 150, 0.9)


@pytest.mark.parametrize(
    ("name", "words", "runs"),
    [
        ("10% noise, κ = 3, n = 10,000", "Use WhittleEstimator", 20),
        ("two dimensions, no domain: σ0²", "Pass the boundaries as domain=", 4),
        ("staggered columns", 'Use missing="drop"', 10),
        ("a wave in one column", "A smooth component", 10),
        ("θ1 = 3 under uniform noise, Whittle", 'noise_slope="free"', 8),
    ],
)
def test_what_needs_the_user_is_withheld_with_the_way_out(name, words, runs):
    setting, withheld = study.FAULTS[name], 0
    for res, warning in default_fits(setting, runs):
        assert np.isnan(res.natural.bse[setting.parameter]) == bool(warning)
        assert np.isfinite(res.kappa).all()
        withheld += words in warning
    assert withheld >= stats.binom.ppf(1e-3, runs, 0.88)


def test_an_unknown_boundary_in_two_dimensions_spoils_only_the_level():
    model = LogLinearRV(study.plane(np.random.default_rng(0)))
    with pytest.warns(SPDERegWarning, match="Withheld .NaN.: sigma0_sq, roughness"):
        res = model.fit()
    assert np.isnan(res.sigma0_sq)
    assert res.bse[1:].equals(model.fit("EWC", check=False).bse[1:])


def test_biased_numbers_come_only_when_they_are_asked_for_by_name():
    model = LogLinearRV(study.noisy(np.random.default_rng(0), 10_000, share=0.3))
    for options in ({"cov_type": "HAC"}, {"cov_type": "known"}, {"bias_correction": False}):
        with pytest.warns(SPDERegWarning, match="Withheld"):
            assert model.fit(**options).bse.isna().all()
    with pytest.warns(SPDERegWarning, match="The estimates are biased. Measurement noise"):
        paper = model.fit("known", bias_correction=False)
    assert paper.bse.equals(model.fit(check=False).bse)
    assert spdereg.table(paper).to_frame().loc["Verdict"].item() == "biased"


def test_the_stated_bias_is_what_the_correction_removes():
    model = study.BOUNDED(study.evenly(250, 0.05, 0.5, 5)(np.random.default_rng(0)))
    plain, default = model.fit(check=False), model.fit()
    assert default.params.equals(model.fit(bias_correction=True, check=False).params)
    assert "The checks called for it" in " ".join(str(default.summary()).split())
    stated = plain.diagnostics().to_frame().value["finite-sample bias, in std errors"]
    assert stated == pytest.approx(
        ((default.params - plain.params) / plain.bse).abs().max(), rel=0.06
    )


def test_the_same_boundary_is_harmless_beside_a_larger_standard_error():
    short = spdereg.simulate(SPDE(theta1=1), 60, [0.07, 0.3, 0.5], T=0.24, rng=0)
    long = spdereg.simulate(SPDE(theta1=1), 6000, [0.07, 0.3, 0.5], T=24, rng=0)
    options = {"cov_type": "spatial", "theta2": 1, "bias_correction": False}
    LogLinearRV(short, domain=(0, 1)).fit(**options)
    with pytest.warns(SPDERegWarning, match="bias_correction"):
        LogLinearRV(long, domain=(0, 1)).fit(**options)


def test_the_share_of_noise_is_estimated():
    shares = []
    for seed in range(15):
        panel = study.noisy(np.random.default_rng(seed), 10_000, share=0.25)
        table = LogLinearRV(panel).fit(check=False).diagnostics().to_frame()
        shares.append(table.value["share of measurement noise"])
    error = np.std(shares) / np.sqrt(len(shares))
    assert np.mean(shares) == pytest.approx(0.2, abs=3 * error + 0.02)  # It is linearized.


def test_whittle_adds_the_noise_that_it_finds():
    panel = study.noisy(np.random.default_rng(0), 2000, share=1)
    model = study.WHITTLE(panel)
    res, asked = model.fit(), study.WHITTLE(panel, noise=True).fit()
    assert res.params.equals(asked.params)
    assert "found measurement noise" in str(res.summary())
    assert "noise_var" not in model.fit(check=False).params
    with pytest.warns(SPDERegWarning, match="^The estimates are biased"):
        assert study.WHITTLE(panel, noise=False).fit().bse.notna().all()


@pytest.mark.parametrize(
    ("n", "first", "last", "m"), [(250, 0.05, 0.5, 10), (49, 0.025, 0.975, 40)]
)
def test_whittle_adds_the_boundary_that_it_finds(n, first, last, m):
    panel = study.evenly(n, first, last, m)(np.random.default_rng(1))
    panel.columns += 1  # sigma0_sq stays at position 0, a whole domain below the boundary.
    res = WhittleEstimator(panel).fit()
    assert "found a boundary" in str(res.summary())
    truth = {"kappa": 1, "theta2": 1, "sigma0_sq": np.e}
    assert all(abs(res.params[name] - x) < 3 * res.bse[name] for name, x in truth.items())
    opened = pickle.loads(pickle.dumps(res))
    assert opened.lr_test({"kappa": 1}).pvalue == pytest.approx(res.lr_test({"kappa": 1}).pvalue)


def test_a_short_wide_record_is_checked_by_pooling_its_columns():
    panel = study.evenly(49, 0.025, 0.975, 40)(np.random.default_rng(0))
    status = WhittleEstimator(panel, domain=(0, 1), margin=0).fit().diagnostics().to_frame().status
    assert set(status[status != "ok"].index) == {
        "persistence of kappa",
        "share of a smooth component",
    }
    averaged = study.evenly(49 * 20, 0.025, 0.975, 40)(np.random.default_rng(0))
    averaged = averaged.groupby(np.arange(981) // 20).mean()
    with pytest.warns(SPDERegWarning, match="does not fit"):
        assert np.isnan(WhittleEstimator(averaged, domain=(0, 1)).fit().params["theta2"])


def test_staggered_columns_are_harmless_under_constant_volatility():
    def late(rng):
        panel = study.draw(rng)
        panel.iloc[:300, 6:] = np.nan
        return panel

    alarms = sum(
        map(
            bool,
            warnings_of(late, lambda panel: study.BOUNDED(panel, missing="available").fit(), 60),
        )
    )
    assert alarms <= stats.binom.isf(1e-3, 60, 0.03)


@pytest.mark.parametrize("width", [9, 40])
def test_staggered_columns_are_found_in_stored_and_wide_panels(width):
    rng, y = np.random.default_rng(0), np.linspace(0.1, 0.9, width)
    panel = study.rescaled(study.draw(rng, 4000, y), np.linspace(-0.5, 0.5, 4000)[:, None])
    panel.iloc[:1500, 2 * width // 3 :] = np.nan
    statistics = spdereg.realized(panel, missing="available")
    for source in (statistics, spdereg.from_json(statistics.to_json())):
        with pytest.warns(SPDERegWarning, match="cover different times"):
            LogLinearRV(source).fit("HAC")


def test_the_persistence_statistic_is_the_ratio_of_cosine_powers():
    panel = study.draw(np.random.default_rng(0), 200)
    squares = np.diff(panel, axis=0) ** 2
    power = dct((squares / squares.mean(axis=0)) @ (study.NINE - 0.5), norm="ortho") ** 2
    ratio = power[1:9].mean() / power[9:51].mean()
    row = LogLinearRV(panel).fit(check=False).diagnostics().to_frame().loc["persistence of kappa"]
    assert (row.value, row.pvalue) == pytest.approx((ratio, stats.f(8, 42).sf(ratio)))


def test_what_is_unchecked_is_not_ok():
    panel = study.draw(np.random.default_rng(0))
    short = LogLinearRV(panel.iloc[:15]).fit()
    assert short.cov_type == "known"
    assert not short.diagnostics().ok
    assert "the record is too short, so the model is unchecked" in str(short.summary())


def test_a_very_near_boundary_is_not_called_noise():
    def draw(rng):
        return study.draw(rng, 300, np.linspace(0.05, 0.95, 7))

    named = sum(
        "noise" in text for text in warnings_of(draw, lambda panel: study.BOUNDED(panel).fit(), 60)
    )
    assert named <= stats.binom.isf(1e-3, 60, 0.02)


def test_an_estimated_roughness_does_not_hide_noise():
    def draw(rng):
        return study.noisy(rng, 10_000, share=0.25)

    texts = list(
        warnings_of(draw, lambda panel: LogLinearRV(panel, roughness="estimate").fit(), 10)
    )
    assert sum("Measurement noise" in text for text in texts) >= 9
    assert not any("smooth component" in text for text in texts)


def test_boundaries_at_a_high_roughness_are_not_called_noise():
    def draw(rng):
        return spdereg.simulate(SPDE(theta1=1, roughness=0.7), 1000, study.NINE, rng=rng)

    texts = list(warnings_of(draw, lambda panel: LogLinearRV(panel, roughness=0.7).fit(), 30))
    assert sum("Measurement noise" in text for text in texts) <= stats.binom.isf(1e-3, 30, 0.02)


def test_noise_is_found_beside_a_free_noise_slope():
    rng = np.random.default_rng(0)
    panel = spdereg.simulate(SPDE(theta1=3, noise_slope=0), 2000, study.NINE, rng=rng)
    panel += rng.normal(scale=0.035, size=panel.shape)
    res = WhittleEstimator(panel, domain=(0, 1), noise_slope="free").fit()
    assert res.params["noise_var"] == pytest.approx(0.035**2, abs=3 * res.bse["noise_var"])


def test_a_jump_is_not_called_a_smooth_component():
    panel = study.draw(np.random.default_rng(0), 2000)
    panel.iloc[1000:, 0] += 3
    res = LogLinearRV(panel, bipower=True).fit("HAC")  # robust to the jump, and quiet
    assert res.diagnostics().to_frame().status["share of a smooth component"] == "ok"


def autoregressive_columns(rng, positions, persistence, n=1000):
    """Not the model, and blind to any boundary. The variance falls at kappa = 1."""
    root = np.linalg.cholesky(np.exp(-np.abs(positions[:, None] - positions) / 0.3))
    shocks = rng.standard_normal((n + 1, len(positions))) @ root.T * np.exp(-positions / 2)
    return pd.DataFrame(lfilter([1], [1, -persistence], shocks, axis=0), columns=positions)


@pytest.mark.filterwarnings("ignore::spdereg.SPDERegWarning")
@pytest.mark.parametrize(("persistence", "roughness"), [(0.5, 0.5), (0.9, "estimate")])
def test_data_that_contradict_the_boundaries_are_not_corrected_for_them(persistence, roughness):
    for seed in range(5):
        panel = autoregressive_columns(np.random.default_rng(seed), study.NINE / 2, persistence)
        model = study.BOUNDED(panel, roughness=roughness)
        assert model.fit().kappa == model.fit(check=False).kappa
        assert spdereg.KappaRegression(panel, domain=(0, 1)).fit().kappa == pytest.approx(
            model.fit(check=False).kappa
        )


@pytest.mark.parametrize(("roughness", "n"), [(0.6, 200), (0.8, 1000)])
def test_boundaries_in_two_dimensions_are_not_called_noise(roughness, n):
    grid = [(a, b) for a in study.NINE for b in study.NINE]
    spde = SPDE(theta1=(1, -2), roughness=roughness)
    res = study.BOUNDED(spdereg.simulate(spde, n, grid, rng=0)).fit()
    assert abs(res.roughness.test(roughness).statistic) < 4
    assert res.wald_test("kappa_1 = 1, kappa_2 = -2").pvalue > 0.001


def test_the_reaction_estimator_withholds_under_noise():
    panel = study.noisy(np.random.default_rng(0), 2000, share=1)
    with pytest.warns(SPDERegWarning, match="easurement noise"):
        assert spdereg.ReactionEstimator(panel, domain=(0, 1)).fit().bse.isna().all()


@pytest.mark.parametrize(
    "build",
    [
        partial(spdereg.KnownVolCurvature, sigma0_sq=1.3),
        partial(spdereg.KnownCurvatureVol, kappa=1.5),
        partial(study.WHITTLE, fixed={"theta2": 2}),
    ],
)
def test_a_given_value_that_the_data_contradict_is_named(build):
    with pytest.warns(SPDERegWarning, match=r"(contradict the given|fixed= may be).*Withheld"):
        assert build(study.draw(np.random.default_rng(0))).fit().bse.isna().all()
