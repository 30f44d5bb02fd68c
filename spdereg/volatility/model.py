"""The bases of the models whose response is the log realized volatility of each position."""

import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from spdereg.arguments import ReadingOptions, known_keywords, one_of, positive
from spdereg.arrays import Floats, PanelLike
from spdereg.errors import InputError
from spdereg.increments.realized import Sample, Volatilities
from spdereg.inference.base import PanelModel, check_use_t
from spdereg.inference.checks import BIASES, Check, Findings
from spdereg.inference.estimates import ROUND_OFF, CovKeywords, Estimates, TimeDependence
from spdereg.inference.fit import Fit, withhold
from spdereg.panel.positions import position_index
from spdereg.panel.rows import PanelOptions
from spdereg.pickling import State
from spdereg.theory.estimators import Solution
from spdereg.volatility.fitting import COV_TYPES, PointEstimates
from spdereg.volatility.formula import Formula
from spdereg.volatility.results import RVResults, powers_of
from spdereg.volatility.statistics import Realized

_LEVELS = ("sigma0_sq", "sigma_sq")
_FAR, _VERY_FAR = 1, 50  # distances of the origin from the positions, in their range
_POSITIVE = ("sigma0_sq", "sigma_sq", "sigma_sq_over_theta2", "theta2")
IMPRECISE = 0.25  # a standard error as a share of its estimate: a 99% interval then nears zero


class LogRVModel(PanelModel):
    """A model that the arguments of `_build` define wholly, so one pickled state serves all."""

    def _build(
        self,
        volatilities: Volatilities,
        names: Sequence[str],
        fixed: dict[str, float] | None = None,
        design: Floats | None = None,
        formula: Formula | None = None,
    ) -> None:
        """Finish construction. `fixed` holds the parameters that the user gave."""
        self.volatilities, self.fixed = volatilities, fixed or {}
        self.design, self.formula_terms = design, formula  # Unlike ``exog``, never removed.
        self._attach(volatilities.log_v - self._offset, names, design)
        if formula is not None:
            self.formula = self.data.formula = formula.text
            self.data.frame = formula.frame
            with suppress(InputError):  # A pickle may lack one of the formula's variables.
                self.data.design_info = formula.design_info
                self.data.model_spec = formula.model_spec

    @property
    def _row_labels(self) -> pd.Index:
        """The positions, or the index of a formula's frame."""
        formula = self.formula_terms
        return formula.frame.index if formula else position_index(self.volatilities.positions)

    @property
    def _offset(self) -> float:
        """The intercept, where it is given."""
        return 0.0

    def _finish(self, fit: Fit, data: Volatilities | None = None) -> Fit:
        """Also sees to σ0² and the unit of time. `data` are the volatilities, if corrected."""
        data = data or self.volatilities
        _qualify_level(fit, data)
        if fit.findings is not None:
            for estimates in (fit.estimates, fit.natural):
                large = np.linalg.norm(estimates.cov_root, axis=1) > IMPRECISE * estimates.values
                imprecise = zip(estimates.names, large, strict=True)
                estimates.log_scale = [name for name, yes in imprecise if yes and name in _POSITIVE]
        super()._finish(fit)
        self._require_time_unit(fit)
        return fit

    def _require_time_unit(self, fit: Fit) -> None:
        """If dates leave the unit of time open, make the estimates refuse tests that need it."""
        data, labels = self.volatilities, fit.estimates.names
        if not (data.sample and data.sample.lacks_time_unit):
            return
        units = powers_of(fit.natural.names, data)
        powers, shifts = {name: unit.time for name, unit in units.items() if unit.time}, {}
        if self.design is None:
            pairs = zip(labels, self.parameters, strict=True)
            powers |= {label: powers[name] for label, name in pairs if name in powers}
        else:
            sizes = np.abs(self.design).max(axis=0)
            moves = np.linalg.lstsq(self.design / sizes, np.ones(len(self.design)), rcond=None)[0]
            moved = zip(labels, moves.tolist(), sizes.tolist(), strict=True)
            shifts = {label: x / size for label, x, size in moved if abs(x) > ROUND_OFF}
        dependence = TimeDependence(powers, shifts)
        fit.estimates._time_dependence = fit.natural._time_dependence = dependence

    def _without_data(self) -> Self:
        model = super()._without_data()
        model.volatilities = replace(self.volatilities, sample=None)
        return model

    def _state(self) -> State:
        return {
            "volatilities": self.volatilities.stored(),
            "names": self.parameters,
            "fixed": self.fixed,
            "design": self.design,
            "formula": self.formula_terms and self.formula_terms.stored(),
            "removed": self.endog is None,
        }

    @classmethod
    def _from_state(cls, state: State) -> Self:
        model, volatilities = cls.__new__(cls), Volatilities.restored(state["volatilities"])
        formula = state["formula"] and Formula.restored(state["formula"])
        model._build(volatilities, state["names"], state["fixed"], state["design"], formula)
        return model._without_data() if state["removed"] else model


