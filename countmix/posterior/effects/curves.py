"""Expected counts along a predictor, and contrasts between such curves."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from countmix.errors import one_of
from countmix.posterior.draws.intervals import interval, simultaneous, tamed
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.effects.contrasts import Comparison, conditions, with_labels
from countmix.posterior.effects.grid import Grid
from countmix.posterior.predict.prediction import refuse_large
from countmix.posterior.predict.predictor import Predictor

CONTRASTS = (None, "difference", "ratio")
_EVALUATIONS = 20_000_000
_LEAST_DRAWS = 400


def expected_rates(
    posterior: Posterior, grid: Grid, random: str, most_draws: float, joint: bool
) -> np.ndarray:
    """Expected counts per unit of exposure, by draw and the grid's axes. Large grids thin the draws."""
    seed = posterior.run.seed
    cost = len(grid.rows) * Predictor(posterior, grid.rows, random, seed, _LEAST_DRAWS).components
    cost += sum(10 * len(extra) for extra in grid.rows.beyond_basis if extra is not None)
    most = min(max(_EVALUATIONS / cost, _LEAST_DRAWS), most_draws)
    predictor = Predictor(posterior, grid.rows, random, seed, most).with_between_nodes(
        "joint" if joint else "pointwise"
    )
    return grid.average(predictor.expected() / grid.rows.exposure)


def compare(draws: np.ndarray, reference: np.ndarray, contrast: str) -> np.ndarray:
    """A difference or a ratio. Two expected counts that both underflow to zero count as equal."""
    if contrast == "difference":
        return draws - reference
    with np.errstate(over="ignore", invalid="ignore"):
        return np.minimum(np.maximum(draws, 1e-300) / np.maximum(reference, 1e-300), 1e300)


def estimate(draws: np.ndarray, contrast: str | None) -> np.ndarray:
    """The posterior mean; for a ratio the median, as its mean may not exist."""
    return np.median(draws, axis=0) if contrast == "ratio" else tamed(draws).mean(axis=0)


def _band(draws: np.ndarray, together: list[bool], alpha: float) -> np.ndarray:
    """Simultaneous over the marked axes; or over all, if those hold a single point."""
    shape = draws.shape[1:]
    inner = [axis for axis, marked in enumerate(together) if marked]
    outer = [axis for axis, marked in enumerate(together) if not marked]
    size = math.prod(shape[axis] for axis in inner)
    flat = draws.reshape(len(draws), -1)
    places = np.arange(flat.shape[1]).reshape(shape).transpose(outer + inner)
    band = np.zeros((2, flat.shape[1]))
    for family in places.reshape(-1, size) if size > 1 else [places.ravel()]:
        band[:, family] = simultaneous(flat[:, family], alpha)
    return band


def along(
    posterior: Posterior,
    grid: Grid,
    random: str,
    alpha: float,
    contrast: str | None = None,
    reference: Any = None,
    summarize: str | None = None,
    band: str = "pointwise",
    most_draws: float = np.inf,
    comparison: Comparison | None = None,
) -> pd.DataFrame:
    """A tidy frame of the grid's predictors, `estimate`, `conf_low` and `conf_high`.

    A contrast's frame ends with `compared`, `reference` and `conditions`.
    """
    one_of("contrast", contrast, CONTRASTS)
    one_of("summarize", summarize, (None, "mean", "cumulative"))
    one_of("band", band, ("pointwise", "simultaneous"))
    comparison = comparison or Comparison(reference)
    if contrast is None and comparison != Comparison():
        raise ValueError("reference, compare and pairwise need contrast='difference' or 'ratio'.")
    if comparison.pairwise and comparison.reference is not None:
        raise ValueError("pairwise=True compares every pair, so it takes no reference.")
    if summarize == "cumulative" and len(grid.terms) > 1:
        raise ValueError("summarize='cumulative' needs a single predictor to sum along.")
    if summarize == "mean" and contrast and comparison.predictor(grid) in grid.terms:
        raise ValueError("With summarize='mean', a contrast needs by= to name the groups compared.")
    joint = bool(contrast or summarize) or band != "pointwise" or len(grid.weights) > 1
    draws = expected_rates(posterior, grid, random, most_draws, joint)
    axes = dict(grid.axes)
    if summarize == "cumulative":
        along_term = grid.axes[grid.terms[0]]
        order = np.arange(len(along_term)) if grid.labels[grid.terms[0]] else along_term.argsort()
        draws[..., order] = draws[..., order].cumsum(axis=-1)
    elif summarize == "mean":
        draws = draws.mean(axis=tuple(range(-len(grid.terms), 0)))
        axes = {name: values for name, values in axes.items() if name not in grid.terms}
    together = [name for name in grid.terms if name in axes]
    if contrast:
        # A running sum differs even within a step.
        running = bool(summarize) and comparison.predictor(grid) in grid.terms
        pairs = comparison.pairs(grid, every_value=running)
        axis = 1 + list(axes).index(pairs.name)
        refuse_large(draws.size / draws.shape[axis] * len(pairs.values), "These contrasts")
        draws = compare(
            draws.take(pairs.values, axis), draws.take(pairs.references, axis), contrast
        )
        references = axes[pairs.name][pairs.references]
        axes[pairs.name] = axes[pairs.name][pairs.values]
        if comparison.pairwise:
            together.append(pairs.name)
    if band == "simultaneous":
        low, high = _band(draws, [name in together for name in axes], alpha)
    else:
        low, high = interval(draws.reshape(len(draws), -1), alpha)
    places = dict(
        zip(axes, np.indices(draws.shape[1:]).reshape(len(axes), draws[0].size), strict=True)
    )
    frame = pd.DataFrame({grid.headings[name]: axes[name][places[name]] for name in reversed(axes)})
    frame["estimate"] = estimate(draws.reshape(len(draws), -1), contrast)
    frame["conf_low"] = low
    frame["conf_high"] = high
    if not contrast:
        return frame
    averaged = [*grid.averaged, *(grid.terms if summarize == "mean" else [])]
    return with_labels(
        frame,
        compared=pairs.name,
        reference=references[places[pairs.name]],
        conditions=conditions(posterior.design, grid.held, ", ".join(averaged), random),
    )
