"""formulaic's transforms, and its coding of terms as columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as EngineTerm
from formulaic.transforms import TRANSFORMS, stateful_transform
from formulaic.transforms.contrasts import Contrasts
from scipy import sparse

from countmix.formula.terms import Term

__all__ = ["TRANSFORMS", "Contrasts", "stateful_transform"]


def is_stateful(function: Any) -> bool:
    """Whether a function keeps what it learns at the fit in an argument `_state`."""
    return getattr(function, "__is_stateful_transform__", False) is True


def unwrapped(value: Any) -> Any:
    """A transform's result without formulaic's proxy; named columns become a frame."""
    if not hasattr(value, "__formulaic_metadata__"):
        return value
    columns = value.__formulaic_metadata__.column_names
    value = value.__wrapped__
    return pd.DataFrame(value, columns=columns) if columns and np.ndim(value) == 2 else value


def code(
    terms: Sequence[Term], values: Mapping[str, Any], rows: int
) -> tuple[sparse.csc_array, list[str], list[int]]:
    """The columns of terms, their names, and the term of each.

    `values` holds each factor as numbers, a dict of numbers, or a pair (categorical, contrasts).
    """
    context = {
        name: TRANSFORMS["C"](pd.Series(value[0]), value[1], levels=list(value[0].categories))
        if isinstance(value, tuple)
        else value
        for name, value in values.items()
    }
    one = [Factor("1", eval_method="literal")]
    listed = [
        EngineTerm([Factor(f.name, eval_method="lookup") for f in term] or one) for term in terms
    ]
    frame = pd.DataFrame(index=range(rows))
    formula = SimpleFormula(listed, _ordering="none")
    matrix = formula.get_model_matrix(frame, context=context, output="sparse", na_action="ignore")
    parts = [part.columns for part in matrix.model_spec.structure]
    owner = [k for k, part in enumerate(parts) for _ in part]
    columns = sparse.csc_array(matrix.__wrapped__ if owner else (rows, 0), dtype=float)
    return columns, [name for part in parts for name in part], owner
