"""A design's estimate that assumes only the mean, with its covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from countmix.design.assemble import Assembled
from countmix.design.design import Design
from countmix.design.repeats import merge_repeats
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.population import Population
from countmix.sandwich.covariance import Covariance, Sandwich
from countmix.sandwich.equations import Problem, solve
from countmix.sandwich.penalties import Effects, Scales, has_intercept

_DRAWS_FOR_SCALES = 400
_DESIGN_EFFECTS = (1e-8, 1e4)
_FAINT = 1e-4  # What is left of a default prior's root, so that no matrix is singular.


class Setting(NamedTuple):
    """A design's equations, and its clusters in the order of their rows."""

    design: Design
    problem: Problem
    ways: list[np.ndarray]


def _is_stated(design: Design) -> np.ndarray:
    return np.isin(design.fixed.names, list(design.source.options.priors))


def _prior_root(design: Design) -> np.ndarray:
    """Default priors act only along directions that no non-zero count sees, which need them.

    Elsewhere they would pull the estimate, and the harder the larger the dispersion.
    """
    root = design.fixed.prior_root(design.priors)
    is_default = ~_is_stated(design)
    unseen = design.fixed.unseen_directions(design.counts > 0)
    bounded = linalg.orth(root[is_default] @ unseen) if unseen.size and is_default.any() else None
    kept = _FAINT * np.eye(is_default.sum()) + (0 if bounded is None else bounded @ bounded.T)
    root[is_default] = kept @ root[is_default]
    return root


def setting_of(design: Design, assembled: Assembled) -> Setting:
    """Repeated rows are merged where nothing tells them apart."""
    arrays, order = assembled
    ways = [way[order] for way in design.clusters.ways]
    weights = None if design.sampling_weights is None else design.sampling_weights[order]
    if not ways and weights is None:
        arrays = merge_repeats(arrays)
    return Setting(design, Problem(arrays, weights, _prior_root(design)), ways)


def log_mean_ratios(posterior: Posterior, k: int, draws: np.ndarray) -> np.ndarray:
    """`log E exp(u[0])` at some draws, for factor k's first effect on the sampler's columns."""
    first = np.linalg.inv(posterior.design.random[k].transform)[:1]
    effect = Population(posterior, k, draws).mixture(first)
    return special.logsumexp(effect.mean + effect.variance / 2, axis=2, b=effect.weight)[:, 0]


def scales_of(posterior: Posterior, setting: Setting) -> Scales:
    """Typical values in a posterior. A mean of variances would be ruled by their long tail."""
    draws = posterior.some_draws(_DRAWS_FOR_SCALES)
    factors = []
    for k, grouping in enumerate(setting.problem.arrays.groupings):
        back = np.linalg.inv(posterior.design.random[k].transform)
        covariances = back @ posterior.covariance(k, draws) @ back.T
        sizes = np.einsum("saa->s", covariances)
        shape = np.mean(covariances / sizes[:, None, None], axis=0)
        ratios = log_mean_ratios(posterior, k, draws) if has_intercept(grouping) else 0.0
        mean = back @ np.median(posterior[f"mean/{k}"][draws], axis=0)
        factors.append(Effects(np.median(sizes) * shape, mean, float(np.median(ratios))))
    smooths = range(len(posterior.design.smooths))
    return Scales([np.median(posterior[f"hyper/{k}"][draws], axis=0) for k in smooths], factors)


class Estimate:
    """The solution on the sampler's columns, and its whitened `covariance`.

    The equations weigh a prior against the working information, which the sandwich may show to be k
    times too large. So a prior that the user stated is given k times its precision, and then counts
    as it would beside a likelihood with the sandwich's variance.
    """

    def __init__(self, setting: Setting, scales: Scales) -> None:
        design, problem, _ = self.setting = setting
        is_stated = _is_stated(design)
        design_effect = np.ones(is_stated.sum())
        data = self._solve(problem, scales)
        if is_stated.any():
            design_effect = self._design_effects(data, self._whitened_prior_rows(is_stated))
            root = problem.fixed_root.copy()
            root[is_stated] *= np.sqrt(design_effect)[:, None]
            data = self._solve(problem._replace(fixed_root=root), scales)
        stated = self._whitened_prior_rows(is_stated)
        self.covariance = Covariance(
            sandwich=data.sandwich + (stated.T * design_effect) @ stated,
            modelled=data.modelled + self._whitened_prior() - stated.T @ stated,
        )

    def _solve(self, problem: Problem, scales: Scales) -> Covariance:
        self.solution = solve(problem, scales)
        self.sandwich = Sandwich(self.solution)
        return self.sandwich.covariance(self.setting.ways, self.setting.design.options.cov_type)

    def _whitened_prior(self) -> np.ndarray:
        whitener = self.sandwich.whitener
        return whitener.T @ self.solution.linear.prior @ whitener

    def _whitened_prior_rows(self, chosen: np.ndarray) -> np.ndarray:
        solution = self.solution
        return solution.problem.fixed_root[chosen] @ self.sandwich.whitener[solution.fixed]

    def _design_effects(self, data: Covariance, rows: np.ndarray) -> np.ndarray:
        """k, for the combination of coefficients that each row stands for."""
        working = np.eye(rows.shape[1]) - self._whitened_prior()
        found = quadratic(rows, data.sandwich + data.modelled)
        return np.clip(found / np.maximum(quadratic(rows, working), 1e-300), *_DESIGN_EFFECTS)

    def degrees_of_freedom(self, contrasts: np.ndarray) -> np.ndarray:
        """Satterthwaite's for each row, under the way of clustering that gives fewest."""
        ways: list[np.ndarray | None] = [*self.setting.ways] or [None]
        return np.min([self.sandwich.degrees_of_freedom(way, contrasts) for way in ways], axis=0)

    def smooth_degrees(self) -> list[list[float]]:
        """Each smooth's effective degrees of freedom, by copy, with its level."""
        solution = self.solution
        unseen = np.sum(solution.covariance() * solution.linear.prior, axis=1)
        return [[float(np.sum(1 - unseen[own])) for own in s.copies] for s in solution.smooths]


def quadratic(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`row' matrix row`, for each row."""
    return np.sum((rows @ matrix) * rows, axis=1)
