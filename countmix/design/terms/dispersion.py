"""The columns that the log of the residual sd is linear in."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from countmix.design.evaluation.rows import Frame
from countmix.design.terms.aliases import Alias
from countmix.design.terms.linear import Linear
from countmix.design.terms.standardise import standardise
from countmix.design.terms.stated import as_printed
from countmix.formula.expression import Expression
from countmix.formula.terms import Term
from countmix.priors import Density, Normal


class Dispersion:
    """Columns are centred, so that `sd(residual)` is the geometric mean of the rows' sds.

    Without the user's `terms`, the one column is log exposure, if that varies and the family has a
    prior for it.
    """

    def __init__(
        self,
        terms: Sequence[Term] | None,
        rows: Frame,
        exposure: np.ndarray,
        log_exposure_prior: Normal | None,
    ) -> None:
        self.linear = Linear(terms, rows) if terms and len(terms) > 1 else None
        self._log_exposure_prior = log_exposure_prior
        exposure_varies = np.ptp(np.log(exposure)) > 1e-9
        self._has_default = log_exposure_prior is not None and exposure_varies
        self.follows_exposure = terms is None and self._has_default
        self.aliases: list[Alias] = []
        if self.linear:
            standard = standardise(self.linear, rows)
            self.transform = standard.transform[1:, 1:]
            self.aliases = standard.aliases
            self.names = [f"dispersion({name})" for name in self.linear.names[1:]]
        else:
            self.names = ["dispersion(log exposure)"] if self.follows_exposure else []
            self.transform = np.eye(len(self.names))
        self.centre = np.zeros(len(self.names))
        self.centre = self.matrix(rows, exposure).mean(axis=0)

    def matrix(self, rows: Frame, exposure: np.ndarray) -> np.ndarray:
        """Rows by centred columns, in the data's units."""
        if self.linear:
            return self.linear.matrix(rows).toarray()[:, 1:] - self.centre
        return np.log(exposure)[:, None][:, : len(self.names)] - self.centre

    def exposure_notes(
        self, offsets: Sequence[Expression], rows: Frame, exposure: np.ndarray
    ) -> list[str]:
        """Say so if the user's terms took the place of the default one."""
        if not self.linear or not self._has_default:
            return []
        sources = rows.namespace.columns(offsets)
        if set(sources) & set(rows.namespace.columns(self.linear.factors)):
            return []
        logs = np.log(exposure) - np.log(exposure).mean()
        columns = self.matrix(rows, exposure) @ self.transform
        if np.allclose(columns @ np.linalg.lstsq(columns, logs, rcond=None)[0], logs):
            return []  # The terms read a copy of it.
        if any(name in ("<exposure>", "<offset>") for name in sources):
            mend = "put the log of the exposure in a column, and add that to dispersion="
        else:
            mend = f"add + {' + '.join(offset.name for offset in offsets)} to dispersion="
        return [
            "dispersion= replaces the default term dispersion(log exposure), so the residual sd "
            f"no longer follows the exposure, which varies. To keep that term, {mend}."
        ]

    def honour(self, stated: Collection[str]) -> None:
        """Choose the sampler's columns so that these names' priors are on the printed coefficients."""
        if set(stated) & set(self.names):
            rows = as_printed(self.transform, self.names, stated)
            self.transform = self.transform @ np.linalg.inv(rows)

    def default_priors(self) -> dict[str, Any]:
        """One sd of a predictor changes the sd by up to about a factor of e."""
        if self.follows_exposure:
            return {self.names[0]: self._log_exposure_prior}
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
