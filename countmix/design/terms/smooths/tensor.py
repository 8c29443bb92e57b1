"""`te(x, z)` and `ti(x, z)`: tensor products of P-splines (Eilers and Marx, 2003; Wood, 2006).

The coefficients belong to products of B-splines, so a row has four values an axis, multiplied. The
prior is stated on the products of the margins' shapes, which it makes independent:

    the mean                            sd 0.01 s; the fixed effects carry it
    a product of trends                 sd of `trend(...)`
    a product with a bend on any axis   precision sum_j roughness_j / sd_j^2
    a product that the term leaves out  sd 0.0001 s

Dropping the last kind from the basis would fill the rows, so the prior holds them at zero.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from countmix import limits
from countmix.design.arrays import TensorBlock
from countmix.design.evaluation.rows import Frame
from countmix.design.terms.smooths.margin import Margin
from countmix.design.terms.smooths.smooth import Smooth
from countmix.design.terms.smooths.spline import LEVEL_SD, checked_period, range_as_period
from countmix.errors import whole_number
from countmix.formula.expression import Expression
from countmix.formula.terms import SmoothTerm
from countmix.priors import HalfStudentT, Normal

_DEFAULT_SIZES = {2: 8, 3: 5}  # On each axis, by the number of axes.
_LEAST_SIZE = 3
_FEW_FOR_DEFAULT = 5  # A default size that is cut below this brings a warning.
_LEFT_OUT_SD = 1e-4


def row_products(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Each row is the Kronecker product of the two matrices' rows."""
    repeated = right[np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))]
    lengths = np.diff(repeated.indptr)
    values = repeated.data * np.repeat(left.data, lengths)
    columns = repeated.indices + np.repeat(left.indices * right.shape[1], lengths)
    shape = (left.shape[0], left.shape[1] * right.shape[1])
    return sparse.csr_array((values, columns, repeated.indptr[left.indptr]), shape=shape)


