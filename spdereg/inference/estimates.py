"""Named estimates with their covariance, and the inference that follows from it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from patsy import PatsyError
from patsy.design_info import DesignInfo
from statsmodels.stats.contrast import ContrastResults

from spdereg.archive import floats, numbers
from spdereg.arguments import between, finite, one_of
from spdereg.arrays import Bools, Floats
from spdereg.errors import InputError
from spdereg.increments.realized import CHOOSE_TIME_UNIT
from spdereg.inference.summary import SummaryTable
from spdereg.messages import listed, option
from spdereg.pickling import Pickled, State
from spdereg.theory.estimators import critical_value, hotelling, upper_quantile, upper_tail

Constraints: TypeAlias = str | ArrayLike | Mapping[str, float] | tuple[ArrayLike, ArrayLike]
CovKeywords: TypeAlias = Mapping[str, float]
DF_INFINITE = 1e10  # denominator degrees of freedom: SciPy's F gives NaN at infinity
ROUND_OFF = 1e-8


def square_root(cov: Floats) -> Floats:
    """A matrix L with L L' = `cov`, whatever the scales of the variables."""
    sd = np.sqrt(np.maximum(cov.diagonal(), 0.0))
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(cov / unit / unit[:, None])
    return np.asarray(sd[:, None] * vectors * np.sqrt(np.maximum(values, 0.0)))


def row_norms(matrix: Floats) -> Floats:
    """The length of each row, without overflow in the squares."""
    return np.asarray(np.hypot.reduce(np.abs(matrix), axis=1, initial=0.0))


def combine(weights: Floats, rows: Floats) -> Floats:
    """`weights @ rows`, where a row without weight cannot spread its NaN."""
    finite = np.isfinite(rows)
    if finite.all():
        return weights @ rows
    sound = finite.reshape(len(rows), -1).all(axis=1)
    product = weights[:, sound] @ rows[sound]
    product[(weights[:, ~sound] != 0).any(axis=1)] = np.nan
    return product


class Covariance(NamedTuple):
    """A covariance matrix, with its description and settings for ``cov_kwds``."""

    matrix: Floats
    description: str
    settings: dict[str, float]
    df: float = math.inf  # for Student's t, where the matrix is itself an imprecise estimate

    def keywords(self, why: str = "") -> dict[str, float | str]:
        """statsmodels' ``cov_kwds``. `why` is a sentence on who chose this covariance."""
        return {"description": f"Covariance: {self.description}.{why}", **self.settings}


def checked_keywords(cov_type: str, cov_kwds: object, allowed: Iterable[str]) -> CovKeywords:
    """`cov_kwds` as a dict, if it has no other keys than those that `cov_type` takes."""
    if not isinstance(cov_kwds, dict | None):
        raise InputError(f"cov_kwds must be a dict, not {cov_kwds!r}.")
    for name in cov_kwds or ():
        if name not in allowed:
            takes = " and ".join(f"`{key}`" for key in allowed)
            raise InputError(
                f"{option('cov_type', cov_type)} has no option `{name}`; it takes "
                f"{takes or 'none'}."
            )
    return dict(cov_kwds or {})


class TimeDependence(NamedTuple):
    """How estimates would change with the unit of time, where the user has yet to choose one."""

    powers: dict[str, float]  # the power of time in the unit of each that is multiplied
    shifts: dict[str, float]  # how far each term of log V moves, if every log V moves by 1

    def check(self, names: Sequence[str], matrix: Floats, targets: Floats, written: bool) -> None:
        """Refuse constraints `matrix` · parameters = `targets` whose truth depends on the unit.

        A matrix without targets, unlike a `written` equation, may hold an intercept: statsmodels
        builds its tables of terms and its linear combinations from those.
        """
        powers = np.array([self.powers.get(name, 0.0) for name in names])
        shifts = np.array([self.shifts.get(name, 0.0) for name in names])
        for row, target in zip(matrix, targets, strict=True):
            mixed = len({*powers[row != 0], *([0.0] if target else [])}) > 1
            moved = abs(row @ shifts) > ROUND_OFF * (np.abs(row) @ np.abs(shifts))
            if mixed or (moved and (written or target)):
                guilty = np.array(names)[(row != 0) & ((powers != 0) | (shifts != 0))]
                raise InputError(
                    f"This hypothesis on {listed(guilty)} depends on the unit of time, which "
                    f"dates do not settle. {CHOOSE_TIME_UNIT}"
                )


