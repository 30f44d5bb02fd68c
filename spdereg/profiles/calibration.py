"""Least squares on the levels over (log θ2, θ1) or layers, and the errors of its estimates.

Jackknives measure those over time and over sensors. The others are allowances for what the readings
cannot show: misplaced sensors, layers and a misfit.
"""

import math
import statistics
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from spdereg.arrays import Bools, Floats, Ints
from spdereg.inference.estimates import Estimates, row_norms
from spdereg.messages import numbered
from spdereg.profiles.equation import MAX_PECLET, SensorString, response, size_of

BOTH_FREE, NONE_FREE = np.ones(2, bool), np.zeros(2, bool)
BLOCKS = 12  # of time, for the jackknife
GOOD_SHARE = 0.95
LEAST_SHARE = 0.7  # A sound record of three close sensors may explain only 85%.
WIDEST = 0.5  # half of the 95% interval over time for log θ2

_MODES = 6
# A slight penalty on the curvature of the initial state settles modes that no sensor can see.
_PENALTY = np.diag(1e-8 * np.arange(1.0, _MODES + 1) ** 4)
_DECAYED = 20.0  # e-foldings after which the initial state is forgotten
_TOLERANCE = 1e-3  # of the residual variance: a step of 0.03 of the smallest standard error
_REFIT_STEPS = 12  # A refit that needs more is far enough off to make the interval useless.
_REFITTED = 16  # In a longer string one inner sensor matters so little that one step suffices.
_PECLETS = (0.0, -3.0, 3.0, -8.0, 8.0, 16.0, -20.0, 32.0, -50.0)  # from which a fit may start


class LinearTerms:
    """Least squares for each sensor's offset and each run's initial state, at one `point`.

    Only the readings that are `used` count. The runs share nothing but the offsets, so the modes
    are eliminated run by run, and the cost does not grow with the number of outages.
    """

    def __init__(self, string: SensorString, point: Floats, used: Bools) -> None:
        self._used = used
        self.rates, self.shapes = string.modes(_MODES, string.z, point)
        self.rows = np.flatnonzero(string.age <= _DECAYED / self.rates[0])
        self.age = string.age[self.rows]
        self._starts, self._run = np.flatnonzero(self.age == 0), np.cumsum(self.age == 0) - 1
        self._decay = np.exp(-np.minimum(np.outer(self.rates, self.age), 2 * _DECAYED))
        weights = used[:, self.rows].astype(float)
        over_sensors = (self.shapes[:, None] * self.shapes) @ weights
        gram = self._sum_by_run(self._decay[:, None] * self._decay * over_sensors)
        self._inverse = np.linalg.inv(gram + _PENALTY * np.maximum(gram[:, :1, :1], 1.0))
        self._overlap = self._sum_by_run(self._decay[:, None] * weights) * self.shapes
        normal = np.diag(np.maximum(used.sum(axis=1), 1.0))
        normal -= np.sum(self._overlap.swapaxes(1, 2) @ self._inverse @ self._overlap, axis=0)
        self._offset_inverse = np.linalg.pinv(normal, 1e-13, hermitian=True)

    def _sum_by_run(self, terms: Floats) -> Floats:
        """The sums (runs, ...) of `terms` (..., rows)."""
        return np.add.reduceat(terms, self._starts, axis=-1).T.swapaxes(1, -1)

    def solve(self, series: Floats) -> tuple[Floats, Floats]:
        """The offsets, and the modes' amplitudes (modes, rows), of a series that is 0 if unused."""
        moments = self._sum_by_run(self._decay * (self.shapes @ series[:, self.rows]))
        explained = np.sum(moments[:, None] @ self._inverse @ self._overlap, axis=(0, 1))
        offsets = self._offset_inverse @ (series.sum(axis=1) - explained)
        initial = (moments - self._overlap @ offsets)[:, None] @ self._inverse
        return offsets, initial[self._run, 0].T * self._decay

    def removed_from(self, series: Floats) -> Floats:
        """The part of `series` that these terms cannot explain, and 0 where unused."""
        series = np.where(self._used, series, 0.0)
        offsets, amplitudes = self.solve(series)
        series[:, self.rows] -= self.shapes.T @ amplitudes
        return np.asarray((series - offsets[:, None]) * self._used)


