"""`constant_maturity`: from futures quotes to a panel whose positions are years to maturity."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spdereg.arguments import known_keywords
from spdereg.arrays import Floats, Ints
from spdereg.errors import InputError, message_of
from spdereg.io.body import REMARK, Body, join
from spdereg.io.formats import FileLike, name_of, open_table
from spdereg.io.header import Preview, find_header
from spdereg.io.options import ColumnChoice, ColumnNames, MissingCodes, ReadOptions
from spdereg.io.raw_table import Header, RawTable, loose_number
from spdereg.io.reader import wanted_rows
from spdereg.io.times import Timeline
from spdereg.messages import listed, option
from spdereg.panel.containers import columnar_frame, is_columnar
from spdereg.panel.dates import TimeParser, is_time_name
from spdereg.panel.labels import family_name

_EXPIRY_NAME = re.compile(r"expir|matur|last_?trad|deliver|^(dte|dtm|ttm|days)(_|$)")
_PRICE_NAME = re.compile(r"(?!.*date).*(settle|price|close|rate|value)")
_CONTRACT_MONTH = r"\s*[FGHJKMNQUVXZ]\d{1,4}\b.*"  # as in CLH24
_MOST_DAYS, _LAST_EXCEL_DAY = 15_000, 80_000
_YEAR = 365.25  # days
_ROUND_OFF = 1e-9  # years
_OWN_ARGUMENTS = ("quotes", "expiry", "maturities", "log")  # The others are the reader's.


@known_keywords
def constant_maturity(
    quotes: "pd.DataFrame | FileLike",
    *,
    time: ColumnNames | None = None,
    expiry: str | int | Iterable[object] | None = None,
    value: str | int | None = None,
    maturities: ArrayLike | None = None,
    log: bool = True,
    columns: ColumnChoice | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    na_values: MissingCodes | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Turn one market's futures quotes into a panel at fixed times to maturity.

    Each contract's change since the previous date is interpolated linearly in its time to maturity,
    and cumulated. So no change spans two contracts. A date whose contracts do not reach all the
    maturities is left out with its change: nothing is extrapolated.

    Parameters
    ----------
    quotes : DataFrame, path or open file
        A row for each date and contract, in any order. Or nearby prices, with a row for each date
        and a column for the first contract, the second, and so on.
    time, value : str or int, optional
        The columns of dates and of prices. By default, those with such names.
    expiry : str, int or list of dates, optional
        The column of expiries, of delivery months, or of calendar days to maturity. For nearby
        prices, the list of all contracts' last trading days.
    maturities : array_like, optional
        In years of 365.25 days. By default there are as many as a typical date has contracts,
        evenly spread over a range that 98% of the dates cover.
    log : bool, default True
        Whether to take changes of log prices. False serves rates and negative prices.
    columns : str, optional
        In a file of several markets, ``"symbol:CL"`` keeps the rows with CL in the column symbol.
    sheet, header_row, delimiter, decimal, na_values, encoding, date_format, dayfirst : optional
        As in `read_panel`.

    Returns
    -------
    pandas.DataFrame
        The cumulated changes, from 0, with a row for each date and a column for each maturity.
        ``attrs["spdereg"]["notes"]`` says what was left out, and so does a fit's summary.

    Raises
    ------
    InputError
        For two quotes of one contract on one date, quotes after expiry, prices of zero or below
        under ``log=True``, and several markets. The message names the rows.

    Examples
    --------
    >>> import io
    >>> text = '''date,days,price
    ... 2024-01-02,31,100
    ... 2024-01-02,121,103
    ... 2024-01-03,30,104
    ... 2024-01-03,120,104'''
    >>> days = np.array([30, 60, 120])
    >>> panel = spdereg.constant_maturity(io.StringIO(text), maturities=days / 365.25, log=False)
    >>> panel.to_numpy().round(6)
    array([[0., 0., 0.],
           [4., 3., 1.]])
    """
    keywords = {name: given for name, given in locals().items() if name not in _OWN_ARGUMENTS}
    read = Quotes(quotes, expiry, ReadOptions.of(keywords))
    frame = read.checked(log)
    dates, changes = _changes(frame, log)
    reach = changes.groupby("row")["years"].agg(["min", "max"])
    low = reach["min"].quantile(0.99, interpolation="higher")
    high = reach["max"].quantile(0.01, interpolation="lower")
    usual = f"Nearly all dates cover {low:.3g} to {high:.3g} years."
    if high <= low:
        usual = "No range of maturities is common to nearly all dates."
        if maturities is None:
            raise InputError(f"{usual} Add contracts, or choose `maturities=`.")
    if maturities is None:
        maturities = np.linspace(low, high, max(int(frame.groupby("date").size().median()), 2))
    years = _as_years(maturities)
    covers = (reach["min"] <= years[0] + _ROUND_OFF) & (reach["max"] >= years[-1] - _ROUND_OFF)
    rows = reach.index[covers].to_numpy()
    span = f"{years[0]:.3g} to {years[-1]:.3g} years"
    if not len(rows):
        raise InputError(f"No date has contracts from {span}. {usual} Correct `maturities=`.")
    # With the dates' maturities laid end to end, one interpolation serves them all.
    width = np.ptp(changes["years"].to_numpy()) + 1
    places = changes["row"] * width + changes["years"]
    steps = np.interp(rows[:, None] * width + years, places, changes["change"])
    levels = np.vstack([np.zeros(len(years)), steps.cumsum(axis=0)])
    panel = pd.DataFrame(levels, dates[np.append(rows[0] - 1, rows)], years)
    what = "log prices" if log else "prices"
    notes = [*read.notes, f"Each contract's changes in {what} are interpolated to {span}."]
    if len(lost := dates[1:].delete(rows - 1)):
        notes.append(
            f"Left out the changes on {len(lost)} of {len(dates) - 1} dates, whose contracts do "
            f"not cover these maturities: {listed(lost.astype(str), 3)}."
        )
    panel.attrs["spdereg"] = {
        "notes": notes,
        "unit": "years",
        "labels": [f"{maturity:.4g}" for maturity in years],
        "label_positions": years.tolist(),
    }
    return panel


