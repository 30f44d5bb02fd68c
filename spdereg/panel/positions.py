"""Where the columns are, where the boundaries are, and so which columns are used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from spdereg.arguments import finite
from spdereg.arrays import Bools, Floats, Ints, PositionsLike
from spdereg.errors import InputError
from spdereg.kernel.terms import ColumnPairs
from spdereg.messages import listed, numbered
from spdereg.panel.containers import Table
from spdereg.panel.labels import (
    Label,
    are_maturities,
    may_number_sensors,
    measured,
    parse_positions,
    read_labels,
    refuse_mixed_units,
    unit_of,
    value_units,
)

MARGIN = 0.05
ROUND_OFF = 1e-12  # A column this much smaller than its neighbours holds nothing but round-off.
_OTHER_COLUMNS = "All rows need the same columns, which must be those of any `positions=`."


class OwnUnitError(InputError):
    """`position_unit=` was given for labels that name another unit."""


@dataclass(frozen=True)
class Layout:
    """The columns in use, sorted by position."""

    positions: Floats  # (m, d)
    labels: list[str]
    columns: Ints  # where they stand in the user's table
    width: int  # of that table
    headers: list[str] | None  # its labels, where positions= stood in for them
    zero_columns: Ints  # the columns taken for boundaries because they are zero
    domain: Floats | None  # (d, 2)
    axes: list[str]
    unit: str | None
    notes: list[str]

    @property
    def dimension(self) -> int:
        """The number of space dimensions."""
        return int(self.positions.shape[1])

    @property
    def origin(self) -> Floats:
        """The position at which σ0² is the level."""
        return np.zeros(self.dimension) if self.domain is None else self.domain[:, 0]

    @cached_property
    def pairs(self) -> ColumnPairs:
        """Indexers of the columns that are compared: "near" neighbours, and "far" partners."""
        count = len(self.labels)
        half = (count + 1) // 2
        far = slice(0, count - half), slice(half, count)
        if self.dimension == 1 or count < 2:
            return {"near": (slice(0, count - 1), slice(1, count)), "far": far}
        nearest = KDTree(self.positions).query(self.positions, k=2)[1]
        left, right = np.unique(np.sort(nearest, axis=1), axis=0).T
        return {"near": (left, right), "far": far}

    @property
    def is_view(self) -> bool:
        """Whether `select` returns a view, as the used columns lie side by side."""
        return bool((np.abs(np.diff(self.columns)) == 1).all())

    def select(self, values: Floats) -> Floats:
        """The used columns of a table's values: a view where possible."""
        if values.shape[1] != self.width:
            raise InputError(_OTHER_COLUMNS)
        if len(self.zero_columns) and not _are_zero(values, self.zero_columns, self.columns).all():
            raise InputError(
                "The outermost columns are zero at first, like boundaries, but not later on. "
                "Drop them, or drop the rows in which they are zero."
            )
        if not self.is_view:
            return values[:, self.columns]
        first, last = self.columns[0], self.columns[-1]
        used = values[:, min(first, last) : max(first, last) + 1]
        return used if first <= last else used[:, ::-1]

    def with_labels_of(
        self, table: Table, positions: "PositionsLike | None", stated: str | None
    ) -> "Layout":
        """The layout with the unit or the labels of later rows, which must not contradict it."""
        if table.labels is None:
            return self
        if positions is None:
            points, unit = _measured_positions(table, None, stated)
            layout = replace(self, unit=common_unit(self.unit, unit))
            same = np.array_equal(points[self.columns], self.positions)
        else:
            layout = replace(self, headers=headers_of(table))
            same = self.headers in (None, layout.headers)
            if self.headers is None and isinstance(positions, dict | pd.Series | pd.DataFrame):
                # The earlier rows were arrays.
                points = _measured_positions(table, positions, stated)[0]
                same = np.array_equal(points[self.columns], self.positions)
        if not same:
            raise InputError(_OTHER_COLUMNS)
        return layout

    def points(self) -> Floats:
        """The positions as users give them: a flat array in one dimension."""
        return (self.positions[:, 0] if self.dimension == 1 else self.positions).copy()


