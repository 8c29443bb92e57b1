"""Average rate ratios and differences: what a Poisson regression's coefficients would report.

Every observed row is predicted with one predictor changed. A factor or a two-valued number is set
to each of its values. For other numbers the difference is the average slope, and the rate ratio is
the exponential of the slope of the log of the total; under a log link that is `exp(coefficient)`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from countmix.design import table
from countmix.design.encode import encode
from countmix.errors import DataError
from countmix.posterior.effects import compare, estimate
from countmix.posterior.grid import distinct_values, spread_sample, variables
from countmix.posterior.intervals import interval
from countmix.posterior.posterior import Posterior
from countmix.posterior.predictor import Predictor

MOST_ROWS = 2_000
_EVALUATIONS = 4_000_000
_DRAWS = (400, 2_000)
_STEP = 0.05  # In sds of the predictor.


class _Averager:
    def __init__(
        self,
        posterior: Posterior,
        data: pd.DataFrame,
        exposure: np.ndarray,
        random: str,
        settings: int,
    ) -> None:
        self.posterior, self.data, self.exposure, self.random = posterior, data, exposure, random
        cost = settings * len(data) * self._predictor(data, _DRAWS[0]).components
        cost += sum(
            settings * len(data) * s.size // 10
            for s in posterior.design.smooths
            if s.level_weights() is None
        )
        self.most_draws = float(np.clip(_EVALUATIONS / cost, *_DRAWS))

    def _predictor(self, data: pd.DataFrame, most_draws: float) -> Predictor:
        rows = encode(
            self.posterior.design, data, groups=self.random == "fitted", exposure=self.exposure
        )
        return Predictor(
            self.posterior, rows, self.random, self.posterior.run.seed, most_draws
        ).with_between_nodes("mean")

    def _expected(self, name: str, values: Any) -> np.ndarray:
        return self._predictor(self.data.assign(**{name: values}), self.most_draws).expected()

    def contrasts(
        self, name: str, levels: pd.Index
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        means = [
            self._expected(name, pd.Series([level] * len(self.data), self.data.index)).mean(axis=1)
            for level in levels
        ]
        shown = [f"{level:g}" if isinstance(level, float) else level for level in levels]
        for level, mean in zip(shown[1:], means[1:], strict=True):
            yield f"{level} vs {shown[0]}", compare(mean, means[0], "ratio"), mean - means[0]

    def slope(self, name: str, observed: pd.Series) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        values, timed = self.data[name], table.is_time(observed)
        step = 1 if isinstance(observed.dtype, pd.PeriodDtype) else _STEP * observed.std()
        low, high = (
            (values + sign * step).clip(observed.min(), observed.max()) for sign in (-1, 1)
        )
        width = table.days(high) - table.days(low) if timed else (high - low).to_numpy(float)
        below, above = self._expected(name, low), self._expected(name, high)
        slope = np.mean((above - below) / np.where(width > 0, width, np.inf), axis=1)
        with np.errstate(over="ignore"):
            ratio = np.exp(slope / np.maximum((above + below).mean(axis=1) / 2, 1e-300))
        yield "per day" if timed else "per unit", np.minimum(ratio, 1e300), slope


def average_effects(
    posterior: Posterior,
    random: str,
    alpha: float,
    by: list[str],
    at: Mapping[str, Any],
    contrast: str | None,
) -> pd.DataFrame:
    """A tidy frame: any `by` columns, `term`, `contrast`, `measure`, and the estimate with its interval."""
    design = posterior.design
    variables(design, random, [*by, *at])
    if any(np.ndim(value) for value in at.values()):
        raise DataError("Without a predictor to follow, at= takes one value for each name.")
    observed, rows = design.rows.data, []
    terms = {
        name: labels
        for name, labels in design.predictors().items()
        if name not in [*by, *at] and observed[name].nunique() > 1
    }
    levels = {
        name: distinct_values(observed[name])
        for name, labels in terms.items()
        if labels or observed[name].nunique() == 2
    }
    settings = sum(len(levels.get(name, "--")) for name in terms)
    groups = observed.groupby(by, observed=True).indices if by else {(): np.arange(len(observed))}
    for key, members in groups.items() if terms else ():
        if len(members) > MOST_ROWS:
            members = members[
                spread_sample(np.array([design.exposure, design.counts])[:, members], MOST_ROWS)
            ]
        data = observed.iloc[members].assign(**at)
        averager = _Averager(
            posterior, data, design.exposure[members], random, settings * len(groups)
        )
        for name in terms:
            found = (
                averager.contrasts(name, levels[name])
                if name in levels
                else averager.slope(name, observed[name])
            )
            for label, *draws in found:
                for measure, values in zip(("ratio", "difference"), draws, strict=True):
                    if contrast in (None, measure):
                        shown = "rate ratio" if measure == "ratio" else measure
                        keys = key if isinstance(key, tuple) else (key,)
                        rows.append(
                            (
                                *keys,
                                name,
                                label,
                                shown,
                                estimate(values, measure),
                                *interval(values, alpha),
                            )
                        )
    return pd.DataFrame(
        rows, columns=[*by, "term", "contrast", "measure", "estimate", "conf_low", "conf_high"]
    )
