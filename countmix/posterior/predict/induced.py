"""The mean and covariance that rounding induces (Canale and Dunson, section 2.1)."""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from countmix.design.options import Options
from countmix.errors import DataError
from countmix.rounding.rounding import Rounding

_MOST_COUNTS = 2_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def _covariance(a: np.ndarray, b: np.ndarray, correlation: float) -> float:
    """Sum the covariances of crossing each pair of thresholds, by Plackett's (1954) identity."""
    squares = a[:, None] ** 2 + b**2
    products = 2 * a[:, None] * b
    if abs(correlation) > 1 - 1e-12:
        below_a = special.ndtr(a)[:, None]
        below_b = special.ndtr(correlation * b)
        return correlation * float(np.sum(np.minimum(below_a, below_b) - below_a * below_b))
    # Nodes crowd toward the end, where the integrand turns sharply as the correlation nears one.
    end = math.asin(correlation)
    back = (_NODES + 1) / 2
    terms = [
        np.exp((products * math.sin(t) - squares) / (2 * math.cos(t) ** 2)).sum()
        for t in end * (1 - back**2)
    ]
    return end * float((_WEIGHTS * back) @ terms) / (2 * math.pi)


def rounded_moments(
    mean: ArrayLike,
    cov: ArrayLike,
    *,
    transform: str | float = "identity",
    upper: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the counts that come from rounding a Gaussian vector.

    Args:
        mean: The latent means.
        cov: The latent covariance matrix. Given variances alone, variances are returned.
        transform: `"identity"`, `"sqrt"`, `"log"` or a power.
        upper: A count that stands for that many or more.
    """
    options = Options(transform=transform, upper=upper)
    if math.isnan(options.power):
        raise ValueError("transform must be a fixed power here, not 'auto'.")
    means = np.atleast_1d(np.asarray(mean, float))
    covariance = np.asarray(cov, float)
    variances = np.diag(covariance) if covariance.ndim == 2 else covariance
    if means.ndim > 1 or covariance.shape not in ((), means.shape, means.shape * 2):
        raise DataError(
            f"cov has shape {covariance.shape}, which does not suit means of shape {means.shape}."
        )
    if not (np.isfinite(means).all() and np.isfinite(covariance).all() and np.all(variances > 0)):
        raise DataError("The means and covariances must be finite, and the variances positive.")
    rounding = Rounding(options.power, upper=options.upper or math.inf)
    sds = np.sqrt(variances)
    count_mean, count_variance = rounding.moments(means, sds)
    if covariance.ndim < 2:
        return count_mean, count_variance
    correlations = covariance / np.outer(sds, sds)
    if not np.allclose(correlations, correlations.T) or np.linalg.eigvalsh(correlations)[0] < -1e-8:
        raise DataError("cov must be symmetric and positive semi-definite.")
    lowest, highest = (rounding.count(means + reach * sds) for reach in (-7, 7))
    if np.max(highest - lowest) > _MOST_COUNTS:
        raise DataError(
            f"Covariances are summed over at most {_MOST_COUNTS:,} plausible "
            "counts; these span more."
        )
    edges = [
        (rounding.threshold(np.arange(max(low, 1), min(high + 1, rounding.upper) + 1)) - m) / sd
        for low, high, m, sd in zip(lowest, highest, means, sds, strict=True)
    ]
    out = np.diag(count_variance)
    for i, j in combinations(range(len(means)), 2):
        out[i, j] = out[j, i] = _covariance(
            edges[i], edges[j], float(np.clip(correlations[i, j], -1, 1))
        )
    return count_mean, out
