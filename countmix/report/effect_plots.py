"""Expected counts as curves, points and maps."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from countmix.design.data.labels import positions
from countmix.design.design import Design
from countmix.errors import one_of, warn
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.effects.contrasts import Comparison, default_random, over_few_levels
from countmix.posterior.effects.contrasts import shown as briefly
from countmix.posterior.effects.curves import along
from countmix.posterior.effects.grid import Grid, as_names
from countmix.posterior.effects.observed import fitted_counts, partial_residuals
from countmix.posterior.effects.proportional import moving_the_mean
from countmix.posterior.predict.predictor import RANDOM
from countmix.report.contours import draw_contours
from countmix.report.style import (
    GREY,
    axis_title,
    colours,
    date_ticks,
    label,
    legend_above_data,
    legend_below_panels,
    level_ticks,
    number_ticks,
    panels,
    plottable,
)

_MOST_PANELS = 30
_MOST_EXACT_GROUPS = 12
_MOST_IN_LEGEND = 12
_MOST_PAIRS = 66
_DRAWS = 1000
_POINTS: dict[str | None, int] = {"cumulative": 1000, "mean": 50}  # As in `effects`.
_CROSSES: dict[str, Any] = {"marker": "x", "s": 25, "linewidths": 1.2}
_DOTS: dict[str, Any] = {"marker": "o", "s": 12, "linewidths": 0}


class _Request(NamedTuple):
    """What a panel is asked to show."""

    terms: list[str]
    by: list[str]


class _Panel(NamedTuple):
    """Curves along one predictor, or a map over two."""

    grid: Grid
    estimates: pd.DataFrame
    points: pd.DataFrame | None
    by: list[str]
    quantity: str
    title: str = ""
    colour_limits: tuple[float, float] | None = None  # Only a map has them.


def _default_requests(design: Design, by: list[str], cumulative: bool) -> list[_Request]:
    """Each smooth by its groups, and then each predictor that those leave out."""
    found = []
    for smooth in design.all_smooths:
        axes = design.namespace.columns(smooth.axes)
        groups = by or design.namespace.columns([*smooth.by, *smooth.times])
        for terms in [axes] if len(axes) == 2 else [[axis] for axis in axes]:
            request = _Request(terms, [name for name in groups if name not in terms])
            if request not in found and not set(terms) & set(by):
                found.append(request)
    if cumulative and found:  # A running sum along any other predictor would mean nothing.
        return found
    shown = {name for request in found for name in [*request.terms, *request.by]}
    return found + [
        _Request([name], by)
        for name in moving_the_mean(design)
        if name not in shown and name not in by and design.rows.data[name].nunique() > 1
    ]


def _split(frame: pd.DataFrame, grid: Grid, by: list[str]) -> dict[tuple, pd.DataFrame]:
    keys = [grid.headings[name] for name in by]
    return dict(list(frame.groupby(keys, sort=False, observed=True))) if by else {(): frame}


def _is_discrete(grid: Grid) -> bool:
    name = grid.terms[0]
    return grid.labels[name] or len(grid.axes[name]) < 3


def _group_colours(grid: Grid, by: list[str], keys: list[tuple]) -> list:
    """A group keeps its colour in a contrast, which leaves the reference out."""
    ordered = bool(by) and grid.axes[by[0]].dtype.kind in "iuf"
    groups = list(itertools.product(*(grid.axes[name] for name in by)))
    of_group = dict(zip(groups, colours(len(groups), ordered), strict=True))
    return [of_group[key] for key in keys]


def _draw_curves(axes: Axes, panel: _Panel, data: pd.DataFrame) -> list[Artist]:
    """Returns each group's line."""
    grid = panel.grid
    name = grid.terms[0]
    axis = grid.axes[name]
    parts = _split(panel.estimates, grid, panel.by)
    shades = _group_colours(grid, panel.by, list(parts))
    points = {} if panel.points is None else _split(panel.points, grid, panel.by)
    is_discrete = _is_discrete(grid)
    at_ticks = grid.labels[name] or (is_discrete and axis.dtype.kind not in "iuf")
    gap = 1.0 if at_ticks or not is_discrete else float(np.ptp(axis.to_numpy(float))) or 1.0

    def place(frame: pd.DataFrame, shift: float) -> Any:
        values = frame[grid.headings[name]]
        if at_ticks:
            return positions(axis, values) + shift
        return values + gap * shift if is_discrete else plottable(values)

    lines: list[Artist] = []
    slot = 0.5 / len(parts)  # Groups stand side by side, each with its residual to its right.
    for k, (key, colour) in enumerate(zip(parts, shades, strict=True)):
        part = parts[key]
        shift = slot * (k + 0.5) - 0.25
        x = place(part, shift)
        title = " " + ", ".join(map(label, key))  # A leading "_" would hide it from legends.
        if is_discrete:
            axes.vlines(x, part.conf_low, part.conf_high, color=colour)
            lines += axes.plot(x, part.estimate, "o", color=colour, label=title)
        else:
            axes.fill_between(x, part.conf_low, part.conf_high, color=colour, alpha=0.2, lw=0)
            lines += axes.plot(x, part.estimate, color=colour, linewidth=1.8, label=title)
        if key in points:
            axes.scatter(
                place(points[key], shift + min(0.4 * slot, 0.035 * len(axis))),
                points[key].estimate,
                color=colour if panel.by else GREY,
                alpha=0.7,
                zorder=3,
                **(_CROSSES if is_discrete else _DOTS),
            )
    if at_ticks:
        level_ticks(axes, axis)
    elif is_discrete:
        axes.set_xticks(list(axis))
        axes.set_xlim(axis.min() - gap / 2, axis.max() + gap / 2)
    else:
        number_ticks(axes, data[name])
    axes.set_xlabel(label(name) if at_ticks else axis_title(name, axis))
    return lines


