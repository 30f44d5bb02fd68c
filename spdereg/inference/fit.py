"""What a fit has to say, as plain data, and the rule that it follows when a check fails.

A `Fit` is the source of a summary, of a table's column and of the JSON.

A model first applies the remedies that need nothing from the user. What is still wrong becomes an
objection: numbers are withheld, or else they were asked for by name and stand with a warning. The
objections give the fit's one warning, and decide the verdict of its summary and of a table.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from spdereg.archive import floats, numbers
from spdereg.arrays import Floats
from spdereg.errors import UndefinedError
from spdereg.inference.checks import BIASES, Check, Findings, causes
from spdereg.inference.estimates import Estimates, LackOfFit
from spdereg.inference.long_run import FEWEST_INCREMENTS
from spdereg.inference.typesetting import stored_words
from spdereg.messages import joined, listed, numbered, plain
from spdereg.pickling import State

RECORD = "record"  # how the name of a unit of time starts, if it is the length of the record
Period: TypeAlias = tuple[str, str]  # the first and the last time, as text
Grade: TypeAlias = Literal[
    "passes",
    "stable",
    "close",
    "brownian",
    "fails",
    "biased",
    "doubtful",
    "withheld",
    "undecided",
    "unchecked",
]


class GradeWords(NamedTuple):
    """A grade as a table's cell, and its meaning, which a summary gives as the verdict."""

    cell: str
    meaning: str


GRADES: dict[Grade, GradeWords] = {
    "passes": GradeWords("not rejected", "no check contradicts the model"),
    "stable": GradeWords("no drift", "no slow drift contradicts the standard errors"),
    "close": GradeWords("close positions", "the data fit the model, but the positions are close"),
    "brownian": GradeWords(
        "Brownian",
        "the paths are nearly Brownian, so kappa is the average rate at which the variance of "
        "changes falls with position, and not a parameter of the SPDE",
    ),
    "fails": GradeWords("rejected", "the model does not fit these data"),
    "biased": GradeWords("biased", "a check finds a fault that moves the estimates"),
    "doubtful": GradeWords("doubtful", "a check puts the estimates or their errors in doubt"),
    "withheld": GradeWords("withheld", "unsupported numbers are withheld, as NaN"),
    "undecided": GradeWords("unchecked", "the record is too short, so the model is unchecked"),
    "unchecked": GradeWords("not checked", "no check was run"),
}


class PanelPart(NamedTuple):
    """One panel's part in a fit of several."""

    parameters: dict[str, str]  # each name in the fit, and the same without the panel's name
    n_increments: int
    n_positions: int
    period: Period | None
    grade: Grade | None = None  # where it is not that of the whole fit


class Maximum(NamedTuple):
    """A maximized likelihood."""

    llf: float
    parameters: int  # that were searched for
    theta0: float


class Objection(NamedTuple):
    """Something that is wrong with a fit's numbers."""

    grade: Grade
    text: str  # the cause and the way out


