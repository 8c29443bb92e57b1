"""One chain's linear predictor: its coefficients, smooths and factors, under any link."""

from __future__ import annotations

import itertools

import numpy as np

from countmix.design.arrays import Arrays
from countmix.native.jit.calls import Call
from countmix.native.numerics.random import Stream
from countmix.sampler.coefficients.cells import index_cells
from countmix.sampler.coefficients.constraints import (
    Constraints,
    constraints_of,
    measure_order,
    order_matrix,
)
from countmix.sampler.coefficients.row_likelihood import flat_likelihood
from countmix.sampler.coefficients.system import assemble, start_system, update_rows
from countmix.sampler.coefficients.truncated_hmc import longest_travel
from countmix.sampler.random.factor import Factor
from countmix.sampler.random.nested import Interweave, find_nesting
from countmix.sampler.smooths.blocks import PenalisedBlock


class LinearPredictor:
    """`fitted` is eta, by row. `room` multiplies the number of slots for clusters."""

    def __init__(
        self,
        arrays: Arrays,
        fitted: np.ndarray,
        rng: Stream,
        generator: np.random.Generator,
        room: int,
    ) -> None:
        self.arrays = arrays
        self.fitted = fitted
        self.rng = rng
        gibbs_rows = 0 if arrays.residual.family else len(fitted)  # The log link has surrogates.
        self.likelihood = flat_likelihood(gibbs_rows)
        self.cells = index_cells(arrays)
        # The largest factor comes first: the smooths' updates integrate it out.
        self.factors = [Factor(arrays, grouping, room, generator) for grouping in arrays.groupings]
        self.factors.sort(key=lambda factor: (factor.cuts_series, -factor.grouping.levels))
        patterns = [factor.cross.pattern for factor in self.factors]
        has_atoms = any(grouping.distribution != "normal" for grouping in arrays.groupings)
        self.system = start_system(arrays, self.cells, patterns, dense=has_atoms)
        self.blocks: list[PenalisedBlock] = []
        at = 0
        for block in arrays.blocks:
            fixed = len(arrays.fixed_mean)
            self.blocks.append(PenalisedBlock(block, at, fixed, self.system, generator))
            at += block.size * block.copies
        fitted[:] = (arrays.cells @ self.system.value)[arrays.cell]
        self.order_matrix = order_matrix(arrays)
        self.order = constraints_of(self.order_matrix)
        self.order_travel = longest_travel()
        self.interweavings = [
            Interweave(rng, nesting, inner, outer)
            for outer, inner in itertools.permutations(self.factors, 2)
            if (nesting := find_nesting(outer.grouping, inner.grouping))
        ]

    def allow_clusters(self) -> None:
        """End the part of warm-up in which all effects are normal."""
        for factor in self.factors:
            factor.allow_clusters(self.fitted)

    def assemble(self) -> Call:
        """G and r, from `likelihood`."""
        return Call(assemble, self.likelihood, self.cells, self.system)

    def measure_order(self, constraints: Constraints) -> list[Call]:
        """The room that monotone splines have, if there are any."""
        return [Call(measure_order, self.system, constraints)] if constraints.ordered else []

    def update_rows(self) -> Call:
        """Pass the pending change in beta on to `fitted`."""
        return Call(update_rows, self.fitted, self.cells, self.system)
