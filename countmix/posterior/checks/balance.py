"""Whether a log-link fit's expected counts add up to about the observed ones.

Only Poisson estimates balance by construction. Under the other families a mean that is wrongly
shaped can be traded against a long tail, and the rate ratios then describe counts that nobody saw.
"""

from __future__ import annotations

import numpy as np

from countmix.families.choice import has_log_link
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.predictor import Predictor

_LARGEST_RATIO = 1.5
_LEAST_TOTAL = 30
_DRAWS = 40


def imbalance(posterior: Posterior) -> list[str]:
    """A warning if every one of a few draws misses the total on one side, and most by far."""
    design = posterior.design
    frequency = design.rows.frequency
    times = np.ones(len(design.rows)) if frequency is None else frequency
    observed = design.counts @ times
    if not has_log_link(design.family) or observed < _LEAST_TOTAL:
        return []
    predictor = Predictor(posterior, posterior.training, "fitted", 0, _DRAWS)
    totals = sum(predictor.distribution(part).mean() @ times[part] for part in predictor.chunks())
    ratios = np.asarray(totals) / observed
    ratio = float(np.median(ratios))
    if ratios.min() <= 1 <= ratios.max() or 1 / _LARGEST_RATIO < ratio < _LARGEST_RATIO:
        return []
    return [
        f"The expected counts add up to {ratio:.3g} times the observed ones, so the mean is "
        "probably not log-linear in these terms, and its ratios may mislead. Look at check(), and "
        "try bs() or factors for the numeric predictors."
    ]
