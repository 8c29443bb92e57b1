"""Coefficients that a few clusters, rows or events decide, however many there are in all."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from countmix.posterior.draws.centring import Reporter
from countmix.posterior.robust.estimate import Estimate, quadratic

ENOUGH_DEGREES = 8.0  # Satterthwaite's, which are about the clusters that decide a coefficient.
_ROUGH_DEGREES = 4.5
_MOST_MODELLED = 0.2
_FEWEST_FOR_T = 3  # With fewer, t has no variance.


class Allowed(NamedTuple):
    """The covariance's sandwich part after the allowance, and what even that cannot mend."""

    sandwich: np.ndarray
    degrees_of_freedom: float | None  # Of the draws' t distribution.
    rough: list[str]


def _widening(deciding: np.ndarray, degrees_of_freedom: float) -> np.ndarray:
    """Of a variance, from a leave-one-out interval on all clusters to Student's on the deciding."""
    deciding = np.maximum(deciding, 2.0)
    quantiles = special.stdtrit(deciding - 1, 0.975) / special.stdtrit(degrees_of_freedom, 0.975)
    return quantiles**2 * (deciding - 1) / deciding


def allowing_for_few(estimate: Estimate, reporter: Reporter) -> Allowed:
    """Variance is added along each such coefficient's own direction, unless `cov_type` was named."""
    design = estimate.setting.design
    contrasts = reporter.reported(np.eye(design.columns)).T[estimate.solution.fixed]
    deciding = estimate.degrees_of_freedom(contrasts)
    directions = contrasts @ estimate.sandwich.whitener
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    sandwich = estimate.covariance.sandwich.copy()
    # With a bar, the model has the variance between clusters that the residuals do not show.
    is_modelled = quadratic(directions, estimate.covariance.modelled) > _MOST_MODELLED
    is_rough = (deciding < _ROUGH_DEGREES) & ~(is_modelled & bool(design.random or design.smooths))
    rough = [name for name, own in zip(design.fixed.names, is_rough, strict=True) if own]
    if design.options.cov_type is not None:
        return Allowed(sandwich, None, rough)
    degrees_of_freedom = float(max(design.clusters.count - 1, _FEWEST_FOR_T))
    wanted = quadratic(directions, sandwich) * _widening(deciding, degrees_of_freedom)
    for j in np.flatnonzero((deciding < ENOUGH_DEGREES) & ~is_modelled):
        lacking = wanted[j] - directions[j] @ sandwich @ directions[j]
        sandwich += max(lacking, 0.0) * np.outer(directions[j], directions[j])
    return Allowed(sandwich, degrees_of_freedom, rough)
