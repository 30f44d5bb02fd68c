"""Checks of the model itself (paths, line, correlation, course over time), and the run of all."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import fft, special

from spdereg.arrays import Floats
from spdereg.increments.realized import Volatilities
from spdereg.increments.sums import area_step
from spdereg.inference.checks import (
    FEWEST,
    LEVEL,
    NEEDS_POOLED,
    Check,
    Findings,
    Kind,
    poolable,
    two_sided,
)
from spdereg.inference.long_run import COSINES
from spdereg.messages import listed
from spdereg.profiles.checks import driven_share
from spdereg.theory.estimators import line_design
from spdereg.theory.increments import autocorrelation
from spdereg.volatility import bias, reading_checks
from spdereg.volatility.bias import Correction
from spdereg.volatility.evidence import (
    FEWEST_FOR_STEPS,
    QUARTICITY_SLACK,
    Evidence,
    Line,
    evenly,
    lag_scales,
    observed_pairs,
    slope_scores,
)

# Small samples can reach the 1% level, and a lag-1 departure this large (twice this in the
# roughness) fails there.
GROSS_AUTOCORRELATION = 0.15
LAG1_SLACK = 0.04
_REVERSION = 0.06  # what boundaries take from the autocorrelation, at 15 steps in a unit of time
_INFLATION_SLACK = 1.1  # in variance: 5% in a standard error, or 94% coverage for 95%
_MOST_POSITIONS = 200  # in the test of the line under spatial correlation, which costs their cube


def path_checks(evidence: Evidence) -> list[Check]:
    """The checks of each column's path through time.

    Over longer steps the boundaries and the drift roughen the model's own paths, so the roughness
    has more slack below than above.
    """
    return [
        _autocorrelation(evidence, LAG1, lag=1, slack=LAG1_SLACK),
        _autocorrelation(evidence, LAG2, lag=2, slack=0.05),
        _roughness(evidence, ROUGHNESS1, step=1, below=0.08, above=0.08),
        _roughness(evidence, ROUGHNESS2, step=2, below=0.25, above=0.12),
        _roughness(evidence, ROUGHNESS4, step=4, below=0.42, above=0.15),
        _spread(evidence),
        _quarticity(evidence),
    ]


def _may_revert(evidence: Evidence) -> bool:
    """Whether the record is so short that its steps may be long enough to feel the boundaries.

    The model's own paths are then rougher than expected, unless the expectation was fitted.
    """
    return evidence.counts("square").max() < FEWEST_FOR_STEPS and not evidence.fitted_moments


LAG1 = Kind("lag1", "autocorrelation, lag 1", rank=2, of_paths=True)
LAG2 = Kind("lag2", "autocorrelation, lag 2", of_paths=True)


def _autocorrelation(evidence: Evidence, kind: Kind, lag: int, slack: float) -> Check:
    name, law = f"lag{lag}", evidence.path_law
    expected = float(law.autocorrelations[lag - 1])
    value, effective = evidence.pooled(evidence.means[name] / evidence.means["square"], name)
    if not effective:
        return Check.too_few(kind, NEEDS_POOLED, expected)
    count = evidence.counts(name).max()
    if count < FEWEST:  # Each column's ratio has a bias of the order 1/n, and so has their mean.
        rho = autocorrelation(np.arange(-50, 51), evidence.roughness)
        expected -= 2 * (rho[lag:] @ rho[:-lag] - expected * rho @ rho) / count
    se = math.sqrt(law.bartlett[lag - 1, lag - 1] * evidence.unevenness / effective)
    miss = value - expected
    check = Check(kind, value, expected, two_sided(miss / se))
    level = 0.01 if lag == 1 and abs(miss) > GROSS_AUTOCORRELATION else LEVEL
    reverts = _may_revert(evidence) and -_REVERSION - 3 * se < miss < 0
    if check.pvalue >= level or abs(miss) <= slack or reverts:
        return check
    return failed_autocorrelation(check, lag, se, evidence)


def failed_autocorrelation(check: Check, lag: int, se: float, evidence: Evidence) -> Check:
    """The `check` of this `lag`, failed. Its value has the standard error `se`."""
    value, expected = check.value, check.expected
    seen = f"Increments have a lag-{lag} autocorrelation of {value:.2f}, not {expected:.2f}"
    if lag == 2:
        return check.failing(f"{seen}.", "The paths have another dependence than the model's.")
    # No series of levels is below −1/2. The model's increments give −0.595.
    if value + 2 * se < -0.5 and value < -0.54:
        finding = f"{seen}: these look like increments passed for levels."
        return check.failing(finding, "If so, pass the levels, or panel.cumsum().", "data")
    like, advice = _described(1 + math.log2(max(1 + value, 1e-9)), evidence)
    # Noise adds the same to every column's volatility, and so flattens the line.
    noisy = value - expected + 2 * se < -LAG1_SLACK
    return check.failing(f"{seen}: {like}.", advice, "data" if noisy else "HAC")


ROUGHNESS1 = Kind("roughness1", "roughness, step 1", rank=3, of_paths=True, echoes=LAG1.id)
ROUGHNESS2 = Kind("roughness2", "roughness, step 2", rank=3, of_paths=True, echoes=LAG1.id)
ROUGHNESS4 = Kind("roughness4", "roughness, step 4", rank=3, of_paths=True, echoes=LAG1.id)


def _roughness(evidence: Evidence, kind: Kind, step: int, below: float, above: float) -> Check:
    """The roughness that shows when the `step` is doubled."""
    short, long = "square" if step == 1 else f"step{step}", f"step{2 * step}"
    with np.errstate(all="ignore"):
        each = np.log2(np.fmax(evidence.means[long] / evidence.means[short], 2.0**-10))
    value, effective = evidence.pooled(each, long)
    law = evidence.path_law
    contrast = {1: [1, 0, 0], 2: [-1, 1, 0], 4: [0, -1, 1]}[step] / np.log(2)  # of the log ratios
    expected = float(contrast @ np.log(law.sizes))
    if not effective:
        return Check.too_few(kind, NEEDS_POOLED, expected)
    count = evidence.counts(long).max()
    if count < FEWEST:
        expected += float(contrast @ law.bias / count)
    se = math.sqrt(contrast @ law.covariance @ contrast * evidence.unevenness / effective)
    miss = value - expected
    check = Check(kind, value, expected, two_sided(miss / se))
    like, advice = _described(value, evidence)
    if step == 1 and not 0 < evidence.data.roughness < 1:
        finding = f"A roughness of {evidence.data.roughness:.2f} is outside the model: {like}."
        return check.failing(finding, advice)
    level = 0.01 if step == 1 and abs(miss) > 2 * GROSS_AUTOCORRELATION else LEVEL
    if check.pvalue >= level or -below <= miss <= above or (miss < 0 and _may_revert(evidence)):
        return check
    if step > 1 and miss < 0:
        like, advice = "the paths revert to their mean faster than the model's", "Use a finer step."
    finding = f"The roughness at step {step} is {value:.2f}, not {expected:.2f}: {like}."
    return check.failing(finding, advice)


def _described(roughness: float, evidence: Evidence) -> tuple[str, str]:
    """What paths of this roughness are like, and what to do about it."""
    advice = "Thin the rows if you need a longer step; never average them."
    if roughness > 1.15:
        like = "the paths are smooth, or the rows are averages"
    elif roughness > 0.8:
        like = "the paths are nearly Brownian, or the rows are averages"
        advice = "kappa still measures how volatility falls with position, but not theta1/theta2."
    elif roughness > evidence.roughness:
        like = "the paths are smoother than the model's"
    else:
        like = "the paths are rougher than the model's, as with measurement noise or long steps"
        advice = "Against noise, thin the rows. In one dimension, `WhittleEstimator` fits it."
        if roughness < 0.1:
            like = "this is nearly pure measurement noise, or increments passed for levels"
    if not evidence.data.roughness_se:
        advice += ' `LogLinearRV` fits another roughness with `roughness="estimate"`.'
    return like, advice


SPREAD = Kind("lag1_spread", "autocorrelation, spread over columns", of_paths=True)


def _spread(evidence: Evidence) -> Check:
    """Columns that err in opposite directions would pass the pooled checks."""
    counts = evidence.counts("lag1")
    enough = poolable(counts)
    each = (evidence.means["lag1"] / evidence.means["square"])[enough]
    if len(each) < 2:
        return Check.too_few(SPREAD, f"two columns, and {NEEDS_POOLED}")
    noise = evidence.path_law.bartlett[0, 0] * evidence.unevenness * np.mean(1 / counts[enough])
    value = float(np.std(each - evidence.lag1_offsets[enough], ddof=1))
    df = max((len(each) - 1) / evidence.inflation, 1)
    check = Check(SPREAD, value, math.sqrt(noise), float(special.chdtrc(df, df * value**2 / noise)))
    if check.pvalue >= LEVEL or value**2 - noise <= 0.1**2:
        return check
    labels = np.array(evidence.data.labels)[enough]
    return check.failing(
        f"The lag-1 autocorrelation runs from {each.min():.2f} in column {labels[each.argmin()]} "
        f"to {each.max():.2f} in column {labels[each.argmax()]}.",
        "The columns follow different laws. Fit a range of positions that behave alike.",
    )


QUARTICITY = Kind(
    "quarticity", "quarticity / volatility^2", ordinary=True, heavy_tails=True, essential=True
)


def _quarticity(evidence: Evidence) -> Check:
    value, effective = evidence.pooled(evidence.quarticities, "quartic")
    if not effective:
        return Check.too_few(QUARTICITY, NEEDS_POOLED, 1.0)
    se = math.sqrt(24 / 9 * (1 + 2 * (evidence.path_law.autocorrelations**4).sum()) / effective)
    check = Check(QUARTICITY, value, 1.0, float(special.ndtr(-math.log(value) / se)))
    if check.pvalue >= LEVEL or value <= QUARTICITY_SLACK:
        return check
    return check.failing(
        f"The quarticity is {value:.3g} times what constant volatility gives: volatility changes "
        "over time, or the tails are heavy.",
        "sigma0_sq is then an average over time; see integrated_volatility and rolling.",
    )


LINEARITY = Kind("linearity", "linearity", on_known_variance=True)
OUTLIERS = Kind("outliers", "outlying positions", on_known_variance=True)


def line_checks(evidence: Evidence, line: Line) -> list[Check]:
    """Whether log volatility lies on the fitted line."""
    m, k = line.design.shape
    if m <= k or evidence.data.counts.max() < FEWEST:
        needs = f"{k + 1} positions and {FEWEST} increments"
        return [Check.too_few(LINEARITY, needs), Check.too_few(OUTLIERS, needs)]
    close = evidence.data.is_paper_model and evidence.inflation > _INFLATION_SLACK
    if close and evidence.correlation.ragged and evidence.sample.source is None:
        close = False
    test = line.lack_of_fit(evidence.correlation if close else None, _MOST_POSITIONS)
    linearity = Check(LINEARITY, test.statistic, float(test.df), test.pvalue)
    if test.pvalue < LEVEL:
        linearity = linearity.failing(
            "Log volatility scatters about the model's curve by more than the known variance "
            f"allows (chi2 = {test.statistic:.4g} on {test.df} df).",
            "The estimates may depend on the positions used. Look at plot(); narrow the range, "
            "add terms in a formula or, near a boundary, pass `domain=`.",
        )
    z = np.fmax(np.abs(line.standardized_residuals), 0.0)
    outliers = Check(OUTLIERS, float(z.max()), math.nan, min(m * two_sided(z.max()), 1))
    if outliers.pvalue < LEVEL:
        labels = evidence.data.labels
        worst = [labels[j] for j in np.argsort(-z)[:500] if m * two_sided(z[j]) < LEVEL]
        outliers = outliers.failing(
            f"Far from the fitted curve, by up to {z.max():.1f} known standard errors: columns "
            f"{listed(worst, 4)}.",
            "Inspect these columns, and drop any that is faulty or of another kind.",
        )
    return [linearity, outliers]


NEAR = Kind("near", "neighbour correlation", rank=4)
FAR = Kind("far", "distant correlation")


def correlation_checks(evidence: Evidence, independent: bool) -> list[Check]:
    """Whether columns move together, more than an `independent` estimator or the model allows."""
    data = evidence.data
    near = _correlation(evidence, NEAR, modelled=not independent)
    # An estimated roughness rests on two-step increments, whose correlation reaches further. The
    # factor was measured in two dimensions, at the roughness 0.5.
    added = (evidence.inflation - 1) * (3 if data.roughness_se else 1)
    if near.pvalue < LEVEL and 1 + added > _INFLATION_SLACK:
        near = near.failing(
            f"The increments of neighbouring columns have a correlation of {near.value:.2f}, so "
            "the positions are not independent.",
            "The known variance does not allow for this, and the default covariance does.",
            "spatial" if near.value > 0 else "HAC",
        )
    far = _correlation(evidence, FAR, modelled=True)
    # Correlation at long range adds to the variance once for every column.
    added = 2 * len(data.columns) * abs(far.value**2 - far.expected**2) / data.variance
    if far.pvalue < LEVEL and 1 + added / evidence.inflation > _INFLATION_SLACK:
        far = far.failing(
            f"Columns far apart have a correlation of {far.value:.2f}, where the model gives "
            f"{far.expected:.2f}.",
            "Common factors move the columns, which the model's correlation does not cover.",
        )
    return [near, far]


def _correlation(evidence: Evidence, kind: Kind, modelled: bool) -> Check:
    """The test of some pairs' mean correlation: against the paper's if `modelled`, or else 0."""
    pairs = evidence.neighbours if kind is NEAR else observed_pairs(evidence.data, "far")
    count, n = len(pairs.rho), evidence.sample.n_increments
    if not poolable(np.full(count, float(n))).any():
        return Check.too_few(kind, f"two columns, and {NEEDS_POOLED}", 0.0)
    expected = 0.0
    if modelled and evidence.length:
        expected = float(pairs.expected(evidence.length, lag_scales(evidence.sample))[0])
    rho = evidence.path_law.autocorrelations
    se = math.sqrt((1 + 2 * rho @ rho) / n / max(count / evidence.inflation, 1))
    return Check(kind, pairs.mean, expected, two_sided((pairs.mean - expected) / se))


LEAD_LAG = Kind("lead_lag", "lead-lag of neighbours")
PERSISTENCE = Kind("persistence", "persistence of kappa", rank=6, ordinary=True)
PERSISTENCE_LEVEL = 0.005
LEAD_LAG_LEVEL = 0.005  # At the other checks' level it would lose much of its power.
_COSINES = 40
_BLOCKS_PER_COSINE = 3
_FEWEST_COSINES = 4
_TOO_FEW = Check.too_few(LEAD_LAG, f"two neighbours, and {NEEDS_POOLED}", 0.0)


def lead_lag_checks(data: Volatilities) -> list[Check]:
    """Whether one column leads its neighbour, in one space dimension.

    Every estimator reads κ from the slope γ of the noise's log variance, which the paper's model
    ties to θ1/θ2. The field is reversible in time exactly if that tie holds. Otherwise neighbouring
    columns have Lévy areas whose mean has the sign of θ1 − γθ2.
    """
    return [_lead_lag(data)] if data.dimension == 1 else []


def _lead_lag(data: Volatilities) -> Check:
    """A t test that the mean area is zero, in units of the increments' standard deviations."""
    sample = data.needs_sample("`diagnostics()`")
    sums, step = sample.sums, area_step(len(sample.counts))
    counts = sums.blocks.counts["area"]
    if counts.size and not counts.any() and sample.options.missing != "available":
        return Check(
            LEAD_LAG,
            math.nan,
            0.0,
            status="not run",
            finding="These statistics were stored without sums for the lead-lag check, so "
            "kappa = theta1/theta2 is only assumed.",
            advice="Compute them again from the rows.",
        )
    fitted = np.isin(np.arange(len(sample.counts)), data.columns)[::step]
    sd = np.sqrt(sums.mean("square")[::step])
    used = poolable(counts.sum(axis=1) * (fitted[1:] & fitted[:-1]))
    if not used.any():
        return _TOO_FEW
    if sample.irregular:
        sd *= sums.mean_span**0.25
    totals = (1 / (sd[1:] * sd[:-1]))[used] @ sums.blocks.totals["area"][used]
    t, df = _cosine_t(totals, counts.sum(axis=0))
    if df < _FEWEST_COSINES:
        return _TOO_FEW
    value = float(totals.sum() / counts[used].sum())
    check = Check(LEAD_LAG, value, 0.0, float(2 * special.stdtr(df, -abs(t))))
    if check.pvalue >= LEAD_LAG_LEVEL:
        return check
    leading, side = ("Higher", "above") if t > 0 else ("Lower", "below")
    return check.failing(
        f"{leading} positions lead their neighbours in time (t = {t:.1f} on {df} df), which the "
        "model rules out. kappa then measures only how fast volatility falls with position; it is "
        f"not theta1/theta2, which under advection lies {side} it.",
        "No theta1 follows from it. To estimate that, use `WhittleEstimator` with "
        '`noise_slope="free"` and `domain=`.',
        remedy="meaning",
    )


