"""`simulate`, and its choice of the quickest sampler that applies."""

import math
import multiprocessing
import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import ArrayLike, DTypeLike, NDArray
from scipy import special

from spdereg.arguments import one_of, positive, whole
from spdereg.arrays import Floats
from spdereg.errors import InputError, warn
from spdereg.increments.sums import thread_count
from spdereg.messages import numbered, option
from spdereg.simulation.modes import BLOCK, FORGOTTEN, Grid, count_below, find_grid
from spdereg.simulation.samplers import (
    KEPT,
    AveragedRecursion,
    CorrelatedRecursion,
    GridCirculant,
    ImpreciseError,
    JointCirculant,
    Recursion,
    half_circle,
)
from spdereg.simulation.specification import (
    Function,
    Specification,
    Streams,
    check_range,
    checked,
    read_domain,
    read_positions,
    read_volatility,
    require_memory,
)
from spdereg.simulation.start import add_function, add_row, read_row
from spdereg.theory.averaging import Averaging
from spdereg.theory.spde import SPDE

Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
Sampler: TypeAlias = GridCirculant | JointCirculant | Recursion | CorrelatedRecursion


def simulate(
    spde: SPDE,
    n: int,
    positions: ArrayLike,
    *,
    T: float = 1.0,
    start: str | Function | ArrayLike = "stationary",
    method: str = "exact",
    domain: ArrayLike = (0, 1),
    volatility: Function | ArrayLike | None = None,
    cell_width: float = 0.0,
    exposure: float = 0.0,
    L: int | None = None,
    K: int | None = None,
    rng: Seed = None,
    threads: int | None = None,
) -> pd.DataFrame:
    r"""Draw the SPDE's solution at ``n + 1`` times and the given positions.

    On the unit interval the solution is

    .. math::

        X_t(y) = \sum_{k \ge 1} x_k(t) \sqrt{2} \sin(\pi k y) e^{-\kappa y/2}, \qquad
        dx_k = -\lambda_k x_k\,dt + \sigma\,dW_k,

    with :math:`\lambda_k = -\theta_0 + \theta_1^2/(4\theta_2) + \pi^2 k^2 \theta_2`. The default
    method draws from the law of the whole sum, up to rounding error. Its set-up is kept, so
    further samples with the same arguments are quicker. With a ``noise_slope`` the :math:`W_k` are
    correlated, and the sample's correlations are right to :math:`10^{-4}`.

    Parameters
    ----------
    spde : SPDE
        The equation.
    n : int
        The number of time steps.
    positions : array_like of shape (m,) or (m, d)
        Distinct points of the domain, in any order. In one dimension they may lie anywhere, and
        a grid ``a + (b - a) * j / M`` is quickest. In more they must lie on such a grid, with an
        M for each axis, but need not fill it.
    T : float, default 1
        The time of the last row.
    start : {"stationary", "zero"}, callable or array_like of shape (m,), default "stationary"
        The field at time 0: in one dimension also a function of the position, or a row of a panel
        such as ``panel.iloc[-1]``. Between the positions the field is then drawn from its
        stationary law given that row. The field has the mean 0, so take any means of the columns
        out of the row first.
    method : {"exact", "replacement", "truncation"}, default "exact"
        The last two are the literature's approximations, on an interval. Replacement needs a
        grid. Truncation warns of its bias.
    domain : array_like, default (0, 1)
        The ends ``(a, b)`` of every axis, or a pair for each. The field is zero there, and
        :math:`\sigma_0^2` is its level at ``a``. With ``(-np.inf, np.inf)`` it is the whole
        line, and :math:`\sigma_0^2` is the level at 0.
    volatility : callable or array_like of shape (n,), optional
        A non-negative factor on ``spde.sigma`` for each step, in one dimension. A function of
        time is read at the middle of each step. A stationary start has the first step's factor.
    cell_width, exposure : float, default 0
        Each reading is the field's mean over a cell of this width around its position, and over
        this share of the step, from 0 to 1. Cells may overlap, but must lie within the domain.
        They need one dimension, the paper's noise and a stationary start. Correlations are right
        to :math:`10^{-7}`.
    L : int, optional
        Replacement follows the modes below ``L * M``. The default is 20.
    K : int, optional
        Truncation keeps this many modes. The default is 100,000.
    rng : int, SeedSequence or Generator, optional
        The seed, or a generator to draw from.
    threads : int, optional
        The most threads that draw on a grid, which has no effect on the result. The default is
        one inside a worker process or thread. Elsewhere it is the number of cores, up to 8 and up
        to ``OMP_NUM_THREADS``. NumPy's matrix products choose their own threads.

    Returns
    -------
    pandas.DataFrame
        The index holds the times and the columns are the positions, in the order given. In
        several dimensions they are a MultiIndex with the levels ``y_1``, ``y_2``, ...

    Raises
    ------
    InputError
        If there is no such solution, or it does not fit into memory or floating point.

    References
    ----------
    Hildebrandt (2020), On generating fully discrete samples of the stochastic heat equation on an
    interval. Bibinger and Trabs (2020), Volatility estimation for stochastic PDEs using
    high-frequency observations. Bossert (2023), arXiv:2310.17828.

    Examples
    --------
    >>> spdereg.simulate(spdereg.SPDE(theta1=1), 1000, [0.25, 0.5, 0.75], rng=0).shape
    (1001, 3)
    """
    if not isinstance(spde, SPDE):
        raise InputError(f"`spde` must be a spdereg.SPDE, not {type(spde).__name__}.")
    named_start = start if isinstance(start, str) else None
    if spde.ndim > 1 and (named_start is None or volatility is not None):
        raise InputError(
            "`volatility=`, or a function or row as `start`, is for one dimension only."
        )
    spec = Specification(
        spde=spde,
        n=whole("n", n),
        horizon=positive("T", T),
        packed_positions=read_positions(positions, spde.ndim).tobytes(),
        domain=read_domain(domain, spde.ndim),
        stationary=named_start == "stationary",
        method=one_of("method", method, ("exact", "replacement", "truncation")),
        order=_read_order(method, L, K),
        varying_volatility=volatility is not None,
        averaging=Averaging.checked(cell_width, exposure),
    )
    spec = checked(spec)
    m = len(spec.positions)
    require_memory((m + 10.0) * (n + 1), f"A panel of {n + 1:,} × {m:,}")
    factors = np.ones(spec.n + 1)
    if volatility is not None:
        factors[1:] = read_volatility(volatility, spec.n, spec.horizon)
        factors[0] = factors[1]
    check_range(spec, factors.max())
    row = None
    if not callable(start) and named_start not in ("stationary", "zero"):
        row = read_row(spec, start)
    streams = _streams(np.random.default_rng(rng))

    values = _draw_noise(spec, streams, factors, _read_threads(threads, m * spec.n))
    if callable(start):
        add_function(spec, start, values)
    elif row is not None:
        add_row(spec, row, factors[0], next(streams), values)
    if method == "truncation":
        _warn_of_truncation(spec)
    if spde.ndim == 1:
        labels = pd.Index(spec.positions[:, 0], copy=True)
    else:
        labels = pd.MultiIndex.from_arrays(list(spec.positions.T), names=numbered("y", spde.ndim))
    return pd.DataFrame(values.T, np.linspace(0, spec.horizon, spec.n + 1), labels, copy=False)


