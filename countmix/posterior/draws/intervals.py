"""Estimates, credible intervals and bands."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

_WILD_RATIO = 10  # See `tamed`.
_ALPHA = 0.05  # Of the interval that `estimate` looks at, whichever is printed.
_STABLE_SD, _RULED_SD = 0.6, 1.2  # In widths of that interval. A normal has 0.26.
_COLUMNS_AT_ONCE = 256


def tails(alpha: float) -> tuple[float, float]:
    """The probabilities at the ends of a central interval."""
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05 for 95%, not {alpha!r}.")
    return alpha / 2, 1 - alpha / 2


def interval(draws: np.ndarray, alpha: float) -> np.ndarray:
    """The lower and upper ends, over the first axis."""
    with np.errstate(invalid="ignore"):
        return np.quantile(draws, tails(alpha), axis=0)


def tamed(draws: np.ndarray, floor: float = 1.0) -> np.ndarray:
    """Draws cut at ten times their 99th percentile in size, and at no less than `floor`.

    One wild draw would swamp an average. Elsewhere no draw comes near the cut, and nothing changes.
    """
    if np.all(_reach(draws).is_tame(floor)):
        return draws
    cut = np.maximum(_WILD_RATIO * np.quantile(np.abs(draws), 0.99, axis=0, method="lower"), floor)
    return np.clip(draws, -cut, cut)


def groups_for_reach(draws: int) -> int:
    """So many of the largest draws reach down into the interval."""
    return int(draws * _ALPHA / 2) + 2


class Reach(NamedTuple):
    """What the extremes of at least `groups_for_reach` groups show, without sorting the draws."""

    low: np.ndarray  # At or above the interval's lower end.
    high: np.ndarray  # At or below its upper end.
    size: np.ndarray  # Of the draw that is farthest from zero.

    def is_tame(self, floor: float = 0.0) -> np.ndarray:
        """Where `tamed` surely cuts nothing."""
        below_percentile = np.maximum(self.high, -self.low)
        return (self.size / _WILD_RATIO <= below_percentile) | (self.size <= floor)

    def keeps_mean(self, mean: np.ndarray, mean_square: np.ndarray) -> np.ndarray:
        """Where `estimate` is surely the plain mean."""
        with np.errstate(over="ignore", invalid="ignore"):
            is_stable = mean_square - mean**2 <= (_STABLE_SD * (self.high - self.low)) ** 2
        is_inside = (self.low <= mean) & (mean <= self.high)
        return self.is_tame() & is_stable & is_inside & np.isfinite(mean_square)


def _reach(draws: np.ndarray) -> Reach:
    rank = min(groups_for_reach(len(draws)), len(draws))
    groups = min(3 * rank, len(draws))  # With more groups than it needs, the bounds are closer.
    each = len(draws) // groups
    grouped = draws[: each * groups].reshape(each, groups, *draws.shape[1:])
    least = grouped.min(axis=0)
    largest = grouped.max(axis=0)
    extremes = np.concatenate([least, largest, draws[each * groups :]])
    low = np.sort(least, axis=0)[rank - 1]
    high = np.sort(largest, axis=0)[-rank]
    return Reach(low, high, np.abs(extremes).max(axis=0))


class _Weighed(NamedTuple):
    estimate: np.ndarray
    sd: np.ndarray
    median_share: np.ndarray


def _weigh(draws: np.ndarray) -> _Weighed:
    """The rule of `estimate`, in full."""
    ordered = np.sort(draws, axis=0)  # Once, which is quicker than a search for each quantile.
    cut = tamed(ordered, floor=0.0)
    with np.errstate(all="ignore"):
        low, high, median = np.quantile(ordered, [*tails(_ALPHA), 0.5], axis=0)
        unit = np.where(high > low, high - low, 1.0)  # In which squares stay in range.
        sd = unit * np.std(cut / unit, axis=0, ddof=len(draws) > 1)
        in_widths = np.nan_to_num(np.where(sd == 0, 0.0, sd / (high - low)), nan=np.inf)
        share = np.interp(in_widths, [_STABLE_SD, _RULED_SD], [0.0, 1.0])
        blend = np.where(share < 1, (1 - share) * cut.mean(axis=0) + share * median, median)
    return _Weighed(np.fmin(np.fmax(blend, low), high), sd, share)


def estimate(draws: np.ndarray) -> np.ndarray:
    """The one summary of draws, over the first axis, of a quantity whose mean may not exist.

    It is the mean of the `tamed` draws while their sd is at most 0.6 times the width of their 95%
    interval. A larger sd comes from the few draws beyond the interval, which then rule the mean too.
    So the estimate moves in proportion to the median, which it reaches at 1.2 widths. It never
    leaves that interval, and it follows any change of units.
    """
    flat = np.asarray(draws, float).reshape(len(draws), -1)
    with np.errstate(over="ignore", invalid="ignore"):
        found = flat.mean(axis=0)
        mean_square = np.einsum("sc,sc->c", flat, flat) / len(flat)
    doubtful = np.flatnonzero(~_reach(flat).keeps_mean(found, mean_square))
    for start in range(0, len(doubtful), _COLUMNS_AT_ONCE):
        columns = doubtful[start : start + _COLUMNS_AT_ONCE]
        found[columns] = _weigh(np.asfortranarray(flat[:, columns])).estimate
    return found.reshape(draws.shape[1:])


def is_ruled_by_tail(draws: np.ndarray) -> bool:
    """Whether one quantity's `estimate` is other than its mean."""
    return bool(_weigh(draws).median_share > 0)


