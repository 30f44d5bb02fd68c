"""The estimators of Hildebrandt and Trabs, from increments in space and time."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, Unpack

import numpy as np

from spdereg.arguments import ReadingOptions, known_keywords, one_of, whole
from spdereg.arrays import Floats, PanelLike
from spdereg.errors import InputError
from spdereg.increments.realized import Volatilities
from spdereg.inference.checks import Findings
from spdereg.inference.estimates import Covariance, CovKeywords, checked_keywords, square_root
from spdereg.inference.fit import Fit, withhold
from spdereg.inference.long_run import TimedScores
from spdereg.structural import plane
from spdereg.structural.filters import (
    SEVEN_LAGS,
    Deviations,
    Filters,
    Lags,
    Pairs,
    autocorrelations_of,
    kernel,
)
from spdereg.structural.parameters import (
    COORDINATES,
    SPDE_NAMES,
    WIDEST_LOG_THETA2,
    ByName,
    Point,
    Restriction,
    ScaledPanel,
    checked_fixed,
)
from spdereg.structural.search import (
    Objective,
    Optimum,
    Search,
    Start,
    Terms,
    closed_form,
    inverse_root,
    restricted_starts,
)
from spdereg.structural.structural_model import (
    KEYWORDS_OVER_TIME,
    NEED_THETA2,
    StructuralModel,
    StructuralResults,
    chosen_over_time,
    over_time,
    scaled_panel,
)
from spdereg.theory.estimators import line_design
from spdereg.volatility.evidence import Line
from spdereg.volatility.model import sample_of
from spdereg.volatility.model_checks import examine
from spdereg.volatility.statistics import Realized

LagPair: TypeAlias = tuple[int, int]  # τ in rows, and h in columns

# θ2 is most precise near r = h / √(θ2τ) = 2. A longer τ costs so many rows that it waits for 3.
_BEST_R, _TOLERATED_R = 2.0, 3.0
_ROWS_PER_LAG = 100


class MeanSquares:
    """The criterion Σ count · (log f + M/f) / 2 for mean squares M with expectations f.

    Its minimum is least squares with weights 1/f², which is unbiased and keeps one end of the
    domain from dominating when κ is large. M (filters, pairs) belongs to the differences of
    columns `space_lag` apart, or to the columns themselves if that is 0.
    """

    def __init__(
        self, panel: ScaledPanel, filters: Filters, space_lag: int, observed: Floats, count: int
    ) -> None:
        self._filters, self._bounded = filters, panel.bounded
        self.observed, self.count = observed, count
        # A difference has the variances of its two columns, less twice their covariance.
        left = np.arange(len(panel.y) - space_lag)
        right = left + space_lag
        first, second = np.stack([left, right, left]), np.stack([left, right, right])
        self._signs = np.array([1.0, 1.0, -2.0] if space_lag else [1.0, 0.0, 0.0])[:, None]
        self._pairs = Pairs(panel.y[first], panel.y[second], panel.bounded)
        self._middles = (panel.offsets[first] + panel.offsets[second]) / 2

    def expected(self, point: Point) -> tuple[Floats, Floats]:
        """Return f, and the derivatives (coordinates, filters, pairs) of log f."""
        table = kernel(self._filters, self._pairs.distances, point, self._bounded)
        parts = self._pairs.covariance(table) * self._signs
        parts *= np.exp(-point["kappa"] * self._middles)
        slopes = np.stack([-self._middles * parts[0], *parts]).sum(axis=2)
        return slopes[1], slopes / slopes[1]

    def __call__(self, point: Point) -> Terms:
        mean, slopes = self.expected(point)
        ratio, slopes = (self.observed / mean).ravel(), slopes.reshape(len(slopes), -1)
        return Terms(
            log_det=self.count * np.log(mean).sum(),
            square=self.count * ratio.sum(),
            gradient=self.count / 2 * slopes @ (1 - ratio),
            information=lambda: self.count / 2 * slopes @ slopes.T,
        )


class MomentFit(NamedTuple):
    """A fit to mean squares, and each row's influence on the free coordinates."""

    optimum: Optimum
    time_lag: int
    space_lag: int
    influence: Floats


