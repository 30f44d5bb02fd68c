"""The samplers of the noise's part of the field: by circulant embedding, and by recursion.

The recursions follow the slow modes as AR(1) series, and add the white remainder. They serve every
specification in one dimension: any positions, eigenvalues, volatility and method.

The time of circulant embedding does not grow with the number of modes.
Every covariance here is a positive mixture of a^|h|. Mirrored at any lag, each of these has a
non-negative spectrum, so the embedding never fails. It needs 2n points only for a series that
remembers its start to the end; one that forgets within H steps needs n + H.

A zero start has the covariance c(t − s) − c(t + s), which is that of (Y(t) − Y(−t)) / √2 for the
stationary Y. So it takes the sines alone, on a circle that holds the times −n to n.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from multiprocessing.pool import ThreadPool
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import fft, sparse, special

from spdereg.arrays import Floats, Ints
from spdereg.errors import InputError
from spdereg.simulation.modes import (
    BLOCK,
    FORGOTTEN,
    Grid,
    ModeSplit,
    aliasing,
    count_below,
    interval_modes,
    remembering_modes,
    spans,
)
from spdereg.simulation.specification import Specification, Streams, require_memory
from spdereg.theory.advection import fast_covariance, noise_covariance, partial_mode_covariance
from spdereg.theory.averaging import ModeSum, Values, exposed, sinhc

KEPT = 2**23
"""The most floats of spectra that one set-up keeps. Larger ones are computed for each sample."""

_DIRECT = 32  # Lags below this are computed one by one.
_NODES = np.cos(np.pi * (np.arange(22) + 0.5) / 22)
_RESOLVED = 1e-9  # the least share of a level's variance that stands well clear of its rounding


class ImpreciseError(ArithmeticError):
    """The level varies so much more than the steps that an embedding would blur them."""


def _memory(spec: Specification, rate: float) -> int:
    """The last lag at which a mode is correlated, or one past all that matter."""
    return int(FORGOTTEN / max(rate * spec.dt, FORGOTTEN / (4 * spec.n + 4)))


def half_circle(spec: Specification, rate: float) -> int:
    """Half the size of the circle for a series whose slowest mode has this eigenvalue."""
    steps = spec.n if spec.stationary else 2 * spec.n
    needed = min(steps, (steps + _memory(spec, rate) + 2) // 2)
    return int(fft.next_fast_len(needed, real=True))


class LagTable:
    """The covariances of several series up to the lag `longest`, from their values at few lags.

    `covariances` takes rising lags, and returns a row for each series. A sum of decaying
    exponentials is analytic for Re τ > 0, and bounded there by its value at 0. On [h, 2h] its
    Chebyshev interpolant with p nodes is therefore off by at most 4ρ^(1−p) / (ρ − 1) of that
    value, where ρ = 3 + √8. For 22 nodes this is 7e-17.
    """

    def __init__(self, covariances: Callable[[Floats], Floats], longest: int) -> None:
        lags = np.arange(1.0, min(max(longest + 1, 2), _DIRECT))
        self.head = np.hstack([covariances(np.zeros(1)), covariances(lags)])
        self.panels: dict[int, Floats] = {}  # the coefficients on [h, 2h], by h
        first = _DIRECT
        while first <= longest:
            values = covariances(first * (3 - _NODES) / 2)
            self.panels[first] = fft.dct(values[:, ::-1], type=2) / len(_NODES)
            self.panels[first][:, 0] /= 2
            first *= 2

    def require_precision(self, series: Ints) -> None:
        """Refuse if the variance of a step is lost in the rounding of the level's."""
        level, lagged = self.head[series, :2].T
        if not (level - lagged > _RESOLVED * level).all():
            raise ImpreciseError

    def values(self, series: Ints, count: int) -> Floats:
        """The covariances at the first `count` lags."""
        values = np.empty((len(series), count))
        values[:, :_DIRECT] = self.head[series, :count]
        for first, coefficients in self.panels.items():
            panel = values[:, first : 2 * first]
            for part in spans(panel.shape[1], 4096):
                points = np.arange(part.start, part.stop) * (2 / first) - 1
                panel[:, part] = coefficients[series] @ chebvander(points, len(_NODES) - 1).T
        return values


