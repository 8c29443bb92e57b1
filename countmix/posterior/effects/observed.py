"""Observed mean counts, to draw beneath fitted curves."""

from __future__ import annotations

import pandas as pd

from countmix.design.design import Design
from countmix.posterior.effects.grid import Grid

_MOST_POINTS = 40
_MOST_MAP_POINTS = 600


def observed_rates(design: Design, grid: Grid, by: list[str], cumulative: bool) -> pd.DataFrame:
    """Total count over total exposure at each value of the grid's terms, or in bins of equal size."""
    repeats = design.rows.repeats
    data = design.rows.data[[*by, *grid.terms]].iloc[repeats].reset_index(drop=True)
    keys = []
    for name in grid.terms:
        many = (
            len(data) > _MOST_MAP_POINTS
            if len(grid.terms) > 1
            else data[name].nunique() > _MOST_POINTS
        )
        if many and not grid.labels[name] and not cumulative:
            bins = 20 if len(grid.terms) > 1 else min(max(len(data) // 8, 5), _MOST_POINTS * 3 // 4)
            keys.append((data[name].rank(method="min") - 1) * bins // len(data))
        else:
            keys.append(data[name])
    groups = [key.rename(None) for key in [*(data[name] for name in by), *keys]]
    totals = (
        pd.DataFrame({"count": design.counts[repeats], "exposure": design.exposure[repeats]})
        .groupby(groups, observed=True)
        .sum()
    )
    columns = {}
    for name in [*by, *grid.terms]:
        grouped = data[name].groupby(groups, observed=True)
        averaged = name in grid.terms and not grid.labels[name] and data[name].dtype.kind in "iufmM"
        columns[name] = grouped.mean() if averaged else grouped.first()
    frame = (
        pd.DataFrame(columns)
        .assign(**{" rate": totals["count"] / totals.exposure})
        .reset_index(drop=True)
    )
    if cumulative:
        frame[" rate"] = (
            frame.groupby(by, observed=True)[" rate"].cumsum() if by else frame[" rate"].cumsum()
        )
    for name in grid.terms:
        axis = grid.axes[name]
        frame = frame[
            frame[name].isin(axis)
            if grid.labels[name]
            else frame[name].between(axis.min(), axis.max())
        ]
    return frame.rename(columns=grid.headings)
