"""monte_carlo against plain loops, closed forms and bad input."""

import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.regression.linear_model import OLS

import spdereg
from spdereg import SPDE, InputError, SPDERegWarning, monte_carlo, simulate
from spdereg.simulation.study import performance

EQUATION = SPDE(theta0=0.3, theta1=1, theta2=0.25, sigma=2)
Y = np.arange(1, 5) / 5
SMALL = {"n": 100, "positions": Y, "replications": 4, "rng": 0}


def run(estimators, spde=EQUATION, **options):
    return monte_carlo(spde, estimators, **{**SMALL, **options})


def corner(panel):
    return panel.iat[-1, 0]


def assert_as_by_hand(study, name, results, alpha=0.05):
    """The study's last replication has the numbers of `results`."""
    rows = study.estimates.query(f"estimator == @name and replication == {len(study.seeds) - 1}")
    natural = results.natural
    assert list(rows["parameter"]) == list(natural.params.index)
    expected = np.column_stack([natural.params, natural.bse, natural.conf_int(alpha)])
    np.testing.assert_allclose(rows[["estimate", "bse", "lower", "upper"]], expected, rtol=1e-12)


def test_classes_get_the_domain_and_the_true_known_values():
    design = {"n": 400, "positions": 2 + 2 * np.arange(1, 10) / 10, "domain": (2, 4), "T": 2}
    models = {
        spdereg.LogLinearRV: {},
        spdereg.TrabsMEstimator: {},
        spdereg.KnownVolCurvature: {"sigma0_sq": 8},
        spdereg.KnownCurvatureVol: {"kappa": 4, "theta2": 0.25},
    }
    study = run(list(models), alpha=0.2, truth={"sigma0_sq": 7}, **design)
    panel = simulate(EQUATION, rng=study.seeds[-1], **design)
    for model, known in models.items():
        results = model(panel, domain=(2, 4), **known).fit(check=False)
        assert_as_by_hand(study, model.__name__, results, alpha=0.2)
    assert study.table.loc["KnownCurvatureVol", "truth"].to_dict() == {
        "sigma0_sq": 7,
        "sigma_sq": 4,
    }


def test_a_subclass_gets_the_panel_itself():
    class Doubled(spdereg.LogLinearRV):
        def __init__(self, panel, **options):
            panel *= 2
            super().__init__(panel, **options)

    means = run([Doubled, spdereg.LogLinearRV]).table["mean"]
    assert means["Doubled"].tolist() == pytest.approx(means["LogLinearRV"].to_numpy() * [1, 4])


def test_the_estimators_of_the_whole_field():
    design = {"n": 2000, "positions": np.arange(1, 10) / 10, "T": 25}
    models = [spdereg.WhittleEstimator, spdereg.DoubleIncrementEstimator, spdereg.ReactionEstimator]
    study = run(models, replications=1, **design)
    panel = simulate(EQUATION, rng=study.seeds[0], **design)
    for model in models:
        assert_as_by_hand(study, model.__name__, model(panel, domain=(0, 1)).fit(check=False))
    truth = {"theta0": 0.3, "kappa": 4, "sigma0_sq": 8, "theta1": 1, "theta2": 0.25, "sigma_sq": 4}
    assert study.table.loc["ReactionEstimator", "truth"].to_dict() == truth


@pytest.mark.parametrize(
    ("theta1", "positions", "kappas"),
    [
        (2, Y, {"kappa": 1}),
        ((2, -4), [(a, b) for a in Y for b in Y], {"kappa_1": 1, "kappa_2": -2}),
    ],
)
def test_any_dimension_and_roughness(theta1, positions, kappas):
    spde = SPDE(theta1=theta1, theta2=2, roughness=0.3)
    study = run([spdereg.LogLinearRV, spdereg.KnownCurvatureVol], spde, positions=positions)
    truth = {**kappas, "sigma0_sq": 2 ** (-len(kappas) / 2), "roughness": 0.3}
    assert study.table.loc["LogLinearRV", "truth"].to_dict() == pytest.approx(truth)
    panel = simulate(spde, 100, positions, rng=study.seeds[-1])
    free = spdereg.LogLinearRV(panel, roughness="estimate")
    assert_as_by_hand(study, "LogLinearRV", free.fit(check=False))
    known = spdereg.KnownCurvatureVol(panel, list(kappas.values()), 2, roughness=0.3)
    assert_as_by_hand(study, "KnownCurvatureVol", known.fit(check=False))


