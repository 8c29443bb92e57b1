"""`gp(x, ...)`: a Gaussian process, represented by its values at nodes.

With few distinct places the nodes are those places, and nothing is approximated. With many they
form a grid, and each row interpolates between its neighbours (Wilson and Nickisch, 2015), so the
cost is linear in the rows. Places that the nodes do not cover are kriged.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from countmix import limits
from countmix.design.arrays import ProcessBlock
from countmix.design.evaluation.rows import Frame
from countmix.design.terms.smooths.kernels import KERNELS, correlations, squared_gaps
from countmix.design.terms.smooths.kriging import Kriging
from countmix.design.terms.smooths.smooth import Smooth
from countmix.errors import one_of, whole_number
from countmix.formula.expression import Expression
from countmix.priors import HalfStudentT, LogNormal

MOST_EXACT = 250
_NODES_PER_AXIS = {1: 100, 2: 16, 3: 7, 4: 4}
_LARGEST_ERROR = 0.1
_MOST_PLACES = 1_000


class Process(Smooth):
    """Places are scaled to the unit cube, so length scales are sampled as shares of the range."""

    def _learn(  # type: ignore[override]
        self,
        places: np.ndarray,
        notes: list[str],
        kernel: str = "se",
        k: Any = None,
        isotropic: bool = False,
        trend: bool = True,
    ) -> None:
        one_of("kernel", kernel, KERNELS)
        one_of("isotropic", isotropic, (True, False))
        one_of("trend", trend, (True, False))
        self.trend = trend
        self.kernel = KERNELS.index(kernel)
        dimensions = places.shape[1]
        self.low = places.min(axis=0)
        ranges = np.ptp(places, axis=0)
        self.span = np.full(dimensions, ranges.max()) if isotropic else ranges
        single = isotropic or dimensions == 1
        self.lengths = [
            f"lengthscale({'' if single else f'{axis.name}|'}{self.name})"
            for axis in self.axes[: 1 if single else None]
        ]
        distinct = np.unique(self._unit(places), axis=0)
        self.extent = ranges / self.span
        self.grid = 0
        if k == "exact" or (k is None and len(distinct) <= MOST_EXACT):
            self.nodes = distinct
            self.entries = 1
        else:
            most = int(limits.COLUMNS ** (1 / dimensions))
            if most < 4:
                raise ValueError(
                    f"in {dimensions} dimensions only the exact form exists: give k='exact'."
                )
            self.grid = (
                _NODES_PER_AXIS.get(dimensions, 4) if k is None else whole_number("k", k, 4, most)
            )
            axes = np.meshgrid(
                *(np.linspace(0, end, self.grid) for end in self.extent), indexing="ij"
            )
            self.nodes = np.column_stack([axis.ravel() for axis in axes])
            self.entries = 4**dimensions
            self._probes = distinct[np.random.default_rng(0).permutation(len(distinct))[:400]]
        self.size = len(self.nodes)

    def _unit(self, places: np.ndarray) -> np.ndarray:
        return ((places - self.low) / self.span).round(12)

    def _interpolate(self, x: np.ndarray) -> sparse.csr_array:
        """Cubic interpolation on the grid, or the matching node; a row is empty if there is none."""
        if not self.grid:
            node = pd.MultiIndex.from_arrays(self.nodes.T).get_indexer(
                pd.MultiIndex.from_arrays(x.T)
            )
            starts = np.append(0, np.cumsum(node >= 0))
            return sparse.csr_array(
                (np.ones(starts[-1]), node[node >= 0], starts), (len(x), self.size)
            )
        inside = np.all((x > -1e-9) & (x < self.extent + 1e-9), axis=1)
        columns = np.zeros((inside.sum(), 1), int)
        weights = np.ones((inside.sum(), 1))
        for place in (x[inside] / self.extent * (self.grid - 1)).T:
            first = np.clip(place.astype(int) - 1, 0, self.grid - 4)
            a, b, c, d = place - first - np.arange(4)[:, None]
            lagrange = np.column_stack(
                [-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6]
            )
            shape = (len(place), 4 * columns.shape[1])
            columns = (
                columns[:, :, None] * self.grid + first[:, None, None] + np.arange(4)
            ).reshape(shape)
            weights = (weights[:, :, None] * lagrange[:, None, :]).reshape(shape)
        starts = np.append(0, np.cumsum(inside * self.entries))
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(x), self.size))

    def _basis(self, places: np.ndarray, notes: list[str]) -> sparse.csr_array:
        return self._interpolate(self._unit(places))

    def fixed_slopes(self) -> tuple[Expression, ...]:
        # Otherwise one length scale must serve both a trend and the detail, and the detail is lost.
        return self.axes if self.trend else ()

    def default_priors(self, scale: float) -> dict[str, Any]:
        lengths = {
            name: LogNormal(0.06 * span, 0.7)
            for name, span in zip(self.lengths, self.span, strict=False)
        }
        return {f"sd({self.name})": HalfStudentT(3, scale), **lengths}

    def block(self, priors: Mapping[str, Any], scale: float) -> ProcessBlock:
        densities = [priors[f"sd({self.name})"]._density()]
        densities += [
            priors[name]._density().in_units_of(span)
            for name, span in zip(self.lengths, self.span, strict=False)
        ]
        typical = np.array([math.log(scale)] + [math.log(0.08)] * len(self.lengths))
        return ProcessBlock(
            self.name,
            self.size,
            self.copies,
            densities,
            typical,
            0,
            np.zeros((self.size, self.size)),
            self.size,
            self.nodes,
            self.kernel,
        )

    def scalars(self, hyper: np.ndarray) -> dict[str, np.ndarray]:
        lengths = {
            name: np.exp(hyper[:, k + 1]) * self.span[k] for k, name in enumerate(self.lengths)
        }
        return {f"sd({self.name})": np.exp(hyper[:, 0]), **lengths}

    def error(self, hyper: np.ndarray) -> float:
        """The interpolation's root mean square error over the process's sd, at short length scales."""
        lengths = np.exp(np.quantile(hyper[:, 1:], 0.1, axis=0))
        weights = self._interpolate(self._probes).toarray()
        cross = correlations(squared_gaps(self._probes, self.nodes), lengths, self.kernel)
        among = correlations(squared_gaps(self.nodes, self.nodes), lengths, self.kernel)
        return math.sqrt(
            max(1 + np.mean(np.sum(weights * (weights @ among - 2 * cross), axis=1)), 0)
        )

    def describe(self, hyper: np.ndarray) -> str:
        form = (
            f"grid of {self.size} nodes, error {self.error(hyper):.1%} of its sd"
            if self.grid
            else f"exact at {self.size} places"
        )
        return f"Gaussian process ({KERNELS[self.kernel]}), {form}"

    def concerns(self, hyper: np.ndarray) -> list[str]:
        if not self.grid or (error := self.error(hyper)) <= _LARGEST_ERROR:
            return []
        return [
            f"{self.name}: the grid of {self.grid} nodes an axis is too coarse for "
            "the fitted length "
            f"scale (its error is {error:.0%} of the process's sd). Raise k, or give k='exact'."
        ]

    def frozen(self) -> list[float]:
        return [*self.low.tolist(), *self.span.tolist(), self.multiplier_size, self.size, self.grid]

    def beyond_basis(self, rows: Frame) -> np.ndarray | None:
        x = self._unit(self.places(rows))
        level, multiplier = self.copy_and_multiplier(rows)
        uncovered = np.diff(self._interpolate(x).indptr) == 0
        return np.column_stack([multiplier * uncovered, level, x]) if uncovered.any() else None

    def add_beyond_basis(
        self,
        out: np.ndarray,
        extra: np.ndarray,
        coefficients: np.ndarray,
        hyper: np.ndarray,
        rng: np.random.Generator,
        kind: str,
    ) -> None:
        rows = np.flatnonzero(extra[:, 0])
        places, place = np.unique(extra[rows, 2:], axis=0, return_inverse=True)
        place = place.ravel()
        level = extra[rows, 1].astype(int)
        values = coefficients.reshape(len(coefficients), self.copies, self.size).transpose(0, 2, 1)
        for start in range(0, len(places), _MOST_PLACES):
            batch = places[start : start + _MOST_PLACES]
            here = (place >= start) & (place < start + len(batch))
            kriging = Kriging(self.nodes, batch, self.kernel, kind)
            numbers = copy.deepcopy(rng)  # The same functions for every batch.
            for draw, (sd, *lengths) in enumerate(np.exp(hyper)):
                kriged = kriging.draw(values[draw], sd, np.array(lengths), numbers)
                out[draw, rows[here]] += (
                    kriged[place[here] - start, level[here]] * extra[rows[here], 0]
                )
