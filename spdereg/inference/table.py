"""`spdereg.table`: what a table of several fits holds."""

import math
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from spdereg.arguments import between, known_keywords, whole
from spdereg.errors import InputError
from spdereg.inference.base import Results, report_of
from spdereg.inference.estimates import Estimates
from spdereg.inference.fit import GRADES, RECORD, Derived, Fit, Grade, PanelPart, per_root_time
from spdereg.inference.journal_table import JournalTable
from spdereg.inference.typesetting import MODEL_WORDS, symbol, with_symbols
from spdereg.messages import listed

if TYPE_CHECKING:
    from spdereg.simulation.study import Study

    Tabled: TypeAlias = Results | Estimates | Study

_STARS = (0.1, 0.05, 0.01)
# Zero is on the edge of the model or outside it, so a test against zero has no meaning.
_POSITIVE = (
    *("sigma0_sq", "sigma_sq", "sigma_sq_over_theta2", "theta2"),
    *("noise_var", "roughness", "volatility"),
)
_LEVELS = ("alpha", "sigma0_sq", "sigma_sq")  # For Brownian paths they depend on the step.
_PER_TIME = ("alpha", "sigma0_sq", "sigma_sq", "theta0", "theta1", "theta2", "flux")
_ABSENT = "–"


class _Entry(NamedTuple):
    estimate: float
    se: float = math.nan
    pvalue: float = math.nan
    df: float = math.inf
    given: bool = False


@dataclass(frozen=True)
class _TableColumn:
    """A fit, or one of its panels."""

    heading: str
    fit: Fit
    part: PanelPart
    entries: dict[str, _Entry]

    @property
    def grade(self) -> Grade:
        return self.part.grade or self.fit.grade


@known_keywords
def table(
    results: "Mapping[str, Tabled] | Sequence[Tabled] | Tabled",
    *,
    parameters: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
    caption: str | None = None,
    notes: str | Sequence[str] = (),
) -> JournalTable:
    """Set fits side by side, as a journal would.

    Each estimate has its standard error beneath it. Then come n, m, the period, the covariance and
    the verdict of the checks. A fit of several panels has a column for each.

    Parameters
    ----------
    results : dict or list of results
        Of any of our estimators, fresh or stored. The keys head the columns; a list is numbered.
        A profile's ``flux(...)`` may stand among them.
        Studies from `monte_carlo` give a table of their bias, spread and coverage.
    parameters : list of str, optional
        The rows, in order. By default all that are estimated, with σ0² in place of ``alpha``. For
        Brownian paths, ``volatility`` takes its place: that observed at the first position. A
        row that would mix units of time is left out, or refused if it is asked for.
    labels : dict, optional
        The text for a parameter's row, such as ``{"kappa:level": "Level of rates"}``.
    digits : int, optional
        The number of decimals. By default each standard error shows two significant digits.
    stars : bool or list of float, default False
        Mark two-sided p-values below 0.1, 0.05 and 0.01, or below the given levels. Parameters
        that must be positive, such as σ0², get none.
    caption : str, optional
    notes : str or list of str, optional
        Sentences to add to the table's own notes.

    Returns
    -------
    JournalTable
        With ``as_latex()``, ``as_html()``, ``as_markdown()``, ``as_text()``, ``as_csv()`` and
        ``to_frame()``. In each, your text stays text: write "κ", not LaTeX's command for it.

    Examples
    --------
    >>> model = spdereg.LogLinearRV(panel)
    >>> spdereg.table({"Known": model.fit(), "HAC": model.fit("HAC")}, stars=True).to_frame()
                           Known           HAC
    κ                   0.973***      0.973***
    κ (se)               (0.051)       (0.046)
    σ₀²                    0.969         0.969
    σ₀² (se)             (0.029)       (0.027)
    Increments (n)          1000          1000
    Positions (m)             11            11
    Period from                0             0
    Period to                  1             1
    Covariance             known           HAC
    Verdict         not rejected  not rejected
    """
    pairs = _keyed(results)
    if all(hasattr(value, "_side_by_side") for _, value in pairs):  # Monte Carlo studies
        options = parameters, labels or {}, digits, stars, caption, notes
        studies: JournalTable = pairs[0][1]._side_by_side(pairs, *options)
        return studies
    named = [*([parameters] if isinstance(parameters, str) else parameters or ()), *(labels or ())]
    columns = [column for key, one in pairs for column in _columns(key, one, named, len(pairs))]
    headings = [column.heading for column in columns]
    if twice := [heading for heading, count in Counter(headings).items() if count > 1]:
        raise InputError(f"Several columns are headed {twice[0]!r}. Give each fit its own key.")
    names, labels = _row_names(columns, parameters), dict(labels or {})
    if unknown := [name for name in labels if name not in names]:
        raise InputError(f"labels has {listed(unknown)}, but the rows are {', '.join(names)}.")
    incomparable = [name for name in names if _in_several_units(name, columns)]
    names = [name for name in names if name not in incomparable]
    if incomparable and (parameters is not None or not names):
        raise InputError(
            f"These fits have different units of time, and so have their {listed(incomparable)}. "
            "Fit them all with one `time_unit=` or, without dates, with `dt=`."
        )
    digits, levels = None if digits is None else whole("digits", digits, 0), _levels(stars)
    rows, numbers = [], {}
    for name in names:
        entries = [column.entries.get(name) for column in columns]
        cells = _cells(entries, digits, [] if _quantity(name) in _POSITIVE else levels)
        rows.append([_printable(labels.get(name, symbol(name))), *(above for above, _ in cells)])
        rows.append(["", *(below for _, below in cells)])
        numbers[name] = [[e[k] if e else math.nan for e in entries] for k in range(3)]
    added = map(_printable, [notes] if isinstance(notes, str) else notes)
    sentences = [*_inference_notes(columns, names, levels), *_unit_notes(columns, names)]
    if incomparable:
        left_out = ", ".join(map(symbol, incomparable))
        sentences.append(f"Left out, as the fits have different units of time: {left_out}.")
    sentences += [_verdict_note(columns), *added]
    caption = "" if caption is None else _printable(caption)
    return JournalTable(headings, rows, _facts(columns), caption, sentences, numbers)