def _qualify_level(fit: Fit, data: Volatilities) -> None:
    """Note if σ0² is undefined or far from the data. Withhold it if no interval means anything.

    A fit that is not checked loses it only where floating point cannot hold it.
    """
    natural = fit.natural
    if "sigma0_sq" not in natural.names:
        return
    if not 0 < data.roughness < 1:
        fit.notes.append(
            f"sigma0_sq is undefined: the model has a roughness between 0 and 1, and at "
            f"{data.roughness:.3g} no constant links it to realized volatility. kappa is not "
            "affected."
        )
        return
    extrapolated = (
        "sigma0_sq is extrapolated far beyond the positions. Pass `domain=`, or shift the "
        "positions, to have it near them; kappa is not affected."
    )
    levels = natural.values[[name in _LEVELS for name in natural.names]]
    lost = ((levels < sys.float_info.min) | (levels == math.inf)).any()
    reason = ""
    if (fit.findings or lost) and not np.isnan(levels).all():
        if data.roughness + 2 * data.roughness_se >= 1:
            reason = "The roughness may be 1, where sigma0_sq is undefined; kappa is not."
        elif _origin_beyond(natural, data, _FAR if lost else _VERY_FAR):
            reason = extrapolated
        elif lost:
            reason = "sigma0_sq is beyond the range of floating point. Rescale the data."
    if reason:
        withhold(fit, reason, (), _LEVELS)
    elif _origin_beyond(natural, data, _FAR):
        fit.notes.append(extrapolated)


def _origin_beyond(natural: Estimates, data: Volatilities, ranges: float) -> bool:
    """Whether an estimated κ carries σ0² over more than so many ranges of the positions."""
    lows, highs = data.positions.min(axis=0), data.positions.max(axis=0)
    distances = np.maximum(lows - data.origin, data.origin - highs)
    beyond = bool(np.any(distances > ranges * (highs - lows)))
    return beyond and natural.names[0].startswith("kappa")


def sample_of(panel: "PanelLike | Realized", options: ReadingOptions) -> Sample:
    """The checked sample behind a model's `panel` argument."""
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    if isinstance(panel, Realized):
        if given:
            raise InputError(
                f"These statistics are already computed: pass `{min(given)}=` to realized()."
            )
        sample = panel._sample
    else:
        sample = Sample.read(panel, PanelOptions(**given), None)
    sample.checked.warn_of_losses()
    return sample


def check_span(data: Volatilities, centre: Floats | None = None) -> None:
    """Refuse positions that cannot show a slope in every direction, seen from `centre`."""
    points, dimension = data.positions, data.dimension
    offsets = points - (points[0] if centre is None else centre)
    size = np.abs(offsets).max(axis=0)
    if dimension == 1 and size[0] == 0:
        raise InputError(
            f"Only one column is used ({data.labels[0]}), but kappa is a slope over position and "
            "needs at least two. Rows are times and columns are positions; mind `margin=`."
        )
    if dimension > 1:
        rank = np.linalg.matrix_rank(offsets / np.where(size > 0, size, 1), tol=1e-8)
        if rank < dimension:
            raise InputError(
                f"The {len(points)} positions span only {rank} of their {dimension} dimensions, "
                "so kappa has no slope in the others. Add points, or drop a coordinate."
            )


# What the bias correction changes in the volatilities.
CORRECTED = (
    *("log_v", "variance", "roughness", "roughness_se"),
    *("roughness_gain", "level_gain", "correction_error"),
)


