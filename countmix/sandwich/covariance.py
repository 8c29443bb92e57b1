"""The sandwich covariance of the equations' solution.

Coefficients are whitened by L, so that the working covariance is the identity. T holds the least
squares rows in those units, with the effects eliminated. A cluster with the rows T, the residuals r
and `H = T'T` adds to the sandwich the square of its influence,

    inv(I - H)^power T'r.

With the power 1 that is the change from leaving the cluster out, in one step (HC3 or CR3).

Some information has no residuals to judge it by: penalties, rows that have hardly an event near them,
the effects of a factor with few levels, and a direction that one cluster decides alone. That part is
`modelled`, and its variance is the working one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmix.design.clusters import FEWEST_CLUSTERS
from countmix.sandwich.equations import Solution

_POWERS = {None: 1.0, "HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0, "CR0": 0.0, "CR1": 0.0}
_MOST_LEVERAGE = 0.9
_FEWEST_EVENT_ROWS = 1.5  # So that a cell needs two rows that are not zero.
_VALUES_AT_ONCE = 2_000_000
_MODELLED = -1


class Units(NamedTuple):
    """By least squares row."""

    label: np.ndarray  # Rows with one label are left out together. It may be `_MODELLED`.
    copies: np.ndarray  # How many such units the row stands for.
    residual: np.ndarray


class Covariance(NamedTuple):
    """Whitened. The whole is `sandwich + modelled`."""

    sandwich: np.ndarray
    modelled: np.ndarray


def _in_chunks(count: int, width: int) -> Iterator[slice]:
    size = max(1, _VALUES_AT_ONCE // max(width, 1))
    return (slice(start, start + size) for start in range(0, count, size))


def _is_thin(solution: Solution) -> np.ndarray:
    """By row: whether too few non-zero counts bear on its mean. In a cell, that is their number."""
    arrays = solution.problem.arrays
    cells = arrays.cells
    events = np.bincount(arrays.cell, solution.problem.frequency * (solution.counts > 0))
    gram = (cells.T @ sparse.diags_array(events) @ cells).toarray() + solution.linear.prior
    inverse = np.linalg.inv(gram)
    variance = np.zeros(cells.shape[0])
    for part in _in_chunks(*cells.shape):
        variance[part] = cells[part].multiply(cells[part] @ inverse).sum(axis=1)
    return (variance * _FEWEST_EVENT_ROWS > 1)[arrays.cell]


def _decomposed(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular value decomposition of each unit's rows."""
    if rows.shape[1] > 1:
        return np.linalg.svd(rows, full_matrices=False)
    size = np.linalg.norm(rows, axis=2)
    return np.ones((len(rows), 1, 1)), size, rows / np.maximum(size, 1e-300)[..., None]


