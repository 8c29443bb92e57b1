"""Wald tests of whole terms, from the posterior's means and covariances."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from countmix.design.arrays import Block
from countmix.design.design import Design
from countmix.design.terms.linear import Linear
from countmix.formula.terms import Term, term_name
from countmix.posterior.draws.posterior import Posterior
from countmix.sampler.smooths.blocks import precision_builder

_DRAWS_A_DEGREE = 10  # With fewer effective draws, the covariance is too rough to invert.
_WHITENED_DRAWS = (400, 4_000)
_WHITENING_OPERATIONS = 2e9


class Test(NamedTuple):
    """A row of the table. `note` says what limits it."""

    statistic: float
    df: float
    pvalue: float
    note: str = ""


def _quadratic_form(draws: np.ndarray, effective: float) -> float:
    """`mean' inv(covariance) mean`, less the bias from estimating both by so many draws."""
    size = draws.shape[1]
    standard = draws / draws.std(axis=0)
    mean = standard.mean(axis=0)
    raw = mean @ np.linalg.lstsq(np.atleast_2d(np.cov(standard.T)), mean, rcond=1e-13)[0]
    return max(raw * (1 - (size + 1) / effective) - size / effective, 0.0)


def _too_few(df: float, size: int, effective: float) -> Test | None:
    if effective >= _DRAWS_A_DEGREE * size:
        return None
    return Test(math.nan, df, math.nan, f"it needs {_DRAWS_A_DEGREE * size} effective draws")


def _tested(statistic: float, rank: int, df: float, degrees: float | None, note: str = "") -> Test:
    """Chi-squared on `rank`; or, if the draws are t on `degrees`, by Hotelling's T squared.

    A sandwich is itself an estimate, and from few clusters it is small in some direction by chance.
    """
    if not degrees:
        return Test(statistic, df, special.chdtrc(rank, statistic), note)
    if rank > degrees / 2:
        return Test(math.nan, df, math.nan, f"a robust test of it needs {2 * rank + 1} clusters")
    left = degrees - rank + 1
    ratio = statistic / (degrees - 2) * left / rank
    return Test(statistic, df, special.fdtrc(rank, left, ratio), note)


def _degrees(posterior: Posterior) -> float | None:
    return posterior.robustness.degrees_of_freedom if posterior.robustness else None


def _context(term: Term, linear: Linear) -> str:
    """The other predictors of the interactions that contain a term."""
    others = [
        factor.name
        for wider in linear.terms
        if term and set(term) < set(wider)
        for factor in wider
        if factor not in term
    ]
    return f"at the reference or zero of {', '.join(dict.fromkeys(others))}" if others else ""


def fixed_tests(
    linear: Linear, draws: np.ndarray, effective: float, degrees: float | None = None
) -> dict[str, Test]:
    """That all of each term's printed coefficients are zero."""
    owner = np.array(linear.owner, int)[linear.kept]
    found = {}
    for position in dict.fromkeys(owner):
        term, own = linear.terms[position], draws[:, owner == position]
        df = own.shape[1]
        test = _too_few(df, df, effective)
        if not test:
            statistic = _quadratic_form(own, effective)
            test = _tested(statistic, df, df, degrees, _context(term, linear))
        found[term_name(term) if term else "Intercept"] = test
    return found


