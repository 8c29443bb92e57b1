"""Average rate ratios and differences: what a Poisson regression's coefficients would report.

Every observed row is predicted with one predictor changed, and with its own groups and exposure.
A factor, a two-valued number or a step is set to each of its levels. For other numbers the
difference is the average slope, and the rate ratio is the exponential of the slope of the log of
the total; under a log link that is `exp(coefficient)`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from countmix.design.data import table
from countmix.design.encode import NOT_ESTIMABLE, Encoded, as_rows, encode_changed
from countmix.design.terms.response import read_exposure
from countmix.errors import DataError, few, warn
from countmix.formula.expression import Expression
from countmix.posterior.draws.intervals import interval
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.effects.contrasts import conditions, with_labels
from countmix.posterior.effects.curves import centre, compare
from countmix.posterior.effects.grid import (
    ESTIMATES,
    given_exposures,
    headings,
    spread_sample,
    variables,
)
from countmix.posterior.effects.proportional import (
    is_additive,
    is_proportional,
    is_straight,
    moving_the_mean,
)
from countmix.posterior.effects.slopes import long_span, span
from countmix.posterior.effects.steps import Level, Reading, with_column
from countmix.posterior.predict.interpolation import interpolate
from countmix.posterior.predict.predictor import Predictor
from countmix.sampler.run.progress import with_bar

MOST_ROWS = 2_000
_MANY_LEVELS = 24
_EVALUATIONS = 4_000_000
_DRAWS = (400, 2_000)
_MEASURES = {"ratio": "rate ratio", "difference": "difference"}
_COLUMNS = ("term", "contrast", "measure", *ESTIMATES)


@dataclass(frozen=True)
class _Effects:
    """Arrays are by (draw, label), and NaN where the data cannot estimate the effect."""

    labels: list[str]
    ratio: np.ndarray
    difference: np.ndarray  # May have fewer draws.
    reference: str = "as observed"


def _contrast_labels(reading: Reading) -> list[str]:
    reference, *others = reading.levels
    return [f"{level.label} vs {reference.label}" for level in others]


def _ratio(log_ratio: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.minimum(np.exp(log_ratio), 1e300)


def _settings(reading: Reading) -> int:
    """How many times every row is predicted for a predictor's effects."""
    levels = min(len(reading.levels), 1) if is_proportional(reading) else len(reading.levels)
    return levels + 2 * bool(reading.smooth)


