"""`DoubleIncrementEstimator` in two dimensions: its grid, its lags, its fit and its checks."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from spdereg.arguments import between
from spdereg.arrays import Floats
from spdereg.errors import InputError
from spdereg.increments.realized import Sample, Volatilities
from spdereg.inference.checks import LEVEL, Check, Findings, Kind, causes
from spdereg.inference.estimates import CovKeywords, Estimates, row_norms, select, square_root
from spdereg.inference.fit import Fit, object_to_covariance, withhold
from spdereg.inference.long_run import COSINES
from spdereg.structural.plane_moments import (
    FEWEST_LAGS,
    FEWEST_POINTS,
    LAGS,
    NOISE,
    ROUGHNESS,
    ROWS_PER_LAG,
    WIDTHS,
    Field,
    Moments,
)
from spdereg.structural.structural_model import (
    StructuralModel,
    StructuralResults,
    needs_plain_rows,
    over_time,
)
from spdereg.theory.estimators import hotelling
from spdereg.volatility.evidence import TOLERATED
from spdereg.volatility.model_checks import LEAD_LAG, LEAD_LAG_LEVEL, examine

_NAME = "`DoubleIncrementEstimator`"
_KAPPAS, _THETA1S = ["kappa_1", "kappa_2"], ["theta1_1", "theta1_2"]
_REPORTED = ["theta2", *_THETA1S, "sigma_sq", "roughness"]
_BEST_R = 1.2, 5.0  # Between these, a wider spacing or a longer lag costs more than it gains.
_USABLE_R = 0.5, 7.0
_WIDEST_LOG_THETA2 = 0.2
_MOST_COSINES = 40

MEAN_SQUARES = Kind("mean_squares", "mean squares of double increments")
ISOTROPY = Kind("isotropy", "isotropy", rank=4)
EVENNESS = Kind("evenness", "evenness over the grid", rank=6)
SHARPNESS = Kind("sharpness", "finest differences, no smaller than the model's")
AVERAGING = Kind("blur", "blur by an exposure or a cell")
GIVEN = Kind("given_roughness", "the given roughness, left free", rank=3)
_BIAS_LEVEL = 0.01  # A wrong roughness biases the fit well before it shows.
_AVERAGING_LEVEL = 0.004
_SLACK = 0.01  # in a log mean square or a correlation
_UNAVERAGED = "Keep every fourth row and second position, or fewer, so that it matters less. "
_FOR_THE_SLOPE = "For how volatility falls with position, whatever the model, use `LogLinearRV`."


def read(
    sample: Sample, roughness: float | str | None, fixed: dict[str, float]
) -> tuple[Volatilities, list[str], dict[str, float]]:
    """The arguments of the model's `_build`, if the sample is one that it can fit."""
    if sample.layout.dimension > 2:
        raise InputError(f"{_NAME} needs one or two space dimensions. Use `LogLinearRV`.")
    if fixed:
        raise InputError("`fixed=` needs one space dimension. Leave it out; theta0 is not needed.")
    needs_plain_rows(sample, _NAME)
    _axes(sample.layout.positions)
    if roughness is None or roughness == "estimate":
        return Volatilities.of(sample, "estimate"), _REPORTED, {}
    given = between("roughness", roughness, 0.02, 0.99)
    return Volatilities.of(sample, given), _REPORTED[:-1], {"roughness": given}


def _axes(positions: Floats) -> list[Floats]:
    """The positions along each axis of a full, evenly spaced grid."""
    axes = [np.unique(column) for column in positions.T]
    sizes = [len(axis) for axis in axes]
    if math.prod(sizes) != len(positions):
        raise InputError(
            f"{_NAME} needs a full grid, and these {len(positions)} positions do not fill their "
            f"{sizes[0]} × {sizes[1]} coordinates. Pass a full rectangle, or use `LogLinearRV`."
        )
    even = [np.linspace(axis[0], axis[-1], len(axis)) for axis in axes]
    if min(sizes) < FEWEST_POINTS + 2:
        raise InputError(
            f"{_NAME} needs {FEWEST_POINTS + 2} positions along each axis, and this grid is "
            f"{sizes[0]} × {sizes[1]}. Use `LogLinearRV`."
        )
    for number, (axis, ideal) in enumerate(zip(axes, even, strict=True), 1):
        if np.abs(axis - ideal).max() > 0.02 * (ideal[1] - ideal[0]):
            raise InputError(
                f"{_NAME} needs even spacing along each axis, and that of axis {number} varies. "
                "Pass an evenly spaced part, or use `LogLinearRV`."
            )
    return even


