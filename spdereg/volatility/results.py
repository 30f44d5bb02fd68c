"""Results whose model implies a curve of log realized volatility, and the text of their summary."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.regression._prediction import PredictionResults

from spdereg.archive import floats
from spdereg.arrays import Floats, Ints
from spdereg.errors import InputError, RefusedAttributeError, UnavailableError, warn
from spdereg.increments.realized import Volatilities, within_model
from spdereg.increments.second_pass import end_times
from spdereg.inference.base import Results
from spdereg.inference.checks import Findings
from spdereg.inference.estimates import Covariance, LackOfFit, combine, row_norms, square_root
from spdereg.inference.fit import RECORD, Fit, add_verdict, per_root_time
from spdereg.inference.long_run import LONG_RUN_KEYWORDS, TimedScores, long_run_covariance
from spdereg.messages import joined, listed, numbered
from spdereg.panel.positions import position_index
from spdereg.panel.steps import step_in
from spdereg.pickling import State
from spdereg.plots.axes import SeveralAxes
from spdereg.plots.fits import line_plot, map_plot
from spdereg.theory.estimators import critical_value, finite_covariance, line_design
from spdereg.volatility.evidence import SpatialCorrelation, evenly
from spdereg.volatility.fitting import PointEstimates, row_scores
from spdereg.volatility.model_checks import PASS_STATISTICS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POSITIONS = 2000  # in the spatial lack-of-fit test, which needs their matrix
_MOST_LONG_RUN = 40  # positions with a long-run variance of their own: the others interpolate

NewPositions: TypeAlias = ArrayLike | pd.DataFrame | dict[str, ArrayLike] | None


class Prediction(NamedTuple):
    """The fitted log V at some positions."""

    mean: Floats
    se: Floats
    labels: pd.Index


@dataclass(eq=False, repr=False)
class CurveResults(Results):
    """Results that predict and plot log realized volatility.

    Examples
    --------
    >>> spdereg.TrabsMEstimator(panel).fit().predict([0.5]).round(2).tolist()
    [-1.09]
    """

    # The fitted log V away from the boundaries: its "values" at the "centre" with κ, and their
    # "cov_root".
    _curve: State | None = None

    @property
    def _data(self) -> Volatilities:
        """The volatilities that were fitted."""
        return cast(Volatilities, self.model.volatilities)

    def _describe(self) -> None:
        describe(self._fit, self._data)
        add_verdict(self._fit)

    @property
    def fittedvalues(self) -> "pd.Series[float]":
        """The fitted log realized volatility.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().fittedvalues.round(2).head(2).to_dict()
        {0.05: -0.65, 0.14: -0.74}
        """
        return self.predict().rename(None)

    @property
    def resid(self) -> "pd.Series[float]":
        """Log realized volatility less its fit.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().resid.round(2).tail(2).to_dict()
        {0.86: 0.04, 0.95: 0.0}
        """
        return self.fittedvalues.rsub(self._data.log_v)

    def predict(self, exog: NewPositions = None, transform: bool = True) -> "pd.Series[float]":
        """The fitted log realized volatility at the positions `exog`, by default those in use.

        Under a formula `exog` may be a DataFrame with ``y`` and the covariates.

        Returns
        -------
        Series

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().predict([0.25, 0.75]).round(2).to_dict()
        {0.25: -0.85, 0.75: -1.33}
        """
        mean, _, labels = self._predicted(exog, transform)
        return pd.Series(mean, index=labels, name="log_rv")

    def get_prediction(
        self,
        exog: NewPositions = None,
        transform: bool = True,
        weights: ArrayLike | None = None,
        row_labels: Sequence[Hashable] | pd.Index | None = None,
    ) -> PredictionResults:
        """`predict` with standard errors and intervals.

        The intervals for a new observation suppose that it is independent and has n increments,
        or `weights` times n. `row_labels` replace the positions as the labels of the rows.

        Returns
        -------
        statsmodels PredictionResults
            See its ``summary_frame()``.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().get_prediction([0.5]).conf_int().round(2)
        array([[-1.12, -1.06]])
        """
        mean, se, labels = self._predicted(exog, transform)
        variances = self._noise_variances()
        noise = variances if exog is None else np.full(len(mean), variances.min())
        if weights is not None:
            noise = variances.min() / _checked_weights(weights, len(mean))
        if row_labels is not None:
            if not pd.api.types.is_list_like(row_labels) or len(row_labels) != len(mean):
                raise InputError(f"row_labels needs a label for each of {len(mean)} predictions.")
            labels = row_labels if isinstance(row_labels, pd.Index) else pd.Index(row_labels)
        law = {"dist": "t", "df": self.df_resid_inference} if self.use_t else {"dist": "norm"}
        return PredictionResults(mean, se**2, noise, row_labels=labels, **law)

    def volatility(self, alpha: float = 0.05) -> pd.DataFrame:
        """The volatility √(mean ΔX² / Δ) at each position, per square root of the unit of time.

        For dated rows without ``time_unit`` or ``dt``, that unit is the year. Unless the paths are
        Brownian, the volatility depends on the step Δ, and a warning says so. Results of Brownian
        paths keep it in JSON and through `remove_data`; others need their model.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − `alpha`, by the fit's covariance. Under HAC and EWC,
            the observed errors of more than 40 positions are interpolated between 40.

        Returns
        -------
        DataFrame
            ``observed`` and ``fitted``, each with ``_se``, ``_lower`` and ``_upper``, which are NaN
            where the fit's errors are withheld. The name of the columns gives the unit.

        Examples
        --------
        >>> changes = np.random.default_rng(0).normal(0, [0.03, 0.02, 0.015], (1000, 3))
        >>> res = spdereg.LogLinearRV(changes.cumsum(axis=0), positions=[1, 2, 3], dt=0.01).fit()
        >>> res.volatility()["observed"].round(2).to_dict()
        {1.0: 0.3, 2.0: 0.19, 3.0: 0.15}
        """
        fit = self._report
        stored = fit.volatility or self._volatility()
        critical = critical_value(alpha, fit.estimates.df.min())
        frame = pd.DataFrame(index=position_index(fit.positions))
        for name in ("observed", "fitted"):
            value, error = floats(stored[name])
            factor = np.exp(critical * error)
            frame[name], frame[f"{name}_se"] = value, value * error
            frame[f"{name}_lower"], frame[f"{name}_upper"] = value / factor, value * factor
        if fit.findings and not fit.findings.brownian:
            warn(
                "The checks do not find these paths Brownian, so this volatility holds only for "
                "changes over one step. Do not scale it to other horizons."
            )
        return frame.rename_axis(columns=per_root_time(stored))

    def _volatility(self) -> State:
        """The stored form of `volatility`."""
        raise UnavailableError(
            "These results have no volatility by position. Fit the panel with `LogLinearRV`."
        )

    def _noise_variances(self) -> Floats:
        """The variance of each observed log V."""
        return self._data.variances

    def _predicted(self, exog: NewPositions, transform: bool = True) -> Prediction:
        if not transform:
            raise UnavailableError("This model has no design matrix. Pass positions.")
        dimension, curve = self._data.dimension, self._curve
        if curve is None:
            raise RefusedAttributeError(
                "Space increments, and double increments in two dimensions, do not estimate the "
                "volatility over time, so there is none to predict or plot. Use `LogLinearRV`."
            )
        frame = points_frame(self._fit.positions if exog is None else exog, dimension)
        design = line_design(frame[numbered("y", dimension)].to_numpy(float) - curve["centre"])
        se = row_norms(combine(design, curve["cov_root"]))
        return Prediction(design @ curve["values"], se, frame.index)

    def plot(
        self,
        ax: "Axes | SeveralAxes | None" = None,
        *,
        alpha: float = 0.05,
        label: str | None = None,
        color: str | None = None,
        center: bool = False,
    ) -> "Axes | SeveralAxes":
        """Draw log realized volatility against position, with the fit and its 1 − `alpha` band.

        In two dimensions it draws maps of log volatility, the fit and the residuals on three axes.
        Pass the same axes again to overlay fits. `label` names this one in the legend, and `color`
        replaces the next colour of the axes. `center` subtracts the mean of the fit, so that the
        slopes of overlaid fits can be compared; the band then leaves out the error of that mean.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> ax = spdereg.LogLinearRV(panel).fit().plot()
        """
        data, sample = self._data, self._data.sample
        if data.dimension > 1:
            if center:
                raise InputError("`center=` is for overlaid lines. Leave it out for maps.")
            names = sample.layout.axes if sample else ["y_1", "y_2"]
            fitted, axes = self._predicted(None).mean, cast("SeveralAxes | None", ax)
            return map_plot(data.positions, data.log_v, fitted, names, axes, label, color)
        observed = y = data.positions[:, 0]
        if self.model.formula_terms is None:
            y = np.linspace(y.min(), y.max(), 101)
        fitted, se, _ = self._predicted(None if y is observed else y)
        level = float(self.fittedvalues.mean()) if center else 0.0
        if center and y is observed:
            se = self._predicted(self.model.design - self.model.design.mean(axis=0), False).se
        elif center and self._curve:
            se = np.abs(y - observed.mean()) * row_norms(self._curve["cov_root"])[1]
        half = critical_value(alpha, self._fit.estimates.df.min()) * se
        order, unit = np.argsort(y), sample and sample.layout.unit
        return line_plot(
            observed,
            data.log_v - level,
            (y[order], fitted[order] - level, half[order]),
            f"{100 * (1 - alpha):g}% band ({self.cov_type})",
            f"position ({unit})" if unit else "position",
            "log realized volatility, centred" if center else "log realized volatility",
            cast("Axes | None", ax),
            label,
            color,
        )

    def _state(self) -> State:
        sample = self.model.volatilities.sample if self._curve else None
        if sample and sample.source and not sample.portable:
            _ = self._report  # It may need the rows, which stay behind.
        return super()._state()


@dataclass(eq=False, repr=False)
class RVResults(CurveResults):
    """The results of the estimators that are functions of the realized volatilities.

    Examples
    --------
    >>> spdereg.TrabsMEstimator(panel).fit().params.round(2).to_dict()
    {'kappa': 0.98, 'sigma0_sq': 0.97}
    """

    _theta2: float | None = None  # if the user gave it
    _bias_note: str | None = None  # if the volatilities are corrected
    _corrected: State | None = None  # the fields of `Volatilities` that this changed

    @property
    def _data(self) -> Volatilities:
        return replace(super()._data, **self._corrected or {})

    @property
    def _point(self) -> PointEstimates:
        point: PointEstimates = self.model._point(self._data, self._theta2)
        return replace(point, bias_note=self._bias_note)

    def _examine(self) -> Findings:
        self._data.needs_sample("`diagnostics()`")
        return self._point.findings()

    def _describe(self) -> None:
        fit, data, remarks = self._fit, self._data, []
        fit.lack_of_fit = self._test_of_curve()
        describe(fit, data)
        if fit.findings and fit.findings.brownian and data.sample and data.dimension == 1:
            fit.volatility = self._volatility()
            position, value, se = fit.first_volatility
            fit.notes.append(
                f"The volatility at position {position:.4g} is {value:.4g} (std err {se:.2g}) "
                f"{per_root_time(fit.volatility)}. Report it, as sigma0_sq depends on the step."
            )
        if self.model.formula_terms and data.sample is None:
            remarks.append(f"A frame carries only the checks that failed. {PASS_STATISTICS}")
        elif fit.findings and fit.findings.misfits and not (fit.objections or fit.volatility):
            remarks.append("kappa is then only how fast volatility falls with position.")
        add_verdict(fit, remarks)

    def _volatility(self) -> State:
        data, findings = self._data, self._fit.findings
        sample, step, unit = data.needs_sample("`volatility()`"), data.dt, time_unit(data)
        if sample.lacks_time_unit:
            step, unit = step_in("Y", sample.clock, sample.axis, sample.sums.mean_span), "year"
        brownian = findings is not None and findings.brownian
        logs = sample.log_mean_square(1.0 if brownian else within_model(data.roughness))
        if brownian and sample.irregular:  # The sums scale each square by the root of its span.
            (starts, ends), power = sample.spans(), sample.variation.power
            logs = logs - 2 / power * np.log(np.mean((ends - starts) ** (power / 4)))
        observed = np.exp(logs[data.columns] / 2) / math.sqrt(step)
        fitted = observed * np.exp(-self.resid.to_numpy() / 2)
        errors = np.full((2, len(observed)), np.nan)
        if not np.isnan(self._predicted(None).se).any():
            errors = np.array([np.sqrt(self._observed_variances()), self._fitted_errors()]) / 2
        rows = np.array([[observed, errors[0]], [fitted, errors[1]]])
        return {"unit": unit, "observed": rows[0], "fitted": rows[1]}

    def _observed_variances(self) -> Floats:
        """The variance of each column's log mean square, by this fit's covariance."""
        data = self._data
        if self.cov_type not in LONG_RUN_KEYWORDS:
            return data.variances
        ranks = np.lexsort(data.positions.T).argsort()
        some = evenly(len(ranks), _MOST_LONG_RUN)
        ratios = self._long_run_ratios(ranks.argsort()[some])
        return np.asarray(data.variances * np.interp(ranks, some, ratios))

    def _fitted_errors(self) -> Floats:
        """Those of the fitted log mean squares. Unlike log V, they owe nothing to the roughness."""
        if not self._data.roughness_se:
            return self._predicted(None).se
        solution = self._point.solution
        matrix = finite_covariance(solution.influence, self._data.variances)
        if self.cov_type in LONG_RUN_KEYWORDS:
            matrix = self._long_run(solution.influence).matrix
        elif self.cov_type == "spatial":
            reach = self._point.long_reach(float(self.cov_kwds["theta2"]))
            matrix = reach.covariance(solution.influence)[:-1, :-1]
        return row_norms(solution.design @ square_root(matrix))

    def _test_of_curve(self) -> LackOfFit:
        line, correlation = self._point.line, None
        if np.isnan(self._fit.estimates.cov_root).all():  # Its covariance is withheld too.
            return replace(line.lack_of_fit(None, 0), statistic=math.nan, pvalue=math.nan)
        if self.cov_type in LONG_RUN_KEYWORDS:
            return line.smooth_lack_of_fit(self._data.positions, self._long_run)
        if self.cov_type == "spatial" and not self._data.is_paper_model:
            reach = self._point.long_reach(float(self.cov_kwds["theta2"]))
            return line.lack_of_fit(reach, _MOST_POSITIONS)
        if self.cov_type == "spatial":
            length = math.sqrt(float(self.cov_kwds["theta2"]) * self.dt)
            correlation = SpatialCorrelation(self._data, length)
        return line.lack_of_fit(correlation, _MOST_POSITIONS)

    def _noise_variances(self) -> Floats:
        data = self._data
        if self.cov_type not in LONG_RUN_KEYWORDS or data.sample is None:
            return data.variances
        return np.asarray(data.variances * self._long_run_ratios(evenly(len(data.log_v), 8)).mean())

    def _long_run_ratios(self, columns: Ints) -> Floats:
        """The long-run variance of log V in these columns, over the known one."""
        units = (columns[:, None] == np.arange(len(self._data.log_v))).astype(float)
        return np.asarray(np.diagonal(self._long_run(units).matrix) / self._data.variances[columns])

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


def _checked_weights(weights: ArrayLike, count: int) -> Floats:
    try:
        values = np.broadcast_to(np.asarray(weights, dtype=float), count)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not (values > 0).all():
        raise InputError(f"weights must be a positive number, or one for each of {count} rows.")
    return values


def points_frame(exog: NewPositions, dimension: int) -> pd.DataFrame:
    """New positions as a frame with the columns of ``to_frame()``."""
    names = numbered("y", dimension)
    if isinstance(exog, dict):
        exog = pd.DataFrame({name: np.atleast_1d(value) for name, value in exog.items()})
    if isinstance(exog, pd.DataFrame):
        if not set(names) <= set(exog.columns):
            raise InputError(f"The frame of new positions needs the columns {', '.join(names)}.")
        return exog
    try:
        points = np.array(exog, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"New positions must be numbers, not {str(exog)[:60]}.") from None
    if points.ndim < 2:
        points = points.reshape((-1, 1) if dimension == 1 else (1, -1))
    if points.shape[1:] != (dimension,):
        raise InputError(
            f"New positions need a coordinate for each of {dimension} dimensions, but their "
            f"shape is {points.shape}. For rows of a design matrix, pass transform=False."
        )
    return pd.DataFrame(points, index=position_index(points), columns=names)


_SINGULAR = {"years": "year", "metres": "metre"}


def describe(fit: Fit, data: Volatilities) -> None:
    """Add the facts and notes that all models of increments share, around the fit's own."""
    fit.notes = [str(fit.cov_kwds["description"]), *fit.notes, *_meanings(fit, data)]
    if fit.natural.log_scale:
        level = listed(fit.natural.log_scale)
        fit.notes.append(f"The interval of {level} is on the log scale, as its error is large.")
    if (test := fit.lack_of_fit) and not test.df:
        fit.notes.append(
            "The lack-of-fit test needs more positions than parameters, with errors of their own."
        )
    elif test and test.positions < len(fit.positions):
        fit.notes.append(f"The lack-of-fit test uses {test.positions} evenly chosen positions.")
    if sample := data.sample:
        fit.notes += filter(None, [joined(sample.notes())])
        fit.period = sample.axis.text(sample.first_time), sample.axis.text(sample.last_time)
    fit.facts[:0] = _facts(fit, data)
    fit.position_unit, fit.time_unit = position_unit(data), time_unit(data)


