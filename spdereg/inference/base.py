"""The bases of every model and of its results, whether just fitted or opened from JSON."""

import copy
import math
import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from itertools import zip_longest
from pathlib import Path
from typing import IO, Any, ClassVar, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib.smpickle import save_pickle
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from spdereg.archive import dumps
from spdereg.arrays import Floats
from spdereg.errors import InputError, RefusedAttributeError, UnavailableError, UndefinedError, warn
from spdereg.inference.checks import Diagnostics, Findings
from spdereg.inference.estimates import (
    DF_INFINITE,
    Constraints,
    Estimates,
    LackOfFit,
    Roughness,
    ZTest,
    coefficient_table,
    each_once,
    relabelled,
    z_test,
)
from spdereg.inference.fit import Fit, add_verdict
from spdereg.inference.long_run import TimedScores
from spdereg.inference.summary import Summary, SummaryTable
from spdereg.inference.table_packages import TableEntry
from spdereg.messages import joined
from spdereg.pickling import Pickled, State, added_attributes
from spdereg.writing import replacing


class PanelModel(Pickled, Model):
    """A subclass reads its panel and calls `_attach`. Its ``fit`` ends with `_finish`."""

    _title: ClassVar[str]  # of the summary

    def _attach(
        self,
        endog: Floats,
        names: Sequence[str],
        exog: Floats | None = None,
        endog_name: str = "log_rv",
    ) -> None:
        """Finish construction, with statsmodels' response and the `names` of ``params``."""
        super().__init__(endog, exog, hasconst=False)
        self.parameters = list(names)
        self.data.xnames, self.data.ynames = list(names), endog_name  # Users may change these.

    def _finish(self, fit: Fit) -> Fit:
        """The `fit` under the user's labels. Gives its one warning, if anything is objected."""
        fit.estimates = relabelled(fit.estimates, self.data.xnames, "exog_names", fit.natural.names)
        if fit.objections:
            warn(joined(objection.text for objection in fit.objections))
        return fit

    @classmethod
    def from_formula(cls, *args: object, **kwargs: object) -> NoReturn:
        """Not valid here: formulas are for `LogLinearRV`."""
        raise UnavailableError(
            f"`{cls.__name__}` takes no formula. Use `LogLinearRV`.from_formula."
        )

    def _without_data(self) -> Self:
        """A copy that holds no rows. This model, and its other results, keep theirs."""
        model = copy.copy(self)
        for path in self._data_attr:  # statsmodels' list of what to remove
            name = path.removeprefix("data.")
            setattr(model if name == path else model.data, name, None)
        return model

    def _needs_data(self) -> None:
        """Refuse to fit a model whose data were removed."""
        if self.endog is None:
            raise InputError("remove_data() has emptied this model. Build it again.")

    def _added_to_data(self, plain: Self) -> State:
        names = {"ynames": self.data.ynames, "xnames": self.data.xnames}  # Users may change them.
        return added_attributes(vars(self.data), plain.data) | names

    def __copy__(self) -> Self:
        """A model whose attributes, and whose data's, can be replaced without changing this one."""
        model, data = object.__new__(type(self)), object.__new__(type(self.data))
        vars(data).update(vars(self.data), _cache=dict(vars(self.data)["_cache"]))
        data.xnames = list(data.xnames)
        vars(model).update(vars(self), data=data)
        return model

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(self.data.xnames)}: call fit()>"


class NoModel:
    """Stands in for the model of results that were opened from JSON."""

    def __init__(self, names: list[str]) -> None:
        self.endog_names, self.exog_names = "log_rv", names  # for statsmodels' summary_col

    def __getattr__(self, name: str) -> NoReturn:
        raise UndefinedError(
            "Results opened from JSON come without their model, which this needs. Fit the model "
            "again, or keep the fitted results with save() in place of to_json()."
        )


