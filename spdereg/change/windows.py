"""The log-linear fits of many windows at once, for `rolling`.

With the checks, this serves paths that are clearly smoother than the model's, as prices and yields
are. Such a fit takes EWC and no bias correction, and only faulty readings can change its numbers.
A window that may have any, or whose paths may be the model's, is left to a fit of its own.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import special

from spdereg.arrays import Bools, Floats, Ints
from spdereg.increments.realized import Volatilities
from spdereg.inference.checks import FEWEST, LEVEL, Check, looks_brownian
from spdereg.inference.estimates import interval_ends
from spdereg.inference.fit import GRADES
from spdereg.inference.long_run import COSINES
from spdereg.kernel.terms import KEPT
from spdereg.panel.rows import Panel
from spdereg.panel.steps import Times
from spdereg.theory.estimators import log_normalized_rv, sigma0_sq_from
from spdereg.volatility import model_checks, reading_checks
from spdereg.volatility.evidence import QUARTICITY_SLACK, STEPS, Evidence, correlation_sum
from spdereg.volatility.fitting import plain_line
from spdereg.volatility.model import IMPRECISE

_CELLS = 2**17  # of the windows that are held at a time


def can_be_batched(data: Volatilities) -> bool:
    """Whether these are the plain realized volatilities, and all columns have the same times."""
    sample = data.needs_sample("`rolling`")
    ragged = sample.options.missing == "available" and sample.has_missing
    return data.is_paper_model and sample.variation.plain and not (ragged or sample.irregular)


class Windows:
    """The increments of a panel that `can_be_batched`."""

    def __init__(self, data: Volatilities, rows: Panel) -> None:
        found = rows.observed()
        self._increments = found.increments()
        values, times, steps = found.panel.values, found.panel.times, self._increments.array()
        self._used = used = np.asarray(~np.isnan(steps).any(axis=1))
        self._data, self._evidence = data, Evidence(data)
        self._starts, self._ends = times[:-1][used], times[1:][used]
        self._steps = np.asfortranarray(steps[used])
        self._follows = np.append(False, used[:-1])[used]  # the increment before, without a gap
        sizes = np.maximum(np.abs(values[1:]), np.abs(values[:-1]))
        self._coded = reading_checks.may_be_codes(sizes, steps)[used].any(axis=1)
        self._rolls = times[1:][reading_checks.roll_rows(values)]
        line = plain_line(data)
        self._weights = line.transform @ line.influence  # of each log V, in α and κ
        # For a range of diffusion lengths: the neighbours' correlation, and the summed one.
        y, table = data.positions[:, 0], self._evidence.correlation
        lengths = np.geomspace(np.diff(y).min() / 10, 1000 * np.ptp(y), 200)
        self._correlations = self._evidence.neighbours.expected(lengths, np.ones(1))
        sums = [correlation_sum(y, length, table.grid, table.values) for length in lengths]
        self._correlation_sums = np.append(sums, len(y))

    def fitted(
        self, firsts: Times, lasts: Times, cov_type: str, alpha: float, check: bool
    ) -> pd.DataFrame:
        """The windows between these times that need no fit of their own, labelled by number.

        The columns are those of the table of `rolling`.
        """
        starts = self._starts.searchsorted(firsts)
        counts = self._ends.searchsorted(lasts, side="right") - starts
        numbers, parts = np.arange(len(starts)), []
        rolls = self._rolls.searchsorted(lasts, "right") - self._rolls.searchsorted(firsts)
        eligible = (counts > FEWEST) & ((rolls < 3) | (not check))  # So few rolls prove nothing.
        for count in np.unique(counts[eligible]).tolist():
            alike = numbers[eligible & (counts == count)]
            batch = max(_CELLS // (count * self._steps.shape[1]), 1)
            for some in np.split(alike, range(batch, len(alike), batch)):
                with np.errstate(all="ignore"):
                    part = self._batch(starts[some], count, cov_type, check)
                parts.append(part | {"number": some})
        if not parts:
            return pd.DataFrame()
        found = {x: np.concatenate([part[x][part["settled"]] for part in parts]) for x in parts[0]}
        frame = pd.DataFrame({"n_increments": counts[found["number"]]}, found["number"])
        for name in ("kappa", "sigma0_sq"):
            frame[name], frame[f"{name}_se"] = value, se = found[name], found[f"{name}_se"]
            logged = (se > IMPRECISE * value) & (check and name == "sigma0_sq")
            df = COSINES if cov_type == "EWC" else math.inf
            ends = interval_ends(value, se, df, alpha, logged)
            frame[f"{name}_lower"], frame[f"{name}_upper"] = ends
        frame = frame.assign(cov_type=cov_type, ok=False, reason="", error="", warns=False)
        if check:
            means = [self._mean(step, starts[frame.index], counts[frame.index]) for step in STEPS]
            brownian = looks_brownian(found["lag1"], *np.diff(np.log2(means), axis=0).mean(axis=2))
            frame["verdict"] = np.where(brownian, GRADES["brownian"].cell, GRADES["fails"].cell)
            frame["reason"] = [self._finding(value) for value in found["lag1"].tolist()]
        return frame

    def _mean(self, step: int, starts: Ints, counts: Ints) -> Floats:
        """Each window's mean squared increments over so many steps."""
        terms = self._increments.aligned_terms(f"step{step}", self._increments.array())[self._used]
        sums = []
        for part in (np.nan_to_num(terms), ~np.isnan(terms)):
            running = part.cumsum(axis=0)
            sums.append(running[starts + counts - 1] - running[starts + step - 2])
        return np.asarray(sums[0] / sums[1])

    def _finding(self, lag1: float) -> str:
        check = Check(model_checks.LAG1, lag1, self._evidence.path_law.autocorrelations[0])
        return model_checks.failed_autocorrelation(check, 1, 0.0, self._evidence).finding

    def _batch(self, starts: Ints, n: int, cov_type: str, check: bool) -> dict[str, NDArray[Any]]:
        """The estimates in windows of `n` increments. Arrays run over window, column and time."""
        steps = sliding_window_view(self._steps, n, axis=0)[starts]
        squares = steps**2
        means = squares.mean(axis=2)
        log_v = log_normalized_rv(np.log(means), self._data.dt)
        level, kappa = self._weights @ log_v.T
        known = np.sqrt((self._weights**2).sum(axis=1) * self._data.variance / n)
        errors = np.tile(known, (len(starts), 1))
        if cov_type == "EWC":
            scores = self._weights / (n * means[:, None, :]) @ squares
            cosines = np.cos(np.outer(np.arange(n) + 0.5, np.pi / n * np.arange(1, COSINES + 1)))
            errors = np.sqrt(2 * np.mean((scores @ cosines) ** 2, axis=2))
        sigma0_sq = sigma0_sq_from(0.0) * np.exp(level)
        # A constant column, one in another unit, copies of one column, or a level out of range.
        settled = np.abs(np.diff(log_v)).max(axis=1) < 2 * math.log(reading_checks.OTHER_UNIT)
        settled &= (errors > 1e-6 * known).all(axis=1) & (np.abs(level) < 100)
        found = {"kappa": kappa, "kappa_se": errors[:, 1], "sigma0_sq": sigma0_sq}
        found["sigma0_sq_se"] = sigma0_sq * errors[:, 0]
        if check:
            follows = sliding_window_view(self._follows, n)[starts, 1:]
            products = np.einsum("wjt,wjt,wt->wj", steps[..., 1:], steps[..., :-1], 1.0 * follows)
            pairs = follows.sum(axis=1)
            lag1 = products / pairs[:, None] / means
            quarticities = np.einsum("wjt,wjt->wj", squares, squares) / (3 * n * means**2)
            near = np.einsum("wjt,wjt->wj", steps[:, 1:], steps[:, :-1]) / n
            near /= np.sqrt(means[:, 1:] * means[:, :-1])
            found["lag1"] = lag1.mean(axis=1)
            settled &= self._too_smooth(found["lag1"], pairs, quarticities, near)
            settled &= ~sliding_window_view(self._coded, n)[starts].any(axis=1)
            if self._evidence.sample.clock.kind != "trading":  # A boundary may drive smooth paths.
                settled &= lag1.max(axis=1) < 0.3
            settled &= ~_may_be_faulty(squares, lag1, quarticities)
        return found | {"settled": settled}

    def _too_smooth(self, lag1: Floats, pairs: Ints, quarticities: Floats, near: Floats) -> Bools:
        """Whether the check of the lag-1 autocorrelation fails, with its error rounded up."""
        law, m = self._evidence.path_law, quarticities.shape[1]
        typical = np.median(quarticities, axis=1)
        unevenness = np.where(typical > QUARTICITY_SLACK, typical, 1.0)
        summed = self._correlation_sums[self._correlations.searchsorted(near.mean(axis=1))]
        adjacent = np.minimum(2 * np.mean(near**2, axis=1) / self._data.variance, 0.99)
        inflation = np.maximum(summed, 1 + 2 * adjacent * (m - 1) / m)
        se = np.sqrt(law.bartlett[0, 0] * unevenness * np.minimum(inflation / m, 1) / pairs)
        miss = lag1 - law.autocorrelations[0]
        level = np.where(miss > model_checks.GROSS_AUTOCORRELATION, 0.01, LEVEL)
        significant = 2 * special.ndtr(-miss / se) < level
        return np.asarray(significant & (miss > model_checks.LAG1_SLACK) & (pairs >= FEWEST))


