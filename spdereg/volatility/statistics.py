"""`realized`, and the statistics that it returns: how they are extended and merged."""

import threading
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spdereg.arguments import known_keywords
from spdereg.arrays import Floats, PanelLike, PositionsLike
from spdereg.errors import InputError
from spdereg.increments.realized import HELD_CELLS, Sample, Volatilities
from spdereg.increments.row_sources import on_final_clock, open_source
from spdereg.increments.storage import sums_json
from spdereg.increments.sums import Sums, joined_fingerprints, merge, overlap_error, sum_panel
from spdereg.panel.containers import as_table, is_data_array, observed_cells
from spdereg.panel.positions import Layout, check_one_unit
from spdereg.panel.rows import Panel, PanelOptions
from spdereg.panel.steps import TimeUnitLike, another_clock_error, judge
from spdereg.pickling import Pickled, State
from spdereg.volatility.model_checks import with_failed_checks


class Realized(Pickled):
    """The statistics of a panel's time increments, as `realized` returns them.

    The models built on realized volatilities take them in place of the panel.

    Examples
    --------
    >>> stats = spdereg.realized(panel)
    >>> spdereg.LogLinearRV(stats).fit().n_increments
    1000
    """

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._updating = threading.Lock()

    @property
    def positions(self) -> Floats:
        """The used positions in ascending order: shape (m,), or (m, d) in d > 1 dimensions.

        Examples
        --------
        >>> spdereg.realized(panel).positions[:3].round(2).tolist()
        [0.05, 0.14, 0.23]
        """
        return self._sample.layout.points()

    @property
    def n_increments(self) -> int:
        """The number of time increments that are used.

        Examples
        --------
        >>> spdereg.realized(panel).n_increments
        1000
        """
        return self._sample.n_increments

    @property
    def dt(self) -> float:
        """The time step Δ.

        Examples
        --------
        >>> round(spdereg.realized(panel).dt, 6)
        0.001
        """
        return self._sample.checked.dt

    def to_frame(self, *, roughness: float | str | None = None) -> pd.DataFrame:
        """A row for each position, to add covariates to and pass to ``from_formula``.

        Parameters
        ----------
        roughness : float or "estimate", optional
            As for `LogLinearRV`.

        Returns
        -------
        DataFrame
            The columns are ``y`` (``y_1`` … ``y_d`` in d > 1 dimensions); ``n``, the number of
            increments; ``rv``, the sum of their squares; and ``log_rv``, the response
            log(rv / (n Δ^roughness)). Under another `power`, `bipower` or irregular times, ``rv``
            is the estimate of that sum which they give. Outside the paper's setting the frame
            also has ``variance``, which is n·Var(log_rv), ``roughness`` and, if that is
            estimated, ``roughness_se``; and ``origin`` if the domain does not start at 0. If the
            panel fails any checks, ``failed_checks`` carries them to ``from_formula``.

        Examples
        --------
        >>> list(spdereg.realized(panel).to_frame().columns)
        ['y', 'n', 'rv', 'log_rv']
        """
        data = Volatilities.of(self._sample.checked, roughness)
        return with_failed_checks(data.to_frame(), data)

    def update(
        self, rows: PanelLike, *, read_options: Mapping[str, object] | None = None
    ) -> "Realized":
        """Add later `rows`, of any kind that `realized` takes, in place.

        Threads take turns.

        Returns
        -------
        Realized
            This object.

        Examples
        --------
        >>> stats = spdereg.realized(panel.iloc[:600])
        >>> stats.update(panel.iloc[600:])
        <Realized: 1000 increments at 11 positions>
        """
        with self._updating:
            self._sample = _extended(self._sample, rows, read_options)
        return self

    def merge(self, other: "Realized") -> "Realized":
        """New statistics, of these rows followed by those of `other`.

        Returns
        -------
        Realized
            With the increment between the two, if they are one step apart.

        Examples
        --------
        >>> spdereg.realized(panel.iloc[:600]).merge(spdereg.realized(panel.iloc[600:]))
        <Realized: 1000 increments at 11 positions>
        """
        if not isinstance(other, Realized):
            raise InputError("merge takes what realized() returns. To add rows, use update.")
        return Realized(_merged(self._sample, other._sample))

    def to_json(self) -> str:
        """The statistics as versioned JSON text, which `spdereg.from_json` opens.

        Returns
        -------
        str
            The sums, and of the rows only the first and last eight.

        Examples
        --------
        >>> spdereg.from_json(spdereg.realized(panel).to_json())
        <Realized: 1000 increments at 11 positions>
        """
        return sums_json(self._sample.sums)

    def _state(self) -> State:
        return self._sample.stored()

    @classmethod
    def _from_state(cls, state: State) -> "Realized":
        statistics = cls.__new__(cls)
        Realized.__init__(statistics, Sample.restored(state))
        return statistics

    def __copy__(self) -> "Realized":
        """Unlike a pickle, a copy keeps a source of any kind."""
        statistics = type(self).__new__(type(self))
        vars(statistics).update(vars(self))
        return statistics

    def __repr__(self) -> str:
        return f"<Realized: {self.n_increments} increments at {len(self.positions)} positions>"


