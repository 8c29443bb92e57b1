"""The second opinion: does an estimate that assumes only the mean contradict the posterior?

The rule is strict. A test that allowed for the precision that the model claims would pass the
worst fits, since those claim the most.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special

from countmix.design.assemble import Assembled
from countmix.design.design import Design
from countmix.errors import few
from countmix.native.numerics.exponentials import exponentials
from countmix.posterior.draws.centring import Reporter
from countmix.posterior.draws.intervals import interval, tamed
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.effects.contrasts import shown
from countmix.posterior.robust.estimate import Estimate, quadratic, scales_of, setting_of
from countmix.posterior.robust.log_means import LogMeans
from countmix.posterior.robust.records import QUANTILES, Disagreement, Opinion
from countmix.posterior.robust.small_samples import ENOUGH_DEGREES

_APART = 1.0  # Standard errors between the two estimates.
_GROSSLY_APART = 2.5
_WIDER = 1.25  # The robust standard error over the posterior sd.
_LEVEL_SLACK = 2.0  # The overall rate is no ratio, so it is allowed this many times as much.
_MOST_MODELLED = 0.5  # Of a combination's working variance.
_MOST_THIN = 0.2  # The share of rows that have hardly an event near them.
_FEWEST_DRAWS = 100
_PROBES = 6  # On each curve or surface, for each of its axes.
_KEPT = 3
_VALUES_FOR_TOTAL, _DRAWS_FOR_TOTAL = 500_000, (100, 1000)


class _Contrast(NamedTuple):
    term: str
    place: str  # On a curve.
    weights: np.ndarray  # Of the reported coefficients.


def _slopes(design: Design) -> Iterator[_Contrast]:
    first = design.columns - len(design.fixed.names)
    for j, name in enumerate(design.fixed.names):
        if j != design.fixed.intercept:
            yield _Contrast(name, "", np.arange(design.columns) == first + j)


def _curves(design: Design, order: np.ndarray) -> Iterator[_Contrast]:
    """Each curve at a few rows with events, against its average there.

    A monotone curve is left out, as the equations do not constrain it.
    """
    data = design.rows.data
    for smooth, basis, block in zip(design.smooths, design.bases, design.blocks, strict=True):
        if smooth.block(design.priors, design.family.scale).order:
            continue
        level, _ = smooth.copy_and_multiplier(design.rows)
        names = design.namespace.columns([*smooth.axes, *smooth.by])
        along = order[np.argsort((basis @ np.arange(basis.shape[1]))[order], kind="stable")]
        probes = _PROBES * len(smooth.axes)
        for copy in range(smooth.copies):
            rows = along[(level[along] == copy) & (design.counts[along] > 0)]
            if not len(rows):
                continue
            average = basis[rows].mean(axis=0)
            for row in rows[((np.arange(probes) + 0.5) / probes * len(rows)).astype(int)]:
                weights = np.zeros(design.columns)
                weights[block] = basis[[row]].toarray()[0] - average
                place = ", ".join(f"{name}={shown(data[name].iloc[row])}" for name in names)
                yield _Contrast(smooth.name, f" at {place}", weights)


def _level(estimate: Estimate, reporter: Reporter) -> _Contrast:
    """The log rate at the predictors of the average event."""
    solution = estimate.solution
    events = solution.problem.weight * solution.mean
    average = solution.design.T @ events / events.sum()
    return _Contrast("the overall rate", "", reporter.standardised(np.eye(len(average))) @ average)


def _allowance(count: int) -> float:
    """How much further the largest of so many normal values reaches than one does."""
    return float(special.ndtri(0.025 / count) / special.ndtri(0.025))


def second_opinion(posterior: Posterior, assembled: Assembled) -> Opinion:
    """For a posterior whose coefficients are log ratios of the counts' mean."""
    design = posterior.design
    if design.clusters.doubt:
        return Opinion([], 0, design.clusters.doubt)
    if len(posterior) < _FEWEST_DRAWS:
        return Opinion([], 0, f"there are only {len(posterior)} draws")
    if not design.columns:
        return Opinion([], 0, "there are no coefficients")
    setting = setting_of(design, assembled)
    try:
        estimate = Estimate(setting, scales_of(posterior, setting))
    except np.linalg.LinAlgError:
        return Opinion([], 0, "its equations are singular")
    if not estimate.solution.is_solved:
        return Opinion([], 0, "its equations could not be solved")
    if np.average(estimate.sandwich.is_thin, weights=setting.problem.weight) > _MOST_THIN:
        return Opinion([], 0, "many rows lie in cells or stretches of zeros")
    return _compared(posterior, estimate, assembled.order)


