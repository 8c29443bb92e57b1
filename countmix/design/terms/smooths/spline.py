"""`bs(x)`: B-splines with a difference penalty (Eilers and Marx, 1996)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from countmix import limits
from countmix.design.arrays import SplineBlock
from countmix.design.evaluation.basis import b_splines, range_note
from countmix.design.terms.smooths.smooth import Smooth
from countmix.errors import one_of, whole_number
from countmix.priors import GammaHierarchy, HalfStudentT, Normal

_DEFAULT_SIZE = 12
_ORDERS = {None: 0, "increasing": 1, "decreasing": -1}
LEVEL_SD = 0.01  # The fixed effects carry a curve's mean; this keeps the spline's own near zero.


def checked_period(cyclic: Any) -> float | None:
    """One axis's `cyclic=`."""
    if cyclic is not None and (
        isinstance(cyclic, bool) or not isinstance(cyclic, Real) or not 0 < float(cyclic) < 1e100
    ):
        raise ValueError(f"cyclic must be the length of the period, such as 12, not {cyclic!r}.")
    return None if cyclic is None else float(cyclic)


def range_as_period(term: str, axis: str, x: np.ndarray) -> str:
    """What to say of a cyclic basis of mgcv's that was given no period."""
    return (
        f"{term}: as in mgcv, the period of {axis} is the data's range, so {x.min():g} and "
        f"{x.max():g} are the same point. If they are not, state the period with cyclic=."
    )


