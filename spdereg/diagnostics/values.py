"""Checks of single readings: spikes, missing-value codes, and increments of exactly zero."""

from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from spdereg.arrays import Bools, Floats
from spdereg.diagnostics.check import LEVEL, Check, Evidence
from spdereg.increments.kernel.terms import KEPT
from spdereg.messages import Message, Option, estimator, listed
from spdereg.panel.cells import is_missing_code
from spdereg.panel.times import TimeAxis

SpikeTable: TypeAlias = dict[str, "list[str] | Floats | pd.Index"]  # by column

_NO_TIMES = {kind: TimeAxis(kind).index([]) for kind in ("integer", "float")}
_FEWEST = 20
_LEAST_REST = 1e-13  # of a column's RV, without its largest increments
_LEAST_CODE = 9  # in size
_DOMINANT = 0.8  # Spikes with this share of a column's RV move log RV by two HAC standard errors.
_ZERO_SLACK = 0.05, 0.1  # of all increments, and of any column's


def spike_check(evidence: Evidence) -> tuple[Check, SpikeTable]:
    """Increments too large for a normal law, by a test that sets the largest aside in turn.

    Also returns the columns of the table of spikes.
    """
    sample, found = evidence.sample, evidence.sums.extremes
    assert found is not None
    counts, totals = evidence.sums.counts["square"], evidence.sums.totals["square"]
    tested = evidence.fitted & (counts >= _FEWEST)
    trials = float(counts @ tested)
    if not trials:
        return Check.too_few("spikes", f"{_FEWEST} increments", 0.0), _no_events(sample.axis)
    # A row for each column, with its extremes in falling order.
    present = np.arange(KEPT) < np.bincount(found.column, minlength=len(counts))[:, None]
    scaled = np.ldexp(found.size, -evidence.sums.exponent.astype(np.int32)[found.column])
    shares = np.zeros(present.shape)
    shares[present] = scaled * scaled
    shares /= totals[:, None]
    # Below this z², even the normal law's lighter tails give a p-value above 1.
    least_z_sq = max(3, -special.ndtri(0.5 / trials)) ** 2
    suspects = tested & (shares[:, 0] * counts > least_z_sq * (1 - np.einsum("ij->i", shares)))
    pvalues = trials * _single_pvalues(shares[suspects], counts[suspects, None], least_z_sq)
    least = float(pvalues.min(initial=1.0))
    if least >= LEVEL:
        return Check("spikes", 0.0, 0.0, least), _no_events(sample.axis)
    flagged = np.zeros(present.shape, bool)
    flagged[suspects] = np.logical_or.accumulate((pvalues < LEVEL)[:, ::-1], axis=1)[:, ::-1]
    share = (shares * flagged).sum(axis=1)
    unit = np.maximum(1 - share, _LEAST_REST) * totals / counts
    table = _events(evidence, flagged[present], scaled / np.sqrt(unit[found.column]))
    check = Check("spikes", float(len(set(table["time"]))), 0.0, least)
    if not (share > 0.5 * np.sqrt(evidence.data.variance / counts)).any():
        return check, table
    frame = pd.DataFrame(table)
    sizes = (frame["size"] ** 2).groupby(frame["time"]).sum().sort_values(ascending=False)
    named = [
        f"{sample.axis.label_text(time)} (in {listed(frame['column'][frame['time'] == time], 2)})"
        for time in sizes.index[:3]
    ]
    more = f", and at {len(sizes) - 3} more times" if len(sizes) > 3 else ""
    finding = (
        f"Spikes or jumps at {'; '.join(named)}{more}, hold up to {share.max():.0%} of a "
        "column's realized volatility."
    )
    spikes = Option("diagnostics", python="diagnostics().spikes")
    advice = Message("They are listed in ", spikes, ". Set faulty readings to NaN")
    if sample.variation.bipower:
        return check.failing(
            finding, Message(advice, "; bipower variation only dampens them.")
        ), table
    remedy = "data" if share.max() > _DOMINANT else "HAC"
    advice = Message(
        advice, ", or use ", estimator("LogLinearRV"), " with ", Option("bipower", True), "."
    )
    return check.failing(finding, advice, remedy), table


def _single_pvalues(shares: Floats, counts: Floats, least_z_sq: float) -> Floats:
    """The p-value of each extreme among the smaller increments: 1 up to `least_z_sq`."""
    others = counts - np.arange(1.0, KEPT + 1)
    z_sq = shares / np.maximum(1 - shares.cumsum(axis=1), _LEAST_REST) * others
    large = (z_sq > least_z_sq) & (others >= 0.75 * counts)
    pvalues = np.ones(shares.shape)
    pvalues[large] = 2 * special.stdtr(others[large] / 1.2, -np.sqrt(z_sq[large]))
    return pvalues


