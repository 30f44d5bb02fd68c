"""Checks of a profile's fit and of its readings, their order, and what follows from them.

As elsewhere, a check fails only if its departure is both significant and large enough to matter.
The `remedy` of a failed one says what becomes of the estimates:

- "readings": the input is at fault, so all are withheld, and those of the layers too;
- "data": the record does not show them, so they are withheld;
- "meaning": the direction of the flow is unknown, so θ1 and κ are withheld;
- "equation": it does not hold, so they are withheld unless a covariance was asked for by name;
- "misfit": the default errors add an allowance for the misfit;
- "sensors": the error over sensors allows for it;
- "held": the data reject a value that the user gave.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from spdereg.arrays import Floats
from spdereg.inference.checks import (
    LEVEL,
    SPIKES,
    Check,
    Findings,
    Kind,
    SpikeTable,
    causes,
    codes_found,
)
from spdereg.inference.fit import Fit, Objection, add_verdict, object_to_biases, withhold
from spdereg.messages import listed
from spdereg.panel.containers import is_missing_code
from spdereg.panel.steps import Clock, Times
from spdereg.profiles.calibration import (
    BLOCKS,
    BOTH_FREE,
    GOOD_SHARE,
    LEAST_SHARE,
    WIDEST,
    Calibration,
    calibrate,
    descend,
    error_parts,
    misfit_error,
    satterthwaite,
    spectral_start,
)
from spdereg.profiles.equation import SensorString, longest_stretch, size_of, stretches
from spdereg.profiles.record import HEIGHTS, PARAMETERS, Record, grid_slots, on_grid

_MOST_LAYERS = 14  # that are compared, evenly chosen
_MOST_RUNS = 20  # Refits that fail to converge are slow on more, and only explain a failure.
# Each of these explains the failures after it, and those of all other checks.
_CAUSES = ("codes", "maturities", "spikes", "freezing", "stuck", "held", "culprit", "sensor")
# The remedies that a covariance lacks, if it is asked for by name.
_LACKING = {"time": ("equation", "misfit", "sensors"), "sensors": ("equation", "misfit")}
_HIDDEN_LAYERS = (
    "The readings do not identify every layer. Join a thin or deep one to its neighbour with "
    "`layers=`, and hold the flow with `fixed=` if it is known."
)

MATURITIES = Check(Kind("maturities", "maturities in place of depths"), 1.0, 0.0).failing(
    "These positions are maturities, and not the depths of a medium that conducts.",
    "For how volatility falls with maturity, use `LogLinearRV`.",
    "readings",
)


def grounds_to_withhold(fit: Calibration, record: Record) -> list[Check]:
    """The failed checks that leave the estimates without meaning. These run in every fit."""
    if record.maturities:
        return [MATURITIES]
    check = share_check(fit)
    if check.remedy != "data":
        check = identification_check(fit)
    if not fit.free.all():
        advice = f"{check.advice} Check that `fixed=` is in the units of the results."
        check = replace(check, advice=advice)
    return [found for found in (code_check(record), check) if found.status == "fails"]


def examine(fit: Calibration, record: Record) -> Findings:
    """Run the checks that apply to this record."""
    layers = {}
    if len(record.depths) > 3 and fit.share >= LEAST_SHARE and not fit.string.interfaces:
        layers = {middle: fit.layer(middle) for middle in fit.middles(_MOST_LAYERS)}
    # Where the equation holds in each layer, a poor fit comes from their differences.
    layered = bool(layers) and all(x and x.identified and x.good for x in layers.values())
    checks = [share_check(fit, layered), signal_check(fit), identification_check(fit)]
    remedies = {check.remedy for check in checks}
    spikes, table = spike_check(fit, record)
    if record.maturities:
        checks.append(MATURITIES)
    else:
        if "data" not in remedies:  # These compare the fit with others, or with real ground.
            checks += layer_checks(fit, record, layers) if layers else []
            checks += time_checks(fit, record)
            checks += [] if fit.string.interfaces else wave_checks(fit, record)
            checks += held_checks(fit, record)
            checks += sensor_checks(fit, record, layered)
            checks += ground_checks(record, fit.theta2 if fit.free[0] else None)
        if remedies & {"data", "equation"} and len(fit.string.runs) <= _MOST_RUNS:
            checks.append(culprit_check(fit, record))
        checks += [spikes, code_check(record), stuck_check(fit, record)]
        checks.append(freezing_check(fit, record))
    counts = fit.string.used.sum(axis=1)
    rms = np.sqrt(np.sum(fit.residuals**2, axis=1) / np.where(counts, counts, np.nan))
    return Findings(checks, table, record.depths[:, None], np.pad(rms, 1, constant_values=np.nan))


def act_on_checks(fit: Fit, grounds: list[Check], hidden: Sequence[str] = ()) -> list[str]:
    """Withhold what is spoilt, object to what was asked for by name and is rejected, and judge.

    The `grounds` to withhold stand even where the checks were skipped, and so do the `hidden`
    layers, which are not identified. Returns the parameters that are spoilt in each layer too.
    """
    failed = fit.findings.failed if fit.findings else []

    def calling_for(*remedies: str) -> list[Check]:
        return [check for check in failed if check.remedy in remedies]

    fatal = grounds + calling_for("readings")
    if fit.cov_type == "both":
        fatal += calling_for("equation")
    heights = calling_for("meaning")
    rejecting = calling_for(*_LACKING.get(fit.cov_type, ()))
    if fatal:
        withhold(fit, causes(_leading_cause(fatal, failed)), (), fit.natural.names)
        fit.estimates.df[:] = fit.natural.df[:] = math.inf  # No t test is left to describe.
    else:
        if heights:
            withhold(fit, causes(heights), (), ("theta1", "kappa"))
        if hidden:
            withhold(fit, _HIDDEN_LAYERS, (), hidden)
        object_to_biases(fit, calling_for("held"))
        if rejecting:
            text = (
                f"The checks reject the standard errors over {fit.cov_type} alone. "
                f"{rejecting[0].finding} Without `cov_type`, the fit allows for this or withholds."
            )
            fit.objections.append(Objection("doubtful", text))
    remark = "The estimates are averages, and their errors allow for this."
    if any(check.id == "time_theta1" for check in failed):
        remark += " `FlowEstimator` gives the flow over time."
    add_verdict(fit, [remark] if failed and not fit.objections else [])
    if any(check.remedy == "readings" for check in fatal):
        return list(PARAMETERS)
    return ["theta1"] if heights else []


def _leading_cause(fatal: list[Check], failed: list[Check]) -> list[Check]:
    """What best explains the `fatal` checks: a fault that any `failed` one names, or the first."""
    named = [check for check in fatal + failed if check.id in _CAUSES]
    if named:
        return [min(named, key=lambda check: _CAUSES.index(check.id))]
    return [fatal[0], *(check for check in failed if check.id == "time_theta1")]


SHARE = Kind("share", "share explained beyond a line")


def share_check(fit: Calibration, layered: bool = False) -> Check:
    """The share that the equation explains of what a straight line leaves.

    Down to `LEAST_SHARE`, white noise is no failure: the error over time allows for it. A misfit
    is allowed for if it is under 10% and could not double θ2, or if the medium is `layered`.
    """
    check = Check(SHARE, fit.share, 1.0)
    if fit.share < LEAST_SHARE:
        remedy = "data"
    elif fit.good:
        return check
    else:
        slight = fit.share_without_noise >= 0.9 and 1.96 * misfit_error(fit).bse[0] <= math.log(2)
        remedy = "misfit" if slight or layered else "equation"
    share = f"only {math.floor(100 * fit.share)}%" if fit.share >= 0.01 else "none"
    return check.failing(
        f"The equation explains {share} of what a straight line between the outer columns "
        f"leaves; a good fit explains over {GOOD_SHARE:.0%}.",
        "A source inside, mixing, a flow that changes or noise can cause this. Try other columns "
        "or a shorter period, or average the rows against noise.",
        remedy,
    )


SIGNAL = Kind("signal", "share of own variation explained")


def signal_check(fit: Calibration) -> Check:
    """The share explained of the inner sensors' own variation.

    A straight line is no rival where a boundary varies much and the inner sensors ignore it.
    """
    check = Check(SIGNAL, fit.signal, 1.0)
    if fit.signal >= LEAST_SHARE:
        return check
    finding = f"The boundaries explain only {max(fit.signal, 0):.0%} of how the inner columns vary."
    advice = "Use columns nearer to where the signal enters, or average the rows against noise."
    return check.failing(finding, advice, "equation")


IDENTIFIED = Kind("identified", "log theta2, margin over time")


def identification_check(fit: Calibration) -> Check:
    """Half of the 95% interval over time for log θ2."""
    check = Check(IDENTIFIED, fit.margin, math.nan)
    if fit.margin <= WIDEST:
        return check
    finding = "The fit runs to the limit of the diffusivities or flows that this record could show."
    if not fit.at_limit:
        factor = f"{math.exp(fit.margin):.2g}" if fit.margin < 4.6 else "over 100"
        finding = f"theta2 is not identified: over time alone it is uncertain by a factor {factor}."
    advice = "It needs changes at a boundary that reach the inner columns damped and delayed."
    return check.failing(finding, advice, "data")


_LAYERS_MATTER = {"theta2": 1.5, "theta1": 0.5}
LAYERS = [Kind(f"layers_{name}", f"{name} across layers") for name in PARAMETERS]


def layer_checks(
    fit: Calibration, record: Record, layers: dict[int, Calibration | None]
) -> Iterator[Check]:
    """The largest differences between two layers, or a layer and the whole.

    They matter from a factor 1.5 in θ2, and from 0.5 in κ times the sensors' spacing.
    """
    parts = {
        f"around {record.names[middle]}": (layer.point, layer.over_time.bse)
        for middle, layer in layers.items()
        if layer and layer.identified
    }
    parts["overall"] = fit.point, np.zeros(2)  # Its error is small beside a layer's, and shared.
    spacing = float(np.median(np.diff(record.depths)))
    for k in np.flatnonzero(fit.free).tolist():
        check, values = _contrast(LAYERS[k], k, parts, spacing / fit.theta2 if k else None, record)
        if check.pvalue < LEVEL and check.value > _LAYERS_MATTER[PARAMETERS[k]]:
            finding = f"The layers differ: {PARAMETERS[k]} is {values}."
            advice = "The medium is layered, or a sensor is misplaced. See `layers()`."
            check = check.failing(finding, advice, "sensors" if fit.over_sensors else "misfit")
        yield check


_CHANGES_MATTER = {"theta2": 1.25, "theta1": 0.5}
_FOLLOW = {"theta2": "Follow it with `rolling()`.", "theta1": "Follow it with `FlowEstimator`."}


def time_checks(fit: Calibration, record: Record) -> Iterator[Check]:
    """The largest differences between quarters of the record.

    They matter from a factor 1.25 in θ2, and from 0.5 in κL.
    """
    parts = {}
    for rows in fit.string.blocks(4):
        quarter = fit.string.during(rows)
        if quarter.can_be_fitted:
            found = descend(quarter, fit.point, fit.free)
            if found.margin <= WIDEST:
                place = f"in the quarter from {record.time_text(rows.start)}"
                parts[place] = found.point, found.over_time.bse
    shown = np.append(fit.layers_shown, True) if fit.string.interfaces else True
    for k in np.flatnonzero(fit.free & shown).tolist():
        name = fit.names[k]
        kind, quantity = Kind(f"time_{name}", f"{name} over time"), name.partition("_")[0]
        to_peclet = fit.string.length / fit.theta2 if name == "theta1" else None
        check, values = _contrast(kind, k, parts, to_peclet, record)
        if check.pvalue < LEVEL and check.value > _CHANGES_MATTER[quantity]:
            finding = f"{name} changes over time: it is {values}."
            check = check.failing(finding, _FOLLOW[quantity], "misfit")
        yield check


def _contrast(
    kind: Kind,
    k: int,
    parts: dict[str, tuple[Floats, Floats]],
    to_peclet: float | None,
    record: Record,
) -> tuple[Check, str]:
    """The largest significant difference in parameter `k` among points with their errors.

    Its value is a ratio of θ2, or with `to_peclet` a difference of Péclet numbers. Also returns
    the two in words.
    """
    if len(parts) < 2:
        return Check.too_few(kind, "parts of the record that show theta2 on their own"), ""
    pairs, tests = [], len(parts) * (len(parts) - 1)  # Bonferroni's, on both sides
    for (first, (a, se_a)), (second, (b, se_b)) in combinations(parts.items(), 2):
        size = abs(a[k] - b[k])
        t = size / (math.hypot(se_a[k], se_b[k]) + 1e-150)
        pvalue = min(float(special.stdtr(BLOCKS - 1, -t)) * tests, 1.0)
        pairs.append((pvalue < LEVEL, size, pvalue, first, second))
    _, size, pvalue, *places = max(pairs)
    value, expected = (size * to_peclet, 0.0) if to_peclet else (math.exp(size), 1.0)
    words = " and ".join(f"{record.in_units(parts[place][0])[k]:.3g} {place}" for place in places)
    return Check(kind, float(value), expected, pvalue), words


WAVE = Kind("wave", "theta2 by amplitude and phase")


def wave_checks(fit: Calibration, record: Record) -> Iterator[Check]:
    """θ2 by the amplitude and phase of a daily or yearly wave, if there is a clear one."""
    if not record.axis.dated:
        return
    theta2 = float(record.in_units(fit.point)[0])
    days = (record.times - record.times[0]) / record.axis.day
    for name, period in (("daily", 1.0), ("yearly", 365.2425)):
        found = amplitude_and_phase(record.values.T, days, record.depths, period)
        if found is not None:
            wave = float(found[0]) * record.clock.step / record.axis.day / record.dt
            check = Check(WAVE, wave, theta2)
            if max(wave / theta2, theta2 / wave) > 1.5:
                finding = f"The {name} wave gives theta2 = {wave:.3g}, and the fit {theta2:.3g}."
                advice = "That wave sees the upper sensors most. Compare the `layers()`."
                check = check.failing(finding, advice, "sensors" if fit.over_sensors else "misfit")
            yield check
            return


def amplitude_and_phase(
    values: Floats, times: Floats, depths: Floats, period: float
) -> Floats | None:
    """(θ2, θ1) of a deep, uniform medium, from how a wave's amplitude and phase fall with depth.

    Each row of `values` is regressed on the wave and a trend, under a Hann taper. The sensors count
    from the top down, while the wave is 3 times as large as its neighbours in frequency. It takes
    two such sensors, and three cycles of four rows.
    """
    span = times[-1] - times[0]
    if span < 3 * period or span / len(times) > period / 4:
        return None
    omega, time = 2 * np.pi / period, (times - times[0]) / span
    taper, carrier = np.sin(np.pi * time) ** 2, np.exp(1j * omega * (times - times[0]))
    design = np.stack([carrier.real, -carrier.imag, np.ones(len(time)), time])
    beside = np.stack([carrier * np.exp(2j * np.pi * k * time) for k in (-2, 2, 3)])
    waves = []
    for series in values:
        weights, series = taper * ~np.isnan(series), np.nan_to_num(series)
        weighted = design * weights
        found = np.linalg.lstsq(weighted @ design.T, weighted @ series, rcond=None)[0]
        rest = 2 * np.abs(beside @ ((series - found @ design) * weights)) / (weights.sum() or 1)
        if np.hypot(*found[:2]) <= 3 * np.sqrt(np.mean(rest**2)):
            break
        waves.append(complex(*found[:2]))
    if len(waves) < 2:
        return None
    ratios = np.log(np.divide(waves[1:], waves[:-1]))
    lags = (1.0 - ratios.imag) % (2 * np.pi) - 1.0  # A deeper sensor lags, up to noise.
    falls = np.cumsum(np.vstack([[0, 0], np.column_stack([-ratios.real, lags])]), axis=0)
    depth = depths[: len(waves)] - depths[: len(waves)].mean()
    a, b = depth @ falls / (depth @ depth)
    if a <= 0 or b <= 0:
        return None
    theta2 = omega * a / (b * (a**2 + b**2))
    return np.array([theta2, theta2 * (a**2 - b**2) / a])


HELD = Kind("held", "the held parameter, left free")


def held_checks(fit: Calibration, record: Record) -> list[Check]:
    """A parameter that is held, as the data would have it. A wrong θ2 passes for flow.

    The level is 1%, since with so few degrees of freedom over sensors the usual one has no power.
    """
    if fit.free.all():
        return []
    k, free = int(fit.free.argmin()), descend(fit.string, fit.point, np.ones_like(fit.free))
    held, found = record.in_units(fit.point), record.in_units(free.point)
    if not free.identified:
        return [Check.too_few(HELD, "a record that shows both parameters", float(held[k]))]
    layered = bool(fit.string.interfaces)  # Allowances stand in for its error over sensors.
    parts = error_parts(free, free.over_sensors, None, None, by_default=layered).values()
    variances = np.array([part.bse**2 for part in parts])
    t = np.abs(free.point - fit.point) / (np.sqrt(variances.sum(axis=0)) + 1e-150)
    pvalue = 2 * special.stdtr(satterthwaite(variances, [part.df for part in parts]), -t)[k]
    check = Check(HELD, float(found[k]), float(held[k]), float(pvalue))
    if pvalue < 0.01 and (free.distance_to(fit.point) > [math.log(1.1), 0.25]).any():
        theta2 = ", ".join(f"{value:.3g}" for value in found[:-1])
        finding = (
            f"The data reject the given {fit.names[k]} = {held[k]:.3g}. Left free, theta2 is "
            f"{theta2} and theta1 is {found[-1]:.3g}."
        )
        check = check.failing(finding, "Check that value, or leave out `fixed=`.", "held")
    return [check]


SPREAD = Kind("spread", "log theta2, margin over sensors")
SENSOR = Kind("sensor", "residual without the worst sensor")


def sensor_checks(fit: Calibration, record: Record, layered: bool) -> Iterator[Check]:
    """Whether θ2 rests on single sensors, and whether one of five or more stands out.

    The second is the RMS residual without the worst sensor, over that without a typical one.
    """
    if fit.over_sensors and fit.free[0]:
        check = Check(SPREAD, float(fit.over_sensors.margins[0]), math.nan)
        if check.value >= 1:
            ratios = [math.exp(refit.point[0] - fit.point[0]) for refit in fit.refits]
            check = check.failing(
                f"theta2 rests on single sensors: without one, it is {min(ratios):.2g} to "
                f"{max(ratios):.2g} times as large.",
                "Use more sensors where the signal is strong, and none that it does not reach.",
                "sensors",
            )
        yield check
    if len(fit.refits) >= 5:
        worst = min(fit.refits, key=lambda refit: refit.rms)
        typical = float(np.median([refit.rms for refit in fit.refits]))
        check = Check(SENSOR, worst.rms / (typical + 1e-300), 1.0)
        if check.value < 1 / 3 and (fit.differs_from(worst.point) or not fit.good):
            check = check.failing(
                f"The sensor {record.names[worst.sensor]} stands out: without it the RMS residual "
                f"falls from {fit.rms:.2g} to {worst.rms:.2g}.",
                DROP_SENSOR,
                "sensors" if fit.good or layered else "readings",
            )
        yield check


DIRECTION = Kind("direction", "variation, bottom over top")
DIFFUSIVITY = Kind("diffusivity", "theta2 in m^2/s")


def ground_checks(record: Record, estimate: float | None) -> Iterator[Check]:
    """Whether depths in metres are those of real ground, since the equation fits any as well.

    Heights would make the bottom vary more than the top. Centimetres called metres would give a θ2
    well below that of peat, or well above that of quartzite and firn. Its `estimate` is per row.
    """
    if not record.in_metres:
        return
    check = Check(DIRECTION, record.bottom_over_top, math.nan)
    yield check.failing(*HEIGHTS, "meaning") if record.driven_from_below else check
    if record.seconds and estimate:
        theta2 = estimate / record.dt / record.seconds
        check = Check(DIFFUSIVITY, theta2, math.nan)
        if not 2e-8 < theta2 < 1e-5:
            check = check.failing(
                f"In soil, rock and ice theta2 is 1e-07 to 3e-06 m^2/s, not {theta2:.2g}.",
                "Check the depths and `position_unit=`. For another medium, pass `check=False`.",
                "readings",
            )
        yield check


def driven_share(values: Floats, times: Times, clock: Clock, depths: Floats) -> float | None:
    """The share that a quick fit explains of `values` (rows, sensors), if it clearly is a profile.

    This serves estimators that suspect one. They try several sets of sensors, so the work is
    bounded, and the demands are stricter than those of `ProfileEstimator`.
    """
    whole = on_grid(values, grid_slots(times, clock), depths)
    grid = whole.values[:, longest_stretch(whole.in_run)]
    # Slow changes show in means of rows, where the first rows alone may hold only noise.
    for size in sorted({1, max(grid.shape[1] // 4096, 1)}):
        length = min(grid.shape[1] // size, 4096)
        means = grid[:, : length * size].reshape(len(depths), length, size).mean(axis=2)
        string = SensorString(means, depths)
        if len(string.rows) >= 50:
            fit = descend(string, spectral_start(string), BOTH_FREE, 8)
            if fit.share >= 0.85 and fit.margin <= 0.35:
                return fit.share
    return None


DROP_SENSOR = "Check its depth and its readings, or drop its column."
_LOGGER_CODES = (85, -127, 6999, -6999, 7999, -7999, -888.88)  # of temperature loggers


def code_check(record: Record) -> Check:
    """A column's highest or lowest reading, if it is a code such as −999 and far from the rest."""
    values, places = record.values, []
    ends = np.unique([np.nanmin(values, axis=0), np.nanmax(values, axis=0)])
    codes = [value for value in ends if is_missing_code(value) or value in _LOGGER_CODES]
    ordinary = values[~np.isin(values, codes) & ~np.isnan(values)]
    for code in codes:
        if len(ordinary) and np.abs(ordinary - code).min() > 2 * np.ptp(ordinary):
            for j in np.flatnonzero((values == code).any(axis=0)):
                time = record.axis.text(record.times[np.argmax(values[:, j] == code)])
                places.append(f"{code:.7g} in column {record.names[j]} at {time}")
    return codes_found(places)


