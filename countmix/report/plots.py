"""The figures that check a fit, and the list of all kinds."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy import special

from countmix.errors import suggestion, warn
from countmix.families.choice import has_log_link
from countmix.posterior.checks import checking
from countmix.posterior.checks.frequencies import count_frequencies
from countmix.posterior.draws import clusters
from countmix.posterior.draws.intervals import describe_coefficients
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.draws.seeds import as_seed
from countmix.posterior.effects.grid import as_names
from countmix.report.curve_plots import plot_curves
from countmix.report.effect_plots import plot_effects
from countmix.report.series_plots import plot_series
from countmix.report.style import GREY, PALETTE, colours, label, legend_above_data, panels

_MOST_TRACES = 24
_MOST_NAMED_LEVELS = 30
_TICK_LETTERS = 60  # What fits along the rootogram's axis.


def _trace(
    posterior: Posterior, names: str | Sequence[str] | None = None, ax: Any = None
) -> Figure:
    scalars = posterior.scalars
    chains = posterior.run.chains
    chosen = as_names(names) or list(scalars)[-_MOST_TRACES:]
    for name in set(chosen) - set(scalars):
        raise ValueError(f"There is no parameter {name!r}. {suggestion(name, scalars)}")
    if names is None and len(scalars) > _MOST_TRACES:
        warn(
            f"Only the last {_MOST_TRACES} of {len(scalars)} parameters are drawn; choose "
            "others with names=.",
            UserWarning,
        )
    figure, all_axes = panels(
        len(chosen), size=(3.6, 1.7), ax=ax, to_get_one="Name one parameter with names=."
    )
    for axes, name in zip(all_axes, chosen, strict=True):
        for draws, colour in zip(
            scalars[name].reshape(chains, -1), colours(chains, False), strict=True
        ):
            axes.plot(draws, color=colour, linewidth=0.4, alpha=0.7)
        axes.set_title(label(name), fontsize="medium")
    across = "Draw (one colour a chain)"
    if ax is None:
        figure.supxlabel(across, fontsize="medium")
    else:
        for axes in all_axes:
            axes.set_xlabel(across)
    return figure


def _draw_distribution(axes: Axes, posterior: Posterior, k: int, effect: str, alpha: float) -> None:
    """A draw whose sd is near zero has a needle for a density, so the narrowest are widened."""
    term = posterior.design.random[k]
    place = term.names.index(effect)
    within = np.linalg.norm(posterior[f"spread/{k}"][:, place], axis=1)
    total = np.sqrt(np.median(posterior.covariance(k)[:, place, place]))
    least_sd = max(0.5 * np.median(within), 0.1 * total)
    curve = clusters.distribution(posterior, k, effect, None, alpha, least_sd)
    kind = "density" if "density" in curve else "cdf"
    band = (curve[f"{kind}_low"], curve[f"{kind}_high"])
    axes.fill_between(curve.value, *band, color=PALETTE[0], alpha=0.2, linewidth=0)
    axes.plot(curve.value, curve[kind], color=PALETTE[0])
    if kind == "cdf":
        axes.set_ylabel("Distribution function")
    else:
        is_widened = np.mean(within < least_sd) > alpha / 2
        axes.set_ylabel("Density, smoothed" if is_widened else "Density")


def _random(
    posterior: Posterior, factor: str | None = None, alpha: float = 0.05, ax: Any = None
) -> Figure:
    terms = posterior.design.random
    factors = (
        range(len(terms))
        if factor is None and terms
        else [clusters.count_factor(posterior, factor)]
    )
    rows = [(k, effect) for k in factors for effect in terms[k].names]
    scale = posterior.design.family.axis_label.lower()
    figure, all_axes = panels(2 * len(rows), columns=2, ax=ax)
    for (k, effect), left, right in zip(rows, all_axes[::2], all_axes[1::2], strict=True):
        levels = clusters.level_effects(posterior, k, alpha)
        levels = levels[levels.effect == effect].sort_values("estimate")
        title = label(f"{effect} | {terms[k].name} ({scale})", 45)
        _draw_distribution(left, posterior, k, effect, alpha)
        left.plot(levels.estimate, np.zeros(len(levels)), "|", color=GREY, alpha=0.6)
        left.set_xlabel(title)
        ranks = np.arange(len(levels))
        named = len(levels) <= _MOST_NAMED_LEVELS
        right.hlines(
            ranks,
            levels.conf_low,
            levels.conf_high,
            color=PALETTE[0],
            linewidth=1 if named else 0.6,
            alpha=1 if named else 0.4,
        )
        right.plot(levels.estimate, ranks, "o", color=PALETTE[0], markersize=4 if named else 1.5)
        right.axvline(0, color=GREY, linestyle=":", linewidth=1)
        right.set_yticks(
            ranks if named else [],
            [label(level, 25) for level in levels.level] if named else [],
            fontsize="x-small",
        )
        right.set(xlabel=title, ylabel=label(terms[k].name) + ("" if named else ", in order"))
    return figure


def _bin_name(first: float, last: float) -> str:
    if np.isinf(last):
        return f"{first:.0f}+"
    return f"{first:.0f}" if first == last else f"{first:.0f}\N{EN DASH}{last:.0f}"


def _name_bins(axes: Axes, names: list[str]) -> None:
    """As many names as fit, always with the first and the last."""
    needed = len(names) * (max(map(len, names)) + 2) / _TICK_LETTERS
    step = next((step for step in (1, 2, 5, 10) if step >= needed), 20)
    last = len(names) - 1
    shown = [0, *range(step, last - int(0.7 * step), step), last]
    axes.set_xticks(shown, [names[k] for k in shown])


def _rootogram(posterior: Posterior, seed: Any = None, ax: Any = None) -> Figure:
    seed = posterior.run.seed if seed is None else as_seed(seed)
    table = count_frequencies(posterior, seed)
    figure, (axes,) = panels(1, ax=ax)
    places = np.arange(len(table))
    bars = axes.bar(places, table.observed, 0.85, color="#cccccc", label="Observed")
    axes.vlines(places, table.low, table.high, color=PALETTE[0], linewidth=1)
    (expected,) = axes.plot(
        places,
        table.expected,
        "o",
        color=PALETTE[0],
        markersize=4,
        label="Expected, with 95% range",
    )
    axes.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
    tallest = max(table.observed.max(), table.high.max())
    axes.set_ylim(0, 1.05 * tallest)
    roots = MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]).tick_values(0, np.sqrt(tallest))
    axes.set_yticks([root**2 for root in roots if root**2 <= 1.05 * tallest])
    axes.yaxis.set_major_formatter(FuncFormatter(lambda rows, _: f"{rows:,.0f}"))
    _name_bins(axes, [*map(_bin_name, table["first"], table["last"])])
    axes.set(xlabel=label(posterior.design.response.name), ylabel="Frequency (square-root scale)")
    legend_above_data(axes, [cast(Any, bars), expected])
    return figure


def _residuals(posterior: Posterior, seed: Any = None, ax: Any = None) -> Figure:
    seed = posterior.run.seed if seed is None else as_seed(seed)
    posterior = posterior.expanded("The plot of residuals")
    residuals = checking.quantile_residuals(posterior, seed)
    fitted = checking.expected_at_residual_draw(posterior, seed)
    figure, (left, right) = panels(2, ax=ax)
    style: dict[str, Any] = {
        "s": 8,
        "color": PALETTE[0],
        "alpha": float(np.clip(400 / len(fitted), 0.15, 0.7)),
        "linewidths": 0,
        "rasterized": len(fitted) > 5000,
    }
    quantiles = special.ndtri((np.arange(len(fitted)) + 0.5) / len(fitted))
    left.scatter(quantiles, np.sort(residuals), **style).set_alpha(0.8)
    left.axline((0, 0), slope=1, color=GREY, linewidth=1)
    left.set(xlabel="Normal quantile", ylabel="Quantile residual")
    right.scatter(fitted, residuals, **style)
    right.axhline(0, color=GREY, linewidth=1)
    right.set(
        xlabel=label(f"Expected {posterior.design.response.name}"), ylabel="Quantile residual"
    )
    return figure


def _coefficient_name(name: str) -> str:
    """A long interaction gets a line for each of its parts."""
    whole = label(name)
    return ":\n".join(map(label, re.split(r":(?![^\[(]*[\])])", name))) if "\n" in whole else whole


def _coefficients(posterior: Posterior, alpha: float = 0.05, ax: Any = None) -> Figure:
    draws = posterior.groups["fixed"] | posterior.groups.get("zero", {})
    table = describe_coefficients(draws, alpha)
    intercepts = table.index.isin(["Intercept", "zero(Intercept)"])
    table = table if intercepts.all() else table[~intercepts]
    if table.empty:
        raise ValueError("The model has no fixed effects.")
    names = [*map(_coefficient_name, table.index)]
    lines = 1 + max(name.count("\n") for name in names)
    figure, (axes,) = panels(1, size=(4.6, 0.7 + (0.1 + 0.13 * lines) * len(table)), ax=ax)
    places = -np.arange(len(table))
    axes.hlines(places, table.conf_low, table.conf_high, color=PALETTE[0])
    axes.plot(table.estimate, places, "o", color=PALETTE[0])
    axes.axvline(0, color=GREY, linestyle=":", linewidth=1)
    axes.set_yticks(places, names)
    family = posterior.design.family
    are_ratios = has_log_link(family) and "Intercept" not in table.index
    scale = "Log rate ratio" if are_ratios else family.axis_label
    if table.index.isin(list(posterior.groups.get("zero", {}))).any():
        scale += " (log odds for zero terms)"
    axes.set(xlabel=f"{scale}, with {100 * (1 - alpha):g}% interval", ylim=(places[-1] - 0.6, 0.6))
    return figure


PLOTS: dict[str, Callable[..., Figure]] = {
    "effects": plot_effects,
    "series": plot_series,
    "trace": _trace,
    "random": _random,
    "curves": plot_curves,
    "rootogram": _rootogram,
    "residuals": _residuals,
    "coefficients": _coefficients,
}