class WindowLayout(Layout):
    """Some neighbouring columns of a panel."""

    @property
    def origin(self) -> Floats:
        """The middle, since the window's slope does not hold beyond it."""
        return np.asarray(np.median(self.positions, axis=0))


def common_unit(earlier: str | None, later: str | None) -> str | None:
    """The unit of the positions of joined rows, if any of them have one."""
    if earlier and later:
        check_one_unit({"some rows": earlier, "others": later})
    return earlier or later


def check_one_unit(units: Mapping[str, str | None]) -> None:
    """Refuse to compare the named panels or fits, unless all have one unit of position or none."""
    if len(set(units.values())) > 1:
        facts = (f"{unit or 'not stated'} for {name}" for name, unit in units.items())
        advice = "A length cannot be compared with a time: check the labels and `position_unit=`."
        if None in units.values():
            advice = "State the unit of bare numbers with `position_unit=`."
        raise InputError(f"The units of position differ: {', '.join(facts)}. {advice}")


def converted_from(numbers: Floats, stated: str) -> tuple[Floats, str]:
    """Numbers in the `stated` unit as "years" or "metres", just as labels with that unit are."""
    unit = isinstance(stated, str) and stated != "M" and unit_of(stated)
    if not unit:
        raise InputError(
            '`position_unit=` is "years", "months", "weeks", "days", "km", "m", "cm", "mm", "ft" '
            f'or "in", not {stated!r}.'
        )
    labels = [Label("", number, unit) for number in numbers.ravel().tolist()]
    values = np.reshape(measured(labels), numbers.shape)
    return values, "years" if are_maturities(labels) else "metres"


def _measured_positions(
    table: Table, positions: "PositionsLike | None", stated: str | None
) -> tuple[Floats, str | None]:
    """The positions and their unit: that of the labels or the file, or else the `stated` one."""
    points, own = positions_of(table, positions)
    if positions is None:
        own = own or file_unit(table)
    if stated is None:
        return points, own
    converted, unit = converted_from(points, stated)
    if own and (own != unit or not np.array_equal(converted, points)):
        raise OwnUnitError(
            f"The labels name their own unit, and are read in {own}. Omit `position_unit=`."
        )
    if positions is None and not own:  # A lone m or d leaves the unit open, but not to any.
        letters = {label.unit for label in read_labels(_labels(table, points)) if label}
        for letter, meanings in {"m": ("m", "metre", "mo"), "d": ("d", "day")}.items():
            if letters == {letter} and unit_of(stated) not in meanings:
                raise InputError(
                    f"The labels' {letter!r} does not stand for {stated}. Correct "
                    "`position_unit=`, or give `positions=` too."
                )
    return converted, unit


def ascending(points: Floats, labels: Sequence[object]) -> Ints:
    """The order that sorts the (m, d) `points`. Two columns at one position are an error."""
    order = np.lexsort(points.T[::-1])
    repeats = (np.diff(points[order], axis=0) == 0).all(axis=1)
    if repeats.any():
        at = np.argmax(repeats)
        raise InputError(
            f"The columns {labels[order[at]]!r} and {labels[order[at + 1]]!r} are duplicates: they "
            "have the same position. Leave one out, or give other `positions=`."
        )
    return order