def _draw_noise(spec: Specification, streams: Streams, factors: Floats, threads: int) -> Floats:
    """The field from a stationary or a zero start, with a row for each position.

    A sampler's ``draw`` fills the rows of the inner positions, and leaves out the weights
    σ exp(−κy/2). `factors` are those of the volatility in each column. The circulant samplers
    ignore them, and are chosen only where all are 1.
    """
    values = np.zeros((len(spec.positions), spec.n + 1))
    _sampler_for(spec).draw(values, streams, factors, threads)
    weights = np.zeros(len(values))
    weights[spec.inner] = np.exp(spec.log_weights)
    values *= weights[:, None]
    values[weights == 0] = 0  # A sampler may have worked in these rows.
    if not spec.stationary:
        values[:, 0] = 0
    return values


@lru_cache(maxsize=4)
def _sampler_for(spec: Specification) -> Sampler:
    """Set a sampler up. That can take as long as ten samples, so recent ones are kept."""
    if any(spec.averaging):
        return AveragedRecursion(spec)
    if spec.excess_advection:
        return CorrelatedRecursion(spec)
    grid = find_grid(spec)
    if spec.spde.ndim == 1:
        return _quickest(spec, grid)
    if grid is None or grid.classes > 10_000 * len(spec.inner):
        raise InputError(
            "In several dimensions the positions must lie on a grid a + (b − a) j/M, with an M for "
            "each axis and at most 10,000 grid points for each position. Round them to such a grid."
        )
    try:
        return GridCirculant(spec, grid)
    except ImpreciseError:
        raise InputError(
            f"The lowest eigenvalue, {spec.lowest_rate:.3g}, is so small that the increments would "
            "be lost in the rounding of the levels. Lower theta0 or n, or raise T."
        ) from None


