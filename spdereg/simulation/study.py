"""The outcome of a Monte Carlo study: its measures, its tables and its plots."""

import html
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from spdereg.arguments import positive, whole
from spdereg.arrays import Floats
from spdereg.errors import InputError
from spdereg.inference.journal_table import JournalTable
from spdereg.inference.table import _printable
from spdereg.inference.typesetting import symbol
from spdereg.messages import listed
from spdereg.pickling import Pickled
from spdereg.plots.axes import axes_or_new, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUMBERS = ["estimate", "bse", "lower", "upper"]
_MISSING = np.full(len(_NUMBERS), np.nan)
_MEASURES = {"mean": "mean", "bias": "bias", "sd": "SD", "rmse": "RMSE", "coverage": "coverage"}
_FACTS = {"truth": "truth", "mean_bse": "mean SE", "failures": "failed", "withheld": "withheld"}
_NOTE = (
    "Monte Carlo standard errors in parentheses. Failed replications have no estimate, and are "
    "left out. Withheld ones have no standard error, and count as not covering."
)


class Outcome(NamedTuple):
    """What one estimator gave on one panel. Each estimate is a row of `_NUMBERS`."""

    estimates: dict[str, Floats]
    bare: set[str]  # the parameters for which the estimator offers no standard error
    error: str | None
    warnings: list[str]
    truth: dict[str, float]  # as drawn with the panel


def side_by_side(
    studies: Sequence[tuple[str | int, "Study"]],
    parameters: Sequence[str] | None,
    labels: Mapping[str, str],
    digits: int | None,
    stars: object,
    caption: str | None,
    notes: str | Sequence[str],
) -> JournalTable:
    """A column for each study, and rows for each estimator, parameter and measure."""
    if stars:
        raise InputError("A table of studies has no tests. Leave out `stars`.")
    digits = None if digits is None else whole("digits", digits, 0)
    headings = [key if isinstance(key, str) else f"({key})" for key, _ in studies]
    tables = [study.table for _, study in studies]
    facts = [["Replications", *(str(len(study.seeds)) for _, study in studies)]]
    if all(len(table.index.unique("estimator")) == 1 for table in tables):
        facts.append(["Estimator", *(_printable(table.index[0][0]) for table in tables)])
        tables = [table.rename(index=lambda _: "", level="estimator") for table in tables]
    keys = list(dict.fromkeys(key for table in tables for key in table.index))
    known = list(dict.fromkeys(parameter for _, parameter in keys))
    asked = [parameters] if isinstance(parameters, str) else list(parameters or known)
    if unknown := [name for name in [*asked, *labels] if name not in known]:
        raise InputError(f"These studies have no {listed(unknown)}. They have {listed(known)}.")
    rows, numbers = [], {}
    # An estimator that always failed has the parameter "", and must show whatever is asked for.
    shown = [key for name in dict.fromkeys([*asked, ""]) for key in keys if key[1] == name]
    for estimator, name in shown:
        own = pd.DataFrame([table.reindex([(estimator, name)]).iloc[0] for table in tables])
        words = dict.fromkeys([estimator, labels.get(name, symbol(name))])
        label = _printable(", ".join(filter(None, words)) or "All")
        for measure, word in _MEASURES.items():
            values, errors = own[measure], own.get(f"{measure}_mcse", own["bias_mcse"])
            if values.isna().all() or (measure == "mean" and own["bias"].count() == values.count()):
                continue
            pairs = zip(values, errors, strict=True)
            cells = [_with_error(value, error, digits).partition(" ") for value, error in pairs]
            rows += [[f"{label}: {word}", *(c[0] for c in cells)], ["", *(c[2] for c in cells)]]
            key = ":".join(filter(None, [estimator, name, measure]))
            numbers[key] = [values.tolist(), errors.tolist(), [math.nan] * len(own)]
        for fact, word in _FACTS.items():
            if fact in own and own[fact].notna().any():
                form = ".0f" if fact in ("failures", "withheld") else ".4g"
                texts = ["" if math.isnan(x) else format(x, form) for x in own[fact]]
                facts.append([f"{label}: {word}", *texts])
    designs = [
        f"{heading}: {', '.join(study.heading[:2])}."
        for heading, (_, study) in zip(headings, studies, strict=True)
    ]
    added = [notes] if isinstance(notes, str) else notes
    sentences = list(map(_printable, [_NOTE, *designs, *added]))
    return JournalTable(headings, rows, facts, _printable(caption or ""), sentences, numbers)