def test_the_whole_line_gives_no_domain():
    spde, line = SPDE(theta1=1), {"domain": (-np.inf, np.inf)}
    study = run(spdereg.LogLinearRV, spde, replications=1, **line)
    panel = simulate(spde, 100, Y, rng=study.seeds[0], **line)
    assert_as_by_hand(study, "LogLinearRV", spdereg.LogLinearRV(panel).fit(check=False))


@pytest.mark.parametrize("volatility", [np.sqrt, np.sqrt((np.arange(100) + 0.5) / 25)])
def test_the_truth_under_changing_volatility_is_its_mean_over_time(volatility):
    study = run(spdereg.KnownCurvatureVol, volatility=volatility, T=4, replications=1)
    assert study.table["truth"].tolist() == pytest.approx([8 * 2, 4 * 2])


def test_the_log_linear_estimator_has_the_papers_variance_and_coverage():
    study = run(spdereg.LogLinearRV, SPDE(theta1=1), n=400, replications=200)
    row = study.table.loc[("LogLinearRV", "kappa")]
    sd = np.sqrt(2.357487448313445 / (400 * 4 * Y.var()))
    assert row["mean_bse"] == pytest.approx(sd)
    assert abs(row["bias"]) < 3.5 * sd / np.sqrt(200)
    assert abs(row["sd"] - sd) < 3.5 * sd / np.sqrt(400)
    assert abs(row["coverage"] - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / 200)


def test_everything_that_a_function_may_return():
    def regression(panel):
        return OLS(panel[0.2].to_numpy(), panel[0.4].to_numpy())

    study = run(
        {
            "model": lambda panel: spdereg.LogLinearRV(panel),
            "partial": functools.partial(spdereg.LogLinearRV, margin=0),
            "results": lambda panel: spdereg.LogLinearRV(panel).fit(check=False),
            "natural": lambda panel: spdereg.LogLinearRV(panel).fit(check=False).natural,
            "series": lambda panel: spdereg.LogLinearRV(panel).fit(check=False).natural.params,
            "dict": lambda panel: {"kappa": spdereg.LogLinearRV(panel).fit(check=False).kappa},
            "kappa": lambda panel: np.array(spdereg.LogLinearRV(panel).fit(check=False).kappa),
            "ols": regression,
            "positive": lambda panel: corner(panel) > 0,
        }
    )
    kappa = study.table.xs("kappa", level="parameter")
    assert len(kappa) == 7
    assert kappa["bias"].nunique() == 1
    assert kappa["coverage"].isna().tolist() == [False] * 4 + [True] * 3
    panels = [simulate(EQUATION, 100, Y, rng=seed) for seed in study.seeds]
    fits = [regression(panel).fit() for panel in panels]
    ours = study.estimates.query("estimator == 'ols'")
    np.testing.assert_allclose(ours[["lower", "upper"]], [fit.conf_int()[0] for fit in fits])
    row = study.table.loc[("positive", "positive")]
    assert row["mean"] == np.mean([corner(panel) > 0 for panel in panels])
    assert row[["truth", "bias", "rmse", "coverage"]].isna().all()


def test_functions_share_random_numbers_and_cannot_spoil_the_panel():
    def noisy(panel, rng):
        panel += rng.standard_normal(panel.shape)
        return corner(panel)

    study = run({"a": noisy, "b": noisy, "clean": corner, "draw": lambda _, rng: rng.random()})
    values = study.estimates.pivot(index="replication", columns="estimator", values="estimate")
    assert values["a"].equals(values["b"])
    assert (values["a"] != values["clean"]).all()
    assert values["clean"].tolist() == run(corner).estimates["estimate"].tolist()
    assert values["draw"].is_unique
    assert values["draw"][0] != np.random.default_rng(study.seeds[0]).random()


@settings(max_examples=8)
@given(seed=st.integers(0, 2**70), count=st.integers(1, 4))
def test_a_longer_study_starts_with_the_shorter_one(seed, count):
    sequence = np.random.SeedSequence(seed)
    short = run(corner, rng=sequence, replications=count).estimates
    pd.testing.assert_frame_equal(short, run(corner, rng=seed, replications=5).estimates[:count])
    assert sequence.n_children_spawned == 0


