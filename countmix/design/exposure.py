"""The exposure of new rows, from their columns and from `exposure=` or `offset=`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countmix.design.data import table
from countmix.design.design import Design
from countmix.design.evaluation.rows import Frame
from countmix.design.terms.response import read_exposure
from countmix.errors import DataError, few
from countmix.formula.expression import Expression


def offsets_to_read(
    design: Design, given: Mapping[str, Any], columns: pd.Index, notes: list[str]
) -> list[Expression]:
    """The model's offsets that the `given` options do not replace.

    An option replaces the fit's option of the same name. If the fit had none, it stands for the
    rest of the model's exposure, as long as that can mean only one thing.
    """
    options = {name: part for name, part in design.option_offsets.items() if name not in given}
    rest = [*design.formula_offsets, *options.values()]
    unmatched = [name for name in given if name not in design.option_offsets]
    if not unmatched:
        return rest
    at_hand = [part for part in rest if set(design.namespace.columns([part])) <= set(columns)]
    if len(rest) > 1 and (at_hand or options):
        raise DataError(
            f"The model was not fitted with {unmatched[0]}=, so it is unclear which part of its "
            f"exposure that replaces: {few(part.name for part in rest)}. Give each part as it "
            "was given at the fit."
        )
    if at_hand and design.formula_offsets:
        notes.append(
            f"{unmatched[0]}= replaces the formula's offset({rest[0].name}), and is not added to "
            f"it. To avoid this warning, set {few(design.namespace.columns(rest))} in the new data."
        )
    return []


def given_exposure(given: Mapping[str, Any], index: pd.Index) -> np.ndarray:
    """The product of the options' exposures."""
    total = np.ones(len(index))
    for name, values in given.items():
        numbers = table.per_row(name, values, index).astype(float)
        total = total * (np.exp(numbers) if name == "offset" else numbers)
    return total


def _holds(values: pd.Series, expected: np.ndarray) -> bool:
    """Allowing for a column that was stored in single precision."""
    return values.dtype.kind in "iuf" and np.allclose(values, expected, rtol=1e-6, atol=1e-7)


def _left_behind(
    design: Design, replaced: list[Expression], exposure: np.ndarray, rows: Frame
) -> list[str]:
    """The terms' columns that made or copied a part of the fit's exposure, and lack its new value."""
    sources = design.namespace.columns(replaced)
    fitted = read_exposure(replaced, design.rows)
    forms = [(fitted, exposure), (np.log(fitted), np.log(exposure))]
    names = []
    for name in design.namespace.columns(design.mean_factors):
        if name not in sources and np.ptp(fitted) == 0:
            continue
        expected = [new for old, new in forms if _holds(design.rows.data[name], old)]
        is_tied = name in sources or bool(expected)
        if is_tied and not any(_holds(rows.data[name], new) for new in expected):
            names.append(name)
    return names


def left_behind_notes(
    design: Design, given: Mapping[str, np.ndarray], kept: list[Expression], rows: Frame
) -> list[str]:
    """Say so if other terms read the exposure's column, which an option does not change.

    `given` has each option's exposure for the `rows`, and `kept` the offsets that are still read.
    """
    matched = {name: part for name, part in design.option_offsets.items() if name in given}
    rest = [part for part in design.offsets if part not in [*kept, *matched.values()]]
    notes = []
    for option, exposure in given.items():
        replaced = [matched[option]] if option in matched else rest
        if names := _left_behind(design, replaced, exposure, rows):
            terms = [
                f.name for f in design.mean_factors if {*names} & {*rows.namespace.columns([f])}
            ]
            notes.append(
                f"{option}= sets only the exposure of the counts. The model also reads "
                f"{few(names)} in {few(dict.fromkeys(terms))}, as a predictor or in its zero part "
                f"or dispersion, and there it keeps the data's values. To change both, set "
                f"{few(names)} in the new data."
            )
    return notes
