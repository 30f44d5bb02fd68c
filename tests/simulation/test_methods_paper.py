"""Studies of one's own panels and estimators, their tables, and planned standard errors."""

import pickle
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import spdereg
from spdereg import SPDE, InputError, SPDERegWarning, limits, monte_carlo


def normal_sample(rng):
    mu = rng.uniform(0, 10)
    return rng.normal(mu, 1, (25, 1)), {"mu": mu}


def mean(panel):
    return panel.mean(), 0.2


def run(draw=normal_sample, estimators=mean, **options):
    return monte_carlo(draw, estimators, **{"replications": 20, "rng": 0, **options})


def test_a_varying_truth_and_a_standard_error_as_by_hand():
    study = run(alpha=0.3)
    drawn = [normal_sample(np.random.default_rng(seed)) for seed in study.seeds]
    errors = np.array([panel.mean() - truth["mu"] for panel, truth in drawn])
    row = study.table.loc["mean", "mu"]
    expected = [errors.mean(), errors.std(ddof=1), np.sqrt(np.mean(errors**2)), 0.2]
    np.testing.assert_allclose(row[["bias", "sd", "rmse", "mean_bse"]], expected)
    assert row["coverage"] == np.mean(abs(errors) < 0.2 * stats.norm.ppf(0.85))
    assert study.estimates["truth"].tolist() == [truth["mu"] for _, truth in drawn]


def test_spawned_generators_are_not_the_estimators():
    study = run(lambda rng: rng.spawn(1)[0].random(1), lambda x, rng: x[0] == rng.random())
    assert study.table["mean"].item() == 0


def test_a_class_gets_the_drawn_panel_without_a_domain():
    draw = partial(spdereg.simulate, SPDE(theta1=1), 100, [2.5, 3, 3.5], domain=(2, 4))
    study = run(draw, spdereg.LogLinearRV, truth={"kappa": 1}, replications=2)
    res = spdereg.LogLinearRV(draw(rng=np.random.default_rng(study.seeds[0]))).fit(check=False)
    assert study.estimates["estimate"][0] == pytest.approx(res.params["kappa"])


def test_withheld_errors_are_counted_and_do_not_cover():
    def shy(panel):
        return {"mu": (panel.mean(), np.nan if panel.mean() > 5 else 100), "bare": 1}

    study = run(estimators=shy)
    count = (study.estimates["estimate"] > 5).sum()
    assert 0 < count < 20
    assert study.table["withheld"].tolist() == [count, 0]
    assert study.table["coverage"].iloc[0] == pytest.approx(1 - count / 20)
    assert "withheld" in repr(study)
    assert spdereg.table(study).to_frame().loc["mu: withheld"].item() == str(count)


@pytest.mark.parametrize(
    ("draw", "options", "message"),
    [
        (lambda: 1, {}, "take a generator"),
        (lambda rng: np.random.default_rng().random(3), {}, "One seed gave two"),
        (lambda rng: np.random.default_rng(0).random(3), {}, "the same panel"),
        (lambda rng: (rng.random(3), 1.0), {}, "its truth as in"),
        (normal_sample, {"n": 5, "T": 2}, "leave out n.*T"),
        (SPDE(), {}, "pass n and positions"),
    ],
)
def test_bad_draws_are_refused(draw, options, message):
    with pytest.raises(InputError, match=message):
        run(draw, **options)


def test_an_unnamed_or_negative_standard_error_warns():
    with pytest.warns(SPDERegWarning, match="no true value"):
        run(SPDE(), lambda panel: (1, 1), n=10, positions=[0.5], replications=2)
    with pytest.warns(SPDERegWarning, match="failed in 20 of 20.*negative"):
        run(estimators=lambda panel: (1, -1))


def test_studies_side_by_side():
    with pytest.warns(SPDERegWarning, match="failed"):
        second = run(estimators={"mean": mean, "<b>": lambda panel: 1 / 0}, rng=1)
    studies = {"A & B": run(), "C": pickle.loads(pickle.dumps(second))}
    table = spdereg.table(studies, parameters=["mu"], digits=3)
    for name, study in studies.items():
        row = study.table.loc["mean", "mu"]
        assert table.to_frame().loc["mean, mu: RMSE", name] == f"{row['rmse']:.3f}"
        assert table.to_frame(numeric=True).loc[("mean:mu:bias", "se"), name] == row["bias_mcse"]
    assert table.to_frame().loc["<b>: failed"].tolist() == ["", "20"]
    assert r"A \& B" in table.as_latex()
    assert "<b>" not in table.as_html()
    for options in {"stars": True}, {"parameters": ["kappa"]}:
        with pytest.raises(InputError):
            spdereg.table(studies, **options)


@pytest.mark.parametrize("y", [np.linspace(0.05, 0.95, 40), [0.2, 0.21, 0.23, 0.6, 0.61]])
def test_the_planned_error_is_that_of_the_spatial_fit(y):
    panel = spdereg.simulate(SPDE(theta2=0.5), 200, y, T=2, rng=0)
    res = spdereg.LogLinearRV(panel).fit("spatial", theta2=0.5, check=False)
    assert limits.standard_error(200, y, theta2=0.5, dt=0.01) == pytest.approx(res.bse["kappa"])


def test_the_planned_error_is_the_simulated_one():
    y, count = np.linspace(0.3, 0.7, 20), 400

    def slope(panel):
        return -np.polyfit(y, np.log(np.mean(np.diff(panel, axis=0) ** 2, axis=0)), 1)[0]

    row = run(SPDE(theta1=1), slope, n=400, positions=y, replications=count).table.iloc[0]
    planned = limits.standard_error(400, y, theta2=1, dt=1 / 400)
    assert row["sd"] == pytest.approx(planned, rel=3 / np.sqrt(2 * count))


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(0.01, 100), st.floats(-100, 100))
def test_the_planned_error_follows_the_unit_of_position(scale, shift):
    y = np.array([0.5, 0.1, 0.12, 0.9])
    moved = limits.standard_error(50, scale * y + shift, theta2=scale**2, dt=0.01)
    assert moved * scale == pytest.approx(limits.standard_error(50, y, theta2=1, dt=0.01))


@pytest.mark.parametrize("positions", [40, [0.1, 0.1, 0.2], [0.1, np.nan], [[0, 1], [2, 3]]])
def test_bad_planned_positions_are_refused(positions):
    with pytest.raises(InputError, match="positions"):
        limits.standard_error(100, positions, theta2=1, dt=0.01)
