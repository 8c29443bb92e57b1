"""Deciding whether a fit that 0.2.0 or earlier saved means the same under today's reading."""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse

from countmix.design.assemble import assemble
from countmix.design.design import Design


def _same(old: Any, new: Any) -> bool:
    if is_dataclass(old):
        return all(_same(getattr(old, part.name), getattr(new, part.name)) for part in fields(old))
    if isinstance(old, dict):
        return list(old) == list(new) and _same(list(old.values()), list(new.values()))
    if isinstance(old, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if old is None or new is None or isinstance(old, str):
        return type(old) is type(new) and old == new
    return np.shape(old) == np.shape(new) and np.allclose(old, new, 1e-7, 1e-9, equal_nan=True)


def _comparable(design: Design) -> list:
    """All that the sampler was given. Rounding can merge or split distinct rows, so rows are summed."""
    arrays = vars(assemble(design)).copy()
    cells: sparse.csr_array = arrays.pop("cells")
    projection = np.random.default_rng(0).uniform(1, 2, (cells.shape[1], 2))
    return [(cells @ projection)[arrays.pop("cell")], arrays]


def is_same_model(old: Design, new: Design) -> bool:
    """Whether the two give the sampler the same data, columns and priors."""
    return _same(_comparable(old), _comparable(new))