def _of_total(
    posterior: Posterior, estimate: Estimate, reporter: Reporter, error: float
) -> Disagreement | None:
    """The sum of the fitted values, which a few rows with far predictors can carry off alone."""
    solution = estimate.solution
    most_draws = np.clip(_VALUES_FOR_TOTAL / len(solution.counts), *_DRAWS_FOR_TOTAL)
    chunks = LogMeans(solution.problem.arrays, reporter).in_chunks(posterior, most_draws)
    totals = np.concatenate([exponentials(part) @ solution.problem.weight for part in chunks])
    fitted = math.log(np.clip(tamed(np.minimum(totals, 1e300)).mean(), 1e-300, None))
    centre = math.log(solution.problem.weight @ solution.mean)
    apart = abs(fitted - centre) / error / _LEVEL_SLACK
    if apart <= _APART:
        return None
    ends = np.log(np.clip(interval(totals, 0.05), 1e-300, 1e300))
    robust = _normal_quantiles(centre, error)
    return Disagreement("the total count", [], [fitted, *ends.tolist()], robust, is_gross=False)


def _normal_quantiles(centre: float, error: float) -> list[float]:
    return (centre + error * special.ndtri(QUANTILES)).tolist()


class _Sandwiched(NamedTuple):
    """The second opinion on each contrast."""

    centre: np.ndarray
    error: np.ndarray
    is_trusted: np.ndarray


def _sandwiched(estimate: Estimate, standardised: np.ndarray) -> _Sandwiched:
    whitened = standardised @ estimate.sandwich.whitener
    modelled = quadratic(whitened, estimate.covariance.modelled)
    error = np.sqrt(quadratic(whitened, estimate.covariance.sandwich) + modelled)
    is_trusted = estimate.degrees_of_freedom(standardised) >= ENOUGH_DEGREES
    is_trusted &= modelled < _MOST_MODELLED * np.sum(whitened**2, axis=1)
    return _Sandwiched(standardised @ estimate.solution.coefficients, error, is_trusted)


def _compared(posterior: Posterior, estimate: Estimate, order: np.ndarray) -> Opinion:
    design = posterior.design
    reporter = Reporter(design)
    ratios = [*_slopes(design), *_curves(design, order)]
    contrasts = [*ratios, _level(estimate, reporter)]
    level = len(ratios)
    weights = np.array([contrast.weights for contrast in contrasts], float)
    second = _sandwiched(estimate, weights @ reporter.reported(np.eye(design.columns)).T)
    draws = posterior["coefficients"] @ weights.T
    spread = np.maximum(draws.std(axis=0), 1e-300)

    slack = np.full(len(contrasts), _allowance(max(second.is_trusted[:level].sum(), 1)))
    slack[level] *= _LEVEL_SLACK if ratios else 1.0
    unit = np.clip(
        spread, second.error, _WIDER * second.error
    )  # A sandwich can be small by chance.
    apart = np.abs(draws.mean(axis=0) - second.centre) / unit / slack
    wider = np.log(np.maximum(second.error / spread, 1)) / math.log(_WIDER)
    excess = np.where(second.is_trusted, np.maximum(apart / _APART, wider / slack), 0.0)
    is_gross = second.is_trusted & (apart > _GROSSLY_APART)

    def disagreement(k: int) -> Disagreement:
        return Disagreement(
            term=contrasts[k].term + contrasts[k].place,
            contrast=weights[k].tolist(),
            posterior=np.quantile(draws[:, k], QUANTILES).tolist(),
            robust=_normal_quantiles(second.centre[k], second.error[k]),
            is_gross=bool(is_gross[k]),
        )

    worst = [k for k in np.lexsort((-excess, ~is_gross)) if excess[k] > 1 and k != level]
    found = [disagreement(k) for k in worst[:_KEPT]]
    if not found and excess[level] > 1:
        found = [disagreement(level)]
    if not found and second.is_trusted[level]:
        of_total = _of_total(posterior, estimate, reporter, second.error[level])
        found = [of_total] if of_total else []
    trusted = {own.term for own in compress(ratios, second.is_trusted)}
    left_out = [own.term for own in ratios if own.term not in trusted]
    judged = int(second.is_trusted.sum())
    if not judged:
        return Opinion([], 0, "the residuals say too little about each term")
    names = few(dict.fromkeys(left_out), 3)
    return Opinion(found, judged, names and f"the residuals say too little about {names}")