def test_batches_keep_each_replication_with_its_seed():
    study = run([corner, spdereg.LogLinearRV], replications=50)
    panels = [simulate(EQUATION, 100, Y, rng=seed) for seed in study.seeds]
    kappas = [spdereg.LogLinearRV(panel).fit(check=False).kappa for panel in panels]
    expected = [*map(corner, panels), *kappas]
    np.testing.assert_allclose(study.estimates["estimate"][:100], expected, rtol=1e-12)


def test_a_generator_moves_on():
    rng = np.random.default_rng(1)
    first, second = (run(corner, rng=rng).estimates for _ in range(2))
    assert not first.equals(second)
    assert first.equals(run(corner, rng=np.random.default_rng(1)).estimates)


def test_failures_are_counted_and_shown():
    def fragile(panel):
        if corner(panel) > 0:
            raise ValueError("<b>too high</b>")
        return {"a": corner(panel), "b": np.nan if corner(panel) < -1 else 1}

    with pytest.warns(SPDERegWarning, match="fragile failed in .* of 30 replications"):
        study = run([fragile, corner], replications=30)
    values = study.estimates.query("estimator == 'corner'")["estimate"].to_numpy()
    high, low = values > 0, values < -1
    assert high.any() and low.any()
    assert study.table["failures"].tolist() == [high.sum(), high.sum() + low.sum(), 0]
    assert study.table["mean"].iloc[0] == pytest.approx(values[~high].mean())
    assert len(study.estimates) == 90
    assert study.failures.set_index("replication")["message"].to_dict() == {
        **dict.fromkeys(np.flatnonzero(high), "ValueError: <b>too high</b>"),
        **dict.fromkeys(np.flatnonzero(low), "No finite estimate of b."),
    }
    assert f"fragile failed in {high.sum() + low.sum()} of 30" in repr(study)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(study)).table, study.table)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "NoneType"),
        ("1.5", "a str"),
        (np.ones(2), "ndarray"),
        ({"a": 1j}, "complex"),
        ({}, "No finite estimate"),
        (pd.Series([1, 2], ["a", "a"]), "a Series"),
    ],
)
def test_an_estimator_that_always_fails_keeps_its_row(returned, message):
    with pytest.warns(SPDERegWarning, match=f"failed in 4 of 4.*{message}"):
        study = run({"<i>": lambda panel: returned})
    assert study.table["failures"].tolist() == [4]
    assert "<i>" not in study._repr_html_()


def test_our_warnings_are_collected_whatever_the_filters():
    def anxious(panel):
        if corner(panel) > 0:
            simulate(EQUATION, 5, Y, method="truncation", K=5)
        return corner(panel)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        study = run([anxious, corner], replications=12)
    high = np.flatnonzero(study.estimates["estimate"][:12] > 0)
    assert 0 < len(high) < 12
    assert study.table["warned"].tolist() == [len(high) / 12, 0]
    assert study.warnings["replication"].tolist() == high.tolist()
    assert study.warnings["message"].str.startswith("Truncation").all()


def test_other_warnings_pass_through_untouched_filters():
    seen = []

    def anxious(panel):
        seen.append((warnings.filters[:], warnings.showwarning))
        warnings.warn("foreign", RuntimeWarning, stacklevel=1)
        return corner(panel)

    with pytest.warns(RuntimeWarning, match="foreign"):
        before = warnings.filters[:], warnings.showwarning
        study = run(anxious)
    assert seen == [before] * 4
    assert study.warnings.empty


def test_the_simulation_warns_once():
    with pytest.warns(SPDERegWarning, match="Truncation") as record:
        study = run(corner, method="truncation", K=5)
    assert len(record) == 1
    assert study.warnings.empty


def test_a_misspelt_truth_is_named():
    with pytest.warns(SPDERegWarning, match="truth names kapa"):
        run(corner, truth={"kapa": 1, "corner": 0})


