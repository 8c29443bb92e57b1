"""Which values of a predictor a contrast compares, and the words that label its result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countmix.design.design import Design
from countmix.errors import one_of
from countmix.posterior.effects.grid import Grid

_RANDOM_EFFECTS = {
    "fitted": "the fitted random effects",
    "population": "averaged over random effects",
    "typical": "random effects at their mean",
}


class Pairs(NamedTuple):
    """Positions along one axis of a grid."""

    name: str
    values: np.ndarray
    references: np.ndarray


@dataclass(frozen=True)
class Comparison:
    """The arguments of `effects` that choose the pairs."""

    reference: Any = None
    compare: str | None = None
    pairwise: bool = False

    def __post_init__(self) -> None:
        one_of("pairwise", self.pairwise, (True, False))

    def predictor(self, grid: Grid) -> str:
        """The one whose values are compared."""
        if self.compare is not None:
            one_of("compare", self.compare, [*grid.terms, *grid.by])
            return self.compare
        if self.pairwise and grid.labels[grid.terms[0]]:
            return grid.terms[0]
        return (grid.by or grid.terms)[0]

    def pairs(self, grid: Grid, every_value: bool) -> Pairs:
        """Unless `every_value`, one value stands for each step of a predictor that has steps."""
        name = self.predictor(grid)
        at = grid.position(name, self.reference)
        others = np.delete(np.arange(len(grid.axes[name])), at)
        if not every_value:
            others = grid.compared(name, at)
        if not self.pairwise:
            return Pairs(name, others, np.full(len(others), at))
        both = np.array([*combinations([at, *others], 2)], int).reshape(-1, 2)
        return Pairs(name, values=both[:, 1], references=both[:, 0])


def shown(value: Any) -> str:
    """A predictor's value, briefly."""
    if isinstance(value, float):
        return f"{round(value, 12):z.4g}" if abs(value) < 1000 else f"{value:.7g}"
    return str(value).removesuffix(" 00:00:00")


def over_few_levels(grid: Grid) -> str:
    """What a grid's factors with few levels are averaged over."""
    named = [f"the {len(term.groups)} observed levels of {term.name}" for term in grid.few_levels]
    return f"averaged over {' and '.join(named)}"


def _joined(held: Mapping[str, Any], averaged: str, *of_random_effects: str) -> str:
    parts = [
        ", ".join(f"{name} = {shown(value)}" for name, value in held.items()),
        f"averaged over {averaged}" if averaged else "",
        *of_random_effects,
    ]
    return "; ".join(filter(None, parts)) or "no other predictors"


def conditions(design: Design, held: Mapping[str, Any], averaged: str, random: str) -> str:
    """What was held fixed, and what was averaged over."""
    return _joined(held, averaged, _RANDOM_EFFECTS[random] if design.all_random() else "")


def grid_conditions(design: Design, grid: Grid, averaged: str) -> str:
    """The same for a grid, which may treat its grouping factors in two ways."""
    if not grid.few_levels:
        return conditions(design, grid.held, averaged, grid.random)
    has_others = len({term.name for term in design.all_random()}) > len(grid.few_levels)
    others = "averaged over the other random effects" if has_others else ""
    return _joined(grid.held, averaged, over_few_levels(grid), others)


def default_random(random: str | None, contrast: str | None) -> str | None:
    """For a grid. A ratio needs no way round few levels, and should keep their uncertainty."""
    return random or ("population" if contrast == "ratio" else None)


def with_labels(frame: pd.DataFrame, **labels: Any) -> pd.DataFrame:
    """Add trailing columns. If a predictor has the name of one, that one gets a `_`."""
    for name, values in labels.items():
        while name in frame:
            name += "_"
        frame[name] = values
    return frame
