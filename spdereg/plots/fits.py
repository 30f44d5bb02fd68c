"""A fit over the positions: its line in one dimension, its maps in two, and its checks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from spdereg.arrays import Floats
from spdereg.errors import InputError, UnavailableError
from spdereg.plots.axes import (
    SeveralAxes,
    axes_list,
    axes_or_new,
    checked_color,
    figure_of,
    legend_entry,
    literal,
    matplotlib,
    next_style,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


def line_plot(
    y: Floats,
    log_v: Floats,
    curve: tuple[Floats, Floats, Floats],
    band: str,
    xlabel: str,
    ylabel: str,
    ax: Axes | None,
    label: str | None,
    color: str | None,
) -> Axes:
    """The observed points, and a `curve` of positions, fitted values and half-widths."""
    color, ax = checked_color(color), axes_or_new(ax)
    (marker, dashes), (at, fitted, half) = next_style(ax), curve
    (points,) = ax.plot(y, log_v, marker, ms=5 if len(y) < 50 else 2.5, color=color, zorder=3)
    (line,) = ax.plot(at, fitted, dashes, color=points.get_color())
    area = ax.fill_between(
        at, fitted - half, fitted + half, color=line.get_color(), alpha=0.25, lw=0
    )
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if np.isnan(half).all():
        area.set_visible(False)
        band = "band withheld"
    legend_entry(ax, line, label, {points: "observed", line: "fitted", area: band})
    return ax


def map_plot(
    points: Floats,
    log_v: Floats,
    fitted: Floats,
    names: list[str],
    axes: SeveralAxes | None,
    label: str | None,
    color: str | None,
) -> SeveralAxes:
    """Maps of log volatility, of the fit and of the residuals, on three axes.

    The `label` leads their titles.
    """
    if color is not None:
        raise InputError("A map's colours show its values, so it takes no color. Leave it out.")
    if points.shape[1] != 2:
        raise UnavailableError(
            f"Maps show two dimensions, and these positions have {points.shape[1]}. Use "
            "diagnostics().plot(), or plot slices of resid."
        )
    if axes is None:
        layout = {"figsize": (11, 3.3), "layout": "constrained", "sharey": True}
        axes = matplotlib().subplots(1, 3, **layout)[1]
    three = axes_list(axes, 3, "for the observed map, the fit and the residuals")
    residuals = log_v - fitted
    size = max(float(np.abs(residuals).max()), 1e-12)
    level = {"vmin": min(log_v.min(), fitted.min()), "vmax": max(log_v.max(), fitted.max())}
    maps: list[tuple[str, Floats, dict[str, Any]]] = [
        ("Log realized volatility", log_v, level),
        ("Fit", fitted, level),
        ("Residuals", residuals, {"vmin": -size, "vmax": size, "cmap": "RdBu_r"}),
    ]
    for ax, (title, values, colours) in zip(three, maps, strict=True):
        ax.figure.colorbar(_draw(ax, points, values, colours), ax=ax)
        title = title if label is None else f"{literal(str(label))}: {title.lower()}"
        ax.set(title=title, xlabel=names[0])
    three[0].set_ylabel(names[1])
    return axes


def _draw(ax: Axes, points: Floats, values: Floats, colours: dict[str, Any]) -> Collection:
    """Cells where the points fill much of a grid, and dots where they are scattered."""
    (x, i), (y, j) = (np.unique(axis, return_inverse=True) for axis in points.T)
    if len(x) * len(y) > 3 * len(values):
        return ax.scatter(
            points[:, 0], points[:, 1], c=values, edgecolors="0.4", linewidths=0.3, **colours
        )
    cells = np.full((len(y), len(x)), np.nan)
    cells[j, i] = values
    return ax.pcolormesh(x, y, cells, shading="nearest", **colours)


def diagnostic_sheet(
    checks: pd.DataFrame,
    positions: Floats,
    residuals: Floats,
    axes: SeveralAxes | None,
    label: str | None,
    color: str | None,
) -> Figure:
    """Residuals, their QQ plot, autocorrelation and roughness. `checks` has a row for each id."""
    if "share" in checks.index:  # a profile's
        return _misfit_plot(positions[:, 0], residuals, axes)
    checked_color(color)
    if axes is None:
        axes = matplotlib().subplots(2, 2, figsize=(9, 6.5), layout="constrained")[1]
    first, second, third, fourth = axes_list(axes, 4, "two for the residuals, two for the paths")
    flat = positions.shape[1] == 1
    marker, at = next_style(first)[0], positions[:, 0] if flat else np.arange(len(residuals))
    if not first.lines:
        first.axhspan(-1.96, 1.96, color="0.9", label="95% under the model")
    (points,) = first.plot(at, residuals, marker, ms=4, color=color)
    first.set(title="Residuals", xlabel="position" if flat else "column", ylabel="standard errors")
    legend_entry(first, points, label, {})
    ordered = np.sort(residuals[~np.isnan(residuals)])
    quantiles = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    second.plot(quantiles, ordered, marker, ms=4, color=points.get_color())
    second.axline((0, 0), slope=1, color="0.3", lw=1)
    second.set(title="Normal QQ plot", xlabel="normal quantile", ylabel="residual")
    _against_model(third, checks, "lag", (1, 2), 0, (-0.7, 0.5), points, label)
    third.set(title="Autocorrelation of increments", xlabel="lag")
    _against_model(fourth, checks, "roughness", (1, 2, 4), 1, (0, 1.3), points, label)
    fourth.set(title="Roughness", xlabel="step")
    return figure_of(first)


def _against_model(
    ax: Axes,
    checks: pd.DataFrame,
    name: str,
    steps: tuple[int, ...],
    brownian: float,
    span: tuple[float, float],
    like: Line2D,
    label: str | None,
) -> None:
    rows = checks.reindex([f"{name}{step}" for step in steps])
    hidden = "_" if ax.lines else ""  # An earlier fit has explained these two.
    ax.axhline(brownian, color="0.6", ls=":", label=hidden + "Brownian")
    ax.plot(steps, rows["expected"], "s--", color="0.3", mfc="none", ms=8, label=hidden + "model")
    (line,) = ax.plot(steps, rows["value"], marker=like.get_marker(), color=like.get_color())
    low, high = ax.get_ylim()
    ax.set(xticks=steps, ylim=(min(low, span[0]), max(high, span[1])))
    legend_entry(ax, line, label, {line: "observed"})


def _misfit_plot(depths: Floats, misfits: Floats, axes: SeveralAxes | None) -> Figure:
    """Each inner sensor's RMS residual."""
    ax = axes_or_new(None if axes is None else axes_list(axes, 1, "the RMS residuals")[0])
    ax.plot(misfits, depths, "o-")
    ax.set(xlabel="RMS residual", ylabel="depth", xlim=(0, None), ylim=(depths[-1], depths[0]))
    return figure_of(ax)