def _keyed(results: object) -> list[tuple[str | int, Any]]:
    """Each entry, with its key or its number."""
    pairs: list[tuple[str | int, object]]
    if isinstance(results, Mapping):
        pairs = [(_printable(key), value) for key, value in results.items()]
    else:
        several = isinstance(results, Iterable) and not isinstance(results, str)
        pairs = list(enumerate(results if several else [results], 1))  # type: ignore[arg-type]
    if not pairs:
        raise InputError('A table needs at least one fit, as in {"US": results}.')
    return pairs


def _columns(key: str | int, value: object, named: list[str], count: int) -> Iterator[_TableColumn]:
    """The columns of one of `count` fits.

    The volatility of Brownian paths replaces their levels, except those that the user has `named`.
    """
    if not isinstance(value, Results | Derived):
        raise InputError(
            f"A table takes spdereg's results, but entry {key!r} is of type "
            f"{type(value).__name__}. Pass what fit(), from_json() or the flux() of a "
            "`ProfileEstimator` returned. statsmodels' summary_col can set our results beside "
            "others. Studies need a table of their own."
        )
    fit = value._fit if isinstance(value, Derived) else report_of(value)
    heading = key if isinstance(key, str) else f"({key})"
    prefix = "" if key == count == 1 else heading  # A lone fit's panels need no number.
    entries: dict[str, _Entry] = {}
    for estimates in (fit.natural, fit.estimates):
        columns = estimates.values, estimates.bse, estimates.pvalues, estimates.df
        rows = np.column_stack(columns).tolist()
        entries |= {name: _Entry(*row) for name, row in zip(estimates.names, rows, strict=True)}
    if "flux" in entries and entries["flux"].se == 0:  # The flow was held.
        entries["flux"] = _Entry(entries["flux"].estimate + 0.0, given=True)
    if fit.volatility:
        entries = {name: x for name, x in entries.items() if name not in _LEVELS or name in named}
        _, first, se = fit.first_volatility
        entries["volatility"] = _Entry(first, se, df=fit.estimates.df.min())
    entries |= {name: _Entry(x, given=True) for name, x in fit.fixed.items() if name not in entries}
    if not fit.panels:
        part = PanelPart({}, fit.n_increments, len(fit.positions), fit.period)
        yield _TableColumn(heading, fit, part, entries)
    for panel, part in fit.panels.items():
        own = {term: entries[name] for name, term in part.parameters.items()}
        yield _TableColumn(_printable(f"{prefix} {panel}"), fit, part, own)


