"""`read_panel`: from a file as people save it to the DataFrame that the models take."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from tqdm import tqdm

from spdereg.arguments import known_keywords
from spdereg.arrays import Bools, Floats, Ints
from spdereg.errors import InputError
from spdereg.io import columns as choice
from spdereg.io import raw_table
from spdereg.io.body import CURVE_NAME, Body, Records, join
from spdereg.io.formats import FileLike, name_of, open_table
from spdereg.io.header import Preview, find_header
from spdereg.io.options import ColumnChoice, ColumnNames, MissingCodes, ReadOptions, same_name
from spdereg.io.raw_table import NUMBER, RawTable, extent, kind, text_column, text_of
from spdereg.io.times import Timeline
from spdereg.messages import listed
from spdereg.panel.dates import AmbiguousDatesError
from spdereg.panel.labels import (
    family_name,
    folded,
    is_place_name,
    read_label,
    unit_in_name,
    unit_of,
)
from spdereg.panel.positions import converted_from
from spdereg.panel.steps import on_one_clock

CELLS_IN_MEMORY = 2**29
SMALL_BYTES = 2**25
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


@known_keywords
def read_panel(
    source: FileLike,
    *,
    columns: ColumnChoice | None = None,
    positions: ArrayLike | None = None,
    sheet: str | None = None,
    layout: Literal["wide", "long", "transposed"] | None = None,
    time: ColumnNames | Literal[False] | None = None,
    position: ColumnNames | None = None,
    value: str | int | None = None,
    header_row: int | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    na_values: MissingCodes | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    tz: str | None = None,
) -> pd.DataFrame:
    """Read a file of times and positions.

    What is not given is worked out from the file. Where the file allows two readings, the error
    names the option that settles it. Rows and columns count from 1, as in a spreadsheet.

    Parameters
    ----------
    source : path or open file
        Delimited or space-aligned text (also gzipped), an Excel workbook, or Parquet.
    columns : str, list or dict, optional
        The columns to read: a family (``"wtr"`` or ``"wtr_*"``), a pattern, labels, or a dict from
        these to positions, in which None takes the position from the label:
        ``{"wtr_surface": 0.1, "wtr_*": None}``. By default, the file's only family. Whole
        numbers count columns, unless the labels are numbers too; ``"#2"`` always does. Where the
        rows hold several curves, ``"country:DE"`` keeps those with DE in the column country.
    positions : array_like, optional
        The positions of the value columns in the file's order, or in that of `columns`, with shape
        (m,) or (m, d). Needed when there is no header.
    sheet : str, optional
        The name of the workbook's sheet. By default, the only one that holds data.
    layout : {"wide", "long", "transposed"}, optional
        Whether a row is a time, a time and a position, or a position.
    time : str, int, list or False, optional
        The column of times; several for a date and a time of day, or for year, month, day, hour
        and minute. False if there is none.
    position : str, int or list, optional
        A long file's column of positions, or its columns of coordinates.
    value : str or int, optional
        A long file's column of values.
    header_row : int, optional
        The row of labels, or 0 if there is none.
    delimiter : str, optional
        One character. ``" "`` stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. The other one, a space or an apostrophe may group thousands.
    na_values : str, float or list, optional
        Codes for a missing value, beside blank and marks such as ``NA``, ``ND``, ``.`` and ``-``.
    encoding : str, optional
        The code page of a text file that is not in UTF-8, UTF-16 or cp1252, such as ``"cp932"``.
    date_format : str, optional
        The times' format, in the codes of `datetime.datetime.strptime`.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    tz : str, optional
        The zone of times that follow daylight saving, such as ``"Europe/Berlin"``.

    Returns
    -------
    pandas.DataFrame
        Floats, with NaN where a value is missing. The index is the sorted times, or a RangeIndex
        if the file has none. The columns are the ascending positions: floats, or a MultiIndex of
        coordinates. ``attrs["spdereg"]`` holds ``"notes"`` on what was left out, the positions'
        ``"unit"``, the file's ``"labels"``, and each guess under the name of its option.

    Raises
    ------
    InputError
        If the file is missing, damaged, ambiguous or past a limit.

    Examples
    --------
    >>> import io
    >>> text = "Date;10 Yr;3 Mo\\n31.01.2024;3,99;5,42\\n30.01.2024;4,06;ND\\n"
    >>> spdereg.read_panel(io.StringIO(text))
                0.25   10.00
    Date
    2024-01-30    NaN   4.06
    2024-01-31   5.42   3.99
    """
    keywords = {name: given for name, given in locals().items() if name != "source"}
    options = ReadOptions.of(keywords)
    with open_table(source, options) as table:
        return PanelReader(table, name_of(source), options).whole()


def read_chunks(
    source: FileLike, *, progress: bool = False, **options: object
) -> Iterator[pd.DataFrame]:
    """Yield the panel of `read_panel`, which takes the same options, in pieces.

    A large wide text or Parquet file comes in the file's order, about 2**20 cells at a time. Any
    other comes as one sorted piece. The notes in ``attrs["spdereg"]`` are complete with the last.
    `progress` shows a bar on standard error.
    """
    name, given = name_of(source), ReadOptions.of(options)
    with open_table(source, given) as table:
        reader = PanelReader(table, name, given)
        if not reader.streams or table.size < SMALL_BYTES:
            yield reader.whole()
            return
        filled = _look_ahead(reader)
        with tqdm(desc=name, total=1000, bar_format=_BAR, disable=not progress, leave=False) as bar:
            count = 0
            for rows in _pieces(reader):
                if reader.header.time:
                    rows.times = reader.timeline.localize(rows.times, rows.numbers)
                    rows = reader.without_repeats(rows)
                else:
                    rows.times = pd.RangeIndex(count, count + len(rows.values))
                count += len(rows.values)
                yield reader.frame(rows.times, rows.values, filled)
                bar.update(int(1000 * table.share_read()) - bar.n)


class PanelReader:
    """Judges the layout of a table from its first rows, and reads the panel in it."""

    def __init__(self, table: RawTable, name: str, options: ReadOptions) -> None:
        preview = Preview(table, options)
        self._axes = preview.coordinates()
        if self._axes:
            if options.columns or options.layout not in (None, "wide"):
                raise InputError("The first rows give coordinates. If not, give `header_row=`.")
            points, rows = np.transpose(list(self._axes.values())), len(self._axes)
            options = replace(options, positions=points, header_row=rows, layout="wide", time=[1])
            preview = Preview(table, options)
        self._name = name
        self._transposed_at = preview.transposed_at()
        if self._transposed_at is not None:
            table, time = table.transposed(self._transposed_at), self._transposed_at + 1
            preview = Preview(table, replace(options, layout="wide", time=[time], header_row=None))
        self._table = table
        self.header = header = find_header(preview)
        options, self._wanted = wanted_rows(options, header.labels)
        self._options = header.options = options
        self.timeline = Timeline(header)
        if not header.time and (options.tz or options.date_format or options.dayfirst is not None):
            raise InputError("The options for dates need a column of times. Name it with `time=`.")
        self._labels, self._unit_notes, self._repeats = header.labels, list[str](), 0
        found = choice.long_columns(header) if self._transposed_at is None else None
        # A long file has columns of positions, and perhaps one of their units.
        self._where, self._units = list[int](), list[int]()
        if found:
            self._where, self._values = found[0], [found[1]]
            self._units = choice.unit_column(header, *found)
        else:
            self._selection = self._select_columns()
            self._values = self._selection.columns
        # The unit of bare numbers: in the name of their column, or in the corner of a wide file.
        names = [header.labels[k] for k in self._where or header.time]
        self._stated = unit_in_name(names[0]) if len(names) == 1 else ""
        if list(map(family_name, names)) == ["years"]:
            self._stated = "years"
        self.body = Body(header, self._where + self._units, self._values, self._wanted)
        self.streams = table.streams and not self._where

    def _select_columns(self) -> choice.Selection:
        header, options = self.header, self._options
        if not options.has_positions:
            self._labels, self._unit_notes = choice.with_units(header)
        free = [k for k in range(len(header.labels)) if k not in header.time]
        selection = choice.Candidates(self._labels, free, header).select(options)
        if not options.has_positions:
            choice.check_rows_beside(header, self._labels, selection)
        selection.names = list(self._axes) or None
        return selection

    def whole(self) -> pd.DataFrame:
        """Read every row, and return the panel."""
        parts, cells = [], 0
        for part in self.body:
            parts.append(part)
            cells += part.values.size
            if cells > CELLS_IN_MEMORY:
                raise InputError(
                    f"The file has over {CELLS_IN_MEMORY:,} cells. Pass it to realized."
                )
        if not parts:
            raise self.no_numbers()
        rows = join(parts)
        index, values = self._pivoted(rows) if self._where else self._sorted(rows)
        filled = np.asarray(~np.isnan(values).all(axis=0))
        if not filled.any():
            raise self.no_numbers()
        return self.frame(index, values, filled)

    def no_numbers(self) -> InputError:
        """Return the error for a file of which nothing is left to read."""
        if self._wanted:
            return InputError(f"No row has {self._wanted_text()} and a value. Correct `columns=`.")
        if self._where:
            name = self.header.labels[self._values[0]]
            return InputError(f"The column of values, {name!r}, holds no numbers. Give `value=`.")
        return InputError("The chosen columns hold no numbers. Choose others with `columns=`.")

    def _wanted_text(self) -> str:
        return " and ".join(f"{self.header.labels[k]} {text!r}" for k, text in self._wanted.items())

    def _refuse_several_curves(self, clashing: Ints) -> None:
        """Refuse two rows of one time if a text with few values, such as a country, parts them."""
        header, rows = self.header, self._table.rows
        padding: list[raw_table.Cell] = [""] * len(header.labels)
        one, other = (next(islice(rows(), row, None)) + padding for row in clashing.tolist())
        unused = set(range(len(header.labels))) - {*header.time, *self._where, *self._values}
        parting = [k for k in sorted(unused) if one[k] != other[k] and header.labels[k]]
        sizes = {k: len({row[k] for row in header.sample}) for k in parting}
        column = min(sizes, key=lambda k: sizes[k], default=None)
        if column is not None and sizes[column] <= len(header.sample) / 3:
            texts = [text_of(row[column]) for row in (one, other)]
            raise self.body.several_curves(column, texts, clash=True)

    def _refuse_joined_curves(self, groups: list[pd.Index], times: Ints, positions: Ints) -> None:
        """Refuse a long file in which a column, such as a country, parts positions or times."""
        for column, key in zip(self.body.groups, groups, strict=True):
            said = np.asarray(key != "")
            codes, texts = key[said].factorize()
            places, curves = pd.Index([folded(str(text)) for text in texts]).factorize()
            if len(curves) < 2:
                continue
            by_time, by_position = (
                pd.Series(places[codes]).groupby(x[said]).nunique() for x in (times, positions)
            )
            parts = [len(x) > len(curves) for x in (by_position, by_time) if x.max() == 1]
            # A column with an entry for each position, or for each time, only names them.
            named = CURVE_NAME.fullmatch(family_name(self.header.labels[column]))
            if any(parts) or (named and not parts):
                raise self.body.several_curves(column, list(map(str, texts)))

    def _sorted(self, rows: Records) -> tuple[pd.Index, Floats]:
        """Return the times and the values of a wide file."""
        if not self.header.time:
            values = rows.without_blank_end().values
            return pd.RangeIndex(len(values)), values
        times = self.timeline.parse(rows.times, rows.numbers)
        rows.times = self.timeline.localize(times, rows.numbers)
        if not rows.times.is_monotonic_increasing:
            rows = rows.take(rows.times.argsort(kind="stable"))
        rows = self.without_repeats(rows)
        return rows.times, rows.values

    def without_repeats(self, rows: Records) -> Records:
        """Drop each row that repeats the one before it. Refuse it if only its values differ."""
        again = np.asarray(rows.times[1:] == rows.times[:-1])
        for key in rows.keys:
            again &= key[1:] == key[:-1]
        later = np.flatnonzero(again) + 1
        one, other = rows.values[later - 1], rows.values[later]
        differ = ((one != other) & ~(np.isnan(one) & np.isnan(other))).any(axis=1)
        if differ.any():
            at = later[differ][0]
            if 10 * len(later) >= len(rows.numbers):
                self._refuse_several_curves(rows.numbers[at - 1 : at + 1])
            first, second = map(self._table.row_name, rows.numbers[at - 1 : at + 1])
            raise InputError(
                f"The duplicate time {rows.times[at]} has different values in {first} and {second}"
                ". Remove one, name all its columns in `time=`, or give `tz=` if clocks went back."
            )
        self._repeats += len(later)
        return rows.take(np.append(True, ~again)) if len(later) else rows

    def _pivoted(self, rows: Records) -> tuple[pd.Index, Floats]:
        """Return the times and the values of a long file, with a column for each position."""
        series = self._series(rows)
        column = pd.Index(self._selection.columns).get_indexer(pd.Index(series))
        rows, column = rows.take(column >= 0), column[column >= 0]
        index = self.timeline.parse(rows.times, rows.numbers)
        index = self.timeline.localize(index, rows.numbers, column)
        row, times = on_one_clock(index, column)
        height, width = len(times), len(self._selection.columns)
        self._refuse_joined_curves(rows.keys[len(self._where + self._units) :], row, column)
        most = np.bincount(row).max()
        if 2 < 2 * most <= width and np.bincount(column).max() < 0.9 * height:
            raise InputError(
                f"The positions move: there are {width}, but at most {most} at one time. The "
                "models need fixed ones. Give each sensor one position, such as its mean."
            )
        if height * width > min(CELLS_IN_MEMORY, max(2**22, 100 * len(row))):
            raise InputError("The panel would be nearly empty. Check `time=` and `position=`.")
        rows.times, rows.keys = times[row], [pd.Index(column)]
        self.without_repeats(rows.take(np.argsort(row * width + column, kind="stable")))
        values = np.full((height, width), np.nan)
        values[row, column] = rows.values[:, 0]
        return pd.Index(times, name=self.timeline.name), values

    def _series(self, rows: Records) -> Ints:
        """Label the series of a long file, select among them, and return that of each row."""
        names = [self.header.labels[k] for k in self._where]
        keys, options = rows.keys[: len(names)], self._options
        if self._units:
            keys = [self._with_units(*rows.keys[:2])]
        if len(names) == 1:
            return self._labelled_series(keys[0], names[0], rows.numbers)
        axes = []
        for name, key in zip(names, keys, strict=True):
            codes, _, numbers = self._positions(key, name, rows.numbers, numeric=True)
            axes.append(numbers[codes])
        series, distinct = pd.MultiIndex.from_arrays(axes).factorize()
        points = np.array(distinct.tolist())
        if choice.are_layers(self.header, self._where):
            self._unit_notes = [f"The positions are midway between {names[0]!r} and {names[1]!r}."]
            mark = self.body.format.decimal or "."
            middles = text_column([f"{at:.12g}".replace(".", mark) for at in points.mean(axis=1)])
            return self._labelled_series(middles[series], names[0], rows.numbers)
        if options.columns or options.positions is not None:
            raise InputError("`columns=` and `positions=` need a single column of positions.")
        self._labels = [", ".join(map(text_of, point)) for point in points.tolist()]
        every = choice.Selection(list(range(len(points))), points, None, names)
        self._selection = every.in_order(self._labels)
        return series

    def _with_units(self, numbers: pd.Index, units: pd.Index) -> pd.Index:
        """Return a long file's positions, with their units if those differ."""
        name = self.header.labels[self._units[0]]
        self._table.check_legible(units.unique())
        if len({unit_of(str(unit), any_language=True) for unit in units.unique()}) < 2:
            if is_place_name(name):  # As depth_unit is.
                self._stated = unit_in_name(f"{name} {units[0]}")
            return numbers
        if self._units[0] != self._where[0] + 1:  # They may be the values' units.
            raise InputError(f"{name!r} has different units. Put it after the column they are of.")
        self._unit_notes = [f"The positions' units are taken from {name!r}."]
        return text_column([f"{at} {unit}" for at, unit in zip(numbers, units, strict=True)])

    def _labelled_series(self, key: pd.Index, name: str, rows: Ints) -> Ints:
        """The same for one column of positions, in which 1 and 1.0, or 3M and 3m, are one."""
        codes, texts, numbers = self._positions(key, name, rows, numeric=False)
        read = texts if np.isnan(numbers).any() else list(map(repr, numbers.tolist()))
        firsts: dict[object, int] = {}
        places = [firsts.setdefault(read_label(x) or x.lower(), k) for k, x in enumerate(read)]
        kept, merged = np.unique(places, return_inverse=True)
        self._labels, read = [texts[k] for k in kept], [read[k] for k in kept]
        series = choice.Candidates(read, range(len(read)))
        twins, unsaid = series.twins(), not (self._options.columns or self._options.has_positions)
        if twins and unsaid and len(series.curves) > 1:  # A series' code may name its curve.
            self._refuse_several_curves(rows[[np.argmax(codes == kept[k]) for k in twins]])
        self._selection = series.select(self._options, all_positions=is_place_name(name))
        chosen = [self._labels[k] for k in self._selection.columns]
        choice.check_series(self.header, self._where[0], chosen, self._wanted, self._units)
        return merged[codes]

    def _positions(
        self, key: pd.Index, name: str, rows: Ints, *, numeric: bool
    ) -> tuple[Ints, list[str], Floats]:
        """Return each row's place among the distinct texts, those, and their values or NaN."""
        codes, found = key.factorize(use_na_sentinel=False)
        texts = list(map(str, found))
        self._table.check_legible(texts)
        count = list(map(kind, texts)).count(NUMBER)
        if count == len(texts):
            self.body.format.infer_decimal(texts)
        numbers = np.array(list(map(self.body.format.value, texts)), dtype=float)
        for k, text in enumerate(texts):
            # Among numbers, only a label with a unit is a position. #DIV/0! never is.
            stray = 2 * count > len(texts) and not getattr(read_label(text), "unit", None)
            stray |= numeric or not text or (text[0] == "#" and not text[1:].isdigit())
            if stray and np.isnan(numbers[k]):
                row = self._table.row_name(rows[np.argmax(codes == k)])
                raise InputError(f"{text[:60]!r} in {row}, column {name!r} is no position.")
        return codes, texts, numbers

    def frame(self, index: pd.Index, values: Floats, filled: Bools) -> pd.DataFrame:
        """Return the columns `filled` of `values` as a panel, with the notes and the guesses."""
        kept = self._selection.keep(np.flatnonzero(filled).tolist())
        if not filled.all():
            values = values[:, filled]
        if self._stated and not kept.unit and not self._options.has_positions:
            kept.positions, kept.unit = converted_from(kept.positions, self._stated)
        frame = pd.DataFrame(values, index=index, columns=kept.index(), copy=False)
        frame.attrs["spdereg"] = {
            "notes": self._notes(filled),
            "unit": kept.unit,
            "labels": [self._labels[k] for k in kept.columns],
            "label_positions": frame.columns.tolist(),
            **self._guesses(),
        }
        return frame

    def _guesses(self) -> dict[str, object]:
        """Return every guess under the name of the option that overrides it."""
        header, parser = self.header, self.timeline.parser
        guesses: dict[str, object] = {
            "layout": "wide",
            "header_row": 0 if header.row is None else header.row + 1,
            "time": list(map(self._reference, header.time)) or False,
            "decimal": self.body.format.decimal or ".",
            "dayfirst": {"dm": True, "md": False}.get((parser.order or "")[:2]),
            "date_format": parser.date_format,
            "tz": None if self._options.tz is None else str(self._options.tz),
            **self._table.guesses,
        }
        if self._transposed_at is not None:
            guesses.update(layout="transposed", header_row=self._transposed_at + 1, time=None)
        if self._axes:
            guesses["header_row"] = None  # There are several.
        if self._where:
            position = list(map(self._reference, self._where))
            guesses.update(layout="long", position=position, value=self._reference(self._values[0]))
        return guesses

    def _reference(self, column: int) -> str | int:
        label = self.header.labels[column]
        return label if label and self.header.labels.count(label) == 1 else column + 1

    def _notes(self, filled: Bools) -> list[str]:
        header, table, chosen = self.header, self._table, self._selection.columns
        sheet = table.guesses.get("sheet")
        notes = [f"Read from {self._name}" + (f", sheet {sheet!r}." if sheet else ".")]
        if self._wanted:
            notes.append(f"Read only the rows with {self._wanted_text()}.")
        names = [label[:40] or table.column_name(k) for k, label in enumerate(self._labels)]
        used = set(chosen) if self._where else {*chosen, *header.time, *self._wanted}
        others = [k for k in range(len(names)) if k not in used]
        others = [k for k in others if self._labels[k] or any(x[k] != "" for x in header.sample)]
        why = "not chosen" if self._options.columns else "no position of this variable"
        between = range(header.start if header.row is None else header.row + 1, header.start)
        lists = {
            f"Left out ({why})": [names[k] for k in others],
            "Left out (empty)": [names[chosen[k]] for k in np.flatnonzero(~filled)],
            "Skipped below the header": [
                table.row_name(k) for k in between if extent(table.head[k])
            ],
        }
        notes += [f"{what}: {listed(items)}." for what, items in lists.items() if items]
        if self._repeats:
            notes.append(f"Rows that repeat another exactly, read once: {self._repeats}.")
        return notes + self._unit_notes + self.body.notes() + self.timeline.notes


