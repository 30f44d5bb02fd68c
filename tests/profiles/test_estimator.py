"""ProfileEstimator on records whose truth is known."""

import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import spdereg
from spdereg import InputError, ProfileEstimator, SPDERegWarning

UNITS = {"time_unit": "D", "position_unit": "m"}


def fit(panel, cov_type="both", check=True, **options):
    return ProfileEstimator(panel, **UNITS | options).fit(cov_type, check=check)


def quick(panel, **options):
    return fit(panel, "time", False, **options)


def text(res):
    return " ".join(str(res.summary()).split())


def assert_true_values(res, theta2=0.04, theta1=0.05):
    assert res.params["theta2"] == pytest.approx(theta2, rel=0.01)
    assert res.params["theta1"] == pytest.approx(theta1, abs=0.003 + 0.01 * abs(theta1))


@pytest.fixture(scope="module")
def res(waves):
    return fit(waves())


@pytest.fixture(scope="module")
def short(waves):
    """A fit whose layers are quick to compute."""
    return fit(waves(rows=120, depths=(0, 0.05, 0.1, 0.3)))


@pytest.mark.parametrize("theta1", [0.3, 0, -0.2, -1.5])
def test_the_estimates_and_their_direction(waves, theta1):
    res = fit(waves(theta1=theta1, noise=0.002) + np.array([0.3, -0.2, 0.1, 0, 1, -0.4]))
    assert_true_values(res, theta1=theta1)
    assert res.kappa == pytest.approx(res.params["theta1"] / res.params["theta2"])
    assert res.diagnostics().ok
    assert ("no flow is shown" in text(res)) == (theta1 == 0)
    assert not theta1 or ("m/day upward" if theta1 > 0 else "m/day downward") in text(res)


def test_the_errors_against_a_finite_difference_solver(bed, covers):
    rng = np.random.default_rng(0)
    fields = bed.solve(0.04, 0.1, 192, 5, rng)
    fits = [quick(bed.record(field, rng)) for field in fields for _ in range(8)]
    t = np.array([(res.params - [0.04, 0.1]) / res.bse for res in fits])
    covers(stats.norm.ppf(stats.t.cdf(t, 11)))
    misplaced = [fit(bed.record(f, rng, misplaced=0.002), check=False) for f in fields]
    default = [abs(r.params["theta2"] - 0.04) / r.bse["theta2"] for r in misplaced]
    alone = [abs(r.params["theta2"] - 0.04) / r.cov_kwds["theta2_se_time"] for r in misplaced]
    assert np.median(default) < 1.5 < 4 < np.median(alone)


@pytest.fixture(scope="module")
def plain(waves):
    return fit(waves(rows=96), check=False)


@settings(max_examples=6)
@given(st.integers(-4, 3), st.integers(-3, 9), st.integers(-20, 20), st.booleans())
def test_it_finds_its_start_at_any_scale(waves, plain, length, time, size, turned):
    panel = waves(rows=96)
    sign, z = (-1 if turned else 1), panel.columns.to_numpy()
    depths, dt = (1 + sign * z) * 10.0**length, 10.0**time / 24
    res = ProfileEstimator(panel.to_numpy() * 10.0**size, positions=depths, dt=dt).fit(check=False)
    scale = np.array([10.0 ** (2 * length), sign * 10.0**length]) / 10.0**time
    np.testing.assert_allclose(res.params / scale, plain.params, rtol=1e-3)
    np.testing.assert_allclose(res.bse / np.abs(scale), plain.bse, rtol=0.05)


def test_the_errors_add_with_student_quantiles(waves, res):
    time, sensors = (fit(waves(), kind, False) for kind in ("time", "sensors"))
    uniform = fit(waves(), check=False, conductivity_sd=0)
    np.testing.assert_allclose(uniform.bse**2, time.bse**2 + sensors.bse**2)
    both = uniform.bse**4 / (time.bse**4 / 11 + sensors.bse**4 / 5)
    for found, df in ((time, 11), (sensors, 5), (uniform, both)):
        log_half, half = stats.t.ppf(0.975, df) * found.bse / [found.params["theta2"], 1]
        theta2, theta1 = found.params
        expected = [theta2 * np.exp([-log_half, log_half]), [theta1 - half, theta1 + half]]
        np.testing.assert_allclose(found.conf_int(), expected)
    assert f"theta2 se, time: {time.bse['theta2']:.4g}" in text(res)
    assert f"theta1 se, sensors: {sensors.bse['theta1']:.4g}" in text(res)
    t = time.kappa / time.natural.bse["kappa"]
    assert time.test_kappa(0).pvalue == pytest.approx(2 * stats.t.sf(abs(t), 11))
    assert res.wald_test("theta2 = 0.04, theta1 = 0.05").pvalue > 0.01
    assert res.wald_test("theta2 = 0.05, theta1 = 0.05").pvalue < 1e-4