def _events(evidence: Evidence, flagged: Bools, z: Floats) -> SpikeTable:
    """A row for each spike, which is a move and its reversal, and for each lone jump."""
    found = evidence.sums.extremes
    assert found is not None
    order = np.flatnonzero(flagged)
    order = order[np.lexsort((found.start[order], found.column[order]))]
    keep: list[int] = []
    kinds: list[str] = []
    for i in order.tolist():
        last = keep[-1] if keep and kinds[-1] == "jump" else None
        if (
            last is not None
            and (found.column[last], found.end[last]) == (found.column[i], found.start[i])
            and z[last] * z[i] < 0
        ):
            kinds[-1] = "spike"
        else:
            keep.append(i)
            kinds.append("jump")
    rows = np.array(keep, dtype=np.int64)
    by_size = np.argsort(-np.abs(z[rows]), kind="stable")
    rows, labels = rows[by_size], evidence.sample.layout.labels
    return {
        "time": evidence.sample.axis.index(found.end[rows]),
        "column": [labels[j] for j in found.column[rows]],
        "kind": [kinds[i] for i in by_size],
        "value": found.after[rows],
        "size": z[rows],
    }


def _no_events(axis: TimeAxis) -> SpikeTable:
    none = np.empty(0)
    times = _NO_TIMES[axis.kind] if axis.kind in _NO_TIMES else axis.index(none)
    return {"time": times, "column": [], "kind": [], "value": none, "size": none}


def code_check(evidence: Evidence) -> Check:
    """Readings such as −999, far from all others, at either end of the largest increments."""
    found, sample = evidence.sums.extremes, evidence.sample
    assert found is not None
    jumps = np.abs(found.after - found.before)
    long = (jumps > _LEAST_CODE / 2).nonzero()[0]
    if len(long) == 0:
        return codes_found([])
    ends = np.array([found.before[long], found.after[long]])
    sizes, end_columns = np.abs(ends), found.column[long]
    suspect = (sizes > _LEAST_CODE) & (jumps[long] > sizes / 2) & evidence.fitted[end_columns]
    suspect &= np.abs(np.rint(ends * 1e3) - ends * 1e3) < 1e-4 * sizes  # a round number
    codes = [v for v in np.unique(ends[suspect]) if is_missing_code(v)]
    if not codes:
        return codes_found([])
    values = np.concatenate([found.before, found.after])
    columns, times = np.tile(found.column, 2), np.concatenate([found.start, found.end])
    coded, places = np.isin(values, codes), []
    for code in codes:
        for column in np.unique(end_columns[(suspect & (ends == code)).any(axis=0)]):
            ordinary = values[(columns == column) & ~coded]
            if len(ordinary) and np.abs(ordinary - code).min() > 2 * np.ptp(ordinary):
                time = sample.axis.text(times[(columns == column) & (values == code)].min())
                places.append(f"{code:.7g} in column {sample.layout.labels[column]} at {time}")
    return codes_found(places)


def codes_found(places: list[str]) -> Check:
    """The check of codes, given where they are."""
    check = Check("codes", float(len(places)), 0.0)
    if not places:
        return check
    return check.failing(
        f"These look like codes for missing values: {listed(places, 3)}.",
        Message(
            "Replace them by NaN, with panel.replace(code, np.nan) or read_panel's ",
            Option("na_values"),
            ".",
        ),
        "data",
    )


def zero_check(evidence: Evidence) -> Check:
    """The share of increments that are exactly zero."""
    counts = evidence.counts("zero")
    if counts.max() < _FEWEST:
        return Check.too_few("zeros", f"{_FEWEST} increments", 0.0)
    shares = evidence.mean("zero")
    check = Check("zeros", float(shares @ counts / counts.sum()), 0.0)
    if check.value <= _ZERO_SLACK[0] and shares.max() <= _ZERO_SLACK[1]:
        return check
    # Rounding that zeroes a share p of the increments adds about p² to their log variance.
    biased = (shares**2 > 2 * np.sqrt(evidence.data.variances)).any()
    return check.failing(
        f"{check.value:.0%} of the increments are exactly zero ({shares.max():.0%} in column "
        f"{evidence.data.labels[int(shares.argmax())]}): the values are coarsely rounded, or "
        "gaps such as weekends were filled.",
        "Remove filled rows. Against rounding, thin the rows, or keep more digits (float64).",
        "data" if biased else "HAC",
    )
