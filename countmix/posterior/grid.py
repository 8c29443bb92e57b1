"""Rows at which to evaluate effects: chosen values of some predictors, the rest held or averaged."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from countmix.design import table
from countmix.design.design import Design
from countmix.design.encode import Encoded, encode
from countmix.design.labels import levels_of, positions
from countmix.errors import DataError, suggestion

_MOST_AVERAGED = 200
_MOST_ROWS = 2_000_000


def as_names(names: str | Sequence[str] | None) -> list[str]:
    """None, a name or several, as a list."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def variables(design: Design, random: str, asked: Sequence[str]) -> dict[str, bool]:
    """The columns that an effect may name, and whether each holds labels."""
    known = design.predictors()
    groups = design.scope.columns(factor for term in design.random for factor in term.factors)
    if random == "fitted":
        known = dict.fromkeys(groups, True) | known
    for name in asked:
        if name not in known:
            hint = (
                "Pass random='fitted' to use a grouping factor."
                if name in groups
                else suggestion(name, known)
            )
            raise DataError(f"{name!r} is not a predictor in the model. {hint}")
    return known


def distinct_values(column: pd.Series) -> pd.Index:
    """In their natural order."""
    return levels_of(str(column.name), column, [])


def spaced(column: pd.Series, points: int, fill: bool) -> pd.Index:
    """Evenly spaced values over a column's range; unless `fill`, its own values if there are no more."""
    values = distinct_values(column)
    if len(values) <= (2 if fill else points) or isinstance(column.dtype, pd.PeriodDtype):
        return values[np.unique(np.linspace(0, len(values) - 1, points).round().astype(int))]
    return pd.Index(pd.Series(np.linspace(0, 1, points)) * (values[-1] - values[0]) + values[0])


def _typical(column: pd.Series) -> Any:
    return (
        column.sort_values().iloc[len(column) // 2]
        if isinstance(column.dtype, pd.PeriodDtype)
        else column.mean()
    )


def spread_sample(keys: np.ndarray, size: int) -> np.ndarray:
    """Row numbers that cover the rows evenly in the order of `keys`."""
    order = np.lexsort(keys)
    return (
        order[((np.arange(size) + 0.5) * len(order) / size).astype(int)]
        if size < len(order)
        else order
    )


class Grid:
    """Every combination of `axes`, each repeated over the combinations of the other factors."""

    def __init__(
        self,
        design: Design,
        term: str | Sequence[str],
        by: str | Sequence[str] | None,
        at: Mapping[str, Any] | None,
        random: str,
        points: int = 50,
        fill: bool = False,
    ) -> None:
        self.terms, self.by, at, data = (
            as_names(term),
            as_names(by),
            dict(at or {}),
            design.rows.data,
        )
        self._fill = fill
        if not self.terms or len(set(self.terms + self.by)) < len(self.terms + self.by):
            raise ValueError("Name a predictor, and do not repeat it in by.")
        exposures = [name for name in design.scope.columns(design.offsets) if name in at]
        self.labels = variables(
            design, random, [n for n in [*self.terms, *self.by, *at] if n not in exposures]
        )
        names = [*(name for name in at if name not in self.terms + self.by), *self.by, *self.terms]
        self.axes = {
            name: self._axis(data[name], at.get(name), name in self.terms, points) for name in names
        }
        self.shape = tuple(map(len, self.axes.values()))
        others, self.weights = self._others(
            data[[n for n, labels in self.labels.items() if labels and n not in names]]
        )
        if np.prod(self.shape, dtype=float) * len(others) > _MOST_ROWS:
            raise DataError(
                f"That grid has more than {_MOST_ROWS:,} rows. Choose fewer values with at=."
            )
        self.frame = pd.MultiIndex.from_product(list(self.axes.values()), names=names).to_frame(
            index=False
        )
        rows = self.frame.merge(others, how="cross")
        for name in design.scope.columns([*design.mean_factors, *design.offsets]):
            if name not in rows:
                rows[name] = _typical(data[name])
        # Rounding and dispersion depend on exposure, so stay at a usual one and divide by it.
        usual = None if exposures else float(np.exp(np.log(design.exposure).mean()))
        self.rows: Encoded = encode(design, rows, groups=random == "fitted", exposure=usual)

    def _axis(self, column: pd.Series, given: Any, along: bool, points: int) -> pd.Index:
        if given is not None:
            values = pd.Index(list(given) if np.ndim(given) else [given], tupleize_cols=False)
            if not len(values) or values.hasnans or values.has_duplicates:
                raise DataError(f"at= needs distinct values, none missing, for {column.name}.")
            return values
        if self.labels[str(column.name)] or (not along and column.nunique() <= 12):
            return distinct_values(column)
        if along:
            return spaced(
                column, points if len(self.terms) == 1 else int(np.sqrt(12 * points)), self._fill
            )
        return pd.Index(column.quantile([0.25, 0.5, 0.75], interpolation="nearest").unique())

    @staticmethod
    def _others(data: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        if not data.shape[1]:
            return pd.DataFrame(index=[0]), np.ones(1)
        codes = np.array([positions(distinct_values(data[name]), data[name]) for name in data])
        _, first, counts = np.unique(codes, axis=1, return_index=True, return_counts=True)
        if len(first) > _MOST_AVERAGED:
            first, counts = spread_sample(codes, _MOST_AVERAGED), np.ones(_MOST_AVERAGED, int)
        return data.iloc[first], counts / counts.sum()

    def average(self, values: np.ndarray) -> np.ndarray:
        """From (draw, row) to (draw, one axis for each of `axes`)."""
        return values.reshape(len(values), *self.shape, -1) @ self.weights

    def position(self, name: str, value: Any) -> int:
        """Of a reference value along an axis; the first by default."""
        axis = self.axes[name]
        if value is not None and table.is_time(pd.Series(axis)):
            value = pd.Series([value]).astype(axis.dtype)[0]
        found = 0 if value is None else int(positions(axis, [value])[0])
        if found < 0 or len(axis) < 2:
            raise DataError(
                f"A contrast needs a reference and another value of {name}. "
                f"{suggestion(value, axis)}"
            )
        return found