def spike_check(fit: Calibration, record: Record) -> tuple[Check, SpikeTable]:
    """Readings that leave the median of the five around them by 8 large ordinary increments.

    Also returns the table of the 12 largest in each column.
    """
    excess, scales = np.zeros_like(record.values), np.full(len(record.depths), 1e-300)
    typical, largest = _typical_residual(fit), np.zeros(excess.shape, bool)
    for j, column in enumerate(record.values.T):
        rows = np.flatnonzero(~np.isnan(column))
        if len(rows) >= 5:
            excess[rows, j] = column[rows] - ndimage.median_filter(column[rows], 5, mode="mirror")
            scales[j] += max(float(np.quantile(np.abs(np.diff(column[rows])), 0.95)), typical)
            largest[np.argsort(-np.abs(excess[:, j]))[:12], j] = True
    spikes = np.abs(excess) > 8 * scales
    cells = np.argwhere(spikes & largest)
    cells = cells[np.argsort(-np.abs(excess[spikes & largest]))]
    rows, columns = cells.T
    table: SpikeTable = {
        "time": record.axis.index(record.times[rows]),
        "column": [record.names[j] for j in columns],
        "kind": ["spike"] * len(rows),
        "value": record.values[rows, columns],
        "size": 1.96 * excess[rows, columns] / scales[columns],
    }
    check = Check(SPIKES, float(spikes.sum()), 0.0)
    cleaned = np.where(spikes, np.nan, record.values)
    if not spikes.any() or not _spikes_matter(fit, record, cleaned, np.sum(excess[spikes] ** 2)):
        return check, table
    places = (f"{record.axis.text(record.times[i])} (in {record.names[j]})" for i, j in cells)
    advice = "They are listed in `diagnostics().spikes`. Set faulty readings to NaN."
    return check.failing(f"There are spikes at {listed(places, 3)}.", advice, "readings"), table


