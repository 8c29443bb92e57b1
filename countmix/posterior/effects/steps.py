"""How a model reads a predictor: smoothly, by steps, or both.

This is found by evaluating the formula's code, so it holds for the user's own functions too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from countmix.design.data import table
from countmix.design.data.labels import levels_of, positions
from countmix.design.design import Design
from countmix.design.evaluation.rows import Frame
from countmix.design.evaluation.values import Labelled
from countmix.design.terms.linear import is_factor
from countmix.errors import DataError, FormulaError
from countmix.formula.algebra import variables
from countmix.formula.expression import Expression

_FEW = 12
_MOST_STEPS = 30  # A number that moves in more steps than this is as good as smooth.
_MOST_PROBES = 200_000
_BETWEEN = (
    0.381,
    0.382,
    0.383,
)  # Shares of the way to the next value; no threshold is likely here.


def distinct_values(column: pd.Series) -> pd.Index:
    """In their natural order."""
    return levels_of(str(column.name), column, [])


def with_column(data: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
    """A copy in which one column has other values."""
    changed = data.copy()
    changed[name] = values
    return changed


def code_values(design: Design, code: Sequence[Expression], data: pd.DataFrame) -> pd.DataFrame:
    """What expressions give for some rows, side by side."""
    rows = Frame(design.namespace, data.reset_index(drop=True), data.index)
    parts = []
    for expression in code:
        value = design.namespace.evaluate(expression, rows)
        if isinstance(value, dict):
            parts += [part for key, part in value.items() if not str(key).startswith("__")]
        elif isinstance(value, Labelled) or np.ndim(value) == 1:
            parts.append(rows.series(expression, value))
        else:
            parts += list(np.asarray(value).T)
    return pd.DataFrame({k: np.asarray(part) for k, part in enumerate(parts)})


def _row_codes(values: pd.DataFrame) -> np.ndarray:
    """Equal rows get the same number, in order of first appearance."""
    return values.groupby(list(values), sort=False, dropna=False).ngroup().to_numpy()


def _is_flat(design: Design, expression: Expression, name: str) -> bool:
    """Whether small changes, away from the observed values, change nothing."""
    data = design.rows.data
    if isinstance(data[name].dtype, pd.PeriodDtype):
        return False
    values = distinct_values(data[name])
    below = np.minimum(positions(values, data[name]), len(values) - 2)
    start = values[below]
    gap = values[below + 1] - values[below]
    try:
        first, middle, last = (
            code_values(design, [expression], with_column(data, name, start + gap * share))
            for share in _BETWEEN
        )
    except (DataError, FormulaError):  # It is defined only at the observed values.
        return True
    return bool((middle.eq(first) | middle.eq(last) | middle.isna()).all(axis=None))


def _jumps_at_whole_numbers(design: Design, expression: Expression, name: str) -> bool:
    """As `k %% 2` does: its slope between whole numbers says nothing about them."""
    data = design.rows.data
    if table.is_time(data[name]) or (data[name] % 1 != 0).any():
        return False
    below, here, above = (
        code_values(design, [expression], with_column(data, name, data[name] + shift)).astype(float)
        for shift in (-1e-6, 0.0, 1e-6)
    )
    change = np.fmax((here - below).abs(), (above - here).abs())
    return bool((change > 0.01 * (here.max() - here.min())).any(axis=None))


@dataclass(frozen=True)
class Level:
    """Values of a predictor that its steps do not tell apart."""

    value: Any  # One of them.
    label: str


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _level(values: pd.Index, members: np.ndarray, ordered: bool) -> Level:
    own = values[members]
    if len(own) > 1 and ordered and np.all(np.diff(members) == 1):
        label = " to ".join(_shown(end).removesuffix(" 00:00:00") for end in own[[0, -1]])
    else:
        label = ", ".join([*map(_shown, own[:3]), *(["..."] if len(own) > 3 else [])])
    return Level(own[0], label)


class Reading:
    """The code that reads a predictor, as `steps` and `smooth`, and the `levels` of its steps."""

    def __init__(self, design: Design, name: str) -> None:
        self.design = design
        self.name = name
        column = design.rows.data[name]
        code = [part for part in design.mean_code() if name in design.namespace.columns([part])]
        self.is_fine_staircase = False
        self.levels: list[Level] = []
        discrete = table.is_labels(column) or column.nunique() <= 2
        self.steps = [part for part in code if discrete or self._is_step(part)]
        self.smooth = [part for part in code if part not in self.steps]
        self.merges = False  # Whether some of its values are the same to the model.
        if not self.steps:
            return
        values = distinct_values(column)
        kinds = self.kinds(values)
        if kinds.max() + 1 == len(values) and (discrete or not self._compares_columns()):
            # Each value has a level, so nothing is left for a slope to describe.
            self.steps = code
            self.smooth = []
        elif kinds.max() >= _FEW and not discrete and self._compares_columns():
            # As in `x > z`, each row has a threshold of its own.
            column = column.iloc[design.rows.repeats]
            quartiles = column.quantile([0.25, 0.75], interpolation="nearest").unique()
            self.levels = [Level(value, _shown(value)) for value in quartiles]
            return
        else:
            self.merges = not self.smooth
        self.levels = [
            _level(values, members, not table.is_labels(column))
            for members in pd.Series(kinds).groupby(kinds).indices.values()
        ]

    def _compares_columns(self) -> bool:
        alone = [
            part for part in self.steps if self.design.namespace.columns([part]) == [self.name]
        ]
        values = distinct_values(self.design.rows.data[self.name])
        return not alone or self.kinds(values, alone).max() < self.kinds(values).max()

    def _is_step(self, expression: Expression) -> bool:
        design = self.design
        if any(expression in smooth.by for smooth in design.smooths):
            return True
        if is_factor(expression, design.rows):
            return True
        if expression.name == self.name:
            return False
        count = _row_codes(code_values(design, [expression], design.rows.data)).max() + 1
        if count <= 2:
            return True
        if not _is_flat(design, expression, self.name):
            return count <= _FEW and _jumps_at_whole_numbers(design, expression, self.name)
        column = design.rows.data[self.name]
        is_daily = column.dtype.kind == "M" and count == column.dt.normalize().nunique()
        is_fine = count > _MOST_STEPS or (is_daily and "as.Date" in variables(expression.tree))
        if is_fine and design.namespace.columns([expression]) == [self.name]:
            self.is_fine_staircase = True
            return False
        return True

    def kinds(self, values: pd.Index, steps: Sequence[Expression] | None = None) -> np.ndarray:
        """A number for each value; the same where the steps agree, whatever the other columns hold."""
        steps = self.steps if steps is None else steps
        if not steps or any(part.name == self.name for part in steps):
            return np.arange(len(values))
        data = self.design.rows.data
        others = [name for name in self.design.namespace.columns(steps) if name != self.name]
        settings = data[others].drop_duplicates() if others else data[[]][:1]
        most = max(_MOST_PROBES // len(values), _FEW)
        if len(settings) > most:
            settings = settings.sample(most, random_state=0)
        own = pd.DataFrame({self.name: values}).astype({self.name: _dtype(data[self.name], values)})
        codes = _row_codes(code_values(self.design, steps, own.merge(settings, how="cross")))
        return pd.factorize(pd.Series([row.tobytes() for row in codes.reshape(len(own), -1)]))[0]


def _dtype(column: pd.Series, values: pd.Index) -> Any:
    return column.dtype if isinstance(column.dtype, pd.CategoricalDtype) else values.dtype