def choose_lags(panel: ScaledPanel, start: Start, fixed: Mapping[str, float]) -> LagPair:
    """Return the lags, in rows and in columns, that bring r = h / √(θ2τ) near its best.

    Longer lags serve θ2 alone. Where it is held, or out of reach, the shortest are best.
    """
    if not (start.related and "log_theta2_dt" in Restriction(panel, fixed, COORDINATES).free):
        return 1, 1
    log_theta2_dt = start.point["log_theta2_dt"]
    r = float(np.median(np.diff(panel.y)) * np.exp(-log_theta2_dt / 2))
    lengths = np.array([len(segment) for segment in panel.segments])
    typical = int(lengths @ lengths / lengths.sum())
    longest = max(1, min(int(lengths.sum()) // _ROWS_PER_LAG, typical // 8))
    time_lag = min(int(np.ceil((r / _TOLERATED_R) ** 2)), longest)
    space_lag = min(max(1, round(_BEST_R / r)), max(1, len(panel.y) // 4))
    return time_lag, space_lag


def fit_increments(
    panel: ScaledPanel, start: Start, fixed: Mapping[str, float], lags: LagPair, maxiter: int
) -> MomentFit:
    """Fit the squared increments over τ and 2τ rows of differences of columns.

    With a space lag of 0, fit the columns' own increments, over τ alone.
    """
    time_lag, space_lag = lags
    spans = [time_lag, 2 * time_lag] if space_lag else [time_lag]
    series = [_differences(segment, space_lag) for segment in panel.segments]
    # Each increment is placed at its middle row, so that overlapping ones share their rows.
    rows = sum(map(len, series))
    squares, counts = np.zeros((rows, len(spans), series[0].shape[1])), np.zeros(len(spans))
    present = np.zeros((rows, len(spans), 1))
    first = 0
    for part in series:
        for i, span in enumerate(spans):
            steps = part[span:] - part[:-span]
            middle = slice(first + span // 2, first + span // 2 + len(steps))
            squares[middle, i], present[middle, i] = steps**2, 1
            counts[i] += len(steps)
        first += len(part)
    observed = _varying(squares.sum(axis=0) / counts[:, None])
    criterion = MeanSquares(panel, Lags(spans), space_lag, observed, rows // time_lag)
    optimum = _minimize(criterion, panel, start, fixed, maxiter)

    fitted, slopes = criterion.expected(optimum.point)
    weights = (slopes / (fitted * counts[:, None])).reshape(len(slopes), -1)
    weights = optimum.restriction.matrix(optimum.jacobian).T @ weights
    squares -= present * observed
    root = inverse_root(optimum.information)
    to_point = criterion.count / 2 * root @ root.T
    influence = squares.reshape(rows, -1) @ weights.T @ to_point.T
    return MomentFit(optimum, time_lag, space_lag, influence)


def refit_with_reaction(
    panel: ScaledPanel, start: Start, fixed: Mapping[str, float], found: MomentFit, maxiter: int
) -> tuple[float, MomentFit] | None:
    """Return θ0 as long time increments show it, and the fit that holds it there.

    None if the runs are too short for such increments.
    """
    short = found.time_lag
    long = min(32 * short, panel.rows // 20)
    if long < 4 * short:
        return None
    observed = np.array([np.mean(panel.increments(lag) ** 2, axis=0) for lag in (short, long)])
    criterion = MeanSquares(panel, Lags([short, long]), 0, observed, len(found.influence) // long)
    natural = panel.natural(found.optimum.point)
    held = {"kappa": natural["kappa"], "theta2": natural["theta2"]}
    search = Search(criterion, Restriction(panel, held, COORDINATES), start.bounds)
    point = search.run([found.optimum.point], maxiter).point
    theta0, lags = panel.natural(point)["theta0"], (short, found.space_lag)
    return theta0, fit_increments(panel, start, {**fixed, "theta0": theta0}, lags, maxiter)


def fit_space_increments(
    panel: ScaledPanel, fixed: Mapping[str, float], maxiter: int
) -> tuple[Optimum, ByName]:
    """Fit the variances over time of the differences of neighbours; return a covariance root too.

    They tend to σ² h exp(-κy) / (2θ2). D enters only a correction of the order r = h / √(θ2Δ),
    so its closed-form estimate serves.
    """
    start = closed_form(panel)
    series = [_differences(segment, 1) for segment in panel.segments]
    lengths = [len(part) for part in series]
    count = sum(lengths) - len(lengths)
    observed = np.sum([len(part) * part.var(axis=0) for part in series], axis=0) / count
    criterion = MeanSquares(panel, Deviations(lengths), 1, _varying(observed), count)
    optimum = _minimize(criterion, panel, start, with_theta2(panel, start, fixed), maxiter)
    r = float(np.median(np.diff(panel.y)) * np.exp(-optimum.point["log_theta2_dt"] / 2))
    if r > 1:
        raise InputError(
            f"Space increments need neighbours closer than √(θ2Δ), and these are {r:.1f} times as "
            "far apart or more. Use double increments (the default), or `WhittleEstimator`."
        )
    fitted, _ = criterion.expected(optimum.point)
    shared = sum(copies * _shared_variance(rows) for rows, copies in Counter(lengths).items())
    inflation = max(1.0, 1 + r * shared / count)
    dispersion = count / 2 * float(np.mean((observed / fitted - 1) ** 2))
    root = inverse_root(optimum.information) * np.sqrt(max(inflation, dispersion))
    return optimum, optimum.extended(root)


def increment_law(panel: ScaledPanel, fixed: Mapping[str, float]) -> tuple[Floats, Floats]:
    """Return how far each column's log V lies from the line, and the increments' autocorrelations.

    Both are the model's, refitted to the one-step increments and their neighbours'. That reads D
    from the correlation of neighbours, which is far more precise than the ratio of two lags.
    The checks need that where the boundaries bend the volatility.
    """
    steps, start = panel.increments(1), closed_form(panel)
    parts = [
        MeanSquares(panel, Lags([1]), h, np.mean(_differences(steps, h) ** 2, axis=0), len(steps))
        for h in (0, 1)
    ]

    def both(point: Point) -> Terms:
        a, b = (part(point) for part in parts)
        sums = (a.log_det + b.log_det, a.square + b.square, a.gradient + b.gradient)
        return Terms(*sums, lambda: a.information() + b.information())

    point = _minimize(both, panel, start, fixed, 50).point
    squares = MeanSquares(panel, SEVEN_LAGS, 0, np.empty(0), 0).expected(point)[0]
    line = point["log_sigma0_sq"] - np.log(np.pi) / 2 - point["kappa"] * panel.offsets
    return np.log(squares[0]) - line, autocorrelations_of(squares)


def _shared_variance(rows: int) -> float:
    """Return what dependence between rows adds, per unit of r, to the variance of a sum of squares.

    The part of the space increments with wavenumber u / √D has the correlations Γ = exp(-u²|s - t|)
    in time. With H taking out the mean, this is the integral of |HΓH|² - |H|² over u, over π.
    """
    t, step, total = np.arange(rows), 0.25, 0.0
    for u in np.exp(np.arange(np.log(1e-3 / np.sqrt(rows)), 1.7, step)):
        decay = np.exp(-(u**2) * t)
        sums = np.cumsum(decay)
        sums = sums + sums[::-1] - 1
        square = 2 * (rows - t) @ decay**2 - rows - 2 * sums @ sums / rows + sums.mean() ** 2
        total += (square - rows + 1) * u * step
    return float(total / np.pi)


def _varying(observed: Floats) -> Floats:
    if not observed.all():
        raise InputError(
            "Two columns differ by a constant only, or a column repeats itself exactly at the "
            "chosen lag, which no noise-driven field does. Drop the copy, or choose other lags."
        )
    return observed


def _differences(segment: Floats, lag: int) -> Floats:
    return segment[:, lag:] - segment[:, :-lag] if lag else segment


def _minimize(
    criterion: Objective, panel: ScaledPanel, start: Start, fixed: Mapping[str, float], maxiter: int
) -> Optimum:
    held = {"theta0": 0.0, **fixed}
    search = Search(criterion, Restriction(panel, held, COORDINATES), start.bounds)
    return search.run(restricted_starts(start, panel, held), maxiter)


def with_theta2(panel: ScaledPanel, start: Start, fixed: Mapping[str, float]) -> dict[str, float]:
    """Hold θ2 at its closed-form estimate too, unless `fixed` settles it."""
    if "log_theta2_dt" not in Restriction(panel, fixed, COORDINATES).free:
        return dict(fixed)
    return {**fixed, "theta2": panel.natural(start.point)["theta2"]}


_LAGS_PER_TIME_LAG = 12  # Increments over 2τ overlap, and Bartlett's weights must reach well past.
_FARTHEST = 4.0  # Beyond this r, the columns of a pair are all but unrelated at both lags.
_NO_THETA2 = (
    "The double increments do not show theta2: the positions are too far apart, the rows too few, "
    "or the model does not fit. `WhittleEstimator` needs less. kappa and sigma0_sq come from the "
    "time increments alone."
)


class DoubleIncrementEstimator(StructuralModel):
    r"""κ, σ0², θ1, θ2 and σ² from increments in space and time at once.

    D is the increment over a time τ of the difference of two columns h apart, with midpoint z:

    .. math:: E D^2 \approx 2\sigma_0^2 \sqrt{\tau/\pi}\; e^{-\kappa z}
              \left(\cosh\frac{\kappa h}{2} - c_0(h / \sqrt{\theta_2\tau})\right).

    The mean squares at τ and 2τ are fitted to their exact expectations, which include any known
    boundaries, by least squares with weights :math:`(E D^2)^{-2}`. θ0 is taken as 0 unless it is
    given; that moves θ2 by a share of the order θ0·τ. Where this matters, or where the increments
    do not show θ2, the fit withholds θ2, θ1 and σ² as NaN. In the second case κ and σ0² come from
    the time increments alone.

    In two dimensions, on a full grid of at least 9 × 9 positions, D is the increment of second
    differences along both axes. The parameters are ``theta2``, ``theta1_1``, ``theta1_2``,
    ``sigma_sq`` and ``roughness``, and ``natural`` adds κ and σ0². Neither the boundaries nor θ0
    need be known. White measurement noise is fitted where it shows, and the standard errors
    allow for it in any case. For exact readings, ``fit(check=False)`` has narrower ones.

    Parameters
    ----------
    panel, roughness
        As for `LogLinearRV`. In one dimension the roughness is 0.5.
    positions, position_unit, domain, margin, dt, time_unit, missing, clock, power, bipower
        As for `realized`, on a regular clock.
    fixed : dict, optional
        Values to hold, for any of ``kappa``, ``sigma0_sq``, ``theta1``, ``theta2``, ``sigma_sq``
        and ``theta0``, in one dimension.

    References
    ----------
    Hildebrandt and Trabs (2021), Parameter estimation for SPDEs based on discrete observations in
    time and space. Tonaki, Kaino and Uchida (2023), on two space dimensions.

    Examples
    --------
    >>> dense = spdereg.simulate(spdereg.SPDE(theta1=1), 1000, np.arange(51) / 50, rng=0)
    >>> spdereg.DoubleIncrementEstimator(dense).fit().params.round(1).to_dict()
    {'kappa': 1.1, 'sigma0_sq': 1.1, 'theta1': 1.2, 'theta2': 1.1, 'sigma_sq': 1.1}
    """

    _title = "Double increments of Hildebrandt and Trabs"

    @known_keywords
    def __init__(
        self,
        panel: "PanelLike | Realized",
        *,
        fixed: Mapping[str, float] | None = None,
        roughness: float | None = None,
        **options: Unpack[ReadingOptions],
    ) -> None:
        held = checked_fixed(fixed, [*SPDE_NAMES, "theta0"])
        sample = sample_of(panel, options)
        if sample.layout.dimension > 1:
            self._build(*plane.read(sample, roughness, held))
            return
        self._read(sample, {}, roughness, held, SPDE_NAMES)
        if len(self.volatilities.positions) < 3 and "kappa" not in self.fixed:
            raise InputError(
                "Two positions give one difference, which cannot show kappa. Use "
                "`WhittleEstimator`, or pass `fixed={'kappa': ...}`."
            )

    @known_keywords
    def fit(
        self,
        cov_type: str = "auto",
        cov_kwds: CovKeywords | None = None,
        *,
        increments: str = "double",
        time_lag: int | None = None,
        space_lag: int | None = None,
        maxiter: int = 200,
        check: bool = True,
    ) -> StructuralResults:
        r"""Estimate the model.

        Parameters
        ----------
        cov_type : str
            Double increments have "HAC" and "EWC": Newey–West, or equal-weighted cosines, over
            time. "auto" is "EWC" in two dimensions or if a check fails, and otherwise "HAC". Space
            increments have "known".
        cov_kwds : dict, optional
            ``{"maxlags": ...}`` for "HAC", in place of a bandwidth chosen from the data;
            ``{"df": 8}`` for "EWC".
        increments : {"double", "space"}
            "space" is for few rows, from two up, of many close positions. It estimates ``kappa``
            and ``sigma_sq_over_theta2`` from the variance over time of neighbours' differences,
            which tends to :math:`\sigma^2 h e^{-\kappa y} / (2\theta_2)`.
        time_lag, space_lag : int, optional
            τ in rows and h in columns. By default they put h/√(θ2τ) near 2, and at most at
            3 if the rows allow, with θ2 from the correlation of neighbours. In two dimensions
            the fit always chooses them.
        maxiter : int
            The most steps of the search.
        check : bool
            Run the diagnostics, and withhold what they find wrong.

        Returns
        -------
        results
            With ``converged`` as well.

        Examples
        --------
        >>> dense = spdereg.simulate(spdereg.SPDE(theta1=1), 1000, np.arange(51) / 50, rng=0)
        >>> spdereg.DoubleIncrementEstimator(dense).fit(increments="space").params.index.tolist()
        ['kappa', 'sigma_sq_over_theta2']
        """
        space = one_of("increments", increments, ("double", "space")) == "space"
        keywords = {"auto": (), "known": ()} if space else KEYWORDS_OVER_TIME
        one_of("cov_type", cov_type, keywords)
        cov_kwds = checked_keywords(cov_type, cov_kwds, keywords[cov_type])
        maxiter, named = whole("maxiter", maxiter), cov_type != "auto"
        self._needs_data()
        if self.volatilities.dimension > 1:
            if space or (time_lag, space_lag) != (None, None):
                raise InputError("`increments=` and the lags need one space dimension. Omit them.")
            return plane.fit(self, cov_type, cov_kwds, maxiter, check)
        if space and (time_lag, space_lag) != (None, None):
            raise InputError("Space increments take no lags: they compare neighbours.")
        if space:
            return self._space(maxiter, check, named)

        panel, fixed = scaled_panel(self.volatilities, "A fit"), self.fixed
        start = closed_form(panel)
        tau, h = self._lags(panel, start, time_lag, space_lag)
        found = fit_increments(panel, start, fixed, (tau, h), maxiter)
        findings = _examine(self, panel) if check else None
        cov_type = chosen_over_time(cov_type, findings)
        root, cov = _long_run_root(found, cov_type, cov_kwds)
        # A chosen EWC has too few degrees of freedom to decide which increments are fitted.
        steady = root if named or cov_type == "HAC" else _long_run_root(found, "HAC", cov_kwds)[0]
        shown = _shows_theta2(panel, found, steady, start)
        if not shown:
            held = with_theta2(panel, start, fixed)
            found = fit_increments(panel, start, held, (1, 0), maxiter)
            root, cov = _long_run_root(found, cov_type, cov_kwds)

        optimum, point = found.optimum, found.optimum.point
        fit = self._fit_at(panel, point, root, cov_type, cov)
        fit.findings, fit.converged = findings, optimum.converged
        fit.facts.append(("Time lags (rows):", f"{tau} and {2 * tau}"))
        fit.facts.append(("Space lag (columns):", str(h)))
        if not shown:
            withhold(fit, _NO_THETA2, (), NEED_THETA2)
        elif findings and not findings.misfits and "theta0" not in fixed:
            refit = refit_with_reaction(panel, start, fixed, found, maxiter)
            if refit is not None:
                _check_reaction(fit, found, root, *refit)
        _note_reaction(fit)
        self._judge(fit, named)
        scores = panel.delta_method(point, optimum.extended(found.influence.T))["kappa"]
        return DoubleIncrementResults(self, fit, self._curve(fit, panel, point, root), scores)

    def _lags(
        self, panel: ScaledPanel, start: Start, time_lag: int | None, space_lag: int | None
    ) -> LagPair:
        tau, h = choose_lags(panel, start, self.fixed)
        tau = tau if time_lag is None else whole("time_lag", time_lag)
        h = h if space_lag is None else whole("space_lag", space_lag)
        if 2 * tau >= panel.rows:
            raise InputError(
                f"A time lag of {tau} takes {2 * tau + 1} consecutive complete rows, and the "
                f'longest run has {panel.rows}. Shorten it, or use `increments="space"`.'
            )
        if len(panel.y) - h < (1 if "kappa" in self.fixed else 2):
            raise InputError(f"`space_lag={h}` leaves too few pairs of positions. Lower it.")
        return tau, h

    def _space(self, maxiter: int, check: bool, named: bool) -> "DoubleIncrementResults":
        fixed = self.fixed
        if fixed.keys() - {"kappa", "theta2", "theta0"}:
            raise InputError("Space increments can hold only kappa, theta2 and theta0.")
        panel, smooth = _without_smooth_start(self.volatilities, "A fit")
        optimum, root = fit_space_increments(panel, fixed, maxiter)
        model = self._with_names([x for x in ("kappa", "sigma_sq_over_theta2") if x not in fixed])
        text = "the model's, widened if the residuals are larger than it allows"
        fit = model._fit_at(panel, optimum.point, root, "known", Covariance(np.empty(0), text, {}))
        fit.title = "Space increments of Hildebrandt and Trabs"
        fit.fixed = fixed  # These increments imply no other parameter.
        fit.findings, fit.converged = _examine(self, panel) if check else None, optimum.converged
        if smooth:
            fit.notes.append("Left out the first row, which is smooth, like a starting value.")
        _note_reaction(fit)
        model._judge(fit, named)
        return DoubleIncrementResults(model, fit)


@dataclass(eq=False, repr=False)
class DoubleIncrementResults(StructuralResults):
    """The results of `DoubleIncrementEstimator`. Space increments give no `curve`."""

    _kappa_scores: Floats | None = None  # of double increments, for each row that is used

    def _examine(self) -> Findings:
        if self._curve is None:
            return _examine(self.model, _without_smooth_start(self._data, "`diagnostics()`")[0])
        return _examine(self.model, scaled_panel(self._data, "`diagnostics()`"))

    def _scores(self, name: str) -> TimedScores | None:
        if self._kappa_scores is None:
            return None
        sample = self._data.needs_sample("A joint covariance")
        times = np.concatenate([rows.times for rows in sample.runs()])
        # A score stands at the middle row of its increments, which is where one step starts.
        return TimedScores(sample.axis.index(times[1:]), self._kappa_scores[:-1])


def _note_reaction(fit: Fit) -> None:
    if "theta0" not in fit.fixed:
        fit.notes.append("theta0 is taken as 0. `WhittleEstimator` needs no such assumption.")


def _examine(model: StructuralModel, panel: ScaledPanel) -> Findings:
    """Check the time increments against the fitted model, boundaries and drift included."""
    data = model.volatilities
    bend, autocorrelations = increment_law(panel, model.fixed)
    design = line_design(data.positions - data.positions.mean(axis=0))
    return examine(data, Line(data.log_v - bend, design, data.variances), False, autocorrelations)


def _without_smooth_start(data: Volatilities, purpose: str) -> tuple[ScaledPanel, bool]:
    """The panel, less its first row if that lacks the roughness which noise gives the second."""
    panel = scaled_panel(data, purpose)
    rows = panel.first_rows
    first, second = np.abs(np.diff(rows, min(2, rows.shape[1] - 1), axis=1)).mean(axis=1)
    if not first < 0.1 * second:
        return panel, False
    if len(panel.segments[0]) < 3:
        raise InputError(
            "The first row is smooth, like a starting value, which leaves one row. Space "
            "increments need two rows of the noisy field."
        )
    panel.segments[0] = panel.segments[0][1:]
    return panel, True


def _check_reaction(
    fit: Fit, found: MomentFit, root: ByName, theta0: float, refit: MomentFit
) -> None:
    """Withhold what depends on θ2, if taking θ0 as 0 moves it by more than its standard error."""
    shift = found.optimum.point["log_theta2_dt"] - refit.optimum.point["log_theta2_dt"]
    if abs(shift) > np.linalg.norm(root["log_theta2_dt"]) > 0:
        reason = (
            f"These estimates take theta0 as 0, but long increments put it near {theta0:.3g}, "
            f"which biases theta2 by about {shift:+.0%}. Use `WhittleEstimator`, or hold theta0 "
            "with `fixed=`."
        )
        withhold(fit, reason, (), NEED_THETA2)


def _long_run_root(
    found: MomentFit, cov_type: str, cov_kwds: CovKeywords
) -> tuple[ByName, Covariance]:
    # Through the free coordinates, so that what is held keeps a variance of exactly zero.
    cov = over_time(found.influence, cov_type, cov_kwds, _LAGS_PER_TIME_LAG * found.time_lag)
    return found.optimum.extended(square_root(cov.matrix)), cov


def _shows_theta2(panel: ScaledPanel, found: MomentFit, root: ByName, start: Start) -> bool:
    """Whether θ2 is held, or the increments determine it well enough for a normal interval."""
    optimum, first = found.optimum, start.point["log_theta2_dt"]
    if "log_theta2_dt" not in optimum.restriction.free:
        return True
    h = float(np.median(panel.y[found.space_lag :] - panel.y[: -found.space_lag]))
    # The neighbours' correlation judges this, as a chance value of θ2 would vouch for itself.
    r = h / math.sqrt(found.time_lag) * math.exp(-first / 2)
    apart = (r > _FARTHEST or not start.related) and not optimum.restriction.ties_theta2
    astray = start.related and abs(optimum.point["log_theta2_dt"] - first) > 6 * WIDEST_LOG_THETA2
    wide = np.linalg.norm(root["log_theta2_dt"]) > WIDEST_LOG_THETA2
    return not (apart or astray or wide or "log_theta2_dt" in optimum.on_bound)
