"""`bs(x)` inside a bar: each level's own penalised curve, as independent random effects.

A P-spline is an unpenalised trend plus a Gaussian curve about it. That curve's principal components
over the data, its bends, have independent coefficients whose sds fall off in known ratios. So one sd
serves them all, and the first few hold nearly all of its variance. A level costs the cube of its
effects, so only those few are kept.
"""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from countmix import limits
from countmix.design.evaluation.rows import Frame
from countmix.design.terms.smooths.smooth import Smooth
from countmix.design.terms.smooths.spline import Spline
from countmix.errors import FormulaError, whole_number
from countmix.formula.expression import Expression
from countmix.formula.terms import SmoothTerm

_DEFAULT_SIZE = 6
_UNSEEN = 1e-9  # A shape with a smaller share of the variance is zero wherever there are rows.
_BASIS_SETTINGS = ("df", "degree", "knots")


class SharedSd(NamedTuple):
    """An sd that is reported and has a prior, and the effects that it is for."""

    name: str
    columns: range


def _spline(term: SmoothTerm, size: int, population: Sequence[SmoothTerm], rows: Frame) -> Spline:
    """On the knots of the population's spline if it can be, which can then carry a mean curve."""

    def period(of: SmoothTerm) -> object:
        if "cyclic" in of.options:
            return rows.namespace.setting(of.options["cyclic"])
        return "the range" if of.wrapped else None

    settings = {word: value for word, value in term.options.items() if word != "df"}
    borrowed: dict[str, Expression] = {}
    for other in population:
        is_alike = other.function != "gp" and other.axes == term.axes
        if is_alike and period(other) == period(term) and "knots" not in settings:
            borrowed = {w: value for w, value in other.options.items() if w in _BASIS_SETTINGS}
    spline = Spline(replace(term, options=borrowed | settings), rows)
    if "df" in term.options and spline.size < size:
        settings["df"] = Expression.of(ast.Constant(size))
        spline = Spline(replace(term, options=settings), rows)
    return spline


def _harmonics(penalty: np.ndarray) -> np.ndarray:
    """A cyclic penalty's eigenvectors at their prior sds. They tie in pairs, so are written out."""
    size = len(penalty)
    column = np.arange(size - 1)
    angles = 2 * np.pi * np.outer(np.arange(size), column // 2 + 1) / size
    waves = np.where(column % 2, np.sin(angles), np.cos(angles))
    return waves / np.sqrt(np.sum(waves * (penalty @ waves), axis=0))


def _sign_weights(size: int) -> np.ndarray:
    """A saved fit needs the same signs on any machine. These weights have no symmetry to tie on."""
    return np.exp(3 * np.linspace(0, 1, size))


def _bends(spline: Spline, gram: np.ndarray) -> np.ndarray:
    """The spline's coefficients for each bend at its prior sd, smoothest first."""
    penalty = spline.block(spline.default_priors(1.0), 1.0).penalty
    free = np.column_stack([np.ones(spline.size), spline.trends()])
    without_free = np.eye(spline.size) - free @ np.linalg.solve(free.T @ gram @ free, free.T @ gram)
    if spline.period:
        return without_free @ _harmonics(penalty)
    stiffness, axes = linalg.eigh(penalty, subset_by_index=(free.shape[1], spline.size - 1))
    root = without_free @ axes / np.sqrt(stiffness)
    bends = root @ linalg.eigh(root.T @ gram @ root)[1][:, ::-1]
    return bends * np.sign(_sign_weights(spline.size) @ bends)


class Curve:
    """A trend and bends, each of mean 0 and mean square 1 over the data. The bar has the level.

    `shapes` holds their spline coefficients, and `relative_sds` their sds over the shared one.
    """

    def __init__(
        self, term: SmoothTerm, population: Sequence[SmoothTerm], others: np.ndarray, rows: Frame
    ) -> None:
        """`others` are the factor's other columns, which may hold the trend already."""
        size = self._size(term, rows)
        self.spline = spline = _spline(term, size, population, rows)
        self.name = spline.name
        if spline.period and size % 2 == 0:
            size -= 1
            if "df" in term.options:
                rows.notes.append(
                    f"{self.name} in a bar is cyclic, so its waves come in pairs: df is {size}."
                )
        basis = spline.matrix(rows)
        observed = basis[rows.repeats]
        gram = (observed.T @ observed).toarray() / observed.shape[0]
        trends = spline.trends()
        bends = _bends(spline, gram)[:, : max(size - 1 - trends.shape[1], 0)]
        variances = np.sum(bends * (gram @ bends), axis=0)
        seen = variances > _UNSEEN * variances.sum()
        if not seen.any():
            raise FormulaError(
                f"{self.name} in a bar has nothing to penalise with df={size}. Raise df, or use a "
                "random slope."
            )
        variances = variances[seen]
        trends = trends[:, ~_is_spanned(basis @ trends, others)]
        self._trends = trends.shape[1]
        self.shapes = np.hstack([trends, bends[:, seen] / np.sqrt(variances)])
        self.relative_sds = np.sqrt(np.append(np.ones(self._trends), variances / variances.sum()))
        self.names = [
            *_numbered(f"trend({self.name})", self._trends),
            *(f"{self.name}[{k + 1}]" for k in range(len(variances))),
        ]

    @staticmethod
    def _size(term: SmoothTerm, rows: Frame) -> int:
        if "df" not in term.options:
            return _DEFAULT_SIZE
        try:
            return whole_number("df", rows.namespace.setting(term.options["df"]), 3, limits.SLOPES)
        except (ValueError, TypeError) as error:
            name = f"{term.function}({term.axes[0].name})"
            raise FormulaError(f"{name} in a bar: {error}") from None

    def sds(self, start: int) -> list[SharedSd]:
        """That of the trend and that of the bends, if the curve's first column is at `start`."""
        middle = start + self._trends
        trend = SharedSd(f"trend({self.name})", range(start, middle))
        bends = SharedSd(self.name, range(middle, start + len(self.names)))
        return [trend, bends] if self._trends else [bends]

    def values(self, rows: Frame) -> np.ndarray:
        """Rows by shapes."""
        return self.spline.matrix(rows) @ self.shapes

    def is_carried_by(self, smooth: Smooth) -> bool:
        """Whether adding `shapes` to each copy of a smooth's coefficients adds them to every row."""
        own = self.spline
        return (
            isinstance(smooth, Spline)
            and not smooth.times
            and (smooth.axes, smooth.period, smooth.degree) == (own.axes, own.period, own.degree)
            and smooth.frozen() == own.frozen()
        )

    def frozen(self) -> list[float]:
        """As `Smooth.frozen`. The last sums change with a shape's sign."""
        return [*self.spline.frozen(), *(_sign_weights(self.spline.size) @ self.shapes).tolist()]

    def describe(self) -> str:
        """The basis in a few words."""
        bends = len(self.names) - self._trends
        trend = "trend and " if self._trends else ""
        period = f", period {self.spline.period:g}" if self.spline.period else ""
        return f"P-spline, {trend}{bends} penalised shapes for each level{period}"


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}[{k + 1}]" for k in range(count)]


def _is_spanned(columns: np.ndarray, others: np.ndarray) -> np.ndarray:
    others = np.column_stack([np.ones(len(columns)), others])
    left = columns - others @ np.linalg.lstsq(others, columns, rcond=None)[0]
    return np.abs(left).max(axis=0) < 1e-6