class RVModel(LogRVModel):
    """A subclass says in `_solve` which of `theory.estimators` it is."""

    _logarithmic: ClassVar[bool] = True  # whether the estimator works on log V, not on V
    _results_class: ClassVar[type[RVResults]] = RVResults

    def _solve(self, data: Volatilities) -> Solution:
        raise NotImplementedError

    def _point(self, data: Volatilities, theta2: float | None) -> PointEstimates:
        """The solution for `data`, which the bias correction may have changed."""
        formula = self.formula_terms
        return PointEstimates(data, self._solve, self._logarithmic, self.fixed, formula, theta2)

    @known_keywords
    def fit(
        self,
        cov_type: str = "auto",
        cov_kwds: CovKeywords | None = None,
        *,
        bias_correction: bool | str = "auto",
        theta2: float | None = None,
        check: bool = True,
        use_t: bool | None = None,
    ) -> RVResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"auto", "known", "asymptotic", "spatial", "HAC", "EWC"}
            "auto" is "known" where the checks let it stand, "spatial" where only the positions
            are close, and otherwise "EWC"; the results' ``cov_type`` is the one chosen.
            "known" is the paper's covariance for the positions at hand, and "asymptotic" its
            limit for many even positions. "spatial" adds the model's correlation between close
            positions. "HAC" is Newey–West over time, and needs no model. "EWC" (equal-weighted
            cosines) also allows for a κ that wanders slowly, and uses Student's t and F.
        cov_kwds : dict, optional
            ``{"maxlags": ...}`` for "HAC", in place of a bandwidth chosen from the data;
            ``{"df": 8}`` for "EWC", the number of cosines; ``{"theta2": ...}`` for "spatial", which
            is the same as `theta2`. "auto" takes the last two.
        bias_correction : "auto" or bool
            Remove the finite-sample bias that the logarithm, the drift and known boundaries
            cause, taking θ0 as 0. "auto" does so where that bias passes half a standard error.
        theta2 : float, optional
            The diffusion θ2, for "spatial" and `bias_correction`. By default it is estimated from
            the correlation of neighbours.
        check : bool
            Run the diagnostics, apply their remedies, and withhold what they leave wrong. Without
            them, both defaults give the paper's numbers.
        use_t : bool, optional
            statsmodels' keyword. The covariance decides between t and z, so it must agree: True for
            "EWC", and False otherwise.

        Returns
        -------
        results

        Examples
        --------
        >>> res = spdereg.LogLinearRV(panel).fit(cov_type="HAC")
        >>> res.bse.round(3).to_dict()
        {'alpha': 0.028, 'kappa': 0.046}
        """
        self._needs_data()
        one_of("cov_type", cov_type, ["auto", *COV_TYPES])
        if not (isinstance(bias_correction, bool | np.bool_) or bias_correction == "auto"):
            raise InputError(
                f'`bias_correction` must be "auto", True or False, not {bias_correction!r}.'
            )
        if theta2 is not None and cov_type not in ("auto", "spatial") and not bias_correction:
            raise InputError(
                '`theta2` serves only `cov_type="spatial"` and `bias_correction=True`.'
            )
        data = self.volatilities
        point = self._point(data, self._given_theta2(theta2, cov_kwds))
        findings: Findings | None
        if bias_correction == "auto" and check and data.sample:
            point, findings = point.checked()
            if point.bias_note:
                point = replace(point, bias_note=f"{point.bias_note} The checks called for it.")
        else:
            if bias_correction and bias_correction != "auto":
                point = point.corrected()
            findings = point.findings() if check else None
        accepted: list[Check] = []
        if findings and not bias_correction:  # With a covariance named too, all is as asked for.
            biases = findings.calling_for(*BIASES)
            accepted = [c for c in biases if c.id == "bias" or cov_type != "auto"]
        fit, curve = point.fitted(self, findings, cov_type, cov_kwds, accepted)
        check_use_t(use_t, fit.estimates)
        changes = {name: getattr(point.data, name) for name in CORRECTED if point.bias_note}
        fit = self._finish(fit, point.data)
        results = self._results_class(self, fit, curve, point.theta2, point.bias_note, changes)
        if fit.cov_type == "spatial" and data.sample and data.sample.has_missing:
            _ = results.lack_of_fit  # It needs the rows, which may be gone later.
        return results

    def _given_theta2(self, theta2: float | None, cov_kwds: object) -> float | None:
        """The one θ2 among the places in which users may give it."""
        in_kwds = cov_kwds.get("theta2") if isinstance(cov_kwds, dict) else None
        values = theta2, in_kwds, self.fixed.get("theta2")
        given = {positive("theta2", value) for value in values if value is not None}
        if len(given) > 1:
            raise InputError(f"`theta2` is given twice, as {sorted(given)}. Give it once.")
        if given:
            self.volatilities.needs_time_unit("theta2")
        return given.pop() if given else None
