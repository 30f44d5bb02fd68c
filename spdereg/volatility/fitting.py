"""From an estimator's solution to its fit: the checks, a covariance and the natural parameters.

Each ``cov_type`` gives the covariance of ``solution.influence`` times the errors of log V.
An estimated roughness adds a last row and column.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spdereg.arrays import Floats
from spdereg.errors import InputError, warn
from spdereg.increments.realized import Volatilities, roughness_covariances, within_model
from spdereg.increments.second_pass import scores
from spdereg.inference.checks import LEVEL, Check, Findings, Kind
from spdereg.inference.estimates import (
    Covariance,
    CovKeywords,
    Estimates,
    ZTest,
    checked_keywords,
    delta_method,
    row_norms,
    select,
    square_root,
    z_test,
)
from spdereg.inference.fit import IN_PROPORTION, Fit, apply_checks, withhold
from spdereg.inference.long_run import (
    FEWEST_INCREMENTS,
    LONG_RUN_KEYWORDS,
    BlockScores,
    Scores,
    long_run_covariance,
)
from spdereg.messages import numbered, option
from spdereg.pickling import State
from spdereg.theory.estimators import (
    Solution,
    finite_covariance,
    limit_covariance,
    log_linear,
    volatility_levels,
)
from spdereg.theory.increments import log_level_constant_slope
from spdereg.volatility import bias
from spdereg.volatility.evidence import SPATIAL, Line, SpatialCorrelation, diffusion_length
from spdereg.volatility.formula import Formula
from spdereg.volatility.long_reach import LongReach
from spdereg.volatility.model_checks import PASS_STATISTICS, SPREAD, examine, findings_in_frame

if TYPE_CHECKING:
    from spdereg.volatility.model import RVModel

# Each ``cov_type``, with the keys of ``cov_kwds`` that it takes.
COV_TYPES = {"known": (), "asymptotic": (), "spatial": ("theta2",), **LONG_RUN_KEYWORDS}
KNOWN, ASYMPTOTIC = '`cov_type="known"`', '`cov_type="asymptotic"`'
_UNEVEN = 0.15  # the largest distance from an even grid that passes, as a share of the range
_HELD_SCORES = 2**22  # Beyond this many, reading the rows once more replaces keeping the scores.
_ENOUGH_IN_ONE_COLUMN = 250  # increments, to tell the model's paths from random walks
_GIVEN = Kind("given", "the given value, left free")
_ROUND_OFF = 1e-7  # of the known standard error
_LEVEL_ESTIMATES = ("sigma0_sq", "sigma_sq", "roughness")  # A bias leaves these no meaning.
_REASONS = {
    "spatial": " The checks chose it, as the positions are close.",
    "EWC": " The checks chose it.",
}


def known(data: Volatilities, solution: Solution) -> Covariance:
    """The paper's covariance for the m positions at hand."""
    matrix = finite_covariance(solution.influence, data.variances)
    return Covariance(_with_roughness(matrix, data, solution), "known variance, finite m", {})


def asymptotic(data: Volatilities, solution: Solution) -> Covariance:
    """The paper's limit, for many positions spread evenly between the first and the last."""
    if not set(solution.names) <= {"alpha", "kappa"} or data.dimension > 1 or np.ptp(data.counts):
        raise InputError(
            f"{ASYMPTOTIC} is a limit for the plain line in one dimension, with the same n at "
            f"every position. Use {KNOWN}."
        )
    y = np.sort(data.positions[:, 0])
    if np.abs(y - np.linspace(y[0], y[-1], len(y))).max() > _UNEVEN * (y[-1] - y[0]):
        warn(
            f"{ASYMPTOTIC} is the limit for evenly spread positions, and these are far from even. "
            f"{KNOWN} holds for the positions at hand."
        )
    matrix = limit_covariance(solution, data.positions[:, 0], data.variances[0]) / len(y)
    description = "known variance, limit of many positions"
    return Covariance(_with_roughness(matrix, data, solution), description, {})


