"""The surrogate: a Gaussian likelihood q that stands in for the counts when steps are proposed.

    q(eta) = g0'(eta - anchor) - (eta - anchor)'W (eta - anchor) / 2.

Warm-up sets the anchor, g0 and W to the posterior means of eta, of the slope of the log likelihood
l, and of its curvature. Under q, beta and the effects are Gaussian given the hyperparameters, with
the algebra of `coefficients` and `random`. Every step is then corrected by the remainder `l - q`,
so a poor surrogate costs only time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import kernel, vectorised
from countmix.native.numerics.algebra import copy, fill
from countmix.native.numerics.sparse import add_row
from countmix.sampler.coefficients.cells import Cells
from countmix.sampler.coefficients.row_likelihood import RowLikelihood, flat_likelihood
from countmix.sampler.coefficients.system import System, assemble
from countmix.sampler.predictor import LinearPredictor
from countmix.sampler.random.effects import FactorEvidence
from countmix.sampler.random.factor import Factor
from countmix.sampler.random.levels import Levels, eliminate, gather


class Quadratic(NamedTuple):
    """q."""

    anchor: np.ndarray
    at_anchor: RowLikelihood  # W and g0.
    here: RowLikelihood  # The same W, and g at the chain's own eta, after `move_to`.
    is_serial: int  # If 0, W is diagonal.


@kernel
def move_to(quadratic: Quadratic, fitted: np.ndarray) -> None:
    """`g = g0 - W (eta - anchor)`."""
    anchor, fixed = quadratic.anchor, quadratic.at_anchor
    gradient = quadratic.here.gradient
    for i in range(len(fitted)):
        gradient[i] = fixed.gradient[i] - fixed.diagonal[i] * (fitted[i] - anchor[i])
    for i in range(1, len(fitted) if quadratic.is_serial else 0):
        gradient[i] -= fixed.off_diagonal[i] * (fitted[i - 1] - anchor[i - 1])
    for i in range(1, len(fitted) if quadratic.is_serial else 0):
        gradient[i - 1] -= fixed.off_diagonal[i] * (fitted[i] - anchor[i])


@vectorised
def surrogate_gain(here: RowLikelihood, fitted: np.ndarray, trial: np.ndarray) -> float:
    """`q(trial) - q(fitted)`, after `move_to`."""
    total = 0.0
    for i in range(len(fitted)):
        change = trial[i] - fitted[i]
        total += change * (here.gradient[i] - 0.5 * here.diagonal[i] * change)
    for i in range(1, len(fitted)):
        total -= here.off_diagonal[i] * (trial[i] - fitted[i]) * (trial[i - 1] - fitted[i - 1])
    return total


@kernel
def _set_system(gram: np.ndarray, system: System) -> None:
    for i in range(len(gram)):
        for j in range(system.root.first[i], i + 1):
            system.gram[i, j] = gram[i, j]
    fill(system.score, 0.0)


@kernel
def multiply_transposed(cells: Cells, by_row: np.ndarray, out: np.ndarray) -> None:
    """Add X' times a vector to `out`."""
    fill(cells.gradient, 0.0)
    for i in range(len(by_row)):
        cells.gradient[cells.of_row[i]] += by_row[i]
    for cell in range(len(cells.gradient)):
        add_row(out, cells.gradient[cell], cells.matrix, cell)


@kernel
def _set_levels(
    gradient: np.ndarray, precision: np.ndarray, levels: Levels, evidence: FactorEvidence
) -> None:
    """A, and `b = Z'g + A u[j]`."""
    size = len(evidence.conditional.dims)
    own = evidence.effects
    copy(own.precision, precision)
    for j in range(len(precision)):
        for a in range(size):
            total = 0.0
            for place in range(levels.start[j], levels.start[j + 1]):
                i = levels.rows[place]
                total += gradient[i] * levels.values[i, a]
            for b in range(size):
                total += precision[j, a, b] * levels.in_rows[j, b]
            own.linear[j, a] = total


class Surrogate:
    """q as one factor sees it, or as beta does without a factor.

    W is fixed between calls of `set`, so G, A and F are too, and are kept. Ties in W between two
    levels of the factor are dropped, which makes those levels independent.
    """

    def __init__(self, predictor: LinearPredictor, factor: Factor | None) -> None:
        rows = len(predictor.fitted)
        self.predictor = predictor
        self.factor = factor
        at_anchor = flat_likelihood(rows)
        here = at_anchor._replace(gradient=np.zeros(rows))
        self.quadratic = Quadratic(
            anchor=np.zeros(rows),
            at_anchor=at_anchor,
            here=here,
            is_serial=predictor.arrays.residual.lags is not None,
        )
        self._gram = np.zeros_like(predictor.system.gram)
        self.level_precision = np.zeros_like(factor.evidence.effects.precision if factor else [])
        cells, system = predictor.cells, predictor.system
        move = Call(move_to, self.quadratic, predictor.fitted)
        self._level_calls = [move]
        self._assembling = [move, Call(assemble, here, cells, system)]
        self._elimination = []
        if factor:
            own = (factor.levels, factor.cross)
            self._level_calls = self.calls_at(predictor.fitted, factor.levels.in_rows)
            self._assembling.append(Call(gather, here, cells, *own, factor.evidence))
            self._elimination.append(Call(eliminate, *own, factor.effects, factor.evidence, system))

    def set(self, anchor: np.ndarray, at_anchor: RowLikelihood) -> None:
        """Leaves the system and the factor's evidence ready for a Gibbs step under q."""
        predictor, factor, own = self.predictor, self.factor, self.quadratic
        own.anchor[:] = anchor
        own.at_anchor.diagonal[:] = at_anchor.diagonal
        own.at_anchor.gradient[:] = at_anchor.gradient
        if own.is_serial:  # Zeros that are never written take no memory.
            own.at_anchor.off_diagonal[:] = at_anchor.off_diagonal
        if factor and factor.cuts_series:
            own.at_anchor.off_diagonal[1:-1][np.diff(factor.grouping.level) != 0] = 0.0
        for call in self._assembling:
            call()
        self._gram[:] = predictor.system.gram
        if factor:
            self.level_precision[:] = factor.evidence.effects.precision

    def level_calls(self) -> list[Call]:
        """Set g, and the likelihood of each of the factor's effects given all else."""
        return list(self._level_calls)

    def calls_at(self, log_mean: np.ndarray, effects: np.ndarray) -> list[Call]:
        """As `level_calls`, for any predictor and the factor's effects that it holds."""
        assert self.factor
        given = (self.quadratic.here.gradient, self.level_precision)
        levels = self.factor.levels._replace(in_rows=effects)
        return [
            Call(move_to, self.quadratic, log_mean),
            Call(_set_levels, *given, levels, self.factor.evidence),
        ]

    def system_calls(self, with_score: bool) -> list[Call]:
        """Those, and G with the factor integrated out; r is right only `with_score`."""
        system = self.predictor.system
        calls = [*self.level_calls(), Call(_set_system, self._gram, system)]
        if with_score:
            gradient = self.quadratic.here.gradient
            calls.append(Call(multiply_transposed, self.predictor.cells, gradient, system.score))
        return calls + self.elimination()

    def elimination(self) -> list[Call]:
        """Integrate the factor out of G and r."""
        return list(self._elimination)
