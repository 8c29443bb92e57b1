"""A stand-in for a hurdle's count part, where only the prior describes it.

Zeros say nothing of that part. So in a level or a stretch of nothing but zeros its draws run to
millions, and would rule every total and average. There the coefficients give way to others, which
fit the positive rows about as before but leave the undescribed rows near those rows' average.
Other predictors so keep their effects in all rows. Rows with positive counts never change.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from countmix.errors import few
from countmix.native.numerics.algebra import one_blas_thread
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.zero_part import ZeroPredictor

_DRAWS = 400
_ROWS_AT_ONCE = 2_500
_VAGUE_SD = 0.5  # Of a log mean, about that of the average positive row.
_FAR_LEVERAGE = 2.0  # Among the positive rows, whose own is at most 1.
_PULL = 0.01  # An undescribed row's weight, where a positive one has 1.
_LEAST_DOUBT = 0.25
_RIDGE = 1e-9


def _parts(rows: int) -> list[slice]:
    return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, rows, _ROWS_AT_ONCE)]


class _Centred(NamedTuple):
    """Rows of the design, less the average positive row. Draws are by column and draw."""

    matrix: sparse.csr_array
    centre: np.ndarray

    def take(self, part: np.ndarray | slice) -> _Centred:
        return _Centred(self.matrix[part], self.centre)

    def times(self, draws: np.ndarray) -> np.ndarray:
        return self.matrix @ draws - self.centre @ draws

    def sds(self, draws: np.ndarray) -> np.ndarray:
        found = [self.take(part).times(draws).std(axis=1) for part in _parts(self.matrix.shape[0])]
        return np.concatenate([np.zeros(0), *found])

    def _dense(self) -> Iterator[np.ndarray]:
        return (self.matrix[part].toarray() - self.centre for part in _parts(self.matrix.shape[0]))

    def gram(self) -> np.ndarray:
        return sum((rows.T @ rows for rows in self._dense()), np.zeros(self.centre.shape * 2))

    def leverages(self, inverse: np.ndarray) -> np.ndarray:
        return np.concatenate([np.sum(rows @ inverse * rows, axis=1) for rows in self._dense()])


class StandIn(NamedTuple):
    """A row's doubt is the sd of what the change of coefficients would add to it."""

    centre: np.ndarray
    change: np.ndarray  # From the coefficients to what is added to them.
    some_changes: np.ndarray  # By column and draw.
    least_doubt: float  # A row takes none of the change up to this, and all of it from twice this.

    def shares(self, matrix: sparse.csr_array) -> np.ndarray:
        """How much of the change each row takes."""
        doubt = _Centred(matrix, self.centre).sds(self.some_changes)
        return np.clip(doubt / self.least_doubt - 1, 0.0, 1.0)

    def added(self, matrix: sparse.csr_array, changes: np.ndarray) -> np.ndarray:
        """To the linear predictor, by draw and row. `changes` are by column and draw."""
        return _Centred(matrix, self.centre).times(changes).T * self.shares(matrix)


def _inverse(gram: np.ndarray, squares: np.ndarray) -> np.ndarray:
    return np.linalg.inv(gram + np.diag(_RIDGE * np.where(squares > 0, squares, 1.0)))


def _candidate(positive: _Centred, zeros: _Centred, draws: np.ndarray) -> StandIn | None:
    """If some rows of zeros are both vague and outside the positive ones."""
    vague = zeros.take(zeros.sds(draws) > _VAGUE_SD)
    if not vague.matrix.shape[0]:
        return None
    known = positive.gram()
    squares = known.diagonal() + vague.gram().diagonal()
    is_outside = vague.leverages(_inverse(known, squares)) > _FAR_LEVERAGE
    if not is_outside.any():
        return None
    pull = _PULL * vague.take(is_outside).gram()
    change = -_inverse(known + pull, squares) @ pull
    changes = change @ draws
    return StandIn(positive.centre, change, changes, max(_LEAST_DOUBT, positive.sds(changes).max()))


def _matters(posterior: Posterior, found: StandIn, draws: np.ndarray) -> bool:
    """Whether, in one draw of a hundred, it lowers the total by over two standard errors."""
    rows = posterior.training
    counts = posterior.design.counts
    frequency = posterior.design.rows.frequency
    frequency = np.ones(len(rows)) if frequency is None else frequency
    usual_rate = np.exp(np.log((counts / rows.exposure)[counts > 0]).mean())
    zero = ZeroPredictor(posterior, draws, "fitted", posterior.run.seed)
    coefficients = posterior["coefficients"][draws].T
    changed = np.flatnonzero(found.shares(rows.matrix))
    excess = np.zeros(len(draws))
    for part in _parts(len(changed)):
        some = rows.take(changed[part])
        assert some.zero is not None
        sampled = _Centred(some.matrix, found.centre).times(coefficients).T
        instead = sampled + found.added(some.matrix, found.some_changes)
        rise = np.exp(np.minimum(sampled, 100)) - np.exp(np.minimum(instead, 100))
        chance = special.expit(-zero.known(some.zero))
        excess += (chance * rise) @ (usual_rate * some.exposure * frequency[changed[part]])
    return bool(np.quantile(excess, 0.99) > 2 * np.sqrt(frequency @ counts**2))


def _find(posterior: Posterior) -> StandIn | None:
    design = posterior.design
    is_prior = not posterior.run.warmup  # Its draws are there to be seen as they are.
    if is_prior or not design.zero or not design.zero.is_hurdle:
        return None
    matrix = posterior.training.matrix
    is_positive = design.counts > 0
    rows = _Centred(matrix, matrix[is_positive].mean(axis=0))
    draws = posterior.some_draws(_DRAWS, with_levels=True)
    coefficients = posterior["coefficients"][draws].T
    with one_blas_thread():
        found = _candidate(rows.take(is_positive), rows.take(~is_positive), coefficients)
        return found if found and _matters(posterior, found, draws) else None


def stand_in(posterior: Posterior) -> StandIn | None:
    """Only for a hurdle whose undescribed rows would otherwise spoil its total."""
    return posterior.remembered(_find)


def undescribed_notes(posterior: Posterior) -> list[str]:
    """What a fit must say of its stand-in."""
    found = stand_in(posterior)
    if found is None:
        return []
    rows = posterior.design.rows.index[found.shares(posterior.training.matrix) > 0]
    return [
        f"Only the prior describes the hurdle's count part in {len(rows)} rows ({few(rows)}), as "
        "every count in their level or stretch is zero. Predictions and effects take a positive "
        "count there to be like those elsewhere, so their intervals there show little but the "
        "chance of a zero. Give hurdle= the terms that set those rows apart, if it lacks them."
    ]