@known_keywords
def realized(
    panel: PanelLike,
    *,
    positions: "PositionsLike | None" = None,
    position_unit: str | None = None,
    domain: ArrayLike | None = None,
    margin: float = 0.05,
    dt: float | None = None,
    time_unit: TimeUnitLike | None = None,
    missing: str = "drop",
    clock: str = "auto",
    power: float = 2,
    bipower: bool = False,
    read_options: Mapping[str, object] | None = None,
) -> Realized:
    """Reduce a panel of any size to the statistics of its time increments, in bounded memory.

    Every model takes the same options, from `positions` to `bipower`.

    Parameters
    ----------
    panel
        Rows are times and columns are positions: a pandas or polars DataFrame, an Arrow table, an
        array (also masked or memory-mapped), an xarray ``DataArray``, the path of a file, a Dask
        array or DataFrame, or chunks of rows in time order, as an iterable or as a function that
        returns one.
    positions : array_like of shape (m,) or (m, d), optional
        Where the columns are. By default their labels say so.
    position_unit : str, such as "years", "months", "m" or "cm", optional
        The unit of positions that are bare numbers, and of `domain`. Results and parameters are
        then in years or metres, as they are for labels such as ``3 Mo`` or ``5cm``.
    domain : (a, b), or such a pair for each axis, optional
        The boundaries. By default they are known only if the outermost columns are zero.
    margin : float
        Positions closer to a known boundary than this share of the domain are left out.
    dt : float, optional
        The time step Δ. By default the step of a float index, or else one over the number of
        steps from the first used row to the last.
    time_unit : {"s", "min", "h", "D", "W", "Y"}, a multiple such as "10min", or Timedelta, optional
        The unit of time of the parameters. Δ then comes from the dates. On trading days a year is
        252 steps. Beside `dt` it names the unit that `dt` is in.
    missing : {"drop", "available", "raise"}
        Use the increments that all columns have, use each column's own, or refuse missing cells.
    clock : {"auto", "regular", "irregular", "rows"}
        "regular" takes the commonest spacing as the step and all others as gaps, "irregular"
        scales each increment by its own span, and "rows" takes each observed row as one step.
        "auto" chooses, and also knows trading days and months.
    power : float
        Average ``|ΔX|**power`` in place of the square.
    bipower : bool
        Average ``|ΔX_i ΔX_{i-2}|``, which resists jumps and spikes.
    read_options : dict, optional
        For a path: options of `read_panel`.

    Returns
    -------
    Realized
        Statistics that models take in place of the panel, and that can be extended and stored.

    Examples
    --------
    >>> chunks = (panel.iloc[i : i + 250] for i in range(0, len(panel), 250))
    >>> spdereg.realized(chunks)
    <Realized: 1000 increments at 11 positions>
    """
    options = PanelOptions(
        positions, domain, margin, dt, missing, clock, power, bipower, time_unit, position_unit
    )
    return Realized(Sample.read(panel, options, read_options))