class ErrorPart(NamedTuple):
    """One independent source of error in (log θ2, θ1)."""

    root: Floats  # (parameters, k): its product with its transpose is the covariance
    df: float = math.inf

    @property
    def bse(self) -> Floats:
        """The standard errors."""
        return np.asarray(np.linalg.norm(self.root, axis=1))

    @property
    def margins(self) -> Floats:
        """Half of a jackknife's 95% interval for each log θ2."""
        return np.asarray(special.stdtrit(self.df, 0.975) * self.bse[:-1])


def jackknife(points: list[Floats]) -> ErrorPart:
    """The error of an estimate, from the `points` that leave out one part of the data each."""
    centred, df = points - np.mean(points, axis=0), len(points) - 1
    return ErrorPart(centred.T * np.sqrt(df / len(points)), df)


class Refit(NamedTuple):
    """The fit without one sensor."""

    sensor: int
    point: Floats
    rms: float


class Calibration:
    """The equation's fit to a string at `point`, with the linear terms at their best.

    What judges the fit is computed when it is first needed, since most calibrations are only steps
    on the way to another.

    Attributes
    ----------
    free : ndarray
        Whether each parameter is estimated.
    fitted, residuals : ndarray
        (inner sensors, rows). The first has the `offsets`, and the second is 0 where unused.
    jacobian : ndarray
        (free parameters, inner sensors, rows), with the linear terms removed.
    information, score : ndarray
        Its `normal_equations`.
    """

    def __init__(self, string: SensorString, point: Floats, free: Bools) -> None:
        self.string, self.point, self.free = string, point, free
        self._terms = terms = LinearTerms(string, point, string.used)
        readings = string.values[1:-1]
        series = string.forced(string.z, point, derivatives=bool(free.any()))
        self.offsets, amplitudes = terms.solve(np.where(string.used, readings - series[0], 0.0))
        self._amplitudes, decay = amplitudes, terms.shapes.T @ amplitudes
        self.fitted: Floats = series[0] + self.offsets[:, None]
        self.fitted[:, terms.rows] += decay
        self.residuals = np.where(string.used, readings - self.fitted, 0.0)
        self.squares = float(np.vdot(self.residuals, self.residuals))
        self.rms = math.sqrt(self.squares / string.used.sum())
        if not free.any():
            return
        if string.interfaces:
            self.jacobian = np.array([self._slope(k) for k in np.flatnonzero(free).tolist()])
        else:
            fourier, peclet = string.dimensionless(point)
            _, by_fourier, by_peclet = series
            tilt = (peclet < 0) - string.z[:, None] - fourier * peclet * terms.age
            by_fourier[:, terms.rows] -= (terms.shapes.T * terms.rates) @ amplitudes * terms.age
            by_peclet[:, terms.rows] += decay * tilt / 2
            slopes = by_fourier - peclet * by_peclet, by_peclet / (fourier * string.length)
            self.jacobian = np.array([terms.removed_from(slopes[k]) for k in np.flatnonzero(free)])
        self.information, self.score = normal_equations(self.jacobian, self.residuals)

    def _slope(self, k: int) -> Floats:
        """A row of the `jacobian`, by a finite difference."""
        point = self.point.copy()
        shift = 1e-4 * (1 if k < len(point) - 1 else self.theta2 / self.string.length)
        point[k] += shift
        moved = Calibration(self.string, point, NONE_FREE)
        return self._terms.removed_from(self.residuals - moved.residuals) / shift

    @property
    def theta2(self) -> float:
        """θ2, or the median of the layers'."""
        return math.exp(statistics.median(self.point[:-1]))

    @property
    def names(self) -> list[str]:
        """Those of the parameters."""
        return parameter_names(len(self.point) - 1)

    def series(self, z: Floats, noise: float = 0.0) -> Floats:
        """The solution (z, rows) without offsets, and without this `noise` of the boundaries."""
        series = (self.string.denoised(noise) if noise else self.string).forced(z, self.point)[0]
        shapes = self.string.modes(_MODES, z, self.point)[1]
        series[:, self._terms.rows] += shapes.T @ self._amplitudes
        return np.asarray(series)

    def conduction(self, depth: float) -> Floats:
        """−θ2 X' at `depth` in each row.

        It is NaN in outages, and at the start of a run until the modes that no sensor sees fade.
        """
        string = self.string
        z = (depth - string.depths[0]) / string.length
        z = np.clip([z - 1e-5, z + 1e-5], 0, 1)
        # Next to a boundary, the gradient would magnify that sensor's noise.
        above, below = self.series(z, noise=self.rms * math.sqrt(1 - self.persistence))
        resistance = np.diff(string.medium(self.point).resistance(z)) / string.length
        unseen = self._terms.rates[min(len(string.z), _MODES - 1)]
        known = string.in_run & (string.age * unseen > 3)
        return np.where(known, (above - below) / resistance, np.nan)

    def step(self, information: Floats, score: Floats) -> Floats:
        """The Gauss–Newton step in (log θ2, θ1) that solves some normal equations."""
        step = np.zeros(len(self.point))
        scale = np.sqrt(np.abs(np.diag(information))) + 1e-150
        scaled = information / scale / scale[:, None] + 1e-12 * np.eye(len(scale))
        step[self.free] = np.linalg.solve(scaled, score / scale) / scale
        return step

    def distance_to(self, point: Floats) -> Floats:
        """How far another point lies: in log θ2, and in the Péclet number that θ1 makes here."""
        apart = np.abs(point - self.point)
        shown = self.layers_shown if self.string.interfaces else [True]
        log_theta2 = apart[:-1][shown].max(initial=0)
        return np.array([log_theta2, apart[-1] * (self.string.length / self.theta2)])

    def differs_from(self, point: Floats) -> bool:
        """Whether another point differs by enough to matter: 5% in θ2, or 0.25 in κL."""
        return bool((self.distance_to(point) > [0.05, 0.25]).any())

    @cached_property
    def share(self) -> float:
        """The share explained of what a straight line between the boundaries leaves."""
        top, bottom = self.string.boundaries
        return self._share_beyond(top + self.string.z[:, None] * (bottom - top))

    @cached_property
    def signal(self) -> float:
        """The share explained of the inner sensors' own variation."""
        return self._share_beyond(0.0)

    def _share_beyond(self, rival: Floats | float) -> float:
        """The rival gets the same offsets and initial states, which could explain any drift."""
        readings = self.string.values[1:-1]
        left = float(np.sum(self._terms.removed_from(readings - rival) ** 2))
        round_off = 1e-24 * np.sum(readings**2, where=self.string.used)
        return 1 - self.squares / left if left > round_off else 0.0

    @cached_property
    def persistence(self) -> float:
        """The residuals' correlation from row to row: the share of them that is no white noise."""
        pairs = int(np.sum(self.string.used[:, 1:] & self.string.used[:, :-1]))
        if not pairs or not self.squares:
            return 1.0
        covariance = float(np.sum(self.residuals[:, 1:] * self.residuals[:, :-1])) / pairs
        return min(max(covariance / self.rms**2, 0.0), 1.0)

    @property
    def share_without_noise(self) -> float:
        """`share`, with the white noise of the readings counted as explained."""
        return 1 - (1 - self.share) * self.persistence

    @property
    def good(self) -> bool:
        """Whether the equation leaves little but white noise."""
        return self.share_without_noise >= GOOD_SHARE

    @property
    def at_limit(self) -> bool:
        """Whether the fit ran to the edge of what the record could show."""
        if self.string.interfaces:
            return not self._within_reach.any()
        low, high = self.string.limits
        edge = self.free[0] and not low + 0.01 < self.point[0] < high - 0.01
        return bool(edge or abs(self.string.dimensionless(self.point)[1]) > 0.99 * MAX_PECLET)

    @property
    def margin(self) -> float:
        """Half of the 95% interval over time for log θ2. It is infinite at the search's limits.

        Of layers it is the narrowest.
        """
        if self.string.interfaces:
            return float(self.over_time.margins[self._within_reach].min(initial=math.inf))
        return math.inf if self.at_limit else float(self.over_time.margins[0])

    @cached_property
    def _within_reach(self) -> Bools:
        """The layers that the signal reaches, and whose θ2 is not at a limit of the search.

        Where the sensors in and next to a layer hold mostly noise, it takes the θ2 that damps it.
        """
        string, (low, high) = self.string, self.string.limits
        readings = np.ma.masked_array(string.values[1:-1], ~string.used)
        variation = np.minimum(  # beyond the initial state, and about the mean
            np.sum(self._terms.removed_from(readings.data) ** 2, axis=1),
            readings.var(axis=1).filled(0) * readings.count(axis=1),
        )
        follows = np.pad(np.sum(self.residuals**2, axis=1) < (1 - LEAST_SHARE) * variation, 1)
        firsts = np.searchsorted(string.depths, string.edges[:-1], side="right") - 1
        lasts = np.searchsorted(string.depths, string.edges[1:])
        reached = [follows[i : j + 1].any() for i, j in zip(firsts, lasts, strict=True)]
        logs = self.point[:-1]
        return np.asarray(reached & (low + 0.01 < logs) & (logs < high - 0.01))

    @property
    def layers_shown(self) -> Bools:
        """Whether the record identifies each layer's θ2."""
        return self._within_reach & (self.over_time.margins <= WIDEST)

    @property
    def identified(self) -> bool:
        """Whether the equation explains enough, and the record shows θ2."""
        return min(self.share, self.signal) >= LEAST_SHARE and self.margin <= WIDEST

    @cached_property
    def over_time(self) -> ErrorPart:
        """Leave out each block of time, by a Gauss–Newton step that moves the linear terms too."""
        steps = []
        for block in self.string.blocks(BLOCKS):
            used = self.string.used.copy()
            used[:, block] = False
            terms = LinearTerms(self.string, self.point, used)
            jacobian = np.array([terms.removed_from(part) for part in self.jacobian])
            steps.append(self.step(*normal_equations(jacobian, self.residuals)))
        return jackknife(steps)

    @cached_property
    def over_sensors(self) -> ErrorPart | None:
        """The jackknife of the `refits`, if there are enough of them.

        Layers have none, since a layer may rest on the one sensor that is left out.
        """
        if self.string.interfaces or len(self.refits) < 3:
            return None
        return jackknife([refit.point for refit in self.refits])

    @cached_property
    def refits(self) -> list[Refit]:
        """The fit without each sensor, the outer ones too, if the others have enough rows."""
        string, count, refits = self.string, len(self.string.depths), []
        for sensor in range(count if count > 3 else 0):
            step = np.zeros(len(self.point))
            if 0 < sensor < count - 1:
                own = self.residuals[sensor - 1]
                information, score = normal_equations(self.jacobian[:, sensor - 1], own)
                step = self.step(self.information - information, self.score - score)
                if count > _REFITTED:
                    squares = self.squares - own @ own - step[self.free] @ (self.score - score)
                    cells = string.used.sum() - string.used[sensor - 1].sum()
                    rms = math.sqrt(max(squares, 0) / cells)
                    refits.append(Refit(sensor, self.point + step, rms))
                    continue
            others = string.without(sensor)
            if others.can_be_fitted:
                start = self.point + step if np.abs(step[:-1]).max() < 0.5 else self.point
                found = descend(others, start, self.free, _REFIT_STEPS)
                refits.append(Refit(sensor, found.point, found.rms))
        return refits

    def layer(self, middle: int) -> "Calibration | None":
        """The fit of one sensor between its neighbours, with the same parameter held, if any."""
        triple = self.string.only(slice(middle - 1, middle + 2))
        theta2 = None if self.free[0] else math.exp(self.point[0])
        theta1 = None if self.free[1] else self.point[1]
        return calibrate(triple, theta2, theta1) if triple.can_be_fitted else None

    def middles(self, most: int | None) -> list[int]:
        """The inner sensors, or the `most` of them that are evenly chosen."""
        inner = len(self.string.z)
        return [round(x) for x in np.linspace(1, inner, min(inner, most or inner))]