def _draw_map(axes: Axes, panel: _Panel) -> None:
    grid = panel.grid
    assert panel.colour_limits is not None
    low, high = panel.colour_limits
    x, y = (grid.headings[name] for name in grid.terms)
    heights = panel.estimates.pivot(index=y, columns=x, values="estimate")
    places = (plottable(heights.columns), plottable(heights.index))
    image = axes.pcolormesh(
        *places, heights, shading="gouraud", vmin=low, vmax=high, rasterized=True
    )
    if panel.points is not None:
        axes.scatter(
            plottable(panel.points[x]),
            plottable(panel.points[y]),
            c=panel.points.estimate,
            vmin=low,
            vmax=high,
            s=14,
            edgecolors="white",
            linewidths=0.4,
        )
    draw_contours(axes, *places, heights.to_numpy(float), panel.colour_limits)
    axes.figure.colorbar(image, ax=axes, label=panel.quantity)
    across, up = (axis_title(name, grid.axes[name]) for name in grid.terms)
    for axis, values in zip((axes.xaxis, axes.yaxis), places, strict=True):
        if values.dtype.kind == "M":
            date_ticks(axis, values)
    axes.set(xlabel=across, ylabel=up, title=panel.title)


def _mark_no_effect(axes: Axes, contrast: str) -> None:
    axes.axhline(float(contrast == "ratio"), color=GREY, linestyle=":", linewidth=1)
    if contrast != "ratio":
        return
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    if high < 8 * low:
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high < 1000 * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda ratio, _: f"{ratio:g}"))


def _residual_keys(shown: Sequence[_Panel]) -> list[Artist]:
    """A legend's entry for each marker that these panels give their partial residuals."""
    kinds = {
        _is_discrete(panel.grid)
        for panel in shown
        if panel.points is not None and len(panel.points)
    }
    keys: list[Artist] = []
    for is_discrete in sorted(kinds):
        marker, size = ("x", 5) if is_discrete else ("o", 3.5)
        of_what = " of a level" if is_discrete and len(kinds) > 1 else ""
        text = f"Partial residuals{of_what}"
        keys.append(Line2D([], [], color=GREY, linestyle="", marker=marker, ms=size, label=text))
    return keys


def _add_legend(axes: Axes, panel: _Panel, lines: list[Artist], keys: list[Artist]) -> None:
    named = lines if panel.by and len(lines) <= _MOST_IN_LEGEND else []
    if named or keys:
        legend_above_data(axes, [*named, *keys], label(", ".join(panel.by)) if named else None)


def _quantity(design: Design, grid: Grid, contrast: str | None, summarize: str | None) -> str:
    what = design.response.name
    if summarize == "cumulative":
        what = f"cumulative {what}"
    per = ", ".join(design.namespace.columns(grid.per_unit_of))
    start = {
        None: "Expected",
        "difference": "Difference in expected",
        "ratio": "Ratio of expected",
    }[contrast]
    unit = f" per unit of {per}" if per and contrast != "ratio" else ""
    over = [f"mean over {', '.join(grid.terms)}"] if summarize == "mean" else []
    over += [over_few_levels(grid)] if grid.few_levels else []
    return label(", ".join([f"{start} {what}{unit}", *over]), 34)


def _with_pairs_named(panel: _Panel, name: str) -> _Panel:
    """The compared predictor becomes a factor, with a level for each pair."""
    grid = copy.copy(panel.grid)
    frame = panel.estimates.copy()
    *_, references, _ = frame.columns
    pairs = zip(frame[grid.headings[name]], frame[references], strict=True)
    frame[grid.headings[name]] = [f"{briefly(value)} vs {briefly(other)}" for value, other in pairs]
    grid.axes = grid.axes | {name: pd.Index(frame[grid.headings[name]].unique())}
    grid.labels = grid.labels | {name: True}
    if len(grid.axes[name]) > _MOST_PAIRS:
        raise ValueError(
            f"{name} has {len(grid.axes[name]):,} pairs, and a plot takes {_MOST_PAIRS}. Choose "
            "fewer values with at=."
        )
    return panel._replace(grid=grid, estimates=frame)