def _field(sample: Sample) -> Field:
    positions = sample.layout.positions
    axes, order = _axes(positions), np.lexsort(positions.T[::-1])
    runs = [(rows.values - rows.values[0])[:, order] for rows in sample.runs()]
    return Field([run.reshape(len(run), *map(len, axes)) for run in runs], axes)


def _at_best_lags(field: Field, roughness: float | None, maxiter: int) -> Moments:
    """Fit, and lengthen the lags until the spacing suits the diffusion."""
    least = LAGS[FEWEST_LAGS - 1]
    if field.longest_lag < least:
        raise InputError(
            f"{_NAME} needs {ROWS_PER_LAG * least} complete rows, in runs of about {2 * least} or "
            "more. Use `LogLinearRV`."
        )
    widest = (np.array([len(axis) for axis in field.axes]) - 1) // (FEWEST_POINTS + 1)
    tau, strides, moments = 1, np.ones(2, int), None
    for _ in range(4):
        moments = Moments(field.inner(strides), strides, tau, roughness, maxiter, moments)
        tau = min(math.ceil(tau * (moments.r / _BEST_R[1]) ** 2), field.longest_lag // least)
        ideal = _BEST_R[0] * moments.unit / moments.r / field.spacings
        strides = np.clip(np.rint(ideal).astype(int), 1, np.maximum(widest * 2 // 3, 1))
        # Noise flattens the first estimate of κ, by which the field is scaled.
        scaled = np.abs((moments.kappa - moments.scaling) * strides * field.spacings).max() < 0.02
        if scaled and tau == moments.tau and np.array_equal(strides, moments.strides):
            break
    assert moments is not None
    return moments


def _cosines(moments: Moments) -> int:
    """As many as leave the scores' spectrum flat, given that the lags make them dependent."""
    count = len(moments.scores) // (4 * moments.tau * moments.lags[-1])
    return int(min(count, _MOST_COSINES))


def _clear_of_boundaries(field: Field, moments: Moments) -> tuple[Moments, float]:
    """Leave out outer positions until no boundary beyond the grid could matter.

    Also returns the largest bias that is left, in standard errors.
    """
    ends = np.array([axis[[0, -1]] for axis in field.axes])
    outwards = np.outer(field.spacings, [-1, 1])
    sizes, strides = np.array([len(axis) for axis in field.axes]), moments.strides
    margins, given = strides, None if moments.free.all() else moments.point[ROUGHNESS]
    # The damping and the noise may take up what they can.
    reported = np.setdiff1d(np.flatnonzero(moments.free), range(NOISE - 1, len(moments.point) - 2))
    while True:
        cov = over_time(moments.scores @ moments.influence.T, "EWC", {"df": _cosines(moments)})
        effects = [moments.boundary_effect(ends + beyond * outwards) for beyond in (0.5, 1.5)]
        shifts = np.abs(effects @ moments.influence[reported].T)
        bias = float(np.max(shifts / np.sqrt(cov.matrix.diagonal()[reported])))
        margins = margins + strides
        if bias <= TOLERATED or (sizes - 2 * margins <= (FEWEST_POINTS - 1) * strides).any():
            return moments, bias
        moments = Moments(
            field.inner(margins), strides, moments.tau, given, moments.maxiter, moments
        )


def _natural(moments: Moments, data: Volatilities, root: Floats, df: float) -> Estimates:
    """The SPDE's parameters, given a `root` of the covariance of the point, with κ last."""
    level, log_area, roughness = moments.point[:3]
    (of_level, of_area, of_roughness), of_kappa = root[:3], root[-2:]
    kappa, step, distance = moments.kappa, moments.tau * data.dt, moments.field.centre - data.origin
    theta2 = moments.unit**2 * math.exp(log_area) / step
    of_log = of_level - of_roughness * math.log(step) + distance @ of_kappa
    with np.errstate(all="ignore"):
        sigma0_sq = np.exp(level - roughness * math.log(step) + distance @ kappa)
        rows = {
            **{name: (kappa[i], of_kappa[i]) for i, name in enumerate(_KAPPAS)},
            "sigma0_sq": (sigma0_sq, sigma0_sq * of_log),
            "theta2": (theta2, theta2 * of_area),
            **{
                name: (theta2 * kappa[i], theta2 * (of_kappa[i] + kappa[i] * of_area))
                for i, name in enumerate(_THETA1S)
            },
            "sigma_sq": (sigma0_sq * theta2, sigma0_sq * theta2 * (of_log + of_area)),
            **({"roughness": (roughness, of_roughness)} if moments.free.all() else {}),
        }
    values, roots = map(np.array, zip(*rows.values(), strict=True))
    return Estimates(list(rows), values, roots, df)


def fit(
    model: StructuralModel, cov_type: str, cov_kwds: CovKeywords, maxiter: int, check: bool
) -> "PlaneResults":
    """The model's ``fit``."""
    data = model.volatilities
    sample = data.needs_sample("A fit")
    field, box = _field(sample), sample.layout.domain
    moments = _at_best_lags(field, model.fixed.get("roughness"), maxiter)
    if box is None:
        moments, bias = _clear_of_boundaries(field, moments)
    else:
        moments.observed, bias = moments.observed - moments.boundary_effect(box), 0.0
        moments.search()
    findings, named = _examine(data, moments), cov_type != "auto"
    cosines = COSINES if check and findings.calling_for("EWC") else _cosines(moments)
    cov_type, longest = cov_type if named else "EWC", int(moments.tau * moments.lags[-1])
    scores = moments.scores @ moments.influence.T
    scores[:, -2:] /= moments.halves
    cov = over_time(scores, cov_type, {"df": cosines, **cov_kwds}, 4 * longest)
    root = square_root(cov.matrix)
    natural = _natural(moments, data, root, cov.df)
    found = Fit(
        model=type(model).__name__,
        title="Double increments in two dimensions",
        estimates=select(natural, model.parameters),
        natural=natural,
        fixed=dict(model.fixed),
        n_increments=data.n_increments,
        dt=data.dt,
        positions=data.positions,
        cov_type=cov_type,
        cov_kwds=cov.keywords(),
        findings=findings if check else None,
        converged=moments.converged,
        facts=[
            ("Time lags (rows):", f"{moments.tau} to {longest}"),
            ("Space lags (columns):", " and ".join(map(str, moments.strides))),
            ("Positions fitted:", " x ".join(str(len(axis)) for axis in moments.field.axes)),
        ],
    )
    _judge(found, moments, row_norms(root), bias, named)
    roughness = moments.point[ROUGHNESS]
    if not found.objections:
        found.notes.append(
            "The fit allows for white measurement noise, and for slight averaging, which counts "
            f"as negative noise. They make up {moments.point[NOISE]:.0%} of the finest mean square "
            f"(standard error {row_norms(root)[NOISE]:.0%})."
        )
    model._finish(found, replace(data, roughness=roughness, roughness_se=0.0))
    results = PlaneResults(model, found, None, float(roughness))
    results._findings = findings
    return results


def _judge(found: Fit, moments: Moments, errors: Floats, bias: float, named: bool) -> None:
    """Withhold what is not identified, or what a failed check or a boundary spoils."""
    names, findings = found.natural.names, found.findings
    structural = [name for name in names if name not in _KAPPAS]
    if findings:
        findings.refuse_codes()
    if findings and (faults := findings.calling_for("readings") or findings.calling_for("data")):
        withhold(found, causes(faults), names, structural)
    elif reason := _not_identified(moments, errors):
        withhold(found, f"{reason} `LogLinearRV` needs no theta2.", (), structural)
    elif findings and bias > TOLERATED:
        reason = (
            f"A boundary just beyond the grid could bias the fit by {bias:.1f} standard errors."
        )
        withhold(found, f"{reason} Pass the boundaries as `domain=`.", (), structural)
    elif findings:
        if lead_lag := findings.calling_for("meaning"):
            withhold(found, causes(lead_lag), (), _THETA1S)
        if named:
            object_to_covariance(found, findings)


def _not_identified(moments: Moments, errors: Floats) -> str:
    """Why the increments do not show θ2, and the way out; or nothing."""
    if moments.free.all() and moments.point[ROUGHNESS] >= 0.98:
        return (
            "The roughness may be 1, as that of random walks, which is outside the model. It takes "
            "more rows, or a known `roughness=`."
        )
    if moments.r > _USABLE_R[1]:
        return (
            "The grid is too coarse for the time step to show theta2, or its columns are "
            "unrelated or random walks. It takes closer positions, or a longer record."
        )
    if moments.r < _USABLE_R[0]:
        return (
            "The grid is too small beside the reach of diffusion in one step to show theta2. It "
            "takes a shorter step, or a wider grid."
        )
    # On a fine grid the mean squares soon stop depending on θ2, so a wide interval is lopsided.
    if moments.on_bound or errors[1] > _WIDEST_LOG_THETA2 * min(moments.r / _BEST_R[0], 1) ** 2:
        return "The double increments do not show theta2. It takes more rows or positions."
    return "" if moments.converged else "The search did not converge. Raise `maxiter`."


def _examine(data: Volatilities, moments: Moments) -> Findings:
    """Tests of contrasts that the model makes zero, and the checks that no boundary affects."""
    general = examine(data, None, independent=False)
    kept = [
        check
        for check in general.checks
        if check.kind.ordinary or check.remedy == "readings" or check.id in ("codes", "stale")
    ]
    wide = moments.field.differenced(2 * moments.strides)
    own = [_mean_squares(moments), _isotropy(moments, wide), _evenness(moments)]
    if moments.r <= _USABLE_R[1]:  # Beyond, the noise and the field cannot be told apart.
        own += [_sharpness(moments), _averaging(moments)]
    own.append(_lead_lag(moments, wide))
    if not moments.free.all():
        own.append(_given_roughness(moments))
    return Findings([*own, *kept], general.spikes, data.positions, general.residuals)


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
        "do, as with averaged readings, random walks, or noise that is not white.",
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


def _sharpness(moments: Moments) -> Check:
    """Whether the noise's share is below zero."""
    share, scores = np.minimum(moments.point[[NOISE]], 0), moments.scores @ moments.influence[NOISE]
    finding = "The finest differences are smaller than the model allows, as with averaged readings"
    finding += "." if moments.free.all() else ", or a given roughness that is too low."
    check = _tested(SHARPNESS, moments, share, scores[:, None])
    return _judged(check, finding, _UNAVERAGED, _AVERAGING_LEVEL)


def _averaging(moments: Moments) -> Check:
    """Noise can make up for that loss, but not for the rest of what averaging does."""
    check = _freed(AVERAGING, moments, moments.averaging_effects())
    finding = "The field is blurred in time or space, as with averaged readings."
    return _judged(check, finding, _UNAVERAGED, _AVERAGING_LEVEL)


def _given_roughness(moments: Moments) -> Check:
    free = copy.copy(moments)
    free.point, free.free = moments.point.copy(), np.ones(len(moments.point), bool)
    free.search()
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


@dataclass(eq=False, repr=False)
class PlaneResults(StructuralResults):
    """The results of `DoubleIncrementEstimator` in two dimensions. They have no `curve`."""

    _roughness: float = 0.5  # the fitted one, which the units need even if it is withheld

    @property
    def _data(self) -> Volatilities:
        return replace(super()._data, roughness=self._roughness)
