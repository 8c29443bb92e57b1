"""Convergence: rank-normalised R-hat and effective sample sizes (Vehtari et al., 2021)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from countmix.design.source import misread_note
from countmix.errors import few
from countmix.posterior.draws.posterior import Posterior
from countmix.sampler.run.chain import HEAVIEST_TAIL, Run

LEAST_ESS = 200
LARGEST_R_HAT = 1.03
_PROBES = 4
_AMPLE_WARMUP = 300
_HOPELESS_SWEEPS = 100  # For each effective draw.
_MOST_ABANDONED = 0.05


def _split(values: np.ndarray) -> np.ndarray:
    """From (quantity, chain, draw) to twice as many chains, of half the length."""
    half = values.shape[2] // 2
    return np.concatenate([values[:, :, :half], values[:, :, -half:]], axis=1)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Of each quantity's ranks, with ties averaged. ArviZ's own ranking takes most of its time."""
    size = values[0].size
    of_half_rank = special.ndtri((np.arange(2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    scores = np.empty((len(values), size))
    for own, out in zip(values.reshape(scores.shape), scores, strict=True):
        order = np.argsort(own)
        rising = own[order]
        starts = np.flatnonzero(np.concatenate([[True], rising[1:] != rising[:-1], [True]]))
        out[order] = np.repeat(of_half_rank[starts[:-1] + starts[1:] + 1], np.diff(starts))
    return scores.reshape(values.shape)


def _r_hat(split: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The larger of those for the ranks, and for the ranks of the distances from the median."""
    from arviz_stats.base import array_stats

    folded = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    return np.fmax(*(array_stats.rhat(each, method="identity") for each in (scores, folded)))


def measure(draws: Mapping[str, np.ndarray], chains: int, columns: tuple[str, ...]) -> pd.DataFrame:
    """Any of `r_hat`, `ess_bulk`, `ess_tail` and `mcse`, for each named sequence of draws."""
    from arviz_stats.base import array_stats

    values = np.array(list(draws.values()), float).reshape(len(draws), chains, -1)
    values = values - values.mean(axis=(1, 2), keepdims=True)
    sds = values.std(axis=(1, 2))
    values /= np.where(sds > 0, sds, 1)[:, None, None]  # arviz takes tiny values for constants.
    length = values.shape[2]
    if length < 8 or not draws:
        return pd.DataFrame(np.nan, list(draws), list(columns))
    split = _split(values)
    scores = _normal_scores(split)

    def r_hat() -> np.ndarray:
        if chains > 1:
            return _r_hat(split, scores)
        quarters = _split(values[:, :, : length // 2 * 2].reshape(len(draws), 2, length // 2))
        return _r_hat(quarters, _normal_scores(quarters))

    measures = {
        "r_hat": r_hat,
        "ess_bulk": lambda: array_stats.ess(scores, method="identity"),
        "ess_tail": lambda: array_stats.ess(values, method="tail", prob=(0.05, 0.95)),
        "mcse": lambda: array_stats.mcse(values) * sds,
    }
    with np.errstate(all="ignore"):
        found = {name: measures[name]() for name in columns}
    frame = pd.DataFrame(found, index=list(draws), dtype=float)
    frame[~np.isfinite(sds)] = np.nan
    return frame


def watched(posterior: Posterior) -> pd.DataFrame:
    """R-hat and bulk ESS of every continuous parameter, and of each smooth at a few rows."""
    return posterior.remembered(_measure_watched)


def _measure_watched(posterior: Posterior) -> pd.DataFrame:
    design = posterior.design
    draws = {name: values for name, values in posterior.scalars.items() if values.dtype.kind == "f"}
    for smooth, basis, block in zip(design.smooths, design.bases, design.blocks, strict=True):
        order = np.argsort(basis @ np.arange(basis.shape[1]), kind="stable")
        rows = order[((np.arange(_PROBES) + 0.5) / _PROBES * len(order)).astype(int)]
        for row, values in zip(
            rows, basis[rows] @ posterior["coefficients"][:, block].T, strict=True
        ):
            if values.any():
                draws[f"{smooth.name} at row {design.rows.index[row]}"] = values
    return measure(draws, posterior.run.chains, ("r_hat", "ess_bulk"))


def _advice(bad: pd.DataFrame, run: Run) -> str:
    """A longer run, unless this one was long enough to show that the model is the trouble."""
    least = max(bad.ess_bulk.fillna(1).iloc[0], 1)
    total = run.chains * run.draws * run.thin
    if run.warmup >= _AMPLE_WARMUP and total / least > _HOPELESS_SWEEPS:
        return (
            "More draws are unlikely to help: the data barely identifies this part of the model, or "
            "fits it in more than one way. Look at plot('trace'), and then drop or simplify the term, "
            "or give it a firmer prior."
        )
    longer = int(np.clip(np.ceil(2 * LEAST_ESS / least), 2, 10))
    return (
        f"Go on with extend(ess={2 * LEAST_ESS}), or fit again with draws={longer * run.draws} "
        f"and warmup={max(2 * run.warmup, 500)}, and look at plot('trace')."
    )


def falling_short(table: pd.DataFrame, ess: int) -> pd.DataFrame:
    """The rows of `watched` that lack this ESS or a good R-hat, with the least ESS first."""
    return table[(table.r_hat > LARGEST_R_HAT) | ~(table.ess_bulk >= ess)].sort_values("ess_bulk")


def worst(short: pd.DataFrame) -> str:
    """The first few rows of `falling_short`, in words."""
    named = "; ".join(
        f"{name} (R-hat {row.r_hat:.2f}, ESS {row.ess_bulk:.0f})"
        for name, row in short[:3].iterrows()
    )
    return f"{named} and {len(short) - 3} more" if len(short) > 3 else named


def concerns(posterior: Posterior, table: pd.DataFrame) -> list[str]:
    """What a user should know before trusting the fit; `table` is from `watched`."""
    design = posterior.design
    run = posterior.run
    found = []
    bad = falling_short(table, LEAST_ESS)
    if run.draws < 8:
        found.append(f"{run.draws} draws a chain are too few to judge convergence. Use draws=1000.")
    elif len(bad):
        advice = _advice(bad, run)
        if discrete := [term.name for term in design.random if term.distribution == "dp"]:
            advice += (
                f" The discrete 'dp' for {few(discrete)} mixes slowly; the default "
                "'dp_mixture' does better."
            )
        if posterior.robustness and set(bad.index) <= set(posterior.groups["noise"]):
            advice += " This affects only the shape of predictions, and no robust ratio or mean."
        found.append(f"The chains have not converged for {worst(bad)}. {advice}")
    for k, term in enumerate(design.random):
        if (tail := posterior[f"tail/{k}"].mean()) > HEAVIEST_TAIL:
            found.append(
                f"The stick-breaking for {term.name} was cut at "
                f"{posterior[f'weights/{k}'].shape[1]} atoms, "
                f"and the last holds {tail:.1%} of the weight. Use random='dp_mixture' or 'normal'."
            )
    if failures := posterior["failures"].sum():
        found.append(
            f"The coefficients' precision was singular to rounding in {failures} steps. Remove "
            "nearly collinear terms, or tighten their priors."
        )
    if (abandoned := posterior["abandoned"].mean()) > _MOST_ABANDONED:
        found.append(
            f"{abandoned:.0%} of the coefficients' constrained paths were abandoned, so the chains "
            "may have stood still. Use a longer warmup, or a smaller basis."
        )
    if posterior.robustness and not posterior.robustness.is_solved:
        found.append(
            "The robust estimate's equations could not be solved, so its ratios may be wrong. "
            "Simplify the model, or pass robust=False."
        )
    if design.source.legacy:
        found.append(misread_note(design.source))
    for k, smooth in enumerate(design.smooths):
        found += smooth.concerns(posterior[f"hyper/{k}"])
    return found
