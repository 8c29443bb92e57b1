"""theta: the parameters of the counts' distribution, as one vector.

Its order is that of the priors: the log of the spread, the dispersion coefficients, rho, and the
family's shape. Those that act only through the rows' log spread have a gradient, and move with
beta. The others take a slice step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Residual
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.densities import log_prior
from countmix.priors import Density

ABSENT = -1
_NUDGE = 1e-5


class Parameters(NamedTuple):
    """theta, its priors, and where its parts are."""

    value: np.ndarray
    densities: np.ndarray
    columns: np.ndarray  # By parameter and row: log spread = these times the first of theta.
    rho: int
    shape: int  # The first of the family's shape parameters.
    mean_exponent: int  # See `Inputs.mean_column`.
    smooth: np.ndarray  # The positions of those that have a gradient.
    sliced: np.ndarray  # Those of the rest.


def blank_parameters(residual: Residual) -> Parameters:
    """With theta at zero."""
    family = residual.family
    assert family
    keys = list(residual.densities)
    columns = np.zeros((0, len(residual.counts)))
    if family.spread_parameter():
        columns = np.vstack([np.ones(len(residual.counts)), residual.dispersion.T])
    shape = len(keys) - len(family.shape_parameters())
    smooth = [*range(len(columns)), *([shape] if family.mean_exponent else [])]
    return Parameters(
        value=np.zeros(len(keys)),
        densities=np.reshape(list(residual.densities.values()), (-1, len(Density._fields))),
        columns=np.ascontiguousarray(columns),
        rho=keys.index("rho") if "rho" in keys else ABSENT,
        shape=shape,
        mean_exponent=shape if family.mean_exponent else ABSENT,
        smooth=np.array(smooth, np.int64),
        sliced=np.setdiff1d(np.arange(len(keys)), smooth).astype(np.int64),
    )


def by_name(residual: Residual, draws: np.ndarray) -> dict[str, np.ndarray]:
    """Draws of theta, as the parameters that a posterior holds."""
    family = residual.family
    assert family
    sampled = dict(zip(residual.densities, draws.T.copy(), strict=True))
    found = {part.key: part.natural(sampled[part.key]) for part in family.shape_parameters()}
    if spread := family.spread_parameter():
        found[spread.key] = np.exp(sampled[spread.key])
    found["dispersion"] = draws[:, 1 : 1 + residual.dispersion.shape[1]].copy()
    found["rho"] = sampled.get("rho", np.zeros(len(draws)))
    return found


@kernel
def log_prior_of(parameters: Parameters) -> float:
    """`log p(theta)`."""
    total = 0.0
    for k in range(len(parameters.value)):
        total += log_prior(parameters.densities, k, parameters.value[k])
    return total


@kernel
def prior_slope(parameters: Parameters, k: int) -> float:
    """Its derivative in one parameter, by a central difference."""
    up = log_prior(parameters.densities, k, parameters.value[k] + _NUDGE)
    down = log_prior(parameters.densities, k, parameters.value[k] - _NUDGE)
    return (up - down) / (2.0 * _NUDGE)