def test_three_sensors_allow_for_their_placement(waves):
    depths, rng = np.array([0.05, 0.1, 0.2]), np.random.default_rng(0)
    panel = waves(depths=depths, rows=120)
    assert "take the sensors to be in place and the medium to be uniform" in text(quick(panel))
    with pytest.raises(InputError, match="four sensors"):
        fit(panel, "sensors")
    moved = [quick(panel, positions=depths + rng.normal(0, 0.0025, 3)).params for _ in range(40)]
    default = fit(panel, conductivity_sd=0)
    np.testing.assert_allclose(default.bse, np.std(moved, axis=0), rtol=3.5 / 80**0.5)
    np.testing.assert_allclose(default.bse, quick(panel, position_sd=0.0025).bse)
    exact = fit(panel, conductivity_sd=0, position_sd=0)
    np.testing.assert_allclose(exact.bse, quick(panel).bse)


def test_units(waves, res):
    panel = waves()
    bare = ProfileEstimator(panel).fit(check=False)
    np.testing.assert_allclose(bare.params * 86400, res.params)
    assert "m^2" not in text(bare) and "unitless" in text(bare)
    assert f"{res.params['theta2'] / 86400:.4g} m^2/s" in text(res)
    centimetres = [0, 5, 10, 15, 20, 30]
    given = quick(panel.set_axis(centimetres, axis=1), position_unit="cm")
    labelled = quick(panel.set_axis([f"T_{z}cm" for z in centimetres], axis=1), position_unit=None)
    for found in (given, labelled):
        np.testing.assert_allclose(found.params, res.params, rtol=1e-6)
        assert "m^2/day" in text(found)
    assert list(labelled.resid.columns) == ["T_5cm", "T_10cm", "T_15cm", "T_20cm"]


def test_flux(res):
    flux, theta1, se = res.flux(3.2e6), res.params["theta1"], res.bse["theta1"]
    np.testing.assert_allclose(
        flux.conf_int().loc["flux"], -res.conf_int().loc["theta1"][::-1] / 1.30625
    )
    unsure = res.flux(3.2e6, heat_capacity_sd=0.32e6)
    assert unsure.bse["flux"] == pytest.approx(np.hypot(se, 0.1 * theta1) * 3.2 / 4.18)
    for wrong in ({"heat_capacity": 3.2}, {"heat_capacity": 3.2e6, "heat_capacity_sd": 0.3}):
        with pytest.raises(InputError, match="J/"):
            res.flux(**wrong)


@pytest.mark.parametrize("fixed", [{"theta2": 0.04}, {"theta1": -0.2}, {"theta1": 0}])
def test_fixed(waves, fixed):
    truth = {"theta2": 0.04, "theta1": -0.2} | fixed
    res = fit(waves(**truth, rows=240), fixed=fixed)
    (name,) = res.params.index
    assert name not in fixed and res.params[name] == pytest.approx(truth[name], rel=0.01)
    assert res.kappa == pytest.approx(truth["theta1"] / 0.04, rel=0.01)
    assert res.flux(4.18e6).params["flux"] == pytest.approx(-truth["theta1"], rel=0.01)
    np.testing.assert_allclose(res.layers()[name], truth[name], rtol=0.05)


def test_a_missing_row_and_cell_are_named(waves):
    panel = waves().drop(pd.Timestamp("2024-06-05 12:00"))
    panel.iloc[7, 2] = np.nan
    res = fit(panel)
    assert_true_values(res)
    assert "A boundary is missing in 1 of the rows" in text(res)
    assert "skipped: 1 in 0.1" in text(res)
    assert res.resid.index.equals(panel.index) and res.resid.isna().sum().sum() == 1
    pd.testing.assert_frame_equal(
        res.resid, panel.iloc[:, 1:-1] - res.fittedvalues, check_index_type=False
    )
    complete = quick(panel.reindex(columns=[*panel, 0.5]), missing="drop")
    assert "Dropped 1 of the rows" in text(complete)
    with pytest.raises(InputError, match=r"0.1 is missing in row 2024-06-01 07:00"):
        quick(panel, missing="raise")


