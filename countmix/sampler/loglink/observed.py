"""From the family's probabilities f to those of the counts as they were recorded.

With `S = P(Y >= k)` under the family, and pi the zero part's chance, a row's log probability is

    lower = k:        log f(y) - log S
    a hurdle:         log f(y) - log S with k = 1, and 0 for a zero; pi is sampled apart
    extra zeros:      log(pi [y = 0] + (1 - pi) f(y))

times its frequency. S is the probability of the count k in the same family capped at k.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Arrays
from countmix.families.evaluation import Inputs, LogProbabilities, blank_log_probabilities
from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import add_scaled
from countmix.native.numerics.elementary import exp, log
from countmix.sampler.loglink.parameters import Parameters

_ENDLESS = 1e300  # Stands for infinity, where infinity minus infinity would be NaN.


class ExtraZeros(NamedTuple):
    """By row. The logit of pi is `rest` plus `Parameters.zero_columns` times their part of theta."""

    rest: np.ndarray
    logit: np.ndarray
    log_zero: np.ndarray  # log f(0) for a zero, and minus infinity for any other count.


@inlined
def log_sum(a: float, b: float) -> float:
    """`log(exp(a) + exp(b))`."""
    return max(a, b) + log(1.0 + exp(-abs(a - b)))


@inlined
def zero_term(logit: float, log_zero: float, is_zero: bool) -> tuple[float, float, float]:
    """What pi adds to a row's log probability, its slope in the logit, and f's share of the row."""
    normaliser = log_sum(0.0, logit)
    both = log_sum(logit, max(log_zero, -_ENDLESS)) if is_zero else 0.0
    extra = exp(logit - both) if is_zero else 0.0
    return both - normaliser, extra - exp(logit - normaliser), 1.0 - extra


@kernel
def truncate(inputs: Inputs, least: float, reach: LogProbabilities, out: LogProbabilities) -> None:
    """Divide by S, which `reach` holds. A count below k says nothing."""
    for i in range(len(out.value)):
        counted = inputs.counts[inputs.count_of_row[i]] >= least
        value = out.value[i] - reach.value[i] if reach.value[i] > -_ENDLESS else -np.inf
        out.value[i] = value if counted else 0.0
        out.slopes.mean[i] = out.slopes.mean[i] - reach.slopes.mean[i] if counted else 0.0
        out.slopes.spread[i] = out.slopes.spread[i] - reach.slopes.spread[i] if counted else 0.0


@kernel
def inflate(
    inputs: Inputs, parameters: Parameters, zeros: ExtraZeros, out: LogProbabilities
) -> None:
    """Mix in the extra zeros, and set `parameters.zero_slope`."""
    logit = zeros.logit
    for i in range(len(logit)):
        logit[i] = zeros.rest[i]
    for k in range(len(parameters.zero_columns)):
        coefficient = parameters.value[parameters.zero + k]
        add_scaled(logit, coefficient, parameters.zero_columns[k], 0, len(logit))
    for i in range(len(logit)):
        is_zero = inputs.counts[inputs.count_of_row[i]] == 0.0
        zeros.log_zero[i] = out.value[i] if is_zero else -np.inf
        added, parameters.zero_slope[i], share = zero_term(logit[i], out.value[i], is_zero)
        out.value[i] = added if is_zero else out.value[i] + added
        out.slopes.mean[i] = share * out.slopes.mean[i] if share > 0.0 else 0.0
        out.slopes.spread[i] = share * out.slopes.spread[i] if share > 0.0 else 0.0


@kernel
def repeat(frequency: np.ndarray, zero_slope: np.ndarray, out: LogProbabilities) -> None:
    """Count each row as often as it occurred."""
    for i in range(len(frequency)):
        out.value[i] *= frequency[i]
        out.slopes.mean[i] *= frequency[i]
        out.slopes.spread[i] *= frequency[i]
    for i in range(len(zero_slope)):
        zero_slope[i] *= frequency[i]


def least_count(arrays: Arrays) -> int:
    """k, or 0 if nothing is truncated."""
    return 1 if arrays.zero and arrays.zero.is_hurdle else arrays.residual.lower


def has_extra_zeros(arrays: Arrays) -> bool:
    """Whether a zero may come from either part."""
    return arrays.zero is not None and not arrays.zero.is_hurdle


def as_recorded(
    arrays: Arrays, inputs: Inputs, parameters: Parameters, zeros: ExtraZeros, out: LogProbabilities
) -> list[Call]:
    """The kernels that follow the family's own."""
    residual = arrays.residual
    rows = len(residual.counts)
    calls = []
    if least := least_count(arrays):
        capped = copy.copy(residual.family)
        assert capped
        capped.upper = least
        at_least = inputs._replace(
            counts=np.array([float(least)]), count_of_row=np.zeros(rows, np.uint32)
        )
        reach = blank_log_probabilities(rows)
        calls.append(capped.log_probabilities(at_least, reach))
        calls.append(Call(truncate, inputs, float(least), reach, out))
    if has_extra_zeros(arrays):
        calls.append(Call(inflate, inputs, parameters, zeros, out))
    if residual.frequency is not None:
        frequency = np.ascontiguousarray(residual.frequency, float)
        calls.append(Call(repeat, frequency, parameters.zero_slope, out))
    return calls
