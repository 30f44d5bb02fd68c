"""Results of the estimators that are functions of the realized volatilities."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np
from statsmodels.base.model import Model

from spdereg.arguments import one_of, positive
from spdereg.arrays import Floats
from spdereg.covariance.cov_types import COV_TYPES, row_scores
from spdereg.covariance.joint import TimedScores
from spdereg.covariance.lack_of_fit import LackOfFit, Line
from spdereg.covariance.long_run import (
    FEWEST_INCREMENTS,
    LONG_RUN_KEYWORDS,
    Covariance,
    CovKeywords,
    checked_keywords,
    long_run_covariance,
)
from spdereg.covariance.spatial import SpatialCorrelation, evenly
from spdereg.diagnostics.findings import Findings, examine
from spdereg.diagnostics.finite_sample import Correction
from spdereg.errors import InputError
from spdereg.formula import Formula
from spdereg.increments.matched_panel import end_times
from spdereg.increments.volatilities import Volatilities
from spdereg.messages import Message, Option, fit_option, keyword, numbered
from spdereg.pickling import State
from spdereg.results.description import level_notes
from spdereg.results.estimates import Estimates, delta_method, select, square_root
from spdereg.results.interface import relabelled
from spdereg.results.log_rv_results import Curve, LogRVResults
from spdereg.results.reports import Fit
from spdereg.theory.estimators import Solution, volatility_levels
from spdereg.theory.increments import log_level_constant_slope
from spdereg.theory.small_arrays import identity

_MOST_POSITIONS = 2000  # in the spatial lack-of-fit test, which needs their matrix
_BOUNDARY_BIAS = Message(
    "Near a boundary realized volatility is lower, which here can bias sigma0_sq and the "
    "roughness by many standard errors: pass ",
    Option("domain"),
    " and ",
    fit_option("bias_correction", True),
    ".",
)


@dataclass(frozen=True)
class PointEstimates:
    """An estimator's solution for `data`, before a covariance is chosen."""

    title: str
    data: Volatilities
    solution: Solution
    fixed: dict[str, float]
    formula: Formula | None
    theta2: float | None  # if the user gave it
    bias_note: str | None  # if the data are corrected

    @property
    def line(self) -> Line:
        """What the estimator assumes of log V."""
        return Line(self.solution.response, self.solution.design, self.data.variances)

    def with_covariance(self, cov_type: str, cov_kwds: object) -> tuple[Estimates, Covariance]:
        """The solution's terms, and any estimated roughness, under the named covariance."""
        function, allowed, _ = COV_TYPES[one_of("cov_type", cov_type, COV_TYPES)]
        settings = dict(checked_keywords(cov_type, cov_kwds, allowed))
        if self.theta2 is not None:
            settings["theta2"] = self.theta2
        cov = function(self.data, self.solution, settings)
        return self.terms(square_root(cov.matrix), cov.df), cov

    def terms(self, root: Floats, df: float) -> Estimates:
        """The solution's terms and any roughness, given a `root` of its influence's covariance."""
        data, solution = self.data, self.solution
        names, values, transform = solution.names, solution.values, solution.transform
        if data.roughness_se:
            # A change in β shifts every log V alike, and also the α that a given σ0² stands for.
            shift = -math.log(data.dt)
            if "sigma0_sq" in self.fixed:
                shift -= log_level_constant_slope(data.roughness)
            effect = transform @ solution.influence.sum(axis=1) * shift
            last = np.append(np.zeros(len(names)), 1)
            transform = np.block([[transform, effect[:, None]], [last]])
            names, values = [*names, "roughness"], np.append(values, data.roughness)
        return Estimates(names, values, transform @ root, df)

    def natural(self, terms: Estimates) -> Estimates:
        """κ, σ0², σ² where θ2 is given, and any estimated roughness, by the delta method."""
        data, count = self.data, len(terms.names)
        unit = dict(zip(terms.names, identity(count), strict=True))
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

    def curve(self, terms: Estimates) -> Curve:
        """α − κy, in which what was given has no error."""
        rows = dict(zip(terms.names, terms.cov_root, strict=True))
        zero = np.zeros(terms.cov_root.shape[1])
        root = [rows.get(name, zero) for name in ("alpha", *numbered("kappa", self.data.dimension))]
        values = np.array([self.solution.alpha, *self.solution.kappa.tolist()])
        return Curve(self.data.origin, values, np.array(root))

    @property
    def boundary_bias(self) -> bool:
        """Whether it is uncorrected and outside the paper's model, where that bias is large."""
        return not (self.data.is_paper_model or self.bias_note) and 0 < self.data.roughness < 1


