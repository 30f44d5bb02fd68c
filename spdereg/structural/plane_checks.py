"""The checks of a fit to double increments in two dimensions."""

import numpy as np
from scipy import special

from spdereg.arrays import Floats
from spdereg.increments.realized import Volatilities
from spdereg.inference.checks import LEVEL, Check, Findings, Kind
from spdereg.structural.plane_moments import (
    NOISE,
    NOISES,
    ROUGHNESS,
    USABLE_R,
    WIDTHS,
    Field,
    Moments,
)
from spdereg.structural.structural_model import over_time
from spdereg.theory.estimators import hotelling
from spdereg.volatility.model_checks import LEAD_LAG, LEAD_LAG_LEVEL, examine

MEAN_SQUARES = Kind("mean_squares", "mean squares of double increments")
ISOTROPY = Kind("isotropy", "isotropy", rank=4)
EVENNESS = Kind("evenness", "evenness over the grid", rank=6)
GAINS = Kind("gains", "fixed pattern of the columns' volatilities", rank=2)
SHARPNESS = Kind("sharpness", "finest differences, no smaller than the model's")
AVERAGING = Kind("blur", "blur by an exposure or a cell")
GIVEN = Kind("given_roughness", "the given roughness, left free", rank=3)
_BIAS_LEVEL = 0.01  # A wrong roughness biases the fit well before it shows.
_AVERAGING_LEVEL = 0.004
_NOISE_LEVEL = 0.005
_PATTERN = 0.5  # A weaker one biases the fit by less than its standard errors allow for.
_SLACK = 0.01  # in a log mean square or a correlation
_UNAVERAGED = "Keep every fourth row and second position, or fewer, so that it matters less. "
_FOR_THE_SLOPE = "For how volatility falls with position, whatever the model, use `LogLinearRV`."


def examine_plane(data: Volatilities, moments: Moments) -> Findings:
    """Tests of contrasts that the model makes zero, and the checks that no boundary affects."""
    general = examine(data, None, independent=False)
    kept = [
        check
        for check in general.checks
        if check.kind.ordinary or check.remedy == "readings" or check.id in ("codes", "stale")
    ]
    wide = moments.field.differenced(2 * moments.strides)
    own = [_mean_squares(moments), _isotropy(moments, wide), _evenness(moments), _gains(moments)]
    if moments.r <= USABLE_R[1]:  # Beyond, the noise and the field cannot be told apart.
        own += [_sharpness(moments), _averaging(moments)]
    own.append(_lead_lag(moments, wide))
    if not moments.free[ROUGHNESS]:
        own.append(_given_roughness(moments))
    return Findings([*own, *kept], general.spikes, data.positions, general.residuals)


def shows_noise(moments: Moments) -> bool:
    """Whether the noise's share, or all its terms together, differ from zero."""
    return any(
        _tested(
            SHARPNESS, moments, moments.point[terms], moments.scores @ moments.influence[terms].T
        ).pvalue
        < _NOISE_LEVEL
        for terms in (slice(NOISE, NOISE + 1), NOISES)
    )


