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


def _raise_to(sandwich: np.ndarray, directions: np.ndarray, wanted: np.ndarray) -> None:
    """In place: along each unit direction in turn, add what it lacks of its wanted variance."""
    for direction, variance in zip(directions, wanted, strict=True):
        lacking = variance - direction @ sandwich @ direction
        sandwich += max(lacking, 0.0) * np.outer(direction, direction)


def _floor_two_ways(estimate: Estimate, sandwich: np.ndarray, directions: np.ndarray) -> None:
    """Their sum less their intersection can be near or below zero by chance.

    It is kept from falling below the smaller of the two; under a named `cov_type`, only if negative.
    """
    kind = estimate.setting.design.options.cov_type
    alone = [estimate.sandwich.covariance([way], kind).sandwich for way in estimate.setting.ways]
    least = np.min([quadratic(directions, own) for own in alone], axis=0)
    is_low = quadratic(directions, sandwich) < (least if kind is None else 0.0)
    _raise_to(sandwich, directions[is_low], least[is_low])


def allowing_for_few(estimate: Estimate, reporter: Reporter) -> Allowed:
    """Variance is added along each such coefficient's own direction, unless `cov_type` was named."""
    design = estimate.setting.design
    contrasts = reporter.reported(np.eye(design.columns)).T[estimate.solution.fixed]
    deciding = estimate.degrees_of_freedom(contrasts)
    directions = contrasts @ estimate.sandwich.whitener
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    sandwich = estimate.covariance.sandwich.copy()
    if len(estimate.setting.ways) == 2:
        _floor_two_ways(estimate, sandwich, directions)
    # With a bar, the model has the variance between clusters that the residuals do not show.
    is_modelled = quadratic(directions, estimate.covariance.modelled) > _MOST_MODELLED
    is_rough = (deciding < _ROUGH_DEGREES) & ~(is_modelled & bool(design.random or design.smooths))
    rough = [name for name, own in zip(design.fixed.names, is_rough, strict=True) if own]
    if design.options.cov_type is not None:
        return Allowed(sandwich, None, rough)
    degrees_of_freedom = float(max(design.clusters.count - 1, _FEWEST_FOR_T))
    wanted = quadratic(directions, sandwich) * _widening(deciding, degrees_of_freedom)
    is_few = (deciding < ENOUGH_DEGREES) & ~is_modelled
    _raise_to(sandwich, directions[is_few], wanted[is_few])
    return Allowed(sandwich, degrees_of_freedom, rough)
