"""All checks of one fit, their verdict, and the table that users see."""

import math
from dataclasses import dataclass
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spdereg.archive import floats
from spdereg.arrays import Floats
from spdereg.covariance.lack_of_fit import Line
from spdereg.diagnostics.bias import Sensitivity
from spdereg.diagnostics.boundary_driven import with_boundary_check
from spdereg.diagnostics.check import LEVEL, NAMES, Check, Evidence
from spdereg.diagnostics.contamination import contamination_checks, staggered_check
from spdereg.diagnostics.finite_sample import (
    Correction,
    finite_sample_check,
    unknown_boundary_check,
)
from spdereg.diagnostics.lead_lag import lead_lag_checks
from spdereg.diagnostics.paths import path_checks
from spdereg.diagnostics.persistence import slope_persistence_check
from spdereg.diagnostics.space import correlation_checks, line_checks
from spdereg.diagnostics.values import SpikeTable, code_check, spike_check, zero_check
from spdereg.errors import InputError
from spdereg.increments.volatilities import Volatilities
from spdereg.messages import DIAGNOSTICS, Message, Option, joined
from spdereg.pickling import Pickled, State
from spdereg.plots.axes import SeveralAxes
from spdereg.plots.depth_time import misfit_plot
from spdereg.plots.sheet import diagnostic_sheet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROUGHNESS = ("roughness1", "roughness2", "roughness4")
_LEADING = (
    "codes",
    "boundary",
    "lag1",
    *_ROUGHNESS,
    "near",
    "zeros",
    "spikes",
)  # These explain the others.
_PURE_BIAS = ("bias", "staggered")  # These leave the standard errors right.
# A covariance over time allows for these.
_TIME_VARYING = ("volatility", "quarticity", "spikes", "persistence")


def examine(
    data: Volatilities,
    line: Line | None,
    independent: bool,
    expected: Floats | None = None,
    correction: Correction | None = None,
) -> "Findings":
    """Run the checks of the estimators that are built on increments.

    `line` is what the estimator assumes of log volatility, if anything. `independent` says that
    it treats positions as independent. `expected` replaces the model's autocorrelations of the
    increments at lags 1 to 7, averaged over the columns. With `correction`, the finite-sample
    bias is checked too.
    """
    evidence = Evidence(data, expected)
    spikes, table = spike_check(evidence)
    checks = [
        *path_checks(evidence),
        *(() if line is None else line_checks(evidence, line)),
        *correlation_checks(evidence, independent),
        *lead_lag_checks(data),
        slope_persistence_check(evidence),
        spikes,
        code_check(evidence),
        zero_check(evidence),
    ]
    checks += bias_checks(evidence, checks, line, correction)
    residuals = np.full(len(data.log_v), np.nan) if line is None else line.standardized_residuals
    return Findings(with_boundary_check(data, checks), table, data.positions, residuals)


def bias_checks(
    evidence: Evidence,
    earlier: list[Check],
    line: Line | None,
    correction: Correction | None,
    noise: bool = False,
) -> list[Check]:
    """The checks that measure a bias in standard errors. `noise` says that it is in the model."""
    data, sensitivity = evidence.data, Sensitivity(evidence, line)
    checks = staggered_check(evidence, sensitivity)
    # The others take the model as true but for one fault, and would misname a gross misfit.
    failed = {check.id: check for check in earlier if check.status == "fails"}
    paths = (failed[id] for id in ("lag1", "roughness1") if id in failed)
    too_smooth = any(check.value > check.expected for check in paths)
    if too_smooth or "codes" in failed:
        return checks
    checks += contamination_checks(evidence, sensitivity, noise)
    ratios = evidence.step_ratios  # Boundaries make paths rougher, never smoother.
    smoother = ratios is not None and ratios[:, -1].sum() > 0.3 * len(ratios)
    misfit = data.is_paper_model and ("far" in failed or smoother)
    if misfit or "zeros" in failed or any(check.status == "fails" for check in checks):
        return checks
    sample = evidence.sample
    if correction is not None and 0 < data.roughness < 1:
        checks.append(finite_sample_check(evidence, sensitivity, correction))
    elif evidence.fitted_moments and sample.layout.domain is None and sample.source:
        checks.append(unknown_boundary_check(evidence, noise))
    return checks