def lay_out(
    table: Table,
    first_rows: Floats,
    positions: "PositionsLike | None",
    domain: ArrayLike | None,
    margin: float,
    stated: str | None,
) -> Layout:
    """Find the positions and the boundaries. `stated` is the unit of bare numbers."""
    if not 0 <= finite("margin", margin) < 0.5:
        raise InputError(f"`margin` is a share of the domain from 0 to below 0.5, not {margin!r}.")
    points, unit = _measured_positions(table, positions, stated)
    given = points if stated is None else positions_of(table, positions)[0]
    labels = _labels(table, given)
    order = ascending(points, labels)
    notes = list(table.about.get("notes", ()))
    box = _zero_box(points, order, first_rows) if domain is None else _box(domain, points.shape[1])
    if stated is not None and not np.array_equal(given, points):
        notes.append(f"The positions were converted from {stated} to {unit}.")
        if domain is not None and box is not None:
            box = converted_from(box, stated)[0]
    zero = np.empty(0, dtype=np.int64)
    if box is not None:
        if domain is None:
            notes.append("The outermost columns are zero, and are taken as the boundaries.")
        inset = np.minimum(points - box[:, 0], box[:, 1] - points) / (box[:, 1] - box[:, 0])
        inset, slack = inset.min(axis=1), 1e-7
        if (inset < -slack).any():
            raise InputError(
                f"The columns {listed(np.array(labels)[inset < -slack])} lie outside the domain "
                f"{box.squeeze().tolist()}. Widen `domain=`, or drop them."
            )
        near, edge = inset < margin - slack, np.flatnonzero(inset <= slack)
        if domain is None or margin <= slack:
            zero = edge[_are_zero(first_rows, edge, np.flatnonzero(inset > slack))]
            near[zero] = True
        within = f"`margin={margin:g}`"
        if near.any():
            names = listed(labels[j] for j in order if near[j])
            notes.append(f"Left out, as on or within {within} of the boundary: {names}.")
        if near.all():
            raise InputError(f"Every column is within {within} of the boundary. Lower it.")
        order = order[~near[order]]
    elif margin not in (0, MARGIN):
        raise InputError("`margin=` needs the boundaries. Pass `domain=` too, or leave it out.")
    headers = None if positions is None else headers_of(table)
    used, axes = [labels[j] for j in order.tolist()], _axes(table, points)
    return Layout(points[order], used, order, table.width, headers, zero, box, axes, unit, notes)


def positions_of(table: Table, positions: "PositionsLike | None") -> tuple[Floats, str | None]:
    """The (m, d) positions of all columns, as given or from the labels, and their unit."""
    if positions is not None and table.labels is not None and table.labels.dtype.kind != "f":
        texts = list(map(str, table.labels))
        refuse_mixed_units(texts, value_units(texts), ", or drop columns")
    if positions is None:
        if table.labels is None:
            raise InputError("An array does not say where its columns are. Pass `positions=`.")
        if not isinstance(table.labels, pd.MultiIndex) and table.labels.dtype.kind != "f":
            points, unit = parse_positions(table.labels)
            name = table.labels.name
            if name and table.labels.dtype.kind in "iu" and may_number_sensors(str(name), points):
                raise InputError(
                    f"The numbers {listed(table.labels)} in {name!r} may only number the sensors. "
                    "Give `positions=`."
                )
            return points[:, None], unit
        positions = list(table.labels)
    elif isinstance(positions, dict | pd.Series | pd.DataFrame) and table.labels is not None:
        positions = _aligned(positions, table.labels)
    points = as_points(positions)
    if len(points) != table.width:
        turn = " Rows are times: transpose the panel." if points.size == len(table.times) else ""
        raise InputError(
            f"The panel has the shape {(len(table.times), table.width)} and positions the shape "
            f"{points.shape}, but each column needs one position.{turn}"
        )
    return points.reshape(table.width, -1), None


