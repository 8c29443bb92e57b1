"""Expected counts as curves, points and maps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from countmix.design.design import Design
from countmix.errors import one_of, warn
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.effects.curves import along
from countmix.posterior.effects.grid import Grid, as_names
from countmix.posterior.effects.observed import observed_rates
from countmix.posterior.predict.predictor import RANDOM
from countmix.report.contours import draw_contours
from countmix.report.style import GREY, colours, label, panels

_MOST_PANELS = 12
_MOST_IN_LEGEND = 12
_DRAWS = 1000


def _default_panels(design: Design) -> list[tuple[list[str], list[str]]]:
    """Each smooth by its groups; without smooths, each predictor."""
    found = []
    known = design.predictors()
    for smooth in design.smooths:
        axes = design.namespace.columns(smooth.axes)
        by = design.namespace.columns([*smooth.by, *smooth.times])
        found += (
            [(axes, by)]
            if len(axes) == 2
            else [([axis], [name for name in by if name != axis]) for axis in axes]
        )
    found = [panel for k, panel in enumerate(found) if panel not in found[:k]]
    return found or [([name], []) for name in known if design.rows.data[name].nunique() > 1]


def _plottable(values: Any) -> Any:
    values = pd.Series(values)
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    return values / pd.Timedelta(days=1) if values.dtype.kind == "m" else values


def _split(frame: pd.DataFrame, grid: Grid, by: list[str]) -> dict[tuple, pd.DataFrame]:
    keys = [grid.headings[name] for name in by]
    return dict(list(frame.groupby(keys, sort=False, observed=True))) if by else {(): frame}


def _draw_curves(
    axes: Axes, grid: Grid, curves: pd.DataFrame, data: pd.DataFrame | None, by: list[str]
) -> None:
    name = grid.terms[0]
    heading = grid.headings[name]
    parts = _split(curves, grid, by)
    ordered = bool(by) and grid.axes[by[0]].dtype.kind in "iuf"
    points = {} if data is None else _split(data, grid, by)
    ticks = {level: k for k, level in enumerate(grid.axes[name])}
    for k, ((key, part), colour) in enumerate(
        zip(parts.items(), colours(len(parts), ordered), strict=True)
    ):
        shift = 0.5 * ((k + 0.5) / len(parts) - 0.5)

        def place(values: pd.Series, shift: float = shift) -> Any:
            return (
                np.array([ticks[v] for v in values]) + shift
                if grid.labels[name]
                else _plottable(values)
            )

        title = ", ".join(map(label, key))
        if grid.labels[name] or len(ticks) < 3:
            axes.vlines(place(part[heading]), part.conf_low, part.conf_high, color=colour)
            axes.plot(place(part[heading]), part.estimate, "o", color=colour, label=f" {title}")
        else:
            axes.fill_between(
                place(part[heading]),
                part.conf_low,
                part.conf_high,
                color=colour,
                alpha=0.2,
                linewidth=0,
            )
            axes.plot(
                place(part[heading]), part.estimate, color=colour, linewidth=1.8, label=f" {title}"
            )
        if key in points:
            style = {"marker": "x", "s": 25} if grid.labels[name] else {"s": 12, "linewidths": 0}
            axes.scatter(
                place(points[key][heading]),
                points[key].iloc[:, -1],
                color=colour if by else GREY,
                alpha=0.7,
                zorder=3,
                **style,
            )
    if grid.labels[name]:
        crowded = sum(len(str(level)) + 2 for level in ticks) > 45
        axes.set_xticks(
            range(len(ticks)), [label(level, 20) for level in ticks], rotation=90 if crowded else 0
        )
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    elif len(ticks) < 3 and grid.axes[name].dtype.kind in "iuf":
        axes.set_xticks(list(ticks))
        axes.margins(x=0.4)
    elif _plottable(grid.axes[name]).dtype.kind == "M":
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    unit = " (days)" if grid.axes[name].dtype.kind == "m" else ""
    axes.set_xlabel(label(name) + unit)
    if 1 < len(parts) <= _MOST_IN_LEGEND or (by and len(parts) == 1):
        axes.legend(
            title=label(", ".join(by)), frameon=False, fontsize="small", ncols=1 + (len(parts) > 6)
        )


def _draw_map(
    axes: Axes,
    grid: Grid,
    surface: pd.DataFrame,
    data: pd.DataFrame | None,
    title: str,
    limits: tuple,
) -> None:
    x, y = (grid.headings[name] for name in grid.terms)
    heights = surface.pivot(index=y, columns=x, values="estimate")
    image = axes.pcolormesh(
        _plottable(heights.columns),
        _plottable(heights.index),
        heights,
        shading="gouraud",
        vmin=limits[0],
        vmax=limits[1],
        rasterized=True,
    )
    if data is not None:
        style = {
            "vmin": limits[0],
            "vmax": limits[1],
            "s": 14,
            "edgecolors": "white",
            "linewidths": 0.4,
        }
        axes.scatter(_plottable(data[x]), _plottable(data[y]), c=data.iloc[:, -1], **style)
    places = (_plottable(heights.columns), _plottable(heights.index))
    draw_contours(axes, *places, heights.to_numpy(float), limits)
    for axis, values in zip((axes.xaxis, axes.yaxis), places, strict=True):
        if values.dtype.kind == "M":
            axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
    axes.figure.colorbar(image, ax=axes, label=title)
    axes.set(xlabel=label(grid.terms[0]), ylabel=label(grid.terms[1]))


def _title(design: Design, contrast: str | None, summarize: str | None) -> str:
    what = design.response.name
    if summarize == "cumulative":
        what = f"cumulative {what}"
    per = ", ".join(design.namespace.columns(design.offsets))
    start = {
        None: "Expected",
        "difference": "Difference in expected",
        "ratio": "Ratio of expected",
    }[contrast]
    unit = f" per unit of {per}" if per and contrast != "ratio" else ""
    return label(f"{start} {what}{unit}", 34)


def plot_effects(
    posterior: Posterior,
    term: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    contrast: str | None = None,
    reference: Any = None,
    summarize: str | None = None,
    random: str = "population",
    band: str = "pointwise",
    alpha: float = 0.05,
    observed: bool = True,
) -> Figure:
    """One panel for each smooth, or for the predictor that is named."""
    design = posterior.design
    one_of("random", random, RANDOM)
    one_of("summarize", summarize, (None, "cumulative"))
    wanted = (
        [(as_names(term), as_names(by))]
        if term
        else [
            (t, as_names(by) or b)
            for t, b in _default_panels(design)
            if not set(t) & set(as_names(by))
        ]
    )
    if not wanted:
        raise ValueError(
            "The model has no predictor to draw. Try plot('rootogram') or plot('random')."
        )
    if len(wanted) > _MOST_PANELS:
        warn(
            f"Only the first {_MOST_PANELS} of {len(wanted)} predictors are drawn; name "
            "another with term=.",
            UserWarning,
        )
    jobs: list[tuple] = []
    for terms, groups in wanted[:_MOST_PANELS]:
        grid = Grid(
            design, terms, groups, at, random, points=1000 if summarize else 60, fill=not summarize
        )
        if len(terms) > 2 or (len(terms) == 2 and any(grid.labels[name] for name in terms)):
            raise ValueError("A map needs two numeric predictors; give a factor as by=.")
        for note in grid.rows.rows.notes:
            warn(note)
        curves = along(
            posterior,
            grid,
            random,
            alpha,
            contrast,
            reference,
            summarize,
            band,
            _DRAWS / len(terms) ** 2,
        )
        splits = [
            name
            for name in grid.axes
            if name not in terms and (name in groups or len(grid.axes[name]) > 1)
        ]
        show = (
            observed
            and not contrast
            and all(
                grid.labels.get(name)
                or (name in design.rows.data and design.rows.data[name].nunique() <= 12)
                for name in splits
            )
        )
        data = observed_rates(design, grid, splits, cumulative=bool(summarize)) if show else None
        if len(terms) == 1:
            jobs.append((grid, curves, data, splits, None))
        else:
            jobs += [
                (
                    grid,
                    part,
                    None if data is None else _split(data, grid, splits).get(key),
                    key,
                    (curves.estimate.min(), curves.estimate.max()),
                )
                for key, part in _split(curves, grid, splits).items()
            ]
    figure, all_axes = panels(len(jobs))
    title = _title(design, contrast, summarize)
    for axes, (grid, curves, data, groups, limits) in zip(all_axes, jobs, strict=True):
        if limits:
            _draw_map(axes, grid, curves, data, title, limits)
            axes.set_title(", ".join(map(label, groups)))
            continue
        _draw_curves(axes, grid, curves, data, groups)
        axes.set_ylabel(title)
        if contrast:
            axes.axhline(float(contrast == "ratio"), color=GREY, linestyle=":", linewidth=1)
            axes.set_yscale("log" if contrast == "ratio" else "linear")
    return figure
