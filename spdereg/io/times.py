"""Find the columns that give each row's time, and turn what they hold into an index.

Missing them is worse than refusing the file: with row numbers for times, increments would span the
gaps unnoticed. So a column that only seems to hold dates is an error.
"""

import calendar
import datetime as dt
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from spdereg.arrays import Bools, Floats, Ints
from spdereg.errors import InputError
from spdereg.io import raw_table
from spdereg.io.options import same_name
from spdereg.io.raw_table import JUDGED_CELLS, NUMBER, Cell, Header, kind, loose_number, text_of
from spdereg.messages import option
from spdereg.panel import dates as date_text
from spdereg.panel.dates import AmbiguousDatesError, TimeParser, is_time_name
from spdereg.panel.labels import family_name, is_place_name, read_label, unit_words
from spdereg.panel.steps import refuse_swapped_dates

_DAY_OF_YEAR = "doy|jday|yday|day_of_(the_)?year|julian_day"
_DATE_NAME = "dat|period|stamp|fecha"
_EXCEL_DAYS = (10_000, 80_000)

# Names of columns
_YEAR_NAME = "year|yyyy|yy|yr"
_HOUR_NAME = "hour|hh|hr|time|hhmm(ss)?|hour_minute"
_BELOW_HOUR = ["minute|mm|min|mn", "second|ss|sec"]
_BY_MONTH = ["month|mm|mo|mon", "day|dd|dy", "hour|hh|hr", *_BELOW_HOUR]
_BY_DAY = [_DAY_OF_YEAR, _HOUR_NAME, *_BELOW_HOUR]

# Their cells
_YEAR = r"(1[89]|2[01])\d\d"
_CLOCK = r"\d\d?:\d\d[\d:.,]*\s*[a-zA-Z+:\d-]*"
_EIGHT_DIGITS = rf"[0-3]?\d[0-3]\d{_YEAR}|{_YEAR}[01]\d[0-3]\d"
# Year to hour, minute or second, or else seconds or milliseconds since 1970.
_STAMP = rf"{_YEAR}[01]\d[0-3]\d[0-2]\d([0-5]\d){{0,2}}|1\d{{9}}(\d{{3}})?"
_NUMBER_FORMATS = {"%m.%Y": rf"\d\d?\.{_YEAR}", "%d%m%y": r"\d{5,6}", "%m%d%y": r"\d{5,6}"}
_EXCEL_1970 = 25_569
_MONTHLY = "%Y.%m"
_FORMS_BY_DIGITS = {
    4: [_MONTHLY],
    6: ["%Y%m", "%y%m%d", "%d%m%y", "%m%d%y", "%m%Y"],
    7: ["%Y%j", "%m%d%Y", "%d%m%Y"],
    8: ["%Y%m%d", "%m%d%Y", "%d%m%Y"],
}


def monotone(values: Iterable[float], *, strictly: bool = True) -> bool:
    """Say whether two or more `values` only rise or only fall."""
    with np.errstate(all="ignore"):
        steps = np.diff(list(values))
    return date_text.one_way(steps) and bool(steps.any() and (steps.all() or not strictly))


