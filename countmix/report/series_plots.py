"""Observed against fitted counts, in a panel for each subject."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from countmix.design.data import table
from countmix.design.data.labels import levels_of, positions
from countmix.errors import warn
from countmix.posterior.checks.subjects import observed_and_fitted, subjects, time_column
from countmix.posterior.draws.intervals import tails
from countmix.posterior.draws.posterior import Posterior
from countmix.report import style
from countmix.report.style import PALETTE, label, panels, plottable

_MOST_PANELS = 30


def _draw_subject(axes: Axes, x: np.ndarray, part: pd.DataFrame, joined: bool, level: str) -> None:
    colour = PALETTE[0]
    size = 3 if len(part) < 100 else 1.5
    axes.plot(x, part.observed, "o", color="black", markersize=size, zorder=3, label="Observed")
    axes.plot(x, part["mean"], "-" if joined else "_", color=colour, label="Fitted")
    for name, opacity, meaning in [
        ("mean_ci", 0.3, f"{level} interval of the mean"),
        ("obs_ci", 0.13, f"{level} range of counts"),
    ]:
        ends = (part[f"{name}_lower"], part[f"{name}_upper"])
        draw = axes.fill_between if joined else axes.vlines
        draw(x, *ends, color=colour, alpha=opacity, linewidth=0 if joined else 4, label=meaning)
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def plot_series(
    posterior: Posterior,
    factor: str | None = None,
    term: str | None = None,
    levels: Any = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Figure:
    """The counts of each of `factor`'s `levels` along `term`, with the fitted values."""
    tails(alpha)
    design = posterior.design
    groups = subjects(design, factor)
    term = time_column(design, groups.of_row, term)
    chosen = np.arange(len(groups.labels))[:_MOST_PANELS] if levels is None else groups.find(levels)
    if levels is None and len(groups.labels) > _MOST_PANELS:
        warn(
            f"Only the first {_MOST_PANELS} of {len(groups.labels):,} levels of {groups.name} are "
            "drawn; choose others with levels=.",
            UserWarning,
        )
    if term is None:
        times = pd.Series(groups.of_row).groupby(groups.of_row).cumcount() + 1
    else:
        times = design.rows.data[term]
    ticks = levels_of(str(term), times, []) if table.is_labels(times) else None
    places = plottable(times).to_numpy() if ticks is None else positions(ticks, times)

    columns = len(chosen) if len(chosen) <= 4 else min(math.ceil(math.sqrt(len(chosen))), 6)
    size = (4.4, 2.9) if len(chosen) == 1 else (max(1.7, 7.2 / columns), 2.0)
    figure, all_axes = panels(len(chosen), columns, size, ax, "Name one level with levels=.")
    fitted = observed_and_fitted(posterior, np.flatnonzero(np.isin(groups.of_row, chosen)), alpha)
    for axes, level in zip(all_axes, chosen, strict=True):
        rows = np.flatnonzero(groups.of_row == level)
        rows = rows[np.argsort(places[rows], kind="stable")]
        is_ordered = term is not None and ticks is None
        joined = is_ordered and len(rows) > 1 and pd.Index(places[rows]).is_unique
        _draw_subject(axes, places[rows], fitted.loc[rows], joined, f"{100 * (1 - alpha):g}%")
        if groups.name:
            axes.set_title(label(f"{groups.name}: {groups.labels[level]}", 24), fontsize="medium")
        if ticks is None:
            style.number_ticks(axes, times)
        else:
            style.level_ticks(axes, ticks, room=int(9 * size[0]))
    across = "Row, in the data's order" if term is None else style.axis_title(term, times)
    counted = label(design.response.name)
    if ax is None and len(all_axes) > 1:
        for axes in all_axes[1:]:
            axes.sharex(all_axes[0])
        all_axes[0].autoscale(ticks is None, axis="x")
        for axes in all_axes[-columns:]:
            axes.set_xlabel(across)
        for axes in all_axes[::columns]:
            axes.set_ylabel(counted)
        style.legend_below_panels(figure, all_axes[0].get_legend_handles_labels()[0])
    else:
        for axes in all_axes:
            axes.set(xlabel=across, ylabel=counted)
        style.legend_above_data(all_axes[0], all_axes[0].get_legend_handles_labels()[0])
    return figure
