"""A fit as ArviZ data."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countmix.errors import warn
from countmix.posterior.checks.scores import log_likelihoods
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.prediction import refuse_large
from countmix.posterior.predict.predictor import Predictor
from countmix.posterior.predict.serial import Observed
from countmix.posterior.predict.simulation import simulate

_SAMPLE_DIMENSIONS = ("chain", "draw")
_UNWRITABLE = re.compile(r"[/\x00]|\A\.?\Z")  # netCDF reads "/" and "." as paths.


class _Variable(NamedTuple):
    name: str
    values: np.ndarray
    axes: dict[str, Any]  # The labels along each axis after the draws.


class _Names:
    """Gives out distinct names that xarray and netCDF take, changing as few as it can."""

    def __init__(self, wanted: Iterable[str], taken: Iterable[str] = ()) -> None:
        self._wanted = set(wanted)
        self._given = {*_SAMPLE_DIMENSIONS, *taken}

    def give(self, wanted: str) -> str:
        name = _UNWRITABLE.sub("_", wanted)
        while name in self._given or (name != wanted and name in self._wanted):
            name += "_"
        self._given.add(name)
        return name


def _coordinate(labels: Any) -> np.ndarray:
    """Numbers and plain times stay as they are; netCDF can hold anything else only as text."""
    values = np.asarray(pd.Index(labels, tupleize_cols=False).infer_objects())
    if values.dtype.kind in "biufmM":
        return values
    return np.array([str(label).replace("\0", "_") for label in values], object)


def _parameters(posterior: Posterior, draws: np.ndarray) -> Iterator[_Variable]:
    design = posterior.design
    for name, values in posterior.scalars.items():
        yield _Variable(name, values[draws], {})
    for smooth, block in zip(design.smooths, design.blocks, strict=True):
        values = posterior["coefficients"][draws, block]
        axes = {}
        if smooth.groups:
            values = values.reshape(len(draws), smooth.copies, smooth.size)
            axes[f"{smooth.name} curve"] = smooth.groups.labels
        axes[f"{smooth.name} basis"] = np.arange(values.shape[-1])
        yield _Variable(smooth.name, values, axes)
    taken = {"row", *_SAMPLE_DIMENSIONS, *posterior.scalars}
    taken |= {smooth.name for smooth in design.smooths}
    kept = np.searchsorted(posterior["kept"], draws)
    for k, term in enumerate(design.random):
        dimension = f"{term.name} level" if term.name in taken else term.name
        for a, name in enumerate(term.names):
            values = posterior[f"effects/{k}"][kept, :, a]
            yield _Variable(f"{name}|{term.name}", values, {dimension: term.groups.labels})
    for k, term in enumerate(design.zero.random if design.zero else []):
        dimension = f"{term.name} level" if term.name in taken else term.name
        values = posterior[f"zero/effects/{k}"][kept]
        yield _Variable(f"zero(Intercept)|{term.name}", values, {dimension: term.groups.labels})


def _log_likelihood(posterior: Posterior, draws: np.ndarray) -> np.ndarray:
    logs = np.zeros((len(draws), len(posterior.design.counts)))
    for rows, values in log_likelihoods(posterior):
        logs[:, rows] = values
    return logs


def _predictive(posterior: Posterior, draws: np.ndarray) -> np.ndarray:
    predictor = Predictor(posterior, posterior.training, "fitted", posterior.run.seed, draws=draws)
    return np.minimum(simulate(predictor), 2.0**62).astype(np.int64)


def to_arviz(posterior: Posterior, log_likelihood: bool, predictive: bool) -> Any:
    """`InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError(
            f"to_arviz() needs ArviZ, which the extra 'arviz' installs: {error}"
        ) from error

    if log_likelihood and posterior.robustness:
        warn(
            "These draws are robust, and not a posterior, so ArviZ's loo() and waic() do not apply "
            "to them. Use the results' own loo() or kfold(), and pass log_likelihood=False here."
        )
    if log_likelihood or predictive:  # ArviZ takes each row for one observation.
        posterior = posterior.expanded("to_arviz(), with log_likelihood or predictive,")
    design = posterior.design
    run = posterior.run
    serial = design.series and log_likelihood
    draws = Observed(posterior, run.seed).predictor.draws if serial else posterior["kept"]
    refuse_large(
        len(draws) * len(design.counts) * (log_likelihood + predictive),
        "The export, with log_likelihood and predictive,",
    )

    def by_chain(values: np.ndarray) -> np.ndarray:
        return values.reshape(run.chains, -1, *values.shape[1:])

    parameters = list(_parameters(posterior, draws))
    axes = {axis: labels for variable in parameters for axis, labels in variable.axes.items()}
    names = _Names([*axes, *(variable.name for variable in parameters)])
    exported = {names.give(variable.name): variable for variable in parameters}
    dimensions = {axis: names.give(axis) for axis in axes}
    coords = {dimensions[axis]: _coordinate(labels) for axis, labels in axes.items()}
    dims = {name: [dimensions[axis] for axis in found.axes] for name, found in exported.items()}
    groups = {"posterior": {name: by_chain(found.values) for name, found in exported.items()}}

    # The response has groups to itself, but ArviZ looks up the dimensions of all groups by name.
    response = _Names([], taken=exported).give(design.response.name)
    row = "row_" if response == "row" else "row"
    index = design.rows.index
    simple = index.is_unique and index.nlevels == 1
    coords[row] = _coordinate(index if simple else np.arange(len(index)))
    dims[response] = [row]
    if log_likelihood:
        groups["log_likelihood"] = {response: by_chain(_log_likelihood(posterior, draws))}
    if predictive:
        groups["posterior_predictive"] = {response: by_chain(_predictive(posterior, draws))}
    groups["observed_data"] = {response: design.counts.astype(np.int64)}
    if design.rows.frequency is not None:
        weights = _Names([], taken=[*exported, response]).give("freq_weights")
        groups["constant_data"] = {weights: design.rows.frequency}
        dims[weights] = [row]
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