def parameter_names(layers: int) -> list[str]:
    """The names of a point's parameters."""
    return [*numbered("theta2", layers), "theta1"]


def normal_equations(jacobian: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """J'J and J'e, for a `jacobian` that has an array like `residuals` for each parameter."""
    flat = jacobian.reshape(len(jacobian), -1)
    return flat @ flat.T, flat @ residuals.ravel()


def calibrate(
    string: SensorString, theta2: float | None = None, theta1: float | None = None
) -> Calibration:
    """The best fit, with each parameter that is given held at its value."""
    if string.interfaces:
        return _calibrate_layers(string, theta1)
    free = np.array([theta2 is None, theta1 is None])
    fit = descend(string, spectral_start(string, theta2, theta1), free)
    if theta2 is not None or (fit.share >= GOOD_SHARE and not fit.at_limit):
        return fit
    # Spectra mislead in a record that is short beside the layer's memory. Search on the levels.
    starts = [np.array([value, theta1 or 0.0]) for value in np.arange(*string.limits, 1.5)]
    start = min(starts, key=lambda point: Calibration(string, point, NONE_FREE).squares)
    return min(fit, descend(string, start, free), key=lambda found: found.squares)


def _calibrate_layers(string: SensorString, theta1: float | None) -> Calibration:
    """The descent from a uniform fit. Its flow may be due to the layers, so none is tried too."""
    count, uniform, fits = len(string.interfaces) + 1, string.in_layers(()), []
    free = np.append(np.ones(count, bool), theta1 is None)
    for flow in (0.0, None) if theta1 is None else (theta1,):
        start = calibrate(uniform, None, flow).point
        fits.append(descend(string, np.repeat(start, [count, 1]), free))
    return min(fits, key=lambda fit: fit.squares)


def descend(string: SensorString, start: Floats, free: Bools, steps: int = 40) -> Calibration:
    """Gauss–Newton steps from `start`, shortened until they lower the sum of squares.

    They stop once the next one is small beside its standard error. SciPy's solvers can neither do
    that nor bound the Péclet number: they take no fewer lines here, and more evaluations in each of
    the twenty or so descents of a fit with its checks.
    """
    fit = _within_limits(string, start, free)
    for _ in range(steps):
        step = fit.step(fit.information, fit.score)
        enough = _TOLERANCE * fit.rms**2
        if step[free] @ fit.score <= enough:
            break
        # Levenberg's damping, so that a layer which the record hardly shows holds back no other.
        damping = np.diag(np.append(np.ones(len(step) - 1), 0)[free]) * (fit.rms**2 + 1e-300)
        while string.interfaces and np.abs(step[:-1]).max() > 1:
            step, damping = fit.step(fit.information + damping, fit.score), 4 * damping
        fourier, peclet = string.dimensionless(fit.point)
        reach = (3 + abs(peclet) / 2) * fourier * string.length
        step /= max(1.0, abs(step[0]), abs(step[-1]) / reach)
        for share in (1, 0.3, 0.1, 0.01):
            trial = _within_limits(string, fit.point + share * step, free)
            if trial.squares < fit.squares:
                break
        gain = fit.squares - trial.squares
        fit = trial if gain > 0 else fit
        if gain <= enough:
            break
    return fit


def _within_limits(string: SensorString, point: Floats, free: Bools) -> Calibration:
    """The fit at the nearest point that the record could show."""
    if string.interfaces:
        return Calibration(string, np.append(np.clip(point[:-1], *string.limits), point[-1]), free)
    log_theta2, theta1 = point
    if free[0]:
        low, high = string.limits
        if not free[1] and theta1:
            low = max(low, np.log(abs(theta1) * string.length / MAX_PECLET))
        log_theta2 = min(max(log_theta2, low), high)
    if free[1]:
        fastest = MAX_PECLET * np.exp(log_theta2) / string.length
        theta1 = np.clip(theta1, -fastest, fastest)
    return Calibration(string, np.array([log_theta2, theta1]), free)


def spectral_start(
    string: SensorString, theta2: float | None = None, theta1: float | None = None
) -> Floats:
    """The point of a coarse grid that best explains the spectra of up to eight inner sensors.

    The grid spans every scale that the record could show. A given parameter keeps its value.
    """
    inner = np.unique(np.linspace(0, len(string.z) - 1, 8).round().astype(int))
    inner = inner[string.used[inner].any(axis=1)] if string.used[inner].any() else inner
    omega, cross = _cross_spectra(string, inner)
    z, length = string.z[inner], string.length
    logs = np.arange(*string.limits, 0.7) if theta2 is None else np.log([theta2])
    if theta1 is None:
        grid = [(logs, peclet) for peclet in _PECLETS]
    else:
        peclets = np.clip(theta1 * length / np.exp(logs), -MAX_PECLET, MAX_PECLET)
        grid = [(logs[peclets == peclet], peclet) for peclet in np.unique(peclets)]
    best = []
    for values, peclet in grid:
        fourier = np.exp(values)[:, None, None] / length**2
        top, bottom = (response(omega, u, 1 - u, z, fourier, peclet)[0] for u in (1.0, 0.0))
        squares = np.abs(top) ** 2 * cross[0, 0] + np.abs(bottom) ** 2 * cross[1, 1]
        squares += 2 * (top * (bottom.conj() * cross[0, 1] - cross[0, 2:]) - bottom * cross[1, 2:])
        total = squares.real.sum(axis=(1, 2))
        best.append((total.min(), values[total.argmin()], peclet))
    _, log_theta2, peclet = min(best)
    if theta1 is None:
        theta1 = peclet * np.exp(log_theta2) / length
    return np.array([log_theta2, theta1])


def _cross_spectra(string: SensorString, inner: Ints) -> tuple[Floats, Floats]:
    """Frequencies of 48 bands, and in each the boundaries' products with them and with `inner`."""
    rows = np.arange(len(string.age))
    series = np.zeros((2 + len(inner), len(rows)))
    series[:2] = string.boundaries
    for i, j in enumerate(inner, 2):
        used = string.used[j]
        if used.any():
            series[i] = np.interp(rows, rows[used], string.values[j + 1, used])
    for run in string.runs:
        part, time = series[:, run], np.linspace(-1, 1, size_of(run))
        part -= part.mean(axis=1, keepdims=True) + np.outer(part @ time / (time @ time), time)
        part *= np.hanning(len(time))
    length = fft.next_fast_len(len(rows), real=True)
    spectra = fft.rfft(series * string.in_run, length)
    bands = np.unique(np.geomspace(1, spectra.shape[1] - 1, 48).astype(int))
    power = np.sum(np.abs(spectra[:2]) ** 2, axis=0) + 1e-300
    centres = np.add.reduceat(power * fft.rfftfreq(length), bands) / np.add.reduceat(power, bands)
    return 2 * np.pi * centres, np.add.reduceat(spectra[:2, None] * spectra.conj(), bands, axis=2)


def error_parts(
    fit: Calibration,
    over_sensors: ErrorPart | None,
    position_sd: float | None,
    conductivity_sd: float | None,
    by_default: bool,
    misfit: bool = False,
) -> dict[str, ErrorPart]:
    """The errors over "time" and "sensors", of "position" and of "layers", where there are any.

    The two standard deviations are what the user stated. `by_default` has defaults stand in for
    them, but for a placement that the jackknife over sensors has measured already. It also
    allows for a `misfit` that a check has found.
    """
    string, parts = fit.string, {"time": fit.over_time}
    if over_sensors:
        parts["sensors"] = over_sensors
    elif position_sd is None and by_default:
        position_sd = 0.05 * float(np.diff(string.depths).min())
    if conductivity_sd is None and by_default:
        conductivity_sd = 0.5
    if position_sd:
        parts["position"] = ErrorPart(position_sd * by_position(fit))
    if conductivity_sd and fit.free[-1]:
        sd = flow_of_layers(string, fit.theta2, conductivity_sd)
        parts["layers"] = ErrorPart(sd * _with_flow(fit)[:, None])
    if by_default and (misfit or string.interfaces):  # Layers have no jackknife over sensors.
        parts["misfit"] = misfit_error(fit)
    return parts


def flow_of_layers(string: SensorString, theta2: float, conductivity_sd: float) -> float:
    """The standard deviation of the θ1 that a conductivity which changes with depth passes for.

    One that rises by the factor f acts as the flow θ2 log(f)/L. Among three sensors, a step at the
    middle one looks like twice the flow that a gradient does.
    """
    sd = conductivity_sd * theta2 / string.length
    return 1.5 * sd if len(string.depths) == 3 else sd


def _with_flow(fit: Calibration) -> Floats:
    """How the point moves with an error of θ1: layers make up for it, and a single θ2 does not."""
    if not fit.string.interfaces:
        return np.array([0.0, 1.0])
    column = fit.step(fit.information, np.eye(len(fit.score))[-1])
    return np.asarray(column / column[-1])


def by_position(fit: Calibration) -> Floats:
    """The derivatives (parameters, sensors) of the estimate by each sensor's stated position."""
    string, slopes = fit.string, []
    shift = 1e-5 * np.diff(string.depths).min()
    if string.interfaces:  # An inner sensor moves only its own series, so all can move at once.
        own = fit.series(string.z) - fit.series(string.z + shift / string.length)
        scores = np.einsum("kjt,jt->jk", fit.jacobian, own)
    for sensor, unit in enumerate(np.eye(len(string.depths))):
        if string.interfaces and 0 < sensor < len(unit) - 1:
            score = scores[sensor - 1]
        else:
            moved = SensorString(string.values, string.depths + shift * unit, string.interfaces)
            change = Calibration(moved, fit.point, NONE_FREE).residuals - fit.residuals
            score = normal_equations(fit.jacobian, change)[1]
        slopes.append(fit.step(fit.information, score) / shift)
    return np.transpose(slopes)


def misfit_error(fit: Calibration) -> ErrorPart:
    """The error from whatever the equation leaves out, such as a flow that changes.

    The part of it that resembles another θ2 or θ1 leaves no residual. The 95% interval spans the
    bias that this part would cause if it were as large as the part that shows, noise aside.
    """
    scale = np.sqrt(np.diag(fit.information)) + 1e-150
    values, vectors = np.linalg.eigh(fit.information / scale / scale[:, None])
    root = np.zeros((len(fit.point), len(scale)))
    root[fit.free] = vectors / np.sqrt(np.maximum(values, 1e-12)) / scale[:, None]
    return ErrorPart(root * math.sqrt(fit.squares * fit.persistence) / 1.96)


def satterthwaite(variances: Floats, df: Sequence[float]) -> Floats:
    """The degrees of freedom of sums of independent `variances` (parts, quantities)."""
    total = variances.sum(axis=0)
    shares = variances / np.where(total > 0, total, 1.0)
    inverse = (1 / np.array(df)) @ shares**2
    return np.asarray(np.where(inverse > 0, 1 / np.maximum(inverse, 1e-300), min(df)))


def natural_estimates(point: Floats, parts: Collection[ErrorPart], dt: float) -> Estimates:
    """θ2, θ1 and κ in the user's units, with the errors of `parts` added. Layers have no κ."""
    names, per_row = parameter_names(len(point) - 1), [math.exp(x) for x in point[:-1]]
    values = np.array([*per_row, point[-1]]) / dt
    jacobian, log_scale = np.diag([*values[:-1], 1 / dt]), names[:-1]
    if len(point) == 2:
        names, values = [*names, "kappa"], np.append(values, point[1] / per_row[0])
        jacobian = np.vstack([jacobian, [-values[2], 1 / per_row[0]]])
    roots = [jacobian @ part.root for part in parts]
    variances = np.array([row_norms(root) for root in roots]) ** 2
    df = satterthwaite(variances, [part.df for part in parts])
    return Estimates(names, values, np.hstack(roots), df, log_scale)
