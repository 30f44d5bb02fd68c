"""Published records, against the values of an independent implementation."""

import warnings

import numpy as np
import pytest
from scipy import stats

import spdereg
from spdereg import ProfileEstimator, SPDERegWarning

pytestmark = pytest.mark.filterwarnings("ignore::spdereg.SPDERegWarning")

ALL, IN_ICE = slice(None), [5, 6, 8, 10, 12, 14, 16]
SUMMER = slice("2016-06-01", "2016-07-24")
FARGO, FARGO_SENSORS = "fargo_hourly_deep_soil_temperature.csv", slice(None, 0.6)
# The rows and columns; theta2, theta1 and its 95% margin over time; the margins over sensors of
# log theta2 and theta1; and the RMS residual.
RECORDS = {
    "secondcreek_TPA.csv": (SUMMER, ALL, 0.01871, 0.0082, 0.0044, 0.089, 0.038, 0.034),
    "secondcreek_TPB.csv": (SUMMER, ALL, 0.02301, 0.0265, 0.0058, 0.30, 0.019, 0.045),
    "molonari_point34.csv": (slice("2016-07-10"), ALL, 0.07209, 0.016, 0.04, 0.53, 0.3, 0.014),
    "murtel_COR_0315_temp.csv": (
        slice("2017", "2022"), IN_ICE, 0.1125, -0.0088, 0.0009, 0.03, 0.003, 0.021,
    ),
    "dugout_21031.dat": (ALL, ALL, 0.06331, -0.03, 0.016, 0.18, 0.064, 0.14),
    FARGO: (slice("2016-06", "2016-08"), FARGO_SENSORS, 0.03295, 0.089, 0.044, 0.19, 0.11, 0.21),
}  # fmt: skip


@pytest.fixture(scope="module")
def read(outside_data):
    panels = {}

    def read(name):
        if name not in panels:
            options = {}
            if name.startswith("dugout"):
                options = {
                    "time": "TIMESTAMP_START",
                    "columns": [f"T_1_{i}_1" for i in range(1, 8)],
                    "positions": [0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6],
                }
            panels[name] = spdereg.read_panel(outside_data / "profiles" / name, **options)
        return panels[name]

    return read


@pytest.mark.parametrize("name", RECORDS)
def test_real_profiles(read, name):
    rows, columns, theta2, theta1, margin, *over_sensors, rms = RECORDS[name]
    panel, unit = read(name).loc[rows, columns], "cm" if name.startswith("molonari") else "m"
    with warnings.catch_warnings():
        warnings.simplefilter("error", SPDERegWarning)
        res = ProfileEstimator(panel, time_unit="D", position_unit=unit).fit()
    assert res.params["theta2"] == pytest.approx(theta2, rel=0.002)
    assert res.params["theta1"] == pytest.approx(theta1, abs=0.05 * margin)
    errors = np.array([res.cov_kwds[f"{each}_se_sensors"] for each in res.params.index])
    half = stats.t.ppf(0.975, panel.shape[1] - 1) * errors / [theta2, 1]
    np.testing.assert_allclose(half, over_sensors, rtol=0.06)
    assert res.resid.pow(2).mean().mean() ** 0.5 == pytest.approx(rms, rel=0.04)
    assert res.diagnostics().ok == (name != FARGO)  # That soil is layered.
    assert np.isfinite(res.conf_int()).all().all()
    assert res.pvalues["theta1"] > 0.05
    assert "ProfileEstimator" in str(spdereg.LogLinearRV(panel).fit().summary())


@pytest.mark.parametrize("name", ["secondcreek_TPA.csv", "secondcreek_TPB.csv"])
def test_a_sensor_that_is_left_out_is_predicted_better_than_by_a_line(read, name):
    panel = read(name).loc[SUMMER]
    for above, depth, below in zip(*(panel.columns[k:] for k in range(3)), strict=False):
        res = ProfileEstimator(panel.drop(columns=depth)).fit("time", check=False)
        line = panel[above] + (panel[below] - panel[above]) * (depth - above) / (below - above)
        error = res.interpolate(depth)[depth] - panel[depth]
        assert error.std() < 0.5 * (line - panel[depth]).std()


def test_frozen_soil_is_withheld(read):
    winter = read(FARGO).loc["2015-11":"2016-03", FARGO_SENSORS]
    with pytest.warns(SPDERegWarning, match="freezing"):
        res = ProfileEstimator(winter.iloc[::3]).fit("time")
    assert res.params.isna().all()


def test_a_pulse_of_meltwater_does_not_spoil_two_years_of_permafrost(read):
    panel = read("murtel_COR_0315_temp.csv").loc["2017":"2018", IN_ICE]
    res = ProfileEstimator(panel, time_unit="D").fit()
    assert len(res.diagnostics().spikes) and res.params["theta2"] == pytest.approx(0.1125, rel=0.15)


def test_the_top_three_sensors_of_a_layered_soil_show_no_flow(read):
    res = ProfileEstimator(read(FARGO).loc["2016-06":"2016-08", :0.2]).fit()
    assert res.tvalues["theta1"] == pytest.approx(1.5, abs=0.05)


@pytest.mark.parametrize(
    "name", ["sparkling_10min.wtr", "ust_par_2023.csv", "fredgraph_monthly.csv"]
)
def test_a_lake_and_yields_are_withheld(outside_data, name):
    panel = spdereg.read_panel(outside_data / "real" / name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert ProfileEstimator(panel).fit(check=False).params.isna().all()
    assert "Withheld" in str(caught[-1].message)
    assert "ProfileEstimator" not in str(spdereg.LogLinearRV(panel).fit().summary())


def test_a_deep_sensor_that_warms_more_in_summer_is_no_height(read):
    summer = read(FARGO).loc["2015-06":"2015-08", [0.3, 0.4, 0.5, 0.6, 0.8, 1.0]]
    res = spdereg.ProfileEstimator(summer, time_unit="D", position_unit="m").fit()
    assert res.params["theta1"] == pytest.approx(0.0009, abs=0.001)


def test_two_probes_of_one_summer_can_be_compared(read):
    beds = [read(f"secondcreek_{probe}.csv").loc["2016-06"] for probe in ("TPA", "TPB")]
    a, b = (spdereg.ProfileEstimator(bed, time_unit="D").fit(check=False) for bed in beds)
    errors = a.natural.bse["kappa"], b.natural.bse["kappa"]
    assert spdereg.compare_kappa(a, b).bse == pytest.approx(np.hypot(*errors))
    with pytest.raises(spdereg.InputError, match="step of 600 s"):
        spdereg.ProfileEstimator(beds[0], dt=1)
