"""The random effects of one grouping factor, from all of its bars."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from countmix import limits
from countmix.design.arrays import Grouping
from countmix.design.data.labels import Groups
from countmix.design.evaluation.rows import Frame
from countmix.design.terms.linear import Linear
from countmix.design.terms.random_curve import Curve, SharedSd
from countmix.design.terms.smooths.smooth import Smooth
from countmix.design.terms.smooths.spline import Spline
from countmix.design.terms.standardise import standardise
from countmix.design.terms.stated import as_printed
from countmix.errors import DataError, FormulaError, few
from countmix.formula.terms import Bar, SmoothTerm
from countmix.priors import LKJ, HalfNormal

DISTRIBUTIONS = ("dp_mixture", "dp", "normal")


def group_name(bar: Bar) -> str:
    """The factor's name, without any `C()`."""
    return ":".join(factor.unlabelled().name for factor in bar.group)


class RandomEffects:
    """Effects in one bar are correlated, and those in different bars are not. All share clusters.

    The columns of `curves` come last, and are independent of all others.
    """

    def __init__(
        self,
        bars: Sequence[Bar],
        distribution: str,
        rows: Frame,
        smooths: Sequence[SmoothTerm] = (),
    ) -> None:
        """`smooths` are the population's."""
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
        curves = [curve for bar in bars for curve in bar.curves]
        bars = [bar for bar in bars if bar.terms]
        self.linears = [Linear(bar.terms, rows) for bar in bars]
        self._check_size(
            sum(len(linear.names) for linear in self.linears),
            f"For a factor, (1|{self.name}:f) is the usual form.",
        )
        standards = [
            standardise(linear, rows, centre=bar.correlated)
            for linear, bar in zip(self.linears, bars, strict=True)
        ]
        self.names = [name for linear in self.linears for name in linear.names]
        self.transform = block_diag(np.eye(0), *(standard.transform for standard in standards))
        self.training = np.hstack(
            [np.zeros((len(rows), 0)), *(standard.matrix.toarray() for standard in standards)]
        )
        self.curves: dict[Curve, slice] = {}  # With their columns.
        for term in curves:
            self._add_curve(Curve(term, smooths, self.training, rows), rows)
        if not self.names:
            raise DataError(f"The random effects of {self.name} are zero in every row.")
        if repeated := {name for name in self.names if self.names.count(name) > 1}:
            raise FormulaError(
                f"{few(repeated)} is in two bars of {self.name}. Write (1|g) + (0 "
                "+ x|g), or (x||g)."
            )
        self.aliases = [standard.aliases for standard in standards]  # For each of `linears`.
        self.correlated = []  # Ranges of columns.
        at = 0
        for linear, bar in zip(self.linears, bars, strict=True):
            if bar.correlated and len(linear.names) > 1:
                self.correlated.append(range(at, at + len(linear.names)))
            at += len(linear.names)

    @property
    def sds(self) -> list[SharedSd]:
        """One for each plain effect, and then those of the curves."""
        plain = self.names[: sum(len(linear.names) for linear in self.linears)]
        return [
            *(SharedSd(name, range(a, a + 1)) for a, name in enumerate(plain)),
            *(sd for curve, columns in self.curves.items() for sd in curve.sds(columns.start)),
        ]

    def _check_size(self, size: int, advice: str) -> None:
        if size > limits.SLOPES:
            raise FormulaError(
                f"{self.name} would have {size} effects a level; the limit is {limits.SLOPES}. "
                f"{advice}"
            )

    def _add_curve(self, curve: Curve, rows: Frame) -> None:
        if any(other.spline.axes == curve.spline.axes for other in self.curves):
            raise FormulaError(f"{self.name} has two curves in {curve.spline.axes[0].name}.")
        start = len(self.names)
        self.names += curve.names
        self._check_size(len(self.names), f"Lower df in {curve.name}.")
        self.curves[curve] = slice(start, len(self.names))
        self.transform = block_diag(self.transform, np.diag(curve.relative_sds))
        self.training = np.hstack([self.training, curve.values(rows) * curve.relative_sds])

    def refuse_unordered_mean(self, smooths: Sequence[Smooth]) -> None:
        """A Dirichlet process's mean curve adds to the population's, and obeys no constraint."""
        axes = [curve.spline.axes for curve in self.curves]
        for smooth in smooths if self.distribution != "normal" else ():
            if isinstance(smooth, Spline) and smooth.order and smooth.axes in axes:
                raise FormulaError(
                    f"{smooth.name} cannot be monotone while the curves of {self.name} have "
                    f"random={self.distribution!r}, whose mean curve is not. Use random='normal'."
                )

    def curve_notes(self, smooths: Sequence[Smooth]) -> list[str]:
        """For the summary."""
        notes = []
        for curve in self.curves:
            notes.append(f"{curve.name}|{self.name}: {curve.describe()}.")
            notes += curve.spline.remarks
            carrier = next(filter(curve.is_carried_by, smooths), None)
            if carrier and self.distribution != "normal":
                notes.append(
                    f"The clusters' mean curve is part of {carrier.name}, but not of "
                    f"sd({carrier.name}), which can be near 0 though that curve bends."
                )
        return notes

    def _units(self) -> list[float]:
        """Of each of `sds`: what a sampled sd of 1 is reported as."""
        relative = np.ones(len(self.names))
        for curve, columns in self.curves.items():
            relative[columns] = curve.relative_sds
        return [(np.diag(self.transform) / relative)[sd.columns.start] for sd in self.sds]

    def levels(self, rows: Frame) -> np.ndarray:
        """Each row's level; new levels are numbered -1, -2, and so on."""
        return self.groups.find([rows.labels(factor) for factor in self.factors])

    def values(self, rows: Frame) -> np.ndarray:
        """Rows by effects, in the data's units."""
        plain = [linear.matrix(rows).toarray() for linear in self.linears]
        return np.hstack([*plain, *(curve.values(rows) for curve in self.curves)])

    def honour(self, stated: Collection[str]) -> None:
        """Choose the sampler's columns so that these names' priors are on the printed sds."""
        sds = [f"sd({name}|{self.name})" for name in self.names]
        if set(stated) & set(sds):
            change = np.linalg.inv(as_printed(self.transform, sds, stated))
            self.transform = self.transform @ change
            self.training = self.training @ change

    def default_priors(self, scale: float) -> dict[str, Any]:
        """By name, for latent values of this sd."""
        priors: dict[str, Any] = {
            f"sd({sd.name}|{self.name})": HalfNormal(scale * unit)
            for sd, unit in zip(self.sds, self._units(), strict=True)
        }
        if self.correlated:
            priors[f"cor({self.name})"] = LKJ(2)
        if self.distribution != "normal":
            priors[f"alpha({self.name})"] = 1.0
        return priors

    def grouping(self, priors: Mapping[str, Any], level: np.ndarray, order: np.ndarray) -> Grouping:
        """For the sampler, with the rows in `order`."""
        sds = [
            priors[f"sd({sd.name}|{self.name})"]._density().in_units_of(unit)
            for sd, unit in zip(self.sds, self._units(), strict=True)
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
            np.array([k for k, sd in enumerate(self.sds) for _ in sd.columns]),
            correlations,
        )
