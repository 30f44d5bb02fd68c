"""Least squares on log volatility, with what statsmodels' regression classes demand.

Every inherited number is right for the known variance and the chosen covariance, or refuses.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.regression.linear_model import (
    RegressionModel,
    RegressionResults,
    RegressionResultsWrapper,
)
from statsmodels.stats.contrast import MultiCompResult
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.outliers_influence import OLSInfluence

from spdereg.arrays import Floats
from spdereg.errors import InputError, UnavailableError
from spdereg.increments.realized import Volatilities
from spdereg.inference.estimates import combine, row_norms
from spdereg.messages import joined, option
from spdereg.pickling import Pickled, State
from spdereg.theory.estimators import log_likelihood
from spdereg.volatility.formula import CategoricalTerm, Formula
from spdereg.volatility.model import RVModel
from spdereg.volatility.results import NewPositions, Prediction, RVResults, points_frame


class _WithoutLabels:
    """Results whose Series are arrays, as statsmodels' plots and influence measures expect."""

    def __init__(self, results: "LinearResults") -> None:
        self.labelled = results

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.labelled, name)
        return value.to_numpy() if isinstance(value, pd.Series) else value


class Influence(Pickled, OLSInfluence):
    """statsmodels' measures, in which leaving a position out changes no variance."""

    def __init__(self, results: RegressionResults) -> None:
        super().__init__(results)
        self.resid = np.asarray(self.results.wresid)
        self.exog = self.results.model.wexog
        self.endog = self.results.fittedvalues + self.results.resid  # with any known level

    def summary_frame(self) -> pd.DataFrame:
        """statsmodels' table of the measures, with a row for each position."""
        return super().summary_frame().set_axis(self.results.model._row_labels)  # type: ignore[no-any-return]

    def _state(self) -> State:
        return {"results": self.results.labelled}

    @cached_property
    def _free(self) -> Floats:
        """One less the leverage: NaN for a position that the fit passes through by force."""
        free = 1 - self.hat_matrix_diag
        return np.where(free > 1e-10, free, np.nan)

    def get_resid_studentized_external(self, sigma: float | Floats | None = None) -> Floats:
        """The residuals over their standard deviations."""
        sd = np.sqrt(self.scale) if sigma is None else sigma
        return np.asarray(self.resid / sd / np.sqrt(self._free))

    @property
    def cooks_distance(self) -> tuple[Floats, Floats]:
        """Cook's distance, with χ² in place of F for its p-value."""
        distance = self.resid_studentized**2 * self.hat_matrix_diag / self._free / self.k_vars
        return distance, special.chdtrc(self.k_vars, self.k_vars * distance)

    @cached_property
    def _res_looo(self) -> dict[str, Floats]:
        change = self.results.model.pinv_wexog.T * (self.resid / self._free)[:, None]
        return {
            "params": self.results.params - change,
            "mse_resid": np.full(self.nobs, self.scale),
            "det_cov_params": np.linalg.det(self.results.cov_params()) / self._free,
        }


def _residual_sandwich(name: str) -> property:
    def refuse(self: "LinearResults") -> NoReturn:
        self._refuse(name, 'It needs many positions; use `fit(cov_type="HAC")`.')

    return property(refuse, doc="Not valid here: it estimates the variance from few residuals.")


class _NoSequentialAnova:
    """Not valid here. ``anova_lm`` of type 1 squares the results' ``effects``, so these refuse."""

    def __pow__(self, power: int) -> NoReturn:
        raise UnavailableError(
            "anova_lm of type 1 estimates the variance from few residuals. Pass typ=2, or use "
            "wald_test_terms()."
        )


