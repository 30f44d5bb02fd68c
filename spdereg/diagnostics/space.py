"""Checks across positions: the line, outlying positions, and correlation between columns."""

import math
from collections.abc import Iterator

import numpy as np

from spdereg.covariance.lack_of_fit import Line
from spdereg.covariance.spatial import expected_correlation, lag_scales, observed_correlations
from spdereg.diagnostics.check import FEWEST, FEWEST_POOLED, LEVEL, Check, Evidence, two_sided
from spdereg.messages import Message, Option, listed

_INFLATION_SLACK = 1.1  # in variance: 5% in a standard error, or 94% coverage for 95%
_MOST_POSITIONS = 200  # in the test of the line under spatial correlation, which costs their cube


def line_checks(evidence: Evidence, line: Line) -> Iterator[Check]:
    """Whether log volatility lies on the fitted line."""
    m, k = line.design.shape
    if m <= k or evidence.data.counts.max() < FEWEST:
        needs = f"{k + 1} positions and {FEWEST} increments"
        yield from (Check.too_few(id, needs) for id in ("linearity", "outliers"))
        return
    correlation = evidence.correlation if evidence.inflation > _INFLATION_SLACK else None
    if correlation is not None and correlation.ragged and evidence.sample.source is None:
        correlation = None
    test = line.lack_of_fit(correlation, _MOST_POSITIONS)
    check = Check("linearity", test.statistic, float(test.df), test.pvalue)
    if test.pvalue < LEVEL:
        check = check.failing(
            f"Log volatility departs from the model's curve (chi2 = {test.statistic:.4g} on "
            f"{test.df} df{', allowing for correlated neighbours' if correlation else ''}).",
            Message(
                "The estimates depend on the positions used. Look at plot(); narrow the range, add "
                "terms in a formula or, near a boundary, pass ",
                Option("bias_correction", True),
                ".",
            ),
        )
    yield check
    z = np.fmax(np.abs(line.standardized_residuals), 0.0)
    largest = float(z.max())
    check = Check("outliers", largest, math.nan, min(m * two_sided(largest), 1))
    if check.pvalue < LEVEL:
        labels = evidence.data.labels
        worst = [labels[j] for j in np.argsort(-z)[:500] if m * two_sided(z[j]) < LEVEL]
        check = check.failing(
            f"Far from the fitted curve, by up to {largest:.1f} standard errors: columns "
            f"{listed(worst, 4)}.",
            "Inspect these columns, and drop those of a faulty sensor or another instrument.",
        )
    yield check


def correlation_checks(evidence: Evidence, independent: bool) -> Iterator[Check]:
    """Whether columns move together, more than an `independent` estimator or the model allows."""
    sample, n = evidence.sample, evidence.sample.n_increments
    noise = (1 + 2 * float(evidence.expected @ evidence.expected)) / n
    distant = observed_correlations(evidence.data, "far")
    for which, pairs in (("near", evidence.neighbours), ("far", distant)):
        count = len(pairs.rho)
        if count == 0 or (n < FEWEST and (n < FEWEST_POOLED[0] or n * count < FEWEST_POOLED[1])):
            yield Check.too_few(which, f"two columns with {FEWEST} common increments", 0.0)
            continue
        value, expected = pairs.mean, 0.0
        if evidence.correlation is not None and (which == "far" or not independent):
            expected = expected_correlation(
                pairs.distances, evidence.correlation.length, lag_scales(sample)
            )
        se = math.sqrt(noise / max(count / evidence.inflation, 1))
        check = Check(which, value, expected, two_sided((value - expected) / se))
        if check.pvalue >= LEVEL:
            yield check
        else:
            yield _neighbours(check, evidence) if which == "near" else _distant(check, evidence)


def _neighbours(check: Check, evidence: Evidence) -> Check:
    if evidence.inflation <= _INFLATION_SLACK:
        return check
    remedy = "spatial" if evidence.data.is_paper_model and check.value > 0 else "HAC"
    return check.failing(
        f"The increments of neighbouring columns have a correlation of {check.value:.2f}, so the "
        "positions are not independent.",
        Message(
            "The known variance is too small. If nothing else fails, use ",
            Option("cov_type", remedy),
            ".",
        ),
        remedy,
    )


def _distant(check: Check, evidence: Evidence) -> Check:
    """Correlation at long range adds to the variance once for every column."""
    data = evidence.data
    added = 2 * len(data.columns) * abs(check.value**2 - check.expected**2) / data.variance
    if evidence.inflation + added <= evidence.inflation * _INFLATION_SLACK:
        return check
    return check.failing(
        f"Columns far apart have a correlation of {check.value:.2f}, where the model gives "
        f"{check.expected:.2f}.",
        "Common factors move the columns, which the model's spatial correlation does not cover.",
    )