class TimeFinder:
    """The search for the times among the first `rows` of data, each as long as `labels`."""

    def __init__(self, header: Header, rows: list[list[Cell]]) -> None:
        self.header, self.options, self.labels = header, header.options, header.labels
        self.rows = rows
        self.names = [family_name(label) for label in self.labels[:JUDGED_CELLS]]

    def find(self, dates: list[int]) -> list[int]:
        """Return the columns that together give the time. `dates` hold dates or times of day."""
        if self.options.time is not None:
            return [self.header.find(name, "time") for name in self.options.time]
        if dates:
            return self._with_hour(self._dated(dates))
        fields = self._calendar()
        if fields:
            return fields
        named = [k for k in range(len(self.names)) if is_time_name(self.labels[k])]
        if len(named) > 1 and "%H" in (self.options.date_format or ""):
            return named[:2] if len(self._texts(named[0])[0]) <= 10 else named[:1]
        # A row's number may be called t or period, beside a column that holds the dates.
        counters = [k for k in named if set(np.diff(self._numbers(k))) <= {1}]
        unnamed = self._unnamed_dates() if counters == named else []
        if unnamed:
            return self._with_hour(unnamed)
        if not named:
            return self._first()
        dated = [k for k in named if k not in counters and re.search(_DATE_NAME, self.names[k])]
        column = max(named, key=lambda k: ("date" in self.names[k], bool(counters) and k in dated))
        self._run_as_dates(column, ["%m.%Y"])
        return self._with_hour([column]) if self._mostly(column, _YEAR + r"\d{4}") else [column]

    def _texts(self, column: int) -> list[str]:
        return [text_of(row[column]) for row in self.rows]

    def _numbers(self, column: int) -> list[float]:
        return [loose_number(row[column]) for row in self.rows if kind(row[column]) == NUMBER]

    def _all(self, column: int, pattern: str) -> bool:
        return all(re.fullmatch(pattern, text_of(row[column])) for row in self.rows)

    def _mostly(self, column: int, pattern: str) -> bool:
        texts = self._texts(column)[:20] if 0 <= column < len(self.labels) else []
        return 2 * sum(bool(re.fullmatch(pattern, text)) for text in texts) > len(texts)

    def _doubt(self, column: int, text: str) -> InputError:
        name = self.header.table.column_name(column).capitalize()
        label = f" ({self.labels[column][:60]!r})" if self.labels[column] else ""
        return InputError(f"{name}{label} {text} Or give `time=` another column, or False.")

    def _dated(self, dates: list[int]) -> list[int]:
        """Return the columns of the date, and those that go on to give the time of day."""
        clocks = [k for k in dates if self._mostly(k, _CLOCK)]
        days = [k for k in dates if k not in clocks]
        days = days or [k - 1 for k in clocks if self._mostly(k - 1, r"\d{8}")]
        if not days:
            return [*self._day_in_parts(clocks[0]), clocks[0]]
        day = next((k for k in days if is_time_name(self.labels[k])), days[0])
        if not clocks or self._mostly(day, ".*:.*"):
            return [day]
        clock = min(clocks, key=lambda k: (abs(k - day), -k))
        return [day, clock, clock + 1] if self._mostly(clock + 1, "(?i)[ap]m") else [day, clock]

    def _day_in_parts(self, clock: int) -> list[int]:
        """Return the columns that give the date of the times of day in column `clock`."""
        day = [k for k in self._calendar() if k != clock][:3]
        if len(day) == 3 or (day and re.fullmatch(_DAY_OF_YEAR, self.names[day[-1]])):
            return day
        fields = {clock - 3: _YEAR, clock - 2: r"0?\d|1[012]", clock - 1: r"[0-3]?\d"}
        return list(fields) if all(self._mostly(*field) for field in fields.items()) else []

    def _calendar(self) -> list[int]:
        """Return the columns that are named as year, month, day and so on, in that order."""
        names = self.names
        foreign = [
            k for k, x in enumerate(names) if x.isalpha() and not re.fullmatch(_YEAR_NAME, x)
        ]
        if any(self._mostly(k, _YEAR) for k in foreign):
            names = [unit_words().get(name, name) for name in names]
        for year in (k for k, name in enumerate(names) if re.fullmatch(_YEAR_NAME, name)):
            for fields in (_BY_MONTH, _BY_DAY):
                columns = [year]
                for field in fields:
                    # The month and the day follow the year, or precede it in either order.
                    near = [max(columns) + 1, year - 1, year - 2]
                    free = [k for k in near if 0 <= k < len(names) and k not in columns]
                    found = [k for k in free if re.fullmatch(field, names[k])]
                    if not found:
                        break
                    columns.append(found[0])
                if len(columns) > 1:
                    return columns
        return []

    def _with_hour(self, time: list[int]) -> list[int]:
        """Add the next column to dates that repeat, if it gives the time of day as a number."""
        after = time[0] + 1
        if len(time) > 1 or after >= len(self.names) or self.options.date_format:
            return time
        name, dates, hours = self.names[after], self._texts(time[0]), self._numbers(after)
        if len(set(dates)) == len(dates) or ":" in dates[0] or 2 * len(hours) <= len(dates):
            return time
        if read_label(self.labels[after]) or is_place_name(name):
            return time
        if name == "time" and max(hours) < 100:  # They may be hours, minutes or a count.
            return time
        is_hour = re.fullmatch(_HOUR_NAME, name) or unit_words().get(name) == "hour"
        return [*time, after] if is_hour else time

    def _unnamed_dates(self) -> list[int]:
        """Find dates that are in no known form and under no usual name."""
        first = self._numbers(0)
        elapsed = monotone(first, strictly=False) and not set(np.diff(first)) <= {0, 1}
        for column, label in enumerate(self.labels[:JUDGED_CELLS]):
            if label and not read_label(label):
                steady = not elapsed and monotone(self._numbers(column), strictly=False)
                if self._all(column, _EIGHT_DIGITS) or (steady and self._all(column, _STAMP)):
                    return [] if is_time_name(label) else [column]
                if steady and self._are_day_numbers(column):
                    return [column]
                if not (elapsed and column) and self._run_as_dates(column, _NUMBER_FORMATS):
                    return [column]
            found = self._dates_in_words(column)
            if found:
                return found
        return []

    def _run_as_dates(self, column: int, formats: Iterable[str]) -> bool:
        """Say whether numbers such as 01.2024 or 150124 are dates in the format that was given.

        If none was given, refuse those that are in order as dates, and not just by counting up.
        """
        given = self.options.date_format
        texts = [text for text in self._texts(column) if kind(text) == NUMBER]
        for form in formats:
            if not texts or not all(re.fullmatch(_NUMBER_FORMATS[form], text) for text in texts):
                continue
            dates = pd.to_datetime([text.zfill(6) for text in texts], format=form, errors="coerce")
            in_order = dates.is_monotonic_increasing or dates.is_monotonic_decreasing
            counting = form != "%m.%Y" and monotone(map(float, texts), strictly=False)
            if dates.nunique() < 6 or not in_order or counting:
                continue
            if not given:
                raise self._doubt(column, f"seems to hold dates. Give `date_format={form!r}`.")
            if form == given:
                return True
        return False

    def _are_day_numbers(self, column: int) -> bool:
        """Say whether an ordered column has Excel's day numbers. Refuse if that is open."""
        days, label = np.unique(self._numbers(column)), self.labels[column]
        if len(days) < 3 or days[0] <= _EXCEL_DAYS[0] or days[-1] >= _EXCEL_DAYS[1]:
            return False
        if self.names[column] == "data" or is_time_name(label):
            return True
        # Even steps hide no gap, and a first column is taken for the times anyway.
        even = np.allclose(np.diff(days), days[1] - days[0])
        if even or not column or len(days) < 6 or is_place_name(label):
            return False
        raise self._doubt(column, f"seems to hold Excel's day numbers. Give `time={column + 1}`.")

    def _dates_in_words(self, column: int) -> list[int]:
        """Find months' names beside years, and refuse other texts that seem to be dates."""
        texts = [text for text in self._texts(column) if kind(text) == raw_table.TEXT]
        dates = [text for text in texts if date_text.may_be_date(text)]
        if not dates and len(set(texts)) > 2 and all(map(date_text.names_month, set(texts))):
            dates = texts
            if self._mostly(column - 1, _YEAR):
                return [column - 1, column]
        if 2 * len(dates) <= len(self.rows) or len(set(dates)) < min(3, len(self.rows)):
            return []
        with_units = any(label and label.unit for label in map(read_label, dates))
        if with_units and not re.search(r"\d{4}", dates[0]):
            return []  # A long file's labels.
        if self.options.date_format:
            return [column]
        raise self._doubt(column, "seems to hold dates in no known form. Give `date_format=`.")

    def _first(self) -> list[int]:
        """Return the first column if it is no position's, and runs steadily as times do."""
        options = self.options
        used = [k for k, label in enumerate(self.labels) if label or any(self._texts(k))]
        first, label = used[0], self.labels[used[0]]
        asked = [name for name, _ in options.columns or []]
        if any(same_name(label or str(first + 1), name) for name in asked):
            return []
        if is_place_name(label) and not re.search(r"[/\\]", label):  # Not as in "time\depth".
            return []
        numbers = self._numbers(first)
        advice = f"Give `time={first + 1}` if it holds the times."
        if options.positions is not None and not asked:
            spare = len(used) > len(options.positions)
        else:
            spare = not read_label(label)
        if not spare:
            if not options.has_positions and not asked and _rise_like_times(numbers):
                raise self._doubt(first, f"rises as times do, but is named as a position. {advice}")
            return []
        if monotone(numbers, strictly=False) or options.date_format:
            return [first]
        empty_corner = any(self.labels) and not label
        if empty_corner and len(numbers) > 1:
            raise self._doubt(first, f"has no label, and its numbers are not in order. {advice}")
        return [first] if empty_corner and numbers else []


