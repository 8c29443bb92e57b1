"""Rows to predict for, coded as the fit's own rows were."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from countmix.design import intake
from countmix.design.data import table
from countmix.design.data.dates import as_times
from countmix.design.data.matrices import as_new_rows
from countmix.design.design import Design
from countmix.design.evaluation.namespace import Namespace
from countmix.design.evaluation.rows import Frame
from countmix.design.exposure import given_exposure, left_behind_notes, offsets_to_read
from countmix.design.near_levels import near_level_notes
from countmix.design.terms.aliases import estimable
from countmix.design.terms.response import read_exposure
from countmix.design.terms.zero_part import ZeroRows
from countmix.errors import DataError, few
from countmix.formula.expression import Expression

NOT_ESTIMABLE = (
    "They fall in an empty cell, or separate predictors that always go together in the fitted "
    "data (aliased)."
)


@dataclass(frozen=True)
class Encoded:
    """The complete rows among those asked for; `complete` marks them in `index`."""

    index: pd.Index
    columns: pd.Index  # All that the data offered.
    complete: np.ndarray
    rows: Frame
    matrix: sparse.csr_array
    beyond_basis: list[Any]
    values: list[np.ndarray]  # Of each factor's effects.
    levels: list[np.ndarray]  # Negative for a level that the fit did not see.
    exposure: np.ndarray
    dispersion: np.ndarray
    estimable: np.ndarray  # `encode` counts the others as incomplete; `encode_changed` keeps them.
    zero: ZeroRows | None

    def __len__(self) -> int:
        return len(self.exposure)

    def take(self, part: Any) -> Encoded:
        """The arrays for some of the complete rows."""
        return replace(
            self,
            matrix=self.matrix[part],
            beyond_basis=[None if extra is None else extra[part] for extra in self.beyond_basis],
            values=[values[part] for values in self.values],
            levels=[levels[part] for levels in self.levels],
            exposure=self.exposure[part],
            dispersion=self.dispersion[part],
            estimable=self.estimable[part],
            zero=self.zero.take(part) if self.zero else None,
        )

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values for the complete rows, along the last axis, with NaN for the others."""
        if self.complete.all():
            return values
        out = np.full((*values.shape[:-1], len(self.index)), np.nan)
        out[..., self.complete] = values
        return out


def _require(frame: pd.DataFrame, names: list[str], what: str, mend: str = "") -> list[str]:
    if lacking := [name for name in names if name not in frame.columns]:
        raise DataError(f"The new data lacks the {what} {few(lacking)}. {mend}".strip())
    return names


def _as_fitted_time(fitted: pd.Series, values: pd.Series, index: pd.Index) -> pd.Series:
    """A time of the fit's kind. Naive stamps are in the fit's zone."""
    if fitted.dtype.kind == "M":
        values = as_times(values, index)
        if isinstance(values.dtype, pd.PeriodDtype):
            values = values.dt.to_timestamp()
        if values.dtype.kind != "M":
            raise TypeError
        if values.dt.tz is None:
            values = values.dt.tz_localize(fitted.dt.tz)
        values = values if fitted.dt.tz is None else values.dt.tz_convert(fitted.dt.tz)
        same_unit = values.dt.as_unit(fitted.dt.unit)  # For code that reads the raw ticks.
        return same_unit if (same_unit == values)[values.notna()].all() else values
    if table.is_labels(values):
        return values.astype(fitted.dtype)
    if not table.is_time(values) or (values.dtype.kind == "m") != (fitted.dtype.kind == "m"):
        raise TypeError
    return values


def _as_fitted(fitted: pd.Series, values: pd.Series, index: pd.Index) -> pd.Series:
    dtype = fitted.dtype
    if isinstance(dtype, pd.CategoricalDtype) and values.dropna().isin(dtype.categories).all():
        return pd.Series(pd.Categorical(values.astype(object), dtype=dtype), values.index)
    if values.isna().all():
        return values
    if table.is_time(fitted):
        return _as_fitted_time(fitted, values, index)
    if dtype.kind in "biuf" and table.is_time(values):
        raise TypeError
    if dtype.kind in "iuf" and isinstance(values.dtype, pd.CategoricalDtype):
        # Value labels among the categories would have their ranks stand for the numbers.
        return table.as_column(values.astype(object), str(values.name))
    if dtype.kind == "f" and values.dtype.kind == "b":  # 0.2.0 saved flags with gaps as floats.
        return values.astype(float)
    return values


