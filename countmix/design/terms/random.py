"""The random effects of one grouping factor, from all of its bars."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from countmix import limits
from countmix.design.arrays import Grouping
from countmix.design.data.labels import Groups, loose
from countmix.design.evaluation.rows import Frame
from countmix.design.terms.linear import Linear
from countmix.design.terms.standardise import standardise
from countmix.design.terms.stated import as_printed
from countmix.errors import DataError, FormulaError, few
from countmix.formula.terms import Bar
from countmix.priors import LKJ, HalfNormal

DISTRIBUTIONS = ("dp_mixture", "dp", "normal")


def group_name(bar: Bar) -> str:
    """The factor's name, without any `C()`."""
    return ":".join(factor.unlabelled().name for factor in bar.group)


class RandomEffects:
    """Effects in one bar are correlated, and those in different bars are not. All share clusters."""

    def __init__(self, bars: Sequence[Bar], distribution: str, rows: Frame) -> None:
        self.name = group_name(bars[0])
        self.distribution = distribution
        self.factors = [factor.unlabelled() for factor in bars[0].group]
        self.groups = Groups(
            [f.name for f in self.factors], [rows.labels(f) for f in self.factors], rows.notes
        )
        if len(self.groups) < 2:
            raise DataError(
                f"The grouping factor {self.name} has only one level, "
                f"{few(self.groups.labels)}. Remove its term."
            )
        self.linears = [Linear(bar.terms, rows) for bar in bars]
        if (size := sum(len(linear.names) for linear in self.linears)) > limits.SLOPES:
            raise FormulaError(
                f"{self.name} would have {size} effects a level; the limit is {limits.SLOPES}. For "
                f"a factor, (1|{self.name}:f) is the usual form."
            )
        standards = [
            standardise(linear, rows, centre=bar.correlated)
            for linear, bar in zip(self.linears, bars, strict=True)
        ]
        self.names = [name for linear in self.linears for name in linear.names]
        if not self.names:
            raise DataError(f"The random effects of {self.name} are zero in every row.")
        if repeated := {name for name in self.names if self.names.count(name) > 1}:
            raise FormulaError(
                f"{few(repeated)} is in two bars of {self.name}. Write (1|g) + (0 "
                "+ x|g), or (x||g)."
            )
        self.transform = block_diag(*(standard.transform for standard in standards))
        self.training = np.hstack([standard.matrix.toarray() for standard in standards])
        self.aliases = [standard.aliases for standard in standards]  # For each of `linears`.
        self.correlated = []  # Ranges of columns.
        at = 0
        for linear, bar in zip(self.linears, bars, strict=True):
            if bar.correlated and len(linear.names) > 1:
                self.correlated.append(range(at, at + len(linear.names)))
            at += len(linear.names)

    def levels(self, rows: Frame) -> np.ndarray:
        """Each row's level; new levels are numbered -1, -2, and so on."""
        labels = [rows.labels(factor) for factor in self.factors]
        found = self.groups.find(labels)
        if len(labels) == 1 and (found < 0).any():
            known = set(map(loose, self.groups.labels))
            if near := [label for label in labels[0][found < 0].unique() if loose(label) in known]:
                rows.notes.append(
                    f"{self.name} {few(near)} differs from a fitted level only by type, letter "
                    "case or spaces, and is treated as new."
                )
        return found

    def values(self, rows: Frame) -> np.ndarray:
        """Rows by effects, in the data's units."""
        return np.hstack([linear.matrix(rows).toarray() for linear in self.linears])

    def honour(self, stated: Collection[str]) -> None:
        """Choose the sampler's columns so that these names' priors are on the printed sds."""
        sds = [f"sd({name}|{self.name})" for name in self.names]
        if set(stated) & set(sds):
            change = np.linalg.inv(as_printed(self.transform, sds, stated))
            self.transform = self.transform @ change
            self.training = self.training @ change

    def default_priors(self, scale: float) -> dict[str, Any]:
        """By name, for latent values of this sd."""
        units = np.diag(self.transform)
        priors: dict[str, Any] = {
            f"sd({name}|{self.name})": HalfNormal(scale * unit)
            for name, unit in zip(self.names, units, strict=True)
        }
        if self.correlated:
            priors[f"cor({self.name})"] = LKJ(2)
        if self.distribution != "normal":
            priors[f"alpha({self.name})"] = 1.0
        return priors

    def grouping(self, priors: Mapping[str, Any], level: np.ndarray, order: np.ndarray) -> Grouping:
        """For the sampler, with the rows in `order`."""
        units = zip(self.names, np.diag(self.transform), strict=True)
        sds = [
            priors[f"sd({name}|{self.name})"]._density().in_units_of(unit) for name, unit in units
        ]
        correlations = {
            (a, b): priors[f"cor({self.name})"]._density(len(block), b - block.start)
            for block in self.correlated
            for a in block
            for b in range(block.start, a)
        }
        alpha = priors.get(f"alpha({self.name})", 1.0)
        return Grouping(
            self.name,
            level[order],
            len(self.groups),
            self.training[order],
            self.distribution,
            alpha,
            sds,
            correlations,
        )