@dataclass(frozen=True)
class Findings:
    """The checks of one fit, with the standardized residual of each position."""

    checks: list[Check]
    spikes: SpikeTable
    positions: Floats
    residuals: Floats

    @property
    def failed(self) -> list[Check]:
        """The failed checks, led by those that bias the estimates or explain the others."""

        def place(check: Check) -> tuple[bool, int]:
            rank = _LEADING.index(check.id) if check.id in _LEADING else len(_LEADING)
            return check.remedy != "data", rank

        return sorted((check for check in self.checks if check.status == "fails"), key=place)

    @property
    def conclusive(self) -> bool:
        """Whether most checks could run, that of the increments' fourth moments among them."""
        few = [check.id for check in self.checks if check.status == "too few"]
        return len(few) <= len(self.checks) / 2 and "quarticity" not in few

    @property
    def biased(self) -> bool:
        """Whether a failure moves the estimates themselves, which no covariance allows for."""
        return any(check.remedy == "data" for check in self.failed)

    @property
    def changed_meaning(self) -> list[Message]:
        """What κ measures, and what to do, if the checks find that it is not θ1/θ2."""
        return [joined([c.finding, c.advice]) for c in self.failed if c.remedy == "meaning"]

    @property
    def boundary_driven(self) -> bool:
        """Whether the data are a profile that its boundaries drive."""
        return any(check.id == "boundary" for check in self.failed)

    @property
    def only_volatility_fails(self) -> bool:
        """Whether the model's second moments hold, whatever the tails and the changes over time."""
        return all(check.id in _TIME_VARYING for check in self.failed)

    @property
    def kappa_keeps_meaning(self) -> bool:
        """Whether nothing is amiss but close positions, or volatility that changes over time."""
        return all(c.remedy == "spatial" or c.id in _TIME_VARYING for c in self.failed)

    @property
    def cov_type(self) -> str | None:
        """The covariance that the failures call for, if there are any."""
        remedies = {check.remedy for check in self.failed if check.id not in _PURE_BIAS}
        remedies.discard("meaning")
        if "EWC" in remedies:
            return "EWC"
        return None if not remedies else "spatial" if remedies == {"spatial"} else "HAC"

    def allowed_by(self, cov_type: str) -> bool:
        """Whether this covariance is at least as robust as the one that the failures call for."""
        return cov_type in ("EWC", self.cov_type) or (cov_type == "HAC" and self.cov_type != "EWC")

    @property
    def outcome(self) -> str:
        """The verdict in a few words."""
        failed = len(self.failed)
        return f"{failed} of {len(self.checks)} checks fail{'s' * (failed == 1)}"

    def reasons(self, most: int) -> list[Message]:
        """The leading findings. Those that no covariance allows for come with their advice."""
        failed = [check for check in self.failed if check.remedy != "meaning"]
        if self.boundary_driven:  # It explains whatever does not bias the estimates of its own.
            failed = [check for check in failed if check.remedy == "data"]
        if any(check.id == "lag1" for check in failed):
            failed = [check for check in failed if check.id not in _ROUGHNESS]
        leading = [c for i, c in enumerate(failed) if i < most or (most > 1 and c.remedy == "EWC")]
        lines = [joined([c.finding, c.advice if c.remedy == "data" else ""]) for c in leading]
        return [*lines, *self.changed_meaning]

    def verdict(self) -> list[str]:
        """The verdict, and a line for each leading reason."""
        failed, total = self.failed, len(self.checks)
        few = sum(check.status == "too few" for check in self.checks)
        small = f" The sample is too small for {few} of the {total}." if few else ""
        small += "".join(f" {c.finding}" for c in self.checks if c.status == "not run")
        if not (failed or self.conclusive):
            return [f"Verdict: the checks cannot tell whether the model fits.{small}"]
        if not failed:
            return [f"Verdict: no check contradicts the model.{small}"]
        head = "the model does not fit these data"
        if self.cov_type == "spatial" and not (self.changed_meaning or self.biased):
            head = "the positions are close, and too few checks can run to judge the model"
            if self.conclusive:
                head = "the data fit the model, but the positions are close"
        elif all(check.id in _PURE_BIAS or check.remedy == "spatial" for check in failed):
            head = "the data may fit the model, but the estimates are biased"
        first = Message(f"Verdict: {head} ({self.outcome}; see ", DIAGNOSTICS, f").{small}")
        return [first, *(Message("- ", reason) for reason in self.reasons(3))]

    def stored(self) -> State:
        """The form that JSON and pickles keep."""
        checks = [
            {
                "id": check.id,
                "name": check.name,
                "value": check.value,
                "expected": check.expected,
                "pvalue": check.pvalue,
                "status": check.status,
                "finding": str(check.finding),
                "advice": str(check.advice),
                "remedy": check.remedy,
                **({"panel": check.panel} if check.panel else {}),
            }
            for check in self.checks
        ]
        return {"checks": checks, "spikes": self.spikes, "residuals": self.residuals}

    @classmethod
    def restored(cls, stored: State, positions: Floats) -> "Findings":
        """The inverse of `stored`. Version 0.1.0 wrote the checks' names alone."""
        ids = {name: id for id, name in NAMES.items()}
        checks = [
            Check(
                id=check.get("id") or ids[check["name"]],
                value=float(floats(check["value"])),
                expected=float(floats(check["expected"])),
                pvalue=float(floats(check["pvalue"])),
                status=check["status"],
                finding=check["finding"],
                advice=check["advice"],
                remedy=check["remedy"],
                panel=check.get("panel", ""),
            )
            for check in stored["checks"]
        ]
        return cls(checks, stored["spikes"], positions, floats(stored["residuals"]))


