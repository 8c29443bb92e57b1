"""A fit's parameters, under statsmodels' names where it has them."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from countmix.errors import ConvergenceWarning, warn
from countmix.posterior.checks.balance import misfits
from countmix.posterior.draws import clusters, diagnostics
from countmix.posterior.draws.intervals import describe_coefficients, tail_probability
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.draws.seeds import as_seed
from countmix.posterior.draws.stopping import shortfall
from countmix.posterior.predict.undescribed import undescribed_notes


class Estimates:
    """The part of `CountMixResults` that reads the draws."""

    def __init__(self, model: Any, posterior: Posterior) -> None:
        self.model = model
        self._posterior = posterior
        self._design = posterior.design

    def __getstate__(self) -> tuple:
        posterior = self._posterior
        records = (posterior.opinion, posterior.robustness)
        return self.model, posterior.run, posterior.arrays, posterior.paused, *records

    def __setstate__(self, state: tuple) -> None:
        Estimates.__init__(self, state[0], Posterior(state[0]._design, *state[1:]))

    def _seed(self, seed: Any) -> int:
        return self._posterior.run.seed if seed is None else as_seed(seed)

    def _fixed(self, alpha: float = 0.05) -> pd.DataFrame:
        return describe_coefficients(self._posterior.groups["fixed"], alpha)

    @property
    def _watched(self) -> pd.DataFrame:
        return diagnostics.watched(self._posterior)

    @cached_property
    def _concerns(self) -> list[str]:
        return diagnostics.concerns(self._posterior, self._watched)

    @cached_property
    def _misfits(self) -> list[str]:
        return undescribed_notes(self._posterior) + misfits(self._posterior)

    def _warn_of_problems(self, ess: int | None) -> None:
        for concern in shortfall(self._posterior, ess) + self._concerns:
            warn(concern, ConvergenceWarning)
        for misfit in self._misfits:
            warn(misfit)

    @property
    def robust(self) -> bool:
        """Whether these results assume only the mean, in place of being the model's posterior."""
        return self._posterior.robustness is not None

    @property
    def nobs(self) -> int:
        """The number of rows in the fit, each counted as often as `freq_weights` says."""
        return self._design.rows.observations

    @property
    def params(self) -> pd.Series:
        """The means of the fixed effects' draws: log rate ratios, except under the latent link."""
        return self._fixed().estimate.rename(None)

    @property
    def bse(self) -> pd.Series:
        """The sds of the fixed effects' draws: posterior sds, or robust standard errors."""
        return self._fixed().std_err.rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """`params / bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Twice the smaller share of draws of either sign. Only in robust results is it a p-value."""
        fixed = self._posterior.groups["fixed"]
        return pd.Series(
            {name: tail_probability(x) for name, x in fixed.items()},
            dtype=float,
            name="2 x posterior tail",
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The fixed effects' credible or robust intervals, in columns 0 and 1."""
        return self._fixed(alpha)[["conf_low", "conf_high"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the fixed effects' draws."""
        return pd.DataFrame(self._posterior.groups["fixed"]).cov()

    @cached_property
    def draws(self) -> pd.DataFrame:
        """A column for each scalar parameter, indexed by chain and draw."""
        run = self._posterior.run
        index = pd.MultiIndex.from_product(
            [range(run.chains), range(run.draws)], names=["chain", "draw"]
        )
        return pd.DataFrame(self._posterior.scalars, index, copy=True)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """`r_hat`, `ess_bulk`, `ess_tail` and `mcse` for each column of `draws`."""
        columns = ("r_hat", "ess_bulk", "ess_tail", "mcse")
        return diagnostics.measure(self._posterior.scalars, self._posterior.run.chains, columns)

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """Each level's posterior mean effects. With several factors, keys are (factor, level)."""
        terms = self._design.random
        return {
            (term.name, level) if len(terms) > 1 else level: pd.Series(mean, term.names)
            for k, term in enumerate(terms)
            for level, mean in zip(
                term.groups.labels, self._posterior[f"effects/{k}"].mean(axis=0), strict=True
            )
        }

    @property
    def cov_re(self) -> pd.DataFrame:
        """The posterior mean covariance of the random effects. With several factors, labels end in `|g`."""
        terms = self._design.random
        names = [
            f"{name}|{term.name}" if len(terms) > 1 else name
            for term in terms
            for name in term.names
        ]
        blocks = [self._posterior.covariance(k).mean(axis=0) for k in range(len(terms))]
        return pd.DataFrame(block_diag(np.zeros((0, 0)), *blocks), names, names)

    def ranef(self, factor: str | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """A factor's effects as a tidy frame, with an interval for each level.

        Any in the zero part come last, as the `effect` `zero(Intercept)`, in log odds.
        """
        return clusters.effects_in_both_parts(self._posterior, factor, alpha)

    def random_distribution(
        self,
        factor: str | None = None,
        effect: str | None = None,
        *,
        at: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The estimated distribution of a factor's first (or named) effect at the values `at`.

        Gives `cdf` with a band, and also `density` unless the distribution is the discrete `"dp"`.
        """
        return clusters.distribution(
            self._posterior, clusters.count_factor(self._posterior, factor), effect, at, alpha
        )

    def clusters(self, factor: str | None = None) -> clusters.Clusters:
        """The number of clusters, the matrix of shared membership, and a point partition."""
        return clusters.clusters(self._posterior, clusters.count_factor(self._posterior, factor))
