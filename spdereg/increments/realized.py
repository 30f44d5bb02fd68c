"""A panel after reading: its sums, and the log volatilities that the estimators take from them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from spdereg.arguments import between
from spdereg.arrays import Bools, Floats, Ints, PanelLike
from spdereg.errors import InputError, warn
from spdereg.increments.row_sources import Listed, Source, open_source, sum_source
from spdereg.increments.storage import source_state, sums_and_source, sums_state
from spdereg.increments.sums import Sums, sum_panel
from spdereg.messages import listed, numbered, option
from spdereg.panel.containers import PIECE_CELLS, as_table, is_in_memory, is_missing_code
from spdereg.panel.positions import ROUND_OFF, Layout
from spdereg.panel.rows import Panel, PanelOptions
from spdereg.panel.steps import Clock, TimeAxis, spacings, step_in, unit_name
from spdereg.pickling import State
from spdereg.theory.estimators import gamma_pi, log_normalized_rv
from spdereg.theory.increments import (
    Variation,
    log_variance,
    two_step_covariances,
    uneven_log_variance,
)

CHOOSE_TIME_UNIT = 'Pass `time_unit=` (such as "D" or "Y"), or the step in your unit as `dt=`.'
HELD_CELLS = 2**22  # the most that are kept when statistics are joined, or sorted for a later pass
_COPIED_CELLS = 2**18  # A panel this small is copied, so that later edits cannot change a fit.
_MANY_GAPS = 0.15  # of all pairs of rows: weekends taken for gaps are 0.17 or 0.2
_STEP_SLACK = 0.05  # between conventions, such as years of 250 and of 260 trading days
_TYPICAL = 4000  # increments that stand for an irregular clock where all would cost too much


@dataclass(frozen=True)
class Sample:
    """The sums of all rows, with a copy of the rows or their source, if either can be had."""

    sums: Sums
    kept: Panel | Source | None

    @classmethod
    def of(cls, panel: Panel) -> "Sample":
        """The sample of rows that nothing else will change."""
        return cls(sum_panel(panel), panel)

    @classmethod
    def read(
        cls, panel: PanelLike, options: PanelOptions, read_options: Mapping[str, object] | None
    ) -> "Sample":
        """The sample of whatever the user passed as a panel."""
        if is_in_memory(panel) and not read_options:
            table = as_table(panel)
            if 0 < table.size <= _COPIED_CELLS:
                return cls.of(Panel.of(table.copied(), options))
            source = open_source(table)
        else:
            source = open_source(panel, read_options)
        return cls(sum_source(source, options), source if source.repeatable else None)

    def stored(self) -> State:
        """The form that pickles keep."""
        return sums_state(self.sums) | {"source": source_state(self.kept)}

    @classmethod
    def restored(cls, stored: State) -> "Sample":
        """The inverse of `stored`, and of the JSON."""
        return cls(*sums_and_source(stored))

    @property
    def layout(self) -> Layout:
        """The used columns and their positions."""
        return self.sums.head.layout

    @property
    def axis(self) -> TimeAxis:
        """What the times mean."""
        return self.sums.head.axis

    @property
    def clock(self) -> Clock:
        """Which consecutive rows are one step apart."""
        return self.sums.head.clock

    @property
    def options(self) -> PanelOptions:
        """How the user asked the panel to be read."""
        return self.sums.head.options

    @property
    def first_time(self) -> float:
        """The time on `axis` at which the first used increment starts."""
        return self.sums.first

    @property
    def last_time(self) -> float:
        """The time on `axis` at which the last used increment ends."""
        return self.sums.last

    @property
    def has_missing(self) -> bool:
        """Whether a row that is not empty lacks a used column."""
        return bool(self.sums.missing.any())

    @property
    def variation(self) -> Variation:
        """The function of the increments that is averaged."""
        return self.options.variation

    @property
    def irregular(self) -> bool:
        """Whether each increment is scaled by its own span."""
        return self.clock.kind == "irregular"

    @property
    def level_name(self) -> str:
        """The statistic that estimates the level of volatility."""
        return "square" if self.variation.plain else "level"

    @property
    def counts(self) -> Floats:
        """The number of terms behind each column's level."""
        return self.sums.counts[self.level_name]

    @property
    def n_increments(self) -> int:
        """The number of increments that at least one column contributes."""
        return self.sums.used

    @cached_property
    def dt(self) -> float:
        """Δ: as given; from dates; the step of a float index; or one over the clock's steps."""
        if self.options.dt is not None:
            return float(self.options.dt)
        if self.options.time_unit is not None:
            return self._step_from_dates()
        if self.axis.kind == "float":
            return self.sums.mean_span
        return 1 / self._steps()

    def _steps(self) -> float:
        """The steps of the clock from the first used row to the last."""
        sums, clock = self.sums, self.clock
        length = sums.last - sums.first
        if clock.kind == "irregular":
            return float(length * sums.used / sums.span)
        if not clock.skips_empty_rows:
            step = clock.step if clock.kind == "monthly" else sums.mean_span
            return float(round(length / step))
        inside = sums.spans[:, (sums.spans[0] >= sums.first) & (sums.spans[1] <= sums.last)]
        gaps = inside[:, ~clock.is_step((inside[1] - inside[0]).astype(float))]
        count = inside.shape[1] - gaps.shape[1]
        if gaps.size:  # A long gap in daily data takes as many steps as it has weekdays.
            dates = [pd.DatetimeIndex(self.axis.index(side)) for side in gaps]
            starts, ends = (np.array(side.date, "M8[D]") for side in dates)
            count += np.busday_count(starts, ends).sum()
        return float(count)

    def _step_from_dates(self) -> float:
        return step_in(str(self.options.time_unit), self.clock, self.axis, self.sums.mean_span)

    @property
    def time_unit(self) -> str | None:
        """The name of the unit of Δ, such as "year", if the user chose one."""
        code = self.options.time_unit
        return None if code is None else unit_name(str(code), self.clock)

    @property
    def lacks_time_unit(self) -> bool:
        """Whether the rows are dated, and yet time is measured in lengths of the record."""
        return self.axis.dated and self.options.dt is None and self.options.time_unit is None

    def with_domain(self, domain: Floats) -> "Sample":
        """The same columns, between these boundaries."""
        layout = replace(self.layout, domain=domain)
        return replace(self, sums=self.sums.with_settings(layout=layout))

    @property
    def source(self) -> Panel | Source | None:
        """What is `kept`, if it can give the rows again, and in order. If not, the sums must do."""
        kept = self.kept
        if not isinstance(kept, Source):
            return kept
        sortable = self.sums.rows * len(self.counts) <= HELD_CELLS
        return kept if kept.still_gives(self.sums) and (kept.in_order or sortable) else None

    @property
    def in_memory(self) -> bool:
        """Whether the rows are in memory already."""
        return isinstance(self.kept, Panel | Listed)

    @property
    def portable(self) -> bool:
        """Whether a pickle takes the rows, or the path to them, along."""
        return source_state(self.kept) is not None

    def whole(self) -> Panel:
        """All rows in memory. It is an error if they have changed since they were summed."""
        if self.kept is None:
            raise InputError(
                "This needs the rows themselves, and they cannot be read again. Pass the panel."
            )
        if isinstance(self.kept, Panel):
            return self.kept
        tables = self.kept.tables_again(self.sums)
        if not self.in_memory:  # A stream may refill one buffer.
            tables = (table.copied() for table in tables)
        first, *later = sorted(map(self.sums.head.read, tables), key=lambda part: part.times[0])
        return first.followed_by(later) if later else first

    def pieces(self, cells: int = PIECE_CELLS) -> Iterator[Panel]:
        """The rows once more, oldest first. If they have changed, an error follows the last."""
        source = self.source
        if isinstance(source, Source) and source.in_order:
            for table in source.tables_again(self.sums):
                yield from map(self.sums.head.read, table.pieces(cells))
            return
        whole, length = self.whole(), max(cells // len(self.counts), 64)
        for start in range(0, len(whole.times), length):
            rows = slice(start, start + length)
            yield replace(whole, values=whole.values[rows], times=whole.times[rows])

    def window(self, whole: Panel, first: float, last: float) -> "Sample":
        """The part of the `whole` from the time `first` to `last`, in the same unit of time."""
        part, dt = Sample.of(whole.between(first, last)), self.dt
        if self.irregular and part.n_increments:  # Δ is the mean span, which is the window's own.
            dt *= part.sums.mean_span / self.sums.mean_span
        return replace(part, sums=part.sums.with_settings(options=replace(self.options, dt=dt)))

    def log_mean_square(self, roughness: float) -> Floats:
        """log E ΔX² of each column at the step Δ, as the chosen variation estimates it."""
        sums, variation = self.sums, self.variation
        logs = np.log(sums.mean(self.level_name))
        if not variation.plain:
            logs = 2 / variation.power * (logs - math.log(variation.moments(roughness)[0]))
        if self.irregular:
            logs += math.log(self.sums.mean_span) / 2
        return np.asarray(logs)

    def log_variance(self, roughness: float) -> float:
        """n·Var(log V), the same for every column."""
        return self._uneven_variance if self.irregular else log_variance(self.variation, roughness)

    @cached_property
    def _uneven_variance(self) -> float:
        return uneven_log_variance(self.variation, *self.spans())

    def spans(self, typical: bool = False) -> tuple[Floats, Floats]:
        """The starts and ends of the increments of an irregular clock, in mean steps.

        With `typical`, a long sample is represented by runs taken evenly from all of it.
        """
        sums = self.sums
        spans = (sums.spans[:, sums.chosen] - sums.first) / sums.mean_span
        if typical and sums.used > _TYPICAL:
            starts = np.linspace(0, sums.used - 400, _TYPICAL // 400).astype(int)
            spans = spans[:, (starts[:, None] + np.arange(400)).ravel()]
        return spans[0], spans[1]

    def runs(self) -> list[Panel]:
        """The stretches of consecutive complete rows, in time order, all in memory."""
        found = self.whole().observed()
        rows, scales = found.panel, found.increments().scales
        if scales is None:
            return [rows]
        complete = np.asarray(~np.isnan(rows.values).any(axis=1))
        used = ~np.isnan(scales) & complete[1:] & complete[:-1]
        edges = np.flatnonzero(np.diff(used, prepend=False, append=False)).reshape(-1, 2)
        return [rows.take(slice(start, stop + 1)) for start, stop in edges]

    @cached_property
    def checked(self) -> "Sample":
        """This sample, unless it has a column without usable increments, which is an error."""
        sums = self.sums
        observed = sums.rows - sums.empty
        if observed < 2:
            raise InputError(
                f"The panel has {'only one row' if observed else 'no row'} with values, and an "
                "increment needs two. Rows are times and columns are positions."
            )
        if self.counts.min() < (observed - sums.missing.max()) / 4:
            self._refuse_other_clocks()
        if not self.counts.all():
            bare = observed - sums.missing < 2
            if bare.any():
                raise InputError(
                    f"The columns {self._listed(bare)} have fewer than two values, so no "
                    "increments. Drop them."
                )
            if sums.missing.any():
                raise InputError(
                    "No two consecutive rows have values in every column. Most cells are missing "
                    f"in {self._costliest()}. {self._advice_on_missing_cells()}"
                )
            raise InputError("The panel has too few consecutive rows for this variation.")
        self._check_sizes()
        if self.options.time_unit is not None and self.axis.dated:
            self._check_step()
        return self

    def _refuse_other_clocks(self) -> None:
        """Refuse columns that have few increments because each is recorded at its own times."""
        if not self.has_missing or self.source is None:
            return
        rows = next(self.pieces()).observed().panel
        present = ~np.isnan(rows.values)
        counts = present.sum(axis=0)
        if counts.min() < 4:
            return
        own = [np.percentile(spacings(rows.times[seen]), [10, 50]) for seen in present.T]
        shortest, steps = np.transpose(own)
        slower = shortest > 1.5 * steps.min()
        if slower.any() and 2 * present.all(axis=1).sum() > counts.min():
            raise InputError(
                f"The columns {self._listed(slower)} are recorded less often than the others, "
                f"every {steps.max() / steps.min():.3g} steps. Drop them, or keep only the rows "
                "that all columns have, with panel.dropna()."
            )
        if shortest.min() > 1.5 * np.percentile(spacings(rows.times), 25):
            step = float(steps.min())
            # The first row belongs to the first step, wherever that lies between round times.
            since = "(panel.index - panel.index[0])"
            rounded = f"({since} / {step:.6g}).to_numpy().round() * {step:.6g}"
            if self.axis.dated:
                rounded = f'{since}.round("{step / self.axis.day * 86_400_000:.0f}ms")'
            rounded = f"panel.index[0] + {rounded}"
            raise InputError(
                "The columns are recorded at different times, as by loggers with their own clocks. "
                f"If those of one step count as one time, use panel.groupby({rounded}).first()."
            )

    def _check_step(self) -> None:
        """Refuse a given Δ that evenly spaced dates contradict."""
        if self.clock.kind in ("rows", "irregular"):
            return
        step = self._step_from_dates()
        if abs(self.dt / step - 1) > _STEP_SLACK:
            raise InputError(
                f"`dt={self.dt:.6g}` contradicts the dates, which give a step of {step:.6g} for "
                f"{option('time_unit', self.options.time_unit)}. Pass only one of the two."
            )

    def _listed(self, columns: Bools) -> str:
        return listed(compress(self.layout.labels, columns))

    def _check_sizes(self) -> None:
        """Refuse constant columns, and those whose highest powers leave the range of float64."""
        sums, sizes = self.sums, np.sqrt(self.sums.mean("square"))
        limit = 2 ** (800 / max(4, 2 * self.variation.power))
        huge = ~(sizes < limit)
        tiny = (sizes < 1 / limit) & (sums.totals["zero"] < sums.counts["zero"])
        flat = ~(sums.totals[self.level_name] > 0) & ~tiny
        if not flat.any():
            left, right = (np.arange(len(sizes))[side] for side in self.layout.pairs["near"])
            flat[left[sizes[left] < ROUND_OFF * sizes[right]]] = True
            flat[right[sizes[right] < ROUND_OFF * sizes[left]]] = True
        if flat.any() or huge.any():
            self._refuse_codes(flat)
        if flat.any() and not huge.any():
            raise InputError(
                f"The columns {self._listed(flat)} are constant (up to round-off) in the rows "
                "that are used, so their volatility has no logarithm. Drop them if they are dead "
                "sensors; if they are boundaries, pass `domain=(a, b)`."
            )
        if huge.any() or tiny.any():
            raise InputError(
                f"The increments of the columns {self._listed(huge | tiny)} are not between "
                f"{1 / limit:.0e} and {limit:.0e} in size, so their powers leave the range of "
                "floating point. Multiply the panel by a constant: kappa stays as it is."
            )

    def _refuse_codes(self, flat: Bools) -> None:
        """Name the code of a dead sensor, or a fill value beside which other columns look flat."""
        ends = np.concatenate([self.sums.head.values, self.sums.tail.values])
        low, high = np.fmin.reduce(ends), np.fmax.reduce(ends)
        stuck = np.flatnonzero(flat & (low == high)).tolist()
        codes = {j: float(low[j]) for j in stuck if is_missing_code(low[j])}
        problem = "never read anything else, as a dead sensor does"
        if not codes and (self.sums.totals["square"] > 0).all():
            largest = self.sums.extremes
            for j, *pair in zip(largest.column, largest.before, largest.after, strict=True):
                small, large = sorted(pair, key=abs)
                if abs(large) > 1e9 and 0 < abs(small) < ROUND_OFF * abs(large):
                    codes[int(j)] = float(large)
            problem = "hold it among readings that are far smaller"
        if codes:
            values = list(dict.fromkeys(codes.values()))
            labels = [self.layout.labels[j] for j in codes]
            raise InputError(
                f"{values[0]:.7g} looks like a fill value, a code for a missing reading: the "
                f"columns {listed(labels)} {problem}. Read the file with "
                f"{option('na_values', values if len(values) > 1 else values[0])}, or replace it "
                "by NaN and drop any column that is then empty."
            )

    def _costliest(self) -> str:
        missing = self.sums.missing
        worst = np.argsort(-missing, kind="stable")[: min(4, np.count_nonzero(missing))]
        return ", ".join(f"{self.layout.labels[j]} ({missing[j]})" for j in worst)

    def warn_of_losses(self) -> None:
        """Warn if missing cells have cost increments, or if the clock has cost many."""
        sums = self.sums
        if sums.lost and self.options.missing == "drop":
            warn(f"{self._losses()} {self._advice_on_missing_cells()}")
        total = sums.used + sums.lost + sums.gaps
        if sums.gaps > max(4, _MANY_GAPS * total) and self.options.clock == "auto":
            warn(
                f"{sums.gaps} of {total} pairs of consecutive rows are left out, as they are not "
                f"one step apart on this clock ({self.clock.describe(self.axis)}). If each row is "
                'one step, as on trading days, pass `clock="rows"`; if these are real gaps, '
                '`clock="regular"` says so.'
            )

    def _advice_on_missing_cells(self) -> str:
        """Each column's own increments are advised only where all columns cover the same times.

        Otherwise a change in the common volatility would bias κ.
        """
        sums, missing = self.sums, self.sums.missing
        ends = sums.head.values, sums.tail.values
        partial = np.any([np.isnan(values).all(axis=0) for values in ends], axis=0)
        if partial.any():
            return (
                f"The columns {self._listed(partial)} start late or end early: drop them, or pass "
                "only the period that all columns share."
            )
        # A lone hole costs two increments, and a long outage one for each cell.
        lost = sums.lost
        scattered = lost > 1.5 * missing.sum() or lost > 3 * missing.max()
        if scattered and self.options.missing != "available":
            return 'Drop such columns, or pass `missing="available"`.'
        return "Drop such columns."

    def _losses(self) -> str:
        sums = self.sums
        return (
            f"Missing cells cost {sums.lost} of {sums.lost + sums.used} increments: only those "
            f"that all columns have are used. Most cells are missing in {self._costliest()}."
        )

    def notes(self) -> Iterator[str]:
        """What was left out or treated specially, in sentences."""
        sums = self.sums
        yield from self.layout.notes
        if sums.empty:
            yield f"Left out {_counted(sums.empty, 'empty row')}."
        if sums.gaps:
            yield (
                f"Left out {_counted(sums.gaps, 'pair')} of consecutive rows that are not one step "
                "apart: no increment spans a gap."
            )
        if sums.missing.any() and self.options.missing == "available":
            yield (
                f"Each column uses its own increments ({self.counts.min():.0f} to "
                f"{self.counts.max():.0f})."
            )
        elif sums.lost:
            yield self._losses()
        if self.clock.kind == "rows" and self.time_unit and self.options.dt is None:
            yield "Each row is one step: Delta is the mean time between rows, closures included."
        if self.irregular:
            yield (
                "The times are irregular: each squared increment is scaled by the root of its own "
                "span, and Delta is the mean span."
            )


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


@dataclass(frozen=True)
class Volatilities:
    """log V_j, with what is known of its errors. `sample` is None for a bare frame."""

    positions: Floats  # (m, d)
    log_v: Floats
    counts: Floats
    variance: float  # n·Var(log V)
    dt: float
    origin: Floats
    roughness: float
    roughness_se: float  # under the model; 0 if the roughness is given
    sample: Sample | None
    columns: Ints  # where the positions stand in the sample
    roughness_gain: float = 1.0  # the factor by which a bias correction enlarges the error of β
    level_gain: float = 0.0  # how far that correction raises log V, for each unit of β
    correction_error: Floats | None = None  # one standard error of that correction, in each log V

    @classmethod
    def of(
        cls, sample: Sample, roughness: float | str | None, columns: Ints | None = None
    ) -> "Volatilities":
        """These `columns` of a sample: by default, all."""
        columns = np.arange(len(sample.counts)) if columns is None else columns
        value, estimated = _choose_roughness(sample, roughness, columns)
        safe, counts = within_model(value), sample.counts[columns]
        se = 0.0
        if estimated:
            se = math.sqrt(roughness_covariances(safe)[0] * (1 / counts).sum()) / len(counts)
        return cls(
            positions=sample.layout.positions[columns],
            log_v=log_normalized_rv(sample.log_mean_square(safe)[columns], sample.dt, value),
            counts=counts,
            variance=sample.log_variance(safe),
            dt=sample.dt,
            origin=sample.layout.origin,
            roughness=value,
            roughness_se=se,
            sample=sample,
            columns=columns,
        )

    @property
    def dimension(self) -> int:
        """The number of space dimensions."""
        return int(self.positions.shape[1])

    @property
    def n_increments(self) -> int:
        """The number of increments that at least one column contributes."""
        return int(self.counts.max()) if self.sample is None else self.sample.n_increments

    @property
    def variances(self) -> Floats:
        """The known variance of each log V."""
        return self.variance / self.counts

    @property
    def is_paper_model(self) -> bool:
        """Whether this is the paper's model: one dimension, and a roughness fixed at 1/2."""
        return self.dimension == 1 and self.roughness == 0.5 and not self.roughness_se

    @property
    def labels(self) -> list[str]:
        """The name of each position's column."""
        if self.sample is None:
            return [", ".join(f"{x:g}" for x in point) for point in self.positions]
        labels = self.sample.layout.labels
        return [labels[j] for j in self.columns.tolist()]

    def needs_sample(self, purpose: str) -> Sample:
        """The sample, or an error that says how to supply it."""
        if self.sample is None:
            raise InputError(
                f"{purpose} needs the increments, and this model has only their sums. Pass "
                "`realized=stats` to from_formula; and do not call remove_data() before."
            )
        return self.sample

    def needs_time_unit(self, name: str) -> None:
        """Refuse a given parameter that means nothing until the user has chosen a time unit."""
        if self.sample and self.sample.lacks_time_unit:
            raise InputError(
                f"A given {name} depends on the unit of time, which dates do not settle. "
                f"{CHOOSE_TIME_UNIT}"
            )

    def stored(self) -> State:
        """The form that pickles keep."""
        return vars(self) | {"sample": self.sample and self.sample.stored()}

    @classmethod
    def restored(cls, stored: State) -> "Volatilities":
        """The inverse of `stored`."""
        sample = stored["sample"] and Sample.restored(stored["sample"])
        return replace(cls(**stored), sample=sample)

    def to_frame(self) -> pd.DataFrame:
        """The form that formulas are written on."""
        frame = pd.DataFrame(self.positions.copy(), columns=numbered("y", self.dimension))
        frame["n"] = self.counts.astype(np.int64)
        with np.errstate(over="ignore"):
            frame["rv"] = self.counts * np.exp(self.log_v + self.roughness * math.log(self.dt))
        frame["log_rv"] = self.log_v
        if not self.is_paper_model or self.variance != gamma_pi():
            frame["variance"], frame["roughness"] = self.variance, self.roughness
        if self.roughness_se:
            frame["roughness_se"] = self.roughness_se
        if self.origin.any():  # Columns survive a merge with covariates, and attrs do not.
            frame[numbered("origin", self.dimension)] = self.origin.tolist()
        frame.attrs["spdereg"] = {"dt": self.dt}
        return frame

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, sample: Sample | None) -> "Volatilities":
        """Read back the rows of `to_frame`, which may have been filtered or reordered."""
        axes = [name for name in numbered("y", len(frame.columns) + 2) if name in frame]
        axes = ["y"] if "y" in frame or not axes else axes
        points = np.column_stack([_column(frame, name) for name in axes])
        log_v, counts = _column(frame, "log_rv"), _column(frame, "n")
        if len(np.unique(points, axis=0)) < len(points) or (counts < 1).any():
            raise InputError("The frame needs one row for each position, with n of at least 1.")
        roughness, se = _constant(frame, "roughness", 0.5), _constant(frame, "roughness_se", 0.0)
        if sample is not None:
            columns = _columns_at(sample, roughness, points, log_v)
            return cls.of(sample, "estimate" if se else roughness, columns)
        about: dict[str, float] = frame.attrs.get("spdereg", {})
        dt = about.get("dt", math.nan)
        if math.isnan(dt) and "rv" in frame:
            with np.errstate(all="ignore"):
                mean_square = np.log(frame["rv"].iloc[0] / counts[0])
                dt = float(np.exp((mean_square - log_v[0]) / roughness))
        origin = np.array([_constant(frame, name, 0.0) for name in numbered("origin", len(axes))])
        variance = _constant(frame, "variance", gamma_pi())
        columns = np.arange(len(points))
        return cls(points, log_v, counts, variance, dt, origin, roughness, se, None, columns)


def _choose_roughness(
    sample: Sample, wanted: float | str | None, columns: Ints
) -> tuple[float, bool]:
    """The roughness β (twice the Hurst index) of these `columns`, and whether it is estimated."""
    if wanted is None:
        wanted = 0.5 if sample.layout.dimension == 1 else "estimate"
    if isinstance(wanted, str) and wanted != "estimate":
        raise InputError(f'`roughness` must be a number or "estimate", not {wanted!r}.')
    if sample.irregular and (wanted != 0.5 or sample.variation.bipower):
        raise InputError(
            "The times are irregular, which is supported for powers of the increments at "
            '`roughness=0.5` only. Pass that, or `clock="regular"` to keep the commonest step.'
        )
    if wanted != "estimate":
        return between("roughness", wanted, 0, 2), False
    if sample.variation.bipower:
        raise InputError(
            "The roughness is estimated from squares, which do not resist spikes. With "
            "`bipower=True`, pass `roughness=` as a number."
        )
    ratio = (sample.sums.mean("step2") / sample.sums.mean("square"))[columns]
    if not (ratio > 0).all():
        raise InputError(
            f"Column {sample.layout.labels[columns[np.argmin(ratio > 0)]]} has no two-step "
            "increment other than zero, so its roughness cannot be estimated. Pass `roughness=` "
            "as a number."
        )
    return float(np.log2(ratio).mean()), True


def within_model(roughness: float) -> float:
    """The nearest roughness for which the model's constants exist."""
    return min(max(roughness, 0.01), 1.0)


def roughness_covariances(roughness: float) -> tuple[float, float]:
    """n·Var of one column's estimate of β, and n·Cov of that estimate with the column's log V."""
    own, (mixed, double) = gamma_pi(roughness), two_step_covariances(roughness)
    return (own - 2 * mixed + double) / math.log(2) ** 2, (mixed - own) / math.log(2)


def _columns_at(sample: Sample, roughness: float, points: Floats, log_v: Floats) -> Ints:
    """The sample's column for each row of a frame, which must have come from that sample."""
    known = {tuple(point): j for j, point in enumerate(sample.layout.positions.tolist())}
    columns = np.array([known.get(tuple(point), -1) for point in points.tolist()])
    own = log_normalized_rv(sample.log_mean_square(within_model(roughness)), sample.dt, roughness)
    wrong = (columns < 0) | ~np.isclose(own[columns], log_v, rtol=0, atol=1e-8)
    if wrong.any():
        raise InputError(
            f"Row {int(wrong.argmax())} of the frame (counting from 0) has a position or a log_rv "
            "that `realized=` does not have. Build the frame with realized.to_frame(), and add "
            "columns without changing those."
        )
    return columns


def _column(frame: pd.DataFrame, name: str) -> Floats:
    if name not in frame:
        raise InputError(
            f"The frame has no column {name!r}. Build it with spdereg.realized(panel).to_frame()."
        )
    values = pd.to_numeric(frame[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if not np.isfinite(values).all():
        row = frame.index[int(np.argmin(np.isfinite(values)))]
        raise InputError(f"Column {name!r} is not a finite number in row {row}. Drop that row.")
    return values


def _constant(frame: pd.DataFrame, name: str, default: float) -> float:
    if name not in frame:
        return default
    values = _column(frame, name)
    if np.ptp(values):
        raise InputError(
            f"to_frame() keeps one value for all rows in the column {name!r}, but this one "
            "varies. If it is a covariate, rename it."
        )
    return float(values[0])
