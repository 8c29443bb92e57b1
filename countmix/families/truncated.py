"""Counts that are recorded only from `lower` up: f(y) / P(Y >= lower), at each known mean."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from countmix.families.distribution import Distribution, GivenMeans, NormalMixture
from countmix.families.search import least_count, quantile_from_cdf

# Where the recorded counts have less than this log probability, or hold less than this share of
# the mean, differences lose their digits. Their tail is then short, and is summed.
_LEAST_LOG_TAIL = -15.0
_LEAST_SHARE = 1e-4
_NEGLIGIBLE = 1e-13
_FARTHEST = 1e15


def _summed_excess(counts: GivenMeans, lower: int, log_tail: np.ndarray) -> np.ndarray:
    """The mean and the mean square of Y - lower, as sums of P(Y >= lower + j) over j.

    `counts` has one draw. Far out, a block of terms is taken at its middle one.
    """
    sums = np.zeros((2, len(log_tail)))
    active = np.arange(len(log_tail))
    start = 1
    while len(active) and start < _FARTHEST:
        half = start // 128
        middle = start + half
        log_beyond = counts.log_at_least(np.array([float(lower + middle)]))[0]
        term = (2 * half + 1) * np.exp(log_beyond - log_tail[active])
        sums[0, active] += term
        sums[1, active] += (2 * middle - 1) * term
        matters = middle * term > _NEGLIGIBLE
        counts = counts.entries(matters[None])
        active = active[matters]
        start = middle + half + 1
    return sums


class Truncated(Distribution):
    """Each node is truncated by itself, since unknown effects are not selected by their counts.

    Args:
        given_means: From log means and weights by (draw, row, node), and the log spread, to the
            mixture before truncation.
        log_mean, weight, log_spread: As in `LogLinear.given_means`.
        lower, upper: The least count that is recorded, and the cap.
    """

    def __init__(
        self,
        given_means: Callable[[np.ndarray, np.ndarray, np.ndarray], GivenMeans],
        log_mean: np.ndarray,
        weight: np.ndarray,
        log_spread: np.ndarray,
        lower: int,
        upper: float,
    ) -> None:
        self._given_means = given_means
        self._log_mean = log_mean
        self._weight = weight
        self._log_spread = log_spread
        self._lower = lower
        self._upper = upper

    @cached_property
    def _nodes(self) -> GivenMeans:
        """Before truncation, with a row for each row and node."""
        log_mean, log_spread = (
            values.reshape(len(values), -1, 1)
            for values in np.broadcast_arrays(self._log_mean, self._log_spread)
        )
        return self._given_means(log_mean, np.ones((1, 1, 1)), log_spread)

    @cached_property
    def _log_tail(self) -> np.ndarray:
        return self._nodes.log_at_least(np.array([float(self._lower)]))

    def _by_node(self, counts: np.ndarray) -> np.ndarray:
        _, rows, nodes = self._log_mean.shape
        return np.repeat(np.broadcast_to(counts, (*counts.shape[:-1], rows)), nodes, axis=-1)

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self._log_mean.shape)

    def _averaged(self, values: np.ndarray) -> np.ndarray:
        return np.sum(self._weight * np.where(self._weight > 0, values, 0), axis=2)

    def linear_predictor(self) -> np.ndarray:
        """The log mean before truncation, here with the exposure."""
        return self._averaged(self._log_mean)

    def _node_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """What the moments lose when counts are capped at `lower` belongs to the recorded counts."""
        lower = self._lower
        tail = np.exp(self._log_tail)
        whole_mean, whole_variance = self._nodes.moments()
        if lower == 1:
            capped_mean, capped_variance = tail, tail * (1 - tail)
        else:
            capped_mean, capped_variance = self._nodes.capped(lower).moments()
        above = whole_mean - capped_mean
        with np.errstate(all="ignore"):
            squares = whole_variance - capped_variance + above * (whole_mean + capped_mean)
            excess = above / tail
            variance = squares / tail - excess * (2 * lower + excess)
        untouched = self._log_tail > -1e-14
        variance[untouched] = whole_variance[untouched]
        far = (self._log_tail < _LEAST_LOG_TAIL) | (above < _LEAST_SHARE * whole_mean)
        if far.any():
            mean, square = _summed_excess(self._nodes.entries(far), lower, self._log_tail[far])
            excess[far] = mean
            variance[far] = square - mean**2
        return self._shaped(lower + excess), self._shaped(np.maximum(variance, 0))

    def mean(self) -> np.ndarray:
        """Of the recorded count. If only zeros are lost and there is no cap, it is mu / P(Y >= 1)."""
        if self._lower > 1 or self._upper < np.inf:
            means, _ = self._node_moments()
            return self._averaged(means)
        with np.errstate(over="ignore"):
            means = np.exp(self._log_mean.reshape(self._log_tail.shape) - self._log_tail)
        if (far := self._log_tail < _LEAST_LOG_TAIL).any():
            excess, _ = _summed_excess(self._nodes.entries(far), 1, self._log_tail[far])
            means[far] = 1 + excess
        return self._averaged(self._shaped(np.maximum(means, 1)))

    def variance(self) -> np.ndarray:
        """See `moments`."""
        _, variance = self.moments()
        return variance

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The variance is that within nodes plus that between them."""
        means, variances = self._node_moments()
        mean = self._averaged(means)
        with np.errstate(over="ignore", invalid="ignore"):
            return mean, self._averaged(variances + (means - mean[..., None]) ** 2)

    def log_pmf(self, counts: np.ndarray) -> np.ndarray:
        """Minus infinity below `lower`."""
        logs = self._shaped(self._nodes.log_pmf(self._by_node(counts)) - self._log_tail)
        if logs.shape[2] == 1:
            mixed = logs[..., 0]
        else:
            with np.errstate(divide="ignore"):
                mixed = special.logsumexp(logs + np.log(self._weight), axis=2)
        return np.where(counts < self._lower, -np.inf, np.minimum(mixed, 0))

    def cdf(self, counts: np.ndarray) -> np.ndarray:
        """From the upper tails, which keep their digits."""
        following = np.maximum(self._by_node(counts) + 1.0, self._lower)
        log_above = np.minimum(self._nodes.log_at_least(following) - self._log_tail, 0)
        return self._averaged(self._shaped(-np.expm1(log_above)))

    def pmf(self, largest: int) -> np.ndarray:
        """The family's own, with each node's weight divided by its chance of being recorded."""
        log_tail = self._shaped(self._log_tail)
        far = log_tail < _LEAST_LOG_TAIL
        weight = self._weight * np.exp(-np.where(far, np.inf, log_tail))
        out = self._given_means(self._log_mean, weight, self._log_spread).pmf(largest)
        if largest <= self._lower:
            out[:, largest] = np.broadcast_to(self._weight, far.shape).sum(axis=2).mean(axis=0)
        elif far.any():
            self._add_far_masses(far, out)
        out[:, : min(self._lower, largest)] = 0
        return out

    def _add_far_masses(self, far: np.ndarray, out: np.ndarray) -> None:
        marked = far.reshape(self._log_tail.shape)
        counts = self._nodes.entries(marked)
        log_tail = self._log_tail[marked]
        _, row, _ = np.nonzero(far)
        weight = np.broadcast_to(self._weight, far.shape)[far] / len(far)
        left = np.ones(len(row))
        for count in range(self._lower, out.shape[1] - 1):
            above = np.exp(counts.log_at_least(np.array([count + 1.0]))[0] - log_tail)
            out[:, count] += np.bincount(row, weight * (left - above), len(out))
            left = above
            if left.max() < _NEGLIGIBLE:
                return
        out[:, -1] += np.bincount(row, weight * left, len(out))

    def quantile(self, probability: float, by_draw: bool = False) -> np.ndarray:
        """Searched for from the quantile before truncation."""
        whole = self._given_means(self._log_mean, self._weight, self._log_spread)
        guess = whole.quantile(probability, by_draw)
        return quantile_from_cdf(self, probability, guess, self._lower, self._upper)

    def simulate(self, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A count that falls short is drawn again from the tail, by inversion. There is one node."""
        counts = self._nodes.simulate(noise, rng)
        short = counts < self._lower
        if short.any():
            redrawn = self._nodes.entries(short)
            guess = np.full(short.sum(), float(self._lower))
            target = redrawn.log_at_least(guess) - rng.standard_exponential(len(guess))
            counts[short] = least_count(
                lambda probe: (redrawn.log_at_least(probe + 1) <= target)[0],
                guess,
                self._lower,
                self._upper,
            )
        return counts

    def add_effect(self, effect: NormalMixture) -> Distribution:
        """`LogLinearCounts` turns effects into nodes before it makes this."""
        raise TypeError("A mixture over known means takes no further effect.")

    def given_noise(self, mean: np.ndarray, variance: np.ndarray) -> Distribution:
        """ar1() is refused with truncation."""
        raise TypeError("Truncated counts have no serial noise.")