def _quickest(spec: Specification, grid: Grid | None) -> Sampler:
    """Choose by rough nanoseconds for each row. Any change here changes what a seed gives."""
    m, slow = len(spec.inner), count_below(spec, FORGOTTEN / spec.dt)
    exact, most = spec.method == "exact", None
    if spec.method == "truncation":
        slow = min(slow, spec.order)
    elif spec.method == "replacement":
        if grid is None:
            raise InputError('Replacement needs positions on a grid j/M. Use `method="exact"`.')
        most = spec.order * grid.cells[0] - 1
        exact, slow = slow <= most, min(slow, most)

    classes = grid.classes if grid else math.inf
    direct = (slow + m) * (16 + m / 7) + 4 * slow
    folded = 22 * slow + 32 * classes
    if exact and not spec.varying_volatility and spec.lowest_rate >= 0:
        half = half_circle(spec, spec.lowest_rate)
        joint = half / spec.n * (52 * m + m * m) / (1 if spec.stationary else 1.5)
        if m * m * half > KEPT:
            joint = math.inf
        by_class = classes * (16 + min(m / 7, 14)) + 14 * min(slow, classes)
        with suppress(ImpreciseError):
            if grid and spec.lowest_rate > 0 and by_class < min(direct, joint):
                return GridCirculant(spec, grid)
            if joint < min(direct, folded):
                return JointCirculant(spec)
    return Recursion(spec, grid if folded < direct else None, most)


def _read_order(method: str, L: int | None, K: int | None) -> int:
    if (L is not None and method != "replacement") or (K is not None and method != "truncation"):
        raise InputError('`L` belongs to `method="replacement"`, and `K` to `method="truncation"`.')
    if method == "replacement":
        return 20 if L is None else whole("L", L)
    return 100_000 if K is None else whole("K", K)


def _read_threads(threads: int | None, cells: int) -> int:
    """By default, use one where more would not pay, or would compete with another pool's."""
    if threads is not None:
        return whole("threads", threads)
    in_main_thread = threading.current_thread() is threading.main_thread()
    if cells < 4 * BLOCK or multiprocessing.parent_process() or not in_main_thread:
        return 1
    return thread_count(8)


@dataclass
class _RawSeed(ISeedSequence):
    """Random words as a seed. Unlike a user's, they need no hashing."""

    words: NDArray[np.uint64]

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> NDArray[np.uint64]:
        return self.words.view(dtype)[:n_words]


def _streams(rng: np.random.Generator) -> Streams:
    """Independent generators of NumPy's fastest kind, one for each piece of work.

    No sampler lets the number of threads decide how its work is cut, so a seed gives one panel.
    """
    while True:
        seed = _RawSeed(rng.integers(2**64, size=3, dtype=np.uint64))
        yield np.random.Generator(np.random.SFC64(seed))  # type: ignore[arg-type]


def _warn_of_truncation(spec: Specification) -> None:
    """The bias is the share of the integral of (1 − exp(−u)) u^(−1−β) beyond u = λ_K Δ."""
    beta, wave = spec.spde.roughness, math.pi * (spec.order + 0.5) / spec.lengths[0]
    u = spec.spde.theta2 * wave**2 * spec.dt
    share = -math.expm1(-u) * u**-beta / math.gamma(1 - beta) + special.gammaincc(1 - beta, u)
    warn(
        f"Truncation at {option('K', spec.order)} modes makes realized volatility too low, by "
        f'about {100 * share:.3g}%. `method="exact"` has no such bias.'
    )
