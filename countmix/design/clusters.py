"""Which rows a sandwich takes together, and how much each row weighs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from countmix.design.data import table
from countmix.design.data.labels import Groups
from countmix.design.evaluation.rows import Frame
from countmix.design.options import Options
from countmix.design.robust_option import OF_ROWS
from countmix.design.terms.random import RandomEffects
from countmix.design.terms.series import Series, arrange
from countmix.errors import DataError, FormulaError
from countmix.formula.expression import Expression

FEWEST_CLUSTERS = 15  # With fewer, a sandwich is too noisy to overrule a posterior.
_FEWEST_WHEN_ASKED = 5  # With fewer, robust=True takes a factor's levels as its model says.
_FEWEST_ROWS = 30
_LEAST_STRETCH = 10  # Rows. Shorter stretches of a series are too alike to be clusters.


@dataclass(frozen=True)
class Clusters:
    """One or two ways of labelling the rows. With none, each observation is its own cluster."""

    ways: tuple[np.ndarray, ...]
    count: int  # In the way that has fewest.
    description: str
    doubt: str = ""  # Why a sandwich over them cannot judge a posterior.


def sampling_weights(rows: Frame, column: str | None) -> np.ndarray | None:
    """Scaled to a mean of 1."""
    if column is None:
        return None
    name = "sampling_weights" if column.startswith("<") else f"sampling_weights={column!r}"
    if table.is_time(rows.data[column]):
        raise DataError(f"{name} must be numbers, but holds {rows.data[column].dtype}.")
    weights = rows.numbers(Expression.column(column), finite=False)
    usable = (weights > 0) & (weights < np.inf)
    mend = "To leave rows out, use subset=."
    table.refuse(~usable, rows.index, f"{name} must be positive, but holds", weights, mend)
    weights = weights / weights.max()
    return weights / np.sort(weights).mean()  # Sorted, so that the rows' order changes no digit.


def refuse_weighted_structure(options: Options, has_bars: bool, has_series: bool) -> None:
    """A level's or a neighbour's chance of being sampled is not known from the rows' weights."""
    if options.sampling_weights and (has_bars or has_series):
        raise FormulaError(
            f"sampling_weights= cannot be combined with {'bars' if has_bars else 'ar1()'}. Leave "
            "that term out, and name its groups in cluster=."
        )


def _of_rows(rows: Frame, doubt: str = "") -> Clusters:
    count = rows.observations
    if not doubt and count < _FEWEST_ROWS:
        doubt = f"there are only {count} rows"
    return Clusters((), count, f"{count} independent rows", doubt)


def _named(rows: Frame, columns: tuple[str, ...]) -> Clusters:
    ways, parts = [], []
    for column in columns:
        name = "the given labels" if column.startswith("<") else column
        labels = [rows.labels(Expression.column(column))]
        groups = Groups([name], labels, rows.notes)
        if len(groups) < 2:
            raise DataError(f"cluster= needs several clusters, but finds only one in {name}.")
        ways.append(groups.find(labels))
        parts.append(f"{len(groups)} clusters by {name}")
    count = min(int(way.max()) + 1 for way in ways)
    doubt = f"there are only {count} clusters" if count < FEWEST_CLUSTERS else ""
    return Clusters(tuple(ways), count, " and ".join(parts), doubt)


def _stretches(series: np.ndarray, times: np.ndarray, doubt: str) -> Clusters:
    """Few series, cut into stretches that are long enough to be nearly independent."""
    rows = len(series)
    count = min(max(FEWEST_CLUSTERS, int(rows**0.5)), rows)
    order, _ = arrange(series, times)
    labels = np.empty(rows, np.int64)
    labels[order] = np.arange(rows) * count // rows
    if not doubt and rows < _LEAST_STRETCH * FEWEST_CLUSTERS:
        doubt = f"the series have only {rows} rows"
    return Clusters((labels,), count, f"{count} stretches of the series", doubt)


def choose_clusters(
    options: Options, rows: Frame, random: list[RandomEffects], series: Series | None
) -> Clusters:
    """The user's; or the coarsest factor or series that has enough levels; or else the rows."""
    if options.cluster:
        return _named(rows, options.cluster)
    if options.cov_type in OF_ROWS:
        return _of_rows(rows)
    candidates = {term.name: (len(term.groups), term.levels) for term in random}
    if series and series.groups:
        name = ":".join(series.groups.names)
        candidates.setdefault(name, (len(series.groups), lambda rows: series.locate(rows)[0]))
    doubt = ""
    ranked = sorted(candidates.items(), key=lambda item: item[1][0])
    for name, (count, levels) in ranked:
        doubt = f"{name} has only {count} levels" if count < FEWEST_CLUSTERS else ""
        if not doubt or (name == ranked[-1][0] and count >= _FEWEST_WHEN_ASKED):
            return Clusters((levels(rows),), count, f"{count} clusters by {name}", doubt)
    doubt = doubt if random else ""
    return _stretches(*series.locate(rows), doubt) if series else _of_rows(rows, doubt)
