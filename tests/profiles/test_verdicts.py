"""Each check of a profile fails on its fault, and the other estimators recognise a profile."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import spdereg
from spdereg import ProfileEstimator, SPDERegWarning


def withheld(panel, message, cov_type="both", **options):
    """The fit, once it is seen to give no number, and one warning that has this `message`."""
    with pytest.warns(SPDERegWarning, match=message) as caught:
        res = ProfileEstimator(panel, time_unit="D", **options).fit(cov_type)
    assert len(caught) == 1 and res.natural.conf_int().isna().all().all()
    assert spdereg.table(res).to_frame().loc["Verdict"].item() == "withheld"
    return res


def allowed_for(panel, check, theta2=0.04):
    """The default fit, once it is seen to fail this `check` and to cover `theta2`."""
    res = ProfileEstimator(panel, time_unit="D").fit()
    lower, upper = res.conf_int().loc["theta2"]
    assert check in failed(res) and 0 < lower < theta2 < upper
    assert "their errors allow for this" in str(res.summary())
    return res


def assert_time_alone_warns(res):
    with pytest.warns(SPDERegWarning, match="reject the standard errors over time alone"):
        by_name = res.model.fit("time")
    assert by_name.params.equals(res.params) and by_name.bse.notna().all()
    verdicts = spdereg.table([res, by_name]).to_frame().loc["Verdict"]
    assert verdicts.tolist() == ["rejected", "doubtful"]


def failed(res):
    return set(res.diagnostics().to_frame().query("status == 'fails'").index)


@pytest.mark.parametrize(("theta2", "m", "seed"), [(1, 11, 0), (0.01, 3, 1), (0.01, 5, 2)])
def test_the_papers_model_is_withheld(theta2, m, seed):
    spde = spdereg.SPDE(theta1=theta2, theta2=theta2)
    panel = spdereg.simulate(spde, 500, np.linspace(0.05, 0.95, m), rng=seed)
    with pytest.warns(SPDERegWarning, match=r"straight line.*Withheld"):
        res = ProfileEstimator(panel).fit(check=False)
    # JSON holds the layers, which are slow to search for among many sensors.
    for found in (res, spdereg.from_json(res.to_json())) if m == 3 else (res,):
        assert found.natural.conf_int().isna().all().all() and np.isnan(found.test_kappa(0).pvalue)
        assert "withheld" in str(found.summary())
    assert res.flux(3e6).params.isna().all()
    with pytest.raises(NotImplementedError, match="withheld"):
        res.interpolate(0.5)


@pytest.mark.parametrize(
    ("theta2", "message"), [(1e4, "straight line"), (1e-5, "identified|limit")]
)
def test_too_fast_or_too_slow_a_medium_is_withheld(waves, theta2, message):
    withheld(waves(theta2, 0), message, "time")


def test_a_fixed_value_in_the_wrong_unit_is_withheld(waves):
    withheld(waves(rows=120), "fixed= is in the units", fixed={"theta2": 4.6e-7})


def test_noise_is_ordinary_until_it_drowns_the_signal(waves):
    res = ProfileEstimator(waves(depths=[0, 0.03, 0.06], noise=0.04), time_unit="D").fit()
    assert res.diagnostics().to_frame()["value"].iloc[0] < 0.95 and res.diagnostics().ok
    assert (res.params - [0.04, 0.05]).abs().lt(res.bse).all()
    weak = withheld(waves(depths=[0, 1.2, 1.5], noise=0.05, rows=960), "average the rows")
    assert "share of own variation explained" in failed(weak)


def test_layers_that_differ_and_one_that_the_signal_does_not_reach(waves):
    panel = waves(theta1=0, depths=[0, 0.05, 0.1, 0.15, 0.2, 3, 6], rows=240)
    # Depths stretched by 1.5 below 0.1 are a medium there with 2.25 times the diffusivity.
    panel.columns = [0, 0.05, 0.1, 0.175, 0.25, 4.45, 8.95]
    res = allowed_for(panel, "theta2 across layers", 0.05)
    layers = res.layers()
    np.testing.assert_allclose(layers["theta2"].iloc[[0, 2]], [0.04, 0.09], rtol=0.03)
    assert not layers["identified"].iloc[-1] and np.isnan(layers["theta2"].iloc[-1])
    misplaced = waves(rows=240).set_axis([0, 0.05, 0.115, 0.15, 0.2, 0.3], axis=1)
    res = allowed_for(misplaced, "theta1 across layers")
    assert "0.115" in str(res.summary())
    assert_time_alone_warns(res)


def test_a_diffusivity_that_changes(waves):
    panel = pd.concat([waves(0.04).iloc[:240], waves(0.06).iloc[240:]])
    res = allowed_for(panel, "theta2 over time", 0.05)
    assert res.cov_kwds["theta2_se_misfit"] > 0
    assert_time_alone_warns(res)


def test_a_flow_that_changes_is_allowed_for_until_the_equation_no_longer_holds(bed):
    rng, swing = np.random.default_rng(0), np.repeat([1, -1], 192)
    mild, strong = (
        bed.record(bed.solve(0.04, size * swing, 384, 1, rng)[0], rng) for size in (0.06, 0.15)
    )
    assert "FlowEstimator" in str(allowed_for(mild, "theta1 over time").summary())
    assert ProfileEstimator(mild, conductivity_sd=0).fit().pvalues["theta1"] > 0.05
    withheld(strong, "worst from 2024-06-0[45].*FlowEstimator")
    with pytest.warns(SPDERegWarning, match="reject the standard errors"):
        assert ProfileEstimator(strong).fit("time").bse.notna().all()


@pytest.mark.parametrize("column", [0, 2])
def test_a_sensor_that_stands_out(waves, column):
    panel = waves(rows=240)
    panel.iloc[:, column] *= 1.15
    res = allowed_for(panel, "residual without the worst sensor")
    assert f"sensor {panel.columns[column]:g} stands out" in str(res.diagnostics())
    panel.iloc[:, column] += 1.2 * np.sin(np.arange(240) / 7)
    withheld(panel, f"sensor {panel.columns[column]:g} (stands out|spoils)", "time")


def test_a_diffusivity_that_rests_on_one_sensor_has_a_wide_and_positive_interval(waves):
    res = allowed_for(waves(depths=[0, 0.05, 6, 9]), "log theta2, margin over sensors")
    assert res.bse["theta2"] > res.params["theta2"] / 2


def test_a_daily_wave_that_disagrees(waves):
    panel, slow = waves(), waves(0.015)
    daily = [x - x.rolling(24, center=True).mean() for x in (panel, slow)]
    allowed_for((panel - daily[0] + 0.1 * daily[1]).dropna(), "theta2 by amplitude and phase")


@pytest.mark.parametrize(("column", "cov_type"), [(0, "both"), (2, "time")])
def test_spikes_and_stuck_sensors(waves, column, cov_type):
    panel = waves(rows=264, depths=(0, 0.05, 0.15, 0.3))
    name = f"{panel.columns[column]:g}"
    panel.iloc[100, column] += 15
    res = withheld(panel, f"spikes at 2024-06-05 04:00 .in {name}", cov_type)
    assert res.diagnostics().spikes["time"].tolist() == [panel.index[100]]
    panel.iloc[100:200, column] = panel.iloc[99, column]
    withheld(panel, f"stuck: {name} reads .* for 101 rows from 2024-06-05 03:00", cov_type)
    panel.iloc[:, column] = 4.0
    withheld(panel, f"{name} reads 4 throughout", cov_type)


def test_faulty_readings_withhold_the_layers_of_a_uniform_fit(waves):
    panel = waves(rows=120, depths=(0, 0.05, 0.1, 0.2))
    panel.iloc[60, -1] += 15  # The upper layer does not hold this sensor.
    layers = withheld(panel, "spikes", "time").layers()
    assert layers["theta2"].isna().all() and not layers["identified"].any()


def in_fahrenheit(panel):
    return pd.concat([panel.iloc[:100] * 1.8 + 32, panel.iloc[100:]])


def in_air(panel):
    air = 28 + np.sin(np.arange(12)[:, None] / 4) + 0 * panel.iloc[:12]
    return pd.concat([air, panel.iloc[12:]])


def swapped(panel):
    return panel.rename(columns={0.05: 0.1, 0.1: 0.05})


def falling_dry(panel):
    hours = np.arange(len(panel))
    low_tide = np.sin(2 * np.pi * hours / 12.42) > 0.6
    panel[0.0] = panel[0.0].mask(low_tide, 17 + 7 * np.sin(2 * np.pi * (hours - 9) / 24))
    return panel


def wrapping_round(panel):
    return (panel - 11.5) % 256


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (in_fahrenheit, "jump by up to .* at 2024-06-05 04:00"),
        (in_air, "jump by up to .* at 2024-06-01 12:00"),
        (swapped, "0.05 and 0.1 seem to be swapped"),
        (falling_dry, "sensor 0 spoils the fit"),
        (wrapping_round, r"(readings of 0, .* jump by up to 256|spikes) at 2024-06"),
    ],
)
def test_a_fault_is_named_by_its_sensor_or_its_time(waves, fault, message):
    res = withheld(fault(waves(rows=240)), message)
    assert "mixing" not in str(res.summary())


@cache
def frozen_ground(latent_heat):
    """Three years of daily readings by the enthalpy method, with θ2 = 0.1 m²/day."""
    rng, enthalpy, rows = np.random.default_rng(0), np.full(41, -0.5), []
    for day in range(1300):
        air = 7 * np.sin(2 * np.pi * day / 365.25) - 1 + rng.standard_normal()
        for _ in range(2):
            celsius = np.minimum(enthalpy, 0) + np.maximum(enthalpy - latent_heat, 0)
            celsius[0] = air
            enthalpy[1:-1] += 0.1 * 0.5 / 0.4**2 * np.diff(celsius, 2)
        rows.append(celsius[2:16:2] + 0.02 * rng.standard_normal(7))
    days = pd.date_range("2002", periods=1100)
    return pd.DataFrame(rows[200:], days, np.arange(1, 8) * 8 / 10)


@pytest.mark.parametrize(("zero", "cov_type"), [(0, "both"), (273.15, "time")])
def test_freezing_is_named_and_frost_in_dry_ground_is_not(zero, cov_type):
    res = withheld(frozen_ground(4) + zero, "freezing or thawing.* at 0.8, 1.6", cov_type)
    assert res.flux(3e6).params.isna().all()
    dry = ProfileEstimator(frozen_ground(0) + zero, time_unit="D").fit(cov_type)
    assert dry.params["theta2"] == pytest.approx(0.1, rel=0.02)


def test_maturities_are_not_called_sensors(waves):
    curve = waves(rows=120).set_axis(["1Y", "2Y", "3Y", "4Y", "5Y", "7Y"], axis=1)
    res = withheld(curve, "maturities.*LogLinearRV")
    assert "sensor" not in f"{res.summary()} {res.diagnostics()}".lower()


@pytest.mark.parametrize("model", [spdereg.WhittleEstimator, spdereg.DoubleIncrementEstimator])
def test_the_other_estimators_withhold_and_point_here(waves, model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model(waves(theta1=0), time_unit="D").fit()
    said = " ".join(str(warning.message) for warning in caught)
    assert res.params[["theta1", "theta2", "sigma_sq"]].isna().all()
    for words in (said, str(res.summary())):
        assert "ProfileEstimator" in words
    assert "thin " not in f"{said} {res.summary()} {res.diagnostics()}".lower()


def test_the_slope_of_volatility_stays_and_the_papers_model_is_no_profile(waves, draw):
    with pytest.warns(SPDERegWarning, match="ProfileEstimator"):
        res = spdereg.LogLinearRV(waves(noise=0.1)).fit("HAC")
    assert res.kappa > 0
    noise = np.random.default_rng(0).standard_normal((1001, 11))
    for panel in (draw(), draw() + noise, draw().cumsum(), draw().rolling(10).mean().dropna()):
        checks = spdereg.LogLinearRV(panel).fit(check=False).diagnostics()
        assert "ProfileEstimator" not in str(checks)
