"""The distinct lags of an AR(1) term, and what rho makes of each."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import kernel


class Lags(NamedTuple):
    """Each distinct lag, where `e[i] ~ N(c e[i - 1], 1 - c^2)`. The first is a series' start."""

    steps: np.ndarray
    rows: np.ndarray  # How many have it.
    correlation: np.ndarray  # c = rho^steps.
    precision: np.ndarray  # 1 / (1 - c^2).
    inverse_sd: np.ndarray  # Its root.
    pull: np.ndarray  # c / (1 - c^2).


def index_lags(lags: np.ndarray | None, rows: int) -> tuple[Lags, np.ndarray]:
    """The distinct lags without correlation, and each row's, with one more for the end."""
    gaps = np.zeros(rows) if lags is None else np.nan_to_num(lags, posinf=0.0)
    steps, index = np.unique(np.append(gaps, 0.0), return_inverse=True)
    table = Lags(
        steps=steps,
        rows=np.bincount(index[:-1], minlength=len(steps)).astype(float),
        correlation=np.zeros(len(steps)),
        precision=np.ones(len(steps)),
        inverse_sd=np.ones(len(steps)),
        pull=np.zeros(len(steps)),
    )
    return table, index.astype(np.uint32)


@kernel
def refresh_lags(lags: Lags, rho: float) -> None:
    """Bring the correlations up to date."""
    for k in range(1, len(lags.steps)):
        lags.correlation[k] = rho ** lags.steps[k]
        lags.precision[k] = 1.0 / (1.0 - lags.correlation[k] ** 2)
        lags.inverse_sd[k] = math.sqrt(lags.precision[k])
        lags.pull[k] = lags.correlation[k] * lags.precision[k]
