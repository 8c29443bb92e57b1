"""Posterior predictive checks, and residuals."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from countmix.design.design import Design
from countmix.posterior.checks.neighbours import Neighbours, neighbours
from countmix.posterior.checks.totals import Bins, predictor_bins, worst_misfit
from countmix.posterior.draws.intervals import interval
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.predictor import Predictor
from countmix.posterior.predict.serial import Observed
from countmix.posterior.predict.simulation import simulate

_FLAG_BELOW = 0.01
_REPLICATES = (200, 1_000)
_VALUES = 2_000_000
_VERDICTS = {
    "zeros": ("fewer zeros than the model expects", "more zeros than the model expects"),
    "smallest": (
        "fewer counts at lower than the model expects",
        "more counts at lower than the model expects",
    ),
    "dispersion": (
        "counts vary less than the model expects",
        "counts vary more than the model expects",
    ),
    "largest": ("the model expects a larger maximum", "larger than the model expects"),
    "autocorrelation": (
        "neighbours are less alike than expected",
        "neighbours are more alike: {advice}",
    ),
    "total": ("a lower total than the model expects", "a higher total than the model expects"),
}


def _weighted(counts: np.ndarray, design: Design) -> np.ndarray:
    return counts if design.sampling_weights is None else counts * design.sampling_weights


def _statistics(
    counts: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    pairs: Neighbours | None,
    design: Design,
) -> dict[str, np.ndarray]:
    over_rows = partial(np.average, axis=1, weights=design.sampling_weights)
    average = over_rows(counts)
    found = {
        "smallest" if design.lower else "zeros": over_rows(counts == design.lower),
        "dispersion": over_rows((counts - average[:, None]) ** 2) / np.maximum(average, 1e-300),
        "largest": counts.max(axis=1),
    }
    if pairs:
        # The floor keeps one surprising count in an all-zero group from swamping the rest.
        residual = (counts - mean) / np.sqrt(variance + 0.05)
        a, b = (residual[:, rows] for rows in (pairs.earlier, pairs.later))
        found["autocorrelation"] = np.sum(a * b, axis=1) / np.maximum(
            np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1), 1e-300
        )
    found["total"] = _weighted(counts, design).sum(axis=1)
    return found


def in_batches(posterior: Posterior, seed: int, function: Callable[[Predictor], object]) -> list:
    """Apply a function to enough draws of the fit's own rows, a few draws at a time."""
    rows = posterior.training
    draws = posterior.some_draws(
        float(np.clip(_VALUES / len(rows), *_REPLICATES)), with_levels=True
    )
    parts = np.array_split(draws, min(-(-len(draws) * len(rows) // _VALUES), len(draws)))
    return [
        function(Predictor(posterior, rows, "fitted", seed + k, draws=part))
        for k, part in enumerate(parts)
    ]


class _Replicates(NamedTuple):
    """For some draws: statistics of the data and of simulated counts, and the latter's totals."""

    observed: pd.DataFrame
    simulated: pd.DataFrame
    totals: list[np.ndarray]  # For each predictor, by (draw, bin).


def _row(observed: float, copies: np.ndarray, p_value: float, complaint: str) -> tuple:
    verdict = complaint if p_value < _FLAG_BELOW else "ok"
    return (observed, np.median(copies), *interval(copies, 0.05), p_value, verdict)


def _statistic_row(name: str, data: np.ndarray, copies: np.ndarray, advice: str) -> tuple:
    above = np.mean(copies >= data)
    below = np.mean(copies <= data)
    tail = min(2 * min(above, below), 1.0)
    return _row(
        data.mean(), copies, tail, _VERDICTS[name][int(above < below)].format(advice=advice)
    )


def _totals_row(bins: Bins, counts: np.ndarray, copies: np.ndarray) -> tuple:
    (observed,) = bins.totals(counts[None])
    worst = worst_misfit(observed, copies)
    side = "higher" if worst.is_above else "lower"
    complaint = f"{side} than expected where {bins.name} is {bins.labels[worst.place]}"
    return _row(observed[worst.place], copies[:, worst.place], worst.p_value, complaint)


def check(posterior: Posterior, seed: int) -> pd.DataFrame:
    """Statistics of the data, beside their values in counts simulated from the fit."""
    posterior = posterior.expanded("check()")
    design = posterior.design
    counts = design.counts
    pairs = neighbours(posterior)
    predictors = predictor_bins(posterior.design)

    def replicate(predictor: Predictor) -> _Replicates:
        mean, variance = (
            predictor.collect(lambda distribution, _: np.array(distribution.moments()))
            if pairs
            else (counts, counts)
        )
        copies = simulate(predictor)
        data = np.broadcast_to(counts, copies.shape)
        return _Replicates(
            observed=pd.DataFrame(_statistics(data, mean, variance, pairs, design)),
            simulated=pd.DataFrame(_statistics(copies, mean, variance, pairs, design)),
            totals=[bins.totals(_weighted(copies, design)) for bins in predictors],
        )

    batches = in_batches(posterior, seed, replicate)
    observed = pd.concat(batch.observed for batch in batches)
    simulated = pd.concat(batch.simulated for batch in batches)
    advice = pairs.advice if pairs else ""
    rows = {
        name: _statistic_row(name, observed[name].to_numpy(), simulated[name].to_numpy(), advice)
        for name in observed
    }
    for k, bins in enumerate(predictors):
        totals = np.vstack([batch.totals[k] for batch in batches])
        rows[f"total by {bins.name}"] = _totals_row(bins, _weighted(counts, design), totals)
    return pd.DataFrame.from_dict(
        rows, "index", columns=["observed", "expected", "low", "high", "p_value", "verdict"]
    )


def _one_draw(posterior: Posterior, seed: int) -> np.ndarray:
    return np.random.default_rng([seed, 4]).choice(posterior["kept"], 1)


def expected_at_residual_draw(posterior: Posterior, seed: int) -> np.ndarray:
    """Expected counts that, unlike the fitted values, are independent of the quantile residuals."""
    return Predictor(
        posterior, posterior.training, "fitted", seed, draws=_one_draw(posterior, seed)
    ).expected()[0]


def quantile_residuals(posterior: Posterior, seed: int) -> np.ndarray:
    """Randomised quantile residuals (Dunn and Smyth, 1996) at one posterior draw.

    At a single draw they are independent standard normals if the model is right, however many
    effects were fitted. Under AR(1) they are the innovations of the imputed noise.
    """
    rng = np.random.default_rng(seed)
    counts = posterior.design.counts
    draw = _one_draw(posterior, seed)
    if posterior.design.series:
        out = np.zeros(len(counts))
        for imputed in Observed(posterior, seed, draw).chunks():
            (link,) = imputed.link
            (noise,) = imputed.noise
            out[imputed.rows] = (noise - link * np.roll(noise, 1)) / np.sqrt(1 - link**2)
        return out
    predictor = Predictor(posterior, posterior.training, "fitted", seed, draws=draw)
    low, high = predictor.collect(
        lambda distribution, part: np.vstack([distribution.cdf(counts[part] - k) for k in (1, 0)])
    )
    return special.ndtri(np.clip(rng.uniform(low, np.maximum(low, high)), 1e-16, 1 - 1e-16))