def _rise_like_times(numbers: list[float]) -> bool:
    """Say whether `numbers` rise evenly, or for longer than a random field does."""
    if len(numbers) < 3 or not monotone(numbers) or numbers[0] > numbers[1]:
        return False
    steps = np.diff(numbers)
    return len(steps) >= 30 or bool(np.ptp(steps) <= 0.02 * steps[0])


class Timeline:
    """Turns the times of a file, whole or piece by piece, into an index."""

    def __init__(self, header: Header) -> None:
        table, options = header.table, header.options
        self._row_name, self._tz = table.row_name, options.tz
        self.parser = TimeParser(options.date_format, options.dayfirst)
        self.notes: list[str] = []
        self.name = (header.labels[header.time[0]] or None) if len(header.time) == 1 else None
        cells = [row[k] for row in header.sample for k in header.time]
        texts = [x for x in cells if not header.dated and isinstance(x, str) and kind(x) == NUMBER]
        self._whole = table.floats.isdisjoint(header.time)
        self._whole &= all(text.lstrip("-").isdigit() for text in texts)
        self._padded = any(re.fullmatch(r"0\d{5,}", text) for text in texts)
        self._settled = self._excel_days = False
        self._last: pd.Timedelta | None = None

    def parse(self, times: pd.Index, rows: Ints) -> pd.Index:
        """Return the `times` of these `rows` in their order, still without the zone of ``tz=``."""
        if times.dtype == np.float64:
            times = self._numbers(times.to_numpy())
        index = self.parser.parse(times, lambda offset: self._row_name(rows[offset]))
        refuse_swapped_dates(index, lambda offset: self._row_name(rows[offset]))
        self._settled = True
        return index.rename(self.name)

    def _numbers(self, times: Floats) -> pd.Index:
        """Return numbers as the dates, integers or floats that the first piece shows them to be."""
        whole = self._whole and bool(((times == np.rint(times)) & (np.abs(times) < 2**63)).all())
        if not self._settled:
            self._whole = whole
            self._look_for_dates(times)
        if self.parser.date_format:
            return _spelled(times, self.parser.date_format)
        if self._excel_days:
            seconds = np.rint((times - _EXCEL_1970) * 86_400)
            return pd.to_datetime(seconds, unit="s", errors="coerce")
        if self._whole and not whole:
            raise InputError("Only later times have fractions. Give the first a decimal point.")
        return pd.Index(times.astype(np.int64) if whole else times)

    def _look_for_dates(self, times: Floats) -> None:
        dated = re.search(_DATE_NAME, family_name(self.name or ""))
        # Under a name in another language, eight digits that all spell dates are dates.
        foreign = self.name and not is_time_name(self.name) and 1e7 <= times.max() < 1e8
        if self.parser.date_format or not (dated or foreign):
            return
        form = _date_format_of(pd.unique(times), self._padded, self.parser.dayfirst)
        if form:
            self.parser.date_format = form
            self.notes = [f"The times are taken as dates in the format {form}."]
        elif dated and _EXCEL_DAYS[0] < times.min() and times.max() < _EXCEL_DAYS[1]:
            self._excel_days = True
            self.notes = ["The times are taken as Excel's day numbers."]

    def at_clock_change(self, index: pd.Index) -> Bools:
        """Mark the times that a change of the clocks repeats or skips."""
        if self._tz is None or not isinstance(index, pd.DatetimeIndex) or index.tz:
            return np.zeros(len(index), dtype=bool)
        return np.asarray(index.tz_localize(self._tz, ambiguous="NaT", nonexistent="NaT").isna())

    def localize(self, index: pd.Index, rows: Ints, series: Ints | None = None) -> pd.Index:
        """Apply ``tz=``. In each of `series`, the file's order places an hour that comes twice."""
        if self.parser.undated:
            hours = pd.TimedeltaIndex(index)
            each = () if series is None else (hours[series == k] for k in np.unique(series))
            if series is None or any(map(date_text.passes_midnight, each)):
                index = self._running_on(hours)
        if self._tz is None:
            return index
        if not isinstance(index, pd.DatetimeIndex):
            raise InputError("`tz=` applies to dates, but the times are not dates. Leave it out.")
        if index.tz:
            return index.tz_convert(self._tz)
        # pandas places the repeated hour if it sees each series in turn, oldest first.
        order = np.arange(len(index))
        if index[0] > index[-1]:
            order = order[::-1]
        if series is not None:
            order = order[np.argsort(series[order], kind="stable")]
        try:
            local = index[order].tz_localize(self._tz, ambiguous="infer", nonexistent="NaT")
        except Exception as error:  # Its class depends on pandas' library of time zones.
            raise InputError(f"The rows do not place an hour that `tz=` repeats: {error}") from None
        if local.hasnans:
            row = self._row_name(rows[order[local.isna().argmax()]])
            raise InputError(f"The time in {row} does not exist in {self._tz}. Is `tz=` right?")
        return local[np.argsort(order)]

    def _running_on(self, hours: pd.TimedeltaIndex) -> pd.TimedeltaIndex:
        """Count the days of times of day, on from the last piece."""
        day = pd.Timedelta(days=1)
        if self._last is None or hours.max() > day:
            hours = date_text.across_midnight(hours)
        else:
            both = date_text.across_midnight(pd.TimedeltaIndex(hours.insert(0, self._last % day)))
            hours = both[1:] + (self._last - both[0])
        self._last = hours[-1]
        return hours