def test_outages_holes_and_a_restarted_logger(waves):
    panel = waves(rows=960)
    panel = panel.mask(np.random.default_rng(1).random(panel.shape) < 0.1)
    panel.iloc[100:160, 0] = np.nan
    panel = panel.drop(panel.index[400:500])
    panel = pd.concat([panel.iloc[:400], panel.iloc[400:].shift(freq=pd.Timedelta("30000D25min"))])
    with pytest.warns(SPDERegWarning, match="runs, each with an initial state"):
        res = quick(panel)
    assert_true_values(res)
    assert res.fittedvalues.iloc[100:160].isna().all().all()
    assert res.resid.std().max() < 0.02


def test_rounding_averaging_and_other_containers(waves, res, tmp_path):
    assert_true_values(fit(waves(noise=0.02).round(1)))
    assert_true_values(fit(waves(rows=960).resample("120min").mean()))
    waves().to_csv(tmp_path / "bed.csv", index_label="time")
    chunks = [waves().iloc[:200], waves().iloc[200:]]
    for panel in (
        tmp_path / "bed.csv",
        chunks,
        waves().iloc[::-1, ::-1],
        waves().tz_localize("CET"),
    ):
        np.testing.assert_allclose(quick(panel).params, res.params, rtol=1e-6)


def test_interpolate_is_exact_between_sensors_and_fills_a_failed_one(waves):
    truth = waves(depths=[0.02, 0.1, 0.12, 0.27], noise=0)
    panel = waves(noise=0.001)
    panel.iloc[200:300, 2] = np.nan
    found = quick(panel).interpolate(truth.columns)
    assert (found - truth).abs().iloc[3:-1].quantile(0.98).max() < 0.01
    assert (found - truth).abs().max().max() < 0.15  # where a run starts from a spline
    panel[0.1] += 0.5
    filled = quick(panel).interpolate(0.1)[0.1]
    assert (filled - truth[0.1] - 0.5).abs().max() < 0.01
    assert filled.iloc[:200].equals(panel[0.1].iloc[:200])
    panel[0.1] = np.nan
    res = quick(panel)
    assert "hold no readings: 0.1" in text(res)
    assert (res.predict([0.1])[0.1] - truth[0.1]).std() < 0.01
    with pytest.raises(InputError, match=r"at \[0.1, 12.0\]: the sensors reach from 0 to 0.3 m"):
        res.interpolate([0.1, 12])


def test_rolling_follows_a_step_in_the_flow(bed):
    rng = np.random.default_rng(0)
    panel = bed.record(bed.solve(0.04, np.repeat([0.1, -0.2], 192), 384, 1, rng)[0], rng)
    held = partial(ProfileEstimator, fixed={"theta2": 0.04}, time_unit="D")
    free = spdereg.rolling(panel, 96, step=96, model=ProfileEstimator, **UNITS)
    for table in (free, spdereg.rolling(panel, 96, step=96, model=held, check=False)):
        np.testing.assert_allclose(table["theta1"], [0.1, 0.1, -0.2, -0.2], atol=0.015)
    last = fit(panel.iloc[-96:]).conf_int().loc["theta1"]
    np.testing.assert_allclose(free[["theta1_lower", "theta1_upper"]].iloc[-1], last)
    assert spdereg.plot_rolling(free, "theta1").get_ylabel().startswith("theta1")
    panel.iloc[96:192, 1:-1] = np.nan
    with pytest.warns(SPDERegWarning, match=r"2 of 8 windows have no estimates|96 in 0.1"):
        daily = spdereg.rolling(panel, by="D", model=held, check=False)
    assert "three or more depths" in daily["error"].iloc[2]
    assert daily["theta1"].isna().tolist() == [False] * 2 + [True] * 2 + [False] * 4
    with pytest.raises(InputError, match="domain"):
        spdereg.rolling(panel, 96, model=ProfileEstimator, domain=(0, 1))


