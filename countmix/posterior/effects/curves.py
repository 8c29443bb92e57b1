"""Expected counts along a predictor, and contrasts between such curves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from countmix.errors import one_of
from countmix.posterior.draws.intervals import interval, simultaneous, tamed
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.effects.grid import Grid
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
) -> pd.DataFrame:
    """A tidy frame of the grid's predictors, `estimate`, `conf_low` and `conf_high`."""
    one_of("contrast", contrast, CONTRASTS)
    one_of("summarize", summarize, (None, "mean", "cumulative"))
    one_of("band", band, ("pointwise", "simultaneous"))
    if reference is not None and contrast is None:
        raise ValueError("reference needs contrast='difference' or 'ratio'.")
    if summarize == "cumulative" and len(grid.terms) > 1:
        raise ValueError("summarize='cumulative' needs a single predictor to sum along.")
    if summarize == "mean" and contrast and not grid.by:
        raise ValueError("With summarize='mean', a contrast needs by= to name the groups.")
    joint = bool(contrast or summarize) or band != "pointwise" or len(grid.weights) > 1
    draws = expected_rates(posterior, grid, random, most_draws, joint)
    frame = grid.frame
    curve = int(np.prod(grid.shape[-len(grid.terms) :]))
    if summarize == "cumulative":
        order = (
            grid.axes[grid.terms[0]].argsort()
            if not grid.labels[grid.terms[0]]
            else np.arange(curve)
        )
        draws[..., order] = draws[..., order].cumsum(axis=-1)
    elif summarize == "mean":
        draws = draws.mean(axis=tuple(range(-len(grid.terms), 0)))
        frame = frame[::curve].drop(columns=grid.terms)
        curve = 1
    if contrast:
        name = (grid.by or grid.terms)[0]
        axis = 1 + list(grid.axes).index(name)
        at = grid.position(name, reference)
        others = np.delete(np.arange(draws.shape[axis]), at)
        if grid.by or not summarize:  # A running sum differs even within a step.
            others = grid.compared(name, at)
        frame = frame[np.isin(np.indices(draws.shape[1:])[axis - 1].ravel(), others)]
        if not grid.by:
            curve = curve // draws.shape[axis] * len(others)
        draws = compare(draws.take(others, axis), draws.take([at], axis), contrast)
    draws = draws.reshape(len(draws), -1)
    if band == "simultaneous":
        # Over each curve, or over all groups where curves are single points.
        curves = np.split(draws, draws.shape[1] // curve if curve > 1 else 1, axis=1)
        low, high = np.hstack([simultaneous(part, alpha) for part in curves])
    else:
        low, high = interval(draws, alpha)
    found = pd.DataFrame(
        {"estimate": estimate(draws, contrast), "conf_low": low, "conf_high": high}
    )
    settings = frame[frame.columns[::-1]].rename(columns=grid.headings)
    return pd.concat([settings.reset_index(drop=True), found], axis=1)