def _facts(fit: Fit, data: Volatilities) -> Iterator[tuple[str, str]]:
    yield "Model:", fit.model
    yield "Increments (n):", str(fit.n_increments)
    yield "Positions (m):", str(len(fit.positions))
    yield "Time step (Delta):", fit.step_text
    if data.dimension == 1:
        low, high = fit.positions.min(), fit.positions.max()
        digits = 4 + max(int(math.log10(max(abs(high) / ((high - low) or 1), 1))), 0)
        yield "Range of positions:", f"{low:.{digits}g} to {high:.{digits}g}"
    if sample := data.sample:
        yield "Clock:", sample.clock.describe(sample.axis)
        yield "First row:", sample.axis.text(sample.first_time)
        yield "Last row:", sample.axis.text(sample.last_time)
    yield "Covariance type:", fit.cov_type
    if (test := fit.lack_of_fit) and not math.isnan(test.pvalue):
        law = (
            f"chi2({test.df})" if math.isinf(test.df_denom) else f"F({test.df}, {test.df_denom:g})"
        )
        yield f"Lack of fit, {law}:", f"{test.statistic:.4g}"
        yield "Prob (lack of fit):", f"{test.pvalue:.3g}"


def _meanings(fit: Fit, data: Volatilities) -> Iterator[str]:
    """What the numbers are measured in, and which were given."""
    sample = data.sample
    level = ""
    if fit.has("sigma0_sq"):
        origin = ", ".join(f"{x:.10g}" for x in data.origin)
        origin = origin if data.dimension == 1 else f"({origin})"
        level = f"sigma0_sq is at position {origin}."
    if units := joined([_unit_note([*fit.natural.names, *fit.fixed], data), level]):
        yield units
    axes = sample.layout.axes if sample else []
    if len(axes) > 1 and axes != numbered("y", len(axes)):
        along = (f"{k} is along {axis}" for k, axis in zip(fit.kappa_names, axes, strict=True))
        yield ", ".join(along) + "."
    given = {k: v for k, v in fit.fixed.items() if (k, v) != ("roughness", 0.5)}
    if given:
        yield "Given: " + ", ".join(f"{name} = {x:.6g}" for name, x in given.items()) + "."


