"""A Gaussian likelihood of the linear predictor: all that the Gaussian steps know of the counts."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import kernel
from countmix.native.numerics.random import Stream, normal


class RowLikelihood(NamedTuple):
    """`exp(g'd - d'W d / 2)`, where d is a change in the predictor and W is tridiagonal."""

    diagonal: np.ndarray  # W[i, i].
    off_diagonal: np.ndarray  # W[i, i - 1]. It has one more entry than rows; both ends are zero.
    gradient: np.ndarray  # g.


def flat_likelihood(rows: int) -> RowLikelihood:
    """No information on any row."""
    return RowLikelihood(
        diagonal=np.zeros(rows), off_diagonal=np.zeros(rows + 1), gradient=np.zeros(rows)
    )


@kernel
def decouple(rng: Stream, likelihood: RowLikelihood, level: np.ndarray) -> None:
    """Cut the ties between neighbouring rows of different levels (Hubbard and Stratonovich).

    For a tie `w = W[i, i - 1]`, draw `v ~ N(eta[i] - sign(w) eta[i - 1], 1 / |w|)`. Its density
    adds -w to the tie and |w| to both diagonals. Given these v, the levels of a factor that is
    crossed with the AR(1) series are independent, and the posterior of all else is unchanged.
    """
    for i in range(1, len(level)):
        tie = likelihood.off_diagonal[i]
        if tie != 0.0 and level[i] != level[i - 1]:
            push = math.sqrt(abs(tie)) * normal(rng)
            likelihood.diagonal[i] += abs(tie)
            likelihood.diagonal[i - 1] += abs(tie)
            likelihood.gradient[i] += push
            likelihood.gradient[i - 1] += push if tie < 0.0 else -push
            likelihood.off_diagonal[i] = 0.0