def test_the_progress_bar(capsys):
    run(corner)
    assert capsys.readouterr().err == ""
    run(corner, progress=True)
    assert "/4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("estimators", "options", "message"),
    [
        ([], {}, "one or more"),
        ("LogLinearRV", {}, "model class"),
        ([corner, corner], {}, "name of its own"),
        (corner, {"cov_type": "HAC"}, "no argument 'cov_type'"),
        (corner, {"replications": 0}, "replications"),
        (corner, {"alpha": 95}, "alpha"),
        (corner, {"n_jobs": 0}, "n_jobs"),
        (corner, {"n_jobs": 1.5}, "n_jobs"),
        (corner, {"truth": {"corner": "0"}}, "finite number"),
        (corner, {"positions": [2]}, "outside the domain"),
        (corner, {"spde": None}, "spdereg.SPDE"),
    ],
)
def test_bad_arguments_are_refused(estimators, options, message):
    with pytest.raises(InputError, match=message):
        run(estimators, **options)


def test_the_measures_by_hand():
    nan = np.nan
    numbers = np.array([[1, 1, 0, 2], [2, 1, 1.5, 3], [3, 4, -9, 1], [6, nan, nan, nan]])
    found = performance(numbers, np.ones(4))
    expected = {"mean": 3, "bias": 2, "sd": np.sqrt(14 / 3), "rmse": np.sqrt(7.5), "mean_bse": 2}
    expected |= {"bias_mcse": np.sqrt(14 / 12), "coverage": 0.5, "coverage_mcse": 0.25}
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_monte_carlo_errors_are_the_spread_over_studies_of_skewed_estimates():
    draws = np.random.default_rng(0).gamma(4, size=(300, 1000))
    studies = [
        performance(np.column_stack([x, x, x - 2, x + 2]), np.full(1000, 3.0)) for x in draws
    ]
    studies = pd.DataFrame(studies)
    for name in ("bias", "sd", "rmse", "coverage"):
        ratio = studies[f"{name}_mcse"].mean() / studies[name].std()
        assert abs(ratio - 1) < 3.5 / np.sqrt(2 * 300), name


@pytest.fixture(scope="module")
def study():
    pytest.importorskip("matplotlib")
    estimators = {"_$^$": spdereg.LogLinearRV, "kappa": corner, "flat": lambda _: {"kappa": 1}}
    return run(estimators, replications=20)


def test_the_density_is_gaussian_with_silvermans_bandwidth(study):
    ax = study.plot_density("kappa", scale=3, variances={"kappa": 4})
    rows = study.estimates.query("parameter == 'kappa'")[:20]
    errors = 3 * (rows["estimate"].to_numpy() - 4)
    sd = errors.std(ddof=1)
    kernel = stats.gaussian_kde(errors, 0.9 * min(sd, stats.iqr(errors) / 1.34) / sd * 20**-0.2)
    density, normal, _, limit, spike = (np.array(line.get_data()) for line in ax.lines)
    np.testing.assert_allclose(density[1], kernel(density[0]), atol=1e-12)
    np.testing.assert_allclose(normal[1], stats.norm.pdf(normal[0], scale=3 * rows["bse"].iloc[0]))
    np.testing.assert_allclose(limit[1], stats.norm.pdf(limit[0], scale=2))
    assert spike[0].tolist() == [-9, -9]
    assert study.table.loc[("flat", "kappa"), "sd"] == 0
    assert len(ax.get_legend().get_texts()) == 3
    ax.figure.canvas.draw()


def test_the_qq_plot_standardizes_each_error(study):
    ax = study.plot_qq("kappa")
    rows = study.estimates.query("parameter == 'kappa'")
    own, plain = rows[:20], rows[20:40]["estimate"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), stats.norm.ppf(np.arange(1, 40, 2) / 40))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.sort((own["estimate"] - 4) / own["bse"]))
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.sort(plain - 4) / plain.std())
    assert ax.get_legend().get_texts()[2].get_text() == "flat (0 of 20)"


def test_plots_name_what_they_cannot_find(study):
    with pytest.raises(InputError, match="It has 'kappa', 'sigma0_sq'"):
        study.plot_qq("theta")
    with pytest.raises(InputError, match="variances may name only"):
        study.plot_density("kappa", variances={"other": 1})
    with pytest.raises(InputError, match="two finite estimates"):
        run(corner, replications=1).plot_density("corner")