def _depth(draws: np.ndarray) -> np.ndarray:
    """Each draw's least rank, counted from either end of any column that is not NaN."""
    from scipy.stats import rankdata

    known = draws[:, ~np.isnan(draws).all(axis=0)]
    ranks = np.minimum(rankdata(known, "max", axis=0), rankdata(-known, "max", axis=0))
    return ranks.min(axis=1, initial=len(draws))


def simultaneous(draws: np.ndarray, alpha: float, columns: np.ndarray | None = None) -> np.ndarray:
    """The narrowest band of equal ranks that holds whole curves (Besag et al., 1995).

    It is for the given `columns`, or all. Few are copied at a time, as there may be very many.
    """
    columns = np.arange(draws.shape[1]) if columns is None else columns
    parts = [columns[k : k + _COLUMNS_AT_ONCE] for k in range(0, len(columns), _COLUMNS_AT_ONCE)]
    depth = np.min([_depth(draws[:, part]) for part in parts], axis=0)
    rank = min(int(np.quantile(depth, 2 * tails(alpha)[0], method="lower")), (len(draws) + 1) // 2)
    return np.hstack([np.sort(draws[:, part], axis=0)[[rank - 1, -rank]] for part in parts])


def tail_probability(draws: np.ndarray) -> np.ndarray:
    """Twice the smaller of the shares of draws above and below zero."""
    return 2 * np.minimum(np.mean(draws > 0, axis=0), np.mean(draws < 0, axis=0))


def _table(rows: list[tuple], names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(rows, names, ["estimate", "std_err", "conf_low", "conf_high"], dtype=float)


def describe(draws: Mapping[str, np.ndarray], alpha: float) -> pd.DataFrame:
    """The `estimate`, the `tamed` sd and the central interval of named draws."""
    weighed = {name: _weigh(x) for name, x in draws.items()}
    rows = [(own.estimate, own.sd, *interval(draws[name], alpha)) for name, own in weighed.items()]
    return _table(rows, list(draws))


def describe_coefficients(draws: Mapping[str, np.ndarray], alpha: float) -> pd.DataFrame:
    """As `describe`, with the plain mean and sd, which a coefficient always has."""
    rows = [(x.mean(), x.std(ddof=len(x) > 1), *interval(x, alpha)) for x in draws.values()]
    return _table(rows, list(draws))
