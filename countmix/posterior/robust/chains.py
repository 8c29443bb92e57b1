"""Sampling robust results, in two stages that do not feed back.

1. The mean's structure: a Poisson posterior whose likelihood is tempered by the dispersion. It gives
   the smooths' sds and the levels' effects and distributions, and `adjustment` makes it robust.
2. The counts' shape: the family's own parameters, and any AR(1) correlation, with the means held.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from countmix.design.arrays import Arrays
from countmix.design.assemble import Assembled
from countmix.design.design import Design
from countmix.design.repeats import merge_repeats
from countmix.errors import DataError
from countmix.families.choice import plain_poisson
from countmix.posterior.draws.centring import Reporter, report_parameters, report_predictor
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.draws.seeds import derived_seed
from countmix.posterior.robust.adjustment import Adjustment
from countmix.posterior.robust.estimate import Estimate, scales_of, setting_of
from countmix.posterior.robust.log_means import LogMeans
from countmix.posterior.robust.records import Robustness
from countmix.sampler.run.chain import Draws, Run
from countmix.sampler.run.parallel import sample
from countmix.sampler.run.paused import Paused
from countmix.sandwich.equations import Problem, solve
from countmix.sandwich.penalties import rough_scales

_OF_SHAPE, _OF_VARIATES = (2**32, 0), (2**32, 1)  # Paths of seeds, apart from those of folds.
_LEAST_LOG_MEAN = -25.0
_SHAPE_WARMUP = 0.7


@dataclass(frozen=True)
class RobustChains:
    """Both stages' chains, kept so that the fit can be extended. A Poisson has no shape."""

    means: Paused
    shape: Paused | None
    adjustment: Adjustment

    @property
    def arrays(self) -> Arrays:
        """Those that size the draws."""
        return self.means.arrays

    @property
    def needs_atoms(self) -> bool:
        """As in `Paused`."""
        return self.means.needs_atoms

    def snapshots(self) -> RobustChains:
        """As in `Paused`."""
        shape = self.shape.snapshots() if self.shape else None
        return replace(self, means=self.means.snapshots(), shape=shape)

    def __deepcopy__(self, memo: dict) -> RobustChains:
        return self

    def __reduce__(self) -> tuple:
        return self.means.__reduce__()

    def more(self, old: Posterior, run: Run, resources: dict[str, Any]) -> tuple[Posterior, int]:
        """The draws that `old` lacks of `run`, and the stride of their levels' effects."""
        first = old.run.draws
        raw, means = sample(self.means, run, **resources)
        poisson = report_predictor(old.design, replace(run, draws=run.draws - first), raw, first)
        robust = self.adjustment.apply(poisson, _generator(run, first))
        of_shape, shape = raw, None
        if self.shape:
            of_shape, shape = sample(self.shape, _shape_run(run), **resources)
        paused = replace(self, means=means, shape=shape)
        return replace(_with_shape(robust, of_shape), paused=paused), raw["stride"][0]


def _generator(run: Run, first: int) -> np.random.Generator:
    return np.random.default_rng(derived_seed(run.seed, *_OF_VARIATES, first))


def _shape_run(run: Run) -> Run:
    """With no mean to find, a shorter warm-up serves."""
    warmup = math.ceil(_SHAPE_WARMUP * run.warmup)
    return replace(run, warmup=warmup, seed=derived_seed(run.seed, *_OF_SHAPE))


def _with_shape(robust: Posterior, raw: Draws) -> Posterior:
    return replace(robust, arrays=robust.arrays | report_parameters(robust.design, raw))


def _frequency(problem: Problem) -> np.ndarray | None:
    weighted = problem.sampling_weights is not None
    return problem.weight if weighted else problem.arrays.residual.frequency


def _tempered_poisson(problem: Problem, tempering: float) -> Arrays:
    """Dividing counts and means by a number divides the Poisson log likelihood by it."""
    residual = problem.arrays.residual
    poisson = replace(
        residual,
        counts=residual.counts / tempering,
        exposure=residual.exposure / tempering,
        family=plain_poisson(residual.counts, residual.exposure),
        dispersion=np.zeros((len(residual.counts), 0)),
        lags=None,
        densities={},
        frequency=_frequency(problem),
    )
    return merge_repeats(replace(problem.arrays, residual=poisson))


def _held_at(problem: Problem, log_mean: np.ndarray) -> Arrays:
    """The model's own family, with nothing left to fit of the mean."""
    mean = np.exp(np.maximum(log_mean, _LEAST_LOG_MEAN))
    held = replace(problem.arrays.residual, exposure=mean, frequency=_frequency(problem))
    arrays = Arrays(
        cells=sparse.csr_array((1, 0)),
        cell=np.zeros(len(log_mean), np.int64),
        blocks=[],
        fixed_precision=np.zeros((0, 0)),
        fixed_mean=np.zeros(0),
        groupings=[],
        residual=held,
        scale=problem.arrays.scale,
    )
    return merge_repeats(arrays)


def start_robust(
    design: Design, assembled: Assembled, run: Run, resources: dict[str, Any]
) -> Posterior:
    """Warm up and run both stages."""
    setting = setting_of(design, assembled)
    problem = setting.problem
    by_row = problem._replace(arrays=assembled.arrays)
    log_means = LogMeans(by_row.arrays, Reporter(design))
    try:
        tempering = solve(problem, rough_scales(problem.arrays)).tempering
        raw, means = sample(_tempered_poisson(problem, tempering), run, **resources)
        poisson = report_predictor(design, run, raw)
        estimate = Estimate(setting, scales_of(poisson, setting))
    except np.linalg.LinAlgError as error:
        raise DataError(
            "The robust estimate's equations are singular to rounding. Remove nearly collinear "
            "terms, look for a count that dwarfs all others, or pass robust=False."
        ) from error
    poisson_variance = log_means.summary(poisson).variance
    adjustment = Adjustment(estimate, poisson)
    robust = adjustment.apply(poisson, _generator(run, 0))

    of_shape, shape = raw, None
    if design.parameters():
        fitted = log_means.summary(robust)
        # Fitted effects and curves lean towards the counts. Residuals from one draw do not.
        held = fitted.one_draw if design.random or design.smooths else fitted.mean
        of_shape, shape = sample(_held_at(by_row, held), _shape_run(run), **resources)
    sway = np.empty(len(assembled.order))
    sway[assembled.order] = poisson_variance * by_row.weight / by_row.frequency / tempering
    robustness = Robustness(
        degrees_of_freedom=adjustment.degrees_of_freedom,
        smooth_degrees=estimate.smooth_degrees(),
        sway=sway,
        rough=adjustment.rough,
        is_solved=estimate.solution.is_solved,
    )
    paused = RobustChains(means, shape, adjustment)
    return replace(_with_shape(robust, of_shape), paused=paused, robustness=robustness)