def _extended(sample: Sample, rows: PanelLike, read_options: Mapping[str, object] | None) -> Sample:
    """The sample with more rows, read like the earlier ones."""
    like = sample.sums.head
    if is_data_array(rows) and len(observed_cells(rows)) == like.layout.width:
        source = open_source(as_table(rows, np.ones(like.layout.width, bool)), read_options)
    else:
        source = open_source(rows, read_options)
    tables = source.tables()
    first = next(tables, None)
    if first is None:
        return sample
    sums = on_final_clock(source.sum(chain([first], tables), like), source, [sample.sums.seen])
    later = Sample(sums, source if source.repeatable else None)
    return _joined(sample, later, later.layout, labelled=first.labels is not None)


def _merged(a: Sample, b: Sample) -> Sample:
    """The sample of the rows of both, if they were read alike."""
    own, other = a.layout, b.layout
    labels = [[x.headers[j] for j in x.columns] for x in (own, other) if x.headers is not None]
    options = ("dt", "missing", "clock", "power", "bipower", "time_unit")
    check_one_unit({"these statistics": own.unit, "the others": other.unit})
    same = {
        "positions": np.array_equal(own.positions, other.positions),
        "column labels": len(labels) < 2 or labels[0] == labels[1] or own.headers == other.headers,
        "domain": np.array_equal(own.domain, other.domain),  # type: ignore[arg-type]
    } | {name: getattr(a.options, name) == getattr(b.options, name) for name in options}
    for name, holds in same.items():
        if not holds:
            raise InputError(
                f"These statistics differ in their {name}, so they cannot be merged. Compute both "
                "from the same columns and with the same options."
            )
    if own.width == other.width and np.array_equal(own.columns, other.columns):
        own = replace(own, headers=own.headers or other.headers)
    return _joined(a, b, own, labelled=b.options.positions is None or other.headers is not None)


def _joined(a: Sample, b: Sample, layout: Layout, labelled: bool) -> Sample:
    """The rows of both. Those of `b` are `labelled` unless they were arrays.

    While they are few they are kept, and can be summed afresh. Later rows may then fill a hole, or
    show that the clock is another.
    """
    earlier, later = a.sums.with_settings(layout=layout), b.sums.numbered_after(a.sums, labelled)
    if a.axis.unit != b.axis.unit:
        raise InputError(
            "Only some of these rows leave the years 1678 to 2261. Pass all to realized() in one "
            "piece, or give them numbers as their times."
        )
    rows = _rows_of_both(a, b, later)
    if rows is None or later.start > earlier.end:
        sums = merge(earlier, later)
        clock = judge(sums.seen, a.axis, a.options.clock)
        if all(clock.agrees(part.head.clock, part.seen) for part in (earlier, later, sums)):
            rows = rows and replace(rows, layout=layout, clock=clock)
            return Sample(sums.with_settings(clock=clock), rows)
        if rows is None:
            raise another_clock_error(clock, a.axis)
    fingerprints = joined_fingerprints(earlier, later)
    order = np.argsort(rows.times, kind="stable")
    panel = replace(rows.take(order), layout=layout)
    if np.count_nonzero(np.diff(order < earlier.rows)) > 2 or not np.diff(panel.times).all():
        raise overlap_error(earlier, later)
    panel = panel.on_own_clock()
    first = earlier if earlier.start < later.start else later
    untimed = first.untimed and panel.times[-1] - panel.times[0] == len(order) - 1
    return Sample(
        replace(sum_panel(panel), untimed=bool(untimed), fingerprints=fingerprints), panel
    )


def _rows_of_both(a: Sample, b: Sample, later: Sums) -> Panel | None:
    """The rows of `a`, then those of `b` as numbered in `later`; if they are few and at hand."""
    if (a.sums.rows + later.rows) * len(a.counts) > HELD_CELLS:
        return None
    try:
        first, second = a.whole(), b.whole()
    except InputError:  # They are gone, as when the same file or buffer holds the later ones now.
        return None
    return first.followed_by([replace(second, times=second.times + (later.start - b.sums.start))])
