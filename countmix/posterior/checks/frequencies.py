"""How often each count occurs, in the data and in simulations from the fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from countmix.posterior.checks.checking import in_batches
from countmix.posterior.draws.intervals import interval
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.simulation import simulate

_MOST_BINS = 40


def _round_width(least: float) -> int:
    """The smallest of 1, 2, 5, 10, 20 and so on that is wide enough."""
    power = 10 ** int(np.log10(max(least, 1)))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= least)


def bin_starts(counts: np.ndarray, smallest: int) -> np.ndarray:
    """The first count of each bin. The last bin has no end.

    The smallest possible count has its own bin, unless all counts are far above it.
    """
    is_far = counts.min() - smallest >= 0.2 * (counts.max() - smallest)
    low = int(counts.min()) if is_far else smallest
    high = max(int(np.quantile(counts, 0.99, method="higher")), low + 1)
    width = _round_width((high - low) / _MOST_BINS)
    if is_far:
        low = max(low // width * width, smallest)
    if width == 1:
        high = min(int(counts.max()), low + _MOST_BINS)
    return np.array([smallest, *range(low + 1, high + 1, width)])


def count_frequencies(posterior: Posterior, seed: int) -> pd.DataFrame:
    """Rows with counts from `first` to `last`: observed, expected, and a 95% range."""
    posterior = posterior.expanded("The rootogram")
    counts = posterior.design.counts
    starts = bin_starts(counts, posterior.design.lower)

    def tally(values: np.ndarray) -> np.ndarray:
        bins = np.searchsorted(starts[1:], values, "right")
        return np.bincount(bins, posterior.design.sampling_weights, len(starts))

    simulated = np.vstack(
        in_batches(posterior, seed, lambda predictor: [*map(tally, simulate(predictor))])
    )
    low, high = interval(simulated, 0.05)
    return pd.DataFrame(
        {
            "first": starts,
            "last": [*(starts[1:] - 1), posterior.design.upper],
            "observed": tally(counts),
            "expected": simulated.mean(axis=0),
            "low": low,
            "high": high,
        }
    )