@dataclass(eq=False, repr=False)
class Results(Estimates, LikelihoodModelResults):
    """What every fit offers beside statsmodels' ``params``, ``bse``, ``conf_int()`` and so on.

    In a notebook, results show their summary.

    Examples
    --------
    >>> spdereg.LogLinearRV(panel).fit()
    <LogLinearRV results, n = 1000, m = 11, known standard errors, 0 of 21 checks fail:
     kappa = 0.9726 (0.051), sigma0_sq = 0.9693 (0.029)>
    """

    # A family's subclass adds fields for what else it keeps: plain values, with defaults.
    model: Any
    _fit: Fit

    scale = 1.0

    def __post_init__(self) -> None:
        fit, own, model = self._fit, self._fit.estimates, self.model
        Estimates.__init__(self, own.names, own.values, own.cov_root, own.df, own.log_scale)
        self.model = NoModel(own.names) if model is None else model
        self._findings = fit.findings  # or those that were run later, on request
        # statsmodels reads these.
        self._cache: dict[str, object] = {}
        self.cov_type, self.cov_kwds = fit.cov_type, fit.cov_kwds  # type: ignore[assignment]
        self.df_resid_inference = min(float(own.df.min()), DF_INFINITE)
        self.use_t = self.df_resid_inference < DF_INFINITE

    def _describe(self) -> None:
        """Complete the fit for its summary: the verdict, and a family's own facts and notes."""
        self._fit.facts[:0] = _main_facts(self._fit)
        add_verdict(self._fit)

    def _examine(self) -> Findings:
        """Run the checks that ``check=False`` skipped."""
        raise UnavailableError("These results were kept without checks. Fit the panel again.")

    def _scores(self, name: str) -> TimedScores | None:
        """Each time's share in the error of the κ called `name`, if the covariance sums those."""
        return None

    @property
    def _report(self) -> Fit:
        """The fit with all that the summary and the JSON hold."""
        if not self._fit.verdict:
            self._describe()
        return self._fit

    @property
    def nobs(self) -> float:
        """The number of positions.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().nobs
        11.0
        """
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if caller.startswith(("maketables.", "stargazer.")):
            raise UnavailableError(
                "This table would count the positions as observations. Pass res.for_tables()."
            )
        return float(len(self._fit.positions))

    @property
    def llf(self) -> float:
        """The log-likelihood, where the estimator maximizes one. Otherwise this refuses.

        Examples
        --------
        >>> round(spdereg.LogLinearRV(panel).fit().llf, 1)
        21.3
        """
        self._refuse("A log-likelihood", "Use wald_test.")

    def cov_params(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """The covariance matrix of ``params``. It takes statsmodels' arguments.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().cov_params().shape
        (2, 2)
        """
        if args or kwargs:
            kwargs.setdefault("cov_p", super().cov_params().to_numpy())
            return LikelihoodModelResults.cov_params(self, *args, **kwargs)  # type: ignore[no-any-return]
        return super().cov_params()

    @property
    def natural(self) -> Estimates:
        """The SPDE's parameters, such as ``kappa`` and ``sigma0_sq``, with their covariance.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().natural.params.round(2).to_dict()
        {'kappa': 0.97, 'sigma0_sq': 0.97}
        """
        return self._fit.natural

    @property
    def kappa(self) -> float | Floats:
        """The curvature κ per unit of position: a float, or an array in d > 1 dimensions.

        Examples
        --------
        >>> round(spdereg.LogLinearRV(panel).fit().kappa, 2)
        0.97
        """
        values = [self._fit.value(name) for name in self._fit.kappa_names]
        return values[0] if len(values) == 1 else np.array(values)

    @property
    def sigma0_sq(self) -> float:
        """The normalized volatility σ0², at position 0 or at the left end of the domain.

        Examples
        --------
        >>> round(spdereg.LogLinearRV(panel).fit().sigma0_sq, 2)
        0.97
        """
        return self._fit.value("sigma0_sq")

    @property
    def roughness(self) -> Roughness:
        """The roughness β: a float with ``bse``, ``conf_int()`` and ``test(value)``.

        Examples
        --------
        >>> round(spdereg.LogLinearRV(panel, roughness="estimate").fit().roughness, 2)
        0.48
        """
        if "roughness" not in self.natural.names:
            return Roughness(self._fit.fixed.get("roughness", 0.5))
        test = z_test(self.natural, "roughness")
        return Roughness(test.estimate, test.bse, test.df)

    @property
    def n_increments(self) -> int:
        """The number of time increments n. ``nobs`` is the number of positions.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().n_increments
        1000
        """
        return self._fit.n_increments

    @property
    def dt(self) -> float:
        """The time step Δ.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel, dt=0.25).fit().dt
        0.25
        """
        return self._fit.dt

    @property
    def positions(self) -> Floats:
        """The positions that were used.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel, domain=(0, 1), margin=0.3).fit().positions
        array([0.32, 0.41, 0.5 , 0.59, 0.68])
        """
        return self._fit.points

    @property
    def lack_of_fit(self) -> LackOfFit:
        """The χ² test of the model's curve: ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> round(spdereg.LogLinearRV(panel).fit().lack_of_fit.pvalue, 2)
        0.92
        """
        test = self._report.lack_of_fit
        if test is None:
            raise UndefinedError(f"{self._fit.model} has no lack-of-fit test. See `diagnostics()`.")
        return test

    def test_kappa(
        self, value: float = 0.0, alternative: str = "two-sided", *, axis: int | None = None
    ) -> ZTest:
        """Test that κ is `value`.

        Parameters
        ----------
        value : float
        alternative : {"two-sided", "greater", "less"}
        axis : int, optional
            In d > 1 dimensions, 1 tests ``kappa_1``. `wald_test` tests all components at once.

        Returns
        -------
        ZTest
            With ``statistic``, ``pvalue`` and ``conf_int()``.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().test_kappa(0, "greater").pvalue < 0.001
        True
        """
        return self._test_kappa("", value, alternative, axis)

    def _test_kappa(self, prefix: str, value: float, alternative: str, axis: int | None) -> ZTest:
        """`test_kappa` for the panel whose parameters' names have this `prefix`."""
        names = self._fit.kappa_names
        if axis is None and len(names) == 1:
            axis = 1
        if axis not in range(1, len(names) + 1):
            raise InputError(
                f"kappa has the components {', '.join(names)}. Choose one with axis=1 to "
                f"axis={len(names)}, or test them jointly with wald_test."
            )
        name = prefix + names[int(axis or 1) - 1]
        if name not in self.natural.names:
            raise InputError(
                f"This {self._fit.model} does not estimate {name}, so it cannot be tested."
            )
        return z_test(self.natural, name, value, alternative)

    def wald_test(
        self,
        r_matrix: Constraints,
        cov_p: ArrayLike | None = None,
        invcov: None = None,
        use_f: bool | None = None,
        df_constraints: None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        """The joint test of linear constraints, with the arguments of statsmodels.

        It is χ², or F where the covariance has finite degrees of freedom, as "EWC" has. Strings
        may name the parameters of ``params``, or those of ``natural``.

        Returns
        -------
        statsmodels ContrastResults
            With ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> res = spdereg.LogLinearRV(panel).fit()
        >>> round(res.wald_test("kappa = 1, sigma0_sq = 1").pvalue, 2)
        0.41
        """
        if invcov is not None or df_constraints is not None:
            raise UnavailableError("invcov and df_constraints are not supported. Pass cov_p.")
        test = self._tested(r_matrix, cov_p, jointly=True).wald_test(r_matrix)
        if use_f is False and test.distribution == "F":
            raise UnavailableError(
                "This covariance has few degrees of freedom, so a χ² test would reject too often. "
                "Leave use_f out."
            )
        if use_f and test.distribution != "F":
            df, pvalue = test.df_denom, test.pvalue
            test = ContrastResults(F=test.statistic / df, df_denom=DF_INFINITE, df_num=df)
            test.pvalue = pvalue
        if scalar is False:
            test.statistic = np.array([[test.statistic]])
        return test

    def f_test(
        self, r_matrix: Constraints, cov_p: ArrayLike | None = None, invcov: None = None
    ) -> ContrastResults:
        """`wald_test` as an F test. A χ² statistic is divided by its degrees of freedom.

        Returns
        -------
        statsmodels ContrastResults
            With ``fvalue`` and ``pvalue``.

        Examples
        --------
        >>> round(spdereg.LogLinearRV(panel).fit().f_test("kappa = 1").fvalue, 2)
        0.28
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def t_test(
        self, r_matrix: Constraints, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """A z or t test for each linear constraint, given as for `wald_test`.

        Returns
        -------
        statsmodels ContrastResults
            With ``effect``, ``sd``, ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().t_test("kappa = 1").statistic.round(2)
        array([-0.53])
        """
        check_use_t(use_t, self._fit.estimates)
        return self._tested(r_matrix, cov_p, jointly=False).t_test(r_matrix)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Floats]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A χ² or F test for each term of the formula, or else for each parameter.

        Returns
        -------
        statsmodels WaldTestResults

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().wald_test_terms().table.index.tolist()
        ['alpha', 'kappa']
        """
        arguments = skip_single, extra_constraints, combine_terms, scalar
        return super().wald_test_terms(*arguments)  # type: ignore[no-any-return]

    def _tested(self, r_matrix: Constraints, cov_p: ArrayLike | None, jointly: bool) -> Estimates:
        """The set of parameters that a constraint speaks of."""
        own = self._fit.estimates
        if cov_p is not None:
            return own._under(cov_p, r_matrix, jointly)
        texts = [r_matrix] if isinstance(r_matrix, str) else r_matrix
        if isinstance(texts, list | dict) and all(isinstance(text, str) for text in texts):
            named = _names_in(" ".join(map(str, texts)), {*own.names, *self.natural.names})
            if named - set(own.names):
                return self.natural
        return own

    def diagnostics(self) -> Diagnostics:
        """The checks of the panel against the model, each with what to do if it fails.

        Returns
        -------
        Diagnostics

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().diagnostics().ok
        True
        """
        return Diagnostics(findings_of(self))

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
    ) -> Summary:
        """The estimates, the verdict of the checks, and what was read and left out.

        Parameters
        ----------
        yname : str, optional
            A name for the dependent variable, to show in the head.
        xname : list of str, optional
            A label for each of ``params``.
        title : str, optional
        alpha : float
            The intervals have the level 1 − `alpha`.
        slim : bool
            Shorten the head. The notes and the verdict stay.

        Returns
        -------
        statsmodels Summary
            It prints as text, and has ``as_latex()``, ``as_html()`` and ``as_csv()``.

        Examples
        --------
        >>> print(spdereg.LogLinearRV(panel).fit().summary(title="Simulated data"))
                                         Simulated data
        ...
        Verdict: no check contradicts the model.
        ...
        """
        fit = self._report
        facts, estimates = _main_facts(fit) if slim else fit.facts, fit.estimates
        if yname is not None:
            facts = [("Dep. Variable:", str(yname)), *facts]
        if xname is not None:
            estimates = relabelled(estimates, xname, "xname", fit.natural.names)
        half = math.ceil(len(facts) / 2)
        pairs = zip_longest(facts[:half], facts[half:], fillvalue=("", ""))
        head = SummaryTable([[*left, *right] for left, right in pairs])
        tables = [head, coefficient_table(each_once(estimates, fit.natural), alpha)]
        return Summary(title or fit.title, tables, [*fit.verdict, *fit.notes], fit.in_words)

    summary2 = summary

    def for_tables(self) -> TableEntry:
        """These results as maketables and Stargazer take them, with increments as observations.

        Returns
        -------
        An entry for the list that you pass to ``ETable`` or ``Stargazer``.

        Examples
        --------
        >>> entry = spdereg.LogLinearRV(panel).fit().for_tables()
        """
        return TableEntry(self, self._report)

    def to_json(self) -> str:
        """The results as versioned JSON text, which `spdereg.from_json` opens.

        Returns
        -------
        str

        Examples
        --------
        >>> res = spdereg.LogLinearRV(panel).fit()
        >>> spdereg.from_json(res.to_json()).kappa == res.kappa
        True
        """
        stored = self._report.stored()
        if stored["diagnostics"]:
            spikes = pd.DataFrame(stored["diagnostics"]["spikes"])
            if "time" in spikes and spikes["time"].dtype.kind in "MmO":  # Objects: cftime.
                spikes["time"] = spikes["time"].astype(str)
            stored["diagnostics"]["spikes"] = spikes.to_dict("list")
        return dumps("results", stored)

    def remove_data(self) -> None:
        """Drop the panel and all other data. Summaries, tests and predictions still work.

        Returns
        -------
        None

        Examples
        --------
        >>> res = spdereg.LogLinearRV(panel).fit()
        >>> res.remove_data()
        >>> round(res.kappa, 2)
        0.97
        """
        _ = self._report  # It may need the rows.
        self.model = self.model._without_data()

    def save(self, fname: str | Path | IO[bytes], remove_data: bool = False) -> None:
        """Pickle the results. If that fails, an earlier file of this name is left as it was.

        Parameters
        ----------
        fname : path or binary file
        remove_data : bool
            Call `remove_data` first.

        Returns
        -------
        None

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().save("fit.pickle")
        >>> round(pd.read_pickle("fit.pickle").kappa, 2)
        0.97
        """
        if remove_data:
            self.remove_data()
        if isinstance(fname, str | Path):
            with replacing(str(fname)) as stream:
                save_pickle(self, stream)
        else:
            save_pickle(self, fname)

    def _refuse(self, name: str, instead: str) -> NoReturn:
        raise RefusedAttributeError(f"{name} is not valid for {self._fit.model}. {instead}")

    def __repr__(self) -> str:
        fit = self._fit
        shown = fit.natural if fit.natural.names else fit.estimates
        rows = zip(shown.names, shown.values, shown.bse, strict=True)
        outcome = self._findings.outcome if self._findings else "not checked"
        return (
            f"<{fit.model} results, n = {fit.n_increments}, m = {len(fit.positions)}, "
            f"{fit.cov_type} standard errors, {outcome}:\n "
            + ", ".join(f"{name} = {value:.4g} ({se:.2g})" for name, value, se in rows)
            + ">"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _state(self) -> State:
        return {each.name.lstrip("_"): getattr(self, each.name) for each in fields(self)} | {
            "model": None if isinstance(self.model, NoModel) else self.model,
            "fit": self._fit.stored(),
            "diagnostics": self._findings and self._findings.stored(),
        }

    @classmethod
    def _from_state(cls, state: State) -> Self:
        fit = Fit.restored(state["fit"])
        details = [state[each.name.lstrip("_")] for each in fields(cls)[2:]]
        results = cls(state["model"], fit, *details)
        if state["diagnostics"]:
            results._findings = Findings.restored(state["diagnostics"], fit.positions)
        return results


def report_of(results: Results) -> Fit:
    """All that ``results.summary()`` is made of."""
    return results._report


def findings_of(results: Results) -> Findings:
    """The checks behind ``results.diagnostics()``."""
    results._findings = results._findings or results._examine()
    return results._findings


def scores_over_time(results: Results, name: str) -> TimedScores | None:
    """What a joint covariance with another fit needs. The fit's rows must be readable."""
    return results._scores(name)


def _main_facts(fit: Fit) -> list[tuple[str, str]]:
    count = ("Increments (n):", str(fit.n_increments))
    if fit.profile is not None:  # It is fitted to the levels.
        count = ("Rows fitted:", str(fit.n_increments + 1))
    positions = ("Positions (m):", str(len(fit.positions)))
    return [("Model:", fit.model), ("Covariance type:", fit.cov_type), count, positions]


def _names_in(text: str, names: Iterable[str]) -> set[str]:
    """Those of `names` that stand in `text` whole, and not as part of a longer one."""
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return set(re.findall(rf"(?<!\w)(?:{longest_first})(?!\w)", text))


def check_use_t(use_t: bool | None, estimates: Estimates) -> None:
    """Refuse statsmodels' ``use_t`` where it asks for another law than the covariance's."""
    student = bool(np.isfinite(estimates.df).any())
    if use_t and not student:
        raise UnavailableError(
            "No variance is estimated from residuals, so z replaces t. For t tests, use "
            '`cov_type="EWC"`.'
        )
    if use_t is not None and not use_t and student:
        raise UnavailableError(
            "This covariance has few degrees of freedom, so z tests would reject too often. Leave "
            "use_t out."
        )
