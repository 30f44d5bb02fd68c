"""Tests of equal κ: in the panels of one regression, and in two separate fits."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from spdereg.arguments import one_of
from spdereg.arrays import Floats
from spdereg.change.covariates import kind_of_times
from spdereg.change.gamma_regression import Basis
from spdereg.change.joint import JointTimes, wanted_df
from spdereg.errors import InputError, held_warnings, warn
from spdereg.increments.realized import Sample, Volatilities
from spdereg.inference.base import Results, report_of, scores_over_time
from spdereg.inference.checks import two_sided
from spdereg.inference.estimates import (
    Covariance,
    Estimates,
    ZTest,
    coefficient_table,
    combine,
    row_norms,
    z_test,
)
from spdereg.inference.fit import Fit
from spdereg.inference.long_run import COSINES, FEWEST_INCREMENTS, TimedScores
from spdereg.messages import joined, listed
from spdereg.panel.positions import check_one_unit
from spdereg.pickling import Pickled
from spdereg.volatility.estimators import LogLinearRV
from spdereg.volatility.fitting import checked_slope
from spdereg.volatility.statistics import Realized

_DATE = re.compile(r"\d{4}-\d\d-\d\d")  # as a period is written, which then sorts as text
_LEVEL = 0.01  # at which the errors of two fits count as correlated
_OVERLAP = "These fits cover some of the same times. Their joint covariance needs"
_ROUND_OFF = 1e-6  # of a standard error, whose square is known to about 1e-16
_NO_VARIANCE = "have the same errors at the same times, so their difference has no variance."


@dataclass(frozen=True, repr=False)
class EqualityTest(Pickled):
    """The joint test that coefficients are equal in all panels, with each pair's difference.

    Attributes
    ----------
    hypothesis : str
    statistic, pvalue : float
        F on `df` and `df_denom` degrees of freedom, or under HAC Wald's χ² on `df`. Both are NaN
        if the errors of any coefficient in the test are withheld.
    df : int
    df_denom : float
        Infinite for χ².
    differences : Estimates
        With their joint covariance.

    Examples
    --------
    >>> ends = {"left": panel.iloc[:, :5], "right": panel.iloc[:, 6:]}
    >>> print(spdereg.KappaRegression(ends).fit().test_equal())
    H0: kappa is the same in left, right
    F(1, 9) = 0.01102, p = 0.919
                                   coef  std err        t    P>|t|   [0.025   0.975]
    --------------------------------------------------------------------------------
    left:kappa - right:kappa  0.0288614   0.2749    0.105    0.919  -0.5930   0.6507
    """

    hypothesis: str
    statistic: float
    pvalue: float
    df: int
    df_denom: float
    differences: Estimates

    @property
    def pairwise(self) -> pd.DataFrame:
        """A row for each pair of panels and each coefficient.

        It has the ``difference``, its ``bse``, ``statistic`` and ``pvalue``, the 95% interval from
        ``lower`` to ``upper``, and ``pvalue_holm``, which allows for the number of rows.

        Examples
        --------
        >>> ends = {"left": panel.iloc[:, :5], "right": panel.iloc[:, 6:]}
        >>> test = spdereg.KappaRegression(ends).fit().test_equal()
        >>> test.pairwise[["difference", "bse"]].round(2)
                                  difference   bse
        left:kappa - right:kappa        0.03  0.27
        """
        tests = {name: z_test(self.differences, name) for name in self.differences.names}
        return tests_frame(tests).rename(columns={"estimate": "difference"})

    def __repr__(self) -> str:
        exact = math.isfinite(self.df_denom)
        law = f"F({self.df}, {self.df_denom:g})" if exact else f"chi2({self.df})"
        head = f"H0: {self.hypothesis}\n{law} = {self.statistic:.4g}, p = {self.pvalue:.3g}"
        return f"{head}\n{coefficient_table(self.differences)}"


def tests_frame(tests: Mapping[str, ZTest]) -> pd.DataFrame:
    """A row for each test."""
    rows = [(x.estimate, x.bse, x.statistic, x.pvalue, *x.conf_int()) for x in tests.values()]
    names = ["estimate", "bse", "statistic", "pvalue", "lower", "upper"]
    table = pd.DataFrame(rows, list(tests), names)
    return table.assign(pvalue_holm=holm_pvalues(table["pvalue"].to_numpy()))


def holm_pvalues(pvalues: Floats) -> Floats:
    """Holm's adjustment for the number of tests. Those that are withheld do not count."""
    adjusted, made = np.full(len(pvalues), np.nan), ~np.isnan(pvalues)
    if made.any():
        adjusted[made] = multipletests(pvalues[made], method="holm")[1]
    return adjusted