def _members(label: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """Row numbers by (unit, member), for units of a similar size; -1 fills the gaps."""
    order = np.argsort(label, kind="stable")
    order = order[label[order] != _MODELLED]
    _, starts, sizes = np.unique(label[order], return_index=True, return_counts=True)
    rounded = 2 ** np.ceil(np.log2(sizes)).astype(int)
    for size in np.unique(rounded):
        alike = np.flatnonzero(rounded == size)
        places = np.arange(sizes[alike].max())
        for part in _in_chunks(len(alike), size * width):
            units = alike[part, None]
            is_member = places < sizes[units]
            yield np.where(is_member, order[starts[units] + places * is_member], -1)


class Sandwich:
    """The sandwich of a solution, for any way of clustering its rows."""

    def __init__(self, solution: Solution) -> None:
        linear = solution.linear
        self._solution = solution
        self.whitener = np.linalg.inv(linear.root).T  # From whitened coefficients to b.
        penalties = sparse.csr_array((len(linear.following), len(linear.root)))
        self._columns = sparse.vstack([linear.columns, penalties], "csr")
        self._following = linear.following @ self.whitener
        self.is_thin = _is_thin(solution)

    def _rows(self, chosen: np.ndarray) -> np.ndarray:
        """T."""
        rows = self._columns[chosen] @ self.whitener
        if self._following.size:
            rows -= self._solution.linear.effect_columns[chosen] @ self._following
        return rows

    def units(self, way: np.ndarray | None) -> Units:
        """A level's penalty goes with its cluster, if all its rows are in one.

        Otherwise each row of the penalty is a unit, and residuals are scaled up by what the level's
        effects took from them.
        """
        solution = self._solution
        rows = len(solution.counts)
        label = np.arange(len(solution.linear.residual))
        copies = np.ones(len(label))
        left = np.ones(len(label))
        if way is None:
            copies[:rows] = solution.problem.frequency
        else:
            label[:rows] = way
        for factor in solution.factors:
            level = factor.grouping.level
            home = np.zeros(factor.grouping.levels, np.int64)
            home[level] = label[:rows]
            strays = (home[level] != label[:rows]) | (copies[:rows] > 1)
            is_spread = np.bincount(level, strays, len(home)) > 0
            of_rows, of_penalty = factor.leverages(solution.linear.precision)
            left[:rows] *= 1 - is_spread[level] * of_rows / copies[:rows]
            own = slice(rows + factor.places.start, rows + factor.places.stop)
            size = factor.grouping.values.shape[1]
            is_spread = np.repeat(is_spread, size)
            left[own] = 1 - is_spread * of_penalty
            apart = label[own] if len(home) >= FEWEST_CLUSTERS else _MODELLED
            label[own] = np.where(is_spread, apart, np.repeat(home, size))
        label[:rows][self.is_thin] = _MODELLED
        return Units(label, copies, solution.linear.residual / np.sqrt(np.maximum(left, 0.01)))

    def _one_way(self, units: Units, power: float) -> Covariance:
        size = len(self.whitener)
        sandwich, modelled = np.zeros((2, size, size))
        unjudged = np.flatnonzero(units.label == _MODELLED)
        for part in _in_chunks(len(unjudged), size):
            rows = self._rows(unjudged[part])
            modelled += rows.T @ rows
        for members in _members(units.label, size):
            root_copies = np.sqrt(units.copies[members[:, :1]])
            scale = (members >= 0) / root_copies
            rows = self._rows(members.ravel()).reshape(*members.shape, size) * scale[..., None]
            patterns, singular, directions = _decomposed(rows)
            along = np.einsum("umk,um->uk", patterns, units.residual[members] * scale)
            is_alone = singular**2 > _MOST_LEVERAGE
            gain = np.where(is_alone, 0.0, singular / np.maximum(1 - singular**2, 1e-9) ** power)
            influence = np.einsum("uk,ukp->up", gain * along * root_copies, directions)
            sandwich += influence.T @ influence
            alone = directions[is_alone] * singular[is_alone, None]
            modelled += alone.T @ alone
        return Covariance(sandwich, modelled)

    def _scaling(self, kind: str | None, way: np.ndarray | None) -> float:
        """Stata's and statsmodels' allowance for the coefficients, and for the clusters."""
        if kind not in ("HC1", "CR1"):
            return 1.0
        observations = self._solution.problem.frequency.sum()
        clusters = observations if way is None else way.max() + 1
        fitted = len(self.whitener) - np.sum(
            self._solution.covariance() * self._solution.linear.prior
        )
        return clusters / (clusters - 1) * (observations - 1) / max(observations - fitted, 1)

    def covariance(self, ways: Sequence[np.ndarray], kind: str | None) -> Covariance:
        """Without b's penalty. Two ways add, less their intersection (Cameron et al., 2011)."""
        signed: list[tuple[int, np.ndarray | None]] = [(1, way) for way in ways] or [(1, None)]
        if len(ways) == 2:
            first, second = ways
            signed.append(
                (-1, np.unique(first * (second.max() + 1) + second, return_inverse=True)[1])
            )
        size = len(self.whitener)
        sandwich, modelled = np.zeros((2, size, size))
        for sign, way in signed if size else []:
            own = self._one_way(self.units(way), _POWERS[kind])
            sandwich += sign * self._scaling(kind, way) * own.sandwich
            modelled += sign * own.modelled
        return Covariance(sandwich, modelled)

    def degrees_of_freedom(self, way: np.ndarray | None, contrasts: np.ndarray) -> np.ndarray:
        """Satterthwaite's, for the sandwich variance of each row of `contrasts` times b.

        With a the variance that a row or a unit would add if the counts were Poisson, they are
        `2 (sum a)^2 / (2 sum of units' a^2 + sum of rows' a^2 / mu)`. Few units, a few that decide
        the contrast, and few events all make them small.
        """
        solution = self._solution
        units = self.units(way)
        judged = np.flatnonzero(units.label != _MODELLED)
        _, first, unit = np.unique(units.label[judged], return_index=True, return_inverse=True)
        adding = sparse.csr_array(
            (np.ones(len(judged)), (unit, judged)), (len(first), len(units.label))
        )
        events = np.full(len(units.label), np.inf)
        events[: len(solution.counts)] = solution.problem.frequency * solution.mean
        found = np.zeros(len(contrasts))
        for part in _in_chunks(len(contrasts), len(events)):
            whitened = (contrasts[part] @ self.whitener).T
            rows = self._columns @ (self.whitener @ whitened)
            if self._following.size:
                rows -= solution.linear.effect_columns @ (self._following @ whitened)
            of_units = adding @ rows**2
            noise = 2 * (1 / units.copies[judged[first]]) @ of_units**2
            noise += (1 / events[judged]) @ rows[judged] ** 4
            found[part] = 2 * of_units.sum(axis=0) ** 2 / np.maximum(noise, 1e-300)
        return found