def _cosine_t(totals: Floats, sizes: Floats) -> tuple[float, int]:
    """The t statistic of a mean under the EWC variance, and its df, from sums over blocks.

    Each cosine is taken as constant within a block, at its value in the block's middle.
    """
    count = sizes.sum()
    df = min(_COSINES, int(count**2 / (sizes @ sizes) / _BLOCKS_PER_COSINE + 1e-9))
    angles = (sizes.cumsum() - sizes / 2) * (np.pi / count)
    cosines, mean = np.cos(np.outer(np.arange(1, df + 1), angles)), totals.sum() / count
    squares = (cosines @ (totals - mean * sizes)) ** 2 / (cosines**2 @ sizes)
    variance = squares.sum() / max(df, 1) / count
    return (float(mean / math.sqrt(variance)) if variance > 0 else 0.0), df


def slope_persistence_check(evidence: Evidence) -> Check:
    """The check for the log-linear estimator of κ, from sums over blocks of time."""
    if len(evidence.data.columns) < 2:
        return Check.too_few(PERSISTENCE, "two positions", 1.0)
    return persistence_check(slope_scores(evidence.data)[1], evidence.data.n_increments)


def persistence_check(scores: Floats, n: int | None = None) -> Check:
    """The check of scores with a column for each component of κ: see `persistence_test`."""
    statistic, pvalue = persistence_test(scores, n)
    if math.isnan(statistic):
        return Check.too_few(PERSISTENCE, "64 increments", 1.0)
    # A κ that wanders quickly spreads over more cosines, and the first few may miss it.
    wider = persistence_test(scores, n, 3 * COSINES)
    if wider[1] < PERSISTENCE_LEVEL / 2 and pvalue >= PERSISTENCE_LEVEL:
        statistic, pvalue = wider
    check = Check(PERSISTENCE, statistic, 1.0, pvalue)
    if pvalue >= PERSISTENCE_LEVEL:
        return check
    return check.failing(
        f"kappa wanders over time: its slowest movements have {statistic:.3g} times the variance "
        "of the faster ones.",
        "Of the covariances, only EWC allows for this.",
        "EWC",
    )