def panels_equal(fit: Fit, terms: str | Sequence[str] | None) -> EqualityTest:
    """Test that these `terms`, by default all, are the same in the panels of a described `fit`."""
    if len(fit.panels) < 2:
        raise InputError("test_equal compares panels. For the terms of one, use wald_test_terms.")
    estimates, known = fit.natural, list(next(iter(fit.panels.values())).parameters.values())
    wanted = [terms] if isinstance(terms, str) else terms or known
    chosen = sorted({known.index(one_of("A term", name, known)) for name in wanted})
    rows = np.arange(len(estimates.names)).reshape(len(fit.panels), -1)[:, chosen]
    pairs = np.vstack([np.transpose(both) for both in combinations(rows, 2)])
    unit = np.eye(len(estimates.names))
    contrasts = unit[pairs[:, 0]] - unit[pairs[:, 1]]
    root, names = combine(contrasts, estimates.cov_root), []
    for (a, b), se in zip(pairs, row_norms(root), strict=True):
        one, other = estimates.names[a], estimates.names[b]
        if se < _ROUND_OFF * np.linalg.norm(estimates.cov_root[[a, b]]):
            raise InputError(f"{one} and {other} {_NO_VARIANCE} Leave out the copied panel.")
        names.append(f"{one} - {other}")
    count = rows[1:].size  # The first panel against each other one implies all.
    joint, df = estimates.wald_test(contrasts[:count]), float(np.min(estimates.df))
    differences = Estimates(names, contrasts @ estimates.values, root, df)
    verb = "is" if len(chosen) == 1 else "are"
    claim = f"{listed(known[place] for place in chosen)} {verb} the same in {listed(fit.panels)}"
    statistic = float(joint.statistic)
    return EqualityTest(claim, statistic, joint.pvalue, count, df - count + 1, differences)


def compare_kappa(
    first: Results, second: Results, alternative: str = "two-sided", *, axis: int | None = None
) -> ZTest:
    """Test that κ is the same in two samples, such as two periods or two markets.

    Fits of different periods are independent, and the statistic is (κ̂₁ − κ̂₂) / √(se₁² + se₂²),
    with each fit's own covariance. Fits whose dates overlap get the joint covariance of
    `KappaRegression`: HAC if both asked for it and it suits their times, and otherwise EWC. Times
    that are numbers, as in simulations, need not be the same times. Such fits get the joint
    covariance if they share a column, or if their errors are correlated.

    A joint covariance needs the rows, and an estimator that sums over them. Without these, as for
    results from JSON or for Whittle's fit, fits that overlap are refused. If the errors of either
    fit are withheld, so is the test. Profiles count as independent where their errors come from
    their own sensors and beds, as they do by default.

    Parameters
    ----------
    first, second
        Fitted results of any of our estimators, with their positions in the same unit, and one κ
        each: a `KappaRegression` with covariates is refused.
    alternative : {"two-sided", "greater", "less"}
        "greater" says that the first κ is the larger.
    axis : int, optional
        In d > 1 dimensions, the component to compare: 1 for ``kappa_1``.

    Returns
    -------
    ZTest
        The difference as ``estimate``, with ``bse``, ``statistic``, ``pvalue`` and ``conf_int()``.

    Examples
    --------
    >>> halves = panel.iloc[:500], panel.iloc[500:]
    >>> first, second = (spdereg.LogLinearRV(half).fit() for half in halves)
    >>> round(spdereg.compare_kappa(first, second).pvalue, 2)
    0.36
    """
    a, b = _Side(first, axis), _Side(second, axis)
    check_one_unit({"the first fit": a.fit.position_unit, "the second": b.fit.position_unit})
    se = math.hypot(a.kappa.bse, b.kappa.bse)
    spread = sum((x.kappa.bse / se) ** 4 / x.kappa.df for x in (a, b)) if se > 0 else 0.0
    df = 1 / spread if spread else math.inf  # Welch and Satterthwaite's
    if math.isnan(se):
        which, fit = ("first", a.fit) if math.isnan(a.kappa.bse) else ("second", b.fit)
        causes = joined(objection.text for objection in fit.objections)
        warn(f"The test is withheld (NaN), as the {which} fit has no error for kappa. {causes}")
    elif a.fit.profile is not None and b.fit.profile is not None:
        if _periods_overlap(a.fit, b.fit) and not all(map(_rests_on_its_probe, (a.fit, b.fit))):
            raise InputError(f"{_OVERLAP} the default errors, from each probe's own sensors.")
    elif _dependent(a, b):
        joint = _joint_covariance(a, b)
        variance = joint.matrix[0, 0] + joint.matrix[1, 1] - 2 * joint.matrix[0, 1]
        if variance <= (_ROUND_OFF * se) ** 2:
            raise InputError(f"These fits {_NO_VARIANCE} Compare other periods, columns or panels.")
        se = math.hypot(math.sqrt(variance), a.correction_error(), b.correction_error())
        df = joint.df
    difference = a.kappa.estimate - b.kappa.estimate
    return ZTest(f"difference in {a.kappa.name}", difference, se, 0.0, alternative, df)


