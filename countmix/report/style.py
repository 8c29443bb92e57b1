"""What all figures share."""

from __future__ import annotations

import math
import sys
import textwrap
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under colour blindness.
PALETTE = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
GREY = "#666666"


def label(text: Any, width: int = 40) -> str:
    """A user's text, kept from being read as mathematics."""
    shown = f"{text:.4g}" if isinstance(text, float) else str(text)
    return textwrap.fill(shown, width).replace("$", r"\$")


def colours(count: int, ordered: bool) -> list:
    """A gradient for many or ordered levels, and otherwise distinct hues."""
    if count > len(PALETTE) or (ordered and count > 2):
        return list(matplotlib.colormaps["viridis"](np.linspace(0, 0.85, count)))
    return PALETTE[:count]


def panels(
    count: int, columns: int | None = None, size: tuple[float, float] = (4.0, 3.1)
) -> tuple[Figure, list[Axes]]:
    """A figure that pyplot knows of, so that `plt.show()` and notebooks display it."""
    from matplotlib import pyplot

    columns = columns or (count if count < 4 else 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    grow = 1.45 if count == 1 else 1
    figure = pyplot.figure(
        figsize=(columns * size[0] * grow, rows * size[1] * grow**0.7), layout="constrained"
    )
    if "ipykernel" in sys.modules and "inline" in matplotlib.get_backend():
        pyplot.close(
            figure
        )  # The notebook shows the returned figure; an open one would show twice.
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes
