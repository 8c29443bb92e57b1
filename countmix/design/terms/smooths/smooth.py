"""What all penalised terms share: `by=` levels, a varying coefficient, and their place in a model.

To add a kind of term, subclass `Smooth`; docs/architecture.md lists the steps.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from countmix.design.arrays import Block
from countmix.design.data import table
from countmix.design.data.labels import Groups, positions
from countmix.design.evaluation.rows import Frame
from countmix.design.terms.linear import check_size, is_factor
from countmix.errors import DataError, FormulaError, few
from countmix.formula.expression import Expression
from countmix.formula.terms import SmoothTerm, term_name


class Smooth(ABC):
    """`copies` sets of `size` coefficients: one set for each level of `by`."""

    size: int
    entries: int  # Non-zero basis values in a row.

    def __init__(self, term: SmoothTerm, rows: Frame) -> None:
        self.axes = term.axes
        self.wrapped = term.wrapped
        self.remarks = list(term.remarks)  # For the summary.
        self.by = term.by + tuple(f for f in term.times if is_factor(f, rows))
        self.times = tuple(f for f in term.times if f not in self.by)
        inside = [axis.name for axis in term.axes] + (
            [f"by={term_name(term.by)}"] if term.by else []
        )
        self.name = f"{term.function}({', '.join(inside)})" + "".join(
            f":{f.name}" for f in term.times
        )
        self.groups = None
        self.copies = 1
        if self.by:
            self.groups = Groups(
                [f.unlabelled().name for f in self.by],
                [rows.labels(f) for f in self.by],
                rows.notes,
            )
            self.copies = len(self.groups)
            if self.copies > rows.observations / 3:
                raise DataError(
                    f"{self.name}: {term_name(self.by)} has {self.copies} levels in "
                    f"{rows.observations} rows, "
                    "and each would get its own curve. For a coefficient that "
                    "varies, write bs(x):w."
                )
        mean_square = np.average(self._multiplier(rows) ** 2, weights=rows.frequency)
        self.multiplier_size = float(np.sqrt(mean_square))
        if not self.multiplier_size > 1e-100:
            raise DataError(f"{self.name}: {term_name(self.times)} is zero in every row.")
        places = self.places(rows)
        for axis, spread in zip(self.axes, np.ptp(places, axis=0), strict=True):
            if not spread > 1e-100:
                raise DataError(
                    f"{self.name}: {axis.name} has only one value, so there is no curve to fit."
                )
        settings = {word: rows.namespace.setting(value) for word, value in term.options.items()}
        try:
            self._learn(places[rows.repeats], rows.notes, **settings)
        except DataError:
            raise
        except (ValueError, TypeError) as error:
            raise FormulaError(f"{self.name}: {error}") from None
        check_size(self.size * self.copies, len(rows) * self.entries)

    @abstractmethod
    def _learn(self, places: np.ndarray, notes: list[str], **settings: Any) -> None:
        """Check the settings and freeze the basis."""

    @abstractmethod
    def _basis(self, places: np.ndarray, notes: list[str]) -> sparse.csr_array:
        """One copy's basis functions."""

    @abstractmethod
    def default_priors(self, scale: float) -> dict[str, Any]:
        """By name, for latent values of this sd."""

    @abstractmethod
    def block(self, priors: Mapping[str, Any], scale: float) -> Block:
        """The prior, for the sampler."""

    @abstractmethod
    def scalars(self, hyper: np.ndarray) -> dict[str, np.ndarray]:
        """The reported hyperparameters, from the sampler's."""

    @abstractmethod
    def describe(self, hyper: np.ndarray) -> str:
        """The basis in a few words."""

    @abstractmethod
    def frozen(self) -> list[float]:
        """The numbers that fix what the coefficients mean; a saved fit is checked against them."""

    def trends(self) -> np.ndarray:
        """Columns of coefficients for shapes, other than a constant, that are not penalised."""
        return np.zeros((self.size, 0))

    def has_slope(self, axis: Expression) -> bool:
        """Whether a straight line in this predictor is among the trends."""
        return axis in self.axes and bool(self.trends().size)

    def _trend_sd(self, priors: Mapping[str, Any]) -> float:
        """The prior sd of each trend, if there are any."""
        trend = priors.get(f"trend({self.name})")
        if trend and trend.mean:
            raise ValueError(f"The prior for trend({self.name}) must have mean 0.")
        return trend.sd if trend else 0.0

    def fixed_slopes(self) -> tuple[Expression, ...]:
        """The axes whose linear trend the fixed effects are to carry."""
        return ()

    def level_weights(self) -> np.ndarray | None:
        """Weights that give a curve's mean, if that is to be reported among the fixed effects."""
        return None

    def concerns(self, hyper: np.ndarray) -> list[str]:
        """Warnings about the fitted term."""
        return []

    def places(self, rows: Frame) -> np.ndarray:
        """Rows by axes."""
        return np.column_stack([rows.numbers(axis) for axis in self.axes])

    def _multiplier(self, rows: Frame) -> np.ndarray:
        return np.prod([np.ones(len(rows)), *(rows.numbers(f) for f in self.times)], axis=0)

    def copy_and_multiplier(self, rows: Frame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's level of `by`, and the number that its curve is multiplied by.

        A cell of `by` that has no curve gets a multiplier of zero.
        """
        level = self.copy(rows)
        multiplier = np.where(level < 0, 0.0, self._multiplier(rows) / self.multiplier_size)
        return np.maximum(level, 0), multiplier

    def copy(self, rows: Frame) -> np.ndarray:
        """Each row's level of `by`; negative where known labels meet in a cell that was empty."""
        if not self.groups:
            return np.zeros(len(rows), np.int64)
        labels = [rows.labels(factor) for factor in self.by]
        level = self.groups.find(labels)
        if (level < 0).any():
            for factor, known, values in zip(self.by, self.groups.parts, labels, strict=True):
                problem = f"{factor.name} has levels that the fit did not see"
                unseen = positions(known, values) < 0
                table.refuse(unseen, rows.index, problem, values, f"It saw {few(known, 8)}.")
        return level

    def matrix(self, rows: Frame) -> sparse.csr_array:
        """The term's columns."""
        basis = self._basis(self.places(rows), rows.notes)
        level, multiplier = self.copy_and_multiplier(rows)
        lengths = np.diff(basis.indptr)
        parts = (
            basis.data * np.repeat(multiplier, lengths),
            basis.indices + np.repeat(level * self.size, lengths),
            basis.indptr,
        )
        return sparse.csr_array(parts, shape=(len(rows), self.size * self.copies))

    def beyond_basis(self, rows: Frame) -> Any:
        """What `add_beyond_basis` needs, indexable by rows; None if the columns say everything."""
        return None

    def add_beyond_basis(
        self,
        out: np.ndarray,
        extra: Any,
        coefficients: np.ndarray,
        hyper: np.ndarray,
        rng: np.random.Generator,
        kind: str,
    ) -> None:
        """Add to draws of the predictor what the columns leave out.

        `kind` asks for `"joint"` or `"pointwise"` draws of it, or for its `"mean"`.
        """
        raise NotImplementedError
