"""The paths of large panels in memory, taken by small ones, against the plain path."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.fft import dct

from spdereg import InputError, LogLinearRV, kappa_break, realized
from spdereg.increments import row_sources, second_pass, sums
from spdereg.volatility.model import sample_of

pytestmark = pytest.mark.filterwarnings("ignore::spdereg.SPDERegWarning")
POSITIONS = np.arange(1, 10) / 10


@pytest.fixture
def as_if_large(monkeypatch):
    """A function after whose call 27,000 cells are a large panel, shared by three threads."""

    def as_if_large():
        monkeypatch.setattr(row_sources, "_HEAD_CELLS", 1800)
        monkeypatch.setattr("spdereg.increments.realized._COPIED_CELLS", 0)
        monkeypatch.setattr(sums.joblib, "cpu_count", lambda: 3)
        for module in (sums, second_pass):
            monkeypatch.setattr(module, "PIECE_CELLS", 4000)

    return as_if_large


def assert_same_fit(found, expected):
    assert (found.n_increments, found.dt) == (expected.n_increments, pytest.approx(expected.dt))
    assert_allclose([*found.params, *found.bse], [*expected.params, *expected.bse], rtol=1e-11)
    checks = found.diagnostics(), expected.diagnostics()
    assert_allclose(*(c.to_frame().value for c in checks), rtol=1e-9)
    pd.testing.assert_frame_equal(checks[0].spikes, checks[1].spikes)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("fault", ["none", "a late hole", "a late gap", "a new scale", "ties"])
def test_complete_parts_and_late_faults(draw, as_if_large, order, fault):
    values = np.array(draw(n=3000, m=9), order=order)
    values[[750, 751, 1502], [2, 5, 8]] += 3  # spikes at the borders of the parts
    index = np.arange(3001)
    if fault == "a late hole":
        values[-2, 8] = np.nan
    elif fault == "a late gap":
        index[-5:] += 3
    elif fault == "a new scale":
        values[2000:] *= 1e40
    elif fault == "ties":
        values = np.array(np.repeat(values[::3], 3, axis=0)[:3001] * 1e-4, order=order)
    panel = pd.DataFrame(values, index, POSITIONS, copy=False)
    expected = LogLinearRV(panel).fit("HAC")
    expected.diagnostics()
    as_if_large()
    assert_same_fit(LogLinearRV(panel).fit("HAC"), expected)


def test_a_late_infinite_cell_is_named(draw, as_if_large):
    panel = draw(n=3000, m=9).set_axis(POSITIONS, axis=1).reset_index(drop=True)
    panel.iloc[2990, 7] = np.inf
    as_if_large()
    with pytest.raises(InputError, match=r"Column 0\.8 is infinite in row 2990"):
        LogLinearRV(panel)


def test_columns_that_are_zero_in_the_first_rows_alone_are_no_boundaries(draw, as_if_large):
    values = np.array(draw(n=3000, m=9))
    values[:100, [0, -1]] = 0
    always = np.where(np.isin(np.arange(9), [0, 8]), 0.0, values)
    as_if_large()
    assert len(realized(values, positions=POSITIONS).to_frame()) == 9
    assert len(realized(always, positions=POSITIONS).to_frame()) == 7
    always[:100] = np.nan
    assert len(realized(always, positions=POSITIONS).to_frame()) == 7


@pytest.mark.parametrize("power", [2, 1])
def test_parts_change_neither_the_checks_nor_the_time_blocks(draw, monkeypatch, power):
    panel = draw(n=3000, m=9)
    panel.iloc[[5, 1500, 1501]] = np.nan
    monkeypatch.setattr(row_sources, "_HEAD_CELLS", 900)

    def fit():
        once = iter([panel.iloc[:1400], panel.iloc[1400:]])
        return LogLinearRV(realized(once, power=power)).fit("HAC")

    expected = fit()
    monkeypatch.setattr(sums, "PIECE_CELLS", 1000)
    assert "time blocks" in expected.cov_kwds["description"]
    assert_same_fit(fit(), expected)


@pytest.mark.parametrize("empty", [[], [2900, 1000]])
def test_large_chunks_may_come_newest_first(draw, as_if_large, empty):
    panel = draw(n=3000, m=9)
    panel.iloc[empty] = np.nan
    expected, expected_break = LogLinearRV(panel).fit("HAC"), kappa_break(panel)
    expected.diagnostics()
    as_if_large()
    stats = realized([panel.iloc[1500:], panel.iloc[:1500]])
    assert_same_fit(LogLinearRV(stats).fit("HAC"), expected)
    assert kappa_break(stats).statistic == pytest.approx(expected_break.statistic, rel=1e-9)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("empty", [[0], [3000], [0, 1, 700, 701, 702, 2999], range(0, 3000, 7)])
def test_empty_rows_are_as_good_as_absent(draw, order, empty):
    values = np.array(draw(n=3000, m=9), order=order)
    values[list(empty)] = np.nan
    panel = pd.DataFrame(values, columns=POSITIONS, copy=False)
    expected = LogLinearRV(panel.dropna()).fit("HAC")
    assert_same_fit(LogLinearRV(panel).fit("HAC"), expected)


def test_the_largest_increments_survive_merging(draw, as_if_large):
    values = np.array(draw(n=3000, m=9))
    as_if_large()
    extremes = sample_of(values, {"positions": POSITIONS}).sums.extremes
    expected = -np.sort(-np.abs(np.diff(values, axis=0)), axis=0)[:12]
    assert_array_equal(np.abs(extremes.size).reshape(9, 12).T, expected)


def test_available_cells_use_every_pair_of_rows_that_shares_a_column():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((2000, 4)).cumsum(axis=0)
    absent = rng.random(values.shape) < 0.6
    absent[np.arange(2000), rng.integers(0, 4, 2000)] = False  # No row is empty.
    values[absent] = np.nan
    shared = ~np.isnan(np.diff(values, axis=0)).all(axis=1)
    stats = realized(values, positions=POSITIONS[:4], missing="available")
    assert stats.n_increments == shared.sum() < 1999


@pytest.mark.parametrize("options", [{}, {"roughness": "estimate"}, {"bipower": True}], ids=str)
def test_ewc_of_a_long_panel_needs_no_second_pass(options):
    values, passes = np.random.default_rng(0).standard_normal((120_001, 3)).cumsum(axis=0), []

    def chunks():
        passes.append(1)
        return np.array_split(values, 3)

    model = LogLinearRV(chunks, positions=[1, 2, 3], **options)
    res = model.fit("EWC", check=False)
    assert np.isfinite(res.bse).all() and len(passes) == 1
    if not options:
        squares = np.diff(values, axis=0) ** 2
        scores = (squares / squares.sum(axis=0) - 1 / 120_000) @ [0.5, 0, -0.5]
        exact = np.sqrt(120_000 * np.mean(dct(scores, norm="ortho")[1:9] ** 2))
        assert res.bse["kappa"] == pytest.approx(exact, rel=0.03)
    assert "blocks" not in model.fit("EWC", {"df": 100}, check=False).cov_kwds["description"]
    assert "maxlags" in model.fit("HAC", check=False).cov_kwds


def test_sums_that_crowd_into_few_blocks_give_no_covariance_over_time():
    times = np.append(np.arange(5000), 10**4 * np.arange(1, 400))
    values = np.random.default_rng(0).standard_normal((len(times), 3)).cumsum(axis=0)
    stats = realized(iter([pd.DataFrame(values, times, [1, 2, 3])]), clock="rows")
    with pytest.raises(InputError, match="too few blocks"):
        LogLinearRV(stats).fit("HAC", check=False)


def test_omp_num_threads_limits_the_threads(draw, as_if_large, monkeypatch):
    as_if_large()
    found = {}
    for allowed in "1", "2":
        monkeypatch.setenv("OMP_NUM_THREADS", allowed)
        assert sums.thread_count(4) == int(allowed)
        found[allowed] = realized(draw(n=3000, m=9)).to_json()
    assert found["1"] == found["2"]


LATE_FIT = """
import sys, threading, numpy as np, spdereg
def fit(values):
    spdereg.simulate(spdereg.SPDE(), len(values), np.arange(10) / 9, rng=0, threads=2)
    return spdereg.LogLinearRV(values, positions=range(50)).fit(check=False).n_increments
values = np.random.default_rng(0).random((100_001, 50))
fit(values[:9])
def late():
    threading.main_thread().join()
    print(len(spdereg.read_panel(sys.argv[1])), fit(values))
threading.Thread(target=late).start()
"""


def test_a_thread_that_outlives_the_main_one_can_read_and_fit(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("t,1,2\n" + "".join(f"{k},0.5,1.5\n" for k in range(200_000)))
    done = subprocess.run([sys.executable, "-c", LATE_FIT, path], capture_output=True, text=True)
    assert done.stdout.strip() == "200000 100000", done.stderr
