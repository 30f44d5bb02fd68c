"""The equation's solution inside a layer, given the series at its two boundaries.

The layer runs from z = 0 to 1, and time is counted in rows. That leaves two numbers: the Fourier
number θ2Δ/L², and the Péclet number κL. At the angular frequency ω, with
g = √(Péclet²/4 + iω/Fourier), the response to the spectra U0 and U1 of the boundaries is

    X(z) = exp(−Péclet z/2) (U0 sinh(g(1 − z)) + U1 exp(Péclet/2) sinh(gz)) / sinh(g).

To this forced part comes the free decay of the initial state, which is a sum of modes.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, ndimage, special
from scipy.interpolate import CubicSpline

from spdereg.arrays import Bools, Floats, Ints

Complexes = NDArray[np.complex128]

MAX_PECLET = 100.0
BRIDGED = 2  # A boundary that lacks more rows than this in a row has an outage.
SHORTEST_RUN = 12  # rows: the unknown initial state would absorb a shorter run
FEWEST_ROWS = 24  # two for each block of the jackknife
_CONTINUED = 12  # rows by which a boundary is continued before it is mirrored
_CELLS = 120  # of the grid for the modes of layers, which gives the sixth rate within 0.3%
_NODES = np.arange(1, 8) / 8  # where an interpolation matches its initial state


def response(
    omega: Floats,
    top: Complexes | float,
    bottom: Complexes | float,
    z: Floats,
    fourier: float | Floats,
    peclet: float,
    derivatives: bool = False,
) -> Complexes:
    """X at each of `z` and `omega`, as an array (1, z, omega).

    With `derivatives`, two more slices hold those by log Fourier and by Péclet. Without them,
    `fourier` may be a column of values with the shape (k, 1, 1), which gives (1, k, z, omega).
    """
    z = z[:, None]
    diffusion = 1j * omega / fourier
    g = np.sqrt(diffusion + (peclet**2 / 4 + 1e-10))  # Without flow, ω = 0 would give 0/0.
    # A wave goes down from the top, and one up from the bottom. No exponential can overflow.
    across, scale = np.exp(-g), -1 / np.expm1(-2 * g)
    down, up = np.exp(-z * (g + peclet / 2)), np.exp((z - 1) * g - z * (peclet / 2))
    bottom = bottom * np.exp(peclet / 2)
    from_top, from_bottom = (top - bottom * across) * scale, (bottom - top * across) * scale
    value = from_top * down + from_bottom * up
    if not derivatives:
        return np.asarray(value[None])
    echo = across * scale
    by_g = (echo * (bottom - 2 * across * from_top) - z * from_top) * down
    by_g += (echo * (top - 2 * across * from_bottom) + (z - 1) * from_bottom) * up
    by_peclet = by_g * (peclet / 4 / g) - z / 2 * value + bottom * scale / 2 * (up - across * down)
    return np.stack([value, by_g * (-diffusion / 2 / g), by_peclet])


def uniform_modes(count: int, z: Floats, fourier: float, peclet: float) -> tuple[Floats, Floats]:
    """The first rates of free decay per row, and their shapes (modes, z), which stay within ±1."""
    k = np.arange(1, count + 1)
    tilt = np.exp(-peclet * z / 2 + min(peclet, 0) / 2)
    return fourier * (peclet**2 / 4 + (np.pi * k) ** 2), np.sin(np.pi * np.outer(k, z)) * tilt


class Medium(NamedTuple):
    """Layers between `edges` that run from 0 to 1, in which ∂X/∂t = (θ2 X')' + θ1 X'.

    Each has the `response` of a uniform layer, and X and θ2 X' are continuous where two meet. The
    string is the unit of length.
    """

    edges: Floats
    theta2: Floats
    theta1: float

    def resistance(self, z: Floats) -> Floats:
        """The integral of 1/θ2 from the top to each of `z`."""
        at_edges = np.append(0, np.cumsum(np.diff(self.edges) / self.theta2))
        return np.asarray(np.interp(z, self.edges, at_edges))

    def response(self, omega: Floats, top: Complexes, bottom: Complexes, z: Floats) -> Complexes:
        """X at each of `z` and `omega`, given its spectra at the boundaries."""
        thickness = np.diff(self.edges)
        fourier = self.theta2 / thickness**2
        peclet = np.clip(self.theta1 * thickness / self.theta2, -MAX_PECLET, MAX_PECLET)
        g = np.sqrt(1j * omega / fourier[:, None] + (peclet[:, None] ** 2 / 4 + 1e-10))
        # How θ2 X' at one face of a layer depends on X at that face, and on X at the other.
        across, tilt = np.exp(-g), np.exp(peclet / 2)[:, None]
        scale = (self.theta2 / thickness)[:, None] * g / -np.expm1(-2 * g)
        near, far = scale * (1 + across**2), 2 * scale * across
        # Continuity is tridiagonal. Going down, X at an edge is `known` + `gain` × X at the next.
        known, gain = [top], [np.zeros_like(top)]
        for k in range(1, len(thickness)):
            from_above = far[k - 1] / tilt[k - 1]
            pivot = near[k - 1] + near[k] - from_above * gain[-1]
            known.append(from_above * known[-1] / pivot)
            gain.append(far[k] * tilt[k] / pivot)
        found, layer = np.empty((len(z), len(omega)), complex), np.digitize(z, self.edges[1:-1])
        for k in reversed(range(len(thickness))):
            above = known[k] + gain[k] * bottom
            within = (z[layer == k] - self.edges[k]) / thickness[k]
            if len(within):
                found[layer == k] = response(omega, above, bottom, within, fourier[k], peclet[k])[0]
            bottom = above
        return found

    def modes(self, count: int, z: Floats) -> tuple[Floats, Floats]:
        """The first rates of free decay and their shapes (modes, z), by finite volumes."""
        nodes = self.resistance(np.linspace(0, 1, _CELLS + 1))
        peclet = np.clip(self.theta1 * np.diff(nodes), -MAX_PECLET, MAX_PECLET)
        up, down = (_CELLS / np.diff(nodes) / special.exprel(x) for x in (peclet, -peclet))
        rates, vectors = linalg.eigh_tridiagonal(
            up[:-1] + down[1:], -np.sqrt(up * down)[1:-1], select="i", select_range=(0, count - 1)
        )
        tilt = -np.append(0, np.cumsum(peclet)) / 2  # which made the matrix symmetric
        shapes = np.pad(vectors.T, [(0, 0), (1, 1)]) * np.exp(tilt - tilt.max())
        shapes /= np.abs(shapes).max(axis=1, keepdims=True) + 1e-300
        places = self.resistance(z)
        return np.asarray(rates, float), np.array([np.interp(places, nodes, x) for x in shapes])


class SensorString:
    """Readings on an even grid of times. The first and the last sensor are the boundaries.

    Attributes
    ----------
    values : ndarray
        A row for each of the ascending `depths`, and NaN where nothing was read.
    interfaces : sequence of float
        The depths at which θ2 changes. A `point` has a log θ2 for each layer, and then θ1.
    z : ndarray
        The inner sensors' places, from 0 at the top to 1 at the bottom.
    bounded : ndarray
        Whether both boundaries were read, in each row.
    runs : list of slice
        The stretches between the boundaries' outages that are long enough to use.
    age, in_run : ndarray
        The rows since the start of the run, which is infinite outside; and whether it is finite.
    used, rows : ndarray
        The readings of the inner sensors that a fit compares with the equation, and their rows.
    """

    def __init__(self, values: Floats, depths: Floats, interfaces: Sequence[float] = ()) -> None:
        self.values, self.depths, self.interfaces = values, depths, interfaces
        self.length = float(depths[-1] - depths[0])
        self.z: Floats = (depths[1:-1] - depths[0]) / self.length
        read = ~np.isnan(values)
        self.bounded: Bools = read[0] & read[-1]
        known = _within_short_gaps(read[0]) & _within_short_gaps(read[-1])
        self.runs = [run for run in stretches(known) if size_of(run) >= SHORTEST_RUN]
        self.age: Floats = np.full(len(known), np.inf)
        for run in self.runs:
            self.age[run] = np.arange(size_of(run))
        self.in_run: Bools = np.isfinite(self.age)
        self.used: Bools = read[1:-1] & self.in_run & self.bounded
        self.rows: Ints = np.flatnonzero(self.used.any(axis=0))

    def only(self, sensors: slice | list[int]) -> "SensorString":
        """The string of these sensors."""
        return SensorString(self.values[sensors], self.depths[sensors], self.interfaces)

    def without(self, sensor: int) -> "SensorString":
        """The string of the other sensors."""
        return self.only([j for j in range(len(self.depths)) if j != sensor])

    def during(self, rows: slice) -> "SensorString":
        """The string in these rows."""
        return SensorString(self.values[:, rows], self.depths, self.interfaces)

    def in_layers(self, interfaces: Sequence[float]) -> "SensorString":
        """The same readings in a medium with these interfaces."""
        same = not (interfaces or self.interfaces)
        return self if same else SensorString(self.values, self.depths, interfaces)

    def denoised(self, noise: float) -> "SensorString":
        """The boundaries alone, under Wiener's filter for white `noise` of this size."""
        cosines = fft.dct(self.boundaries - self.boundaries.mean(), norm="ortho")
        power = ndimage.convolve1d(cosines**2, np.full(31, 1 / 31))
        gain = np.where(power > 2 * noise**2, 1 - noise**2 / np.maximum(power, noise**2), 0.0)
        series = fft.idct(cosines * gain, norm="ortho") + self.boundaries.mean()
        return SensorString(series, self.depths[[0, -1]], self.interfaces)

    @cached_property
    def edges(self) -> Floats:
        """The layers' tops and the last one's bottom. One outside the string has no thickness."""
        return np.asarray(np.clip([-np.inf, *self.interfaces, np.inf], *self.depths[[0, -1]]))

    def medium(self, point: Floats) -> Medium:
        """The layers that lie within the string."""
        edges, inside = (self.edges - self.depths[0]) / self.length, np.diff(self.edges) > 0
        theta2 = np.exp(point[:-1][inside]) / self.length**2
        return Medium(np.append(0, edges[1:][inside]), theta2, point[-1] / self.length)

    def modes(self, count: int, z: Floats, point: Floats) -> tuple[Floats, Floats]:
        """The first rates of free decay, and their shapes at `z`."""
        if self.interfaces:
            return self.medium(point).modes(count, z)
        return uniform_modes(count, z, *self.dimensionless(point))

    @property
    def can_be_fitted(self) -> bool:
        """Whether it has enough rows."""
        return len(self.rows) >= FEWEST_ROWS

    def blocks(self, count: int) -> list[slice]:
        """Stretches of time with equal numbers of used rows."""
        starts = self.rows[np.arange(count) * len(self.rows) // count].tolist()
        return list(map(slice, starts, [*starts[1:], self.rows[-1] + 1]))

    def dimensionless(self, point: Floats) -> tuple[float, float]:
        """The Fourier number and the Péclet number of a point. Layers take their harmonic mean."""
        theta2 = np.exp(point[0])
        if self.interfaces:
            theta2 = self.length / (np.diff(self.edges) @ np.exp(-point[:-1]))
        peclet = np.clip(point[-1] / theta2 * self.length, -MAX_PECLET, MAX_PECLET)
        return float(theta2 / self.length**2), float(peclet)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The range of log θ2 outside which the readings can tell nothing of it.

        Below it, nothing diffuses from one sensor to the next in the whole record. Above it, the
        layer follows its boundaries within a thousandth of a row.
        """
        slowest = 0.01 * np.diff(self.depths).min() ** 2 / len(self.age)
        return np.log(slowest), np.log(100 * self.length**2)

    @cached_property
    def boundaries(self) -> Floats:
        """The outer series, with short gaps bridged by a spline and outages by a line."""
        return np.stack([_bridged(self.values[0]), _bridged(self.values[-1])])

    @cached_property
    def _spectra(self) -> tuple[int, Complexes]:
        """The length and the spectra of the boundaries, less their mean, with their mirror image.

        That makes them periodic without a jump. The past that it invents leaves a free decay.
        """
        series = self.boundaries - self.boundaries.mean()
        before = _continued(series[:, ::-1])[:, ::-1]
        padded = np.hstack([before, series, _continued(series)])
        length = fft.next_fast_len(2 * padded.shape[1], real=True)
        pause = np.repeat(padded[:, -1:], length - 2 * padded.shape[1], axis=1)
        mirrored = np.hstack([padded, pause, padded[:, ::-1]])
        return length, fft.rfft(np.roll(mirrored, -before.shape[1], axis=1))

    def forced(self, z: Floats, point: Floats, derivatives: bool = False) -> Floats:
        """The `response` to the boundaries over time: an array (1 or 3, z, rows).

        Layers have no `derivatives`.
        """
        length, (top, bottom) = self._spectra
        omega = 2 * np.pi * fft.rfftfreq(length)
        if self.interfaces:
            spectra = self.medium(point).response(omega, top, bottom, z)[None]
            series = fft.irfft(spectra, length)[..., : len(self.age)]
            return np.asarray(series + self.boundaries.mean())
        found = np.empty((3 if derivatives else 1, len(z), len(self.age)))
        together = max(2**13 // len(omega), 1)  # depths whose spectra fit in the cache
        for j in range(0, len(z), together):
            part = slice(j, j + together)
            spectra = response(omega, top, bottom, z[part], *self.dimensionless(point), derivatives)
            found[:, part] = fft.irfft(spectra, length)[..., : len(self.age)]
        found[0] += self.boundaries.mean()  # A constant passes unchanged.
        return found


def stretches(chosen: Bools) -> list[slice]:
    """The stretches of consecutive True."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


def size_of(stretch: slice) -> int:
    """The number of its rows."""
    return int(stretch.stop - stretch.start)


def longest_stretch(chosen: Bools) -> slice:
    """The longest stretch of consecutive True, which is empty if there is none."""
    return max(stretches(chosen), key=size_of, default=slice(0, 0))


def _within_short_gaps(read: Bools) -> Bools:
    """The rows that were read, or that lie in a gap of at most `BRIDGED` rows between such."""
    rows = np.arange(len(read), dtype=float)
    before = np.maximum.accumulate(np.where(read, rows, -np.inf))
    after = np.minimum.accumulate(np.where(read, rows, np.inf)[::-1])[::-1]
    return np.asarray(after - before <= BRIDGED + 1)


def interpolated(series: Floats) -> Floats:
    """The series with straight lines across its gaps."""
    rows = np.flatnonzero(~np.isnan(series))
    return np.asarray(np.interp(np.arange(len(series)), rows, series[rows]))


def _bridged(series: Floats) -> Floats:
    read, filled = ~np.isnan(series), interpolated(series)
    short = _within_short_gaps(read) & ~read
    if short.any():  # A line would flatten the crests, and so bias the damping.
        spline = CubicSpline(np.flatnonzero(read), series[read], bc_type="natural")
        filled[short] = spline(np.flatnonzero(short))
    return filled


def _continued(series: Floats) -> Floats:
    """A few more rows, which start at the series' slope and level off.

    The kink of a plain mirror would ring in the nearest rows.
    """
    last, earlier = series[:, -1:], series[:, -2 : -2 - _CONTINUED : -1]
    taper = np.cos(np.pi / 2 * np.arange(1, earlier.shape[1] + 1) / (earlier.shape[1] + 1)) ** 2
    return np.asarray(last + (last - earlier) * taper)


def series_at(string: SensorString, point: Floats, depth: float) -> Floats:
    """The series at `depth` between the nearest working sensors, and NaN where one side has none.

    At a sensor's own depth it is that sensor's, with its gaps filled at its own offset.
    """
    depths = string.depths
    here = np.abs(depths - depth) <= 1e-9 * string.length
    own = string.values[here.argmax()] if here.any() else np.full(len(string.age), np.nan)
    found = own.copy()
    above, below = (np.flatnonzero(side & ~here) for side in (depths < depth, depths > depth))
    for _, top, bottom in sorted((depths[j] - depths[i], i, j) for i in above for j in below):
        if not np.isnan(found).any():
            break
        layer = string.only([int(top), int(bottom)])
        wanted = np.isnan(found) & layer.in_run
        if (wanted & layer.bounded).any():
            series = _between(layer, string, point, depth)
            shared = ~np.isnan(own) & layer.in_run
            offset = np.mean((own - series)[shared]) if shared.any() else 0.0
            found[wanted] = series[wanted] + offset
    return found


def _between(layer: SensorString, string: SensorString, point: Floats, depth: float) -> Floats:
    """The solution in `layer`. Each run starts from a spline through that row of `string`."""
    fourier, peclet = layer.dimensionless(point)
    z = np.append((depth - layer.depths[0]) / layer.length, _NODES)
    forced = layer.forced(z, point)[0]
    rates, _ = uniform_modes(len(_NODES), z, fourier, peclet)
    # Beyond a Péclet number of 10, a few modes cannot describe an initial state.
    _, shapes = uniform_modes(len(_NODES), z, fourier, np.clip(peclet, -10, 10))
    for run in layer.runs:
        first = string.values[:, run.start].copy()
        first[np.searchsorted(string.depths, layer.depths)] = layer.boundaries[:, run.start]
        read = ~np.isnan(first)
        initial = CubicSpline(string.depths[read], first[read], bc_type="natural")
        excess = initial(layer.depths[0] + layer.length * _NODES) - forced[1:, run.start]
        amplitudes = np.linalg.solve(shapes[:, 1:].T, excess) * shapes[:, 0]
        forced[0, run] += amplitudes @ np.exp(-np.outer(rates, layer.age[run]))
    return np.asarray(forced[0])