def test_json_and_pickles(waves):
    res = fit(waves(rows=120, depths=(0, 0.05, 0.1, 0.2)))
    kept, copy = spdereg.from_json(res.to_json()), pickle.loads(pickle.dumps(res))
    for other in (kept, copy):
        assert str(other.summary()) == str(res.summary())
        assert other.test_kappa(1).pvalue == res.test_kappa(1).pvalue
        pd.testing.assert_frame_equal(other.diagnostics().to_frame(), res.diagnostics().to_frame())
    pd.testing.assert_frame_equal(copy.interpolate(0.12), res.interpolate(0.12))
    pd.testing.assert_frame_equal(copy.fittedvalues, res.fittedvalues)
    pd.testing.assert_series_equal(copy.model.fit().params, res.params)
    assert b"spdereg.profiles" not in pickle.dumps(res)
    model, size = res.model, len(pickle.dumps(res))
    res.remove_data()
    assert len(pickle.dumps(res)) < size - 120 * 4 * 8
    small = pickle.loads(pickle.dumps(res))
    assert str(small.summary()) == str(kept.summary()) == str(model.fit().summary())
    with pytest.raises(NotImplementedError, match="remove_data"):
        small.interpolate(0.12)
    layers = copy.layers(0.2)
    for other in (
        kept,
        small,
        spdereg.from_json(small.to_json()),
        pickle.loads(pickle.dumps(kept)),
    ):
        pd.testing.assert_frame_equal(other.layers(0.2), layers)
        assert str(other.flux(3e6, 2e5)) == str(copy.flux(3e6, 2e5))


def test_json_without_the_layers_says_so_and_damaged_layers_are_refused(short):
    content = json.loads(short.to_json())
    older = {k: v for k, v in content.items() if k != "profile"} | {"version": 2}
    with pytest.raises(spdereg.SPDERegError, match="without their model"):
        spdereg.from_json(json.dumps(older)).layers()
    del content["profile"]["layers"][1]["depths"]
    with pytest.raises(InputError, match="damaged"):
        spdereg.from_json(json.dumps(content))


def test_json_keeps_a_hundred_layers_of_a_dense_string(waves):
    res = quick(waves(depths=np.linspace(0, 0.6, 111), rows=48, noise=0), fixed={"theta2": 0.04})
    depths = spdereg.from_json(res.to_json()).layers().index
    assert depths.nunique() == 100 and (depths[[0, -1]] == res.positions[[1, -2]]).all()


def test_a_table_keeps_to_one_unit_of_time(waves, res):
    table = spdereg.table([res, quick(waves(rows=120))]).to_frame()
    assert table.index[0] == "θ₂" and table.loc["Rows"].tolist() == ["480", "120"]
    numbered = [ProfileEstimator(waves(rows=n).reset_index(drop=True)) for n in (120, 240)]
    for fits in ([res, quick(waves(), time_unit="h")], [m.fit(check=False) for m in numbered]):
        assert not {"θ₂", "θ₁"} & set(spdereg.table(fits).to_frame().index)


def test_a_strong_upward_flow_is_found(waves):
    res = quick(waves(0.04, 2.0, noise=0.002))
    np.testing.assert_allclose(res.params, [0.04, 2.0], rtol=0.03)


def test_a_layer_whose_middle_sensor_holds_mostly_noise_is_not_identified(waves):
    layers = quick(waves(0.04, 2.0, (0, 0.05, 0.1, 0.15), noise=0.02, rows=960)).layers()
    assert layers["identified"].tolist() == [True, False]


def test_plots_break_at_missing_rows(waves):
    panel = waves(rows=120)
    for line in quick(panel.drop(panel.index[50:70])).plot().get_lines():
        assert np.flatnonzero(np.isnan(line.get_ydata())).tolist() == [50]


def test_two_fits_share_their_axes(waves, short):
    other = quick(waves(rows=120, depths=(0, 0.05, 0.1, 0.2)))
    series = other.plot(short.plot(label="all"), label="upper", color="red")
    layers = other.plot(
        short.plot(kind="layers", label="all"), kind="layers", label="upper", color="red"
    )
    for ax in (series, *layers):
        lines, labels = ax.get_legend_handles_labels()
        assert "all" in labels and len(set(labels)) == len(labels)
        assert lines[labels.index("upper")].get_color() == "red"
    assert layers[0].get_ylim() == (0.3, 0)
    assert short.plot(kind="residuals", label="all").get_title() == "all"
    with pytest.raises(InputError, match="colour scale"):
        short.plot(kind="residuals", color="red")


