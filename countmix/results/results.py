"""The results of a fit: summaries, effects, checks and storage."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from countmix.errors import ConvergenceWarning, few, one_of, warn
from countmix.native.threads import taking_turns
from countmix.posterior.checks import checking, scores
from countmix.posterior.checks.export import to_arviz
from countmix.posterior.draws.fitting import check_resources, checked_length, extended
from countmix.posterior.draws.hypothesis import hypothesis
from countmix.posterior.draws.intervals import tails
from countmix.posterior.draws.seeds import as_seed
from countmix.posterior.draws.wald import wald_tests
from countmix.posterior.effects import curves
from countmix.posterior.effects.average import average_effects
from countmix.posterior.effects.contrasts import Comparison, default_random
from countmix.posterior.effects.grid import Grid, as_names
from countmix.posterior.effects.onset import onset
from countmix.posterior.predict.predictor import RANDOM
from countmix.report.summary import summarise
from countmix.report.tables import Summary
from countmix.results.predictions import Predictions, warned
from countmix.storage.archive import save

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@taking_turns
class CountMixResults(Predictions):
    """The posterior of a `CountMix` model, or its `robust` results, from `fit` or `load`.

    Arguments that recur:
        new: Rows to predict for; by default those of the fit. A row that misses a predictor gives NaN.
        exog: statsmodels' name for `new`, in `predict`, `get_prediction` and `forecast`.
        random: `"fitted"` uses each level's own effect, and draws an unseen level from the fitted
            distribution. `"typical"` puts every effect at that distribution's mean, and
            `"population"` averages over it.
        exposure, offset: The exposure of the new rows, or its log. Each replaces the fit's option
            of that name, or else the model's only exposure.
        seed: For whatever is random. By default the fit's seed, except in `simulate`.
        alpha: Intervals are central, and hold `1 - alpha` of the draws.

    Attributes:
        model: The `CountMix` that was fitted.
    """

    def __repr__(self) -> str:
        return (
            f"<CountMixResults {self.model.formula!r}, {self.nobs} rows, "
            f"{len(self._posterior)} draws>"
        )

    def extend(
        self,
        *,
        draws: int | None = None,
        ess: int | None = None,
        cores: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
    ) -> CountMixResults:
        """New results with these draws and more. The chains go on, with no new warm-up.

        These results are left unchanged. A fit that was loaded or unpickled cannot be extended.
        A longer posterior gets its second opinion anew, and so may give way to robust results.

        Args:
            draws: The draws to add to each chain. With `ess`, the most to add; by default 10,000.
            ess: Go on until this effective sample size is reached, as in `fit`.
            cores: As in `fit`.
            progress: As in `fit`.
            executor: As in `fit`.
        """
        if draws is None and ess is None:
            raise TypeError("extend needs draws=, ess=, or both.")
        draws, ess = checked_length(draws, ess)
        check_resources(cores, progress, executor)
        posterior = extended(
            self._posterior, draws, ess, cores=cores, progress=progress, executor=executor
        )
        results = CountMixResults(self.model, posterior)
        results._warn_of_problems(ess)
        return results

    @cached_property
    def _summaries(self) -> dict[float, Summary]:
        return {}

    def summary(self, alpha: float = 0.05) -> Summary:
        """The regression tables. Print it, or export it with `as_latex()` and the like."""
        tails(alpha)
        if alpha not in self._summaries:
            self._summaries[alpha] = summarise(
                self._posterior, alpha, self._watched, self._concerns + self._misfits
            )
        return self._summaries[alpha]

    def effects(
        self,
        term: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        contrast: str | None = None,
        reference: Any = None,
        compare: str | None = None,
        pairwise: bool = False,
        summarize: str | None = None,
        random: str | None = None,
        band: str = "pointwise",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Effects on the count scale, as a tidy frame with `estimate`, `conf_low` and `conf_high`.

        Without `term`: each predictor's average rate ratio and difference over the observed rows.
        With it: expected counts per unit of exposure along that predictor (or over two of them),
        with other numbers at their means and other factors averaged. A contrast names its
        `reference`, and its `conditions` say what was held fixed or averaged over.

        Args:
            term: The predictor to follow.
            by: Predictors to give a curve, or an average, for each value of.
            at: Values for any predictor, such as `{"week": range(1, 27)}`. Results are for
                any exposure that it gives, in place of one unit.
            contrast: `"difference"` or `"ratio"` between the values of `by`, or else of `term`.
            reference: The value to compare with; by default the first.
            compare: The predictor of `term` or `by` whose values are compared, within the rest.
            pairwise: Compare every pair, later against earlier; by default of `term`, if a factor.
            summarize: The `"mean"` of each curve, or its `"cumulative"` sum.
            random: By default `"population"` with a `term`, and `"fitted"` without one. With
                a `term`, and except in a ratio, a factor with under ten levels is by default
                averaged over those levels, as `conditions` then says.
            band: `"pointwise"`, or `"simultaneous"` over each curve, and over all its pairs.
            alpha: One minus the intervals' probability.
        """
        tails(alpha)
        one_of("random", random, (None, *RANDOM))
        comparison = Comparison(reference, compare, pairwise)
        if term is None:
            one_of("contrast", contrast, curves.CONTRASTS)
            if comparison != Comparison() or summarize is not None or band != "pointwise":
                raise ValueError(
                    "reference, compare, pairwise, summarize and band need a predictor, as in "
                    "effects('dose', ...)."
                )
            return average_effects(
                self._posterior, random or "fitted", alpha, as_names(by), at or {}, contrast
            )
        random = default_random(random, contrast)
        grid = Grid(
            self._design, term, by, at, random, points=1000 if summarize == "cumulative" else 50
        )
        warned(grid.rows)
        return curves.along(
            self._posterior,
            grid,
            alpha,
            contrast,
            summarize=summarize,
            band=band,
            comparison=comparison,
        )

    def onset(
        self,
        term: str,
        by: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        reference: Any = None,
        threshold: float | None = None,
        random: str = "population",
        band: str = "pointwise",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """When counts begin, for a subject seen at each observed value of `term` (or those in `at`).

        `first` is the mean time of the first non-zero count, taken as the study's end where there
        is none, and `any` is the chance of one; both have `_low` and `_high` columns. `departs` is
        the first time that the band for a group's difference from `reference` clears `threshold`,
        which by default is a thousandth of the largest difference.
        """
        one_of("random", random, ("population", "typical"))
        grid = Grid(self._design, term, by, at, random, points=1000)
        warned(grid.rows)
        return onset(self._posterior, grid, alpha, reference, band, threshold)

    def hypothesis(self, statements: str | Sequence[str], *, alpha: float = 0.05) -> pd.DataFrame:
        """Evaluate text such as `"a - b > 0"`, in the names of `draws`.

        Gives the left side minus the right, its interval, and an inequality's `probability`.
        """
        return pd.concat(
            [hypothesis(text, self._posterior.scalars, alpha) for text in as_names(statements)]
        )

    def wald_test_terms(self) -> pd.DataFrame:
        """A Wald test of each term as a whole: `statistic`, `df`, `pvalue` and any `note`.

        As in statsmodels, a fixed term's test is that its printed coefficients are all zero. A
        smooth's is that it is flat, and its `df` is its effective number. A test that could not be
        trusted is NaN, and terms that overlap get a row for their sum.
        """
        return wald_tests(self._posterior)

    def plot(self, kind: str = "effects", **options: Any) -> Figure:
        """Draw a matplotlib figure.

        Args:
            kind: `"effects"`, `"series"`, `"curves"`, `"coefficients"`, `"random"`, `"rootogram"`,
                `"residuals"` or `"trace"`.
            **options: Every kind takes `ax`: matplotlib axes to draw on, one for each panel.
                `"effects"` takes the arguments of `effects`, and `observed=False` to hide the
                partial residuals. `"series"` takes `factor`, `levels` and `term`; `"random"`,
                `factor`; `"curves"`, `factor` and `term`; and `"trace"`, `names`. `"rootogram"` and
                `"residuals"` take `seed`, and the others but `"trace"` and `"curves"` take `alpha`.
        """
        from countmix.report.plots import PLOTS

        one_of("kind", kind, PLOTS)
        return PLOTS[kind](self._posterior, **options)

    def check(self, *, seed: Any = None) -> pd.DataFrame:
        """Posterior predictive checks of zeros, dispersion, the largest count and autocorrelation.

        Then `total` compares the sum of the counts, and each `total by x` the sums at a predictor's
        levels or in bins of it. Such a row shows the level or bin that fits worst.
        """
        return checking.check(self._posterior, self._seed(seed))

    def quantile_residuals(self, *, seed: Any = None) -> pd.Series:
        """Randomised quantile residuals: independent standard normals if the model is right.

        With `freq_weights`, a row has one for each time that it occurred.
        """
        posterior = self._posterior.expanded("quantile_residuals()")
        residuals = checking.quantile_residuals(posterior, self._seed(seed))
        return pd.Series(residuals, posterior.design.rows.index)

    def loo(self) -> scores.Score:
        """The leave-one-row-out score, by importance sampling. Warns of rows where that is unreliable."""
        score = scores.loo(self._posterior)
        assert score.pareto_k is not None
        reliable = score.pareto_k <= score._largest_k
        if len(bad := score.pareto_k[~reliable]):
            rows = f"{len(bad)} of {len(reliable)} rows ({few(bad.index)})"
            warn(
                f"Pareto k is above {score._largest_k:.2g} for {rows}, so loo() may flatter the "
                "model. Use kfold().",
                ConvergenceWarning,
            )
        return score

    def kfold(
        self,
        k: int = 10,
        by: str | None = None,
        *,
        seed: Any = 0,
        cores: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
    ) -> scores.Score:
        """The score of `k` refits, each without some rows, or without whole levels of `by`.

        `seed` sets the folds, so by default all models of the same data share them. Each refit has
        as many draws as this fit, and is robust if this fit is.
        """
        check_resources(cores, progress, executor)
        score, concerns = scores.kfold(
            self._posterior, k, by, as_seed(seed), cores=cores, progress=progress, executor=executor
        )
        if concerns:
            message, *others = concerns
            if others:
                message += f" {len(others)} more such warnings are left out."
            warn(message, ConvergenceWarning)
        return score

    def to_arviz(self, *, log_likelihood: bool = True, predictive: bool = True) -> Any:
        """The draws for ArviZ. The log likelihood and predictive counts each take draws times rows."""
        return to_arviz(self._posterior, log_likelihood, predictive)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, with its data, to one file that `countmix.load` opens."""
        save(self._posterior, path)
