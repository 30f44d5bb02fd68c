"""The most probable path of the profile and of its flow, where the flow is a random walk.

Depth runs from 0 to 1 and time is counted in rows, so the equation is ∂X = f X″ + v X′ + noise,
with the Fourier number f and the velocity v. A row's states are X at the Gauss–Lobatto nodes of one
polynomial, and v. The two outer nodes are weak random walks, which lets their sensors be noisy or
out. The constants are log f, and each sensor's offset and displacement.

Each round linearizes about the last path and solves the `Chain`. It then moves the sizes of the
three noises towards their maximum likelihood, by the update of Fellner and Schall.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import linalg
from tqdm import tqdm

from spdereg.arrays import Bools, Floats
from spdereg.profiles.chain import Chain, Equations
from spdereg.profiles.equation import (
    BRIDGED,
    MAX_PECLET,
    SHORTEST_RUN,
    interpolated,
    size_of,
    stretches,
)

_MOST_ROUNDS = 40
_TABULATED = chebyshev.chebpts1(9)  # velocities, between the least and the greatest
_DIFFERENCE = 1e-5  # for derivatives by the constants


class Polynomial:
    """A profile from 0 to 1, given by its values at the Gauss–Lobatto `nodes`."""

    def __init__(self, degree: int) -> None:
        highest = legendre.Legendre.basis(degree, domain=[0, 1])
        self.nodes = np.concatenate([[0], highest.deriv().roots(), [1]])
        self.mass = 1 / (degree * (degree + 1) * highest(self.nodes) ** 2)
        self.legendre = legendre.legvander(2 * self.nodes - 1, degree)
        self._coefficients = np.linalg.inv(self.legendre)
        self.slope = self.legendre[:, :-1] @ legendre.legder(self._coefficients, scl=2)

    def at(self, z: Floats) -> Floats:
        """The matrix that interpolates at `z`."""
        return np.asarray(legendre.legvander(2 * z - 1, len(self.nodes) - 1) @ self._coefficients)

    def steps(self, fourier: Floats, velocities: Floats) -> Floats:
        """For each velocity, the exact step of the inner nodes, with a Fourier number at each node.

        It solves ∂X = (f X′)′ + v X′ for boundaries that are parabolas between the rows, and acts
        on the nodes, then the slopes of the two boundaries, and then their curvatures.
        """
        size = len(self.nodes)
        rates = np.zeros((len(velocities), size + 4, size + 4))
        inside = self.slope * fourier @ self.slope + velocities[:, None, None] * self.slope
        rates[:, 1 : size - 1, :size] = inside[:, 1:-1]
        rates[:, [0, size - 1, size, size + 1], np.arange(size, size + 4)] = 1
        return np.asarray(linalg.expm(rates)[:, 1 : size - 1])

    def whitening(self, fourier: float) -> Floats:
        """The inverse root of the covariance that white noise builds up inside during a step."""
        root = np.sqrt(self.mass[1:-1])
        second = (self.slope @ self.slope)[1:-1, 1:-1]
        rates, modes = np.linalg.eigh(-2 * fourier * root[:, None] * second / root)
        return np.asarray(np.sqrt(-rates / np.expm1(-rates))[:, None] * modes.T * root)


class Step:
    """What each step leaves unexplained at the inner nodes, times the matrix `whitening`.

    It is linear in the inputs: the nodes and an unused place, the same for the next row, and the
    two boundaries' curvatures. Each matrix is a Chebyshev series in the step's `velocity`.

    Attributes
    ----------
    basis : ndarray
        (rows, terms): the Chebyshev polynomials at each velocity.
    plain : ndarray
        (terms, inner nodes, inputs): the series.
    by_fourier : list of ndarray
        Its derivatives by log f, and by as many further Legendre terms of it as there are `layers`.
    """

    def __init__(
        self,
        polynomial: Polynomial,
        fourier: float,
        velocity: Floats,
        whitening: Floats,
        layers: int,
    ) -> None:
        middle = (velocity.max() + velocity.min()) / 2
        self._half = half = np.ptp(velocity) / 2 + fourier
        degree, nodes = len(_TABULATED) - 1, len(polynomial.nodes)
        self.basis = chebyshev.chebvander((velocity - middle) / half, degree)
        to_series = np.linalg.inv(chebyshev.chebvander(_TABULATED, degree))
        here, ahead, bends = np.split(np.eye(2 * nodes + 4), [nodes + 1, -2])
        slopes = (ahead - here)[[0, nodes - 1]] - bends / 2
        inputs = np.vstack([here[:-1], slopes, bends])

        def series(log_factor: Floats) -> Floats:
            steps = polynomial.steps(fourier * np.exp(log_factor), middle + half * _TABULATED)
            return np.tensordot(to_series, whitening @ (ahead[1:-2] - steps @ inputs), 1)

        self.plain = series(np.zeros(nodes))
        terms = _DIFFERENCE * polynomial.legendre.T[: layers + 1]
        self.by_fourier = [(series(term) - self.plain) / _DIFFERENCE for term in terms]

    def by_velocity(self, series: Floats) -> Floats:
        """The derivative of a `series` by the velocity of one row, which makes half the step's."""
        return np.pad(chebyshev.chebder(series), [(0, 1), (0, 0), (0, 0)]) / (2 * self._half)

    def applied(self, series: Floats, inputs: Floats) -> Floats:
        """A `series` at each row's velocity, times that row's `inputs`."""
        return np.asarray(np.einsum("tk,tke->te", self.basis, np.tensordot(inputs, series, (1, 2))))


