"""The effective degrees of freedom of a smooth."""

from __future__ import annotations

import numpy as np

from countmix.design.arrays import Block
from countmix.design.design import Design
from countmix.posterior.draws.posterior import Posterior
from countmix.sampler.smooths.blocks import precision_builder

_WHITENED_DRAWS = (400, 4_000)
_WHITENING_OPERATIONS = 2e9


def given_hyperparameters(draws: np.ndarray, hyper: np.ndarray) -> tuple[np.ndarray, int]:
    """The draws with their mean, but without the spread that the hyperparameters explain.

    That is fitted as a cubic in the ranks of each. Also returns how many columns it took.
    """
    ranks = hyper.argsort(axis=0).argsort(axis=0) / len(hyper) - 0.5
    columns = np.hstack([ranks, ranks**2, ranks**3])
    columns -= columns.mean(axis=0)
    return draws - columns @ np.linalg.lstsq(columns, draws, rcond=None)[0], columns.shape[1]


def _from_draws(block: Block, hyper: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Of each copy, from draws by (draw, copy, coefficient).

    With the prior precision L L' at the hyperparameters h, `z = L'beta` is standard normal a priori.
    The effective degrees of freedom are the variance that the data removes: the sum of
    `1 - var(z | h)`. That is the trace of the usual smoother matrix, averaged over h.
    """
    precision, build = precision_builder(block)
    white = np.zeros_like(coefficients)
    for draw, values in enumerate(hyper):
        precision.hyper[:] = values
        build()
        ridge = 1e-13 * np.diag(np.diag(precision.matrix))
        white[draw] = coefficients[draw] @ np.linalg.cholesky(precision.matrix + ridge)
    residuals, used = given_hyperparameters(white.reshape(len(white), -1), hyper)
    variances = residuals.var(axis=0) * len(white) / max(len(white) - used - 1, 1)
    return np.sum(1 - variances.reshape(coefficients.shape[1:]), axis=1)


def _carried_shapes(design: Design, k: int) -> int:
    """A Dirichlet process's mean curve is reported in a spline, whose penalty does not act on it."""
    curves = [own for term in design.random if term.distribution != "normal" for own in term.curves]
    carried = [len(own.names) for own in curves if own.is_carried_by(design.smooths[k])]
    return max(carried, default=0)


def effective_degrees(posterior: Posterior, k: int, block: Block) -> np.ndarray:
    """Of each of smooth k's curves, without its level."""
    design = posterior.design
    smooth = design.smooths[k]
    draws = posterior["coefficients"][:, design.blocks[k]].reshape(-1, smooth.copies, smooth.size)
    if posterior.robustness:
        degrees = np.array(posterior.robustness.smooth_degrees[k])
    else:
        most = np.clip(_WHITENING_OPERATIONS / smooth.size**3, *_WHITENED_DRAWS)
        some = posterior.some_draws(most)
        degrees = _from_draws(block, posterior[f"hyper/{k}"][some], draws[some])
    if (weights := smooth.level_weights()) is not None:  # A level that was moved out counts as 1.
        degrees -= np.abs(draws @ weights).max(axis=0) < 1e-9
    return np.clip(degrees, _carried_shapes(design, k), smooth.size)
