"""When counts begin: the first non-zero count, and the first departure from a reference group."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from countmix.design.data import table
from countmix.errors import DataError
from countmix.families.choice import with_zeros
from countmix.posterior.draws.intervals import estimate, interval
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.effects.contrasts import Comparison
from countmix.posterior.effects.curves import along
from countmix.posterior.effects.grid import Grid, headings
from countmix.posterior.predict.predictor import Predictor
from countmix.posterior.predict.serial import links

_SUBJECTS = 256
_DRAWS = 500
_COLUMNS = ("first", "first_low", "first_high", "any", "any_low", "any_high", "departs")


def _links(posterior: Posterior, grid: Grid, predictor: Predictor) -> np.ndarray:
    series = posterior.design.series
    name = grid.terms[0]
    steps = grid.shape[-1]
    if series is None:
        return np.zeros((len(predictor.draws), steps))
    if posterior.design.namespace.columns([series.time]) != [name]:
        raise DataError(f"With {series.name}, onset() must follow {series.time.name}, not {name}.")
    rows = posterior.design.rows.where(np.arange(len(posterior.design.rows)) == 0)
    rows.data = rows.data.loc[[0] * steps].reset_index(drop=True).assign(**{name: grid.axes[name]})
    rows.index = rows.data.index
    return links(predictor.at("rho"), series.snap(np.diff(series.locate(rows)[1], prepend=-np.inf)))


def _zero_part_effects(predictor: Predictor, uniforms: np.ndarray) -> np.ndarray:
    """By draw and subject. The effects of all its factors add up to one normal."""
    assert predictor.zero is not None
    variance = sum(sd**2 for sd in predictor.zero.sds if predictor.random == "population")
    return np.sqrt(variance) * special.ndtri(uniforms)


def _still_zero(posterior: Posterior, grid: Grid) -> np.ndarray:
    """The chance of only zeros so far, by draw and the grid's axes.

    Subjects and their noise are integrated over one set of quasi-random points, each path weighted
    by its chance of staying in the bin of zero (the GHK simulator).
    """
    from scipy.stats import qmc

    predictor = Predictor(posterior, grid.rows, grid.random, posterior.run.seed, _DRAWS)
    steps = grid.shape[-1]
    others = len(grid.weights)
    link = _links(posterior, grid, predictor)
    sizes = [population.atoms.shape[2] + 1 for population in predictor.populations.values()]
    points = qmc.Sobol(sum(sizes) + steps, seed=0).random(_SUBJECTS).clip(1e-9, 1 - 1e-9)
    *for_effects, for_noise = np.split(points, np.cumsum(sizes, dtype=int), axis=1)
    effects = [
        p.from_uniforms(u[None])
        for p, u in zip(predictor.populations.values(), for_effects, strict=True)
    ]
    zero_count = np.zeros(1)
    out = np.zeros((len(predictor.draws), len(grid.rows)))
    for path in (
        np.arange(len(grid.rows)).reshape(-1, steps, others).transpose(0, 2, 1).reshape(-1, steps)
    ):
        rows = grid.rows.take(path)
        linear = predictor.linear(rows)
        chance = np.ones((len(link), _SUBJECTS))
        noise = 0.0
        for step, row in enumerate(path):
            own = sum(
                e @ grid.rows.values[k][row]
                for k, e in zip(predictor.populations, effects, strict=True)
            )
            # The subjects take the place of rows, and share this step's exposure and dispersion.
            subjects = predictor.given_linear(
                linear[:, step, None] + own, rows.exposure[[step]], rows.dispersion[[step]]
            )
            if link.any():
                noise_mean = link[:, step, None] * noise
                noise_sd = np.sqrt(1 - link[:, step, None] ** 2)
                zero = special.ndtr((subjects.noise_edge(zero_count) - noise_mean) / noise_sd)
                within_bin = np.maximum(zero * for_noise[:, step], 1e-300)
                noise = noise_mean + noise_sd * special.ndtri(within_bin)
            else:
                if predictor.zero and rows.zero:
                    # Without AR(1) the points for the noise are free.
                    logit = predictor.zero.known(rows.zero.take([step]))
                    logit = logit + _zero_part_effects(predictor, for_noise[:, 0])
                    subjects = with_zeros(subjects, logit)
                zero = subjects.cdf(zero_count)
            chance = chance * zero
            out[:, row] = chance.mean(axis=1)
    return grid.average(out)


def onset(
    posterior: Posterior,
    grid: Grid,
    alpha: float,
    reference: Any,
    band: str,
    threshold: float | None,
) -> pd.DataFrame:
    """One row for each group."""
    if lower := posterior.design.lower:
        raise ValueError(f"onset() follows zeros, and under lower={lower} there are none.")
    name = grid.terms[0]
    times = grid.axes[name]
    if len(grid.terms) > 1 or grid.labels[name] or not times.is_monotonic_increasing:
        raise DataError("onset() follows one numeric or date predictor, at increasing values.")
    if not grid.by and (reference is not None or band != "pointwise" or threshold is not None):
        raise ValueError("reference, band and threshold compare groups, so they need by=.")
    zero = _still_zero(posterior, grid).reshape(-1, len(grid.frame) // len(times), len(times))
    zero[:, np.isnan(zero).any(axis=(0, 2))] = np.nan  # A path needs every one of its steps.
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    timed = table.is_time(pd.Series(times))
    gaps = np.diff(table.days(pd.Series(times)) if timed else times.to_numpy(float))
    frame = grid.frame[:: len(times)].drop(columns=name).reset_index(drop=True)
    groups = list(frame.columns)
    shown = headings(groups, _COLUMNS)
    frame = frame.rename(columns=shown)
    for label, draws in (("first", zero[..., :-1] @ gaps), ("any", 1 - zero[..., -1])):
        for suffix, values in zip(
            ("", "_low", "_high"), (estimate(draws), *interval(draws, alpha)), strict=True
        ):
            shift = pd.to_timedelta(values, "D") if timed and label == "first" else values
            frame[label + suffix] = times[0] + shift if label == "first" else values
    if grid.by:
        curves = along(
            posterior, grid, alpha, "difference", band=band, comparison=Comparison(reference)
        )
        # Two curves that are both next to zero can differ with certainty, by an amount of no interest.
        threshold = 1e-3 * curves.estimate.abs().max() if threshold is None else threshold
        apart = (curves.conf_low > threshold) | (curves.conf_high < -threshold)
        settings = curves[[grid.headings[group] for group in groups]]
        settings = settings.set_axis(list(shown.values()), axis=1)
        # After a time that cannot be estimated, a departure may not be the first.
        unknown = curves.estimate.isna().to_numpy().reshape(-1, len(times)).cumsum(axis=1) > 0
        departs = settings.assign(departs=curves[grid.headings[name]])[apart & ~unknown.ravel()]
        keys = list(settings.columns)
        frame = frame.merge(departs.drop_duplicates(keys), how="left", on=keys)
    return frame
