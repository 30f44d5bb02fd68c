"""Where a profile's layers meet, which of them are withheld, and the rows of ``layers()``."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from spdereg.arguments import finite, one_of
from spdereg.arrays import Bools, Floats
from spdereg.errors import InputError
from spdereg.inference.estimates import intervals
from spdereg.profiles.calibration import Calibration, ErrorPart, calibrate, natural_estimates
from spdereg.profiles.record import Record

ErrorsOf: TypeAlias = Callable[[Calibration], Collection[ErrorPart]]

_MOST_LAYERS = 30  # The time of a fit grows with the square of their number.
_DENSE, _DENSE_EDGES = 16, 11  # A string of more sensors than the first is cut into thicker layers.
_WIDEST_FACTOR = 10  # from an estimate to the end of its 95% interval


def checked_interfaces(layers: str | Sequence[float] | None, record: Record) -> tuple[float, ...]:
    """The depths at which the `layers` meet."""
    if layers is None:
        return ()
    if isinstance(layers, str):
        one_of("layers", layers, ("sensors",))
        layers = record.depths[1:-1].tolist()
    depths = [finite("layers", depth) for depth in np.ravel(layers).tolist()]
    top, bottom = record.depths[[0, -1]]
    if np.diff([top, *depths, bottom]).min() <= 1e-6 * (bottom - top):
        raise InputError(
            f"`layers=` takes the depths at which layers meet, in rising order and between the "
            f"outer sensors at {top:g} and {bottom:g}{' m' if record.in_metres else ''}, "
            f"not {depths}."
        )
    if len(depths) >= _MOST_LAYERS:
        raise InputError(
            f"The readings cannot tell {len(depths) + 1} layers apart. Give `layers=` fewer than "
            f"{_MOST_LAYERS} depths, with several sensors in each layer."
        )
    return tuple(depths)


def identified_layers(fit: Calibration, parts: Collection[ErrorPart]) -> Bools:
    """The layers that the record shows, and whose θ2 these errors leave within a factor 10."""
    value, _, lower, _ = intervals(natural_estimates(fit.point, parts, 1.0), 0.05)[:-1].T
    return np.asarray(fit.layers_shown & (lower * _WIDEST_FACTOR > value))


class Layer(NamedTuple):
    """A row of ``layers()``. It has no `point` if it is not identified."""

    depths: Floats  # its top, its label and its bottom
    share: float
    point: Floats | None = None
    parts: Collection[ErrorPart] = ()


def own_layers(fit: Calibration, errors_of: ErrorsOf, span: int = 1) -> Iterator[Layer]:
    """The layers of a layered fit, or the harmonic means of each `span` neighbouring ones."""
    edges, parts = fit.string.edges, errors_of(fit)
    shown = identified_layers(fit, parts) & fit.identified
    resistances = np.diff(edges) * np.exp(-fit.point[:-1])
    for first in range(len(edges) - span):
        chosen, top, bottom = slice(first, first + span), edges[first], edges[first + span]
        depths = np.array([top, edges[first + 1] if span > 1 else (top + bottom) / 2, bottom])
        if shown[chosen].all():
            total = resistances[chosen].sum()
            point = np.array([math.log((bottom - top) / total), fit.point[-1]])
            slopes = np.zeros((2, len(fit.point)))
            slopes[0, chosen], slopes[1, -1] = resistances[chosen] / total, 1
            errors = [ErrorPart(slopes @ part.root, part.df) for part in parts]
            yield Layer(depths, fit.share, point, errors)
        else:
            yield Layer(depths, fit.share)


def layers_within(whole: Calibration, errors_of: ErrorsOf, most: int | None) -> Iterator[Layer]:
    """The layer from each inner sensor's upper neighbour to its lower one, for a uniform fit.

    They come from one layered model, since three sensors alone see mostly the upper half of their
    layer, and little at all if they are close. Where that model fits worse than they do, as it does
    if the heat capacity varies, `most` such triples are fitted.
    """
    depths, joint = whole.string.depths, _between_sensors(whole)
    middles = [] if joint and len(depths) > _DENSE else whole.middles(most)
    triples = {middle: whole.layer(middle) for middle in middles}
    if joint and _fits_as_well(joint, [fit for fit in triples.values() if fit]):
        yield from own_layers(joint, errors_of, span=2)
        return
    for middle, fit in triples.items():
        if fit and fit.identified:
            yield Layer(depths[middle - 1 : middle + 2], fit.share, fit.point, errors_of(fit))
        else:
            yield Layer(depths[middle - 1 : middle + 2], fit.share if fit else math.nan)


def _between_sensors(whole: Calibration) -> Calibration | None:
    """The model whose layers meet at the sensors, with the same flow held, if it fits well."""
    string, count = whole.string, len(whole.string.depths)
    if count == 3 or not whole.free[0]:
        return None
    edges = np.linspace(0, count - 1, count if count <= _DENSE else _DENSE_EDGES)
    interfaces = string.depths[edges[1:-1].round().astype(int)].tolist()
    fit = calibrate(string.in_layers(interfaces), theta1=None if whole.free[1] else whole.point[1])
    return fit if fit.good and fit.identified else None


def _fits_as_well(joint: Calibration, triples: list[Calibration]) -> bool:
    """Whether it leaves under 1.5 times their variance plus 0.5% of what their lines leave."""
    allowed = [fit.rms**2 * (1.5 + 0.005 / max(1 - fit.share, 1e-12)) for fit in triples]
    return not triples or bool(joint.rms**2 <= np.mean(allowed))