class Diagnostics(Pickled):
    """The checks of a panel against the model. Prints as a table.

    Examples
    --------
    >>> print(spdereg.LogLinearRV(panel).fit().diagnostics())
    check                                       value  expected    p-value   status
    ...
    """

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    @property
    def ok(self) -> bool:
        """Whether no check failed, in a sample large enough for most of them to run.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().diagnostics().ok
        True
        """
        return self._findings.conclusive and not self._findings.failed

    @property
    def spikes(self) -> pd.DataFrame:
        """The largest outlying readings, from at most 12 increments of each column.

        It has their ``time``, ``column``, ``kind`` ("spike" if the move is reversed at once, else
        "jump"), ``value``, and ``size`` in standard deviations.

        Examples
        --------
        >>> panel.iloc[500, 3] += 10
        >>> spdereg.LogLinearRV(panel).fit(check=False).diagnostics().spikes["kind"].tolist()
        ['spike']
        """
        return pd.DataFrame(self._findings.spikes)

    def to_frame(self) -> pd.DataFrame:
        """The checks as a table.

        Returns
        -------
        DataFrame
            A row for each check: ``value``, ``expected``, ``pvalue``, ``status`` and ``advice``.

        Examples
        --------
        >>> spdereg.LogLinearRV(panel).fit().diagnostics().to_frame().loc["linearity", "status"]
        'ok'
        """
        checks = self._findings.checks
        rows = [(c.value, c.expected, c.pvalue, c.status, _advice(c)) for c in checks]
        index = pd.Index([check.name for check in checks], name="check")
        return pd.DataFrame(rows, index, ["value", "expected", "pvalue", "status", "advice"])

    def plot(
        self,
        axes: "SeveralAxes | None" = None,
        *,
        label: str | None = None,
        color: str | None = None,
    ) -> "Figure":
        """Draw the residuals, their QQ plot, the autocorrelation and the roughness.

        For a profile it draws each sensor's RMS residual, on one axes.

        Parameters
        ----------
        axes : four matplotlib axes, optional
            Pass the same axes again to overlay fits.
        label, color : str, optional
            This fit's name in the legends, and its colour.

        Returns
        -------
        matplotlib figure

        Examples
        --------
        >>> figure = spdereg.LogLinearRV(panel).fit().diagnostics().plot()
        """
        found = self._findings
        if any(check.panel for check in found.checks):
            raise InputError(
                "These are the checks of several panels. Plot those of one, from ",
                Option("diagnostics", python=f"diagnostics({found.checks[0].panel!r})"),
                ".",
            )
        if any(check.id == "share" for check in found.checks):
            return misfit_plot(found.positions[:, 0], found.residuals, axes)
        checks = self.to_frame().set_axis([check.id for check in found.checks], axis=0)
        return diagnostic_sheet(checks, found.positions, found.residuals, axes, label, color)

    def __repr__(self) -> str:
        width = max(38, *(len(check.name) + 1 for check in self._findings.checks))
        lines = [
            f"{'check':<{width}}{'value':>11}{'expected':>10}{'p-value':>11}{'status':>9}",
            "-" * (width + 41),
        ]
        for c in self._findings.checks:
            value, expected, pvalue = (_number(x) for x in (c.value, c.expected, c.pvalue))
            lines.append(f"{c.name:<{width}}{value:>11}{expected:>10}{pvalue:>11}{c.status:>9}")
            if c.finding or c.pvalue < LEVEL:
                lines.append(fill(_advice(c), 79, initial_indent="    ", subsequent_indent="    "))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(float_format=_number, na_rep="")

    def _state(self) -> State:
        return self._findings.stored() | {"positions": self._findings.positions}

    @classmethod
    def _from_state(cls, state: State) -> "Diagnostics":
        return cls(Findings.restored(state, state["positions"]))


def _advice(check: Check) -> str:
    calm = "Significant, but too small to matter." if check.pvalue < LEVEL else "Nothing to do."
    return f"{check.finding} {check.advice}".strip() or calm


def _number(x: float) -> str:
    return "" if math.isnan(x) else f"{x:.4g}" if abs(x) >= 1 else f"{x:.3g}"
