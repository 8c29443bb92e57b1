"""From the draws of a tempered Poisson posterior to robust ones.

In the whitened units of `sandwich.covariance`, with M the sandwich and B the modelled part, a draw b
of the coefficients becomes

    b' = estimate + B (mean - estimate) + sqrt(B) (b - mean) + sqrt(M) t,

where `mean` is that of b, and t is a new multivariate t variate. So b' has the covariance M + B.

Where the residuals speak, b' is the sandwich's draw. Where only the model does, as in a cell of zeros,
it is the Poisson draw with its skewness.
The levels' effects follow, as `u' = u - F (b' - b)`.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize, special

from countmix.design.clusters import FEWEST_CLUSTERS
from countmix.native.numerics.exponentials import exponentials
from countmix.posterior.draws.centring import Reporter
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.robust.estimate import Estimate, log_mean_ratios
from countmix.posterior.robust.log_means import LogMeans
from countmix.posterior.robust.small_samples import allowing_for_few
from countmix.sandwich.penalties import has_intercept

_DRAWS_A_COEFFICIENT = 10  # With so many, the variates are given exactly their mean and covariance.
_DRAWS_AT_ONCE = 32
_MOST_INFLATION = 1.5
_MOST_SHIFT, _MOST_SHIFT_OF_EFFECTS = 0.25, 1.0  # In sds of the surer rows' log means.


def _root(matrix: np.ndarray, largest: float = math.inf) -> np.ndarray:
    """The symmetric one. Two-way clustering can leave negative eigenvalues, which count as zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.clip(values, 0, largest))) @ vectors.T


def _variates(rng: np.random.Generator, draws: int, size: int, degrees: float | None) -> np.ndarray:
    """Multivariate t, or normal without `degrees`.

    They come from shuffled Sobol points, so that an interval's ends depend little on the seed.
    """
    from scipy.stats import qmc

    points = qmc.Sobol(size + 1, seed=rng).random_base2(math.ceil(math.log2(draws)))[:draws]
    points = np.clip(rng.permutation(points), 1e-9, 1 - 1e-9)
    variates = special.ndtri(points[:, :size])
    variance = 1.0
    if degrees:
        variates /= np.sqrt(special.chdtri(degrees, points[:, size:]) / degrees)
        variance = degrees / (degrees - 2)
    if draws < _DRAWS_A_COEFFICIENT * size or not size:
        return variates
    variates -= variates.mean(axis=0)
    if degrees and degrees < FEWEST_CLUSTERS - 1:
        return variates  # A few far draws would set the scale of all.
    root = np.linalg.cholesky(variates.T @ variates / (draws - 1) / variance)
    return linalg.solve_triangular(root, variates.T, lower=True).T


class Adjustment:
    """It is fixed by a run's first draws, `poisson`, so that more can be added to those."""

    def __init__(self, estimate: Estimate, poisson: Posterior) -> None:
        design = estimate.setting.design
        solution = estimate.solution
        whitener = estimate.sandwich.whitener
        self._reporter = Reporter(design)
        sandwich, self.degrees_of_freedom, self.rough = allowing_for_few(estimate, self._reporter)
        self._of_variates = _root(sandwich) @ whitener.T
        modelled_root = _root(estimate.covariance.modelled, largest=1)
        self._of_poisson = solution.linear.root @ modelled_root @ whitener.T
        self._poisson_mean = self._reporter.standardised(poisson["coefficients"]).mean(axis=0)
        gap = self._poisson_mean - solution.coefficients
        self._centre = solution.coefficients + gap @ self._of_poisson @ self._of_poisson
        self._following = [solution.linear.following[own.places] for own in solution.factors]
        self._ordered = [
            (copy, block.order > 0)
            for block, smooth in zip(solution.problem.arrays.blocks, solution.smooths, strict=True)
            for copy in smooth.copies
            if block.order
        ]
        self._level = np.zeros(design.columns)  # The coefficients that add 1 to every log mean.
        if design.fixed.constant is not None and "Intercept" not in design.source.options.priors:
            self._level[solution.fixed] = design.fixed.constant
        self._log_mean_ratios = {
            k: own.known.log_mean_ratio
            for k, own in enumerate(solution.factors)
            if has_intercept(own.grouping) and own.grouping.levels >= FEWEST_CLUSTERS
        }
        self._log_means = LogMeans(solution.problem.arrays, self._reporter)
        self._poisson_variance = self._log_means.summary(poisson).variance
        self._weight = solution.problem.weight
        self._total = self._weight @ solution.mean
        self._shift: float | None = None

    def _coefficients(self, poisson: Posterior, rng: np.random.Generator) -> np.ndarray:
        """b'. The equations estimate the population's mean rate, and the intercept is what is left."""
        deviations = self._reporter.standardised(poisson["coefficients"]) - self._poisson_mean
        variates = _variates(rng, len(poisson), len(self._centre), self.degrees_of_freedom)
        new = self._centre + variates @ self._of_variates + deviations @ self._of_poisson
        for k, assumed in self._log_mean_ratios.items():
            drawn = log_mean_ratios(poisson, k, np.arange(len(poisson)))
            new -= np.outer(drawn - assumed, self._level)
        for copy, rises in self._ordered:
            for draw in new:
                draw[copy] = optimize.isotonic_regression(draw[copy], increasing=rises).x
        return new

    def _follow(self, poisson: Posterior, new: np.ndarray) -> None:
        change = (new - self._reporter.standardised(poisson["coefficients"]))[poisson["kept"]]
        for k, following in enumerate(self._following):
            effects = poisson[f"effects/{k}"]
            for start in range(0, len(effects), _DRAWS_AT_ONCE):
                part = slice(start, start + _DRAWS_AT_ONCE)
                moves = (change[part] @ following.T).reshape(effects[part].shape)
                effects[part] -= moves @ poisson.design.random[k].transform.T

    def _add_up(self, robust: Posterior) -> None:
        """Shift every log mean, so that the expected counts add up to the estimate's.

        An average of exp over symmetric draws exceeds exp at their centre, so the shift is about minus
        half a variance. Random intercepts take it if they can, which spares the population's mean. Some
        rows can have a huge variance, and the surer ones pay for that only a little of their own sd.
        """
        if self._shift is None:
            rows = self._log_means.summary(robust, most_draws=math.inf)
            highest = _MOST_INFLATION * exponentials(rows.mean + self._poisson_variance / 2)
            self._shift = math.log(
                self._total / (self._weight @ np.minimum(rows.expected, highest))
            )
            most = np.sqrt(np.quantile(rows.variance, 0.05))
            most *= _MOST_SHIFT_OF_EFFECTS if self._log_mean_ratios else _MOST_SHIFT
            self._shift = float(np.clip(self._shift, -most, most))
        if self._log_mean_ratios:
            k = min(self._log_mean_ratios)
            robust.arrays[f"effects/{k}"] += self._shift * robust.design.random[k].transform[:, 0]
        else:
            robust.arrays["coefficients"] += self._shift * self._reporter.reported(
                self._level[None]
            )

    def apply(self, poisson: Posterior, rng: np.random.Generator) -> Posterior:
        """Takes over the Poisson draws' effects."""
        new = self._coefficients(poisson, rng)
        self._follow(poisson, new)
        coefficients = self._reporter.reported(new)
        robust = replace(poisson, arrays=poisson.arrays | {"coefficients": coefficients})
        self._add_up(robust)
        return robust