def usable_rows(readings: Floats) -> Bools:
    """The rows of long enough runs in which three sensors work, apart from short gaps."""
    usable = np.sum(~np.isnan(readings), axis=1) >= 3
    for gap in stretches(~usable):
        usable[gap] = size_of(gap) <= BRIDGED
    for run in stretches(usable):
        usable[run] = size_of(run) >= SHORTEST_RUN
    return np.asarray(usable)


class Smoother:
    """The fit of `readings` (rows, sensors) at the places `z`, which `converge` finds.

    `lapses` are the lengths of the steps, which exceed 1 where an outage was shortened. `start` is
    a Fourier number and a velocity. `prior_sd` has those of log f, an offset and a displacement.

    Attributes
    ----------
    states : ndarray
        (rows, nodes + 1), with the velocity last.
    constants : ndarray
        The change of log f from its start, the offsets, and the displacements.
    noises : ndarray
        The standard deviations of the noise inside, of a step of the velocity, and of a reading.
    """

    def __init__(
        self, readings: Floats, z: Floats, lapses: Floats, start: Floats, prior_sd: Floats
    ) -> None:
        rows, sensors = readings.shape
        self.z, self._start, self.usable = z, start, usable_rows(readings)
        self.read: Bools = ~np.isnan(readings) & self.usable[:, None]
        self.shares: Floats = self.usable / self.usable.sum()  # of the rows, in a mean over time
        self._level = np.nanmean(readings)
        self._readings = np.where(self.read, readings - self._level, 0.0)
        self._spread = float(np.nanstd(readings))
        # The degree resolves the depth to which heat diffuses in one step.
        self._polynomial = Polynomial(int(np.clip(2.5 * start[0] ** -0.25, 8, 20)))
        self._inner = inner = len(self._polynomial.nodes) - 2
        self._linked = np.append(self.usable[1:] & self.usable[:-1], False)
        self._walk = np.append(lapses**-0.5, 0.0)
        outer = [interpolated(series) for series in readings.T[[0, -1]]]
        self._boundary_sd = 3 * np.std(np.diff(outer), axis=1) + 1e-3 * self._spread
        # Between rows a boundary is a parabola, since a line would flatten the crests.
        bends = np.nan_to_num(np.diff(readings[:, [0, -1]], 2, axis=0))
        self._bends = (np.pad(bends, [(1, 1), (0, 0)]) + np.pad(bends, [(0, 2), (0, 0)])) / 2
        self._prior_sd = np.repeat(prior_sd, [1, sensors, sensors])
        self._prior_sd[[1 + sensors, -1]] = 0  # Nothing else would fix the scale of depth.
        self.states = np.zeros((rows, inner + 3))
        self.states[:, -1] = start[1]
        self.constants = np.zeros(1 + 2 * sensors)
        noise = self.white_noise = _white_noise(readings)
        self.noises = np.array([0.05 * noise, 0.05 * start[0], noise])
        self._least = np.array([0.01 * noise, 0.01 * start[0] / math.sqrt(rows), 0.7 * noise])
        self._pace, self._last_steps = np.ones(3), np.zeros(3)
        # Which of the equations each noise scales. The boundaries' two walks are in between.
        self._groups = slice(inner), slice(inner, inner + 1), slice(inner + 3, inner + 3 + sensors)
        self.converged = False

    @property
    def fourier(self) -> float:
        """The Fourier number."""
        return float(self._start[0] * math.exp(self.constants[0]))

    @property
    def places(self) -> Floats:
        """Where the sensors seem to be."""
        return np.asarray(self.z + self.constants[-len(self.z) :])

    @property
    def _sensing(self) -> Floats:
        return self._polynomial.at(self.places)

    @property
    def fitted(self) -> Floats:
        """The smoothed readings, which are NaN outside the usable rows."""
        series = self.states[:, :-1] @ self._sensing.T + self.constants[1 : 1 + len(self.z)]
        return np.where(self.usable[:, None], series + self._level, np.nan)

    def converge(self) -> None:
        """Repeat the round until the path and the noises move by a small part of their errors."""
        first, size = self.equations(), self.states.shape[1]
        first.by_states[:, : self._inner, [size - 1, -1]] = 0  # The profile comes first.
        self.states += Chain(first, damping=1e12).states
        length, last = 1.0, np.zeros(len(self.constants))
        with tqdm(range(_MOST_ROUNDS), unit=" rounds", disable=None, delay=1, leave=False) as bar:
            for count in bar:
                equations = self.equations()
                if count < 2:  # The flow and the offsets come next.
                    equations.by_constants[..., [0, *range(-len(self.z), 0)]] = 0
                chain = Chain(equations, damping=1e4 / 4**count)
                if count > 2:
                    self.towards_mean(chain)
                step = chain.constants / np.sqrt(chain.constants_cov.diagonal())
                if count > 3:  # Steps that swing to and fro are shortened, by Aitken's rule.
                    repeated = step @ last / (last @ last + 1e-12)
                    length = min(max(length / max(1 - repeated, 0.7), 0.1), 1.0)
                last = step
                moved = max(self._move(chain, length) / 0.15, self._update_noises(chain) / 0.5)
                self.converged = moved < 6  # The last round may still move by about an error.
                if (moved < 1 and count > 5) or abs(self.constants[0]) > 2:
                    return

    def _move(self, chain: Chain, length: float) -> float:
        """Take as much of the step as the linearization bears. Returns its size, in errors."""
        change, velocity = chain.constants * self._prior_sd, chain.states[:, -1]
        reach = max(abs(change[0]) / 0.3, np.abs(velocity).max() / (10 * self.fourier), 1 / length)
        self.states += chain.states / reach
        self.constants += change / reach
        fastest = MAX_PECLET * self.fourier
        self.states[:, -1] = np.clip(self.states[:, -1], -fastest, fastest)
        variances, cov = chain.about_mean(-1, self.shares)
        squares = self.shares @ (velocity**2 / (variances + cov[0, 0]))
        return math.sqrt(max(squares, change[0] ** 2 / (cov[1, 1] + 1e-4)))

    def _update_noises(self, chain: Chain) -> float:
        """Returns the largest score of a noise that can still move, in errors of 2% or more."""
        squares, spare = chain.residuals**2, 1 - chain.leverages
        used = self._linked[:, None], self._walk[:, None] > 0, self.read
        sums = [
            [np.sum(each[:, group], where=where) for each in (squares, spare)]
            for group, where in zip(self._groups, used, strict=True)
        ]
        total, df = np.maximum(sums, 1e-9).T
        steps = np.log(total / df) / 2
        # The plain update creeps, so it is lengthened for as long as it keeps its direction.
        faster = np.minimum(1.6 * self._pace, [30, 4, 1])
        self._pace = np.where(steps * self._last_steps > 0, faster, np.maximum(self._pace / 3, 1))
        self._last_steps = steps
        factors = np.exp(np.clip(self._pace * steps, -1.2, 1.2))
        self.noises = np.maximum(self.noises * factors, self._least)
        return float(
            np.max(np.abs(steps) * np.sqrt(np.minimum(2 * df, 2500)) * (self.noises > self._least))
        )

    def equations(self, layer_sd: Sequence[float] = ()) -> Equations:
        """The equations about this path, and any priors of Legendre terms of log f over depth."""
        (rows, size), inner, sensors = self.states.shape, self._inner, len(self.z)
        (inside, _, sensed), layers = self._groups, len(layer_sd)
        by_states = np.zeros((rows, sensed.stop, 2 * size))
        by_constants = np.zeros((rows, sensed.stop, len(self.constants) + layers))
        residuals = np.zeros((rows, sensed.stop))
        pairs, step = self._pairs, self._step_about_path(layers)

        residuals[:, inside], by_states[:, inside], by_fourier = self._dynamics(step)
        by_constants[:, inside, [0, *range(-layers, 0)]] = by_fourier

        walking, steps_sd = [size - 1, 0, size - 2], [self.noises[1], *self._boundary_sd]
        for row, (state, sd) in enumerate(zip(walking, steps_sd, strict=True), inner):
            by_states[:, row, state], by_states[:, row, size + state] = -self._walk, self._walk
            by_states[:, row] /= sd
            residuals[:, row] = np.sum(by_states[:, row] * pairs, axis=1)
        # The last row has no step. Its place keeps the velocity finite.
        by_states[-1, inner, size - 1] = 1 / (MAX_PECLET * self.fourier)

        weights, each = self.read / self.noises[2], np.arange(sensors)
        residuals[:, sensed] = np.nan_to_num(self.fitted - self._level - self._readings) * weights
        by_states[:, sensed, : size - 1] = weights[..., None] * self._sensing
        slopes = self.states[:, :-1] @ (self._sensing @ self._polynomial.slope).T
        by_constants[:, sensed.start + each, 1 + each] = weights
        by_constants[:, sensed.start + each, 1 + sensors + each] = weights * slopes

        by_constants *= np.append(self._prior_sd, layer_sd)
        prior = self.constants / np.where(self._prior_sd > 0, self._prior_sd, 1.0)
        return Equations(residuals, by_states, by_constants, np.pad(prior, (0, layers)))

    def _dynamics(self, step: Step) -> tuple[Floats, Floats, Floats]:
        """The noise inside in each step, and its derivatives by the states and by log f."""
        polynomial, size, pairs = self._polynomial, self.states.shape[1], self._pairs
        inputs = np.hstack([pairs, self._bends])
        residuals = step.applied(step.plain, inputs)
        by_fourier = np.dstack([step.applied(each, inputs) for each in step.by_fourier])
        by_states = np.tensordot(step.basis, step.plain[..., :-2], 1)
        by_velocity = step.applied(step.by_velocity(step.plain), inputs)
        by_states[..., [size - 1, -1]] = by_velocity[..., None]

        # A profile without a past is only taken to be smooth. Its equations are in the row before.
        cut = ~self._linked
        bending = (np.sqrt(polynomial.mass)[:, None] * polynomial.slope @ polynomial.slope)[1:-1]
        bending *= math.sqrt(self._start[0]) / self._spread
        by_states[cut], by_fourier[cut] = 0, 0
        by_states[cut, :, size:-1] = bending
        residuals[cut] = pairs[cut, size:-1] @ bending.T
        return residuals, by_states, by_fourier

    @property
    def _pairs(self) -> Floats:
        """Each row's states, and the next row's."""
        return np.hstack([self.states, np.roll(self.states, -1, axis=0)])

    def _step_about_path(self, layers: int = 0) -> Step:
        velocity = (self.states[:, -1] + np.roll(self.states[:, -1], -1)) / 2
        whitening = self._polynomial.whitening(self._start[0]) / self.noises[0]
        return Step(self._polynomial, self.fourier, velocity, whitening, layers)

    def towards_mean(self, chain: Chain, layer_sd: Sequence[float] = ()) -> None:
        """Add the gradient of half the log-determinant, which integrates the states out.

        The most probable path alone would favour a small θ2 and a steep profile, under which the
        same readings need smaller changes of the flow.
        """
        step, size = self._step_about_path(len(layer_sd)), self.states.shape[1]
        covariances = chain.with_states[:, : self._inner] * self._linked[:, None, None]
        with_velocity = covariances[..., size - 1] + covariances[..., -1]
        by_velocity = np.tensordot(step.basis, step.by_velocity(step.plain)[..., :-2], 1)
        gradient = np.einsum("te,tes->ts", with_velocity, by_velocity)
        gradient[:, [size - 1, -1]] = np.einsum("tes,tes->t", covariances, by_velocity)[:, None]
        by_matrix = np.pad(np.tensordot(step.basis, covariances, (0, 0)), [(0, 0), (0, 0), (0, 2)])
        inputs, by_constants = np.hstack([self._pairs, self._bends]), np.zeros(len(chain.constants))
        by_constants[[0, *range(-len(step.by_fourier) + 1, 0)]] = [
            np.vdot(by_matrix, x)
            + np.vdot(with_velocity, step.applied(step.by_velocity(x), inputs))
            for x in step.by_fourier
        ]
        by_constants *= np.append(self._prior_sd, layer_sd)
        chain.tilt(gradient[:, :size] + np.roll(gradient[:, size:], 1, axis=0), by_constants)

    def weights(self, without: int | None) -> Floats:
        """Weights of the equations that leave out a sensor."""
        sensed = self._groups[2]
        weights = np.ones(sensed.stop)
        if without is not None:
            weights[sensed.start + without] = 1e-8
        return weights

    def misread(self, equations: Equations, sensor: int, errors: Floats) -> Equations:
        """The `equations`, if these `errors` were added to the readings of one sensor."""
        residuals, errors = equations.residuals.copy(), np.where(self.read[:, sensor], errors, 0.0)
        residuals[:, self._groups[2].start + sensor] -= errors / self.noises[2]
        return equations._replace(residuals=residuals)

    def misfit(self, equations: Equations, without: int | None = None) -> float:
        """The RMS residual of the readings but for one sensor's, with nearly no noise inside."""
        (inside, _, sensed), weights = self._groups, self.weights(without)
        weights[inside] = (self.noises[0] / self._least[0]) ** 2
        counted = self.read & (np.arange(len(self.z)) != without)
        squares = np.mean(Chain(equations, weights).residuals[:, sensed] ** 2, where=counted)
        return float(self.noises[2] * math.sqrt(squares))


def _white_noise(readings: Floats) -> float:
    """The noise of the quietest sensor, by fourth differences, and at least that of rounding."""
    series = [column[~np.isnan(column)] for column in readings.T]
    jitter = min(np.std(np.diff(each, 4)) for each in series if len(each) > 8) / math.sqrt(70)
    resolution = min(np.diff(np.unique(each)).min(initial=np.inf) for each in series)
    return float(max(jitter, resolution / math.sqrt(12), 1e-3 * np.nanstd(readings)))
