"""`DoubleIncrementEstimator` in two dimensions: its grid, its lags and its fit."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spdereg.arguments import between
from spdereg.arrays import Floats
from spdereg.errors import InputError
from spdereg.increments.realized import Sample, Volatilities
from spdereg.inference.checks import causes
from spdereg.inference.estimates import CovKeywords, Estimates, row_norms, select, square_root
from spdereg.inference.fit import Fit, object_to_covariance, withhold
from spdereg.inference.long_run import COSINES
from spdereg.structural.plane_checks import examine_plane, shows_noise
from spdereg.structural.plane_moments import (
    FEWEST_LAGS,
    FEWEST_POINTS,
    LAGS,
    NOISE,
    NOISES,
    ROUGHNESS,
    ROWS_PER_LAG,
    USABLE_R,
    Field,
    Moments,
)
from spdereg.structural.structural_model import (
    StructuralModel,
    StructuralResults,
    needs_plain_rows,
    over_time,
)
from spdereg.volatility.evidence import TOLERATED

_NAME = "`DoubleIncrementEstimator`"
_KAPPAS, _THETA1S = ["kappa_1", "kappa_2"], ["theta1_1", "theta1_2"]
_REPORTED = ["theta2", *_THETA1S, "sigma_sq", "roughness"]
_BEST_R = 1.2, 5.0  # Between these, a wider spacing or a longer lag costs more than it gains.
_WIDEST_LOG_THETA2 = 0.2
_MOST_COSINES = 40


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
    margins, given = strides, None if moments.free[ROUGHNESS] else moments.point[ROUGHNESS]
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
            **({"roughness": (roughness, of_roughness)} if moments.free[ROUGHNESS] else {}),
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
    findings, named = examine_plane(data, moments), cov_type != "auto"
    # Noise is hard to tell from a lower roughness. Fitting it makes the estimates four times as
    # variable, so that waits until it shows. The errors allow for it even if it does not.
    noisy = check and shows_noise(moments)
    reported = moments if noisy else moments.refitted(NOISES, free=False)
    moments = moments if check else reported
    cosines = COSINES if check and findings.calling_for("EWC") else _cosines(moments)
    cov_type, longest = cov_type if named else "EWC", int(moments.tau * moments.lags[-1])
    scores = np.vstack([moments.point - reported.point, moments.scores @ moments.influence.T])
    scores[:, -2:] /= moments.halves
    cov = over_time(scores[1:], cov_type, {"df": cosines, **cov_kwds}, 4 * longest)
    root = square_root(cov.matrix)
    natural = _natural(reported, data, np.column_stack([root, scores[0]]), cov.df)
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
        converged=moments.converged and reported.converged,
        facts=[
            ("Time lags (rows):", f"{moments.tau} to {longest}"),
            ("Space lags (columns):", " and ".join(map(str, moments.strides))),
            ("Positions fitted:", " x ".join(str(len(axis)) for axis in moments.field.axes)),
        ],
    )
    _judge(found, moments, row_norms(root), bias, named)
    roughness = reported.point[ROUGHNESS]
    if check and not found.objections:
        share = f"{moments.point[NOISE]:.0%} ± {row_norms(root)[NOISE]:.0%}"
        action = (
            "The estimates omit it, and the errors allow for it. Those of `check=False` are "
            "narrower, and hold for exact readings."
        )
        action = "It is fitted too." if noisy else action
        found.notes.append(
            f"Measurement noise, less any averaging, is {share} of the finest mean square. {action}"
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
    if moments.free[ROUGHNESS] and moments.point[ROUGHNESS] >= 0.98:
        return (
            "The roughness may be 1, as that of random walks, which is outside the model. It takes "
            "more rows, or a known `roughness=`."
        )
    if moments.r > USABLE_R[1]:
        return (
            "The grid is too coarse for the time step to show theta2, or its columns are "
            "unrelated or random walks. It takes closer positions, or a longer record."
        )
    if moments.r < USABLE_R[0]:
        return (
            "The grid is too small beside the reach of diffusion in one step to show theta2. It "
            "takes a shorter step, or a wider grid."
        )
    # On a fine grid the mean squares soon stop depending on θ2, so a wide interval is lopsided.
    if moments.on_bound or errors[1] > _WIDEST_LOG_THETA2 * min(moments.r / _BEST_R[0], 1) ** 2:
        return "The double increments do not show theta2. It takes more rows or positions."
    return "" if moments.converged else "The search did not converge. Raise `maxiter`."


@dataclass(eq=False, repr=False)
class PlaneResults(StructuralResults):
    """The results of `DoubleIncrementEstimator` in two dimensions. They have no `curve`."""

    _roughness: float = 0.5  # the fitted one, which the units need even if it is withheld

    @property
    def _data(self) -> Volatilities:
        return replace(super()._data, roughness=self._roughness)