def as_points(positions: object) -> Floats:
    """The user's `positions` as finite numbers, of shape (m,) or (m, d)."""
    listing = positions if isinstance(positions, list | tuple) else [positions]
    if any(map(np.ma.is_masked, listing)):
        raise InputError("`positions=` has masked entries. Fill them in, or drop their columns.")
    try:
        points = np.array(positions, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim not in (1, 2) or points.size == 0:
        raise InputError("Give `positions=` a number, or a row of coordinates, for each column.")
    if not np.isfinite(points).all():
        column = np.argwhere(~np.isfinite(points))[0, 0]
        raise InputError(f"The position of column {column} (counting from 0) is not finite.")
    return points


def _aligned(given: dict[Any, Any] | pd.Series | pd.DataFrame, labels: pd.Index) -> Any:
    """Positions that are labelled by column, in the order of the columns."""
    positions = pd.Series(given) if isinstance(given, dict) else given
    known = labels.isin(positions.index)
    if known.all() and positions.index.is_unique:
        return positions.loc[labels]
    default = positions.index.equals(pd.RangeIndex(len(positions)))
    if not default and (known.any() or not labels.equals(pd.RangeIndex(len(labels)))):
        lacking = labels if known.all() else labels[~known]
        raise InputError(
            f"`positions=` has no single entry for each of {listed(lacking)}. Label it as the "
            "columns are (text and numbers differ), or pass a plain list in their order."
        )
    return positions


def headers_of(table: Table) -> list[str] | None:
    """The table's labels as text, if it has any."""
    return None if table.labels is None else [str(label) for label in table.labels]


def _file_labels(table: Table) -> dict[float, str]:
    """What the file called each position, unless the columns have other positions since."""
    about = table.about
    if not about or table.labels is None:
        return {}
    written = dict(zip(about.get("label_positions", ()), about.get("labels", ()), strict=False))
    return written if written.keys() >= set(table.labels.tolist()) else {}


def file_unit(table: Table) -> str | None:
    """The unit of the positions that `read_panel` found, while they are still the file's."""
    return table.about.get("unit") if _file_labels(table) else None


def _labels(table: Table, points: Floats) -> list[str]:
    if table.labels is None or isinstance(table.labels, pd.MultiIndex | pd.RangeIndex):
        if points.shape[1] == 1:
            return [f"{x:.10g}" for x in points[:, 0].tolist()]
        texts = (", ".join(f"{x:.10g}" for x in point) for point in points.tolist())
        return [f"({text})" for text in texts]
    written = _file_labels(table)
    labels = [written.get(label) or label for label in table.labels.tolist()]
    return [f"{label:.10g}" if isinstance(label, float) else str(label) for label in labels]


def _axes(table: Table, points: Floats) -> list[str]:
    names = list(getattr(table.labels, "names", ()))
    if len(names) == points.shape[1] > 1 and None not in names:
        return [str(name) for name in names]
    return numbered("y", points.shape[1])


def _box(domain: ArrayLike, dimension: int) -> Floats:
    try:
        box = np.array(np.broadcast_to(np.array(domain, dtype=float), (dimension, 2)))
    except (TypeError, ValueError):
        box = np.full((1, 2), np.nan)
    if not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
        raise InputError(f"`domain` must be (a, b) with finite a < b on each axis, not {domain!r}.")
    return box


def _zero_box(points: Floats, order: Ints, first_rows: Floats) -> Floats | None:
    """The bounding box of the points, if the columns on its faces are zero, and others not."""
    box = np.stack([points.min(axis=0), points.max(axis=0)], axis=1)
    if points.shape[1] == 1:  # The field may fall steeply, so each end is held to its neighbour.
        sides = [(order[:1], order[1:2]), (order[-1:], order[-2:-1])] if len(order) > 2 else []
    else:
        edge = ((points == box[:, 0]) | (points == box[:, 1])).any(axis=1)
        sides = [] if edge.all() else [(np.flatnonzero(edge), np.flatnonzero(~edge))]
    zero = sides and all(_are_zero(first_rows, *side).all() for side in sides)
    return box if zero and (np.abs(first_rows) > 0).any() else None


def _are_zero(values: Floats, columns: Ints, others: Ints) -> Bools:
    """Whether each of `columns` is round-off beside the `others`."""
    size = np.fmax.reduce(np.abs(values[:, columns]), axis=0, initial=0.0)
    if not size.any() or len(others) == 0:
        return np.asarray(size == 0)
    reference = np.fmax.reduce(np.abs(values[:, others]), axis=None, initial=0.0)
    if reference > 1e15:  # Beside a fill value, every reading looks like round-off.
        sizes = np.abs(values[:, others])
        reference = np.median(sizes[sizes > 0])
    return np.asarray((size <= ROUND_OFF * reference) | (reference == 0))


def position_index(points: Floats) -> pd.Index:
    """Positions as labels."""
    names = numbered("y", points.shape[1])
    if len(names) == 1:
        return pd.Index(points[:, 0], name=names[0])
    return pd.MultiIndex.from_arrays(list(points.T), names=names)
