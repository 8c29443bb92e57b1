"""A design as the sampler's arrays, with the rows in an order that does not depend on the user's."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from countmix.design.arrays import Arrays, Residual
from countmix.design.data import table
from countmix.design.data.distinct import distinct, row_keys
from countmix.design.design import Design
from countmix.design.terms.series import arrange
from countmix.priors import Density
from countmix.rounding.rounding import Rounding


def _densities(design: Design) -> dict[str, Density]:
    priors, densities = design.priors, {}
    if design.noise != "none":
        densities = {"sd": priors["sd(residual)"]._density(), **design.dispersion.densities(priors)}
    if design.series:
        densities["rho"] = priors["ar1(rho)"]._density(-1.0 if design.series.whole else 0.0, 1.0)
    if math.isnan(design.power):
        densities["power"] = priors["transform(power)"]._density(0.0, 2.0)
    if "noise(weight)" in priors:
        densities["weight"] = priors["noise(weight)"]._root_density(3.0)  # See `wide_weight`.
    if "noise(shift)" in priors:
        densities["shift"] = priors["noise(shift)"]._density()
    return densities


def _refuse_ties(design: Design, keys: np.ndarray, levels: list[np.ndarray]) -> None:
    """Without noise, rows with the same predictor must have bins that overlap."""
    parts = [keys.real, keys.imag, *levels, *(term.training for term in design.random)]
    place = np.unique(np.column_stack(parts), axis=0, return_inverse=True)[1].ravel()
    rounding = Rounding(design.power, design.reference, design.upper, design.exposure)
    highest_floor = np.full(len(place), -np.inf)
    np.maximum.at(highest_floor, place, rounding.threshold(design.counts))
    tied = np.isin(place, place[highest_floor[place] >= rounding.threshold(design.counts + 1)])
    problem = (
        "noise=False allows one count at each place, but rows at the same place have the counts"
    )
    table.refuse(
        tied,
        design.rows.index,
        problem,
        design.counts.astype(np.int64),
        "Keep the noise, or one row a place.",
    )


def assemble(design: Design) -> Arrays:
    """Everything that a chain needs."""
    matrix = sparse.csr_array(
        sparse.hstack([*design.bases, sparse.csr_array(design.fixed.training)])
    )
    matrix.eliminate_zeros()
    keys, levels = row_keys(matrix), [term.levels(design.rows) for term in design.random]
    dispersion = (
        design.dispersion.matrix(design.rows, design.exposure) @ design.dispersion.transform
    )
    if design.noise == "none":
        _refuse_ties(design, keys, levels)
    if design.series:
        order, lags = arrange(*design.series.locate(design.rows))
        lags = design.series.snap(lags)
    else:
        by_size = sorted(levels, key=np.max)
        order, lags = (
            np.lexsort((design.counts, design.exposure, keys.real.round(8), *by_size)),
            None,
        )
    first, cell = distinct(keys[order])
    mean, precision = design.fixed.prior(design.priors)
    residual = Residual(
        design.noise,
        design.counts[order],
        design.exposure[order],
        design.upper,
        design.reference,
        design.power,
        dispersion[order],
        lags,
        _densities(design),
    )
    return Arrays(
        matrix[order[first]],
        cell,
        [smooth.block(design.priors, design.scale) for smooth in design.smooths],
        precision,
        mean,
        [
            term.grouping(design.priors, level, order)
            for term, level in zip(design.random, levels, strict=True)
        ],
        residual,
        design.scale,
    )
