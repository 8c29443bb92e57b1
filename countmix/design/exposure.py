"""The exposure of new rows, from their columns and from `exposure=` or `offset=`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countmix.design.data import table
from countmix.design.design import Design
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
