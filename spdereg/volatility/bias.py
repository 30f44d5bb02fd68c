"""The bias that the model itself implies, through its boundaries, its drift and the logarithm.

Here is the correction, the check of whether it matters, and the search for a boundary that was not
given: near one, paths revert to their mean sooner.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from spdereg.arrays import Bools, Floats
from spdereg.increments.realized import Sample, Volatilities, roughness_covariances, within_model
from spdereg.inference.checks import FEWEST_POOLED, ONE_SIDED_LEVEL, Check, Kind
from spdereg.structural.likelihood import boundary_bias
from spdereg.theory.estimators import gamma_pi
from spdereg.theory.increments import (
    log_level_constant_slope,
    simultaneous_correlation,
    two_step_covariances,
)
from spdereg.volatility.evidence import (
    LAGS,
    STEPS,
    TOLERATED,
    Bias,
    Evidence,
    diffusion_length,
    evenly,
    lag_scales,
    moment_shares,
)
from spdereg.volatility.long_reach import errors_with_length

BIAS = Kind("bias", "finite-sample bias, in std errors")
_SETTLED = 1e-3  # a change of the roughness that no longer matters
_MOST_TURNS = 8
_STEP = 0.005  # of the roughness or of a log length, in a numerical derivative
_DISTANCES = np.linspace(0.01, 12, 240)  # of a boundary, in units of √(θ2Δ); the last has no effect
_SHARES = 1 - simultaneous_correlation(2 * _DISTANCES[:, None] / np.sqrt([1, *STEPS]))
_BOUNDARY_CURVES = np.log(_SHARES[:, 1:] / _SHARES[:, :1]).T
_SIGNIFICANT = special.ndtri(2 * ONE_SIDED_LEVEL) ** 2  # the fall in χ² that shows a boundary


def _misfits(evidence: Evidence) -> Floats | None:
    """χ² for a boundary at each of `_DISTANCES` from the first position, and from the last.

    Over k steps a boundary at the distance d √(θ2Δ) lowers a column's mean squared increment by the
    share c_0(2d/√k). That curve is compared with the column's ratios at 2, 4 and 8 steps, less
    those of the inner columns.
    """
    order = evidence.data.positions[:, 0].argsort()
    if len(order) < 3 or evidence.step_ratios is None:
        return None
    ratios, whitening = evidence.step_ratios[order], evidence.step_law.whitening
    inner = ratios[max(len(order) // 4, 1) : -max(len(order) // 4, 1)]
    reference = np.minimum(inner.sum(axis=0) / len(inner), 0.0)
    counts = evidence.counts("step8")[order] / (evidence.unevenness * (1 + 1 / len(inner)))
    misses = whitening @ ((ratios[[0, -1]] - reference)[:, :, None] - _BOUNDARY_CURVES)
    return np.asarray((misses * misses).sum(axis=1) * counts[[0, -1], None])


def _detected_boundaries(evidence: Evidence) -> Floats:
    """The distance of a boundary from the first and from the last position, or infinity.

    It is the largest within half a standard error of the best, since only the estimates that err
    towards a near boundary are significant.
    """
    found, misfits = np.array([np.inf, np.inf]), _misfits(evidence)
    for side, chi_sq in enumerate([] if misfits is None else misfits):
        best = chi_sq.min()
        if chi_sq[-1] - best > _SIGNIFICANT:
            found[side] = _DISTANCES[chi_sq <= best + 0.25][-1]
    return found


def boundaries_beyond(evidence: Evidence, suspected: bool = False) -> tuple[Floats, Bools]:
    """How far a boundary lies beyond the first and the last position, and if the data show each.

    One that they do not show is put where it has no effect. If boundaries are `suspected` on other
    grounds, it is put one diffusion length away, as a start for a search.
    """
    data, distances = evidence.data, _detected_boundaries(evidence)
    if suspected:
        distances[np.isinf(distances)] = 1.0
    length = diffusion_length(data, None)
    reach = length * math.sqrt(data.n_increments)  # of diffusion, over the whole record
    seen = np.isfinite(distances) & (length > 0)
    farthest = max(reach, float(np.ptp(data.positions)))
    beyond = np.full(2, farthest)
    beyond[seen] = np.minimum(distances[seen] * length, farthest)
    return beyond, seen


def _lengths_beside_boundary(data: Volatilities) -> tuple[float, float, float] | None:
    """√(θ2Δ) from a column that is much nearer to a known boundary than to its neighbours.

    Returns the estimate and the ends of its interval of one standard error, or None if there is no
    such column. The neighbours' correlation is then mostly noise, which the correction would pass
    on to κ, so it is only one term of the χ² that this minimizes.
    """
    box = None if data.sample is None else data.sample.layout.domain
    if box is None or not data.is_paper_model or len(data.positions) < 3:
        return None
    y = np.sort(data.positions[:, 0])
    gaps = np.array([y[0] - box[0, 0], box[0, 1] - y[-1]])
    if not 0 < 2 * gaps.min() < 0.75 * np.median(np.diff(y)):
        return None
    evidence = Evidence(data)
    misfits = _misfits(evidence)
    if misfits is None:
        return None
    lengths, pairs = gaps.min() / _DISTANCES, evidence.neighbours
    chi_sq = sum(np.interp(gaps[side] / lengths, _DISTANCES, misfits[side]) for side in (0, 1))
    miss = pairs.mean - pairs.expected(lengths, lag_scales(evidence.sample))
    rho = evidence.path_law.autocorrelations
    chi_sq += miss**2 * len(pairs.rho) * data.n_increments / (1 + 2 * rho @ rho)
    likely = lengths[chi_sq <= chi_sq.min() + 1]
    return float(lengths[np.argmin(chi_sq)]), float(likely.min()), float(likely.max())


def corrected(
    data: Volatilities, kappa: Floats, theta2: float | None, logarithmic: bool, rough: bool = False
) -> tuple[Volatilities, str]:
    """The data without their bias, and a note on what was and was not removed.

    An estimator that is not `logarithmic` works on V itself, and does not pay for the logarithm.
    An estimated roughness and the correction depend on each other, and take turns. A `rough`
    correction stops after one turn, and leaves out its own error.
    """
    sample = data.sample
    data = replace(data, log_v=data.log_v + logarithm_bias(data, logarithmic))
    done = ["the logarithm"] if logarithmic else []

    def without_length(obstacle: str) -> tuple[Volatilities, str]:
        return data, f"{_note(done)} Not applied for the drift and the boundaries ({obstacle})."

    if sample is None:
        return without_length("pass realized= to from_formula")
    if not 0 < data.roughness < 1:
        return without_length("the roughness is outside the model")
    beside = _lengths_beside_boundary(data) if theta2 is None else None
    length = beside[0] if beside else diffusion_length(data, theta2, kappa)
    turns = [data.roughness]
    while length and data.roughness_se:
        unbiased = data.roughness - _roughness_bias(sample, data, turns[-1], length, kappa)
        turns.append(min(within_model(unbiased), 0.999))
        if (
            rough
            or len(turns) > _MOST_TURNS
            or (len(turns) > 3 and abs(turns[-1] - turns[-2]) < _SETTLED)
        ):
            break
        length = diffusion_length(replace(data, roughness=turns[-1]), theta2, kappa)
    if not length:
        return without_length("the positions are too far apart to show theta2; pass `theta2=`")

    roughness, shift = turns[-1], turns[-1] - turns[0]
    log_v = data.log_v - _log_shares(sample, data, roughness, length, kappa)
    new = replace(data, log_v=log_v - shift * math.log(data.dt))
    if shift:
        now, before = (roughness_covariances(within_model(b))[0] for b in (roughness, turns[0]))
        se, variance = data.roughness_se * math.sqrt(now / before), sample.log_variance(roughness)
        new = replace(new, roughness=roughness, roughness_se=se, variance=variance)
    if beside:
        low, high = (_log_shares(sample, data, roughness, x, kappa) for x in beside[1:])
        new = replace(new, correction_error=(high - low) / 2)
    elif not (rough or data.is_paper_model):
        new = _with_errors(sample, new, length, kappa, theta2)
    note = _note([*done, "the drift", "the boundaries"])
    if sample.layout.domain is None:
        unknown = "Not applied for the boundaries (they are unknown; pass `domain=`)."
        note = f"{_note([*done, 'the drift'])} {unknown}"
    origin = "estimated" if theta2 is None else "given"
    return new, f"{note} It takes theta2 = {length**2 / data.dt:.4g} ({origin}) and theta0 = 0."


def _note(done: list[str]) -> str:
    return f"Bias correction applied for: {', '.join(done) or 'nothing'}."


def logarithm_bias(data: Volatilities, logarithmic: bool) -> Floats:
    """How far each log V, or else each V, falls short for being a curved function of a mean."""
    power = 2.0 if data.sample is None else data.sample.variation.power
    return (power / 4 - (0 if logarithmic else 0.5)) * data.variances


def _roughness_bias(
    sample: Sample, data: Volatilities, roughness: float, length: float, kappa: Floats
) -> float:
    """What boundaries, drift and logarithms add to its estimate, from one and two steps."""
    y = data.positions
    one, two = (moment_shares(sample, y, y, length * s, kappa, roughness) for s in (1, 2**0.5))
    logs = (two_step_covariances(roughness)[1] - gamma_pi(roughness)) / (2 * data.counts)
    return float(np.mean(np.log(two / one) - logs)) / math.log(2)


def _log_shares(
    sample: Sample, data: Volatilities, roughness: float, length: float, kappa: Floats
) -> Floats:
    """What the drift and the boundaries add to each log V."""
    y, half = data.positions, sample.variation.power / 2
    each = [moment_shares(sample, y, y, x, kappa, roughness) for x in length * lag_scales(sample)]
    return np.asarray(np.log(np.mean(np.power(each, half), axis=0)) / half)


def _with_errors(
    sample: Sample, data: Volatilities, length: float, kappa: Floats, theta2: float | None
) -> Volatilities:
    """The corrected `data`, with what the errors of the roughness and of θ2 do to the correction.

    That of θ2 is correlated with the others. A fit's covariance has no row for it, so it enlarges
    theirs, to the variances that the delta method gives the roughness and log σ0² in the model.
    """
    roughness = data.roughness

    def biases(roughness: float, length: float) -> Floats:
        arguments = sample, data, roughness, length, kappa
        return np.append(_log_shares(*arguments), _roughness_bias(*arguments))

    # Each error is a row of weights on independent normal variables.
    of_level, of_roughness, of_length = np.diag([1.0, 1.0, 0.0])
    if theta2 is None and sample.layout.domain is not None:
        of_level, of_roughness, of_length = errors_with_length(data, length, kappa)
    here = biases(roughness, length)
    by_length = (biases(roughness, length * math.exp(-_STEP)) - here) / _STEP
    level = of_level + by_length[:-1].mean() * of_length
    if not data.roughness_se:
        added = math.sqrt(max(level @ level - of_level @ of_level, 0))
        return replace(data, correction_error=np.full(len(data.log_v), added))

    # The correction grows ever faster with the roughness, so its slope at the end counts.
    other = diffusion_length(replace(data, roughness=roughness - _STEP), theta2, kappa) or length
    by_roughness = (biases(roughness - _STEP, other) - here) / _STEP
    error = (of_roughness + by_length[-1] * of_length) / (1 - np.clip(by_roughness[-1], 0, 0.8))
    direct = -math.log(data.dt) - log_level_constant_slope(roughness)
    level += (direct + by_roughness[:-1].mean()) * error
    # The part of the level's error that goes with the roughness's makes up its whole variance.
    se, raw_se = math.hypot(*error), math.hypot(*of_roughness)
    shared = of_level @ of_roughness / raw_se
    wanted = math.sqrt(max(level @ level - of_level @ of_level + shared**2, 0))
    gain = (math.copysign(wanted, level @ error) - shared) / se - direct
    return replace(data, roughness_gain=se / raw_se, level_gain=float(gain))


class Correction(NamedTuple):
    """What the bias correction needs to know of an estimator of realized volatility."""

    kappa: Floats
    theta2: float | None
    logarithmic: bool
    applied: bool


def finite_sample_check(evidence: Evidence, how: Correction) -> Check:
    """How far ``bias_correction=True`` would move the estimates, given the boundaries."""
    data, bounded = evidence.data, evidence.sample.layout.domain is not None
    if data.n_increments < FEWEST_POOLED[0]:
        return Check.too_few(BIAS, f"{FEWEST_POOLED[0]} increments", 0.0)
    if how.applied and bounded:
        return Check(BIAS, 0.0, 0.0)
    if data.is_paper_model:
        bias, remedy = _bias_in_paper(evidence, how)
    else:  # A boundary that is only supposed says nothing against κ.
        bias, remedy = _bias_outside_paper(evidence, how), "correction" if bounded else "level"
    check = Check(BIAS, bias.size, 0.0)
    if not bias.size > TOLERATED:
        return check
    if remedy == "correction":
        finding = f"Boundaries, the drift and the logarithm of a short sample together bias {bias}."
        return check.failing(
            finding, 'The default, `bias_correction="auto"`, removes this.', remedy
        )
    cause = "Boundaries are felt from far away here. Just beyond the positions, they bias"
    if data.is_paper_model:
        cause = "A boundary may be near, as an outer column reverts to its mean. It would bias"
    advice = "Pass the boundaries as `domain=`."
    if data.dimension == 2:
        advice += " On a grid, `DoubleIncrementEstimator` does without them."
    return check.failing(f"{cause} {bias}.", advice, remedy)


def _bias_in_paper(evidence: Evidence, how: Correction) -> tuple[Bias, str]:
    """The bias and its remedy. An unknown boundary is where an outer column shows it, if at all."""
    data, box = evidence.data, evidence.sample.layout.domain
    if how.theta2 is None:
        beside = _lengths_beside_boundary(data)
        length = beside[2] if beside else evidence.length
    else:
        length = diffusion_length(data, how.theta2)
    y = data.positions[:, 0]
    low, high = (y.min(), y.max()) if box is None else box[0]
    gaps = np.array([y - low, high - y])
    distances = np.maximum(gaps, 0.0) / length if length else np.where(gaps > 0, np.inf, 0.0)
    if box is None:
        distances += _detected_boundaries(evidence)[:, None]
    errors = np.log(np.maximum(1 - simultaneous_correlation(2 * distances).sum(axis=0), 1e-3))
    if not how.applied:
        errors -= logarithm_bias(data, how.logarithmic)
        errors -= min(float(how.kappa @ how.kappa) * length**2 / 12, 1)  # the drift
    if box is not None or np.isinf(distances).all():
        return evidence.bias(errors), "correction"
    # Only boundaries on both sides cancel in κ. One alone may be nearer than it seems.
    moves_kappa = (np.abs(evidence.slope_sensitivities @ errors) > TOLERATED).any()
    return evidence.bias(errors), "data" if moves_kappa or np.isinf(distances).any() else "level"


def _bias_outside_paper(evidence: Evidence, how: Correction) -> Bias:
    """At another roughness or dimension, the effect of a boundary falls off only as a power.

    No column is then free of it, so the data cannot show an unknown boundary. It is supposed to
    lie one spacing of the positions beyond them.
    """
    data, sample, y = evidence.data, evidence.sample, evidence.data.positions
    roughness = "estimate" if data.roughness_se else data.roughness
    read = Volatilities.of(sample, roughness, data.columns)  # as they were before any correction
    if sample.layout.domain is None and len(y) > 1:
        spacing = float(np.median(np.asarray(KDTree(y).query(y, k=2)[0])[:, 1]))
        box = np.column_stack([y.min(axis=0) - spacing, y.max(axis=0) + spacing])
        read = replace(read, sample=sample.with_domain(box))
    right = corrected(read, how.kappa, how.theta2, how.logarithmic, rough=True)[0]
    errors = data.log_v - right.log_v
    if not data.roughness_se:
        return evidence.bias(errors)
    # The error of β reaches σ0² too, and dominates its standard error.
    shift = data.roughness - right.roughness
    se = data.roughness_se * math.sqrt(evidence.inflation * evidence.unevenness)
    slope = log_level_constant_slope(min(data.roughness, 0.999))
    level = float(errors.mean()) - slope * shift
    own = math.sqrt(data.variance / roughness_covariances(0.5)[0])
    level_se = se * math.hypot(math.log(data.dt) + slope, own)
    of_level = Bias(abs(level) / level_se, "sigma0_sq")
    return max(of_level, evidence.roughness_bias(abs(shift), errors))


def autocorrelations_within_domain(data: Volatilities, how: Correction) -> Floats | None:
    """The increments' autocorrelations at `LAGS` under the model that the correction supposes.

    Boundaries make its paths rougher. These are means over the columns, and None without a domain.
    """
    sample = data.needs_sample("`diagnostics()`")
    if sample.layout.domain is None or sample.irregular or not 0 < data.roughness < 1:
        return None
    beside = _lengths_beside_boundary(data) if how.theta2 is None else None
    length = beside[0] if beside else diffusion_length(data, how.theta2, how.kappa)
    if length == 0:
        return None
    # An odd stride keeps the columns of a grid from all lying along one edge.
    y = data.positions[:: len(data.positions) // 128 * 2 + 1]
    squares = np.zeros((len(LAGS) + 2, len(y)))  # of the increments over 0, 1, 2 … steps
    for steps in range(1, len(squares)):
        shares = moment_shares(sample, y, y, length * steps**0.5, how.kappa, data.roughness)
        squares[steps] = steps**data.roughness * shares
    return np.asarray(np.mean(np.diff(squares, 2, axis=0) / (2 * squares[1]), axis=1))


def unknown_boundary_check(evidence: Evidence, noise: bool) -> Check:
    """For a model of the whole line: how far a boundary that the data show moves Whittle's fit."""
    beyond, seen = boundaries_beyond(evidence)
    if not seen.any():
        return Check(BIAS, 0.0, 0.0)
    some = evenly(len(evidence.data.positions), 24)  # It takes two likelihood fits.
    y = evidence.data.positions[some, 0]
    segments = [rows.values[:, some] for rows in evidence.sample.runs()]
    domain = (y[0] - beyond[0], y[-1] + beyond[1])
    sizes = boundary_bias(segments, y, evidence.data.dt, domain, noise)
    bias = max((Bias(size, name) for name, size in sizes.items()), default=Bias(0.0, ""))
    check = Check(BIAS, bias.size, 0.0)
    if not bias.size > TOLERATED:
        return check
    places = " and ".join(f"{x:.3g}" for x in np.array(domain)[seen])
    return check.failing(
        f"A boundary may be near, at about {places}: the model of the whole line biases {bias}.",
        "Pass `domain=`, or drop the outer columns.",
        "data",
    )
