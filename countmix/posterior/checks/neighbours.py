"""Successive rows of a subject, and what to try if their residuals are alike."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.design.data import table
from countmix.design.design import Design
from countmix.design.terms.series import arrange
from countmix.posterior.draws.posterior import Posterior


class Neighbours(NamedTuple):
    """Pairs of rows."""

    earlier: np.ndarray
    later: np.ndarray
    advice: str


def _possible_times(design: Design, series: np.ndarray) -> dict[str, np.ndarray]:
    """The smooths' axes, and then the numbers that never fall within a subject's rows."""
    found = {smooth.axes[0].name: smooth.places(design.rows)[:, 0] for smooth in design.all_smooths}
    order = np.argsort(series, kind="stable")
    within = np.diff(series[order]) == 0
    for name in design.predictors():
        column = design.rows.data[name]
        if not table.is_labels(column):
            ranks = column.rank(method="dense").to_numpy(float)
            steps = np.diff(ranks[order])[within]
            if steps.any() and (steps >= 0).all():
                found.setdefault(name, ranks)
    return found


def _within_subjects(posterior: Posterior) -> tuple[np.ndarray, np.ndarray, str]:
    """The series and times under the factor with most levels, and the advice."""
    design = posterior.design
    widest = int(np.argmax([levels.max() for levels in posterior.training.levels]))
    series, group = posterior.training.levels[widest], design.random[widest].name
    times = _possible_times(design, series)
    for name, values in times.items():
        if arrange(series, values)[1].all():
            return series, values, f"see ar1({name}|{group})"
    in_order = np.arange(len(series), dtype=float)
    if times:
        name = next(iter(times))
        return series, in_order, f"{name} has ties within {group}, so try (1|{group}:{name})"
    return series, in_order, f"see ar1(), if some time is distinct within {group}"


def neighbours(posterior: Posterior) -> Neighbours | None:
    """In an AR(1) series, or else within subjects."""
    design = posterior.design
    if design.options.freq_weights:  # A table has lost the order of its observations.
        return None
    if design.series:
        series, times = design.series.locate(design.rows)
        advice = f"try a smooth of {design.series.time.name}, or more random effects"
    elif design.random:
        series, times, advice = _within_subjects(posterior)
    else:
        return None
    order, lags = arrange(series, times)
    later = np.flatnonzero(np.isfinite(lags))
    return Neighbours(order[later - 1], order[later], advice) if len(later) > 2 else None
