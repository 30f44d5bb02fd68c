"""What a check is, the checks of one fit, and the table of them that users see.

Each check is declared as a `Kind`, beside the function that computes it, and an estimator lists the
outcomes in its `Findings`. Only the two kinds that every family has are declared here.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from textwrap import fill
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from spdereg.archive import floats
from spdereg.arrays import Bools, Floats
from spdereg.errors import InputError
from spdereg.messages import joined, listed, plain
from spdereg.pickling import Pickled, State
from spdereg.plots.axes import SeveralAxes
from spdereg.plots.fits import diagnostic_sheet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A check fails only if its departure is significant at this level and also large enough to
# matter, so that neither many checks nor a long sample raise false alarms.
LEVEL = 0.001
ONE_SIDED_LEVEL = 0.005  # for the checks of bias, which need their power
SpikeTable: TypeAlias = dict[str, "list[str] | Floats | pd.Index"]  # by column

FEWEST = 50  # increments that a statistical check needs
# Many columns make up for few rows, from so many increments in each and in all.
FEWEST_POOLED = 10, 200
NEEDS_POOLED = f"{FEWEST} increments, or {FEWEST_POOLED[0]} and {FEWEST_POOLED[1]} in all columns"


@dataclass(frozen=True)
class Kind:
    """All that is true of a check whatever the data."""

    id: str  # It is stored with results, so it never changes.
    name: str  # for users
    rank: int = 9  # A failure that explains others has a lower rank, and is reported before them.
    of_paths: bool = False  # It tests the dependence over time within a column.
    ordinary: bool = False  # A failure leaves the model's second moments as they are.
    heavy_tails: bool = False  # A failure shows heavy tails.
    on_known_variance: bool = False  # Heavy tails alone can fail it.
    essential: bool = False  # Without it, the checks are not conclusive.
    refused: bool = False  # A failure is an error in the input: see `Findings.refuse_codes`.
    echoes: str = ""  # the id of a check whose failure says the same


@dataclass(frozen=True)
class Check:
    """The outcome of one check. Logic goes by its `id`, `status` and `remedy`, never by its words.

    `remedy` says what a failure calls for:

    - "spatial", "HAC" or "EWC": the least robust covariance that allows for it;
    - "meaning": κ is not θ1/θ2;
    - "correction": a bias that the bias correction removes;
    - "level": a bias of σ0² and the roughness, which only the user can remove;
    - "data": the same, of every estimate;
    - "readings": faulty readings, which no fit may use.

    A profile has remedies of its own: see `profile_findings`.
    """

    kind: Kind
    value: float
    expected: float
    pvalue: float = math.nan
    status: Literal["ok", "fails", "too few", "not run"] = "ok"
    finding: str = ""
    advice: str = ""
    remedy: str = ""
    panel: str = ""  # its name, in a fit of several

    @property
    def id(self) -> str:
        """That of its kind."""
        return self.kind.id

    @property
    def name(self) -> str:
        """What users see."""
        return f"{self.panel}: {self.kind.name}" if self.panel else self.kind.name

    @classmethod
    def too_few(cls, kind: Kind, needs: str, expected: float = math.nan) -> "Check":
        """A check that the sample is too small for."""
        finding = f"The sample is too small: this check needs {needs}."
        return cls(kind, math.nan, expected, status="too few", finding=finding)

    def failing(self, finding: str, advice: str, remedy: str = "HAC") -> "Check":
        """This check, failed."""
        return replace(self, status="fails", finding=finding, advice=advice, remedy=remedy)

    def stored(self) -> State:
        """The form that JSON and pickles keep. The facts of a kind matter only if it is not ok."""
        state: State = {"id": self.id, "name": self.name} | vars(self)
        state |= {"finding": plain(self.finding), "advice": plain(self.advice)}
        del state["kind"]
        if not self.panel:
            del state["panel"]
        default = vars(Kind(self.id, self.kind.name))
        facts = {key: fact for key, fact in vars(self.kind).items() if fact != default[key]}
        if facts and self.status != "ok":
            state["facts"] = facts
        return state

    @classmethod
    def restored(cls, state: State) -> "Check":
        """The inverse of `stored`."""
        panel = state.get("panel", "")
        name = state["name"].removeprefix(f"{panel}: ")
        kind = Kind(state["id"], name, **state.get("facts", {}))
        numbers = floats([state[key] for key in ("value", "expected", "pvalue")])
        value, expected, pvalue = numbers.tolist()
        words = state["finding"], state["advice"], state["remedy"]
        return cls(kind, value, expected, pvalue, state["status"], *words, panel)


def poolable(counts: Floats) -> Bools:
    """The columns whose `counts` of terms suffice for a check: on their own, or else together."""
    if (counts >= FEWEST).any():
        return counts >= FEWEST
    enough = counts >= FEWEST_POOLED[0]
    return np.asarray(enough & (counts[enough].sum() >= FEWEST_POOLED[1]))


def two_sided(z: float) -> float:
    """The p-value of a standard normal statistic."""
    return float(2 * special.ndtr(-abs(z)))


def looks_brownian(
    lag1: float | Floats, roughness2: float | Floats, roughness4: float | Floats
) -> Bools:
    """Whether these values of the checks of paths are those of Brownian motion: 0, 1 and 1.

    Averages of the model's paths have no autocorrelation at lag 1 either, but their roughness at
    steps 2 and 4 is about 0.7.
    """
    return np.asarray((np.abs(lag1) < 0.15) & (np.abs((roughness2 + roughness4) / 2 - 1) < 0.2))


BIASES = ("correction", "level", "data")
# How much each covariance allows for. Those that are not listed allow for everything.
_ROBUSTNESS = {"known": 0, "asymptotic": 0, "information": 0, "spatial": 1, "HAC": 2, "sandwich": 2}
_NEEDED_ROBUSTNESS = {"spatial": 1, "meaning": 2, "HAC": 2, "EWC": 3}


def causes(checks: Sequence[Check]) -> str:
    """The finding and the advice of the first two of these failed checks."""
    parts = (part for check in checks[:2] for part in (check.finding, check.advice))
    return joined(dict.fromkeys(parts))


@dataclass(frozen=True)
class Findings:
    """The checks of one fit, with the standardized residual of each position."""

    checks: list[Check]
    spikes: SpikeTable = field(default_factory=dict)
    positions: Floats = field(default_factory=lambda: np.empty((0, 1)))
    residuals: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def failed(self) -> list[Check]:
        """The failed checks, led by those that bias the estimates or explain the others."""

        def place(check: Check) -> tuple[bool, bool, int]:
            return check.remedy != "readings", check.remedy not in BIASES, check.kind.rank

        return sorted((check for check in self.checks if check.status == "fails"), key=place)

    def calling_for(self, *remedies: str) -> list[Check]:
        """The failed checks that have one of these remedies."""
        return [check for check in self.failed if check.remedy in remedies]

    def fails(self, id: str) -> bool:
        """Whether this check fails."""
        return any(check.id == id and check.status == "fails" for check in self.checks)

    def refuse_codes(self) -> None:
        """Raise the error that names the codes for missing values, if there are any."""
        if codes := [check for check in self.failed if check.kind.refused]:
            raise InputError(causes(codes))

    def rejecting(self, cov_type: str) -> list[Check]:
        """The failed checks that this covariance does not allow for, and another one would."""
        robustness = _ROBUSTNESS.get(cov_type, _NEEDED_ROBUSTNESS["EWC"])
        return [c for c in self.failed if _NEEDED_ROBUSTNESS.get(c.remedy, 0) > robustness]

    @property
    def misfits(self) -> list[Check]:
        """The failed checks that contradict the model's second moments, from which θ2 is read."""
        misfits = [check for check in self.calling_for("HAC") if not check.kind.ordinary]
        if any(check.kind.heavy_tails for check in self.failed):
            return [check for check in misfits if not check.kind.on_known_variance]
        return misfits

    @property
    def brownian(self) -> bool:
        """Whether every panel's paths look Brownian, and no rougher model accounts for them."""
        found = []
        for lag1 in (check for check in self.checks if check.id == "lag1"):
            own = {check.id: check.value for check in self.checks if check.panel == lag1.panel}
            longer = own.get("roughness2", math.nan), own.get("roughness4", math.nan)
            explained = lag1.status != "fails" and lag1.expected < -0.05
            found.append(looks_brownian(lag1.value, *longer) and not explained)
        return bool(found) and all(found)

    @property
    def conclusive(self) -> bool:
        """Whether most checks could run, the essential ones among them."""
        few = [check.kind for check in self.checks if check.status == "too few"]
        return len(few) <= len(self.checks) / 2 and not any(kind.essential for kind in few)

    @property
    def outcome(self) -> str:
        """The verdict in a few words."""
        failed = len(self.failed)
        return f"{failed} of {len(self.checks)} checks {'fails' if failed == 1 else 'fail'}"

    @property
    def not_run(self) -> str:
        """A sentence on the checks that could not run, if there are any."""
        few = sum(check.status == "too few" for check in self.checks)
        small = [f"The record is too short for {few} of the {len(self.checks)} checks."]
        skipped = [check.finding for check in self.checks if check.status == "not run"]
        return " ".join([*(small if few else []), *skipped])

    def reasons(self, most: int) -> list[str]:
        """The leading findings. That κ is not θ1/θ2 comes with its advice, if it is among them."""
        failed = [check for check in self.failed if not self.fails(check.kind.echoes)]
        texts = (causes([c]) if c.remedy == "meaning" else c.finding for c in failed)
        return list(dict.fromkeys(texts))[:most]

    def stored(self) -> State:
        """The form that JSON and pickles keep."""
        checks = [check.stored() for check in self.checks]
        return {"checks": checks, "spikes": self.spikes, "residuals": self.residuals}

    @classmethod
    def restored(cls, stored: State, positions: Floats) -> "Findings":
        """The inverse of `stored`."""
        checks = [Check.restored(check) for check in stored["checks"]]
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
                "These are the checks of several panels. Plot those of one, from "
                f"`diagnostics({found.checks[0].panel!r})`."
            )
        if any(check.id == "isotropy" for check in found.checks):
            raise InputError("These checks have no plot. Print them, or plot `LogLinearRV`'s.")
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
    return plain(joined([check.finding, check.advice])) or calm


def _number(x: float) -> str:
    if math.isnan(x):
        return ""
    return f"{x:.4g}" if abs(x) >= 1 else f"{x:.3g}"


CODES = Kind("codes", "missing-value codes", rank=0, refused=True)
SPIKES = Kind("spikes", "spikes", rank=7, ordinary=True, heavy_tails=True)


def codes_found(places: list[str]) -> Check:
    """The check of codes such as −999, given the places where they stand."""
    check = Check(CODES, float(len(places)), 0.0)
    if not places:
        return check
    return check.failing(
        f"These look like codes for missing values: {listed(places, 3)}.",
        "Replace them by NaN, with panel.replace(code, np.nan) or read_panel's `na_values=`.",
        "readings",
    )
