"""What a profile's summary says: its facts, the estimates in words, and what the errors hold."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from spdereg.arrays import Floats
from spdereg.inference.checks import Findings
from spdereg.inference.estimates import Estimates, select
from spdereg.inference.fit import RECORD, Fit
from spdereg.profiles.calibration import Calibration, ErrorPart, natural_estimates
from spdereg.profiles.record import PARAMETERS, WHOLE_RECORD, Record, RecordModel

_SOURCES = {
    "time": "over time",
    "sensors": "over sensors",
    "position": "of placement",
    "layers": "of layers",
    "misfit": "of the misfit",
}


def new_fit(
    model: RecordModel, natural: Estimates, rows: int, cov_type: str, findings: Findings | None
) -> Fit:
    """The fit of so many `rows`, with the facts of the model's record."""
    record, fixed, name = model._readings(), dict(model.fixed), type(model).__name__
    if fixed.get("theta1") == 0 and not model.layers:
        fixed["kappa"] = 0.0
    time_unit = record.time_unit
    if time_unit == WHOLE_RECORD:
        time_unit = f"{RECORD} of {1 / record.dt:.0f} rows"
    first, last = map(record.time_text, record.string.rows[[0, -1]])
    count, span = str(len(record.depths)), f"{record.depths[0]:.6g} to {record.depths[-1]:.6g}"
    return Fit(
        model=name,
        title=model._title,
        estimates=select(natural, model.parameters),
        natural=select(natural, [name for name in natural.names if name not in fixed]),
        fixed=fixed,
        n_increments=rows - 1,
        dt=record.dt,
        positions=record.depths[:, None],
        cov_type=cov_type,
        findings=findings,
        period=(first, last),
        position_unit="metre" if record.in_metres else None,
        time_unit=time_unit,
        facts=[
            ("Model:", name),
            ("Rows fitted:", str(rows)),
            ("Sensors (m):" if record.in_metres else "Positions (m):", count),
            ("Depths:", f"{span} m") if record.in_metres else ("Range:", span),
            ("Time step (Delta):", f"{record.dt:.6g}"),
            ("Clock:", record.clock.describe(record.axis)),
            ("First row:", first),
            ("Last row:", last),
        ],
    )


def list_errors(fit: Fit, names: list[str], point: Floats, parts: dict[str, ErrorPart]) -> None:
    """Show each part of the errors of those `names` that are not withheld."""
    errors = {key: natural_estimates(point, [part], fit.dt).bse for key, part in parts.items()}
    for name in names:
        for source, bse in errors.items():
            if math.isfinite(fit.value(name)) and bse[name] > 0:
                fit.cov_kwds[f"{name}_se_{source}"] = float(bse[name])
                if name in PARAMETERS:  # Those of layers would fill a page.
                    fit.facts.append((f"{name} se, {source}:", f"{bse[name]:.4g}"))


def describe(
    fit: Fit, found: Calibration, record: Record, parts: dict[str, ErrorPart], added: list[str]
) -> None:
    """Give a constant fit its facts and notes, with all `parts` of the error, `added` or not."""
    fit.facts += [
        ("Covariance type:", fit.cov_type),
        ("RMS residual:", f"{found.rms:.3g}"),
        ("Share explained:", f"{max(found.share, 0):.2%}"),
        ("Largest offset:", f"{max(found.offsets, key=abs):.3g}"),
    ]
    list_errors(fit, fit.estimates.names, found.point, parts)
    shown = np.isfinite(fit.estimates.values).any()
    fit.cov_kwds["description"] = description = _error_note(added, found) if shown else ""
    notes = [*_meaning_notes(fit, record, found), description, *record.gap_notes(), *record.notes]
    fit.notes = [note for note in notes if note]