class LinearResults(RVResults, RegressionResults, RegressionResultsWrapper):  # type: ignore[misc]
    """The results of a regression of log realized volatility on position.

    Examples
    --------
    >>> round(float(spdereg.LogLinearRV(panel).fit().rsquared), 2)
    0.99
    """

    HC0_se, HC1_se, HC2_se, HC3_se = (_residual_sandwich(f"HC{i}_se") for i in range(4))
    cov_HC0, cov_HC1, cov_HC2, cov_HC3 = (_residual_sandwich(f"cov_HC{i}") for i in range(4))
    effects = _NoSequentialAnova()
    # statsmodels' tests of specification insist on its wrapper, although these results need none.
    __getattribute__, __dir__ = object.__getattribute__, object.__dir__

    def __post_init__(self) -> None:
        super().__post_init__()
        model = self.model
        self.df_model, self.df_resid = model.df_model, model.df_resid
        self.k_constant, self.normalized_cov_params = model.k_constant, model.normalized_cov_params  # type: ignore[method-assign]

    @property
    def _results(self) -> _WithoutLabels:
        """statsmodels' functions look here for the results within a wrapper."""
        return _WithoutLabels(self)

    @property
    def _wexog_singular_values(self) -> Floats:
        """Those of the design, which outlasts `remove_data`."""
        return np.linalg.svd(self.model.whiten(self.model.design), compute_uv=False)

    @property
    def llf(self) -> float:
        """The normal log-likelihood of independent positions with the known variance.

        Examples
        --------
        >>> round(spdereg.LogLinearRV(panel).fit().llf, 1)
        21.3
        """
        return log_likelihood(np.asarray(self.resid), self._data.variances)

    @property
    def scale(self) -> float:  # type: ignore[override]
        """The known variance of log realized volatility, not that of the residuals.

        It refuses under other covariances, since statsmodels' ``anova_lm`` makes tests of it.

        Examples
        --------
        >>> round(1000 * spdereg.LogLinearRV(panel).fit().scale, 4)
        2.3575
        """
        self._needs_independence("scale")
        return float(self._data.variances.min())

    @property
    def mse_resid(self) -> float:
        """The known variance, which statsmodels' plots and influence measures ask for here.

        They take the positions as independent, so this refuses under other covariances.

        Examples
        --------
        >>> round(1000 * spdereg.LogLinearRV(panel).fit().mse_resid, 4)
        2.3575
        """
        self._needs_independence("mse_resid")
        return self.scale

    @property
    def wresid(self) -> "pd.Series[float]":
        """The residuals times the roots of their weights.

        Examples
        --------
        >>> res = spdereg.LogLinearRV(panel).fit()
        >>> res.wresid.equals(res.resid)
        True
        """
        return self.resid.mul(np.sqrt(self.model.weights))

    @property
    def resid_pearson(self) -> Floats:
        """The residuals over the known standard deviation.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().resid_pearson[-2:].round(1).tolist()
        [0.7, 0.1]
        """
        return np.asarray(self.wresid / np.sqrt(self._data.variances.min()))

    @property
    def uncentered_tss(self) -> float:
        """The weighted sum of squares of the response, less any known level.

        Examples
        --------
        >>> round(spdereg.LogLinearRV(panel).fit().uncentered_tss, 1)
        13.9
        """
        return float(self.model.weights @ (self._data.log_v - self._offset) ** 2)

    @property
    def centered_tss(self) -> float:
        """The weighted sum of squares of the response about its mean.

        Examples
        --------
        >>> round(spdereg.LogLinearRV(panel).fit().centered_tss, 1)
        0.9
        """
        log_v, weights = self._data.log_v, self.model.weights
        return float(weights @ (log_v - np.average(log_v, weights=weights)) ** 2)

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the number of parameters: NaN without residual degrees of freedom.

        Examples
        --------
        >>> round(spdereg.LogLinearRV(panel).fit().rsquared_adj, 2)
        0.99
        """
        if not self.df_resid:
            return np.nan
        return float(1 - (self.nobs - self.k_constant) / self.df_resid * (1 - self.rsquared))

    @property
    def fvalue(self) -> float:
        """The Wald statistic, over its degrees of freedom, that log volatility is flat.

        Examples
        --------
        >>> round(spdereg.LogLinearRV(panel).fit().fvalue)
        357
        """
        return float(self.f_test(self._flat()).fvalue) if self.df_model else np.nan

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().f_pvalue < 0.001
        True
        """
        return float(self.f_test(self._flat()).pvalue) if self.df_model else np.nan

    @property
    def _offset(self) -> float:
        """The intercept, where it is given."""
        return float(self._curve["values"][0]) if self._curve and self.model.fixed else 0.0

    def _flat(self) -> Floats:
        """The constraints under which the fit does not vary with position."""
        design, constant = self.model.design, self.model.data.const_idx
        if not self.k_constant or constant is not None:
            return np.delete(np.eye(design.shape[1]), [] if constant is None else constant, axis=0)
        return np.linalg.svd(design - design.mean(axis=0), full_matrices=False)[2][:-1]

    def _predicted(self, exog: NewPositions, transform: bool = True) -> Prediction:
        formula = self.model.formula_terms
        if exog is None:
            design, labels = self.model.design, self.model._row_labels
        elif not transform:
            design = np.atleast_2d(np.asarray(exog, dtype=float))
            labels = pd.RangeIndex(len(design))
            if design.shape[1] != len(self.params):
                raise InputError(f"Each row of the design needs {len(self.params)} entries.")
        elif formula is None:
            return super()._predicted(exog)
        else:
            frame = points_frame(exog, self._data.dimension)
            design, labels = formula.design(frame), frame.index
        se = row_norms(combine(design, self._fit.estimates.cov_root))
        return Prediction(self._offset + design @ self.values, se, labels)

    def get_robustcov_results(
        self, cov_type: str = "HAC", use_t: bool | None = None, **cov_kwds: float
    ) -> "LinearResults":
        """The same estimates with another covariance. The keywords are ``fit``'s `cov_kwds`.

        Returns
        -------
        results

        Examples
        --------
        >>> res = spdereg.LogLinearRV(panel).fit().get_robustcov_results("HAC", maxlags=5)
        >>> round(float(res.bse["kappa"]), 3)
        0.047
        """
        correction: bool | str = True if self._bias_note else "auto"
        if any(objection.grade == "biased" for objection in self._fit.objections):
            correction = False
        theta2 = cov_kwds.pop("theta2", self._theta2 if correction else None)
        # A bare frame's fit keeps no findings, even if it was checked.
        check = self._fit.findings is not None or self._data.sample is None
        options = {"bias_correction": correction, "theta2": theta2, "check": check, "use_t": use_t}
        return self.model.fit(cov_type, cov_kwds, **options)  # type: ignore[no-any-return]

    def compare_lr_test(
        self, restricted: "LinearResults", large_sample: bool = False
    ) -> tuple[float, float, int]:
        """The likelihood-ratio χ² test against a nested `restricted` fit of the same panel.

        Returns
        -------
        statistic, pvalue : float
        df : int

        Examples
        --------
        >>> restricted = spdereg.KnownVolCurvature(panel, sigma0_sq=1).fit()
        >>> np.round(spdereg.LogLinearRV(panel).fit().compare_lr_test(restricted), 2)
        array([1.11, 0.29, 1.  ])
        """
        self._needs_independence("compare_lr_test")
        if large_sample:
            self._refuse("large_sample=True", "Use wald_test.")
        if not (isinstance(restricted, LinearResults) and self._contains(restricted)):
            raise InputError(
                "The restricted model must be a special case of this one, on the same positions "
                "of the same panel."
            )
        statistic = max(2 * (self.llf - restricted.llf), 0.0)
        df = int(restricted.df_resid - self.df_resid)
        return statistic, float(special.chdtrc(df, statistic)), df

    def _contains(self, other: "LinearResults") -> bool:
        own, inner = self.model.design, other.model.design
        ours, theirs = self._data.log_v, other._data.log_v
        # The last digits depend on the kernel, and on how the rows were chunked.
        same_data = ours.shape == theirs.shape and np.abs(ours - theirs).max() <= 1e-10
        if inner.shape[1] >= own.shape[1] or not same_data:
            return False
        wanted = np.column_stack([inner, np.full(len(own), other._offset - self._offset)])
        basis = np.linalg.qr(own)[0]
        missed = np.abs(wanted - basis @ (basis.T @ wanted)).max(axis=0)
        return bool((missed <= 1e-7 * np.abs(wanted).max(axis=0)).all())

    def compare_f_test(self, restricted: "LinearResults") -> tuple[float, float, int]:
        """`compare_lr_test`, with the statistic over its degrees of freedom.

        Returns
        -------
        statistic, pvalue : float
        df : int

        Examples
        --------
        >>> restricted = spdereg.KnownVolCurvature(panel, sigma0_sq=1).fit()
        >>> np.round(spdereg.LogLinearRV(panel).fit().compare_f_test(restricted), 2)
        array([1.11, 0.29, 1.  ])
        """
        statistic, pvalue, df = self.compare_lr_test(restricted)
        return statistic / df, pvalue, df

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare each two levels of a formula's categorical term, adjusting by `method`.

        Returns
        -------
        statsmodels MultiCompResult
            See its ``result_frame``.

        Examples
        --------
        >>> frame = spdereg.realized(panel).to_frame().assign(sensor=list("abcabcabcab"))
        >>> res = spdereg.LogLinearRV.from_formula("log_rv ~ y + sensor", frame).fit()
        >>> res.t_test_pairwise("sensor").result_frame.index.tolist()
        ['b-a', 'c-a', 'c-b']
        """
        if self.model.formula_terms is None:
            raise UnavailableError("t_test_pairwise needs a model from `LogLinearRV`.from_formula.")
        factor: CategoricalTerm = self.model.formula_terms.categorical(term_name)
        return factor.pairwise(self, [""], method, alpha, factor_labels)

    def compare_lm_test(self, *args: object, **kwargs: object) -> NoReturn:
        """Not valid here: it estimates the variance from residuals."""
        self._refuse("compare_lm_test", "Use compare_lr_test or wald_test.")

    def conf_int_el(self, *args: object, **kwargs: object) -> NoReturn:
        """Not valid here: it needs many positions."""
        self._refuse("Empirical likelihood", "Use conf_int.")

    def get_influence(self) -> Influence:
        """Leverage and influence of each position, under the known variance.

        Returns
        -------
        statsmodels OLSInfluence

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().get_influence().hat_matrix_diag[:2].round(2)
        array([0.32, 0.24])
        """
        self._needs_independence("get_influence")
        if self.model.exog is None:
            raise UnavailableError("remove_data() has dropped the design. Fit the panel again.")
        return Influence(self)

    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        labels: Sequence[Hashable] | None = None,
        order: bool = False,
        cutoff: float | None = None,
    ) -> pd.DataFrame:
        """A z test of each position's residual, with p-values adjusted by `method`.

        As in statsmodels, `labels` name the rows, `order` puts the largest residual first, and
        `cutoff` keeps the rows whose adjusted p-value is below it.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().outlier_test().columns.tolist()
        ['student_resid', 'unadj_p', 'bonf(p)']
        """
        z = self.get_influence().resid_studentized
        pvalues = 2 * special.ndtr(-np.abs(z))
        adjusted, seen = np.full(len(z), np.nan), ~np.isnan(z)
        if seen.any():
            adjusted[seen] = multipletests(pvalues[seen], alpha, method)[1]
        table = {"student_resid": z, "unadj_p": pvalues, f"{method}(p)": adjusted}
        if labels is not None and len(labels) != len(z):
            raise InputError(f"labels needs a label for each of {len(z)} positions.")
        index = self.model._row_labels if labels is None else pd.Index(np.asarray(labels))
        rows = np.argsort(-np.abs(z), kind="stable") if order else np.arange(len(z))
        if cutoff is not None:
            rows = rows[adjusted[rows] < cutoff]
        return pd.DataFrame(table, index=index).iloc[rows]

    def _needs_independence(self, name: str) -> None:
        if np.isnan(self._fit.estimates.cov_root).all():
            self._refuse(name, joined(objection.text for objection in self._fit.objections[:1]))
        if self.cov_type not in ("known", "asymptotic"):
            self._refuse(
                f"{name} under {option('cov_type', self.cov_type)}",
                "It takes the positions as independent, with the known variance. Use wald_test, "
                'get_prediction and plot, or `fit(cov_type="known")` if you mean to.',
            )


class LinearModel(RVModel, RegressionModel):  # type: ignore[misc]
    """log V = offset + design · params + noise, with weights in proportion to each column's n.

    statsmodels' tests refit ``OLS(endog, exog)``, so ``endog`` is log V less the offset.
    """

    _results_class = LinearResults

    def _build(
        self,
        volatilities: Volatilities,
        names: Sequence[str],
        fixed: dict[str, float] | None = None,
        design: Floats | None = None,
        formula: Formula | None = None,
    ) -> None:
        self.weights = volatilities.counts / volatilities.counts.max()
        super()._build(volatilities, names, fixed, design, formula)
        self._data_attr.remove("weights")  # The results need them after remove_data().
        solution = self._solve(volatilities)
        self.pinv_wexog = solution.transform @ solution.influence / np.sqrt(self.weights)
        self.normalized_cov_params = self.pinv_wexog @ self.pinv_wexog.T
        self.rank = len(names)
        if "alpha" in names:
            self.k_constant, self.data.const_idx = 1, names.index("alpha")
        elif formula is not None:  # Its dummies may add up to a constant.
            self.k_constant = int(np.allclose(solution.design @ solution.influence.sum(axis=1), 1))
        self.data.k_constant = self.k_constant

    def whiten(self, x: ArrayLike) -> Floats:
        """Multiply each position's row by the root of its weight.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).whiten(np.arange(11))[:3]
        array([0., 1., 2.])
        """
        return np.asarray((np.asarray(x, dtype=float).T * np.sqrt(self.weights)).T)

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> Floats:
        """The log volatility for rows `exog` of a design. Results' ``predict`` takes positions.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).predict([0, 1])[:2]
        array([-0.05, -0.14])
        """
        design = np.asarray(self.design if exog is None else exog)
        return np.asarray(self._offset + np.dot(design, params))

    def loglike(self, params: ArrayLike) -> float:
        """The normal log-likelihood of independent positions with the known variance.

        Returns
        -------
        float

        Examples
        --------
        >>> round(spdereg.LogLinearRV(panel).loglike([-0.57, 1]), 1)
        20.2
        """
        data = self.volatilities
        return log_likelihood(data.log_v - self.predict(params), data.variances)

    def score(self, params: ArrayLike) -> Floats:
        """The gradient of `loglike`.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> model = spdereg.LogLinearRV(panel)
        >>> np.allclose(model.score(model.fit().params), 0)
        True
        """
        data = self.volatilities
        design = np.asarray(self.design)
        return np.asarray(design.T @ ((data.log_v - self.predict(params)) / data.variances))

    def information(self, params: ArrayLike) -> Floats:
        """Fisher's information, which does not depend on `params`.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).information([0, 1]).round()
        array([[ 4666., -2333.],
               [-2333.,  1544.]])
        """
        design = np.asarray(self.design)
        return np.asarray(design.T / self.volatilities.variances @ design)

    def hessian(self, params: ArrayLike) -> Floats:
        """The Hessian of `loglike`.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).hessian([0, 1]).round()
        array([[-4666.,  2333.],
               [ 2333., -1544.]])
        """
        return -self.information(params)

    def get_distribution(
        self,
        params: ArrayLike,
        scale: ArrayLike | None = None,
        exog: ArrayLike | None = None,
        dist_class: Callable[..., object] | None = None,
    ) -> object:
        """The law of log volatility; `scale` is by default the known variance.

        Returns
        -------
        frozen SciPy distribution

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).get_distribution([0, 1]).std()[:2].round(3)
        array([0.049, 0.049])
        """
        if scale is None:
            variances = self.volatilities.variances
            scale = variances if exog is None else variances.min()
        return super().get_distribution(params, scale, exog, dist_class)
