"""The columns that the log of the residual sd is linear in."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from countmix.design.evaluation.rows import Frame
from countmix.design.terms.aliases import Alias
from countmix.design.terms.default_dispersion import DefaultDispersion
from countmix.design.terms.fixed import Fixed
from countmix.design.terms.linear import Linear
from countmix.design.terms.standardise import standardise
from countmix.design.terms.stated import as_printed
from countmix.formula.expression import Expression
from countmix.formula.terms import Term
from countmix.priors import Density, Normal

_LOG_EXPOSURE = "dispersion(log exposure)"
_UNEXPLAINED = 1e-9  # A column with less than this share of its square left over is spanned.


class Dispersion:
    """Columns are centred, so that the family's spread parameter is that of the average row.

    They are the user's `terms`, then log exposure, then those that follow the fixed effects. Log
    exposure needs to vary, and to have a prior from the family.

    With `followed`, the user's terms are added to the defaults, and only `"1"` removes those.
    Without it, they replace log exposure. `saved` has the names of a saved fit's priors.
    """

    def __init__(
        self,
        terms: Sequence[Term] | None,
        rows: Frame,
        exposure: np.ndarray,
        log_exposure_prior: Normal | None,
        followed: Fixed | None = None,
        saved: Collection[str] = (),
    ) -> None:
        self.linear = Linear(terms, rows) if terms and len(terms) > 1 else None
        self.aliases: list[Alias] = []
        self.names: list[str] = []
        self.transform = np.eye(0)
        written = np.ones((len(rows), 1))
        if self.linear:
            standard = standardise(self.linear, rows)
            self.aliases = standard.aliases
            self.names = [f"dispersion({name})" for name in self.linear.names[1:]]
            self.transform = standard.transform[1:, 1:]
            written = standard.matrix.toarray()
        # One sd of a predictor changes the sd by up to about a factor of e.
        self._default_priors: dict[str, Any] = {
            name: Normal(0, unit)
            for name, unit in zip(self.names, np.diag(self.transform), strict=True)
        }

        keeps_defaults = terms is None or (followed is not None and self.linear is not None)
        is_new = partial(_is_new, list(self.names), np.linalg.qr(written)[0])
        logs = np.log(exposure)[:, None]
        has_default = log_exposure_prior is not None and np.ptp(logs) > 1e-9
        self._replaces_exposure = has_default and not keeps_defaults
        self.follows_exposure = bool(
            has_default
            and keeps_defaults
            and is_new([_LOG_EXPOSURE], sparse.csc_array(logs - logs.mean()))[0]
        )
        if self.follows_exposure:
            self._add({_LOG_EXPOSURE: log_exposure_prior}, sds=[1.0])
        self._defaults = None
        if followed is not None and keeps_defaults:
            self._defaults = DefaultDispersion(followed, rows, is_new, saved)
            self._add(self._defaults.default_priors(), self._defaults.sds)
        self.centre = np.zeros(len(self.names))
        if self.names:
            self.centre = np.average(self.matrix(rows, exposure), axis=0, weights=rows.frequency)

    def _add(self, priors: Mapping[str, Any], sds: Sequence[float]) -> None:
        self.names += priors
        self._default_priors |= priors
        self.transform = linalg.block_diag(self.transform, np.diag(1 / np.array(sds)))

    @property
    def left_out(self) -> list[str]:
        """The fixed terms that the defaults had no room for."""
        return self._defaults.left_out if self._defaults else []

    def matrix(
        self, rows: Frame, exposure: np.ndarray, fixed_columns: sparse.csr_array | None = None
    ) -> np.ndarray:
        """Rows by centred columns, in the data's units. Pass any fixed effects already coded."""
        parts = [np.zeros((len(rows), 0))]
        if self.linear:
            parts.append(self.linear.matrix(rows).toarray()[:, 1:])
        if self.follows_exposure:
            parts.append(np.log(exposure)[:, None])
        if self._defaults:
            parts.append(self._defaults.matrix(rows, fixed_columns))
        return np.hstack(parts) - self.centre

    def exposure_notes(
        self, offsets: Sequence[Expression], rows: Frame, exposure: np.ndarray
    ) -> list[str]:
        """Say so if the user's terms took the place of the default one."""
        if not self.linear or not self._replaces_exposure:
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
        """In the data's units."""
        return dict(self._default_priors)

    def densities(self, priors: Mapping[str, Any]) -> dict[str, Density]:
        """For the standardised columns."""
        units = zip(self.names, np.diag(self.transform), strict=True)
        return {name: priors[name]._in_units_of(unit)._density() for name, unit in units}


def _is_new(
    written: Collection[str], basis: np.ndarray, names: list[str], columns: sparse.csc_array
) -> np.ndarray:
    """Which columns have neither a `written` name nor a place in the span of an orthonormal basis."""
    squares = columns.multiply(columns).sum(axis=0)
    explained = np.sum((columns.T @ basis) ** 2, axis=1)
    unnamed = np.array([name not in written for name in names], bool)
    return unnamed & (squares - explained > _UNEXPLAINED * squares)