class Spline(Smooth):
    """Its sd is the prior sd of the curve about its trend, averaged over the data."""

    def _learn(  # type: ignore[override]
        self,
        places: np.ndarray,
        notes: list[str],
        df: int | None = None,
        degree: int = 3,
        knots: Any = None,
        penalty: int = 2,
        cyclic: float | None = None,
        monotone: str | None = None,
    ) -> None:
        one_of("monotone", monotone, _ORDERS)
        self.order = _ORDERS[monotone]
        self.degree = whole_number("degree", degree, 1, 5)
        penalty = whole_number("penalty", penalty, 1, 3)
        if cyclic is None and self.wrapped:
            cyclic = float(np.ptp(places))
            self.remarks.append(range_as_period(self.name, self.axes[0].name, places))
        self.period = checked_period(cyclic)
        if cyclic and (monotone or knots is not None):
            raise ValueError("cyclic cannot be combined with monotone or knots.")
        if monotone and self.times:
            raise ValueError("a varying coefficient cannot be monotone.")
        self.low = float(places.min())
        self.span = float(cyclic or np.ptp(places))
        x, counts = np.unique(self._unit(places[:, 0]), return_counts=True)
        if knots is None:
            breaks, penalty = self._even_breaks(df, len(np.unique(x.round(12))), penalty, notes)
        else:
            breaks = self._given_breaks(knots, df)
        before, after = np.diff(breaks)[[0, -1], None] * np.arange(1, self.degree + 1)
        self.knots = np.concatenate([-before[::-1], breaks, 1 + after])
        self.size = len(breaks) - 1 + (0 if cyclic else self.degree)
        self.entries = self.degree + 1
        self._learn_penalty(self._unit_basis(x), counts / counts.sum(), min(penalty, self.size - 1))

    def _even_breaks(
        self, df: int | None, distinct: int, penalty: int, notes: list[str]
    ) -> tuple[np.ndarray, int]:
        least = max(self.degree, penalty) + 1
        wanted = _DEFAULT_SIZE if df is None else whole_number("df", df, least, limits.BASIS_SIZE)
        size = max(min(wanted, distinct), 2)
        if size < (least + 1 if df is None else wanted):
            notes.append(
                f"{self.name}: {self.axes[0].name} has only {distinct} distinct values, so the "
                f"basis is cut to {size} functions."
            )
        self.degree = min(self.degree, size - 1)
        return np.linspace(0, 1, size + 1 - (0 if self.period else self.degree)), penalty

    def _given_breaks(self, knots: Any, df: int | None) -> np.ndarray:
        if np.ndim(knots) != 1 or len(knots) + self.degree >= limits.BASIS_SIZE:
            raise ValueError(
                f"knots must list up to {limits.BASIS_SIZE - self.degree - 1} "
                "places; df sets a number."
            )
        if df not in (None, len(knots) + self.degree + 1):
            raise ValueError(
                f"{len(knots)} knots give df={len(knots) + self.degree + 1}, not {df}."
            )
        breaks = np.concatenate([[0], np.sort(self._unit(np.asarray(knots, float))), [1]])
        if not np.all(np.diff(breaks) > 1e-6):
            raise ValueError(
                f"knots must be distinct and inside the data's range, {self.low:g} to "
                f"{self.low + self.span:g}."
            )
        return breaks

    def _learn_penalty(self, basis: sparse.csr_array, weight: np.ndarray, order: int) -> None:
        differences = np.eye(self.size)
        free = np.ones((self.size, 1))
        if self.period:
            differences = np.linalg.matrix_power(
                np.roll(differences, 1, axis=1) - differences, order
            )
        else:
            # Divided differences over the knots' averages leave lines free when knots are uneven.
            centres = np.convolve(self.knots[1:-1], np.ones(self.degree) / self.degree, "valid")
            for k in range(1, order + 1):
                gaps = centres[k:] - centres[:-k]
                differences = np.diff(differences, axis=0) * (gaps.mean() / gaps)[:, None]
            differences = differences * np.sqrt(gaps / gaps.mean())[:, None]
            free = np.vander(centres - 0.5, order, increasing=True)
        gram = (basis.T @ (sparse.diags_array(weight) @ basis)).toarray()
        root = np.linalg.cholesky(free.T @ (gram + 1e-9 * np.eye(self.size)) @ free)
        self._free = np.linalg.solve(root, free.T).T  # Orthonormal over the data.
        self._projection = self._free.T @ (gram + 1e-9 * np.eye(self.size))
        self._mean = weight @ basis
        bends = (np.eye(self.size) - self._free @ self._projection) @ np.linalg.pinv(differences)
        self._unit_variance = max(float(np.sum(bends * (gram @ bends))), 1e-6)
        self._penalty = self._unit_variance * differences.T @ differences

    def _unit(self, x: np.ndarray) -> np.ndarray:
        unit = (x - self.low) / self.span
        return unit % 1.0 if self.period else unit

    def _unit_basis(self, x: np.ndarray) -> sparse.csr_array:
        basis = b_splines(x, self.knots, self.degree)
        if self.period:
            basis = basis @ sparse.csr_array(
                np.eye(self.size)[np.arange(basis.shape[1]) % self.size]
            )
        return basis

    def _basis(self, places: np.ndarray, notes: list[str]) -> sparse.csr_array:
        if not self.period:
            notes += range_note(self.axes[0].name, places[:, 0], self.low, self.low + self.span)
        return self._unit_basis(self._unit(places[:, 0]))

    def trends(self) -> np.ndarray:
        return self._free[:, 1:]

    def level_weights(self) -> np.ndarray:
        return self._mean

    def default_priors(self, scale: float) -> dict[str, Any]:
        trend = {f"trend({self.name})": Normal(0, 2.5 * scale)} if self.trends().size else {}
        return {f"sd({self.name})": HalfStudentT(3, 2.5 * scale), **trend}

    def block(self, priors: Mapping[str, Any], scale: float) -> SplineBlock:
        roughness = priors[f"sd({self.name})"]
        sds = np.array([LEVEL_SD * scale] + [self._trend_sd(priors)] * self.trends().shape[1])
        rows = self._projection / sds[:, None]
        # The paper's lambda multiplies the plain sum of squared differences.
        unit = self._unit_variance**-0.5 if isinstance(roughness, GammaHierarchy) else 1.0
        return SplineBlock(
            self.name,
            self.size,
            self.copies,
            [roughness._density().in_units_of(unit)],
            np.array([math.log(0.5 * scale)]),
            self.order,
            rows.T @ rows,
            self.size - len(sds),
            self._penalty,
        )

    def scalars(self, hyper: np.ndarray) -> dict[str, np.ndarray]:
        return {f"sd({self.name})": np.exp(hyper[:, 0])}

    def describe(self, hyper: np.ndarray) -> str:
        shape = {
            1: ", increasing",
            -1: ", decreasing",
            0: f", period {self.period:g}" if self.period else "",
        }
        return f"P-spline, {self.size} basis functions{shape[self.order]}"

    def frozen(self) -> list[float]:
        return [self.low, self.span, self.multiplier_size, *self.knots.tolist()]