class _Averager:
    def __init__(
        self,
        posterior: Posterior,
        members: np.ndarray,
        frequency: np.ndarray | None,
        at: Mapping[str, Any],
        random: str,
        settings: int,
    ) -> None:
        design = posterior.design
        self.posterior = posterior
        self.random = random
        self.frequency = frequency
        self.notes: list[str] = []
        self.exposure = design.exposure[members]
        self.data = groups = design.rows.data.iloc[members]
        for name, value in at.items():
            self.data = with_column(self.data, name, value)
            if name not in design.predictors():
                groups = with_column(groups, name, value)
        if given_exposures(design, at):
            parts = self.data[design.namespace.columns(design.offsets)]
            self.exposure = read_exposure(design.offsets, as_rows(design, parts))
        self.groups = groups if random == "fitted" else None
        self.rows = rows = encode_changed(design, self.data, self.groups, self.exposure)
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

    def _expected(self, rows: Encoded, precise: bool = False) -> np.ndarray:
        expected = self._predictor(rows, self.most_draws).expected(precise=precise)
        return expected if rows.estimable.all() else np.where(rows.estimable, expected, np.nan)

    def _over_rows(self, values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=1, weights=self.frequency)

    def _rows_at(self, reading: Reading, level: Level) -> Encoded:
        values = pd.Series([level.value] * len(self.data), self.data.index)
        return self._changed(reading.name, values, reading.smooth)

    def _mean_at(self, reading: Reading, level: Level) -> np.ndarray:
        return self._over_rows(self._expected(self._rows_at(reading, level)))

    def _interpolated_means(self, reading: Reading) -> np.ndarray | None:
        """By (draw, level), if the levels are many and only shift every row's linear predictor."""
        design = self.posterior.design
        if len(reading.levels) < _MANY_LEVELS or not is_additive(reading):
            return None
        values = [level.value for level in reading.levels]
        copies = self._one_row_at(reading.name, values, reading.smooth)
        rows = self._rows_at(reading, reading.levels[0])
        predictor = self._predictor(rows, self.most_draws)
        moves_spread = np.any(copies.dispersion != copies.dispersion[0])
        if moves_spread or design.fixed.aliases:
            return None
        if not (rows.estimable.all() and copies.estimable.all()):
            return None
        shifts = (copies.matrix @ predictor.coefficients.T).T
        shifts -= shifts[:, :1].copy()

        def means(at: np.ndarray) -> np.ndarray:
            shifted = (predictor.shifted(shift) for shift in at.T)
            return np.column_stack(
                [self._over_rows(each.expected(precise=True)) for each in shifted]
            )

        series = interpolate(means, shifts.min(axis=1), shifts.max(axis=1), 2 * len(values))
        return series(shifts) if series else None

    def contrasts(self, reading: Reading) -> _Effects:
        means = self._interpolated_means(reading)
        if means is None:
            levels = with_bar(reading.levels, "levels")
            means = np.column_stack([self._mean_at(reading, level) for level in levels])
        reference = means[:, :1]
        others = means[:, 1:]
        ratio = compare(others, reference, "ratio")
        return _Effects(
            _contrast_labels(reading), ratio, others - reference, reading.levels[0].label
        )

    def _one_row_at(self, name: str, values: list, held: Sequence[Expression]) -> Encoded:
        copies = self.data.iloc[[0] * len(values)].reset_index(drop=True)
        return encode_changed(
            self.posterior.design,
            with_column(copies, name, pd.Series(values)),
            None,
            np.full(len(values), self.exposure[0]),
            dict.fromkeys(held, copies),
        )

    def _log_ratios(self, name: str, values: list, held: Sequence[Expression]) -> np.ndarray:
        """For a proportional predictor: later values against the first, at all of the fit's draws."""
        rows = self._one_row_at(name, values, held)
        change = rows.matrix[1:] - rows.matrix[[0] * (len(values) - 1)]
        log_ratios = (change @ self.posterior["coefficients"].T).T
        return np.where(rows.estimable[1:] & rows.estimable[0], log_ratios, np.nan)

    def _at_used_draws(self, values: np.ndarray) -> np.ndarray:
        return values[self.posterior.some_draws(self.most_draws, self.random == "fitted")]

    def proportional_contrasts(self, reading: Reading) -> _Effects:
        values = [level.value for level in reading.levels]
        ratio = _ratio(self._log_ratios(reading.name, values, reading.smooth))
        reference = self._mean_at(reading, reading.levels[0])[:, None]
        if np.isnan(reference).all():
            ratio[:] = np.nan
        difference = reference * (self._at_used_draws(ratio) - 1)
        return _Effects(_contrast_labels(reading), ratio, difference, reading.levels[0].label)

    @cached_property
    def _mean_as_observed(self) -> np.ndarray:
        return self._over_rows(self._expected(self.rows))

    def straight_slope(self, reading: Reading) -> _Effects:
        observed = self.posterior.design.rows.data[reading.name]
        low, high = observed.min(), observed.max()
        log_ratio = self._log_ratios(reading.name, [low, high], reading.steps)
        coefficient = log_ratio / (float(high) - float(low))
        mean = self._mean_as_observed[:, None]
        if np.isnan(mean).all():
            coefficient[:] = np.nan
        return _Effects(["per unit"], _ratio(coefficient), mean * self._at_used_draws(coefficient))

    def slope(self, reading: Reading) -> _Effects:
        name = reading.name
        observed = self.posterior.design.rows.data[name]
        ends = span(reading, self.data)
        self.notes += ends.notes
        below = self._expected(self._changed(name, ends.low, reading.steps), ends.is_shortened)
        above = self._expected(self._changed(name, ends.high, reading.steps), ends.is_shortened)
        slope = self._over_rows((above - below) / np.where(ends.width > 0, ends.width, np.inf))
        if self.posterior.design.fixed.aliases:  # A short step could hide in an alias's slack.
            far = long_span(self.data[name], observed)
            if not self._changed(name, far.high, reading.steps).estimable.all():
                slope[:] = np.nan
        with np.errstate(over="ignore"):
            log_ratio = slope / np.maximum(self._over_rows(above + below) / 2, 1e-300)
        label = "per day" if table.is_time(observed) else "per unit"
        return _Effects([label], _ratio(log_ratio)[:, None], slope[:, None])

    def effects(self, reading: Reading) -> Iterator[_Effects]:
        proportional = is_proportional(reading)
        if reading.smooth:
            straight = proportional and is_straight(reading)
            yield self.straight_slope(reading) if straight else self.slope(reading)
        if len(reading.levels) > 1:
            yield self.proportional_contrasts(reading) if proportional else self.contrasts(reading)


