"""A smoother's path in a record, with the errors that the smoother itself cannot see.

Its own error takes the equation as exact. To that come the jackknife over sensors, the ripple that
layers would put into the flow, and allowances for the level and for the scale of depth.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from spdereg.arrays import Floats, Ints
from spdereg.inference.estimates import square_root
from spdereg.panel.steps import spacings
from spdereg.profiles.calibration import (
    Calibration,
    ErrorPart,
    calibrate,
    flow_of_layers,
    jackknife,
)
from spdereg.profiles.chain import Chain
from spdereg.profiles.record import Record
from spdereg.profiles.smoother import Smoother

_LAYER_TERMS = 4
SELF_CHECKING = 5  # sensors, among which a faulty one can be told
_CALIBRATED_RANGE = 10  # in the unit of the readings


def _start(whole: Calibration) -> Floats:
    """The point of a constant fit, from which to search for the path.

    A storm can send that of the `whole` record far off, so the best of its quarters may stand in.
    """
    if whole.good and whole.identified:
        return whole.point
    string, theta2 = whole.string, None if whole.free[0] else whole.theta2
    quarters = (string.during(rows) for rows in string.blocks(4))
    fits = [calibrate(quarter, theta2) for quarter in quarters if quarter.can_be_fitted]
    return max([whole, *fits], key=lambda fit: (fit.identified, fit.share)).point


class FlowFit:
    """The flow in a `record`, per row. θ2 is held if it is in the record's `constant` fit.

    Attributes
    ----------
    point : ndarray
        log θ2, and the mean of θ1.
    theta1 : ndarray
        At each row of the grid. Its departures are θ1 less its mean.
    smoother_error : ErrorPart
        The error of `point` if the equation is exact.
    """

    def __init__(
        self, record: Record, constant: Calibration, offset_sd: float, position_sd: float
    ) -> None:
        self.record, self.free = record, bool(constant.free[0])
        string, gaps = record.string, np.diff(record.slots)
        self._length = length = string.length
        self._offset_sd, self._position_sd = offset_sd, position_sd
        self._scale_sd = math.sqrt(2) * position_sd / length  # the relative error of the length
        lapses = np.repeat(np.maximum(spacings(record.times) / record.clock.step / gaps, 1), gaps)
        fourier, peclet = string.dimensionless(_start(constant))
        self.smoother = smoother = Smoother(
            string.values.T,
            (string.depths - string.depths[0]) / length,
            lapses,
            np.array([fourier, fourier * np.clip(peclet, -10, 10)]),
            np.array([float(self.free), offset_sd, position_sd / length]),
        )
        smoother.converge()
        self.theta1 = length * smoother.states[:, -1]
        mean = smoother.shares @ self.theta1
        self.point = np.array([math.log(smoother.fourier * length**2), mean])
        self._equations = smoother.equations()
        chain = Chain(self._equations)
        self._variances, self.smoother_error = self._errors(chain)
        self._origin = self._steps(chain)

    def refit(self, sensors: Ints, free: bool) -> "FlowFit | None":
        """The whole fit again with these sensors, in this order from the top, if it settles."""
        others = replace(self.record.only(sensors), depths=np.sort(self.record.depths[sensors]))
        if not others.string.can_be_fitted:
            return None
        constant = calibrate(others.string, None if free else math.exp(self.point[0]))
        fit = FlowFit(others, constant, self._offset_sd, self._position_sd)
        return fit if fit.smoother.converged else None

    @property
    def influences(self) -> Floats:
        """For each sensor, the RMS change of the departures without it, as a Péclet number."""
        squares = [self.smoother.shares @ shift[2:] ** 2 for shift in self.without_each]
        return np.asarray(np.sqrt(squares) * self._length / math.exp(self.point[0]))

    def _shift(self, chain: Chain) -> Floats:
        """The `_steps` of another solution, less those of the plain one."""
        return self._steps(chain) - self._origin

    def _steps(self, chain: Chain) -> Floats:
        """How a solution moves log θ2, the mean of θ1, and then each departure."""
        steps = self._length * chain.states[:, -1]
        mean = self.smoother.shares @ steps
        return np.concatenate([[self.free * chain.constants[0], mean], steps - mean])

    def _errors(self, chain: Chain) -> tuple[Floats, ErrorPart]:
        """The variance of each departure, and the error of `point`."""
        variances, cov = chain.about_mean(-1, self.smoother.shares)
        root = square_root(cov[1::-1, 1::-1]) * [[self.free], [self._length]]
        return variances * self._length**2, ErrorPart(root)

    @cached_property
    def without_each(self) -> list[Floats]:
        """The `_shift` without each sensor, by one Gauss–Newton step. Three sensors have none."""
        count = len(self.record.depths)
        sensors = range(count if count > 3 else 0)
        return [self._shift(Chain(self._equations, self.smoother.weights(j))) for j in sensors]

    def misfit(self, without: int | None = None) -> float:
        """The RMS residual of the readings, if there may be no noise inside."""
        return self.smoother.misfit(self._equations, without)

    def error_parts(self, conductivity_sd: float) -> dict[str, ErrorPart]:
        """The independent errors of `point`."""
        parts = {"smoother": self.smoother_error}
        if self.without_each:
            parts["sensors"] = jackknife([shift[:2] for shift in self.without_each])
        parts["position"] = ErrorPart(self._scale_sd * np.array([[2 * self.free], self.point[1:]]))
        sd = flow_of_layers(self.record.string, math.exp(self.point[0]), conductivity_sd)
        parts["layers"] = ErrorPart(np.array([[0.0], [sd]]))
        return parts

    def _miscalibration(self) -> float:
        """The mean variance of the departures that a drift or a wrong gain of each sensor adds.

        Each is one `offset_sd` in size: over the record, or over `_CALIBRATED_RANGE`.
        """
        values, variance = self.record.string.values, 0.0
        drift = np.linspace(-0.5, 0.5, values.shape[1])
        for sensor, series in enumerate(values):
            for errors in (drift, (series - np.nanmean(series)) / _CALIBRATED_RANGE):
                misread = self.smoother.misread(self._equations, sensor, self._offset_sd * errors)
                variance += float(self.smoother.shares @ self._shift(Chain(misread))[2:] ** 2)
        return variance

    def change_se(self, conductivity_sd: float) -> Floats:
        """The error of each departure, in a medium whose conductivity may vary so much."""
        variances, ripple = self._variances, np.zeros(len(self.theta1))
        if conductivity_sd:
            layer_sd = [conductivity_sd / (1 + term) for term in range(1, _LAYER_TERMS + 1)]
            chain = Chain(self.smoother.equations(layer_sd))
            self.smoother.towards_mean(chain, layer_sd)
            variances, ripple = self._errors(chain)[0], self._steps(chain)[2:] ** 2
        if self.without_each:
            ripple += jackknife(self.without_each).bse[2:] ** 2
        if len(self.record.depths) < SELF_CHECKING and self._offset_sd:
            variances = variances + self._miscalibration()
        # A ripple passes through 0 where the error does not, so it counts over the string's memory.
        memory = min(math.ceil(1 / (math.pi**2 * self.smoother.fourier)), len(ripple))
        ripple = np.maximum(ripple, ndimage.uniform_filter1d(ripple, memory))
        departures = self.theta1 - self.point[1]
        return np.asarray(np.sqrt(variances + ripple + (self._scale_sd * departures) ** 2))