class Estimates(Pickled):
    """Estimates with their covariance, such as ``res.natural``. Prints as a table.

    Attributes
    ----------
    names : list of str
    values : ndarray
        ``params`` without labels.
    cov_root : ndarray
        A matrix L with a row for each name, whose LL' is the covariance. The covariance's own
        entries overflow and cancel much sooner, as when σ0² is extrapolated far from the positions.
    df : ndarray
        The degrees of freedom of each standard error: finite where tests use Student's t and F, as
        under ``cov_type="EWC"``, and infinite where they use the normal law and χ².
    log_scale : list of str
        The positive parameters whose intervals are symmetric in the logarithm.

    Examples
    --------
    >>> spdereg.LogLinearRV(panel).fit().natural.names
    ['kappa', 'sigma0_sq']
    """

    _time_dependence: TimeDependence | None = None

    def __init__(
        self,
        names: Sequence[str],
        values: Floats,
        root: Floats,
        df: float | Floats = math.inf,
        log_scale: Sequence[str] = (),
    ) -> None:
        self.log_scale = [name for name in names if name in log_scale]
        self.names, self.values, self.cov_root = list(names), values, root
        self.model = SimpleNamespace(endog_names="estimate", exog_names=self.names)  # summary_col
        self.df: Floats = np.full(len(self.names), df, dtype=float)

    @property
    def params(self) -> "pd.Series[float]":
        """The estimates.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().natural.params.round(2).to_dict()
        {'kappa': 0.97, 'sigma0_sq': 0.97}
        """
        return self._series(self.values)

    @property
    def bse(self) -> "pd.Series[float]":
        """Their standard errors.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().natural.bse.round(2).to_dict()
        {'kappa': 0.05, 'sigma0_sq': 0.03}
        """
        return self._series(row_norms(self.cov_root))

    @property
    def tvalues(self) -> "pd.Series[float]":
        """The z or t statistics against zero.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().natural.tvalues.round(2).to_dict()
        {'kappa': 18.91, 'sigma0_sq': 33.79}
        """
        with np.errstate(all="ignore"):
            errors = row_norms(self.cov_root)
            return self._series(self.values / np.where(errors > 0, errors, np.nan))

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Their two-sided p-values.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().natural.pvalues.round(2).to_dict()
        {'kappa': 0.0, 'sigma0_sq': 0.0}
        """
        return self._series(2 * upper_tail(np.abs(self.tvalues), self.df))

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().natural.cov_params().round(4)
                    kappa  sigma0_sq
        kappa      0.0026     0.0013
        sigma0_sq  0.0013     0.0008
        """
        with np.errstate(all="ignore"):
            matrix = self.cov_root @ self.cov_root.T
        return pd.DataFrame(matrix, index=self.names, columns=self.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Two-sided intervals at level 1 − `alpha`, in the columns 0 and 1.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().natural.conf_int(0.1).round(2)
                      0     1
        kappa      0.89  1.06
        sigma0_sq  0.92  1.02
        """
        return pd.DataFrame(intervals(self, alpha)[:, 2:], index=self.names)

    def wald_test(self, r_matrix: Constraints) -> ContrastResults:
        """The joint χ² or F test of linear constraints, such as ``"kappa = 1, sigma0_sq = 1"``.

        `r_matrix` is a string, a list of strings, a matrix R, or a pair (R, q) for R·params = q.

        Returns
        -------
        statsmodels ContrastResults
            With ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> natural = spdereg.LogLinearRV(panel).fit().natural
        >>> round(natural.wald_test("kappa = 1, sigma0_sq = 1").pvalue, 2)
        0.41
        """
        matrix, targets = self._constraints(r_matrix)
        misses, root = combine(matrix, self.values) - targets, combine(matrix, self.cov_root)
        statistic, sd, df = np.nan, row_norms(root), self._df_of(matrix)
        if len(matrix) >= df + 1:
            raise InputError(
                f"A covariance with {df:.3g} degrees of freedom cannot test {len(matrix)} "
                'constraints at once. Test fewer, or fit with a larger `cov_kwds={"df": ...}`.'
            )
        if np.isfinite(misses).all() and np.isfinite(sd).all():
            unit = np.where(sd > 0, sd, np.inf)
            basis, sizes, _ = np.linalg.svd(root / unit[:, None], full_matrices=False)
            if len(sizes) < len(matrix) or sizes.min() < 1e-13:
                raise InputError(
                    "These constraints repeat each other, or concern something that is not "
                    "estimated. Leave the redundant ones out."
                )
            statistic = float(np.sum((basis.T @ (misses / unit) / sizes) ** 2))
        count = len(matrix)
        if math.isinf(df):
            test = ContrastResults(
                statistic=statistic, df_denom=count, distribution="chi2", dist_args=(count,)
            )
        else:
            statistic, denominator, _ = hotelling(statistic, count, df)
            test = ContrastResults(F=statistic, df_denom=denominator, df_num=count)
        test.pvalue = float(test.pvalue)
        return test

    def t_test(self, r_matrix: Constraints) -> ContrastResults:
        """A z or t test for each linear constraint, given as for `wald_test`.

        Returns
        -------
        statsmodels ContrastResults
            With ``effect``, ``sd``, ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> natural = spdereg.LogLinearRV(panel).fit().natural
        >>> natural.t_test("kappa = 1").statistic.round(2)
        array([-0.53])
        """
        matrix, targets = self._constraints(r_matrix)
        effect, sd = combine(matrix, self.values), row_norms(combine(matrix, self.cov_root))
        with np.errstate(all="ignore"):
            z = (effect - targets) / np.where(sd > 0, sd, np.nan)
        if math.isfinite(df := self._df_of(matrix)):
            return ContrastResults(effect=effect, t=z, sd=sd, df_denom=df)
        return ContrastResults(
            effect=effect, statistic=z, sd=sd, df_denom=DF_INFINITE, distribution="norm"
        )

    def __repr__(self) -> str:
        return str(coefficient_table(self))

    def _repr_html_(self) -> str:
        return coefficient_table(self).as_html()

    def _df_of(self, matrix: Floats) -> float:
        """The least degrees of freedom among the parameters that a constraint involves."""
        return float(self.df[matrix.any(axis=0)].min(initial=math.inf))

    def _series(self, values: Floats) -> "pd.Series[float]":
        return pd.Series(values.copy(), index=self.names)

    def _constraints(self, r_matrix: Constraints) -> tuple[Floats, Floats]:
        if isinstance(r_matrix, pd.DataFrame | pd.Series):
            r_matrix = r_matrix.to_numpy()
        try:
            found = DesignInfo(self.names).linear_constraint(r_matrix)
        except (PatsyError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot read the constraint {r_matrix!r}: {str(error).splitlines()[0]}. Write "
                f"linear equations in {', '.join(self.names)}."
            ) from None
        if self._time_dependence is not None:
            texts = r_matrix if isinstance(r_matrix, list | dict) else [r_matrix]
            written = any(isinstance(text, str) for text in texts)
            self._time_dependence.check(self.names, found.coefs, found.constants[:, 0], written)
        return found.coefs, found.constants[:, 0]

    def _under(self, cov: ArrayLike, r_matrix: Constraints, jointly: bool) -> "Estimates":
        """The estimates under a user's covariance, which must be able to test these constraints."""
        own = Estimates(self.names, self.values, square_root(np.asarray(cov, dtype=float)), self.df)
        own._time_dependence = self._time_dependence
        matrix, _ = self._constraints(r_matrix)
        # A variance is lost in rounding if it is about 1e-16 of the terms that cancel in it.
        terms = combine(np.abs(matrix), row_norms(own.cov_root))
        known = terms < math.inf
        root = combine(matrix, own.cov_root)[known] / np.maximum(terms[known, None], math.ulp(0.0))
        sizes = np.linalg.svd(root, compute_uv=False) if jointly and len(root) else row_norms(root)
        if (sizes**2 < 8 * len(own.names) * math.ulp(1.0)).any():
            raise InputError(
                "Under cov_p these constraints have no variance beyond rounding errors: they "
                "repeat each other, or cov_p is nearly singular. Leave out the redundant ones."
            )
        return own

    def _state(self) -> State:
        """The form that JSON and pickles keep."""
        return {
            "params": dict(zip(self.names, self.values, strict=True)),
            "bse": dict(zip(self.names, row_norms(self.cov_root), strict=True)),
            "names": self.names,
            "cov_root": self.cov_root,
            "time_dependence": self._time_dependence and self._time_dependence._asdict(),
            "df": self.df,
            "log_scale": self.log_scale,
        }

    @classmethod
    def _from_state(cls, state: State) -> "Estimates":
        values = floats([state["params"][name] for name in state["names"]])
        root, df = floats(state["cov_root"]), floats(state["df"])
        if len(root) != len(values):
            raise ValueError("cov_root needs a row for each name")
        estimates = Estimates(state["names"], values, root, df, state["log_scale"])
        if dependence := state["time_dependence"]:
            powers, shifts = (numbers(dependence[key]) for key in TimeDependence._fields)
            estimates._time_dependence = TimeDependence(powers, shifts)
        return estimates


def select(estimates: Estimates, names: Sequence[str]) -> Estimates:
    """Some of the estimates."""
    rows = [estimates.names.index(name) for name in names]
    values, root = estimates.values.take(rows), estimates.cov_root.take(rows, axis=0)
    return Estimates(names, values, root, estimates.df.take(rows), estimates.log_scale)


def each_once(params: Estimates, natural: Estimates) -> Estimates:
    """The `params`, and those `natural` parameters that are not among them, for a table."""
    pairs = zip(natural.names, natural.values.tolist(), strict=True)
    # Under the user's labels, only its value shows that a parameter is among the `params`.
    shown = {*params.names, *params.values.tolist()}
    others = select(natural, [name for name, value in pairs if shown.isdisjoint((name, value))])
    errors = np.concatenate([row_norms(params.cov_root), row_norms(others.cov_root)])
    values, df = np.append(params.values, others.values), np.append(params.df, others.df)
    names, log_scale = [*params.names, *others.names], [*params.log_scale, *others.log_scale]
    return Estimates(names, values, np.diag(errors), df, log_scale)


def relabelled(
    estimates: Estimates, labels: Iterable[str], argument: str, taken: Iterable[str]
) -> Estimates:
    """The estimates under the user's `labels`, none of which may be another parameter's name."""
    names = estimates.names
    labels = [str(label) for label in labels] if pd.api.types.is_list_like(labels) else []
    if not len(labels) == len(set(labels)) == len(names):
        raise InputError(f"{argument} needs one label of its own for each of {', '.join(names)}.")
    for label, name in zip(labels, names, strict=True):
        if label != name and label in taken:
            raise InputError(
                f"{argument} calls {name} {label!r}, which is another parameter. Change that label."
            )
    log_scale = [labels[names.index(name)] for name in estimates.log_scale]
    return Estimates(labels, estimates.values, estimates.cov_root, estimates.df, log_scale)


def delta_method(
    estimates: Estimates, names: Sequence[str], values: Floats, jacobian: Floats
) -> Estimates:
    """Functions of the estimates, given their `values` and derivatives."""
    with np.errstate(all="ignore"):
        root = combine(jacobian, estimates.cov_root)
    return Estimates(names, values, root, min(estimates.df.tolist(), default=math.inf))


def intervals(estimates: Estimates, alpha: float) -> Floats:
    """A row for each parameter: its estimate, its standard error, and the ends of its interval."""
    values, errors = estimates.values, row_norms(estimates.cov_root)
    logged = np.isin(estimates.names, estimates.log_scale)
    ends = interval_ends(values, errors, estimates.df, alpha, logged)
    return np.column_stack([values, errors, *ends])


def interval_ends(
    values: Floats, errors: Floats, df: ArrayLike, alpha: float, logged: Bools
) -> tuple[Floats, Floats]:
    """The ends of each interval at level 1 − `alpha`, which is on the log scale if `logged`."""
    with np.errstate(all="ignore"):
        half = errors * critical_value(alpha, df)
        lower = np.where(logged, values * np.exp(-half / values), values - half)
        return lower, np.where(logged, values * np.exp(half / values), values + half)


def interval_columns(estimates: Estimates, alpha: float) -> dict[str, float]:
    """`intervals` as one row of a table: ``kappa``, ``kappa_se``, ``kappa_lower`` and so on."""
    rows = zip(estimates.names, intervals(estimates, alpha).tolist(), strict=True)
    ends = "", "_se", "_lower", "_upper"
    return {name + end: x for name, row in rows for end, x in zip(ends, row, strict=True)}


def coefficient_table(estimates: Estimates, alpha: float = 0.05) -> SummaryTable:
    """The usual table, with a row for each parameter."""
    rows = []
    each = zip(intervals(estimates, alpha), estimates.tvalues, estimates.pvalues, strict=True)
    for name, ((value, se, lower, upper), ratio, pvalue) in zip(estimates.names, each, strict=True):
        statistic = f"{ratio:.3f}" if abs(ratio) < 1e4 else f"{ratio:.3g}"
        cells = f"{value:#.6g} {se:#.4g} {statistic} {pvalue:.3f} {lower:#.4g} {upper:#.4g}"
        rows.append([name, *(cell.removesuffix(".") for cell in cells.split())])
    letter = "t" if np.isfinite(estimates.df).any() else "z"
    ends = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    return SummaryTable(rows, ["", "coef", "std err", letter, f"P>|{letter}|", *ends])


_SIGNS = {"two-sided": "!=", "greater": ">", "less": "<"}
_STATSMODELS_WORDS = {"larger": "greater", "smaller": "less"}


@dataclass(frozen=True, repr=False)
class ZTest(Pickled):
    """A test that the quantity `name`, estimated as `estimate` ± `bse`, is `value`.

    Its law is normal, or Student's t where `df` is finite.

    Examples
    --------
    >>> spdereg.LogLinearRV(panel).fit().test_kappa(1)
    H0: kappa = 1 against kappa != 1
    estimate 0.972575, std err 0.05144, z = -0.533, p = 0.594, 95% interval [0.8718, 1.073]
    """

    name: str
    estimate: float
    bse: float
    value: float
    alternative: str
    df: float = math.inf

    def __post_init__(self) -> None:
        finite("The value under the null hypothesis", self.value)
        word = _STATSMODELS_WORDS.get(self.alternative, self.alternative)
        object.__setattr__(self, "alternative", one_of("alternative", word, _SIGNS))

    @property
    def statistic(self) -> float:
        """(estimate − value) / bse.

        Examples
        --------
        >>> round(spdereg.LogLinearRV(panel).fit().test_kappa(1).statistic, 2)
        -0.53
        """
        return (self.estimate - self.value) / self.bse if self.bse else math.nan

    @property
    def pvalue(self) -> float:
        """The p-value against the alternative.

        Examples
        --------
        >>> round(spdereg.LogLinearRV(panel).fit().test_kappa(1).pvalue, 2)
        0.59
        """
        z = self.statistic
        if self.alternative == "two-sided":
            return float(2 * upper_tail(abs(z), self.df))
        return float(upper_tail(-z if self.alternative == "less" else z, self.df))

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The values that this test keeps at level `alpha`: a half line if it is one-sided.

        Returns
        -------
        lower, upper : float

        Examples
        --------
        >>> np.round(spdereg.LogLinearRV(panel).fit().test_kappa(1).conf_int(), 2)
        array([0.87, 1.07])
        """
        tail = between("alpha", alpha, 0, 1) / (2 if self.alternative == "two-sided" else 1)
        half = float(upper_quantile(tail, self.df)) * self.bse
        return (
            -math.inf if self.alternative == "less" else self.estimate - half,
            math.inf if self.alternative == "greater" else self.estimate + half,
        )

    def __repr__(self) -> str:
        low, high = self.conf_int()
        letter = "z" if math.isinf(self.df) else f"t({self.df:.3g})"
        return (
            f"H0: {self.name} = {self.value:g} against {self.name} {_SIGNS[self.alternative]} "
            f"{self.value:g}\nestimate {self.estimate:.6g}, std err {self.bse:.4g}, {letter} = "
            f"{self.statistic:.3f}, p = {self.pvalue:.3g}, 95% interval [{low:.4g}, {high:.4g}]"
        )


def z_test(
    estimates: Estimates, name: str, value: float = 0.0, alternative: str = "two-sided"
) -> ZTest:
    """The test that the parameter `name` is `value`."""
    row = estimates.names.index(name)
    estimate, se = float(estimates.values[row]), float(row_norms(estimates.cov_root)[row])
    return ZTest(name, estimate, se, value, alternative, float(estimates.df[row]))


class Roughness(Pickled, float):
    """The roughness β as a float that also has its standard error ``bse``, 0 if it was given.

    Examples
    --------
    >>> roughness = spdereg.LogLinearRV(panel, roughness="estimate").fit().roughness
    >>> round(roughness, 2), round(roughness.bse, 3)
    (0.48, 0.017)
    """

    bse: float = 0.0
    _df = math.inf

    def __new__(cls, value: float, bse: float = 0.0, df: float = math.inf) -> "Roughness":
        roughness = super().__new__(cls, value)
        roughness.bse, roughness._df = bse, df
        return roughness

    def _state(self) -> State:
        return {"value": float(self), "bse": self.bse, "df": self._df}

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The two-sided interval at level 1 − `alpha`.

        Returns
        -------
        lower, upper : float

        Examples
        --------
        >>> roughness = spdereg.LogLinearRV(panel, roughness="estimate").fit().roughness
        >>> np.round(roughness.conf_int(), 2)
        array([0.44, 0.51])
        """
        return self.test().conf_int(alpha)

    def test(self, value: float = 0.5, alternative: str = "two-sided") -> ZTest:
        """Test that the roughness is `value`, against "two-sided", "greater" or "less".

        Returns
        -------
        ZTest

        Examples
        --------
        >>> roughness = spdereg.LogLinearRV(panel, roughness="estimate").fit().roughness
        >>> roughness.test(1).pvalue < 0.001
        True
        """
        if not self.bse:
            raise InputError('The roughness was given. To test it, pass `roughness="estimate"`.')
        return ZTest("roughness", float(self), self.bse, value, alternative, self._df)


@dataclass(frozen=True)
class LackOfFit(Pickled):
    """A test that log volatility is what the model says, by the fit's covariance.

    Under "HAC" and "EWC" it tests the smoothest departures only: for a line, the quadratic and the
    cubic term.

    Attributes
    ----------
    statistic, df, pvalue
        The statistic and the p-value are NaN where no degrees of freedom are left.
    positions : int
        The number of positions that took part.
    df_denom : float
        Finite under "EWC", where the statistic is F and not χ².

    Examples
    --------
    >>> test = spdereg.LogLinearRV(panel).fit().lack_of_fit
    >>> test.df, round(test.pvalue, 2)
    (9, 0.92)
    """

    statistic: float
    df: int
    pvalue: float
    positions: int
    df_denom: float = math.inf
