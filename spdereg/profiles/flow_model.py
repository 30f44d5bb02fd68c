"""The flow at every row of a profile that is driven from its boundaries: the model and its checks.

Their remedies are those of `checks`. A tide or a dam makes a misfit of the constant fit, which is
no fault. So that fit serves only to check the readings, and to name a fault once the flow has
failed a check of its own.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import ndimage

from spdereg.arguments import known_keywords
from spdereg.arrays import Ints, PanelLike, PositionsLike
from spdereg.inference.checks import Check, Findings, Kind, causes
from spdereg.inference.fit import Fit, Objection
from spdereg.panel.rows import PanelOptions
from spdereg.panel.steps import TimeUnitLike
from spdereg.pickling import State
from spdereg.profiles.calibration import (
    LEAST_SHARE,
    Calibration,
    ErrorPart,
    calibrate,
    natural_estimates,
)
from spdereg.profiles.checks import (
    DROP_SENSOR,
    HELD,
    MATURITIES,
    SHARE,
    act_on_checks,
    code_check,
    culprit_check,
    freezing_check,
    ground_checks,
    spike_check,
    stuck_check,
)
from spdereg.profiles.description import flow_notes, list_errors, new_fit
from spdereg.profiles.flow_fit import SELF_CHECKING, FlowFit
from spdereg.profiles.flow_results import FlowResults
from spdereg.profiles.record import Record, RecordModel, checked_fixed, checked_sd, read_record

SHOWN = Kind("theta2_shown", "log theta2, error of the smoother")
SENSOR = Kind("sensor", "noise without the worst sensor")
JUMPS = Kind("jumps", "jumps of a single sensor")
SETTLED = Kind("settled", "the search has settled")
_SLIGHT_NOISE = 0.1  # of `_excess_noise`
_WIDEST = 0.04  # Beyond this error of log θ2, the fit drags θ2 down.
_FEW_SENSORS = (
    f"Among fewer than {SELF_CHECKING} sensors a faulty one may pass unseen. change_se allows for "
    "drifts and errors of gain as large as `offset_sd`."
)


class FlowEstimator(RecordModel):
    """The upward velocity θ1 at every row of a profile, with the diffusivity θ2.

    In ∂X/∂t = θ2 X'' + θ1(t) X' the flow is a random walk, whose smoothness maximizes the
    likelihood. Each sensor has an offset, and each inner one may be misplaced. Strings of over 20
    depths are averaged in bins.

    Parameters
    ----------
    panel : DataFrame, array_like or path
        Rows are evenly spaced times, and may have gaps. Columns are three or more depths,
        positive down.
    fixed : dict, optional
        A value at which to hold ``theta2``, in the units of the results.
    offset_sd : float
        The standard deviation of each sensor's error of calibration, in the unit of the readings.
        The smaller it is, the more the mean profile tells of the flow.
    position_sd : float, optional
        That of each sensor's error of placement, in metres wherever the unit is known. The default
        is 5% of the smallest spacing, and at least 1% of the string's length.
    conductivity_sd : float
        That of the log of the conductivity's ratio between the bottom and the top of the string,
        which adds to the error of the level of θ1. 0 says that the medium is uniform.
    position_unit, positions, dt, time_unit, missing, clock
        As in `ProfileEstimator`.

    Examples
    --------
    >>> model = spdereg.FlowEstimator(temperatures, time_unit="D", position_unit="m")
    >>> model.fit().params.round(2).to_dict()
    {'theta2': 0.04, 'theta1': 0.05}
    """

    _title = "Flow over time"

    @known_keywords
    def __init__(
        self,
        panel: PanelLike,
        *,
        fixed: Mapping[str, float] | None = None,
        offset_sd: float = 0.2,
        position_sd: float | None = None,
        conductivity_sd: float = 0.5,
        position_unit: str | None = None,
        positions: "PositionsLike | None" = None,
        dt: float | None = None,
        time_unit: TimeUnitLike | None = None,
        missing: str = "available",
        clock: str = "auto",
    ) -> None:
        options = PanelOptions(
            positions,
            dt=dt,
            missing=missing,
            clock=clock,
            time_unit=time_unit,
            position_unit=position_unit,
        )
        record = read_record(panel, options)
        if position_sd is None:
            spacings = np.diff(record.binned.depths)
            self.position_sd = float(max(0.05 * spacings.min(), 0.01 * spacings.sum()))
        else:
            self.position_sd = checked_sd("position_sd", position_sd, record.binned)
        self.offset_sd = checked_sd("offset_sd", offset_sd)
        self.conductivity_sd = checked_sd("conductivity_sd", conductivity_sd)
        self._hold(record, checked_fixed(fixed, ["theta2"]))

    @known_keywords
    def fit(self, *, check: bool = True) -> FlowResults:
        """Estimate θ1 at every row, and θ2.

        Where a sensor is faulty, the ground freezes, the equation explains too little or the record
        does not show θ2, all is NaN, and a warning gives the cause and the way out. So are the rows
        of an outage that leaves fewer than three sensors.

        Parameters
        ----------
        check : bool
            Run the diagnostics, and act on them.

        Returns
        -------
        FlowResults

        Examples
        --------
        >>> spdereg.FlowEstimator(temperatures, time_unit="D").fit().flow().shape
        (240, 5)
        """
        record = self._readings()
        if check:
            Findings([code_check(record)]).refuse_codes()
        constant = self._constant(record)
        found, findings = self._search(record, constant, check)
        fatal = findings.calling_for("readings", "data")
        point, parts = np.zeros(2), {"none": ErrorPart(np.zeros((2, 1)))}  # to be withheld
        if found and not fatal:
            point, parts = found.point, found.error_parts(self.conductivity_sd)
            if constant.good and constant.identified:  # The data hardly tell the two fits apart.
                parts["model"] = ErrorPart((constant.point - point)[:, None])
        natural = natural_estimates(point, parts.values(), record.dt)
        fit = new_fit(self, natural, len(record.times), "both", findings if check else None)
        if not fatal and (left_out := findings.calling_for("left out")):
            fit.objections.append(Objection("doubtful", causes(left_out)))
        act_on_checks(fit, fatal)
        self._add_series(fit, found, float(natural.df[1]))
        placement = f"{self.position_sd:.3g}{' m' if record.in_metres else ''}"
        fit.facts += [("Offset sd:", f"{self.offset_sd:.3g}"), ("Position sd:", placement)]
        list_errors(fit, ["theta1"], point, parts)
        whole = found and not fatal and len(found.record.depths) == len(record.depths)
        fitted = found.smoother.fitted[record.slots] if found and whole else None
        return FlowResults(self, self._finish(fit), fitted)

    def _add_series(self, fit: Fit, found: FlowFit | None, df: float) -> None:
        """Give the fit its flow at every row, with `df` degrees of freedom, and its notes."""
        record = self._readings()
        theta1, change_se = np.full((2, len(record.times)), np.nan)
        notes = list((found.record if found else record).notes)
        if found and math.isfinite(fit.value("theta1")):
            series = found.theta1, found.change_se(self.conductivity_sd)
            on_grid = np.where(found.smoother.usable, series, np.nan)
            theta1, change_se = on_grid[:, record.slots] / record.dt
            notes += [_FEW_SENSORS] if len(found.record.depths) < SELF_CHECKING else []
        flow = {
            "theta1": theta1,
            "theta1_se": np.hypot(fit.natural.bse["theta1"], change_se),
            "change_se": change_se,
            "df": df,
            "times": record.times,
            "axis": asdict(record.axis),
            "unit": record.units["theta1"],
        }
        fit.profile = {"flow": flow}
        fit.notes = [*flow_notes(fit, record, theta1, change_se), *notes]

    def _constant(self, record: Record) -> Calibration:
        """The fit of a constant flow."""
        return calibrate(record.string, self.fixed["theta2"] * record.dt if self.fixed else None)

    def _search(
        self, record: Record, constant: Calibration, check: bool
    ) -> tuple[FlowFit | None, Findings]:
        """The path with its checks. Faulty readings get no path."""
        if record.maturities:
            return None, Findings([MATURITIES])
        findings = Findings([code_check(record)])
        if check or not np.nanstd(record.values):  # Readings that never move have no path at all.
            findings = _reading_checks(constant, record)
        if findings.failed:
            return None, findings
        sound = (_without_spikes(record, findings) if check else record).binned
        start = constant if sound is record else self._constant(sound)
        found = FlowFit(sound, start, self.offset_sd, self.position_sd)
        if not check:
            return found, Findings([_search_check(found)])
        found, sensor_check = _mended(found)
        checks = [sensor_check, *_flow_checks(found, constant, record)]
        return found, replace(findings, checks=findings.checks + checks)

    def _state(self) -> State:
        return super()._state() | {"sd": [self.offset_sd, self.position_sd, self.conductivity_sd]}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        model = super()._from_state(state)
        model.offset_sd, model.position_sd, model.conductivity_sd = state["sd"]
        return model


def _reading_checks(constant: Calibration, record: Record) -> Findings:
    """The checks that need no flow."""
    spikes, table = spike_check(constant, record)
    checks = [code_check(record), spikes, stuck_check(constant, record), _jump_check(record)]
    return Findings([*checks, freezing_check(constant, record)], table)


def _jump_check(record: Record) -> Check:
    """A lasting step in one sensor below the top, of which no other sensor shows a trace.

    Heat cannot do that. It counts from 6 standard deviations, and a tenth of the sensor's own.
    """
    steps = pd.DataFrame(record.string.values.T).diff()
    excess = steps - steps.rolling(5, center=True).median()
    resolution = steps.abs().where(steps != 0).min()
    z = np.nan_to_num(excess / np.fmax(excess.abs().quantile(0.95) / 2, resolution))
    lasting = np.abs(ndimage.convolve1d(z, np.ones(7), axis=0)) > 0.6 * np.abs(z)
    stirred = ndimage.maximum_filter1d(np.abs(z), 7, axis=0) > 4
    large = excess.abs().to_numpy() > 0.1 * np.nanstd(record.values, axis=0)
    jumps = (np.abs(z) > 6) & lasting & large & (stirred.sum(axis=1, keepdims=True) == 1)
    rows, sensors = np.nonzero(jumps[:, 1:])
    check = Check(JUMPS, float(len(rows)), 0.0)
    if not len(rows):
        return check
    return check.failing(
        f"The sensor {record.names[sensors[0] + 1]} jumps at {record.time_text(rows[0])} while the "
        "others do not, which would pass for a change of the flow.",
        "Subtract the jump, fit the periods on either side, or drop its column.",
        "readings",
    )


def _without_spikes(record: Record, findings: Findings) -> Record:
    """The record less the spikes that the `findings` list. Each would pass for a burst of flow."""
    table = findings.spikes
    if not len(table["column"]):
        return record
    values = record.values.copy()
    rows = record.axis.index(record.times).get_indexer(pd.Index(table["time"]))
    values[rows, [record.names.index(name) for name in table["column"]]] = np.nan
    note = f"Left out {len(rows)} of the readings as spikes: see `diagnostics().spikes`."
    return replace(record, values=values, notes=[*record.notes, note])


def _search_check(fit: FlowFit) -> Check:
    """Whether the record shows θ2, and whether the search ended. It runs in every fit."""
    settled = fit.smoother.converged
    if not fit.free:
        check = Check(SETTLED, float(settled), 1.0)
        advice = "Check the readings, and that `fixed=` is in the units of the results."
        return check if settled else check.failing("No path of the flow fits.", advice, "data")
    check = Check(SHOWN, float(fit.smoother_error.bse[0]), math.nan)
    # Upwelling that keeps the wave out biases θ2 in a record of any length, so this is per row.
    peclet = fit.point[1] * fit.record.string.length / math.exp(fit.point[0])
    weakness = peclet * check.value * math.sqrt(fit.smoother.usable.sum())
    if settled and check.value <= _WIDEST and weakness <= (4 if fit.without_each else 2):
        return check
    finding = (
        "The record does not show theta2 beside a flow that changes. Under a strong flow, or "
        "with a weak wave, it shows only their ratio kappa. A faulty sensor can hide it too."
    )
    advice = (
        "Give theta2, the conductivity over the heat capacity, with `fixed=`. State `offset_sd=` "
        "and `position_sd=` too, if the sensors are calibrated and their depths exact."
    )
    return check.failing(finding, advice, "data")


def _mended(fit: FlowFit) -> tuple[FlowFit, Check]:
    """The fit, or that without a faulty sensor, which the check then names.

    A fault needs excess noise, and moves the flow. Its cause is the suspect without which that
    noise falls to a third.
    """
    places, gaps = fit.smoother.places, np.diff(fit.smoother.z)
    crossed = np.flatnonzero(np.diff(places) < -gaps / 2)
    if fit.smoother.converged and len(crossed):  # The displacements can absorb even a swap.
        swap = _swapped(fit.record.names, crossed[0], crossed[0] + 1)
        return fit, Check(SENSOR, math.nan, 1.0).failing(*swap)
    noise, moved = _excess_noise(fit), fit.influences.max(initial=0) > 0.2
    if noise > _SLIGHT_NOISE and (moved or not fit.smoother.converged):
        for sensors, *failure in _suspects(fit):
            refit = fit.refit(sensors, fit.free)
            if refit and _excess_noise(refit) < noise / 3:
                return refit, Check(SENSOR, _excess_noise(refit) / noise, 1.0).failing(*failure)
    return fit, Check(SENSOR, 1.0, 1.0)


def _swapped(names: list[str], upper: int, lower: int) -> tuple[str, str, str]:
    finding = f"The sensors {names[upper]} and {names[lower]} seem to be swapped."
    return finding, "Check their labels, or give `positions=`.", "readings"


def _suspects(fit: FlowFit) -> Iterator[tuple[Ints, str, str, str]]:
    """Sensors to fit instead, with a finding, advice and a remedy. A flow can explain any three."""
    names, sensors = fit.record.names, np.arange(len(fit.record.names))
    values, lag = fit.record.values, max(len(fit.record.times) // 131, 1)
    spread = np.ma.masked_invalid(values[lag:] - values[:-lag]).std(axis=0).filled(0) + 1e-150
    upper, lower = divmod(int(np.triu(spread / spread[:, None]).argmax()), len(names))
    if upper != lower and len(names) > 3:  # The deeper one varies more.
        swapped = sensors.copy()
        swapped[[upper, lower]] = lower, upper
        yield swapped, *_swapped(names, upper, lower)
    if len(names) >= SELF_CHECKING:
        best = np.argsort([fit.misfit(sensor) for sensor in range(len(names))])
        for sensor in dict.fromkeys([best[0], fit.influences.argmax(), best[1]]):
            finding = (
                f"The sensor {names[sensor]} disagrees with the others, and would pass for a "
                "change of the flow. It is left out."
            )
            advice = "Check its readings and its depth, and whether it lies in another layer."
            yield np.delete(sensors, sensor), finding, advice, "left out"


def _excess_noise(fit: FlowFit) -> float:
    """The noise inside, or a misfit that passes for the readings' noise, over their true noise."""
    inside, _, readings = fit.smoother.noises / fit.smoother.white_noise
    return float(max(inside, (readings - 1) / 5))