def _records(effects: _Effects, measures: Sequence[str], alpha: float) -> Iterator[tuple]:
    """The label, the measure, and the estimate with its interval."""
    numbers = {}
    for measure in measures:
        draws = getattr(effects, measure)
        numbers[measure] = np.vstack([centre(draws, measure), interval(draws, alpha)])
    for k, label in enumerate(effects.labels):
        for measure in measures:
            yield (label, _MEASURES[measure], *numbers[measure][:, k])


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
    exposures = given_exposures(design, at)
    variables(design, random, [*by, *(name for name in at if name not in exposures)])
    if any(np.ndim(value) for value in at.values()):
        raise DataError("Without a predictor to follow, at= takes one value for each name.")
    observed = design.rows.data
    readings = [
        Reading(design, name)
        for name in moving_the_mean(design)
        if name not in [*by, *at] and observed[name].nunique() > 1
    ]
    settings = sum(map(_settings, readings))
    groups = observed.groupby(by, observed=True).indices if by else {(): np.arange(len(observed))}
    measures = [contrast] if contrast else list(_MEASURES)
    records: list[tuple] = []
    references: list[str] = []
    notes: list[str] = []
    missing: list[str] = []
    for key, members in groups.items() if settings else ():
        frequency = None if design.weights is None else design.weights[members]
        if len(members) > MOST_ROWS:
            order_by = np.array([design.exposure, design.counts])[:, members]
            members = members[spread_sample(order_by, MOST_ROWS, frequency)]
            frequency = None
        averager = _Averager(posterior, members, frequency, at, random, settings * len(groups))
        keys = key if isinstance(key, tuple) else (key,)
        for reading in with_bar(readings, "predictors"):
            for effects in averager.effects(reading):
                lost = compress(effects.labels, np.isnan(effects.difference).all(axis=0))
                missing += [f"{reading.name}: {label}" for label in lost]
                records += [
                    (*keys, reading.name, *record) for record in _records(effects, measures, alpha)
                ]
                references += [effects.reference] * (len(records) - len(references))
        notes += averager.notes
    if missing:
        notes.append(
            f"No average effect is given for {few(dict.fromkeys(missing))}: it needs rows that "
            f"the data cannot estimate. {NOT_ESTIMABLE}"
        )
    for note in dict.fromkeys(notes):
        tell(note)
    frame = pd.DataFrame(records, columns=[*headings(by, _COLUMNS).values(), *_COLUMNS])
    rows = f"the observed rows of each {', '.join(by)}" if by else "the observed rows"
    return with_labels(frame, reference=references, conditions=conditions(design, at, rows, random))
