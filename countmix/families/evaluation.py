"""What the log link's sampler asks of a family's kernels, row by row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Inputs(NamedTuple):
    """The rows and the parameters to evaluate. Any entry but `counts` may change between calls."""

    counts: np.ndarray  # The distinct counts, in order, as floats.
    count_of_row: np.ndarray  # Index into those.
    log_mean: np.ndarray  # log mu, with the exposure.
    log_spread: np.ndarray  # The log of the spread parameter plus the dispersion terms, by row.
    shape: np.ndarray  # `Family.shape_parameters()` in order, on the scales of their densities.
    with_slopes: np.ndarray  # One integer: if 0, derivatives need not be written.
    # An output, for a family whose first shape parameter is a `mean_exponent`: by row, what that
    # parameter multiplies before it is added to `log_spread`. It is written with the derivatives.
    mean_column: np.ndarray


class Slopes(NamedTuple):
    """Derivatives by row. They only guide proposals, so two digits are enough."""

    mean: np.ndarray  # In `log_mean`, by every route.
    spread: np.ndarray  # In `log_spread`.


class LogProbabilities(NamedTuple):
    """Each count's log probability, up to a constant of the count alone. Never NaN, but may be -inf."""

    value: np.ndarray
    slopes: Slopes


class NoiseBins(NamedTuple):
    """The bin of standard normal noise that gives each count; its probability is the count's."""

    low: np.ndarray  # -inf for a count of 0.
    high: np.ndarray  # inf for a count of `upper`.
    width: np.ndarray  # Kept apart, as `high - low` may have no digits.
    low_slopes: Slopes  # Zero at an infinite edge.
    high_slopes: Slopes


def blank_inputs(counts: np.ndarray, shapes: int) -> Inputs:
    """For these rows' counts, and this many shape parameters."""
    distinct, index = np.unique(counts, return_inverse=True)
    return Inputs(
        counts=distinct.astype(float),
        count_of_row=index.astype(np.uint32),
        log_mean=np.zeros(len(counts)),
        log_spread=np.zeros(len(counts)),
        shape=np.zeros(shapes),
        with_slopes=np.ones(1, np.int64),
        mean_column=np.zeros(len(counts)),
    )


def _blank_slopes(rows: int) -> Slopes:
    return Slopes(mean=np.zeros(rows), spread=np.zeros(rows))


def blank_log_probabilities(rows: int) -> LogProbabilities:
    """Before any evaluation."""
    return LogProbabilities(value=np.zeros(rows), slopes=_blank_slopes(rows))


def blank_noise_bins(rows: int) -> NoiseBins:
    """Before any evaluation."""
    return NoiseBins(
        low=np.zeros(rows),
        high=np.zeros(rows),
        width=np.zeros(rows),
        low_slopes=_blank_slopes(rows),
        high_slopes=_blank_slopes(rows),
    )