def _row_names(columns: list[_TableColumn], asked: Sequence[str] | None) -> list[str]:
    known = list(dict.fromkeys(name for column in columns for name in column.entries))
    if asked is None:
        estimated = dict.fromkeys(
            name
            for column in columns
            for name, entry in column.entries.items()
            if (not entry.given or name == "flux")
            and (name != "alpha" or "sigma0_sq" not in column.entries)
        )
        if _only_profiles(columns):  # Their subject is the diffusivity and the flow.
            return sorted(
                estimated,
                key=lambda name: (_quantity(name) != "theta2", name == "flux", name == "kappa"),
            )
        return sorted(estimated, key=lambda name: not name.startswith("kappa"))
    names = [asked] if isinstance(asked, str) else list(dict.fromkeys(asked))
    if not names or not set(names) <= set(known):
        raise InputError(f"parameters must be among {', '.join(known)}, not {asked!r}.")
    return names


def _quantity(name: str) -> str:
    """A parameter's name without the number of its layer or axis."""
    return name.partition("_")[0] if name.startswith(("theta1_", "theta2_")) else name


def _only_profiles(columns: list[_TableColumn]) -> bool:
    return all(column.fit.profile is not None for column in columns)


def _in_several_units(name: str, columns: list[_TableColumn]) -> bool:
    """Whether this parameter's row would mix units of time.

    A unit that only the user knows may be any named one, but is not the length of a record.
    """
    fits = [column.fit for column in columns if name in column.entries]
    if name == "volatility":
        units = {fit.volatility["unit"] for fit in fits if fit.volatility}
    else:
        units = {fit.time_unit for fit in fits if _quantity(name) in _PER_TIME}
    if not any(unit and unit.startswith(RECORD) for unit in units):
        units.discard(None)
    return len(units) > 1


def _levels(stars: bool | Sequence[float]) -> list[float]:
    if isinstance(stars, bool | np.bool_):
        return list(_STARS) if stars else []
    if not isinstance(stars, Iterable):
        raise InputError(f"stars must be True, False or levels such as [0.05, 0.01]: {stars!r}.")
    return sorted({between("Each level of stars", level, 0, 1) for level in stars}, reverse=True)


def _cells(
    entries: list[_Entry | None], digits: int | None, levels: list[float]
) -> list[tuple[str, str]]:
    """One parameter's estimates, each with what stands beneath it."""
    needed = [_decimals(entry) for entry in entries if entry and not entry.given]
    cells = []
    for entry in entries:
        if entry is None:
            cells.append(("", ""))
        elif entry.given:
            cells.append((f"{entry.estimate:.{6 if digits is None else max(digits, 6)}g}", "given"))
        elif math.isnan(entry.estimate):
            cells.append((_ABSENT, ""))
        else:
            own = _decimals(entry)  # The row shares its decimals, unless its scales are far apart.
            shared = max(decimals for decimals in needed if decimals <= own + 2)
            form = f".{max(shared, 0) if digits is None else digits}f"
            forms = form, form
            if digits is None and (shared > 7 or 1e7 <= abs(entry.estimate) < math.inf):
                forms = f".{min(max(own + _magnitude(entry.estimate), 1), 8)}e", ".1e"
            marks = "*" * sum(entry.pvalue < level for level in levels)
            se = _ABSENT if math.isnan(entry.se) else format(entry.se, forms[1])
            cells.append((format(entry.estimate, forms[0]) + marks, f"({se})"))
    return cells


def _magnitude(x: float) -> int:
    return math.floor(math.log10(abs(x))) if 0 < abs(x) < math.inf else 0


def _decimals(entry: _Entry) -> int:
    """How many show two digits of the standard error, or without one, three of the estimate."""
    return 1 - _magnitude(entry.se) if 0 < entry.se < math.inf else 2 - _magnitude(entry.estimate)