class Quotes:
    """Futures quotes, from a frame or a file, as a row for each date and contract.

    `expiry` is the name of a column, or the expiries of a wide table of nearby prices.
    """

    def __init__(
        self, source: "pd.DataFrame | FileLike", expiry: object, options: ReadOptions
    ) -> None:
        self.notes: list[str] = []
        self._options, self._expiry, self._wide = options, expiry, pd.api.types.is_list_like(expiry)
        if is_columnar(source):
            source = columnar_frame(source)
        if isinstance(source, pd.DataFrame):
            dates, prices, others = self._from_frame(source)
        else:
            dates, prices, others = self._from_file(source)
        if not isinstance(dates, pd.DatetimeIndex):
            raise InputError("The quotes need dates. Name their column with `time=`.")
        dates, empty = dates.tz_localize(None), prices.isna().to_numpy()
        if empty.all():
            raise InputError("No row has a price. Name their column with `value=`.")
        if empty.any():
            self.notes.append(f"Quotes without a price, left out: {empty.sum()}.")
        if self._wide:
            self._frame = self._stacked(prices.set_axis(dates), prices.index)
            return
        priced = ~empty[:, 0]  # A holiday's row may lack the expiry as well.
        dates, prices, others = dates[priced], prices[priced], others[priced]
        expiries = self._expiries(others.pop(others.columns[0]), dates)
        columns = {"date": dates, "expiry": expiries, "price": prices.iloc[:, 0]}
        self._frame = pd.DataFrame(columns, prices.index)
        for _, column in others.items():
            self._refuse_several_markets(column)

    def checked(self, log: bool) -> pd.DataFrame:
        """The date, expiry and price of the quotes that have one, in order, by the rows' names."""
        frame = self._frame.dropna().sort_values(["date", "expiry"], kind="stable")
        days = frame["date"].dt.normalize()
        if frame.assign(date=days).duplicated(["date", "expiry"]).mean() < 0.5:
            frame["date"] = days  # Daily quotes may be stamped at any time of day.
        _refuse(
            frame[frame.duplicated(["date", "expiry"], keep=False)],
            "Quotes of one contract and date are repeated",
            "Keep one of each, and the rows of one market only.",
        )
        monthly = frame["expiry"].dt.is_month_start.all()
        last_days = frame["expiry"] + pd.offsets.MonthEnd() if monthly else frame["expiry"]
        late = frame[frame["date"].dt.normalize() > last_days]
        _refuse(late, "Quotes come after their expiry", "Correct the dates, or drop the rows.")
        if log:
            advice = "Pass `log=False`, or leave them empty if they stand for no quote."
            _refuse(frame[frame["price"] <= 0], "Prices of zero or below have no logarithm", advice)
        if not monthly:
            return frame
        ends = frame.groupby("expiry")["date"].max()
        ended = ends[ends < ends.max()]
        lag = int((ended - ended.index).dt.days.median()) if len(ended) else 14
        self.notes.append(
            f"The expiries are months. Each contract is taken to end {abs(lag)} days "
            f"{'before' if lag < 0 else 'after'} the first of its month."
        )
        return frame.assign(expiry=frame["expiry"] + pd.Timedelta(lag, "D"))

    def _columns(self, header: Header) -> tuple[list[int], list[int], list[int]]:
        """The columns of the time, of the expiry, and of the prices."""
        labels, options = header.labels, self._options
        names = dict(enumerate(map(family_name, labels)))

        def chosen(keyword: str, given: object, guesses: list[int], what: str) -> int:
            if given is None and len(guesses) != 1:
                raise InputError(
                    f"Which column holds {what}? Name it with `{keyword}=`. The quotes have "
                    f"{listed(map(repr, labels), 20)}."
                )
            column = guesses[0] if given is None else header.find(given, keyword)
            if names.pop(column, None) is None:
                raise InputError(f"`{keyword}=` names {labels[column]!r}, which has another use.")
            return column

        expiry = []
        if not self._wide:
            guesses = [k for k in names if _EXPIRY_NAME.search(names[k])]
            what = "the expiries or the days to maturity (for nearby prices, list the expiries)"
            expiry = [chosen("expiry", self._expiry, guesses, what)]
        guesses = [k for k in names if is_time_name(labels[k])]
        guesses = guesses or [k for k in header.time if k in names]
        given: Sequence[object] = options.time or [None]
        time = [chosen("time", name, guesses, "the dates") for name in given]
        if self._wide:
            numbered = [k for k in names if re.search(r"\d", labels[k])]
            prices = numbered if len(numbered) > 1 else list(names)
            if unused := [labels[k] for k in names if k not in prices]:
                self.notes.append(f"Left out (no nearby contract): {listed(unused)}.")
            return time, expiry, prices
        guesses = [k for k in names if _PRICE_NAME.match(names[k])] or list(names)
        return time, expiry, [chosen("value", options.value, guesses, "the prices")]

    def _from_file(self, source: FileLike) -> tuple[pd.Index, pd.DataFrame, pd.DataFrame]:
        """The dates, the prices, and the expiries followed by the columns of text."""
        options = replace(self._options, layout="long")
        with open_table(source, options) as table:
            header = find_header(Preview(table, options))
            time, expiry, prices = self._columns(header)
            options, wanted = wanted_rows(options, header.labels)
            if options.columns:
                raise InputError('Here `columns=` chooses a market, as in `columns="symbol:CL"`.')
            header = find_header(Preview(table, replace(options, time=[k + 1 for k in time])))
            body, timeline = Body(header, expiry, prices, wanted), Timeline(header)
            parts = list(body)
            if not parts:
                raise InputError("No row has a price. Correct `value=` or `columns=`.")
            rows = join(parts)
            dates = timeline.parse(rows.times, rows.numbers)
        self._parser, labels = timeline.parser, np.array(header.labels, object)
        self.notes += [f"Read from {name_of(source)}.", *body.notes(), *timeline.notes]
        self.notes += [f"Read only the rows with {labels[k]} {wanted[k]!r}." for k in wanted]
        index = pd.Index(map(table.row_name, rows.numbers))
        others = dict(zip(labels[expiry + body.groups], rows.keys, strict=False))
        return dates, pd.DataFrame(rows.values, index, labels[prices]), pd.DataFrame(others, index)

    def _from_frame(self, frame: pd.DataFrame) -> tuple[pd.Index, pd.DataFrame, pd.DataFrame]:
        """The same for a frame, whose index counts as columns unless it only numbers the rows."""
        self._options.refuse("a frame", "columns", "sheet", "header_row", "delimiter", "decimal")
        if self._options.na_values or frame.empty:
            raise InputError("A frame of quotes needs rows, and NaN in place of `na_values=`.")
        index = pd.Index([f"row {label}" for label in frame.index.to_flat_index()])
        indexed = frame.index.names != [None] or frame.index.dtype.kind not in "iu"
        if indexed and not set(frame.index.names) & set(frame.columns):
            frame = frame.reset_index(allow_duplicates=True)
        dated = [k for k, dtype in enumerate(frame.dtypes) if dtype.kind == "M"]
        labels = list(map(str, frame.columns))
        header = Header(RawTable(), None, 0, labels, [], self._options, dated or [0])
        time, expiry, columns = self._columns(header)
        if len(time) > 1:
            raise InputError("For a frame, `time=` names one column. Join its parts first.")
        frame = frame.set_axis(index).set_axis(labels, axis=1)
        self._parser = TimeParser(self._options.date_format, self._options.dayfirst)
        dates = self._parser.parse(pd.Index(frame.iloc[:, time[0]]), index.__getitem__)
        cells = frame.iloc[:, columns]
        prices = cells.apply(pd.to_numeric, errors="coerce").astype(float)
        for row, k in np.argwhere(~np.isfinite(prices.to_numpy()) & cells.notna().to_numpy())[:1]:
            raise InputError(
                f"The price {str(cells.iat[row, k])!r} in {index[row]} is no finite number. "
                "Correct it, or set it to NaN."
            )
        texts = [k for k, dtype in enumerate(frame.dtypes) if dtype.kind in "OU"]
        texts = [k for k in texts if not REMARK.search(family_name(labels[k]))]
        others = expiry + [k for k in texts if k not in time + expiry + columns]
        return _as_dates(dates), prices, frame.iloc[:, others]

    def _dates(self, cells: pd.Index, rows: Sequence[str] | pd.Index) -> pd.DatetimeIndex:
        """Parse expiries in the format of the dates, or else in one of their own."""
        dayfirst = {"dm": True, "md": False}.get((self._parser.order or "")[:2])
        try:
            found = TimeParser(self._parser.date_format, dayfirst).parse(cells)
        except InputError:
            try:
                found = TimeParser(None, self._options.dayfirst).parse(cells, rows.__getitem__)
            except InputError as error:
                raise InputError(f"The expiries cannot be read. {message_of(error)}") from None
        found = _as_dates(found)
        if not isinstance(found, pd.DatetimeIndex):
            raise InputError("The expiries are neither dates nor days. Correct `expiry=`.")
        return found.tz_localize(None).normalize()

    def _expiries(self, column: "pd.Series[Any]", dates: pd.DatetimeIndex) -> pd.Index:
        """The expiries, from a `column` of them or of days to maturity."""
        if column.dtype.kind == "m":
            column = column.dt.total_seconds() / 86_400
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        numbers = np.array([loose_number(str(cell)) for cell in distinct])[codes]
        if not np.mean(numbers < _LAST_EXCEL_DAY) > 0.5:
            return self._dates(pd.Index(column), column.index)
        if (wrong := ~(np.abs(numbers) < _LAST_EXCEL_DAY) | (numbers != numbers.round())).any():
            raise InputError(
                f"{column.name!r} is no whole number of days in {listed(column.index[wrong], 4)}. "
                "Give the calendar days to maturity, or the dates of expiry."
            )
        start = dates.normalize() if np.median(numbers) < _MOST_DAYS else pd.Timestamp("1899-12-30")
        return pd.DatetimeIndex(start + pd.to_timedelta(numbers, unit="D"))

    def _refuse_several_markets(self, column: "pd.Series[str]") -> None:
        """Refuse a column of text whose values each have a curve, on the same dates.

        The names of months recur only after a year, and those of years do not alternate.
        """
        markets = column.astype(str).str.replace(_CONTRACT_MONTH, "", regex=True)
        quotes = self._frame.assign(market=markets.array).sort_values(["date", "expiry"])
        spacing = quotes.groupby(["date", "market"])["expiry"].diff().dt.days
        runs = (quotes["market"] != quotes.groupby("date")["market"].shift()).fillna(True).sum()
        curves = len(quotes.drop_duplicates(["date", "market"]))
        if (spacing < 300).mean() > 0.4 and runs > 1.5 * curves:
            first = f"{column.name}:{markets.iloc[0]}"
            way = f", in a file with {option('columns', first)}"
            raise InputError(
                f"The column {column.name!r} holds several markets: {listed(markets.unique())}. "
                f"Keep the rows of one{way if (markets == column).all() else ''}."
            )

    def _stacked(self, prices: pd.DataFrame, rows: pd.Index) -> pd.DataFrame:
        """The quotes in wide nearby `prices`. A contract is the first up to its day of expiry."""
        given = pd.Index(self._expiry)  # type: ignore[call-overload]
        entries = [f"entry {k + 1} of `expiry=`" for k in range(len(given))]
        expiries = self._dates(given, entries).unique().sort_values()
        numbers = prices.columns.str.extract(r"^\D*(\d+)\D*$", expand=False).astype(float)
        ranks = np.arange(len(numbers))
        if not numbers.hasnans:
            ranks = np.asarray(numbers - min(numbers.min(), 1), np.int64)
        if len(set(ranks)) < max(len(ranks), 2):
            raise InputError(
                f"The columns {listed(prices.columns)} are not one market's nearby contracts. "
                "Keep only those, numbered as in CL1, CL2, CL3."
            )
        days = pd.DatetimeIndex(prices.index).normalize()
        contracts = np.asarray(expiries.searchsorted(days))[:, None] + ranks
        longest = pd.Series(expiries).diff().max()
        if contracts.max() >= len(expiries) or expiries[0] - days.min() > longest:
            raise InputError(
                f"`expiry=` must list every expiry from the first date, {days.min():%Y-%m-%d}, up "
                f"to {ranks.max() + 1} contracts after the last, {days.max():%Y-%m-%d}."
            )
        order = np.argsort(days)
        _check_rolls(prices.to_numpy()[order][:, ranks.argsort()], contracts[order, 0])
        columns = {
            "date": prices.index.repeat(len(ranks)),
            "expiry": expiries[contracts.ravel()],
            "price": prices.to_numpy().ravel(),
        }
        names = [f"{row} ({label})" for row in rows for label in prices.columns]
        return pd.DataFrame(columns, pd.Index(names))