def _flow_checks(fit: FlowFit, constant: Calibration, record: Record) -> list[Check]:
    """The checks of the path. `constant` is the constant fit of the whole `record`."""
    checks = [_share_check(fit), _search_check(fit)]
    sound = all(check.status == "ok" for check in checks)
    if not sound or (len(record.depths) < SELF_CHECKING and not constant.good):
        culprit = culprit_check(constant, record)
        # Under a changing flow, a constant one may well fit a period or some of the sensors.
        single = culprit.advice == DROP_SENSOR
        if culprit.remedy == "readings" and (checks[0].status == "fails" or not single):
            checks.append(culprit)
    if sound:
        checks += ground_checks(fit.record, math.exp(fit.point[0]) if fit.free else None)
    return checks if fit.free else [*checks, _held_check(fit)]


def _held_check(fit: FlowFit) -> Check:
    """A given θ2, as the data would have it if it leaves excess noise. It may pass for flow."""
    held, sensors = float(fit.record.in_units(fit.point)[0]), np.arange(len(fit.record.depths))
    free = fit.refit(sensors, True) if _excess_noise(fit) > _SLIGHT_NOISE else None
    if not free or _search_check(free).status == "fails":
        return Check(HELD, math.nan, held)
    check = Check(HELD, float(fit.record.in_units(free.point)[0]), held)
    se = math.hypot(*(part.bse[0] for part in free.error_parts(0.0).values()))
    if abs(free.point[0] - fit.point[0]) < max(3 * se, 0.1):
        return check
    finding = f"The data reject the given theta2 = {held:.3g}. Left free, it is {check.value:.3g}."
    return check.failing(finding, "Check that value, or leave out `fixed=`.", "held")