def _spelled(numbers: Floats, form: str) -> pd.Index:
    """Return `numbers` as the texts that `form` reads."""
    monthly = form == _MONTHLY and np.allclose(numbers, numbers.round(2), rtol=0, atol=1e-8)
    pattern = "{:.2f}" if monthly else "{:.15g}"
    return raw_table.text_column(list(map(pattern.format, numbers.tolist())))


def _date_format_of(numbers: Floats, padded: bool, dayfirst: bool | None) -> str | None:
    """Return the only format in which `numbers` are dates. `padded`: some have leading zeros."""
    digits = len(f"{np.floor(numbers.max()):.0f}")
    # Five digits are Excel's day numbers, unless they skip from each month to the next.
    forms = _FORMS_BY_DIGITS.get(6 if padded and digits < 6 else digits, [])
    forms = ["%y%m%d"] if digits == 5 and len(numbers) > 31 and not padded else forms
    shares = {}
    for form in (x for x in forms if dayfirst is None or x[:4] != ("%m%d" if dayfirst else "%d%m")):
        texts = _spelled(numbers, form).str.zfill(len(f"{dt.date.max:{form}}"))
        years = pd.to_datetime(texts, format=form, errors="coerce").year
        shares[form] = np.mean((years >= 1800) & (years < 2200))
    # If nine in ten are dates, the rest are slips, which the parser will name.
    nearly = [form for form in shares if shares[form] > 0.9 and digits > 5]
    forms = [form for form in shares if shares[form] == 1] or nearly[:1]
    if not forms or forms[0] in ("%Y%m", "%Y%m%d"):  # The parser knows these by itself.
        return None
    if len(forms) > 1:
        choices = " or ".join(option("date_format", form) for form in forms)
        raise AmbiguousDatesError(f"Dates such as {numbers[-1]:.0f} are ambiguous. Give {choices}.")
    return forms[0]