def _may_be_faulty(squares: Floats, lag1: Floats, quarticities: Floats) -> Bools:
    """Whether each window may fail the checks of spikes, of filled rows or of stale readings."""
    _, m, n = squares.shape
    still = squares == 0
    zeros = np.count_nonzero(still, axis=2)
    faulty = reading_checks.may_have_many_spikes(lag1, quarticities)
    # By Cauchy and Schwarz, the largest increments can dominate only these columns.
    heavy = 3 * KEPT * quarticities / n > reading_checks.DOMINANT**2
    if heavy.any():
        largest = np.sort(squares[heavy])[:, : -KEPT - 1 : -1]
        shares = largest / squares[heavy].sum(axis=1, keepdims=True)
        pvalues = reading_checks.spike_pvalues(shares, np.full(len(shares), n), zeros[heavy], n * m)
        of_spikes = (shares * reading_checks.flagged_by(pvalues)).sum(axis=1)
        faulty[heavy] |= of_spikes > reading_checks.DOMINANT
    repeating = zeros >= reading_checks.SHORTEST_RUN
    if repeating.any():
        time = np.arange(n)
        runs = time - np.maximum.accumulate(np.where(still[repeating], -1, time), axis=1)
        in_runs = reading_checks.in_long_runs(runs.T)
        faulty[repeating] |= reading_checks.seem_stale(zeros[repeating], in_runs, runs.max(1), n)
    return np.asarray(faulty.any(axis=1) | (still.all(axis=1).mean(axis=1) > 0.05))
