"""formulaic's transforms, and its coding of terms as columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as EngineTerm
from formulaic.transforms import TRANSFORMS, stateful_transform
from formulaic.transforms.contrasts import Contrasts
from scipy import sparse

from countmix.formula.recoding import Part, can_recode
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


class Coded(NamedTuple):
    """The columns of terms."""

    columns: sparse.csc_array
    names: list[str]
    owner: list[int]  # The term of each column.
    blocks: list[list[Part]] | None  # What `recode` needs to make them again, if it can.


def _blocks(structure: Any, values: Mapping[str, Any]) -> list[list[Part]] | None:
    if not can_recode(values):
        return None
    return [
        [Part(own.factor.expr, own.reduced) for own in block.factors]
        for term in structure
        for block in term.scoped_terms
    ]


def code(terms: Sequence[Term], values: Mapping[str, Any], rows: int) -> Coded:
    """Code some rows.

    `values` holds each factor as numbers, a dict of numbers, or a pair (categorical, contrasts).
    """
    if len(terms) == 1 and not terms[0]:  # As in most random terms. formulaic takes a millisecond.
        return Coded(sparse.csc_array(np.ones((rows, 1))), ["Intercept"], [0], [[]])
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
    names = [name for part in parts for name in part]
    return Coded(columns, names, owner, _blocks(matrix.model_spec.structure, values))