@dataclass
class Fit:
    """The estimates that a model hands to its results, with what it has to say of them."""

    model: str
    title: str
    estimates: Estimates  # res.params
    natural: Estimates
    fixed: dict[str, float]  # parameters that were given
    n_increments: int
    dt: float
    positions: Floats  # (m, d)
    cov_type: str
    cov_kwds: dict[str, float | str] = field(default_factory=dict)
    findings: Findings | None = None  # None if the checks were skipped
    objections: list[Objection] = field(default_factory=list)
    facts: list[tuple[str, str]] = field(default_factory=list)  # for the head of the summary
    notes: list[str] = field(default_factory=list)
    # The results fill in the rest when it is first needed, since it can be slow.
    verdict: list[str] = field(default_factory=list)
    grade: Grade = "unchecked"  # the verdict as an identifier
    lack_of_fit: LackOfFit | None = None
    period: Period | None = None
    position_unit: str | None = None  # in the singular, such as "year"
    time_unit: str | None = None  # such as "day" or "record of 40 days"; None if only users know it
    in_words: dict[str, str] = field(default_factory=dict)  # stored notes, as a paper words them
    # Only some families have these.
    panels: dict[str, PanelPart] = field(default_factory=dict)  # if there are several
    maximum: Maximum | None = None
    converged: bool | None = None
    profile: State | None = None  # what a profile's flux and layers need, as plain numbers
    # Of Brownian paths: the "unit" of time, and for "observed" and "fitted" two rows with a number
    # for each position: the volatility, and the standard error of its logarithm.
    volatility: State = field(default_factory=dict)

    @property
    def kappa_names(self) -> list[str]:
        """The names of the components of κ."""
        return numbered("kappa", self.positions.shape[1])

    @property
    def points(self) -> Floats:
        """The positions as users give them."""
        return (self.positions[:, 0] if self.positions.shape[1] == 1 else self.positions).copy()

    @property
    def step_text(self) -> str:
        """Δ, as a fraction if it is one."""
        steps = 1 / self.dt
        whole = math.isfinite(steps) and 1 < steps < 1e9 and abs(steps - round(steps)) < 1e-7
        return f"1/{round(steps)}" if whole else f"{self.dt:.6g}"

    @property
    def first_volatility(self) -> tuple[float, float, float]:
        """The lowest position, the volatility that is observed there, and its standard error."""
        first = self.positions[:, 0].argmin()
        value, error = floats(self.volatility["observed"])[:, first].tolist()
        return float(self.positions[first, 0]), value, value * error

    def has(self, name: str) -> bool:
        """Whether this parameter was estimated or given."""
        return name in self.fixed or name in self.natural.names

    def value(self, name: str) -> float:
        """A parameter, estimated or given."""
        if name in self.natural.names:
            return float(self.natural.values[self.natural.names.index(name)])
        if name not in self.fixed:
            raise UndefinedError(
                f"This {self.model} has no {name}; it estimates {', '.join(self.estimates.names)}."
            )
        return self.fixed[name]

    def stored(self) -> State:
        """The form that JSON and pickles keep. Its keys are a format: see docs/saving.md."""
        kappa = [self.value(name) if self.has(name) else None for name in self.kappa_names]
        texts = [*self.notes, *self.verdict, *(text for _, text in self.objections)]
        return {name: getattr(self, name) for name in _STORED_AS_THEY_ARE} | {
            "kappa": kappa[0] if len(kappa) == 1 else kappa,
            "sigma0_sq": self.value("sigma0_sq") if self.has("sigma0_sq") else None,
            "estimates": self.estimates._state(),
            "natural": self.natural._state(),
            "fixed": self.fixed,
            "dt": self.dt,
            "period": self.period,
            "positions": self.points,
            "diagnostics": self.findings and self.findings.stored(),
            "objections": [{"grade": x.grade, "text": plain(x.text)} for x in self.objections],
            "facts": self.facts,
            "notes": [plain(note) for note in self.notes],
            "verdict": [plain(line) for line in self.verdict],
            "lack_of_fit": self.lack_of_fit and asdict(self.lack_of_fit),
            "in_words": self.in_words | stored_words(texts),
            "panels": {name: part._asdict() for name, part in self.panels.items()},
            "likelihood": self.maximum and self.maximum._asdict(),
            "volatility": self.volatility or None,
        }

    @classmethod
    def restored(cls, stored: State) -> "Fit":
        """The inverse of `stored`."""
        positions = floats(stored["positions"]).reshape(len(stored["positions"]), -1)
        checks, test, maximum = stored["diagnostics"], stored["lack_of_fit"], stored["likelihood"]
        return cls(
            **{name: stored[name] for name in _STORED_AS_THEY_ARE},
            estimates=Estimates._from_state(stored["estimates"]),
            natural=Estimates._from_state(stored["natural"]),
            fixed=numbers(stored["fixed"]),
            dt=float(floats(stored["dt"])),
            positions=positions,
            period=stored["period"] and tuple(stored["period"]),
            findings=checks and Findings.restored(checks, positions),
            objections=[Objection(**each) for each in stored["objections"]],
            facts=[(label, text) for label, text in stored["facts"]],
            notes=list(stored["notes"]),
            verdict=list(stored["verdict"]),
            lack_of_fit=test and LackOfFit(**numbers(test)),
            in_words=stored["in_words"],
            panels={name: PanelPart(**part) for name, part in stored["panels"].items()},
            maximum=maximum and Maximum(**numbers(maximum)),
            volatility=stored.get("volatility") or {},
        )


def per_root_time(volatility: State) -> str:
    """The unit of a fit's `volatility`, in words."""
    unit = volatility["unit"] or "unit of time"  # It may be such as "10 minutes".
    return f"per square root of {unit if unit[0].isdigit() else 'one ' + unit}"


class Derived(Estimates):
    """Estimates that follow from a fit, such as a flux. For a table they keep what it says."""

    def __init__(self, estimates: Estimates, source: Fit) -> None:
        vars(self).update(vars(estimates))
        self._fit = replace(source, estimates=estimates, natural=estimates, fixed={})

    def _state(self) -> State:
        return self._fit.stored()

    @classmethod
    def _from_state(cls, state: State) -> "Derived":
        fit = Fit.restored(state)
        return cls(fit.estimates, fit)


_STORED_AS_THEY_ARE = (
    *("model", "title", "n_increments", "cov_type", "cov_kwds", "grade"),
    *("position_unit", "time_unit", "converged", "profile"),
)