def persistence_test(
    scores: Floats, n: int | None = None, slow: int = COSINES
) -> tuple[float, float]:
    """F and its p-value: is there more power in the `slow` first cosines than in others up to n/4?

    `scores` has a column for each estimate, and the most persistent one counts, with Bonferroni's
    correction. Its rows may be sums over blocks of the `n` times. Few blocks lack the higher
    frequencies, and the next lowest are then left out, since a persistent series reaches them too.
    Both numbers are NaN for fewer than 8 times per slow cosine.
    """
    count, n = len(scores), n or len(scores)
    last = min(n // 4, count - 1)
    first = slow + 1 if last == n // 4 else max(slow + 1, count // 4)
    if last - first + 1 < slow:
        return math.nan, math.nan
    power = fft.dct(scores.reshape(count, -1), norm="ortho", axis=0) ** 2
    low, others = power[1 : slow + 1].mean(axis=0), power[first : last + 1].mean(axis=0)
    statistic = float(np.max(low / np.where(others > 0, others, np.inf)))
    return statistic, min(float(special.fdtrc(slow, last - first + 1, statistic)) * len(low), 1)


PASS_STATISTICS = "Pass `realized=stats` to from_formula, which needs the rows."
_FAILED_CHECKS = "failed_checks"  # A frame's column survives a merge, and its attrs do not.


def examine(
    data: Volatilities,
    line: Line | None,
    independent: bool,
    expected: Floats | None = None,
    correction: Correction | None = None,
) -> Findings:
    """Run the checks of the estimators that are built on increments.

    `line` is what the estimator assumes of log volatility, if anything. `independent` says that
    it treats positions as independent. `expected` replaces the model's autocorrelations of the
    increments at lags 1 to 7, averaged over the columns. With `correction`, the finite-sample
    bias is checked too.
    """
    if correction is not None and correction.applied:
        expected = bias.autocorrelations_within_domain(data, correction)
    evidence = Evidence(data, expected, line)
    spikes, table = reading_checks.spike_check(evidence)
    checks = [
        *path_checks(evidence),
        *(line_checks(evidence, line) if line else []),
        *correlation_checks(evidence, independent),
        *lead_lag_checks(data),
        slope_persistence_check(evidence),
        spikes,
        reading_checks.code_check(evidence),
        reading_checks.scale_check(evidence),
        *reading_checks.repeat_checks(evidence),
    ]
    checks += bias_checks(evidence, checks, correction)
    checks = with_boundary_check(data, reading_checks.allowing_for_rounding(evidence, checks))
    residuals = line.standardized_residuals if line else np.full(len(data.log_v), np.nan)
    return Findings(checks, table, data.positions, residuals)


def bias_checks(
    evidence: Evidence,
    earlier: list[Check],
    correction: Correction | None = None,
    noise: bool = False,
    bounded: bool = False,
) -> list[Check]:
    """The checks that measure a bias in standard errors.

    `noise` says that it is in the model, and `bounded` that boundaries are, given or not.
    """
    data, sample = evidence.data, evidence.sample
    checks = [*reading_checks.staggered_check(evidence), *reading_checks.roll_check(evidence)]
    # The others take the model as true but for one fault, and would misname a gross misfit.
    failed = {check.id: check for check in [*earlier, *checks] if check.status == "fails"}
    paths = (failed[id] for id in ("lag1", "roughness1") if id in failed)
    too_smooth = any(check.value > check.expected for check in paths)
    if too_smooth or any(check.remedy == "readings" for check in failed.values()):
        return checks
    added = reading_checks.smooth_check(evidence)
    if not noise:
        added.append(reading_checks.noise_check(evidence))
    # Either fault moves an estimated roughness, so other columns seem to have the opposite one.
    if data.roughness_se and all(check.status == "fails" for check in added):
        added = sorted(added, key=lambda check: check.pvalue)[:1]
    checks += added
    ratios = evidence.step_ratios  # Boundaries make paths rougher, never smoother.
    smoother = ratios is not None and ratios[:, -1].sum() > 0.3 * len(ratios)
    misfit = data.is_paper_model and ("far" in failed or smoother)
    if misfit or "zeros" in failed or any(check.status == "fails" for check in checks):
        return checks
    bounded = bounded or sample.layout.domain is not None
    if correction is not None and 0 < data.roughness < 1:
        checks.append(bias.finite_sample_check(evidence, correction))
    elif evidence.fitted_moments and sample.source and not bounded:
        checks.append(bias.unknown_boundary_check(evidence, noise))
    return checks


BOUNDARY = Kind("boundary", "share driven from the boundaries", rank=1)


def with_boundary_check(data: Volatilities, checks: list[Check]) -> list[Check]:
    """`checks`, with a failed one more if the boundaries drive the data.

    Its advice then replaces that of the others, which would treat the symptoms.
    """
    share = _driven_share(data, checks)
    if share is None:
        return checks
    found = Check(BOUNDARY, share, 0.0).failing(
        f"These data are driven from a boundary: the heat equation between outer columns explains "
        f"{share:.1%} of what a straight line leaves. kappa then measures damping, and not flow.",
        "For the diffusivity and the flow, use `ProfileEstimator`.",
        "data",
    )
    advice = "This follows from the driving boundary."
    return [
        replace(c, advice=advice, remedy="HAC")
        if c.status == "fails" and c.remedy not in ("readings", "EWC")
        else c
        for c in checks
    ] + [found]


def _driven_share(data: Volatilities, checks: list[Check]) -> float | None:
    """What the equation of a profile explains, in the first set of sensors that it fits well.

    Only paths that contradict the model are tried, and only if neighbours lead or lag.
    """
    sample, count = data.needs_sample("`diagnostics()`"), len(data.columns)
    if data.dimension > 1 or count < 3 or sample.source is None or sample.clock.kind == "trading":
        return None
    if not any(check.kind.of_paths and check.status == "fails" for check in checks):
        return None
    if not lead_lag_checks(data)[0].pvalue < 0.05:
        return None
    rows = next(sample.pieces())
    values = rows.values
    clock = replace(sample.clock, kind="rows") if sample.irregular else sample.clock
    triples = [first + np.arange(3) for first in evenly(count - 2, 6) if count > 3]
    for some in [evenly(count, 6), *triples]:
        columns, depths = data.columns[some], data.positions[some, 0]
        share = driven_share(values[:, columns], rows.times, clock, depths)
        if share is not None:
            return share
    return None


def with_failed_checks(frame: pd.DataFrame, data: Volatilities) -> pd.DataFrame:
    """The frame of `data`, with each failed check's identifier and remedy if any fails.

    The checks of the line wait for the formula, whose terms may account for what they would find.
    """
    design = line_design(data.positions - data.positions.mean(axis=0))
    kappa = np.linalg.lstsq(design, data.log_v, rcond=None)[0][1:].astype(float)
    how = Correction(kappa, theta2=None, logarithmic=True, applied=False)
    failed = examine(data, None, independent=True, correction=how).failed
    if failed:
        frame[_FAILED_CHECKS] = " ".join(f"{check.id}:{check.remedy}" for check in failed)
    return frame


def findings_in_frame(frame: pd.DataFrame, data: Volatilities, line: Line) -> Findings:
    """The failures that the frame carries, and that of the formula's curve."""
    carried = " ".join(frame[_FAILED_CHECKS].dropna().unique()) if _FAILED_CHECKS in frame else ""
    remedies = dict(entry.split(":") for entry in carried.split())
    if line.lack_of_fit(None, len(frame)).pvalue < LEVEL:
        remedies["linearity"] = "HAC"
    # The frame has only the ids. Their kinds are those that the modules of the checks declare.
    declared = globals() | vars(reading_checks) | vars(bias)
    kinds = {kind.id: kind for kind in declared.values() if isinstance(kind, Kind)}
    finding = f"This frame fails the checks of {listed((kinds[id].name for id in remedies), 3)}."
    checks = [
        Check(kinds[id], math.nan, math.nan).failing(finding, PASS_STATISTICS, remedy)
        for id, remedy in remedies.items()
    ]
    return Findings(checks, {}, data.positions, line.standardized_residuals)
