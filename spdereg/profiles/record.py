"""A panel read as the record of a string of sensors: its depths, its step and their units.

The bases of the models and results that hold such a record are here too.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Self, cast

import numpy as np
import pandas as pd
from scipy import ndimage

from spdereg.arguments import finite, positive
from spdereg.arrays import Floats, Ints, PanelLike
from spdereg.errors import InputError, UnavailableError
from spdereg.increments.row_sources import whole_table
from spdereg.inference.base import PanelModel, Results
from spdereg.inference.fit import Fit
from spdereg.messages import listed
from spdereg.panel.positions import as_points
from spdereg.panel.rows import Panel, PanelOptions
from spdereg.panel.steps import Clock, TimeAxis, Times, seconds_in, spacings, step_in, unit_name
from spdereg.pickling import State
from spdereg.profiles.calibration import parameter_names
from spdereg.profiles.equation import BRIDGED, FEWEST_ROWS, SHORTEST_RUN, SensorString

PARAMETERS = ("theta2", "theta1")
WHOLE_RECORD = "length of the record"  # the unit of time, where rows are only numbered
HEIGHTS = (  # a finding and its advice
    "The last column varies more than the first, so the positions look like heights, which would "
    "give the flow the wrong sign.",
    "Give depths, which grow away from the surface that drives the profile, with `positions=`.",
)
_MOST_SENSORS, _BINS = 20, 14  # More sensors than the first are averaged in about so many bins.
_LIVELIER = 1.2  # times the other boundary's variation
_OFF_GRID = 0.2  # steps by which a row may be early or late, as a month is
_USUAL_UNITS = [1, 60, 3600, 86400, 7 * 86400, 30 * 86400, 365.25 * 86400]  # in seconds


@dataclass(frozen=True)
class Record:
    """Readings (rows, sensors) in order of time and depth. Pickles keep the fields by name."""

    values: Floats
    times: Times
    axis: TimeAxis
    clock: Clock
    depths: Floats
    columns: pd.Index  # the user's labels
    names: list[str]  # of the sensors, in messages
    in_metres: bool
    dt: float
    time_unit: str | None  # in words
    notes: list[str]
    seconds: float | None = None  # in the unit of time, if that is known
    maturities: bool = False  # whether the labels are spans of time, as those of yields are

    @cached_property
    def slots(self) -> Ints:
        """Each row's place on the grid."""
        return grid_slots(self.times, self.clock)

    @cached_property
    def string(self) -> SensorString:
        """The readings on that grid."""
        return on_grid(self.values, self.slots, self.depths)

    def frame(self, series: Floats, columns: pd.Index) -> pd.DataFrame:
        """Series (columns, grid) at the user's times."""
        return pd.DataFrame(series[:, self.slots].T, self.axis.index(self.times), columns)

    def time_text(self, slot: int) -> str:
        """The time of the row at, or after, a place on the grid."""
        return self.axis.text(self.times[np.searchsorted(self.slots, slot)])

    def span_text(self, slots: slice) -> str:
        """The first and the last time of a stretch of the grid."""
        return f"{self.time_text(slots.start)} to {self.time_text(slots.stop - 1)}"

    def in_units(self, point: Floats) -> Floats:
        """(θ2, θ1) in the user's unit of time."""
        return np.array([value / self.dt for value in (*map(math.exp, point[:-1]), point[-1])])

    @property
    def units(self) -> dict[str, str]:
        """The unit of each quantity. Positions without a stated unit are never called metres."""
        depth = "m" if self.in_metres else "position"
        time = "s" if self.time_unit == "second" else self.time_unit or "time"
        time = f"({time})" if " " in time else time
        return {"theta2": f"{depth}^2/{time}", "theta1": f"{depth}/{time}", "kappa": f"1/{depth}"}

    @cached_property
    def bottom_over_top(self) -> float:
        """How much the last column varies, over the first. The weather makes this less than 1.

        It takes second differences, since over a season a deep sensor may warm more than a shallow
        one. Two lags keep a wave from hiding between the rows.
        """
        both = self.string.values[[0, -1]].T[self.string.bounded]
        lags = (max(len(both) // share, 1) for share in (47, 131))
        bends = [both[2 * lag :] - 2 * both[lag:-lag] + both[: -2 * lag] for lag in lags]
        first, last = np.abs(np.concatenate(bends)).mean(axis=0)
        return float(last / first) if first > 0 else np.inf

    @property
    def driven_from_below(self) -> bool:
        """Whether the last column drives the profile, which leaves in doubt where down is."""
        return self.bottom_over_top > _LIVELIER

    def window(self, first: float, last: float) -> "Record":
        """The rows from the time `first` to `last`."""
        start, stop = np.searchsorted(self.times, [first, last])
        rows = slice(start, stop + 1)
        return _usable(replace(self, values=self.values[rows], times=self.times[rows]))

    def only(self, sensors: Ints) -> "Record":
        """The record of these sensors."""
        values, depths = self.values[:, sensors], self.depths[sensors]
        columns, names = self.columns[sensors], [self.names[j] for j in sensors]
        return replace(self, values=values, depths=depths, columns=columns, names=names)

    @cached_property
    def binned(self) -> "Record":
        """A dense string as means of equally many neighbours, which obey the same equation."""
        count = len(self.depths)
        if count <= _MOST_SENSORS:
            return self
        size = math.ceil(count / _BINS)
        groups = np.arange(count // size * size).reshape(-1, size)
        notes = [*self.notes, f"The first {groups.size} depths are averaged in bins of {size}."]
        # A bin would hide a faulty depth, which bends the profile far more than its neighbours do.
        bends = np.pad(np.ma.masked_invalid(np.diff(self.values, 2)).std(0).filled(0), 1, "edge")
        usual = np.maximum(ndimage.median_filter(bends, 11), np.median(bends))
        faulty = (bends > 4 * usual) & (bends == ndimage.maximum_filter1d(bends, 3))
        if faulty.any():
            names = listed(np.array(self.names)[faulty])
            notes.append(f"Left out, as they disagree with their neighbours: {names}.")
        values, read = self.values.copy(), ~np.isnan(self.values) & ~faulty
        for row in np.flatnonzero(read.any(axis=1) & ~read.all(axis=1)):
            known = self.depths[read[row]], values[row, read[row]]
            values[row] = np.interp(self.depths, *known, left=np.nan, right=np.nan)
        means = np.where(read[:, groups].mean(2) >= 0.5, values[:, groups].mean(2), np.nan)
        kept = ~np.isnan(means).all(axis=0)
        return replace(
            self,
            values=means[:, kept],
            depths=self.depths[groups[kept]].mean(axis=1),
            columns=self.columns[groups[kept, size // 2]],
            names=[f"{self.names[each[0]]} to {self.names[each[-1]]}" for each in groups[kept]],
            notes=notes,
        )

    @property
    def lost_share(self) -> float:
        """The share of the runs' rows that are bridged, or of the rows with readings left out."""
        string, read = self.string, ~np.isnan(self.values).all(axis=1)
        bridged = np.mean(~string.bounded[string.in_run])
        return float(max(bridged, 1 - len(string.rows) / read.sum()))

    def gap_notes(self) -> Iterator[str]:
        """What is missing, and what was done about it."""
        string = self.string
        bridged = np.flatnonzero(string.in_run & ~string.bounded)
        if len(bridged):
            yield (
                f"A boundary is missing in {len(bridged)} of the rows, first near "
                f"{self.time_text(bridged[0])}. A spline bridges these, and they are not fitted."
            )
        if len(string.runs) > 1:
            yield (
                f"Outages of a boundary, or rows off the usual step, cut the record into "
                f"{len(string.runs)} runs, each with an initial state of its own. The second "
                f"starts at {self.time_text(string.runs[1].start)}."
            )
        outside = ~string.in_run[self.slots] & ~np.isnan(self.values).all(axis=1)
        if outside.any():
            yield (
                f"Left out {outside.sum()} of {len(outside)} rows, in outages of a boundary or in "
                f"runs of under {SHORTEST_RUN} rows. {_outer_readings(self)}"
            )
        lacking = np.sum(string.in_run & string.bounded & ~string.used, axis=1)
        if lacking.any():
            each = (f"{lacking[j]} in {self.names[j + 1]}" for j in np.flatnonzero(lacking))
            yield f"Missing cells are skipped: {listed(each)}."

    def stored(self) -> State:
        """The form that pickles keep."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"axis": asdict(self.axis), "clock": asdict(self.clock)}

    @classmethod
    def restored(cls, state: State) -> "Record":
        """The inverse of `stored`."""
        built: State = {"axis": TimeAxis(**state["axis"]), "clock": Clock(**state["clock"])}
        return cls(**state | built)


def grid_slots(times: Times, clock: Clock) -> Ints:
    """Each row's place on an even grid of times, on which long outages are shortened."""
    if clock.kind == "rows":
        return np.arange(len(times))
    steps = spacings(times) / clock.step
    whole = np.rint(steps)
    outage = (whole > BRIDGED + 1) | (whole < 1) | (np.abs(steps - whole) > _OFF_GRID)
    longest = max(len(times) // (1 + 4 * outage.sum()), BRIDGED + 2)
    whole[outage] = np.clip(whole[outage], BRIDGED + 2, longest)
    return np.append(0, np.cumsum(whole)).astype(np.int64)


def on_grid(values: Floats, slots: Ints, depths: Floats) -> SensorString:
    """The string of `values` (rows, sensors), whose rows have these places on the grid."""
    grid = np.full((len(depths), slots[-1] + 1), np.nan)
    grid[:, slots] = values.T
    return SensorString(grid, depths)


def read_record(source: PanelLike, options: PanelOptions) -> Record:
    """The record in `source`, under the options of `ProfileEstimator`."""
    table = whole_table(source)
    if len(table.times) < FEWEST_ROWS:
        raise InputError(f"A profile needs {FEWEST_ROWS} rows, and this has {len(table.times)}.")
    panel = Panel.of(table, options, zero_boundaries=False)
    layout, values = panel.layout, panel.values.copy()
    if layout.dimension != 1:
        raise InputError(f"A profile has one depth for each column, not {layout.dimension}.")
    if options.position_unit is not None and layout.unit != "metres":
        raise InputError('A profile needs a length as `position_unit=`, such as "m" or "cm".')
    columns = table.labels
    if columns is None:
        columns = pd.Index(as_points(options.positions).ravel())
    notes, absent = list(layout.notes), np.isnan(values)
    absent = absent[:, ~absent.all(axis=0)]  # Empty columns are left out, and cost no rows.
    partial = absent.any(axis=1) & ~absent.all(axis=1)
    if options.missing == "drop" and partial.any():
        values[partial] = np.nan
        notes.append(f"Dropped {partial.sum()} of the rows for their missing cells.")
    clock = _even_clock(panel, panel.times[~np.isnan(values).all(axis=1)])
    dt, code = _step(panel, clock)
    time_unit = code and unit_name(code, clock)
    if options.dt is None and panel.axis.kind == "integer":
        time_unit = WHOLE_RECORD
    record = Record(
        values=values,
        times=panel.times.copy(),
        axis=panel.axis,
        clock=clock,
        depths=layout.positions[:, 0],
        columns=columns[layout.columns],
        names=layout.labels,
        in_metres=layout.unit == "metres",
        dt=dt,
        time_unit=time_unit,
        notes=notes,
        seconds=seconds_in(code) if code else None,
        maturities=layout.unit == "years",
    )
    record = _usable(record)
    _refuse_slips(record)
    return record


def _usable(record: Record) -> Record:
    """The record without its empty columns, if enough is left to fit."""
    names, read = np.array(record.names), np.asarray(~np.isnan(record.values).all(axis=0))
    if read.sum() < 3:
        raise InputError(f"A profile needs readings at three or more depths, not {read.sum()}.")
    if not read.all():
        note = f"Left out, as they hold no readings: {listed(names[~read])}."
        record = replace(record.only(np.flatnonzero(read)), notes=[*record.notes, note])
    if not record.string.can_be_fitted:
        raise InputError(
            f"A profile needs {FEWEST_ROWS} rows in which both outer columns and an inner one were "
            f"read, in runs of at least {SHORTEST_RUN}, and this has {len(record.string.rows)}. "
            f"{_outer_readings(record)} Use a longer record, drop an outer column that failed, or "
            "resample to the step of the slower one."
        )
    return record


def _outer_readings(record: Record) -> str:
    top, bottom = np.sum(~np.isnan(record.values[:, [0, -1]]), axis=0)
    return f"Column {record.names[0]} has {top} readings, and {record.names[-1]} has {bottom}."


def _even_clock(panel: Panel, read: Times) -> Clock:
    """The panel's clock with even steps, given the times that were `read`.

    Heat flows at weekends too, so trading days are calendar days.
    """
    clock = panel.clock
    if clock.kind == "rows":
        return replace(clock, step=float(spacings(panel.times).mean()))
    if clock.kind == "irregular":
        steps = spacings(read) / clock.step
        even = np.abs(steps - 1) <= _OFF_GRID / 2
        if panel.options.clock == "irregular" or not even.any() or even.mean() < 0.9:
            raise InputError(
                "A profile needs evenly spaced rows, apart from gaps, and these are irregular. "
                'Averaging does no harm here: use, for example, panel.resample("1h").mean(). If '
                'only the times are imprecise, pass `clock="rows"`.'
            )
        clock = replace(clock, step=clock.step * float(steps[even].mean()))
    return clock if clock.kind == "monthly" else replace(clock, kind="regular")


def _step(panel: Panel, clock: Clock) -> tuple[float, str | None]:
    """Δ, and the code of its unit if that is known."""
    axis, code = panel.axis, cast("str | None", panel.options.time_unit)
    if panel.options.dt is not None:
        return float(panel.options.dt), code
    if axis.kind == "integer":
        return clock.step / float(panel.times[-1] - panel.times[0]), None
    spans = spacings(panel.times)
    usual = np.median(spans)
    share = np.sum(spans[spans > 1.9 * usual] - usual) / spans.sum()
    if clock.kind == "rows" and share > 0.01:
        raise InputError(
            f"Gaps make up {share:.0%} of the times, the longest after "
            f'{axis.text(panel.times[spans.argmax()])}. With `clock="rows"` they would stretch the '
            "step. If rows are missing, leave that option out. If none are, pass the step as `dt=`."
        )
    if axis.dated:
        return step_in(code or "s", clock, axis, clock.step), code or "s"
    return clock.step, None


def _refuse_slips(record: Record) -> None:
    """Heights in place of depths turn the flow around, and a wrong step scales both estimates.

    The equation would fit either just as well.
    """
    first, last = record.depths[[0, -1]] + 0.0  # which turns −0 into 0
    if first + last < 0 and record.bottom_over_top > 1 / _LIVELIER:
        raise InputError(
            f"The positions from {first:g} to {last:g} look like heights, which would swap upward "
            "and downward. Change their signs, or give depths, positive down, with `positions=`."
        )
    if not record.axis.dated or record.clock.kind == "rows":
        return
    seconds = record.clock.step / record.axis.day * 86400
    units = np.array([record.seconds] if record.seconds else _USUAL_UNITS)
    if np.abs(record.dt * units / seconds - 1).min() > 0.02:  # A month of 30 days is within this.
        unit = f"the unit {record.time_unit}" if record.seconds else "any usual unit of time"
        raise InputError(
            f"The dates give a step of {seconds:.4g} s, which is not {record.dt:.4g} in {unit}. "
            'Leave out `dt=`, and pass `time_unit=`. If the dates are wrong, add `clock="rows"`.'
        )


def checked_fixed(fixed: Mapping[str, float] | None, names: Sequence[str]) -> dict[str, float]:
    """The value of at most one of the parameters with these `names`."""
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping) or len(fixed) > 1 or not set(fixed) <= set(names):
        raise InputError(f"`fixed=` is a dict that holds {' or '.join(names)}, not {fixed!r}.")
    checked = positive if "theta2" in fixed else finite
    return {name: checked(f"fixed[{name!r}]", value) for name, value in fixed.items()}


def checked_sd(name: str, sd: float, sensors: Record | None = None) -> float:
    """A standard deviation. That of the depths of `sensors` must be small beside their spacing."""
    if finite(name, sd) < 0:
        raise InputError(f"`{name}=` must be positive or 0, not {sd:g}.")
    spacing = np.median(np.diff(sensors.depths)) if sensors else np.inf
    if sensors and sd >= spacing / 2:
        limit = f"half the sensors' spacing of {spacing:g}{' m' if sensors.in_metres else ''}"
        raise InputError(f"`{name}=` must be under {limit}, not {sd:g}.")
    return float(sd)


class RecordModel(PanelModel):
    """A model of a `record`, which is None once the data are removed."""

    def _hold(
        self, record: Record | None, fixed: dict[str, float], layers: Sequence[float] = ()
    ) -> None:
        """``endog`` has a row for each sensor, and a column for each time."""
        self.record, self.fixed, self.layers = record, fixed, tuple(layers)
        free = [name for name in parameter_names(len(layers) + 1) if name not in fixed]
        self._attach(record.values.T if record else np.empty(0), free, endog_name="reading")

    def _readings(self) -> Record:
        """The record to fit."""
        self._needs_data()
        return cast(Record, self.record)

    def _finish(self, fit: Fit) -> Fit:
        # Unitless positions need have no top, so only their flux is refused, and not their θ1.
        record, withheld = self._readings(), np.isnan(fit.estimates.values).all()
        unitless = fit.findings is not None and not (record.in_metres or withheld)
        doubt = {"driven_from_below": unitless and record.driven_from_below}
        fit.profile = doubt | (fit.profile or {})
        return super()._finish(fit)

    def _without_data(self) -> Self:
        model = super()._without_data()
        model.record = None
        return model

    def _state(self) -> State:
        record = self.record and self.record.stored()
        return {"record": record, "fixed": self.fixed, "layers": self.layers}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        model, record = cls.__new__(cls), state["record"] and Record.restored(state["record"])
        model._hold(record, state["fixed"], state.get("layers", ()))
        return model if record else model._without_data()


class RecordResults(Results):
    """The results of a `RecordModel`."""

    @property
    def _record(self) -> Record:
        if self.model.record is None:
            raise UnavailableError("remove_data() has dropped the readings. Fit the panel again.")
        return cast(Record, self.model.record)

    @property
    def _stored(self) -> State:
        """What the flux, the flow and the layers need without the readings, as JSON keeps it."""
        return self._fit.profile or {}