def spatial(data: Volatilities, solution: Solution, given: float | None) -> Covariance:
    """The known variance, with the correlation that θ2 (`given` or estimated) implies."""
    data.needs_sample(SPATIAL)
    if data.is_paper_model:
        length = diffusion_length(data, given)
        scaled = solution.influence * np.sqrt(data.variances)
        matrix = scaled @ SpatialCorrelation(data, length).times(scaled.T)
    else:
        LongReach.require(data)
        length = diffusion_length(data, given, solution.kappa)
        matrix = LongReach(data, length, solution.kappa).covariance(solution.influence)
    theta2 = length**2 / data.dt
    origin = "estimated from neighbours" if given is None else "given"
    if length == 0:
        origin = "neighbours show no correlation"
    elif given is None and not data.is_paper_model:
        origin = "an effective value, which matches the neighbours' correlation"
    description = f"known variance, spatial correlation at theta2 = {theta2:.4g} ({origin})"
    return Covariance(matrix, description, {"theta2": theta2})


def row_scores(
    data: Volatilities, influence: Floats, expected: Floats, cov_type: str = "HAC"
) -> Scores:
    """The score of each row i, Σ_j w_j (ΔX_ij² / mean_i ΔX_ij² − 1) / n, for w the `influence`.

    The bandwidth is chosen for the slopes, whose `expected` influence sums to zero. The level's
    score follows the common volatility, whose persistence would only make the variance of κ noisy.
    Newey and West give the intercept no weight either.
    """
    sample = data.needs_sample(option("cov_type", cov_type))
    level = np.zeros((len(influence) + bool(data.roughness_se), len(sample.counts)))
    level[: len(influence), data.columns] = 2 / sample.variation.power * influence
    weights = {sample.level_name: level}
    if data.roughness_se:
        weights["step2"] = np.zeros_like(level)
        weights["step2"][-1, data.columns] = 1 / (len(data.columns) * math.log(2))
        weights["square"] = weights.get("square", 0.0) - weights["step2"]
    slopes = np.abs(expected.sum(axis=1)) < 1e-3 * np.abs(expected).sum(axis=1)
    bandwidth_columns = np.flatnonzero(slopes) if slopes.any() else np.arange(len(expected))
    sums, blocks = sample.sums, sample.sums.blocks
    by_block = sum(
        (w / sums.totals[name]) @ blocks.totals[name]
        - (w / sums.counts[name]) @ blocks.counts[name]
        for name, w in weights.items()
    )
    sizes = blocks.counts["square"].max(axis=0)
    read: Callable[[], Iterable[Floats]] = partial(scores, sample, weights)
    if sample.n_increments * len(influence) <= _HELD_SCORES:
        read = cache(lambda: list(scores(sample, weights)))
    return Scores(
        read,
        sample.n_increments,
        f"Use {KNOWN}.",
        bandwidth_columns,
        blocks=BlockScores(np.transpose(by_block)[sizes > 0], sizes[sizes > 0]),
        readable=sample.source is not None,
    )


def _with_roughness(matrix: Floats, data: Volatilities, solution: Solution) -> Floats:
    if not data.roughness_se:
        return matrix
    own, shared = roughness_covariances(within_model(data.roughness))
    precision = 1 / data.counts
    cross = solution.influence @ (precision / precision.mean()) * shared / own
    side = np.append(cross, 1.0) * data.roughness_se**2
    return np.block([[matrix, side[:-1, None]], [side]])