def _share_check(fit: FlowFit) -> Check:
    """The share explained of what a straight line between the outer sensors leaves, less noise."""
    string, noise = fit.record.string, fit.smoother.white_noise
    top, bottom = string.boundaries
    beyond = string.values[1:-1] - top - string.z[:, None] * (bottom - top)
    line = np.mean(
        [np.var(x[used]) for x, used in zip(beyond, string.used, strict=True) if used.any()]
    )
    left = max(fit.misfit() ** 2 * len(string.depths) / len(string.z) - noise**2, 0)
    check = Check(SHARE, float(1 - left / (line + 1e-300)), 1.0)
    rests_on_one = fit.influences.max(initial=0) > 1
    if check.value >= (0.99 if rests_on_one else LEAST_SHARE):
        return check
    worst = 1 + np.nanargmax(np.nanstd(string.values.T - fit.smoother.fitted, axis=0)[1:-1])
    return check.failing(
        f"Even with a flow that changes, the equation explains {max(check.value, 0):.0%} of "
        f"what a straight line between the outer columns leaves, which is too little. "
        f"{fit.record.names[worst]} fits worst.",
        "Faulty sensors, a source inside or mixing can cause this, and so can a sudden flood. Try "
        "other columns, or give theta2 from a calm period with `fixed=`.",
        "data",
    )
