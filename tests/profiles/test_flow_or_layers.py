"""A conductivity that changes with depth acts as flow does, and the default errors allow for it."""

import pickle

import numpy as np
import pandas as pd
import pytest

import spdereg
from spdereg import ProfileEstimator

THREE, FOUR, SIX = np.array([0.05, 0.1, 0.2]), np.linspace(0.05, 0.2, 4), np.linspace(0.05, 0.3, 6)


def fit(panel, cov_type="both", check=True, **options):
    model = ProfileEstimator(panel, time_unit="D", position_unit="m", **options)
    return model.fit(cov_type, check=check)


def text(res):
    return " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("conductivity", "strings"),
    [
        (lambda z: np.where(z > 0.125, 2, 1), [THREE, FOUR, SIX]),
        (lambda z: np.where(z > 0.1, 0.5, 1), [THREE, FOUR]),
        (lambda z: 0.6 + 2 * z, [SIX]),
    ],
)
def test_layers_without_flow_show_none(bed, conductivity, strings):
    rng = np.random.default_rng(0)
    field = bed.solve(0.04 * conductivity(bed.FACES), 0.0, 240, 1, rng)[0]
    for depths in strings:
        res = fit(bed.record(field, rng, depths))
        assert abs(res.params["theta1"]) > 10 * res.cov_kwds["theta1_se_time"]
        tests = res.pvalues["theta1"], res.test_kappa(0).pvalue, res.flux(3e6).pvalues["flux"]
        assert min(tests) > 0.05 and "no flow is shown" in text(res)
        layers = res.layers().dropna()
        assert len(layers) and (layers["theta1_lower"] * layers["theta1_upper"] < 0).all()
        assert "*" not in spdereg.table(res, stars=True).to_frame().loc["θ₁"].item()


def test_layers_that_fit_the_whole_poorly_are_no_faulty_sensor(bed):
    rng = np.random.default_rng(0)
    field = bed.solve(np.where(bed.FACES > 0.1, 0.02, 0.06), 0.0, 240, 1, rng)[0]
    res = fit(bed.record(field, rng, FOUR))
    lower, upper = res.conf_int().loc["theta2"]
    assert res.diagnostics().to_frame()["value"].iloc[0] < 0.85
    assert lower < 0.02 and upper > 0.06 and res.pvalues["theta1"] > 0.05


def test_the_summary_gives_the_change_of_conductivity_that_would_explain_the_estimate(bed):
    rng = np.random.default_rng(0)
    field = bed.solve(0.04 * 1.3 ** ((bed.FACES - 0.05) / 0.25), 0.0, 240, 1, rng)[0]
    factor = text(fit(bed.record(field, rng, SIX))).split("a conductivity about ")[1].split()[0]
    assert float(factor) == pytest.approx(1.3, abs=0.1)


def test_scour_above_the_top_sensor_shows_no_flow(waves):
    """The top sensor is left in the water, and the others lie 3 cm nearer to it than stated."""
    panel = waves(theta1=0, depths=[0, 0.07, 0.17]).set_axis([0, 0.1, 0.2], axis=1)
    assert fit(panel, "time").tvalues["theta1"] < -20
    assert fit(panel).pvalues["theta1"] > 0.05


@pytest.mark.parametrize("depths", [THREE, FOUR, SIX])
@pytest.mark.parametrize("peclet", [2, -2])
def test_a_true_flow_is_shown(waves, depths, peclet):
    res = fit(waves(theta1=peclet * 0.04 / np.ptp(depths), depths=depths, rows=120))
    assert np.sign(peclet) * res.tvalues["theta1"] > 2.5


@pytest.mark.parametrize(("depths", "sd"), [(THREE, 0.75), (FOUR, 0.5)])
def test_the_size_of_the_allowance(waves, depths, sd):
    panel = waves(depths=depths, rows=120)
    res, uniform = fit(panel), fit(panel, check=False, conductivity_sd=0)
    allowance = sd * res.params["theta2"] / 0.15
    assert res.cov_type == "both" and f"theta1 se, layers: {allowance:.4g}" in text(res)
    added = res.natural.bse**2 - uniform.natural.bse**2
    np.testing.assert_allclose(added, [0, allowance**2, (sd / 0.15) ** 2], atol=1e-12)
    by_name, stated = fit(panel, "time", False), fit(panel, "time", False, conductivity_sd=1)
    assert by_name.bse["theta1"] == res.cov_kwds["theta1_se_time"]
    assert stated.bse["theta1"] == pytest.approx(np.hypot(by_name.bse["theta1"], 2 * allowance))
    assert pickle.loads(pickle.dumps(stated.model)).fit("time", check=False).bse.equals(stated.bse)


@pytest.mark.parametrize("cov_type", ["both", "time"])
def test_with_theta2_held_a_layer_has_the_errors_of_its_three_sensors(waves, cov_type):
    panel = waves(rows=120)
    whole, alone = (fit(p, cov_type, fixed={"theta2": 0.04}) for p in (panel, panel.iloc[:, 1:4]))
    layer = whole.layers().loc[0.1]
    expected = pd.concat([alone.params, alone.bse, alone.conf_int()], axis=1)
    columns = [name + end for name in expected.index for end in ("", "_se", "_lower", "_upper")]
    np.testing.assert_allclose(layer[columns].astype(float), expected.to_numpy().ravel())
