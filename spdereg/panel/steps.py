"""Times as plain numbers, the clock that says which rows are one step apart, and the time unit."""

import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from spdereg.arrays import Bools, Floats, Ints
from spdereg.errors import InputError
from spdereg.messages import listed
from spdereg.panel.dates import parse_times

Times = NDArray[Any]  # int64, or float64 for a float index
CLOCKS = ("auto", "regular", "irregular", "rows")

_TOLERANCE = 0.01
_JITTER = 0.101  # of a step: how far an imprecise clock may be from the grid
_MONTH_SLACK = 6  # days by which a month's last trading day may stray
_HOLIDAY = 14  # days: a longer hole in daily data is a gap
_HOLE = 20  # median spacings: a longer hole in irregular data is a gap
_BINS = 1000  # per factor e

# For cftime, whose calendars are those of climate models.
_EPOCH = "microseconds since 1970-01-01"
_REFORM = np.datetime64("1582-10-15", "us").astype(np.int64)
_DAYS = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0, "julian": 365.25}


def days_in_year(calendar: str | None) -> float:
    """The mean length of a year: by default the Gregorian one."""
    return _DAYS.get(calendar or "", 365.2425)


def calendar_of(index: pd.Index) -> str | None:
    """The calendar, if the index starts with one of cftime's dates."""
    cftime = sys.modules.get("cftime")
    if cftime is None or index.dtype != object or not len(index):
        return None
    return str(index[0].calendar) if isinstance(index[0], cftime.datetime) else None


def calendar_dates(counts: Ints, calendar: str) -> pd.Index:
    """Dates from microseconds since 1970. Stored statistics open without cftime, as durations."""
    try:
        import cftime
    except ImportError:
        return cast(pd.Index, pd.Index(counts.view("m8[us]").tolist(), dtype=object))
    dates = cftime.num2date(counts, _EPOCH, calendar) if len(counts) else []
    return cast(pd.Index, pd.Index(dates, dtype=object))


@dataclass(frozen=True)
class TimeAxis:
    """What the numbers in an array of times mean."""

    kind: str = "integer"  # or "float", "date", "duration"
    unit: str = "ns"
    zone: tzinfo | str | None = None
    calendar: str | None = None  # a climate model's, whose dates are durations since its 1970

    def describe(self) -> str:
        """The kind of times, in words. Only times of one kind can be compared."""
        if self.calendar is not None:
            return f"dates of the {self.calendar} calendar"
        if self.kind == "date":
            return "dates without a time zone" if self.zone is None else "dates with a time zone"
        return f"{self.kind}s"

    def check_alike(self, later: "TimeAxis") -> None:
        """Refuse to join rows whose times are of another kind."""
        if later.describe() != self.describe():
            raise InputError(
                f"The rows differ in their kind of times: {later.describe()} come after "
                f"{self.describe()}. Give every chunk the same kind of index."
            )

    @property
    def dated(self) -> bool:
        """Whether the times are physical ones, for which the model's time unit is unknown."""
        return self.kind in ("date", "duration")

    @property
    def day(self) -> float:
        """The length of a day."""
        return float(np.timedelta64(1, "D") / np.timedelta64(1, self.unit))  # type: ignore[call-overload]

    @property
    def month(self) -> float:
        """The days in the calendar's mean month."""
        return days_in_year(self.calendar) / 12

    def index(self, times: ArrayLike) -> pd.Index:
        """The times as pandas labels."""
        times = np.asarray(times, dtype=float if self.kind == "float" else np.int64)
        if self.calendar is not None:
            return calendar_dates(times, self.calendar)
        if self.kind == "duration":
            return pd.TimedeltaIndex(times.view(f"m8[{self.unit}]"))
        if self.kind != "date":
            return cast(pd.Index, pd.Index(times))
        dates = pd.DatetimeIndex(times.view(f"M8[{self.unit}]"))
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)

    def on_weekend(self, dates: Times) -> Bools:
        """Whether each of these dates is a Saturday or Sunday, in local time."""
        if self.zone is not None:
            local = pd.DatetimeIndex(self.index(dates)).tz_localize(None)
            dates = local.to_numpy().view(np.int64)
        day = int(self.day)
        since_thursday = dates % (7 * day)  # the weekday of 1970-01-01
        return np.asarray((since_thursday >= 2 * day) & (since_thursday < 4 * day))

    def text(self, time: float) -> str:
        """One time, as short as it can be written."""
        return self.label_text(self.index([time])[0])

    def label_text(self, label: float | pd.Timestamp | pd.Timedelta) -> str:
        """The same for a pandas label."""
        if self.kind == "float":
            return f"{label:.10g}"
        if isinstance(label, pd.Timestamp):
            label = label.tz_localize(None)
        elif self.calendar is None:
            return str(label)
        return str(label).removesuffix(":00").removesuffix(" 00:00")


