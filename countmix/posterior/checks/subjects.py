"""Each subject's counts in order, beside what the fit expects of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countmix.design.data.labels import Groups, positions
from countmix.design.design import Design
from countmix.design.encode import encode
from countmix.errors import DataError, few, suggestion
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.prediction import Prediction
from countmix.posterior.predict.predictor import Predictor

_DRAWS = 1000


class Subjects(NamedTuple):
    """A division of the fit's rows. Without a `name`, all are one series."""

    name: str | None
    labels: pd.Index
    of_row: np.ndarray

    def find(self, levels: Any) -> np.ndarray:
        """The positions of one label or several."""
        if self.name is None:
            raise ValueError("levels= needs a grouping factor; name a column with factor=.")
        wanted = list(levels) if pd.api.types.is_list_like(levels) else [levels]
        if not wanted:
            raise ValueError("levels= must name at least one level.")
        found = positions(self.labels, wanted)
        if unknown := [level for level, place in zip(wanted, found, strict=True) if place < 0]:
            raise DataError(f"{self.name} has no level {few(unknown)}. It has {few(self.labels)}.")
        return found


def _require_column(design: Design, name: str, others: Sequence[str] = ()) -> None:
    known = list(dict.fromkeys([*others, *design.rows.data]))
    if name not in known:
        raise DataError(f"{name!r} is not a column that the model uses. {suggestion(name, known)}")


def subjects(design: Design, factor: str | None) -> Subjects:
    """By default the series of `ar1()`, or else the grouping factor with most levels."""
    rows = design.rows
    known = {}
    for term in sorted(design.all_random(), key=lambda term: -len(term.groups)):
        known[term.name] = Subjects(term.name, term.groups.labels, term.levels(rows))
    usual = next((one for one in known.values() if len(one.labels) < len(rows)), None)
    if design.series and design.series.groups:
        labels = design.series.groups.labels
        usual = Subjects(str(labels.name), labels, design.series.locate(rows)[0])
        known[str(labels.name)] = usual
    if factor is None:
        return usual or Subjects(None, pd.Index([""]), np.zeros(len(rows), int))
    if factor in known:
        return known[factor]
    _require_column(design, factor, list(known))
    groups = Groups([factor], [rows.data[factor]], [])
    return Subjects(factor, groups.labels, groups.find([rows.data[factor]]))


def time_column(design: Design, of_row: np.ndarray, term: str | None) -> str | None:
    """By default the first column that tells each subject's rows apart, if any does.

    The time of `ar1()` is tried first, then the smooths' axes, then the other predictors.
    """
    if term is not None:
        _require_column(design, term)
        return term
    serial = [design.series.time] if design.series else []
    axes = [axis for smooth in design.all_smooths for axis in smooth.axes]
    for name in [*design.namespace.columns([*serial, *axes]), *design.predictors()]:
        pairs = pd.MultiIndex.from_arrays([of_row, design.rows.data[name]])
        if not pairs.has_duplicates:
            return name
    return None


def observed_and_fitted(posterior: Posterior, rows: np.ndarray, alpha: float) -> pd.DataFrame:
    """`summary_frame` for some of the fit's rows, with their `observed` counts, by row number."""
    design = posterior.design
    coded = encode(design, design.rows.data.iloc[rows])
    predictor = Predictor(posterior, coded, "fitted", posterior.run.seed, _DRAWS)
    frame = Prediction(predictor, "mean").summary_frame(alpha)
    return frame.assign(observed=design.counts[rows]).set_axis(rows)
