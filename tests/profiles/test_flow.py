"""The numbers of FlowEstimator, against a finite-difference solution and other people's records."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import spdereg
from spdereg import FlowEstimator, InputError, SPDERegWarning

THETA2, ROWS = 0.04, 192
DAYS = np.arange(ROWS) / 24
STORM = 0.1 - 0.6 * np.exp(-((DAYS - 4) ** 2))
DEPTHS = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.3])


def bed(theta1, depths=DEPTHS, theta2=THETA2):
    """Hourly readings with noise and offsets, by Crank–Nicolson after four days of spin-up."""
    rng, z, substeps, spin_up = np.random.default_rng(0), np.linspace(0, 0.6, 121), 4, 96
    days = np.arange(-spin_up * substeps, ROWS * substeps) / (24 * substeps)
    top = 16 + (3 + np.sin(days)) * np.sin(2 * np.pi * days) + np.cos(1.7 * days)
    half, state, rows = (days[1] - days[0]) / 2, np.linspace(top[0], 11, len(z)), []
    diffusion = half * np.broadcast_to(theta2, len(z) - 1) / z[1] ** 2
    drifts = half * np.interp(days - half, DAYS, theta1 + 0 * DAYS) / (2 * z[1])
    for water, drift in zip(top, drifts, strict=True):
        above, below = diffusion[:-1] - drift, diffusion[1:] + drift
        known = above * state[:-2] + (1 - above - below) * state[1:-1] + below * state[2:]
        known[[0, -1]] += above[0] * water, below[-1] * 11
        bands = [-np.roll(below, 1), 1 + above + below, -np.roll(above, -1)]
        state = np.concatenate([[water], linalg.solve_banded((1, 1), bands, known), [11]])
        rows.append(np.interp(depths, z, state))
    values = np.array(rows)[spin_up * substeps :: substeps]
    values += rng.normal(0, 0.02, values.shape) + rng.normal(0, 0.1, len(depths))
    return pd.DataFrame(values, pd.date_range("2024-06-01", periods=ROWS, freq="h"), depths)


def fit(panel, **options):
    return FlowEstimator(panel, time_unit="D", position_unit="m", **options).fit()


def assert_follows(res, truth=STORM):
    """Within a twentieth of the storm's size, and within the band."""
    flow = res.flow().assign(truth=truth).dropna()
    assert np.sqrt(np.mean((flow["theta1"] - flow["truth"]) ** 2)) < 0.03
    assert flow["truth"].between(flow["theta1_lower"], flow["theta1_upper"]).all()


def changes(res):
    flow = res.flow()
    return (flow["theta1"] - res.params["theta1"]).abs() / flow["change_se"]


@pytest.fixture(scope="module")
def storm():
    return bed(STORM)


def test_a_storm_is_followed_with_a_sensor_misplaced(storm):
    res = fit(storm.rename(columns={0.1: 0.103}))
    assert_follows(res)
    assert res.params["theta2"] == pytest.approx(THETA2, rel=0.03)
    assert changes(res).iloc[STORM.argmin()] > 10
    assert res.resid.std().between(0.01, 0.025).all()


def test_layers_pass_for_no_change_and_stay_in_the_band():
    res = fit(bed(0.05, theta2=np.repeat([0.03, 0.06], [25, 95])))
    assert (changes(res) > 1.96).mean() <= 0.1
    assert (res.flow()["theta1_lower"] < 0.05).all()


def test_three_sensors_with_an_outage(storm):
    panel = storm[[0, 0.1, 0.2]].copy()
    panel.iloc[20:40, 0] = np.nan
    res = fit(panel, fixed={"theta2": THETA2})
    assert res.flow()["theta1"].isna().tolist() == panel[0].isna().tolist()
    assert_follows(res)


def test_other_sensors_bridge_holes_and_a_boundary_that_is_out(storm):
    panel = storm.mask(np.random.default_rng(1).random(storm.shape) < 0.03)
    panel.iloc[80:110, 0] = np.nan
    res = fit(panel.drop(panel.index[150:160]))
    assert res.flow().notna().all(axis=None)
    assert_follows(res, np.delete(STORM, slice(150, 160)))


def test_a_dense_string_is_binned_without_its_faulty_depth():
    panel = bed(STORM, np.arange(61) / 200)
    panel.iloc[100:, 20] += 3
    res = fit(panel)
    assert_follows(res)
    assert "neighbours: 0.1" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("sensor", [0, 2])
