"""Observed against expected totals along each predictor, which shows where the mean is wrong."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from countmix.design.data.labels import positions
from countmix.design.design import Design
from countmix.posterior.effects.contrasts import shown
from countmix.posterior.effects.steps import distinct_values

_FEW_VALUES = 12
_BINS = (4, 10)
_ROWS_A_BIN = 40
_DRAWS_A_BIN = 10
_LEAST_VARIANCE = 0.01  # Of a total's square root. A Poisson total's is 0.25.


@dataclass(frozen=True)
class Bins:
    """A predictor's levels, or ranges of it that hold about equally many rows."""

    name: str
    labels: list[str]
    members: sparse.csr_array  # By (bin, row).

    def totals(self, counts: np.ndarray) -> np.ndarray:
        """From counts by (draw, row) to their totals by (draw, bin)."""
        return (self.members @ counts.T).T


class Misfit(NamedTuple):
    """The bin whose total is furthest from its simulated ones."""

    place: int
    is_above: bool
    p_value: float  # The share of simulations whose totals, taken together, are as far out.


def _bins(name: str, column: pd.Series, as_levels: bool, halves: bool) -> Bins:
    values = distinct_values(column)
    codes = positions(values, column)
    rows = len(column)
    bin_of_value = np.arange(len(values))
    if not as_levels and len(values) > (2 if halves else _FEW_VALUES):
        sizes = np.bincount(codes, minlength=len(values))
        middle_rank = np.cumsum(sizes) - sizes / 2
        count = 2 if halves else np.clip(rows // _ROWS_A_BIN, *_BINS)
        bin_of_value = np.unique(middle_rank * count // rows, return_inverse=True)[1]
    starts = np.flatnonzero(np.diff(bin_of_value, prepend=-1))
    ends = np.append(starts[1:], len(values)) - 1
    labels = [
        " to ".join(dict.fromkeys(map(shown, pair)))
        for pair in zip(values[starts], values[ends], strict=True)
    ]
    ones = (np.ones(rows), (bin_of_value[codes], np.arange(rows)))
    return Bins(name, labels, sparse.csr_array(ones, shape=(len(labels), rows)))


def predictor_bins(design: Design, halves: bool = False) -> list[Bins]:
    """For each predictor that varies, and then for the exposure. `halves` cuts numbers only once."""
    data = design.rows.data
    predictors = design.predictors()
    found = [
        _bins(name, data[name], is_labels and data[name].dtype.kind not in "fmM", halves)
        for name, is_labels in predictors.items()
    ]
    name = "the exposure" if "exposure" in predictors else "exposure"
    found.append(_bins(name, pd.Series(design.exposure), False, halves))
    return [bins for bins in found if len(bins.labels) > 1]


def worst_misfit(observed: np.ndarray, simulated: np.ndarray) -> Misfit:
    """Totals are by bin, and by (draw, bin). Square roots make their spread nearly symmetric.

    The coefficients' uncertainty moves all bins together, which hides a curve from any one bin. So
    the distance is Mahalanobis's, unless there are too few draws to estimate the covariance.
    """
    roots = np.sqrt(np.vstack([observed, simulated]))  # Pooled, so that all are judged alike.
    centred = roots - roots.mean(axis=0)
    standard = centred / np.sqrt(centred.var(axis=0) + _LEAST_VARIANCE)
    draws, bins = roots.shape
    if draws >= _DRAWS_A_BIN * bins:
        covariance = centred.T @ centred / draws + _LEAST_VARIANCE * np.eye(bins)
        distance = np.sum(centred * np.linalg.solve(covariance, centred.T).T, axis=1)
    else:
        distance = np.abs(standard).max(axis=1)
    place = int(np.argmax(np.abs(standard[0])))
    return Misfit(
        place=place,
        is_above=bool(standard[0, place] > 0),
        p_value=float(np.mean(distance[1:] >= distance[0])),
    )