def test_plots(short):
    lines = short.plot().get_lines()
    np.testing.assert_array_equal(lines[0].get_ydata(), short.model.endog[0])
    np.testing.assert_array_equal(lines[-1].get_ydata(), short.fittedvalues[0.1])
    mesh = short.plot(kind="residuals").collections[0]
    np.testing.assert_array_equal(mesh.get_array().compressed(), short.resid.to_numpy().T.ravel())
    first, _ = short.plot(kind="layers")
    np.testing.assert_array_equal(first.containers[0][0].get_xdata(), short.layers()["theta2"])
    drawn = short.diagnostics().plot().axes[0].get_lines()[0].get_xdata()
    np.testing.assert_allclose(drawn[1:-1], short.resid.pow(2).mean() ** 0.5)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p.iloc[:, :2], {}, "three or more depths"),
        (lambda p: p.iloc[:20], {}, "24 rows"),
        (lambda p: p.iloc[:0], {}, "no rows"),
        (lambda p: p.replace(p.iloc[3, 1], np.inf), {}, "0.05 is infinite in .*06-01 03:00"),
        (lambda p: p.mask(np.outer(np.arange(480) % 6, [1, 0, 0, 0, 0, 0]) > 0), {}, "0 has 80"),
        (lambda p: p.set_axis(np.random.default_rng(0).random(480)), {"dt": 1}, "resample"),
        (lambda p: p.reset_index(drop=True), {}, "dt="),
        (lambda p: p.rename(columns="{}cm".format), {"position_unit": "cm"}, "their own unit"),
        (spdereg.realized, {}, "not Realized"),
        (lambda p: p, {"position_unit": "years"}, "position_unit"),
        (lambda p: p, {"position_sd": 2}, "half the sensors' spacing of 0.05 m"),
        (lambda p: p, {"conductivity_sd": -1}, "conductivity_sd= must be positive or 0"),
        (lambda p: p, {"fixed": {"theta0": 0}}, "holds theta2 or theta1"),
        (lambda p: p, {"fixed": {"theta2": 1, "theta1": 0}}, "holds theta2 or theta1"),
        (lambda p: p, {"domain": (0, 1)}, "no argument 'domain'"),
    ],
)
def test_bad_input_names_its_cause(waves, change, options, message):
    with pytest.raises(InputError, match=message):
        fit(change(waves()), **options)


def test_a_stream_may_refill_one_buffer(waves):
    values, depths = (panel := waves(noise=0.01)).to_numpy(), panel.columns.to_numpy()
    buffer = np.empty((50, len(depths)))

    def chunks():
        for start in range(0, len(values), 50):
            count = len(values[start : start + 50])
            buffer[:count] = values[start : start + 50]
            yield pd.DataFrame(buffer[:count], panel.index[start : start + 50], depths, copy=False)

    np.testing.assert_allclose(quick(chunks()).params, quick(panel).params)


def test_chunks_have_one_kind_of_times(waves):
    panel = waves()
    with pytest.raises(InputError, match="kind of times"):
        quick([panel.iloc[:100].tz_localize("UTC"), panel.iloc[100:]])


def test_chunks_across_the_year_2262(waves):
    panel = waves(noise=0.01)
    steps = (panel.index - panel.index[0]).to_numpy().astype("m8[s]")
    limit = np.datetime64(9_200_000_000, "s")  # Later times are counted in microseconds.
    far = panel.set_axis(pd.DatetimeIndex(limit - steps[100] + steps))
    np.testing.assert_allclose(quick([far.iloc[:50], far.iloc[50:]]).params, quick(panel).params)


def test_a_sensor_that_the_first_chunk_lacks(waves):
    xr = pytest.importorskip("xarray")
    panel = waves(noise=0.01).rename_axis(index="time", columns="depth")
    panel.iloc[:30, 2] = np.nan
    chunks = [xr.DataArray(part) for part in (panel.iloc[:30], panel.iloc[30:])]
    np.testing.assert_allclose(quick(chunks).params, quick(panel).params)
