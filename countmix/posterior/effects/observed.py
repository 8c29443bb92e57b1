"""Partial residuals on the count scale, to draw beside fitted curves.

A point pools the rows at one value of the predictor, or in one bin of it. Its height is the curve's,
times the rows' observed total over their fitted total.

Fitted counts hold the other terms, the random effects and the exposure, so under any link a right
model leaves the points about the curve.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from countmix.design.data.labels import positions
from countmix.design.design import Design
from countmix.families.distribution import Distribution
from countmix.posterior.draws.intervals import estimate
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.effects.grid import Grid
from countmix.posterior.predict.predictor import Predictor

_MOST_VALUES = 40
_MOST_BINS = 30
_LEAST_BINS = 5
_ROWS_IN_BIN = 8
_MOST_MAP_POINTS = 600
_MAP_BINS = 20
_VALUES = 2_000_000  # Rows times draws.
_DRAWS = (100, 400)
_DRAWS_FOR_WEIGHTS = 24


class Fitted(NamedTuple):
    """What the fit expects of each of its rows."""

    mean: np.ndarray
    weight: np.ndarray  # Mean over variance, at most 1: one wild row must not decide a point.


def fitted_counts(posterior: Posterior) -> Fitted:
    """From as many draws as a figure needs."""

    def predictor(most_draws: float) -> Predictor:
        made = Predictor(posterior, posterior.training, "fitted", posterior.run.seed, most_draws)
        return made.with_between_nodes("pointwise")

    def weight(distribution: Distribution, _: slice) -> np.ndarray:
        mean, variance = distribution.moments()
        return 1 / np.maximum(np.median(variance / np.maximum(mean, 1e-300), axis=0), 1)

    draws = float(np.clip(_VALUES / len(posterior.training), *_DRAWS))
    mean = predictor(draws).expected(estimate)
    return Fitted(mean, predictor(_DRAWS_FOR_WEIGHTS).collect(weight))


def _as_numbers(values: pd.Series | pd.Index) -> np.ndarray:
    column = pd.Series(values)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    return column.to_numpy(float)


def _places(grid: Grid, name: str, column: pd.Series) -> np.ndarray:
    """Each row's position on an axis of the grid: fractional along a curve, and NaN if off it."""
    axis = grid.axes[name]
    if name not in grid.terms or grid.labels[name] or len(axis) < 3:
        found = positions(axis, column)
        return np.where(found < 0, np.nan, found)
    knots = _as_numbers(axis)
    order = np.argsort(knots)
    values = _as_numbers(column)
    slack = 1e-9 * np.ptp(knots)  # An evenly spaced axis may end a rounding error short.
    inside = (values >= knots.min() - slack) & (values <= knots.max() + slack)
    return np.where(inside, np.interp(values, knots[order], np.arange(len(axis))), np.nan)


def _bins(places: pd.Series, weights: pd.Series, on_map: bool) -> pd.Series:
    """The places themselves if they are few, and otherwise bins with equally many rows."""
    sizes = weights.groupby(places).sum()
    if len(places) <= _MOST_MAP_POINTS if on_map else len(sizes) <= _MOST_VALUES:
        return places
    count = _MAP_BINS if on_map else np.clip(sizes.sum() // _ROWS_IN_BIN, _LEAST_BINS, _MOST_BINS)
    before = sizes.cumsum() - sizes
    return places.map(before * count // sizes.sum())


def _pool(
    design: Design, grid: Grid, fitted: Fitted, by: list[str], cumulative: bool
) -> tuple[pd.DataFrame, np.ndarray]:
    """Each point's position on the grid's axes, and its observed total over its fitted total."""
    data = design.rows.data
    places = pd.DataFrame(0.0, range(len(data)), list(grid.axes))
    for name in [*by, *grid.terms]:
        places[name] = _places(grid, name, data[name])
    places = places.dropna()
    occurred = np.ones(len(data)) if design.weights is None else design.weights
    frequency = pd.Series(occurred).loc[places.index]
    if cumulative:
        places = places.round()
    keys = [places[name] for name in by]
    for name in grid.terms:
        is_exact = cumulative or grid.labels[name]
        on_map = len(grid.terms) > 1
        keys.append(places[name] if is_exact else _bins(places[name], frequency, on_map))

    groups = [key.rename(None) for key in keys]
    centres = places.mul(frequency, axis=0).groupby(groups).sum()
    centres = centres.div(frequency.groupby(groups).sum(), axis=0).round(9)
    rows = pd.DataFrame({"observed": design.counts, "fitted": fitted.mean})
    weighted = rows.mul(fitted.weight, axis=0).loc[places.index].mul(frequency, axis=0)
    totals = weighted.groupby(groups).sum()
    usable = (totals.fitted > 0).to_numpy()
    return centres[usable], (totals.observed / totals.fitted).to_numpy()[usable]


def _running(curves: np.ndarray, cells: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Running sums of partial residuals. A step that has no rows adds what the curve adds."""
    steps = np.diff(curves, axis=-1, prepend=0)
    steps[tuple(cells)] *= ratios
    return steps.cumsum(axis=-1)[tuple(cells)]


def _values_at(axis: pd.Index, places: np.ndarray) -> pd.Index:
    """The predictor's values at positions on its axis."""
    below = np.floor(places).astype(int)
    if np.array_equal(below, places):
        return axis[below]
    if isinstance(axis, pd.PeriodIndex):
        axis = axis.to_timestamp()
    above = np.minimum(below + 1, len(axis) - 1)
    return axis[below] + (axis[above] - axis[below]) * (places - below)


def partial_residuals(
    design: Design,
    grid: Grid,
    estimates: np.ndarray,
    fitted: Fitted,
    by: list[str],
    cumulative: bool,
) -> pd.DataFrame:
    """Points for the curves whose `estimates` are in the order of the grid's frame.

    The columns are those of the curves: the predictors' headings, and `estimate`.
    """
    curves = estimates.reshape(grid.shape)
    axes = dict(grid.axes)
    for k, name in enumerate(axes):
        if name in grid.terms and not grid.labels[name] and len(axes[name]) > 2:
            order = axes[name].argsort()
            axes[name] = axes[name][order]
            curves = curves.take(order, axis=k)
    centres, ratios = _pool(design, grid, fitted, by, cumulative)
    places = centres.to_numpy().T
    if cumulative:
        heights = _running(curves, places.astype(int), ratios)
    else:
        # Interpolation would spread a NaN to neighbours that have no weight.
        known, unknown = (
            ndimage.map_coordinates(values, places, order=1, mode="nearest")
            for values in (np.nan_to_num(curves), np.isnan(curves).astype(float))
        )
        heights = np.where(unknown > 0, np.nan, ratios * known)
    columns = {
        grid.headings[name]: _values_at(axes[name], centres[name].to_numpy())
        for name in [*by, *grid.terms]
    }
    return pd.DataFrame(columns | {"estimate": heights})
