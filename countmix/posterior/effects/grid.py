"""Rows at which to evaluate effects: chosen values of some predictors, the rest held or averaged."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countmix.design.data import table
from countmix.design.data.labels import positions
from countmix.design.design import Design
from countmix.design.encode import NOT_ESTIMABLE, Encoded, as_rows, encode_changed
from countmix.design.terms.random import RandomEffects
from countmix.design.terms.response import read_exposure
from countmix.errors import DataError, suggestion
from countmix.formula.expression import Expression
from countmix.posterior.effects.proportional import moving_the_mean
from countmix.posterior.effects.steps import Reading, distinct_values, with_column

ESTIMATES = ("estimate", "conf_low", "conf_high")
_FEW_LEVELS = 10
_MOST_AVERAGED = 200
_MOST_ROWS = 2_000_000


def as_names(names: str | Sequence[str] | None) -> list[str]:
    """None, a name or several, as a list."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def variables(design: Design, random: str, asked: Sequence[str]) -> dict[str, bool]:
    """The columns that an effect may name, and whether each holds labels."""
    known = design.predictors()
    groups = design.group_columns()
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


def with_few_levels(design: Design) -> list[RandomEffects]:
    """Factors whose levels say too little of their sd for a mean over new levels to be of use."""
    return [term for term in design.random if len(term.groups) < _FEW_LEVELS]


def given_exposures(design: Design, at: Mapping[str, Any]) -> list[str]:
    """The columns of the exposure to which `at` gives values."""
    return [name for name in design.namespace.columns(design.offsets) if name in at]


def headings(names: Sequence[str], taken: Collection[str]) -> dict[str, str]:
    """Each predictor's column in a result: its name, with a `_` added if the result uses that."""
    found: dict[str, str] = {}
    for name in names:
        heading = name
        while heading in taken or (heading != name and heading in [*names, *found.values()]):
            heading += "_"
        found[name] = heading
    return found


def spaced(column: pd.Series, points: int, fill: bool) -> pd.Index:
    """Evenly spaced values over a column's range; unless `fill`, its own values if there are no more."""
    values = distinct_values(column)
    if len(values) <= (2 if fill else points) or isinstance(column.dtype, pd.PeriodDtype):
        return values[np.unique(np.linspace(0, len(values) - 1, points).round().astype(int))]
    return pd.Index(pd.Series(np.linspace(0, 1, points)) * (values[-1] - values[0]) + values[0])


