"""Linear least squares for a chain of states, in which each equation links only neighbours in time.

The normal equations are banded, with a border for the constants that all times share. Their
solution is that of a Kalman smoother, in time and memory that are linear in the rows.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from spdereg.arrays import Floats


class Equations(NamedTuple):
    """Residuals of unit variance, and their derivatives."""

    residuals: Floats  # (rows, equations)
    by_states: Floats  # (rows, equations, 2 × states): by this row's states, and by the next row's
    by_constants: Floats  # (rows, equations, constants), which have standard normal priors
    prior_residuals: Floats  # (constants,)


class Chain:
    """The steps of the `states` and the `constants` that minimize the squares of `equations`.

    The row after the last is the first, for equations that involve it alone. Each equation may have
    a weight, which multiplies its square. Marquardt's `damping` shortens the constants' steps.
    """

    def __init__(
        self, equations: Equations, weights: Floats | float = 1.0, damping: float = 0.0
    ) -> None:
        residuals, by_states, by_constants, prior = self._equations = equations
        rows, size = len(residuals), by_states.shape[2] // 2
        weights = np.broadcast_to(weights, residuals.shape[1])[:, None]
        weighted = (by_states * weights).swapaxes(1, 2)
        blocks = weighted[:, :size] @ by_states
        blocks[..., :size] += np.roll(weighted[:, size:] @ by_states[..., size:], 1, axis=0)
        self._upper = i, j = np.triu_indices(size, m=2 * size)
        band = np.zeros_like(blocks)
        band[:, i, j - i] = blocks[:, i, j]
        band[..., 0] *= 1 + 1e-12  # Round-off must not make a weak direction negative.
        self._factor = linalg.cholesky_banded(band.reshape(rows * size, -1).T, True, lower=True)

        others = np.dstack([by_constants, residuals])
        border = weighted[:, :size] @ others + np.roll(weighted[:, size:] @ others, 1, axis=0)
        solved = self._solve(border)
        corner = np.tensordot(others * weights, others, ((0, 1), (0, 1)))
        corner -= np.tensordot(border, solved, ((0, 1), (0, 1)))
        information = corner[:-1, :-1] + (1 + damping) * np.eye(len(prior))
        self.constants_cov = np.asarray(np.linalg.inv(information), float)
        self.constants: Floats = -self.constants_cov @ (corner[:-1, -1] + prior)
        self.by_constants: Floats = -solved[..., :-1]  # how the states follow the constants
        self.states: Floats = self.by_constants @ self.constants - solved[..., -1]

    def _solve(self, right: Floats) -> Floats:
        flat = right.reshape(self._factor.shape[1], -1)
        solved = linalg.cho_solve_banded((self._factor, True), flat, check_finite=False)
        return solved.reshape(right.shape)

    @property
    def residuals(self) -> Floats:
        """The residuals after the steps."""
        before, by_states, by_constants, _ = self._equations
        pairs = np.hstack([self.states, np.roll(self.states, -1, axis=0)])
        return np.asarray(
            before + np.einsum("tes,ts->te", by_states, pairs) + by_constants @ self.constants
        )

    @cached_property
    def _covariances(self) -> tuple[Floats, Floats]:
        """Each row's covariance given the constants, and that with the next row, by Takahashi."""
        (rows, size), (i, j) = self.states.shape, self._upper
        blocks = np.zeros((rows, size, 2 * size))
        blocks[:, i, j] = self._factor.T.reshape(blocks.shape)[:, i, j - i]
        inverse = np.linalg.inv(blocks[..., :size])
        gain, own = -inverse @ blocks[..., size:], inverse @ inverse.swapaxes(1, 2)
        cross = np.zeros_like(own)
        for row in range(rows - 2, -1, -1):
            cross[row] = gain[row].dot(own[row + 1])
            own[row] += cross[row].dot(gain[row].T)
        return own, cross

    @cached_property
    def with_states(self) -> Floats:
        """The covariance of each unweighted equation with the states of its two rows."""
        own, cross = self._covariances
        here, ahead = np.split(self._equations.by_states, 2, axis=2)
        with_here = here @ own + ahead @ cross.swapaxes(1, 2)
        return np.dstack([with_here, here @ cross + ahead @ np.roll(own, -1, axis=0)])

    @property
    def leverages(self) -> Floats:
        """The share of each equation's variance that the states take up."""
        return np.asarray(np.einsum("tes,tes->te", self.with_states, self._equations.by_states))

    def tilt(self, by_states: Floats, by_constants: Floats) -> None:
        """Move the solution as if half the sum of squares had a further term with this gradient."""
        total = by_constants + np.tensordot(by_states, self.by_constants)
        change = -self.constants_cov @ total
        self.constants += change
        self.states += self.by_constants @ change - self._solve(by_states)

    def about_mean(self, state: int, shares: Floats) -> tuple[Floats, Floats]:
        """The variances of a state's departures from its mean over rows with these `shares`.

        Also returns the covariance of that mean and the constants.
        """
        chosen = np.zeros(self.states.shape)
        chosen[:, state] = shares
        with_mean, slopes = self._solve(chosen)[:, state], self.by_constants[:, state]
        of_mean, mean_slopes = shares @ with_mean, shares @ slopes
        variances = self._covariances[0][:, state, state] - 2 * with_mean + of_mean
        slopes = slopes - mean_slopes
        variances += np.sum(slopes @ self.constants_cov * slopes, axis=1)
        linear = np.vstack([mean_slopes, np.eye(len(mean_slopes))])
        cov = linear @ self.constants_cov @ linear.T
        cov[0, 0] += of_mean
        return np.maximum(variances, 0), cov