@dataclass(frozen=True)
class PointEstimates:
    """An estimator's solution for `data`, before a covariance is chosen."""

    data: Volatilities
    solve: Callable[[Volatilities], Solution]
    logarithmic: bool = True  # whether the estimator works on log V, not on V
    fixed: dict[str, float] = field(default_factory=dict)
    formula: Formula | None = None
    theta2: float | None = None  # if the user gave it
    bias_note: str | None = None  # if the data are corrected

    @cached_property
    def solution(self) -> Solution:
        """The estimates, with the influence of each log V on them."""
        return self.solve(self.data)

    @property
    def line(self) -> Line:
        """What the estimator assumes of log V."""
        return Line(self.solution.response, self.solution.design, self.data.variances)

    def findings(self) -> Findings:
        """The checks. Those of a bare frame are the failures that it carries."""
        if self.data.sample is None and self.formula is not None:
            return findings_in_frame(self.formula.frame, self.data, self.line)
        applied = bool(self.bias_note)
        how = bias.Correction(self.solution.kappa, self.theta2, self.logarithmic, applied)
        found = examine(self.data, self.line, independent=True, correction=how)
        return replace(found, checks=[*found.checks, *self._checks_of_given(found)])

    def corrected(self) -> "PointEstimates":
        """The estimates without their finite-sample bias."""
        data, note = bias.corrected(self.data, self.solution.kappa, self.theta2, self.logarithmic)
        return replace(self, data=data, bias_note=note)

    def checked(self) -> "tuple[PointEstimates, Findings]":
        """The estimates, corrected if the checks call for it, and what the checks find in them."""
        before = self.findings()
        if not before.calling_for("correction"):
            return self, before
        better = self.corrected()
        after = better.findings()
        if not _refutes_correction(before, after, better.data):
            return better, after
        refuted = Check(bias.BIAS, math.nan, 0.0).failing(
            "Under the model the boundaries would bias the estimates, but the data contradict "
            "that model, so the bias correction does not apply.",
            "kappa is the slope of the recorded data. If that is all you need, leave out "
            "`domain=`.",
            "level",
        )
        misfits = [check for check in after.misfits if not before.fails(check.id)]
        latest = {check.id: check for check in [*before.checks, *misfits, refuted]}
        return self, replace(before, checks=list(latest.values()))

    def _checks_of_given(self, findings: Findings) -> list[Check]:
        """Whether the log-linear fit, which takes nothing as known, contradicts a given value."""
        data = self.data
        if not self.fixed or len(data.log_v) <= 2 * data.dimension:
            return []
        free = replace(self, solve=plain_line, fixed={})

        def gravest(cov_type: str) -> ZTest:
            natural = free.natural(free.with_covariance(cov_type, None)[0])
            given = [name for name in natural.names if name in self.fixed]
            return min((z_test(natural, x, self.fixed[x]) for x in given), key=lambda t: t.pvalue)

        # EWC has little power at the usual level, and HAC too much if κ wanders: both must reject.
        cov_type = self.chosen_covariance(findings)
        test = gravest("HAC" if cov_type == "EWC" else cov_type)
        check = Check(_GIVEN, test.estimate, test.value, test.pvalue)
        if not test.pvalue < LEVEL or (cov_type == "EWC" and gravest("EWC").pvalue > 0.02):
            return [check]
        finding = (
            f"The data contradict the given {test.name} = {test.value:.4g}: they put it at "
            f"{test.estimate:.4g}, with a standard error of {test.bse:.2g}."
        )
        advice = "Check it and its unit, or use `LogLinearRV`."
        return [check.failing(finding, advice, "data")]

    def chosen_covariance(self, findings: Findings | None) -> str:
        """What ``cov_type="auto"`` stands for: the simplest one that the checks let stand.

        HAC is no step on the way, since a test of whether it suffices has too little power.
        """
        sample = self.data.sample
        if findings is None or sample is None or not findings.rejecting("known"):
            return "known"
        # Where the columns have different times, "spatial" must read the rows again.
        ragged = sample.options.missing == "available" and sample.has_missing
        available = self.data.is_paper_model and not (ragged and sample.source is None)
        # Columns that all move as one give the checks only one column's power.
        as_one = any(check.id == "far" and check.value > 0.5 for check in findings.checks)
        unverified = as_one and FEWEST_INCREMENTS <= sample.n_increments < _ENOUGH_IN_ONE_COLUMN
        if available and not (findings.rejecting("spatial") or unverified):
            return "spatial"
        return "EWC" if sample.n_increments >= FEWEST_INCREMENTS else "known"

    def with_covariance(self, cov_type: str, cov_kwds: object) -> tuple[Estimates, Covariance]:
        """The solution's terms, and any estimated roughness, under the named covariance."""
        data, solution = self.data, self.solution
        settings = checked_keywords(cov_type, cov_kwds, COV_TYPES[cov_type])
        if cov_type in LONG_RUN_KEYWORDS:
            found = row_scores(data, solution.observed_influence, solution.influence, cov_type)
            cov = long_run_covariance(found, cov_type, settings)
        elif cov_type == "spatial":
            cov = spatial(data, solution, self.theta2)
        else:
            cov = known(data, solution) if cov_type == "known" else asymptotic(data, solution)
        root = square_root(cov.matrix)
        if self.data.correction_error is not None:
            root = np.column_stack([root, self.solution.influence @ self.data.correction_error])
        return self.terms(root, cov.df), cov

    def long_reach(self, theta2: float) -> LongReach:
        """The correlation behind "spatial" outside the paper's model."""
        return LongReach(self.data, math.sqrt(theta2 * self.data.dt), self.solution.kappa)

    def terms(self, root: Floats, df: float) -> Estimates:
        """The solution's terms and any roughness, given a `root` of its influence's covariance."""
        data, solution = self.data, self.solution
        names, values, transform = solution.names, solution.values, solution.transform
        if data.roughness_se:
            # A change in β shifts every log V alike, and also the α that a given σ0² stands for.
            shift = data.level_gain - math.log(data.dt)
            if "sigma0_sq" in self.fixed:
                shift -= log_level_constant_slope(data.roughness)
            effect = transform @ solution.influence.sum(axis=1) * shift
            last = np.append(np.zeros(len(names)), 1)
            transform = np.block([[transform, effect[:, None]], [last]])
            transform[:, -1] *= data.roughness_gain
            names, values = [*names, "roughness"], np.append(values, data.roughness)
        return Estimates(names, values, transform @ root, df)

    def natural(self, terms: Estimates) -> Estimates:
        """κ, σ0², σ² where θ2 is given, and any estimated roughness, by the delta method."""
        data, count = self.data, len(terms.names)
        unit = dict(zip(terms.names, np.eye(count), strict=True))
        kappas = [name for name in numbered("kappa", data.dimension) if name in unit]
        rows = {name: (float(unit[name] @ terms.values), unit[name]) for name in kappas}
        slope = unit.get("alpha") if self.formula is None else self.formula.level()
        if slope is not None:
            if len(slope) < count:  # A formula knows nothing of the roughness.
                slope = np.append(slope, np.zeros(count - len(slope)))
            rows |= volatility_levels(
                float(slope @ terms.values),
                slope,
                data.roughness,
                unit["roughness"] if data.roughness_se else None,
                data.dimension,
                self.fixed.get("theta2"),
            )
        if data.roughness_se:
            rows["roughness"] = data.roughness, unit["roughness"]
        values = np.array([value for value, _ in rows.values()])
        jacobian = np.array([row for _, row in rows.values()]).reshape(len(rows), count)
        return delta_method(terms, list(rows), values, jacobian)

    def curve(self, terms: Estimates) -> State:
        """The line α − κy, for `CurveResults`. What was given has no error."""
        rows = dict(zip(terms.names, terms.cov_root, strict=True))
        zero = np.zeros(terms.cov_root.shape[1])
        root = [rows.get(name, zero) for name in ("alpha", *numbered("kappa", self.data.dimension))]
        values = np.append(self.solution.alpha, self.solution.kappa)
        return {"centre": self.data.origin, "values": values, "cov_root": np.array(root)}

    def fitted(
        self,
        model: "RVModel",
        findings: Findings | None,
        cov_type: str,
        cov_kwds: CovKeywords | None,
        accepted: Sequence[Check],
    ) -> tuple[Fit, State]:
        """The fit with its `curve`. The user has asked to keep the `accepted` biases."""
        data, named = self.data, cov_type != "auto"
        if findings and data.sample:
            findings.refuse_codes()
        if not named:
            given = checked_keywords(cov_type, cov_kwds, ("df", "theta2"))
            cov_type = self.chosen_covariance(findings)
            cov_kwds = {key: given[key] for key in COV_TYPES[cov_type] if key in given}
        terms, cov = self.with_covariance(cov_type, cov_kwds)
        long_reach = cov_type == "spatial" and not data.is_paper_model
        if long_reach and findings and findings.rejecting(cov_type):
            findings = self.long_reach(cov.settings["theta2"]).rechecked(findings, self.line)
        natural = self.natural(terms)
        fit = Fit(
            model=type(model).__name__,
            title=model._title,
            estimates=select(natural if model.design is None else terms, model.parameters),
            natural=natural,
            fixed=self.fixed | ({} if data.roughness_se else {"roughness": data.roughness}),
            n_increments=data.n_increments,
            dt=data.dt,
            positions=data.positions,
            cov_type=cov_type,
            cov_kwds=cov.keywords("" if named else _REASONS.get(cov_type, "")),
            findings=findings,
            notes=[self.bias_note] if self.bias_note else [],
        )
        if self.formula is not None:
            fit.notes += self.formula.notes("sigma0_sq" in natural.names)
        if data.sample and not (variation := data.sample.variation).plain:
            kind = "bipower" if variation.bipower else f"power {variation.power:g}"
            fit.facts.append(("Variation:", kind))
        # The line's own terms keep their estimates, since they still describe the recorded data.
        if data.sample:
            apply_checks(fit, named, accepted, _LEVEL_ESTIMATES)
        else:  # A bare frame carries only the checks that failed, and no summary shows those.
            apply_checks(fit, named, accepted, _LEVEL_ESTIMATES, PASS_STATISTICS)
            fit.findings = None
        if cov_type in LONG_RUN_KEYWORDS:
            self._withhold_rounding_errors(fit)
        curve = self.curve(terms)
        if np.isnan(fit.estimates.cov_root).any():
            curve["cov_root"][:] = np.nan
        return fit, curve

    def _withhold_rounding_errors(self, fit: Fit) -> None:
        """Withhold the standard errors that a covariance over time has made of rounding errors."""
        known = self.with_covariance("known", None)[0]
        yardsticks = _errors(known) | _errors(self.natural(known))
        errors = _errors(fit.estimates) | _errors(fit.natural)
        lost = [name for name, se in errors.items() if se < _ROUND_OFF * yardsticks[name]]
        withhold(fit, IN_PROPORTION, lost)


