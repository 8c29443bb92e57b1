"""A Wald statistic from draws, and its reference distribution."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

_DRAWS_A_DEGREE = 10  # With fewer effective draws, the covariance is too rough to invert.


class Test(NamedTuple):
    """A row of the table. `note` says what limits it."""

    statistic: float
    df: float
    pvalue: float
    note: str = ""


def untested(df: float, reason: str) -> Test:
    """The row of a test that could not be trusted."""
    return Test(math.nan, df, math.nan, reason)


class Evidence(NamedTuple):
    """What the draws are worth."""

    effective: float  # A typical effective number of them.
    degrees: float | None  # Those of robust draws' t distribution.

    def lack(self, size: int) -> str:
        """Why so many dimensions cannot be tested together; empty if they can."""
        if self.effective < _DRAWS_A_DEGREE * size:
            return f"it needs {_DRAWS_A_DEGREE * size} effective draws"
        if self.degrees and size > self.degrees / 2:
            return f"a robust test of it needs {2 * size + 1} clusters"
        return ""

    def quadratic_form(self, draws: np.ndarray) -> float:
        """`mean' inv(covariance) mean`, less the bias from estimating both by so many draws."""
        size = draws.shape[1]
        standard = draws / draws.std(axis=0)
        mean = standard.mean(axis=0)
        raw = mean @ np.linalg.lstsq(np.atleast_2d(np.cov(standard.T)), mean, rcond=1e-13)[0]
        return max(raw * (1 - (size + 1) / self.effective) - size / self.effective, 0.0)

    def pvalue(self, statistic: float, rank: float) -> float:
        """By chi-squared; or, if the draws are t, by Hotelling's T squared.

        A sandwich is itself an estimate, and from few clusters it is small in some direction by chance.
        """
        if not self.degrees:
            return float(special.chdtrc(rank, statistic))
        left = max(self.degrees - rank + 1, 1)
        return float(special.fdtrc(rank, left, statistic / (self.degrees - 2) * left / rank))
