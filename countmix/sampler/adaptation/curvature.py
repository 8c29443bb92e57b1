"""What warm-up measures under the log link: the slopes and curvatures of the log likelihood l.

Curvatures are forward differences of the family's slopes. Under AR(1), with E the diagonal of the
noise's slopes and Q the series' precision, the curvature in eta is taken as

    W = E Q E + max(curvature of log mass - E^2, 0),

which leaves out terms whose mean is zero, and is never negative.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import add_scaled, copy, fill
from countmix.sampler.coefficients.row_likelihood import RowLikelihood, flat_likelihood
from countmix.sampler.loglink.copula import Series
from countmix.sampler.loglink.parameters import Parameters, prior_slope
from countmix.sampler.loglink.rows import Likelihood, add_parameter_slopes, evaluate

_NUDGE = 1e-4


class Curvatures(NamedTuple):
    """Sums, and then means, over a few states of one chain. Of theta, only the smooth entries are set.

    `loglink.trials` fills the other rows of `mixed`.
    """

    log_mean: np.ndarray
    rows: RowLikelihood  # W, and the slope of l in eta.
    mixed: np.ndarray  # d2 l / d theta d eta, by entry of a path's t and row.
    parameters: np.ndarray  # -d2 (l + log prior) / d theta d theta.
    theta: np.ndarray
    slope: np.ndarray  # Of l + log prior, in theta.
    prior_slope: np.ndarray  # The prior's own parts of that, and of the curvature's diagonal.
    prior_curvature: np.ndarray


class Look(NamedTuple):
    """The slopes at the state that is being measured."""

    sums: Curvatures
    slope: np.ndarray
    own_slope: np.ndarray  # Without the ratios of AR(1).
    parameter_slope: np.ndarray
    nudged_slope: np.ndarray


def prepare_look(rows: int, theta: Parameters) -> Look:
    """No states seen."""
    parameters = len(theta.value)
    sums = Curvatures(
        log_mean=np.zeros(rows),
        rows=flat_likelihood(rows),
        mixed=np.zeros((theta.path_size, rows), np.float32),
        parameters=np.zeros((parameters, parameters)),
        theta=np.zeros(parameters),
        slope=np.zeros(parameters),
        prior_slope=np.zeros(parameters),
        prior_curvature=np.zeros(parameters),
    )
    return Look(
        sums=sums,
        slope=np.zeros(rows),
        own_slope=np.zeros(rows),
        parameter_slope=np.zeros(parameters),
        nudged_slope=np.zeros(parameters),
    )


def _totals(sums: Curvatures) -> list[np.ndarray]:
    """Those that are not zero. Zeros that are never written take no memory."""
    parts = [*sums.rows, *(part for part in sums if isinstance(part, np.ndarray))]
    return [part for part in parts if part.any()]


def clear(sums: Curvatures) -> None:
    """Forget all states."""
    for total in _totals(sums):
        total.fill(0.0)


def to_means(sums: Curvatures, looks: int) -> None:
    """In place. A row whose mean curvature is negative, as an outlier's may be, gets none."""
    for total in _totals(sums):
        total /= looks
        if not np.isfinite(total.sum()):
            np.nan_to_num(total, copy=False, posinf=0.0, neginf=0.0)
    np.maximum(sums.rows.diagonal, 0.0, out=sums.rows.diagonal)


@inlined
def _add_serial_curvature(series: Series, own_slope: np.ndarray, sums: RowLikelihood) -> None:
    lags, slope = series.lags, series.noise_slopes.mean
    for i in range(len(slope)):
        back, ahead = series.lag[i], series.lag[i + 1]
        squared = slope[i] * slope[i]
        own = (own_slope[i] - series.mass_slope[i]) / _NUDGE
        sums.diagonal[i] += squared * (lags.precision[back] + lags.precision[ahead] - 1.0)
        sums.diagonal[i] += max(own - squared, 0.0)
        sums.off_diagonal[i] -= lags.pull[back] * slope[i] * slope[max(i - 1, 0)]


@inlined
def _add_nudged(likelihood: Likelihood, look: Look, c: int) -> None:
    sums, parameters = look.sums, likelihood.parameters
    theta, slope = parameters.value, likelihood.outputs.slopes.mean
    saved = theta[c]
    own_slope = prior_slope(parameters, c)
    theta[c] = saved + _NUDGE
    evaluate(likelihood, 1)
    fill(look.nudged_slope, 0.0)
    add_parameter_slopes(likelihood, look.nudged_slope)
    sums.prior_slope[c] += own_slope
    sums.prior_curvature[c] += (own_slope - prior_slope(parameters, c)) / _NUDGE
    theta[c] = saved
    for i in range(len(slope)):
        sums.mixed[c, i] += (slope[i] - look.slope[i]) / _NUDGE
    for k in range(len(theta)):
        sums.parameters[c, k] += (look.parameter_slope[k] - look.nudged_slope[k]) / _NUDGE


@kernel
def measure(likelihood: Likelihood, series: Series, look: Look) -> None:
    """Add the current state."""
    sums, theta = look.sums, likelihood.parameters.value
    fitted, trial = likelihood.current.log_mean, likelihood.trial.log_mean
    slope = likelihood.outputs.slopes.mean
    rows = len(fitted)
    copy(trial, fitted)
    evaluate(likelihood, 1)
    copy(look.slope, slope)
    copy(look.own_slope, series.mass_slope)
    fill(look.parameter_slope, 0.0)
    add_parameter_slopes(likelihood, look.parameter_slope)
    add_scaled(sums.log_mean, 1.0, fitted, 0, rows)
    add_scaled(sums.rows.gradient, 1.0, slope, 0, rows)
    for c in likelihood.parameters.smooth:
        sums.theta[c] += theta[c]
        sums.slope[c] += look.parameter_slope[c]
        _add_nudged(likelihood, look, c)
    for i in range(rows):
        trial[i] = fitted[i] + _NUDGE
    evaluate(likelihood, 1)
    if len(series.noise):
        _add_serial_curvature(series, look.own_slope, sums.rows)
    else:
        for i in range(rows):
            sums.rows.diagonal[i] += (look.slope[i] - slope[i]) / _NUDGE
