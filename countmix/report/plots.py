"""The figures that check a fit, and the list of all kinds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from countmix.errors import suggestion, warn
from countmix.families.choice import has_log_link
from countmix.posterior.checks import checking
from countmix.posterior.draws import clusters
from countmix.posterior.draws.fitting import as_seed
from countmix.posterior.draws.intervals import describe
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.effects.grid import as_names
from countmix.report.effect_plots import plot_effects
from countmix.report.style import GREY, PALETTE, colours, label, panels

_MOST_TRACES = 24
_MOST_NAMED_LEVELS = 30


def _trace(posterior: Posterior, names: str | Sequence[str] | None = None) -> Figure:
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
    figure, all_axes = panels(len(chosen), size=(3.6, 1.7))
    for axes, name in zip(all_axes, chosen, strict=True):
        for draws, colour in zip(
            scalars[name].reshape(chains, -1), colours(chains, False), strict=True
        ):
            axes.plot(draws, color=colour, linewidth=0.4, alpha=0.7)
        axes.set_title(label(name), fontsize="medium")
    figure.supxlabel("Draw (one colour a chain)", fontsize="medium")
    return figure


def _random(posterior: Posterior, factor: str | None = None, alpha: float = 0.05) -> Figure:
    terms = posterior.design.random
    factors = range(len(terms)) if factor is None and terms else [posterior.factor(factor)]
    rows = [(k, effect) for k in factors for effect in terms[k].names]
    scale = posterior.design.family.axis_label.lower()
    figure, all_axes = panels(2 * len(rows), columns=2)
    for (k, effect), left, right in zip(rows, all_axes[::2], all_axes[1::2], strict=True):
        curve = clusters.distribution(posterior, k, effect, None, alpha)
        levels = clusters.level_effects(posterior, k, alpha)
        levels = levels[levels.effect == effect].sort_values("estimate")
        title = label(f"{effect} | {terms[k].name}") + f" ({scale})"
        kind = "density" if "density" in curve else "cdf"
        left.fill_between(
            curve.value,
            curve[f"{kind}_low"],
            curve[f"{kind}_high"],
            color=PALETTE[0],
            alpha=0.2,
            linewidth=0,
        )
        left.plot(curve.value, curve[kind], color=PALETTE[0])
        left.plot(levels.estimate, np.zeros(len(levels)), "|", color=GREY, alpha=0.6)
        left.set(xlabel=title, ylabel="Density" if kind == "density" else "Distribution function")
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


def _rootogram(posterior: Posterior, seed: Any = None) -> Figure:
    table = checking.count_frequencies(
        posterior, posterior.run.seed if seed is None else as_seed(seed)
    )
    figure, (axes,) = panels(1)
    middle = table["count"] + (table.width - 1) / 2
    axes.bar(middle, table.observed, 0.85 * table.width, color="#cccccc", label="Observed")
    axes.vlines(middle, table.low, table.high, color=PALETTE[0], linewidth=1)
    axes.plot(
        middle,
        table.expected,
        "o",
        color=PALETTE[0],
        markersize=4,
        label="Expected, with 95% range",
    )
    axes.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        xlabel=f"{label(posterior.design.response.name)} (the last bar holds all larger counts)",
        ylabel="Rows (square-root scale)",
    )
    axes.legend(frameon=False, fontsize="small")
    return figure


def _residuals(posterior: Posterior, seed: Any = None) -> Figure:
    seed = posterior.run.seed if seed is None else as_seed(seed)
    posterior = posterior.expanded("The plot of residuals")
    residuals = checking.quantile_residuals(posterior, seed)
    fitted = checking.expected_at_residual_draw(posterior, seed)
    figure, (left, right) = panels(2)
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


def _coefficients(posterior: Posterior, alpha: float = 0.05) -> Figure:
    table = describe(posterior.groups["fixed"] | posterior.groups.get("zero", {}), alpha)
    intercepts = table.index.isin(["Intercept", "zero(Intercept)"])
    table = table if intercepts.all() else table[~intercepts]
    if table.empty:
        raise ValueError("The model has no fixed effects.")
    figure, (axes,) = panels(1, size=(4.6, 0.7 + 0.25 * len(table)))
    places = -np.arange(len(table))
    axes.hlines(places, table.conf_low, table.conf_high, color=PALETTE[0])
    axes.plot(table.estimate, places, "o", color=PALETTE[0])
    axes.axvline(0, color=GREY, linestyle=":", linewidth=1)
    axes.set_yticks(places, [label(name) for name in table.index])
    family = posterior.design.family
    are_ratios = has_log_link(family) and "Intercept" not in table.index
    scale = "Log rate ratio" if are_ratios else family.axis_label
    if table.index.isin(list(posterior.groups.get("zero", {}))).any():
        scale += " (log odds for zero terms)"
    axes.set(xlabel=f"{scale}, with {100 * (1 - alpha):g}% interval", ylim=(places[-1] - 0.6, 0.6))
    return figure


PLOTS: dict[str, Callable[..., Figure]] = {
    "effects": plot_effects,
    "trace": _trace,
    "random": _random,
    "rootogram": _rootogram,
    "residuals": _residuals,
    "coefficients": _coefficients,
}