def _tested(kind: Kind, moments: Moments, values: Floats, scores: Floats) -> Check:
    """The Wald test that `values` are zero. The largest of them stands for all.

    EWC has as many cosines as the lags allow, since a joint test needs more than usual.
    """
    df = min(len(scores) // (2 * moments.tau * moments.lags[-1]), 100)
    matrix = over_time(scores, "EWC", {"df": df}).matrix
    wald = float(values @ np.linalg.lstsq(matrix, values, rcond=None)[0])
    return Check(kind, float(np.abs(values).max()), 0.0, hotelling(wald, len(values), df)[2])


def _misses(moments: Moments) -> Floats:
    """The residuals of the means, and below them each row's share in their errors."""
    misses = np.vstack([moments.residuals, moments.scores])
    misses -= misses @ moments.influence[moments.free].T @ moments.jacobian.T
    return np.asarray(misses.reshape(len(misses), *moments.shape)[..., 0])


def _freed(kind: Kind, moments: Moments, effects: Floats) -> Check:
    """The score test of further parameters, whose `effects` on the moments are columns."""
    weights = moments.influence_of(np.hstack([effects, moments.jacobian]))[: effects.shape[1]]
    return _tested(kind, moments, weights @ moments.residuals, moments.scores @ weights.T)


def _judged(check: Check, finding: str, advice: str = "", level: float = LEVEL) -> Check:
    fails = check.pvalue < level and check.value > _SLACK
    return check.failing(finding, advice + _FOR_THE_SLOPE, "data") if fails else check


def _mean_squares(moments: Moments) -> Check:
    means = np.hstack([_misses(moments)[:, i, i] for i in range(len(WIDTHS))])
    return _judged(
        _tested(MEAN_SQUARES, moments, means[0], means[1:]),
        "The mean squares of double increments do not grow with lag and distance as the model's "
        "do, as with averaged readings, a fading image, random walks, or noise that is not white.",
    )


def _isotropy(moments: Moments, wide: Field) -> Check:
    """Compare differences that are wide along one axis and along the other, and the diagonals."""
    axes = _misses(moments)[:, [1, 0], [0, 1], 0] @ [1, -1]
    x, (a, b) = wide.increments(moments.tau), moments.strides
    diagonals = x[:, a:, b:] * x[:, :-a, :-b] - x[:, a:, :-b] * x[:, :-a, b:]
    terms = diagonals.mean(axis=(1, 2)) / np.mean(x**2)
    scores = np.column_stack([axes[1:], wide.by_row(terms, moments.tau)])
    return _judged(
        _tested(ISOTROPY, moments, np.array([axes[0], terms.mean()]), scores),
        "The field spreads faster in one direction than in another, so no one theta2 describes it.",
        "Check that both axes have the same unit. ",
    )


def _evenness(moments: Moments) -> Check:
    """Let the level bend, as a volatility that is not exponential does, and θ2 tilt."""
    of_level, of_area = moments.jacobian[::6, :2].T  # on the means
    terms = np.eye(6)
    effects = np.vstack([np.kron(of_level, terms[3:]), np.kron(of_area, terms[1:3])])
    return _judged(
        _freed(EVENNESS, moments, effects.T),
        "The law of the field changes over the grid by more than kappa explains.",
        "Fit a smaller rectangle. ",
    )


def _gains(moments: Moments) -> Check:
    """Whether single columns stand out from their neighbours in both halves of the record."""
    halves = np.array_split(moments.field.increments(1) ** 2, 2)
    logs = np.log([half.mean(axis=0) + 1e-9 * half.mean() for half in halves])
    patterns = np.diff(np.diff(logs, 2, axis=1), 2, axis=2).reshape(2, -1)
    correlation = float(np.corrcoef(patterns)[0, 1])
    z = (
        correlation * patterns.shape[1] ** 0.5 / 2
    )  # The differences overlap, which doubles its error.
    check = Check(GAINS, correlation, 0.0, float(special.ndtr(-z)))
    if check.pvalue >= _BIAS_LEVEL or correlation < _PATTERN:
        return check
    finding = "Some columns vary more than their neighbours throughout, as with unequal gains."
    return check.failing(finding, "Divide each by its gain, as in a flat-field correction.", "data")


def _sharpness(moments: Moments) -> Check:
    """Whether the noise's share is below zero."""
    share, scores = np.minimum(moments.point[[NOISE]], 0), moments.scores @ moments.influence[NOISE]
    finding = "The finest differences are smaller than the model allows, as with averaged readings"
    finding += "." if moments.free[ROUGHNESS] else ", or a given roughness that is too low."
    check = _tested(SHARPNESS, moments, share, scores[:, None])
    return _judged(check, finding, _UNAVERAGED, _AVERAGING_LEVEL)


def _averaging(moments: Moments) -> Check:
    """Noise can make up for that loss, but not for the rest of what averaging does."""
    check = _freed(AVERAGING, moments, moments.averaging_effects())
    finding = "The field is blurred in time or space, as with averaged readings."
    return _judged(check, finding, _UNAVERAGED, _AVERAGING_LEVEL)


def _given_roughness(moments: Moments) -> Check:
    free = moments.refitted(ROUGHNESS, free=True)
    given, found = float(moments.point[ROUGHNESS]), float(free.point[ROUGHNESS])
    scores = free.scores @ free.influence[[ROUGHNESS]].T
    check = Check(
        GIVEN, found, given, _tested(GIVEN, free, np.array([found - given]), scores).pvalue
    )
    if check.pvalue >= _BIAS_LEVEL:
        return check
    finding = f"The data contradict the given roughness of {given:g}: they put it at {found:.2f}."
    return check.failing(finding, "Leave `roughness=` out.", "data")


def _lead_lag(moments: Moments, wide: Field) -> Check:
    """The Lévy areas of neighbours along each axis, as `lead_lag_checks` has them for a line."""
    tau, (a, b) = moments.tau, moments.strides
    x = wide.increments(tau)
    centred = [run - run.mean(axis=0) for run in wide.runs]
    y = np.concatenate([run[:-tau] for run in centred]) / np.mean(x**2)
    first = x[:, a:] * y[:, :-a] - x[:, :-a] * y[:, a:]
    second = x[:, :, b:] * y[:, :, :-b] - x[:, :, :-b] * y[:, :, b:]
    areas = np.column_stack([first.mean(axis=(1, 2)), second.mean(axis=(1, 2))])
    check = _tested(LEAD_LAG, moments, areas.mean(axis=0), wide.by_row(areas, tau))
    if check.pvalue >= LEAD_LAG_LEVEL:
        return check
    return check.failing(
        "Some positions lead their neighbours in time, which the model rules out. kappa is then "
        "not theta1/theta2, and measures only how fast volatility falls with position.",
        "No theta1 follows from it.",
        "meaning",
    )
