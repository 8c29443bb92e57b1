"""A design as the sampler's arrays, with the rows in an order that does not depend on the user's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmix.design.arrays import Arrays, Residual, ZeroPart
from countmix.design.data import table
from countmix.design.data.distinct import distinct, row_keys
from countmix.design.design import Design
from countmix.design.terms.series import arrange
from countmix.design.terms.zero_part import EFFECT_SCALE


class Assembled(NamedTuple):
    """The sampler's arrays, whose row i is the design's row `order[i]`."""

    arrays: Arrays
    order: np.ndarray


def _refuse_ties(design: Design, keys: np.ndarray, levels: list[np.ndarray]) -> None:
    """Without noise, rows with the same predictor must have bins that overlap."""
    parts = [keys.real, keys.imag, *levels, *(term.training for term in design.random)]
    place = np.unique(np.column_stack(parts), axis=0, return_inverse=True)[1].ravel()
    low, high = design.family.predictor_bounds(design.counts, design.exposure)
    highest_floor = np.full(len(place), -np.inf)
    np.maximum.at(highest_floor, place, low)
    tied = np.isin(place, place[highest_floor[place] >= high])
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


def _tie_breakers(design: Design, dispersion: np.ndarray) -> list[np.ndarray]:
    """What else tells apart rows that have the same count and the same mean."""
    keys = [] if design.weights is None else [design.weights]
    keys += design.clusters.ways if design.options.cluster else []
    columns = [dispersion, *(term.training for term in design.random)]
    keys += [row_keys(own).real.round(8) for own in columns if own.size and np.ptp(own, 0).any()]
    if design.zero:
        keys.append(row_keys(design.zero.fixed.training).real.round(8))
        keys += [term.levels(design.rows) for term in design.zero.random]
    return keys


def _zero_part(design: Design, order: np.ndarray, residual: Residual) -> ZeroPart | None:
    if design.zero is None:
        return None
    matrix = sparse.csr_array(design.zero.fixed.training)
    matrix.eliminate_zeros()
    first, cell = distinct(row_keys(matrix)[order])
    mean, precision = design.zero.fixed.prior(design.priors)
    arrays = Arrays(
        cells=matrix[order[first]],
        cell=cell,
        blocks=[],
        fixed_precision=precision,
        fixed_mean=mean,
        groupings=[
            term.grouping(design.priors, term.levels(design.rows), order)
            for term in design.zero.random
        ],
        residual=residual,
        scale=EFFECT_SCALE,
    )
    return ZeroPart(design.zero.is_hurdle, arrays)


def assemble(design: Design) -> Arrays:
    """Everything that a chain needs."""
    return assemble_in_order(design).arrays


def assemble_in_order(design: Design) -> Assembled:
    """With the order that the rows were put in."""
    matrix = sparse.csr_array(
        sparse.hstack([*design.bases, sparse.csr_array(design.fixed.training)])
    )
    matrix.eliminate_zeros()
    keys = row_keys(matrix)
    levels = [term.levels(design.rows) for term in design.random]
    dispersion = (
        design.dispersion.matrix(design.rows, design.exposure) @ design.dispersion.transform
    )
    if not design.family.has_likelihood:
        _refuse_ties(design, keys, levels)
    if design.series:
        order, lags = arrange(*design.series.locate(design.rows))
        lags = design.series.snap(lags)
    else:
        by_size = sorted(levels, key=np.max)
        of_counts = (design.counts, design.exposure, keys.real.round(8), *by_size)
        order = np.lexsort((*_tie_breakers(design, dispersion), *of_counts))
        lags = None
    first, cell = distinct(keys[order])
    mean, precision = design.fixed.prior(design.priors)
    frequency = design.rows.frequency
    residual = Residual(
        counts=design.counts[order],
        exposure=design.exposure[order],
        upper=design.upper,
        dispersion=dispersion[order],
        lags=lags,
        densities=design.densities(),
        lower=design.lower,
        frequency=None if frequency is None else frequency[order].astype(float),
        **design.family.sampler_constants(),
    )
    arrays = Arrays(
        cells=matrix[order[first]],
        cell=cell,
        blocks=[smooth.block(design.priors, design.family.scale) for smooth in design.smooths],
        fixed_precision=precision,
        fixed_mean=mean,
        groupings=[
            term.grouping(design.priors, level, order)
            for term, level in zip(design.random, levels, strict=True)
        ],
        residual=residual,
        scale=design.family.scale,
        zero=_zero_part(design, order, residual),
    )
    return Assembled(arrays, order)
