"""What all figures share."""

from __future__ import annotations

import math
import sys
import textwrap
from collections.abc import Sequence
from typing import Any, cast

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's palette, which stays distinct under colour blindness.
PALETTE = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
GREY = "#666666"
_MOST_LEGEND_COLUMNS = 6
_MOST_LEGEND_HEIGHT = 0.7  # As a share of the axes.


def label(text: Any, width: int = 40) -> str:
    """A user's text, kept from being read as mathematics."""
    shown = f"{text:.4g}" if isinstance(text, float) else str(text)
    return textwrap.fill(shown, width).replace("$", r"\$")


def colours(count: int, ordered: bool) -> list:
    """A gradient for many or ordered levels, and otherwise distinct hues."""
    if count > len(PALETTE) or (ordered and count > 2):
        return list(matplotlib.colormaps["viridis"](np.linspace(0, 0.85, count)))
    return PALETTE[:count]


def plottable(values: Any) -> pd.Series:
    """Periods as dates, and durations in days."""
    values = pd.Series(values)
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    return values / pd.Timedelta(days=1) if values.dtype.kind == "m" else values


def axis_title(name: str, values: pd.Series | pd.Index) -> str:
    """A predictor's name, with any unit that `plottable` gives it."""
    return label(name) + (" (days)" if values.dtype.kind == "m" else "")


def date_ticks(axis: Axis, stamps: pd.Series) -> None:
    """Short dates, in the stamps' own time zone."""
    locator = dates.AutoDateLocator(stamps.dt.tz, minticks=3, maxticks=7)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator, stamps.dt.tz))


def number_ticks(axes: Axes, values: pd.Series | pd.Index) -> None:
    """Short dates along x, and no fractions between whole numbers."""
    if plottable(values).dtype.kind == "M":
        date_ticks(axes.xaxis, plottable(values))
    elif values.dtype.kind in "iub":
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def level_ticks(axes: Axes, levels: pd.Index, room: int = 42) -> None:
    """Levels at 0, 1, 2 and so on along x; turned if they need more than `room` letters."""
    names = [label(level, 20) for level in levels]
    longest = max(len(line) for name in names for line in name.split("\n"))
    is_crowded = (longest + 1) * len(names) > room
    axes.set_xticks(range(len(names)), names, rotation=90 if is_crowded else 0)
    axes.set_xlim(-0.5, len(names) - 0.5)


def _whole_figure(axes: Axes) -> Figure:
    return cast(Figure, axes.figure.figure)  # The axes may be in a subfigure.


def legend_above_data(axes: Axes, handles: Sequence[Artist], title: str | None = None) -> None:
    """A legend at the top of the axes, whose limit is raised to keep the data below it.

    Call it last, as it measures the finished panel.
    """
    figure = _whole_figure(axes)
    if (engine := figure.get_layout_engine()) and not axes.get_legend():
        engine.execute(figure)
    room = axes.get_window_extent()
    for columns in range(min(len(handles), _MOST_LEGEND_COLUMNS), 0, -1):
        legend = axes.legend(
            handles=handles,
            title=title,
            loc="upper left",
            ncols=columns,
            alignment="left",
            fancybox=False,
            edgecolor="#dddddd",  # Without a frame, a key's marker could pass for data.
            fontsize="small",
            title_fontsize="small",
            borderaxespad=0.4,
            columnspacing=1.0,
            handlelength=1.4,
            handletextpad=0.4,
        )
        box = legend.get_window_extent()
        if box.x1 <= room.x1:
            break
    legend.set_in_layout(False)
    covered = min((room.y1 - box.y0) / room.height, _MOST_LEGEND_HEIGHT)
    scale = axes.yaxis.get_transform()
    bottom, top = scale.transform(np.array(axes.get_ylim()))
    raised = bottom + (top - bottom) / (1 - covered)
    axes.set_ylim(*scale.inverted().transform(np.array([bottom, raised])), auto=None)


def legend_below_panels(figure: Figure, handles: Sequence[Artist]) -> None:
    """One legend for all the panels of a figure that `panels` made."""
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=len(handles),
        frameon=False,
        fontsize="small",
    )


def _given_axes(ax: Any, count: int, to_get_one: str) -> list[Axes]:
    given = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(one, Axes) for one in given):
        raise TypeError(f"ax must be matplotlib Axes, or a list of them, not {type(ax).__name__}.")
    if len(given) != count:
        has = "one panel" if count == 1 else f"{count} panels"
        mend = f"Pass a list of {count} axes, or leave ax out. {to_get_one}" if count > 1 else ""
        raise ValueError(f"This plot has {has}, but ax holds {len(given)}. {mend}".strip())
    return given


def panels(
    count: int,
    columns: int | None = None,
    size: tuple[float, float] = (4.0, 3.1),
    ax: Any = None,
    to_get_one: str = "",
) -> tuple[Figure, list[Axes]]:
    """The user's `ax`, or else a figure that pyplot knows of, so that `plt.show()` displays it.

    `to_get_one` tells a user who gave too few axes how to ask for a single panel.
    """
    if ax is not None:
        given = _given_axes(ax, count, to_get_one)
        return _whole_figure(given[0]), given
    from matplotlib import pyplot

    columns = columns or (count if count < 4 else 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    grow = 1.45 if count == 1 else 1
    figure = pyplot.figure(
        figsize=(columns * size[0] * grow, rows * size[1] * grow**0.7), layout="constrained"
    )
    # A notebook shows the returned figure; an open one would show twice.
    if "ipykernel" in sys.modules and "inline" in matplotlib.get_backend():
        pyplot.close(figure)
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes
