"""Estimates over moving windows of rows or of columns, or over calendar groups."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, TypeAlias, Unpack

import numpy as np
import pandas as pd
from tqdm import tqdm

from spdereg.arguments import ReadingOptions, between, known_keywords, one_of, whole
from spdereg.arrays import Floats, Ints, PanelLike
from spdereg.change.windows import Windows, can_be_batched
from spdereg.errors import InputError, KeywordError, SPDERegError, held_warnings, message_of, warn
from spdereg.increments.realized import Sample
from spdereg.inference.base import Results
from spdereg.inference.estimates import interval_columns
from spdereg.inference.fit import GRADES, grade_of
from spdereg.messages import joined, listed, numbered, option, plain
from spdereg.panel.positions import WindowLayout
from spdereg.panel.rows import Panel
from spdereg.panel.steps import TimeAxis, Times
from spdereg.profiles.flow_model import FlowEstimator
from spdereg.profiles.profile_model import ProfileEstimator
from spdereg.structural.double_increments import DoubleIncrementEstimator
from spdereg.structural.structural_model import StructuralModel
from spdereg.structural.whittle import WhittleEstimator
from spdereg.volatility.estimators import LogLinearRV, TrabsMEstimator
from spdereg.volatility.evidence import evenly
from spdereg.volatility.model import sample_of
from spdereg.volatility.statistics import Realized

Length: TypeAlias = int | str | pd.Timedelta  # rows, or a time
# For windows of columns. The others take given values of the whole domain, or need all of it.
_LOCAL_MODELS = WhittleEstimator, DoubleIncrementEstimator, LogLinearRV, TrabsMEstimator
# The last columns of a window's row. The table does not show the one that says if its fit warns.
_BLANK = {"cov_type": "", "ok": False, "verdict": "", "reason": "", "error": "", "warns": False}


@known_keywords
def rolling(
    panel: "PanelLike | Realized",
    window: Length | None = None,
    *,
    step: Length = 1,
    center: bool = False,
    by: str | None = None,
    axis: str = "index",
    model: Callable[..., Any] = LogLinearRV,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, object] | None = None,
    bias_correction: bool | str = "auto",
    alpha: float = 0.05,
    check: bool = True,
    roughness: float | str | None = None,
    fixed: Mapping[str, float] | None = None,
    layers: str | Sequence[float] | None = None,
    position_sd: float | None = None,
    conductivity_sd: float | None = None,
    **options: Unpack[ReadingOptions],
) -> pd.DataFrame:
    """Fit a model over moving windows or calendar groups, all on the whole panel's Δ and clock.

    Windows of `LogLinearRV` are computed together where the paths are smoother than the model's, as
    prices and yields are, and under ``check=False``. On a terminal, a run that takes more than a
    second shows its progress.

    Parameters
    ----------
    panel : DataFrame or array_like
        A panel in memory.
    window : int, or a length of time such as "90D"
        The number of used rows in each window, or the time that it spans.
    step : int, or a length of time such as "7D"
        The number of rows, or the time, from the end of one window to the end of the next.
    center : bool
        Label a window by its middle row, or by its middle time if `window` is a length of time.
    by : str
        In place of `window`, a calendar period: "Y", "Q", "M", "W" or "D".
    axis : {"index", "columns"}
        With "columns", `window` and `step` count neighbouring positions, and each window has all
        rows. It gives the averages of θ2, σ² and σ0² about its middle position, which is its label.
        A θ2 that varies mimics advection, so there is no θ1, and only `LogLinearRV` and
        `TrabsMEstimator` give κ, as the local slope of volatility. ``domain`` is the whole panel's.
    model : model class
        Or a function that builds a model from realized statistics.
    cov_type, cov_kwds, bias_correction, check
        As for the model's ``fit``, whose defaults apply to each window on its own. All windows
        together give at most one warning.
    alpha : float
        The intervals have the level 1 − `alpha`.
    roughness : float or "estimate", optional
        As for `LogLinearRV`.
    fixed : dict, optional
        Parameters to hold in every window, for the models that take it.
    layers, position_sd, conductivity_sd : optional
        As for `ProfileEstimator`.
    positions, position_unit, domain, margin, dt, time_unit, missing, clock, power, bipower
        How to read the panel, as for `realized`.

    Returns
    -------
    DataFrame
        A row for each window, labelled by its last time, its period or its middle: ``start``,
        ``end`` and ``n_increments``; for each natural parameter its estimate and, for example,
        ``kappa_se``, ``kappa_lower`` and ``kappa_upper``, which are NaN where they are withheld;
        the window's ``cov_type``; with `check`, ``ok`` if it passes all checks, and its ``verdict``
        as in `table`; the ``reason`` why it is not ok, or why it warns; and ``error``, the same
        text for a window that could not be fitted at all.

    Examples
    --------
    >>> windows = spdereg.rolling(panel, 500, step=250)
    >>> windows[["kappa", "kappa_se"]].round(2)
           kappa  kappa_se
    0.499   1.02      0.07
    0.749   1.02      0.07
    0.999   0.92      0.07
    """
    between("alpha", alpha, 0, 1)
    if (window is None) == (by is None) or (by is not None and (step != 1 or center)):
        raise InputError(
            'Pass either `window=` (and `step=`, `center=`), or a period such as `by="Y"`.'
        )
    fitting = _given(cov_type=cov_type, cov_kwds=cov_kwds, check=check)
    if bias_correction != "auto":  # Some models have no such option.
        fitting["bias_correction"] = bias_correction
    building = _given(fixed=fixed, roughness=roughness)
    building |= _given(layers=layers, position_sd=position_sd, conductivity_sd=conductivity_sd)
    chosen = getattr(model, "func", model)  # through functools.partial
    if isinstance(chosen, type) and issubclass(chosen, FlowEstimator):
        raise InputError(
            "`FlowEstimator` gives the flow at every row. Fit it once, without windows."
        )
    along = one_of("axis", axis, ("index", "columns")) == "columns"
    if along and (by is not None or chosen not in _LOCAL_MODELS):
        names = listed((each.__name__ for each in _LOCAL_MODELS), 4)
        raise InputError(f'`axis="columns"` takes a `window`, and one of the models {names}.')
    source: Any  # a profile's record, or a sample
    batches = None
    if isinstance(chosen, type) and issubclass(chosen, ProfileEstimator):
        building |= _given(**options)
        profile = model(panel, **building)
        source, units = profile.record, profile.record.units
        if profile.layers:  # They stay where they are in a window that lacks a sensor.
            building["layers"] = profile.layers
            units |= {name: units[name.partition("_")[0]] for name in profile.parameters}
        places = source.times[~np.isnan(source.values).all(axis=1)]
        cut, facts = source.window, {"units": units}
    else:
        source = sample_of(panel, options)
        if not source.in_memory:
            raise InputError("rolling needs the panel in memory. Read it with spdereg.read_panel.")
        rows = source.whole()
        places, cut, facts = rows.used_times(), partial(source.window, rows), {}
        if unit := rows.layout.unit:
            per = f"1/{unit.removesuffix('s')}"
            facts = {"units": dict.fromkeys(numbered("kappa", rows.layout.dimension), per)}
        with held_warnings():  # Bad arguments should fail once, and not in each window.
            built = model(Realized(source), **building)
            if not along:
                built.fit(**fitting | {"check": False})
        batched = ("auto", "EWC") if check else ("auto", "EWC", "known")
        usual = (cov_type or "auto") in batched and not cov_kwds and bias_correction is not True
        if along:
            if rows.layout.dimension > 1:
                raise InputError('`axis="columns"` needs one space dimension.')
            places, cut = rows.layout.points(), partial(_columns_between, source, rows)
            facts |= {"axis": axis, "position_unit": unit}
        elif chosen is LogLinearRV and usual and can_be_batched(built.volatilities):
            batches = Windows(built.volatilities, rows)
    build, labels = partial(model, **building), source.axis.index
    if along:
        build, labels = partial(_local_model, build), np.asarray
        index, firsts, lasts = _moving_columns(places, window, step)
    elif window is not None:
        index, firsts, lasts = _moving(source.axis, places, window, step, center)
    else:
        index, firsts, lasts = _calendar(source.axis, places, str(by))

    def alone(number: int) -> dict[str, Any]:
        first, last = firsts[number], lasts[number]
        part = partial(cut, places[first], places[last])
        return _fitted(part, last - first, build, fitting, alpha)

    together = pd.DataFrame()
    if batches:
        covariance = "EWC" if check or cov_type == "EWC" else "known"
        together = batches.fitted(places[firsts], places[lasts], covariance, alpha, check)
        # What is wrong with every window, such as a σ0² far from the data, shows in these.
        if any(alone(together.index[k])["warns"] for k in evenly(len(together), 3)):
            together = pd.DataFrame()
    rest = np.setdiff1d(np.arange(len(index)), together.index).tolist()
    fits = {k: alone(k) for k in tqdm(rest, unit=" windows", disable=None, delay=1, leave=False)}
    frame = _table(together, fits, check).set_axis(index)
    _warn_once(frame, frame.pop("warns"))
    frame = frame.assign(reason=frame["reason"].map(plain), error=frame["error"].map(plain))
    frame.insert(0, "start", labels(places[firsts]))
    frame.insert(1, "end", labels(places[lasts]))
    if along and "kappa" not in frame:
        facts.pop("units", None)
    frame.attrs["spdereg"] = {
        "dt": source.dt,
        "time_unit": source.time_unit,
        "alpha": alpha,
        "center": center or along,
    } | facts
    return frame


def _given(**options: object) -> dict[str, object]:
    return {name: value for name, value in options.items() if value is not None}


def _is_count(length: Length) -> bool:
    return isinstance(length, int | float | np.number) and not isinstance(length, np.timedelta64)


def _duration(name: str, length: Length, axis: TimeAxis) -> int:
    """A length of time, in the unit of the `axis`."""
    try:
        ticks = pd.Timedelta(length) / pd.Timedelta(days=1) * axis.day
    except ValueError:  # as for "3M" or "1Y", which have no fixed length
        ticks = np.nan
    if not (axis.dated and ticks >= 1):
        raise InputError(
            f'`{name}` must be a number of rows or, for dated rows, a length such as "90D", not '
            f"{length!r}. For months and years, use `by=`."
        )
    return round(ticks)


def _moving(
    axis: TimeAxis, times: Times, window: Length, step: Length, center: bool
) -> tuple[pd.Index, Ints, Ints]:
    """Each window's label, and the numbers of its first and last used rows."""
    if _is_count(window):
        length = whole("window", window, 2) - 1
        lasts = np.arange(length, len(times))
    else:
        length = _duration("window", window, axis)
        lasts = np.flatnonzero(times - times[0] >= length)
    if len(lasts) == 0:
        raise InputError(f"{option('window', window)} is longer than the {len(times)} used rows.")
    if _is_count(step):
        lasts = lasts[:: whole("step", step)]
    else:  # The first row at or after each step's time.
        steps = (times[lasts] - times[lasts[0]]) // _duration("step", step, axis)
        lasts = lasts[np.unique(steps, return_index=True)[1]]
    if _is_count(window):
        firsts, middles = lasts - length, times[lasts - length // 2]
    else:
        firsts = np.searchsorted(times, times[lasts] - length, side="right")
        middles = times[lasts] - length // 2
    return axis.index(middles if center else times[lasts]), firsts, lasts


def _calendar(axis: TimeAxis, times: Times, by: str) -> tuple[pd.Index, Ints, Ints]:
    dates = axis.index(times)
    if axis.kind != "date" and axis.calendar is None:
        raise InputError("`by=` needs rows with dates. Use `window=`.")
    if not re.fullmatch(r"[YQM][ES]?|W(-(MON|TUE|WED|THU|FRI|SAT|SUN))?|D", by):
        raise InputError(f'by must be "Y", "Q", "M", "W" or "D", not {by!r}.')
    if isinstance(dates, pd.DatetimeIndex):
        periods: pd.Index = dates.tz_localize(None).to_period(by if by[0] == "W" else by[0])
    elif by[0] == "W":
        raise InputError(f"The {axis.calendar} calendar has no weeks. Use `window=`.")
    elif by == "D":  # pandas has no period for 30 February.
        periods = pd.Index([date.strftime("%Y-%m-%d") for date in dates])
    else:
        months = [pd.Period(year=date.year, month=date.month, freq="M") for date in dates]
        periods = pd.PeriodIndex(months).asfreq(by[0])
    firsts = np.flatnonzero(np.append(True, periods[1:] != periods[:-1]))
    return periods[firsts], firsts, np.append(firsts[1:], len(times)) - 1


def _moving_columns(y: Floats, window: object, step: object) -> tuple[pd.Index, Ints, Ints]:
    """Each window's middle position, and the numbers of its first and last columns."""
    length = whole("window", window, 2)
    if length > len(y):
        raise InputError(f"`window={length}` is wider than the {len(y)} used columns.")
    firsts = np.arange(0, len(y) - length + 1, whole("step", step))
    middles = [np.median(y[first : first + length]) for first in firsts]
    return pd.Index(middles, name="position"), firsts, firsts + length - 1


def _columns_between(sample: Sample, rows: Panel, low: float, high: float) -> Sample:
    """The columns from the position `low` to `high`, with the whole sample's boundaries and Δ."""
    facts = {field.name: getattr(rows.layout, field.name) for field in fields(rows.layout)}
    start, last = np.searchsorted(rows.layout.points(), [low, high])
    part = slice(start, last + 1)
    own = {name: facts[name][part] for name in ("positions", "labels", "columns")}
    rows = replace(rows, values=rows.values[:, part], layout=WindowLayout(**facts | own))
    return sample.window(rows, rows.times[0], rows.times[-1])


def _local_model(build: Callable[[Realized], Any], window: Realized) -> Any:
    """The model of one window. One that has θ2 reports that first, and neither κ nor θ1.

    A θ2 that varies acts as a drift and tilts the volatility, and its fit takes both up in κ.
    """
    model = build(window)
    if not isinstance(model, StructuralModel):
        return model
    if isinstance(model, WhittleEstimator) and model._finds_noise:
        model = model._with_noise()  # In so few columns the checks miss noise that biases θ2.
    names = [name for name in model.parameters if name not in ("kappa", "theta1")]
    if "theta1" in model.fixed or not names:
        raise InputError("Windows of columns cannot hold or give theta1. Hold less in `fixed=`.")
    return model._with_names(sorted(names, key=lambda name: name != "theta2"))


def _fitted(
    cut: Callable[[], Any], count: int, build: Any, fitting: dict[str, object], alpha: float
) -> dict[str, Any]:
    """A window's row in the table. It has `count` increments, unless a sample counts its own."""
    row = {"n_increments": count} | _BLANK
    with held_warnings() as caught:
        try:
            part = cut()
            if isinstance(part, Sample):
                row["n_increments"], part = part.n_increments, Realized(part)
            built = build(part)
            caught.clear()  # The whole panel has already warned of its missing cells.
            results: Results = built.fit(**fitting)
        except KeywordError:
            raise
        except SPDERegError as error:
            reason = message_of(error)
            return row | {"verdict": "not fitted", "reason": reason, "error": reason}
    reason = message_of(caught[-1]) if caught else ""
    if caught and results.params.isna().all():
        return row | {"verdict": GRADES["withheld"].cell, "reason": reason, "error": reason}
    if fitting["check"]:
        row["ok"], fit = results.diagnostics().ok and not caught, results._fit
        row["verdict"] = GRADES[grade_of(fit.objections, fit.findings)].cell
        if not (row["ok"] or caught) and fit.findings:
            reason = " ".join(fit.findings.reasons(1)) or fit.findings.not_run
    row |= {"cov_type": results.cov_type, "reason": reason, "warns": bool(caught)}
    return row | interval_columns(results.natural, alpha)


def _table(together: pd.DataFrame, fits: dict[int, dict[str, Any]], check: bool) -> pd.DataFrame:
    """The windows' rows. A parameter that only some fit, such as the noise, is NaN elsewhere."""
    fullest_first = sorted(fits, key=lambda number: -len(fits[number]))
    single = pd.DataFrame([fits[number] for number in fullest_first], fullest_first)
    frame = pd.concat([part for part in (single, together) if len(part)]).sort_index()
    last = [name for name in _BLANK if check or name not in ("ok", "verdict")]
    return frame[[*(name for name in frame if name not in _BLANK), *last]]


def _warn_once(frame: pd.DataFrame, warns: "pd.Series[bool]") -> None:
    """Give one warning, of the windows that failed and of those whose fit warns."""
    reasons, failed = frame["reason"], frame["error"] != ""
    if failed.all():
        raise InputError(f"No window could be fitted. The first says: {reasons.iloc[0]}")
    parts = []
    for rows, what in [(failed, "have no estimates"), (warns, "are withheld or in doubt")]:
        if rows.any():
            example = f"The first, {rows.idxmax()}, says: {reasons[rows].iloc[0]}"
            parts.append(f"{rows.sum()} of {len(frame)} windows {what}. {example}")
    if parts:
        warn(joined([*parts, "The column 'reason' has the cause for each."]))
