"""Mean squared increments of a field on a grid in the plane, and their fit.

The field is scaled by exp(κ·y/2), which makes it alike everywhere, and differenced twice along each
axis. Single differences would feel the boundaries from far away. A point has the coordinates

- log(σ0² τ^β) at the grid's centre, for the shortest lag τ;
- log(θ2τ), with lengths in units of the spacing;
- the roughness β;
- the damping (|θ1|²/(4θ2) − θ0)τ, which is free, so that θ0 need not be known;
- the share of white measurement noise in the finest mean square, its two tilts and three bends;
- the two components of κ less the κ of the scaling, in units of the grid's half-width.

Averaging over a short exposure or a small cell takes nearly the same amount from all mean squares.
It is thus noise with a negative variance, and the share has either sign.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import optimize

from spdereg.arrays import Floats, Ints
from spdereg.errors import InputError
from spdereg.theory.estimators import line_design
from spdereg.theory.increments import log_level_constant, second_difference_moments

WIDTHS = (1, 2, 3)  # of the second differences, in strides
FEWEST_POINTS = 2 * WIDTHS[-1] + 1  # strides' ends along an axis, for the widest difference
ROWS_PER_LAG = 40
LAGS = np.array([1, 2, 4, 8, 16])  # in units of τ
FEWEST_LAGS = 3
USABLE_R = 0.5, 7.0  # the range of `Moments.r` in which the increments show θ2
ROUGHNESS, NOISE, NOISES = 2, 4, slice(4, 10)  # their places in a point
_START = np.array([0, -1, 0.5, *np.zeros(9)])
_BOUNDS = np.array([(-np.inf, np.inf), (-12, 8), (0.02, 0.99), (-0.5, 5), *[(-9, 9)] * 8]).T
_BLUR = 0.3  # in lags τ: about that of a full exposure, or of a cell as wide as the spacing
_NO_BOUNDARY = np.full((1, 2), np.inf)


@dataclass(frozen=True)
class Field:
    """Runs of consecutive rows, each of the shape (rows, m1, m2), and the two axes' positions."""

    runs: Sequence[Floats]
    axes: Sequence[Floats]

    @property
    def spacings(self) -> Floats:
        """That of each axis."""
        return np.array([axis[1] - axis[0] for axis in self.axes])

    @property
    def centre(self) -> Floats:
        """The middle of the grid."""
        return np.array([axis.mean() for axis in self.axes])

    @property
    def longest_lag(self) -> int:
        """The longest that leaves enough increments."""
        lengths = np.array([len(run) for run in self.runs])
        return int(min(lengths.sum() / ROWS_PER_LAG, lengths @ lengths / lengths.sum() / 2))

    def inner(self, margins: Ints) -> "Field":
        """The field without so many positions at each end of each axis."""
        first, second = (slice(margin, -margin) for margin in margins)
        axes = [self.axes[0][first], self.axes[1][second]]
        return Field([run[:, first, second] for run in self.runs], axes)

    def offsets(self) -> Floats:
        """Each position less the centre, with the shape (m1, m2, 2)."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1) - self.centre

    def scaled(self, kappa: Floats) -> "Field":
        """The field times exp(κ·y/2), with y from the centre."""
        factors = np.exp(self.offsets() @ kappa / 2)
        return Field([run * factors for run in self.runs], self.axes)

    def differenced(self, steps: Ints) -> "Field":
        """The second differences along both axes, between positions so many `steps` apart."""
        a, b = steps
        runs = [x[:, 2 * a :] - 2 * x[:, a:-a] + x[:, : -2 * a] for x in self.runs]
        runs = [x[:, :, 2 * b :] - 2 * x[:, :, b:-b] + x[:, :, : -2 * b] for x in runs]
        return Field(runs, [self.axes[0][a:-a], self.axes[1][b:-b]])

    def increments(self, lag: int) -> Floats:
        """Those over `lag` rows, none of which spans a gap."""
        return np.concatenate([run[lag:] - run[:-lag] for run in self.runs])

    def by_row(self, terms: Floats, lag: int) -> Floats:
        """Each row's share in the error of the mean of `terms`, which has one for each increment.

        An increment gives half to its first row and half to its last, so that increments over
        different lags meet in the rows that make them correlated.
        """
        starts = np.concatenate([np.arange(len(run)) < len(run) - lag for run in self.runs])
        shares = np.zeros((len(starts), *terms.shape[1:]))
        shares[starts] = (terms - terms.mean(axis=0)) / (2 * len(terms))
        return shares + np.roll(shares, lag, axis=0)

    def slope(self, lag: int) -> Floats:
        """The rate at which log mean squares fall along each axis."""
        means = np.mean(self.increments(lag) ** 2, axis=0).ravel()
        if not np.all(means > 0):
            raise InputError(
                "Some columns are exact copies or interpolations of their neighbours, or repeat "
                "themselves exactly, which no noise-driven field does. Pass the original readings."
            )
        design = line_design(self.offsets().reshape(-1, 2))
        return np.asarray(np.linalg.lstsq(design, np.log(means), rcond=None)[0][1:])


def _quadratics(places: Floats, steps: Floats) -> Floats:
    """The terms of a quadratic variance of noise, as the differences at `places` see them."""
    (u, v), spreads = places.T, steps**2 / 3
    return np.column_stack([u**0, u, v, u * u + spreads[0], u * v, v * v + spreads[1]])


def _basis(field: Field, steps: Ints, widest: Ints) -> Floats:
    """The weights of the differences over `steps` in a mean, in its two tilts and three bends.

    The mean and the tilts give each position nearly the weight that it has in the `widest`
    differences. So noise reaches all widths alike, whatever its pattern over the grid.
    """
    each = []
    for axis, step, reach in zip(field.axes, steps, widest, strict=True):
        wide = min(reach, len(axis) // 2 - 1)  # A tilt takes two differences.
        unit = np.eye(len(axis)) / 6  # Each difference squares the noise with the weights 1, 4, 1.
        own, wanted = (
            unit[:, 2 * h :] + 4 * unit[:, h:-h] + unit[:, : -2 * h] for h in (step, wide)
        )
        powers = np.vander(np.linspace(-1, 1, len(axis)), 3, increasing=True)
        line, bend = np.linalg.pinv(powers[wide:-wide, :2]), np.linalg.pinv(powers[step:-step])[2]
        each.append(np.column_stack([np.linalg.lstsq(own, wanted @ line.T, rcond=None)[0], bend]))
    return np.asarray(np.kron(*each)[:, [0, 3, 1, 6, 4, 2]], float)  # as in `_quadratics`


def _relative(sums: Floats) -> Floats:
    """The logarithm of each mean, and then the tilts and bends as shares of that mean."""
    means = np.maximum(sums[..., :1], 1e-6 * sums[..., 0].max())  # The noise may be negative.
    return np.concatenate([np.log(means), sums[..., 1:] / means], axis=-1)


class Moments:
    """The fit to a `field`, with differences over multiples of `strides` and lags of `tau` rows.

    The moments have the shape (width, width, lag, term). The terms are a mean over the grid, its
    two tilts and its three bends, and noise adds the same to them at all lags. Least squares weighs
    them by their precision. A `previous` fit serves as a start.
    """

    def __init__(
        self,
        field: Field,
        strides: Ints,
        tau: int,
        roughness: float | None,
        maxiter: int,
        previous: "Moments | None" = None,
    ) -> None:
        self.strides, self.tau, self.maxiter = strides, tau, maxiter
        self.lags = LAGS[LAGS * tau <= field.longest_lag]
        self.unit = math.sqrt(np.prod(strides * field.spacings))
        self.halves = np.array([np.ptp(axis) / 2 for axis in field.axes])
        self.scaling = previous.kappa if previous else field.differenced(strides).slope(tau)
        self.field = field.scaled(self.scaling)
        self._grids, noises, sums, scores = [], [], [], []
        for steps in strides * np.array(list(product(WIDTHS, repeat=2))):
            x = self.field.differenced(steps)
            places = x.offsets().reshape(-1, 2) / self.halves
            basis = _basis(field, steps, WIDTHS[-1] * strides)
            self._grids.append((places, basis))
            noises.append(_quadratics(places, steps * field.spacings / self.halves).T @ basis)
            for lag in self.lags * tau:
                rows = x.increments(lag).reshape(-1, len(basis)) ** 2 @ basis
                sums.append(rows.mean(axis=0))
                rows /= sums[-1][0]
                rows[:, 1:] -= rows[:, :1] * rows[:, 1:].mean(axis=0)
                scores.append(x.by_row(rows, lag))
        self.shape = len(WIDTHS), len(WIDTHS), len(self.lags), -1
        self.observed, self.scores = _relative(np.array(sums)).ravel(), np.hstack(scores)
        self._noises = sums[0][0] * np.linalg.inv(noises[0]) @ noises
        # Rough precisions serve. The rows depend on each other more at longer lags.
        weights = (np.sum(self.scores**2, axis=0) + 1e-12).reshape(self.shape) ** -0.5
        self.weights = (weights * self.lags[:, None] ** -0.25).ravel()
        self.free, self.point = np.ones(len(_START), bool), _START.copy()
        if previous and previous.tau == tau and np.array_equal(previous.strides, strides):
            self.point[:-2] = previous.point[:-2]
        else:
            self.point[0] = self.observed[0] - 2
        if roughness:
            self.free[ROUGHNESS], self.point[ROUGHNESS] = False, roughness
        self.search()

    def _signals(self, lags: Floats, box: Floats | None = None) -> Floats:
        """The `point`'s terms without noise at any `lags`, between the boundaries `box`."""
        level, log_area, roughness, damping = self.point[:NOISE]
        length = self.unit * math.exp(log_area / 2)
        stencils: list[list[tuple[float, Floats]]] = [[], []]
        for i, width in product(range(2), WIDTHS):
            axis, step = self.field.axes[i], width * self.strides[i]
            depths = _NO_BOUNDARY if box is None else np.abs(axis[step:-step, None] - box[i])
            stencils[i].append(((axis[step] - axis[0]) / length, depths / length))
        shares = second_difference_moments(stencils, lags, damping, roughness)
        level += log_level_constant(roughness, 2)
        terms = [
            (share.reshape(len(lags), -1) * np.exp(level - places @ self.point[-2:])) @ basis
            for share, (places, basis) in zip(shares, self._grids, strict=True)
        ]
        return np.array(terms)

    def _with_noise(self, signals: Floats) -> Floats:
        return _relative(signals + (self.point[NOISES] @ self._noises)[:, None]).ravel()

    def expected(self, box: Floats | None = None) -> Floats:
        """What the `point` implies for the `observed` moments, between the boundaries `box`."""
        return self._with_noise(self._signals(self.lags, box))

    def averaging_effects(self) -> Floats:
        """How an exposure and a cell change the moments, to first order: a column for each.

        An exposure spreads each lag, and a cell lengthens it as diffusion would. Both lose what
        happens within a short time.
        """
        earlier, now, later = (self._signals(self.lags + x) for x in (-_BLUR, 0, _BLUR))
        lost = self._signals(np.array([_BLUR]))
        changes = (earlier + later) / 2 - now - lost, later - now - lost
        effects = [self._with_noise(now + 0.01 * x) - self._with_noise(now) for x in changes]
        return np.column_stack(effects) / 0.01

    def search(self) -> None:
        """Move the `point` to the best fit, and find how the moments' errors reach it."""

        def misses(values: Floats) -> Floats:
            self.point[self.free] = values
            return np.asarray(self.weights * (self.expected() - self.observed))

        start, bounds = self.point[self.free], _BOUNDS[:, self.free]
        found = optimize.least_squares(
            misses, start, bounds=tuple(bounds), method="dogbox", ftol=1e-5, max_nfev=self.maxiter
        )
        self.point[self.free], self.converged = found.x, found.status > 0
        self.on_bound = bool((np.abs(self.point - _BOUNDS)[:, :NOISE] < 1e-3).any())
        self.residuals = -found.fun / self.weights
        self.jacobian = np.asarray(found.jac) / self.weights[:, None]
        self.influence = np.zeros((len(self.point), len(self.observed)))
        self.influence[self.free] = self.influence_of(self.jacobian)

    def refitted(self, which: int | slice, free: bool) -> "Moments":
        """The fit with these coordinates set `free`, or else held at zero."""
        other = copy.copy(self)
        other.point, other.free = self.point.copy(), self.free.copy()
        other.free[which] = free
        other.point[which] *= free
        other.search()
        return other

    def influence_of(self, jacobian: Floats) -> Floats:
        """How the moments' errors reach parameters that have this `jacobian`."""
        return np.asarray(np.linalg.pinv(self.weights[:, None] * jacobian) * self.weights)

    def boundary_effect(self, box: Floats) -> Floats:
        """What the boundaries `box` add to the moments."""
        return self.expected(box) - self.expected()

    @property
    def kappa(self) -> Floats:
        """That of the `point`."""
        return np.asarray(self.scaling + self.point[-2:] / self.halves)

    @property
    def r(self) -> float:
        """The shortest spacing of the differences, in diffusion lengths √(θ2τ)."""
        return math.exp(-self.point[1] / 2)