def _spikes_matter(fit: Calibration, record: Record, cleaned: Floats, squares: float) -> bool:
    """Whether spikes of these `squares` spoil the fit, or move an estimate beyond its error.

    A pulse of meltwater is a spike too, but stays in its sensor's range and leaves a good fit.
    """
    outside = (record.values > np.nanmax(cleaned, 0)) | (record.values < np.nanmin(cleaned, 0))
    if squares > fit.squares / 2 and (outside.any() or fit.share < GOOD_SHARE):
        return True
    string = on_grid(cleaned, record.slots, record.depths).in_layers(fit.string.interfaces)
    if not string.can_be_fitted:
        return True
    refit = descend(string, fit.point, fit.free, 3)
    beyond_error = (np.abs(refit.point - fit.point) > refit.over_time.bse)[fit.free]
    return fit.differs_from(refit.point) and bool(beyond_error.any())


def _typical_residual(fit: Calibration) -> float:
    return 1.5 * float(np.median(np.abs(fit.residuals[fit.string.used])))


STUCK = Kind("stuck", "stuck sensors")


def stuck_check(fit: Calibration, record: Record) -> Check:
    """Sensors that repeat one reading: throughout, or in 5% of the rows while they should move.

    They should if the fit moves by 5 times the resolution, and 5 times the typical residual.
    """
    string, places, typical = fit.string, [], _typical_residual(fit)
    for j, (series, name) in enumerate(zip(string.values, record.names, strict=True)):
        rows = np.flatnonzero(~np.isnan(series))
        read = series[rows]
        moves = np.abs(np.diff(read))
        if not moves.any():
            places.append(f"{name} reads {read[0]:.7g} throughout")
            continue
        still = rows[longest_stretch(moves == 0)]
        if len(still) < max(0.05 * len(string.rows), 12):
            continue
        if 0 < j < len(string.depths) - 1:
            expected = fit.fitted[j - 1, still[string.used[j - 1, still]]]
            move = np.ptp(expected) if len(expected) else 0.0
        else:  # A boundary has no fit. It should move as it does in other stretches so long.
            pieces = read[: len(read) // len(still) * len(still)].reshape(-1, len(still))
            move = np.median(np.ptp(pieces, axis=1)) if len(pieces) > 2 else np.ptp(read)
        if move > 5 * max(moves[moves > 0].min(), typical):
            period = f"for {len(still) + 1} rows from {record.time_text(still[0])}"
            places.append(f"{name} reads {series[still[0]]:.7g} {period}")
    check = Check(STUCK, float(len(places)), 0.0)
    if not places:
        return check
    advice = "Set those readings to NaN. If they are real, skip the checks (`check=False`)."
    return check.failing(f"A sensor may be stuck: {listed(places, 3)}.", advice, "readings")


FREEZING = Kind("freezing", "share of rows with frost")


def freezing_check(fit: Calibration, record: Record) -> Check:
    """The share of the rows with frost, which fails where water freezes or thaws in the string.

    Latent heat slows the waves and bends the profile, so it passes for a small θ2 and for flow.
    Passing 0 °C is not enough: dry ground and anomalies do, and follow the equation.
    """
    zero = 273.15 if 220 < np.nanmedian(record.values) < 320 else 0.0
    celsius = record.values - zero
    frozen, thawed = celsius < -0.2, celsius > 0.2  # by more than a sensor's offset
    frost, thaw = frozen.any(axis=1), thawed.any(axis=1)
    check = Check(FREEZING, float(frost.mean()), math.nan)
    if min(frost.mean(), thaw.mean()) < 0.05:
        return check
    anomalies = np.abs(np.nanmean(celsius, axis=0)).max() < np.nanstd(celsius, axis=0).max() / 4
    if (anomalies or fit.share_without_noise >= 0.99) and not _has_zero_curtain(fit, zero):
        return check
    crossing = np.array(record.names)[frozen.any(axis=0) & thawed.any(axis=0)]
    place = f"at {listed(crossing, 4)}" if len(crossing) else "between the sensors"
    first, last = map(record.axis.text, record.times[min(thaw, frost, key=np.mean)][[0, -1]])
    return check.failing(
        f"The ground is freezing or thawing: the readings pass 0 degrees Celsius {place}, between "
        f"{first} and {last}. Latent heat passes for flow, and for a lower diffusivity.",
        "Use the seasons or the depths that stay on one side of 0.",
        "readings",
    )


def _has_zero_curtain(fit: Calibration, zero: float) -> bool:
    """Whether an inner sensor lingers at the freezing point, while its fitted series moves on.

    It lingers if it stays within 0.1 °C for 12 rows at a stretch, and for 3% of all rows.
    """
    string = fit.string
    for readings, fitted, used in zip(string.values[1:-1], fit.fitted, string.used, strict=True):
        for centre in zero + np.array([-0.3, -0.2, -0.1, 0.0, 0.1]):  # Salts lower that point.
            sizes = map(size_of, stretches(np.abs(readings[used] - centre) <= 0.1))
            lingering = sum(size for size in sizes if size >= 12)
            expected = np.sum(np.abs(fitted[used] - centre) <= 0.15)
            if lingering > max(1.5 * expected, 0.03 * used.sum()):
                return True
    return False


CULPRIT = Kind("culprit", "share explained without one fault")


class _Suspect(NamedTuple):
    mended: SensorString
    finding: str  # ends where "the equation explains ..." can follow
    advice: str
    remedy: str = "readings"


def culprit_check(fit: Calibration, record: Record) -> Check:
    """The share explained without the sensor or the time that spoils a poor fit.

    A suspect is named only if the equation fits well once it is removed.
    """
    if not fit.free.all():  # The fault may be in a value that the user gave.
        fit = calibrate(fit.string)
        if fit.good:
            return Check(CULPRIT, fit.share, fit.share)
    for search in (_swapped_sensors, _single_sensors, _jumps, _poor_period):
        refits = [(calibrate(s.mended), s) for s in search(fit, record) if s.mended.can_be_fitted]
        if refits:
            refit, suspect = max(refits, key=lambda pair: pair[0].share_without_noise)
            if refit.good and refit.identified:
                finding = f"{suspect.finding} the equation explains {refit.share:.1%}."
                check = Check(CULPRIT, refit.share, fit.share)
                return check.failing(finding, suspect.advice, suspect.remedy)
    return Check(CULPRIT, fit.share, fit.share)


def _swapped_sensors(fit: Calibration, record: Record) -> Iterator[_Suspect]:
    """The two sensors of which the deeper varies most beside the other, if it varies more."""
    values = fit.string.values.copy()
    spread = np.nanstd(values, axis=1) + 1e-150
    ratios = np.triu(spread / spread[:, None])
    upper, lower = np.unravel_index(ratios.argmax(), ratios.shape)
    if upper != lower:
        values[[upper, lower]] = values[[lower, upper]]
        yield _Suspect(
            SensorString(values, record.depths, fit.string.interfaces),
            f"The sensors {record.names[upper]} and {record.names[lower]} seem to be swapped: the "
            "other way round",
            "Check their labels, or give the depths with `positions=`.",
        )


def _single_sensors(fit: Calibration, record: Record) -> Iterator[_Suspect]:
    """The outer sensors, and the four inner ones with the largest residuals."""
    worst = 1 + np.argsort(-np.sum(fit.residuals**2, axis=1))[:4]
    for sensor in [0, len(record.depths) - 1, *worst]:
        finding = f"The sensor {record.names[sensor]} spoils the fit: without it"
        yield _Suspect(fit.string.without(sensor), finding, DROP_SENSOR)


def _jumps(fit: Calibration, record: Record) -> Iterator[_Suspect]:
    """Changes from one row to the next that are 10 times a sensor's large ordinary ones."""
    steps = np.nan_to_num(np.abs(np.diff(fit.string.values)))
    usual = [np.quantile(each[each > 0], 0.9) if each.any() else np.inf for each in steps]
    # No sensor moves faster than the top one, however often its readings flip.
    jumping = steps > 10 * np.minimum(usual, usual[0])[:, None]
    rows = (1 + np.flatnonzero(jumping.any(axis=0))).tolist()
    if rows:
        sound = max(map(slice, [0, *rows], [*rows, steps.shape[1] + 1]), key=size_of)
        names = listed(np.array(record.names)[jumping.any(axis=1)], 5)
        yield _Suspect(
            fit.string.during(sound),
            f"The readings of {names} jump by up to {steps[jumping].max():.3g} at "
            f"{listed(map(record.time_text, rows), 3)}. From {record.span_text(sound)}",
            "Correct readings in another unit or not taken in place, or set them to NaN.",
        )


def _poor_period(fit: Calibration, record: Record) -> Iterator[_Suspect]:
    """The longest stretch of time beside the blocks with twice the typical sum of squares."""
    blocks = fit.string.blocks(BLOCKS)
    squares = np.array([np.sum(fit.residuals[:, block] ** 2) for block in blocks])
    poor = squares > 2 * np.median(squares)
    if poor.any():
        kept = blocks[longest_stretch(~poor)]
        worst, sound = blocks[squares.argmax()], slice(kept[0].start, kept[-1].stop)
        yield _Suspect(
            fit.string.during(sound),
            f"The fit is worst from {record.span_text(worst)}. From {record.span_text(sound)}",
            "Leave out faulty rows, or follow a flow that changes with `FlowEstimator`.",
            "equation",
        )