def wanted_rows(options: ReadOptions, labels: list[str]) -> tuple[ReadOptions, dict[int, str]]:
    """Take entries such as ``"country:DE"`` out of ``columns=``, and return each column's text."""
    wanted, rest = {}, []
    for name, at in options.columns or []:
        text = str(name)
        heads = [text[: len(label) + 1] for label in labels]
        found = [k for k, label in enumerate(labels) if label and same_name(heads[k], label + ":")]
        if found and text not in labels:
            wanted[found[0]] = text.removeprefix(heads[found[0]])
        else:
            rest.append((name, at))
    return replace(options, columns=rest or None), wanted


def _batches(reader: PanelReader) -> Iterator[Records]:
    """Yield the rows in batches that are long enough to show how their times are written."""
    parts = []
    for part in reader.body:
        parts.append(part)
        if sum(part.values.size for part in parts) >= raw_table.BLOCK_CELLS // 2:
            yield join(parts)
    if parts:
        yield join(parts)


def _look_ahead(reader: PanelReader) -> Bools:
    """Read on until the order of day and month is settled, and say which columns have values."""
    filled = np.zeros(1, dtype=bool)
    ambiguity = None
    for rows in _batches(reader):
        filled = filled | ~np.isnan(rows.values).all(axis=0)
        if reader.header.time and not reader.timeline.parser.order:
            try:
                reader.timeline.parse(rows.times, rows.numbers)
                ambiguity = None
            except AmbiguousDatesError as error:
                ambiguity = ambiguity or error
        if filled.all() and not ambiguity:
            break
    if ambiguity or not filled.any():
        raise ambiguity or reader.no_numbers()
    return filled


def _pieces(reader: PanelReader) -> Iterator[Records]:
    """Yield rows with parsed times, holding back those whose meaning the next piece may change."""
    held: list[Records] = []
    for rows in _batches(reader):
        if reader.header.time:
            rows.times = reader.timeline.parse(rows.times, rows.numbers)
            rows = join([*held, rows])
            # The next row may repeat the last time. A repeated hour needs a row on each side.
            clear = ~reader.timeline.at_clock_change(rows.times)
            cuts = 1 + np.flatnonzero(clear[1:] & clear[:-1] & (rows.times[1:] != rows.times[:-1]))
        else:  # Blank rows at the end of the file are no times.
            rows = join([*held, rows])
            cuts = np.flatnonzero(~np.isnan(rows.values).all(axis=1))
        # The last piece keeps two rows, which show the direction of its times.
        cut = cuts[-2] if len(cuts) > 1 else 0
        held = [rows.take(np.arange(cut, len(rows.numbers)))]
        if cut:
            yield rows.take(slice(cut))
    yield held[0] if reader.header.time else held[0].without_blank_end()
