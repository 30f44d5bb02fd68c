"""Slips that the equation fits as well as the truth must not pass without a word."""

import pickle
import re

import numpy as np
import pytest

import spdereg
from spdereg import InputError, ProfileEstimator, SPDERegWarning


def fit(panel, check=True, **options):
    options = {"time_unit": "D", "position_unit": "m"} | options
    return ProfileEstimator(panel, **options).fit("time", check=check)


def text(res):
    return " ".join(str(res.summary()).split())


@pytest.mark.parametrize("unit", ["m", None])
@pytest.mark.parametrize("surface", [0, 0.05, -1])
def test_negative_heights_are_refused(waves, surface, unit):
    with pytest.raises(InputError, match=r"look like heights.*Change their signs.*positions="):
        fit(waves(rows=120).rename(columns=lambda z: surface - z), position_unit=unit)


@pytest.mark.parametrize(("top", "unit"), [(-0.05, "m"), (1, None), (-0.3, "m"), (-0.3, None)])
def test_depths_may_be_negative_or_start_anywhere(waves, top, unit):
    res = fit(waves(rows=120).rename(columns=lambda z: top + z), position_unit=unit)
    assert res.flux(4.18e6).params["flux"] == pytest.approx(-0.05, abs=0.003)


@pytest.mark.parametrize("surface", [0.3, 312])
def test_heights_above_a_datum_give_no_flow(waves, surface):
    heights = waves(rows=120, depths=(0, 0.05, 0.1, 0.3)).rename(columns=lambda z: surface - z)
    with pytest.warns(SPDERegWarning, match=r"heights.*positions=.*NaN\): theta1, kappa"):
        res = fit(heights)
    for found in (res, spdereg.from_json(res.to_json())):
        np.testing.assert_allclose(found.params, [0.04, np.nan], rtol=0.01)
        layers = found.layers()
        np.testing.assert_allclose(layers["theta2"], 0.04, rtol=0.05)
        assert found.flux(3e6).params.isna().all() and layers["theta1"].isna().all()


def test_unitless_positions_may_be_driven_from_either_end(waves):
    res = fit(waves(rows=120).rename(columns=lambda z: 1 - z), position_unit=None)
    assert res.params["theta1"] == pytest.approx(-0.05, abs=0.003)
    assert "towards greater positions" in text(res)
    for found in (res, spdereg.from_json(res.to_json())):
        with pytest.raises(InputError, match="wrong sign"):
            found.flux(3e6)


@pytest.mark.parametrize(("scale", "unit", "found"), [(100, "m", "0.0046"), (1, "cm", "4.6e-11")])
def test_a_diffusivity_that_no_ground_has(waves, scale, unit, found):
    panel = waves(rows=120).rename(columns=lambda z: scale * z)
    with pytest.warns(SPDERegWarning, match=f"not {found}.*position_unit=.*check=False"):
        assert fit(panel, position_unit=unit).params.isna().all()
    unchecked = fit(panel, False, position_unit=unit)
    assert unchecked.params["theta2"] / 86400 == pytest.approx(float(found), rel=0.02)


def test_a_step_that_contradicts_the_dates(waves):
    with pytest.raises(
        InputError, match=r"step of 3600 s, which is not 1 in the unit day\. Leave out dt="
    ):
        fit(waves(rows=120), dt=1)
    per_row = fit(waves(rows=120), dt=1, time_unit=None)
    assert per_row.params["theta2"] == pytest.approx(0.04 / 24, rel=0.01)
    assert "in which a row takes 1." in text(per_row)
    res = fit(waves(rows=120), dt=0.125, clock="rows")
    assert res.params["theta2"] == pytest.approx(0.04 / 3, rel=0.01)
    undated = fit(waves(rows=120).reset_index(drop=True), dt=1 / 24)
    for found in (res, undated, pickle.loads(pickle.dumps(undated.model)).fit()):
        assert f"m^2/day ({found.params['theta2'] / 86400:.4g} m^2/s)" in text(found)


def test_gaps_do_not_stretch_the_step_of_a_clock_of_rows(waves):
    panel = waves(rows=240)
    with pytest.raises(InputError, match=r"Gaps make up 10% .* after 2024-06-05 03:00"):
        fit(panel.drop(panel.index[100:124]), clock="rows")
    late = np.random.default_rng(0).integers(0, 40, 240) * np.timedelta64(1, "m")
    res = fit(panel.set_axis(panel.index + late), clock="rows")
    assert res.params["theta2"] == pytest.approx(0.04, rel=0.01)


@pytest.mark.parametrize(
    ("fixed", "truth"), [({"theta2": 0.05}, 0.04), ({"theta2": 0.033}, 0.04), ({"theta1": 0}, 0.05)]
)
def test_a_held_value_that_the_data_reject(waves, fixed, truth):
    with pytest.warns(SPDERegWarning, match="biased. The data reject the given"):
        res = fit(waves(rows=240), True, fixed=fixed)
    row = res.diagnostics().to_frame().loc["the held parameter, left free"]
    assert row["value"] == pytest.approx(truth, rel=0.05)


@pytest.mark.parametrize("code", [85, -127, 6999, -9999, 9.96921e36])
def test_a_loggers_code_in_several_rows_is_named(waves, code):
    panel = waves(rows=120)
    panel.iloc[50:56, 0] = code
    named = re.escape(f"missing values: {code:.7g} in column 0 at 2024-06-03 02:00")
    with pytest.raises(InputError, match=named):
        fit(panel)
    with pytest.warns(SPDERegWarning, match=named):
        assert fit(panel, check=False).params.isna().all()


def test_a_climate_calendar_is_drawn_in_years(waves):
    pytest.importorskip("matplotlib")
    hours = pytest.importorskip("cftime").num2date(range(120), "hours since 2000-01-01", "360_day")
    res = fit(waves(rows=120).set_axis(hours, axis=0))
    years = 2000 + np.arange(120) / 24 / 360
    np.testing.assert_allclose(res.plot().lines[0].get_xdata(), years, rtol=1e-12)
    assert res.plot(kind="residuals").get_xlim() == pytest.approx(years[[0, -1]], abs=1e-3)