def _with_error(value: float, error: float, digits: int | None = None) -> str:
    """A number, by default to the second digit of its Monte Carlo error."""
    if math.isnan(value):
        return ""
    if not 0 < error < math.inf:
        return f"{value:.4g}" if digits is None else f"{value:.{digits}f}"
    if digits is None:
        if not 1e-7 < error < 1e4:
            return f"{value:.3g} ({error:.2g})"
        digits = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{digits}f} ({error:.{digits}f})"


@dataclass(repr=False, eq=False)
class Study(Pickled):
    """The outcome of `monte_carlo`. It prints as a table.

    Attributes
    ----------
    table : DataFrame
        A row for each estimator and parameter: ``truth``, ``mean``, ``bias``, ``sd``, ``rmse``
        and ``coverage``, the last four with a Monte Carlo standard error such as ``bias_mcse``;
        ``mean_bse``, the mean standard error; ``failures``, the number of replications without
        a finite estimate, which the other columns leave out; ``withheld``, the number of
        estimates whose standard error is NaN, which count as not covering; and ``warned``, the
        share of all replications in which the estimator gave an `SPDERegWarning`.
    estimates : DataFrame
        A row for each estimator, parameter and ``replication``, with ``estimate``, ``bse``,
        ``lower``, ``upper`` and ``truth``. Failures are there too, as NaN.
    failures : DataFrame
        ``estimator``, ``replication`` and ``message`` for each error or missing estimate.
    warnings : DataFrame
        ``estimator``, ``replication``, ``category`` and ``message`` for each `SPDERegWarning`.
    seeds : list of numpy.random.SeedSequence
        ``simulate(..., rng=study.seeds[i])`` draws the panel of replication i again. Your own
        function does so with ``np.random.default_rng(study.seeds[i])``, unless it spawns others.
    heading : list of str
        The design, and the arguments that the classes were given.

    Examples
    --------
    >>> study = spdereg.monte_carlo(
    ...     spdereg.SPDE(), spdereg.LogLinearRV, n=200, positions=[0.3, 0.7], replications=5, rng=0
    ... )
    >>> study.table["failures"].tolist(), len(study.estimates)
    ([0, 0], 10)
    """

    table: pd.DataFrame
    estimates: pd.DataFrame
    failures: pd.DataFrame
    warnings: pd.DataFrame
    seeds: list[np.random.SeedSequence]
    heading: list[str]

    _side_by_side = staticmethod(side_by_side)  # for `spdereg.table`

    def plot_density(
        self,
        parameter: str,
        ax: "Axes | None" = None,
        *,
        scale: float = 1.0,
        variances: Mapping[str, float] | None = None,
    ) -> "Axes":
        """Draw the density of each estimator's errors, and dotted the normal one it should have.

        The kernel is Gaussian, with Silverman's bandwidth 0.9·min(sd, IQR/1.34)·R^(−1/5).

        Parameters
        ----------
        parameter : str
            Such as "kappa". If it has no true value, the estimates themselves are drawn.
        ax : matplotlib axes, optional
        scale : float, default 1
            A factor on the errors, such as √(nm).
        variances : dict, optional
            For any estimator, the variance of its dotted curve, after scaling: a value from
            `spdereg.limits`, say. The default is that of its median standard error.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> study = spdereg.monte_carlo(
        ...     spdereg.SPDE(), spdereg.LogLinearRV, n=200, positions=[0.3, 0.7], replications=5
        ... )
        >>> study.plot_density("kappa").get_xlabel()
        'error of kappa'
        """
        scale = positive("scale", scale)
        samples, truth = self._samples(parameter)
        given = {k: positive(f"variances[{k!r}]", v) for k, v in (variances or {}).items()}
        if not given.keys() <= samples.keys():
            raise InputError(f"`variances` may name only the estimators {listed(samples)}.")
        known = not math.isnan(truth)
        ax = axes_or_new(ax)
        for name, sample in samples.items():
            values = scale * (sample["estimate"] - (sample["truth"] if known else 0)).to_numpy()
            label = self._label(name, len(values))
            if np.ptp(values) == 0:
                foot_to_top = ax.get_xaxis_transform()
                (line,) = ax.plot(values[:2], [0, 1], transform=foot_to_top, label=label)
            else:
                (line,) = ax.plot(*_kernel_density(values), label=label)
            typical = scale * sample["bse"].dropna().median()
            sd = math.sqrt(given[name]) if name in given else typical
            if known and 0 < sd < math.inf:
                at = sd * np.linspace(-4, 4, 201)
                ax.plot(at, stats.norm.pdf(at, scale=sd), ":", color=line.get_color())
        quantity = f"error of {parameter}" if known else parameter
        if scale != 1:
            quantity = f"{scale:.4g} × {quantity}"
        ax.set(xlabel=literal(quantity), ylabel="density", ylim=(0, None))
        ax.legend()
        return ax

    def plot_qq(self, parameter: str, ax: "Axes | None" = None) -> "Axes":
        """Draw the quantiles of (estimate − truth) / standard error against the normal ones.

        Points on the diagonal mean no bias, right standard errors and normal errors. Without
        standard errors the estimates' standard deviation is used, and without a true value their
        mean.

        Parameters
        ----------
        parameter : str
            Such as "kappa".
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> study = spdereg.monte_carlo(
        ...     spdereg.SPDE(), spdereg.LogLinearRV, n=200, positions=[0.3, 0.7], replications=5
        ... )
        >>> study.plot_qq("kappa").get_ylabel()
        'standardized error of kappa'
        """
        samples, truth = self._samples(parameter)
        ax = axes_or_new(ax)
        for name, sample in samples.items():
            estimates, bse = sample["estimate"], sample["bse"]
            errors = estimates - (estimates.mean() if math.isnan(truth) else sample["truth"])
            scores = errors / (estimates.std() if bse.isna().all() else bse)
            z = np.sort(scores[np.isfinite(scores)])
            quantiles = stats.norm.ppf((np.arange(len(z)) + 0.5) / len(z))
            ax.plot(quantiles, z, ".", ms=3, label=self._label(name, len(z)))
        ax.axline((0, 0), slope=1, color="0.3", lw=0.8, zorder=1)
        ax.set(xlabel="normal quantile", ylabel=literal(f"standardized error of {parameter}"))
        ax.legend(markerscale=3)
        return ax

    def _samples(self, parameter: str) -> tuple[dict[str, pd.DataFrame], float]:
        """The rows with a finite estimate of `parameter` for each estimator, and its truth."""
        rows = self.estimates[self.estimates["parameter"] == parameter]
        if rows.empty:
            known = listed(map(repr, self.estimates["parameter"].unique()), 12)
            raise InputError(f"This study has no parameter {parameter!r}. It has {known}.")
        groups = rows[np.isfinite(rows["estimate"])].groupby("estimator", sort=False)
        samples = {str(name): sample for name, sample in groups if len(sample) > 1}
        if not samples:
            raise InputError(f"A plot needs two finite estimates of {parameter}. See .failures.")
        return samples, rows["truth"].iloc[0]

    def _label(self, name: str, drawn: int) -> str:
        name = literal(name.lstrip("_"))  # A legend leaves out what starts with an underscore.
        return name if drawn == len(self.seeds) else f"{name} ({drawn} of {len(self.seeds)})"

    def _shown(self) -> pd.DataFrame:
        table, cells = self.table, {}
        for column in ("truth", "mean", "bias", "sd", "rmse", "coverage", "mean_bse"):
            errors = table.get(f"{column}_mcse", [math.nan] * len(table))
            cells[column] = list(map(_with_error, table[column], errors))
        if not table["truth"].isna().any():
            del cells["mean"]
        cells["failures"] = [str(count) for count in table["failures"]]
        if np.any(table.get("withheld", 0)):
            cells["withheld"] = [str(count) for count in table["withheld"]]
        cells["warned"] = [f"{share:.1%}" for share in table["warned"]]
        return pd.DataFrame(cells, index=table.index)

    def _footnotes(self) -> list[str]:
        withheld = np.any(self.table.get("withheld", 0))
        return [
            "Monte Carlo standard errors are in parentheses.",
            *(["A withheld interval counts as not covering."] if withheld else []),
            *count_by_estimator(self.failures, "failed", len(self.seeds)),
            *count_by_estimator(self.warnings, "warned", len(self.seeds)),
        ]

    def __repr__(self) -> str:
        return "\n".join([*self.heading, "", self._shown().to_string(), "", *self._footnotes()])

    def _repr_html_(self) -> str:
        above = "<br>".join(map(html.escape, self.heading))
        below = "<br>".join(map(html.escape, self._footnotes()))
        return f"<p>{above}</p>{self._shown().to_html()}<p>{below}</p>"