def joined_times(parts: list[pd.Index], header: Header) -> pd.Index:
    """Return the columns `parts`, one for each of ``header.time``, as one column of times."""
    if len(parts) == 1:
        return parts[0]
    columns = [list(map(str, part.to_numpy(object))) for part in parts]
    filled = list(map(any, zip(*columns, strict=True)))
    ordinal = re.fullmatch(_DAY_OF_YEAR, family_name(header.labels[header.time[1]]))
    if ordinal:
        columns[:2] = [list(map(_day_of_year, *columns[:2]))]
    fields = ["{}", " {}", " {}", " {}", " {}", " {}"]
    if header.calendar and not ordinal and len(columns[0][0]) != 8:
        fields = ["{}", "-{}", "-{}", " {}:00" if len(parts) == 4 else " {}", ":{:0>2}", ":{:0>2}"]
    elif header.calendar and len(columns) > 2:
        fields = ["{}", " {}", ":{:0>2}", ":{:0>2}"]
    elif len(columns) == 2 and not header.options.date_format:
        columns[1] = _times_of_day(columns[1], [row[header.time[-1]] for row in header.sample])
    form = "".join(fields[: len(columns)])
    rows = zip(filled, *columns, strict=True)
    return raw_table.text_column([form.format(*row).strip() if full else "" for full, *row in rows])


