"""Labelled contour lines over a map of expected counts."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

_LINES = 7
_WIDE_RATIO = 20.0


def contour_levels(low: float, high: float) -> np.ndarray:
    """Round values between two limits; in ratios where even steps would crowd around a peak."""
    if low > 0 and high > _WIDE_RATIO * low:
        multiples = (1.0, 2.0, 5.0) if high < 1000 * low else (1.0,)
        levels = np.asarray(LogLocator(subs=multiples, numticks=100).tick_values(low, high))
    else:
        levels = np.asarray(MaxNLocator(_LINES).tick_values(low, high))
    return levels[(levels > low) & (levels < high)]


def draw_contours(axes: Axes, x: Any, y: Any, heights: np.ndarray, limits: tuple) -> None:
    """On axes that already show x and y. Panels with the same `limits` get the same levels."""
    known = heights[np.isfinite(heights)]
    if min(heights.shape) < 2 or not len(known) or not np.isfinite(limits).all():
        return
    levels = contour_levels(*limits)
    levels = levels[(levels > known.min()) & (levels < known.max())]
    if not len(levels):
        return
    places = (axes.convert_xunits(np.asarray(x)), axes.convert_yunits(np.asarray(y)))
    lines = axes.contour(*places, heights, levels, colors="white", linewidths=0.9)
    # A dark edge keeps white legible on the bright end of the colour map.
    lines.set_path_effects([patheffects.withStroke(linewidth=1.8, foreground="black", alpha=0.4)])
    for text in axes.clabel(lines, fmt="%g", fontsize="small"):
        text.set_path_effects([patheffects.withStroke(linewidth=1.8, foreground="black")])
