"""A file read in pieces is the file read whole."""

import gzip

import numpy as np
import pandas as pd
import pytest

import spdereg
from spdereg.io import formats, raw_table, reader
from spdereg.io.reader import read_chunks

N = 600


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(reader, "SMALL_BYTES", 0)
    monkeypatch.setattr(formats, "RUN_LENGTH", 4000)
    monkeypatch.setattr(raw_table, "BLOCK_CELLS", 300)


@pytest.fixture
def panel():
    values = np.random.default_rng(0).normal(size=(N, 3))
    values[:200, 1] = np.nan
    times = pd.date_range("2021-01-11", periods=N, freq="10min", name="time")
    return pd.DataFrame(values, times, [0.5, 1.0, 4.0])


def assert_pieces(path, panel, **options):
    pieces = list(read_chunks(path, **options))
    assert len(pieces) > 3
    whole = spdereg.read_panel(path, **options)
    assert pieces[-1].attrs == whole.attrs
    for found, expected in ((pd.concat(pieces), panel), (whole, panel.sort_index())):
        assert found.index.tolist() == expected.index.tolist()
        assert found.columns.tolist() == expected.columns.tolist()
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet"])
@pytest.mark.parametrize("times", ["dates", "newest first", "floats", "none"])
def test_pieces_come_in_the_files_order(tmp_path, panel, name, times):
    panel = panel[::-1] if times == "newest first" else panel
    if times in ("floats", "none"):
        panel.index = pd.RangeIndex(N) if times == "none" else np.arange(N) / N
    frame = panel.rename(columns="{}m".format).assign(**{"9m": np.nan})
    if name.endswith("parquet"):
        frame.to_parquet(tmp_path / name)
    else:
        frame.to_csv(tmp_path / name, index=times != "none")
    assert_pieces(tmp_path / name, panel)


def test_late_rows_settle_the_formats(tmp_path, panel):
    panel.iloc[:200] = panel.iloc[:200].round()
    text = panel.to_csv(sep=";", decimal=",", date_format="%d/%m/%Y %H:%M").replace(",0;", ";")
    (path := tmp_path / "a.csv").write_text(text + "\nSource: a lake\n")
    assert_pieces(path, panel)


def test_repeats_across_borders(tmp_path, panel):
    panel.index = pd.date_range("2021-10-30 22:00", periods=N, freq="1min", tz="UTC")
    local = panel.tz_convert("Europe/Berlin").tz_localize(None)
    local.to_csv(path := tmp_path / "a.csv")
    assert_pieces(path, panel, tz="Europe/Berlin")
    panel.iloc[np.arange(N).repeat(2)].to_csv(path)
    assert_pieces(path, panel)


def test_an_error_names_the_files_row(tmp_path, panel):
    lines = ["A title", "", *panel.to_csv().splitlines()]
    lines[500] += "x"
    (path := tmp_path / "a.csv.gz").write_bytes(gzip.compress("\r\n".join(lines).encode()))
    with pytest.raises(spdereg.InputError, match="x' in row 501, column 4"):
        list(read_chunks(path))
    with pytest.raises(spdereg.InputError, match="no option shete"):
        list(read_chunks(path, shete="a"))


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
def test_any_line_ending_and_quoted_line_breaks(tmp_path, panel, ending):
    text = panel.assign(note="two\nlines, 1").to_csv(lineterminator=ending)
    (path := tmp_path / "a.csv").write_bytes(text.encode())
    assert_pieces(path, panel)


def test_an_open_quotation_mark_swallows_no_rows(tmp_path, panel):
    lines = panel.assign(note="ok").to_csv().splitlines()
    lines[400] = lines[400].replace("ok", '"ok')
    (path := tmp_path / "a.csv").write_text("\n".join(lines) + "\n")
    with pytest.raises(spdereg.InputError, match="quotation mark in row 401"):
        spdereg.read_panel(path)


def test_a_fault_is_found_in_a_large_block(read, monkeypatch):
    monkeypatch.undo()
    lines = ["t,1,2", *(f"{k},0.5,{k}.25" for k in range(20_000))]
    for row in (300, 19_000):
        with pytest.raises(spdereg.InputError, match=f"'x' in row {row + 1}, column 2"):
            read("\n".join([*lines[:row], f"{row},x,1", *lines[row + 1 :]]))
    panel = read("\n".join([*lines[:300], "", *lines[300:], "Source: none"]))
    assert panel[2.0].tolist() == [k + 0.25 for k in range(20_000)]


def test_what_cannot_stream_is_one_sorted_piece(tmp_path, panel, capsys):
    long = panel[::-1].reset_index().melt("time", var_name="depth")
    long.to_csv(path := tmp_path / "a.csv", index=False)
    (piece,) = read_chunks(path)
    np.testing.assert_array_equal(piece, panel)
    assert not capsys.readouterr().err
    panel.to_csv(path)
    list(read_chunks(path, progress=True))
    assert "a.csv:" in capsys.readouterr().err


@pytest.mark.parametrize("way", [1, -1])
def test_durations_run_on_from_piece_to_piece(tmp_path, panel, way):
    minutes = 10 * np.arange(N)
    texts = [f"{k // 60:02}:{k % 60:02}:00" for k in minutes]
    panel.set_axis(texts)[::way].to_csv(path := tmp_path / "a.csv")
    pieces = pd.concat(read_chunks(path))[::way]
    assert ((pieces.index - pieces.index[0]).total_seconds() / 60).tolist() == minutes.tolist()
    np.testing.assert_array_equal(pieces, panel)


def test_pieces_may_cross_the_year_2262(tmp_path, panel, monkeypatch):
    panel = panel.fillna(0.5).set_axis(np.datetime64("2261-06-01", "s") + 86_400 * np.arange(N))
    panel.to_csv(path := tmp_path / "a.csv")
    panel[::-1].to_csv(backwards := tmp_path / "b.csv")
    early, late = panel[:200], panel[200:]
    expected = spdereg.LogLinearRV(panel).fit(cov_type="HAC", check=False)
    for source in (path, backwards, [early, late]):
        found = spdereg.LogLinearRV(source).fit(cov_type="HAC", check=False)
        assert found.n_increments == N - 1
        np.testing.assert_allclose([found.params, found.bse], [expected.params, expected.bse])
    with pytest.raises(spdereg.InputError, match="1678 to 2261"):
        spdereg.realized(early).update(late)
    monkeypatch.setattr("spdereg.increments.row_sources._HEAD_CELLS", 100)
    with pytest.raises(spdereg.InputError, match="1678 to 2261"):
        spdereg.realized([early, late])


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("elapsed", [False, True])
def test_times_of_day_run_on_from_piece_to_piece(tmp_path, panel, way, elapsed):
    minutes = 10 * np.arange(N)
    texts = [f"{k // 60 if elapsed else k // 60 % 24:02}:{k % 60:02}:00" for k in minutes]
    panel.set_axis(texts)[::way].to_csv(path := tmp_path / "a.csv")
    pieces = pd.concat(read_chunks(path))[::way]
    assert ((pieces.index - pieces.index[0]).total_seconds() / 60).tolist() == minutes.tolist()
    np.testing.assert_array_equal(pieces, panel)