def _like_training(design: Design, data: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Restore the order of categories and the form of times, and refuse another kind of value."""
    for name in data.columns:
        fitted = design.rows.data[name]
        try:
            data[name] = _as_fitted(fitted, data[name], index)
        except DataError:
            raise
        except (ValueError, TypeError):
            raise DataError(
                f"{name} held {fitted.dtype} at the fit, but now holds {few(data[name], 3)}."
            ) from None
    return data


def _estimable(design: Design, rows: Frame, bases: list[sparse.csr_array]) -> np.ndarray:
    """Which rows need no coefficient that the fit's rows leave undetermined."""
    found = ~design.fixed.linear.in_empty_cell(rows)
    for smooth in design.smooths:
        if len(smooth.by) > 1:
            found &= smooth.copy(rows) >= 0
    if design.fixed.aliases:
        trends = [sparse.hstack(bases) @ design.trends] if design.trends.shape[1] else []
        columns = sparse.hstack([design.fixed.linear.all_columns(rows), *trends])
        found &= estimable(design.fixed.aliases, columns)
    if design.zero:
        found &= design.zero.estimable(rows)
    parts = [(design.dispersion.linear, design.dispersion.aliases)]
    for term in design.random:
        parts += zip(term.linears, term.aliases, strict=True)
    for linear, aliases in parts:
        if linear:
            found &= ~linear.in_empty_cell(rows)
        if linear and aliases:
            found &= estimable(aliases, linear.all_columns(rows))
    return found


def _code(design: Design, rows: Frame, groups: Frame | None, exposure: np.ndarray) -> Encoded:
    bases = [smooth.matrix(rows) for smooth in design.smooths]
    fixed = design.fixed.linear.matrix(rows)
    all_new = -1 - np.arange(len(rows))
    coded = Encoded(
        index=rows.index,
        columns=rows.data.columns,
        complete=np.ones(len(rows), bool),
        rows=rows,
        matrix=sparse.csr_array(sparse.hstack([*bases, fixed])),
        beyond_basis=[smooth.beyond_basis(rows) for smooth in design.smooths],
        values=[term.values(rows) for term in design.random],
        levels=[all_new if groups is None else term.levels(groups) for term in design.random],
        exposure=exposure,
        dispersion=design.dispersion.matrix(rows, exposure, fixed),
        estimable=_estimable(design, rows, bases),
        zero=design.zero.code(rows, groups) if design.zero else None,
    )
    if groups is not None:
        levels = coded.levels + (coded.zero.levels if coded.zero else [])
        for term, own in zip(design.all_random(), levels, strict=True):
            rows.notes += near_level_notes(term.factors, own, groups, design.rows)
    return coded


def _near_series_notes(design: Design, rows: Frame, also: tuple[Expression, ...]) -> list[str]:
    """If the rows are to be placed in the fit's series."""
    series = design.series
    if not (series and series.groups and set(series.factors) <= set(also)):
        return []
    return near_level_notes(series.factors, series.member(rows), rows, design.rows)


def _without_inestimable(coded: Encoded) -> Encoded:
    if coded.estimable.all():
        return coded
    rows = coded.rows
    lost = ~coded.estimable
    rows.notes.append(
        f"The data cannot estimate {lost.sum()} of {len(coded.index)} rows, which get NaN: rows "
        f"{few(rows.index[lost])}. {NOT_ESTIMABLE}"
    )
    complete = coded.complete.copy()
    complete[coded.complete] = coded.estimable
    kept = coded.take(np.flatnonzero(coded.estimable))
    return replace(kept, complete=complete, rows=rows.where(coded.estimable))


def _refuse_exposure(exposure: np.ndarray, index: pd.Index, names: list[str]) -> None:
    usable = (exposure > 0) & (exposure < np.inf)
    table.refuse(~usable, index, f"The exposure {few(names)} must be positive", exposure)


class _HoldingNamespace:
    """A namespace in which some expressions are evaluated on other rows."""

    def __init__(self, namespace: Namespace, held: Mapping[Expression, Frame]) -> None:
        self._namespace = namespace
        self._held = held

    def __getattr__(self, name: str) -> Any:
        return getattr(self._namespace, name)

    def evaluate(self, expression: Expression, rows: Frame) -> Any:
        return self._namespace.evaluate(expression, self._held.get(expression, rows))


def as_rows(design: Design, data: pd.DataFrame) -> Frame:
    """Rows that were made from the fit's own, and so hold only columns that the model uses."""
    columns = _like_training(design, intake.read_columns(data, data.columns), data.index)
    for name in columns:
        table.refuse(columns[name].isna().to_numpy(), data.index, f"{name} is missing")
    return Frame(design.namespace, columns, data.index)


def encode_changed(
    design: Design,
    data: pd.DataFrame,
    groups: pd.DataFrame | None,
    exposure: np.ndarray,
    held: Mapping[Expression, pd.DataFrame] | None = None,
) -> Encoded:
    """Code rows whose predictors were set by hand, which must not change anything else.

    Levels are read from `groups`, or are all new without it. Each expression in `held` is read
    from the frame given for it.
    """
    rows = as_rows(design, data[design.namespace.columns(design.mean_factors)])
    _refuse_exposure(exposure, rows.index, design.namespace.columns(design.offsets))
    if held:
        frames = {code: as_rows(design, other[rows.data.columns]) for code, other in held.items()}
        rows.namespace = cast(Namespace, _HoldingNamespace(design.namespace, frames))
    if groups is None:
        return _code(design, rows, None, exposure)
    members = as_rows(design, groups[design.group_columns()])
    members.notes = rows.notes
    return _code(design, rows, members, exposure)


def encode(
    design: Design,
    new: Any = None,
    *,
    groups: bool = True,
    also: tuple[Expression, ...] = (),
    exposure: Any = None,
    offset: Any = None,
) -> Encoded:
    """Code `new`, or the fit's own rows. `also` are more expressions that must be complete.

    Without `groups` the grouping columns are not needed, and every row has a new level.
    A row that the data cannot estimate counts as incomplete, with a note.
    """
    namespace = design.namespace
    options = {"exposure": exposure, "offset": offset}
    given = {name: values for name, values in options.items() if values is not None}
    frame = (
        design.rows.data.set_axis(design.rows.index)
        if new is None
        else table.as_frame(as_new_rows(new, design.source.matrix))
    )
    frame = frame.assign(
        **{
            name: frame.index.get_level_values(name)
            for name in frame.index.names
            if name in design.rows.data and name not in frame.columns
        }
    )
    needed = _require(frame, namespace.columns([*design.mean_factors, *also]), "column")
    if groups:
        needed += _require(
            frame,
            design.group_columns(),
            "grouping column",
            "Pass random='population' or 'typical' to predict without it.",
        )
    notes: list[str] = []
    offsets = offsets_to_read(design, given, frame.columns, notes)
    if "<offset>" in namespace.columns(offsets) and "<offset>" not in frame.columns:
        mend = "Pass offset=, as at the fit."
    elif design.formula_offsets and design.option_offsets:
        mend = "Give each part of it as it was given at the fit."
    else:
        mend = "Add it, or pass exposure=."
    exposures = _require(frame, namespace.columns(offsets), "exposure", mend)
    data = intake.read_columns(frame, dict.fromkeys(needed + exposures))
    data = _like_training(design, data, frame.index)
    complete = data[needed].notna().all(axis=1).to_numpy()
    rows = Frame(namespace, data, frame.index).where(complete)
    rows.notes += notes
    table.refuse(
        rows.data[exposures].isna().any(axis=1).to_numpy(),
        rows.index,
        f"The exposure {few(exposures)} is missing",
    )
    if not len(rows):  # Code a row of the fit and take none, to get arrays of the right widths.
        template = encode(design, design.rows.data[:1], groups=groups).take(slice(0))
        return replace(
            template, index=frame.index, columns=frame.columns, complete=complete, rows=rows
        )
    total = given_exposure(given, frame.index)[complete] * read_exposure(offsets, rows)
    _refuse_exposure(total, rows.index, exposures)
    parts = {name: given_exposure({name: given[name]}, frame.index)[complete] for name in given}
    rows.notes += left_behind_notes(design, parts, offsets, rows)
    coded = _code(design, rows, rows if groups else None, total)
    rows.notes += _near_series_notes(design, rows, also)
    coded = replace(coded, index=frame.index, columns=frame.columns, complete=complete)
    return _without_inestimable(coded)