def _typical(design: Design, name: str) -> Any:
    rows = design.rows
    if design.weights is not None and not table.is_time(rows.data[name]):
        return np.average(rows.data[name], weights=design.weights)
    column = rows.data[name].iloc[rows.repeats]
    return (
        column.sort_values().iloc[len(column) // 2]
        if isinstance(column.dtype, pd.PeriodDtype)
        else column.mean()
    )


def spread_sample(keys: np.ndarray, size: int, frequency: np.ndarray | None = None) -> np.ndarray:
    """Row numbers that cover the rows evenly in the order of `keys`; frequent rows may repeat."""
    order = np.lexsort(keys)
    if frequency is not None:
        ends = np.cumsum(frequency[order])
        return order[np.searchsorted(ends, (np.arange(size) + 0.5) * ends[-1] / size, "right")]
    return (
        order[((np.arange(size) + 0.5) * len(order) / size).astype(int)]
        if size < len(order)
        else order
    )


class Grid:
    """Every combination of `axes`, each repeated over the combinations of the other factors.

    Without `random`, effects are averaged over their distribution, except those of the factors in
    `few_levels`, which are averaged over their observed levels.
    """

    def __init__(
        self,
        design: Design,
        term: str | Sequence[str],
        by: str | Sequence[str] | None,
        at: Mapping[str, Any] | None,
        random: str | None,
        points: int = 50,
        fill: bool = False,
    ) -> None:
        self.terms, self.by = as_names(term), as_names(by)
        self._design = design
        self._at = dict(at or {})
        self._fill = fill
        self.few_levels = [] if random else with_few_levels(design)
        self.random = random or ("fitted" if self.few_levels else "population")
        followed = [*self.by, *self.terms]
        if not self.terms or len(set(followed)) < len(followed):
            raise ValueError("Name a predictor, and do not repeat it in by.")
        self._predictors = design.predictors()
        # Along a predictor that is also the exposure, the curve is still of the rate.
        along = [name for name in self.terms if name in self._predictors]
        self.exposures = [name for name in given_exposures(design, self._at) if name not in along]
        names = [*(name for name in self._at if name not in followed), *followed]
        asked = [name for name in names if name not in self.exposures]
        self.labels = variables(design, random or "population", asked)
        self.labels = dict.fromkeys(self.exposures, False) | self.labels
        data = design.rows.data
        self.axes = {
            name: self._axis(data[name], self._at.get(name), name in self.terms, points)
            for name in names
        }
        self.shape = tuple(map(len, self.axes.values()))
        self.headings = headings(names, ESTIMATES)
        averaged = [name for name in self._predictors if self.labels[name] and name not in names]
        self.averaged = averaged
        self.rows, self.weights = self._encode(averaged)
        if not self.rows.estimable.all():
            self._average_aliased_numbers(averaged)
        product = pd.MultiIndex.from_product(list(self.axes.values()), names=names)
        self.frame = product.to_frame(index=False)
        if lost := np.sum(~self._estimable(self.rows, self.weights)):
            self.rows.rows.notes.append(
                f"The data cannot estimate {lost} of the {len(self.frame)} settings of "
                f"{', '.join(names)}, so what depends on them is NaN. {NOT_ESTIMABLE}"
            )
        idle = set(self._predictors) - {*moving_the_mean(design), *self.exposures}
        self.rows.rows.notes += [
            f"{name} is only in dispersion=, so the model gives it no effect on the expected "
            "count. To estimate one, add it to the formula."
            for name in followed
            if name in idle
        ]

    @property
    def held(self) -> dict[str, Any]:
        """The numbers that stay at their means."""
        rest = [name for name in self._predictors if name not in [*self.axes, *self.averaged]]
        return {name: _typical(self._design, name) for name in rest}

    def _chosen_groups(self) -> list[str]:
        """The axes that name a group. One that is also a predictor changes only the predictor.

        The exception is a factor in `by` that has a random effect of its own: its curves are those
        of its levels.
        """
        if self.few_levels:
            return []
        whole = [term.name for term in self._design.all_random()]
        return [
            name
            for name in self.axes
            if name not in self._predictors
            or (name in self.by and name in whole and self._predictors[name])
        ]

    def _encode(self, averaged: list[str]) -> tuple[Encoded, np.ndarray]:
        """Each setting's rows, and their weights in its average."""
        design = self._design
        data = self._design.rows.data
        chosen = self._chosen_groups()
        kept_groups = [name for name in design.group_columns() if name not in chosen]
        uses_groups = self.random == "fitted"
        observed_groups = kept_groups if uses_groups else []
        if self.few_levels:
            observed_groups = design.namespace.columns(
                code for term in self.few_levels for code in term.factors
            )
        varied = dict.fromkeys([*observed_groups, *averaged])
        others, weights = self._others(data[list(varied)], design.weights)
        size = int(np.prod(self.shape, dtype=float))
        if size * len(others) > _MOST_ROWS:
            raise DataError(
                f"That grid has more than {_MOST_ROWS:,} rows. Choose fewer values with at=."
            )
        product = pd.MultiIndex.from_product(list(self.axes.values()), names=list(self.axes))
        settings = product.repeat(len(others)).to_frame(index=False)
        observed = data[list(dict.fromkeys([*kept_groups, *averaged]))].iloc[np.tile(others, size)]
        observed = observed.reset_index(drop=True)
        rows = pd.concat([settings, observed[averaged]], axis=1)
        for name in self._predictors:
            if name not in rows:
                rows[name] = _typical(design, name)
        groups = (
            pd.concat([settings[chosen], observed[kept_groups]], axis=1) if uses_groups else None
        )
        coded = encode_changed(design, rows, groups, self._exposure(settings))
        return self._with_others_new(coded) if self.few_levels else coded, weights

    def _with_others_new(self, rows: Encoded) -> Encoded:
        """Only the factors in `few_levels` keep their levels, in both parts."""
        kept = [term.name for term in self.few_levels]
        all_new = -1 - np.arange(len(rows))
        own = [*rows.levels, *(rows.zero.levels if rows.zero else [])]
        terms = zip(self._design.all_random(), own, strict=True)
        levels = [found if term.name in kept else all_new for term, found in terms]
        zero = replace(rows.zero, levels=levels[len(rows.levels) :]) if rows.zero else None
        return replace(rows, levels=levels[: len(rows.levels)], zero=zero)

    @property
    def per_unit_of(self) -> list[Expression]:
        """The offsets that `at` does not set."""
        columns = self._design.namespace.columns
        return [part for part in self._design.offsets if not {*columns([part])} & {*self.exposures}]

    @cached_property
    def unit(self) -> float:
        """Rounding and dispersion depend on exposure, so rows have a usual one, to be divided by."""
        design = self._design
        exposure = (
            read_exposure(self.per_unit_of, design.rows) if self.exposures else design.exposure
        )
        return float(np.exp(np.average(np.log(exposure), weights=design.weights)))

    def _exposure(self, settings: pd.DataFrame) -> np.ndarray:
        design = self._design
        given = [part for part in design.offsets if part not in self.per_unit_of]
        if not given:
            return np.full(len(settings), self.unit)
        parts = settings[self.exposures].copy()
        for name in design.namespace.columns(given):
            if name not in parts:
                parts[name] = _typical(design, name)
        return self.unit * read_exposure(given, as_rows(design, parts))

    def _average_aliased_numbers(self, averaged: list[str]) -> None:
        """A number that goes with a factor, as a site's altitude does, cannot be put at its mean."""
        design = self._design
        sample = spread_sample(design.counts[None], _MOST_AVERAGED)
        data = design.rows.data.iloc[sample]
        exposure = design.exposure[sample]
        tied = []
        for name in self._predictors:
            if name not in averaged and name not in self.axes:
                at_mean = with_column(data, name, _typical(design, name))
                if not encode_changed(design, at_mean, None, exposure).estimable.all():
                    tied.append(name)
        if tied:
            rows, weights = self._encode([*averaged, *tied])
            if (
                self._estimable(rows, weights).sum()
                > self._estimable(self.rows, self.weights).sum()
            ):
                self.rows = rows
                self.weights = weights
                self.averaged = [*averaged, *tied]

    @staticmethod
    def _estimable(rows: Encoded, weights: np.ndarray) -> np.ndarray:
        return np.asarray(rows.estimable.reshape(-1, len(weights)).all(axis=1))

    def _reading_by_steps(self, name: str) -> Reading | None:
        """How the model reads a number, if only by steps that each hold several of its values."""
        if name not in self._predictors or table.is_labels(self._design.rows.data[name]):
            return None
        reading = Reading(self._design, name)
        return reading if reading.merges else None

    def compared(self, name: str, reference: int) -> np.ndarray:
        """The positions to contrast with a reference: one for each step, unless `at` chose them."""
        axis = self.axes[name]
        reading = None if name in self._at else self._reading_by_steps(name)
        kinds = reading.kinds(axis) if reading else np.arange(len(axis))
        first = np.unique(kinds, return_index=True)[1]
        return first[kinds[first] != kinds[reference]]

    def _axis(self, column: pd.Series, given: Any, along: bool, points: int) -> pd.Index:
        if given is not None:
            values = pd.Index(list(given) if np.ndim(given) else [given], tupleize_cols=False)
            if not len(values) or values.hasnans or values.has_duplicates:
                raise DataError(f"at= needs distinct values, none missing, for {column.name}.")
            return values
        name = str(column.name)
        few_values = column.nunique() <= 12
        if not few_values and (reading := self._reading_by_steps(name)):
            if not along:
                return pd.Index([level.value for level in reading.levels])
            even = spaced(column, points, self._fill)
            if self.labels[name] or reading.kinds(even).max() + 1 < len(reading.levels):
                self.labels[name] = False  # C(age > 50) is still a curve along age.
                return distinct_values(column)
        if self.labels[name] or (not along and few_values):
            return distinct_values(column)
        if along:
            return spaced(
                column, points if len(self.terms) == 1 else int(np.sqrt(12 * points)), self._fill
            )
        column = column.iloc[self._design.rows.repeats]
        return pd.Index(column.quantile([0.25, 0.5, 0.75], interpolation="nearest").unique())

    @staticmethod
    def _others(data: pd.DataFrame, frequency: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """A row's position for each combination of the columns, and its share."""
        if not data.shape[1]:
            return np.zeros(1, int), np.ones(1)
        codes = np.array([positions(distinct_values(data[name]), data[name]) for name in data])
        _, first, kind = np.unique(codes, axis=1, return_index=True, return_inverse=True)
        counts = np.bincount(kind.ravel(), frequency)
        if len(first) > _MOST_AVERAGED:
            first = spread_sample(codes, _MOST_AVERAGED, frequency)
            counts = np.ones(_MOST_AVERAGED, int)
        return first, counts / counts.sum()

    def average(self, values: np.ndarray) -> np.ndarray:
        """From (draw, row) to (draw, one axis for each of `axes`); NaN where not estimable."""
        known = np.where(self.rows.estimable, values, np.nan)
        return known.reshape(len(values), *self.shape, -1) @ self.weights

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