def _facts(columns: list[_TableColumn]) -> list[list[str]]:
    models = [MODEL_WORDS.get(column.fit.model, column.fit.model) for column in columns]
    periods = [column.part.period or (_ABSENT, _ABSENT) for column in columns]
    units = [column.fit.position_unit or "not stated" for column in columns]
    counted, added = ("Rows", 1) if _only_profiles(columns) else ("Increments (n)", 0)
    rows = {
        counted: [str(column.part.n_increments + added) for column in columns],
        "Positions (m)": [str(column.part.n_positions) for column in columns],
        **({"Unit of position": units} if len(set(units)) > 1 else {}),
        "Period from": [first for first, _ in periods],
        "Period to": [last for _, last in periods],
        **({"Estimator": models} if len(set(models)) > 1 else {}),
        "Covariance": [column.fit.cov_type for column in columns],
        "Verdict": [GRADES[column.grade].cell for column in columns],
    }
    return [[label, *map(_printable, cells)] for label, cells in rows.items()]


def _by_column(columns: list[_TableColumn], text: Callable[[_TableColumn], str | None]) -> str:
    """Each different text, with its columns unless all have it."""
    groups: dict[str, list[str]] = {}
    for column in columns:
        if found := text(column):
            groups.setdefault(found, []).append(column.heading)
    return "; ".join(
        found if len(headings) == len(columns) else f"{found} in {', '.join(headings)}"
        for found, headings in groups.items()
    )


def _inference_notes(
    columns: list[_TableColumn], names: list[str], levels: list[float]
) -> Iterator[str]:
    def law(column: _TableColumn) -> str | None:
        df = sorted({column.entries[name].df for name in names if name in column.entries})
        finite = [f"{x:.3g}" if x < 100 else f"{x:.0f}" for x in df if x < 1e4]
        span = " to ".join(dict.fromkeys(finite[:1] + finite[-1:]))
        return f"t tests on {span} degrees of freedom" if finite else None

    yield "Standard errors in parentheses."
    if laws := _by_column(columns, law):
        yield f"They call for {laws}."
    if levels:
        marks = ", ".join(f"{'*' * k} p < {level:g}" for k, level in enumerate(levels, 1))
        untested = ", ".join(
            symbol(x) for x in dict.fromkeys(map(_quantity, names)) if x in _POSITIVE
        )
        exception = f" (not for {untested})" if untested else ""
        yield f"Against zero: {marks}{exception}."
    entries = (column.entries.get(name) for column in columns for name in names)
    if any(entry and not entry.given and math.isnan(entry.se) for entry in entries):
        yield "A dash marks a number that the data do not support, and that is withheld."


def _unit_notes(columns: list[_TableColumn], names: list[str]) -> Iterator[str]:
    def per(column: _TableColumn) -> str | None:
        return column.fit.position_unit and f"per {column.fit.position_unit}"

    def step(column: _TableColumn) -> str | None:
        if not any(name in column.entries for name in names if _quantity(name) in _PER_TIME):
            return None
        unit = column.fit.time_unit
        named = unit and not unit.startswith(RECORD)
        return f"{column.fit.step_text} {unit}" if named else column.fit.step_text

    def speed(column: _TableColumn) -> str | None:
        fit = column.fit
        return f"m/{fit.time_unit}" if fit.position_unit and fit.time_unit else None

    if any(name.startswith("kappa") for name in names) and (units := _by_column(columns, per)):
        yield f"κ is {units}."
    if "volatility" in names and (shown := [c for c in columns if c.fit.volatility]):
        roots = _by_column(shown, lambda column: per_root_time(column.fit.volatility))
        firsts = _by_column(shown, lambda column: f"{column.fit.first_volatility[0]:.4g}")
        yield f"The volatility is {roots}, as observed at the first position: {firsts}."
    if "flux" in names:
        units = _by_column([column for column in columns if "flux" in column.entries], speed)
        yield f"The Darcy flux is positive down{units and ', in ' + units}."
    if steps := _by_column(columns, step):
        timed = ", ".join(symbol(x) for x in dict.fromkeys(map(_quantity, names)) if x in _PER_TIME)
        yield f"The time step, which sets the unit of {timed}, is Δ = {steps}."


def _verdict_note(columns: list[_TableColumn]) -> str:
    grades = dict.fromkeys(column.grade for column in columns)
    meanings = "; ".join(f"“{GRADES[g].cell}” means that {GRADES[g].meaning}" for g in grades)
    return with_symbols(f"The verdict {meanings}.")


def _printable(text: object) -> str:
    """`text` on one line, with its control characters spelled out."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cs") else char
        for char in " ".join(str(text).split())
    )
