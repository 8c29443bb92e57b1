"""Out-of-sample scores: importance-sampled leave-one-out, K-fold, and comparing them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from countmix.design.data.labels import Groups
from countmix.design.design import Design
from countmix.design.encode import NOT_ESTIMABLE, encode
from countmix.design.source import Source
from countmix.errors import DataError, few, suggestion, warn, whole_number
from countmix.families.choice import with_zeros
from countmix.posterior.checks.pareto import leave_out
from countmix.posterior.checks.same_rows import ScoredRows, pair_rows
from countmix.posterior.draws import diagnostics
from countmix.posterior.draws.fitting import fit_design
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.draws.seeds import derived_seed
from countmix.posterior.predict.prediction import log_mean_probability
from countmix.posterior.predict.predictor import Predictor
from countmix.posterior.predict.serial import Conditioned, Observed
from countmix.posterior.robust.leaving_out import hindsight, with_means_held
from countmix.sampler.run.chain import Run
from countmix.sampler.run.parallel import run_tasks
from countmix.sampler.run.progress import with_bar

_LARGEST_PARETO_K = 0.7
_LOO_VALUES = 10_000_000  # Rows times draws, beyond which the draws are thinned.
_LEAST_LOO_DRAWS = 1000
_MOST_FOR_EFFICIENCY = 300  # Parameters. Of more, evenly spaced ones stand for the rest.
_VALUES_AT_ONCE, _VALUES_IN_BLOCK = 4_000_000, 100_000


def pareto_threshold(draws: int) -> float:
    """The largest Pareto shape at which this many draws give a reliable score, as in ArviZ."""
    return min(1 - 1 / float(np.log10(draws)), _LARGEST_PARETO_K)


@dataclass(frozen=True, repr=False)
class Score:
    """An estimate of the expected log predictive density: higher is better.

    Attributes:
        method: How rows were held out.
        pointwise: Each row's log predictive probability. With `freq_weights` it is that of one of
            the row's observations.
        pareto_k: From `loo()`, each row's Pareto shape. Its score is unreliable above
            `min(1 - 1 / log10(draws), 0.7)`.
    """

    method: str
    pointwise: pd.Series
    pareto_k: pd.Series | None
    _rows: ScoredRows = field(compare=False)
    _units: np.ndarray | None = field(compare=False)  # What was held out together, if anything.
    _largest_k: float = field(default=_LARGEST_PARETO_K, compare=False)
    _frequency: np.ndarray | None = field(default=None, compare=False)

    @property
    def _times(self) -> np.ndarray:
        return np.ones(len(self.pointwise)) if self._frequency is None else self._frequency

    def _standard_error(self, values: np.ndarray) -> float:
        """Of the sum of some values by row, over the observations."""
        times = self._times
        centred = values - np.average(values, weights=times)
        if self._units is None:
            size = times.sum()
            return float(np.sqrt(size / (size - 1) * (times @ centred**2)))
        totals = np.bincount(self._units, times * centred)
        return float(np.sqrt(len(totals) * totals.var(ddof=1)))

    @property
    def elpd(self) -> float:
        """The sum over rows, each taken as often as it occurred."""
        return float(np.sum(self.pointwise.to_numpy() * self._times))

    @property
    def se(self) -> float:
        """The standard error of `elpd`."""
        return self._standard_error(self.pointwise.to_numpy())

    def __repr__(self) -> str:
        return (
            f"Score({self.method}: elpd={self.elpd:.1f}, se={self.se:.1f}, "
            f"rows={len(self.pointwise)})"
        )


def _by_blocks_of_draws(predictor: Predictor, part: slice) -> np.ndarray:
    """Many rows at a few draws, since under the log link each draw builds a table of locations."""
    assert not predictor.has_new_levels, "Unknown effects are not averaged over here."
    rows = predictor.rows.take(part)
    counts = predictor.posterior.design.counts[part]
    linear = predictor.linear(rows)
    logit = predictor.zero.averaged(rows.zero) if predictor.zero and rows.zero else None
    logs = np.empty(linear.shape)
    size = max(1, _VALUES_IN_BLOCK // len(rows))
    for start in range(0, len(linear), size):
        block = slice(start, start + size)
        distribution = predictor.given_linear(linear[block], rows.exposure, rows.dispersion, block)
        if logit is not None:
            distribution = with_zeros(distribution, logit[block])
        logs[block] = distribution.log_pmf(counts)
    return logs


def log_likelihoods(
    posterior: Posterior, most_draws: float = np.inf
) -> Iterator[tuple[Any, np.ndarray]]:
    """Rows, and their log likelihood by draw; under AR(1), given their neighbours' noise."""
    if posterior.design.series:
        for imputed in Observed(posterior, posterior.run.seed).chunks():
            yield imputed.rows, imputed.log_probability
        return
    predictor = Predictor(posterior, posterior.training, "fitted", posterior.run.seed, most_draws)
    size = max(1, _VALUES_AT_ONCE // len(predictor.draws))
    for start in with_bar(range(0, len(predictor.rows), size)):
        part = slice(start, start + size)
        yield part, _by_blocks_of_draws(predictor, part)


def _robust_hindsights(posterior: Posterior, most_draws: float) -> Iterator[np.ndarray]:
    """For the rows and draws of `log_likelihoods`."""
    seed = posterior.run.seed
    if posterior.design.series:
        predictor = Observed(posterior, seed).predictor
    else:
        predictor = Predictor(posterior, posterior.training, "fitted", seed, most_draws)
    for rows, logs in log_likelihoods(with_means_held(posterior), most_draws):
        yield hindsight(predictor, rows, logs)


def _relative_efficiency(posterior: Posterior, count: int) -> float:
    """For this many evenly spaced draws: the mean over all parameters of the ESS a draw.

    It is ArviZ's definition, down to taking 1 for a single chain, so that both flag the same rows.
    """
    from arviz_stats.base import array_stats

    if posterior.run.chains == 1:
        return 1.0
    design = posterior.design
    draws = posterior.some_draws(count, with_levels=True)
    kept = np.searchsorted(posterior["kept"], draws)
    parameters = [(values, draws) for values in posterior.scalars.values()]
    for block in design.blocks[: len(design.smooths)]:
        parameters += [(values, draws) for values in posterior["coefficients"][:, block].T]
    for name, effects in posterior.arrays.items():
        if name.startswith(("effects/", "zero/effects/")):
            parameters += [(values, kept) for values in effects.reshape(len(effects), -1).T]
    if not parameters:
        return 1.0
    chosen = np.linspace(0, len(parameters) - 1, min(len(parameters), _MOST_FOR_EFFICIENCY))
    picked = [parameters[k] for k in chosen.round().astype(int)]
    by_chain = np.array([values[at].reshape(posterior.run.chains, -1) for values, at in picked])
    with np.errstate(all="ignore"):
        sizes = array_stats.ess(by_chain.astype(float), method="mean")
    sizes = sizes[np.isfinite(sizes)]
    return float(sizes.mean()) / len(draws) if len(sizes) else 1.0


def loo(posterior: Posterior) -> Score:
    """Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""
    design = posterior.design
    if not design.family.has_likelihood:
        raise ValueError(
            "Without noise every likelihood is 0 or 1, so importance sampling fails. Use kfold()."
        )
    if len(posterior["kept"]) < 100:
        raise ValueError("loo() needs at least 100 draws.")
    scores, shapes = np.zeros((2, len(design.counts)))
    most_draws = max(_LOO_VALUES / len(design.counts), _LEAST_LOO_DRAWS)
    weights = _robust_hindsights(posterior, most_draws) if posterior.robustness else repeat(None)
    efficiency = None
    for (rows, logs), own in zip(log_likelihoods(posterior, most_draws), weights, strict=False):
        draws = len(logs)  # Fewer than the fit's, with many rows or levels, or long series.
        efficiency = efficiency or _relative_efficiency(posterior, draws)
        scores[rows], shapes[rows] = leave_out(logs, own, efficiency)
    index = design.rows.index
    return Score(
        "loo",
        pd.Series(scores, index, name="elpd"),
        pd.Series(shapes, index, name="pareto_k"),
        ScoredRows.of(design),
        None,
        pareto_threshold(draws),
        design.rows.frequency,
    )


def _score_fold(
    source: Source, run: Run, times: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """`times` says how many of each row's observations are held out."""
    held_out = times > 0
    if name := source.options.freq_weights:
        left = source.data.assign(**{name: source.data[name] - times})
    else:
        left = source.data[~held_out]
    design = Design(replace(source, data=left))
    posterior = fit_design(design, run, cores=1, progress=False)
    rows = encode(
        design, source.data[held_out], also=design.series.expressions if design.series else ()
    )
    predictor = conditioned(posterior, rows, "fitted", run.seed)
    scores = rows.spread(log_mean_probability(predictor, counts[rows.complete]))
    return scores, diagnostics.concerns(posterior, diagnostics.watched(posterior))


def conditioned(posterior: Posterior, rows: Any, random: str, seed: int) -> Predictor:
    """A predictor whose noise is conditioned on the observed series, if the model has any."""
    if not posterior.design.series or not len(rows):
        return Predictor(posterior, rows, random, seed)
    observed = Observed(posterior, seed)
    predictor = Predictor(posterior, rows, random, seed, draws=observed.predictor.draws)
    predictor.noise_given = Conditioned(observed, rows)
    return predictor


def _units(design: Design, by: str) -> np.ndarray:
    """Each row's level of `by`."""
    data = design.rows.data
    names = [by] if by in data else str(by).split(":")
    for name in set(names) - set(data):
        raise DataError(
            f"by={name!r} is not a column that the model uses. {suggestion(name, data)}"
        )
    columns = [data[name] for name in names]
    return Groups(names, columns, []).find(columns)


def _folds(design: Design, k: int, units: np.ndarray | None, seed: int) -> list[np.ndarray]:
    """For each fold, how many of each row's observations it holds."""
    rng = np.random.default_rng(seed)
    frequency = design.rows.frequency
    if frequency is None or units is not None:
        units = np.arange(len(design.rows)) if units is None else units
        k = whole_number("k", k, 2, int(units.max()) + 1)
        fold = (rng.permutation(units.max() + 1) % k)[units]
        return [
            fold == j if frequency is None else np.where(fold == j, frequency, 0) for j in range(k)
        ]
    folds = []
    left = frequency
    for remaining in range(whole_number("k", k, 2, design.rows.observations), 0, -1):
        folds.append(rng.multivariate_hypergeometric(left, left.sum() // remaining))
        left = left - folds[-1]
    return folds


def _fold_source(posterior: Posterior) -> Source:
    """The rows in use, with any frequencies as numbers that a fold may lower.

    The folds are robust if the fit is, since the score is of the results at hand.
    """
    design = posterior.design
    data = design.rows.data.set_axis(design.rows.index)
    if name := design.options.freq_weights:
        read = design.namespace.columns([design.response, *design.mean_factors, *design.offsets])
        if name in read + design.group_columns():
            raise DataError(
                f"kfold() lowers freq_weights={name!r}, which the model also reads. Fit with a "
                "copy of that column as freq_weights."
            )
        data = data.assign(**{name: design.rows.frequency})
    options = replace(design.source.options, robust=posterior.robustness is not None)
    return replace(design.source, data=data, options=options, saved_priors={})


def kfold(
    posterior: Posterior, k: int, by: str | None, seed: int, **resources: Any
) -> tuple[Score, list[str]]:
    """Refit without each fold in turn. Also returns the folds' convergence warnings."""
    design = posterior.design
    rows = posterior.design.rows
    units = None if by is None else _units(design, by)
    folds = _folds(design, k, units, seed)
    source = _fold_source(posterior)
    tasks = [
        (
            source,
            replace(posterior.run, seed=derived_seed(posterior.run.seed, j)),
            times,
            design.counts[times > 0],
        )
        for j, times in enumerate(folds)
    ]
    scores = np.zeros(len(rows))
    concerns = []
    for j, outcome in enumerate(run_tasks(_score_fold, tasks, "folds", **resources)):
        if isinstance(outcome, DataError):
            raise DataError(
                f"Fold {j + 1} of {k} cannot be scored from the other folds. {outcome}"
            ) from outcome
        if isinstance(outcome, BaseException):
            raise outcome
        fold_scores, fold_concerns = outcome
        held_out = folds[j] > 0
        scores[held_out] += folds[j][held_out] * fold_scores
        concerns += [f"In fold {j + 1} of {k}: {text}" for text in fold_concerns]
    if rows.frequency is not None:
        scores /= rows.frequency
    if (lost := np.isnan(scores)).any():
        warn(
            f"The other folds cannot estimate rows {few(rows.index[lost])}, so their scores and "
            f"elpd are NaN. {NOT_ESTIMABLE}"
        )
    method = f"{k}-fold" + (f" by {by}" if by else "")
    pointwise = pd.Series(scores, rows.index, name="elpd")
    scored = ScoredRows.of(design)
    return Score(method, pointwise, None, scored, units, _frequency=rows.frequency), concerns


def rank(scores: Mapping[Any, Score]) -> pd.DataFrame:
    """Best first, with each one's difference from the best."""
    first_name, first = next(iter(scores.items()))
    aligned = {}
    for name, score in scores.items():
        order = pair_rows(score._rows, first._rows, (name, first_name))
        if not np.array_equal(score._times[order], first._times):
            raise DataError(
                f"{name!r} and {first_name!r} have different freq_weights, so their scores cannot "
                "be compared."
            )
        if score.method != first.method:
            raise ValueError(
                f"{name!r} was scored by {score.method}, but {first_name!r} by {first.method}."
            )
        aligned[name] = score.pointwise.to_numpy()[order]
    names = sorted(scores, key=lambda name: np.nan_to_num(-scores[name].elpd, nan=np.inf))
    gaps = [aligned[name] - aligned[names[0]] for name in names]
    rows = [
        (scores[name].elpd, scores[name].se, np.sum(gap * first._times), first._standard_error(gap))
        for name, gap in zip(names, gaps, strict=True)
    ]
    return pd.DataFrame(
        rows, pd.Index(names, tupleize_cols=False), ["elpd", "se", "elpd_diff", "se_diff"]
    )
