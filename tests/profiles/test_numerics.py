"""The profile's numerics against closed forms and finite differences."""

import numpy as np
import pytest

from spdereg.profiles.calibration import (
    Calibration,
    LinearTerms,
    by_position,
    calibrate,
    satterthwaite,
)
from spdereg.profiles.checks import amplitude_and_phase
from spdereg.profiles.equation import SensorString, response


def string_of(panel):
    return SensorString(panel.to_numpy().T.copy(), panel.columns.to_numpy(float))


@pytest.mark.parametrize(
    ("top", "factor"), [(1.0, 0.250002 - 0.309895j), (0.0, -0.007259 - 0.201540j)]
)
def test_the_transfer_functions(top, factor):
    omega, z = np.array([2 * np.pi]), np.array([0.1 / 0.3])
    found = response(omega, top, 1 - top, z, 0.04 / 0.3**2, 0.05 / 0.04 * 0.3)
    assert found.item() == pytest.approx(factor, abs=1e-6)


@pytest.mark.parametrize("peclet", [-100, -3, 0, 7, 100])
def test_the_steady_state_and_extreme_frequencies(peclet):
    z = np.array([0.01, 0.4, 0.99])
    found = response(np.array([0, np.pi]), 0.0, 1.0, z, 1e-12, peclet, True)
    steady = np.expm1(-peclet * z) / np.expm1(-peclet) if peclet else z
    np.testing.assert_allclose(found[0, :, 0], steady, atol=1e-8)
    assert np.abs(found[:, :, 1]).max() < 1e-100


@pytest.mark.parametrize("theta1", [-0.01, 0.004])
def test_the_score_is_the_gradient_of_the_sum_of_squares(waves, theta1):
    panel = waves(rows=200)
    panel.iloc[90:100, 0] = panel.iloc[5:20, 2] = np.nan
    string, point, free = string_of(panel), np.array([-6.8, theta1]), np.ones(2, bool)
    slopes = [
        (
            Calibration(string, point - h, free).squares
            - Calibration(string, point + h, free).squares
        )
        / (4 * h.sum())
        for h in np.diag([1e-5, 1e-8])
    ]
    fit = Calibration(string, point, free)
    np.testing.assert_allclose(fit.score, slopes, 1e-3)


def test_the_linear_terms_of_several_runs_are_those_of_plain_least_squares(waves):
    panel = waves(depths=np.linspace(0, 0.3, 14), rows=120, noise=0.1)
    panel.iloc[30:40, 0] = panel.iloc[90:95, -1] = panel.iloc[38:45, 2] = np.nan
    string, theta2, kappa = string_of(panel), 1e-4, 2.0
    z, time = panel.columns.to_numpy()[1:-1, None], np.arange(120)
    terms = [sensor[:, None] * np.ones(120) for sensor in np.eye(12)]
    for start, stop in ((0, 30), (40, 90), (95, 120)):
        for wave in np.pi * np.arange(1, 7) / 0.3:
            decay = np.exp(-theta2 * (kappa**2 / 4 + wave**2) * np.abs(time - start))
            inside = (time >= start) & (time < stop)
            terms.append(np.sin(wave * z) * np.exp(-kappa * z / 2) * decay * inside)
    design, readings = np.array(terms)[:, string.used].T, string.values[1:-1]
    fitted = design @ np.linalg.lstsq(design, readings[string.used], rcond=None)[0]
    found = LinearTerms(string, np.array([np.log(theta2), kappa * theta2]), string.used)
    left = (readings - found.removed_from(readings))[string.used]
    np.testing.assert_allclose(left, fitted, atol=0.005)


def test_one_step_of_the_jackknife_is_a_refit(waves):
    string = string_of(waves(noise=0.05))
    fit, refits = calibrate(string), []
    for block in string.blocks(12):
        values = string.values.copy()
        values[1:-1, block] = np.nan
        refits.append(calibrate(SensorString(values, string.depths)).point)
    np.testing.assert_allclose(fit.over_time.bse, np.std(refits, axis=0) * 11**0.5, rtol=0.1)


def test_the_effect_of_a_misplaced_sensor_is_that_of_a_refit(waves):
    string = string_of(waves())
    fit, shift = calibrate(string), 3e-4 * np.array([1, -1, 0.5, 0, 1, -2])
    moved = calibrate(SensorString(string.values, string.depths + shift))
    np.testing.assert_allclose(by_position(fit) @ shift, moved.point - fit.point, rtol=0.05)


def test_satterthwaite():
    df = satterthwaite(np.array([[1.0, 1, 0], [3, 0, 1]]), [11, 5])
    np.testing.assert_allclose(df, [16 / (1 / 11 + 9 / 5), 11, 5])


@pytest.mark.parametrize("theta1", [0.1, -0.3])
def test_amplitude_and_phase(waves, theta1):
    string, days = string_of(waves(theta1=theta1, noise=0)), np.arange(480) / 24
    found = amplitude_and_phase(string.values, days, string.depths, 1.0)
    np.testing.assert_allclose(found, [0.04, theta1], rtol=0.01)
    noise = np.random.default_rng(0).standard_normal(string.values.shape)
    assert amplitude_and_phase(noise, days, string.depths, 1.0) is None
