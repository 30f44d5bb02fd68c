"""``cov_type="spatial"`` outside the paper's model: in more dimensions, or at another roughness.

There the correlation of two columns falls off only as a power of their distance, until the
boundaries and the drift end it. So it is computed for each pair, and not read from a table.
"""

import math
from dataclasses import replace

import numpy as np

from spdereg.arrays import Floats, Ints
from spdereg.errors import InputError
from spdereg.increments.realized import Volatilities
from spdereg.inference.checks import LEVEL, Check, Findings
from spdereg.inference.estimates import square_root
from spdereg.inference.long_run import EWC
from spdereg.volatility.evidence import SPATIAL, Line, evenly, moment_shares, observed_pairs

_LAGS = 4  # Later ones add about 1% to a variance.
_MOST_POSITIONS = 2000
_PAIRS_AT_ONCE = 2048
_MOST_NEIGHBOURS = 64  # pairs, which stand for all in the error of θ2


class LongReach:
    """The covariances of all log V and of an estimated roughness, for a length √(θ2Δ)."""

    def __init__(self, data: Volatilities, length: float, kappa: Floats) -> None:
        self.data, self.sample = data, data.needs_sample(SPATIAL)
        m = len(data.positions)
        squares = np.zeros((_LAGS + 1, m, m))  # E[ΔX(y) ΔX(z)] over 0, 1, 2 … steps
        rows, columns = np.triu_indices(m) if length else np.diag_indices(m)
        for start in range(0, len(rows), _PAIRS_AT_ONCE):
            j, k = rows[start : start + _PAIRS_AT_ONCE], columns[start : start + _PAIRS_AT_ONCE]
            for steps in range(1, _LAGS + 1):
                y, z, reach = data.positions[j], data.positions[k], length * math.sqrt(steps)
                shares = (
                    moment_shares(self.sample, y, z, reach, kappa, data.roughness) if length else 1
                )
                squares[steps, j, k] = squares[steps, k, j] = steps**data.roughness * shares
        later = np.diff(squares, 2, axis=0) / 2
        self.lagged = np.concatenate([later[::-1], squares[1:2], later])  # at the lags −3 to 3
        self.one, self.two = squares[1].diagonal(), squares[2].diagonal()

    @staticmethod
    def require(data: Volatilities) -> None:
        """Refuse the data for which this covariance does not exist, or takes too long."""
        sample = data.needs_sample(SPATIAL)
        if not 0 < data.roughness < 1:
            needs = f"a roughness between 0 and 1, not {data.roughness:.3g}"
        elif sample.irregular or sample.variation.bipower or np.ptp(data.counts):
            needs = "a regular clock, the same increments in all columns, and no `bipower=`"
        elif len(data.positions) > _MOST_POSITIONS:
            needs = f"at most {_MOST_POSITIONS} positions"
        else:
            return
        raise InputError(f"At this roughness and dimension, {SPATIAL} needs {needs}. Use {EWC}.")

    def _of_levels(self) -> Floats:
        """n·Cov(log V_j, log V_l)."""
        scale = np.sqrt(np.outer(self.one, self.one))
        return np.asarray(sum(self.sample.variation.covariance_at(c / scale) for c in self.lagged))

    def among(self, chosen: Ints) -> Floats:
        """That matrix for the `chosen` positions, over the known variance."""
        return np.asarray(self._of_levels()[np.ix_(chosen, chosen)] / self.data.variance)

    def covariance(self, influence: Floats) -> Floats:
        """That of `influence` times log V, and then of any estimated roughness."""
        n = self.data.counts[0]
        matrix = influence @ self._of_levels() @ influence.T / n
        if not self.data.roughness_se:
            return np.asarray(matrix)
        # The roughness is the mean of log2(V₂/V), for V₂ the mean square over two steps.
        mixed = _with_next_step(self.lagged)
        each = self.lagged, mixed, _with_next_step(mixed)
        single, both, double = (2 * np.einsum("hjl,hjl->jl", c, c) / n for c in each)
        a, b = (1 / (x * len(x) * math.log(2)) for x in (self.one, self.two))
        cross = influence @ ((both @ b - single @ a) / self.one)
        side = np.append(cross, b @ double @ b - 2 * a @ both @ b + a @ single @ a)
        return np.block([[matrix, side[:-1, None]], [side]])

    def rechecked(self, findings: Findings, line: Line) -> Findings:
        """The `findings`, where two checks that take columns as unrelated allow for this model."""

        def again(check: Check) -> Check:
            if check.status != "fails":
                return check
            if check.id == "linearity":
                test = line.lack_of_fit(self, _MOST_POSITIONS)
                return (
                    check
                    if test.pvalue < LEVEL
                    else Check(check.kind, test.statistic, test.df, test.pvalue)
                )
            if check.id == "far":
                sd, count = np.sqrt(self.one), len(self.one)
                correlations = self.lagged[_LAGS - 1] / np.outer(sd, sd)
                expected = float(correlations.diagonal((count + 1) // 2).mean())
                if 0 < check.value < 1.1 * expected + 2 / math.sqrt(self.data.n_increments):
                    return Check(check.kind, check.value, expected)
            return check

        return replace(findings, checks=list(map(again, findings.checks)))


def _with_next_step(lagged: Floats) -> Floats:
    """The covariances at all lags, after one of the two increments has grown by a step."""
    padded = np.pad(lagged, [(1, 1), (0, 0), (0, 0)])
    return np.asarray(padded[1:] + padded[:-1])


def errors_with_length(data: Volatilities, length: float, kappa: Floats) -> Floats:
    """A root of the covariance of the mean log V, the roughness's estimate and log √(θ2Δ).

    The length comes from the neighbours' mean correlation, at a fixed roughness. To first order,
    each of the three errors is a quadratic form in the Gaussian increments.
    """
    sample, pairs = data.needs_sample(SPATIAL), observed_pairs(data, "near")
    some = evenly(len(pairs.rho), _MOST_NEIGHBOURS)
    y, z = pairs.left[some], pairs.right[some]
    points, places = np.unique(np.vstack([y, z]), axis=0, return_inverse=True)
    law = LongReach(replace(data, positions=points), length, kappa)

    def correlation(length: float) -> float:
        each = (y, z), (y, y), (z, z)
        both, left, right = (moment_shares(sample, *x, length, kappa, data.roughness) for x in each)
        return float(np.mean(both / np.sqrt(left * right)))

    slope = (correlation(1.01 * length) - correlation(length)) / math.log(1.01)
    form = np.zeros((len(points),) * 2)
    form[tuple(places.reshape(2, -1))] = 1 / (2 * len(y) * max(slope, 1e-3))
    form = (form + form.T) / np.sqrt(np.outer(law.one, law.one))
    form -= np.diag(np.sum(form * law.lagged[_LAGS - 1], axis=1) / law.one)
    # The forms of the mean log V, of the same over two steps, and of the log length.
    forms = np.diag(1 / law.one) / len(points), np.diag(1 / law.two) / len(points), form
    mixed = _with_next_step(law.lagged)
    by_steps, steps = (law.lagged, mixed, _with_next_step(mixed)), (0, 1, 0)
    matrix = np.zeros((3, 3))
    for j, k in np.ndindex(3, 3):
        lagged = by_steps[steps[j] + steps[k]]
        matrix[j, k] = 2 * np.sum((forms[j] @ lagged) * (lagged @ forms[k])) / data.counts.mean()
    root = square_root(matrix)
    return np.array([root[0], (root[1] - root[0]) / math.log(2), root[2]])