def tabulated(
    outcomes: dict[str, list[Outcome]], truth: dict[str, float]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """A study's table, estimates, failures and warnings."""
    rows, frames, failures, messages = {}, [], [], []
    for name, runs in outcomes.items():
        # An estimator that always fails keeps a row, under an empty parameter.
        parameters = list(dict.fromkeys(key for run in runs for key in run.estimates)) or [""]
        warned = np.mean([bool(run.warnings) for run in runs])
        for parameter in parameters:
            numbers = np.array([run.estimates.get(parameter, _MISSING) for run in runs])
            true = np.array([(run.truth | truth).get(parameter, math.nan) for run in runs])
            offered = [parameter not in run.bare for run in runs]
            withheld = np.sum(offered & np.isfinite(numbers[:, 0]) & np.isnan(numbers[:, 1]))
            counts = {"withheld": withheld, "warned": warned}
            rows[name, parameter] = performance(numbers, true) | counts
            keys = {"estimator": name, "parameter": parameter, "replication": range(len(runs))}
            values = dict(zip(_NUMBERS, numbers.T, strict=True))
            frames.append(pd.DataFrame({**keys, **values, "truth": true}))
        for i, run in enumerate(runs):
            lost = [p for p in parameters if not math.isfinite(run.estimates.get(p, _MISSING)[0])]
            if lost:
                failures.append((name, i, run.error or f"No finite estimate of {listed(lost)}."))
            messages += [(name, i, "SPDERegWarning", message) for message in run.warnings]
    index = pd.MultiIndex.from_tuples(list(rows), names=["estimator", "parameter"])
    return (
        pd.DataFrame(list(rows.values()), index),
        pd.concat(frames, ignore_index=True),
        pd.DataFrame(failures, columns=["estimator", "replication", "message"]),
        pd.DataFrame(messages, columns=["estimator", "replication", "category", "message"]),
    )


def performance(numbers: Floats, truths: Floats) -> dict[str, float]:
    """The measures of these rows of `_NUMBERS`. pandas gives NaN for those that do not exist.

    Each row is shifted so that it keeps its error against the mean of the `truths`.
    """
    truth = float(truths[0] + np.mean(truths - truths[0]))  # exact if they are all equal
    numbers = numbers - np.outer(np.nan_to_num(truths - truth), [1, 0, 1, 1])
    rows = pd.DataFrame(numbers[np.isfinite(numbers[:, 0])], columns=_NUMBERS)
    estimates = rows["estimate"]
    mean, sd = estimates.mean(), estimates.std()
    rmse = math.sqrt(((estimates - truth) ** 2).mean())
    coverage = coverage_mcse = math.nan
    if rows["bse"].notna().any() and not math.isnan(truth):
        coverage = (rows["lower"].le(truth) & rows["upper"].ge(truth)).mean()  # NaN does not cover.
        if len(rows) > 1:
            coverage_mcse = math.sqrt(coverage * (1 - coverage) / len(rows))
    found = {"truth": truth, "mean": mean, "bias": mean - truth, "bias_mcse": estimates.sem()}
    found |= {"sd": sd, "sd_mcse": sd * _relative_error(estimates - mean)}
    found |= {"rmse": rmse, "rmse_mcse": rmse * _relative_error(estimates - truth)}
    found |= {"coverage": coverage, "coverage_mcse": coverage_mcse, "mean_bse": rows["bse"].mean()}
    return found | {"failures": len(numbers) - len(rows)}


def _relative_error(deviations: "pd.Series[float]") -> float:
    """That of their root mean square, by the delta method, which does not suppose normality."""
    squares = deviations**2
    if not squares.any():
        return 0.0
    return squares.std() / math.sqrt(len(squares)) / (2 * squares.mean())


def _kernel_density(values: Floats) -> tuple[Floats, Floats]:
    """Points, and the Gaussian kernel density there under Silverman's rule of thumb."""
    sd = values.std(ddof=1)
    width = 0.9 * (min(sd, stats.iqr(values) / 1.34) or sd) * len(values) ** -0.2
    # The points gather where the sample does, so that outliers cannot hide its bulk.
    around = np.quantile(values, np.linspace(0, 1, 41))[:, None] + width * np.arange(-4, 5)
    at = np.union1d(np.linspace(around.min(), around.max(), 300), around)
    return at, stats.gaussian_kde(values, width / sd)(at)


def count_by_estimator(events: pd.DataFrame, verb: str, replications: int) -> Iterator[str]:
    """A line for each estimator in a study's `failures` or `warnings`."""
    for name, own in events.groupby("estimator", sort=False):
        first, count = own.iloc[0], own["replication"].nunique()
        yield (
            f"{name} {verb} in {count} of {replications} replications, first in number "
            f"{first['replication']}: {first['message']}"
        )
