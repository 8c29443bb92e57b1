"""A fit as ArviZ data."""

from __future__ import annotations

from typing import Any

import numpy as np

from countmix.posterior.posterior import Posterior
from countmix.posterior.prediction import refuse_large
from countmix.posterior.predictor import Predictor
from countmix.posterior.scores import log_likelihoods
from countmix.posterior.serial import Observed
from countmix.posterior.simulation import simulate


def to_arviz(posterior: Posterior, log_likelihood: bool, predictive: bool) -> Any:
    """`InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError(
            f"to_arviz() needs ArviZ, which the extra 'arviz' installs: {error}"
        ) from error

    design, chains, seed = posterior.design, posterior.run.chains, posterior.run.seed
    serial = design.series and log_likelihood
    draws = Observed(posterior, seed).predictor.draws if serial else posterior["kept"]
    refuse_large(
        len(draws) * len(design.counts) * (log_likelihood + predictive),
        "The export, with log_likelihood and predictive,",
    )

    def by_chain(values: np.ndarray) -> np.ndarray:
        return values.reshape(chains, -1, *values.shape[1:])

    index, response = design.rows.index, design.response.name
    simple = index.is_unique and index.nlevels == 1
    coords, dims = (
        {"row": np.asarray(index) if simple else np.arange(len(index))},
        {response: ["row"]},
    )
    found = {name: values[draws] for name, values in posterior.scalars.items()}
    for smooth, block in zip(design.smooths, design.blocks, strict=True):
        found[smooth.name], dims[smooth.name] = (
            posterior["coefficients"][draws, block],
            [f"{smooth.name} basis"],
        )
        if smooth.groups:
            found[smooth.name] = found[smooth.name].reshape(len(draws), smooth.copies, smooth.size)
            dims[smooth.name].insert(0, f"{smooth.name} curve")
            coords[f"{smooth.name} curve"] = np.asarray(smooth.groups.labels)
    for k, term in enumerate(design.random):
        dimension = (
            f"{term.name} level" if term.name in (*found, "row", "chain", "draw") else term.name
        )
        coords[dimension] = np.asarray(term.groups.labels)
        for a, name in enumerate(term.names):
            found[f"{name}|{term.name}"] = posterior[f"effects/{k}"][
                np.searchsorted(posterior["kept"], draws), :, a
            ]
            dims[f"{name}|{term.name}"] = [dimension]
    groups = {"posterior": {name: by_chain(values) for name, values in found.items()}}
    if log_likelihood:
        logs = np.zeros((len(draws), len(index)))
        for rows, values in log_likelihoods(posterior):
            logs[:, rows] = values
        groups["log_likelihood"] = {response: by_chain(logs)}
    if predictive:
        predictor = Predictor(posterior, posterior.training, "fitted", seed, draws=draws)
        groups["posterior_predictive"] = {
            response: by_chain(np.minimum(simulate(predictor), 2.0**62).astype(np.int64))
        }
    groups["observed_data"] = {response: design.counts.astype(np.int64)}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
