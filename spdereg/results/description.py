"""The facts and notes of a summary: what was read, and what the numbers mean."""

import math
import sys
from collections.abc import Iterator
from dataclasses import replace

from spdereg.covariance.lack_of_fit import LackOfFit
from spdereg.covariance.long_run import HAC, LONG_RUN_KEYWORDS
from spdereg.errors import warn
from spdereg.increments.volatilities import Volatilities
from spdereg.messages import Message, Option, joined, numbered
from spdereg.results.estimates import Estimates
from spdereg.results.reports import Fit
from spdereg.results.units import position_unit, unit_notes

_FAR, _VERY_FAR = 1, 50  # distances of the origin from the positions, in their range


def described(fit: Fit, data: Volatilities, test: LackOfFit | None) -> Fit:
    """The fit, with the facts and notes that all models of increments share around its own."""
    notes = [*_meanings(fit, data), str(fit.cov_kwds["description"]), *_test_note(fit, test)]
    notes += [*fit.notes, *(data.sample.notes() if data.sample else ())]
    facts, period = [*_facts(fit, data, test), *fit.facts], None
    if sample := data.sample:
        period = sample.axis.text(sample.first_time), sample.axis.text(sample.last_time)
    return replace(fit, facts=facts, notes=notes, period=period, position_unit=position_unit(data))


def _facts(fit: Fit, data: Volatilities, test: LackOfFit | None) -> Iterator[tuple[str, str]]:
    yield "Model:", fit.model
    yield "Increments (n):", str(fit.n_increments)
    yield "Positions (m):", str(len(fit.positions))
    yield "Time step (Delta):", fit.step_text
    if data.dimension == 1:
        low, high = fit.positions.min(), fit.positions.max()
        digits = 4 + max(int(math.log10(max(abs(high) / ((high - low) or 1), 1))), 0)
        yield "Range of positions:", f"{low:.{digits}g} to {high:.{digits}g}"
    if sample := data.sample:
        yield "Clock:", sample.clock.describe(sample.axis)
        yield "First row:", sample.axis.text(sample.first_time)
        yield "Last row:", sample.axis.text(sample.last_time)
    yield "Covariance type:", fit.cov_type
    if test is not None and test.df:
        law = (
            f"chi2({test.df})" if math.isinf(test.df_denom) else f"F({test.df}, {test.df_denom:g})"
        )
        yield f"Lack of fit, {law}:", f"{test.statistic:.4g}"
        yield "Prob (lack of fit):", f"{test.pvalue:.3g}"


def _test_note(fit: Fit, test: LackOfFit | None) -> Iterator[str]:
    if test is None:
        return
    if not test.df:
        yield "The lack-of-fit test needs more positions than parameters, with errors of their own."
        return
    basis = "spatial covariance" if fit.cov_type == "spatial" else "known variance"
    if fit.cov_type in LONG_RUN_KEYWORDS:
        basis = f"{fit.cov_type}, against polynomial terms"
    if test.positions < len(fit.positions):
        basis += f", {test.positions} evenly chosen positions"
    outcome = "rejects" if test.pvalue < 0.05 else "does not reject"
    yield f"The lack-of-fit test {outcome} the model's curve at the 5% level ({basis})."


def _meanings(fit: Fit, data: Volatilities) -> Iterator[str]:
    """What the numbers are measured in, and which were given."""
    sample = data.sample
    said: list[str] = []
    unit = position_unit(data) or "unit of position"
    if all(map(fit.has, fit.kappa_names)):
        values = ", ".join(f"{fit.value(name):.6g}" for name in fit.kappa_names)
        values = values if data.dimension == 1 else f"({values})"
        restated = Option("estimate", python=f"= {values}", words="is")  # A paper has it once.
        said.append(Message("kappa ", restated, f" per {unit}"))
    if fit.has("sigma0_sq"):
        origin = ", ".join(f"{x:.10g}" for x in data.origin)
        origin = origin if data.dimension == 1 else f"({origin})"
        said.append(f"sigma0_sq is the level at position {origin}")
    if said:
        yield Message(joined(said, "; "), ".")
    yield from unit_notes([*fit.natural.names, *fit.fixed], data)
    axes = sample.layout.axes if sample else []
    if len(axes) > 1 and axes != numbered("y", len(axes)):
        along = (f"{k} is along {axis}" for k, axis in zip(fit.kappa_names, axes, strict=True))
        yield ", ".join(along) + "."
    given = {k: v for k, v in fit.fixed.items() if (k, v) != ("roughness", 0.5)}
    if given:
        yield "Given: " + ", ".join(f"{name} = {x:.6g}" for name, x in given.items()) + "."


def level_notes(natural: Estimates, data: Volatilities) -> Iterator[str]:
    """Why σ0² is undefined, or not to be taken at face value."""
    if "sigma0_sq" not in natural.names:
        return
    if not 0 < data.roughness < 1:
        yield Message(
            f"sigma0_sq is undefined: the model has a roughness between 0 and 1, and at "
            f"{data.roughness:.3g} no constant links it to realized volatility. kappa is not "
            "affected; take its standard error from ",
            HAC,
            ".",
        )
        return
    if data.roughness + 2 * data.roughness_se >= 1:
        yield "The roughness may be 1, where sigma0_sq is undefined. Do not rely on sigma0_sq."
    lows, highs = data.positions.min(axis=0).tolist(), data.positions.max(axis=0).tolist()
    axes = list(zip(data.origin.tolist(), lows, highs, strict=True))

    def origin_beyond(ranges: float) -> bool:
        return any(max(low - at, at - high) > ranges * (high - low) for at, low, high in axes)

    lost = [
        name
        for name, value in zip(natural.names, natural.values.tolist(), strict=True)
        if name in ("sigma0_sq", "sigma_sq") and (value < sys.float_info.min or value == math.inf)
    ]
    if natural.names[0].startswith("kappa") and origin_beyond(_FAR):
        note = Message(
            "sigma0_sq is extrapolated far beyond the positions. Pass ",
            Option("domain"),
            ", or shift the positions, to have it near them; kappa is not affected.",
        )
        if lost or origin_beyond(_VERY_FAR):
            warn(note)
        yield note
    elif lost:
        note = Message(
            lost[0], " is beyond the range of floating point. Rescale the data to see it."
        )
        warn(note)
        yield note
