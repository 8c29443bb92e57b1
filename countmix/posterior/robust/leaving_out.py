"""Importance weights that take one row out of robust draws.

Those draws are no posterior, so the usual weight, one over the row's likelihood, would be wrong. A row
entered each stage by its own likelihood, and is taken out of each by that:

    -log weight = t (y eta - exp(eta)) + w log p(y | the held mean, the shape).

Here t is the row's `sway` over the variance of its draws of eta. So the weights move eta as far as
leaving the row out moves the estimate, whatever the sandwich made of that variance.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.predictor import Predictor

_OF_THE_MEAN = ("coefficients", "effects", "mean")


def with_means_held(posterior: Posterior) -> Posterior:
    """Only the shape varies from draw to draw."""
    held = {
        name: np.broadcast_to(values.mean(axis=0), values.shape)
        for name, values in posterior.arrays.items()
        if name.partition("/")[0] in _OF_THE_MEAN
    }
    return replace(posterior, arrays=posterior.arrays | held, paused=None)


def hindsight(predictor: Predictor, rows: Any, held_logs: np.ndarray) -> np.ndarray:
    """Minus the log weights, by (draw, row). `held_logs` are the rows' log p with the means held."""
    posterior = predictor.posterior
    design = posterior.design
    assert posterior.robustness
    coded = predictor.rows.take(rows)
    log_mean = np.minimum(predictor.linear(coded) + np.log(coded.exposure), 300)
    power = posterior.robustness.sway[rows] / np.maximum(log_mean.var(axis=0), 1e-300)
    if (weights := design.sampling_weights) is not None:
        held_logs = held_logs * weights[rows] / np.mean(weights**2)
    return power * (design.counts[rows] * log_mean - np.exp(log_mean)) + held_logs
