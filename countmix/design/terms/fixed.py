"""The fixed effects: the formula's own, and those that its smooths need."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from countmix.design.evaluation.rows import Frame
from countmix.design.terms.linear import Linear, is_factor
from countmix.design.terms.smooths.smooth import Smooth
from countmix.design.terms.standardise import standardise
from countmix.design.terms.stated import as_printed
from countmix.formula.expression import Expression
from countmix.formula.parse import as_labels
from countmix.formula.terms import Term
from countmix.priors import Normal


def _with_levels(terms: Sequence[Term], smooths: Sequence[Smooth], rows: Frame) -> list[Term]:
    """Each smooth needs a fixed term for its level, and some for their slopes."""

    def meaning(term: Term) -> frozenset[tuple[Expression, bool]]:
        return frozenset((f.unlabelled().name, is_factor(f, rows)) for f in term)  # type: ignore[misc]

    terms = list(terms)
    for smooth in smooths:
        level = (*map(as_labels, smooth.by), *smooth.times)
        known = set(map(meaning, terms))
        spanned = not level and any(all(factor for _, factor in term) for term in known)
        if (
            not spanned
            and meaning(level) not in known
            and (level or smooth.level_weights() is not None)
        ):
            terms.append(level)
        for axis in smooth.fixed_slopes():
            covered = any(other.has_slope(axis) for other in smooths)
            if not (covered or is_factor(axis, rows) or meaning((axis, *level)) in known):
                terms.append((*level, axis))
    return sorted(terms, key=len)


class Fixed:
    """The sampler works on standardised columns; `transform` takes its coefficients back."""

    def __init__(
        self,
        terms: Sequence[Term],
        smooths: Sequence[Smooth],
        trends: sparse.sparray | None,
        rows: Frame,
    ) -> None:
        self.linear = Linear(_with_levels(terms, smooths, rows), rows)
        standard = standardise(self.linear, rows, trends)
        self.names = self.linear.names
        self.transform = standard.transform
        self.training = standard.matrix
        self.constant = standard.constant
        self.aliases = standard.aliases  # Among all its columns, and then the smooths' trends.
        self._stated: Collection[str] = ()
        self._frequency = rows.frequency

    @property
    def intercept(self) -> int | None:
        """The place of the constant column, if there is one."""
        if self.constant is None or np.count_nonzero(self.constant) != 1:
            return None
        return int(np.flatnonzero(self.constant)[0])

    def honour(self, stated: Collection[str]) -> list[str]:
        """Put the priors of these names on the printed coefficients. Returns notes."""
        self._stated = stated
        at = self.intercept
        if at is None or self.names[at] not in stated:
            return []
        printed = self.transform[at] / self.transform[at, at]
        if np.allclose(self._prior_rows()[at], printed, rtol=0, atol=1e-6):
            return []
        return [
            f"The prior for {self.names[at]} is not for the printed coefficient, but for the "
            "average row. The two agree if every predictor is centred."
        ]

    def carriers(self, columns: np.ndarray) -> list[str]:
        """The coefficients that would change if these columns were added to the predictor."""
        gram = (self.training.T @ self.training).toarray()
        combination = np.linalg.solve(gram, self.training.T @ columns)
        exact = np.abs(self.training @ combination - columns).max(axis=0) < 1e-6
        change = (self.transform @ combination[:, exact]) / np.diag(self.transform)[:, None]
        return [self.names[j] for j in np.flatnonzero((np.abs(change) > 1e-6).any(axis=1))]

    def unseen_directions(self, rows: np.ndarray) -> np.ndarray:
        """Columns of standardised coefficients that change none of the marked rows."""
        columns = sparse.csr_array(self.training)[np.flatnonzero(rows)]
        sizes, directions = np.linalg.eigh((columns.T @ columns).toarray())
        return directions[:, sizes <= 1e-10 * sizes.max(initial=0)]

    def default_priors(self, centre: float, scale: float) -> dict[str, Any]:
        """A step of one sd in a predictor, or half a step between levels, moves about 2.5 scales."""
        level = np.zeros(len(self.names)) if self.constant is None else self.constant
        scale = math.hypot(scale, centre) if self.constant is None else scale
        priors = {}
        for j, name in enumerate(self.names):
            width = (
                2.5 if self.linear.is_numeric(self.linear.kept[j]) or name == "Intercept" else 5.0
            )
            priors[name] = Normal(centre * level[j], width * scale * self.transform[j, j])
        return priors

    def _prior_rows(self) -> np.ndarray:
        rows = as_printed(self.transform, self.names, self._stated)
        if (at := self.intercept) is not None:
            frequency = self._frequency
            average = self.training.mean(axis=0) if frequency is None else frequency @ self.training
            rows[at] = average / average[at]  # The intercept's prior is for the average row.
        return rows

    def prior_root(self, priors: Mapping[str, Any]) -> np.ndarray:
        """R, with a row for each name's prior: the standardised coefficients' precision is R'R."""
        sds = np.array([priors[name].sd for name in self.names]) / np.diag(self.transform)
        return self._prior_rows() / sds[:, None]

    def prior(self, priors: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The mean and precision of the standardised coefficients."""
        units = np.diag(self.transform)
        means = np.array([priors[name].mean for name in self.names]) / units
        sds = np.array([priors[name].sd for name in self.names]) / units
        rows = self._prior_rows()
        return np.linalg.solve(rows, means), (rows / sds[:, None] ** 2).T @ rows
