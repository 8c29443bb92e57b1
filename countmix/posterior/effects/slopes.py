"""Where to evaluate each row, so that a difference quotient is its derivative."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from countmix.design.data import table
from countmix.posterior.effects.steps import Reading, code_values, distinct_values, with_column

# In sds of the predictor. A process may be too rough for a short step, and times move in ticks.
_SHORT = 0.001
_LONG = 0.05
_MOST_BEND = 1e-4
_SHRINK = 8
_MOST_SHRINKS = 24
_RESOLUTION = 1e-14


@dataclass(frozen=True)
class Span:
    """Values below and above each row's own."""

    low: pd.Series
    high: pd.Series
    notes: list[str]
    is_shortened: bool = False  # Some difference is then too small for rough values.

    @property
    def width(self) -> np.ndarray:
        """In the predictor's units, or in days."""
        if table.is_time(self.low):
            return table.days(self.high) - table.days(self.low)
        return (self.high - self.low).to_numpy(float)


def long_span(values: pd.Series, observed: pd.Series, whole_gaps: bool = False) -> Span:
    """A fixed step each way, within the observed range.

    `whole_gaps` keeps to the data's own grid: off it, a staircase would round every row one way.
    """
    step = 1 if isinstance(observed.dtype, pd.PeriodDtype) else _LONG * observed.std()
    if whole_gaps:
        gaps = observed.drop_duplicates().sort_values().diff()
        gap = gaps.quantile(0.5, interpolation="lower")
        step = gap * int(np.ceil(step / gap))
    low, high = ((values + sign * step).clip(observed.min(), observed.max()) for sign in (-1, 1))
    return Span(low, high, [])


def _straight_step(reading: Reading, data: pd.DataFrame, step: np.ndarray) -> np.ndarray:
    """Shorten each row's step until the code is straight along it; zero if it never is."""
    design = reading.design
    name = reading.name
    start = data[name].to_numpy(float)

    def code_at(values: np.ndarray) -> np.ndarray:
        return code_values(design, reading.smooth, with_column(data, name, values)).to_numpy(float)

    fitted = code_values(design, reading.smooth, design.rows.data).to_numpy(float)
    usual_slope = fitted.std(axis=0) / design.rows.data[name].std()
    here = code_at(start)
    for _ in range(_MOST_SHRINKS):
        step = np.where(np.abs(step) > _RESOLUTION * np.abs(start), step, 0.0)
        near = start + step / 2
        far = start + step
        with np.errstate(all="ignore"):
            short, long = ((code_at(end) - here) / (end - start)[:, None] for end in (near, far))
            straight = np.abs(long - short) <= _MOST_BEND * (np.abs(long) + usual_slope)
        bent = (step != 0) & ~straight.all(axis=1)
        if not bent.any():
            return step
        step = np.where(bent, step / _SHRINK, step)
    return np.where(bent, 0.0, step)


def span(reading: Reading, data: pd.DataFrame) -> Span:
    """Each row's step suits the code at its own value, which for `log(x)` means in proportion."""
    design = reading.design
    name = reading.name
    observed = design.rows.data[name]
    if table.is_time(observed) or reading.is_fine_staircase:
        return long_span(data[name], observed, reading.is_fine_staircase)
    rough = any(
        smooth.level_weights() is None and name in design.namespace.columns(smooth.axes)
        for smooth in design.smooths
    )
    step = (_LONG if rough else _SHORT) * observed.std()
    start = data[name].to_numpy(float)
    room_below = start - observed.min()
    room_above = observed.max() - start
    down = _straight_step(reading, data, -np.minimum(step, room_below))
    up = _straight_step(reading, data, np.minimum(step, room_above))
    # A one-sided span starts just off the value, as a process is not smooth onto its nodes.
    low = start + np.where(down < 0, down, up / 1000)
    high = start + np.where(up > 0, up, down / 1000)
    notes = []
    if (stuck := (down == 0) & (up == 0)).any():
        values = distinct_values(observed).to_numpy(float)
        place = np.searchsorted(values, start[stuck])
        low[stuck] = values[np.maximum(place - 1, 0)]
        high[stuck] = values[np.minimum(place + 1, len(values) - 1)]
        notes.append(
            f"The model has no finite slope where {name} is {start[stuck][0]:g}, so the average "
            "uses the change to the neighbouring observed values there."
        )
    is_shortened = bool(np.any(high - low < step / 2))
    return Span(pd.Series(low, data.index), pd.Series(high, data.index), notes, is_shortened)