class Powers(NamedTuple):
    """A unit, as powers of the units of the panel's values, of position and of time."""

    value: float
    position: float
    time: float


def powers_of(names: Sequence[str], data: Volatilities) -> dict[str, Powers]:
    """The units of those `names` that are parameters of the SPDE."""
    d, roughness = data.dimension, data.roughness
    known = {
        **dict.fromkeys([*numbered("kappa", d), "noise_slope"], Powers(0, -1, 0)),
        "sigma0_sq": Powers(2, 0, -roughness),
        "sigma_sq": Powers(2, d, -roughness - d / 2),
        "theta0": Powers(0, 0, -1),
        **dict.fromkeys(numbered("theta1", d), Powers(0, 1, -1)),
        "theta2": Powers(0, 2, -1),
        "sigma_sq_over_theta2": Powers(2, -1, 0),
        "noise_var": Powers(2, 0, 0),
    }
    return {name: known[name] for name in names if name in known}


def position_unit(data: Volatilities) -> str | None:
    """The unit that the columns' labels gave their positions, in the singular."""
    return _SINGULAR.get((data.sample and data.sample.layout.unit) or "")


def time_unit(data: Volatilities) -> str | None:
    """The unit of time, to compare fits by. It is None where only the user knows it."""
    sample = data.sample
    if sample is None:
        return None
    if sample.time_unit is not None:
        return sample.time_unit
    if sample.options.dt is not None or sample.axis.kind == "float":
        return None
    if sample.axis.dated:
        return f"{RECORD} of {(sample.last_time - sample.first_time) / sample.axis.day:.4g} days"
    return f"{RECORD} of {1 / sample.dt:.0f} rows"


