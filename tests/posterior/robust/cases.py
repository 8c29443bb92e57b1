"""Simulated counts whose mean is log-linear, and whose shape contradicts the rounded model."""

import functools

import numpy as np
import pandas as pd

from tests.conftest import short_fit

RATIO = 0.5  # Of the treated arm's mean to the control's.


def frame(rng, subjects, visits):
    subject, visit = np.divmod(np.arange(subjects * visits), visits)
    x = rng.uniform(size=len(subject))
    return pd.DataFrame({"subject": subject, "visit": visit, "arm": subject % 2, "x": x})


def added_zeros(seed=0, subjects=600, visits=1):
    """The treatment makes rows zero, and leaves the others as they were."""
    rng = np.random.default_rng(seed)
    data = frame(rng, subjects, visits)
    is_counted = rng.random(len(data)) < 0.8 * RATIO**data.arm
    return data.assign(y=is_counted * rng.poisson(20, len(data)))


def responders(seed=0, subjects=1000, visits=1):
    """A tenth of the control's rows have eleven times the rate, and the rest are as the treated."""
    rng = np.random.default_rng(seed)
    data = frame(rng, subjects, visits)
    responds = (data.arm == 0) & (rng.random(len(data)) < 0.1)
    return data.assign(y=rng.poisson(np.where(responds, 5 + 50 * (1 / RATIO - 1), 5)))


def silenced_subjects(seed=0, subjects=160):
    """The treatment makes whole subjects zero."""
    rng = np.random.default_rng(seed)
    data = frame(rng, subjects, 3)
    is_counted = rng.random(subjects) < 0.8 * RATIO ** (np.arange(subjects) % 2)
    return data.assign(y=is_counted[data.subject] * rng.poisson(12, len(data)))


def ratio_of_means(data):
    control, treated = data.groupby("arm").y.mean()
    return treated / control


@functools.cache
def switched():
    return short_fit("y ~ arm + x", responders(), draws=400)


@functools.cache
def switched_with_bars():
    return short_fit("y ~ arm + (1|subject)", silenced_subjects(), draws=300, warmup=100)