_GRAVEST_FIRST: tuple[Grade, ...] = ("withheld", "biased", "doubtful")
_MOST_REASONS = 2
IN_PROPORTION = (
    "The columns move in exact proportion, so their differences have no variance. Drop the "
    "columns that were copied or computed from others."
)


def apply_checks(
    fit: Fit,
    named: bool = False,
    accepted: Sequence[Check] = (),
    spoilt: Collection[str] = (),
    way_out: str = f"Errors that allow for this need {FEWEST_INCREMENTS} increments.",
) -> None:
    """Withhold what the fit's failed checks spoil, or object to it if it was asked for by name.

    A fault or a bias takes all standard errors, and the estimates that it leaves `spoilt`, unless
    the user has `accepted` it. A covariance that the checks reject stands only if it was `named`.
    """
    if fit.findings is None:
        return
    everything = [*fit.estimates.names, *fit.natural.names]
    faults = [c for c in fit.findings.calling_for("readings", *BIASES) if c not in accepted]
    if any(check.remedy != "level" for check in faults):
        withhold(fit, causes(faults), everything, spoilt)
        return
    rejecting = fit.findings.rejecting(fit.cov_type)
    if rejecting and not named:
        withhold(fit, joined([rejecting[0].finding, way_out]), everything)
    else:
        object_to_covariance(fit, fit.findings)
    if faults:
        withhold(fit, causes(faults), ["alpha"], spoilt)
    object_to_biases(fit, accepted)


def withhold(
    fit: Fit, reason: str, errors: Collection[str], estimates: Collection[str] = ()
) -> None:
    """Make NaN of the standard errors of `errors`, and of the `estimates` with theirs.

    `reason` gives the cause and the way out. Names that the fit lacks, or has withheld already,
    are ignored. Call this before ``fit.estimates`` get the user's labels.
    """
    values: dict[str, float] = {}
    for each in (fit.estimates, fit.natural):
        values |= dict(zip(each.names, each.values.tolist(), strict=True))
    for each in (fit.estimates, fit.natural):
        each.cov_root[np.isin(each.names, [*errors, *estimates])] = np.nan
        each.values[np.isin(each.names, [*estimates])] = np.nan
    names = [name for name, x in values.items() if not (fit.objections and math.isnan(x))]
    lost = [name for name in names if name in estimates]
    untested = [name for name in names if name in errors and name not in lost]
    parts = [listed(lost)] if lost else []
    if untested:
        parts.append(f"the standard errors and tests of {listed(untested)}")
    if parts:
        text = f"{reason} Withheld (NaN): {', and '.join(parts)}."
        fit.objections.append(Objection("withheld", text))


def object_to_biases(fit: Fit, checks: Sequence[Check]) -> None:
    """Record that these failed `checks` bias estimates which the user asked for as they are."""
    if checks:
        text = f"The estimates are biased. {causes(checks)}"
        fit.objections.append(Objection("biased", text))


def object_to_covariance(fit: Fit, findings: Findings) -> None:
    """Record it if the checks reject the covariance, which the user asked for by name."""
    if rejecting := findings.rejecting(fit.cov_type):
        text = (
            f"The checks reject the {fit.cov_type} standard errors. {rejecting[0].finding} The "
            'default, `cov_type="auto"`, chooses errors that allow for this.'
        )
        fit.objections.append(Objection("doubtful", text))


def grade_of(objections: Sequence[Objection], findings: Findings | None) -> Grade:
    """The gravest objection, or else what the checks found. They are None if they were skipped."""
    for grade in _GRAVEST_FIRST:
        if any(objection.grade == grade for objection in objections):
            return grade
    if findings is None:
        return "unchecked"
    if any(check.remedy != "spatial" for check in findings.failed):
        return "brownian" if findings.brownian else "fails"
    if not findings.conclusive:
        return "undecided"
    return "close" if findings.failed else "passes"


def add_verdict(fit: Fit, remarks: Sequence[str] = ()) -> None:
    """Give the fit its grade, which a table shows, and the lines of its summary's verdict.

    The first is the meaning of the grade. The objections follow, or else the leading failed checks,
    and then the model's own `remarks`.
    """
    findings, fit.grade = fit.findings, grade_of(fit.objections, fit.findings)
    head = f"Verdict: {GRADES[fit.grade].meaning}"
    reasons = [objection.text for objection in fit.objections]
    if findings is None or fit.grade == "brownian":
        head = f"{head}."
    elif findings.failed:
        head = f"{head} ({findings.outcome})."
        reasons = reasons or findings.reasons(_MOST_REASONS)
        remarks = [joined([*remarks, "See `diagnostics()`."])]
    else:
        head = joined([f"{head}.", findings.not_run])
    fit.verdict = [head, *(f"- {reason}" for reason in reasons), *remarks]