def _unit_note(names: Sequence[str], data: Volatilities) -> str:
    """The sentences of a summary that give the unit of each of these parameters."""
    powers, sample = powers_of(names, data), data.sample
    position, time, meaning = position_unit(data) or "position", "time", ""
    if sample is None or (sample.options.dt is not None and sample.time_unit is None):
        meaning = "Time is in the unit of Delta."
    elif sample.time_unit is not None:
        time = sample.time_unit
    elif sample.axis.kind == "float":
        meaning = "Time is in the unit of the index."
    else:
        time, meaning = RECORD, "The unit of time is the length of the record."
        if sample.lacks_time_unit:
            meaning = "Time is in lengths of the record; see `time_unit=`."
    if position == time:
        position = f"{position} of position"
    words = ["value", *(f"({word})" if " " in word else word for word in (position, time))]
    groups: dict[str, list[str]] = {}
    for name, unit in powers.items():
        groups.setdefault(_written(words, unit), []).append(name)
    units = "; ".join(f"{', '.join(group)} in {unit}" for unit, group in groups.items())
    timed = any(unit.time for unit in powers.values())
    return units and joined([f"Units: {units}.", meaning if timed else ""])


def _written(words: Sequence[str], powers: Powers) -> str:
    """Such as "metre^2/day"."""
    factors = [
        (word if abs(power) == 1 else f"{word}^{abs(power):.3g}", power)
        for word, power in zip(words, powers, strict=True)
    ]
    above = "*".join(factor for factor, power in factors if power > 0) or "1"
    return "/".join([above, *(factor for factor, power in factors if power < 0)])
