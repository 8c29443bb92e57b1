"""Expected counts along a predictor, and contrasts between such curves."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from countmix.errors import one_of
from countmix.posterior.draws.intervals import estimate, interval, simultaneous
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.effects.contrasts import Comparison, Pairs, grid_conditions, with_labels
from countmix.posterior.effects.grid import ESTIMATES, Grid
from countmix.posterior.predict.prediction import refuse_large
from countmix.posterior.predict.predictor import Predictor

CONTRASTS = (None, "difference", "ratio")
_EVALUATIONS = 20_000_000
_LEAST_DRAWS = 400
_VALUES_AT_ONCE = 500_000


def _parts(count: int, values_in_each: int) -> list[slice]:
    size = max(_VALUES_AT_ONCE // max(values_in_each, 1), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def expected_rates(posterior: Posterior, grid: Grid, most_draws: float, joint: bool) -> np.ndarray:
    """By draw and the grid's axes, per unit of any exposure that it leaves. Large grids thin the draws."""
    seed = posterior.run.seed
    random = grid.random
    cost = len(grid.rows) * Predictor(posterior, grid.rows, random, seed, _LEAST_DRAWS).components
    cost += sum(10 * len(extra) for extra in grid.rows.beyond_basis if extra is not None)
    most = min(max(_EVALUATIONS / cost, _LEAST_DRAWS), most_draws)
    predictor = Predictor(posterior, grid.rows, random, seed, most).with_between_nodes(
        "joint" if joint else "pointwise"
    )
    return grid.average(predictor.expected() / grid.unit)


def compare(draws: np.ndarray, reference: np.ndarray, contrast: str) -> np.ndarray:
    """A difference or a ratio. Two expected counts that both underflow to zero count as equal."""
    if contrast == "difference":
        return draws - reference
    with np.errstate(over="ignore", invalid="ignore"):
        return np.minimum(np.maximum(draws, 1e-300) / np.maximum(reference, 1e-300), 1e300)


def centre(draws: np.ndarray, contrast: str | None) -> np.ndarray:
    """The estimate. A ratio's is always its median, so that its reciprocal's is the reciprocal."""
    return np.median(draws, axis=0) if contrast == "ratio" else estimate(draws)


def _compared(draws: np.ndarray, axis: int, pairs: Pairs, contrast: str) -> np.ndarray:
    """A few draws at a time, so that only the result is large."""
    shape = list(draws.shape)
    shape[axis] = len(pairs.values)
    refuse_large(math.prod(shape), "These contrasts")
    found = np.empty(shape)
    for part in _parts(len(draws), found[0].size):
        some = draws[part]
        found[part] = compare(
            some.take(pairs.values, axis), some.take(pairs.references, axis), contrast
        )
    return found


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
        band[:, family] = simultaneous(flat, alpha, family)
    return band


def along(
    posterior: Posterior,
    grid: Grid,
    alpha: float,
    contrast: str | None = None,
    summarize: str | None = None,
    band: str = "pointwise",
    most_draws: float = np.inf,
    comparison: Comparison | None = None,
) -> pd.DataFrame:
    """A tidy frame of the grid's predictors, `estimate`, `conf_low` and `conf_high`.

    A contrast's frame ends with `compared`, `reference` and `conditions`. Any other has `conditions`
    if it is averaged over the observed levels of a factor that has few.
    """
    one_of("contrast", contrast, CONTRASTS)
    one_of("summarize", summarize, (None, "mean", "cumulative"))
    one_of("band", band, ("pointwise", "simultaneous"))
    comparison = comparison or Comparison()
    if contrast is None and comparison != Comparison():
        raise ValueError("reference, compare and pairwise need contrast='difference' or 'ratio'.")
    if comparison.pairwise and comparison.reference is not None:
        raise ValueError("pairwise=True compares every pair, so it takes no reference.")
    if summarize == "cumulative" and len(grid.terms) > 1:
        raise ValueError("summarize='cumulative' needs a single predictor to sum along.")
    if summarize == "mean" and contrast and comparison.predictor(grid) in grid.terms:
        raise ValueError("With summarize='mean', a contrast needs by= to name the groups compared.")
    joint = bool(contrast or summarize) or band != "pointwise" or len(grid.weights) > 1
    draws = expected_rates(posterior, grid, most_draws, joint)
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
        draws = _compared(draws, axis, pairs, contrast)
        references = axes[pairs.name][pairs.references]
        axes[pairs.name] = axes[pairs.name][pairs.values]
        if comparison.pairwise:
            together.append(pairs.name)
    flat = draws.reshape(len(draws), -1)
    numbers = np.empty((len(ESTIMATES), flat.shape[1]))
    for part in _parts(flat.shape[1], len(flat)):
        numbers[0, part] = centre(flat[:, part], contrast)
        if band == "pointwise":
            numbers[1:, part] = interval(flat[:, part], alpha)
    if band == "simultaneous":
        numbers[1:] = _band(draws, [name in together for name in axes], alpha)
    places = dict(
        zip(axes, np.indices(draws.shape[1:]).reshape(len(axes), draws[0].size), strict=True)
    )
    frame = pd.DataFrame({grid.headings[name]: axes[name][places[name]] for name in reversed(axes)})
    frame[list(ESTIMATES)] = numbers.T
    if contrast:
        frame = with_labels(frame, compared=pairs.name, reference=references[places[pairs.name]])
    if not contrast and not grid.few_levels:
        return frame
    averaged = [*grid.averaged, *(grid.terms if summarize == "mean" else [])]
    return with_labels(
        frame, conditions=grid_conditions(posterior.design, grid, ", ".join(averaged))
    )