def _along_groups(panel: _Panel) -> _Panel:
    """A curve's mean is one number, so the first of the groups takes the horizontal axis."""
    if not panel.by:
        raise ValueError("summarize='mean' leaves one number to draw; name groups with by=.")
    grid = copy.copy(panel.grid)
    grid.terms = panel.by[:1]
    grid.labels = grid.labels | {panel.by[0]: True}
    return panel._replace(grid=grid, by=panel.by[1:])


def _rows_have_groups(design: Design, grid: Grid, by: list[str]) -> bool:
    """Whether rows belong to the curves, which they do not at a number's quartiles."""
    data = design.rows.data
    return all(
        grid.labels.get(name) or (name in data and data[name].nunique() <= _MOST_EXACT_GROUPS)
        for name in by
    )


def _maps(whole: _Panel) -> list[_Panel]:
    """A panel for each group, on one colour scale."""
    terms = whole.grid.terms
    if len(terms) > 2 or any(whole.grid.labels[name] for name in terms):
        raise ValueError("A map needs two numeric predictors; give a factor as by=.")
    points = {} if whole.points is None else _split(whole.points, whole.grid, whole.by)
    limits = (whole.estimates.estimate.min(), whole.estimates.estimate.max())
    return [
        _Panel(
            whole.grid,
            part,
            points.get(key),
            [],
            whole.quantity,
            ", ".join(map(label, key)),
            limits,
        )
        for key, part in _split(whole.estimates, whole.grid, whole.by).items()
    ]


def _draw(shown: list[_Panel], data: pd.DataFrame, contrast: str | None, ax: Any) -> Figure:
    to_get_one = "Name one predictor with term=, and for a map one group with at=."
    figure, all_axes = panels(len(shown), ax=ax, to_get_one=to_get_one)
    lines = {}
    for k, (axes, panel) in enumerate(zip(all_axes, shown, strict=True)):
        if panel.colour_limits:
            _draw_map(axes, panel)
            continue
        lines[k] = _draw_curves(axes, panel, data)
        axes.set_ylabel(panel.quantity)
        if contrast:
            _mark_no_effect(axes, contrast)
    has_maps = len(lines) < len(shown)
    shares_keys = ax is None and (len(shown) > 1 or has_maps)
    if shares_keys and (keys := _residual_keys(shown)):
        legend_below_panels(figure, keys)
    for k, of_groups in lines.items():
        keys = [] if shares_keys else _residual_keys([shown[k]])
        _add_legend(all_axes[k], shown[k], of_groups, keys)
    return figure


def plot_effects(
    posterior: Posterior,
    term: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    contrast: str | None = None,
    reference: Any = None,
    compare: str | None = None,
    pairwise: bool = False,
    summarize: str | None = None,
    random: str | None = None,
    band: str = "pointwise",
    alpha: float = 0.05,
    observed: bool = True,
    ax: Any = None,
) -> Figure:
    """One panel for each predictor, or for the one that is named."""
    design = posterior.design
    one_of("random", random, (None, *RANDOM))
    random = default_random(random, contrast)
    comparison = Comparison(reference, compare, pairwise)
    cumulative = summarize == "cumulative"
    requests = (
        [_Request(as_names(term), as_names(by))]
        if term
        else _default_requests(design, as_names(by), cumulative)
    )
    if not requests:
        raise ValueError(
            "The model has no predictor to draw. Try plot('rootogram') or plot('random')."
        )
    if len(requests) > _MOST_PANELS:
        warn(
            f"Only the first {_MOST_PANELS} of {len(requests)} predictors are drawn; name "
            "another with term=.",
            UserWarning,
        )
    has_points = observed and not contrast and summarize != "mean"
    fitted = fitted_counts(posterior) if has_points else None
    found = []
    for terms, groups in requests[:_MOST_PANELS]:
        points = _POINTS.get(summarize, 60)
        grid = Grid(design, terms, groups, at, random, points=points, fill=not summarize)
        for note in grid.rows.rows.notes:
            warn(note)
        draws = _DRAWS / len(terms) ** 2
        curves = along(posterior, grid, alpha, contrast, summarize, band, draws, comparison)
        splits = [
            name
            for name in grid.axes
            if name not in terms and (name in groups or len(grid.axes[name]) > 1)
        ]
        residuals = None
        if fitted is not None and _rows_have_groups(design, grid, splits):
            heights = curves.estimate.to_numpy()
            residuals = partial_residuals(design, grid, heights, fitted, splits, cumulative)
        quantity = _quantity(design, grid, contrast, summarize)
        panel = _Panel(grid, curves, residuals, splits, quantity)
        if pairwise:
            panel = _with_pairs_named(panel, comparison.predictor(grid))
        if summarize == "mean":
            panel = _along_groups(panel)
        found += [panel] if len(panel.grid.terms) == 1 else _maps(panel)
    return _draw(found, design.rows.data, contrast, ax)
