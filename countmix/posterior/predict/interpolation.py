"""Many values of a smooth positive function at each draw, from a few.

Where expected counts have no closed form, each is a long sum. Along the linear predictor their log
is smooth, so a Chebyshev series gives it to eight digits, and shows when it does not.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import unsigned, vectorised

_DEGREES = (8, 16, 32, 64)
_TOLERANCE = 1e-8
_LEAST_SAVING = 3


@vectorised
def _sum_series(terms: np.ndarray, x: np.ndarray, later: np.ndarray, out: np.ndarray) -> None:
    """Clenshaw's recurrence, with a series for each row of `x`. `later` is scratch for one row."""
    points = unsigned(x.shape[1])
    for draw in range(len(terms)):
        own = x[draw]
        total = out[draw]
        for k in range(points):
            total[k] = later[k] = 0.0
        for degree in range(terms.shape[1] - 1, -1, -1):
            term = terms[draw, degree]
            factor = 2.0 if degree else 1.0
            for k in range(points):
                previous = total[k]
                total[k] = term + factor * own[k] * previous - later[k]
                later[k] = previous


class Series(NamedTuple):
    """For each draw, the log of a function between `centre - radius` and `centre + radius`."""

    centre: np.ndarray  # By (draw, 1), as is the radius.
    radius: np.ndarray
    terms: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The function at values by (draw, point)."""
        out = np.empty(x.shape)
        standard = np.ascontiguousarray((x - self.centre) / self.radius)
        run(_sum_series, self.terms, standard, np.empty(x.shape[1]), out)
        return np.exp(out, out=out)


def interpolate(
    function: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray, uses: int
) -> Series | None:
    """None if the function is too rough for a series to save much over `uses` values a draw.

    It takes and gives arrays by (draw, point). `low` and `high` are by draw.
    """
    centre = (low + high)[:, None] / 2
    radius = np.maximum((high - low)[:, None] / 2, 1e-6)
    logs = np.zeros((len(low), 0))
    for degree in _DEGREES:
        if _LEAST_SAVING * degree > uses:
            break
        nodes = np.cos(np.linspace(0, np.pi, degree + 1))
        new = slice(1, None, 2) if logs.size else slice(None)  # The others are the last degree's.
        coarse = logs
        logs = np.empty((len(low), degree + 1))
        if coarse.size:
            logs[:, ::2] = coarse
        with np.errstate(divide="ignore"):
            logs[:, new] = np.log(function(centre + radius * nodes[new]))
        if not np.isfinite(logs).all():
            break
        terms = fft.dct(logs, type=1, axis=1) / degree
        terms[:, [0, -1]] /= 2
        if np.abs(terms[:, -3:]).max() < _TOLERANCE:
            return Series(centre, radius, np.ascontiguousarray(terms))
    return None
