"""The columns that the log of the residual sd is linear in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from countmix.design.linear import Linear
from countmix.design.rows import Frame
from countmix.design.standardise import standardise
from countmix.formula.terms import Term
from countmix.priors import Density, Normal


class Dispersion:
    """Columns are centred, so that `sd(residual)` is the geometric mean of the rows' sds."""

    def __init__(self, terms: Sequence[Term] | None, rows: Frame, exposure: np.ndarray) -> None:
        self.linear = Linear(terms, rows) if terms and len(terms) > 1 else None
        self.follows_exposure = terms is None and np.ptp(np.log(exposure)) > 1e-9
        if self.linear:
            names, self.transform = self.linear, standardise(self.linear, rows).transform[1:, 1:]
            self.names = [f"dispersion({name})" for name in names.names[1:]]
        else:
            self.names = ["dispersion(log exposure)"] * bool(self.follows_exposure)
            self.transform = np.eye(len(self.names))
        self.centre = np.zeros(len(self.names))
        self.centre = self.matrix(rows, exposure).mean(axis=0)

    def matrix(self, rows: Frame, exposure: np.ndarray) -> np.ndarray:
        """Rows by centred columns, in the data's units."""
        if self.linear:
            return self.linear.matrix(rows).toarray()[:, 1:] - self.centre
        return np.log(exposure)[:, None][:, : len(self.names)] - self.centre

    def default_priors(self) -> dict[str, Any]:
        """One sd of a predictor changes the sd by up to about a factor of e."""
        if (
            self.follows_exposure
        ):  # A rate's sd falls as t^-0.5 if Poisson, and not at all at the other extreme.
            return {self.names[0]: Normal(-0.25, 0.35)}
        return {
            name: Normal(0, unit)
            for name, unit in zip(self.names, np.diag(self.transform), strict=True)
        }

    def densities(self, priors: Mapping[str, Any]) -> dict[str, Density]:
        """For the standardised columns."""
        units = zip(self.names, np.diag(self.transform), strict=True)
        return {
            name: Normal(priors[name].mean / unit, priors[name].sd / unit)._density()
            for name, unit in units
        }