def _refuse(quotes: pd.DataFrame, problem: str, advice: str) -> None:
    """Raise an error that names these faulty `quotes`, if there are any."""
    if len(quotes):
        date, expiry = quotes["date"].iloc[0], quotes["expiry"].iloc[0]
        raise InputError(
            f"{problem}: {listed(quotes.index, 4)}. The first is of {date:%Y-%m-%d}, for the "
            f"expiry {expiry:%Y-%m-%d}. {advice}"
        )


def _as_dates(index: pd.Index) -> pd.Index:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def _check_rolls(prices: Floats, contracts: Ints) -> None:
    """Refuse expiries after which most rows are more like the one before than like it shifted."""
    rolls = np.flatnonzero(np.diff(contracts) == 1)
    later, earlier = prices[rolls + 1, :-1], prices[rolls]
    gain = np.var(later - earlier[:, :-1], axis=1) - np.var(later - earlier[:, 1:], axis=1)
    worse, better = np.sum(gain < 0), np.sum(gain > 0)
    if worse - better > 2 * np.sqrt(worse + better):
        raise InputError(
            f"The columns do not move up by one contract after {worse} of the {len(rolls)} dates "
            "in `expiry=`. List the last date on which each contract is in the first column."
        )


def _changes(frame: pd.DataFrame, log: bool) -> tuple[pd.DatetimeIndex, pd.DataFrame]:
    """All dates, and the change of each contract that is quoted on two consecutive ones."""
    row, dates = pd.factorize(frame["date"])
    now = pd.DataFrame({"row": row, "change": np.log(frame["price"]) if log else frame["price"]})
    since = now.groupby(frame["expiry"].to_numpy()).diff()
    years = (frame["expiry"] - frame["date"].dt.normalize()).dt.days / _YEAR
    changes = now.assign(change=since["change"], years=years)[since["row"] == 1]
    matched = changes["row"].nunique()
    if matched < max(0.9 * (len(dates) - 2), 1):
        raise InputError(
            f"Only {matched} of {len(dates)} dates share a contract with the date before. A "
            "contract must keep its expiry, so days to maturity must be calendar days."
        )
    return pd.DatetimeIndex(dates, name="date"), changes


def _as_years(maturities: ArrayLike) -> Floats:
    given = pd.Series(np.ravel(maturities))
    if given.empty or given.dtype.kind not in "fiu" or not given.between(0, 1000).all():
        raise InputError("`maturities=` must be numbers of years, such as [0.25, 0.5, 1].")
    return np.unique(given.to_numpy(float))