def _errors(estimates: Estimates) -> dict[str, float]:
    return dict(zip(estimates.names, row_norms(estimates.cov_root).tolist(), strict=True))


def _refutes_correction(before: Findings, after: Findings, data: Volatilities) -> bool:
    """Whether the findings `after` a correction for boundaries refute the model behind it.

    Such a correction can move κ far, and suits only data that follow the model with its boundaries.
    For other data κ stays the slope of what was recorded, and only the level is in doubt. `data`
    are the corrected ones.
    """
    if data.sample is None or data.sample.layout.domain is None:
        return False
    lines = [c.value for each in (before, after) for c in each.checks if c.id == "linearity"]
    bent = after.fails("linearity") and lines[1] > lines[0]
    other_paths = any(c.kind.of_paths and c.kind is not SPREAD for c in after.failed)
    return bent or other_paths or data.roughness > 0.98


def plain_line(data: Volatilities) -> Solution:
    """The log-linear estimator."""
    return log_linear(data.log_v, data.positions - data.origin, data.counts)


class CheckedSlope(NamedTuple):
    """What the checks find in a panel, and the bias correction if they call for it."""

    findings: Findings
    shift: Floats  # what the correction adds to each component of κ, at all times
    error: Floats  # the standard error of that shift
    note: str  # on the correction

    @property
    def faults(self) -> list[Check]:
        """The failed checks that leave κ no valid error, under any covariance."""
        return self.findings.calling_for("readings", "data")


def checked_slope(data: Volatilities, correct: bool = True) -> CheckedSlope:
    """The checks of ``LogLinearRV.fit``, for the methods that follow its κ over time."""
    plain = PointEstimates(data, plain_line)
    point, findings = plain.checked() if correct else (plain, plain.findings())
    shift = point.solution.kappa - plain.solution.kappa
    error = np.zeros_like(shift)
    if point.data.correction_error is not None:
        error = point.solution.influence[1:] @ point.data.correction_error
    return CheckedSlope(findings, shift, error, point.bias_note or "")
