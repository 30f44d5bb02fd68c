"""The estimator that maximizes the spectral likelihood of the whole panel, and its results."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from spdereg.arguments import ReadingOptions, finite, known_keywords, one_of, whole
from spdereg.arrays import Floats, PanelLike
from spdereg.errors import InputError, RefusedAttributeError, UndefinedError, warn
from spdereg.increments.realized import Volatilities
from spdereg.inference.checks import Check, Findings
from spdereg.inference.estimates import Covariance, CovKeywords, checked_keywords
from spdereg.inference.fit import Fit, Maximum, withhold
from spdereg.inference.long_run import FEWEST_INCREMENTS
from spdereg.messages import joined, listed
from spdereg.pickling import Pickled, State
from spdereg.plots.axes import SeveralAxes
from spdereg.structural.averaged import AveragedLikelihood
from spdereg.structural.filters import Lags
from spdereg.structural.likelihood import (
    AdvectionLikelihood,
    FitWithin,
    SpectralLikelihood,
    WhittleFit,
    fit_boundaries,
    tied_likelihood,
)
from spdereg.structural.parameters import SPDE_NAMES, ByName, Domain, Point, checked_fixed
from spdereg.structural.prediction import FieldPrediction, predict
from spdereg.structural.spectral_checks import draw_spectrum, examine_spectrum
from spdereg.structural.structural_model import (
    NEED_THETA2,
    StructuralModel,
    StructuralResults,
    needs_time_units,
    over_time,
    scaled_panel,
)
from spdereg.theory.averaging import NO_AVERAGING, Averaging
from spdereg.theory.spde import SPDE
from spdereg.volatility.bias import boundaries_beyond
from spdereg.volatility.evidence import Evidence
from spdereg.volatility.statistics import Realized

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COV_KEYWORDS = {"auto": ["df"], "information": [], "sandwich": ["maxlags"], "EWC": ["df"]}
_FEWEST = 4  # increments: one for each of κ, σ0², θ2 and θ0
_HINT_OF_NOISE = 0.05  # a p-value of the noise check, below which the likelihood decides
_SIGNIFICANT_GAIN = 4.0  # in the log-likelihood: a one-sided test at about 0.25%
# With fewer increments and fewer columns, noise that no test shows can move θ2 by 10% or more.
_SHORT, _NARROW = 100, 200


class WhittleEstimator(StructuralModel):
    r"""κ, σ0², θ1, θ2 and σ² by the spectral likelihood of the whole panel.

    The cosine transform over time turns the rows into nearly independent normal vectors
    :math:`x_j`, one for each frequency, whose covariances :math:`f_j` the model gives exactly.
    With :math:`f` averaged over bins of frequencies, the estimates minimize

    .. math:: \sum_j \left( \log\det f_j + x_j' f_j^{-1} x_j \right).

    θ0 is fitted alongside and not reported, so that a wrong guess at it cannot bias the rest.
    Where the positions are too far apart to show θ2, the fit withholds θ2, θ1 and σ² as NaN.

    Parameters
    ----------
    panel, roughness
        As for `LogLinearRV`.
    positions, position_unit, domain, margin, dt, time_unit, missing, clock, power, bipower
        As for `realized`, in one dimension and on a regular clock. With ``domain=(a, b)`` the
        boundaries are part of the model, and ``margin=0`` is safe. Without, the model is the
        whole line, unless the checks find a boundary, whose place is then estimated too. Each run
        of complete rows is a segment of its own.
    fixed : dict, optional
        Values to hold, for any of ``kappa``, ``sigma0_sq``, ``theta1``, ``theta2``, ``sigma_sq``,
        ``theta0`` and, with `noise` or `noise_slope`, ``noise_var`` or ``noise_slope``.
    noise : "auto" or bool
        Add white measurement noise, whose variance ``noise_var`` is the same in every column.
        "auto" does so where the checks find it, and with under 100 increments and 200 columns,
        which cannot rule it out.
    noise_slope : "free" or float, optional
        Let the noise that drives the field have the variance :math:`\sigma^2 e^{-\gamma y}`, with
        γ estimated or given, in place of the paper's γ = θ1/θ2. ``kappa`` stays θ1/θ2, and now
        comes from lead and lag between the columns. It needs ``domain``.
    cell_width : float, default 0
        Each reading is the field's mean over a cell of this width around its position, as a
        pixel's is. It is in metres wherever the positions have a unit of length.
    exposure : float, default 0
        Each reading is a mean over this share of the step: 1 for daily or monthly means. Where the
        checks find averaging that is not given, or another, only κ is reported.

    References
    ----------
    Whittle (1953), The analysis of multiple stationary time series.

    Examples
    --------
    >>> spdereg.WhittleEstimator(panel, domain=(0, 1)).fit().params.round(1).to_dict()
    {'kappa': 1.0, 'sigma0_sq': 1.0, 'theta1': 1.0, 'theta2': 0.9, 'sigma_sq': 1.0}
    """

    _title = "Whittle estimator"

    @known_keywords
    def __init__(
        self,
        panel: "PanelLike | Realized",
        *,
        fixed: Mapping[str, float] | None = None,
        noise: bool | str = "auto",
        noise_slope: float | str | None = None,
        cell_width: float = 0.0,
        exposure: float = 0.0,
        roughness: float | None = None,
        **options: Unpack[ReadingOptions],
    ) -> None:
        self._finds_noise = isinstance(noise, str) and noise == "auto"
        if not (self._finds_noise or isinstance(noise, bool | np.bool_)):
            raise InputError(
                f'`noise` must be "auto", True or False, not {noise!r}. For a known variance, '
                "pass `noise=True` and `fixed={'noise_var': ...}`."
            )
        fixable = fixable_names(bool(noise) and not self._finds_noise, noise_slope is not None)
        held = _with_slope(checked_fixed(fixed, fixable), noise_slope)
        reported = [name for name in fixable if name != "theta0"]
        self._read(panel, options, roughness, held, reported)
        layout = self.volatilities.needs_sample("A fit").layout
        if noise_slope is not None and layout.domain is None:
            raise InputError(
                "`noise_slope=` needs the boundaries, which shape lead and lag everywhere. Pass "
                "`domain=(a, b)`."
            )
        averaging = Averaging.checked(cell_width, exposure)
        self.cell_width, self.exposure = averaging
        if any(averaging) and noise_slope is not None:
            raise InputError("`noise_slope=` does not go with `cell_width=` or `exposure=`.")
        y = self.volatilities.positions[:, 0]
        if layout.domain is not None:
            averaging.require_within(y, *layout.domain[0])
        elif self.cell_width > 2 * np.ptp(y):
            raise InputError(
                f"`cell_width` is over twice the range of the positions, {np.ptp(y):g}. Give it in "
                "their unit, which is metres wherever they have a unit of length."
            )
        if self.volatilities.n_increments < _FEWEST:
            raise InputError(
                f"`WhittleEstimator` needs {_FEWEST} increments. Use `DoubleIncrementEstimator` "
                'with `fit(increments="space")`, or `LogLinearRV`.'
            )

    @known_keywords
    def fit(
        self,
        cov_type: str = "auto",
        cov_kwds: CovKeywords | None = None,
        *,
        maxiter: int = 200,
        check: bool = True,
    ) -> "WhittleResults":
        """Estimate the model, starting from the closed-form estimates.

        Parameters
        ----------
        cov_type : {"auto", "information", "sandwich", "EWC"}
            "information" holds if the model does. "sandwich" is Newey–West on each row's score
            between two observed informations, and never narrower than "information". "EWC" is the
            sandwich with equal-weighted cosines in place of Newey–West, and uses Student's t and F.
            "auto" is "EWC" if a check fails, and otherwise "information".
        cov_kwds : dict, optional
            ``{"maxlags": ...}`` for the sandwich, in place of a bandwidth chosen from the data;
            ``{"df": 8}`` for "EWC".
        maxiter : int
            The most steps of the search. If they do not suffice the estimates are withheld, and
            ``converged`` is False.
        check : bool
            Run the diagnostics, apply their remedies, and withhold what they leave wrong.

        Returns
        -------
        results
            With ``llf``, ``aic``, ``bic``, ``spde``, ``lr_test``, ``get_forecast``, ``smooth``,
            ``plot_spectrum`` and ``converged`` as well.

        Examples
        --------
        >>> spdereg.WhittleEstimator(panel, domain=(0, 1)).fit("sandwich").cov_type
        'sandwich'
        """
        one_of("cov_type", cov_type, _COV_KEYWORDS)
        cov_kwds = checked_keywords(cov_type, cov_kwds, _COV_KEYWORDS[cov_type])
        self._needs_data()
        data, maxiter = self.volatilities, whole("maxiter", maxiter)
        small = data.n_increments < _SHORT and len(data.positions) < _NARROW
        model = self._with_noise() if check and self._finds_noise and small else self
        whittle = self._maximized(model.parameters, maxiter)
        findings = examine_spectrum(data, whittle) if check else None
        if findings and model._finds_noise:
            noisy = self._noisy_fit(whittle, findings, maxiter)
            if noisy:
                model, whittle, findings = self._with_noise(), noisy, examine_spectrum(data, noisy)
        if findings and not whittle.panel.bounded:
            fit_within = partial(self._maximized, model.parameters, maxiter)
            bounded = _bounded_fit(data, fit_within, whittle, findings)
            if bounded:
                whittle, findings = bounded, examine_spectrum(data, bounded)

        named, panel, point = cov_type != "auto", whittle.panel, whittle.optimum.point
        if not named:
            failed = findings and findings.rejecting("information")
            cov_type = "EWC" if failed and data.n_increments >= FEWEST_INCREMENTS else "information"
        if cov_type == "information":
            cov = Covariance(np.empty(0), "the inverse of Whittle's information", {})
            root = whittle.optimum.information_root()
        else:
            cov = over_time(whittle.row_scores(), cov_type, cov_kwds)
            root = whittle.sandwich_root(cov.matrix)
        for shift in whittle.boundaries.values():
            root = {name: np.append(row, shift[name]) for name, row in root.items()}

        fit = model._fit_at(panel, point, root, cov_type, cov)
        fit.findings, fit.converged = findings, whittle.optimum.converged
        reason = whittle.why_no_theta2(root)
        if reason:
            untied = ["kappa"] if "noise_slope" in point else []
            withhold(fit, reason, (), [*NEED_THETA2, *untied])
        if not named and cov_type == "EWC":
            fit.cov_kwds = cov.keywords(" The checks chose it.")
        if model is not self:
            why = "So few rows cannot rule out" if small else "The checks found"
            fit.notes.append(f"{why} measurement noise, so the fit has noise_var too.")
            if any(whittle.likelihood.averaging) and point["noise_var"] > 0:
                fit.notes.append("Less averaging than was given would look much like that noise.")
        _describe(fit, whittle)
        accepted = []
        if findings and not (self._finds_noise or whittle.likelihood.noise):  # noise=False
            accepted = [check for check in _signs_of_noise(findings) if check.remedy == "data"]
        model._judge(fit, named, accepted)
        found = panel.domain if whittle.boundaries else None
        curve = self._curve(fit, panel, point, root)
        if any(whittle.likelihood.averaging):
            curve["values"][0] += _log_share_kept(whittle)
        results = WhittleResults(model, fit, curve, root, found)
        results._whittle = whittle
        return results

    def _maximized(
        self,
        estimated: Sequence[str],
        maxiter: int,
        found: Domain | None = None,
        starts: Sequence[Point] = (),
    ) -> WhittleFit:
        """Maximize the likelihood that has these parameters, within any `found` boundaries."""
        names, averaging = {*estimated, *self.fixed}, Averaging(self.cell_width, self.exposure)
        panel, noise = (
            scaled_panel(self.volatilities, "Whittle's likelihood", found),
            "noise_var" in names,
        )
        likelihood: SpectralLikelihood
        if any(averaging):
            likelihood = AveragedLikelihood(panel, noise, averaging)
        elif "noise_slope" in names:
            likelihood = AdvectionLikelihood(panel, noise)
        else:
            likelihood = tied_likelihood(panel, noise)
        return WhittleFit(likelihood, self.fixed, maxiter, starts)

    def _noisy_fit(self, plain: WhittleFit, findings: Findings, maxiter: int) -> WhittleFit | None:
        """The fit with measurement noise, if the checks or the likelihood show any."""
        found = _signs_of_noise(findings)
        checks = {check.id: check for check in findings.checks}
        hinted = "noise" in checks and checks["noise"].pvalue < _HINT_OF_NOISE
        if "noise" in checks and checks["noise"].status == "too few":
            hinted = checks["averaging"].pvalue > 1 - _HINT_OF_NOISE  # Noise is its opposite.
        averaged = any(plain.likelihood.averaging)  # Only the likelihood shows noise then.
        if not (found or hinted or averaged):
            return None
        starts = [plain.optimum.point] if averaged else []
        noisy = self._maximized([*self.parameters, "noise_var"], maxiter, starts=starts)
        return noisy if found or noisy.loglike - plain.loglike > _SIGNIFICANT_GAIN else None

    def _with_noise(self) -> Self:
        model = self._with_names([*self.parameters, "noise_var"])
        model.data.xnames, model._finds_noise = [*self.data.xnames, "noise_var"], False
        return model

    def _state(self) -> State:
        averaging = [self.cell_width, self.exposure]
        return super()._state() | {"finds_noise": self._finds_noise, "averaging": averaging}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        model = super()._from_state(state)
        model._finds_noise = state["finds_noise"]
        model.cell_width, model.exposure = state.get("averaging", NO_AVERAGING)
        return model


def _with_slope(fixed: dict[str, float], noise_slope: object) -> dict[str, float]:
    """Add a given slope to the parameters that are held."""
    if noise_slope is None or (isinstance(noise_slope, str) and noise_slope == "free"):
        return fixed
    if isinstance(noise_slope, str | bool | np.bool_):
        raise InputError(f'Pass `noise_slope="free"` or a number, not {noise_slope!r}.')
    if "noise_slope" in fixed:
        raise InputError("`noise_slope` is given twice. Take it out of `fixed=`.")
    return fixed | {"noise_slope": finite("noise_slope", noise_slope)}


def _bounded_fit(
    data: Volatilities, fit_within: FitWithin, whittle: WhittleFit, findings: Findings
) -> WhittleFit | None:
    """The fit within estimated boundaries, if they mend the fit `whittle` on the whole line."""
    if findings.fails("lag1"):
        return None
    evidence, y = Evidence(data), data.positions[:, 0]
    if any(whittle.likelihood.averaging):
        return _bounded_by_trial(fit_within, whittle, y)
    if findings.fails("bias"):
        return fit_boundaries(fit_within, y, *boundaries_beyond(evidence))
    # That check needs a long record. In a short one, only the likelihood shows a boundary.
    if not (findings.fails("profile") or evidence.step_ratios is None):
        return None
    beyond, seen = boundaries_beyond(evidence, suspected=True)
    if not seen.any():
        return None
    if not findings.fails("profile"):
        trial = fit_within((y[0] - beyond[0], y[-1] + beyond[1]))
        if trial.loglike < whittle.loglike + 1:
            return None
    bounded = fit_boundaries(fit_within, y, beyond, seen)
    return bounded if bounded.loglike - whittle.loglike > _SIGNIFICANT_GAIN else None


def _bounded_by_trial(fit_within: FitWithin, whittle: WhittleFit, y: Floats) -> WhittleFit | None:
    """The same for averaged readings, in which only the likelihood shows a boundary."""
    reach = whittle.panel.length * math.exp(whittle.optimum.point["log_theta2_dt"] / 2)
    edge = whittle.likelihood.averaging.cell_width / 2
    far = max(3 * reach * math.sqrt(whittle.panel.rows), y[-1] - y[0])
    seen = np.zeros(2, bool)
    for near in (edge + reach / 2, edge + 2 * reach):
        trials = (y[0] - near, y[-1] + far), (y[0] - far, y[-1] + near)
        seen |= [fit_within(ends).loglike > whittle.loglike + 1 for ends in trials]
    if not seen.any():
        return None
    bounded = fit_boundaries(fit_within, y, np.where(seen, edge + reach / 2, far), seen)
    return bounded if bounded.loglike - whittle.loglike > _SIGNIFICANT_GAIN else None


def _signs_of_noise(findings: Findings) -> list[Check]:
    """The failed checks that measurement noise, or rounding, would explain."""
    return [
        check
        for check in findings.failed
        if check.id == "noise" or (check.id == "lag1" and check.value < check.expected)
    ]


def _log_share_kept(whittle: WhittleFit) -> float:
    """The logarithm of the share of realized volatility that the averaging leaves."""
    point, step = whittle.optimum.point | {"noise_var": 0.0}, Lags([1])
    unaveraged = tied_likelihood(whittle.panel, False).mean_squares(point, step)
    return math.log(np.median(whittle.likelihood.mean_squares(point, step) / unaveraged))


def _describe(fit: Fit, whittle: WhittleFit) -> None:
    """Add the maximum, and what the summary says of the search."""
    point, free = whittle.optimum.point, whittle.optimum.restriction.free
    theta0 = float(whittle.panel.natural(point)["theta0"])
    if point["lambda1"] == 0:
        theta0 *= 1 + 1e-12  # Lest rounding make a stationary law.
    count = len(free) + len(whittle.boundaries)
    fit.maximum = Maximum(whittle.loglike, count, fit.fixed.get("theta0", theta0))
    if whittle.boundaries:
        places = " and ".join(f"{x:.3g}" for x in whittle.boundaries)
        fit.notes.append(f"The checks found a boundary, so the fit estimates it too: at {places}.")
        fit.facts = [("Boundaries:", "estimated")]
    if any(averaging := whittle.likelihood.averaging):
        fit.facts.append(("Cell width:", f"{averaging.cell_width:.6g}"))
        fit.facts.append(("Exposure (steps):", f"{averaging.exposure:.6g}"))
    fit.facts.append(("Segments:", str(len(whittle.panel.segments))))
    fit.facts.append(("Log-likelihood:", f"{whittle.loglike:.2f}"))
    source = " `ReactionEstimator` gives it."
    if fit.has("noise_slope"):
        source = ""  # That estimator has the paper's noise.
        fit.notes.append(
            "Log volatility falls by noise_slope per unit of position. kappa is theta1/theta2, "
            "which only lead and lag between the columns show."
        )
    if "lambda1" in free:
        fit.notes.append(f"theta0 is fitted too, so that it cannot bias the rest.{source}")
    if "noise_var" in whittle.optimum.on_bound:
        fit.notes.append(
            "noise_var is at its lower limit of 0, where its z statistic does not apply."
        )


class RatioTest(Pickled, ContrastResults):
    """statsmodels' χ² result, which would call itself a Wald test."""

    def __init__(self, statistic: float, df: int, pvalue: float) -> None:
        super().__init__(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))
        self.pvalue = pvalue

    def summary(self, *args: object, **kwargs: object) -> str:
        """One line."""
        return (
            f"<Likelihood-ratio test (chi2): statistic={self.statistic}, p-value={self.pvalue}, "
            f"df_denom={self.df_denom}>"
        )

    def _state(self) -> State:
        return {"statistic": self.statistic, "df": self.df_denom, "pvalue": self.pvalue}