def read_times(index: pd.Index) -> tuple[Times, TimeAxis]:
    """Turn an index into numbers, in the same order."""
    if isinstance(index, pd.MultiIndex):
        raise InputError("The index has several levels. Make the positions columns with unstack().")
    if hasattr(index.dtype, "pyarrow_dtype"):
        index = pd.Index(sys.modules["pyarrow"].array(index.array).to_pandas(date_as_object=False))
    calendar = calendar_of(index)
    if calendar:
        if any(getattr(date, "calendar", None) != calendar for date in index):
            raise InputError(f"Some times are no dates of the {calendar} calendar. Drop them.")
        counts = sys.modules["cftime"].date2num(index.to_numpy(), _EPOCH, calendar).astype(np.int64)
        reformed = calendar == "standard" and counts.min() >= _REFORM
        if calendar != "proleptic_gregorian" and not reformed:
            return counts, TimeAxis("duration", "us", calendar=calendar)
        index = pd.DatetimeIndex(counts.view("M8[us]"))
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif getattr(index.dtype, "kind", "O") not in "fiuMm" or _may_be_dates(index):
        index = parse_times(index)
    if index.hasnans or (index.dtype.kind == "f" and np.isinf(index.to_numpy(float)).any()):
        row = np.argmax(index.isna() | index.isin([np.inf, -np.inf]))
        raise InputError(f"Row {row} (counting from 0) has no valid time. Give it one, or drop it.")
    if index.dtype.kind == "f":
        return index.to_numpy(dtype=float), TimeAxis("float")
    if index.dtype.kind in "iu":
        return index.to_numpy(dtype=np.int64), TimeAxis()
    refuse_swapped_dates(index, lambda offset: f"row {offset} (counting from 0)")
    stamps = cast(pd.DatetimeIndex, index)
    try:
        stamps = stamps.as_unit("ns")
    except (pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        stamps = stamps.as_unit("us")
    kind = "date" if index.dtype.kind == "M" else "duration"
    ticks = np.asarray(stamps.view(np.int64))
    return ticks, TimeAxis(kind, stamps.unit, getattr(index, "tz", None))


def _may_be_dates(index: pd.Index) -> bool:
    """Whether these are integers large enough to be written dates, such as 202301 or 20230131."""
    counts = isinstance(index, pd.RangeIndex) or index.dtype.kind not in "iu" or index.hasnans
    return not counts and index[0] > 180_000


def refuse_swapped_dates(index: pd.Index, row_name: Callable[[int], str]) -> None:
    """Refuse dates that are out of order because day and month are swapped wherever they can be."""
    if not isinstance(index, pd.DatetimeIndex) or index.is_monotonic_increasing:
        return
    days = index.tz_localize(None).to_numpy().astype("M8[D]")
    rows = np.flatnonzero(np.append(True, days[1:] != days[:-1]))
    days = days[rows]
    years, months = days.astype("M8[Y]"), days.astype("M8[M]")
    day, month = (days - months).astype(int), (months - years).astype(int)  # from 0
    mended = np.where(day < 12, (years.astype("M8[M]") + day).astype("M8[D]") + month, days)
    turns = [min(np.sum(x[1:] < x[:-1]), np.sum(x[1:] > x[:-1])) for x in (days, mended)]
    if 2 * turns[1] < turns[0] and np.ptp(mended) <= np.ptp(days):
        wrong = np.flatnonzero(mended != days)
        raise InputError(
            f"Day and month seem swapped on the days 1 to 12, as a spreadsheet leaves them, in "
            f"{listed(map(row_name, rows[wrong].tolist()), 3)}: {days[wrong[0]]} would be in order "
            f"as {mended[wrong[0]]}. Correct the dates, or sort the rows if they are right."
        )


def on_one_clock(index: pd.Index, series: Ints) -> tuple[Ints, pd.Index]:
    """Return each reading's place among the distinct times, and those, in order.

    Readings of several `series` that only their clocks set apart get one time.
    """
    row, distinct = cast(tuple[Ints, pd.Index], index.factorize(sort=True))
    if len(distinct) * (series.max() + 1) <= len(row):
        return row, distinct
    times, axis = read_times(distinct)
    own = times[np.unique(row[series == np.bincount(series).argmax()])]
    if len(own) < 3:
        return row, distinct
    step = np.sort(np.diff(own))[(len(own) - 2) // 2]
    new = np.append(True, np.diff(times) > step / 2)
    group, firsts = np.cumsum(new) - 1, times[new]
    late = times - firsts[group]
    if new.all() or late.max() > 2 * _JITTER * step:
        return row, distinct
    cells = [len(np.unique(at * (series.max() + 1) + series)) for at in (row, group[row])]
    if cells[1] < cells[0]:  # One series has two readings that close.
        return row, distinct
    means = firsts + (np.bincount(group, late) / np.bincount(group)).astype(times.dtype)
    grid = (means + step // 2) // step * step
    on_grid = np.abs(grid - means).max() <= _JITTER * step
    return group[row], axis.index(grid if on_grid else means)


def spacings(times: Times) -> Floats:
    """The distance from each time to the next."""
    return (times[1:] - times[:-1]).astype(float, copy=False)


@dataclass(frozen=True)
class Spacings:
    """A histogram of the distances between consecutive usable rows, of bounded size."""

    keys: Ints
    counts: Floats
    totals: Floats
    weekend: float
    """The rows on a Saturday or Sunday: half for each pair that such a row starts or ends."""

    @classmethod
    def of(cls, times: Times, usable: Bools | None, axis: TimeAxis) -> "Spacings":
        """The histogram of the pairs of consecutive `times` that are `usable` (None: all)."""
        gaps = spacings(times) if usable is None else spacings(times)[usable]
        if len(gaps) == 0:
            return cls(np.empty(0, np.int64), np.empty(0), np.empty(0), 0.0)
        weekend = 0.0
        if axis.kind == "date":
            off = axis.on_weekend(times)
            at_ends = off[:-1].astype(np.int8) + off[1:]
            weekend = float((at_ends if usable is None else at_ends[usable]).sum()) / 2
        ends = np.rint(np.log([gaps.min(), gaps.max()]) * _BINS).astype(np.int64)
        if ends[0] == ends[1]:
            return cls(ends[:1], np.array([float(len(gaps))]), np.array([gaps.sum()]), weekend)
        keys = np.rint(np.log(gaps) * _BINS).astype(np.int64)
        return cls._binned(keys, np.ones(len(gaps)), gaps, weekend)

    @classmethod
    def _binned(cls, keys: Ints, counts: Floats, totals: Floats, weekend: float) -> "Spacings":
        bins, where = np.unique(keys, return_inverse=True)
        counts, totals = (np.bincount(where, x, len(bins)).astype(float) for x in (counts, totals))
        return cls(bins, counts, totals, weekend)

    @classmethod
    def joined(cls, parts: Sequence["Spacings"]) -> "Spacings":
        """The histogram of all the `parts`."""
        return cls._binned(
            np.concatenate([part.keys for part in parts]),
            np.concatenate([part.counts for part in parts]),
            np.concatenate([part.totals for part in parts]),
            sum(part.weekend for part in parts),
        )

    @property
    def values(self) -> Floats:
        """The mean spacing in each bin."""
        return self.totals / self.counts


@dataclass(frozen=True)
class Clock:
    """Two consecutive rows are one step apart if their distance is from `low` to `high`."""

    kind: str  # "regular", "monthly", "trading", "irregular" or "rows"
    step: float
    low: float
    high: float

    @property
    def skips_empty_rows(self) -> bool:
        """Whether each observed row is a step, so that counting steps needs every time."""
        return self.kind in ("trading", "irregular", "rows")

    def is_step(self, distances: Floats) -> Bools:
        """Whether an increment may span each of these distances."""
        return (distances >= self.low) & (distances <= self.high)

    def has_only_steps(self, times: Times) -> bool:
        """Whether each of these times is one step after the one before."""
        distances = times[1:] - times[:-1]
        return len(times) < 2 or bool(self.low <= distances.min() and distances.max() <= self.high)

    def agrees(self, other: "Clock", seen: Spacings) -> bool:
        """Whether both clocks treat the spacings that were seen alike."""
        if self == other or len(seen.keys) == 0:
            return True
        rescaled_alike = (self.kind == "irregular") == (other.kind == "irregular")
        same_steps = np.array_equal(self.is_step(seen.values), other.is_step(seen.values))
        return same_steps and rescaled_alike and self.skips_empty_rows == other.skips_empty_rows

    def describe(self, axis: TimeAxis) -> str:
        """A few words for the summary."""
        if self.kind == "monthly":
            months = round(self.step / axis.day / axis.month)
            names = {1: "monthly", 3: "quarterly", 12: "yearly"}
            return names.get(months, f"every {months} months")
        if self.kind == "regular" and axis.dated:
            seconds = self.step / axis.day * 86400
            size, name = next(u for u in _UNITS if seconds >= u[0] * 0.999 or u[0] == 1)
            return f"every {seconds / size:.4g} {name}"
        return {"trading": "trading days", "rows": "a step per row"}.get(self.kind, self.kind)


_UNITS = ((86400, "d"), (3600, "h"), (60, "min"), (1, "s"))


def another_clock_error(clock: Clock, axis: TimeAxis) -> InputError:
    """The error for sums that were made on a clock which does not agree with the final one."""
    return InputError(
        f"The times as a whole run on another clock ({clock.describe(axis)}) than some rows did, "
        "and those rows cannot be read again. Pass `clock=`, or a source that can be reread: a "
        "path, a list, or a function that returns the chunks."
    )


def judge(seen: Spacings, axis: TimeAxis, wanted: str) -> Clock:
    """The clock that the spacings show, or the one that the user named."""
    if wanted == "rows":
        return Clock("rows", 1.0, 0.0, np.inf)
    if len(seen.keys) == 0:
        return Clock("irregular" if wanted == "irregular" else "regular", 1.0, 0.0, np.inf)
    clock, exact = _regular(seen, axis, 2 * _JITTER), _regular(seen, axis, _TOLERANCE)
    if wanted == "regular":
        return clock
    daily = axis.kind == "date" and abs(clock.step / axis.day - 1) <= _TOLERANCE
    if wanted == "auto":
        if daily and _skips_weekends(seen, axis):
            return Clock("trading", axis.day, 0.0, (_HOLIDAY + 0.1) * axis.day)
        months = _monthly(seen, axis, exact) if axis.kind == "date" or axis.calendar else None
        if months and _explains(months, seen):
            return months
        # Within the wider limits, half of the spacings of irregular times may pass for steps.
        if _explains(exact, seen) or _explains(clock, seen, most=0.9):
            return clock
    median = float(seen.values[np.searchsorted(np.cumsum(seen.counts), seen.counts.sum() / 2)])
    return Clock("irregular", median, 0.0, _HOLE * median)


def _skips_weekends(seen: Spacings, axis: TimeAxis) -> bool:
    """Whether daily rows skip at least one weekend for each Saturday or Sunday among them."""
    skipped = seen.counts[np.isin(np.rint(seen.values / axis.day), (3, 4))].sum()
    return bool(seen.weekend <= skipped + 0.5 * (skipped > 1))


def _regular(seen: Spacings, axis: TimeAxis, tolerance: float) -> Clock:
    """The clock of the commonest spacing."""
    values = seen.values
    first = np.searchsorted(values, values * (1 - tolerance))
    last = np.searchsorted(values, values * (1 + tolerance), side="right")
    running = np.append(0, np.cumsum(seen.counts))
    best = int(np.argmax(running[last] - running[first]))
    window = slice(first[best], last[best])
    step = float(seen.totals[window].sum() / seen.counts[window].sum())
    slack = tolerance * step
    if axis.zone is not None and step > 0.99 * axis.day:
        slack += axis.day / 24  # Daylight saving makes a day an hour longer or shorter.
    return Clock("regular", step, step - slack, step + slack)


def _monthly(seen: Spacings, axis: TimeAxis, regular: Clock) -> Clock | None:
    """A clock of whole months, if one explains more spacings than the `regular` one."""
    best, most = None, seen.counts[regular.is_step(seen.values)].sum()
    slack = _MONTH_SLACK * axis.day
    for months in (1, 2, 3, 4, 6, 12):
        step = months * axis.month * axis.day
        clock = Clock("monthly", step, step - slack, step + slack)
        steps = clock.is_step(seen.values)
        count = seen.counts[steps].sum()
        runs = 1 + seen.counts[~steps].sum()
        if count > most and abs(seen.totals[steps].sum() - count * step) <= runs * slack:
            best, most = clock, count
    return best


def _explains(clock: Clock, seen: Spacings, most: float = 0.5) -> bool:
    """Whether `most` spacings are steps, or many are and nearly all others are whole gaps."""
    total = seen.counts.sum()
    share = seen.counts[clock.is_step(seen.values)].sum() / total
    if share > most:
        return True
    steps = seen.values / clock.step
    slack = (clock.high / clock.step - 1) * np.minimum(np.rint(steps), 3)
    whole = seen.counts[np.abs(steps - np.rint(steps)) <= slack].sum() / total
    return bool(share >= 0.25 and whole >= 0.95)


TimeUnitLike: TypeAlias = str | timedelta | np.timedelta64

_DAY = 86400 * 10**9
# Each code's name and nanoseconds. The year is the Gregorian calendar's mean.
_TIME_UNITS = {
    "Y": ("year", _DAY * 3652425 // 10000),
    "W": ("week", 7 * _DAY),
    "D": ("day", _DAY),
    "h": ("hour", 3600 * 10**9),
    "min": ("minute", 60 * 10**9),
    "s": ("second", 10**9),
    "ms": ("millisecond", 10**6),
    "us": ("microsecond", 10**3),
    "ns": ("nanosecond", 1),
}
_TRADING_DAYS = {"Y": 252, "W": 5, "D": 1}
_CODE = re.compile(rf"([1-9][0-9]{{0,18}})?({'|'.join(_TIME_UNITS)})")


def unit_code(unit: TimeUnitLike) -> str:
    """The one spelling of a unit, such as "D" or "10min", by which it is stored and compared."""
    length = 0
    if isinstance(unit, str) and _CODE.fullmatch(unit):
        length = _nanoseconds(unit)
    elif isinstance(unit, timedelta | np.timedelta64) and getattr(unit, "dtype", None) != "m8":
        with suppress(ValueError, OverflowError):  # NumPy's months, or beyond 292 years
            length = pd.Timedelta(unit).value  # NaT is negative.
    if length <= 0:
        raise InputError(
            '`time_unit=` must be "s", "min", "h", "D", "W" or "Y", a multiple such as "10min", '
            f"or a positive Timedelta, not {unit!r}."
        )
    code, size = next((code, size) for code, (_, size) in _TIME_UNITS.items() if length % size == 0)
    return code if length == size else f"{length // size}{code}"


def unit_name(code: str, clock: Clock) -> str:
    """The unit in words, such as "year" or "10 minutes"."""
    count, base = _split(code)
    name = "trading day" if clock.kind == "trading" and base == "D" else _TIME_UNITS[base][0]
    return name if count == 1 else f"{count} {name}s"


def seconds_in(code: str) -> float:
    """The length of a unit."""
    return _nanoseconds(code) / 1e9


def step_in(code: str, clock: Clock, axis: TimeAxis, mean_span: float) -> float:
    """Δ in the unit `code`, for dated rows whose increments last `mean_span` on average."""
    if clock.kind != "trading":
        span = clock.step if clock.kind == "monthly" else mean_span
        if axis.calendar and code.endswith("Y"):
            return span / axis.day / days_in_year(axis.calendar) / _split(code)[0]
        return span / axis.day * (_DAY / _nanoseconds(code))
    if code not in _TRADING_DAYS:
        raise InputError(
            f'The rows are trading days, which do not convert to {code!r}. Pass `time_unit="Y"` '
            '(252 trading days), "W" (5) or "D" (1); or, for calendar time, `clock="regular"`.'
        )
    return 1 / _TRADING_DAYS[code]


def _split(code: str) -> tuple[int, str]:
    base = code.lstrip("0123456789")
    return int(code.removesuffix(base) or 1), base


def _nanoseconds(code: str) -> int:
    count, base = _split(code)
    return count * _TIME_UNITS[base][1]