def effective_degrees(block: Block, hyper: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Of each copy, from draws by (draw, copy, coefficient).

    With the prior precision L L' at the hyperparameters h, `z = L'beta` is standard normal a priori.
    The effective degrees of freedom are the variance that the data removes: the sum of
    `1 - var(z | h)`. That is the trace of the usual smoother matrix, averaged over h. The mean of z
    given h is fitted as a cubic in the ranks of each hyperparameter.
    """
    precision, build = precision_builder(block)
    white = np.zeros_like(coefficients)
    for draw, values in enumerate(hyper):
        precision.hyper[:] = values
        build()
        ridge = 1e-13 * np.diag(np.diag(precision.matrix))
        white[draw] = coefficients[draw] @ np.linalg.cholesky(precision.matrix + ridge)
    ranks = hyper.argsort(axis=0).argsort(axis=0) / len(hyper) - 0.5
    columns = np.hstack([np.ones((len(hyper), 1)), ranks, ranks**2, ranks**3])
    flat = white.reshape(len(white), -1)
    residuals = flat - columns @ np.linalg.lstsq(columns, flat, rcond=None)[0]
    variances = np.sum(residuals**2, axis=0) / max(len(flat) - columns.shape[1], 1)
    return np.sum(1 - variances.reshape(coefficients.shape[1:]), axis=1)


def _leading_shapes(design: Design, k: int, copy: int, draws: np.ndarray, rank: int) -> np.ndarray:
    """Draws of a centred curve at its rows, along the directions in which they vary most."""
    smooth = design.smooths[k]
    level, multiplier = smooth.copy_and_multiplier(design.rows)
    constant = multiplier * (level == copy)
    basis = design.bases[k][:, copy * smooth.size : (copy + 1) * smooth.size]
    counted = 1.0 if design.rows.frequency is None else design.rows.frequency
    weighted = sparse.diags_array(counted * np.ones(len(constant))) @ basis
    sums = weighted.T @ constant
    gram = (basis.T @ weighted).toarray()
    gram -= np.outer(sums, sums) / max(np.sum(counted * constant**2), 1e-300)
    sizes, axes = np.linalg.eigh(gram)
    curves = draws @ (axes * np.sqrt(np.maximum(sizes, 0.0)))
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(curves.T)))
    usable = np.flatnonzero(variances > 1e-10 * variances[-1])
    return curves @ directions[:, usable[-rank:]]


def _carried_shapes(design: Design, k: int) -> int:
    """A Dirichlet process's mean curve is reported in a spline, whose penalty does not act on it."""
    curves = [own for term in design.random if term.distribution != "normal" for own in term.curves]
    carried = [len(own.names) for own in curves if own.is_carried_by(design.smooths[k])]
    return max(carried, default=0)


def smooth_test(posterior: Posterior, k: int, effective: float) -> Test:
    """That each of a smooth's curves is flat, on as many directions as it has degrees of freedom.

    This follows Wood (2013), with the rank rounded up.
    """
    design = posterior.design
    smooth = design.smooths[k]
    block = smooth.block(design.priors, design.family.scale)
    if block.order:
        return Test(math.nan, math.nan, math.nan, "a monotone curve cannot be flat")
    draws = posterior["coefficients"][:, design.blocks[k]].reshape(-1, smooth.copies, smooth.size)
    if posterior.robustness:
        degrees = np.array(posterior.robustness.smooth_degrees[k])
    else:
        most = np.clip(_WHITENING_OPERATIONS / smooth.size**3, *_WHITENED_DRAWS)
        some = posterior.some_draws(most)
        degrees = effective_degrees(block, posterior[f"hyper/{k}"][some], draws[some])
    if (weights := smooth.level_weights()) is not None:  # A level that was moved out counts as 1.
        degrees -= np.abs(draws @ weights).max(axis=0) < 1e-9
    degrees = np.clip(degrees, _carried_shapes(design, k), smooth.size)
    ranks = np.maximum(np.ceil(degrees), 1).astype(int)
    if test := _too_few(degrees.sum(), ranks.max(), effective):
        return test
    shapes = [_leading_shapes(design, k, c, draws[:, c], rank) for c, rank in enumerate(ranks)]
    statistic = sum(_quadratic_form(own, effective) for own in shapes if own.size)
    rank = sum(own.shape[1] for own in shapes)
    return _tested(statistic, rank, degrees.sum(), _degrees(posterior))


def effective_draws(posterior: Posterior, watched: pd.DataFrame) -> float:
    """A typical number, from `diagnostics.watched`."""
    return float(min(watched.ess_bulk.fillna(0).median(), len(posterior)))


def as_frame(tests: dict[str, Test]) -> pd.DataFrame:
    """Indexed by term."""
    frame = pd.DataFrame(list(tests.values()), list(tests), Test._fields)
    return frame.astype({"df": float}).rename_axis("term")


def smooth_tests(posterior: Posterior, watched: pd.DataFrame) -> dict[str, Test]:
    """By the smooths' names."""
    effective = effective_draws(posterior, watched)
    smooths = posterior.design.smooths
    return {smooth.name: smooth_test(posterior, k, effective) for k, smooth in enumerate(smooths)}


def wald_tests(posterior: Posterior, watched: pd.DataFrame) -> pd.DataFrame:
    """Of the fixed terms, the smooths, and then the terms of any zero part."""
    design = posterior.design
    fixed = posterior["coefficients"][:, design.columns - len(design.fixed.names) :]
    effective = effective_draws(posterior, watched)
    tests = fixed_tests(design.fixed.linear, fixed, effective, _degrees(posterior))
    tests |= smooth_tests(posterior, watched)
    if design.zero:
        own = fixed_tests(design.zero.fixed.linear, posterior["zero/coefficients"], effective)
        tests |= {f"zero({name})": test for name, test in own.items()}
    return as_frame(tests)
