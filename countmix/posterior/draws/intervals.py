"""Credible intervals and bands."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

WILD_RATIO = 10  # See `tamed`.


def tails(alpha: float) -> tuple[float, float]:
    """The probabilities at the ends of a central interval."""
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05 for 95%, not {alpha!r}.")
    return alpha / 2, 1 - alpha / 2


def interval(draws: np.ndarray, alpha: float) -> np.ndarray:
    """The lower and upper ends, over the first axis."""
    with np.errstate(invalid="ignore"):
        return np.quantile(draws, tails(alpha), axis=0)


def draws_above_cut(draws: int) -> int:
    """So many of the largest draws reach down to the 99th percentile."""
    return draws // 100 + 2


def _are_surely_tame(draws: np.ndarray, floor: float) -> bool:
    """Whether a sample shows, without sorting, that over 1% reach a tenth of the largest."""
    size = draws_above_cut(len(draws))
    if len(draws) < 4 * size:
        return False
    largest = np.maximum(draws.max(axis=0), -draws.min(axis=0))
    some = np.abs(draws[:: len(draws) // (4 * size)])
    enough = np.count_nonzero(WILD_RATIO * some >= largest, axis=0) >= size
    return bool(np.all(enough | (largest <= floor)))


def tamed(draws: np.ndarray, floor: float = 1.0) -> np.ndarray:
    """Draws of an expected count, cut at ten times their 99th percentile in size.

    Near a log scale the posterior mean may not exist, and one wild draw would swamp the average.
    Elsewhere no draw comes near the cut, and nothing changes. The cut is at least `floor`.
    """
    if _are_surely_tame(draws, floor):
        return draws
    cut = np.maximum(WILD_RATIO * np.quantile(np.abs(draws), 0.99, axis=0, method="lower"), floor)
    return np.clip(draws, -cut, cut)


def simultaneous(draws: np.ndarray, alpha: float) -> np.ndarray:
    """The narrowest band of equal ranks that holds whole curves (Besag et al., 1995)."""
    from scipy.stats import rankdata

    known = ~np.isnan(draws).all(axis=0)
    if not known.all():
        band = np.full((2, len(known)), np.nan)
        if known.any():
            band[:, known] = simultaneous(draws[:, known], alpha)
        return band
    depth = np.minimum(rankdata(draws, "max", axis=0), rankdata(-draws, "max", axis=0)).min(axis=1)
    rank = min(int(np.quantile(depth, 2 * tails(alpha)[0], method="lower")), (len(draws) + 1) // 2)
    return np.sort(draws, axis=0)[[rank - 1, -rank]]


def tail_probability(draws: np.ndarray) -> np.ndarray:
    """Twice the smaller of the shares of draws above and below zero."""
    return 2 * np.minimum(np.mean(draws > 0, axis=0), np.mean(draws < 0, axis=0))


def describe(draws: Mapping[str, np.ndarray], alpha: float) -> pd.DataFrame:
    """The posterior mean, sd and central interval of named draws."""
    rows = [(x.mean(), x.std(ddof=len(x) > 1), *interval(x, alpha)) for x in draws.values()]
    return pd.DataFrame(
        rows, list(draws), ["estimate", "std_err", "conf_low", "conf_high"], dtype=float
    )