class Tensor(Smooth):
    """An axis's sd is that of the bends along it, in the surface's average over the other axes."""

    def __init__(self, term: SmoothTerm, rows: Frame) -> None:
        self._interaction_only = term.function == "ti"
        self._curves_elsewhere = term.curves_elsewhere
        super().__init__(term, rows)

    def _learn(  # type: ignore[override]
        self,
        places: np.ndarray,
        notes: list[str],
        k: Any = None,
        cyclic: Any = None,
        penalty: Any = 2,
        total_size: Any = None,
    ) -> None:
        sizes = self._sizes(k, total_size)
        orders = [whole_number("penalty", own, 1, 3) for own in self._each_axis("penalty", penalty)]
        periods = self._periods(cyclic, places)
        self.margins = [
            Margin(axis.name, places[:, j], sizes[j], orders[j], periods[j])
            for j, axis in enumerate(self.axes)
        ]
        is_default = k is None and total_size is None
        for margin, wanted in zip(self.margins, sizes, strict=True):
            if margin.size < (_FEW_FOR_DEFAULT if is_default else wanted):
                notes.append(
                    f"{self.name}: {margin.name} has only {margin.size} distinct values, so its "
                    f"basis is cut to {margin.size} functions."
                )
        self.size = math.prod(margin.size for margin in self.margins)
        self.entries = math.prod(margin.degree + 1 for margin in self.margins)
        if self.size > limits.COLUMNS:
            raise ValueError(
                f"k gives {self.size:,} basis functions, as it counts those of each axis; the "
                f"limit is {limits.COLUMNS:,}."
            )
        self._sort_shapes()
        if self._interaction_only:
            self._mean = reduce(np.kron, [margin.inverse[0] for margin in self.margins])
        else:
            self._mean = self._basis(places, []).mean(axis=0)

    def _each_axis(self, option: str, value: Any) -> list:
        values = [value] * len(self.axes) if np.ndim(value) == 0 else list(value)
        if len(values) != len(self.axes):
            raise ValueError(
                f"{option} needs a value for each of the {len(self.axes)} axes, not {len(values)}."
            )
        # R's c() makes floats of whole numbers.
        return [int(own) if isinstance(own, float) and own.is_integer() else own for own in values]

    def _sizes(self, k: Any, total_size: Any) -> list[int]:
        if total_size is not None:
            total = whole_number("k", total_size, _LEAST_SIZE, limits.COLUMNS)
            k = max(math.ceil(total ** (1 / len(self.axes)) - 1e-9), _LEAST_SIZE + 1)
        elif k is None:
            k = _DEFAULT_SIZES[len(self.axes)]
        sizes = self._each_axis("k", k)
        return [whole_number("k", size, _LEAST_SIZE, limits.BASIS_SIZE) for size in sizes]

    def _periods(self, cyclic: Any, places: np.ndarray) -> list[float | None]:
        if cyclic is not None and np.ndim(cyclic) == 0:
            raise ValueError("cyclic needs a period or None for each axis, as in [52, None].")
        periods = [checked_period(period) for period in self._each_axis("cyclic", cyclic)]
        for j, axis in enumerate(self.axes):
            if axis in self.wrapped and periods[j] is None:
                periods[j] = float(np.ptp(places[:, j]))
                self.remarks.append(range_as_period(self.name, axis.name, places[:, j]))
        return periods

    def _sort_shapes(self) -> None:
        """Mark each product of shapes as a trend, as penalised, or as left out."""
        shape_on_axis = np.indices([margin.size for margin in self.margins]).reshape(-1, self.size)
        varies = shape_on_axis > 0
        self._roughness = np.array(
            [margin.roughness[own] for margin, own in zip(self.margins, shape_on_axis, strict=True)]
        )
        kept = varies.all(axis=0) if self._interaction_only else varies.any(axis=0)
        main_effects = varies & (varies.sum(axis=0) == 1)
        for axis, main_effect in zip(self.axes, main_effects, strict=True):
            if axis in self._curves_elsewhere:
                kept &= ~main_effect
        self._is_penalised = kept & self._roughness.any(axis=0)
        self._is_trend = kept & ~self._is_penalised
        self._has_slope = (main_effects & self._is_trend).any(axis=1)

    def _basis(self, places: np.ndarray, notes: list[str]) -> sparse.csr_array:
        bases = [margin.basis(x, notes) for margin, x in zip(self.margins, places.T, strict=True)]
        return reduce(row_products, bases)

    def trends(self) -> np.ndarray:
        shapes = reduce(np.kron, [margin.shapes for margin in self.margins])[:, self._is_trend]
        return shapes - self._mean @ shapes

    def has_slope(self, axis: Expression) -> bool:
        return axis in self.axes and bool(self._has_slope[self.axes.index(axis)])

    def level_weights(self) -> np.ndarray:
        return self._mean

    def _sd_names(self) -> list[str]:
        return [f"sd({axis.name}|{self.name})" for axis in self.axes]

    def default_priors(self, scale: float) -> dict[str, Any]:
        priors: dict[str, Any] = dict.fromkeys(self._sd_names(), HalfStudentT(3, 2.5 * scale))
        if self._is_trend.any():
            priors[f"trend({self.name})"] = Normal(0, 2.5 * scale)
        return priors

    def block(self, priors: Mapping[str, Any], scale: float) -> TensorBlock:
        # From coefficients to the weights of the products. The mean is over the data's rows.
        weights = reduce(np.kron, [margin.inverse for margin in self.margins])
        weights[0] = self._mean
        sds = np.full(self.size, _LEFT_OUT_SD * scale)
        sds[0] = LEVEL_SD * scale
        sds[self._is_trend] = self._trend_sd(priors)
        unpenalised = (weights / sds[:, None])[~self._is_penalised]
        penalised = weights[self._is_penalised]
        roughness = self._roughness[:, self._is_penalised]
        return TensorBlock(
            name=self.name,
            size=self.size,
            copies=self.copies,
            densities=[priors[name]._density() for name in self._sd_names()],
            typical=np.full(len(self.axes), math.log(0.5 * scale)),
            order=0,
            base=unpenalised.T @ unpenalised,
            rank=len(penalised),
            penalties=np.array([penalised.T @ (own[:, None] * penalised) for own in roughness]),
            roughness=roughness,
        )

    def scalars(self, hyper: np.ndarray) -> dict[str, np.ndarray]:
        return {name: np.exp(hyper[:, j]) for j, name in enumerate(self._sd_names())}

    def describe(self, hyper: np.ndarray) -> str:
        sizes = " x ".join(str(margin.size) for margin in self.margins)
        parts = [f"tensor-product P-spline, {sizes} basis functions"]
        parts += [f"period {own.period:g} in {own.name}" for own in self.margins if own.period]
        if self._interaction_only:
            parts.append("without main effects")
        else:
            parts += [f"without the main effect of {axis.name}" for axis in self._curves_elsewhere]
        return ", ".join(parts)

    def frozen(self) -> list[float]:
        margins = [(own.low, own.span, own.size, own.period or 0) for own in self.margins]
        return [self.multiplier_size, *np.ravel(margins).tolist()]
