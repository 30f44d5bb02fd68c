"""Files that are ambiguous, damaged or too large get our error, with the cause and the way out."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spdereg
from spdereg import InputError

TOP = "Date,1Y,2Y,5Y\n2024-01-15,1.5,2.5,3.5\n2024-01-16,1.6,2.4,3.1\n"
END = "2024-01-18,1.2,2.1,3.3\n"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            TOP + "2024-01-17,1,oops,3\n" + END,
            {},
            r"'oops' in row 4, column 3 \('2Y'\).*na_values=",
        ),
        (TOP + "2024-01-17,1,2,inf\n", {}, "'inf' in row 4, column 4"),
        (TOP + "2024-01-17,1,2,1e999\n", {}, "'1e999' in row 4"),
        (TOP + "2024-01-17,closed,closed,closed\n", {}, "'closed' in row 4"),
        (TOP.replace("1.5", "1.5e") + END, {}, "'1.5e' in row 2"),
        ("t,1,2\n1,True,1\n2,False,2\n", {}, "'True' in row 2"),
        ("1Y,2Y\nx,2.5\n1.5,2\n1,2\n", {}, "'x' in row 2"),
        ("1Y,2Y\n1.5,2\nx,y\n1,2\n", {}, "'x' in row 3"),
        (TOP + '2024-01-17,1,"2,5",3\n', {}, "'2,5' in row 4.*decimal="),
        (TOP + "2024-01-17,1,2,5,3\n" + END, {}, "Row 4 has 5 cells"),
        (TOP + "2024-01-17,1,2", {}, "Row 4 has 3 cells.*cut off"),
        (TOP + '2024-01-17,1,"2,3\n' + END, {}, "quotation mark in row 4"),
        (TOP + ",1,2,3\n" + END, {}, "time is missing in row 4"),
        (TOP.replace("2024-01-15", "") + END, {}, "time is missing in row 2"),
        (TOP.replace("2024-01-15", "2O24-01-15") + END, {}, "row 2"),
        (TOP + "2024-01-1x,1,2,3\n", {}, "'2024-01-1x' in row 4"),
        (TOP + "Mean,1,2,3\n" + END, {}, "'Mean' in row 4"),
        (TOP + "2024-01-15,1,2,3\n", {}, "duplicate time 2024-01-15.*row 2 and row 4"),
        (TOP + "2024-01-17,1,2,3\0\n", {}, "NUL"),
        ("Date,1,2\n01/02/2024,1,2\n01/03/2024,2,3\n", {}, "ambiguous.*row 2.*dayfirst="),
        ("t\t1\t2\n1\t1,234\t2,345\n2\t1,235\t2,346\n", {}, "'1,234' is ambiguous.*decimal="),
        ("t;1;2\n1;987;1.001\n2;990;1.002\n", {}, "'1.001' is ambiguous.*decimal="),
        ("t 1Y 2Y 5Y\n1 1.5 2.5 3\n2 1.5 3\n3 1 2 3\n", {}, "Row 3 has 3 cells.*NA"),
        ("t,wtr_1,wtr_3,do_1,do_3\n1,1,2,3,4\n2,1,2,3,5\n", {}, "families.*'wtr'.*'do'.*columns="),
        ("t,a,b,c\n1,1.5,2,3\n2,2,3,4\n", {}, "'a', 'b', 'c'.*positions="),
        ("t,V1,V2\n1,1.5,2\n2,2,3\n", {}, "'V1', 'V2'.*positions="),
        ("t,1,5,5\n1,1,2,3\n2,2,3,4\n", {}, "'5' comes twice"),
        ("Date,a,b\nSerial,101,102\n2024-01-15,1,2\n2024-01-16,2,3\n", {}, "'a', 'b'.*positions="),
        (
            "1.51,2.52,3.53\n1.52,2.51,3.55\n1.54,2.54,3.52\n1.51,2.5,3.5\n",
            {},
            "positions=.*header_row=1",
        ),
        (TOP.split("\n", 1)[1], {}, "No header.*positions="),
        (
            "1,2,3\n" + "0.123,0.235,0.111\n0.133,0.225,0.121\n" * 2,
            {"positions": [4, 5, 6]},
            "header_row=0",
        ),
        ("t,depth,a,b\n1,1,2,3\n1,2,3,4\n2,1,5,6\n", {}, "looks long.*value="),
        ("t,depth,a\n1,1,2\n1,2,3\n1,1,5\n2,1,1\n", {}, "duplicate time 1.*row 2 and row 4"),
        ("t,depth,a\n1,1,2\n1,2,3\n2,top,5\n2,1,1\n", {}, "'top' in row 4"),
        ("depth,2024-01-15,2024-01-16\n1,1,2\n2,3,x\n5,1,2\n", {}, "'x' in column 3, row 3"),
        ("", {}, "empty"),
        ("Date,1Y,2Y\n", {}, "no rows of numbers"),
        (",1,2\n0.5,1,2\n0.1,2,3\n0.7,1,1\n", {}, "Column 1 has no label.*time=1"),
        ("<!DOCTYPE html><p>Not found</p>", {}, "HTML"),
        (gzip.compress(TOP.encode(), mtime=0)[:-9], {}, "cannot be read"),
        (b"\xff" + TOP.encode(), {"encoding": "utf-8"}, "cannot be decoded.*utf-8.*encoding="),
        (TOP, {"positions": [1, 2, 3, 4]}, "4 entries.*3 columns"),
        (TOP, {"positions": [1, 2, 2]}, "'2Y' and '5Y' .* the same position"),
        (TOP, {"columns": ["1Y", "9Y"]}, "'9Y' matches no column"),
        (TOP, {"time": "day"}, "time='day' names no column"),
        (TOP, {"sheet": "a"}, "sheet= does not apply"),
        (TOP, {"tz": "Mars/Olympus"}, "tz= must name"),
        (TOP, {"encoding": "rot13"}, "encoding= must name"),
        (TOP, {"delimiter": ";;"}, "one character"),
        (TOP, {"header_row": 9}, "no.* numbers|No table"),
        (TOP, {"date_format": "%d.%m.%Y"}, "row 2 does not match"),
        ("t,1,2\n2021-03-28 02:30,1,2\n", {"tz": "Europe/Berlin"}, "row 2 does not exist"),
    ],
)
def test_the_error_names_the_cause(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_decimal_settles_an_ambiguous_number(read):
    text = "t\t1\t2\n1\t1,234\t2,345\n2\t1,235\t2,346\n"
    assert read(text, decimal=",").iloc[0].tolist() == [1.234, 2.345]
    assert read(text, decimal=".").iloc[0].tolist() == [1234, 2345]


def test_what_is_no_file(tmp_path):
    for source in (tmp_path, tmp_path / "absent.csv", pd.DataFrame()):
        with pytest.raises(InputError, match=r"Cannot read|Give a path"):
            spdereg.read_panel(source)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"1" * 2**25, "line is longer"),
        (lambda: "1," * 200_000 + "1\n", "200,001 cells; the limit is 200,000"),
        (lambda: gzip.compress(b"1Y,2Y\n" + b"1.25000,2.50000\n" * 2_200_000), "200-fold"),
        (lambda: "A note\n" * 2000 + TOP, "first 1000 rows"),
    ],
    ids=["line", "columns", "gzip", "titles"],
)
def test_limits(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content())


def test_limits_that_would_take_gigabytes(read, monkeypatch):
    monkeypatch.setattr("spdereg.io.reader.CELLS_IN_MEMORY", 5)
    with pytest.raises(InputError, match=r"over 5 cells.*realized"):
        read(TOP)
    monkeypatch.setattr("spdereg.io.raw_table.SHEET_CELLS", 5)
    with pytest.raises(InputError, match="transposed file may have 5"):
        read("y,2024-01-15,2024-01-16\n1,1,2\n2,3,4\n")
    with pytest.raises(InputError, match="limit of 5 cells"):
        read(workbook())


def workbook(stray=None):
    pytest.importorskip("python_calamine")
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["t", 1, 2], [0, 1.5, 2], [1, 2.5, 3]]:
        book.active.append(row)
    if stray:
        book.active[stray] = 1
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def test_a_workbook_is_measured_before_it_is_loaded(read, monkeypatch):
    with pytest.raises(InputError, match="limit"):
        read(workbook(stray="XFD1048576"))
    monkeypatch.setattr("spdereg.io.formats.WORKBOOK_BYTES", 10_000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(workbook())


def test_a_zip_archive_is_named_as_such(read):
    pytest.importorskip("python_calamine")
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("rates.csv", TOP)
    with pytest.raises(InputError, match=r"zip archive of rates\.csv"):
        read(stream.getvalue())


@pytest.fixture(
    scope="module", params=["wide", "spaces", "long", "turned", "gzip", "xlsx", "parquet"]
)
def sound(request):
    frame = pd.read_csv(io.StringIO(TOP + END))
    write = {
        "wide": lambda: (TOP + END).encode(),
        "spaces": lambda: b"0.1 0.2 0.3\n0.512 0.123 -0.321\n0.412 0.223 -0.121\n0.312 0.2 0.1\n",
        "long": lambda: frame.melt("Date").to_csv(index=False, sep=";").encode(),
        "turned": lambda: frame.T.to_csv(header=False).encode(),
        "gzip": lambda: gzip.compress(TOP.encode("utf-16"), mtime=0),
        "xlsx": workbook,
        "parquet": frame.to_parquet,
    }[request.param]
    return io.BytesIO(write())


SCRAPS = st.binary(max_size=3) | st.sampled_from(
    [b"\n", b",", b'"', b" ", b"\r", b";", b"e999", b":"]
)


@pytest.mark.filterwarnings("ignore::spdereg.SPDERegWarning")
@settings(max_examples=15)
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 9999), st.integers(0, 30), SCRAPS), min_size=1, max_size=4
    )
)
def test_damaged_files_raise_only_our_errors(read, sound, edits):
    data = sound.getvalue()
    for place, length, scrap in edits:
        place %= len(data) + 1
        data = data[:place] + scrap + data[place + length :]
    try:
        panel = read(data)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert panel.index.is_monotonic_increasing and panel.columns.is_monotonic_increasing
        assert not np.isinf(panel.to_numpy()).any()