def flow_notes(fit: Fit, record: Record, theta1: Floats, change_se: Floats) -> Iterator[str]:
    """What the flow does over time, in words, and its units."""
    known, unit = ~np.isnan(theta1), record.units["theta1"]
    if known.any():
        found, up = theta1[known], "up" if record.in_metres else "towards smaller positions"
        changed = np.abs(found - found.mean()) > 1.96 * change_se[known]
        yield (
            f"theta1 is the mean over time, positive {up}; a Darcy flux is positive down. The "
            f"series runs from {found.min():.3g} to {found.max():.3g} {unit}, and differs from "
            f"its mean at {changed.mean():.0%} of the times, by tests at the 5% level."
        )
        if not known.all():
            yield f"The flow is NaN in {np.sum(~known)} rows, where too few sensors work."
    yield from _unit_notes(fit, record)


def _error_note(added: list[str], found: Calibration) -> str:
    """What the standard errors hold, and what they leave out."""
    note = f"Standard errors hold the errors {' and '.join(_SOURCES[source] for source in added)}."
    omitted = []
    if "sensors" not in added and "position" not in added:
        omitted.append("the sensors to be in place")
    if found.string.interfaces:
        omitted.append("the heat capacity to be uniform")
    elif "layers" not in added:
        omitted.append("the medium to be uniform")
    return f"{note} They take {' and '.join(omitted)}." if omitted else note


def _meaning_notes(fit: Fit, record: Record, found: Calibration) -> Iterator[str]:
    """The estimates in words, and their units."""
    theta1 = fit.value("theta1")
    if found.string.interfaces:
        spans = zip(found.names, pairwise(found.string.edges), strict=False)
        each = "; ".join(f"{name} from {top:g} to {bottom:g}" for name, (top, bottom) in spans)
        yield f"Layers{' (m)' if record.in_metres else ''}: {each}."
    if math.isfinite(theta1):
        yield _velocity_note(fit, record) if theta1 else "Velocity: none (given)."
    yield from _unit_notes(fit, record)


def _unit_notes(fit: Fit, record: Record) -> Iterator[str]:
    units, theta2 = record.units, fit.value("theta2") if fit.has("theta2") else math.nan
    if not fit.has("kappa"):
        del units["kappa"]
    if "theta2" in fit.fixed:
        yield f"The errors take the given theta2 = {theta2:.4g} as exact; theta1 moves with it."
    if record.in_metres and record.seconds and record.seconds != 1 and math.isfinite(theta2):
        units["theta2"] += f" ({theta2 / record.seconds:.4g} m^2/s)"
    yield "Units: " + "; ".join(f"{name} in {unit}" for name, unit in units.items()) + "."
    if not (record.in_metres or record.maturities):
        yield "The positions are unitless. Name their unit with `position_unit=`."
    if record.time_unit is None:
        yield f"Time is in the unit of Delta, in which a row takes {record.dt:.6g}."


def _velocity_note(fit: Fit, record: Record) -> str:
    """The velocity with its direction, and the layering that would explain it as well."""
    theta1 = fit.value("theta1")
    note = f"The thermal front moves {abs(theta1):.3g} {record.units['theta1']}"
    if record.in_metres and record.seconds and record.time_unit != "day":
        note += f" = {abs(theta1) / record.seconds * 86400:.3g} m/day"
    if record.in_metres:
        note += " upward" if theta1 > 0 else " downward"
    else:
        note += " towards smaller positions" if theta1 > 0 else " towards greater positions"
    if "theta1" in fit.fixed:
        return f"{note} (given)."
    if fit.natural.pvalues.filter(["theta1", "kappa"]).min() > 0.05:
        note += ", but no flow is shown at the 5% level"
    if not fit.has("kappa"):
        return (
            f"{note}. Layers can pass for flow. If there is none, hold theta1 at 0 with `fixed=`."
        )
    factor = math.exp(fit.value("kappa") * record.string.length)
    return (
        f"{note}. Without flow, a conductivity about {factor:.3g} times as large at "
        f"{record.names[-1]} as at {record.names[0]} would explain this estimate."
    )
