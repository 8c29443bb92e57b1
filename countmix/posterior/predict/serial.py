"""AR(1) noise after the fit: imputing it, conditioning on it, and simulating it.

The noise is standard normal, and each count confines it to a bin that the family gives. It is not
stored. It is drawn again here, for each posterior draw, by Gibbs passes that start from the previous
draw's values.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from countmix.design.encode import Encoded
from countmix.design.terms.series import arrange
from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.normal import bin_quantile, log_bin_mass
from countmix.native.numerics.random import Stream, stream, uniform
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.predictor import Predictor

MOST_VALUES = 10_000_000  # Draws times the rows of one series.
_CHUNK = 1_000_000


@kernel
def _impute(
    rng: Stream,
    lower: np.ndarray,
    upper: np.ndarray,
    link: np.ndarray,
    passes: int,
    noise: np.ndarray,
    log_probability: np.ndarray,
) -> None:
    """Fill `noise` and `log_probability`, by (draw, row), given bins from `lower` to `upper`.

    With links a and b to its neighbours u and v, a row's noise is normal with precision
    `1 / (1 - a^2) + 1 / (1 - b^2) - 1` and mean `(a u / (1 - a^2) + b v / (1 - b^2)) / precision`,
    truncated to its bin. A last pass records that normal's mass in the bin.
    """
    rows = noise.shape[1]
    for s in range(len(noise)):
        for i in range(rows):
            noise[s, i] = noise[max(s - 1, 0), i]
        sweeps = passes * (10 if s == 0 else 1)
        for sweep in range(sweeps + 1):
            for i in range(rows):
                back = link[s, i]
                ahead = link[s, i + 1]
                from_back, from_ahead = 1.0 / (1.0 - back * back), 1.0 / (1.0 - ahead * ahead)
                pull = (
                    back * from_back * noise[s, max(i - 1, 0)]
                    + ahead * from_ahead * noise[s, min(i + 1, rows - 1)]
                )
                precision = from_back + from_ahead - 1.0
                centre = pull / precision
                scale = math.sqrt(precision)
                low, high = (lower[s, i] - centre) * scale, (upper[s, i] - centre) * scale
                if sweep == sweeps:
                    log_probability[s, i] = log_bin_mass(low, high, high - low)
                else:
                    noise[s, i] = centre + bin_quantile(low, high, high - low, uniform(rng)) / scale


def links(rho: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Correlations by draw and lag; zero at an infinite lag."""
    return np.where(np.isfinite(lags), rho[:, None] ** np.where(np.isfinite(lags), lags, 1), 0.0)


class Imputed(NamedTuple):
    """Some whole series, in time order. All but `rows` are by (draw, row)."""

    rows: np.ndarray  # Their numbers in the fit.
    link: np.ndarray  # The correlation with the row before; zero where a series starts.
    noise: np.ndarray
    log_probability: np.ndarray  # Of each count, given its neighbours' noise.


class Observed:
    """The fit's series, and the noise in them."""

    def __init__(self, posterior: Posterior, seed: int, draws: np.ndarray | None = None) -> None:
        assert posterior.design.series
        self.term = posterior.design.series
        self.counts = posterior.design.counts
        self.seed = seed
        self.series, self.times = self.term.locate(posterior.design.rows)
        most = MOST_VALUES / np.bincount(self.series).max()
        self.predictor = Predictor(posterior, posterior.training, "fitted", seed, most, draws)

    def chunks(self, wanted: np.ndarray | None = None) -> Iterator[Imputed]:
        """Impute the noise of all series, or of the wanted ones, a few series at a time."""
        order, lags = arrange(self.series, self.times)
        if wanted is not None:
            keep = np.isin(self.series[order], wanted)
            order, lags = order[keep], lags[keep]
        starts = np.flatnonzero(np.isinf(lags))
        cuts = starts[np.unique(starts * len(self.predictor.draws) // _CHUNK, return_index=True)[1]]
        rng = stream(self.seed)
        for start, stop in zip(cuts, [*cuts[1:], len(order)], strict=False):
            rows = order[start:stop]
            bins = self.predictor.distribution(rows).noise_bin(self.counts[rows])
            lower, upper = map(np.ascontiguousarray, bins)
            link = np.ascontiguousarray(
                links(self.predictor.at("rho"), np.append(self.term.snap(lags[start:stop]), np.inf))
            )
            strongest = max(float(np.abs(link).mean(axis=0).max()), 0.1)
            # Enough to shrink the slowest error of an untruncated series to a hundredth.
            passes = int(
                np.clip(
                    math.log(0.01) / math.log((2 * strongest / (1 + strongest**2)) ** 2 - 1e-9),
                    3,
                    40,
                )
            )
            noise = np.zeros(lower.shape)
            log_probability = np.zeros(lower.shape)
            run(_impute, rng, lower, upper, link, passes, noise, log_probability)
            yield Imputed(rows, link[:, :-1], noise, log_probability)


class Conditioned:
    """The noise of new rows given the nearest observed rows before and after them."""

    def __init__(self, observed: Observed, new: Encoded) -> None:
        self.rho = observed.predictor.at("rho")
        series, times = observed.term.locate(new.rows)
        all_series, all_times = np.append(observed.series, series), np.append(observed.times, times)
        order = np.lexsort((all_times, all_series))
        known = len(observed.series)
        place = np.arange(len(order))
        is_known = order < known
        before = np.maximum.accumulate(np.where(is_known, place, 0))
        after = np.minimum.accumulate(np.where(is_known, place, len(order) - 1)[::-1])[::-1]
        nearest = order[np.array([before, after])[:, np.argsort(order)[known:]]]
        lags = (times - all_times[nearest]) * np.array([[1], [-1]])
        usable = (nearest < known) & (all_series[nearest] == series) & (lags >= 0)
        self.lags = observed.term.snap(np.where(usable, lags, np.inf))
        needed, index = np.unique(np.where(usable, nearest, 0), return_inverse=True)
        self.index = index.reshape(nearest.shape)
        self.noise = np.zeros((len(self.rho), len(needed)))
        for imputed in observed.chunks(np.unique(series)):
            found = np.isin(imputed.rows, needed)
            self.noise[:, np.searchsorted(needed, imputed.rows[found])] = imputed.noise[:, found]

    def __call__(self, part: Any) -> tuple[np.ndarray, np.ndarray]:
        a, b = (links(self.rho, lags[part]) for lags in self.lags)
        before, after = (self.noise[:, index[part]] for index in self.index)
        joint = np.maximum(1 - (a * b) ** 2, 1e-12)
        mean = (a * (1 - b * b) * before + b * (1 - a * a) * after) / joint
        return mean, np.maximum((1 - a * a) * (1 - b * b) / joint, 1e-16)


def correlate(noise: np.ndarray, rho: np.ndarray, order: np.ndarray, lags: np.ndarray) -> None:
    """Turn independent normals, by draw and row, into AR(1) series in place."""
    place = np.arange(len(order))
    depth = place - np.maximum.accumulate(np.where(np.isinf(lags), place, 0))
    by_depth = np.argsort(depth, kind="stable")
    for step in np.split(by_depth, np.cumsum(np.bincount(depth))[:-1])[1:]:
        link = links(rho, lags[step])
        noise[:, order[step]] = (
            link * noise[:, order[step - 1]] + np.sqrt(1 - link**2) * noise[:, order[step]]
        )