def _day_of_year(year: str, day: str) -> str:
    """Return the date of a day of the year. What is none stays as written, to be refused."""
    valid = re.fullmatch(r"[12]\d{3} \d{1,3}", f"{year} {day}")
    if not valid or not 1 <= int(day) <= 365 + calendar.isleap(int(year)):
        return f"{year} day {day}"
    return str(dt.date(int(year), 1, 1) + dt.timedelta(int(day) - 1))


def _times_of_day(texts: list[str], sample: list[Cell]) -> list[str]:
    """Write numbers such as 2030, 20.5 or 20.30 as 20:30, in the way that `sample` shows."""
    numbers = [loose_number(cell) for cell in sample if kind(cell) == NUMBER]
    if not numbers:
        return texts
    # Decimal hours cannot run as 8.15, 8.30, 8.45, 9.00 do.
    pointed = [re.fullmatch(r"(\d\d?)\.([0-5]\d)", str(cell)) for cell in sample if cell != ""]
    hours, minutes = ({match[k] for match in pointed if match} for k in (1, 2))
    if all(pointed) and min(len(hours), len(minutes)) > 1 and minutes != {"00", "50"}:
        return [text.replace(".", ":") for text in texts]
    longest = max((len(text) for text in map(str, sample) if text.isdecimal()), default=0)
    if max(numbers) <= 24 and longest <= 2:
        return list(map(_decimal_hours, texts))
    digits = 6 if max(numbers) > 2400 or longest > 4 else 4
    return [":".join(re.findall("..?", x.zfill(digits))) if x.isdecimal() else x for x in texts]


def _decimal_hours(text: str) -> str:
    minutes = 60 * loose_number(text)
    if not 0 <= minutes <= 24 * 60:
        return text
    if abs(minutes - round(minutes)) < 0.21:  # Ten minutes are written as 0.167 or 0.17.
        minutes = round(minutes)
    seconds = round(60 * minutes)
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