def _spectrum(spec: Specification, table: LagTable, series: Ints, rate: float) -> Floats:
    """The variances of the real and imaginary parts of the Fourier coefficients."""
    half = half_circle(spec, rate)
    covariances = table.values(series, min(half, _memory(spec, rate)) + 1)
    spectrum: Floats = fft.dct(covariances, type=1, n=half + 1)
    spectrum /= (4 if spec.stationary else 2) * half
    spectrum[:, [0, -1]] *= 2
    return spectrum


@dataclass
class _Group:
    """Classes that share a circle and a random stream. `rate` is their lowest eigenvalue."""

    classes: Ints
    rate: float
    roots: Floats | None = None  # of the spectra, once they are known and if they are kept


class GridCirculant:
    """Draws each class of modes on a grid as one series, whatever the number of its modes."""

    def __init__(self, spec: Specification, grid: Grid) -> None:
        self.spec, self.grid = spec, grid
        m, size = len(spec.inner), grid.classes * (spec.n + 1)
        # A sine transform needs all classes at once. For a few positions, memory matters more.
        self.by_transform = m > 256 or grid.classes <= 4 * m or size <= 2 * KEPT
        floats = 400.0 * grid.classes + (size if self.by_transform else 0)
        require_memory(floats, f"The grid of {grid.classes:,} points that holds the positions")
        longest = min(half_circle(spec, spec.lowest_rate), _memory(spec, spec.lowest_rate))
        self.table = LagTable(grid.covariances, longest)
        self.table.require_precision(np.arange(grid.classes))
        self.groups = _grouped(spec, grid.rates())
        self.keeps_roots = size <= 2 * KEPT

    def draw(self, out: Floats, streams: Streams, factors: Floats, threads: int) -> None:
        """Fill the rows of `out` that belong to inner positions. It may write in the others."""
        inner, classes = self.spec.inner, self.grid.classes
        if not self.by_transform:
            for part in spans(len(self.groups), len(inner)):
                groups = self.groups[part]
                series = np.vstack([self._series(group, next(streams)) for group in groups])
                out[inner] += self.grid.shapes(np.hstack([g.classes for g in groups])) @ series
            return
        work = out[:classes] if classes <= len(out) else np.empty((classes, out.shape[1]))

        def draw_group(pair: tuple[_Group, np.random.Generator]) -> None:
            work[pair[0].classes] = self._series(*pair)

        def transform(times: slice) -> None:
            out[inner, times] = self.grid.to_positions(work[:, times])

        with ThreadPool(threads) if threads > 1 else nullcontext() as pool:
            each: Callable[..., Any] = pool.imap if pool else map
            list(each(draw_group, zip(self.groups, streams, strict=False)))
            list(each(transform, spans(out.shape[1], max(BLOCK // classes, 16))))

    def _series(self, group: _Group, stream: np.random.Generator) -> Floats:
        spec, count = self.spec, len(group.classes)
        if math.isinf(group.rate):
            deviations: Floats = np.sqrt(self.table.head[group.classes, :1])
            return stream.standard_normal((count, spec.n + 1)) * deviations
        roots = group.roots
        if roots is None:
            roots = np.sqrt(_spectrum(spec, self.table, group.classes, group.rate).clip(0))
            if self.keeps_roots:
                group.roots = roots
        if spec.stationary:
            coefficients = stream.standard_normal((count, 2 * roots.shape[1])).view(complex)
        else:
            coefficients = 1j * stream.standard_normal(roots.shape)
        coefficients *= roots
        return fft.irfft(coefficients, norm="forward")[:, : spec.n + 1]


def _grouped(spec: Specification, rates: Floats) -> list[_Group]:
    """Sort the classes by their memory, and cut them into groups that need similar circles.

    Those without memory are white noise, and get an infinite rate. Any change to these cuts
    changes the panel that a seed gives.
    """
    order = np.argsort(rates, kind="stable")
    rates = rates[order]
    coloured = int(np.searchsorted(rates, FORGOTTEN / spec.dt))
    groups, first = [], 0
    while first < coloured:
        half = half_circle(spec, rates[first])
        # The FFT takes two rows at once for little more than the time of one.
        count = max(BLOCK // (4 * half) * 2, 2 if half <= 2 * BLOCK else 1)
        last = min(first + count, coloured)
        for split in range(first + 2, min(last, first + 16), 2):
            if (half - half_circle(spec, rates[split])) * (last - split) > 2000:
                last = split
                break
        groups.append(_Group(order[first:last], rates[first]))
        first = last
    white = order[coloured:]
    parts = spans(len(white), BLOCK // (spec.n + 1))
    return groups + [_Group(white[part], math.inf) for part in parts]


class JointCirculant:
    """Draws a few positions as one vector series, with a Cholesky factor for each frequency."""

    def __init__(self, spec: Specification) -> None:
        self.spec, self.split = spec, ModeSplit(spec)
        slowest = self.split.slow.rates.min(initial=math.inf)
        if slowest <= 0:
            raise ImpreciseError
        m, half = len(spec.inner), half_circle(spec, slowest)
        rows, columns = np.tril_indices(m)
        table = LagTable(self._covariances, min(half, _memory(spec, slowest)))
        table.require_precision(np.flatnonzero(rows == columns))
        self.roots = np.zeros((m, m, half + 1))
        self.roots[rows, columns] = _spectrum(spec, table, np.arange(len(rows)), slowest)
        # The sines at the frequencies 0 and π vanish, so a zero start has no use for those two.
        _factor(self.roots if spec.stationary else self.roots[:, :, 1:-1])

    def _covariances(self, lags: Floats) -> Floats:
        """Add up the modes, with a row for each pair of positions and a column for each lag."""
        spec, slow, times = self.spec, self.split.slow, lags * self.spec.dt
        rows, columns = np.tril_indices(len(spec.inner))
        total = np.zeros((len(rows), len(lags)))
        if times[0] == 0:
            total[:, 0] = self.split.covariance()[rows, columns]
        for part in spans(int(np.searchsorted(slow.rates * times[0], FORGOTTEN)), 1024):
            shapes = slow[part].shapes(spec.offsets)
            terms = slow[part].autocovariances(spec.exponent, times)
            total += (shapes[rows] * shapes[columns]) @ terms
        return total

    def draw(self, out: Floats, streams: Streams, factors: Floats, threads: int) -> None:
        """Fill the rows of `out` that belong to inner positions."""
        stream, shape = next(streams), self.roots.shape[1:]
        coefficients = np.zeros(shape, complex)
        coefficients.imag = np.einsum("ijf,jf->if", self.roots, stream.standard_normal(shape))
        if self.spec.stationary:
            coefficients.real = np.einsum("ijf,jf->if", self.roots, stream.standard_normal(shape))
        out[self.spec.inner] = fft.irfft(coefficients, norm="forward")[:, : self.spec.n + 1]


def _factor(matrices: Floats) -> None:
    """Turn lower triangles, stacked on the last axis, into their Cholesky factors."""
    for j in range(len(matrices)):
        floor = _RESOLVED * np.abs(matrices[j, j])
        matrices[j:, j] -= np.einsum("ikf,kf->if", matrices[j:, :j], matrices[j, :j])
        if not (matrices[j, j] > floor).all():
            raise ImpreciseError
        matrices[j:, j] /= np.sqrt(matrices[j, j])


class Recursion:
    """For independent modes, of which it follows at most `most`.

    `loadings` takes series with unit innovations to the classes of a `grid`, or without one to the
    positions. The slow modes come first, and the other series are white.
    """

    loadings: "Floats | sparse.csr_matrix"

    def __init__(self, spec: Specification, grid: Grid | None, most: int | None = None) -> None:
        self.spec, self.grid = spec, grid
        split = ModeSplit(spec, most)
        rates, m = split.slow.rates, len(spec.inner)
        if (split.modes.rates[len(rates) :] <= 0).any():
            raise InputError("Modes without a stationary variance cannot be replaced. Raise `L`.")
        exponents = rates * spec.dt
        shocks = np.sqrt(rates ** (1 - spec.exponent) * spec.dt * special.exprel(-2 * exponents))
        self.decays = np.exp(-exponents)
        self.start_deviation = (-np.expm1(-2 * exponents)) ** -0.5 if spec.stationary else 0.0
        floats = 100.0 * len(rates) + (0 if grid else m * (8 * m + 3 * len(rates)))
        require_memory(floats, f"Following {len(rates):,} modes at {m:,} positions")
        if grid is None:
            slow = split.slow.shapes(spec.offsets) * shocks
            self.loadings = np.hstack([slow, cholesky(split.covariance())])
        else:
            white = sparse.diags(np.sqrt(split.class_variances(grid.cells[0])))
            aliased = aliasing(grid.cells[0], len(rates)) * shocks
            self.loadings = sparse.hstack([aliased, white]).tocsr()

    def draw(self, out: Floats, streams: Streams, factors: Floats, threads: int) -> None:
        """Fill the rows of `out` that belong to inner positions, with these `factors` on σ."""
        size, state = self.loadings.shape[1], np.zeros(len(self.decays))
        for times in spans(out.shape[1], max(2 * BLOCK // size, 32)):
            series = next(streams).standard_normal((times.stop - times.start, size))
            if times.start == 0:
                series[0, : len(state)] *= self.start_deviation
            series *= factors[times, None]
            state = _autoregress(series, self.decays, state)
            field = self.loadings @ series.T
            out[self.spec.inner, times] = self.grid.to_positions(field) if self.grid else field


class AveragedRecursion(Recursion):
    """For readings that are averaged over a cell and an exposure.

    A mode's averaged readings have the law of y(t) + y(t − 1) plus white noise, for an AR(1) series
    y that decays as the mode does. So the recursion draws y, with other variances and shapes.
    `white_root` is a root of the white noise's covariance.
    """

    def __init__(self, spec: Specification) -> None:
        self.spec, self.grid = spec, None
        modes, m = remembering_modes(spec), len(spec.inner)
        require_memory(40.0 * m * m, f"Averaging over {m:,} cells")
        factors = sinhc((1j * modes.waves - spec.spde.kappa / 2) * spec.averaging.cell_width / 2)
        phases = np.outer(spec.offsets, modes.waves) + modes.phases
        shapes = modes.amplitudes * (factors * np.exp(1j * phases)).imag

        series, white = _variances(spec, modes.rates).real
        # The modes' masses add up to the wave number at which the others start.
        last_wave = math.pi * float(np.sum(modes.amplitudes**2)) / 2
        fast_series, fast_white = _remainders(spec, last_wave + math.pi / 2 / spec.lengths[0])
        renewed = -np.expm1(-2 * modes.rates * spec.dt)
        self.decays, self.start_deviation = np.exp(-modes.rates * spec.dt), renewed**-0.5
        self.loadings = np.hstack([shapes * np.sqrt(series * renewed), _root(fast_series)])
        self.white_root = _root((shapes * white) @ shapes.T + fast_white)

    def draw(self, out: Floats, streams: Streams, factors: Floats, threads: int) -> None:
        """Fill the rows of `out` that belong to inner positions."""
        series, inner = np.zeros((len(out), out.shape[1] + 1)), self.spec.inner
        super().draw(series, streams, np.ones(series.shape[1]), threads)
        np.add(series[:, 1:], series[:, :-1], out=out)
        out[inner] += self.white_root @ next(streams).standard_normal((len(inner), out.shape[1]))


def _variances(spec: Specification, rates: Values) -> Values:
    """The variances of y and of the white noise, with a column for each mode."""

    def unexposed(per_row: Values) -> Values:
        a = np.exp(-per_row)
        return np.asarray([a / (1 + a) ** 2, np.tanh(per_row / 2)] / (2 * per_row))

    white = np.array([0.0, 1.0])
    return spec.dt * exposed(unexposed, white, rates * spec.dt, spec.averaging.exposure)


def _remainders(spec: Specification, start: float) -> Floats:
    """Both covariances of all modes whose wave numbers lie above `start`."""
    unit = spec.lengths[0]
    if spec.on_line:
        unit = float(np.ptp(spec.offsets)) + 1 / start
    fast = ModeSum(np.empty(0), np.empty(0), start * unit, not spec.on_line)
    variances = _variances(spec, spec.shift + spec.spde.theta2 * (fast.waves / unit) ** 2) / unit
    y = spec.offsets / unit
    cell = (spec.averaging.cell_width / unit, np.array(spec.spde.kappa * unit))
    total = fast.direct(variances, np.abs(y - y.T).ravel(), *cell)
    if not spec.on_line:
        total -= fast.mirrored(variances, (y + y.T).ravel(), *cell)
    return total.reshape(2, len(y), len(y))


def _root(covariance: Floats) -> Floats:
    """The symmetric root. It is unique, and stable for the singular matrices of smooth fields."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(values.clip(0))) @ vectors.T)


class CorrelatedRecursion:
    """For noise whose slope is not κ. The modes' innovations then share one Cholesky factor.

    The series are the `slow` modes, followed by the remainder at each position.
    """

    def __init__(self, spec: Specification) -> None:
        self.spec, m = spec, len(spec.inner)
        count = max(count_below(spec, FORGOTTEN / spec.dt + 2 * max(-spec.shift, 0)), 1)
        require_memory(12.0 * (count + m) ** 2, f"The covariance of {count:,} modes")
        self.slow = interval_modes(spec, count)
        shapes = self.slow.shapes(spec.offsets)
        self.loadings = np.hstack([shapes, np.eye(m)])

        # `theory.advection` works on the unit interval, with θ2 = 1.
        length = spec.lengths[0]
        unit, y = length**2 / spec.spde.theta2, spec.offsets[:, 0] / length
        k = np.arange(1.0, count + 1)
        fast_modes = (count, 4096 + 32 * count, spec.shift * unit, spec.excess_advection)
        cross = partial_mode_covariance(k, y, *fast_modes) * unit / length**0.5
        rest = fast_covariance(y, *fast_modes) * unit / length - (shapes @ cross).T
        noise = noise_covariance(k, k, spec.excess_advection)

        def root(durations: Floats) -> Floats:
            covariance = np.block([[noise * durations, cross], [cross.T, (rest + rest.T) / 2]])
            scale = np.sqrt(covariance.diagonal())
            return np.asarray(cholesky(covariance / scale / scale[:, None]) * scale[:, None])

        sums = np.add.outer(self.slow.rates, self.slow.rates)
        self.step_root = root(spec.dt * special.exprel(-sums * spec.dt))
        self.start_root = root(1 / sums) if spec.stationary else np.zeros_like(self.step_root)

    def draw(self, out: Floats, streams: Streams, factors: Floats, threads: int) -> None:
        """Fill the rows of `out` that belong to inner positions, with these `factors` on σ."""
        decays = np.exp(-self.slow.rates * self.spec.dt)
        stream, state = next(streams), np.zeros(len(decays))
        for times in spans(out.shape[1], max(2 * BLOCK // len(self.step_root), 64)):
            normals = stream.standard_normal((len(self.step_root), times.stop - times.start))
            series = self.step_root @ normals
            if times.start == 0:
                series[:, 0] = self.start_root @ normals[:, 0]
            series *= factors[times]
            state = _autoregress(series.T, decays, state)
            out[self.spec.inner, times] = self.loadings @ series


def _autoregress(series: Floats, decays: Floats, state: Floats) -> Floats:
    """Turn the innovations in the first columns into AR(1) series. Returns their last `state`."""
    for row in series[:, : len(decays)]:
        row += decays * state
        state = row
    return state


def cholesky(covariance: Floats) -> Floats:
    """The lower triangular root of a covariance matrix, which may be singular.

    LAPACK's refuses a singular matrix, or pivots. Pivots and the signs of eigenvectors depend on
    rounding, while this root is unique, so that a seed gives the same panel on every machine.
    """
    size = len(covariance)
    jitter = 4 * size * np.finfo(float).eps * max(covariance.diagonal().max(), 0)
    root = np.zeros((size, size))
    for j in range(size):
        column = covariance[j:, j] - root[j:, :j] @ root[j, :j]
        column[0] += jitter
        if column[0] > jitter / 4:
            root[j:, j] = column / np.sqrt(column[0])
    return root