class RVResults(LogRVResults):
    """Point estimates with the covariance that the user chose."""

    def __init__(
        self,
        model: Model,
        point: PointEstimates,
        cov_type: str,
        cov_kwds: CovKeywords | None,
        check: bool,
    ) -> None:
        self._point, data = point, point.data
        terms, cov = point.with_covariance(cov_type, cov_kwds)
        natural = point.natural(terms)
        params = self._params_among(terms, natural)
        fit = Fit(
            model=type(model).__name__,
            title=point.title,
            estimates=relabelled(params, model.data.xnames, "exog_names", natural.names),
            natural=natural,
            fixed=point.fixed | ({} if data.roughness_se else {"roughness": data.roughness}),
            n_increments=data.n_increments,
            dt=data.dt,
            positions=data.positions,
            cov_type=cov_type,
            cov_kwds=cov.keywords(),
            notes=[*filter(None, [point.bias_note]), *level_notes(natural, data)],
        )
        if point.formula is not None:
            fit.notes += point.formula.notes("sigma0_sq" in natural.names)
        if point.boundary_bias:
            fit.notes.append(_BOUNDARY_BIAS)
        if data.sample and not (variation := data.sample.variation).plain:
            kind = "bipower" if variation.bipower else f"power {variation.power:g}"
            fit.facts.append(("Variation:", kind))
        findings = self._examine() if check and data.sample else None
        super().__init__(model, fit, findings, data, point.curve(terms))

    def _params_among(self, terms: Estimates, natural: Estimates) -> Estimates:
        """``params`` under our names, since the user may have changed ``model.exog_names``."""
        return select(natural, [name for name in natural.names if name != "roughness"])

    def _examine(self) -> Findings:
        point, solution = self._point, self._point.solution
        logarithmic = bool((solution.influence == solution.observed_influence).all())
        how = Correction(solution.kappa, point.theta2, logarithmic, bool(point.bias_note))
        return examine(point.data, point.line, independent=True, correction=how)

    def _test_of_curve(self) -> LackOfFit:
        line, correlation = self._point.line, None
        if self.cov_type in LONG_RUN_KEYWORDS:
            return line.smooth_lack_of_fit(self._data.positions, self._long_run)
        if self.cov_type == "spatial":
            length = math.sqrt(float(self.cov_kwds["theta2"]) * self.dt)
            correlation = SpatialCorrelation(self._data, length)
        return line.lack_of_fit(correlation, _MOST_POSITIONS)

    def _hint(self, findings: Findings) -> str:
        curved = any(check.id == "linearity" for check in findings.failed)
        return _BOUNDARY_BIAS if curved and self._point.boundary_bias else ""

    def _allows_for(self, findings: Findings) -> bool:
        return findings.allowed_by(COV_TYPES[self.cov_type].robust_as)

    def _recommended(self, findings: Findings) -> str | None:
        better = None if self._allows_for(findings) else findings.cov_type
        return (
            None
            if better in LONG_RUN_KEYWORDS and self.n_increments < FEWEST_INCREMENTS
            else better
        )

    def _errors_under(self, cov_type: str) -> dict[str, float]:
        terms = self._point.with_covariance(cov_type, None)[0]
        natural = self._point.natural(terms)
        params = self._params_among(terms, natural)
        every = terms, natural, relabelled(params, self._fit.estimates.names, "exog_names", ())
        return {str(name): se for estimates in every for name, se in estimates.bse.items()}

    def _noise_variances(self) -> Floats:
        data = self._data
        if self.cov_type not in LONG_RUN_KEYWORDS or data.sample is None:
            return data.variances
        some = evenly(len(data.log_v), 8)
        units = (some[:, None] == np.arange(len(data.log_v))).astype(float)
        ratio = np.diagonal(self._long_run(units).matrix) / data.variances[some]
        return np.asarray(data.variances * ratio.mean())

    def _long_run(self, weights: Floats) -> Covariance:
        """The covariance of `weights` times log V, by this fit's method and bandwidth."""
        keys = self.cov_kwds.keys() & set(LONG_RUN_KEYWORDS[self.cov_type])
        settings = {key: int(self.cov_kwds[key]) for key in keys}
        scores = row_scores(replace(self._data, roughness_se=0.0), weights, weights)
        return long_run_covariance(scores, self.cov_type, settings)

    def _scores(self, name: str) -> TimedScores:
        point, sample = self._point, self._data.needs_sample("A joint covariance")
        influence = point.solution.observed_influence, point.solution.influence
        scores = np.concatenate(list(row_scores(point.data, *influence).read()))
        terms, ends = point.terms(scores.T, math.inf), end_times(sample)
        # Read backwards, terms of several increments leave a few scores beyond the last one.
        values = np.add.reduceat(terms.cov_root[terms.names.index(name)], np.arange(len(ends)))
        return TimedScores(ends.sort_values(), values[ends.argsort()])

    def remove_data(self) -> None:
        super().remove_data()
        self._point = replace(self._point, data=self._data)

    def _state(self) -> State:
        point = self._point
        note = point.bias_note and str(point.bias_note)
        own = {"solution": asdict(point.solution), "theta2": point.theta2, "bias_note": note}
        return super()._state() | own

    def _restore(self, state: State) -> None:
        super()._restore(state)
        self._point = PointEstimates(
            self._fit.title,
            self._data,
            Solution(**state["solution"]),
            self.model.data.fixed,
            self.model.data.formula_terms,
            state["theta2"],
            state["bias_note"],
        )


def given_theta2(data: Volatilities, *values: float | None) -> float | None:
    """The one θ2 among `values`, the places in which users may give it."""
    given = {positive("theta2", value) for value in values if value is not None}
    if len(given) > 1:
        raise InputError(keyword("theta2"), f" is given twice, as {sorted(given)}. Give it once.")
    if given:
        data.needs_time_unit("theta2")
    return given.pop() if given else None