def test_a_drifting_sensor_is_named_and_left_out(storm, sensor):
    panel = storm.copy()
    panel.iloc[:, sensor] += np.linspace(0, 1.5, ROWS)
    with pytest.warns(SPDERegWarning, match=f"sensor {DEPTHS[sensor]:g}.* is left out"):
        assert_follows(fit(panel))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda panel: panel.rename(columns={0: 0.05, 0.05: 0}), "swapped"),
        (lambda panel: panel.rename(columns={0.1: 0.15, 0.15: 0.1}), "0.1 and 0.15 .* swapped"),
        (lambda panel: panel.mask(np.outer(DAYS > 5, DEPTHS == 0.05), 14.5), "stuck"),
        (lambda panel: panel + 0.4 * np.outer(DAYS > 3, DEPTHS == 0.2), "0.2 jumps at"),
        (lambda panel: panel.set_axis(DEPTHS * 100, axis=1), "position_unit"),
        (lambda panel: panel.set_axis(0.3 - DEPTHS, axis=1), "heights"),
        (lambda panel: bed(2 + 0.5 * np.sin(DAYS)), "Give theta2"),
    ],
)
def test_what_cannot_be_known_is_withheld(storm, spoil, words):
    with pytest.warns(SPDERegWarning, match=words):
        res = fit(spoil(storm))
    assert res.flow().isna().all(axis=None)


@pytest.fixture(scope="module")
def steady():
    return bed(0.05)[[0, 0.1, 0.2]]


@pytest.mark.parametrize(("drift", "gain"), [(0.3, 1), (0, 1.03)])
def test_among_three_sensors_a_miscalibration_is_no_change(steady, drift, gain):
    panel = steady.copy()
    panel[0] = gain * panel[0] + np.linspace(0, drift, ROWS)
    assert (changes(fit(panel, fixed={"theta2": THETA2})) > 1.96).mean() <= 0.1


def test_a_wrong_theta2_is_rejected(storm):
    with pytest.warns(SPDERegWarning, match="reject the given theta2"):
        fit(storm.iloc[:, :4], fixed={"theta2": 2 * THETA2})


@pytest.mark.parametrize(
    "options",
    [{"fixed": {"theta1": 0}}, {"offset_sd": -1}, {"position_sd": 3}, {"conductivity_sd": np.nan}],
)
def test_bad_options_are_named(storm, options):
    with pytest.raises(InputError, match=next(iter(options))):
        FlowEstimator(storm, **options)


@pytest.fixture(scope="module")
def flow(storm):
    return fit(storm).flow()


@settings(max_examples=2, deadline=None, derandomize=True)
@given(st.floats(0.5, 3), st.floats(1, 30))
def test_the_flow_scales_with_depth_and_ignores_the_zero_of_temperature(storm, flow, factor, shift):
    moved = (storm + shift).set_axis(DEPTHS * factor + 1, axis=1)
    pd.testing.assert_frame_equal(fit(moved).flow(), factor * flow, atol=1e-4)


def test_the_tide_of_an_independent_solver(outside_data):
    panel = pd.read_csv(outside_data / "flow/tide.csv", index_col=0, parse_dates=True)
    truth, res = panel.pop("flux"), fit(panel)
    assert np.sqrt(np.mean((res.flux(3e6)["flux"] - truth)[96:-96] ** 2)) <= 0.025
    assert res.params["theta2"] == pytest.approx(0.0432, rel=0.02)
    assert changes(res).max() >= 3


def test_upwelling_needs_theta2(outside_data):
    panel = pd.read_csv(outside_data / "flow/upwelling.csv", index_col=0, parse_dates=True)
    truth = panel.pop("flux")
    with pytest.warns(SPDERegWarning, match="Give theta2"):
        fit(panel)
    res = fit(panel, fixed={"theta2": 2.9 / 2.65e6 * 86400}, offset_sd=0, position_sd=0)
    assert np.sqrt(np.mean((res.flux(2.65e6)["flux"] - truth)[48:-48] ** 2)) <= 0.02


def test_the_band_of_a_real_bed_holds_the_constant_fit(outside_data):
    panel = spdereg.read_panel(outside_data / "profiles/molonari_point34.csv").loc[:"2016-07-10"]
    flow = FlowEstimator(panel, time_unit="D", position_unit="cm").fit().flow()
    assert ((flow["theta1_lower"] < 0.016) & (flow["theta1_upper"] > 0.016)).mean() >= 0.95
