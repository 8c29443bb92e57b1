"""Rows to predict for, coded as the fit's own rows were."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from countmix.design import intake, table
from countmix.design.design import Design
from countmix.design.matrices import as_new_rows
from countmix.design.response import read_exposure
from countmix.design.rows import Frame
from countmix.errors import DataError, few
from countmix.formula.expression import Expression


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


def _like_training(design: Design, data: pd.DataFrame) -> pd.DataFrame:
    """Restore the order of categories, and dates given as text."""
    for name in data.columns:
        dtype, values = design.rows.data[name].dtype, data[name]
        if isinstance(dtype, pd.CategoricalDtype) and values.dropna().isin(dtype.categories).all():
            data[name] = pd.Categorical(values.astype(object), dtype=dtype)
        elif (
            table.is_time(design.rows.data[name])
            and not table.is_time(values)
            and values.notna().any()
        ):
            try:
                if not table.is_labels(values):
                    raise TypeError
                data[name] = values.astype(dtype)
            except (ValueError, TypeError):
                raise DataError(
                    f"{name} held {dtype} at the fit, but now holds {few(values, 3)}."
                ) from None
    return data


def _given_exposure(index: pd.Index, exposure: Any, offset: Any) -> np.ndarray:
    total = np.ones(len(index))
    if exposure is not None:
        total = total * table.per_row("exposure", exposure, index).astype(float)
    if offset is not None:
        total = total * np.exp(table.per_row("offset", offset, index).astype(float))
    return total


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
    """
    given, scope = exposure is not None or offset is not None, design.scope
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
    needed = _require(frame, scope.columns([*design.mean_factors, *also]), "column")
    if groups:
        factors = scope.columns(factor for term in design.random for factor in term.factors)
        needed += _require(
            frame,
            factors,
            "grouping column",
            "Pass random='population' or 'typical' to predict without it.",
        )
    exposures = (
        []
        if given
        else _require(
            frame, scope.columns(design.offsets), "exposure", "Add it, or pass exposure=."
        )
    )
    data = _like_training(design, intake.read_columns(frame, dict.fromkeys(needed + exposures)))
    complete = data[needed].notna().all(axis=1).to_numpy()
    rows = Frame(scope, data, frame.index).where(complete)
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
    times = (
        _given_exposure(frame.index, exposure, offset)[complete]
        if given
        else read_exposure(design.offsets, rows)
    )
    table.refuse(
        ~((times > 0) & (times < np.inf)),
        rows.index,
        f"The exposure {few(exposures)} must be positive",
        times,
    )
    return Encoded(
        frame.index,
        frame.columns,
        complete,
        rows,
        sparse.csr_array(
            sparse.hstack(
                [*(s.matrix(rows) for s in design.smooths), design.fixed.linear.matrix(rows)]
            )
        ),
        [smooth.beyond_basis(rows) for smooth in design.smooths],
        [term.values(rows) for term in design.random],
        [term.levels(rows) if groups else -1 - np.arange(len(rows)) for term in design.random],
        times,
        design.dispersion.matrix(rows, times),
    )