class _Side:
    """One of two fits, with its `kappa` along the `axis`, and its `sample` if it has kept that."""

    def __init__(self, results: Results, axis: int | None) -> None:
        if not isinstance(results, Results):
            raise InputError(f"This takes results, not {type(results).__name__}. Call fit().")
        self.results, self.fit, self.axis = results, report_of(results), axis
        terms = [name for name in self.fit.natural.names if ":" in name]
        if self.fit.model == "KappaRegression" and terms:
            raise InputError("A fit with terms has no single kappa. Use one fit, and test_equal.")
        self.kappa = results.test_kappa(axis=axis)
        panels = getattr(results.model, "panels", None)
        data = panels[0].data if panels else getattr(results.model, "volatilities", None)
        self.sample: Sample | None = data and data.sample

    def scores(self, sample: Sample) -> TimedScores:
        """The fit's scores, or else the log-linear κ's, whose errors have the same sources."""
        scores = scores_over_time(self.results, self.kappa.name)
        if scores is None:
            with held_warnings():
                line = LogLinearRV(Realized(sample)).fit(check=False)
            return _Side(line, self.axis).scores(sample)
        return scores

    def correction_error(self) -> float:
        """The log-linear κ's error from a correction for boundaries, which no score shows."""
        if self.sample is None or self.sample.layout.domain is None or len(self.sample.counts) < 3:
            return 0.0
        return float(checked_slope(Volatilities.of(self.sample, None)).error[(self.axis or 1) - 1])


def _rests_on_its_probe(fit: Fit) -> bool:
    """Whether a profile's error comes from its own sensors and bed, and not from the weather."""
    if fit.model == "FlowEstimator":  # It has no jackknife over time.
        return True
    return float(fit.cov_kwds.get("theta1_se_time", math.inf)) < 0.3 * fit.natural.bse["theta1"]


def _dependent(first: _Side, second: _Side) -> bool:
    """Whether the fits' dates overlap, or their data show that they share their times."""
    a, b = first.sample, second.sample
    if a is None or b is None or kind_of_times(a.axis) != kind_of_times(b.axis):
        return _periods_overlap(first.fit, second.fit)
    spans = [each.axis.index([each.first_time, each.last_time]) for each in (a, b)]
    if max(span[0] for span in spans) >= min(span[1] for span in spans):
        return False
    if a.axis.kind == "date" or a.axis.calendar is not None:
        return True
    same_columns = np.isin(a.sums.totals["square"], b.sums.totals["square"])
    if a.n_increments == b.n_increments and same_columns.any():
        return True
    if a.source is None or b.source is None:
        return False
    return _correlated(first.scores(a), second.scores(b))


def _periods_overlap(first: Fit, second: Fit) -> bool:
    one, other = first.period, second.period
    if not (one and other and all(map(_DATE.match, one + other))):
        return False
    return max(one[0], other[0]) < min(one[1], other[1])


def _correlated(a: TimedScores, b: TimedScores) -> bool:
    """Whether scores at the same times are correlated, by a test that allows for heavy tails."""
    fine, coarse = sorted((a, b), key=lambda x: (x.times[-1] - x.times[0]) / len(x.times))
    inside = (fine.times >= coarse.times[0]) & (fine.times <= coarse.times[-1])
    rows = coarse.times.get_indexer(fine.times[inside], method="nearest")
    products = coarse.values * np.bincount(rows, fine.values[inside], len(coarse.times))
    size = float(np.linalg.norm(products))
    return size > 0 and two_sided(float(products.sum()) / size) < _LEVEL


def _joint_covariance(first: _Side, second: _Side) -> Covariance:
    """That of the two estimates. Refuses fits that have none."""
    a, b = first.sample, second.sample
    if a is None or b is None or a.source is None or b.source is None:
        raise InputError(f"{_OVERLAP} the rows of both, which one has not kept. Fit it again.")
    if kind_of_times(a.axis) != kind_of_times(b.axis):
        raise InputError(f"{_OVERLAP} one kind of index. Give both panels the same.")
    if min(a.n_increments, b.n_increments) < FEWEST_INCREMENTS:
        raise InputError(f"{_OVERLAP} {FEWEST_INCREMENTS} increments in each. Use longer samples.")
    one, other = (scores_over_time(side.results, side.kappa.name) for side in (first, second))
    if one is None or other is None:
        raise InputError(f"{_OVERLAP} an estimator that sums over time. Use `LogLinearRV`.")
    times = JointTimes([one.times, other.times])
    scores = [one.values[:, None], other.values[:, None]]
    bases = [Basis.of(np.ones_like(own)) for own in scores]
    settings = [first.fit.cov_kwds, second.fit.cov_kwds]
    if first.fit.cov_type == second.fit.cov_type == "HAC" and not times.alternating():
        lags = times.joint_lags([int(own["maxlags"]) for own in settings])
        if not any(times.too_short_for_hac(j, bases[j], lags)[0] for j in (0, 1)):
            return times.plain(scores, "HAC", {"maxlags": lags})
    given = [int(own["df"]) for own in settings if own.get("df", COSINES) != COSINES]
    if given:
        return times.plain(scores, "EWC", {"df": min(given)})
    return times.ewc(scores, bases, wanted_df(1, scores))
