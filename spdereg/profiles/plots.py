"""A profile's series, its residuals over depth and time, its layers, and its flow over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from spdereg.arrays import Floats
from spdereg.plots.axes import (
    SeveralAxes,
    axes_list,
    axes_or_new,
    figure_of,
    legend_entry,
    literal,
    matplotlib,
    next_style,
    time_axis,
)
from spdereg.profiles.record import Record

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_QUANTITIES = {"theta2": "diffusivity theta2", "theta1": "upward velocity theta1"}
_LONGEST_UNAVERAGED = pd.Timedelta(days=30)  # In a longer record a daily ripple is a smear.
_GAP = 3.5  # steps, from which a line breaks


def series_plot(
    record: Record, fitted: Floats, ax: Axes | None, label: str | None, color: str | None
) -> Axes:
    """The readings of up to eight sensors, with the fit of the inner ones on top."""
    ax, count = axes_or_new(ax), len(record.depths)
    gaps = 1 + np.flatnonzero(np.diff(record.slots) > 1)  # at which the lines break
    parts = time_axis(ax, record.axis.index(record.times)), record.values, fitted
    time, readings, fitted = (np.insert(part, gaps, np.nan, axis=0) for part in parts)
    shown = np.unique(np.linspace(0, count - 1, 8).round().astype(int))
    colours = matplotlib().get_cmap("plasma")(np.linspace(0.8, 0.1, len(shown)))
    listed = ax.get_legend_handles_labels()[1]  # by an earlier fit
    for j, colour in zip(shown, colours, strict=True):
        inner = 0 < j < count - 1
        name = literal(record.names[j]) + ("" if inner else " (boundary)")
        width, alpha = (3.0, 0.55) if inner else (1.0, 1.0)
        entry = None if name in listed else name
        ax.plot(time, readings[:, j], c=colour, lw=width, alpha=alpha, label=entry)
    dashes = next_style(ax)[1]
    lines = ax.plot(time, fitted[:, shown[1:-1] - 1], dashes, c=color or "black", lw=0.7, zorder=3)
    legend_entry(ax, lines[0], label, {lines[0]: "fitted"})
    ax.set_ylabel("reading")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def residual_map(record: Record, residuals: Floats, ax: Axes | None, title: str | None) -> Axes:
    """The residuals (rows, inner sensors) as colours."""
    ax, values, depths = axes_or_new(ax), residuals.T, record.depths
    time = time_axis(ax, record.axis.index(record.times))
    # Each row is drawn one step wide, so that an outage stays blank.
    ends = np.minimum(time + 1.2 * np.median(np.diff(time)), np.append(time[1:], time[-1]))
    cells = np.stack([values, np.full_like(values, np.nan)], axis=2).reshape(len(values), -1)
    limit = float(np.nanquantile(np.abs(values), 0.995))
    edges = np.column_stack([time, ends]).ravel(), (depths[1:] + depths[:-1]) / 2
    mesh = ax.pcolormesh(*edges, cells[:, :-1], cmap="RdBu_r", rasterized=True)
    mesh.set_clim(-limit, limit)
    ax.set(ylabel=_depth_label(record), ylim=(depths[-1], depths[0]), facecolor="0.85")
    if title is not None:
        ax.set_title(literal(str(title)))
    figure_of(ax).colorbar(mesh, ax=ax, label="observed less fitted")
    return ax


def layer_plot(
    record: Record,
    layers: pd.DataFrame,
    whole: pd.DataFrame,
    axes: SeveralAxes | None,
    label: str | None,
    color: str | None,
) -> list[Axes]:
    """Each layer's estimates by depth, beside the intervals `whole` of the whole string."""
    names = [str(name) for name in whole.index]
    if axes is None:
        axes = matplotlib().figure(layout="constrained").subplots(1, len(names), squeeze=False)
    found = axes_list(axes, len(names), " and ".join(names))
    depth = layers.index.to_numpy()
    for ax, name in zip(found, names, strict=True):
        value, lower, upper = (layers[name + end].to_numpy() for end in ("", "_lower", "_upper"))
        bars, marker = [value - lower, upper - value], next_style(ax)[0]
        line = ax.errorbar(value, depth, xerr=bars, fmt=marker, color=color).lines[0]
        parts: dict[Artist, str] = {line: "layer"}
        if whole.loc[name].notna().all():
            band = ax.axvspan(*whole.loc[name].to_numpy(), color=line.get_color(), alpha=0.15, lw=0)
            parts[band] = "whole string"
        legend_entry(ax, line, label, parts)
        legend = ax.get_legend()
        if legend and ax is not found[0]:
            legend.remove()
        if name == "theta1":
            ax.axvline(0, color="0.4", lw=0.8)
        ax.vlines(value, layers["top"], layers["bottom"], line.get_color(), lw=0.8, alpha=0.5)
        for y in depth[~layers["identified"].to_numpy()]:
            place = ax.get_yaxis_transform()
            ax.text(0.5, y, "not identified", transform=place, ha="center", va="center", c="0.4")
        ax.update_datalim([(0, layers["top"].min()), (0, layers["bottom"].max())], updatex=False)
        ax.set_xlabel(f"{_QUANTITIES[name]} ({record.units[name]})")
        ax.set(ylim=ax.dataLim.intervaly[::-1])
        ax.locator_params(axis="x", nbins=5)
    found[0].set_ylabel(_depth_label(record))
    return found


def flow_plot(
    ax: Axes, series: pd.DataFrame, alpha: float, label: str | None, color: str | None
) -> None:
    """Draw `series`, which has the columns of ``flow()``. A long one is drawn as daily means."""
    index, shown = series.index, series
    if index.dtype.kind in "Mm" and index[-1] - index[0] > _LONGEST_UNAVERAGED:
        shown = series.rolling("1D", center=True).mean().where(series.notna())
    if series.iloc[:, 0].isna().all():
        ax.text(0.5, 0.7, "withheld: see summary()", transform=ax.transAxes, ha="center")
    time = time_axis(ax, index)
    ax.update_datalim([(time[0], 0), (time[-1], 0)])
    gaps = 1 + np.flatnonzero(np.diff(time) > _GAP * np.median(np.diff(time)))
    parts = time, series.iloc[:, 0].to_numpy(), shown.to_numpy()
    time, every_row, columns = (np.insert(part, gaps, np.nan, axis=0) for part in parts)
    values, _, lower, upper, change_se = columns.T
    (line,) = ax.plot(time, values, next_style(ax)[1], c=color, lw=1.4, zorder=3)
    colour, level = line.get_color(), f"{100 * (1 - alpha):g}%"
    entries: dict[Artist, str] = {line: "estimate" if shown is series else "24-hour mean"}
    if shown is not series:
        entries[ax.plot(time, every_row, c=colour, lw=0.5, alpha=0.45)[0]] = "every row"
    band = ax.fill_between(time, lower, upper, color=colour, alpha=0.15, lw=0, rasterized=True)
    z = stats.norm.isf(alpha / 2)
    steady = series.iloc[:, 0].mean() + z * np.outer(change_se, [-1, 1])
    edge = ax.plot(time, steady, "--", c="0.2" if label is None else colour, lw=0.7)[0]
    ax.axhline(0, color="0.6", lw=0.8, zorder=1)
    legend_entry(
        ax, line, label, entries | {band: f"{level} band", edge: f"mean ± {z:.3g} change_se"}
    )
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)


def _depth_label(record: Record) -> str:
    return "depth (m)" if record.in_metres else "depth"
