"""The fixed effects: the formula's own, and those that its smooths need."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from countmix.design.labels import positions
from countmix.design.linear import Linear, is_factor
from countmix.design.rows import Frame
from countmix.design.smooth import Smooth
from countmix.design.standardise import standardise
from countmix.errors import few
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
            covered = any(axis in other.axes and other.trends().size for other in smooths)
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
        self.transform, self.training, self.constant = (
            standard.transform,
            standard.matrix,
            standard.constant,
        )

    def silent_levels(self, counts: np.ndarray, rows: Frame) -> list[str]:
        """Notes on factor levels whose counts are all zero."""
        notes = []
        for factor, levels in self.linear.levels.items():
            totals = np.bincount(positions(levels, rows.labels(factor)), counts, len(levels))
            if np.any(totals == 0):
                notes.append(
                    f"Every count is zero where {factor.unlabelled().name} is "
                    f"{few(levels[totals == 0])}. Expected "
                    "counts there are near zero; how far below zero the latent mean lies "
                    "is set by the prior."
                )
        return notes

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

    def prior(self, priors: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The mean and precision of the standardised coefficients."""
        units, rows = np.diag(self.transform), np.eye(len(self.names))
        means, sds = (
            np.array([getattr(priors[name], part) for name in self.names]) / units
            for part in ("mean", "sd")
        )
        if self.constant is not None and np.count_nonzero(self.constant) == 1:
            at = self.constant.argmax() if self.constant.max() > 0 else self.constant.argmin()
            average = self.training.mean(axis=0)
            rows[at] = average / average[at]  # The intercept's prior is for the average row.
        return np.linalg.solve(rows, means), (rows / sds[:, None] ** 2).T @ rows
