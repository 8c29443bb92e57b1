"""Average rate ratios and differences: what a Poisson regression's coefficients would report.

Every observed row is predicted with one predictor changed, and with its own groups and exposure.
A factor, a two-valued number or a step is set to each of its levels. For other numbers the
difference is the average slope, and the rate ratio is the exponential of the slope of the log of
the total; under a log link that is `exp(coefficient)`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from countmix.design.data import table
from countmix.design.encode import NOT_ESTIMABLE, Encoded, encode_changed
from countmix.errors import DataError, few, warn
from countmix.formula.expression import Expression
from countmix.posterior.draws.intervals import interval
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.effects.curves import compare, estimate
from countmix.posterior.effects.grid import ESTIMATES, headings, spread_sample, variables
from countmix.posterior.effects.slopes import long_span, span
from countmix.posterior.effects.steps import Reading, with_column
from countmix.posterior.predict.predictor import Predictor

MOST_ROWS = 2_000
_EVALUATIONS = 4_000_000
_DRAWS = (400, 2_000)
_MEASURES = {"ratio": "rate ratio", "difference": "difference"}
_COLUMNS = ("term", "contrast", "measure", *ESTIMATES)


@dataclass(frozen=True)
class _Effect:
    """Draws, which are NaN if the data cannot estimate it."""

    label: str
    ratio: np.ndarray
    difference: np.ndarray


class _Averager:
    def __init__(
        self,
        posterior: Posterior,
        members: np.ndarray,
        at: Mapping[str, Any],
        random: str,
        settings: int,
    ) -> None:
        design = posterior.design
        self.posterior = posterior
        self.random = random
        self.notes: list[str] = []
        self.exposure = design.exposure[members]
        self.data = groups = design.rows.data.iloc[members]
        for name, value in at.items():
            self.data = with_column(self.data, name, value)
            if name not in design.predictors():
                groups = with_column(groups, name, value)
        self.groups = groups if random == "fitted" else None
        rows = encode_changed(design, self.data, self.groups, self.exposure)
        cost = settings * len(members) * self._predictor(rows, _DRAWS[0]).components
        cost += sum(
            settings * len(members) * smooth.size // 10
            for smooth in design.smooths
            if smooth.level_weights() is None
        )
        self.most_draws = float(np.clip(_EVALUATIONS / cost, *_DRAWS))

    def _predictor(self, rows: Encoded, most_draws: float) -> Predictor:
        seed = self.posterior.run.seed
        predictor = Predictor(self.posterior, rows, self.random, seed, most_draws)
        return predictor.with_between_nodes("mean")

    def _changed(self, name: str, values: Any, held: Sequence[Expression]) -> Encoded:
        return encode_changed(
            self.posterior.design,
            with_column(self.data, name, values),
            self.groups,
            self.exposure,
            dict.fromkeys(held, self.data),
        )

    def _expected(self, rows: Encoded) -> np.ndarray:
        expected = self._predictor(rows, self.most_draws).expected()
        return np.where(rows.estimable, expected, np.nan)

    def contrasts(self, reading: Reading) -> Iterator[_Effect]:
        means = []
        for level in reading.levels:
            values = pd.Series([level.value] * len(self.data), self.data.index)
            rows = self._changed(reading.name, values, reading.smooth)
            means.append(self._expected(rows).mean(axis=1))
        for level, mean in zip(reading.levels[1:], means[1:], strict=True):
            label = f"{level.label} vs {reading.levels[0].label}"
            yield _Effect(label, compare(mean, means[0], "ratio"), mean - means[0])

    def slope(self, reading: Reading) -> _Effect:
        name = reading.name
        observed = self.posterior.design.rows.data[name]
        ends = span(reading, self.data)
        self.notes += ends.notes
        below = self._expected(self._changed(name, ends.low, reading.steps))
        above = self._expected(self._changed(name, ends.high, reading.steps))
        slope = np.mean((above - below) / np.where(ends.width > 0, ends.width, np.inf), axis=1)
        if self.posterior.design.fixed.aliases:  # A short step could hide in an alias's slack.
            far = long_span(self.data[name], observed)
            if not self._changed(name, far.high, reading.steps).estimable.all():
                slope[:] = np.nan
        with np.errstate(over="ignore"):
            ratio = np.exp(slope / np.maximum((above + below).mean(axis=1) / 2, 1e-300))
        label = "per day" if table.is_time(observed) else "per unit"
        return _Effect(label, np.minimum(ratio, 1e300), slope)

    def effects(self, reading: Reading) -> Iterator[_Effect]:
        if reading.smooth:
            yield self.slope(reading)
        yield from self.contrasts(reading)


def average_effects(
    posterior: Posterior,
    random: str,
    alpha: float,
    by: list[str],
    at: Mapping[str, Any],
    contrast: str | None,
    tell: Callable[[str], None] = warn,
) -> pd.DataFrame:
    """A tidy frame: any `by` columns, `term`, `contrast`, `measure`, and the estimate with its interval."""
    design = posterior.design
    variables(design, random, [*by, *at])
    if any(np.ndim(value) for value in at.values()):
        raise DataError("Without a predictor to follow, at= takes one value for each name.")
    observed = design.rows.data
    readings = [
        Reading(design, name)
        for name in design.predictors()
        if name not in [*by, *at] and observed[name].nunique() > 1
    ]
    settings = sum(len(reading.levels) + 2 * bool(reading.smooth) for reading in readings)
    groups = observed.groupby(by, observed=True).indices if by else {(): np.arange(len(observed))}
    records, notes, missing = [], [], []
    for key, members in groups.items() if settings else ():
        if len(members) > MOST_ROWS:
            order_by = np.array([design.exposure, design.counts])[:, members]
            members = members[spread_sample(order_by, MOST_ROWS)]
        averager = _Averager(posterior, members, at, random, settings * len(groups))
        keys = key if isinstance(key, tuple) else (key,)
        for reading in readings:
            for effect in averager.effects(reading):
                if np.isnan(effect.difference).all():
                    missing.append(f"{reading.name}: {effect.label}")
                for measure in [contrast] if contrast else _MEASURES:
                    draws = getattr(effect, measure)
                    labels = (*keys, reading.name, effect.label, _MEASURES[measure])
                    records.append((*labels, estimate(draws, measure), *interval(draws, alpha)))
        notes += averager.notes
    if missing:
        notes.append(
            f"No average effect is given for {few(dict.fromkeys(missing))}: it needs rows that "
            f"the data cannot estimate. {NOT_ESTIMABLE}"
        )
    for note in dict.fromkeys(notes):
        tell(note)
    return pd.DataFrame(records, columns=[*headings(by, _COLUMNS).values(), *_COLUMNS])
