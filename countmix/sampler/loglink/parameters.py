"""theta: the parameters of the counts' distribution, as one vector.

Its order is that of the priors: the log of the spread, the dispersion coefficients, rho, and the
family's shape. Last come the coefficients of extra zeros; see `loglink.zeros`. Those, and the
ones that act only through the rows' log spread, have a gradient, and move with beta. The others take
the steps of `loglink.shape`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Arrays, Residual
from countmix.native.jit.calls import Handle, Program, invoke
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.densities import CENTRE, Q, T, log_prior
from countmix.priors import Density

ABSENT = -1
_NUDGE = 1e-5
_MOST_ZERO_COLUMNS = 40


class Parameters(NamedTuple):
    """theta, its priors, and where its parts are."""

    value: np.ndarray
    densities: np.ndarray
    columns: np.ndarray  # By parameter and row: log spread = these times the first of theta.
    rho: int
    shape: int  # The first of the family's shape parameters.
    mean_exponent: int  # See `Inputs.mean_column`.
    zero: int  # The first of the coefficients of extra zeros.
    zero_columns: np.ndarray  # Theirs, by parameter and row.
    zero_slope: np.ndarray  # Of l in each row's logit, after an evaluation.
    smooth: np.ndarray  # The positions of those that have a gradient.
    sliced: np.ndarray  # Those of the rest.
    summary: np.ndarray  # z, after `summarise`. There may be more summaries than parameters.
    summary_places: np.ndarray  # In a path's t: those of `sliced`, and then those beyond theta.
    summarise_shape: Handle

    @property
    def path_size(self) -> int:
        """The length of a path's t."""
        return len(self.smooth) + len(self.summary)

    @property
    def has_detail(self) -> bool:
        """Whether the shape has more summaries than parameters."""
        return len(self.summary) > len(self.sliced)

    @property
    def student(self) -> np.ndarray:
        """The positions of the smooth parameters that have Student priors."""
        return self.smooth[self.densities[self.smooth, T] > 0]


def zero_prior_root(logit: Arrays) -> np.ndarray:
    """L, where L L' is the prior precision of a zero part's coefficients."""
    return np.linalg.cholesky(logit.fixed_precision)


def _zero_columns(arrays: Arrays) -> np.ndarray:
    part = arrays.zero
    if not part or part.is_hurdle or len(part.arrays.fixed_mean) > _MOST_ZERO_COLUMNS:
        return np.zeros((0, len(arrays.cell)))
    by_cell = np.linalg.solve(zero_prior_root(part.arrays), part.arrays.cells.toarray().T)
    return np.ascontiguousarray(by_cell[:, part.arrays.cell])


def blank_parameters(arrays: Arrays, observations: float) -> Parameters:
    """With theta at zero. A zero part's own theta is empty, as it has no family."""
    residual = arrays.residual
    family = residual.family
    rows = len(residual.counts)
    keys = list(residual.densities)
    columns = np.zeros((0, rows))
    if family and family.spread_parameter():
        columns = residual.spread_columns
    shape = len(keys) - len(family.shape_parameters() if family else [])
    exponent = [shape] if family and family.mean_exponent else []
    zero_columns = _zero_columns(arrays)
    densities = [*residual.densities.values(), *[Density(q=0.5)] * len(zero_columns)]
    smooth = [*range(len(columns)), *exponent, *range(len(keys), len(densities))]
    sliced = np.setdiff1d(np.arange(len(keys)), smooth).astype(np.int64)
    extra = family.extra_summaries(observations) if family else 0
    summary = np.zeros(len(sliced) + extra)
    summarising = family.summarise_shape(summary, extra) if family else []
    return Parameters(
        value=np.zeros(len(densities)),
        densities=np.reshape(densities, (-1, len(Density._fields))),
        columns=columns,
        rho=keys.index("rho") if "rho" in keys else ABSENT,
        shape=shape,
        mean_exponent=shape if exponent else ABSENT,
        zero=len(keys),
        zero_columns=zero_columns,
        zero_slope=np.zeros(rows if arrays.zero else 0),
        smooth=np.array(smooth, np.int64),
        sliced=sliced,
        summary=summary,
        summary_places=np.append(sliced, len(densities) + np.arange(extra)),
        summarise_shape=Program(summarising).handle,
    )


def by_name(residual: Residual, draws: np.ndarray) -> dict[str, np.ndarray]:
    """Draws of theta, as the parameters that a posterior holds."""
    family = residual.family
    assert family
    sampled = dict(zip(residual.densities, draws.T[: len(residual.densities)].copy(), strict=True))
    found = {part.key: part.natural(sampled[part.key]) for part in family.shape_parameters()}
    if spread := family.spread_parameter():
        found[spread.key] = np.exp(sampled[spread.key])
    found["dispersion"] = draws[:, 1 : 1 + residual.dispersion.shape[1]].copy()
    found["rho"] = sampled.get("rho", np.zeros(len(draws)))
    return found


@kernel
def summarise(parameters: Parameters) -> None:
    """Set `summary`."""
    for c in range(len(parameters.sliced)):
        parameters.summary[c] = parameters.value[parameters.sliced[c]]
    invoke(parameters.summarise_shape)


@kernel
def log_prior_of(parameters: Parameters) -> float:
    """`log p(theta)`."""
    total = 0.0
    for k in range(len(parameters.value)):
        total += log_prior(parameters.densities, k, parameters.value[k])
    return total


@kernel
def prior_slope(parameters: Parameters, k: int) -> float:
    """Its derivative in one parameter, by a central difference unless the prior is Student's."""
    prior = parameters.densities[k]
    if prior[T] != 0.0:
        distance = parameters.value[k] - prior[CENTRE]
        return -2.0 * prior[T] * prior[Q] * distance / (1.0 + prior[Q] * distance * distance)
    up = log_prior(parameters.densities, k, parameters.value[k] + _NUDGE)
    down = log_prior(parameters.densities, k, parameters.value[k] - _NUDGE)
    return (up - down) / (2.0 * _NUDGE)
