"""The figure of the levels' own curves, by cluster."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from countmix.errors import few, suggestion, warn
from countmix.posterior.draws.clusters import clusters
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.effects.grid import Grid
from countmix.posterior.predict.predictor import Predictor
from countmix.report.style import GREY, axis_title, colours, label, number_ticks, panels, plottable

_MOST_PANELS = 9
_MOST_LINES = 200  # In a panel.
_DRAWS = 1000


def _factor_with_curves(posterior: Posterior, factor: str | None) -> int:
    names = [term.name for term in posterior.design.random if term.curves]
    if not names:
        raise ValueError("The model has no curves for levels, such as (bs(time)|subject).")
    if factor is None and len(names) == 1:
        return posterior.factor(names[0])
    if factor not in names:
        raise ValueError(f"Name a grouping factor that has curves. {suggestion(factor, names)}")
    return posterior.factor(factor)


def _predictor(posterior: Posterior, k: int, term: str | None) -> str:
    design = posterior.design
    axes = [axis for curve in design.random[k].curves for axis in curve.spline.axes]
    names = design.namespace.columns(axes)
    if term is None and len(names) == 1:
        return names[0]
    if term not in names:
        raise ValueError(f"Give term=, the predictor that the curves follow: {few(names)}.")
    return term


def _draw_cluster(axes: Axes, places: np.ndarray, curves: np.ndarray, colour: Any) -> None:
    shown = curves[:: -(-len(curves) // _MOST_LINES)]
    opacity = float(np.clip(8 / len(shown), 0.12, 0.6))
    axes.plot(places, shown.T, color=colour, linewidth=0.7, alpha=opacity)
    axes.plot(places, curves.mean(axis=0), color="black", linewidth=1.8, label="Mean of these")


def plot_curves(
    posterior: Posterior, factor: str | None = None, term: str | None = None, ax: Any = None
) -> Figure:
    """Each level's posterior mean of the linear predictor, in a panel for each cluster."""
    k = _factor_with_curves(posterior, factor)
    design = posterior.design
    effects = design.random[k]
    name = _predictor(posterior, k, term)
    grid = Grid(design, name, None, None, "typical", points=60)
    for note in grid.rows.rows.notes:
        warn(note)
    predictor = Predictor(posterior, grid.rows, "typical", posterior.run.seed, _DRAWS)
    typical = grid.average(predictor.with_between_nodes("mean").linear(grid.rows)).mean(axis=0)
    curves = typical + posterior[f"effects/{k}"].mean(axis=0) @ grid.average(grid.rows.values[k].T)

    is_clustered = effects.distribution != "normal"
    partition = np.zeros(len(curves), int)
    if is_clustered:
        partition = clusters(posterior, k).partition.to_numpy()
    count = min(partition.max() + 1, _MOST_PANELS)
    places = plottable(grid.axes[name]).to_numpy()
    margin = 0.05 * np.ptp(curves)
    figure, all_axes = panels(count, size=(3.4, 2.8), ax=ax)
    for cluster, (axes, colour) in enumerate(zip(all_axes, colours(count, False), strict=True)):
        inside = np.minimum(partition, count - 1) == cluster
        _draw_cluster(axes, places, curves[inside], colour)
        axes.plot(places, typical, color=GREY, linestyle="--", linewidth=1.2, label="Typical")
        last = partition[inside].max()
        title = f"Cluster {cluster}" if last == cluster else f"Clusters {cluster} to {last}"
        size = f"{inside.sum():,} of {len(curves):,}"
        axes.set_title(f"{title}: {size}" if is_clustered else "", fontsize="medium")
        axes.set_xlabel(axis_title(name, grid.axes[name]))
        axes.set_ylim(curves.min() - margin, curves.max() + margin)
        number_ticks(axes, grid.axes[name])
    all_axes[0].legend(frameon=False, fontsize="small")
    all_axes[0].set_ylabel(label(f"{design.family.axis_label}, by {effects.name}"))
    return figure