@dataclass(eq=False, repr=False)
class WhittleResults(StructuralResults):
    """The results of `WhittleEstimator`.

    Examples
    --------
    >>> round(spdereg.WhittleEstimator(panel, domain=(0, 1)).fit().spde.theta2, 1)
    0.9
    """

    _cov_root: ByName = field(default_factory=dict)  # of the search's coordinates
    _found_domain: Domain | None = None  # the boundaries, if they are estimated

    def _maximum(self, name: str) -> Maximum:
        if self._fit.maximum is None:
            raise UndefinedError(
                f"These results were stored without their {name}. Fit the panel again."
            )
        return self._fit.maximum

    @property
    def llf(self) -> float:
        """Whittle's log-likelihood of the panel, less its columns' means.

        Examples
        --------
        >>> round(spdereg.WhittleEstimator(panel, domain=(0, 1)).fit().llf)
        10829
        """
        return self._maximum("llf").llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, −2 ``llf`` + 2k. Lower is better.

        k counts the parameters that were searched for, θ0 among them: 4 by default. Compare only
        fits of `WhittleEstimator` to the same rows and columns.

        Examples
        --------
        >>> res = spdereg.WhittleEstimator(panel, domain=(0, 1)).fit()
        >>> round(res.aic + 2 * res.llf)
        8
        """
        maximum = self._maximum("aic")
        return 2 * (maximum.parameters - maximum.llf)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, −2 ``llf`` + k log n, with k as in `aic` and n increments.

        Examples
        --------
        >>> res = spdereg.WhittleEstimator(panel, domain=(0, 1)).fit()
        >>> round(res.bic + 2 * res.llf, 1)
        27.6
        """
        maximum = self._maximum("bic")
        return maximum.parameters * math.log(self._fit.n_increments) - 2 * maximum.llf

    @property
    def spde(self) -> SPDE:
        """The fitted equation, with the θ0 that was fitted or given, and no measurement noise.

        Pass it to `simulate` with the fit's domain, which is ``(-np.inf, np.inf)`` if there was
        none, and with ``T=n * res.dt``. If the fit found no mean reversion, the equation has no
        stationary law, and needs another ``start``. If the checks reject the model, this refuses.

        Examples
        --------
        >>> res = spdereg.WhittleEstimator(panel, domain=(0, 1)).fit()
        >>> spdereg.simulate(res.spde, 5, res.positions, T=5 * res.dt, start=panel.iloc[-1]).shape
        (6, 11)
        """
        fit, theta0 = self._fit, self._maximum("spde").theta0
        values = {name: fit.value(name) for name in ("theta1", "theta2", "sigma_sq")}
        unknown = [name for name, value in values.items() if not math.isfinite(value)]
        if unknown:
            raise UndefinedError(
                f"There is no fitted equation, as the fit leaves {', '.join(unknown)} "
                "undetermined. Its summary says why, and what to do."
            )
        if fit.findings and fit.findings.misfits:
            raise UndefinedError(
                "The checks reject the fitted equation, so its scenarios would mislead. "
                f"{fit.findings.misfits[0].finding} To get it all the same, pass `check=False`."
            )
        if math.isnan(theta0):
            raise UndefinedError("These results were stored without theta0. Fit the panel again.")
        slope = fit.value("noise_slope") if fit.has("noise_slope") else None
        sigma = math.sqrt(values["sigma_sq"])
        return SPDE(theta0, values["theta1"], values["theta2"], sigma, noise_slope=slope)

    def _examine(self) -> Findings:
        return examine_spectrum(self._data, self._whittle)

    def lr_test(self, fixed: Mapping[str, float]) -> RatioTest:
        """The likelihood-ratio test that parameters have the given values.

        The statistic is χ², with a degree of freedom for each restriction. For ``noise_var = 0``,
        which lies on the edge of the model, half of the weight goes to one degree less. Under the
        sandwich covariance the statistic is divided by the mean ratio of that covariance to the
        information's (Rao and Scott's correction). Under "EWC" the p-value is then from F.

        Parameters
        ----------
        fixed : dict
            Values for any names that the model's ``fixed=`` takes, ``theta0`` among them.

        Returns
        -------
        statsmodels ContrastResults
            With ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> res = spdereg.WhittleEstimator(panel, domain=(0, 1)).fit()
        >>> round(res.lr_test({"theta1": 1}).pvalue, 2)
        0.42
        """
        whittle = self._whittle
        fixable = fixable_names(whittle.likelihood.noise, self._fit.has("noise_slope"))
        added = checked_fixed(fixed, fixable)
        if not added:
            raise InputError("lr_test needs a restriction, such as {'theta1': 1}.")
        held = [name for name in added if name in self._fit.fixed]
        if held:
            raise InputError(f"The model already holds {listed(held)}, so it cannot be tested.")
        errors = self._fit.natural.bse
        tested = ["theta1" if name == "theta0" else name for name in added]  # θ0 has no row.
        if errors[errors.index.isin(tested)].isna().any() or errors.isna().all():
            reasons = (objection.text for objection in self._fit.objections)
            raise InputError(f"{listed(added)} cannot be tested. {joined(reasons)}")
        needs_time_units(self._data, added)
        both = checked_fixed(self.model.fixed | added, fixable)
        null = WhittleFit(whittle.likelihood, both, starts=[whittle.optimum.point])
        statistic = 2 * (null.optimum.value - whittle.optimum.value)
        if statistic < -0.01 or not (null.optimum.converged and whittle.optimum.converged):
            warn("A fit did not reach its maximum, so this test is withheld. Use wald_test.")
            return RatioTest(np.nan, len(added), np.nan)
        if self.cov_type != "information" or self._found_domain:
            statistic /= whittle.design_effect(self._cov_root, list(added))
        statistic, df = max(statistic, 0.0), len(added)
        pvalue = special.chdtrc(df, statistic)
        if self.use_t:  # The correction is itself imprecise.
            pvalue = special.fdtrc(df, self.df_resid_inference, statistic / df)
        if added.get("noise_var") == 0 and statistic > 1e-3:
            fewer = special.chdtrc(df - 1, statistic) if df > 1 else 0.0
            pvalue = (pvalue + fewer) / 2
        return RatioTest(statistic, df, float(pvalue))

    def get_forecast(
        self, steps: int = 1, positions: ArrayLike | None = None, *, signal_only: bool = False
    ) -> FieldPrediction:
        """Forecast the rows after the panel's last. A fit that the checks reject refuses.

        The errors include those of the parameters and of the columns' means.

        Parameters
        ----------
        steps : int
            The number of rows. Their times continue the panel's clock.
        positions : array_like, optional
            In the unit of ``res.positions``, which are the default. They lie within ``domain``,
            or without one between the outer columns.
        signal_only : bool
            Leave measurement noise out of the errors, which are then the field's, not a reading's.

        Returns
        -------
        FieldPrediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``plot()``.

        Examples
        --------
        >>> res = spdereg.WhittleEstimator(panel, domain=(0, 1)).fit()
        >>> res.get_forecast(2, positions=[0.5]).se_mean[0.5].round(2).tolist()
        [0.09, 0.11]
        """
        return predict(self, whole("steps", steps), positions, signal_only)

    def smooth(
        self, positions: ArrayLike | None = None, *, signal_only: bool = False
    ) -> FieldPrediction:
        """Estimate the field at the panel's times: in missing cells, and between the columns.

        Parameters
        ----------
        positions, signal_only
            As for `get_forecast`.

        Returns
        -------
        FieldPrediction

        Examples
        --------
        >>> res = spdereg.WhittleEstimator(panel, domain=(0, 1)).fit()
        >>> res.smooth(positions=[0.45]).se_mean[0.45].round(2).tolist()[500]
        0.08
        """
        return predict(self, 0, positions, signal_only)

    def plot_spectrum(
        self,
        axes: "SeveralAxes | None" = None,
        *,
        label: str | None = None,
        color: str | None = None,
    ) -> "Figure":
        """Draw the fitted against the observed spectrum and coherence, on two matplotlib `axes`.

        The spectrum is that of the levels, averaged over the positions after taking out
        the noise's slope, and scaled so that white noise shows its variance. The coherence is the
        correlation of neighbouring positions at each frequency.

        Pass the same axes again to overlay fits. `label` names this one in the legend, and `color`
        replaces the next colour of the axes.

        Returns
        -------
        matplotlib figure

        Examples
        --------
        >>> figure = spdereg.WhittleEstimator(panel, domain=(0, 1)).fit().plot_spectrum()
        """
        return draw_spectrum(self._whittle, axes, label, color)

    @cached_property
    def _whittle(self) -> WhittleFit:
        """The fitted likelihood. A pickle does not hold it, so there the search runs again."""
        if self._data.sample is None:
            raise RefusedAttributeError("This needs the rows, which remove_data() has dropped.")
        whittle: WhittleFit = self.model._maximized(self.natural.names, 200, self._found_domain)
        return whittle

    def remove_data(self) -> None:
        super().remove_data()
        vars(self).pop("_whittle", None)


def fixable_names(noise: bool, noise_slope: bool) -> list[str]:
    """The parameters that Whittle's likelihood can hold."""
    names = [*SPDE_NAMES, "theta0", "noise_var"] if noise else [*SPDE_NAMES, "theta0"]
    return [*names, "noise_slope"] if noise_slope else names
