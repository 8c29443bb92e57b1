"""Predictions for rows: point values, draws, intervals and probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from countmix import limits
from countmix.errors import DataError, one_of
from countmix.families.distribution import Distribution
from countmix.native.threads import taking_turns
from countmix.posterior.draws.intervals import estimate, interval, tails, tamed
from countmix.posterior.predict import mean_counts
from countmix.posterior.predict.predictor import Predictor
from countmix.sampler.run.progress import with_bar

_WHICH = ("mean", "median", "variance", "zero", "latent", "linear")
_USUAL_COUNTS = 2_000
_MOST_COUNTS = 50_000


def refuse_large(values: float, what: str) -> None:
    """Refuse to make an array of this many floats if it is past the limit."""
    if 8 * values > limits.DRAW_BYTES:
        raise DataError(
            f"{what} would take {8 * values / 2**30:,.1f} GiB of memory; the limit is "
            f"{limits.DRAW_BYTES / 2**30:g}. Ask for fewer rows or draws at a time."
        )


def log_mean_probability(predictor: Predictor, counts: np.ndarray) -> np.ndarray:
    """The log predictive probability of each row's count."""
    total = predictor.with_between_nodes("pointwise").collect(
        lambda distribution, part: special.logsumexp(distribution.log_pmf(counts[part]), axis=0)
    )
    return total - np.log(len(predictor.draws))


@taking_turns
class Prediction:
    """Predictions for some rows, from `get_prediction` or `forecast`. Nothing is computed until used."""

    def __init__(self, predictor: Predictor, which: str) -> None:
        one_of("which", which, _WHICH)
        self._which = "latent" if which == "linear" else which
        predictor = predictor.as_sampled() if self._which == "latent" else predictor
        self._predictor = predictor.with_between_nodes("pointwise")
        self._rows = predictor.rows
        self._draw_new = predictor.random == "fitted"

    def _by_draw(self, distribution: Distribution) -> np.ndarray:
        if self._which == "latent":
            return distribution.linear_predictor()
        if self._which == "zero":
            return distribution.zero_chance()
        if self._which == "median":
            return distribution.quantile(0.5, by_draw=True)
        return distribution.variance() if self._which == "variance" else distribution.mean()

    def _averageable(self, draws: np.ndarray) -> np.ndarray:
        if self._which in ("latent", "zero"):
            return draws
        if self._which == "median":
            return tamed(draws)  # Whole numbers: a rare 1 among zeros is not wild.
        return tamed(draws, self._predictor.family.tame_mean)

    def _point(self, distribution: Distribution) -> np.ndarray:
        if self._which == "median":
            return distribution.quantile(0.5)
        if self._which == "zero":
            return distribution.cdf(np.zeros(1)).mean(axis=0)
        if self._which == "variance":
            mean, variance = distribution.moments()
            return estimate(variance) + self._averageable(mean).var(axis=0)
        return estimate(self._by_draw(distribution))

    @cached_property
    def predicted(self) -> pd.Series:
        """What `predict` returns."""
        if self._which == "mean" and mean_counts.suits(self._predictor):
            values = mean_counts.mean_counts(self._predictor)
        elif self._which == "mean":
            values = self._predictor.expected(estimate)
        else:
            values = self._predictor.collect(lambda distribution, _: self._point(distribution))
        return pd.Series(self._rows.spread(values), self._rows.index, name=self._which)

    @cached_property
    def draws(self) -> np.ndarray:
        """The quantity at each posterior draw, as (chain, draw, row)."""
        predictor = self._predictor.with_between_nodes("joint")
        chains = predictor.posterior.run.chains
        refuse_large(len(predictor.draws) * len(self._rows.index), "The draws of this prediction")
        values = predictor.collect(
            lambda distribution, _: self._by_draw(distribution), self._draw_new
        )
        return self._rows.spread(
            values.reshape(chains, len(predictor.draws) // chains, len(self._rows))
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each prediction, with statsmodels' column names.

        `mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper` summarise `draws`. `obs_ci_lower` and
        `obs_ci_upper` bound a new count, with a probability of at least `1 - alpha`.
        """
        predictor = self._predictor
        ends = tails(alpha)
        parts = [np.zeros((6, 0))]
        for part in with_bar(list(predictor.chunks())):
            distribution = predictor.distribution(part)
            drawn = self._draw_new and predictor.has_new_levels
            draws = self._by_draw(
                predictor.distribution(part, draw_new=True) if drawn else distribution
            )
            exact = self._which == "zero" or (drawn and self._which in ("mean", "latent"))
            mean = self._point(distribution) if exact else estimate(draws)
            bounds = [*interval(draws, alpha), *map(distribution.quantile, ends)]
            parts.append(np.array([mean, self._averageable(draws).std(axis=0), *bounds]))
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        return pd.DataFrame(self._rows.spread(np.hstack(parts)).T, self._rows.index, names)

    def pmf(self, counts: Sequence[int] | None = None) -> pd.DataFrame:
        """Predictive probabilities, with a column for each count.

        By default the counts run from 0 far into the tail, and the last column holds that count or
        more, so each row sums to one.
        """
        predictor = self._predictor
        if counts is None:
            largest = self._largest_count()
            refuse_large(len(self._rows.index) * largest, "These probabilities")
            columns = np.arange(largest + 1)
            values = predictor.collect(lambda distribution, _: distribution.pmf(largest).T)
        else:
            columns = np.atleast_1d(counts)
            if (
                columns.ndim > 1
                or columns.dtype.kind not in "iuf"
                or np.any((columns < 0) | (columns % 1 != 0))
            ):
                raise ValueError("counts must be whole numbers of at least 0.")
            values = np.exp(
                [
                    log_mean_probability(predictor, np.full(len(self._rows), count))
                    for count in columns
                ]
            )
        values = self._rows.spread(values.reshape(len(columns), len(self._rows)))
        return pd.DataFrame(values.T, self._rows.index, pd.Index(columns, name="count"))

    def _largest_count(self) -> int:
        predictor = self._predictor
        for probability, most in ((1 - 1e-9, _USUAL_COUNTS), (0.9999, _MOST_COUNTS)):
            ends = (
                predictor.distribution(part).quantile(probability) for part in predictor.chunks()
            )
            largest = max((end.max() for end in ends), default=0)
            if largest < most:
                return int(min(largest + 1, predictor.posterior.design.upper))
        raise DataError(
            f"The counts reach {largest:.3g}, too many to list. Name those you "
            "want: pmf(counts=...)."
        )
